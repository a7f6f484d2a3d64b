"""What a model holds of the user's data, before and after it is fitted."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from sim_efm.common.arrays import Array, read_only
from sim_efm.common.notes import Note
from sim_efm.design.call import Call
from sim_efm.design.dataset import Rows, Specification, design_features
from sim_efm.design.rows.extras import read_groups
from sim_efm.design.tables import Table, by_name
from sim_efm.partitioned.scanning import Source


class ModelData:
    """The members of `SIM` that describe its data."""

    _spec: Specification
    _kept_rows: Rows | None
    _table: Table | None
    _source: Source | None
    _notes: tuple[Note, ...]
    _call: Call | None

    @property
    def _auto(self) -> bool:
        return self._call is not None and self._call.auto

    @property
    def _features(self) -> set[str]:
        """What this model uses, as `refusals.py` names it."""
        if self._source is not None:
            return {"A Dask frame", *design_features(self._spec, self._source.scan.excerpt)}
        found = design_features(self._spec, self._rows)
        return found | {'indices="auto"'} if self._auto else found

    @property
    def _rows(self) -> Rows:
        if self._source is not None:
            raise ValueError(
                "This needs the rows in memory, but the model is of a Dask frame. Build it "
                "from data.compute(), or from a sample."
            )
        if self._kept_rows is None:
            raise ValueError("This model's rows were removed by remove_data(). Build it again.")
        return self._kept_rows

    @property
    def formula(self) -> str | None:
        """The formula, or None for a model built from arrays."""
        return self._spec.formula

    @property
    def family(self) -> Any:
        """A copy of the family."""
        return copy.deepcopy(self._spec.family)

    @property
    def endog_names(self) -> str:
        """The response's name."""
        return self._spec.response

    @property
    def exog_names(self) -> list[str]:
        """The names of the indices' columns, then those of the linear part."""
        return list(self._spec.layout.names)

    @property
    def endog(self) -> Array:
        """The response in the rows used; a proportion for binomial counts."""
        return read_only(self._rows.y)

    @property
    def exog(self) -> Array:
        """The columns of the index, in the rows used."""
        return read_only(self._rows.columns[:, : self._spec.layout.index_columns])

    @property
    def exog_linear(self) -> Array | None:
        """The columns of the linear part, or None."""
        columns = np.asarray(self._rows.columns[:, self._spec.layout.index_columns :])
        return read_only(columns) if columns.size else None

    def _fitted_values(self, given: Any, what: str, whole: bool = False) -> Any:
        """A column's name, a Series or an array, as values for the fitted rows, or for all."""
        rows = self._rows
        return read_groups(
            given, self._table, rows.labels, rows.kept, self._spec.layout.variables, what, whole
        )

    def _start(self, start_params: Any) -> Array | None:
        if start_params is None:
            return None
        names, split = self.exog_names, self._spec.layout.index_columns
        start = np.asarray(by_name(start_params, names, "start_params"), dtype=float)
        if start.shape not in ((split,), (len(names),)) or not np.isfinite(start).all():
            raise ValueError(
                f"start_params needs {len(names)} finite numbers, one for each of exog_names."
            )
        return start
