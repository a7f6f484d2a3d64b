"""The drawing behind each plot."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker

from sim_efm.common.arrays import Array
from sim_efm.common.messages import check_choice, closest
from sim_efm.design.tables import is_numeric
from sim_efm.fitting.records import Fitted
from sim_efm.fitting.statistics import residuals
from sim_efm.inference import coefficients
from sim_efm.prediction import effects
from sim_efm.prediction.bands import Band
from sim_efm.prediction.means import curve_level, mean_shift, shown_index
from sim_efm.prediction.uncertainty import Uncertainty
from sim_efm.search.bandwidth import Stop
from sim_efm.smoothing.quasi import has_log_link

_LINE, _ACCENT, _GREY = "#1f5fa8", "#c4541c", "0.45"
_MOST_POINTS = 1500
_MOST_COEFFICIENTS = 80


def _text(label: Any) -> str:
    """A user's name, kept from being read as mathematics."""
    return str(label).replace("$", r"\$")


def _outcome(fitted: Fitted) -> str:
    return _text(fitted.spec.outcome.removeprefix("the "))


def _axes(ax: Any, rows: int = 0) -> Any:
    if ax is None:
        size = (7.5, max(2.4, 1.2 + 0.24 * rows)) if rows else (6.4, 4.2)
        ax = plt.subplots(figsize=size, layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def _bins(x: Array, weights: Array, *values: Array) -> list[Array]:
    """Weighted means in bins of about equal weight, after the bins' total weights."""
    order = x.argsort()
    count = int(np.clip(np.sqrt(len(x)) / 1.5, 3, 30))
    edges = x[order][
        weights[order].cumsum().searchsorted(np.arange(1, count) / count * weights.sum())
    ]
    which = np.unique(np.unique(edges).searchsorted(x), return_inverse=True)[1]
    total = np.bincount(which, weights)
    return [total, *(np.bincount(which, weights * column) / total for column in (x, *values))]


def _thinned(size: int) -> Array:
    return np.unique(np.linspace(0, size - 1, min(size, _MOST_POINTS)).astype(int))


def _view(values: Array) -> tuple[float, float]:
    """The range of the values, without the rare extremes that would squeeze the rest."""
    low, high = np.quantile(values, [0.02, 0.98])
    tail = 0.005 if len(values) > 1000 else 0.0
    near = values[(values >= low - 2 * (high - low)) & (values <= high + 2 * (high - low))]
    low, high = np.quantile(near if high > low else values, [tail, 1 - tail])
    return float(low), float(high)


def _density(ax: Any, x: Array, weights: Array, view: tuple[float, float]) -> None:
    """A histogram along the foot of the axes, with room made for it."""
    count, bins = int(np.clip(np.sqrt(len(x)), 15, 50)), None
    if (x == x.round()).all():  # Bins of whole width, or their heights would alternate.
        width = np.ceil((view[1] - view[0]) / count)
        bins = np.arange(np.floor(view[0]) - 0.5, view[1] + width, width)
    heights, edges = np.histogram(x, count if bins is None else bins, view, weights=weights)
    low, high = ax.get_ylim()
    heights = 0.11 * np.append(heights, 0) / heights.max()
    ax.fill_between(
        edges,
        heights,
        step="post",
        transform=ax.get_xaxis_transform(),
        color="0.85",
        lw=0,
        zorder=0,
    )
    ax.set_ylim(low - 0.14 * (high - low), high)
    ax.set_yticks([tick for tick in ax.get_yticks() if low - 0.02 * (high - low) <= tick <= high])


def link(fitted: Fitted, ax: Any, scale: str, alpha: float) -> Any:
    check_choice("scale", scale, ("link", "response"))
    fit, quasi, rows = fitted.fit, fitted.quasi, fitted.rows
    t, shift = fitted.parts(rows.columns, rows.offset)
    w, count = rows.weights(quasi.family)
    grid = np.linspace(*_view(t), 200)
    level = mean_shift(fitted) if scale == "response" else -curve_level(fitted)
    x, eta, ax = shown_index(fitted, grid), fit.curve.at(grid) + level, _axes(ax)
    ax.plot(
        x,
        quasi.mean(eta) if scale == "response" else eta,
        color=_LINE,
        lw=2,
        label="fitted curve",
        zorder=3,
    )
    if fit.covariance is not None:
        uncertainty = Uncertainty.of(fitted)
        error, support = np.sqrt(uncertainty.curve_variance(grid)), uncertainty.support(grid)
        errors = Band(quasi, eta, error, support, level - mean_shift(fitted))
        critical = coefficients.critical_value(alpha, fitted.residual_df)
        band = errors.on_mean(critical) if scale == "response" else errors.on_link(critical)
        # A window of zeros has a band without end: show it only near the curve.
        curve = ax.lines[-1].get_ydata()
        room = max(0.5 * np.ptp(curve), 2 * np.median(np.ptp(band, axis=1)))
        ax.update_datalim(
            [
                (x[0], end)
                for end in np.clip([band.min(), band.max()], curve.min() - room, curve.max() + room)
            ]
        )
        limits = ax.dataLim.frozen()
        ax.fill_between(x, *band.T, color=_LINE, alpha=0.2, lw=0, label=f"{1 - alpha:.0%} band")
        ax.dataLim.set(limits)
        ax.autoscale_view()
    if scale == "response":
        # Residuals are put back on the curve, which takes the linear part and offset out of y.
        y, on_curve = rows.y, quasi.mean(fit.curve.at(t) + level)
        if shift.any():
            y = (
                on_curve * y / fitted.mean
                if has_log_link(quasi.family)
                else on_curve + y - fitted.mean
            )
        seen = (t >= grid[0]) & (t <= grid[-1])
        _observations(ax, fitted, shown_index(fitted, t[seen]), y[seen], w[seen], bool(shift.any()))
    _density(ax, shown_index(fitted, t), count, (x.min(), x.max()))
    family_link = type(quasi.family.link).__name__.lower()
    ax.set(
        xlabel="index",
        ylabel=_outcome(fitted) if scale == "response" else f"g(index), {family_link} scale",
    )
    ax.legend(frameon=False, fontsize="small")
    return ax.figure


def _observations(ax: Any, fitted: Fitted, x: Array, y: Array, w: Array, adjusted: bool) -> None:
    prefix = "adjusted " if adjusted else ""
    if fitted.fit.statistics.binary or len(x) > _MOST_POINTS:
        _, x, y = _bins(x, w, y)
        label = "binned proportions" if fitted.quasi.binomial else "binned means"
        ax.plot(x, y, "o", color=_ACCENT, ms=4, label=prefix + label, zorder=4)
    else:
        ax.plot(x, y, "o", color=_GREY, ms=3, alpha=0.5, mew=0, label=prefix + "data", zorder=1)


def _dot_chart(ax: Any, labels: list[Any], values: Array, limits: Array, colours: Any) -> None:
    position = np.arange(len(labels))
    finite = np.isfinite(limits).all(axis=1)
    colours = np.broadcast_to(np.array(colours), position.shape)
    ax.hlines(position[finite], *limits[finite].T, colors=list(colours[finite]), lw=1.5)
    ax.scatter(values, position, c=list(colours), s=20, zorder=3)
    ax.set_yticks(position, [_text(label) for label in labels], fontsize="small")
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.grid(axis="y", color="0.93")
    ax.set_axisbelow(True)


def _shown_columns(fitted: Fitted) -> Array:
    size = np.abs(fitted.fit.coefficients) * fitted.fit.sd
    free = np.flatnonzero(fitted.fit.free)
    return np.sort(free[np.argsort(-size[free])[:_MOST_COEFFICIENTS]])


def coefficient_plot(fitted: Fitted, ax: Any, alpha: float) -> Any:
    shown, limits = _shown_columns(fitted), coefficients.intervals(fitted, alpha)
    ax, linear = _axes(ax, len(shown)), shown >= fitted.split
    labels = [fitted.names[j] for j in shown]
    _dot_chart(
        ax,
        labels,
        coefficients.estimates(fitted)[shown],
        limits[shown],
        np.where(linear, _ACCENT, _LINE),
    )
    ax.axvline(0, color=_GREY, lw=0.8)
    label = "coefficient" + (
        "" if fitted.fit.covariance is None else f", with {1 - alpha:.0%} interval"
    )
    if linear.any():
        ax.axhline((~linear).sum() - 0.5, color=_GREY, lw=0.8, ls=":")
        label += "\nindex above the dotted line, linear part below"
    if len(shown) < fitted.fit.free.sum():
        label += f"\nthe {len(shown)} largest of {fitted.fit.free.sum()} standardised coefficients"
    ax.set_xlabel(label)
    return ax.figure


def effect(fitted: Fitted, variable: str, ax: Any, alpha: float) -> Any:
    table, label = (
        effects.profile(fitted, variable, alpha),
        f"{_outcome(fitted)}, averaged over the rows",
    )
    mean, limits = table["mean"].to_numpy(), table[["lower", "upper"]].to_numpy()
    if table.index.dtype.kind not in "fiu" or len(table) < 3:
        ax = _axes(ax, len(table))
        _dot_chart(ax, list(table.index), mean, limits, _LINE)
        ax.set(xlabel=label, ylabel=_text(variable))
        return ax.figure
    ax, x = _axes(ax), table.index.to_numpy()
    ax.plot(x, mean, color=_LINE, lw=2)
    ax.fill_between(x, *limits.T, color=_LINE, alpha=0.2, lw=0)
    _density(ax, fitted.rows.values()[variable], fitted.rows.frequencies, (x[0], x[-1]))
    ax.set(xlabel=_text(variable), ylabel=label)
    return ax.figure


def _log_axis(ax: Any) -> None:
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    ax.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def bandwidth(fitted: Fitted, ax: Any) -> Any:
    search, rule = fitted.fit.search, fitted.fit.settings.rule
    if not len(search.tried):
        raise ValueError(
            'No bandwidths were compared in this fit. Refit with bandwidth="cv" or "gcv".'
        )
    ax = _axes(ax)
    ax.plot(search.tried, search.criterion, "o-", color=_LINE, ms=4)
    if fitted.straight:
        ax.plot([], [], " ", label="chosen: a straight line, as no bend is significant")
    else:
        ax.axvline(search.bandwidth, color=_ACCENT, ls="--", label=f"chosen: {search.bandwidth:g}")
    if search.stop is Stop.OVERLAP:
        edge = min(search.tried.min(), search.bandwidth)
        ax.axvspan(edge / 1.4, edge, color="0.9", lw=0, label="groups cease to overlap")
    _log_axis(ax)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(
        xlabel="bandwidth, in SDs of the index",
        ylabel=("held-out mean deviance" if rule == "cv" else "GCV") + ", with charges",
    )
    ax.legend(frameon=False, fontsize="small")
    return ax.figure


def residual_plot(fitted: Fitted, ax: Any, against: str | None) -> Any:
    rows = fitted.rows
    numeric = {name: values for name, values in rows.values().items() if is_numeric(values)}
    if against is not None and against not in numeric:
        raise ValueError(
            f"{against!r} is not a numeric variable of the model. {closest(against, numeric)}"
        )
    x = (
        shown_index(fitted, fitted.parts(rows.columns, None)[0])
        if against is None
        else numeric[against]
    )
    values, ax = residuals(fitted, "pearson"), _axes(ax)
    if not fitted.fit.statistics.binary:  # Two stripes of 0/1 residuals would show nothing.
        some = _thinned(len(x))
        label = "residuals" if len(some) == len(x) else f"{len(some):,} of the residuals"
        ax.plot(x[some], values[some], "o", color=_GREY, ms=3, alpha=0.4, mew=0, label=label)
    total, centre, mean = _bins(x, rows.frequencies, values)
    error = 2 * np.sqrt(fitted.fit.statistics.scale / total)
    ax.errorbar(centre, mean, error, fmt="o", color=_ACCENT, ms=4, lw=1, label="binned mean ± 2 SE")
    ax.axhline(0, color="0.2", lw=0.8)
    ax.margins(y=0.18)
    ax.set(xlabel=_text(against or "index"), ylabel="Pearson residual")
    ax.legend(frameon=False, fontsize="small")
    return ax.figure


def path(fitted: Fitted, ax: Any) -> Any:
    fit, selection = fitted.fit, fitted.fit.selection
    if selection is None:
        raise ValueError("This fit has no penalty path. Use fit_regularized().")
    ax, split = _axes(ax), fitted.split
    values = (selection.coefficients * fit.sd)[:, :split] * fitted.scaling.sign
    named = [j for j in np.argsort(-np.abs(fit.coefficients * fit.sd)[:split])[:10] if fit.free[j]]
    others = np.setdiff1d(np.flatnonzero(values.any(axis=0)), named)
    if len(others):
        ax.plot(selection.alphas, values[:, others], color="0.75", lw=0.8)
    lines = [ax.plot(selection.alphas, values[:, j], lw=1.8)[0] for j in named]
    lines.append(ax.axvline(selection.alpha, color="0.2", ls="--", lw=1))
    labels = [*(_text(fitted.names[j]) for j in named), f"chosen: {selection.alpha:.2g}"]
    _log_axis(ax)
    ax.set(xlabel=f"{selection.penalty} penalty, alpha", ylabel="standardised coefficient")
    ax.legend(
        lines, labels, frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5)
    )
    return ax.figure


def overview(fitted: Fitted, fig: Any) -> Any:
    rows, searched = len(_shown_columns(fitted)), len(fitted.fit.search.tried) > 0
    fitted.rows  # noqa: B018 - fails before a figure is opened, if the rows were removed.
    if fig is None:
        fig = plt.figure(figsize=(13, max(7, 0.2 * rows)), layout="constrained")
    panels = fig.subplot_mosaic(
        [["response", "link", "coef"], ["resid", "search" if searched else "resid", "coef"]]
    )
    link(fitted, panels["response"], "response", 0.05)
    link(fitted, panels["link"], "link", 0.05)
    coefficient_plot(fitted, panels["coef"], 0.05)
    residual_plot(fitted, panels["resid"], None)
    if searched:
        bandwidth(fitted, panels["search"])
    titles = {
        "response": "Fitted mean",
        "link": "Link curve",
        "coef": "Coefficients",
        "resid": "Residuals",
        "search": "Bandwidth",
    }
    for name, ax in panels.items():
        ax.set_title(titles[name], loc="left")
        ax.spines[["top", "right"]].set_visible(False)
    return fig
