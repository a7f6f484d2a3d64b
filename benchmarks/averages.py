"""Coverage and size where an average is for a population, or the rows come in units."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit

from benchmarks.harness import Run, formula, frame, markdown, with_error
from sim_efm import Binomial, Poisson, efm

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(80)


def _normal_mean(function: Any, sd: float) -> float:
    return float(function(sd * _NODES) @ _WEIGHTS / _WEIGHTS.sum())


def _holds(limits: Any, value: float) -> bool:
    return bool(np.ravel(limits)[0] <= value <= np.ravel(limits)[1])


def _in_units(rng: Any, count: int, size: int, share: float, columns: int) -> tuple[Any, Any]:
    """Standard normal columns, with this share of their variance between the units."""
    unit = np.arange(count).repeat(size)
    between, within = rng.normal(size=(count, columns))[unit], rng.normal(size=(len(unit), columns))
    return unit, share**0.5 * between + (1 - share) ** 0.5 * within


def _population(noise: float, clustered: bool, seed: Any) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    unit, x = _in_units(rng, 60, 10, 0.5 * clustered, 3)
    t = 0.8 * x[:, 0] + 0.6 * x[:, 1]
    data = frame(x[:, :2], t + 0.4 * t**2 + noise * x[:, 2])
    results = efm(formula(2), data).fit(
        cov_kwds={"groups": unit} if clustered else None, progress=False
    )
    return {"found": _holds(results.get_margeff(unconditional=True).conf_int()[0], 0.8)}


def _slopes(sd: float, binary: bool, seed: Any) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    unit, x = _in_units(rng, 60, 10, 0.0, 3)
    level, slope = rng.normal(size=(2, 60))[:, unit]
    eta = 0.8 * x[:, 0] + 0.6 * x[:, 1] + level + sd * slope * x[:, 2]
    data = frame(x, rng.binomial(1, expit(eta)) if binary else eta + rng.normal(size=len(eta)))
    model = efm(formula(3), data.assign(unit=unit), Binomial() if binary else None, random="unit")
    results = model.fit(progress=False)
    kept = results.cov_type == "nonrobust"
    return {"found": results.wald("x3").pvalue < 0.05 if sd else kept}


def _mixed_margin(count: int, size: int, level: float, seed: Any) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    unit, x = _in_units(rng, count, size, 0.0, 2)
    eta = level + x @ [0.4, 0.3] + 1.5 * rng.normal(size=count)[unit]
    data = frame(x, rng.binomial(1, expit(eta))).assign(unit=unit)
    margin = efm(formula(2), data, Binomial(), random="unit").fit(progress=False).get_margins()
    true = _normal_mean(lambda z: expit(level + z), np.hypot(1.5, 0.5))
    return {"found": _holds(margin.conf_int(), true)}


def _sites(seed: Any) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    unit, x = _in_units(rng, 30, 10, 0.0, 3)
    mean = x[:, 0] + x[:, 1] + rng.normal(size=30)[unit]
    results = efm(formula(2), frame(x[:, :2], mean + x[:, 2]).assign(unit=unit), random="unit").fit(
        progress=False
    )
    (low, high), true = results.get_margins(by="unit").conf_int().T, mean.reshape(30, 10).mean(1)
    return {"found": np.mean((low <= true) & (true <= high))}


def _counts(seed: Any) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    unit, x = _in_units(rng, 50, 12, 0.8, 4)
    data = frame(x[:, :3], rng.poisson(np.exp(4 + 0.4 * x[:, 0] + 0.3 * x[:, 1] + 0.4 * x[:, 3])))
    results = efm(formula(3), data, Poisson()).fit(cov_kwds={"groups": unit}, progress=False)
    return {"found": results.wald("x3").pvalue < 0.05}


_COVERS = "95% interval covers"
CASES = {
    "A population's effect, noise SD 0.1": (_COVERS, partial(_population, 0.1, False)),
    "A population's effect, noise SD 1.5": (_COVERS, partial(_population, 1.5, False)),
    "A population's effect, 60 clusters": (_COVERS, partial(_population, 0.5, True)),
    "Slopes vary between 60 units": ("5% test rejects", partial(_slopes, 0.7, False)),
    "Slopes vary between 60 units, logit": ("5% test rejects", partial(_slopes, 0.7, True)),
    "Slopes do not vary": ("The model's covariance is kept", partial(_slopes, 0.0, False)),
    "A mixed logit's margin, 300 units of 5": (_COVERS, partial(_mixed_margin, 300, 5, -2.0)),
    "A rare mixed logit's margin, 300 units of 3": (_COVERS, partial(_mixed_margin, 300, 3, -4.0)),
    "The margins of 30 sites of 10 rows": (_COVERS, _sites),
    "Counts that vary mostly between 50 clusters": ("5% test rejects", _counts),
}


def run(run: Run) -> str:
    rows = []
    for name, (what, task) in CASES.items():
        draws = 160 if "logit" in name else 400  # A mixed logit is several times slower.
        rows.append([name, what, with_error(run.repeat(name, draws, task).found)])
    return markdown(["Design", "What is counted", "Share of the draws"], rows)
