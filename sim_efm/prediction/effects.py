"""Marginal effects: how the mean prediction changes when one original variable does.

Each effect is a difference of two average predictions, so it passes through transforms
and interactions, and agrees with `predict`.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.common.display import Displayed, Table, estimate_cells, labelled_table
from sim_efm.common.limits import check_memory
from sim_efm.common.messages import check_choice
from sim_efm.common.notes import Kind, texts
from sim_efm.covariance.distributions import StudentT
from sim_efm.design.columns import levels
from sim_efm.fitting.estimability import not_estimable
from sim_efm.fitting.fitted import Fitted
from sim_efm.prediction.average import Average
from sim_efm.prediction.categories import levels_of
from sim_efm.prediction.confounding import confounded
from sim_efm.prediction.derivatives import derivative, time_slope, whole_step
from sim_efm.prediction.misfit import misfit_notes
from sim_efm.prediction.outcomes import Outcome, outcomes_of
from sim_efm.prediction.population import Population
from sim_efm.prediction.scenario import Scenario
from sim_efm.prediction.variables import FEW_VALUES

_MOST_LEVELS = 200
_METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
_TIDY = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]


@dataclass(frozen=True, repr=False)
class MarginalEffects(Displayed):
    """Marginal effects on the response scale, or as hazard or odds ratios if only those exist.

    Attributes
    ----------
    margeff, margeff_se : numpy.ndarray
        With a grid or groups, the effects for each setting follow one another.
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
    _labels: pd.Index
    _covariance: Array
    _distribution: StudentT
    _heading: str
    _log: bool = False
    _tidy: bool = False

    @property
    def tvalues(self) -> Array:
        """The effects over their standard errors."""
        return self._distribution.statistic

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values, from the same t distribution as the intervals."""
        return self._distribution.pvalue

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Lower and upper limits at level 1 − ``alpha``, in two columns."""
        return self._distribution.limits(alpha, self._log)

    def cov_params(self) -> pd.DataFrame:
        """The effects' covariance matrix."""
        factor = np.outer(self.margeff, self.margeff) if self._log else 1.0
        return pd.DataFrame(self._covariance * factor, self._labels, self._labels)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A table with statsmodels' column names, its spelling of "Cont. Int. Hi." included.

        If its "z" is a t, a column ``df`` follows. A ratio is tested on its log, which gets two
        columns. If a ``scale`` was asked for, the columns are named as in `SIMResults.tidy`.
        """
        values = np.column_stack(
            (self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha))
        )
        header = [self._heading, "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        table = pd.DataFrame(values, self._labels, _TIDY if self._tidy else header)
        if np.isfinite(self._distribution.df).any():
            table["df"] = self._distribution.df
        if self._log:
            table["log_estimate"], table["log_std_error"] = (
                self._distribution.estimate,
                self._distribution.error,
            )
        return table

    def _as_series(self) -> pd.Series:
        return pd.Series(self.margeff, self._labels)

    def _display(self) -> tuple[list[str], Table, list[str]]:
        names: Any = ("log", 0.05, self._heading) if self._log else (self._heading,)
        table = labelled_table(self._labels, *estimate_cells(self._distribution, *names))
        return [self.description], table, self.notes


def effect_notes(fitted: Fitted) -> list[str]:
    """What every table of effects repeats. An effect of 0 may be only a sign that binds."""
    notes = texts(misfit_notes(fitted, short=True) + fitted.caveats + fitted.notes_of(Kind.SIGNS))
    if fitted.fit.covariance is None:
        notes.append(
            "A penalised fit has no standard errors: they would ignore the selection. To get "
            "them, fit the selected columns to new rows."
        )
    return notes


def read_scale(fitted: Fitted, scale: str | None) -> str:
    """By default a difference, unless only ratios are modelled."""
    ratio = fitted.family.ratio
    if ratio is None:
        check_choice("scale", scale or "difference", ("difference", "ratio", "odds ratio"))
    elif scale not in (None, ratio, "ratio" if fitted.family.censored else ratio):
        remedy = (
            ", or add time= to compare risks in get_contrast()" if fitted.family.censored else ""
        )
        raise ValueError(
            f"This model gives only the {ratio}, not a {scale!r}. Leave scale out{remedy}."
        )
    return ratio or scale or "difference"


#: The name of a grouping, and its value in each of a population's rows.
Grouping = tuple[str, Any]


def groups_of(
    by: Grouping | None, counted: Array | None = None
) -> list[tuple[dict[str, Any], Array | None]]:
    """The label and the rows of each group that has ``counted`` rows. By default all are one."""
    if by is None:
        return [({}, None)]
    codes, found = levels.factorize(by[1])
    if len(found) > FEW_VALUES * 5:
        raise ValueError(
            f"by={by[0]!r} has {len(found):,} values. Give a factor with a few "
            "levels, or set a number to a grid with at=."
        )
    present = codes if counted is None else codes[counted > 0]
    return [({by[0]: level}, codes == k) for k, level in enumerate(found) if k in present]


@dataclass(frozen=True)
class Grid:
    """The rows of a table: each combination of some ``varied`` values, groups and outcomes.

    The variables that are ``held`` have the same value in every row.
    """

    held: dict[str, Any]
    varied: dict[str, list[Any]]
    by: Grouping | None
    outcomes: list[Outcome]
    pooled: bool = False

    @classmethod
    def of(
        cls,
        at: Mapping[str, Any],
        by: Grouping | None,
        outcomes: list[Outcome],
        pooled: bool = False,
    ) -> Grid:
        """A list of values in ``at`` is varied."""
        varied = {name: list(v) for name, v in at.items() if pd.api.types.is_list_like(v)}
        if empty := [name for name, values in varied.items() if not values]:
            raise ValueError(f"at has no value for {empty[0]!r}. Give at least one.")
        return cls({k: v for k, v in at.items() if k not in varied}, varied, by, outcomes, pooled)

    def check_size(self, each: int) -> None:
        """Refuse a grid whose covariance would not fit in memory, with so many rows for a point."""
        fitted = self.outcomes[0].fitted
        count = math.prod(map(len, self.varied.values())) * len(groups_of(self.by))
        count *= len(self.outcomes) * each
        nuisance = type(self.outcomes[0]) is not Outcome
        size = count * 4.0 + fitted.fit.statistics.nobs * 3.0 * nuisance
        what = f"The covariance of {count:,} estimates"
        check_memory(count * size, what, "Use a smaller grid in at=.")

    def __iter__(self) -> Iterator[tuple[dict[str, Any], dict[str, Any], Array | None, Outcome]]:
        """For each point: its labels by name, the settings, the mask of its rows, its outcome."""
        points = itertools.product(*self.varied.values())
        first = self.outcomes[0]
        groups = groups_of(self.by, first.population.weights(not (self.pooled or first.ratio)))
        for point, (group, among), outcome in itertools.product(points, groups, self.outcomes):
            setting, label = dict(zip(self.varied, point, strict=True)), outcome.label
            group = {
                f"{k} (observed)" if k in {*setting, *label} else k: v for k, v in group.items()
            }
            named = {f"{k} (variable)" if k in label else k: v for k, v in setting.items()}
            yield {**named, **group, **label}, {**self.held, **setting}, among, outcome

    @property
    def given(self) -> str:
        """The held values, for a description."""
        return "".join(
            f", {name} changed" if callable(value) else f", {name} = {value}"
            for name, value in self.held.items()
        )


def marginal_effects(
    population: Population,
    at: Any,
    atexog: Any,
    dummy: bool,
    method: str,
    by: Grouping | None,
    rate: bool,
    scenario_of: Callable[..., Scenario] = Scenario,
    scale: str | None = None,
) -> MarginalEffects:
    """Σ share × ∂μ/∂x for each continuous variable, and each level's change from the reference.

    With a ``scale``, each effect is a contrast on that scale, for one unit or against a level.
    """
    fitted = population.fitted
    if atexog is not None and not isinstance(atexog, Mapping):
        raise TypeError('atexog must map variables to values, such as {"age": 40}.')
    if isinstance(at, Mapping):
        at, atexog = "overall", {**at, **(atexog or {})}
    check_choice("at", at, ("overall", "mean", "median"))
    check_choice("method", method, list(_METHODS))
    if population.unconditional and at != "overall":
        raise ValueError(
            f'unconditional=True is for an average over the rows, and at="{at}" is one row. Leave '
            "one of them out."
        )
    if scale is not None and method != "dydx":
        raise ValueError(f"scale={scale!r} cannot go with method={method!r}. Leave one out.")
    scale = None if scale is None else read_scale(fitted, scale)
    grid = Grid.of(atexog or {}, by, outcomes_of(population), at != "overall")
    grid.check_size(len(fitted.names))
    notes, labels, results = effect_notes(fitted), [], []
    for point, setting, among, outcome in grid:
        scenario = scenario_of(fitted, at, setting, among, rate, outcome=outcome)
        for name in (v for v in scenario.observed if v not in fitted.spec.grouping):
            for label, change in _changes(scenario, name, dummy, method, scale, notes):
                labels.append((*point.values(), label))
                results.append(change)
        notes += scenario.notes
        if scenario.capped:
            notes.append(
                "An effect is NaN where a prediction leaves the family link's range. Use a log "
                "link."
            )
    if matrices := [name for name in fitted.spec.layout.variables if name not in scenario.observed]:
        notes.append(
            f"{matrices[0]} has several columns, and so no one effect. Put each in the data."
        )
    where = scenario.whom if at == "overall" else f"at the {at}s, with factors at their shares"
    distribution, names = scenario.distribution(results), [label[-1] for label in labels]
    index = pd.MultiIndex.from_tuples(labels, names=[*point, None]) if point else pd.Index(names)
    heading, subject, log = _heading(outcome, method, scale)
    if scale == "ratio" and scenario.log_unit():
        subject = subject.replace(
            outcome.plural, f"the geometric mean behind {fitted.spec.response}"
        )
    return MarginalEffects(
        *distribution.shown(log),
        names,
        f"{subject}{' for each unit of exposure' if rate else ''}, {where}{grid.given}",
        list(dict.fromkeys(notes + scenario.notes)),
        index,
        scenario.covariance(results),
        distribution,
        heading,
        log,
        scale is not None,
    )


def _heading(outcome: Outcome, method: str, scale: str | None) -> tuple[str, str, bool]:
    """The name of the effects' column, their description, and whether they are ratios."""
    if outcome.ratio and method.startswith("dy"):
        unit = f"for one unit{' of the log' if method == 'dyex' else ''}"
        return outcome.ratio, f"{outcome.ratio.capitalize()}s {unit}", True
    if scale is not None:
        change = "for a rise of 1, or against the reference level"
        text = f"{scale.capitalize()}s of {outcome.plural}, {change}"
        return scale, text, scale != "difference"
    kind = "Marginal effects on" if method == "dydx" else "Elasticities of"
    return _METHODS[method], f"{kind} {outcome.plural}", False


def _columns_of(scenario: Scenario, name: str) -> list[int]:
    layout = scenario.layout
    return [j for term in layout.terms if name in layout.variables_of(term) for j in term.columns]


def _changes(
    scenario: Scenario, name: str, dummy: bool, method: str, scale: str | None, notes: list[str]
) -> Iterator[tuple[str, Average]]:
    """Each effect's label, and its value with its gradient."""
    layout, fit, observed = scenario.layout, scenario.fitted.fit, scenario.observed[name]
    columns = _columns_of(scenario, name)
    log, by_value = method.startswith("ey"), method.endswith("ex")
    if fit.null_direction is None and not fit.estimated[columns].all():  # An old file.
        notes.append(f"{name} has collinear columns, whose effect is credited to other terms.")
    elsewhere = name in scenario.fitted.spec.offsets.values() or not columns
    if not (scenario.fitted.testable[columns].any() or elsewhere):
        selected_out = (fit.estimated & scenario.fitted.finite)[columns].any()
        notes += [] if selected_out else [not_estimable("A quantity in this table")]
        yield name, Average(0.0 if selected_out else np.nan)
        return
    if text := confounded(scenario.fitted, [name]):
        notes.append(text)
        yield name, Average(np.nan)
        return
    dummy = dummy or scale is not None  # One more unit would take a 0/1 variable beyond its data.
    continuous = scenario.is_continuous(name) and not (dummy and np.isin(observed, (0, 1)).all())
    if scale is not None and (continuous or observed.dtype.kind in "mM"):
        one = 1 if continuous else pd.Timedelta(days=1)
        notes += [] if continuous else [f"The effect of {name} is for one more day."]
        now = pd.Series(scenario.variables[name]).to_numpy()
        yield (
            name,
            scenario.contrast({name: lambda _: pd.Series(now).add(one).to_numpy()}, {}, scale),
        )
        return
    slope = derivative(scenario, name, by_value, log) if continuous else None
    if slope is not None:
        if any(factor.levels for factor in scenario.factors_of(name)):
            notes.append(
                f"The effect of {name} is its slope, without the jumps between its levels."
            )
        if step := whole_step(scenario, name):
            notes.append(
                f"The curve has no data between the values of {name}, so its slope is taken over "
                f"{step:g} either way."
            )
        yield name, slope
        return
    if not by_value and (timed := time_slope(scenario, name, log)) is not None:
        notes.append(f"The effect of {name} is for each {timed[1]}.")
        yield name, timed[0]
        return
    reference, *others = levels_of(scenario, name)
    if len(others) >= (FEW_VALUES if continuous else _MOST_LEVELS):
        notes.append(
            f"{name} has no finite slope, and too many values for a row each: see plot_effect()."
        )
        yield name, Average(np.nan)
        return
    if by_value:
        notes.append(
            "A level has no percentage change, so its row is its change from the reference level."
        )
    base = scenario.at_value(name, reference[2], log)
    for _, label, value in others:
        if scale is None:
            change = scenario.at_value(name, value, log) - base
        else:
            change = scenario.contrast({name: value}, {name: reference[2]}, scale)
        if fit.null_direction is None and label in layout.names:
            change *= 1.0 if fit.estimated[layout.names.index(label)] else np.nan
        yield name if dummy and name in layout.names else label, change
