"""One index of a fit."""

from __future__ import annotations

from typing import Any

import pandas as pd

from sim_efm.fitting.fitted import Fitted
from sim_efm.inference import coefficients
from sim_efm.prediction import means


class IndexResults:
    """One index and its curve, as found in ``results.indices``.

    Attributes
    ----------
    name : str
    """

    def __init__(self, fitted: Fitted, number: int) -> None:
        self._fitted, self._number = fitted, number
        self._index, self.name = fitted.fit.indices[number], fitted.spec.layout.indices[number]

    def __repr__(self) -> str:
        return f"<Index {self.name!r}: {len(self.params)} columns, curve df {self.edf:.1f}>"

    def _own(self, values: Any) -> pd.Series:
        return pd.Series(values, self._fitted.names).iloc[self._fitted.spans[self._number]]

    @property
    def params(self) -> pd.Series:
        """Its coefficients, under the labels that they have in the whole fit."""
        return self._own(coefficients.estimates(self._fitted))

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._own(coefficients.errors(self._fitted))

    @property
    def index(self) -> pd.Series:
        """βᵀX for each row used."""
        fitted, rows = self._fitted, self._fitted.rows
        t = fitted.position(rows.columns, self._number)
        return pd.Series(means.shown_index(fitted, t, self._number), rows.labels)

    @property
    def bandwidth(self) -> float:
        """Its bandwidth, in standard deviations of this index: 1e6 for a straight line."""
        return self._index.bandwidth

    @property
    def edf(self) -> float:
        """Its curve's effective degrees of freedom: 2 for a straight line."""
        return self._index.edf

    def link(self, t: Any, deriv: int = 0, *, level: Any = None) -> Any:
        """Its curve, as `SIMResults.link` gives it. Curves after the first average about 0."""
        return means.link_curve(self._fitted, t, deriv, level, self._number)
