"""The bandwidth search: a walk from wide to narrow, with warm starts.

Each bandwidth is charged its held-out deviance, and then the curve's complexity once more.
Held-out deviance balances the bias and the noise of ĝ, but β̂ depends on ĝ′, which is noisier.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.covariance.leverage import Leverage
from sim_efm.equation.evaluation import Evaluation, evaluate
from sim_efm.equation.problem import Problem
from sim_efm.equation.solver import TangentBasis, descend, solve
from sim_efm.search.overlap import OverlapCheck
from sim_efm.search.starts import PILOT, WIDEST, Start

#: Bandwidths are for the Epanechnikov kernel; others are scaled to the same spread.
_LADDER = WIDEST * 0.5 ** np.array([0, *np.arange(1, 7.6, 0.5)])
#: Beyond this many rows, and 50 for each coefficient, β̂ can hardly overfit.
_MANY_ROWS = 5000
#: A rung within this many σ² of the best is as good as it.
_TURNED = 4.0
#: β̂ overfits about this many times more than its variance alone suggests, since it also moves
#: rows onto the wiggles of ĝ. Set by simulation; from 5 to 10 it makes little difference.
_OVERFIT = 8.0

Tick = Callable[[], object]


class Stop(Enum):
    """How a search ended."""

    INSIDE = ""
    STRAIGHT = "straight"  # The data shows no bend.
    OVERLAP = "overlap"  # The guard ended it, or would have.
    WIDEST = "widest"
    NARROWEST = "narrowest"
    WIDENED = "widened"  # The equation had no sound root at the bandwidth first chosen.


@dataclass(frozen=True)
class Search:
    """The chosen bandwidth, and the cost for each observation along the way."""

    bandwidth: float
    tried: Array
    criterion: Array
    stop: Stop


@dataclass(frozen=True)
class Rung:
    """A rough fit at one bandwidth. ``cost`` is in units of deviance."""

    leverage: Leverage
    cost: float

    @property
    def state(self) -> Evaluation:
        return self.leverage.state


@dataclass(frozen=True)
class Choice:
    """The outcome of a search, with the nearest fit and its axes for the solver to start from."""

    search: Search
    rung: Rung
    tangent: TangentBasis


def rounded(bandwidth: float) -> float:
    """Two significant digits, so that rounding error in a search does not change the fit."""
    return float(f"{bandwidth:.2g}")


def _ladder(problem: Problem, start: Start) -> tuple[Array, Array, float]:
    """The bandwidths to walk, the first θ, and the deviance past which a fit is hopeless.

    A curve that only a narrow window can see would lose its direction at a wide one.
    """
    ladder = _LADDER / problem.kernel.spread
    pilot = start.pilot
    if pilot is None or pilot.problem.loss is not problem.loss or any(pilot.problem.shapes):
        pilot = evaluate(problem, start.theta, PILOT / problem.kernel.spread, rough=True)
    margin = (60 + 6 * problem.size) * pilot.dispersion
    if start.from_glm and OverlapCheck(problem).dominated(start.theta):
        return ladder, start.line, np.inf
    if start.from_glm and _leads_there(problem, start, pilot):
        return ladder, start.line, pilot.deviance + margin
    limit = pilot.deviance + min(margin, 0.4 * (problem.loss.null_deviance - pilot.deviance))
    first = 3  # The next narrower rung is the first below the pilot's own bandwidth.
    while first and evaluate(problem, start.theta, ladder[first], rough=True).deviance < limit:
        first -= 1
    return ladder[min(first + 1, 4) :], start.theta, np.inf


def _leads_there(problem: Problem, start: Start, pilot: Evaluation) -> bool:
    """Whether the wide fits keep the direction. A few far rows can drag them elsewhere."""
    if problem.cosine(start.line, start.theta) ** 2 > 0.98:
        return True
    line = evaluate(problem, start.line, pilot.bandwidth, rough=True)
    return (line.deviance - pilot.deviance) / pilot.dispersion < 3 * problem.size + 20


def _walk(
    problem: Problem, theta: Array, ladder: Array, tangent: TangentBasis | None, tick: Tick
) -> Iterator[tuple[Evaluation, TangentBasis, bool]]:
    """Refit roughly at each bandwidth, and say whether the guard has tripped."""
    guard, curve = OverlapCheck(problem), None
    for bandwidth in ladder:
        state = evaluate(problem, theta, bandwidth, curve, rough=True)
        state, tangent = descend(state, 6, 1.0, tangent)
        if guard.dominated(state.theta):  # The guard must see the root itself.
            state = solve(problem, state.theta, bandwidth, 20, 0.1, tangent).state
        theta, curve = state.theta, state.curves
        tick()
        if tangent is None or not (_is_large(problem) or tangent.origin is state.theta):
            tangent = TangentBasis.at(state)
        yield state, tangent, guard.trips(state)


def _is_large(problem: Problem) -> bool:
    return problem.rows > max(_MANY_ROWS, 50 * problem.size)


def reach(
    problem: Problem, start: Start, bandwidth: float, obey_guard: bool, tick: Tick
) -> tuple[Search, Array, TangentBasis]:
    """Walk down to a given bandwidth, or as far as the guard allows if it is obeyed."""
    ladder, theta, _ = _ladder(problem, start)
    ladder = np.append(ladder[ladder > 1.15 * bandwidth], bandwidth)
    if len(ladder) == 1:
        rivals = (start.line, start.theta)
        theta = min(rivals, key=lambda t: evaluate(problem, t, bandwidth, rough=True).deviance)
    stop, last = Stop.INSIDE, None
    for state, tangent, tripped in _walk(problem, theta, ladder, None, tick):
        if tripped and state.bandwidth * problem.kernel.spread < WIDEST:
            stop = Stop.OVERLAP
        if stop is Stop.OVERLAP and obey_guard and last:
            break
        last = state.bandwidth, state.theta, tangent
    assert last is not None
    return Search(float(last[0]), np.zeros(0), np.zeros(0), stop), last[1], last[2]


def judge(state: Evaluation, rule: str) -> Rung:
    """Held-out deviance or GCV, plus the charges for the noise in ĝ′.

    Where a share κ of the information is noise, β̂ varies 1 / (1 − κ)² times as much as its
    leverage shows, and overfits by as much more.
    """
    problem, leverage = state.problem, Leverage(state, _is_large(state.problem))
    held_out, free = state.deviance + leverage.held_out_rise().sum(), problem.index_size - 1
    # What one parameter gains from noise: σ² if the variance is even, and more if it is not.
    counted = state.edf + (0 if leverage.curve_only else problem.size - 1)
    unit = max((held_out - state.deviance) / (2 * counted), problem.dispersion(held_out))
    if rule == "gcv":
        used = (state.edf + problem.size - 1) / problem.observations
        held_out = state.deviance / max(1 - used, 0.05) ** 2
    if not free:  # No direction to estimate: only the curve matters.
        return Rung(leverage, held_out)
    overfit = free * (max(1 - leverage.slope_noise(), 0.05) ** -2 - 1)
    return Rung(leverage, held_out + unit * (2 * state.edf + _OVERFIT * overfit))


def choose(problem: Problem, start: Start, rule: str, tick: Tick) -> Choice:
    ladder, theta, hopeless = _ladder(problem, start)
    return _search(problem, theta, ladder, rule, hopeless, None, tick)


def refine(problem: Problem, choice: Choice, rule: str, tick: Tick) -> Choice:
    """Go on from a sample's choice, on more rows."""
    state = choice.rung.state
    tangent = choice.tangent.scaled(problem.w.sum() / state.problem.w.sum())
    ladder = _LADDER / problem.kernel.spread
    ladder = ladder[ladder < 1.2 * choice.search.bandwidth]
    return _search(problem, state.theta, ladder, rule, np.inf, tangent, tick)


def _search(
    problem: Problem,
    theta: Array,
    ladder: Array,
    rule: str,
    hopeless: float,
    tangent: TangentBasis | None,
    tick: Tick,
) -> Choice:
    """Walk until the cost has clearly turned upwards, or the guard trips."""
    widths: list[float] = []
    costs: list[float] = []
    best, last, luck, stop = None, None, 0.0, Stop.NARROWEST
    for state, tangent, tripped in _walk(problem, theta, ladder, tangent, tick):  # noqa: B020
        if state.deviance > hopeless and state.bandwidth > PILOT / problem.kernel.spread:
            continue
        rung = judge(state, rule)
        luck += 0.0 if last is None else _luck(rung, last)
        rung = last = Rung(rung.leverage, rung.cost + luck)
        if tripped and best is not None:
            stop = (
                Stop.OVERLAP
                if rung.cost < best[0].cost + _TURNED * state.dispersion
                else Stop.INSIDE
            )
            break
        widths.append(state.bandwidth)
        costs.append(rung.cost)
        if best is None or rung.cost < best[0].cost:
            best = rung, tangent
        elif state.bandwidth * problem.kernel.spread < PILOT:
            stop = Stop.INSIDE
            break
    assert best is not None
    bandwidth = _lowest_point(np.log(widths), np.array(costs))
    if stop is Stop.NARROWEST and bandwidth > 1.01 * widths[-1]:
        stop = Stop.INSIDE
    if bandwidth * problem.kernel.spread >= 0.97 * WIDEST and stop is not Stop.OVERLAP:
        stop = Stop.WIDEST
    criterion = np.array(costs) / problem.observations
    return Choice(Search(rounded(bandwidth), np.array(widths), criterion, stop), *best)


def _luck(rung: Rung, wider: Rung) -> float:
    """What the unit that gains most from a narrower bandwidth gains beyond the runner-up.

    β̂ can move an outlier to where the curve is free to fit it, which no leverage reveals.
    """
    gains, units = rung.leverage.gains_over(wider.leverage), rung.state.problem.units
    if len(gains) < 2 or (units.clusters is None and units.copies[gains.argmax()] >= 2):
        return 0.0
    return float(np.ptp(np.partition(gains, -2)[-2:]))


def _lowest_point(logs: Array, costs: Array) -> float:
    """The bandwidth at the foot of a parabola through the least cost and its neighbours."""
    k = int(costs.argmin())
    if k in (0, len(costs) - 1):
        return float(np.exp(logs[k]))
    x, y = logs[k - 1 : k + 2], costs[k - 1 : k + 2]
    slopes, middles = np.diff(y) / np.diff(x), (x[1:] + x[:-1]) / 2
    return float(np.exp(np.interp(0.0, slopes[::-1], middles[::-1])))
