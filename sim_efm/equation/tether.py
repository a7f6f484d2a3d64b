"""A soft tether that keeps rare levels from drifting off the end of the index.

Where the curve levels out, a rare level with an extreme response can always move
further out. Once it is alone there, the curve fits its rows wherever they are: the
equation no longer depends on its coefficient, which then swamps the unit norm.
The tether is exactly 0 until a level's centre passes 2 + h²/2 standard deviations, so
it leaves ordinary fits, and the GLM limit, alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from sim_efm.common.arrays import Array, row_blocks

_STRENGTH = 2.0
_SOFTNESS = 0.25


@dataclass(frozen=True)
class Tether:
    """``centres @ θ`` places each rare pattern of dummies. ``leverage`` sums to about 1 a level.

    ``part`` numbers the index that each pattern belongs to.
    """

    centres: Array
    leverage: Array
    part: Array

    def restricted(self, subspace: Array) -> Tether:
        return Tether(self.centres @ subspace, self.leverage, self.part)

    def of_part(self, k: int, coordinates: slice) -> Tether:
        own = self.part == k
        return Tether(self.centres[own, coordinates], self.leverage[own], 0 * self.part[own])

    def stiffness(self) -> Array:
        """A metric in which a step is long if it moves a rare level far."""
        return (
            np.eye(self.centres.shape[1]) + 0.25 * (self.centres.T * self.leverage) @ self.centres
        )

    def terms(self, theta: Array, widths: Array) -> tuple[float, Array, Array] | None:
        """The penalty as a deviance, and half its gradient and curvature. None if slack."""
        if not len(self.leverage):
            return None
        position = self.centres @ theta
        excess = np.abs(position) - 2 - widths[self.part] ** 2 / 2
        taut = excess > 0
        if not taut.any():
            return None
        centres, weight, excess = self.centres[taut], _STRENGTH * self.leverage[taut], excess[taut]
        root = np.hypot(excess, _SOFTNESS)
        energy = excess * (root - 2 * _SOFTNESS) + _SOFTNESS**2 * np.arcsinh(excess / _SOFTNESS)
        force = weight * (root - _SOFTNESS) * np.sign(position[taut])
        return (
            float(weight @ energy),
            force @ centres,
            (centres.T * (weight * excess / root)) @ centres,
        )


def slack(size: int) -> Tether:
    return Tether(np.zeros((0, size)), np.zeros(0), np.zeros(0, dtype=np.intp))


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


def find_tether(
    columns: Array,
    centre: Array,
    basis: Array,
    spans: Sequence[slice],
    count: Array,
    discrete: Array,
) -> Tether:
    """Tether the patterns that lie far out among each index's dummies: levels under about 5%."""
    tether = slack(basis.shape[1])
    for k, span in enumerate(spans):
        if basis[discrete, span].any():
            centres, leverage = _rare_patterns(columns, centre, basis[:, span], count, discrete)
            centres = np.pad(centres, ((0, 0), (span.start, basis.shape[1] - span.stop)))
            tether = Tether(
                np.vstack((tether.centres, centres)),
                np.append(tether.leverage, leverage),
                np.append(tether.part, np.full(len(leverage), k)),
            )
    return tether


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
        rare = distance > len(used) + 19
        centres.append(points[rare] @ between.T)
        leverage.append(np.minimum(distance * share[part], 1.0)[rare])
    return np.concatenate(centres), np.concatenate(leverage)
