"""Run the estimator on a design."""

from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.genmod.families import Binomial

from sim_efm.common.arrays import Array
from sim_efm.common.notes import Kind, Note
from sim_efm.covariance.dispersion import (
    REWEIGHTINGS,
    log_variance,
    position,
    tally,
)
from sim_efm.covariance.leverage import Leverage
from sim_efm.covariance.sandwich import Sampling
from sim_efm.design.dependence import Dependence
from sim_efm.equation.evaluation import Evaluation
from sim_efm.equation.problem import Problem
from sim_efm.equation.solver import Root, Step
from sim_efm.exceptions import IdentificationWarning
from sim_efm.fitting import findings
from sim_efm.fitting.fitted import Fitted
from sim_efm.fitting.freezing import (
    FitOptions,
    as_fitted,
    choose_covariance,
    finish,
    freeze,
    with_covariance,
)
from sim_efm.fitting.prepare import CheckedDesign, is_wide, prepare
from sim_efm.fitting.records import Selection
from sim_efm.fitting.statistics import describe
from sim_efm.search import signs
from sim_efm.search.estimate import TunedRoot, estimate
from sim_efm.search.penalty import fit_path, standardise
from sim_efm.search.several import Tuned
from sim_efm.smoothing.kernels import kernel_named
from sim_efm.smoothing.local import Curve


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
    found = estimate(problem, options.controls, starting_point(problem, start), options.tick)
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
    leverage, rows = Leverage(found.solution.state), options.rows
    if precision is not None:
        rows = replace(
            rows, var_weights=precision * (1.0 if rows.var_weights is None else rows.var_weights)
        )
    statistics = describe(leverage.state, rows, problem.size, options.scale)
    fit = freeze(options, prepared, found, problem.basis, statistics)
    checked = options.dependence.cov_type in ("auto", "nonrobust") and not _is_binary(options)
    known: dict[str, Any] = {"tally": tally(leverage)} if checked else {}
    cov_type, wrong = choose_covariance(
        options, leverage.state, fit, known.get("tally"), variance is not None
    )
    variance = None if variance is None else _turned(variance, before, leverage.state)
    common: dict[str, Any] = {
        "selection": selection,
        "log_variance": variance,
        "signs": options.signs,
    }
    sampling = Sampling(leverage, statistics.scale, statistics.divisor, cov_type, fit.settings.lags)
    fit = replace(with_covariance(fit, sampling, prepared), **common)
    if signed is not None and signed.held.any():
        leverage, found, known = (
            Leverage(signed.root.state),
            replace(found, solution=signed.root),
            {},
        )
        size = problem.size - int(signed.held.sum())
        statistics = describe(leverage.state, rows, size, options.scale)
        held = freeze(options, prepared, found, problem.basis * ~signed.held[:, None], statistics)
        sampling = replace(
            sampling, leverage=leverage, scale=statistics.scale, residual_df=statistics.divisor
        )
        fit = replace(with_covariance(held, sampling, prepared), relaxed=fit, **common)
    fitted, state = as_fitted(options, fit, precision), leverage.state
    # Spares the first test a rebuild.
    vars(fitted).update(
        known,
        prepared=prepared,
        problem=state.problem,
        state=state,
        leverage=leverage,
        sampling=sampling,
    )
    return finish(
        options,
        fitted,
        notes + findings.variance_notes(fitted, wrong) + findings.fit_notes(fitted, state),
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


def starting_point(problem: Problem, start: Array | None) -> Array | None:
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
    statistics = describe(point.state, options.rows, int(free.sum()), options.scale)
    fit = freeze(options, prepared, found, problem.basis, statistics)
    text = (
        "A penalised fit has no standard errors or p-values (NaN): they would ignore the selection."
    )
    fit = replace(
        fit, free=free, selection=selection, settings=replace(fit.settings, method=penalty)
    )
    fitted = as_fitted(options, fit, None)
    return finish(
        options,
        fitted,
        [*prepared.notes, Note(Kind.SELECTION, text), *findings.fit_notes(fitted, point.state)],
    )
