"""What each heuristic of the search is worth: the same draws, with it and without it."""

from contextlib import nullcontext
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks import textbook
from benchmarks.harness import Run, covered, error, markdown
from benchmarks.populations import CHOSEN_ON, CONFIRMED_ON, Population, formula_of
from sim_efm import SIM, Gaussian, Poisson, efm


def _none(z: Any, *_: Any) -> Any:
    return np.zeros((z.shape[1], 0))


#: For each heuristic, the name in sim_efm to replace, and the value that switches it off.
SWITCHES: dict[str, tuple[str, Any]] = {
    "The charge for noise in the slope": ("search.bandwidth._OVERFIT", 0.0),
    "The second charge for the curve's df": ("search.bandwidth._COMPLEXITY", 0.0),
    "The allowance for uneven variance": (
        "search.bandwidth.gain_from_noise",
        lambda leverage, held_out: leverage.state.problem.dispersion(held_out),
    ),
    "The cap on one unit's gain": ("search.bandwidth._luck", lambda *_: 0.0),
    "The cap on leverage": ("covariance.leverage._HIGHEST", 0.99),
    "Column starts": ("search.starts._column_directions", lambda p: np.zeros((p.index_size, 0))),
    "Hessian starts": ("search.starts._hessian_directions", _none),
    "Wave starts": ("search.starts._wave_directions", _none),
    "The look below a bandwidth": (
        "search.bandwidth.finer_structure",
        lambda state: mock.Mock(gain=-1.0, z=0.0),
    ),
}
#: Each design's rows and columns.
DESIGNS = {
    "small": (50, 4),
    "cycle": (800, 2),
    "multiplicative": (1000, 5),
    "sparse": (200, 10),
    "heavy tails": (250, 6),
    "counts": (250, 6),
    "wave": (250, 6),
    "uneven": (250, 6),
    "mild": (250, 10),
    "clusters": (400, 6),
    "few clusters": (400, 3),
    "symmetric": (300, 20),
}
_CLUSTER_ROWS = {"clusters": 10, "few clusters": 25}


def _sample(design: str, rng: Any) -> tuple[SIM, Any, Any]:
    """A model, its true mean and its true β."""
    n, d = DESIGNS[design]
    x = (
        rng.standard_t(3, (n, d))
        if design in ("heavy tails", "counts")
        else rng.normal(size=(n, d))
    )
    groups = np.arange(n) // _CLUSTER_ROWS.get(design, 1)
    x = x[groups] if design == "few clusters" else x
    x = 0.5 * x + x[groups] if design == "clusters" else x
    beta = np.eye(d)[3] if design == "sparse" else rng.normal(size=d)
    beta /= np.linalg.norm(beta)
    t, noise = x @ beta, rng.normal(size=n)
    noise = noise + 2 * rng.normal(size=n)[groups] if design in _CLUSTER_ROWS else noise
    if design == "counts":
        return SIM(rng.poisson(np.exp(2 * np.sin(t))), x, Poisson()), np.exp(2 * np.sin(t)), beta
    if design == "multiplicative":
        return SIM(np.exp(t + 1.2 * noise - 0.72), x, Gaussian()), np.exp(t), beta
    mean = {
        "cycle": t + np.sin(25 * t),
        "wave": np.sin(3 * t),
        "sparse": np.cos(4 * t),
        "heavy tails": np.sqrt(np.abs(t)) * 2,
        "uneven": t + 0.3 * np.tanh(3 * t),
        "symmetric": 0.5 * t**2,
        "mild": 0.3 * (t + np.tanh(t)),
    }.get(design, t + np.sin(2 * t))
    spread = 0.1 * np.exp(1.5 * t) if design == "uneven" else 0.4
    return SIM(mean + spread * noise, x, Gaussian()), mean, beta


def _without(switch: str | None) -> Any:
    if switch is None:
        return nullcontext()
    return mock.patch(f"sim_efm.{SWITCHES[switch][0]}", SWITCHES[switch][1])


def _simulated(design: str, switch: str | None, seed: Any) -> dict[str, float]:
    model, mean, beta = _sample(design, np.random.default_rng(seed))
    size = _CLUSTER_ROWS.get(design)
    clusters = size and {"groups": np.arange(len(mean)) // size}
    with _without(switch):
        results = model.fit(progress=False, cov_kwds=clusters)
    return {
        "mean": np.abs(results.fittedvalues - mean).mean(),
        "beta": error(results.params, beta),
        "covered": covered(results, beta).mean(),
    }


def _held_out(item: str, switch: str | None, seed: Any) -> dict[str, float]:
    formula, data, family = textbook.load(item)
    folds = np.random.default_rng(seed).permutation(len(data)) % 5
    y = efm(formula, data, family).endog
    with _without(switch):
        fits = [efm(formula, data[folds != k], family).fit(progress=False) for k in range(5)]
    means = [np.asarray(fit.predict(data[folds == k])) for k, fit in enumerate(fits)]
    return {"deviance": sum(family.deviance(y[folds == k], means[k]) for k in range(5))}


def _on_population(item: str, switch: str | None, seed: Any) -> dict[str, float]:
    population = Population.of(item)
    data = population.draw(600, np.random.default_rng(seed))
    mean = data.attrs.pop("mean")
    with _without(switch):
        results = efm(formula_of(data), data, population.family).fit(progress=False)
    return {"population": np.mean((results.predict(data) - mean) ** 2)}


def _measure(run: Run, switch: str | None) -> dict[str, list[pd.Series]]:
    """For each measure, its draws in each design."""
    tasks = [(name, 60, _simulated) for name in DESIGNS]
    if textbook.available():
        tasks += [(item, 10, _on_population) for item in CHOSEN_ON + CONFIRMED_ON]
        tasks += [(item, 2, _held_out) for item in _small_models()]
    found: dict[str, list[pd.Series]] = {}
    for name, reps, task in tasks[:1] if run.quick else tasks:
        for measure, draws in run.repeat(name, reps, task, name, switch).items():
            found.setdefault(measure, []).append(draws)
    return found


def _small_models() -> list[str]:
    return [item for item in textbook.MODELS.index if len(textbook.load(item)[1]) < 2000]


def _change(off: list[pd.Series], on: list[pd.Series], relative: bool) -> str:
    """The mean change over the designs, in per cent or points, with its Monte Carlo error."""
    changes = [
        100 * (one - two) / ((one.mean() + two.mean()) / 2 if relative else 1.0)
        for one, two in zip(off, on, strict=True)
    ]
    error = np.sqrt(sum(change.var() / len(change) for change in changes)) / len(changes)
    return f"{np.mean([change.mean() for change in changes]):+.2f} ± {error:.2f}"


def run(run: Run) -> str:
    names = {
        "mean": "Error of the mean, %",
        "beta": "Error in β, %",
        "covered": "Coverage, points",
        "population": "Real predictors, %",
        "deviance": "Real responses, %",
    }
    on, rows = _measure(run, None), []
    for switch in SWITCHES:
        off = _measure(run, switch)
        rows.append([switch, *(_change(off[name], on[name], name != "covered") for name in on)])
    return markdown(["Without", *(names[name] for name in on)], rows)


if __name__ == "__main__":
    print(run(Run(quick=False, jobs=-1, seed=2011, figures=Path())))
