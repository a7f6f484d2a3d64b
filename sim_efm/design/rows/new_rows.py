"""Rows to predict for, read by the same steps as the fitted ones."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.common.messages import listing
from sim_efm.design.dataset import Rows, Specification
from sim_efm.design.from_table import gaps_in, kept_variables
from sim_efm.design.rows.extras import read_extra, total_offset
from sim_efm.design.tables import Table
from sim_efm.exceptions import IdentificationWarning, warn

#: A column may hold a random term's levels if its first rows have so many of them, and no other.
_LOOKED_AT, _DISTINCT = 1000, 5


@dataclass(frozen=True)
class NewRows:
    """Complete rows to predict for. ``complete`` marks them among ``labels``.

    ``limits`` has the mean of a row at the limit of a separation, and NaN for the others.
    ``groups`` is as in `Rows`, with −1 for a level that is new.
    """

    columns: Array
    offset: Array | None
    labels: pd.Index
    complete: Array
    level: Array | None = None
    limits: Array | None = None
    groups: Array | None = None

    @classmethod
    def stacked(cls, parts: list[NewRows]) -> NewRows:
        """Several sets of complete rows, one after another, without their labels."""
        names = ("columns", "offset", "complete", "level", "limits", "groups")
        found: dict[str, Any] = {name: [getattr(part, name) for part in parts] for name in names}
        found = {name: None if v[0] is None else np.concatenate(v) for name, v in found.items()}
        return cls(labels=pd.RangeIndex(0), **found)

    def take(self, kept: Array) -> NewRows:
        """Only some of the complete rows, which a mask marks among all the user's."""
        own = kept[self.complete]
        names = ("columns", "offset", "level", "limits", "groups")
        parts = {name: v[own] for name in names if (v := getattr(self, name)) is not None}
        return replace(self, complete=kept & self.complete, **parts)

    def spread(self, values: Array) -> Array:
        """One value for each of the user's rows, NaN where the row is incomplete."""
        out = np.full(len(self.complete), np.nan)
        out[self.complete] = values
        return out


def _warn_if_misnamed(spec: Specification, table: Table) -> None:
    """A random term may be left out on purpose, but hardly while another column stands for it."""
    used = {*spec.layout.variables, *spec.grouping, *spec.offsets.values(), spec.response}
    for term in spec.groups:
        for name in (name for name in term.variables if name not in table.names):
            known = set(term.levels.get_level_values(name))
            for other in (other for other in table.names if other not in used):
                values = set(table.column(other).head(_LOOKED_AT).dropna())
                alike = name.lower() in str(other).lower().replace(".", "_").split("_")
                if alike or (values <= known and len(values) >= min(len(known), _DISTINCT)):
                    warn(
                        f"The new data has no column {name!r}, so its random intercepts are 0. If "
                        f"{other!r} holds its levels, rename it.",
                        IdentificationWarning,
                    )
                    break


def read_new(
    spec: Specification, table: Table, offsets: Mapping[str, Any] | None, fitted: Rows | None
) -> NewRows:
    """Read rows for prediction. ``offsets`` is None if only the index is wanted."""
    everything = np.ones(len(table), dtype=bool)
    grouping = spec.grouping
    present = [term for term in spec.groups if set(term.variables) <= set(table.names)]
    if spec.random:  # A term that is left out has an intercept of 0.
        grouping = [name for term in present for name in term.variables]
        _warn_if_misnamed(spec, table)
    if offsets is None or not (spec.absorbed or set(grouping) <= set(table.names)):
        grouping = []  # Only absorbed effects are needed for a prediction.
    absent = [name for name in (*spec.layout.variables, *grouping) if name not in table.names]
    if absent:
        raise ValueError(
            f"The new data lacks {listing(absent)}, which the model uses. Add it under that name"
            + (
                ", though it came from outside the data."
                if "[" in absent[0] or "." in absent[0]
                else "."
            )
        )
    columns = {name: table.column(name) for name in (*spec.layout.variables, *grouping)}
    given = {}
    for name, value in (offsets or {}).items():
        if value is None and name in spec.offsets:
            value = spec.offsets[name]
            if value is None or value not in table.names:
                column = f"add the column {value!r} to the new data, or " if value else ""
                raise ValueError(f"The model was fitted with an {name}, so {column}pass {name}=.")
        if value is not None:
            if name == "exposure" and not spec.kind.log_link:
                raise ValueError("exposure needs a family with a log link. Use offset.")
            given[name] = read_extra(name, value, table, everything)
    whole = everything
    for gap in gaps_in({**columns, **given}, everything).values():
        whole = whole & ~gap
    size = int(whole.sum())
    matrix, limits = np.empty((0, len(spec.layout.names))), None
    level = None if spec.layout.by is None else np.empty(0, dtype=np.intp)
    groups = np.empty((0, len(spec.groups)), dtype=np.intp) if grouping else None
    if size:
        variables = kept_variables(spec.layout.factors, columns, whole)
        if grouping:
            groups = np.full((size, len(spec.groups)), -1)
            for k, term in enumerate(spec.groups):
                groups[:, k] = term.codes(variables) if any(term is one for one in present) else -1
        known = None if fitted is None else fitted.inputs()
        matrix, level = spec.layout.matrix(variables, size, known)
        limits = spec.limits(matrix, variables)
    vectors = {name: values[whole] for name, values in given.items()}
    offset = total_offset(vectors.get("offset"), vectors.get("exposure"))
    return NewRows(matrix, offset, table.index, whole, level, limits, groups)
