"""A design becomes a `Problem`, once its columns have been checked."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from sim_efm.common.arrays import Array
from sim_efm.common.coded import Design, coded_columns
from sim_efm.common.messages import listing, rows_phrase
from sim_efm.common.notes import Kind, Note
from sim_efm.design.columns.layout import Layout
from sim_efm.design.dataset import Rows, Specification
from sim_efm.equation.coordinates import Moments, downweighted, make_problem, moments, whiten
from sim_efm.equation.problem import Problem
from sim_efm.equation.units import Units
from sim_efm.exceptions import DataWarning, IdentificationWarning
from sim_efm.fitting import estimability
from sim_efm.loss.base import Loss

#: A numeric column with no more distinct values than this behaves like a dummy.
_FEW_VALUES = 3


@dataclass(frozen=True)
class CheckedDesign:
    """``estimated`` marks the columns that are neither constant nor collinear.

    ``group`` gives the term of each of the index's coordinates.
    """

    problem: Problem
    moments: Moments
    estimated: Array
    group: Array
    notes: tuple[Note, ...]
    null_direction: Array | None


def is_wide(spec: Specification, rows: Rows) -> bool:
    """Whether there are too many columns to leave any residual degrees of freedom."""
    columns = rows.columns.shape[1] - sum(
        len(dropped.cells) for dropped in spec.dropped if dropped.grouping.term is not None
    )
    return bool(columns + 3 > rows.weights(spec.kind)[1].sum())


def prepare(
    spec: Specification,
    rows: Rows,
    selected: Array | None = None,
    by_term: bool = False,
    whole: Moments | None = None,
) -> CheckedDesign:
    """Whiten the ``selected`` columns: the index as a whole, or each term for a penalty.

    If the rows are a sample, the coordinates are those of the ``whole``.
    """
    layout, columns, split = spec.layout, rows.columns, spec.layout.index_columns
    w, count = rows.weights(spec.kind)
    loss = rows.loss(spec.kind, w)
    columns = np.asarray(columns) if loss.coupled or spec.random else columns
    discrete = discrete_columns(layout, columns)
    wide = by_term and is_wide(spec, rows)
    for k, term in enumerate(layout.terms if wide else ()):
        gone = sum(len(dropped.cells) for dropped in spec.dropped if dropped.grouping.term == k)
        if 2 * (len(term.columns) - gone) > count.sum():
            raise ValueError(
                f"{term.name} has {len(term.columns):,} columns for {rows_phrase(len(w))}, so it "
                "would fit almost anything. Leave it out, or merge its levels."
            )
    if whole is None:
        stats = moments(columns, count, discrete | layout.spline_columns, correlate=not wide)
    else:
        stats = replace(whole, weights=downweighted(columns, count, whole.bulk)[0])
    usable = (stats.sd > 0) if selected is None else (stats.sd > 0) & selected
    usable &= ~estimability.first_levels(layout, stats)
    within, taken = stats, np.zeros(len(usable), dtype=bool)
    if loss.open_height and selected is None and not wide:
        within = estimability.within_nuisance(stats, columns, loss)
        taken, usable = estimability.beside_nuisance(layout, within, usable)
        _check_varies(layout, usable | (stats.sd == 0), f"is {estimability.absorber(spec)}")
    linear = []
    if split < len(usable) and (usable[split:].any() or not loss.open_height):
        own = _correlation(columns, stats, slice(split, None))
        basis, usable[split:] = estimability.whiten_linear_part(layout, own, usable[split:])
        linear.append(basis)
    _check_varies(
        layout,
        usable,
        "is constant" + (" once the uninformative rows are dropped" if spec.dropped else ""),
    )
    if linear and stats.correlation is not None:
        usable &= ~estimability.absorbed(layout, stats.correlation, usable, linear[0])
        _check_varies(layout, usable, "is constant within the levels of the linear part")

    def block(own: slice) -> Array:
        """A whitening basis for some adjacent columns; it updates ``usable``."""
        basis, usable[own] = whiten(_correlation(columns, stats, own), usable[own])
        return basis

    blocks = [] if wide else [block(span) for span in layout.spans]
    if by_term:
        blocks = [block(slice(term.start, term.stop)) for term in layout.terms if not term.linear]
    group = np.repeat(np.arange(len(blocks)), [part.shape[1] for part in blocks])
    if linear:
        blocks.append(linear.pop())
        if usable[split:].any() or not (spec.dropped or spec.infinite):  # A limit can empty it.
            _check_linear_part(layout, columns, count, stats, usable)
    _check_parts(layout, rows, stats, usable)
    if not loss.binnable and selected is None:
        _check_left(spec, rows, loss, int(usable.sum()))
    notes, null = [], None
    if selected is None:
        infinite = np.isin(layout.names, spec.infinite)
        found, told = estimability.relations(layout, within, usable), taken | infinite
        for dropped in spec.dropped:
            told[dropped.grouping.columns(layout)] = True
        notes = estimability.notes(layout, stats, usable, found, told)
        notes += estimability.nuisance_notes(spec, taken & ~infinite)
        notes += _column_notes(layout, stats, usable)
        null = estimability.null_direction(stats, found)
    basis = linalg.block_diag(*blocks)
    if len(basis) < len(usable):  # The nuisance absorbs the whole linear part.
        basis = np.pad(basis, ((0, len(usable) - len(basis)), (0, 0)))
    blocks.clear()
    units = Units(rows.frequencies)
    problem = make_problem(
        columns, layout.spans, stats, basis, loss, count, rows.offset, discrete, units
    )
    if len(layout.levels) > 1:
        problem = replace(
            problem, level=rows.level, levels=len(layout.levels), modifier=layout.modifier
        )
    return CheckedDesign(problem, stats, usable, group, tuple(notes), null)


def _correlation(columns: Design, stats: Moments, own: slice) -> Array:
    if stats.correlation is not None:
        return stats.correlation[own, own]
    found = moments(columns[:, own], stats.weights, np.ones(len(stats.sd[own]), bool)).correlation
    assert found is not None
    return found


def _check_varies(layout: Layout, usable: Array, cause: str) -> None:
    for span in layout.spans:
        if not usable[span].any():
            raise ValueError(
                f"No predictor varies in an index: {listing(layout.names[span])} {cause}. Add one."
            )


def _check_left(spec: Specification, rows: Rows, loss: Loss, columns: int) -> None:
    """Refuse a model that has too little to estimate the columns from."""
    left, what = rows.weights(spec.kind)[1].sum() - loss.nuisance_df - 3, "degrees of freedom"
    left, what = spec.kind.informing(rows.y, rows.frequencies) or (left, what)
    if left <= columns:
        raise ValueError(
            f"There are {max(left, 0):.3g} {what} for {columns} columns, which is too few. Use "
            "fewer terms, or more data."
        )


def discrete_columns(layout: Layout, columns: Array) -> Array:
    """Which columns are dummies, or behave like them."""
    head = np.sort(columns[:200], axis=0)
    discrete = (head[1:] != head[:-1]).sum(axis=0) < _FEW_VALUES
    for term in layout.terms:
        if layout.is_categorical(term):
            discrete[term.columns] = True
        elif len(term.columns) > 1:  # A spline, or a slope for each level, is judged as a whole.
            mixed = columns[:, term.start : term.stop] @ np.sqrt(
                np.arange(2.0, len(term.columns) + 2)
            )
            discrete[term.columns] = len(np.unique(mixed.round(10))) <= len(term.columns) + 1
        elif discrete[term.start]:
            column = columns[:, term.start]
            inner = column[(column > column.min()) & (column < column.max())]
            discrete[term.start] = not len(inner) or inner.min() == inner.max()
    return discrete


def _column_notes(layout: Layout, stats: Moments, usable: Array) -> list[Note]:
    names, split, notes = np.array(layout.names, dtype=object), layout.index_columns, []
    for j in np.flatnonzero(stats.outliers)[:3]:
        text = (
            f"{names[j]} has wild values in {rows_phrase(stats.outliers[j])}. They are left out of "
            "the search for a start and a bandwidth, but are fitted, and can sway its coefficient. "
            "Correct them, or transform the column."
        )
        notes.append(Note(Kind.DATA, text, DataWarning))
    if usable[:split].sum() == 1 and layout.by is None and not layout.is_smooth(0):
        text = (
            "With one predictor, beta is 1 by the normalisation and is not identified from the "
            "data: only coef has a standard error. A free curve is then a plain smoother."
        )
        notes.append(Note(Kind.IDENTIFICATION, text, IdentificationWarning))
    return notes


def _check_linear_part(
    layout: Layout, columns: Array, count: Array, stats: Moments, usable: Array
) -> None:
    """Refuse a linear part that holds a function of the index, whatever β is.

    Sharing a column with the index is allowed: the curve's bends then tell the two apart.
    """
    split, names = layout.index_columns, np.array(layout.names, dtype=object)
    linear = split + np.flatnonzero(usable[split:])
    problem = f"The linear part ({listing(names[split:])}) is not identified: "
    if not len(linear):
        raise ValueError(problem + "it is constant, and the link curve holds the intercept.")
    if len(linear) + 4 > count.sum():
        raise ValueError(problem + "it has as many columns as there are rows. Use fewer terms.")
    for span in layout.spans[layout.modifier :]:
        index = span.start + np.flatnonzero(usable[span])
        _check_against_index(columns, stats, names, index, linear, problem)


def _check_against_index(
    columns: Design, stats: Moments, names: Array, index: Array, linear: Array, problem: str
) -> None:
    if stats.correlation is not None:
        cross = stats.correlation[np.ix_(linear, index)]
        spanned = (cross * np.linalg.solve(stats.correlation[np.ix_(linear, linear)], cross)).sum(
            axis=0
        )
        if (spanned > 1 - 1e-9).all():
            raise ValueError(
                problem + "it spans every column of the index, so any straight part of the curve "
                "could belong to either. Leave at least one index column out of linear, or for "
                "a treatment's modifiers, give by= and the same terms in both."
            )
    # So many dummies would match any curve in a sample of rows.
    linear = linear[~coded_columns(columns)[linear]]
    if len(index) == 1 and len(linear) and _is_smooth_in(columns[:, index[0]], columns[:, linear]):
        raise ValueError(
            problem + f"it is a function of {names[index[0]]}, the only column of the index, which "
            "the link curve could absorb. Take that term out of linear."
        )


def _check_parts(layout: Layout, rows: Rows, stats: Moments, usable: Array) -> None:
    """Refuse two smooth terms in one variable, and columns that the curves by level absorb."""
    lone = [
        (name, span.start + usable[span].argmax())
        for name, span in zip(layout.indices, layout.spans, strict=True)
        if usable[span].sum() == 1
    ]
    for (first, i), (second, j) in itertools.combinations(lone, 2):
        if _is_smooth_in(rows.columns[:, i], rows.columns[:, [j]]):
            raise ValueError(
                f"The indices {first!r} and {second!r} are not identified: each is a curve in "
                f"{layout.names[i]}. Keep one of them."
            )
    if rows.level is None:
        return
    sizes = np.bincount(rows.level)
    for j in np.flatnonzero(usable):
        column = rows.columns[:, j] - stats.centre[j]
        within = column - (np.bincount(rows.level, column) / sizes)[rows.level]
        if np.abs(within).max() < 1e-9 * stats.sd[j]:
            raise ValueError(
                f"{layout.names[j]} is not identified: it is constant within each level of "
                f"{layout.by}, whose curves have their own heights. Leave it out."
            )


def _is_smooth_in(x: Array, z: Array) -> bool:
    """Whether some combination of the columns of ``z`` is a smooth function of ``x``."""
    order = np.argsort(x)[:: max(len(x) // 5000, 1)]
    values, position = np.unique(x[order], return_inverse=True)
    degree = min(len(values) - 1, 12, len(order) // 3)
    z = z[order] - z[order].mean(axis=0)
    span = linalg.orth(z / (np.linalg.norm(z, axis=0) + 1e-300))
    for scale in (values, np.arange(len(values))):
        u = 2 * (scale - scale[0]) / (np.ptp(scale) + 1e-300) - 1
        smooth = linalg.orth(np.polynomial.chebyshev.chebvander(u[position], degree))
        if span.size and np.linalg.norm(smooth.T @ span, 2) ** 2 > 0.9995:
            return True
    return False
