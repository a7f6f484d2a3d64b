"""The drawing behind each plot."""

from dataclasses import replace
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.common.messages import closest
from sim_efm.covariance.sandwich import variance_of_totals
from sim_efm.design.columns import levels
from sim_efm.design.tables import is_numeric
from sim_efm.fitting.fitted import Fitted
from sim_efm.fitting.statistics import residuals
from sim_efm.inference import coefficients, intervals
from sim_efm.inference.wald import Coefficients
from sim_efm.prediction import effects
from sim_efm.prediction.estimates import EstimateTable
from sim_efm.prediction.means import shown_index
from sim_efm.report import drawing
from sim_efm.report.curves import link
from sim_efm.report.drawing import ACCENT, COLOURS, GREY, LINE
from sim_efm.search.bandwidth import Stop

_MOST_COEFFICIENTS = 80
#: Residuals beyond this many times the central 98% range are drawn at the edge.
_FAR = 0.75


def _shown_columns(fitted: Fitted) -> Array:
    size = np.abs(fitted.fit.coefficients) * fitted.fit.sd
    drawn = fitted.fit.free.copy()
    for k, span in enumerate(fitted.spans):  # A smooth term's effect is its curve.
        drawn[span] &= not fitted.spec.layout.is_smooth(k) or fitted.fit.indices[k].straight
    free = np.flatnonzero(drawn)
    return np.sort(free[np.argsort(-size[free])[:_MOST_COEFFICIENTS]])


def coefficient_plot(fitted: Fitted, ax: Any, alpha: float, per_sd: bool = False) -> Any:
    """``per_sd`` gives coef for one standard deviation of each column, other than a dummy."""
    shown, units = _shown_columns(fitted), np.ones(len(fitted.names))
    if per_sd:  # A rare dummy has a small SD, and would look like a precise 0.
        units = np.where(fitted.problem.discrete, 1.0, fitted.fit.sd)
    if as_coef := per_sd or fitted.scaling.is_default:
        coef = coefficients.coef(fitted)
        values, limits = coef.estimate * units, coef.limits(alpha) * units[:, None]
    else:
        values, limits = coefficients.estimates(fitted), intervals.intervals(fitted, alpha)
    on_link = not any(Coefficients(fitted).standardised) and (
        as_coef or fitted.scaling.kind == "link"
    )
    if ratio := on_link and fitted.family.ratio:
        values, limits = np.exp(np.clip(values, -300, 300)), np.exp(np.clip(limits, -300, 300))
    ax, linear = drawing.axes(ax, len(shown)), shown >= fitted.split
    part = np.searchsorted([span.stop for span in fitted.spans], shown, "right")
    colours = [COLOURS[k % len(COLOURS)] for k in part]
    drawing.dot_chart(ax, [fitted.names[j] for j in shown], values[shown], limits[shown], colours)
    for edge in np.flatnonzero(np.diff(part)):
        ax.axhline(edge + 0.5, color=GREY, lw=0.8, ls=":")
    if ratio:
        drawing.ratio_axis(ax, "x")
    else:
        ax.axvline(0, color=GREY, lw=0.8)
    label = ratio or "coefficient" + (", on the link scale" if on_link else "")
    label += (", standardised" if fitted.scaling.kind == "standardized" else "") + (
        "\nfor one SD of a number, or for a level" if per_sd else ""
    )
    label += "" if fitted.fit.covariance is None else f"\nwith {1 - alpha:.0%} interval"
    if linear.any():
        label += "\nthe linear part is below the last dotted line"
    if len(shown) == _MOST_COEFFICIENTS < fitted.fit.free.sum():
        label += f"\nthe {len(shown)} largest of {fitted.fit.free.sum()} standardised coefficients"
    if any(map(fitted.spec.layout.is_smooth, range(len(fitted.spans)))) and not fitted.straight:
        label += "\nfor a smooth term, see plot_effect()"
    ax.set_xlabel(label)
    return ax.figure


def bandwidth(fitted: Fitted, ax: Any, name: str | None = None) -> Any:
    """Draw the search's criterion at each bandwidth that it tried."""
    names = fitted.spec.layout.indices
    if name is not None and name not in names:
        raise ValueError(f"{name!r} is not an index of the model. {closest(name, names)}")
    index = fitted.fit.indices[0 if name is None else names.index(name)]
    search, rule = index.search, fitted.fit.settings.rule
    if not len(search.tried):
        raise ValueError(
            'No bandwidths were compared in this fit. Refit with bandwidth="cv" or "gcv".'
        )
    ax = drawing.axes(ax)
    ax.plot(search.tried, search.criterion, "o-", color=LINE, ms=4)
    if index.straight:
        ax.plot([], [], " ", label="chosen: a straight line; see the summary's notes")
    else:
        ax.axvline(search.bandwidth, color=ACCENT, ls="--", label=f"chosen: {search.bandwidth:g}")
    if search.stop is Stop.OVERLAP:
        edge = min(search.tried.min(), search.bandwidth)
        ax.axvspan(edge / 1.4, edge, color="0.9", lw=0, label="groups cease to overlap")
    drawing.log_axis(ax)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(
        xlabel="bandwidth, in SDs of the index",
        ylabel=("held-out deviance" if rule == "cv" else "GCV") + " + penalty",
    )
    drawing.legend(ax)
    return ax.figure


def residual_plot(fitted: Fitted, ax: Any, against: effects.Grouping | None) -> Any:
    """Draw the residuals against the index or a variable."""
    rows, ax = fitted.rows, drawing.axes(ax)
    name, x = against or (
        drawing.index_name(fitted, 0),
        shown_index(coefficients.as_displayed(fitted), fitted.position(rows.columns)),
    )
    values, weights = (
        residuals(fitted, "response" if fitted.family.ratio else "pearson"),
        rows.frequencies * (1.0 if rows.sampling_weights is None else rows.sampling_weights),
    )
    if is_numeric(x):
        which, spots = drawing.bin_numbers(x, weights), x
    else:
        which, found = levels.factorize(x)
        x, spots = which, which + 0.5 * (np.arange(len(which)) * 0.618034 % 1 - 0.5)
        ax.set_xticks(
            range(len(found)),
            [drawing.text(level) for level in found],
            rotation=90 * (len(found) > 5),
        )
    total = np.bincount(which, weights)
    centre, mean = (np.bincount(which, weights * column) / total for column in (x, values))
    error = 2 * _bin_errors(fitted, which, weights, values - mean[which]) / total
    if not fitted.fit.statistics.binary:  # Two stripes of 0/1 residuals would show nothing.
        low, high = (
            np.quantile(values, [0.01, 0.99], method="nearest")
            if len(values) > 50
            else np.sort(values)[[1, -2]]
        )
        inside, some = (
            np.clip(values, low - _FAR * (high - low), high + _FAR * (high - low)),
            drawing.thinned(len(x)),
        )
        label = "residuals" if len(some) == len(x) else f"{len(some):,} of the residuals"
        ax.plot(spots[some], inside[some], "o", color=GREY, ms=3, alpha=0.4, mew=0, label=label)
        if (far := inside != values).any():
            label = f"{far.sum():,} beyond, to {np.abs(values).max():.3g}"
            ax.plot(spots[far], inside[far], "x", color="0.1", ms=5, label=label)
        reach = np.ptp(inside)
        mean, error = np.clip(mean, inside.min(), inside.max()), np.minimum(error, reach / 2)
    ax.errorbar(centre, mean, error, fmt="o", color=ACCENT, ms=4, lw=1, label="binned mean ± 2 SE")
    ax.axhline(0, color="0.2", lw=0.8)
    label = "observed minus expected events" if fitted.family.ratio else "Pearson residual"
    ax.set(xlabel=drawing.text(name), ylabel=label)
    drawing.legend(ax)
    return ax.figure


def _bin_errors(fitted: Fitted, which: Array, weights: Array, centred: Array) -> Array:
    """The standard error of each bin's sum: by the dispersion or, if robust, by its own rows."""
    statistics, copies = fitted.fit.statistics, fitted.rows.frequencies
    pooled: Array = (
        statistics.pearson_chi2 / statistics.divisor * np.bincount(which, weights**2 / copies)
    )
    if fitted.family.ratio:  # Those residuals are not standardised.
        variances = fitted.state.weight * fitted.leverage.spared / fitted.problem.w
        pooled = np.bincount(which, variances * weights**2 / copies)
    if not fitted.robust:
        return np.sqrt(pooled)
    terms = (weights * centred / np.sqrt(copies))[:, None] * (
        which[:, None] == np.arange(len(pooled))
    )
    own = np.abs(np.diag(variance_of_totals(fitted.problem.units, terms)))
    return np.sqrt(
        np.where(
            np.bincount(which) < 5, pooled, own if fitted.units is None else np.maximum(own, pooled)
        )
    )


def calibration_plot(groups: EstimateTable, ax: Any, alpha: float) -> Any:
    """Draw groups' observed outcomes against their predictions, beside the line of equality."""
    table, ax = groups.summary_frame(alpha), drawing.axes(ax)
    ax.plot(table.index, table.estimate, "o-", color=LINE, ms=5, label="groups of new rows")
    words = f"{1 - alpha:.0%} interval"
    ax.vlines(table.index, table.conf_low, table.conf_high, color=LINE, lw=1.2, label=words)
    ends = [min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])]
    ax.plot(ends, ends, "--", color=GREY, lw=1, label="perfect calibration", zorder=1)
    name = drawing.text(groups.description.removeprefix("the "))
    ax.set(xlim=ends, xlabel=drawing.wrapped(f"predicted {name}"))
    ax.set(ylim=ends, ylabel=drawing.wrapped(f"observed {name}"))
    drawing.legend(ax)
    return ax.figure


def path(fitted: Fitted, ax: Any) -> Any:
    """Draw each coefficient along the penalty's path."""
    fit, selection = fitted.fit, fitted.fit.selection
    if selection is None:
        raise ValueError("This fit has no penalty path. Use fit_regularized().")
    ax, split = drawing.axes(ax), fitted.split
    values = (selection.coefficients * fit.sd)[:, :split] * coefficients.as_displayed(
        fitted
    ).scaling.signs[0]
    named = [j for j in np.argsort(-np.abs(fit.coefficients * fit.sd)[:split])[:10] if fit.free[j]]
    others = np.setdiff1d(np.flatnonzero(values.any(axis=0)), named)
    if len(others):
        ax.plot(selection.alphas, values[:, others], color="0.75", lw=0.8)
    lines = [ax.plot(selection.alphas, values[:, j], lw=1.8)[0] for j in named]
    lines.append(ax.axvline(selection.alpha, color="0.2", ls="--", lw=1))
    labels = [*(drawing.text(fitted.names[j]) for j in named), f"chosen: {selection.alpha:.2g}"]
    drawing.log_axis(ax)
    ax.set(xlabel=f"{selection.penalty} penalty, alpha", ylabel="standardised coefficient")
    ax.legend(
        lines, labels, frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5)
    )
    return ax.figure


def overview(fitted: Fitted, fig: Any) -> Any:
    """Draw the curve, the coefficients, the residuals and the search in one figure."""
    names, rows = fitted.spec.layout.indices, len(_shown_columns(fitted))
    fitted.rows  # noqa: B018 - fails before a figure is opened, if the rows were removed.
    panels: dict[str, Any] = {
        f"Fitted {fitted.family.noun}"
        + (f" along {drawing.text(name)}" if len(names) > 1 else ""): partial(
            link, scale="response", alpha=0.05, name=name
        )
        for name in names
    }
    if len(names) == 1 and not (
        fitted.family.identity_link or fitted.family.ratio
    ):  # Else it is the same curve.
        panels["Link curve"] = partial(link, scale="link", alpha=0.05)
    panels["Residuals"] = partial(residual_plot, against=None)
    if len(fitted.fit.indices[0].search.tried):
        panels["Bandwidth"] = bandwidth
    cells = [*panels][:1] * (len(panels) % 2) + [*panels]
    mosaic = [[*cells[k : k + 2], "Coefficients"] for k in range(0, len(cells), 2)]
    if fig is None:
        fig = plt.figure(figsize=(14, max(3.7 * len(mosaic), 0.2 * rows)), layout="constrained")
    axes = fig.subplot_mosaic(mosaic)
    for title, draw in panels.items():
        draw(fitted, axes[title])
    # Raw coefficients are in their columns' units, and cannot share an axis.
    unscaled = replace(fitted.scaling, kind="unit", units=np.ones(fitted.split), reference=None)
    coefficient_plot(replace(fitted, scaling=unscaled), axes["Coefficients"], 0.05, per_sd=True)
    for title, ax in axes.items():
        ax.set_title(
            drawing.wrapped(title), loc="left", pad=22 + 12 * (ax.get_legend() is not None)
        )
        ax.set(xlabel=drawing.wrapped(ax.get_xlabel()), ylabel=drawing.wrapped(ax.get_ylabel()))
        ax.spines[["top", "right"]].set_visible(False)
    return fig
