"""The estimate on the scale where Wald tests are taken."""

from dataclasses import dataclass

import numpy as np

from sim_efm.common.algebra import transformed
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


def ignored_spread(problem: Problem, weights: Array) -> Array:
    """The part of the index columns' covariance that rows with these weights make up."""
    rows, own = np.flatnonzero(weights), slice(problem.index_columns)
    if not len(rows):
        return np.zeros((1, 1))
    points = problem.columns[:, own][rows] - problem.centre[own]
    return (points.T * weights[rows]) @ points


def make_pivot(problem: Problem, theta: Array, covariance: Array, ignored: Array) -> Pivot:
    """``ignored`` is the `ignored_spread` of the rows in separated levels.

    A separated level's coefficient is barely determined. If its rows helped to fix the
    scale, its error would leak into the test of every other column.
    """
    jacobian, coefficients = np.eye(problem.index_columns), problem.basis @ theta
    precision, turn = np.zeros((problem.index_columns,) * 2), 0.0
    ignored = np.broadcast_to(ignored, precision.shape)
    for part in problem.parts:
        own, b = part.columns, theta[part.coordinates]
        basis = problem.basis[own, part.coordinates]
        metric = np.eye(len(b)) - 0.99 * basis.T @ ignored[own, own] @ basis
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
    return Pivot(coefficients, transformed(covariance, jacobian), precision, turn)
