"""The estimating equation under a loss from which a nuisance is profiled out.

With the curvature A = diag(a) (I − P), D is taken net of the curves in A's metric, and
Ω = Dᵀ A D. Whatever speaks of single rows uses (I − P) D.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sim_efm.common.arrays import Array, row_blocks
from sim_efm.equation.evaluation import HIGHEST_LEVERAGE, Evaluation
from sim_efm.equation.problem import Problem
from sim_efm.loss.base import Scores
from sim_efm.loss.coupled import Coupling, Reader
from sim_efm.smoothing.additive import Curves


@dataclass(frozen=True)
class CoupledEvaluation(Evaluation):
    """``eta`` leaves the nuisance out, and has the height that `Coupling.lift` gives it.

    ``coupling`` is the loss at this fit, or at the same η less a constant.
    """

    coupling: Coupling = field(kw_only=True)

    @classmethod
    def under(
        cls, problem: Problem, theta: Array, fitted: Any, curves: Curves, eta: Array
    ) -> Evaluation:
        coupling: Any = problem.loss.expansion(eta, fitted.expansion)
        lift, deviance = coupling.lift, float(coupling.deviances.sum())
        curves = (tuple(replace(c, value=c.value + lift) for c in curves[0]), *curves[1:])
        scores: Scores = coupling.scores
        return cls(problem, theta, fitted, curves, eta + lift, *scores, deviance, coupling=coupling)

    def on_columns(self, problem: Problem) -> Evaluation:
        return replace(self, problem=problem)

    @property
    def joint(self) -> bool:
        return True

    @property
    def deviances(self) -> Array:
        return self.coupling.deviances

    def curvature(self, values: Array) -> Array:
        return self.coupling.curvature(values)

    def net(self, values: Array) -> Array:
        return self.coupling.net(values)

    def score_residuals(self, values: Array) -> Array:
        return self.coupling.residuals(values)(slice(None))

    @cached_property
    def nuisance_leverage(self) -> Array:
        return np.minimum(self.coupling.leverage, HIGHEST_LEVERAGE)

    @property
    def curve_leverage(self) -> Array:
        """The sum is exact. It is shared out as if each row's neighbours set its nuisance."""
        own = np.maximum(super().curve_leverage, 0.0) * (1 - self.nuisance_leverage)
        return own * (self.edf - 1) / own.sum()

    @cached_property
    def column_scores(self) -> Array:
        return self.grid.matrix().T @ self.curvature(self.problem.columns - self.problem.centre)

    def departures(self) -> Iterator[tuple[slice, Array]]:
        """Net of the nuisance too, since they say how much each row tells of a direction."""
        yield slice(None), self.net(np.vstack([block for _, block in super().departures()]))

    @cached_property
    def _own(self) -> tuple[Array, Array]:
        """The gradients net of their own curves, and what the nuisance leaves of them."""
        own = np.vstack([block for _, block in self._own_gradients(None)])
        return own, self.net(own)

    @cached_property
    def shared_sums(self) -> Array:
        return self.grid.matrix(weights=self.weight).T @ self._own[1]

    @cached_property
    def _gradients(self) -> Array:
        return self._own[0] - self.grid.matrix() @ self._shared

    @cached_property
    def _net(self) -> Array:
        return self.net(self._gradients)

    def gradients(self, times: Array | None = None) -> Iterator[tuple[slice, Array]]:
        for rows in row_blocks(*self._net.shape):
            yield rows, self._net[rows] if times is None else self._net[rows] * times[rows, None]

    @cached_property
    def column_information(self) -> Array:
        """Dᵀ A D, expanded so that a solver's step need not form D."""
        own, net = self._own
        mixed = self._shared.T @ self.shared_sums
        nodes = self.projection.scatter(self.grid, self.weight)
        found = (own.T * self.weight) @ net - 2 * mixed + self._shared.T @ nodes @ self._shared
        return (found + found.T) / 2

    def summed(self, sums: Any) -> Array:
        return sums @ self._net

    def against(self, scores: Array) -> Array:
        return self._gradients.T @ scores

    def directions(self, matrix: Array) -> Array:
        return self._gradients @ matrix

    def influence(self, at_nodes: Array, steps: Array) -> Iterator[tuple[slice, Array]]:
        curves = self.grid.matrix() @ at_nodes
        fitted = self.coupling.fitted(curves)
        for rows, block in self.times(steps):
            yield rows, block + curves[rows] - fitted(rows)

    @cached_property
    def nodes_by_cluster(self) -> tuple[Reader, Reader]:
        """`Coupling.by_cluster`, for the matrix that reads the nodes at the rows."""
        assert self.problem.units.clusters is not None
        return self.coupling.by_cluster(self.grid.matrix(), self.problem.units.clusters)

    def residual_products(self, sums: sparse.spmatrix) -> Array:
        """(S L)ᵀ (S L), where L has the score residuals of the nodes and then of the columns."""
        sums, width = sums.tocsr(), len(self.grid.nodes) + len(self.problem.centre)
        columns = (self.grid.matrix(), self._gradients)
        readers = [self.coupling.summed_residuals(values, sums) for values in columns]
        total = np.zeros((width, width))
        for groups in row_blocks(sums.shape[0], width // 8):
            block = np.hstack([read(groups) for read in readers])
            total += block.T @ block
        return total
