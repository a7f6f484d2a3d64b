"""The quasi-likelihoods of statsmodels' families: μ, V and the paper's ρ_l = (μ′)^l / V.

statsmodels' inverse links do not clip, so every function here first holds the
linear predictor η inside the range where the family is finite. If the link's own range has no
end, that cap changes no fit: beyond it the loss goes on as the family's would.
"""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from scipy.special import xlogy
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from sim_efm.common.arrays import Array
from sim_efm.loss import tweedie
from sim_efm.loss.base import Family, Loss

#: How near a probability may come to 0 or 1: if the link runs to infinity there, and if not.
_TINY_PROBABILITY, _SMALL_PROBABILITY = 1e-10, 1e-4
#: How far a positive mean may lie above the greatest response: under a log link, and any other.
_LOG_MARGIN, _MARGIN = 1e10, 1e2
#: Newton's curvature is kept above this share of its expectation, so that each step goes downhill.
_LEAST_CURVATURE = 0.1
#: This lets a straight fit pass the end of the range by well under a thousandth of an error.
_STIFF = 1e3
#: A score fades beyond the cap for so many units of η, and so never underflows.
_MOST_FADING = 200.0
#: The families whose variance has a parameter that can be estimated: its name and its range.
FREE_PARAMETERS = {
    families.NegativeBinomial: ("alpha", 1e-6, 1e3),
    families.Tweedie: ("var_power", 1.02, 1.98),
}


class Quasi(Family):
    """Any of statsmodels' families and links, as ``glm``, with the mean held within bounds."""

    binnable = True
    #: Beyond the end of the link's range, the curvature is this many times that at the end.
    stiffness = 1.0

    def __init__(
        self, glm: Any, low: float = 0.0, high: float = np.inf, prior_mean: float | None = None
    ) -> None:
        self.glm, self.low, self.high, self.prior_mean = glm, low, high, prior_mean
        self.counts_trials = isinstance(glm, families.Binomial)
        self.fixed_scale = isinstance(glm, (families.Binomial, families.Poisson))
        self.normal_errors = isinstance(glm, families.Gaussian)
        self._power, self.link_name = isinstance(glm.link, links.Power), type(glm.link).__name__
        self.identity_link = self._power and glm.link.power == 1
        self.log_link = isinstance(glm.link, links.Log)
        bounded = isinstance(glm.link, links.LogC) or (self.log_link and self.counts_trials)
        self._endless = not (self._power or bounded)
        with np.errstate(all="ignore"):
            self._floor, self._ceiling = sorted(map(float, self.link(np.array([low, high]))))

    @property
    def title(self) -> str:
        return type(self.glm).__name__

    def within(self, low: float, high: float, prior_mean: float | None = None) -> Quasi:
        return type(self)(self.glm, low, high, prior_mean)

    def for_a_line(self, straight: bool) -> Quasi:
        """A line pulls on one row at the boundary with all its rows, so it needs a stiffer wall."""
        stiffness = _STIFF if straight else 1.0
        if self._endless or self.quadratic or stiffness == self.stiffness:
            return self
        other = copy.copy(self)
        other.stiffness = stiffness
        return other

    def loss(self, y: Array, w: Array) -> Loss:
        """The bounds on the mean follow from the family and the size of the response."""
        if self.counts_trials:
            ends = (isinstance(self.glm.link, links.LogC), self.log_link)
            low, gap = (_SMALL_PROBABILITY if e or self._power else _TINY_PROBABILITY for e in ends)
            return Loss(self.within(low, 1.0 - gap, 0.5), y, w)
        if self.normal_errors and self.identity_link:
            return Loss(self.within(Family.low, Family.high), y, w)
        least = min(float(np.average(np.abs(y), weights=w)), float(y[y > 0].min()))
        margin = _LOG_MARGIN if self.log_link else _MARGIN
        low, high = least / margin**0.5 / _MARGIN, float(y.max()) * margin
        return Loss(self.within(low, high, least if y.min() <= 0 else None), y, w)

    def clip(self, eta: Array) -> Array:
        return np.minimum(np.maximum(eta, self._floor), self._ceiling)

    def _passes_cap(self, eta: Array) -> bool:
        return bool(eta.size and (eta.min() < self._floor or eta.max() > self._ceiling))

    def beyond_range(self, y: Array, eta: Array) -> Array | None:
        """What the deviance gains beyond the cap, so that its slope stays that of `score`."""
        if not self._passes_cap(eta):
            return None
        inside = self.clip(eta)
        (_, score, information), beyond = self._inside(y, inside), eta - inside
        if self._endless:  # A line, for a row whose response lies the other way.
            return 2 * np.maximum(-score * beyond, 0.0)
        return beyond * (self.stiffness * information * beyond - 2 * score)

    def on_boundary(self, mu: Array) -> Array:
        if self._endless or self.quadratic:
            return super().on_boundary(mu)
        if not self.counts_trials:
            return (mu <= 2 * self.low) | (mu >= self.high / 2)
        low, high = (gap >= _SMALL_PROBABILITY / 2 for gap in (self.low, 1 - self.high))
        return low & (mu <= 2 * self.low) | high & (1 - mu <= 2 * (1 - self.high))

    @property
    def safe_link(self) -> str:
        """The same family with a link whose range has no end, as a user would write it."""
        usual = self.fixed_scale or isinstance(
            self.glm, (families.NegativeBinomial, families.Tweedie)
        )
        return f"{self.title}({'' if usual else 'links.Log()'})"

    def link(self, mu: Array) -> Array:
        mu = np.minimum(np.maximum(mu, self.low), self.high)
        # statsmodels floors the log's argument at 2e-16, which is not small in every unit.
        return np.log(mu) if self.log_link else self.glm.link(mu)

    def mean(self, eta: Array) -> Array:
        return self.glm.link.inverse(self.clip(eta))

    def mean_slope(self, eta: Array) -> Array:
        return self.glm.link.inverse_deriv(self.clip(eta))

    def unit(self, eta: Array) -> Array | float:
        return 0.3 * np.abs(self.clip(eta)) if self._power else 1.0

    def variance(self, mu: Array) -> Array:
        """V(μ)."""
        # statsmodels floors some variances at 2e-16, which is not small in every unit.
        if isinstance(self.glm, families.NegativeBinomial):
            return mu + self.glm.alpha * mu * mu
        return self.glm.variance(mu)

    def _moments(self, eta: Array) -> tuple[Array, Array, Array]:
        mu, slope = self.glm.link.inverse(eta), self.glm.link.inverse_deriv(eta)
        return mu, slope, slope / self.variance(mu)

    def score(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        """Return μ, the quasi-score ρ₁(y − μ), and the information ρ₂.

        Beyond the cap of an endless link, the last two fade exponentially in a row whose response
        lies that way. Otherwise a wild value would multiply what is left of them. Where the link's
        range ends, the score goes on as a steep line, which holds the optimum on that boundary.
        """
        if not self._passes_cap(eta):
            return self._inside(y, eta)
        inside = self.clip(eta)
        mu, score, information = self._inside(y, inside)
        if not self._endless:
            information = information * np.where(eta == inside, 1.0, self.stiffness)
            return mu, score - information * (eta - inside), information
        beyond = np.minimum(np.abs(eta - inside), _MOST_FADING) * ((eta - inside) * score > 0)
        return mu, score * np.exp(-beyond), information * np.exp(-beyond)

    def _inside(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        mu, slope, rho1 = self._moments(eta)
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
        curvature = np.maximum(expected - bend * (y - mu), _LEAST_CURVATURE * expected)
        return rho1 * (y - mu) - curvature * (eta - inside), curvature

    def unit_deviance(self, y: Array, mu: Array) -> Array:
        return self.glm.resid_dev(y, mu) ** 2

    def log_likelihood(self, rows: Any, mu: Array, scale: float) -> float:
        """Under sampling weights it is a pseudo-likelihood, as survey packages report."""
        glm, weights = copy.copy(self.glm), 1.0 if rows.var_weights is None else rows.var_weights
        counts = rows.frequencies if rows.sampling_weights is None else rows.sampling_weights
        if rows.trials is not None:
            glm.n = rows.trials
        if self.fixed_scale or has_fixed_dispersion(glm):
            scale = 1.0  # These distributions have no scale parameter.
        with np.errstate(all="ignore"):  # If it overflows, the summary says so.
            if is_compound_poisson(glm):
                return float(
                    counts @ tweedie.log_density(rows.y, mu, scale / weights, glm.var_power)[0]
                )
            value = float(glm.loglike(rows.y, mu, weights * np.ones(len(mu)), counts, scale))
        return value if np.isfinite(value) else np.nan

    def can_simulate(self, y: Array, w: Array) -> bool:
        counts = (w * y, w) if self.counts_trials else (w * y,)
        return self.fixed_scale and all(np.allclose(count, count.round()) for count in counts)

    def simulate(self, w: Array, mu: Array, rng: np.random.Generator) -> Array:
        if self.counts_trials:
            return rng.binomial(w.round().astype(np.int64), mu) / w
        return rng.poisson(w * mu) / w


class _Normal(Quasi):
    quadratic = True

    def clip(self, eta: Array) -> Array:
        return eta

    def mean(self, eta: Array) -> Array:
        return eta

    def score(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        return eta, y - eta, np.ones(eta.shape)

    def unit_deviance(self, y: Array, mu: Array) -> Array:
        return (y - mu) ** 2

    def beyond_range(self, y: Array, eta: Array) -> None:
        return None


class _Logistic(Quasi):
    def mean(self, eta: Array) -> Array:
        return 1.0 / (1.0 + np.exp(-self.clip(eta)))

    def _inside(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        mu = 1.0 / (1.0 + np.exp(-eta))
        return mu, y - mu, mu * (1.0 - mu)

    def newton(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return self._inside(y, self.clip(eta))[1:]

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

    def _inside(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        mu = np.exp(eta)
        return mu, y - mu, mu

    def newton(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return self._inside(y, self.clip(eta))[1:]

    def saturated(self, y: Array, w: Array) -> float:
        return 2.0 * float(w @ (xlogy(y, y) - y))

    def misfit(self, y: Array, w: Array, eta: Array, mu: Array) -> float:
        return 2.0 * float(w @ (mu - y * self.clip(eta)))


def as_family(family: Any) -> Family:
    """The user's family as a `Family`. The three common canonical pairs have quick forms."""
    if isinstance(family, Family):
        return family
    general = Quasi(family)
    if type(family) is families.Gaussian and general.identity_link:
        return _Normal(family)
    if type(family) is families.Poisson and general.log_link:
        return _LogPoisson(family)
    # Probit, CLogLog and Cauchy inherit from Logit, so isinstance would not do.
    if type(family) is families.Binomial and type(family.link) is links.Logit:
        return _Logistic(family)
    return general


def with_parameter(family: Any, value: float) -> Any:
    """A new family of one of the `FREE_PARAMETERS`' kinds, with the same link."""
    name = FREE_PARAMETERS[type(family)][0]
    return type(family)(link=copy.deepcopy(family.link), check_link=False, **{name: float(value)})


def is_compound_poisson(family: Any) -> bool:
    """Whether it is a Tweedie family with a power between 1 and 2, and its exact likelihood."""
    return isinstance(family, families.Tweedie) and 1 < family.var_power < 2 and not family.eql


def has_fixed_dispersion(family: Any) -> bool:
    """Whether the family's distribution has no σ² beside its own parameter."""
    return isinstance(family, families.NegativeBinomial)


def are_alike(one: Any, two: Any) -> bool:
    """Whether two of the user's families have the same link and variance function."""
    if isinstance(one, Family) or type(one) is not type(two):
        return type(one) is type(two) and one.arguments == two.arguments
    probe = np.array([0.25, 0.5])
    same = isinstance(one, families.Binomial) or np.allclose(
        one.variance(probe), two.variance(probe)
    )
    return same and np.allclose(one.link(probe), two.link(probe))


def least_squares(y: Array, w: Array) -> Loss:
    """The loss for a working response."""
    return _Normal(families.Gaussian()).loss(y, w)


def log_gamma(y: Array, w: Array) -> Loss:
    """The loss for a mean of squares."""
    return Quasi(families.Gamma(links.Log())).loss(y, w)
