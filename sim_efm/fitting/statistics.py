"""Deviances, the dispersion and the likelihood, as statsmodels' GLM defines them."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.genmod import families

from sim_efm.common.arrays import Array
from sim_efm.design.dataset import Rows
from sim_efm.equation.evaluation import Evaluation
from sim_efm.equation.problem import Problem
from sim_efm.fitting.records import LEAST_DF, Fitted, Statistics
from sim_efm.smoothing.quasi import Quasi, has_fixed_scale


def pearson(quasi: Quasi, y: Array, w: Array, mu: Array) -> float:
    return float(w @ ((y - mu) ** 2 / quasi.variance(mu)))


def estimates_scale(family: Any, scale: str | float | None) -> bool:
    return scale == "X2" or (scale is None and not has_fixed_scale(family))


def _flat_curve(problem: Problem, y: Array) -> Array:
    """The linear predictor of a flat curve, with the offset."""
    quasi, w = problem.quasi, problem.w
    eta = quasi.link(np.array([w @ y / w.sum()]))
    if problem.offset is not None:
        limit = np.inf if quasi.linear else 2 * np.mean(quasi.unit(eta))
        eta = eta + problem.offset - w @ problem.offset / w.sum()
        for _ in range(100):
            _, score, information = quasi.score(y, eta)
            step = (w @ score) / (w @ information)
            eta += np.clip(step, -limit, limit)
            if step**2 * (w @ information) < 1e-14 * problem.null_deviance:
                break
    return eta


def constant_fit(problem: Problem, y: Array) -> float:
    quasi, w, eta = problem.quasi, problem.w, _flat_curve(problem, y)
    return max(quasi.misfit(y, w, eta, quasi.mean(eta)) + quasi.saturated(y, w), 0.0)


def describe(
    state: Evaluation, rows: Rows, parameters: int, scale: str | float | None
) -> Statistics:
    """``parameters`` counts the coefficients, of which each unit norm fixes one."""
    problem, quasi, y = state.problem, state.problem.quasi, rows.y
    deviance = state.deviance
    if problem.y is not y:  # Separated levels were softened for the fit, but not for the report.
        deviance = float(problem.w @ quasi.unit_deviance(y, state.mu))
    wnobs, df_model = float(rows.frequencies.sum()), parameters - len(problem.parts) - 1 + state.edf
    chi2 = pearson(quasi, y, problem.w, state.mu)
    if estimates_scale(quasi.family, scale):
        # An exact fit would give 0, and 0/0 in every test.
        left = max(wnobs - df_model - 1, LEAST_DF)
        dispersion = max(chi2, 1e-24 * problem.null_deviance) / left
    else:
        dispersion = 1.0 if scale is None else float(scale)
    single = rows.trials is None or rows.trials.max() == 1
    binary = bool(quasi.binomial and single and np.all((y == 0) | (y == 1)))
    llf = (
        -deviance / 2
        if binary
        else _log_likelihood(quasi, rows, state.mu, dispersion, deviance, scale)
    )
    return Statistics(
        nobs=len(y),
        wnobs=wnobs,
        deviance=deviance,
        null_deviance=constant_fit(problem, y),
        pearson_chi2=chi2,
        scale=dispersion,
        llf=llf,
        edf=state.edf,
        df_model=df_model,
        binary=binary,
    )


def _log_likelihood(
    quasi: Quasi,
    rows: Rows,
    mu: Array,
    dispersion: float,
    deviance: float,
    scale: str | float | None,
) -> float:
    family, y = copy.copy(quasi.family), rows.y
    weights = np.ones(len(y)) if rows.var_weights is None else rows.var_weights
    if rows.sampling_weights is not None:  # A pseudo-likelihood, as survey packages report.
        rows = replace(rows, freq_weights=rows.sampling_weights)
    if rows.trials is not None:
        family.n = rows.trials
    if quasi.linear and estimates_scale(family, scale):
        dispersion = max(deviance / rows.frequencies.sum(), 1e-3 * dispersion)
    elif has_fixed_scale(family) or isinstance(family, families.NegativeBinomial):
        dispersion = 1.0  # These distributions have no scale parameter.
    with np.errstate(all="ignore"):  # Tweedie's series can overflow; the summary then says so.
        value = float(family.loglike(y, mu, weights, rows.frequencies, dispersion))
    return value if np.isfinite(value) else np.nan


def null_log_likelihood(fitted: Fitted) -> float:
    """That of a flat curve. As in statsmodels, it is taken at the fit's own scale."""
    statistics = fitted.fit.statistics
    if statistics.llnull is not None:
        return statistics.llnull
    if statistics.binary:
        return -statistics.null_deviance / 2
    rows, problem = fitted.rows, fitted.problem
    mu = problem.quasi.mean(_flat_curve(problem, rows.y)) + np.zeros(len(rows.y))
    if fitted.precision is not None:
        rows = replace(
            rows,
            var_weights=fitted.precision * (1.0 if rows.var_weights is None else rows.var_weights),
        )
    return _log_likelihood(problem.quasi, rows, mu, statistics.scale, 0.0, statistics.scale)


def residuals(fitted: Fitted, kind: str) -> Array:
    """Residuals of one observation in each row: frequency weights do not scale them."""
    rows, quasi, mu = fitted.rows, fitted.quasi, fitted.mean
    raw = rows.y - mu
    if kind == "response":
        return raw if rows.trials is None else raw * rows.trials
    w = rows.weights(quasi.family)[0] / rows.frequencies
    w = w if rows.sampling_weights is None else w / rows.sampling_weights
    w = w if fitted.precision is None else w * fitted.precision
    if kind == "pearson":
        return raw * np.sqrt(w / quasi.variance(mu))
    return np.sign(raw) * np.sqrt(w * quasi.unit_deviance(rows.y, mu))
