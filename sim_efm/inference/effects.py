"""Marginal effects: how the mean prediction changes when one original variable does.

Each effect is a difference of two average predictions, so it passes through transforms
and interactions, and agrees with `predict`.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sim_efm.arrays import Array
from sim_efm.design import levels
from sim_efm.design.tables import is_numeric
from sim_efm.display import Displayed, Table, format_number
from sim_efm.fitting.records import Fitted
from sim_efm.inference.coefficients import critical_value
from sim_efm.inference.prediction import mean_limits
from sim_efm.inference.uncertainty import Uncertainty
from sim_efm.messages import check_choice, closest, listing

_MOST_LEVELS = 200


class Scenario:
    """The fitted rows with some variables set by hand, and their average prediction."""

    def __init__(self, fitted: Fitted, at: str, fixed: Mapping[str, Any]) -> None:
        self.fitted, self.layout, rows = fitted, fitted.spec.layout, fitted.rows
        self.observed = rows.values()
        self.share = rows.weights(fitted.spec.family)[1]
        self.share = self.share / self.share.sum()
        self._pooled, self._offset = at != "overall", rows.offset
        self._uncertainty = None if fitted.fit.covariance is None else Uncertainty.of(fitted)
        settings = {}
        if self._pooled:
            settings = {
                v: self._typical(self.observed[v], at)
                for v in self.observed
                if self.is_continuous(v)
            }
            self._offset = (
                None if rows.offset is None else np.array([self._typical(rows.offset, at)])
            )
        self.variables, self._columns = dict(self.observed), rows.columns.copy(order="F")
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
        return is_numeric(self.observed[name]) and any(
            f.levels is None for f in self.factors_of(name)
        )

    def constant(self, name: str, value: Any) -> Any:
        """A variable with the same value in every row."""
        self.check_name(name)
        observed = self.observed[name]
        if not np.isscalar(value) and hasattr(value, "__len__"):
            raise ValueError(
                f"Give one value for {name!r}. For several, call get_margeff once for each."
            )
        if is_numeric(observed) and not isinstance(value, str):
            return np.full(len(observed), value)
        found = np.flatnonzero(np.asarray(observed == value))
        if not len(found):
            raise ValueError(
                f"{name!r} has no level {value!r}. It has {listing(levels.factorize(observed)[1])}."
            )
        return observed[np.full(len(observed), found[0])]

    def _rebuild(
        self, variables: Mapping[str, Any], changed: set[str], smooth: bool = False
    ) -> None:
        """Refill the terms that use the changed variables. ``smooth`` holds factors still."""
        terms = [term for term in self.layout.terms if changed & self.layout.variables_of(term)]
        if not terms:
            return
        self.layout.check_by_row(terms)
        values = {
            code: self.layout.values(
                code, self.variables if smooth and self.layout.factors[code].levels else variables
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
        result = np.array([share @ quasi.mean(eta)])
        if self._uncertainty is not None:
            result = np.append(
                result, self._uncertainty.linearise(columns, t, share * quasi.mean_slope(eta))
            )
        self._rebuild(self.variables, {name})
        return result

    def with_error(self, result: Array) -> tuple[float, float]:
        error = (
            np.nan if self._uncertainty is None else np.sqrt(self._uncertainty.variance(result[1:]))
        )
        return float(result[0]), float(error)

    def derivative(self, name: str) -> Array:
        """A central difference, one-sided at the ends of the data, where a transform may end."""
        observed, x = self.observed[name], self.variables[name].astype(float)
        step = 1e-5 * (np.ptp(np.quantile(observed, [0.1, 0.9])) or np.ptp(observed) or 1.0)
        step = np.maximum(step, 1e-13 * np.abs(x))
        low = np.where(x - step < observed.min(), x, x - step)
        high = np.where((x + step > observed.max()) & (low < x), x, x + step)
        return self.average(name, high, high - low) - self.average(name, low, high - low)

    def levels(self, name: str) -> list[tuple[str, str, Any]]:
        """The name, row label and value of each level the model tells apart, reference first."""
        observed, factors = self.observed[name], self.factors_of(name)
        if len(factors) == 1 and factors[0].levels is not None and len(factors[0].variables) == 1:
            prefix, found = factors[0].code, factors[0].levels
            codes = self.layout.values(prefix, self.observed)
        else:
            prefix, (codes, found) = name, levels.factorize(observed)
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


@dataclass(frozen=True, repr=False)
class MarginalEffects(Displayed):
    """Marginal effects on the response scale.

    Attributes
    ----------
    margeff, margeff_se : numpy.ndarray
    names : list of str
        A variable for a derivative, or a level for its change from the reference level.
    description : str
    notes : list of str
    """

    margeff: Array
    margeff_se: Array
    names: list[str]
    description: str
    notes: list[str]

    @property
    def tvalues(self) -> Array:
        """The effects over their standard errors."""
        return self.margeff / np.where(self.margeff_se > 0, self.margeff_se, np.nan)

    @property
    def pvalues(self) -> Array:
        """Two-sided normal p-values."""
        return 2 * special.ndtr(-np.abs(self.tvalues))

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Lower and upper limits at level 1 − ``alpha``, in two columns."""
        return self.margeff[:, None] + np.outer(self.margeff_se, [-1, 1]) * critical_value(alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A table with statsmodels' column names, its spelling of "Cont. Int. Hi." included."""
        values = np.column_stack(
            (self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha))
        )
        header = ["dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return pd.DataFrame(values, self.names, header)

    def summary(self) -> MarginalEffects:
        """The printable table, which is this object itself."""
        return self

    def _display(self) -> tuple[list[str], Table, list[str]]:
        rows = [
            [
                name,
                *map(format_number, row[:2]),
                f"{row[2]:.3f}",
                f"{row[3]:.3f}",
                *map(format_number, row[4:]),
            ]
            for name, row in zip(self.names, self.summary_frame().to_numpy(), strict=True)
        ]
        header = ["", "dy/dx", "std err", "z", "P>|z|", "[0.025", "0.975]"]
        return [self.description], Table(rows, header, "lrrrrrr"), self.notes


def marginal_effects(fitted: Fitted, at: Any, atexog: Any, dummy: bool) -> MarginalEffects:
    if isinstance(at, Mapping):
        at, atexog = "overall", {**at, **(atexog or {})}
    check_choice("at", at, ("overall", "mean", "median"))
    if atexog is not None and not isinstance(atexog, Mapping):
        raise TypeError('atexog must map variables to values, such as {"age": 40}.')
    scenario, notes = Scenario(fitted, at, atexog or {}), fitted.caveats
    found = {
        label: scenario.with_error(change)
        for name in scenario.observed
        for label, change in _changes(scenario, name, dummy, notes)
    }
    if fitted.fit.covariance is None:
        notes.append("A penalised fit has no standard errors: they would ignore the selection.")
    where = (
        "averaged over the rows"
        if at == "overall"
        else f"at the {at}s, with factors at their shares"
    )
    given = "".join(f", {name} = {value}" for name, value in (atexog or {}).items())
    effects, errors = np.array(list(found.values())).reshape(-1, 2).T
    return MarginalEffects(
        effects,
        errors,
        list(found),
        f"Marginal effects on {fitted.spec.outcome}, {where}{given}",
        notes,
    )


def _changes(
    scenario: Scenario, name: str, dummy: bool, notes: list[str]
) -> Iterator[tuple[str, Array]]:
    layout, fit, observed = scenario.layout, scenario.fitted.fit, scenario.observed[name]
    columns = [
        j for term in layout.terms if name in layout.variables_of(term) for j in term.columns
    ]
    if not fit.estimated[columns].all():
        notes.append(f"{name} has collinear columns, whose effect is credited to other terms.")
    blank = 1.0 if fit.estimated[columns].any() else np.nan
    if not scenario.is_continuous(name):
        reference, *others = scenario.levels(name)
        if len(others) >= _MOST_LEVELS:
            notes.append(f"{name} is left out: it has too many values for a row each.")
            return
        base = scenario.average(name, scenario.constant(name, reference[2]))
        for _, label, value in others:
            yield label, blank * (scenario.average(name, scenario.constant(name, value)) - base)
    elif dummy and np.isin(observed, (0, 1)).all():
        low, high = (scenario.average(name, scenario.constant(name, value)) for value in (0, 1))
        yield name, blank * (high - low)
    else:
        yield name, blank * scenario.derivative(name)


def profile(fitted: Fitted, name: str, alpha: float) -> pd.DataFrame:
    """The average prediction, with limits, as one variable runs over its values."""
    scenario = Scenario(fitted, "overall", {})
    scenario.check_name(name)
    if scenario.is_continuous(name):
        values: Any = np.unique(scenario.observed[name])
        if len(values) > 30:
            low, high = np.quantile(scenario.observed[name], [0.005, 0.995])
            values = np.linspace(low, high, 30)
        labels = list(values)
    else:
        labels, _, values = map(list, zip(*scenario.levels(name), strict=True))
    found = [
        scenario.with_error(scenario.average(name, scenario.constant(name, value)))
        for value in values
    ]
    mean, error = np.array(found).T
    eta = fitted.quasi.link(mean)
    limits = mean_limits(fitted.quasi, eta, error / np.abs(fitted.quasi.mean_slope(eta)), alpha)
    return pd.DataFrame({"mean": mean, "lower": limits[:, 0], "upper": limits[:, 1]}, labels)
