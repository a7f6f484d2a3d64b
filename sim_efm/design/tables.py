"""Any table as named pandas columns, and any column as one of a few plain dtypes."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterable, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from sim_efm.common.arrays import Array
from sim_efm.common.messages import closest, listing, rows_phrase


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def is_dask(value: Any) -> bool:
    """Whether this is a Dask frame or Series. Dask is not imported to find out."""
    return hasattr(value, "__dask_graph__") and hasattr(value, "map_partitions")


def labelled(values: Any) -> Any:
    """A Series if the values are one column with row labels; otherwise what was given."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    return pd.Series(values) if isinstance(values, Mapping) else values


def as_series(values: Any, name: str) -> pd.Series:
    """One column of pandas, polars, pyarrow, numpy or plain Python, as a Series."""
    values = labelled(values)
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
        return pd.Series(pd.Categorical(values.to_list(), levels, ordered=kind == "Enum"))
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
        self._data, self._live = data, None
        if isinstance(data, pd.DataFrame):
            self.names, self.index = list(data.columns), data.index
        elif isinstance(data, Mapping):
            self.names, self.index = list(data), _common_index(data)
        elif _library(data) in ("polars", "pyarrow") and hasattr(data, "columns"):
            self.names = list(getattr(data, "column_names", None) or data.columns)
            self.index = pd.RangeIndex(len(data))
        elif is_dask(data):
            raise TypeError(
                "Only efm() and predict() take a Dask frame. Pass data.compute(), or a sample."
            )
        else:
            raise TypeError(
                "data must be a pandas or polars DataFrame, a pyarrow Table or a dict of "
                f"columns, not {type(data).__name__}."
            )
        columns = data.values() if isinstance(data, Mapping) else [data]
        self.labelled = labelled and any(isinstance(c, (pd.Series, pd.DataFrame)) for c in columns)

    def __len__(self) -> int:
        return len(self.index)

    def lacks(self, name: Any) -> ValueError:
        """The error for a column that is not there, with the nearest names."""
        for label in self.names:
            if not isinstance(label, str) and str(label) == name:
                kind = "number" if isinstance(label, Real) else type(label).__name__
                return ValueError(
                    f"The data has no column {name!r}: its label is the {kind} {label}, not text. "
                    "Rename the columns with data.rename(columns=str)."
                )
        for joined, separator in itertools.product(map(str, self.names[:3]), ";\t,| "):
            if name in [
                piece.strip("\"' \ufeff")
                for piece in joined.split(separator)[: -1 if separator not in joined else None]
            ] and (len(self.names) == 1 or separator in ";\t|"):
                return ValueError(
                    f"The data has no column {name!r}, but has one named {joined!r}. The file was "
                    f"read with the wrong separator: read it again with sep={separator!r}."
                )
        return ValueError(f"The data has no column {name!r}. {closest(name, self.names)}")

    def frozen(self) -> Table:
        """A table that later changes to the user's cannot reach, at least in what names groups."""
        data = self._data
        if isinstance(data, pd.DataFrame):
            data = data.copy(deep=False)
            data.attrs = {}  # pandas would copy these again for every column that is read.
            # Before pandas 3, a shallow copy shares later edits to values.
            for j in range(data.shape[1]) if int(pd.__version__.partition(".")[0]) < 3 else ():
                if _could_name_groups(data.iloc[:, j]):
                    data.isetitem(j, data.iloc[:, j].array.copy())
        elif isinstance(data, Mapping):
            data = {k: copy.copy(v) if _could_name_groups(v) else v for k, v in data.items()}
        elif _library(data) == "polars":
            data = data.clone()
        table = Table(data, self.labelled)
        table._live = self._data
        return table

    def later_column(self, name: Any, witnesses: Iterable[str]) -> pd.Series:
        """A column, which the user may have added since `frozen`, if the rows have not moved."""
        if (
            name in self.names
            or self._live is None
            or name not in (live := Table(self._live)).names
        ):
            return self.column(name)
        for witness in (w for w in witnesses if w in self.names):
            if witness not in live.names or not self.aligned(live.column(witness), witness).equals(
                self.column(witness)
            ):
                raise ValueError(
                    f"The column {name!r} was added after the model was built, and the data has "
                    "changed since. Build the model again."
                )
        return self.aligned(live.column(name), name)

    def column(self, name: Any) -> Any:
        """The column of that name, as a Series with the table's row labels."""
        if name not in self.names:
            raise self.lacks(name)
        if self.names.count(name) > 1:
            raise ValueError(f"The data has several columns named {name!r}. Rename or drop one.")
        values = self._data[name]
        if isinstance(self._data, pd.DataFrame):
            return values
        if np.isscalar(values):
            values = [values] * len(self)
        return self.matched(values, name)

    def matched(self, values: Any, name: str) -> Any:
        """As `aligned`, but a matrix stays a matrix."""
        if isinstance(values, (list, tuple)) and values and np.ndim(values[0]) == 1:
            values = np.asarray(values)
        if len(getattr(values, "shape", ())) < 2:
            return self.aligned(values, name)
        order = (
            pd.Series(range(len(values)), values.index)
            if isinstance(values, pd.DataFrame)
            else np.arange(len(values))
        )
        rows = self.aligned(order, name).to_numpy()
        return (
            values.iloc[rows].set_axis(self.index)
            if isinstance(values, pd.DataFrame)
            else np.array(values)
        )

    def aligned(self, values: Any, name: str, needed: Array | None = None) -> pd.Series:
        """The one rule for matching values to rows: by label if both have them, else in order."""
        values = labelled(values)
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
        return pd.Series(series.array, self.index, series.dtype, name, copy=False)


def _could_name_groups(values: Any) -> bool:
    if getattr(getattr(values, "dtype", None), "kind", "") != "f" or np.ndim(values) != 1:
        return True
    head = np.nan_to_num(as_series(values, "a column").iloc[:100].to_numpy(float, na_value=0.0))
    return bool(len(np.unique(head)) < len(head) or (head % 1 == 0).all())


def align(series: pd.Series, labels: pd.Index, name: str, needed: Array | None = None) -> pd.Series:
    """A Series in the order of some row labels."""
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
    """Whether the values are integers or floats."""
    return isinstance(values, np.ndarray) and values.dtype.kind in "fiu"


def select(values: Any, keep: Array) -> Any:
    """The rows of an array, Series, frame or Index that a mask keeps."""
    return values if keep.all() else values[keep]


def check_finite(values: Array, name: str) -> Array:
    """Refuse infinite or missing numbers, naming the column."""
    if (
        values.dtype.kind == "f"
        and values.size
        and not -1e100 < values.min() <= values.max() < 1e100
    ):
        bad = ~(np.abs(values) < 1e100).reshape(len(values), -1).all(axis=1)
        what = "not a number" if np.isnan(values).any() else "infinite or beyond 1e100"
        raise ValueError(
            f"{name} is {what} in {rows_phrase(int(bad.sum()))}. Drop or recode those rows, or "
            "change the transform (np.log1p, say, for a log of 0)."
        )
    return values


def complete(values: Any) -> Array:
    """Which rows have a value. Arrow's NaN counts as missing, as well as its null."""
    if isinstance(values, pd.Series) and values.dtype.kind == "f":
        values = values.to_numpy(dtype=float, na_value=np.nan)
    missing = np.asarray(pd.isna(values))
    return ~np.asarray(missing if missing.ndim == 1 else missing.any(axis=1))


def by_name(values: Any, names: list[str], what: str) -> Any:
    """Values for the model's columns, by their labels if they have any. Those left out are 0."""
    values = pd.Series(values) if isinstance(values, Mapping) else values
    if not isinstance(values, (pd.Series, pd.DataFrame)):
        return values
    labels = values.axes[-1]
    if labels.equals(pd.RangeIndex(len(labels))):  # pandas' default, which is no label.
        return values
    if unknown := [label for label in labels if label not in names]:
        raise ValueError(
            f"{what} is matched by label, but {listing(unknown)} is not a column of the model. "
            f"{closest(unknown[0], names)} Pass .to_numpy() to go by position."
        )
    if labels.has_duplicates:
        raise ValueError(f"{what} has the label {listing(labels[labels.duplicated()])} twice.")
    return values.reindex(names, axis=values.ndim - 1, fill_value=0.0)
