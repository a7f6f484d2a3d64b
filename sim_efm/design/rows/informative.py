"""Drop the rows that carry no information, until none is left."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.common.limits import MIN_OBSERVATIONS
from sim_efm.common.notes import Note
from sim_efm.design.dataset import Rows, Specification
from sim_efm.design.from_table import check_enough
from sim_efm.design.rows import uninformative
from sim_efm.design.rows.groups import dropped_level_notes, dropped_set_notes
from sim_efm.design.rows.uninformative import Dropped, Grouping
from sim_efm.loss.absorbed import informative_levels
from sim_efm.loss.matched import ConditionalLikelihood

_BY = Grouping(None)


def bounds_reached(spec: Specification, rows: Rows) -> list[int]:
    """Those of 0 and 1 that the response takes, and that its mean can only approach."""
    bounds = spec.kind.loss(rows.y, np.ones(len(rows.y))).family.bounds
    return bounds if set(bounds) <= {0, 1} else []  # `fitting/separation.py` finds the others.


def informative(
    spec: Specification, rows: Rows, notes: list[Note]
) -> tuple[Specification, Rows, list[Note]]:
    """The same without the `uninformative` rows."""
    layout, bounds, kept = spec.layout, bounds_reached(spec, rows), np.ones(len(rows.y), bool)
    found = uninformative.groupings(layout, rows.columns, bool(bounds))
    inputs, singletons = rows.inputs(), not spec.kind.censored
    cells = {g: g.cells(layout, rows.columns, inputs) for g in found}
    if layout.by is not None:
        cells[_BY] = _BY.cells(layout, rows.columns, inputs)
    lost = np.zeros((len(spec.groups), 2), dtype=int)
    unmatched = np.zeros(len(kept), dtype=bool)
    while True:
        if spec.groups:
            loss = rows.loss(spec.kind, np.ones(len(kept)))
            if spec.absorbed and rows.groups is not None:
                kept, more_lost = informative_levels(
                    list(rows.groups.T), loss, kept, rows.frequencies
                )
                lost += more_lost
            else:
                if isinstance(loss, ConditionalLikelihood):
                    loss.check_size(spec.groups[0].name)
                unmatched |= kept & ~(kept := loss.informative(kept))
        own = rows.y[kept], rows.frequencies[kept]
        sums = [uninformative.cell_sums(cells[g][kept], g.size(layout), *own) for g in found]
        more = _levels_at_a_bound(spec, rows, kept)
        if (more := more or uninformative.to_drop(layout, found, sums, bounds, singletons)) is None:
            break
        kept &= ~np.isin(cells[more.grouping], more.cells)
        spec = replace(spec, dropped=(*spec.dropped, more))
    told = uninformative.notes(layout, spec.dropped, spec.categories)
    told += dropped_level_notes(spec.groups, lost, len(kept))
    if rows.groups is not None and unmatched.any():
        told += dropped_set_notes(spec.groups[0], rows.groups[unmatched, 0])
    if not told:
        return spec, rows, notes
    left = rows.informing(kept)
    spec, rows = _without_lost_curves(counting_pairs(spec, rows, left), left)
    layout = spec.layout
    check_enough(rows, spec.kind, told[0].text)
    if rows.level is not None:
        sizes = np.bincount(rows.level, minlength=len(layout.levels))
        if sizes.min() < MIN_OBSERVATIONS:
            raise ValueError(
                f"The level {layout.levels[sizes.argmin()]!r} of {layout.by} has too few rows left "
                f"for a curve. {told[0].text}"
            )
    return spec, rows, notes + told


def counting_pairs(spec: Specification, before: Rows, after: Rows) -> Specification:
    """With a count of the pairs of survival times that are no longer compared, for concordance."""
    if not spec.kind.censored:
        return spec
    losses: list[Any] = [r.loss(spec.kind, r.weights(spec.kind)[0]) for r in (before, after)]
    lost = losses[0].comparable_pairs - losses[1].comparable_pairs
    return replace(spec, certain_pairs=spec.certain_pairs + lost)


def _levels_at_a_bound(spec: Specification, rows: Rows, kept: Array) -> Dropped | None:
    """The levels of ``by`` whose response is always at one bound, so their curves are infinite."""
    if rows.level is None:
        return None
    codes = _BY.cells(spec.layout, rows.columns, rows.inputs())[kept]
    sizes, limits = np.bincount(codes), np.full(codes.max(initial=-1) + 1, np.nan)
    for bound in spec.kind.loss(rows.y, np.ones(len(rows.y))).family.bounds:
        limits[np.bincount(codes, rows.y[kept] != bound) == 0] = bound
    cells = np.flatnonzero((sizes > 0) & ~np.isnan(limits))
    if len(cells) == np.count_nonzero(sizes) > 0:
        raise ValueError(
            f"The response never varies within a level of {spec.layout.by}, so no curve can be "
            "estimated. Does by= encode the response?"
        )
    return Dropped(_BY, cells, limits[cells], sizes[cells]) if len(cells) else None


def _without_lost_curves(spec: Specification, rows: Rows) -> tuple[Specification, Rows]:
    """With the curves numbered afresh, if levels of ``by`` were dropped."""
    lost = sorted(int(cell) for one in spec.dropped if one.grouping == _BY for cell in one.cells)
    if not lost:
        return spec, rows
    layout = replace(spec.layout, lost=tuple(lost))
    if layout.modifier and len(layout.levels) == 1:
        raise ValueError(
            f"The response varies in only one level of {layout.by}, {layout.levels[0]!r}, so there "
            "is no difference between levels for the index to modify. Leave out by=."
        )

    def numbered(own: Rows) -> Rows:
        codes = _BY.cells(layout, own.columns, own.inputs())
        return replace(own, level=layout.curve_numbers(codes))

    return replace(spec, layout=layout), replace(numbered(rows), before=numbered(rows.whole))
