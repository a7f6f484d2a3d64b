"""The joint error of the curves and β̂, carried to any function of the fitted values.

To first order, the linear predictor at a row x moves by

    δη = δĝ(t) + D(x)ᵀ δβ̂,

with D as in the estimating equation, and δĝ the smooth of R, the scores summed at the nodes. An
error here is a root mean square. Smoothing, or a sign that binds, also biases the fit, and even an
average over the rows can be off by two errors.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from sim_efm.common.algebra import dense, eigen
from sim_efm.common.arrays import Array, row_blocks
from sim_efm.covariance.satterthwaite import degrees_of_freedom
from sim_efm.fitting.fitted import Fitted, Points
from sim_efm.smoothing.additive import curves_at
from sim_efm.smoothing.local import Curve

#: A wave in g of which the smoother keeps the share s has the bias 1 − s. Smoothing ĝ again shows
#: s (1 − s) of it. That is largest for s = ½, and is then half of the bias.
BIAS_FACTOR = 2.0


@dataclass(frozen=True)
class Uncertainty:
    """The curves are described by entries: their values at the nodes, then their end slopes."""

    fitted: Fitted

    @classmethod
    def of(cls, fitted: Fitted) -> Uncertainty:
        """The one that a fit remembers."""
        return fitted.remembered("uncertainty", lambda: cls(fitted))

    @cached_property
    def _ends(self) -> Array:
        """The first and last node of each curve."""
        sizes = np.array([len(c.nodes) for own in self.fitted.state.curves for c in own])
        return np.column_stack((sizes.cumsum() - sizes, sizes.cumsum() - 1)).ravel()

    @property
    def size(self) -> int:
        """The length of a gradient: entries, then columns."""
        return int(self._ends[-1]) + 1 + len(self._ends) + len(self.fitted.names)

    @cached_property
    def _smoother(self) -> Any:
        """The map from R to the entries."""
        smoother = self.fitted.state.linear.smoother
        parts = (smoother.matrix(), smoother.matrix(slope=True)[self._ends])
        return sparse.vstack(parts, "csr") if sparse.issparse(parts[0]) else np.vstack(parts)

    @cached_property
    def _bias(self) -> Array:
        """The bias of each entry, and then of each coefficient.

        Smoothing ĝ again shows a part of its bias, since ĝ has already lost the sharpest bends.
        A corrected curve has no other bias left. An uncorrected one has most of its bias in wide
        bends, so it is corrected by that part, and smoothed once more. Where a sign binds, β̂'s bias
        is one step from the free fit.
        """
        fitted, state, ends = self.fitted, self.fitted.state, len(self._ends)

        def bias_of(entries: Array) -> Array:
            sums = state.grid.total(state.expansion.working_sums(state.grid.read(entries[:-ends])))
            return (self._smoother @ sums - entries) * (not fitted.straight)

        indices = range(len(state.curves))
        values = [state.at_nodes(k) for k in indices]
        values[0] = values[0] - values[0].mean()  # Keeps a curve far from 0 from costing digits.
        slopes = np.concatenate([state.at_nodes(k, slope=True) for k in indices])
        entries, step = np.concatenate((*values, slopes[self._ends])), np.zeros(len(fitted.names))
        if fitted.fit.relaxed is not None:
            step = -state.bread @ state.estimating_function
        if fitted.fit.settings.earlier_rules or not fitted.fit.settings.bias_correction:
            return np.append(bias_of(entries - bias_of(entries)), step)
        return np.append(BIAS_FACTOR * bias_of(entries), step)

    def in_scores(self, gradients: Array) -> Array:
        """Gradients in the entries and β̂, as `Sampling` takes them: in R and β̂."""
        entries, rest = np.hsplit(gradients, [self._smoother.shape[0]])
        return np.hstack((entries @ self._smoother, rest))

    @property
    def _step(self) -> Array:
        return self._bias[-len(self.fitted.names) :]

    @cached_property
    def _own_means(self) -> Array:
        """ĥ, centred, for each entry of a column's own index, and 0 for the other entries."""
        state, owner = self.fitted.state, self.fitted.problem.owner
        pairs = list(enumerate(zip(state.linear.own, state.linear.column_sums, strict=True)))
        values, slopes = (
            np.vstack([own.matrix(slope) @ sums * (owner == k) for k, ((_, own), sums) in pairs])
            for slope in (False, True)
        )
        return np.vstack((values, slopes[self._ends])) * self.fitted.problem.along_own_index

    @cached_property
    def _shared_means(self) -> Array:
        linear = self.fitted.state.linear
        if not linear.joint:
            return 0 * self._own_means
        slopes = linear.projection.matrix(slope=True)[self._ends] @ linear.shared_sums
        return np.vstack((linear.shared_means, slopes))

    @cached_property
    def _differentiated(self) -> list[list[Curve]]:
        """The curves with the derivative of ĝ for their slope, since that is what effects take."""
        local = self.fitted.fit.settings.local_slopes
        return [
            [c if local else c.differentiated() for c in index.curves]
            for index in self.fitted.fit.indices
        ]

    def _reader(self, k: int, t: Array, level: Array | None) -> tuple[Array, Array]:
        """For each t, the three entries that it depends on, and their weights."""
        every = self.fitted.state.curves
        entries, weights = np.zeros((len(t), 3), dtype=np.intp), np.zeros((len(t), 3))
        for j, curve in enumerate(every[k]):
            rows = slice(None) if len(every[k]) == 1 else level == j
            number, nodes, own = sum(map(len, every[:k])) + j, curve.nodes, t[rows]
            left = nodes[1:-1].searchsorted(own)
            share = np.clip((own - nodes[left]) / (nodes[left + 1] - nodes[left]), 0, 1)
            left += self._ends[2 * number]
            end = self._ends[-1] + 1 + 2 * number + (own > nodes[0])
            entries[rows] = np.column_stack((left, left + 1, end))
            beyond = curve.overshoot(own, self.fitted.fit.indices[k].curves[j].limit)
            weights[rows] = np.column_stack((1 - share, share, beyond))
        return entries, weights

    def along(
        self, k: int, t: Array, level: Array | None, times: Array, columns: Array | None = None
    ) -> Array:
        """The gradient of Σ times × g_k(t).

        Without ``columns``, t is a point on the axis, and not the index of some row.
        """
        fitted, span = self.fitted, self.fitted.spans[k]
        entries, weights = self._reader(k, t, level)
        steep = times * curves_at(self._differentiated[k], t, level, slope=True)
        on_curve, on_slope = (
            np.bincount(entries.ravel(), (weights * f[:, None]).ravel(), len(self._own_means))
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
        """The gradient of Σ times × η."""
        fitted, columns, linear = self.fitted, points.columns, slice(self.fitted.split, None)
        gradient = np.zeros(self.size)
        for k in range(len(fitted.spans)):
            gradient += self.along(k, fitted.position(columns, k), points.level, times, columns)
        gradient[self.size - len(fitted.names) + fitted.split :] += (
            times @ columns[:, linear] - times.sum() * fitted.fit.centre[linear]
        )
        return gradient

    def influence(self, gradients: Array) -> Array:
        """Each row's influence, shaped (rows, q), on the estimates with these gradients."""
        return self.fitted.state.expansion.score_residuals(self.changes(gradients))

    def covariance(self, gradients: Array) -> Array:
        """The (q, q) mean squared error matrix of the estimates with these gradients."""
        bias = gradients @ self._bias
        total = self.fitted.sampling.variance(self.in_scores(gradients)) + np.outer(bias, bias)
        np.fill_diagonal(total, np.abs(np.diag(total)))
        return total

    def in_place_of_indices(self, gradients: Array) -> Array:
        """That matrix for all the columns, with these estimates for the indices' coefficients."""
        sampling, split = self.fitted.sampling, len(gradients)
        total, bias = sampling.covariance.copy(), self._step
        total[:split] = sampling.with_coefficients(self.in_scores(gradients)) + np.outer(
            gradients @ self._bias, bias
        )
        total[:, :split] = total[:split].T.copy()
        total[:split, :split] = self.covariance(gradients)
        if bias.any():
            total[split:, split:] += np.outer(bias[split:], bias[split:])
        return total

    def degrees_of_freedom(self, gradients: Array, sizes: Sequence[int] | None = None) -> Array:
        """ν for each estimate, or for consecutive sets of them."""
        fitted = self.fitted
        if fitted.own_df and not fitted.robust:
            here: Any = fitted.state.expansion
            each = here.satterthwaite(self.changes(gradients), fitted.residual_df)
            sizes = np.ones(len(each), dtype=int).tolist() if sizes is None else list(sizes)
            inverse = np.add.reduceat(1 / each, np.cumsum(sizes) - sizes)
            return np.divide(sizes, inverse, out=np.full(len(sizes), np.inf), where=inverse > 0)
        return degrees_of_freedom(
            fitted.sampling, self.in_scores(gradients), fitted.residual_df, sizes
        )

    def changes(self, gradients: Array) -> Array:
        """The v, shaped (rows, q), for which the estimates move by Σ score × v."""
        state, (u, g) = self.fitted.state, self.fitted.sampling.split(self.in_scores(gradients))
        return state.linear.directions(state.bread @ g.T) + state.grid.read_columns(
            u.T, slice(None)
        )

    def support(self, t: Array) -> Array | None:
        """The effective number of observations at each t, over σ². None if none can separate."""
        state, statistics = self.fitted.state, self.fitted.fit.statistics
        if state.problem.family.prior_mean is None or state.straight or not state.problem.binned:
            return None
        smooth: Any = state.smooth
        scale = max(statistics.pearson_chi2 / statistics.divisor, statistics.scale)
        variance = smooth.projection(state.problem.w).variance(state.grid, state.problem.w)
        return 1 / (scale * np.interp(t, state.curve.nodes, variance) + 1e-300)

    @cached_property
    def _of_entries(self) -> tuple[Array, Array, Array]:
        """The entries' mean squared error matrix, their covariance with β̂, and their biases."""
        (nodes, cross), smoother = self.fitted.sampling.at_nodes, self._smoother
        bias = self._bias[: -len(self._step)]
        return dense(smoother @ nodes @ smoother.T), smoother @ cross, bias

    @cached_property
    def _pieces(self) -> tuple[Array, Array, Array]:
        """Axes for δβ̂; and the model-based variance and 1 / ν of each entry, then of each axis.

        The axes set apart the directions that rest on few rows, and no recoding changes them.
        """
        state, sampling = self.fitted.state, self.fitted.sampling
        size = np.sqrt(np.diag(state.bread)) + 1e-150
        values, vectors = eigen(state.bread / size / size[:, None])
        root = (size[:, None] * vectors * np.sqrt(np.abs(values)))[:, values > 1e-10]
        thin = root.T @ state.linear.cross(np.sqrt(state.weight * sampling.leverage.hat)) @ root
        axes = root @ eigen(thin)[1] if thin.size else root
        along = axes.T @ state.linear.information
        gradients = linalg.block_diag(np.eye(self.size - len(size)), along)
        df = self.degrees_of_freedom(gradients)
        df[df == 0] = self.fitted.residual_df  # A row's error counts what no sandwich can see.
        return axes, sampling.model_based.variances(self.in_scores(gradients)), 1 / df

    def row_errors(self, *terms: tuple[Points, Array]) -> tuple[Array, Array]:
        """For each row, the error of Σ times × η over some (points, times), and its df.

        A row's own ν would take a pass over the fitted rows for each. So it is the harmonic mean
        of those of the entries and of β̂'s axes, each weighted by its part in the row's variance.
        """
        fitted, sampling, (own, cross, bias) = self.fitted, self.fitted.sampling, self._of_entries
        shape = terms[0][0].columns.shape
        total, df = np.full((2, shape[0]), float(fitted.residual_df))
        for rows in row_blocks(*shape):
            parts = (
                self._row_gradients(points, rows, times[rows, None]) for points, times in terms
            )
            at, on, *sums = zip(*parts, strict=True)
            entries, weights = np.hstack(at), np.hstack(on)
            gradient, loadings = (np.sum(each, axis=0) for each in sums)
            pairs = own[entries[:, :, None], entries[:, None]]
            mixed = gradient @ sampling.covariance + 2 * _read(cross, entries, weights)
            missed = (weights * bias[entries]).sum(1) + gradient @ self._step
            total[rows] = np.einsum("ij,ijk,ik->i", weights, pairs, weights) + missed**2
            total[rows] += (mixed * gradient).sum(axis=1) + sampling.unseen_variances(loadings)
            if fitted.own_df:
                axes, variances, inverse = self._pieces
                curve = weights**2 * variances[entries]
                rest = (gradient @ axes) ** 2 * variances[len(own) :]
                harmonic = (curve * inverse[entries]).sum(axis=1) + rest @ inverse[len(own) :]
                df[rows] = (curve.sum(axis=1) + rest.sum(axis=1) + 1e-300) / (harmonic + 1e-300)
        return np.sqrt(np.maximum(total, 0.0)), df

    def row_gradients(self, points: Points, rows: Array) -> Array:
        """The gradient of η at each of some rows, shaped (rows, `size`)."""
        entries, weights, rest, _ = self._row_gradients(points, rows, np.ones((len(rows), 1)))
        cells = (entries + self.size * np.arange(len(rows))[:, None]).ravel()
        found = np.bincount(cells, weights.ravel(), len(rows) * self.size).reshape(len(rows), -1)
        found[:, -rest.shape[1] :] = rest
        return found

    def _row_gradients(self, points: Points, rows: Any, times: Array) -> tuple[Any, ...]:
        """Some rows' entries, and ``times`` their weights, D and centred columns."""
        fitted, columns = self.fitted, points.columns[rows]
        level = None if points.level is None else points.level[rows]
        positions = [fitted.position(columns, k) for k in range(len(fitted.spans))]
        readers = (self._reader(k, t, level) for k, t in enumerate(positions))
        entries, weights = map(np.hstack, zip(*readers, strict=True))
        gradient = columns - fitted.fit.centre - _read(self._own_means, entries, weights)
        for span, index, t in zip(fitted.spans, fitted.fit.indices, positions, strict=True):
            gradient[:, span] *= curves_at(index.curves, t, level, slope=True)[:, None]
        gradient -= _read(self._shared_means, entries, weights)
        return entries, times * weights, times * gradient, times * (columns - fitted.fit.centre)


def _read(matrix: Array, entries: Array, weights: Array) -> Array:
    return np.einsum("ik,ikj->ij", weights, matrix[entries])
