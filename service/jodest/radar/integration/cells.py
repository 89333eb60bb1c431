"""Nested lattices over the region, Cartesian or polar, and weighted sets of their cells."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jodest._jit import finite_kernel
from jodest.core import Array, Floats
from jodest.radar.geometry import Region
from jodest.radar.simd import DOUBLES

LOG_NOTHING = -1e30
"""Stands for the log of no mass, in kernels that assume finite numbers."""

_TOP_CELLS = 400
# Even a region that the waveforms do not resolve has this many cells across at the main lobe's level.
_MIN_CELLS_ACROSS = 8
# A cell's index is a 32-bit integer.
_MAX_CELLS_ACROSS = 2**30
# A polar cell is no longer than this share of the region's diameter, so that its edges are nearly straight.
_LONGEST_ARC = 1 / 16
# Where the angles hardly matter, the range is still split only this many times finer before they are too.
_MAX_RANGE_SPLITS = 4
# With the region's middle this many typical arms away, arcs are that much longer than they are thick.
_FAR_ARMS = 6
_TINY = 1e-150


@dataclass(frozen=True, slots=True)
class Level:
    """One lattice, in its own coordinates."""

    counts: Array
    size: Floats
    first_centre: Floats
    factors: Array
    """Into how many parts the next level splits each axis."""
    child_offsets: Array
    """Each part's place among its siblings, shape (children, 3)."""


@dataclass(frozen=True, slots=True)
class Cells:
    """Some cells of one level."""

    depth: int
    index: Array
    """Shape (3, cells)."""
    log_weight: Array
    """A cell that resampling kept with the chance p stands for 1/p cells."""

    def __len__(self) -> int:
        return len(self.log_weight)

    def take(self, which: Array, extra_log_weight: Array | float = 0.0) -> "Cells":
        """The cells at these places."""
        return Cells(self.depth, self.index.take(which, axis=1), self.log_weight[which] + extra_log_weight)

    @staticmethod
    def joined(parts: "list[Cells]") -> "Cells":
        """One set from several of the same level."""
        index, weights = np.hstack([part.index for part in parts]), [part.log_weight for part in parts]
        return Cells(parts[0].depth, index, np.concatenate(weights))

    @staticmethod
    def filling(depth: int, counts: Array) -> "Cells":
        """Every cell of a block with these counts along the axes."""
        index = np.indices(counts.tolist(), np.int32).reshape(3, -1)
        return Cells(depth, index, np.zeros(index.shape[1], np.float32))


class Shapes(NamedTuple):
    """Where some cells lie in space. The cells make the last axis."""

    centres: Floats
    half_edges: Floats
    """[e, :, cell] leads from the centre to a face. Where all are alike, it holds one vector of copies."""
    widths: Floats
    """About how far a cell extends along x, y and z."""
    log_prior: Floats
    """Of a cell that lies wholly in the region, times the cell's weight; nothing for one wholly outside."""
    log_inside: Floats | float
    """The log of the share of the cell that does."""


class Lattices(ABC):
    """Lattices over a box of coordinates. Each halves the one before, on the axes that are still too wide."""

    main_lobe_depth: int
    """The level whose cells are just narrow enough for the likelihood at a centre to stand for the cell."""

    def __init__(self, region: Region, low: Floats, extent: Floats, counts: Array, width: float) -> None:
        self.region, self.levels = region, list[Level]()
        while counts.max() <= _MAX_CELLS_ACROSS:
            size, width = extent / counts, width / 2
            factors = np.where((size > width) & ~np.isclose(size, width, atol=0), 2, 1).astype(np.int32)
            offsets = np.ascontiguousarray(Cells.filling(0, factors).index.T)
            self.levels.append(Level(counts, size, low + size / 2, factors, offsets))
            counts = counts * factors
        self.top = Cells.filling(0, self.levels[0].counts)

    @abstractmethod
    def shapes(self, cells: Cells) -> Shapes:
        """Where the cells lie in space."""

    def coordinates(self, cells: Cells) -> Floats:
        """Of the cells' centres, with shape (3, cells)."""
        level = self.levels[cells.depth]
        return np.asarray(cells.index * level.size[:, None] + level.first_centre[:, None])

    def children(
        self, cells: Cells, which: Array | None = None, extra_log_weight: Array | None = None
    ) -> Cells:
        """All the cells' children, or those at the given places in the list of them all."""
        level = self.levels[cells.depth]
        if which is None:
            which = np.arange(len(cells) * len(level.child_offsets))
        index = np.empty((3, len(which)), np.int32)
        log_weight = np.zeros(len(which), np.float32) if extra_log_weight is None else extra_log_weight.copy()
        place_parts(
            cells.index, cells.log_weight, level.factors, level.child_offsets, which, index, log_weight
        )
        return Cells(cells.depth + 1, index, log_weight)


class CartesianLattices(Lattices):
    """Nearly square cells, from a few hundred at the top down to `width` at the main lobe's level."""

    def __init__(self, region: Region, width: float) -> None:
        extent = 2 * region.half_extent
        self.main_lobe_depth, width = 1, 2 * min(width, extent.max() / _MIN_CELLS_ACROSS)
        while _counts(extent, width).prod() > _TOP_CELLS:
            width, self.main_lobe_depth = 2 * width, self.main_lobe_depth + 1
        super().__init__(region, -region.half_extent, extent, _counts(extent, width), width)
        sizes = [level.size for level in self.levels]
        self.log_priors = [math.log(size[: region.dimensions].prod() / region.volume) for size in sizes]
        """Of one cell at each level."""
        self._half_edges = [np.diag(size / 2)[..., None].repeat(DOUBLES, axis=2) for size in sizes]

    def shapes(self, cells: Cells) -> Shapes:
        centres, half_edges = self.coordinates(cells), self._half_edges[cells.depth]
        log_prior = np.add(cells.log_weight, self.log_priors[cells.depth], dtype=np.float64)
        log_inside: Floats | float = 0.0
        if self.region.is_round:
            log_inside = _log_inside(self.region, centres, half_edges[..., :1])
            reach = np.linalg.norm(half_edges[..., 0])
            log_prior[self.region.distance_range(centres.T)[0] > reach] = LOG_NOTHING
        return Shapes(centres, half_edges, self.levels[cells.depth].size, log_prior, log_inside)


class PolarLattices(Lattices):
    """Cells in range, azimuth and elevation about a cluster of antennas, from the main lobe's level down.

    Far from the cluster, the posterior is a long thin arc. A turn by the angle φ changes a leg by at most
    b·φ, where b is its site's distance from the pole, and that sets the angles at the top. A typical path
    changes by far less. So the levels below split the range alone, until it matters as much as the angles.
    """

    main_lobe_depth = 0

    def __init__(self, region: Region, pole: Floats, counts: Array, width: float, arm: float) -> None:
        self._pole, self._per_unit = pole, np.array([1, arm, arm])
        low, extent = _polar_box(region, pole)
        super().__init__(region, low * self._per_unit, extent * self._per_unit, counts, width)
        self.top = self.top.take(np.flatnonzero(self.shapes(self.top).log_prior > LOG_NOTHING))

    @classmethod
    def about(
        cls, region: Region, sites: Floats, paths: Floats, width: float, most: int
    ) -> "PolarLattices | None":
        """None unless the region is far from the antennas, and holds at most `most` cells of that width.

        `paths` holds the point halfway between each path's two sites.
        """
        is_used = region.half_extent > 0
        pole, width = paths.mean(axis=0) * is_used, min(width, _LONGEST_ARC * region.diameter)
        low, extent = _polar_box(region, pole)
        least_arm = width * (low + extent)[0] / (_LONGEST_ARC * region.diameter)
        longest_arm = max(np.linalg.norm((sites - pole) * is_used, axis=1).max(), least_arm)
        counts = _counts(extent * (1, longest_arm, longest_arm), width)
        typical_arm = math.sqrt(paths[:, is_used].var(axis=0).mean())
        if counts.prod(dtype=float) > most or low[0] + extent[0] / 2 <= _FAR_ARMS * typical_arm:
            return None
        return cls(region, pole, counts, width, max(typical_arm, least_arm / _MAX_RANGE_SPLITS))

    def shapes(self, cells: Cells) -> Shapes:
        region, steps = self.region, self.levels[cells.depth].size / self._per_unit
        distance, azimuth, elevation = self.coordinates(cells) / self._per_unit[:, None]
        cos_az, sin_az, cos_el, sin_el = (
            np.cos(azimuth),
            np.sin(azimuth),
            np.cos(elevation),
            np.sin(elevation),
        )
        outward = np.array([cos_az * cos_el, sin_az * cos_el, sin_el])
        around = np.array([-sin_az, cos_az, np.zeros_like(distance)]) * (distance * cos_el)
        upward = np.array([-cos_az * sin_el, -sin_az * sin_el, cos_el]) * distance
        centres = self._pole[:, None] + distance * outward
        half_edges = np.array([outward, around, upward]) * (steps / 2)[:, None, None]
        volumes = steps[: region.dimensions].prod() * distance ** (region.dimensions - 1) * cos_el
        log_prior = cells.log_weight + np.log(volumes / region.volume)
        reach = (steps[0] + (distance + steps[0]) * steps[1:].sum()) / 2
        log_prior[region.distance_range(centres.T)[0] > reach] = LOG_NOTHING
        widths = np.where(region.half_extent > 0, max(steps[0], distance.mean() * steps[1:].max()), 0.0)
        return Shapes(centres, half_edges, widths, log_prior, _log_inside(region, centres, half_edges))


def _counts(extent: Floats, width: float) -> Array:
    return np.asarray(np.maximum(np.ceil(extent / width), 1), np.int64)


def _polar_box(region: Region, pole: Floats) -> tuple[Floats, Floats]:
    """The least range, azimuth and elevation of the region from the pole, and how far each extends."""
    (nearest,), (farthest,) = region.distance_range(pole[None])
    low, extent = np.array([nearest, -np.pi, -np.pi / 2]), np.array([farthest - nearest, 2 * np.pi, np.pi])
    radius, across = region.diameter / 2, math.hypot(*pole[:2])
    if across > radius:
        half_angle = math.asin(radius / across)
        low[1], extent[1] = math.atan2(-pole[1], -pole[0]) - half_angle, 2 * half_angle
    if region.dimensions < 3:
        low[2] = extent[2] = 0
    return low, extent


def _log_inside(region: Region, centres: Floats, half_edges: Floats) -> Floats:
    """The log of the share of each cell that lies in the region, taking the boundary as flat across it."""
    if region.is_round:
        distance = np.linalg.norm(centres, axis=0) + _TINY
        depth = 2 * np.linalg.norm((half_edges * centres).sum(axis=1), axis=0) / distance + _TINY
        share = np.clip(0.5 + (region.radius - distance) / depth, 0, 1)
    else:
        used = region.dimensions
        depth, half = (
            2 * np.linalg.norm(half_edges[:, :used], axis=0) + _TINY,
            region.half_extent[:used, None],
        )
        below = [np.clip(0.5 + (side - centres[:used]) / depth, 0, 1) for side in (half, -half)]
        share = (below[0] - below[1]).prod(axis=0)
    return np.where(share > 0, np.log(np.maximum(share, _TINY)), LOG_NOTHING)


@finite_kernel
def place_parts(
    index: Array,
    log_weight: Array,
    factors: Array,
    offsets: Array,
    which: Array,
    new_index: Array,
    new_weight: Array,
) -> None:
    """Cuts cells into 2^k parts each, and gives the indices of the parts at the places `which`."""
    bits = 0
    while 1 << bits < len(offsets):
        bits += 1
    for i in range(len(which)):
        parent, part = np.uint64(which[i] >> bits), np.uint64(which[i] & (len(offsets) - 1))
        for axis in range(3):
            new_index[axis, i] = index[axis, parent] * factors[axis] + offsets[part, axis]
        new_weight[i] += log_weight[parent]
