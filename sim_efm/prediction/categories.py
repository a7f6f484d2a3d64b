"""The values of a variable that a model tells apart, each of which gets a row of effects."""

from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.design.columns import levels
from sim_efm.design.tables import is_numeric
from sim_efm.prediction.scenario import Scenario


def levels_of(scenario: Scenario, name: str) -> list[tuple[str, str, Any]]:
    """The name, row label and value of each level the model tells apart, reference first."""
    observed, factors = scenario.fitted.rows.values()[name], scenario.factors_of(name)
    prefix, (codes, found) = name, levels.factorize(observed)
    if all(len(factor.variables) == 1 for factor in factors):
        values = [
            scenario.layout.values(factor.code, scenario.fitted.rows.inputs()) for factor in factors
        ]
        if len(factors) == 1 and values[0].ndim == 1:
            prefix, (codes, found) = factors[0].code, levels.factorize(values[0])
            found = [factors[0].levels[k] for k in found] if factors[0].levels else found
        else:
            codes, found = _stretches(np.column_stack(values), codes, found, is_numeric(observed))
    first = np.unique(codes, return_index=True)[1]
    cases = [
        (str(level), f"{prefix}[T.{level}]", observed[k])
        for level, k in zip(found, first, strict=True)
    ]
    unnamed = [case for case in cases if case[1] not in scenario.layout.names]
    return (
        unnamed + [case for case in cases if case[1] in scenario.layout.names]
        if len(unnamed) == 1
        else cases
    )


def _stretches(
    terms: Array, codes: Array, found: list[Any], ordered: bool
) -> tuple[Array, list[Any]]:
    """Merge the values of a variable for which all its terms are the same."""
    pattern = np.unique(terms[np.unique(codes, return_index=True)[1]], axis=0, return_inverse=True)[
        1
    ]
    merged = pd.factorize(pattern.ravel())[0]
    names = []
    for k in range(merged.max() + 1):
        own = np.flatnonzero(merged == k)
        if ordered and len(own) > 1 and np.ptp(own) == len(own) - 1:
            names.append(f"{found[own[0]]:g} to {found[own[-1]]:g}")
        else:
            names.append(
                ", ".join(str(found[j]) for j in own[:3]) + (", ..." if len(own) > 3 else "")
            )
    return merged[codes], names
