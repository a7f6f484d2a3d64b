"""The smoother of several curves at once: one for each index, or for each level of a factor.

Each curve is the local linear smooth of the working response less the other curves. On the grids
that is one small linear system, so it is solved outright and not by backfitting. A nuisance that is
profiled out of the loss is one more part that the curves are taken net of.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from sim_efm.common.arrays import Array, pieces, spans
from sim_efm.smoothing.binning import Grid, Grids, gram
from sim_efm.smoothing.kernels import Kernel
from sim_efm.smoothing.local import Curve, frame
from sim_efm.smoothing.projection import DenseProjection, LineProjection, Projection, projection_of
from sim_efm.smoothing.windows import Windows

#: Two curves that can trade a part of themselves would make the system singular without a ridge.
_DIAGONAL = 1 + 1e-10


def curves_at(curves: Sequence[Curve], t: Array, level: Array | None, slope: bool = False) -> Array:
    """The value or slope, for each row, of its level's curve. It is 0 if there is none."""
    read = [curve.slope_at if slope else curve.at for curve in curves]
    if len(curves) == 1:
        return read[0](t)
    out = np.zeros(len(t))
    for k, function in enumerate(read):
        out[level == k] = function(t[level == k])
    return out


class _ByLevel(DenseProjection):
    """One smoother for each level, end to end. A solver needs no matrix for them all."""

    def __init__(self, parts: Sequence[Projection | LineProjection]) -> None:
        self.weight = np.concatenate([part.weight for part in parts])
        self._parts, self._spans = parts, spans(len(part.weight) for part in parts)
        self._maps = [part.matrix() for part in parts]

    def _each(self, maps: Iterable[Any], sums: Array) -> Array:
        return np.concatenate([m @ sums[s] for m, s in zip(maps, self._spans, strict=True)])

    def applied(self, sums: Array) -> Array:
        return self._each(self._maps, sums)

    def transposed(self, values: Array) -> Array:
        return self._each((matrix.T for matrix in self._maps), values)

    def sloped(self, sums: Array) -> Array:
        return self._each((part.matrix(slope=True) for part in self._parts), sums)

    @cached_property
    def level(self) -> Array:  # type: ignore[override]
        return linalg.block_diag(*(part.dense(slope=False) for part in self._parts))

    @cached_property
    def tilt(self) -> Array:  # type: ignore[override]
        return linalg.block_diag(*(part.dense(slope=True) for part in self._parts))


@dataclass(frozen=True)
class Axis:
    """One index's grid, which holds its levels' grids end to end, and their windows."""

    grid: Grid
    pieces: list[tuple[Array | slice, Grid, Windows | None]]
    observations: Array

    @classmethod
    def of(
        cls, t: Array, level: Array | None, levels: int, count: Array, kernel: Kernel, width: float
    ) -> Axis:
        own, held = [], []
        left, share, start = np.empty(len(t), dtype=np.intp), np.empty(len(t)), 0
        for k in range(levels):
            rows = slice(None) if level is None else np.flatnonzero(level == k)
            grid, windows, observations = frame(t[rows], count[rows], kernel, width)
            left[rows], share[rows], start = grid.left + start, grid.share, start + len(grid.nodes)
            own.append((rows, grid, windows))
            held.append(observations)
        nodes = np.concatenate([grid.nodes for _, grid, _ in own])
        return cls(Grid(nodes, left, share, grid.spacing), own, np.concatenate(held))

    def projection(self, weights: Array) -> DenseProjection:
        return _ByLevel(
            [projection_of(grid, pairs, weights[rows], True) for rows, grid, pairs in self.pieces]
        )

    def centred(
        self, free: DenseProjection, weights: Array, shares: Array, width: float
    ) -> DenseProjection:
        """The smoother whose curves, weighted by the levels' ``shares`` π, average to a constant.

        At each node, the levels' local lines z = (value, slope) have covariances C. Least squares
        under the constraint moves each by −π C (Σ π² C)⁻¹ {Σ π z − (constant, 0)}.
        """
        t, scatter = self.grid.nodes, gram(self.grid, weights)
        mean, total, own = np.zeros((2, *free.level.shape)), np.zeros((len(t), 2, 2)), []
        for place, share in zip(self.split(np.arange(len(t))), shares, strict=True):
            nodes = t[place]  # Each curve is read at every level's nodes, as `Curve.at` would.
            left = nodes[1:-1].searchsorted(t)
            part = np.clip((t - nodes[left]) / (nodes[left + 1] - nodes[left]), 0, 1)[:, None]
            maps = np.array([free.level, free.tilt])[:, place][:, :, place]
            line = (1 - part) * maps[:, left] + part * maps[:, left + 1]
            line[0] += (
                np.clip(t - np.clip(t, nodes[0], nodes[-1]), -width, width)[:, None] * line[1]
            )
            covariance = np.einsum("aij,bij->iab", line @ scatter[np.ix_(place, place)], line)
            mean[:, :, place] = share * line
            total += share**2 * covariance
            own.append(share * covariance[place])
        total += 1e-12 * total * np.eye(2) + 1e-150 * np.eye(2)
        constant = mean[0] - (total[:, 0, 1] / total[:, 1, 1])[:, None] * mean[1]
        mean[0] -= free.weight @ constant / free.weight.sum()
        level, tilt = np.einsum("iab,bij->aij", np.vstack(own) @ np.linalg.inv(total), mean)
        return DenseProjection(free.level - level, free.tilt - tilt, free.weight)

    def split(self, at_nodes: Array) -> list[Array]:
        return pieces(at_nodes, (len(grid.nodes) for _, grid, _ in self.pieces))


class System(DenseProjection):
    """fₖ = Sₖ(sums − the other curves' sums). The first curve holds the constant.

    This is the smoother of all the curves together. A solver only applies it to a few sums, so
    it is kept factorised, and its matrices are formed when they are asked for. ``centring`` has
    the arguments of `Axis.centred`, for the first axis. ``nuisance`` has two (nodes, nodes)
    matrices: the information that a coupled loss takes from the nodes, and the part of it that is
    only the curves' heights. Those are held at a weighted mean of 0.
    """

    def __init__(
        self,
        axes: Sequence[Axis],
        grids: Grids,
        weights: Array,
        centring: tuple[Array, float] | None,
        nuisance: tuple[Array, Array] | None = None,
    ) -> None:
        self.own, self._spans = [axis.projection(weights) for axis in axes], grids.spans
        self._parts = list(self.own)
        if centring is not None:
            self._parts[0] = axes[0].centred(self.own[0], weights, *centring)
        self._grids, self._weights = grids, weights
        self.weight = np.concatenate([own.weight for own in self.own])
        self._others, self._nuisance = gram(grids, weights, within=False), nuisance
        self._taken = 0.0 if nuisance is None else np.subtract(*nuisance)
        if nuisance is not None:
            self._others -= self._taken
        self._factorise()

    def less(self, taken: Array) -> System:
        """The system of Newton's step, if the curvature at the nodes is the weights' less this."""
        other = copy.copy(self)
        other._others, other._nuisance = self._others - taken, (taken, 0 * taken)
        other._factorise()
        return other

    def _factorise(self) -> None:
        """Factorise I + S G, where G holds what each curve's nodes share with the others'.

        Without a nuisance a curve's own block is I. So the one with most nodes is eliminated, and
        only its Schur complement, which is the size of the rest, needs an LU.
        """
        longest = max(self._spans, key=lambda span: span.stop - span.start)
        gone = self._gone = longest if self._nuisance is None else slice(0, 0)
        rest = self._rest = np.delete(np.arange(len(self.weight)), gone)
        if not len(rest):
            return
        columns = self._smoothed(self._others[:, rest])
        kept = [(k, span) for k, span in enumerate(self._spans) if span != gone]
        rows = [self._smooth(k, self._others[span, gone]) for k, span in kept]
        self._into_gone, self._into_rest = columns[gone], np.vstack(rows)
        schur = columns[rest] - self._into_rest @ self._into_gone / _DIAGONAL
        np.einsum("ii->i", schur)[:] += _DIAGONAL
        self._factors = linalg.lapack.dgetrf(schur.T, overwrite_a=True)[:2]

    def _smooth(self, k: int, sums: Array) -> Array:
        """The k-th curve alone. All but the first have a weighted mean of 0."""
        own = self._parts[k]
        values = own.applied(sums)
        return values - own.weight @ values / own.weight.sum() if k else values

    def _smoothed(self, sums: Array) -> Array:
        return np.concatenate([self._smooth(k, sums[span]) for k, span in enumerate(self._spans)])

    def _solved(self, values: Array, transposed: bool) -> Array:
        if not len(self._rest):
            return values
        into_rest, into_gone = self._into_rest, self._into_gone
        if transposed:
            into_rest, into_gone = into_gone.T, into_rest.T
        out, gone = np.empty(values.shape), values[self._gone] / _DIAGONAL
        left = values[self._rest] - into_rest @ gone
        rest = linalg.lapack.dgetrs(*self._factors, left, trans=int(not transposed))[0]
        out[self._rest], out[self._gone] = rest, gone - into_gone @ rest / _DIAGONAL
        return out

    def applied(self, sums: Array) -> Array:
        return self._solved(self._smoothed(sums), False)

    def transposed(self, values: Array) -> Array:
        values, out = self._solved(values, True), []
        for k, (own, span) in enumerate(zip(self._parts, self._spans, strict=True)):
            mean = (k > 0) * values[span].sum() / own.weight.sum()
            out.append(own.transposed(values[span] - mean * own.weight))
        return np.concatenate(out)

    def slopes(self, sums: Array, values: Array) -> Array:
        """The slopes at the nodes, given the sums and the curves that they gave."""
        left = sums - self._others @ values
        return np.concatenate(
            [p.sloped(left[s]) for p, s in zip(self._parts, self._spans, strict=True)]
        )

    @cached_property
    def gram(self) -> Array:
        """The information that the nodes share. The smoother times this is its hat matrix."""
        return gram(self._grids, self._weights) - self._taken

    def scatter(self, grid: Grid | Grids, variances: Array) -> Array:
        """Beside a nuisance, that of variances like the curvature, rescaled at each node."""
        if self._nuisance is None:
            return gram(grid, variances)
        root = np.sqrt(np.maximum(grid.total(variances), 0.0) / (self.weight + 1e-300))
        return (gram(grid, self._weights) - self._nuisance[0]) * np.outer(root, root)

    @cached_property
    def level(self) -> Array:  # type: ignore[override]
        return self.applied(np.eye(len(self.weight)))

    @cached_property
    def tilt(self) -> Array:  # type: ignore[override]
        return self.slopes(np.eye(len(self.weight)), self.level)
