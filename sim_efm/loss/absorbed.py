"""Any family with a shift for each level of some factors, which is profiled out.

With Z the dummies, P = Z (ZᵀaZ)⁻ Zᵀa is a weighted projection.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from sim_efm.common.arrays import Array, row_blocks
from sim_efm.loss.base import LONGEST_STEP, MOST_STEPS, Loss
from sim_efm.loss.coupled import Columns, CoupledLoss, Coupling, Reader, rows_of, totals
from sim_efm.loss.effects import DENSE, DummyRegression, Effects, Factors

#: A sum of scores is 0 if it is under this share of their sizes.
_ROUNDING = 1e-6
#: Newton's steps for the effects stop when they would gain this share of the deviance.
_SETTLED = 1e-14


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
        if not (nested := self._nested(groupings)).any():
            return 0
        return self.nuisance_df - int((np.array(self.factors.sizes)[~nested] - 1).sum())

    def _nested(self, groupings: Sequence[Array]) -> Array:
        """Which terms lie within the clusters of some grouping."""
        terms = self.factors.codes
        return np.array([any(is_nested(codes, [g]) for g in groupings) for codes in terms])

    def nested_part(self, groupings: Sequence[Array], weight: Array, values: Array) -> Array:
        """What those terms explain of some columns. No cluster's summed scores can show it."""
        if not (nested := self._nested(groupings)).any():
            return 0 * values
        return DummyRegression(Factors(np.column_stack(self.factors.codes)[:, nested]), weight)(
            values
        )

    @cached_property
    def separable(self) -> Loss:
        """The loss at given effects."""
        return Loss(self.family, self.y, self.w)

    @cached_property
    def null(self) -> _Profile:
        start = self.family.link(np.full(len(self.y), self.mean_response))
        return _Profile(self, start, DummyRegression(self.factors, self.w), self.start())

    def expansion(self, eta: Array, near: Any = None) -> _Profile:
        near = near or self.null
        return _Profile(self, eta, near.projection, near.total)

    def take(self, rows: Array, w: Array) -> Loss:
        return replace(self, y=self.y[rows], w=w, factors=Factors(self.factors.given[rows]))

    def informative(self, kept: Array) -> Array:
        return informative_levels(self.factors.codes, self, kept, np.ones(len(kept)))[0]


def check_inside_range(family: Any, mean: Array, argument: str) -> None:
    """Refuse levels' effects that hold some means on the boundary of their range.

    They cannot be profiled or integrated out there, since the loss has no curvature to go by.
    """
    if family.on_boundary(mean).any():
        raise ValueError(
            f"With {argument}= and the {family.link_name} link, some fitted means reach the end of "
            f"their range, where the levels' effects cannot be fitted. Use {family.safe_link}."
        )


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


class LevelEffects(Coupling):
    """A coupling through an effect for each level, which is fixed or random.

    ``total`` is η with those effects, and ``projection`` is the regression on their dummies.
    """

    total: Array
    projection: DummyRegression

    @property
    def leverage(self) -> Array:
        return self.projection.leverage

    @property
    def unit(self) -> Array | float:
        return self.loss.family.unit(self.total)

    def fitted(self, values: Columns) -> Reader:
        return partial(self.projection.read, Effects(self.projection, values).all)

    def between(self, values: Columns) -> Array:
        return Effects(self.projection, values).explained


class _Profile(LevelEffects):
    """``total`` is η with the best effects. They start where they bring it nearest a ``target``."""

    loss: Absorbed

    def __init__(
        self, loss: Absorbed, eta: Array, projection: DummyRegression, target: Array
    ) -> None:
        self.loss, self.eta, family = loss, eta, loss.family
        self.total = eta + projection((loss.y if family.quadratic else target) - eta)
        self.scores, self.projection = loss.separable.scores(self.total), projection
        if ((family.clip(self.total) - self.total) * self.scores.score > 0).any():
            self.total += self._bisected()
            self.scores = loss.separable.scores(self.total)
        self._deviance = loss.separable.deviance(self.total, self.scores.mean)
        for _ in range(0 if family.quadratic else MOST_STEPS):
            if self._improve():
                break
        else:
            check_inside_range(family, self.scores.mean, "absorb")
        self.lift = float(np.average(self.total - eta, weights=self.scores.curvature))

    def _bisected(self) -> Array:
        """About the best shift of each level of the first term, however far away it is.

        Newton's steps are of no use to a row beyond the family's range, where the loss is straight.
        """
        loss, codes = self.loss.separable, self.loss.factors.codes[0]
        floor, ceiling = loss.family.clip(np.array([-np.inf, np.inf]))
        low = np.full(codes.max() + 1, floor - self.total.max())
        width, unit = ceiling - self.total.min() - low[0], loss.unit
        while width > 0.1 * unit:
            width /= 2
            pull = np.bincount(codes, loss.scores(self.total + (low + width)[codes]).score)
            low += width * (pull > 0)
        return (low + width / 2)[codes]

    def _improve(self) -> bool:
        """Take a scoring step, halved until it goes downhill. True if none is needed."""
        loss, (_, score, weight, _) = self.loss.separable, self.scores
        factors, unit = self.loss.factors, loss.family.unit(self.total)
        # A row that has reached the bound which it seeks has nothing more to gain.
        score = score * ((loss.family.clip(self.total) - self.total) * score >= 0)
        self.projection = damped = DummyRegression(factors, weight)
        # Each level is damped by itself, or the one with least information would hold up them all.
        pull, room = (np.bincount(factors.codes[0], v) for v in (score, weight * unit))
        if (excess := np.abs(pull) / (LONGEST_STEP * room + 1e-300)).max() > 1:
            damped = DummyRegression(factors, weight * np.maximum(excess, 1.0)[factors.codes[0]])
        step = damped(score / damped.weight)
        if (gain := step @ score) <= _SETTLED * self._deviance:
            return True
        step /= max(np.max(np.abs(step) / unit) / LONGEST_STEP, 1.0)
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
        return self.loss.separable.deviances(self.total)

    def normal_equations(self, columns: Array, centre: Array, weight: Array) -> tuple[Array, Array]:
        """From the net columns, so that an error in the effects has no first-order part in them."""
        net = self.net(columns - centre)
        return (net.T * weight) @ net, self.scores.score @ net

    def summed_residuals(self, values: Columns, sums: Any) -> Reader:
        """For sparse columns, from the levels' effects. A nested term's scores sum to 0."""
        if not sparse.issparse(values):
            return super().summed_residuals(values, sums)
        factors, effects = self.loss.factors, Effects(self.projection, values)
        sums = sums.copy()
        sums.data *= self.scores.score[sums.indices]
        parts = [(sums @ factors.others, np.vstack(effects.others))] if effects.others else []
        if abs(first := sums @ factors.first).sum() > _ROUNDING * abs(sums).sum():
            parts.append((first, effects.all[0]))
        plain = sums @ values
        return lambda some: rows_of(plain, some) - sum(left[some] @ right for left, right in parts)

    def by_cluster(self, values: Columns, clusters: Array) -> tuple[Reader, Reader]:
        """Quicker, if the first term is nested in the clusters and the others are small."""
        factors, size = self.loss.factors, int(clusters.max()) + 1
        (first, *terms), weight = factors.codes, self.scores.curvature
        if size * factors.starts[-1] > DENSE * len(first) or not is_nested(first, [clusters]):
            return super().by_cluster(values, clusters)
        others = list(zip(terms, Effects(self.projection, values).others, strict=True))
        nodes, shares = (v.reshape(len(clusters), -1) for v in (values.indices, values.data))

        def level_means(sums: Array) -> Array:
            return (np.bincount(first, sums) / self.projection.masses[0])[first]

        def summed(scores: Array) -> Array:
            scores = scores - weight * level_means(scores)
            total = totals(clusters, size, scores, values)
            for codes, effects in others:
                cells = np.bincount(clusters * len(effects) + codes, scores, size * len(effects))
                for some in row_blocks(*total.shape):
                    total[some] -= cells.reshape(size, -1)[some] @ effects
            return total

        def along(matrix: Array) -> Array:
            total = (matrix[clusters[:, None], nodes] * shares).sum(axis=1)
            for codes, effects in others:
                total -= (matrix @ effects.T)[clusters, codes]
            return total - level_means(weight * total)

        return summed, along

    def tempered_score(self, share: Array) -> Array:
        return self.loss.w * self.loss.family.score(self.loss.tempered(share), self.total)[1]

    def effects(self, values: Array) -> list[Array]:
        """Each term's part in P v. Those after the first have a weighted mean of 0."""
        found, masses = Effects(self.projection, values).all, self.projection.masses
        means = [np.average(v, weights=m) for v, m in zip(found[1:], masses[1:], strict=True)]
        return [found[0] + sum(means), *(v - m for v, m in zip(found[1:], means, strict=True))]
