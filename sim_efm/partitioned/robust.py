"""Leverage and robust variances, from the partitions' sums.

A cluster may lie in many partitions, and there may be too many for the client. So clusters are
dealt to buckets, where workers complete their sums. Only the heaviest come back.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from sim_efm.common.arrays import Array
from sim_efm.covariance.leverage import Leverage, shrinkage, stretching, sum_by
from sim_efm.covariance.sandwich import Sampling, presence, variance_shares
from sim_efm.partitioned.passes import merged, task
from sim_efm.partitioned.pooling import Pooled, Shard

#: So many clusters are corrected for their leverage. No other has a thousandth of the information.
_HEAVIEST = 1000
#: A bucket is to hold about this many numbers.
_BUCKET_ENTRIES = 10_000_000


def leverage_of(shard: Shard, bread: Array) -> Leverage:
    leverage = Leverage(shard.state)
    vars(leverage)["bread"] = bread
    return leverage


class Meat(NamedTuple):
    """The variance of the estimating function, of the scores at the nodes, and between them."""

    own: Array
    nodes: Any
    cross: Array

    @classmethod
    def of(cls, gradients: Array, at_nodes: Any, factor: float = 1.0) -> Meat:
        """From a row of sums for each cluster."""
        products = (gradients.T @ gradients, at_nodes.T @ at_nodes, at_nodes.T @ gradients)
        return cls(*(factor * product for product in products))


class _Clusters(NamedTuple):
    """A row of sums for each cluster."""

    labels: Array
    gradients: Array
    at_nodes: Any
    shares: Array
    present: Array

    def take(self, rows: Array) -> _Clusters:
        return _Clusters(*(values[rows] for values in self))


def _joined(*parts: _Clusters | None) -> _Clusters | None:
    filled = [part for part in parts if part is not None]
    if not filled:
        return None
    labels, gradients, at_nodes, shares, present = zip(*filled, strict=True)
    codes, distinct = pd.factorize(np.concatenate(labels))
    summing = sum_by(codes, np.ones(len(codes)))
    at_nodes = (summing @ sparse.vstack(at_nodes)).tocsr()
    sums = [summing @ np.vstack(values) for values in (gradients, shares, present)]
    return _Clusters(distinct, sums[0], at_nodes, sums[1], sums[2] > 0)


def _deal(shard: Shard, bread: Array, buckets: int) -> list[_Clusters | None]:
    state, labels = shard.state, shard.labels
    assert labels is not None
    assert state.problem.units.clusters is not None
    summing = sum_by(state.problem.units.clusters, state.residual)
    (shares,) = variance_shares(state, state.times(bread), len(bread))[2]
    present = presence(state.problem.columns, state.problem.units.clusters)
    at_nodes = (summing @ state.grid.matrix()).tocsr()
    found = _Clusters(labels, state.summed(summing), at_nodes, shares, present)
    # Whole numbers become floats in a partition that has gaps, and must still hash alike.
    bucket = pd.util.hash_array(labels + 0.0 if labels.dtype.kind in "fiu" else labels) % buckets
    return [
        found.take(rows) if len(rows := np.flatnonzero(bucket == k)) else None
        for k in range(buckets)
    ]


def _hand(k: int, dealt: list[_Clusters | None] | None) -> _Clusters | None:
    return None if dealt is None else dealt[k]


@dataclass(frozen=True)
class _Heaviest:
    clusters: _Clusters
    variances: Array

    def __add__(self, other: _Heaviest) -> _Heaviest:
        both = _joined(self.clusters, other.clusters)
        assert both is not None
        return self.among(both, self.variances)

    @classmethod
    def among(cls, clusters: _Clusters, variances: Array) -> _Heaviest:
        weight = (clusters.shares / variances).max(axis=1)
        return cls(clusters.take(np.argsort(-weight, kind="stable")[:_HEAVIEST]), variances)


def _complete(variances: Array, found: _Clusters | None) -> Any:
    if found is None:
        return None
    evenness = np.array([found.shares.sum(axis=0), (found.shares**2).sum(axis=0)])
    meat = Meat.of(found.gradients, found.at_nodes)
    reached = found.present.sum(axis=0)
    return len(found.labels), meat, evenness, reached, _Heaviest.among(found, variances)


def _pulls(shard: Shard, bread: Array, heavy: _Clusters) -> Any:
    """How the heavy clusters' scores move their own rows, summed by cluster."""
    state, size = shard.state, len(heavy.labels)
    found = pd.Index(heavy.labels).get_indexer(shard.labels)[state.problem.units.clusters]
    codes = np.maximum(found, 0)
    pull = leverage_of(shard, bread).pull(codes, heavy.at_nodes, heavy.gradients) * (found >= 0)
    moments = [np.bincount(codes, pull * v, size) for v in (pull * state.weight, state.residual)]
    summing = sum_by(codes, state.weight * pull)
    summing.resize((size, len(pull)))
    return moments, state.summed(summing), (summing @ state.grid.matrix()).tocsr()


def _row_sums(shard: Shard, bread: Array, cov_type: str) -> Any:
    leverage = leverage_of(shard, bread)
    plain = Sampling(leverage, 1.0, leverage.state.problem.units.copies.sum(), cov_type)
    meats = [Meat(s.meat(), *s.node_meat()) for s in (plain, plain.with_correction)]
    return meats, plain.evenness()


class Robust(NamedTuple):
    """The textbook's meat before its factor, and the one that is corrected for leverage.

    ``heavy`` has the corrected sums of the heaviest of the ``clusters``, if there are any.
    """

    plain: Meat
    corrected: Meat
    evenness: Array
    clusters: int = 0
    heavy: Array | None = None
    reached: Array = np.zeros(0)


@dataclass(frozen=True)
class PooledLeverage(Leverage):
    """``clusters`` is about their number, at most. ``turning`` is filled in by a later pass."""

    state: Pooled
    cov_type: str = "nonrobust"
    clusters: float = 0.0
    turning: Array | None = None

    def turning_sums(self, k: int) -> Array:
        assert self.turning is not None
        return self.turning

    def slope_variance(self, scale: float | None) -> Array:
        if scale is not None:
            return super().slope_variance(scale)
        tilt = self.state.projection.matrix(slope=True)
        return np.asarray((tilt @ self.robust.corrected.nodes).multiply(tilt).sum(axis=1)).ravel()

    @cached_property
    def robust(self) -> Robust:
        state, bread = self.state, self.bread
        if self.cov_type != "cluster":
            meats, evenness = state.total(_row_sums, bread, self.cov_type)
            return Robust(meats[0], meats[1], evenness)
        buckets = int(self.clusters * 2 * len(bread) // _BUCKET_ENTRIES) + 1
        dealt, complete = (
            state.each(_deal, bread, buckets),
            task(_complete, np.diag(bread) + 1e-300),
        )
        hands = (list(map(task(_hand, k), dealt)) for k in range(buckets))
        found = merged([complete(merged(hand, _joined)) for hand in hands])
        count, plain, evenness, reached, heaviest = state.partitions.compute(found)
        heavy = heaviest.clusters
        moments, gradients, at_nodes = state.total(_pulls, bread, heavy)
        stretch = sparse.diags(stretching(shrinkage(*moments), 0.5))
        gradients, at_nodes = (
            heavy.gradients + stretch @ gradients,
            heavy.at_nodes + stretch @ at_nodes,
        )
        parts = (
            plain,
            Meat.of(heavy.gradients, heavy.at_nodes, -1.0),
            Meat.of(gradients, at_nodes),
        )
        corrected = Meat(*(a + b + c for a, b, c in zip(*parts, strict=True)))
        return Robust(plain, corrected, evenness, count, gradients, reached)


@dataclass(frozen=True)
class PooledSampling(Sampling):
    leverage: PooledLeverage
    observations: float = 0.0

    @cached_property
    def _meat(self) -> Meat:
        found, size = self.leverage.robust, self.observations
        if self.corrected:
            return found.corrected
        factor = size / self.residual_df if self.cov_type == "HC1" else 1.0
        if found.clusters:
            factor = (size - 1) / self.residual_df * found.clusters / (found.clusters - 1)
        return Meat(*(factor * part for part in found.plain))

    def meat(self) -> Array:
        return self._meat.own

    def node_meat(self) -> tuple[Any, Array]:
        return sparse.csr_matrix(self._meat.nodes), self._meat.cross

    def evenness(self) -> Array:
        return self.leverage.robust.evenness

    def clusters_reached(self) -> Array:
        return self.leverage.robust.reached
