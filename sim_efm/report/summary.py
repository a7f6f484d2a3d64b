"""The summary table, and its account in words of what the coefficients mean."""

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from sim_efm.common import display
from sim_efm.common.display import Table, format_number
from sim_efm.fitting.records import Fitted
from sim_efm.inference.hypotheses import dropping
from sim_efm.inference.laws import needs_null_fit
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
    reading = [_outcome(fitted), _normalisation(fitted), _shape(fitted)]
    hidden = (tidy.estimate == 0) & (fitted.fit.selection is not None)
    if hidden.any():
        reading.append(
            f"The penalty set {hidden.sum():,} coefficients to exactly 0. They are not shown."
        )
    if fitted.fit.covariance is not None and fitted.fit.free[: fitted.split].sum() > 1:
        reading.append(
            "In the index, z is computed where the index has unit variance, so that no column's "
            "units can change it. It need not equal coef / std err." + _laws(fitted)
        )
    shown, tested = tidy[~hidden], fitted.fit.covariance is not None
    return SIMSummary([*tables, *_coefficients(shown, alpha, tested)], reading + notes)


def _laws(fitted: Fitted) -> str:
    if not fitted.fit.settings.calibrated:
        return ""
    index = np.flatnonzero(fitted.fit.free[: fitted.split])
    if any(needs_null_fit(fitted, dropping(fitted, [j])) for j in index):
        return " P-values and intervals come from score tests where z is not near enough normal."
    return " P-values and intervals allow for the error in std err itself."


def _heading(fitted: Fitted, aic: float, bic: float) -> Table:
    fit, spec = fitted.fit, fitted.spec
    statistics, settings = fit.statistics, fit.settings
    width = "straight" if fitted.straight else f"{fit.curve.bandwidth:.4g}"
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


def _coefficients(tidy: pd.DataFrame, alpha: float, tested: bool) -> list[Table]:
    """A table for the index and one for any linear part, with columns that line up."""
    header = [
        "Linear part",
        "coef",
        "std err",
        "z",
        "P>|z|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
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
        ]
        for row in tidy.itertuples()
    ]
    cells = np.array([header, *rows])[:, : len(header) if tested else 2]
    widths, align = np.char.str_len(cells).max(axis=0).tolist(), "l".ljust(cells.shape[1], "r")
    return [
        Table(cells[1:][chosen].tolist(), [title, *header[1 : len(align)]], align, widths=widths)
        for part, title in (("index", "Index"), ("linear", "Linear part"))
        if (chosen := (tidy.part == part).to_numpy()).any()
    ]


def _outcome(fitted: Fitted) -> str:
    parts = ["g(index)"]
    parts += ["the linear part"] * (fitted.split < len(fitted.names))
    parts += [
        "log(exposure)" if name == "exposure" else "the offset" for name in fitted.spec.offsets
    ]
    curve = "is a straight line, as in a GLM" if fitted.straight else "is estimated"
    curve += ": the data shows no bend" * (fitted.fit.search.stop is Stop.STRAIGHT)
    return (
        f"The model is for {fitted.spec.outcome}. On the {type(fitted.spec.family.link).__name__} "
        f"scale it is {' + '.join(parts)}, where the link curve g {curve}."
    )


def _normalisation(fitted: Fitted) -> str:
    scaling = fitted.scaling
    if scaling.reference is not None:
        return (
            f"The index's coefficients are normalised so that {fitted.names[scaling.reference]} "
            "has 1."
        )
    scale = {
        "unit": "to unit norm",
        "standardized": "to unit norm on the standardised columns",
        "index": "so that the index has unit variance",
    }[scaling.kind]
    first = fitted.names[np.flatnonzero(fitted.fit.coefficients)[0]]
    sign = (
        "signed so that the curve rises overall" if scaling.increasing else f"positive for {first}"
    )
    return (
        f"The index's coefficients are normalised {scale}, {sign}. Only their ratios have meaning."
    )


def _shape(fitted: Fitted) -> str:
    runs, outcome = fitted.fit.runs, fitted.spec.outcome
    if fitted.scaling.sign < 0:
        runs = [-run for run in runs[::-1]]
    opening, words = "Over the central 98% of the index, the fitted mean", {1: "rises", -1: "falls"}
    if not runs:
        return f"{opening} neither rises nor falls clearly, so the signs say little."
    if len(runs) == 1:
        effect = "raises" if runs[0] > 0 else "lowers"
        text = f"{opening} {words[runs[0]]}, so a positive coefficient {effect} {outcome}."
        aside = f" It also {words[-runs[0]]} in places, but within its sampling error."
        return text + aside * fitted.fit.wavers
    path = (
        ", then ".join(map(words.__getitem__, runs))
        if len(runs) < 4
        else f"rises and falls, turning {len(runs) - 1} times"
    )
    return (
        f"{opening} {path}. A coefficient's sign alone does not give its effect: see plot_link() "
        "and get_margeff()."
    )
