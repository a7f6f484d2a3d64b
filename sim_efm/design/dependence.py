"""How the rows were drawn: `cov_type` and `cov_kwds`, read and checked."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.common.messages import check_choice, check_count, listing
from sim_efm.covariance.sandwich import COV_TYPES
from sim_efm.design.dataset import Rows
from sim_efm.equation.problem import Units

#: A series is cut into blocks of this times √n rows, the length that Lazarus, Lewis, Stock and
#: Watson (2018) recommend for Bartlett's kernel.
_BLOCK = 1.3
_KEYS = {
    "CR2": {"groups"},
    "cluster": {"groups", "strata"},
    "HAC": {"maxlags"},
    "survey": {"groups", "strata"},
}


@dataclass(frozen=True)
class Dependence:
    """``cov_type`` may also be "survey". ``units`` is None for independent rows."""

    cov_type: str = "auto"
    units: Units | None = None
    lags: int | None = None


def read(
    cov_type: str,
    cov_kwds: Mapping[str, Any] | None,
    rows: Rows,
    codes: Callable[[Any, str], Array],
) -> Dependence:
    """``codes`` numbers the groups of a column name, a Series or an array."""
    check_choice("cov_type", cov_type, COV_TYPES)
    options = dict(cov_kwds or {})
    weighted = rows.sampling_weights is not None
    if weighted and cov_type in ("nonrobust", "CR2"):
        raise ValueError(
            f"sampling_weights need the design's robust covariance, not {cov_type!r}. Leave "
            "cov_type at its default."
        )
    if (weighted or "strata" in options) and cov_type in ("auto", "cluster"):
        cov_type = "survey"
    given = _groupings(options.get("groups"), len(rows.y))
    if cov_type == "auto" and given:
        cov_type = "CR2" if len(given) == 1 else "cluster"
    if cov_type == "CR2" and len(given) > 1:
        raise ValueError('CR2 is for one grouping. For two, use cov_type="cluster".')
    needed = {"cluster": "groups", "CR2": "groups", "HAC": "maxlags"}.get(cov_type)
    if set(options) - _KEYS.get(cov_type, set()) or (needed and options.get(needed) is None):
        raise ValueError(
            f"cov_type={cov_type!r} cannot take cov_kwds with the keys [{listing(options)}]. Use "
            '{"groups": ...} for clusters, "HAC" with {"maxlags": ...}, or sampling_weights '
            'with {"groups": ..., "strata": ...}.'
        )
    if cov_type == "HAC":
        return _series(options["maxlags"], rows)
    if cov_type not in _KEYS:
        return Dependence(cov_type)
    groups = [codes(values, "groups") for values in given]
    if any(group.max() == 0 for group in groups):
        raise ValueError("groups has a single cluster. Clustered errors need many.")
    if cov_type == "survey":
        return _survey(groups, options.get("strata"), rows, codes)
    first, *second = sorted(groups, key=np.max)  # The coarser grouping limits what can be learnt.
    return Dependence(cov_type, Units(rows.frequencies, first, second=next(iter(second), None)))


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
    if rows.freq_weights is not None:
        raise ValueError('cov_type="HAC" needs one row for each time. Leave out freq_weights.')
    if 2 * (lags + 1) > size:
        raise ValueError(
            f"maxlags={lags} is too long for {size:,} rows. Use at most {size // 2 - 1}."
        )
    blocks = max(int(size / max(_BLOCK * np.sqrt(size), lags + 1)), 2)
    return Dependence("HAC", Units(rows.frequencies, np.arange(size) * blocks // size), int(lags))


def _survey(
    groups: list[Array], strata: Any, rows: Rows, codes: Callable[[Any, str], Array]
) -> Dependence:
    """Clusters are numbered within their strata, as surveys number them."""
    if len(groups) > 1:
        raise ValueError("A survey takes one grouping: its primary sampling units.")
    if rows.freq_weights is not None:
        raise ValueError("A survey's rows are its units. Leave out freq_weights.")
    size = len(rows.y)
    stratum = np.zeros(size, dtype=np.intp) if strata is None else codes(strata, "strata")
    cluster = groups[0] if groups else np.arange(size)
    _, first, cluster = np.unique(
        stratum * (cluster.max() + 1) + cluster, return_index=True, return_inverse=True
    )
    if (singleton := np.bincount(stratum[first]) < 2).any():
        raise ValueError(
            f"{singleton.sum()} of the strata have a single cluster among the rows used, such as "
            f"that of row {listing(rows.labels[singleton[stratum]][:1])}. Merge each with a "
            "similar stratum."
        )
    return Dependence("survey", Units(rows.frequencies, cluster, strata=stratum))
