"""Plots of average predictions, as one variable changes or several change together."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.fitting.fitted import Fitted
from sim_efm.inference.imputations import combined
from sim_efm.prediction import contrasts, margins
from sim_efm.prediction.effects import Grouping, groups_of
from sim_efm.prediction.estimates import limits_through
from sim_efm.prediction.outcomes import outcomes_of
from sim_efm.prediction.population import Population
from sim_efm.report import drawing
from sim_efm.report.drawing import COLOURS, GREY


def _profiles(
    fits: Sequence[Fitted], variable: str, alpha: float, bys: Sequence[Grouping | None]
) -> list[tuple[str, pd.Index, Array, Array]]:
    """For each group and outcome: a name, the variable's values, the averages and their limits."""
    found = []
    every = [outcomes_of(Population(f, by=by and by[1])) for f, by in zip(fits, bys, strict=True)]
    counted = [own[0].population.weights(not own[0].ratio) for own in every]
    for groups in zip(*map(groups_of, bys, counted), strict=True):
        values = margins.profile_values(every[0][0], variable, groups[0][1])
        labels = pd.Index(list(values))
        for outcomes in zip(*every, strict=True):
            pairs = zip(outcomes, groups, strict=True)
            each = [margins.profile(one, variable, values, among) for one, (_, among) in pairs]
            averages, likelihood = (
                each[0] if len(each) == 1 else (combined([e[0] for e in each])[0], None)
            )
            log = outcomes[0].ratio
            limits = (
                averages.limits(alpha, log=True)
                if log
                else limits_through(outcomes[0].scale, averages, alpha, likelihood)
            )
            name = ", ".join(map(drawing.text, {**groups[0][0], **outcomes[0].label}.values()))
            found.append((name, labels, averages.shown(bool(log))[0], limits))
    return found


def effect(
    fits: Sequence[Fitted], variable: str, ax: Any, alpha: float, bys: Sequence[Grouping | None]
) -> Any:
    """Draw the average prediction along one variable, pooled if there are several imputations."""
    population = Population(fits[0], by=bys[0] and bys[0][1])
    curves, outcome = _profiles(fits, variable, alpha, bys), outcomes_of(population)[0]
    subject = drawing.text(outcome.plural.removeprefix("the "))
    label = f"{subject}, averaged over {population.words(True)}"
    if outcome.ratio:
        label = f"{outcome.ratio}, against the data as it is"
    discrete = curves[0][1].dtype.kind not in "fiu" or len(curves[0][1]) < 3
    ax = drawing.axes(ax, len(curves[0][1]) * len(curves) if discrete else 0)
    for k, (name, x, mean, limits) in enumerate(curves):
        colour = COLOURS[k % len(COLOURS)]
        if discrete:
            shift = 0.6 * ((k + 0.5) / len(curves) - 0.5)
            drawing.dot_chart(ax, list(x), mean, limits, colour, shift, name or None)
        else:
            ax.plot(x, mean, color=colour, lw=2, label=name or None)
            drawing.band(ax, x.to_numpy(), mean, limits, colour, log=bool(outcome.ratio))
    if outcome.ratio:
        drawing.ratio_axis(ax, "x" if discrete else "y")
    if not discrete:
        ends, rows = np.concatenate([x[[0, -1]] for _, x, _, _ in curves]), fits[0].rows
        drawing.density(ax, rows.values()[variable], rows.frequencies, (ends.min(), ends.max()))
    sides = [drawing.wrapped(words) for words in (drawing.text(variable), label)]
    ax.set(xlabel=sides[discrete], ylabel=sides[not discrete])
    if titles := [by[0] for by in bys[:1] if by is not None] + list(outcome.label):
        drawing.legend(ax, drawing.text(", ".join(titles)))
    return ax.figure


def comparison(table: pd.DataFrame, ax: Any, alpha: float) -> Any:
    """Draw each model's effects. Their units differ, so each is divided by the GLM's error."""
    models = dict(list(table.set_index("term").groupby("model", sort=False)))
    first = next(iter(models.values())).dropna()
    ax = drawing.axes(ax, len(first) * len(models) // 2)
    for k, (name, own) in enumerate(models.items()):
        values = own.reindex(first.index)[["estimate", "conf_low", "conf_high"]].to_numpy()
        values = (values - first[["estimate"]].to_numpy()) / first[["std_error"]].to_numpy()
        shift, colour = 0.6 * ((k + 0.5) / len(models) - 0.5), COLOURS[k % len(COLOURS)]
        drawing.dot_chart(ax, list(first.index), values[:, 0], values[:, 1:], colour, shift, name)
    ax.axvline(0, color=GREY, lw=0.8)
    label = f"effect less the GLM's, in the GLM's standard errors, with {1 - alpha:.0%} intervals"
    ax.set_xlabel(drawing.wrapped(label))
    drawing.legend(ax)
    return ax.figure


def joint_effect(fitted: Fitted, variables: Any, ax: Any, alpha: float) -> Any:
    """Draw the change in the average prediction as the variables run through their quantiles."""
    outcomes = outcomes_of(Population(fitted))
    tables = [contrasts.joint_profile(outcome, variables, alpha) for outcome in outcomes]
    ax, ratio = drawing.axes(ax), outcomes[0].ratio
    for k, (outcome, table) in enumerate(zip(outcomes, tables, strict=True)):
        colour, name = COLOURS[k % len(COLOURS)], "".join(map(drawing.text, outcome.label.values()))
        ax.plot(table.index, table["change"], color=colour, lw=2, label=name or None)
        ax.fill_between(table.index, table["lower"], table["upper"], color=colour, alpha=0.2, lw=0)
    if ratio:
        drawing.ratio_axis(ax, "y")
    else:
        ax.axhline(0, color=GREY, lw=0.8)
    if len(outcomes) > 1:
        drawing.legend(ax, drawing.text(", ".join(outcomes[0].label)))
    label = f"{ratio} against" if ratio else f"change in {drawing.outcome(fitted)} from"
    ax.set(
        xlabel="quantile of every variable", ylabel=drawing.wrapped(f"{label} all at their medians")
    )
    return ax.figure
