"""Checks of the model's form: a predictor with a curve of its own, or a missed direction."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.common.display import format_p
from sim_efm.common.notes import Kind
from sim_efm.design.columns import levels
from sim_efm.design.columns.layout import Term
from sim_efm.design.tables import is_numeric
from sim_efm.fitting.advice import is_possible, offer
from sim_efm.fitting.fitted import Fitted
from sim_efm.inference.lack_of_fit import index_test
from sim_efm.prediction.misfit import misfit_of, spline_remedy
from sim_efm.report.checks.base import LEVEL, Check, faint
from sim_efm.search.linearity import added_terms, bends

#: A factor with more levels is not tested for a shift.
_MOST_LEVELS = 50
#: A curve for each level is offered only if each has so many rows.
_ROWS_FOR_A_CURVE = 50


def missed_direction(fitted: Fitted) -> Iterator[Check]:
    if fitted.fit.free[: fitted.split].sum() < 2:
        return
    test, layout = index_test(fitted), fitted.spec.layout
    evidence = f"(p = {format_p(test.pvalue)})."
    if test.pvalue >= LEVEL:
        yield Check("Missed direction", f"{faint(test.pvalue, 'second direction')} {evidence}")
        return
    weights = test.details["direction"]
    sizes = weights.abs() * pd.Series(fitted.fit.sd, fitted.names)[weights.index]
    large = {fitted.names.index(name) for name in sizes.index[sizes > 0.3 * sizes.max()]}
    terms = [term for term in layout.terms if large & set(term.columns)]
    side = " + ".join(dict.fromkeys(":".join(term.factors) for term in terms))
    finding = f"the residuals follow another direction, mostly along {side} {evidence}"
    if all(map(layout.is_categorical, terms)):
        yield Check("Missed direction", finding, *_shifting(fitted, terms[0]))
        return
    given = (fitted.call and fitted.call.model.get("indices")) or {}
    call = ""
    if len(terms) == 1 and len(terms[0].columns) == len(terms[0].factors) == 1:
        call = spline_remedy(fitted, terms[0], alone=True)
    elif not (given or fitted.spec.matrices or fitted.straight):  # Two lines would be one.
        call = offer(fitted, indices={"second": side})
    advice = "Give that direction a curve of its own." if call else "Try an interaction of those."
    yield Check("Missed direction", finding, advice, call)


def _shifting(fitted: Fitted, term: Term) -> tuple[str, str]:
    """Advice, and the call, to move a factor from the index to the linear part."""
    code, left = ":".join(term.factors), fitted.fit.free[fitted.spans[0]].copy()
    if term.linear or term.part or not fitted.spec.formula:
        return f"Try {code} in an interaction.", ""
    left[term.columns] = False
    if left.sum() < 2 or fitted.problem.discrete[fitted.spans[0]][left].all():
        return _by_level(fitted, term, left)
    linear = " + ".join(filter(None, (fitted.spec.linear, code)))
    return f"Move {code} to the linear part.", offer(fitted, f". ~ . - {code}", linear=linear)


def _by_level(fitted: Fitted, term: Term, left: Array) -> tuple[str, str]:
    """A curve for each level, if each has enough rows, and the columns ``left`` can carry them."""
    layout, code = fitted.spec.layout, term.factors[0]
    plain = len(term.factors) == 1 and layout.is_categorical(term) and not fitted.family.ratio
    if plain and layout.by is None and not fitted.problem.discrete[fitted.spans[0]][left].all():
        sizes = np.bincount(layout.values(code, fitted.rows.inputs()))
        if sizes.min() >= _ROWS_FOR_A_CURVE and (call := offer(fitted, f". ~ . - {code}", by=code)):
            return f"Give each level of {code} a curve of its own.", call
    return f"Try {term.name} in an interaction.", ""


def cycles(fitted: Fitted) -> Iterator[Check]:
    """What the fit's own notes say of a cycle."""
    for note in fitted.notes_of(Kind.CYCLE)[:1]:
        finding, _, call = note.text.partition(" Use ")
        yield Check("Cycle", finding, "Add the cycle to the linear part.", call.removesuffix("."))


def along_predictors(fitted: Fitted) -> list[Check]:
    """Score tests for a bend in each numeric variable, or a shift for each level.

    The curve imitates a bend, and that also shifts the levels. So bends come first, and among them
    the one that moves an effect, or else the clearest.
    """
    variables, layout, found = fitted.rows.values(), fitted.spec.layout, []
    misfit = misfit_of(fitted)
    for name, values in variables.items():
        terms = [term for term in layout.terms if name in layout.variables_of(term)]
        if not terms:  # Its levels have their own curves.
            continue
        numeric = is_numeric(values) and len(np.unique(values)) > 3
        if bent := numeric and not all(map(layout.is_categorical, terms)):
            extra = bends(values.astype(float), fitted.problem.count)
        else:
            codes, seen = levels.factorize(values)
            if len(seen) > _MOST_LEVELS or all(term.linear for term in terms):
                continue
            extra = 1.0 * (codes[:, None] == np.arange(1, len(seen)))
        statistic, df, pvalue = added_terms(fitted.leverage, extra, fitted.robust)
        if not df:  # The fit already spans these terms.
            continue
        pvalue = min(pvalue * len(variables), 1.0)  # Bonferroni's rule.
        evidence = f"(chi2 = {statistic:.1f} on {df} df, adjusted p = {format_p(pvalue)})."
        check = Check(f"Residuals along {name}", f"{faint(pvalue, 'pattern')} {evidence}")
        named = misfit is not None and terms[0].factors == (misfit.predictor,)
        if pvalue < LEVEL or named:
            problem = "acts non-linearly" if bent else "shifts the curve up or down"
            remedy = _bending(fitted, name, terms) if bent else _shifting(fitted, terms[0])
            check = Check(check.check, f"{name} {problem} {evidence}", *remedy)
        found.append(((not named, not bent, pvalue, -statistic), check))
    return [check for _, check in sorted(found)]


def _bending(fitted: Fitted, name: str, terms: list[Term]) -> tuple[str, str]:
    plain = (t for t in terms if len(t.factors) == len(t.columns) == 1)
    smooth = (t for t in terms if not t.linear and fitted.spec.layout.is_smooth(t.part))
    if (term := next(plain, None)) is None or any(smooth):
        return f"Give {name} a more flexible term.", ""
    others = ""
    if not (fitted.call and fitted.call.auto) and is_possible(fitted, indices="auto"):
        others = ', as indices="auto" does for every predictor'
    return f"Let {name} have a curve of its own{others}.", spline_remedy(fitted, term, alone=True)
