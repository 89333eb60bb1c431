"""Nested lattices over the region, and sets of their cells."""

import math
from dataclasses import dataclass

import numpy as np

from jodest.compiled import finite_kernel
from jodest.core import Array, Floats
from jodest.radar.region import Region
from jodest.radar.vector_math import exp_negative

_TOP_CELLS = 1500
_MAX_CELLS_ACROSS = 2**30


@dataclass(frozen=True, slots=True)
class Level:
    size: Floats
    first_centre: Floats
    log_prior: float
    """Of one cell that lies wholly in the region."""
    factors: Array
    """Into how many parts the next level splits each axis."""
    offsets: Array
    """Of those parts, shape (3, children)."""


@dataclass(frozen=True, slots=True)
class Cells:
    depth: int
    index: Array
    """Shape (3, cells)."""
    log_weight: Array
    """A cell that survived thinning with probability p stands for 1/p cells."""

    def __len__(self) -> int:
        return len(self.log_weight)

    def take(self, which: Array | slice) -> "Cells":
        return Cells(self.depth, np.ascontiguousarray(self.index[:, which]), self.log_weight[which])

    @staticmethod
    def joined(parts: "list[Cells]") -> "Cells":
        index, weights = np.hstack([part.index for part in parts]), [part.log_weight for part in parts]
        return Cells(parts[0].depth, index, np.concatenate(weights))

    def thinned(self, log_chance: Array) -> "Cells":
        """Keeps each cell with probability min(1, e^log_chance), by systematic sampling: the sum over cells
        stays unbiased, and the same frame always keeps the same cells."""
        kept, log_weight = np.empty(len(self) + 1, np.int64), np.empty(len(self) + 1, np.float32)
        count = _thin(log_chance.astype(np.float32, copy=False), self.log_weight, kept, log_weight)
        return Cells(self.depth, self.index.take(kept[:count], axis=1), log_weight[:count])


class Lattices:
    """Each level halves the one before, such that level `handover` has cells of at most the given width."""

    def __init__(self, region: Region, width: float) -> None:
        extent = 2 * region.half_extent
        self.handover = 0
        while np.maximum(np.ceil(extent / width), 1).prod() > _TOP_CELLS:
            width, self.handover = 2 * width, self.handover + 1
        counts = np.maximum(np.ceil(extent / width), 1).astype(np.int64)
        self.top = Cells(0, np.indices(counts, np.int32).reshape(3, -1), np.zeros(counts.prod(), np.float32))

        self.levels: list[Level] = []
        while counts.max() <= _MAX_CELLS_ACROSS:
            size, width = extent / counts, width / 2
            factors = np.where(size > width * (1 + 1e-9), 2, 1).astype(np.int32)
            log_prior = math.log(size[: region.dimensions].prod() / region.volume)
            offsets = np.indices(factors, np.int32).reshape(3, -1)
            self.levels.append(Level(size, (size - extent) / 2, log_prior, factors, offsets))
            counts = counts * factors

    def centres(self, cells: Cells) -> Floats:
        level = self.levels[cells.depth]
        return np.ascontiguousarray(level.first_centre + cells.index.T * level.size)

    def split(self, cells: Cells) -> Cells:
        """Each cell's children, next to one another."""
        level = self.levels[cells.depth]
        children = level.offsets.shape[1]
        index, log_weight = (
            np.empty((3, len(cells) * children), np.int32),
            np.empty(len(cells) * children, np.float32),
        )
        _split(cells.index, cells.log_weight, level.factors, level.offsets, index, log_weight)
        return Cells(cells.depth + 1, index, log_weight)


@finite_kernel
def _split(
    index: Array, log_weight: Array, factors: Array, offsets: Array, new_index: Array, new_weight: Array
) -> None:
    children = offsets.shape[1]
    for child in range(children):
        for axis in range(3):
            factor, offset = factors[axis], offsets[axis, child]
            for i in range(len(log_weight)):
                new_index[axis, i * children + child] = index[axis, i] * factor + offset
        for i in range(len(log_weight)):
            new_weight[i * children + child] = log_weight[i]


@finite_kernel
def _thin(log_chance: Array, log_weight: Array, kept: Array, new_weight: Array) -> int:
    for i in range(len(log_chance)):
        new_weight[i] = exp_negative(min(log_chance[i], np.float32(0)))
    count, credit = 0, 0.5
    for i in range(len(log_chance)):
        credit += new_weight[i]
        kept[count] = i
        count += credit >= count + 1
    for k in range(count):
        new_weight[k] = log_weight[kept[k]] - min(log_chance[kept[k]], np.float32(0))
    return count
