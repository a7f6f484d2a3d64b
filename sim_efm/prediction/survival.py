"""A Cox model's survival curves, with their standard errors."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.common.limits import check_memory
from sim_efm.common.messages import rows_phrase
from sim_efm.common.notes import texts
from sim_efm.covariance.distributions import StudentT
from sim_efm.design.rows.groups import names_of
from sim_efm.design.rows.new_rows import NewRows
from sim_efm.design.survival import in_days
from sim_efm.exceptions import ExtrapolationWarning, IdentificationWarning, warn
from sim_efm.fitting.fitted import Fitted
from sim_efm.prediction.baseline import Baseline, read_times, rows_by_code
from sim_efm.prediction.estimates import EstimateTable, LogLog, by_row_and
from sim_efm.prediction.hazard_errors import HazardErrors
from sim_efm.prediction.means import NewData, checked_predictor


def read_rows(baseline: Baseline, data: NewData) -> tuple[NewRows, Array]:
    """The new rows, and their relative hazards. That is NaN in a stratum that was not fitted."""
    fitted = baseline.fitted
    new = data.read(fitted)
    if fitted.spec.groups and new.groups is None:
        raise ValueError(
            f"Each stratum has its own curve, so the new data needs {names_of(fitted.spec.groups)}."
        )
    known = baseline.knows(fitted.baseline_of(new))
    if unknown := np.count_nonzero(~known):
        text = f"{rows_phrase(unknown)} with a stratum that was not fitted: survival there is NaN."
        warn(f"There is no baseline hazard for {text}", IdentificationWarning)
    return new, np.where(known, np.exp(checked_predictor(fitted, new, in_tiers=True)), np.nan)


def check_table(new: NewRows, at: Array, copies: int) -> None:
    """Refuse a table of rows by times if so many copies of it would not fit in memory."""
    what = f"Survival for {rows_phrase(len(new.complete))} at {len(at):,} times"
    check_memory(
        1.0 * copies * len(new.complete) * len(at), what, "Pass a few times=, or fewer rows."
    )


def survival(fitted: Fitted, data: NewData, times: Any, quiet: bool = False) -> pd.DataFrame:
    """exp{−Λ₀(t) exp η}, with a row for each row and a column for each time."""
    baseline = Baseline.of(fitted, "predict_survival()")
    new, risk = read_rows(baseline, data)
    strata = fitted.baseline_of(new)
    every = baseline.time[np.isin(baseline.stratum, strata)]
    given = np.unique(every) if times is None else np.atleast_1d(in_days(times))
    at = read_times(times) if times is not None and len(given) else given.astype(float)
    check_table(new, at, 5)
    ends = baseline.ends(strata[baseline.knows(strata)])
    if not quiet and at.max(initial=0.0) > ends.min(initial=np.inf) + baseline.slack:
        warn(
            "Some times are past the end of follow-up. The curve is taken to be flat there.",
            ExtrapolationWarning,
        )
    values = np.full((len(new.complete), len(at)), np.nan)
    values[new.complete] = np.exp(-baseline.cumulative(strata, at) * risk[:, None])
    return pd.DataFrame(values, new.labels, pd.Index(given, name="time"))


def get_survival(fitted: Fitted, data: NewData, times: Any) -> EstimateTable:
    """`survival` with its errors, which count the coefficients, the curves and the baseline."""
    baseline, at = Baseline.of(fitted, "get_survival()"), read_times(times)
    fitted.require_rows()
    new, risk = read_rows(baseline, data)
    check_table(new, at, 12)
    baseline.check_follow_up(fitted.baseline_of(new), at.max())
    values, errors = np.full((2, len(new.complete), len(at)), np.nan)
    values[new.complete], errors[new.complete] = survival_with_errors(baseline, new, risk, at)
    df = np.full(values.size, fitted.residual_df, dtype=float)
    return EstimateTable(
        "The probability of surviving past each time, with pointwise log-log intervals",
        texts(fitted.caveats),
        by_row_and(new.labels, pd.Index(at, name="time")),
        StudentT(values.ravel(), errors.ravel(), df),
        LogLog(survival=True),
    )


def survival_with_errors(baseline: Baseline, new: NewRows, risk: Array, at: Array) -> Array:
    """The complete rows' survival and its standard error, shaped (2, rows, times)."""
    (ends, place), strata = np.unique(at, return_inverse=True), baseline.fitted.baseline_of(new)
    cumulative, errors = baseline.cumulative(strata, ends), HazardErrors([baseline], ends)
    variance, known = np.full(cumulative.shape, np.nan), np.flatnonzero(~np.isnan(risk))
    for _, rows in rows_by_code(strata[known]):
        for some, of_eta, mixed, hazards in errors.covariances([new], known[rows]):
            own = cumulative[some]  # The row's hazard is exp η × own.
            variance[some] = own**2 * of_eta[:, 0] + 2 * own * mixed[:, 0].cumsum(axis=1)
            variance[some] += np.diag(hazards.cumsum(axis=0).cumsum(axis=1))
    values = np.exp(-cumulative * risk[:, None])
    return np.array([values, values * risk[:, None] * np.sqrt(np.abs(variance))])[:, :, place]
