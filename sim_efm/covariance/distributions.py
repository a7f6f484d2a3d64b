"""The t distribution behind every interval and p-value, and its F distribution."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from sim_efm.common.arrays import Array
from sim_efm.common.messages import check_alpha

#: Beyond this many degrees of freedom, t is the normal distribution to ten digits.
_NORMAL = 1e12
#: The exponential of a larger number would overflow.


def critical_value(alpha: float, df: Array | float = np.inf) -> Array:
    """The upper α/2 point of t for each ``df``: normal if that is infinite, and ∞ if it is 0."""
    check_alpha(alpha)
    distinct, which = np.unique(np.minimum(df, _NORMAL), return_inverse=True)
    return np.where(distinct == 0, np.inf, -special.stdtrit(distinct, alpha / 2))[which].reshape(
        np.shape(df)
    )


@dataclass(frozen=True)
class StudentT:
    """Estimates for which (estimate − truth) / error follows t on ``df``. All have one shape."""

    estimate: Array
    error: Array
    df: Array

    @property
    def statistic(self) -> Array:
        """estimate / error, or NaN where there is no error."""
        return self.estimate / np.where(self.error > 0, self.error, np.nan)

    @property
    def pvalue(self) -> Array:
        """The two-sided tail of the statistic. With no degrees of freedom, nothing is rejected."""
        tail = 2 * special.stdtr(np.minimum(self.df, _NORMAL), -np.abs(self.statistic))
        return np.where((self.df == 0) | ((self.estimate == 0) & (self.error == 0)), 1.0, tail)

    def shown(self, log: bool) -> tuple[Array, Array]:
        """The estimates and errors or, if they are of a ``log``, those of the ratio itself."""
        if not log:
            return self.estimate.copy(), self.error.copy()
        with np.errstate(over="ignore", invalid="ignore"):  # A ratio may be too large for a float.
            return np.exp(self.estimate), self.error * np.exp(self.estimate)

    def limits(self, alpha: float, log: bool = False) -> Array:
        """estimate ∓ critical value × error, in two columns; for a ``log``, its exponential."""
        half = np.where(self.df == 0, 1.0, self.error) * critical_value(alpha, self.df)
        limits = np.column_stack((self.estimate - half, self.estimate + half))
        with np.errstate(over="ignore"):
            return np.exp(limits) if log else limits


@dataclass(frozen=True)
class FDistribution:
    """``factor`` × statistic / ``numerator`` follows F. χ² has an infinite ``denominator``."""

    numerator: float
    denominator: float = np.inf
    factor: float = 1.0

    @classmethod
    def hotelling(cls, restrictions: float, df: float) -> FDistribution:
        """The distribution of T², whose whole covariance matrix has ``df`` degrees of freedom."""
        if not 0 < df < np.inf or restrictions == 1:
            return cls(restrictions, df)
        left = max(df - restrictions + 1, 1.0)
        return cls(restrictions, left, left / (left + restrictions - 1))

    def __str__(self) -> str:
        if np.isfinite(self.denominator):
            return f"F({self.numerator:.4g}, {self.denominator:.4g})"
        return f"chi2({self.numerator:.4g})"

    def tail(self, statistic: float) -> float:
        """The p-value of a statistic on the scale of χ²."""
        if self.denominator == 0:
            return 1.0
        scaled = self.factor * max(statistic, 0.0)
        if self.denominator > _NORMAL:
            return float(special.chdtrc(self.numerator, scaled))
        return float(special.fdtrc(self.numerator, self.denominator, scaled / self.numerator))


def quadratic_form(matrix: Array, vector: Array) -> float:
    """vᵀM⁻¹v, whatever the units of v's entries. It is NaN if M is clearly indefinite."""
    scale = np.sqrt(np.abs(np.diag(matrix))) + 1e-150
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    if values[0] < -1e-8:
        return np.nan
    return float((((vector / scale) @ vectors) ** 2 / np.maximum(values, 1e-15)).sum())
