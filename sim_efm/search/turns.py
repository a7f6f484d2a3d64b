"""Where a fitted curve rises and falls."""

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.equation.evaluation import Evaluation


def central(mass: Array) -> Array:
    """Which nodes lie within the central 98% of the index. A line needs both of its own."""
    below = mass.cumsum()
    return ((below > 0.01 * below[-1]) & (below - mass < 0.99 * below[-1])) | (len(mass) == 2)


def _masses(state: Evaluation, k: int) -> list[Array]:
    return state.by_curve(k, state.linear.own[k][0].total(state.problem.count))


def runs(values: Array, slack: Array) -> list[int]:
    """The directions, +1 or −1, of successive runs. A move must exceed both ends' slack."""
    found: list[int] = []
    floor, ceiling = -np.inf, np.inf
    for low, high in zip((values - slack).tolist(), (values + slack).tolist(), strict=True):
        direction = 1 if low > ceiling else -1 if high < floor else 0
        if direction and found[-1:] != [direction]:
            found.append(direction)
            floor, ceiling = low, high
        floor, ceiling = max(floor, low), min(ceiling, high)
        if found:  # Only the extreme of the present run can start the next.
            floor, ceiling = (floor, np.inf) if found[-1] > 0 else (-np.inf, ceiling)
    return found


def link_direction(state: Evaluation) -> int:
    """+1 if the mean rises with the linear predictor, and −1 for a link such as the inverse."""
    return int(np.sign(state.problem.family.mean_slope(state.problem.loss.flat)[0]))


def mean_runs(state: Evaluation, k: int, scale: float) -> list[int]:
    """The runs of the fitted mean along an index that stand out from its standard error.

    If the levels' curves run differently, the runs of all of them are strung together.
    """
    grid, smoother = state.linear.own[k]
    variance = smoother.variance(grid, state.weight) if scale else np.zeros(len(grid.nodes))
    errors = state.by_curve(k, np.sqrt(scale * np.abs(variance)))
    found: list[list[int]] = []
    for curve, mass, error in zip(state.curves[k], _masses(state, k), errors, strict=True):
        inner = central(mass)
        if state.problem.family.bounds and len(mass) > 2:
            inner &= error < 1  # Otherwise, under one event is expected nearby.
        if not len(values := curve.value[inner]):
            continue
        own = runs(values, error[inner] + 1e-9 * np.ptp(values))
        found += [own] if own not in found else []
    return [link_direction(state) * run for own in found for run in own]


def curve_trend(state: Evaluation, k: int) -> float:
    """+1 if an index's curves rise on the whole, else −1."""
    total = 0.0
    for curve, mass in zip(state.curves[k], _masses(state, k), strict=True):
        mass = mass * central(mass)
        total += (mass * (curve.nodes - mass @ curve.nodes / mass.sum())) @ curve.value
    return float(np.copysign(1.0, total))
