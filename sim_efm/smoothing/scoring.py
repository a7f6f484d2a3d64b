"""Local scoring (Hastie and Tibshirani, 1986): Newton's method for all the curves at once.

With N reading the nodes at the rows, S the smoother of `additive.System`, r the scores and A the
curvature, each step finds the curves f = S Nᵀ(r + A N f₀) from the last ones, f₀. This solver takes
any loss. One curve under a GLM's loss is found sooner from its bins, in `local.py`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.loss.base import LONGEST_STEP, MOST_STEPS, Expansion, Loss
from sim_efm.loss.coupled import totals
from sim_efm.smoothing.additive import Axis, System, curves_at
from sim_efm.smoothing.binning import Grids, gram
from sim_efm.smoothing.kernels import Kernel
from sim_efm.smoothing.local import STRAIGHT, Curve, Curves, lines
from sim_efm.smoothing.twicing import TwicedSum

#: Under fixed smoothing weights, a step is fully cautious after one of this many of the loss's
#: units. Below the second caution, Newton's matrix is renewed only every few steps.
_FAR, _NEAR, _RENEWAL = 0.3, 0.02, 4
#: Beside a nuisance, the curves have no finite solution if they rise or fall by so many of the
#: link's units for each SD of the indices. That happens where the last survivors fail in the
#: index's order.
_RUN_OFF = 8.0


@dataclass(frozen=True)
class Levels:
    """Which of the first index's ``count`` curves each row is on. None if there is one curve.

    With the levels' ``shares``, those curves average to a constant. Beside a nuisance,
    ``heights`` numbers the groups of rows whose common height the nuisance leaves open.
    """

    of_row: Array | None
    count: int
    shares: Array | None
    heights: Array | None


@dataclass(frozen=True)
class SmoothSum:
    """Fitted curves, with their grids, and the system and the last `Expansion` that gave them.

    If the equations have no ``finite`` solution, the curves are those that the solver began with.
    """

    curves: Curves
    grid: Grids
    system: System
    expansion: Expansion
    finite: bool = True

    def projection(self, row_weights: Array) -> System:
        """As `Smooth.projection`, and likewise below."""
        return self.system

    def own(self, projection: Any) -> list[Any]:
        return self.system.own

    def corrected(self, projection: Any, row_weights: Array) -> TwicedSum:
        return TwicedSum(self.system, self.system.gram)

    def edfs(self, smoother: Any) -> list[float]:
        own = (smoother.matrix() * self.system.gram).sum(axis=1)
        return [float(own[span].sum()) + (k > 0) for k, span in enumerate(self.grid.spans)]


class _Pass(NamedTuple):
    """The curves' values and slopes at the nodes, and the system and the loss that gave them."""

    values: Array
    slopes: Array
    system: System
    expansion: Expansion
    finite: bool


class LocalScoring:
    """The solver for curves along some ``positions``, each row standing for ``count`` others."""

    def __init__(
        self,
        positions: Sequence[Array],
        bandwidths: Sequence[float],
        levels: Levels,
        loss: Loss,
        count: Array,
        kernel: Kernel,
    ) -> None:
        self.positions, self.bandwidths, self.levels = positions, bandwidths, levels
        self.loss, self.kernel = loss, kernel
        self._latest: tuple[Array, System] | None = None
        self.axes = [
            Axis.of(t, None if k else levels.of_row, 1 if k else levels.count, count, kernel, h)
            for k, (t, h) in enumerate(zip(positions, bandwidths, strict=True))
        ]
        self.grids = Grids(tuple(axis.grid for axis in self.axes))

    def fit(self, offset: Array | None, warm: Curves | None, tol: float) -> SmoothSum:
        """The curves beside an offset, with any correction of their bias."""
        straight = np.array(self.bandwidths) >= STRAIGHT
        if self.levels.of_row is None and straight.all():
            start = [own[0] for own in warm or ()]
            found, here = lines(self.positions, self.loss, offset, self.bandwidths, start, tol)
            system = self._system(here, here.scores.curvature)
            return SmoothSum(tuple((line,) for line in found), self.grids, system, here)
        shift, tempered = 0.0 if offset is None else offset, self._prior_share()
        last = self._solve(self._start(shift, warm), shift, None, tempered, tol)
        values, slopes = last.values, last.slopes
        if self.kernel.corrected and last.finite and not straight.all():
            # The same equations, with the first curves as an offset. Only a line takes the new
            # slope.
            first = self.grids.read(values) + shift
            last = self._solve(first, first, last.expansion, tempered, tol)
            values = values + last.values
            slopes = slopes + last.slopes * straight.repeat([len(a.grid.nodes) for a in self.axes])
        curves = self._as_curves(values, slopes)
        return SmoothSum(curves, self.grids, last.system, last.expansion, last.finite)

    def _prior_share(self) -> Array | None:
        """The share of the pseudo-observation in each row's emptiest window, if there is one."""
        if self.loss.family.prior_mean is None:
            return None
        held = [axis.grid.read(axis.observations) for axis in self.axes]
        fewest = np.minimum.reduce(held)
        own = Loss.prior_share(self.loss, fewest)  # This one is above 0 in every window.
        return np.where(self._stuck, own, self.loss.prior_share(fewest))

    def _start(self, shift: Any, warm: Curves | None) -> Array:
        """η under the warm curves, or under flat ones."""
        loss = self.loss
        flat = loss.flat + shift - np.mean(shift) + np.zeros(len(loss.y))
        if warm is None or loss.family.quadratic:
            return flat
        pairs = zip(warm, self.positions, strict=True)
        eta = shift + np.sum([curves_at(own, t, self.levels.of_row) for own, t in pairs], 0)
        if len(self.axes) == self.levels.count == 1:
            return eta
        # Curves that offset one another can be far out by now.
        return min(eta, flat, key=lambda start: loss.deviance(start, loss.family.mean(start)))

    def _as_curves(self, values: Array, slopes: Array) -> Curves:
        return tuple(
            tuple(
                Curve(grid.nodes, value, slope, width)
                for (_, grid, _), value, slope in zip(
                    axis.pieces, axis.split(values[span]), axis.split(slopes[span]), strict=True
                )
            )
            for axis, span, width in zip(self.axes, self.grids.spans, self.bandwidths, strict=True)
        )

    def _system(self, here: Any, weight: Array) -> System:
        """The smoother for these weights, net of any nuisance. Least squares needs only one."""
        if self._latest is not None and np.array_equal(self._latest[0], weight):
            return self._latest[1]
        shares, heights, nuisance = self.levels.shares, self.levels.heights, None
        if self.loss.coupled:
            nodes, own = self.grids.matrix(), here.scores.curvature
            nuisance = here.between(nodes), np.zeros((nodes.shape[1],) * 2)
        if nuisance is not None and heights is not None:
            sums = totals(heights, int(heights.max()) + 1, own, nodes)
            nuisance = nuisance[0], (sums.T / np.bincount(heights, own)) @ sums
        centring = None if shares is None else (shares, self.bandwidths[0])
        self._latest = weight, System(self.axes, self.grids, weight, centring, nuisance)
        return self._latest[1]

    @cached_property
    def _reach(self) -> Array:
        """How far the curves may lie from their mean at each row, in the link's units."""
        return _RUN_OFF * (1 + np.abs(self.positions).sum(axis=0))

    @cached_property
    def _stuck(self) -> Array | bool:
        """The rows of any level whose response is always at a bound, so its curve is infinite."""
        level, loss = self.levels.of_row, self.loss
        if level is None:
            return False
        varying = [np.bincount(level, loss.y != bound) > 0 for bound in loss.family.bounds]
        return ~np.all(varying, axis=0)[level] if varying else False

    def _height(self, values: Array, weight: Array) -> Any:
        """The weighted mean of the rows that share a height with each row."""
        if (groups := self.levels.heights) is None or not groups.any():
            return weight @ values / weight.sum()
        return (np.bincount(groups, weight * values) / np.bincount(groups, weight)).take(groups)

    def _solve(self, eta: Array, shift: Any, here: Any, tempered: Any, tol: float) -> _Pass:
        """Newton's steps from η, for the curves beside the offset ``shift``."""
        loss, grids, open_height = self.loss, self.grids, self.levels.heights is not None
        fixed, caution = loss.smoothing_weights, 1.0
        control = _StepControl(len(eta), LONGEST_STEP if fixed is None else 1e100)
        first, finite = None, True
        for turn in range(MOST_STEPS if fixed is None else MOST_STEPS // 3):
            here = loss.expansion(loss.clip(eta), here)
            eta, (_, score, weight, variance) = here.eta, here.scores
            score = score if tempered is None else here.tempered_score(tempered)
            if fixed is None or caution > _NEAR or turn % _RENEWAL == 0:
                steepness, system = self._newton_system(here, fixed, caution)
            # Taking the height out saves digits too, if the response is far from 0.
            height = self._height(eta - shift, weight)
            curves = eta - shift - height
            sums = grids.total(
                score + (here.curvature(curves) if loss.coupled else steepness * curves)
            )
            values = system.applied(sums)
            if loss.family.quadratic:  # One step is exact.
                break
            first = first or (sums - grids.total(score), system, here, height)
            step = loss.clip(grids.read(values) + height + shift) - eta
            step -= self._height(step, weight) if open_height else 0.0
            size, noise = weight @ step**2, np.mean(score**2 / variance + 1e-300)
            if self._has_settled(step / here.unit, size / noise, tol):
                break
            if self._runs_off(curves / here.unit):
                finite = False
                break
            step = control.limited(step, here.unit, np.sqrt(size / weight.sum()))
            eta, caution = eta + step, min(np.sqrt(np.mean((step / here.unit) ** 2)) / _FAR, 1.0)
        else:  # The steps have run out, and the last one was still over a standard error.
            finite = not (loss.coupled and size > noise)
        if first is not None and not finite:
            sums, system, here, height = first
            values, steepness = system.applied(sums), weight
        slopes = system.slopes(sums, values)
        values[grids.spans[0]] += np.mean(height)
        system = system if steepness is weight else self._system(here, weight)
        return _Pass(values, slopes, system, here, finite)

    def _newton_system(
        self, here: Expansion, fixed: Array | None, caution: float
    ) -> tuple[Array, System]:
        """The curvature for a step, and its system. The smoother's own weights may be ``fixed``."""
        if fixed is None:
            steepness = self.loss.steepness(here.eta, here.scores)
            return steepness, self._system(here, steepness)
        steepness = self.loss.steepness(here.eta, here.scores, caution)
        return steepness, self._system(here, fixed).less(gram(self.grids, fixed - steepness))

    def _has_settled(self, step: Array, squared_errors: float, tol: float) -> bool:
        """Whether a step is short in standard errors and, row by row, in the link's units.

        A few rows in a tail weigh little, but without bins nothing else holds them still.
        """
        still = self.loss.binnable or np.abs(step).max() < 10 * tol
        return bool(still and squared_errors < (10 * tol) ** 2)

    def _runs_off(self, curves: Array) -> bool:
        """Whether the curves, in the link's units, are on their way to infinity."""
        return self.loss.coupled and bool(
            (np.abs(curves) > np.where(self._stuck, np.inf, self._reach)).any()
        )


class _StepControl:
    """A limit on each row's step, in the link's units.

    As for one curve, the limit grows slowly, and is halved if the row's step reverses without
    shrinking. A step below the typical one can do that by chance, and so is left alone.
    """

    def __init__(self, rows: int, limit: float) -> None:
        self._last, self._limit = np.zeros(rows), np.full(rows, limit)

    def limited(self, step: Array, unit: Any, typical: float) -> Array:
        bounced = step * self._last < -0.7 * self._last**2
        limit = np.where(bounced, 0.5 * np.abs(self._last), 1.2 * self._limit * unit)
        limit = np.maximum(limit, np.minimum(typical, unit))
        self._last, self._limit = np.clip(step, -limit, limit), limit / unit
        return self._last
