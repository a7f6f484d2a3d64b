"""Findings about the data, a fit or a test, as records."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum


class Kind(Enum):
    """What a note is about. The value is its short form, for a table's cell."""

    DATA = "see the data's notes"
    OMITTED = "rows left out"
    COLLINEAR = "collinear columns left out"
    SEPARATION = "separation"
    IDENTIFICATION = "weakly identified"
    CONVERGENCE = "not converged"
    BANDWIDTH = "bandwidth limited"
    OVERLAP = "dummies limit the bandwidth"
    CYCLE = "a cycle is missed"
    MISFIT = "a predictor is not linear"
    COVARIANCE = "robust covariance"
    VARIANCE = "variance looks wrong"
    LIBERAL = "may be liberal"
    CLUSTERS = "few clusters"
    THIN_LEVEL = "rare level"
    SELECTION = "ignores selection"
    MARGINALITY = "other terms stay"
    NULL_FIT = "null fits better"
    DISAGREEMENT = "Wald disagrees"  # Only files of earlier versions have it.
    SIGNS = "ignores signs"
    SHAPE = "shape rejected"
    RANGE = "mean is capped"
    OTHER = "see the notes"


@dataclass(frozen=True)
class Note:
    """A sentence for the user. With a category, it is also raised as a warning."""

    kind: Kind
    text: str
    category: type[Warning] | None = None


def texts(notes: Iterable[Note]) -> list[str]:
    """The notes' sentences."""
    return [note.text for note in notes]
