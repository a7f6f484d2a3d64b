"""`pool`: Rubin's rules for fits to multiply imputed data."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.display import Displayed, Table, estimate_cells
from sim_efm.common.messages import check_choice, listing
from sim_efm.covariance.distributions import StudentT
from sim_efm.design.rows.groups import names_of
from sim_efm.exceptions import DataWarning, warn
from sim_efm.fitting.fitted import Fitted
from sim_efm.inference import ratios
from sim_efm.inference.coefficients import link_scaled, rescaled
from sim_efm.inference.hypotheses import read_constraints, restriction
from sim_efm.inference.imputations import (
    aligned,
    combined,
    d1_test,
    d2_test,
    pooled_prediction,
    within_and_between,
)
from sim_efm.inference.outcome import HypothesisTest, referred
from sim_efm.inference.significance import fit_notes, has_no_wald_test, qlr, wald
from sim_efm.loss.glm import are_alike
from sim_efm.prediction.effects import MarginalEffects, groups_of
from sim_efm.prediction.estimates import EstimateTable
from sim_efm.results.fitted import SIMResults
from sim_efm.results.plots import plotting


@dataclass(frozen=True, repr=False)
class _Summary(Displayed):
    parts: tuple[list[str], Table, list[str]]

    def _display(self) -> tuple[list[str], Table, list[str]]:
        return self.parts


class PooledResults:
    """Fits to several imputations, combined by Rubin's rules. `pool` makes one."""

    def __init__(self, results: Sequence[SIMResults]) -> None:
        self._fits = [SIMResults(one.model, link_scaled(one._fitted)) for one in results]
        self._each, self._standardised = aligned([_as_fitted(one._fitted) for one in results])
        self._distribution, self._missing = combined([one.each for one in self._each])
        self._names = self._fits[0].params.index

    def __repr__(self) -> str:
        return f"<PooledResults: {len(self._fits)} imputations; see .summary()>"

    @property
    def params(self) -> pd.Series:
        """The mean of the summaries' ``coef``: on the link scale, unless a curve turns."""
        return pd.Series(self._distribution.estimate, self._names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """Their errors, within and between the imputations."""
        return pd.Series(self._distribution.error, self._names, copy=True)

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their errors."""
        return pd.Series(self._distribution.statistic, self._names)

    @property
    def model(self) -> Any:
        """The first imputation's model, which table packages ask for its names."""
        return self._fits[0].model

    @property
    def nobs(self) -> int:
        """The number of rows in the first imputation."""
        return self._fits[0].nobs

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from t with Barnard and Rubin's degrees of freedom."""
        return pd.Series(self._distribution.pvalue, self._names)

    @property
    def frac_miss_info(self) -> pd.Series:
        """The fraction of the information about each coefficient that is missing."""
        extra = 2 / (self._distribution.df + 3)
        return pd.Series(self._missing + (1 - self._missing) * extra, self._names)

    @property
    def notes(self) -> list[str]:
        """What to know before using the numbers."""
        m, fits = len(self._fits), [one._fitted for one in self._fits]
        notes = [f"The curve bends in {sum(not fit.straight for fit in fits)} of the {m} fits."]
        if self._standardised.any():
            names = listing(np.array(fits[0].spec.layout.indices)[self._standardised])
            notes.append(
                f"The average slope of the curve of {names} does not describe any row's effect, so "
                "coef is for that index at a variance of 1. Report get_margeff(at=...) or "
                "get_contrast()."
            )
        doubts = (note.text for fit in fits for note in fit.caveats)
        return notes + list(dict.fromkeys(doubts))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Lower limits in column 0 and upper limits in column 1, at level 1 − ``alpha``."""
        return pd.DataFrame(self._distribution.limits(alpha), self._names)

    def tidy(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """The table of `SIMResults.tidy`, with a column ``frac_miss_info``."""
        if exponentiate:
            return ratios.exponentiated(self.tidy(alpha), *self._ratios(), alpha)
        distribution, (low, high) = self._distribution, self._distribution.limits(alpha).T
        linked = np.ones(len(low))
        for span, standardised in zip(self._fits[0]._fitted.spans, self._standardised, strict=True):
            linked[span] = np.nan if standardised else 1.0
        return (
            self._fits[0]
            .tidy(alpha)
            .assign(
                estimate=distribution.estimate,
                std_error=distribution.error,
                statistic=distribution.statistic,
                p_value=distribution.pvalue,
                conf_low=low,
                conf_high=high,
                df=distribution.df,
                link_estimate=distribution.estimate * linked,
                link_std_error=distribution.error * linked,
                frac_miss_info=self.frac_miss_info.to_numpy(),
            )
        )

    def _ratios(self) -> tuple[StudentT, list[str]]:
        fits = [one._fitted for one in self._fits]
        notes = ratios.ratio_notes(fits, self._standardised)
        return ratios.log_ratios(fits[0], self._distribution, self._standardised), notes

    def summary(self, alpha: float = 0.05, *, eform: bool = False) -> _Summary:
        """A printable table, with intervals at level 1 − ``alpha``. ``eform`` shows exp(coef)."""
        (distribution, notes), spec = (
            self._ratios() if eform else (self._distribution, []),
            self._fits[0]._fitted.spec,
        )
        header, cells = estimate_cells(distribution, "coef", alpha, "exp(coef)" if eform else None)
        both = zip(self.frac_miss_info.items(), cells, strict=True)
        rows = [[name, *row, f"{share:.3f}"] for (name, share), row in both]
        title = f"{len(self._fits)} imputations of a model for {spec.outcome}"
        title += ", on the link scale" if not self._standardised.any() else ""
        table = Table(rows, ["", *header, "FMI"], "l" + "r" * (len(header) + 1))
        return _Summary(([title], table, notes + self.notes))

    def wald(self, hypothesis: Any) -> HypothesisTest:
        """Test a hypothesis, written as for `SIMResults.wald` after ``rescale("link")``.

        The statistic is D₁ of Li, Raghunathan and Rubin (1991), as in R's mice. For one coefficient
        it is the table's own test. A smooth term that turns gets their D₂, from the fits' own
        tests.
        """
        fits = [one._fitted for one in self._fits]
        found = restriction(fits[0], *read_constraints(fits[0], hypothesis), sizes=True)
        if any(has_no_wald_test(fitted, found) for fitted in fits):
            tests = [(wald if has_no_wald_test(f, found) else qlr)(f, found) for f in fits]
            df = float(np.mean([test.df for test in tests]))
            statistic, distribution = d2_test([test.pvalue for test in tests], df)
            return referred(
                "Pooled test (D2)", found.text, statistic, df, distribution, list(found.notes)
            )
        each, own = aligned(fits, True)[0] if found.on_link else self._each, found.columns
        matrix = found.matrix[:, own]
        gaps = np.array([matrix @ one.estimate[own] - found.targets for one in each])
        covariances = [matrix @ one.covariance[np.ix_(own, own)] @ matrix.T for one in each]
        statistic, distribution = d1_test(
            gaps, np.array(covariances), [o.tested.distribution(found) for o in each]
        )
        notes = list(dict.fromkeys(note for one in fits for note in fit_notes(one, found)))
        return referred("Pooled Wald test", found.text, statistic, found.df, distribution, notes)

    def get_margeff(self, *args: Any, **kwargs: Any) -> MarginalEffects:
        """`SIMResults.get_margeff`, pooled."""
        each = [one.get_margeff(*args, **kwargs) for one in self._fits]
        _check_rows([one._labels for one in each])
        distribution = combined([one._distribution for one in each])[0]
        parts = (
            np.array([one._distribution.estimate for one in each]),
            np.array([o._covariance for o in each]),
        )
        estimate, error = distribution.shown(each[0]._log)
        return replace(
            each[0],
            margeff=estimate,
            margeff_se=error,
            notes=self._joined([one.notes for one in each]),
            _covariance=np.add(*within_and_between(*parts)),
            _distribution=distribution,
        )

    def get_contrast(self, *args: Any, **kwargs: Any) -> Any:
        """`SIMResults.get_contrast`, pooled. A ratio is pooled on its log."""
        return self._contrast([one.get_contrast(*args, **kwargs) for one in self._fits])

    def get_joint_effect(self, *args: Any, **kwargs: Any) -> Any:
        """`SIMResults.get_joint_effect`, pooled. Each imputation has its own quantiles."""
        each = [one.get_joint_effect(*args, **kwargs) for one in self._fits]
        return replace(self._contrast(each), _shares=combined([one._shares for one in each])[0])  # type: ignore[misc]

    def get_margins(self, *args: Any, **kwargs: Any) -> EstimateTable:
        """`SIMResults.get_margins`, pooled."""
        return self._table([one.get_margins(*args, **kwargs) for one in self._fits])

    def get_survival(self, *args: Any, **kwargs: Any) -> EstimateTable:
        """`SIMResults.get_survival`, pooled."""
        return self._table([one.get_survival(*args, **kwargs) for one in self._fits])

    def predict(self, data: Any = None, which: str = "mean", **kwargs: Any) -> Any:
        """The mean of the imputations' `SIMResults.predict`. ``which`` is "mean" or "link"."""
        check_choice("For pooled fits, which", which, ("mean", "link", "linear"))
        each = [one.predict(data, which, **kwargs) for one in self._fits]
        _check_rows([one.index for one in each if isinstance(one, (pd.Series, pd.DataFrame))])
        return sum(each[1:], each[0]) / len(each)

    def get_prediction(self, *args: Any, **kwargs: Any) -> Any:
        """`SIMResults.get_prediction`, pooled."""
        each = [one.get_prediction(*args, **kwargs) for one in self._fits]
        if isinstance(each[0], EstimateTable):
            return self._table(each)
        _check_rows([one.row_labels for one in each])
        return pooled_prediction(each)

    def plot_effect(
        self, variable: str, ax: Any = None, *, alpha: float = 0.05, by: Any = None
    ) -> Any:
        """`SIMResults.plot_effect`, pooled."""
        fits, bys = zip(*((one._fitted, one._grouping(by)) for one in self._fits), strict=True)
        _check_rows([pd.Index([str(label) for label, _ in groups_of(one)]) for one in bys])
        return plotting("effects").effect(fits, variable, ax, alpha, bys)

    def _table(self, each: Sequence[Any]) -> EstimateTable:
        _check_rows([one._labels for one in each])
        pooled = combined([one._distribution for one in each])[0]
        notes = self._joined([one.notes for one in each])
        return replace(each[0], notes=notes, _distribution=pooled, _likelihood=None)

    def _contrast(self, each: Sequence[Any]) -> Any:
        _check_rows([one._labels for one in each])
        distribution = combined([one._distribution for one in each])[0]
        return replace(
            each[0], _notes=self._joined([one._notes for one in each]), _distribution=distribution
        )

    def _joined(self, each: Sequence[list[str]]) -> list[str]:
        notes = dict.fromkeys(note for own in each for note in own)
        return [f"Pooled over {len(each)} imputations.", *notes]


def _check_rows(labels: Sequence[pd.Index]) -> None:
    if any(not own.equals(labels[0]) for own in labels):
        raise ValueError(
            "The imputations give tables with different rows, which cannot be pooled. Give the "
            "rows yourself, with data or at=, or use groups that every imputation has."
        )


def pool(results: Iterable[SIMResults]) -> PooledResults:
    """Combine fits of one model to multiply imputed data, by Rubin's rules.

    Parameters
    ----------
    results : list of SIMResults
        One for each imputation. Some may bend, and others be straight.

    Returns
    -------
    PooledResults
        Its coefficients are on the scale of the single fits' summaries.
    """
    fits = list(results) if isinstance(results, Iterable) else []
    if len(fits) < 2 or not all(isinstance(one, SIMResults) for one in fits):
        raise ValueError("pool needs a list of two fits or more, one for each imputation.")
    first = fits[0]._fitted
    for k, other in enumerate(one._fitted for one in fits):
        other.covariance("pool()")
        if differences := [name for name, same in _likeness(first, other).items() if not same]:
            raise ValueError(
                f"Fits 1 and {k + 1} differ in {listing(differences)}, so they are not of one "
                "model. Fit the same formula, with the same options, to each imputation."
            )
        _check_bases(first, other)
    if len(sizes := sorted({one.nobs for one in fits})) > 1:
        warn(
            f"The fits have from {sizes[0]:,} to {sizes[-1]:,} rows, but imputations of one data "
            "set have the same rows. Check for values that are still missing, or for a subset that "
            "depends on imputed values.",
            DataWarning,
        )
    return PooledResults(fits)


def _check_bases(first: Fitted, other: Fitted) -> None:
    """Refuse splines whose columns mean something else in each imputation."""
    for code, factor in first.spec.layout.factors.items():
        for one, two in zip(factor.learned, other.spec.layout.factors[code].learned, strict=True):
            knots = [name for name in one if "knots" in name and one[name] is not None]
            if not all(np.array_equal(one[name], two[name]) for name in knots):
                raise ValueError(
                    f"The knots of {code} differ between the imputations, so its coefficients "
                    "cannot be pooled. Give them the same knots, as in "
                    "bs(x, knots=[40, 60], lower_bound=18, upper_bound=90)."
                )


def _as_fitted(fitted: Fitted) -> Fitted:
    """The fit without any rescaling, except for its choice of an average slope."""
    scaling = replace(rescaled(fitted, "unit", None, "first"), average=fitted.scaling.average)
    return replace(fitted, scaling=scaling) if fitted.fit.signs is None else fitted


def _likeness(first: Any, other: Any) -> dict[str, bool]:
    one, two = first.spec, other.spec
    estimated = first.fit.statistics.family_parameters and other.fit.statistics.family_parameters
    same_kind = type(one.family) is type(two.family) and one.kind.link_name == two.kind.link_name
    return {
        "the response": (one.response, one.outcome, one.categories)
        == (two.response, two.outcome, two.categories),
        "the family": same_kind if estimated else are_alike(one.family, two.family),
        "the terms": (one.layout.names, one.layout.parts, one.layout.by)
        == (two.layout.names, two.layout.parts, two.layout.by),
        "the columns left out": bool(np.array_equal(first.fit.free, other.fit.free)),
        "the strata, absorbed or random terms": (one.stratified, one.random, names_of(one.groups))
        == (two.stratified, two.random, names_of(two.groups)),
        "the offset": one.offsets == two.offsets,
        "the weights": len({_weights(fit.kept_rows) for fit in (first, other) if fit.kept_rows})
        < 2,
        "the clusters": _design(first) == _design(other),
        "the constraints": np.array_equal(first.fit.signs, other.fit.signs)
        and [i.shape for i in first.fit.indices] == [i.shape for i in other.fit.indices],
    }


def _weights(rows: Any) -> tuple[bool, ...]:
    return tuple(w is None for w in (rows.freq_weights, rows.var_weights, rows.sampling_weights))


def _design(fitted: Any) -> str | None:
    """The type of a covariance for dependent rows. Among the others, "auto" may choose any."""
    return None if fitted.fit.design_df is None else fitted.fit.settings.cov_type
