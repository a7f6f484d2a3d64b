"""A Cox model's baseline hazard, and the times at which it may be read."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.design.survival import in_days, tolerance
from sim_efm.fitting.fitted import Fitted
from sim_efm.fitting.tiers import CERTAIN
from sim_efm.loss.coupled import NuisanceError


def read_times(times: Any, name: str = "times") -> Array:
    """The user's times, as numbers in the response's unit."""
    try:
        at = np.atleast_1d(np.asarray(in_days(times), dtype=float))
    except (TypeError, ValueError):
        at = np.array([np.nan])
    if at.ndim != 1 or not len(at) or not (at >= 0).all():
        raise ValueError(
            f"{name} must be numbers from 0 up, in the response's unit, not {times!r}."
        )
    return at


@dataclass(frozen=True)
class Baseline:
    """The jumps of Λ₀, the cumulative hazard at η = 0, in the order of stratum and then of time.

    Each stratum ends with a jump of 0, at the end of its follow-up. Under separation, the strata
    here are the places of `fitting/tiers.py`. `Fitted.baseline_of` gives each row's.
    """

    fitted: Fitted
    stratum: Array
    time: Array
    jump: Array

    @classmethod
    def of(cls, fitted: Fitted, purpose: str) -> Baseline:
        """The fit's own. For another kind of model, the error names the ``purpose``."""
        if (table := fitted.fit.baseline) is None:
            raise ValueError(f"{purpose} is for a Cox model, whose response is Surv(time, event).")
        return fitted.remembered(
            "baseline", lambda: cls(fitted, table[:, 0].astype(np.intp), table[:, 1], table[:, 2])
        )

    @cached_property
    def slack(self) -> float:
        """Times that differ by less than this are the same."""
        return tolerance(self.time)

    def span(self, stratum: int) -> slice:
        """Where a stratum's jumps are."""
        return slice(*self.stratum.searchsorted([stratum, stratum + 1]))

    def knows(self, strata: Array) -> Array:
        """Which of some rows are in a stratum that was fitted."""
        return np.isin(strata, self.stratum)

    def ends(self, strata: Array) -> Array:
        """The end of follow-up in each row's stratum."""
        return self.time[self.stratum.searchsorted(strata, "right") - 1]

    def check_follow_up(self, strata: Array, time: float) -> None:
        """Refuse a time at which nobody was observed any more, in one of these strata."""
        strata = strata[self.knows(strata)]
        if not len(strata) or time <= (ends := self.ends(strata)).min() + self.slack:
            return
        tiers, place = self.fitted.fit.tiers, strata[ends.argmin()]
        stratum = place if tiers is None else tiers.stratum_of(place)
        where = "".join(
            f" in the stratum {term.name} = {term.levels[stratum]}"
            for term in self.fitted.spec.groups
        )
        raise ValueError(
            f"The time {time:g} is beyond the follow-up, which ends at {ends.min():g}{where}. The "
            "data says nothing about later times. Use an earlier one, in the response's unit."
        )

    def cumulative(self, strata: Array, times: Array) -> Array:
        """Λ₀ for each row, at the times in its row of a matrix. NaN for an unknown stratum."""
        times = np.broadcast_to(times, (len(strata), np.shape(times)[-1]))
        found = np.full(times.shape, np.nan)
        for stratum, rows in rows_by_code(strata):
            if (own := self.span(stratum)).stop > own.start:
                passed = self.time[own].searchsorted(times[rows] + self.slack, "right")
                found[rows] = np.append(0.0, self.jump[own].cumsum())[passed]
        return found

    @cached_property
    def _at_event_times(self) -> tuple[Any, Array]:
        """The partial likelihood at the fit, and where each of its event times is in this table."""
        fitted = self.fitted
        loss: Any = fitted.problem.loss
        stratum = np.zeros(len(loss.sizes), dtype=np.intp)
        stratum[loss.strata] = fitted.baseline_of(fitted.rows)
        order = np.lexsort((loss.risk_sets.time, stratum[loss.risk_sets.stratum]))
        place = np.empty(len(order), dtype=np.intp)
        place[order] = np.flatnonzero((self.jump > 0) & (self.jump != CERTAIN))
        return loss.expansion(fitted.linear_predictor(fitted.rows)), place

    def error(self, weights: Array) -> NuisanceError:
        """How Σ weights × jump varies. Its ``root`` has an entry for each jump."""
        hazards, place = self._at_event_times
        found, root = hazards.nuisance_error(weights[place]), np.zeros(len(self.jump))
        root[place] = found.root
        return found._replace(root=root)


def rows_by_code(codes: Array) -> list[tuple[int, Array]]:
    """Each distinct code, with the numbers of the rows that have it."""
    order = codes.argsort(kind="stable")
    found, starts = np.unique(codes[order], return_index=True)
    return list(zip(found.tolist(), np.split(order, starts[1:]), strict=False))
