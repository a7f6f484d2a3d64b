"""Variables whose effect cannot be told apart from fixed effects, strata or matched sets.

In `y ~ a + a:w`, a w that is constant within each unit has no column of its own. But moving it
would also move the part of the unit's effect that is due to w, which is unknown. The answer would
depend on the origin of a.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.design.columns import levels
from sim_efm.design.rows.groups import names_of
from sim_efm.fitting.fitted import Fitted


def confounded(fitted: Fitted, names: Iterable[str]) -> str | None:
    """A note if one of these variables is constant within the levels of some such grouping."""
    for name in names:
        if text := fitted.remembered(f"confounding of {name}", lambda n=name: _note(fitted, n)):  # type: ignore[misc]
            return text
    return None


def _note(fitted: Fitted, name: str) -> str | None:
    for grouping, codes in _groupings(fitted, name):
        values = fitted.rows.values().get(name)
        if values is not None and _is_constant_within(levels.factorize(values)[0], codes):
            return (
                f"The effect of {name} cannot be estimated, and is NaN: {name} is constant within "
                f"each level of {grouping}, whose own effects absorb it. It can still modify the "
                f"effects of other variables: see get_margeff(by={name!r})."
            )
    if _follows_time(fitted, name):
        return (
            f"The effect of {name} cannot be estimated, and is NaN: {name} is constant within each "
            "risk set, so the baseline hazard absorbs it."
        )
    return None


def _follows_time(fitted: Fitted, name: str) -> bool:
    """Whether all the rows that are at risk together have one value of a variable."""
    spells, values = fitted.rows.spells, fitted.rows.values().get(name)
    if spells is None or values is None or np.isinf(spells).any():
        return False
    loss, codes = fitted.problem.loss, 1.0 * levels.factorize(values)[0]
    null = loss.expansion(np.zeros(len(codes)))
    codes -= codes.mean()
    return bool(codes @ null.curvature(codes) < 1e-9 * null.scores.curvature @ codes**2)


def _groupings(fitted: Fitted, name: str) -> Iterator[tuple[str, Array]]:
    """Each grouping that has an effect for every level, other than those that use the variable."""
    spec, layout, rows = fitted.spec, fitted.spec.layout, fitted.rows
    for k, group in enumerate(() if spec.random else spec.groups):
        assert rows.groups is not None
        yield names_of([group]), rows.groups[:, k]
    crossed = any(len(t.factors) > 1 and name in layout.variables_of(t) for t in layout.terms)
    for term in layout.terms if crossed else ():
        own = term.linear and len(term.factors) == 1 and layout.is_categorical(term)
        if own and name not in layout.variables_of(term) and fitted.fit.free[term.columns].any():
            yield term.name, layout.values(term.factors[0], rows.inputs())


def _is_constant_within(values: Array, groups: Array) -> bool:
    one = np.zeros(groups.max() + 1, dtype=values.dtype)
    one[groups] = values
    return bool((one[groups] == values).all())
