"""A factor with many levels in the linear part: its time, its memory and its tests."""

import subprocess
import sys
import time
from typing import Any

import numpy as np

from benchmarks.harness import Run, covered, formula, frame, markdown, percent
from sim_efm import efm

_BETA = np.array([0.8, 0.6, 0, 0, 0])
_ALONE = """
import time
from benchmarks import harness, levels
data = levels.panel({n}, {levels}, {seed})
start = time.perf_counter()
levels.fit(data).summary()
print(time.perf_counter() - start, harness.peak_gigabytes())
"""


def panel(n: int, levels: int, seed: Any, bend: bool = True) -> Any:
    """The units' effects are correlated with an active column and with a null one."""
    rng = np.random.default_rng(seed)
    unit, effect = rng.integers(levels, size=n), rng.normal(0, 0.5, levels)
    x = rng.normal(size=(n, 5)) + np.outer(effect[unit], [1, 0, 1, 0, 0])
    t = x @ _BETA
    y = (1.5 * np.sin(t) if bend else t) + effect[unit] + 0.5 * rng.normal(size=n)
    return frame(x, y).assign(id=unit)


def fit(data: Any) -> Any:
    return efm(formula(5), data, linear="C(id)").fit(progress=False)


def _seconds(data: Any) -> float:
    start = time.perf_counter()
    fit(data)
    return time.perf_counter() - start


def _draw(bend: bool, seed: Any) -> dict[str, float]:
    results = fit(panel(600, 120, seed, bend))
    return {
        "bent": results.bandwidth < 1e6,
        "size": results.pvalues["x3"] < 0.05,
        "covered": covered(results, _BETA).mean(),
    }


def run(run: Run) -> str:
    n, many = (20_000, 300) if run.quick else (1_000_000, 5000)
    code = _ALONE.format(n=n, levels=many, seed=run.seed)
    output = subprocess.run(
        [sys.executable, "-c", code], check=True, capture_output=True, text=True
    )
    seconds, gigabytes = np.loadtxt([output.stdout])
    few, more = (
        np.median([_seconds(panel(50_000, size, seed)) for seed in run.seeds("levels", 5)])
        for size in (100, 1000)
    )
    rows = [
        ["50,000", "100", f"{few:.2f} s", ""],
        ["50,000", "1,000", f"{more:.2f} s", f"{more / few:.1f} × the first"],
        [
            f"{n:,}",
            f"{many:,}",
            f"{seconds:.0f} s, with `summary()`",
            f"{gigabytes:.1f} GB for the whole process",
        ],
    ]
    return markdown(["Rows", "Levels", "Time", ""], rows)


def run_tests(run: Run) -> str:
    rows = []
    for name, bend in (("Straight", False), ("1.5 sin t", True)):
        draws = run.repeat(f"panel {name}", 500, _draw, bend)
        rows.append([name, *(percent(draws[key]) for key in ("bent", "size", "covered"))])
    return markdown(["Curve", "Fitted as bent", "Size", "Coverage"], rows)
