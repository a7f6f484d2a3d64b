"""Infinite coefficients: find them, and set up the model that is their limit.

A coefficient is infinite if the straight fit's deviance falls for ever along some direction, which
Newton's method finds (`loss/newton.py`). In the limit, the rows that this direction moves are
fitted exactly, and say nothing about the other coefficients. So they are dropped (Geyer, 2009;
Correia, Guimarães and Zylkin, 2021). In a conditional or partial likelihood, rows that it moves by
different amounts are no longer compared, so those amounts become further strata, called tiers.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.common.messages import listing, rows_phrase
from sim_efm.common.notes import Kind, Note
from sim_efm.design.dataset import Rows, Specification
from sim_efm.design.rows.informative import counting_pairs, informative
from sim_efm.design.rows.uninformative import MOVED, Direction
from sim_efm.exceptions import PerfectSeparationWarning
from sim_efm.fitting.prepare import CheckedDesign, prepare
from sim_efm.loss.base import Loss
from sim_efm.search.line import linear_model

#: A column is part of the direction if it has this share of the largest column's part.
_INVOLVED = 1e-4


@dataclass(frozen=True)
class Limit:
    """The model to fit in place of one with infinite coefficients.

    If the separation is ``complete``, no model is left in the limit, and so the rows stay.
    """

    spec: Specification
    rows: Rows
    notes: list[Note]
    complete: bool = False


def involved(spec: Specification, prepared: CheckedDesign, direction: Array) -> list[str]:
    """The names of the columns that a direction for their coefficients moves."""
    sizes = np.abs(direction) * prepared.moments.sd
    return [spec.layout.names[j] for j in np.flatnonzero(sizes > _INVOLVED * sizes.max())]


def fitted_exactly(loss: Loss, moves: Array) -> Array:
    """Which rows are moved towards a bound of the mean at which their response lies."""
    rises = (moves > 0) == (loss.family.mean_slope(loss.flat)[0] > 0)
    towards = rises * max(1, *loss.family.bounds)
    return (np.abs(moves) > MOVED) & (loss.y == towards) & np.isin(towards, loss.family.bounds)


def find_limit(spec: Specification, rows: Rows, prepared: CheckedDesign) -> Limit | None:
    """The limit of a design whose line has been fitted. None if every coefficient is finite."""
    line = prepared.problem.line
    if line is None or line.receding is None:
        return None
    slopes = prepared.problem.basis @ line.receding[1:]
    names = involved(spec, prepared, slopes)
    moves = linear_model(prepared.problem).change(line.receding)
    marked = replace(spec, infinite=tuple(dict.fromkeys((*spec.infinite, *names))))
    complete = Limit(marked, rows, [_complete_note(names)], complete=True)
    if line.expansion.recedes(moves):
        return complete
    if spec.kind.ratio:
        limit = _in_tiers(spec, rows, moves)
    else:
        limit = rows.informing(~fitted_exactly(prepared.problem.loss, line.expansion.net(moves)))
    dropped = len(rows.y) - len(limit.y)
    if not dropped and np.array_equal(limit.tiers, rows.tiers):  # type: ignore[arg-type]
        return None
    try:
        if not len(limit.y) or not (
            spec.kind.ratio or prepared.problem.loss.varies(limit.kept[rows.kept])
        ):
            raise ValueError("Nothing is left to fit.")
        reduced = replace(counting_pairs(marked, rows, limit), separated=spec.separated + dropped)
        reduced, limit, notes = informative(reduced, limit, [])
        estimated = prepare(reduced, limit).estimated
    except ValueError:
        return complete
    if estimated.sum() >= prepared.estimated.sum():
        return None  # The rows that were moved only had wild values.
    reduced = replace(reduced, direction=_direction(spec, prepared, slopes, names, limit))
    return Limit(reduced, limit, [_limit_note(names, dropped), *notes])


def _direction(
    spec: Specification, prepared: CheckedDesign, slopes: Array, names: list[str], left: Rows
) -> Direction | None:
    """None if a row's columns do not tell its limit, as where absorbed effects are infinite too."""
    slopes = slopes * np.isin(spec.layout.names, names)
    heights, loss = left.columns @ slopes, prepared.problem.loss
    if spec.kind.censored:  # Hazards are relative to those of the tier with the most rows.
        steps = np.unique((heights / MOVED).round(), return_index=True, return_counts=True)
        level, ends = heights[steps[1][steps[2].argmax()]], (0.0, np.inf)
    elif spec.kind.ratio or np.ptp(heights) > MOVED:
        return None
    else:
        bounds, rising = loss.family.bounds, loss.family.mean_slope(loss.flat)[0] > 0
        low, high = 0.0, float(max(bounds)) or np.nan
        level, ends = heights.mean(), (low, high) if rising else (high, low)
    return Direction(slopes, float(level), ends).after(spec.direction)


def _in_tiers(spec: Specification, rows: Rows, moves: Array) -> Rows:
    """The rows with their strata split by ``moves``, less tiers with nothing to compare."""
    strata = rows.strata if rows.tiers is None else rows.tiers
    order, tiers = np.lexsort((moves, strata)), np.empty(len(moves), dtype=np.intp)
    apart = (np.diff(moves[order]) > MOVED) | (np.diff(strata[order]) > 0)
    tiers[order] = np.append(0, apart.cumsum())
    if tiers.max() + 1 == len(np.unique(strata)):
        return rows
    kept = np.bincount(tiers, rows.y)[tiers] > 0
    kept = replace(rows, tiers=tiers).loss(spec.kind, np.ones(len(kept))).informative(kept)
    limit = replace(replace(rows, tiers=tiers).take(kept), before=rows.whole)
    split = len(np.unique(tiers[kept])) > len(np.unique(limit.strata))
    return limit if split else replace(limit, tiers=None)


def _infinite(names: list[str]) -> str:
    if len(names) == 1:
        return f"The coefficient of {listing(names)} is infinite, shown as NaN"
    return f"The coefficients of {listing(names, 3)} are infinite, shown as NaN"


def _limit_note(names: list[str], dropped: int) -> Note:
    what = "it predicts" if len(names) == 1 else "together they predict"
    without = f", without {rows_phrase(dropped)}" if dropped else ""
    text = (
        f"{_infinite(names)}, as {what} some outcomes perfectly (separation). The rest is fitted "
        f"at that limit{without}. For a finite estimate, use a coarser variable."
    )
    return Note(Kind.SEPARATION, text, PerfectSeparationWarning)


def _complete_note(names: list[str]) -> Note:
    text = (
        f"{_infinite(names)}: the fit separates the outcomes perfectly, so its errors and tests "
        "mean nothing. Does a predictor encode the response?"
    )
    return Note(Kind.SEPARATION, text, PerfectSeparationWarning)
