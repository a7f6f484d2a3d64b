"""Harrell's C: the share of comparable pairs in which the higher risk has the earlier event.

An event is compared with the rest of its risk set, other than the events at the same time. A pair
with equal risks counts a half. For a 0/1 response, C is the area under the ROC curve.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.fitting.fitted import Fitted
from sim_efm.loss.risk_sets import RiskSets
from sim_efm.prediction.baseline import Baseline


@dataclass(frozen=True)
class _Points:
    """Whole numbers from 0 up: each point's ``rank``, and its place in ``time``."""

    rank: Array
    time: Array
    weight: Array

    def reaching(self, rank: Array, time: Array) -> Array:
        """For each query, the weight of the points at its time or later, shaped (2, queries).

        The first row counts those of lower rank, and half of equal rank. The second counts all.
        """
        width = int(max(self.time.max(), time.max())) + 1

        def in_group(groups: Array, wanted: Array) -> Array:
            keys = groups * width + self.time
            order = keys.argsort()
            running = np.append(0.0, self.weight[order].cumsum())
            low, high = (keys[order].searchsorted(wanted * width + end) for end in (time, width))
            return running[high] - running[low]

        # The ranks below a number are a block for each of its binary digits that is 1.
        lower = in_group(self.rank, rank) / 2
        for k in range(int(rank.max()).bit_length()):
            lower += in_group(self.rank >> k, (rank >> k) - 1) * ((rank >> k) % 2)
        return np.array([lower, in_group(0 * self.rank, 0 * rank)])


@dataclass(frozen=True)
class Pairs:
    """The comparable pairs among rows with these risk ``sets``, ``events``, weights and ``eta``."""

    sets: RiskSets
    events: Array
    w: Array
    eta: Array

    @property
    def _rank(self) -> Array:
        """Values that differ only by rounding error are tied, whatever their unit."""
        spread = np.ptp(self.eta) + 1e-5 * np.abs(self.eta).max() + 1e-300
        return np.unique(((self.eta - self.eta.min()) / spread).round(9), return_inverse=True)[1]

    def as_event(self) -> Array:
        """The weight of the concordant pairs, and of all, in which each row has the event."""
        sets, rank = self.sets, self._rank
        points = _Points(rank, sets.exit - self.events, self.w)
        if sets.staggered:  # A row counts until it leaves, less until it enters.
            ends = np.append(points.time, sets.entry)
            points = _Points(np.tile(rank, 2), ends, np.append(self.w, -self.w))
        return self.w * self.events * points.reaching(rank, sets.exit)

    def as_survivor(self) -> Array:
        """The same for the pairs in which each row outlives the other."""
        sets, rank, events = self.sets, self._rank, self.events
        rank = rank.max() - rank
        points = _Points(rank[events], sets.exit[events], self.w[events])
        later = points.reaching(rank, sets.exit - events + 1)
        return self.w * (points.reaching(rank, sets.entry + 1) - later)

    def with_influence(self) -> tuple[float, Array]:
        """C, and each row's influence on it."""
        own = self.as_event()
        concordant, total = own.sum(axis=1)
        if total <= 0:
            return np.nan, np.full(len(self.w), np.nan)
        return concordant / total, np.array([1, -concordant / total]) @ (
            own + self.as_survivor()
        ) / total


def concordance(fitted: Fitted) -> float:
    """That of a Cox model's own rows, within strata."""
    Baseline.of(fitted, "concordance")
    if fitted.fit.statistics.concordance is not None:
        return fitted.fit.statistics.concordance
    loss: Any = fitted.problem.loss
    pairs = Pairs(loss.risk_sets, loss.y > 0, loss.w, fitted.state.eta)
    # A row with a hazard of 0 was dropped, but outlives every event.
    concordant, total = pairs.as_event().sum(axis=1) + fitted.spec.certain_pairs
    return concordant / total if total > 0 else np.nan
