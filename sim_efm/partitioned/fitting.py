"""A fit to a Dask frame, from its options to a `Fitted` without rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.common.messages import check_choice
from sim_efm.common.notes import Note
from sim_efm.covariance.dispersion import tally
from sim_efm.covariance.pivot import ignored_spread
from sim_efm.covariance.sandwich import COV_TYPES
from sim_efm.covariance.score import f_tail
from sim_efm.design.dependence import Dependence
from sim_efm.design.tables import is_dask
from sim_efm.equation.coordinates import trusted
from sim_efm.equation.evaluation import Evaluation
from sim_efm.equation.solver import solve_from
from sim_efm.fitting import findings, freezing, statistics
from sim_efm.fitting.fitted import Fitted
from sim_efm.fitting.freezing import FitOptions
from sim_efm.fitting.records import Statistics
from sim_efm.partitioned import planning
from sim_efm.partitioned.afterwards import Elsewhere, on_rows
from sim_efm.partitioned.passes import Partitions, Range
from sim_efm.partitioned.planning import Plan
from sim_efm.partitioned.pooling import Pooled, Shard
from sim_efm.partitioned.robust import PooledLeverage, PooledSampling, leverage_of
from sim_efm.partitioned.survey import Source, Survey, with_columns
from sim_efm.prediction import slopes
from sim_efm.search.bandwidth import Stop, rounded
from sim_efm.search.estimate import Controls, TunedRoot
from sim_efm.search.overlap import Guard
from sim_efm.search.starts import WIDEST
from sim_efm.search.straight import BEND_LEVEL
from sim_efm.smoothing.kernels import kernel_named


def read_groups(cov_type: str, cov_kwds: Mapping[str, Any] | None) -> Any:
    """The one grouping that a Dask frame can take, or None."""
    check_choice("cov_type", cov_type, (*COV_TYPES, "survey"))
    options = dict(cov_kwds or {})
    groups = options.pop("groups", None)
    if isinstance(groups, (list, tuple)) and len(groups) == 1:
        (groups,) = groups
    named = isinstance(groups, str) or (is_dask(groups) and groups.ndim == 1)
    if (
        options
        or cov_type in ("HAC", "survey")
        or not (named if cov_type == "cluster" else groups is None)
    ):
        raise ValueError(
            'A Dask frame takes cov_type="auto", "nonrobust" or "HC0" to "HC3", or "cluster" with '
            'cov_kwds={"groups": ...} as one column\'s name. For HAC, strata or two groupings, fit '
            "to data.compute()."
        )
    return groups


def fit(
    source: Source,
    options: FitOptions,
    start: Array | None,
    cov_type: str,
    groups: Any,
    progress: bool,
) -> Fitted:
    unsupported = {
        'method="fixed-point"': options.controls.method != "scoring",
        'variance="estimated"': options.variance != "family",
        "shape=": any(options.shapes),
        "signs=": options.signs is not None,
    }
    if name := next((name for name, asked in unsupported.items() if asked), None):
        raise ValueError(
            f"A Dask frame cannot be fitted with {name}. Leave it out, or fit to data.compute()."
        )
    variables = source.survey.reader.request.variables
    frame, named = with_columns(source.frame, variables, {**source.given, "groups": groups})
    partitions, controls, groups = Partitions(frame, progress), options.controls, named["groups"]
    options = replace(options, dependence=Dependence(cov_type))
    with partitions.working("Fitting"):
        kernel = kernel_named(options.kernel, options.adaptive)
        plan = planning.plan(partitions, source.survey, controls, kernel, start, groups)
        curve = replace(plan.curve, bandwidth=plan.tuned.search.bandwidth)
        state = Pooled.at(partitions, plan.equation, plan.tuned.theta, curve)
        found = TunedRoot(solve_from(state, controls.maxiter, controls.tol, None), (plan.tuned,))
        if plan.sampled and groups is None and plan.tuned.search.stop is Stop.STRAIGHT:
            found = _bent_after_all(found, controls)
        return _frozen(options, source.survey, plan, found)


def _bent_after_all(found: TunedRoot, controls: Controls) -> TunedRoot:
    """A bend too mild for the sample may be clear in all the rows. A wide curve will hold it."""
    line, (tuned,) = found.solution.state, found.parts
    assert isinstance(line, Pooled)
    if Guard(line.problem).all_discrete:
        return found
    width = rounded(0.5 * WIDEST / line.problem.kernel.spread)
    bent = Pooled.at(
        line.partitions, line.equation, line.theta, replace(line.curve, bandwidth=width)
    )
    drop = (line.deviance - bent.deviance) / bent.dispersion
    if f_tail(drop, 2 * (bent.edf - 2), np.inf) >= BEND_LEVEL:
        return found
    root = solve_from(bent, controls.maxiter, controls.tol, None)
    search = replace(tuned.search, bandwidth=width, stop=Stop.INSIDE)
    return TunedRoot(root, (replace(tuned, search=search),)) if root.converged else found


def _examine(shard: Shard, survey: Survey, bread: Array, places: Array, level: float) -> Any:
    """What the fit's statistics, its notes and the choice of a covariance need."""
    (state, rows, _), leverage = shard, leverage_of(shard, bread)
    problem = state.problem
    t, weights = problem.index(state.theta), trusted(rows.columns, problem.count, survey.bulk)[0]
    rank = np.interp(t, places, np.linspace(0, 1, len(places)))
    return (
        statistics.row_sums(state, rows),
        statistics.flat_sums(problem, rows.y, level),
        findings.RowFacts.of(state, rows, survey.ends),
        Range(t.min(), t.max()),
        tally(leverage, rank, survey.size),
        leverage.turning_sums(0),
        (ignored_spread(problem, (problem.y != rows.y) * weights), weights.sum()),
        np.count_nonzero(problem.w != rows.frequencies),
    )


def _conclude(shard: Shard, fitted: Fitted, state: Evaluation, level: float, scale: Any) -> Any:
    """The likelihoods, and the sums for the link scale."""
    problem, rows, found = shard.state.problem, shard.rows, fitted.fit.statistics
    importance = rows.importance(fitted.spec.family)
    return (
        statistics.flat_deviance(problem, rows.y, level),
        statistics.log_likelihood(shard.state, rows, found, scale),
        0.0 if found.binary else statistics.flat_log_likelihood(problem, rows, level, found.scale),
        slopes.slope_sums(on_rows(fitted, state, rows), importance),
        importance.sum(),
    )


def _frozen(options: FitOptions, survey: Survey, plan: Plan, found: TunedRoot) -> Fitted:
    state = found.solution.state
    assert isinstance(state, Pooled)
    bread = PooledLeverage(state).bread
    sums, flat, facts, span, spread, turning, separated, weighted = state.total(
        _examine, survey, bread, plan.places, plan.level
    )
    prepared = replace(plan.prepared, separated=separated[0] / separated[1])
    known: Statistics = statistics.from_sums(state, sums, state.problem.size, options.scale)
    fit = freezing.freeze(options, prepared, found, state.problem.basis, known)
    checked = None if known.binary and not weighted else spread
    cov_type, wrong = freezing.choose_covariance(options, state, fit, checked, False)
    leverage = PooledLeverage(state, False, cov_type, plan.clusters, turning)
    vars(leverage)["bread"] = bread
    sampling = PooledSampling(
        leverage, known.scale, known.divisor, cov_type, observations=known.wnobs
    )
    fit = freezing.with_covariance(fit, sampling, prepared)
    clusters = leverage.robust.clusters if cov_type == "cluster" else None
    fit = replace(
        fit,
        indices=(replace(fit.indices[0], range=(float(span.low), float(span.high))),),
        settings=replace(fit.settings, partitioned=True),
        clusters=clusters,
        design_df=clusters and clusters - 1,
    )
    fitted = freezing.as_fitted(options, fit, None)
    level = plan.level + flat[0] / flat[1]
    null_deviance, llf, llnull, link, total = state.total(
        _conclude, replace(fitted, kept_rows=None), state.detached(), level, options.scale
    )
    llnull = -null_deviance / 2 if known.binary else llnull
    known = replace(known, null_deviance=null_deviance, llf=llf, llnull=llnull)
    # This copy has only the digest's rows, so it stays out of the user's reach.
    inner = replace(fitted, fit=replace(fit, statistics=known))
    vars(inner).update(
        prepared=prepared,
        problem=state.problem,
        state=state,
        leverage=leverage,
        sampling=sampling,
        tally=spread,
    )
    notes: list[Note] = [
        *prepared.notes,
        *findings.variance_notes(inner, wrong),
        *findings.fit_notes(inner, state, facts),
    ]
    inner = freezing.finish(options, inner, notes)
    outer = inner.without_rows({}, slopes.from_sums(inner, link / total))
    return replace(outer, elsewhere=Elsewhere(inner, survey))
