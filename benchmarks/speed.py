"""The default fit, with its bandwidth search and standard errors, beside ppr and the GLM."""

import subprocess
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

from benchmarks import adult, ppr, richer
from benchmarks.harness import Run, fit_example, formula, frame, markdown, pyplot
from sim_efm import Binomial, Gaussian, Poisson, datasets, efm

_TEN_MILLION = """
import time, numpy as np, sim_efm, benchmarks.harness
rng = np.random.default_rng({seed})
x = rng.uniform(-2, 2, ({n}, 20))
g = np.e / (1 + np.exp(3 - 5 * (2 * x[:, 0] + x[:, 1]) / 5**0.5)) - 1.5
y = rng.random(len(x)) < 1 / (1 + np.exp(-g))
start = time.perf_counter()
assert sim_efm.SIM(y, x, sim_efm.Binomial()).fit(progress=False).converged
print(time.perf_counter() - start, benchmarks.harness.peak_gigabytes())
"""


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


def python(code: str) -> str:
    return subprocess.run(
        [sys.executable, "-c", code], check=True, capture_output=True, text=True
    ).stdout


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
        21 if n < 1000 else 7 if n < 500_000 else 3,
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


def _adult_fit(data: Any) -> Any:
    return efm(adult.FULL, data, Binomial()).fit(progress=False)


def _with_summary(run: Run) -> list[str]:
    data = datasets.make_example(2, n=5000 if run.quick else 1_000_000, d=40, seed=run.seed)
    y, x = data.y.to_numpy(), sm.add_constant(data.to_numpy()[:, 1:])
    rivals = (
        lambda: str(efm(formula(40), data, Binomial()).fit(progress=False).summary()),
        lambda: str(sm.GLM(y, x, Binomial()).fit().summary()),
    )
    ours, glm = in_turns(rivals, 3)
    return [
        f"Example 2 C, n = {len(y):,}, d = 40, with `summary()`",
        f"{ours:.1f} s",
        f"{ours / glm:.2f} × the GLM with its own",
    ]


def _with_exposure(run: Run) -> list[str]:
    times, n = [], 5000 if run.quick else 200_000
    for rng in map(np.random.default_rng, run.seeds("exposure", 5)):
        x, years = rng.normal(size=(n, 10)), rng.lognormal(-0.5, 1, n)
        rate = np.exp(np.sin(x[:, :3].sum(axis=1) / 3**0.5))
        plain, exposed = (frame(x, rng.poisson(mean)) for mean in (rate, rate * years))
        models = (
            efm(formula(10), plain, Poisson()),
            efm(formula(10), exposed, Poisson(), exposure=years),
        )
        times.append([seconds(partial(model.fit, progress=False), 1) for model in models])
    without, exposed_time = np.median(times, axis=0)
    return [
        f"Poisson, n = {n:,}, with an exposure",
        f"{exposed_time:.2f} s",
        f"{exposed_time / without:.2f} × the same without",
    ]


def _with_a_cycle(run: Run) -> Iterator[list[str]]:
    """Fourteen years of daily counts, with a yearly cycle that needs a narrow smooth."""
    rng, day = np.random.default_rng(run.seed), np.arange(1000 if run.quick else 5114)
    season, heat, smog = np.cos(2 * np.pi * day / 365), *rng.normal(size=(2, len(day)))
    deaths = rng.poisson(np.exp(4.7 + 0.1 * season + 0.02 * heat**2))
    data = pd.DataFrame({"day": day, "heat": heat, "smog": smog + season, "deaths": deaths})
    for right in ("s(day)", "s(day) + s(heat)"):
        model = efm(f"deaths ~ {right}", data, Poisson(), linear="smog")
        fit = partial(model.fit, progress=False)
        alone, both = in_turns([fit, lambda fit=fit: fit().summary()], 1 if run.quick else 3)
        name = f"`{right}` for {len(day):,} days, with `summary()`"
        yield [name, f"{both:.2f} s", f"{both / alone:.2f} × the fit"]


def _with_a_test(run: Run, name: str, role: str) -> list[str]:
    times = []
    for seed in run.seeds("tests", 21):
        fit = partial(fit_example, {"example": 1}, seed)
        times.append(in_turns([fit, lambda fit=fit: fit()[0].qlr_test(name)], 3))
    alone, both = np.transpose(times)
    return [
        f'Example 1 with `qlr_test("{name}")`: {role}',
        f"{np.median(both):.3f} s",
        f"{np.median(both / alone):.2f} × the fit, and at most {np.max(both / alone):.1f} ×",
    ]


def _other_work(run: Run) -> list[list[str]]:
    data, repeats = adult.load("train"), 1 if run.quick else 7
    fit = partial(_adult_fit, data)
    results, ours = fit(), seconds(fit, repeats)
    rivals = (
        lambda: str(fit().summary()),
        lambda: str(smf.glm(adult.FULL, data, family=Binomial()).fit().summary()),
    )
    printed, glm = in_turns(rivals, repeats)
    qlr = seconds(lambda: results.qlr_test("sex"), repeats)
    rows = np.random.default_rng(run.seed).integers(
        len(data), size=10_000 if run.quick else 1_000_000
    )
    strings = data.iloc[rows].astype({"sex": str, "occupation": str})
    design = seconds(
        lambda: efm("income ~ C(sex) + C(occupation) + age", strings, Binomial()), repeats
    )
    imports = [partial(python, f"import {name}") for name in ("sim_efm", "statsmodels.api")]
    own, theirs = in_turns(imports, repeats)
    parts = [
        richer.three_parts(
            np.random.default_rng(run.seed), Gaussian(), size // (20 if run.quick else 1)
        )[0]
        for size in (100_000, 1_000_000)
    ]
    sums = [partial(richer.fit_three_parts, p, Gaussian()) for p in parts]
    one, three, more = in_turns(
        [lambda: efm(formula(7), parts[0]).fit(progress=False), *sums], min(repeats, 3)
    )
    n = 50_000 if run.quick else 10_000_000
    (before, less), (after, peak) = (
        np.median(
            [
                np.loadtxt([python(_TEN_MILLION.format(n=size, seed=run.seed))])
                for _ in range(min(repeats, 3))
            ],
            axis=0,
        )
        for size in (n // 10, n)
    )
    return [
        [
            "The paper's full Adult model, with `summary()`",
            f"{printed:.2f} s",
            f"{printed / glm:.2f} × `smf.glm` with its own",
        ],
        ['`qlr_test("sex")` on that fit', f"{qlr:.3f} s", f"{qlr / ours:.2f} × the fit"],
        _with_a_test(run, "x5", "a null column"),
        _with_a_test(run, "x1", "most of the index"),
        *_with_a_cycle(run),
        _with_summary(run),
        _with_exposure(run),
        [
            f"Two indices and a smooth term, n = {len(parts[0]):,}",
            f"{three:.2f} s",
            f"{three / one:.1f} × one index; ten times the rows take {more / three:.1f} × the time",
        ],
        [f"Formula to design, {len(rows):,} rows, strings in `C()`", f"{design:.2f} s", ""],
        [
            "Start Python and `import sim_efm`",
            f"{own:.2f} s",
            f"{own / theirs:.2f} × `statsmodels.api`",
        ],
        [
            f"Example 2 C, n = {n:,}, d = 20, from arrays",
            f"{after:.1f} s",
            f"{peak:.1f} GB for the whole process",
        ],
        [
            "The same with a tenth of the rows",
            f"{before:.1f} s",
            f"ten times the rows take {after / before:.1f} × the time and {peak / less:.1f} × "
            "the memory",
        ],
    ]


def run(run: Run) -> str:
    sizes = (3000, 30_000) if run.quick else (3000, 10_000, 30_000, 100_000, 1_000_000)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        other = _other_work(run)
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
    figure, ax = pyplot().subplots(figsize=(6, 4), layout="constrained")
    for key, label in (("ours", "sim_efm"), ("ppr", "R's ppr"), ("glm", "statsmodels' GLM")):
        ax.loglog(sizes, [race[key] for race in races[1:]], "o-", label=label)
    ax.set(xlabel="rows", ylabel="seconds", title="Example 2, Design C, d = 40")
    ax.legend(frameon=False)
    figure.savefig(run.figures / "speed.png", dpi=100)
    small, large = races[-2:]
    return (
        f"{markdown(header, rows)}\n\nFrom {small['n']:,} to {large['n']:,} rows, time grows "
        f"{large['ours'] / small['ours']:.1f} times and memory "
        f"{large['memory'] / small['memory']:.1f} times.\n\n![Time against "
        f"rows](figures/speed.png)\n\n{markdown(['Work', 'Time', 'Comparison'], other)}"
    )
