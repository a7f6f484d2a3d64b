"""The estimate on the scale where Wald tests are taken."""

from dataclasses import dataclass

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.equation.problem import Problem


@dataclass(frozen=True)
class Pivot:
    """Coefficients and their covariance where the index has unit variance.

    ``precision`` is the inverse of the index columns' covariance matrix. ``turn`` is the
    total variance of the index's direction: its squared angular error.
    """

    coefficients: Array
    covariance: Array
    precision: Array
    turn: float


def make_pivot(problem: Problem, theta: Array, covariance: Array, ignored: Array) -> Pivot:
    """``ignored`` is each row's share of the index's variance that is to be left out.

    A separated level's coefficient is barely determined. If its rows helped to fix the
    scale, its error would leak into the test of every other column.
    """
    size, split = problem.index_size, problem.index_columns
    basis, rows = problem.basis[:split, :size], np.flatnonzero(ignored)
    points = (problem.columns[rows, :split] - problem.centre[:split]) @ basis
    metric = np.eye(size) - 0.99 * (points.T * ignored[rows]) @ points
    b, to_whitened = theta[:size], np.zeros((size, split))
    used = basis.any(axis=1)
    lengths = np.linalg.norm(basis[used], axis=1)
    to_whitened[:, used] = np.linalg.pinv(basis[used] / lengths[:, None]) / lengths
    variance = b @ metric @ b
    moves = (np.eye(size) - np.outer(b, metric @ b) / variance) @ to_whitened / np.sqrt(variance)
    jacobian, coefficients = np.eye(len(covariance)), problem.basis @ theta
    jacobian[:split, :split] = basis @ moves
    coefficients[:split] /= np.sqrt(variance)
    return Pivot(
        coefficients,
        jacobian @ covariance @ jacobian.T,
        basis @ np.linalg.solve(metric, basis.T),
        float(np.trace(metric @ moves @ covariance[:split, :split] @ moves.T)),
    )
