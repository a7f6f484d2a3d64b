"""Any family with a shift for each level of some factors, which is profiled out.

With Z the dummies, P = Z (ZᵀaZ)⁻ Zᵀa is a weighted projection. The factor with the most levels is
eliminated exactly, since its block of ZᵀaZ is diagonal. The others are then solved for, by
conjugate gradients if they have many levels too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from sim_efm.common.arrays import Array
from sim_efm.loss.base import LONGEST_STEP, MOST_STEPS, Loss
from sim_efm.loss.coupled import Columns, CoupledLoss, Coupling, Reader, times, totals

#: Conjugate gradients stop when the squared residual is this share of what the effects explain.
_SOLVED, _MOST_ITERATIONS = 1e-20, 10_000
#: The other terms are solved for outright if their cross-tables have so few cells for each row.
_DENSE = 8
#: The terms can trade a constant, so rounding error would grow without this share of a ridge.
_RIDGE = 1e-12
#: Newton's steps for the effects stop when they would gain this share of the deviance.
_SETTLED = 1e-14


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
    def others(self) -> sparse.csr_matrix:
        """The other terms' dummies, side by side."""
        codes = (np.column_stack(self.codes[1:]) + self.starts[:-1]).ravel()
        starts = np.arange(0, len(codes) + 1, len(self.codes) - 1)
        return sparse.csr_matrix((np.ones(len(codes)), codes, starts))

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


class Projection:
    """Weighted least squares on the dummies."""

    def __init__(self, factors: Factors, weight: Array) -> None:
        self.factors, self.weight = factors, weight
        self.masses = [np.bincount(codes, weight) + 1e-300 for codes in factors.codes]
        self._root = None
        if len(factors.codes) == 1:
            return
        width, levels = int(factors.starts[-1]), factors.sizes[0] + int(factors.starts[-1])
        others = factors.others
        if levels * width > _DENSE * len(weight):
            self._crossed = (factors.first.T @ sparse.diags(weight) @ others).tocsr()
            self._own = others.T @ sparse.diags(weight) @ others
            return
        self._crossed, *own = self.sums(others)
        schur = np.vstack(own) - self._crossed.T @ times(1 / self.masses[0], self._crossed)
        self._root = linalg.lu_factor(schur + np.diag(_RIDGE * np.concatenate(self.masses[1:])))

    def sums(self, values: Columns) -> list[Array]:
        """Zᵀ a v, for each term."""
        pairs = zip(self.factors.codes, self.factors.sizes, strict=True)
        return [totals(codes, size, self.weight, values) for codes, size in pairs]

    def solve(self, sums: list[Array]) -> list[Array]:
        """Each term's effects."""
        first = times(1 / self.masses[0], sums[0])
        if len(sums) == 1:
            return [first]
        rest = np.concatenate(sums[1:]) - self._crossed.T @ first
        if self._root is None:
            others = self._conjugate_gradients(rest, np.einsum("i...,i...->...", first, sums[0]))
        else:
            others = linalg.lu_solve(self._root, rest, check_finite=False)
        first -= times(1 / self.masses[0], self._crossed @ others)
        return [first, *np.split(others, self.factors.starts[1:-1])]

    def _reduced(self, effects: Array) -> Array:
        """The other terms' normal equations, once the first is eliminated."""
        first = times(1 / self.masses[0], self._crossed @ effects)
        return self._own @ effects - self._crossed.T @ first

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
        return self.read(self.solve(self.sums(values)))

    @cached_property
    def leverage(self) -> Array:
        """The diagonal of P. It is exact for one term, and for a balanced panel."""
        ranks = zip(self.masses, self.factors.ranks, strict=True)
        shares = [rank / len(mass) / mass for mass, rank in ranks]
        return np.minimum(self.weight * self.read(shares), 1.0)


@dataclass(frozen=True)
class Absorbed(CoupledLoss):
    """The family's loss, at the best effects for each η."""

    factors: Factors = field(kw_only=True)

    @property
    def blocks(self) -> Array:
        return self.factors.codes[0]

    @property
    def nuisance_df(self) -> int:
        return sum(self.factors.ranks) - 1

    def nested_df(self, groupings: Sequence[Array]) -> int:
        factors = self.factors
        counted = [
            k
            for k, codes in enumerate(factors.codes)
            if not any(is_nested(codes, [clusters]) for clusters in groupings)
        ]
        if len(counted) == len(factors.codes):
            return 0
        return self.nuisance_df - sum(factors.sizes[k] - 1 for k in counted)

    @cached_property
    def separable(self) -> Loss:
        """The loss at given effects."""
        return Loss(self.family, self.y, self.w)

    @cached_property
    def null(self) -> _Profile:
        start = self.family.link(np.full(len(self.y), self.mean_response))
        return _Profile(self, start, Projection(self.factors, self.w), self.start())

    def expansion(self, eta: Array, near: Any = None) -> _Profile:
        near = near or self.null
        return _Profile(self, eta, near.projection, near.total)

    def take(self, rows: Array, w: Array) -> Loss:
        return replace(self, y=self.y[rows], w=w, factors=Factors(self.factors.given[rows]))

    def informative(self, kept: Array) -> Array:
        return informative_levels(self.factors.codes, self, kept, np.ones(len(kept)))[0]


def is_nested(codes: Array, groupings: Sequence[Array]) -> bool:
    """Whether each level lies within one cluster of every grouping."""
    row = np.empty(codes.max() + 1, dtype=np.intp)
    row[codes] = np.arange(len(codes))
    return all((clusters[row[codes]] == clusters).all() for clusters in groupings)


def informative_levels(
    terms: Sequence[Array], loss: Loss, kept: Array, copies: Array
) -> tuple[Array, Array]:
    """The rows left without singletons and levels at a bound of the mean, which fit themselves.

    Also the rows that each term loses in those two ways, shaped (terms, 2).
    """
    lost, before = np.zeros((len(terms), 2), dtype=int), -1
    while before != lost.sum():
        before = lost.sum()
        for k, codes in enumerate(terms):
            alone = np.bincount(codes, kept * np.maximum(copies, 1.0)) == 1
            stuck = np.zeros(len(alone), dtype=bool)
            for bound in loss.family.bounds:
                stuck |= np.bincount(codes, kept & (loss.y != bound)) == 0
            for cause, levels in enumerate((alone, stuck)):
                if levels.any():
                    lost[k, cause] += np.count_nonzero(kept & levels[codes])
                    kept = kept & ~levels[codes]
    return kept, lost


class _Profile(Coupling):
    """``total`` is η with the best effects. They start where they bring it nearest a ``target``."""

    loss: Absorbed

    def __init__(self, loss: Absorbed, eta: Array, projection: Projection, target: Array) -> None:
        self.loss, self.eta, family = loss, eta, loss.family
        self.total = eta + projection((loss.y if family.quadratic else target) - eta)
        if (beyond := family.clip(self.total) - self.total).any():
            # The loss is flat out there, so a level that has such a row is moved back as a whole.
            codes, moves = loss.factors.codes[0], np.zeros((2, loss.factors.sizes[0]))
            np.maximum.at(moves[0], codes, beyond)
            np.minimum.at(moves[1], codes, beyond)
            self.total += 2 * moves.sum(axis=0)[codes]
        self.scores, self.projection = loss.separable.scores(self.total), projection
        self._deviance = loss.separable.deviance(self.total, self.scores.mean)
        for _ in range(0 if family.quadratic else MOST_STEPS):
            if self._improve():
                break
        self.lift = float(np.average(self.total - eta, weights=self.scores.curvature))

    def _improve(self) -> bool:
        """Take a scoring step, halved until it goes downhill. True if none is needed."""
        loss, (_, score, weight, _) = self.loss.separable, self.scores
        self.projection = Projection(self.loss.factors, weight)
        step = self.projection(score / weight)
        if (gain := step @ score) <= _SETTLED * self._deviance:
            return True
        step /= max(np.max(np.abs(step) / loss.family.unit(self.total)) / LONGEST_STEP, 1.0)
        for _ in range(MOST_STEPS):
            total = self.total + step
            scores = loss.scores(total)
            deviance = loss.deviance(total, scores.mean)
            if deviance <= self._deviance * (1 + 1e-12):
                break
            step /= 2
        stalled = self._deviance - deviance < 1e-3 * gain and gain > 1e-9 * deviance
        self.total, self.scores, self._deviance = total, scores, deviance
        return bool(stalled)

    @cached_property
    def deviances(self) -> Array:  # type: ignore[override]
        return self.loss.w * self.loss.family.unit_deviance(self.loss.y, self.scores.mean)

    @property
    def leverage(self) -> Array:  # type: ignore[override]
        return self.projection.leverage

    @property
    def unit(self) -> Array | float:
        return self.loss.family.unit(self.total)

    def fitted(self, values: Columns) -> Reader:
        effects = self.projection.solve(self.projection.sums(values))
        return lambda rows: self.projection.read(effects, rows)

    def between(self, values: Columns) -> Array:
        sums = self.projection.sums(values)
        pairs = zip(sums, self.projection.solve(sums), strict=True)
        return np.asarray(sum(own.T @ effects for own, effects in pairs))

    def by_cluster(self, values: Columns, clusters: Array) -> tuple[Reader, Reader]:
        """The same from the levels' effects, if each term is nested in the clusters or is small."""
        terms, size = self.loss.factors.codes, int(clusters.max()) + 1
        small = [size * levels <= _DENSE * len(clusters) for levels in self.loss.factors.sizes]
        if not all(few or is_nested(c, [clusters]) for few, c in zip(small, terms, strict=True)):
            return super().by_cluster(values, clusters)
        parts = list(
            zip(small, terms, self.projection.solve(self.projection.sums(values)), strict=True)
        )
        nodes, shares = (v.reshape(len(clusters), -1) for v in (values.indices, values.data))

        def summed(scores: Array) -> Array:
            total = totals(clusters, size, scores, values)
            for _, codes, effects in parts:
                total -= sparse.coo_matrix((scores, (clusters, codes))).tocsr() @ effects
            return total

        def along(matrix: Array) -> Array:
            total = (matrix[clusters[:, None], nodes] * shares).sum(axis=1)
            for few, codes, effects in parts:
                if few:
                    total -= (matrix @ effects.T)[clusters, codes]
                else:
                    owner = np.empty(len(effects), dtype=np.intp)
                    owner[codes] = clusters
                    total -= np.einsum("ij,ij->i", matrix[owner], effects)[codes]
            return total

        return summed, along

    def tempered_score(self, y: Array) -> Array:
        return self.loss.w * self.loss.family.score(y, self.total)[1]

    def effects(self, values: Array) -> list[Array]:
        """Each term's part in P v. Those after the first have a weighted mean of 0."""
        found, masses = self.projection.solve(self.projection.sums(values)), self.projection.masses
        means = [np.average(v, weights=m) for v, m in zip(found[1:], masses[1:], strict=True)]
        return [found[0] + sum(means), *(v - m for v, m in zip(found[1:], means, strict=True))]
