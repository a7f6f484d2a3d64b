"""Deviances, the dispersion and the likelihood, as statsmodels' GLM defines them."""

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from statsmodels.genmod import families

from sim_efm.common.arrays import Array
from sim_efm.design.dataset import Rows
from sim_efm.equation.evaluation import Evaluation
from sim_efm.equation.problem import Problem
from sim_efm.fitting.fitted import Fitted
from sim_efm.fitting.records import LEAST_DF, Statistics
from sim_efm.smoothing.quasi import Quasi, has_fixed_scale


def pearson(quasi: Quasi, y: Array, w: Array, mu: Array) -> float:
    return float(w @ ((y - mu) ** 2 / quasi.variance(mu)))


def estimates_scale(family: Any, scale: str | float | None) -> bool:
    return scale == "X2" or (scale is None and not has_fixed_scale(family))


def flat_level(problem: Problem, y: Array) -> float:
    """The height of a flat curve, beside any offset."""
    quasi, w = problem.quasi, problem.w
    level = float(quasi.link(np.array([w @ y / w.sum()]))[0])
    if problem.offset is None:
        return level
    limit = np.inf if quasi.linear else 2 * np.mean(quasi.unit(np.array([level])))
    level -= w @ problem.offset / w.sum()
    for _ in range(100):
        score, information, _ = _flat_sums(problem, y, level)
        level += np.clip(score / information, -limit, limit)
        if score**2 / information < 1e-14 * problem.null_deviance:
            break
    return level


def _flat_curve(problem: Problem, level: float) -> Array:
    return level + (np.zeros(1) if problem.offset is None else problem.offset)


def _flat_sums(problem: Problem, y: Array, level: float) -> Array:
    quasi, w, eta = problem.quasi, problem.w, _flat_curve(problem, level)
    mu, score, information = quasi.score(y, eta)
    deviance = quasi.misfit(y, w, eta, mu) + quasi.saturated(y, w)
    return np.array([w @ score, np.sum(w * information), deviance])


class RowSums(NamedTuple):
    """``fractions`` counts the rows that are not a single binomial trial.

    ``flat`` has the score, the information and the deviance of a flat curve near its best height.
    """

    rows: int
    observations: float
    deviance: float
    pearson: float
    fractions: int
    flat: Array


def row_sums(state: Evaluation, rows: Rows, level: float) -> RowSums:
    """The sums for some rows. ``level`` is about the height of the best flat curve."""
    problem, quasi, y = state.problem, state.problem.quasi, rows.y
    deviance = state.deviance
    if problem.y is not y:  # Separated levels were softened for the fit, but not for the report.
        deviance = float(problem.w @ quasi.unit_deviance(y, state.mu))
    single = quasi.binomial and (rows.trials is None or rows.trials.max() == 1)
    return RowSums(
        len(y),
        float(rows.frequencies.sum()),
        deviance,
        pearson(quasi, y, problem.w, state.mu),
        int(np.count_nonzero((y != 0) & (y != 1))) if single else len(y),
        _flat_sums(problem, y, level),
    )


def describe(
    state: Evaluation, rows: Rows, sums: RowSums, parameters: int, scale: str | float | None
) -> Statistics:
    """The fit's statistics. Of the ``parameters``, each unit norm fixes one."""
    problem, (score, information, flat) = state.problem, sums.flat
    df_model = parameters - len(problem.parts) - 1 + state.edf
    if estimates_scale(problem.quasi.family, scale):
        # An exact fit would give 0, and 0/0 in every test.
        left = max(sums.observations - df_model - 1, LEAST_DF)
        dispersion = max(sums.pearson, 1e-24 * problem.null_deviance) / left
    else:
        dispersion = 1.0 if scale is None else float(scale)
    llf, concentrated = -sums.deviance / 2, dispersion
    if problem.quasi.linear and estimates_scale(problem.quasi.family, scale):
        concentrated = max(sums.deviance / sums.observations, 1e-3 * dispersion)
    if sums.fractions:
        llf = state.total(_fitted_log_likelihood, state, rows, concentrated)
    return Statistics(
        nobs=sums.rows,
        wnobs=sums.observations,
        deviance=sums.deviance,
        null_deviance=max(float(flat - score**2 / information), 0.0),
        pearson_chi2=sums.pearson,
        scale=dispersion,
        llf=llf,
        edf=state.edf,
        df_model=df_model,
        binary=not sums.fractions,
    )


def _fitted_log_likelihood(state: Evaluation, rows: Rows, dispersion: float) -> float:
    return _log_likelihood(state.problem.quasi, rows, state.mu, dispersion)


def _flat_log_likelihood(state: Evaluation, rows: Rows, level: float, dispersion: float) -> float:
    mu = state.problem.quasi.mean(_flat_curve(state.problem, level)) + np.zeros(len(rows.y))
    return _log_likelihood(state.problem.quasi, rows, mu, dispersion)


def _log_likelihood(quasi: Quasi, rows: Rows, mu: Array, dispersion: float) -> float:
    family, y = copy.copy(quasi.family), rows.y
    weights = np.ones(len(y)) if rows.var_weights is None else rows.var_weights
    if rows.sampling_weights is not None:  # A pseudo-likelihood, as survey packages report.
        rows = replace(rows, freq_weights=rows.sampling_weights)
    if rows.trials is not None:
        family.n = rows.trials
    if has_fixed_scale(family) or isinstance(family, families.NegativeBinomial):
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
    if fitted.partitions is not None:
        rows, level = fitted.partitions.digest, fitted.partitions.flat_level
    else:
        rows, level = (
            fitted.rows.weighted(fitted.precision),
            flat_level(fitted.problem, fitted.rows.y),
        )
    return fitted.total(_flat_log_likelihood, fitted.state, rows, level, statistics.scale)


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
