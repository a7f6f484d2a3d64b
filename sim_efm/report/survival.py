"""Plots of survival and of cumulative incidence, against time."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sim_efm.covariance.distributions import StudentT
from sim_efm.fitting.fitted import Fitted
from sim_efm.prediction.baseline import Baseline
from sim_efm.prediction.estimates import LogLog, limits_through
from sim_efm.prediction.means import NewData
from sim_efm.prediction.survival import read_rows, survival_with_errors
from sim_efm.report import drawing
from sim_efm.report.drawing import COLOURS, STYLES

#: More curves than this cannot be told apart.
_MOST_CURVES = 20
#: A band is computed at so many evenly spaced times, and as many evenly spaced events.
_BAND_TIMES = 120


def _check_curves(count: int, what: str) -> None:
    if count > _MOST_CURVES:
        raise ValueError(
            f"{what} draws a curve for each row, and takes up to {_MOST_CURVES} curves. Pass a few "
            "typical rows."
        )


def survival_plot(fitted: Fitted, data: NewData, ax: Any, alpha: float) -> Any:
    """Draw a step function for each row, up to the end of its stratum's follow-up."""
    baseline = Baseline.of(fitted, "plot_survival()")
    new, risk = read_rows(baseline, data)
    _check_curves(len(new.labels), "plot_survival()")
    strata, ax = fitted.baseline_of(new), drawing.axes(ax)
    times = np.unique(np.append(0.0, baseline.time[np.isin(baseline.stratum, strata)]))
    even = times.searchsorted(np.linspace(0, times[-1], _BAND_TIMES), "right") - 1
    some = times[np.union1d(even, np.linspace(0, len(times) - 1, _BAND_TIMES).round().astype(int))]
    curves = np.exp(-baseline.cumulative(strata, times) * risk[:, None])
    errors = survival_with_errors(baseline, new, risk, some) if fitted.has_rows else None
    for k, (label, end) in enumerate(
        zip(new.labels[new.complete], baseline.ends(strata), strict=True)
    ):
        style: dict[str, Any] = {"color": COLOURS[k % len(COLOURS)]}
        followed = times <= end
        ax.step(
            times[followed],
            curves[k, followed],
            where="post",
            lw=2,
            label=drawing.text(label),
            **style,
        )
        if errors is not None:
            found = StudentT(errors[0, k], errors[1, k], np.full(len(some), fitted.residual_df))
            limits = limits_through(LogLog(survival=True), found, alpha)
            followed = some <= end
            ax.fill_between(
                some[followed], *limits[followed].T, step="post", alpha=0.15, lw=0, **style
            )
    ax.set(xlabel="time", ylabel="probability of survival", ylim=(0, 1.02))
    drawing.legend(ax)
    return ax.figure


def incidence_plot(table: pd.DataFrame, ax: Any) -> Any:
    """Draw each cause in a colour, and each row in a style of line."""
    causes = table.index.get_level_values(0).unique()
    repeat = table.groupby(
        level=list(range(table.index.nlevels)), sort=False, dropna=False
    ).cumcount()
    if repeat.any():  # Rows that share a label are numbered.
        table = table.set_index(pd.Index(repeat + 1), append=True).swaplevel()
    keys = table.index.droplevel(-1)
    _check_curves(len(keys.unique()), "plot()")
    ax, rows = drawing.axes(ax), keys.droplevel(0).unique()
    for key in keys.unique():
        own = table[keys.isin([key])].droplevel(list(range(keys.nlevels))).sort_index()
        row = key[1] if len(key) == 2 else key[1:]
        colour = COLOURS[causes.get_loc(key[0]) % len(COLOURS)]
        label = drawing.text(f"{key[0]}, {row}" if len(rows) > 1 else key[0])
        style = STYLES[rows.get_loc(row) % len(STYLES)] + ("o" if len(own) < 15 else "")
        ax.plot(own.index, own.estimate, style, color=colour, lw=2, ms=4, label=label)
        if len(own) > 1:
            ax.fill_between(own.index, own.conf_low, own.conf_high, color=colour, alpha=0.15, lw=0)
        else:
            ax.vlines(own.index, own.conf_low, own.conf_high, color=colour)
    ax.set(xlabel="time", ylabel="cumulative incidence", ylim=(0, None))
    drawing.legend(ax)
    return ax.figure
