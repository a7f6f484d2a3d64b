"""The covariance of the estimate: sandwich-free by default, or robust."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sim_efm.common.arrays import Array
from sim_efm.covariance.leverage import Leverage, sum_by
from sim_efm.equation.evaluation import Evaluation

COV_TYPES = ("auto", "nonrobust", "HC0", "HC1", "HC3", "cluster")


@dataclass(frozen=True)
class Sampling:
    """How the rows' scores vary, under one ``cov_type``."""

    leverage: Leverage
    scale: float
    residual_df: float
    cov_type: str

    @property
    def state(self) -> Evaluation:
        return self.leverage.state

    @property
    def groups(self) -> Array | None:
        return self.state.problem.units.clusters

    @property
    def bread(self) -> Array:
        return self.leverage.bread

    @property
    def robust(self) -> bool:
        return self.cov_type != "nonrobust"

    @cached_property
    def scores(self) -> Array:
        """Each row's quasi-score, with the type's small-sample correction."""
        n, left = self.state.problem.units.copies.sum(), self.residual_df
        if self.groups is not None:
            clusters = self.groups.max() + 1
            return self.state.residual * np.sqrt(clusters / (clusters - 1) * (n - 1) / left)
        scores = self.state.residual / np.sqrt(self.state.problem.units.copies)
        if self.cov_type == "HC3":
            return scores / (1 - np.minimum(self.leverage.exact, 0.99))
        return scores * np.sqrt(n / left if self.cov_type == "HC1" else 1.0)

    @cached_property
    def units(self) -> sparse.csc_matrix:
        """Sums the rows, times their scores, into independent units."""
        return sum_by(
            np.arange(len(self.scores)) if self.groups is None else self.groups, self.scores
        )

    @cached_property
    def _cluster_gradients(self) -> Array:
        return np.asarray(sum(self.units[:, rows] @ part for rows, part in self.state.gradients()))

    def coefficients(self) -> Array:
        if not self.robust:
            return self.scale * self.bread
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
            own = state.projection.scatter(grid, self.scale * state.weight)
            return own, np.zeros((len(grid.nodes), len(self.bread)))
        sums = self.units @ grid.matrix()
        if self.groups is None:
            cross = sum(
                grid.matrix(rows).T @ block for rows, block in state.gradients(self.scores**2)
            )
        else:
            cross = sums.T @ self._cluster_gradients
        return (sums.T @ sums).tocsr(), cross @ self.bread
