"""The array type, the block size, and small operations on arrays."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_BLOCK_ELEMENTS = 2**16
#: Copies of a design with up to this many entries cost little memory, and are made to save time.
SMALL_DESIGN = 2**17


def row_blocks(rows: int, columns: int, fewest: int = 512) -> Iterator[slice]:
    """Cut a matrix into runs of rows that fit in the processor's cache."""
    size = max(fewest, _BLOCK_ELEMENTS // max(columns, 1))
    return (slice(start, start + size) for start in range(0, rows, size))


def read_only(array: Array) -> Array:
    """A view that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view


def times(factors: Array, values: Array) -> Array:
    """Each row of a vector or a matrix, times its factor."""
    return (factors * values.T).T


def interpolated(at: Array, nodes: Array, columns: Array) -> Array:
    """`numpy.interp` for each column of a matrix, shaped (len(at), columns)."""
    return np.column_stack([np.interp(at, nodes, column) for column in columns.T])


def spans(sizes: Iterable[int]) -> list[slice]:
    """Consecutive slices of these sizes."""
    return [slice(*pair) for pair in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


def pieces(values: Array, sizes: Iterable[int]) -> list[Array]:
    """An array, cut into consecutive views of these sizes."""
    return [values[span] for span in spans(sizes)]
