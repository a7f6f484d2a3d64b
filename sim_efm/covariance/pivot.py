"""The estimate on the scale where Wald tests are taken."""

from dataclasses import dataclass

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.equation.problem import Problem


@dataclass(frozen=True)
class Pivot:
    """Coefficients and their covariance where the index has unit variance.

    ``precision`` is the inverse of the covariance matrix of each index's columns. ``turn`` is
    the total variance of an index's direction, its squared angular error: the largest, if several.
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
    jacobian, coefficients = np.eye(len(covariance)), problem.basis @ theta
    precision, turn = np.zeros((problem.index_columns,) * 2), 0.0
    rows = np.flatnonzero(ignored)
    for part in problem.parts:
        own, b = part.columns, theta[part.coordinates]
        basis = problem.basis[own, part.coordinates]
        points = (problem.columns[rows, own] - problem.centre[own]) @ basis
        metric = np.eye(len(b)) - 0.99 * (points.T * ignored[rows]) @ points
        to_whitened, used = np.zeros(basis.T.shape), basis.any(axis=1)
        lengths = np.linalg.norm(basis[used], axis=1)
        to_whitened[:, used] = np.linalg.pinv(basis[used] / lengths[:, None]) / lengths
        variance = b @ metric @ b
        moves = (
            (np.eye(len(b)) - np.outer(b, metric @ b) / variance) @ to_whitened / np.sqrt(variance)
        )
        jacobian[own, own], precision[own, own] = (
            basis @ moves,
            basis @ np.linalg.solve(metric, basis.T),
        )
        coefficients[own] /= np.sqrt(variance)
        turn = max(turn, float(np.trace(metric @ moves @ covariance[own, own] @ moves.T)))
    return Pivot(coefficients, jacobian @ covariance @ jacobian.T, precision, turn)
