"""Tests of whole terms, and between nested fits."""

import numpy as np
import pandas as pd
from scipy import linalg

from sim_efm.common.arrays import Array
from sim_efm.common.messages import check_choice, listing
from sim_efm.design.layout import Layout, Term
from sim_efm.fitting.records import Fitted
from sim_efm.inference.hypotheses import Restriction, dropping
from sim_efm.inference.laws import empties_index, needs_null_fit, wald_law
from sim_efm.inference.outcome import HypothesisTest, short_notes
from sim_efm.inference.significance import qlr, score, wald

_TESTS = {"qlr": qlr, "wald": wald, "score": score}


def _droppable(layout: Layout) -> list[Term]:
    """The terms that no higher-order term contains, as in R's drop1."""
    return [
        term
        for term in layout.terms
        if not any(
            set(term.factors) < set(other.factors)
            for other in layout.terms
            if other.linear == term.linear
        )
    ]


def term_table(fitted: Fitted, test: str) -> pd.DataFrame:
    check_choice("test", test, list(_TESTS))
    fitted.covariance("anova()")
    rows: dict[str, tuple[float, float, float, str]] = {}
    for term in _droppable(fitted.spec.layout):
        columns = [j for j in term.columns if fitted.fit.free[j]]
        if not columns:
            rows[term.name] = (0, np.nan, np.nan, "not in the fit")
            continue
        hypothesis = dropping(fitted, columns, term.name)
        if test == "wald" and empties_index(fitted, hypothesis):
            rows[term.name] = (len(columns), np.nan, np.nan, "the whole index: use qlr")
            continue
        found = _TESTS[test](fitted, hypothesis)
        rows[term.name] = (found.df, found.statistic, found.pvalue, short_notes(found))
    table = pd.DataFrame(list(rows.values()), list(rows), ["df", "statistic", "pvalue", "note"])
    return table if (table["note"] != "").any() else table.drop(columns="note")


def compare(small: Fitted, large: Fitted) -> HypothesisTest:
    for fitted in (small, large):
        fitted.covariance("anova()")
    _check_same_data(small, large)
    if small.fit.free.sum() > large.fit.free.sum():
        raise ValueError(
            "The first fit has more coefficients than the second. Give the smaller first."
        )
    parts = [_left_out(small, large, linear) for linear in (False, True)]
    if not sum(map(len, parts)):
        raise ValueError("The two fits span the same columns, so there is nothing to test.")
    own = {term.name for term in small.spec.layout.terms}
    extra = [term.name for term in large.spec.layout.terms if term.name not in own]
    text = "the smaller model is enough" + (f" (it lacks {', '.join(extra)})" if extra else "")
    return qlr(large, Restriction(parts[0], parts[1], np.zeros(len(parts[1])), text))


def _check_same_data(small: Fitted, large: Fitted) -> None:
    first, second = small.rows, large.rows
    if len(first.y) != len(second.y) or not first.labels.equals(second.labels):
        raise ValueError(
            f"The fits use different rows ({len(first.y):,} and {len(second.y):,}), perhaps "
            "through missing values, or in another order. Fit both to the same complete rows."
        )
    one, two = small.spec.family, large.spec.family
    probe = np.array([0.25, 0.5])
    same_family = type(one) is type(two) and np.allclose(one.variance(probe), two.variance(probe))
    if not (same_family and np.allclose(one.link(probe), two.link(probe))):
        raise ValueError("The fits have different families or links, so they are not nested.")
    pairs = {
        "responses": (first.y, second.y),
        "weights": (first.weights(one)[0], second.weights(two)[0]),
        "offsets": tuple(0.0 if rows.offset is None else rows.offset for rows in (first, second)),
    }
    for name, (a, b) in pairs.items():
        if not np.allclose(a, b, rtol=1e-12, atol=0):
            raise ValueError(f"The fits have different {name}, so they are not nested.")


def _standardised(fitted: Fitted, linear: bool) -> tuple[Array, Array]:
    used = np.flatnonzero(
        fitted.fit.free & ((np.arange(len(fitted.names)) >= fitted.split) == linear)
    )
    columns = fitted.rows.columns[:, used]
    return used, (columns - columns.mean(axis=0)) / fitted.fit.sd[used]


def _left_out(small: Fitted, large: Fitted, linear: bool) -> Array:
    """Restrictions on one part of the large model that leave the small one's columns."""
    (inner, a), (outer, b) = _standardised(small, linear), _standardised(large, linear)
    weights = (
        np.linalg.lstsq(b, a, rcond=None)[0]
        if a.size and b.size
        else np.zeros((len(outer), len(inner)))
    )
    outside = np.linalg.norm(a - b @ weights, axis=0) > 1e-6 * np.linalg.norm(a, axis=0)
    if outside.any():
        raise ValueError(
            f"The fits are not nested: {listing(np.array(small.names)[inner[outside]])} is not in "
            f"the larger model's {'linear part' if linear else 'index'}. Compare their aic "
            "instead."
        )
    rows = linalg.null_space(weights.T).T if weights.size else np.eye(len(outer))
    matrix = np.zeros((len(rows), len(large.names)))
    matrix[:, outer] = rows * large.fit.sd[outer]
    return matrix


def without_rows(fitted: Fitted) -> Fitted:
    """Drop the rows, but first run the tests of each column, term and variable that need them."""
    layout, pvalues = fitted.spec.layout, {}
    if fitted.kept_rows is None:
        return fitted
    groups = [[j] for j in range(len(fitted.names))] + [list(t.columns) for t in layout.terms]
    groups += [
        [j for term in layout.terms if name in layout.variables_of(term) for j in term.columns]
        for name in layout.variables
    ]
    for group in groups if fitted.fit.covariance is not None else ():
        columns = tuple(j for j in group if fitted.fit.free[j])
        if not columns or columns in pvalues:
            continue
        hypothesis = dropping(fitted, columns)
        if not empties_index(fitted, hypothesis) and needs_null_fit(fitted, hypothesis):
            pvalues[columns] = wald_law(fitted, hypothesis).pvalue
    return fitted.without_rows(pvalues)
