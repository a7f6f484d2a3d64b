"""How variables become design columns, as plain data that can be saved.

patsy decides the coding and the names, once, on a one-row stand-in. The columns are
then filled here, from integer codes, in the same way for fitting and for prediction.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
import numpy as np
import patsy

from sim_efm.arrays import Array
from sim_efm.design import expressions, levels, limits
from sim_efm.design.expressions import Marked
from sim_efm.design.tables import is_numeric
from sim_efm.messages import listing, rows_phrase
from sim_efm.notes import Note


@dataclass(frozen=True)
class Factor:
    """One expression of the formula. ``levels`` is None if it is numeric.

    ``by_row`` is False if a row's value depends on the other rows, as in ``x - x.mean()``.
    """

    code: str
    variables: tuple[str, ...]
    learned: dict[str, dict[str, Any]]
    levels: list[Any] | None
    by_row: bool = True


@dataclass(frozen=True)
class Block:
    """The products of some factors' columns. A numeric factor has no contrast matrix."""

    factors: tuple[str, ...]
    contrasts: tuple[Array | None, ...]


@dataclass(frozen=True)
class Term:
    name: str
    factors: tuple[str, ...]
    blocks: tuple[Block, ...]
    start: int
    stop: int
    linear: bool

    @property
    def columns(self) -> range:
        return range(self.start, self.stop)


@dataclass(frozen=True)
class Layout:
    """The design's columns: those of the index first, then those of the linear part."""

    factors: dict[str, Factor]
    terms: tuple[Term, ...]
    names: tuple[str, ...]
    namespace: dict[str, Any]

    def __getstate__(self) -> dict[str, Any]:
        # The namespace may hold modules and lambdas, which plain pickle refuses.
        return {**vars(self), "namespace": cloudpickle.dumps(self.namespace)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, namespace=cloudpickle.loads(state["namespace"]))

    @property
    def index_columns(self) -> int:
        return sum(len(term.columns) for term in self.terms if not term.linear)

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(v for factor in self.factors.values() for v in factor.variables))

    @property
    def aliases(self) -> dict[str, int]:
        """Each column's number, by its name and by that of a term that has only this column."""
        by_term = {term.name: term.start for term in self.terms if len(term.columns) == 1}
        return {**by_term, **{name: j for j, name in enumerate(self.names)}}

    def variables_of(self, term: Term) -> set[str]:
        return {name for code in term.factors for name in self.factors[code].variables}

    def is_categorical(self, term: Term) -> bool:
        return all(self.factors[code].levels is not None for code in term.factors)

    def values(self, code: str, variables: Mapping[str, Any]) -> Array:
        """A factor's numbers, or its codes, on complete rows."""
        factor = self.factors[code]
        values = expressions.evaluate(code, variables, self.namespace, factor.learned)[0]
        values = values.values if isinstance(values, Marked) else values
        if factor.levels is not None:
            return levels.recode(*levels.factorize(values), factor.levels, code)
        if not is_numeric(values) and values.dtype != bool:
            raise ValueError(
                f"{code} was numeric in the fit, but now holds {listing(values[:1])}. "
                "Convert it with pd.to_numeric."
            )
        return check_finite(values, code)

    def matrix(self, variables: Mapping[str, Any], rows: int) -> Array:
        """The design for new values of the variables."""
        self.check_by_row(self.terms)
        limits.check_size(rows, {term.name: len(term.columns) for term in self.terms})
        return self.fill({code: self.values(code, variables) for code in self.factors}, rows)

    def check_by_row(self, terms: Sequence[Term]) -> None:
        for code in (code for term in terms for code in term.factors):
            if not self.factors[code].by_row:
                raise ValueError(
                    f"{code} depends on all the rows at once, so it would mean something else on "
                    "new values. Refit with center(), standardize() or a column computed "
                    "beforehand."
                )

    def fill(self, values: Mapping[str, Array], rows: int, terms: Sequence[Term] = ()) -> Array:
        """The columns of ``terms``, side by side; by default, all of them."""
        terms = terms or self.terms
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


def check_finite(values: Array, name: str) -> Array:
    if (
        values.dtype.kind == "f"
        and values.size
        and not -1e100 < values.min() <= values.max() < 1e100
    ):
        bad = ~(np.abs(values) < 1e100).reshape(len(values), -1).all(axis=1)
        what = "not a number" if np.isnan(values).any() else "infinite or beyond 1e100"
        raise ValueError(
            f"{name} is {what} in {rows_phrase(int(bad.sum()))}. Drop or recode those rows, or "
            "change the transform (np.log1p, say, for a log of 0)."
        )
    return values


class _StandIn:
    """A factor, in patsy's protocol, whose one value shows only its shape and levels."""

    origin = None

    def __init__(self, code: str, value: Any) -> None:
        self._code, self._value = code, value

    def name(self) -> str:
        return self._code

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        return self._value


def learn(
    index_terms: Sequence[tuple[str, ...]],
    linear_terms: Sequence[tuple[str, ...]],
    variables: Mapping[str, Any],
    namespace: dict[str, Any],
    rows: int,
) -> tuple[Layout, Array, list[Note]]:
    """Learn the layout from the fitted rows, and return their design."""
    factors, values, stand_ins, widths, notes = {}, {}, {}, {}, []
    for code in dict.fromkeys(code for term in (*index_terms, *linear_terms) for code in term):
        factor, values[code], contrast = _learn_factor(code, variables, namespace, rows)
        factors[code] = factor
        if factor.levels is None:
            widths[code] = values[code].size // rows
            stand_ins[code] = _StandIn(code, np.zeros((1, *values[code].shape[1:])))
        else:
            widths[code] = max(len(factor.levels) - 1, 1)
            stand_ins[code] = _StandIn(
                code, patsy.builtins.C(factor.levels[:1], contrast, factor.levels)
            )
            notes += levels.lookalikes(code, factor.levels)
    # A first check on a lower bound, since patsy's contrast matrices are large themselves.
    bound = {
        ":".join(t): math.prod(map(widths.__getitem__, t)) for t in (*index_terms, *linear_terms)
    }
    limits.check_size(rows, bound)
    terms: list[Term] = []
    names: list[str] = []
    for linear, part in ((False, index_terms), (True, linear_terms)):
        _add_terms(terms, names, part, stand_ins, linear)
    limits.check_size(rows, {term.name: len(term.columns) for term in terms})
    layout = Layout(factors, tuple(terms), tuple(names), namespace)
    return layout, layout.fill(values, rows), notes


def _learn_factor(
    code: str, variables: Mapping[str, Any], namespace: dict[str, Any], rows: int
) -> tuple[Factor, Array, Any]:
    values, learned = expressions.evaluate(code, variables, namespace, None)
    used = expressions.syntax(code, variables).variables
    marked = values if isinstance(values, Marked) else None
    values = values if marked is None else marked.values
    if len(values) != rows or not used:
        raise ValueError(f"{code} must give one value for each row, from columns of the data.")
    check_finite(values, code) if isinstance(values, np.ndarray) else None
    factor, contrast = Factor(code, used, learned, None), None
    if marked is not None or not is_numeric(values):
        codes, found = levels.factorize(values)
        if marked is None and values.dtype != bool and not hasattr(values, "categories"):
            levels.check_text(code, codes, found)
        order = [levels.storable(level) for level in found]
        if marked is not None and marked.levels is not None:
            wanted = [levels.storable(level) for level in marked.levels]
            levels.recode(codes[:0], found, wanted, code)
            order = [level for level in wanted if level in set(order)]
        values, factor = levels.recode(codes, found, order, code), replace(factor, levels=order)
        contrast = None if marked is None else marked.contrast
        if len(order) == 1:
            contrast = patsy.ContrastMatrix([[1.0]], [f"[{order[0]}]"])  # Reported as constant.
    if not expressions.syntax(code, used).bare:
        factor = replace(factor, by_row=_is_by_row(factor, values, variables, namespace))
    return factor, values, contrast


def _is_by_row(
    factor: Factor, values: Array, variables: Mapping[str, Any], namespace: dict[str, Any]
) -> bool:
    """Whether a few rows, on their own, get the values that they got among all the rows."""
    layout = Layout({factor.code: factor}, (), (), namespace)
    for rows in (np.linspace(len(values) - 1, 0, 7).astype(int), np.array([len(values) // 2] * 2)):
        try:
            alone = layout.values(factor.code, {v: variables[v][rows] for v in factor.variables})
        except ValueError:
            return False
        tolerance = 1e-9 * np.abs(values[rows]).max()
        if alone.shape != values[rows].shape or np.abs(alone - values[rows]).max() > tolerance:
            return False
    return True


def _add_terms(
    terms: list[Term],
    names: list[str],
    part: Sequence[tuple[str, ...]],
    stand_ins: Mapping[str, _StandIn],
    linear: bool,
) -> None:
    # Coded with an intercept, which is then left out: the curve holds it.
    wanted = [patsy.INTERCEPT, *(patsy.Term([stand_ins[code] for code in term]) for term in part)]
    try:
        (info,) = patsy.design_matrix_builders(
            [wanted], lambda: iter([{}]), patsy.EvalEnvironment([])
        )
    except (patsy.PatsyError, ValueError) as error:
        codes = [code for term in part for code in term if code.startswith("C(")]
        raise ValueError(
            f"Cannot code {listing(codes)}: {error}. A reference level must occur in the rows used."
        ) from error
    taken = set(names) | {term.name for term in terms}

    def label(name: str) -> str:
        return f"{name} (linear)" if name in taken else name

    for term, subterms in list(info.term_codings.items())[1:]:
        blocks = tuple(
            Block(
                tuple(factor.name() for factor in sub.factors),
                tuple(getattr(sub.contrast_matrices.get(f), "matrix", None) for f in sub.factors),
            )
            for sub in subterms
        )
        own = [label(name) for name in info.column_names[info.term_slices[term]]]
        factors = tuple(factor.name() for factor in term.factors)
        terms.append(
            Term(label(term.name()), factors, blocks, len(names), len(names) + len(own), linear)
        )
        names += own
