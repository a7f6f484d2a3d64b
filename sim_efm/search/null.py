"""The fit under a null hypothesis, started from the full fit."""

from __future__ import annotations

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.equation.evaluation import Evaluation, evaluate
from sim_efm.equation.problem import Problem
from sim_efm.equation.solver import (
    FOR_A_BANDWIDTH,
    Root,
    descend,
    solve_from,
)
from sim_efm.search.controls import Controls
from sim_efm.search.estimate import estimate
from sim_efm.search.line import fit_glm
from sim_efm.smoothing.local import STRAIGHT

#: A null that keeps less than this much of an index's length needs a fresh search.
POOR_START = 0.8
#: A null is solved to this many standard errors, which moves the test's statistic by about as much.
#: A large statistic needs only this relative precision, up to a rough solution.
NULL_TOLERANCE, _NULL_PRECISION, _ROUGH = 1e-3, 1e-4, 0.2
#: A null that has no root after so many steps is searched afresh.
NULL_STEPS = 60


def fit_null(
    null: Problem, theta: Array, widths: tuple[float, ...], full: Evaluation | None = None
) -> Root:
    """Fit a restricted problem from the ``full`` fit's θ, given in the null's coordinates.

    If the restriction removes most of an index, what is left is a poor start. It then searches
    afresh as well, and solves from the better of the two.
    """
    if min(widths) >= STRAIGHT and null.level is None:
        return fit_glm(null, null.normalised(theta), tol=NULL_TOLERANCE)
    poor = min(np.linalg.norm(theta[part.coordinates]) for part in null.parts) < POOR_START
    warm = None if full is None or poor else full.curves
    start = evaluate(null, null.normalised(theta), widths, warm, rough=bool(poor))
    statistic = 0.0 if full is None else (start.deviance - full.deviance) / full.dispersion
    tol = float(np.clip(_NULL_PRECISION * statistic, NULL_TOLERANCE, _ROUGH))

    def searched(maxiter: int) -> Root:
        return estimate(null, Controls(bandwidth=widths, maxiter=maxiter, tol=tol)).root

    if poor:
        own, found = descend(start, *FOR_A_BANDWIDTH)[0], searched(0).state
        start = own.moved(own.theta) if own.deviance < found.deviance else found
    root = solve_from(start, NULL_STEPS, tol, None)
    if root.converged:
        return root
    return min(root, searched(NULL_STEPS), key=lambda s: (not s.converged, s.state.deviance))
