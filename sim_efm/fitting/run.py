"""Run the estimator on a design."""

from dataclasses import replace
from functools import partial

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.common.messages import listing
from sim_efm.common.notes import Kind, Note
from sim_efm.covariance.dispersion import (
    REWEIGHTINGS,
    log_variance,
    position,
)
from sim_efm.covariance.leverage import Leverage
from sim_efm.design.rows.dependence import Dependence
from sim_efm.equation.evaluation import Evaluation, evaluate
from sim_efm.equation.problem import Problem
from sim_efm.equation.solver import Root, Step
from sim_efm.exceptions import IdentificationWarning
from sim_efm.fitting import constraint_tests, separation
from sim_efm.fitting.fitted import Fitted
from sim_efm.fitting.freezing import FitOptions, Solution, conclude
from sim_efm.fitting.prepare import CheckedDesign, is_wide, prepare
from sim_efm.fitting.records import Selection
from sim_efm.fitting.statistics import flat_level
from sim_efm.loss.base import Loss
from sim_efm.loss.newton import Minimum
from sim_efm.search import signs
from sim_efm.search.check import checked_estimate, reference_line
from sim_efm.search.estimate import TargetDf, TunedRoot
from sim_efm.search.penalty import fit_path, standardise
from sim_efm.search.several import Tuned
from sim_efm.search.variances import with_variances
from sim_efm.smoothing.local import STRAIGHT, Curve


def run(options: FitOptions, start: Array | None) -> Fitted:
    """Fit a design in memory. One with too many columns gets the penalised estimate."""
    if not is_wide(options.spec, options.rows):
        prepared = prepare(options.spec, options.rows)
        line = reference_line(prepared.problem)
        spec, notes = separation.check(options.spec, options.rows, prepared, line)
        options = replace(options, spec=spec, notes=(*options.notes, *notes))
        if notes and spec.random:
            raise ValueError(
                f"The outcomes are separated perfectly by {listing(spec.infinite, 10)}, so no "
                "variation is left for random= to estimate. Look for a predictor that encodes the "
                "response, or use fewer terms."
            )
        if notes:  # The line fits perfectly, so there is no bandwidth to choose.
            rules = map(options.controls.rule, range(len(spec.layout.indices)))
            widths = tuple(STRAIGHT if isinstance(rule, str) else rule for rule in rules)
            options = replace(options, controls=replace(options.controls, bandwidth=widths))
        return _unpenalised(options, prepared, start, line=line)
    rows, columns = options.rows.columns.shape
    text = (
        f"With {columns:,} columns and {rows:,} rows, the equation has many roots and no residual "
        "degrees of freedom, so there are no standard errors or tests."
    )
    if _is_rich(options) or not _is_selectable(options):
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


def _is_selectable(options: FitOptions) -> bool:
    spec = options.spec
    return not (spec.groups or spec.kind.ratio or spec.kind.sandwich or spec.categories)


def _unpenalised(
    options: FitOptions,
    prepared: CheckedDesign,
    start: Array | None,
    selection: Selection | None = None,
    line: Minimum | None = None,
) -> Fitted:
    problem = replace(
        prepared.problem,
        kernel=options.smoother,
        shapes=options.shapes,
        narrowest=options.narrowest,
    ).with_units(options.dependence.units)
    theta = starting_point(problem, start)
    if options.spec.random:
        options, found = _with_intercepts(options, problem, theta)
    else:
        found = checked_estimate(problem, options.controls, theta, options.tick, line)
    notes, precision, variance = list(prepared.notes), None, None
    if options.variance == "estimated" and options.spec.kind.sandwich:
        raise ValueError(
            f'variance="estimated" cannot go with {options.spec.family!r}, whose errors allow for '
            "uneven spread already."
        )
    if options.variance == "estimated" and options.rows.single_trials(options.spec.kind):
        text = 'The mean of this response fixes its variance, so variance="estimated" is not used.'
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
    notes += constraint_tests.shape_notes(found.abandoned or found)
    prepared, before = replace(prepared, notes=tuple(notes)), found.solution.state
    level = flat_level(before.problem)
    solution = Solution(found, level, problem.basis, problem.size, precision, variance, selection)
    if options.signs is None:
        return conclude(options, prepared, solution)
    controls = options.controls
    signed = signs.constrain(found.solution, options.signs, controls.maxiter, controls.tol)
    solution = replace(
        solution,
        found=replace(found, solution=signed.relaxed),
        log_variance=variance and _turned(variance, before, signed.relaxed.state),
    )
    free = conclude(options, prepared, solution)
    if signed.root is signed.relaxed:
        return replace(free, notes=(*free.notes, *constraint_tests.sign_notes(free)))
    solution = replace(
        solution,
        found=replace(found, solution=signed.root),
        basis=problem.basis * ~signed.held[:, None],
        size=problem.size - int(signed.held.sum()),
        relaxed=free.fit,
    )
    fitted = conclude(options, prepared, solution)
    return replace(fitted, notes=(*fitted.notes, *constraint_tests.sign_notes(fitted)))


def _with_intercepts(
    options: FitOptions, problem: Problem, theta: Array | None
) -> tuple[FitOptions, TunedRoot]:
    """The fit with random intercepts, and the options with their estimated variances."""
    assert options.rows.groups is not None
    if options.variance == "estimated" or options.scale is not None:
        raise ValueError('random= cannot go with variance="estimated" or scale=. Leave that out.')
    problem = replace(problem, loss=Loss(problem.family, problem.loss.y, problem.w))
    fit = partial(checked_estimate, controls=options.controls, theta=theta, tick=options.tick)
    found, components = with_variances(problem, options.rows.groups, options.controls, fit)
    return replace(options, rows=replace(options.rows, components=components)), found


def _reweighted(
    problem: Problem, options: FitOptions, found: TunedRoot
) -> tuple[TunedRoot, Array, Curve]:
    """Weight by the variance along the fitted index, and fit again."""
    precision = np.ones(problem.rows)
    for _ in range(REWEIGHTINGS):
        state = found.solution.state
        curve = log_variance(Leverage(state), precision)
        precision = np.exp(-curve.at(position(state)))
        found = checked_estimate(problem.weighted(precision), options.controls, None, options.tick)
    return found, precision, _turned(curve, state, found.solution.state)


def _turned(curve: Curve, before: Evaluation, after: Evaluation) -> Curve:
    """A curve along one fit's index, for another fit whose index may point the other way."""
    if not before.problem.plain or before.problem.cosine(before.theta, after.theta) >= 0:
        return curve
    return replace(curve, nodes=-curve.nodes[::-1], value=curve.value[::-1])


def starting_point(problem: Problem, start: Array | None) -> Array | None:
    """The θ for the user's starting coefficients."""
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
    """Fit the penalty's path and keep its chosen point, or refit that point's columns."""
    if _is_rich(options):
        raise ValueError(
            "fit_regularized() selects within one index on one curve. Leave out indices= and by=, "
            "or use fit()."
        )
    if not _is_selectable(options):
        raise ValueError(
            "fit_regularized() cannot go with absorb=, strata=, random=, Cox(), Ordinal() or "
            "Quantile(). Use fit()."
        )
    if refit and options.rows.sampling_weights is not None:
        raise ValueError(
            "With sampling_weights, fit the chosen columns with fit(), which takes the design."
        )
    prepared = prepare(options.spec, options.rows, by_term=True)
    problem = prepared.problem.with_kernel(options.smoother).uncorrected()
    candidates = standardise(problem, prepared.group)
    if isinstance(width := options.controls.rule(0), TargetDf):
        raise ValueError("fit_regularized() takes a bandwidth, and no df. Leave out s(..., df=).")
    path = fit_path(candidates, penalty, alpha, rule, width, options.tick)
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
            prepare(options.spec, options.rows, free),
            estimated=prepared.estimated,
            notes=notes,
            null_direction=prepared.null_direction,
        )
        return _unpenalised(options, narrowed, chosen, selection)
    state = point.state
    if options.bias_correction:
        corrected = state.problem.with_kernel(options.smoother)
        state = evaluate(corrected, state.theta, state.bandwidths, state.curves)
    step = Step("penalised", point.theta, state.deviance, point.remaining)
    found = TunedRoot(Root(state, point.converged, (step,)), (Tuned(point.theta, path.search, ()),))
    text = (
        "A penalised fit has no standard errors or p-values (NaN): they "
        "would ignore the selection. To get them, fit the selected columns to new rows."
    )
    prepared = replace(prepared, notes=(*prepared.notes, Note(Kind.SELECTION, text)))
    level = flat_level(problem)
    solution = Solution(found, level, problem.basis, int(free.sum()), None, None, selection, True)
    return conclude(options, prepared, solution)
