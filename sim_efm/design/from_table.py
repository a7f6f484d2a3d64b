"""The one path from the user's data to the arrays that are fitted."""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.common.limits import MIN_OBSERVATIONS
from sim_efm.common.messages import check_choice, rows_phrase
from sim_efm.common.notes import Kind, Note
from sim_efm.design import survival
from sim_efm.design.columns import learning
from sim_efm.design.columns.layout import Layout
from sim_efm.design.dataset import Rows, Specification, formula_features
from sim_efm.design.formulas import expressions, names
from sim_efm.design.formulas.formula import Formula
from sim_efm.design.formulas.syntax import syntax
from sim_efm.design.refusals import check_features
from sim_efm.design.response import Response, as_matched, check_range, read_response
from sim_efm.design.rows.extras import Extras, read_extra, subset_mask, total_offset
from sim_efm.design.rows.groups import GroupTerm, check_distinct, check_not_fixed
from sim_efm.design.tables import Table, complete, plain, select
from sim_efm.loss.base import Family
from sim_efm.loss.glm import as_family
from sim_efm.loss.intercepts import Components

#: Why rows were dropped: a kind of reason, and the column.
Reason = tuple[str, str]
_INCOMPLETE, NO_TRIALS = ("incomplete", ""), ("no trials", "")


def read_data(
    formula: Formula,
    table: Table,
    environment: Mapping[str, Any],
    family: Any,
    extras: Extras,
) -> tuple[Specification, Rows, list[Note]]:
    """Choose the rows first, so that transforms and levels see only those."""
    check_choice("missing", extras.missing, ("drop", "raise"))
    check_features(formula_features(formula, family, extras))
    columns, namespace = names.resolve(formula.codes, table, environment)
    chosen = subset_mask(extras.subset, table)
    given = {name: read_extra(name, value, table, chosen) for name, value in extras.given().items()}
    keep, dropped = usable_rows(columns, given, chosen)
    notes = dropped_notes(dropped, bool(keep.any()), extras.missing)
    response, variables = response_of(formula, columns, namespace, keep, family)
    if response.trials is not None and not response.trials.all():
        empty = response.trials == 0
        notes += dropped_notes(Counter({NO_TRIALS: int(empty.sum())}), True, extras.missing)
        keep[np.flatnonzero(keep)[empty]] = False
        response, variables = response_of(formula, columns, namespace, keep, family)
    check_range(response, family)
    if formula.stratified and response.spells is None:
        response = as_matched(response)
    groups = [GroupTerm.learn(term, variables) for term in formula.groups]

    size = int(keep.sum())
    design, matrix, level, level_notes = learning.learn(
        formula, learning.Source(columns, chosen, keep, variables, namespace)
    )
    vectors = {name: values[keep] for name, values in given.items()}
    sampling = vectors.get("sampling_weights")
    rows = Rows(
        y=response.y,
        columns=matrix,
        variables=stored_variables(design, variables),
        labels=select(table.index, keep),
        kept=keep,
        freq_weights=vectors.get("freq_weights"),
        var_weights=vectors.get("var_weights"),
        trials=response.trials,
        offset=total_offset(vectors.get("offset"), vectors.get("exposure")),
        level=level,
        exposure=vectors.get("exposure")
        if len(vectors.keys() & {"offset", "exposure"}) == 2
        else None,
        sampling_weights=None if sampling is None else sampling / sampling.mean(),
        spells=response.spells,
        groups=np.array([codes for _, codes in groups]).T if groups else None,
        components=Components(np.zeros(len(groups))) if formula.random else None,
        others={n: v.copy() for n, v in variables.items() if n not in design.variables},
    )
    check_enough(rows, as_family(family), "Use more data, or a GLM.")
    if rows.frequencies.sum() < min(size, MIN_OBSERVATIONS):
        raise ValueError(
            f"freq_weights count observations, but sum to only {rows.frequencies.sum():.3g}. For "
            "relative weights use var_weights."
        )
    offsets = {
        name: value if isinstance(value, str) else None
        for name, value in extras.given().items()
        if name in ("offset", "exposure")
    }
    spec = Specification(None, None, family, design, response.name, response.outcome, offsets)
    spec = replace(spec, groups=tuple(term for term, _ in groups), stratified=formula.stratified)
    spec = replace(spec, categories=response.categories, random=formula.random)
    spec = replace(spec, censored_code=response.censored_code)
    for term, codes in groups if formula.random else ():
        counts = not (spec.kind.quadratic or rows.single_trials(spec.kind))
        term.check_random(codes, rows.frequencies, rows.y, counts)
        check_not_fixed(term, codes, design, rows)
    notes += [note for term, codes in groups for note in term.slips(codes)]
    if formula.random:
        check_distinct(groups)
    return spec, rows, [*notes, *response.notes, *level_notes]


def check_enough(rows: Rows, family: Family, remedy: str) -> None:
    """Refuse too few rows for a curve."""
    if len(rows.y) < 3 or rows.weights(family)[1].sum() < MIN_OBSERVATIONS:
        raise ValueError(
            f"Only {rows_phrase(len(rows.y))} can be used, but a link curve needs at least "
            f"{MIN_OBSERVATIONS} observations. {remedy}"
        )


def usable_rows(
    columns: Mapping[str, pd.Series], given: Mapping[str, Array], chosen: Array
) -> tuple[Array, Counter[Reason]]:
    """The rows to keep, and how many are dropped for each reason."""
    keep, dropped = chosen.copy(), Counter[Reason]()
    for name in ("freq_weights", "var_weights", "sampling_weights"):
        if name in given and (zero := keep & (given[name] == 0)).any():
            dropped["zero", name] = int(zero.sum())
            keep &= ~zero
    gaps = gaps_in(
        {**columns, **{k: v for k, v in given.items() if not k.endswith("weights")}}, keep
    )
    if gaps:
        incomplete = np.logical_or.reduce(list(gaps.values()))
        dropped.update({("gap", name): int(gap.sum()) for name, gap in gaps.items()})
        dropped[_INCOMPLETE] = int(incomplete.sum())
        keep &= ~incomplete
    return keep, dropped


def dropped_notes(dropped: Counter[Reason], any_left: bool, missing: str) -> list[Note]:
    """A note for each reason that rows were dropped. Raises if none is left, or none may be."""
    texts = [
        f"{rows_phrase(n)} where {name} is 0"
        for (kind, name), n in dropped.items()
        if kind == "zero"
    ]
    if dropped[_INCOMPLETE]:
        counts = [f"{name}: {n:,}" for (kind, name), n in dropped.items() if kind == "gap"]
        found = f"{rows_phrase(dropped[_INCOMPLETE])} with missing values ({', '.join(counts[:8])})"
        if missing == "raise":
            raise ValueError(f"The data has {found}. Fill them in, or use missing='drop'.")
        if not any_left:
            raise ValueError(f"No row is complete: the data has {found}. Leave those columns out.")
        texts.append(found)
    if not any_left:
        raise ValueError("No rows are left to fit. Check the data, subset and weights.")
    if dropped[NO_TRIALS]:
        texts.append(f"{rows_phrase(dropped[NO_TRIALS])} with no trials")
    return [Note(Kind.OMITTED, f"Dropped {text}.") for text in texts]


def gaps_in(columns: Mapping[str, Any], rows: Array) -> dict[str, Array]:
    """Where each incomplete column is missing."""
    gaps = {}
    for name, column in columns.items():
        gap = ~complete(column) & rows
        if gap.any():
            gaps[name] = gap
    return gaps


def kept_variables(codes: Iterable[str], columns: Mapping[str, Any], keep: Array) -> dict[str, Any]:
    """The kept rows: as they are where an expression will see them, and otherwise plain."""
    parsed = [syntax(code, columns) for code in codes]
    seen = {name for p in parsed if not (p.bare or p.marked) for name in p.variables}
    kept = {name: select(column, keep) for name, column in columns.items()}
    for name, values in kept.items():
        if np.ndim(values) == 1 and name not in seen:
            kept[name] = plain(values, name)
        elif np.ndim(values) == 1 and values.dtype == object:  # Numbers in a list have no type yet.
            typed = plain(values, name)
            kept[name] = pd.Series(typed, values.index, typed.dtype, name)
    return kept


def response_of(
    formula: Formula,
    columns: Mapping[str, pd.Series],
    namespace: Mapping[str, Any],
    keep: Array,
    family: Any,
    censored_code: int | None = None,
) -> tuple[Response, dict[str, Any]]:
    """The response in the rows to ``keep``, and every variable of the formula in them.

    New rows are read with the ``censored_code`` that the fit found.
    """
    if not keep.any():
        raise ValueError("No row has any trials. Check the counts of successes and failures.")
    variables = kept_variables(formula.codes, columns, keep)
    censored, parts, whole = as_family(family).censored, {}, {}
    for code in formula.response:
        if censored and (number := survival.constant(code)) is not None:
            parts[code] = np.full(int(keep.sum()), number)
        else:
            parts[code] = expressions.evaluate(code, variables, namespace, None)[0]
    if censored and not keep.all() and (used := syntax(code, columns).variables):
        present = np.logical_and.reduce([complete(columns[name]) for name in used])
        every = kept_variables([code], {name: columns[name] for name in used}, present)
        with contextlib.suppress(ValueError):  # It need not be valid outside the subset.
            whole[code] = expressions.unmarked(
                expressions.evaluate(code, every, namespace, None)[0]
            )
    if censored_code is not None:
        whole[code] = [censored_code, censored_code + 1]
    response = read_response(parts, family, whole)
    if censored_code not in (None, response.censored_code):
        raise ValueError(
            f"The fit read {code} with {censored_code} for a censored time, but the new rows have "
            f"{response.censored_code} and {response.censored_code + 1}. Code them as in the fit."
        )
    return response, variables


def stored_variables(design: Layout, variables: Mapping[str, Any]) -> dict[str, Any]:
    """Copy the predictors, except those that stand unchanged in the design."""
    kept: dict[str, Any] = {}
    for term in design.terms:
        factor = design.factors[term.factors[0]]
        alone = len(term.factors) == 1 and factor.levels is None
        if alone and syntax(factor.code, factor.variables).bare and len(term.columns) == 1:
            kept[factor.variables[0]] = term.start
    own = {
        name
        for name, values in variables.items()
        if np.ndim(values) > 1 or isinstance(values, pd.Series)
    }
    shared = own | {v for f in design.factors.values() if f.levels is not None for v in f.variables}
    return {
        name: kept[name] if name in kept and name not in shared else variables[name].copy()
        for name in design.variables
    }
