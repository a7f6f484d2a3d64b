"""Does the data show a bend? The test that decides it, and that `linearity_test` reports.

The drop in deviance from the GLM has no χ² distribution, since the direction and the bandwidth were
chosen to enlarge it. So a score test for a spline in the GLM's own index does most of the work. A
symmetric or oscillating curve hides its direction from the GLM, and for those the drop is held
against a generous χ². Bonferroni's rule joins the two.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.covariance import score
from sim_efm.covariance.dispersion import Spread
from sim_efm.covariance.distributions import FDistribution
from sim_efm.covariance.leverage import Leverage, sum_by
from sim_efm.equation.evaluation import Evaluation
from sim_efm.equation.problem import Problem

#: The share of the level that goes to the drop in deviance.
_DROP = 0.05
#: One row's deviance exceeds this many σ² with a chance of 0.5%.
_NORMAL_GAIN = 8.0
#: The level at which a line's slope is clear.
_CLEAR_SLOPE = 0.01
#: The level, on each side, of the test that the rows that show a bend have the usual variance.
_UNEVEN = 0.025
#: A score test of second-order terms needs so many rows for each, and takes at most so many.
_ROWS_FOR_A_TERM, _MOST_TERMS = 10, 120


@dataclass(frozen=True)
class Evidence:
    """One route's statistic. `evidence` adjusts ``pvalue`` for the other routes.

    If a search kept it, ``rows`` is the number of rows that the search used.
    """

    route: str
    statistic: float
    df: float
    pvalue: float
    rows: int = 0


@dataclass(frozen=True)
class Bends:
    """A natural cubic spline with these ``knots``, without its straight part."""

    knots: Array

    @classmethod
    def of(cls, x: Array, count: Array, size: int = 3) -> Bends:
        """With up to ``size`` columns. The knots are quantiles of x, from 5% to 95%."""
        low, width = x.min(), np.ptp(x) + 1e-300
        x = ((x - low) / width).round(13)  # So that rounding error splits no tie.
        order = x.argsort()
        below = count[order].cumsum() / count.sum()
        knots = np.unique(x[order[below.searchsorted(np.linspace(0.05, 0.95, size + 2) + 1e-9)]])
        if len(knots) < 3:  # Mostly one value: take the knots from the others.
            knots = np.unique(np.quantile(np.unique(x), [0.0, 0.25, 0.5, 0.75, 0.95]))
        return cls(low + width * knots)

    @property
    def size(self) -> int:
        return max(len(self.knots) - 2, 0)

    def __call__(self, x: Array) -> Array:
        width = self.knots[-1] - self.knots[0] + 1e-300
        u, knots = (
            np.clip((x - self.knots[0]) / width, -10, 10),
            (self.knots - self.knots[0]) / width,
        )
        past = np.maximum(u - knots[:, None], 0)
        cubes = past * past * past
        slopes = (cubes[:-1] - cubes[-1:]) / (knots[-1] - knots[:-1, None])
        return (slopes[:-1] - slopes[-1:]).T


def bends(x: Array, count: Array) -> Array:
    """The columns of `Bends` in x, with five knots."""
    return Bends.of(x, count)(x)


def by_level(columns: Array, problem: Problem) -> Array:
    """A copy of the columns for each level's curve, which is 0 in the other levels' rows.

    For a modifier the copies are centred over the levels, since what they share is a main effect.
    """
    if problem.level is None:
        return columns
    marks = (
        problem.level[:, None] == np.arange(problem.levels)
    ) - problem.modifier * problem.level_shares
    return np.hstack([columns * mark[:, None] for mark in marks.T])


def second_order(problem: Problem) -> Array:
    """The squares and products of the first index's columns, or none if they are too many."""
    part = problem.parts[0]
    first, second = np.triu_indices(part.size)
    terms = len(first) * max(problem.levels - 1, 1)
    if terms * _ROWS_FOR_A_TERM > problem.observations or len(first) > _MOST_TERMS:
        return np.zeros((problem.rows, 0))
    centred = problem.columns[:, part.columns] - problem.centre[part.columns]
    z = centred @ problem.basis[part.columns, part.coordinates]
    # Far rows are pulled in, since a few of them would otherwise make up each term.
    z /= np.sqrt(np.maximum((z * z).mean(axis=1), 1.0))[:, None]
    return z[:, first] * z[:, second]


def _variance(found: score.Score, robust: bool | None) -> tuple[float, float] | None:
    """σ² with the new terms in the model, and its degrees of freedom. None calls for a robust test.

    With ``robust`` None, that happens if the rows that would show the terms differ in variance.
    """
    leverage, state = found.leverage, found.leverage.state
    problem, units = state.problem, state.problem.units
    if robust or units.clusters is not None or problem.family.sandwich:
        return None
    if (
        units.trials or problem.family.known_variance
    ):  # Single trials have no variance of their own to estimate.
        return 1.0, np.inf
    net = state.expansion.net(found.gradients)
    leverages = (net**2).sum(axis=1) * state.weight
    after = state.scores - state.weight * (net @ found.value)
    own = np.minimum(leverage.of_rows + leverages / units.copies, 0.99)
    spread = Spread.of(after**2 / (units.copies * (1 - own) * leverage.spared), state)
    may_switch = robust is None and problem.loss.has_independent_units
    if may_switch and abs(spread.where(leverages)[1] - 0.5) > 0.5 - _UNEVEN:
        return None
    used = problem.free + state.edf + found.df + problem.nuisance_df
    left = max(units.copies.sum() - used, 1.0)
    return max(spread.mean, 1e-12 * state.dispersion), left


def tested(found: score.Score, robust: bool | None) -> tuple[float, int, float]:
    """The statistic, df and p-value of a score."""
    if not found.df:
        return 0.0, 0, 1.0
    if (variance := _variance(found, robust)) is None:
        statistic, distribution = found.robust()
        return statistic, found.df, distribution.tail(statistic)
    statistic = found.drop / variance[0]
    return statistic, found.df, FDistribution(found.df, variance[1]).tail(statistic)


def added_terms(
    leverage: Leverage, extra: Array, robust: bool | None, beside: Array | None = None
) -> tuple[float, int, float]:
    """The statistic, df and p-value for adding columns to the linear predictor."""
    return tested(score.for_terms(leverage, extra, beside), robust)


def _has_a_slope(line: Leverage) -> bool:
    """Whether the line along the first index is clearly not flat."""
    state, size = line.state, line.state.problem.parts[0].size
    t = state.problem.index(state.theta)
    trend = state.linear.slopes[0] * (t - np.average(t, weights=state.weight))
    noise = max(line.held_out_rise.sum() / (2 * (state.problem.size + 1)), state.dispersion)
    return (
        size == 1
        or FDistribution(size).tail(trend @ state.expansion.curvature(trend) / noise) < _CLEAR_SLOPE
    )


def spline_test(line: Leverage, robust: bool | None) -> Evidence:
    """The score test for adding a spline in each of the line's indices.

    A line without a clear slope has a direction that is mostly noise. The noisiest rows have drawn
    it towards themselves and lie at its ends, so uneven variance alone would look like a bend. A
    curve without a trend can only be one that turns, so `second_order` terms are tested instead.
    """
    state, problem = line.state, line.state.problem
    first, *rest = (
        bends(problem.index(state.theta, k), problem.count) for k in range(len(problem.parts))
    )
    if problem.modifier:  # The line's direction says nothing of a U-shaped one.
        first = np.hstack((first, second_order(problem)))
    elif not _has_a_slope(line):
        first = second_order(problem)
    found = added_terms(line, np.hstack([by_level(first, problem), *rest]), robust)
    return Evidence("score test for bends", *found)


def generous_df(state: Evaluation, searched: Sequence[int]) -> float:
    """More than a search over some indices' directions and bandwidths explains of pure noise."""
    return sum(3 * (state.problem.parts[k].size - 1) + 2 * state.edfs[k] for k in searched)


def drop_distribution(
    line: Evaluation, bent: Leverage, searched: Sequence[int] | None = None
) -> FDistribution:
    """The distribution of a drop in deviance that a search has enlarged.

    It is scaled by the variance in the rows where the two fits differ.
    """
    state, units = bent.state, bent.state.problem.units
    gap = (line.scores - state.scores) / np.sqrt(line.weight * state.weight + 1e-300)
    gap = np.clip(gap, -1e100, 1e100)
    if not state.problem.loss.binnable:  # No link's bound is near, so η itself will do.
        gap = state.expansion.net(state.eta - line.eta)
    if units.clusters is None:
        variance, left = bent.row_squares(0.5) @ gap**2, np.inf
    else:
        variance = np.sum((sum_by(units.clusters, bent.held_out_scores) @ gap) ** 2)
        left = bent.clusters_left
    variance = max(variance / (state.weight @ gap**2 + 1e-300), state.dispersion)
    df = generous_df(state, range(len(state.curves)) if searched is None else searched)
    df += state.problem.linear_size - line.problem.linear_size
    return FDistribution(df, left, 1 / variance)


def drop_in_deviance(
    line: Evaluation, bent: Leverage, searched: Sequence[int] | None = None
) -> Evidence:
    """The drop itself, under `drop_distribution`.

    A search over d directions can move d outlying rows to where the curve fits them. So no row's
    gain counts for more than the d-th largest, unless normal noise could give as much.
    """
    state, copies = bent.state, line.problem.units.copies
    gains, count = (
        (line.expansion.deviances - state.expansion.deviances) / copies,
        max(state.problem.turning, 1),
    )
    if count < len(gains):
        cap = max(np.partition(gains, -count)[-count], _NORMAL_GAIN * state.dispersion)
        gains = np.clip(gains, -cap, cap)
    distribution, drop = drop_distribution(line, bent, searched), float(copies @ gains)
    return Evidence(
        "drop in deviance",
        distribution.factor * drop,
        distribution.numerator,
        distribution.tail(drop),
    )


def evidence(line: Leverage, bent: Leverage, robust: bool | None, enough: float = 0.0) -> Evidence:
    """The stronger evidence against the straight line, or the drop alone if that is ``enough``."""
    drop = drop_in_deviance(line.state, bent)
    if drop.pvalue < enough * _DROP:
        return replace(drop, pvalue=drop.pvalue / _DROP)
    return either(spline_test(line, robust), drop)


def either(main: Evidence, drop: Evidence) -> Evidence:
    """Join a score test to the drop in deviance, by Bonferroni's rule."""
    shares = ((main, 1 - _DROP), (drop, _DROP))
    found = (replace(one, pvalue=min(one.pvalue / share, 1.0)) for one, share in shares)
    return min(found, key=lambda one: one.pvalue)
