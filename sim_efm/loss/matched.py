"""The conditional likelihood of matched sets, for any number of cases in a set.

Given its number of cases, a set is a run of independent trials with chances p = expit(η + c),
whatever c is. The law of the cases so far is built up a row at a time from each end (Gail, Lubin
and Rubinstein, 1981). With c chosen so that Σ p is near that number, nothing overflows.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, logit, xlogy

from sim_efm.common.arrays import Array
from sim_efm.loss.base import Loss, Scores
from sim_efm.loss.coupled import (
    Columns,
    Coupling,
    Reader,
    Relative,
    RelativeLoss,
    centred,
    rows_of,
    times,
)

#: Steps towards Σ p = cases. It need only be near.
_CENTRING_STEPS = 3
#: Columns are taken in groups whose working arrays have about this many entries.
_WORK = 2**22


class Matched(Relative):
    """What `Binomial()` becomes with ``strata=``."""

    ratio, noun, link_name = "odds ratio", "odds", "Logit"

    @property
    def title(self) -> str:
        return "Conditional logit"

    @property
    def bounds(self) -> list[int]:
        return [0, 1]

    def outcome(self, name: str) -> str:
        return f"the relative odds of {name}"

    def conditional(self, y: Array, w: Array, copies: Array, spells: Any, strata: Array) -> Loss:
        return ConditionalLikelihood(self, y, w, codes=np.unique(strata, return_inverse=True)[1])

    def unit_deviance(self, y: Array, mu: Array) -> Array:
        return -2 * (xlogy(y, mu) + xlogy(1 - y, 1 - mu))


@dataclass(frozen=True)
class _Batch:
    """Sets with the same ``count`` of their rarer outcome, which is 1 if the ``sign`` is +1.

    ``rows`` is shaped (size, sets), and is padded with −1.
    """

    rows: Array
    sign: Array
    count: int


@dataclass(frozen=True)
class ConditionalLikelihood(RelativeLoss):
    """``codes`` numbers each row's set. Its rows share one weight, which is the set's."""

    codes: Array = field(kw_only=True)

    @property
    def blocks(self) -> Array:
        return self.codes

    @property
    def sets(self) -> Array:
        return self.codes

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.codes)

    @cached_property
    def batches(self) -> list[_Batch]:
        """The sets that have both outcomes. Those of a batch are within twice the same size."""
        sizes, cases = self.sizes, np.bincount(self.codes, self.y).round().astype(np.intp)
        rarer, order, found = np.minimum(cases, sizes - cases), self.codes.argsort(), []
        kinds = rarer * 64 + np.log2(sizes).astype(np.intp)
        for kind in np.unique(kinds[rarer > 0]):
            own = np.flatnonzero(kinds == kind)
            place = np.arange(sizes[own].max())[:, None]
            rows = order.take((sizes.cumsum() - sizes)[own] + place, mode="clip")
            sign = np.where(cases[own] == rarer[own], 1.0, -1.0)
            found.append(_Batch(np.where(place < sizes[own], rows, -1), sign, int(kind // 64)))
        return found

    def expansion(self, eta: Array, near: Any = None) -> Coupling:
        return _Sets(self, eta)

    def take(self, rows: Array, w: Array) -> Loss:
        codes = np.unique(self.codes[rows], return_inverse=True)[1]
        return replace(self, y=self.y[rows], w=w, codes=codes)

    def informative(self, kept: Array) -> Array:
        cases, controls = (np.bincount(self.codes, kept * v) for v in (self.y, 1 - self.y))
        return kept & ((cases > 0) & (controls > 0))[self.codes]

    def varies(self, rows: Array | slice = slice(None)) -> bool:
        kept = np.zeros(len(self.y), dtype=bool)
        kept[rows] = True
        return bool(self.informative(kept).any())


def _laws(p: Array, count: int) -> Array:
    """The chance of k events among the first j rows, shaped (j, k, sets)."""
    law = np.zeros((len(p) + 1, count + 1, p.shape[1]))
    law[0, 0] = 1.0
    for j, chance in enumerate(p):
        np.multiply(law[j], 1 - chance, out=law[j + 1])
        law[j + 1, 1:] += law[j, :-1] * chance
    return law


def _partial_means(p: Array, law: Array, values: Array) -> Array:
    """E[Σ y v; k events] among the first j rows, for k below the set's count: (j, k, sets, q)."""
    sums = np.zeros((len(p), law.shape[1] - 1, *values.shape[1:]))
    for j, chance in enumerate(p[:-1, :, None] if sums.shape[1] > 1 else ()):
        np.multiply(sums[j], 1 - chance, out=sums[j + 1])
        sums[j + 1, 1:] += (sums[j, :-1] + law[j, :-2, :, None] * values[j]) * chance
    return sums


class _Trials:
    """One batch at some η: each row's chance ``included`` of being of the rarer outcome."""

    def __init__(self, batch: _Batch, eta: Array, y: Array) -> None:
        self.batch, real = batch, batch.rows >= 0
        eta, sizes = eta[batch.rows] * batch.sign, real.sum(axis=0)
        for _ in range(_CENTRING_STEPS):
            eta += logit(batch.count / sizes) - logit((expit(eta) * real).sum(axis=0) / sizes)
        self.p = expit(eta) * real
        self.before, self.after = _laws(self.p, batch.count), _laws(self.p[::-1], batch.count)
        self.total = self.before[-1, -1]
        self.included = np.einsum("jks,jks->js", *self._others) * self.p / self.total
        flips = (2 * y[batch.rows] - 1) * batch.sign
        self.deviance = 2 * (np.log(self.total) + (np.logaddexp(0, -flips * eta) * real).sum(0))

    @property
    def _others(self) -> tuple[Array, Array]:
        """For each row, the laws of k events before it, and of the rest but one after it."""
        return self.before[:-1, :-1], self.after[-2::-1, -2::-1]

    def covariance(self, values: Array) -> Array:
        """Cov(yᵢ, Σ y v) given the count, for v shaped (size, sets, q)."""
        before, after = self._others
        left = _partial_means(self.p, self.before, values)
        right = _partial_means(self.p[::-1], self.after, values[::-1])[::-1, ::-1]
        rest = np.einsum("jksq,jks->jsq", left, after) + np.einsum("jksq,jks->jsq", right, before)
        own = values * self.included[:, :, None]
        own += rest * (self.p / self.total)[:, :, None] - self.included[:, :, None] * own.sum(0)
        return own


class _Sets(Coupling):
    """A is the covariance of y given the counts. P is then nearly the set's weighted mean."""

    loss: ConditionalLikelihood

    def __init__(self, loss: ConditionalLikelihood, eta: Array) -> None:
        self.loss, self.eta = loss, eta
        relative = centred(eta, loss.codes, loss.sizes)[0]
        self._trials = [_Trials(batch, relative, loss.y) for batch in loss.batches]
        mean, self.deviances = np.append(loss.y, 0.0), np.zeros(len(eta) + 1)
        for trials in self._trials:
            rows, sign = trials.batch.rows, trials.batch.sign
            mean[rows] = (sign < 0) + sign * trials.included
            self.deviances[rows] = trials.deviance / (rows >= 0).sum(axis=0)
        mean, self.deviances = mean[:-1], loss.w * self.deviances[:-1]
        variance = np.maximum(mean * (1 - mean), 1e-16)
        self.leverage = np.minimum(variance / np.bincount(loss.codes, variance)[loss.codes], 0.5)
        weight = loss.w * variance / (1 - self.leverage)
        self.scores = Scores(mean, loss.w * (loss.y - mean), weight, weight)
        self.lift = -float(np.average(eta, weights=weight))

    def curvature(self, values: Array) -> Array:
        columns = values.reshape(len(values), -1)
        out = np.zeros((len(columns) + 1, columns.shape[1]))
        for trials in self._trials:
            rows = trials.batch.rows
            width = max(_WORK // (rows.size * trials.batch.count), 1)
            for start in range(0, columns.shape[1], width):
                some = slice(start, start + width)
                out[rows, some] = trials.covariance(columns[rows, some])
        return times(self.loss.w, out[:-1]).reshape(values.shape)

    def fitted(self, values: Columns) -> Reader:
        values = rows_of(values, slice(None))
        return (values - times(1 / self.scores.curvature, self.curvature(values))).__getitem__
