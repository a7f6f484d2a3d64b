"""A start for the index that modifies a treatment's effect.

With r the residual from the main effects alone and c = 1(arm) − its share, r / c has the arm's
contrast for its mean (Tian, Alizadeh, Gentles and Tibshirani, 2014). That is a plain single-index
problem, with weights c², and so gets the usual starts.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sim_efm.equation.evaluation import Evaluation, evaluate
from sim_efm.equation.problem import Problem
from sim_efm.equation.restrictions import restrict
from sim_efm.equation.solver import Root, solve
from sim_efm.loss.glm import least_squares
from sim_efm.search.several import alone
from sim_efm.search.starts import PILOT, Start, search_start, start_sample
from sim_efm.smoothing.local import STRAIGHT

#: The contrasts of this many of the largest arms are tried. Two arms have only one.
_ARMS = 3


def main_effects(problem: Problem, near: Evaluation | None = None) -> Root:
    """The fit in which the first index's curves are flat: a shift for each level."""
    first = problem.parts[0].size
    subspace = np.eye(problem.size)[:, first - 1 :] * (np.arange(problem.size) >= first)[:, None]
    sizes = (1, *(part.size for part in problem.parts[1:]))
    theta = np.append(1.0, np.zeros(problem.size - first) if near is None else near.theta[first:])
    widths = (STRAIGHT, *(() if near is None else near.bandwidths[1:]))
    return solve(restrict(problem, subspace, sizes), theta, widths, tol=0.01)


def modifier_start(problem: Problem) -> Start:
    """The best of the arms' own starts, at the pilot bandwidth."""
    few = start_sample(problem)
    state, starts = main_effects(few).state, []
    for k in np.argsort(-few.level_shares, kind="stable")[: _ARMS if few.levels > 2 else 1]:
        contrast = (few.level == k) - few.level_shares[k]
        working = state.scores / state.variance / contrast
        own = alone(few, 0, least_squares(working, state.variance * contrast**2))
        found = search_start(replace(own, level=None, levels=1, modifier=False))
        theta, glm = (np.append(b, state.theta[1:]) for b in (found.theta, found.glm))
        starts.append(replace(found, theta=theta, glm=glm, pilot=None))
    width = PILOT / few.kernel.spread
    return min(starts, key=lambda start: evaluate(few, start.theta, width, rough=True).deviance)
