"""The least deviance of a linear predictor, by a safeguarded Newton method.

With η = offset + height + X B c, each step solves (XB)ᵀA(XB) δc = (XB)ᵀ score, where A is the
loss's curvature and X is centred under it. A step is first cut to a trusted length, and is then
halved until the deviance falls. For a convex loss that converges from any start.

If a coefficient is infinite, the steps stop gaining deviance but keep their length, since the
deviance falls off exponentially in that direction. So the same iteration detects separation.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from sim_efm.common.arrays import Array
from sim_efm.common.coded import Design
from sim_efm.loss.base import LONGEST_STEP, Expansion, Loss

#: In standard errors, as for the estimating equation, but finer, since each step doubles the
#: digits.
TOLERANCE = 1e-6
MOST_STEPS = 100
#: A step is flat if it would gain less than this many σ², and yet moves some row's η by more than
#: this many of the link's units.
_FLAT, _MOVING = 1e-7, 1e-3
#: A finite coefficient is reached within so many flat steps, beside a wild value of up to 10¹².
_FLAT_STEPS = 15
#: On the way to infinity, each step moves some row's η by about 1, and so by more than this.
_STRIDE = 0.3
#: Columns that two parts of a model share would make the system singular without a ridge.
_RIDGE = 1e-13
#: Information is singular if its least eigenvalue is under this share of its greatest.
_SINGULAR = 1e-9
#: A deviance has about this relative error.
_ROUNDING = 1e-13
#: In one step, no row moves more than this many times as far as the rows may on average.
_FOR_ONE_ROW = 4.0


class Iterate(NamedTuple):
    """``point`` has the height and then c. ``remaining`` is the next step, in standard errors."""

    point: Array
    deviance: float
    remaining: float


@dataclass(frozen=True)
class Minimum:
    """The steps that were taken, and the loss at the last of them.

    ``receding`` is a direction for the point along which the deviance falls without end, or None.
    """

    path: tuple[Iterate, ...]
    expansion: Expansion
    receding: Array | None = None

    @property
    def point(self) -> Array:
        return self.path[-1].point

    @property
    def deviance(self) -> float:
        return self.path[-1].deviance


@dataclass(frozen=True)
class LinearModel:
    """A loss, with the columns X, the basis B and the offset of its linear predictor."""

    loss: Loss
    columns: Design
    basis: Array
    offset: Array | None = None

    def change(self, point: Array) -> Array:
        """η without the offset."""
        return self.columns @ (self.basis @ point[1:]) + point[0]

    def at(self, point: Array, near: Expansion | None = None) -> Expansion:
        """The loss at a point."""
        eta = self.change(point)
        return self.loss.expansion(eta if self.offset is None else eta + self.offset, near)

    def flat(self) -> Array:
        """The point at which the columns have no effect, at about the best height."""
        shift = 0.0 if self.offset is None else np.average(self.offset, weights=self.loss.w)
        return np.append(self.loss.flat[0] - shift, np.zeros(self.basis.shape[1]))

    def step(self, here: Expansion) -> tuple[Array, float, float]:
        """Newton's step, the deviance that it should gain, and its root mean square in η."""
        (gram, score, centre, mass), total = self._normal_equations(here), here.scores.score.sum()
        step, lift = _solved(gram, score), total / mass
        gain = max(float(step @ score + lift * total), 0.0)
        return np.append(lift - centre @ step, step), gain, np.sqrt(gain / mass)

    def minimise(
        self, start: Array | None = None, steps: int = MOST_STEPS, tol: float = TOLERANCE
    ) -> Minimum:
        """Iterate until less than ``tol`` standard errors remain, or the steps are flat."""
        loss, point = self.loss, self.flat() if start is None else start
        here, path, flat = self.at(point), list[Iterate](), list[Minimum]()
        left = max(len(loss.y) - len(point), 1)
        reach = np.inf if loss.family.quadratic else LONGEST_STEP * loss.unit
        while True:
            step, gain, length = self.step(here)
            squared = gain / loss.dispersion(here.deviance, left)
            path.append(Iterate(point, here.deviance, float(np.sqrt(squared))))
            last = len(path) > steps
            if (squared < _FLAT or last) and self._moves_a_row(step, here):
                flat.append(Minimum(tuple(path), here, step if steps >= MOST_STEPS else None))
                # A coupled loss's scores are differences of sums, which soon are rounding errors.
                lost = loss.coupled and gain < self._rounding(here)
                if len(flat) > _FLAT_STEPS or last or lost:
                    return flat[0]
            elif squared < tol**2 or last:
                # Steps to a finite value shrink first. If they just stop, scores have underflowed.
                shrank = not flat or np.abs(self.change(point - path[-2].point)).max() < _STRIDE
                return Minimum(tuple(path), here) if shrank else flat[0]
            if len(path) == 1 and (smoother := loss.smoother(length)) is not None:
                point = replace(self, loss=smoother).minimise(point, steps, max(tol, 0.01)).point
                here = self.at(point)
                continue
            if loss.coupled and loss.family.bounds:
                # A few rows could otherwise go so far at once that their scores underflow, and an
                # infinite coefficient would look settled.
                length = max(length, np.ptp(self.change(step)) / _FOR_ONE_ROW)
            if length > reach:
                step, gain, reach = step * reach / length, gain * reach / length, 2 * reach
            if (found := self._downhill(point, here, step, gain)) is None:
                return flat[0] if flat else Minimum(tuple(path), here)
            point, here = found
            if loss.family.quadratic:
                return Minimum((*path, Iterate(point, here.deviance, 0.0)), here)

    def is_identified(self, here: Expansion) -> bool:
        """Whether the rows inform about every coefficient."""
        gram = self._normal_equations(here)[0]
        return bool((values := np.linalg.eigvalsh(gram))[0] > _SINGULAR * values[-1])

    def _normal_equations(self, here: Expansion) -> tuple[Array, Array, Array, float]:
        """The information and the score for c, the centre of X B, and the information in all."""
        weight = here.height_weights(self.loss.steepness(here.eta, here.scores))
        mass = weight.sum() + 1e-300
        centre = weight @ self.columns / mass
        gram, score = here.normal_equations(self.columns, centre, weight)
        return self.basis.T @ gram @ self.basis, score @ self.basis, centre @ self.basis, mass

    def _moves_a_row(self, step: Array, here: Expansion) -> bool:
        """Only a response that lies at a bound of the mean can draw a coefficient to infinity."""
        if not self.loss.family.bounds:
            return False
        return bool((np.abs(self.change(step)) > _MOVING * here.unit).any())

    def _rounding(self, here: Expansion) -> float:
        """About the rounding error of the deviance."""
        return _ROUNDING * (abs(here.deviance) + self.loss.null_deviance)

    def _downhill(
        self, point: Array, here: Expansion, step: Array, gain: float
    ) -> tuple[Array, Expansion] | None:
        """Armijo's rule: the first of step, step / 2, … that gains a tenth of what it should."""
        slack = self._rounding(here)
        for halvings in range(MOST_STEPS):
            share = 0.5**halvings
            trial = self.at(point + share * step, here)
            if trial.deviance <= here.deviance - 0.1 * share * gain + slack:
                return point + share * step, trial
            if share * gain < slack:
                break
        return None


def best_shift(loss: Loss, eta: Array) -> Minimum:
    """The constant whose addition to η gives the least deviance."""
    return LinearModel(loss, np.empty((len(eta), 0)), np.eye(0), eta).minimise(np.zeros(1))


def _solved(gram: Array, score: Array) -> Array:
    """gram⁻¹ score, whatever the units. A direction without information takes no step."""
    if not len(score):
        return score
    scale = 1 / np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), np.inf))
    gram = gram * scale * scale[:, None]
    ridge = _RIDGE
    while True:
        np.fill_diagonal(gram, 1 + ridge)
        _, step, failed = linalg.lapack.dposv(gram, score * scale)
        if not failed or ridge > len(gram):
            return np.nan_to_num(step * scale)
        ridge *= 100
