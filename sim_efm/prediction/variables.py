"""The rows of an average, with some of their variables set by hand."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.common.messages import closest, listing
from sim_efm.design.columns import levels
from sim_efm.design.formulas.expressions import as_plain, take
from sim_efm.design.rows.new_rows import NewRows
from sim_efm.design.tables import align, is_numeric, plain
from sim_efm.exceptions import ExtrapolationWarning, warn
from sim_efm.fitting.estimability import BROKEN
from sim_efm.fitting.fitted import Fitted
from sim_efm.prediction.confounding import confounded
from sim_efm.prediction.outcomes import Outcome, outcomes_of
from sim_efm.prediction.population import Population

#: A numeric variable or term with up to this many values can be treated as levels.
FEW_VALUES = 20


class Variables:
    """A population's rows, or a group of them, and the design that other values would give them.

    ``at`` is "overall", or "mean" or "median" for one row of such values. ``fixed`` has values for
    some variables. ``notes`` collects what the table must say.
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
        self.outcome = outcome or outcomes_of(Population(fitted))[0]
        self.fitted, self.layout, self.population = (
            fitted,
            fitted.spec.layout,
            self.outcome.population,
        )
        self.rows = rows = self.population.rows
        self._inputs, self.observed = rows.inputs(), rows.values()
        # One row of averages has no limit, and so it is of the rows that were fitted.
        self.with_limits = at == "overall" and not self.outcome.ratio
        self._weights = self.population.weights(self.with_limits)
        self.share = self._weights * (1.0 if among is None else among)
        self.share /= self.share.sum()
        self._pooled, self.capped, self.notes = at != "overall", False, list[str]()
        self._offsets, self.quiet, self._warned = self._read_offsets(rate), quiet, set[str]()
        self._columns, self._level = rows.columns.copy(order="F"), rows.level
        self._effects = self.outcome.effects()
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
        rows, named = self.rows, self.fitted.spec.offsets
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
        values, weights = self.observed[name], self._weights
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
            {**self._inputs, name: self.like(name, v)}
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
            return np.full(size, self._as_offset(name, value))
        if value is None:
            raise ValueError(f"{name} cannot be set to None. Give a value, or leave it out.")
        if name not in self.observed and name in self.fitted.spec.grouping:
            return np.full(size, value, dtype=object)
        self.check_name(name)
        observed = self.observed[name]
        if callable(value):
            return self._of_observed(name, value)
        if not np.isscalar(value) and hasattr(value, "__len__"):
            raise ValueError(f"Give one value for {name!r}, not {len(value)}.")
        if name in self.fitted.spec.offsets.values():
            self._as_offset(name, value)
        if is_numeric(observed) and not isinstance(value, str):
            if not (isinstance(value, (Real, np.bool_)) and math.isfinite(value)):
                raise ValueError(f"{name} cannot be set to {value}. Give a finite number.")
            low, high = observed.min(), observed.max()
            if not low - 1e-9 * (high - low) <= value <= high + 1e-9 * (high - low):
                self._warn(
                    [name],
                    f"{name} = {value:g} lies outside the data, which runs from {low:g} to "
                    f"{high:g}.",
                )
            return self.like(name, np.full(size, value))
        found = np.flatnonzero(np.asarray(observed == value))
        if not len(found):
            raise ValueError(
                f"{name!r} has no level {value!r}. It has {listing(levels.factorize(observed)[1])}."
            )
        return self.like(name, take({name: self._inputs[name]}, np.full(size, found[0]))[name])

    def _as_offset(self, name: str, value: Any) -> float:
        exposure = self.fitted.spec.offsets.get("exposure") == name
        if not (isinstance(value, Real) and math.isfinite(value)) or (exposure and value <= 0):
            what = "a positive number, as it is the exposure" if exposure else "a finite number"
            raise ValueError(f"{name} cannot be set to {value!r}. Give {what}.")
        return float(value)

    def _of_observed(self, name: str, function: Callable[[pd.Series], Any]) -> Any:
        """A variable's values after a function, which is given a copy of them as a Series."""
        observed, labels = self.observed[name], self.rows.labels
        found = function(pd.Series(observed, labels, name=name, copy=True))
        if np.ndim(found) == 0:
            return self._constant(name, found)
        if np.shape(found) != (len(labels),) or pd.isna(found).any():
            raise ValueError(f"The function for {name!r} must return a value for each row.")
        if isinstance(found, pd.Series) and not found.index.equals(labels):
            found = align(found, labels, f"The function for {name}")
        return self.like(name, plain(pd.Series(found), name))

    def _warn(self, names: list[str], text: str) -> None:
        """Warn of an extrapolation that setting these variables causes, once for each."""
        text += " The result is an extrapolation. Beyond the data, a free curve soon becomes flat."
        if not (self._warned.issuperset(names) or self.quiet):
            self._warned.update(names)
            self.notes.append(text)
            warn(text, ExtrapolationWarning)

    def like(self, name: str, values: Any) -> Any:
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
            self._level = self.layout.curve_numbers(values_of(self.layout.by))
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
        used, limits = self.share > 0, self._limits(self.variables if smooth else variables)
        return NewRows(self._columns, offset, pd.RangeIndex(0), used, self._level, limits, groups)

    def _limits(self, variables: Mapping[str, Any]) -> Array | None:
        """The dropped rows that stay at their limit, as in `NewRows`."""
        population = self.population
        if not self.with_limits or population.was_fitted.all():
            return None
        found = self.fitted.spec.limits(self._columns, variables)
        stay = population.in_lost_level | (found == population.limits)
        if found is None or self.fitted.spec.absorbed:  # Its limit is not known from its columns.
            moves = self.fitted.fit.departures(self._columns)
            stay |= np.abs(moves - self.fitted.fit.departures(self.rows.columns)) < BROKEN
        return np.where(stay, population.limits, np.nan)

    def _strata(self, variables: Mapping[str, Any]) -> Array | None:
        """The rows' strata, if some of the variables that define them were set."""
        spec = self.fitted.spec
        moved = [v for v in spec.grouping if variables.get(v) is not self._inputs.get(v)]
        if not moved:
            return self.rows.groups
        term = spec.groups[0]
        observed = term.levels[self.rows.strata]
        values = {v: np.asarray(observed.get_level_values(v)) for v in term.variables}
        codes = term.codes({**values, **{v: variables[v] for v in moved}})
        if (codes < 0).any():
            raise ValueError(
                f"That value of {listing(moved)} gives a stratum that has no baseline hazard. The "
                f"fitted strata are {listing(term.levels.tolist())}."
            )
        return codes[:, None]
