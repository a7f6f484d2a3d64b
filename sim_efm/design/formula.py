"""A formula's terms, and where each name in it comes from."""

import itertools
import keyword
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from sim_efm.design import expressions
from sim_efm.design.tables import Table
from sim_efm.messages import closest


@dataclass(frozen=True)
class Formula:
    """Each term is a tuple of factors' code."""

    response: tuple[str, ...]
    index: tuple[tuple[str, ...], ...]
    linear: tuple[tuple[str, ...], ...]

    @property
    def codes(self) -> list[str]:
        terms = (self.response, *self.index, *self.linear)
        return list(dict.fromkeys(code for term in terms for code in term))


def caller_environment(eval_env: Any) -> Mapping[str, Any]:
    """The names seen by the code that called this function's caller."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if isinstance(eval_env, int) and eval_env < 0:
        return {}
    return patsy.EvalEnvironment.capture(eval_env, reference=2).namespace


def parse(formula: str, linear: str | None, table: Table) -> Formula:
    response, index = _sides(formula, "formula", table)
    if not response:
        raise ValueError(f"The formula {formula!r} has no response. Write it as 'y ~ x1 + x2'.")
    if not index:
        raise ValueError(f"The formula {formula!r} has no predictor. The index needs at least one.")
    if len(response) > 2 or any(len(term) > 1 for term in response):
        raise ValueError("The response must be one column, or 'successes + failures'.")
    linear_terms: tuple[tuple[str, ...], ...] = ()
    if linear is not None:
        left, linear_terms = _sides(linear, "linear", table)
        if left or not linear_terms:
            raise ValueError(
                f"linear must be a right-hand side such as 'z + C(region)', not {linear!r}. "
                "It needs no intercept: the link curve holds that."
            )
    for (code,) in response:
        if any(code in term for term in (*index, *linear_terms)):
            raise ValueError(
                f"{code} is both the response and a predictor. Remove it from one side."
            )
    return Formula(tuple(term[0] for term in response), index, linear_terms)


def _sides(text: str, what: str, table: Table) -> list[tuple[tuple[str, ...], ...]]:
    if not isinstance(text, str):
        raise TypeError(f"{what} must be a string, not {type(text).__name__}. For arrays use SIM.")
    _check_quoting(text, table)
    if "." in map(str.strip, re.split("[~+]", text)):
        raise ValueError("R's '.' is not supported. Name the columns: 'y ~ ' + ' + '.join(names).")
    try:
        parts = [patsy.ModelDesc.from_formula(piece) for piece in _pieces(text)]
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot read the {what}: {error}") from None
    except RecursionError:
        raise ValueError(
            f"The {what} is too long for patsy. Write it as a sum, without brackets or minus signs."
        ) from None
    terms = dict.fromkeys(term for part in parts for term in part.rhs_termlist)
    return [_codes(parts[0].lhs_termlist), _codes(list(terms))]


def _pieces(text: str) -> list[str]:
    """Cut a long sum into short ones, since patsy's parser recurses once for each term."""
    depth = 0
    cuts: list[int] = []
    for match in re.finditer(r"\"[^\"]*\"|'[^']*'|-\s*1\b(?![.\w])|[-+~()\[\]{}]", text):
        token = match[0]
        depth += (token in "([{") - (token in ")]}")
        if not depth and token == "-":  # It removes an earlier term, so the sum must stay whole.
            return [text]
        if not depth and token in "+~":
            cuts = [*cuts, match.start()] if token == "+" else []
    bounds = [-1, *cuts[50::50], len(text)]
    return [text[start + 1 : stop] for start, stop in itertools.pairwise(bounds)]


def _codes(terms: list[Any]) -> tuple[tuple[str, ...], ...]:
    return tuple(tuple(factor.code for factor in term.factors) for term in terms if term.factors)


def is_plain_name(name: str) -> bool:
    """Whether Python reads the name as it is. It would turn a micro sign into a mu."""
    stable = unicodedata.normalize("NFKC", name) == name
    return stable and name.isidentifier() and not keyword.iskeyword(name)


def _check_quoting(text: str, table: Table) -> None:
    """Catch ``hours-per-week``, which the formula language would read as a subtraction."""
    unquoted = re.sub(r"\"[^\"]*\"|'[^']*'", '""', text)
    for name in table.names:
        if not isinstance(name, str) or name not in unquoted or is_plain_name(name):
            continue
        is_call = re.fullmatch(r"[\w.]+\(\w+\)", name) and re.split("[()]", name)[1] in table.names
        in_code = keyword.iskeyword(name) and not re.search(
            rf"(^|[~+*:(])\s*{name}\s*($|[~+*:)])", unquoted
        )
        if is_call or in_code or not re.search(r"[^\W\d]", name) or name != name.strip():
            continue
        if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", unquoted):
            raise ValueError(
                f'The column {name!r} is not a valid name in a formula. Write Q("{name}"), or '
                "rename the column."
            )


def resolve(
    formula: Formula, table: Table, environment: Mapping[str, Any]
) -> tuple[dict[str, pd.Series], dict[str, Any]]:
    """Split the formula's names into columns of values and other objects."""
    columns: dict[str, pd.Series] = {}
    namespace: dict[str, Any] = {}
    present = set(table.names)
    for code in formula.codes:
        for name in expressions.value_names(code):
            if name in present:
                columns[name] = table.column(name)
            elif name in environment and _is_column(environment[name], table):
                columns[name] = table.aligned(environment[name], name)
        parsed = expressions.syntax(code, columns)
        for name in parsed.others:
            _capture(name, code, bool(parsed.variables), table, environment, namespace)
    return columns, namespace


def _capture(
    name: str,
    code: str,
    has_column: bool,
    table: Table,
    environment: Mapping[str, Any],
    namespace: dict[str, Any],
) -> None:
    is_value = name in expressions.value_names(code) and name != "np"
    known = name in environment or expressions.is_builtin(name)
    if not known or (is_value and not has_column):
        if is_value:
            raise ValueError(f"The data has no column {name!r}. {closest(name, table.names)}")
        hint = f" Did you mean np.{name}?" if hasattr(np, name) else ""
        hint = " Pass offset= or exposure= to efm instead." if name == "offset" else hint
        raise ValueError(f"The function {name!r} in {code} is not defined.{hint}")
    if name not in environment:
        return
    value = environment[name]
    # A variable of the user's called C or center does not hide the function.
    hides = name in expressions.BUILTINS and not is_value and (name == "np" or not callable(value))
    if not hides and value is not getattr(patsy.builtins, name, namespace):
        namespace[name] = value.copy() if isinstance(value, (np.ndarray, list, dict)) else value


def _is_column(value: Any, table: Table) -> bool:
    if isinstance(value, pd.Series):
        return len(value) >= len(table)
    flat = isinstance(value, (list, pd.Categorical)) or getattr(value, "ndim", 0) == 1
    return flat and len(value) == len(table)


def linear_constraints(text: str, names: list[str]) -> tuple[Any, Any, str | None]:
    """Parse "x1 = 2*x2, x3 = 0" into a matrix and values, or else name what is unreadable."""
    try:
        constraint = patsy.DesignInfo(names).linear_constraint(text)
    except (patsy.PatsyError, ValueError, ZeroDivisionError):
        words = [word.strip() for word in re.split(r"[=,+*/]| - ", text)]
        unknown = [word for word in words if word not in names and re.search(r"[^\d\s.eE-]", word)]
        return None, None, unknown[0] if unknown else text
    return constraint.coefs, constraint.constants[:, 0], None
