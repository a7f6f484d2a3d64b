"""Run the estimator on a design, and freeze what it found."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from statsmodels.genmod.families import Binomial

from sim_efm.common.arrays import Array
from sim_efm.common.notes import Kind, Note
from sim_efm.covariance.dispersion import (
    REWEIGHTINGS,
    Disagreement,
    disagreement,
    log_variance,
    position,
)
from sim_efm.covariance.leverage import Leverage
from sim_efm.covariance.pivot import make_pivot
from sim_efm.covariance.sandwich import Sampling
from sim_efm.design.dataset import Rows, Specification
from sim_efm.design.dependence import Dependence
from sim_efm.equation.evaluation import Evaluation
from sim_efm.equation.problem import Problem
from sim_efm.equation.solver import Root, Step
from sim_efm.exceptions import IdentificationWarning, warn
from sim_efm.fitting import findings
from sim_efm.fitting.prepare import CheckedDesign, is_wide, prepare
from sim_efm.fitting.records import Estimates, Fitted, History, Index, Selection, Settings
from sim_efm.fitting.scaling import Scaling, first_signs
from sim_efm.fitting.statistics import describe, estimates_scale
from sim_efm.search import signs, turns
from sim_efm.search.bandwidth import Tick
from sim_efm.search.estimate import Controls, TunedRoot, estimate
from sim_efm.search.penalty import fit_path, standardise
from sim_efm.search.several import Tuned
from sim_efm.smoothing.kernels import kernel_named
from sim_efm.smoothing.local import Curve


@dataclass(frozen=True)
class FitOptions:
    """A design and everything that was asked of it. ``notes`` come from reading the data."""

    spec: Specification
    rows: Rows
    notes: tuple[Note, ...]
    controls: Controls
    kernel: str
    scale: str | float | None
    tick: Tick
    adaptive: bool
    dependence: Dependence = field(default_factory=Dependence)
    variance: str = "family"
    shapes: tuple[str, ...] = ()
    signs: Array | None = None
    quiet: bool = False


def run(options: FitOptions, start: Array | None) -> Fitted:
    if not is_wide(options.spec, options.rows):
        return _unpenalised(options, prepare(options.spec, options.rows), start)
    rows, columns = options.rows.columns.shape
    text = (
        f"With {columns:,} columns and {rows:,} rows, the equation has many roots and no residual "
        "degrees of freedom, so there are no standard errors or tests."
    )
    if _is_rich(options):
        raise ValueError(f"{text} Use fewer terms.")
    text += " The estimate is that of fit_regularized(), which assumes that few columns matter."
    note = Note(Kind.IDENTIFICATION, text, IdentificationWarning)
    options = replace(options, notes=(*options.notes, note), dependence=Dependence("nonrobust"))
    return run_penalised(options, "scad", None, "bic", False)


def run_selected(options: FitOptions, free: Array, start: Array) -> Fitted:
    """Fit the columns that an earlier fit had, from its coefficients."""
    return _unpenalised(options, prepare(options.spec, options.rows, free), start)


def _is_rich(options: FitOptions) -> bool:
    layout = options.spec.layout
    return (
        len(layout.indices) > 1
        or layout.by is not None
        or any(options.shapes)
        or options.signs is not None
    )


def _unpenalised(
    options: FitOptions,
    prepared: CheckedDesign,
    start: Array | None,
    selection: Selection | None = None,
) -> Fitted:
    kernel = kernel_named(options.kernel, options.adaptive)
    problem = replace(prepared.problem, kernel=kernel, shapes=options.shapes).with_units(
        options.dependence.units
    )
    found = estimate(problem, options.controls, _start(problem, start), options.tick)
    notes, precision, variance = list(prepared.notes), None, None
    if options.variance == "estimated" and _is_binary(options):
        text = 'The mean of a 0/1 response fixes its variance, so variance="estimated" is not used.'
        notes.append(Note(Kind.OTHER, text))
    elif options.variance == "estimated":
        found, precision, variance = _reweighted(problem, options, found)
        options = replace(options, scale="X2")
    if found.restarted:
        text = (
            "From its start, the fixed-point scheme led to a poorer root than scoring finds. The "
            "better root is reported; fit_history shows both."
        )
        notes.append(Note(Kind.OTHER, text))
    signed, before = None, found.solution.state
    if options.signs is not None:
        signed = signs.constrain(
            found.solution, options.signs, options.controls.maxiter, options.controls.tol
        )
        found = replace(found, solution=signed.relaxed)
    leverage = Leverage(found.solution.state)
    fit = _freeze(options, prepared, found, problem.basis, problem.size, precision)
    cov_type, wrong = _covariance_type(options, leverage, fit, variance is not None)
    variance = None if variance is None else _turned(variance, before, leverage.state)
    common: dict[str, Any] = {
        "selection": selection,
        "log_variance": variance,
        "signs": options.signs,
    }
    fit = replace(_with_covariance(fit, leverage, prepared, cov_type), **common)
    if signed is not None and signed.held.any():
        leverage, found = Leverage(signed.root.state), replace(found, solution=signed.root)
        held = _freeze(
            options,
            prepared,
            found,
            problem.basis * ~signed.held[:, None],
            problem.size - signed.held.sum(),
            precision,
        )
        fit = replace(_with_covariance(held, leverage, prepared, cov_type), relaxed=fit, **common)
    fitted, state = _fitted(options, fit, precision), leverage.state
    # Spares the first test a rebuild.
    vars(fitted).update(prepared=prepared, problem=state.problem, state=state, leverage=leverage)
    return _finish(options, fitted, state, notes + findings.variance_notes(fitted, wrong))


def _with_covariance(
    fit: Estimates, leverage: Leverage, prepared: CheckedDesign, cov_type: str
) -> Estimates:
    state, statistics = leverage.state, fit.statistics
    covariance = Sampling(
        leverage, statistics.scale, statistics.divisor, cov_type, fit.settings.lags
    ).covariance
    return replace(
        fit,
        free=np.abs(state.problem.basis).sum(axis=1) > 0,
        covariance=covariance,
        pivot=make_pivot(state.problem, state.theta, covariance, prepared.separated),
        settings=replace(fit.settings, cov_type=cov_type),
    )


def _is_binary(options: FitOptions) -> bool:
    """Whether each row is one binomial trial, whose variance cannot be other than the family's."""
    rows = options.rows
    single = (rows.weights(options.spec.family)[0] == rows.frequencies).all()
    return isinstance(options.spec.family, Binomial) and bool(
        single and np.isin(rows.y, (0, 1)).all()
    )


def _reweighted(
    problem: Problem, options: FitOptions, found: TunedRoot
) -> tuple[TunedRoot, Array, Curve]:
    """Weight by the variance along the fitted index, and fit again."""
    precision = np.ones(len(problem.y))
    for _ in range(REWEIGHTINGS):
        state = found.solution.state
        curve = log_variance(Leverage(state), precision)
        precision = np.exp(-curve.at(position(state)))
        found = estimate(problem.weighted(precision), options.controls, None, options.tick)
    return found, precision, _turned(curve, state, found.solution.state)


def _turned(curve: Curve, before: Evaluation, after: Evaluation) -> Curve:
    """A curve along one fit's index, for another fit whose index may point the other way."""
    if not before.problem.plain or before.problem.cosine(before.theta, after.theta) >= 0:
        return curve
    return replace(curve, nodes=-curve.nodes[::-1], value=curve.value[::-1])


def _covariance_type(
    options: FitOptions, leverage: Leverage, fit: Estimates, reweighted: bool
) -> tuple[str, Disagreement | None]:
    """The covariance to use, and how the data disagrees with the family's variance."""
    if options.dependence.cov_type not in ("auto", "nonrobust"):
        return options.dependence.cov_type, None
    wrong = None
    if not _is_binary(options):
        wrong = disagreement(
            leverage, None if fit.settings.estimate_scale else fit.statistics.scale
        )
    robust = options.dependence.cov_type == "auto" and (wrong is not None or reweighted)
    return "HC3" if robust else "nonrobust", wrong


def _start(problem: Problem, start: Array | None) -> Array | None:
    if start is None:
        return None
    theta = problem.coordinates(np.append(start, np.zeros(len(problem.basis) - len(start))))
    if not all(np.linalg.norm(theta[part.coordinates]) > 0 for part in problem.parts):
        raise ValueError(
            "start_params gives an index no direction. Make some coefficient non-zero."
        )
    return problem.normalised(theta)


def run_penalised(
    options: FitOptions, penalty: str, alpha: float | None, rule: str, refit: bool
) -> Fitted:
    if _is_rich(options):
        raise ValueError(
            "fit_regularized() selects within one index on one curve. Leave out indices= and by=, "
            "or use fit()."
        )
    if refit and options.rows.sampling_weights is not None:
        raise ValueError(
            "With sampling_weights, fit the chosen columns with fit(), which takes the design."
        )
    prepared = prepare(options.spec, options.rows, by_term=True)
    problem = prepared.problem.with_kernel(kernel_named(options.kernel, options.adaptive))
    candidates = standardise(problem, prepared.group)
    path = fit_path(candidates, penalty, alpha, rule, options.controls.rule(0), options.tick)
    point, coefficients = path.chosen, path.thetas @ problem.basis.T
    rule_used = rule if alpha is None else None
    selection = Selection(
        penalty, point.alpha, rule_used, path.alphas, coefficients, path.criterion
    )
    chosen = problem.basis @ point.theta
    free = (chosen != 0) | (prepared.estimated & (np.arange(len(chosen)) >= problem.index_columns))
    if refit:
        text = (
            "The columns were selected on these same rows. Every standard error, interval and "
            "p-value ignores that selection, and so overstates the evidence."
        )
        notes = (*prepared.notes, Note(Kind.SELECTION, text))
        narrowed = replace(
            prepare(options.spec, options.rows, free), estimated=prepared.estimated, notes=notes
        )
        return _unpenalised(options, narrowed, chosen, selection)
    step = Step("penalised", point.theta, point.state.deviance, point.remaining)
    found = TunedRoot(
        Root(point.state, point.converged, (step,)), (Tuned(point.theta, path.search, ()),)
    )
    fit = _freeze(options, prepared, found, problem.basis, int(free.sum()))
    text = (
        "A penalised fit has no standard errors or p-values (NaN): they would ignore the selection."
    )
    fit = replace(
        fit, free=free, selection=selection, settings=replace(fit.settings, method=penalty)
    )
    return _finish(
        options,
        _fitted(options, fit, None),
        point.state,
        [*prepared.notes, Note(Kind.SELECTION, text)],
    )


def _index(state: Evaluation, k: int, tuned: Tuned, scale: float) -> Index:
    grid, shapes = state.own[k][0], state.problem.shapes
    t = grid.read(grid.nodes)
    return Index(
        curves=state.curves[k],
        range=(float(t.min()), float(t.max())),
        runs=turns.mean_runs(state, k, scale),
        wavers=len(turns.mean_runs(state, k, 0.0)) > 1,
        trend=turns.curve_trend(state, k) * turns.link_direction(state),
        search=tuned.search,
        starts=tuned.starts,
        edf=state.edfs[k],
        shape=shapes[k] if shapes else "",
    )


def _freeze(
    options: FitOptions,
    prepared: CheckedDesign,
    found: TunedRoot,
    basis: Array,
    parameters: int,
    precision: Array | None = None,
) -> Estimates:
    """The parts of a fit that do not depend on a covariance."""
    state, steps, controls = found.solution.state, found.solution.history, options.controls
    units, lags = options.dependence.units, options.dependence.lags
    rows, quasi = options.rows, state.problem.quasi
    if precision is not None:
        rows = replace(
            rows, var_weights=precision * (1.0 if rows.var_weights is None else rows.var_weights)
        )
    statistics = describe(state, rows, int(parameters), options.scale)
    path = np.array([step.theta for step in steps]) @ basis.T
    rules = (rule for k in range(len(found.parts)) if isinstance(rule := controls.rule(k), str))
    return Estimates(
        coefficients=path[-1],
        centre=prepared.moments.centre,
        sd=prepared.moments.sd,
        estimated=prepared.estimated,
        free=prepared.estimated,
        covariance=None,
        pivot=None,
        indices=tuple(
            _index(state, k, tuned, statistics.scale) for k, tuned in enumerate(found.parts)
        ),
        mean_bounds=(quasi.low, quasi.high),
        settings=Settings(
            kernel=options.kernel,
            rule=next(rules, "fixed"),
            method=controls.method,
            estimate_scale=estimates_scale(quasi.family, options.scale),
            cov_type="nonrobust",
            adaptive=options.adaptive,
            auto=options.dependence.cov_type == "auto",
            lags=lags,
        ),
        statistics=statistics,
        history=History(
            [step.phase for step in steps],
            path,
            np.array([step.deviance for step in steps]),
            np.array([step.remaining for step in steps]),
            found.m,
        ),
        converged=found.solution.converged,
        clusters=None
        if units is None or units.clusters is None or lags is not None
        else int(units.clusters.max()) + 1,
        design_df=None if units is None else units.df,
    )


def _fitted(options: FitOptions, fit: Estimates, precision: Array | None) -> Fitted:
    spans = options.spec.layout.spans
    ends = tuple(span.stop for span in spans)
    scaling = Scaling(
        "unit", np.ones(ends[-1]), first_signs(fit.coefficients, spans, fit.signs), ends
    )
    return Fitted(options.spec, fit, scaling, (), options.rows, options.dependence.units, precision)


def _finish(options: FitOptions, fitted: Fitted, state: Evaluation, notes: list[Note]) -> Fitted:
    notes = [*options.notes, *notes, *findings.fit_notes(fitted, state)]
    for note in notes:
        if note.category is not None and not options.quiet:
            warn(note.text, note.category)
    return fitted.changed(notes=tuple(notes))
