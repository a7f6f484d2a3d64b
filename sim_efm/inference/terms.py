"""Tests of whole terms, and between nested fits."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.genmod import families

from sim_efm.common.arrays import Array
from sim_efm.common.messages import check_choice, listing
from sim_efm.design.columns.layout import Layout, Term
from sim_efm.fitting.fitted import Fitted
from sim_efm.fitting.records import LinkScale
from sim_efm.fitting.scaling import AVERAGES
from sim_efm.fitting.statistics import null_log_likelihood
from sim_efm.inference.coefficients import link_of
from sim_efm.inference.hypotheses import Restriction, dropping
from sim_efm.inference.lack_of_fit import linearity_of
from sim_efm.inference.outcome import HypothesisTest, short_notes
from sim_efm.inference.significance import (
    against_flat,
    can_be_tested,
    has_no_wald_test,
    qlr,
    score,
    too_few_clusters,
    turning_smooth,
    wald,
)
from sim_efm.inference.wald import Coefficients
from sim_efm.loss.glm import are_alike
from sim_efm.prediction.concordance import concordance
from sim_efm.prediction.misfit import misfit_of
from sim_efm.prediction.ordered import threshold_errors
from sim_efm.prediction.slopes import link_scale
from sim_efm.prediction.treatment import treatment_effects

_TESTS = {"qlr": qlr, "wald": wald, "score": score}


def _droppable(layout: Layout) -> list[Term]:
    """The terms that no higher-order term contains, as in R's drop1."""
    return [
        term
        for term in layout.terms
        if not any(
            set(term.factors) < set(other.factors)
            for other in layout.terms
            if (other.linear, other.part) == (term.linear, term.part)
        )
    ]


def term_table(fitted: Fitted, test: str) -> pd.DataFrame:
    """A row for each term, with its test."""
    check_choice("test", test, list(_TESTS))
    fitted.covariance("anova()")
    rows: dict[str, tuple[float, float, float, str, str]] = {}
    for term in _droppable(fitted.spec.layout):
        columns = [j for j in term.columns if fitted.testable[j]]
        if not columns:
            rows[term.name] = (0, np.nan, np.nan, "", "not in the fit")
            continue
        hypothesis = dropping(fitted, columns, term.name)
        if (
            test == "wald"
            and has_no_wald_test(fitted, hypothesis)
            and not turning_smooth(fitted, hypothesis)
        ):
            rows[term.name] = (len(columns), np.nan, np.nan, "", "a whole index: use qlr")
            continue
        if too_few_clusters(fitted, hypothesis):
            rows[term.name] = (len(columns), np.nan, np.nan, "", "too few clusters to test it")
            continue
        found = _TESTS[test](fitted, hypothesis)
        distribution = str(found._distribution) if found.law else ""
        rows[term.name] = (
            found.df,
            found.statistic,
            found.pvalue,
            distribution,
            short_notes(found),
        )
    table = pd.DataFrame(
        list(rows.values()), list(rows), ["df", "statistic", "pvalue", "law", "note"]
    )
    return table.drop(columns=[name for name in ("law", "note") if (table[name] == "").all()])


def compare(small: Fitted, large: Fitted, test: str) -> HypothesisTest:
    """The quasi-likelihood ratio tests between nested fits."""
    check_choice("test", test, list(_TESTS))
    for fitted in (small, large):
        fitted.covariance("anova()")
    if _dropped_rows(large) and len(small.rows.kept) == len(large.rows.kept):
        shared = large.rows.kept[small.rows.kept]  # The larger model has more levels to drop.
        if np.count_nonzero(~shared) <= _dropped_rows(large):
            small = replace(small, kept_rows=small.rows.take(shared))
    check_same_data(small, large)
    if small.fit.free.sum() > large.fit.free.sum():
        raise ValueError(
            "The first fit has more coefficients than the second. Give the smaller first."
        )
    one, two = small.spec.layout, large.spec.layout
    if one.by != two.by or not set(one.indices) <= set(two.indices):
        raise ValueError(
            "The fits are not nested by their coefficients: they differ in by=, or the first has "
            "an "
            "index that the second lacks. To compare curves by level, use curve_test()."
        )
    spans = dict(zip(one.indices, one.spans, strict=True))
    each = (
        _left_out(small, large, spans.get(n, slice(0)), s)
        for n, s in zip(two.indices, two.spans, strict=True)
    )
    parts = [
        np.vstack(list(each)),
        _left_out(small, large, slice(small.split, None), slice(large.split, None)),
    ]
    if not sum(map(len, parts)):
        raise ValueError(
            "The two fits span the same columns, so there is nothing to test. "
            "To test the curve against a straight line, use linearity_test()."
        )
    own = {term.name for term in small.spec.layout.terms}
    extra = [term.name for term in large.spec.layout.terms if term.name not in own]
    text = "the smaller model is enough" + (f" (it lacks {', '.join(extra)})" if extra else "")
    return _TESTS[test](large, Restriction(parts[0], parts[1], np.zeros(len(parts[1])), text))


def _dropped_rows(fitted: Fitted) -> int:
    return int(sum(dropped.rows.sum() for dropped in fitted.spec.dropped)) + fitted.spec.separated


def check_same_glm(glm: Any, fitted: Fitted) -> None:
    """Refuse a GLM that is not this model with straight curves."""
    rows, model = fitted.rows, glm.model
    if not fitted.problem.loss.binnable or fitted.spec.random:
        raise ValueError("No GLM is this model with a straight curve. Use its linearity_test().")
    own = np.ones(len(model.endog), dtype=bool)
    if len(own) == len(rows.y) + _dropped_rows(fitted) > len(rows.y):  # The GLM keeps those rows.
        whole = len(own) == len(rows.kept) or model.data.row_labels is None
        own = np.resize(rows.kept, len(own)) if whole else model.data.row_labels.isin(rows.labels)
    if own.sum() != len(rows.y) or not np.allclose(model.endog[own], rows.y):
        raise ValueError(
            "The GLM has other rows, or another response. Fit both to the same 0/1 or numeric one."
        )
    _check_same_family(getattr(model, "family", families.Gaussian()), fitted.spec.family)
    if not hasattr(model, "family") and not hasattr(model, "wexog"):
        raise TypeError(
            f"anova takes results of smf.glm or smf.ols, not of {type(model).__name__}."
        )
    shifts: list[Any] = [getattr(model, name, None) for name in ("offset", "exposure")]
    offset = sum(shift for shift in shifts if shift is not None)
    weights = getattr(model, "iweights", getattr(model, "weights", 1.0)) * getattr(
        model, "n_trials", 1.0
    )
    offset, weights = (np.broadcast_to(values, own.shape)[own] for values in (offset, weights))
    ratio = weights / rows.weights(fitted.spec.kind)[0]
    if not np.allclose(offset, 0.0 if rows.offset is None else rows.offset) or not np.allclose(
        ratio, ratio[0]
    ):
        raise ValueError("The GLM has other weights or another offset, so the fits are not nested.")
    ours, theirs = (
        linalg.orth((c - c.mean(axis=0)) / (c.std(axis=0) + 1e-300) * (np.ptp(c, axis=0) > 0))
        for c in (np.asarray(rows.columns), model.exog[own])
    )
    if (
        fitted.spec.layout.by is not None
        or ours.shape != theirs.shape
        or np.linalg.norm(ours.T @ theirs) ** 2 < ours.shape[1] - 1e-6
    ):
        raise ValueError(
            "The GLM must have the same columns as the single-index model, which must have no by=. "
            "Test other columns with qlr_test(), and curves by level with curve_test()."
        )


def _check_same_family(one: Any, two: Any) -> None:
    if not are_alike(one, two):
        raise ValueError("The fits have different families or links, so they are not nested.")


def check_same_data(small: Fitted, large: Fitted) -> None:
    first, second = small.rows, large.rows
    if len(first.y) != len(second.y) or not first.labels.equals(second.labels):
        raise ValueError(
            f"The fits use different rows ({len(first.y):,} and {len(second.y):,}), perhaps "
            "through missing values, or in another order. Fit both to the same complete rows."
        )
    _check_same_family(small.spec.family, large.spec.family)
    if (small.spec.absorbed, small.spec.random) != (large.spec.absorbed, large.spec.random):
        raise ValueError("Only one of the fits has absorb= or random=. Give both the same.")
    pairs = {
        "times": tuple(0.0 if rows.spells is None else rows.spells for rows in (first, second)),
        "strata or absorbed terms": tuple(
            -1 if rows.groups is None else rows.groups for rows in (first, second)
        ),
        "responses": (first.y, second.y),
        "weights": (first.weights(small.family)[0], second.weights(large.family)[0]),
        "offsets": tuple(0.0 if rows.offset is None else rows.offset for rows in (first, second)),
    }
    for name, (a, b) in pairs.items():
        if np.shape(a)[1:] != np.shape(b)[1:] or not np.allclose(a, b, rtol=1e-12, atol=0):
            raise ValueError(f"The fits have different {name}, so they are not nested.")


def _standardised(fitted: Fitted, span: slice) -> tuple[Array, Array]:
    used = np.arange(len(fitted.names))[span][fitted.fit.free[span]]
    columns = np.asarray(fitted.rows.columns[:, used])
    return used, (columns - columns.mean(axis=0)) / fitted.fit.sd[used]


def _left_out(small: Fitted, large: Fitted, own: slice, span: slice) -> Array:
    """Restrictions on one part of the large model that leave the small one's columns."""
    (inner, a), (outer, b) = _standardised(small, own), _standardised(large, span)
    weights = (
        np.linalg.lstsq(b, a, rcond=None)[0]
        if a.size and b.size
        else np.zeros((len(outer), len(inner)))
    )
    outside = np.linalg.norm(a - b @ weights, axis=0) > 1e-6 * np.linalg.norm(a, axis=0)
    if outside.any():
        raise ValueError(
            f"The fits are not nested: {listing(np.array(small.names)[inner[outside]])} is not in "
            f"the larger model's {'linear part' if span.stop is None else 'index'}. Compare their "
            "aic "
            "instead."
        )
    rows = linalg.null_space(weights.T).T if weights.size else np.eye(len(outer))
    matrix = np.zeros((len(rows), len(large.names)))
    matrix[:, outer] = rows * large.fit.sd[outer]
    return matrix


def smooth_tests(fitted: Fitted) -> dict[str, tuple[float, float]]:
    """The statistic and p-value of each smooth term. They are remembered, and saved."""
    layout, link = fitted.spec.layout, link_scale(fitted)
    found = {} if link is None else link.smooth_tests
    found.update(fitted.remembered("smooth tests", dict))  # Every link scale has the same.
    fitted.memory["smooth tests"] = found
    for k, name in enumerate(
        layout.indices if fitted.has_rows and fitted.fit.covariance is not None else ()
    ):
        hypothesis = dropping(fitted, [fitted.spans[k].start])
        if layout.is_smooth(k) and name not in found and not too_few_clusters(fitted, hypothesis):
            test = against_flat(fitted, hypothesis, k)
            found[name] = test.statistic, test.pvalue
    return found


def spline_tests(fitted: Fitted) -> dict[Term, HypothesisTest | None]:
    """Wald's test of each term that is a spline of one variable, or None if it has none."""
    layout, found = fitted.spec.layout, {}
    for term in layout.terms if fitted.fit.covariance is not None else ():
        alone = len(term.factors) == len(layout.variables_of(term)) == 1
        columns = [j for j in term.columns if fitted.testable[j]]
        if alone and columns and layout.spline_columns[term.start]:
            hypothesis = dropping(fitted, columns)
            found[term] = wald(fitted, hypothesis) if can_be_tested(fitted, hypothesis) else None
    return found


def _kept_link(fitted: Fitted) -> LinkScale:
    """The link scale, with ν for each column, term, variable and index, and the smooths' tests."""
    layout = fitted.spec.layout
    groups = [[j] for j in range(len(fitted.names))] + [list(t.columns) for t in layout.terms]
    groups += [list(range(span.start, span.stop)) for span in fitted.spans]
    groups += [
        [j for term in layout.terms if name in layout.variables_of(term) for j in term.columns]
        for name in layout.variables
    ]
    sets = dict.fromkeys(tuple(j for j in group if fitted.fit.free[j]) for group in groups)
    hypotheses = [dropping(fitted, columns) for columns in sets if columns and fitted.own_df]
    Coefficients(fitted).degrees_of_freedom([h for h in hypotheses if can_be_tested(fitted, h)])
    Coefficients(fitted, True).degrees_of_freedom([h for h in hypotheses if h.df == 1])
    smooth_tests(fitted)
    return copy.deepcopy(link_of(fitted))


def without_rows(fitted: Fitted) -> Fitted:
    """Drop the rows, but first find all that the summary and `wald` need of them."""
    if not fitted.has_rows:
        return fitted
    statistics = replace(
        fitted.fit.statistics,
        llnull=null_log_likelihood(fitted),
        linearity=linearity_of(fitted),
        treatment_effects=treatment_effects(fitted),
        threshold_errors=threshold_errors(fitted),
        misfit=misfit_of(fitted),
    )
    if fitted.family.censored:
        statistics = replace(statistics, concordance=concordance(fitted))
    rowless = fitted.without_rows({name: _kept_link(fitted.averaged(name)) for name in AVERAGES})
    return replace(rowless, fit=replace(fitted.fit, statistics=statistics))
