"""Non-coherent backprojection: adds up the paths' scores at every cell of a lattice, 64 cells at a time.

On a frame with no strong target no bound can rule much out, and visiting every cell is quicker than trying.
Within a tile of 64 cells a path's delay is nearly linear, and spans at most 64 bins. So the tile's scores are
one shuffle of 64 bytes of the path's table, in a pattern that depends only on the delay's gradient.

The scan runs on cells twice as wide as the main lobe's. Tiles are resampled by an upper bound from a coarser
table, which is quicker still to shuffle. Their cells, and then those cells' children, are resampled by their
summed scores. The sums only choose where the exact likelihood is computed: they enter no result.
"""

import math
from typing import NamedTuple

import numpy as np

from jodest._fastmath import LOWEST
from jodest._jit import allocating_kernel, finite_kernel
from jodest.core import Array, Floats
from jodest.radar.bistatic_range import leg
from jodest.radar.integration.cells import LOG_NOTHING, CartesianLattices, Cells
from jodest.radar.integration.path_scores import PathScores, ScoreTable
from jodest.radar.integration.resampling import resample, resample_to
from jodest.radar.simd import (
    BYTES,
    RUN,
    SINGLES,
    absolute,
    add_looked_up,
    broadcast,
    finished_sums,
    floor,
    gather,
    lane_numbers,
    largest,
    largest_sum,
    load,
    maximum,
    minimum,
    no_sums,
    scratch,
    store,
    where,
)

# A tile takes 16 bytes. Up to this many bins, single precision places a delay to a quarter of one.
_MAX_TILES, _MAX_RANGE_BINS = 2**22, 2**21
# How many of each kind are kept. They hold log L to about 0.02 on frames of noise, the hardest case.
_TILES, _COARSE_CELLS, _CELLS = 300, 900, 320
# Beyond this many tiles, the first two counts grow as the root of their number, as the peaks that matter do.
_SMALL_SCAN = 3000
# Correlation between echoes makes the sums a poorer guide as paths are added, so all three grow with them.
_FEW_PATHS, _MAX_GROWTH = 20, 8
# In space, a peak is also about this many cells high.
_CELLS_THROUGH_PEAK = 2.5
# The gradient is rounded so that it moves the tile's faces by a multiple of this many bins.
_GRADIENT_STEP = 0.5
# Near a site, a leg bends by more than this many bins across a tile. Those cells are summed one by one.
_MAX_BEND = 1.5
# From a peak to the centre of its coarse cell, or its fine one, the sum loses at most this share of a target.
_COARSE_LOSS, _FINE_LOSS = 0.5, 0.2
# A cell this far below the best, in nats and beyond those losses, matters to neither L(X) nor C_o.
_NEGLIGIBLE_DROP = 40.0
# The best sum may overstate its target, so those losses are raised by this share for each unit of effort.
_OVERSTATEMENT = 0.15
# A result stands if no cell that was left to chance could hold more than this share of L(X).
_MAX_CHANCE_SHARE = 0.02
MAX_EFFORT = 4
"""A scan whose sample proves too small may be repeated with this many times the cells."""
# A place is a path's window and pattern in one tile. Up to the first number of them are worked out once and
# held. A larger scan works them out for each frame, the second number at a time, which stay in the cache.
_MOST_PLACES, _SLAB_PLACES, _BYTES_PER_PLACE = 2**21, 2**15, 8
# A sum, with what resampling makes of it.
_BYTES_PER_SUM = 32
# The largest score is a multiple of every number of paths whose bounds are added as bytes.
_BYTE, _WORD, _MOST_TOGETHER = 252, 65535, 4
_NO_SUMS = np.empty(0, np.float32)


class Candidates(NamedTuple):
    """Cells at the main lobe's level, and the thresholds below which coarse and fine cells were sampled."""

    cells: Cells
    coarse_threshold: float
    fine_threshold: float


class Scan:
    """The frame-independent part: the tiles, and the pattern for every gradient."""

    def __init__(self, lattices: CartesianLattices, path_scores: PathScores) -> None:
        self._lattices, self._path_scores, self._depth = lattices, path_scores, lattices.main_lobe_depth - 1
        level, per_metre = lattices.levels[self._depth], path_scores.bins_per_metre
        self._shape = shape = _tile_shape(level.counts)
        self._offsets = np.ascontiguousarray(Cells.filling(0, shape).index.T)
        self._base, self._fine_loss = float(path_scores.lowest.sum()), max(_FINE_LOSS, path_scores.allowance)

        # Two legs move a delay by up to twice the distance. A byte stands for as many bins as it must.
        half_span = (shape - 1) / 2 * level.size * per_metre
        self._stride = max(1, math.ceil(4 * np.linalg.norm(half_span) / (BYTES - 4)))
        per_byte, half_span = per_metre / self._stride, half_span / self._stride
        steps = np.ceil(2 * half_span / _GRADIENT_STEP).astype(np.int64)
        swings = (Cells.filling(0, 2 * steps + 1).index.T - steps) * _GRADIENT_STEP
        places = np.divide(2 * self._offsets + 1 - shape, np.maximum(shape - 1, 1))
        self._runs = (0,) * math.ceil((4 * np.linalg.norm(half_span) + 1) / RUN)
        middle = len(self._runs) * RUN // 2
        patterns = np.clip(np.rint(swings @ places.T) + middle, 0, 2 * middle - 1).ravel()
        self._patterns, self._pooled_patterns = _aligned(patterns), _aligned(patterns // len(self._runs))
        pattern_strides = BYTES * np.cumprod([1, *(2 * steps[:0:-1] + 1)])[::-1]
        first_centre = (level.first_centre + (shape - 1) / 2 * level.size) * per_byte
        rows = first_centre, shape * level.size * per_byte, half_span / _GRADIENT_STEP, steps, pattern_strides
        self._geometry = np.array(rows, np.float32)
        self._sites = path_scores.sites / self._stride
        self._window_offsets = path_scores.offsets / self._stride + (BYTES - middle)
        self._paths, self._width = path_scores.offsets.size, -(-path_scores.bins // self._stride) + 2 * BYTES
        # Kernels take this count and that of the runs as the lengths of tuples, which the compiler knows.
        self._together = (0,) * max(k for k in range(1, _MOST_TOGETHER + 1) if self._paths % k == 0)

        tiles = Cells.filling(self._depth, -(-level.counts // shape))
        centres = tiles.index.T * self._geometry[_PITCH] + self._geometry[_FIRST_CENTRE]
        reach = float(np.linalg.norm(shape * level.size)) * per_byte / 2
        is_used = np.linalg.norm(centres, axis=1) <= lattices.region.radius * per_byte + reach
        is_near, bend_radius = np.zeros(len(tiles), bool), half_span @ half_span / (2 * _MAX_BEND)
        for site in self._sites:
            if (np.abs(site) <= lattices.region.half_extent * per_byte + reach + bend_radius).all():
                is_near |= np.linalg.norm(centres - site.astype(np.float32), axis=1) < bend_radius
        self._tiles, near = (tiles.take(np.flatnonzero(is_used & test)) for test in (~is_near, is_near))
        self._near = self._cells_of(
            near, np.arange(len(near) * BYTES), np.zeros(len(near) * BYTES, np.float32)
        )
        is_small = len(self._tiles) * self._paths <= _MOST_PLACES
        self._places = self._placed(self._tiles.index, len(self._runs)) if is_small else None
        paths = min(max(path_scores.offsets.size / _FEW_PATHS, 1), _MAX_GROWTH)
        coarse = max(paths, math.sqrt(len(self._tiles) / _SMALL_SCAN))
        depth = _CELLS_THROUGH_PEAK if level.counts.min() > 1 else 1
        self._counts = _TILES * coarse, _COARSE_CELLS * coarse * depth, _CELLS * paths * depth
        most_cells = MAX_EFFORT * self._counts[0] * BYTES + len(self._near)
        most_places = max(_SLAB_PLACES, min(MAX_EFFORT * self._counts[0], len(self._tiles)) * self._paths)
        self.working_bytes = int(
            _BYTES_PER_SUM * (len(self._tiles) + most_cells) + _BYTES_PER_PLACE * most_places
        )
        self.lookups = (len(self._tiles) + len(self._near)) * path_scores.offsets.size
        """How many shuffles or single look-ups one frame takes."""

    @staticmethod
    def supports(lattices: CartesianLattices, path_scores: PathScores) -> bool:
        """Whether the tiles fit in memory, and single precision can place their delays."""
        counts = lattices.levels[lattices.main_lobe_depth - 1].counts
        radius = lattices.region.diameter / 2 * path_scores.bins_per_metre
        farthest = max(np.linalg.norm(path_scores.sites, axis=1).max() + radius, path_scores.bins)
        return bool(
            np.ceil(counts / _tile_shape(counts)).prod() <= _MAX_TILES and farthest <= _MAX_RANGE_BINS
        )

    def candidates(self, table: ScoreTable, effort: float) -> Candidates | None:
        """The cells that are worth an exact likelihood; `effort` multiplies how many are kept. None where the
        sums themselves show that those would be too few, as on the long ridge of a strong target."""
        scores, (most_tiles, most_coarse, most_fine) = table.scores, (effort * n for n in self._counts)
        quantised = np.empty((self._paths, self._width), np.uint8)
        unit = _quantise(scores, self._path_scores.lowest, self._stride, quantised)

        bounds = self._bounds(quantised, unit)
        near = self._summed(self._near, scores) if len(self._near) else _NO_SUMS
        near_top = _largest(near, self._base) if len(near) else self._base
        negligible = self._negligible(_largest(bounds, near_top), _COARSE_LOSS, effort)
        tiles = self._tiles.take(*resample_to(bounds, most_tiles, negligible)[:2])

        tops, sums = self._sums(tiles, quantised, unit)
        sums, top = np.concatenate([sums, near]) if len(near) else sums, _largest(tops, near_top)
        negligible = self._negligible(top, _COARSE_LOSS, effort)
        # Cells are first resampled at the level of the tiles that were left to chance, which takes no search.
        by_chance = tops[tiles.log_weight > 0]
        coarse = max(-_largest(-by_chance, -top), negligible) if len(by_chance) else negligible
        which, log_weight = resample(sums, coarse)
        if len(which) > most_coarse:
            again, extra, coarse = resample_to(sums[which] + log_weight, most_coarse)
            which, log_weight = which[again], log_weight[again] + extra
        coarse = _largest(by_chance, coarse)
        split = int(which.searchsorted(len(tiles) * BYTES))
        cells = self._cells_of(tiles, which[:split], log_weight[:split])
        if split < len(which):
            near_cells = self._near.take(which[split:] - len(tiles) * BYTES, log_weight[split:])
            cells = Cells.joined([cells, near_cells])

        cells = self._lattices.children(cells)
        sums = self._summed(cells, scores)
        top = _largest(sums, self._base)
        which, log_weight, fine = resample_to(sums, most_fine, self._negligible(top, self._fine_loss, effort))
        found = Candidates(cells.take(which, log_weight), coarse, fine)
        most = max(top, fine) + math.log(max(len(which), 1)) + self._lattices.log_priors[cells.depth]
        return found if len(which) and self.is_enough(found, most, top) else None

    def is_enough(self, candidates: Candidates, log_ratio: float, peak_log_ratio: float) -> bool:
        """Whether the cells left to chance are too faint to matter beside the L(X) that was found."""
        target, log_priors = self._beyond_noise(peak_log_ratio), self._lattices.log_priors[self._depth :]
        coarse = candidates.coarse_threshold + _COARSE_LOSS * target + log_priors[0]
        fine = candidates.fine_threshold + self._fine_loss * target + log_priors[1]
        return max(coarse, fine) - self._path_scores.log_energies <= log_ratio + math.log(_MAX_CHANCE_SHARE)

    def _beyond_noise(self, log_ratio: float) -> float:
        return max(log_ratio - self._path_scores.silent - self._path_scores.noise_peak, 0.0)

    def _negligible(self, top: float, loss: float, effort: float) -> float:
        """The sum below which a cell does not matter beside the best one's."""
        return top - _NEGLIGIBLE_DROP - (1 + _OVERSTATEMENT * effort) * loss * self._beyond_noise(top)

    def _bounds(self, quantised: Array, unit: float) -> Array:
        """An upper bound on each tile's largest sum, from a table so coarse that one run spans a tile."""
        # A shuffle may load a whole vector from near the table's end, so that has a row to spare.
        tiles, pooled = self._tiles, np.empty((self._paths + 1, self._width), np.uint8)
        _pool(quantised, self._runs, self._together, np.zeros(self._width, np.uint8), pooled)
        fixed = self._pooled_patterns, (0,), self._together, pooled, unit * len(self._together), self._base
        bounds = np.empty(len(tiles), np.float32)
        if self._places is not None:
            _scan_tiles(self._places, tiles.log_weight, *fixed, bounds, _NO_SUMS)
            return bounds
        slab = max(_SLAB_PLACES // self._paths, 1)
        for part in (slice(first, first + slab) for first in range(0, len(tiles), slab)):
            places = self._placed(tiles.index[:, part].copy(), len(self._runs))
            _scan_tiles(places, tiles.log_weight[part], *fixed, bounds[part], _NO_SUMS)
        return bounds

    def _sums(self, tiles: Cells, quantised: Array, unit: float) -> tuple[Array, Array]:
        """Each tile's largest sum, and all 64 of them, plus the tile's log weight."""
        tops, sums = np.empty(len(tiles), np.float32), np.empty(len(tiles) * BYTES, np.float32)
        fixed = self._patterns, self._runs, (0,), quantised, unit, self._base
        _scan_tiles(self._placed(tiles.index, 1), tiles.log_weight, *fixed, tops, sums)
        return tops, sums

    def _placed(self, index: Array, pool: int) -> Array:
        """[tile, path]: where the window starts in a flat table that `_pool` has coarsened by this factor,
        and where the pattern does."""
        places = np.empty((index.shape[1], self._paths, 2), np.int32)
        _place_windows(index, self._geometry, self._sites, self._window_offsets, self._width, pool, places)
        return places

    def _cells_of(self, tiles: Cells, which: Array, log_weight: Array) -> Cells:
        return tiles.parts(self._depth, self._shape, self._offsets, which, log_weight)

    def _summed(self, cells: Cells, scores: Array) -> Array:
        """The sum of the scores at each cell's centre, with no rounding but to a bin, plus its log weight."""
        level, path_scores = self._lattices.levels[cells.depth], self._path_scores
        sums, sites, offsets = np.empty(len(cells), np.float32), path_scores.sites, path_scores.offsets
        lattice = (
            level.first_centre,
            level.size,
            self._lattices.region.half_extent,
            self._lattices.region.radius,
        )
        _sum_at_centres(
            cells.index, cells.log_weight, *lattice, path_scores.bins_per_metre, sites, offsets, scores, sums
        )
        return sums


def _aligned(patterns: Array) -> Array:
    """As bytes, placed so that each pattern fills one cache line."""
    room = np.empty(len(patterns) + BYTES, np.uint8)
    aligned = room[-room.ctypes.data % BYTES :][: len(patterns)]
    aligned[:] = patterns
    return aligned


def _tile_shape(counts: Array) -> Array:
    """4 × 4 × 4 cells, or 8 × 8 where the region is flat."""
    shape = np.full(3, 4 if counts.min() > 2 else 8, np.int32)
    shape[2 - counts[::-1].argmin()] = BYTES // shape[0] ** 2
    return shape


# The rows of `Scan._geometry`, each with a value for every axis. Lengths are in the bins of the byte table.
_FIRST_CENTRE, _PITCH, _STEPS_PER_GRADIENT, _MOST_STEPS, _PATTERN_STRIDE = range(5)


@finite_kernel
def _quantise(scores: Array, lowest: Floats, stride: int, quantised: Array) -> float:
    """Scores as bytes whose sum fits 16 bits, with each end repeated 64 times. Returns the nats in a unit."""
    paths, bins = scores.shape
    widest, count = 1.0, quantised.shape[1] - 2 * BYTES
    for path in range(paths):
        top = broadcast(np.float32(0))
        for i in range(0, bins, SINGLES):
            top = maximum(
                top, where(lane_numbers(top) < bins - i, load(scores, (path, i)) - lowest[path], 0.0)
            )
        widest = max(widest, largest(top))
    unit = widest / min(_BYTE, _WORD // paths)
    for path in range(paths):
        row, scale = quantised[path, BYTES:], np.float32(1 / unit)
        shift = np.float32(0.5 - lowest[path] / unit)
        for i in range(0, count if stride == 1 else 0, SINGLES):
            store(quantised, (path, BYTES + i), load(scores, (path, i)) * scale + shift)
        for i in range(count if stride > 1 else 0):
            row[i] = np.int32(scores[path, min(i * stride + stride // 2, bins - 1)] * scale + shift)
        for i in range(BYTES):
            quantised[path, i], row[count + i] = row[0], row[count - 1]
    return unit


@finite_kernel
def _pool(
    quantised: Array, runs: tuple[int, ...], together: tuple[int, ...], maxima: Array, pooled: Array
) -> None:
    """With r = len(runs), pooled[path, i·(width // r) + j] takes the largest of the r bytes from j·r + i on.

    Every r-th of those maxima then lies in one run, wherever a window starts. Each is divided by
    len(together) and rounded up, so that so many add up within a byte.
    """
    pool, width = len(runs), quantised.shape[1]
    columns = width // pool
    for path in range(len(quantised)):
        row = quantised[path]
        for i in range(width - pool + 1):
            top = row[i]
            for k in range(1, pool):
                top = max(top, row[i + k])
            maxima[i] = (np.uint16(top) + np.uint16(len(together) - 1)) // np.uint16(len(together))
        for i in range(pool):
            into = pooled[path, i * columns :]
            for j in range(columns):
                into[j] = maxima[j * pool + i]


@allocating_kernel
def _place_windows(
    index: Array, geometry: Array, sites: Floats, window_offsets: Floats, width: int, pool: int, places: Array
) -> None:
    """See `Scan._placed`. The delay at a tile's centre gives the window, and its gradient the pattern."""
    receivers, transmitters = window_offsets.shape
    legs = scratch(np.float32(0), 4 * len(sites))
    starts = np.empty((2, SINGLES), np.int32)
    for first in range(0, len(places), SINGLES):
        x = load(index, (0, first)) * geometry[_PITCH, 0] + geometry[_FIRST_CENTRE, 0]
        y = load(index, (1, first)) * geometry[_PITCH, 1] + geometry[_FIRST_CENTRE, 1]
        z = load(index, (2, first)) * geometry[_PITCH, 2] + geometry[_FIRST_CENTRE, 2]
        for s in range(len(sites)):
            legs[4 * s + 3], legs[4 * s], legs[4 * s + 1], legs[4 * s + 2] = leg(x, y, z, sites, s)
        for n in range(receivers):
            for m in range(transmitters):
                out, back, pattern = 4 * m, 4 * (transmitters + n), broadcast(np.float32(0))
                for axis in range(3):
                    swing = (legs[out + axis] + legs[back + axis]) * geometry[_STEPS_PER_GRADIENT, axis]
                    steps = floor(swing + (geometry[_MOST_STEPS, axis] + np.float32(0.5)))
                    pattern += steps * geometry[_PATTERN_STRIDE, axis]
                window, path = legs[out + 3] + legs[back + 3] + window_offsets[n, m], n * transmitters + m
                window = floor(minimum(maximum(window, 0), width - BYTES))
                column = floor((window + 0.5) / pool)
                store(starts, (0, 0), (window - column * pool) * (width // pool) + column)
                store(starts, (1, 0), pattern)
                for i in range(min(SINGLES, len(places) - first)):
                    places[np.uint64(first + i), path, 0] = path * width + starts[0, i]
                    places[np.uint64(first + i), path, 1] = starts[1, i]


@finite_kernel
def _scan_tiles(
    places: Array,
    log_weight: Array,
    patterns: Array,
    runs: tuple[int, ...],
    together: tuple[int, ...],
    quantised: Array,
    unit: float,
    base: float,
    tops: Array,
    sums: Array,
) -> None:
    """Adds up each tile's 64 cells. `tops` takes the largest, and `sums` all of them if it has room."""
    for i in range(len(tops)):
        tile = no_sums()
        for group in range(places.shape[1] // len(together)):
            tile = add_looked_up(
                tile, quantised, patterns, places, (i, group * len(together), 0), together, runs
            )
        tops[i] = largest_sum(tile)
        if len(sums):
            store(sums, i * BYTES, finished_sums(tile))
            own, lift = sums[i * BYTES :], np.float32(base + log_weight[i])
            for j in range(BYTES):
                own[j] = own[j] * np.float32(unit) + lift
    for j in range(0, len(tops), SINGLES):
        store(tops, j, load(tops, j) * unit + base + load(log_weight, j))


@finite_kernel
def _largest(values: Array, least: float) -> float:
    """With a fifth of the overhead of `max`."""
    top = LOWEST
    for i in range(len(values)):
        top = values[i] if values[i] > top else top
    return max(float(top), least)


@finite_kernel
def _sum_at_centres(
    index: Array,
    log_weight: Array,
    first_centre: Floats,
    size: Floats,
    half_extent: Floats,
    radius: float,
    bins_per_metre: float,
    sites: Floats,
    bin_offsets: Floats,
    scores: Array,
    sums: Array,
) -> None:
    """Cells outside the region get `LOG_NOTHING`."""
    receivers, transmitters = bin_offsets.shape
    distances = scratch(np.float32(0), len(sites))
    farthest = radius + math.sqrt(size[0] ** 2 + size[1] ** 2 + size[2] ** 2) / 2
    for p in range(0, len(sums), SINGLES):
        x = load(index, (0, p)) * size[0] + first_centre[0]
        y = load(index, (1, p)) * size[1] + first_centre[1]
        z = load(index, (2, p)) * size[2] + first_centre[2]
        for s in range(len(sites)):
            distances[s] = leg(x * bins_per_metre, y * bins_per_metre, z * bins_per_metre, sites, s)[0]
        summed = load(log_weight, p)
        for n in range(receivers):
            for m in range(transmitters):
                place = distances[m] + distances[transmitters + n] + bin_offsets[n, m]
                summed += gather(
                    scores, (n * transmitters + m, 0), minimum(maximum(place, 0), scores.shape[1] - 1)
                )
        beyond = maximum(absolute(x) - half_extent[0], absolute(y) - half_extent[1])
        beyond = maximum(maximum(beyond, absolute(z) - half_extent[2]), x * x + y * y + z * z - farthest**2)
        store(sums, p, where(beyond > 0, LOG_NOTHING, summed))
