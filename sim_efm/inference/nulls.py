"""The model under a null hypothesis: its coordinates, its fit, and the score test there."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from sim_efm.common.arrays import Array
from sim_efm.covariance import score
from sim_efm.covariance.dispersion import REWEIGHTINGS, log_variance, position
from sim_efm.covariance.leverage import Leverage
from sim_efm.equation.evaluation import Evaluation
from sim_efm.equation.problem import Problem
from sim_efm.equation.restrictions import confined, restrict
from sim_efm.equation.solver import Root, solve
from sim_efm.fitting.fitted import Fitted
from sim_efm.inference.hypotheses import Restriction
from sim_efm.search.check import no_worse_than
from sim_efm.search.line import linear_model, with_line
from sim_efm.search.linearity import bends, by_level
from sim_efm.search.null import NULL_STEPS, NULL_TOLERANCE, fit_null
from sim_efm.smoothing.local import STRAIGHT


@dataclass(frozen=True)
class Null:
    """θ = fixed + subspace @ (something), which begins with ``sizes`` entries for the indices.

    An index that H₀ has ``emptied`` keeps one entry that moves no column: its curve is flat.
    """

    subspace: Array
    sizes: tuple[int, ...]
    fixed: Array
    emptied: tuple[int, ...] = ()

    def restrict(self, problem: Problem) -> Problem:
        """The problem confined to H₀."""
        shapes = tuple("" if k in self.emptied else shape for k, shape in enumerate(problem.shapes))
        return replace(restrict(problem, self.subspace, self.sizes, self.fixed), shapes=shapes)

    def through(self, state: Evaluation, under_null: Evaluation) -> Null:
        """The parallel hypothesis that holds exactly at the fit, for resampled rows."""
        subspace, fixed = self.subspace.copy(), state.theta.copy()
        for whole, own in zip(state.problem.parts, under_null.problem.parts, strict=True):
            block = subspace[whole.coordinates, own.coordinates]
            across = block @ linalg.null_space(under_null.theta[None, own.coordinates])
            block[:] = np.linalg.qr(np.column_stack((state.theta[whole.coordinates], across)))[0]
        return Null(subspace, self.sizes, fixed - subspace @ (fixed @ subspace))


def null_space(problem: Problem, restriction: Restriction) -> Null:
    """The values of θ that obey a restriction."""
    (subspace, sizes), fixed = confined(problem, restriction.matrix), np.zeros(problem.size)
    if restriction.values.any():
        rows = restriction.linear @ problem.basis
        fixed = rows.T @ np.linalg.solve(rows @ rows.T, restriction.values)
    emptied = tuple(k for k, size in enumerate(sizes) if not size)
    subspace = np.insert(subspace, [sum(sizes[:k]) for k in emptied], 0.0, axis=1)
    return Null(subspace, tuple(max(size, 1) for size in sizes), fixed, emptied)


@dataclass(frozen=True)
class NullFit:
    """The fit under a restriction, at the full fit's bandwidth."""

    fitted: Fitted
    null: Null
    root: Root

    @classmethod
    def of(cls, fitted: Fitted, restriction: Restriction) -> NullFit:
        if fitted.partitions is not None:
            return fitted.partitions.null_fit(fitted, restriction)
        state = fitted.state
        null = null_space(state.problem, restriction)
        theta, widths = state.theta @ null.subspace, list(state.bandwidths)
        for k in null.emptied:
            theta[sum(null.sizes[:k])], widths[k] = 1.0, STRAIGHT
        problem = null.restrict(state.problem)
        if state.straight or (null.emptied and len(problem.parts) == 1):
            return cls(fitted, null, fit_null(problem, theta, tuple(widths), state))
        problem = with_line(problem)
        assert problem.line is not None
        loss = problem.loss.suited_to(linear_model(problem).at(problem.line.point).eta)
        root = fit_null(replace(problem, loss=loss), theta, tuple(widths), state)
        return cls(fitted, null, no_worse_than(problem, root, NULL_STEPS, NULL_TOLERANCE))

    @property
    def deviance(self) -> float:
        """Under the fit's own loss."""
        state, loss = self.root.state, self.fitted.problem.loss
        return (
            state.deviance
            if state.problem.family is loss.family
            else loss.deviance(state.eta, state.mu)
        )

    def first_order_rise(self, step: float) -> float:
        """The part of the rise in deviance, from the fit to this null, that is linear in β.

        It would be 0 if the root were the least deviance. It is found by a central difference,
        over a ``step`` that is a share of the way.
        """
        state = self.fitted.state
        target = self.null.subspace @ self.root.state.theta + self.null.fixed
        for part in state.problem.parts:  # An index and its negative are the same model.
            own = part.coordinates
            target[own] *= np.copysign(1.0, target[own] @ state.theta[own])
        move = step * (target - state.theta)
        towards, away = (
            state.moved(state.problem.normalised(state.theta + sign * move)).deviance
            for sign in (1, -1)
        )
        return (towards - away) / (2 * step)

    def score(self) -> score.Score:
        """The score for the directions that H₀ rules out."""
        state, precision = self.root.state, self.fitted.precision
        # Weights along the full fit's index would carry the tested columns' luck into the test.
        for _ in range(0 if precision is None or self.null.emptied else REWEIGHTINGS):
            assert precision is not None
            t, before = position(state), precision
            precision = np.exp(-log_variance(Leverage(state), before).at(t))
            problem = state.problem.weighted(precision / before)
            state = solve(problem, state.theta, state.bandwidths, tol=1e-3).state
        problem = self.fitted.problem
        directions = problem.basis @ linalg.null_space(self.null.subspace.T)
        if not self.null.emptied:
            return score.for_coefficients(Leverage(state), directions)
        # A flat curve has no slope, so try a straight one and, along a single column, a spline.
        extra = [state.linear.directions(directions)]
        for k in self.null.emptied:
            part = problem.parts[k]
            columns = problem.whitened()[:, part.coordinates]
            if part.size == 1 and not self.fitted.fit.indices[k].straight:
                columns = np.hstack((columns, bends(columns[:, 0], problem.count)))
            extra.append(columns if k else by_level(columns, problem))
        return score.for_terms(Leverage(state), np.hstack(extra))
