"""Starts and bandwidths: all that must be chosen before the equation can be solved."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.equation.evaluation import evaluate
from sim_efm.equation.problem import Problem
from sim_efm.equation.solver import (
    TangentBasis,
    descend,
    solve,
)
from sim_efm.equation.subsamples import search_sample, subsample, without_outliers
from sim_efm.equation.units import Units
from sim_efm.search import bandwidth, criteria, several
from sim_efm.search.bandwidth import Search, Stop, Tick, rounded
from sim_efm.search.controls import STEPS_FOR_A_ROOT, Controls, Rule, TargetDf
from sim_efm.search.line import fit_glm, glm_start, least_deviance
from sim_efm.search.modifier import modifier_start
from sim_efm.search.overlap import OverlapCheck
from sim_efm.search.several import Tuned
from sim_efm.search.starts import (
    PILOT,
    WIDEST,
    Start,
    search_start,
)
from sim_efm.search.straight import reason_for_a_line, with_trials
from sim_efm.smoothing.local import STRAIGHT

#: The search ends on at most so many rows, which bounds its time. The root uses them all.
_MOST_SEARCH_ROWS = 1_000_000
#: A row costs about this many times as much if the loss has a nuisance.
_COUPLED_COST = 5
#: With many levels, so many scoring steps place them between two searches.
_CODED_STEPS = 10


@dataclass(frozen=True)
class Tuning:
    """A θ near the root, what was chosen for each index, and any axes for the first steps."""

    theta: Array
    parts: tuple[Tuned, ...]
    tangent: TangentBasis | None = None

    @property
    def bandwidths(self) -> tuple[float, ...]:
        return tuple(part.search.bandwidth for part in self.parts)


def most_search_rows(problem: Problem) -> int:
    """How many of the rows the search can use."""
    return _MOST_SEARCH_ROWS // (_COUPLED_COST if problem.loss.coupled else 1)


def tune(problem: Problem, controls: Controls, theta: Array | None, tick: Tick) -> Tuning:
    """A direction and a bandwidth for each index, from ``theta`` or from the best of the starts."""
    if problem.coded:
        return _tune_beside_many_levels(problem, controls, theta, tick)
    bulk = without_outliers(problem)
    if len(problem.parts) == 1:
        tuned, tangent = _tune_index(bulk, controls.rule(0), controls.robust, theta, tick)
        return Tuning(tuned.theta, (tuned,), tangent)

    def tune_one(own: Problem, k: int, start: Array | None) -> Tuned:
        return _tune_index(own, controls.rule(k), None, start, tick)[0]

    few = subsample(bulk, max(5000, 50 * problem.size))
    theta, parts = several.search(few, subsample(bulk, most_search_rows(bulk)), tune_one, theta)
    return Tuning(theta, tuple(parts))


def _tune_index(
    problem: Problem, rule: Rule, robust: bool | None, theta: Array | None, tick: Tick
) -> tuple[Tuned, TangentBasis | None]:
    """Find a start, and then choose the bandwidth, for a problem with one index."""
    if isinstance(rule, TargetDf):
        return _tune_to_df(problem, rule.df, theta, tick), None
    problem = problem.uncorrected()
    if not isinstance(rule, str) and rule >= STRAIGHT:
        theta = _straight_start(problem) if theta is None else theta
        return Tuned(theta, Search.given(rule), ()), None
    start = _start(problem) if theta is None else Start(theta, theta, False)
    if rule in ("cv", "gcv"):
        return _choose_bandwidth(problem, start, str(rule), robust, tick)
    return _follow_to_bandwidth(problem, start, rule, tick)


def _start(problem: Problem) -> Start:
    return modifier_start(problem) if problem.modifier else search_start(problem)


def _straight_start(problem: Problem) -> Array:
    sample = search_sample(problem)
    return glm_start(sample) if problem.plain else fit_glm(sample, _start(problem).glm).state.theta


def _choose_bandwidth(
    problem: Problem, start: Start, rule: str, robust: bool | None, tick: Tick
) -> tuple[Tuned, TangentBasis | None]:
    """Search on a sample, and go on from there on all the rows if there are more."""
    sample, many = search_sample(problem), subsample(problem, most_search_rows(problem))
    # Leverage knows nothing of a shape, and would charge a curve for freedom that it lacks.
    searched = replace(with_trials(sample, start.theta), shapes=())
    choice = bandwidth.choose(searched, start, rule, tick)
    reason = reason_for_a_line(choice.candidate.leverage, robust)
    if sample is not many and (reason is not None or choice.search.stop is not Stop.OVERLAP):
        units = Units(many.w, None, True) if searched.units.trials else many.units
        choice = bandwidth.refine(replace(many, units=units, shapes=()), choice, rule, tick)
        if reason is not None:
            reason = reason_for_a_line(choice.candidate.leverage, robust)
    search, state = choice.search, choice.candidate.state
    if reason is not None:
        search = Search(STRAIGHT, search.tried, search.criterion, reason.stop, reason.evidence)
        return Tuned(reason.theta, search, ()), None
    ratio = problem.w.sum() / state.problem.w.sum()
    return Tuned(state.theta, search.for_more_rows(ratio), start.tried), choice.tangent.scaled(
        ratio
    )


def _follow_to_bandwidth(
    problem: Problem, start: Start, rule: str | float, tick: Tick
) -> tuple[Tuned, TangentBasis | None]:
    """Narrow the bandwidth step by step, down to a given one or to the rule of thumb's."""
    spread, sample = problem.kernel.spread, search_sample(problem)
    if rule == "rot":
        thumb = criteria.rule_of_thumb(evaluate(problem, start.theta, PILOT / spread, rough=True))
        target = rounded(np.clip(thumb, 0.05, WIDEST) / spread)
    else:
        target = float(rule)
    # With the user's own start and bandwidth, the path serves only to watch the dummies' overlap.
    given = rule != "rot" and not start.tried and problem.index_size > 1
    if given and not OverlapCheck(problem).active:
        return Tuned(start.theta, Search.given(target), ()), None
    search, near, tangent = bandwidth.continue_to(sample, start, target, rule == "rot", tick)
    if given:
        return Tuned(start.theta, search, ()), None
    return Tuned(near, search, start.tried), tangent.scaled(problem.w.sum() / sample.w.sum())


def _tune_to_df(problem: Problem, df: float, theta: Array | None, tick: Tick) -> Tuned:
    """The edf depends a little on the direction, so it is matched again once that is fitted."""
    start = _start(problem.uncorrected()).theta if theta is None else theta
    tuned, _ = _tune_index(problem, bandwidth.with_df(problem, start, df), None, theta, tick)
    search = replace(tuned.search, bandwidth=bandwidth.with_df(problem, tuned.theta, df))
    return replace(tuned, search=search)


def _tune_beside_many_levels(
    problem: Problem, controls: Controls, theta: Array | None, tick: Tick
) -> Tuning:
    """With many levels in the linear part, search with that part held, and move it between rounds.

    It starts from the GLM's. So the first round's test for a bend is taken under that null.
    """
    size, start = problem.index_size, None if theta is None else theta[: problem.index_size]
    near, tangent = problem.normalised(least_deviance(problem).point[1:]), None
    first: Tuning | None = None
    for last in (False, True):
        held = problem.given_linear(near)
        found = tune(held, controls, start, tick)
        steps, tol = min(controls.maxiter, STEPS_FOR_A_ROOT), max(controls.tol, 0.1)
        state = solve(held, found.theta, found.bandwidths, steps, tol, found.tangent).state
        near, start, first = np.append(state.theta, near[size:]), state.theta, first or found
        if last or state.straight:
            break
        state = evaluate(problem, near, state.bandwidths, state.curves, rough=True)
        state, tangent = descend(state, _CODED_STEPS, 0.3 * problem.size**0.5)
        near = state.theta
    assert first is not None
    parts = (
        replace(part, starts=own.starts, search=replace(part.search, linearity=None))
        for part, own in zip(found.parts, first.parts, strict=True)
    )
    return Tuning(near, tuple(parts), tangent)
