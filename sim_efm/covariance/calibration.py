"""What p-values and intervals need beyond the covariance that is shown.

Three things make a plain χ² too bold. Residuals are smaller than errors, most of all in the
units with leverage. A variance that rests on a few units is itself uncertain. And the
information counts the noise in ĝ′ as signal.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.covariance.leverage import Leverage, sum_by

#: With more noise than this in its information, β̂ is not normal enough to have an error bar.
_MOST_NOISE = 0.75


@dataclass(frozen=True)
class Calibration:
    """The corrected covariance, on the fit's scale and on the pivot's.

    ``df`` has the degrees of freedom of each column's variance, and ``noise`` is κ. A
    sandwich-free covariance has also been multiplied by ``excess``, for an uneven variance.
    ``pvalues`` keeps those that need the rows, by their columns, for when the rows are gone.
    """

    covariance: Array
    pivot_covariance: Array
    df: Array
    noise: float
    excess: float = 1.0
    pvalues: dict[tuple[int, ...], float] = field(default_factory=dict)


def unbiased_sandwich(leverage: Leverage) -> tuple[Array, Array]:
    """Bell and McCaffrey's covariance, and Satterthwaite's degrees of freedom for each column.

    The degrees of freedom count the units that share a coefficient's information evenly.
    """
    state, bread, units = leverage.state, leverage.bread, leverage.state.problem.units
    root = np.sqrt(state.weight)
    if units.clusters is None:
        meat, total, squared = np.zeros(bread.shape), np.zeros(len(bread)), np.zeros(len(bread))
        scores = np.sqrt(leverage.row_squares(0.5) / (state.weight + 1e-300))
        for rows, block in state.gradients(root):
            shares = (block @ bread) ** 2
            total += shares.sum(axis=0)
            squared += (1 / units.copies[rows]) @ shares**2
            block *= scores[rows, None]
            meat += block.T @ block
        count = units.copies.sum()
    else:
        scoring = sum_by(units.clusters, leverage.cluster_scores(0.5))
        weighing, count = sum_by(units.clusters, state.weight), scoring.shape[0]
        sums, shares = np.zeros((2, count, len(bread)))
        for rows, block in state.gradients():
            sums += scoring[:, rows] @ block
            shares += weighing[:, rows] @ (block @ bread) ** 2
        meat, total, squared = sums.T @ sums, shares.sum(axis=0), (shares**2).sum(axis=0)
    df = np.where(squared > 0, total**2 / np.maximum(squared, 1e-300), count)
    return bread @ meat @ bread, np.clip(df, 1.0, max(count - 1, 1.0))


def without_noise(covariance: Array, noise: float, split: int) -> Array:
    """The true information about β is 1 − κ of what it seems, on each side of the sandwich."""
    factor = np.where(np.arange(len(covariance)) < split, 1 / (1 - min(noise, _MOST_NOISE)), 1.0)
    return covariance * np.outer(factor, factor)
