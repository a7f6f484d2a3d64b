"""The average slope of the predictions in one variable."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sim_efm.design.formulas.syntax import syntax
from sim_efm.prediction.average import Average
from sim_efm.prediction.scenario import STEP, Scenario


def derivative(
    scenario: Scenario, name: str, by_value: bool = False, log: bool = False
) -> Average | None:
    """The average derivative, or None if a transform has a jump, a pole or no slope.

    ``by_value`` multiplies each row's by the variable, and ``log`` takes that of the log mean.
    """
    if step := whole_step(scenario, name):
        return scenario.difference(name, step, by_value, log, True)
    change = scenario.difference(name, STEP, by_value, log)
    factors = [factor for factor in scenario.factors_of(name) if factor.levels is None]
    if all(syntax(factor.code, factor.variables).bare for factor in factors):
        return change
    # Across a jump, a difference quotient grows as the step shrinks.
    finer, error = (
        scenario.difference(name, STEP / 4, by_value, log),
        np.sqrt(scenario.covariance([change])[0, 0]),
    )
    slack = 0.1 * abs(change.value) + np.nan_to_num(0.1 * error)
    untouched = not (change.value or change.gradient.any()) and not scenario.notes
    return None if abs(finer.value - change.value) > slack or untouched else change


def time_slope(scenario: Scenario, name: str, log: bool) -> tuple[Average, str] | None:
    """The average slope of a date or a duration, and its unit. None if it is not one.

    The unit is that of the one number which the formula makes of it, and otherwise a day.
    """
    observed, factors = scenario.observed[name], scenario.factors_of(name)
    if observed.dtype.kind not in "mM" or any(factor.levels for factor in factors):
        return None
    code, own = factors[0].code, pd.Series(scenario.variables[name])
    number = scenario.layout.values(code, scenario.variables)
    if len(factors) == 1 and number.ndim == 1:
        step, unit = STEP * (np.ptp(number) or 1.0), f"unit of {code}"
        ends = [{name: own.copy(), f"={code}": number + side * step} for side in (1, -1)]
        width = np.full(len(own), 2 * step)
    else:
        day, unit = pd.Timedelta(days=1), "day"
        up, down = (own + day).clip(upper=own.max()), (own - day).clip(lower=own.min())
        ends = [{name: scenario.like(name, end)} for end in (up, down)]
        width = ((up - down) / day).to_numpy()
    high, low = (scenario.average({**scenario.variables, **end}, 1 / width, log) for end in ends)
    return high - low, unit


def whole_step(scenario: Scenario, name: str) -> float:
    """The usual step between a variable's tied values, if a curve has no slope at them."""
    terms = (t for t in scenario.layout.terms if name in scenario.layout.variables_of(t))
    if not any(scenario.fitted.gap(term.part) for term in terms if not term.linear):
        return 0.0
    values = np.unique(scenario.observed[name]).astype(float)
    tied = 2 * len(values) <= scenario.fitted.rows.frequencies.sum()
    return float(np.median(np.diff(values))) if tied else 0.0
