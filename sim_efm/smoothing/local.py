"""Local linear quasi-likelihood, equation (2.1), solved at every grid node at once."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from sim_efm.common.arrays import Array
from sim_efm.smoothing.binning import (
    Bins,
    Cells,
    Grid,
    cells_by_exposure,
    cells_by_node,
    cells_by_offset,
    make_grid,
)
from sim_efm.smoothing.kernels import Kernel
from sim_efm.smoothing.quasi import Quasi

#: A window is widened until its Epanechnikov weights (1 at the centre) sum to this.
MIN_WINDOW = 3.0
#: The weight of the pseudo-observation that keeps a separated window finite.
PRIOR_WEIGHT = 0.05
_NODES_PER_BANDWIDTH = 7
_OFFSET_SPACING = 0.125
_MANY_ROWS = 20_000
#: With fewer nodes than this, a smoother is applied sooner as a dense matrix.
_FEW_NODES = 250
#: The index is sparse where its density is below this share of its geometric mean.
_SPARSE = 0.5
_NEIGHBOURS = np.arange(-12, 13)
#: From this bandwidth up, the curve is exactly a straight line, and the fit is the GLM.
STRAIGHT = 1e6
#: The widenings at which a sparse window's density is measured, to interpolate between.
_WIDENINGS = 2.0 ** np.arange(0, 4.1, 0.5)[:, None]
_TWICE_LOG_WIDENINGS = 2 * np.log(_WIDENINGS)


@dataclass(frozen=True)
class Curve:
    """ĝ and ĝ′ at the nodes, on the scale where the index has mean 0 and variance 1.

    An ``endless`` curve never levels out beyond its nodes, since that would break its shape.
    """

    nodes: Array
    value: Array
    slope: Array
    bandwidth: float
    endless: bool = False

    @property
    def reach(self) -> float:
        return np.inf if self.endless else self.bandwidth

    def overshoot(self, t: Array, reach: float | None = None) -> Array:
        """How far to follow the end slope: past the last node, one bandwidth at most."""
        reach = self.reach if reach is None else reach
        inside = np.minimum(np.maximum(t, self.nodes[0]), self.nodes[-1])
        return np.minimum(np.maximum(t - inside, -reach), reach)

    def at(self, t: Array, reach: float | None = None) -> Array:
        end_slope = np.where(t < self.nodes[0], self.slope[0], self.slope[-1])
        return np.interp(t, self.nodes, self.value) + self.overshoot(t, reach) * end_slope

    def slope_at(self, t: Array) -> Array:
        level = np.abs(self.overshoot(t)) >= self.reach
        return np.where(level, 0.0, np.interp(t, self.nodes, self.slope))


@dataclass(frozen=True)
class Windows:
    """Every pair of a node and a member of its window, window after window."""

    node: Array
    member: Array
    kernel: Array
    distance: Array
    starts: Array

    def sum(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts)


@dataclass(frozen=True)
class Projection:
    """The weighted local linear smoother, as a linear map of sums at the nodes."""

    windows: Windows
    weight: Array
    level: Array
    tilt: Array

    def own_weights(self) -> Array:
        """The weight, for each unit of information, that a node gives to itself."""
        own = self.level * (self.windows.node == self.windows.member)
        return self.windows.sum(own)

    def leverage(self, grid: Any) -> Array:
        """The same for each row."""
        return grid.read(self.own_weights())

    @property
    def edf(self) -> float:
        return float(self.own_weights() @ self.weight)

    def scatter(self, grid: Any, variances: Array) -> sparse.csr_matrix:
        """The covariance of the sums at the nodes, for independent rows."""
        return sparse.diags(grid.total(variances), format="csr")

    def variance(self, grid: Any, variances: Array, slope: bool = False) -> Array:
        """The variance of ĝ, or of ĝ′, at each node, given that of each row's score."""
        pairs = self.tilt if slope else self.level
        return self.windows.sum(pairs * pairs * grid.total(variances).take(self.windows.member))

    def dense(self, slope: bool) -> Array:
        out = np.zeros((len(self.weight),) * 2)
        out[self.windows.node, self.windows.member] = self.tilt if slope else self.level
        return out

    def applied(self, sums: Array) -> Array:
        """The smooth at the nodes, from one column of sums there or several."""
        return (self.dense(False) if len(sums) < _FEW_NODES else self.matrix()) @ sums

    def transposed(self, values: Array) -> Array:
        pairs = self.level * values.take(self.windows.node)
        return np.bincount(self.windows.member, pairs, len(values))

    def matrix(self, slope: bool = False) -> sparse.csr_matrix:
        size, starts = len(self.weight), np.append(self.windows.starts, len(self.level))
        data = self.tilt if slope else self.level
        return sparse.csr_matrix((data, self.windows.member, starts), (size, size))


@dataclass(frozen=True)
class LineProjection:
    """The same map for a straight line. Two nodes span it, so nothing is approximated."""

    weight: Array
    inverse: Array
    spacing: float

    @classmethod
    def of(cls, grid: Grid, weights: Array) -> LineProjection:
        total = weights.sum()
        centre = weights @ grid.share / total
        ends = np.array([-centre, 1 - centre])
        spread = weights @ (grid.share - centre) ** 2
        tilt = np.outer(ends, ends) / spread if spread > 1e-30 * total else np.zeros((2, 2))
        return cls(grid.total(weights), 1 / total + tilt, grid.spacing)

    edf = 2.0

    def leverage(self, grid: Any) -> Array:
        (first, both), (_, last) = self.inverse
        return first + grid.share * (2 * (both - first) + grid.share * (first - 2 * both + last))

    def scatter(self, grid: Any, variances: Array) -> sparse.csr_matrix:
        upper = variances * grid.share
        return sparse.csr_matrix([grid.total(variances - upper), grid.total(upper)])

    def variance(self, grid: Any, variances: Array, slope: bool = False) -> Array:
        matrix = self.matrix(slope)
        return (matrix @ self.scatter(grid, variances) @ matrix.T).diagonal()

    def applied(self, sums: Array) -> Array:
        return self.inverse @ sums

    def transposed(self, values: Array) -> Array:
        return self.inverse @ values

    def dense(self, slope: bool) -> Array:
        rise = (self.inverse[1] - self.inverse[0]) / self.spacing
        return np.array([rise, rise]) if slope else self.inverse

    def matrix(self, slope: bool = False) -> sparse.csr_matrix:
        return sparse.csr_matrix(self.dense(slope))


@dataclass(frozen=True)
class Smooth:
    """A fitted curve, with the grid, the windows and any least-squares map that produced it."""

    curve: Curve
    grid: Grid
    windows: Windows | None
    least_squares: Projection | None = None

    def projection(self, row_weights: Array) -> Projection | LineProjection:
        """The smoother that gives ĥ, and the first-order behaviour of ĝ."""
        return projection_of(self.grid, self.windows, row_weights)


def projection_of(
    grid: Grid, pairs: Windows | None, row_weights: Array, recentre: bool = False
) -> Projection | LineProjection:
    """``recentre`` places each node where these weights do, so that a line is fitted exactly."""
    if pairs is None:
        return LineProjection.of(grid, row_weights)
    if recentre:
        weight, places = grid.total_and_centre(row_weights)
        pairs = replace(pairs, distance=places.take(pairs.member) - grid.nodes.take(pairs.node))
    else:
        weight = grid.total(row_weights)
    return _weighted(pairs, np.maximum(weight, 0.0), grid.spacing)


def _weighted(pairs: Windows, weight: Array, spacing: float) -> Projection:
    total, centre, centred, variance = _moments(pairs, weight, spacing)
    scaled = pairs.kernel / total.take(pairs.node)
    tilt = scaled * centred / variance.take(pairs.node)
    return Projection(pairs, weight, scaled - tilt * centre.take(pairs.node), tilt)


def frame(
    t: Array, count: Array, kernel: Kernel, bandwidth: float
) -> tuple[Grid, Windows | None, Array]:
    """A grid for the rows, its windows, and the observations that each window holds."""
    if bandwidth >= STRAIGHT:
        return _two_nodes(t), None, np.full(2, count.sum())
    grid = make_grid(t, spacing_for(bandwidth, kernel))
    cells = cells_by_node(grid, t, count)
    windows = _widened_windows(grid.nodes, cells, cells.w, kernel, bandwidth)[0]
    return grid, windows, windows.sum(windows.kernel * cells.w.take(windows.member))


def _two_nodes(t: Array) -> Grid:
    ends = np.array([t.min(), max(t.max(), t.min() + 1e-6)])
    return Grid(ends, np.zeros(len(t), dtype=np.intp), (t - ends[0]) / np.ptp(ends), np.ptp(ends))


def spacing_for(bandwidth: float, kernel: Kernel) -> float:
    width = bandwidth * kernel.spread
    if width > 10:  # In effect a GLM, which users will compare digit by digit.
        return 1 / 32
    return max(min(width, 1.0) / _NODES_PER_BANDWIDTH, 1e-3)


def smooth(
    t: Array,
    y: Array,
    w: Array,
    count: Array,
    offset: Array | None,
    quasi: Quasi,
    kernel: Kernel,
    bandwidth: float,
    warm: Curve | None = None,
    tol: float = 1e-5,
) -> Smooth:
    """Fit ĝ and ĝ′ to rows with index ``t``, each standing for ``count`` observations."""
    if bandwidth >= STRAIGHT:
        if offset is not None and quasi.linear:
            y, offset = y - offset, None
        rows = Cells(t, y, w, offset, np.array([0, len(t)]))
        return _line(rows, count.sum(), quasi, bandwidth, warm, tol)
    grid = make_grid(t, spacing_for(bandwidth, kernel))
    step = 0.0 if offset is None else offset_spacing(quasi, w @ y / w.sum(), len(y))
    step /= 4 if _one_window(grid, bandwidth) else 1  # That saving is spent on finer cells.
    bins = bin_rows(grid, y, w, count, offset, quasi, step)
    return smooth_bins(grid, bins, quasi, kernel, bandwidth, warm, tol)


def bin_rows(
    grid: Grid, y: Array, w: Array, count: Array, offset: Array | None, quasi: Quasi, step: float
) -> Bins:
    """Sum the rows at the nodes. ``step`` spaces an offset that needs an axis of its own."""
    if offset is not None and quasi.linear:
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
    quasi: Quasi,
    kernel: Kernel,
    bandwidth: float,
    warm: Curve | None,
    tol: float,
) -> Smooth:
    cells, mass = bins.cells, bins.mass
    windows, radius = _widened_windows(grid.nodes, cells, mass, kernel, bandwidth)
    if quasi.linear:
        projection = _weighted(windows, cells.w, grid.spacing)
        curve = Curve(grid.nodes, *_solve_linear(projection, cells), bandwidth)
        return Smooth(curve, grid, windows, projection)
    nodes, pairs = grid.nodes, windows
    observations = windows.sum(windows.kernel * mass.take(windows.member))
    if bins.shifted is not None:
        if _one_window(grid, bandwidth):
            one = [len(nodes) // 2]
            nodes, radius, observations = nodes[one], radius[one], observations[one]
        pairs, cells = _windows(nodes, cells.t, bins.shifted, radius, kernel), bins.shifted
    start = None if warm is None else (warm.at(nodes), warm.slope_at(nodes))
    value, slope = _solve_local(pairs, cells, observations, quasi, grid.spacing, start, tol)
    value, slope = value + slope * (grid.nodes - nodes), slope + np.zeros(len(grid.nodes))
    return Smooth(Curve(grid.nodes, value, slope, bandwidth), grid, windows)


def _line(
    rows: Cells, count: float, quasi: Quasi, bandwidth: float, warm: Curve | None, tol: float
) -> Smooth:
    """One window that holds every row, with equal weight."""
    t, zero, grid = rows.t, np.zeros(1), _two_nodes(rows.t)
    ends, first = grid.nodes, grid.left
    window = Windows(first, np.arange(len(t)), np.ones(len(t)), t, first[:1])
    if quasi.linear:
        value, slope = _solve_linear(_weighted(window, rows.w, 1.0), rows)
    else:
        start = None if warm is None else (warm.at(zero), warm.slope_at(zero))
        value, slope = _solve_local(window, rows, np.array([count]), quasi, 1.0, start, tol)
    return Smooth(Curve(ends, value + slope * ends, slope.repeat(2), bandwidth), grid, None)


def offset_spacing(quasi: Quasi, mean_response: float, rows: int) -> float:
    """0 if an offset needs no axis of its own. Few rows get one anyway: it keeps them apart."""
    if quasi.sums_exposure and rows > _MANY_ROWS:
        return 0.0
    return _OFFSET_SPACING * float(np.mean(quasi.unit(quasi.link(np.array([mean_response])))))


def _windows(nodes: Array, centres: Array, cells: Cells, radius: Array, kernel: Kernel) -> Windows:
    reach = radius * kernel.support
    begin = np.minimum(cells.first.take(centres.searchsorted(nodes - reach)), len(cells.t) - 1)
    size = np.maximum(cells.first.take(centres.searchsorted(nodes + reach)) - begin, 1)
    starts = size.cumsum() - size
    node = np.arange(len(nodes)).repeat(size)
    member = np.arange(len(node)) + (begin - starts).repeat(size)
    distance = cells.t.take(member) - nodes.repeat(size)
    return Windows(node, member, kernel.weight(distance / radius.repeat(size)), distance, starts)


def _widened_windows(
    nodes: Array, cells: Cells, mass: Array, kernel: Kernel, bandwidth: float
) -> tuple[Windows, Array]:
    """Give each node the least radius, from the bandwidth up, that holds `MIN_WINDOW`.

    Σ m (1 − d²/r²) over the nearest nodes reaches the minimum at r² = Σ m d² / (Σ m − min),
    which is continuous in the data. A node's mass is capped, so that tied rows alone
    cannot fill a window and leave its slope undetermined.
    """
    radius = np.full(len(nodes), bandwidth)
    if kernel.adaptive:
        radius *= _widening(nodes, mass, bandwidth * kernel.spread)
    mass = np.minimum(mass, MIN_WINDOW / 2.5)
    width = radius * kernel.spread
    running = np.concatenate(([0.0], mass.cumsum()))
    inner = running.take(cells.t.searchsorted(nodes + 0.6 * width))
    inner -= running.take(cells.t.searchsorted(nodes - 0.6 * width))
    thin = (inner * (1 - 0.6**2) < MIN_WINDOW).nonzero()[0]
    if len(thin):
        near = thin[:, None] + _NEIGHBOURS
        held = mass.take(near, mode="clip") * ((near >= 0) & (near < len(nodes)))
        squared = (cells.t.take(near, mode="clip") - nodes[thin, None]) ** 2
        order = squared.argsort(axis=1) + (np.arange(len(thin)) * len(_NEIGHBOURS))[:, None]
        held, squared = held.take(order), squared.take(order)
        excess = np.maximum(held.cumsum(axis=1) - MIN_WINDOW, 1e-12)
        needed = (((held * squared).cumsum(axis=1) + 1e-9) / excess + 1e24 * (excess <= 1e-12)).min(
            axis=1
        )
        radius[thin] = np.maximum(np.sqrt(needed) / kernel.spread, radius[thin])
    return _windows(nodes, cells.t, cells, radius, kernel), radius


def _widening(nodes: Array, mass: Array, width: float) -> Array:
    """(f / f₀)^(−1/3), where the density f is below the level f₀ that counts as sparse.

    The variance of ĝ′ goes as 1 / (f h³), so this stops it from growing along a tail.
    f is measured in the widened window itself. A window in a far tail therefore stops growing
    once it reaches the data, instead of swallowing the whole curve.
    """
    below = mass.cumsum()
    total, below = below[-1], below - 0.5 * mass
    reach = 0.75 * width * _WIDENINGS  # The box that is as high and heavy as the kernel.

    def held(at: Array, reach: Array) -> Array:
        inside = np.interp(at + reach, nodes, below) - np.interp(at - reach, nodes, below)
        return np.log(np.maximum(inside, 1e-12))

    own = held(nodes, reach[0])
    level = mass @ own / total + math.log(_SPARSE)
    thin, factor = (own < level).nonzero()[0], np.ones(len(nodes))
    excess = held(nodes.take(thin), reach) + (_TWICE_LOG_WIDENINGS - level)
    # Each step in widening counts in full while the window is short, and in part as it fills.
    steps = np.minimum(np.maximum(excess[:-1] / (excess[:-1] - excess[1:]), 0.0), 1.0)
    factor[thin] = _WIDENINGS[1] ** steps.sum(axis=0)
    return factor


def _moments(pairs: Windows, weight: Array, spacing: float) -> tuple[Array, Array, Array, Array]:
    """Each window's weight, mean distance, centred distances and their variance."""
    weighted = pairs.kernel * weight.take(pairs.member)
    total = np.maximum(pairs.sum(weighted), 1e-300)
    centre = pairs.sum(weighted * pairs.distance) / total
    centred = pairs.distance - centre.take(pairs.node)
    variance = pairs.sum(weighted * centred * centred) / total + 1e-10 * spacing**2
    return total, centre, centred, variance


def _solve_linear(projection: Projection, cells: Cells) -> tuple[Array, Array]:
    base = cells.y[len(cells.y) // 2]  # Keeps a response far from 0 from costing digits.
    pairs = projection.windows
    sums = (cells.w * (cells.y - base)).take(pairs.member)
    return base + pairs.sum(projection.level * sums), pairs.sum(projection.tilt * sums)


def _solve_local(
    pairs: Windows,
    cells: Cells,
    observations: Array,
    quasi: Quasi,
    spacing: float,
    start: tuple[Array, Array] | None,
    tol: float,
) -> tuple[Array, Array]:
    """Newton's method on each window's line, written a + b·u with u standardised.

    A step is cut to a few of the link's units, and that limit is halved for a window
    whose step reverses without shrinking.
    """
    total, centre, centred, variance = _moments(pairs, cells.w, spacing)
    node, spread = pairs.node, np.sqrt(variance)
    u = centred / spread.take(node)
    weight = pairs.kernel * cells.w.take(pairs.member) / total.take(node)
    y = cells.y.take(pairs.member)
    if quasi.anchor is not None:
        y += (quasi.anchor - y) * (PRIOR_WEIGHT / (observations + PRIOR_WEIGHT)).take(node)
    offset = None if cells.offset is None else cells.offset.take(pairs.member)
    flat = quasi.link(pairs.sum(weight * y))
    unit = quasi.unit(flat)
    if start is not None:
        a, b = start[0] + start[1] * centre, start[1] * spread
    else:
        a, b = flat, np.zeros(len(flat))
    if start is None and offset is not None:
        a = a - pairs.sum(weight * offset)
    elif start is not None:  # A window that has just been widened needs a fresh start.
        level = flat if offset is None else flat - pairs.sum(weight * offset)
        stale = np.abs(a - level) + np.abs(b) > 10 * unit
        a, b = np.where(stale, level, a), np.where(stale, 0.0, b)
    powers = np.array([weight, weight * u, weight * u * u])
    limit = np.full(len(a), 2.5) * unit
    last_a = last_b = np.zeros(len(a))
    for iteration in range(60):
        eta = a.take(node) + b.take(node) * u
        score, curvature = quasi.newton(y, eta if offset is None else eta + offset)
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
