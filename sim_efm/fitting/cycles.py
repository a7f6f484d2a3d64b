"""A cycle in the residuals that is too short for a smooth term's curve, as the week is in days."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from sim_efm.common.arrays import Array
from sim_efm.common.notes import Kind, Note
from sim_efm.equation.evaluation import Evaluation
from sim_efm.fitting.advice import offer, trying
from sim_efm.fitting.fitted import Fitted

#: The chance of a false alarm, if the local level of the periodogram were known.
_LEVEL = 1e-5
#: That level is the median of so many frequencies. A cycle must repeat at least so often.
_WINDOW, _REPEATS = 101, 20
#: A cycle whose length is not whole may be a harmonic of one that is, up to this order.
_HARMONICS = 6


def cycle_length(steps: Array, scores: Array) -> float | None:
    """The length of a sharp peak in the periodogram of scores at whole steps, if there is one."""
    power = np.abs(np.fft.rfft(np.bincount(steps, scores)))[_REPEATS:] ** 2
    if len(power) < _WINDOW / 2:
        return None
    ratios = power * np.log(2) / (ndimage.median_filter(power, _WINDOW, mode="mirror") + 1e-300)
    if ratios.max() < np.log(len(power) / _LEVEL):  # Each is about exponential, without a cycle.
        return None
    length = (steps.max() + 1) / (_REPEATS + int(ratios.argmax()))
    multiples = length * np.arange(1, _HARMONICS + 1)
    whole = np.abs(multiples - multiples.round()) < multiples * length / steps.max()
    return float(multiples[whole][0].round() if whole.any() else length)


def cycle_note(fitted: Fitted, state: Evaluation, k: int) -> Note | None:
    """For the k-th index, if it is a smooth term in a column of whole numbers."""
    layout = fitted.spec.layout
    if not layout.is_smooth(k) or fitted.fit.settings.partitioned:
        return None
    (term,) = (term for term in layout.terms if not term.linear and term.part == k)
    x, name = fitted.rows.columns[:, term.start], term.factors[0]
    if (x != x.round()).any() or np.ptp(x) > 10 * len(x):
        return None
    if (length := cycle_length((x - x.min()).astype(np.intp), state.scores)) is None:
        return None
    added = " + ".join(f"np.{f}({2 * np.pi / length:.6g} * {name})" for f in ("sin", "cos"))
    added = f"C({name} % {length:.0f})" if length.is_integer() else added
    call = offer(fitted, linear=" + ".join(filter(None, (fitted.spec.linear, added))))
    text = (
        f"The residuals have a cycle of length {length:.4g} in {name}, which its curve cannot "
        f"follow. Any column that follows the cycle has a biased effect.{trying(call)}"
    )
    return Note(Kind.CYCLE, text)
