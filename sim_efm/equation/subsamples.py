"""A problem on fewer rows: without its outliers, on a sample, or cut into folds.

Rows are drawn by their hashes, so neither a seed nor the order of the rows has any effect.
"""

from __future__ import annotations

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.equation.problem import Problem

#: A sample keeps about so many rows of each level that has a curve of its own.
_LEVEL_ROWS = 100
#: And about so many of each absorbed level or matched set that it draws, which loses a twentieth.
_BLOCK_ROWS = 20
#: The bandwidth search begins on about this many rows.
_SEARCH_ROWS = 40_000
#: If a larger share of the rows than this is outlying, they are the data, and stay in a search.
_MOST_OUTLIERS = 0.25
#: Hashes with about this spread are uniform, and cut even folds without a sort.
_UNIFORM_SD = 12**-0.5


def without_outliers(problem: Problem) -> Problem:
    """Without the outlying rows, any one of which could steer a search to ignore its column."""
    few = 0 < np.count_nonzero(problem.outliers) < _MOST_OUTLIERS * len(problem.outliers)
    kept = problem.loss.informative(~problem.outliers) if few else problem.outliers
    return problem.take(kept) if few and can_spare(problem, kept) else problem


def can_spare(problem: Problem, kept: Array) -> bool:
    """Whether these rows alone still have a response that varies, and every level."""
    if (
        problem.level is not None
        and np.bincount(problem.level[kept], minlength=problem.levels).min() < 2
    ):
        return False
    return problem.loss.varies(kept)


def subsample(problem: Problem, size: int) -> Problem:
    """About ``size`` rows, drawn by their hashes, with their weights: a smaller data set."""
    if problem.rows <= 1.25 * size:
        return problem
    # The hashes' later digits, so that the sample is spread over every fold.
    share: Array | float = size / problem.rows
    if problem.level is not None:  # A small level keeps enough rows for its curve.
        share = np.maximum(share, _LEVEL_ROWS / np.bincount(problem.level))[problem.level]
    if (blocks := problem.loss.blocks) is None:
        rows = np.flatnonzero(problem.hashes * 25 % 1 < share)
    else:  # Some of the blocks, and enough rows in each to tell its nuisance.
        within = np.clip(_BLOCK_ROWS * (blocks.max() + 1) / problem.rows, share, 1.0)
        drawn = (np.bincount(blocks, problem.hashes) * 7 % 1)[blocks] < share / within
        rows = np.flatnonzero(problem.loss.informative(drawn & (problem.hashes * 25 % 1 < within)))
    return (
        problem.take(rows)
        if 0.5 * size < len(rows) < 2 * size and can_spare(problem, rows)
        else problem
    )


def search_sample(problem: Problem) -> Problem:
    """The rows on which the bandwidth search begins."""
    return subsample(problem, max(_SEARCH_ROWS, 200 * problem.size))


def assign_folds(problem: Problem, count: int) -> Array:
    """A fold for each row. Rows with the same hash share one."""
    if len(problem.hashes) > 20_000 and problem.hashes.std() > 0.95 * _UNIFORM_SD:
        return (problem.hashes * count).astype(np.intp)
    order = problem.hashes.argsort()
    rank = np.append(0, (np.diff(problem.hashes[order]) > 1e-7).cumsum())
    folds = np.empty(len(order), dtype=np.intp)
    folds[order] = rank * count // (rank[-1] + 1)
    return folds
