"""Run the estimator on a design, and freeze what it found."""

from dataclasses import dataclass, replace

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.common.notes import Kind, Note
from sim_efm.covariance.dispersion import REWEIGHTINGS, Disagreement, disagreement, log_variance
from sim_efm.covariance.leverage import Leverage
from sim_efm.covariance.pivot import make_pivot
from sim_efm.covariance.sandwich import Sampling
from sim_efm.design.dataset import Rows, Specification
from sim_efm.equation.evaluation import Evaluation
from sim_efm.equation.problem import Problem
from sim_efm.equation.solver import Root, Step
from sim_efm.exceptions import IdentificationWarning, warn
from sim_efm.fitting import findings
from sim_efm.fitting.prepare import CheckedDesign, is_wide, prepare
from sim_efm.fitting.records import Estimates, Fitted, History, Selection, Settings
from sim_efm.fitting.scaling import Scaling, first_positive
from sim_efm.fitting.statistics import describe, estimates_scale
from sim_efm.search.bandwidth import Tick
from sim_efm.search.estimate import Controls, TunedRoot, estimate
from sim_efm.search.penalty import fit_path, standardise
from sim_efm.search.turns import mean_runs, mean_trend
from sim_efm.smoothing.kernels import kernel_named
from sim_efm.smoothing.smoother import Curve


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
    cov_type: str = "auto"
    groups: Array | None = None
    variance: str = "family"


def run(request: FitOptions, start: Array | None) -> Fitted:
    if not is_wide(request.spec, request.rows):
        return _unpenalised(request, prepare(request.spec, request.rows), start)
    rows, columns = request.rows.columns.shape
    text = (
        f"With {columns:,} columns and {rows:,} rows, the equation has many roots and no residual "
        "degrees of freedom, so there are no standard errors or tests. The estimate is that of "
        "fit_regularized(), which assumes that few columns matter."
    )
    request = replace(
        request, notes=(*request.notes, Note(Kind.IDENTIFICATION, text, IdentificationWarning))
    )
    return run_penalised(
        replace(request, cov_type="nonrobust", groups=None), "scad", None, "bic", False
    )


def _unpenalised(
    request: FitOptions,
    prepared: CheckedDesign,
    start: Array | None,
    selection: Selection | None = None,
) -> Fitted:
    kernel = kernel_named(request.kernel, request.adaptive)
    problem = prepared.problem.with_kernel(kernel).with_clusters(request.groups)
    found = estimate(problem, request.controls, _start(problem, start), request.tick)
    notes, precision, variance = list(prepared.notes), None, None
    if request.variance == "estimated" and _is_binary(problem):
        text = 'The mean of a 0/1 response fixes its variance, so variance="estimated" is not used.'
        notes.append(Note(Kind.OTHER, text))
    elif request.variance == "estimated":
        found, precision, variance = _reweighted(problem, request, found)
        request = replace(request, scale="X2")
    state = found.solution.state
    fit = _freeze(request, prepared, found, problem.basis, problem.size, precision)
    leverage = Leverage(state)
    cov_type, wrong = _covariance_type(request, leverage, fit, variance is not None)
    covariance = Sampling(
        leverage, fit.statistics.scale, fit.statistics.divisor, cov_type
    ).coefficients()
    fit = replace(
        fit,
        free=np.abs(problem.basis).sum(axis=1) > 0,
        covariance=covariance,
        pivot=make_pivot(problem, state.theta, covariance, prepared.separated),
        settings=replace(fit.settings, cov_type=cov_type),
        selection=selection,
        log_variance=variance,
    )
    if found.restarted:
        text = (
            "From its start, the fixed-point scheme led to a poorer root than scoring finds. The "
            "better root is reported; fit_history shows both."
        )
        notes.append(Note(Kind.OTHER, text))
    fitted = _fitted(request, fit, precision)
    # Spares the first test a rebuild.
    vars(fitted).update(prepared=prepared, problem=state.problem, state=state, leverage=leverage)
    return _finish(request, fitted, state, notes + findings.variance_notes(fitted, wrong))


def _is_binary(problem: Problem) -> bool:
    """Whether every row is a single binomial trial, or copies of one."""
    if not problem.quasi.binomial:
        return False
    return bool((problem.w == problem.units.copies).all())


def _reweighted(
    problem: Problem, request: FitOptions, found: TunedRoot
) -> tuple[TunedRoot, Array, Curve]:
    """Weight by the variance along the fitted index, and fit again from there."""
    precision = np.ones(len(problem.y))
    for _ in range(REWEIGHTINGS):
        state = found.solution.state
        curve = log_variance(Leverage(state), precision)
        precision = np.exp(-curve.at(problem.index(state.theta)))
        found = estimate(problem.weighted(precision), request.controls, None, request.tick)
    turn = np.sign(problem.cosine(state.theta, found.solution.state.theta)) or 1.0
    order = slice(None, None, int(turn))
    return (
        found,
        precision,
        replace(curve, nodes=turn * curve.nodes[order], value=curve.value[order]),
    )


def _covariance_type(
    request: FitOptions, leverage: Leverage, fit: Estimates, reweighted: bool
) -> tuple[str, Disagreement | None]:
    """The covariance to use, and how the data disagrees with the family's variance."""
    if request.cov_type not in ("auto", "nonrobust"):
        return request.cov_type, None
    wrong = None
    if not (fit.statistics.binary and _is_binary(leverage.state.problem)):
        wrong = disagreement(
            leverage, None if fit.settings.estimate_scale else fit.statistics.scale
        )
    robust = request.cov_type == "auto" and (wrong is not None or reweighted)
    return "HC3" if robust else "nonrobust", wrong


def _start(problem: Problem, start: Array | None) -> Array | None:
    if start is None:
        return None
    theta = problem.coordinates(np.append(start, np.zeros(len(problem.basis) - len(start))))
    length = np.linalg.norm(theta[: problem.index_size])
    if not length > 0:
        raise ValueError(
            "start_params gives the index no direction. Make some coefficient non-zero."
        )
    return problem.normalised(theta)


def run_penalised(
    request: FitOptions, penalty: str, alpha: float | None, rule: str, refit: bool
) -> Fitted:
    prepared = prepare(request.spec, request.rows, by_term=True)
    problem = prepared.problem.with_kernel(kernel_named(request.kernel, request.adaptive))
    candidates = standardise(problem, prepared.group)
    path = fit_path(candidates, penalty, alpha, rule, request.controls.bandwidth, request.tick)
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
        narrowed = prepare(request.spec, request.rows, free)
        narrowed = replace(
            narrowed,
            estimated=prepared.estimated,
            notes=(*prepared.notes, Note(Kind.SELECTION, text)),
        )
        return _unpenalised(request, narrowed, chosen, selection)
    step = Step("penalised", point.theta, point.state.deviance, point.remaining)
    found = TunedRoot(Root(point.state, point.converged, (step,)), path.search, ())
    fit = _freeze(request, prepared, found, problem.basis, int(free.sum()))
    text = (
        "A penalised fit has no standard errors or p-values (NaN): they would ignore the selection."
    )
    fit = replace(
        fit, free=free, selection=selection, settings=replace(fit.settings, method=penalty)
    )
    notes = [*prepared.notes, Note(Kind.SELECTION, text)]
    return _finish(request, _fitted(request, fit, None), point.state, notes)


def _freeze(
    request: FitOptions,
    prepared: CheckedDesign,
    found: TunedRoot,
    basis: Array,
    parameters: int,
    precision: Array | None = None,
) -> Estimates:
    """The parts of a fit that do not depend on a covariance."""
    state, steps, controls = found.solution.state, found.solution.history, request.controls
    rows = request.rows
    if precision is not None:
        given = 1.0 if rows.var_weights is None else rows.var_weights
        rows = replace(rows, var_weights=given * precision)
    statistics = describe(state, rows, parameters, request.scale)
    path = np.array([step.theta for step in steps]) @ basis.T
    t, quasi = state.smooth.grid.read(state.curve.nodes), state.problem.quasi
    return Estimates(
        coefficients=path[-1],
        centre=prepared.moments.centre,
        sd=prepared.moments.sd,
        estimated=prepared.estimated,
        free=prepared.estimated,
        covariance=None,
        pivot=None,
        curve=state.curve,
        index_range=(float(t.min()), float(t.max())),
        mean_bounds=(quasi.low, quasi.high),
        runs=mean_runs(state, statistics.scale),
        wavers=len(mean_runs(state, 0.0)) > 1,
        trend=mean_trend(state),
        settings=Settings(
            kernel=request.kernel,
            rule=controls.bandwidth if isinstance(controls.bandwidth, str) else "fixed",
            method=controls.method,
            estimate_scale=estimates_scale(quasi.family, request.scale),
            cov_type="nonrobust",
            adaptive=request.adaptive,
            auto=request.cov_type == "auto",
        ),
        statistics=statistics,
        search=found.search,
        starts=found.starts,
        history=History(
            [step.phase for step in steps],
            path,
            np.array([step.deviance for step in steps]),
            np.array([step.remaining for step in steps]),
            found.m,
        ),
        converged=found.solution.converged,
        clusters=None if request.groups is None else int(request.groups.max()) + 1,
    )


def _fitted(request: FitOptions, fit: Estimates, precision: Array | None) -> Fitted:
    scaling = Scaling(
        "unit", np.ones(request.spec.layout.index_columns), first_positive(fit.coefficients)
    )
    return Fitted(request.spec, fit, scaling, (), request.rows, request.groups, precision)


def _finish(request: FitOptions, fitted: Fitted, state: Evaluation, notes: list[Note]) -> Fitted:
    notes = [*request.notes, *notes, *findings.fit_notes(fitted, state)]
    for note in notes:
        if note.category is not None:
            warn(note.text, note.category)
    return fitted.changed(notes=tuple(notes))
