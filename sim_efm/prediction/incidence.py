"""Cumulative incidence under competing risks, from a Cox model for each cause.

In a period where cause c has the hazard x_c, and all the causes together have X, a row that is
still free of events has an event with probability 1 − exp(−X). It is of cause c with probability
x_c / X. This is the estimator of Aalen and Johansen (1978), in the form that R's survfit uses for a
multi-state Cox model. The causes' incidences and the survival add up to 1.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sim_efm.common.arrays import Array, row_blocks
from sim_efm.common.messages import rows_phrase
from sim_efm.common.notes import texts
from sim_efm.covariance.distributions import StudentT
from sim_efm.exceptions import DataWarning, warn
from sim_efm.fitting.fitted import Fitted
from sim_efm.prediction.baseline import Baseline, read_times, rows_by_code
from sim_efm.prediction.estimates import EstimateTable, LogLog, by_row_and
from sim_efm.prediction.hazard_errors import Covariances, HazardErrors
from sim_efm.prediction.means import NewData
from sim_efm.prediction.population import Population
from sim_efm.prediction.survival import check_table, read_rows

#: Event times are pooled into periods that hold at most this share of the events before them, and
#: of those after them. That changes an estimate by under 0.0001, and its error by under 1%.
_FOR_AN_ESTIMATE, _FOR_AN_ERROR = 0.002, 0.04
#: Nobody outlives a period with this hazard.
_MOST_HAZARD = 700.0
#: Events of different causes at one time are worth a warning if they lower an incidence by this.
_TIES_MATTER = 0.005


def check_causes(fits: Mapping[Any, Fitted]) -> None:
    """Refuse fits that are not cause-specific models of one set of rows."""
    (name, first), *others = fits.items()
    for other, fitted in others:
        one, two = first.rows.whole, fitted.rows.whole
        pairs = {
            "rows": (one.labels.to_numpy(), two.labels.to_numpy()),
            "times": (one.spells, two.spells),
            "weights": (one.weights(first.family)[0], two.weights(fitted.family)[0]),
            "clusters": (_dependence(first), _dependence(fitted)),
        }
        for what, (a, b) in pairs.items():
            if not np.array_equal(np.asarray(a), np.asarray(b)):
                raise ValueError(
                    f"The causes {name!r} and {other!r} were fitted to different {what} "
                    f"({len(one.y):,} and {len(two.y):,} rows). Fit every cause to the same "
                    "complete rows, with the same times, weights and covariance."
                )
    events = np.array([fitted.rows.whole.y for fitted in fits.values()])
    if (both := events.sum(axis=0) > 1).any():
        names = [n for n, own in zip(fits, events[:, both.argmax()], strict=True) if own]
        raise ValueError(
            f"The events overlap: in {rows_phrase(int(both.sum()))} there is more than one, such "
            f"as {names[0]!r} and {names[1]!r}. Count only the event that came first."
        )


def _dependence(fitted: Fitted) -> Array:
    return np.concatenate([[fitted.robust], *Population(fitted).units.groupings])


def _period_ends(times: Array, share: float) -> Array:
    """Some of the event times. The first and the last ones each have a period of their own."""
    times, ranks = np.unique(times), [0]
    while ranks[-1] < len(times) - 1:
        ranks.append(ranks[-1] + max(int(share * min(ranks[-1], len(times) - 1 - ranks[-1])), 1))
    return times[ranks] if len(times) else times


def _event_times(baselines: Sequence[Baseline], strata: Array | None = None) -> Array:
    """Those of all the models: in one stratum of each, or in any."""
    spans = (slice(None) if strata is None else b.span(strata[k]) for k, b in enumerate(baselines))
    return np.concatenate([b.time[s][b.jump[s] > 0] for b, s in zip(baselines, spans, strict=True)])


def _warn_of_ties(fits: Sequence[Fitted]) -> None:
    """Each model counts the other causes' events at a time as if they came after its own."""
    rows = fits[0].rows.whole
    assert rows.spells is not None
    times, place = np.unique(rows.spells[:, 1], return_inverse=True)
    weights = rows.weights(fits[0].family)[0]
    shares = np.array([np.bincount(place, weights * one.rows.whole.y) for one in fits])
    shares = shares / np.bincount(place, weights)[::-1].cumsum()[::-1]
    alive = np.append(1.0, np.cumprod(1 - shares.sum(axis=0))[:-1])
    lost = alive * (shares.sum(axis=0) ** 2 - (shares**2).sum(axis=0)) / 2
    if lost.sum() > _TIES_MATTER:
        warn(
            f"Many events of different causes share a time, such as {times[lost.argmax()]:g}. The "
            f"incidences then add up to as much as {lost.sum():.2g} too little. Use finer times, "
            "or break the ties with a small random jitter.",
            DataWarning,
        )


def _increments(baselines: Sequence[Baseline], strata: Array, ends: Array) -> Array:
    """In one stratum of each model: each period's baseline hazard, shaped (causes, periods)."""
    cumulative = [
        b.cumulative(np.array([s]), ends)[0] for b, s in zip(baselines, strata, strict=True)
    ]
    return np.diff(cumulative, prepend=0.0)


def _incidence(hazards: Array) -> Array:
    """Each cause's incidence at the end of each period, from hazards shaped as that is."""
    total = hazards.sum(axis=1, keepdims=True)
    events = -np.diff(np.exp(-total.cumsum(axis=2)), prepend=1.0)
    return (hazards * (events / (total + 1e-300))).cumsum(axis=2)


def _variances(hazards: Array, risks: Array, found: Covariances) -> Array:
    """The delta method, for the incidence at the end of each period: (rows, causes, periods).

    The slope of the incidence F(t) in an earlier period's hazard is that period's ``slope``, less
    F(t). So the variance is a quadratic in F(t), whose coefficients are running sums.
    """
    incidence, total = _incidence(hazards), hazards.sum(axis=1, keepdims=True)
    before, (rows, causes, periods) = np.exp(total - total.cumsum(axis=2)), hazards.shape
    ends_here, safe = special.exprel(-total), np.maximum(total, 1e-6)
    bend = (np.exp(-safe) - special.exprel(-safe)) / safe  # The slope of `ends_here` in the total.
    period = np.tile(np.arange(periods), causes)
    earlier = found.hazards * ((period[:, None] < period) + 0.5 * (period[:, None] == period))
    mixed = found.mixed.reshape(rows, causes, causes, periods)

    def half(one: Array, two: Array) -> Array:
        """With its transpose, the covariance of two running sums of slopes × hazards."""
        first, second = ((own * hazards).cumsum(axis=2) for own in (one, two))
        on_first, on_second = (own * risks[:, :, None] for own in (one, two))
        passed = (on_first.reshape(rows, -1) @ earlier).reshape(hazards.shape)
        beside = np.einsum("icdm,idm->icm", mixed, on_second).cumsum(axis=2)
        beside += 0.5 * np.einsum("icd,idm->icm", found.eta, second)
        return ((passed * on_second).cumsum(axis=2) + first * beside).sum(axis=1)

    ones, variances = np.ones(hazards.shape), np.empty(hazards.shape)
    square = half(ones, ones)
    for j in range(causes):
        slope = (before * bend * hazards[:, [j]] + incidence[:, [j]]).repeat(causes, axis=1)
        slope[:, j] += (before * ends_here)[:, 0]
        own, cross = incidence[:, j], half(slope, ones) + half(ones, slope)
        variances[:, j] = 2 * (half(slope, slope) - own * cross + own**2 * square)
    return variances


def _between(values: Array, incidence: Array, variances: Array, passed: Array) -> Array:
    """The variances of some ``values``, once so many periods have ``passed``.

    Within a period, a variance grows in step with its incidence.
    """
    incidence, variances = (
        np.concatenate((0 * own[:, :, :1], own, own[:, :, -1:]), axis=2)
        for own in (incidence, variances)
    )
    low, rise = incidence[:, :, passed], np.diff(incidence)[:, :, passed]
    share = np.clip((values - low) / (rise + 1e-300), 0.0, 1.0)
    return variances[:, :, passed] + share * np.diff(variances)[:, :, passed]


def incidence_table(fits: Mapping[Any, Fitted], data: NewData, times: Any) -> EstimateTable:
    """A row for each cause, row of the data and time."""
    baselines = [Baseline.of(fitted, "cumulative_incidence()") for fitted in fits.values()]
    check_causes(fits)
    _warn_of_ties(list(fits.values()))
    at, first = read_times(times), baselines[0].fitted
    complete = np.logical_and.reduce([data.read(one.fitted).complete for one in baselines])
    news, risks = [], []
    for baseline in baselines:
        new, risk = read_rows(baseline, data)
        baseline.check_follow_up(baseline.fitted.baseline_of(new), at.max())
        news.append(new.take(complete))
        risks.append(new.spread(risk)[complete])
    check_table(news[0], at, 12 * len(fits))
    places = [one.fitted.baseline_of(new) for one, new in zip(baselines, news, strict=True)]
    risk, strata = np.column_stack(risks), np.column_stack(places)
    coarse = _period_ends(_event_times(baselines), _FOR_AN_ERROR)
    passed = coarse.searchsorted(at + baselines[0].slack, "right")
    coarse = coarse[: passed.max() + 1]
    errors, known = HazardErrors(baselines, coarse), np.flatnonzero(~np.isnan(risk).any(axis=1))
    found = np.full((2, len(risk), len(fits), len(at)), np.nan)
    for _, rows in rows_by_code(np.unique(strata[known], axis=0, return_inverse=True)[1].ravel()):
        rows = known[rows]
        fine = _period_ends(_event_times(baselines, strata[rows[0]]), _FOR_AN_ESTIMATE)
        fine = np.union1d(at, fine[fine < at.max()])
        narrow, wide = (_increments(baselines, strata[rows[0]], ends) for ends in (fine, coarse))
        for some in (rows[part] for part in row_blocks(len(rows), len(fits) * len(fine), 16)):
            incidence = _incidence(risk[some, :, None] * narrow)
            found[0, some] = incidence[:, :, fine.searchsorted(at)]
        for block in errors.covariances(news, rows):
            hazards = np.minimum(risk[block.rows, :, None] * wide, _MOST_HAZARD)
            variances = _variances(hazards, risk[block.rows], block)
            variances = _between(found[0, block.rows], _incidence(hazards), variances, passed)
            found[1, block.rows] = np.sqrt(np.abs(variances)) * (found[0, block.rows] > 0)
    table = np.full((2, len(fits), len(complete), len(at)), np.nan)
    table[:, :, complete] = np.swapaxes(found, 1, 2)
    inner = by_row_and(news[0].labels, pd.Index(at, name="time"))
    labels = pd.MultiIndex(
        [pd.Index(list(fits), dtype=object, tupleize_cols=False), *inner.levels],
        [np.arange(len(fits)).repeat(len(inner)), *(np.tile(c, len(fits)) for c in inner.codes)],
        names=["cause", *inner.names],
        verify_integrity=False,
    )
    df = np.full(len(labels), first.residual_df, dtype=float)
    return EstimateTable(
        "The cumulative incidence of each cause, with pointwise log-log intervals",
        list(dict.fromkeys(text for one in fits.values() for text in texts(one.caveats))),
        labels,
        StudentT(table[0].ravel(), table[1].ravel(), df),
        LogLog(),
    )
