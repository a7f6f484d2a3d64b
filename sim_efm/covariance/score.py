"""Score tests at a fit, for gradients that it leaves out."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

from sim_efm.common.arrays import Array
from sim_efm.covariance.flips import Coins
from sim_efm.covariance.leverage import Leverage, design_sums

#: A tested direction is dropped if the fit spans all but this share of it.
_SPANNED = 1e-5


def f_tail(statistic: float, df: float, residual_df: float) -> float:
    """The p-value of a χ²-like statistic whose variance has ``residual_df`` degrees of freedom."""
    statistic = max(statistic, 0.0)
    if residual_df > 1e9:
        return float(special.chdtrc(df, statistic))
    return float(special.fdtrc(df, residual_df, statistic / df))


def hotelling_tail(statistic: float, df: float, residual_df: float) -> float:
    """The same where a whole covariance matrix was estimated."""
    left = max(residual_df - df + 1, 1.0)
    return f_tail(statistic * left / (left + df - 1) if np.isfinite(left) else statistic, df, left)


def whitening(variance: Array) -> Array:
    values, vectors = np.linalg.eigh(variance)
    kept = values > 1e-12 * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept])


def _whitened(sums: Array) -> tuple[Array, Array]:
    """The units' sums in coordinates where their cross-product is I, and the map to those."""
    change = whitening(sums.T @ sums)
    return sums @ change, change


def among_flips(statistic: float, sums: Array) -> float:
    """The statistic, or that of the clusters' corrected, whitened ``sums`` if that is less.

    A correction can shrink a cluster's sum. With nearly as many restrictions as clusters, the raw
    score would then lie beyond every pattern of signs.
    """
    return min(statistic, float(np.sum(sums.sum(axis=0) ** 2)))


@dataclass(frozen=True)
class Score:
    """U = Σ D r. ``gradients`` D are net of the fit's own, and of unit information."""

    leverage: Leverage
    gradients: Array

    @property
    def df(self) -> int:
        return self.gradients.shape[1]

    @cached_property
    def value(self) -> Array:
        return self.leverage.state.residual @ self.gradients

    @property
    def drop(self) -> float:
        """Rao's statistic times σ²: the deviance that the new terms would save."""
        return float(self.value @ self.value)

    @property
    def pearson(self) -> float:
        state = self.leverage.state
        return float(state.residual**2 @ (1 / (state.weight + 1e-300)))

    @property
    def _crossed_or_stratified(self) -> bool:
        units = self.leverage.state.problem.units
        return units.second is not None or (units.strata is not None and bool(units.strata.any()))

    def _under_design(self, scores: Array) -> float:
        units = self.leverage.state.problem.units
        parts = [
            (f, sums @ self.gradients) for f, sums in design_sums(units, scores, unbiased=True)
        ]
        variance = sum(factor * sums.T @ sums for factor, sums in parts)
        # Two groupings less their overlap can be negative. Either alone is a lower bound.
        options = [variance] + [sums.T @ sums for _, sums in parts[:2] if units.second is not None]
        found = (
            self.value @ np.linalg.pinv(option, hermitian=True) @ self.value for option in options
        )
        return float(min(value for value in found if value >= 0 or len(options) == 1))

    def robust(self) -> float:
        """Uᵀ(Σ r² D Dᵀ)⁻¹U, summed within any clusters."""
        if self._crossed_or_stratified:
            return self._under_design(self.leverage.state.residual)
        change = _whitened(self.leverage.unit_sums(self.gradients, 0.0))[1]
        return float(np.sum((self.value @ change) ** 2))

    def robust_pvalue(self) -> float:
        """Refer the robust statistic to the law it would have if each unit's sign were random."""
        units = self.leverage.state.problem.units
        if units.strata is not None and self._crossed_or_stratified:
            return hotelling_tail(self.robust(), self.df, units.df)
        sums, change = _whitened(self.leverage.unit_sums(self.gradients, 0.5))
        statistic = float(np.sum((self.value @ change) ** 2))
        if units.second is not None:
            statistic = self._under_design(self.leverage.cluster_scores(0.5))
        if units.clusters is not None:
            statistic = among_flips(statistic, sums)
        return Coins.of(sums, units.copies if units.clusters is None else None).tail(statistic)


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
        net -= others @ ((others.T * state.weight) @ net)
    return Score(leverage, net @ unit_axes(*((c.T * state.weight) @ c for c in (net, extra))))


def net_of_fit(leverage: Leverage, columns: Array) -> Array:
    """What the curves and the coefficients leave of some columns."""
    state, spread = leverage.state, leverage.state.grid.matrix()
    net = columns - spread @ state.projection.applied(spread.T @ (columns * state.weight[:, None]))
    step = leverage.bread @ state.summed(net.T * state.weight).T
    for rows, block in state.times(step):
        net[rows] -= block
    return net


def net_axes(leverage: Leverage, directions: Array) -> Array:
    """Further directions for the coefficients, net of the fit's own and of unit information."""
    information = leverage.state.column_information
    overlap = information @ directions
    net = directions - leverage.bread @ overlap
    return net @ unit_axes(net.T @ (information @ net), directions.T @ overlap)


def for_coefficients(leverage: Leverage, directions: Array) -> Score:
    """The score for letting the columns' coefficients move in some further directions."""
    blocks = leverage.state.times(net_axes(leverage, directions))
    return Score(leverage, np.vstack([block for _, block in blocks]))
