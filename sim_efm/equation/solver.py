"""Fisher scoring for the root of the estimating equation.

The root is not the least deviance, least of all when the model is wrong. So the
solver descends on the deviance while that helps, then finishes on the equation itself.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sim_efm.common.algebra import eigen, inverse_root
from sim_efm.common.arrays import Array
from sim_efm.equation.evaluation import Bandwidth, Evaluation, evaluate
from sim_efm.equation.problem import MANY_COORDINATES, Problem

TOLERANCE = 1e-4
MAX_ITERATIONS = 200
_LONGEST_STEP = 0.7


@dataclass(frozen=True)
class Step:
    """One line of a fit's history. ``remaining`` is the next step in standard errors."""

    phase: str
    theta: Array
    deviance: float
    remaining: float


@dataclass(frozen=True)
class Root:
    state: Evaluation
    converged: bool
    history: tuple[Step, ...]


@dataclass(frozen=True)
class Chart:
    """Tangent axes at ``origin`` of unit stiffness, on which the information is diagonal.

    One chart serves many steps, folds and bandwidths, which spares their n·d² cost.
    """

    origin: Array
    axes: Array
    information: Array

    @classmethod
    def at(cls, state: Evaluation) -> Chart:
        problem = state.problem
        tangent = problem.tangent_basis(state.theta)
        if not tangent.shape[1]:
            return cls(state.theta, tangent, np.zeros(0))
        if (
            problem.size > MANY_COORDINATES
            and (chart := cls._triangular(state, tangent)) is not None
        ):
            return chart
        rigid = len(problem.tether.leverage)
        values, vectors = eigen(
            tangent.T @ state.information @ tangent,
            tangent.T @ problem.stiffness @ tangent if rigid else None,
        )
        return cls(state.theta, tangent @ vectors, np.maximum(values, 0.0))

    @classmethod
    def _triangular(cls, state: Evaluation, tangent: Any) -> Chart | None:
        """Cholesky's axes, at a twentieth of the cost. They are not at right angles."""
        information, least = tangent.T @ state.information @ tangent, 1e-3 * state.dispersion
        np.einsum("ii->i", information)[:] += least
        if (root := inverse_root(information)) is None:
            return None
        del information
        axes, tether = tangent @ root, state.problem.tether
        squares = np.einsum("ij,ij->j", axes, axes)
        lengths = squares + 0.25 * tether.leverage @ (tether.centres @ axes) ** 2
        axes /= np.sqrt(lengths)
        return cls(state.theta, axes, np.maximum(1 - least * squares, 0.0) / lengths)

    def scaled(self, factor: float) -> Chart:
        return replace(self, information=self.information * factor)

    def errors(self, dispersion: float) -> Array:
        """The standard error along each axis; at most 10, where there is no information."""
        return 1.0 / np.sqrt(self.information / dispersion + 0.01)

    def remaining(self, state: Evaluation) -> float:
        """The length of the scoring step, in standard errors."""
        pull = state.score @ self.axes * self.errors(state.dispersion) / state.dispersion
        return float(np.sqrt(pull @ pull))

    def step(self, state: Evaluation) -> Array:
        """The scoring step, damped as Levenberg and Marquardt do until it is short."""
        pull, damping = state.score @ self.axes, state.dispersion
        while True:
            step = pull / (self.information + damping)
            if not step @ step > _LONGEST_STEP**2:
                return self.axes @ step
            damping *= 4


def descend(
    state: Evaluation,
    steps: int,
    enough: float = 0.5,
    chart: Chart | None = None,
    history: list[Step] | None = None,
    rough: bool = True,
    until: Callable[[Evaluation], bool] = lambda _: False,
) -> tuple[Evaluation, Chart | None]:
    """Take scoring steps while they lower the deviance and exceed ``enough`` errors."""
    problem = state.problem
    for _ in range(steps):
        if until(state):
            break
        if chart is None or problem.cosine(chart.origin, state.theta) < 0.98:
            chart = Chart.at(state)
        remaining = chart.remaining(state)
        if remaining < enough:
            break
        step = chart.step(state)
        for fraction in (1.0, 0.4, 0.1):
            theta = problem.normalised(state.theta + fraction * step)
            trial = state.moved(theta, rough)
            if trial.objective < state.objective:
                break
        else:
            break
        if history is not None:
            history.append(Step("scoring", state.theta, state.deviance, remaining))
        gain, state = (state.objective - trial.objective) / trial.dispersion, trial
        if fraction < 1:
            chart = None
        if gain < 0.5 * enough**2:
            break
    return state, chart


def solve(
    problem: Problem,
    theta: Array,
    bandwidth: Bandwidth,
    maxiter: int = MAX_ITERATIONS,
    tol: float = TOLERANCE,
    chart: Chart | None = None,
) -> Root:
    """Find the root near ``theta``: converged when under ``tol`` standard errors remain."""
    return solve_from(evaluate(problem, theta, bandwidth), maxiter, tol, chart)


def solve_from(state: Evaluation, maxiter: int, tol: float, chart: Chart | None) -> Root:
    history: list[Step] = []
    state, chart = descend(state, min(maxiter, 30), 2.0, chart, history, rough=False)
    chart, attempt = chart or Chart.at(state), 0
    while True:
        budget = maxiter - len(history)
        if budget > 0 and chart.remaining(state) >= tol:
            state = _finish(state, chart, min(budget, 40), tol, history, symmetric=attempt % 2 == 0)
        if chart.origin is not state.theta:
            chart = Chart.at(state)
        remaining = chart.remaining(state)
        if remaining < tol or len(history) >= maxiter or not np.isfinite(remaining):
            history.append(Step("scoring", state.theta, state.deviance, remaining))
            return Root(state, bool(remaining < tol), tuple(history))
        attempt += 1


def _finish(
    state: Evaluation, chart: Chart, steps: int, tol: float, history: list[Step], symmetric: bool
) -> Evaluation:
    """Quasi-Newton steps on the equation, in units of standard errors.

    F is nearly a gradient, so BFGS follows it uphill through places where ‖F‖ has a
    local minimum; the line search needs only the sign of F along the step. Broyden's
    update (``symmetric=False``) takes over where F turns too much for that.
    """
    problem, dispersion, origin = state.problem, state.dispersion, state.theta
    errors = chart.errors(dispersion)
    axes = chart.axes
    inverse = np.diag(1.0 / (errors**2 * (chart.information / dispersion + 1.0)))
    position, pull = np.zeros(len(errors)), state.score @ axes * errors / dispersion
    for _ in range(steps):
        remaining = float(np.sqrt(pull @ pull))
        if remaining < 0.5 * tol:
            break
        history.append(Step("scoring", state.theta, state.deviance, remaining))
        step = inverse @ pull
        step *= min(1.0, 0.5 * _LONGEST_STEP / np.linalg.norm(step * errors))
        for retries_left in range(4, -1, -1):
            theta = problem.normalised(origin + axes @ (errors * (position + step)))
            trial = state.moved(theta)
            new_pull = trial.score @ axes * errors / dispersion
            before, after = pull @ step, new_pull @ step
            if symmetric:
                shrink = 1.0 if after > -0.7 * before else max(before / (before - after), 0.1)
            else:
                shrink = 1.0 if new_pull @ new_pull < 4 * remaining**2 else 0.3
            if shrink == 1.0 or not retries_left:
                break
            step *= shrink
        inverse = (_bfgs if symmetric else _broyden)(inverse, step, pull - new_pull)
        state, position, pull = trial, position + step, new_pull
        if problem.cosine(origin, state.theta) < 0.9:
            break
    return state


def _bfgs(inverse: Array, step: Array, change: Array) -> Array:
    """Update the inverse Jacobian; where F does not bend back, lengthen the next step."""
    bend, image = step @ change, inverse @ change
    if bend <= 0.05 * np.linalg.norm(step) * np.linalg.norm(change):
        return inverse + np.outer(step, step) / (step @ np.linalg.solve(inverse, step))
    half = (0.5 * (1 + change @ image / bend) * step - image) / bend
    inverse += np.array([step, half]).T @ np.array([half, step])
    return inverse


def _broyden(inverse: Array, step: Array, change: Array) -> Array:
    row = step @ inverse
    bend = row @ change
    if abs(bend) <= 1e-8 * (step @ step):
        return inverse
    return inverse + np.outer(step - inverse @ change, row) / bend
