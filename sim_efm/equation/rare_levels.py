"""A soft penalty that keeps rare levels from drifting off the end of the index.

Where the curve levels out, a rare level with an extreme response can always move
further out. Once it is alone there, the curve fits its rows wherever they are: the
equation no longer depends on its coefficient, which then swamps the unit norm.
The penalty is exactly 0 until a level's centre passes 2 + h²/2 standard deviations, so
it leaves ordinary fits, and the GLM limit, alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from sim_efm.common.arrays import Array, row_blocks

#: The penalty's slope is that of this many observations, reached over this many SDs of the index.
_STRENGTH, _SOFTNESS = 2.0, 0.25
#: A step that moves a rare level by 2 standard deviations is as long as a turn of one radian.
STEP_WEIGHT = 0.25
#: A pattern is rare if its squared distance exceeds the number of dummies by this: a level of 5%.
_RARE = 19
RARE_SHARE = 1 / (_RARE + 1)


@dataclass(frozen=True)
class LevelPenalty:
    """``centres @ θ`` places each rare pattern of dummies. ``leverage`` sums to about 1 a level.

    ``part`` numbers the index that each pattern belongs to.
    """

    centres: Array
    leverage: Array
    part: Array

    def restricted(self, subspace: Array) -> LevelPenalty:
        """The same penalty in the coordinates of a subspace."""
        return LevelPenalty(self.centres @ subspace, self.leverage, self.part)

    def of_part(self, k: int, coordinates: slice) -> LevelPenalty:
        """The penalty on the k-th index alone."""
        own = self.part == k
        return LevelPenalty(self.centres[own, coordinates], self.leverage[own], 0 * self.part[own])

    def step_metric(self) -> Array:
        """A metric in which a step is long if it moves a rare level far."""
        return (
            np.eye(self.centres.shape[1])
            + STEP_WEIGHT * (self.centres.T * self.leverage) @ self.centres
        )

    def terms(self, theta: Array, widths: Array) -> tuple[float, Array, Array] | None:
        """The penalty as a deviance, and half its gradient and curvature. None where it is 0."""
        if not len(self.leverage):
            return None
        position = self.centres @ theta
        excess = np.abs(position) - 2 - widths[self.part] ** 2 / 2
        beyond = excess > 0
        if not beyond.any():
            return None
        centres, weight, excess = (
            self.centres[beyond],
            _STRENGTH * self.leverage[beyond],
            excess[beyond],
        )
        root = np.hypot(excess, _SOFTNESS)
        value = excess * (root - 2 * _SOFTNESS) + _SOFTNESS**2 * np.arcsinh(excess / _SOFTNESS)
        gradient = weight * (root - _SOFTNESS) * np.sign(position[beyond])
        return (
            float(weight @ value),
            gradient @ centres,
            (centres.T * (weight * excess / root)) @ centres,
        )


def no_penalty(size: int) -> LevelPenalty:
    """The penalty of a problem without rare levels."""
    return LevelPenalty(np.zeros((0, size)), np.zeros(0), np.zeros(0, dtype=np.intp))


def continuous_span(basis: Array, discrete: Array) -> Array:
    """Orthonormal whitened directions of the index that the dummies cannot explain."""
    used = basis.any(axis=1)
    if not discrete[used].any() and basis.any(axis=0).all():
        return np.eye(basis.shape[1])
    rows = basis[used & ~discrete]
    return (
        linalg.orth((rows / np.linalg.norm(rows, axis=1, keepdims=True)).T, rcond=1e-10)
        if len(rows)
        else rows.T
    )


def level_penalty(
    columns: Array,
    centre: Array,
    basis: Array,
    spans: Sequence[slice],
    count: Array,
    discrete: Array,
) -> LevelPenalty:
    """Penalise the patterns that lie far out among each index's dummies: levels under about 5%."""
    penalty = no_penalty(basis.shape[1])
    for k, span in enumerate(spans):
        if basis[discrete, span].any():
            centres, leverage = _rare_patterns(columns, centre, basis[:, span], count, discrete)
            centres = np.pad(centres, ((0, 0), (span.start, basis.shape[1] - span.stop)))
            penalty = LevelPenalty(
                np.vstack((penalty.centres, centres)),
                np.append(penalty.leverage, leverage),
                np.append(penalty.part, np.full(len(leverage), k)),
            )
    return penalty


def _rare_patterns(
    columns: Array, centre: Array, index: Array, count: Array, discrete: Array
) -> tuple[Array, Array]:
    within = continuous_span(index, discrete)
    between = linalg.null_space(within.T) if within.size else np.eye(index.shape[1])
    used = np.flatnonzero(discrete & index.any(axis=1))
    to_between = index[used] @ between
    # Irrational multipliers give each pattern of dummies its own number.
    signature = np.zeros(len(centre))
    signature[used] = np.sqrt(np.arange(2.0, len(used) + 2) + np.pi) * np.linalg.norm(
        index[used], axis=1
    )
    _, first, pattern = np.unique(
        (columns @ signature).round(8), return_index=True, return_inverse=True
    )
    share, centres, leverage = np.bincount(pattern, count) / count.sum(), [], []
    for part in row_blocks(len(first), len(used)):
        points = (columns[np.ix_(first[part], used)] - centre[used]) @ to_between
        distance = (points**2).sum(axis=1)
        rare = distance > len(used) + _RARE
        centres.append(points[rare] @ between.T)
        leverage.append(np.minimum(distance * share[part], 1.0)[rare])
    return np.concatenate(centres), np.concatenate(leverage)
