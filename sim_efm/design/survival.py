"""`Surv(...)`: a censored response, in a formula or as arrays."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.common.messages import listing, rows_phrase
from sim_efm.common.notes import Kind, Note
from sim_efm.design.tables import check_finite, is_numeric

_USAGE = "Write Surv(time, event), or Surv(start, stop, event)."
_PLACES = {"time": 0, "start": 0, "time2": 1, "stop": 1, "event": 2, "status": 2}
#: Times that differ by less than this share of their mean size are tied, as in R's survival.
_TIED = 1.5e-8


def Surv(*columns: Any) -> pd.DataFrame:
    """A time to an event, which may be censored. A formula needs no import for it.

    Parameters
    ----------
    *columns : array or Series
        ``time, event``, or with late entry ``start, stop, event``. The event is true or 1, and a
        censored time false or 0. As in R, a column of 1 and 2 has 2 for the event.

    Returns
    -------
    pandas.DataFrame
        The ``endog`` of ``SIM(endog, exog, Cox())``.
    """
    if len(columns) not in (2, 3):
        raise ValueError(f"Surv has {len(columns)} arguments. {_USAGE}")
    names = ("time", "event") if len(columns) == 2 else ("start", "stop", "event")
    return pd.DataFrame(dict(zip(names, columns, strict=True)))


def arguments(code: str) -> tuple[str, ...] | None:
    """The code of each argument, if this is a call to Surv."""
    call = ast.parse(code, mode="eval").body if code.startswith("Surv(") else None
    if not isinstance(call, ast.Call):
        return None
    if odd := [word.arg for word in call.keywords if word.arg not in _PLACES]:
        raise ValueError(f"Surv takes no {odd[0]}=: only right censoring is fitted. {_USAGE}")
    named = sorted(call.keywords, key=lambda word: _PLACES[word.arg or ""])
    parts = [*call.args, *(word.value for word in named)]
    found = tuple(ast.get_source_segment(code, part) or "" for part in parts)
    if len(found) not in (2, 3) or len(set(found)) < len(found):
        raise ValueError(f"Cannot read {code}. {_USAGE}")
    return found


def read(columns: Mapping[str, Any], whole: Mapping[str, Any]) -> tuple[Array, Array, list[Note]]:
    """The events as 0 and 1, each row's start and stop, and what to say of the coding.

    ``whole`` has those that are the data's own, with every row, since a subset can hide a coding.
    """
    if len(columns) not in (2, 3):
        raise ValueError(f"Cox() needs a time and an event, not {listing(columns)}. {_USAGE}")
    *clocks, (name, values) = columns.items()
    times = np.column_stack([_times(*pair) for pair in clocks])
    distinct, place = np.unique(times, return_inverse=True)
    apart = np.append(True, np.diff(distinct) > _TIED * distinct.mean())
    times = distinct[apart][apart.cumsum() - 1][place].reshape(times.shape)
    if len(clocks) == 1:
        times = np.column_stack((np.full(len(times), -np.inf), times))
    elif (empty := times[:, 1] <= times[:, 0]).any():
        raise ValueError(
            f"{clocks[1][0]!r} must be later than {clocks[0][0]!r}, but is not in "
            f"{rows_phrase(int(empty.sum()))}, such as ({times[empty][0, 0]:g}, "
            f"{times[empty][0, 1]:g}]. Correct those rows, or leave them out."
        )
    if len(np.unique(times[:, 1])) <= 2 < len(pd.unique(np.asarray(values))):
        raise ValueError(f"{clocks[-1][0]!r} looks like the event, and {name!r} the time. {_USAGE}")
    events, notes = _events(name, values, whole.get(name, values))
    return events, times, notes


def _times(name: str, values: Any) -> Array:
    if not is_numeric(values):
        raise ValueError(
            f"The time {name!r} must be a number, but holds {listing(values[:1])}. For dates, use "
            "a difference such as (end - start).dt.days."
        )
    values = check_finite(values.astype(float), name)
    if (negative := values < 0).any():
        raise ValueError(
            f"The time {name!r} is negative in {rows_phrase(int(negative.sum()))}, such as "
            f"{values[negative][0]:g}. Correct those rows, or count from an earlier origin."
        )
    return values


def _events(name: str, values: Any, whole: Any) -> tuple[Array, list[Note]]:
    found = sorted(pd.unique(np.asarray(values)).tolist(), key=str)
    numeric, notes = is_numeric(values) or values.dtype == bool, []
    if numeric and {1, 2} in (set(found), set(pd.Series(whole).dropna().unique())):
        text = f"{name} holds 1 and 2. As in R, 2 is read as the event, and 1 as censored."
        values, notes = values - 1, [Note(Kind.DATA, text)]
    elif not (numeric and set(found) <= {0, 1}):
        raise ValueError(
            f"The event {name!r} must be true or false, or 1 or 0, but has {listing(found)}. If "
            f"{found[-1]!r} is the event, write {name} == {found[-1]!r}."
        )
    if not np.any(values):
        raise ValueError(
            f"There are no events: {name!r} says censored in every fitted row. Check it."
        )
    return np.asarray(values, dtype=float), notes
