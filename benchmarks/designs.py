"""Predictors and responses for simulations."""

from typing import Any

import numpy as np
from scipy.special import expit

from sim_efm import Binomial, Gamma, Poisson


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
