"""Score tests at a fit, for gradients that it leaves out."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from sim_efm.common.arrays import Array
from sim_efm.covariance.distributions import FDistribution
from sim_efm.covariance.leverage import Leverage
from sim_efm.covariance.sandwich import clusters_reached, design_sums
from sim_efm.equation.evaluation import Evaluation
from sim_efm.equation.units import Units

#: A tested direction is dropped if the fit spans all but this share of it.
_SPANNED = 1e-5


@dataclass(frozen=True)
class Score:
    """U = Σ D r. ``gradients`` D are net of the fit's own, and of unit information.

    For added columns, ``axes`` has the coefficients of those columns that make up each gradient.
    """

    leverage: Leverage
    gradients: Array
    axes: Array = field(default_factory=lambda: np.zeros((0, 0)))

    @property
    def df(self) -> int:
        return self.gradients.shape[1]

    @cached_property
    def value(self) -> Array:
        return self.leverage.state.scores @ self.gradients

    @property
    def drop(self) -> float:
        """Rao's statistic times σ²: the deviance that the new terms would save."""
        return float(self.value @ self.value)

    @property
    def _units(self) -> Units:
        problem = self.leverage.state.problem
        if problem.units.clusters is None and problem.loss.sets is not None:
            return Units(problem.units.copies, problem.loss.sets)
        return problem.units

    def variances(self) -> list[Any]:
        """Σ r² D Dᵀ, summed within any clusters. Two groupings give two lower bounds too."""
        state, units = self.leverage.state, self._units
        residuals = state.expansion.score_residuals(self.gradients)
        variances: list[Any]
        if units.clusters is None and not units.trials:
            variances = [(residuals.T / (units.copies * self.leverage.spared)) @ residuals]
        elif units.clusters is None:
            net = state.expansion.net(self.gradients)
            variances = [(net.T * (self.leverage.squares / self.leverage.spared)) @ net]
        else:
            parts = [
                (s, sums @ residuals) for s, sums in design_sums(units, np.ones(len(residuals)))
            ]
            variances = [sum(sign * sums.T @ sums for sign, sums in parts)]
            if units.second is not None:  # Their sum may be no variance. Each is a lower bound.
                variances += [sums.T @ sums for _, sums in parts[:2]]
        return variances

    def robust(self) -> tuple[float, FDistribution]:
        """S = Uᵀ(Σ r² D Dᵀ)⁻¹U, and its distribution.

        Those squares are not centred, so among N units S is a function of Hotelling's T², which
        is S (N − 1) / (N − S). A survey's are centred within their strata already.
        """
        state, units, variances = self.leverage.state, self._units, self.variances()
        found = (self.value @ np.linalg.pinv(v, hermitian=True) @ self.value for v in variances)
        statistic = min((float(value) for value in found if value >= 0), default=0.0)
        statistic *= 1 - min(_effects_left_in(state) / units.copies.sum(), 1.0)
        if units.strata is not None:
            return statistic, FDistribution.hotelling(self.df, units.df)
        count = units.copies.sum() if units.clusters is None else units.df + 1
        if count <= self.df:  # Each unit has a direction to itself, so S is N whatever the data.
            return statistic, FDistribution(self.df, 0.0)
        factor = (count - self.df) / max(count - statistic, 1e-9)
        return statistic, FDistribution(self.df, count - self.df, factor)


def _effects_left_in(state: Evaluation) -> int:
    """The fixed effects, or linear columns, that shrink the units' scores and are not allowed for.

    One that lies within a cluster takes nothing from that cluster's sum. Without clusters,
    `Leverage.spared` has allowed for those that are absorbed.
    """
    problem, groupings = state.problem, state.problem.units.groupings
    if not groupings:
        return problem.linear_size
    linear, within = problem.basis[:, problem.index_size :].any(axis=1), 0
    if linear.any():
        within = int(np.sum(linear & (clusters_reached(state).min(axis=0) == 1)))
    absorbed = problem.loss.nuisance_df - problem.loss.nested_df(groupings)
    return absorbed + max(problem.linear_size - within, 0)


def unit_axes(net: Array, total: Array) -> Array:
    """Axes of unit ``net`` information, without those that keep too little of their ``total``."""
    ridge = (1e-12 * np.trace(total) + 1e-300) * np.eye(len(total))
    shares, vectors = linalg.eigh(net, total + ridge)
    kept = shares > _SPANNED
    return vectors[:, kept] / np.sqrt(shares[kept])


def for_terms(leverage: Leverage, extra: Array, beside: Array | None = None) -> Score:
    """The score for adding columns to the linear predictor, ``beside`` some untested ones."""
    state = leverage.state
    if not extra.size:
        return Score(leverage, extra.reshape(len(state.weight), 0))
    extra = extra - state.weight @ extra / state.weight.sum()
    net = net_of_fit(leverage, extra)
    if beside is not None:
        others = for_terms(leverage, beside).gradients
        net -= others @ (others.T @ state.expansion.curvature(net))
    axes = unit_axes(net.T @ state.expansion.curvature(net), (extra.T * state.weight) @ extra)
    return Score(leverage, net @ axes, axes)


def net_of_fit(leverage: Leverage, centred: Array) -> Array:
    """Columns for the linear predictor, less what the curves and the coefficients would take."""
    return centred - moved_by(leverage, leverage.state.expansion.curvature(centred))


def moved_by(leverage: Leverage, scores: Array) -> Array:
    """How far the curves and the coefficients move η, for each column of changes in the scores."""
    state, spread = leverage.state, leverage.state.grid.matrix()
    curves = spread @ state.linear.projection.applied(spread.T @ scores)
    step = state.bread @ state.linear.against(scores - state.expansion.curvature(curves))
    return curves + state.linear.directions(step)


def net_axes(leverage: Leverage, directions: Array) -> Array:
    """Further directions for the coefficients, net of the fit's own and of unit information."""
    information = leverage.state.linear.information
    overlap = information @ directions
    net = directions - leverage.state.bread @ overlap
    return net @ unit_axes(net.T @ (information @ net), directions.T @ overlap)


def for_coefficients(leverage: Leverage, directions: Array) -> Score:
    """The score for letting the columns' coefficients move in some further directions."""
    return Score(leverage, leverage.state.linear.directions(net_axes(leverage, directions)))
