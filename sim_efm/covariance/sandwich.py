"""The covariance of the estimate: sandwich-free, or robust to how the rows were drawn."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sim_efm.common.arrays import Array
from sim_efm.common.coded import Coded, Design
from sim_efm.covariance.leverage import Leverage, Summing, design_sums, sum_by
from sim_efm.equation.evaluation import Evaluation

COV_TYPES = ("auto", "nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "HAC")
#: A level and its reference, in a cluster each, come to about 2 degrees of freedom.
FEWEST_CLUSTERS = 2.5
_CLUSTERED = ("cluster", "survey", "HAC")
_LEVERAGE_POWERS = {"HC2": 0.5, "HC3": 1.0}

#: A matrix with a row for each row of the data, some rows at a time.
Blocks = Iterator[tuple[slice, Array]]


@dataclass(frozen=True)
class Sampling:
    """How the rows' scores vary, under one ``cov_type``.

    It follows the textbook formula, unless ``corrected``. Then each unit's scores are corrected
    for its leverage, and a series is cut into long blocks, which no short ``lags`` can bias.
    """

    leverage: Leverage
    scale: float
    residual_df: float
    cov_type: str
    lags: int | None = None
    corrected: bool = False

    @property
    def state(self) -> Evaluation:
        return self.leverage.state

    @property
    def robust(self) -> bool:
        return self.cov_type != "nonrobust"

    @cached_property
    def with_correction(self) -> Sampling:
        other = replace(self, corrected=True)
        vars(other)["lonely"] = self.lonely
        return other

    @cached_property
    def _scores(self) -> Array:
        """Each row's quasi-score, with the type's small-sample correction."""
        units, residual = self.state.problem.units, self.state.residual
        if units.clusters is not None:
            return self.leverage.cluster_scores(0.5) if self.corrected else residual
        if self.corrected:
            return residual / np.sqrt(units.copies * (1 - self.leverage.of_rows))
        scores = residual / np.sqrt(units.copies)
        if self.cov_type in _LEVERAGE_POWERS:
            return (
                scores
                / (1 - np.minimum(self.leverage.exact, 0.99)) ** _LEVERAGE_POWERS[self.cov_type]
            )
        return scores * np.sqrt(
            units.copies.sum() / self.residual_df if self.cov_type == "HC1" else 1.0
        )

    @cached_property
    def _sums(self) -> list[Summing]:
        """The meat is Σ factor × (S A)ᵀ(S B) over these, for any two sets of gradients."""
        units, scores = self.state.problem.units, self._scores
        if self.corrected:
            return design_sums(units, scores, unbiased=True)
        if self.lags is not None:  # Bartlett's weights are the overlap of two moving sums.
            offsets, size = -np.arange(self.lags + 1), len(scores)
            moving = sparse.diags(
                [scores] * len(offsets), offsets, (size + self.lags, size), format="csc"
            )
            return [(1 / (self.lags + 1), moving)]
        if self.cov_type == "survey":
            return design_sums(units, scores, unbiased=False)
        lost = (units.copies.sum() - 1) / self.residual_df
        counts = ((sign, s, s.shape[0]) for sign, s in design_sums(units, scores, unbiased=True))
        return [(sign * lost * size / (size - 1), sums) for sign, sums, size in counts]

    @cached_property
    def _summed_gradients(self) -> list[Array]:
        return [self.state.summed(sums) for _, sums in self._sums]

    @property
    def _by_row(self) -> bool:
        return self.state.problem.units.clusters is None

    def meat(self) -> Array:
        """The robust variance of the estimating function."""
        if self._by_row:
            return self.state.cross(self._scores)
        pairs = zip(self._sums, self._summed_gradients, strict=True)
        return np.asarray(sum(factor * (total.T @ total) for (factor, _), total in pairs))

    def node_meat(self) -> tuple[Any, Array]:
        """That of the scores summed at the nodes, and their covariance with the function."""
        state, grid = self.state, self.state.grid
        if self._by_row:
            sums = grid.matrix(weights=self._scores)
            return (sums.T @ sums).tocsr(), state.summed(grid.matrix(weights=self._scores**2).T)
        parts = [(factor, sums @ grid.matrix()) for factor, sums in self._sums]
        pairs = zip(parts, self._summed_gradients, strict=True)
        own = sparse.csr_matrix(sum(factor * (sums.T @ sums) for factor, sums in parts))
        return own, np.asarray(sum(factor * (sums.T @ total) for (factor, sums), total in pairs))

    @cached_property
    def covariance(self) -> Array:
        bread = self.leverage.bread
        if not self.robust:
            return self.scale * bread
        covariance = bread @ self.meat() @ bread
        if self.state.problem.units.second is not None and (
            self.corrected or np.diag(covariance).min() < 0
        ):
            covariance = self._without_negative_part(covariance)
        np.fill_diagonal(covariance, np.abs(np.diag(covariance)))  # Rounding can go below 0.
        if self.corrected:  # What the fit has absorbed is put back, as for independent rows.
            block = np.ix_(self.lonely, self.lonely)
            covariance[block] += self.scale * bread[block]
        return (covariance + covariance.T) / 2

    def _without_negative_part(self, covariance: Array) -> Array:
        """Two groupings less their overlap need not be a variance. It is at least either one's."""
        bread = self.leverage.bread
        values, vectors = np.linalg.eigh(
            covariance / (scale := np.sqrt(np.outer(np.diag(bread), np.diag(bread))) + 1e-300)
        )
        covariance = (vectors * np.maximum(values, 0.0)) @ vectors.T * scale
        singles = [((total @ bread) ** 2).sum(axis=0) for total in self._summed_gradients[:2]]
        stretch = np.sqrt(np.maximum(np.maximum(*singles) / (np.diag(covariance) + 1e-300), 1.0))
        return covariance * np.outer(stretch, stretch)

    def nodes(self) -> tuple[Any, Array]:
        """The covariance of the scores summed at the nodes, and their covariance with β̂."""
        state, grid, bread = self.state, self.state.grid, self.leverage.bread
        if not self.robust:
            own = state.projection.scatter(grid, self.scale * state.weight)
            return own, np.zeros((len(grid.nodes), len(bread)))
        own, cross = self.node_meat()
        return own, cross @ bread

    def evenness(self) -> Array:
        bread = self.leverage.bread
        return evenness_of(self.state, self.state.times(bread), len(bread))

    @cached_property
    def lonely(self) -> Array:
        """The columns that rest on one or two clusters, whose scores the fit has set to 0."""
        if self.cov_type not in _CLUSTERED:
            return np.zeros(len(self.state.problem.centre), dtype=bool)
        return self.degrees_of_freedom < FEWEST_CLUSTERS

    @cached_property
    def degrees_of_freedom(self) -> Array:
        """Those of each column's robust variance.

        A column that is 0 outside two clusters has no more than 2, even if most of its error comes
        through other coefficients: the rest of that error is invisible to a sandwich.
        """
        found = satterthwaite(*self.evenness())
        if self.cov_type not in _CLUSTERED:
            return found
        return np.where(self.clusters_reached() <= 2, np.minimum(found, 2.0), found)

    def clusters_reached(self) -> Array:
        """For each column, the number of clusters in which it is not always 0."""
        problem = self.state.problem
        counts = [presence(problem.columns, g).sum(axis=0) for g in problem.units.groupings]
        return np.min(counts, axis=0)

    def of_totals(self, values: Array) -> Array:
        """The design's covariance of the sums of some columns of centred values."""
        parts = design_sums(self.state.problem.units, np.ones(len(values)), unbiased=False)
        return np.asarray(
            sum(factor * (sums @ values).T @ (sums @ values) for factor, sums in parts)
        )


def satterthwaite(total: Array, squared: Array) -> Array:
    """How many units would give these sums of their shares in a variance, if they shared evenly."""
    return np.maximum(np.where(squared > 0, total**2 / np.maximum(squared, 1e-300), np.inf), 1.0)


def presence(columns: Design, clusters: Array) -> Array:
    """Whether each cluster has a row in which each column is not 0."""
    summing = sum_by(clusters, np.ones(len(clusters)))
    if isinstance(columns, Coded):
        coded = (summing @ abs(columns.dummies())).toarray()
        return columns.joined(summing @ np.abs(columns.dense), coded) > 0
    return np.column_stack([summing @ np.abs(column) > 0 for column in columns.T])


def variance_shares(
    state: Evaluation, moves: Blocks, size: int
) -> tuple[Array, Array, list[Array]]:
    """The rows' shares in some variances: in total, their squares if independent, and by cluster.

    ``moves`` says how far a unit of each row's score moves each of ``size`` estimates.
    """
    units = state.problem.units
    total, squared = np.zeros((2, size))
    shares = [np.zeros((clusters.max() + 1, size)) for clusters in units.groupings]
    for rows, own in moves:
        own *= own
        total += state.weight[rows] @ own
        if not shares:
            squared += (state.weight[rows] ** 2 / units.copies[rows]) @ own**2
        for sums, clusters in zip(shares, units.groupings, strict=True):
            present, codes = np.unique(clusters[rows], return_inverse=True)
            sums[present] += sum_by(codes, state.weight[rows]) @ own
    return total, squared, shares


def evenness_of(state: Evaluation, moves: Blocks, size: int) -> Array:
    """For each estimate, the sum of the units' shares in its variance, and of their squares.

    Of two groupings, the one in which it rests on fewer clusters counts.
    """
    total, squared, shares = variance_shares(state, moves, size)
    squares = [squared, *(np.einsum("ij,ij->j", sums, sums) for sums in shares)]
    return np.array([total, np.max(squares, axis=0)])
