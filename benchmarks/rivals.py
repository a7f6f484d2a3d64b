"""A Cox fit beside R's coxph, and absorbed effects beside pyfixest, timed in turns."""

import importlib.util
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import ppr
from benchmarks.harness import Run, frame, markdown
from benchmarks.speed import in_turns, seconds
from sim_efm import efm

_COXPH = """
library(survival)
d <- as.data.frame(matrix(readBin("{path}", "double", {n} * 12), {n}))
cat(system.time(summary(coxph(Surv(V12, V11) ~ ., d)))[["elapsed"]])
"""


def _right(d: int) -> str:
    return " + ".join(f"x{j + 1}" for j in range(d))


def cohort(n: int, seed: Any) -> Any:
    """Ten columns and a bent curve. No two times are tied, and about a third are censored."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 10))
    event = rng.exponential(np.exp(-np.tanh(1.5 * x[:, :2] @ [0.8, 0.6])))
    follow = rng.exponential(2, n)
    return frame(x, 1.0 * (event <= follow)).assign(time=np.minimum(event, follow))


def fit_cohort(data: Any) -> str:
    return str(efm(f"Surv(time, y) ~ {_right(10)}", data).fit(progress=False).summary())


def _coxph_seconds(data: Any) -> float:
    if not ppr.available():
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cohort"
        path.write_bytes(data.to_numpy(dtype=float).tobytes(order="F"))
        command = ["Rscript", "-e", _COXPH.format(path=path.as_posix(), n=len(data))]
        return float(subprocess.run(command, check=True, capture_output=True, text=True).stdout)


def panel(n: int, units: int, seed: Any) -> Any:
    """Eight columns, a bent curve, and effects for units and for 20 years."""
    rng = np.random.default_rng(seed)
    unit, year, effect = (
        rng.integers(units, size=n),
        rng.integers(20, size=n),
        rng.normal(size=units),
    )
    x = rng.normal(size=(n, 8)) + np.outer(0.5 * effect[unit], np.arange(8) % 2)
    y = 1.5 * np.tanh(x[:, :2] @ [0.8, 0.6]) + effect[unit] + np.sin(year) + rng.normal(size=n)
    return frame(x, y).assign(unit=unit, year=year)


def fit_panel(data: Any) -> str:
    model = efm(f"y ~ {_right(8)}", data, absorb="unit + year")
    return str(model.fit(cov_kwds={"groups": "unit"}, progress=False).summary())


def _feols(data: Any) -> Any:
    if importlib.util.find_spec("pyfixest") is None:
        return None
    import pyfixest

    return pyfixest.feols(f"y ~ {_right(8)} | unit + year", data, vcov={"CRV1": "unit"}).tidy()


def run(run: Run) -> str:
    shrink = 50 if run.quick else 1
    data = cohort(100_000 // shrink, run.seed)
    ours, theirs = seconds(lambda: fit_cohort(data), 1), _coxph_seconds(data)
    rows = [[f"Cox, {len(data):,} rows", f"{ours:.1f} s", f"{ours / theirs:.1f} × `coxph`"]]
    data = panel(200_000 // shrink, 2000 // shrink, run.seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        known = _feols(data[:2000]) is not None  # This also compiles its code.
        ours, theirs = in_turns([lambda: fit_panel(data), lambda: _feols(data)], 3)
    ratio = f"{ours / theirs:.1f} × pyfixest" if known else ""
    rows.append([f"Absorbed units and years, {len(data):,} rows", f"{ours:.1f} s", ratio])
    return markdown(["Default fit, with `summary()`", "Time", "Beside a straight fit"], rows)
