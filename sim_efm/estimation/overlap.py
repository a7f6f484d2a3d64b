"""The guard against dummies pulling the index apart.

When dummies carry most of the index, a narrow bandwidth can space their groups out
until the curve is a saw with a tooth for each. The deviance falls, on held-out rows too,
but the coefficients then measure only the spacing of the teeth.
"""

import numpy as np

from sim_efm.arrays import Array
from sim_efm.estimation.equation import State
from sim_efm.estimation.problem import Problem
from sim_efm.estimation.shape import central_nodes, runs
from sim_efm.estimation.tether import continuous_span

#: The guard is at rest while the spread within groups exceeds this, in index SDs.
_DOMINATED = 0.5**0.5
#: The groups are being pulled apart once their spread falls below this share of its peak.
_SHRINKAGE = 0.93


class Guard:
    """Watches the groups' overlap along the index as the bandwidth narrows."""

    def __init__(self, problem: Problem, wider: Array | None = None) -> None:
        self._within = continuous_span(problem.basis[:, : problem.index_size], problem.discrete)
        self._active = self._within.shape[1] < problem.index_size > 1
        self._peak = 0.0 if wider is None else min(self._spread(wider), _DOMINATED)

    def _spread(self, theta: Array) -> float:
        return float(np.linalg.norm(theta[: len(self._within)] @ self._within))

    def dominated(self, theta: Array) -> bool:
        """Whether the dummies carry more than half of the index's variance."""
        return self._active and self._spread(theta) < _DOMINATED

    def trips(self, state: State) -> bool:
        """Whether this fit, the next narrower one, is losing the groups' overlap.

        It is if the groups contract, if they begin to while the curve grows teeth, or
        if they no longer touch.
        """
        spread = self._spread(state.theta)
        self._peak = max(self._peak, min(spread, _DOMINATED))
        if not self.dominated(state.theta):
            return False
        if spread <= _SHRINKAGE * self._peak or _has_gap(state):
            return True
        values = state.curve.value[central_nodes(state)]
        return spread < 0.99 * self._peak and len(runs(values, 0 * values)) > 3


def _has_gap(state: State) -> bool:
    """Whether an empty stretch, too long for a window to bridge, splits the rows."""
    grid, problem = state.smooth.grid, state.problem
    below = grid.total(problem.count).cumsum()[:-1] / problem.observations
    gaps = np.diff(grid.nodes)[(below > 0.05) & (below < 0.95)] + grid.spacing
    return bool((gaps > max(0.5 * state.bandwidth * problem.kernel.spread, 0.4)).any())
