"""How the rows were drawn: `cov_type` and `cov_kwds`, read and checked."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.common.limits import check_memory
from sim_efm.common.messages import check_choice, check_count, listing
from sim_efm.covariance.sandwich import COV_TYPES
from sim_efm.design.columns.levels import factorize
from sim_efm.design.dataset import Rows, Specification
from sim_efm.design.tables import is_numeric
from sim_efm.equation.units import Units
from sim_efm.loss.absorbed import is_nested

#: A series is cut into blocks of this times √n rows, the length that Lazarus, Lewis, Stock and
#: Watson (2018) recommend for Bartlett's kernel.
_BLOCK = 1.3
_KEYS = {
    "CR2": {"groups"},
    "cluster": {"groups"},
    "HAC": {"maxlags"},
    "survey": {"groups", "strata", "fpc"},
}
#: Reads a column's name, a Series or an array: for the fitted rows, or for all the user's rows.
Values = Callable[[Any, str, bool], Any]


@dataclass(frozen=True)
class Dependence:
    """``cov_type`` may also be "survey". ``units`` is None for independent rows."""

    cov_type: str = "auto"
    units: Units | None = None
    lags: int | None = None


def read(
    cov_type: str,
    cov_kwds: Mapping[str, Any] | None,
    spec: Specification,
    rows: Rows,
    values: Values,
) -> Dependence:
    """Check the options, and number the independent units."""
    check_choice("cov_type", cov_type, COV_TYPES)
    options = dict(cov_kwds or {})
    weighted = rows.sampling_weights is not None
    if (weighted or options.keys() & {"strata", "fpc"}) and cov_type in ("auto", "cluster"):
        cov_type = "survey"
    given = _groupings(options.get("groups"), len(rows.y))
    nuisance = bool(spec.groups or spec.kind.ratio or len(spec.categories) > 2)
    if cov_type == "auto" and given:
        cov_type = "CR2" if len(given) == 1 and not nuisance else "cluster"
    matched = spec.stratified and not spec.kind.censored
    if cov_type == "CR2" and len(given) > 1:
        raise ValueError('CR2 is for one grouping. For two, use cov_type="cluster".')
    needed = {"cluster": "groups", "CR2": "groups", "HAC": "maxlags"}.get(cov_type)
    if needed and not set(options) - _KEYS[cov_type] and options.get(needed) is None:
        what = "the number of lags" if needed == "maxlags" else "the column of the clusters"
        raise ValueError(f'cov_type={cov_type!r} needs {what}. Pass cov_kwds={{"{needed}": ...}}.')
    if set(options) - _KEYS.get(cov_type, set()):
        raise ValueError(
            f"cov_type={cov_type!r} cannot take cov_kwds with the keys [{listing(options)}]. Use "
            '{"groups": ...} for clusters, "HAC" with {"maxlags": ...}, or sampling_weights '
            'with {"groups": ..., "strata": ..., "fpc": ...}.'
        )
    if cov_type == "HAC":
        return _series(options["maxlags"], rows)
    if cov_type not in _KEYS:
        return Dependence(cov_type)
    units = clustered(given, rows, values) if given else Units(rows.frequencies)
    groups = units.groupings
    if matched and rows.groups is not None and not is_nested(rows.groups[:, 0], groups):
        raise ValueError(f"groups splits a set of {spec.groups[0].name}. Keep each in one cluster.")
    for k, term in enumerate(spec.groups if spec.random else ()):
        if rows.groups is not None and not is_nested(rows.groups[:, k], groups):
            raise ValueError(
                f"groups splits a level of {term.name}, whose rows share a random intercept. Keep "
                "each level in one cluster, or leave that term out of random=."
            )
    if cov_type == "survey":
        return _survey(given, options, rows, values)
    return Dependence(cov_type, units)


def clustered(given: Any, rows: Rows, values: Values) -> Units:
    """The units of one grouping, or of two."""
    groups = [factorize(values(one, "groups", False))[0] for one in _groupings(given, len(rows.y))]
    if any(group.max() == 0 for group in groups):
        raise ValueError("groups has a single cluster. Clustered errors need many.")
    first, *second = sorted(groups, key=np.max)  # The coarser grouping limits what can be learnt.
    return Units(rows.frequencies, first, second=next(iter(second), None))


def as_codes(cov_kwds: Mapping[str, Any], size: int, values: Values) -> dict[str, Any]:
    """The same options, with a number for each of the user's rows in place of each column."""

    def codes(given: Any, what: str) -> Array:
        found = factorize(values(given, what, True))[0]
        return np.where(found < 0, np.nan, found)

    options = {name: value for name, value in cov_kwds.items() if value is not None}
    if "groups" in options:
        options["groups"] = [codes(one, "groups") for one in _groupings(options["groups"], size)]
    if "strata" in options:
        options["strata"] = codes(options["strata"], "strata")
    if "fpc" in options:
        options["fpc"] = pd.to_numeric(values(options["fpc"], "fpc", True), "coerce")
    return options


def _groupings(groups: Any, size: int) -> list[Any]:
    if groups is None:
        return []
    if isinstance(groups, (list, tuple)) and len(groups) < min(size, 8):
        found = list(groups)
    elif isinstance(groups, pd.DataFrame):
        found = [groups.iloc[:, j] for j in range(groups.shape[1])]
    else:
        found = list(groups.T) if isinstance(groups, np.ndarray) and groups.ndim == 2 else [groups]
    if not 1 <= len(found) <= 2:
        raise ValueError(f"groups takes one grouping or two, not {len(found)}.")
    return found


def _series(lags: Any, rows: Rows) -> Dependence:
    check_count("maxlags", lags, 0)
    size = len(rows.y)
    if 2 * (lags + 1) > size:
        raise ValueError(
            f"maxlags={lags} is too long for {size:,} rows. Use at most {size // 2 - 1}."
        )
    check_memory(6.0 * size * lags, f"maxlags={lags} on {size:,} rows", "Use fewer lags.")
    blocks = max(int(size / max(_BLOCK * np.sqrt(size), lags + 1)), 2)
    return Dependence("HAC", Units(rows.frequencies, np.arange(size) * blocks // size), int(lags))


def _survey(
    groups: list[Any], options: Mapping[str, Any], rows: Rows, values: Values
) -> Dependence:
    """The design is that of all the user's rows: a unit with none in the fit still counts.

    Clusters are numbered within their strata, as surveys number them.
    """
    if len(groups) > 1:
        raise ValueError("A survey takes one grouping: its primary sampling units.")
    kept, strata = rows.kept, options.get("strata")
    stratum = np.zeros(len(kept), int) if strata is None else values(strata, "strata", True)
    cluster = values(groups[0], "groups", True) if groups else np.arange(len(kept))
    stratum, cluster = factorize(stratum)[0], factorize(cluster)[0]
    placed, unit = (stratum >= 0) & (cluster >= 0), stratum * (cluster.max() + 1) + cluster
    first = np.unique(unit[placed], return_index=True)[1]
    sampled = np.bincount(stratum[placed][first])[stratum[kept]]
    stratum, unit = (np.unique(v[kept], return_inverse=True)[1] for v in (stratum, unit))
    fraction = None
    if options.get("fpc") is not None:
        fraction = _fractions(values(options["fpc"], "fpc", False), stratum, sampled, rows)
    if (lonely := (sampled < 2) & (True if fraction is None else fraction < 1)).any():
        raise ValueError(
            f"{len(np.unique(stratum[lonely]))} of the strata have a single cluster, such as that "
            f"of row {listing(rows.labels[lonely][:1])}. Merge each with a similar stratum. For a "
            "subgroup, pass the whole survey, with subset=."
        )
    units = Units(rows.frequencies, unit, strata=stratum, sampled=sampled, fraction=fraction)
    return Dependence("survey", units)


def _fractions(fpc: Any, stratum: Array, sampled: Array, rows: Rows) -> Array:
    """As in R's survey, ``fpc`` counts the population's units, unless no value is above 1."""
    if not is_numeric(fpc) or (fpc <= 0).any():
        raise ValueError("fpc must be positive: the number of units in each stratum's population.")
    if (fpc != fpc[np.unique(stratum, return_index=True)[1]][stratum]).any():
        raise ValueError("fpc varies within a stratum. Give each stratum one population size.")
    fraction = sampled / fpc if fpc.max() > 1 else fpc.astype(float)
    if (over := fraction > 1).any():
        raise ValueError(
            f"fpc is {fpc[over][0]:g} in a stratum that has {sampled[over][0]} sampled units. It "
            "counts the primary units of the stratum's population."
        )
    if fraction.min() == 1:
        raise ValueError("fpc says that every unit was sampled, so no error is left. Leave it out.")
    if rows.sampling_weights is None and np.ptp(fraction) > 1e-9:
        raise ValueError(
            "fpc says that the strata were sampled at different rates. Give sampling_weights too."
        )
    return fraction
