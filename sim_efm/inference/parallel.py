"""The test that an ordered response's columns act alike at every threshold: proportional odds.

It is the score test of Peterson and Harrell (1990), for a coefficient of each column at each
threshold. The scores are taken net of the thresholds, the curves and the fit's own coefficients.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.covariance import score
from sim_efm.covariance.distributions import FDistribution
from sim_efm.fitting.fitted import Fitted

#: With more restrictions than this, or than one for so many rows, each term is tested by itself.
_MOST_TERMS, _ROWS_FOR_A_TERM = 120, 20
#: Two thresholds get slopes of their own only if so many rows lie between them.
_ROWS_IN_A_CATEGORY = 30


class ParallelLines(NamedTuple):
    """The test of the ``term`` that differs most clearly, or with "" of all the terms at once."""

    statistic: float
    df: int
    pvalue: float
    term: str = ""


def _contrasts(fitted: Fitted) -> Array:
    """Differences between runs of thresholds. Those around a sparse category move as one."""
    sizes = np.bincount(fitted.rows.y.astype(np.intp), fitted.rows.frequencies)
    run, below = [0], 0.0
    for size in sizes[1:-1]:
        apart = (below := below + size) >= _ROWS_IN_A_CATEGORY and size >= _ROWS_IN_A_CATEGORY / 2
        run.append(run[-1] + int(apart))
        below *= not apart
    return np.diff(np.eye(run[-1] + 1))[run]


def parallel_lines(fitted: Fitted) -> ParallelLines:
    """For three categories or more. It has 0 df if the middle ones are too sparse for a test."""
    problem, contrasts = fitted.problem, _contrasts(fitted)
    if not contrasts.size:
        return ParallelLines(0.0, 0, 1.0)
    most = min(_MOST_TERMS, problem.observations / _ROWS_FOR_A_TERM) / contrasts.shape[1]
    if problem.size <= most:
        return _score_test(fitted, problem.whitened(), contrasts)
    tests = []
    for term in fitted.spec.layout.terms:
        if len(own := [j for j in term.columns if fitted.fit.free[j]]) in range(1, _MOST_TERMS):
            columns = (problem.columns[:, own] - problem.centre[own]) / fitted.fit.sd[own]
            tests.append(_score_test(fitted, columns, contrasts)._replace(term=term.name))
    worst = min(tests, key=lambda test: test.pvalue, default=ParallelLines(0.0, 0, 1.0))
    return worst._replace(pvalue=min(worst.pvalue * max(len(tests), 1), 1.0))  # Bonferroni's rule.


def _score_test(fitted: Fitted, columns: Array, contrasts: Array) -> ParallelLines:
    here: Any = fitted.state.expansion
    rows = (here.threshold_scores @ contrasts, here.shared @ contrasts)
    scores, shared = (np.hstack([v * x[:, None] for x in columns.T]) for v in rows)
    own = np.block(
        [[contrasts.T @ here.information(x * z) @ contrasts for z in columns.T] for x in columns.T]
    )
    beside = np.hstack([here.information(x) @ contrasts for x in columns.T])
    follow = here.inverse @ beside  # How far the thresholds take up each new term.
    shared -= here.shared @ follow
    moves = score.moved_by(fitted.leverage, shared)
    influence = scores - here.threshold_scores @ follow + here.score_residuals(moves)
    information = own - beside.T @ follow - shared.T @ moves
    axes = score.unit_axes((information + information.T) / 2, own)
    value, df = influence.sum(axis=0) @ axes, axes.shape[1]
    if fitted.robust:
        covariance = fitted.sampling.of_influence(influence @ axes)
        statistic = float(value @ np.linalg.pinv(covariance, hermitian=True) @ value)
    else:
        statistic = float(value @ value)
    return ParallelLines(statistic, df, FDistribution(df).tail(statistic) if df else 1.0)
