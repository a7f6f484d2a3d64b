"""What a model holds once its data is read: its `Specification`, and its `Rows`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.common.coded import Coded, Design
from sim_efm.design.columns.layout import Layout
from sim_efm.design.formulas import expressions
from sim_efm.design.formulas.formula import Formula
from sim_efm.design.refusals import model_features
from sim_efm.design.rows import uninformative
from sim_efm.design.rows.extras import Extras
from sim_efm.design.rows.groups import GroupTerm
from sim_efm.loss.absorbed import Absorbed
from sim_efm.loss.base import Family, Loss
from sim_efm.loss.coupled import Relative
from sim_efm.loss.effects import Factors
from sim_efm.loss.glm import as_family
from sim_efm.loss.intercepts import Components, with_intercepts
from sim_efm.loss.matched import Matched
from sim_efm.loss.quantile import CheckLoss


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
