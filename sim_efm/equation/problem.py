"""Everything that the estimating equation takes as given."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from sim_efm.common.arrays import Array, row_blocks
from sim_efm.common.coded import Coded, Design
from sim_efm.equation.rare_levels import LevelPenalty
from sim_efm.equation.units import Units
from sim_efm.loss.base import Family, Loss
from sim_efm.loss.newton import Minimum
from sim_efm.smoothing.kernels import Kernel

#: With more coordinates than this, their own algebra costs more than the rows do.
MANY_COORDINATES = 200


@dataclass(frozen=True)
class Part:
    """One index: its columns, and its coordinates in θ."""

    columns: slice
    coordinates: slice

    @property
    def size(self) -> int:
        return self.coordinates.stop - self.coordinates.start


@dataclass(frozen=True)
class Problem:
    """Rows, family and coordinates of one fit.

    The unknown is θ = (b₁, b₂, …, c) with each ‖b‖ = 1, and ``basis @ θ`` are the coefficients of
    the columns. The basis whitens the columns, so each index has unit variance. A null
    hypothesis or a selection of columns is the same problem with a smaller basis.

    Attributes
    ----------
    columns : (n, D) array
        The ``index_columns`` columns of the indices, then those of the linear part.
    centre : (D,) array
        The columns' means.
    basis : (D, p) array
        Block diagonal; the first ``index_size`` coordinates are the b.
    count : (n,) array
        How many observations each row stands for.
    discrete : (D,) bool array
        Which columns are dummies or contrasts.
    hashes : (n,) array
        A number in [0, 1) for each row, which draws folds and subsamples.
    outliers : (n,) bool array
        Rows with an outlying value.
    cuts : tuple of (column, coordinate)
        Where each index after the first begins.
    level : (n,) int array or None
        Which of the first index's ``levels`` curves each row is on.
    shapes : tuple of str
        Each index's shape, or "" for none. It may be empty.
    in_sum : bool
        Whether this is one index of a sum, searched by itself.
    modifier : bool
        Whether the levels' curves average to a constant, the main effects being linear.
    line : Minimum or None
        The straight fit, once it is found. If it is of other rows, it is the start for these.
    narrowest : float
        The least bandwidth that the search may choose for the first index.
    """

    columns: Design
    centre: Array
    basis: Array
    index_columns: int
    index_size: int
    loss: Loss
    count: Array
    offset: Array | None
    kernel: Kernel
    discrete: Array
    hashes: Array
    outliers: Array
    level_penalty: LevelPenalty
    units: Units
    cuts: tuple[tuple[int, int], ...] = ()
    level: Array | None = None
    levels: int = 1
    shapes: tuple[str, ...] = ()
    in_sum: bool = False
    modifier: bool = False
    line: Minimum | None = None
    narrowest: float = 0.0

    @cached_property
    def parts(self) -> list[Part]:
        ends = [(0, 0), *self.cuts, (self.index_columns, self.index_size)]
        return [Part(slice(a, c), slice(b, d)) for (a, b), (c, d) in itertools.pairwise(ends)]

    @property
    def plain(self) -> bool:
        """Whether there is just one curve."""
        return not self.cuts and self.level is None

    @property
    def binned(self) -> bool:
        """Whether the curve is solved from bins of the rows, and not by local scoring."""
        return self.plain and self.loss.binnable

    @cached_property
    def level_shares(self) -> Array:
        """Each level's share of the observations."""
        assert self.level is not None
        return np.bincount(self.level, self.count, self.levels) / self.observations

    @cached_property
    def heights(self) -> Array | None:
        """For a coupled loss, the groups of rows between which no difference in η is estimable.

        All the rows are one group, unless the nuisance absorbs some levels of ``by``.
        """
        loss: Any = self.loss
        if not loss.open_height or self.level is None:
            return np.zeros(self.rows, dtype=np.intp) if loss.open_height else None
        dummies = 1.0 * (self.level[:, None] == np.arange(self.levels))
        shared = np.abs(dummies.T @ loss.null.curvature(dummies))
        linked = shared > 1e-9 * loss.null.scores.curvature.sum()
        return csgraph.connected_components(linked, directed=False)[1].astype(np.intp)[self.level]

    @property
    def nuisance_df(self) -> int:
        """The parameters that are profiled out, less the heights that the curves' edf count too."""
        return self.loss.nuisance_df - (0 if self.heights is None else int(self.heights.max()))

    @cached_property
    def along_own_index(self) -> Array:
        """Which columns have an ĥ. A modifier's main effects have none: no curve can take them."""
        return (np.arange(len(self.centre)) < self.index_columns) | (not self.modifier)

    @property
    def coded(self) -> bool:
        return isinstance(self.columns, Coded)

    def given_linear(self, theta: Array) -> Problem:
        """The indices alone, with the linear part held at θ as an offset."""
        columns, coordinates = slice(self.index_columns), slice(self.index_size)
        return replace(
            self,
            columns=self.columns[:, columns],
            centre=self.centre[columns],
            basis=self.basis[columns, coordinates],
            offset=self.shift(theta),
            line=None,
            discrete=self.discrete[columns],
            level_penalty=replace(
                self.level_penalty, centres=self.level_penalty.centres[:, coordinates]
            ),
        )

    @property
    def turning(self) -> int:
        """The number of ways in which the indices can turn."""
        return self.index_size - len(self.parts)

    @property
    def free(self) -> int:
        """The number of coefficients, less one for each index's norm."""
        return self.size - len(self.parts)

    @cached_property
    def owner(self) -> Array:
        """Each column's index. The linear part goes with the first."""
        owner = np.zeros(len(self.centre), dtype=np.intp)
        for k, part in enumerate(self.parts):
            owner[part.columns] = k
        return owner

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    @property
    def linear_size(self) -> int:
        return self.size - self.index_size

    @cached_property
    def step_metric(self) -> Array:
        """The metric in which a solver's step is kept short."""
        return self.level_penalty.step_metric()

    @cached_property
    def observations(self) -> float:
        return float(self.count.sum())

    @property
    def rows(self) -> int:
        return len(self.count)

    @property
    def w(self) -> Array:
        return self.loss.w

    @property
    def family(self) -> Family:
        return self.loss.family

    def dispersion(self, deviance: float) -> float:
        """A rough σ². A nearly saturated fit keeps a tenth of its degrees of freedom."""
        left = self.observations - self.loss.nuisance_df
        left = max(left - self.size - 1, 0.1 * left)
        return self.loss.dispersion(deviance, left)

    def index(self, theta: Array, k: int = 0) -> Array:
        """The k-th index t = βᵀ(X − centre) at θ, shaped (n,)."""
        return self._combine(theta, self.parts[k])

    def shift(self, theta: Array) -> Array | None:
        """The offset plus the linear part, or None if there is neither."""
        if self.size == self.index_size:
            return self.offset
        linear = self._combine(
            theta, Part(slice(self.index_columns, None), slice(self.index_size, None))
        )
        return linear if self.offset is None else linear + self.offset

    def _combine(self, theta: Array, part: Part) -> Array:
        coefficients = self.basis[part.columns, part.coordinates] @ theta[part.coordinates]
        values = self.columns[:, part.columns] @ coefficients
        values -= self.centre[part.columns] @ coefficients
        return values

    @cached_property
    def first_variances(self) -> Array:
        """The variances of the first index's columns in these rows."""
        columns, share = self.columns[:, self.parts[0].columns], self.count / self.observations
        centre, blocks = share @ columns, row_blocks(*columns.shape)
        return np.asarray(sum(share[r] @ (columns[r] - centre) ** 2 for r in blocks)) + 1e-300

    def correlate(self, values: Array, columns: slice = slice(None)) -> Array:
        """The centred columns' inner products with ``values``."""
        return values @ self.columns[:, columns] - self.centre[columns] * values.sum()

    def whitened(self) -> Array:
        """The centred columns in the coordinates θ, shaped (n, p)."""
        return (self.columns - self.centre) @ self.basis

    def coordinates(self, coefficients: Array) -> Array:
        """The θ that gives these coefficients, on the columns that the basis uses."""
        used = self.basis.any(axis=1)
        size = np.linalg.norm(self.basis[used], axis=1)
        scaled = self.basis[used] / size[:, None], coefficients[used] / size
        return linalg.lstsq(*scaled, cond=1e-15, lapack_driver="gelsy")[0]

    def with_units(self, units: Units | None) -> Problem:
        """Make clusters the independent units. A cluster's rows then share one hash."""
        if units is None or units.clusters is None:
            return self
        hashes = (np.bincount(units.clusters, self.hashes) % 1)[units.clusters]
        return replace(self, units=units, hashes=hashes)

    def weighted(self, precision: Array | None) -> Problem:
        """With the prior weights multiplied by a precision."""
        if precision is None:
            return self
        return replace(self, loss=replace(self.loss, w=self.w * precision), line=None)

    def with_kernel(self, kernel: Kernel) -> Problem:
        """With another kernel."""
        return replace(self, kernel=kernel)

    def for_a_line(self) -> Problem:
        """With the loss of a straight fit. A line for each level is solved as a curve is."""
        loss = self.loss if self.level is not None else self.loss.for_a_line()
        return self if loss is self.loss else replace(self, loss=loss)

    def uncorrected(self) -> Problem:
        """With one pass of the smoother, which is how starts and bandwidths are searched."""
        plain = replace(self.kernel, corrected=False)
        return self.with_kernel(plain) if self.kernel.corrected else self

    def normalised(self, theta: Array) -> Array:
        """Put each b on the unit sphere. With no direction at all, take an arbitrary one."""
        theta = theta.astype(float)
        for part in self.parts:
            b = theta[part.coordinates]
            b[:] = np.ones(len(b)) if b @ b == 0 else b
            b /= np.sqrt(b @ b)
        return theta

    def tangent_basis(self, theta: Array) -> Any:
        """Orthonormal directions that keep each ‖b‖ = 1, and span the paper's J."""
        size = len(theta) if len(theta) <= MANY_COORDINATES else self.index_size
        basis, kept = np.eye(size), np.ones(size, dtype=bool)
        for part in self.parts:
            own, mirror = part.coordinates, theta[part.coordinates].copy()
            mirror[0] += 1.0 if mirror[0] >= 0 else -1.0
            basis[own, own] -= mirror[:, None] * (mirror * (2 / (mirror @ mirror)))
            kept[own.start] = False
        if size == len(theta):
            return basis[:, kept]
        return sparse.block_diag((basis[:, kept], sparse.identity(len(theta) - size)), "csr")

    def cosine(self, first: Array, second: Array) -> float:
        """The correlation of the index at two values of θ; with several, the least."""
        return min(float(first[part.coordinates] @ second[part.coordinates]) for part in self.parts)

    def take(self, rows: Array, times: Array | None = None) -> Problem:
        """The same coordinates on some of the rows, each repeated ``times``."""
        w = self.w[rows] if times is None else self.w[rows] * times
        count = self.count[rows] if times is None else self.count[rows] * times
        return replace(
            self,
            columns=self.columns[rows],
            loss=self.loss.take(rows, w),
            count=w if self.count is self.w else count,
            offset=None if self.offset is None else self.offset[rows],
            hashes=self.hashes[rows],
            outliers=self.outliers[rows],
            units=self.units.take(rows, times),
            level=None if self.level is None else self.level[rows],
        )
