"""Run the estimator on a design, and freeze what it found."""

from dataclasses import dataclass, replace

import numpy as np

from sim_efm.arrays import Array
from sim_efm.design.dataset import Rows, Specification
from sim_efm.estimation.bandwidth import Tick
from sim_efm.estimation.equation import State
from sim_efm.estimation.fit import Controls, Estimate, estimate
from sim_efm.estimation.kernels import KERNELS
from sim_efm.estimation.penalty import fit_path, standardise
from sim_efm.estimation.problem import Problem
from sim_efm.estimation.shape import mean_runs, mean_trend
from sim_efm.estimation.solver import Solution, Step
from sim_efm.exceptions import IdentificationWarning, Note, warn
from sim_efm.fitting import notes as advice
from sim_efm.fitting.covariance import Sampling
from sim_efm.fitting.pivot import make_pivot
from sim_efm.fitting.prepare import Prepared, is_wide, prepare
from sim_efm.fitting.records import Fit, Fitted, History, Selection, Settings
from sim_efm.fitting.scaling import Scaling, first_positive
from sim_efm.fitting.statistics import describe, estimates_scale


@dataclass(frozen=True)
class Request:
    """A design and everything that was asked of it. ``notes`` come from reading the data."""

    spec: Specification
    rows: Rows
    notes: tuple[Note, ...]
    controls: Controls
    kernel: str
    scale: str | float | None
    tick: Tick
    cov_type: str = "nonrobust"
    groups: Array | None = None


def run(request: Request, start: Array | None) -> Fitted:
    if not is_wide(request.spec, request.rows):
        return _unpenalised(request, prepare(request.spec, request.rows), start)
    rows, columns = request.rows.columns.shape
    text = (
        f"With {columns:,} columns and {rows:,} rows, the equation has many roots and no residual "
        "degrees of freedom, so there are no standard errors or tests. The estimate is that of "
        "fit_regularized(), which assumes that few columns matter."
    )
    request = replace(request, notes=(*request.notes, Note(text, IdentificationWarning)))
    return run_penalised(
        replace(request, cov_type="nonrobust", groups=None), "scad", None, "bic", False
    )


def _unpenalised(
    request: Request, prepared: Prepared, start: Array | None, selection: Selection | None = None
) -> Fitted:
    problem = prepared.problem.with_kernel(KERNELS[request.kernel])
    found = estimate(problem, request.controls, _start(problem, start), request.tick)
    fit = _freeze(request, prepared, found, problem.basis, problem.size)
    state = found.solution.state
    sampling = Sampling(
        state, fit.statistics, request.cov_type, request.rows.frequencies, request.groups
    )
    covariance, weights = sampling.coefficients(), prepared.moments.weights
    separated = (problem.y != request.rows.y) * (weights / weights.sum())
    pivot = make_pivot(problem, state.theta, covariance, separated)
    fit = replace(
        fit,
        free=np.abs(problem.basis).sum(axis=1) > 0,
        covariance=covariance,
        pivot=pivot,
        liberal=advice.liberal_reason(state, pivot, fit.statistics),
        selection=selection,
    )
    notes = list(prepared.notes)
    if found.restarted:
        text = "From its start, the fixed-point scheme led to a poorer root than scoring finds."
        notes.append(Note(text + " The better root is reported; fit_history shows both."))
    fitted = _finish(request, fit, state, notes)
    vars(fitted).update(problem=problem, state=state)  # Spares the first test a rebuild.
    return fitted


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
    request: Request, penalty: str, alpha: float | None, rule: str, refit: bool
) -> Fitted:
    prepared = prepare(request.spec, request.rows, by_term=True)
    problem = prepared.problem.with_kernel(KERNELS[request.kernel])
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
            narrowed, estimated=prepared.estimated, notes=(*prepared.notes, Note(text))
        )
        return _unpenalised(request, narrowed, chosen, selection)
    step = Step("penalised", point.theta, point.state.deviance, point.remaining)
    found = Estimate(Solution(point.state, point.converged, (step,)), path.search, ())
    fit = _freeze(request, prepared, found, problem.basis, int(free.sum()))
    text = (
        "A penalised fit has no standard errors or p-values (NaN): they would ignore the selection."
    )
    fit = replace(
        fit, free=free, selection=selection, settings=replace(fit.settings, method=penalty)
    )
    return _finish(request, fit, point.state, [*prepared.notes, Note(text)])


def _freeze(
    request: Request, prepared: Prepared, found: Estimate, basis: Array, parameters: int
) -> Fit:
    """The parts of a fit that do not depend on a covariance."""
    state, steps, controls = found.solution.state, found.solution.history, request.controls
    statistics = describe(state, request.rows, parameters, request.scale)
    path = np.array([step.theta for step in steps]) @ basis.T
    t, quasi = state.smooth.grid.read(state.curve.nodes), state.problem.quasi
    return Fit(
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
            cov_type=request.cov_type,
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


def _finish(request: Request, fit: Fit, state: State, notes: list[Note]) -> Fitted:
    scaling = Scaling(
        "unit", np.ones(request.spec.layout.index_columns), first_positive(fit.coefficients)
    )
    fitted = Fitted(request.spec, fit, scaling, (), request.rows, request.groups)
    notes = [*request.notes, *notes, *advice.fit_notes(fitted, state)]
    if (doubt := advice.variance_note(fitted, state)) is not None:
        notes.append(doubt)
    for note in notes:
        if note.category is not None:
            warn(note.text, note.category)
    fit = replace(fit, variance_doubted=doubt is not None)
    return replace(fitted, fit=fit, notes=tuple(note.text for note in notes))
