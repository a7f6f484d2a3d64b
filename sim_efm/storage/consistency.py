"""Check that a fit from a file is whole, so that a damaged one is refused at once."""

from __future__ import annotations

from dataclasses import fields, is_dataclass
from numbers import Real
from typing import Any

import numpy as np

from sim_efm.fitting.fitted import Fitted
from sim_efm.fitting.records import Estimates

#: What a field must hold, by the start of its annotation.
_TYPES: dict[str, Any] = {
    "Array": np.ndarray,
    "tuple": (tuple, list),
    "list": (tuple, list),
    "dict": dict,
    "str": str,
    "float": Real,
    "int": Real,
    "bool": (bool, np.bool_),
}


def check(fitted: Fitted) -> None:
    """Raise a ValueError if an entry has the wrong type, or a size that the others contradict."""
    _check_types(fitted)
    layout, rows, columns = fitted.spec.layout, fitted.kept_rows, len(fitted.names)
    _require(layout.terms[-1].stop == columns and len(layout.indices) == len(fitted.scaling.signs))
    _shaped((fitted.split,), fitted.scaling.units)
    for fit in filter(None, (fitted.fit, fitted.fit.relaxed)):
        _check_estimates(fitted, fit)
    for link in fitted.kept_links.values():
        _shaped((columns, columns), link.covariance, link.tested_covariance)
        _require(len(link.slopes) == len(link.misleading) == len(layout.indices))
    if rows is None:
        return
    size = fitted.fit.statistics.nobs
    _shaped((int(rows.whole.kept.sum()), columns), rows.whole.columns)
    _shaped((size, columns), rows.columns)
    _shaped((size, len(fitted.spec.groups)), rows.groups)
    _shaped((size, 2), rows.spells)
    weights = rows.freq_weights, rows.var_weights, rows.sampling_weights, fitted.precision
    _shaped((size,), rows.y, rows.labels, rows.trials, rows.offset, rows.exposure, *weights)
    _shaped((size,), rows.level, rows.tiers, rows.spread)
    _shaped((size,), *(() if fitted.units is None else fitted.units.groupings))
    _require(rows.kept.sum() == size and set(rows.variables) >= set(layout.variables))
    _require((rows.groups is None) != bool(fitted.spec.groups))
    _require((rows.spells is None) != fitted.spec.kind.censored)
    _require((rows.components is None) != fitted.spec.random)
    _require((rows.level is None) == (layout.by is None))


def _check_estimates(fitted: Fitted, fit: Estimates) -> None:
    spec, columns = fitted.spec, len(fitted.names)
    _shaped((columns,), fit.coefficients, fit.centre, fit.sd, fit.estimated, fit.free, fit.signs)
    _shaped((columns,), fit.null_direction, fit.history.coefficients[-1])
    _shaped((columns, columns), fit.covariance)
    _require(len(fit.indices) == len(spec.layout.indices) and len(fit.mean_bounds) == 2)
    _require(fit.covariance is not None or fit.selection is not None)
    _require((fit.baseline is None) != spec.kind.censored)
    _require(fit.baseline is None or fit.baseline.shape[1:] == (3,))
    _require(fit.tiers is None or spec.direction is not None)
    _shaped((columns,), spec.direction and spec.direction.slopes)
    _require((fit.thresholds is None) != bool(spec.categories))
    _shaped((len(spec.categories) - 1,), fit.thresholds)
    levels = [len(term.levels) for term in spec.groups]
    _require(list(map(len, fit.effects)) == levels * (spec.absorbed or spec.random))
    _require((fit.variances is None) != spec.random)
    _shaped((len(levels),), fit.variances)
    _require(list(map(len, fit.null_effects)) in ([], levels))
    for k, index in enumerate(fit.indices):
        _require(len(index.curves) == (1 if k else max(len(spec.layout.levels), 1)))
        for curve in index.curves:
            _shaped((max(len(curve.nodes), 2),), curve.nodes, curve.value, curve.slope)


def _check_types(record: Any) -> None:
    """Hold each field of a record, and of the records within it, against its annotation."""
    if isinstance(record, (tuple, list, dict)):
        for item in record.values() if isinstance(record, dict) else record:
            _check_types(item)
    elif is_dataclass(record) and type(record).__module__.startswith("sim_efm."):
        for field in fields(record):
            value = getattr(record, field.name)
            annotation = getattr(field.type, "__name__", str(field.type))
            if value is None:
                _require(annotation.endswith(("None", "Any", "Optional", "Union")))
            else:
                _require(isinstance(value, _TYPES.get(annotation.split("[")[0].split()[0], object)))
                _check_types(value)


def _shaped(shape: tuple[int, ...], *arrays: Any) -> None:
    _require(all(array is None or array.shape == shape for array in arrays))


def _require(holds: Any) -> None:
    if not holds:
        raise ValueError("its entries do not agree")
