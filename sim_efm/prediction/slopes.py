"""The coefficients on the link's scale: β times its curve's average slope."""

from __future__ import annotations

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.fitting.fitted import Fitted
from sim_efm.fitting.records import LinkScale
from sim_efm.prediction.uncertainty import Uncertainty
from sim_efm.smoothing.additive import curves_at

#: The step of the central difference, in standard deviations of the index.
_STEP = 1e-4
#: An average slope misleads if the curve clearly turns, and the stretches that run the other way
#: cancel this share of it.
_CANCELLED = 0.25


def link_scale(fitted: Fitted) -> LinkScale | None:
    """None if the rows were removed by a release that did not keep it."""
    if fitted.kept_rows is None:
        return fitted.kept_link
    if "link scale" not in fitted.memory:
        sums = slope_sums(fitted, fitted.rows.shares(fitted.spec.family))
        fitted.memory["link scale"], fitted.memory["link slopes"] = from_sums(fitted, sums), sums
    return fitted.memory["link scale"]


def link_gradients(fitted: Fitted) -> Array:
    link_scale(fitted)
    size = len(fitted.names)
    rest = np.eye(
        size - fitted.split,
        Uncertainty.of(fitted).size + size,
        Uncertainty.of(fitted).size + fitted.split,
    )
    return np.vstack((_index_gradients(fitted, fitted.memory["link slopes"]), rest))


def slope_sums(fitted: Fitted, share: Array) -> Array:
    """For each index: the rows' average slope, the average of its size, and the gradient."""
    rows, found = fitted.rows, []
    for k, index in enumerate(fitted.fit.indices):
        t = fitted.position(rows.columns, k)
        ends = (t + _STEP, t - _STEP)
        if gap := fitted.gap(k):
            ends = np.minimum(t + gap, index.range[1]), np.maximum(t - gap, index.range[0])
        high, low = (curves_at(index.curves, end, rows.level) for end in ends)
        times = share / (ends[0] - ends[1])
        sums = np.array([times @ (high - low), times @ np.abs(high - low)])
        if fitted.fit.covariance is not None:
            along = Uncertainty.of(fitted).along
            up, down = (along(k, end, rows.level, times, rows.columns) for end in ends)
            sums = np.append(sums, up - down)
        found.append(sums)
    return np.array(found)


def _index_gradients(fitted: Fitted, sums: Array) -> Array:
    """Those of the index's coefficients on the link scale. The linear part's are as they were."""
    owner, size = fitted.problem.owner[: fitted.split], Uncertainty.of(fitted).size
    own = np.eye(fitted.split, sums.shape[1] - 2, size) * sums[owner, :1]
    return own + fitted.fit.coefficients[: fitted.split, None] * sums[owner, 2:]


def from_sums(fitted: Fitted, sums: Array) -> LinkScale:
    misleading = tuple(
        bool(len(set(index.runs)) > 1 and abs(slope) < (1 - _CANCELLED) * size)
        for index, (slope, size) in zip(fitted.fit.indices, sums[:, :2], strict=True)
    )
    slopes, split = tuple(sums[:, 0].tolist()), fitted.split
    if fitted.fit.covariance is None:
        unknown = np.full((len(fitted.names),) * 2, np.nan)
        return LinkScale(slopes, misleading, unknown, unknown[0].copy())
    uncertainty, gradients = Uncertainty.of(fitted), _index_gradients(fitted, sums)
    covariance, corrected = uncertainty.sampling.covariance.copy(), uncertainty.corrected
    covariance[:split] = uncertainty.with_coefficients(gradients)
    covariance[:, :split] = covariance[:split].T.copy()
    covariance[:split, :split] = uncertainty.covariance(gradients)
    variances = np.diag(corrected.sampling.covariance).copy()
    variances[:split] = np.diag(corrected.covariance(gradients))
    return LinkScale(slopes, misleading, covariance, variances)
