"""Average predictions, which Stata calls margins, and their course along one variable."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.covariance.distributions import StudentT
from sim_efm.prediction.bands import Likelihood
from sim_efm.prediction.categories import levels_of
from sim_efm.prediction.effects import Grid, Grouping, effect_notes
from sim_efm.prediction.estimates import EstimateTable
from sim_efm.prediction.outcomes import Outcome, outcomes_of
from sim_efm.prediction.population import Population
from sim_efm.prediction.scenario import Scenario

_PROFILE_POINTS = 30


def margins(
    population: Population, at: Any, by: Grouping | None, time: Any, rate: bool
) -> EstimateTable:
    """The average prediction for each setting, group and outcome."""
    fitted = population.fitted
    if not isinstance(at, (Mapping, type(None))):
        raise TypeError('at must map variables to values, such as {"age": [40, 60]}.')
    grid = Grid.of(at or {}, by, outcomes_of(population, time))
    if ratio := grid.outcomes[0].ratio:
        remedy = "Add time= for the average risk by that time."
        remedy = remedy if fitted.family.censored else "Use get_contrast() or get_margeff()."
        raise ValueError(f"This model estimates only the {ratio}, and no level. {remedy}")
    grid.check_size(1)
    notes, labels, results = effect_notes(fitted), [], []
    for point, setting, among, outcome in grid:
        scenario = Scenario(fitted, "overall", setting, among, rate, outcome=outcome)
        scenario.check_movable(setting)
        confounded = scenario.confounding(setting)
        results.append(scenario.average(scenario.variables) * (np.nan if confounded else 1.0))
        labels.append(tuple(point.values()))
        notes += [*scenario.notes, *([confounded or ""] if confounded else [])]
        if scenario.capped:
            notes.append(
                "An average is NaN where a prediction leaves the link's range. Use a log link."
            )
    index = pd.MultiIndex.from_tuples(labels, names=list(point)) if point else pd.Index(["overall"])
    found, words = (
        scenario.distribution(results),
        outcome.plural + (" for each unit of exposure" if rate else ""),
    )
    return EstimateTable(
        f"{words[0].upper()}{words[1:]}, {scenario.whom}{grid.given}",
        list(dict.fromkeys(notes + scenario.notes)),
        index.get_level_values(0) if len(point) == 1 else index,
        found,
        outcome.scale,
        scenario.likelihood(results),
    )


def profile_values(outcome: Outcome, name: str, among: Array | None) -> dict[Any, Any]:
    """The values at which a plot shows a variable for some rows, by their labels."""
    scenario = Scenario(outcome.fitted, among=among, outcome=outcome)
    scenario.check_name(name)
    if not scenario.is_continuous(name):
        return {label: value for label, _, value in levels_of(scenario, name)}
    observed = scenario.observed[name][scenario.share > 0]
    values = np.unique(observed)
    if len(values) > _PROFILE_POINTS:
        low, high = np.quantile(observed, [0.005, 0.995])
        values = np.linspace(low, high, _PROFILE_POINTS)
    return {value: value for value in values}


def profile(
    outcome: Outcome, name: str, values: dict[Any, Any], among: Array | None = None
) -> tuple[StudentT, Likelihood]:
    """The average at each value of a variable. A log ratio is against the data as it is."""
    scenario = Scenario(outcome.fitted, among=among, quiet=True, outcome=outcome)
    scenario.check_movable([name])
    if text := scenario.confounding([name]):
        raise ValueError(text.replace(", and is NaN", ""))
    averages = [scenario.average(scenario.set({name: value})) for value in values.values()]
    if outcome.ratio:
        base = scenario.average(scenario.variables)
        averages = [average - base for average in averages]
    return scenario.distribution(averages), scenario.likelihood(averages)
