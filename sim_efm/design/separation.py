"""Levels whose responses are all 0, or all 1, and so have no finite coefficient."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.common.messages import rows_phrase
from sim_efm.common.notes import Kind, Note
from sim_efm.design.dataset import Rows
from sim_efm.design.layout import Layout, Term
from sim_efm.exceptions import PerfectSeparationWarning


def soften(
    layout: Layout, rows: Rows, w: Array, count: Array, discrete: Array, binomial: bool
) -> tuple[Array, list[Note]]:
    """Give each such level half an event, as Firth's correction would, or half a non-event.

    The estimating equation is linear in y, so this is a small shift of those rows' y. It
    never takes a level more than halfway to the overall mean.
    """
    y, notes, mean = rows.y, [], w @ rows.y / w.sum()
    half = 0.5 if binomial else 0.5 * rows.y[rows.y > 0].min()
    for term, cell, describe in _groupings(layout, rows, discrete):
        size, weight = np.bincount(cell, count), np.bincount(cell, w)
        total = np.bincount(cell, w * rows.y)
        stuck = (size > 0) & ((total == 0) | (binomial & (total == weight)))
        if not stuck.any():
            continue
        shift = np.clip((mean - rows.y) / 2, -half / (size[cell] + 1), half / (size[cell] + 1))
        y = np.where(stuck[cell] & (y == rows.y), y + shift, y)
        found = [
            f"{describe(k)} ({rows_phrase(round(size[k]))}, all {int(total[k] > 0)})"
            for k in np.flatnonzero(stuck)[:5]
        ]
        more = f" and {stuck.sum() - 5} more" if stuck.sum() > 5 else ""
        text = (
            f"The response never varies in {term.name} = {', '.join(found)}{more}. Half a "
            "pseudo-observation keeps such a level finite: read its coefficient as a direction, "
            "not a size, or merge it with another level."
        )
        notes.append(Note(Kind.SEPARATION, text, PerfectSeparationWarning))
    return y, notes


def _groupings(
    layout: Layout, rows: Rows, discrete: Array
) -> Iterator[tuple[Term, Array, partial[str]]]:
    variables = rows.inputs()
    for term in layout.terms:
        if layout.is_categorical(term):
            levels = [layout.factors[code].levels or [] for code in term.factors]
            codes = tuple(layout.values(code, variables) for code in term.factors)
            cell = np.ravel_multi_index(codes, tuple(map(len, levels)))
        elif len(term.columns) == 1 and discrete[term.start]:
            column = rows.columns[:, term.start]
            levels, cell = [[f"{column.min():g}", f"{column.max():g}"]], column == column.max()
            if not (cell | (column == column.min())).all():
                continue
        else:
            continue
        yield term, np.asarray(cell, dtype=np.intp), partial(_describe, levels)


def _describe(levels: list[list[object]], cell: int) -> str:
    position = np.unravel_index(cell, tuple(map(len, levels)))
    return ":".join(str(options[k]) for options, k in zip(levels, position, strict=True))
