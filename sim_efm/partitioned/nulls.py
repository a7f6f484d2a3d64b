"""The score test at a null that was fitted over the partitions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from sim_efm.common.arrays import Array
from sim_efm.covariance import score
from sim_efm.covariance.flips import Coins
from sim_efm.fitting.statistics import row_sums
from sim_efm.inference.nulls import NullFit
from sim_efm.partitioned.pooling import Pooled, Shard
from sim_efm.partitioned.robust import PooledLeverage, leverage_of


def _pearson(shard: Shard) -> float:
    return row_sums(shard.state, shard.rows).pearson


def _coins(shard: Shard, bread: Array, axes: Array) -> Coins:
    state, roots = shard.state, np.sqrt(leverage_of(shard, bread).row_squares(0.5))
    sums = np.vstack([block * roots[rows, None] for rows, block in state.times(axes)])
    return Coins.of(sums, state.problem.units.copies)


@dataclass(frozen=True)
class PooledScore(score.Score):
    """``gradients`` are the axes that give the tested gradients from the columns' own."""

    leverage: PooledLeverage

    @cached_property
    def value(self) -> Array:
        return self.leverage.state.column_score @ self.gradients

    @property
    def pearson(self) -> float:
        return self.leverage.state.total(_pearson)

    def robust_pvalue(self) -> float:
        leverage, found = self.leverage, self.leverage.robust
        change = score.whitening(self.gradients.T @ found.corrected.own @ self.gradients)
        axes = self.gradients @ change
        statistic = float(np.sum((self.value @ change) ** 2))
        if found.heavy is None:
            return leverage.state.total(_coins, leverage.bread, axes).tail(statistic)
        sums = found.heavy @ axes
        if len(sums) == found.clusters:
            statistic = score.among_flips(statistic, sums)
        return replace(Coins.of(sums), count=found.clusters).tail(statistic)


@dataclass(frozen=True)
class PooledNullFit(NullFit):
    def score(self) -> score.Score:
        whole, state = self.fitted.leverage, self.solution.state
        assert isinstance(whole, PooledLeverage)
        assert isinstance(state, Pooled)
        leverage = replace(whole, state=state)
        directions = self.fitted.problem.basis @ linalg.null_space(self.null.subspace.T)
        return PooledScore(leverage, score.net_axes(leverage, directions))
