"""Where a row stands in a Cox model whose risk sets have been split by separation.

In the limit, a row's hazard is infinitely larger than that of any row with a lower *height* on the
infinite direction. The rows of one stratum and height are a tier, with a baseline hazard of its
own. A row is certain to have had its event once a lower tier of its stratum has one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.design.rows.uninformative import MOVED

#: The jump in a baseline hazard after which no row survives.
CERTAIN = 1e30


@dataclass(frozen=True)
class Tiers:
    """The tiers that have events, by stratum and height.

    ``gap`` is how far a tier's rows break the design's relations, which its baseline absorbs.
    """

    stratum: Array
    height: Array
    gap: Array

    def locate(self, strata: Array, heights: Array) -> tuple[Array, Array]:
        """For each row: the number of tiers before it, and whether it is in the next one."""
        low, width = self.height.min() - 1, np.ptp(self.height) + 2
        keys = self.stratum * (width + 1) + self.height - low
        own = strata * (width + 1) + np.clip(heights - low, 0, width)
        before = keys.searchsorted(own - MOVED / 2)
        return before, np.append(keys, np.inf)[before] < own + MOVED / 2

    def places(self, strata: Array, heights: Array) -> Array:
        """A number for each tier, and for each space beside one. −1 in an unknown stratum."""
        before, inside = self.locate(strata, heights)
        return np.where(strata < 0, -1, 2 * before + inside + strata)

    def of_stratum(self, stratum: int) -> range:
        """A stratum's places, from the lowest up."""
        first, stop = self.stratum.searchsorted([stratum, stratum + 1])
        return range(2 * first + stratum, 2 * stop + stratum + 1)

    def stratum_of(self, place: int) -> int:
        """The stratum that has a place."""
        return next(s for s in range(place + 1) if place in self.of_stratum(s))

    def gaps(self, strata: Array, heights: Array) -> Array:
        """The ``gap`` of each row's tier. NaN between the tiers."""
        before, inside = self.locate(strata, heights)
        return np.where(inside, np.append(self.gap, np.nan)[before], np.nan)
