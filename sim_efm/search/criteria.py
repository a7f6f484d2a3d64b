"""Folds for cross-validation, and a rule of thumb for the bandwidth."""

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.equation.evaluation import Evaluation
from sim_efm.equation.problem import Problem

FOLDS = 5


def splits(problem: Problem, folds: Array) -> list[tuple[Problem, Problem]]:
    """Training and held-out rows for each fold that has both."""
    held = [folds == fold for fold in range(FOLDS)]
    return [
        (problem.take(~rows), problem.take(rows)) for rows in held if 0 < rows.sum() < len(rows) - 1
    ]


def rule_of_thumb(state: Evaluation) -> float:
    """Fan and Gijbels' (1996) rule, with a quartic standing in for the curve."""
    grid = state.grid
    weight = np.maximum(grid.total(state.weight), 1e-300)
    working = state.at_nodes(0) + grid.total(state.scores) / weight
    inner = np.abs(grid.nodes) < 3
    t, weight, working = grid.nodes[inner], weight[inner], working[inner]
    root = np.sqrt(weight)
    c = np.linalg.lstsq(np.vander(t, 5) * root[:, None], working * root, rcond=1e-10)[0]
    roughness = weight @ (12 * c[0] * t**2 + 6 * c[1] * t + 2 * c[2]) ** 2
    return float(1.719 * (state.dispersion * np.ptp(t) / (roughness + 1e-300)) ** 0.2)
