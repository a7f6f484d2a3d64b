"""The scale on which the indices' coefficients are shown. It never changes the fit."""

from dataclasses import dataclass

import numpy as np

from sim_efm.common.arrays import Array

#: How the link scale can average a curve's slope: weighted by the information, or over the rows.
AVERAGES = ("information", "rows")


@dataclass(frozen=True)
class Scaling:
    """``kind`` is "unit", "standardized", "index", "link" or "reference".

    An index's shown coefficients are ``sign * units * b / length(b)``, where b gives it unit
    variance. ``ends`` has the column at which each index stops. A ``reference`` sets the scale
    of its own index, and leaves the others at unit norm. On the link scale, the ``signs`` are
    the curves' average slopes, and ``average`` says how they were averaged, if the user did.
    ``requested`` says that the user asked for this scale, which summaries and plots then follow.
    """

    kind: str
    units: Array
    signs: tuple[float, ...]
    ends: tuple[int, ...]
    reference: int | None = None
    increasing: bool = False
    average: str | None = None
    requested: bool = False

    @property
    def is_default(self) -> bool:
        """Whether this is the paper's normalisation, and the user has asked for no other."""
        return self.kind == "unit" and not (self.requested or self.increasing)

    @property
    def spans(self) -> list[slice]:
        return [slice(*pair) for pair in zip((0, *self.ends), self.ends, strict=False)]

    def reference_of(self, k: int) -> int | None:
        """The column that is fixed at 1 in the k-th index, if any."""
        span = self.spans[k]
        inside = self.reference is not None and span.start <= self.reference < span.stop
        return self.reference if inside else None

    def factor(self, coefficients: Array, k: int = 0) -> float:
        """What the unit-variance index is multiplied by."""
        b = self.units * coefficients[: len(self.units)]
        if self.reference_of(k) is not None:
            return float(1.0 / b[self.reference])
        length = 1.0 if self.kind in ("index", "link") else float(np.linalg.norm(b[self.spans[k]]))
        return self.signs[k] / length

    def show(self, coefficients: Array) -> Array:
        """The fit's own coefficients on this scale."""
        shown = coefficients.copy()
        for k, span in enumerate(self.spans):
            shown[span] *= self.units[span] * self.factor(coefficients, k)
        if self.reference is not None:
            shown[self.reference] = 1.0
        return shown + 0.0

    def jacobian(self, coefficients: Array) -> Array:
        """That of the indices' coefficients. The linear part is shown as it is."""
        jacobian, every = np.eye(self.ends[-1]), self.show(coefficients)
        for k, span in enumerate(self.spans):
            shown, block = every[span], jacobian[span, span]
            if (reference := self.reference_of(k)) is not None:
                block[:, reference - span.start] -= shown
            elif self.kind != "index":
                block -= np.outer(shown, shown)
                # 1 − β² loses every digit when one coefficient dominates; the rest keep theirs.
                top = int(np.abs(shown).argmax())
                block[top, top] = (np.delete(shown, top) ** 2).sum()
            block *= self.units[span] * self.factor(coefficients, k)
        return jacobian

    def origin(self, coefficients: Array, centre: Array, k: int = 0) -> float:
        """The shown index at the columns' means."""
        span = self.spans[k]
        return (
            0.0
            if self.kind == "standardized"
            else float(centre[span] @ self.show(coefficients)[span])
        )


def first_signs(coefficients: Array, spans: list[slice], given: Array | None) -> tuple[float, ...]:
    """Make each index's first non-zero coefficient positive, unless it was given signs."""
    own = (coefficients[span] for span in spans)
    found = (float(np.sign(b[np.flatnonzero(b)[0]])) for b in own)
    return tuple(
        1.0 if given is not None and given[span].any() else sign
        for sign, span in zip(found, spans, strict=True)
    )
