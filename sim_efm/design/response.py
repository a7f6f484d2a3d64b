"""The family, and the response as numbers that are valid for it."""

import ast
import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from statsmodels.genmod import families

from sim_efm.common.arrays import Array
from sim_efm.common.messages import listing, rows_phrase
from sim_efm.common.notes import Note
from sim_efm.design import ordered, survival
from sim_efm.design.columns import levels
from sim_efm.design.formulas.expressions import unmarked
from sim_efm.design.tables import check_finite, is_numeric
from sim_efm.loss.base import Family
from sim_efm.loss.cox import Cox
from sim_efm.loss.glm import as_family
from sim_efm.loss.matched import Matched
from sim_efm.loss.ordinal import Ordinal

_LOG_BASES = {"log": np.e, "log2": 2.0, "log10": 10.0}
_WITHOUT_ZERO = (
    "log1p",
    "arcsinh",
    "asinh",
    "boxcox",
    "logit",
    "center",
    "standardize",
    "scale",
    "zscore",
)


@dataclass(frozen=True)
class Response:
    """``outcome`` says in words what is modelled. ``trials`` is set for binomial counts.

    A censored response has its events in ``y``, and each row's start and stop in ``spells``. An
    ordered one has each row's place among its ``categories``.
    """

    y: Array
    name: str
    outcome: str
    trials: Array | None = None
    spells: Array | None = None
    notes: tuple[Note, ...] = ()
    categories: tuple[Any, ...] = ()
    censored_code: int = 0


def own_family(family: Any, censored: str | None = None) -> Any:
    """A private copy of the family, since statsmodels' families hold state.

    ``censored`` is the response, if it is a call to Surv.
    """
    if family is None:
        return Cox() if censored else families.Gaussian()
    if not isinstance(family, (families.Family, Family)):
        name = getattr(family, "__name__", "Binomial")
        raise TypeError(f"family must be a family object, such as {name}(), not {family!r}.")
    if censored and not as_family(family).censored:
        raise ValueError(
            f"{censored} needs Cox(), not {type(family).__name__}(). Leave family out."
        )
    family = copy.deepcopy(family)
    if isinstance(family, families.Binomial):
        family.n = 1
    if isinstance(family, families.Tweedie) and not family.var_power >= 1:
        raise ValueError("Tweedie needs var_power ≥ 1. For a constant variance use Gaussian().")
    return family


def read_response(parts: dict[str, Any], family: Any, whole: Mapping[str, Any]) -> Response:
    """Read one column, two of successes and failures, or a time.

    ``whole`` is as in `survival.read`.
    """
    columns = {name: unmarked(v) for name, v in parts.items()}
    (name, values), *rest = columns.items()
    if not rest and np.ndim(values) == 2:
        columns = {f"{name}[{j}]": column for j, column in enumerate(values.T)}
        (name, values), *rest = columns.items()
    binomial, kind = isinstance(family, families.Binomial), as_family(family)
    if kind.censored:
        events, spells, code, notes = survival.read(columns, whole)
        name = f"Surv({', '.join(columns)})"
        return Response(
            events, name, kind.outcome(name) or name, None, spells, tuple(notes), (), code
        )
    if rest:
        if not binomial or len(rest) > 1:
            raise ValueError(
                f"The response has the columns {listing(columns)}. Only Binomial() takes two, as "
                "successes + failures. To add columns up, write I(a + b)."
            )
        return _counts(columns)
    if isinstance(kind, Ordinal):
        codes, categories, notes = ordered.read(
            name, values, getattr(parts.get(name), "levels", None)
        )
        return Response(codes, name, kind.outcome(name), None, None, tuple(notes), categories)
    if not is_numeric(values) and kind.sandwich:
        raise ValueError(f"The response {name!r} must be a number, for {family!r}.")
    if not is_numeric(values):
        return _two_levels(name, values, binomial)
    y = check_finite(values.astype(float), name)
    if not binomial:
        return Response(y, name, kind.outcome(name) or f"the mean of {name}")
    binary = np.all((y == 0) | (y == 1))
    return Response(y, name, f"P({name} = 1)" if binary else f"the proportion {name}")


def _counts(columns: dict[str, Any]) -> Response:
    for name, values in columns.items():
        if not is_numeric(values) and values.dtype != bool:
            raise ValueError(f"The count {name!r} holds {listing(values[:1])}. Use pd.to_numeric.")
        _require(
            name, values, check_finite(values, name) >= 0, "counts of 0 or more", "Correct them."
        )
    successes, failures = (values.astype(float) for values in columns.values())
    trials, name = successes + failures, " + ".join(columns)
    y = successes / np.where(trials > 0, trials, 1.0)
    return Response(y, name, f"the share of {next(iter(columns))} in {name}", trials)


def _two_levels(name: str, values: Any, binomial: bool) -> Response:
    codes, found = levels.factorize(values)
    is_text = values.dtype == object
    if len(found) > 2 or (is_text and not binomial):
        levels.check_text(name, codes, found, remedy="")
    if len(found) == 1:
        raise ValueError(f"The response {name!r} is always {listing(found)}. It must vary.")
    if len(found) > 2:
        raise ValueError(
            f"The response {name!r} has {len(found)} levels ({listing(found)}), but a model needs "
            f"numbers or two levels. Merge levels, or model one: I({name} == {found[-1]!r}). If "
            "the levels have an order, use the family Ordinal()."
        )
    first, second = map(levels.appearance, found)
    if first == second:
        raise ValueError(
            f"The levels {listing(found)} of the response {name!r} differ only by case or "
            "spaces. Clean them with .str.strip().str.lower()."
        )
    if not binomial and not isinstance(found[0], (str, bool)):
        raise ValueError(f"The response {name!r} is categorical. Convert it with .astype(float).")
    success = int(not is_text or first < second)  # "Yes" sorts before "no" unless case is ignored.
    return Response((codes == success).astype(float), name, f"P({name} = {found[success]})")


def check_range(response: Response, family: Any) -> None:
    """Refuse a response that the family cannot have, or that never varies."""
    y, name, kind = response.y, response.name, type(family).__name__
    if isinstance(family, families.Binomial):
        remedy = "Recode it as 0/1, or give counts as 'successes + failures ~ ...'."
        _require(name, y, (y >= 0) & (y <= 1), "values from 0 to 1 for Binomial", remedy, y)
    elif isinstance(family, (families.Gamma, families.InverseGaussian)) or (
        isinstance(family, families.Tweedie) and family.var_power >= 2
    ):
        remedy = "Drop those rows, or use Tweedie(var_power=1.5), which allows 0, or Gaussian()."
        _require(name, y, y > 0, f"values above 0 for {kind}", remedy)
    elif not isinstance(family, (families.Gaussian, Family)):
        remedy = "Correct those rows, or use Gaussian()."
        _require(name, y, y >= 0, f"values of 0 or more for {kind}", remedy)
    if response.spells is None and y.max() - y.min() <= 1e-14 * np.abs(y).max():
        raise ValueError(f"The response {name!r} is constant, always {y[0]:g}. It must vary.")
    if (
        isinstance(family, families.Gaussian)
        and not as_family(family).identity_link
        and y.mean() <= 0
    ):
        raise ValueError(
            f"The mean of {name!r} is {y.mean():g}, but the {type(family.link).__name__} link "
            "needs a positive mean. Use the identity link."
        )


def _require(
    name: str, values: Array, valid: Array, need: str, remedy: str, shown: Array | None = None
) -> None:
    if not valid.all():
        few = shown is not None and len(np.unique(shown)) <= 4
        found = np.unique(values if few else values[~valid])
        raise ValueError(
            f"The response {name!r} must hold {need}, but does not in "
            f"{rows_phrase(int((~valid).sum()))}. It has {listing(found, 4)}. {remedy}"
        )


def log_unit(code: str) -> float:
    """ln b if the response is a logarithm to the base b, and 0 if it has a true zero.

    Any other use of a log, or a centring, leaves ratios that depend on the units, and is refused.
    """
    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError:  # A column's own label.
        return 0.0
    while _called(tree) == "I":
        tree = tree.args[0]  # type: ignore[attr-defined]
    if _called(tree) in _LOG_BASES and len(tree.args) == 1:  # type: ignore[attr-defined]
        return float(np.log(_LOG_BASES[_called(tree)]))
    if any(_called(node) in (*_LOG_BASES, *_WITHOUT_ZERO) for node in ast.walk(tree)):
        raise ValueError(
            f"A ratio or elasticity of {code} would depend on its units. Use differences, or model "
            "np.log(...) alone, or the response itself with a log link."
        )
    return 0.0


def _called(node: ast.AST) -> str:
    function = getattr(node, "func", None)
    return str(getattr(function, "attr", None) or getattr(function, "id", ""))


def as_matched(response: Response) -> Response:
    """A binomial response, checked for conditional logistic regression."""
    if response.trials is not None or not np.isin(response.y, (0, 1)).all():
        raise ValueError(
            f"With strata=, the response {response.name!r} must be 0 or 1, with a row for each "
            "case and each control."
        )
    return replace(response, outcome=Matched().outcome(response.outcome[2:-1]))
