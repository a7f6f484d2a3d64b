"""How far each independent unit pulls the fit towards itself, and what that implies.

To first order the fit is a linear smoother, with hat matrix H = S + D Ω⁻¹ Dᵀ a: the curve's own
smoother S, and the part through β̂. Leaving out a unit divides its residual by 1 − H, so
held-out errors, the jackknife and cross-validation all come from one fit.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sim_efm.common.algebra import inverse_root
from sim_efm.common.arrays import Array, row_blocks
from sim_efm.equation.evaluation import Evaluation
from sim_efm.equation.problem import Units
from sim_efm.equation.solver import tangent_basis
from sim_efm.smoothing.local import STRAIGHT

#: Near a leverage of 1 the first-order formula fails, and one unit would decide every sum.
_HIGHEST = 2 / 3
#: A window always holds several rows, but one cluster can fill it. Its leverage is then truly near
#: 1, and a low cap would reward a curve for fitting the clusters' own effects.
_HIGHEST_CLUSTER = 0.99


def sum_by(groups: Array, values: Array) -> sparse.csc_matrix:
    """The matrix that sums rows, each times its value, into groups."""
    return sparse.csc_matrix((values, groups, np.arange(len(values) + 1)))


#: A factor, and a matrix that sums rows.
Summing = tuple[float, sparse.csc_matrix]


def design_sums(units: Units, scores: Array, unbiased: bool) -> list[Summing]:
    """Sums S for which Σ factor × (S A)ᵀ(S A) is the design's variance of Σ scores × A.

    ``unbiased`` scores have been corrected for the fit's taking out their overall mean.
    """
    clusters = np.arange(len(scores)) if units.clusters is None else units.clusters
    if units.second is not None:  # Each grouping, less the pairs of rows that both count.
        both = np.unique(clusters * (units.second.max() + 1) + units.second, return_inverse=True)[1]
        return [
            (s, sum_by(g, scores)) for s, g in ((1.0, clusters), (1.0, units.second), (-1.0, both))
        ]
    if units.strata is None or (unbiased and not units.strata.any()):
        return [(1.0, sum_by(clusters, scores))]
    # Deviations from each stratum's mean, times n / (n − 1).
    sizes = np.bincount(units.strata[np.unique(clusters, return_index=True)[1]])[units.strata]
    scores = scores / np.sqrt(np.maximum(sizes - 1, 1))
    return [(1.0, sum_by(clusters, scores * np.sqrt(sizes))), (-1.0, sum_by(units.strata, scores))]


def shrinkage(again: Array, once: Array) -> Array:
    """A cluster's leverage along its own pull, from Σ weight × pull² and Σ score × pull.

    It is exact where that pull has one dimension.
    """
    return np.clip(again / np.maximum(once, 1e-300), 1e-12, _HIGHEST_CLUSTER)


def stretching(share: Array, power: float) -> Array:
    """How much of its own pull restores a cluster's scores, to (1 − H)^(−power) times them."""
    return ((1 - share) ** -power - 1) / share


@dataclass(frozen=True)
class Leverage:
    """``curve_only`` leaves out β̂'s part, which is negligible with many rows to a column."""

    state: Evaluation
    curve_only: bool = False

    @cached_property
    def bread(self) -> Array:
        """J (JᵀΩJ)⁺ Jᵀ for the columns, with an orthonormal tangent basis for J.

        A pseudo-inverse would give a direction without information a variance of 0.
        It gets a huge one here.
        """
        state = self.state
        tangent = tangent_basis(state.theta, state.problem)
        information, least = tangent.T @ state.information @ tangent, 1e-6 * state.dispersion
        root = inverse_root(information)
        if root is None or np.vdot(root, root) * max(1e-14 * information.trace(), least) > 1:
            values, vectors = np.linalg.eigh(information)
            root = vectors / np.sqrt(
                np.maximum(values, max(1e-14 * values.max(initial=0.0), least))
            )
        root = state.problem.basis @ (tangent @ root)
        return root @ root.T

    @cached_property
    def through_coefficients(self) -> Array:
        """Each row's leverage through β̂ and γ̂. These sum to their number."""
        state = self.state
        if self.curve_only:
            return np.broadcast_to(0.0, len(state.weight))
        if len(state.own) == 1 and state.problem.index_columns == len(self.bread):
            return self._turning[0] * state.slopes[0] ** 2
        return state.weight * state.reach(self.bread)

    @cached_property
    def _turning(self) -> list[Array]:
        """Each row's leverage through each index's direction, if its curve had a slope of 1."""
        state = self.state
        found = [np.empty(len(state.weight)) for _ in state.own]
        for rows, block in state.departures():
            for reach, part in zip(found, state.problem.parts, strict=True):
                own = block[:, part.columns]
                reach[rows] = np.einsum(
                    "ij,ij->i", own @ self.bread[part.columns, part.columns], own
                )
        return [state.weight * reach for reach in found]

    def turning_sums(self, k: int) -> Array:
        """`_turning`, summed at an index's nodes."""
        return self.state.own[k][0].total(self._turning[k])

    @property
    def exact(self) -> Array:
        """An observation's weight in its own fitted value."""
        state = self.state
        own = state.projection.leverage(state.grid) * state.weight
        return np.maximum((own + self.through_coefficients) / state.problem.units.copies, 0.0)

    @cached_property
    def of_rows(self) -> Array:
        return np.minimum(self.exact, _HIGHEST)

    @property
    def squares(self) -> Array:
        """The sum of the squared scores of each row's copies."""
        state, problem = self.state, self.state.problem
        squares = state.residual**2 / problem.units.copies
        if problem.units.trials:
            within = problem.y * (1 - problem.y) / problem.quasi.variance(state.mu)
            squares += state.weight * within
        return squares

    @cached_property
    def _cluster_pull(self) -> Array:
        """How far each row's linear predictor is moved by its own cluster's scores."""
        state, clusters = self.state, self.state.problem.units.clusters
        assert clusters is not None
        summing = sum_by(clusters, state.residual)
        at_nodes = (summing @ state.grid.matrix()).tocsr()
        return self.pull(clusters, at_nodes, None if self.curve_only else state.summed(summing))

    def pull(self, clusters: Array, at_nodes: sparse.csr_matrix, gradients: Array | None) -> Array:
        """The same, given each cluster's scores summed at the nodes and times the gradients."""
        state, pull = self.state, np.zeros(len(clusters))
        smoother, corners = state.projection.matrix().toarray(), state.grid.corners()
        for part in row_blocks(at_nodes.shape[0], len(smoother) // 64):
            moved = at_nodes[part] @ smoother.T
            some = np.flatnonzero((clusters >= part.start) & (clusters < part.stop))
            own = clusters[some] - part.start
            pull[some] = sum(share[some] * moved[own, node[some]] for node, share in corners)
        return pull if gradients is None else pull + state.along(gradients @ self.bread, clusters)

    def _shrinkage(self) -> Array:
        state, pull, clusters = self.state, self._cluster_pull, self.state.problem.units.clusters
        assert clusters is not None
        return shrinkage(
            *(np.bincount(clusters, pull * v) for v in (pull * state.weight, state.residual))
        )

    @property
    def clusters_left(self) -> float:
        """The degrees of freedom that the fit leaves between clusters."""
        return max(float((1 - self._shrinkage()).sum()) - 1, 1.0)

    def cluster_scores(self, power: float) -> Array:
        """(1 − H)^(−power) times the scores: 1 leaves a cluster out, and ½ removes the bias."""
        stretch = stretching(self._shrinkage(), power)[self.state.problem.units.clusters]
        return self.state.residual + self.state.weight * self._cluster_pull * stretch

    def row_squares(self, power: float) -> Array:
        """The same for independent rows, squared."""
        return self.squares / (1 - self.of_rows) ** (2 * power)

    def unit_sums(self, values: Array, power: float) -> Array:
        """A row for each unit, whose cross-product is the variance of Σ values × score."""
        clusters = self.state.problem.units.clusters
        if clusters is None:
            return values * np.sqrt(self.row_squares(power))[:, None]
        return sum_by(clusters, self.cluster_scores(power)) @ values

    def held_out_rise(self) -> Array:
        """How much each row's deviance rises when its unit is left out, to second order."""
        state = self.state
        if state.problem.units.clusters is None:
            rise = (1 - self.of_rows) ** -2 - 1
            rise *= self.squares
            rise *= state.problem.units.copies
        else:
            rise = self.cluster_scores(1.0) ** 2 - state.residual**2
        return rise / (state.weight + 1e-300)

    @cached_property
    def held_out(self) -> Array:
        """Each row's held-out deviance."""
        state, problem = self.state, self.state.problem
        total = self.held_out_rise()
        for rows in row_blocks(len(total), 1):
            total[rows] += problem.w[rows] * problem.quasi.unit_deviance(
                problem.y[rows], state.mu[rows]
            )
        return total

    def gains_over(self, other: Leverage) -> Array:
        """How much better than another fit this one predicts each unit: a copy, or a cluster."""
        gain, units = other.held_out - self.held_out, self.state.problem.units
        return gain / units.copies if units.clusters is None else np.bincount(units.clusters, gain)

    def slope_variance(self, scale: float | None) -> Array:
        """The sampling variance of ĝ′ at the nodes."""
        state, grid, clusters = self.state, self.state.grid, self.state.problem.units.clusters
        if scale is not None or clusters is None:
            variances = self.row_squares(0.5) if scale is None else scale * state.weight
            return state.projection.variance(grid, variances, slope=True)
        sums = sum_by(clusters, self.cluster_scores(0.5)) @ grid.matrix()
        tilt = state.projection.matrix(slope=True)
        return np.asarray((tilt @ (sums.T @ sums)).multiply(tilt).sum(axis=1)).ravel()

    def slope_noise(self, scale: float | None = None) -> float:
        """κ, the share of the information about β that is only the sampling noise of ĝ′.

        That noise is taken from the residuals, or from the family if its ``scale`` is given. A
        straight line has one slope, whose noise only scales β and so does not count.
        """
        state, problem = self.state, self.state.problem
        bent = [
            k for k, h in enumerate(state.bandwidths) if h < STRAIGHT and problem.parts[k].size > 1
        ]
        if not bent:
            return 0.0
        at_nodes = np.split(
            self.slope_variance(scale), np.cumsum([len(g.nodes) for g, _ in state.own])
        )
        if self.curve_only:  # As if the columns varied alike all along the index.
            shares = (
                state.own[k][1].weight
                @ at_nodes[k]
                / (state.weight @ state.slopes[k] ** 2 + 1e-300)
                for k in bent
            )
            return float(min(max(shares), 1.0))
        total = sum(self.turning_sums(k) @ at_nodes[k] for k in bent)
        return float(min(total / sum(problem.parts[k].size - 1 for k in bent), 1.0))
