"""The summary's tables. `reading.py` has its account in words."""

import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2
from statsmodels.iolib.summary import Summary

from sim_efm.common import display
from sim_efm.common.arrays import Array
from sim_efm.common.display import Table, format_number
from sim_efm.design.columns.layout import Term
from sim_efm.fitting.fitted import Fitted
from sim_efm.inference import coefficients, ratios
from sim_efm.inference.outcome import HypothesisTest
from sim_efm.inference.terms import smooth_tests, spline_tests
from sim_efm.inference.wald import Coefficients
from sim_efm.prediction import ordered
from sim_efm.report import reading as words

#: The heading of the coefficients of an index that has no link scale.
_DIRECTION = "direction"


class SIMSummary(Summary):
    """A statsmodels summary in which users' names stay text in HTML and LaTeX."""

    def __init__(self, tables: list[Table], notes: list[str], facts: Sequence[str] = ()) -> None:
        super().__init__()
        self.tables, self._notes, self._facts = tables, notes, list(facts)
        self._width = max(display.WIDTH, *(table.width() for table in tables))
        self.extra_txt = (
            "Notes:\n" + display.wrap(notes, self._width, numbered=True) if notes else ""
        )

    def as_text(self) -> str:
        """The summary as plain text."""
        first, *others = (table.as_text(self._width) for table in self.tables)
        rest = [text.split("\n", 1)[1] for text in others]  # Tables share the rule between them.
        facts = [textwrap.fill(fact, self._width, subsequent_indent="    ") for fact in self._facts]
        rule = ["=" * self._width] if facts else []
        return "\n".join([first, *facts, *rule, *rest, "", self.extra_txt]).rstrip()

    def _written(self, table: Callable[[Table], str], text: Callable[[str], str]) -> list[str]:
        first, *others = map(table, self.tables)
        return [first, *map(text, self._facts), *others, *map(text, self._notes)]

    def as_html(self) -> str:
        """The summary as HTML."""
        return "\n".join(self._written(Table.as_html, lambda line: display.paragraphs([line])))

    def as_latex(self) -> str:
        """The summary as LaTeX. It needs the booktabs package."""
        return "\n\n".join(self._written(Table.as_latex_tabular, display.latex))

    def as_csv(self) -> str:
        """The summary as comma-separated values, with a row for each sentence."""
        return "\n".join(self._written(Table.as_csv, lambda line: display.as_csv([[line]])))

    def __repr__(self) -> str:
        return self.as_text()


def summarise(
    fitted: Fitted, aic: float, bic: float, notes: list[str], alpha: float, eform: bool = False
) -> SIMSummary:
    """The heading, a table for each part of the model, and the notes."""
    tables, facts = [_heading(fitted, aic, bic)], words.facts(fitted)
    shown = (fitted.fit.coefficients != 0) | (fitted.fit.selection is None) | ~fitted.fit.estimated
    if not shown.all():
        facts.append(f"Penalty: {(~shown).sum():,} coefficients are exactly 0, and are not shown.")
    if len(fitted.spans) > 1 or fitted.spec.layout.is_smooth(0):
        tables.append(_curves(fitted))
        for span, turns in zip(fitted.spans, Coefficients(fitted).standardised, strict=True):
            shown[span] &= not turns or span.stop - span.start > 1  # Such a column is just 1.
    splines = spline_tests(fitted)
    for term in splines:
        shown[term.start : term.stop] = False
    if shown[: fitted.split].any():
        facts += words.scale_facts(fitted)
    if eform:
        facts += ratios.ratio_notes([fitted], Coefficients(fitted).standardised)
    tables += _coefficients(fitted, shown, alpha, eform)
    tables += _splines(fitted, splines) + _nuisance(fitted)
    return SIMSummary(tables, notes, facts)


class _Summary2(summary2.Summary):
    """statsmodels' own writes the cells into HTML and LaTeX as they are."""

    def _escaping(self) -> SIMSummary:
        tables: list[Table] = []
        for frame, shown in zip(self.tables, self.settings, strict=True):
            rows = [
                ([str(label)] if shown["index"] else [])
                + [format_number(v) if isinstance(v, float) else str(v) for v in row]
                for label, *row in frame.itertuples()
            ]
            header = ([""] if shown["index"] else []) + list(map(str, frame.columns))
            align = "l" + "r" * (len(header) - 1)
            title = "" if tables else self.title or ""
            tables.append(Table(rows, header if shown["header"] else None, align, title))
        return SIMSummary(tables, self.extra_txt)

    def as_html(self) -> str:
        return self._escaping().as_html()

    def as_latex(self, label: str = "") -> str:
        return self._escaping().as_latex() + (f"\n\\label{{{label}}}" if label else "")


def as_summary2(fitted: Fitted, summary: SIMSummary, alpha: float) -> Any:
    """The same estimates in statsmodels' other kind of summary."""
    coef = coefficients.coef(fitted)
    values = np.column_stack(
        (coef.estimate, coef.error, coef.statistic, coef.pvalue, coef.limits(alpha))
    )
    header = ["Coef.", "Std.Err.", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    table = pd.DataFrame(values, fitted.names, header).assign(df=coef.df)
    table[["beta", "se(beta)"]] = _beta(fitted)
    other, cells = _Summary2(), np.array(summary.tables[0].data, dtype=object)
    other.add_title(summary.tables[0].title)
    other.add_df(pd.DataFrame(cells[:, [0, 1, 3, 4]]), index=False, header=False, align="l")
    other.add_df(table)
    for note in (*summary._facts, *summary._notes):
        other.add_text(note)
    return other


def _beta(fitted: Fitted) -> Array:
    """The normalised coefficients of the indices, and their standard errors."""
    fitted = coefficients.normalised(fitted)
    beta = np.column_stack((coefficients.estimates(fitted), coefficients.errors(fitted)))
    beta[fitted.split :] = np.nan
    return beta


def _nuisance(fitted: Fitted) -> list[Table]:
    """A table of any thresholds, or of the variances of random intercepts."""
    if (variances := fitted.fit.variances) is not None:
        terms = zip(fitted.spec.groups, variances, strict=True)
        cells = [[t.name, str(len(t.levels)), *map(format_number, (v, v**0.5))] for t, v in terms]
        return [Table(cells, ["Random intercept", "levels", "variance", "std dev"], "lrrr")]
    if (errors := ordered.threshold_errors(fitted)) is None or fitted.fit.thresholds is None:
        return []
    rows = zip(ordered.threshold_labels(fitted), fitted.fit.thresholds, errors, strict=True)
    cells = [[name, *map(format_number, values)] for name, *values in rows]
    return [Table(cells, ["Threshold", "estimate", "std err"], "lrr")]


def _splines(fitted: Fitted, tests: dict[Term, HypothesisTest | None]) -> list[Table]:
    """A row for each predictor that has a spline, whose single coefficients mean nothing."""
    rows = []
    for term, test in tests.items():
        (name,) = fitted.spec.layout.variables_of(term)
        cells = (
            ["", ""] if test is None else [f"{test.statistic:.2f}", display.format_p(test.pvalue)]
        )
        df = fitted.testable[term.start : term.stop].sum()
        rows.append([f"{name} (linear)" if term.linear else name, str(df), *cells])
    return [Table(rows, ["Spline", "df", "Wald", "p-value"], "lrrr")] if rows else []


def _curves(fitted: Fitted) -> Table:
    rows = [
        [
            name,
            str(span.stop - span.start),
            "straight" if index.straight else f"{index.bandwidth:.4g}",
            f"{index.edf:.2f}",
            index.shape or "free",
        ]
        for name, span, index in zip(
            fitted.spec.layout.indices, fitted.spans, fitted.fit.indices, strict=True
        )
    ]
    header = ["Curve", "columns", "bandwidth", "df", "shape"]
    if tests := smooth_tests(fitted):
        header += ["QLR" if fitted.fit.settings.earlier_rules else "Wald", "p-value"]
        for row in rows:
            test = tests.get(row[0])
            row += ["", ""] if test is None else [f"{test[0]:.2f}", display.format_p(test[1])]
    return Table(rows, header, "l" + "r" * (len(header) - 1))


def _heading(fitted: Fitted, aic: float, bic: float) -> Table:
    fit, spec = fitted.fit, fitted.spec
    statistics, settings = fit.statistics, fit.settings
    width = "straight" if fitted.straight else f"{fit.indices[0].bandwidth:.4g}"
    rule = settings.rule + (", adaptive" if settings.adaptive and (not fitted.straight) else "")
    width = f"{width} ({rule})" if len(fit.indices) == 1 else "one for each curve"
    left = {
        "Dep. Variable": spec.response,
        "Family": fitted.family.title,
        "Family link": fitted.family.link_name,
        "Method": f"EFM, {settings.method}",
        "Kernel": settings.kernel,
        "Bandwidth": width,
        "Bias correction": "yes" if settings.bias_correction and not fitted.straight else "no",
        "Link curve df": f"{statistics.edf:.2f}",
        "Converged": "yes" if fit.converged else "NO",
        "Covariance Type": "none" if fit.covariance is None else settings.cov_type,
    }
    right = {
        "No. Observations": f"{statistics.nobs}",
        "Df Residuals": f"{statistics.df_resid:.1f}",
        "Df Model": f"{statistics.df_model:.1f}",
        "Scale": format_number(statistics.scale, 5),
        "Log-Likelihood": format_number(statistics.llf, 7),
        "Deviance": format_number(statistics.deviance, 7),
        "Null Deviance": format_number(statistics.null_deviance, 7),
        "Pearson chi2": format_number(statistics.pearson_chi2, 7),
        "AIC": format_number(aic, 7),
        "BIC": format_number(bic, 7),
    }
    if statistics.events is not None:
        right["No. Events" if fitted.family.censored else "No. Cases"] = f"{statistics.events:.10g}"
        right["LL-Null"] = format_number(-statistics.null_deviance / 2, 7)
        for name in ("Df Residuals", "Scale", "Deviance", "Null Deviance", "Pearson chi2"):
            del right[name]
    if fitted.family.sandwich or spec.categories:
        del right["Pearson chi2"]
    for k, term in enumerate(() if spec.random else spec.groups):
        levels = np.count_nonzero(~np.isnan(fit.effects[k])) if fit.effects else len(term.levels)
        left[f"{'Absorbed' if spec.absorbed else 'Strata'}, {term.name}"] = f"{levels} levels"
    left["Iterations"] = str(len(fit.history.phase) - 1)
    if fit.selection is not None:
        del left["Iterations"]
        left["Penalty"] = (
            f"{fit.selection.penalty} {fit.selection.alpha:.3g} ({fit.selection.rule or 'fixed'})"
        )
    if fit.indices[0].shape and len(fit.indices) == 1:
        left["Shape"] = fit.indices[0].shape
    if settings.lags is not None:
        left["Lags"] = str(settings.lags)
    if fit.clusters is not None:
        left["No. Clusters"] = str(fit.clusters)
    if statistics.wnobs != statistics.nobs:
        right["Sum of Weights"] = f"{statistics.wnobs:.10g}"
    size = max(len(left), len(right))
    sides = [
        [(f"{key}:", value) for key, value in side.items()] + [("", "")] * (size - len(side))
        for side in (left, right)
    ]
    rows = [[*first, "", *second] for first, second in zip(*sides, strict=True)]
    return Table(rows, align="lrllr", title="Single-Index Model Results")


def _coefficients(fitted: Fitted, shown: Array, alpha: float, eform: bool) -> list[Table]:
    """A table for each index and one for any linear part, with columns that line up."""
    coef, standardised = coefficients.coef(fitted), Coefficients(fitted).standardised
    header, cells = display.estimate_cells(coef, "coef", alpha)
    if eform:
        logs = ratios.log_ratios(fitted, coef, standardised)
        header, each = display.estimate_cells(logs, "coef", alpha, "exp(coef)")
        cells = [[new[0], *old[:-2], *new[-2:]] for new, old in zip(each, cells, strict=True)]
    elif fitted.family.ratio and not any(standardised):
        header.insert(1, "exp(coef)")
        for row, ratio in zip(cells, coef.shown(log=True)[0], strict=True):
            row.insert(1, format_number(ratio))
    own, other = (1 + eform, 1) if fitted.fit.covariance is None else (len(header), 2)
    other *= words.shows_beta(fitted) and bool(shown[: fitted.split].any())
    header, tables = [*header[:own], *["beta", "se(beta)"][:other]], dict[str, list[list[str]]]()
    beta = _beta(fitted) if other else np.zeros((len(cells), 0))
    for j, (name, part) in enumerate(zip(fitted.names, fitted.spec.layout.parts, strict=True)):
        if shown[j]:
            title = {"index": "Index", "linear": "Linear part"}.get(part, f"Index {part}")
            extra = [format_number(v) if j < fitted.split else "" for v in beta[j, :other]]
            unscaled = j < fitted.split and standardised[fitted.spec.layout.indices.index(part)]
            own_header = [_DIRECTION if unscaled and h == "coef" else h for h in header]
            tables.setdefault(title, [[title, *own_header]]).append([name, *cells[j][:own], *extra])
    if not tables:
        return []
    every = (row for rows in tables.values() for row in rows)
    widths = [max(map(len, column)) for column in zip(*every, strict=True)]
    align = "l" + "r" * len(header)
    return [Table(rows[1:], rows[0], align, widths=widths) for rows in tables.values()]
