"""A fit joined to its model and rows, with what inference computes from them on demand."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.common.notes import Kind, Note
from sim_efm.covariance.leverage import Leverage
from sim_efm.covariance.sandwich import Sampling
from sim_efm.design.call import Call
from sim_efm.design.dataset import Rows, Specification
from sim_efm.equation.evaluation import Evaluation, evaluate
from sim_efm.equation.problem import Problem
from sim_efm.equation.units import Units
from sim_efm.fitting.estimability import BROKEN
from sim_efm.fitting.prepare import prepare
from sim_efm.fitting.records import Estimates, LinkScale
from sim_efm.fitting.scaling import Scaling
from sim_efm.loss.base import Family
from sim_efm.loss.ordinal import Ordinal
from sim_efm.smoothing.additive import curves_at
from sim_efm.smoothing.kernels import kernel_named

T = TypeVar("T")
_FEW_CLUSTERS = 10


class Points(Protocol):
    """Rows at which a fit can be evaluated."""

    @property
    def columns(self) -> Array: ...
    @property
    def offset(self) -> Array | None: ...
    @property
    def level(self) -> Array | None: ...
    @property
    def groups(self) -> Array | None: ...


@dataclass(frozen=True)
class Fitted:
    """A fit with its model: what inference and reports work from.

    ``precision`` multiplies the rows' weights, if the variance was estimated.
    ``kept_links`` stand in for the rows once they are removed: one for each `average`.
    ``solved`` spares rebuilding the
    equation from the rows. ``partitions`` reaches those of a Dask frame. ``memory`` has what was
    computed from this estimate, so a copy with another estimate needs an empty one. A bootstrap
    replicate, and a fit from a file before version 5, have no ``call``.
    """

    spec: Specification
    fit: Estimates
    scaling: Scaling
    notes: tuple[Note, ...]
    kept_rows: Rows | None
    units: Units | None
    precision: Array | None = None
    kept_links: dict[str, LinkScale] = field(default_factory=dict)
    solved: Evaluation | None = None
    partitions: Any = None
    call: Call | None = None
    memory: dict[str, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        solved = self.solved if self.fit.settings.partitioned else None
        return {**vars(self), "solved": solved, "memory": {}}

    def remembered(self, name: str, compute: Callable[[], T]) -> T:
        """Compute something once, for this fit and all its rescaled copies."""
        if name not in self.memory:
            self.memory[name] = compute()
        return self.memory[name]

    @property
    def has_rows(self) -> bool:
        """Whether sums over the fitted rows can still be taken, in memory or on a Dask frame."""
        return self.kept_rows is not None or self.partitions is not None

    def total(self, function: Callable[..., T], *arguments: Any) -> T:
        """`Evaluation.total`, which in memory needs no evaluation."""
        if self.partitions is None:
            return function(*arguments)
        return self.state.total(function, *arguments)

    @property
    def rows(self) -> Rows:
        return self.require_rows()

    def require_rows(self) -> Rows:
        """The fitted rows. Raises, with the reason, if they are not in memory."""
        if self.kept_rows is None and self.fit.settings.partitioned:
            raise ValueError(
                "This needs the rows in memory, but the fit is to a Dask frame. Fit to "
                "data.sample(frac=...).compute() for it. summary(), wald(), link() and "
                "predict(data) work, and until the fit is saved so do its own qlr_test(), "
                "anova(), get_margeff() and predict()."
            )
        if self.kept_rows is None:
            raise ValueError(
                "This needs the fitted rows, which remove_data() has removed. Fit again, or keep "
                "a copy with its data. summary(), wald(), link() and predict(data) still work."
            )
        return self.kept_rows

    def without_rows(self, links: dict[str, LinkScale]) -> Fitted:
        """A copy that holds nothing of the rows, and ``links`` in their place."""
        call = self.call and self.call.for_a_file(with_rows=False)
        return Fitted(
            self.spec, self.fit, self.scaling, self.notes, None, None, kept_links=links, call=call
        )

    @property
    def average(self) -> str:
        """How the link scale averages a curve's slope."""
        return self.scaling.average or self.fit.settings.average

    def averaged(self, average: str | None) -> Fitted:
        """The same fit with another `average`, or with its default one."""
        return replace(self, scaling=replace(self.scaling, average=average))

    @property
    def robust(self) -> bool:
        return self.fit.settings.cov_type != "nonrobust"

    @property
    def has_intercepts(self) -> bool:
        """Whether there are random intercepts whose variance is above 0."""
        return self.fit.variances is not None and bool(self.fit.variances.any())

    @property
    def own_df(self) -> bool:
        """Whether each estimate has degrees of freedom of its own, and not the residuals'."""
        return self.robust or (self.has_intercepts and self.fit.settings.calibrated)

    @property
    def straight(self) -> bool:
        return all(index.straight for index in self.fit.indices)

    @property
    def plain(self) -> bool:
        """Whether there is just one curve."""
        return len(self.spans) == 1 and self.spec.layout.by is None

    @property
    def spans(self) -> list[slice]:
        return self.spec.layout.spans

    @property
    def relaxed(self) -> Fitted:
        """The fit without its sign constraints."""
        if self.fit.relaxed is None:
            return self
        memory = self.remembered("relaxed", dict[str, Any])
        return replace(self, fit=self.fit.relaxed, solved=None, kept_links={}, memory=memory)

    def gap(self, k: int) -> float:
        """The usual distance between a smooth term's values, if they leave its grid mostly empty.

        Otherwise it is 0. Such a curve has no data between those values, so its slope at one of
        them is an accident of the windows. Only its rise from one to the next is determined.
        """
        index = self.fit.indices[k]
        nodes = index.curves[0].nodes
        if index.straight or len(nodes) < 4 or self.fit.free[self.spans[k]].sum() > 1:
            return 0.0
        usual = float(np.median(nodes[2:] - nodes[:-2]))  # Each value has a node on either side.
        return usual if usual > 2.5 * np.diff(nodes).min() else 0.0

    def notes_of(self, kind: Kind) -> list[Note]:
        """The notes of one kind."""
        return [note for note in self.notes if note.kind is kind]

    @property
    def split(self) -> int:
        return self.spec.layout.index_columns

    @property
    def names(self) -> list[str]:
        return list(self.spec.layout.names)

    @property
    def finite(self) -> Array:
        """Which columns have not been found to have an infinite coefficient."""
        return ~np.isin(self.spec.layout.names, self.spec.infinite)

    @property
    def testable(self) -> Array:
        """Which columns have a coefficient that was estimated freely, and is finite."""
        return self.fit.free & self.finite

    @property
    def family(self) -> Family:
        if isinstance(kind := self.spec.kind, Ordinal) and self.fit.thresholds is not None:
            return kind.at(self.fit.thresholds)
        bounds = self.fit.mean_bounds
        return self.remembered("family", lambda: self.spec.kind.within(*bounds))

    @property
    def caveats(self) -> list[Note]:
        """What every test or interval from this fit must repeat."""
        notes = []
        if not self.fit.converged:
            notes.append(
                Note(
                    Kind.CONVERGENCE,
                    "The fit has not converged, so do not rely on this result. See diagnose().",
                )
            )
        if self.fit.selection is not None and self.fit.covariance is not None:
            text = (
                "The columns were selected on these same rows, so p-values are "
                "too small and intervals too narrow. For valid ones, fit the selected columns to "
                "new rows."
            )
            notes.append(Note(Kind.SELECTION, text))
        return notes + self.notes_of(Kind.SHAPE) + self.cluster_notes

    @property
    def cluster_notes(self) -> list[Note]:
        count = self.fit.clusters
        if count is None or count >= _FEW_CLUSTERS or self.fit.settings.cov_type != "cluster":
            return []
        text = (
            f"With only {count} clusters, these standard errors are too small, and the t "
            "distribution allows for that."
        )
        if not (self.spec.groups or self.spec.kind.censored):
            text += ' cov_type="CR2" corrects the errors themselves.'
        return [Note(Kind.CLUSTERS, text)]

    def covariance(self, purpose: str) -> Array:
        """Cov(β̂). A penalised fit has none, and the error names the ``purpose``."""
        if self.fit.covariance is None:
            raise ValueError(
                f"{purpose} is not available for a penalised fit, since it would ignore the "
                "selection of columns. Fit the chosen columns on fresh rows, or accept that "
                "with fit_regularized(refit=True)."
            )
        return self.fit.covariance

    def position(self, columns: Array, k: int = 0) -> Array:
        """The standardised index."""
        b, span = self.fit.coefficients, self.spans[k]
        return columns[:, span] @ b[span] - self.fit.centre[span] @ b[span]

    def inestimable(self, points: Points) -> Array:
        """Which rows have no curve, or break the fitted rows' relations with their levels' part."""
        fit, none = self.fit, np.zeros(len(points.columns), dtype=bool)
        without_curve = none if points.level is None else points.level < 0
        if fit.null_effects and points.groups is None:
            return without_curve
        gaps = relation_gaps(fit, points)
        if fit.tiers is not None:
            gaps -= fit.tiers.gaps(*self._in_tiers(points))
        return without_curve | (np.abs(gaps) > BROKEN)

    def _in_tiers(self, points: Points) -> tuple[Array, Array]:
        assert self.spec.direction is not None
        return strata_of(points), self.spec.direction.heights(points.columns)

    def baseline_of(self, points: Points) -> Array:
        """Which baseline hazard each row has: its stratum's, or under separation its tier's."""
        tiers = self.fit.tiers
        return strata_of(points) if tiers is None else tiers.places(*self._in_tiers(points))

    def shift(self, points: Points) -> Array:
        """The centred linear part, the offset, and any absorbed effects."""
        linear = slice(self.split, None)
        gamma = self.fit.coefficients[linear]
        shift = points.columns[:, linear] @ gamma - self.fit.centre[linear] @ gamma
        shift += of_levels(self.fit.effects, points.groups, 0.0 if self.spec.random else np.nan)
        return shift if points.offset is None else shift + points.offset

    def curve_values(self, points: Points, k: int) -> Array:
        """The k-th index's ĝ at each point."""
        return curves_at(self.fit.indices[k].curves, self.position(points.columns, k), points.level)

    def linear_predictor(self, points: Points) -> Array:
        """η = Σ ĝₖ + γᵀZ + offset at each point."""
        return sum(
            (self.curve_values(points, k) for k in range(len(self.spans))), self.shift(points)
        )

    def variance_factor(self, points: Points) -> Array:
        """How much an estimated variance exceeds the family's."""
        if self.fit.log_variance is None:
            return np.ones(len(points.columns))
        along = (
            self.position(points.columns)
            if self.plain
            else self.linear_predictor(points) - self.shift(points)
        )
        return np.exp(self.fit.log_variance.at(along))

    @property
    def mean(self) -> Array:
        return self.remembered("mean", lambda: self.family.mean(self.linear_predictor(self.rows)))

    @property
    def state(self) -> Evaluation:
        """The estimating equation at the fit."""
        return self.solved or self.remembered("state", self._rebuilt)

    def _rebuilt(self) -> Evaluation:
        fit, problem = self.fit, prepare(self.spec, self.rows, self.fit.free).problem
        settings = fit.settings
        kernel = kernel_named(settings.kernel, settings.adaptive, settings.bias_correction)
        problem = replace(problem, kernel=kernel, shapes=tuple(i.shape for i in fit.indices))
        problem = problem.with_units(self.units).weighted(self.precision)
        problem = problem.for_a_line() if self.straight else problem
        curves, widths = zip(*((i.curves, i.bandwidth) for i in fit.indices), strict=True)
        return evaluate(problem, problem.coordinates(fit.coefficients), widths, curves)

    @property
    def problem(self) -> Problem:
        return self.state.problem

    @property
    def leverage(self) -> Leverage:
        return self.sampling.leverage

    @property
    def sampling(self) -> Sampling:
        return self.remembered("sampling", lambda: sampling_of(Leverage(self.state), self.fit))

    @property
    def residual_df(self) -> float:
        """The degrees of freedom of a variance to which every unit contributes alike."""
        fit = self.fit
        if fit.design_df is not None:
            return fit.design_df
        uncertain = fit.settings.calibrated and (self.robust or fit.settings.estimate_scale)
        return fit.statistics.divisor if uncertain else np.inf


def of_levels(values: tuple[Array, ...], groups: Array | None, new: float = np.nan) -> Any:
    """For each row, the sum of its levels' values. A level that was not fitted has ``new``."""
    if not values or groups is None:
        return 0.0
    return sum(np.append(own, new)[codes] for own, codes in zip(values, groups.T, strict=True))


def strata_of(points: Points) -> Array:
    """Each row's stratum, which is 0 in a model without any."""
    groups = points.groups
    return np.zeros(len(points.columns), dtype=np.intp) if groups is None else groups[:, 0]


def relation_gaps(fit: Estimates, points: Points) -> Array:
    """How far each row breaks the design's relations, with the part of its levels."""
    gaps = fit.departures(points.columns)
    if fit.null_effects:
        gaps += of_levels(fit.null_effects, points.groups) + fit.height_departures(points.level)
    return gaps


def sampling_of(leverage: Leverage, fit: Estimates) -> Sampling:
    """The covariance that a fit's settings call for."""
    known, settings = fit.statistics, fit.settings
    return Sampling(
        leverage,
        known.scale,
        known.wnobs,
        known.divisor,
        settings.cov_type,
        settings.lags,
        not settings.earlier_rules,
    )
