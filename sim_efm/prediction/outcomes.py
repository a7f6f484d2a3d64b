"""What is averaged over the rows in a margin, a contrast or an effect.

An outcome is a function of each row's η, and perhaps of a nuisance such as the baseline hazard. It
gives its values, their slopes in η, and what the nuisance adds to their error. `Scenario` does the
rest, in the same way for all of them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.design.rows.new_rows import NewRows
from sim_efm.fitting.fitted import Fitted, of_levels
from sim_efm.loss.base import Family
from sim_efm.loss.coupled import NuisanceError
from sim_efm.loss.effects import Effects
from sim_efm.loss.ordinal import Ordinal
from sim_efm.prediction.baseline import Baseline, read_times, rows_by_code
from sim_efm.prediction.estimates import PROBABILITY, LogLog
from sim_efm.prediction.population import Population
from sim_efm.prediction.uncertainty import Uncertainty

#: For a restricted mean, the times between events are pooled into at most so many periods. That
#: changes it by about the square of the hazard within one period.
_PERIODS = 200
#: The integral over random intercepts has this step and reach, in their standard deviations. Its
#: relative error is then under 10⁻⁶.
_STEP, _REACH = 0.5, 6.0


class Terms(NamedTuple):
    """A sum of ``weights`` times the outcome at some ``points``, whose linear predictor is ``eta``.

    ``pulls`` is the slope of that sum in the effect of each fitted row's levels.
    """

    points: NewRows
    eta: Array
    weights: Array
    pulls: Array


class Outcome:
    """The mean of the response. Where only ratios are modelled, it is the log of the ratio."""

    #: Whether the outcome uses each row's stratum, which can then be set like a variable.
    by_stratum = False

    def __init__(self, population: Population) -> None:
        self.population = population
        self.fitted = fitted = population.fitted
        #: The outcome in words, and the words for several of its kind.
        self.words = self.plural = fitted.spec.outcome
        #: What tells this outcome from the others in the same table.
        self.label: dict[str, Any] = {}
        #: The name of the ratio, if the values are its logs.
        self.ratio = fitted.family.ratio
        #: The link on whose scale an average's interval is symmetric.
        self.scale = fitted.family
        self.is_probability = fitted.family.counts_trials

    def values(self, points: NewRows, eta: Array) -> tuple[Array, Array]:
        """The outcome in each row, and its slope in η."""
        if self.ratio:
            return eta, np.ones(len(eta))
        return self.fitted.family.mean(eta), self.fitted.family.mean_slope(eta)

    def at_limit(self, means: Array) -> Array:
        """The outcome in rows whose mean is at one of its bounds."""
        return means

    def effects(self) -> Array | float:
        """What the levels of the groups add to the η of each of the population's rows."""
        return 0.0

    def most_df(self, df: Array) -> Array:
        """The degrees of freedom, given those of the curves' and coefficients' error."""
        return df

    def nuisance_error(self, terms: Terms) -> NuisanceError | None:
        """How the sum of some terms varies through a nuisance, if it depends on one."""
        return None

    def added_covariance(self, gradients: Array, nuisance: Array) -> Array:
        """What a `NuisanceError` adds: by its influence if the fit is robust, or else its root."""
        if self.fitted.robust:
            return self._robust_addition(gradients, nuisance)
        return self.fitted.sampling.scale * nuisance.T @ nuisance

    def _robust_addition(self, gradients: Array, influence: Array) -> Array:
        own, sampling = Uncertainty.of(self.fitted).influence(gradients), self.fitted.sampling
        return sampling.of_influence(own + influence) - sampling.of_influence(own)


class AbsorbedMean(Outcome):
    """The mean with absorbed effects, which take back a part of any change in η."""

    def effects(self) -> Array:
        return np.nan_to_num(of_levels(self.fitted.fit.effects, self.population.rows.groups))

    def nuisance_error(self, terms: Terms) -> NuisanceError:
        """Here ``influence`` is for one unit of each row's score."""
        state, pull = self.fitted.state, terms.pulls
        moves = pull / state.weight - state.expansion.net(pull / state.weight)
        return NuisanceError(-state.weight * moves, moves, np.sqrt(state.weight) * moves)

    def _robust_addition(self, gradients: Array, influence: Array) -> Array:
        """An effect that lies within a cluster is hidden from that cluster's summed scores."""
        fitted, state = self.fitted, self.fitted.state
        loss: Any = state.problem.loss
        hidden = loss.nested_part(fitted.sampling.groupings, state.weight, influence)
        seen = super()._robust_addition(gradients, state.scores[:, None] * (influence - hidden))
        return seen + (hidden.T * fitted.leverage.row_squares(0.5)) @ hidden


class MixedMean(Outcome):
    """The mean over the normal distribution of the random intercepts that are not known.

    The population's known ones are at their predictions, whose errors count (Henderson, 1975).
    """

    def __init__(self, population: Population) -> None:
        super().__init__(population)
        assert self.fitted.fit.variances is not None
        self._known = population.known_terms
        self._variances = self.fitted.fit.variances * ~self._known
        # Under the identity link, their distribution changes no mean.
        self._sd = 0.0 if self.fitted.family.identity_link else float(self._variances.sum() ** 0.5)

    def effects(self) -> Array:
        own = zip(self.fitted.fit.effects, self._known, strict=True)
        return of_levels(tuple(b * known for b, known in own), self.population.rows.groups)

    def _expected(self, function: Callable[[Array], Array], eta: Array, power: int = 0) -> Array:
        """The mean of z^power × function(η + SD × z), by the trapezoid rule in a normal z.

        That rule converges geometrically. Its step is at most one unit of η, and it reaches far
        enough for a log link, which shifts the integrand by one SD.
        """
        step = min(_STEP, 1 / self._sd)
        z = step * np.arange(-(count := int((_REACH + self._sd) / step)), count + 1)
        weights = step * z**power * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        return np.asarray(
            sum(w * function(eta + self._sd * x) for x, w in zip(z, weights, strict=True))
        )

    def values(self, points: NewRows, eta: Array) -> tuple[Array, Array]:
        if not self._sd:
            return super().values(points, eta)
        family = self.fitted.family
        return self._expected(family.mean, eta), self._expected(family.mean_slope, eta)

    def most_df(self, df: Array) -> Array:
        return np.full(len(df), self.fitted.residual_df) if self._known.all() else df

    def nuisance_error(self, terms: Terms) -> NuisanceError:
        """``root`` starts with the move for a standard error of each variance."""
        here: Any = self.fitted.state.expansion
        assert self.fitted.fit.variances is not None
        varying, loss, weight = self.fitted.fit.variances > 0, here.loss, here.projection.weight
        moves, pull, own = np.zeros(varying.sum()), np.zeros(len(weight)), []
        if self._sd:
            slope = terms.weights @ self._expected(self.fitted.family.mean_slope, terms.eta, 1)
            in_logs = slope / (2 * self._sd) * self._variances[varying]
            moves = in_logs @ np.linalg.cholesky(loss.components.covariance)
        if (known := self._known[varying][loss.factors.order]).any():
            levels = Effects(here.projection, terms.pulls / weight, known).all
            taken = here.projection.read(levels)
            own = [np.sqrt(weight) * taken]
            own += [b / ratio**0.5 for b, ratio in zip(levels, loss.ratios, strict=True)]
            pull = -weight * taken
        root = np.concatenate([moves, *own])
        return NuisanceError(pull, root, root)

    def added_covariance(self, gradients: Array, nuisance: Array) -> Array:
        """An error in a variance moves the mean directly, and also through the curves."""
        sampling = self.fitted.sampling
        through = sampling.through_variances(Uncertainty.of(self.fitted).in_scores(gradients))
        both = through @ nuisance[: through.shape[1]]
        return sampling.scale * nuisance.T @ nuisance + both + both.T


class Category(Outcome):
    """The probability of one category of an ordered response."""

    def __init__(self, population: Population, number: int) -> None:
        super().__init__(population)
        fitted = self.fitted
        name, level = fitted.spec.response, fitted.spec.categories[number]
        self.words, self.label = f"P({name} = {level})", {name: level}
        self.scale, self.is_probability = PROBABILITY, True
        self._number, self._family = number, cast(Ordinal, fitted.family)
        self._count = len(fitted.spec.categories)

    def values(self, points: NewRows, eta: Array) -> tuple[Array, Array]:
        probability, density = self._family.of_category(eta, self._number)
        return probability, density[:, 0] - density[:, 1]

    def at_limit(self, means: Array) -> Array:
        return 1.0 * (means == self._number)

    def nuisance_error(self, terms: Terms) -> NuisanceError | None:
        """The probability falls with the threshold below it, and rises with the one above."""
        slopes, density = (
            np.zeros(self._count + 1),
            self._family.of_category(terms.eta, self._number)[1],
        )
        slopes[self._number : self._number + 2] = terms.weights @ density * [-1, 1]
        slopes = slopes[1:-1]
        return self.fitted.state.expansion.nuisance_error(slopes)


class Risk(Outcome):
    """The probability of the event by some time: 1 − exp{−Λ₀(time) exp η}."""

    by_stratum = True

    def __init__(self, population: Population, time: float) -> None:
        super().__init__(population)
        self.baseline, self.time = Baseline.of(self.fitted, "time="), time
        population.check_people()
        self.words, self.label = f"the risk of the event by time {time:g}", {"time": time}
        self.plural = "the risk of the event by each time"
        self.ratio, self.scale, self.is_probability = None, LogLog(), True

    def _strata(self, points: NewRows) -> Array:
        """Each row's stratum. A row that has no share in the average takes another row's."""
        strata = self.fitted.baseline_of(points)
        strata = np.where(points.complete, strata, strata[points.complete][0])
        self.baseline.check_follow_up(strata, self.time)
        return strata

    def _parts(self, points: NewRows, eta: Array) -> tuple[Array, Array, Array]:
        """Each row's stratum, relative hazard, and cumulative hazard."""
        strata, risk = self._strata(points), self.fitted.family.mean(eta)
        return strata, risk, risk * self.baseline.cumulative(strata, np.array([self.time]))[:, 0]

    def values(self, points: NewRows, eta: Array) -> tuple[Array, Array]:
        hazard = self._parts(points, eta)[2]
        return -np.expm1(-hazard), hazard * np.exp(-hazard)

    def nuisance_error(self, terms: Terms) -> NuisanceError:
        points, eta, weights, _ = terms
        (strata, risk, hazard), baseline = self._parts(points, eta), self.baseline
        slopes = np.bincount(strata, weights * risk * np.exp(-hazard), baseline.stratum[-1] + 1)
        passed = baseline.time <= self.time + baseline.slack
        return baseline.error(slopes[baseline.stratum] * passed)


class RestrictedMean(Risk):
    """The mean time without the event, up to some time: the area under the survival curve."""

    def __init__(self, population: Population, time: float) -> None:
        super().__init__(population, time)
        self.words = f"the difference in mean survival time up to {time:g} (RMST)"
        self.plural = "the difference in mean survival time up to each time (RMST)"
        self.scale, self.is_probability = Family(), False

    def _periods(self, stratum: int) -> tuple[Array, Array, Array, Array]:
        """The time before and after each jump, and its period; each period's length and mean Λ₀."""
        own = self.baseline.span(stratum)
        times = np.minimum(self.baseline.time[own], self.time)
        widths = np.diff(times, prepend=0.0, append=self.time)
        before = max(int((times < self.time).sum()) + 1, _PERIODS)
        period = np.minimum(np.arange(len(widths)) * _PERIODS // before, _PERIODS - 1)
        lengths = np.bincount(period, widths)
        hazards = np.bincount(period, widths * np.append(0.0, self.baseline.jump[own].cumsum()))
        return widths, period, lengths, hazards / (lengths + 1e-300)

    def values(self, points: NewRows, eta: Array) -> tuple[Array, Array]:
        risk, (mean, slope) = self.fitted.family.mean(eta), np.empty((2, len(eta)))
        for stratum, rows in rows_by_code(self._strata(points)):
            _, _, lengths, hazards = self._periods(stratum)
            survival = np.exp(-np.outer(risk[rows], hazards))
            mean[rows], slope[rows] = survival @ lengths, survival @ (lengths * hazards)
        return mean, -risk * slope

    def at_limit(self, means: Array) -> Array:
        return np.full(len(means), self.time)

    def nuisance_error(self, terms: Terms) -> NuisanceError:
        points, eta, weights, _ = terms
        risk, slopes = self.fitted.family.mean(eta), np.zeros(len(self.baseline.jump))
        for stratum, rows in rows_by_code(self._strata(points)):
            widths, period, _, hazards = self._periods(stratum)
            lost = (weights * risk)[rows] @ np.exp(-np.outer(risk[rows], hazards))
            # A jump lowers the survival curve in all the time that follows it.
            slopes[self.baseline.span(stratum)] = -(widths * lost[period])[:0:-1].cumsum()[::-1]
        return self.baseline.error(slopes)


def check_time(fitted: Fitted, time: Any) -> None:
    """Refuse a time for a response that is not one."""
    if time is not None and not fitted.family.censored:
        raise ValueError(
            f"time= is for a Cox model, but the response {fitted.spec.response} is not a survival "
            "time. Leave time out."
        )


def outcomes_of(
    population: Population, time: Any = None, restricted_mean: bool = False
) -> list[Outcome]:
    """What a model's averages are of: one outcome, or one for each category or time."""
    fitted = population.fitted
    if time is None and fitted.spec.categories:
        return [Category(population, k) for k in range(len(fitted.spec.categories))]
    if time is None and fitted.has_intercepts:
        return [MixedMean(population)]
    if time is None:
        return [AbsorbedMean(population) if fitted.spec.absorbed else Outcome(population)]
    check_time(fitted, time)
    kind = RestrictedMean if restricted_mean else Risk
    return [kind(population, float(one)) for one in read_times(time, "time")]
