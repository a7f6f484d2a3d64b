"""Wald's test that a smooth term is flat, from the fit alone.

The curve is summarised by its weighted products with a line, and with the bends of a natural spline
that has as many degrees of freedom as the curve. Those products are linear in the curve, so they
have a covariance like any other estimates. A flat curve makes them all 0, and has no smoothing
bias. For a straight term, this is the test of its slope.
"""

from __future__ import annotations

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.covariance.distributions import FDistribution, quadratic_form
from sim_efm.fitting.fitted import Fitted
from sim_efm.prediction.uncertainty import Uncertainty
from sim_efm.search.linearity import Bends


def _free_curves(fitted: Fitted, k: int) -> int:
    """A modifier's curves average to a constant, so the last follows from the others."""
    return len(fitted.fit.indices[k].curves) - (k == 0 and fitted.spec.layout.modifier)


def _size(fitted: Fitted, k: int) -> int:
    """How many products are taken of each curve. Its height is not tested."""
    index, curves = fitted.fit.indices[k], _free_curves(fitted, k)
    size = round((index.edf - len(index.curves)) / curves)
    if fitted.fit.clusters is not None:
        size = min(size, (fitted.fit.clusters - 1) // curves)
    return max(size, 1)


def flatness_df(fitted: Fitted, k: int) -> int:
    """The degrees of freedom of `flatness`."""
    return _size(fitted, k) * _free_curves(fitted, k)


def _contrasts(nodes: Array, weight: Array, size: int) -> Array:
    """Weights for a curve's values, which sum to 0. A short grid can give fewer than ``size``."""
    columns = [np.ones(len(nodes)), nodes]
    if size > 1:
        columns += list(Bends.of(nodes, weight, size - 1)(nodes).T[: size - 1])
    root = np.sqrt(weight)
    vectors, triangle = np.linalg.qr(root[:, None] * np.column_stack(columns))
    new = np.abs(np.diag(triangle)) > 1e-8 * abs(triangle[0, 0])
    return (root[:, None] * vectors[:, new])[:, 1:].T


def flatness(fitted: Fitted, k: int) -> tuple[float, FDistribution]:
    """The statistic for the k-th index, which has one column, and its distribution."""
    state, uncertainty = fitted.state, Uncertainty.of(fitted)
    weights, start = state.linear.own[k][1].weight, 0
    products, rows = [], []
    for j, curve in enumerate(state.curves[k][: _free_curves(fitted, k)]):
        nodes, level = curve.nodes, np.full(len(curve.nodes), j)
        weight, start = weights[start : start + len(nodes)], start + len(nodes)
        for contrast in _contrasts(nodes, weight, _size(fitted, k)):
            products.append(contrast @ curve.value)
            rows.append(uncertainty.along(k, nodes, level, contrast))
    gradients = np.array(rows)
    covariance = fitted.sampling.variance(uncertainty.in_scores(gradients))
    df = float(uncertainty.degrees_of_freedom(gradients, [len(rows)])[0])
    distribution = (FDistribution.hotelling if fitted.robust else FDistribution)(len(rows), df)
    return quadratic_form(covariance, np.array(products)), distribution
