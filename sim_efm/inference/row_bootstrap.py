"""`bootstrap(data=...)`: resample the user's rows, and give each sample to the statistic."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.common.notes import texts
from sim_efm.design.tables import Table
from sim_efm.equation.units import Units
from sim_efm.fitting.fitted import Fitted
from sim_efm.inference.bootstrap import Bootstrap, Plan, far_notes, refit, resampling_notes
from sim_efm.inference.resampling import resampled_units

Statistic = Callable[[Fitted, Any], pd.Series]


@dataclass(frozen=True)
class _Samples:
    """``members`` has the positions in the ``data`` of each unit's rows, one unit after another."""

    fitted: Fitted
    data: Any
    members: Array
    sizes: Array

    def replicate(self, statistic: Statistic, labels: pd.Index, seed: Any) -> Array | None:
        """The copies of a row would fool cross-validation, so the bandwidths and terms are kept."""
        fitted, count = self.fitted, len(self.sizes)
        picks = np.random.default_rng(seed).integers(count, size=count)
        sizes = self.sizes[picks]
        unit = np.arange(count).repeat(sizes)
        shifts = (self.sizes.cumsum() - self.sizes)[picks] - (sizes.cumsum() - sizes)
        positions = self.members[np.arange(len(unit)) + shifts[unit]]
        rows, units = fitted.rows.at(positions), fitted.units
        if units is not None:
            clusters = np.unique(unit[rows.kept], return_inverse=True)[1]
            units = Units(
                rows.frequencies,
                clusters,
                strata=0 * clusters if units.strata is not None else None,
            )
        try:
            found = refit(fitted, rows, units)
        except ValueError:  # The sample lacks what the model needs, such as a level.
            return None
        if found is None:
            return None
        if isinstance(self.data, pd.DataFrame):
            sample = self.data.iloc[positions].reset_index(drop=True)
        else:
            sample = self.data[positions]
        return statistic(replace(found, call=None), sample).reindex(labels).to_numpy()


def _check(fitted: Fitted, data: Any) -> None:
    rows, units, spec = fitted.rows, fitted.units, fitted.spec
    if not hasattr(data, "columns") or hasattr(data, "npartitions"):
        raise TypeError("data must be the data frame that was fitted, in memory.")
    table = Table(data)
    if len(table) != len(rows.kept) or not table.index[rows.kept].equals(rows.labels):
        raise ValueError(
            f"data must have the {len(rows.kept):,} rows that the fit was given, with the same "
            "labels and order. It may have more columns."
        )
    designed = units is not None and (
        units.second is not None or units.fraction is not None or np.any(units.strata)
    )
    refused = {
        "random=": spec.random,
        "matched sets": spec.stratified and not spec.kind.censored,
        "freq_weights": rows.freq_weights is not None,
        "two groupings, or a survey's strata or fpc": designed,
    }
    for name in (name for name, used in refused.items() if used):
        raise ValueError(
            f"bootstrap(data=...) cannot go with {name}, since plain copies of rows would not be a "
            "sample like the data. Leave data out, and let the statistic take the fit alone."
        )


def _unit_of_each_row(fitted: Fitted) -> Array:
    """A row that was not fitted goes with its cluster, if that is known, and otherwise alone."""
    kept, clusters = fitted.rows.kept, resampled_units(fitted.problem).clusters
    unit = np.arange(len(kept), 2.0 * len(kept))
    if given := ((fitted.call and fitted.call.groupings) or {}).get("groups"):
        unit = np.where(np.isnan(given[0]), unit, given[0])
    elif clusters is not None:
        unit[kept] = clusters
    return np.unique(unit, return_inverse=True)[1]


def resample_rows(fitted: Fitted, data: Any, plan: Plan, statistic: Statistic) -> Bootstrap:
    """The statistic of the fit and its data, and of each refit and its sample."""
    fitted.covariance("The bootstrap")
    _check(fitted, data)
    unit = _unit_of_each_row(fitted)
    samples = _Samples(fitted, data, unit.argsort(kind="stable"), np.bincount(unit))
    params = statistic(fitted, data)
    draws = pd.DataFrame(
        plan.run(partial(samples.replicate, statistic, params.index)), columns=params.index
    )
    scheme, failed = "cluster" if samples.sizes.max() > 1 else "pairs", plan.reps - len(draws)
    notes = resampling_notes(fitted, scheme, failed, plan.reps) + fitted.caveats
    notes += far_notes(params, draws, "Check that it uses only the fit and the rows that it gets.")
    return Bootstrap(params, draws, scheme, plan.reps, failed, texts(notes))
