"""The last step of a fit: its root becomes a `Fitted`, with statistics, errors and notes."""

from dataclasses import dataclass, replace

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.common.sums import Range
from sim_efm.covariance.dispersion import (
    SquareSums,
    disagreement,
    square_sums,
)
from sim_efm.covariance.leverage import Leverage
from sim_efm.covariance.sandwich import Sampling
from sim_efm.covariance.slopes_by_unit import outermost, varying_slope
from sim_efm.design.dataset import Rows
from sim_efm.equation.evaluation import Evaluation
from sim_efm.equation.units import Units
from sim_efm.exceptions import warn
from sim_efm.fitting import findings
from sim_efm.fitting.findings import RowFacts
from sim_efm.fitting.fitted import Fitted, sampling_of
from sim_efm.fitting.nuisance import with_nuisance
from sim_efm.fitting.options import FitOptions
from sim_efm.fitting.prepare import CheckedDesign
from sim_efm.fitting.records import Estimates, History, Index, Selection, Settings, Statistics
from sim_efm.fitting.scaling import Scaling, first_signs
from sim_efm.fitting.statistics import (
    RowSums,
    describe,
    estimates_scale,
    likelihood_scale,
    row_sums,
)
from sim_efm.loss.intercepts import RandomIntercepts
from sim_efm.search import turns
from sim_efm.search.estimate import TunedRoot
from sim_efm.search.several import Tuned
from sim_efm.smoothing.local import Curve


def _examine(
    leverage: Leverage,
    rows: Rows,
    level: float,
    scale: float | None,
    ends: Array,
    count: float,
    factors: list[slice] | None,
) -> tuple[RowSums, RowFacts, list[Range], SquareSums | None]:
    """What the statistics, the notes and the choice of a covariance need of some rows."""
    state = leverage.state
    positions = (grid.read(grid.nodes) for grid in state.grid.parts)
    return (
        row_sums(state, rows, level, scale),
        RowFacts.of(state, rows, ends),
        [Range(t.min(), t.max()) for t in positions],
        None if factors is None else square_sums(leverage, count, factors),
    )


@dataclass(frozen=True)
class Estimation:
    """A root, and what must be known beside it.

    ``level`` is about the height of the best flat curve. ``basis`` maps the path's θ to the
    coefficients, of which ``size`` count as parameters. With a ``precision``, the rows were
    weighted by the variance whose log is ``log_variance``.
    """

    found: TunedRoot
    level: float
    basis: Array
    size: int
    precision: Array | None = None
    log_variance: Curve | None = None
    selection: Selection | None = None
    penalised: bool = False
    relaxed: Estimates | None = None


def conclude(options: FitOptions, prepared: CheckedDesign, estimation: Estimation) -> Fitted:
    """The statistics, the covariance and the notes, from sums over the rows."""
    state, rows = estimation.found.root.state, options.rows.weighted(estimation.precision)
    leverage, asked = Leverage(state), options.dependence.cov_type
    binary, sandwich = options.rows.single_trials(options.spec.kind), options.spec.kind.sandwich
    checked = asked in ("auto", "nonrobust") and not (binary or estimation.penalised or sandwich)
    checked &= not isinstance(state.problem.loss, RandomIntercepts)  # HC3 would be no remedy.
    factors = [slice(term.start, term.stop) for term in options.spec.layout.many_levelled]
    ends = findings.column_ends(rows, prepared.problem.discrete)
    sums, facts, ranges, squares = state.total(
        _examine,
        leverage,
        rows,
        estimation.level,
        likelihood_scale(state, options.scale),
        ends,
        state.problem.observations,
        factors if checked else None,
    )
    statistics = describe(state, rows, sums, estimation.size, options.scale)
    fit = _estimates(options, prepared, estimation, statistics, ranges)
    fit = with_nuisance(fit, options.spec, rows, state)
    scale = None if fit.settings.estimate_scale else statistics.scale
    wrong = None if squares is None else disagreement(state, squares, scale)
    units = options.dependence.units
    if estimation.relaxed is not None:  # A constraint's misfit is no sign of a wrong variance.
        asked, wrong = estimation.relaxed.settings.cov_type, None
    if options.spec.random and units is None and asked in ("auto", "cluster"):
        by_unit = _clustered_by_unit(state, fit, rows)
        varying = varying_slope(by_unit) if by_unit and asked == "auto" else None
        if by_unit and (varying or asked == "cluster"):
            asked, wrong, leverage = "cluster", varying, by_unit.leverage
            state, units = leverage.state, leverage.state.problem.units
    if asked == "auto":
        robust = options.spec.robust_type
        asked = robust if sandwich or wrong or estimation.precision is not None else "nonrobust"
    memory = {}
    if not estimation.penalised:
        fit = replace(fit, settings=replace(fit.settings, cov_type=asked))
        memory["sampling"] = sampling_of(leverage, fit)
        fit = _with_covariance(fit, memory["sampling"], prepared, options.spec.layout.spans)
    spans = options.spec.layout.spans
    signs = first_signs(fit.coefficients, spans, fit.signs)
    scaling = Scaling("unit", np.ones(spans[-1].stop), signs, tuple(span.stop for span in spans))
    # A penalised root is of other columns than the design's, so it cannot stand for the fit.
    fitted = Fitted(
        *(options.spec, fit, scaling, (), options.rows, units),
        precision=estimation.precision,
        solved=None if estimation.penalised else state,
        memory=memory,
    )
    notes = findings.variance_notes(fitted, wrong)
    notes += findings.fit_notes(fitted, state, facts, prepared.moments.correlation)
    return replace(fitted, notes=(*options.notes, *prepared.notes, *notes))


def _clustered_by_unit(state: Evaluation, fit: Estimates, rows: Rows) -> Sampling | None:
    """The covariance that is clustered by the outermost random term, if there is one."""
    assert rows.groups is not None
    if (term := outermost(rows.groups)) is None:
        return None
    units = Units(rows.frequencies, np.unique(rows.groups[:, term], return_inverse=True)[1])
    leverage = Leverage(replace(state, problem=state.problem.with_units(units)))
    return replace(sampling_of(leverage, fit), cov_type="cluster")


def _with_covariance(
    fit: Estimates, sampling: Sampling, prepared: CheckedDesign, spans: list[slice]
) -> Estimates:
    covariance, correlation = sampling.covariance, prepared.moments.correlation
    assert correlation is not None
    angles = ((covariance[s, s] * correlation[s, s]) @ fit.sd[s] @ fit.sd[s] for s in spans)
    clusters, design_df = None, None
    if sampling.clustered:
        units = sampling.state.problem.units
        design_df = round(sampling.meats[0].units) - 1 if units.clusters is None else units.df
        if sampling.lags is None:
            clusters = round(sampling.meats[0].units)
    return replace(
        fit,
        free=np.asarray(sampling.state.problem.basis.any(axis=1)),
        covariance=covariance,
        angular_variance=float(max(angles)),
        clusters=clusters,
        design_df=design_df,
    )


def _index(state: Evaluation, k: int, tuned: Tuned, scale: float, ends: Range) -> Index:
    shapes, heights = (
        state.problem.shapes,
        np.array([c.at(np.zeros(1))[0] for c in state.curves[k]]),
    )
    return Index(
        curves=state.curves[k],
        range=(float(ends.low), float(ends.high)),
        runs=turns.mean_runs(state, k, scale),
        wavers=len(turns.mean_runs(state, k, 0.0)) > 1,
        trend=turns.curve_trend(state, k) * turns.link_direction(state),
        search=tuned.search,
        starts=tuned.starts,
        edf=state.edfs[k],
        shape=shapes[k] if shapes else "",
        height=float(heights @ state.problem.level_shares)
        if state.problem.modifier and not k
        else 0.0,
    )


def _estimates(
    options: FitOptions,
    prepared: CheckedDesign,
    estimation: Estimation,
    statistics: Statistics,
    ranges: list[Range],
) -> Estimates:
    """The parts of a fit that do not depend on a covariance."""
    found, controls, selection = estimation.found, options.controls, estimation.selection
    state, steps = found.root.state, found.root.history
    family = state.problem.family
    path = np.array([step.theta for step in steps]) @ estimation.basis.T
    linear = np.arange(path.shape[1]) >= options.spec.layout.index_columns
    scale = statistics.scale
    if family.binnable and not statistics.binary:  # Overdispersion makes a curve waver.
        scale = max(scale, statistics.pearson_chi2 / statistics.divisor)
    rules = (rule for k in range(len(found.parts)) if isinstance(rule := controls.rule(k), str))
    return Estimates(
        coefficients=path[-1],
        centre=prepared.moments.centre,
        sd=prepared.moments.sd,
        estimated=prepared.estimated,
        free=prepared.estimated & ((path[-1] != 0) | linear),
        covariance=None,
        indices=tuple(
            _index(state, k, tuned, scale, ranges[k]) for k, tuned in enumerate(found.parts)
        ),
        mean_bounds=(family.low, family.high),
        settings=Settings(
            kernel=options.kernel,
            rule=next(rules, "fixed"),
            method=selection.penalty if selection and estimation.penalised else controls.method,
            estimate_scale=estimates_scale(family, options.scale),
            cov_type="nonrobust",
            adaptive=options.adaptive,
            auto=options.dependence.cov_type == "auto",
            lags=options.dependence.lags,
            bias_correction=options.bias_correction,
        ),
        statistics=statistics,
        history=History(
            [step.phase for step in steps],
            path,
            np.array([step.deviance for step in steps]),
            np.array([step.remaining for step in steps]),
            found.m,
        ),
        converged=found.root.converged,
        worse_than_line=found.root.worse_than_line,
        selection=selection,
        log_variance=estimation.log_variance,
        signs=options.signs,
        relaxed=estimation.relaxed,
        null_direction=prepared.null_direction,
    )


def announced(fitted: Fitted) -> Fitted:
    """Raise the warnings among a fit's notes."""
    for note in fitted.notes:
        if note.category is not None:
            warn(note.text, note.category)
    return fitted
