"""One report that checks a fit and says what to try next."""

import html
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from sim_efm.common.display import WIDTH, format_p
from sim_efm.common.messages import listing
from sim_efm.common.notes import Kind, texts
from sim_efm.design import levels
from sim_efm.design.tables import is_numeric
from sim_efm.equation.solver import solve
from sim_efm.fitting.findings import bandwidth_note
from sim_efm.fitting.records import Fitted
from sim_efm.search.bandwidth import Stop
from sim_efm.search.linearity import added_terms, bends
from sim_efm.search.starts import AGREE

#: The chance of wrongly flagging any predictor's residuals.
_LEVEL = 0.01


class _Check(NamedTuple):
    check: str
    finding: str
    advice: str = ""


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The outcome of `SIMResults.diagnose`. It prints as a report.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each check, with ``ok``, ``finding`` and ``advice``.
    """

    table: pd.DataFrame

    def _heading(self) -> str:
        return f"Diagnosis: {(~self.table.ok).sum()} of {len(self.table)} checks need attention"

    def __repr__(self) -> str:
        lines = [self._heading(), "=" * WIDTH]
        for row in self.table.itertuples():
            mark = "[ok]    " if row.ok else "[CHECK] "
            lines.append(
                textwrap.fill(
                    f"{row.Index}: {row.finding}",
                    WIDTH,
                    initial_indent=mark,
                    subsequent_indent=" " * 8,
                )
            )
            if row.advice:
                lines.append(
                    textwrap.fill(
                        row.advice,
                        WIDTH,
                        initial_indent=" " * 8 + "-> ",
                        subsequent_indent=" " * 11,
                    )
                )
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        with pd.option_context("display.max_colwidth", None):
            return f"<p>{html.escape(self._heading())}</p>{self.table.to_html()}"


def diagnose(fitted: Fitted) -> Diagnosis:
    fitted.covariance("diagnose()")
    checks = [
        _convergence(fitted),
        _starts(fitted),
        _bandwidth(fitted),
        _sensitivity(fitted),
        _identification(fitted),
        _dispersion(fitted),
        *_residuals(fitted),
    ]
    table = pd.DataFrame(checks).set_index("check")
    table.insert(0, "ok", table.advice == "")
    return Diagnosis(table)


def _convergence(fitted: Fitted) -> _Check:
    finding = f"the next step would be {fitted.fit.history.remaining[-1]:.1g} standard errors."
    if fitted.fit.converged:
        return _Check("Convergence", "the equation is solved; " + finding)
    return _Check(
        "Convergence",
        "the equation is not solved; " + finding,
        "Raise maxiter, or widen the bandwidth.",
    )


def _starts(fitted: Fitted) -> _Check:
    starts = fitted.fit.starts
    if not starts:
        return _Check(
            "Starts", "one start was enough: it was given, or the fit is a line or has one column."
        )
    agreeing = sum(correlation > AGREE for _, _, correlation in starts)
    finding = f"{agreeing} of {len(starts)} starts reached this direction"
    rivals = [excess for _, excess, correlation in starts if correlation <= AGREE]
    if not rivals or min(rivals) > 10:
        return _Check(
            "Starts", finding + (", and the others fit clearly worse." if rivals else ".")
        )
    return _Check(
        "Starts",
        finding + ", and another direction fits about as well.",
        "The data may hold two indices, or little signal. Try start_params, or fewer terms.",
    )


def _bandwidth(fitted: Fitted) -> _Check:
    search, rule, note = fitted.fit.search, fitted.fit.settings.rule, bandwidth_note(fitted)
    value = f"{search.bandwidth:g}"
    if note is not None:
        return _Check("Bandwidth", f"{value} is limited by the stability of the fit.", note.text)
    if search.stop is Stop.STRAIGHT:
        return _Check("Bandwidth", "the data shows no bend, so the fit is the GLM.")
    if search.stop is Stop.WIDEST:
        advice = "A GLM may be enough: see linearity_test()."
        return _Check(
            "Bandwidth",
            f"{value} is at the wide edge of the search: nearly a straight line.",
            advice,
        )
    if search.stop is Stop.NARROWEST:
        advice = "The curve may have a jump, or there is almost no noise: see plot_link()."
        return _Check("Bandwidth", f"{value} is at the narrow edge of the search.", advice)
    where = (
        "lies inside the range searched" if rule in ("cv", "gcv") else "was set without a search"
    )
    return _Check("Bandwidth", f"{value} {where}.")


def _sensitivity(fitted: Fitted) -> _Check:
    state, fit = fitted.state, fitted.fit
    errors = np.sqrt(np.diag(fitted.covariance("diagnose()")))
    moves = np.zeros(len(errors))
    for factor in (1 / 1.5, 1.5):
        theta = solve(state.problem, state.theta, state.bandwidth * factor, 60, 0.01).state.theta
        change = np.abs(state.problem.basis @ theta - fit.coefficients)
        moves = np.maximum(moves, change / np.where(errors > 0, errors, np.inf))
    finding = (
        f"a bandwidth 1.5 times wider or narrower moves a coefficient by at most {moves.max():.1f} "
        f"standard errors ({fitted.names[moves.argmax()]})."
    )
    advice = "The model may be misspecified. Report the fit at more than one bandwidth."
    return _Check("Sensitivity", finding, advice if moves.max() > 1.5 else "")


def _identification(fitted: Fitted) -> _Check:
    fit, name = fitted.fit, "Identification"
    free = fit.free[: fitted.split]
    if free.sum() > 1 and fitted.problem.discrete[: fitted.split][free].all():
        return _Check(name, "the index has no continuous predictor.", "Add one, or use a GLM.")
    if not fit.estimated.all():
        dropped = listing(np.array(fitted.names)[~fit.estimated])
        return _Check(name, f"{dropped} is constant or collinear.", "Remove it from the formula.")
    assert fit.pivot is not None
    angle = min(np.degrees(np.sqrt(max(fit.pivot.turn, 0.0))), 90)
    finding = f"the index's direction has a standard error of {angle:.1f} degrees"
    return _Check(name, finding + ".", " ".join(texts(fitted.notes_of(Kind.LIBERAL))))


def _dispersion(fitted: Fitted) -> _Check:
    statistics, settings = fitted.fit.statistics, fitted.fit.settings
    if statistics.binary and fitted.rows.var_weights is None:
        return _Check("Dispersion", "a 0/1 response cannot be overdispersed.")
    ratio = statistics.pearson_chi2 / statistics.divisor
    finding = f"Pearson chi2 / df is {ratio:.3g}, and the scale is {statistics.scale:.3g}."
    if settings.cov_type != "nonrobust":
        return _Check("Dispersion", finding + " The robust covariance does not rely on it.")
    return _Check("Dispersion", finding, " ".join(texts(fitted.notes_of(Kind.VARIANCE))))


def _residuals(fitted: Fitted) -> Iterator[_Check]:
    """Score tests for a bend in each numeric variable, or a shift for each level."""
    variables, layout = fitted.rows.values(), fitted.spec.layout
    for name, values in variables.items():
        terms = [term for term in layout.terms if name in layout.variables_of(term)]
        if (
            is_numeric(values)
            and len(np.unique(values)) > 3
            and not all(map(layout.is_categorical, terms))
        ):
            extra, problem = bends(values.astype(float), fitted.problem.count), "acts non-linearly"
            advice = f"Try bs({name}, df=4) in the formula, or a transform of {name}."
        else:
            codes, found = levels.factorize(values)
            if len(found) > 50 or all(term.linear for term in terms):
                continue
            extra, problem = (
                1.0 * (codes[:, None] == np.arange(1, len(found))),
                "shifts the curve up or down",
            )
            advice = f"Try {name} in linear=, or in an interaction."
        statistic, df, pvalue = added_terms(fitted.leverage, extra, fitted.robust)
        if not df:  # The fit already spans these terms.
            continue
        evidence = f"(chi2 = {statistic:.1f} on {df} df, p = {format_p(pvalue)})."
        if pvalue < _LEVEL / len(variables):
            yield _Check(f"Residuals along {name}", f"{name} {problem} {evidence}", advice)
        else:
            yield _Check(f"Residuals along {name}", f"no clear pattern {evidence}")
