"""`SIMResults.validate`, and what it returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.common.notes import texts
from sim_efm.design.formulas.names import caller_environment
from sim_efm.design.matrices import new_table
from sim_efm.design.rows.dependence import clustered
from sim_efm.design.rows.extras import read_groups
from sim_efm.design.rows.observed import read_observed
from sim_efm.equation.units import Units
from sim_efm.fitting.fitted import Fitted
from sim_efm.inference.validation import STATISTICS, NewSample
from sim_efm.loss.base import Family
from sim_efm.prediction.baseline import Baseline, read_times
from sim_efm.prediction.estimates import EstimateTable
from sim_efm.prediction.means import NewData, checked_predictor
from sim_efm.prediction.outcomes import check_time
from sim_efm.prediction.survival import read_rows
from sim_efm.results.attributes import Attributes
from sim_efm.results.plots import plotting

_READING = (
    "A well calibrated model has an intercept of 0 and a slope of 1. A positive intercept means "
    "that the linear predictor is too low overall, and a slope under 1 that it is too extreme. A "
    "concordance of 0.5 is no better than chance, and 1 is a perfect order."
)


@dataclass(frozen=True, repr=False)
class Validation(EstimateTable):
    """A fit's performance on new rows. ``summary_frame()`` has the four statistics' intervals.

    Attributes
    ----------
    nobs : int
        The number of new rows that were used.
    """

    nobs: int = field(kw_only=True)
    _groups: EstimateTable = field(kw_only=True)

    @property
    def deviance(self) -> float:
        """The new rows' total deviance. For a Cox model, −2 × their log partial likelihood."""
        return float(self.estimate["deviance"])

    @property
    def calibration_intercept(self) -> float:
        """The shift in the linear predictor that fits the new rows best: 0 if it is right."""
        return float(self.estimate["calibration_intercept"])

    @property
    def calibration_slope(self) -> float:
        """The coefficient of the linear predictor in the new rows: 1 if it is right."""
        return float(self.estimate["calibration_slope"])

    @property
    def concordance(self) -> float:
        """Harrell's C. For a 0/1 response, it is the area under the ROC curve."""
        return float(self.estimate["concordance"])

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Draw the observed outcome against the predicted one, in up to ten groups of rows.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plotting().calibration_plot(self._groups, ax, alpha)


class Validating(Attributes):
    """The member of `SIMResults` that checks it on new rows."""

    def validate(
        self,
        data: Any,
        *,
        time: float | None = None,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        sampling_weights: Any = None,
        cov_kwds: Mapping[str, Any] | None = None,
        endog: Any = None,
        exog_linear: Any = None,
    ) -> Validation:
        """Check the predictions against new rows, whose responses are known.

        Parameters
        ----------
        data : table
            The new rows, with the columns of the predictors and of the response.
        time : float, optional
            For a Cox model: the time by which the intercept and the plot compare observed with
            predicted events. By default it is the median of the new rows' times.
        offset, exposure, exog_linear
            As in `predict`.
        freq_weights, var_weights, sampling_weights : str, Series or array, optional
            The new rows' weights, as in `efm`.
        cov_kwds : dict, optional
            ``{"groups": ...}`` if the new rows are clustered.
        endog : array, optional
            The new responses, for a model built from arrays.

        Returns
        -------
        Validation
            Print it, or call its ``summary_frame(alpha)`` or ``plot()``.
        """
        fitted, environment = self._fitted, caller_environment(0)
        check_time(fitted, time)
        if data is None or set(cov_kwds or {}) - {"groups"}:
            raise ValueError('validate() takes new rows, and cov_kwds may have only "groups".')
        table = new_table(fitted.spec, data, exog_linear)
        eta, shift, strata = _predictions(fitted, NewData(data, exog_linear, offset, exposure))
        if np.isnan(eta).all():
            raise ValueError(
                "No new row has a prediction. Each has a missing value, or is in a stratum or a "
                "level that was not fitted. See predict() and its warning."
            )
        given = zip(_WEIGHTS, (freq_weights, var_weights, sampling_weights), strict=True)
        weights = {name: value for name, value in given if value is not None}
        rows, found = read_observed(fitted.spec, table, endog, environment, weights, eta)
        kept, notes = rows.kept, [_READING, *texts(found)]
        clusters = rows.strata if fitted.family.ratio and not fitted.family.censored else None
        units = Units(rows.frequencies, clusters)
        if (groups := (cov_kwds or {}).get("groups")) is not None:
            units = clustered(
                groups, rows, lambda v, what, _: read_groups(v, table, rows.labels, kept, (), what)
            )
        elif fitted.fit.clusters is not None and clusters is None:
            notes.append("The new rows count as independent. For clusters, pass cov_kwds.")
        if not weights and _was_weighted(fitted):
            notes.append("The fit had weights, but the new rows count equally. Pass their weights.")
        words = fitted.spec.outcome
        if rows.spells is not None:
            time = _read_time(fitted, time, rows.spells[:, 1], strata[kept])
            words = f"the risk of the event by time {time:g}"
            notes.append(
                f"The intercept is the log of observed over expected events by time {time:g}. The "
                "other statistics use the whole follow-up."
            )
        elif fitted.family.ratio:
            words = "the probability of being a case"
            notes.append("Matched sets have no intercept: their number of cases is fixed.")
        axis = (
            f"mean category of {fitted.spec.response}, from 0" if fitted.spec.categories else words
        )
        sample = NewSample(fitted, rows, units, eta[kept], shift[kept], strata[kept], time)
        with self._threads():
            statistics, groups = sample.statistics(), sample.calibration()
        return Validation(
            f"Validation of {words} on {len(rows.y):,} new rows",
            notes,
            pd.Index(STATISTICS),
            statistics,
            Family(),
            nobs=len(rows.y),
            _groups=EstimateTable(**{**vars(groups), "description": axis}),
        )


_WEIGHTS = ("freq_weights", "var_weights", "sampling_weights")


def _was_weighted(fitted: Fitted) -> bool:
    return any(getattr(fitted.kept_rows, name, None) is not None for name in _WEIGHTS)


def _predictions(fitted: Fitted, data: NewData) -> tuple[Array, Array, Array]:
    """For each of the user's rows: η, which is NaN if there is none, its offset and its stratum."""
    if fitted.family.censored:
        new, risk = read_rows(Baseline.of(fitted, "time="), data)
        eta = np.log(np.where(risk > 0, risk, np.nan))
        if fitted.spec.direction is not None:  # Such a row's hazard is 0 or infinite.
            eta[~np.isnan(fitted.spec.direction.limits(new.columns))] = np.nan
    else:
        new = data.read(fitted)
        eta = checked_predictor(fitted, new)
    strata = np.zeros(len(new.complete), dtype=np.intp)
    strata[new.complete] = fitted.baseline_of(new)
    offset = np.zeros(len(eta)) if new.offset is None else new.offset
    return new.spread(np.where(np.isfinite(eta), eta, np.nan)), new.spread(offset), strata


def _read_time(fitted: Fitted, time: Any, stops: Array, strata: Array) -> float:
    baseline = Baseline.of(fitted, "time=")
    if time is None:
        return float(min(np.median(stops), baseline.ends(strata).min()))
    time, *others = read_times(time, "time")
    if others:
        raise ValueError("validate() takes one time. Call it again for each of the others.")
    baseline.check_follow_up(strata, time)
    if time > stops.max() + baseline.slack:
        raise ValueError(
            f"The time {time:g} is beyond the new rows' follow-up, which ends at {stops.max():g}. "
            "Use an earlier one."
        )
    return float(time)
