"""An average over the rows, with all that its standard error needs."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from sim_efm.common.arrays import Array


def _nothing() -> Array:
    return np.zeros(0)


@dataclass(frozen=True)
class Average:
    """Sums and multiples of these are those of the estimates.

    ``gradient`` is in the curves and coefficients, as `Uncertainty` takes it. It is empty if the
    value has no standard error. If the rows stand for a population, ``parts`` has each row's part
    in the error of that. ``nuisance`` is the outcome's own account of what a nuisance adds.
    """

    value: float
    gradient: Array = field(default_factory=_nothing)
    parts: Array = field(default_factory=_nothing)
    nuisance: Array = field(default_factory=_nothing)

    __array_ufunc__ = None  # So that numpy's numbers leave `*` to us.

    @property
    def has_error(self) -> bool:
        return bool(len(self.gradient)) and not np.isnan(self.value)

    def mapped(self, value: float, slope: float) -> Average:
        """A function of this average, given its value and its slope here: the delta method."""
        return Average(value, slope * self.gradient, slope * self.parts, slope * self.nuisance)

    def __add__(self, other: Average) -> Average:
        return Average(
            self.value + other.value,
            self.gradient + other.gradient,
            self.parts + other.parts,
            self.nuisance + other.nuisance,
        )

    def __mul__(self, factor: float) -> Average:
        return self.mapped(factor * self.value, factor)

    __rmul__ = __mul__

    def __sub__(self, other: Average) -> Average:
        return self + other * -1.0

    def __truediv__(self, divisor: float) -> Average:
        return self * (1 / divisor)
