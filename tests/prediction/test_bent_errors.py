"""A bent fit's errors and tests, against finite differences and dense equations."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from sim_efm import Binomial, efm
from sim_efm.prediction import slopes
from sim_efm.search import linearity
from tests.data import normal_columns
from tests.reference import local_linear

PLAIN = {"cov_type": "nonrobust", "bias_correction": False, "adaptive": False}


def uniform(n, seed=0):
    df, rng = normal_columns(n, seed)
    return df.assign(a=rng.uniform(-2, 2, n), b=rng.uniform(-2, 2, n)), rng


def test_a_predictions_error_counts_the_smoothers_variance_and_its_bias():
    df, _ = uniform(700)
    df["y"] = np.tanh(2 * df.a) + 0.05 * df.noise
    results = efm("y ~ s(a)", df).fit(bandwidth=0.7, **PLAIN)
    smoother = local_linear(df.a.to_numpy(), np.ones(len(df)), 0.7)[0]
    rough = results.fittedvalues - smoother @ results.fittedvalues
    bias = 2 * rough - smoother @ rough  # It is (I − S) g, and g is about ĝ + (I − S) ĝ.
    variance = results.scale * (smoother**2).sum(axis=1)
    assert np.median(bias**2 / variance) > 3
    errors = results.get_prediction().se_mean
    assert_allclose(errors, np.sqrt(variance + bias**2), atol=0.1 * errors.max())


def test_the_average_slopes_gradient_counts_that_its_weights_move():
    df, rng = uniform(3000)
    df["y"] = rng.binomial(1, expit(np.exp(0.8 * df.a + 0.4 * df.b) - 2))
    fitted = efm("y ~ a + b", df, Binomial()).fit(bandwidth=0.8, **PLAIN)._fitted
    curve, t = fitted.state.curve, fitted.position(fitted.rows.columns)

    def average_slope(lift):
        mean = expit(curve.at(t) + lift)
        return np.average(curve.at(t + 1e-4) - curve.at(t - 1e-4), weights=mean * (1 - mean)) / 2e-4

    expected = (average_slope(1e-4) - average_slope(-1e-4)) / 2e-4
    assert abs(expected) > 0.1  # Lifting the curve changes no slope, but only the weights.
    on_nodes = slopes.link_gradients(fitted)[0, : len(curve.nodes)]
    assert on_nodes.sum() / fitted.fit.coefficients[0] == pytest.approx(expected, rel=0.02)


def test_two_corrected_curves_have_the_variance_of_the_twiced_backfit():
    df, _ = uniform(600)
    df["y"] = 0.5 * df.a + 0.3 * df.b + df.noise  # Straight, so that no bias is counted.
    df["y"] += np.polyval(np.polyfit(df.a, -df.noise, 5), df.a)
    df["y"] += np.polyval(np.polyfit(df.b, -df.noise, 5), df.b)
    results = efm("y ~ s(a) + s(b)", df).fit(bandwidth=1.0, **PLAIN | {"bias_correction": True})
    one, two = (local_linear(df[x].to_numpy(), np.ones(len(df)), 1.0)[0] for x in "ab")
    two = two - two.mean(axis=0)
    first = np.linalg.solve(np.eye(len(df)) - one @ two, one - one @ two)
    once = first + two - two @ first
    plain, twiced = (
        np.sqrt(results.scale * (hat**2).sum(axis=1)) for hat in (once, 2 * once - once @ once)
    )
    assert np.median(twiced / plain) > 1.12
    assert np.median(results.get_prediction().se_mean / twiced) == pytest.approx(1, abs=0.05)


def test_two_routes_to_a_bend_together_keep_their_level():
    """Under the null, each route's p-value is uniform, and they may never be small together."""
    route, p = linearity.Evidence("", 0.0, 1.0, 1.0), (np.arange(4000) + 0.5) / 4000
    joined = [linearity.either(replace(route, pvalue=u), replace(route, pvalue=1 - u)) for u in p]
    assert np.mean([one.pvalue < 0.1 for one in joined]) == pytest.approx(0.1, abs=0.001)
