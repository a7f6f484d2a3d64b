"""The straight line: the GLM's fit, and the decision to keep it."""

from dataclasses import replace

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.covariance.dispersion import wrong_dispersion
from sim_efm.covariance.leverage import Leverage
from sim_efm.equation.evaluation import Evaluation, evaluate
from sim_efm.equation.problem import Problem, Units
from sim_efm.equation.solver import MAX_ITERATIONS, TOLERANCE, Root, solve
from sim_efm.search import linearity
from sim_efm.search.overlap import OverlapCheck
from sim_efm.search.starts import PILOT, glm_start, search_sample
from sim_efm.smoothing.local import STRAIGHT

#: The curve bends only if the test of a straight line rejects at this level. A false bend makes
#: the tests that follow too bold, so this is well under their usual 5%.
BEND_LEVEL = 0.025
#: A unit with less than this share of the gain from a bend cannot be the reason for it.
_MINOR_SHARE = 0.2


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
    """The GLM, unless the data shows a significant bend that does not rest on one unit."""
    problem = bent.state.problem
    if problem.overlapping:  # Only bends tell the index from the linear part.
        return None
    line = fit_glm(problem, theta if problem.plain else bent.state.theta, tol=0.01).state
    if OverlapCheck(problem).all_discrete:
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
