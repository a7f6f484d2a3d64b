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
_TYPES = ("right", "counting")
#: Times are tied if they differ by less than this share of their mean distance from the first.
#: R's survival has the same share, of their distance from 0.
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
    kinds = [ast.unparse(word.value) for word in call.keywords if word.arg == "type"]
    call.keywords = [w for w in call.keywords if w.arg != "type" or kinds[0][1:-1] not in _TYPES]
    if odd := [word.arg for word in call.keywords if word.arg not in _PLACES]:
        given = f"type={kinds[0]}" if odd[0] == "type" else f"{odd[0]}="
        raise ValueError(f"Surv takes no {given}: only right censoring is fitted. {_USAGE}")
    named = sorted(call.keywords, key=lambda word: _PLACES[word.arg or ""])
    parts = [*call.args, *(word.value for word in named)]
    found = tuple(ast.get_source_segment(code, part) or "" for part in parts)
    if len(found) not in (2, 3) or len(set(found)) < len(found):
        raise ValueError(f"Cannot read {code}. {_USAGE}")
    return found


def read(
    columns: Mapping[str, Any], whole: Mapping[str, Any]
) -> tuple[Array, Array, int, list[Note]]:
    """The events as 0 and 1, each row's start and stop, the code of a censored time, and notes.

    ``whole`` has the event in every row of the data, since a subset can hide a coding.
    """
    if len(columns) not in (2, 3):
        raise ValueError(f"Cox() needs a time and an event, not {listing(columns)}. {_USAGE}")
    *clocks, (name, values) = columns.items()
    times = np.column_stack([_times(clock, in_days(given)) for clock, given in clocks])
    distinct, place = np.unique(times, return_inverse=True)
    apart = np.append(True, np.diff(distinct) > tolerance(distinct))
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
    events, censored = _events(name, values, whole.get(name, values))
    text = f"{name} holds 1 and 2. As in R, 2 is read as the event, and 1 as censored."
    notes = [Note(Kind.DATA, text)] if censored else []
    if durations := [clock for clock, given in clocks if given.dtype.kind == "m"]:
        notes.append(Note(Kind.DATA, f"{durations[-1]} is a duration, and is counted in days."))
    return events, times, censored, notes


def tolerance(times: Array) -> float:
    """How near two of these times must be to count as one. Their origin makes no difference."""
    return float(max(_TIED * (times.mean() - times.min()), 8 * np.spacing(times.max())))


def in_days(times: Any) -> Any:
    """Durations as numbers of days. Other values are returned as they are."""
    values = times if hasattr(times, "dtype") else pd.Index(np.atleast_1d(times).ravel())
    return np.asarray(values / np.timedelta64(1, "D")) if values.dtype.kind == "m" else times


def constant(code: str) -> float | None:
    """The value of an argument that is just a number, as in Surv(time, 1)."""
    found = ast.parse(code, mode="eval").body
    is_number = isinstance(found, ast.Constant) and isinstance(found.value, (int, float))
    return float(found.value) if is_number else None  # type: ignore[attr-defined]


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


def _events(name: str, values: Any, whole: Any) -> tuple[Array, int]:
    values = np.asarray(values) if isinstance(values, pd.Categorical) else values
    found = sorted(pd.unique(np.asarray(values)).tolist(), key=str)
    numeric, censored = is_numeric(values) or values.dtype == bool, 0
    if (
        numeric
        and 0 not in found
        and {1, 2} in (set(found), {*found, *pd.Series(whole).dropna().unique()})
    ):
        values, censored = values - 1, 1
    elif not (numeric and set(found) <= {0, 1}):
        raise ValueError(
            f"The event {name!r} must be true or false, or 1 or 0, but has {listing(found)}. If "
            f"{found[-1]!r} is the event, write {name} == {found[-1]!r}."
        )
    if not np.any(values):
        raise ValueError(
            f"There are no events: {name!r} says censored in every fitted row. Check it."
        )
    return np.asarray(values, dtype=float), censored
