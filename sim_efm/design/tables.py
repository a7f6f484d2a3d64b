"""Any table as named pandas columns, and any column as one of a few plain dtypes."""

from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from sim_efm.arrays import Array
from sim_efm.messages import closest, listing


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def as_series(values: Any, name: str) -> pd.Series:
    """One column of pandas, polars, pyarrow, numpy or plain Python, as a Series."""
    if isinstance(values, pd.Series):
        return values
    if _library(values) == "polars" and hasattr(values, "dtype"):
        return _from_polars(values)
    if _library(values) == "pyarrow":
        return pd.Series(values.to_pandas())
    if isinstance(values, (pd.Categorical, pd.Index, pd.api.extensions.ExtensionArray)):
        return pd.Series(values)
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(values.mask, np.array(None), values.data)
    array = np.asarray(values, dtype=object if isinstance(values, (list, tuple)) else None)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim > 1:
        raise ValueError(f"{name!r} must be one column, but it has shape {array.shape}.")
    array = np.atleast_1d(array)
    return pd.Series(array.astype(array.dtype.newbyteorder("="), copy=False), copy=False)


def _from_polars(values: Any) -> pd.Series:
    kind = type(values.dtype).__name__
    if kind in ("Enum", "Categorical"):
        levels = values.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Series(pd.Categorical(values.to_list(), categories=levels))
    if values.dtype.is_integer() and values.null_count():
        return pd.Series(values.to_list(), dtype="Int64")
    return pd.Series(values.to_numpy())


class Table:
    """The user's data, read a column at a time and never changed."""

    def __init__(self, data: Any, labelled: bool = True) -> None:
        if _library(data) == "polars" and hasattr(data, "collect"):
            data = data.collect()
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = {name: data[name] for name in data.dtype.names}
        self._data = data
        if isinstance(data, pd.DataFrame):
            self.names, self.index = list(data.columns), data.index
        elif isinstance(data, Mapping):
            self.names, self.index = list(data), _common_index(data)
        elif _library(data) in ("polars", "pyarrow") and hasattr(data, "columns"):
            self.names = list(getattr(data, "column_names", None) or data.columns)
            self.index = pd.RangeIndex(len(data))
        else:
            raise TypeError(
                "data must be a pandas or polars DataFrame, a pyarrow Table or a dict of "
                f"columns, not {type(data).__name__}."
            )
        columns = data.values() if isinstance(data, Mapping) else [data]
        self.labelled = labelled and any(isinstance(c, (pd.Series, pd.DataFrame)) for c in columns)

    def __len__(self) -> int:
        return len(self.index)

    def column(self, name: Any) -> pd.Series:
        if name not in self.names:
            raise ValueError(f"The data has no column {name!r}. {closest(name, self.names)}")
        if self.names.count(name) > 1:
            raise ValueError(f"The data has several columns named {name!r}. Rename or drop one.")
        values = self._data[name]
        if isinstance(self._data, pd.DataFrame):
            return values
        if np.isscalar(values):
            values = [values] * len(self)
        return self.aligned(values, name)

    def aligned(self, values: Any, name: str, needed: Array | None = None) -> pd.Series:
        """A Series by its labels, anything else by position, as a column of this table."""
        series = as_series(values, name)
        if isinstance(values, pd.Series) and not series.index.equals(self.index):
            if self.labelled:
                return align(series, self.index, name, needed)
            if self.index.isin(series.index).all():
                raise ValueError(
                    f"{name!r} is a Series in another order, but the data has no row labels to "
                    "match it by. Pass .to_numpy() to match by position, after .sort_index() if "
                    "need be."
                )
        if len(series) != len(self):
            raise ValueError(
                f"{name!r} has {len(series):,} values, but the data has {len(self):,} rows. "
                "Give one value for each row."
            )
        return series


def align(series: pd.Series, labels: pd.Index, name: str, needed: Array | None = None) -> pd.Series:
    if not (series.index.is_unique and labels.is_unique):
        raise ValueError(
            f"{name!r} cannot be matched to the rows, because row labels repeat. Put it in the "
            "data as a column, or pass .to_numpy() to match by position."
        )
    absent = ~labels.isin(series.index)
    if needed is not None:
        absent &= needed
    if absent.any():
        raise ValueError(
            f"{name!r} is a Series, so it is matched by row label, but it lacks "
            f"{listing(labels[absent])}. Pass .to_numpy() to match by position."
        )
    return series.reindex(labels)


def _common_index(columns: Mapping[Any, Any]) -> pd.Index:
    for values in columns.values():
        if isinstance(values, pd.Series):
            return values.index
    sizes = [len(v) for v in columns.values() if hasattr(v, "__len__") and not np.isscalar(v)]
    return pd.RangeIndex(sizes[0] if sizes else 1)


def plain(column: pd.Series, name: str) -> Any:
    """Complete values as float64, int64, bool, datetime64, objects, or a Categorical."""
    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        column = pd.Series(column.array.__arrow_array__().to_pandas())
        dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return column.array
    if types.is_bool_dtype(dtype):
        return column.to_numpy(dtype=bool)
    if types.is_complex_dtype(dtype):
        raise TypeError(f"{name!r} holds complex numbers. Use its real part or its modulus.")
    if types.is_integer_dtype(dtype) and not (dtype.kind == "u" and column.max() >= 2**63):
        return column.to_numpy(dtype=np.int64)
    if types.is_numeric_dtype(dtype):
        return column.to_numpy(dtype=np.float64)
    if isinstance(dtype, np.dtype) and dtype.kind in "mM":
        return column.to_numpy()
    if dtype.kind in "mM":
        return pd.Series(column.tolist()).array
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:
        raise TypeError(
            f"{name!r} holds lists or other containers. Give one value a row."
        ) from None
    values = np.asarray(distinct, dtype=object)
    if all(isinstance(value, (bool, np.bool_)) for value in values):
        values = values.astype(bool)
    elif all(isinstance(value, (Real, Decimal)) for value in values):
        whole = all(isinstance(v, (int, np.integer)) and abs(int(v)) < 2**63 for v in values)
        values = values.astype(np.int64 if whole else np.float64)
    return values[codes]


def is_numeric(values: Any) -> bool:
    return isinstance(values, np.ndarray) and values.dtype.kind in "fiu"


def select(values: Any, keep: Array) -> Any:
    return values if keep.all() else values[keep]
