"""The one source of the refits that notes, warnings and `diagnose` offer.

Each is a call of `SIMResults.update`, and is offered only if `design/refusals.py` allows it.
"""

from __future__ import annotations

from typing import Any

from sim_efm.covariance.slopes_by_unit import outermost
from sim_efm.design.dataset import design_features
from sim_efm.design.refusals import option_features, refusal_of
from sim_efm.fitting.fitted import Fitted


class Code(str):
    """An argument that is written into a call as it stands, and not as a quoted text."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def _options(fitted: Fitted) -> dict[str, Any]:
    """The arguments of `fit` that can clash with others. A fit that is being made has no call."""
    fit, settings = fitted.fit, fitted.fit.settings
    chosen = settings.auto and settings.cov_type != "survey"
    return {
        "cov_type": "auto" if chosen else settings.cov_type,
        "method": settings.method,
        "variance": "family" if fit.log_variance is None else "estimated",
        "shape": next((index.shape for index in fit.indices if index.shape), None),
        "signs": fit.signs,
        **(fitted.call.options if fitted.call else {}),
    }


def is_possible(fitted: Fitted, **changes: Any) -> bool:
    """Whether the fit's features can go together after these changes."""
    rows = fitted.kept_rows if fitted.partitions is None else fitted.partitions.excerpt
    if rows is None:
        return False
    used = design_features(fitted.spec, rows) | option_features({**_options(fitted), **changes})
    used |= {f"{name}=" for name in ("by", "strata") if changes.get(name)}
    if indices := changes.get("indices", fitted.call and fitted.call.model.get("indices")):
        used.add('indices="auto"' if indices == "auto" else "indices=")
    if fitted.fit.settings.partitioned:
        used.add("A Dask frame")
    if fitted.fit.selection is not None:
        used.add("fit_regularized()")
    return refusal_of(used) is None


def offer(fitted: Fitted, formula: str | None = None, **changes: Any) -> str:
    """The call as text, or "" if it would be refused."""
    if not is_possible(fitted, **changes):
        return ""
    given = [] if formula is None else [_written(formula)]
    given += [f"{name}={_written(value)}" for name, value in changes.items()]
    return f"results.update({', '.join(given)})"


def _written(value: Any) -> str:
    text = repr(value)
    return text if '"' in text or "\\" in text else text.replace("'", '"')


def clustering(fitted: Fitted, name: str) -> str:
    """The call that clusters the errors by a column."""
    changes: dict[str, Any] = {"cov_kwds": {"groups": name}}
    return offer(fitted, **changes if fitted.fit.settings.auto else {**changes, "cov_type": None})


def clustering_by_unit(fitted: Fitted) -> str:
    """The same for the outermost term of ``random=`` or ``absorb=``, if there is one."""
    spec, groups = fitted.spec, fitted.rows.groups
    if groups is None or spec.stratified or (term := outermost(groups)) is None:
        return ""
    return clustering(fitted, spec.groups[term].variables[0])


def trying(call: str, gain: str = "") -> str:
    """A sentence to append to a note, or nothing if there is no call."""
    if not call:
        return ""
    return f" {call} {gain}." if gain else f" Use {call}."
