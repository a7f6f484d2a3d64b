"""Local linear quasi-likelihood, equation (2.1), solved at every grid node at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.loss.base import LONGEST_STEP, MOST_STEPS, PRIOR_WEIGHT, Expansion, Family, Loss
from sim_efm.loss.newton import LinearModel
from sim_efm.smoothing.binning import (
    Bins,
    Cells,
    Grid,
    cells_by_exposure,
    cells_by_node,
    cells_by_offset,
    make_grid,
    scatter_at_nodes,
)
from sim_efm.smoothing.kernels import Kernel
from sim_efm.smoothing.projection import (
    Projection,
    projection_of,
    weighted_projection,
)
from sim_efm.smoothing.twicing import twiced
from sim_efm.smoothing.windows import (
    Windows,
    make_windows,
    widened_windows,
    window_moments,
)

#: Binning then moves β̂ by under a tenth of a standard error, as the tests check.
_NODES_PER_BANDWIDTH = 7
#: Nodes are never closer than this, in standard deviations, which bounds their number.
FINEST_SPACING = 1e-3
#: An offset is binned at this share of the link's unit, which has the same accuracy.
_OFFSET_SPACING = 0.125
#: From this many rows, an exposure is only summed at each node, which is quicker.
_MANY_ROWS = 20_000
#: From this bandwidth up, the curve is exactly a straight line, and the fit is the GLM.
STRAIGHT = 1e6


@dataclass(frozen=True)
class Curve:
    """ĝ and ĝ′ at the nodes, on the scale where the index has mean 0 and variance 1.

    An ``endless`` curve never levels out beyond its nodes, since that would break its shape. Any
    other follows its end slope for one bandwidth, or for its ``reach`` if it has one.
    """

    nodes: Array
    value: Array
    slope: Array
    bandwidth: float
    endless: bool = False
    reach: float | None = None

    @property
    def limit(self) -> float:
        return np.inf if self.endless else self.reach or self.bandwidth

    def overshoot(self, t: Array, limit: float | None = None) -> Array:
        """How far to follow the end slope: past the last node, one bandwidth at most."""
        limit = self.limit if limit is None else limit
        inside = np.minimum(np.maximum(t, self.nodes[0]), self.nodes[-1])
        return np.minimum(np.maximum(t - inside, -limit), limit)

    def at(self, t: Array, limit: float | None = None) -> Array:
        """ĝ(t): interpolated at the nodes, and following the end slope up to ``limit`` beyond."""
        end_slope = np.where(t < self.nodes[0], self.slope[0], self.slope[-1])
        return np.interp(t, self.nodes, self.value) + self.overshoot(t, limit) * end_slope

    def slope_at(self, t: Array) -> Array:
        """ĝ′(t), which is 0 where the curve is held level."""
        level = np.abs(self.overshoot(t)) >= self.limit
        return np.where(level, 0.0, np.interp(t, self.nodes, self.slope))

    def differentiated(self) -> Curve:
        """The same curve, with the derivative of its values for its slope."""
        return replace(self, slope=np.gradient(self.value, self.nodes))


#: For each index, its curves: one, or one for each level.
Curves = tuple[tuple[Curve, ...], ...]


@dataclass(frozen=True)
class Smooth:
    """A fitted curve, with the grid, the windows and any least-squares map that produced it.

    `SmoothSum` has the same members, for the other solver.
    """

    curve: Curve
    grid: Grid
    windows: Windows | None
    least_squares: Projection | None = None

    #: The loss at the last step, which a sum of curves keeps as a start for its nuisance.
    expansion = None
    #: A pseudo-observation keeps the solution of each window finite.
    finite = True

    @property
    def curves(self) -> Curves:
        return ((self.curve,),)

    def projection(self, row_weights: Array) -> Any:
        """One pass of the smoother, as a linear map. It gives ĥ and the slopes."""
        return self.least_squares or projection_of(self.grid, self.windows, row_weights)

    def own(self, projection: Any) -> list[Any]:
        """The smoother along each index alone."""
        return [projection]

    def corrected(self, projection: Any, row_weights: Array) -> Any:
        """The smoother with its bias corrected."""
        return twiced(projection, scatter_at_nodes(self.grid, row_weights))

    def edfs(self, smoother: Any) -> list[float]:
        """Each index's effective degrees of freedom, counting the constant: 2 for a line."""
        return [smoother.edf]


def frame(
    t: Array, count: Array, kernel: Kernel, bandwidth: float
) -> tuple[Grid, Windows | None, Array]:
    """A grid for the rows, its windows, and the observations that each window holds."""
    if bandwidth >= STRAIGHT:
        return _two_nodes(t), None, np.full(2, count.sum())
    grid = make_grid(t, spacing_for(bandwidth, kernel))
    cells = cells_by_node(grid, t, count)
    windows = widened_windows(grid.nodes, cells, cells.w, kernel, bandwidth)[0]
    return grid, windows, windows.sum(windows.kernel * cells.w.take(windows.member))


def _two_nodes(t: Array) -> Grid:
    ends = np.array([t.min(), max(t.max(), t.min() + 1e-6)])
    return Grid(ends, np.zeros(len(t), dtype=np.intp), (t - ends[0]) / np.ptp(ends), np.ptp(ends))


def spacing_for(bandwidth: float, kernel: Kernel) -> float:
    """The distance between nodes, in standard deviations of the index."""
    width = bandwidth * kernel.spread
    if width > 10:  # In effect a GLM, which users will compare digit by digit.
        return 1 / 32
    return max(min(width, 1.0) / _NODES_PER_BANDWIDTH, FINEST_SPACING)


def smooth(
    t: Array,
    loss: Loss,
    count: Array,
    offset: Array | None,
    kernel: Kernel,
    bandwidth: float,
    warm: Curve | None = None,
    tol: float = 1e-5,
) -> Smooth:
    """Fit ĝ and ĝ′ to rows with index ``t``, each standing for ``count`` observations.

    The loss must be `Family.binnable`.
    """
    if bandwidth >= STRAIGHT:
        (line,), _ = lines([t], loss, offset, [bandwidth], [warm] if warm else [], tol)
        return Smooth(line, _two_nodes(t), None)
    grid = make_grid(t, spacing_for(bandwidth, kernel))
    step = 0.0 if offset is None else offset_spacing(loss, len(t))
    step /= 4 if _one_window(grid, bandwidth) else 1  # That saving is spent on finer cells.
    bins = bin_rows(grid, loss, count, offset, step)
    return smooth_bins(grid, bins, loss.family, kernel, bandwidth, warm, tol)


def bin_rows(grid: Grid, loss: Loss, count: Array, offset: Array | None, step: float) -> Bins:
    """Sum the rows at the nodes. ``step`` spaces an offset that needs an axis of its own."""
    y, w = loss.y, loss.w
    if offset is not None and loss.family.quadratic:
        y, offset = y - offset, None
    cells = cells_by_node(grid, y, w)
    mass = cells.w if count is w else grid.total(count)
    if offset is None:
        return Bins(cells, mass)
    if not step:
        return Bins(cells, mass, cells_by_exposure(grid, cells, w, offset))
    return Bins(cells, mass, cells_by_offset(grid, y, w, offset, step))


def _one_window(grid: Grid, bandwidth: float) -> bool:
    """Whether every window holds the same line, so that it is enough to solve one."""
    return bool(bandwidth > 300 * (grid.nodes[-1] - grid.nodes[0]))


def smooth_bins(
    grid: Grid,
    bins: Bins,
    family: Family,
    kernel: Kernel,
    bandwidth: float,
    warm: Curve | None,
    tol: float,
) -> Smooth:
    """`smooth`, from the sums at the nodes alone."""
    cells, mass = bins.cells, bins.mass
    windows, radius = widened_windows(grid.nodes, cells, mass, kernel, bandwidth)
    if family.quadratic:
        projection = weighted_projection(windows, cells.w, grid.spacing)
        curve = Curve(grid.nodes, *_solve_linear(projection, cells), bandwidth)
        if kernel.corrected:
            residuals = replace(cells, y=cells.y - curve.at(cells.t))
            curve = replace(curve, value=curve.value + _solve_linear(projection, residuals)[0])
        return Smooth(curve, grid, windows, projection)
    nodes, pairs = grid.nodes, windows
    observations = windows.sum(windows.kernel * mass.take(windows.member))
    if bins.shifted is not None:
        if _one_window(grid, bandwidth):
            one = [len(nodes) // 2]
            nodes, radius, observations = nodes[one], radius[one], observations[one]
        pairs, cells = make_windows(nodes, cells.t, bins.shifted, radius, kernel), bins.shifted
    start = None if warm is None else (warm.at(nodes), warm.slope_at(nodes))
    value, slope = _solve_local(pairs, cells, observations, family, grid.spacing, start, tol)
    value, slope = value + slope * (grid.nodes - nodes), slope + np.zeros(len(grid.nodes))
    curve = Curve(grid.nodes, value, slope, bandwidth)
    if kernel.corrected:  # The same local equations, with the first curve as an offset.
        first, zero = curve.at(cells.t), np.zeros(len(nodes))
        cells = replace(cells, offset=first if cells.offset is None else first + cells.offset)
        bias = _solve_local(pairs, cells, observations, family, grid.spacing, (zero, zero), tol)[0]
        curve = replace(curve, value=value + bias)
    return Smooth(curve, grid, windows)


def lines(
    positions: Sequence[Array],
    loss: Loss,
    offset: Array | None,
    bandwidths: Sequence[float],
    warm: Sequence[Curve],
    tol: float,
) -> tuple[list[Curve], Expansion]:
    """The straight lines along some indices that have the least deviance, and the loss there.

    The first line has the constant.
    """
    model = LinearModel(loss, np.column_stack(positions), np.eye(len(positions)), offset)
    start = None
    if warm and not loss.family.quadratic:
        height = sum(curve.at(np.zeros(1))[0] for curve in warm)
        start = np.array([height, *(curve.slope_at(np.zeros(1))[0] for curve in warm)])
    found = model.minimise(start, tol=tol / 10)
    ends = (_two_nodes(t).nodes for t in positions)
    return [
        Curve(nodes, (k == 0) * found.point[0] + slope * nodes, np.full(2, slope), width)
        for k, (nodes, slope, width) in enumerate(
            zip(ends, found.point[1:], bandwidths, strict=True)
        )
    ], found.expansion


def offset_spacing(loss: Loss, rows: int) -> float:
    """0 if an offset needs no axis of its own. Few rows get one anyway: it keeps them apart."""
    if loss.family.sums_exposure and rows > _MANY_ROWS:
        return 0.0
    return _OFFSET_SPACING * loss.unit


def _solve_linear(projection: Projection, cells: Cells) -> tuple[Array, Array]:
    base = cells.y[len(cells.y) // 2]  # Keeps a response far from 0 from costing digits.
    pairs = projection.windows
    sums = (cells.w * (cells.y - base)).take(pairs.member)
    return base + pairs.sum(projection.level * sums), pairs.sum(projection.tilt * sums)


def _solve_local(
    pairs: Windows,
    cells: Cells,
    observations: Array,
    family: Family,
    spacing: float,
    start: tuple[Array, Array] | None,
    tol: float,
) -> tuple[Array, Array]:
    """Newton's method on each window's line, written a + b·u with u standardised.

    A step is cut to a few of the link's units, and that limit is halved for a window
    whose step reverses without shrinking.
    """
    total, centre, centred, variance = window_moments(pairs, cells.w, spacing)
    node, spread = pairs.node, np.sqrt(variance)
    u = centred / spread.take(node)
    weight = pairs.kernel * cells.w.take(pairs.member) / total.take(node)
    y = cells.y.take(pairs.member)
    if family.prior_mean is not None:
        y += (family.prior_mean - y) * (PRIOR_WEIGHT / (observations + PRIOR_WEIGHT)).take(node)
    offset = None if cells.offset is None else cells.offset.take(pairs.member)
    flat = family.link(pairs.sum(weight * y))
    unit = family.unit(flat)
    if start is not None:
        a, b = start[0] + start[1] * centre, start[1] * spread
    else:
        a, b = flat - (0.0 if offset is None else pairs.sum(weight * offset)), np.zeros(len(flat))
    powers = np.array([weight, weight * u, weight * u * u])
    limit = np.full(len(a), LONGEST_STEP) * unit
    last_a = last_b = np.zeros(len(a))
    for iteration in range(MOST_STEPS):
        eta = a.take(node) + b.take(node) * u
        score, curvature = family.newton(y, eta if offset is None else eta + offset)
        s0, s1 = np.add.reduceat(powers[:2] * score, pairs.starts, axis=1)
        h0, h1, h2 = np.add.reduceat(powers * curvature, pairs.starts, axis=1)
        h0 = np.maximum(h0, 1e-300)
        ratio = h1 / h0
        step_b = (s1 - ratio * s0) / (h2 - ratio * h1 + 1e-10 * h0)
        step_a = s0 / h0 - ratio * step_b
        length = np.hypot(step_a, step_b)
        if (length < tol * unit).all():
            a, b = a + step_a, b + step_b
            break
        if iteration > 1:
            last = np.hypot(last_a, last_b)
            bounced = step_a * last_a + step_b * last_b < -0.7 * last * last
            limit = np.where(bounced, 0.5 * last, 1.2 * limit)
        cut = limit / np.maximum(length, limit + 1e-300)
        last_a, last_b = cut * step_a, cut * step_b
        a, b = a + last_a, b + last_b
    slope = b / spread
    return a - slope * centre, slope
