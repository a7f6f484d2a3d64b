"""μ, V and ρ_l from a statsmodels family, made safe at the ends of their range.

statsmodels' inverse links do not clip, so every function here first holds the
linear predictor η inside the range where the family is finite.
"""

from typing import Any

import numpy as np
from scipy.special import xlogy
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from sim_efm.common.arrays import Array

_TINY_PROBABILITY = 1e-10


def has_identity_link(family: Any) -> bool:
    return isinstance(family.link, links.Power) and family.link.power == 1


def has_log_link(family: Any) -> bool:
    return isinstance(family.link, links.Log)


def has_fixed_scale(family: Any) -> bool:
    return isinstance(family, (families.Binomial, families.Poisson))


class Quasi:
    """The quasi-likelihood of any family and link.

    Parameters
    ----------
    family : statsmodels family
    low, high : float
        Bounds on the mean.
    anchor : float or None
        The value towards which each window's responses are nudged, so that a window
        of zeros has a finite fit. None if the family cannot be separated.
    """

    #: Whether the local equations are linear, so that one step solves them.
    linear = False
    #: Whether the score sees an offset only through the sum of the rows' exposures.
    sums_exposure = False

    def __init__(self, family: Any, low: float, high: float, anchor: float | None) -> None:
        self.family, self.low, self.high, self.anchor = family, low, high, anchor
        self.binomial = isinstance(family, families.Binomial)
        self._power = isinstance(family.link, links.Power)
        self._floor, self._ceiling = sorted(map(float, self.link(np.array([low, high]))))

    def clip(self, eta: Array) -> Array:
        return np.minimum(np.maximum(eta, self._floor), self._ceiling)

    def link(self, mu: Array) -> Array:
        mu = np.minimum(np.maximum(mu, self.low), self.high)
        # statsmodels floors the log's argument at 2e-16, which is not small in every unit.
        return np.log(mu) if has_log_link(self.family) else self.family.link(mu)

    def mean(self, eta: Array) -> Array:
        return self.family.link.inverse(self.clip(eta))

    def mean_slope(self, eta: Array) -> Array:
        return self.family.link.inverse_deriv(self.clip(eta))

    def is_capped(self, mu: Array) -> Array:
        """Where the mean is only the upper bound, standing in for one without limit."""
        return (mu >= self.high * (1 - 1e-9)) & (not self.binomial)

    def unit(self, eta: Array) -> Array | float:
        """A change in η, near ``eta``, over which the mean bends noticeably."""
        return 0.3 * np.abs(self.clip(eta)) if self._power else 1.0

    def variance(self, mu: Array) -> Array:
        # statsmodels floors some variances at 2e-16, which is not small in every unit.
        if isinstance(self.family, families.NegativeBinomial):
            return mu + self.family.alpha * mu * mu
        return self.family.variance(mu)

    def _moments(self, eta: Array) -> tuple[Array, Array, Array]:
        mu, slope = self.family.link.inverse(eta), self.family.link.inverse_deriv(eta)
        return mu, slope, slope / self.variance(mu)

    def score(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        """Return μ, the quasi-score ρ₁(y − μ), and the information ρ₂."""
        mu, slope, rho1 = self._moments(self.clip(eta))
        return mu, rho1 * (y - mu), rho1 * slope

    def newton(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """Return the score and a positive curvature, for the local equations.

        Past its bounds the score goes on as a line, which leads a stray fit back.
        """
        inside = self.clip(eta)
        mu, slope, rho1 = self._moments(inside)
        nudge = np.where(inside > (self._floor + self._ceiling) / 2, -1e-6, 1e-6)
        nudge = nudge * self.unit(inside)
        bend = (self._moments(inside + nudge)[2] - rho1) / nudge
        expected = rho1 * slope
        curvature = np.maximum(expected - bend * (y - mu), 0.1 * expected)
        return rho1 * (y - mu) - curvature * (eta - inside), curvature

    def unit_deviance(self, y: Array, mu: Array) -> Array:
        return self.family.resid_dev(y, mu) ** 2

    def saturated(self, y: Array, w: Array) -> float:
        """The part of the deviance that `misfit` leaves out: it does not depend on η."""
        return 0.0

    def misfit(self, y: Array, w: Array, eta: Array, mu: Array) -> float:
        return float(w @ self.unit_deviance(y, mu))


class _Normal(Quasi):
    linear = True

    def clip(self, eta: Array) -> Array:
        return eta

    def mean(self, eta: Array) -> Array:
        return eta

    def score(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        return eta, y - eta, np.ones(eta.shape)

    def unit_deviance(self, y: Array, mu: Array) -> Array:
        return (y - mu) ** 2


class _Logistic(Quasi):
    def mean(self, eta: Array) -> Array:
        return 1.0 / (1.0 + np.exp(-self.clip(eta)))

    def score(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        mu = self.mean(eta)
        return mu, y - mu, mu * (1.0 - mu)

    def newton(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return self.score(y, eta)[1:]

    def saturated(self, y: Array, w: Array) -> float:
        inner = (y > 0) & (y < 1)
        y = y[inner]
        return 2.0 * float(w[inner] @ (xlogy(y, y) + xlogy(1 - y, 1 - y)))

    def misfit(self, y: Array, w: Array, eta: Array, mu: Array) -> float:
        return 2.0 * float(w @ ((1.0 - y) * self.clip(eta) - np.log(mu)))

    def unit_deviance(self, y: Array, mu: Array) -> Array:
        total = np.log(np.maximum(y, 1e-300) / mu) * y
        total += np.log(np.maximum(1 - y, 1e-300) / (1 - mu)) * (1 - y)
        return 2.0 * np.maximum(total, 0.0, out=total)


class _LogPoisson(Quasi):
    sums_exposure = True

    def mean(self, eta: Array) -> Array:
        return np.exp(self.clip(eta))

    def score(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        mu = self.mean(eta)
        return mu, y - mu, mu

    def newton(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return self.score(y, eta)[1:]

    def saturated(self, y: Array, w: Array) -> float:
        return 2.0 * float(w @ (xlogy(y, y) - y))

    def misfit(self, y: Array, w: Array, eta: Array, mu: Array) -> float:
        return 2.0 * float(w @ (mu - y * self.clip(eta)))


def make_quasi(family: Any, low: float, high: float, anchor: float | None) -> Quasi:
    """Pick the quick form for the three common canonical pairs, else the general one."""
    kind: type[Quasi] = Quasi
    if type(family) is families.Gaussian and has_identity_link(family):
        kind = _Normal
    elif type(family) is families.Poisson and has_log_link(family):
        kind = _LogPoisson
    # Probit, CLogLog and Cauchy inherit from Logit, so isinstance would not do.
    elif type(family) is families.Binomial and type(family.link) is links.Logit:
        kind = _Logistic
    return kind(family, low, high, anchor)


def quasi_for(family: Any, y: Array, w: Array) -> Quasi:
    """Set the bounds on the mean from the family and the size of the response."""
    if isinstance(family, families.Binomial):
        edge = 1e-4 if isinstance(family.link, links.Power) else _TINY_PROBABILITY
        top = 1e-4 if has_log_link(family) else edge
        bottom = 1e-4 if isinstance(family.link, links.LogC) else edge
        return make_quasi(family, bottom, 1.0 - top, 0.5)
    size = float(np.average(np.abs(y), weights=w))
    if isinstance(family, families.Gaussian) and has_identity_link(family):
        return make_quasi(family, -1e300, 1e300, None)
    smallest = min(size, float(y[y > 0].min()))
    margin = 1e10 if has_log_link(family) else 1e2
    anchor = smallest if y.min() <= 0 else None
    return make_quasi(family, smallest / margin**0.5 / 1e2, float(y.max()) * margin, anchor)


def least_squares() -> Quasi:
    return make_quasi(families.Gaussian(), -1e300, 1e300, None)


def log_gamma(y: Array, w: Array) -> Quasi:
    """The quasi-likelihood for a mean of squares."""
    return quasi_for(families.Gamma(links.Log()), y, w)
