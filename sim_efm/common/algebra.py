"""Matrix algebra. Factorisations come straight from LAPACK, since a search needs dozens."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from sim_efm.common.arrays import Array


def dense(matrix: Any) -> Array:
    """A matrix that may be sparse, as an array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def eigen(matrix: Array, metric: Array | None = None) -> tuple[Array, Array]:
    """Rising eigenvalues of a symmetric matrix, and eigenvectors of unit length in a metric."""
    values, vectors, failed = (
        lapack.dsyevd(matrix) if metric is None else lapack.dsygvd(matrix, metric)
    )
    if failed:
        raise np.linalg.LinAlgError("The eigenvalues did not converge.")
    return values, vectors


def inverse_root(matrix: Array) -> Array | None:
    """The upper triangle R with RᵀMR = I. None unless the matrix is positive definite."""
    factor, failed = lapack.dpotrf(matrix)
    return None if failed or not matrix.size else lapack.dtrtri(factor, overwrite_c=True)[0]


def transformed(covariance: Array, jacobian: Array) -> Array:
    """J C Jᵀ, for a J that moves the leading coefficients and leaves the others."""
    size, out = len(jacobian), covariance.copy()
    out[:size] = jacobian @ out[:size]
    out[:, :size] = out[:, :size] @ jacobian.T
    return out
