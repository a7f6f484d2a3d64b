"""New rows with their observed responses, against which a fit can be checked."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.common.messages import listing, rows_phrase
from sim_efm.common.notes import Kind, Note
from sim_efm.design.dataset import Rows, Specification
from sim_efm.design.formulas import expressions, names, rowwise, syntax
from sim_efm.design.formulas import formula as formulas
from sim_efm.design.formulas.formula import Formula
from sim_efm.design.from_table import dropped_notes, response_of, usable_rows
from sim_efm.design.matrices import from_arrays
from sim_efm.design.response import Response, as_matched, check_range
from sim_efm.design.rows.extras import read_extra
from sim_efm.design.rows.groups import GroupTerm
from sim_efm.design.tables import Table


def _response_source(spec: Specification, table: Table, endog: Any) -> tuple[Formula, Table]:
    """A formula with the response alone, and the table that holds it."""
    if spec.formula is not None:
        if endog is not None:
            raise ValueError("endog is for models built from arrays. Put the response in data.")
        return replace(formulas.parse(spec.formula, None, table), index=(), linear=()), table
    if endog is None:
        raise ValueError("The model was built from arrays, so pass the new responses as endog=.")
    formula, own, *_ = from_arrays(endog, np.arange(len(table), dtype=float), None)
    return replace(formula, index=(), linear=()), own


def read_observed(
    spec: Specification,
    table: Table,
    endog: Any,
    environment: Mapping[str, Any],
    weights: Mapping[str, Any],
    predicted: Array,
) -> tuple[Rows, list[Note]]:
    """The rows that have a response and a prediction. Their design has no columns."""
    formula, source = _response_source(spec, table, endog)
    environment = ChainMap(spec.layout.namespace, environment)  # type: ignore[arg-type]
    for code in formula.response:
        needed = set(syntax.names(code).values)
        if needed and not needed & set(source.names):
            raise ValueError(
                f"The new data lacks the response {code}. Validation compares predictions with "
                "observed responses, so add that column."
            )
    columns, namespace = names.resolve(list(formula.response), source, environment)
    strata = spec.groups[0].variables if spec.stratified else ()
    if absent := [name for name in strata if name not in table.names]:
        raise ValueError(f"The new data lacks {listing(absent)}, which defines the strata. Add it.")
    columns.update({name: table.column(name) for name in strata})
    everything = np.ones(len(table), dtype=bool)
    given = {name: read_extra(name, value, table, everything) for name, value in weights.items()}
    keep, dropped = usable_rows(columns, given, everything)
    notes = dropped_notes(dropped, bool(keep.any()), "drop")
    if unknown := np.count_nonzero(keep & np.isnan(predicted)):
        text = (
            f"Left out {rows_phrase(unknown)} without a finite prediction: a predictor is missing, "
            "or the row is in a stratum or a level that was not fitted."
        )
        notes, keep = [*notes, Note(Kind.OMITTED, text)], keep & ~np.isnan(predicted)
    formula = replace(formula, groups=(strata,) if strata else ())
    response, variables = response_of(
        formula, columns, namespace, keep, spec.family, spec.censored_code
    )
    if response.trials is not None and not response.trials.all():
        keep[np.flatnonzero(keep)[response.trials == 0]] = False
        response, variables = response_of(formula, columns, namespace, keep, spec.family)
    check_range(response, spec.family)
    if spec.stratified and response.spells is None:
        response = as_matched(response)
    if spec.formula is not None:
        _check_meaning(spec, response, formula.response, variables, namespace)
    if spec.categories:
        response = _in_fitted_categories(spec, response)
    vectors = {name: values[keep] for name, values in given.items()}
    if "sampling_weights" in vectors:
        vectors["sampling_weights"] /= vectors["sampling_weights"].mean()
    rows = Rows(
        *(response.y, np.empty((len(response.y), 0)), {}, table.index[keep], keep),
        *(vectors.get("freq_weights"), vectors.get("var_weights"), response.trials, None),
        sampling_weights=vectors.get("sampling_weights"),
        spells=response.spells,
        groups=GroupTerm.learn(strata, variables)[1][:, None] if strata else None,
    )
    return rows, [*notes, *response.notes]


def _in_fitted_categories(spec: Specification, response: Response) -> Response:
    if new := [level for level in response.categories if level not in spec.categories]:
        raise ValueError(
            f"The response {spec.response} has {listing(new)} in the new rows, but the fit has "
            f"only {listing(spec.categories)}. Merge that category with a neighbour."
        )
    places = np.array([spec.categories.index(level) for level in response.categories], float)
    return replace(response, y=places[response.y.astype(np.intp)], notes=())


def _check_meaning(
    spec: Specification,
    response: Response,
    codes: tuple[str, ...],
    variables: Mapping[str, Any],
    namespace: Mapping[str, Any],
) -> None:
    """Refuse a response that would mean something else than it did in the fit."""
    if response.outcome != spec.outcome:
        raise ValueError(
            f"The model is for {spec.outcome}, but the new rows give {response.outcome}. Code the "
            f"response {spec.response} as in the fitted data."
        )
    for code in (code for code in codes if syntax.names(code).values):
        learned = expressions.evaluate(code, variables, namespace, None)[1]
        if learned or rowwise.trace(code, variables, namespace) == rowwise.POOLED:
            raise ValueError(
                f"The response {code} depends on all the rows at once, so it would have another "
                "scale in new data. Compute it beforehand, in both sets, and refit."
            )
