"""Members of `SIMResults` that statsmodels' users, and table packages, expect."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.common.messages import check_choice
from sim_efm.fitting.statistics import null_log_likelihood
from sim_efm.inference import combinations
from sim_efm.inference.influence import Influence
from sim_efm.inference.outcome import HypothesisTest
from sim_efm.results.attributes import Attributes


class StatsmodelsMembers(Attributes):
    """The members of `SIMResults` that keep statsmodels' names."""

    @property
    def mu(self) -> Array:
        """``fittedvalues``, as an array."""
        return np.array(self.fittedvalues)

    @property
    def llnull(self) -> float:
        """The log-likelihood of a flat curve, with any offset."""
        return null_log_likelihood(self._fitted)

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """Cox and Snell's pseudo R² (``"cs"``), or McFadden's (``"mcf"``)."""
        check_choice("kind", str(kind).lower(), ("cs", "cox", "cox-snell", "lr", "mcf", "mcfadden"))
        if kind.lower().startswith("mcf"):
            return 1 - self.llf / self.llnull
        return float(1 - np.exp((self.llnull - self.llf) * 2 / self._fitted.fit.statistics.wnobs))

    def t_test(self, r_matrix: Any) -> combinations.Combinations:
        """Estimate and test combinations of ``params``, one at a time.

        Parameters
        ----------
        r_matrix
            As the hypothesis of `wald`, or a pair (R, q). Sizes and comparisons across parts
            need ``rescale("link")``.

        Returns
        -------
        Combinations
        """
        return combinations.t_test(self._fitted, r_matrix)

    def f_test(self, r_matrix: Any) -> HypothesisTest:
        """The Wald test of a hypothesis, with its statistic divided by its degrees of freedom."""
        return combinations.f_test(self._fitted, r_matrix)

    def wald_test(
        self,
        hypothesis: Any = None,
        *,
        r_matrix: Any = None,
        use_f: bool | None = None,
        scalar: bool = True,
    ) -> HypothesisTest:
        """`wald`, or with ``use_f`` `f_test`. The statistic is a scalar whatever ``scalar`` is."""
        if (hypothesis is None) == (r_matrix is None):
            raise TypeError("wald_test takes one hypothesis.")
        test = combinations.f_test if use_f else combinations.wald
        return test(self._fitted, hypothesis if r_matrix is None else r_matrix)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> combinations.TermTests:
        """A Wald test of every term, whether or not an interaction contains it.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one column.
        extra_constraints : list of (name, hypothesis), optional
        combine_terms : list of str, optional
            For each, a joint test of the terms whose names contain it.
        scalar : bool
            Accepted for statsmodels' sake. Statistics are always scalars.

        Returns
        -------
        TermTests
        """
        return combinations.term_tests(self._fitted, skip_single, extra_constraints, combine_terms)

    def get_influence(self) -> Influence:
        """Each row's leverage, Cook's distance and pull on the coefficients."""
        return Influence(self._fitted)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        limits = self.conf_int()
        columns = {"b": self.params, "se": self.bse, "t": self.tvalues, "p": self.pvalues}
        return pd.DataFrame({**columns, "ci95l": limits[0], "ci95u": limits[1]})

    @property
    def __maketables_depvar__(self) -> str:
        return self._fitted.spec.response

    @property
    def __maketables_fixef_string__(self) -> str | None:
        spec = self._fitted.spec
        return "+".join(term.name for term in spec.groups) if spec.absorbed else None

    def __maketables_stat__(self, key: str) -> Any:
        if key == "pseudo_r2":
            return self.pseudo_rsquared("mcf")
        names = {
            "N": "nobs",
            "ll": "llf",
            "se_type": "cov_type",
            "aic": "aic",
            "bic": "bic",
            "deviance": "deviance",
        }
        return getattr(self, names[key]) if key in names else None
