"""Each loss against finite differences, and two that the package knows nothing about."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit

import sim_efm
from sim_efm import SIM
from sim_efm.equation.solver import solve
from sim_efm.loss.base import Family, Loss, Scores
from sim_efm.loss.glm import as_family
from tests.data import PAIRS, family_data


@pytest.mark.parametrize("name", PAIRS)
def test_the_score_is_minus_half_the_slope_of_the_deviance(name):
    y = family_data(name).y.to_numpy(float)
    w = np.random.default_rng(0).uniform(0.5, 2, len(y))
    loss = as_family(PAIRS[name]).loss(y, w)
    eta, step = loss.start(), 1e-6 * loss.unit
    slope = (loss.deviances(eta + step) - loss.deviances(eta - step)) / (2 * step)
    mean, score, curvature, _ = loss.scores(eta)
    assert_allclose(score, -slope / 2, rtol=1e-4, atol=1e-6)
    assert_allclose(curvature, w * PAIRS[name].weights(mean))
    assert loss.deviance(eta, mean) == pytest.approx(PAIRS[name].deviance(y, mean, w))


class Expectile(Family):
    """Asymmetric least squares, whose score has a variance other than its curvature."""

    def score(self, y, eta):
        side = np.where(y > eta, 0.8, 0.2)
        return eta, side * (y - eta), side

    def unit_deviance(self, y, mu):
        return np.where(y > mu, 0.8, 0.2) * (y - mu) ** 2


def test_a_new_family_is_fitted_tested_and_saved(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(800, 3))
    y = 2 * np.tanh(x @ [0.8, 0.6, 0]) + 0.4 * rng.normal(size=800)
    results = SIM(y, x, Expectile()).fit(cov_type="HC3")
    assert results.edf > 3
    assert np.abs((results.params - [0.8, 0.6, 0]) / results.bse).max() < 3
    gap = y - results.fittedvalues
    assert gap[gap > 0].sum() / np.abs(gap).sum() == pytest.approx(0.2, abs=0.02)
    assert results.qlr_test("x1").pvalue < 1e-9 < results.wald("x3").pvalue
    assert results.get_margeff().margeff[0] > 0.8
    assert "Expectile" in results.summary().as_text()
    results.save(tmp_path / "fit")
    loaded = sim_efm.load(tmp_path / "fit", {"family": Expectile()})
    assert_allclose(loaded.predict(x), results.predict(x))

    line, b = SIM(y, x, Expectile()).fit(bandwidth=1e6), np.zeros(4)
    for _ in range(30):
        design = sm.add_constant(x)
        b = sm.WLS(y, design, np.where(y > design @ b, 0.8, 0.2)).fit().params
    assert_allclose(line.rescale("link").params, b[1:], atol=1e-4)


@dataclass(frozen=True)
class Pairs(Loss):
    """The conditional likelihood of rows 2i and 2i + 1, of which the first is the case."""

    def _chance(self, eta):
        return expit(eta - eta.reshape(-1, 2)[:, ::-1].ravel())

    def scores(self, eta):
        p = self._chance(eta)
        return Scores(p, self.y - p, p, p)

    def deviances(self, eta):
        return -2 * self.y * np.log(self._chance(eta))

    def coupling(self, eta):
        rows = np.arange(len(eta))
        return sparse.csc_matrix((self._chance(eta), (rows // 2, rows)))


def test_a_loss_that_couples_rows_gives_the_conditional_logit():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(600, 3))
    x[::2] += [0.5, -0.3, 0.0]
    y = np.resize([1.0, 0.0], 600)
    problem = SIM(y, x).fit(bandwidth=1e6)._fitted.problem
    root = solve(replace(problem, loss=Pairs(Family(), y, np.ones(600))), np.ones(3) / 3**0.5, 1e6)
    theirs = sm.Logit(np.ones(300), x[::2] - x[1::2]).fit(disp=0)
    assert root.converged
    state = root.state
    assert_allclose(state.curve.slope[0] * problem.basis @ state.theta, theirs.params, atol=1e-3)
    assert state.deviance == pytest.approx(-2 * theirs.llf)
