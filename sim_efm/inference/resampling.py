"""Draws of new data, in the way that suits the family and how the rows were sampled."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.common.notes import Kind
from sim_efm.covariance.leverage import Leverage
from sim_efm.equation.evaluation import Evaluation
from sim_efm.equation.problem import Problem
from sim_efm.equation.subsamples import can_spare
from sim_efm.equation.units import Units
from sim_efm.fitting.fitted import Fitted
from sim_efm.loss.absorbed import is_nested
from sim_efm.loss.base import Loss
from sim_efm.loss.intercepts import RandomIntercepts

#: Webb's six weights: with two signs, a few clusters would allow only a few draws.
_WEBB = [sign * (k / 2) ** 0.5 for sign in (-1, 1) for k in (1, 2, 3)]


@dataclass(frozen=True)
class Draw:
    """New responses for the same rows, or how many ``times`` each row is taken."""

    loss: Loss | None = None
    times: Array | None = None

    def of(self, problem: Problem) -> Problem:
        """The problem as it is in this draw."""
        if self.times is None:
            assert self.loss is not None
            return replace(problem, loss=self.loss)
        return problem.take(self.times > 0, self.times[self.times > 0])


@dataclass(frozen=True)
class Resampler:
    """``spread`` is for the wild schemes. Random intercepts are drawn anew: ``mean`` is then η.

    If some column rests on a ``nested`` cluster, most resamples would lack it. Every cluster is
    then kept, with a random weight (Rubin, 1981).
    """

    scheme: str
    problem: Problem
    mean: Array
    spread: Array
    nested: bool
    scale: float = 1.0

    @classmethod
    def of(cls, fitted: Fitted, around: Evaluation) -> Resampler:
        """Draw from the family if that fixes the distribution, or else keep the data's spread.

        Clusters take their residuals from the fit that is drawn ``around``. Under a null, those
        of the full fit would lack whatever the tested columns have absorbed of a cluster's error.
        """
        state, rows = fitted.state, fitted.rows
        problem, units, spread = state.problem, state.problem.units, np.zeros(0)
        trusted = (
            not fitted.robust
            and fitted.fit.statistics.scale == 1
            and not fitted.notes_of(Kind.VARIANCE)
        )
        unit = (
            ""
            if units.clusters is None
            else "cluster"
            if fitted.fit.settings.lags is None
            else "block"
        )
        if fitted.spec.random and fitted.robust:
            raise ValueError(
                "With random=, the bootstrap draws from the model, and so cannot go with a robust "
                'covariance. Use the fit\'s own errors, or refit with cov_type="nonrobust".'
            )
        if isinstance(loss := problem.loss, RandomIntercepts):
            if rows.freq_weights is not None or not (
                loss.family.quadratic or loss.family.can_simulate(rows.y, loss.w)
            ):
                raise ValueError(
                    "With random=, the bootstrap draws a new response for each row, so it needs "
                    "whole counts and no freq_weights. Repeat the rows, or use the fit's own "
                    "errors."
                )
            return cls(
                "parametric", problem, around.eta, spread, False, fitted.fit.statistics.scale
            )
        if units.strata is not None or units.second is not None:
            scheme = "two-way" if units.strata is None else "survey"
        elif trusted and problem.family.can_simulate(rows.y, problem.w):
            scheme = "parametric"
        elif problem.family.quadratic and rows.freq_weights is None:
            scheme = f"wild {unit}".strip()
            scores = (
                Leverage(around).bias_reduced
                if unit
                else state.scores / np.sqrt((1 - fitted.leverage.of_rows) * fitted.leverage.spared)
            )
            spread = scores / state.weight
        else:
            scheme = unit or ("pairs" if problem.loss.blocks is None else "cluster")
        nested = bool(fitted.sampling.nested.any())
        return cls(scheme, problem, around.mu, spread, nested)

    @property
    def resamples_rows(self) -> bool:
        """Whether a draw takes rows again, and not new responses."""
        return self.scheme != "parametric" and not len(self.spread)

    def draw(self, seed: Any) -> Draw | None:
        """None if the response, or a dummy, does not vary in the draw, or a curve has no rows."""
        rng, problem = np.random.default_rng(seed), self.problem
        if not self.resamples_rows:
            loss = self._responses(rng)
            return Draw(loss) if loss.varies() else None
        times = self._times(rng)
        dummies = problem.columns[np.ix_(times > 0, problem.discrete & problem.basis.any(axis=1))]
        usable = times.any() and can_spare(problem, times > 0) and np.ptp(dummies, axis=0).all()
        return Draw(times=times) if usable else None

    def _responses(self, rng: np.random.Generator) -> Loss:
        loss, clusters = self.problem.loss, self.problem.units.clusters
        if isinstance(loss, RandomIntercepts):
            return loss.resimulated(self.mean, self.scale, rng)
        if self.scheme == "parametric":
            return loss.simulated(self.mean, rng)
        if clusters is None:
            signs = rng.choice([-1.0, 1.0], len(self.mean))
        else:
            signs = rng.choice(_WEBB, clusters.max() + 1)[clusters]
        return replace(loss, y=self.mean + self.spread * signs)

    def _times(self, rng: np.random.Generator) -> Array:
        units = resampled_units(self.problem)
        if units.clusters is None:
            total = units.copies.sum()
            return rng.multinomial(max(round(total), 2), units.copies / total) / units.copies
        if units.strata is None:  # With two groupings, each is drawn by itself (Owen, 2007).
            each = [self._cluster_times(rng, g.max() + 1)[g] for g in units.groupings]
            return np.prod(each, axis=0)
        # Rao and Wu (1988): draw one cluster fewer than each stratum has, and scale up.
        first = np.unique(units.clusters, return_index=True)[1]
        stratum, sizes, times = units.strata[first], units.stratum_sizes[first], np.ones(len(first))
        order = np.argsort(stratum, kind="stable")
        for own in np.split(order, np.bincount(stratum).cumsum()[:-1]):
            if (n := int(sizes[own[0]])) > 1:  # The clusters without a fitted row come last.
                times[own] = _picks(rng, n, n - 1)[: len(own)] * n / (n - 1)
        if units.fraction is not None:
            times = 1 + (times - 1) * np.sqrt(1 - units.fraction[first])
        return times[units.clusters]

    def _cluster_times(self, rng: np.random.Generator, size: int) -> Array:
        return size * rng.dirichlet(np.ones(size)) if self.nested else _picks(rng, size, size)


def _picks(rng: np.random.Generator, size: int, count: int) -> Array:
    return rng.multinomial(count, np.full(size, 1 / size)).astype(float)


def resampled_units(problem: Problem) -> Units:
    """The design's own. If those are single rows, rows that inform only together stay together."""
    units, blocks = problem.units, problem.loss.blocks
    if blocks is None or (units.clusters is not None and units.clusters.max() + 1 < problem.rows):
        return units
    if units.strata is not None and is_nested(blocks, [units.strata]):
        return replace(units, clusters=blocks, sampled=None)
    return Units(units.copies, blocks)
