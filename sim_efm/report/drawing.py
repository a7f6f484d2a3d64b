"""Pieces that the plots share."""

import textwrap
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker

from sim_efm.common.arrays import Array
from sim_efm.fitting.fitted import Fitted
from sim_efm.inference import coefficients

LINE, ACCENT, GREY = "#1f5fa8", "#c4541c", "0.45"
COLOURS = (LINE, ACCENT, "#2a8a5b", "#8250a8", "#a88a1f", "#3b9fb5", "#b5477f", "#5c5c5c")
STYLES = ("-", "--", ":", "-.")
MOST_POINTS = 1500
#: An axis of one panel has room for about so many characters.
_LABEL_WIDTH = 42


def text(label: Any) -> str:
    """A user's name, kept from being read as mathematics."""
    return str(label).replace("$", r"\$")


def wrapped(label: str, width: int = _LABEL_WIDTH) -> str:
    """A label on as many lines as it needs, so that it stays within its own panel."""
    return "\n".join(textwrap.fill(line, width) for line in label.split("\n"))


def index_name(fitted: Fitted, k: int) -> str:
    """An index's name for an axis, with a minus sign if it is drawn the other way round."""
    turned = fitted.scaling.is_default and coefficients.opposed(fitted)[k]
    name = fitted.spec.layout.indices[k]
    return f"−{name} (in the direction of coef)" if turned else name


def outcome(fitted: Fitted) -> str:
    """The response in words, for an axis."""
    return text(fitted.spec.outcome.removeprefix("the "))


def axes(ax: Any, rows: int = 0) -> Any:
    """The user's axes, or those of a new figure."""
    if ax is None:
        size = (7.5, max(2.4, 1.2 + 0.24 * rows)) if rows else (6.4, 4.2)
        ax = plt.subplots(figsize=size, layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def bin_numbers(x: Array, weights: Array) -> Array:
    """Cut the rows into bins of about equal weight."""
    order, count = x.argsort(), int(np.clip(np.sqrt(len(x)) / 1.5, 3, 30))
    edges = x[order][
        weights[order].cumsum().searchsorted(np.arange(1, count) / count * weights.sum())
    ]
    return np.unique(np.unique(edges).searchsorted(x), return_inverse=True)[1]


def bins(x: Array, weights: Array, *values: Array) -> list[Array]:
    """Weighted means in bins, after the bins' total weights."""
    which = bin_numbers(x, weights)
    total = np.bincount(which, weights)
    return [total, *(np.bincount(which, weights * column) / total for column in (x, *values))]


def thinned(size: int) -> Array:
    """The numbers of at most `MOST_POINTS` rows to draw."""
    return np.unique(np.linspace(0, size - 1, min(size, MOST_POINTS)).astype(int))


def view(values: Array) -> tuple[float, float]:
    """The range of the values, without the rare extremes that would squeeze the rest."""
    low, high = np.quantile(values, [0.02, 0.98])
    tail = 0.005 if len(values) > 1000 else 0.0
    near = values[(values >= low - 2 * (high - low)) & (values <= high + 2 * (high - low))]
    low, high = np.quantile(near if high > low else values, [tail, 1 - tail])
    return float(low), float(high)


def density(ax: Any, x: Array, weights: Array, limits: tuple[float, float]) -> None:
    """A histogram along the foot of the axes, with room made for it."""
    count, edges = int(np.clip(np.sqrt(len(x)), 15, 50)), None
    if (x == x.round()).all():  # Bins of whole width, or their heights would alternate.
        width = np.ceil((limits[1] - limits[0]) / count)
        edges = np.arange(np.floor(limits[0]) - 0.5, limits[1] + width, width)
    heights, edges = np.histogram(x, count if edges is None else edges, limits, weights=weights)
    (low, high), scale = ax.get_ylim(), ax.yaxis.get_transform()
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
    bottom, top = np.ravel(scale.transform([low, high]))
    floor, low = np.ravel(
        scale.inverted().transform(bottom - np.array([0.14, 0.02]) * (top - bottom))
    )
    ax.set_ylim(floor, high)
    ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])


def dot_chart(
    ax: Any,
    labels: list[Any],
    values: Array,
    limits: Array,
    colours: Any,
    shift: float = 0.0,
    label: str | None = None,
) -> None:
    """Draw estimates with their intervals, one to a line."""
    position = np.arange(len(labels))
    finite = np.isfinite(limits).all(axis=1)
    colours = np.broadcast_to(np.array(colours), position.shape)
    ax.hlines(position[finite] + shift, *limits[finite].T, colors=list(colours[finite]), lw=1.5)
    ax.scatter(values, position + shift, c=list(colours), s=20, zorder=3, label=label)
    ax.set_yticks(position, [wrapped(text(label)) for label in labels], fontsize="small")
    ax.set_ylim(max(len(labels), 1) - 0.4, -0.6)
    ax.grid(axis="y", color="0.93")
    ax.set_axisbelow(True)


def log_axis(ax: Any, side: str = "x") -> None:
    """Put an axis on a log scale, with plain numbers at its ticks."""
    ax.set(**{f"{side}scale": "log"})
    axis, (low, high) = getattr(ax, f"{side}axis"), getattr(ax, f"get_{side}lim")()
    steps = (1,) if high > 100 * low else (1, 2, 5)
    axis.set_major_locator(
        ticker.LogLocator(subs=steps) if high > 6 * low else ticker.MaxNLocator(6)
    )
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())


def ratio_axis(ax: Any, side: str) -> None:
    """A log axis with a line at 1, so that a ratio and its inverse are equally far from that."""
    (ax.axvline if side == "x" else ax.axhline)(1, color=GREY, lw=0.8, zorder=1)
    log_axis(ax, side)


def band(
    ax: Any,
    x: Array,
    y: Array,
    limits: Array,
    colour: str,
    label: str | None = None,
    log: bool = False,
) -> None:
    """A band that cannot flatten its curve: where it has no end, it runs off the axes."""
    curve, both = (np.log(np.maximum(v, 1e-300)) if log else v for v in (y, limits))
    room = max(0.5 * np.ptp(curve), 2 * np.median(np.ptp(both, axis=1)))
    ends = np.clip([both.min(), both.max()], curve.min() - room, curve.max() + room)
    ends = np.exp(ends) if log else ends
    ax.update_datalim([(x[0], end) for end in ends if np.isfinite(end)])
    kept = ax.dataLim.frozen()
    ax.fill_between(x, *limits.T, color=colour, alpha=0.2, lw=0, label=label)
    ax.dataLim.set(kept)
    ax.autoscale_view()


def legend(ax: Any, title: str | None = None) -> None:
    """Above the axes, where it can cover no data."""
    drawn = [
        artist
        for artist in (*ax.lines, *ax.collections, *ax.patches, *ax.containers)
        if _is_labelled(artist)
    ]
    options = {
        "loc": "lower left",
        "bbox_to_anchor": (0, 1),
        "borderaxespad": 0.1,
        "columnspacing": 1.0,
    }
    ax.legend(
        drawn,
        [a.get_label() for a in drawn],
        title=title,
        ncols=min(len(drawn), 3) or 1,
        frameon=False,
        fontsize="small",
        **options,
    )


def _is_labelled(artist: Any) -> bool:
    """matplotlib's own rule would also hide a level whose name begins with an underscore."""
    return not str(artist.get_label() or "_child").startswith(("_child", "_nolegend", "_container"))
