"""What a bandwidth is judged by: cross-validation, GCV, and the noise in ĝ′."""

from dataclasses import replace

import numpy as np

from sim_efm.arrays import Array
from sim_efm.estimation.binning import make_grid
from sim_efm.estimation.equation import State, evaluate, held_out_deviance
from sim_efm.estimation.problem import Problem
from sim_efm.estimation.solver import Chart, descend
from sim_efm.estimation.tether import slack

FOLDS = 5


def splits(problem: Problem, folds: Array) -> list[tuple[Problem, Problem]]:
    """Training and held-out rows for each fold that has both."""
    held = [folds == fold for fold in range(FOLDS)]
    return [
        (problem.take(~rows), problem.take(rows)) for rows in held if 0 < rows.sum() < len(rows) - 1
    ]


class RefittedFolds:
    """Held-out deviance with β refitted in each fold.

    β fitted to all the rows would overfit a narrow bandwidth, which would then look
    better still. Each fold keeps its own β from one bandwidth to the next.
    """

    def __init__(self, problem: Problem) -> None:
        self._splits = splits(problem, problem.folds(FOLDS))
        self._thetas: list[Array] = []
        self._losses: dict[float, list[Array]] = {}

    def __call__(self, state: State, chart: Chart, previous: Array) -> float:
        self._thetas = self._thetas or [previous] * len(self._splits)
        losses, chart = [], chart.scaled(1 - 1 / FOLDS)
        for k, (train, test) in enumerate(self._splits):
            fit = evaluate(train, self._thetas[k], state.bandwidth, state.curve, rough=True)
            fit = descend(fit, 3, 1.5, chart)[0]
            self._thetas[k] = fit.theta
            losses.append(held_out_deviance(test, fit.theta, fit.curve))
        self._losses[state.bandwidth] = losses
        return sum(part.sum() for part in losses) if losses else state.deviance

    def largest_gain(self, wide: float, narrow: float) -> float:
        """The most that a single observation gains from one bandwidth to another."""
        folds = zip(self._losses[wide], self._losses[narrow], self._splits, strict=True)
        return max((((a - b) / test.count).max() for a, b, (_, test) in folds), default=0.0)


class CurveFolds:
    """Held-out deviance with only the curve refitted, for data that β cannot overfit."""

    def __init__(self, problem: Problem) -> None:
        self._folds = problem.folds(FOLDS)

    def __call__(self, state: State, chart: Chart, previous: Array) -> float:
        problem, folds = _along_index(state, self._folds)
        theta, bandwidth = np.ones(1), state.bandwidth
        own = held_out_deviance(problem, theta, state.curve).sum()
        parts = [
            held_out_deviance(
                test, theta, evaluate(train, theta, bandwidth, state.curve, True).curve
            )
            for train, test in splits(problem, folds)
        ]
        # Pooling rows shifts a deviance by a constant, which the difference removes.
        return state.deviance + (sum(part.sum() for part in parts) - own if parts else 0.0)


def _along_index(state: State, folds: Array) -> tuple[Problem, Array]:
    """The one-column problem of y on the index, with neighbours in a fold pooled."""
    problem, grid = state.problem, state.smooth.grid
    t, shift = grid.read(grid.nodes), problem.shift(state.theta)
    y, w, count = problem.y, problem.w, problem.count
    if shift is not None and problem.quasi.linear:
        y, shift = y - shift, None
    if shift is None:
        cell = make_grid(t, grid.spacing / 4).left * FOLDS + folds
        total = np.bincount(cell, w)
        used = total.nonzero()[0]
        t, y = (np.bincount(cell, w * values)[used] / total[used] for values in (t, y))
        w, count, folds = total[used], np.bincount(cell, count)[used], used % FOLDS
    return replace(
        problem,
        columns=t[:, None],
        centre=np.zeros(1),
        basis=np.ones((1, 1)),
        index_columns=1,
        index_size=1,
        y=y,
        w=w,
        count=count,
        offset=shift,
        lots=folds,
        wild=np.zeros(len(folds), dtype=bool),
        tether=slack(1),
    ), folds


def gcv(state: State, chart: Chart, previous: Array) -> float:
    used = (state.edf + state.problem.size - 1) / state.problem.observations
    return state.deviance / max(1 - used, 0.05) ** 2


def slope_noise(state: State, chart: Chart) -> float:
    """The share of the information about β that is only the sampling noise of ĝ′.

    Standard errors take that noise for signal, so tests turn liberal as it grows.
    """
    if state.problem.index_size == 1:
        return 0.0
    smoother = state.projection
    noise = state.dispersion * (smoother.weight @ smoother.variance(slope=True))
    in_index = (chart.axes[: state.problem.index_size] ** 2).sum(axis=0)
    spread = in_index @ (1 / (chart.information + state.dispersion)) / in_index.sum()
    return float(min(noise * spread, 1.0))


def rule_of_thumb(state: State) -> float:
    """Fan and Gijbels' (1996) rule, with a quartic standing in for the curve."""
    grid = state.smooth.grid
    weight = np.maximum(grid.total(state.weight), 1e-300)
    working = state.curve.value + grid.total(state.residual) / weight
    inner = np.abs(grid.nodes) < 3
    t, weight, working = grid.nodes[inner], weight[inner], working[inner]
    root = np.sqrt(weight)
    c = np.linalg.lstsq(np.vander(t, 5) * root[:, None], working * root, rcond=1e-10)[0]
    roughness = weight @ (12 * c[0] * t**2 + 6 * c[1] * t + 2 * c[2]) ** 2
    return float(1.719 * (state.dispersion * np.ptp(t) / (roughness + 1e-300)) ** 0.2)
