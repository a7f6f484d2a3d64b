"""What the summary of a treatment modifier says about its arms."""

from __future__ import annotations

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.fitting.fitted import Fitted
from sim_efm.prediction.outcomes import outcomes_of
from sim_efm.prediction.population import Population
from sim_efm.prediction.scenario import Scenario

#: The arms' curves are compared at these values of the index, in standard deviations.
_ALONG = np.linspace(-1.5, 1.5, 13)


def treatment_effects(fitted: Fitted) -> Array | None:
    """For each arm but the first: its average effect, with the standard error and the df.

    For an ordered response, it is the effect on the highest category's probability.
    None if it is not known: without rows in memory, or if the arms cannot be set or compared.
    """
    layout = fitted.spec.layout
    if fitted.kept_rows is None or layout.by is None or not layout.modifier:
        return fitted.fit.statistics.treatment_effects
    names = layout.factors[layout.by].variables
    if fitted.fit.height_groups is not None or set(names) & set(fitted.spec.grouping):
        return None
    scenario = Scenario(fitted, quiet=True, outcome=outcomes_of(Population(fitted))[-1])
    examples = np.unique(np.asarray(scenario.rows.level), return_index=True)[1]
    control, *arms = (
        scenario.average(scenario.set({name: scenario.observed[name][row] for name in names}))
        for row in examples
    )
    found = scenario.distribution([arm - control for arm in arms])
    return np.column_stack((found.estimate, found.error, found.df))


def arm_differences(fitted: Fitted, arm: int) -> Array:
    """An arm's curve less the first arm's, from low to high values of the index as it is shown."""
    curves = fitted.fit.indices[0].curves
    t = _ALONG * np.sign(fitted.scaling.factor(fitted.fit.coefficients))
    return curves[arm].at(t) - curves[0].at(t)
