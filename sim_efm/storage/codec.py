"""Records to plain JSON values and arrays, and back. Only listed types are ever built."""

import dataclasses
import datetime
import decimal
import importlib
import inspect
import math
import sys
import types
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from sim_efm.arrays import Array
from sim_efm.design.dataset import Rows, Specification
from sim_efm.design.layout import Block, Factor, Layout, Term
from sim_efm.estimation.bandwidth import Search
from sim_efm.estimation.smoother import Curve
from sim_efm.fitting.calibration import Calibration
from sim_efm.fitting.pivot import Pivot
from sim_efm.fitting.records import Fit, Fitted, History, Selection, Settings, Statistics
from sim_efm.fitting.scaling import Scaling
from sim_efm.notes import Kind, Note

_RECORDS: dict[str, Any] = {
    record.__name__: record
    for record in (
        Block, Curve, Factor, Fit, Fitted, History, Layout, Pivot, Rows, Scaling, Search, Selection,
        Settings, Specification, Statistics, Term, Calibration, Note,
    )
}  # fmt: skip
#: Modules and functions from these libraries are stored by name.
_LIBRARIES = ("numpy", "scipy", "pandas", "patsy", "math", "statsmodels", "datetime")
_FUNCTION_HOMES = ("numpy", "scipy.special", "math", "pandas")
#: Values that are stored as their text, most specific first.
_TEXTUAL: dict[str, tuple[Any, Callable[[str], Any]]] = {
    "timedelta": (datetime.timedelta, pd.Timedelta),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
}
_PARAMETERS = ("alpha", "power", "var_power", "eql")


class NotPlainError(TypeError):
    """A value that cannot be written as plain data."""


class Encoder:
    """Anything that JSON lacks becomes ``{"type": ..., "value": ...}``."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind not in "mM":
            value = value.item()
        if value is None or isinstance(value, (str, int)):
            return value
        if isinstance(value, float) and math.isfinite(value):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        kind, content = self._describe(value)
        return {"type": kind, "value": content}

    def _describe(self, value: Any) -> tuple[str, Any]:
        if isinstance(value, Kind):
            return "kind", value.name
        if isinstance(value, float):
            return "float", repr(value)
        if isinstance(value, (tuple, set, frozenset)):
            return "tuple" if isinstance(value, tuple) else "set", self.encode(list(value))
        if isinstance(value, dict):
            return "dict", self.encode([list(pair) for pair in value.items()])
        if isinstance(value, np.ndarray) and value.dtype == object:
            codes, distinct = pd.factorize(value, use_na_sentinel=False)
            return "objects", self.encode([codes, list(distinct)])
        if isinstance(value, np.ndarray):
            self.arrays.append(value)
            return "array", len(self.arrays) - 1
        if _RECORDS.get(type(value).__name__) is type(value):
            fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
            fields.pop("category", None)
            namespace = fields.pop("namespace", None)
            fields = {name: self.encode(item) for name, item in fields.items()}
            if namespace is not None:
                content = [[name, self._named(name, item)] for name, item in namespace.items()]
                fields["namespace"] = {"type": "dict", "value": content}
            return type(value).__name__, fields
        if isinstance(value, (families.Family, links.Link)):
            return self._family(value)
        return self._pandas(value)

    def _pandas(self, value: Any) -> tuple[str, Any]:
        if value is pd.NaT or value is pd.NA:
            return "missing", value is pd.NaT
        if isinstance(value, pd.Categorical):
            return "categorical", self.encode([value.codes, value.categories, value.ordered])
        if isinstance(value, pd.RangeIndex):
            return "range", self.encode([value.start, value.stop, value.step, value.name])
        if isinstance(value, pd.MultiIndex):
            return "multiindex", self.encode(
                [value.get_level_values(k) for k in range(value.nlevels)]
            )
        if isinstance(value, pd.Index):
            simple = isinstance(value.dtype, np.dtype)
            values = value.to_numpy() if simple else value.array
            return "index", self.encode([values, value.name])
        if isinstance(value, pd.api.extensions.ExtensionArray):
            return "extension", self.encode([np.asarray(value, dtype=object), str(value.dtype)])
        if isinstance(value, pd.Interval):
            return "interval", self.encode([value.left, value.right, value.closed])
        if isinstance(value, pd.Period):
            return "period", [str(value), value.freqstr]
        if isinstance(value, (datetime.datetime, np.datetime64)):
            return "timestamp", pd.Timestamp(value).isoformat()
        for kind, (cls, _) in _TEXTUAL.items():
            if isinstance(value, cls):
                return kind, str(value)
        raise NotPlainError(
            f"Cannot save a value of type {type(value).__name__}, found in the data's labels or "
            "in a transform's state. Convert it to text or numbers, or use pickle."
        )

    def _family(self, value: Any) -> tuple[str, Any]:
        home, name = (families, "family") if isinstance(value, families.Family) else (links, "link")
        if (
            getattr(home, type(value).__name__, None) is not type(value)
            or type(value) is links.CDFLink
        ):
            return "supplied", name
        accepted = inspect.signature(type(value)).parameters
        arguments = {key: getattr(value, key) for key in (*_PARAMETERS, "link") if key in accepted}
        return name, [type(value).__name__, self.encode(arguments)]

    def _named(self, name: str, value: Any) -> Any:
        """An object that the formula names: a library's by its path, the user's by its name."""
        if isinstance(value, types.ModuleType) and value.__name__.partition(".")[0] in _LIBRARIES:
            return {"type": "import", "value": [value.__name__, None]}
        for home in (*_FUNCTION_HOMES, getattr(value, "__module__", None) or ""):
            own = getattr(value, "__name__", "")
            if (
                home.partition(".")[0] in _LIBRARIES
                and vars(sys.modules.get(home, math)).get(own, self) is value
            ):
                return {"type": "import", "value": [home, own]}
        try:
            return self.encode(value)
        except NotPlainError:
            return {"type": "supplied", "value": name}


class Decoder:
    """``missing`` collects the names that the caller should have supplied."""

    def __init__(self, array: Callable[[int], Array], namespace: Mapping[str, Any]) -> None:
        self._array, self._namespace = array, namespace
        self.missing: list[str] = []

    def decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        kind, content = value["type"], value["value"]
        if kind in _RECORDS:
            fields = {name: self.decode(item) for name, item in content.items()}
            if kind == "Fit":
                fields.pop("liberal", None), fields.pop("variance_doubted", None)
            if kind == "Fitted":
                notes = fields["notes"]
                fields["notes"] = tuple(
                    Note(Kind.OTHER, n) if isinstance(n, str) else n for n in notes
                )
            return _RECORDS[kind](**fields)
        if kind == "array":
            return self._array(content)
        if kind == "supplied":
            self.missing += [] if content in self._namespace else [content]
            return self._namespace.get(content)
        if kind in _TEXTUAL:
            return _TEXTUAL[kind][1](content)
        return _BUILDERS[kind](self.decode(content))


def _objects(parts: list[Any]) -> Array:
    distinct = np.empty(len(parts[1]), dtype=object)
    for k, item in enumerate(parts[1]):
        distinct[k] = item
    return distinct[parts[0]]


def _extension(parts: list[Any]) -> Any:
    try:
        return pd.array(parts[0], dtype=object if parts[1] == "str" else parts[1])
    except (
        TypeError,
        ValueError,
        ImportError,
        NotImplementedError,
    ):  # A dtype that this pandas lacks.
        return parts[0]


def _import(parts: list[Any]) -> Any:
    if parts[0].partition(".")[0] not in _LIBRARIES:
        raise ValueError(f"{parts[0]} is not one of the libraries that a file may name.")
    module = importlib.import_module(parts[0])
    return module if parts[1] is None else getattr(module, parts[1])


def _statsmodels(home: Any, base: type, parts: list[Any]) -> Any:
    cls = getattr(home, parts[0])
    if not issubclass(cls, base):
        raise ValueError(f"{parts[0]} is not a family or a link.")
    unchecked = {"check_link": False} if base is families.Family else {}
    return cls(**parts[1], **unchecked)


_BUILDERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "kind": Kind.__getitem__,
    "tuple": tuple,
    "set": set,
    "dict": dict,
    "objects": _objects,
    "extension": _extension,
    "import": _import,
    "timestamp": pd.Timestamp,
    "missing": lambda is_time: pd.NaT if is_time else pd.NA,
    "categorical": lambda parts: pd.Categorical.from_codes(parts[0], parts[1], parts[2]),
    "range": lambda parts: pd.RangeIndex(*parts[:3], name=parts[3]),
    "multiindex": pd.MultiIndex.from_arrays,
    "index": lambda parts: pd.Index(
        np.asarray(parts[0]) if parts[0].dtype == "O" else parts[0],
        name=parts[1],
        tupleize_cols=False,
    ),
    "interval": lambda parts: pd.Interval(*parts),
    "period": lambda parts: pd.Period(*parts),
    "family": lambda parts: _statsmodels(families, families.Family, parts),
    "link": lambda parts: _statsmodels(links, links.Link, parts),
}
