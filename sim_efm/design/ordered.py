"""An ordered response, as the numbers of its categories."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.common.messages import listing
from sim_efm.common.notes import Kind, Note
from sim_efm.design.columns import levels
from sim_efm.design.tables import check_finite, is_numeric

#: Numbers with more distinct values than the first are a measurement, and no scale of ratings. An
#: ordered Categorical was made on purpose, and may have as many as the second.
_MOST_NUMBERS, _MOST_CATEGORIES = 30, 200


def _in_order(name: str, values: Any, given: Any) -> Any:
    """An ordered Categorical, if the levels were ``given`` or are text that starts with numbers."""
    found = levels.factorize(values)[1]
    if given is not None:
        if missing := [level for level in found if level not in list(given)]:
            raise ValueError(f"The levels of {name} lack {listing(missing)}. Add it to them.")
        return pd.Categorical(np.asarray(values), list(given), ordered=True)
    if getattr(values, "ordered", False) or not all(isinstance(level, str) for level in found):
        return values
    starts = [re.match(r"\s*(-?\d+(?:\.\d+)?)", level) for level in found]
    numbers = {float(m[1]): level for m, level in zip(starts, found, strict=True) if m}
    if not len(found) == len(numbers) <= _MOST_NUMBERS:
        return values
    return pd.Categorical(np.asarray(values), [numbers[k] for k in sorted(numbers)], ordered=True)


def read(name: str, values: Any, given: Any = None) -> tuple[Array, tuple[Any, ...], list[Note]]:
    """Each row's place among the categories that occur, those categories, and what to say."""
    values = _in_order(name, values, given)
    codes, found = levels.factorize(values)
    if declared := isinstance(values, pd.Categorical) and values.ordered:
        possible = values.categories.tolist()
    elif is_numeric(np.asarray(values)) or values.dtype == bool:
        numbers = check_finite(np.asarray(values, dtype=float), name)
        whole, (codes, found) = (numbers == numbers.round()).all(), levels.factorize(numbers)
        if not whole or len(found) > _MOST_NUMBERS:
            raise ValueError(
                f"The response {name!r} looks continuous, with {len(found):,} values such as "
                f"{listing(found, 3)}. Ordinal() needs a few ordered categories, or whole numbers. "
                "Use Gaussian() or Quantile(), or make the categories with pd.cut."
            )
        found = [bool(v) if values.dtype == bool else int(v) for v in found]
        close = found[-1] - found[0] < _MOST_NUMBERS
        possible = list(range(found[0], found[-1] + 1)) if close else found
    else:
        raise ValueError(
            f"The levels of the response {name!r} ({listing(found)}) have no order. Give them one, "
            f"from the lowest to the highest: pd.Categorical(data[{name!r}], [...], ordered=True)."
        )
    if len(found) == 1 or (declared and len(found) > _MOST_CATEGORIES):
        raise ValueError(
            f"Ordinal() needs 2 to {_MOST_CATEGORIES} categories with rows, but the response "
            f"{name!r} has {len(found):,}: {listing(found, 3)}. Check it, or merge categories."
        )
    empty = [level for level in possible if level not in found]
    text = (
        f"Dropped {len(empty)} {'category' if len(empty) == 1 else 'categories'} of {name} with no "
        f"rows: {listing(empty)}."
    )
    categories = tuple(map(levels.storable, found))
    return codes.astype(float), categories, ([Note(Kind.DATA, text)] if empty else [])
