"""P-values and intervals for effects, which agree with each other and with the coefficients'."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from sim_efm.common.arrays import Array
from sim_efm.common.messages import critical_value, critical_values

#: Gives the p-value of a column's coefficient, from its number.
ColumnTest = Callable[[int], float]


def inverting(normal: Array | float, ratio: Array, df: Array, pvalues: Array) -> Array:
    """How many errors stand for ``normal`` z, so that an interval inverts its test.

    The ``ratio`` of an estimate to its error gives a z for each distance from the estimate. The
    test that is reported is known at 0, where it gives z*. In between it is taken to level off as
    a score test does, with 1/z*² − 1/z² constant. Beyond 0 it goes on in step with z.
    """
    df = np.minimum(df, 1e9)
    tails = (special.stdtr(df, -np.abs(ratio)), pvalues / 2)
    z, reported = (-special.ndtri(np.clip(p, 1e-300, 0.5 - 1e-12)) for p in tails)
    inside = normal / np.sqrt(np.maximum(1 - normal**2 * (reported**-2 - z**-2), 1e-12))
    reach = np.where(reported > normal, inside, z + normal - reported)
    reach = np.where(np.isnan(reach), normal, reach)
    return -special.stdtrit(df, np.maximum(special.ndtr(-reach), 1e-300))


@dataclass(frozen=True)
class Margin:
    """Estimates that are nearly t distributed.

    An effect that passes through just one of the ``columns`` is 0 if that coefficient is, so it
    cannot be the more significant of the two. −1 stands for any other effect. The ``test`` may fit
    a null model, so it waits until it is needed.
    """

    centre: Array
    error: Array
    df: Array
    columns: Array
    test: ColumnTest | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_floor": self._floor, "test": None}  # The test holds every row.

    def take(self, rows: Array) -> Margin:
        """Some of the estimates. Row −1 has none."""
        error = np.where(rows >= 0, self.error[rows], np.nan)
        return Margin(self.centre[rows], error, self.df[rows], self.columns[rows], self.test)

    @cached_property
    def _floor(self) -> Array:
        return np.array([self.test(j) if self.test and j >= 0 else 0.0 for j in self.columns])

    @property
    def _ratio(self) -> Array:
        return self.centre / np.where(self.error > 0, self.error, np.nan)

    @property
    def _own(self) -> Array:
        return 2 * special.stdtr(np.minimum(self.df, 1e12), -np.abs(self._ratio))

    @property
    def pvalues(self) -> Array:
        return np.where(self._floor > self._own, self._floor, self._own)

    def limits(self, alpha: float) -> Array:
        wider = inverting(critical_value(alpha), self._ratio, self.df, self._floor)
        reach = np.where(self._floor > self._own, wider, critical_values(alpha, self.df))
        return self.centre[:, None] + np.outer(self.error * reach, [-1, 1])
