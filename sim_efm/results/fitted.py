"""`SIMResults`: the public face of a fit. Each method delegates."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from os import PathLike
from typing import Any

import pandas as pd

from sim_efm import storage
from sim_efm.common.messages import check_choice
from sim_efm.common.runtime import few_threads
from sim_efm.fitting.records import Fitted
from sim_efm.inference import (
    coefficients,
    combinations,
    intervals,
    lack_of_fit,
    significance,
    terms,
)
from sim_efm.inference.bootstrap import Bootstrap, Plan, as_values, resample
from sim_efm.inference.hypotheses import read_hypothesis
from sim_efm.inference.outcome import HypothesisTest
from sim_efm.prediction import contrasts, effects, means
from sim_efm.report.diagnostics import Diagnosis, diagnose
from sim_efm.report.summary import SIMSummary, as_summary2, summarise
from sim_efm.results.habits import Habits
from sim_efm.results.plots import Plots


class SIMResults(Habits, Plots):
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

    def summary2(self, alpha: float = 0.05) -> Any:
        """The summary as a statsmodels ``summary2.Summary``, whose ``tables`` are DataFrames."""
        return as_summary2(self.summary(alpha), self.tidy(alpha), alpha)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients as a table, one row each.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            ``term``, ``part`` (an index's name, or "linear"), ``estimate``, ``std_error``,
            ``statistic``, ``p_value``, ``conf_low`` and ``conf_high``. ``link_estimate`` and
            ``link_std_error`` are those of ``rescale("link")``, or NaN where the curve turns.
        """
        fitted, limits = self._fitted, intervals.intervals(self._fitted, alpha)
        layout, linked = fitted.spec.layout, coefficients.on_link_scale(fitted)
        return pd.DataFrame(
            {
                "term": fitted.names,
                "part": [
                    "linear" if t.linear else layout.indices[t.part]
                    for t in layout.terms
                    for _ in t.columns
                ],
                "estimate": coefficients.estimates(fitted),
                "std_error": coefficients.errors(fitted),
                "statistic": coefficients.z_values(fitted),
                "p_value": coefficients.p_values(fitted),
                "conf_low": limits[:, 0],
                "conf_high": limits[:, 1],
                "link_estimate": linked[0],
                "link_std_error": linked[1],
            }
        )

    def rescale(
        self, to: str | None = None, *, reference: str | None = None, sign: str | None = None
    ) -> SIMResults:
        """The same fit with the index on another scale. Tests of zero do not change.

        Nor do predictions. A constraint between coefficients is read on the new scale.

        Parameters
        ----------
        to : {"link", "standardized", "index", "unit"}, optional
            β times the curve's average slope, which for a straight curve gives the GLM's table;
            unit norm on standardised columns; an index of unit variance; or unit norm on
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

    def link(self, t: Any, deriv: int = 0, *, level: Any = None) -> Any:
        """The link curve ĝ, or its slope.

        Parameters
        ----------
        t : float or array
            Values on the scale of ``index``. Beyond the fitted range, the curve follows its
            end slope for one bandwidth and is then level.
        deriv : {0, 1}
            1 gives the local linear estimate of the slope.
        level : optional
            Which level's curve, in a model with ``by``.

        Returns
        -------
        float, array or Series, like ``t``
        """
        return means.link_curve(self._fitted, t, deriv, level)

    def predict(
        self,
        data: Any = None,
        which: str = "mean",
        *,
        exog_linear: Any = None,
        offset: Any = None,
        exposure: Any = None,
        exog: Any = None,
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
        exog : optional
            statsmodels' name for ``data``.

        Returns
        -------
        pandas.Series
            One value for each row, with its label; NaN where the row is incomplete.
        """
        return means.predict(
            self._fitted, means.NewData(_either(data, exog), exog_linear, offset, exposure), which
        )

    def get_prediction(
        self,
        data: Any = None,
        *,
        exog_linear: Any = None,
        offset: Any = None,
        exposure: Any = None,
        var_weights: Any = None,
        which: str = "mean",
        exog: Any = None,
    ) -> means.Prediction:
        """Predict the mean, with errors that count β̂, ĝ and ĝ's smoothing bias.

        Parameters
        ----------
        data, exog_linear, offset, exposure, exog
            As in `predict`.
        which : {"mean", "linear"}
            The mean, or the linear predictor.
        var_weights : str, Series or array, optional
            The new rows' weights, for Gaussian prediction intervals. The default is 1.

        Returns
        -------
        Prediction
            Call its ``summary_frame(alpha)``.
        """
        new = means.NewData(_either(data, exog), exog_linear, offset, exposure)
        return means.get_prediction(self._fitted, new, var_weights, which)

    def get_margeff(
        self,
        at: str | Mapping[str, Any] = "overall",
        *,
        atexog: Mapping[str, Any] | None = None,
        dummy: bool = False,
        method: str = "dydx",
        by: Any = None,
        rate: bool = False,
    ) -> effects.MarginalEffects:
        """The effect of each original variable on the mean response.

        A numeric variable gets a derivative, and a factor the change from its reference level.

        Parameters
        ----------
        at : {"overall", "mean", "median"} or dict
            Average over the rows, or set numeric variables to their means or medians and
            factors to their shares. A dict stands for "overall" with that ``atexog``.
        atexog : dict, optional
            Variables to hold at given values, such as ``{"age": 40}``. Lists of values make a grid.
        dummy : bool
            Give numeric 0/1 variables the change from 0 to 1.
        method : {"dydx", "eyex", "dyex", "eydx"}
            Derivatives, elasticities, or the two semi-elasticities.
        by : str, Series or array, optional
            Average within each of these groups.
        rate : bool
            Give effects for each unit of exposure.

        Returns
        -------
        MarginalEffects
            Print it, or call its ``summary_frame(alpha)``.
        """
        with self._threads():
            return effects.marginal_effects(
                self._fitted, at, atexog, dummy, method, self._grouping(by), rate
            )

    def get_contrast(
        self,
        first: Mapping[str, Any],
        second: Mapping[str, Any],
        scale: str = "difference",
        *,
        rate: bool = False,
    ) -> contrasts.Contrast:
        """The average prediction under one setting, against that under another.

        Parameters
        ----------
        first, second : dict
            Values for some variables, such as ``{"age": 60}``. The rest stay as observed.
        scale : {"difference", "ratio", "odds ratio"}
        rate : bool
            Compare predictions for each unit of exposure.

        Returns
        -------
        Contrast
        """
        with self._threads():
            return contrasts.contrast(self._fitted, first, second, scale, rate)

    def get_joint_effect(
        self,
        variables: Any = None,
        quantiles: tuple[float, float] = (0.25, 0.75),
        scale: str = "difference",
        *,
        rate: bool = False,
    ) -> contrasts.Contrast:
        """The effect of moving several variables together from one quantile to another.

        Parameters
        ----------
        variables : list of str, optional
            By default, the continuous variables of every index that has more than one.
        quantiles : (from, to)
        scale, rate
            As in `get_contrast`.

        Returns
        -------
        Contrast
            Its ``shares`` give each variable's part.
        """
        with self._threads():
            return contrasts.joint_effect(self._fitted, variables, quantiles, scale, rate)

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
        with self._threads():
            return combinations.wald(self._fitted, hypothesis)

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
            return significance.qlr(
                self._fitted.relaxed, read_hypothesis(self._fitted, hypothesis), plan
            )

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
            return significance.score(
                self._fitted.relaxed, read_hypothesis(self._fitted, hypothesis)
            )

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
            return lack_of_fit.linearity_test(self._fitted.relaxed)

    def curve_test(self) -> HypothesisTest:
        """Test whether the curves of a model with ``by`` differ by more than a shift."""
        with self._threads():
            return lack_of_fit.curve_test(self._fitted)

    def index_test(self) -> HypothesisTest:
        """Test whether the model misses a direction among its indices' columns.

        Returns
        -------
        HypothesisTest
            ``details["direction"]`` is the likeliest one, at unit norm. The p-value is found by
            simulation, and the statistic is the χ² on one degree of freedom that matches it.
        """
        with self._threads():
            return lack_of_fit.index_test(self._fitted)

    def bootstrap(
        self,
        reps: int = 499,
        *,
        seed: Any = 0,
        n_jobs: int | None = None,
        progress: bool = True,
        statistic: Callable[[SIMResults], Any] | None = None,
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
        statistic : callable, optional
            Resample ``statistic(results)`` in place of ``params``. It may return numbers, a
            Series, marginal effects or a contrast.

        Returns
        -------
        Bootstrap
            With ``bse``, ``conf_int()``, ``samples`` and ``n_failed``.
        """
        task = None if statistic is None else partial(_apply, statistic, self.model)
        return resample(self._fitted, Plan(reps, seed, n_jobs, progress), task)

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
        self.model, self._fitted = self.model._with_rows(None), terms.without_rows(self._fitted)


def _either(data: Any, exog: Any) -> Any:
    if data is not None and exog is not None:
        raise TypeError("exog is another name for data. Give only one.")
    return exog if data is None else data


def _apply(statistic: Callable[[SIMResults], Any], model: Any, fitted: Fitted) -> pd.Series:
    same = fitted.kept_rows is model._kept_rows
    return as_values(
        statistic(SIMResults(model if same else model._with_rows(fitted.kept_rows), fitted))
    )


def anova(small: Any, large: SIMResults) -> HypothesisTest:
    """Quasi-likelihood ratio test between two nested fits to the same rows.

    The smaller model is refitted at the larger one's bandwidth.

    Parameters
    ----------
    small : SIMResults, or statsmodels' GLM or OLS results
        A GLM with the same columns makes this `SIMResults.linearity_test`.
    large : SIMResults

    Returns
    -------
    HypothesisTest
    """
    if (
        isinstance(large, SIMResults)
        and hasattr(getattr(small, "model", None), "exog")
        and not isinstance(small, SIMResults)
    ):
        terms.check_same_glm(small, large._fitted)
        return large.linearity_test()
    if not (isinstance(small, SIMResults) and isinstance(large, SIMResults)):
        raise TypeError("anova takes two fitted results. Call .fit() on each model.")
    with large._threads():
        return terms.compare(small._fitted, large._fitted)
