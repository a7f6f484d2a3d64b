"""A fit to a Dask frame, from its options to a `Fitted` without rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.common.messages import check_choice, listing
from sim_efm.covariance.sandwich import COV_TYPES
from sim_efm.design.rows.dependence import Dependence
from sim_efm.design.rows.uninformative import MOVED
from sim_efm.design.tables import is_dask
from sim_efm.equation.partitioned import SummedEvaluation
from sim_efm.equation.problem import Problem
from sim_efm.equation.solver import solve_from
from sim_efm.fitting.conclusion import Estimation, conclude
from sim_efm.fitting.fitted import Fitted
from sim_efm.fitting.options import FitOptions
from sim_efm.fitting.separation import fitted_exactly, involved
from sim_efm.partitioned import planning
from sim_efm.partitioned.afterwards import DaskRows
from sim_efm.partitioned.passes import Partitions
from sim_efm.partitioned.scanning import Source, with_columns
from sim_efm.partitioned.summing import DaskProblem
from sim_efm.search.estimate import TunedRoot, beyond_sample


def read_groups(cov_type: str, cov_kwds: Mapping[str, Any] | None) -> tuple[str, Any]:
    """The covariance type, and the one grouping that a Dask frame can take, or None."""
    check_choice("cov_type", cov_type, COV_TYPES)
    options = dict(cov_kwds or {})
    groups = options.pop("groups", None)
    if isinstance(groups, (list, tuple)) and len(groups) == 1:
        (groups,) = groups
    cov_type = "CR2" if cov_type == "auto" and groups is not None else cov_type
    named = isinstance(groups, str) or (is_dask(groups) and groups.ndim == 1)
    if options or not (named if cov_type in ("cluster", "CR2") else groups is None):
        raise ValueError(
            'A Dask frame takes cov_type="auto", "nonrobust" or "HC0" to "HC3", or clusters with '
            'cov_kwds={"groups": ...} as one column\'s name. For two groupings, fit '
            "to data.compute()."
        )
    return cov_type, groups


def fit(
    source: Source,
    options: FitOptions,
    start: Array | None,
    cov_type: str,
    groups: Any,
    progress: bool,
) -> Fitted:
    """Search on a sample, then solve and conclude from sums over all the partitions."""
    variables = source.scan.reader.request.variables
    if isinstance(groups, str) and groups in set(source.live.columns) - set(source.frame.columns):
        groups = source.live[groups]
    frame, named = with_columns(source.frame, variables, {**source.given, "groups": groups})
    partitions, controls, groups = Partitions(frame, progress), options.controls, named["groups"]
    options = replace(options, dependence=Dependence(cov_type))
    with partitions.working("Fitting"):
        plan = planning.plan(partitions, source.scan, options, start, groups)
        options = replace(options, spec=plan.scan.reader.spec)
        curve = replace(plan.curve, bandwidth=plan.tuned.search.bandwidth)
        whole = DaskProblem(partitions, plan.equation)
        _check_finite(whole, plan)
        state = SummedEvaluation.at(whole, plan.tuned.theta, curve, plan.means)
        found = TunedRoot(solve_from(state, controls.maxiter, controls.tol, None), (plan.tuned,))
        if plan.sampled and groups is None:
            found = beyond_sample(found, controls)
        problem = found.root.state.problem
        fitted = conclude(
            options, plan.prepared, Estimation(found, plan.level, problem.basis, problem.size)
        )
    fit = replace(
        fitted.fit,
        settings=replace(fitted.fit.settings, partitioned=True),
        statistics=replace(fitted.fit.statistics, linearity=plan.linearity, misfit=plan.misfit),
    )
    rows = DaskRows(plan.scan, partitions, plan.equation, plan.level)
    return replace(fitted, fit=fit, kept_rows=None, partitions=rows)


def _rows_against(problem: Problem, receding: Array) -> int:
    """How many rows would lose from a move in this direction."""
    moves = receding[0] + problem.columns @ receding[1:] - problem.centre @ receding[1:]
    return int(np.sum((np.abs(moves) > MOVED) & ~fitted_exactly(problem.loss, moves)))


def _check_finite(whole: DaskProblem, plan: planning.Plan) -> None:
    """Refuse infinite coefficients: a direction that separates the sample, and all other rows."""
    if plan.receding is None or whole.over_problems(_rows_against, plan.receding):
        return
    names = involved(plan.scan.reader.spec, plan.prepared, plan.receding[1:])
    raise ValueError(
        f"The coefficient of {listing(names)} is infinite, because it predicts some outcomes "
        "perfectly (separation). Leave it out, or fit to data.compute(), which fits the others "
        "at that limit."
    )
