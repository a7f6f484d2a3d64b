"""A formula's terms."""

import itertools
import keyword
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import patsy

from sim_efm.common.limits import MAX_TERMS
from sim_efm.design import survival
from sim_efm.design.formulas import outline
from sim_efm.design.formulas.syntax import syntax
from sim_efm.design.refusals import check_features
from sim_efm.design.tables import Table

#: The name of the formula's own index.
MAIN = "index"
#: A text in quotes, or else a dot that is no part of a name or a number.
_DOT = re.compile(r"""("[^"]*"|'[^']*')|(?<![\w.)\]])\.(?![\w.])""")


@dataclass(frozen=True)
class Formula:
    """Each term is a tuple of factors' code. ``further`` has the other indices.

    An additive model has no ``index``. ``df`` has the degrees of freedom given to smooth terms.
    ``survival`` is the call to Surv whose arguments are the ``response``. ``groups`` has the
    columns of each absorbed or ``random`` term or, if they are ``stratified``, of the one term of
    the strata. ``smooths`` names those of the ``further`` indices that were written as s().
    """

    response: tuple[str, ...]
    index: tuple[tuple[str, ...], ...]
    linear: tuple[tuple[str, ...], ...]
    further: Mapping[str, tuple[tuple[str, ...], ...]] = field(default_factory=dict)
    by: str | None = None
    df: Mapping[str, Any] = field(default_factory=dict)
    survival: str | None = None
    groups: tuple[tuple[str, ...], ...] = ()
    stratified: bool = False
    random: bool = False
    smooths: tuple[str, ...] = ()

    @property
    def indices(self) -> dict[str, tuple[tuple[str, ...], ...]]:
        return {MAIN: self.index, **self.further} if self.index else dict(self.further)

    @property
    def codes(self) -> list[str]:
        indices = itertools.chain(*self.indices.values())
        terms = (self.response, *indices, *self.linear, () if self.by is None else (self.by,))
        grouping = (column_code(name) for term in self.groups for name in term)
        return list(dict.fromkeys((*itertools.chain(*terms), *grouping)))


def parse(
    formula: str, linear: str | None, table: Table, indices: Any = None, by: Any = None
) -> Formula:
    """The response and the terms of each index and of the linear part, before any row is read."""
    response, index = _sides(formula, "formula", table)
    if not response:
        raise ValueError(f"The formula {formula!r} has no response. Write it as 'y ~ x1 + x2'.")
    if not index:
        raise ValueError(f"The formula {formula!r} has no predictor. The index needs at least one.")
    if len(response) > 2 or any(len(term) > 1 for term in response):
        raise ValueError("The response must be one column, or 'successes + failures'.")
    if not isinstance(indices, (Mapping, type(None))):
        raise TypeError(
            'indices must map names to terms, such as {"metals": "pb + cd", "age": "age"}, or '
            'be "auto".'
        )
    if odd := [
        name for name in indices or () if not isinstance(name, str) or name in (MAIN, "linear", "")
    ]:
        raise ValueError(f"An index cannot be named {odd[0]!r}. Give it another name, as text.")
    censored = survival.arguments(response[0][0]) if len(response) == 1 else None
    parsed = Formula(
        censored or tuple(term[0] for term in response),
        index,
        () if linear is None else _right_side(linear, "linear", table),
        {
            name: _right_side(text, f"indices[{name!r}]", table)
            for name, text in (indices or {}).items()
        },
        None if by is None else _by(by, table),
        survival=response[0][0] if censored else None,
    )
    predictors = replace(parsed, response=()).codes
    # The time of entry may be a predictor, since it is known from the start.
    if both := [code for code in parsed.response[-2:] if code in predictors]:
        raise ValueError(
            f"{both[0]} is both the response and a predictor. Remove it from one side."
        )
    return parsed


def with_groups(formula: Formula, table: Table, **options: Any) -> Formula:
    """Add the columns of ``strata=``, ``absorb=`` or ``random=``."""
    if not (used := [name for name, given in options.items() if given is not None]):
        return formula
    check_features([f"{name}=" for name in used])
    what, given = used[0], options[used[0]]
    if what == "random" and isinstance(given, str) and "|" in given and given not in table.names:
        raise ValueError(
            'random takes the grouping columns alone, such as "school + class". Each gets a random '
            "intercept. Random slopes are not fitted."
        )
    parts = list(given) if isinstance(given, (list, tuple)) else [given]
    if not parts or not all(isinstance(part, str) for part in parts):
        raise TypeError(
            f'{what} takes names of columns, such as "a + b". Put them in the data first.'
        )
    terms = [
        tuple(_group_column(code, what, table) for code in term)
        for part in parts
        for term in _group_terms(part, what, table)
    ]
    if what == "strata":  # As in R, several columns make a stratum of each combination.
        terms = [tuple(dict.fromkeys(itertools.chain(*terms)))]
    return replace(
        formula,
        groups=tuple(dict.fromkeys(terms)),
        stratified=what == "strata",
        random=what == "random",
    )


def _group_terms(text: str, what: str, table: Table) -> Sequence[tuple[str, ...]]:
    """Plain names need no quoting here, even if they are Python's keywords, as ``class`` is."""
    if text in table.names:
        return [(column_code(text),)]
    terms = [[name.strip() for name in term.split(":")] for term in text.split("+")]
    if all(name in table.names for term in terms for name in term):
        return [tuple(map(column_code, term)) for term in terms]
    return _right_side(text, what, table)


def _group_column(code: str, what: str, table: Table) -> str:
    parsed = syntax(code, dict.fromkeys(table.names))
    if not parsed.variables and code.isidentifier():
        raise table.lacks(code)
    if not (parsed.bare or parsed.marked):
        raise ValueError(
            f"{what} takes columns, or columns crossed as in a:b, but has {code}. Put its values "
            "in the data first."
        )
    return parsed.variables[0]


def _right_side(text: str, what: str, table: Table) -> tuple[tuple[str, ...], ...]:
    left, terms = _sides(text, what, table)
    if left or not terms:
        raise ValueError(
            f"{what} must be a right-hand side such as 'z + C(region)', not {text!r}. "
            "It needs no intercept: the link curve holds that."
        )
    return terms


def _by(by: Any, table: Table) -> str:
    if isinstance(by, str) and by in table.names:
        return column_code(by)
    if not isinstance(by, str):
        raise TypeError("by takes the name of a column. Put the levels in the data first.")
    terms = _right_side(by, "by", table)
    if len(terms) > 1 or len(terms[0]) > 1:
        raise ValueError(f"by takes one factor, not {by!r}. Combine several into one column first.")
    return terms[0][0]


def with_old_sides(formula: str, old: str) -> str:
    """A formula in which each dot stands for that side of an ``old`` one, as in R's update."""
    if not isinstance(formula, str) or formula.count("~") != 1:
        raise ValueError(f'The new formula needs two sides, as in ". ~ . + x", not {formula!r}.')
    (left, right), (response, terms) = formula.split("~"), old.split("~", 1)
    left = _DOT.sub(lambda found: found[1] or response.strip(), left).strip() or response.strip()
    expanded = _DOT.sub(lambda found: found[1] or f"({terms})", right)
    if expanded != right:
        expanded = as_text(_sides(expanded, "formula", Table({}))[1])
    return f"{left} ~ {expanded.strip()}"


def as_text(terms: Iterable[tuple[str, ...]]) -> str:
    """Some terms, as one side of a formula."""
    return " + ".join(":".join(term) for term in terms)


def column_code(name: str) -> str:
    """The code that names a column in a formula: itself, or Q("...")."""
    return name if is_plain_name(name) else f"Q({name!r})"


def _sides(text: str, what: str, table: Table) -> list[tuple[tuple[str, ...], ...]]:
    if not isinstance(text, str):
        raise TypeError(f"{what} must be a string, not {type(text).__name__}. For arrays use SIM.")
    _check_quoting(text, table)
    if (sides := _plain_sums(text)) is not None:
        return sides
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


def _plain_sums(text: str) -> list[tuple[tuple[str, ...], ...]] | None:
    """The sides of "y ~ a + b + c", which needs no parser. None for any other formula."""
    sides = [[name.strip() for name in side.split("+")] for side in text.split("~")]
    names = list(itertools.chain(*sides))
    if (
        len(sides) != 2
        or len(names) > MAX_TERMS
        or not all(n.isascii() and is_plain_name(n) for n in names)
    ):
        return None
    return [tuple((name,) for name in dict.fromkeys(side)) for side in sides]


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
