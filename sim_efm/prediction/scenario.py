"""Average predictions with some variables set by hand."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sim_efm.common.arrays import Array
from sim_efm.common.messages import closest, listing
from sim_efm.covariance.distributions import StudentT
from sim_efm.covariance.sandwich import variance_of_totals
from sim_efm.design.columns import levels
from sim_efm.design.formulas.expressions import as_plain, take
from sim_efm.design.formulas.syntax import syntax
from sim_efm.design.response import log_unit
from sim_efm.design.rows.new_rows import NewRows
from sim_efm.design.tables import align, is_numeric, plain
from sim_efm.exceptions import ExtrapolationWarning, warn
from sim_efm.fitting.estimability import BROKEN, not_estimable
from sim_efm.fitting.fitted import Fitted, of_levels
from sim_efm.prediction.confounding import confounded
from sim_efm.prediction.outcomes import Outcome, outcomes_of
from sim_efm.prediction.uncertainty import Uncertainty

#: The scales of a contrast that are differences. The others are ratios.
DIFFERENCES = ("difference", "rmst")
#: A numeric variable or term with up to this many values can be treated as levels.
FEW_VALUES = 20
#: Setting variables takes the fit beyond its data if this share of the rows leave an index's range.
_MANY_OUTSIDE = 0.1
#: A derivative is a central difference over this share of the variable's spread.
_STEP = 1e-5
_CERTAIN = (
    "A ratio is NaN, because an average probability is 0 or 1 to rounding error. If a rise of 1 is "
    "far beyond the range of a variable, change its units."
)


class Scenario:
    """The fitted rows, or a group of them, with some variables set by hand.

    An average of the ``outcome`` comes as one vector: its value, its gradient, each row's part in
    it in a survey, and the error that a nuisance adds. Sums and multiples of such vectors are those
    of the estimates.
    """

    def __init__(
        self,
        fitted: Fitted,
        at: str = "overall",
        fixed: Mapping[str, Any] | None = None,
        among: Array | None = None,
        rate: bool = False,
        quiet: bool = False,
        outcome: Outcome | None = None,
    ) -> None:
        self.outcome = outcome or outcomes_of(fitted)[0]
        self.fitted, self.layout, rows = fitted, fitted.spec.layout, fitted.rows
        self._inputs, self.observed = rows.inputs(), rows.values()
        self.share = rows.shares(fitted.spec.kind) * (1.0 if among is None else among)
        self.share /= self.share.sum()
        self._uncertainty = None if fitted.fit.covariance is None else Uncertainty.of(fitted)
        self._pooled, self.capped, self.notes = at != "overall", False, list[str]()
        self._offsets, self.quiet, self._warned = self._read_offsets(rate), quiet, set[str]()
        self._columns, self._level = rows.columns.copy(order="F"), rows.level
        self._effects = of_levels(fitted.fit.effects, rows.groups)
        self._built, self.variables = dict(self._inputs), dict(self._inputs)
        settings = {}
        if self._pooled:
            settings = {
                v: self._typical(self.observed[v], at)
                for v in self.observed
                if self.is_continuous(v) and v not in fitted.spec.grouping
            }
            for kind, values in self._offsets.items():
                self._offsets[kind] = np.full(len(values), self._typical(values, at))
        if not (fitted.family.identity_link or fitted.family.ratio):  # The nuisance would matter.
            self.check_movable(fixed or {})
        self.variables = self.set({**settings, **(fixed or {})})

    def _read_offsets(self, rate: bool) -> dict[str, Array]:
        """The offset and the log of the exposure, apart. A rate leaves the exposure out."""
        rows, named = self.fitted.rows, self.fitted.spec.offsets
        if rate and "exposure" not in named:
            raise ValueError("rate=True needs a model with exposure=.")
        found = {} if rows.offset is None else {next(iter(named)): rows.offset}
        if len(named) == 2 and rows.exposure is not None:
            found = {
                "offset": rows.offset - np.log(rows.exposure),
                "exposure": np.log(rows.exposure),
            }
        elif len(named) == 2 and (rate or set(named.values()) & set(self.observed)):
            raise ValueError(
                "This saved fit holds only the sum of its offset and exposure. Refit it."
            )
        return {kind: values for kind, values in found.items() if not (rate and kind == "exposure")}

    def _typical(self, values: Array, at: str) -> float:
        if at == "mean":
            return float(self.share @ values)
        order = values.argsort()
        middle = self.share[order].cumsum().searchsorted([0.5 - 1e-12, 0.5 + 1e-12])
        return float(values[order[middle]].mean())

    def quantile(self, name: str, level: float) -> float:
        """numpy's quantile of the rows, each repeated as often as its weight says.

        That is the mean of the sorted values over one unit of weight, which fractions have too.
        """
        values, weights = self.observed[name], self.fitted.rows.importance(self.fitted.spec.kind)
        order = np.flatnonzero(self.share > 0)[values[self.share > 0].argsort()]
        ends = np.append(0.0, weights[order].cumsum())
        start = level * (ends[-1] - 1)
        inside, first = np.diff(np.clip(ends, start, start + 1)), ends.searchsorted(start, "right")
        base = float(values[order[first - 1]])
        return base + float(inside @ (values[order] - base))

    def check_name(self, name: str) -> None:
        """Refuse a name that is not a variable of the model."""
        if name not in self.observed:
            raise ValueError(
                f"{name!r} is not a variable of the model. {closest(name, self.observed)}"
            )

    def check_movable(self, names: Iterable[str]) -> None:
        """Refuse to set a variable whose effect is only a nuisance."""
        if not self.outcome.by_stratum:
            self.fitted.spec.check_movable(names)

    def confounding(self, names: Iterable[str]) -> str | None:
        """A note if the effect of one of these variables cannot be estimated."""
        strata = self.fitted.spec.grouping if self.outcome.by_stratum else ()
        return confounded(self.fitted, (name for name in names if name not in strata))

    def factors_of(self, name: str) -> list[Any]:
        """The formula's factors that use a variable."""
        return [factor for factor in self.layout.factors.values() if name in factor.variables]

    def is_continuous(self, name: str) -> bool:
        """Whether a variable is numeric, and not just a few values that are also a factor."""
        numeric = [factor.levels is None for factor in self.factors_of(name)]
        if not (is_numeric(self.observed[name]) and any(numeric)):
            return False
        if self.layout.types.get(name) == "integer" and not self._takes_fractions(name):
            return False
        return all(numeric) or len(np.unique(self.observed[name])) > FEW_VALUES

    def _takes_fractions(self, name: str) -> bool:
        """Whether an integer's terms are the same for floats. A bit mask or a lookup is not."""
        values = self.observed[name]
        floats, between = (
            {**self._inputs, name: self._like(name, v)}
            for v in (values * 1.0, values + 0.5 * (values < values.max()))
        )
        for code in (f.code for f in self.factors_of(name) if f.levels is None):
            try:
                self.layout.values(code, between)
                real, whole = (self.layout.values(code, v) for v in (floats, self._inputs))
            except ValueError:
                return False
            if not np.allclose(real, whole):
                return False
        return True

    def set(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """The scenario's variables, with some set to one value or to a function of their own."""
        return {**self.variables, **{name: self._constant(name, v) for name, v in settings.items()}}

    def _constant(self, name: str, value: Any) -> Any:
        size = len(self.share)
        if name not in self.observed and name in self.fitted.spec.offsets.values():
            if callable(value):
                raise ValueError(f"{name!r} is only an offset or exposure. Give it one value.")
            return np.full(size, float(value))
        if name not in self.observed and name in self.fitted.spec.grouping:
            return np.full(size, value, dtype=object)
        self.check_name(name)
        observed = self.observed[name]
        if callable(value):
            return self._of_observed(name, value)
        if not np.isscalar(value) and hasattr(value, "__len__"):
            raise ValueError(f"Give one value for {name!r}, not {len(value)}.")
        if is_numeric(observed) and not isinstance(value, str):
            if not np.isfinite(value):
                raise ValueError(f"{name} cannot be set to {value}. Give a finite number.")
            low, high = observed.min(), observed.max()
            if not low - 1e-9 * (high - low) <= value <= high + 1e-9 * (high - low):
                self._warn(
                    [name],
                    f"{name} = {value:g} lies outside the data, which runs from {low:g} to "
                    f"{high:g}.",
                )
            return self._like(name, np.full(size, value))
        found = np.flatnonzero(np.asarray(observed == value))
        if not len(found):
            raise ValueError(
                f"{name!r} has no level {value!r}. It has {listing(levels.factorize(observed)[1])}."
            )
        return self._like(name, take({name: self._inputs[name]}, np.full(size, found[0]))[name])

    def _of_observed(self, name: str, function: Callable[[pd.Series], Any]) -> Any:
        """A variable's values after a function, which is given a copy of them as a Series."""
        observed, labels = self.observed[name], self.fitted.rows.labels
        found = function(pd.Series(observed, labels, name=name, copy=True))
        if np.ndim(found) == 0:
            return self._constant(name, found)
        if np.shape(found) != (len(labels),) or pd.isna(found).any():
            raise ValueError(f"The function for {name!r} must return a value for each row.")
        if isinstance(found, pd.Series) and not found.index.equals(labels):
            found = align(found, labels, f"The function for {name}")
        return self._like(name, plain(pd.Series(found), name))

    def _warn(self, names: list[str], text: str) -> None:
        """Warn of an extrapolation that setting these variables causes, once for each."""
        text += " The result is an extrapolation. Beyond the data, a free curve soon becomes flat."
        if not (self._warned.issuperset(names) or self.quiet):
            self._warned.update(names)
            self.notes.append(text)
            warn(text, ExtrapolationWarning)

    def _like(self, name: str, values: Any) -> Any:
        """New values for a variable, with the labels that its fitted values have."""
        given = self._inputs[name]
        if not isinstance(given, pd.Series):
            return values
        return pd.Series(getattr(values, "array", values), given.index, name=name)

    def points(self, variables: Mapping[str, Any], smooth: bool = False) -> NewRows:
        """Refill the terms whose variables have changed. ``smooth`` holds factors still."""
        changed = {n for n in self._inputs if variables[n] is not self._built.get(n)}
        self._built = {n: v for n, v in variables.items() if not (smooth and n in changed)}

        def values_of(code: str) -> Array:
            if f"={code}" in variables:  # See `time_slope`.
                return variables[f"={code}"]
            source = self.variables if smooth and self.layout.factors[code].levels else variables
            return self.layout.new_values(code, source, self._inputs)

        terms = [term for term in self.layout.terms if changed & self.layout.variables_of(term)]
        if any(term.is_coded for term in terms):
            values = {code: values_of(code) for code in self.layout.factors}
            self._columns = self.layout.fill(values, len(self.share))
        elif terms:
            values = {
                code: values_of(code) for code in {code for term in terms for code in term.factors}
            }
            self._columns[:, [j for term in terms for j in term.columns]] = self.layout.fill_terms(
                values, len(self.share), terms
            )
        if self.layout.by is not None and changed & set(
            self.layout.factors[self.layout.by].variables
        ):
            self._level = values_of(self.layout.by)
        offset = np.zeros(len(self.share))
        for kind, fitted_values in self._offsets.items():
            name = self.fitted.spec.offsets[kind] or ""
            if name in variables and variables[name] is not self._inputs.get(name):
                moved = as_plain(variables[name], name).astype(float)
                offset += np.log(moved) if kind == "exposure" else moved
            else:
                offset += fitted_values
        offset += self._effects
        groups = self._strata(variables) if self.outcome.by_stratum else None
        used = self.share > 0
        return NewRows(self._columns, offset, pd.RangeIndex(0), used, self._level, None, groups)

    def _strata(self, variables: Mapping[str, Any]) -> Array | None:
        """The rows' strata, if some of the variables that define them were set."""
        spec = self.fitted.spec
        moved = [v for v in spec.grouping if variables.get(v) is not self._inputs.get(v)]
        if not moved:
            return None
        term = spec.groups[0]
        observed = term.levels[self.fitted.rows.strata]
        values = {v: np.asarray(observed.get_level_values(v)) for v in term.variables}
        codes = term.codes({**values, **{v: variables[v] for v in moved}})
        if (codes < 0).any():
            raise ValueError(
                f"That value of {listing(moved)} gives a stratum that has no baseline hazard. The "
                f"fitted strata are {listing(term.levels.tolist())}."
            )
        return codes[:, None]

    def average(self, variables: Mapping[str, Any], times: Any = None, log: bool = False) -> Array:
        """The mean of the predictions, or of their logs, each ``times`` a factor.

        A factor makes it half of a difference quotient.
        """
        derivative = times is not None
        points, share = self.points(variables, derivative), self.share
        times = np.ones(len(share)) if times is None else times
        if self._pooled:
            points, share, times = self._pool(points, times)
        family, eta = self.fitted.family, self.fitted.linear_predictor(points)
        self._check_range(points, share, variables)
        mean, slope = self.outcome.values(points, eta)
        capped = bool(family.is_capped(family.mean(eta[share > 0])).any())
        self.capped |= capped
        unknown = capped or not self._is_estimable(points, share, derivative)
        weights = share * times
        if log and not self.outcome.ratio:
            mean, weights = self._logs(mean, weights)
        value = np.array([np.nan if unknown else share @ (times * mean)])
        if self._uncertainty is None:
            return value
        parts = share * (times * mean - value) if self._sampled else []
        gradient = self._uncertainty.linearise(points, weights * slope)
        if (error := self.outcome.nuisance_error(points, eta, weights)) is None:
            return np.concatenate((value, gradient, parts))
        gradient += self._uncertainty.linearise(self.fitted.rows, error.pull)
        own = error.influence if self.fitted.robust else error.root
        return np.concatenate((value, gradient, parts, own))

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
        return self.fitted.rows.sampling_weights is not None and not self._pooled

    def log_unit(self) -> float:
        """The natural log of the base, if the response is a logarithm, and otherwise 0.

        Its mean is then the log of a geometric mean, and ratios are of that.
        """
        return 0.0 if self.fitted.family.ratio else log_unit(self.fitted.spec.response)

    def _is_estimable(self, points: NewRows, share: Array, derivative: bool) -> bool:
        """Whether the points keep the relations that the fitted rows' columns obey."""
        heights = self.fitted.fit.height_departures
        releveled = np.any(heights(self._level) != heights(self.fitted.rows.level))
        if self.fitted.fit.null_direction is None and not releveled:
            return True
        before = self.fitted.fit.departures(self.fitted.rows.columns)
        moved = self.fitted.fit.departures(points.columns) - (
            self.share @ before if self._pooled else before
        )
        kept = np.abs(moved[share > 0]) < BROKEN * (_STEP if derivative else 1.0)
        if kept.all() and not releveled:
            return True
        if (text := not_estimable("A quantity in this table")) not in self.notes:
            self.notes.append(text)
        return False

    def _pool(self, points: NewRows, times: Array) -> tuple[NewRows, Array, Array]:
        """One row of averages: for each level that has a curve, with its share."""
        share = np.ones(1) if points.level is None else np.bincount(points.level, self.share)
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

    def _known(self, results: list[Array]) -> tuple[Array, Array, Array]:
        """Which results have a gradient, those gradients, and the rows' parts."""
        known = np.flatnonzero([len(result) > 1 and not np.isnan(result[0]) for result in results])
        if self._uncertainty is None or not len(known):
            return known[:0], np.zeros((0, 0)), np.zeros((0, 0))
        rest, size = np.array([results[k][1:] for k in known]), self._uncertainty.size
        return known, rest[:, :size], rest[:, size:]

    def covariance(self, results: list[Array]) -> Array:
        """A survey's averages are for the population, so they also vary with the rows drawn."""
        known, gradients, parts = self._known(results)
        covariance = np.full((len(results),) * 2, np.nan)
        if len(known):
            parts, nuisance = np.hsplit(parts, [len(self.share) * self._sampled])
            own = Uncertainty.of(self.fitted).covariance(gradients)
            if nuisance.size and self.fitted.robust:
                own += self.outcome.added_covariance(gradients, nuisance.T)
            elif nuisance.size:
                own += self.fitted.sampling.scale * nuisance @ nuisance.T
            if parts.size:
                own += variance_of_totals(self.fitted.problem.units, parts.T)
            np.fill_diagonal(own, np.abs(np.diag(own)))  # Rounding can go below 0.
            covariance[np.ix_(known, known)] = own
        return covariance

    def degrees_of_freedom(self, gradients: Array) -> Array:
        """ν for the estimates with these gradients."""
        return Uncertainty.of(self.fitted).degrees_of_freedom(gradients)

    def distribution(self, results: list[Array]) -> StudentT:
        """The values of some averages, or of their sums and multiples, with errors and ν."""
        (known, gradients, _), df = self._known(results), np.full(len(results), np.inf)
        if len(known):
            df[known] = self.degrees_of_freedom(gradients)
        if (df == 0).any():
            self.notes.append(
                "An estimate that rests on fixed effects for the clusters has 0 df, and no "
                "interval: clustered errors cannot measure it. For that estimate, fit without "
                "clusters."
            )
        values = np.array([result[0] for result in results])
        return StudentT(values, np.sqrt(np.diag(self.covariance(results))), df)

    def derivative(self, name: str, by_value: bool = False, log: bool = False) -> Array | None:
        """The average derivative, or None if a transform has a jump, a pole or no slope.

        ``by_value`` multiplies each row's by the variable, and ``log`` takes that of the log mean.
        """
        if step := self.whole_step(name):
            return self.difference(name, step, by_value, log, True)
        change = self.difference(name, _STEP, by_value, log)
        factors = [factor for factor in self.factors_of(name) if factor.levels is None]
        if all(syntax(factor.code, factor.variables).bare for factor in factors):
            return change
        # Across a jump, a difference quotient grows as the step shrinks.
        finer, error = (
            self.difference(name, _STEP / 4, by_value, log),
            np.sqrt(self.covariance([change])[0, 0]),
        )
        slack = 0.1 * abs(change[0]) + np.nan_to_num(0.1 * error)
        untouched = not change.any() and not self.notes
        return None if abs(finer[0] - change[0]) > slack or untouched else change

    def time_slope(self, name: str, log: bool) -> tuple[Array, str] | None:
        """The average slope of a date or a duration, and its unit. None if it is not one.

        The unit is that of the one number which the formula makes of it, and otherwise a day.
        """
        observed, factors = self.observed[name], self.factors_of(name)
        if observed.dtype.kind not in "mM" or any(factor.levels for factor in factors):
            return None
        code, own = factors[0].code, pd.Series(self.variables[name])
        number = self.layout.values(code, self.variables)
        if len(factors) == 1 and number.ndim == 1:
            step, unit = _STEP * (np.ptp(number) or 1.0), f"unit of {code}"
            ends = [{name: own.copy(), f"={code}": number + side * step} for side in (1, -1)]
            width = np.full(len(own), 2 * step)
        else:
            day, unit = pd.Timedelta(days=1), "day"
            up, down = (own + day).clip(upper=own.max()), (own - day).clip(lower=own.min())
            ends = [{name: self._like(name, end)} for end in (up, down)]
            width = ((up - down) / day).to_numpy()
        high, low = (self.average({**self.variables, **end}, 1 / width, log) for end in ends)
        return high - low, unit

    def whole_step(self, name: str) -> float:
        """The usual step between a variable's tied values, if a curve has no slope at them."""
        terms = (t for t in self.layout.terms if name in self.layout.variables_of(t))
        if not any(self.fitted.gap(term.part) for term in terms if not term.linear):
            return 0.0
        values = np.unique(self.observed[name]).astype(float)
        tied = 2 * len(values) <= self.fitted.rows.frequencies.sum()
        return float(np.median(np.diff(values))) if tied else 0.0

    def contrast(self, first: Mapping[str, Any], second: Mapping[str, Any], scale: str) -> Array:
        """One setting's average against another's, on the scale where that is a difference."""
        geometric = bool(self.outcome.ratio or (scale == "ratio" and self.log_unit()))
        one, two = (self.average(self.set(s), log=geometric) for s in (first, second))
        certain = {"ratio": {0.0}, "odds ratio": {0.0, 1.0}}.get(scale, set()) & {one[0], two[0]}
        if certain and self.outcome.is_probability and not geometric:
            self.notes += [_CERTAIN] * (_CERTAIN not in self.notes)
            return one * np.nan
        if not geometric:
            one, two = (_on_scale(v, scale, self.outcome.is_probability) for v in (one, two))
        moved = (v for v in {**first, **second} if not np.array_equal(first.get(v), second.get(v)))  # type: ignore[arg-type]
        if text := self.confounding(moved):
            self.notes.append(text)
            return one * np.nan
        return one - two

    def at_value(self, name: str, value: Any, log: bool) -> Array:
        """`average`, with one variable at the same value in every row."""
        return self.average(self.set({name: value}), log=log)

    def difference(
        self, name: str, size: float, by_value: bool, log: bool, whole: bool = False
    ) -> Array:
        """A central difference, one-sided at the ends of the data, where a transform may end.

        ``size`` is relative to the variable's spread, unless it is the ``whole`` step.
        """
        observed, x = self.observed[name], as_plain(self.variables[name], name).astype(float)
        step = size * (np.ptp(np.quantile(observed, [0.1, 0.9])) or np.ptp(observed) or 1.0)
        logged = name not in self.layout.factors or self.fitted.spec.offsets.get("exposure") == name
        if (
            observed.min() > 0 and logged
        ):  # A logarithm needs a step that is small beside each value.
            step = np.minimum(100 * size * np.abs(x) + 1e-300, step)
        step = size * (1 - 1e-9) if whole else np.maximum(step, 1e-13 * np.abs(x))
        low = np.where(x - step < observed.min(), x, x - step)
        high = np.where((x + step > observed.max()) & (low < x), x, x + step)
        times = (x if by_value else 1.0) / (high - low)
        up, down = (
            self.average({**self.variables, name: self._like(name, end)}, times, log)
            for end in (high, low)
        )
        return up - down


def _on_scale(average: Array, scale: str, probability: bool) -> Array:
    """An average, and its gradient, on the scale where the contrast is a difference."""
    value = average[0]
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
        return np.append(np.log(value), average[1:] / value)
    return np.append(special.logit(value), average[1:] / (value * (1 - value)))
