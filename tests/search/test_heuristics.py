"""Each heuristic of the search has a sample on which the fit is clearly worse without it.

The seeds were picked to show that. What each does on average is in the benchmarks.
"""

import numpy as np
import pytest
from scipy.special import expit

from sim_efm import SIM, Binomial, Gaussian, Poisson
from sim_efm.equation import solver

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FINISH = solver._finish


def nothing(z, *_):
    return np.zeros((z.shape[1], 0))


SWITCHES = {
    "the charge for noise in the slope": ("search.bandwidth._OVERFIT", 0.0),
    "the charge for the curve's df": ("search.bandwidth._COMPLEXITY", 0.0),
    "one unit's luck": ("search.bandwidth._luck", lambda *_: 0.0),
    "the path from the GLM": ("search.bandwidth._leads_there", lambda *_: False),
    "the cap on leverage": ("covariance.leverage._HIGHEST", 0.99),
    "column starts": ("search.starts._column_directions", lambda p: np.zeros((p.index_size, 0))),
    "Hessian starts": ("search.starts._hessian_directions", nothing),
    "wave starts": ("search.starts._wave_directions", nothing),
    "the test of the variance": ("search.linearity._UNEVEN", -1.0),
    "the look below a bandwidth": ("search.bandwidth.finer_gain", lambda state: -1.0),
    "widening": ("search.estimate._WIDENINGS", ()),
    "Broyden's update": ("equation.solver._finish", lambda *a, symmetric: FINISH(*a, True)),
}


def sample(design, seed):
    """A model, its arguments to fit, and the true mean."""
    rng = np.random.default_rng(seed)
    n, d = {"small": (50, 4), "narrow": (80, 5), "cycle": (1500, 2), "sparse": (200, 10)}.get(
        design, (250, 6)
    )
    x = rng.standard_t(3, (n, d)) if design in ("tails", "counts") else rng.normal(size=(n, d))
    beta = np.eye(d)[3] if design == "sparse" else rng.normal(size=d)
    t, noise = x @ beta / np.linalg.norm(beta), rng.normal(size=n)
    if design == "narrow":
        mean = expit(t)
        return SIM(rng.binomial(1, mean), x, Binomial()), {"bandwidth": 0.4}, mean
    if design == "counts":
        mean = np.exp(2 * np.sin(t))
        return SIM(rng.poisson(mean), x, Poisson()), {}, mean
    if design == "cycle":
        x, t = np.arange(n), np.arange(n)
    mean = {
        "cycle": np.sin(t / 8),
        "wave": np.sin(3 * t),
        "sparse": np.cos(4 * t),
        "tails": np.sqrt(np.abs(t)) * 2,
        "uneven": t + 0.3 * np.tanh(3 * t),
    }.get(design, t + np.sin(2 * t))
    spread = 0.1 * np.exp(1.5 * t) if design == "uneven" else 0.4
    return SIM(mean + spread * noise, x, Gaussian()), {}, mean


def error(design, seed):
    """The mean absolute error of the fitted mean. It is infinite if the equation is unsolved."""
    model, options, mean = sample(design, seed)
    results = model.fit(progress=False, **options)
    return np.abs(results.fittedvalues - mean).mean() if results.converged else np.inf


CASES = [
    ("the charge for noise in the slope", "small", 12),
    ("the charge for the curve's df", "small", 38),
    ("one unit's luck", "counts", 8),
    ("the path from the GLM", "small", 4),
    ("the cap on leverage", "small", 4),
    ("column starts", "sparse", 2),
    ("Hessian starts", "tails", 5),
    ("wave starts", "wave", 1),
    ("the test of the variance", "uneven", 38),
    ("the look below a bandwidth", "cycle", 0),
    ("widening", "counts", 3),
    ("Broyden's update", "narrow", 12),
]


@pytest.mark.parametrize(("switch", "design", "seed"), CASES)
def test_the_fit_is_worse_without(switch, design, seed, monkeypatch):
    name, off = SWITCHES[switch]
    with_it = error(design, seed)
    monkeypatch.setattr(f"sim_efm.{name}", off)
    assert error(design, seed) > 1.05 * with_it


def test_each_switch_has_a_case():
    assert {case[0] for case in CASES} == set(SWITCHES)


def test_teeth_stop_the_search_on_adult(adult_fit, monkeypatch):
    monkeypatch.setattr("sim_efm.search.overlap._WITH_TEETH", 0.75)
    assert adult_fit.model.fit().bandwidth < 0.8 * adult_fit.bandwidth


def test_a_cycle_far_below_a_plateau_is_found():
    model, _, mean = sample("cycle", 1)
    results = model.fit()
    assert results.edf > 60
    assert np.abs(results.fittedvalues - mean).mean() < 0.12
