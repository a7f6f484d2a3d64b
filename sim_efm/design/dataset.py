"""The one path from the user's data to the arrays that are fitted."""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.common.coded import Coded, Design
from sim_efm.common.limits import MIN_OBSERVATIONS
from sim_efm.common.messages import check_choice, rows_phrase
from sim_efm.common.notes import Kind, Note
from sim_efm.design import survival
from sim_efm.design.columns import learning
from sim_efm.design.columns.layout import Layout
from sim_efm.design.formulas import expressions, names
from sim_efm.design.formulas.formula import Formula
from sim_efm.design.formulas.syntax import syntax
from sim_efm.design.refusals import check_features, model_features
from sim_efm.design.response import Response, as_matched, check_range, read_response
from sim_efm.design.rows import uninformative
from sim_efm.design.rows.extras import Extras, read_extra, subset_mask, total_offset
from sim_efm.design.rows.groups import GroupTerm, check_distinct, check_not_fixed
from sim_efm.design.tables import Table, complete, plain, select
from sim_efm.loss.absorbed import Absorbed
from sim_efm.loss.base import Family, Loss
from sim_efm.loss.coupled import Relative
from sim_efm.loss.effects import Factors
from sim_efm.loss.glm import as_family
from sim_efm.loss.intercepts import Components, with_intercepts
from sim_efm.loss.matched import Matched
from sim_efm.loss.quantile import CheckLoss

#: Why rows were dropped: a kind of reason, and the column.
Reason = tuple[str, str]
_INCOMPLETE, NO_TRIALS = ("incomplete", ""), ("no trials", "")


@dataclass(frozen=True)
class Specification:
    """What was modelled, without any of the rows.

    ``offsets`` maps "offset" and "exposure", if used, to their column's name or None.
    ``matrices`` names the columns of exog and exog_linear, for a model built from arrays.
    ``matrix_labels`` has their labels, if they came as frames whose labels are not text.
    ``dropped`` has the levels whose rows carry no information, and ``df`` the degrees of freedom
    that the formula gives to smooth terms. ``groups`` are the absorbed terms or, if the model is
    ``stratified``, the one term of its strata. ``infinite`` names the columns whose coefficients
    are infinite along a ``direction``, for which ``separated`` rows were dropped.
    ``certain_pairs`` counts the comparisons of survival times that were dropped because a hazard
    ratio is 0. ``categories`` are those of an ordered response. With ``random``, the ``groups``
    have random intercepts. A censored time has the ``censored_code``, and an event one more.
    """

    formula: str | None
    linear: str | None
    family: Any
    layout: Layout
    response: str
    outcome: str
    offsets: dict[str, str | None]
    matrices: tuple[list[str], list[str]] | None = None
    matrix_labels: tuple[list[Any] | None, ...] = (None, None)
    dropped: tuple[uninformative.Dropped, ...] = ()
    df: dict[str, float] = field(default_factory=dict)
    groups: tuple[GroupTerm, ...] = ()
    stratified: bool = False
    infinite: tuple[str, ...] = ()
    separated: int = 0
    certain_pairs: float = 0.0
    categories: tuple[Any, ...] = ()
    random: bool = False
    direction: uninformative.Direction | None = None
    censored_code: int = 0

    def limits(self, columns: Design, variables: Mapping[str, Any]) -> Array | None:
        """The mean of each row that lies at the limit of a separation, and NaN for the others.

        Everything that follows a fit reads its limit here. None if no row can be at one. In a Cox
        model, the ``direction`` acts through the baseline hazard: see `fitting/tiers.py`.
        """
        found = None
        if self.direction is not None and not self.kind.censored:
            found = self.direction.limits(columns)
        if not self.dropped:
            return found
        variables = {name: self.layout.as_fitted(name, v) for name, v in variables.items()}
        inside, limits = uninformative.limits_of(self.layout, self.dropped, columns, variables)
        return limits if found is None else np.where(inside, limits, found)

    @cached_property
    def kind(self) -> Family:
        """The user's ``family``, as the estimator sees it."""
        kind = as_family(self.family)
        return Matched() if self.stratified and not kind.censored else kind

    @property
    def absorbed(self) -> bool:
        """Whether there are absorbed effects."""
        return bool(self.groups) and not (self.stratified or self.random)

    @property
    def grouping(self) -> list[str]:
        """The variables of the ``groups``."""
        return [name for term in self.groups for name in term.variables]

    def check_movable(self, names: Iterable[str]) -> None:
        """Refuse to compare values of a variable that also has a nuisance for each of its own."""
        if fixed := [name for name in names if name in self.grouping]:
            raise ValueError(
                f"The effect of {fixed[0]} is not estimated, since it is in "
                f"{'absorb' if self.absorbed else 'random' if self.random else 'strata'}=. For "
                "other effects within its levels, use get_margeff(by=...)."
            )

    @property
    def robust_type(self) -> str:
        """For uneven variance. HC3 would count absorbed effects' leverage twice, in any sample."""
        return "HC2" if self.absorbed else "HC3"


@dataclass(frozen=True)
class Rows:
    """The rows that are fitted. ``kept`` marks them among the user's.

    ``variables`` holds each variable's values, or the number of the design column that
    already has them. ``offset`` includes the log of any exposure; ``exposure`` is kept apart only
    if there are both. ``spells`` has the start and stop of a censored time, and ``groups`` the
    level of each of the `Specification`'s. Rows in different ``tiers`` differ infinitely in risk,
    and so are not compared. ``spread`` has a quantile's local spread, over its typical one.
    If the groups have random intercepts, ``components`` has their variances. ``others`` has the
    variables of the response and of the groups. If rows were dropped because they carry no
    information, ``before`` has all the rows, with those.
    """

    y: Array
    columns: Design
    variables: dict[str, Any]
    labels: pd.Index
    kept: Array
    freq_weights: Array | None
    var_weights: Array | None
    trials: Array | None
    offset: Array | None
    level: Array | None = None
    exposure: Array | None = None
    sampling_weights: Array | None = None
    spells: Array | None = None
    groups: Array | None = None
    tiers: Array | None = None
    spread: Array | None = None
    components: Components | None = None
    others: dict[str, Any] = field(default_factory=dict)
    before: Rows | None = None

    @property
    def whole(self) -> Rows:
        """The rows, with any that were dropped because they carry no information."""
        return self.before or self

    def offsets(self, kinds: list[str]) -> dict[str, Array]:
        """The "offset" and the "exposure", apart. The model has these ``kinds``."""
        if self.offset is None:
            return {}
        if self.exposure is not None:
            return {"offset": self.offset - np.log(self.exposure), "exposure": self.exposure}
        return {kinds[0]: np.exp(self.offset) if kinds == ["exposure"] else self.offset}

    def values(self) -> dict[str, Any]:
        """The variables that are one column each, in plain types."""
        return {n: expressions.as_plain(v, n) for n, v in self.inputs().items() if np.ndim(v) == 1}

    def inputs(self) -> dict[str, Any]:
        """The variables as the formula's expressions saw them."""
        return {
            name: self.columns[:, values] if isinstance(values, int) else values
            for name, values in self.variables.items()
        }

    @property
    def frequencies(self) -> Array:
        return np.ones(len(self.y)) if self.freq_weights is None else self.freq_weights

    @property
    def strata(self) -> Array:
        return np.zeros(len(self.y), dtype=np.intp) if self.groups is None else self.groups[:, 0]

    def weights(self, family: Family) -> tuple[Array, Array]:
        """Prior weights, and the number of observations behind each row."""
        w = frequencies = self.frequencies
        for factor in (self.var_weights, self.trials):
            w = w if factor is None else w * factor
        if w is frequencies and self.freq_weights is None and self.sampling_weights is None:
            return w, w
        # Every row is at least one observation, however small a survey weight it has.
        count = np.maximum(w if family.counts_trials else frequencies, 1.0)
        return w if self.sampling_weights is None else w * self.sampling_weights, count

    def loss(self, family: Family, w: Array) -> Loss:
        """The family's loss for these rows, with any nuisance profiled out."""
        if isinstance(family, Relative):
            strata = self.strata if self.tiers is None else self.tiers
            return family.conditional(self.y, w, self.frequencies, self.spells, strata)
        loss = family.loss(self.y, w)
        if isinstance(loss, CheckLoss):
            return replace(loss, spread=self.spread)
        if self.groups is None:
            return loss
        if self.components is not None:
            return with_intercepts(loss, self.groups, self.components)
        return Absorbed(loss.family, self.y, w, factors=Factors(self.groups))

    def single_trials(self, family: Family) -> bool:
        """Whether each row is one trial, or one event or none, whose variance cannot be wrong."""
        loss = Loss(family, self.y, self.weights(family)[0])
        return family.known_variance or loss.single_trials(self.frequencies)

    def importance(self, family: Family) -> Array:
        """Each row's weight in an average over the observations, or over the population."""
        if family.counts_trials:
            return self.weights(family)[0]
        return self.frequencies * (1.0 if self.sampling_weights is None else self.sampling_weights)

    def shares(self, family: Family) -> Array:
        """`importance`, scaled to sum to 1."""
        share = self.importance(family)
        return share / share.sum()

    def weighted(self, precision: Array | None) -> Rows:
        """The rows with their variance weights multiplied by an estimated precision."""
        if precision is None:
            return self
        given = 1.0 if self.var_weights is None else self.var_weights
        return replace(self, var_weights=precision * given)

    def resampled(self, times: Array) -> Rows:
        """Each row repeated some number of times, perhaps none."""
        rows = self.take(times > 0)
        name = "freq_weights" if self.sampling_weights is None else "sampling_weights"
        given = getattr(rows, name)
        weights: dict[str, Any] = {name: (1.0 if given is None else given) * times[times > 0]}
        return replace(rows, **weights)

    def take(self, kept: Array) -> Rows:
        """The rows that a mask keeps."""
        among = self.kept.copy()
        among[self.kept] = kept
        return self._selected(lambda values: values[kept], among, self.labels[kept])

    def at(self, positions: Array) -> Rows:
        """The rows of a new table, which has the user's rows at these positions, perhaps twice."""
        kept = self.kept[positions]
        own = (self.kept.cumsum() - 1)[positions[kept]]
        labels = pd.RangeIndex(len(positions))[kept]

        def picked(values: Any) -> Any:
            if isinstance(values, (pd.Series, pd.DataFrame)):
                return values.iloc[own].set_axis(labels)
            return values[own]

        return self._selected(picked, kept, labels)

    def _selected(self, pick: Callable[[Any], Any], kept: Array, labels: pd.Index) -> Rows:
        vectors: dict[str, Any] = {
            f.name: pick(v)
            for f in fields(self)
            if isinstance(v := getattr(self, f.name), (np.ndarray, Coded)) and f.name != "kept"
        }
        variables, others = (
            {n: v if isinstance(v, int) else pick(v) for n, v in columns.items()}
            for columns in (self.variables, self.others)
        )
        vectors.update(variables=variables, others=others, labels=labels)
        return replace(self, kept=kept, before=None, **vectors)

    def informing(self, kept: Array) -> Rows:
        """`take`, where the other rows carry no information, but are still of the sample."""
        return self if kept.all() else replace(self.take(kept), before=self.whole)


def formula_features(formula: Formula, family: Any, extras: Extras) -> set[str]:
    """The features of a model whose rows have not been read, as `refusals.py` names them."""
    grouping = "strata=" if formula.stratified else "random=" if formula.random else "absorb="
    used = {
        grouping: formula.groups,
        "binomial counts": len(formula.response) == 2 and not as_family(family).censored,
        "by=": formula.by,
        "s()": formula.smooths,
        "indices=": len(formula.further) > len(formula.smooths),
    }
    return model_features(family, [*extras.given(), *(name for name in used if used[name])])


def design_features(spec: Specification, rows: Rows) -> set[str]:
    """The same, for a model whose rows have been read."""
    grouping = "strata=" if spec.stratified else "random=" if spec.random else "absorb="
    layout, weights = spec.layout, ("freq_weights", "var_weights", "sampling_weights")
    smooths = sum(map(layout.is_smooth, range(len(layout.indices))))
    used = {
        grouping: spec.groups,
        "by=": layout.by,
        "A modifier": layout.modifier,
        "s()": smooths and len(layout.indices) > 1,
        "indices=": len(layout.indices) > 1 + smooths,
        **{name: getattr(rows, name) is not None for name in weights},
    }
    return model_features(spec.family, [*spec.offsets, *(name for name in used if used[name])])


def read_data(
    formula: Formula,
    table: Table,
    environment: Mapping[str, Any],
    family: Any,
    extras: Extras,
) -> tuple[Specification, Rows, list[Note]]:
    """Choose the rows first, so that transforms and levels see only those."""
    check_choice("missing", extras.missing, ("drop", "raise"))
    check_features(formula_features(formula, family, extras))
    columns, namespace = names.resolve(formula.codes, table, environment)
    chosen = subset_mask(extras.subset, table)
    given = {name: read_extra(name, value, table, chosen) for name, value in extras.given().items()}
    keep, dropped = usable_rows(columns, given, chosen)
    notes = dropped_notes(dropped, bool(keep.any()), extras.missing)
    response, variables = response_of(formula, columns, namespace, keep, family)
    if response.trials is not None and not response.trials.all():
        empty = response.trials == 0
        notes += dropped_notes(Counter({NO_TRIALS: int(empty.sum())}), True, extras.missing)
        keep[np.flatnonzero(keep)[empty]] = False
        response, variables = response_of(formula, columns, namespace, keep, family)
    check_range(response, family)
    if formula.stratified and response.spells is None:
        response = as_matched(response)
    groups = [GroupTerm.learn(term, variables) for term in formula.groups]

    size = int(keep.sum())
    design, matrix, level, level_notes = learning.learn(
        formula, learning.Source(columns, chosen, keep, variables, namespace)
    )
    vectors = {name: values[keep] for name, values in given.items()}
    sampling = vectors.get("sampling_weights")
    rows = Rows(
        y=response.y,
        columns=matrix,
        variables=stored_variables(design, variables),
        labels=select(table.index, keep),
        kept=keep,
        freq_weights=vectors.get("freq_weights"),
        var_weights=vectors.get("var_weights"),
        trials=response.trials,
        offset=total_offset(vectors.get("offset"), vectors.get("exposure")),
        level=level,
        exposure=vectors.get("exposure")
        if len(vectors.keys() & {"offset", "exposure"}) == 2
        else None,
        sampling_weights=None if sampling is None else sampling / sampling.mean(),
        spells=response.spells,
        groups=np.array([codes for _, codes in groups]).T if groups else None,
        components=Components(np.zeros(len(groups))) if formula.random else None,
        others={n: v.copy() for n, v in variables.items() if n not in design.variables},
    )
    check_enough(rows, as_family(family), "Use more data, or a GLM.")
    if rows.frequencies.sum() < min(size, MIN_OBSERVATIONS):
        raise ValueError(
            f"freq_weights count observations, but sum to only {rows.frequencies.sum():.3g}. For "
            "relative weights use var_weights."
        )
    offsets = {
        name: value if isinstance(value, str) else None
        for name, value in extras.given().items()
        if name in ("offset", "exposure")
    }
    spec = Specification(None, None, family, design, response.name, response.outcome, offsets)
    spec = replace(spec, groups=tuple(term for term, _ in groups), stratified=formula.stratified)
    spec = replace(spec, categories=response.categories, random=formula.random)
    spec = replace(spec, censored_code=response.censored_code)
    for term, codes in groups if formula.random else ():
        counts = not (spec.kind.quadratic or rows.single_trials(spec.kind))
        term.check_random(codes, rows.frequencies, rows.y, counts)
        check_not_fixed(term, codes, design, rows)
    notes += [note for term, codes in groups for note in term.slips(codes)]
    if formula.random:
        check_distinct(groups)
    return spec, rows, [*notes, *response.notes, *level_notes]


def check_enough(rows: Rows, family: Family, remedy: str) -> None:
    """Refuse too few rows for a curve."""
    if len(rows.y) < 3 or rows.weights(family)[1].sum() < MIN_OBSERVATIONS:
        raise ValueError(
            f"Only {rows_phrase(len(rows.y))} can be used, but a link curve needs at least "
            f"{MIN_OBSERVATIONS} observations. {remedy}"
        )


def usable_rows(
    columns: Mapping[str, pd.Series], given: Mapping[str, Array], chosen: Array
) -> tuple[Array, Counter[Reason]]:
    """The rows to keep, and how many are dropped for each reason."""
    keep, dropped = chosen.copy(), Counter[Reason]()
    for name in ("freq_weights", "var_weights", "sampling_weights"):
        if name in given and (zero := keep & (given[name] == 0)).any():
            dropped["zero", name] = int(zero.sum())
            keep &= ~zero
    gaps = gaps_in(
        {**columns, **{k: v for k, v in given.items() if not k.endswith("weights")}}, keep
    )
    if gaps:
        incomplete = np.logical_or.reduce(list(gaps.values()))
        dropped.update({("gap", name): int(gap.sum()) for name, gap in gaps.items()})
        dropped[_INCOMPLETE] = int(incomplete.sum())
        keep &= ~incomplete
    return keep, dropped


def dropped_notes(dropped: Counter[Reason], any_left: bool, missing: str) -> list[Note]:
    """A note for each reason that rows were dropped. Raises if none is left, or none may be."""
    texts = [
        f"{rows_phrase(n)} where {name} is 0"
        for (kind, name), n in dropped.items()
        if kind == "zero"
    ]
    if dropped[_INCOMPLETE]:
        counts = [f"{name}: {n:,}" for (kind, name), n in dropped.items() if kind == "gap"]
        found = f"{rows_phrase(dropped[_INCOMPLETE])} with missing values ({', '.join(counts[:8])})"
        if missing == "raise":
            raise ValueError(f"The data has {found}. Fill them in, or use missing='drop'.")
        if not any_left:
            raise ValueError(f"No row is complete: the data has {found}. Leave those columns out.")
        texts.append(found)
    if not any_left:
        raise ValueError("No rows are left to fit. Check the data, subset and weights.")
    if dropped[NO_TRIALS]:
        texts.append(f"{rows_phrase(dropped[NO_TRIALS])} with no trials")
    return [Note(Kind.OMITTED, f"Dropped {text}.") for text in texts]


def gaps_in(columns: Mapping[str, Any], rows: Array) -> dict[str, Array]:
    """Where each incomplete column is missing."""
    gaps = {}
    for name, column in columns.items():
        gap = ~complete(column) & rows
        if gap.any():
            gaps[name] = gap
    return gaps


def kept_variables(codes: Iterable[str], columns: Mapping[str, Any], keep: Array) -> dict[str, Any]:
    """The kept rows: as they are where an expression will see them, and otherwise plain."""
    parsed = [syntax(code, columns) for code in codes]
    seen = {name for p in parsed if not (p.bare or p.marked) for name in p.variables}
    kept = {name: select(column, keep) for name, column in columns.items()}
    for name, values in kept.items():
        if np.ndim(values) == 1 and name not in seen:
            kept[name] = plain(values, name)
        elif np.ndim(values) == 1 and values.dtype == object:  # Numbers in a list have no type yet.
            typed = plain(values, name)
            kept[name] = pd.Series(typed, values.index, typed.dtype, name)
    return kept


def response_of(
    formula: Formula,
    columns: Mapping[str, pd.Series],
    namespace: Mapping[str, Any],
    keep: Array,
    family: Any,
    censored_code: int | None = None,
) -> tuple[Response, dict[str, Any]]:
    """The response in the rows to ``keep``, and every variable of the formula in them.

    New rows are read with the ``censored_code`` that the fit found.
    """
    if not keep.any():
        raise ValueError("No row has any trials. Check the counts of successes and failures.")
    variables = kept_variables(formula.codes, columns, keep)
    censored, parts, whole = as_family(family).censored, {}, {}
    for code in formula.response:
        if censored and (number := survival.constant(code)) is not None:
            parts[code] = np.full(int(keep.sum()), number)
        else:
            parts[code] = expressions.evaluate(code, variables, namespace, None)[0]
    if censored and not keep.all() and (used := syntax(code, columns).variables):
        present = np.logical_and.reduce([complete(columns[name]) for name in used])
        every = kept_variables([code], {name: columns[name] for name in used}, present)
        with contextlib.suppress(ValueError):  # It need not be valid outside the subset.
            whole[code] = expressions.unmarked(
                expressions.evaluate(code, every, namespace, None)[0]
            )
    if censored_code is not None:
        whole[code] = [censored_code, censored_code + 1]
    response = read_response(parts, family, whole)
    if censored_code not in (None, response.censored_code):
        raise ValueError(
            f"The fit read {code} with {censored_code} for a censored time, but the new rows have "
            f"{response.censored_code} and {response.censored_code + 1}. Code them as in the fit."
        )
    return response, variables


def stored_variables(design: Layout, variables: Mapping[str, Any]) -> dict[str, Any]:
    """Copy the predictors, except those that stand unchanged in the design."""
    kept: dict[str, Any] = {}
    for term in design.terms:
        factor = design.factors[term.factors[0]]
        alone = len(term.factors) == 1 and factor.levels is None
        if alone and syntax(factor.code, factor.variables).bare and len(term.columns) == 1:
            kept[factor.variables[0]] = term.start
    own = {
        name
        for name, values in variables.items()
        if np.ndim(values) > 1 or isinstance(values, pd.Series)
    }
    shared = own | {v for f in design.factors.values() if f.levels is not None for v in f.variables}
    return {
        name: kept[name] if name in kept and name not in shared else variables[name].copy()
        for name in design.variables
    }
