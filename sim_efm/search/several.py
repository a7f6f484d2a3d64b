"""Starts and bandwidths for a sum of indices.

Given the other parts, each index is a single-index problem: in the working response if rows can be
binned, and otherwise in the loss itself, with those parts as an offset. So each in turn gets the
search that a plain model would, and joint steps follow each round.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from sim_efm.common.arrays import Array
from sim_efm.equation.evaluation import Evaluation, evaluate
from sim_efm.equation.problem import Problem
from sim_efm.equation.solver import FOR_A_LINE, descend
from sim_efm.equation.subsamples import subsample
from sim_efm.loss.base import Loss
from sim_efm.loss.glm import least_squares
from sim_efm.search.bandwidth import Search
from sim_efm.search.line import glm_start
from sim_efm.smoothing.local import STRAIGHT

#: Indices that share columns trade directions for a few rounds. Others settle in two.
_ROUNDS, _ROUNDS_IF_SHARED = 2, 4
#: They also need more joint steps between rounds.
_IF_SHARED = (12, 1.0)


@dataclass(frozen=True)
class Tuned:
    """One index's direction and bandwidth, and the starts that were tried for it."""

    theta: Array
    search: Search
    starts: tuple[tuple[str, float, float], ...]


#: Searches a single-index problem, the k-th, from a direction or afresh.
Tune = Callable[[Problem, int, Array | None], Tuned]


def alone(problem: Problem, k: int, loss: Loss, offset: Array | None = None) -> Problem:
    """The k-th index by itself, under another loss."""
    part = problem.parts[k]
    basis = problem.basis[part.columns, part.coordinates]
    return replace(
        problem,
        columns=problem.columns[:, part.columns],
        centre=problem.centre[part.columns],
        basis=basis,
        index_columns=len(basis),
        index_size=basis.shape[1],
        cuts=(),
        loss=loss,
        offset=offset,
        discrete=problem.discrete[part.columns],
        level_penalty=problem.level_penalty.of_part(k, part.coordinates),
        units=replace(problem.units, trials=False),
        level=None if k else problem.level,
        levels=1 if k else problem.levels,
        shapes=problem.shapes[k : k + 1],
        in_sum=True,
        line=None,
        narrowest=0.0 if k else problem.narrowest,
        modifier=problem.modifier and not k,
    )


def shares_columns(problem: Problem) -> bool:
    """Whether two parts, of the indices and the linear part, share a combination of columns."""
    if problem.coded:  # The search holds such a linear part still.
        problem = problem.given_linear(np.zeros(problem.size))
    spans = [part.coordinates for part in problem.parts] + [slice(problem.index_size, problem.size)]
    spans = [span for span in spans if span.stop > span.start]
    spans = spans[problem.modifier :]  # Its curves are told apart from the rest by their levels.
    if len(spans) <= 1:
        return False
    columns = subsample(problem, max(2500, 30 * problem.size)).whitened()
    bases = np.hstack([linalg.orth(columns[:, s] - columns[:, s].mean(axis=0)) for s in spans])
    return bool(np.linalg.eigvalsh(bases.T @ bases)[0] < 1e-9)


def _first_pass(problem: Problem) -> tuple[Array, list[Array], Array, Array]:
    """A rough GLM: its θ, each index's part of it, its working residual and its weights.

    What two indices could both explain goes to the earlier one.
    """
    if not problem.loss.binnable:
        line = descend(evaluate(problem, glm_start(problem), STRAIGHT, rough=True), *FOR_A_LINE)[0]
        return (line.theta.copy(), *_working(line))
    design, family = problem.whitened(), problem.family
    offset = np.zeros(problem.rows) if problem.offset is None else problem.offset
    eta = problem.loss.start()
    ridge = np.full(problem.size, 1e-12)
    for k, part in enumerate(problem.parts):
        ridge[part.coordinates] = 1e-10 * 30.0 ** min(k, 4)
    for _ in range(1 if family.quadratic else 4):
        _, residual, weight, _ = problem.loss.scores(eta)
        response, weight = family.clip(eta) + residual / weight - offset, weight
        centred = design - weight @ design / weight.sum()
        gram = (centred.T * weight) @ centred
        theta = np.linalg.solve(
            gram + np.diag(ridge * np.diag(gram) + 1e-300), (weight * response) @ centred
        )
        eta = centred @ theta + weight @ response / weight.sum() + offset
    parts = [centred[:, part.coordinates] @ theta[part.coordinates] for part in problem.parts]
    return problem.normalised(theta), parts, response - eta + offset, weight


def _working(state: Evaluation) -> tuple[list[Array], Array, Array]:
    parts = [grid.read(state.at_nodes(k)) for k, (grid, _) in enumerate(state.linear.own)]
    return parts, state.scores / state.weight, state.weight


def search(
    few: Problem, whole: Problem, tune: Tune, start: Array | None
) -> tuple[Array, Sequence[Tuned]]:
    """The first rounds use ``few`` of the rows, and the last one the ``whole``."""
    theta, parts, residual, weight = _first_pass(few)
    given, shared = start is not None, shares_columns(few)
    theta = theta if start is None else start.copy()
    found: list[Tuned] = []
    state: Evaluation | None = None
    rounds = _ROUNDS_IF_SHARED if shared else _ROUNDS
    for turn in range(rounds):
        problem = whole if turn == rounds - 1 else few
        if state is not None:
            if problem is not state.problem:
                state = evaluate(problem, theta, state.bandwidths, state.curves, rough=True)
            parts, residual, weight = _working(state)
        before, found = found, []
        for k, part in enumerate(problem.parts):
            if problem.loss.binnable:
                own = alone(problem, k, least_squares(parts[k] + residual, weight))
            else:
                shift = problem.shift(theta)
                rest = sum(parts, np.zeros(problem.rows) if shift is None else shift)
                own = alone(problem, k, problem.loss, rest - parts[k])
            # A straight curve may have hidden its direction until the others were fitted.
            afresh = not given and (
                not before or before[k].search.bandwidth >= STRAIGHT or (shared and turn == 1)
            )
            tuned = tune(own, k, None if afresh else theta[part.coordinates])
            found.append(
                replace(tuned, starts=tuned.starts or (before[k].starts if before else ()))
            )
            theta[part.coordinates] = tuned.theta
            fit = evaluate(own, tuned.theta, tuned.search.bandwidth)
            curve = fit.grid.read(fit.at_nodes(0))
            parts[k], residual = curve, parts[k] + residual - curve
        if turn < rounds - 1:
            widths = tuple(tuned.search.bandwidth for tuned in found)
            state = evaluate(problem, theta, widths, state.curves if state else None, rough=True)
            state = descend(state, *(_IF_SHARED if shared else FOR_A_LINE))[0]
            theta = state.theta.copy()
    return theta, found
