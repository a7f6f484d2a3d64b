"""What a user must be told about the search for a bandwidth."""

from __future__ import annotations

import numpy as np

from sim_efm.common.notes import Kind, Note
from sim_efm.fitting.advice import offer, trying
from sim_efm.fitting.fitted import Fitted
from sim_efm.search.bandwidth import Stop

#: The reasons for which a search can end in a straight line.
FALLBACKS = {
    Stop.WEAK: "the signal is too weak to determine the index together with a free curve",
    Stop.FEW_ROWS: "there are too few rows for a free curve, and no bend is evident",
    Stop.WORSE: "no curve was found that fits the data better",
    Stop.DUMMIES: "an index of dummies alone cannot identify a curve",
    Stop.STRAIGHT: "no test showed a bend",
}


def bandwidth_note(fitted: Fitted, k: int) -> Note | None:
    """What limited the k-th index's bandwidth, or what that bandwidth leaves unexplained."""
    names, search = fitted.spec.layout.indices, fitted.fit.indices[k].search
    whose = f" for {names[k]!r}" if len(names) > 1 else ""

    if search.stop is Stop.WIDENED:
        text = (
            f"The equation had no stable root at the bandwidth first chosen{whose}, so it was "
            f"widened to {search.bandwidth:g}."
        )
    elif search.stop is Stop.OVERLAP:
        return Note(Kind.OVERLAP, _overlap_text(fitted, k, whose))
    elif search.stop is Stop.LATTICE:
        name = _leading_column(fitted, k)
        text = (
            f"The bandwidth search{whose} stopped at {search.bandwidth:g}, since the index is "
            f"mostly {name}, which has few values. If they are categories, use linear='C({name})'."
        )
    elif narrower := narrower_call(fitted, k):
        text = (
            f"A narrower curve{whose} fits far better, but its coefficients are "
            f"unstable.{trying(narrower, 'shows if that changes your conclusions')}"
        )
    else:
        return None
    return Note(Kind.BANDWIDTH, text)


def narrower_call(fitted: Fitted, k: int) -> str:
    """The refit at a bandwidth that the search tried, and that had a far lower AIC."""
    names, width = fitted.spec.layout.indices, fitted.fit.indices[k].search.better
    if width is None:
        return ""
    bandwidth = width if len(names) == 1 else {names[k]: width}
    return offer(fitted, bandwidth=bandwidth, adaptive=True, bias_correction=True)


def _leading_column(fitted: Fitted, k: int) -> str:
    span, fit = fitted.spans[k], fitted.fit
    sizes = np.abs(fit.coefficients * fit.sd) * ~fitted.problem.discrete
    return fitted.names[span][int(sizes[span].argmax())]


def _overlap_text(fitted: Fitted, k: int, whose: str) -> str:
    if fitted.fit.settings.rule == "fixed":
        return (
            "At this bandwidth, the dummies' groups may no longer overlap along the index, so that "
            "their coefficients measure only the spacing. Widen it, or move the dummies to linear=."
        )
    return (
        f"The bandwidth search{whose} stopped at {fitted.fit.indices[k].search.bandwidth:g}, since "
        "the dummies' groups would no longer overlap along the index. A predictor may act "
        "non-linearly: see diagnose(). Or move the dummies to linear=."
    )
