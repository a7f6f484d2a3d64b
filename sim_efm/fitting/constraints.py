"""The arguments of `fit` that go by index or by column: bandwidths, shapes and signs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.common.messages import check_choice, check_positive, closest
from sim_efm.design.columns.layout import Layout
from sim_efm.design.columns.smooths import check_df
from sim_efm.design.dataset import Specification
from sim_efm.search.controls import Rule, TargetDf
from sim_efm.smoothing.local import STRAIGHT
from sim_efm.smoothing.shapes import SHAPES

_WORDS = {"positive": 1.0, "negative": -1.0}


def _by_index(layout: Layout, given: Mapping[str, Any], what: str, default: Any) -> tuple[Any, ...]:
    for name in given:
        if name not in layout.indices:
            raise ValueError(
                f"{what} names {name!r}, which is not an index. {closest(name, layout.indices)}"
            )
    return tuple(given.get(name, default) for name in layout.indices)


def read_bandwidths(spec: Specification, bandwidth: Any, df: Any = None) -> tuple[Rule, ...]:
    """A checked rule for each index. What `fit` is given overrides the formula's df."""
    layout = spec.layout
    rules, targets = (
        _by_index(layout, given, what, default)
        if isinstance(given, Mapping)
        else (given,) * len(layout.indices)
        for given, what, default in ((bandwidth, "bandwidth", "cv"), (df, "df", None))
    )
    found: list[Rule] = []
    for name, rule, target in zip(layout.indices, rules, targets, strict=True):
        check_positive("bandwidth", rule, ("cv", "gcv", "rot", "straight"))
        rule = STRAIGHT if rule == "straight" else rule
        if target is not None and not isinstance(rule, str):
            raise ValueError(f"{name!r} is given both a bandwidth and df. Give one of them.")
        if target is None and isinstance(rule, str):
            target = spec.df.get(name)
        found.append(rule if target is None else TargetDf(check_df(target)))
    return tuple(found)


def read_shapes(layout: Layout, shape: Any) -> tuple[str, ...]:
    """A single word is for the formula's own index."""
    given = shape if isinstance(shape, Mapping) else {layout.indices[0]: shape}
    shapes = _by_index(layout, given, "shape", None)
    for word in shapes:
        if word is not None:
            check_choice("shape", word, SHAPES)
    return tuple(word or "" for word in shapes)


def read_signs(layout: Layout, signs: Any) -> Array | None:
    """+1, −1 or 0 for each column. A key is a column, a term, a variable or an index."""
    if signs is None:
        return None
    found = np.zeros(len(layout.names))
    if not isinstance(signs, (Mapping, pd.Series)):
        check_choice("signs", signs, list(_WORDS))
        found[: layout.index_columns] = _WORDS[signs]
        return found
    for name, sign in signs.items():
        value = _WORDS.get(sign) if isinstance(sign, str) else sign
        if value not in (1, -1, 0):
            raise ValueError(f"The sign of {name!r} must be 1, -1 or 0, not {sign!r}.")
        found[_columns(layout, name)] = value
    return found if found.any() else None


def _columns(layout: Layout, name: Any) -> list[int]:
    own = [term for term in layout.terms if not term.linear]
    if name in layout.names[: layout.index_columns]:
        return [layout.names.index(name)]
    terms = [t for t in own if t.name == name] or [t for t in own if layout.indices[t.part] == name]
    terms = terms or [term for term in own if layout.variables_of(term) == {name}]
    if not terms:
        raise ValueError(
            f"signs names {name!r}, which is not in an index. Signs are for index coefficients. "
            + closest(name, [*layout.names[: layout.index_columns], *layout.indices])
        )
    return [j for term in terms for j in term.columns]
