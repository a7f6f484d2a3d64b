"""A finished fit, as plain data. The saved format is these records, field by field."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

from sim_efm.arrays import Array
from sim_efm.design.dataset import Rows, Specification
from sim_efm.estimation.bandwidth import Search
from sim_efm.estimation.equation import State, evaluate
from sim_efm.estimation.kernels import KERNELS
from sim_efm.estimation.problem import Problem
from sim_efm.estimation.quasi import Quasi, make_quasi
from sim_efm.estimation.smoother import Curve
from sim_efm.fitting.pivot import Pivot
from sim_efm.fitting.prepare import prepare
from sim_efm.fitting.scaling import Scaling

LEAST_DF = 0.5
_FEW_CLUSTERS = 30


@dataclass(frozen=True)
class Settings:
    """How the fit was asked for. ``rule`` is "cv", "gcv", "rot" or "fixed"."""

    kernel: str
    rule: str
    method: str
    estimate_scale: bool
    cov_type: str


@dataclass(frozen=True)
class Statistics:
    """``wnobs`` counts frequency weights. ``binary`` says that each row is a single trial."""

    nobs: int
    wnobs: float
    deviance: float
    null_deviance: float
    pearson_chi2: float
    scale: float
    llf: float
    edf: float
    df_model: float
    binary: bool

    @property
    def df_resid(self) -> float:
        return self.wnobs - self.df_model - 1

    @property
    def divisor(self) -> float:
        """The residual degrees of freedom, kept positive for a saturated fit."""
        return max(self.df_resid, LEAST_DF)


@dataclass(frozen=True)
class History:
    """One entry for each iterate. ``m`` is the fixed-point scheme's constant."""

    phase: list[str]
    coefficients: Array
    deviance: Array
    remaining: Array
    m: float | None = None


@dataclass(frozen=True)
class Selection:
    """A penalised path, with a row of coefficients for each α."""

    penalty: str
    alpha: float
    rule: str | None
    alphas: Array
    coefficients: Array
    criterion: Array


@dataclass(frozen=True)
class Fit:
    """The estimate, on the scale where the index has mean 0 and variance 1.

    Attributes
    ----------
    coefficients, centre, sd : arrays, one entry for each column
    estimated, free : bool arrays
        Columns that are not collinear, and those of them that no penalty has removed.
    covariance, pivot
        None for a penalised fit.
    mean_bounds : (low, high)
        The range within which the fitted mean is held.
    runs : list of +1 and −1
        Where the fitted mean rises and falls, from left to right.
    wavers : bool
        Whether it also turns by amounts within its sampling error.
    trend : +1 or −1
        The sign of the correlation between the fitted mean and the index.
    variance_doubted : bool
        Whether the residuals contradict the family's variance function.
    liberal : str
        Why asymptotic tests may reject too often, or an empty string.
    """

    coefficients: Array
    centre: Array
    sd: Array
    estimated: Array
    free: Array
    covariance: Array | None
    pivot: Pivot | None
    curve: Curve
    index_range: tuple[float, float]
    mean_bounds: tuple[float, float]
    runs: list[int]
    wavers: bool
    trend: float
    settings: Settings
    statistics: Statistics
    search: Search
    starts: tuple[tuple[str, float, float], ...]
    history: History
    converged: bool
    liberal: str = ""
    variance_doubted: bool = False
    clusters: int | None = None
    selection: Selection | None = None


@dataclass(frozen=True)
class Fitted:
    """A fit with its model: what inference and reports work from."""

    spec: Specification
    fit: Fit
    scaling: Scaling
    notes: tuple[str, ...]
    kept_rows: Rows | None
    groups: Array | None

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def rows(self) -> Rows:
        if self.kept_rows is None:
            raise ValueError(
                "This needs the fitted rows, which remove_data() has removed. Fit again, or keep "
                "a copy with its data. summary(), wald(), link() and predict(data) still work."
            )
        return self.kept_rows

    def without_rows(self) -> Fitted:
        return replace(self, kept_rows=None, groups=None)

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
    def caveats(self) -> list[str]:
        """What every test or interval from this fit must repeat."""
        notes = [] if self.fit.converged else ["The fit has not converged: do not rely on this."]
        if self.fit.selection is not None and self.fit.covariance is not None:
            notes.append("This ignores that the columns were selected on these same rows.")
        return notes + self.cluster_notes

    @property
    def cluster_notes(self) -> list[str]:
        count = self.fit.clusters
        if count is None or count >= _FEW_CLUSTERS:
            return []
        return [f"With only {count} clusters, errors are too small and tests reject too often."]

    def covariance(self, purpose: str) -> Array:
        if self.fit.covariance is None:
            raise ValueError(
                f"{purpose} is not available for a penalised fit, since it would ignore the "
                "selection of columns. Fit the chosen columns on fresh rows, or accept that "
                "with fit_regularized(refit=True)."
            )
        return self.fit.covariance

    def parts(self, columns: Array, offset: Array | None) -> tuple[Array, Array]:
        """The standardised index, and everything else in the linear predictor."""
        coefficients, centre, split = self.fit.coefficients, self.fit.centre, self.split
        index = columns[:, :split] @ coefficients[:split] - centre[:split] @ coefficients[:split]
        shift = (columns[:, split:] - centre[split:]) @ coefficients[split:]
        return index, shift if offset is None else shift + offset

    @cached_property
    def mean(self) -> Array:
        index, shift = self.parts(self.rows.columns, self.rows.offset)
        return self.quasi.mean(self.fit.curve.at(index) + shift)

    @cached_property
    def problem(self) -> Problem:
        problem = prepare(self.spec, self.rows, self.fit.free).problem
        return problem.with_kernel(KERNELS[self.fit.settings.kernel])

    @cached_property
    def state(self) -> State:
        """The estimating equation at the fit, rebuilt from the rows."""
        theta = self.problem.coordinates(self.fit.coefficients)
        return evaluate(self.problem, theta, self.fit.curve.bandwidth, self.fit.curve)
