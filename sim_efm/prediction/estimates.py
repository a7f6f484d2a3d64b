"""A table of estimates with their intervals, for results that have no test."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from statsmodels.genmod.families import Binomial

from sim_efm.common.arrays import Array
from sim_efm.common.display import Displayed, Table, format_number, labelled_table
from sim_efm.covariance.distributions import StudentT, critical_value
from sim_efm.loss.base import Family
from sim_efm.loss.glm import as_family
from sim_efm.prediction.bands import Likelihood

#: A longer table is printed as its first and last rows.
_MOST_PRINTED = 60
#: The logit link.
PROBABILITY = as_family(Binomial()).within(1e-300, 1 - 1e-16)


class LogLog(Family):
    """The link log{−log(1 − p)} for a risk p, or log(−log S) for a ``survival`` probability S."""

    def __init__(self, survival: bool = False) -> None:
        self.survival = survival

    def link(self, mu: Array) -> Array:
        return np.log(-np.log(mu) if self.survival else -np.log1p(-mu))

    def mean(self, eta: Array) -> Array:
        return np.exp(-np.exp(eta)) if self.survival else -np.expm1(-np.exp(eta))

    def mean_slope(self, eta: Array) -> Array:
        return np.exp(eta - np.exp(eta))


def limits_through(
    link: Family, found: StudentT, alpha: float, likelihood: Likelihood | None = None
) -> Array:
    """Confidence limits in two columns, symmetric on a link's scale unless they are very wide."""
    # An estimate at a bound, such as a survival of 1, has an infinite link and no error.
    with np.errstate(all="ignore"):
        eta = link.link(found.estimate)
        critical, slope = critical_value(alpha, found.df) + 0 * eta, link.mean_slope(eta)
        half = np.outer(critical * found.error / np.abs(slope), [1.0, 1.0])
        if likelihood is not None and not link.identity_link:
            half = likelihood.narrowed(half, critical)
        low, high = (
            link.mean(eta + side * np.sign(slope) * half[:, (side + 1) // 2]) for side in (-1, 1)
        )
    limits = np.column_stack((np.minimum(low, high), np.maximum(low, high)))
    exact = (found.error == 0) | (np.isinf(eta) & ~np.isnan(found.error))
    limits[exact] = found.estimate[exact, None]
    return limits


@dataclass(frozen=True, repr=False)
class EstimateTable(Displayed):
    """Estimates with standard errors and confidence intervals, one to a row.

    An interval is symmetric on the scale of a link, so that it stays within the possible values.

    Attributes
    ----------
    description : str
    notes : list of str
    """

    description: str
    notes: list[str]
    _labels: pd.Index
    _distribution: StudentT
    _scale: Family
    _likelihood: Likelihood | None = None

    @property
    def estimate(self) -> pd.Series:
        """The estimates."""
        return pd.Series(self._distribution.estimate, self._labels, copy=True)

    @property
    def se(self) -> pd.Series:
        """Their standard errors."""
        return pd.Series(self._distribution.error, self._labels, copy=True)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Lower and upper limits at level 1 − ``alpha``, in two columns."""
        return limits_through(self._scale, self._distribution, alpha, self._likelihood)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """``estimate``, ``std_error``, ``conf_low`` and ``conf_high``, at level 1 − ``alpha``."""
        found = self._distribution
        values = np.column_stack((found.estimate, found.error, self.conf_int(alpha)))
        return pd.DataFrame(
            values, self._labels, ["estimate", "std_error", "conf_low", "conf_high"]
        )

    def _as_series(self) -> pd.Series:
        return self.estimate

    def __repr__(self) -> str:
        if len(self._labels) <= _MOST_PRINTED:
            return super().__repr__()
        return repr(self._ends())

    def _repr_html_(self) -> str:
        return (self if len(self._labels) <= _MOST_PRINTED else self._ends()).as_html()

    def _ends(self) -> EstimateTable:
        rows, found = np.r_[:10, -10:0], self._distribution
        text = (
            f"These are the first and last 10 of {len(self._labels):,} rows: see summary_frame()."
        )
        some = StudentT(found.estimate[rows], found.error[rows], found.df[rows])
        own = self._likelihood
        own = own and Likelihood(own.fitted, [own.gradients[k] for k in rows])
        return EstimateTable(
            self.description, [text, *self.notes], self._labels[rows], some, self._scale, own
        )

    def _display(self) -> tuple[list[str], Table, list[str]]:
        cells = [list(map(format_number, row)) for row in self.summary_frame().to_numpy()]
        header = ["estimate", "std err", "[0.025", "0.975]"]
        return [self.description], labelled_table(self._labels, header, cells), self.notes


def by_row_and(labels: pd.Index, within: pd.Index) -> pd.MultiIndex:
    """The labels of a table that has some entries, such as times, ``within`` each row's."""
    rows = labels if isinstance(labels, pd.MultiIndex) else pd.MultiIndex.from_arrays([labels])
    codes, distinct = within.factorize()
    return pd.MultiIndex(
        [*rows.levels, distinct],
        [*(own.repeat(len(within)) for own in rows.codes), np.tile(codes, len(rows))],
        names=[*(["row"] if rows.names == [None] else rows.names), within.name],
        verify_integrity=False,
    )
