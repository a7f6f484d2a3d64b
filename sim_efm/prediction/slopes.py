"""The coefficients on the link's scale: β times its curve's average slope.

The average is weighted by the information ρ₂ = μ′² / V. Where a fitted probability is near 0, say,
the data cannot estimate the slope of the logit, and an unweighted average would be mostly noise.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.covariance.sandwich import variance_of_totals
from sim_efm.equation.evaluation import Evaluation
from sim_efm.fitting.fitted import Fitted
from sim_efm.fitting.records import LinkScale
from sim_efm.prediction.uncertainty import Uncertainty
from sim_efm.smoothing.additive import curves_at

#: The step of the central difference, in standard deviations of the index.
_STEP = 1e-4
#: An average slope misleads if the curve clearly turns, and the stretches that run the other way
#: cancel this share of it.
_CANCELLED = 0.25
#: Even then it is used, if it lies this many standard errors from 0.
_CLEAR = 3.0


def link_scale(fitted: Fitted) -> LinkScale | None:
    """The average slopes, with their errors. None if an old file has neither them nor its rows."""
    if not fitted.has_rows:
        return fitted.kept_links.get(fitted.average)
    return fitted.remembered(f"link scale by {fitted.average}", lambda: _link_scale(fitted))


def link_gradients(fitted: Fitted, standardised: Sequence[bool] = ()) -> Array:
    """A gradient for each index column: on the link scale, unless its index is ``standardised``.

    A direction alone looks too certain: the coefficient of a column that dominates the index would
    have almost no error. So standardised coefficients also have the relative error of the curve's
    mean absolute slope. Files of earlier releases counted that only for a modifier.
    """
    sums, split = _averages(fitted), fitted.split
    owner, size = fitted.problem.owner[:split], sums.shape[1] - 2
    plain, b = np.eye(split, size, size - len(fitted.names)), fitted.fit.coefficients[:split, None]
    linked = plain * sums[owner, :1] + b * sums[owner, 2:]
    sizes = sums[len(fitted.spans) + owner]
    counted = (fitted.fit.settings.average != "rows") | (owner == 0) & fitted.spec.layout.modifier
    plain += counted[:, None] * b * sizes[:, 2:] / (sizes[:, 1:2] + 1e-300)
    return np.where(np.array(standardised)[owner, None], plain, linked) if standardised else linked


def _differences(fitted: Fitted, k: int) -> tuple[tuple[Array, Array], Array]:
    """The ends of each row's difference quotient along an index, and that quotient."""
    rows, index = fitted.rows, fitted.fit.indices[k]
    t = fitted.position(rows.columns, k)
    ends = (t + _STEP, t - _STEP)
    if gap := fitted.gap(k):
        ends = np.minimum(t + gap, index.range[1]), np.maximum(t - gap, index.range[0])
    high, low = (curves_at(index.curves, end, rows.level) for end in ends)
    return ends, (high - low) / (ends[0] - ends[1])


def _weights(fitted: Fitted, state: Evaluation) -> Array:
    """Each row's weight in the average slope."""
    weights = fitted.rows.importance(fitted.spec.kind)
    return weights * state.variance / state.problem.w if _weighted(fitted) else weights


def _weighted(fitted: Fitted) -> bool:
    """Whether ρ₂ is asked for, and can change the average."""
    constant = fitted.family.quadratic or fitted.family.sandwich
    one_slope = fitted.straight and fitted.spec.layout.by is None
    return fitted.average == "information" and not (constant or one_slope)


def _through_weights(fitted: Fitted, state: Evaluation, values: Array) -> Array:
    """The gradient of Σ weight × value through the weights, which depend on the fitted η."""
    if not _weighted(fitted):
        return np.zeros(Uncertainty.of(fitted).size)
    loss = state.problem.loss
    direction = values * fitted.rows.importance(fitted.spec.kind) / loss.w
    step = _STEP * loss.unit / (np.abs(direction).max() + 1e-300)
    moved = loss.scores(state.eta + step * direction).variance
    return Uncertainty.of(fitted).linearise(fitted.rows, (moved - state.variance) / step)


def _slope_sums(fitted: Fitted, state: Evaluation) -> tuple[Array, Array]:
    """For each index, weighted sums over the rows: of the curve's slope, its size and its gradient.

    Each index then has one more row, with the gradient of that size. The second result has the
    total weight, and its gradient.
    """
    rows, weights = fitted.rows, _weights(fitted, state)

    differences = [_differences(fitted, k) for k in range(len(fitted.spans))]

    def sums(k: int, absolute: bool = False) -> Array:
        ends, slopes = differences[k]
        found = np.array([weights @ slopes, weights @ np.abs(slopes)])
        if fitted.fit.covariance is None:
            return found
        if absolute and not (fitted.spec.layout.modifier or len(fitted.fit.indices[k].runs) > 1):
            return np.append(found, np.zeros(Uncertainty.of(fitted).size))  # It is never used.
        signs = np.sign(slopes) if absolute else 1.0
        along, times = Uncertainty.of(fitted).along, signs * weights / (ends[0] - ends[1])
        up, down = (along(k, end, rows.level, times, rows.columns) for end in ends)
        return np.append(found, up - down + _through_weights(fitted, state, signs * slopes))

    total = np.array([weights.sum()])
    if fitted.fit.covariance is not None:
        total = np.append(total, _through_weights(fitted, state, np.ones(len(weights))))
    return np.array(
        [sums(k, size) for size in (False, True) for k in range(len(fitted.spans))]
    ), total


def _averages(fitted: Fitted) -> Array:
    """`_slope_sums` over the total weight, with the gradient of that quotient."""

    def compute() -> Array:
        sums, total = fitted.total(_slope_sums, fitted, fitted.state)
        averages, count = sums / total[0], len(fitted.spans)
        values = np.append(averages[:count, 0], averages[count:, 1])
        averages[:, 2:] -= np.outer(values, total[1:] / total[0])
        return averages

    return fitted.remembered(f"slopes by {fitted.average}", compute)


def _misleads(fitted: Fitted, k: int, average: Array) -> bool:
    """Whether a curve turns so much that its average slope is no scale for its columns."""
    (slope, size), gradient = average[:2], average[None, 2:]
    if len(set(fitted.fit.indices[k].runs)) < 2 or abs(slope) >= (1 - _CANCELLED) * size:
        return False
    one_column = fitted.fit.free[fitted.spans[k]].sum() < 2  # Its slope would be all of its coef.
    if one_column or fitted.fit.covariance is None or fitted.fit.settings.earlier_rules:
        return True
    # The average also varies with the rows drawn. For normal slopes, their variance is π/2 size².
    drawn = np.pi / 2 * size**2 / fitted.fit.statistics.wnobs
    variance = Uncertainty.of(fitted).covariance(gradient)[0, 0] + drawn
    return bool(slope**2 < _CLEAR**2 * variance)


def _link_scale(fitted: Fitted) -> LinkScale:
    averages = _averages(fitted)[: len(fitted.spans)]
    misleading = tuple(_misleads(fitted, k, average) for k, average in enumerate(averages))
    misleading = (misleading[0] or fitted.spec.layout.modifier, *misleading[1:])  # Those average 0.
    slopes = tuple(averages[:, 0].tolist())
    if fitted.fit.covariance is None:
        return LinkScale(slopes, misleading, np.full((len(fitted.names),) * 2, np.nan))
    linked = _covariance(fitted, (False,) * len(slopes))
    tested = _covariance(fitted, misleading) if any(misleading) else None
    return LinkScale(slopes, misleading, linked, tested)


def _covariance(fitted: Fitted, standardised: Sequence[bool]) -> Array:
    """A survey's average slope is for the population, so it also varies with the rows drawn."""
    covariance = Uncertainty.of(fitted).in_place_of_indices(link_gradients(fitted, standardised))
    if fitted.kept_rows is not None and fitted.rows.sampling_weights is not None:
        slopes = np.column_stack([_differences(fitted, k)[1] for k in range(len(standardised))])
        weights, owner = _weights(fitted, fitted.state), fitted.problem.owner[: fitted.split]
        share = weights / weights.sum()
        parts = share[:, None] * (slopes - share @ slopes) * ~np.array(standardised)
        drawn, b = variance_of_totals(fitted.problem.units, parts), fitted.fit.coefficients
        covariance[: len(owner), : len(owner)] += (
            np.outer(b[: len(owner)], b[: len(owner)]) * drawn[np.ix_(owner, owner)]
        )
    return covariance
