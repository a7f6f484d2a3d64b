"""A finished fit, as plain data."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.fitting.tiers import Tiers
from sim_efm.search.bandwidth import Search
from sim_efm.smoothing.local import STRAIGHT, Curve

LEAST_DF = 0.5


@dataclass(frozen=True)
class Settings:
    """How the fit was asked for. ``rule`` is "cv", "gcv", "rot" or "fixed".

    ``cov_type`` is the one used. ``auto`` says that the data chose it. ``partitioned`` says that
    the rows were in a Dask frame. ``average`` is how the link scale averages a curve's slope
    unless the user says otherwise: "information", or "rows" in the files of earlier releases.
    Those up to 0.2.0 have ``local_slopes`` in their standard errors, in place of ĝ's derivative.
    Those up to 0.4.0 keep their ``earlier_rules`` for the smoothing bias, for CR2's degrees of
    freedom, and for the link scale of a curve that turns.
    """

    kernel: str
    rule: str
    method: str
    estimate_scale: bool
    cov_type: str
    adaptive: bool = False
    auto: bool = False
    lags: int | None = None
    partitioned: bool = False
    bias_correction: bool = False
    average: str = "information"
    local_slopes: bool = False
    earlier_rules: bool = False

    @property
    def calibrated(self) -> bool:
        """False for the paper's procedure, whose distributions are the plain normal and χ²."""
        return self.auto or self.cov_type != "nonrobust"


@dataclass(frozen=True)
class Misfit:
    """A ``predictor`` that is not linear in the index, and the ``effect`` that this biases most.

    Splines would take that effect from its ``value`` to about ``moved``. ``remedy`` has the
    arguments of `update` that add them.
    """

    predictor: str
    effect: str
    value: float
    moved: float
    remedy: str


@dataclass(frozen=True)
class Statistics:
    """``wnobs`` counts frequency weights. ``binary`` says that each row is a single trial.

    ``family_parameters`` counts those that were estimated. ``events`` is set for a partial or
    conditional likelihood, which has no intercept. ``linearity`` has the p-value of the test of a
    straight line and the number of rows that it used, if those rows are not in memory. So
    ``treatment_effects`` has a modifier's average effects, with their standard errors and df, and
    ``threshold_errors`` the standard errors of an ordered response's thresholds.
    The ``misfit`` too is here only if the rows are not.
    """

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
    llnull: float | None = None
    family_parameters: int = 0
    events: float | None = None
    concordance: float | None = None
    linearity: tuple[float, int] | None = None
    treatment_effects: Array | None = None
    threshold_errors: Array | None = None
    misfit: Misfit | None = None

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
class Index:
    """One fitted index: its curve, or one for each level.

    Attributes
    ----------
    runs : list of +1 and −1
        Where the fitted mean rises and falls, from left to right.
    wavers : bool
        Whether it also turns by amounts within its sampling error.
    trend : +1 or −1
        The sign of the correlation between the fitted mean and the index.
    height : float
        In a modifier model, the constant that the levels' curves average to.
    """

    curves: tuple[Curve, ...]
    range: tuple[float, float]
    runs: list[int]
    wavers: bool
    trend: float
    search: Search
    starts: tuple[tuple[str, float, float], ...]
    edf: float
    shape: str = ""
    height: float = 0.0

    @property
    def bandwidth(self) -> float:
        return float(self.curves[0].bandwidth)

    @property
    def straight(self) -> bool:
        return self.bandwidth >= STRAIGHT

    def limits(self, level: Array | None) -> Any:
        """The least and greatest fitted index, for rows at these levels. Each has its own range."""
        if len(self.curves) == 1:
            return self.range
        return np.array([curve.nodes[[0, -1]] for curve in self.curves])[level].T


@dataclass(frozen=True)
class LinkScale:
    """Each curve's average slope, and the covariance of the coefficients that it multiplies.

    Where some slopes are ``misleading``, ``tested_covariance`` has those indices at unit variance.
    ``df`` has ν for the sets of columns that were asked for, and so grows with use. So does
    ``smooth_tests``, with each smooth term's statistic and p-value. ``link_df`` is as ``df``, with
    even the misleading indices on the link scale.
    """

    slopes: tuple[float, ...]
    misleading: tuple[bool, ...]
    covariance: Array
    tested_covariance: Array | None = None
    df: dict[tuple[int, ...], float] = field(default_factory=dict)
    smooth_tests: dict[str, tuple[float, float]] = field(default_factory=dict)
    link_df: dict[tuple[int, ...], float] = field(default_factory=dict)


@dataclass(frozen=True)
class Estimates:
    """The estimate, on the scale where each index has mean 0 and variance 1.

    Attributes
    ----------
    coefficients, centre, sd : arrays, one entry for each column
    estimated, free : bool arrays
        Columns that are not collinear, and those of them that no penalty has removed.
    covariance
        None for a penalised fit.
    angular_variance
        The squared error of an index's direction, in radians: the largest, if there are several.
    null_direction
        The mean at a row x is estimable if (x − centre) is at right angles to this, or it is None.
    mean_bounds : (low, high)
        The range within which the fitted mean is held.
    signs, relaxed
        Each column's required sign, or 0; and the fit without that requirement, if it differs.
    log_variance : Curve or None
        The log of the factor by which the variance was estimated to exceed the family's.
    effects, null_effects : tuple of arrays
        For each absorbed term, its levels' effects; and their part of ``null_direction``.
    baseline
        A Cox model's hazard at η = 0, as rows of stratum, time and jump.
    variances
        Those of any random intercepts, whose predictions are the ``effects``.
    thresholds
        Those of an ordered response, for η as the curves here give it.
    tiers
        For a Cox model with infinite coefficients. The baseline hazard is then by their places.
    height_groups
        A group for each level of ``by``, if a nuisance absorbs the differences in height between
        some of their curves. Those within a group can be compared.
    """

    coefficients: Array
    centre: Array
    sd: Array
    estimated: Array
    free: Array
    covariance: Array | None
    indices: tuple[Index, ...]
    mean_bounds: tuple[float, float]
    settings: Settings
    statistics: Statistics
    history: History
    converged: bool
    clusters: int | None = None
    selection: Selection | None = None
    log_variance: Curve | None = None
    design_df: int | None = None
    signs: Array | None = None
    relaxed: Estimates | None = None
    angular_variance: float = 0.0
    null_direction: Array | None = None
    effects: tuple[Array, ...] = ()
    null_effects: tuple[Array, ...] = ()
    baseline: Array | None = None
    height_groups: Array | None = None
    worse_than_line: bool = False
    thresholds: Array | None = None
    variances: Array | None = None
    tiers: Tiers | None = None

    def departures(self, columns: Array) -> Array:
        """How far each row breaks the relations among the design's columns, in SDs."""
        null = self.null_direction
        return np.zeros(len(columns)) if null is None else columns @ null - self.centre @ null

    def height_departures(self, level: Array | None) -> Array | float:
        """The part of each row's level of ``by`` in those relations. No two groups share one."""
        return 0.0 if self.height_groups is None else self.height_groups[level] * 2**0.5
