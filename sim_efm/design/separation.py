"""Levels whose responses are all 0, or all 1, and so have no finite coefficient."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.common.messages import rows_phrase
from sim_efm.common.notes import Kind, Note
from sim_efm.design.dataset import Rows
from sim_efm.design.layout import Layout, Term
from sim_efm.exceptions import PerfectSeparationWarning


@dataclass(frozen=True)
class Grouping:
    """A term's cells: its factors' levels crossed, or the two ``ends`` of a numeric dummy."""

    layout: Layout
    term: Term
    ends: tuple[float, float] | None = None

    @property
    def levels(self) -> list[list[object]]:
        if self.ends is not None:
            return [[f"{end:g}" for end in self.ends]]
        return [self.layout.factors[code].levels or [] for code in self.term.factors]

    def cells(self, rows: Rows) -> Array:
        """A row at neither end gets a last cell, after the term's own."""
        if self.ends is not None:
            column = rows.columns[:, self.term.start]
            return np.where(column == self.ends[0], 0, np.where(column == self.ends[1], 1, 2))
        codes = tuple(self.layout.values(code, rows.inputs()) for code in self.term.factors)
        return np.asarray(np.ravel_multi_index(codes, tuple(map(len, self.levels))))

    def tally(self, rows: Rows, w: Array, count: Array) -> Array:
        """Each cell's observations, weight and weighted response."""
        cells, size = self.cells(rows), math.prod(map(len, self.levels)) + 1
        return np.array([np.bincount(cells, v, size) for v in (count, w, w * rows.y)])

    def describe(self, cell: int) -> str:
        position = np.unravel_index(cell, tuple(map(len, self.levels)))
        return ":".join(str(options[k]) for options, k in zip(self.levels, position, strict=True))


def groupings(layout: Layout, rows: Rows, discrete: Array) -> list[Grouping]:
    found = []
    for term in layout.terms:
        if layout.is_categorical(term):
            found.append(Grouping(layout, term))
        elif len(term.columns) == 1 and discrete[term.start]:
            column = rows.columns[:, term.start]
            found.append(Grouping(layout, term, (column.min(), column.max())))
    return found


@dataclass(frozen=True)
class Softening:
    """Gives each such level half an event, as Firth's correction would, or half a non-event.

    The estimating equation is linear in y, so this is a small shift of those rows' y. It
    never takes a level more than halfway to the overall mean.
    """

    separated: tuple[tuple[Grouping, Array, Array], ...] = ()
    half: float = 0.5

    @classmethod
    def of(cls, found: list[Grouping], tallies: list[Array], y: Array, binomial: bool) -> Softening:
        separated = []
        for grouping, tally in zip(found, tallies, strict=True):
            size, weight, total = tally
            stuck = (size > 0) & ((total == 0) | (binomial & (total == weight)))
            if stuck.any() and not size[-1]:
                separated.append((grouping, tally, stuck))
        return cls(tuple(separated), 0.5 if binomial else 0.5 * y[y > 0].min())

    def response(self, rows: Rows) -> Array:
        y = rows.y
        for grouping, (size, weight, total), stuck in self.separated:
            cells = grouping.cells(rows)
            most = self.half / (size[cells] + 1)
            shift = np.clip((total.sum() / weight.sum() - rows.y) / 2, -most, most)
            y = np.where(stuck[cells] & (y == rows.y), y + shift, y)
        return y

    @property
    def notes(self) -> list[Note]:
        notes = []
        for grouping, (size, _, total), stuck in self.separated:
            found = [
                f"{grouping.describe(k)} ({rows_phrase(round(size[k]))}, all {int(total[k] > 0)})"
                for k in np.flatnonzero(stuck)[:5]
            ]
            more = f" and {stuck.sum() - 5} more" if stuck.sum() > 5 else ""
            text = (
                f"The response never varies in {grouping.term.name} = {', '.join(found)}{more}. "
                "Half a pseudo-observation keeps such a level finite: read its coefficient as a "
                "direction, not a size, or merge it with another level."
            )
            notes.append(Note(Kind.SEPARATION, text, PerfectSeparationWarning))
        return notes
