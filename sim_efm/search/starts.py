"""Deterministic starting directions, screened cheaply and refined when they look good."""

from dataclasses import dataclass, replace

import numpy as np

from sim_efm.common.arrays import Array, row_blocks
from sim_efm.equation.evaluation import Evaluation, evaluate
from sim_efm.equation.problem import Problem
from sim_efm.equation.solver import FOR_A_LINE, descend
from sim_efm.equation.subsamples import search_sample, subsample
from sim_efm.search.line import glm_start
from sim_efm.search.overlap import OverlapCheck

#: In SDs, for the Epanechnikov kernel: the bandwidth at which the curve is nearly a line, and the
#: pilot bandwidth at which starts are compared, which can follow a wave of period 2.
WIDEST = 4.0
PILOT = 0.8
#: Two indices that correlate above this count as one solution.
AGREE = 0.9
#: Above this, they are the same direction, and one descent can stop.
SAME = 0.98
#: A deviance within this many σ² of the least is as good as it: χ²₁ at 5%.
TIED = 4.0
#: The number of wave vectors is kept within these bounds, and to this many products with rows.
_FEWEST_WAVES, _MOST_WAVES, _WAVE_WORK = 24, 150, 60_000
#: Directions are screened by a step function with so many steps, over ± so many SDs.
_BINS, _HALF_RANGE = 10, 2.2
#: A search over d coefficients explains up to a + b d times σ² of pure noise. These (a, b) are for
#: one descent, and for the best of all directions. Set by simulation.
CHANCE_ONCE, CHANCE_ALL = (10, 1.5), (20, 6)
#: The lengths, in radians for each SD, at which wave vectors set out; and how they climb.
_WAVE_NUMBERS, _WAVE_STEPS, _WAVE_DAMPING = (1.5, 2.25, 3.0), 10, 0.6
#: Starts are compared on about this many rows.
_START_ROWS = 2500
#: A start descends in short rounds, so that one which gains little is soon given up.
_ROUNDS, _FOR_A_ROUND = 5, (2, 1.5)
#: With curves by level, the directions of this many of the largest levels are tried too.
_LEVEL_STARTS = 3


@dataclass(frozen=True)
class Start:
    """The best direction found, the θ of the ``glm``, and what each refined start reached.

    ``from_glm`` says that the GLM's direction leads to the best one as the bandwidth
    narrows. ``tried`` holds a name, the deviance above the chosen start's in units of
    σ², and the correlation with the chosen index. ``pilot`` is the fit at ``theta``.
    """

    theta: Array
    glm: Array
    from_glm: bool
    tried: tuple[tuple[str, float, float], ...] = ()
    pilot: Evaluation | None = None


def by_chance(search: tuple[float, float], problem: Problem) -> float:
    """The drop in deviance, in units of σ², that a search can owe to noise."""
    return search[0] + search[1] * problem.size


def _flat(problem: Problem, shift: Array | None) -> Array:
    """η for a flat curve at about the right height, beside a shift."""
    moved = np.zeros(problem.rows) if shift is None else shift - np.average(shift, 0, problem.w)
    return problem.loss.flat + moved


def screen(indices: Array, residual: Array, share: Array) -> Array:
    """The variance of ``residual`` that a step function of each standardised index explains."""
    gains = np.empty(indices.shape[1])
    for part in row_blocks(*indices.shape[::-1]):
        bins = np.clip(
            indices[:, part] * (_BINS / (2 * _HALF_RANGE)) + _BINS / 2, 0, _BINS - 1
        ).astype(np.intp)
        width = bins.shape[1]
        bins = (bins + _BINS * np.arange(width)).ravel()
        weight = np.bincount(bins, share.repeat(width), _BINS * width)
        total = np.bincount(bins, (share * residual).repeat(width), _BINS * width)
        gains[part] = (total**2 / np.maximum(weight, 1e-300)).reshape(width, _BINS).sum(axis=1)
    return gains


def plain_residual(problem: Problem, theta: Array) -> tuple[Array, Array]:
    """The centred scores of a flat curve beside the offset and the linear part, and row shares."""
    share = problem.w / problem.w.sum()
    residual = problem.loss.scores(_flat(problem, problem.shift(theta))).score / problem.w
    return residual - share @ residual, share


def glm_direction(problem: Problem) -> Evaluation:
    bandwidth = WIDEST / problem.kernel.spread
    return descend(evaluate(problem, glm_start(problem), bandwidth, rough=True), *FOR_A_LINE)[0]


def start_sample(problem: Problem) -> Problem:
    """The rows on which starts are compared."""
    return subsample(problem, max(_START_ROWS, 30 * problem.size))


def search_start(problem: Problem) -> Start:
    """The best of the starting directions, found on a sample."""
    few = start_sample(problem)
    if problem.level is not None:
        return _start_by_level(few)
    start = find_start(few)
    if start.from_glm and few is not problem:  # So few rows misplace the rare levels.
        start = replace(start, glm=glm_direction(search_sample(problem)).theta)
    return start


def _start_by_level(problem: Problem) -> Start:
    """Curves that run opposite ways cancel when they are pooled, so try single levels too."""
    assert problem.level is not None
    pooled, sizes = replace(problem, level=None, levels=1), np.bincount(problem.level)
    largest = [
        k for k in np.argsort(-sizes, kind="stable")[:_LEVEL_STARTS] if sizes[k] > 5 * problem.size
    ]
    own = (problem.loss.informative(problem.level == k) for k in largest)
    parts = [pooled.take(rows) for rows in own if rows.any() and problem.loss.varies(rows)]
    starts = [find_start(part) for part in (pooled, *parts)]
    best = min(
        (_refine(problem, start.theta) for start in starts), key=lambda state: state.deviance
    )
    return Start(best.theta, best.theta, True, (("a level's own", 0.0, 1.0),))


def find_start(problem: Problem) -> Start:
    """Refine the GLM's direction and a few rivals. Search harder unless two agree."""
    size, line = problem.index_size, glm_direction(problem)
    if size == 1:
        return Start(line.theta, line.theta, True)
    z = problem.whitened()[:, :size]
    residual, share = plain_residual(problem, line.theta)
    found = [("GLM", _refine(problem, line.theta))]

    def refine_best(name: str, directions: Array, how_many: int) -> None:
        directions = directions / np.maximum(np.linalg.norm(directions, axis=0), 1e-300)
        gains = screen(z @ directions, residual, share) * directions.any(axis=0)
        for _ in range(how_many):
            if not gains.size or gains.max() <= 0:
                return
            best = directions[:, gains.argmax()]
            gains[np.abs(best @ directions) > AGREE] = 0
            leader = min((state for _, state in found), key=lambda state: state.deviance)
            found.append((name, _refine(problem, np.append(best, line.theta[size:]), leader)))

    refine_best("single column", _column_directions(problem), 1)
    refine_best("Hessian direction", _hessian_directions(z, residual, share), 1)
    if not _agreed(problem, found):
        refine_best("wave", _wave_directions(z, residual, share, problem.hashes), 4)
    return _choose(problem, line, found)


def _refine(problem: Problem, theta: Array, leader: Evaluation | None = None) -> Evaluation:
    """Descend at the pilot bandwidth, and stop early on joining the leading start."""
    state, tangent = evaluate(problem, theta, PILOT / problem.kernel.spread, rough=True), None

    def joined(state: Evaluation) -> bool:
        if leader is None:
            return False
        near = abs(problem.cosine(state.theta, leader.theta))
        return near > (AGREE if state.deviance > leader.deviance else SAME)

    for _ in range(_ROUNDS):
        before = state.deviance
        state, tangent = descend(state, *_FOR_A_ROUND, tangent, until=joined)
        if (
            joined(state)
            or before - state.deviance < max(0.5 * problem.size, TIED) * state.dispersion
        ):
            break
    return state


def _agreed(problem: Problem, found: list[tuple[str, Evaluation]]) -> bool:
    """Whether two starts reached the best direction, and it explains more than chance."""
    best = min((state for _, state in found), key=lambda state: state.deviance)
    agreeing = sum(abs(problem.cosine(state.theta, best.theta)) > AGREE for _, state in found)
    explained = (problem.loss.null_deviance - best.deviance) / best.dispersion
    return agreeing > 1 and explained > by_chance(CHANCE_ALL, problem)


def _choose(problem: Problem, line: Evaluation, found: list[tuple[str, Evaluation]]) -> Start:
    """The best start, which is the GLM's if they agree, and whether the path begins at the GLM."""
    best = min((state for _, state in found), key=lambda state: state.deviance)
    glm = found[0][1]
    if abs(problem.cosine(glm.theta, best.theta)) > AGREE:
        best = glm
    tried = tuple(
        (
            name,
            (state.deviance - best.deviance) / best.dispersion,
            abs(problem.cosine(state.theta, best.theta)),
        )
        for name, state in found
    )
    loss, gain = line.deviance - best.deviance, problem.loss.null_deviance - best.deviance
    # A rival that the dummies dominate may owe its fit to having pulled their groups apart.
    # The GLM's direction is close if the wide fit has over half of what the best one explains.
    close = loss < 0.5 * gain and (best is glm or OverlapCheck(problem).dominated(best.theta))
    by_luck = loss / best.dispersion < by_chance(CHANCE_ONCE, problem)
    return Start(best.theta, line.theta, bool(close or by_luck), tried, best)


def _column_directions(problem: Problem) -> Array:
    """Each continuous column alone. A dummy's two values could not show a curve."""
    basis = problem.basis[:, : problem.index_size]
    used = basis.any(axis=1)
    norms = np.linalg.norm(basis[used], axis=1)
    return np.linalg.pinv(basis[used] / norms[:, None])[:, ~problem.discrete[used]]


def _hessian_directions(z: Array, residual: Array, share: Array) -> Array:
    """Principal Hessian directions, which see a symmetric curve.

    Far rows are pulled in, since heavy tails would otherwise pick the directions.
    """
    residual = residual - z @ ((share * residual) @ z)
    damped = share / np.maximum(np.einsum("ij,ij->i", z, z) / z.shape[1], 1.0)
    vectors = np.linalg.eigh((z.T * (damped * residual)) @ z)[1]
    return vectors[:, sorted({0, 1, z.shape[1] - 2, z.shape[1] - 1})]


def _wave_directions(z: Array, residual: Array, share: Array, hashes: Array) -> Array:
    """Peaks of |Σ r exp(i kᵀz)|, which see an oscillating curve.

    Many wave vectors k climb at once, each setting out along one of the rows. For normal
    predictors the log of a peak is a unit parabola, so its gradient, damped, is the step.
    """
    rows = np.unique(hashes.round(7), return_index=True)[1][
        : np.clip(_WAVE_WORK // len(z), _FEWEST_WAVES, _MOST_WAVES)
    ]
    waves = z[rows].T / np.maximum(np.linalg.norm(z[rows], axis=1), 1e-300)
    waves *= np.resize(_WAVE_NUMBERS, len(rows))
    values = (share * residual)[:, None]
    for _ in range(_WAVE_STEPS):
        # Single precision is ten times quicker here, and the result is only a start.
        phase = (z @ waves).astype(np.float32)
        cos, sin = np.cos(phase) * values, np.sin(phase) * values
        real, imaginary = cos.sum(axis=0), sin.sum(axis=0)
        step = z.T @ (cos * imaginary - sin * real) / (real**2 + imaginary**2 + 1e-300)
        waves += (
            _WAVE_DAMPING * step / np.maximum(np.linalg.norm(step, axis=0) / _WAVE_NUMBERS[0], 1.0)
        )
    return waves
