"""Intervals for fitted values, on the link scale and for the mean."""

from dataclasses import dataclass

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.smoothing.quasi import Quasi

#: Up to this many of the link's units from the estimate, the likelihood is near enough quadratic.
_QUADRATIC = 2.0
_BISECTIONS = 30


@dataclass(frozen=True)
class Band:
    """Linear predictors with their errors.

    ``support`` is the number of observations behind each, over σ², and ``shift`` is how far its
    offset and linear part lie from the average row's.
    """

    quasi: Quasi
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
        near = _QUADRATIC * self.quasi.unit(self.eta) * np.ones(len(self.eta))
        wide = half[:, 0] > near
        if self.support is not None and wide.any():
            eta, support = (self.eta - self.shift)[wide, None], self.support[wide, None]
            low, high, mean = near[wide, None], half[wide], self.quasi.mean(eta)
            bound = np.broadcast_to(critical, wide.shape)[wide, None] ** 2
            for _ in range(_BISECTIONS):
                middle = np.sqrt(low * high)
                other = self.quasi.mean(eta + middle * [-1, 1])
                variance = self.quasi.variance(other.ravel()).reshape(other.shape)
                rejected = (other - mean) ** 2 * support > bound * variance
                low, high = np.where(rejected, low, middle), np.where(rejected, middle, high)
            half[wide] = high
        return self.eta[:, None] + half * [-1, 1]

    def on_mean(self, critical: Array | float) -> Array:
        return np.sort(self.quasi.mean(self.on_link(critical)), axis=1)
