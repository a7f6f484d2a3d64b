"""The bandwidth search: a walk from wide to narrow, with warm starts."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sim_efm.arrays import Array
from sim_efm.estimation import criteria
from sim_efm.estimation.equation import State, evaluate
from sim_efm.estimation.overlap import Guard
from sim_efm.estimation.problem import Problem
from sim_efm.estimation.solver import Chart, descend, solve
from sim_efm.estimation.starts import PILOT, WIDEST, Start

#: Bandwidths are for the Epanechnikov kernel; others are scaled to the same spread.
_LADDER = WIDEST * 0.5 ** np.array([0, *np.arange(1, 7.1, 0.5)])
#: Up to this many rows, or 50 for each coefficient, the folds refit β.
_REFIT_ROWS = 5000
#: Criteria are averaged with weights exp(−criterion / (_TEMPERATURE σ²)).
_TEMPERATURE = 16.0
#: The charge, in σ² for each coefficient, for information that is all noise in ĝ′.
_NOISE_CHARGE = 20.0
#: The weights lean towards the pilot bandwidth, with these log spreads below and above it.
_LEAN = (0.75, 0.5)
#: Below this many observations the criterion is so noisy that a bend needs more evidence.
_FEW_ROWS = 100

Tick = Callable[[], object]


@dataclass(frozen=True)
class Search:
    """The chosen bandwidth, and the criterion for each observation along the way.

    ``stop`` is "overlap" if the guard ended the search or would have, "widest" or
    "narrowest" at an end of the ladder, and otherwise empty.
    """

    bandwidth: float
    tried: Array
    criterion: Array
    stop: str


@dataclass(frozen=True)
class _Rung:
    bandwidth: float
    theta: Array
    criterion: float
    noise: float


def rounded(bandwidth: float) -> float:
    """Two significant digits, so that rounding error in a search does not change the fit."""
    return float(f"{bandwidth:.2g}")


def _ladder(problem: Problem, start: Start) -> tuple[Array, Array, float]:
    """The bandwidths to walk, the first θ, and the deviance past which a fit is hopeless.

    A curve that only a narrow window can see would lose its direction at a wide one.
    """
    ladder = _LADDER / problem.kernel.spread
    pilot = evaluate(problem, start.theta, PILOT / problem.kernel.spread, rough=True)
    margin = (60 + 6 * problem.size) * pilot.dispersion
    if start.from_glm and Guard(problem).dominated(start.theta):
        return ladder, start.line, np.inf
    if start.from_glm and _leads_there(problem, start, pilot):
        return ladder, start.line, pilot.deviance + margin
    limit = pilot.deviance + min(margin, 0.4 * (problem.null_deviance - pilot.deviance))
    first = 4
    while first and evaluate(problem, start.theta, ladder[first], rough=True).deviance < limit:
        first -= 1
    return ladder[min(first + 1, 4) :], start.theta, np.inf


def _leads_there(problem: Problem, start: Start, pilot: State) -> bool:
    """Whether the wide fits keep the direction. A few far rows can drag them elsewhere."""
    if problem.cosine(start.line, start.theta) ** 2 > 0.98:
        return True
    line = evaluate(problem, start.line, pilot.bandwidth, rough=True)
    return (line.deviance - pilot.deviance) / pilot.dispersion < 3 * problem.size + 20


def _walk(
    problem: Problem, theta: Array, ladder: Array, chart: Chart | None, tick: Tick
) -> Iterator[tuple[State, Chart, bool]]:
    """Refit roughly at each bandwidth, and say whether the guard has tripped."""
    guard, curve = Guard(problem), None
    for bandwidth in ladder:
        state = evaluate(problem, theta, bandwidth, curve, rough=True)
        state, chart = descend(state, 6, 1.0, chart if _is_large(problem) else None)
        if guard.dominated(state.theta):  # The guard must see the root itself.
            state = solve(problem, state.theta, bandwidth, 20, 0.1, chart).state
        theta, curve = state.theta, state.curve
        tick()
        yield state, chart, guard.trips(state)


def _is_large(problem: Problem) -> bool:
    return len(problem.y) > max(_REFIT_ROWS, 50 * problem.size)


def reach(
    problem: Problem, start: Start, bandwidth: float, obey_guard: bool, tick: Tick
) -> tuple[Search, Array, Chart]:
    """Walk down to a given bandwidth, or as far as the guard allows if it is obeyed."""
    ladder, theta, _ = _ladder(problem, start)
    ladder = np.append(ladder[ladder > 1.15 * bandwidth], bandwidth)
    if len(ladder) == 1:
        rivals = (start.line, start.theta)
        theta = min(rivals, key=lambda t: evaluate(problem, t, bandwidth, rough=True).deviance)
    stop, last = "", None
    for state, chart, tripped in _walk(problem, theta, ladder, None, tick):
        if tripped and state.bandwidth * problem.kernel.spread < WIDEST:
            stop = "overlap"
        if stop and obey_guard and last:
            break
        last = state.bandwidth, state.theta, chart
    assert last is not None
    return Search(float(last[0]), np.zeros(0), np.zeros(0), stop), last[1], last[2]


def choose(
    problem: Problem, sample: Problem, start: Start, rule: str, tick: Tick
) -> tuple[Search, Array, Chart]:
    """Search on the sample, and go on from there on all the rows if there are more."""
    ladder, theta, hopeless = _ladder(sample, start)
    search, theta, chart = _search(sample, theta, ladder, rule, hopeless, None, tick)
    if sample is problem:
        return search, theta, chart
    chart = chart.scaled(problem.w.sum() / sample.w.sum())
    if search.stop == "overlap":
        return search, theta, chart
    return _search(
        problem, theta, ladder[ladder < 1.2 * search.bandwidth], rule, np.inf, chart, tick
    )


def _search(
    problem: Problem,
    theta: Array,
    ladder: Array,
    rule: str,
    hopeless: float,
    chart: Chart | None,
    tick: Tick,
) -> tuple[Search, Array, Chart]:
    refits = rule == "cv" and not _is_large(problem)
    judge: Callable[[State, Chart, Array], float] = criteria.gcv
    if rule == "cv":
        judge = criteria.RefittedFolds(problem) if refits else criteria.CurveFolds(problem)
    rungs: list[_Rung] = []
    stop = "narrowest"
    for state, chart, tripped in _walk(problem, theta, ladder, chart, tick):  # noqa: B020
        value = judge(state, chart, theta) if state.deviance < hopeless else np.inf
        if tripped and rungs:
            tempting = not value > min(rung.criterion for rung in rungs) - 4 * state.dispersion
            stop = "overlap" if tempting else ""
            break
        # A criterion that does not refit β is blind to its overfitting, and pays for that too.
        noise = min(criteria.slope_noise(state, chart), 0.3) * (1.0 if refits else 1.5)
        rungs.append(_Rung(state.bandwidth, state.theta, value, noise))
        theta = state.theta
        if _has_turned(problem, rungs):
            stop = ""
            break
    assert chart is not None
    scored = [rung for rung in rungs if np.isfinite(rung.criterion)]
    bandwidth = _average(problem, scored, judge) if scored else rungs[-1].bandwidth
    if stop == "narrowest" and bandwidth > 1.3 * rungs[-1].bandwidth:
        stop = ""
    if bandwidth * problem.kernel.spread >= 0.97 * WIDEST:
        stop = stop if stop == "overlap" else "widest"
    values = np.array([rung.criterion for rung in scored]) / problem.observations
    search = Search(rounded(bandwidth), np.array([r.bandwidth for r in scored]), values, stop)
    wider = [rung for rung in rungs if rung.bandwidth >= 0.999 * bandwidth] or rungs[:1]
    return search, wider[-1].theta, chart


def _costs(problem: Problem, rungs: list[_Rung]) -> tuple[Array, Array]:
    """Each rung's criterion above the best in σ², and minus the log of its weight."""
    values = np.array([rung.criterion for rung in rungs])
    excess = (values - values.min()) / problem.dispersion(values.min())
    if problem.index_size == 1:  # No direction to estimate: only the curve matters.
        return excess, excess / 2
    noise = _NOISE_CHARGE * problem.index_size * np.array([rung.noise for rung in rungs])
    width = np.array([rung.bandwidth for rung in rungs]) * problem.kernel.spread
    lean = np.log(width / PILOT) / np.where(width < PILOT, *_LEAN)
    return excess, (excess + noise) / _TEMPERATURE + 0.5 * lean**2


def _has_turned(problem: Problem, rungs: list[_Rung]) -> bool:
    """Whether narrower bandwidths could no longer carry any weight."""
    scored = [rung for rung in rungs if np.isfinite(rung.criterion)]
    if len(scored) < 2 or scored[-1].bandwidth * problem.kernel.spread > PILOT:
        return False
    cost = _costs(problem, scored)[1]
    return bool(cost[-1] > max(cost.min() + 1.5, cost[-2]))


def _average(problem: Problem, rungs: list[_Rung], judge: object) -> float:
    """Average the log bandwidths by their support, unless the near-line is as good as any.

    The criterion is flat and noisy near its minimum. Its least value often falls where ĝ′
    is mostly noise, which costs the curve nothing and β a great deal.
    """
    excess, cost = _costs(problem, rungs)
    few = _FEW_ROWS / problem.observations
    gain, best = excess[0], rungs[int(excess.argmin())]
    if few > 1 and isinstance(judge, criteria.RefittedFolds):  # One row is no evidence of a bend.
        luck = judge.largest_gain(rungs[0].bandwidth, best.bandwidth)
        gain -= luck / problem.dispersion(best.criterion)
    if rungs[0].bandwidth * problem.kernel.spread >= 0.99 * WIDEST and gain < 0.5 + few**2:
        return rungs[0].bandwidth * max(few, 1.0)
    weights = np.exp(cost.min() - cost)
    return float(np.exp(weights @ np.log([rung.bandwidth for rung in rungs]) / weights.sum()))
