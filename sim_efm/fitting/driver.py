"""The driver: the steps of a fit, in the order of docs/method.md.

1. Prepare: check the columns, and whiten them (`prepare.py`).
2. Fit the line, by Newton's method (`search/line.py`). The problem keeps it.
3. Take any limit for separation (`separation.py`), and repeat these steps on the remaining rows.
4. Find starts, and choose bandwidths (`search/tuning.py`).
5. Solve, decide between the line and the curve, and check the root (`search/estimate.py`).
6. Conclude: statistics, standard errors and notes (`conclusion.py`).
"""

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
from sim_efm.equation.evaluation import Evaluation
from sim_efm.equation.problem import Problem
from sim_efm.fitting import constraint_tests, separation
from sim_efm.fitting.conclusion import Estimation, conclude
from sim_efm.fitting.fitted import Fitted
from sim_efm.fitting.options import FitOptions
from sim_efm.fitting.prepare import CheckedDesign, prepare
from sim_efm.fitting.records import Selection
from sim_efm.fitting.statistics import flat_level
from sim_efm.loss.absorbed import check_inside_range
from sim_efm.loss.base import Loss
from sim_efm.search import signs
from sim_efm.search.estimate import TunedRoot, estimate
from sim_efm.search.line import with_line
from sim_efm.search.variances import with_variances
from sim_efm.smoothing.local import STRAIGHT, Curve


def fit_design(options: FitOptions, start: Array | None = None) -> Fitted:
    """Fit a design in memory."""
    while True:  # Each limit leaves fewer columns to estimate, so this ends.
        prepared = prepare(options.spec, options.rows)
        prepared = replace(prepared, problem=with_line(prepared.problem))
        if options.spec.absorbed and (line := prepared.problem.line) is not None:
            check_inside_range(prepared.problem.family, line.expansion.scores.mean, "absorb")
        limit = separation.find_limit(options.spec, options.rows, prepared)
        if limit is not None:
            options = _at_limit(options, limit)
        if limit is None or limit.complete:
            return solve_design(options, prepared, start)


def _at_limit(options: FitOptions, limit: separation.Limit) -> FitOptions:
    notes = tuple(dict.fromkeys((*options.notes, *limit.notes)))
    options = replace(options, spec=limit.spec, rows=limit.rows, notes=notes)
    if not limit.complete:
        assert options.read_dependence is not None
        return replace(options, dependence=options.read_dependence(limit.spec, limit.rows))
    if limit.spec.random:
        raise ValueError(
            f"The outcomes are separated perfectly by {listing(limit.spec.infinite, 10)}, so no "
            "variation is left for random= to estimate. Look for a predictor that encodes the "
            "response, or use fewer terms."
        )
    # The line fits perfectly, so there is no bandwidth to choose.
    rules = map(options.controls.rule, range(len(limit.spec.layout.indices)))
    widths = tuple(STRAIGHT if isinstance(rule, str) else rule for rule in rules)
    return replace(options, controls=replace(options.controls, bandwidth=widths))


def solve_design(
    options: FitOptions,
    prepared: CheckedDesign,
    start: Array | None,
    selection: Selection | None = None,
) -> Fitted:
    """Estimate and conclude, for columns that have been prepared."""
    problem = replace(
        prepared.problem,
        kernel=options.smoother,
        shapes=options.shapes,
        narrowest=options.narrowest,
    ).with_units(options.dependence.units)
    theta, precision, variance = starting_point(problem, start), None, None
    if options.spec.random:
        options, found = _with_intercepts(options, problem, theta)
    else:
        found = estimate(problem, options.controls, theta, options.tick)
    notes = [*prepared.notes, *_variance_notes(options)]
    if options.variance == "estimated" and not options.rows.single_trials(options.spec.kind):
        found, precision, variance = _reweighted(problem, options, found)
        options = replace(options, scale="X2")
    if found.restarted:
        text = (
            "From its start, the fixed-point scheme led to a poorer root than scoring finds. The "
            "better root is reported; fit_history shows both."
        )
        notes.append(Note(Kind.OTHER, text))
    notes += constraint_tests.shape_notes(found.abandoned or found)
    prepared, level = replace(prepared, notes=tuple(notes)), flat_level(found.root.state.problem)
    estimation = Estimation(
        found, level, problem.basis, problem.size, precision, variance, selection
    )
    if options.signs is not None:
        return _conclude_with_signs(options, prepared, estimation, options.signs)
    return conclude(options, prepared, estimation)


def _variance_notes(options: FitOptions) -> list[Note]:
    if options.variance != "estimated":
        return []
    text = 'The mean of this response fixes its variance, so variance="estimated" is not used.'
    return [Note(Kind.OTHER, text)] if options.rows.single_trials(options.spec.kind) else []


def _conclude_with_signs(
    options: FitOptions, prepared: CheckedDesign, estimation: Estimation, required: Array
) -> Fitted:
    """The fit with the required signs. If they bind, it keeps the fit without them too."""
    found, variance, controls = estimation.found, estimation.log_variance, options.controls
    signed = signs.constrain(found.root, required, controls.maxiter, controls.tol)
    estimation = replace(
        estimation,
        found=replace(found, root=signed.relaxed),
        log_variance=variance and _turned(variance, found.root.state, signed.relaxed.state),
    )
    fitted = conclude(options, prepared, estimation)
    if signed.root is not signed.relaxed:
        estimation = replace(
            estimation,
            found=replace(found, root=signed.root),
            basis=estimation.basis * ~signed.held[:, None],
            size=estimation.size - int(signed.held.sum()),
            relaxed=fitted.fit,
        )
        fitted = conclude(options, prepared, estimation)
    return replace(fitted, notes=(*fitted.notes, *constraint_tests.sign_notes(fitted)))


def _with_intercepts(
    options: FitOptions, problem: Problem, theta: Array | None
) -> tuple[FitOptions, TunedRoot]:
    """The fit with random intercepts, and the options with their estimated variances."""
    assert options.rows.groups is not None
    problem = replace(problem, loss=Loss(problem.family, problem.loss.y, problem.w), line=None)
    fit = partial(estimate, controls=options.controls, theta=theta, tick=options.tick)
    found, components = with_variances(problem, options.rows.groups, options.controls, fit)
    return replace(options, rows=replace(options.rows, components=components)), found


def _reweighted(
    problem: Problem, options: FitOptions, found: TunedRoot
) -> tuple[TunedRoot, Array, Curve]:
    """Weight by the variance along the fitted index, and fit again."""
    precision = np.ones(problem.rows)
    for _ in range(REWEIGHTINGS):
        state = found.root.state
        curve = log_variance(Leverage(state), precision)
        precision = np.exp(-curve.at(position(state)))
        found = estimate(problem.weighted(precision), options.controls, None, options.tick)
    return found, precision, _turned(curve, state, found.root.state)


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
