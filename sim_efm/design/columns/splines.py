"""A design in which some terms of one column have become natural splines."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.common.coded import Coded, Design
from sim_efm.design.columns.layout import Block, Factor, Layout, Term
from sim_efm.design.dataset import Rows, Specification
from sim_efm.design.formulas import expressions
from sim_efm.design.formulas.formula import as_text


def spline_code(code: str, df: int, ends: tuple[float, float] | None = None) -> str:
    """A natural spline as a formula has it. Beyond any ``ends``, it is held level."""
    inner = code if ends is None else f"np.clip({code}, {ends[0]!r}, {ends[1]!r})"
    return f"cr({inner}, df={df}, constraints='center')"


def linear_terms(layout: Layout) -> list[Term]:
    """The terms of the first index that are one numeric column, and their variable's only term.

    A modifier has each of its terms in the linear part too, which does not count.
    """
    found = []
    for term in layout.terms:
        own = layout.variables_of(term)
        others = (t for t in layout.terms if t is not term and own & layout.variables_of(t))
        alone = all(layout.modifier and t.linear and t.factors == term.factors for t in others)
        one_column = len(term.factors) == len(term.columns) == 1
        in_first = not (term.linear or term.part)
        if alone and one_column and in_first and not layout.is_categorical(term):
            found.append(term)
    return found


def with_splines(
    spec: Specification, rows: Rows, splines: Mapping[str, str]
) -> tuple[Specification, Rows]:
    """The design that the formula would give with each factor's code replaced by its spline's."""
    layout, inputs = spec.layout, rows.whole.inputs()
    factors, bases = {}, {}
    for code, factor in layout.factors.items():
        if code in splines:
            bases[code], learned = expressions.evaluate(
                splines[code], inputs, layout.namespace, None
            )
            factor = Factor(splines[code], factor.variables, learned, None, factor.dependence)
        factors[factor.code] = factor
    terms: list[Term] = []
    names: list[str] = []
    for term in layout.terms:
        labels = list(layout.names[term.start : term.stop])
        if (old := term.factors[0]) in splines:
            code, suffix = splines[old], term.name.removeprefix(old)
            labels = [f"{code}[{j}]{suffix}" for j in range(bases[old].shape[1])]
            block = Block((code,), (None,))
            term = replace(term, name=code + suffix, factors=(code,), blocks=(block,))
        terms.append(replace(term, start=len(names), stop=len(names) + len(labels)))
        names += labels
    new = replace(layout, factors=factors, terms=tuple(terms), names=tuple(names))
    whole = _rows_of(new, layout, rows.whole, bases)
    if rows.before is not None:
        own = {code: basis[rows.kept[whole.kept]] for code, basis in bases.items()}
        whole = replace(_rows_of(new, layout, rows, own), before=whole)
    return _with_layout(spec, new), whole


def _rows_of(new: Layout, old: Layout, rows: Rows, bases: Mapping[str, Array]) -> Rows:
    columns: Design = rows.columns
    dense = np.hstack(
        [
            bases[t.factors[0]] if t.factors[0] in bases else columns[:, t.start : t.stop]
            for t in old.terms
            if not t.is_coded
        ]
    )
    if isinstance(columns, Coded):
        marks = np.repeat([t.is_coded for t in new.terms], [len(t.columns) for t in new.terms])
        columns = replace(columns, dense=dense, is_coded=marks)
    else:
        columns = dense
    pairs = zip(old.terms, new.terms, strict=True)
    moved = {one.start: two.start for one, two in pairs if one.factors == two.factors}
    variables = {
        name: moved.get(values, rows.columns[:, values].copy())
        if isinstance(values, int)
        else values
        for name, values in rows.variables.items()
    }
    return replace(rows, columns=columns, variables=variables)


def _with_layout(spec: Specification, layout: Layout) -> Specification:
    """With the formula written anew. Its smooth terms stay in it."""
    if spec.formula is None:
        return replace(spec, layout=layout)
    first = as_text(t.factors for t in layout.terms if not (t.linear or t.part))
    smooths = (
        f"s({name}, df={spec.df[name]:g})" if name in spec.df else f"s({name})"
        for name in layout.indices[1:]
    )
    formula = " + ".join((f"{spec.formula.partition('~')[0].strip()} ~ {first}", *smooths))
    linear = as_text(t.factors for t in layout.terms if t.linear) or None
    return replace(spec, layout=layout, formula=formula, linear=linear)
