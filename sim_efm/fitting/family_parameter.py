"""The parameter of a family's variance, estimated from a fit.

`estimate_family=True` finds the negative binomial's α, or Tweedie's power, by maximum likelihood.
Each is orthogonal to the mean (Cox and Reid, 1987). So the mean and the parameter are fitted in
turn, the coefficients' errors need no change, and the interval is a profile at the fitted mean.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy import optimize, special

from sim_efm.common.notes import Kind, Note
from sim_efm.design.dataset import Rows
from sim_efm.fitting.fitted import Fitted
from sim_efm.fitting.options import FitOptions
from sim_efm.loss import tweedie
from sim_efm.loss.glm import FREE_PARAMETERS, has_fixed_dispersion, with_parameter

#: The fits end when the log-likelihood gains less than this from the parameter, or after so many.
_TOLERANCE, _MOST_ROUNDS = 1e-4, 8
#: Newton's steps in the log of Tweedie's dispersion are at most this long, and this many.
_LONGEST_STEP, _MOST_STEPS = 1.0, 30
#: With fewer rows than this for each parameter of the mean, the variance is a tenth too small.
_FEW_ROWS = 10


def _profile(family: Any, rows: Rows, mean: Any) -> Callable[[float], float]:
    """−2 log-likelihood at the fitted mean, with any dispersion at its best."""
    precision = np.ones(len(mean)) if rows.var_weights is None else rows.var_weights
    counts = rows.frequencies if rows.sampling_weights is None else rows.sampling_weights

    ratio = 1.0  # Of the best dispersion to Pearson's, at the last power. It changes slowly.

    @cache
    def deviance(value: float) -> float:
        nonlocal ratio
        own = with_parameter(family, value)
        if has_fixed_dispersion(family):
            with np.errstate(all="ignore"):
                found = -2 * counts @ own.loglike_obs(rows.y, mean, precision, 1.0)
            return float(found) if np.isfinite(found) else 1e300
        pearson = np.average(precision * (rows.y - mean) ** 2 / own.variance(mean), weights=counts)
        for _ in range(_MOST_STEPS):
            each = tweedie.log_density(rows.y, mean, ratio * pearson / precision, value)
            total, slope, bend = (float(counts @ part) for part in each)
            step = slope / max(-bend, abs(slope) / _LONGEST_STEP, 1e-300)
            ratio *= np.exp(step)
            if abs(step) * slope**2 / max(-bend, 1e-300) < _TOLERANCE:  # The third-order term.
                break
        return -2 * total - step * slope

    return deviance


def fit_family(options: FitOptions, fit: Callable[[FitOptions], Fitted]) -> Fitted:
    """Fit the mean and the family's parameter in turn. The user's value is only the start."""
    family = copy.deepcopy(options.spec.family)
    if type(family) not in FREE_PARAMETERS:  # A family of the user's own.
        raise ValueError(f"estimate_family=True knows no parameter of {type(family).__name__}.")
    name, low, high = FREE_PARAMETERS[type(family)]
    if has_fixed_dispersion(family) and options.scale is None:
        options = replace(options, scale=1.0)  # α is the dispersion.
    value = float(np.clip(getattr(family, name), low, high))
    for _ in range(_MOST_ROUNDS):
        used = value
        fitted = fit(
            replace(options, spec=replace(options.spec, family=with_parameter(family, used)))
        )
        profile = _profile(family, fitted.rows, fitted.mean)
        best = optimize.minimize_scalar(
            lambda u, f=profile: f(np.exp(u)), bounds=np.log([low, high]), options={"xatol": 1e-4}
        )
        value = float(np.exp(best.x))
        if profile(used) - best.fun < 2 * _TOLERANCE:
            break
    limit = best.fun + special.chdtri(1, 0.05)
    ends = [
        end
        if profile(end) < limit
        else optimize.brentq(
            lambda v: min(profile(v), 2 * abs(limit)) - limit, value, end, rtol=1e-3
        )
        for end in (low, high)
    ]
    text = (
        f"The family's {name} is estimated at {used:.4g}, with the 95% profile likelihood interval "
        f"[{ends[0]:.4g}, {ends[1]:.4g}]."
    )
    if options.dependence.units is not None:
        text += " That interval takes the rows as independent and equally likely to be drawn."
    statistics = replace(fitted.fit.statistics, family_parameters=1)
    notes = (Note(Kind.OTHER, text), *_incidental(fitted, name), *fitted.notes)
    return replace(fitted, fit=replace(fitted.fit, statistics=statistics), notes=notes)


def _incidental(fitted: Fitted, name: str) -> list[Note]:
    """Say if the mean takes so many parameters that maximum likelihood is biased."""
    known = fitted.fit.statistics
    each = known.wnobs / max(known.wnobs - known.divisor, 1.0)
    text = (
        f"With {each:.1f} rows for each effect or coefficient, the incidental-parameter bias makes "
        f"the variance look too small, so {name} and its interval are no guide. Use "
        "robust or clustered errors, which do not rest on it."
    )
    return [Note(Kind.OTHER, text)] if each < _FEW_ROWS else []
