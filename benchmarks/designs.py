"""Designs of our own, each draw with a new dense, random β."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit
from statsmodels.genmod.families.links import Log

from benchmarks.harness import Run, covered, formula, frame, markdown, percent
from sim_efm import Binomial, Gamma, Gaussian, Poisson, efm

#: Name: predictors, link curve of the standardised index, family, n, d, whether β₁ = 0.
DESIGNS: dict[str, tuple[str, Callable[[Any], Any], Any, int, int, bool]] = {
    "Symmetric: t²": ("normal", np.square, Gaussian(), 400, 10, False),
    "Symmetric: cos 2t, correlated": (
        "correlated",
        lambda t: np.cos(2 * t),
        Gaussian(),
        400,
        10,
        False,
    ),
    "Oscillating: sin 3t": ("normal", lambda t: np.sin(3 * t), Gaussian(), 400, 8, False),
    "Oscillating: sin 2t, d = 20": ("normal", lambda t: np.sin(2 * t), Gaussian(), 600, 20, False),
    "Skewed predictors: sin 1.5t": ("skewed", lambda t: np.sin(1.5 * t), Gaussian(), 400, 8, False),
    "Heavy tails: bump": ("heavy", lambda t: 2 * np.exp(-t * t), Gaussian(), 400, 8, False),
    "Heavy tails: t²": ("heavy", np.square, Gaussian(), 400, 10, False),
    "Mostly dummies: t²": ("dummies", np.square, Gaussian(), 400, 6, False),
    "Partly discrete: t + t²/2": ("mixed", lambda t: t + t * t / 2, Gaussian(), 400, 9, False),
    "Partly discrete: cos 1.5t": ("mixed", lambda t: np.cos(1.5 * t), Gaussian(), 400, 9, False),
    "β₁ = 0: tanh 2t, correlated": (
        "correlated",
        lambda t: np.tanh(2 * t),
        Gaussian(),
        400,
        8,
        True,
    ),
    "Counts: 1 + sin 1.5t": ("correlated", lambda t: 1 + np.sin(1.5 * t), Poisson(), 500, 8, False),
    "Counts: symmetric": ("normal", lambda t: 2 * np.exp(-t * t / 2), Poisson(), 500, 8, False),
    "Binary: t² − 1": ("normal", lambda t: t * t - 1, Binomial(), 1000, 6, False),
    "Binary: 2 tanh t, skewed": ("skewed", lambda t: 2 * np.tanh(t), Binomial(), 1000, 6, False),
    "Gamma: sin 1.5t": ("mixed", lambda t: np.sin(1.5 * t), Gamma(Log()), 500, 6, False),
}


def predictors(rng: Any, kind: str, n: int, d: int) -> Any:
    x = rng.standard_normal((n, d))
    if kind == "correlated":
        return x @ np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(range(d), range(d)))).T
    if kind == "skewed":
        return rng.gamma(2, 1, (n, d))
    if kind == "heavy":
        return rng.standard_t(3, (n, d))
    if kind == "dummies":
        x[:, 2:] = 2 * (rng.random((n, d - 2)) < 0.4)
    if kind == "mixed":
        x[:, ::3] = rng.random((n, d))[:, ::3] < 0.4
    return x


def respond(rng: Any, family: Any, eta: Any) -> tuple[Any, Any]:
    """A response with this linear predictor, and its mean."""
    if isinstance(family, Binomial):
        return rng.binomial(1, expit(eta)), expit(eta)
    if isinstance(family, Poisson):
        return rng.poisson(np.exp(eta)), np.exp(eta)
    if isinstance(family, Gamma):
        return rng.gamma(4, np.exp(eta) / 4), np.exp(eta)
    return eta + 0.3 * rng.standard_normal(len(eta)), eta


def _draw(name: str, seed: Any) -> dict[str, Any]:
    kind, curve, family, n, d, first_zero = DESIGNS[name]
    rng = np.random.default_rng(seed)
    x, beta = predictors(rng, kind, n, d), rng.standard_normal(d)
    beta[0] *= not first_zero
    beta /= np.linalg.norm(beta)
    t = x @ beta
    y = respond(rng, family, curve((t - t.mean()) / t.std()))[0]
    results = efm(formula(d), frame(x, y), family).fit(progress=False)
    wrong = abs(np.corrcoef(results.index, t)[0, 1]) < 0.9
    return {
        "wrong": wrong,
        "covered": covered(results, beta).mean(),
        "failed": not results.converged,
    }


def run(run: Run) -> str:
    rows = []
    for name, design in DESIGNS.items():
        draws = run.repeat(name, 250, _draw, name)
        rows.append(
            [name, *design[3:5], percent(draws.wrong), percent(draws.covered), draws.failed.sum()]
        )
    return markdown(["Design", "n", "d", "Wrong direction", "Coverage", "Not converged"], rows)
