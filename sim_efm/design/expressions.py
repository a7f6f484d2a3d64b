"""One factor of a formula: the names it uses, and its values on some rows."""

from __future__ import annotations

import ast
import builtins
from collections.abc import Container, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from patsy.splines import BS

from sim_efm.design.tables import as_series, plain
from sim_efm.exceptions import ExtrapolationWarning, warn
from sim_efm.messages import rows_phrase


@dataclass(frozen=True)
class Marked:
    """What ``C(...)`` returns: values that are meant as categories."""

    values: Any
    contrast: Any = None
    levels: Any = None


def _mark(data: Any, contrast: Any = None, levels: Any = None) -> Marked:
    return Marked(data.values if isinstance(data, Marked) else data, contrast, levels)


class _BoundedSpline(BS):
    """patsy's ``bs``, held level beyond its outer knots, where patsy would refuse."""

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        values = np.asarray(x, dtype=float)
        inside = np.clip(values, self._all_knots[0], self._all_knots[-1])
        outside = np.count_nonzero(np.abs(inside - values) > 0)
        if outside:
            warn(
                f"In {rows_phrase(outside)}, {getattr(x, 'name', None) or 'the variable'} lies "
                "beyond the outer knots of bs(), and is taken at the nearest one.",
                ExtrapolationWarning,
            )
        return super().transform(inside, *args, **kwargs)


#: Names that every formula may use without an import.
BUILTINS: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "C": _mark,
    "bs": patsy.stateful_transform(_BoundedSpline),
    "np": np,
}
_COLUMN = "_column_"


@dataclass(frozen=True)
class Syntax:
    """A factor's code with each variable renamed, so that a column can be called ``C``."""

    code: str
    variables: tuple[str, ...]
    others: tuple[str, ...]

    @property
    def bare(self) -> bool:
        return self.code == f"{_COLUMN}0"


def _quoted(node: ast.AST) -> str | None:
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q" and node.args:
        name = getattr(node.args[0], "value", None)
        return name if isinstance(name, str) else None
    return None


@lru_cache(maxsize=4096)
def _tree_names(code: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names that a factor uses as values, and those that it calls."""
    try:
        nodes = list(ast.walk(ast.parse(code, mode="eval")))
    except SyntaxError:
        raise ValueError(
            f'Cannot read {code!r} in the formula. If it is a column\'s name, write Q("{code}").'
        ) from None
    called = [n.func for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)]
    names = [n for n in nodes if isinstance(n, ast.Name)]
    local = {n.id for n in names if isinstance(n.ctx, ast.Store)}
    local |= {n.arg for n in nodes if isinstance(n, ast.arg)}
    values = [n.id for n in names if n not in called and n.id not in local]
    values += [name for name in map(_quoted, nodes) if name is not None]
    return tuple(dict.fromkeys(values)), tuple(dict.fromkeys(n.id for n in called))


def value_names(code: str) -> tuple[str, ...]:
    return _tree_names(code)[0]


class _Rename(ast.NodeTransformer):
    def __init__(self, variables: tuple[str, ...]) -> None:
        self.names = {name: f"{_COLUMN}{i}" for i, name in enumerate(variables)}

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Name(self.names.get(node.id, node.id), node.ctx)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = _quoted(node)
        if name in self.names:
            return ast.Name(self.names[name], ast.Load())
        function = node.func
        self.generic_visit(node)
        if isinstance(function, ast.Name):
            node.func = function
        return node


def syntax(code: str, columns: Container[str]) -> Syntax:
    """Read a factor, taking as its variables the names that are among ``columns``."""
    return _syntax(code, tuple(name for name in value_names(code) if name in columns))


@lru_cache(maxsize=4096)
def _syntax(code: str, variables: tuple[str, ...]) -> Syntax:
    values, called = _tree_names(code)
    others = tuple(dict.fromkeys([*called, *(name for name in values if name not in variables)]))
    tree = _Rename(variables).visit(ast.parse(code, mode="eval"))
    return Syntax(ast.unparse(tree), variables, others)


def is_builtin(name: str) -> bool:
    return name in BUILTINS or hasattr(builtins, name)


def evaluate(
    code: str,
    variables: Mapping[str, Any],
    namespace: Mapping[str, Any],
    learned: dict[str, dict[str, Any]] | None,
) -> tuple[Any, dict[str, dict[str, Any]]]:
    """Evaluate a factor. Return its values, and what ``center``, ``bs`` and the like learned.

    With ``learned`` None, those transforms learn from these rows.
    """
    parsed = syntax(code, variables)
    if parsed.bare:
        return variables[parsed.variables[0]], {}
    data = {
        f"{_COLUMN}{i}": _series(variables[name], name, "*" in code and not code.startswith("C("))
        for i, name in enumerate(parsed.variables)
    }
    factor = patsy.EvalFactor(parsed.code)
    state: dict[str, Any] = {}
    try:
        with np.errstate(all="ignore"):  # Values that are not finite get their own error.
            environment = patsy.EvalEnvironment([dict(namespace), BUILTINS])
            passes = factor.memorize_passes_needed(state, environment)
            transforms = [state["transforms"][key] for key in sorted(state["transforms"])]
            if learned is None:
                for which in range(passes):
                    factor.memorize_chunk(state, which, data)
                    factor.memorize_finish(state, which)
                learned = {str(i): _learned(item) for i, item in enumerate(transforms)}
            for i, item in enumerate(transforms):
                vars(item).update(learned[str(i)])
            return _tidy(factor.eval(state, data), code), learned
    except Warning:
        raise
    except Exception as error:
        cause = (
            error.__cause__ if isinstance(error, patsy.PatsyError) and error.__cause__ else error
        )
        if isinstance(cause, Warning):
            raise cause from None
        text = [name for name in parsed.variables if variables[name].dtype == object]
        hint = f" {text[0]!r} is text: convert it with pd.to_numeric." if text else ""
        raise ValueError(
            f"Cannot evaluate {code}: {type(cause).__name__}: {cause}.{hint}"
        ) from error


def _series(values: Any, name: str, multiplied: bool) -> pd.Series:
    # Products and powers of integers would wrap round silently.
    if multiplied and values.dtype == np.int64:
        values = values.astype(float)
    return pd.Series(values, name=name, dtype=values.dtype, copy=True)


def _learned(transform: Any) -> dict[str, Any]:
    """A transform's state in double precision, which every platform can store."""
    state = {}
    for key, value in vars(transform).items():
        if isinstance(value, (np.ndarray, np.floating)) and value.dtype == np.longdouble:
            value = value.astype(np.float64)
        state[key] = value
    return state


def _tidy(values: Any, code: str) -> Any:
    if type(values).__name__ == "_CategoricalBox":  # patsy's own C, imported by the user.
        values = Marked(values.data, values.contrast, values.levels)
    if isinstance(values, Marked):
        return Marked(_tidy(values.values, code), values.contrast, values.levels)
    if np.ndim(values) == 2:
        return np.asarray(values, dtype=float)
    series = as_series(values, code)
    if series.dtype.kind != "f" and series.isna().any():
        return np.where(series.isna(), np.nan, 0.0)
    return plain(series, code)
