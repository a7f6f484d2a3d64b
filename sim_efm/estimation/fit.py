"""A whole fit: starts, bandwidth, and the root."""

from dataclasses import dataclass, replace

import numpy as np

from sim_efm.arrays import Array
from sim_efm.estimation import bandwidth, criteria, fixed_point
from sim_efm.estimation.bandwidth import Search, Tick, rounded
from sim_efm.estimation.equation import evaluate
from sim_efm.estimation.overlap import Guard
from sim_efm.estimation.problem import Problem
from sim_efm.estimation.solver import MAX_ITERATIONS, TOLERANCE, Chart, Solution, Step, solve
from sim_efm.estimation.starts import PILOT, WIDEST, Start, find_start, glm_direction

_START_ROWS = 2500
_SEARCH_ROWS = 40_000
_MOST_SEARCH_ROWS = 1_000_000


@dataclass(frozen=True)
class Controls:
    bandwidth: str | float = "cv"
    method: str = "scoring"
    m: str | float = "cv"
    maxiter: int = MAX_ITERATIONS
    tol: float = TOLERANCE


@dataclass(frozen=True)
class Estimate:
    """``m`` is the fixed-point scheme's constant; ``restarted`` says that it went astray."""

    solution: Solution
    search: Search
    starts: tuple[tuple[str, float, float], ...]
    m: float | None = None
    restarted: bool = False


def estimate(
    problem: Problem, controls: Controls, theta: Array | None = None, tick: Tick = lambda: None
) -> Estimate:
    """Fit from ``theta``, or from the best of several starts."""
    bulk = problem.bulk()
    few = bulk.sample(max(_START_ROWS, 30 * problem.size))
    start = find_start(few) if theta is None else Start(theta, theta, False)
    sample = _search_sample(bulk)
    if start.from_glm and few is not sample:  # So few rows misplace the rare levels.
        start = replace(start, line=glm_direction(sample).theta)
    search, near, chart = _bandwidth(bulk, sample, start, controls.bandwidth, tick)
    solution, search = _solve_or_widen(problem, near, chart, search, controls, tick)
    result = Estimate(solution, search, start.tried)
    if controls.method == "fixed-point" and problem.index_size > 1:
        return _by_fixed_point(problem, few, controls, theta, result)
    return result


def _search_sample(problem: Problem) -> Problem:
    return problem.sample(max(_SEARCH_ROWS, 200 * problem.size))


def _bandwidth(
    problem: Problem, sample: Problem, start: Start, rule: str | float, tick: Tick
) -> tuple[Search, Array, Chart | None]:
    if rule in ("cv", "gcv"):
        many = problem.sample(_MOST_SEARCH_ROWS)
        search, theta, chart = bandwidth.choose(many, sample, start, str(rule), tick)
        ratio = problem.w.sum() / many.w.sum()
        if many is not problem and not search.stop:  # The best bandwidth falls as n^(−1/5).
            search = replace(search, bandwidth=rounded(search.bandwidth * ratio**-0.2))
        return search, theta, chart.scaled(ratio)
    spread = problem.kernel.spread
    if rule == "rot":
        thumb = criteria.rule_of_thumb(evaluate(problem, start.theta, PILOT / spread, rough=True))
        target = rounded(np.clip(thumb, 0.05, WIDEST) / spread)
    else:
        target = float(rule)
    search, theta, chart = bandwidth.reach(sample, start, target, rule == "rot", tick)
    if rule != "rot" and not start.tried and problem.index_size > 1:
        return search, start.theta, None  # The user's own start, at the user's own bandwidth.
    return search, theta, chart.scaled(problem.w.sum() / sample.w.sum())


def _solve_or_widen(
    problem: Problem,
    theta: Array,
    chart: Chart | None,
    search: Search,
    controls: Controls,
    tick: Tick,
) -> tuple[Solution, Search]:
    """Solve at the chosen bandwidth. If we chose it and it has no sound root, go wider."""

    def fault(solution: Solution) -> str:
        wide = solution.state.bandwidth * problem.kernel.spread >= 0.97 * WIDEST
        if not wide and Guard(problem, theta).trips(solution.state):
            return "overlap"
        return "" if solution.converged else "widened"

    first = solve(problem, theta, search.bandwidth, controls.maxiter, controls.tol, chart)
    reason = fault(first)
    if reason and isinstance(controls.bandwidth, str):
        for factor in (1.2, 1.5, 2.0, 4.0):
            tick()
            wider = rounded(factor * search.bandwidth)
            solution = solve(problem, theta, wider, controls.maxiter, controls.tol)
            if solution.converged and not fault(solution):
                return solution, replace(search, bandwidth=wider, stop=reason)
    return first, replace(search, stop=reason) if reason == "overlap" else search


def _by_fixed_point(
    problem: Problem, few: Problem, controls: Controls, theta: Array | None, scored: Estimate
) -> Estimate:
    """Run the published scheme, let scoring finish, and keep the better root."""
    best, width = scored.solution.state, scored.search.bandwidth
    if theta is None:
        theta = fixed_point.paper_start(problem, best.theta[problem.index_size :])
    m = fixed_point.choose_m(few, theta, width) if controls.m == "cv" else float(controls.m)
    history: list[Step] = []
    stopped = fixed_point.iterate(problem, theta, width, m, history)
    solution = solve(problem, stopped.theta, width, controls.maxiter, controls.tol)
    astray = solution.state.deviance > best.deviance + 4 * best.dispersion
    astray |= scored.solution.converged and not solution.converged
    if astray:
        history += solution.history
        solution = scored.solution
    solution = replace(solution, history=(*history, *solution.history))
    return replace(scored, solution=solution, m=m, restarted=bool(astray))


def fit_glm(problem: Problem) -> Solution:
    """The ordinary GLM, as the limit of an infinite bandwidth."""
    theta = glm_direction(_search_sample(problem)).theta
    return solve(problem, theta, 1e9)


def fit_null(null: Problem, theta: Array, width: float) -> Solution:
    """Fit a restricted problem from the full fit's θ, given in the null's coordinates.

    If the restriction removes most of the index, what is left is a poor start, so it
    searches afresh as well.
    """
    left = float(np.linalg.norm(theta[: null.index_size]))
    solutions = [solve(null, null.normalised(theta), width, tol=1e-3)]
    if left < 0.8 or not solutions[0].converged:
        solutions.append(estimate(null, Controls(bandwidth=width, tol=1e-3)).solution)
    return min(solutions, key=lambda s: (not s.converged, s.state.deviance))
