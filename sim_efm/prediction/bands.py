"""Intervals for fitted values, on the link scale and for the mean."""

from dataclasses import dataclass

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.loss.base import Family

#: Up to this many of the link's units from the estimate, the likelihood is near enough quadratic.
_QUADRATIC = 2.0
_BISECTIONS = 30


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
