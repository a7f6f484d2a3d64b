"""Quantile regression, by the check loss convolved with a normal kernel.

With u = y − η and a width δ, the loss is u {q − Φ(−u/δ)} + δ φ(u/δ) (Fernandes, Guerre and Horta,
2021). Its expected curvature is the errors' density at the quantile. A wider kernel estimates that
for each row, as in Powell's (1991) sandwich.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from sim_efm.common.arrays import Array
from sim_efm.loss.base import Family, Loss, Scores

#: This share of each row's density is the rows' mean, so that none has a weight of 0.
_POOLED = 0.02
#: Newton's curvature is at least this share of that of a parabola that lies above the loss.
_LEAST_CURVATURE = 0.05
#: The fit is repeated until the residuals' spread is within this factor of the one that it used.
_SAME_SPREAD = 1.25


def _normal(z: Array) -> Array:
    return np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)


def _quantiles(values: Array, w: Array, levels: list[float]) -> Array:
    order = values.argsort()
    below = w[order].cumsum()
    return values[order[below.searchsorted((np.array(levels) - 1e-9) * below[-1])]]


class Quantile(Family):
    """A conditional quantile of the response: g(βᵀX) + γᵀZ has a share q of it below.

    Parameters
    ----------
    q : float
        Between 0 and 1. The default is the median.

    Attributes
    ----------
    spread, observations : float or None
        In a fit's ``family``: the residuals' spread near the quantile, as a normal law's standard
        deviation, and their number. They set how far the check loss was smoothed.
    """

    sandwich, noun = True, "quantile"
    q: float
    spread: float | None
    observations: float | None

    def __init__(
        self, q: float = 0.5, spread: float | None = None, observations: float | None = None
    ) -> None:
        if isinstance(q, bool) or not isinstance(q, Real) or not 0 < float(q) < 1:
            raise ValueError(f"q must lie between 0 and 1, such as 0.5 for the median, not {q!r}.")
        self.q, self.spread, self.observations = float(q), spread, observations

    def __repr__(self) -> str:
        return f"Quantile({self.q:g})"

    @property
    def title(self) -> str:
        return repr(self)

    @property
    def arguments(self) -> dict[str, Any]:
        return {"q": self.q}

    def outcome(self, name: str) -> str:
        return f"the median of {name}" if self.q == 0.5 else f"the {self.q:g} quantile of {name}"

    def informing(self, y: Array, copies: Array) -> tuple[float, str]:
        return min(self.q, 1 - self.q) * float(copies.sum()), "rows expected beyond the quantile"

    @property
    def widths(self) -> tuple[float, float]:
        """δ, at the rate of He, Pan, Tan and Zhou (2023), and the density's usual width."""
        assert self.spread is not None
        assert self.observations is not None
        n = self.observations
        return self.spread * (np.log(n) / n) ** 0.4, self.spread * n**-0.2

    def _with_spread(self, residuals: Array, w: Array, observations: float) -> Quantile:
        half = min(self.q, 1 - self.q) / 2
        ends = [self.q - half, self.q + half]
        spread = float(np.ptp(_quantiles(residuals, w, ends)) / np.ptp(ndtri(ends)))
        found = copy.copy(self)
        found.spread, found.observations = spread, observations
        return found

    def settled(self, y: Array, mean: Array | None, w: Array, observations: float) -> Family:
        if mean is None:
            found = self._with_spread(y, w, observations)
            # With hardly a row beyond the quantile, that is the fault to report.
            if not found.spread and min(self.q, 1 - self.q) * observations > 2:
                value = _quantiles(y, w, [self.q])[0]
                raise ValueError(
                    f"The response is {value:g} in {np.average(y == value, weights=w):.0%} of the "
                    f"rows, and its {self.q:g} quantile lies among them. Quantile regression needs "
                    "a continuous response there. Choose another q, or a family for counts."
                )
            return found
        found = self._with_spread(y - mean, w, observations)
        ratio = (found.spread or 0.0) / (self.spread or 1.0)
        return self if not ratio or 1 / _SAME_SPREAD < ratio < _SAME_SPREAD else found

    def loss(self, y: Array, w: Array) -> Loss:
        return CheckLoss(self if self.spread else self._with_spread(y, w, len(y)), y, w)

    def unit(self, eta: Array) -> Array | float:
        return self.spread or 1.0

    def score(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        width, wider = self.widths
        return eta, self.q - ndtr((eta - y) / width), _normal((eta - y) / wider) / wider

    def unit_deviance(self, y: Array, mu: Array) -> Array:
        z = (y - mu) / self.widths[0]
        excess = z * (self.q - ndtr(-z)) + _normal(z) - _normal(ndtri(self.q))
        return 2 * self.widths[0] * np.maximum(excess, 0.0)

    def log_likelihood(self, rows: Any, mu: Array, scale: float) -> float:
        """The asymmetric Laplace law's, at its best scale, as R's quantreg gives it."""
        w, u = rows.weights(self)[0], rows.y - mu
        check = np.average(u * (self.q - (u < 0)), weights=w) + 1e-300
        return float(w.sum() * (np.log(self.q * (1 - self.q) / check) - 1))


@dataclass(frozen=True)
class CheckLoss(Loss):
    """A score's variance is q (1 − q) in every row, so σ² is that over the mean density."""

    family: Quantile

    def scores(self, eta: Array) -> Scores:
        mean, score, density = self.family.score(self.y, eta)
        even = self.w * (self.w @ density / self.w.sum() + 1e-9 / self.family.widths[1])
        return Scores(mean, self.w * score, (1 - _POOLED) * self.w * density + _POOLED * even, even)

    def steepness(self, eta: Array, scores: Scores) -> Array:
        width = self.family.widths[0]
        z = (self.y - eta) / width
        return self.w / width * (_normal(z) + _LEAST_CURVATURE / (2 * np.abs(z) + 2.5))

    def dispersion(self, deviance: float, residual_df: float) -> float:
        """σ² for normal errors of this spread. The deviance would follow any outlier."""
        q = self.family.q
        return float(q * (1 - q) * self.unit / _normal(ndtri(q)))

    @cached_property
    def mean_response(self) -> float:
        return float(_quantiles(self.y, self.w, [self.family.q])[0])

    def start(self) -> Array:
        return np.full(len(self.y), self.mean_response)
