"""The degrees of freedom ν of a robust variance, for one figure or for q of them together.

Let e be a unit's influence on the figures, corrected for its leverage, and V = Σ e eᵀ. ν is the
smaller of two counts of the units that V rests on, neither of which a recoding can change:

- what the residuals show, q (q + 2) / Σ (eᵀV⁻¹e)², which is n for normal e;
- what the design allows (Bell and McCaffrey, 2002), from each unit's share in the information.

A textbook type such as HC0 leaves out the correction, so its variance is too small by some factor.
Its errors stay as they are, and ν falls until the law's mean square has risen by that factor.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sim_efm.common.algebra import eigen
from sim_efm.common.arrays import Array
from sim_efm.covariance.leverage import Leverage, sum_by
from sim_efm.covariance.sandwich import Sampling, unit_scores
from sim_efm.equation.evaluation import HIGHEST_LEVERAGE

#: A figure has no clustered error if the sandwich cannot see this share of its variance.
_MOST_UNSEEN = 0.25


def design_effects(sampling: Sampling, gradients: Array) -> tuple[Array, Array]:
    """Rao and Scott's λ, and the combinations of the figures that have them.

    Each combination has a model-based variance of 1, and a robust variance of its λ.
    """
    model = sampling.model_based.variance(gradients)
    size = np.sqrt(np.abs(np.diag(model))) + 1e-150
    gradients, model = gradients / size[:, None], model / size / size[:, None]
    values, vectors = eigen(sampling.variance(gradients), model + 1e-10 * np.eye(len(model)))
    return values, vectors.T @ gradients


def _moments(squares: Array, plain: Array, shares: Array, copies: Array) -> Array:
    """Sums over units. Each argument has a row for each unit, which adds up its ``copies``."""
    each = np.minimum(shares / copies[:, None], HIGHEST_LEVERAGE)
    pairs = each**2 / (1 - each)
    return np.array(
        [
            squares.sum(axis=0),
            (1 / copies) @ squares**2,
            plain.sum(axis=0),
            *(copies @ values for values in (each, each**2, pairs, pairs**2)),
        ]
    )


def _unit_moments(
    leverage: Leverage, cov_type: str, at_nodes: Array, steps: Array, effects: Array, starts: Array
) -> Array:
    """`_moments` for each grouping, shaped (groupings, 7, sets). The sets begin at ``starts``."""
    state, units = leverage.state, leverage.state.problem.units
    sizes = np.diff(np.append(starts, len(effects)))

    def by_set(values: Array) -> Array:
        return values if len(starts) == len(effects) else np.add.reduceat(values, starts, 1) / sizes

    if units.clusters is None:
        squares = unit_scores(leverage, "HC3" if cov_type == "HC3" else "HC2")[:, None] ** 2
        total = np.zeros((7, len(starts)))
        for rows, block in state.influence(at_nodes, steps):
            block *= block
            own, shares = (
                squares[rows] * by_set(block / effects),
                state.weight[rows, None] * block,
            )
            total += _moments(own, own, by_set(shares), units.copies[rows])
        return total[None]
    sums = [np.zeros((3, clusters.max() + 1, len(effects))) for clusters in units.groupings]
    for rows, block in state.influence(at_nodes, steps):
        parts = (
            (leverage.bias_reduced, block),
            (state.scores, block),
            (state.weight, block**2),
        )
        for totals, clusters in zip(sums, units.groupings, strict=True):
            present, codes = np.unique(clusters[rows], return_inverse=True)
            for total, (factor, values) in zip(totals, parts, strict=True):
                total[present] += sum_by(codes, factor[rows]) @ values
    return np.array(
        [
            _moments(by_set(e**2 / effects), by_set(r**2 / effects), by_set(s), np.ones(len(e)))
            for e, r, s in sums
        ]
    )


def degrees_of_freedom(
    sampling: Sampling, gradients: Array, most: float, sizes: Sequence[int] | None = None
) -> Array:
    """ν for each figure, or for consecutive sets of these ``sizes``, in one pass over the rows.

    It is at ``most`` the residual or design degrees of freedom, which a sandwich-free covariance
    always has. It is 0 for a figure that rests on fixed effects for its own clusters.
    """
    q = np.ones(len(gradients), dtype=int) if sizes is None else np.array(sizes)
    if not sampling.robust or not len(q):
        return np.full(len(q), most, dtype=float)
    starts, model = q.cumsum() - q, sampling.model_based.variances(gradients) + 1e-300
    effects, gradients = sampling.variances(gradients) / model, gradients / np.sqrt(model)[:, None]
    for start, size in zip(starts[q > 1], q[q > 1], strict=True):
        own = slice(start, start + size)
        effects[own], gradients[own] = design_effects(sampling, gradients[own])
    state, (u, g), root = sampling.state, sampling.split(gradients), np.sqrt(sampling.scale)
    moves = (root * u.T, root * state.bread @ g.T, sampling.scale * np.maximum(effects, 1e-12))
    sums = state.total(
        _unit_moments, sampling.leverage, sampling.cov_type, *moves, starts, clusters=True
    )
    total, fourth, plain, shares, squares, pairs, own_pairs = np.swapaxes(sums, 0, 1) + 1e-150
    shown = (1 + 2 / q) * total**2 / fourth
    allowed = shares**2 / (squares + pairs**2 - own_pairs + 1e-300)
    df = np.clip(np.minimum(shown, allowed).min(axis=0), 1.0, most)
    # Where the variance is no plain sum of these squares, only leverage is counted.
    plain_sum = sampling.cov_type not in ("HAC", "survey") and not state.problem.family.ratio
    shortfall = total if plain_sum else total / plain
    df = _with_shortfall(df, q, shortfall.max(axis=0))
    df[np.add.reduceat(np.abs(gradients).sum(axis=1), starts) == 0] = most
    if not sampling.nested.any():
        return df
    unseen = np.add.reduceat(sampling.unseen_variances(sampling.loadings(gradients)), starts)
    return np.where(unseen > _MOST_UNSEEN, 0.0, df)


def _with_shortfall(df: Array, q: Array, factor: Array) -> Array:
    """The ν whose T² has ``factor`` times the mean, q ν / (ν − q − 1), that ``df`` gives it."""
    gap = np.maximum(df - q - 1, 0.0) / df
    return np.where((gap > 0) & (factor > 1), (q + 1) / (1 - gap / np.maximum(factor, 1.0)), df)
