"""Tests of a shape or of signs against the fit without them, and what a user is told."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sim_efm.common.messages import listing
from sim_efm.common.notes import Kind, Note
from sim_efm.covariance.leverage import Leverage
from sim_efm.equation.evaluation import Evaluation
from sim_efm.equation.solver import FOR_A_ROOT, solve
from sim_efm.exceptions import IdentificationWarning
from sim_efm.fitting.fitted import Fitted
from sim_efm.search.estimate import TunedRoot
from sim_efm.search.linearity import drop_distribution
from sim_efm.search.signs import is_flat

_LEVEL = 0.05
#: A free estimate is named if it lies this many standard errors on the wrong side.
_AGAINST = 2.0


def _rejection(constrained: Evaluation, free: Evaluation, inequalities: float) -> str:
    """The drop in deviance in words, if it is significant.

    Its distribution is a mixture of χ² distributions, none with more df than there are
    ``inequalities``. So that one gives a p-value that errs on the safe side (Kodde and Palm, 1986).
    """
    distribution = replace(
        drop_distribution(constrained, Leverage(free)), numerator=max(inequalities, 1.0)
    )
    if not (pvalue := distribution.tail(constrained.deviance - free.deviance)) < _LEVEL:
        return ""
    return (
        f"the deviance is {constrained.deviance:,.5g}, against {free.deviance:,.5g} for the free "
        f"fit (p {'< 0.001' if pvalue < 0.001 else f'= {pvalue:.3f}'})"
    )


def shape_notes(found: TunedRoot) -> list[Note]:
    """Say if the data rejects the curves' shapes."""
    state = found.root.state
    problem, starts = replace(state.problem, shapes=()), [state.theta]
    shaped = [k for k, s in enumerate(state.problem.shapes) if s and state.edfs[k] > 2 + 1e-6]
    if not shaped:
        return []
    if len(found.parts[0].theta) == problem.size:  # The search's own direction knew no shape.
        starts.append(found.parts[0].theta)
    roots = (solve(problem, theta, state.bandwidths, *FOR_A_ROOT).state for theta in starts)
    free = min(roots, key=lambda one: one.deviance)
    if not (evidence := _rejection(state, free, sum(free.edfs[k] - 1 for k in shaped))):
        return []
    words = listing(dict.fromkeys(state.problem.shapes[k] for k in shaped))
    text = (
        f"The data rejects the shape {words}: {evidence}. The estimates are biased, and their "
        "errors do not show it. Compare the fit without shape=."
    )
    return [Note(Kind.SHAPE, text)]


def sign_notes(fitted: Fitted) -> list[Note]:
    """Say what the signs hold at 0, whether the data rejects them, and if the mean falls."""
    fit, free, names, found = fitted.fit, fitted.relaxed.fit, np.array(fitted.names), []
    assert fit.signs is not None
    labels, state = fitted.spec.layout.indices, fitted.state
    for k, (span, index) in enumerate(zip(fitted.spans, fit.indices, strict=True)):
        if fit.signs[span].any() and not index.shape and index.runs == [-1]:
            text = (
                f"The signs hold for beta, but the mean falls along {labels[k]!r}, so every effect "
                'on it has the other sign. With shape="monotone", a sign is that of the effect.'
            )
            found.append(Note(Kind.OTHER, text, IdentificationWarning))
    if fit.relaxed is None or free.covariance is None:
        return found
    held = [*names[fit.free & (fit.coefficients == 0)]]
    flat = [label for k, label in enumerate(labels) if is_flat(state, k)]
    text = f"Held at 0 by signs: {listing(held, 10)}. " if held else ""
    text += f"The data opposes the sign of {listing(flat)}, so its curve is flat. " if flat else ""
    count = np.count_nonzero(fit.signs) + sum(fit.indices[labels.index(n)].edf - 2 for n in flat)
    if evidence := _rejection(state, fitted.relaxed.state, count):
        z = fit.signs * free.coefficients / np.sqrt(np.diag(free.covariance) + 1e-300)
        against = [*names[(z < -_AGAINST) & (np.diag(free.covariance) > 0)]] or held or flat
        text += (
            f"The data rejects the signs, and favours the other sign for {listing(against)}: "
            f"{evidence}. That biases the estimates. Compare the fit without signs=."
        )
    return [*found, Note(Kind.SIGNS, text.strip())]
