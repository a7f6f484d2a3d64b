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

from sim_efm.common.arrays import Array
from sim_efm.common.display import Displayed, Table, format_number
from sim_efm.common.messages import check_choice
from sim_efm.common.notes import texts
from sim_efm.fitting.records import Fitted
from sim_efm.inference.coefficients import critical_value
from sim_efm.prediction.bands import Band
from sim_efm.prediction.scenario import FEW_VALUES, Scenario

_MOST_LEVELS = 200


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
    _df: float = np.inf

    @property
    def tvalues(self) -> Array:
        """The effects over their standard errors."""
        return self.margeff / np.where(self.margeff_se > 0, self.margeff_se, np.nan)

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values."""
        return 2 * special.stdtr(min(self._df, 1e12), -np.abs(self.tvalues))

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Lower and upper limits at level 1 − ``alpha``, in two columns."""
        return self.margeff[:, None] + np.outer(self.margeff_se, [-1, 1]) * critical_value(
            alpha, self._df
        )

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
    scenario, notes = Scenario(fitted, at, atexog or {}), texts(fitted.caveats)
    found = {
        label: scenario.with_error(change)
        for name in scenario.observed
        for label, change in _changes(scenario, name, dummy, notes)
    }
    if scenario.capped:
        notes.append(
            "An effect is NaN where a prediction leaves the family link's range. Use a log link."
        )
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
        fitted.residual_df,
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
    if not fit.free[columns].any():  # Left out as collinear, or exactly 0 by selection.
        yield name, np.array([0.0 if fit.estimated[columns].any() else np.nan, np.nan])
        return
    continuous = scenario.is_continuous(name) and not (dummy and np.isin(observed, (0, 1)).all())
    slope = scenario.derivative(name) if continuous else None
    if slope is not None:
        if any(factor.levels for factor in scenario.factors_of(name)):
            notes.append(
                f"The effect of {name} is its slope, without the jumps between its levels."
            )
        yield name, slope
        return
    reference, *others = scenario.levels(name)
    if len(others) >= (FEW_VALUES if continuous else _MOST_LEVELS):
        notes.append(
            f"{name} has no finite slope, and too many values for a row each: see plot_effect()."
        )
        yield name, np.array([np.nan, np.nan])
        return
    base = scenario.average(name, scenario.constant(name, reference[2]))
    for _, label, value in others:
        change = scenario.average(name, scenario.constant(name, value)) - base
        aliased = label in layout.names and not fit.estimated[layout.names.index(label)]
        plain_dummy = dummy and name in layout.names
        yield name if plain_dummy else label, change * (np.nan if aliased else 1.0)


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
    band = Band(fitted.quasi, eta, error / np.abs(fitted.quasi.mean_slope(eta)))
    limits = band.on_mean(critical_value(alpha, fitted.residual_df))
    return pd.DataFrame({"mean": mean, "lower": limits[:, 0], "upper": limits[:, 1]}, labels)
