"""What a user must be told about a fit before publishing its numbers."""

import numpy as np
from scipy import special

from sim_efm.arrays import Array
from sim_efm.design.layout import Layout
from sim_efm.estimation.criteria import slope_noise
from sim_efm.estimation.equation import State
from sim_efm.estimation.solver import Chart
from sim_efm.exceptions import (
    ConvergenceWarning,
    IdentificationWarning,
    Note,
    PerfectSeparationWarning,
)
from sim_efm.fitting.pivot import Pivot
from sim_efm.fitting.records import Fitted, Statistics
from sim_efm.messages import listing, rows_phrase


def liberal_reason(state: State, pivot: Pivot, statistics: Statistics) -> str:
    """Why the χ² approximation is known to reject too often here, if it is."""
    problem = state.problem
    if problem.index_size == 1:
        return ""
    # A search over directions and bandwidths explains more of pure noise than its df suggest.
    luck = statistics.df_model * (1.0 if statistics.edf < 3 else 2.5)
    gain = max(statistics.null_deviance - statistics.deviance, 0.0) / statistics.scale
    if special.chdtrc(luck, gain) > 0.05:
        return "the signal is weak: the whole fit could be noise, however small a p-value looks"
    if problem.observations < 10 * problem.size:
        return "there are fewer than 10 observations for each coefficient"
    weak = pivot.turn > 0.01 or slope_noise(state, Chart.at(state)) > 0.04
    return "the signal is weak" if weak else ""


def fit_notes(fitted: Fitted, state: State) -> list[Note]:
    robust = fitted.fit.settings.cov_type != "nonrobust"
    found = (
        _convergence(fitted),
        bandwidth_note(fitted),
        _complete_separation(fitted, state),
        _tether(fitted, state),
        _identification(fitted),
        _too_narrow(fitted, state),
        _capped(fitted, state),
        _liberal(fitted),
        *map(Note, fitted.cluster_notes),
        thin_level_note(fitted, state.problem.discrete) if robust else None,
        _likelihood(fitted),
    )
    return [note for note in found if note is not None]


def _liberal(fitted: Fitted) -> Note | None:
    if not fitted.fit.liberal:
        return None
    return Note(
        f"Tests and intervals may be liberal, because {fitted.fit.liberal}. Check them with "
        'bootstrap() and qlr_test(..., method="bootstrap").'
    )


def _convergence(fitted: Fitted) -> Note | None:
    if fitted.fit.converged:
        return None
    return Note(
        f"The fit has NOT converged: {fitted.fit.history.remaining[-1]:.2g} standard errors "
        "remain to the root of the estimating equation. Do not rely on these numbers. Try a "
        "wider bandwidth, a larger maxiter, or fewer terms.",
        ConvergenceWarning,
    )


def flexible_term(layout: Layout) -> str:
    """A spline term to suggest, in the first numeric variable of the index."""
    for term in layout.terms:
        for factor in map(layout.factors.__getitem__, term.factors):
            if factor.levels is None and not term.linear and factor.code in factor.variables:
                return f"bs({factor.code}, df=4)"
    return "bs(x, df=4)"


def bandwidth_note(fitted: Fitted) -> Note | None:
    fit, layout = fitted.fit, fitted.spec.layout
    if fit.search.stop == "widened":
        return Note(
            f"The equation had no stable root at the bandwidth first chosen, so it was widened "
            f"to {fit.search.bandwidth:g}."
        )
    if fit.search.stop != "overlap":
        return None
    factors = [
        term.name for term in layout.terms if not term.linear and layout.is_categorical(term)
    ]
    remedy = (
        f"A continuous predictor may act non-linearly: try a term like {flexible_term(layout)}, or "
        f"move the dummies out of the index with linear={' + '.join(factors[:3]) or '...'!r}."
    )
    if fit.settings.rule == "fixed":
        return Note(
            "At this bandwidth the dummies may be pulling the index apart, so that their groups no "
            "longer overlap and their coefficients measure only the spacing. " + remedy
        )
    return Note(
        f"The bandwidth search stopped at {fit.search.bandwidth:g}: any narrower, the dummies pull "
        "the index apart and their groups cease to overlap. " + remedy
    )


def _complete_separation(fitted: Fitted, state: State) -> Note | None:
    y = fitted.rows.y
    if not fitted.fit.statistics.binary or state.mu[y == 1].min() <= state.mu[y == 0].max():
        return None
    return Note(
        "The fit separates the zeros from the ones perfectly, so the standard errors and tests "
        "mean nothing. Look for a predictor that encodes the response, or use fewer terms.",
        PerfectSeparationWarning,
    )


def _tether(fitted: Fitted, state: State) -> Note | None:
    """Name the columns whose estimate the tether moves by a tenth of a standard error."""
    covariance = fitted.fit.covariance
    if state.tension is None or covariance is None:
        return None
    problem, chart = state.problem, Chart.at(state)
    moved = chart.axes @ (state.tension[1] @ chart.axes * chart.errors(state.dispersion) ** 2)
    held = np.abs(problem.basis @ moved) > 0.1 * np.sqrt(np.diag(covariance))
    held &= problem.discrete
    if not held.any():
        return None
    return Note(
        f"Held near the end of the index, where the curve cannot place a rare level: "
        f"{listing(np.array(fitted.names)[held], 4)}. The true coefficient may be more extreme "
        "than its interval suggests. Merging rare levels avoids this."
    )


def _identification(fitted: Fitted) -> Note | None:
    statistics = fitted.fit.statistics
    if fitted.fit.settings.estimate_scale and statistics.df_resid < 3:
        return Note(
            f"Only {statistics.df_resid:.1f} residual degrees of freedom are left, so the scale "
            "and the standard errors mean little. Use fewer terms or a wider bandwidth.",
            IdentificationWarning,
        )
    if fitted.fit.pivot is None or fitted.fit.pivot.turn < 0.5:
        return None
    return Note(
        "The direction of the index is barely determined, so its standard errors are no guide. The "
        "curve may be nearly flat, or a column may be shared with the linear part.",
        IdentificationWarning,
    )


def variance_note(fitted: Fitted, state: State) -> Note | None:
    """Point to the remedy where the family's variance function is clearly wrong."""
    statistics, settings = fitted.fit.statistics, fitted.fit.settings
    if settings.cov_type != "nonrobust" or fitted.fit.covariance is None:
        return None
    rows = fitted.rows
    if statistics.binary:
        if rows.var_weights is None or (rows.var_weights == 1).all():
            return None
        return Note(
            f"var_weights are taken as numbers of trials, {state.problem.w.sum():,.0f} in all. If "
            'they are sampling weights, the standard errors are wrong: refit with cov_type="HC3".'
        )
    only_frequencies = rows.freq_weights is not None and rows.trials is rows.var_weights is None
    if state.problem.quasi.binomial and only_frequencies:
        return Note(
            "freq_weights repeat each proportion as an observation of its own. If they are numbers "
            "of trials, give them as var_weights, or write 'successes + failures ~ ...'."
        )
    left = statistics.divisor
    ratio = statistics.pearson_chi2 / (left * statistics.scale)
    if ratio > 1.25 and special.chdtrc(left, ratio * left) < 0.001:
        return Note(
            f"Overdispersion: the residual variance is {ratio:.3g} times what the family assumes, "
            'so the standard errors are too small. Refit with scale="X2" or cov_type="HC3".'
        )
    if _is_heteroscedastic(fitted, state):
        return Note(
            "Heteroscedasticity: the residuals' spread does not follow the family's variance "
            'function, so the standard errors may be wrong. Refit with cov_type="HC3", or use '
            "the bootstrap."
        )
    return None


def _is_heteroscedastic(fitted: Fitted, state: State) -> bool:
    """Koenker's test of the squared residuals, on the index and then on all the columns.

    It must be both significant and large: a fitted variance that moves by a quarter.
    """
    problem, frequencies, grid = state.problem, fitted.rows.frequencies, state.smooth.grid
    share = frequencies / frequencies.sum()
    squares = state.residual**2 / (state.weight * frequencies + 1e-300)
    squares = squares / (share @ squares + 1e-300) - 1
    t = np.clip(grid.read(grid.nodes), -2.5, 2.5)
    curved = np.column_stack((t, t * t))
    curved -= share @ curved
    pull = (share * squares) @ curved
    along = pull @ np.linalg.lstsq((curved.T * share) @ curved, pull, rcond=1e-10)[0]
    across = problem.correlate(share * squares) @ problem.basis[:, : problem.index_size]
    noise = (share @ squares**2 + 1e-300) / frequencies.sum()
    return any(
        special.chdtrc(df, explained / noise) < 0.001 and explained - df * noise > 0.25**2
        for explained, df in ((along, 2), (across @ across, problem.index_size))
    )


def thin_level_note(fitted: Fitted, discrete: Array) -> Note | None:
    """Robust and resampled errors learn a level's spread from its own rows alone."""
    rows, thin = fitted.rows, []
    for j in np.flatnonzero(discrete & fitted.fit.free):
        column = rows.columns[:, j]
        if min(rows.frequencies @ (column == end) for end in (column.min(), column.max())) < 5:
            thin.append(fitted.names[j])
    if not thin:
        return None
    return Note(
        f"Fewer than 5 rows determine {listing(thin, 4)}, so a robust or bootstrap error for it "
        "can be far too small. Merge rare levels."
    )


def _capped(fitted: Fitted, state: State) -> Note | None:
    count = np.count_nonzero(state.problem.quasi.is_capped(state.mu))
    return Note(capped_text(f"the fitted mean of {rows_phrase(count)}")) if count else None


def capped_text(what: str) -> str:
    return (
        f"The linear predictor leaves the family link's range, so {what} is unbounded, and is "
        "shown at a cap. A log link avoids this."
    )


def _too_narrow(fitted: Fitted, state: State) -> Note | None:
    if fitted.fit.settings.rule != "fixed" or fitted.fit.covariance is None:
        return None
    if slope_noise(state, Chart.at(state)) < 0.15:
        return None
    return Note(
        "At this bandwidth the curve's slope is largely noise, so the standard errors are too "
        "small and the direction may be wrong. Widen it, or let it be chosen."
    )


def _likelihood(fitted: Fitted) -> Note | None:
    if np.isfinite(fitted.fit.statistics.llf):
        return None
    return Note("The family's likelihood cannot be evaluated here, so llf, aic and bic are NaN.")
