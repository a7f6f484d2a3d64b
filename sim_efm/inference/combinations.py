"""Linear combinations of the shown coefficients, in the forms that statsmodels gives them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.common.display import Displayed, Table, estimate_cells, format_p, labelled_table
from sim_efm.common.notes import Kind, texts
from sim_efm.covariance.distributions import StudentT, critical_value
from sim_efm.fitting.fitted import Fitted
from sim_efm.inference import coefficients, intervals, significance
from sim_efm.inference.hypotheses import (
    Restriction,
    dropping,
    read_constraints,
    read_hypothesis,
    restriction,
)
from sim_efm.inference.outcome import HypothesisTest
from sim_efm.inference.wald import Coefficients


@dataclass(frozen=True, repr=False)
class Combinations(Displayed):
    """What `SIMResults.t_test` returns: an entry for each constraint.

    Attributes
    ----------
    effect, sd : numpy.ndarray
        The combinations of ``params`` and their standard errors. The printed table has those of the
        summary's coef, which are what is tested.
    tvalue, pvalue : numpy.ndarray
    notes : list of str
    """

    effect: Array
    sd: Array
    tvalue: Array
    pvalue: Array
    notes: list[str]
    _fitted: Fitted
    _matrix: Array
    _tested: StudentT
    _null_values: Array
    _text: str

    @property
    def statistic(self) -> Array:
        """The same as ``tvalue``."""
        return self.tvalue

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Lower and upper limits at level 1 − ``alpha``, in the way of the coefficients' own."""
        fitted, critical = self._fitted, critical_value(alpha, self._tested.df)
        limits = StudentT(self.effect, self.sd, self._tested.df).limits(alpha)
        for k, row in enumerate(self._matrix):
            if np.count_nonzero(row) == 1:
                j = np.flatnonzero(row)[0]
                limits[k] = np.sort(row[j] * intervals.intervals(fitted, alpha)[j])
            elif fitted.scaling.kind != "link" and row[: fitted.split].any():
                limits[k] = intervals.of_combination(Coefficients(fitted), row, critical[k])
        return limits

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A table with statsmodels' column names, on the scale of the summary's coef.

        "z" is (coef − its value under H0) / std err. If that is a t, a column ``df`` follows.
        """
        tested, nulls = self._tested, self._null_values[:, None]
        estimates = tested.estimate[:, None] + nulls, tested.error, tested.statistic, tested.pvalue
        values = np.column_stack((*estimates, tested.limits(alpha) + nulls))
        header = ["coef", "std err", "z", "P>|z|", "Conf. Int. Low", "Conf. Int. Upp."]
        table = pd.DataFrame(values, [f"c{k}" for k in range(len(values))], header)
        return table.assign(df=tested.df) if np.isfinite(tested.df).any() else table

    def _display(self) -> tuple[list[str], Table, list[str]]:
        notes, heading = list(self.notes), "coef - H0" if self._null_values.any() else "coef"
        if not np.allclose(self._tested.estimate + self._null_values, self.effect, equal_nan=True):
            notes.append(
                "This table is on the scale of the summary's coef, which is what is tested. The "
                "attributes effect and sd are on the scale of params."
            )
        labels = pd.Index([f"c{k}" for k in range(len(self.effect))])
        table = labelled_table(labels, *estimate_cells(self._tested, heading))
        return [f"H0: {self._text}"], table, notes


def wald(fitted: Fitted, hypothesis: Any) -> HypothesisTest:
    """Wald's test of a hypothesis in any of its forms."""
    fitted.covariance("A Wald test")
    return significance.wald(fitted, read_hypothesis(fitted, hypothesis, sizes=True))


def f_test(fitted: Fitted, hypothesis: Any) -> HypothesisTest:
    """The same test, with its statistic divided by the number of restrictions."""
    test = wald(fitted, hypothesis)
    left = np.inf if test._distribution is None else float(test._distribution.denominator)
    details = {**test.details, "denominator df": left}
    return replace(test, statistic=test.statistic / test.df, details=details, _symbol="F")


def t_test(fitted: Fitted, hypothesis: Any) -> Combinations:
    """The same test for each constraint alone, as the signed root of its statistic."""
    fitted.covariance("A t test")
    matrix, values, text = read_constraints(fitted, hypothesis)
    effect = matrix @ np.nan_to_num(coefficients.estimates(fitted))
    sd = np.sqrt(np.abs((matrix @ np.nan_to_num(coefficients.covariance(fitted)) * matrix).sum(1)))
    rows = np.full((4, len(matrix)), np.nan)
    for k in range(len(matrix)):
        one = restriction(fitted, matrix[k : k + 1], values[k : k + 1], text, sizes=True)
        if not significance.has_no_wald_test(fitted, one):
            rows[:, k] = _as_tested(fitted, one)
    tested, notes = StudentT(*rows[:3]), texts(fitted.caveats + fitted.notes_of(Kind.SIGNS))
    t = np.copysign(tested.statistic, effect - values) + 0.0
    nulls = np.nan_to_num(rows[3])
    return Combinations(effect, sd, t, tested.pvalue, notes, fitted, matrix, tested, nulls, text)


def _as_tested(fitted: Fitted, one: Restriction) -> tuple[float, float, float, float]:
    """On coef's scale: the left side less the right, its error and df, and the right side."""
    tested, own = Coefficients(fitted, one.on_link), one.columns
    row = one.matrix[0, own] * np.sign(coefficients.coef_factors(fitted, tested))[own]
    error = np.sqrt(abs(row @ tested.covariance[np.ix_(own, own)] @ row))
    df = tested.degrees_of_freedom([one])[0]
    return row @ tested.estimate[own] - one.targets[0], error, df, one.targets[0]


@dataclass(frozen=True, repr=False)
class TermTests(Displayed):
    """What `SIMResults.wald_test_terms` returns.

    Attributes
    ----------
    table : pandas.DataFrame
        ``statistic``, ``pvalue`` and ``df_constraint`` for each term.
    """

    table: pd.DataFrame

    def summary_frame(self) -> pd.DataFrame:
        """The table, with statsmodels' printed column names."""
        return self.table.set_axis(["chi2", "P>chi2", "df constraint"], axis=1)

    def _display(self) -> tuple[list[str], Table, list[str]]:
        rows = [
            [str(r.Index), f"{r.statistic:.2f}", format_p(r.pvalue), str(r.df_constraint)]
            for r in self.table.itertuples()
        ]
        text = "A whole index whose curve turns has no Wald test, nor have the clusters' effects."
        notes = [f"{text} See anova()."] if self.table.pvalue.isna().any() else []
        return ["Wald tests of terms"], Table(rows, ["", "chi2", "p-value", "df"], "lrrr"), notes


def term_tests(fitted: Fitted, skip_single: bool, extra: Any, combined: Any) -> TermTests:
    """A Wald test for each term."""
    fitted.covariance("wald_test_terms()")
    terms = fitted.spec.layout.terms
    groups = {
        term.name: list(term.columns)
        for term in terms
        if not (skip_single and len(term.columns) == 1)
    }
    groups.update(
        {word: [j for t in terms if word in t.name for j in t.columns] for word in combined or ()}
    )
    rows = {}
    for name, columns in groups.items():
        one = dropping(fitted, [j for j in columns if fitted.testable[j]], name)
        rows[name] = (np.nan, np.nan, one.df)
        if one.df and (
            significance.can_be_tested(fitted, one) or significance.turning_smooth(fitted, one)
        ):
            test = significance.wald(fitted, one)
            rows[name] = (test.statistic, test.pvalue, one.df)
    for name, constraint in extra or ():
        test = wald(fitted, constraint)
        rows[name] = (test.statistic, test.pvalue, int(test.df))
    return TermTests(
        pd.DataFrame(list(rows.values()), list(rows), ["statistic", "pvalue", "df_constraint"])
    )
