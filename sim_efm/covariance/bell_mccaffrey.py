"""The degrees of freedom of CR2, from the whole hat matrix (Bell and McCaffrey, 2002).

Write H = Q Qᵀ, and let v be an estimate's weights on the standardised responses. In cluster g, CR2
corrects them to t = (I − H_gg)^(−½) v. Its variance estimate is then a quadratic form whose matrix
has the eigenvalues of M = diag(‖t_g‖²) − B Bᵀ, where B has the rows t_gᵀQ_g. So
ν = (tr M)² / tr M². Only the small matrices Q_gᵀQ_g are decomposed.
"""

from __future__ import annotations

import numpy as np

from sim_efm.common.algebra import dense, eigen
from sim_efm.common.arrays import Array
from sim_efm.covariance.leverage import sum_by
from sim_efm.equation.evaluation import Evaluation

#: H leaves out the waves in the curves of which the smoother keeps less than this share.
_KEPT = 0.01
#: A direction with more leverage than this is fitted by its own cluster alone, and has no residual.
_FITTED = 0.999


def hat_factors(state: Evaluation) -> tuple[Array, Array]:
    """U and R, for which Q = √a (N U, D R)."""
    linear = state.linear
    smoother, root = dense(linear.smoother.matrix()), np.sqrt(linear.projection.weight)
    scaled = (smoother + smoother.T) / 2 * root
    values, vectors = eigen(root[:, None] * scaled)
    curves = scaled @ vectors[:, values > _KEPT] / np.sqrt(values[values > _KEPT])
    size = np.sqrt(np.diag(state.bread)) + 1e-150
    values, vectors = eigen(state.bread / size / size[:, None])
    return curves, (size[:, None] * vectors * np.sqrt(np.abs(values)))[:, values > 1e-10]


def trace_sums(
    state: Evaluation, factors: tuple[Array, Array], at_nodes: Array, steps: Array
) -> tuple[Array, Array]:
    """Sums over the clusters, for the estimates whose v is √a (N ``at_nodes`` + D ``steps``).

    For each estimate, they are Σ ‖t‖², Σ ‖t‖⁴ and Σ ‖t‖² ‖b‖²; and BᵀB.
    """
    clusters, (curves, root) = state.problem.units.clusters, factors
    assert clusters is not None
    count, size, q = clusters.max() + 1, curves.shape[1] + root.shape[1], steps.shape[1]
    products, squares = np.zeros((count, size, size + q)), np.zeros((count, q))
    nodes = np.hstack((curves, np.zeros((len(curves), root.shape[1])), at_nodes))
    columns = np.hstack((np.zeros((len(root), curves.shape[1])), root, steps))
    for rows, block in state.linear.influence(nodes, columns):
        block *= np.sqrt(state.weight[rows, None])
        present, codes = np.unique(clusters[rows], return_inverse=True)
        squares[present] += sum_by(codes, np.ones(len(codes))) @ block[:, size:] ** 2
        parts = np.split(block[codes.argsort(kind="stable")], np.bincount(codes).cumsum()[:-1])
        products[present] += [part[:, :size].T @ part for part in parts]
    leverages, axes = np.linalg.eigh(products[:, :, :size])
    along = np.swapaxes(axes, 1, 2) @ products[:, :, size:]
    stretch = np.where(leverages < _FITTED, 1 / np.maximum(1 - leverages, 1 - _FITTED), 0.0)
    added = np.where(stretch > 0, stretch, -1 / np.maximum(leverages, _FITTED))
    lengths = squares + np.einsum("gm,gmq->gq", added, along**2)
    b = np.moveaxis(axes @ (np.sqrt(stretch)[:, :, None] * along), 2, 0)
    sums = (lengths, lengths**2, lengths * (b**2).sum(axis=2).T)
    return np.sum(sums, axis=1), np.swapaxes(b, 1, 2) @ b


def from_sums(sums: Array, grams: Array) -> Array:
    """ν for each estimate."""
    trace = sums[0] - np.einsum("qmm->q", grams)
    return trace**2 / (np.abs(sums[1] - 2 * sums[2] + (grams**2).sum(axis=(1, 2))) + 1e-300)
