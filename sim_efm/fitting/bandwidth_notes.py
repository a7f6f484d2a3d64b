"""What a user must be told about the search for a bandwidth."""

from __future__ import annotations

import numpy as np

from sim_efm.common.notes import Kind, Note
from sim_efm.design.columns.layout import Layout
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

    def setting(width: float) -> str:
        value = f"{width:g}" if len(names) == 1 else f"{{{names[k]!r}: {width:g}}}"
        return f"fit(bandwidth={value}, adaptive=True, bias_correction=True)"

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
            f"The bandwidth search{whose} stopped at {search.bandwidth:g}. The index is mostly "
            f"{name}, which has few values, and a narrower curve would fit each value separately. "
            f"If they are categories, use linear='C({name})'."
        )
    elif search.better is not None:
        text = (
            f"A narrower curve{whose} fits these rows far better. It was not chosen, because the "
            "gain rests on a few rows or makes the coefficients unstable. Compare your conclusions "
            f"with those of {setting(search.better)}."
        )
    elif search.finer is not None:
        text = (
            f"The residuals have a pattern that is finer than the curve{whose} can follow, so "
            f"effects may be biased and standard errors too small. Try {setting(4 * search.finer)}"
            ". If the pattern is a cycle or a grouping, add it to linear= instead."
        )
    else:
        return None
    return Note(Kind.BANDWIDTH, text)


def _leading_column(fitted: Fitted, k: int) -> str:
    span, fit = fitted.spans[k], fitted.fit
    sizes = np.abs(fit.coefficients * fit.sd) * ~fitted.problem.discrete
    return fitted.names[span][int(sizes[span].argmax())]


def _overlap_text(fitted: Fitted, k: int, whose: str) -> str:
    layout = fitted.spec.layout
    factors = [
        term.name
        for term in layout.terms
        if not term.linear and term.part == k and layout.is_categorical(term)
    ]
    remedy = (
        f"A continuous predictor may act non-linearly: try a term like {_spline_term(layout)}, or "
        f"move the dummies out of the index with linear={' + '.join(factors[:3]) or '...'!r}."
    )
    if fitted.fit.settings.rule == "fixed":
        return (
            "At this bandwidth the dummies may be pulling the index apart, so that their groups no "
            f"longer overlap and their coefficients measure only the spacing. {remedy}"
        )
    return (
        f"The bandwidth search{whose} stopped at {fitted.fit.indices[k].search.bandwidth:g}. "
        "With a narrower one, the groups that the dummies define would no longer overlap along the "
        f"index, and their coefficients would lose their meaning. {remedy}"
    )


def _spline_term(layout: Layout) -> str:
    """A spline term to suggest, in the first numeric variable of the index."""
    for term in layout.terms:
        for factor in map(layout.factors.__getitem__, term.factors):
            if factor.levels is None and not term.linear and factor.code in factor.variables:
                return f"bs({factor.code}, df=4)"
    return "bs(x, df=4)"
