"""Average predictions with some variables set by hand, and their standard errors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from sim_efm.common.arrays import Array
from sim_efm.common.messages import listing
from sim_efm.covariance.distributions import StudentT
from sim_efm.design.formulas.expressions import as_plain
from sim_efm.design.response import log_unit
from sim_efm.design.rows.new_rows import NewRows
from sim_efm.fitting.estimability import BROKEN, not_estimable
from sim_efm.prediction.average import Average
from sim_efm.prediction.bands import Likelihood
from sim_efm.prediction.outcomes import Terms
from sim_efm.prediction.uncertainty import Uncertainty
from sim_efm.prediction.variables import Variables

#: The scales of a contrast that are differences. The others are ratios.
DIFFERENCES = ("difference", "rmst")
#: Setting variables takes the fit beyond its data if this share of the rows leave an index's range.
_MANY_OUTSIDE = 0.1
#: A derivative is a central difference over this share of the variable's spread.
STEP = 1e-5
_AT_LIMIT = (
    "An average has no standard error where all its rows are at a limit, since their response "
    "never varies. Merge that group with another, or use an exact interval for its rows."
)
_CERTAIN = (
    "A ratio is NaN, because an average probability is 0 or 1 to rounding error. If a rise of 1 is "
    "far beyond the range of a variable, change its units."
)


class Scenario(Variables):
    """Averages of the ``outcome`` over some `Variables`."""

    def average(
        self, variables: Mapping[str, Any], times: Any = None, log: bool = False
    ) -> Average:
        """The mean of the predictions, or of their logs, each ``times`` a factor.

        A factor makes it half of a difference quotient.
        """
        derivative = times is not None
        points, share = self.points(variables, derivative), self.share
        times = np.ones(len(share)) if times is None else times
        if self._pooled:
            points, share, times = self._pool(points, times)
        family, eta = self.fitted.family, self.fitted.linear_predictor(points)
        limited = np.zeros(len(eta), bool) if points.limits is None else ~np.isnan(points.limits)
        free = share * ~limited
        self._check_range(points, free, variables)
        mean, slope = self.outcome.values(points, eta)
        if points.limits is not None:
            mean = np.where(limited, self.outcome.at_limit(points.limits), mean)
        capped = bool(family.is_capped(family.mean(eta[free > 0])).any())
        self.capped |= capped
        unknown = capped or not self._is_estimable(points, free, derivative)
        weights = free * times
        if log and not self.outcome.ratio:
            mean, weights = self._logs(mean, weights)
        value = np.nan if unknown else float(share @ (times * mean))
        if self.fitted.fit.covariance is None:
            return Average(value)
        if not free.any():
            self.notes += [_AT_LIMIT] if _AT_LIMIT not in self.notes else []
            return Average(value)
        uncertainty, pulls = Uncertainty.of(self.fitted), weights * slope
        parts = share * (times * mean - value) if self._sampled else np.zeros(0)
        gradient = uncertainty.linearise(points, pulls)
        if self._pooled:  # A row of averages has the average of the levels' effects.
            pulls = pulls.sum() * self.share
        terms = Terms(points, eta, weights, pulls[self.population.was_fitted])
        if (error := self.outcome.nuisance_error(terms)) is None:
            return Average(value, gradient, parts)
        gradient += uncertainty.linearise(self.fitted.rows, error.pull)
        return Average(
            value, gradient, parts, error.influence if self.fitted.robust else error.root
        )

    def _logs(self, mean: Array, weights: Array) -> tuple[Array, Array]:
        """The logs of the predictions, and the weights times those logs' slopes."""
        if unit := self.log_unit():
            return unit * mean, unit * weights
        if (mean[weights != 0] <= 0).any():
            raise ValueError(
                'Some predictions are 0 or less, so they have no elasticity. Use "dydx" or "dyex".'
            )
        return np.log(np.abs(mean) + 1e-300), weights / (np.abs(mean) + 1e-300)

    @property
    def _sampled(self) -> bool:
        return self.population.sampled and not self._pooled

    @property
    def whom(self) -> str:
        """Whom the averages are for, in words."""
        how = "geometrically " if self.outcome.ratio else ""
        return f"{how}averaged over {self.population.words(self.with_limits)}"

    def log_unit(self) -> float:
        """The natural log of the base, if the response is a logarithm, and otherwise 0.

        Its mean is then the log of a geometric mean, and ratios are of that.
        """
        return 0.0 if self.fitted.family.ratio else log_unit(self.fitted.spec.response)

    def _is_estimable(self, points: NewRows, share: Array, derivative: bool) -> bool:
        """Whether the points keep the relations that the fitted rows' columns obey."""
        heights = self.fitted.fit.height_departures
        releveled = np.any(heights(self._level) != heights(self.rows.level))
        if self._level is not None:  # Nor can a row be moved to a level that has no curve.
            releveled |= (self._level < 0)[(self.share if self._pooled else share) > 0].any()
        if self.fitted.fit.null_direction is None and not releveled:
            return True
        before = self.fitted.fit.departures(self.rows.columns)
        moved = self.fitted.fit.departures(points.columns) - (
            self.share @ before if self._pooled else before
        )
        kept = np.abs(moved) < BROKEN * (STEP if derivative else 1.0)
        if not (self._pooled or self.population.was_fitted.all()):  # One may have left its limit.
            if points.groups is None:
                points = replace(points, groups=self.rows.groups)
            kept = np.where(self.population.was_fitted, kept, ~self.fitted.inestimable(points))
        if kept[share > 0].all() and not releveled:
            return True
        if (text := not_estimable("A quantity in this table")) not in self.notes:
            self.notes.append(text)
        return False

    def _pool(self, points: NewRows, times: Array) -> tuple[NewRows, Array, Array]:
        """One row of averages: for each level that has a curve, with its share."""
        share: Array = np.ones(1)
        if points.level is not None:
            share = np.bincount(np.maximum(points.level, 0), self.share)
        assert points.offset is not None
        columns, offset = (
            np.array([self.share @ v] * len(share)) for v in (points.columns, points.offset)
        )
        pooled = NewRows(columns, offset, points.labels, share > 0, np.arange(len(share)))
        return pooled, share, np.full(len(share), self.share @ times)

    def _check_range(self, points: NewRows, share: Array, variables: Mapping[str, Any]) -> None:
        for k, index in enumerate(self.fitted.fit.indices):
            t, (low, high) = self.fitted.position(points.columns, k), index.limits(points.level)
            outside = share @ ((t < low - 0.01) | (t > high + 0.01))
            if outside > _MANY_OUTSIDE:
                whose = "the index's" if len(index.curves) == 1 else "their level's"
                given = [v for v in variables if variables[v] is not self._inputs.get(v)]
                if not self._warned.intersection(given):
                    self._warn(
                        given,
                        f"With {listing(given)} changed, {outside:.0%} of the rows lie beyond "
                        f"{whose} fitted range.",
                    )

    def covariance(self, results: list[Average]) -> Array:
        """Averages for a whole population also vary with the rows that were drawn from it."""
        known = [k for k, result in enumerate(results) if result.has_error]
        covariance = np.full((len(results),) * 2, np.nan)
        if not known:
            return covariance
        gradients = np.array([results[k].gradient for k in known])
        own = Uncertainty.of(self.fitted).covariance(gradients)
        if (nuisance := np.array([results[k].nuisance for k in known])).size:
            own += self.outcome.added_covariance(gradients, nuisance.T)
        if (parts := np.array([results[k].parts for k in known])).size:
            own += self.population.covariance(parts.T)
        np.fill_diagonal(own, np.abs(np.diag(own)))  # Rounding can go below 0.
        covariance[np.ix_(known, known)] = own
        return covariance

    def degrees_of_freedom(self, gradients: Array) -> Array:
        """ν for the estimates with these gradients."""
        df = self.outcome.most_df(Uncertainty.of(self.fitted).degrees_of_freedom(gradients))
        return np.minimum(df, self.population.df) if self.population.unconditional else df

    def distribution(self, results: list[Average]) -> StudentT:
        """The values of some averages, or of their sums and multiples, with errors and ν."""
        known = [k for k, result in enumerate(results) if result.has_error]
        df = np.full(len(results), np.inf)
        if known:
            df[known] = self.degrees_of_freedom(np.array([results[k].gradient for k in known]))
        if (df == 0).any():
            self.notes.append(
                "An estimate that rests on fixed effects for the clusters has 0 df, and no "
                "interval: clustered errors cannot measure it. For that estimate, fit without "
                "clusters."
            )
        values = np.array([result.value for result in results])
        return StudentT(values, np.sqrt(np.diag(self.covariance(results))), df)

    def likelihood(self, results: list[Average]) -> Likelihood:
        """What limits the intervals of some averages near a bound."""
        return Likelihood(self.fitted, [result.gradient for result in results])

    def contrast(self, first: Mapping[str, Any], second: Mapping[str, Any], scale: str) -> Average:
        """One setting's average against another's, on the scale where that is a difference."""
        geometric = bool(self.outcome.ratio or (scale == "ratio" and self.log_unit()))
        one, two = (self.average(self.set(s), log=geometric) for s in (first, second))
        certain = {"ratio": {0.0}, "odds ratio": {0.0, 1.0}}.get(scale, set()) & {
            one.value,
            two.value,
        }
        if certain and self.outcome.is_probability and not geometric:
            self.notes += [_CERTAIN] if _CERTAIN not in self.notes else []
            return one * np.nan
        if not geometric:
            one, two = (_on_scale(v, scale, self.outcome.is_probability) for v in (one, two))
        moved = (v for v in {**first, **second} if not np.array_equal(first.get(v), second.get(v)))  # type: ignore[arg-type]
        if text := self.confounding(moved):
            self.notes.append(text)
            return one * np.nan
        return one - two

    def at_value(self, name: str, value: Any, log: bool) -> Average:
        """`average`, with one variable at the same value in every row."""
        return self.average(self.set({name: value}), log=log)

    def difference(
        self, name: str, size: float, by_value: bool, log: bool, whole: bool = False
    ) -> Average:
        """A central difference, one-sided at the ends of the data, where a transform may end.

        ``size`` is relative to the variable's spread, unless it is the ``whole`` step.
        """
        observed, x = self.observed[name], as_plain(self.variables[name], name).astype(float)
        step = size * (np.ptp(np.quantile(observed, [0.1, 0.9])) or np.ptp(observed) or 1.0)
        logged = name not in self.layout.factors or self.fitted.spec.offsets.get("exposure") == name
        if logged:  # A logarithm needs a step that is small beside the distance to its pole.
            values = np.unique(observed)
            pole = 0.0 if values[0] > 0 else values[0] - np.diff(values).min(initial=1.0)
            step = np.minimum(100 * size * np.abs(x - pole) + 1e-300, step)
        step = size * (1 - 1e-9) if whole else np.maximum(step, 1e-13 * np.abs(x))
        low = np.where(x - step < observed.min(), x, x - step)
        high = np.where((x + step > observed.max()) & (low < x), x, x + step)
        times = (x if by_value else 1.0) / (high - low)
        up, down = (
            self.average({**self.variables, name: self.like(name, end)}, times, log)
            for end in (high, low)
        )
        return up - down


def _on_scale(average: Average, scale: str, probability: bool) -> Average:
    """An average, and its gradient, on the scale where the contrast is a difference."""
    value = average.value
    if scale in DIFFERENCES:
        return average
    if scale == "odds ratio" and not probability:
        raise ValueError(
            'An odds ratio needs a probability, as from Binomial(). Use scale="ratio".'
        )
    if value <= 0:
        raise ValueError(
            f'An average prediction is {value:.3g}, so there is no ratio. Use scale="difference".'
        )
    if scale == "ratio":
        return average.mapped(np.log(value), 1 / value)
    return average.mapped(special.logit(value), 1 / (value * (1 - value)))
