"""Each loss against finite differences, and one that the package knows nothing about."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import sim_efm
from sim_efm import SIM
from sim_efm.loss.base import Family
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
