"""Group lasso and SCAD on the standardised index, as a penalised estimating equation.

With the index at unit variance and S = Σ wρ₂ĝ′², each group g of k columns solves

    F_g / S + ν (Σb)_g = P′(‖b_g‖) b_g / ‖b_g‖,

or is 0 if the left side is shorter than α√k. Dividing by S puts α on the scale of b.
The term in ν keeps the penalty from acting on the length of b, which is fixed.
"""

from dataclasses import dataclass, replace

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.equation.evaluation import Evaluation, evaluate
from sim_efm.equation.problem import Problem
from sim_efm.equation.rare_levels import no_penalty
from sim_efm.equation.subsamples import assign_folds, subsample, without_outliers
from sim_efm.search.bandwidth import Search, Tick
from sim_efm.search.controls import Controls
from sim_efm.search.criteria import FOLDS, held_out_deviance, splits
from sim_efm.search.estimate import estimate
from sim_efm.search.selection import Candidates, forward_search

_SCAD_A = 3.7
_PATH_LENGTH = 30
#: The path runs from a penalty above any unit-norm coefficient, down to this share of an error.
_HIGHEST, _LOWEST = 1.5, 0.3
#: With more columns than this, the pilot is a forward search on so many rows.
_MANY_COLUMNS, _FORWARD_ROWS = 60, 4000
#: The path ends once the columns fill this share of what the rows can bear.
_FULL = 0.6
_TOLERANCE = 0.01


@dataclass(frozen=True)
class Point:
    """The solution at one α. ``remaining`` is the last step, in standard errors."""

    alpha: float
    theta: Array
    state: Evaluation
    remaining: float

    @property
    def converged(self) -> bool:
        return self.remaining < _TOLERANCE


@dataclass(frozen=True)
class Path:
    """Solutions from the largest α to the smallest, and the one chosen."""

    alphas: Array
    thetas: Array
    criterion: Array
    chosen: Point
    search: Search


def fit_path(
    candidates: Candidates,
    penalty: str,
    alpha: float | None,
    rule: str,
    bandwidth: str | float,
    tick: Tick,
) -> Path:
    """Find a pilot, choose the bandwidth on its columns, and follow the path from it."""
    theta, search, error = _pilot(candidates, bandwidth)
    entry = error * np.sqrt(2 * np.log(len(candidates.sizes) + 1))
    alphas = np.geomspace(max(_HIGHEST, 2 * entry), _LOWEST * error, _PATH_LENGTH)
    if alpha is not None:
        between = (alphas > min(alpha, entry)) & (alphas < max(alpha, entry))
        alphas = np.unique(np.append(alphas[between], alpha))[::-1]
    follow = _Follower(penalty, search.bandwidth, entry, alpha is None, tick)
    thetas, deviances = follow.path(candidates, theta, alphas)
    alphas = alphas[: len(thetas)]
    sizes = np.count_nonzero(thetas[:, : len(candidates.group)], axis=1)
    if rule == "cv" and alpha is None:
        values = _cross_validate(candidates, follow, alphas)
    else:
        values = np.array(
            [candidates.criterion(*pair, rule) for pair in zip(deviances, sizes, strict=True)]
        )
    # Along SCAD's flat stretches, rounding must not decide: take the largest α of a tie.
    tie = 1e-3 * (candidates.problem.dispersion(values.min()) if rule == "cv" else 1.0)
    best = int(np.argmax(values <= values.min() + tie if alpha is None else alphas == alpha))
    chosen = follow.solve(candidates, thetas[best], alphas[best], steps=200)
    thetas[best] = chosen.theta
    return Path(alphas, thetas, values, chosen, search)


def _pilot(candidates: Candidates, bandwidth: str | float) -> tuple[Array, Search, float]:
    """A first θ, its bandwidth, and the typical standard error of a coefficient."""
    full = candidates.problem
    theta, start = np.ones(full.size), None
    if 10 * full.size > full.observations or full.size > _MANY_COLUMNS:
        theta = forward_search(
            replace(candidates, problem=subsample(without_outliers(full), _FORWARD_ROWS))
        )
    columns = candidates.columns_of(candidates.norms(theta) > 0)
    problem = candidates.narrowed(columns, white=True)
    if not theta.all():
        start = problem.normalised(problem.coordinates(theta[columns]))
    fit = estimate(problem, Controls(bandwidth=bandwidth, tol=0.01), start)
    state, theta = fit.root.state, np.zeros(full.size)
    theta[columns] = problem.basis @ state.theta
    return theta, fit.parts[0].search, min(float(np.sqrt(state.dispersion / _strength(state))), 1.0)


def _strength(state: Evaluation) -> float:
    return float(state.weight @ state.linear.slopes[0] ** 2) + 1e-6 * state.dispersion


@dataclass(frozen=True)
class _Follower:
    penalty: str
    bandwidth: float
    entry: float
    may_stop: bool
    tick: Tick

    def path(self, candidates: Candidates, pilot: Array, alphas: Array) -> tuple[Array, Array]:
        """Warm-start outwards from the α at which noise would begin to enter.

        Starting from the largest α, with one column, could lose a curve that needs several.
        """
        middle = int(np.abs(np.log(alphas + 1e-300) - np.log(self.entry)).argmin())
        points: dict[int, tuple[Array, float]] = {}
        problem = candidates.problem
        room = (
            min(problem.observations / 2, 200) if 2 * problem.size > problem.observations else 200
        )
        for steps in (range(middle, -1, -1), range(middle + 1, len(alphas))):
            theta = points[middle][0] if points else pilot
            for k in steps:
                self.tick()
                point = self.solve(candidates, theta, alphas[k])
                theta, points[k] = point.theta, (point.theta, point.state.deviance)
                if self.may_stop and k > middle and np.count_nonzero(theta) > room * _FULL:
                    break
        thetas, deviances = zip(*(points[k] for k in sorted(points)), strict=True)
        return np.array(thetas), np.array(deviances)

    def solve(self, candidates: Candidates, theta: Array, alpha: float, steps: int = 12) -> Point:
        """Proximal scoring on the groups that are in the model or want to enter it."""
        working, curve = candidates.norms(theta) > 0, None
        damping, last, remaining = 1.0, np.zeros(len(theta)), np.inf
        for steps_left in range(steps, -1, -1):
            columns = candidates.columns_of(working)
            problem = candidates.narrowed(columns)
            t = problem.index(theta[columns])
            spread = np.sqrt(problem.count @ t**2 / problem.observations)
            theta = np.append(
                theta[: len(candidates.group)] / spread, theta[len(candidates.group) :]
            )
            state = evaluate(problem, theta[columns], self.bandwidth, curve)
            if remaining < _TOLERANCE or not steps_left:
                break
            curve, strength = state.curves, _strength(state)
            limits = self._slopes(candidates.norms(theta), alpha * np.sqrt(candidates.sizes))
            along = candidates.problem.correlate(problem.count * t) / (
                spread * problem.observations
            )
            along[len(candidates.group) :] = 0.0
            score = candidates.score(state) / strength + (limits @ candidates.norms(theta)) * along
            excess = np.where(working, 0.0, candidates.norms(score) - limits)
            entering = np.argsort(-excess)[: min(10, np.count_nonzero(excess > 0))]
            working[entering] = True
            columns = candidates.columns_of(working)
            problem = candidates.narrowed(columns)
            curvature = replace(state, problem=problem).information / strength
            curvature += np.outer(along[columns], along[columns])
            groups = np.unique(candidates.group[columns[: problem.index_size]], return_inverse=True)
            step = np.zeros(len(theta))
            step[columns] = _proximal_step(
                curvature, score[columns], theta[columns], groups[1], limits[groups[0]]
            )
            remaining = float(
                np.sqrt(
                    max(float(step[columns] @ curvature @ step[columns]), 0.0)
                    * strength
                    / state.dispersion
                )
            )
            if step @ last < -0.5 * (last @ last):
                damping *= 0.5
            length = float(np.linalg.norm(step[: len(candidates.group)]))
            last, fraction = step, damping * min(1.0, 0.5 / max(length, 1e-12))
            zeroed = (theta + step == 0) & (fraction == 1 or remaining < 1)
            theta = np.where(zeroed, 0.0, theta + fraction * step)
            working = candidates.norms(theta) > 0
        return Point(float(alpha), theta, state, remaining)

    def _slopes(self, norms: Array, alphas: Array) -> Array:
        """The penalty's derivative for each group."""
        if self.penalty == "lasso":
            return alphas
        return np.clip((_SCAD_A * alphas - norms) / (_SCAD_A - 1), 0.0, alphas)


def _proximal_step(
    curvature: Array, score: Array, theta: Array, group: Array, limits: Array
) -> Array:
    """Minimise ½δᵀHδ − scoreᵀδ + Σ limit ‖θ_g + δ_g‖, by accelerated proximal gradient.

    The unpenalised linear part is solved for exactly, so its scale does not slow the rest.
    """
    size = len(group)
    own = curvature[size:, size:]
    eliminate = np.linalg.solve(
        own + np.eye(len(own)) * (1e-10 * np.trace(own) + 1e-300),
        np.column_stack((curvature[size:, :size], score[size:])),
    )
    reduced = curvature[:size, :size] - curvature[:size, size:] @ eliminate[:, :-1]
    target = score[:size] - curvature[:size, size:] @ eliminate[:, -1] + reduced @ theta[:size]
    rate = 1.0 / np.linalg.eigvalsh(reduced)[-1]
    b = ahead = theta[:size]
    momentum = 0
    for _ in range(300):
        free = ahead + rate * (target - reduced @ ahead)
        norms = np.sqrt(np.bincount(group, free * free)) + 1e-300
        new = free * np.maximum(1 - rate * limits / norms, 0.0).take(group)
        change = new - b
        momentum = 0 if (ahead - new) @ change > 0 else momentum + 1
        b, ahead = new, new + change * (momentum / (momentum + 3))
        if change @ change <= 1e-8 * np.sum((b - theta[:size]) ** 2):
            break
    step = (b if b.any() else theta[:size]) - theta[:size]
    return np.append(step, eliminate[:, -1] - eliminate[:, :-1] @ step)


def _cross_validate(candidates: Candidates, follow: _Follower, alphas: Array) -> Array:
    """Held-out deviance along the path. Each fold finds its own pilot, or it would leak."""
    total = np.zeros(len(alphas))
    for train, test in splits(candidates.problem, assign_folds(candidates.problem, FOLDS)):
        fold = replace(candidates, problem=train)
        thetas = follow.path(fold, _pilot(fold, follow.bandwidth)[0], alphas)[0]
        total[len(thetas) :] = np.inf
        for k, theta in enumerate(thetas):
            curve = evaluate(train, theta, follow.bandwidth, rough=True).curve
            total[k] += held_out_deviance(test, theta, curve).sum()
    return total


def standardise(problem: Problem, group: Array) -> Candidates:
    """Multiply the basis into the columns, so that a selection is a choice of columns."""
    discrete = problem.discrete[np.abs(problem.basis).argmax(axis=0)]
    flat = replace(
        problem,
        columns=np.asfortranarray(problem.whitened()),
        centre=np.zeros(problem.size),
        basis=np.eye(problem.size),
        index_columns=problem.index_size,
        discrete=discrete,
        level_penalty=no_penalty(problem.size),
    )
    return Candidates(flat, np.unique(group, return_inverse=True)[1])
