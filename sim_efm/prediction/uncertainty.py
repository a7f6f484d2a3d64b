"""The joint error of ĝ and β̂, carried to any function of the fitted values.

To first order, the linear predictor at a row x moves by

    δη = δĝ(t) + D(x)ᵀ δβ̂,

with D as in the estimating equation. ĝ is also biased by smoothing. That bias is estimated
by smoothing ĝ once more, and its square is added to the variance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sim_efm.common.arrays import Array, row_blocks
from sim_efm.fitting.records import Fitted


@dataclass(frozen=True)
class Uncertainty:
    """The curve is described by its values at the nodes, and then its two end slopes."""

    fitted: Fitted
    curve: sparse.csr_matrix
    cross: Array
    bias: Array
    means: Array

    @classmethod
    def of(cls, fitted: Fitted) -> Uncertainty:
        state = fitted.state
        ends = state.projection.matrix(slope=True)[[0, -1]]
        smoother = sparse.vstack((state.projection.matrix(), ends), format="csr")
        own, cross = fitted.sampling.nodes()
        grid, curve = state.smooth.grid, state.curve

        def bias_of(values: Array) -> Array:
            level = values[:-2].mean()
            again = smoother @ grid.total(state.weight * (grid.read(values[:-2]) - level))
            return again - np.append(values[:-2] - level, values[-2:])

        # ĝ is flatter than g, so its own bias is too small: correct it first.
        fitted_curve = np.append(curve.value, curve.slope[[0, -1]])
        bias = bias_of(fitted_curve - bias_of(fitted_curve))
        covariance = (smoother @ own @ smoother.T).tocsr()
        return cls(fitted, covariance, smoother @ cross, bias, smoother @ state.column_sums)

    def _reader(self, t: Array) -> tuple[Array, Array]:
        """For each t, the three entries of the curve that it depends on, and their weights."""
        curve = self.fitted.state.curve
        nodes = curve.nodes
        left = np.clip(nodes.searchsorted(t) - 1, 0, len(nodes) - 2)
        share = np.clip((t - nodes[left]) / (nodes[left + 1] - nodes[left]), 0, 1)
        entries = np.column_stack((left, left + 1, len(nodes) + (t > nodes[0])))
        return entries, np.column_stack((1 - share, share, curve.overshoot(t)))

    def curve_variance(self, t: Array) -> Array:
        """The mean squared error of ĝ at standardised index values."""
        entries, weights = self._reader(t)
        total = (weights * self.bias[entries]).sum(axis=1) ** 2
        for i in range(3):
            for j in range(3):
                pairs = np.asarray(self.curve[entries[:, i], entries[:, j]]).ravel()
                total += weights[:, i] * weights[:, j] * pairs
        return np.maximum(total, 0.0)

    def support(self, t: Array) -> Array | None:
        """The effective number of observations at each t, over σ². None if none can separate."""
        state, statistics = self.fitted.state, self.fitted.fit.statistics
        if state.problem.quasi.anchor is None or self.fitted.straight:
            return None
        w, scale = (
            state.problem.w,
            max(statistics.pearson_chi2 / statistics.divisor, statistics.scale),
        )
        variance = state.smooth.projection(w).variance(state.smooth.grid, w)
        return 1 / (scale * np.interp(t, state.curve.nodes, variance) + 1e-300)

    def row_variance(self, columns: Array) -> Array:
        """The mean squared error of the linear predictor at each row."""
        fitted, total = self.fitted, np.empty(len(columns))
        covariance = fitted.covariance("An interval")
        for rows in row_blocks(*columns.shape):
            t = fitted.parts(columns[rows], None)[0]
            entries, weights = self._reader(t)
            gradient = (
                columns[rows]
                - fitted.fit.centre
                - np.einsum("ik,ikj->ij", weights, self.means[entries])
            )
            gradient[:, : fitted.split] *= fitted.fit.curve.slope_at(t)[:, None]
            mixed = gradient @ covariance + 2 * np.einsum(
                "ik,ikj->ij", weights, self.cross[entries]
            )
            total[rows] = self.curve_variance(t) + (mixed * gradient).sum(axis=1)
        return np.maximum(total, 0.0)

    def linearise(self, columns: Array, t: Array, times: Array) -> Array:
        """The gradient of Σ times × η, in the curve's entries and then the coefficients."""
        fitted, split = self.fitted, self.fitted.split
        entries, weights = self._reader(t)
        parts = []
        for factor in (times * fitted.fit.curve.slope_at(t), times):
            on_curve = np.bincount(
                entries.ravel(), (weights * factor[:, None]).ravel(), len(self.bias)
            )
            parts.append(
                factor @ columns - factor.sum() * fitted.fit.centre - on_curve @ self.means
            )
        return np.concatenate((on_curve, parts[0][:split], parts[1][split:]))

    def variance(self, gradient: Array) -> float:
        """The mean squared error of a function whose gradient `linearise` gave."""
        curve, rest = gradient[: len(self.bias)], gradient[len(self.bias) :]
        total = (
            curve @ (self.curve @ curve) + (curve @ self.bias) ** 2 + 2 * curve @ self.cross @ rest
        )
        return max(float(total + rest @ self.fitted.covariance("An interval") @ rest), 0.0)
