"""What a fit keeps of a profiled nuisance: effects, thresholds or a baseline hazard."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.design.dataset import Rows, Specification
from sim_efm.equation.evaluation import Evaluation
from sim_efm.fitting.fitted import relation_gaps
from sim_efm.fitting.records import Estimates
from sim_efm.fitting.tiers import CERTAIN, Tiers
from sim_efm.loss.effects import DummyRegression, Effects, Factors
from sim_efm.search.variances import likelihood_gain


def with_nuisance(fit: Estimates, spec: Specification, rows: Rows, state: Evaluation) -> Estimates:
    """The estimates, with what predictions need of the nuisance."""
    problem = state.problem
    if spec.categories:
        fit = _with_thresholds(fit, state)
    if rows.components is not None:
        fit = _with_intercepts(fit, spec, rows, state)
    if problem.heights is None:
        return fit
    if problem.heights.any():
        groups = np.zeros(problem.levels, dtype=np.intp)
        groups[problem.level] = problem.heights
        fit = replace(fit, height_groups=groups)
    loss: Any = problem.loss
    if spec.groups:
        fit = replace(fit, null_effects=_null_effects(fit, spec, rows))
    if spec.absorbed:
        coupling = loss.expansion(state.eta)
        sizes = [len(term.levels) for term in spec.groups]
        effects = coupling.effects(coupling.total - state.eta)
        return replace(fit, effects=loss.factors.as_given(effects, sizes))
    return _with_baseline(fit, spec, rows, state) if spec.kind.censored else fit


def _with_intercepts(
    fit: Estimates, spec: Specification, rows: Rows, state: Evaluation
) -> Estimates:
    """With the predicted intercepts and their variances, which count as parameters.

    REML's variances are not those of the greatest likelihood, which is what an AIC needs.
    """
    assert rows.components is not None
    assert rows.groups is not None
    ratios, llf = rows.components.ratios, fit.statistics.llf
    if state.problem.family.quadratic:
        llf += likelihood_gain(state, rows.groups, rows.components)
    effects, varying = [np.zeros(len(term.levels)) for term in spec.groups], np.flatnonzero(ratios)
    here: Any = state.expansion
    if len(varying):
        found = here.loss.factors.as_given(here.intercepts, [len(effects[k]) for k in varying])
        for k, values in zip(varying, found, strict=True):
            effects[k] = np.nan_to_num(values)
    statistics = replace(fit.statistics, family_parameters=len(ratios), llf=llf)
    variances = ratios * statistics.scale
    return replace(fit, effects=tuple(effects), variances=variances, statistics=statistics)


def _with_thresholds(fit: Estimates, state: Evaluation) -> Estimates:
    """Choose the curves' height as R's polr does: a straight η is 0 where all the columns are 0.

    For a curve, that holds of the line through its mean that has its average slope.
    """
    problem, here, weight = state.problem, state.expansion, state.weight
    slopes = np.array([np.average(slope, weights=weight) for slope in state.linear.slopes])
    coef = fit.coefficients.copy()
    coef[: problem.index_columns] *= slopes[problem.owner[: problem.index_columns]]
    eta = state.eta - (0.0 if problem.offset is None else problem.offset)
    shift = float(np.average(problem.columns @ coef - eta, weights=weight))
    curves = tuple(replace(curve, value=curve.value + shift) for curve in fit.indices[0].curves)
    first = replace(
        fit.indices[0], curves=curves, height=fit.indices[0].height + shift * problem.modifier
    )
    thresholds = getattr(here, "thresholds", np.zeros(1)) + here.lift + shift
    return replace(fit, indices=(first, *fit.indices[1:]), thresholds=thresholds)


def _null_effects(fit: Estimates, spec: Specification, rows: Rows) -> tuple[Array, ...]:
    """The levels' part in the relations that the fitted rows obey. Empty if there are none."""
    assert rows.groups is not None
    gaps = -fit.departures(rows.columns) - fit.height_departures(rows.level)
    if not gaps.any() and len(spec.groups) == 1:
        return ()
    factors = Factors(rows.groups)
    found = factors.null_direction()
    if gaps.any():
        projection = DummyRegression(factors, np.ones(len(rows.y)))
        found = [a + b for a, b in zip(found, Effects(projection, gaps).all, strict=True)]
    sizes = [len(term.levels) for term in spec.groups]
    return factors.as_given(found, sizes) if any(values.any() for values in found) else ()


def _with_baseline(fit: Estimates, spec: Specification, rows: Rows, state: Evaluation) -> Estimates:
    """Rows of stratum, time and jump in the cumulative hazard. Each stratum's last has no jump."""
    loss: Any = state.problem.loss
    sets, whole = loss.risk_sets, rows.whole
    assert whole.spells is not None
    ends = np.full(whole.strata.max() + 1, -np.inf)
    np.maximum.at(ends, whole.strata, whole.spells[:, 1])
    strata, example = np.flatnonzero(np.isfinite(ends)), np.zeros(len(loss.sizes), dtype=np.intp)
    example[loss.strata] = np.arange(len(rows.y))  # The loss's own strata may be tiers.
    codes, more = rows.strata, np.column_stack((strata, ends[strata], 0 * strata))
    if spec.direction is not None:
        heights, first = spec.direction.heights(rows.columns), example[np.unique(sets.stratum)]
        first = first[np.lexsort((heights[first], codes[first]))]
        tiers = Tiers(codes[first], heights[first], relation_gaps(fit, rows)[first])
        fit, codes = replace(fit, tiers=tiers), tiers.places(codes, heights)
        more = np.array(
            [*_ends_of_tiers(tiers, codes[example[sets.stratum]], sets.time, strata, ends)]
        )
    jumps = codes[example[sets.stratum]], sets.time, loss.expansion(state.eta).baseline()
    table = np.vstack((np.column_stack(jumps), more))
    return replace(fit, baseline=table[np.lexsort((table[:, 1], table[:, 0]))])


def _ends_of_tiers(
    tiers: Tiers, places: Array, times: Array, strata: Array, ends: Array
) -> Iterator[tuple[int, float, float]]:
    """For each place: the first event in a lower tier, and the end of follow-up."""
    first = np.full(2 * len(tiers.height) + len(ends), np.inf)
    np.minimum.at(first, places, times)
    for stratum in strata:
        deadline = np.inf
        for place in tiers.of_stratum(stratum):
            if np.isfinite(deadline):
                yield place, deadline, CERTAIN
            yield place, ends[stratum], 0.0
            deadline = min(deadline, first[place])
