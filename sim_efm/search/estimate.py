"""The estimate for one problem: choose, solve, decide between the line and the curve, and check."""

from __future__ import annotations

from dataclasses import dataclass, replace

from sim_efm.common.arrays import Array
from sim_efm.covariance.leverage import Leverage
from sim_efm.equation.problem import Problem
from sim_efm.equation.solver import (
    MAX_ITERATIONS,
    Root,
    Step,
    solve,
)
from sim_efm.equation.subsamples import without_outliers
from sim_efm.search import fixed_point
from sim_efm.search.bandwidth import NEARLY_WIDEST, Search, Stop, Tick, rounded
from sim_efm.search.check import is_worse, no_worse_than
from sim_efm.search.controls import STEPS_FOR_A_ROOT, Controls
from sim_efm.search.line import fit_glm, with_line
from sim_efm.search.overlap import OverlapCheck
from sim_efm.search.several import Tuned
from sim_efm.search.starts import (
    TIED,
    start_sample,
)
from sim_efm.search.straight import bend_beyond_sample, kept_evidence
from sim_efm.search.tuning import Tuning, most_search_rows, tune
from sim_efm.smoothing.local import STRAIGHT

#: The factors by which a chosen bandwidth is widened, in turn, if it has no sound root.
_WIDENINGS = (1.2, 1.5, 2.0, 4.0)


@dataclass(frozen=True)
class TunedRoot:
    """A ``root``, and what was chosen for each of its indices.

    ``m`` is the fixed-point scheme's constant; ``restarted`` says that it went astray.
    ``abandoned`` is a curve that gave way to this straight fit, because it fitted worse.
    """

    root: Root
    parts: tuple[Tuned, ...]
    m: float | None = None
    restarted: bool = False
    abandoned: TunedRoot | None = None


def estimate(
    problem: Problem, controls: Controls, theta: Array | None = None, tick: Tick = lambda: None
) -> TunedRoot:
    """Fit from ``theta``, or from the best of several starts.

    The line is returned if it was asked for, if `tune` found a `reason_for_a_line` in every index,
    or if the curve that the search chose fits worse than the line. If only a sample found the
    signal too weak, `beyond_sample` may still replace the line with a wide curve.
    """
    problem = with_line(problem)
    tuning = tune(problem, controls, theta, tick)
    if min(tuning.bandwidths) >= STRAIGHT:
        line = TunedRoot(_solve_line(problem, tuning.theta, controls), tuning.parts)
        sampled = problem.rows > most_search_rows(problem) and not problem.coded
        return beyond_sample(line, controls) if sampled and len(line.parts) == 1 else line
    curve = _solve_or_widen(problem, tuning, controls, tick)
    if controls.method == "fixed-point" and problem.index_size > 1:
        curve = _by_fixed_point(problem, controls, theta, curve)
    checked = no_worse_than(problem, curve.root, controls.maxiter, controls.tol)
    rules = (controls.rule(k) for k, h in enumerate(tuning.bandwidths) if h < STRAIGHT)
    chosen = all(isinstance(rule, str) for rule in rules)
    if chosen and controls.maxiter and is_worse(problem, checked):
        return _line_in_place_of(curve, problem, controls)
    return replace(curve, root=checked)


def _solve_line(problem: Problem, theta: Array | None, controls: Controls) -> Root:
    root = fit_glm(problem.for_a_line(), theta, controls.maxiter, controls.tol)
    if problem.level is None and controls.maxiter:
        return root
    # Newton's method has not been used, so this too may be a wrong root.
    return no_worse_than(problem, root, controls.maxiter, controls.tol)


def _line_in_place_of(curve: TunedRoot, problem: Problem, controls: Controls) -> TunedRoot:
    root = fit_glm(problem.for_a_line(), None, controls.maxiter, controls.tol)
    fallen = Search.given(STRAIGHT, Stop.WORSE)
    if problem.plain:
        line = root.state if problem.for_a_line() is problem else fit_glm(problem).state
        evidence = kept_evidence(Leverage(line), Leverage(curve.root.state), controls.robust)
        fallen = replace(fallen, linearity=evidence)
    parts = (
        p if p.search.bandwidth >= STRAIGHT else replace(p, search=fallen) for p in curve.parts
    )
    return TunedRoot(root, tuple(parts), abandoned=curve)


def beyond_sample(line: TunedRoot, controls: Controls) -> TunedRoot:
    """If only a sample of the rows found the signal too weak, let all of them show a bend."""
    (tuned,) = line.parts
    if tuned.search.stop is not Stop.WEAK:
        return line
    root = bend_beyond_sample(line.root, controls.maxiter, controls.tol)
    search = replace(tuned.search, bandwidth=root.state.bandwidth, stop=Stop.INSIDE, linearity=None)
    return line if root.state.straight else TunedRoot(root, (replace(tuned, search=search),))


def _solve_or_widen(problem: Problem, tuning: Tuning, controls: Controls, tick: Tick) -> TunedRoot:
    """Solve at the bandwidths. If there is no sound root, widen those that the search chose."""
    theta, parts, widths = tuning.theta, tuning.parts, tuning.bandwidths
    chosen = [isinstance(controls.rule(k), str) and h < STRAIGHT for k, h in enumerate(widths)]

    def fault(root: Root) -> Stop | None:
        wide = root.state.bandwidth * problem.kernel.spread >= NEARLY_WIDEST
        if len(parts) == 1 and not wide and OverlapCheck(problem, theta).trips(root.state):
            return Stop.OVERLAP
        return None if root.converged else Stop.WIDENED

    def marked(root: Root, stop: Stop, which: list[bool]) -> TunedRoot:
        both = zip(parts, root.state.bandwidths, which, strict=True)
        new = (
            replace(p, search=replace(p.search, bandwidth=h, stop=stop)) if on else p
            for p, h, on in both
        )
        return TunedRoot(root, tuple(new))

    steps = min(controls.maxiter, STEPS_FOR_A_ROOT) if any(chosen) else controls.maxiter
    first = solve(problem, theta, widths, steps, controls.tol, tuning.tangent)
    if (reason := fault(first)) is None:
        return TunedRoot(first, parts)
    cut_short = reason is Stop.WIDENED and steps < STEPS_FOR_A_ROOT
    if any(chosen) and not cut_short:
        for factor in _WIDENINGS:
            tick()
            pairs = zip(widths, chosen, strict=True)
            wider = tuple(rounded(factor * h) if on else h for h, on in pairs)
            root = solve(problem, theta, wider, steps, controls.tol)
            if fault(root) is None:
                return marked(root, reason, chosen)
    asked_for_more = controls.maxiter != MAX_ITERATIONS and controls.maxiter > steps
    if asked_for_more and not first.converged:
        first = solve(problem, theta, widths, controls.maxiter, controls.tol, tuning.tangent)
    return marked(first, reason, [reason is Stop.OVERLAP] * len(parts))


def _by_fixed_point(
    problem: Problem, controls: Controls, theta: Array | None, scored: TunedRoot
) -> TunedRoot:
    """Run the published scheme, let scoring finish, and keep the better root."""
    best, width = scored.root.state, scored.root.state.bandwidth
    if theta is None:
        theta = fixed_point.paper_start(problem, best.theta[problem.index_size :])
    few = start_sample(without_outliers(problem))
    m = fixed_point.choose_m(few, theta, width) if controls.m == "cv" else float(controls.m)
    history: list[Step] = []
    stopped = fixed_point.iterate(problem, theta, width, m, history)
    root = solve(problem, stopped.theta, width, controls.maxiter, controls.tol)
    astray = root.state.deviance > best.deviance + TIED * best.dispersion
    astray |= scored.root.converged and not root.converged
    if astray:
        history += root.history
        root = scored.root
    root = replace(root, history=(*history, *root.history))
    return replace(scored, root=root, m=m, restarted=bool(astray))
