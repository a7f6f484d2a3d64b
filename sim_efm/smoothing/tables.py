"""`Bins` as tables of sums, which add up over partitions of the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.smoothing.binning import Bins, Cells


@dataclass(frozen=True)
class CellSums:
    """Sums for the cells that some ``keys`` name. Tables add up, whichever cells each has."""

    keys: Array
    sums: Array

    @classmethod
    def of(cls, nodes: Array, cells: Cells, *more: Array) -> CellSums:
        node = nodes.repeat(np.diff(cells.first))
        keys = np.column_stack((node, 0 * node if cells.band is None else cells.band))
        return cls(keys, np.column_stack((cells.w, cells.w * cells.t, cells.w * cells.y, *more)))

    def __add__(self, other: CellSums) -> CellSums:
        keys, place = np.unique(np.vstack((self.keys, other.keys)), axis=0, return_inverse=True)
        sums = np.zeros((len(keys), self.sums.shape[1]))
        np.add.at(sums, place.ravel(), np.vstack((self.sums, other.sums)))
        return CellSums(keys, sums)

    def cells(self, nodes: Array) -> Cells:
        """The sums as the smoother takes them: a weight and a mean response for each cell."""
        w, filled = np.maximum(self.sums[:, 0], 1e-300), self.sums[:, 0] > 0
        t, y = np.where(filled, self.sums[:, 1] / w, self.keys[:, 0]), self.sums[:, 2] / w
        first = np.append(self.keys[:, 0].searchsorted(nodes), len(w))
        return Cells(t, np.where(filled, y, y[filled.argmax()]), self.sums[:, 0], None, first)


def as_tables(nodes: Array, bins: Bins, by_offset: bool) -> tuple[CellSums, CellSums | None]:
    """The sums at the nodes, and those of the cells ``by_offset`` or else by exposure."""
    plain, cells = CellSums.of(nodes, bins.cells, bins.mass), bins.shifted
    if cells is None or cells.offset is None:
        return plain, None
    if by_offset:
        return plain, CellSums.of(nodes, cells, cells.w * cells.offset)
    exposure = cells.w * np.exp(np.minimum(cells.offset, 600.0))
    return plain, CellSums.of(nodes, cells, exposure, exposure * cells.t)


def as_bins(plain: CellSums, shifted: CellSums | None, by_offset: bool) -> Bins:
    """The inverse of `as_tables`. The nodes are the first column of ``plain.keys``."""
    nodes = plain.keys[:, 0]
    bins = Bins(plain.cells(nodes), plain.sums[:, 3])
    if shifted is None:
        return bins
    cells, sums = shifted.cells(nodes), shifted.sums
    if by_offset:
        return replace(bins, shifted=replace(cells, offset=sums[:, 3] / cells.w))
    exposure, filled = np.maximum(sums[:, 3], 1e-300), cells.w > 0
    offset = np.log(exposure) - np.log(np.maximum(cells.w, 1e-300))
    t = np.where(filled, sums[:, 4] / exposure, nodes)
    return replace(bins, shifted=replace(cells, t=t, offset=offset))
