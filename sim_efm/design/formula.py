"""A formula's terms."""

import itertools
import keyword
import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import patsy

from sim_efm.design import outline
from sim_efm.design.tables import Table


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
    outline.check(text)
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
        searched = unquoted
        pieces = re.split("[-+*/:]", name)
        if len(pieces) > 1 and all(piece.strip() in table.names for piece in pieces):
            # It is a formula of other columns too. Only as a term's - or / would it be a slip.
            searched = outline.outline(text) if re.search("[-/]", name) else ""
        if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", searched):
            raise ValueError(
                f'The column {name!r} is not a valid name in a formula. Write Q("{name}"), or '
                "rename the column."
            )


def linear_constraints(text: str, names: list[str]) -> tuple[Any, Any, str | None]:
    """Parse "x1 = 2*x2, x3 = 0" into a matrix and values, or else name what is unreadable."""
    try:
        constraint = patsy.DesignInfo(names).linear_constraint(text)
    except (patsy.PatsyError, ValueError, ZeroDivisionError):
        words = [word.strip() for word in re.split(r"[=,+*/]| - ", text)]
        unknown = [word for word in words if word not in names and re.search(r"[^\d\s.eE-]", word)]
        return None, None, unknown[0] if unknown else text
    return constraint.coefs, constraint.constants[:, 0], None
