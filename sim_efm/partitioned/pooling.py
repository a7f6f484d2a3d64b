"""The estimating equation at one θ, from the partitions' sums.

One pass bins the rows, and the client fits the curve to the bins. A second takes each row's score
under that curve. Each partition then has an `Evaluation` like any other, but for a few sums that
only the whole can know.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.covariance.leverage import Leverage
from sim_efm.design.dataset import Rows
from sim_efm.equation.evaluation import Evaluation, Totals, under_curves
from sim_efm.equation.problem import Units
from sim_efm.fitting.fitted import Fitted
from sim_efm.loss.glm import Quasi
from sim_efm.partitioned.passes import Partitions
from sim_efm.partitioned.planning import Equation, cluster_codes
from sim_efm.smoothing.binning import Bins, Cells, Grid, make_grid
from sim_efm.smoothing.local import STRAIGHT, Curve, Smooth, bin_rows, smooth_bins, spacing_for

#: A straight line is solved once a Newton step would lower the deviance by this many σ².
_LINE_TOLERANCE = 1e-4
#: The longest step of a line at its nodes, in the link's units.
_LONGEST_STEP = 2.5
_MOST_STEPS = 60
_HOLDERS = (Evaluation, Rows, Leverage)
_UNSTEADY = (
    "The Dask frame gave other rows when it was read again. Seed whatever is random in it, or "
    "call data.persist(), and build the model again."
)


def _sent(argument: Any, whole: Evaluation) -> Any:
    """An argument without its rows: most give way to their type."""
    if isinstance(argument, Fitted):
        return replace(argument, kept_rows=None, solved=whole, partitions=None, memory={})
    return next((kind for kind in _HOLDERS if isinstance(argument, kind)), argument)


def _received(argument: Any, state: Evaluation, rows: Rows) -> Any:
    """The same with a partition's rows."""
    if isinstance(argument, Fitted):
        return replace(argument, kept_rows=rows, memory={})
    if isinstance(argument, type):
        return dict(zip(_HOLDERS, (state, rows, Leverage(state)), strict=True))[argument]
    return argument


@dataclass(frozen=True)
class Point:
    """A θ and a curve, with the ``totals`` over all the rows that a partition needs."""

    equation: Equation
    theta: Array
    curve: Curve
    totals: Totals = field(default_factory=Totals)
    groups: str | None = None

    def apply(self, function: Callable[..., Any], arguments: Any, frame: pd.DataFrame) -> Any:
        """``function(*arguments)`` for one partition. None if it has no usable row."""
        frame = self.equation.reader.usable(frame)
        if not len(frame):
            return None
        rows = self.equation.reader.rows(frame)
        clusters = None if self.groups is None else cluster_codes(frame, self.groups)
        problem = self.equation.problem(rows, clusters)
        smooth = Smooth(self.curve, self._grid(problem.index(self.theta)), None)
        state = under_curves(
            problem, self.theta, smooth, ((self.curve,),), problem.shift(self.theta)
        )
        state = replace(state, totals=self.totals)
        return function(*(_received(argument, state, rows) for argument in arguments))

    def _grid(self, t: Array) -> Grid:
        nodes, bandwidth = self.curve.nodes, self.curve.bandwidth
        if bandwidth >= STRAIGHT:
            width = nodes[1] - nodes[0]
            return Grid(nodes, np.zeros(len(t), dtype=np.intp), (t - nodes[0]) / width, width)
        own = make_grid(t, spacing_for(bandwidth, self.equation.shape.kernel))
        if not np.isin(own.nodes, nodes).all():
            raise ValueError(_UNSTEADY)
        return replace(own, nodes=nodes, left=nodes.searchsorted(own.nodes).take(own.left))


@dataclass(frozen=True)
class _Table:
    """Sums for the cells that some ``keys`` name. Tables add up, whichever cells each has."""

    keys: Array
    sums: Array

    @classmethod
    def of(cls, nodes: Array, cells: Cells, *more: Array) -> _Table:
        node = nodes.repeat(np.diff(cells.first))
        keys = np.column_stack((node, 0 * node if cells.band is None else cells.band))
        return cls(keys, np.column_stack((cells.w, cells.w * cells.t, cells.w * cells.y, *more)))

    def __add__(self, other: _Table) -> _Table:
        keys, place = np.unique(np.vstack((self.keys, other.keys)), axis=0, return_inverse=True)
        sums = np.zeros((len(keys), self.sums.shape[1]))
        np.add.at(sums, place.ravel(), np.vstack((self.sums, other.sums)))
        return _Table(keys, sums)

    def cells(self, nodes: Array) -> Cells:
        w, filled = np.maximum(self.sums[:, 0], 1e-300), self.sums[:, 0] > 0
        t, y = np.where(filled, self.sums[:, 1] / w, self.keys[:, 0]), self.sums[:, 2] / w
        first = np.append(self.keys[:, 0].searchsorted(nodes), len(w))
        return Cells(t, np.where(filled, y, y[filled.argmax()]), self.sums[:, 0], None, first)


def _bin(equation: Equation, theta: Array, spacing: float, frame: pd.DataFrame) -> Any:
    frame = equation.reader.usable(frame)
    if not len(frame):
        return None
    problem = equation.problem(equation.reader.rows(frame))
    grid = make_grid(problem.index(theta), spacing)
    bins = bin_rows(grid, problem.loss, problem.count, problem.shift(theta), equation.step)
    plain, cells = _Table.of(grid.nodes, bins.cells, bins.mass), bins.shifted
    if cells is None or cells.offset is None:
        return plain, None
    if equation.step:
        return plain, _Table.of(grid.nodes, cells, cells.w * cells.offset)
    exposure = cells.w * np.exp(np.minimum(cells.offset, 600.0))
    return plain, _Table.of(grid.nodes, cells, exposure, exposure * cells.t)


def _bins(plain: _Table, shifted: _Table | None, by_offset: bool) -> Bins:
    nodes = plain.keys[:, 0]
    bins = Bins(plain.cells(nodes), plain.sums[:, 3])
    if shifted is None:
        return bins
    cells, sums = shifted.cells(nodes), shifted.sums
    if by_offset:
        return replace(bins, shifted=replace(cells, offset=sums[:, 3] / cells.w))
    exposure, filled = np.maximum(sums[:, 3], 1e-300), cells.w > 0
    offset = np.log(exposure) - np.log(np.maximum(cells.w, 1e-300))
    t = np.where(filled, sums[:, 4] / exposure, nodes)
    return replace(bins, shifted=replace(cells, t=t, offset=offset))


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
    values = (state.slopes[0] * state.residual, state.residual)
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

    partitions: Partitions
    equation: Equation
    sums: _Scores

    @classmethod
    def at(cls, partitions: Partitions, equation: Equation, theta: Array, warm: Curve) -> Pooled:
        """``warm`` gives the bandwidth too."""
        if warm.bandwidth >= STRAIGHT:
            return cls._line(partitions, equation, theta, warm)
        shape = equation.shape
        spacing = spacing_for(warm.bandwidth, shape.kernel)
        plain, shifted = partitions.total(_bin, equation, theta, spacing)
        grid = Grid(plain.keys[:, 0], np.zeros(0, dtype=np.intp), np.zeros(0), spacing)
        bins = _bins(plain, shifted, bool(equation.step))
        assert isinstance(shape.family, Quasi)
        smooth = smooth_bins(grid, bins, shape.family, shape.kernel, warm.bandwidth, warm, 1e-5)
        return cls._under(partitions, equation, theta, smooth)

    @classmethod
    def _under(
        cls, partitions: Partitions, equation: Equation, theta: Array, smooth: Smooth
    ) -> Pooled:
        sums = partitions.total(Point(equation, theta, smooth.curve).apply, _scores, [Evaluation])
        if sums.rows != equation.size:
            raise ValueError(_UNSTEADY)
        count, weight, first, second = sums.intervals
        mean, square = (moment / np.maximum(weight, 1e-300) for moment in (first, second))
        share = mean + np.array([[-1], [1]]) * np.sqrt(np.maximum(square - mean**2, 0.0))
        grid = replace(smooth.grid, left=np.tile(np.arange(len(mean)), 2), share=share.ravel())
        count, weight = np.tile(count, 2) / 2, np.tile(weight, 2) / 2
        problem = replace(equation.confined(equation.shape), count=count, units=Units(count))
        smooth, unknown = Smooth(smooth.curve, grid, smooth.windows), np.full(len(count), np.nan)
        fields = (((smooth.curve,),), unknown, unknown, unknown, weight, weight, sums.deviance)
        return cls(problem, theta, smooth, *fields, partitions, equation, sums)

    @classmethod
    def _line(cls, partitions: Partitions, equation: Equation, theta: Array, line: Curve) -> Pooled:
        """Fisher scoring for the line's two ends, with a pass for each step."""
        family, width = equation.shape.family, line.nodes[1] - line.nodes[0]
        grid = Grid(line.nodes, np.zeros(0, dtype=np.intp), np.zeros(0), width)
        for _ in range(_MOST_STEPS):
            state = cls._under(partitions, equation, theta, Smooth(line, grid, None))
            step = state.projection.applied(state.residual_sums)
            gain = float(step @ state.residual_sums)
            if gain < _LINE_TOLERANCE * state.dispersion:
                break
            if not family.quadratic:
                step /= max(np.max(np.abs(step) / family.unit(line.value)) / _LONGEST_STEP, 1.0)
            value = line.value + step
            line = replace(line, value=value, slope=np.full(2, (value[1] - value[0]) / width))
        return replace(state, deviance=state.deviance - gain)

    def moved(self, theta: Array, rough: bool = False) -> Pooled:
        return self.at(self.partitions, self.equation, theta, self.curve)

    @cached_property
    def residual_sums(self) -> Array:
        return self.sums.at_nodes[1]

    @cached_property
    def column_sums(self) -> list[Array]:
        return [self.sums.column_totals - self.projection.weight[:, None] * self.problem.centre]

    @cached_property
    def column_score(self) -> Array:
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
        point = Point(self.equation, self.theta, self.curve, self._known)
        return self.partitions.total(point.apply, _information, [Evaluation])

    @property
    def _known(self) -> Totals:
        return Totals(self.projection, self.column_sums, self.residual_sums, self.dispersion)

    def total(self, function: Callable[..., Any], *arguments: Any, clusters: bool = False) -> Any:
        """A pass over the partitions. Keeping ``clusters`` whole takes a shuffle."""
        known, whole = self._known._replace(bread=self.bread), self.detached()
        groups = self.equation.groups if clusters else None
        point = Point(self.equation, self.theta, self.curve, known, groups)
        sent = [_sent(argument, whole) for argument in arguments]
        return self.partitions.total(point.apply, function, sent, by=groups)

    def detached(self) -> Evaluation:
        """A copy that a worker can take: it makes no passes."""
        fields = (
            self.curves,
            self.eta,
            self.mu,
            self.residual,
            self.weight,
            self.weight,
            self.deviance,
        )
        return Evaluation(self.problem, self.theta, self.smooth, *fields, totals=self._known)
