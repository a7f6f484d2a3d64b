"""`strata=`, `absorb=` and `random=`: columns whose levels get a nuisance, and no coefficient."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.common.messages import rows_phrase
from sim_efm.common.notes import Kind, Note
from sim_efm.design.columns.layout import Layout
from sim_efm.design.columns.levels import lookalikes
from sim_efm.design.columns.slips import rare_levels
from sim_efm.design.formulas import expressions
from sim_efm.design.rows.uninformative import Grouping
from sim_efm.exceptions import DataWarning
from sim_efm.loss.absorbed import is_nested

if TYPE_CHECKING:
    from sim_efm.design.dataset import Rows

#: With fewer trials than this for each level, a binary model's bias of about 1 / trials is noted.
_FEW_TRIALS = 30


@dataclass(frozen=True)
class GroupTerm:
    """One column, or several crossed. ``levels`` has the values, or combinations, that occur."""

    variables: tuple[str, ...]
    levels: pd.Index

    @property
    def name(self) -> str:
        return ":".join(self.variables)

    @classmethod
    def learn(cls, variables: tuple[str, ...], data: Mapping[str, Any]) -> tuple[GroupTerm, Array]:
        """The term, and each row's level."""
        values = _as_index(variables, data)
        try:
            codes, levels = values.factorize(sort=True)
        except TypeError:  # Text and numbers together have no order.
            codes, levels = values.factorize()
        return cls(variables, levels.set_names(values.names)), codes

    def slips(self, codes: Array) -> list[Note]:
        """Warn of levels that differ only in ways that a reader would miss, or by a slip."""
        notes = []
        for name in self.variables:
            if (values := self.levels.get_level_values(name)).dtype.kind not in "biufmM":
                own, found = values.factorize()
                notes += lookalikes(name, found.tolist())
                notes += rare_levels(name, found.tolist(), own[codes])
        return notes

    def check_random(self, codes: Array, frequencies: Array, y: Array, counts: bool) -> None:
        """Refuse a term whose variance could not be told from the constant, or from the noise.

        The family fixes the noise of ``counts``, so there one row for each level is enough.
        """
        if len(self.levels) < 2:
            raise ValueError(
                f"{self.name} has one level, so it has no variance for random= to estimate. Leave "
                "it out."
            )
        if np.bincount(codes, frequencies).max() <= 1 and not counts:
            raise ValueError(
                f"Every level of {self.name} has one row, so random= cannot tell its variance from "
                "the rows' own. Name the column of the units that were measured several times."
            )
        last = np.zeros(len(self.levels))
        last[codes] = y
        if np.bincount(codes).max() > 1 and (last[codes] == y).all():
            raise ValueError(
                f"The response never varies within a level of {self.name}, so random= would "
                "explain all of it. If it was measured once for each level, keep one row for each."
            )

    def codes(self, data: Mapping[str, Any]) -> Array:
        """The levels of new rows; −1 for one that is unknown."""
        given = _as_index(self.variables, data)
        found = self.levels.get_indexer(given)
        if (new := found < 0).any() and (known := _as_text(self.levels)).is_unique:
            found[new] = known.get_indexer(_as_text(given[new]))  # 1 and "1" are one level.
        return found


def _as_text(levels: pd.Index) -> pd.Index:
    parts = (levels.get_level_values(k) for k in range(levels.nlevels))
    return pd.MultiIndex.from_arrays([part.astype(str).str.removesuffix(".0") for part in parts])


def _as_index(variables: Sequence[str], data: Mapping[str, Any]) -> pd.Index:
    columns = [
        pd.Index(np.asarray(expressions.as_plain(data[name], name)), name=name, tupleize_cols=False)
        for name in variables
    ]
    return columns[0] if len(columns) == 1 else pd.MultiIndex.from_arrays(columns)


def check_distinct(terms: Sequence[tuple[GroupTerm, Array]]) -> None:
    """Refuse two random terms that group the rows alike, since only their sum has a variance."""
    for (first, one), (second, two) in itertools.combinations(terms, 2):
        if len(first.levels) == len(second.levels) and is_nested(one, [two]):
            raise ValueError(
                f"{first.name} and {second.name} group the rows in the same way, so random= cannot "
                "tell their variances apart. Keep one of them."
            )


def check_not_fixed(term: GroupTerm, codes: Array, layout: Layout, rows: Rows) -> None:
    """Refuse a random term whose levels the model's factors already tell apart."""
    factors = [t for t in layout.terms if layout.is_categorical(t)]
    inputs = rows.inputs()
    fixed = {
        t.name: Grouping(layout.terms.index(t)).cells(layout, rows.columns, inputs) for t in factors
    }
    if layout.by is not None and rows.level is not None:
        fixed[layout.by] = rows.level
    for name, cells in fixed.items():
        if is_nested(cells, [codes]):
            raise ValueError(
                f"{name} already gives each level of {term.name} an effect of its own, so nothing "
                "is left for random= to estimate. Keep it as a fixed term or as a random one."
            )


def names_of(terms: Sequence[GroupTerm]) -> str:
    """The terms, as the user would write them."""
    return " + ".join(term.name for term in terms)


def dropped_level_notes(terms: Sequence[GroupTerm], lost: Array, rows: int) -> list[Note]:
    """``lost`` has each absorbed term's singletons, and its rows whose response never varies.

    If most of the ``rows`` are singletons, a continuous column may have been taken for a factor.
    """
    causes = (
        "alone in a level of {}. Such a singleton is fitted exactly by its own effect",
        "in levels of {} whose response is always at one bound, so that their effects are infinite",
    )
    notes = [
        Note(
            Kind.DATA,
            f"Dropped {rows_phrase(count)} {cause.format(term.name)}. They say nothing about the "
            "coefficients.",
        )
        for term, counts in zip(terms, lost, strict=True)
        for cause, count in zip(causes, counts, strict=True)
        if count
    ]
    if lost[:, 0].sum() > rows / 2:
        text = (
            f"Most rows are singletons of {terms[int(lost[:, 0].argmax())].name}. absorb= takes "
            "each value of a column as a level. For a slope in each unit, use linear='C(unit):x'."
        )
        notes.append(Note(Kind.DATA, text, DataWarning))
    return notes


def dropped_set_notes(term: GroupTerm, codes: Array) -> list[Note]:
    """``codes`` has the sets of the rows that were dropped for want of a case or a control."""
    sets = len(np.unique(codes))
    noun = "set" if sets == 1 else "sets"
    text = (
        f"Dropped {sets:,} {noun} of {term.name} ({rows_phrase(len(codes))}) "
        "without both a case and a control. Such a set says nothing about the coefficients."
    )
    return [Note(Kind.DATA, text)]


def incidental_notes(terms: Sequence[GroupTerm], codes: Array, trials: float) -> list[Note]:
    """Say if a binomial model has so few trials for each absorbed level that it is biased."""
    counts = [np.count_nonzero(np.bincount(column)) for column in codes.T]
    each, name = trials / max(counts), terms[int(np.argmax(counts))].name
    text = (
        f"With {each:.1f} trials for each level of {name}, the incidental-parameter bias makes the "
        f"coefficients too large, by about {1 / max(each - 1, 1):.0%}. For an unweighted logit of "
        f"0 and 1, strata={name!r} fits conditional logistic regression, which has no such bias."
    )
    return [Note(Kind.OTHER, text)] if each < _FEW_TRIALS else []
