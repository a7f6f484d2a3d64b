"""The local spread of the response around a quantile, which sets how far its loss is smoothed.

One width cannot serve all rows: where the response is tight, a width that suits the other rows
would turn the quantile into something near the mean. So the log of the absolute residuals is
regressed on the model's columns and on a spline in the fitted values. The first residuals are the
straight fit's. The spread only smooths the loss, so it need not be exact.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.equation.problem import Problem
from sim_efm.fitting.fitted import Fitted
from sim_efm.fitting.options import FitOptions
from sim_efm.fitting.prepare import is_wide, prepare
from sim_efm.loss.glm import least_squares
from sim_efm.loss.newton import LinearModel
from sim_efm.loss.quantile import Quantile, weighted_quantiles
from sim_efm.search.line import least_deviance
from sim_efm.search.linearity import bends
from sim_efm.smoothing.local import STRAIGHT

#: The fit is made once more if its residuals' spreads typically differ by this factor from the
#: line's.
_SAME_SPREAD = 1.4
#: That first fit is given up after so many steps, since poor spreads can make its equation rough.
_FIRST_STEPS = 10
#: A residual counts as at least this share of the residuals' upper quartile, since a log needs
#: that.
_LEAST_RESIDUAL = 1e-3
#: An exact line is given this share of the response's own spread. A curve is given at least the
#: second share of the line's, since its residuals are then mostly its smoothing bias. That share of
#: their upper quartile is also the least spread of residuals that are tied at the quantile.
_EXACT, _LEAST_FOR_A_CURVE = 1e-6, 0.05


def with_local_spread(fit: Callable[[FitOptions], Fitted], options: FitOptions) -> Fitted:
    """Fit a quantile, with spreads that agree with its own residuals."""
    rows, family = options.rows, options.spec.kind
    assert isinstance(family, Quantile)
    if is_wide(options.spec, rows):
        return fit(options)
    w, count = rows.weights(family)
    marginal = _marginal_spread(family, rows.y, w, float(count.sum()))

    def with_spreads(spreads: Array) -> FitOptions:
        typical = 1 / np.average(1 / spreads, weights=w)
        spec = replace(options.spec, family=family.with_spread(float(typical), float(count.sum())))
        return replace(options, spec=spec, rows=replace(rows, spread=spreads / typical))

    even = with_spreads(np.full(len(w), marginal))
    problem = prepare(even.spec, even.rows).problem
    line = least_deviance(replace(problem, level=None).for_a_line(), tol=0.01)
    spreads = _local_spreads(problem, family, line.expansion.eta, _EXACT * marginal)
    controls = options.controls
    if spreads.max() <= _EXACT * marginal and isinstance(controls.rule(0), str):
        return fit(replace(with_spreads(spreads), controls=replace(controls, bandwidth=STRAIGHT)))
    brief = replace(controls, maxiter=min(controls.maxiter, _FIRST_STEPS))
    fitted = fit(replace(with_spreads(spreads), controls=brief))
    least = _LEAST_FOR_A_CURVE * fitted.spec.kind.unit(problem.loss.flat)
    again = spreads if fitted.straight else _local_spreads(problem, family, fitted.mean, least)
    same = np.average(np.log(again / spreads) ** 2, weights=w) < np.log(_SAME_SPREAD) ** 2
    return fitted if same and fitted.fit.converged else fit(with_spreads(again))


def _marginal_spread(family: Quantile, y: Array, w: Array, observations: float) -> float:
    """That of the response itself. Refuses a quantile that lies among ties."""
    spread = family.spread_of(y, w)
    # With hardly a row beyond the quantile, that is the fault to report, and a later check does.
    if not spread and min(family.q, 1 - family.q) * observations > 2:
        value = weighted_quantiles(y, w, [family.q])[0]
        raise ValueError(
            f"The response is {value:g} in {np.average(y == value, weights=w):.0%} of the "
            f"rows, and its {family.q:g} quantile lies among them. Quantile regression needs "
            "a continuous response there. Choose another q, or a family for counts."
        )
    return spread or float(y.std())


def _local_spreads(problem: Problem, family: Quantile, fitted: Array, least: Any) -> Array:
    """Each row's spread, as the standard deviation of a normal distribution."""
    residuals, w = problem.loss.y - fitted, problem.w
    sizes = np.abs(residuals)
    floor = max(_LEAST_RESIDUAL * weighted_quantiles(sizes, w, [0.75])[0], least)
    # A fit passes through as many rows as it has coefficients. Those say nothing of the spread.
    met = np.partition(sizes, min(problem.size, len(w) // 4))[min(problem.size, len(w) // 4)]
    logs, weights = np.log(np.maximum(sizes, floor)), w * np.where(sizes > 2 * met, 1.0, 1e-6)
    explained, ends = np.zeros(len(w)), weighted_quantiles(logs, weights, [0.02, 0.98])
    logs = np.clip(logs, *ends)
    for columns, basis in _regressors(problem, fitted):
        explained += _shrunken_fit(logs - explained, weights, columns, basis, problem.observations)
    pattern = np.exp(np.clip(explained, *ends))
    tied = _LEAST_FOR_A_CURVE * weighted_quantiles(sizes / pattern, w, [0.75])[0]
    return np.maximum(pattern * max(family.spread_of(residuals / pattern, w), tied), least)


def _regressors(problem: Problem, fitted: Array) -> Iterator[tuple[Array, Array]]:
    """The sets of columns that the log spread is regressed on in turn, each with its basis."""
    yield problem.columns, problem.basis
    if problem.level is not None:
        dummies = 1.0 * (problem.level[:, None] == np.arange(1, problem.levels))
        yield dummies, np.eye(problem.levels - 1)
    distinct, place = np.unique((fitted / problem.loss.unit).round(4), return_inverse=True)
    if len(distinct) > 2:
        rank = np.bincount(place, problem.count).cumsum()[place] / problem.observations
        spline = np.column_stack((rank, bends(rank, problem.count)))
        yield spline, np.eye(spline.shape[1])


def _shrunken_fit(values: Array, w: Array, columns: Array, basis: Array, count: float) -> Array:
    """Least squares, shrunk towards the mean by James and Stein's factor 1 − 1 / F."""
    loss = least_squares(values, w)
    found, size = LinearModel(loss, columns, basis).minimise(), basis.shape[1]
    noise = size * found.deviance / max(count - size - 1, 1.0)
    kept = max(1 - noise / max(loss.null_deviance - found.deviance, 1e-300), 0.0)
    return loss.mean_response + kept * (found.expansion.eta - loss.mean_response)
