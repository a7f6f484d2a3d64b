"""Resampling at the fit's bandwidth, for standard errors and for the null law of T."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from sim_efm.common.arrays import Array
from sim_efm.common.display import Displayed, Table, format_number
from sim_efm.common.messages import check_alpha, check_count
from sim_efm.common.notes import Kind, Note, texts
from sim_efm.common.runtime import replicate
from sim_efm.equation.evaluation import Evaluation
from sim_efm.equation.problem import Problem
from sim_efm.equation.solver import solve
from sim_efm.exceptions import ConvergenceWarning, warn
from sim_efm.fitting.findings import thin_level_note
from sim_efm.fitting.records import Fitted
from sim_efm.fitting.statistics import pearson
from sim_efm.inference import coefficients
from sim_efm.inference.nulls import Null
from sim_efm.smoothing.quasi import has_fixed_scale

_TOLERANCE = 0.005
#: Webb's six weights: with two signs, a few clusters would allow only a few draws.
_WEBB = [sign * (k / 2) ** 0.5 for sign in (-1, 1) for k in (1, 2, 3)]


@dataclass(frozen=True)
class Plan:
    reps: int
    seed: Any
    n_jobs: int | None
    progress: bool

    def run(self, task: Any) -> Array:
        """The results of the replicates that converged. Each has a seed of its own."""
        check_count("reps", self.reps, 2)
        entropy = self.seed
        if isinstance(entropy, np.random.Generator):
            entropy = copy.deepcopy(entropy).integers(2**63)  # The user's is not advanced.
        seeds = np.random.SeedSequence(entropy).spawn(self.reps)
        results = replicate(task, seeds, self.n_jobs, self.progress, "Bootstrap")
        kept = [result for result in results if result is not None]
        if len(kept) < 2:
            raise ValueError(
                "Almost every bootstrap replicate failed. Try a wider bandwidth or fewer terms."
            )
        return np.array(kept)


@dataclass(frozen=True)
class _Resampler:
    """Draws a new problem. ``spread`` is for the wild scheme, ``units`` for it and for rows."""

    scheme: str
    problem: Problem
    mean: Array
    spread: Array
    units: Array
    frequencies: Array

    def draw(self, seed: Any) -> Problem | None:
        """None if the response, or a dummy, does not vary in the draw."""
        problem = self._draw(seed)
        varies = problem.y.min() < problem.y.max()
        if self.scheme in ("pairs", "cluster"):
            dummies = problem.columns[:, problem.discrete & problem.basis.any(axis=1)]
            varies &= bool(np.ptp(dummies, axis=0).all())
        return problem if varies else None

    def _draw(self, seed: Any) -> Problem:
        rng, problem = np.random.default_rng(seed), self.problem
        if self.scheme == "parametric":
            w = problem.w
            if problem.quasi.binomial:
                return replace(problem, y=rng.binomial(w.round().astype(np.int64), self.mean) / w)
            return replace(problem, y=rng.poisson(w * self.mean) / w)
        size = self.units.max() + 1
        if self.scheme.startswith("wild"):
            values = [-1.0, 1.0] if self.scheme == "wild" else _WEBB
            return replace(
                problem, y=self.mean + self.spread * rng.choice(values, size)[self.units]
            )
        if self.scheme == "cluster":
            times: Array = rng.multinomial(size, np.full(size, 1 / size))[self.units]
        else:
            total = self.frequencies.sum()
            times = (
                rng.multinomial(max(round(total), 2), self.frequencies / total) / self.frequencies
            )
        return problem.take(times > 0, times[times > 0])


def _resampler(fitted: Fitted, mean: Array) -> _Resampler:
    """Draw from the family if it fully specifies the law, else keep the data's own spread."""
    fit, state, rows = fitted.fit, fitted.state, fitted.rows
    problem, statistics = state.problem, fit.statistics
    counts = problem.w * rows.y
    whole = np.allclose(counts, counts.round()) and (
        isinstance(fitted.spec.family, families.Poisson)
        or np.allclose(problem.w, problem.w.round())
    )
    trusted = not fitted.robust and statistics.scale == 1 and not fitted.notes_of(Kind.VARIANCE)
    if has_fixed_scale(fitted.spec.family) and whole and trusted:
        scheme = "parametric"
    elif problem.quasi.linear and rows.freq_weights is None:
        scheme = "wild" if fitted.groups is None else "wild cluster"
    else:
        scheme = "pairs" if fitted.groups is None else "cluster"
    spread = np.zeros(0)
    if scheme.startswith("wild"):
        spread = (problem.y - state.mu) / np.sqrt(1 - fitted.leverage.of_rows)
        if fitted.groups is not None:
            spread = fitted.leverage.cluster_scores(0.5) / state.weight
    units = np.arange(len(mean)) if fitted.groups is None else fitted.groups
    return _Resampler(scheme, problem, mean, spread, units, rows.frequencies)


def _refit(problem: Problem, theta: Array, bandwidth: float) -> Evaluation | None:
    solution = solve(problem, problem.normalised(theta), bandwidth, 100, _TOLERANCE)
    return solution.state if solution.converged else None


def _coefficients(resampler: _Resampler, theta: Array, bandwidth: float, seed: Any) -> Array | None:
    problem = resampler.draw(seed)
    state = None if problem is None else _refit(problem, theta, bandwidth)
    if problem is None or state is None:
        return None
    found = state.theta.copy()
    found[: problem.index_size] *= np.copysign(1.0, problem.cosine(found, theta))
    return problem.basis @ found


def _statistic(
    resampler: _Resampler,
    null: Null,
    theta: Array,
    bandwidth: float,
    scale: float,
    left: float | None,
    seed: Any,
) -> float | None:
    problem = resampler.draw(seed)
    restricted = None if problem is None else _refit(null.restrict(problem), theta, bandwidth)
    if problem is None or restricted is None:
        return None
    full = _refit(problem, null.fixed + null.subspace @ restricted.theta, bandwidth)
    if full is None:
        return None
    if left is not None:
        scale = pearson(problem.quasi, problem.y, problem.w, full.mu) / left + 1e-300
    return (restricted.deviance - full.deviance) / scale


def null_statistics(
    fitted: Fitted, null: Null, under_null: Evaluation, plan: Plan
) -> tuple[str, Array]:
    """T on data for which H₀ is true: drawn from the null fit, or with H₀ moved to the estimate."""
    resampler, theta, state = _resampler(fitted, under_null.mu), under_null.theta, fitted.state
    if resampler.scheme in ("pairs", "cluster"):
        null = null.through(state.theta, theta, state.problem.index_size)
        theta = state.theta @ null.subspace
    statistics = fitted.fit.statistics
    left = statistics.divisor if fitted.fit.settings.estimate_scale else None
    task = partial(_statistic, resampler, null, theta, state.bandwidth, statistics.scale, left)
    return resampler.scheme, plan.run(task)


def resampling_notes(fitted: Fitted, scheme: str, failed: int, reps: int) -> list[Note]:
    thin = None if scheme == "parametric" else thin_level_note(fitted, fitted.problem.discrete)
    notes = [] if thin is None else [thin]
    if not failed:
        return notes
    text = f"{failed} of {reps} replicates lacked a level or did not converge, and are left out."
    if failed > 0.1 * reps:
        warn(text + " Merge rare levels, or widen the bandwidth.", ConvergenceWarning)
    return [*notes, Note(Kind.CONVERGENCE, text)]


@dataclass(frozen=True, repr=False)
class Bootstrap(Displayed):
    """Bootstrap replicates of the coefficients, on the scale of ``params``.

    Attributes
    ----------
    params : pandas.Series
        The original estimate.
    samples : pandas.DataFrame
        A row for each replicate that converged, with its sign aligned to the estimate.
    scheme : str
        "parametric", "wild", "wild cluster", "pairs" or "cluster".
    reps, n_failed : int
    notes : list of str
    """

    params: pd.Series
    samples: pd.DataFrame
    scheme: str
    reps: int
    n_failed: int
    notes: list[str]

    @property
    def bse(self) -> pd.Series:
        """Bootstrap standard errors."""
        return self.samples.std()

    def cov_params(self) -> pd.DataFrame:
        """The replicates' covariance matrix."""
        return self.samples.cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals at level 1 − ``alpha``, in columns 0 and 1."""
        check_alpha(alpha)
        limits = np.quantile(self.samples.to_numpy(), [alpha / 2, 1 - alpha / 2], axis=0)
        return pd.DataFrame(limits.T, index=self.params.index)

    def _display(self) -> tuple[list[str], Table, list[str]]:
        values = np.column_stack((self.params, self.bse, self.conf_int()))
        rows = [
            [name, *map(format_number, row)]
            for name, row in zip(self.params.index, values, strict=True)
        ]
        heading = f"Bootstrap ({self.scheme}): {self.reps} replicates, {self.n_failed} failed"
        return (
            [heading],
            Table(rows, ["", "coef", "std err", "[0.025", "0.975]"], "lrrrr"),
            self.notes,
        )


def resample(fitted: Fitted, plan: Plan) -> Bootstrap:
    fitted.covariance("The bootstrap")
    state = fitted.state
    resampler = _resampler(fitted, state.mu)
    draws = plan.run(partial(_coefficients, resampler, state.theta, state.bandwidth))
    shown = np.array([coefficients.estimates(fitted, draw) for draw in draws])
    samples = pd.DataFrame(np.where(fitted.fit.free, shown, np.nan), columns=fitted.names)
    params, failed = pd.Series(coefficients.estimates(fitted), fitted.names), plan.reps - len(draws)
    notes = resampling_notes(fitted, resampler.scheme, failed, plan.reps) + fitted.caveats
    return Bootstrap(params, samples, resampler.scheme, plan.reps, failed, texts(notes))
