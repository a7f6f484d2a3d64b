"""Where a fitted curve rises and falls."""

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.equation.evaluation import Evaluation


def central_nodes(state: Evaluation) -> Array:
    """Which nodes lie within the central 98% of the index."""
    mass = state.smooth.grid.total(state.problem.count)
    below = mass.cumsum()
    return (below > 0.01 * below[-1]) & (below - mass < 0.99 * below[-1])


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


def mean_runs(state: Evaluation, scale: float) -> list[int]:
    """The runs of the fitted mean that stand out from its standard error."""
    inner, quasi = central_nodes(state), state.problem.quasi
    values = state.curve.value[inner]
    error = np.sqrt(scale * state.projection.variance(state.smooth.grid, state.weight)[inner])
    sign = int(np.sign(quasi.mean_slope(values[:1])[0]))
    return [sign * run for run in runs(values, error + 1e-9 * np.ptp(values))]


def mean_trend(state: Evaluation) -> float:
    """+1 if the fitted mean rises with the index on the whole, else −1."""
    inner, curve = central_nodes(state), state.curve
    mass = state.smooth.grid.total(state.problem.count)[inner]
    t = curve.nodes[inner] - mass @ curve.nodes[inner] / mass.sum()
    values = curve.value[inner]
    return float(
        np.copysign(1.0, (mass * t) @ values * state.problem.quasi.mean_slope(values[:1])[0])
    )
