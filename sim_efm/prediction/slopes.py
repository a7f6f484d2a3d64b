"""The coefficients on the link's scale: β times its curve's average slope."""

from __future__ import annotations

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.fitting.records import Fitted, LinkScale
from sim_efm.prediction.uncertainty import Uncertainty
from sim_efm.smoothing.additive import curves_at

#: The step of the central difference, in standard deviations of the index.
_STEP = 1e-4
#: An average slope misleads if the curve clearly turns, and the stretches that run the other way
#: cancel this share of it.
_CANCELLED = 0.25


def link_scale(fitted: Fitted) -> LinkScale | None:
    """None if the rows were removed by a release that did not keep it."""
    if fitted.kept_rows is None:
        return fitted.kept_link
    if "link scale" not in fitted.memory:
        slopes, misleading, gradients = _averages(fitted)
        covariance = corrected = np.full((len(fitted.names),) * 2, np.nan)
        if gradients is not None:
            uncertainty = Uncertainty.of(fitted)
            covariance, corrected = (
                u.covariance(gradients) for u in (uncertainty, uncertainty.corrected)
            )
        fitted.memory["link gradients"] = gradients
        fitted.memory["link scale"] = LinkScale(
            slopes, misleading, covariance, np.diag(corrected).copy()
        )
    return fitted.memory["link scale"]


def link_gradients(fitted: Fitted) -> Array:
    link_scale(fitted)
    return fitted.memory["link gradients"]


def _averages(fitted: Fitted) -> tuple[tuple[float, ...], tuple[bool, ...], Array | None]:
    rows, fit, size = fitted.rows, fitted.fit, len(fitted.names)
    share, slopes, misleading = rows.shares(fitted.spec.family), [], []
    uncertainty = None if fit.covariance is None else Uncertainty.of(fitted)
    gradients = (
        None if uncertainty is None else np.pad(np.eye(size), ((0, 0), (uncertainty.size, 0)))
    )
    for k, (span, index) in enumerate(zip(fitted.spans, fit.indices, strict=True)):
        t = fitted.position(rows.columns, k)
        ends = (t + _STEP, t - _STEP)
        each = (
            curves_at(index.curves, ends[0], rows.level)
            - curves_at(index.curves, ends[1], rows.level)
        ) / (2 * _STEP)
        slopes.append(float(share @ each))
        misleading.append(
            len(set(index.runs)) > 1
            and abs(slopes[-1]) < (1 - _CANCELLED) * float(share @ np.abs(each))
        )
        if uncertainty is not None and gradients is not None:
            up, down = (
                uncertainty.along(k, end, rows.level, share / (2 * _STEP), rows.columns)
                for end in ends
            )
            gradients[span] = slopes[-1] * gradients[span] + np.outer(
                fit.coefficients[span], up - down
            )
    return tuple(slopes), tuple(misleading), gradients
