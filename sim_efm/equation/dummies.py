"""The gradients of a design with coded factors, which are never formed.

For the dummies S, D = S − N E. N reads the nodes at the rows, and E is what the curves explain of
each dummy there. S and N have a few entries a row, so each product with D takes time in n alone.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sim_efm.common.arrays import Array, row_blocks
from sim_efm.common.coded import Coded
from sim_efm.equation.evaluation import Evaluation, Totals
from sim_efm.smoothing.binning import Grid, Grids, gram

#: A block of D M has a column for each level, so only a few of its rows fit in the cache.
_FEWEST_ROWS = 32


@dataclass(frozen=True)
class CodedGradients:
    """``dense`` is the evaluation for the other columns alone, and ``explained`` is E."""

    dense: Evaluation
    columns: Coded
    grid: Grid | Grids
    explained: Array

    def summed(self, sums: Any) -> Array:
        """As `Evaluation.summed`: S D."""
        coded = sums @ self.columns.dummies()
        coded = coded if isinstance(coded, np.ndarray) else coded.toarray()
        coded -= (sums @ self.grid.matrix()) @ self.explained
        return self.columns.joined(self.dense.summed(sums), coded)

    def cross(self, times: Array) -> Array:
        """As `Evaluation.cross`: Σ times² D Dᵀ."""
        dummies, nodes, explained = (
            self.columns.dummies(times**2).T,
            self.grid.matrix(weights=times**2).T,
            self.explained,
        )
        mixed = self.dense.summed(dummies).T - self.dense.summed(nodes).T @ explained
        half = (dummies @ self.grid.matrix()).toarray() - 0.5 * (
            (nodes @ self.grid.matrix()) @ explained
        ).T
        coded = np.hstack((half, explained.T)) @ -np.vstack((explained, half.T))
        own = (dummies @ self.columns.dummies()).tocoo()
        coded[own.row, own.col] += own.data
        return self.columns.joined_square(self.dense.cross(times), mixed, coded)

    def times(self, matrix: Array) -> Iterator[tuple[slice, Array]]:
        """As `Evaluation.times`: D M, in blocks of rows."""
        plain, coded = (matrix[place] for place in self.columns.places)
        entries = sparse.hstack((self.columns.dummies(), self.grid.matrix()), "csr")
        stacked = np.vstack((coded, -self.explained @ coded))
        for rows, gradients in self.dense.gradients():
            for part in row_blocks(len(gradients), matrix.shape[1], _FEWEST_ROWS):
                some = slice(rows.start + part.start, rows.start + min(part.stop, len(gradients)))
                block = entries[some] @ stacked
                block += gradients[part] @ plain
                yield some, block

    def _entries(self) -> list[tuple[Array, Array]]:
        """The column and the value of each row's dummies."""
        place = self.columns.places[1]
        return list(zip(place[self.columns.codes], self.columns.values, strict=True))

    def quadratic_forms(self, matrix: Array) -> Array:
        """As `Evaluation.quadratic_forms`: DᵀMD for each row."""
        plain, coded = self.columns.places
        explained = self.columns.joined(np.zeros((len(self.explained), len(plain))), self.explained)
        at_nodes, entries, corners = explained @ matrix, self._entries(), self.grid.corners()
        both = at_nodes @ explained.T
        total = self.dense.quadratic_forms(matrix[np.ix_(plain, plain)])
        total += sum(u * v * matrix[i, j] for i, u in entries for j, v in entries)
        total += sum(u * v * both[i, j] for i, u in corners for j, v in corners)
        total -= 2 * sum(u * v * at_nodes[i, j] for i, u in corners for j, v in entries)
        dummies, mixed = self.columns.dummies(), matrix[np.ix_(coded, plain)]
        for rows, block in self.dense.gradients():
            other = dummies[rows] @ mixed - self.grid.matrix(rows) @ at_nodes[:, plain]
            total[rows] += 2 * np.einsum("ij,ij->i", block, other)
        return total

    def along(self, vectors: Array, which: Array) -> Array:
        """As `Evaluation.along`."""
        plain, coded = self.columns.places
        at_nodes = vectors[:, coded] @ self.explained.T
        total = self.dense.along(vectors[:, plain], which)
        total += sum(value * vectors[which, column] for column, value in self._entries())
        return total - sum(share * at_nodes[which, node] for node, share in self.grid.corners())


class CodedEvaluation(Evaluation):
    """The same where the linear part has coded factors. `departures` leaves their columns out."""

    @cached_property
    def _dense(self) -> Evaluation:
        problem, plain = self.problem, self.problem.columns.places[0]
        dense = self.on_columns(
            replace(problem, columns=problem.columns.dense, centre=problem.centre[plain])
        )
        known = Totals(self.projection, column_means=self.column_means[:, plain])
        return replace(dense, totals=known)

    def _dummy_totals(self, grid: Grid | Grids) -> Array:
        return (grid.matrix(weights=self.weight).T @ self.problem.columns.dummies()).toarray()

    def column_totals(self, grid: Grid) -> Array:
        columns = self.problem.columns
        return columns.joined(self._totals(grid, columns.dense), self._dummy_totals(grid))

    @cached_property
    def shared_sums(self) -> Array:
        columns = self.problem.columns
        left = (
            self._dummy_totals(self.grid)
            - gram(self.grid, self.weight) @ self.column_means[:, columns.places[1]]
        )
        return columns.joined(self._dense.shared_sums, left)

    @cached_property
    def _gradients(self) -> CodedGradients:
        columns = self.problem.columns
        explained = self.column_means + (self._shared if self.joint else 0.0)
        return CodedGradients(self._dense, columns, self.grid, explained[:, columns.places[1]])

    def departures(self) -> Iterator[tuple[slice, Array]]:
        return self._dense.departures()

    def cross(self, times: Array) -> Array:
        return self._gradients.cross(times)

    def quadratic_forms(self, matrix: Array) -> Array:
        return self._gradients.quadratic_forms(matrix)

    def summed(self, sums: Any) -> Array:
        return self._gradients.summed(sums)

    def times(self, matrix: Array) -> Iterator[tuple[slice, Array]]:
        return self._gradients.times(matrix)

    def along(self, vectors: Array, which: Array) -> Array:
        return self._gradients.along(vectors, which)
