"""Ordered categories: P(Y ≤ k) = F(θₖ − η), with the thresholds θ profiled out.

A row in category y has the probability F(θ_y − η) − F(θ_{y−1} − η), and so involves two thresholds.
Let B be the information that the rows' η share with the thresholds, and C the thresholds' own. Then
the curvature is A = diag(a) − B C⁻¹ Bᵀ. All three are observed information, as in R's polr.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special
from statsmodels.genmod import families

from sim_efm.common.algebra import dense
from sim_efm.common.arrays import Array, times
from sim_efm.common.messages import check_choice
from sim_efm.loss.base import LONGEST_STEP, MOST_STEPS, Family, Loss, Scores
from sim_efm.loss.coupled import Columns, CoupledLoss, Coupling, NuisanceError, Reader, rows_of
from sim_efm.loss.glm import as_family

#: Stands in for the infinite thresholds at the two ends.
_FAR = 1e30
#: As for a probability, a row's curvature is at least this.
_LEAST_CURVATURE = 1e-10
#: A step of the thresholds that gains under this share of the deviance is the last. Its effect on
#: the scores is then linear, to rounding error. One row's weight is added, for a perfect fit.
_SETTLED = 1e-9


class Ordinal(Family):
    """An ordered response: P(Y ≤ k) = F{θₖ − g(βᵀX) − γᵀZ}, with the signs of R's ``polr``.

    The response is an ordered Categorical, or whole numbers. A positive coefficient moves it
    towards the higher categories.

    Parameters
    ----------
    link : {"logit", "probit"}
        F is the logistic distribution function, which gives proportional odds, or the normal one.
    """

    fixed_scale = known_variance = True
    identity_link, prior_mean, noun = False, 0.0, "response"
    #: In a fit, θ. The categories are numbered from 0.
    thresholds: Array = np.zeros(0)

    def __init__(self, link: str = "logit") -> None:
        check_choice("link", link, ("logit", "probit"))
        self.link_name, self.straight_name = link.capitalize(), f"linear ordered {link}"

    def __repr__(self) -> str:
        return f"Ordinal(link={self.link_name.lower()!r})"

    @property
    def saved(self) -> dict[str, Any]:
        return {"link": self.link_name.lower()}

    arguments = saved

    @property
    def bounds(self) -> list[int]:
        return [0, len(self.thresholds)]

    def outcome(self, name: str) -> str:
        return f"the probability of each category of {name}"

    def at(self, thresholds: Array) -> Ordinal:
        """The family with these thresholds, under which the rows are independent."""
        found = copy.copy(self)
        found.thresholds = thresholds
        return found

    def at_bound(self, bound: Array) -> Array:
        return np.where(bound > 0, np.inf, -np.inf)

    def loss(self, y: Array, w: Array) -> Loss:
        """Two categories have no threshold beside the curve's height, and so are binomial."""
        if y.max() > 1:
            return Thresholds(self.at(np.zeros(int(y.max()))), y, w)
        link = getattr(families.links, self.link_name)()
        return as_family(families.Binomial(link)).loss(y, w)

    def quantile(self, p: Array) -> Array:
        """F⁻¹."""
        return special.logit(p) if self.link_name == "Logit" else special.ndtri(p)

    def distribution(self, x: Array) -> tuple[Array, Array, Array]:
        """log F, log F′, and F″ / F′."""
        if self.link_name == "Probit":
            return special.log_ndtr(x), -0.5 * (x * x + np.log(2 * np.pi)), -x
        tail = np.exp(-np.abs(x))
        log = np.log1p(tail)
        return np.minimum(x, 0.0) - log, -np.abs(x) - 2 * log, np.sign(x) * (tail - 1) / (tail + 1)

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        """log P(y), and its slopes and −(second derivatives) in the upper and lower threshold.

        The slopes are shaped (2, rows). The second derivatives have the mixed one as a third row.
        """
        cuts, y = np.concatenate(([-_FAR], self.thresholds, [_FAR])), y.astype(np.intp)
        if self.link_name == "Logit":
            return _logistic_derivatives(cuts, y, eta)
        upper, lower = cuts.take(y + 1) - eta, cuts.take(y) - eta
        turned = upper + lower > 0  # F is symmetric, and has its digits in the lower tail.
        ends = np.where(turned, [-lower, -upper], [upper, lower])
        log_cdf, log_density, bend = self.distribution(ends)
        log_p = log_cdf[0] + np.log(-np.expm1(np.minimum(log_cdf[1] - log_cdf[0], -1e-300)))
        slopes = np.exp(np.minimum(log_density - log_p, 300.0)) * [[1.0], [-1.0]]
        own = slopes * (slopes - bend)
        second = np.vstack((np.where(turned, own[::-1], own), slopes[0] * slopes[1]))
        return log_p, np.where(turned, -slopes[::-1], slopes), second

    def probabilities(self, eta: Array) -> tuple[Array, Array]:
        """Each category's probability, and the density at each threshold, for each row."""
        log_cdf, log_density, _ = self.distribution(
            self.thresholds - np.clip(eta, -_FAR, _FAR)[:, None]
        )
        return np.diff(np.exp(log_cdf), prepend=0.0, append=1.0), np.exp(log_density)

    def of_category(self, eta: Array, number: int) -> tuple[Array, Array]:
        """One category's probability, and the densities at its lower and its upper threshold."""
        cuts = np.concatenate(([-np.inf], self.thresholds, [np.inf]))[number : number + 2]
        ends = np.clip(cuts - np.clip(eta, -_FAR, _FAR)[:, None], -_FAR, _FAR)
        log_cdf, log_density, _ = self.distribution(ends)
        return np.diff(np.exp(log_cdf))[:, 0], np.exp(log_density)

    def score(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        """Here the mean is η itself."""
        _, slopes, second = self.derivatives(y, eta)
        return eta, -slopes.sum(axis=0), np.maximum([1, 1, 2] @ second, _LEAST_CURVATURE)

    def unit_deviance(self, y: Array, mu: Array) -> Array:
        return -2 * self.derivatives(y, mu)[0]


def _logistic_derivatives(cuts: Array, y: Array, eta: Array) -> tuple[Array, Array, Array]:
    """`Ordinal.derivatives`, from F(u) − F(l) = F(u) F(−l) {1 − exp(l − u)}.

    The last factor is the same for all the rows of a category, and none of the three loses digits.
    """
    gaps = np.clip(np.diff(cuts), 1e-100, 700.0)
    ends = np.array([cuts.take(y + 1) - eta, eta - cuts.take(y)])
    tail = np.exp(-np.minimum(np.abs(ends), 700.0))
    far, apart = tail / (1 + tail), (1 / np.expm1(gaps)).take(y)
    log_p = (np.minimum(ends, 0.0) - np.log1p(tail)).sum(axis=0) + np.log(-np.expm1(-gaps)).take(y)
    slopes = (np.where(ends > 0, far, 1 - far) + apart) * [[1.0], [-1.0]]
    shared = apart * (1 + apart)
    return log_p, slopes, np.vstack((far * (1 - far) + shared, -shared))


@dataclass(frozen=True)
class Thresholds(CoupledLoss):
    """The likelihood at the best thresholds for each η."""

    family: Ordinal

    @cached_property
    def codes(self) -> Array:
        """Each row's place among the categories that these rows have."""
        y = self.y.astype(np.intp)
        return ((np.bincount(y) > 0).cumsum() - 1).take(y)

    @cached_property
    def shares(self) -> Array:
        """Each category's share of the observations."""
        return np.bincount(self.codes, self.w) / self.w.sum()

    @property
    def nuisance_df(self) -> int:
        return len(self.shares) - 2

    @cached_property
    def flat(self) -> Array:
        return np.zeros(1)

    def start(self) -> Array:
        return np.zeros(len(self.y))

    def varies(self, rows: Array | slice = slice(None)) -> bool:
        return len(np.unique(self.y[rows])) == len(self.shares)

    def expansion(self, eta: Array, near: Any = None) -> BestThresholds:
        if near is not None:
            return BestThresholds(self, eta, near.thresholds + near.moved_by(eta - near.eta))
        below = self.shares.cumsum()[:-1]
        return BestThresholds(
            self,
            eta,
            self.family.quantile(below) + np.quantile(eta, below) / 2 + np.median(eta) / 2,
        )


class BestThresholds(Coupling):
    """The likelihood at one η, with the ``thresholds`` that Newton's method finds from a start."""

    loss: Thresholds
    thresholds: Array
    _shared: Array
    _gradient: Array
    _information: Array

    def __init__(self, loss: Thresholds, eta: Array, start: Array) -> None:
        self.loss, self.eta = loss, eta
        self._set(np.sort(start) + 1e-8 * np.arange(len(start)))
        for turn in range(MOST_STEPS):
            step = np.linalg.solve(self._information, self._gradient)
            thresholds, before = self.thresholds, self.deviance
            if (gain := step @ self._gradient) <= _SETTLED * (before + loss.w.mean()):
                self.thresholds, self.deviance = thresholds + step, before - float(gain)
                padded = np.pad(step, 1)
                moves = self._shared[0] * padded[1:].take(loss.codes)
                self.scores.score[:] += moves + self._shared[1] * padded.take(loss.codes)
                break
            step /= max(np.abs(step).max() / (LONGEST_STEP * 2.0**turn), 1.0)
            for share in 0.5 ** np.arange(MOST_STEPS):
                if (np.diff(trial := thresholds + share * step) > 0).all():
                    self._set(trial)
                    if self.deviance <= before * (1 + 1e-12):
                        break
        self.lift = -float(np.average(eta, weights=self.scores.curvature))

    def _set(self, thresholds: Array) -> None:
        """The loss and its derivatives at some thresholds."""
        loss, w = self.loss, self.loss.w
        self.thresholds, self.family = thresholds, loss.family.at(thresholds)
        log_p, slopes, second = self.family.derivatives(loss.codes, self.eta)
        self.deviances, self._slopes = -2 * w * log_p, w * slopes
        self.deviance = float(self.deviances.sum())
        inside = np.array([loss.codes < len(thresholds), loss.codes > 0])
        self._shared = w * np.maximum(second[:2] + second[2], _LEAST_CURVATURE) * inside
        self._mixed = w * second[2]
        weight = self._shared.sum(axis=0) + 1e-300
        self.scores = Scores(self.eta, -self._slopes.sum(axis=0), weight, weight)
        self._gradient, self._information = self._summed(self._slopes), self.information(1.0)

    def _summed(self, pairs: Array) -> Array:
        """For each threshold, the sum over the rows of which it is the upper or the lower one."""
        upper, lower = (np.bincount(self.loss.codes, values) for values in pairs)
        return upper[:-1] + lower[1:]

    def information(self, factor: Array | float) -> Array:
        """C, with each row's part in it times a factor."""
        beside = np.bincount(self.loss.codes, factor * self._mixed)[1:-1]
        own = np.diag(self._summed(factor * (self._shared - self._mixed)) + 1e-300)
        return own + np.diag(beside, 1) + np.diag(beside, -1)

    def _by_threshold(self, pairs: Array) -> sparse.csr_matrix:
        """Values for each row's two thresholds, as a matrix shaped (rows, thresholds)."""
        codes, rows = self.loss.codes, len(self.eta)
        places = np.column_stack(
            (np.minimum(codes, len(self.thresholds) - 1), np.maximum(codes - 1, 0))
        )
        return sparse.csr_matrix((pairs.T.ravel(), places.ravel(), 2 * np.arange(rows + 1)))

    @cached_property
    def shared(self) -> sparse.csr_matrix:
        """B."""
        return self._by_threshold(self._shared)

    @cached_property
    def threshold_scores(self) -> sparse.csr_matrix:
        """Each row's scores for the thresholds."""
        return self._by_threshold(self._slopes)

    @cached_property
    def inverse(self) -> Array:
        """C⁻¹."""
        return np.linalg.inv(self._information)

    def moved_by(self, values: Columns) -> Array:
        """C⁻¹ Bᵀv: how far the thresholds follow a change v in η."""
        return self.inverse @ dense(self.shared.T @ values)

    def fitted(self, values: Columns) -> Reader:
        moves, weight = self.moved_by(values), self.scores.curvature
        return lambda rows: times(1 / weight[rows], _some(self.shared, rows) @ moves)

    def between(self, values: Columns) -> Array:
        sums = dense(self.shared.T @ values)
        return sums.T @ self.inverse @ sums

    def residuals(self, values: Columns) -> Reader:
        moves, score = self.moved_by(values), self.scores.score
        return lambda rows: (
            times(score[rows], rows_of(values, rows)) + _some(self.threshold_scores, rows) @ moves
        )

    @cached_property
    def leverage(self) -> Array:
        padded, (upper, lower), codes = np.pad(self.inverse, 1), self._shared, self.loss.codes
        own, beside = np.diag(padded), np.diag(padded, 1)
        forms = (
            upper**2 * own[codes + 1] + 2 * upper * lower * beside[codes] + lower**2 * own[codes]
        )
        return forms / self.scores.curvature

    def nuisance_error(self, weights: Array) -> NuisanceError:
        """That of Σ weights × thresholds."""
        solved, root = self.inverse @ weights, weights @ np.linalg.cholesky(self.inverse)
        return NuisanceError(self.shared @ solved, self.threshold_scores @ solved, root)

    def tempered_score(self, share: Array) -> Array:
        """The pseudo-observation is half in the lowest category, and half in the highest."""
        ends = np.array([self.eta - self.thresholds[-1], self.thresholds[0] - self.eta])
        log_cdf, log_density, _ = self.family.distribution(ends)
        prior = [0.5, -0.5] @ np.exp(log_density - log_cdf)
        return self.scores.score + share * (self.loss.w * prior - self.scores.score)

    def log_likelihood(self, rows: Any, scale: float) -> float:
        return -self.deviance / 2

    def recedes(self, moves: Array) -> bool:
        return bool(np.ptp(self.moved_by(moves)) > 0.01)


def _some(matrix: sparse.csr_matrix, rows: Any) -> sparse.csr_matrix:
    return matrix if isinstance(rows, slice) and rows == slice(None) else matrix[rows]
