"""The penalised fit: for `fit_regularized`, and for a design with more columns than rows."""

from dataclasses import replace

import numpy as np

from sim_efm.common.notes import Kind, Note
from sim_efm.design.dataset import design_features
from sim_efm.design.refusals import refusal_of
from sim_efm.design.rows.dependence import Dependence
from sim_efm.equation.evaluation import evaluate
from sim_efm.equation.solver import Root, Step
from sim_efm.exceptions import IdentificationWarning
from sim_efm.fitting.conclusion import Estimation, conclude
from sim_efm.fitting.driver import solve_design
from sim_efm.fitting.fitted import Fitted
from sim_efm.fitting.options import FitOptions
from sim_efm.fitting.prepare import prepare
from sim_efm.fitting.records import Selection
from sim_efm.fitting.statistics import flat_level
from sim_efm.search.controls import TargetDf
from sim_efm.search.estimate import TunedRoot
from sim_efm.search.penalty import fit_path, standardise
from sim_efm.search.several import Tuned


def fit_wide(options: FitOptions) -> Fitted:
    """A design with too many columns gets the penalised estimate, with a warning."""
    rows, columns = options.rows.columns.shape
    text = (
        f"With {columns:,} columns and {rows:,} rows, the equation has many roots and no residual "
        "degrees of freedom, so there are no standard errors or tests."
    )
    features = {"fit_regularized()", *design_features(options.spec, options.rows)}
    if refusal_of(features) or any(options.shapes) or options.signs is not None:
        raise ValueError(f"{text} Use fewer terms.")
    text += " The estimate is that of fit_regularized(), which assumes that few columns matter."
    note = Note(Kind.IDENTIFICATION, text, IdentificationWarning)
    options = replace(options, notes=(*options.notes, note), dependence=Dependence("nonrobust"))
    return fit_penalised(options, "scad", None, "bic", False)


def fit_penalised(
    options: FitOptions, penalty: str, alpha: float | None, rule: str, refit: bool
) -> Fitted:
    """Fit the penalty's path and keep its chosen point, or refit that point's columns."""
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
        return solve_design(options, narrowed, chosen, selection)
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
    estimation = Estimation(
        found, level, problem.basis, int(free.sum()), None, None, selection, True
    )
    return conclude(options, prepared, estimation)
