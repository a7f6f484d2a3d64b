"""Each heuristic of the search has a sample on which the fit is clearly worse without it.

The seeds were picked to show that. What each does on average is in the benchmarks.
"""

from dataclasses import replace

import numpy as np
import pytest

from sim_efm import SIM, Gaussian, Poisson
from sim_efm.equation import solver
from sim_efm.search import estimate

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def nothing(z, *_):
    return np.zeros((z.shape[1], 0))


SWITCHES = {
    "the charge for noise in the slope": ("search.bandwidth._OVERFIT", 0.0),
    "the charge for the curve's df": ("search.bandwidth._COMPLEXITY", 0.0),
    "the gain from uneven noise": (
        "search.bandwidth._gain_from_noise",
        lambda leverage, held_out: leverage.state.problem.dispersion(held_out),
    ),
    "one unit's luck": ("search.bandwidth._luck", lambda *_: 0.0),
    "the path from the GLM": ("search.bandwidth._leads_there", lambda *_: False),
    "the cap on leverage": ("covariance.leverage._HIGHEST", 0.99),
    "column starts": ("search.starts._column_directions", lambda p: np.zeros((p.index_size, 0))),
    "Hessian starts": ("search.starts._hessian_directions", nothing),
    "wave starts": ("search.starts._wave_directions", nothing),
    "the test of the variance": ("search.linearity._UNEVEN", -1.0),
    "the look below a bandwidth": ("search.bandwidth.finer_gain", lambda state: -1.0),
}


def sample(design, seed):
    """A model and the true mean."""
    rng = np.random.default_rng(seed)
    n, d = {"small": (50, 4), "cycle": (1500, 2), "wealth": (6000, 5), "sparse": (200, 10)}.get(
        design, (250, 6)
    )
    x = rng.standard_t(3, (n, d)) if design in ("tails", "counts") else rng.normal(size=(n, d))
    beta = np.eye(d)[3] if design == "sparse" else rng.normal(size=d)
    t, noise = x @ beta / np.linalg.norm(beta), rng.normal(size=n)
    if design == "counts":
        mean = np.exp(2 * np.sin(t))
        return SIM(rng.poisson(mean), x, Poisson()), mean
    if design == "wealth":
        return SIM(np.exp(t) * np.exp(1.2 * noise - 0.72), x, Gaussian()), np.exp(t)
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
    return SIM(mean + spread * noise, x, Gaussian()), mean


def error(design, seed):
    """The mean absolute error of the fitted mean. It is infinite if the equation is unsolved."""
    model, mean = sample(design, seed)
    results = model.fit(progress=False)
    return np.abs(results.fittedvalues - mean).mean() if results.converged else np.inf


CASES = [
    ("the charge for noise in the slope", "small", 12),
    ("the charge for the curve's df", "small", 38),
    ("the gain from uneven noise", "wealth", 3),
    ("one unit's luck", "counts", 22),
    ("the path from the GLM", "small", 4),
    ("the cap on leverage", "small", 4),
    ("column starts", "sparse", 2),
    ("Hessian starts", "tails", 5),
    ("wave starts", "wave", 1),
    ("the test of the variance", "uneven", 38),
    ("the look below a bandwidth", "cycle", 0),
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
    model, mean = sample("cycle", 1)
    results = model.fit()
    assert results.edf > 60
    assert np.abs(results.fittedvalues - mean).mean() < 0.12


def test_a_bandwidth_without_a_root_is_widened(monkeypatch):
    model = sample("square", 0)[0]
    chosen, solve = model.fit().bandwidth, estimate.solve

    def rootless(problem, theta, widths, *rest):
        return replace(solve(problem, theta, widths, *rest), converged=widths != (chosen,))

    monkeypatch.setattr(estimate, "solve", rootless)
    results = model.fit()
    assert results.converged
    assert chosen < results.bandwidth < 1.3 * chosen
    assert "widened" in " ".join(results.notes)


def test_broydens_update_solves_an_equation_that_is_no_gradient():
    jacobian, left = np.array([[0.2, 1.0], [-1.0, 0.2]]), {}
    for update in (solver._broyden, solver._bfgs):
        inverse, score = np.eye(2), np.array([1.0, 0.5])
        for _ in range(4):
            step = inverse @ score
            known = (score,) * (update is solver._bfgs)
            inverse, score = update(inverse, step, jacobian @ step, *known), score - jacobian @ step
        left[update] = np.linalg.norm(score)
    assert left[solver._broyden] < 1e-9 < 1 < left[solver._bfgs]
