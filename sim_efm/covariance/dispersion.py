"""Whether the residuals agree with the family's variance, and their own variance if not."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from sim_efm.common.arrays import Array
from sim_efm.covariance.leverage import Leverage
from sim_efm.equation.evaluation import Evaluation
from sim_efm.equation.units import Units
from sim_efm.loss.glm import log_gamma
from sim_efm.smoothing.kernels import KERNELS
from sim_efm.smoothing.local import Curve, smooth

#: A variance that is wrong by less than this factor moves a 5% test by under a point.
MATERIAL = 1.08
#: The chances of a false alarm. Most goes to the fault that makes every test reject too often.
_OVERALL, _BY_COLUMN, _ALONG_INDEX, _DISPERSION = 0.025, 0.005, 0.005, 0.01
#: The variance is smoothed over this share of the ranks on each side. A noisy weight costs more
#: than a slightly wrong one.
_VARIANCE_WINDOW = 0.4
#: The first weights come from an inefficient fit, so they are estimated once more.
REWEIGHTINGS = 2


@dataclass(frozen=True)
class Disagreement:
    """The residual variance is ``ratio`` times what the family assumes.

    ``where`` is "everywhere", "information" (in the rows that determine the coefficients),
    "index" (at its noisier end, against the other), or "column" (in the rows that determine it).
    For "units", it is that column's clustered variance, over the one under random intercepts.
    """

    where: str
    ratio: float
    column: int | None = None


def _tail(ratio: Array | float, variance: Array | float) -> Array:
    """The upper tail of a mean square about 1, by Satterthwaite's scaled χ²."""
    df = 2 / (variance + 1e-300)
    return special.chdtrc(df, np.maximum(ratio, 0.0) * df)


@dataclass(frozen=True)
class Spread:
    """Squared Pearson residuals over their ``mean``, each standing for some ``copies``."""

    squares: Array
    copies: Array
    mean: float

    @classmethod
    def of(cls, squares: Array, state: Evaluation) -> Spread:
        copies, squares = state.problem.units.copies, squares / (state.variance + 1e-300)
        mean = float(copies @ squares / copies.sum()) + 1e-300
        return cls(squares / mean, copies, mean)

    def where(self, weights: Array) -> tuple[float, float]:
        """Their weighted mean and its tail, which is Koenker's test in the weights' direction."""
        sums = _weighted_sums(weights, self.squares, self.copies)
        ratio, noise = _against(_moments(self.squares, self.copies), sums)
        return float(ratio), float(_tail(ratio, noise))


def _moments(squares: Array, copies: Array) -> Array:
    return np.array([copies.sum(), copies @ squares, copies @ squares**2])


def _weighted_sums(weights: Array, squares: Array, copies: Array) -> Array:
    return np.array([weights.sum(axis=0), squares @ weights, (1 / copies) @ weights**2])


def _relative_variance(moments: Array) -> float:
    return max(float(moments[2] * moments[0] / (moments[1] ** 2 + 1e-300)) - 1, 0.0)


def _against(moments: Array, sums: Array) -> tuple[Array, Array]:
    """Weighted means of the squares over their plain mean, and the variances of those ratios."""
    total = sums[0] + 1e-150
    spread = np.maximum(sums[2] / total**2 - 1 / moments[0], 1e-12)
    return sums[1] / total / (moments[1] / moments[0] + 1e-300), _relative_variance(
        moments
    ) * spread


class SquareSums(NamedTuple):
    """Sums of squared Pearson residuals, in units of the fit's rough σ². They add up over rows.

    ``plain`` and ``unbiased`` are moments. The others are weighted by each row's part in all the
    coefficients, in each one of them, and in the two ends and the middle of each index.
    """

    plain: Array
    unbiased: Array
    information: Array
    columns: Array
    ends: Array


def _plain_sums(state: Evaluation, count: float) -> Array:
    """The moments, and what the family adds to a normal square's variance."""
    copies, weight = state.problem.units.copies, state.variance + 1e-300
    squares = np.minimum(state.scores**2 / (copies * weight * state.dispersion), 1e100)
    return np.append(
        _moments(squares, copies), [np.minimum(copies / weight, count).sum(), len(copies)]
    )


def _level_steps(bread: Array, factors: Sequence[slice]) -> Array:
    """The bread, with each level of a factor against the levels' mean, so no reference matters.

    The reference levels come after the columns.
    """
    steps = np.hstack((bread, np.zeros((len(bread), len(factors)))))
    for k, own in enumerate(factors, len(bread)):
        steps[:, k] = -bread[:, own].sum(axis=1) / (bread[:, own].any(axis=0).sum() + 1)
        steps[:, own] += steps[:, [k]] * bread[:, own].any(axis=0)
    return steps


def _standard_positions(state: Evaluation) -> Array:
    """The `position`, and with several indices each of them too, since each curve has its tests."""
    problem, t = state.problem, position(state)
    if problem.plain:
        return t[None]
    t -= np.average(t, weights=problem.units.copies)
    t /= np.sqrt(np.average(t**2, weights=problem.units.copies)) + 1e-300
    return np.array([t, *(problem.index(state.theta, k) for k in range(len(problem.parts)))])


def square_sums(leverage: Leverage, count: float, factors: Sequence[slice]) -> SquareSums:
    """The sums for some rows, among ``count`` observations. ``factors`` are sets of dummies."""
    state, copies = leverage.state, leverage.state.problem.units.copies
    squares = np.minimum(
        _without_bias(leverage) / ((state.variance + 1e-300) * state.dispersion), 1e100
    )
    columns = np.zeros((3, len(state.bread) + len(factors)))
    # `_weighted_sums` for the weights variance × (D step)², in few passes over each block.
    by = np.array([state.variance, state.variance * squares, state.variance**2 / copies])
    for rows, block in state.linear.times(_level_steps(state.bread, factors)):
        block *= block
        columns[:2] += by[:2, rows] @ block
        block *= block
        columns[2] += by[2, rows] @ block
    rank = special.ndtr(_standard_positions(state))
    ends = copies * np.vstack([rank, 1 - rank, rank * (1 - rank)]) ** 2
    return SquareSums(
        _plain_sums(state, count),
        _moments(squares, copies),
        _weighted_sums(leverage.through_coefficients, squares, copies),
        columns,
        _weighted_sums(ends.T, squares, copies),
    )


def wrong_dispersion(state: Evaluation, scale: float, sums: Array | None = None) -> float | None:
    """Pearson's estimate of σ² over a given one, if the two clearly differ."""
    sums = _plain_sums(state, state.problem.units.copies.sum()) if sums is None else sums
    left = max(sums[0] - state.problem.free - state.edf - state.problem.nuisance_df, 1.0)
    ratio = sums[1] * state.dispersion / (left * scale)
    # A few huge residuals must not hide behind the variance that they themselves add.
    tail = _tail(ratio, max(min(_relative_variance(sums), 2 + sums[3] / sums[4]), 2.0) / left)
    over = ratio > MATERIAL and tail < 2 * _DISPERSION
    return ratio if over or (ratio < 1 / MATERIAL and 1 - tail < _DISPERSION / 2) else None


def disagreement(state: Evaluation, found: SquareSums, scale: float | None) -> Disagreement | None:
    """Check the family's variance, with σ² = ``scale`` or estimated, where tests rely on it.

    A robust variance over the sandwich-free one is a mean of the squared residuals, weighted by
    each row's part in the estimate. So those means are what is tested.
    """
    if scale is not None and (overall := wrong_dispersion(state, scale, found.plain)) is not None:
        return Disagreement("everywhere", overall)
    ratio, noise = _against(found.unbiased, found.information)
    if ratio > MATERIAL and _tail(ratio, noise) < _OVERALL:
        return Disagreement("information", float(ratio))
    ratios, noise = _against(found.unbiased, found.columns)
    tails = np.where(ratios > MATERIAL**2, _tail(ratios, noise), 1.0)
    if tails.min() < _BY_COLUMN / state.problem.size:
        return Disagreement("column", float(ratios[tails.argmin()]), int(tails.argmin()))
    ratios, noise = _against(found.unbiased, found.ends)
    clear = _tail(ratios, noise).min() < _ALONG_INDEX / len(ratios) and ratios.max() > MATERIAL
    return Disagreement("index", float(ratios.max() / (ratios.min() + 1e-300))) if clear else None


def _without_bias(leverage: Leverage) -> Array:
    """Squared scores, less what smoothing the residuals again explains.

    Where the curve is steep and the noise small, its smoothing bias would pass for variance.
    """
    state, grid = leverage.state, leverage.state.grid
    problem = state.problem
    if problem.loss.whole_trials(problem.units.copies):
        # A single trial's variance cannot be wrong: only the likeness of a row's trials counts.
        trials = Leverage(
            replace(state, problem=replace(problem, units=Units(problem.w, None, True)))
        )
        return state.weight + leverage.squares - trials.squares
    missed = grid.read(state.linear.projection.applied(state.linear.score_sums))
    scores = state.scores - state.expansion.curvature(missed)
    return scores**2 / (state.problem.units.copies * (1 - leverage.of_rows) * leverage.spared)


def position(state: Evaluation) -> Array:
    """What the variance may follow: the index or, with several curves, their sum."""
    if state.problem.plain:
        return state.problem.index(state.theta)
    return np.asarray(
        sum(grid.read(state.at_nodes(k)) for k, (grid, _) in enumerate(state.linear.own))
    )


def _ranks(state: Evaluation) -> Array:
    """The share of the observations that lie below each row on the index."""
    t, count = position(state), state.problem.count
    # Rounded, so that rows with equal predictors stay tied.
    tied = np.unique(t.round(9), return_inverse=True)[1]
    mass = np.bincount(tied, count)
    return ((mass.cumsum() - 0.5 * mass) / mass.sum())[tied]


def log_variance(leverage: Leverage, precision: Array) -> Curve:
    """Smooth the squared residuals, with a log link, along the ranks of the index.

    ``precision`` is the factor by which the fit's weights were already multiplied. The curve
    that is returned is on the index itself, and level beyond the data.
    """
    state = leverage.state
    spread, rank = Spread.of(leverage.row_squares(0.5) / precision, state), _ranks(state)
    squares = np.maximum(spread.squares, 1e-8)
    copies, kernel = spread.copies, KERNELS["epanechnikov"]
    curve = smooth(rank, log_gamma(squares, copies), copies, None, kernel, _VARIANCE_WINDOW).curve
    order = rank.argsort()[np.unique(np.linspace(0, len(rank) - 1, 101).astype(int))]
    nodes, first = np.unique(position(state)[order], return_index=True)
    return replace(curve, nodes=nodes, value=curve.at(rank[order][first]), slope=0 * nodes)
