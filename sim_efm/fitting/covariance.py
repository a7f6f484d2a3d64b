"""The covariance of the estimate: sandwich-free by default, or robust."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sim_efm.arrays import Array
from sim_efm.estimation.equation import State
from sim_efm.estimation.solver import tangent_basis
from sim_efm.fitting.records import Fitted, Statistics

COV_TYPES = ("nonrobust", "HC0", "HC1", "HC3", "cluster")


@dataclass(frozen=True)
class Sampling:
    """How the rows' scores vary, under one ``cov_type``."""

    state: State
    statistics: Statistics
    cov_type: str
    frequencies: Array
    groups: Array | None

    @property
    def robust(self) -> bool:
        return self.cov_type != "nonrobust"

    @cached_property
    def bread(self) -> Array:
        """J (JᵀΩJ)⁺ Jᵀ for the columns, with an orthonormal tangent basis for J.

        A pseudo-inverse would give a direction without information a variance of 0.
        It gets a huge one here.
        """
        state = self.state
        tangent = tangent_basis(state.theta, state.problem.index_size)
        values, vectors = np.linalg.eigh(tangent.T @ state.information @ tangent)
        floor = max(1e-14 * values.max(initial=0.0), 1e-6 * state.dispersion)
        root = state.problem.basis @ tangent @ vectors / np.sqrt(np.maximum(values, floor))
        return root @ root.T

    @cached_property
    def scores(self) -> Array:
        """Each row's quasi-score, with the type's small-sample correction."""
        n, left = self.statistics.wnobs, self.statistics.divisor
        if self.groups is not None:
            clusters = self.groups.max() + 1
            return self.state.residual * np.sqrt(clusters / (clusters - 1) * (n - 1) / left)
        scores = self.state.residual / np.sqrt(self.frequencies)
        if self.cov_type == "HC3":
            return scores / (1 - self.leverage)
        return scores * np.sqrt(n / left if self.cov_type == "HC1" else 1.0)

    @cached_property
    def leverage(self) -> Array:
        """An observation's weight in its own fitted value, through ĝ and through β̂."""
        state = self.state
        reach = state.smooth.grid.read(state.projection.own_weights())
        for rows, block in state.gradients():
            reach[rows] += np.einsum("ij,ij->i", block @ self.bread, block)
        return np.clip(reach * state.weight / self.frequencies, 0.0, 0.99)

    @cached_property
    def units(self) -> sparse.csc_matrix:
        """Sums the rows, times their scores, into independent units."""
        size = len(self.scores)
        unit = np.arange(size) if self.groups is None else self.groups
        return sparse.csc_matrix((self.scores, unit, np.arange(size + 1)))

    def variance_of(self, values: Array) -> Array:
        """The covariance of Σ values × score, for a few columns of values."""
        if not self.robust:
            return self.statistics.scale * (values.T * self.state.weight) @ values
        sums = self.units @ values
        return sums.T @ sums

    @cached_property
    def _cluster_gradients(self) -> Array:
        return np.asarray(sum(self.units[:, rows] @ part for rows, part in self.state.gradients()))

    def coefficients(self) -> Array:
        if not self.robust:
            return self.statistics.scale * self.bread
        if self.groups is None:
            meat = sum(block.T @ block for _, block in self.state.gradients(self.scores))
        else:
            meat = self._cluster_gradients.T @ self._cluster_gradients
        covariance = self.bread @ meat @ self.bread
        np.fill_diagonal(covariance, np.abs(np.diag(covariance)))  # Rounding can go below 0.
        return (covariance + covariance.T) / 2

    def nodes(self) -> tuple[sparse.csr_matrix, Array]:
        """The covariance of the scores summed at the nodes, and their covariance with β̂."""
        state, grid = self.state, self.state.smooth.grid
        if not self.robust:
            own = sparse.diags(self.statistics.scale * state.projection.weight, format="csr")
            return own, np.zeros((len(grid.nodes), len(self.bread)))
        sums = self.units @ grid.matrix()
        if self.groups is None:
            cross = sum(
                grid.matrix(rows).T @ block for rows, block in state.gradients(self.scores**2)
            )
        else:
            cross = sums.T @ self._cluster_gradients
        return (sums.T @ sums).tocsr(), cross @ self.bread


def fitted_sampling(fitted: Fitted) -> Sampling:
    fit = fitted.fit
    return Sampling(
        fitted.state, fit.statistics, fit.settings.cov_type, fitted.rows.frequencies, fitted.groups
    )
