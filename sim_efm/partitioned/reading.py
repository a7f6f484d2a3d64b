"""A partition's usable rows, and their design under a layout that was learnt beforehand."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.design import from_table
from sim_efm.design.columns import levels
from sim_efm.design.dataset import Rows, Specification
from sim_efm.design.formulas import expressions
from sim_efm.design.formulas.expressions import unmarked
from sim_efm.design.formulas.formula import Formula
from sim_efm.design.from_table import Reason
from sim_efm.design.response import read_response
from sim_efm.design.rows import uninformative
from sim_efm.design.rows.extras import Extras, read_extra, subset_mask, total_offset
from sim_efm.design.tables import Table, is_numeric, select


def stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Frames end to end. Categories that differ between them are joined, and sorted."""
    frames = [frame for frame in frames if len(frame)] or frames[:1]
    whole = pd.concat(frames, ignore_index=True)
    for name, dtype in frames[0].dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype) and whole[name].dtype != dtype:
            parts = [frame[name].astype("category") for frame in frames]
            # Lists, since the same text can have another dtype in each frame.
            own = [part.cat.categories.tolist() for part in parts]
            if any(found != own[0] for found in own):
                every = pd.Series([level for found in own for level in found], dtype=object)
                dtype = pd.CategoricalDtype(levels.factorize(every.to_numpy())[1])
            codes = [part.cat.set_categories(dtype.categories).cat.codes for part in parts]
            whole[name] = pd.Categorical.from_codes(np.concatenate(codes), dtype=dtype)
    return whole


@dataclass(frozen=True)
class Request:
    """A model whose ``extras`` are all names of columns, or numbers. It uses ``variables``."""

    formula: Formula
    family: Any
    extras: Extras
    variables: tuple[str, ...]

    def usable(
        self, frame: pd.DataFrame, namespace: Mapping[str, Any]
    ) -> tuple[pd.DataFrame, Counter[Reason]]:
        """The rows that would be fitted in memory, and why the others would not."""
        if not len(frame):
            return frame, Counter()
        table, extras = Table(frame), self.extras
        chosen = subset_mask(extras.subset, table)
        given = {name: read_extra(name, v, table, chosen) for name, v in extras.given().items()}
        columns = {name: table.column(name) for name in self.variables}
        keep, dropped = from_table.usable_rows(columns, given, chosen)
        frame = select(frame, keep)
        if len(frame):
            response = self.response(frame, namespace)
            parts = list(map(unmarked, response.values()))
            if len(parts) == 2 or np.ndim(parts[0]) == 2:
                trials = read_response(response, self.family, {}).trials
                assert trials is not None
                dropped[from_table.NO_TRIALS] = int((trials == 0).sum())
                frame = select(frame, trials > 0)
        return frame, dropped

    def values(self, frame: pd.DataFrame, codes: Sequence[str]) -> dict[str, Any]:
        """The variables that some expressions use."""
        used = {name for code in codes for name in self.variables_of(code)}
        columns = {name: frame[name] for name in self.variables if name in used}
        return from_table.kept_variables(codes, columns, np.ones(len(frame), dtype=bool))

    def variables_of(self, code: str) -> tuple[str, ...]:
        """The names of those of one expression."""
        return expressions.syntax(code, dict.fromkeys(self.variables)).variables

    def response(self, frame: pd.DataFrame, namespace: Mapping[str, Any]) -> dict[str, Any]:
        """The value of each expression on the formula's left side."""
        codes = self.formula.response
        variables = self.values(frame, codes)
        return {code: expressions.evaluate(code, variables, namespace, None)[0] for code in codes}


@dataclass(frozen=True)
class Reader:
    """``outcomes`` has the 0 or 1 of each level of a response that has levels.

    ``exemplars`` are a few rows with every level and every extreme. A function that cannot be
    traced is checked beside them, to see that it treats each row alone. ``carrier`` holds the
    names that the response uses, as a layout without terms, which can be pickled.
    """

    request: Request
    spec: Specification
    carrier: Any
    outcomes: dict[Any, float]
    exemplars: pd.DataFrame

    def usable(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The rows of a partition that are fitted."""
        frame = self.request.usable(frame, self.carrier.namespace)[0]
        if not (self.spec.dropped and len(frame)):
            return frame
        rows, spec = self.rows(frame), self.spec
        inside = uninformative.limits_of(spec.layout, spec.dropped, rows.columns, rows.inputs())[0]
        return select(frame, ~inside)

    def rows(self, frame: pd.DataFrame) -> Rows:
        """The design for rows that are all usable."""
        request, layout, table = self.request, self.spec.layout, Table(frame)
        everything, codes = np.ones(len(frame), dtype=bool), list(layout.factors)
        variables = request.values(frame, codes)
        columns = layout.matrix(variables, len(frame), request.values(self.exemplars, codes))[0]
        given = {k: read_extra(k, v, table, everything) for k, v in request.extras.given().items()}
        y, trials = self._response(frame)
        offset, exposure = given.get("offset"), given.get("exposure")
        return Rows(
            y=y,
            columns=columns,
            variables=from_table.stored_variables(layout, variables),
            labels=frame.index,
            kept=everything,
            freq_weights=given.get("freq_weights"),
            var_weights=given.get("var_weights"),
            trials=trials,
            offset=total_offset(offset, exposure),
            exposure=None if offset is None else exposure,
        )

    def _response(self, frame: pd.DataFrame) -> tuple[Array, Array | None]:
        parts = self.request.response(frame, self.carrier.namespace)
        if not self.outcomes:
            response = read_response(parts, self.request.family, {})
            return response.y, response.trials
        ((code, values),) = parts.items()
        codes = levels.recode(*levels.factorize(unmarked(values)), list(self.outcomes), code)
        return np.array(list(self.outcomes.values()))[codes], None

    def knowing_outcomes(self, frame: pd.DataFrame, y: Array) -> Reader:
        """The reader with its ``outcomes``, learnt from some rows and their 0/1 response."""
        parts = list(map(unmarked, self.request.response(frame, self.carrier.namespace).values()))
        if len(parts) > 1 or is_numeric(parts[0]) or np.ndim(parts[0]) > 1:
            return self
        codes, found = levels.factorize(parts[0])
        first = np.unique(codes, return_index=True)[1]
        return replace(self, outcomes=dict(zip(map(levels.storable, found), y[first], strict=True)))
