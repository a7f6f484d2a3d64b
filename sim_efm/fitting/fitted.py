"""A fit joined to its model and rows, with what inference computes from them on demand."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.common.notes import Kind, Note
from sim_efm.covariance.calibration import Calibration, without_noise
from sim_efm.covariance.dispersion import Tally, likely_excess, tally
from sim_efm.covariance.leverage import Leverage
from sim_efm.covariance.pivot import make_pivot
from sim_efm.covariance.sandwich import Sampling
from sim_efm.design.dataset import Rows, Specification
from sim_efm.equation.evaluation import Evaluation, evaluate
from sim_efm.equation.problem import Problem, Units
from sim_efm.fitting.prepare import CheckedDesign, prepare
from sim_efm.fitting.records import Estimates, LinkScale
from sim_efm.fitting.scaling import Scaling
from sim_efm.smoothing.additive import curves_at
from sim_efm.smoothing.kernels import kernel_named
from sim_efm.smoothing.quasi import Quasi, make_quasi

_FEW_CLUSTERS = 10


class Points(Protocol):
    """Rows at which a fit can be evaluated."""

    @property
    def columns(self) -> Array: ...
    @property
    def offset(self) -> Array | None: ...
    @property
    def level(self) -> Array | None: ...


@dataclass(frozen=True)
class Fitted:
    """A fit with its model: what inference and reports work from.

    ``precision`` multiplies the rows' weights, if the variance was estimated.
    ``kept_calibration`` and ``kept_link`` stand in for the rows once they are removed.
    ``elsewhere`` can fit a null model to rows that are not in memory.
    """

    spec: Specification
    fit: Estimates
    scaling: Scaling
    notes: tuple[Note, ...]
    kept_rows: Rows | None
    units: Units | None
    precision: Array | None = None
    kept_calibration: Calibration | None = None
    kept_link: LinkScale | None = None
    elsewhere: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def rows(self) -> Rows:
        return self.require_rows()

    def require_rows(self) -> Rows:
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

    def without_rows(self, pvalues: dict[tuple[int, ...], float], link: LinkScale | None) -> Fitted:
        kept = None
        if self.fit.covariance is not None and self.fit.settings.calibrated:
            found = self.relaxed.calibration
            kept = replace(found, pvalues={**found.pvalues, **pvalues})
        return replace(
            self,
            kept_rows=None,
            units=None,
            precision=None,
            kept_calibration=kept,
            kept_link=link,
            elsewhere=None,
        )

    def changed(self, **changes: Any) -> Fitted:
        """A copy that keeps what was computed from the rows, for changes that do not affect it."""
        other, _ = replace(self, **changes), self.memory
        vars(other).update({**vars(self), **vars(other)})
        return other

    @cached_property
    def memory(self) -> dict[str, Any]:
        """Results that inference has computed from this fit, and may want again."""
        return {}

    @property
    def robust(self) -> bool:
        return self.fit.settings.cov_type != "nonrobust"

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
        """The fit without its sign constraints, which tests and intervals are taken from."""
        if self.fit.relaxed is None:
            return self
        if "relaxed" not in self.memory:
            self.memory["relaxed"] = replace(self, fit=self.fit.relaxed)
        return self.memory["relaxed"].changed(scaling=self.scaling)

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
        return [note for note in self.notes if note.kind is kind]

    @property
    def split(self) -> int:
        return self.spec.layout.index_columns

    @property
    def names(self) -> list[str]:
        return list(self.spec.layout.names)

    @cached_property
    def quasi(self) -> Quasi:
        return make_quasi(self.spec.family, *self.fit.mean_bounds, None)

    @property
    def caveats(self) -> list[Note]:
        """What every test or interval from this fit must repeat."""
        notes = []
        if not self.fit.converged:
            notes.append(Note(Kind.CONVERGENCE, "The fit has not converged: do not rely on this."))
        if self.fit.selection is not None and self.fit.covariance is not None:
            text = "This ignores that the columns were selected on these same rows."
            notes.append(Note(Kind.SELECTION, text))
        if self.fit.signs is not None:
            text = "Errors and tests here make no use of the required signs, and are two-sided."
            notes.append(Note(Kind.SIGNS, text))
        return notes + self.cluster_notes

    @property
    def cluster_notes(self) -> list[Note]:
        count = self.fit.clusters
        if count is None or count >= _FEW_CLUSTERS:
            return []
        text = (
            f"With only {count} clusters, standard errors are too small. Report the intervals and "
            "p-values, which allow for that."
        )
        return [Note(Kind.CLUSTERS, text)]

    def covariance(self, purpose: str) -> Array:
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

    def shift(self, points: Points) -> Array:
        """The centred linear part, and the offset."""
        linear = slice(self.split, None)
        gamma = self.fit.coefficients[linear]
        shift = points.columns[:, linear] @ gamma - self.fit.centre[linear] @ gamma
        return shift if points.offset is None else shift + points.offset

    def curve_values(self, points: Points, k: int) -> Array:
        return curves_at(self.fit.indices[k].curves, self.position(points.columns, k), points.level)

    def linear_predictor(self, points: Points) -> Array:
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

    @cached_property
    def mean(self) -> Array:
        return self.quasi.mean(self.linear_predictor(self.rows))

    @cached_property
    def prepared(self) -> CheckedDesign:
        return prepare(self.spec, self.rows, self.fit.free)

    @cached_property
    def problem(self) -> Problem:
        kernel = kernel_named(self.fit.settings.kernel, self.fit.settings.adaptive)
        shapes = tuple(index.shape for index in self.fit.indices)
        problem = replace(self.prepared.problem, kernel=kernel, shapes=shapes)
        return problem.with_units(self.units).weighted(self.precision)

    @cached_property
    def state(self) -> Evaluation:
        """The estimating equation at the fit, rebuilt from the rows."""
        theta = self.problem.coordinates(self.fit.coefficients)
        curves = tuple(index.curves for index in self.fit.indices)
        return evaluate(self.problem, theta, tuple(own[0].bandwidth for own in curves), curves)

    @cached_property
    def leverage(self) -> Leverage:
        return Leverage(self.state)

    @cached_property
    def tally(self) -> Tally:
        return tally(self.leverage)

    @cached_property
    def sampling(self) -> Sampling:
        statistics, settings = self.fit.statistics, self.fit.settings
        return Sampling(
            self.leverage, statistics.scale, statistics.divisor, settings.cov_type, settings.lags
        )

    @property
    def residual_df(self) -> float:
        """The degrees of freedom of a variance to which every unit contributes alike."""
        fit = self.fit
        if fit.design_df is not None:
            return fit.design_df
        uncertain = fit.settings.calibrated and (self.robust or fit.settings.estimate_scale)
        return fit.statistics.divisor if uncertain else np.inf

    @cached_property
    def calibration(self) -> Calibration:
        covariance, pivot = self.covariance("A test"), self.fit.pivot
        assert pivot is not None
        df = np.full(len(covariance), self.residual_df, dtype=float)
        if self.kept_rows is None or not self.fit.settings.calibrated:
            return self.kept_calibration or Calibration(covariance, pivot.covariance, df, 0.0)
        if self.robust:
            covariance = self.sampling.with_correction.covariance
            df = np.minimum(df, self.sampling.degrees_of_freedom)
        noise = self.leverage.slope_noise(None if self.robust else self.fit.statistics.scale)
        uneven = self.fit.settings.estimate_scale and not (self.robust or self.straight)
        excess = likely_excess(self.tally) if uneven else 1.0
        covariance = without_noise(covariance, excess, noise, self.split)
        pivot = make_pivot(self.problem, self.state.theta, covariance, self.prepared.separated)
        return Calibration(covariance, pivot.covariance, df, noise, excess)
