"""The model under a null hypothesis: its coordinates, its fit, and the score test there."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from sim_efm.common.arrays import Array
from sim_efm.covariance import score
from sim_efm.covariance.dispersion import REWEIGHTINGS, log_variance
from sim_efm.covariance.leverage import Leverage
from sim_efm.equation.problem import Problem
from sim_efm.equation.solver import Root, solve
from sim_efm.fitting.records import Fitted
from sim_efm.inference.hypotheses import Restriction
from sim_efm.search.estimate import fit_null
from sim_efm.smoothing.smoother import STRAIGHT


@dataclass(frozen=True)
class Null:
    """θ = fixed + subspace @ (something), whose first ``index_size`` entries are the index."""

    subspace: Array
    index_size: int
    fixed: Array

    def restrict(self, problem: Problem) -> Problem:
        if self.index_size:
            return problem.restrict(self.subspace, self.index_size, self.fixed)
        # A flat curve is a line along an index that is always 0.
        return problem.restrict(np.pad(self.subspace, ((0, 0), (1, 0))), 1, self.fixed)

    def through(self, theta: Array, under_null: Array, size: int) -> Null:
        """The parallel hypothesis that holds exactly at ``theta``, for resampled rows."""
        index, b = self.subspace[:, : self.index_size], np.pad(theta[:size], (0, len(theta) - size))
        across = index @ linalg.null_space(under_null[None, : self.index_size])
        index = np.linalg.qr(np.column_stack((b, across)))[0]
        linear = self.subspace[:, self.index_size :]
        fixed = theta - b - linear @ (theta @ linear)
        return Null(np.column_stack((index, linear)), self.index_size, fixed)


def null_space(problem: Problem, restriction: Restriction) -> Null:
    """The values of θ that obey a restriction."""
    size, parts, fixed = problem.index_size, [], np.zeros(problem.size)
    for matrix, part in ((restriction.index, slice(size)), (restriction.linear, slice(size, None))):
        rows = matrix @ problem.basis[:, part]
        parts.append(linalg.qr(rows.T)[0][:, len(rows) :] if len(rows) else np.eye(rows.shape[1]))
    if restriction.values.any():
        fixed[size:] = rows.T @ np.linalg.solve(rows @ rows.T, restriction.values)
    return Null(linalg.block_diag(*parts), parts[0].shape[1], fixed)


@dataclass(frozen=True)
class NullFit:
    """The fit under a restriction, at the full fit's bandwidth."""

    fitted: Fitted
    null: Null
    solution: Root

    @classmethod
    def of(cls, fitted: Fitted, restriction: Restriction) -> NullFit:
        state = fitted.state
        null = null_space(state.problem, restriction)
        theta, width = state.theta @ null.subspace, state.bandwidth
        if not null.index_size:
            theta, width = np.append(1.0, theta), STRAIGHT
        return cls(fitted, null, fit_null(null.restrict(state.problem), theta, width))

    def score(self) -> score.Score:
        """The score for the directions that H₀ rules out."""
        state, precision = self.solution.state, self.fitted.precision
        # Weights along the full fit's index would carry the tested columns' luck into the test.
        for _ in range(0 if precision is None or not self.null.index_size else REWEIGHTINGS):
            assert precision is not None
            t, before = state.problem.index(state.theta), precision
            precision = np.exp(-log_variance(Leverage(state), before).at(t))
            problem = state.problem.weighted(precision / before)
            state = solve(problem, state.theta, state.bandwidth, tol=1e-3).state
        directions = self.fitted.problem.basis @ linalg.null_space(self.null.subspace.T)
        if not self.null.index_size:  # A flat curve has no slope, so try a straight one.
            return score.for_terms(Leverage(state), state.problem.columns @ directions)
        return score.for_coefficients(Leverage(state), directions)
