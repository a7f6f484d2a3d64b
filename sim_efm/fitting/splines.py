"""`indices="auto"`: natural splines of the continuous predictors, inside the index.

The splines' sizes are chosen at the plain fit, from one scoring step. The model with them is then
fitted once, and is kept if it predicts held-out rows better. A predictor gets a spline even if its
own bend is not significant: a bend that is left out biases the other effects, and a spline that is
not needed costs only two degrees of freedom.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.common.notes import Kind, Note
from sim_efm.covariance import score
from sim_efm.covariance.leverage import Leverage
from sim_efm.design.columns.layout import Term
from sim_efm.design.columns.splines import linear_terms, spline_code, with_splines
from sim_efm.equation.evaluation import evaluate
from sim_efm.equation.problem import Problem
from sim_efm.equation.subsamples import search_sample, without_outliers
from sim_efm.fitting.fitted import Fitted
from sim_efm.fitting.options import FitOptions
from sim_efm.search.linearity import Bends
from sim_efm.search.starts import PILOT
from sim_efm.smoothing.local import Curve

#: The degrees of freedom that a spline may have. The last two need Akaike's criterion to agree.
_SIZES = (3, 5, 8)
#: The index may have a column for every so many rows, or events (Harrell, 2015, section 4.4).
_FOR_A_COLUMN = 10
#: Splines are added for as long as they keep this share of the gain of the best ones alone.
_KEPT_GAIN = 0.5
#: They must lower the held-out deviance by this many of its standard errors. With 0, they would
#: often be kept where one index is true, since they were chosen on the same rows.
_CLEAR_GAIN = 0.5
#: The curve's bandwidth is at least this share of the plain fit's, or of the pilot's. Splines can
#: place each combination of values anywhere on the index. A much finer curve would then fit the
#: combinations one by one, and the coefficients would lose their meaning.
_FINER = 0.5


def continuous_terms(fitted: Fitted) -> list[Term]:
    """The terms that the index takes as linear, and that have enough values for a spline."""
    if fitted.fit.free[fitted.spans[0]].sum() < 2:  # The link curve is that predictor's own.
        return []
    terms = (term for term in linear_terms(fitted.spec.layout) if fitted.testable[term.start])
    return [t for t in terms if _has_values(fitted.rows.columns[:, t.start], _SIZES[0] + 2)]


def _has_values(x: Array, count: int) -> bool:
    return any(len(np.unique(rows)) >= count for rows in (x[:200], x))


def room_for_splines(fitted: Fitted) -> int:
    """How many more columns the index may have."""
    problem, family, y = fitted.problem, fitted.family, fitted.rows.y
    informing = problem.observations
    if (counted := family.informing(y, fitted.rows.frequencies)) is not None:
        informing = counted[0]
    elif family.counts_trials:
        informing = float(min(problem.count @ y, problem.count @ (1 - y)))
    elif problem.family.bounds:
        informing = float(problem.count @ (y > 0))
    informing *= 1 - (problem.linear_size + problem.loss.nuisance_df) / problem.observations
    return int(informing / _FOR_A_COLUMN) - problem.index_size


def on_sample(fitted: Fitted, sample: Problem) -> Leverage:
    """The fit at the same coefficients, on some of its rows."""
    state = fitted.state
    if sample is state.problem:
        return fitted.leverage
    return Leverage(evaluate(sample, state.theta, state.bandwidths, state.curves))


@dataclass(frozen=True)
class _Spline:
    """One size of one term's spline. ``places`` number its columns among all the splines'."""

    term: Term
    df: int
    places: tuple[int, ...]


def _splines_to_try(problem: Problem, terms: list[Term]) -> tuple[list[list[_Spline]], Array]:
    """Each term's splines, and their columns without the straight parts."""
    splines: list[list[_Spline]] = []
    columns: list[Array] = []
    for term in terms:
        x = problem.columns[:, term.start]
        values, own = np.unique(x), []
        for df in (df for df in _SIZES if len(values) >= df + 2):
            own.append(_Spline(term, df, tuple(range(len(columns), len(columns) + df - 1))))
            bends = Bends(np.quantile(values, np.linspace(0, 1, df + 1)))(x)
            columns += list(np.linalg.qr(np.column_stack((np.ones(len(x)), x, bends)))[0].T[2:])
        splines += [own] if own else []
    return splines, np.array(columns).reshape(-1, problem.rows).T


def _akaike_gain(leverage: Leverage, columns: Array) -> Callable[[list[_Spline]], float]:
    """How far some splines would lower the AIC, in Takeuchi's form for any variance and design."""
    found = score.Score(leverage, score.net_of_fit(leverage, columns))
    information = found.gradients.T @ leverage.state.expansion.curvature(found.gradients)
    variance, dispersion = found.variances()[0], leverage.state.dispersion

    def gain(splines: list[_Spline]) -> float:
        own = [place for spline in splines for place in spline.places]
        inverse = np.linalg.pinv(information[np.ix_(own, own)], 1e-9, hermitian=True)
        noise = max(np.vdot(inverse, variance[np.ix_(own, own)]), len(own) * dispersion)
        return float(found.value[own] @ inverse @ found.value[own] - 2 * noise)

    return gain


def spline_size(fitted: Fitted, term: Term) -> int:
    """The degrees of freedom that Akaike's criterion gives to a spline of this one term."""
    sample, room = search_sample(without_outliers(fitted.problem)), room_for_splines(fitted)
    splines, columns = _splines_to_try(sample, [term])
    if not (sizes := [one for own in splines for one in own if len(one.places) <= room]):
        return _SIZES[0]
    gain = _akaike_gain(on_sample(fitted, sample), columns)
    return max(sizes, key=lambda one: gain([one])).df


def _chosen_splines(fitted: Fitted) -> list[_Spline]:
    """The clearest bend first, and each spline with its best size beside those before it."""
    terms, room = continuous_terms(fitted), room_for_splines(fitted)
    if not terms or room < _SIZES[0] - 1:
        return []
    sample = search_sample(without_outliers(fitted.problem))
    splines, columns = _splines_to_try(sample, terms)
    if not splines:
        return []
    gain, peak = _akaike_gain(on_sample(fitted, sample), columns), -np.inf
    chosen: list[_Spline] = []
    for sizes in sorted(splines, key=lambda own: -max(gain([spline]) for spline in own)):
        gains = {one: gain([*chosen, one]) for one in sizes if len(one.places) <= room}
        if not gains or max(gains.values()) < _KEPT_GAIN * peak:
            break
        best = max(gains, key=gains.__getitem__)
        chosen, peak, room = [*chosen, best], max(peak, gains[best]), room - len(best.places)
    return chosen


def _code(fitted: Fitted, spline: _Spline) -> str:
    """A wild value would get a piece of the spline to itself, so the spline ends before it."""
    x = fitted.rows.columns[:, spline.term.start]
    tame = x[~fitted.problem.outliers]
    wild = len(tame) and np.ptp(x) > 2 * np.ptp(tame) > 0
    ends = (float(tame.min()), float(tame.max())) if wild else None
    return spline_code(spline.term.factors[0], spline.df, ends)


def _predicts_better(curved: Fitted, plain: Fitted) -> bool:
    """Compare the held-out deviances under one loss, since a fit may have estimated its own."""
    if not (curved.fit.converged and plain.fit.converged):
        return curved.fit.converged
    loss, leverages = plain.problem.loss.for_a_curve(), []
    for fitted in (curved, plain):
        same = fitted.problem.loss is loss
        leverages.append(
            on_sample(fitted, fitted.problem if same else replace(fitted.problem, loss=loss))
        )
    gains, units = leverages[0].gains_over(leverages[1]), plain.problem.units
    copies = units.copies if units.clusters is None else np.ones(len(gains))
    spread = copies @ (gains - np.average(gains, weights=copies)) ** 2
    return bool(copies @ gains > _CLEAR_GAIN * np.sqrt(spread))


def _with_short_reach(fitted: Fitted) -> Fitted:
    """Beyond the data, each curve moves by at most one unit of the link.

    A row with an unusual combination of values can be far out on several splines at once. Under a
    log link, following the curve's end slope for a whole bandwidth would then give a huge mean.
    """

    def shortened(curve: Curve) -> Curve:
        steepest = np.abs(curve.slope[[0, -1]]).max() + 1e-300
        return replace(curve, reach=min(curve.bandwidth, fitted.problem.loss.unit / steepest))

    first, *rest = fitted.fit.indices
    first = replace(first, curves=tuple(map(shortened, first.curves)))
    return replace(fitted, fit=replace(fitted.fit, indices=(first, *rest)), memory={})


def with_chosen_splines(fit: Callable[..., Fitted], options: FitOptions) -> Fitted:
    """The plain ``fit``, or the one with splines if that predicts better."""
    plain = fit(options)
    if plain.fit.covariance is None or not (splines := _chosen_splines(plain)):
        text = "has no continuous predictor to give a spline, or too few rows for one"
        return _noted(plain, f'indices="auto" kept the formula: the index {text}.')
    codes = {spline.term.factors[0]: _code(plain, spline) for spline in splines}
    spec, rows = with_splines(options.spec, options.rows, codes)
    usual = min(plain.fit.indices[0].bandwidth, PILOT / options.smoother.spread)
    curved = fit(replace(options, spec=spec, rows=rows, narrowest=_FINER * usual), start=None)
    separates = set(curved.spec.infinite) - set(plain.spec.infinite)
    if separates or len(curved.rows.y) != len(plain.rows.y) or not _predicts_better(curved, plain):
        return _noted(
            plain, 'indices="auto" kept the formula: its splines were not clearly better.'
        )
    text = 'indices="auto" chose the splines on these rows, which the tests do not allow for.'
    return _noted(_with_short_reach(curved), f"{text} model.formula has the terms.")


def _noted(fitted: Fitted, text: str) -> Fitted:
    return replace(fitted, notes=(Note(Kind.OTHER, text), *fitted.notes))
