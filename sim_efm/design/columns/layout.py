"""How variables become design columns, as plain data that can be saved.

The columns are filled here, from integer codes, in the same way for fitting and for prediction.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from sim_efm.common import limits
from sim_efm.common.arrays import Array
from sim_efm.common.coded import Coded, Design
from sim_efm.common.messages import listing
from sim_efm.design.columns import levels
from sim_efm.design.formulas import expressions, rowwise
from sim_efm.design.formulas.formula import MAIN
from sim_efm.design.formulas.transforms import Learned
from sim_efm.design.tables import check_finite, is_numeric
from sim_efm.exceptions import DataWarning, warn


@dataclass(frozen=True)
class Factor:
    """One expression of the formula. ``levels`` is None if it is numeric.

    ``dependence`` is `rowwise`'s verdict on whether a row's value depends on the other rows.
    """

    code: str
    variables: tuple[str, ...]
    learned: list[Learned]
    levels: list[Any] | None
    dependence: str = rowwise.ROW_WISE


@dataclass(frozen=True)
class Block:
    """The products of some factors' columns. A numeric factor has no contrast matrix."""

    factors: tuple[str, ...]
    contrasts: tuple[Array | None, ...]

    @property
    def width(self) -> int:
        """The number of columns, if each numeric factor has one."""
        return math.prod(c.shape[1] for c in self.contrasts if c is not None)

    @cached_property
    def entries(self) -> list[tuple[Array, Array] | None] | None:
        """The column and value of each level's one entry. None if some level has several."""
        found: list[tuple[Array, Array] | None] = []
        for contrast in self.contrasts:
            if contrast is not None and (np.count_nonzero(contrast, axis=1) > 1).any():
                return None
            found.append(
                None if contrast is None else ((contrast != 0).argmax(axis=1), contrast.sum(axis=1))
            )
        return found

    def coded(self, values: Mapping[str, Array], rows: int) -> tuple[Array, Array]:
        """Each row's one column among the block's, and its value there."""
        column, value, stride = np.zeros(rows, dtype=np.int32), np.ones(rows), 1
        for code, contrast, entry in zip(
            self.factors, self.contrasts, self.entries or (), strict=True
        ):
            if entry is None or contrast is None:
                value *= values[code].ravel()
            else:
                column += stride * entry[0][values[code]]
                value *= entry[1][values[code]]
                stride *= contrast.shape[1]
        return column, value


@dataclass(frozen=True, eq=False)
class Term:
    """``part`` numbers its index. It means nothing for a term of the linear part."""

    name: str
    factors: tuple[str, ...]
    blocks: tuple[Block, ...]
    start: int
    stop: int
    linear: bool
    part: int = 0

    @property
    def columns(self) -> range:
        return range(self.start, self.stop)

    @property
    def is_coded(self) -> bool:
        """Whether it is a large term of the linear part, with an entry a row in each block."""
        large = self.linear and len(self.columns) >= limits.MANY_LEVELS
        return large and len(self.columns) == sum(b.width for b in self.blocks if b.entries) > len(
            self.blocks
        )


@dataclass(frozen=True)
class Layout:
    """The design's columns: those of each index in turn, then those of the linear part.

    ``types`` has "integer" or "float32" for each variable whose type an expression could see.
    ``by`` is the code of the factor whose levels each have a curve along the first index.
    ``lost`` numbers those of its levels that have none, since their rows were all dropped.
    """

    factors: dict[str, Factor]
    terms: tuple[Term, ...]
    names: tuple[str, ...]
    namespace: dict[str, Any]
    types: dict[str, str] = field(default_factory=dict)
    indices: tuple[str, ...] = (MAIN,)
    by: str | None = None
    lost: tuple[int, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        # The namespace may hold modules and lambdas, which plain pickle refuses.
        rest = (self.factors, self.terms, self.names, self.types, self.indices, self.by)
        return _unpickled, (cloudpickle.dumps(self.namespace), *rest, self.lost)

    @property
    def index_columns(self) -> int:
        return sum(len(term.columns) for term in self.terms if not term.linear)

    @cached_property
    def spans(self) -> list[slice]:
        """The columns of each index."""
        parts = (
            [t for t in self.terms if not t.linear and t.part == k]
            for k in range(len(self.indices))
        )
        return [slice(terms[0].start, terms[-1].stop) for terms in parts]

    @property
    def parts(self) -> list[str]:
        """For each column, the name of its index, or "linear"."""
        names = ("linear" if term.linear else self.indices[term.part] for term in self.terms)
        return [name for name, term in zip(names, self.terms, strict=True) for _ in term.columns]

    @property
    def levels(self) -> list[Any]:
        """The levels that have a curve each. There are none without ``by``."""
        every = () if self.by is None else self.factors[self.by].levels or ()
        return [level for k, level in enumerate(every) if k not in self.lost]

    def curve_numbers(self, codes: Array) -> Array:
        """Which curve the rows with these codes of ``by`` are on. It is −1 in a `lost` level."""
        if not self.lost:
            return codes
        return np.where(np.isin(codes, self.lost), -1, codes - np.searchsorted(self.lost, codes))

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(v for factor in self.factors.values() for v in factor.variables))

    @property
    def aliases(self) -> dict[str, int]:
        """Each column's number, by its name and by that of a term that has only this column."""
        by_term = {term.name: term.start for term in self.terms if len(term.columns) == 1}
        return {**by_term, **{name: j for j, name in enumerate(self.names)}}

    @property
    def modifier(self) -> bool:
        """Whether ``by`` is given, and the linear part has every term of the first index too."""
        linear = {term.factors for term in self.terms if term.linear}
        first = {term.factors for term in self.terms if not term.linear and term.part == 0}
        return self.by is not None and first <= linear

    @property
    def spline_columns(self) -> Array:
        """Which columns are a spline's. Each is 0 in most rows, so the rest are no outliers."""
        splines = {c for c, f in self.factors.items() if any("knots" in one for one in f.learned)}
        marks = [bool(splines.intersection(term.factors)) for term in self.terms]
        return np.repeat(marks, [len(term.columns) for term in self.terms])

    def is_smooth(self, k: int) -> bool:
        """Whether the k-th index is a smooth term: one column, apart from the formula's index."""
        return self.indices[k] != MAIN and self.spans[k].stop - self.spans[k].start == 1

    @property
    def many_levelled(self) -> list[Term]:
        """The terms that are one factor with three levels or more."""
        alone = (t for t in self.terms if len(t.factors) == 1 and self.is_categorical(t))
        return [term for term in alone if len(term.columns) > 1]

    def variables_of(self, term: Term) -> set[str]:
        """The data's variables that a term uses."""
        return {name for code in term.factors for name in self.factors[code].variables}

    def is_categorical(self, term: Term) -> bool:
        """Whether all of a term's factors have levels."""
        return all(self.factors[code].levels is not None for code in term.factors)

    def values(self, code: str, variables: Mapping[str, Any]) -> Array:
        """A factor's numbers, or its codes, on complete rows."""
        factor = self.factors[code]
        values = expressions.evaluate(code, variables, self.namespace, factor.learned)[0]
        values = expressions.unmarked(values)
        if factor.levels is not None:
            return levels.recode(*levels.factorize(values), factor.levels, code)
        if not is_numeric(values) and values.dtype != bool:
            raise ValueError(
                f"{code} was numeric in the fit, but now holds {listing(values[:1])}. "
                "Convert it with pd.to_numeric."
            )
        return check_finite(values, code)

    def as_fitted(self, name: str, values: Any) -> Any:
        """New values in the type that the fit saw, where that loses nothing."""
        kind = self.types.get(name)
        if kind is None or np.ndim(values) != 1:
            return values
        numbers = expressions.as_plain(values, name)
        if not is_numeric(numbers) or (kind == "integer" and values.dtype.kind in "iu"):
            return values
        with np.errstate(all="ignore"):
            cast = numbers.astype(np.int64 if kind == "integer" else np.float32)
        if not (cast == numbers).all():
            return values
        return pd.Series(cast, values.index, name=name) if isinstance(values, pd.Series) else cast

    def new_values(
        self, code: str, variables: Mapping[str, Any], fitted: Mapping[str, Any] | None
    ) -> Array:
        """`values` for new rows. ``fitted`` has the variables of those that were fitted."""
        factor = self.factors[code]
        own = {name: self.as_fitted(name, variables[name]) for name in factor.variables}
        values = None if factor.dependence == rowwise.POOLED else self.values(code, own)
        if factor.dependence == rowwise.OPAQUE and fitted is None:
            warn(
                f"Without the fitted rows, it cannot be checked that {code} treats each row alone. "
                "If it uses a mean, a quantile or the like, these values are wrong.",
                DataWarning,
            )
        elif factor.dependence == rowwise.OPAQUE and fitted is not None:
            old = {name: fitted[name] for name in factor.variables}
            values = values if rowwise.holds_among(partial(self.values, code), old, own) else None
        if values is None:
            raise ValueError(
                f"{code} depends on all the rows at once, so it would mean something else on new "
                "values. Refit with center(), standardize(), a fixed number in place of the mean "
                "or quantile, or a column computed beforehand."
            )
        return values

    def matrix(
        self, variables: Mapping[str, Any], rows: int, fitted: Mapping[str, Any] | None
    ) -> tuple[Array, Array | None]:
        """The design for new values of the variables, and each row's level of ``by``."""
        self.check_size(rows)
        values = {code: self.new_values(code, variables, fitted) for code in self.factors}
        level = None if self.by is None else self.curve_numbers(values[self.by])
        return self.fill(values, rows), level

    def check_size(self, rows: int) -> None:
        """Refuse a design of so many rows if it would not fit in memory."""
        widths = {term.name: len(term.columns) for term in self.terms}
        limits.check_size(rows, widths, [term.name for term in self.terms if term.is_coded])

    def fill(self, values: Mapping[str, Array], rows: int) -> Design:
        """The (rows, columns) design, from the values of each factor."""
        marks = [term.is_coded for term in self.terms]
        dense = self.fill_terms(
            values, rows, [t for t, m in zip(self.terms, marks, strict=True) if not m]
        )
        if not any(marks):
            return dense
        blocks = [block for term in itertools.compress(self.terms, marks) for block in term.blocks]
        codes, entries = map(
            np.array, zip(*(block.coded(values, rows) for block in blocks), strict=True)
        )
        codes += np.cumsum([0, *(block.width for block in blocks[:-1])])[:, None]
        return Coded(dense, codes, entries, np.repeat(marks, [len(t.columns) for t in self.terms]))

    def fill_terms(self, values: Mapping[str, Array], rows: int, terms: Sequence[Term]) -> Array:
        """The columns of some terms, side by side."""
        out = np.empty((rows, sum(len(term.columns) for term in terms)), order="F")
        position = 0
        for block in (block for term in terms for block in term.blocks):
            parts = [
                values[code].reshape(rows, -1).T if contrast is None else contrast.T
                for code, contrast in zip(block.factors, block.contrasts, strict=True)
            ]
            # As in patsy, the first factor's columns vary fastest.
            for pieces in itertools.product(*parts[::-1]):
                column = out[:, position]
                for i, piece in enumerate(pieces[::-1]):
                    if block.contrasts[i] is not None:
                        piece = piece.take(values[block.factors[i]])
                    column[:] = column * piece if i else piece
                position += 1
        return out


def _unpickled(namespace: bytes, factors: Any, terms: Any, names: Any, *rest: Any) -> Layout:
    return Layout(factors, terms, names, cloudpickle.loads(namespace), *rest)
