"""Wald, quasi-likelihood ratio and score tests of a restriction."""

from dataclasses import replace

import numpy as np

from sim_efm.common.messages import listing
from sim_efm.common.notes import Kind, Note
from sim_efm.covariance.sandwich import FEWEST_CLUSTERS
from sim_efm.covariance.score import f_tail
from sim_efm.equation.tether import continuous_span
from sim_efm.exceptions import ConvergenceWarning, warn
from sim_efm.fitting.fitted import Fitted
from sim_efm.inference import bootstrap, laws
from sim_efm.inference.hypotheses import Restriction
from sim_efm.inference.laws import Law, empties_index
from sim_efm.inference.nulls import NullFit
from sim_efm.inference.outcome import HypothesisTest, reported
from sim_efm.search.linearity import drop_in_deviance

_QLR = "Quasi-likelihood ratio test"
#: A QLR statistic below this is more than the gap between a root and a least deviance.
_CLEARLY_NEGATIVE = -2.0


def _fit_notes(fitted: Fitted, restriction: Restriction, asymptotic: bool = True) -> list[Note]:
    fit, notes = fitted.fit, [*restriction.notes, *fitted.caveats]
    if (aliased := ~fit.estimated & (fit.sd > 0)).any():
        names = listing(np.array(fitted.names)[aliased], 3)
        text = f"Collinear columns stay out under H0, even if they could stand in: {names}."
        notes.append(Note(Kind.COLLINEAR, text))
    if _are_the_clusters(fitted, restriction):
        text = (
            "Each tested column rests on one or two clusters, and looks just like their own error. "
            "So this test has little power, and a large p-value does not show that H0 holds."
        )
        notes.append(Note(Kind.CLUSTERS, text))
    if asymptotic:
        notes += fitted.notes_of(Kind.VARIANCE)
        notes += fitted.notes_of(Kind.LIBERAL) if len(restriction.index) else []
    return notes


def _are_the_clusters(fitted: Fitted, restriction: Restriction) -> bool:
    if fitted.fit.design_df is None:
        return False
    return bool((fitted.calibration.df[restriction.columns] < FEWEST_CLUSTERS).all())


def too_few_clusters(fitted: Fitted, restriction: Restriction) -> bool:
    return fitted.fit.clusters is not None and restriction.df >= fitted.fit.clusters


def _check_clusters(fitted: Fitted, restriction: Restriction) -> None:
    if too_few_clusters(fitted, restriction):
        raise ValueError(
            f"{restriction.df} restrictions cannot be tested with {fitted.fit.clusters} clusters. "
            "Test fewer."
        )


def wald(fitted: Fitted, restriction: Restriction) -> HypothesisTest:
    if empties_index(fitted, restriction):
        raise ValueError(
            f"H0 ({restriction.text}) sets a whole index to 0, which the unit norm rules out, so "
            "there is no Wald test. qlr_test() can compare the fit with a flat curve."
        )
    _check_clusters(fitted, restriction)
    return reported(
        "Wald test" + (f" ({fitted.fit.settings.cov_type})" if fitted.robust else ""),
        restriction.text,
        laws.wald_statistic(fitted, restriction),
        restriction.df,
        laws.wald_law(fitted, restriction),
        _fit_notes(fitted, restriction),
    )


def score(fitted: Fitted, restriction: Restriction) -> HypothesisTest:
    """Uᵀ(Σ r² D Dᵀ)⁻¹U at the null fit, with D the tested gradients net of the free ones."""
    fitted.require_rows()
    _check_clusters(fitted, restriction)
    null = NullFit.of(fitted, restriction)
    found = null.score()
    law = laws.score_law(fitted, restriction, found, robust=True)
    if null.null.emptied:
        law = _or_any_curve(fitted, law, null)
    source = "the law that the statistic has when each unit's sign is random"
    return reported(
        "Robust score test",
        restriction.text,
        found.robust() if found.df else 0.0,
        found.df or restriction.df,
        Law(law.pvalue, source) if "score" in law.source else law,
        _fit_notes(fitted, restriction, False) + _null_doubts(null, 0.0),
    )


def _drop(fitted: Fitted, null: NullFit) -> float:
    return (null.solution.state.deviance - null.fitted.state.deviance) / fitted.fit.statistics.scale


def qlr(
    fitted: Fitted, restriction: Restriction, plan: bootstrap.Plan | None = None
) -> HypothesisTest:
    """T = (deviance under H₀ − deviance of the fit) / σ̂², both at the fit's bandwidth."""
    if plan is not None and empties_index(fitted, restriction):
        raise ValueError("H0 leaves no index, so there is no null model to bootstrap from.")
    if plan is None:
        _check_clusters(fitted, restriction)
    else:
        fitted.require_rows()
    null = NullFit.of(fitted, restriction)
    statistic, under_null = _drop(fitted, null), null.solution.state
    notes = _fit_notes(fitted, restriction, plan is None) + _null_doubts(null, statistic)
    details = {"deviance": null.fitted.state.deviance, "under H0": under_null.deviance}
    df: float = restriction.df
    if plan is not None:
        scheme, draws = bootstrap.null_statistics(fitted, null.null, under_null, plan)
        failed = plan.reps - len(draws)
        law = Law((1 + np.count_nonzero(draws >= statistic)) / (1 + len(draws)))
        notes += bootstrap.resampling_notes(fitted, scheme, failed, plan.reps)
        details.update(reps=plan.reps, failed=failed)
        name = f"{_QLR}, {scheme} bootstrap"
        return reported(name, restriction.text, statistic, df, law, notes, details)
    if not null.null.emptied:
        law = laws.qlr_law(fitted, restriction, statistic, null)
        notes += _disagreement(fitted, restriction, law.pvalue, null)
    else:
        df = max(df + fitted.state.edf - under_null.edf - len(null.null.emptied), 1.0)
        law = _against_flat_curve(fitted, restriction, null, statistic, df)
    if not fitted.fit.settings.calibrated and not fitted.straight:
        notes += _outside_wilks(null)
    return reported(_QLR, restriction.text, statistic, df, law, notes, details)


def _outside_wilks(null: NullFit) -> list[Note]:
    problem = null.solution.state.problem
    parts = (problem.basis[:, part.coordinates] for part in problem.parts)
    if all(continuous_span(basis, problem.discrete).size for basis in parts):
        return []
    left = "no column" if null.null.emptied else "no continuous column"
    text = (
        f"H0 leaves {left} in the index, and the plain chi2 law can then reject too often. Use "
        "score_test(), or leave cov_type at its default."
    )
    return [Note(Kind.LIBERAL, text)]


def _disagreement(
    fitted: Fitted, restriction: Restriction, pvalue: float, null: NullFit
) -> list[Note]:
    """The two tests agree when the model holds, so a clash is worth telling."""
    if fitted.robust or laws.needs_null_fit(fitted, restriction):
        return []
    other = laws.wald_law(fitted, restriction, null).pvalue
    if min(pvalue, other) > 0.01 or max(pvalue, other) < 0.1:
        return []
    text = (
        f"The Wald test disagrees (p = {other:.2g}). The model may not fit, or the coefficient "
        "may be poorly identified: see diagnose()."
    )
    return [Note(Kind.DISAGREEMENT, text)]


def _null_doubts(null: NullFit, statistic: float) -> list[Note]:
    notes = []
    if not null.solution.converged:
        text = "The fit under H0 did not converge, so the statistic is unreliable."
        notes.append(Note(Kind.CONVERGENCE, text, ConvergenceWarning))
    if statistic < _CLEARLY_NEGATIVE:
        text = (
            "The null model fits better than the full one, so the statistic is negative. The "
            "full fit is a poor local solution, or the curve is oversmoothed. Try another "
            "bandwidth or start_params, and compare with wald()."
        )
        notes.append(Note(Kind.NULL_FIT, text, ConvergenceWarning))
    for note in notes:
        warn(note.text, ConvergenceWarning)
    if _CLEARLY_NEGATIVE <= statistic < -0.005:
        text = "A slightly negative statistic can occur: the root is not quite the least deviance."
        notes.append(Note(Kind.NULL_FIT, text))
    return notes


def _against_flat_curve(
    fitted: Fitted, restriction: Restriction, null: NullFit, statistic: float, df: float
) -> Law:
    if not fitted.fit.settings.calibrated:
        return Law(f_tail(statistic, df, np.inf))
    if fitted.straight and fitted.plain and not fitted.robust:
        return laws.qlr_law(fitted, restriction, statistic, null)
    line = laws.score_law(fitted, restriction, null.score(), fitted.robust)
    return _or_any_curve(fitted, line, null)


def _or_any_curve(fitted: Fitted, line: Law, null: NullFit) -> Law:
    """A flat curve is tested against a line and against the fit, each at half the level."""
    if all(fitted.fit.indices[k].straight for k in null.null.emptied):
        return line
    drop = drop_in_deviance(null.solution.state, fitted.leverage, null.null.emptied)
    curved = Law(drop.pvalue, laws.drop_source(drop))
    law = min(line, curved, key=lambda found: found.pvalue)
    return replace(law, pvalue=min(2 * law.pvalue, 1.0))
