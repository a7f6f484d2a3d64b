"""A whole fit: starts, bandwidth, and the root."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from sim_efm.common.arrays import Array
from sim_efm.covariance.dispersion import wrong_dispersion
from sim_efm.covariance.leverage import Leverage
from sim_efm.equation.evaluation import Evaluation, evaluate
from sim_efm.equation.problem import Problem, Units
from sim_efm.equation.solver import MAX_ITERATIONS, TOLERANCE, Chart, Root, Step, solve
from sim_efm.search import bandwidth, criteria, fixed_point, linearity
from sim_efm.search.bandwidth import Choice, Search, Stop, Tick, rounded
from sim_efm.search.overlap import Guard
from sim_efm.search.starts import PILOT, WIDEST, Start, find_start, glm_direction, glm_start
from sim_efm.smoothing.smoother import STRAIGHT

#: The curve bends only if the test of a straight line rejects at this level. A false bend makes
#: the tests that follow too bold, so this is well under their usual 5%.
BEND_LEVEL = 0.025
#: A unit with less than this share of the gain from a bend cannot be the reason for it.
_MINOR_SHARE = 0.2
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
class TunedRoot:
    """``m`` is the fixed-point scheme's constant; ``restarted`` says that it went astray."""

    solution: Root
    search: Search
    starts: tuple[tuple[str, float, float], ...]
    m: float | None = None
    restarted: bool = False


def estimate(
    problem: Problem, controls: Controls, theta: Array | None = None, tick: Tick = lambda: None
) -> TunedRoot:
    """Fit from ``theta``, or from the best of several starts."""
    if not isinstance(controls.bandwidth, str) and controls.bandwidth >= STRAIGHT:
        search = Search(float(controls.bandwidth), np.zeros(0), np.zeros(0), Stop.INSIDE)
        return TunedRoot(fit_glm(problem, theta, controls), search, ())
    bulk = problem.bulk()
    start = search_start(bulk) if theta is None else Start(theta, theta, False)
    sample = _search_sample(bulk)
    search, near, chart = _bandwidth(bulk, sample, start, controls.bandwidth, tick)
    if search.stop is Stop.STRAIGHT:
        return TunedRoot(fit_glm(problem, near, controls), search, ())
    solution, search = _solve_or_widen(problem, near, chart, search, controls, tick)
    result = TunedRoot(solution, search, start.tried)
    if controls.method == "fixed-point" and problem.index_size > 1:
        return _by_fixed_point(problem, _start_sample(bulk), controls, theta, result)
    return result


def search_start(problem: Problem) -> Start:
    few = _start_sample(problem)
    start = find_start(few)
    if start.from_glm and few is not problem:  # So few rows misplace the rare levels.
        start = replace(start, line=glm_direction(_search_sample(problem)).theta)
    return start


def _start_sample(problem: Problem) -> Problem:
    return problem.sample(max(_START_ROWS, 30 * problem.size))


def _search_sample(problem: Problem) -> Problem:
    return problem.sample(max(_SEARCH_ROWS, 200 * problem.size))


def _bandwidth(
    problem: Problem, sample: Problem, start: Start, rule: str | float, tick: Tick
) -> tuple[Search, Array, Chart | None]:
    if rule in ("cv", "gcv"):
        return _searched(problem, sample, start, str(rule), tick)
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


def _searched(
    problem: Problem, sample: Problem, start: Start, rule: str, tick: Tick
) -> tuple[Search, Array, Chart | None]:
    """Search on the sample, and go on from there on all the rows if there are more."""
    many = problem.sample(_MOST_SEARCH_ROWS)
    searched = with_trials(sample, start.theta)
    choice = bandwidth.choose(searched, start, rule, tick)
    line = _line_that_is_enough(choice, start.line)
    if sample is not many and (line is not None or choice.search.stop is not Stop.OVERLAP):
        units = Units(many.w, None, True) if searched.units.trials else many.units
        choice = bandwidth.refine(replace(many, units=units), choice, rule, tick)
        line = None if line is None else _line_that_is_enough(choice, line.theta)
    search, state = choice.search, choice.rung.state
    if line is not None:
        return replace(search, bandwidth=STRAIGHT, stop=Stop.STRAIGHT), line.theta, None
    ratio = problem.w.sum() / state.problem.w.sum()
    if search.stop is Stop.INSIDE:  # The best bandwidth falls as n^(−1/5).
        search = replace(search, bandwidth=rounded(search.bandwidth * ratio**-0.2))
    return search, state.theta, choice.chart.scaled(ratio)


def with_trials(problem: Problem, theta: Array) -> Problem:
    """Take binomial trials as independent, unless the rows vary more than that allows."""
    if not problem.quasi.binomial or problem.units.clusters is not None:
        return problem
    single = (problem.w == problem.units.copies).all() and np.isin(problem.y, (0, 1)).all()
    if not single:
        pilot = evaluate(problem, theta, PILOT / problem.kernel.spread, rough=True)
        if (wrong_dispersion(pilot, 1.0) or 1.0) > 1 or (problem.w < problem.units.copies).any():
            return problem
    return replace(problem, units=Units(problem.w, None, True))


def _line_that_is_enough(choice: Choice, theta: Array) -> Evaluation | None:
    """The GLM, unless the data shows a significant bend that does not rest on one unit."""
    bent = choice.rung.leverage
    problem = bent.state.problem
    if needs_bends(problem):
        return None
    line = fit_glm(problem, theta, Controls(tol=0.01)).state
    if Guard(problem).all_discrete:
        return line
    own = Leverage(line, bent.curve_only)
    if linearity.evidence(own, bent, None, BEND_LEVEL).pvalue < BEND_LEVEL and _predicts_better(
        own, bent
    ):
        return None
    # Where a few noisy rows decide the deviance, only the robust test can see the bend. No single
    # unit can make it reject, so it needs no second opinion.
    robust = not problem.units.trials and linearity.spline_test(own, True).pvalue < BEND_LEVEL
    return None if robust else line


def _predicts_better(line: Leverage, bent: Leverage) -> bool:
    """Whether the curve beats the line by the search's own cost, even without its best unit."""
    problem, each = line.state.problem, bent.gains_over(line)
    units, gain = problem.units, line.held_out - bent.held_out
    unit = np.arange(len(gain)) if units.clusters is None else units.clusters
    charge = 2 * (bent.state.edf - 2) * bent.state.dispersion
    if gain.sum() <= charge or each.max() < _MINOR_SHARE * gain.sum():
        return bool(gain.sum() > charge)
    times = np.where(
        unit == each.argmax(), 0.0 if units.clusters is not None else 1 - 1 / units.copies, 1.0
    )
    rest = problem.take(times > 0, times[times > 0])
    line, bent = (
        Leverage(solve(rest, fit.state.theta, fit.state.bandwidth, 10, 0.1).state, fit.curve_only)
        for fit in (line, bent)
    )
    return bool((line.held_out - bent.held_out).sum() > charge)


def needs_bends(problem: Problem) -> bool:
    """Whether the index and the linear part overlap, so that only bends tell them apart."""
    if problem.size == problem.index_size:
        return False
    columns = _start_sample(problem).whitened()
    parts = (
        linalg.orth(part - part.mean(axis=0)) for part in np.hsplit(columns, [problem.index_size])
    )
    return bool(np.linalg.norm(next(parts).T @ next(parts), 2) > 1 - 1e-9)


def _solve_or_widen(
    problem: Problem,
    theta: Array,
    chart: Chart | None,
    search: Search,
    controls: Controls,
    tick: Tick,
) -> tuple[Root, Search]:
    """Solve at the chosen bandwidth. If we chose it and it has no sound root, go wider."""

    def fault(solution: Root) -> Stop:
        wide = solution.state.bandwidth * problem.kernel.spread >= 0.97 * WIDEST
        if not wide and Guard(problem, theta).trips(solution.state):
            return Stop.OVERLAP
        return Stop.INSIDE if solution.converged else Stop.WIDENED

    first = solve(problem, theta, search.bandwidth, controls.maxiter, controls.tol, chart)
    reason = fault(first)
    if reason is not Stop.INSIDE and isinstance(controls.bandwidth, str):
        for factor in (1.2, 1.5, 2.0, 4.0):
            tick()
            wider = rounded(factor * search.bandwidth)
            solution = solve(problem, theta, wider, controls.maxiter, controls.tol)
            if fault(solution) is Stop.INSIDE:
                return solution, replace(search, bandwidth=wider, stop=reason)
    return first, replace(search, stop=reason) if reason is Stop.OVERLAP else search


def _by_fixed_point(
    problem: Problem, few: Problem, controls: Controls, theta: Array | None, scored: TunedRoot
) -> TunedRoot:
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


def fit_glm(problem: Problem, theta: Array | None = None, controls: Controls | None = None) -> Root:
    """The ordinary GLM: the fit whose curve is a straight line."""
    controls = controls or Controls()
    if theta is None or problem.quasi.linear:
        theta = glm_start(_search_sample(problem))
    return solve(problem, theta, STRAIGHT, controls.maxiter, controls.tol)


def fit_null(null: Problem, theta: Array, width: float) -> Root:
    """Fit a restricted problem from the full fit's θ, given in the null's coordinates.

    If the restriction removes most of the index, what is left is a poor start, so it
    searches afresh as well.
    """
    if width >= STRAIGHT:
        return fit_glm(null, null.normalised(theta), Controls(tol=1e-3))
    left = float(np.linalg.norm(theta[: null.index_size]))
    solutions = [solve(null, null.normalised(theta), width, tol=1e-3)]
    if left < 0.8 or not solutions[0].converged:
        solutions.append(estimate(null, Controls(bandwidth=width, tol=1e-3)).solution)
    return min(solutions, key=lambda s: (not s.converged, s.state.deviance))
