"""The first pass: count the rows, find every level and extreme, and learn the layout."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sim_efm.common import limits
from sim_efm.common.arrays import Array
from sim_efm.common.messages import check_choice
from sim_efm.common.notes import Kind, Note
from sim_efm.design import from_table
from sim_efm.design.columns import levels
from sim_efm.design.columns.layout import Layout
from sim_efm.design.dataset import Rows
from sim_efm.design.formulas import expressions, names, rowwise
from sim_efm.design.formulas.expressions import Marked, unmarked
from sim_efm.design.formulas.formula import Formula
from sim_efm.design.formulas.syntax import names as names_in
from sim_efm.design.from_table import Reason
from sim_efm.design.rows import uninformative
from sim_efm.design.rows.extras import Extras
from sim_efm.design.rows.informative import bounds_reached
from sim_efm.design.tables import Table, is_dask, is_numeric
from sim_efm.equation.coordinates import moments
from sim_efm.fitting.prepare import discrete_columns
from sim_efm.partitioned.passes import Partitions, merged, selected, task
from sim_efm.partitioned.reading import Reader, Request, stacked

#: A sample has at most as many rows as a search in memory would use, and 200 MB of design.
SAMPLE_ROWS, _SAMPLE_ENTRIES = 1_000_000, 25_000_000
#: The client keeps this many rows beside the exemplars, from which it plans marginal effects.
_EXCERPT_ROWS = 500


@dataclass(frozen=True)
class Scan:
    """``excerpt`` is a few rows. The rest is what a sample says of the columns."""

    reader: Reader
    notes: tuple[Note, ...]
    size: int
    excerpt: Rows
    centre: Array
    bulk: dict[int, tuple[float, float]]
    groupings: list[uninformative.Grouping]
    bounds: list[int]


@dataclass(frozen=True)
class Source:
    """The user's frame, and the weights, offsets and subset as they were given.

    ``live`` is the user's own object, to which a column of groups may be added later.
    """

    scan: Scan
    frame: Any
    live: Any
    given: dict[str, Any]
    reading: Partitions


class _Found(NamedTuple):
    size: int
    dropped: Counter[Reason]
    exemplars: pd.DataFrame


def sample_share(size: int, width: int) -> float:
    """The share of ``size`` rows that a sample of a design ``width`` columns wide may take.

    If all of them are too many, no sample would give the search of memory, so half as many do.
    """
    wanted = min(SAMPLE_ROWS, _SAMPLE_ENTRIES / width)
    return 1.0 if size <= 1.25 * wanted else wanted / 2 / size


def drawn(frame: pd.DataFrame, share: float, number: int) -> pd.DataFrame:
    """A partition's part of a sample. A retry draws the same rows."""
    return frame if share >= 1 else frame[np.random.default_rng(number).random(len(frame)) < share]


def with_columns(
    frame: Any, wanted: Sequence[str], given: Mapping[str, Any]
) -> tuple[Any, dict[str, Any]]:
    """The ``wanted`` columns and those ``given``, and each given value as a name or a number."""
    named, series = dict(given), {}
    for name, value in given.items():
        if is_dask(value):
            named[name], series[f"({name})"] = f"({name})", value
        elif isinstance(value, str) and value not in frame.columns:
            raise Table(pd.DataFrame(columns=frame.columns)).lacks(value)
        elif not (value is None or np.isscalar(value)):
            raise TypeError(
                f"With a Dask frame, {name} must be the name of a column or a Dask Series, not "
                f"{type(value).__name__}."
            )
    used = list(dict.fromkeys((*wanted, *(v for v in given.values() if isinstance(v, str)))))
    frame = selected(frame, used)
    for name, values in series.items():
        if values.npartitions != frame.npartitions:
            raise _misaligned(name)
        meta = {**frame.dtypes.to_dict(), name: values.dtype}
        frame = frame.map_partitions(_beside, values, name, meta=meta, enforce_metadata=False)
    return frame, named


def _beside(frame: pd.DataFrame, values: pd.Series, name: str) -> pd.DataFrame:
    """Dask would match by labels, which in many sources start again in each partition."""
    if not frame.index.equals(values.index):
        raise _misaligned(name)
    return frame.assign(**{name: values.array})


def _misaligned(name: str) -> ValueError:
    return ValueError(
        f"The Series for {name[1:-1]} is not partitioned as the Dask frame is, so its rows cannot "
        "be matched. Make it a column of the frame, and pass its name."
    )


def read(
    formula: Formula, frame: Any, environment: Mapping[str, Any], family: Any, extras: Extras
) -> Source:
    """Scan a Dask frame, and learn the model's layout from it."""
    check_choice("missing", extras.missing, ("drop", "raise"))
    # A copy of a Dask collection holds no rows, and is out of reach of later assignments.
    live, frame, given = frame, frame.copy(), {**extras.given(), "subset": extras.subset}
    given = {name: value.copy() if is_dask(value) else value for name, value in given.items()}
    found = [names_in(code) for code in formula.codes]
    mentioned = dict.fromkeys(name for own in found for name in (*own.values, *own.called))
    variables = tuple(
        n for n in mentioned if n in frame.columns and any(n in f.values for f in found)
    )
    environment = {n: environment[n] for n in mentioned if n in environment and n not in variables}
    # Errors that need no rows come before any are read.
    absent = [n for n in mentioned if n not in (*variables, *environment)]
    if not variables or not all(map(expressions.is_builtin, absent)):
        names.resolve(formula.codes, Table(pd.DataFrame(columns=frame.columns)), environment)
    used, named = with_columns(frame, variables, given)
    request = Request(formula, family, replace(extras, **named), variables)
    partitions, share = Partitions(used), sample_share(len(used), len(used.columns))
    results = partitions.numbered(_look, request, environment, share)
    parts = [[task(_entry, k)(result) for result in results] for k in (0, 1)]
    counted = merged(parts[0], _merge, request, environment)
    scan = partitions.compute(task(_learn, request, environment, share)(counted, *parts[1]))
    spec = scan.reader.spec
    offsets = {k: v if v in frame.columns else None for k, v in spec.offsets.items()}
    reader = replace(scan.reader, spec=replace(spec, offsets=offsets))
    return Source(replace(scan, reader=reader), frame, live, given, partitions)


def _entry(k: int, result: Any) -> Any:
    return result[k]


def _namespace(request: Request, environment: Mapping[str, Any], frame: pd.DataFrame) -> Any:
    columns, namespace = names.resolve(request.formula.codes, Table(frame), environment)
    if outside := [name for name in columns if name not in request.variables]:
        raise ValueError(
            f"{outside[0]} has a value for each row, but is not in the Dask frame. Add it as a "
            "column."
        )
    return namespace


def _look(
    request: Request, environment: Mapping[str, Any], share: float, frame: pd.DataFrame, number: int
) -> tuple[_Found, pd.DataFrame]:
    if not len(frame):
        return _Found(0, Counter(), frame), frame
    namespace = _namespace(request, environment, frame)
    frame, dropped = request.usable(frame, namespace)
    found = _Found(len(frame), dropped, _exemplars(request, namespace, frame))
    return found, drawn(frame, share, number)


def _merge(request: Request, environment: Mapping[str, Any], *parts: _Found) -> _Found:
    frame = stacked([part.exemplars for part in parts])
    if len(frame):
        frame = _exemplars(request, _namespace(request, environment, frame), frame)
    dropped = sum((part.dropped for part in parts), Counter[Reason]())
    return _Found(sum(part.size for part in parts), dropped, frame)


def _exemplars(request: Request, namespace: Mapping[str, Any], frame: pd.DataFrame) -> Any:
    """A row for each level of each factor, and for the extremes of each number."""
    if not len(frame):
        return frame
    variables, rows = request.values(frame, request.formula.codes), [0]
    found = [frame[name].to_numpy() for name in frame if frame[name].dtype.kind in "fiu"]
    for code in request.formula.codes:
        if expressions.syntax(code, variables).bare and is_numeric(
            variables[request.variables_of(code)[0]]
        ):
            continue
        try:
            values = expressions.evaluate(code, variables, namespace, None)[0]
        except ValueError:  # Perhaps for want of rows. If not, the sample will raise it again.
            continue
        if np.ndim(unmarked(values)) == 2 or (
            is_numeric(values) and not isinstance(values, Marked)
        ):
            found += list(np.reshape(unmarked(values), (len(frame), -1)).T)
            continue
        first = np.unique(levels.factorize(unmarked(values))[0], return_index=True)[1]
        limits.check_size(1, {code: len(first) - 1}, {code})
        rows += first.tolist()
    for values in map(np.asarray, found):
        values = values.astype(float, copy=False)
        rows += [int(v.argmin()) for v in (values, -values, np.where(values > 0, values, np.inf))]
    return frame.iloc[np.unique(rows)].copy()


def _learn(
    request: Request, environment: Mapping[str, Any], share: float, found: _Found, *parts: Any
) -> Scan:
    notes = from_table.dropped_notes(found.dropped, found.size > 0, request.extras.missing)
    frame = stacked(parts)
    # Each exemplar may be a level, and so a column.
    narrower = sample_share(len(frame), len(frame.columns) + len(found.exemplars) // 2)
    if sampled := min(share, narrower) < 1:
        frame = stacked([found.exemplars, drawn(frame, narrower, len(parts))])
    namespace, extras = (
        _namespace(request, environment, frame),
        replace(request.extras, subset=None),
    )
    try:
        spec, rows, more = from_table.read_data(
            request.formula, Table(frame), environment, request.family, extras
        )
    except ValueError as error:
        if not sampled:
            raise
        raise ValueError(f"{error} (This was found in a sample of the rows.)") from None
    for code in request.formula.response:
        _check_response(request, namespace, frame, code)
    for factor in spec.layout.factors.values():
        _check_row_wise(factor.code, factor.dependence)
        if sampled and factor.learned:
            text = f"{factor.code} took its knots or moments from a sample of {len(frame):,} rows."
            more.append(Note(Kind.DATA, text))
    reader = Reader(request, spec, Layout({}, (), (), namespace), {}, found.exemplars)
    reader = reader.knowing_outcomes(frame, rows.y)
    few = frame.iloc[:: max(len(frame) // _EXCERPT_ROWS, 1)]
    discrete = discrete_columns(spec.layout, rows.columns) | spec.layout.spline_columns
    stats = moments(rows.columns, rows.weights(spec.kind)[1], discrete, correlate=False)
    bounds = bounds_reached(spec, rows)
    return Scan(
        reader,
        (*notes, *more),
        found.size,
        reader.rows(stacked([found.exemplars, few])),
        stats.centre,
        stats.bulk,
        uninformative.groupings(spec.layout, rows.columns, bool(bounds)),
        bounds,
    )


def _check_response(request: Request, namespace: Any, frame: pd.DataFrame, code: str) -> None:
    variables = request.values(frame, [code])

    def values(some: Mapping[str, Any]) -> Array:
        found = np.asarray(unmarked(expressions.evaluate(code, some, namespace, None)[0]))
        return (
            found.astype(float) if found.dtype.kind in "fiub" else pd.util.hash_array(found) * 1.0
        )

    learned = expressions.evaluate(code, variables, namespace, None)[1]
    pooled = rowwise.POOLED if learned else rowwise.classify(code, variables, namespace, values)
    _check_row_wise(code, pooled)


def _check_row_wise(code: str, dependence: str) -> None:
    if dependence == rowwise.POOLED:
        raise ValueError(
            f"{code} depends on all the rows at once, so it would mean something else in each "
            "partition. Compute it as a column of the Dask frame beforehand."
        )
