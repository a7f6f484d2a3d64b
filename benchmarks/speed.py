"""The default fit, with its bandwidth search and standard errors, beside ppr and the GLM."""

import time
import tracemalloc
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import statsmodels.api as sm

from benchmarks import ppr
from benchmarks.harness import Run, markdown
from sim_efm import Binomial, Gaussian, datasets, efm


def seconds(work: Callable[[], Any], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def in_turns(works: Sequence[Callable[[], Any]], repeats: int) -> Any:
    """Median seconds of rivals that take turns, so that a machine's slow spell falls on each."""
    return np.median([[seconds(work, 1) for work in works] for _ in range(repeats)], axis=0)


def _peak(work: Callable[[], Any]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _ours(data: Any, family: Any) -> Any:
    return efm(data.attrs["formula"], data, family).fit(progress=False).bse


def _glm(y: Any, x: Any, family: Any) -> Any:
    return sm.GLM(y, x, family).fit().bse


def _ppr_seconds(data: Any) -> float:
    """A small draw is fitted twice, and the first time, which warms R up, is dropped."""
    if not ppr.available():
        return np.nan
    return ppr.fit([data] * (2 if len(data) < 50_000 else 1), 50 if len(data) < 1000 else 1)[0][-1]


def _race(run: Run, example: int, n: int, d: int) -> dict[str, float]:
    """Median seconds over some draws, and the peak memory beyond the data itself."""
    family, count = (
        Binomial() if example == 2 else Gaussian(),
        11 if n < 1000 else 3 if n < 50_000 else 1,
    )
    draws = [
        datasets.make_example(example, n=n, d=d, seed=seed)
        for seed in run.seeds(f"speed {n}", count)
    ]
    repeats, ours, glm, peer = 3 if n < 500_000 else 1, [], [], []
    for data in draws:
        ours.append(seconds(partial(_ours, data, family), repeats))
        peer.append(_ppr_seconds(data))
        x = sm.add_constant(data.to_numpy()[:, 1:])
        glm.append(seconds(partial(_glm, data.y.to_numpy(), x, family), repeats))
    memory = _peak(partial(_ours, draws[0], family))
    return {
        "n": n,
        "d": d,
        "ours": np.median(ours),
        "glm": np.median(glm),
        "ppr": np.median(peer),
        "memory": memory,
    }


def run(run: Run) -> str:
    sizes = (3000,) if run.quick else (10_000, 100_000, 1_000_000)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        races = [_race(run, 1, 400, 10), *(_race(run, 2, n, 40) for n in sizes)]
    rows = [
        [
            "Example 1 A" if race["n"] == 400 else "Example 2 C",
            f"{race['n']:,}",
            race["d"],
            *(f"{race[key]:.3g}" for key in ("ours", "ppr", "glm")),
            *(f"{race['ours'] / race[key]:.3g}" for key in ("ppr", "glm")),
            f"{race['memory'] / 1e6:.0f} MB ({race['memory'] / (8 * race['n'] * race['d']):.2f})",
        ]
        for race in races
    ]
    header = [
        "Data",
        "n",
        "d",
        "sim_efm (s)",
        "ppr (s)",
        "GLM (s)",
        "over ppr",
        "over GLM",
        "Extra memory (over the design matrix)",
    ]
    run.claim(
        f"A fit with its standard errors takes {races[0]['ours']:.2f} s for 400 rows, and "
        f"{races[-1]['ours']:.1f} s for {races[-1]['n']:,} rows by 40 columns."
    )
    return markdown(header, rows)
