"""The drawing of a fitted curve, with its band and its data."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from sim_efm.common.arrays import Array
from sim_efm.common.messages import check_choice, closest
from sim_efm.covariance.distributions import StudentT, critical_value
from sim_efm.equation.evaluation import evaluate
from sim_efm.fitting.fitted import Fitted
from sim_efm.inference.coefficients import as_displayed
from sim_efm.prediction import ordered
from sim_efm.prediction.bands import Band
from sim_efm.prediction.estimates import PROBABILITY, limits_through
from sim_efm.prediction.means import curve_level, mean_shift, shown_index
from sim_efm.prediction.uncertainty import Uncertainty
from sim_efm.report import drawing
from sim_efm.report.drawing import ACCENT, COLOURS, GREY
from sim_efm.smoothing.additive import curves_at
from sim_efm.smoothing.local import STRAIGHT, Curve

_POINTS, _POINTS_FOR_A_DF, _DRAWS = 200, 4, 4000


def _gradients(fitted: Fitted, k: int, t: Array, level: int, on_response: bool) -> Array:
    """Those of a curve at some points. On the response scale, the other curves' averages count."""
    uncertainty = Uncertainty.of(fitted)
    gradients = np.array(
        [uncertainty.along(k, t[[i]], np.array([level]), np.ones(1)) for i in range(len(t))]
    )
    rows, share = fitted.rows, fitted.problem.count / fitted.problem.observations
    for other in range(len(fitted.spans)) if on_response else ():
        if other != k:
            gradients += uncertainty.along(
                other, fitted.position(rows.columns, other), rows.level, share
            )
    return gradients


def _errors(fitted: Fitted, gradients: Array) -> tuple[Array, Array]:
    """The root mean squared error of a curve at some points, and its ν at each."""
    uncertainty = Uncertainty.of(fitted)
    loadings = fitted.sampling.loadings(uncertainty.in_scores(gradients))
    squares = np.diag(uncertainty.covariance(gradients))
    df = uncertainty.degrees_of_freedom(gradients)
    df[df == 0] = fitted.residual_df
    return np.sqrt(squares + fitted.sampling.unseen_variances(loadings)), df


def _simultaneous(fitted: Fitted, gradients: Array, alpha: float, df: Array) -> Array:
    """The multiple of the pointwise errors that holds the whole curve, by simulation.

    The bias is left out here. As one more source of noise, it would make the points seem to move
    together, and the multiple too small.
    """
    errors = fitted.sampling.variance(Uncertainty.of(fitted).in_scores(gradients))
    scale = np.sqrt(np.abs(np.diag(errors))) + 1e-300
    values, vectors = np.linalg.eigh(errors / scale / scale[:, None])
    draws = np.random.default_rng(0).standard_normal((_DRAWS, len(values))) * np.sqrt(
        np.maximum(values, 0)
    )
    normal = np.quantile(np.abs(draws @ vectors.T).max(axis=1), 1 - alpha)
    return critical_value(min(float(2 * special.ndtr(-normal)), alpha), df)


def curve_band(
    fitted: Fitted, k: int, t: Array, level: int, lift: float, scale: str, band: str, alpha: float
) -> Array:
    """Lower and upper limits for a curve plus ``lift``, at standardised index values."""
    gradients = _gradients(fitted, k, t, level, scale == "response")
    errors, df = _errors(fitted, gradients)
    critical = critical_value(alpha, df)
    if band == "simultaneous":
        critical = _simultaneous(fitted, gradients, alpha, df)
    eta, support = (
        fitted.fit.indices[k].curves[level].at(t) + lift,
        Uncertainty.of(fitted).support(t),
    )
    around = Band(fitted.family, eta, errors, support, lift - mean_shift(fitted))
    return around.on_mean(critical) if scale == "response" else around.on_link(critical)


def link(
    fitted: Fitted,
    ax: Any,
    scale: str,
    alpha: float,
    band: str = "pointwise",
    name: str | None = None,
) -> Any:
    """Draw each curve with its band, over the binned data."""
    check_choice("scale", scale, ("link", "response"))
    check_choice("band", band, ("pointwise", "simultaneous"))
    layout, family, rows = fitted.spec.layout, fitted.family, fitted.rows
    if name is not None and name not in layout.indices:
        raise ValueError(f"{name!r} is not an index of the model. {closest(name, layout.indices)}")
    k, shown = 0 if name is None else layout.indices.index(name), as_displayed(fitted)
    ratio, lines = bool(family.ratio) and scale == "response", _straight_lines(fitted, k)
    t, count, curves = (
        fitted.position(rows.columns, k),
        fitted.problem.count,
        fitted.fit.indices[k].curves,
    )
    rest = fitted.linear_predictor(rows) - fitted.curve_values(rows, k)
    lift = float(count @ rest / count.sum()) if scale == "response" else -curve_level(fitted, k)
    if fitted.spec.categories and scale == "response":
        return _categories(fitted, drawing.axes(ax), k, lift, alpha, band)
    ax, seen = drawing.axes(ax), []
    points = max(_POINTS, round(_POINTS_FOR_A_DF * fitted.fit.indices[k].edf))
    for j, curve in enumerate(curves):
        own = np.full(len(t), True) if len(curves) == 1 else rows.level == j
        grid, colour = np.linspace(*drawing.view(t[own]), points), COLOURS[j % len(COLOURS)]
        x, eta = shown_index(shown, grid, k), curve.at(grid) + lift
        y = family.mean(eta) if scale == "response" else eta
        label = "fitted curve" if len(curves) == 1 else drawing.text(layout.levels[j])
        ax.plot(x, y, color=colour, lw=2, label=label, zorder=3)
        if fitted.fit.covariance is not None:
            limits = curve_band(fitted, k, grid, j, lift, scale, band, alpha)
            words = f"{1 - alpha:.0%} {'simultaneous ' if band != 'pointwise' else ''}band"
            drawing.band(ax, x, y, limits, colour, words if j == len(curves) - 1 else None, ratio)
        if scale == "response":
            own &= (t >= grid[0]) & (t <= grid[-1])
            adjusted, w = (
                _adjusted(fitted, curve.at(t) + lift)
                if np.ptp(rest) or family.ratio
                else (rows.y, fitted.problem.w)
            )
            prefix = ("adjusted " if np.ptp(rest) else "") if len(curves) == 1 else None
            _observations(
                ax,
                fitted,
                shown_index(shown, t[own], k),
                adjusted[own],
                w[own],
                prefix,
                colour,
            )
        seen.append((x, grid, colour))
    for line, (x, grid, colour) in zip(lines, seen, strict=False):
        y = family.mean(line.at(grid) + lift) if scale == "response" else line.at(grid) + lift
        label = "straight line" if line is lines[0] else "_nolegend_"
        ax.plot(x, y, "--", color=GREY if len(curves) == 1 else colour, lw=1.2, label=label)
    if ratio:
        drawing.ratio_axis(ax, "y")
    ends = np.concatenate([x for x, _, _ in seen])
    drawing.density(ax, shown_index(shown, t, k), count, (ends.min(), ends.max()))
    axis, family_link = drawing.text(layout.indices[k]), family.link_name.lower()
    ax.set(
        xlabel=drawing.text(drawing.index_name(fitted, k)),
        ylabel=drawing.outcome(fitted)
        if scale == "response"
        else f"curve of {axis}, {family_link} scale",
    )
    unrelated = not k and fitted.fit.height_groups is not None
    drawing.legend(ax, "Compare shapes, not heights" if unrelated else None)
    return ax.figure


def _categories(fitted: Fitted, ax: Any, k: int, lift: float, alpha: float, band: str) -> Any:
    """Draw each category's probability along an index, with a style of line for each level."""
    if band != "pointwise":
        raise ValueError('Ordinal() has a simultaneous band only with scale="link".')
    t, shown = fitted.position(fitted.rows.columns, k), as_displayed(fitted)
    curves = fitted.fit.indices[k].curves
    for j, curve in enumerate(curves):
        own = t if len(curves) == 1 else t[fitted.rows.level == j]
        grid = np.linspace(*drawing.view(own), _POINTS)
        found = ordered.with_errors(
            fitted, curve.at(grid) + lift, _gradients(fitted, k, grid, j, True)
        )
        x, df = shown_index(shown, grid, k), np.full(len(grid), fitted.residual_df)
        for c, name in enumerate(fitted.spec.categories):
            y, colour = StudentT(found[0, :, c], found[1, :, c], df), COLOURS[c % len(COLOURS)]
            label = f"{name}, {fitted.spec.layout.levels[j]}" if len(curves) > 1 else name
            ax.plot(
                x, y.estimate, drawing.STYLES[j % 4], color=colour, lw=2, label=drawing.text(label)
            )
            drawing.band(ax, x, y.estimate, limits_through(PROBABILITY, y, alpha), colour)
    drawing.density(ax, shown_index(shown, t, k), fitted.problem.count, ax.dataLim.intervalx)
    ax.set(xlabel=drawing.text(drawing.index_name(fitted, k)), ylabel="probability")
    drawing.legend(ax, drawing.text(fitted.spec.response))
    return ax.figure


def _straight_lines(fitted: Fitted, k: int) -> list[Curve]:
    """The best straight lines along a bent index, at the same height as its curves on average."""
    state, index = fitted.state, fitted.fit.indices[k]
    if index.straight:
        return []
    widths = tuple(STRAIGHT if j == k else h for j, h in enumerate(state.bandwidths))
    lines = evaluate(state.problem, state.theta, widths).curves[k]
    # A nuisance, or another curve, may have taken some of the height.
    t, level = fitted.position(fitted.rows.columns, k), fitted.rows.level
    gap = np.average(
        curves_at(index.curves, t, level) - curves_at(lines, t, level), 0, state.weight
    )
    shared = len(widths) > 1 or state.problem.heights is not None or bool(fitted.spec.categories)
    return [replace(line, value=line.value + gap * shared) for line in lines]


def differences(
    fitted: Fitted, ax: Any, scale: str, alpha: float, band: str, name: str | None
) -> Any:
    """Draw each level's curve less the first level's, with its band, where both have data."""
    check_choice("band", band, ("pointwise", "simultaneous"))
    layout, rows, uncertainty = fitted.spec.layout, fitted.rows, Uncertainty.of(fitted)
    if layout.by is None or name not in (None, layout.indices[0]) or scale != "link":
        raise ValueError(
            "difference=True compares the curves of by= on the link scale. For the response scale, "
            "use get_prediction(against=...)."
        )
    if fitted.fit.height_groups is not None:
        raise ValueError(
            f"The heights of the curves of {layout.by} cannot be compared in this model."
        )
    ax, t, curves = drawing.axes(ax), fitted.position(rows.columns), fitted.fit.indices[0].curves
    for j in range(1, len(curves)):
        low, high = zip(*(drawing.view(t[rows.level == k]) for k in (0, j)), strict=True)
        grid, colour = np.linspace(max(low), min(high), _POINTS), COLOURS[j % len(COLOURS)]
        x, y = shown_index(as_displayed(fitted), grid), curves[j].at(grid) - curves[0].at(grid)
        label = drawing.text(f"{layout.levels[j]} - {layout.levels[0]}")
        ax.plot(x, y, color=colour, lw=2, label=label, zorder=3)
        pair, signs = np.array([j, 0]), np.array([1.0, -1.0])
        gradients = np.array([uncertainty.along(0, np.full(2, u), pair, signs) for u in grid])
        errors, df = uncertainty.covariance(gradients), uncertainty.degrees_of_freedom(gradients)
        critical = critical_value(alpha, df)
        if band == "simultaneous":
            critical = _simultaneous(fitted, gradients, alpha, df)
        limits = y[:, None] + np.outer(critical * np.sqrt(np.diag(errors)), [-1, 1])
        words = f"{1 - alpha:.0%} {'simultaneous ' if band != 'pointwise' else ''}band"
        drawing.band(ax, x, y, limits, colour, words if j == len(curves) - 1 else None)
    ax.axhline(0, color=GREY, lw=1, zorder=1)
    drawing.density(
        ax, shown_index(as_displayed(fitted), t), fitted.problem.count, (x.min(), x.max())
    )
    ax.set(
        xlabel=drawing.text(drawing.index_name(fitted, 0)),
        ylabel=f"difference, {fitted.family.link_name.lower()} scale",
    )
    drawing.legend(ax)
    return ax.figure


def _adjusted(fitted: Fitted, eta: Array) -> tuple[Array, Array]:
    """Residuals put back on the curve, which takes the model's other parts out of y; and weights.

    Under a log link a residual is a ratio, and weighs as it does in the fit. So a bin of counts
    is its events over its exposure.
    """
    family, y, w = fitted.family, fitted.rows.y, fitted.problem.w
    if family.ratio:
        state = fitted.state
        return family.mean(eta) * (1 + state.scores / state.weight), state.weight / family.mean(eta)
    if not family.log_link:
        return family.mean(eta) + y - fitted.mean, w
    mean, _, curvature = family.score(y, eta)
    return mean * y / fitted.mean, fitted.state.weight / curvature


def _observations(
    ax: Any, fitted: Fitted, x: Array, y: Array, w: Array, prefix: str | None, colour: str
) -> None:
    """``prefix`` None is for one level among several, which has its colour and no label."""
    if fitted.family.q:  # Binned means would not lie on a quantile.
        some = drawing.thinned(len(x))
        x, y = x[some], y[some]
    if fitted.fit.statistics.binary or len(x) > drawing.MOST_POINTS:
        _, x, y = drawing.bins(x, w, y)
        y = np.where(y > 0, y, np.nan) if fitted.family.ratio else y  # The axis is logarithmic.
        label = "binned proportions" if fitted.family.counts_trials else "binned means"
        style: dict[str, Any] = {"color": ACCENT, "ms": 4, "zorder": 4}
    else:
        label, style = "data", {"color": GREY, "ms": 3, "alpha": 0.5, "mew": 0, "zorder": 1}
    style.update({"color": colour} if prefix is None else {"label": prefix + label})
    ax.plot(x, y, "o", **style)
