"""The bandwidth search: one criterion, along a path from wide to narrow with warm starts.

Each bandwidth is charged its held-out deviance, and then the curve's complexity once more.
Held-out deviance balances the bias and the noise of ĝ, but β̂ depends on ĝ′, which is noisier.
The path ends where the residuals show that no narrower bandwidth can beat the best so far.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from enum import Enum

import numpy as np
from scipy import optimize

from sim_efm.common.arrays import Array
from sim_efm.covariance.leverage import Leverage
from sim_efm.equation.evaluation import Evaluation, evaluate
from sim_efm.equation.problem import Problem
from sim_efm.equation.solver import FOR_A_BANDWIDTH, FOR_A_ROOT, TangentBasis, descend, solve
from sim_efm.search.criteria import finer_structure
from sim_efm.search.linearity import Evidence
from sim_efm.search.overlap import OverlapCheck, interpolated_column
from sim_efm.search.starts import (
    CHANCE_ALL,
    PILOT,
    TIED,
    WIDEST,
    Start,
    by_chance,
)
from sim_efm.smoothing.local import STRAIGHT

#: Steps of √2, for the Epanechnikov kernel, down to what the finest grid of nodes resolves.
_GRID = WIDEST * 0.5 ** np.array([0, *np.arange(1, 9.1, 0.5)])
#: A bandwidth within this factor of one on the grid stands for it.
_HALF_STEP = 2**0.25
#: The widest bandwidth, allowing for its rounding to two digits.
NEARLY_WIDEST = 0.97 * WIDEST
#: Several curves are solved as one dense system, so each is kept to about a thousand nodes.
_NARROWEST_IN_A_SUM = 0.02
#: A free curve's bandwidth is at most this. A wider curve is so nearly a line that a bend which no
#: test can see would still bias its effects. Only dummies that lose their overlap force it wider.
WIDEST_FREE = _GRID[2]
#: The same for the curve of a single column. An index's effect averages the curve's bias over the
#: other columns, but a smooth term's effect is read off the curve at two points.
_WIDEST_SMOOTH = _GRID[3]
#: The place on the grid of the last bandwidth above the pilot's.
_ABOVE_PILOT = int(np.count_nonzero(_GRID > PILOT)) - 1
#: A curve with so few df more than a line's is that line.
_DF_TOLERANCE = 0.01
#: Beyond this many rows, and 50 for each coefficient, β̂ can hardly overfit.
_MANY_ROWS = 5000
#: Akaike's charge for each degree of freedom, which is levied here a second time, for ĝ′.
_COMPLEXITY = 2.0
#: β̂ overfits about this many times more than its variance alone suggests, since it also moves
#: rows onto the wiggles of ĝ. Set by simulation; from 5 to 10 it makes little difference.
_OVERFIT = 8.0
#: A share of the degrees of freedom, or of the information, is never taken as less than this.
_LEAST_SHARE = 0.05
#: A wide fit is no candidate if it is worse than the pilot's by this much (see `by_chance`).
_HOPELESS = (60, 6)
#: A wide fit has lost the direction if it gives up this share of what the pilot fit explains.
_LOST = 0.4

Tick = Callable[[], object]


class Stop(Enum):
    """How a search ended."""

    INSIDE = ""
    STRAIGHT = "straight"  # Only in files of earlier releases: no test showed a bend.
    WEAK = "weak signal"  # A line, because the data does not determine the index's direction.
    FEW_ROWS = "few rows"  # A line, because a curve's degrees of freedom would cost too much.
    WORSE = "worse than the line"  # A line, because no root was found that fits as well.
    DUMMIES = "dummies"  # A line, because dummies alone cannot identify a curve.
    OVERLAP = "overlap"  # The groups of the dummies would have lost their overlap.
    LATTICE = "lattice"  # Each value of a column would have had a piece of the curve to itself.
    WIDEST = "widest"
    NARROWEST = "narrowest"
    WIDENED = "widened"  # The equation had no sound root at the bandwidth first chosen.

    @property
    def fell_back(self) -> bool:
        """Whether the search ended in a straight line."""
        return self in (Stop.STRAIGHT, Stop.WEAK, Stop.FEW_ROWS, Stop.WORSE, Stop.DUMMIES)

    @property
    def allows_a_test(self) -> bool:
        """Whether it ended in a line although a curve was possible, which can then be tested."""
        return self in (Stop.WEAK, Stop.FEW_ROWS, Stop.WORSE)


@dataclass(frozen=True)
class Search:
    """The chosen bandwidth, and the cost for each observation along the way.

    If the search ended in a line, ``linearity`` is the test of that line against the best curve.
    ``better`` is for the fit's notes: a narrower bandwidth that fits the rows far better.
    """

    bandwidth: float
    tried: Array
    criterion: Array
    stop: Stop
    linearity: Evidence | None = None
    better: float | None = None

    @classmethod
    def given(cls, bandwidth: float, stop: Stop = Stop.INSIDE) -> Search:
        """A bandwidth that was compared with no other."""
        return cls(float(bandwidth), np.zeros(0), np.zeros(0), stop)

    def for_more_rows(self, ratio: float) -> Search:
        """The choice for ``ratio`` times as many rows. The best bandwidth falls as n^(−1/5)."""
        inside = self.stop is Stop.INSIDE
        return replace(self, bandwidth=rounded(self.bandwidth * ratio**-0.2)) if inside else self


@dataclass(frozen=True)
class Candidate:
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
    candidate: Candidate
    tangent: TangentBasis


def rounded(bandwidth: float) -> float:
    """Two significant digits, so that rounding error in a search does not change the fit."""
    return float(f"{bandwidth:.2g}")


def _grid(problem: Problem) -> Array:
    dense = problem.in_sum or not problem.binned
    least = max(_NARROWEST_IN_A_SUM if dense else 0.0, problem.narrowest * problem.kernel.spread)
    return _GRID[least < _GRID] / problem.kernel.spread


def _widest(problem: Problem) -> float:
    """The largest bandwidth that the search chooses for a free curve."""
    return float(WIDEST_FREE if problem.index_size > 1 else _WIDEST_SMOOTH) / problem.kernel.spread


def _path_start(problem: Problem, start: Start) -> tuple[Array, Array]:
    """The bandwidths to try, and the first θ.

    A curve that only a narrow window can see would lose its direction at a wide one. Where dummies
    dominate the index, the path begins at the GLM, whose groups have not been pulled apart.
    """
    grid, pilot = _grid(problem), start.pilot
    if start.from_glm and OverlapCheck(problem).dominated(start.theta):
        return grid, start.glm
    if pilot is None or pilot.problem.loss is not problem.loss or any(pilot.problem.shapes):
        pilot = evaluate(problem, start.theta, PILOT / problem.kernel.spread, rough=True)
    margin = by_chance(_HOPELESS, problem) * pilot.dispersion
    limit = pilot.deviance + min(margin, _LOST * (problem.loss.null_deviance - pilot.deviance))
    first = _ABOVE_PILOT
    while first and evaluate(problem, start.theta, grid[first], rough=True).deviance < limit:
        first -= 1
    return grid[first + 1 :], start.theta


def _refits(
    problem: Problem, theta: Array, grid: Array, tangent: TangentBasis | None, tick: Tick
) -> Iterator[tuple[Evaluation, TangentBasis, bool]]:
    """Refit roughly at each bandwidth, and say whether the overlap is being lost."""
    overlap, curve = OverlapCheck(problem), None
    for bandwidth in grid:
        state = evaluate(problem, theta, bandwidth, curve, rough=True)
        state, tangent = descend(state, *FOR_A_BANDWIDTH, tangent)
        if overlap.dominated(state.theta):  # The check must see the root itself.
            state = solve(problem, state.theta, bandwidth, *FOR_A_ROOT, tangent).state
        theta, curve = state.theta, state.curves
        tick()
        if tangent is None or not (_is_large(problem) or tangent.origin is state.theta):
            tangent = TangentBasis.at(state)
        yield state, tangent, overlap.trips(state)


def _is_large(problem: Problem) -> bool:
    """Whether β̂'s part in the leverage can be left out."""
    return problem.rows > max(_MANY_ROWS, 50 * problem.size)


def continue_to(
    problem: Problem, start: Start, bandwidth: float, keep_overlap: bool, tick: Tick
) -> tuple[Search, Array, TangentBasis]:
    """Follow the path down to a given bandwidth, or with ``keep_overlap`` as far as that holds."""
    grid, theta = _path_start(problem, start)
    grid = np.append(grid[grid > _HALF_STEP * bandwidth], bandwidth)
    if len(grid) == 1:
        rivals = (start.glm, start.theta)
        theta = min(rivals, key=lambda t: evaluate(problem, t, bandwidth, rough=True).deviance)
    stop, last = Stop.INSIDE, None
    for state, tangent, tripped in _refits(problem, theta, grid, None, tick):
        if tripped and state.bandwidth * problem.kernel.spread < WIDEST:
            stop = Stop.OVERLAP
        if stop is Stop.OVERLAP and keep_overlap and last:
            break
        last = state.bandwidth, state.theta, tangent
    assert last is not None
    return Search.given(last[0], stop), last[1], last[2]


def with_df(problem: Problem, theta: Array, df: float) -> float:
    """The bandwidth at which the curves have ``df`` effective degrees of freedom at θ."""

    def excess(log_width: float) -> float:
        return evaluate(problem, theta, float(np.exp(log_width)), rough=True).edf - df

    if excess(np.log(STRAIGHT)) > -_DF_TOLERANCE:
        return STRAIGHT
    widths = np.log(np.append(_GRID[0] * 2.0 ** np.arange(4, 0, -1), _GRID) / problem.kernel.spread)
    for wider, narrower in itertools.pairwise(widths):
        if (gap := excess(narrower)) >= 0:
            inside = excess(wider) < 0
            root = optimize.brentq(excess, narrower, wider, xtol=1e-4) if inside else wider
            return float(f"{np.exp(root):.4g}")
    raise ValueError(
        f"df={df:g} is more than the data can give this curve, which is about {gap + df:.0f}. "
        "Ask for fewer."
    )


def gain_from_noise(leverage: Leverage, held_out: float) -> float:
    """What one parameter gains from noise: σ² if the variance is even, and more if it is not."""
    state, problem = leverage.state, leverage.state.problem
    counted = state.edf + (0 if leverage.curve_only else problem.size - 1)
    return max((held_out - state.deviance) / (2 * counted), problem.dispersion(held_out))


def criterion_at(state: Evaluation, rule: str) -> Candidate:
    """cost = held-out deviance (or GCV) + σ² {2 edf + 8 (d − 1) [(1 − κ)⁻² − 1]}.

    Where a share κ of the information is noise, β̂ varies 1 / (1 − κ)² times as much as its
    leverage shows, and overfits by as much more.
    """
    problem, leverage = state.problem, Leverage(state, _is_large(state.problem))
    held_out, free = state.deviance + leverage.held_out_rise.sum(), problem.index_size - 1
    dispersion = gain_from_noise(leverage, held_out)
    if rule == "gcv":
        used = (state.edf + problem.size - 1) / (problem.observations - problem.nuisance_df)
        held_out = state.deviance / max(1 - used, _LEAST_SHARE) ** 2
    if not free:  # No direction to estimate: only the curve matters.
        return Candidate(leverage, held_out)
    overfit = free * (max(1 - leverage.slope_noise(), _LEAST_SHARE) ** -2 - 1)
    return Candidate(
        leverage, held_out + dispersion * (_COMPLEXITY * state.edf + _OVERFIT * overfit)
    )


def choose(problem: Problem, start: Start, rule: str, tick: Tick) -> Choice:
    """The bandwidth with the least `criterion_at`, from a `Start`."""
    grid, theta = _path_start(problem, start)
    if not OverlapCheck(problem).dominated(theta):
        grid = grid[grid < _HALF_STEP * _widest(problem)]
    return _descend_grid(problem, theta, grid, rule, None, tick)


def refine(problem: Problem, choice: Choice, rule: str, tick: Tick) -> Choice:
    """Go on from a sample's choice, on more rows."""
    state = choice.candidate.state
    tangent = choice.tangent.scaled(problem.w.sum() / state.problem.w.sum())
    grid = _grid(problem)
    grid = grid[grid < _HALF_STEP * choice.search.bandwidth]
    return _descend_grid(problem, state.theta, grid, rule, tangent, tick)


@dataclass
class _Path:
    """The bandwidths that have been tried, from wide to narrow, and the best of them."""

    problem: Problem
    widths: list[float] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)
    akaike: dict[float, float] = field(default_factory=dict)
    best: tuple[Candidate, TangentBasis] | None = None

    @property
    def too_wide(self) -> bool:
        """Whether the last bandwidth is wider than a free curve's may be.

        It was tried only in case the dummies should lose their overlap at the next one.
        """
        return bool(self.widths) and self.widths[-1] > _HALF_STEP * _widest(self.problem)

    def add(self, candidate: Candidate, tangent: TangentBasis) -> None:
        if self.too_wide:
            self.widths, self.costs, self.best = [], [], None
        state = candidate.state
        self.widths.append(state.bandwidth)
        self.costs.append(candidate.cost)
        self.akaike[state.bandwidth] = state.deviance + 2 * state.edf * state.dispersion
        if self.best is None or candidate.cost < self.best[0].cost:
            self.best = candidate, tangent

    def degenerates(self, state: Evaluation) -> Stop | None:
        """Stop before a curve that fits single values of a column, or runs off to infinity."""
        if self.best is None:
            return None
        if interpolated_column(state) is not None:
            return Stop.LATTICE if self.best[0].cost == self.costs[-1] else Stop.INSIDE
        return None if state.smooth.finite else Stop.INSIDE

    def loses_overlap(self, candidate: Candidate, tripped: bool) -> Stop | None:
        """Stop before the dummies are pulled apart. That is a limit if this fit could win."""
        if self.best is None or not tripped:
            return None
        could_win = candidate.cost < self.best[0].cost + TIED * candidate.state.dispersion
        return Stop.OVERLAP if could_win or self.too_wide else Stop.INSIDE

    def nothing_narrower_wins(self, candidate: Candidate) -> Stop | None:
        """Stop once the residuals hold too little pattern to make up this fit's higher cost."""
        assert self.best is not None
        state, best = candidate.state, self.best[0]
        if best is candidate or state.bandwidth * self.problem.kernel.spread >= PILOT:
            return None
        return Stop.INSIDE if finer_structure(state).gain <= candidate.cost - best.cost else None

    def choice(self, stop: Stop) -> Choice:
        assert self.best is not None
        problem, bandwidth = self.problem, _lowest_point(np.log(self.widths), np.array(self.costs))
        if stop is Stop.NARROWEST and (bandwidth > 1.01 * self.widths[-1] or problem.narrowest):
            stop = Stop.INSIDE
        if bandwidth >= 0.99 * _widest(problem) and stop is not Stop.OVERLAP:
            stop = Stop.WIDEST
        criterion = np.array(self.costs) / problem.observations
        search = Search(rounded(bandwidth), np.array(self.widths), criterion, stop)
        return Choice(_with_doubts(search, self.best[0].state, self.akaike), *self.best)


def _descend_grid(
    problem: Problem,
    theta: Array,
    grid: Array,
    rule: str,
    tangent: TangentBasis | None,
    tick: Tick,
) -> Choice:
    """Try the bandwidths from wide to narrow, until one of the three stopping rules holds."""
    path, wider, discount = _Path(problem), None, 0.0
    for state, axes, tripped in _refits(problem, theta, grid, tangent, tick):
        if stop := path.degenerates(state):
            return path.choice(stop)
        candidate = criterion_at(state, rule)
        discount += 0.0 if wider is None else _luck(candidate, wider)
        candidate = wider = replace(candidate, cost=candidate.cost + discount)
        if stop := path.loses_overlap(candidate, tripped):
            return path.choice(stop)
        path.add(candidate, axes)
        if stop := path.nothing_narrower_wins(candidate):
            return path.choice(stop)
    return path.choice(Stop.NARROWEST)


def _with_doubts(search: Search, state: Evaluation, akaike: dict[float, float]) -> Search:
    """Add what the choice leaves unexplained. ``akaike`` has the AIC of each bandwidth tried."""
    if state.problem.narrowest:  # A narrower curve was ruled out on purpose.
        return search
    lowest = min(akaike, key=akaike.__getitem__)
    margin = by_chance(CHANCE_ALL, state.problem) * state.dispersion
    if lowest < state.bandwidth and akaike[lowest] < akaike[state.bandwidth] - margin:
        return replace(search, better=rounded(lowest))
    return search


def _luck(candidate: Candidate, wider: Candidate) -> float:
    """What the unit that gains most from a narrower bandwidth gains beyond the runner-up.

    β̂ can move an outlier to where the curve is free to fit it, which no leverage reveals.
    """
    gains, units = candidate.leverage.gains_over(wider.leverage), candidate.state.problem.units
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
