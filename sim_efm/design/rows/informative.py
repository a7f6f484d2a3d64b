"""Drop the rows that carry no information, until none is left."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from sim_efm.common.limits import MIN_OBSERVATIONS
from sim_efm.common.notes import Kind, Note
from sim_efm.design.dataset import Rows, Specification, check_enough
from sim_efm.design.rows import uninformative
from sim_efm.design.rows.groups import dropped_level_notes, dropped_set_notes
from sim_efm.exceptions import PerfectSeparationWarning
from sim_efm.loss.absorbed import informative_levels
from sim_efm.loss.matched import ConditionalLikelihood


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
        if (more := uninformative.to_drop(layout, found, sums, bounds, singletons)) is None:
            break
        kept &= ~np.isin(cells[more.grouping], more.cells)
        spec = replace(spec, dropped=(*spec.dropped, more))
    told = uninformative.notes(layout, spec.dropped) + dropped_level_notes(
        spec.groups, lost, len(kept)
    )
    if rows.groups is not None and unmatched.any():
        told += dropped_set_notes(spec.groups[0], rows.groups[unmatched, 0])
    if not told:
        return spec, rows, notes + _check_levels(spec, rows)
    left = rows.informing(kept)
    spec, rows = counting_pairs(spec, rows, left), left
    check_enough(rows, spec.kind, told[0].text)
    if rows.level is not None:
        sizes = np.bincount(rows.level, minlength=len(layout.levels))
        if sizes.min() < MIN_OBSERVATIONS:
            raise ValueError(
                f"The level {layout.levels[sizes.argmin()]!r} of {layout.by} has too few rows left "
                f"for a curve. {told[0].text}"
            )
    return spec, rows, notes + told + _check_levels(spec, rows)


def counting_pairs(spec: Specification, before: Rows, after: Rows) -> Specification:
    """With a count of the pairs of survival times that are no longer compared, for concordance."""
    if not spec.kind.censored:
        return spec
    losses: list[Any] = [r.loss(spec.kind, r.weights(spec.kind)[0]) for r in (before, after)]
    lost = losses[0].comparable_pairs - losses[1].comparable_pairs
    return replace(spec, certain_pairs=spec.certain_pairs + lost)


def _check_levels(spec: Specification, rows: Rows) -> list[Note]:
    """A level of ``by`` whose response is always at a bound has a curve of infinite height."""
    layout = spec.layout
    if rows.level is None:
        return []
    for bound in spec.kind.loss(rows.y, np.ones(len(rows.y))).family.bounds:
        if (varying := np.bincount(rows.level, rows.y != bound)).all():
            continue
        value = spec.categories[bound] if spec.categories else bound
        what = "no events" if spec.kind.censored else f"a response that is always {value}"
        text = (
            f"The level {layout.levels[varying.argmin()]!r} of {layout.by} has {what}, so its "
            "curve cannot be estimated. Merge it with another level, or leave it out with subset=."
        )
        if spec.kind.ratio:  # It would draw all the other curves' heights with it.
            raise ValueError(text)
        return [Note(Kind.SEPARATION, text, PerfectSeparationWarning)]
    return []
