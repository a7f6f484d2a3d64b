"""The straight fit, which is the GLM: found on the plain coefficients, with no norm in the way."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.equation.evaluation import Evaluation, evaluate
from sim_efm.equation.problem import Problem
from sim_efm.equation.solver import MAX_ITERATIONS, TOLERANCE, Root, Step, solve, solve_from
from sim_efm.equation.subsamples import search_sample, subsample, without_outliers
from sim_efm.loss import newton
from sim_efm.loss.newton import LinearModel, Minimum
from sim_efm.smoothing.local import STRAIGHT, Curve, Curves

#: A fit to many rows starts from the fit to this share of them, if those are at least so many.
_SAMPLE_SHARE, _FEWEST_ROWS = 1 / 12, 2500
#: A start need only be within so many standard errors of the straight fit.
_FOR_A_START = 1.0


def linear_model(problem: Problem) -> LinearModel:
    """The problem with one straight line for each index, and none for each level."""
    return LinearModel(problem.loss, problem.columns, problem.basis, problem.offset)


def with_line(problem: Problem) -> Problem:
    """The problem with its straight fit, which every later step then reuses.

    With many rows it is a sample's, if that gives every coefficient a finite value.
    """
    if problem.line is not None:
        return problem
    if (sample := search_sample(problem)) is not problem:
        found = least_deviance(sample)
        if found.receding is None and linear_model(sample).is_identified(found.expansion):
            return replace(problem, line=found)
    return replace(problem, line=least_deviance(problem))


def least_deviance(
    problem: Problem, steps: int = newton.MOST_STEPS, tol: float = newton.TOLERANCE
) -> Minimum:
    """The minimum of `linear_model`, which is the problem's ``line`` if that is of these rows.

    Otherwise it starts from that line, or from a fit to fewer rows, which have no wild values.
    """
    line, size = problem.line, round(_SAMPLE_SHARE * problem.rows)
    if line is not None and line.expansion.loss is problem.loss:
        return line
    start = None if line is None else line.point
    if start is None and not problem.family.quadratic:
        fewer = without_outliers(problem)
        fewer = subsample(fewer, size) if size > max(_FEWEST_ROWS, 30 * problem.size) else fewer
        if fewer is not problem:
            found = least_deviance(fewer, tol=0.1)
            start = found.point if found.path[-1].remaining < 0.1 else None
    return linear_model(problem).minimise(start, steps, tol)


def glm_start(problem: Problem) -> Array:
    """About the θ of the straight fit."""
    return problem.normalised(least_deviance(problem, tol=_FOR_A_START).point[1:])


def as_curves(problem: Problem, point: Array) -> tuple[Array, Curves]:
    """The θ and the straight curves that give a point's linear predictor."""
    height, ends = point[0] + problem.centre @ problem.basis @ point[1:], np.array([-1.0, 1.0])
    curves = []
    for k, part in enumerate(problem.parts):
        slope = np.linalg.norm(point[1:][part.coordinates])
        line = Curve(ends, (k == 0) * height + slope * ends, np.full(2, slope), STRAIGHT)
        curves.append((line,) * (1 if k else problem.levels))
    return problem.normalised(point[1:]), tuple(curves)


def fit_glm(
    problem: Problem,
    theta: Array | None = None,
    maxiter: int = MAX_ITERATIONS,
    tol: float = TOLERANCE,
) -> Root:
    """The fit whose curves are straight lines.

    A line for each level is not linear in the coefficients, and is solved as a curve is, from θ.
    """
    if problem.level is not None or (theta is not None and not maxiter):
        return solve(
            problem, glm_start(problem) if theta is None else theta, STRAIGHT, maxiter, tol
        )
    found = least_deviance(
        problem,
        newton.MOST_STEPS if problem.family.resolution else min(maxiter, newton.MOST_STEPS),
        tol / 100,
    )
    state, remaining = state_at(problem, found.point), found.path[-1].remaining
    if remaining >= max(tol, problem.family.resolution) or found.receding is not None:
        # Newton's method has stalled, so it is for the equation to say if this is a root.
        return solve_from(state, max(maxiter + 1 - len(found.path), 0), tol, None)
    steps = [
        Step("scoring", problem.normalised(one.point[1:]), one.deviance, one.remaining)
        for one in found.path[:-1]
    ]
    return Root(state, True, (*steps, Step("scoring", state.theta, state.deviance, remaining)))


def state_at(problem: Problem, point: Array) -> Evaluation:
    """The straight fit in the direction of a point."""
    theta, curves = as_curves(problem, point)
    return evaluate(problem, theta, STRAIGHT, curves)
