"""Weights, offsets, subsets and cluster labels: values that go with the rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.common.messages import listing, rows_phrase
from sim_efm.design.tables import Table, as_series, check_finite, is_numeric, labelled, plain


@dataclass(frozen=True)
class Extras:
    """The arguments of `efm` that go with the rows, as the user gave them."""

    offset: Any
    exposure: Any
    freq_weights: Any
    var_weights: Any
    missing: str
    subset: Any
    sampling_weights: Any = None

    def given(self) -> dict[str, Any]:
        """The weights and offsets that were given, by name."""
        names = ("offset", "exposure", "freq_weights", "var_weights", "sampling_weights")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}


def subset_mask(subset: Any, table: Table) -> Array:
    """Rows chosen by a mask, the name of a true/false column, or row labels."""
    if subset is None:
        return np.ones(len(table), dtype=bool)
    series = table.column(subset) if isinstance(subset, str) else as_series(subset, "subset")
    if series.isna().all():  # As it may be in one partition, whatever its type.
        return np.zeros(len(table), dtype=bool)
    values = plain(series.dropna(), "subset")
    if values.dtype == bool:
        series = series if isinstance(subset, str) else table.aligned(subset, "subset")
        return np.array(series.astype("boolean").fillna(False), dtype=bool)
    labels = pd.Index(values)
    if isinstance(subset, str) or labels.has_duplicates or not labels.isin(table.index).all():
        raise ValueError(
            "subset must be True or False for each row, or distinct row labels of the data, but "
            f"it has {listing(labels[:4])}. For a 0/1 column write subset=column == 1."
        )
    return np.asarray(table.index.isin(labels))


def read_extra(name: str, value: Any, table: Table, chosen: Array) -> Array:
    """Weights, an offset or an exposure, as one checked number for each row."""
    label = f"{name} ({value!r})" if isinstance(value, str) else name
    if isinstance(value, str):
        series = table.column(value)
    elif np.isscalar(value):
        series = pd.Series(np.full(len(table), value))
    else:
        series = table.aligned(value, name, chosen)
    present = np.asarray(series.notna()) & chosen
    found = plain(series[present], name)
    if not is_numeric(found) and found.dtype != bool:
        raise ValueError(
            f"{label} must be numeric, but holds {listing(found[:3])}. Use pd.to_numeric."
        )
    values = np.full(len(table), np.nan)
    values[present] = found
    check_finite(values[~np.isnan(values)], label)
    if name.endswith("weights") and (bad := chosen & ~(values >= 0)).any():
        raise ValueError(
            f"{label} is negative or missing in {rows_phrase(int(bad.sum()))}, such as "
            f"{values[bad][0]:g}. Correct it, or set it to 0 to leave those rows out."
        )
    return values


def total_offset(offset: Array | None, exposure: Array | None) -> Array | None:
    """offset + log(exposure), or None if there is neither."""
    if exposure is None:
        return offset
    if (exposure <= 0).any():
        raise ValueError(
            f"exposure must be above 0, but is not in {rows_phrase(int((exposure <= 0).sum()))}. "
            "Leave those rows out."
        )
    return np.log(exposure) if offset is None else offset + np.log(exposure)


def read_groups(
    groups: Any,
    table: Table | None,
    labels: pd.Index,
    kept: Array,
    witnesses: Iterable[str],
    what: str,
    whole: bool = False,
) -> Any:
    """The fitted rows' groups, from a column name, a Series or an array.

    With ``whole``, there is a value for each of the user's rows, which is None if it is not known.
    """
    if isinstance(groups, str):
        if table is None:
            raise ValueError(
                f"This model no longer has the column {groups!r}. Pass its values, or use "
                "update(data=...)."
            )
        groups = table.later_column(groups, witnesses).array
    groups = labelled(groups)
    series, used = as_series(groups, what), Table(pd.DataFrame(index=labels))
    every = series if len(series) == len(kept) else None
    if isinstance(groups, pd.Series):
        if table is not None and table.labelled and not series.index.equals(table.index):
            unique = series.index.is_unique and table.index.is_unique
            every = series.reindex(table.index) if unique else None
        if table is not None and not table.labelled and len(series) == len(table):
            series = table.aligned(series, what)
        if len(series) == len(kept) and series.index[kept].equals(labels):
            series = series[kept]
        series = used.aligned(series, what)
    elif len(series) == len(kept):
        series = series[kept]
    elif len(series) != len(labels):
        raise ValueError(f"{what} has {len(series):,} values, but the data has {len(kept):,} rows.")
    if series.isna().any():
        raise ValueError(
            f"{what} is missing in {rows_phrase(int(series.isna().sum()))}. Fill it in, or leave "
            "those rows out with subset=."
        )
    if not whole:
        return plain(series, what)
    found = np.full(len(kept), None) if every is None else every.to_numpy(object, copy=True)
    found[kept] = series.to_numpy(object)
    return found
