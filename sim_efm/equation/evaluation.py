"""The one estimating equation, (2.6), and its information matrix.

With a = wρ₂ and ĥ the a-weighted local linear fit of the columns on the index,

    D = (ĝ′ (X − ĥ_X), Z − ĥ_Z),    F = Σ D w ρ₁ (Y − μ̂),    information = Σ a D Dᵀ.

ĥ is linear in the columns, so F moves it onto the residuals and never forms it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sim_efm.common.arrays import Array, row_blocks
from sim_efm.equation.problem import Problem
from sim_efm.smoothing.smoother import Curve, LineProjection, Projection, Smooth, smooth


@dataclass(frozen=True)
class Evaluation:
    """The model at one θ and bandwidth. Costly parts are computed when first asked for."""

    problem: Problem
    theta: Array
    smooth: Smooth
    mu: Array
    residual: Array
    weight: Array
    deviance: float

    @property
    def curve(self) -> Curve:
        return self.smooth.curve

    @property
    def bandwidth(self) -> float:
        return self.curve.bandwidth

    @property
    def dispersion(self) -> float:
        return self.problem.dispersion(self.deviance)

    @cached_property
    def projection(self) -> Projection | LineProjection:
        return self.smooth.projection(self.weight)

    @cached_property
    def edf(self) -> float:
        return self.projection.edf

    @cached_property
    def slope(self) -> Array:
        return self.smooth.grid.read(self.curve.slope)

    @cached_property
    def column_score(self) -> Array:
        """F, one entry for each column."""
        score = self._off_index(self.slope * self.residual)
        split = self.problem.index_columns
        if split < len(score):
            score[split:] = self._off_index(self.residual)[split:]
        return score

    @cached_property
    def tension(self) -> tuple[float, Array, Array] | None:
        return self.problem.tether.terms(self.theta, self.bandwidth * self.problem.kernel.spread)

    @property
    def objective(self) -> float:
        return self.deviance + (self.dispersion * self.tension[0] if self.tension else 0.0)

    @cached_property
    def score(self) -> Array:
        score = self.column_score @ self.problem.basis
        return score - self.dispersion * self.tension[1] if self.tension else score

    def _off_index(self, values: Array) -> Array:
        grid = self.smooth.grid
        along = grid.read(self.projection.transposed(grid.total(values)))
        along *= self.weight
        return self.problem.correlate(np.subtract(values, along, out=along))

    @cached_property
    def column_sums(self) -> Array:
        """The centred columns, weighted and summed at the nodes."""
        columns, grid = self.problem.columns, self.smooth.grid
        sums = -np.outer(self.projection.weight, self.problem.centre)
        for rows in row_blocks(len(columns), columns.shape[1] // 4):
            sums += grid.matrix(rows, self.weight).T @ columns[rows]
        return sums

    @cached_property
    def column_means(self) -> Array:
        """ĥ at the nodes."""
        return self.projection.matrix() @ self.column_sums + self.problem.centre

    def departures(self) -> Iterator[tuple[slice, Array]]:
        """The columns less ĥ, in blocks of rows."""
        columns = self.problem.columns
        for rows in row_blocks(len(columns), columns.shape[1] // 2):
            block = self.smooth.grid.matrix(rows) @ self.column_means
            yield rows, np.subtract(columns[rows], block, out=block)

    def gradients(self, times: Array | None = None) -> Iterator[tuple[slice, Array]]:
        """D for the columns, each row ``times`` a factor, in blocks of rows."""
        split = self.problem.index_columns
        for rows, block in self.departures():
            factor = 1.0 if times is None else times[rows, None]
            block[:, :split] *= self.slope[rows, None] * factor
            block[:, split:] *= factor
            yield rows, block

    @cached_property
    def column_information(self) -> Array:
        return np.asarray(sum(part.T @ part for _, part in self.gradients(np.sqrt(self.weight))))

    @cached_property
    def information(self) -> Array:
        information = self.problem.basis.T @ self.column_information @ self.problem.basis
        return information + self.dispersion * self.tension[2] if self.tension else information


def evaluate(
    problem: Problem,
    theta: Array,
    bandwidth: float,
    warm: Curve | None = None,
    rough: bool = False,
) -> Evaluation:
    """Fit the curve at θ. ``rough`` solves the local equations well enough for a search."""
    shift = problem.shift(theta)
    fitted = smooth(
        problem.index(theta),
        problem.y,
        problem.w,
        problem.count,
        shift,
        problem.quasi,
        problem.kernel,
        bandwidth,
        warm,
        0.1 if rough else 1e-5,
    )
    eta = fitted.grid.read(fitted.curve.value)
    if shift is not None:
        eta += shift
    mu, residual, weight = problem.quasi.score(problem.y, eta)
    deviance = problem.deviance(eta, mu)
    return Evaluation(
        problem, theta, fitted, mu, problem.w * residual, problem.w * weight, deviance
    )


def held_out_deviance(rows: Problem, theta: Array, curve: Curve) -> Array:
    """Each row's deviance under a fit to other rows."""
    # The same short reach at every bandwidth keeps one far row from deciding a comparison.
    eta, shift = curve.at(rows.index(theta), reach=0.5), rows.shift(theta)
    mu = rows.quasi.mean(eta if shift is None else eta + shift)
    return rows.w * rows.quasi.unit_deviance(rows.y, mu)
