"""A GLM's family with a normal random intercept for each level of some factors.

At given variances, the intercepts b are integrated out by Laplace's approximation:

    deviance(η) = min over b of {family's deviance(η + Z b) + Σ b² / ρ} + log |diag(ρ) H|.

For a normal response that is exact, and the last term does not depend on η, so it is left out. With
H as in `shrinkage.py`, P = Z H⁻¹ Zᵀa. It shrinks a constant, so the curves keep their own height.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from sim_efm.common.arrays import Array, times
from sim_efm.loss.absorbed import LevelEffects, check_inside_range, is_nested
from sim_efm.loss.base import LONGEST_STEP, MOST_STEPS, Loss, Scores
from sim_efm.loss.coupled import Columns, CoupledLoss, Reader, rows_of
from sim_efm.loss.effects import Effects, Factors
from sim_efm.loss.shrinkage import Shrinkage

#: Newton's steps for the intercepts end when they would move no η by more than this.
_SETTLED = 1e-8
#: A robust variance is of use with so many independent units.
_ENOUGH_UNITS = 20
#: With more degrees of freedom, t is the normal distribution to six digits.
_NORMAL_DF = 1e7
#: The points of the quadrature, in standard deviations of Laplace's approximation.
_POINTS = np.arange(-6.0, 6.1, 0.5)


@dataclass(frozen=True)
class Components:
    """Each term's variance over σ², and the covariance of the logs of those that are above 0.

    One term may be integrated out by ``quadrature``.
    """

    ratios: Array
    covariance: Array | None = None
    quadrature: bool = False


def with_intercepts(loss: Loss, groups: Array, components: Components) -> Loss:
    """The loss with a term for each column of ``groups`` whose variance is not 0."""
    plain, varying = Loss(loss.family, loss.y, loss.w), components.ratios > 0
    if not varying.any():
        return plain
    factors = Factors(groups[:, varying])
    return RandomIntercepts(loss.family, loss.y, loss.w, factors=factors, components=components)


@dataclass(frozen=True)
class RandomIntercepts(CoupledLoss):
    """The ``factors`` are the terms that vary."""

    factors: Factors = field(kw_only=True)
    components: Components = field(kw_only=True)

    open_height = False

    @cached_property
    def ratios(self) -> list[float]:
        """ρ, in the order of the factors' codes."""
        ratios = self.components.ratios
        return ratios[ratios > 0][self.factors.order].tolist()

    @property
    def blocks(self) -> Array:
        return self.factors.codes[0]

    @cached_property
    def sets(self) -> Array | None:
        """The levels of the term in which all the others are nested, if there is one."""
        codes = self.factors.codes
        return codes[-1] if all(is_nested(own, [codes[-1]]) for own in codes) else None

    @property
    def has_independent_units(self) -> bool:
        return self.sets is not None and self.sets.max() + 1 >= _ENOUGH_UNITS

    @cached_property
    def separable(self) -> Loss:
        """The loss at given intercepts."""
        return Loss(self.family, self.y, self.w)

    @cached_property
    def least_squares(self) -> Shrinkage:
        """For a normal response, the weights do not change with η."""
        return Shrinkage(self.factors, self.w, self.ratios)

    def expansion(self, eta: Array, near: Any = None) -> Integrated:
        start = [np.zeros(size) for size in self.factors.sizes] if near is None else near.intercepts
        return (ByQuadrature if self.components.quadrature else Integrated)(self, eta, start)

    def take(self, rows: Array, w: Array) -> Loss:
        return replace(self, y=self.y[rows], w=w, factors=Factors(self.factors.given[rows]))

    def drawn(self, rng: np.random.Generator, scale: float, draws: int) -> Array:
        """Z b for new intercepts, shaped (rows, draws)."""
        terms = zip(self.factors.codes, self.factors.sizes, self.ratios, strict=True)
        each = (rng.normal(0, (scale * r) ** 0.5, (size, draws))[codes] for codes, size, r in terms)
        return np.asarray(sum(each))

    def resimulated(self, eta: Array, scale: float, rng: np.random.Generator) -> Loss:
        """With new intercepts, and responses that are drawn from the family."""
        mu = self.family.mean(eta + self.drawn(rng, scale, 1)[:, 0])
        if self.family.quadratic:
            return replace(self, y=rng.normal(mu, np.sqrt(scale / self.w)))
        return self.simulated(mu, rng)


class Integrated(LevelEffects):
    """``total`` is η with the ``intercepts`` at their conditional modes, found from a start."""

    loss: RandomIntercepts
    intercepts: list[Array]
    projection: Shrinkage
    _conditional: Scores
    _penalised: float

    def __init__(self, loss: RandomIntercepts, eta: Array, start: list[Array]) -> None:
        self.loss, self.eta = loss, eta
        if loss.family.quadratic:
            self.projection = loss.least_squares
            self._set(Effects(self.projection, loss.y - eta).all)
        else:
            self._set(start)
            self._newton = self.projection = self._find_modes()
            check_inside_range(loss.family, self._conditional.mean, "random")
            if not np.allclose(self._newton.weight, weight := self._conditional.curvature, 1e-7):
                self.projection = Shrinkage(loss.factors, weight, loss.ratios)
        self.deviance = self._penalised + self._volume

    def _find_modes(self) -> Shrinkage:
        """Newton's steps, halved until they go downhill. Returns the system of the last one."""
        loss = self.loss
        for _ in range(MOST_STEPS):
            weight = loss.w * loss.family.newton(loss.y, self.total)[1]
            system, shift = Shrinkage(loss.factors, weight, loss.ratios), self.total - self.eta
            target = Effects(system, shift + self._conditional.score / weight).all
            if (length := np.abs(system.read(target) - shift).max()) < _SETTLED:
                break
            before, worst = self.intercepts, self._penalised * (1 + 1e-12)
            for share in 0.5 ** np.arange(MOST_STEPS) * min(1, LONGEST_STEP / length):
                self._set([b + share * (t - b) for b, t in zip(before, target, strict=True)])
                if self._penalised <= worst:
                    break
        return system

    def _set(self, intercepts: list[Array]) -> None:
        loss, self.intercepts = self.loss, intercepts
        pairs = zip(intercepts, loss.factors.codes, strict=True)
        self.total = sum((b.take(codes) for b, codes in pairs), self.eta)
        self._conditional = loss.separable.scores(self.total)
        self.penalties = np.array([b @ b for b in intercepts]) / loss.ratios
        deviance = loss.separable.deviance(self.total, self._conditional.mean)
        self._penalised = deviance + float(self.penalties.sum())

    @property
    def _volume(self) -> float:
        return 0.0 if self.loss.family.quadratic else self.projection.log_determinant

    @cached_property
    def scores(self) -> Any:  # type: ignore[override]
        """The determinant changes with each row's weight, which adds to its score."""
        own = self._conditional
        if self.loss.family.quadratic:
            return own
        step = 1e-5 * self.unit
        up, down = (self.loss.separable.scores(self.total + s).curvature for s in (step, -step))
        pull = np.log(up / down) / (4 * step) * self.leverage
        taken = self._newton.weight * self._newton(pull / self._newton.weight)
        return own._replace(score=own.score - pull + taken)

    @cached_property
    def deviances(self) -> Array:  # type: ignore[override]
        """A level's penalty is shared among its rows, and the determinant among all."""
        terms = zip(self.intercepts, self.loss.factors.codes, self.loss.ratios, strict=True)
        shared = sum((b * b / ratio / np.bincount(codes))[codes] for b, codes, ratio in terms)
        volume = self._volume and self._volume * self.leverage / self.leverage.sum()
        return self.loss.separable.deviances(self.total) + shared + volume

    @property
    def pearson(self) -> float:
        _, score, weight, _ = self._conditional
        return float(score @ (score / weight) + self.penalties.sum())

    def log_likelihood(self, rows: Any, scale: float) -> float:
        scale = scale if self.loss.family.quadratic else 1.0
        volume = self.projection.log_determinant if self.loss.family.quadratic else self._volume
        return super().log_likelihood(rows, scale) - (self.penalties.sum() / scale + volume) / 2

    def height_weights(self, steepness: Array) -> Array:
        return self.curvature(np.ones(len(steepness)))

    def working_sums(self, curves: Array) -> Array:
        return self.curvature(curves)

    def residuals(self, values: Columns) -> Reader:
        """They add up to a unit's influence only over whole units."""
        return lambda rows: times(self.scores.score[rows], rows_of(values, rows))

    def deletion_residuals(self, values: Array) -> Array:
        """The intercepts take up a part of the row's effect."""
        return times(self._conditional.score, self.net(values))

    def random_effects(self, rng: np.random.Generator, scale: float, draws: int) -> Array:
        return self.loss.drawn(rng, scale, draws)

    def tempered_score(self, share: Array) -> Array:
        own = self.loss.w * self.loss.family.score(self.loss.tempered(share), self.total)[1]
        return own + self.scores.score - self._conditional.score

    @cached_property
    def variance_scores(self) -> Array:
        """Under a normal response, the coefficients are orthogonal to the variances."""
        loss, known = self.loss, self.loss.components
        if loss.family.quadratic or known.covariance is None:
            return super().variance_scores
        slopes = []
        for k in np.flatnonzero(known.ratios):
            ratios = known.ratios * (1 + 1e-3 * (np.arange(len(known.ratios)) == k))
            moved = replace(known, ratios=ratios)
            there = replace(loss, components=moved).expansion(self.eta, self)
            slopes.append((there.scores.score - self.scores.score) / 1e-3)
        return np.column_stack(slopes) @ np.linalg.cholesky(known.covariance)

    def satterthwaite(self, changes: Array, residual_df: float) -> Array:
        """The df of the variance of Σ score × v, for each column v, from that of the variances."""
        loss, total = self.loss, np.einsum("ij,ij->j", changes, self.curvature(changes)) + 1e-300
        effects = zip(Effects(self.projection, changes).all, loss.ratios, strict=True)
        slopes = np.array([(b * b).sum(axis=0) / ratio for b, ratio in effects]) / total
        if loss.family.quadratic:  # The estimate of σ² falls as that of a ratio rises.
            slopes -= self.penalties[:, None] / self._penalised
        order, covariance = loss.factors.order, loss.components.covariance
        assert covariance is not None
        spread = np.einsum("ij,ij->j", slopes, covariance[np.ix_(order, order)] @ slopes)
        df = np.maximum(2 / (2 / residual_df + spread + 1e-12), 1.0)
        return np.where(df > _NORMAL_DF, np.inf, df)


class ByQuadrature(Integrated):
    """For one term: the integral itself, by the trapezoid rule around each level's mode.

    A row's score is its mean over the posterior of the intercept. A level's weights are scaled to
    give that posterior's variance, which makes the information about its mean exact.
    """

    def __init__(self, loss: RandomIntercepts, eta: Array, start: list[Array]) -> None:
        super().__init__(loss, eta, start)
        (codes,), (ratio,), (modes,) = loss.factors.codes, loss.ratios, self.intercepts
        sd = self.projection.masses[0] ** -0.5
        points = modes + np.outer(_POINTS, sd)
        totals = eta + points[:, codes]
        deviances = [np.bincount(codes, loss.separable.deviances(total)) for total in totals]
        logs = -(deviances + points**2 / ratio) / 2
        integrals, posterior = special.logsumexp(logs, axis=0), special.softmax(logs, axis=0)
        widths = (_POINTS[1] - _POINTS[0]) * sd / np.sqrt(2 * np.pi * ratio)
        self.deviance = float(-2 * (integrals + np.log(widths)).sum())
        each = np.array([loss.separable.scores(total)[1:3] for total in totals])
        score, weight = np.einsum("kji,ki->ji", each, posterior[:, codes])
        spread = (posterior * (points - (posterior * points).sum(axis=0)) ** 2).sum(axis=0)
        shares = (1 / spread - 1 / ratio) / np.bincount(codes, weight)
        weight = weight * np.clip(shares, 0.1, 1.0)[codes]  # Beyond these, it is rounding error.
        self.scores = Scores(self._conditional.mean, score, weight, weight)
        self.projection = Shrinkage(loss.factors, weight, loss.ratios)

    @property
    def _volume(self) -> float:
        return vars(self).get("deviance", self._penalised) - self._penalised
