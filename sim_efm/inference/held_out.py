"""Cross-validation of whole fits: every choice is made again in each fold."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.common.messages import check_count
from sim_efm.design.rows.new_rows import NewRows
from sim_efm.fitting.fitted import Fitted
from sim_efm.inference.resampling import resampled_units
from sim_efm.loss.base import Loss


def units_of(fitted: Fitted) -> Array:
    """For each fitted row, the cluster, set or unit that a fold must keep whole."""
    rows = fitted.rows
    if fitted.spec.random and fitted.units is None:
        assert rows.groups is not None
        return np.unique(min(rows.groups.T, key=np.max), return_inverse=True)[1]
    clusters = resampled_units(fitted.problem).clusters
    return np.arange(len(rows.y)) if clusters is None else clusters


def folds_of(units: Array, folds: int, seed: Any) -> Array:
    """Each row's fold. The folds have equally many units."""
    check_count("folds", folds, 2)
    if (count := units.max() + 1) < folds:
        raise ValueError(
            f"The folds keep clusters and units whole, and there are only {count}. Use "
            f"folds={count}."
        )
    return (np.random.default_rng(seed).permutation(count) % folds)[units]


def seen_levels(fitted: Fitted, held: Array) -> Array:
    """Which rows have only levels that also occur outside the ``held`` rows."""
    layout, inputs, seen = fitted.spec.layout, fitted.rows.inputs(), np.ones(len(held), bool)
    for code in (code for code, factor in layout.factors.items() if factor.levels):
        codes = layout.values(code, inputs)
        seen &= np.isin(codes, codes[~held])
    return seen


def predictor(trained: Fitted, whole: Fitted, held: Array) -> Array:
    """The η of some of the ``whole`` fit's rows, under a fit to the others. NaN if it has none.

    The levels of any groups are new, so their effects are left to `deviances`.
    """
    rows, spec = whole.rows.take(held), trained.spec
    columns, level = spec.layout.matrix(rows.inputs(), len(rows.y), trained.rows.inputs())
    new = NewRows(columns, rows.offset, rows.labels, np.ones(len(rows.y), bool), level)
    eta = trained.family.clip(trained.linear_predictor(new))
    limits = spec.limits(columns, rows.inputs())
    at_limit = False if limits is None else ~np.isnan(limits)
    return np.where(trained.inestimable(new) | at_limit, np.nan, eta)


def deviances(base: Fitted, trained: Fitted, held: Array, eta: Array) -> Array:
    """The deviance of each ``held`` row, in the ``base`` fit's family.

    As in a fit, absorbed effects and baseline hazards are profiled out within those rows, and
    random intercepts are integrated out.
    """
    rows, family = replace(base.rows.take(held), tiers=None), base.problem.family
    w = rows.weights(family)[0]
    if family.q:
        return 2 * w * (rows.y - eta) * (family.q - (rows.y < eta))
    if base.spec.categories:  # The thresholds are a part of the predictions.
        return Loss(trained.family, rows.y, w).deviances(eta)
    if family.ratio or base.spec.groups:
        return rows.loss(base.spec.kind, w).deviances(eta)
    if trained.family.link_name != family.link_name:
        eta = family.link(np.clip(trained.family.mean(eta), family.low, family.high))
    return Loss(family, rows.y, w).deviances(eta)
