"""The average prediction under one setting against another, and the joint effect of a mixture."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.common.display import Displayed, Table, estimate_cells, labelled_table
from sim_efm.common.messages import check_choice, listing
from sim_efm.covariance.distributions import StudentT
from sim_efm.prediction.average import Average
from sim_efm.prediction.effects import Grouping, effect_notes, groups_of, read_scale
from sim_efm.prediction.outcomes import Outcome, outcomes_of
from sim_efm.prediction.population import Population
from sim_efm.prediction.scenario import DIFFERENCES, Scenario

_HEADER = ["estimate", "std_error", "p_value", "conf_low", "conf_high", "df"]
#: The path between two quantiles is cut into this many steps, to share out the joint effect.
_STEPS = 10
#: A share is a ratio, and its 95% confidence set is unbounded if the test of its denominator has a
#: larger p-value than this (Fieller, 1954).
_SHARES_LEVEL = 0.05


@dataclass(frozen=True, repr=False)
class _Contrasts(Displayed):
    """``_shares`` has a row for each joint effect, and a column for each of ``_moved``."""

    scale: str
    description: str
    _notes: list[str]
    _distribution: StudentT
    _labels: pd.Index
    _shares: StudentT | None = None
    _moved: tuple[str, ...] = ()

    @property
    def _log(self) -> bool:
        return self.scale not in DIFFERENCES

    @property
    def _near_zero(self) -> Array:
        """Which of the joint effects are too near 0 to be shared out."""
        count = 0 if self._shares is None else len(self._shares.estimate)
        return self._distribution.pvalue[:count] > _SHARES_LEVEL

    @property
    def notes(self) -> list[str]:
        """What to know before using the numbers."""
        near = self._labels[: len(self._near_zero)][self._near_zero]
        which = f" for {listing(near)}" if len(self._labels) > 1 else ""
        text = (
            f"The variables' shares are left out{which}, because the joint effect is too near 0: "
            "its 95% interval includes no effect, so a share of it could have any size."
        )
        return self._notes + ([text] if len(near) else [])

    def _share_table(self, errors: bool) -> pd.DataFrame:
        assert self._shares is not None
        values = self._shares.error if errors else self._shares.estimate
        values = np.where(self._near_zero[:, None], np.nan, values)
        return pd.DataFrame(values, self._labels[: len(values)], self._moved)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A table with the column names of `SIMResults.tidy`."""
        distribution = self._distribution
        values = np.column_stack(
            (
                *distribution.shown(self._log),
                distribution.pvalue,
                distribution.limits(alpha, self._log),
                distribution.df,
            )
        )
        return pd.DataFrame(values, self._labels, _HEADER)

    def _as_series(self) -> pd.Series:
        return self.summary_frame().estimate

    def _display(self) -> tuple[list[str], list[Table], list[str]]:
        names: Any = ("log", 0.05, "estimate") if self._log else ("estimate",)
        tables = [labelled_table(self._labels, *estimate_cells(self._distribution, *names))]
        if self._shares is not None and not self._near_zero.all():
            shares, errors = (self._share_table(e)[~self._near_zero] for e in (False, True))
            rows = [
                [
                    *([str(label)] if len(self._labels) > 1 else []),
                    name,
                    f"{share:.1%}",
                    f"{error:.1%}",
                ]
                for label, own, own_errors in zip(
                    shares.index, shares.values, errors.values, strict=True
                )
                for name, share, error in zip(self._moved, own, own_errors, strict=True)
            ]
            names = [""] * (len(rows[0]) - 2)
            tables.append(Table(rows, [*names, "share", "std err"], "l" * len(names) + "rr"))
        return [self.description], tables, self.notes


class Contrast(_Contrasts):
    """A comparison of two average predictions. A ratio's test and interval are on its log.

    Attributes
    ----------
    scale, description : str
    """

    @property
    def estimate(self) -> float:
        """The difference or the ratio."""
        return float(self._distribution.shown(self._log)[0][0])

    @property
    def se(self) -> float:
        """Its standard error."""
        return float(self._distribution.shown(self._log)[1][0])

    @property
    def pvalue(self) -> float:
        """The two-sided p-value for no difference."""
        return float(self._distribution.pvalue[0])

    @property
    def shares(self) -> pd.Series | None:
        """For a joint effect, each variable's part. NaN if that effect is too near 0.

        They sum to 1, and one that works against the rest is negative.
        """
        return None if self._shares is None else self._share_table(False).iloc[0].rename(None)

    @property
    def shares_se(self) -> pd.Series | None:
        """The shares' standard errors, by the delta method."""
        return None if self._shares is None else self._share_table(True).iloc[0].rename(None)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The lower and upper limit at level 1 − ``alpha``."""
        return self._distribution.limits(alpha, self._log)[0]


class GroupContrasts(_Contrasts):
    """A contrast for each time, or within each group and then each group against the first.

    Attributes
    ----------
    scale, description : str
    """

    @property
    def estimate(self) -> pd.Series:
        """The effects, and then any differences or ratios between groups."""
        return self.summary_frame().estimate

    @property
    def se(self) -> pd.Series:
        """Their standard errors."""
        return self.summary_frame().std_error

    @property
    def pvalue(self) -> pd.Series:
        """The two-sided p-values for no effect, and for no difference."""
        return self.summary_frame().p_value

    @property
    def shares(self) -> pd.DataFrame | None:
        """For a joint effect: a row for each group, and a column for each variable's part."""
        return None if self._shares is None else self._share_table(False)

    @property
    def shares_se(self) -> pd.DataFrame | None:
        """The shares' standard errors, by the delta method."""
        return None if self._shares is None else self._share_table(True)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Lower and upper limits at level 1 − ``alpha``, in two columns."""
        return self._distribution.limits(alpha, self._log)


def _read_outcomes(
    population: Population, scale: str | None, time: Any
) -> tuple[list[Outcome], str]:
    """What is compared, and on which scale."""
    fitted = population.fitted
    if scale == "rmst" and time is None and fitted.family.censored:
        raise ValueError('A restricted mean needs the time at which it ends. Add time= to "rmst".')
    outcomes = outcomes_of(population, time, scale == "rmst")
    if time is None:
        return outcomes, read_scale(fitted, scale)
    check_choice("With time=, scale", scale or "difference", (*DIFFERENCES, "ratio", "odds ratio"))
    return outcomes, scale or "difference"


def _compare(
    scenarios: dict[tuple[Any, ...], Scenario],
    settings: tuple[Mapping[str, Any], Mapping[str, Any]],
    scale: str,
    text: str,
    by: str | None = None,
    shares: bool = False,
) -> Contrast | GroupContrasts:
    """A contrast in each scenario. Its key is its group, if there is a ``by``, and its outcome."""
    results = {key: own.contrast(*settings, scale) for key, own in scenarios.items()}
    (base, first), sign = next(iter(scenarios.items())), "-" if scale in DIFFERENCES else "/"
    for key in [key for key in scenarios if by is not None and key[0] != base[0]]:
        results[(f"{key[0]} {sign} {base[0]}", *key[1:])] = (
            results[key] - results[base[:1] + key[1:]]
        )
    distribution, fitted = first.distribution(list(results.values())), first.fitted
    # Where the model makes the groups' effects equal, their difference is only rounding error.
    real = ~(distribution.error < 1e-6 * distribution.error[0]) | (
        np.arange(len(results)) < len(scenarios)
    )
    distribution = StudentT(
        distribution.estimate * real + 0.0, distribution.error * real, distribution.df
    )
    parts = None
    if shares:
        each = np.array([_shares(own, *settings) for own in scenarios.values()])
        parts = StudentT(each[:, 0], each[:, 1], np.full(each[:, 0].shape, np.inf))
    notes = effect_notes(fitted) + [note for own in scenarios.values() for note in own.notes]
    if scale == "ratio" and first.log_unit():
        notes.append("The response is a logarithm, so this is the ratio of geometric means.")
    if any(own.capped for own in scenarios.values()):
        notes.append(
            "It is NaN because a prediction leaves the family link's range. Use a log link."
        )
    several = len({own.outcome for own in scenarios.values()}) > 1
    words = first.outcome.plural if several else first.outcome.words
    text = f"{words[0].upper()}{words[1:]}, {first.whom}, {text}"
    names = ([by] if by is not None else []) + list(first.outcome.label) * several
    keys = [key[: len(names)] for key in results]
    labels = pd.MultiIndex.from_tuples(keys, names=names) if len(names) > 1 else None
    if labels is None:
        labels = pd.Index([key[0] for key in keys], name=names[0]) if names else pd.Index([scale])
    found = scale, text, list(dict.fromkeys(notes)), distribution, labels, parts, tuple(settings[0])
    return GroupContrasts(*found) if names else Contrast(*found)


def contrast(
    population: Population, first: Any, second: Any, scale: str | None, rate: bool, time: Any = None
) -> Contrast | GroupContrasts:
    """The average prediction under the first setting against that under the second."""
    if not (isinstance(first, Mapping) and isinstance(second, Mapping)):
        raise TypeError('Each setting maps variables to values, such as {"age": 60}.')
    fitted, (outcomes, scale) = population.fitted, _read_outcomes(population, scale, time)
    scenarios = {tuple(o.label.values()): Scenario(fitted, rate=rate, outcome=o) for o in outcomes}
    cancels = fitted.family.ratio or (fitted.family.identity_link and scale != "ratio")
    both = (v for v in first if np.array_equal(first[v], second.get(v, ())))
    next(iter(scenarios.values())).check_movable({*first, *second} - set(both if cancels else ()))
    words = (
        ", ".join(f"{k} changed" if callable(v) else f"{k} = {v}" for k, v in setting.items())
        or "the data as it is"
        for setting in (first, second)
    )
    return _compare(scenarios, (first, second), scale, "with {} against {}".format(*words))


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
            if v in mixed - set(scenario.fitted.spec.grouping)
            and scenario.is_continuous(v)
            and len(np.unique(scenario.observed[v])) > 2
        ]
    variables = list(dict.fromkeys([variables] if isinstance(variables, str) else variables))
    scenario.fitted.spec.check_movable(variables)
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
    population: Population,
    variables: Any,
    quantiles: Sequence[float],
    scale: str | None,
    rate: bool,
    by: Grouping | None = None,
    time: Any = None,
) -> Contrast | GroupContrasts:
    """`contrast`, with all the variables at one quantile against all at another."""
    if (
        np.shape(quantiles) != (2,)
        or not all(0 <= q <= 1 for q in quantiles)
        or not np.ptp(quantiles)
    ):
        raise ValueError(f"quantiles must be two different numbers from 0 to 1, not {quantiles!r}.")
    fitted, (outcomes, scale) = population.fitted, _read_outcomes(population, scale, time)
    scenario = Scenario(fitted, rate=rate, outcome=outcomes[0])
    names = exposures(scenario, variables)
    low, high = ({name: scenario.quantile(name, q) for name in names} for q in quantiles)
    text = f"with {', '.join(names)} at quantile {quantiles[1]:g} against {quantiles[0]:g}"
    scenarios = {
        (*group.values(), *outcome.label.values()): Scenario(
            fitted, among=among, rate=rate, outcome=outcome
        )
        for group, among in groups_of(by, scenario.share)
        for outcome in outcomes
    }
    ties = [_tie_note(scenario, name, low[name]) for name in names if low[name] == high[name]]
    next(iter(scenarios.values())).notes += ties
    text += "" if by is None else f", by {by[0]}"
    return _compare(scenarios, (high, low), scale, text, by and by[0], shares=True)


def _tie_note(scenario: Scenario, name: str, value: float) -> str:
    """Name quantiles on either side of the middle of the tie, or of the rest."""
    values, share = scenario.observed[name], scenario.share
    below, above = share @ (values < value), share @ (values > value)
    other = (0.5, 1 - above / 2) if above > below else (below / 2, 0.5)
    other = (min(other[0], 1 - above), max(other[1], below))
    digits = max(2, int(np.ceil(-np.log10(max(above, below) + 1e-9))) + 1)
    return (
        f"{name} did not move: {1 - above - below:.0%} of its values are {value:g}, which is both "
        f"quantiles. So it has no part in this effect. Try quantiles=({other[0]:.{digits}g}, "
        f"{round(other[1], digits):g})."
    )


def _shares(scenario: Scenario, high: Mapping[str, Any], low: Mapping[str, Any]) -> Array:
    """What each variable adds along the straight path, by Aumann and Shapley's rule; its error."""
    steps: dict[str, list[Average]] = {name: [] for name in low}
    for step in range(_STEPS):
        start, middle, end = (
            {k: low[k] + (step + part) / _STEPS * (high[k] - low[k]) for k in low}
            for part in (0, 0.5, 1)
        )
        others = scenario.set(middle)
        for name in low:
            up, down = (
                {**others, name: scenario.set({name: at[name]})[name]} for at in (end, start)
            )
            steps[name].append(scenario.average(up) - scenario.average(down))
    parts = [sum(own[1:], own[0]) for own in steps.values()]
    total = sum(parts[1:], parts[0])
    size = total.value or np.nan
    ratios = [(p - total * (p.value / size)).mapped(p.value / size, 1 / size) for p in parts]
    errors = np.sqrt(np.diag(scenario.covariance(ratios)))
    return np.array([[ratio.value for ratio in ratios], errors])


def joint_profile(outcome: Outcome, variables: Any, alpha: float) -> pd.DataFrame:
    """The change from all at their medians, as all the variables run through their quantiles."""
    scenario, grid = Scenario(outcome.fitted, outcome=outcome), np.linspace(0.1, 0.9, 17)
    names = exposures(scenario, variables)
    averages = [
        scenario.average(scenario.set({name: scenario.quantile(name, q) for name in names}))
        for q in grid
    ]
    distribution = scenario.distribution(
        [average - averages[len(grid) // 2] for average in averages]
    )
    log = bool(outcome.ratio)
    values = np.column_stack((distribution.shown(log)[0], distribution.limits(alpha, log)))
    return pd.DataFrame(values, grid, ["change", "lower", "upper"])
