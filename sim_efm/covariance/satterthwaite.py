"""The degrees of freedom ν of a robust variance, for one estimate or for q of them together.

They come from the design alone (Bell and McCaffrey, 2002). Each independent unit has a share in the
information about the estimates. If N units have equal shares, ν is about N − 1. If a few units hold
most of it, ν is about their number. That counts each unit's leverage on the estimate itself. For
CR2, `bell_mccaffrey.py` also counts its leverage through all the other columns, as R's clubSandwich
does.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sim_efm.common.algebra import eigen
from sim_efm.common.arrays import Array, row_blocks
from sim_efm.covariance import bell_mccaffrey
from sim_efm.covariance.leverage import sum_by
from sim_efm.covariance.sandwich import Sampling
from sim_efm.equation.evaluation import Evaluation
from sim_efm.equation.linearisation import HIGHEST_LEVERAGE

#: An estimate has no clustered error if the sandwich cannot see this share of its variance.
_MOST_UNSEEN = 0.25
#: CR2's whole hat matrix takes work of the order of clusters × rank³. This much is about a second.
_MOST_WORK, _MOST_CLUSTERS = 1e8, 2000


def design_effects(sampling: Sampling, gradients: Array) -> tuple[Array, Array]:
    """Rao and Scott's λ, and the combinations of the estimates that have them.

    Each combination has a model-based variance of 1, and a robust variance of its λ.
    """
    model = sampling.model_based.variance(gradients)
    size = np.sqrt(np.abs(np.diag(model))) + 1e-150
    gradients, model = gradients / size[:, None], model / size / size[:, None]
    values, vectors = eigen(sampling.variance(gradients), model + 1e-10 * np.eye(len(model)))
    return values, vectors.T @ gradients


def _moments(shares: Array, copies: Array) -> Array:
    """Sums over units, from a row of shares for each unit, which adds up its ``copies``."""
    each = np.minimum(shares / copies[:, None], HIGHEST_LEVERAGE)
    pairs = each**2 / (1 - each)
    return np.array([copies @ values for values in (each, each**2, pairs, pairs**2)])


def _unit_moments(state: Evaluation, at_nodes: Array, steps: Array, starts: Array) -> Array:
    """`_moments` for each grouping, shaped (groupings, 4, sets). The sets begin at ``starts``."""
    units, sizes = state.problem.units, np.diff(np.append(starts, steps.shape[1]))
    by_row = np.zeros((4, len(starts)))
    by_cluster = [np.zeros((clusters.max() + 1, len(starts))) for clusters in units.groupings]
    for rows, block in state.linear.influence(at_nodes, steps):
        shares = state.weight[rows, None] * block**2
        if len(starts) < steps.shape[1]:
            shares = np.add.reduceat(shares, starts, axis=1) / sizes
        if units.clusters is None:
            by_row += _moments(shares, units.copies[rows])
        for total, clusters in zip(by_cluster, units.groupings, strict=True):
            present, codes = np.unique(clusters[rows], return_inverse=True)
            total[present] += sum_by(codes, np.ones(len(codes))) @ shares
    return np.array([_moments(shares, np.ones(len(shares))) for shares in by_cluster] or [by_row])


def _from_shares(state: Evaluation, moves: tuple[Array, Array], starts: Array) -> Array:
    sums = state.total(_unit_moments, state, *moves, starts, clusters=True)
    shares, squares, pairs, own_pairs = np.swapaxes(sums, 0, 1) + 1e-150
    return np.maximum((shares**2 / (squares + pairs**2 - own_pairs + 1e-300)).min(axis=0), 1.0)


def _from_hat_matrix(sampling: Sampling, moves: tuple[Array, Array]) -> Array | None:
    """None for a design that is too large, whose ν is then large as well."""
    state, clusters = sampling.state, sampling.meats[0].units
    if clusters * state.problem.size**3 > _MOST_WORK or clusters > _MOST_CLUSTERS:
        return None
    factors, found = bell_mccaffrey.hat_factors(state), []
    rank = sum(part.shape[1] for part in factors)
    if clusters * rank**3 > _MOST_WORK:
        return None
    for some in row_blocks(moves[0].shape[1], round(rank * (rank + clusters)), 32):
        own = (part[:, some] for part in moves)
        sums = state.total(bell_mccaffrey.trace_sums, state, factors, *own, clusters=True)
        found.append(bell_mccaffrey.from_sums(*sums))
    return np.maximum(np.concatenate(found), 1.0)


def degrees_of_freedom(
    sampling: Sampling, gradients: Array, most: float, sizes: Sequence[int] | None = None
) -> Array:
    """ν for each estimate, or for consecutive sets of these ``sizes``, in one pass over the rows.

    It is at ``most`` the residual or design degrees of freedom, which a sandwich-free covariance
    always has. It is 0 for an estimate that rests on fixed effects for its own clusters.
    """
    q = np.ones(len(gradients), dtype=int) if sizes is None else np.array(sizes)
    if not sampling.robust or not len(q):
        return np.full(len(q), most, dtype=float)
    starts, model = q.cumsum() - q, sampling.model_based.variances(gradients) + 1e-300
    gradients = gradients / np.sqrt(model)[:, None]
    for start, size in zip(starts[q > 1], q[q > 1], strict=True):
        own = slice(start, start + size)
        gradients[own] = design_effects(sampling, gradients[own])[1]
    state, (u, g), root = sampling.state, sampling.split(gradients), np.sqrt(sampling.scale)
    moves = (root * u.T, root * state.bread @ g.T)
    df = _from_shares(state, moves, starts)
    whole = sampling.cov_type == "CR2" and sampling.whole_hat
    if whole and (exact := _from_hat_matrix(sampling, moves)) is not None:
        # A set of estimates loses as much to the other columns as its members do on average.
        each = df if len(df) == len(exact) else _from_shares(state, moves, np.arange(len(exact)))
        df = df * np.add.reduceat(1 / each, starts) / np.add.reduceat(1 / exact, starts)
    df = np.clip(df, 1.0, most)
    df[np.add.reduceat(np.abs(gradients).sum(axis=1), starts) == 0] = most
    if not sampling.nested.any():
        return df
    unseen = np.add.reduceat(sampling.unseen_variances(sampling.loadings(gradients)), starts)
    return np.where(unseen > _MOST_UNSEEN, 0.0, df)
