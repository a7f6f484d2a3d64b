"""Whom an average is for: which rows count, with what weight, and what is integrated out."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.covariance.sandwich import variance_of_totals
from sim_efm.design.columns.levels import factorize
from sim_efm.design.dataset import Rows
from sim_efm.design.rows import dependence
from sim_efm.equation.units import Units
from sim_efm.fitting.fitted import Fitted, of_levels
from sim_efm.loss.absorbed import is_nested


@dataclass(frozen=True)
class Population:
    """The fit's sample, with the rows that were dropped at a limit.

    If it is ``unconditional``, the sample stands for the population that it was drawn from. Random
    intercepts are integrated out, unless it is ``conditional`` or the groups of ``by`` each lie in
    one level. ``ids`` names the person in each row of a survival time. Both have a value for each
    of the `rows`.
    """

    fitted: Fitted
    unconditional: bool = False
    conditional: bool = False
    ids: Any = None
    by: Any = None

    def __post_init__(self) -> None:
        if self.conditional and not self.fitted.spec.random:
            raise ValueError("conditional=True is for a fit with random=. Leave it out.")
        if self.ids is not None and not self.fitted.family.censored:
            raise ValueError("id= is for a response Surv(start, stop, event). Leave it out.")

    @property
    def rows(self) -> Rows:
        return self.fitted.rows.whole

    @cached_property
    def was_fitted(self) -> Array:
        """Which of the `rows` were not dropped."""
        return self.fitted.rows.kept[self.rows.kept]

    @cached_property
    def in_lost_level(self) -> Array:
        """Which rows were dropped with their level of an absorbed term, which so has no effect."""
        spec, rows = self.fitted.spec, self.rows
        if not spec.absorbed:
            return np.zeros(len(rows.y), dtype=bool)
        return np.isnan(of_levels(self.fitted.fit.effects, rows.groups))

    @cached_property
    def limits(self) -> Array:
        """The mean of each row that was dropped at a limit, and NaN for the others."""
        rows, family = self.rows, self.fitted.family
        if family.censored:  # A row in a tier without events has its place in the baseline hazard.
            found = self.fitted.spec.limits(rows.columns, rows.inputs())
            return np.full(len(rows.y), np.nan) if found is None else found
        bounds = self.fitted.spec.kind.loss(rows.y, np.ones(len(rows.y))).family.bounds
        return np.where(~self.was_fitted & np.isin(rows.y, bounds), rows.y, np.nan)

    def weights(self, with_limits: bool) -> Array:
        """Each row's weight. A ratio has no limit, and a dropped singleton no prediction."""
        counted = self.was_fitted
        if with_limits and not counted.all():
            counted = counted | ~np.isnan(self.limits) | self.fitted.family.censored
        weights = self.rows.importance(self.fitted.spec.kind) * counted
        return weights if self._first_rows is None else weights * self._first_rows

    @cached_property
    def _first_rows(self) -> Array | None:
        """Each person's first row, if people are known and some have several."""
        spells = self.rows.spells
        if spells is None:
            return None
        clustered = self.fitted.fit.settings.cov_type in ("cluster", "survey")
        if self.ids is None and not (clustered and np.isfinite(spells).all()):
            return None
        people: Any = self.units.clusters if self.ids is None else factorize(self.ids)[0]
        order = np.lexsort((spells[:, 0], people))
        same = np.diff(people[order]) == 0
        if (same & (spells[order[1:], 0] < spells[order[:-1], 1])).any():
            if self.ids is None:  # Such clusters hold several people.
                return None
            raise ValueError(
                "Some rows with the same id overlap in time, so they are not one person's. Name "
                "the column of the people, or leave id out if each has one row."
            )
        first = np.ones(len(order), dtype=bool)
        first[order[1:]] = ~same
        return first

    def check_people(self) -> None:
        """Refuse a risk if some rows may continue others, and it is not known whose they are."""
        assert self.rows.spells is not None
        start, stop = self.rows.spells.T
        if self._first_rows is None and np.isin(start[start > 0], stop).any():
            raise ValueError(
                "Some rows start where others stop, so a person may have several rows, and would "
                "count several times in an average risk. Name the column of the people with id=, "
                "or fit with those people as clusters."
            )

    @cached_property
    def known_terms(self) -> Array:
        """Which random terms keep their predicted intercepts."""
        groups = self.rows.groups
        assert groups is not None
        if self.conditional or self.by is None:
            return np.full(groups.shape[1], self.conditional)
        codes = factorize(self.by)[0] + 1
        return np.array([is_nested(codes, [levels]) for levels in groups.T])

    @property
    def sampled(self) -> bool:
        """Whether an average also varies with the rows that were drawn, as a survey's does."""
        return self.unconditional or self.rows.sampling_weights is not None

    @cached_property
    def units(self) -> Units:
        """The independent units among the `rows`."""
        fitted, rows = self.fitted, self.rows
        options = None if fitted.call is None else fitted.call.groupings
        if fitted.spec.random and not (options or {}).get("groups"):
            assert rows.groups is not None
            outermost = min(rows.groups.T, key=np.max)
            return Units(rows.frequencies, np.unique(outermost, return_inverse=True)[1])
        if fitted.units is None or rows is fitted.rows:
            return replace(fitted.units or Units(rows.frequencies), copies=rows.frequencies)

        def values(codes: Array, _: str, whole: bool) -> Array:
            return codes if whole else np.nan_to_num(codes[rows.kept], nan=-1.0)

        cov_type = fitted.fit.settings.cov_type
        found = dependence.read(cov_type, options, fitted.spec, rows, values).units
        assert found is not None
        return found

    def covariance(self, parts: Array) -> Array:
        """That of the sums of the rows' centred parts, shaped (rows, q), over samples."""
        units = self.units
        if units.strata is not None:
            return variance_of_totals(units, parts)
        if units.clusters is None:
            parts = parts / np.sqrt(units.copies)[:, None]
        return variance_of_totals(units, parts) * (1 + 1 / self.df)

    @property
    def df(self) -> float:
        """The degrees of freedom of that covariance."""
        units = self.units
        return float(units.copies.sum() - 1 if units.clusters is None else units.df)

    def words(self, with_limits: bool) -> str:
        """Who counts, for a table's heading."""
        fitted, rows, weights = self.fitted, self.rows, self.weights(with_limits)
        counts = rows.trials is not None or rows.var_weights is not None
        text = "the trials" if fitted.family.counts_trials and counts else "the rows"
        if self._first_rows is not None and not self._first_rows.all():
            text = "the people, each with their first row"
        elif not weights.all():
            text += " that were not dropped"
        if self.sampled:
            text += " of the population" if "," not in text else ", in the population"
        if limited := np.count_nonzero(weights[~self.was_fitted]):
            text += f" ({limited:,} dropped {'row' if limited == 1 else 'rows'} at the limit)"
        if not fitted.has_intercepts:
            return text
        if self.known_terms.any():
            return text + ", with each level's own random intercept"
        return text + " and the distribution of the random intercepts"
