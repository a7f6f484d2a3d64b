"""The scale on which the index's coefficients are shown. It never changes the fit."""

from dataclasses import dataclass

import numpy as np

from sim_efm.common.arrays import Array


@dataclass(frozen=True)
class Scaling:
    """``kind`` is "unit", "standardized", "index" or "reference".

    Shown coefficients are ``sign * units * b / length(b)``, where b has unit index variance.
    """

    kind: str
    units: Array
    sign: float
    reference: int | None = None
    increasing: bool = False

    def factor(self, coefficients: Array) -> float:
        """What the unit-variance index is multiplied by."""
        b = self.units * coefficients[: len(self.units)]
        if self.reference is not None:
            return 1.0 / b[self.reference]
        return self.sign / (1.0 if self.kind == "index" else float(np.linalg.norm(b)))

    def show(self, coefficients: Array) -> Array:
        split = len(self.units)
        index = self.units * coefficients[:split] * self.factor(coefficients)
        if self.reference is not None:
            index[self.reference] = 1.0
        return np.append(index + 0.0, coefficients[split:])

    def jacobian(self, coefficients: Array) -> Array:
        split, factor = len(self.units), self.factor(coefficients)
        shown, block = self.show(coefficients)[:split], np.eye(split)
        if self.reference is not None:
            block[:, self.reference] -= shown
        elif self.kind != "index":
            block -= np.outer(shown, shown)
            # 1 − β² loses every digit when one coefficient dominates; the rest keep theirs.
            top = int(np.abs(shown).argmax())
            block[top, top] = (np.delete(shown, top) ** 2).sum()
        jacobian = np.eye(len(coefficients))
        jacobian[:split, :split] = block * self.units * factor
        return jacobian

    def origin(self, coefficients: Array, centre: Array) -> float:
        """The shown index at the columns' means."""
        split = len(self.units)
        return (
            0.0
            if self.kind == "standardized"
            else float(centre[:split] @ self.show(coefficients)[:split])
        )


def first_positive(coefficients: Array) -> float:
    """The sign that makes the first non-zero coefficient positive."""
    return float(np.sign(coefficients[np.flatnonzero(coefficients)[0]]))
