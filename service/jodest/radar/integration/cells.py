"""Nested lattices over the region, and sets of their cells."""

import math
from dataclasses import dataclass

import numpy as np

from jodest._fastmath import exp_negative
from jodest._jit import finite_kernel
from jodest.core import Array, Floats
from jodest.radar.geometry import Region

_TOP_CELLS = 400
_MAX_CELLS_ACROSS = 2**30


@dataclass(frozen=True, slots=True)
class Level:
    size: Floats
    first_centre: Floats
    log_prior: float
    """Of one cell that lies wholly in the region."""
    factors: Array
    """Into how many parts the next level splits each axis."""
    child_offsets: Array
    """Each part's place among its siblings, shape (children, 3)."""
    child_shifts: Array
    """From the cell's centre to each part's, in half-widths of the cell."""


@dataclass(frozen=True, slots=True)
class Cells:
    depth: int
    index: Array
    """Shape (3, cells)."""
    log_weight: Array
    """A cell that survived thinning with probability p stands for 1/p cells."""

    def __len__(self) -> int:
        return len(self.log_weight)

    def take(self, which: Array, extra_log_weight: Array | float = 0.0) -> "Cells":
        return Cells(self.depth, self.index.take(which, axis=1), self.log_weight[which] + extra_log_weight)

    @staticmethod
    def joined(parts: "list[Cells]") -> "Cells":
        index, weights = np.hstack([part.index for part in parts]), [part.log_weight for part in parts]
        return Cells(parts[0].depth, index, np.concatenate(weights))


class Lattices:
    """Each level halves the one before, such that level `handover` has cells of at most the given width."""

    def __init__(self, region: Region, width: float) -> None:
        extent = 2 * region.half_extent
        self.handover, width = 1, 2 * min(width, extent.max() / 8)
        while np.maximum(np.ceil(extent / width), 1).prod() > _TOP_CELLS:
            width, self.handover = 2 * width, self.handover + 1
        counts = np.maximum(np.ceil(extent / width), 1).astype(np.int64)
        self.top = Cells(
            0, np.indices(counts.tolist(), np.int32).reshape(3, -1), np.zeros(counts.prod(), np.float32)
        )

        self.levels: list[Level] = []
        while counts.max() <= _MAX_CELLS_ACROSS:
            size, width = extent / counts, width / 2
            factors = np.where(size > width * (1 + 1e-9), 2, 1).astype(np.int32)
            log_prior = math.log(size[: region.dimensions].prod() / region.volume)
            offsets = np.ascontiguousarray(np.indices(factors.tolist(), np.int32).reshape(3, -1).T)
            shifts = ((2 * offsets + 1) / factors - 1).astype(np.float32)
            self.levels.append(Level(size, (size - extent) / 2, log_prior, factors, offsets, shifts))
            counts = counts * factors

    def centres(self, cells: Cells) -> Floats:
        level = self.levels[cells.depth]
        # Each axis lies contiguous in memory, as the kernels read them.
        return np.asarray(cells.index.T * level.size + level.first_centre)

    def children(
        self, cells: Cells, which: Array | None = None, extra_log_weight: Array | None = None
    ) -> Cells:
        """All the cells' children, or those at the given places in the list of them all."""
        level = self.levels[cells.depth]
        if which is None:
            which = np.arange(len(cells) * len(level.child_offsets))
        index = np.empty((3, len(which)), np.int32)
        log_weight = np.zeros(len(which), np.float32) if extra_log_weight is None else extra_log_weight.copy()
        _children(cells.index, cells.log_weight, level.factors, level.child_offsets, which, index, log_weight)
        return Cells(cells.depth + 1, index, log_weight)


@finite_kernel
def _children(
    index: Array,
    log_weight: Array,
    factors: Array,
    offsets: Array,
    which: Array,
    new_index: Array,
    new_weight: Array,
) -> None:
    bits = factors[0] + factors[1] + factors[2] - 3
    for i in range(len(which)):
        parent, child = np.uint64(which[i] >> bits), np.uint64(which[i] & (len(offsets) - 1))
        for axis in range(3):
            new_index[axis, i] = index[axis, parent] * factors[axis] + offsets[child, axis]
        new_weight[i] += log_weight[parent]


BEAM = 2**13
"""The most cells whose exact likelihood is refined at once."""
_BITS = 24


def thin(log_value: Array, floor: float, most: int | None = None) -> tuple[Array, Array]:
    """Keeps each item with probability p = min(1, e^(log_value − floor)); returns which, and each −log p.

    The sampling is systematic, so the same frame always keeps the same cells. The floor is raised where it
    would keep more than `most`.
    """
    log_chance = (log_value - floor).astype(np.float32, copy=False)
    kept, log_weight = np.empty(len(log_value) + 1, np.int64), np.empty(len(log_value), np.float32)
    count = _thin(log_chance, kept, log_weight.view(np.int32), log_weight)
    if most is not None and count > most:
        return thin(log_value.astype(np.float64), floor_keeping(log_value, most))
    return kept[:count], log_weight[:count]


def floor_keeping(log_value: Array, count: int) -> float:
    """The floor at which `thin` keeps about `count` items, of more than that."""
    ordered = np.sort(log_value).astype(np.float64)
    below = np.logaddexp.accumulate(ordered)
    above = np.arange(len(ordered))[::-1]
    # Items above the floor are all kept, and those below it in proportion to their value.
    too_low = int(np.count_nonzero(above + np.exp(below - ordered) > count))
    last_below = max(too_low - 1, len(ordered) - count)
    return float(below[last_below] - math.log(count - above[last_below]))


@finite_kernel
def _thin(log_chance: Array, kept: Array, chance: Array, log_weight: Array) -> int:
    for i in range(len(log_chance)):
        chance[i] = np.int32(exp_negative(min(log_chance[i], np.float32(0))) * np.float32(1 << _BITS))
    credit = 1 << (_BITS - 1)
    for i in range(len(log_chance)):
        kept[np.uint64(credit >> _BITS)] = i
        credit += chance[i]
    count = credit >> _BITS
    for k in range(count):
        log_weight[k] = -min(log_chance[kept[k]], np.float32(0))
    return count
