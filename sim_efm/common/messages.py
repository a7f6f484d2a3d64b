"""Pieces shared by error messages, and checks of simple arguments."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np


def listing(values: Iterable[Any], most: int = 6) -> str:
    """Quote the first few values."""
    items = [repr(value.item() if isinstance(value, np.generic) else value) for value in values]
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def rows_phrase(count: int | np.integer[Any]) -> str:
    """A count of rows in words, such as "1 row" or "1,200 rows"."""
    return "1 row" if count == 1 else f"{count:,} rows"


def closest(name: Any, choices: Iterable[Any]) -> str:
    """Suggest the nearest names, or list some if none is near."""
    names = list(dict.fromkeys(map(str, choices)))
    lowered = {choice.lower(): choice for choice in names}
    near = difflib.get_close_matches(str(name).lower(), lowered, n=3, cutoff=0.55)
    if near:
        return f"Did you mean {listing(lowered[match] for match in near)}?"
    return f"The names are {listing(names, 10)}."


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    """Refuse a value that is not one of the choices, and name the nearest."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {listing(choices, 12)}, not {value!r}.")


def check_positive(name: str, value: Any, words: Sequence[str] = ()) -> None:
    """Accept a finite number above 0, or one of ``words``."""
    if isinstance(value, str) and value in words:
        return
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        others = f" or one of {listing(words)}" if words else ""
        raise ValueError(f"{name} must be a positive number{others}, not {value!r}.")


def check_count(name: str, value: Any, least: int) -> None:
    """Refuse a value that is not a whole number of at least the given size."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, not {value!r}.")


def check_alpha(alpha: Any) -> None:
    """Refuse a level outside (0, 1)."""
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ValueError(f"alpha must lie between 0 and 1 (0.05 gives 95%), not {alpha!r}.")
