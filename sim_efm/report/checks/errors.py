"""Checks of what the standard errors assume: the variance, independence, and no row that steers."""

import numpy as np
from scipy import special

from sim_efm.common.arrays import Array
from sim_efm.common.display import format_p
from sim_efm.common.messages import listing
from sim_efm.common.notes import Kind, texts
from sim_efm.covariance.distributions import critical_value
from sim_efm.fitting.advice import Code, clustering_by_unit, offer
from sim_efm.fitting.fitted import Fitted
from sim_efm.fitting.statistics import residuals
from sim_efm.inference.coefficients import link_scaled, unit_scale
from sim_efm.inference.hazards import hazards_test
from sim_efm.inference.influence import Influence
from sim_efm.inference.parallel import parallel_lines
from sim_efm.inference.wald import Coefficients
from sim_efm.prediction.baseline import Baseline
from sim_efm.report.checks.base import LEVEL, Check, faint

#: A serial correlation below the first hardly matters; a row that moves a coefficient by the
#: second, in standard errors, does.
_SLIGHT, _STEERS = 0.1, 1.0
#: A row that moves a coefficient by this many standard errors is named, however well it fits.
_DECIDES = 3.0
#: With more leverage than this through the coefficients, a row fixes one of them by itself.
_FOLLOWED = 0.5


def dispersion(fitted: Fitted) -> Check:
    statistics, settings = fitted.fit.statistics, fitted.fit.settings
    if fitted.family.censored:
        return _hazards(fitted)
    if len(fitted.spec.categories) > 2:
        return _parallel_lines(fitted)
    if fitted.family.q:
        below = np.average(fitted.rows.y < fitted.mean, weights=fitted.problem.w)
        advice = " ".join(texts(fitted.notes_of(Kind.VARIANCE)))
        return Check("Quantile", f"{below:.1%} of the responses lie below the fit.", advice)
    if statistics.binary and fitted.rows.var_weights is None:
        return Check("Dispersion", "a 0/1 response cannot be overdispersed.")
    ratio = statistics.pearson_chi2 / statistics.divisor
    finding = f"Pearson chi2 / df is {ratio:.3g}, and the scale is {statistics.scale:.3g}."
    if settings.cov_type != "nonrobust":
        return Check("Dispersion", finding + " The robust covariance does not rely on it.")
    if not (notes := fitted.notes_of(Kind.VARIANCE)):
        return Check("Dispersion", finding)
    call = clustering_by_unit(fitted) if fitted.spec.random else offer(fitted, cov_type=None)
    return Check("Dispersion", finding, notes[0].text.removesuffix(f" Use {call}."), call)


def _parallel_lines(fitted: Fitted) -> Check:
    name = "Proportional odds" if fitted.family.link_name == "Logit" else "Parallel lines"
    statistic, df, pvalue, term = parallel_lines(fitted)
    if not df:
        return Check(name, "not tested, since the middle categories have too few rows.")
    tested = f"the worst of the terms is {term}: " if term else "all the terms together: "
    evidence = f"({tested}chi2 = {statistic:.1f} on {df} df, p = {format_p(pvalue)})."
    if pvalue >= LEVEL:
        return Check(name, f"{faint(pvalue, 'difference between the thresholds')} {evidence}")
    return Check(
        name,
        f"the columns' effects differ between the thresholds {evidence}",
        "coef is then an average over the thresholds. To see how they differ, fit Binomial() to "
        "each split of the response into its lower and its higher categories.",
    )


def _hazards(fitted: Fitted) -> Check:
    name = "Proportional hazards"
    if len(np.unique(Baseline.of(fitted, name).time)) < 3:
        return Check(name, "there are too few event times to test it.")
    test = hazards_test(fitted)
    if test.pvalue >= LEVEL:
        return Check(
            name,
            f"{faint(test.pvalue, 'change over time')} (p = {format_p(test.pvalue)}).",
        )
    worst = test.table.pvalue.iloc[:-1].idxmin()
    finding = (
        f"hazard ratios change with time (p = {format_p(test.pvalue)}), most clearly "
        f"that of {worst}."
    )
    each = test.table.pvalue.iloc[:-1].sort_values()
    for term in each.index[each < LEVEL]:
        if call := _stratifying(fitted, term):
            return Check(name, finding, f"Give each level of {term} its own baseline hazard.", call)
    advice = "Each ratio is then an average over time. Report that, with hazards_test()."
    return Check(name, finding, advice)


def _stratifying(fitted: Fitted, name: str) -> str:
    """The call that moves a factor of the index to the strata, if that leaves enough columns."""
    layout = fitted.spec.layout
    for term in (term for term in layout.terms if term.name == name and not term.linear):
        variables, left = layout.variables_of(term), fitted.fit.free[: fitted.split].copy()
        left[term.columns] = False
        alone = sum(bool(variables & layout.variables_of(one)) for one in layout.terms) == 1
        discrete = fitted.problem.discrete[term.columns].all()
        if len(variables) == 1 and alone and discrete and left.sum() > 1 and fitted.spec.formula:
            strata = " + ".join([*fitted.spec.grouping, *variables])
            return offer(fitted, f". ~ . - {term.factors[0]}", strata=strata)
    return ""


def serial_correlation(fitted: Fitted) -> Check:
    """The lag-1 correlation of neighbouring rows' residuals, unless the errors allow for it."""
    name, units = "Serial correlation", fitted.units
    if fitted.spec.stratified and not fitted.family.censored:
        return Check(name, "matched sets allow for any likeness within them.")
    values = residuals(fitted, "response" if fitted.family.ratio else "pearson")
    values = values - values.mean()
    products = values[1:] * values[:-1]
    if (blocks := fitted.problem.loss.blocks) is not None:
        # A unit's fitted effect alone makes any two of its residuals correlate.
        taken = np.minimum(fitted.state.expansion.leverage, 0.5)
        induced = values**2 * taken / (1 - taken)
        products += induced[1:] * (blocks[1:] == blocks[:-1])
    correlation = products.sum() / (values @ values + 1e-300)
    finding = f"neighbouring rows' residuals correlate at {correlation:.2f}"
    for groups in (
        ()
        if units is None or fitted.fit.settings.lags is not None
        else (units.clusters, units.second)
    ):
        products = products if groups is None else products * (groups[1:] != groups[:-1])
    z = products.sum() / np.sqrt(products @ products + 1e-300)
    if fitted.fit.settings.lags is not None:
        return Check(name, finding + ", which the HAC errors allow for.")
    if abs(correlation) < _SLIGHT or abs(z) < critical_value(LEVEL):
        return Check(
            name,
            finding
            + (". The clusters allow for any such dependence." if fitted.fit.clusters else "."),
        )
    if call := clustering_by_unit(fitted) if units is None else "":
        return Check(name, finding + ".", "Cluster the standard errors by unit.", call)
    # Newey and West's (1994) rule for the number of lags.
    lags = {"maxlags": int(4 * (len(values) / 100) ** (2 / 9))}
    call = offer(fitted, cov_type="HAC", cov_kwds=lags) if units is None else ""
    advice = 'If the rows come in groups, cluster by them, with cov_kwds={"groups": ...}. '
    advice += "If they are only sorted by the response, this means nothing."
    return Check(
        name, finding + ".", f"{advice} If they are in time order:" if call else advice, call
    )


def steering_rows(fitted: Fitted) -> Check:
    """Rows whose loss would move a coefficient far, by the errors that independent rows give."""
    name, influence = "Influence", Influence(unit_scale(fitted), quiet=True)
    unmeasured = np.flatnonzero(np.isnan(influence.d_params).all(axis=1))
    # Alone at an end of the index, a row is followed by the curve, and so cannot steer the index.
    if len(rows := unmeasured[fitted.leverage.through_coefficients[unmeasured] > _FOLLOWED]):
        advice = "Refit without those rows, to see how far they move the fit."
        return Check(name, influence.unmeasured() or "", advice, _without(fitted, rows))
    statistics = fitted.fit.statistics
    scale = 1.0 if fitted.family.ratio else statistics.pearson_chi2 / statistics.divisor
    errors = np.sqrt(scale * np.diag(fitted.state.bread))
    errors = np.maximum(errors, np.sqrt(np.diag(fitted.covariance("diagnose()"))) / 2)
    moves = np.abs(influence.d_params / np.where(errors > 0, errors, np.inf))[:, : fitted.split]
    if not any(Coefficients(fitted).standardised):  # A row can also steer the curve's slope.
        linked = Influence(link_scaled(fitted), quiet=True).d_params[:, : fitted.split]
        moves = np.fmax(moves, np.abs(linked) / Coefficients(fitted).each.error[: fitted.split])
    moves = np.nan_to_num(moves)
    largest = moves.max(axis=1)
    steering = np.flatnonzero(largest >= _STEERS)
    if len(steering):  # Under the model too, a row at the edge of the design moves the fit.
        steering = steering[_is_outlier(fitted, steering) | (largest[steering] > _DECIDES)]
    if not len(steering) and len(unmeasured):
        return Check(name, f"no row steers the index, but {influence.unmeasured()}")
    if not len(steering):
        finding = (
            "the most that one row moves an index coefficient is "
            f"{largest.max():.2f} standard errors"
        )
        return Check(
            name,
            finding + (", and no such row is an outlier." if largest.max() >= _STEERS else "."),
        )
    rows, labels = steering[np.argsort(-largest[steering])][:5], fitted.rows.labels
    return Check(
        name,
        f"a few rows steer the index: {listing(labels[rows])}. Without the first, "
        f"{fitted.names[moves[rows[0]].argmax()]} would move by {largest[rows[0]]:.1f} standard "
        "errors.",
        "Check those rows, and report the fit without them too.",
        _without(fitted, rows),
    )


def _without(fitted: Fitted, rows: Array) -> str:
    subset = Code(f"results.index.index.delete({rows.tolist()})")
    return offer(fitted, subset=subset) if fitted.rows.labels.is_unique else ""


def _is_outlier(fitted: Fitted, rows: Array) -> Array:
    """Whether some rows fit worse than chance explains, among those with as much leverage."""
    leverage, statistics = fitted.leverage, fitted.fit.statistics
    scale = (
        1.0
        if fitted.family.ratio or statistics.binary
        else statistics.pearson_chi2 / statistics.divisor
    )
    if fitted.spec.categories or fitted.family.q:  # Their scores are bounded.
        return np.zeros(len(rows), dtype=bool)
    squares = residuals(fitted, "deviance")[rows] ** 2 / (scale * (1 - leverage.hat[rows]))
    # A survival time's own weight grows with its residual, so only its place in the design counts.
    remote = leverage.hat / (fitted.state.weight + 1e-300 if fitted.family.censored else 1.0)
    rivals = np.sum(remote >= remote[rows, None], axis=1)
    return special.chdtrc(1, squares) * rivals < LEVEL
