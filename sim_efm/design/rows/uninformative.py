"""Rows that their own level's coefficient fits exactly, and that so say nothing of the others.

They are the rows of a level without events, or without non-events, whose coefficient is infinite;
and singletons, which are alone in a level of the linear part. Dropping some can make others so,
and the search is repeated until none is left (Correia, 2015; Correia, Guimarães and Zylkin, 2021).
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.common.coded import Design
from sim_efm.common.messages import rows_phrase
from sim_efm.common.notes import Kind, Note
from sim_efm.design.columns.layout import Layout
from sim_efm.exceptions import PerfectSeparationWarning

#: Newton's last step moves a separated row's η by about 1 or more, and the others by about 10⁻⁷.
MOVED = 0.01
#: A direction that is found later is infinitely shorter. This factor stands for that.
_LONGER = 1000.0


@dataclass(frozen=True)
class Direction:
    """The coefficients are infinite along these ``slopes``, which `fitting/separation.py` finds.

    The rows that were fitted have the height ``level`` on it. The mean of a row below or above that
    is at one of the ``ends``, which is NaN if the mean has no bound on that side.
    """

    slopes: Array
    level: float
    ends: tuple[float, float]

    def heights(self, columns: Design) -> Array:
        """How far above the fitted rows each row lies."""
        return columns @ self.slopes - self.level

    def limits(self, columns: Design) -> Array:
        """Each row's mean in the limit. NaN for a row at the fitted rows' height."""
        heights = self.heights(columns)
        return np.where(np.abs(heights) > MOVED, np.where(heights > 0, *self.ends[::-1]), np.nan)

    def after(self, earlier: Direction | None) -> Direction:
        """One direction that orders rows as an earlier one does, and their ties as this does."""
        if earlier is None:
            return self
        slopes = _LONGER * earlier.slopes + self.slopes
        return Direction(slopes, _LONGER * earlier.level + self.level, self.ends)


@dataclass(frozen=True)
class Grouping:
    """The cells of a numbered term: its factors' levels crossed, or a numeric dummy's ``ends``.

    Without a term, they are the levels of ``by``.
    """

    term: int | None
    ends: tuple[float, float] | None = None

    def name(self, layout: Layout) -> str:
        return str(layout.by) if self.term is None else layout.terms[self.term].name

    def columns(self, layout: Layout) -> list[int]:
        """The columns of the design that it has."""
        return [] if self.term is None else list(layout.terms[self.term].columns)

    def _factors(self, layout: Layout) -> Sequence[str]:
        return [str(layout.by)] if self.term is None else layout.terms[self.term].factors

    def levels(self, layout: Layout) -> list[list[object]]:
        """The levels of each of its factors."""
        if self.ends is not None:
            return [[f"{end:g}" for end in self.ends]]
        return [layout.factors[code].levels or [] for code in self._factors(layout)]

    def size(self, layout: Layout) -> int:
        """The number of cells. The last is for a row at neither of the ``ends``."""
        return math.prod(map(len, self.levels(layout))) + 1

    def cells(self, layout: Layout, columns: Design, variables: Mapping[str, Any]) -> Array:
        """Each row's cell."""
        if self.ends is not None:
            column = columns[:, self.columns(layout)[0]]
            return np.where(column == self.ends[0], 0, np.where(column == self.ends[1], 1, 2))
        codes = tuple(layout.values(code, variables) for code in self._factors(layout))
        return np.asarray(np.ravel_multi_index(codes, tuple(map(len, self.levels(layout)))))

    def describe(self, layout: Layout, cell: int) -> str:
        """A cell's levels, as text."""
        levels = self.levels(layout)
        position = np.unravel_index(cell, tuple(map(len, levels)))
        return ":".join(str(options[k]) for options, k in zip(levels, position, strict=True))


@dataclass(frozen=True)
class Dropped:
    """Some cells of a grouping, with the limit of each one's mean: 0, 1, or NaN for a singleton."""

    grouping: Grouping
    cells: Array
    limits: Array
    rows: Array


def groupings(layout: Layout, columns: Design, bounded: bool) -> list[Grouping]:
    """The terms to search. Unless the response is ``bounded``, only singletons can occur."""
    found = []
    for k, term in enumerate(layout.terms):
        if not (bounded or term.linear):
            continue
        if layout.is_categorical(term):
            found.append(Grouping(k))
        elif len(term.columns) == 1 and len(np.unique((x := columns[:, term.start])[:200])) < 3:
            found.append(Grouping(k, (float(x.min()), float(x.max()))))
    return found


def cell_sums(cells: Array, size: int, y: Array, frequencies: Array) -> Array:
    """Each cell's rows, observations, rows with y ≠ 0 and rows with y ≠ 1, shaped (4, size)."""
    counted = (None, np.maximum(frequencies, 1.0), y != 0, y != 1)
    return np.array([np.bincount(cells, values, size) for values in counted])


def to_drop(
    layout: Layout,
    found: Sequence[Grouping],
    sums: Sequence[Array],
    bounds: Sequence[int],
    singletons: bool = True,
) -> Dropped | None:
    """The uninformative cells of the first grouping that has any, from `cell_sums`.

    ``bounds`` are those of the mean. A term that would leave no row, or one value of the response,
    encodes that response, and is left for the fit to report. A censored time is not fitted exactly
    by a level of its own, so there ``singletons`` stay.
    """
    for grouping, (rows, observations, *off_bound) in zip(found, sums, strict=True):
        limits = np.full(len(rows), np.nan)
        for bound in bounds:
            limits[off_bound[bound] == 0] = bound
        linear = grouping.term is not None and layout.terms[grouping.term].linear
        singleton = (observations == 1) & linear & singletons
        cells = np.flatnonzero((rows > 0) & (singleton | ~np.isnan(limits)))
        left = np.delete([rows, *(off_bound[bound] for bound in bounds)], cells, 1).sum(axis=1)
        if len(cells) and not rows[-1] and left.all():
            return Dropped(grouping, cells, limits[cells], rows[cells])
    return None


def limits_of(
    layout: Layout, dropped: Sequence[Dropped], columns: Design, variables: Mapping[str, Any]
) -> tuple[Array, Array]:
    """Which rows lie in a dropped cell, and the limit of their mean. It is NaN if there is none."""
    inside, limits = np.zeros(len(columns), dtype=bool), np.full(len(columns), np.nan)
    groupings = dict.fromkeys(one.grouping for one in dropped)
    cells = {grouping: grouping.cells(layout, columns, variables) for grouping in groupings}
    for one in dropped:
        own = np.isin(cells[one.grouping], one.cells) & ~inside
        limits[own] = one.limits[one.cells.searchsorted(cells[one.grouping][own])]
        inside |= own
    return inside, limits


def notes(layout: Layout, dropped: Sequence[Dropped], categories: Sequence[Any] = ()) -> list[Note]:
    """For each term, a count of the singletons, and a warning that names the other levels."""
    found = []
    for grouping in dict.fromkeys(one.grouping for one in dropped):
        parts = ((one.cells, one.limits, one.rows) for one in dropped if one.grouping == grouping)
        cells, limits, rows = map(np.concatenate, zip(*parts, strict=True))
        name, stuck = grouping.name(layout), np.flatnonzero(~np.isnan(limits))
        if singletons := len(cells) - len(stuck):
            text = (
                f"Dropped {rows_phrase(singletons)} alone in a level of {name}. Such a singleton "
                "is fitted exactly, and says nothing about the other coefficients. Its own is NaN."
            )
            found.append(Note(Kind.DATA, text))
        if len(stuck):
            bounds = categories or (0, 1)
            named = ", ".join(
                f"{grouping.describe(layout, cells[k])} "
                f"({rows_phrase(int(rows[k]))}, all {bounds[int(limits[k])]})"
                for k in stuck[:3]
            ) + (f" and {len(stuck) - 3:,} more" if len(stuck) > 3 else "")
            lacks = "curve" if grouping.term is None else "finite coefficient, so it is NaN"
            text = (
                f"Dropped {rows_phrase(int(rows[stuck].sum()))}, since the response never varies "
                f"in {name} = {named}. Such a level has no {lacks}. To keep the rows, merge levels."
            )
            found.append(Note(Kind.SEPARATION, text, PerfectSeparationWarning))
    return found
