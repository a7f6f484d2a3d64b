"""Results that add up over the partitions of the rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np


def add(first: Any, second: Any) -> Any:
    """The sum of two results, entry by entry. None is the result for no rows."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, (tuple, list)):
        sums = [add(*pair) for pair in zip(first, second, strict=True)]
        return type(first)(*sums) if hasattr(first, "_fields") else type(first)(sums)
    return first + second


@dataclass(frozen=True)
class Range:
    """Least and greatest values. The sum of two ranges spans both."""

    low: Any
    high: Any

    def __add__(self, other: Range) -> Range:
        return Range(np.minimum(self.low, other.low), np.maximum(self.high, other.high))
