"""Several curves at once: one for each index, or for each level of a factor.

Each curve is the local linear smooth of the working response less the other curves (local
scoring; Hastie and Tibshirani, 1986). On the grids that is one small linear system, so it is
solved outright and not by backfitting.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from sim_efm.common.arrays import Array
from sim_efm.smoothing.binning import Grid, Grids, gram
from sim_efm.smoothing.kernels import Kernel
from sim_efm.smoothing.local import PRIOR_WEIGHT, Curve, Windows, frame, projection_of
from sim_efm.smoothing.quasi import Quasi

#: For each index, its curves: one, or one for each level.
Curves = tuple[tuple[Curve, ...], ...]
#: The longest step of a row's linear predictor, in the link's units.
_LONGEST_STEP = 2.5
_MOST_STEPS = 60


def curves_at(curves: Sequence[Curve], t: Array, level: Array | None, slope: bool = False) -> Array:
    """The value or slope, for each row, of its level's curve."""
    read = [curve.slope_at if slope else curve.at for curve in curves]
    if len(curves) == 1:
        return read[0](t)
    out = np.empty(len(t))
    for k, function in enumerate(read):
        out[level == k] = function(t[level == k])
    return out


@dataclass(frozen=True)
class DenseProjection:
    """A smoother, as a map from sums at the nodes to the curves and their slopes there."""

    level: Array
    tilt: Array
    weight: Array

    def leverage(self, grid: Grid | Grids) -> Array:
        pairs = itertools.product(grid.corners(), repeat=2)
        return np.asarray(sum(self.level[i, j] * u * v for (i, u), (j, v) in pairs))

    def scatter(self, grid: Grid | Grids, variances: Array) -> sparse.csr_matrix:
        return sparse.csr_matrix(gram(grid, variances))

    def variance(self, grid: Grid | Grids, variances: Array, slope: bool = False) -> Array:
        matrix = self.tilt if slope else self.level
        return ((matrix @ gram(grid, variances)) * matrix).sum(axis=1)

    def transposed(self, values: Array) -> Array:
        return values @ self.level

    def matrix(self, slope: bool = False) -> sparse.csr_matrix:
        return sparse.csr_matrix(self.tilt if slope else self.level)


@dataclass(frozen=True)
class _Axis:
    """One index's grid, which holds its levels' grids end to end, and their windows."""

    grid: Grid
    pieces: list[tuple[Array | slice, Grid, Windows | None]]
    observations: Array

    @classmethod
    def of(
        cls, t: Array, level: Array | None, levels: int, count: Array, kernel: Kernel, width: float
    ) -> _Axis:
        pieces, held = [], []
        left, share, start = np.empty(len(t), dtype=np.intp), np.empty(len(t)), 0
        for k in range(levels):
            rows = slice(None) if level is None else np.flatnonzero(level == k)
            grid, windows, observations = frame(t[rows], count[rows], kernel, width)
            left[rows], share[rows], start = grid.left + start, grid.share, start + len(grid.nodes)
            pieces.append((rows, grid, windows))
            held.append(observations)
        nodes = np.concatenate([grid.nodes for _, grid, _ in pieces])
        return cls(Grid(nodes, left, share, grid.spacing), pieces, np.concatenate(held))

    def projection(self, weights: Array) -> DenseProjection:
        parts = [
            projection_of(grid, windows, weights[rows], True) for rows, grid, windows in self.pieces
        ]
        level, tilt = (
            linalg.block_diag(*(p.dense(slope) for p in parts)) for slope in (False, True)
        )
        return DenseProjection(level, tilt, np.concatenate([part.weight for part in parts]))

    def split(self, at_nodes: Array) -> list[Array]:
        return np.split(at_nodes, np.cumsum([len(grid.nodes) for _, grid, _ in self.pieces])[:-1])


@dataclass(frozen=True)
class System:
    """fₖ = Sₖ(sums − the other curves' sums). The first curve holds the constant."""

    own: list[DenseProjection]
    gram: Array
    smoother: Array
    others: Array

    @classmethod
    def of(cls, axes: Sequence[_Axis], grids: Grids, weights: Array) -> System:
        own, whole = [axis.projection(weights) for axis in axes], gram(grids, weights)
        others = whole.copy()
        for span in grids.spans:
            others[span, span] = 0.0
        centred = [
            p.level - (k > 0) * (p.weight @ p.level) / p.weight.sum() for k, p in enumerate(own)
        ]
        return cls(own, whole, linalg.block_diag(*centred), others)

    def solve(self, sums: Array) -> Array:
        if len(self.own) == 1:
            return self.smoother @ sums
        # Two curves that can trade a part of themselves would make it singular.
        system = (1 + 1e-10) * np.eye(len(self.gram)) + self.smoother @ self.others
        return np.linalg.solve(system, self.smoother @ sums)

    def slopes(self, sums: Array, values: Array) -> Array:
        return linalg.block_diag(*(p.tilt for p in self.own)) @ (sums - self.others @ values)

    @cached_property
    def joint(self) -> DenseProjection:
        identity = np.eye(len(self.gram))
        level = self.solve(identity)
        weight = np.concatenate([p.weight for p in self.own])
        return DenseProjection(level, self.slopes(identity, level), weight)


@dataclass(frozen=True)
class SmoothSum:
    """Fitted curves, with their grids and the system that gave them."""

    curves: Curves
    grid: Grids
    system: System


def smooth_sum(
    positions: Sequence[Array],
    level: Array | None,
    levels: int,
    y: Array,
    w: Array,
    count: Array,
    offset: Array | None,
    quasi: Quasi,
    kernel: Kernel,
    bandwidths: Sequence[float],
    warm: Curves | None,
    tol: float,
) -> SmoothSum:
    """Fit a curve along each of ``positions``; along the first, one for each ``level``."""
    axes = [
        _Axis.of(t, None if k else level, 1 if k else levels, count, kernel, width)
        for k, (t, width) in enumerate(zip(positions, bandwidths, strict=True))
    ]
    grids, shift = Grids(tuple(axis.grid for axis in axes)), 0.0 if offset is None else offset
    if quasi.anchor is not None:
        fewest = np.minimum.reduce([axis.grid.read(axis.observations) for axis in axes])
        y = y + (quasi.anchor - y) * PRIOR_WEIGHT / (fewest + PRIOR_WEIGHT)
    eta = quasi.link(np.array([w @ y / w.sum()])) + shift - np.mean(shift) + np.zeros(len(y))
    if warm is not None and not quasi.linear:
        eta = shift + np.sum(
            [curves_at(c, t, level) for c, t in zip(warm, positions, strict=True)], axis=0
        )
    limit, last = _LONGEST_STEP, np.inf
    for _ in range(_MOST_STEPS):
        eta = quasi.clip(eta)
        _, residual, weight = quasi.score(y, eta)
        system = System.of(axes, grids, w * weight)
        level_of_eta = float(
            np.mean(eta - shift)
        )  # Keeps a response far from 0 from costing digits.
        sums = grids.total(w * (weight * (eta - shift - level_of_eta) + residual))
        values = system.solve(sums)
        step = quasi.clip(grids.read(values) + level_of_eta + shift) - eta
        size = (w * weight) @ step**2 / np.mean(w * residual**2 / weight + 1e-300)
        if quasi.linear or size < (10 * tol) ** 2:
            break
        limit, last = limit / 2 if size > last else limit, size
        eta = eta + np.clip(step, -limit * quasi.unit(eta), limit * quasi.unit(eta))
    slopes = system.slopes(sums, values)
    values[grids.spans[0]] += level_of_eta
    curves = tuple(
        tuple(
            Curve(grid.nodes, value, slope, width)
            for (_, grid, _), value, slope in zip(
                axis.pieces, axis.split(values[span]), axis.split(slopes[span]), strict=True
            )
        )
        for axis, span, width in zip(axes, grids.spans, bandwidths, strict=True)
    )
    return SmoothSum(curves, grids, system)
