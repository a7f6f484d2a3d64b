"""The covariance of the estimate: sandwich-free, or robust to how the rows were drawn.

To first order, any estimate of the fit moves by uᵀR + gᵀ δβ̂, where R holds the scores summed at the
nodes. A *gradient* is the row (u, g), of length nodes + columns. Every error in the package comes
from the one joint covariance of R and β̂.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sim_efm.common.arrays import Array
from sim_efm.common.coded import groups_reached
from sim_efm.covariance.leverage import Leverage, sum_by
from sim_efm.equation.evaluation import Evaluation
from sim_efm.equation.units import Units

COV_TYPES = ("auto", "nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "CR2", "HAC", "survey")
#: The types that multiply the scores by (1 − leverage) to minus this power.
_LEVERAGE_POWERS = {"HC2": 0.5, "HC3": 1.0, "CR2": 0.5}


def _corrections(leverage: Leverage, cov_type: str) -> Array:
    """Without clusters, the factor on each row's score. The result's square sums its copies'."""
    factor, power = leverage.state.problem.units.copies**-0.5, _LEVERAGE_POWERS.get(cov_type, 0.0)
    return factor / (1 - leverage.hat) ** power if power else factor


def unit_scores(leverage: Leverage, cov_type: str) -> Array:
    """The rows' scores, as a type corrects them."""
    state = leverage.state
    if state.problem.units.clusters is None:
        return state.scores * _corrections(leverage, cov_type)
    return leverage.bias_reduced if cov_type in _LEVERAGE_POWERS else state.scores


def design_sums(units: Units, scores: Array) -> list[tuple[float, sparse.csc_matrix]]:
    """Signs and matrices S for which Σ sign × (S A)ᵀ(S A) is the variance of Σ scores × A."""
    clusters = np.arange(len(scores)) if units.clusters is None else units.clusters
    if units.second is not None:  # Each grouping, less the pairs of rows that both count.
        both = np.unique(clusters * (units.second.max() + 1) + units.second, return_inverse=True)[1]
        groupings = ((1.0, clusters), (1.0, units.second), (-1.0, both))
        return [(sign, sum_by(groups, scores)) for sign, groups in groupings]
    if units.strata is None:
        return [(1.0, sum_by(clusters, scores))]
    # Deviations from each stratum's mean, times (1 − f) n / (n − 1). A cluster without rows is 0.
    sizes, left = units.stratum_sizes, 1.0 if units.fraction is None else 1 - units.fraction
    scores = scores * np.sqrt(left / np.maximum(sizes - 1, 1))
    return [(1.0, sum_by(clusters, scores * np.sqrt(sizes))), (-1.0, sum_by(units.strata, scores))]


def variance_of_totals(units: Units, values: Array) -> Array:
    """The design's covariance of the column sums of some centred values, shaped (rows, q)."""
    totals = [(sign, sums @ values) for sign, sums in design_sums(units, np.ones(len(values)))]
    return np.asarray(sum(sign * total.T @ total for sign, total in totals))


class Meat(NamedTuple):
    """Sums of squares over some ``units``: of the estimating function, of R, and between them."""

    units: float
    own: Array
    nodes: Any
    cross: Array


def _meats(leverage: Leverage, cov_type: str, lags: int | None) -> list[Meat]:
    """One signed meat for each of the design's sums."""
    linear, units = leverage.state.linear, leverage.state.problem.units
    if units.clusters is None:
        return [Meat(units.copies.sum(), *linear.row_squares(_corrections(leverage, cov_type)))]
    scores = unit_scores(leverage, cov_type)
    return [
        Meat(count, *(sign * part for part in linear.group_squares(sums, scores)))
        for sign, sums, count in _summing(units, np.ones(len(scores)), lags)
    ]


def _summing(units: Units, scores: Array, lags: int | None) -> list[tuple[float, Any, float]]:
    """`design_sums`, or HAC's, each with its number of units."""
    parts = design_sums(units, scores)
    if lags is not None:  # Bartlett's weights are the overlap of two moving sums.
        shape = (len(scores) + lags, len(scores))
        moving = sparse.diags([scores] * (lags + 1), -np.arange(lags + 1), shape, format="csc")
        parts = [(1 / (lags + 1), moving)]
    rows = units.copies.sum()
    return [(sign, sums, rows if units.clusters is None else sums.shape[0]) for sign, sums in parts]


def clusters_reached(state: Evaluation) -> Array:
    """For each grouping and column, the number of clusters in which the column is not always 0."""
    columns, groupings = state.problem.columns, state.problem.units.groupings
    return np.array([groups_reached(columns, sum_by(g, np.ones(len(g)))) for g in groupings])


@dataclass(frozen=True)
class Sampling:
    """How the rows' scores vary under one ``cov_type``, given σ², n and the residual df."""

    leverage: Leverage
    scale: float
    observations: float
    residual_df: float
    cov_type: str
    lags: int | None = None
    #: Whether the degrees of freedom of CR2 come from the whole hat matrix.
    whole_hat: bool = True

    @property
    def state(self) -> Evaluation:
        return self.leverage.state

    @property
    def robust(self) -> bool:
        return self.cov_type != "nonrobust"

    @property
    def clustered(self) -> bool:
        return self.cov_type in ("cluster", "CR2", "HAC", "survey")

    @cached_property
    def model_based(self) -> Sampling:
        """The same fit under the family's own variance."""
        return replace(self, cov_type="nonrobust") if self.robust else self

    @property
    def groupings(self) -> list[Array]:
        """The clusters within which scores are summed whole. HAC's moving sums have none."""
        return [] if self.cov_type == "HAC" else self.state.problem.units.groupings

    @cached_property
    def unit_sums(self) -> list[tuple[float, Any]]:
        """Weights and matrices S, for which the robust variance of a sum of the rows' influences u
        is Σ weight × (S u)².
        """
        units, factors = self.state.problem.units, np.ones(len(self.state.weight))
        if units.clusters is None:
            factors = _corrections(self.leverage, self.cov_type)
        parts = _summing(units, factors, self.lags)
        return [(sign * self._small_sample_factor(n), sums) for sign, sums, n in parts]

    def of_influence(self, influence: Array) -> Array:
        """The robust (q, q) covariance of the column sums of the rows' influences."""
        totals = [(weight, sums @ influence) for weight, sums in self.unit_sums]
        return np.asarray(sum(weight * total.T @ total for weight, total in totals))

    def _small_sample_factor(self, units: float) -> float:
        """What a type multiplies a meat by, if it sums over so many units."""
        problem, left = self.state.problem, self.residual_df
        if self.cov_type == "HC1":
            return self.observations / left
        if problem.family.ratio:  # As in R's survival, a conditional likelihood has no factor.
            return 1.0
        nested = problem.loss.nested_df(self.groupings)
        if self.cov_type == "cluster":
            return (self.observations - 1) / (left + nested) * units / (units - 1)
        if self.cov_type in ("HAC", "survey"):  # They count no coefficient, but do count effects.
            return (left + problem.loss.nuisance_df) / (left + nested)
        return 1.0

    @cached_property
    def meats(self) -> list[Meat]:
        """The parts of the meat, each with its type's small-sample factor."""
        found = self.state.total(_meats, self.leverage, self.cov_type, self.lags, clusters=True)
        return [
            Meat(units, *(self._small_sample_factor(units) * part for part in parts))
            for units, *parts in found
        ]

    @cached_property
    def covariance(self) -> Array:
        """Cov(β̂): σ² J(JᵀΩJ)⁺Jᵀ, or that bread on each side of the meat."""
        bread, moves = self.state.bread, self._through_variances[1]
        if not self.robust:
            return self.scale * bread + moves @ moves.T if moves.size else self.scale * bread
        covariance = bread @ np.sum([meat.own for meat in self.meats], axis=0) @ bread
        if self.state.problem.units.second is not None and np.diag(covariance).min() < 0:
            covariance = self._without_negative_part(covariance)
        np.fill_diagonal(covariance, np.abs(np.diag(covariance)))  # Rounding can go below 0.
        return (covariance + covariance.T) / 2 + (moves @ moves.T if moves.size else 0.0)

    @cached_property
    def _through_variances(self) -> tuple[Array, Array]:
        """How far R and β̂ move for a standard error of each variance of a random intercept."""
        state, scores = self.state, self.state.expansion.variance_scores
        if not scores.size:
            return scores, scores
        return state.grid.matrix().T @ scores, state.bread @ state.linear.against(scores)

    def through_variances(self, gradients: Array) -> Array:
        """The same for the estimates with these gradients, shaped (q, variances)."""
        (nodes, moves), (u, g) = self._through_variances, self.split(gradients)
        return u @ nodes + g @ moves if moves.size else np.zeros((len(gradients), 0))

    def _without_negative_part(self, covariance: Array) -> Array:
        """Two groupings less their overlap need not be a variance. It is at least either one's."""
        bread = self.state.bread
        scale = np.sqrt(np.outer(np.diag(bread), np.diag(bread))) + 1e-300
        values, vectors = np.linalg.eigh(covariance / scale)
        covariance = (vectors * np.maximum(values, 0.0)) @ vectors.T * scale
        lost = (self.observations - 1) / self.residual_df
        singles = [
            ((bread @ meat.own) * bread).sum(axis=1) * (1 - 1 / meat.units) / lost
            for meat in self.meats[:2]
        ]
        stretch = np.sqrt(np.maximum(np.maximum(*singles) / (np.diag(covariance) + 1e-300), 1.0))
        return covariance * np.outer(stretch, stretch)

    @cached_property
    def at_nodes(self) -> tuple[Any, Array]:
        """Cov(R), and Cov(R, β̂). Under the family's variance, the two are uncorrelated."""
        state, bread = self.state, self.state.bread
        if not self.robust:
            own = state.linear.projection.scatter(state.grid, self.scale * state.weight)
            cross = np.zeros((own.shape[0], len(bread)))
        else:
            own = sum(meat.nodes for meat in self.meats)
            cross = np.sum([meat.cross for meat in self.meats], axis=0) @ bread
        nodes, moves = self._through_variances
        return (own + nodes @ nodes.T, cross + nodes @ moves.T) if moves.size else (own, cross)

    def _with_all(self, gradients: Array) -> Array:
        """The covariance of some estimates with R and with β̂, side by side."""
        (nodes, cross), (u, g) = self.at_nodes, self.split(gradients)
        return np.hstack((u @ nodes + g @ cross.T, u @ cross + g @ self.covariance))

    def split(self, gradients: Array) -> tuple[Array, Array]:
        """The parts u and g of each gradient."""
        columns = len(self.state.problem.centre)
        return gradients[:, :-columns], gradients[:, -columns:]

    def variance(self, gradients: Array) -> Array:
        """The (q, q) covariance of the estimates with these gradients."""
        return self._with_all(gradients) @ gradients.T

    def variances(self, gradients: Array) -> Array:
        """Its diagonal alone."""
        return np.einsum("ij,ij->i", self._with_all(gradients), gradients)

    def with_coefficients(self, gradients: Array) -> Array:
        """The (q, columns) covariance of the same estimates with β̂."""
        return self.split(self._with_all(gradients))[1]

    @cached_property
    def nested(self) -> Array:
        """Which columns are 0 outside two clusters, as the clusters' own fixed effects are."""
        used = self.state.problem.basis.any(axis=1)
        if not self.clustered:
            return np.zeros_like(used)
        return used & (
            self.state.total(clusters_reached, self.state, clusters=True).min(axis=0) <= 2
        )

    @cached_property
    def _nested_bread(self) -> Array:
        information = self.state.linear.information[np.ix_(self.nested, self.nested)]
        return np.linalg.inv(information + np.diag(1e-10 * np.diag(information) + 1e-300))

    def loadings(self, gradients: Array) -> Array:
        """How far each estimate moves when a centred column is added to the linear predictor."""
        u, g = self.split(gradients)
        return g + u @ self.state.linear.column_scores

    def unseen_variances(self, loadings: Array) -> Array:
        """The model-based variance that estimates with these `loadings` take from `nested` columns.

        The fit sets those clusters' summed scores to 0, so no sandwich can see this part.
        """
        if not self.nested.any():
            return np.zeros(len(loadings))
        own = loadings[:, self.nested]
        return self.scale * np.einsum("ij,ij->i", own @ self._nested_bread, own)
