"""Nested lattices over the region, Cartesian or polar, and weighted sets of their cells."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jodest._jit import finite_kernel, inlined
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
_WHOLE, _NO_OFFSET, _NO_WEIGHTS = np.ones(3, np.int32), np.zeros((1, 3), np.int32), np.empty(0, np.float32)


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


@dataclass(slots=True)  # Not frozen, which would triple the time that it takes to make one.
class Cells:
    """Some cells of one level."""

    depth: int
    index: Array
    """Shape (3, cells)."""
    log_weight: Array
    """A cell that resampling kept with the chance p stands for 1/p cells."""

    def __len__(self) -> int:
        return len(self.log_weight)

    def take(self, which: Array, extra_log_weight: Array | None = None) -> "Cells":
        """The cells at these places."""
        return self.parts(self.depth, _WHOLE, _NO_OFFSET, which, extra_log_weight)

    def parts(
        self, depth: int, factors: Array, offsets: Array, which: Array | None, extra_log_weight: Array | None
    ) -> "Cells":
        """Cuts each cell by these factors, into parts at `offsets`, and takes those at the places `which` in
        the list of them all. None stands for every part, and for no further weight."""
        which = np.arange(len(self.log_weight) * len(offsets)) if which is None else which
        index, log_weight = np.empty((3, len(which)), np.int32), np.empty(len(which), np.float32)
        extra = _NO_WEIGHTS if extra_log_weight is None else extra_log_weight
        _place_parts(self.index, self.log_weight, factors, offsets, which, extra, index, log_weight)
        return Cells(depth, index, log_weight)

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
    log_inside: Floats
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
        level, centres = self.levels[cells.depth], np.empty(cells.index.shape)
        _coordinates(cells.index, level.first_centre, level.size, centres)
        return centres

    def children(
        self, cells: Cells, which: Array | None = None, extra_log_weight: Array | None = None
    ) -> Cells:
        """All the cells' children, or those at the given places in the list of them all."""
        level = self.levels[cells.depth]
        return cells.parts(cells.depth + 1, level.factors, level.child_offsets, which, extra_log_weight)

    def _clip(self, shapes: Shapes, reach: Floats) -> None:
        """Allows for the region's boundary, in place."""
        region = self.region
        ball = region.half_extent, float(region.radius * region.is_round)
        _clip_to_region(shapes.centres, shapes.half_edges, reach, *ball, shapes.log_prior, shapes.log_inside)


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
        size, half_edges = self.levels[cells.depth].size, self._half_edges[cells.depth]
        log_prior = np.add(cells.log_weight, self.log_priors[cells.depth], dtype=np.float64)
        shapes = Shapes(self.coordinates(cells), half_edges, size, log_prior, np.zeros(len(log_prior)))
        if self.region.is_round:
            self._clip(shapes, np.full(len(cells), math.sqrt(size @ size) / 2))
        return shapes


class PolarLattices(Lattices):
    """Cells in range, azimuth and elevation about a cluster of antennas, from the main lobe's level down.

    Far from the cluster, the posterior is a long thin arc. A turn by the angle φ changes a leg by at most
    b·φ, where b is its site's distance from the pole, and that sets the angles at the top. A typical path
    changes by far less. So the levels below split the range alone, until it matters as much as the angles.
    """

    main_lobe_depth = 0

    def __init__(self, region: Region, pole: Floats, counts: Array, width: float, arm: float) -> None:
        self._pole, self._per_unit, self._volume = pole, np.array([1, arm, arm]), region.volume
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
        region, count = self.region, len(cells)
        steps, places = self.levels[cells.depth].size / self._per_unit, self.coordinates(cells)
        centres, half_edges, (volumes, reach) = (
            np.empty((3, count)),
            np.empty((3, 3, count)),
            np.empty((2, count)),
        )
        _polar_cells(
            places, self._per_unit, steps, self._pole, region.dimensions, centres, half_edges, volumes, reach
        )
        width = max(steps[0], places[0].sum() / max(count, 1) * max(steps[1], steps[2]))
        log_prior = cells.log_weight + np.log(volumes / self._volume)
        shapes = Shapes(centres, half_edges, (region.half_extent > 0) * width, log_prior, np.zeros(count))
        self._clip(shapes, reach)
        return shapes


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


@finite_kernel
def _coordinates(index: Array, first_centre: Floats, size: Floats, centres: Floats) -> None:
    for axis in range(3):
        for p in range(index.shape[1]):
            centres[axis, p] = index[axis, p] * size[axis] + first_centre[axis]


@finite_kernel
def _polar_cells(
    places: Floats,
    per_unit: Floats,
    steps: Floats,
    pole: Floats,
    dimensions: int,
    centres: Floats,
    half_edges: Floats,
    volumes: Floats,
    reach: Floats,
) -> None:
    """For cells of `steps` in range, azimuth and elevation. Each lies within `reach` of its centre."""
    for p in range(len(volumes)):
        distance, azimuth, elevation = places[0, p], places[1, p] / per_unit[1], places[2, p] / per_unit[2]
        cos_az, sin_az = math.cos(azimuth), math.sin(azimuth)
        cos_el, sin_el = (math.cos(elevation), math.sin(elevation)) if elevation else (1.0, 0.0)
        outward = cos_az * cos_el, sin_az * cos_el, sin_el
        around, upward = (
            (-sin_az * cos_el, cos_az * cos_el, 0.0),
            (-cos_az * sin_el, -sin_az * sin_el, cos_el),
        )
        volumes[p] = cos_el
        for axis in range(3):
            centres[axis, p] = pole[axis] + distance * outward[axis]
            half_edges[0, axis, p] = outward[axis] * steps[0] / 2
            half_edges[1, axis, p] = around[axis] * distance * steps[1] / 2
            half_edges[2, axis, p] = upward[axis] * distance * steps[2] / 2
            if axis < dimensions:
                volumes[p] *= steps[axis] * (distance if axis else 1.0)
        reach[p] = (steps[0] + (distance + steps[0]) * (steps[1] + steps[2])) / 2


@finite_kernel
def _clip_to_region(
    centres: Floats,
    half_edges: Floats,
    reach: Floats,
    half_extent: Floats,
    radius: float,
    log_prior: Floats,
    log_inside: Floats,
) -> None:
    """Finds the share of each cell that lies in a ball of this radius, or in the box if that is 0, taking the
    boundary as flat across the cell. One that is further outside than its `reach` loses its prior."""
    for p in range(len(reach)):
        own = p if half_edges.shape[2] == len(reach) else 0
        share, outside = 1.0, 0.0
        if radius:
            distance = math.sqrt(centres[0, p] ** 2 + centres[1, p] ** 2 + centres[2, p] ** 2) + _TINY
            depth = 0.0
            for e in range(3):
                along = 0.0
                for axis in range(3):
                    along += half_edges[e, axis, own] * centres[axis, p]
                depth += along * along
            share = _share_below(radius - distance, 2 * math.sqrt(depth) / distance)
            outside = max(distance - radius, 0.0) ** 2
        for axis in range(0 if radius else 3):
            x, half, depth = centres[axis, p], half_extent[axis], 0.0
            if half > 0:
                for e in range(3):
                    depth += 4 * half_edges[e, axis, own] ** 2
                share *= _share_below(half - x, math.sqrt(depth)) - _share_below(-half - x, math.sqrt(depth))
                outside += max(abs(x) - half, 0.0) ** 2
        if share < 1:
            log_inside[p] = math.log(max(share, _TINY)) if share > 0 else LOG_NOTHING
        if outside > reach[p] ** 2:
            log_prior[p] = LOG_NOTHING


@inlined
def _share_below(offset: float, depth: float) -> float:
    """Of a cell of this depth, for a plane at `offset` from its centre."""
    return min(max(0.5 + offset / (depth + _TINY), 0.0), 1.0)


@finite_kernel
def _place_parts(
    index: Array,
    log_weight: Array,
    factors: Array,
    offsets: Array,
    which: Array,
    extra: Array,
    new_index: Array,
    new_weight: Array,
) -> None:
    """See `Cells.parts`. The number of parts is a power of 2."""
    bits = 0
    while 1 << bits < len(offsets):
        bits += 1
    for i in range(len(which)):
        parent, part = np.uint64(which[i] >> bits), np.uint64(which[i] & (len(offsets) - 1))
        for axis in range(3):
            new_index[axis, i] = index[axis, parent] * factors[axis] + offsets[part, axis]
        new_weight[i] = log_weight[parent] + (extra[i] if len(extra) else np.float32(0))
