"""The nearest monotone, convex or concave curve to a smooth one.

Smoothing first and constraining after (Mammen, Marron, Turlach and Wand, 2001) changes nothing
where the smooth curve already has the shape. A curve is linear between its nodes, so a shape
that holds at the nodes holds everywhere.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize

from sim_efm.common.arrays import Array
from sim_efm.smoothing.local import Curve

SHAPES = ("monotone", "convex", "concave")
#: A monotone curve whose direction is fixed, because the index's signs are.
RISING, FALLING = "rising", "falling"


def isotonic(values: Array, weights: Array) -> Array:
    """The nearest non-decreasing values, by pooling adjacent violators."""
    if (np.diff(values) >= 0).all():
        return values
    pools: list[tuple[float, float, int]] = []
    for mean, weight in zip(values.tolist(), weights.tolist(), strict=True):
        size = 1
        while pools and pools[-1][0] > mean:
            other, its_weight, its_size = pools.pop()
            mean += (other - mean) * its_weight / (weight + its_weight)
            weight, size = weight + its_weight, size + its_size
        pools.append((mean, weight, size))
    return np.repeat([pool[0] for pool in pools], [pool[2] for pool in pools])


def _rising(curve: Curve, weights: Array) -> Curve:
    return replace(curve, value=isotonic(curve.value, weights), slope=np.maximum(curve.slope, 0.0))


def _convex(curve: Curve, weights: Array) -> Curve:
    """A line plus hinges that all turn upwards, fitted by non-negative least squares."""
    t, root = curve.nodes, np.sqrt(weights)
    value = curve.value
    if (np.diff(np.diff(value) / np.diff(t)) < 0).any():
        line = np.column_stack((np.ones(len(t)), t))
        both = np.column_stack((value, np.maximum(t[:, None] - t[1:-1], 0.0)))
        both = (
            both - line @ np.linalg.lstsq(line * root[:, None], both * root[:, None], rcond=None)[0]
        )
        hinges = both[:, 1:] / (np.linalg.norm(both[:, 1:] * root[:, None], axis=0) + 1e-300)
        size = np.linalg.norm(both[:, 0] * root) + 1e-300
        turns = optimize.nnls(
            hinges * root[:, None], both[:, 0] * root / size, maxiter=50 * len(t)
        )[0]
        value = value - both[:, 0] + size * hinges @ turns
    secants = np.diff(value) / np.diff(t)
    slope = np.clip(isotonic(curve.slope, weights), secants[0], max(secants[0], secants[-1])).copy()
    slope[[0, -1]] = secants[[0, -1]]
    return replace(curve, value=value, slope=slope, endless=True)


def _negated(curve: Curve) -> Curve:
    return replace(curve, value=-curve.value, slope=-curve.slope)


def constrain(curves: Sequence[Curve], weights: Sequence[Array], shape: str) -> tuple[Curve, ...]:
    """Give one index's curves a shape. Monotone ones all run the way that fits them better."""
    pairs = [(c, w + 1e-9 * w.mean() + 1e-300) for c, w in zip(curves, weights, strict=True)]
    project = _convex if shape in ("convex", "concave") else _rising
    options = []
    if shape not in ("concave", FALLING):
        options.append(tuple(project(curve, w) for curve, w in pairs))
    if shape in ("monotone", "concave", FALLING):
        options.append(tuple(_negated(project(_negated(curve), w)) for curve, w in pairs))

    def loss(option: tuple[Curve, ...]) -> float:
        return sum(
            w @ (new.value - old.value) ** 2 for new, (old, w) in zip(option, pairs, strict=True)
        )

    return min(options, key=loss)
