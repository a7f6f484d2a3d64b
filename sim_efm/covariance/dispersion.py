"""Whether the residuals agree with the family's variance, and their own variance if not."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from sim_efm.common.arrays import Array
from sim_efm.covariance.leverage import Leverage
from sim_efm.equation.evaluation import Evaluation
from sim_efm.equation.problem import Units
from sim_efm.smoothing.kernels import KERNELS
from sim_efm.smoothing.local import Curve, smooth
from sim_efm.smoothing.quasi import log_gamma

#: A variance that is wrong by less than this factor moves a 5% test by under a point.
_MATERIAL = 1.08
#: The size of fault that a test of a hundred rows tends to miss.
_MILD = 0.2
#: The chances of a false alarm. Most goes to the fault that makes every test too bold.
_OVERALL, _BY_COLUMN, _ALONG_INDEX, _DISPERSION = 0.025, 0.005, 0.005, 0.01
#: The variance is smoothed over this share of the ranks on each side. A noisy weight costs more
#: than a slightly wrong one.
_VARIANCE_WINDOW = 0.4
#: The first weights come from an inefficient fit, so they are estimated once more.
REWEIGHTINGS = 2


@dataclass(frozen=True)
class Disagreement:
    """The residual variance is ``ratio`` times what the family assumes.

    ``where`` is "everywhere", "information" (in the rows that determine the coefficients),
    "index" (at its noisier end, against the other), or "column" (in the rows that determine it).
    """

    where: str
    ratio: float
    column: int | None = None


def _tail(ratio: Array | float, variance: Array | float) -> Array:
    """The upper tail of a mean square about 1, by Satterthwaite's scaled χ²."""
    df = 2 / (variance + 1e-300)
    return special.chdtrc(df, np.maximum(ratio, 0.0) * df)


@dataclass(frozen=True)
class Spread:
    """Squared Pearson residuals over their ``mean``, each standing for some ``copies``."""

    squares: Array
    copies: Array
    mean: float

    @classmethod
    def of(cls, squares: Array, state: Evaluation) -> Spread:
        copies, squares = state.problem.units.copies, squares / (state.weight + 1e-300)
        mean = float(copies @ squares / copies.sum()) + 1e-300
        return cls(squares / mean, copies, mean)

    @property
    def variance(self) -> float:
        return float(self.copies @ (self.squares - 1) ** 2 / self.copies.sum())

    def against(self, total: Array, weighted: Array, squared: Array) -> tuple[Array, Array]:
        """Weighted means of the squares, and their tails, from Σw, Σw·square and Σw²/copies."""
        total = total + 1e-150
        ratio = weighted / total
        spread = np.maximum(squared / total**2 - 1 / self.copies.sum(), 1e-12)
        return ratio, _tail(ratio, self.variance * spread)

    def where(self, weights: Array) -> tuple[float, float]:
        """The same for one set of weights, which is Koenker's test in their direction."""
        sums = weights.sum(), weights @ self.squares, weights @ (weights / self.copies)
        ratio, tail = self.against(*sums)
        return float(ratio), float(tail)


def wrong_dispersion(state: Evaluation, scale: float) -> float | None:
    """Pearson's estimate of σ² over a given one, if the two clearly differ."""
    problem = state.problem
    spread = Spread.of(state.residual**2 / problem.units.copies, state)
    count = spread.copies.sum()
    left = max(count - problem.free - state.edf, 1.0)
    ratio = spread.mean * count / (left * scale)
    # A few huge residuals must not hide behind the variance that they themselves add.
    expected = 2 + np.mean(np.minimum(spread.copies / (state.weight + 1e-300), count))
    tail = _tail(ratio, max(min(spread.variance, expected), 2.0) / left)
    over = ratio > _MATERIAL and tail < 2 * _DISPERSION
    return ratio if over or (ratio < 1 / _MATERIAL and 1 - tail < _DISPERSION / 2) else None


def disagreement(leverage: Leverage, scale: float | None) -> Disagreement | None:
    """Check the family's variance, with σ² = ``scale`` or estimated, where tests rely on it.

    A robust variance over the sandwich-free one is a mean of the squared residuals, weighted by
    each row's part in the estimate. So those means are what is tested.
    """
    state = leverage.state
    if scale is not None and (ratio := wrong_dispersion(state, scale)) is not None:
        return Disagreement("everywhere", ratio)
    spread = Spread.of(_without_bias(leverage), state)
    if leverage.through_coefficients.any():
        ratio, tail = spread.where(leverage.through_coefficients)
        if ratio > _MATERIAL and tail < _OVERALL:
            return Disagreement("information", ratio)
    sums = np.zeros((3, len(leverage.bread)))
    for rows, block in state.gradients(np.sqrt(state.weight)):
        part = (block @ leverage.bread) ** 2
        sums += part.sum(axis=0), spread.squares[rows] @ part, (1 / spread.copies[rows]) @ part**2
    ratios, tails = spread.against(*sums)
    tails = np.where((sums[0] > 0) & (ratios > _MATERIAL**2), tails, 1.0)
    if tails.min() < _BY_COLUMN / state.problem.size:
        return Disagreement("column", float(ratios[tails.argmin()]), int(tails.argmin()))
    return _along_index(state, spread)


def likely_excess(leverage: Leverage) -> float:
    """The variance in the rows that determine the coefficients, over the average variance.

    This is for data that passed `disagreement`, which a small sample can do with a mild fault.
    The estimate is shrunk towards 1, as a Bayesian would who expects faults of size `_MILD`.
    It is never below 1: its own noise would then make tests of many columns reject too often.
    """
    spread, weights = (
        Spread.of(_without_bias(leverage), leverage.state),
        leverage.through_coefficients,
    )
    if not weights.any():
        return 1.0
    noise = spread.variance * (
        weights @ (weights / spread.copies) / weights.sum() ** 2 - 1 / spread.copies.sum()
    )
    return 1 + max(spread.where(weights)[0] - 1, 0.0) * _MILD**2 / (_MILD**2 + max(noise, 0.0))


def _without_bias(leverage: Leverage) -> Array:
    """Squared scores, less what smoothing the residuals again explains.

    Where the curve is steep and the noise small, its smoothing bias would pass for variance.
    """
    state, grid = leverage.state, leverage.state.grid
    problem = state.problem
    if problem.quasi.binomial and (problem.w >= problem.units.copies).all():
        # A single trial's variance cannot be wrong: only the likeness of a row's trials counts.
        trials = Leverage(
            replace(state, problem=replace(problem, units=Units(problem.w, None, True)))
        )
        return state.weight + leverage.squares - trials.squares
    missed = grid.read(state.projection.applied(grid.total(state.residual)))
    scores = state.residual - state.weight * missed
    return scores**2 / (state.problem.units.copies * (1 - leverage.of_rows))


def _along_index(state: Evaluation, spread: Spread) -> Disagreement | None:
    """Compare the two ends of the index, and its middle, with the whole."""
    rank = _ranks(state)
    found = [spread.where(spread.copies * w**2) for w in (rank, 1 - rank, rank * (1 - rank))]
    ratios, tails = np.transpose(found)
    clear = tails.min() < _ALONG_INDEX / len(found) and ratios.max() > _MATERIAL
    return Disagreement("index", float(ratios.max() / (ratios.min() + 1e-300))) if clear else None


def position(state: Evaluation) -> Array:
    """What the variance may follow: the index or, with several curves, their sum."""
    if state.problem.plain:
        return state.problem.index(state.theta)
    return np.asarray(sum(grid.read(state.at_nodes(k)) for k, (grid, _) in enumerate(state.own)))


def _ranks(state: Evaluation) -> Array:
    """The share of the observations that lie below each row on the index."""
    t, count = position(state), state.problem.count
    # Rounded, so that rows with equal predictors stay tied.
    tied = np.unique(t.round(9), return_inverse=True)[1]
    mass = np.bincount(tied, count)
    return ((mass.cumsum() - 0.5 * mass) / mass.sum())[tied]


def log_variance(leverage: Leverage, precision: Array) -> Curve:
    """Smooth the squared residuals, with a log link, along the ranks of the index.

    ``precision`` is the factor by which the fit's weights were already multiplied. The curve
    that is returned is on the index itself, and level beyond the data.
    """
    state = leverage.state
    spread, rank = Spread.of(leverage.row_squares(0.5) / precision, state), _ranks(state)
    squares = np.maximum(spread.squares, 1e-8)
    copies, kernel = spread.copies, KERNELS["epanechnikov"]
    quasi = log_gamma(squares, copies)
    curve = smooth(rank, squares, copies, copies, None, quasi, kernel, _VARIANCE_WINDOW).curve
    order = rank.argsort()[np.unique(np.linspace(0, len(rank) - 1, 101).astype(int))]
    nodes, first = np.unique(position(state)[order], return_index=True)
    return replace(curve, nodes=nodes, value=curve.at(rank[order][first]), slope=0 * nodes)
