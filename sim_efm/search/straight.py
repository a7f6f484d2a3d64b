"""The reasons to keep a curve straight, and the test against a straight line."""

from dataclasses import replace
from typing import NamedTuple

from sim_efm.common.arrays import Array
from sim_efm.covariance.dispersion import wrong_dispersion
from sim_efm.covariance.distributions import FDistribution
from sim_efm.covariance.leverage import Leverage
from sim_efm.equation.coordinates import as_one_index
from sim_efm.equation.evaluation import evaluate
from sim_efm.equation.problem import Problem
from sim_efm.equation.rare_levels import continuous_span
from sim_efm.equation.solver import Root, solve_from
from sim_efm.equation.units import Units
from sim_efm.search import linearity
from sim_efm.search.bandwidth import WIDEST_FREE, Stop, choose, gain_from_noise, rounded
from sim_efm.search.line import fit_glm
from sim_efm.search.modifier import main_effects
from sim_efm.search.several import shares_columns
from sim_efm.search.starts import PILOT, search_start

#: The data determines an index of d columns if the line's χ² against no effect exceeds a + b d, for
#: these (a, b). Below that, a free curve lets β follow the noise, and tests reject too often.
_DETERMINED = (40, 3)
#: A free curve has about this many df more than a line, which add about df / n to the error of a
#: prediction. It is kept without evidence if there are the customary ten rows for each parameter.
_CURVE_DF, _ROWS_FOR_A_PARAMETER = 4, 10
#: A weaker line still gives way if the test of linearity rejects at this level. A false bend makes
#: the tests that follow reject too often, so this is well under their usual 5%.
BEND_LEVEL = 0.025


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


class Reason(NamedTuple):
    """Why an index's curve should be straight, that line's θ, and any test of it."""

    stop: Stop
    theta: Array
    evidence: linearity.Evidence | None = None


def reason_for_a_line(bent: Leverage, robust: bool | None) -> Reason | None:
    """The rule that chooses between the line and the ``bent`` curve. None if the curve stays.

    It stays if the index shares columns with the linear part, or if there are enough rows and
    either a strong signal or just one continuous column. Several dummies alone always give a line.
    Otherwise the curve needs a test of linearity with p under `BEND_LEVEL`. ``robust`` changes only
    the test that the fit reports.
    """
    problem = bent.state.problem
    if shares_columns(problem):  # Only bends tell the index from the linear part.
        return None
    dummies = not continuous_span(problem.basis[:, : problem.index_size], problem.discrete).size
    enough = problem.observations >= _ROWS_FOR_A_PARAMETER * (problem.size + _CURVE_DF)
    if problem.index_size == 1 and enough and not dummies:  # There is no direction to determine.
        return None
    line = fit_glm(problem, bent.state.theta, tol=0.01).state
    if dummies and problem.index_size > 1:  # Every spacing of their groups would fit as well.
        return Reason(Stop.DUMMIES, line.theta)
    own = Leverage(line, bent.curve_only and problem.units.clusters is None)
    strong = not dummies and signal(own) > _DETERMINED[0] + _DETERMINED[1] * problem.index_size
    if strong and enough:
        return None
    evidence = kept_evidence(own, bent, None, BEND_LEVEL)
    if evidence.pvalue < BEND_LEVEL:
        return None
    if dummies:
        return Reason(Stop.DUMMIES, line.theta)
    stop = Stop.FEW_ROWS if strong or problem.index_size == 1 else Stop.WEAK
    return Reason(
        stop, line.theta, evidence if robust is None else kept_evidence(own, bent, robust)
    )


def kept_evidence(
    line: Leverage, bent: Leverage, robust: bool | None, enough: float = 0.0
) -> linearity.Evidence:
    """The test of linearity, with its number of rows."""
    return replace(linearity.evidence(line, bent, robust, enough), rows=line.state.problem.rows)


def signal(line: Leverage) -> float:
    """The line's χ² against an index without effect.

    The drop in deviance is divided by what one coefficient gains from noise alone, which allows
    for clusters and uneven variance as Rao and Scott's first-order correction does.
    """
    state = line.state
    drop = main_effects(state.problem, state).state.deviance - state.deviance
    return drop / gain_from_noise(line, state.deviance + line.held_out_rise.sum())


def against_line(
    fit: Leverage, robust: bool | None, enough: float = 0.0
) -> tuple[linearity.Evidence, Root]:
    """The test of linearity for a finished fit, and the GLM that is its null.

    It ends early if the p-value is known to be below ``enough``.
    """
    state, problem = fit.state, replace(fit.state.problem, shapes=()).uncorrected()
    if problem.plain:
        problem = with_trials(problem, state.theta)
    if state.straight and problem.plain:  # The fit itself is no rival, so find the best curve.
        problem = replace(problem, loss=problem.loss.for_a_curve())
        fit = choose(problem, search_start(problem), "cv", lambda: None).candidate.leverage
    if shares_columns(problem) and problem.level is None:
        line = fit_glm(as_one_index(problem))
    else:
        line = fit_glm(problem, state.theta)
    return linearity.evidence(Leverage(line.state), fit, robust, enough), line


def bend_beyond_sample(line: Root, maxiter: int, tol: float) -> Root:
    """The line, or a wide curve if all the rows show a bend that the search's sample could not.

    Such a bend is mild, so the line's own direction serves, and the drop in deviance is χ².
    """
    state = line.state
    if state.problem.units.clusters is not None:
        return line
    bent = state.at_bandwidth(rounded(WIDEST_FREE / state.problem.kernel.spread))
    drop = (state.deviance - bent.deviance) / bent.dispersion
    if FDistribution(2 * (bent.edf - state.edf)).tail(drop) >= BEND_LEVEL:
        return line
    root = solve_from(bent, maxiter, tol, None)
    return root if root.converged else line
