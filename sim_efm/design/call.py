"""The arguments that a fit was asked with, and the same with changes, for `SIMResults.update`."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.messages import closest, listing
from sim_efm.design.dataset import Rows, Specification
from sim_efm.design.formulas.formula import with_old_sides
from sim_efm.design.tables import Table, is_dask

_WEIGHTS = ("freq_weights", "var_weights", "sampling_weights")
#: The arguments of `efm` that name a column, or give a value for each row.
_BY_ROW = ("offset", "exposure", *_WEIGHTS, "subset")
_OF_MODEL = (
    *("formula", "family", "linear", "missing", "indices", "by", "strata", "absorb", "random"),
    *_BY_ROW,
)


def given(**arguments: Any) -> dict[str, Any]:
    """Copies of the arguments that are not None."""
    return {name: _copied(value) for name, value in arguments.items() if value is not None}


def _copied(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _copied(item) for key, item in value.items()}
    return value if is_dask(value) else copy.deepcopy(value)


def _holds_rows(value: Any) -> bool:
    """Whether an argument has values for the rows, and not just names or a number."""
    if isinstance(value, Mapping):
        return any(map(_holds_rows, value.values()))
    if isinstance(value, (list, tuple)):
        return not all(isinstance(item, str) for item in value)
    return not (value is None or np.isscalar(value))


@dataclass(frozen=True)
class Call:
    """The arguments of `efm`, other than the data, and the ``options`` of one of its methods.

    ``groupings`` is ``cov_kwds`` with codes in place of each grouping. ``integers`` names the
    variables that were whole numbers, which the design holds as floats. The ``forgotten``
    arguments had a value for each of the user's rows, which a file does not hold.
    """

    model: dict[str, Any]
    integers: tuple[str, ...] = ()
    method: str = "fit"
    options: dict[str, Any] = field(default_factory=dict)
    groupings: dict[str, Any] | None = None
    forgotten: tuple[str, ...] = ()

    @property
    def auto(self) -> bool:
        """Whether the fit was to choose splines."""
        return self.model.get("indices") == "auto"

    def fitted_by(self, method: str, options: dict[str, Any]) -> Call:
        """The same model, with another method or other options."""
        forgotten = tuple(name for name in self.forgotten if name in _OF_MODEL)
        return Call(self.model, self.integers, method, options, None, forgotten)

    def for_a_file(self, with_rows: bool) -> Call:
        """Without the values that were given for the rows. The fitted rows hold their own."""
        arguments = {**self.model, **self.options}
        gone = [name for name in (*_BY_ROW, "cov_kwds") if _holds_rows(arguments.get(name))]
        return replace(
            self,
            model={name: v for name, v in self.model.items() if name not in gone},
            options={name: v for name, v in self.options.items() if name not in gone},
            groupings=self.groupings if with_rows else None,
            forgotten=(*self.forgotten, *gone),
        )

    def changed(self, changes: Mapping[str, Any], options: list[str]) -> Call:
        """With some arguments changed, or removed by None. The method takes these ``options``."""
        known = [*_OF_MODEL, *options]
        if unknown := [name for name in changes if name not in known]:
            raise TypeError(
                f"update() got {unknown[0]!r}, which is no argument of efm() or {self.method}(). "
                + closest(unknown[0], known)
            )
        merged = {**self.model, **self.options, **_copied(changes)}
        if "formula" in changes:
            merged["formula"] = with_old_sides(changes["formula"], self.model["formula"])
        merged = {name: value for name, value in merged.items() if value is not None}
        return replace(
            self,
            model={name: v for name, v in merged.items() if name in _OF_MODEL},
            options={name: v for name, v in merged.items() if name not in _OF_MODEL},
            groupings=None if "cov_kwds" in changes else self.groupings,
            forgotten=tuple(name for name in self.forgotten if name not in changes),
        )

    def check_complete(self) -> None:
        """Refuse to use other data if an argument's values are no longer known."""
        if self.forgotten:
            raise ValueError(
                f"This fit was given values for {listing(self.forgotten)}, which a saved fit does "
                "not hold for other data. Pass that to update() again, or None to leave it out."
            )


class _KeptTable(Table):
    def lacks(self, name: Any) -> ValueError:
        return ValueError(
            f"The fit did not keep the column {name!r}, so pass data= to update(). It kept "
            f"{listing(self.names, 10)}."
        )


def on_kept_rows(
    call: Call, old: Call, changes: Mapping[str, Any], spec: Specification, rows: Rows
) -> tuple[Table, dict[str, Any]]:
    """The rows that an ``old`` call kept, as a table, and the model's arguments for that table."""
    columns, arguments = {**rows.inputs(), **rows.others}, dict(call.model)
    for name in set(old.integers) & set(columns):
        columns[name] = columns[name].astype(np.int64)
    vectors = {name: getattr(rows, name) for name in _WEIGHTS}
    vectors.update(offset=None, exposure=None, subset=None)
    vectors.update(rows.offsets(list(spec.offsets)))
    for name, values in vectors.items():
        before, now = old.model.get(name), arguments.get(name, ())
        if isinstance(before, str) and values is not None:
            columns.setdefault(before, values)
        if name not in changes:
            arguments[name] = before if isinstance(before, str) and values is not None else values
        elif not isinstance(now, pd.Series) and np.shape(now) == rows.kept.shape:
            arguments[name] = np.asarray(now)[rows.kept]  # It has a value for each of the user's.
    for name, values in columns.items():
        if np.ndim(values) == 1 and not isinstance(values, pd.Series):
            columns[name] = pd.Series(values, rows.labels, values.dtype, copy=False)
    return _KeptTable(columns), arguments
