"""Average predictions with some variables set by hand."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.common.messages import closest, listing
from sim_efm.design import levels
from sim_efm.design.expressions import as_plain, take
from sim_efm.design.syntax import syntax
from sim_efm.design.tables import is_numeric
from sim_efm.fitting.records import Fitted
from sim_efm.prediction.uncertainty import Uncertainty

#: A numeric variable or term with up to this many values can be treated as levels.
FEW_VALUES = 20


class Scenario:
    """The fitted rows with some variables set by hand, and their average prediction."""

    def __init__(self, fitted: Fitted, at: str, fixed: Mapping[str, Any]) -> None:
        self.fitted, self.layout, rows = fitted, fitted.spec.layout, fitted.rows
        self.observed, self._inputs = rows.values(), rows.inputs()
        self.share = rows.weights(fitted.spec.family)[1]
        self.share = self.share / self.share.sum()
        self._pooled, self._offset = at != "overall", rows.offset
        self._uncertainty = None if fitted.fit.covariance is None else Uncertainty.of(fitted)
        self.capped, settings = False, {}
        if self._pooled:
            settings = {
                v: self._typical(self.observed[v], at)
                for v in self.observed
                if self.is_continuous(v)
            }
            self._offset = (
                None if rows.offset is None else np.array([self._typical(rows.offset, at)])
            )
        self.variables, self._columns = dict(self._inputs), rows.columns.copy(order="F")
        for name, value in {**settings, **fixed}.items():
            self.variables[name] = self.constant(name, value)
        self._rebuild(self.variables, {*settings, *fixed})

    def _typical(self, values: Array, at: str) -> float:
        if at == "mean":
            return float(self.share @ values)
        order = values.argsort()
        middle = self.share[order].cumsum().searchsorted([0.5 - 1e-12, 0.5 + 1e-12])
        return float(values[order[middle]].mean())

    def check_name(self, name: str) -> None:
        if name not in self.observed:
            raise ValueError(
                f"{name!r} is not a variable of the model. {closest(name, self.observed)}"
            )

    def factors_of(self, name: str) -> list[Any]:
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
                if not np.allclose(real, whole):
                    return False
            except ValueError:
                return False
        return True

    def constant(self, name: str, value: Any) -> Any:
        """A variable with the same value in every row."""
        self.check_name(name)
        observed = self.observed[name]
        if not np.isscalar(value) and hasattr(value, "__len__"):
            raise ValueError(
                f"Give one value for {name!r}. For several, call get_margeff once for each."
            )
        if is_numeric(observed) and not isinstance(value, str):
            return self._like(name, np.full(len(observed), value))
        found = np.flatnonzero(np.asarray(observed == value))
        if not len(found):
            raise ValueError(
                f"{name!r} has no level {value!r}. It has {listing(levels.factorize(observed)[1])}."
            )
        return self._like(name, take(self._inputs, np.full(len(observed), found[0]))[name])

    def _like(self, name: str, values: Any) -> Any:
        """New values for a variable, with the labels that its fitted values have."""
        given = self._inputs[name]
        if not isinstance(given, pd.Series):
            return values
        return pd.Series(getattr(values, "array", values), given.index, name=name)

    def _rebuild(
        self, variables: Mapping[str, Any], changed: set[str], smooth: bool = False
    ) -> None:
        """Refill the terms that use the changed variables. ``smooth`` holds factors still."""
        terms = [term for term in self.layout.terms if changed & self.layout.variables_of(term)]
        if not terms:
            return
        values = {
            code: self.layout.new_values(
                code,
                self.variables if smooth and self.layout.factors[code].levels else variables,
                self._inputs,
            )
            for code in {code for term in terms for code in term.factors}
        }
        columns = [j for term in terms for j in term.columns]
        self._columns[:, columns] = self.layout.fill(values, len(self.share), terms)

    def average(self, name: str, values: Any, divisor: Any = None) -> Array:
        """The mean prediction with ``name`` set to ``values``, followed by its gradient."""
        self._rebuild({**self.variables, name: values}, {name}, smooth=divisor is not None)
        columns, share = self._columns, self.share / (1.0 if divisor is None else divisor)
        if self._pooled:
            columns, share = (self.share @ columns)[None, :], share.sum(keepdims=True)
        t, shift = self.fitted.parts(columns, self._offset)
        eta, quasi = self.fitted.fit.curve.at(t) + shift, self.fitted.quasi
        mean = quasi.mean(eta)
        capped = bool(quasi.is_capped(mean).any())
        result, self.capped = np.array([np.nan if capped else share @ mean]), self.capped or capped
        if self._uncertainty is not None:
            result = np.append(
                result, self._uncertainty.linearise(columns, t, share * quasi.mean_slope(eta))
            )
        self._rebuild(self.variables, {name})
        return result

    def with_error(self, result: Array) -> tuple[float, float]:
        if self._uncertainty is None or np.isnan(result).any():
            return float(result[0]), np.nan
        return float(result[0]), float(np.sqrt(self._uncertainty.variance(result[1:])))

    def derivative(self, name: str) -> Array | None:
        """The average derivative, or None if a transform has a jump, a pole or no slope."""
        change = self._difference(name, 1e-5)
        factors = [factor for factor in self.factors_of(name) if factor.levels is None]
        if all(syntax(factor.code, factor.variables).bare for factor in factors):
            return change
        # Across a jump, a difference quotient grows as the step shrinks.
        finer, error = self._difference(name, 2.5e-6), self.with_error(change)[1]
        slack = 0.1 * abs(change[0]) + np.nan_to_num(0.1 * error)
        return None if abs(finer[0] - change[0]) > slack or not change.any() else change

    def _difference(self, name: str, size: float) -> Array:
        """A central difference, one-sided at the ends of the data, where a transform may end."""
        observed, x = self.observed[name], as_plain(self.variables[name], name).astype(float)
        step = size * (np.ptp(np.quantile(observed, [0.1, 0.9])) or np.ptp(observed) or 1.0)
        if (
            observed.min() > 0 and name not in self.layout.factors
        ):  # A logarithm needs a step that is small beside each value.
            step = np.minimum(100 * size * np.abs(x) + 1e-300, step)
        step = np.maximum(step, 1e-13 * np.abs(x))
        low = np.where(x - step < observed.min(), x, x - step)
        high = np.where((x + step > observed.max()) & (low < x), x, x + step)
        return self.average(name, self._like(name, high), high - low) - self.average(
            name, self._like(name, low), high - low
        )

    def levels(self, name: str) -> list[tuple[str, str, Any]]:
        """The name, row label and value of each level the model tells apart, reference first."""
        observed, factors = self.observed[name], self.factors_of(name)
        prefix, (codes, found) = name, levels.factorize(observed)
        if len(factors) == 1 and len(factors[0].variables) == 1 and factors[0].code != name:
            values = self.layout.values(factors[0].code, self._inputs)
            if values.ndim == 1:
                prefix, (codes, found) = factors[0].code, levels.factorize(values)
                found = factors[0].levels or found
        first = np.unique(codes, return_index=True)[1]
        cases = [
            (str(level), f"{prefix}[T.{level}]", observed[k])
            for level, k in zip(found, first, strict=True)
        ]
        unnamed = [case for case in cases if case[1] not in self.layout.names]
        return (
            unnamed + [case for case in cases if case[1] in self.layout.names]
            if len(unnamed) == 1
            else cases
        )
