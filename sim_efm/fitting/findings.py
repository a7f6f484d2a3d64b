"""What a user must be told about a fit before publishing its numbers."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from sim_efm.common.arrays import Array
from sim_efm.common.coded import Coded, coded_columns
from sim_efm.common.messages import listing, rows_phrase
from sim_efm.common.notes import Kind, Note
from sim_efm.common.sums import Range
from sim_efm.covariance.dispersion import MATERIAL, Disagreement
from sim_efm.covariance.slopes_by_unit import outermost
from sim_efm.design.dataset import Rows
from sim_efm.equation.evaluation import Evaluation
from sim_efm.equation.rare_levels import RARE_SHARE
from sim_efm.equation.solver import TangentBasis
from sim_efm.exceptions import (
    ConvergenceWarning,
    IdentificationWarning,
    PerfectSeparationWarning,
)
from sim_efm.fitting.advice import is_possible, offer, trying
from sim_efm.fitting.bandwidth_notes import bandwidth_note
from sim_efm.fitting.cycles import cycle_note
from sim_efm.fitting.fitted import Fitted
from sim_efm.fitting.response_notes import overdispersion_within_units, response_notes
from sim_efm.loss.absorbed import is_nested

#: Above these shares of noise in ĝ′, the plain χ² distribution rejects too often, and then the fit
#: is unsound.
_LIBERAL_NOISE, _UNSOUND_NOISE = 0.04, 0.15
#: With this variance of its angle, in radians², a direction is little better than a guess.
BARELY_DETERMINED = 0.5


class RowFacts(NamedTuple):
    """What the notes need to know of the rows. Those of different rows add up.

    ``overlap`` runs from the least fitted mean among the ones to the greatest among the zeros.
    ``ends`` has the observations at each discrete column's least and greatest value.
    """

    overlap: Range
    capped: int
    ends: Array

    @classmethod
    def of(cls, state: Evaluation, rows: Rows, ends: Array) -> RowFacts:
        mu, y, family = state.mu, rows.y, state.problem.family
        overlap = Range(mu.min(where=y == 1, initial=np.inf), mu.max(where=y == 0, initial=-np.inf))
        return cls(
            overlap,
            int((family.is_capped(mu) | family.on_boundary(mu)).sum()),
            _rows_at_ends(rows, ends),
        )


def column_ends(rows: Rows, discrete: Array) -> Array:
    """The least and greatest value of each discrete column, and NaN for the others."""
    ends, columns = np.full((2, len(discrete)), np.nan), rows.columns
    for j in np.flatnonzero(discrete & ~coded_columns(columns)):
        ends[:, j] = columns[:, j].min(), columns[:, j].max()
    return ends


def _rows_at_ends(rows: Rows, ends: Array) -> Array:
    counts, frequencies = np.full(ends.shape, np.inf), rows.frequencies
    if isinstance(columns := rows.columns, Coded):
        inside = frequencies @ replace(columns, values=columns.values != 0)
        counts[:, columns.is_coded] = inside[columns.is_coded]
    for j in np.flatnonzero(np.isfinite(ends[0])):
        counts[:, j] = (rows.columns[:, j] == ends[:, j, None]) @ frequencies
    return counts


def fit_notes(
    fitted: Fitted, state: Evaluation, facts: RowFacts, correlation: Array | None
) -> list[Note]:
    """Every finding about a fit. ``correlation`` is that of the design's columns."""
    found = (
        _convergence(fitted),
        *(bandwidth_note(fitted, k) for k in range(len(fitted.spans))),
        *(cycle_note(fitted, state, k) for k in range(len(fitted.spans))),
        *(only_dummies(fitted, k) for k in range(len(fitted.spans))),
        _traded_parts(fitted, correlation),
        _complete_separation(fitted, facts),
        _held_levels(fitted, state, facts),
        _identification(fitted),
        _too_narrow(fitted),
        _on_boundary(fitted, facts.capped),
        _liberal(fitted),
        *fitted.cluster_notes,
        _nested_levels(fitted),
        thin_level_note(fitted, facts.ends) if fitted.robust else None,
        _likelihood(fitted),
        *response_notes(fitted, state),
    )
    return [note for note in found if note is not None]


def _liberal(fitted: Fitted) -> Note | None:
    """The default distributions allow for these things, but the paper's do not."""
    fit = fitted.fit
    if fit.settings.calibrated or fit.covariance is None or fit.free[: fitted.split].sum() < 2:
        return None
    if fitted.problem.observations < 10 * fitted.problem.size:
        reason = "there are fewer than 10 observations for each coefficient"
    elif fitted.leverage.slope_noise(fit.statistics.scale) > _LIBERAL_NOISE:
        reason = "the curve's slope is poorly determined"
    else:
        return None
    return Note(
        Kind.LIBERAL,
        f"The plain chi2 distribution may reject too often here, because {reason}. Leave cov_type "
        "at its "
        'default, or use qlr_test(..., method="bootstrap").',
    )


def _convergence(fitted: Fitted) -> Note | None:
    if fitted.fit.converged:
        return None
    return Note(
        Kind.CONVERGENCE,
        f"The fit has NOT converged: {convergence_fault(fitted)}. Do not rely on these numbers. "
        'Try bandwidth="straight", or fewer terms.',
        ConvergenceWarning,
    )


def convergence_fault(fitted: Fitted) -> str:
    """Why a fit does not count as converged."""
    if fitted.fit.worse_than_line:
        return "it fits worse than a straight line, although the model contains that line"
    remaining = fitted.fit.history.remaining[-1]
    if np.isinf(remaining):
        return "a part of the curve runs off to infinity, where its few rows are fitted perfectly"
    return f"{remaining:.2g} standard errors remain to the root of the estimating equation"


def only_dummies(fitted: Fitted, k: int) -> Note | None:
    """Say if the k-th index has a free curve, but no continuous column to identify it."""
    span, names = fitted.spans[k], fitted.spec.layout.indices
    free = fitted.fit.free[span]
    if (
        fitted.fit.indices[k].straight
        or free.sum() < 2
        or not fitted.problem.discrete[span][free].all()
    ):
        return None
    which = f" {names[k]!r}" if len(names) > 1 else ""
    return Note(
        Kind.IDENTIFICATION,
        f"The index{which} has no continuous predictor, so beta is "
        "not identified: many directions fit as well, each with another curve. Add a continuous "
        'predictor, or use bandwidth="straight".',
        IdentificationWarning,
    )


def _traded_parts(fitted: Fitted, correlation: Array | None) -> Note | None:
    """Name straight curves that share columns, since a line can pass from one to the other."""
    layout, fit = fitted.spec.layout, fitted.fit
    if correlation is None or (fitted.plain and not fitted.straight):
        return None
    lines = [
        (repr(name), span)
        for name, span, index in zip(layout.indices, fitted.spans, fit.indices, strict=True)
        if index.straight and not (layout.modifier and span.start == 0)
    ]
    lines.append(("the linear part", slice(fitted.split, None)))
    for (first, one), (second, two) in itertools.combinations(lines, 2):
        used = [np.arange(len(fit.free))[s][fit.free[s]] for s in (one, two)]
        if len(used[1]) and _largest_correlation(correlation, *used) > 1 - 1e-9:
            return Note(
                Kind.IDENTIFICATION,
                f"The coefficients of {first} and {second} are not identified: both are straight "
                "and they share columns, so only their sum is determined. Predictions are not "
                "affected. Drop one of the two, or give them different columns.",
                IdentificationWarning,
            )
    return None


def _largest_correlation(correlation: Array, first: Array, second: Array) -> float:
    """The square of the first canonical correlation between two sets of columns."""
    cross = correlation[np.ix_(second, first)]
    spanned = cross.T @ np.linalg.solve(correlation[np.ix_(second, second)], cross)
    return float(linalg.eigvalsh(spanned, correlation[np.ix_(first, first)])[-1])


def _complete_separation(fitted: Fitted, facts: RowFacts) -> Note | None:
    censored = fitted.family.censored
    if censored or not fitted.fit.statistics.binary or facts.overlap.high >= facts.overlap.low:
        return None
    if fitted.spec.infinite and not fitted.spec.separated:  # Another note names the columns.
        return None
    return Note(
        Kind.SEPARATION,
        "The fit separates the zeros from the ones perfectly, so the standard errors and tests "
        "mean nothing. Look for a predictor that encodes the response, or use fewer terms.",
        PerfectSeparationWarning,
    )


def _held_levels(fitted: Fitted, state: Evaluation, facts: RowFacts) -> Note | None:
    """Name the rare columns that their penalty moves by a tenth of a standard error."""
    covariance = fitted.fit.covariance
    if state.penalty_terms is None or covariance is None:
        return None
    problem, tangent = state.problem, TangentBasis.at(state)
    moved = tangent.axes @ (
        state.penalty_terms[1] @ tangent.axes * tangent.errors(state.dispersion) ** 2
    )
    held = np.abs(problem.basis @ moved) > 0.1 * np.sqrt(np.diag(covariance))
    held &= facts.ends.min(axis=0) < RARE_SHARE * fitted.fit.statistics.wnobs
    if not held.any():
        return None
    return Note(
        Kind.THIN_LEVEL,
        f"The coefficient of {listing(np.array(fitted.names)[held], 3)} was limited, as that "
        "rare level lies at the end of the index. The true value may lie beyond its interval. "
        "Merge rare levels, or move them to linear=.",
    )


def _identification(fitted: Fitted) -> Note | None:
    statistics = fitted.fit.statistics
    if fitted.fit.settings.estimate_scale and statistics.df_resid < 3:
        return Note(
            Kind.IDENTIFICATION,
            f"Only {statistics.df_resid:.1f} residual degrees of freedom are left, so the scale "
            "and the standard errors mean little. Use fewer terms or a wider bandwidth.",
            IdentificationWarning,
        )
    # A line's coef is still the GLM's.
    if fitted.fit.angular_variance < BARELY_DETERMINED or fitted.straight:
        return None
    return Note(
        Kind.IDENTIFICATION,
        "The direction of the index is barely determined, so its coefficients mean little. The "
        "curve may be nearly flat, or a column may be shared with another part.",
        IdentificationWarning,
    )


def variance_notes(fitted: Fitted, wrong: Disagreement | None) -> list[Note]:
    """Say why the covariance is robust, or that it should be."""
    rows, fit = fitted.rows, fitted.fit
    if fit.log_variance is not None and fitted.robust:
        ratio = np.exp(np.ptp(fit.log_variance.value))
        text = f"Rows are weighted by a variance that changes {ratio:.3g}-fold along the index."
        return [
            Note(Kind.COVARIANCE, f"{text} The {fit.settings.cov_type} errors do not rely on it.")
        ]
    only_frequencies = rows.freq_weights is not None and rows.trials is rows.var_weights is None
    notes = []
    if fitted.family.counts_trials and only_frequencies and not fit.statistics.binary:
        text = (
            "freq_weights repeat each proportion as an observation of its own. If they are numbers "
            "of trials, give them as var_weights, or write 'successes + failures ~ ...'."
        )
        notes.append(Note(Kind.DATA, text))
    if wrong is None:
        return notes + _shared_level_notes(fitted)
    if wrong.where == "units":
        assert rows.groups is not None
        term, name = (
            fitted.spec.groups[outermost(rows.groups) or 0],
            fitted.names[wrong.column or 0],
        )
        cause = f"Slopes may vary between the levels of {term.name}"
        if overdispersion_within_units(fitted):
            cause = "Overdispersion within the units"
        text = (
            f"{cause}: the variance of {name} is "
            f"{wrong.ratio:.2g} times the model's. So the standard errors are clustered by "
            f"{term.name}."
        )
        return [*notes, Note(Kind.COVARIANCE, text)]
    (finding, remedy), kind = _variance_finding(fitted, wrong), fitted.spec.robust_type
    if fitted.robust:
        return [
            *notes,
            Note(
                Kind.COVARIANCE, f"{finding}, so the standard errors are robust ({kind}).{remedy}"
            ),
        ]
    text = f"{finding}, so these errors and tests are wrong. Leave cov_type at its default"
    return [*notes, Note(Kind.VARIANCE, f"{text}, for {kind}.")]


def _shared_level_notes(fitted: Fitted) -> list[Note]:
    """An absorbed level that holds a few whole clusters takes one of their degrees of freedom."""
    if not fitted.spec.absorbed or fitted.fit.clusters is None:
        return []
    clusters, groups = fitted.problem.units.clusters, fitted.rows.groups
    assert clusters is not None
    assert groups is not None
    for term, codes in zip(fitted.spec.groups, groups.T, strict=True):
        share = len(np.unique(codes)) / fitted.fit.clusters
        if 1 - 1 / MATERIAL < share < 1 and is_nested(clusters, [codes]):
            text = (
                f"A level of {term.name} holds only about {1 / share:.2g} clusters, so the "
                f"standard errors of columns that are constant within a cluster are too small. "
                f"Cluster by {term.name}, or move it to linear=, which allows CR2 errors."
            )
            return [Note(Kind.CLUSTERS, text)]
    return []


def _variance_finding(fitted: Fitted, wrong: Disagreement) -> tuple[str, str]:
    if fitted.fit.statistics.binary:
        return (
            "The residuals do not fit var_weights as numbers of trials",
            " If they count identical rows, give them as freq_weights.",
        )
    ratio = f"{wrong.ratio:.2g}" if wrong.ratio < 10 else f"{wrong.ratio:,.0f}"
    if wrong.where == "everywhere":
        name = "Overdispersion" if wrong.ratio > 1 else "Underdispersion"
        finding = f"{name}: the variance is {ratio} times the family's"
        counts = wrong.ratio > 1 and fitted.family.sums_exposure
        if counts and is_possible(fitted, variance="estimated"):
            return finding, (
                ' NegativeBinomial() with estimate_family=True, or variance="estimated", may be '
                "more precise."
            )
    elif wrong.where == "index":
        finding = f"Heteroscedasticity: the variance changes {ratio}-fold along the index"
    else:
        names = [*fitted.names, *(term.name for term in fitted.spec.layout.many_levelled)]
        what = "the coefficients" if wrong.column is None else names[wrong.column]
        finding = (
            f"Heteroscedasticity: the variance is {ratio} times its average in the rows that "
            f"determine {what}"
        )
    return finding, trying(offer(fitted, variance="estimated"), "may be more precise")


def thin_level_note(fitted: Fitted, ends: Array | None = None) -> Note | None:
    """Robust and resampled errors learn a level's spread from its own rows alone."""
    if ends is None:
        ends = _rows_at_ends(fitted.rows, column_ends(fitted.rows, fitted.problem.discrete))
    thin = np.array(fitted.names)[fitted.fit.free & (ends.min(axis=0) < 5)]
    if not len(thin):
        return None
    return Note(
        Kind.THIN_LEVEL,
        f"Fewer than 5 rows determine {listing(thin, 4)}, so a robust or bootstrap error for it "
        "can be far too small. Merge rare levels.",
    )


def _nested_levels(fitted: Fitted) -> Note | None:
    if not fitted.robust or not (nested := fitted.sampling.nested).any():
        return None
    return Note(
        Kind.CLUSTERS,
        f"One or two clusters determine {listing(np.array(fitted.names)[nested], 3)}. No "
        "clustered std err can show that error, so they have 0 df, and no interval. The "
        "other coefficients are not affected.",
    )


def _on_boundary(fitted: Fitted, count: int) -> Note | None:
    if not count:
        return None
    family: Any = fitted.family
    if not family.on_boundary(np.array([family.low, family.high])).any():
        return Note(Kind.RANGE, capped_text(f"the fitted mean of {rows_phrase(count)}"))
    text = (
        f"The best fit lies on a boundary: under the {family.link_name} link, the mean of "
        f"{rows_phrase(count)} is at the end of its range. The standard errors do not hold there. "
        f"Use family={family.safe_link}."
    )
    return Note(Kind.RANGE, text, IdentificationWarning)


def capped_text(what: str) -> str:
    """The sentence for a mean that is shown at its cap."""
    return (
        f"The linear predictor leaves the family link's range, so {what} is unbounded, and is "
        "shown at a cap. A log link avoids this."
    )


def _too_narrow(fitted: Fitted) -> Note | None:
    if fitted.fit.settings.rule != "fixed" or fitted.fit.covariance is None:
        return None
    if fitted.leverage.slope_noise(fitted.fit.statistics.scale) < _UNSOUND_NOISE:
        return None
    return Note(
        Kind.BANDWIDTH,
        "At this bandwidth the curve's slope is largely noise, so the standard errors are too "
        "small and the direction may be wrong. Widen it, or let it be chosen.",
    )


def _likelihood(fitted: Fitted) -> Note | None:
    if np.isfinite(fitted.fit.statistics.llf):
        return None
    return Note(
        Kind.OTHER,
        (
            "The family's likelihood cannot be evaluated here, so llf, aic and bic are NaN. The "
            "estimates and tests do not need it. Compare models with compare() or anova()."
        ),
    )
