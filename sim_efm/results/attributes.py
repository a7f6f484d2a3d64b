"""The attributes of `SIMResults`, read from the frozen fit."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.common.notes import Kind, texts
from sim_efm.common.runtime import few_threads
from sim_efm.design.formulas.expressions import as_plain
from sim_efm.fitting.fitted import Fitted
from sim_efm.fitting.statistics import residuals
from sim_efm.inference import coefficients, intervals
from sim_efm.inference.wald import Coefficients
from sim_efm.prediction import means, ordered
from sim_efm.prediction.misfit import misfit_notes
from sim_efm.prediction.population import Population
from sim_efm.results.indices import IndexResults


class Attributes:
    """Each attribute is a fresh object, so changing it cannot change the fit."""

    _fitted: Fitted
    model: Any

    def _grouping(self, by: Any, what: str = "by") -> tuple[str, Any] | None:
        """A name for ``by``, and its value in each row of the sample, with any dropped rows."""
        if by is None:
            return None
        if isinstance(by, (list, tuple)) and len(by) < 8:
            raise ValueError(
                f"{what} takes one column. Combine several into one, or use a grid in at=."
            )
        name = by if isinstance(by, str) else str(getattr(by, "name", None) or "group")
        rows = self._fitted.rows
        kept = {**rows.whole.others, **rows.whole.values()}
        if isinstance(by, str) and by in kept:
            return name, as_plain(kept[by], by)
        values = self.model._fitted_values(by, what)
        if rows.before is None:
            return name, values
        every = self.model._fitted_values(by, what, whole=True)[rows.before.kept]
        if isinstance(values, pd.Categorical):
            return name, pd.Categorical(every, dtype=values.dtype)
        return name, pd.Series(every).infer_objects().to_numpy()

    def _population(
        self, unconditional: bool, conditional: bool, people: Any, by: tuple[str, Any] | None = None
    ) -> Population:
        ids = self._grouping(people, "id")
        return Population(self._fitted, unconditional, conditional, ids and ids[1], by and by[1])

    def _threads(self) -> Any:
        return few_threads(self.nobs * len(self._fitted.names))

    def _by_column(self, values: Array) -> pd.Series:
        return pd.Series(values, self._fitted.names)

    def _by_row(self, values: Array) -> pd.Series:
        return pd.Series(values, self._fitted.rows.labels, copy=True)

    @property
    def params(self) -> pd.Series:
        """The coefficients: the index's, then the linear part's. NaN for collinear columns."""
        return self._by_column(coefficients.estimates(self._fitted))

    @property
    def index_params(self) -> pd.Series:
        """β: for each index, of unit norm with its first entry positive, unless rescaled."""
        return self.params.iloc[: self._fitted.split]

    @property
    def linear_params(self) -> pd.Series:
        """γ, on the link scale. Empty without a linear part."""
        return self.params.iloc[self._fitted.split :]

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """For each term of ``absorb=``, its levels' effects on the link scale, centred at 0."""
        return self._effects if self._fitted.spec.absorbed else {}

    @property
    def random_effects(self) -> dict[str, pd.Series]:
        """For each term of ``random=``, its levels' predicted intercepts (conditional modes)."""
        return self._effects if self._fitted.spec.random else {}

    @property
    def variance_components(self) -> pd.Series:
        """For each term of ``random=``, the variance of its intercepts, on the link scale."""
        spec, variances = self._fitted.spec, self._fitted.fit.variances
        names = [term.name for term in spec.groups if spec.random]
        return pd.Series([] if variances is None else variances, names, dtype=float, copy=True)

    @property
    def _effects(self) -> dict[str, pd.Series]:
        pairs = zip(self._fitted.spec.groups, self._fitted.fit.effects, strict=False)
        return {t.name: pd.Series(v, t.levels.copy(), name=t.name).dropna() for t, v in pairs}

    @property
    def thresholds(self) -> pd.Series:
        """An ordered response's θ. For a straight curve, they are those of R's ``polr``."""
        if self._fitted.fit.thresholds is None:
            raise AttributeError("thresholds is for an ordered response, with Ordinal().")
        labels = ordered.threshold_labels(self._fitted)
        return pd.Series(self._fitted.fit.thresholds, labels, copy=True)

    @property
    def bse(self) -> pd.Series:
        """Standard errors of ``params``."""
        return self._by_column(coefficients.errors(self._fitted))

    @property
    def tvalues(self) -> pd.Series:
        """The summary's t or z, with the sign of ``params``. On the link scale, params / bse."""
        return self._by_column(coefficients.statistics(self._fitted))

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for each coefficient being 0, as `wald` gives them."""
        return self._by_column(Coefficients(self._fitted).each.pvalue)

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
        return pd.DataFrame(intervals.intervals(self._fitted, alpha), self._fitted.names)

    @property
    def deviance(self) -> float:
        """The residual deviance."""
        return self._fitted.fit.statistics.deviance

    @property
    def null_deviance(self) -> float:
        """The deviance of a flat curve, with any offset."""
        return self._fitted.fit.statistics.null_deviance

    @property
    def pearson_chi2(self) -> float:
        """The sum of squared Pearson residuals."""
        return self._fitted.fit.statistics.pearson_chi2

    @property
    def scale(self) -> float:
        """The dispersion σ²."""
        return self._fitted.fit.statistics.scale

    @property
    def llf(self) -> float:
        """The family's log-likelihood at the fit."""
        return self._fitted.fit.statistics.llf

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._fitted.fit.statistics.nobs

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of all the curves: 2 for one straight line."""
        return self._fitted.fit.statistics.edf

    @property
    def df_model(self) -> float:
        """The number of coefficients plus ``edf``, less 1 for each norm and the intercept."""
        return self._fitted.fit.statistics.df_model

    @property
    def df_resid(self) -> float:
        """Observations, counting frequency weights, less ``df_model`` + 1."""
        return self._fitted.fit.statistics.df_resid

    @property
    def aic(self) -> float:
        """Akaike's criterion, with ``df_model`` + 1 parameters, and any of the family's."""
        return -2 * self.llf + 2 * self._parameters

    @property
    def _parameters(self) -> float:
        statistics = self._fitted.fit.statistics
        return self.df_model + (statistics.events is None) + statistics.family_parameters

    @property
    def bic(self) -> float:
        """Schwarz's criterion, from the log-likelihood (statsmodels' ``bic_llf``).

        As in R, a partial or conditional likelihood counts its events, and no intercept.
        """
        statistics = self._fitted.fit.statistics
        return float(
            -2 * self.llf + np.log(statistics.events or statistics.wnobs) * self._parameters
        )

    @property
    def bandwidth(self) -> float | dict[str, float]:
        """In standard deviations of the index; 1e6 for a line. With several indices, a dict."""
        widths = {name: index.bandwidth for name, index in self.indices.items()}
        return widths if len(widths) > 1 else self._fitted.fit.indices[0].bandwidth

    @property
    def indices(self) -> dict[str, IndexResults]:
        """Each index by name. The formula's own is ``"index"``."""
        return {
            name: IndexResults(self._fitted, k)
            for k, name in enumerate(self._fitted.spec.layout.indices)
        }

    @property
    def adaptive(self) -> bool:
        """Whether the windows widen where the index is sparse."""
        return self._fitted.fit.settings.adaptive

    @property
    def bias_correction(self) -> bool:
        """Whether the smoothing bias of the curves was corrected, by twicing."""
        return self._fitted.fit.settings.bias_correction

    @property
    def converged(self) -> bool:
        """Whether the estimating equation is solved."""
        return self._fitted.fit.converged

    @property
    def cov_type(self) -> str:
        """The kind of covariance that was used."""
        return self._fitted.fit.settings.cov_type

    @property
    def use_t(self) -> bool:
        """Whether ``tvalues`` follow t, with the ``df`` of `tidy`, and are not normal."""
        return self._fitted.own_df or bool(np.isfinite(self._fitted.residual_df))

    @property
    def family(self) -> Any:
        """A copy of the family."""
        return copy.deepcopy(self._fitted.spec.family)

    @property
    def alpha(self) -> float | None:
        """The penalty of a fit from ``fit_regularized``, else None."""
        return None if self._fitted.fit.selection is None else self._fitted.fit.selection.alpha

    @property
    def notes(self) -> list[str]:
        """What to know before using the numbers. The summary has those that bear on its table."""
        return self._notes(of_params=True)

    def _notes(self, of_params: bool) -> list[str]:
        with self._threads():
            misfit = misfit_notes(self._fitted)
        # A predictor that bends is the usual cause of the dummies' losing their overlap.
        symptoms = (Kind.OVERLAP,) if misfit else ()
        found = texts((*misfit, *(n for n in self._fitted.notes if n.kind not in symptoms)))
        return found + coefficients.scale_notes(self._fitted) if of_params else found

    @property
    def index(self) -> pd.Series:
        """βᵀX for each row used, for the formula's own index."""
        return means.predict(self._fitted, means.NewData(), "index")

    @property
    def fittedvalues(self) -> Any:
        """The fitted mean of each row used, or each ordered category's probability."""
        if self._fitted.spec.categories:
            return ordered.as_frame(self._fitted, self._fitted.mean, self._fitted.rows.labels)
        return self._by_row(self._fitted.mean)

    @property
    def resid_response(self) -> pd.Series:
        """y − μ̂, times the trials for binomial counts. For an ordered response, the score."""
        return self._by_row(residuals(self._fitted, "response"))

    @property
    def resid_pearson(self) -> pd.Series:
        """Residuals over the root of the variance function."""
        return self._by_row(residuals(self._fitted, "pearson"))

    @property
    def resid_deviance(self) -> pd.Series:
        """Signed roots of each row's deviance."""
        return self._by_row(residuals(self._fitted, "deviance"))

    @property
    def fit_history(self) -> dict[str, Any]:
        """The solver's path at the final bandwidth.

        ``phase``, ``params``, ``deviance`` and ``step`` (what remains, in standard errors)
        have an entry for each iterate. ``iteration`` counts the steps, and ``M`` is the
        fixed-point scheme's constant.
        """
        history = self._fitted.fit.history
        return {
            "iteration": len(history.phase) - 1,
            "phase": list(history.phase),
            "params": [coefficients.estimates(self._fitted, row) for row in history.coefficients],
            "deviance": history.deviance.tolist(),
            "step": history.remaining.tolist(),
            "M": history.m,
        }
