"""`SIMResults`: the public face of a fit. Each method delegates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

import pandas as pd

from sim_efm import storage
from sim_efm.design.formulas.names import caller_environment
from sim_efm.exceptions import IdentificationWarning, warn
from sim_efm.fitting.fitted import Fitted
from sim_efm.inference import (
    coefficients,
    intervals,
    ratios,
    terms,
)
from sim_efm.inference.bootstrap import Bootstrap, Plan, as_values, resample
from sim_efm.inference.outcome import HypothesisTest
from sim_efm.inference.row_bootstrap import resample_rows
from sim_efm.inference.wald import Coefficients
from sim_efm.report.diagnostics import Diagnosis, diagnose
from sim_efm.report.summary import SIMSummary, as_summary2, summarise
from sim_efm.results.comparison import Comparison, compare
from sim_efm.results.plots import Plots
from sim_efm.results.predictions import Predictions
from sim_efm.results.statsmodels_api import StatsmodelsMembers
from sim_efm.results.survival import Survival
from sim_efm.results.tests import Tests
from sim_efm.results.validation import Validating


class SIMResults(Predictions, Tests, Survival, Validating, StatsmodelsMembers, Plots):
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

    def cov_params(self) -> pd.DataFrame:
        """The covariance of ``params``. The normalisation takes one from its rank."""
        return pd.DataFrame(
            coefficients.covariance(self._fitted), self._fitted.names, self._fitted.names
        )

    def summary(self, alpha: float = 0.05, *, eform: bool = False) -> SIMSummary:
        """The fit's statistics, coefficients and notes.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        eform : bool
            Show exp(coef) and its interval: odds ratios, rate ratios or hazard ratios.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_html()``, ``as_latex()`` or ``as_csv()``.
        """
        with self._threads():
            notes = self._notes(of_params=not self._fitted.scaling.is_default)
            return summarise(self._fitted, self.aic, self.bic, notes, alpha, eform)

    def summary2(self, alpha: float = 0.05) -> Any:
        """The summary as a statsmodels ``summary2.Summary``, whose ``tables`` are DataFrames."""
        return as_summary2(self._fitted, self.summary(alpha), alpha)

    def tidy(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """The coefficients as a table, one row each.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        exponentiate : bool
            Give exp(coef) and its interval in place of ``params``, for a log or logit link, a Cox
            model or matched sets. ``std_error`` is then that of coef. The table's
            ``attrs["notes"]`` say how to read it.

        Returns
        -------
        pandas.DataFrame
            ``term``, ``part`` (an index's name, or "linear"), ``estimate``, ``std_error``,
            ``statistic``, ``p_value``, ``conf_low`` and ``conf_high``. ``link_estimate`` and
            ``link_std_error`` are those of ``rescale("link")``, or NaN where the curve turns.
            ``df`` are the degrees of freedom of the row's t distribution, infinite for the normal.
        """
        fitted, limits = self._fitted, intervals.intervals(self._fitted, alpha)
        distribution, linked = Coefficients(fitted).each, coefficients.on_link_scale(fitted)
        table = pd.DataFrame(
            {
                "term": fitted.names,
                "part": fitted.spec.layout.parts,
                "estimate": coefficients.estimates(fitted),
                "std_error": coefficients.errors(fitted),
                "statistic": coefficients.statistics(fitted),
                "p_value": distribution.pvalue,
                "conf_low": limits[:, 0],
                "conf_high": limits[:, 1],
                "link_estimate": linked[0],
                "link_std_error": linked[1],
                "df": distribution.df,
            }
        )
        if not exponentiate:
            return table
        standardised = Coefficients(fitted).standardised
        notes = ratios.ratio_notes([fitted], standardised)
        if any(standardised):
            warn(" ".join(notes), IdentificationWarning)
        logs = ratios.log_ratios(fitted, coefficients.coef(fitted), standardised)
        return ratios.exponentiated(table, logs, notes, alpha)

    def rescale(
        self,
        to: str | None = None,
        *,
        reference: str | None = None,
        sign: str | None = None,
        average: str | None = None,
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
        average : {"information", "rows"}, optional
            For "link": whether the slope's average is weighted by the information, μ′² / V, or
            counts all rows alike. The default is the first, except in a fit that was saved by
            release 0.3.0 or earlier.

        Returns
        -------
        SIMResults
        """
        scaling = coefficients.rescaled(self._fitted, to, reference, sign, average)
        fitted = replace(self._fitted, scaling=replace(scaling, requested=True))
        for text in coefficients.scale_notes(fitted) if to == "link" else ():
            warn(text, IdentificationWarning)
        return SIMResults(self.model, fitted)

    def update(self, formula: str | None = None, data: Any = None, **changes: Any) -> SIMResults:
        """Fit again, with everything as before except the changes, as R's ``update`` does.

        Parameters
        ----------
        formula : str, optional
            A dot stands for the old side, as in ``". ~ . - age + bs(age, df=4)"``.
        data : table, optional
            By default, the rows and columns that this fit kept. Any other column needs ``data``.
        **changes
            Arguments of `efm` or of `SIM.fit`. None removes one.

        Returns
        -------
        SIMResults

        Examples
        --------
        >>> results = efm("y ~ x1 + x2 + x3", datasets.make_example(1)).fit()
        >>> results.update(". ~ . - x3", cov_type="HC3").model.formula
        'y ~ x1 + x2'
        """
        environment = caller_environment(changes.pop("eval_env", None) or 0)
        if formula is not None:
            changes["formula"] = formula
        return self.model._update(self._fitted, data, changes, environment)

    def bootstrap(
        self,
        reps: int = 499,
        *,
        seed: Any = 0,
        n_jobs: int | None = None,
        progress: bool = True,
        statistic: Callable[..., Any] | None = None,
        data: Any = None,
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
            Series, a DataFrame, effects, margins or a contrast, and keeps their labels.
        data : DataFrame, optional
            The data of the fit. Its rows are then resampled, in whole clusters if the fit has
            them, and the statistic is called as ``statistic(results, rows)``.

        Returns
        -------
        Bootstrap
            With ``bse``, ``conf_int()``, ``samples`` and ``n_failed``.
        """
        plan = Plan(reps, seed, n_jobs, progress)
        if data is not None:
            task = partial(_apply, statistic or _params, self.model)
            return resample_rows(self._fitted, data, plan, task)
        return resample(self._fitted, plan, statistic and partial(_apply, statistic, self.model))

    def compare(
        self,
        *others: SIMResults,
        folds: int = 5,
        seed: Any = 0,
        progress: bool = True,
        unconditional: bool = False,
        conditional: bool = False,
        id: Any = None,
    ) -> Comparison:
        """Did the curve matter? Put this fit beside the GLM, and beside ``indices="auto"``.

        Parameters
        ----------
        *others : SIMResults
            More fits to the same rows, which are called "model 1", "model 2" and so on.
        folds : int
            The folds keep clusters, matched sets and units whole. Each model is fitted anew in
            each fold, with all its choices.
        seed : int
            For the choice of the folds.
        progress : bool
            Whether a run of more than three seconds shows a progress bar.
        unconditional, conditional, id
            For the effects, as in `get_margins`.

        Returns
        -------
        Comparison
            Print it, or use its ``summary_frame()``, ``held_out`` or ``plot()``.
        """
        averaging = {"unconditional": unconditional, "conditional": conditional, "id": id}
        return compare(self, others, folds, seed, progress, **averaging)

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
            Leave the rows out of the file. This object keeps them. Those of a Dask frame are
            always left out.
        """
        rowless = remove_data or self._fitted.kept_rows is None
        storage.write(path, self._without_rows() if rowless else self._fitted)

    def remove_data(self) -> None:
        """Drop the fitted rows, in place. The summary, `wald` and `predict` still work."""
        self.model, self._fitted = self.model._with_rows(None), self._without_rows()

    def _without_rows(self) -> Fitted:
        with self._threads():
            return terms.without_rows(self._fitted)


def _apply(statistic: Callable[..., Any], model: Any, fitted: Fitted, *data: Any) -> pd.Series:
    if fitted.kept_rows is not model._kept_rows:
        model = model._with_rows(fitted.kept_rows, *data)
    return as_values(statistic(SIMResults(model, fitted), *data))


def _params(results: SIMResults, _: Any) -> pd.Series:
    return results.params


def anova(small: Any, large: SIMResults, test: str = "qlr") -> HypothesisTest:
    """Quasi-likelihood ratio test between two nested fits to the same rows.

    The smaller model is refitted at the larger one's bandwidth.

    Parameters
    ----------
    small : SIMResults, or statsmodels' GLM or OLS results
        A GLM or a straight fit with the same columns makes this `SIMResults.linearity_test`.
    large : SIMResults
    test : {"qlr", "wald", "score"}

    Returns
    -------
    HypothesisTest
    """
    if (
        isinstance(large, SIMResults)
        and not isinstance(small, SIMResults)
        and hasattr(getattr(small, "model", None), "exog")
    ):
        terms.check_same_glm(small, large._fitted)
        return large.linearity_test()
    if not (isinstance(small, SIMResults) and isinstance(large, SIMResults)):
        raise TypeError("anova takes two fitted results. Call .fit() on each model.")
    one, two = small._fitted, large._fitted
    if one.straight and not two.straight and one.names == two.names:
        terms.check_same_data(one, two)
        return large.linearity_test()
    with large._threads():
        return terms.compare(small._fitted, large._fitted, test)
