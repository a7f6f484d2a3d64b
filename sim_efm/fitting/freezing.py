"""What was asked of a fit, and how its root becomes a `Fitted`."""

from dataclasses import dataclass, field, replace

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.common.notes import Note
from sim_efm.covariance.dispersion import (
    Disagreement,
    Tally,
    disagreement,
)
from sim_efm.covariance.pivot import make_pivot
from sim_efm.covariance.sandwich import Sampling
from sim_efm.design.dataset import Rows, Specification
from sim_efm.design.dependence import Dependence
from sim_efm.equation.evaluation import Evaluation
from sim_efm.exceptions import warn
from sim_efm.fitting.fitted import Fitted
from sim_efm.fitting.prepare import CheckedDesign
from sim_efm.fitting.records import Estimates, History, Index, Settings, Statistics
from sim_efm.fitting.scaling import Scaling, first_signs
from sim_efm.fitting.statistics import estimates_scale
from sim_efm.search import turns
from sim_efm.search.bandwidth import Tick
from sim_efm.search.estimate import Controls, TunedRoot
from sim_efm.search.several import Tuned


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


def choose_covariance(
    options: FitOptions, state: Evaluation, fit: Estimates, found: Tally | None, reweighted: bool
) -> tuple[str, Disagreement | None]:
    """The covariance to use, and how the data disagrees with the family's variance."""
    if options.dependence.cov_type not in ("auto", "nonrobust"):
        return options.dependence.cov_type, None
    scale = None if fit.settings.estimate_scale else fit.statistics.scale
    wrong = None if found is None else disagreement(state, found, scale)
    robust = options.dependence.cov_type == "auto" and (wrong is not None or reweighted)
    return "HC3" if robust else "nonrobust", wrong


def with_covariance(fit: Estimates, sampling: Sampling, prepared: CheckedDesign) -> Estimates:
    state, covariance, cov_type = sampling.state, sampling.covariance, sampling.cov_type
    return replace(
        fit,
        free=np.asarray(state.problem.basis.any(axis=1)),
        covariance=covariance,
        pivot=make_pivot(state.problem, state.theta, covariance, prepared.separated),
        settings=replace(fit.settings, cov_type=cov_type),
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


def freeze(
    options: FitOptions,
    prepared: CheckedDesign,
    found: TunedRoot,
    basis: Array,
    statistics: Statistics,
) -> Estimates:
    """The parts of a fit that do not depend on a covariance."""
    state, steps, controls = found.solution.state, found.solution.history, options.controls
    units, lags = options.dependence.units, options.dependence.lags
    quasi = state.problem.quasi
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


def as_fitted(options: FitOptions, fit: Estimates, precision: Array | None) -> Fitted:
    spans = options.spec.layout.spans
    ends = tuple(span.stop for span in spans)
    scaling = Scaling(
        "unit", np.ones(ends[-1]), first_signs(fit.coefficients, spans, fit.signs), ends
    )
    return Fitted(options.spec, fit, scaling, (), options.rows, options.dependence.units, precision)


def finish(options: FitOptions, fitted: Fitted, notes: list[Note]) -> Fitted:
    notes = [*options.notes, *notes]
    for note in notes:
        if note.category is not None and not options.quiet:
            warn(note.text, note.category)
    return fitted.changed(notes=tuple(notes))
