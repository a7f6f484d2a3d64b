"""The law of a sum's squared length, when the sign of each unit in it is random.

The sum is whitened, so with many small units that law is χ². But a unit that stands out is one
toss of a coin: however large, it can neither make a test reject nor hide what the others show. So
every pattern of signs is tried for the largest units, and the rest are taken as nearly normal.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from sim_efm.common.arrays import Array

#: The signs of so many units are enumerated.
_LARGEST = 10
#: The others are given at least this variance, so that the law has no jumps for rounding to cross.
_BLUR = 1e-4


@dataclass(frozen=True)
class Coins:
    """The ``largest`` of ``count`` whitened units. ``crowding`` sums all their lengths⁴."""

    largest: Array
    crowding: float
    count: float

    @classmethod
    def of(cls, sums: Array, copies: Array | None = None) -> Coins:
        """A row of ``sums`` carries the variance of all its copies."""
        copies = np.ones(len(sums)) if copies is None else copies
        shares = np.einsum("ij,ij->i", sums, sums) / copies
        rows = np.argpartition(-shares, min(_LARGEST, len(shares)) - 1)[:_LARGEST]
        each = sums[rows] / np.sqrt(copies[rows, None])
        each = each.repeat(np.minimum(copies[rows], _LARGEST).astype(int), axis=0)
        return cls(_largest(each), float(copies @ shares**2), float(copies.sum()))

    def __add__(self, other: Coins) -> Coins:
        both = _largest(np.vstack((self.largest, other.largest)))
        return Coins(both, self.crowding + other.crowding, self.count + other.count)

    def tail(self, statistic: float) -> float:
        """The chance that the squared length reaches ``statistic``."""
        size, df = self.largest.shape
        if self.crowding >= df - 1e-9:  # Each unit has a direction to itself: no sign could matter.
            return 1.0
        variances, axes = np.linalg.eigh(np.eye(df) - self.largest.T @ self.largest)
        # A pattern and its opposite give the same length, so the last sign is held.
        signs = 1 - 2 * (np.arange(2 ** max(size - 1, 0))[:, None] >> np.arange(size) & 1)
        rest = self.crowding - np.sum((self.largest**2).sum(axis=1) ** 2)
        given = _tails(statistic, signs @ self.largest @ axes, variances, rest)
        return float(min(max(given.mean(), 2 * 0.5**self.count), 1.0))


def _largest(units: Array) -> Array:
    return units[np.argsort(-(units**2).sum(axis=1))[:_LARGEST]]


def _tails(statistic: float, means: Array, variances: Array, crowding: float) -> Array:
    """P(‖mean + R‖² ≥ statistic) for each row of ``means``, where R has these ``variances``.

    A non-central χ² matches the shape that a normal R gives (Liu, Tang and Zhang, 2009). Signs
    vary less than normal draws do, which takes twice their ``crowding`` off the variance.
    """
    centre = variances.sum() + (means**2).sum(axis=1)
    variances = np.maximum(variances, _BLUR)
    c2, c3, c4 = (np.sum(variances**k) + k * means**2 @ variances ** (k - 1) for k in (2, 3, 4))
    skew = c3 / c2**1.5
    width = 1 / (skew - np.sqrt(np.maximum(skew**2 - c4 / c2**2, 0.0)))
    shift = np.maximum(skew * width**3 - width**2, 0.0)
    df = np.maximum(width**2 - 2 * shift, 1.0)
    distance = (statistic - centre) / np.sqrt(np.maximum(c2 - crowding, _BLUR**2))
    return np.asarray(stats.ncx2.sf(df + shift + width * distance, df, shift))
