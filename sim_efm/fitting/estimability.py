"""What the design can estimate: which columns get a coefficient, and which rows a prediction.

As in R, a column is left out if those before it already span it. Fixed effects go first, so a
column that they absorb is left out wherever it stands. Each such column obeys a linear relation in
the fitted rows, and the mean is estimable just where a row obeys them all (Searle, 1971).
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.common.messages import listing
from sim_efm.common.notes import Kind, Note
from sim_efm.design.columns.layout import Layout, Term
from sim_efm.design.dataset import Specification
from sim_efm.design.rows.groups import names_of
from sim_efm.equation.coordinates import COLLINEAR, Moments, whiten
from sim_efm.exceptions import CollinearityWarning

#: A weight in a relation among standardised columns is rounding error below this.
_NEGLIGIBLE = 1e-6
#: A row breaks a relation if it departs by this many standard deviations. A fitted row can depart
#: by about √COLLINEAR.
BROKEN = 1e-3


def _columns(terms: list[Term]) -> Array:
    return np.array([j for term in terms for j in term.columns], dtype=np.intp)


def _factors(layout: Layout) -> list[Term]:
    """The terms of the linear part that are one factor each, the largest first."""
    own = (t for t in layout.terms if t.linear and len(t.factors) == 1 and layout.is_categorical(t))
    return sorted(own, key=lambda term: -len(term.columns))


def _fixed_effects(layout: Layout) -> Array:
    """The linear part's dummies, other than those of a term that an index was given too."""
    shared = {term.factors for term in layout.terms if not term.linear}
    own = [t for t in layout.terms if t.linear and layout.is_categorical(t)]
    return _columns([term for term in own if term.factors not in shared])


def first_levels(layout: Layout, stats: Moments) -> Array:
    """The first dummy of each factor whose reference level has no rows: the new reference."""
    found = np.zeros(len(stats.sd), dtype=bool)
    for term in (t for t in layout.terms if len(t.factors) == 1 and layout.is_categorical(t)):
        own = slice(term.start, term.stop)
        share, varies = stats.centre[own], stats.sd[own] > 0
        if varies.any() and np.allclose(stats.sd[own] ** 2, share * (1 - share), atol=1e-9):
            found[term.start + varies.argmax()] = abs(share.sum() - 1) < 1e-9
    return found


def whiten_linear_part(layout: Layout, correlation: Array, usable: Array) -> tuple[Array, Array]:
    """`whiten`, with the largest factor first, so that a factor nested in it is the one to go."""
    first = _columns(_factors(layout)) - layout.index_columns
    order = np.append(first, np.setdiff1d(np.arange(len(usable)), first))
    return whiten(correlation, usable, order)


def absorbed(layout: Layout, correlation: Array, usable: Array, linear_basis: Array) -> Array:
    """Which index columns are spanned by the fixed effects and the index's earlier columns."""
    found, effects = np.zeros(len(usable), dtype=bool), _fixed_effects(layout)
    for span in layout.spans if len(effects) else ():
        own = correlation[span, span]
        alone = whiten(own, usable[span])[1]
        explained = correlation[span, layout.index_columns :] @ linear_basis
        if (whiten(own - explained @ explained.T, alone)[1] == alone).all():
            continue  # Not even the whole linear part spans one, which is quicker to see.
        basis = whiten(correlation[np.ix_(effects, effects)], usable[effects])[0]
        explained = correlation[span, effects] @ basis
        found[span] = alone & ~whiten(own - explained @ explained.T, alone)[1]
    return found


def within_nuisance(stats: Moments, columns: Array, loss: Any) -> Moments:
    """The moments, with the correlations that are left once a coupled loss's nuisance is out."""
    standard = (columns - stats.centre) / np.where(stats.sd > 0, stats.sd, np.inf)
    left = standard.T @ loss.null.curvature(standard) / loss.null.scores.curvature.sum()
    return replace(stats, correlation=(left + left.T) / 2)


def beside_nuisance(layout: Layout, within: Moments, usable: Array) -> tuple[Array, Array]:
    """The columns that the nuisance absorbs by itself, and those that stay in each part."""
    assert within.correlation is not None
    stay = usable.copy()
    for span in (*layout.spans, slice(layout.index_columns, None)):
        if usable[span].any():
            stay[span] = whiten(within.correlation[span, span], usable[span])[1]
    return usable & (np.diag(within.correlation) <= COLLINEAR), stay


def absorber(spec: Specification) -> str:
    """What the nuisance does to a column, in words."""
    if spec.absorbed:
        return f"absorbed by {names_of(spec.groups)}"
    if spec.categories:
        return "absorbed by the thresholds"
    return "constant within each " + ("risk set" if spec.kind.censored else "matched set")


def nuisance_notes(spec: Specification, taken: Array) -> list[Note]:
    """Name the columns that the nuisance absorbs."""
    names, cause = listing(np.array(spec.layout.names, dtype=object)[taken], 10), absorber(spec)
    text = f"{cause[0].upper()}{cause[1:]}, so left out with a NaN coefficient: {names}."
    return [Note(Kind.COLLINEAR, text, CollinearityWarning)] if taken.any() else []


def relations(layout: Layout, stats: Moments, usable: Array) -> Array:
    """A column for each collinear column j: weights that sum the standardised design to 0."""
    left_out = np.flatnonzero(~usable & (stats.sd > 0))
    found = np.zeros((len(usable), len(left_out)))
    if stats.correlation is None or not len(left_out):
        return found
    part = np.searchsorted([span.stop for span in layout.spans], np.arange(len(usable)), "right")
    effects = _fixed_effects(layout)
    for k in np.unique(part[left_out]):
        own, others = np.flatnonzero(part[left_out] == k), np.flatnonzero(usable & (part == k))
        if k < len(layout.spans):
            others = np.append(others, effects[usable[effects]])
        gram = stats.correlation[np.ix_(others, others)] + COLLINEAR * np.eye(len(others))
        weights = np.linalg.solve(gram, stats.correlation[np.ix_(others, left_out[own])])
        found[np.ix_(others, own)] = -weights * (np.abs(weights) > _NEGLIGIBLE)
        found[left_out[own], own] = 1.0
    return found


def null_direction(stats: Moments, found: Array) -> Array | None:
    """One mixture v of the `relations` and the constant columns. None if the design has full rank.

    Its weights are incommensurable, so (x − centre)ᵀv is 0 only if x obeys every relation.
    """
    constant = stats.sd == 0
    if not (constant.any() or found.any()):
        return None
    weights = 1 + np.random.default_rng(0).random(len(constant))
    mixed = found @ weights[~constant][: found.shape[1]] + constant * weights
    return mixed / np.where(constant, np.maximum(np.abs(stats.centre), 1.0), stats.sd)


def notes(layout: Layout, stats: Moments, usable: Array, found: Array, told: Array) -> list[Note]:
    """Name the columns that are left out, other than those that another note has ``told`` of."""
    names, texts = np.array(layout.names, dtype=object), []
    if (constant := (stats.sd == 0) & ~told).any():
        texts.append(
            f"Constant, so left out with a NaN coefficient: {listing(names[constant], 10)}."
        )
    left_out = np.flatnonzero(~usable & (stats.sd > 0))
    if len(own := np.flatnonzero(~told[left_out])):
        partners = names[(found[:, own[0]] != 0) & usable]
        cause = f"{names[left_out[own[0]]]} is a combination of {listing(partners)}. "
        texts.append(
            f"Collinear, so left out with a NaN coefficient: {listing(names[left_out[own]], 10)}. "
            f"{cause * bool(len(partners))}The columns that stay include its effect. Drop one "
            "column of each such set."
        )
    return [Note(Kind.COLLINEAR, text, CollinearityWarning) for text in texts]


def not_estimable(what: str) -> str:
    """The cause of a NaN prediction or effect."""
    return (
        f"{what} cannot be estimated, and is NaN: it needs a column that was left out. The fitted "
        "rows have no such combination of values, as with an empty cell, a dropped level, "
        "collinear columns or a variable that fixed effects absorb."
    )
