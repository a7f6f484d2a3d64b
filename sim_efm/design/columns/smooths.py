"""Smooth terms: `s(x)` in a formula."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from sim_efm.design.formulas.formula import MAIN, Formula
from sim_efm.design.formulas.syntax import names, syntax
from sim_efm.design.tables import Table, is_numeric, plain

_USAGE = "Write s(x) or s(x, df=10), as a term of its own."


def _smooth(code: str, environment: Mapping[str, Any]) -> tuple[str, Any] | None:
    """The argument of s(...) and its df. None for other code, or if the user has an s."""
    if not code.startswith("s(") or callable(environment.get("s")):
        return None
    call = ast.parse(code, mode="eval").body
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        return None
    if len(call.args) != 1 or any(keyword.arg != "df" for keyword in call.keywords):
        raise ValueError(
            f"{code} is not a smooth of one column. {_USAGE} For several, use indices=."
        )
    df = None
    if call.keywords:
        try:
            df = eval(
                ast.unparse(call.keywords[0].value),
                {},
                {n: environment[n] for n in names(code).values if n in environment},
            )
        except NameError as error:
            raise ValueError(f"Cannot read the df of {code}: {error}.") from None
    return ast.get_source_segment(code, call.args[0]) or "", df


def _is_factor(code: str, table: Table) -> bool:
    """Whether a factor has levels, or is a numeric dummy."""
    parsed = syntax(code, dict.fromkeys(table.names))
    if not parsed.bare:
        return code.startswith("C(")
    values = plain(table.column(parsed.variables[0]).dropna(), code)
    return not is_numeric(values) or len(np.unique(values)) <= 2


def with_smooths(formula: Formula, table: Table, environment: Mapping[str, Any]) -> Formula:
    """Make each s(x) an index of its own. If only factors are left, they join the linear part."""
    found: dict[str, tuple[str, Any]] = {}
    for term in (*formula.index, *formula.linear):
        for code in term:
            if (smooth := _smooth(code, environment)) is not None:
                if len(term) > 1:
                    raise ValueError(
                        f"{':'.join(term)} crosses a smooth term. {_USAGE} For a curve for each "
                        "level, use by=."
                    )
                found[code] = smooth
    if not found:
        return formula
    inner = [name for name, _ in found.values()]
    if twice := [n for n in inner if inner.count(n) > 1 or n in (*formula.further, "linear")]:
        raise ValueError(f"There is already a part named {twice[0]!r}. Keep one s({twice[0]}).")
    index, linear = (
        tuple(term for term in part if term[0] not in found)
        for part in (formula.index, formula.linear)
    )
    if len(index) < len(formula.index) and all(_is_factor(c, table) for t in index for c in t):
        index, linear = (), tuple(dict.fromkeys((*index, *linear)))
    if index and MAIN in inner:
        raise ValueError(f"The formula's own index is named {MAIN!r}. Rename that column.")
    further = {**{name: ((name,),) for name in inner}, **formula.further}
    df = {name: df for name, df in found.values() if df is not None}
    return replace(
        formula, index=index, linear=linear, further=further, df=df, smooths=tuple(inner)
    )


def check_df(df: Any) -> float:
    """A curve's degrees of freedom, as `edf` counts them."""
    if isinstance(df, bool) or not isinstance(df, Real) or not 2 <= float(df) < np.inf:
        raise ValueError(f"df must be a number from 2 up, where 2 is a straight line, not {df!r}.")
    return float(df)
