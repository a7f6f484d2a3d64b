"""Weighted least squares on the dummies of some factors, without forming them.

The factor with the most levels is eliminated exactly, since its block of ZᵀaZ is diagonal. The
others are then solved for, by conjugate gradients if they have many levels too. Those converge
slowly when few rows link the levels, and it is just then that elimination keeps ZᵀaZ sparse.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import cg, spilu, splu

from sim_efm.common.algebra import dense
from sim_efm.common.arrays import Array, times
from sim_efm.loss.coupled import Columns, totals

#: Conjugate gradients stop when the squared residual is this share of what the effects explain.
_SOLVED, _MOST_ITERATIONS = 1e-20, 10_000
#: The other terms are solved for outright if their cross-tables have so few cells for each row.
DENSE = 8
#: The terms can trade a constant, so rounding error would grow without this share of a ridge.
_RIDGE = 1e-12
#: Well connected terms need fewer iterations than this. It changes the time, and not the solution.
_PATIENCE = 40
#: Minimum-degree elimination of a positive definite matrix, which needs no pivots.
SYMMETRIC: dict[str, Any] = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True},
}


class Factors:
    """The absorbed terms, the largest first. ``codes`` numbers the levels that have rows."""

    def __init__(self, given: Array) -> None:
        self.given = given
        present = [np.bincount(column) > 0 for column in given.T]
        self.order = sorted(range(len(present)), key=lambda k: -present[k].sum())
        self.present = [np.flatnonzero(present[k]) for k in self.order]
        self.codes = [(present[k].cumsum() - 1).take(given[:, k]) for k in self.order]
        self.sizes = [len(levels) for levels in self.present]
        self.starts = np.cumsum([0, *self.sizes[1:]])

    @cached_property
    def first(self) -> sparse.csr_matrix:
        """The first term's dummies."""
        rows = len(self.given)
        return sparse.csr_matrix((np.ones(rows), self.codes[0], np.arange(rows + 1)))

    @cached_property
    def by_level(self) -> tuple[Array, Array]:
        """The rows in the order of the first term's levels, and where each level starts."""
        return self.codes[0].argsort(kind="stable"), np.append(
            0, np.bincount(self.codes[0]).cumsum()
        )

    @cached_property
    def others(self) -> sparse.csr_matrix:
        """The other terms' dummies, side by side."""
        codes = (np.column_stack(self.codes[1:]) + self.starts[:-1]).ravel()
        starts = np.arange(0, len(codes) + 1, len(self.codes) - 1)
        return sparse.csr_matrix((np.ones(len(codes)), codes, starts))

    def normal_matrix(self, weight: Array, ridge: float) -> sparse.csc_matrix:
        """ZᵀaZ for all the terms, with a share of its diagonal added for the other terms."""
        dummies = sparse.hstack([self.first, self.others], format="csr")
        normal = dummies.T @ sparse.diags(weight) @ dummies
        added = ridge * normal.diagonal() * (np.arange(normal.shape[0]) >= self.sizes[0])
        return (normal + sparse.diags(added + 1e-300)).tocsc()

    @cached_property
    def weakly_connected(self) -> bool:
        """Whether conjugate gradients are slow on ZᵀaZ, while its LU factors are sparse.

        They are sparse if factors with a cap on their size still solve it exactly.
        """
        normal = self.normal_matrix(np.ones(len(self.given)), _RIDGE)
        # Noise has a part in every direction, including those in which the iteration is slow.
        noise = np.random.default_rng(0).normal(size=len(self.given))
        probe = np.concatenate([np.bincount(codes, noise) for codes in self.codes])
        scaling = sparse.diags(1 / normal.diagonal())
        if not cg(normal, probe, atol=0.0, maxiter=_PATIENCE, M=scaling)[1]:
            return False
        capped = spilu(normal, drop_tol=0.0, fill_factor=DENSE, **SYMMETRIC)
        return bool(np.allclose(normal @ capped.solve(probe), probe))

    def components(self, j: int, k: int) -> Array:
        """The connected set of each level of the j-th term, and then of the k-th."""
        size, links = self.sizes[j] + self.sizes[k], (self.codes[j], self.codes[k] + self.sizes[j])
        graph = sparse.csr_matrix((np.ones(len(self.given), bool), links), (size, size))
        return csgraph.connected_components(graph, directed=False)[1]

    @cached_property
    def ranks(self) -> list[int]:
        """What each term adds: its levels, less one for each set that it shares with another.

        That is exact for two terms, and can only be too many for more (Abowd, Creecy and Kramarz).
        """
        return [
            size - max((int(self.components(j, k).max()) + 1 for j in range(k)), default=0)
            for k, size in enumerate(self.sizes)
        ]

    @property
    def connected_sets(self) -> int:
        """The most sets into which two of the terms fall. Effects compare only within one."""
        return max(1, *(size - rank for size, rank in zip(self.sizes, self.ranks, strict=True)))

    def null_direction(self) -> list[Array]:
        """Effects that sum to 0 in a fitted row, and not for levels of two unconnected sets."""
        found, rng = [np.zeros(size) for size in self.sizes], np.random.default_rng(0)
        for k in range(len(found)):
            for j in range(k):
                sets = self.components(j, k)
                heights = rng.random(sets.max() + 1)[sets] * sets.max()
                found[j] += heights[: self.sizes[j]]
                found[k] -= heights[self.sizes[j] :]
        return found

    def as_given(self, effects: Sequence[Array], sizes: Sequence[int]) -> tuple[Array, ...]:
        """The effects in the user's order of terms, with NaN for a level that has no rows."""
        found = [np.full(size, np.nan) for size in sizes]
        for k, levels, values in zip(self.order, self.present, effects, strict=True):
            found[k][levels] = values
        return tuple(found)


class DummyRegression:
    """Weighted least squares on the dummies."""

    def __init__(self, factors: Factors, weight: Array) -> None:
        self.factors, self.weight = factors, weight
        self.masses = [np.bincount(codes, weight) + 1e-300 for codes in factors.codes]
        self._root: Any = None
        if len(factors.codes) == 1:
            return
        width, levels = int(factors.starts[-1]), factors.sizes[0] + int(factors.starts[-1])
        others = factors.others
        if levels * width > DENSE * len(weight):
            self.crossed = (factors.first.T @ sparse.diags(weight) @ others).tocsr()
            self._own = others.T @ sparse.diags(weight) @ others
            return
        pairs = zip(factors.codes, factors.sizes, strict=True)
        self.crossed, *own = (totals(*pair, weight, others) for pair in pairs)
        schur = np.vstack(own) - self.crossed.T @ times(1 / self.masses[0], self.crossed)
        self._root = linalg.lu_factor(schur + np.diag(_RIDGE * np.concatenate(self.masses[1:])))

    def sums(self, values: Columns) -> list[Any]:
        """Zᵀ a v, for each term. The first term's stay sparse if most of them are 0."""
        pairs = list(zip(self.factors.codes, self.factors.sizes, strict=True))
        if sparse.issparse(values) and pairs[0][1] * values.shape[1] > DENSE * values.nnz:
            order, starts = self.factors.by_level
            rows = (v.reshape(len(order), -1)[order] for v in (values.data, values.indices))
            entries, shape = next(rows) * self.weight[order, None], (pairs[0][1], values.shape[1])
            starts = starts * entries.shape[1]  # A level may have a column twice, which adds up.
            first = sparse.csr_matrix((entries.ravel(), next(rows).ravel(), starts), shape)
        else:
            first = totals(*pairs[0], self.weight, values)
        return [first, *(totals(*pair, self.weight, values) for pair in pairs[1:])]

    def solve(self, residual: Array, explained: Array) -> Array:
        """The other terms' effects, from their sums less what the first term ``explained``."""
        if self._root is not None:
            return linalg.lu_solve(self._root, residual, check_finite=False)
        if self.factors.weakly_connected:
            return self._eliminate(residual)
        return self._conjugate_gradients(residual, explained)

    def _reduced(self, effects: Array) -> Array:
        """The other terms' normal equations, once the first is eliminated."""
        first = times(1 / self.masses[0], self.crossed @ effects)
        return self._own @ effects - self.crossed.T @ first

    @cached_property
    def _sparse_root(self) -> Any:
        return splu(self.factors.normal_matrix(self.weight, _RIDGE), **SYMMETRIC)

    def _eliminate(self, residual: Array) -> Array:
        """Solve the reduced equations as the whole ones with no sums for the first term."""
        first = np.zeros((self.factors.sizes[0], *residual.shape[1:]))
        return self._sparse_root.solve(np.concatenate([first, residual]))[len(first) :]

    def _conjugate_gradients(self, residual: Array, explained: Array) -> Array:
        inverse, found = 1 / np.concatenate(self.masses[1:]), np.zeros(residual.shape)
        direction = times(inverse, residual)
        size = (direction * residual).sum(axis=0)
        enough = _SOLVED * (size + explained)
        for _ in range(_MOST_ITERATIONS):
            if not (unsolved := size > enough).any():
                return found
            image = self._reduced(direction) + times(_RIDGE / inverse, direction)
            step = unsolved * size / np.where(unsolved, (direction * image).sum(axis=0), 1.0)
            found += step * direction
            residual = residual - step * image
            scaled, before = times(inverse, residual), size
            size = (scaled * residual).sum(axis=0)
            direction = scaled + unsolved * size / (before + 1e-300) * direction
        raise ValueError(
            "The absorbed terms are too weakly connected to be told apart. Absorb fewer of them."
        )

    def read(self, effects: list[Array], rows: Any = slice(None)) -> Array:
        """Z α, for some rows."""
        total = effects[0].take(self.factors.codes[0][rows], axis=0)
        for values, codes in zip(effects[1:], self.factors.codes[1:], strict=True):
            total += values.take(codes[rows], axis=0)
        return total

    def __call__(self, values: Array) -> Array:
        return self.read(Effects(self, values).all)

    @cached_property
    def leverage(self) -> Array:
        """The diagonal of P. It is exact for one term, and for a balanced panel."""
        ranks = zip(self.masses, self.factors.ranks, strict=True)
        shares = [rank / len(mass) / mass for mass, rank in ranks]
        return np.minimum(self.weight * self.read(shares), 1.0)


class Effects:
    """The effects that best explain some columns. The first term's are formed only if asked for."""

    def __init__(
        self, projection: DummyRegression, values: Columns, terms: Array | None = None
    ) -> None:
        """With a mask of ``terms``, the sums of the other terms are taken to be 0."""
        sums = projection.sums(values)
        if terms is not None:
            sums = [own * used for own, used in zip(sums, terms, strict=True)]
        self._projection, (self._sums, *rest) = projection, sums
        self._inverse, self.others = 1 / projection.masses[0], list[Array]()
        if sparse.issparse(self._sums):
            self._alone = self._sums.copy()
            self._alone.data *= self._inverse.repeat(np.diff(self._sums.indptr))
            squares = self._alone.data * self._sums.data  # Near enough, for a tolerance.
            explained = np.bincount(self._sums.indices, squares, values.shape[1])
        else:
            self._alone = times(self._inverse, self._sums)
            explained = np.einsum("i...,i...->...", self._alone, self._sums)
        if rest:
            self._left = np.concatenate(rest) - dense(self._alone.T @ projection.crossed).T
            self._rest = projection.solve(self._left, explained)
            self.others = np.split(self._rest, projection.factors.starts[1:-1])

    @cached_property
    def all(self) -> list[Array]:
        """Each term's."""
        first = dense(self._alone)
        if self.others:
            first = first - times(self._inverse, self._projection.crossed @ self._rest)
        return [first, *self.others]

    @property
    def explained(self) -> Array:
        """vᵀ diag(a) P v."""
        first = dense(self._sums.T @ self._alone)
        return first + self._left.T @ self._rest if self.others else first
