"""What is averaged over the rows in a margin, a contrast or an effect.

An outcome is a function of each row's η, and perhaps of a nuisance such as the baseline hazard. It
gives its values, their slopes in η, and what the nuisance adds to their error. `Scenario` does the
rest, in the same way for all of them.
"""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.design.rows.new_rows import NewRows
from sim_efm.fitting.fitted import Fitted
from sim_efm.loss.base import Family
from sim_efm.loss.coupled import NuisanceError
from sim_efm.loss.ordinal import Ordinal
from sim_efm.prediction.baseline import Baseline, read_times, rows_by_code
from sim_efm.prediction.estimates import PROBABILITY, LogLog
from sim_efm.prediction.uncertainty import Uncertainty

#: For a restricted mean, the times between events are pooled into at most so many periods. That
#: changes it by about the square of the hazard within one period.
_PERIODS = 200


class Outcome:
    """The mean of the response. Where only ratios are modelled, it is the log of the ratio."""

    #: Whether the outcome uses each row's stratum, which can then be set like a variable.
    by_stratum = False

    def __init__(self, fitted: Fitted) -> None:
        self.fitted = fitted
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

    def nuisance_error(self, points: NewRows, eta: Array, weights: Array) -> NuisanceError | None:
        """How Σ weights × values varies through a nuisance, if it depends on one."""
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

    def nuisance_error(self, points: NewRows, eta: Array, weights: Array) -> NuisanceError:
        """Here ``influence`` is for one unit of each row's score."""
        state, pull = self.fitted.state, weights * self.values(points, eta)[1]
        if len(pull) != len(state.weight):  # A row of averages has the average of the effects.
            pull = pull.sum() * self.fitted.rows.shares(self.fitted.spec.kind)
        moves = pull / state.weight - state.expansion.net(pull / state.weight)
        return NuisanceError(-state.weight * moves, moves, np.sqrt(state.weight) * moves)

    def _robust_addition(self, gradients: Array, influence: Array) -> Array:
        """An effect that lies within a cluster is hidden from that cluster's summed scores."""
        fitted, state = self.fitted, self.fitted.state
        loss: Any = state.problem.loss
        hidden = loss.nested_part(fitted.sampling.groupings, state.weight, influence)
        seen = super()._robust_addition(gradients, state.scores[:, None] * (influence - hidden))
        return seen + (hidden.T * fitted.leverage.row_squares(0.5)) @ hidden


class Category(Outcome):
    """The probability of one category of an ordered response."""

    def __init__(self, fitted: Fitted, number: int) -> None:
        super().__init__(fitted)
        name, level = fitted.spec.response, fitted.spec.categories[number]
        self.words, self.label = f"P({name} = {level})", {name: level}
        self.scale, self.is_probability = PROBABILITY, True
        self._number, self._family = number, cast(Ordinal, fitted.family)
        # The probability rises with the threshold above it, and falls with the one below.
        self._signs = np.diff(np.eye(len(fitted.spec.categories))[number]) * -1.0

    def values(self, points: NewRows, eta: Array) -> tuple[Array, Array]:
        probabilities, density = self._family.probabilities(eta)
        return probabilities[:, self._number], -density @ self._signs

    def nuisance_error(self, points: NewRows, eta: Array, weights: Array) -> NuisanceError | None:
        slopes = weights @ self._family.probabilities(eta)[1] * self._signs
        return self.fitted.state.expansion.nuisance_error(slopes)


class Risk(Outcome):
    """The probability of the event by some time: 1 − exp{−Λ₀(time) exp η}."""

    by_stratum = True

    def __init__(self, fitted: Fitted, time: float) -> None:
        super().__init__(fitted)
        self.baseline, self.time = Baseline.of(fitted, "time="), time
        self.words, self.label = f"the risk of the event by time {time:g}", {"time": time}
        self.plural = "the risk of the event by each time"
        self.ratio, self.scale, self.is_probability = None, LogLog(), True

    def _strata(self, points: NewRows) -> Array:
        """Each row's stratum. A row that has no share in the average takes another row's."""
        strata = self.fitted.rows.strata if points.groups is None else points.groups[:, 0]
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

    def nuisance_error(self, points: NewRows, eta: Array, weights: Array) -> NuisanceError:
        (strata, risk, hazard), baseline = self._parts(points, eta), self.baseline
        slopes = np.bincount(strata, weights * risk * np.exp(-hazard), baseline.stratum[-1] + 1)
        passed = baseline.time <= self.time + baseline.slack
        return baseline.error(slopes[baseline.stratum] * passed)


class RestrictedMean(Risk):
    """The mean time without the event, up to some time: the area under the survival curve."""

    def __init__(self, fitted: Fitted, time: float) -> None:
        super().__init__(fitted, time)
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

    def nuisance_error(self, points: NewRows, eta: Array, weights: Array) -> NuisanceError:
        risk, slopes = self.fitted.family.mean(eta), np.zeros(len(self.baseline.jump))
        for stratum, rows in rows_by_code(self._strata(points)):
            widths, period, _, hazards = self._periods(stratum)
            lost = (weights * risk)[rows] @ np.exp(-np.outer(risk[rows], hazards))
            # A jump lowers the survival curve in all the time that follows it.
            slopes[self.baseline.span(stratum)] = -(widths * lost[period])[:0:-1].cumsum()[::-1]
        return self.baseline.error(slopes)


def outcomes_of(fitted: Fitted, time: Any = None, restricted_mean: bool = False) -> list[Outcome]:
    """What a model's averages are of: one outcome, or one for each category or time."""
    if time is None and fitted.spec.categories:
        return [Category(fitted, k) for k in range(len(fitted.spec.categories))]
    if time is None:
        return [AbsorbedMean(fitted) if fitted.spec.absorbed else Outcome(fitted)]
    if not fitted.family.censored:
        raise ValueError(
            f"time= is for a Cox model, but the response {fitted.spec.response} is not a survival "
            "time. Leave time out."
        )
    kind = RestrictedMean if restricted_mean else Risk
    return [kind(fitted, float(one)) for one in read_times(time, "time")]
