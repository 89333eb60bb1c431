"""Delay-and-sum beams across each array, and the score of every beam, delay and Doppler shift.

An array sees a direction only through its cosines along the array's own principal axes. Beams lie on a
lattice of those cosines, wherever it points into the region. A receiver of one element has one beam.
"""

import math

import numpy as np

from jodest import _fastmath
from jodest._jit import finite_kernel
from jodest.core import Array, Floats
from jodest.radar import simd
from jodest.radar.general.range_doppler import Grid
from jodest.radar.general.scene import NEAREST_M, GeneralScene
from jodest.radar.general.signals import phasors

# The change in φ from one beam to the next. A target between two loses 9% of its energy.
_BEAM_PHASE = 0.6
_SURVEY_POINTS = 2**14
# Stands for the cosines of a beam that pads a smaller array's list, so that no direction is near it.
_NO_BEAM = 1e9
# An axis along which an array's RMS extent is less than this phase shows no direction.
_NEGLIGIBLE_PHASE = 1e-3


class Arrays:
    """Each group's array, in its principal axes."""

    def __init__(self, scene: GeneralScene) -> None:
        elements, counts = scene.elements, scene.element_counts
        self.covariances: Floats = elements.mT @ elements / counts[:, None, None]
        variances, vectors = np.linalg.eigh(self.covariances)
        wavenumbers = np.abs(scene.phase_scales[..., 3]).max(axis=1, keepdims=True)
        sharpness = (np.sqrt(np.maximum(variances, 0)) * wavenumbers)[:, ::-1]
        rank = max(int((sharpness > _NEGLIGIBLE_PHASE).sum(axis=1).max()), int(scene.has_arrays))
        self.axes: Floats = vectors.mT[:, ::-1][:, :rank]
        """Unit vectors with shape (G, A, 3), the longest axis first."""
        self.sharpness: Floats = np.maximum(sharpness[:, :rank], _NEGLIGIBLE_PHASE)
        """The change in φ for each unit of the cosine along each."""
        self.along = elements @ self.axes.mT
        self._squares = (elements**2).sum(axis=2)
        self.centres: Floats = scene.receivers[scene.receiver]

    def bearings(self, positions: Floats) -> tuple[Floats, Floats]:
        """From each array's centre: the unit vectors, with shape (n, G, 3), and the distances."""
        legs = np.zeros((len(positions), 1, 3)) - self.centres
        legs[..., : positions.shape[1]] += positions[:, None]
        distances = np.maximum(np.sqrt(np.vecdot(legs, legs)), NEAREST_M)
        return legs / distances[..., None], distances

    def offsets(self, cosines: Floats, distances: Floats) -> Floats:
        """How much further each element is than its array's centre, for cosines of shape (..., G, A)."""
        distances = distances[..., None]
        growth = self._squares - 2 * distances * np.matvec(self.along, cosines)
        return np.asarray(growth / (np.sqrt(np.maximum(distances**2 + growth, 0)) + distances))


class Beams:
    """`energies` is Q for each path and delay bin, and `search_energy` the E at which scores are taken."""

    def __init__(self, scene: GeneralScene, grid: Grid, energies: Floats, search_energy: float) -> None:
        arrays, (groups, sharing) = Arrays(scene), scene.kind.shape
        per_metre = scene.samples_per_metre[..., None]
        ranges = grid.ranges(scene).reshape(groups, sharing, -1)
        self.arrays = arrays
        self.ranges: Floats = ranges.reshape(scene.paths, -1)
        """The bistatic range of each path's delay bins."""
        self._elements = np.repeat(scene.element_counts, sharing)
        steps = arrays.sharpness / _BEAM_PHASE
        self.axes = np.concatenate([arrays.axes, np.ones((*steps.shape, 1))], axis=2) * steps[..., None]
        """For each group and axis, the direction in beam steps, and then its length."""
        self.cosines, distances = _survey(scene, arrays, steps, ranges)
        """In beam steps, with shape (G, beams, A)."""

        # Offsets for each (G, M, delay, beam, E), and from there each element's delay bin and weight.
        cosines = np.where(self.cosines == _NO_BEAM, 0, self.cosines / steps[:, None]).swapaxes(0, 1)
        offsets = arrays.offsets(cosines[:, None, None], distances.T).transpose(3, 2, 1, 0, 4)
        moved = np.rint(offsets * per_metre[..., None, None] * grid.oversampling)
        moved += np.arange(grid.width)[:, None, None]
        weights = phasors(offsets * scene.cycles_per_metre[..., None, None, None])
        moved = np.clip(moved, 0, grid.width - 1).astype(np.int32, order="C")
        self._sources = moved.reshape(scene.paths, *moved.shape[2:])
        self._weights = np.ascontiguousarray(weights.reshape(self._sources.shape))
        self._reloads = np.asarray(np.diff(self._sources, axis=2, prepend=-1).any(axis=3))
        """Whether a beam reads other delay bins than the one before it. Only a wideband array's do."""

        passed = np.ones(grid.shape[2])
        if scene.cancel_stationary:
            passed -= np.cos(2 * np.pi * np.outer(grid.shifts_hz, scene.pulse_times_s)).mean(axis=1) ** 2
        strength = search_energy * grid.gains(scene)[..., None] ** 2
        growth = 1 + strength * energies[..., None] * passed
        self._slopes, self.penalties = (
            (strength / growth).astype(np.float32),
            np.log(growth, dtype=np.float32),
        )
        self.empty_score = -float(np.median(self.penalties, axis=(1, 2)).sum())
        """The usual score of a state in a frame of zeros."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the scores: (paths, beams, delays, shifts)."""
        paths, width, beams, _ = self._sources.shape
        return paths, beams, width, self._slopes.shape[2]

    def scores(self, maps: Array) -> tuple[Array, Array]:
        """E|R|²/(1 + E·Q) − log(1 + E·Q) everywhere, and its largest value over the Doppler shifts."""
        scores, best = np.empty(self.shape, np.float32), np.empty(self.shape[:3], np.float32)
        highest = np.empty((best.shape[1], simd.SINGLES), np.float32)
        steering = self._sources, self._reloads, self._weights
        _score(maps, *steering, self._slopes, self.penalties, highest, scores, best)
        return scores, best

    def powers(self, scores: Array, index: tuple[Array | int | slice, ...]) -> Floats:
        """|R|² for a steering vector of unit energy, from the scores at (path, beam, delay, shift)."""
        path, _, *place = index
        cell = (path, *place)
        return np.asarray((scores[index] + self.penalties[cell]) / self._slopes[cell] / self._elements[path])


def count_beams(scene: GeneralScene) -> int:
    """The most beams that any group has."""
    arrays = Arrays(scene)
    beams, _ = _survey(scene, arrays, arrays.sharpness / _BEAM_PHASE, np.zeros((*scene.kind.shape, 1)))
    return len(beams[0])


def _survey(scene: GeneralScene, arrays: Arrays, steps: Floats, ranges: Floats) -> tuple[Floats, Floats]:
    """The beams that point into the region, and the distance from the array at which each delay bin is
    focused. That is a straight line fitted to the bistatic range, which is exact for a monostatic array."""
    groups = len(steps)
    if not scene.has_arrays:
        return np.zeros((groups, 1, 0)), np.ones(ranges.shape)
    count = max(_SURVEY_POINTS // math.isqrt(scene.paths), 2**10)
    points = scene.sample(np.random.default_rng(0), count)[:, : scene.dimensions]
    towards, distances = arrays.bearings(points)
    cosines = np.matvec(arrays.axes, towards)
    beams = [np.unique(np.rint(cosines[:, g] * steps[g]), axis=0) for g in range(groups)]
    most = max(map(len, beams))
    padded = [np.pad(some, ((0, most - len(some)), (0, 0)), constant_values=_NO_BEAM) for some in beams]

    lengths = scene.trace(points).ranges
    spread = lengths - lengths.mean(axis=0)
    slopes = (spread * distances[..., None]).mean(axis=0) / np.maximum(spread.var(axis=0), NEAREST_M**2)
    focus = distances.mean(axis=0)[:, None, None] + slopes[..., None] * (
        ranges - lengths.mean(axis=0)[..., None]
    )
    return np.array(padded), np.maximum(focus, distances.min(axis=0)[:, None, None])


@finite_kernel
def _score(
    maps: Array,
    sources: Array,
    reloads: Array,
    weights: Array,
    slopes: Array,
    penalties: Array,
    highest: Array,
    scores: Array,
    best: Array,
) -> None:
    (paths, width, beams, elements), shifts = sources.shape, maps.shape[3]
    values, lowest = simd.scratch(np.complex64(0), elements), simd.broadcast(np.float32(_fastmath.LOWEST))
    for p in range(paths):
        for i in range(width):
            for b in range(beams):
                simd.store(highest, (b, 0), lowest)
            for j in range(0, shifts, simd.SINGLES):
                slope, penalty = simd.load(slopes, (p, i, j)), simd.load(penalties, (p, i, j))
                floor = simd.where(simd.lane_numbers(lowest) < shifts - j, 0.0 - penalty, lowest)
                for b in range(beams):
                    if reloads[p, i, b]:
                        for e in range(elements):
                            values[e] = simd.load(maps, (p, e, sources[p, i, b, e], j))
                    outputs = values[0] * weights[p, i, b, 0]
                    for e in range(1, elements):
                        outputs += values[e] * weights[p, i, b, e]
                    score = slope * simd.power(outputs) + floor
                    simd.store(scores, (p, b, i, j), score)
                    simd.store(highest, (b, 0), simd.maximum(simd.load(highest, (b, 0)), score))
            for b in range(beams):
                best[p, b, i] = simd.largest(simd.load(highest, (b, 0)))
