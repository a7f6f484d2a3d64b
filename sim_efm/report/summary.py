"""The summary table, and its account in words of what the coefficients mean."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from sim_efm.common import display
from sim_efm.common.display import Table, format_number
from sim_efm.fitting.fitted import Fitted
from sim_efm.inference.coefficients import bounds, misleading_notes
from sim_efm.inference.hypotheses import dropping
from sim_efm.inference.laws import needs_null_fit
from sim_efm.prediction.slopes import link_scale
from sim_efm.search.bandwidth import Stop


class SIMSummary(Summary):
    """A statsmodels summary in which users' names stay text in HTML and LaTeX."""

    def __init__(self, tables: list[Table], notes: list[str]) -> None:
        super().__init__()
        self.tables, self._notes = tables, notes
        self._width = max(display.WIDTH, *(table.width() for table in tables))
        self.extra_txt = "Notes:\n" + display.wrap(notes, self._width, numbered=True)

    def as_text(self) -> str:
        """The summary as plain text."""
        first, *others = (table.as_text(self._width) for table in self.tables)
        rest = [text.split("\n", 1)[1] for text in others]  # Tables share the rule between them.
        return "\n".join([first, *rest, "", self.extra_txt])

    def as_html(self) -> str:
        """The summary as HTML."""
        return "\n".join(table.as_html() for table in self.tables) + display.paragraphs(self._notes)

    def as_latex(self) -> str:
        """The summary as LaTeX. It needs the booktabs package."""
        tables = [table.as_latex_tabular() for table in self.tables]
        return "\n\n".join([*tables, *map(display.latex, self._notes)])

    def __repr__(self) -> str:
        return self.as_text()


def summarise(
    fitted: Fitted, tidy: pd.DataFrame, aic: float, bic: float, notes: list[str], alpha: float
) -> SIMSummary:
    tables = [_heading(fitted, aic, bic)]
    reading = [f"{_outcome(fitted)} {_shapes(fitted)}", f"{_normalisation(fitted)}{_laws(fitted)}"]
    hidden = (tidy.estimate == 0) & (fitted.fit.selection is not None)
    if hidden.any():
        reading.append(
            f"The penalty set {hidden.sum():,} coefficients to exactly 0. They are not shown."
        )
    shown, tested = tidy[~hidden], fitted.fit.covariance is not None
    if len(fitted.spans) > 1:
        tables.append(_curves(fitted))
    if fitted.scaling.kind != "link":  # An index of one column has no coefficient to show.
        lone = shown.groupby("part").term.transform("size").eq(1) & (shown.part != "linear")
        shown = shown[~lone] if len(fitted.spans) > 1 else shown
    linked = fitted.scaling.kind != "link" and tidy.link_estimate[: fitted.split].notna().any()
    return SIMSummary([*tables, *_coefficients(shown, alpha, tested, linked)], reading + notes)


def as_summary2(summary: SIMSummary, tidy: pd.DataFrame, alpha: float) -> Any:
    from statsmodels.iolib import summary2

    header = ["Coef.", "Std.Err.", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    other, cells = summary2.Summary(), np.array(summary.tables[0].data, dtype=object)
    other.add_title(summary.tables[0].title)
    other.add_df(pd.DataFrame(cells[:, [0, 1, 3, 4]]), index=False, header=False, align="l")
    other.add_df(tidy.set_index("term").iloc[:, 1:7].set_axis(header, axis=1).rename_axis(None))
    for note in summary._notes:
        other.add_text(note)
    return other


def _laws(fitted: Fitted) -> str:
    fit, free = fitted.fit, fitted.relaxed
    if fit.covariance is None:
        return ""
    text = (
        ""
        if fitted.scaling.kind == "link"
        else " z does not depend on units, so need not be coef / std err."
    )
    index = [
        j
        for span in fitted.spans
        if fit.free[span].sum() > 1
        for j in span.start + np.flatnonzero(fit.free[span])
    ]
    if any(needs_null_fit(free, dropping(free, [j])) for j in index):
        text += " P-values and intervals are from score tests where z is not near enough normal."
    elif fit.settings.calibrated:
        text += " P-values and intervals allow for the error in std err itself."
    if bounds(fitted).any():
        text += " Where a sign is required, they are one-sided near 0."
    return text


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
    return Table(rows, ["Curve", "columns", "bandwidth", "df", "shape"], "lrrrr")


def _heading(fitted: Fitted, aic: float, bic: float) -> Table:
    fit, spec = fitted.fit, fitted.spec
    statistics, settings = fit.statistics, fit.settings
    width = "straight" if fitted.straight else f"{fit.indices[0].bandwidth:.4g}"
    width = width if len(fit.indices) == 1 else "below"
    rule = settings.rule + ", adaptive" * (settings.adaptive and not fitted.straight)
    left = {
        "Dep. Variable": spec.response,
        "Family": type(spec.family).__name__,
        "Family link": type(spec.family.link).__name__,
        "Method": f"EFM, {settings.method}",
        "Kernel": settings.kernel,
        "Bandwidth": f"{width} ({rule})",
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


def _coefficients(tidy: pd.DataFrame, alpha: float, tested: bool, linked: bool) -> list[Table]:
    """A table for each index and one for any linear part, with columns that line up."""
    header = [
        "Linear part",
        "coef",
        "std err",
        "z",
        "P>|z|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
        "on link",
    ]
    rows = [
        [
            row.term,
            format_number(row.estimate),
            format_number(row.std_error),
            f"{row.statistic:.3f}" if abs(row.statistic) < 1e5 else f"{row.statistic:.2e}",
            f"{row.p_value:.3f}",
            format_number(row.conf_low),
            format_number(row.conf_high),
            format_number(row.link_estimate) if np.isfinite(row.link_estimate) else "",
        ]
        for row in tidy.itertuples()
    ]
    kept = [*range(7 if tested else 2), *[7] * int(linked)]
    cells, parts = np.array([header, *rows])[:, kept], list(dict.fromkeys(tidy.part))
    titles = [
        {"index": "Index", "linear": "Linear part"}.get(part, f"Index {part}") for part in parts
    ]
    widths, align = np.char.str_len(cells).max(axis=0).tolist(), "l".ljust(cells.shape[1], "r")
    widths[0] = max([widths[0], *map(len, titles)])
    return [
        Table(
            cells[1:][(tidy.part == part).to_numpy()].tolist(),
            [title, *cells[0, 1:]],
            align,
            widths=widths,
        )
        for part, title in zip(parts, titles, strict=True)
    ]


def _outcome(fitted: Fitted) -> str:
    layout = fitted.spec.layout
    parts = [f"g({name})" for name in layout.indices]
    parts[0] += f" for each level of {layout.by}" * (layout.by is not None)
    parts += ["the linear part"] * (fitted.split < len(fitted.names))
    parts += [
        "log(exposure)" if name == "exposure" else "the offset" for name in fitted.spec.offsets
    ]
    link, total = type(fitted.spec.family.link).__name__, " + ".join(parts)
    text = f"The model is for {fitted.spec.outcome}, which on the {link} scale is {total}."
    if all(index.search.stop is Stop.STRAIGHT for index in fitted.fit.indices):
        text += " The data shows no bend, so g is a straight line, as in a GLM."
    return text


def _normalisation(fitted: Fitted) -> str:
    scaling, fit = fitted.scaling, fitted.fit
    if scaling.kind == "link":
        return "Index coefficients are β times the curve's average slope, in the units of a GLM's."
    if scaling.reference is not None:
        how = f"so that {fitted.names[scaling.reference]} has 1"
    else:
        how = {
            "unit": "to unit norm",
            "standardized": "to unit norm on the standardised columns",
            "index": "so that the index has unit variance",
        }[scaling.kind]
        first = (
            fitted.names[np.flatnonzero(fit.coefficients)[0]]
            if len(fit.indices) == 1
            else "each first column"
        )
        how += (
            ", signed so that the curve rises overall"
            if scaling.increasing
            else f", positive for {first}" * (fit.signs is None)
        )
    text = f"coef is normalised {how}, so only its ratios have meaning."
    if (found := link_scale(fitted)) is None:
        return text
    if not all(found.misleading):
        text += ' "on link" is coef times the curve\'s average slope: read signs and sizes there.'
    return " ".join([text, *misleading_notes(fitted)])


def _shapes(fitted: Fitted) -> str:
    names = fitted.spec.layout.indices
    return " ".join(
        _shape(fitted, k, "the index" if len(names) == 1 else name) for k, name in enumerate(names)
    )


def _shape(fitted: Fitted, k: int, name: str) -> str:
    index, words = fitted.fit.indices[k], {1: "rises", -1: "falls"}
    runs = (
        index.runs
        if fitted.scaling.factor(fitted.fit.coefficients, k) > 0
        else [-run for run in index.runs[::-1]]
    )
    opening = f"Over the central 98% of {name}, the fitted mean" if not k else f"Along {name} it"
    if not runs:
        return f"{opening} neither rises nor falls clearly."
    if len(runs) == 1:
        aside = ", apart from wobbles within its sampling error" * index.wavers
        return f"{opening} {words[runs[0]]}{aside}."
    path = (
        ", then ".join(map(words.__getitem__, runs))
        if len(runs) < 4
        else f"rises and falls, turning {len(runs) - 1} times"
    )
    path = "both rises and falls" if len(index.curves) > 1 else path
    return f"{opening} {path}, so a sign alone does not give an effect: see plot_link()."
