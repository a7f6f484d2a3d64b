"""The straight line: the GLM's fit, and the decision to keep it."""

from dataclasses import replace

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.covariance.dispersion import wrong_dispersion
from sim_efm.covariance.laws import FLaw
from sim_efm.covariance.leverage import Leverage
from sim_efm.equation.evaluation import Evaluation, evaluate
from sim_efm.equation.problem import Problem, Units
from sim_efm.equation.solver import FOR_A_ROOT, MAX_ITERATIONS, TOLERANCE, Root, solve, solve_from
from sim_efm.search import linearity
from sim_efm.search.bandwidth import rounded
from sim_efm.search.overlap import OverlapCheck
from sim_efm.search.starts import PILOT, WIDEST, glm_start, search_sample
from sim_efm.smoothing.local import STRAIGHT

#: The curve bends only if the test of a straight line rejects at this level. A false bend makes
#: the tests that follow too bold, so this is well under their usual 5%.
BEND_LEVEL = 0.025
#: A unit with less than this share of the gain from a bend cannot be the reason for it.
_MINOR_SHARE = 0.2
#: Without that unit the test must still reject, at the usual level.
_LEVEL_WITHOUT = 0.05


def fit_glm(
    problem: Problem,
    theta: Array | None = None,
    maxiter: int = MAX_ITERATIONS,
    tol: float = TOLERANCE,
) -> Root:
    """The ordinary GLM: the fit whose curves are straight lines."""
    if theta is None or (problem.family.quadratic and problem.plain and not problem.coded):
        theta = glm_start(search_sample(problem))
    return solve(problem, theta, STRAIGHT, maxiter, tol)


def with_trials(problem: Problem, theta: Array) -> Problem:
    """Take binomial trials as independent, unless the rows vary more than that allows."""
    loss, units = problem.loss, problem.units
    if units.clusters is not None or not loss.whole_trials(units.copies):
        return problem
    if not loss.single_trials(units.copies):
        pilot = evaluate(problem, theta, PILOT / problem.kernel.spread, rough=True)
        if (wrong_dispersion(pilot, 1.0) or 1.0) > 1:
            return problem
    return replace(problem, units=Units(problem.w, None, True))


def line_that_is_enough(bent: Leverage, theta: Array) -> Evaluation | None:
    """The GLM, or None if the curve is to bend.

    It bends if `linearity.evidence` rejects the line, with and without the most favourable unit.
    """
    problem = bent.state.problem
    if problem.overlapping:  # Only bends tell the index from the linear part.
        return None
    line = fit_glm(problem, theta if problem.plain else bent.state.theta, tol=0.01).state
    if OverlapCheck(problem).all_discrete:
        return line
    own = Leverage(line, bent.curve_only)
    if not _rejects(own, bent, BEND_LEVEL):
        return line
    gains = bent.gains_over(own)
    if gains.max() < _MINOR_SHARE * (own.held_out - bent.held_out).sum():
        return None
    own, bent = (_without(fit, int(gains.argmax())) for fit in (own, bent))
    return None if _rejects(own, bent, _LEVEL_WITHOUT) else line


def _rejects(line: Leverage, bent: Leverage, level: float) -> bool:
    return linearity.evidence(line, bent, None, level).pvalue < level


def _without(fit: Leverage, unit: int) -> Leverage:
    """A rough fit without one cluster, or one copy of a row."""
    state, units = fit.state, fit.state.problem.units
    if units.clusters is None:
        times = np.where(np.arange(len(units.copies)) == unit, 1 - 1 / units.copies, 1.0)
    else:
        times = 1.0 * (units.clusters != unit)
    rest = state.problem.take(times > 0, times[times > 0])
    return Leverage(solve(rest, state.theta, state.bandwidth, *FOR_A_ROOT).state, fit.curve_only)


def bend_beyond_sample(line: Root, maxiter: int, tol: float) -> Root:
    """The line, or a wide curve if all the rows show a bend that the search's sample could not.

    Such a bend is mild, so the line's own direction serves, and the drop in deviance is χ².
    """
    state = line.state
    if OverlapCheck(state.problem).all_discrete or state.problem.units.clusters is not None:
        return line
    bent = state.at_bandwidth(rounded(0.5 * WIDEST / state.problem.kernel.spread))
    drop = (state.deviance - bent.deviance) / bent.dispersion
    if FLaw(2 * (bent.edf - state.edf)).tail(drop) >= BEND_LEVEL:
        return line
    root = solve_from(bent, maxiter, tol, None)
    return root if root.converged else line
