"""Wald, quasi-likelihood ratio and score tests of a restriction."""

from dataclasses import replace

import numpy as np

from sim_efm.common.messages import listing
from sim_efm.common.notes import Kind, Note
from sim_efm.covariance.distributions import FDistribution
from sim_efm.covariance.satterthwaite import design_effects
from sim_efm.equation.rare_levels import continuous_span
from sim_efm.exceptions import ConvergenceWarning, warn
from sim_efm.fitting.fitted import Fitted
from sim_efm.inference import bootstrap
from sim_efm.inference.hypotheses import Restriction, emptied
from sim_efm.inference.nulls import NullFit
from sim_efm.inference.outcome import HypothesisTest, referred, reported
from sim_efm.inference.smooths import flatness, flatness_df
from sim_efm.inference.wald import Coefficients
from sim_efm.prediction.slopes import link_scale
from sim_efm.prediction.uncertainty import Uncertainty
from sim_efm.search.linearity import drop_distribution

_QLR = "Quasi-likelihood ratio test"
#: A QLR statistic below this is more than the gap between a root and a least deviance.
_CLEARLY_NEGATIVE = -2.0
#: A scale factor stays positive.
_LEAST_SHARE = 1e-3


def fit_notes(fitted: Fitted, restriction: Restriction, asymptotic: bool = True) -> list[Note]:
    fit, notes = fitted.fit, [*restriction.notes, *fitted.caveats]
    if (aliased := ~fit.estimated & (fit.sd > 0)).any():
        names = listing(np.array(fitted.names)[aliased], 3)
        text = f"Collinear columns stay out under H0, even if they could stand in: {names}."
        notes.append(Note(Kind.COLLINEAR, text))
    layout = fitted.spec.layout
    bound = (one.grouping for one in fitted.spec.dropped if not np.isnan(one.limits).all())
    if tested := {g.name(layout) for g in bound if restriction.matrix[:, g.columns(layout)].any()}:
        text = (
            f"This compares only the levels of {listing(sorted(tested))} that were fitted. Those "
            "whose response never varies were dropped, though that is evidence of a difference too."
        )
        notes.append(Note(Kind.SEPARATION, text))
    if asymptotic:
        notes += fitted.notes_of(Kind.VARIANCE)
        notes += fitted.notes_of(Kind.LIBERAL) if len(restriction.index) else []
    return notes


def _without_pvalue(statistic: float, distribution: FDistribution) -> list[Note]:
    if distribution.denominator == 0:
        text = (
            "This test has no degrees of freedom, so little power: H0 is about effects of "
            "the clusters, which look just like their own errors. Test them without clusters."
        )
    elif np.isnan(statistic) or np.isnan(distribution.factor):
        text = (
            "There is no p-value: the two-way covariance of these coefficients is not positive "
            "definite. Test fewer at once, or cluster by the coarser grouping alone."
        )
    else:
        return []
    return [Note(Kind.CLUSTERS, text)]


def _without_signs(fitted: Fitted) -> list[Note]:
    text = "This test compares two fits without the required signs. To keep them, use wald()."
    return [] if fitted.fit.signs is None else [Note(Kind.SIGNS, text)]


def too_few_clusters(fitted: Fitted, restriction: Restriction) -> bool:
    """Whether the restriction's clustered covariance would be singular."""
    return fitted.fit.clusters is not None and restriction.df >= fitted.fit.clusters


def _check_clusters(fitted: Fitted, restriction: Restriction) -> None:
    if too_few_clusters(fitted, restriction):
        raise ValueError(
            f"{restriction.df} restrictions cannot be tested with {fitted.fit.clusters} clusters. "
            "Test fewer."
        )


def has_no_wald_test(fitted: Fitted, restriction: Restriction) -> bool:
    """Whether H₀ sets to 0 the whole of an index that is held at unit variance."""
    standardised = Coefficients(fitted, restriction.on_link).standardised
    return any(standardised[k] for k in emptied(fitted, restriction))


def can_be_tested(fitted: Fitted, restriction: Restriction) -> bool:
    """Whether `wald` would accept a restriction."""
    return not (has_no_wald_test(fitted, restriction) or too_few_clusters(fitted, restriction))


def turning_smooth(fitted: Fitted, restriction: Restriction) -> str | None:
    """The name of the smooth term that H₀ removes, if that is all it does and the curve turns."""
    layout, gone = fitted.spec.layout, emptied(fitted, restriction)
    alone = restriction.df == 1 and gone and layout.is_smooth(gone[0])
    return layout.indices[gone[0]] if alone and has_no_wald_test(fitted, restriction) else None


def _smooth_test(fitted: Fitted, restriction: Restriction, name: str) -> HypothesisTest:
    """Such a term has no one coefficient to test, so it gets the test that the summary shows."""
    text = f"The curve of {name} turns, so this is the summary's test of it against a flat curve."
    link, k = link_scale(fitted), fitted.spec.layout.indices.index(name)
    if fitted.has_rows or link is None or name not in link.smooth_tests:
        test = against_flat(fitted, restriction, k)
        return replace(test, notes=[*test.notes, text], _kinds=(*test._kinds, Kind.OTHER))
    method, df = _wald_name(fitted), float(flatness_df(fitted, k))
    if fitted.fit.settings.earlier_rules:
        method, df = _QLR, max(fitted.fit.indices[k].edf - 1, 1.0)
    statistic, pvalue = link.smooth_tests[name]
    return reported(method, restriction.text, statistic, df, pvalue, [Note(Kind.OTHER, text)])


def against_flat(fitted: Fitted, restriction: Restriction, k: int) -> HypothesisTest:
    """The test of the smooth term that is the k-th index. Earlier releases' files keep the QLR."""
    if fitted.fit.settings.earlier_rules:
        return qlr(fitted, restriction)
    fitted.require_rows()
    statistic, distribution = flatness(fitted.relaxed, k)
    notes = fit_notes(fitted, restriction) + _without_pvalue(statistic, distribution)
    return referred(
        _wald_name(fitted), restriction.text, statistic, distribution.numerator, distribution, notes
    )


def _wald_name(fitted: Fitted) -> str:
    return "Wald test" + (f" ({fitted.fit.settings.cov_type})" if fitted.robust else "")


def wald(fitted: Fitted, restriction: Restriction) -> HypothesisTest:
    """W = (Bb − c)ᵀ(B V Bᵀ)⁻¹(Bb − c), for the coefficients as the summary shows them."""
    if (name := turning_smooth(fitted, restriction)) is not None:
        return _smooth_test(fitted, restriction, name)
    if has_no_wald_test(fitted, restriction):
        raise ValueError(
            f"H0 ({restriction.text}) sets to 0 a whole index whose curve turns, so there is no "
            "Wald test. qlr_test() can compare the fit with a flat curve."
        )
    _check_clusters(fitted, restriction)
    tested = Coefficients(fitted, restriction.on_link)
    statistic, distribution = tested.statistic(restriction), tested.distribution(restriction)
    name = _wald_name(fitted)
    notes = fit_notes(fitted, restriction) + _without_pvalue(statistic, distribution)
    aside = "" if tested.is_exact(restriction) else ". Without the rows, its df are its columns'"
    return referred(
        name, restriction.text, statistic, restriction.df, distribution, notes, aside=aside
    )


def score(fitted: Fitted, restriction: Restriction) -> HypothesisTest:
    """Uᵀ(Σ r² D Dᵀ)⁻¹U at the null fit, with D the tested gradients net of the free ones."""
    fitted = fitted.relaxed
    fitted.require_rows()
    _check_clusters(fitted, restriction)
    if not (fitted.robust or fitted.problem.loss.has_independent_units):
        raise ValueError(
            "The robust score test needs many independent units, but the terms of random= are "
            "crossed or have few levels. Use wald() or qlr_test()."
        )
    null = NullFit.of(fitted, restriction)
    found = null.score()
    statistic, distribution = found.robust() if found.df else (0.0, FDistribution(restriction.df))
    notes = fit_notes(fitted, restriction, False) + _null_doubts(null, 0.0)
    notes += _without_signs(fitted)
    return referred(
        "Robust score test",
        restriction.text,
        statistic,
        distribution.numerator,
        distribution,
        notes,
    )


def qlr(
    fitted: Fitted, restriction: Restriction, plan: bootstrap.Plan | None = None
) -> HypothesisTest:
    """The paper's T = (deviance under H₀ − deviance of the fit) / σ̂², at the fit's bandwidth."""
    fitted = fitted.relaxed
    if plan is not None and emptied(fitted, restriction):
        raise ValueError("H0 leaves no index, so there is no null model to bootstrap from.")
    if plan is None:
        _check_clusters(fitted, restriction)
    else:
        fitted.require_rows()
    null = NullFit.of(fitted, restriction)
    state, under_null, scale = fitted.state, null.root.state, fitted.fit.statistics.scale
    statistic = (null.deviance - state.deviance) / scale
    notes = fit_notes(fitted, restriction, plan is None) + _null_doubts(null, statistic)
    notes += _without_signs(fitted)
    details = {"deviance": state.deviance, "under H0": null.deviance}
    df: float = restriction.df
    if plan is not None:
        scheme, draws = bootstrap.null_statistics(fitted, null.null, under_null, plan)
        failed = plan.reps - len(draws)
        pvalue = (1 + np.count_nonzero(draws >= statistic)) / (1 + len(draws))
        notes += bootstrap.resampling_notes(fitted, scheme, failed, plan.reps)
        details.update(reps=plan.reps, failed=failed)
        name = f"{_QLR}, {scheme} bootstrap"
        return reported(name, restriction.text, statistic, df, pvalue, notes, details)
    if curves := [k for k in null.null.emptied if not fitted.fit.indices[k].straight]:
        df = max(df + sum(state.edfs[k] - 2 for k in curves), 1.0)  # A line has 2.
    if not fitted.fit.settings.calibrated:
        distribution = FDistribution(df)
        notes += [] if fitted.straight else _outside_wilks(null)
    elif curves:  # Under H₀ such an index has no direction, so Wilks' distribution does not hold.
        found = drop_distribution(under_null, fitted.leverage, null.null.emptied)
        distribution = FDistribution(found.numerator, found.denominator, found.factor * scale)
    else:
        distribution = _rao_scott(fitted, restriction)
        if fitted.robust and not fitted.straight and statistic * distribution.factor > 0:
            distribution = replace(
                distribution,
                factor=distribution.factor * _quadratic_share(null, statistic, distribution),
            )
    notes += _without_pvalue(statistic, distribution)
    return referred(_QLR, restriction.text, statistic, df, distribution, notes, details)


def _rao_scott(fitted: Fitted, restriction: Restriction) -> FDistribution:
    """T is about Σ λ χ²₁. Rao and Scott (1984) match its mean and variance with an F."""
    tested = Coefficients(fitted)
    if not fitted.robust:
        return tested.distribution(restriction)
    gradients = Uncertainty.of(fitted).in_scores(tested.gradients(restriction.matrix))
    effects = design_effects(fitted.sampling, gradients)[0]
    numerator = effects.sum() ** 2 / (effects @ effects + 1e-300)
    factor = numerator / effects.sum() if effects.sum() > 0 else np.nan
    return FDistribution(
        float(numerator), float(tested.degrees_of_freedom([restriction])[0]), float(factor)
    )


def _quadratic_share(null: NullFit, statistic: float, distribution: FDistribution) -> float:
    """The share of T that the Rao–Scott distribution describes, which is the part quadratic in β.

    When the variance is uneven or the model is wrong, the deviance still slopes at the root. That
    adds a linear part to T even under H₀, which is no evidence.
    """
    errors = max(np.sqrt(statistic * distribution.factor), 1.0)  # About how far away the null lies.
    linear = null.first_order_rise(0.5 / errors) / null.fitted.fit.statistics.scale
    return float(np.clip(1 - linear / statistic, _LEAST_SHARE, 1.0))


def _outside_wilks(null: NullFit) -> list[Note]:
    problem = null.root.state.problem
    parts = (problem.basis[:, part.coordinates] for part in problem.parts)
    if all(continuous_span(basis, problem.discrete).size for basis in parts):
        return []
    left = "no column" if null.null.emptied else "no continuous column"
    text = (
        f"H0 leaves {left} in the index, and the plain chi2 distribution can then reject too "
        "often. Use score_test(), or leave cov_type at its default."
    )
    return [Note(Kind.LIBERAL, text)]


def _null_doubts(null: NullFit, statistic: float) -> list[Note]:
    notes = []
    if not null.root.converged:
        text = "The fit under H0 did not converge, so the statistic is unreliable. Use wald()."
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
        text = (
            "The statistic is slightly negative, which is no evidence against "
            "H0. That can occur, because the estimate solves an equation and does not quite "
            "minimise the deviance."
        )
        notes.append(Note(Kind.NULL_FIT, text))
    return notes
