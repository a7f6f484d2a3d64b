"""Whitened coordinates, in which units, order and reference levels make no difference."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sim_efm.common.algebra import inverse_root
from sim_efm.common.arrays import SMALL_DESIGN, Array
from sim_efm.common.coded import Design, coded_columns, moved, scatter
from sim_efm.equation.problem import Problem
from sim_efm.equation.rare_levels import level_penalty, no_penalty
from sim_efm.equation.units import Units
from sim_efm.loss.base import Loss
from sim_efm.smoothing.kernels import KERNELS

#: A column is collinear if earlier ones leave less than this share of its variance.
COLLINEAR = 1e-11
#: A value is an outlier if it lies this many times the central 98% range beyond that range.
_OUTLYING = 10.0


@dataclass(frozen=True)
class Moments:
    """The columns' means and spreads, with outlying rows weighted down.

    ``sd`` is 0 for a constant column. ``outliers`` counts each column's outlying values, and
    ``bulk`` has the central range of each column that has any.
    """

    centre: Array
    sd: Array
    weights: Array
    outliers: Array
    correlation: Array | None
    bulk: dict[int, tuple[float, float]]


def moments(columns: Design, count: Array, discrete: Array, correlate: bool = True) -> Moments:
    """The columns' `Moments`, with each row counted ``count`` times."""
    low, high = columns.min(axis=0), columns.max(axis=0)
    constant, weights, bulk = is_constant(low, high), count, {}
    centre, sd, correlation = _weighted_moments(columns, weights, constant, correlate)
    # One outlying value among n lies about √n standard deviations out, however far it is.
    far = min(6.0, 0.6 * np.sqrt(len(columns)))
    tame = discrete | constant | coded_columns(columns)
    for j in np.flatnonzero((np.maximum(high - centre, centre - low) > far * sd) & ~tame):
        if (ends := _bulk(columns[:, j], count)) is not None:
            bulk[int(j)] = ends
    weights, outliers = downweighted(columns, count, bulk)
    if bulk:
        centre, sd, correlation = _weighted_moments(columns, weights, constant, correlate)
    return Moments(centre, sd, weights, outliers, correlation, bulk)


def is_constant(low: Array, high: Array) -> Array:
    """Which columns vary by no more than rounding error, given their extremes."""
    return high - low <= 1e-15 * np.maximum(np.abs(low), np.abs(high))


def standardised(covariance: Array, constant: Array) -> tuple[Array, Array | None]:
    """Standard deviations and, unless only variances are given, correlations."""
    whole = covariance.ndim == 2
    sd = np.where(constant, 0.0, np.sqrt(np.abs(np.diag(covariance) if whole else covariance)))
    inverse = 1.0 / np.where(sd > 0, sd, np.inf)
    return sd, covariance * inverse * inverse[:, None] if whole else None


def _weighted_moments(
    columns: Array, weights: Array, constant: Array, correlate: bool
) -> tuple[Array, Array, Array | None]:
    share = weights / weights.sum()
    centre = share @ columns
    return centre, *standardised(scatter(columns, centre, share, correlate), constant)


def downweighted(
    columns: Array, count: Array, bulk: dict[int, tuple[float, float]]
) -> tuple[Array, Array]:
    """Weights that bring each outlying value to the bulk's edge, and each column's outliers."""
    weights, found = count, np.zeros(columns.shape[1], dtype=int)
    for j, (low, high) in bulk.items():
        beyond = np.maximum(low - columns[:, j], columns[:, j] - high)
        outliers, trust = beyond > _OUTLYING * (high - low), np.ones(len(count))
        trust[outliers] = (0.5 * (high - low) / beyond[outliers]) ** 2
        weights, found[j] = np.minimum(weights, count * trust), np.count_nonzero(outliers)
    return weights, found


def _bulk(values: Array, count: Array) -> tuple[float, float] | None:
    """The central 98% range, if any value is an outlier."""
    if len(values) > 20_000:  # Most skewed columns can be cleared without a full sort.
        low, high = np.quantile(values[:: len(values) // 5000], [0.03, 0.97])
        if count.min() == count.max() and np.ptp(values) < _OUTLYING * (high - low):
            return None
    order = np.argsort(values)
    running = count[order].cumsum()
    tail = max(0.01 * running[-1], 1.0) + 0.5
    ends = np.minimum(running.searchsorted([tail, running[-1] - tail + 1]), len(values) - 1)
    low, high = values[order[ends]]
    beyond = max(low - values[order[0]], values[order[-1]] - high)
    return (float(low), float(high)) if beyond > _OUTLYING * (high - low) > 0 else None


def whiten(
    correlation: Array, usable: Array | None = None, order: Array | None = None
) -> tuple[Array, Array]:
    """A basis B of the ``usable`` columns with BᵀCB = I, and which of them it keeps.

    A column is left out if those before it in ``order`` already span it.
    """
    own = np.arange(len(correlation)) if usable is None else np.flatnonzero(usable)
    whole = len(own) == len(correlation)
    root = inverse_root(correlation if whole else correlation[np.ix_(own, own)])
    if root is None or np.diag(root).max() ** 2 * COLLINEAR >= 1:
        own = own if order is None else order[np.isin(order, own)]
        own, whole = np.sort(own[_independent(correlation[np.ix_(own, own)])]), False
        root = inverse_root(correlation[np.ix_(own, own)])
    kept = np.isin(np.arange(len(correlation)), own)
    if whole and root is not None:
        return root, kept
    basis = np.zeros((len(kept), len(own)))
    basis[own] = 0.0 if root is None else root
    return basis, kept


def _independent(correlation: Array) -> Array:
    """Which columns Cholesky's elimination keeps, in their order."""
    size = len(correlation)
    factor, kept = np.zeros((size, size)), np.zeros(size, dtype=bool)
    for j in range(size):
        rest = correlation[j:, j] - factor[j:, :j] @ factor[j, :j]
        if rest[0] > COLLINEAR:
            factor[j:, j], kept[j] = rest / np.sqrt(rest[0]), True
    return kept


def make_problem(
    columns: Design,
    spans: Sequence[slice],
    stats: Moments,
    basis: Array,
    loss: Loss,
    count: Array,
    offset: Array | None,
    discrete: Array,
    units: Units,
) -> Problem:
    """Assemble a problem from a block diagonal ``basis`` for the standardised columns.

    ``spans`` are the columns of each index.
    """
    basis = basis / np.where(stats.sd > 0, stats.sd, np.inf)[:, None]
    ends = [(span.stop, int(np.count_nonzero(basis[: span.stop].any(axis=0)))) for span in spans]
    index_columns, index_size = ends[-1]
    coordinates = [slice(a[1], b[1]) for a, b in itertools.pairwise([(0, 0), *ends])]
    # The linear part is measured in the link's own unit, so that short steps mean the same.
    basis[:, index_size:] *= loss.unit
    flat = loss.scores(np.broadcast_to(loss.flat, count.shape)).score
    centre = stats.centre
    if (np.abs(centre) > 1e4 * stats.sd)[stats.sd > 0].any():
        columns, origin = moved(columns, centre)  # Timestamps would lose digits.
        centre = centre - origin
    small = columns.size <= 4 * SMALL_DESIGN and not coded_columns(columns).any()
    return Problem(
        columns=np.ascontiguousarray(columns) if small else columns,
        centre=centre,
        basis=basis,
        index_columns=index_columns,
        index_size=index_size,
        loss=loss,
        count=count,
        offset=offset,
        kernel=KERNELS["epanechnikov"],
        discrete=discrete,
        hashes=_hashes(columns, centre, basis, index_size, stats.weights / count * flat),
        outliers=stats.weights < count,
        level_penalty=level_penalty(columns, centre, basis, coordinates, count, discrete)
        if stats.correlation is not None
        else no_penalty(basis.shape[1]),
        units=units,
        cuts=tuple(ends[:-1]),
    )


def _hashes(columns: Array, centre: Array, basis: Array, size: int, values: Array) -> Array:
    """Draw each row's hash from the low digits of its least-squares fitted value.

    That value does not depend on row order, units or coding, so neither do the folds.
    Rows with the same predictors draw the same hash: no fold sees a copy of another's row.
    """
    score = (values @ columns - centre * values.sum()) @ basis[:, :size]
    if not np.linalg.norm(score) > 1e-10 * np.abs(values).sum():
        score = np.sqrt(np.arange(2.0, size + 2))
    direction = basis[:, :size] @ (score / np.linalg.norm(score))
    digits = np.abs(columns @ direction - centre @ direction) * (100 * np.e) + 1 / np.pi
    return digits - np.floor(digits)


def as_one_index(problem: Problem) -> Problem:
    """The problem with all the columns in one index, on one curve."""
    stats = moments(problem.columns, problem.count, problem.discrete)
    assert stats.correlation is not None
    basis = problem.basis * stats.sd[:, None]
    basis /= np.sqrt(((stats.correlation @ basis) * basis).sum(axis=0))
    basis = basis @ whiten(basis.T @ stats.correlation @ basis)[0]
    data = (problem.loss, problem.count, problem.offset, problem.discrete)
    return make_problem(problem.columns, [slice(0, len(basis))], stats, basis, *data, problem.units)
