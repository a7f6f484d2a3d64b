"""The average prediction under one setting against another, and the joint effect of a mixture."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sim_efm.common.arrays import Array
from sim_efm.common.display import Displayed, Table, format_number, format_p
from sim_efm.common.messages import check_choice, critical_values
from sim_efm.fitting.fitted import Fitted
from sim_efm.prediction.effects import averaged, effect_notes
from sim_efm.prediction.margins import ColumnTest, Margin
from sim_efm.prediction.scenario import Errors, Scenario

_SCALES = ("difference", "ratio", "odds ratio")
#: The path between two quantiles is cut into this many steps, to share out the joint effect.
_STEPS = 10
#: A reader will notice an interval whose centre is this many errors from the estimate.
_OFF_CENTRE = 0.5


@dataclass(frozen=True, repr=False)
class Contrast(Displayed):
    """A comparison of two average predictions. A ratio's test and interval are on its log.

    They come from the fit without any signs. If an index moves and the bandwidth was chosen, they
    come from a narrower curve, less its estimated bias. So the interval need not be centred on
    the estimate.

    Attributes
    ----------
    estimate, se, pvalue : float
    scale, description : str
    shares : pandas.Series or None
        For a joint effect, each variable's part. They sum to 1, and one that works against the
        rest is negative.
    notes : list of str
    """

    estimate: float
    se: float
    scale: str
    description: str
    notes: list[str]
    shares: pd.Series | None
    _margin: Margin

    @property
    def pvalue(self) -> float:
        """The two-sided p-value for no difference."""
        if self._margin.centre[0] == 0 or np.isnan(self.estimate):
            return 1.0 + 0 * self.estimate
        return float(self._margin.pvalues[0])

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The lower and upper limit at level 1 − ``alpha``."""
        limits = self._margin.limits(alpha)[0]
        limits = limits if self.scale == "difference" else np.exp(limits)
        return np.array(
            [np.minimum(limits[0], self.estimate), np.maximum(limits[1], self.estimate)]
        )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row, with the column names of `SIMResults.tidy`."""
        row = [self.estimate, self.se, self.pvalue, *self.conf_int(alpha)]
        return pd.DataFrame(
            [row], [self.scale], ["estimate", "std_error", "p_value", "conf_low", "conf_high"]
        )

    def _display(self) -> tuple[list[str], Table, list[str]]:
        low, high = map(format_number, self.conf_int())
        row = [
            self.scale,
            format_number(self.estimate),
            format_number(self.se),
            format_p(self.pvalue),
            low,
            high,
        ]
        headings = [self.description]
        if self.shares is not None:
            headings.append("Shares: " + ", ".join(f"{k} {v:.0%}" for k, v in self.shares.items()))
        return (
            headings,
            Table([row], ["", "estimate", "std err", "P>|z|", "[0.025", "0.975]"], "lrrrrr"),
            self.notes,
        )


def _on_scale(average: Array, scale: str, binomial: bool) -> Array:
    """An average, and its gradient, on the scale where the contrast is a difference."""
    value = average[0]
    if scale == "difference":
        return average
    if scale == "odds ratio" and not binomial:
        raise ValueError('An odds ratio needs the Binomial family. Use scale="ratio".')
    if value <= 0:
        raise ValueError(
            f'An average prediction is {value:.3g}, so there is no ratio. Use scale="difference".'
        )
    if scale == "ratio":
        return np.append(np.log(value), average[1:] / value)
    return np.append(special.logit(value), average[1:] / (value * (1 - value)))


def _difference(
    scenario: Scenario,
    first: Mapping[str, Any],
    second: Mapping[str, Any],
    scale: str,
    debiased: bool = False,
) -> Errors:
    binomial = scenario.fitted.quasi.binomial
    one, two = (
        _on_scale(scenario.average(scenario.set(s)), scale, binomial) for s in (first, second)
    )
    return scenario.errors([one - two], debiased)


def _compare(
    scenario: Scenario,
    first: Mapping[str, Any],
    second: Mapping[str, Any],
    scale: str,
    text: str,
    shares: pd.Series | None = None,
    test: ColumnTest | None = None,
) -> Contrast:
    check_choice("scale", scale, _SCALES)
    fitted = scenario.fitted
    errors = steady = _difference(scenario, first, second, scale)
    other = scenario.for_interval([*first, *second])
    narrower = other.fitted.fit.indices is not fitted.relaxed.fit.indices
    if other is not scenario:
        steady = _difference(other, first, second, scale, narrower)
    estimate = float(errors.values[0] if scale == "difference" else np.exp(errors.values[0]))
    se = float(np.sqrt(errors.covariance[0, 0])) * (1.0 if scale == "difference" else estimate)
    notes = effect_notes(fitted) + scenario.notes
    if abs(steady.values[0] - errors.values[0]) > _OFF_CENTRE * errors.corrected[0]:
        centre = steady.values[0] if scale == "difference" else np.exp(steady.values[0])
        source = "a less biased, narrower curve" if narrower else "the fit"
        notes.append(
            f"The interval and p-value are those of {source}"
            f"{' without the signs' * (fitted.fit.relaxed is not None)}, which estimates "
            f"{format_number(float(centre))}."
        )
    if shares is not None and abs(errors.values[0]) < errors.corrected[0]:
        notes.append("The joint effect is within an error of 0, so shares of it mean little.")
    if scenario.capped:
        notes.append(
            "It is NaN because a prediction leaves the family link's range. Use a log link."
        )
    if fitted.fit.covariance is None:
        notes.append("A penalised fit has no standard errors: they would ignore the selection.")
    outcome = fitted.spec.outcome[0].upper() + fitted.spec.outcome[1:]
    text = f"{outcome}, {averaged(fitted)}, {text}"
    # A narrower curve overfits its residuals, and so can seem the more precise.
    least = np.sqrt(np.abs(errors.corrected**2 - errors.bias**2))
    error, df = np.maximum(steady.corrected, least), np.minimum(steady.df, errors.df)
    column = np.array([scenario.lone_column(first, second) if test else -1])
    margin = Margin(steady.values, error, df, column, test)
    return Contrast(estimate, se, scale, text, notes, shares, margin)


def contrast(
    fitted: Fitted, first: Any, second: Any, scale: str, rate: bool, test: ColumnTest | None
) -> Contrast:
    if not (isinstance(first, Mapping) and isinstance(second, Mapping)):
        raise TypeError('Each setting maps variables to values, such as {"age": 60}.')
    words = (
        ", ".join(f"{k} = {v}" for k, v in setting.items()) or "the data as it is"
        for setting in (first, second)
    )
    text = "with {} against {}".format(*words)
    return _compare(Scenario(fitted, rate=rate), first, second, scale, text, test=test)


def exposures(scenario: Scenario, variables: Any) -> list[str]:
    """By default, the continuous variables of the indices, other than smooth terms of their own."""
    layout = scenario.layout
    if variables is None:
        own = [
            set().union(
                *(layout.variables_of(t) for t in layout.terms if not t.linear and t.part == k)
            )
            for k in range(len(layout.indices))
        ]
        mixed = set().union(*(names for names in own if len(names) > 1)) or own[0]
        variables = [
            v
            for v in scenario.observed
            if v in mixed and scenario.is_continuous(v) and len(np.unique(scenario.observed[v])) > 2
        ]
    variables = list(dict.fromkeys([variables] if isinstance(variables, str) else variables))
    for name in variables:
        scenario.check_name(name)
        if not scenario.is_continuous(name):
            raise ValueError(f"{name!r} has levels, and so no quantiles. Use get_contrast().")
    if not variables:
        raise ValueError(
            "There is no continuous variable to move. Name some, or use get_contrast()."
        )
    return variables


def joint_effect(
    fitted: Fitted, variables: Any, quantiles: Sequence[float], scale: str, rate: bool
) -> Contrast:
    if (
        np.shape(quantiles) != (2,)
        or not all(0 <= q <= 1 for q in quantiles)
        or not np.ptp(quantiles)
    ):
        raise ValueError(f"quantiles must be two different numbers from 0 to 1, not {quantiles!r}.")
    scenario = Scenario(fitted, rate=rate)
    names = exposures(scenario, variables)
    low, high = ({name: scenario.quantile(name, q) for name in names} for q in quantiles)
    text = f"with {', '.join(names)} at quantile {quantiles[1]:g} against {quantiles[0]:g}"
    return _compare(scenario, high, low, scale, text, _shares(scenario, low, high))


def _shares(scenario: Scenario, low: dict[str, float], high: dict[str, float]) -> pd.Series:
    """What each variable adds along the straight path, as in Aumann and Shapley's rule."""
    parts = pd.Series(0.0, list(low))
    for step in range(_STEPS):
        start, middle, end = (
            {k: low[k] + (step + part) / _STEPS * (high[k] - low[k]) for k in low}
            for part in (0, 0.5, 1)
        )
        others = scenario.set(middle)
        for name in low:
            up, down = (
                scenario.average(
                    {**others, name: scenario.set({name: at[name]})[name]}, exact=False
                )
                for at in (end, start)
            )
            parts[name] += (up - down)[0]
    return parts / (parts.sum() or np.nan)


def joint_profile(fitted: Fitted, variables: Any, alpha: float) -> pd.DataFrame:
    """The change from all at their medians, as all the variables run through their quantiles."""
    scenario, grid = Scenario(fitted), np.linspace(0.1, 0.9, 17)
    names = exposures(scenario, variables)
    averages = [
        scenario.average(scenario.set({name: scenario.quantile(name, q) for name in names}))
        for q in grid
    ]
    errors = scenario.errors([average - averages[len(grid) // 2] for average in averages])
    half = errors.corrected * critical_values(alpha, errors.df)
    return pd.DataFrame(
        {"change": errors.values, "lower": errors.values - half, "upper": errors.values + half},
        grid,
    )
