"""exp(coef), for the links under which a coefficient is the log of a ratio."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.covariance.distributions import StudentT
from sim_efm.fitting.fitted import Fitted


def ratio_name(fitted: Fitted) -> str:
    """What exp(coef) is called in this model. Raises if it is no ratio."""
    family = fitted.family
    if family.ratio or family.link_name == "Logit":
        return family.ratio or "odds ratio"
    if not family.log_link:
        raise ValueError(
            f"exp(coef) is a ratio only under a log or logit link, but this model has the "
            f'{family.link_name.lower()} link. Use get_margeff(scale="ratio") for ratios of means.'
        )
    return "rate ratio" if "exposure" in fitted.spec.offsets else "ratio of means"


def log_ratios(fitted: Fitted, coef: StudentT, standardised: Sequence[bool] | Array) -> StudentT:
    """coef, with NaN for an index that is at unit variance, and so not on the link scale."""
    known = np.ones(len(fitted.names))
    for span, without_scale in zip(fitted.spans, standardised, strict=True):
        known[span] = np.nan if without_scale else 1.0
    return StudentT(coef.estimate * known, coef.error * known, coef.df)


def ratio_notes(fits: Sequence[Fitted], standardised: Sequence[bool] | Array) -> list[str]:
    """How to read exp(coef)."""
    name = ratio_name(fits[0])
    scale = "odds ratio" if name == "odds ratio" else "ratio"
    step = "unit of a column"
    if fits[0].scaling.kind == "standardized":
        step = "standard deviation of a column in an index, or one more unit in the linear part"
    notes = [f"exp(coef) is the {name} for one more {step}. The interval is for exp(coef)."]
    if any(standardised):
        notes.append(
            "exp(coef) is NaN for an index whose curve both rises and falls. For a ratio that "
            "holds in every row, move that variable to linear=, or use fit(bandwidth='straight')."
            + (
                f' For ratios of average predictions, use get_margeff(scale="{scale}").'
                if not fits[0].spec.categories
                else ""
            )
        )
    elif not all(fitted.straight for fitted in fits):
        notes.append(
            f"The link curve is estimated, so the {name} can differ between rows. exp(coef) is an "
            "average that gives most weight to the most informative rows."
            + (
                f' For the effect of one more unit in every row, use get_margeff(scale="{scale}").'
                if not fits[0].spec.categories
                else ""
            )
        )
    return notes


def exponentiated(
    tidy: pd.DataFrame, logs: StudentT, notes: list[str], alpha: float
) -> pd.DataFrame:
    """A tidy table of ratios. As in R's broom, the standard error stays that of the log."""
    low, high = logs.limits(alpha, log=True).T
    table = tidy.assign(
        estimate=logs.shown(log=True)[0],
        std_error=logs.error,
        statistic=logs.statistic,
        conf_low=low,
        conf_high=high,
    )
    table.attrs["notes"] = notes
    return table
