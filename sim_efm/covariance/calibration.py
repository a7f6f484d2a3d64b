"""What p-values and intervals need beyond the covariance that is shown.

Three things make a plain χ² too bold. Residuals are smaller than errors, most of all in the
units with leverage. A variance that rests on a few units is itself uncertain. And the
information counts the noise in ĝ′ as signal.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from sim_efm.common.arrays import Array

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


def without_noise(covariance: Array, excess: float, noise: float, split: int) -> Array:
    """The true information about β is 1 − κ of what it seems, on each side of the sandwich."""
    covariance, share = excess * covariance, 1 - min(noise, _MOST_NOISE)
    covariance[:split] /= share
    covariance[:, :split] /= share
    return covariance
