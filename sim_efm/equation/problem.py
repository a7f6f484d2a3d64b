"""Everything that the estimating equation takes as given."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.equation.tether import Tether
from sim_efm.smoothing.kernels import Kernel
from sim_efm.smoothing.quasi import Quasi


@dataclass(frozen=True)
class Units:
    """What is taken to be independent: the ``copies`` that a row stands for, or ``clusters``.

    With ``trials``, a row's copies are binomial trials, which need not have the same outcome.
    """

    copies: Array
    clusters: Array | None = None
    trials: bool = False

    def take(self, rows: Array, times: Array | None) -> Units:
        copies = self.copies[rows] if times is None else self.copies[rows] * times
        if self.clusters is None:
            return Units(copies, None, self.trials)
        return Units(copies, np.unique(self.clusters[rows], return_inverse=True)[1], self.trials)


@dataclass(frozen=True)
class Problem:
    """Rows, family and coordinates of one fit.

    The unknown is θ = (b, c) with ‖b‖ = 1, and ``basis @ θ`` are the coefficients of
    the columns. The basis whitens the columns, so the index has unit variance. A null
    hypothesis or a selection of columns is the same problem with a smaller basis.

    Attributes
    ----------
    columns : (n, D) array
        The ``index_columns`` columns of the index, then those of the linear part.
    centre : (D,) array
        The columns' means.
    basis : (D, p) array
        Block diagonal; the first ``index_size`` coordinates are b.
    w, count : (n,) arrays
        Prior weights, and how many observations each row stands for.
    discrete : (D,) bool array
        Which columns are dummies or contrasts.
    lots : (n,) array
        A number in [0, 1) for each row, which draws folds and subsamples.
    wild : (n,) bool array
        Rows with a wild value.
    """

    columns: Array
    centre: Array
    basis: Array
    index_columns: int
    index_size: int
    y: Array
    w: Array
    count: Array
    offset: Array | None
    quasi: Quasi
    kernel: Kernel
    discrete: Array
    lots: Array
    wild: Array
    tether: Tether
    units: Units

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    @cached_property
    def stiffness(self) -> Array:
        """The metric in which a solver's step is kept short."""
        return self.tether.stiffness()

    @cached_property
    def observations(self) -> float:
        return float(self.count.sum())

    @cached_property
    def saturated(self) -> float:
        return self.quasi.saturated(self.y, self.w)

    @cached_property
    def mean_response(self) -> float:
        return float(self.w @ self.y / self.w.sum())

    @cached_property
    def null_deviance(self) -> float:
        """The deviance around the mean response, offsets aside."""
        eta = self.quasi.link(np.array([self.mean_response]))
        return self.deviance(eta, self.quasi.mean(eta))

    def deviance(self, eta: Array, mu: Array) -> float:
        return max(self.quasi.misfit(self.y, self.w, eta, mu) + self.saturated, 0.0)

    def dispersion(self, deviance: float) -> float:
        """A rough σ², which turns deviances and steps into standard units."""
        if self.quasi.binomial:
            return 1.0
        left = max(self.observations - self.size - 1, 0.1 * self.observations)
        return max(deviance, 1e-14 * self.null_deviance, 1e-300) / left

    def index(self, theta: Array) -> Array:
        return self._combine(theta, slice(self.index_size))

    def shift(self, theta: Array) -> Array | None:
        """The offset plus the linear part, or None if there is neither."""
        if self.size == self.index_size:
            return self.offset
        linear = self._combine(theta, slice(self.index_size, None))
        return linear if self.offset is None else linear + self.offset

    def _combine(self, theta: Array, part: slice) -> Array:
        coefficients = self.basis[:, part] @ theta[part]
        values = self.columns @ coefficients
        values -= self.centre @ coefficients
        return values

    def correlate(self, values: Array) -> Array:
        """The centred columns' inner products with ``values``."""
        return values @ self.columns - self.centre * values.sum()

    def whitened(self) -> Array:
        return (self.columns - self.centre) @ self.basis

    def coordinates(self, coefficients: Array) -> Array:
        """The θ that gives these coefficients, on the columns that the basis uses."""
        used = self.basis.any(axis=1)
        size = np.linalg.norm(self.basis[used], axis=1)
        return np.linalg.lstsq(
            self.basis[used] / size[:, None], coefficients[used] / size, rcond=None
        )[0]

    def with_clusters(self, clusters: Array | None) -> Problem:
        """Make clusters the independent units. A cluster's rows then share one lot."""
        if clusters is None:
            return self
        lots = (np.bincount(clusters, self.lots) % 1)[clusters]
        return replace(self, units=Units(self.units.copies, clusters), lots=lots)

    def weighted(self, precision: Array | None) -> Problem:
        return self if precision is None else replace(self, w=self.w * precision)

    def with_kernel(self, kernel: Kernel) -> Problem:
        return replace(self, kernel=kernel)

    def normalised(self, theta: Array) -> Array:
        """Put b on the unit sphere. With no direction at all, take an arbitrary one."""
        b = theta[: self.index_size]
        b = np.ones(len(b)) if b @ b == 0 else b
        return np.concatenate((b / np.sqrt(b @ b), theta[self.index_size :]))

    def cosine(self, first: Array, second: Array) -> float:
        """The correlation of two indices."""
        return float(first[: self.index_size] @ second[: self.index_size])

    def take(self, rows: Array, times: Array | None = None) -> Problem:
        """The same coordinates on some of the rows, each repeated ``times``."""
        w = self.w[rows] if times is None else self.w[rows] * times
        count = self.count[rows] if times is None else self.count[rows] * times
        return replace(
            self,
            columns=self.columns[rows],
            y=self.y[rows],
            w=w,
            count=w if self.count is self.w else count,
            offset=None if self.offset is None else self.offset[rows],
            lots=self.lots[rows],
            wild=self.wild[rows],
            units=self.units.take(rows, times),
        )

    def bulk(self) -> Problem:
        """Without the wild rows, any one of which could steer a search to ignore its column."""
        few = 0 < np.count_nonzero(self.wild) < 0.25 * len(self.wild)
        return self.take(~self.wild) if few and np.ptp(self.y[~self.wild]) > 0 else self

    def sample(self, size: int) -> Problem:
        """About ``size`` rows, drawn by lot. Weights are kept, so it is a smaller data set."""
        if len(self.y) <= 1.25 * size:
            return self
        # The lots' later digits, so that the sample is spread over every fold.
        rows = np.flatnonzero(self.lots * 25 % 1 < size / len(self.y))
        return self.take(rows) if 0.5 * size < len(rows) < 2 * size else self

    def folds(self, count: int) -> Array:
        """A fold for each row. Rows with the same lot share one."""
        if len(self.lots) > 20_000 and self.lots.std() > 0.27:
            return (self.lots * count).astype(np.intp)
        order = self.lots.argsort()
        rank = np.append(0, (np.diff(self.lots[order]) > 1e-7).cumsum())
        folds = np.empty(len(order), dtype=np.intp)
        folds[order] = rank * count // (rank[-1] + 1)
        return folds

    def restrict(self, subspace: Array, index_size: int, fixed: Array | None = None) -> Problem:
        """Confine θ to ``fixed`` plus the span of orthonormal, block diagonal columns."""
        basis = self.basis @ subspace
        # A column that the restriction removes must not linger as rounding error.
        basis[np.abs(basis).sum(axis=1) < 1e-12 * np.abs(self.basis).sum(axis=1)] = 0.0
        return replace(
            self,
            basis=basis,
            index_size=index_size,
            tether=self.tether.restricted(subspace),
            offset=self.offset if fixed is None or not fixed.any() else self.shift(fixed),
        )
