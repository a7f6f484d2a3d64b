"""`SIMResults`: the public face of a fit. Each method delegates."""

from __future__ import annotations

from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from sim_efm import storage
from sim_efm.common.messages import check_choice
from sim_efm.common.runtime import few_threads
from sim_efm.fitting.records import Fitted
from sim_efm.inference import coefficients, lack_of_fit, significance, terms
from sim_efm.inference.bootstrap import Bootstrap, Plan, resample
from sim_efm.inference.hypotheses import read_hypothesis
from sim_efm.inference.outcome import HypothesisTest
from sim_efm.prediction import effects, means
from sim_efm.report.diagnostics import Diagnosis, diagnose
from sim_efm.report.summary import SIMSummary, summarise
from sim_efm.results.attributes import Attributes
from sim_efm.results.plots import Plots


class SIMResults(Attributes, Plots):
    """A fitted single-index model. Get one from `SIM.fit` or `load`.

    Attributes
    ----------
    model : SIM
        The model that was fitted.
    """

    def __init__(self, model: Any, fitted: Fitted) -> None:
        self.model, self._fitted = model, fitted

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        shown = self.model.formula or f"{len(self._fitted.names)} columns"
        return f"<SIMResults: {shown}, {self.nobs:,} rows, {state}; see .summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _threads(self) -> Any:
        return few_threads(self.nobs * len(self._fitted.names))

    def cov_params(self) -> pd.DataFrame:
        """The covariance of ``params``. The normalisation takes one from its rank."""
        return pd.DataFrame(
            coefficients.covariance(self._fitted), self._fitted.names, self._fitted.names
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for ``params``, which respect the normalisation.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            Lower limits in column 0, upper limits in column 1.
        """
        return pd.DataFrame(coefficients.intervals(self._fitted, alpha), self._fitted.names)

    def summary(self, alpha: float = 0.05) -> SIMSummary:
        """The fit's statistics, coefficients and notes.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_html()``, ``as_latex()`` or ``as_csv()``.
        """
        return summarise(self._fitted, self.tidy(alpha), self.aic, self.bic, self.notes, alpha)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients as a table, one row each.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            ``term``, ``part`` ("index" or "linear"), ``estimate``, ``std_error``,
            ``statistic``, ``p_value``, ``conf_low`` and ``conf_high``.
        """
        fitted, limits = self._fitted, coefficients.intervals(self._fitted, alpha)
        return pd.DataFrame(
            {
                "term": fitted.names,
                "part": np.where(np.arange(len(fitted.names)) < fitted.split, "index", "linear"),
                "estimate": coefficients.estimates(fitted),
                "std_error": coefficients.errors(fitted),
                "statistic": coefficients.z_values(fitted),
                "p_value": coefficients.p_values(fitted),
                "conf_low": limits[:, 0],
                "conf_high": limits[:, 1],
            }
        )

    def rescale(
        self, to: str | None = None, *, reference: str | None = None, sign: str | None = None
    ) -> SIMResults:
        """The same fit with the index on another scale. Tests of zero do not change.

        Nor do predictions. A constraint between coefficients is read on the new scale.

        Parameters
        ----------
        to : {"standardized", "index", "unit"}, optional
            Unit norm on standardised columns; an index of unit variance; or unit norm on
            the formula's columns, as first fitted.
        reference : str, optional
            The column whose coefficient is 1.
        sign : {"increasing", "first"}, optional
            Make the fitted mean rise with the index, or the first coefficient positive.

        Returns
        -------
        SIMResults
        """
        scaling = coefficients.rescaled(self._fitted, to, reference, sign)
        return SIMResults(self.model, self._fitted.changed(scaling=scaling))

    def link(self, t: Any, deriv: int = 0) -> Any:
        """The link curve ĝ, or its slope.

        Parameters
        ----------
        t : float or array
            Values on the scale of ``index``. Beyond the fitted range, the curve follows its
            end slope for one bandwidth and is then level.
        deriv : {0, 1}
            1 gives the local linear estimate of the slope.

        Returns
        -------
        float, array or Series, like ``t``
        """
        return means.link_curve(self._fitted, t, deriv)

    def predict(
        self,
        data: Any = None,
        which: str = "mean",
        *,
        exog_linear: Any = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.Series:
        """Predict for new rows, or for the fitted ones.

        Parameters
        ----------
        data : table, or array for a model built from arrays, optional
        which : {"mean", "link", "index"}
            μ̂, the linear predictor with any offset and linear part, or βᵀX.
        exog_linear : array, optional
            The linear part, for a model built from arrays.
        offset, exposure : str, Series, array or float, optional
            Needed if the fit had them, unless they were named columns that ``data`` has too.

        Returns
        -------
        pandas.Series
            One value for each row, with its label; NaN where the row is incomplete.
        """
        return means.predict(
            self._fitted, means.NewData(data, exog_linear, offset, exposure), which
        )

    def get_prediction(
        self,
        data: Any = None,
        *,
        exog_linear: Any = None,
        offset: Any = None,
        exposure: Any = None,
        var_weights: Any = None,
    ) -> means.Prediction:
        """Predict the mean, with errors that count β̂, ĝ and ĝ's smoothing bias.

        Parameters
        ----------
        data, exog_linear, offset, exposure
            As in `predict`.
        var_weights : str, Series or array, optional
            The new rows' weights, for Gaussian prediction intervals. The default is 1.

        Returns
        -------
        Prediction
            Call its ``summary_frame(alpha)``.
        """
        new = means.NewData(data, exog_linear, offset, exposure)
        return means.get_prediction(self._fitted, new, var_weights)

    def get_margeff(
        self,
        at: str | Mapping[str, Any] = "overall",
        *,
        atexog: Mapping[str, Any] | None = None,
        dummy: bool = False,
    ) -> effects.MarginalEffects:
        """The effect of each original variable on the mean response.

        A numeric variable gets a derivative, and a factor the change from its reference level.

        Parameters
        ----------
        at : {"overall", "mean", "median"} or dict
            Average over the rows, or set numeric variables to their means or medians and
            factors to their shares. A dict stands for "overall" with that ``atexog``.
        atexog : dict, optional
            Variables to hold at given values, such as ``{"age": 40}``.
        dummy : bool
            Give numeric 0/1 variables the change from 0 to 1.

        Returns
        -------
        MarginalEffects
            Print it, or call its ``summary_frame(alpha)``.
        """
        with self._threads():
            return effects.marginal_effects(self._fitted, at, atexog, dummy)

    def wald(self, hypothesis: Any) -> HypothesisTest:
        """Wald test, with the fit's ``cov_type``. Units do not affect it.

        Parameters
        ----------
        hypothesis : str, list of str, or matrix
            A term, a variable (every term that uses it), a column, a list of those, a
            constraint such as ``"x1 = 2*x2, x3 = 0"``, or a matrix B for Bβ = 0.

        Returns
        -------
        HypothesisTest
            With ``statistic``, ``df`` and ``pvalue``.
        """
        self._fitted.covariance("A Wald test")
        with self._threads():
            return significance.wald(self._fitted, read_hypothesis(self._fitted, hypothesis))

    wald_test = wald

    def qlr_test(
        self,
        hypothesis: Any,
        method: str = "asymptotic",
        *,
        reps: int = 499,
        seed: Any = 0,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> HypothesisTest:
        """Quasi-likelihood ratio test. The null model is refitted at the same bandwidth.

        Parameters
        ----------
        hypothesis
            As in `wald`.
        method : {"asymptotic", "bootstrap"}
            Take the p-value from the fit's own law, which follows its ``cov_type``, or from
            resampling under the null.
        reps, seed, n_jobs, progress
            As in `bootstrap`.

        Returns
        -------
        HypothesisTest
        """
        check_choice("method", method, ("asymptotic", "bootstrap"))
        self._fitted.covariance("A quasi-likelihood ratio test")
        plan = Plan(reps, seed, n_jobs, progress) if method == "bootstrap" else None
        with self._threads():
            return significance.qlr(self._fitted, read_hypothesis(self._fitted, hypothesis), plan)

    def score_test(self, hypothesis: Any) -> HypothesisTest:
        """Robust score test, at the null fit. It does not rely on the family's variance.

        Parameters
        ----------
        hypothesis
            As in `wald`.

        Returns
        -------
        HypothesisTest
        """
        self._fitted.covariance("A score test")
        with self._threads():
            return significance.score(self._fitted, read_hypothesis(self._fitted, hypothesis))

    def anova(self, test: str = "qlr") -> pd.DataFrame:
        """Test each term that no interaction contains, as R's ``drop1`` does.

        Parameters
        ----------
        test : {"qlr", "wald", "score"}

        Returns
        -------
        pandas.DataFrame
            ``df``, ``statistic`` and ``pvalue``, and ``note`` if any test has a caveat.
        """
        with self._threads():
            return terms.term_table(self._fitted, test)

    def linearity_test(self) -> HypothesisTest:
        """Test whether the ordinary GLM, with the same family and link, would be enough.

        Returns
        -------
        HypothesisTest
            Its ``details`` hold both deviances.
        """
        with self._threads():
            return lack_of_fit.linearity_test(self._fitted)

    def bootstrap(
        self, reps: int = 499, *, seed: Any = 0, n_jobs: int | None = None, progress: bool = True
    ) -> Bootstrap:
        """Resample, in the way that suits the family and any clusters, and refit.

        Parameters
        ----------
        reps : int
        seed : int or None
            One seed gives the same results for any ``n_jobs`` or joblib backend.
        n_jobs : int, optional
            Passed to joblib; -1 uses every core.
        progress : bool
            Whether a run of more than three seconds shows a progress bar.

        Returns
        -------
        Bootstrap
            With ``bse``, ``conf_int()``, ``samples`` and ``n_failed``.
        """
        return resample(self._fitted, Plan(reps, seed, n_jobs, progress))

    def diagnose(self) -> Diagnosis:
        """Check the fit, and say what to try next.

        Returns
        -------
        Diagnosis
            Print it. Its ``table`` has a row for each check.
        """
        with self._threads():
            return diagnose(self._fitted)

    def save(self, path: str | PathLike[str], remove_data: bool = False) -> None:
        """Write the results, atomically, as JSON and arrays. `load` opens them.

        Parameters
        ----------
        path : str or path
        remove_data : bool
            Leave the rows out of the file. This object keeps them.
        """
        storage.write(path, terms.without_rows(self._fitted) if remove_data else self._fitted)

    def remove_data(self) -> None:
        """Drop the fitted rows, in place. The summary, `wald` and `predict` still work."""
        self.model, self._fitted = self.model._without_rows(), terms.without_rows(self._fitted)


def anova(small: SIMResults, large: SIMResults) -> HypothesisTest:
    """Quasi-likelihood ratio test between two nested fits to the same rows.

    The smaller model is refitted at the larger one's bandwidth.

    Parameters
    ----------
    small, large : SIMResults

    Returns
    -------
    HypothesisTest
    """
    if not (isinstance(small, SIMResults) and isinstance(large, SIMResults)):
        raise TypeError("anova takes two fitted results. Call .fit() on each model.")
    with large._threads():
        return terms.compare(small._fitted, large._fitted)
