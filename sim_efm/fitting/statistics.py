"""Deviances, the dispersion and the likelihood, as statsmodels' GLM defines them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.design.dataset import Rows
from sim_efm.equation.evaluation import Evaluation
from sim_efm.equation.problem import Problem
from sim_efm.fitting.fitted import Fitted
from sim_efm.fitting.records import LEAST_DF, Statistics
from sim_efm.loss.base import Family, Loss
from sim_efm.loss.newton import best_shift
from sim_efm.search.variances import likelihood_gain


def estimates_scale(family: Family, scale: str | float | None) -> bool:
    """Whether σ² is Pearson's estimate, given the user's ``scale``."""
    return scale == "X2" or (scale is None and not family.fixed_scale)


def _flat_curve(problem: Problem, level: float) -> Array:
    return np.full(problem.rows, level) + (0.0 if problem.offset is None else problem.offset)


def _flat_sums(loss: Loss, eta: Array) -> Array:
    mu, score, curvature, _ = loss.scores(eta)
    return np.array([score.sum(), curvature.sum(), loss.deviance(eta, mu)])


def flat_level(problem: Problem) -> float:
    """The height of the best flat curve, beside any offset."""
    loss, level = problem.loss, float(problem.loss.flat[0])
    if problem.offset is not None:
        level -= np.average(problem.offset, weights=loss.w)
    return level + float(best_shift(loss, _flat_curve(problem, level)).point[0])


class RowSums(NamedTuple):
    """``fractions`` counts the rows that are not a single binomial trial.

    ``flat`` has the score, the information and the deviance of a flat curve near its best height.
    ``llf`` is the log-likelihood, if its σ² was known before these sums.
    """

    rows: int
    observations: float
    deviance: float
    pearson: float
    fractions: int
    flat: Array
    llf: float


def likelihood_scale(state: Evaluation, scale: str | float | None) -> float | None:
    """The σ² of the log-likelihood, unless it is Pearson's. A normal model's is at its best."""
    if not estimates_scale(state.problem.family, scale):
        return 1.0 if scale is None else float(scale)
    if not state.problem.family.quadratic:
        return None
    return (
        max(state.deviance, 1e-27 * state.problem.loss.null_deviance) / state.problem.observations
    )


def row_sums(state: Evaluation, rows: Rows, level: float, scale: float | None) -> RowSums:
    """The sums for some rows. ``level`` is about the height of the best flat curve."""
    loss, deviance, score = state.problem.loss, state.deviance, state.scores
    trials = np.ones(1) if rows.trials is None else rows.trials
    binary = loss.family.ratio or replace(loss, w=trials).single_trials(np.ones(1))
    return RowSums(
        len(score),
        float(rows.frequencies.sum()),
        deviance,
        state.expansion.pearson,
        0 if binary else len(score),
        _flat_sums(loss, _flat_curve(state.problem, level)),
        -deviance / 2
        if binary
        else np.nan
        if scale is None
        else _log_likelihood(state, rows, scale, None),
    )


def describe(
    state: Evaluation, rows: Rows, sums: RowSums, parameters: int, scale: str | float | None
) -> Statistics:
    """The fit's statistics. Of the ``parameters``, each unit norm fixes one."""
    problem, (score, information, flat) = state.problem, sums.flat
    df_model = parameters - len(problem.parts) - 1 + state.edf + problem.nuisance_df
    if estimates_scale(problem.family, scale):
        # An exact fit would give 0, and 0/0 in every test.
        left = max(sums.observations - df_model - 1, LEAST_DF)
        dispersion = max(sums.pearson, 1e-24 * problem.loss.null_deviance) / left
    else:
        dispersion = 1.0 if scale is None else float(scale)
    llf = sums.llf
    if sums.fractions and likelihood_scale(state, scale) is None:
        llf = state.total(_log_likelihood, state, rows, dispersion, None)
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
        events=float(rows.frequencies @ rows.y) if problem.family.ratio else None,
    )


def _log_likelihood(state: Evaluation, rows: Rows, scale: float, level: float | None) -> float:
    if level is None:
        return state.expansion.log_likelihood(rows, scale)
    flat = state.problem.loss.expansion(_flat_curve(state.problem, level))
    return flat.log_likelihood(rows, scale)


def null_log_likelihood(fitted: Fitted) -> float:
    """That of a flat curve. As in statsmodels, it is taken at the fit's own scale."""
    statistics = fitted.fit.statistics
    if statistics.llnull is not None:
        return statistics.llnull
    if fitted.spec.random:
        return _null_with_intercepts(fitted)
    if statistics.binary:
        return -statistics.null_deviance / 2
    if fitted.partitions is not None:
        rows, level = fitted.partitions.excerpt, fitted.partitions.flat_level
    else:
        rows, level = fitted.rows.weighted(fitted.precision), flat_level(fitted.problem)
    return fitted.total(_log_likelihood, fitted.state, rows, statistics.scale, level)


def _null_with_intercepts(fitted: Fitted) -> float:
    """As in lme4, the flat model has variances of its own, and its own scale."""
    rows, problem = fitted.rows, fitted.problem
    assert rows.components is not None
    assert rows.groups is not None
    flat = problem.loss.expansion(eta := _flat_curve(problem, flat_level(problem)))
    scale = flat.deviance / problem.observations if problem.family.quadratic else 1.0
    own = -flat.deviance / 2 if fitted.fit.statistics.binary else flat.log_likelihood(rows, scale)
    return own + likelihood_gain(fitted.state, rows.groups, rows.components, eta)


def residuals(fitted: Fitted, kind: str) -> Array:
    """Residuals of one observation in each row: frequency weights do not scale them.

    Where only ratios are modelled, a row is compared with the events that are expected of it.
    """
    rows, family = fitted.rows.weighted(fitted.precision), fitted.family
    mean = fitted.state.mu if family.ratio else fitted.mean
    raw = rows.y - mean
    if fitted.spec.categories:  # The score is the generalised residual of an ordered response.
        raw = family.score(rows.y, mean)[1]
    if kind == "response":
        return raw if rows.trials is None else raw * rows.trials
    w = replace(rows, freq_weights=None, sampling_weights=None).weights(family)[0]
    if kind == "deviance" and family.q:  # Each row has its own smoothing.
        return np.sign(raw) * np.sqrt(fitted.state.expansion.deviances * w / fitted.problem.w)
    if kind == "deviance":
        return np.sign(raw) * np.sqrt(np.maximum(w * family.unit_deviance(rows.y, mean), 0.0))
    if family.binnable:
        _, score, _, variance = Loss(family, rows.y, w).scores(fitted.linear_predictor(rows))
        return np.sign(raw) * np.sqrt(score**2 / variance)
    state = fitted.state
    return state.scores / np.sqrt(state.variance * state.problem.w / w)
