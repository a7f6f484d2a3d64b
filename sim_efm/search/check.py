"""The check that every curve passes before it is returned.

It does not rely on the solver's own view of convergence. The model contains the straight line,
whose least deviance is found by another method. A fit with a higher deviance has stopped at a wrong
root.
"""

from __future__ import annotations

from dataclasses import replace

from sim_efm.equation.evaluation import evaluate
from sim_efm.equation.problem import Problem
from sim_efm.equation.solver import Root, solve_from
from sim_efm.search.line import as_curves, linear_model
from sim_efm.search.starts import TIED

#: Two deviances within this many σ² are the same.
_SAME = 0.01


def no_worse_than(problem: Problem, root: Root, maxiter: int, tol: float) -> Root:
    """A root, or a better one from the problem's line. If clearly worse, it has not converged."""
    assert problem.line is not None
    excess, state = _excess(problem, root), root.state
    if excess <= _SAME:
        return root
    theta, curves = as_curves(state.problem, problem.line.point)
    again = solve_from(evaluate(state.problem, theta, state.bandwidths, curves), maxiter, tol, None)
    new = _excess(problem, again)
    if maxiter and again.converged and new < excess - _SAME:
        root, excess = again, new
    clearly = _SAME if state.straight and state.problem.level is None else TIED
    return root if excess <= clearly else replace(root, converged=False, worse_than_line=True)


def is_worse(problem: Problem, root: Root) -> bool:
    """Whether a root's deviance is above that of the problem's line."""
    return _excess(problem, root) > _SAME


def _excess(problem: Problem, root: Root) -> float:
    """How far a fit's deviance is above the line's, in units of σ². NaN counts as infinite."""
    line, own = problem.line, root.state.problem
    assert line is not None
    kept = line.expansion.loss is own.loss
    least = line.deviance if kept else linear_model(own).at(line.point).deviance
    # Deviances that differ by rounding error are equal, even if an exact fit makes σ² tiny.
    excess = (root.state.deviance - least - 1e-12 * own.loss.null_deviance) / own.dispersion(least)
    return excess if excess == excess else float("inf")
