"""A loss, as the rest of the package sees it.

The estimator minimises a deviance in the linear predictor η. All that it needs of a response is
that deviance, its score −½ ∂/∂η, a positive curvature, and the score's variance. A `Family` has
them for one observation, and a `Loss` binds a family to the rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from sim_efm.common.arrays import Array, times
from sim_efm.common.coded import Design, scatter

#: The weight of the pseudo-observation that keeps a window of zeros finite.
PRIOR_WEIGHT = 0.05
#: Newton's steps in η are cut to this many of the link's units, and end after so many.
LONGEST_STEP, MOST_STEPS = 2.5, 60


class Family:
    """A kind of response. A new one overrides `score` and `unit_deviance`, and what else differs.

    The defaults are for an identity link. Every array has an entry for each row.
    """

    #: Whether the score is linear in y, so that a bin's mean can stand in for its rows.
    binnable = False
    #: Whether it is linear in η too, so that one step solves the equations.
    quadratic = False
    #: Whether the score sees an offset only through the sum of the rows' exposures.
    sums_exposure = False
    #: Whether y is a share of trials, which the variance weights count.
    counts_trials = False
    #: Whether σ² is 1 unless the user says otherwise.
    fixed_scale = False
    #: Whether the distribution of the response leaves its variance no freedom at all.
    known_variance = False
    #: Whether the score's variance is no multiple of its curvature, so that errors are robust.
    sandwich = False
    #: A curve's equation is solved to no finer than this many standard errors.
    resolution = 0.0
    #: Whether the response is a time, which may be censored.
    censored = False
    #: If only differences in η can be estimated, the name of their exponential.
    ratio: str | None = None
    #: Whether a new observation is its mean plus a normal error.
    normal_errors = False
    #: Whether the mean is η itself, and whether it is exp η.
    identity_link, log_link = True, False
    #: Words for the link, and for what it links.
    link_name, noun = "Identity", "mean"
    #: What users call this model when its curve is straight.
    straight_name = "GLM"
    #: The share of the responses that should lie below the fit, if it is a quantile.
    q: Any = None
    #: The bounds on the mean, and the value of any pseudo-observation.
    low, high = -1e300, 1e300
    prior_mean: float | None = None

    def score(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        """The mean, the score and the curvature. If a loss has none, smooth it or take its mean."""
        raise NotImplementedError

    def unit_deviance(self, y: Array, mu: Array) -> Array:
        """Twice the loss, less its least value."""
        raise NotImplementedError

    def newton(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """The score and a positive curvature for the local equations, which may be the observed."""
        return self.score(y, eta)[1:]

    def loss(self, y: Array, w: Array) -> Loss:
        """The loss for some rows. A family fixes its bounds, or an extra parameter, here."""
        return Loss(self, y, w)

    @property
    def title(self) -> str:
        """Its name in the summary."""
        return type(self).__name__

    @property
    def arguments(self) -> dict[str, Any]:
        """What the user chose. Two families of a kind are the same if these are."""
        return vars(self)

    @property
    def saved(self) -> dict[str, Any]:
        """The arguments that rebuild this very object."""
        return vars(self)

    @property
    def bounds(self) -> list[int]:
        """Those of 0 and 1 that the response takes, and that its mean can only approach."""
        return [] if self.prior_mean is None else [0, 1] if self.counts_trials else [0]

    def outcome(self, name: str) -> str | None:
        """What is modelled, in words, unless it is the mean of the response of this name."""
        return None

    def informing(self, y: Array, copies: Array) -> tuple[float, str] | None:
        """How many rows the estimate really rests on, and what they are, if not all of them."""
        return None

    def within(self, low: float, high: float) -> Family:
        """The family of a finished fit, whose mean had these bounds."""
        return self

    def for_a_line(self, straight: bool) -> Family:
        """The family of a ``straight`` fit, or else of a curve, if the two differ."""
        return self

    def link(self, mu: Array) -> Array:
        """η for a mean."""
        return mu

    def mean(self, eta: Array) -> Array:
        """μ(η)."""
        return eta

    def mean_slope(self, eta: Array) -> Array:
        """μ′(η)."""
        return np.ones(np.shape(eta))

    def at_bound(self, bound: Array) -> Array:
        """η for rows whose response is always at one of the `bounds`."""
        return self.link(np.clip(bound, self.low, self.high))

    def clip(self, eta: Array) -> Array:
        """η, held within the range where the loss is finite."""
        return eta

    def beyond_range(self, y: Array, eta: Array) -> Array | None:
        """What each row's deviance gains beyond that range. None if no row gains anything."""
        return None

    def unit(self, eta: Array) -> Array | float:
        """A change in η, near ``eta``, over which the loss bends noticeably."""
        return 1.0

    def is_capped(self, mu: Array) -> Array:
        """Where the mean is only the upper bound, standing in for one without limit."""
        return (mu >= self.high * (1 - 1e-9)) & (not self.counts_trials)

    def on_boundary(self, mu: Array) -> Array:
        """Where the mean is at an end of its range that the link reaches at a finite η."""
        return np.zeros(np.shape(mu), dtype=bool)

    def misfit(self, y: Array, w: Array, eta: Array, mu: Array) -> float:
        """The deviance, less any part that `saturated` has."""
        return float(w @ self.unit_deviance(y, mu))

    def saturated(self, y: Array, w: Array) -> float:
        """A part of the deviance that does not depend on η, and so is computed once."""
        return 0.0

    def log_likelihood(self, rows: Any, mu: Array, scale: float) -> float:
        """That of the design's `Rows`. NaN if the loss is no likelihood."""
        return np.nan

    def can_simulate(self, y: Array, w: Array) -> bool:
        """Whether the mean alone fixes the distribution of such responses."""
        return False

    def simulate(self, w: Array, mu: Array, rng: np.random.Generator) -> Array:
        """Responses drawn from that distribution."""
        raise NotImplementedError


class Scores(NamedTuple):
    """The loss at one η. All but the mean include the prior weights."""

    mean: Array
    score: Array
    curvature: Array
    variance: Array


@dataclass(frozen=True)
class Loss:
    """A family with its responses ``y`` and prior weights ``w``.

    If the rows only stand in for a Dask frame's, ``whole`` has that frame's mean response and null
    deviance. See `CoupledLoss` for one that is no sum over the rows.
    """

    family: Family
    y: Array
    w: Array
    whole: tuple[float, float] | None = None

    coupled: ClassVar[bool] = False
    #: Whether a nuisance takes up any constant that is added to η.
    open_height: ClassVar[bool] = False

    @property
    def binnable(self) -> bool:
        """Whether a bin's mean response can stand in for its rows."""
        return self.family.binnable and not self.coupled

    @property
    def blocks(self) -> Array | None:
        """The groups of rows that inform only together, and so are sampled together."""
        return None

    @property
    def sets(self) -> Array | None:
        """The groups within which scores are dependent, whatever the design."""
        return None

    @property
    def has_independent_units(self) -> bool:
        """Whether the rows, or the `sets`, are enough for a robust variance."""
        return True

    @property
    def nuisance_df(self) -> int:
        """The parameters that are profiled out, beside the constant."""
        return 0

    def nested_df(self, groupings: Sequence[Array]) -> int:
        """Those of them that lie within these clusters, and so cost a clustered error nothing."""
        return 0

    def informative(self, kept: Array) -> Array:
        """Those of the rows that a mask keeps which say anything without the others."""
        return kept

    def scores(self, eta: Array) -> Scores:
        """Each row's mean, score and curvature, and Var(score) / σ², which here is the same."""
        mu, score, curvature = self.family.score(self.y, eta)
        curvature = self.w * curvature
        return Scores(mu, self.w * score, curvature, curvature)

    def steepness(self, eta: Array, scores: Scores, caution: float = 0.0) -> Array:
        """The curvature for Newton's steps, if the expected one would not make them converge.

        With a ``caution`` of 1, the steps must be safe however far away the minimum is.
        """
        return scores.curvature

    @property
    def smoothing_weights(self) -> Array | None:
        """The rows' weights in a smoother, if `steepness` is too erratic to be that."""
        return None

    def expansion(self, eta: Array, near: Any = None) -> Expansion:
        """The loss to second order at η. ``near`` is an earlier one, for any nuisance's start."""
        return Expansion(self, eta)

    def deviances(self, eta: Array) -> Array:
        """Each row's part in the deviance."""
        inside = self.family.unit_deviance(self.y, self.family.mean(eta))
        beyond = self.family.beyond_range(self.y, eta)
        return self.w * (inside if beyond is None else inside + beyond)

    def deviance(self, eta: Array, mu: Array) -> float:
        """Their sum, given the mean too."""
        if type(self).deviances is not Loss.deviances:
            return float(self.deviances(eta).sum())
        total = max(self.family.misfit(self.y, self.w, eta, mu) + self._saturated, 0.0)
        beyond = self.family.beyond_range(self.y, eta)
        return total if beyond is None else total + float(self.w @ beyond)

    @cached_property
    def _saturated(self) -> float:
        return self.family.saturated(self.y, self.w)

    @cached_property
    def mean_response(self) -> float:
        return self.whole[0] if self.whole else float(self.w @ self.y / self.w.sum())

    @cached_property
    def flat(self) -> Array:
        """The η of the mean response, shaped (1,)."""
        return self.family.link(np.array([self.mean_response]))

    @cached_property
    def null_deviance(self) -> float:
        """The deviance at `flat`, offsets aside."""
        if self.whole:
            return self.whole[1]
        eta = np.broadcast_to(self.flat, self.w.shape)
        return self.deviance(eta, self.family.mean(self.flat))

    @property
    def unit(self) -> float:
        """A typical change in η. Steps, and the linear part, are measured in it."""
        if self.family.quadratic:
            return float(np.sqrt(self.null_deviance / (self.w.sum() or 1.0)))
        return float(np.mean(self.family.unit(self.flat)))

    def clip(self, eta: Array) -> Array:
        """η, held within the range where the loss is finite."""
        return self.family.clip(eta)

    def start(self) -> Array:
        """An η from which to begin scoring: halfway from each response to their mean."""
        return self.family.link((self.y + self.mean_response) / 2)

    def dispersion(self, deviance: float, residual_df: float) -> float:
        """A rough σ², which turns deviances and steps into standard units."""
        if self.family.counts_trials or self.family.known_variance:
            return 1.0
        return max(deviance, 1e-14 * self.null_deviance, 1e-300) / residual_df

    def profiled(self, deviance: float, observations: float) -> float:
        """−2 log-likelihood, up to a constant, with σ² at its best. Trials have σ² = 1."""
        if self.family.counts_trials or self.family.known_variance:
            return deviance
        return observations * np.log(self.dispersion(deviance, 1))

    def for_a_line(self) -> Loss:
        """The loss of a straight fit. One that is smoothed for a curve's sake no longer is."""
        return self._with_family(self.family.for_a_line(True))

    def for_a_curve(self) -> Loss:
        """The inverse of `for_a_line`."""
        return self._with_family(self.family.for_a_line(False))

    def _with_family(self, family: Family) -> Loss:
        return self if family is self.family else replace(self, family=family)

    def suited_to(self, eta: Array) -> Loss:
        """The loss for a fit near η, if its smoothing is too slight for such residuals."""
        return self

    def smoother(self, distance: float) -> Loss | None:
        """A loss with nearly the same minimum, if this one has corners within a distance in η."""
        return None

    def take(self, rows: Array, w: Array) -> Loss:
        """Some of the rows, with the weights ``w``."""
        return replace(self, y=self.y[rows], w=w)

    def varies(self, rows: Array | slice = slice(None)) -> bool:
        """Whether some rows have anything to fit."""
        return bool(np.ptp(self.y[rows]) > 0)

    def prior_share(self, observations: Array) -> Array:
        """The pseudo-observation's share in windows that hold so many observations."""
        return PRIOR_WEIGHT / (observations + PRIOR_WEIGHT)

    def tempered(self, share: Array) -> Array:
        """The responses, each moved by its ``share`` towards the pseudo-observation."""
        return self.y + (self.family.prior_mean - self.y) * share

    def whole_trials(self, copies: Array) -> bool:
        """Whether each of a row's ``copies`` is at least one binomial trial."""
        return self.family.counts_trials and bool((self.w >= copies).all())

    def single_trials(self, copies: Array) -> bool:
        """Whether each is exactly one, whose variance cannot be other than the family's."""
        single = self.family.counts_trials and (self.w == copies).all()
        return bool(single and np.isin(self.y, (0, 1)).all())

    def within_rows(self, mu: Array) -> Array:
        """The variance among a row's own trials, over that which the family gives them."""
        return self.y * (1 - self.y) / (mu * (1 - mu))

    def simulated(self, mu: Array, rng: np.random.Generator) -> Loss:
        """With responses that are drawn from the family."""
        return replace(self, y=self.family.simulate(self.w, mu, rng))


class Expansion:
    """A loss to second order at one η. A `Coupling` overrides what a nuisance changes."""

    #: What to add to η so that it has its conventional height, which only a nuisance leaves open.
    lift = 0.0
    #: Each row's leverage through a nuisance.
    leverage: Any = 0.0

    def __init__(self, loss: Loss, eta: Array) -> None:
        self.loss, self.eta, self.scores = loss, eta, loss.scores(eta)

    @property
    def deviances(self) -> Array:
        """Each row's part in the deviance."""
        return self.loss.deviances(self.eta)

    @cached_property
    def deviance(self) -> float:
        return self.loss.deviance(self.eta, self.scores.mean)

    @property
    def unit(self) -> Array | float:
        """The link's unit at each row."""
        return self.loss.family.unit(self.eta)

    def tempered_score(self, share: Array) -> Array:
        """The score with this `Loss.prior_share` in each row, and any nuisance as it is."""
        return self.loss.w * self.loss.family.score(self.loss.tempered(share), self.eta)[1]

    @property
    def pearson(self) -> float:
        """Σ score² / variance, which for a GLM is Σ w (y − μ)² / V."""
        return float(self.scores.score @ (self.scores.score / (self.scores.variance + 1e-300)))

    def log_likelihood(self, rows: Any, scale: float) -> float:
        """That of the design's `Rows`, at a given σ²."""
        return self.loss.family.log_likelihood(rows, self.scores.mean, scale)

    def height_weights(self, steepness: Array) -> Array:
        """How far each score falls if every η rises by 1, unless a nuisance takes all of that."""
        return steepness

    def curvature(self, values: Array) -> Array:
        """A v: how far the scores fall if η rises by v, which is a vector or a matrix."""
        return times(self.scores.curvature, values)

    def working_sums(self, curves: Array) -> Array:
        """What the smoother must be given at each row to smooth these curves once more."""
        return self.curvature(curves)

    def nuisance_error(self, weights: Array) -> Any:
        """The `NuisanceError` of a weighted sum of the nuisance's estimates, if there are any."""
        return None

    @cached_property
    def variance_scores(self) -> Array:
        """The scores' change for one standard error of each variance that the loss holds fixed."""
        return np.zeros((len(self.scores.score), 0))

    def recedes(self, moves: Array) -> bool:
        """Whether parts of a nuisance go infinitely far apart, if η goes on with these moves."""
        return False

    def random_effects(self, rng: np.random.Generator, scale: float, draws: int) -> Array | float:
        """Draws of whatever is random in η itself, shaped (rows, draws)."""
        return 0.0

    def net(self, values: Array) -> Array:
        """Changes in η, less what any nuisance would take up."""
        return values

    def score_residuals(self, values: Array) -> Array:
        """Each row's influence on Σ score × v, for each column v of a matrix."""
        return times(self.scores.score, values)

    def deletion_residuals(self, values: Array) -> Array:
        """The same, where one row is left out while the rest of its unit stays."""
        return self.score_residuals(values)

    def normal_equations(
        self, columns: Design, centre: Array, weight: Array
    ) -> tuple[Array, Array]:
        """XᵀAX and Xᵀ score, for the columns less their ``centre`` under a curvature ``weight``."""
        score = self.scores.score
        return scatter(columns, centre, weight), score @ columns - centre * score.sum()
