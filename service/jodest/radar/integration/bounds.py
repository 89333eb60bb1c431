"""Branch and bound: halves cells from the top of the lattices down, and drops those whose upper bound is low.

A cell spans a range of each path's delay. So the sum over the paths of the largest score in that range bounds
log L(X|θ) in the cell, up to an allowance for echoes that correlate. Each largest score comes from a sparse
table (Bender and Farach-Colton, "The LCA problem revisited", 2000). A cell below the pruning threshold is not
simply dropped but resampled, so that a likelihood which is flat over a wide area keeps its mass.
"""

import math

import numpy as np

from jodest._fastmath import LOWEST, exp_negative
from jodest._jit import finite_kernel
from jodest.core import Array, Floats
from jodest.radar.bistatic_range import leg
from jodest.radar.integration.cells import LOG_NOTHING, CartesianLattices, Cells
from jodest.radar.integration.path_scores import PathScores, ScoreTable
from jodest.radar.integration.quadrature import BEAM, Quadrature
from jodest.radar.integration.resampling import OVERSHOOT, resample, resample_to
from jodest.radar.matched_filter import check_table_size
from jodest.radar.simd import (
    DOUBLES,
    SINGLES,
    absolute,
    broadcast,
    floor,
    gather,
    largest,
    load,
    maximum,
    minimum,
    scratch,
    store,
    where,
)

# Points from the prior. They reveal a likelihood that is high over a wide area.
_SCATTERED_POINTS = 64
# This many cells are followed down greedily, once more than the second number stand above the threshold.
_PROBES, _PROBE_ABOVE = 32, 3000
# Cells are walked depth first in slabs of this many, so that memory does not follow the size of the region.
_SLAB = 2**15
# After so many bounds, a slab's children are resampled down to one slab. The best slabs have gone first. A
# frame that is high everywhere, as with strong interference, then takes seconds however large the region is.
_MOST_BOUNDS = 2**24
# A child's bound, chance, index and weight, with the copies made while its slab is resampled.
_BYTES_PER_CHILD = 64
# A cell is certainly kept if, filled to its bound and a radius away, it would add this many times the C_o
# known so far. Bounds overstate what cells hold, and what is known so far understates the whole.
_SURE_FACTOR = 6.0
# At least this many cells are kept at each level, which gives a flat posterior's moments to about 3%.
_MIN_SAMPLE = 900
# A peak fills its cell up to this straddle loss, and a smaller part of it beyond.
_FILLING_LOSS = 4.0
# The rows of a tangent plane: its least and greatest value over a child at the cell's centre, and its slopes.
_NEAR, _FAR, _SLOPES, _ROWS = 0, 1, 2, 5


class BranchAndBound:
    """The frame-independent part."""

    def __init__(self, lattices: CartesianLattices, path_scores: PathScores, quadrature: Quadrature) -> None:
        self.lattices, self.path_scores, self.quadrature = lattices, path_scores, quadrature
        self.scattered = lattices.region.sample(np.random.default_rng(0), _SCATTERED_POINTS).T.copy()
        # Each of two legs moves and bends by at most twice the diagonal of a top cell.
        diagonal = float(np.linalg.norm(lattices.levels[0].size)) * path_scores.bins_per_metre
        self._levels = min(math.ceil(4 * diagonal) + 2, path_scores.bins).bit_length()
        table_bytes = 4 * (self._levels + 4) * path_scores.offsets.size * path_scores.bins
        check_table_size(table_bytes)
        children = _SLAB * 2**lattices.region.dimensions
        slabs = sum(
            min(int(level.counts.prod()), children)
            for level in lattices.levels[1 : lattices.main_lobe_depth + 1]
        )
        self.working_bytes = table_bytes + _BYTES_PER_CHILD * slabs

    def candidates(self, table: ScoreTable, outputs: Array) -> Cells:
        """The cells at the main lobe's level that are worth an exact likelihood."""
        return _Descent(self, self.sparse_table(table.scores), outputs).survivors()

    def compile(self) -> None:
        """Readies the kernels, so that the first frame which needs them does not wait."""
        maxima = self.sparse_table(np.zeros((self.path_scores.offsets.size, 1), np.float32))
        bounds = self.of_children(self.lattices.top, maxima).ravel()
        _log_chances(bounds, self.lattices.top.log_weight, 0.0, 0.0, 0.0, np.empty_like(bounds))

    def sparse_table(self, scores: Array) -> Array:
        """[path, k, bin] is the path's largest score in the 2^k bins from `bin` on."""
        maxima = np.empty((len(scores), self._levels, scores.shape[1]), np.float32)
        maxima[:, 0] = scores
        _fill_sparse_table(maxima)
        return maxima

    def of_children(self, cells: Cells, maxima: Array) -> Array:
        """The upper bounds of the cells' children, with shape (cells, children)."""
        level, scores = self.lattices.levels[cells.depth], self.path_scores
        per_metre = scores.bins_per_metre
        shifts = ((level.child_offsets + 0.5) / level.factors - 0.5) * (level.size * per_metre)
        bounds, centres = np.empty((len(shifts), len(cells)), np.float32), self.lattices.coordinates(cells)
        half, radius = level.size / level.factors * (per_metre / 2), self.lattices.region.radius * per_metre
        _child_bounds(centres * per_metre, shifts, half, scores.sites, scores.offsets, radius, maxima, bounds)
        return np.ascontiguousarray(bounds.T)


class _Descent:
    """One frame's walk down the lattices."""

    def __init__(self, search: BranchAndBound, maxima: Array, outputs: Array) -> None:
        self._search, self._lattices, self._maxima, self._outputs = search, search.lattices, maxima, outputs
        self._found: list[tuple[Cells, Array]] = []
        self._has_probed, self._bounded = False, 0
        self._log_mass = self._threshold = self._plateau = -np.inf

    def survivors(self) -> Cells:
        scattered = self._search.scattered
        log_ratios, shortfall, _ = self._exact(scattered, np.zeros((3, 3, DOUBLES)))
        log_ratios = log_ratios - shortfall
        ranked = np.sort(log_ratios)
        self._plateau = float(ranked[-2])
        typical = np.minimum(log_ratios, ranked[len(ranked) // 2])
        self._raise_threshold(scattered, typical - math.log(len(typical)), np.zeros(3))
        self._descend(self._lattices.top)
        return self._pooled()[0]

    def _exact(self, centres: Floats, half_edges: Floats) -> tuple[Floats, Floats, Floats]:
        """log L(X|θ), how far below that a bound can be, and the straddle loss."""
        scores, path_scores = (
            self._search.quadrature.score(centres, half_edges, self._outputs),
            self._search.path_scores,
        )
        shortfall = path_scores.allowance * np.maximum(
            scores.explained.sum(axis=0) - path_scores.noise_peak, 0
        )
        return scores.log_ratio, shortfall, scores.straddle_loss

    def _descend(self, parents: Cells) -> None:
        lattices = self._lattices
        bounds = self._search.of_children(parents, self._maxima).ravel()
        is_last_chance = not self._has_probed and parents.depth + 1 == lattices.main_lobe_depth
        if is_last_chance or np.count_nonzero(bounds > self._threshold) > _PROBE_ABOVE:
            self._probe(parents, bounds)

        # A plateau fills its cells, where a peak does not; so it is sampled by area, beside the peaks.
        area = lattices.log_priors[parents.depth + 1] + math.log(_MIN_SAMPLE)
        by_area, log_chance = max(self._log_mass, self._plateau - 1) - area, np.empty_like(bounds)
        _log_chances(bounds, parents.log_weight, self._threshold, self._plateau, by_area, log_chance)
        self._bounded += len(bounds)
        if self._bounded <= _MOST_BOUNDS:
            which, log_weight = resample(log_chance, 0.0)
        else:
            which, log_weight, _ = resample_to(log_chance, _SLAB / OVERSHOOT, 0.0)
        cells = lattices.children(parents, which, log_weight)

        if cells.depth == lattices.main_lobe_depth:
            self._found.append((cells, bounds[which]))
            if sum(len(part) for part, _ in self._found) > _SLAB:
                self._found = [self._pooled()]
        elif len(cells) <= _SLAB:
            self._descend(cells)
        else:
            for slab in np.array_split(np.argsort(-bounds[which]), math.ceil(len(cells) / _SLAB)):
                self._descend(cells.take(np.sort(slab)))

    def _pooled(self) -> tuple[Cells, Array]:
        cells = Cells.joined([part for part, _ in self._found])
        bounds = np.concatenate([part for _, part in self._found])
        if len(cells) <= BEAM:
            return cells, bounds
        which, log_weight, _ = resample_to(bounds + cells.log_weight, BEAM)
        return cells.take(which, log_weight), bounds[which]

    def _probe(self, parents: Cells, bounds: Array) -> None:
        """Follows the most promising child of each stretch down, to learn how much mass there is at least."""
        lattices, self._has_probed = self._lattices, True
        seeds = min(_PROBES, len(bounds))
        stride = len(bounds) // seeds
        best = bounds[: seeds * stride].reshape(seeds, stride).argmax(axis=1) + stride * np.arange(seeds)
        best[-1] = (seeds - 1) * stride + bounds[(seeds - 1) * stride :].argmax()
        cells = lattices.children(parents, best)
        while cells.depth < lattices.main_lobe_depth:
            families = self._search.of_children(cells, self._maxima)
            best, bounds = families.argmax(axis=1) + families.shape[1] * np.arange(seeds), families.ravel()
            cells = lattices.children(cells, best)

        shapes = lattices.shapes(cells)
        log_ratios, shortfall, straddle_loss = self._exact(shapes.centres, shapes.half_edges)
        filled = np.maximum(straddle_loss / _FILLING_LOSS, 1) ** -lattices.region.dimensions
        log_mass = np.minimum(log_ratios, bounds[best]) - shortfall + lattices.log_priors[cells.depth]
        self._raise_threshold(shapes.centres, log_mass + np.log(filled), shapes.widths * filled.min())

    def _raise_threshold(self, centres: Floats, log_mass: Floats, size: Floats) -> None:
        """Masses that are known to exist give a lower bound on L(X)·C_o, and so on what may be neglected."""
        lattices, top = self._lattices, float(log_mass.max())
        mass = np.exp(log_mass - top)
        centred = centres.T - centres @ mass / mass.sum()
        scatter = mass @ ((centred**2).sum(axis=1) + size @ size / 12)
        share = max(_SURE_FACTOR * scatter / (lattices.region.diameter / 2) ** 2, np.finfo(float).tiny)
        threshold = top + math.log(share) - lattices.log_priors[lattices.main_lobe_depth]
        self._threshold = max(self._threshold, threshold)
        self._log_mass = max(self._log_mass, top + math.log(mass.sum()))


@finite_kernel
def _fill_sparse_table(maxima: Array) -> None:
    """A run of 2^k bins is two runs of half as many. Runs that pass the last bin are never read."""
    paths, levels, bins = maxima.shape
    for path in range(paths):
        for k in range(levels - 1):
            for i in range(0, bins - (1 << k), SINGLES):
                halves = load(maxima, (path, k, i)), load(maxima, (path, k, i + (1 << k)))
                store(maxima, (path, k + 1, i), maximum(halves[0], halves[1]))


@finite_kernel
def _child_bounds(
    centres: Floats,
    shifts: Floats,
    half: Floats,
    sites: Floats,
    bin_offsets: Floats,
    radius: float,
    maxima: Array,
    bounds: Array,
) -> None:
    """bounds[child, cell], for children of half-widths `half` at `shifts` from the centres, all in bins.

    A bistatic range is convex in θ. So over a cell it is at least its tangent plane at the centre, and at
    most that plus h²/2r for each leg of length r, where h is the cell's reach. It serves all the children.
    """
    (receivers, transmitters), bins = bin_offsets.shape, maxima.shape[2]
    reach = math.sqrt(
        (half[0] - shifts[0, 0]) ** 2 + (half[1] - shifts[0, 1]) ** 2 + (half[2] - shifts[0, 2]) ** 2
    )
    farthest = radius + math.sqrt(half[0] ** 2 + half[1] ** 2 + half[2] ** 2)
    legs, plane, sums = scratch(0.0, _ROWS * len(sites)), scratch(0.0, _ROWS), scratch(0.0, len(shifts))
    for p in range(0, centres.shape[1], DOUBLES):
        x, y, z = load(centres, (0, p)), load(centres, (1, p)), load(centres, (2, p))
        for s in range(len(sites)):
            own = _ROWS * s + _SLOPES
            distance, legs[own], legs[own + 1], legs[own + 2] = leg(x, y, z, sites, s)
            legs[_ROWS * s + _NEAR] = distance
            legs[_ROWS * s + _FAR] = distance + reach * reach / maximum(2 * distance, reach / 2)
        for child in range(len(shifts)):
            dx, dy, dz = x + shifts[child, 0], y + shifts[child, 1], z + shifts[child, 2]
            sums[child] = where(dx * dx + dy * dy + dz * dz > farthest**2, LOG_NOTHING, 0.0)

        for path in range(receivers * transmitters):
            n, m = divmod(path, transmitters)
            for row in range(_ROWS):
                plane[row] = legs[_ROWS * m + row] + legs[_ROWS * (transmitters + n) + row]
            swing = broadcast(0.0)
            for axis in range(3):
                swing += absolute(plane[_SLOPES + axis]) * half[axis]
            # Two runs of 2^k bins cover a range of up to 2^(k+1) bins, and lie within one of at least 2^k.
            widest = largest(plane[_FAR] - plane[_NEAR] + 2 * swing) + 2
            for child in range(len(shifts)):
                moved = broadcast(bin_offsets[n, m])
                for axis in range(3):
                    moved += plane[_SLOPES + axis] * shifts[child, axis]
                low = floor(minimum(maximum(plane[_NEAR] + moved - swing, 0.0), bins - 1))
                stop = floor(minimum(maximum(plane[_FAR] + moved + swing, 0.0), bins - 1)) + 1
                first, last, run = low, stop - 1, 2
                while run <= widest and run <= bins:
                    fits = stop - low >= run
                    first, last = (
                        where(fits, first + bins, first),
                        where(fits, last + (bins - run // 2), last),
                    )
                    run *= 2
                sums[child] = sums[child] + maximum(
                    gather(maxima, (path, 0, 0), first), gather(maxima, (path, 0, 0), last)
                )
        for child in range(len(shifts)):
            store(bounds, (child, p), sums[child])


@finite_kernel
def _log_chances(
    bounds: Array, parent_weight: Array, threshold: float, plateau: float, by_area: float, chances: Array
) -> None:
    """The log of each child's chance to be kept: the greater of its claims as a peak and as a plateau."""
    children, count = len(bounds) // len(parent_weight), len(bounds)
    for child in range(children):
        for parent in range(len(parent_weight)):
            chances[np.uint64(parent * children + child)] = parent_weight[parent]
    top, expected = LOWEST, np.float32(0)
    for i in range(count):
        as_plateau = min(bounds[i], np.float32(plateau)) - np.float32(by_area)
        chances[i] += max(as_plateau, bounds[i] - np.float32(threshold))
        top = chances[i] if chances[i] > top else top
    top = min(top, np.float32(0))
    for i in range(count):
        expected += exp_negative(min(chances[i], np.float32(0)) - top)
    # Where bounds are tight, as on a ridge, the threshold leaves too few.
    shortage = np.float32(np.log(_MIN_SAMPLE / expected))
    for i in range(count if shortage > top else 0):
        chances[i] = np.float32(np.float64(chances[i]) - top + shortage)
