"""The joint error of the curves and β̂, carried to any function of the fitted values.

To first order, the linear predictor at a row x moves by

    δη = δĝ(t) + D(x)ᵀ δβ̂,

with D as in the estimating equation. ĝ is also biased by smoothing. That bias is estimated
by smoothing ĝ once more, and its square is added to the variance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sim_efm.common.arrays import Array, row_blocks
from sim_efm.covariance.sandwich import (
    FEWEST_CLUSTERS,
    Blocks,
    Sampling,
    evenness_of,
    satterthwaite,
)
from sim_efm.equation.evaluation import evaluate
from sim_efm.fitting.fitted import Fitted, Points
from sim_efm.smoothing.additive import curves_at

#: A chosen curve that is wider than this is compared with one of this bandwidth.
_CHECK_WIDTH = 1.25
#: This much of a bandwidth leaves a quarter of its bias.
_UNDERSMOOTH = 0.5


def undersmoothed(fitted: Fitted) -> Fitted:
    """The fit with narrower curves, if its bandwidths were chosen; otherwise the fit itself.

    A chosen bandwidth trades bias for precision, and most of all where no bend was clear. What
    depends on the curve's shape, and not just its average slope, takes its interval from here.
    """
    fit, settings = fitted.fit, fitted.fit.settings
    if fit.covariance is None or settings.rule == "fixed" or not settings.calibrated:
        return fitted
    if "undersmoothed" not in fitted.memory:
        state, widest = fitted.state, _CHECK_WIDTH / fitted.problem.kernel.spread
        widths = tuple(_UNDERSMOOTH * min(width, widest) for width in state.bandwidths)
        state = evaluate(state.problem, state.theta, widths, state.curves)
        indices = tuple(
            replace(i, curves=c) for i, c in zip(fit.indices, state.curves, strict=True)
        )
        other = replace(fitted, fit=replace(fit, indices=indices, relaxed=None))
        vars(other).update(prepared=fitted.prepared, problem=state.problem, state=state)
        # β̂ is still the wider fit's. The narrower slope's noise would pass for information on it.
        vars(other.leverage)["bread"] = fitted.leverage.bread
        fitted.memory["undersmoothed"] = other
    return fitted.memory["undersmoothed"]


@dataclass(frozen=True)
class Uncertainty:
    """The curves are described by entries: their values at the nodes, then their end slopes."""

    fitted: Fitted
    sampling: Sampling

    @classmethod
    def of(cls, fitted: Fitted) -> Uncertainty:
        if "uncertainty" not in fitted.memory:
            fitted.memory["uncertainty"] = cls(fitted, fitted.sampling)
        return fitted.memory["uncertainty"]

    @cached_property
    def corrected(self) -> Uncertainty:
        """The version that intervals use, which allows for leverage under a robust covariance."""
        if self.sampling.corrected or not self.sampling.robust:
            return self
        return replace(self, sampling=self.sampling.with_correction)

    @cached_property
    def _ends(self) -> Array:
        """The first and last node of each curve."""
        sizes = np.array([len(c.nodes) for own in self.fitted.state.curves for c in own])
        return np.column_stack((sizes.cumsum() - sizes, sizes.cumsum() - 1)).ravel()

    @property
    def size(self) -> int:
        return int(self._ends[-1]) + 1 + len(self._ends)

    @cached_property
    def smoother(self) -> sparse.csr_matrix:
        projection = self.fitted.state.projection
        return sparse.vstack(
            (projection.matrix(), projection.matrix(slope=True)[self._ends]), "csr"
        )

    @cached_property
    def _moments(self) -> tuple[Any, Array]:
        """The entries' covariance, and their covariance with β̂."""
        own, cross = self.sampling.nodes()
        return (self.smoother @ own @ self.smoother.T).tocsr(), self.smoother @ cross

    @cached_property
    def bias(self) -> Array:
        state, ends = self.fitted.state, len(self._ends)
        if self.fitted.straight:
            return np.zeros(self.size)

        def bias_of(entries: Array) -> Array:
            again = self.smoother @ state.grid.total(
                state.weight * state.grid.read(entries[:-ends])
            )
            return again - entries

        indices = range(len(state.curves))
        values = [state.at_nodes(k) for k in indices]
        values[0] = values[0] - values[0].mean()  # Keeps a curve far from 0 from costing digits.
        slopes = np.concatenate([state.at_nodes(k, slope=True) for k in indices])
        # ĝ is flatter than g, so its own bias is too small: correct it first.
        entries = np.concatenate((*values, slopes[self._ends]))
        return bias_of(entries - bias_of(entries))

    @cached_property
    def _own_means(self) -> Array:
        """ĥ, centred, for each entry of a column's own index, and 0 for the other entries."""
        state, owner = self.fitted.state, self.fitted.problem.owner
        blocks = [
            np.vstack(
                [
                    own.matrix(slope) @ sums * (owner == k)
                    for k, ((_, own), sums) in enumerate(
                        zip(state.own, state.column_sums, strict=True)
                    )
                ]
            )
            for slope in (False, True)
        ]
        return np.vstack((blocks[0], blocks[1][self._ends]))

    @cached_property
    def _shared_means(self) -> Array:
        state = self.fitted.state
        return self.smoother @ state.shared_sums if len(state.own) > 1 else 0 * self._own_means

    def reader(self, k: int, t: Array, level: Array | None) -> tuple[Array, Array]:
        """For each t, the three entries that it depends on, and their weights."""
        every = self.fitted.state.curves
        entries, weights = np.empty((len(t), 3), dtype=np.intp), np.empty((len(t), 3))
        for j, curve in enumerate(every[k]):
            rows = slice(None) if len(every[k]) == 1 else level == j
            number, nodes, own = sum(map(len, every[:k])) + j, curve.nodes, t[rows]
            left = np.clip(nodes.searchsorted(own) - 1, 0, len(nodes) - 2)
            share = np.clip((own - nodes[left]) / (nodes[left + 1] - nodes[left]), 0, 1)
            left, end = (
                left + self._ends[2 * number],
                self._ends[-1] + 1 + 2 * number + (own > nodes[0]),
            )
            entries[rows] = np.column_stack((left, left + 1, end))
            weights[rows] = np.column_stack((1 - share, share, curve.overshoot(own)))
        return entries, weights

    def _entry_variance(self, entries: Array, weights: Array) -> Array:
        total = (weights * self.bias[entries]).sum(axis=1) ** 2
        covariance = self._moments[0]
        covariance = covariance.toarray() if self.size < 2000 else covariance
        for i, j in np.ndindex(entries.shape[1], entries.shape[1]):
            total += (
                weights[:, i]
                * weights[:, j]
                * np.asarray(covariance[entries[:, i], entries[:, j]]).ravel()
            )
        return total

    @cached_property
    def _narrower(self) -> tuple[Array, Array] | None:
        """How far a narrower curve departs from the fit: nodes, and a squared gap at each.

        A line, or a very wide curve, was chosen because no bend was clear, and smoothing it again
        cannot reveal one. The narrower curve can. Its noise is not taken off, since a gap that
        led to this choice is smaller than most.
        """
        fitted, state = self.fitted, self.fitted.state
        width, settings = _CHECK_WIDTH / state.problem.kernel.spread, fitted.fit.settings
        chosen = settings.adaptive and settings.rule != "fixed" and settings.calibrated
        if not (chosen and fitted.plain and state.bandwidth > width):
            return None
        other = evaluate(
            state.problem, state.theta, _UNDERSMOOTH * width, state.curves, rough=True
        ).curve
        return other.nodes, (other.value - state.curve.at(other.nodes)) ** 2

    def unseen_bias(self, t: Array) -> Array:
        return np.zeros(len(t)) if self._narrower is None else np.interp(t, *self._narrower)

    def support(self, t: Array) -> Array | None:
        """The effective number of observations at each t, over σ². None if none can separate."""
        state, statistics = self.fitted.state, self.fitted.fit.statistics
        if state.problem.quasi.anchor is None or self.fitted.straight or not self.fitted.plain:
            return None
        w, scale = (
            state.problem.w,
            max(statistics.pearson_chi2 / statistics.divisor, statistics.scale),
        )
        smooth: Any = state.smooth
        variance = smooth.projection(w).variance(state.grid, w)
        return 1 / (scale * np.interp(t, state.curve.nodes, variance) + 1e-300)

    def row_variance(self, points: Points) -> tuple[Array, Array]:
        """The mean squared error of each row's linear predictor, and its degrees of freedom."""
        fitted, (total, df) = self.fitted, np.empty((2, len(points.columns)))
        for rows in row_blocks(*points.columns.shape):
            columns, level = (
                points.columns[rows],
                None if points.level is None else points.level[rows],
            )
            positions = [fitted.position(columns, k) for k in range(len(fitted.spans))]
            entries, weights = map(
                np.hstack,
                zip(*(self.reader(k, t, level) for k, t in enumerate(positions)), strict=True),
            )
            own, shared, cross = (
                np.einsum("ik,ikj->ij", weights, m[entries])
                for m in (self._own_means, self._shared_means, self._moments[1])
            )
            gradient = columns - fitted.fit.centre - own
            for span, index, t in zip(fitted.spans, fitted.fit.indices, positions, strict=True):
                gradient[:, span] *= curves_at(index.curves, t, level, slope=True)[:, None]
            gradient -= shared
            mixed = ((gradient @ self.sampling.covariance + 2 * cross) * gradient).sum(axis=1)
            total[rows] = (
                self._entry_variance(entries, weights) + mixed + self.unseen_bias(positions[0])
            )
            df[rows] = self._column_df(gradient, 1.0)
        return np.maximum(total, 0.0), df

    def along(
        self, k: int, t: Array, level: Array | None, times: Array, columns: Array | None = None
    ) -> Array:
        """The gradient of Σ times × g_k(t), in the entries and then the coefficients.

        Without ``columns``, t is a point on the axis, and not the index of some row.
        """
        fitted, span = self.fitted, self.fitted.spans[k]
        entries, weights = self.reader(k, t, level)
        steep = times * curves_at(fitted.fit.indices[k].curves, t, level, slope=True)
        on_curve, on_slope = (
            np.bincount(entries.ravel(), (weights * f[:, None]).ravel(), self.size)
            for f in (times, steep)
        )
        gradient = -on_curve @ self._shared_means
        if columns is not None:
            gradient[span] += (
                steep @ columns[:, span]
                - steep.sum() * fitted.fit.centre[span]
                - on_slope @ self._own_means[:, span]
            )
        gradient[fitted.split :] -= on_curve @ self._own_means[:, fitted.split :]
        return np.append(on_curve, gradient)

    def linearise(self, points: Points, times: Array) -> Array:
        """The same for Σ times × η."""
        fitted, columns, linear = self.fitted, points.columns, slice(self.fitted.split, None)
        gradient = np.sum(
            [
                self.along(k, fitted.position(columns, k), points.level, times, columns)
                for k in range(len(fitted.spans))
            ],
            axis=0,
        )
        gradient[self.size + fitted.split :] += (
            times @ columns[:, linear] - times.sum() * fitted.fit.centre[linear]
        )
        return gradient

    def covariance(self, gradients: Array, biased: bool = True) -> Array:
        """The mean squared error matrix of functions with these gradients, one to a row."""
        curve, rest = np.hsplit(gradients, [self.size])
        mixed, bias = curve @ self._moments[1] @ rest.T, biased * curve @ self.bias
        total = curve @ (self._moments[0] @ curve.T) + rest @ self.sampling.covariance @ rest.T
        total += np.outer(bias, bias) + mixed + mixed.T
        np.fill_diagonal(total, np.abs(np.diag(total)))
        return total

    def with_coefficients(self, gradients: Array) -> Array:
        """The covariance of the same functions with each coefficient."""
        curve, rest = np.hsplit(gradients, [self.size])
        return curve @ self._moments[1] + rest @ self.sampling.covariance

    def _moves(self, gradients: Array) -> Blocks:
        state, (curve, rest) = self.fitted.state, np.hsplit(gradients, [self.size])
        at_nodes = self.smoother.T @ curve.T
        for rows, block in state.times(self.fitted.leverage.bread @ rest.T):
            yield rows, block + state.grid.read_columns(at_nodes, rows)

    def influence(self, gradients: Array) -> Array:
        """How far a unit of each row's score moves each of the functions."""
        return np.vstack([block for _, block in self._moves(gradients)])

    def for_intervals(self, gradients: Array) -> tuple[Array, Array]:
        """The functions' corrected variances, and the degrees of freedom of those.

        As for a coefficient, a robust variance that rests on few units is itself uncertain, and
        one that rests on one or two clusters is at least that for independent rows.
        """
        fitted, variances = self.fitted, np.diag(self.corrected.covariance(gradients))
        if not fitted.robust or fitted.fit.settings.partitioned:
            curve, rest = np.hsplit(gradients, [self.size])
            return variances, self._column_df(rest, curve.sum(axis=1))
        total, squared = evenness_of(fitted.state, self._moves(gradients), len(gradients))
        df = satterthwaite(total, squared)
        floor = self.sampling.scale * total * (df < FEWEST_CLUSTERS)
        return np.maximum(variances, floor), np.minimum(df, fitted.residual_df)

    def _column_df(self, gradients: Array, level: Array | float) -> Array:
        """Degrees of freedom without a pass over the rows: a harmonic mean of the columns'.

        Each weighs by its part in the variance, beside the curve's ``level``, which all rows share.
        """
        fitted = self.fitted
        if not fitted.robust:
            return np.full(len(gradients), fitted.residual_df, dtype=float)
        df = np.minimum(fitted.sampling.degrees_of_freedom, fitted.residual_df)
        parts = gradients**2 * np.diag(fitted.leverage.bread)
        shared = level**2 / fitted.state.own[0][1].weight.sum()
        parts /= (parts.sum(axis=1) + shared)[:, None] + 1e-300
        inverse = parts @ (1 / df - 1 / fitted.residual_df)
        return 1 / (inverse + 1 / fitted.residual_df)
