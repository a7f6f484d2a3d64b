"""Intervals for fitted values, on the link scale and for the mean."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import optimize

from sim_efm.common.arrays import Array
from sim_efm.fitting.fitted import Fitted
from sim_efm.loss.base import Family
from sim_efm.prediction.uncertainty import Uncertainty

#: Up to this many of the link's units from the estimate, the likelihood is near enough quadratic.
_QUADRATIC = 2.0
_BISECTIONS = 30
#: A path is tried so many times for each factor of e in its length, from its start outwards.
_TRIES = 4


@dataclass(frozen=True)
class Band:
    """Linear predictors with their errors.

    ``support`` is the number of observations behind each, over σ², and ``shift`` is how far its
    offset and linear part lie from the average row's.
    """

    family: Family
    eta: Array
    error: Array
    support: Array | None = None
    shift: Array | float = 0.0

    def on_link(self, critical: Array | float) -> Array:
        """η ± critical × error, unless that is far wider than the responses nearby allow.

        Where every response is 0, or 1, the estimate runs off the link's scale and its error
        with it. The score interval for the mean, as in Wilson's for a proportion, does not.
        """
        half = np.outer(self.error * critical, [1.0, 1.0])
        near = _QUADRATIC * self.family.unit(self.eta) * np.ones(len(self.eta))
        wide = half[:, 0] > near
        if self.support is not None and wide.any():
            eta, support = (self.eta - self.shift)[wide, None], self.support[wide, None]
            low, high, mean = near[wide, None], half[wide], self.family.mean(eta)
            bound = np.broadcast_to(critical, wide.shape)[wide, None] ** 2
            for _ in range(_BISECTIONS):
                middle = np.sqrt(low * high)
                other = eta + middle * [-1, 1]
                _, score, information = self.family.score(mean.repeat(2), other.ravel())
                rejected = score.reshape(other.shape) ** 2 * support > bound * information.reshape(
                    other.shape
                )
                low, high = np.where(rejected, low, middle), np.where(rejected, middle, high)
            half[wide] = high
        return self.eta[:, None] + half * [-1, 1]

    def on_mean(self, critical: Array | float) -> Array:
        """The (rows, 2) limits for the mean, at a critical value."""
        return np.sort(self.family.mean(self.on_link(critical)), axis=1)


@dataclass(frozen=True)
class Likelihood:
    """The score interval of `Band`, for averages with these ``gradients``.

    The fit can change an average most cheaply by moving each row's η in proportion to that row's
    influence on it. A limit is where the score test along that path rejects. For a group without
    events, this is Wilson's interval.
    """

    fitted: Fitted
    gradients: list[Array]

    def narrowed(self, half: Array, critical: Array) -> Array:
        """Wald's (q, 2) half-widths on the link scale, less what the responses rule out."""
        fitted, half = self.fitted, half.copy()
        if not (fitted.has_rows and fitted.problem.family.bounds):
            return half
        for k in np.flatnonzero((half[:, 0] > _QUADRATIC) & np.isfinite(half[:, 0])):
            path = Uncertainty.of(fitted).changes(self.gradients[k][None])[:, 0]
            path *= critical[k] / np.sqrt(path @ fitted.state.expansion.curvature(path) + 1e-300)
            least = _QUADRATIC / half[k, 0]
            half[k] *= [self._share(side * path, critical[k], least) for side in (-1, 1)]
        return half

    def _share(self, path: Array, critical: float, least: float) -> float:
        """How much of the way to Wald's limit the score test allows."""
        state = self.fitted.state

        def excess(log_share: float) -> float:
            eta = state.problem.family.clip(state.eta + np.exp(log_share) * path)
            there = state.problem.loss.expansion(eta, state.expansion)
            pull = abs(path @ (there.scores.score - state.scores))
            return float(pull - critical * np.sqrt(abs(path @ there.curvature(path))))

        for low, high in pairwise(np.linspace(np.log(least), 0.0, 2 - int(_TRIES * np.log(least)))):
            if excess(high) > 0:
                return (
                    least
                    if excess(low) > 0
                    else np.exp(optimize.brentq(excess, low, high, xtol=1e-6))
                )
        return 1.0
