"""Resampling at the fit's bandwidth, for standard errors and for the null distribution of T."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.common.display import Displayed, Table, format_number, labelled_table
from sim_efm.common.limits import check_memory
from sim_efm.common.messages import check_alpha, check_count, listing
from sim_efm.common.notes import Kind, Note, texts
from sim_efm.common.runtime import replicate
from sim_efm.design.dataset import Rows
from sim_efm.design.rows.dependence import Dependence
from sim_efm.equation.evaluation import Bandwidth, Evaluation
from sim_efm.equation.problem import Problem
from sim_efm.equation.solver import solve
from sim_efm.equation.units import Units
from sim_efm.exceptions import ConvergenceWarning, DataWarning, warn
from sim_efm.fitting.driver import solve_design
from sim_efm.fitting.findings import thin_level_note
from sim_efm.fitting.fitted import Fitted
from sim_efm.fitting.options import FitOptions
from sim_efm.fitting.prepare import prepare
from sim_efm.inference import coefficients
from sim_efm.inference.nulls import Null
from sim_efm.inference.resampling import Draw, Resampler
from sim_efm.search.controls import Controls
from sim_efm.search.signs import OpposedSignsError, constrain

_TOLERANCE, _MOST_STEPS = 0.005, 100
#: A replicate's seed and result take about as much memory as so many numbers.
_FOR_A_REPLICATE = 200.0
#: An estimate that is so many standard deviations from the replicates is outside their interval.
_FAR = 2.0
#: With fewer replicates, that happens by chance.
_ENOUGH_REPLICATES = 10


@dataclass(frozen=True)
class Plan:
    """How many replicates to draw, from which seed, and in how many processes."""

    reps: int
    seed: Any
    n_jobs: int | None
    progress: bool

    def run(self, task: Any) -> Array:
        """The results of the replicates that converged. Each has a seed of its own."""
        check_count("reps", self.reps, 2)
        check_memory(_FOR_A_REPLICATE * self.reps, f"{self.reps:,} replicates", "Draw fewer.")
        entropy = self.seed
        if isinstance(entropy, np.random.Generator):
            entropy = copy.deepcopy(entropy).integers(2**63)  # The user's is not advanced.
        seeds = np.random.SeedSequence(entropy).spawn(self.reps)
        results = replicate(task, seeds, self.n_jobs, self.progress, "Bootstrap")
        kept = [result for result in results if result is not None]
        if len(kept) < 2:
            raise ValueError(
                "Almost every bootstrap replicate failed. If some dummies have few rows, most "
                "resamples lack one: merge such levels, or use the fit's own errors. Otherwise "
                "try a wider bandwidth or fewer terms."
            )
        return np.array(kept)


def _refit(
    problem: Problem, theta: Array, widths: Bandwidth, signs: Array | None = None
) -> Evaluation | None:
    solution = solve(problem, problem.normalised(theta), widths, _MOST_STEPS, _TOLERANCE)
    if signs is not None and solution.converged:
        try:
            solution = constrain(solution, signs, _MOST_STEPS, _TOLERANCE).root
        except OpposedSignsError:
            return None
    return solution.state if solution.converged else None


def _coefficients(
    resampler: Resampler, theta: Array, widths: Bandwidth, signs: Array | None, seed: Any
) -> Array | None:
    draw = resampler.draw(seed)
    state = None if draw is None else _refit(draw.of(resampler.problem), theta, widths, signs)
    if state is None:
        return None
    found = state.theta.copy()
    for part in state.problem.parts if signs is None else ():
        found[part.coordinates] *= np.copysign(
            1.0, found[part.coordinates] @ theta[part.coordinates]
        )
    return state.problem.basis @ found


def _statistic(
    resampler: Resampler,
    null: Null,
    theta: Array,
    widths: Bandwidth,
    scale: float,
    left: float | None,
    seed: Any,
) -> float | None:
    if (draw := resampler.draw(seed)) is None:
        return None
    problem = draw.of(resampler.problem)
    restricted = _refit(null.restrict(problem), theta, widths)
    full = restricted and _refit(problem, null.fixed + null.subspace @ restricted.theta, widths)
    if restricted is None or full is None:
        return None
    if left is not None:
        scale = full.expansion.pearson / left + 1e-300
    return (restricted.deviance - full.deviance) / scale


def _beyond_resampling(fitted: Fitted, nested: Array) -> str:
    return (
        f"One or two clusters determine {listing(np.array(fitted.names)[nested], 3)}, and no "
        "resampling of clusters can show that error."
    )


def null_statistics(
    fitted: Fitted, null: Null, under_null: Evaluation, plan: Plan
) -> tuple[str, Array]:
    """T on data for which H₀ is true: drawn from the null fit, or with H₀ moved to the estimate."""
    resampler, theta, state = Resampler.of(fitted, under_null), under_null.theta, fitted.state
    if resampler.resamples_rows:
        tested = fitted.fit.free & ~under_null.problem.basis.any(axis=1)
        if resampler.nested and (nested := tested & fitted.sampling.nested).any():
            raise ValueError(f"{_beyond_resampling(fitted, nested)} Leave method at its default.")
        null = null.through(state, under_null)
        theta = state.theta @ null.subspace
    statistics = fitted.fit.statistics
    left = statistics.divisor if fitted.fit.settings.estimate_scale else None
    task = partial(_statistic, resampler, null, theta, state.bandwidths, statistics.scale, left)
    return resampler.scheme, plan.run(task)


def _refitted(fitted: Fitted, draw: Draw) -> Fitted | None:
    rows, units = fitted.rows, fitted.units
    if draw.times is None:
        assert draw.loss is not None
        rows = replace(rows, y=draw.loss.y)
    else:
        rows = rows.resampled(draw.times)
        units = units and replace(units.take(draw.times > 0, None), copies=rows.frequencies)
    return refit(fitted, rows, units)


def refit(fitted: Fitted, rows: Rows, units: Units | None) -> Fitted | None:
    """A whole fit to other rows, at the same bandwidths, scale and sign. None if it fails."""
    fit, settings = fitted.fit, fitted.fit.settings
    options = FitOptions(
        spec=fitted.spec,
        rows=rows,
        notes=(),
        controls=Controls(
            tuple(i.bandwidth for i in fit.indices), maxiter=_MOST_STEPS, tol=_TOLERANCE
        ),
        kernel=settings.kernel,
        scale=None
        if fitted.spec.random
        else "X2"
        if settings.estimate_scale
        else fit.statistics.scale,
        tick=lambda: None,
        adaptive=settings.adaptive,
        dependence=Dependence(settings.cov_type, units, settings.lags),
        variance="family" if fit.log_variance is None else "estimated",
        shapes=tuple(index.shape for index in fitted.relaxed.fit.indices),
        signs=fit.signs,
        bias_correction=settings.bias_correction,
    )
    try:
        prepared = prepare(fitted.spec, rows, fit.free)
        found = solve_design(options, prepared, fitted.relaxed.fit.coefficients)
    except OpposedSignsError:
        return None
    turns = (
        np.sign(fitted.position(rows.columns, k) @ found.position(rows.columns, k))
        for k in range(len(fit.indices))
    )
    scaling = replace(
        fitted.scaling,
        signs=tuple(float(s * turn) for s, turn in zip(fitted.scaling.signs, turns, strict=True)),
    )
    if scaling.kind == "link":
        scaling = coefficients.rescaled(found, "link", None, None, fitted.average)
    return replace(found, scaling=scaling) if found.fit.converged else None


def _of_statistic(
    fitted: Fitted, resampler: Resampler, statistic: Callable[[Fitted], pd.Series], seed: Any
) -> Array | None:
    draw = resampler.draw(seed)
    found = None if draw is None else _refitted(fitted, draw)
    return None if found is None else statistic(found).to_numpy()


def as_values(found: Any) -> pd.Series:
    """What a user's statistic returned, as labelled numbers."""
    if hasattr(found, "_as_series"):
        found = found._as_series()
    elif hasattr(found, "predicted") and hasattr(found, "row_labels"):
        found = pd.Series(found.predicted, found.row_labels)
    elif isinstance(found, pd.DataFrame):
        levels = (found.index.repeat(found.shape[1]), np.tile(found.columns, len(found)))
        arrays = [levels[0].get_level_values(k) for k in range(found.index.nlevels)]
        found = pd.Series(found.to_numpy().ravel(), pd.MultiIndex.from_arrays([*arrays, levels[1]]))
    try:
        return pd.Series(
            found if isinstance(found, (pd.Series, dict)) else np.ravel(found), dtype=float
        )
    except (TypeError, ValueError):
        raise TypeError(
            "statistic must return numbers, a Series, effects or a contrast, not "
            f"{type(found).__name__}."
        ) from None


def resampling_notes(fitted: Fitted, scheme: str, failed: int, reps: int) -> list[Note]:
    """What to say of failed replicates, and of levels too thin to resample."""
    thin = None if scheme == "parametric" else thin_level_note(fitted)
    notes = [] if thin is None else [thin]
    if not failed:
        return notes
    text = f"{failed} of {reps} replicates lacked a level or did not converge, and are left out."
    if failed > 0.1 * reps:
        warn(text + " Merge rare levels, or widen the bandwidth.", ConvergenceWarning)
    return [*notes, Note(Kind.CONVERGENCE, text)]


def far_notes(params: pd.Series, draws: pd.DataFrame, remedy: str) -> list[Note]:
    """Warn if the replicates do not surround the estimate, as they must for an interval."""
    gaps = (draws.median() - params).abs().to_numpy() - 1e-9 * params.abs().to_numpy()
    far = np.flatnonzero(gaps > _FAR * draws.std().to_numpy())
    if not len(far) or len(draws) < _ENOUGH_REPLICATES:
        return []
    text = (
        f"The replicates lie around {draws.median().iloc[far[0]]:.3g}, far from the estimate of "
        f"{params.iloc[far[0]]:.3g}, so they give no interval for it. {remedy}"
    )
    warn(text, DataWarning)
    return [Note(Kind.OTHER, text)]


@dataclass(frozen=True, repr=False)
class Bootstrap(Displayed):
    """Bootstrap replicates of the coefficients, on the scale of ``params``, or of a statistic.

    Attributes
    ----------
    params : pandas.Series
        The original estimate.
    samples : pandas.DataFrame
        A row for each replicate that converged, with its sign aligned to the estimate.
    scheme : str
        "parametric", "wild", "pairs", "cluster", "wild cluster", "block", "wild block",
        "two-way" or "survey".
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
        cells = [list(map(format_number, row)) for row in values]
        heading = f"Bootstrap ({self.scheme}): {self.reps} replicates, {self.n_failed} failed"
        header = ["estimate", "std err", "[0.025", "0.975]"]
        return [heading], labelled_table(self.params.index, header, cells), self.notes


def resample(
    fitted: Fitted, plan: Plan, statistic: Callable[[Fitted], pd.Series] | None
) -> Bootstrap:
    """Refit to each draw at the fit's own bandwidths, and collect the coefficients."""
    fitted.covariance("The bootstrap")
    fitted.require_rows()
    state, free = fitted.state, fitted.relaxed.state
    resampler = replace(Resampler.of(fitted, state), problem=free.problem)
    if statistic is None and fitted.scaling.kind == "link":  # The average slope varies too.
        statistic = _shown
    if statistic is None:
        draws = plan.run(
            partial(_coefficients, resampler, free.theta, state.bandwidths, fitted.fit.signs)
        )
        draws = np.where(
            fitted.fit.free, [coefficients.estimates(fitted, draw) for draw in draws], np.nan
        )
    params = (statistic or _shown)(fitted)
    if statistic is not None:
        draws = plan.run(
            partial(_of_statistic, fitted, resampler, partial(_like, statistic, params.index))
        )
    failed = plan.reps - len(draws)
    notes = resampling_notes(fitted, resampler.scheme, failed, plan.reps)
    notes += fitted.caveats
    if statistic is None and any(coefficients.opposed(fitted)):
        text = (
            "These are params, whose signs are opposite to the summary's coef. For coef, use "
            'rescale("link").bootstrap().'
        )
        notes.append(Note(Kind.OTHER, text))
    if resampler.nested and statistic in (None, _shown):
        nested = fitted.sampling.nested & fitted.fit.free
        draws[:, nested] = np.nan
        text = f"{_beyond_resampling(fitted, nested)} Use the fit's own conf_int() there."
        notes.append(Note(Kind.CLUSTERS, text))
    if fitted.fit.relaxed is not None:
        text = (
            "Percentile intervals fail at a boundary. For a coefficient at or near 0, use "
            "conf_int()."
        )
        notes.append(Note(Kind.SIGNS, text))
    samples = pd.DataFrame(draws, columns=params.index)
    remedy = "Try a wider bandwidth, or fewer terms."
    if statistic not in (None, _shown):
        remedy = (
            "Each replicate is fitted to new data, which the statistic cannot see. If it uses "
            "columns of the data, pass data=, and give it the arguments (fit, rows)."
        )
    notes += far_notes(params, samples, remedy)
    return Bootstrap(params, samples, resampler.scheme, plan.reps, failed, texts(notes))


def _shown(fitted: Fitted) -> pd.Series:
    return pd.Series(coefficients.estimates(fitted), fitted.names)


def _like(statistic: Callable[[Fitted], pd.Series], labels: pd.Index, fitted: Fitted) -> pd.Series:
    """A replicate's values under the original's labels, since a draw may lack a level."""
    found = statistic(fitted)
    return found if found.index.equals(labels) else found.reindex(labels)
