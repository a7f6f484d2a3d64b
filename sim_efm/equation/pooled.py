"""The estimating equation at one θ, from sums over partitions of the rows.

One pass bins the rows, and the curve is fitted to the bins. A second takes each row's score under
that curve. Each partition then has an `Evaluation` like any other, with `Totals` for the few sums
that only the whole can know.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.equation.evaluation import Evaluation, Totals
from sim_efm.equation.problem import Problem, Units
from sim_efm.loss.base import LONGEST_STEP, MOST_STEPS
from sim_efm.smoothing.binning import Grid, make_grid
from sim_efm.smoothing.local import (
    STRAIGHT,
    Curve,
    Smooth,
    bin_rows,
    smooth_bins,
    spacing_for,
)
from sim_efm.smoothing.tables import as_bins, as_tables

#: A straight line is solved once a Newton step would lower the deviance by this many σ².
_LINE_TOLERANCE = 1e-4


class PartitionedRows(Protocol):
    """Rows that can only be summed over. ``shape`` is their problem, without any of them."""

    @property
    def shape(self) -> Problem: ...
    @property
    def offset_step(self) -> float: ...
    def check_size(self, rows: int) -> None: ...
    def over_problems(self, function: Callable[..., Any], *arguments: Any) -> Any: ...
    def under(
        self,
        theta: Array,
        curve: Curve,
        totals: Totals,
        function: Callable[..., Any],
        arguments: Sequence[Any],
        clusters: bool = False,
    ) -> Any: ...


def _binned(problem: Problem, theta: Array, spacing: float, step: float) -> Any:
    grid = make_grid(problem.index(theta), spacing)
    bins = bin_rows(grid, problem.loss, problem.count, problem.shift(theta), step)
    return as_tables(grid.nodes, bins, bool(step))


class _Scores(NamedTuple):
    """``intervals`` has the count, and the weight's first three moments, between each two nodes.

    ``at_nodes`` and ``with_columns`` have the sums of ĝ′ times the score, and of the score.
    """

    rows: int
    deviance: float
    intervals: Array
    at_nodes: Array
    with_columns: Array
    column_totals: Array


def _scores(state: Evaluation) -> _Scores:
    grid = state.grids[0]
    moments = (state.problem.count, *(state.weight * grid.share**k for k in range(3)))
    values = (state.slopes[0] * state.scores, state.scores)
    return _Scores(
        len(state.mu),
        state.deviance,
        np.array([np.bincount(grid.left, v, len(grid.nodes) - 1) for v in moments]),
        np.array([grid.total(v) for v in values]),
        np.array([state.problem.correlate(v) for v in values]),
        state.column_totals(grid),
    )


def _information(state: Evaluation) -> Array:
    return state.column_information


@dataclass(frozen=True)
class Pooled(Evaluation):
    """The whole data's evaluation, on the client.

    Its rows are stand-ins, two between each two nodes, with the real rows' moments of weight. So
    the smoother is the real one. They have no scores, and whatever needs those makes a pass.
    """

    rows: PartitionedRows
    sums: _Scores

    @classmethod
    def at(cls, rows: PartitionedRows, theta: Array, warm: Curve) -> Pooled:
        """``warm`` gives the bandwidth too."""
        if warm.bandwidth >= STRAIGHT:
            return cls._line(rows, theta, warm)
        shape = rows.shape
        spacing = spacing_for(warm.bandwidth, shape.kernel)
        plain, shifted = rows.over_problems(_binned, theta, spacing, rows.offset_step)
        grid = Grid(plain.keys[:, 0], np.zeros(0, dtype=np.intp), np.zeros(0), spacing)
        bins = as_bins(plain, shifted, bool(rows.offset_step))
        smooth = smooth_bins(grid, bins, shape.family, shape.kernel, warm.bandwidth, warm, 1e-5)
        return cls._under(rows, theta, smooth)

    @classmethod
    def _under(cls, rows: PartitionedRows, theta: Array, smooth: Smooth) -> Pooled:
        sums = rows.under(theta, smooth.curve, Totals(), _scores, [Evaluation])
        rows.check_size(sums.rows)
        count, weight, first, second = sums.intervals
        mean, square = (moment / np.maximum(weight, 1e-300) for moment in (first, second))
        share = mean + np.array([[-1], [1]]) * np.sqrt(np.maximum(square - mean**2, 0.0))
        grid = replace(smooth.grid, left=np.tile(np.arange(len(mean)), 2), share=share.ravel())
        count, weight = np.tile(count, 2) / 2, np.tile(weight, 2) / 2
        problem = replace(rows.shape, count=count, units=Units(count))
        smooth, unknown = Smooth(smooth.curve, grid, smooth.windows), np.full(len(count), np.nan)
        fields = (((smooth.curve,),), unknown, unknown, unknown, weight, weight, sums.deviance)
        return cls(problem, theta, smooth, *fields, rows, sums)

    @classmethod
    def _line(cls, rows: PartitionedRows, theta: Array, line: Curve) -> Pooled:
        """Fisher scoring for the line's two ends, with a pass for each step."""
        family, width = rows.shape.family, line.nodes[1] - line.nodes[0]
        grid = Grid(line.nodes, np.zeros(0, dtype=np.intp), np.zeros(0), width)
        for _ in range(MOST_STEPS):
            state = cls._under(rows, theta, Smooth(line, grid, None))
            step = state.projection.applied(state.score_sums)
            gain = float(step @ state.score_sums)
            if gain < _LINE_TOLERANCE * state.dispersion:
                break
            if not family.quadratic:
                step /= max(np.max(np.abs(step) / family.unit(line.value)) / LONGEST_STEP, 1.0)
            value = line.value + step
            line = replace(line, value=value, slope=np.full(2, (value[1] - value[0]) / width))
        return replace(state, deviance=state.deviance - gain)

    def moved(self, theta: Array, rough: bool = False) -> Pooled:
        return self.at(self.rows, theta, self.curve)

    def at_bandwidth(self, bandwidth: float) -> Pooled:
        return self.at(self.rows, self.theta, replace(self.curve, bandwidth=bandwidth))

    @cached_property
    def score_sums(self) -> Array:
        return self.sums.at_nodes[1]

    @cached_property
    def column_sums(self) -> list[Array]:
        return [self.sums.column_totals - self.projection.weight[:, None] * self.problem.centre]

    @cached_property
    def estimating_function(self) -> Array:
        """As in memory, smoothing is moved from the columns onto the scores."""
        index, linear = (
            whole - self.projection.transposed(at_nodes) @ self.column_sums[0]
            for whole, at_nodes in zip(self.sums.with_columns, self.sums.at_nodes, strict=True)
        )
        split = self.problem.index_columns
        return np.append(index[:split], linear[split:])

    @cached_property
    def column_information(self) -> Array:
        if self.totals.information is not None:
            return self.totals.information
        return self.rows.under(self.theta, self.curve, self._known, _information, [Evaluation])

    @property
    def _known(self) -> Totals:
        return Totals(self.projection, self.column_sums, self.score_sums, self.dispersion)

    def total(self, function: Callable[..., Any], *arguments: Any, clusters: bool = False) -> Any:
        known = self._known._replace(bread=self.bread)
        return self.rows.under(self.theta, self.curve, known, function, arguments, clusters)

    def detached(self) -> Evaluation:
        """A copy that a worker can take: it makes no passes."""
        fields = (
            self.curves,
            self.eta,
            self.mu,
            self.scores,
            self.weight,
            self.weight,
            self.deviance,
        )
        return Evaluation(self.problem, self.theta, self.smooth, *fields, totals=self._known)
