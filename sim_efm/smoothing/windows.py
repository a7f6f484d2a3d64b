"""Each node's window: how wide it is, and which cells it holds."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.smoothing.binning import Cells
from sim_efm.smoothing.kernels import Kernel

#: A window is widened until its Epanechnikov weights (1 at the centre) sum to this.
MIN_WINDOW = 3.0
#: That weight must come from more than two nodes, so that the slope has a spare one.
_FEWEST_NODES = 2.5
#: The index is sparse where its density is below this share of its geometric mean.
_SPARSE = 0.5
#: This share of a window's width gives a lower bound on its weight. Any share would give one.
_INNER, _SIDES = 0.6, np.array([[-1.0], [1.0]])
#: A thin window's width is found among so many nodes on each side, which always hold enough.
_NEIGHBOURS = np.arange(-12, 13)
#: The widenings at which a sparse window's density is measured, to interpolate between.
_WIDENINGS = 2.0 ** np.arange(0, 4.1, 0.5)[:, None]
_EDGES, _TWICE_LOG_WIDENINGS = np.array([-_WIDENINGS, _WIDENINGS]), 2 * np.log(_WIDENINGS)


@dataclass(frozen=True)
class Windows:
    """Every pair of a node and a member of its window, window after window."""

    node: Array
    member: Array
    kernel: Array
    distance: Array
    starts: Array

    def sum(self, values: Array) -> Array:
        """Sum values, one for each (node, member) pair, over each window: shaped (nodes,)."""
        return np.add.reduceat(values, self.starts)


def make_windows(
    nodes: Array, centres: Array, cells: Cells, radius: Array, kernel: Kernel
) -> Windows:
    """The cells within ``radius`` of each node, with their kernel weights K((t − node) / h)."""
    begin, end = cells.first.take(centres.searchsorted(nodes + kernel.support * _SIDES * radius))
    begin = np.minimum(begin, len(cells.t) - 1)
    size = np.maximum(end - begin, 1)
    starts = size.cumsum() - size
    node = np.arange(len(nodes)).repeat(size)
    member = np.arange(len(node)) + (begin - starts).repeat(size)
    distance = cells.t.take(member) - nodes.repeat(size)
    return Windows(node, member, kernel.weight(distance / radius.repeat(size)), distance, starts)


def widened_windows(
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
    mass = np.minimum(mass, MIN_WINDOW / _FEWEST_NODES)
    width = radius * kernel.spread
    running = np.zeros(len(mass) + 1)
    mass.cumsum(out=running[1:])
    lower, upper = running.take(cells.t.searchsorted(nodes + _INNER * _SIDES * width))
    thin = (upper - lower < MIN_WINDOW / (1 - _INNER**2)).nonzero()[0]
    if len(thin):
        near = thin[:, None] + _NEIGHBOURS
        held = mass.take(near, mode="clip") * ((near >= 0) & (near < len(nodes)))
        squared = (cells.t.take(near, mode="clip") - nodes[thin, None]) ** 2
        order = squared.argsort(axis=1) + (np.arange(len(thin)) * len(_NEIGHBOURS))[:, None]
        held, squared = held.take(order), squared.take(order)
        excess = np.maximum(held.cumsum(axis=1) - MIN_WINDOW, 1e-12)
        needed = ((held * squared).cumsum(axis=1) + 1e-9) / excess + 1e24 * (excess <= 1e-12)
        radius[thin] = np.maximum(np.sqrt(needed.min(axis=1)) / kernel.spread, radius[thin])
    return make_windows(nodes, cells.t, cells, radius, kernel), radius


def _widening(nodes: Array, mass: Array, width: float) -> Array:
    """(f / f₀)^(−1/3), where the density f is below the level f₀ that counts as sparse.

    The variance of ĝ′ goes as 1 / (f h³), so this stops it from growing along a tail.
    f is measured in the widened window itself. A window in a far tail therefore stops growing
    once it reaches the data, instead of swallowing the whole curve.
    """
    below = mass.cumsum()
    total, below = below[-1], below - 0.5 * mass
    edges = 0.75 * width * _EDGES  # The box that is as high and heavy as the kernel.

    def held(at: Array, edges: Array) -> Array:
        lower, upper = np.interp(at + edges, nodes, below)
        return np.log(np.maximum(upper - lower, 1e-12))

    own = held(nodes, edges[:, 0])
    level = mass @ own / total + math.log(_SPARSE)
    thin, factor = (own < level).nonzero()[0], np.ones(len(nodes))
    excess = held(nodes.take(thin), edges) + (_TWICE_LOG_WIDENINGS - level)
    # Each step in widening counts in full while the window is short, and in part as it fills.
    steps = np.minimum(np.maximum(excess[:-1] / (excess[:-1] - excess[1:]), 0.0), 1.0)
    factor[thin] = _WIDENINGS[1] ** steps.sum(axis=0)
    return factor


def window_moments(
    pairs: Windows, weight: Array, spacing: float
) -> tuple[Array, Array, Array, Array]:
    """Each window's weight, mean distance, centred distances and their variance."""
    weighted = pairs.kernel * weight.take(pairs.member)
    total = np.maximum(pairs.sum(weighted), 1e-300)
    centre = pairs.sum(weighted * pairs.distance) / total
    centred = pairs.distance - centre.take(pairs.node)
    variance = pairs.sum(weighted * centred * centred) / total + 1e-10 * spacing**2
    return total, centre, centred, variance
