"""Finds where the likelihood is large: branch and bound over position, and then over velocity.

Each path's map is turned into a score, its term of log L(X|θ), for every beam, delay and Doppler shift. The
sum over the paths of each one's best score within a cell of states bounds the score of every state in the
cell. Positions are searched first, from coarse cells to fine ones, with each path's best Doppler shift. The
best of them are then searched in velocity, in which every Doppler shift is linear.

Noise alone raises many cells nearly as high as the best, so a fixed number of the best go on from each stage.
So does every cell that stands above the noise and rivals the best, which keeps all the peaks of an ambiguity
and the whole length of a ridge.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jodest._jit import finite_kernel, inlined, step
from jodest.core import Array, Floats
from jodest.radar import simd
from jodest.radar.general.beams import Beams
from jodest.radar.general.likelihood import FrameLikelihood
from jodest.radar.general.range_doppler import Grid
from jodest.radar.general.scene import NEAREST_M, GeneralScene, Geometry

# The RMS change in φ from one cell of the finest lattice to the next: a little under half a resolution cell.
_CELL_PHASE = 0.8
# The lattice is that fine in this share of the region. It cannot be next to a site.
_RESOLVED_SHARE = 0.9
_SURVEY_STATES = 256
# The coarsest lattice has at most this many cells times paths, or else this many cells.
_FIRST_WORK, _FIRST_CELLS = 24_000, 512
# The best cells that go on from a lattice whatever their score: this share of the coarsest, at least this
# many from any, and this many to the search in velocity and to the climb.
_KEPT_SHARE, _LEAST_KEPT, _KEPT_POSITIONS, _KEPT_SEEDS = 0.06, 96, 48, 8
_MOST_WORK, _MOST_CELLS, _MOST_POSITIONS, _MOST_SEEDS = 2**21, 4096, 512, 128
# A cell rivals the best within this share of its score, which covers the straddle loss, or these nats.
_RIVAL_SHARE, _RIVAL_NATS = 0.2, 16.0
# Peaks this far below the highest that noise usually gives are still followed.
_BELOW_NOISE = 2.0
_NOISE_FRAMES = 4
# States whose steering vectors differ by less than this mean loss are one position, or one peak.
_SAME_POSITION, _SAME_PEAK = 0.1, 0.7
# A ridge is nearly straight over this share of the distance to the nearest site.
_STRAIGHT_SHARE = 0.2
_DEEPEST = 128
# In Doppler bins to each side: a cell of velocity is split until it reaches under the first, and looks at
# least as far as the second.
_LEAF_REACH, _LEAST_REACH = 0.75, 0.25
# Three sweeps over the three pairs of axes leave them principal to far under a bin.
_JACOBI_TURNS = 9
_NOTHING = -1e30


class Seeds(NamedTuple):
    """States from which to climb."""

    states: Floats
    windows: Floats
    """The length of a ridge that each stands for, in metres."""
    like_noise: bool
    """Whether the best of them is no higher than noise alone usually gives."""


class _Windows(NamedTuple):
    """The first and last delay bin of each cell and path, and the beams that look into each cell."""

    bins: Array
    looks: Array


class Search:
    """`overlap` is the most that two echoes on one channel can share of their energy, and `noise_scores`
    draws what `Beams.scores` gives for noise alone."""

    def __init__(
        self,
        scene: GeneralScene,
        grid: Grid,
        beams: Beams,
        overlap: float,
        noise_scores: Callable[[np.random.Generator], tuple[Array, Array]],
    ) -> None:
        self._scene, self._grid, self._beams = scene, grid, beams
        dimensions = scene.dimensions
        self._bins = np.stack([scene.samples_per_metre, scene.delay_offsets], axis=2) * grid.oversampling
        self._bins[..., 1] -= grid.starts.reshape(scene.kind.shape)
        """Each path's delay bins for each metre, and the bin in which a range of 0 would fall."""

        self._shift_bins = (scene.cycles_per_metre / grid.step_hz).ravel()
        """Each path's Doppler bins for each m/s of range rate."""

        # Where echoes overlap, a ghost can count one echo on several paths, and outscore the target.
        self._overlaps = overlap > _RIVAL_SHARE
        self._rival_share = 1 - (1 - _RIVAL_SHARE) / (1 + overlap * (scene.kind.shape[1] - 1))

        steps, self._same_position = _lattice_steps(scene)
        extent = 2 * scene.region.half_extent[:dimensions]
        counts = np.maximum(np.ceil(extent / steps), 1)
        self.cells = int(counts.prod())
        depth, most = 0, max(_FIRST_WORK // scene.paths, _FIRST_CELLS)
        while np.ceil(counts / 2**depth).prod() > most:
            depth += 1
        first, splits = np.ceil(counts / 2**depth).astype(int), np.minimum(np.ceil(np.log2(counts)), depth)
        self._halves = [extent / first / 2 ** (1 + np.minimum(level, splits)) for level in range(depth + 1)]
        self._children = [
            np.unique(np.array(list(itertools.product((-1, 1), repeat=dimensions))) * (wide - narrow), axis=0)
            for wide, narrow in itertools.pairwise(self._halves)
        ]
        centres = (np.indices(first).reshape(dimensions, -1).T + 0.5) * extent / first - extent / 2
        self._first = centres[self._touches_region(centres, self._halves[0])]
        self._first_windows = self._windows(self._first, self._halves[0])
        self._most_cells = min(max(_MOST_WORK // (scene.paths << dimensions), _LEAST_KEPT), _MOST_CELLS)

        # The best score of each stage in noise alone. Until it is known, nothing stands above it.
        self._noise = np.full(depth + 2, np.inf)
        rng = np.random.default_rng(0)
        self._noise = np.mean([self.best_cells(*noise_scores(rng))[3] for _ in range(_NOISE_FRAMES)], axis=0)

    def seeds(self, scores: tuple[Array, Array], likelihood: FrameLikelihood) -> Seeds:
        """For a frame's `Beams.scores`. There is at least one."""
        states, _, rivals, bests = self.best_cells(*scores)
        # Neighbouring cells often share one bound. The likelihood says which of them is nearest the peak.
        log_ratios = likelihood.scores(self._scene.trace(states)).log_ratio
        if self._overlaps:
            order, still_rivals = self._best(log_ratios, -np.inf, len(states), len(states))
            rivals = min(rivals, still_rivals)
        else:
            order = np.lexsort((-log_ratios, np.arange(len(states)) >= rivals))
        states = states[order]
        states, windows = self._distinct(states, _SAME_PEAK, rivals, _KEPT_SEEDS, _MOST_SEEDS)
        return Seeds(states, windows, like_noise=bests[-1] < self._noise[-1])

    def best_cells(self, scores: Array, best_shift: Array) -> tuple[Floats, Floats, int, list[float]]:
        """Their states and bounds, best first; how many rival the best; and the best score of each stage."""
        cells, windows, bests = self._first, self._first_windows, []
        for level, half in enumerate(self._halves):
            if level:
                cells = (cells[:, None] + self._children[level - 1]).reshape(-1, len(half))
                if self._scene.region.is_round:
                    cells = cells[self._touches_region(cells, half)]
                windows = self._windows(cells, half)
            bounds = np.empty(len(cells))
            _bound_positions(best_shift, *windows, bounds)
            bests.append(float(bounds.max()))
            kept = max(int(_KEPT_SHARE * len(self._first)) >> level, _LEAST_KEPT)
            order, rivals = self._best(bounds, self._noise[level], kept, self._most_cells)
            cells, bounds = cells[order], bounds[order]

        states = self._scene.nearest(cells)
        if self._scene.moves:
            distinct = self._distinct(states, self._same_position, rivals, _KEPT_POSITIONS, _MOST_POSITIONS)[
                0
            ]
            states, bounds = self._velocities(scores, distinct)
            order, rivals = self._best(bounds, self._noise[-1] - _BELOW_NOISE, _KEPT_POSITIONS, _MOST_CELLS)
            states, bounds = self._scene.nearest(states[order]), bounds[order]
        return states, bounds, rivals, [*bests, float(bounds[0])]

    def _best(self, bounds: Floats, noise: float, kept: int, most: int) -> tuple[Array, int]:
        """The indices of those that go on, best first, and how many of them rival the best."""
        least = max(_rival(float(bounds.max()), self._beams.empty_score, self._rival_share), noise)
        rivals = int(np.count_nonzero(bounds >= least))
        count = min(max(rivals, kept), len(bounds))
        order = (bounds >= np.partition(bounds, -count)[-count]).nonzero()[0]
        order = order[(-bounds[order]).argsort(kind="stable")][:count]
        if rivals > most:  # A ridge or a surface. An even sample keeps its extent.
            order = order[np.r_[: most // 2, np.linspace(most // 2, rivals - 1, most // 2).astype(int)]]
        return order, min(rivals, len(order))

    def _distinct(
        self, states: Floats, loss: float, rivals: int, kept: int, most: int
    ) -> tuple[Floats, Floats]:
        """The states that no better one stands for, and their windows. After the `rivals` it stops at `kept`
        states."""
        scene = self._scene
        positions = np.ascontiguousarray(states[:, : scene.dimensions])
        phases = scene.phases(scene.trace(states))
        windows = np.empty(len(states))
        _nearest_sites(positions, scene.sites, windows)
        windows = np.maximum(_STRAIGHT_SHARE * windows, 2 * self._halves[-1].min())
        chosen = np.empty(most, np.int64)
        while True:
            count = _thin(positions, phases, windows, loss * scene.paths, rivals, kept, chosen)
            if count < most or windows.min() > scene.region.diameter:
                return states[chosen[:count]], windows[chosen[:count]]
            windows *= 2

    def _velocities(self, scores: Array, positions: Floats) -> tuple[Floats, Floats]:
        """The best cells of velocity at these positions, as states, and their bounds."""
        scene, (count, dimensions) = self._scene, positions.shape
        slopes, axes = np.empty((count, dimensions, scene.paths)), np.empty((count, dimensions, dimensions))
        _principal_slopes(
            positions, scene.geometry, self._shift_bins, np.empty((len(scene.sites), 4)), slopes, axes
        )
        leaves = np.empty((_MOST_CELLS, 2 + dimensions))
        scratch = (
            np.empty((scene.paths, scores.shape[3]), np.float32),
            np.empty((_DEEPEST, 1 + 2 * dimensions)),
        )
        limits = (
            scene.max_speed_m_s,
            self._beams.empty_score,
            self._rival_share,
            min(self._noise[-1], -_NOTHING),
        )
        windows = self._windows(positions, self._halves[-1] / 2)
        found = _search_velocities(scores, *windows, slopes, *limits, *scratch, leaves)
        which = leaves[:found, 0].astype(np.int64)
        velocities = np.vecmat(leaves[:found, 2:], axes[which])
        return np.hstack([positions[which], velocities]), leaves[:found, 1]

    def _touches_region(self, centres: Floats, half: Floats) -> Array:
        return np.asarray(
            np.linalg.norm(np.maximum(np.abs(centres) - half, 0), axis=1) < self._scene.region.radius
        )

    def _windows(self, centres: Floats, half: Floats) -> _Windows:
        scene, beams = self._scene, self._beams
        windows = _Windows(
            np.empty((len(centres), scene.paths, 2), np.int32),
            np.empty((len(centres), *beams.cosines.shape[:2]), np.bool_),
        )
        geometry = scene.sites, scene.site_rows, self._bins, self._grid.width, beams.axes, beams.cosines
        _locate(centres, half, *geometry, np.zeros((len(scene.sites), 4)), *windows)
        return windows


def _lattice_steps(scene: GeneralScene) -> tuple[Floats, float]:
    """The finest lattice's step on each axis, and the loss within which two positions count as one. A long
    train resolves position through the Doppler shifts too, as far as no change of velocity makes up for
    it."""
    dimensions = scene.dimensions
    states = scene.sample(np.random.default_rng(0), _SURVEY_STATES)
    at_rest = states * (np.arange(scene.state_size) < dimensions)
    information = []
    for some in at_rest, states:
        slopes = scene.phases(scene.linearise(some))[:, 1:]
        information.append(slopes @ slopes.mT / scene.paths)
    fixed = np.diagonal(information[0], axis1=1, axis2=2)[:, :dimensions]
    full = information[1] + np.diag(1 / scene.prior_variances) * (np.arange(scene.state_size) >= dimensions)
    across, velocity = full[:, dimensions:, :dimensions], full[:, dimensions:, dimensions:]
    left = full[:, :dimensions, :dimensions] - across.mT @ np.linalg.solve(velocity, across)
    by_delay, by_doppler = (
        np.maximum(np.quantile(values, _RESOLVED_SHARE, axis=0), 1e-300)
        for values in (fixed, np.diagonal(left, axis1=1, axis2=2))
    )
    sharpest = np.maximum(by_delay, by_doppler)
    return _CELL_PHASE / np.sqrt(sharpest), _SAME_POSITION * float((by_delay / sharpest).min())


@finite_kernel
def _rival(best: float, empty: float, share: float) -> float:
    """The least score that rivals `best`, where `empty` is the score of a frame of zeros."""
    return best - max(_RIVAL_NATS, share * (best - empty))


@finite_kernel
def _locate(
    centres: Floats,
    half: Floats,
    sites: Floats,
    site_rows: Array,
    bins_of_paths: Floats,
    width: int,
    axes: Floats,
    cosines: Floats,
    legs: Floats,
    bins: Array,
    looks: Array,
) -> None:
    sharing, radius = site_rows.shape[1] - 1, 0.0
    for i in range(len(half)):
        radius += half[i] * half[i]
    radius = np.sqrt(radius)
    for n in range(len(centres)):
        _directions(centres[n], sites, legs)
        for g in range(len(site_rows)):
            back = legs[site_rows[g, sharing]]
            for m in range(sharing):
                out = legs[site_rows[g, m]]
                # The range is convex, so it falls by its slope at most, and rises by its curvature too.
                fall = 0.0
                for i in range(len(half)):
                    fall += abs(out[i] + back[i]) * half[i]
                rise = min(fall + radius * radius * (1 / out[3] + 1 / back[3]) / 2, 2 * radius)
                per_metre, start = bins_of_paths[g, m, 0], bins_of_paths[g, m, 1]
                near = per_metre * (out[3] + back[3] - fall) + start
                far = per_metre * (out[3] + back[3] + rise) + start
                bins[n, g * sharing + m, 0] = int(min(max(min(near, far), 0.0), width - 1.0))
                bins[n, g * sharing + m, 1] = int(min(max(max(near, far), 0.0), width - 1.0))
            _look(back, radius, axes[g], cosines[g], looks[n, g])


@inlined
def _directions(position: Floats, sites: Floats, legs: Floats) -> None:
    """The unit vector from each site, and then the distance."""
    for s in range(len(sites)):
        x = position[0] - sites[s, 0]
        y = (position[1] if len(position) > 1 else 0.0) - sites[s, 1]
        z = (position[2] if len(position) > 2 else 0.0) - sites[s, 2]
        distance = max(np.sqrt(x * x + y * y + z * z), NEAREST_M)
        legs[s, 0], legs[s, 1], legs[s, 2], legs[s, 3] = x / distance, y / distance, z / distance, distance


@step
def _look(leg: Floats, radius: float, axes: Floats, cosines: Floats, looks: Array) -> None:
    """Marks the beam nearest to a cell's direction, and those within the cell. `axes` are in beam steps."""
    for b in range(len(looks)):
        looks[b] = len(looks) == 1
    if len(looks) == 1:
        return
    nearest, least = 0, -_NOTHING
    for b in range(len(looks)):
        apart, inside = 0.0, True
        for a in range(len(axes)):
            axis = axes[a]
            gap = abs(axis[0] * leg[0] + axis[1] * leg[1] + axis[2] * leg[2] - cosines[b, a])
            inside &= gap <= 0.5 + axis[3] * radius / leg[3]
            apart += gap * gap
        looks[b] = inside
        if apart < least:
            nearest, least = b, apart
    looks[nearest] = True


@finite_kernel
def _bound_positions(best_shift: Array, bins: Array, looks: Array, bounds: Floats) -> None:
    sharing = bins.shape[1] // looks.shape[1]
    for n in range(len(bounds)):
        total = 0.0
        for g in range(looks.shape[1]):
            for p in range(g * sharing, (g + 1) * sharing):
                best = _NOTHING
                for b in range(looks.shape[2]):
                    if looks[n, g, b]:
                        best = max(best, _highest(best_shift[p, b], bins[n, p, 0], bins[n, p, 1]))
                total += best
        bounds[n] = total


@inlined
def _highest(row: Array, first: int, last: int) -> float:
    """The largest of row[first : last + 1]."""
    best = simd.broadcast(np.float32(_NOTHING))
    for start in range(first, last + 1, simd.SINGLES):
        best = simd.where(
            simd.lane_numbers(best) <= last - start, simd.maximum(best, simd.load(row, start)), best
        )
    return simd.largest(best)  # type: ignore[no-any-return]


@finite_kernel
def _principal_slopes(
    positions: Floats, geometry: Geometry, shift_bins: Floats, legs: Floats, slopes: Floats, axes: Floats
) -> None:
    """Each position's Doppler bins for each m/s along its principal `axes`, by one-sided Jacobi rotations.
    Along these a component that no path sees stays one cell. `legs` takes the direction from each site."""
    (count, dimensions, paths), sites, site_rows = slopes.shape, geometry.sites, geometry.site_rows
    sharing = site_rows.shape[1] - 1
    for n in range(count):
        _directions(positions[n], sites, legs)
        for i in range(dimensions):
            for j in range(dimensions):
                axes[n, i, j] = i == j
            for p in range(paths):
                out, back = site_rows[p // sharing, p % sharing], site_rows[p // sharing, sharing]
                slopes[n, i, p] = (legs[out, i] + legs[back, i]) * shift_bins[p]
        for turn in range(1 if dimensions == 2 else _JACOBI_TURNS * (dimensions > 2)):
            i, j, apart, shared = turn % dimensions, (turn + 1) % dimensions, 0.0, 0.0
            for p in range(paths):
                apart += slopes[n, i, p] ** 2 - slopes[n, j, p] ** 2
                shared += 2 * slopes[n, i, p] * slopes[n, j, p]
            angle = np.arctan(shared / apart) / 2 if apart else np.pi / 4
            cosine, sine = np.cos(angle), np.sin(angle)
            for rows in (slopes[n], axes[n]):
                for k in range(rows.shape[1]):
                    first, second = rows[i, k], rows[j, k]
                    rows[i, k], rows[j, k] = cosine * first + sine * second, cosine * second - sine * first


@step
def _bound_velocities(rows: Array, slopes: Floats, cell: Floats, speed: float) -> None:
    """A cell is its bound, its centre and its half-widths. One beyond the greatest speed gets no score."""
    dimensions, last, slowest = len(slopes), rows.shape[1] - 1.0, 0.0
    for i in range(dimensions):
        slowest += max(abs(cell[1 + i]) - cell[1 + dimensions + i], 0.0) ** 2
    cell[0] = _NOTHING
    if slowest >= speed * speed:
        return
    total = 0.0
    for p in range(len(rows)):
        middle, reach = last / 2 + 0.5, 0.0
        for i in range(dimensions):
            middle += slopes[i, p] * cell[1 + i]
            reach += abs(slopes[i, p]) * cell[1 + dimensions + i]
        reach = max(reach - 0.5, _LEAST_REACH)
        low, high = min(max(middle - reach, 0.0), last), min(max(middle + reach, 0.0), last)
        total += _highest(rows[p], int(low), int(high))
    cell[0] = total


@finite_kernel
def _search_velocities(
    scores: Array,
    bins: Array,
    looks: Array,
    slopes: Floats,
    speed: float,
    empty: float,
    share: float,
    noise: float,
    rows: Array,
    stack: Floats,
    leaves: Floats,
) -> int:
    """Depth first at each position, the better half first, down to cells one Doppler bin wide. `slopes` are
    in bins for each m/s. A leaf is its position's index, its bound and its centre."""
    paths, dimensions, sharing = len(rows), slopes.shape[1], len(rows) // looks.shape[1]
    found, best, least = 0, _NOTHING, _NOTHING
    for n in range(len(slopes)):
        for p in range(paths):
            for j in range(0, rows.shape[1], simd.SINGLES):
                highest = simd.broadcast(np.float32(_NOTHING))
                for b in range(looks.shape[2]):
                    if looks[n, p // sharing, b]:
                        for i in range(bins[n, p, 0], bins[n, p, 1] + 1):
                            highest = simd.maximum(highest, simd.load(scores, (p, b, i, j)))
                simd.store(rows, (p, j), highest)
        steepest = stack[-1]
        for i in range(dimensions):
            steepest[i] = 0.0
            for p in range(paths):
                steepest[i] = max(steepest[i], abs(slopes[n, i, p]))
            half = speed if steepest[i] * speed <= 0.5 else 0.5 / steepest[i]
            while half < speed:
                half *= 2
            stack[0, 1 + i], stack[0, 1 + dimensions + i] = 0.0, half
        _bound_velocities(rows, slopes[n], stack[0], speed)

        # An even share of the room that is left, so that the first positions cannot fill it.
        top, full = 0, found + max((len(leaves) - found) // (len(slopes) - n), 1)
        first = found
        while top >= 0:
            cell, axis, widest = stack[top], 0, 0.0
            if cell[0] <= least:
                top -= 1
                continue
            for i in range(dimensions):
                if steepest[i] * cell[1 + dimensions + i] > widest:
                    axis, widest = i, steepest[i] * cell[1 + dimensions + i]
            if widest < _LEAF_REACH:
                best = max(best, cell[0])
                least = max(_rival(best, empty, share), min(best, noise) - _BELOW_NOISE)
                slot = found
                if found == full:
                    slot = first
                    for k in range(first, full):
                        slot = k if leaves[k, 1] < leaves[slot, 1] else slot
                if found < full or leaves[slot, 1] < cell[0]:
                    leaves[slot, 0] = n
                    for i in range(1 + dimensions):
                        leaves[slot, 1 + i] = cell[i]
                found, top = min(found + 1, full), top - 1
                continue
            other = stack[top + 1]
            cell[1 + dimensions + axis] /= 2
            for i in range(len(cell)):
                other[i] = cell[i]
            cell[1 + axis] -= cell[1 + dimensions + axis]
            other[1 + axis] += cell[1 + dimensions + axis]
            _bound_velocities(rows, slopes[n], cell, speed)
            _bound_velocities(rows, slopes[n], other, speed)
            if cell[0] > other[0]:
                for i in (0, 1 + axis):
                    cell[i], other[i] = other[i], cell[i]
            top += 1
    return found


@finite_kernel
def _nearest_sites(positions: Floats, sites: Floats, distances: Floats) -> None:
    for n in range(len(positions)):
        least = -_NOTHING
        for s in range(len(sites)):
            squared = 0.0
            for i in range(3):
                squared += ((positions[n, i] if i < positions.shape[1] else 0.0) - sites[s, i]) ** 2
            least = min(least, squared)
        distances[n] = np.sqrt(least)


@finite_kernel
def _thin(
    positions: Floats, phases: Floats, windows: Floats, loss: float, rivals: int, kept: int, chosen: Array
) -> int:
    count = 0
    for n in range(len(positions)):
        if count == len(chosen) or (n >= rivals and count >= kept):
            break
        is_new = True
        for c in range(count):
            other, apart, differ = chosen[c], 0.0, 0.0
            for i in range(positions.shape[1]):
                apart += (positions[n, i] - positions[other, i]) ** 2
            if apart < windows[other] ** 2:
                for f in range(phases.shape[1]):
                    differ += (phases[n, f] - phases[other, f]) ** 2
                if differ < loss:
                    is_new = False
                    break
        if is_new:
            chosen[count] = n
            count += 1
    return count
