"""Linear combinations of the shown coefficients, in the forms that statsmodels gives them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.common.display import Displayed, Table, format_number, format_p
from sim_efm.common.messages import critical_value, listing
from sim_efm.common.notes import Kind, texts
from sim_efm.covariance.score import f_tail, hotelling_tail
from sim_efm.fitting.fitted import Fitted
from sim_efm.inference import coefficients, intervals, laws, significance
from sim_efm.inference.hypotheses import read_constraints, read_hypothesis, restriction
from sim_efm.inference.outcome import HypothesisTest, reported


@dataclass(frozen=True, repr=False)
class Combinations(Displayed):
    """What `SIMResults.t_test` returns: an entry for each constraint.

    Attributes
    ----------
    effect, sd, tvalue, pvalue : numpy.ndarray
    notes : list of str
    """

    effect: Array
    sd: Array
    tvalue: Array
    pvalue: Array
    notes: list[str]
    _fitted: Fitted
    _matrix: Array
    _text: str

    @property
    def statistic(self) -> Array:
        """The same as ``tvalue``."""
        return self.tvalue

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Lower and upper limits at level 1 − ``alpha``. A lone coefficient gets its usual ones."""
        limits = self.effect[:, None] + np.outer(self.sd, [-1, 1]) * np.array(
            [
                [np.sqrt(inflation) * critical_value(alpha, df)]
                for inflation, df in (_law(self._fitted, row) for row in self._matrix)
            ]
        )
        for k in np.flatnonzero(np.count_nonzero(self._matrix, axis=1) == 1):
            j = np.flatnonzero(self._matrix[k])[0]
            limits[k] = np.sort(self._matrix[k, j] * intervals.intervals(self._fitted, alpha)[j])
        return limits

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A table with statsmodels' column names."""
        values = np.column_stack(
            (self.effect, self.sd, self.tvalue, self.pvalue, self.conf_int(alpha))
        )
        header = ["coef", "std err", "z", "P>|z|", "Conf. Int. Low", "Conf. Int. Upp."]
        return pd.DataFrame(values, [f"c{k}" for k in range(len(values))], header)

    def summary(self) -> Combinations:
        """The printable table, which is this object itself."""
        return self

    def _display(self) -> tuple[list[str], Table, list[str]]:
        rows = [
            [
                str(name),
                *map(format_number, row[:2]),
                f"{row[2]:.3f}",
                format_p(row[3]),
                *map(format_number, row[4:]),
            ]
            for name, row in zip(
                self.summary_frame().index, self.summary_frame().to_numpy(), strict=True
            )
        ]
        header = ["", "coef", "std err", "z", "P>|z|", "[0.025", "0.975]"]
        return [f"H0: {self._text}"], Table(rows, header, "lrrrrrr"), self.notes


def _law(fitted: Fitted, row: Array) -> tuple[float, float]:
    """The factor that corrects the variance of some columns, and its degrees of freedom."""
    own, linked = row != 0, fitted.scaling.kind == "link"
    plain = np.diag(coefficients.covariance(fitted) if linked else fitted.covariance("A test"))
    ratios = coefficients.corrected_variance(fitted)[own] / (plain[own] + 1e-300)
    return float(ratios.mean()), float(fitted.relaxed.calibration.df[own].min())


def _is_scale_free(fitted: Fitted, matrix: Array, values: Array) -> bool:
    """Whether the constraints mean the same whatever the scale of each index."""
    try:
        found = restriction(fitted, matrix, values, "")
    except ValueError:
        return False
    return not laws.empties_index(fitted, found)


def _combined(fitted: Fitted, matrix: Array) -> tuple[Array, Array]:
    if (absent := matrix.any(axis=0) & ~fitted.fit.free).any():
        raise ValueError(f"{listing(np.array(fitted.names)[absent])} has no coefficient to test.")
    return matrix @ np.nan_to_num(coefficients.estimates(fitted)), matrix @ np.nan_to_num(
        coefficients.covariance(fitted)
    ) @ matrix.T


def wald(fitted: Fitted, hypothesis: Any) -> HypothesisTest:
    """On the link scale coefficients have sizes, so any linear hypothesis can be tested."""
    fitted.covariance("A Wald test")
    matrix, values, text = read_constraints(fitted, hypothesis)
    if fitted.scaling.kind != "link" or _is_scale_free(fitted, matrix, values):
        return significance.wald(fitted.relaxed, read_hypothesis(fitted.relaxed, hypothesis))
    return _on_link_scale(fitted, matrix, values, text)


def _on_link_scale(fitted: Fitted, matrix: Array, values: Array, text: str) -> HypothesisTest:
    """A lone coefficient's value is rejected just when its interval leaves that value out."""
    notes, free = fitted.caveats, fitted.relaxed
    if free is not fitted:
        free = free.changed(scaling=coefficients.rescaled(free, "link", None, None))
    effect, covariance = _combined(free, matrix)
    gap, df, own = effect - values, int(np.linalg.matrix_rank(matrix)), np.abs(matrix).sum(axis=0)
    statistic = float(gap @ np.linalg.pinv(covariance, hermitian=True) @ gap)
    if np.count_nonzero(matrix) == 1 and free.fit.settings.calibrated and free.fit.signs is None:
        pvalue = intervals.inverted(free, int(own.argmax()), float(values.sum() / matrix.sum()))
        source = "the level at which the coefficient's interval reaches that value"
    else:
        inflation, left = _law(free, own)
        pvalue = (hotelling_tail if free.robust else f_tail)(statistic / inflation, df, left)
        plain = left > 1e9 and not free.robust
        source = "" if plain else f"an F law, whose variance has {left:.4g} df"
    law = laws.Law(pvalue, source)
    return reported("Wald test, on the link scale", text, statistic, df, law, notes)


def f_test(fitted: Fitted, hypothesis: Any) -> HypothesisTest:
    test = wald(fitted, hypothesis)
    details = {
        **test.details,
        "denominator df": float(min(fitted.residual_df, fitted.fit.statistics.divisor)),
    }
    return replace(test, statistic=test.statistic / test.df, details=details, _symbol="F")


def t_test(fitted: Fitted, hypothesis: Any) -> Combinations:
    fitted.covariance("A t test")
    matrix, values, text = read_constraints(fitted, hypothesis)
    effect, covariance = _combined(fitted, matrix)
    sd = np.sqrt(np.abs(np.diag(covariance)))
    z, pvalues = (effect - values) / (sd + 1e-300), np.empty(len(matrix))
    for k, (row, value) in enumerate(zip(matrix, values, strict=True)):
        if np.count_nonzero(row) == 1 and not value:
            j = np.flatnonzero(row)[0]
            z[k], pvalues[k] = (
                np.sign(row[j]) * coefficients.z_values(fitted)[j],
                coefficients.p_values(fitted)[j],
            )
        elif fitted.scaling.kind == "link":
            pvalues[k] = _on_link_scale(fitted, row[None], values[k : k + 1], text).pvalue
        else:
            test = significance.wald(
                fitted.relaxed, restriction(fitted, row[None], values[k : k + 1], text)
            )
            z[k], pvalues[k] = np.copysign(np.sqrt(test.statistic), z[k]), test.pvalue
    return Combinations(
        effect,
        sd,
        z,
        pvalues,
        [n.text for n in fitted.caveats if n.kind is not Kind.SIGNS]
        + texts(fitted.notes_of(Kind.SIGNS)),
        fitted,
        matrix,
        text,
    )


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
        text = "A whole index has no Wald test, nor has a term with a column for each cluster."
        notes = [f"{text} See anova()."] * bool(self.table.pvalue.isna().any())
        return ["Wald tests of terms"], Table(rows, ["", "chi2", "p-value", "df"], "lrrr"), notes


def term_tests(fitted: Fitted, skip_single: bool, extra: Any, combined: Any) -> TermTests:
    fitted.covariance("wald_test_terms()")
    terms, size = fitted.spec.layout.terms, len(fitted.names)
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
        matrix = np.eye(size)[[j for j in columns if fitted.fit.free[j]]]
        testable = len(matrix) and _is_scale_free(fitted, matrix, np.zeros(len(matrix)))
        testable = testable and len(matrix) < (fitted.fit.clusters or np.inf)
        test = wald(fitted, matrix) if testable else None
        rows[name] = (
            (test.statistic, test.pvalue, int(test.df)) if test else (np.nan, np.nan, len(matrix))
        )
    for name, constraint in extra or ():
        test = wald(fitted, constraint)
        rows[name] = (test.statistic, test.pvalue, int(test.df))
    return TermTests(
        pd.DataFrame(list(rows.values()), list(rows), ["statistic", "pvalue", "df_constraint"])
    )
