"""Tests of whole terms, and between nested fits."""

import numpy as np
import pandas as pd
from scipy import linalg

from sim_efm.arrays import Array
from sim_efm.design.layout import Layout, Term
from sim_efm.fitting.records import Fitted
from sim_efm.inference.hypotheses import Restriction, restriction
from sim_efm.inference.outcome import HypothesisTest
from sim_efm.inference.significance import empties_index, qlr, wald
from sim_efm.messages import check_choice, listing

_SHORT_NOTES = {
    "liberal": "may be liberal",
    "theorem": "outside the theorem",
    "converge": "not converged",
    "fits better": "null fits better",
    "disagrees": "Wald disagrees",
    "Collinear": "collinear columns left out",
    "clusters": "few clusters",
    "selected": "ignores selection",
    "variance function": "variance looks wrong",
    "ignores cov_type": "not robust",
}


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
    check_choice("test", test, ("qlr", "wald"))
    fitted.covariance("anova()")
    rows: dict[str, tuple[float, float, float, str]] = {}
    for term in _droppable(fitted.spec.layout):
        columns = [j for j in term.columns if fitted.fit.free[j]]
        if not columns:
            rows[term.name] = (0, np.nan, np.nan, "not in the fit")
            continue
        matrix = np.eye(len(fitted.names))[columns]
        hypothesis = restriction(fitted, matrix, np.zeros(len(columns)), term.name)
        if test == "wald" and empties_index(fitted, hypothesis):
            rows[term.name] = (len(columns), np.nan, np.nan, "the whole index: use qlr")
            continue
        found = (wald if test == "wald" else qlr)(fitted, hypothesis)
        notes = [
            next(
                (short for key, short in _SHORT_NOTES.items() if key in note),
                "see the test's notes",
            )
            for note in found.notes
        ]
        rows[term.name] = (found.df, found.statistic, found.pvalue, "; ".join(notes))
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
