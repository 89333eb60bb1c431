"""Finds the pieces of the region on which every echo covers the same samples.

A delay within one sample only turns a tone's phase, which the unknown reflectivity absorbs. So the
likelihood is constant on each piece, and summing over pieces is the integral itself. Their volumes and
moments come from a lattice with many points in each.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from jodest._jit import kernel
from jodest.core import Array, Floats
from jodest.radar.bistatic_range import leg, sites_of
from jodest.radar.clutter import Interference
from jodest.radar.signal_model import Scene
from jodest.radar.simd import DOUBLES, broadcast, load, store
from jodest.radar.waveforms import Chirp

MOMENTS = ((0, 0), (0, 1), (1, 1), (0, 2), (1, 2), (2, 2))
"""The pairs of axes in a piece's spread. A plane has the first three."""

# The lattice has this many steps to a sample of delay, within these limits on its size, met in steps of 10%.
_STEPS_PER_SAMPLE, _MIN_LATTICE_POINTS, _MAX_LATTICE_POINTS, _STEP_RATIO = 6, 1e6, 4e7, 1.1
_MAX_MISSED_SHARE = 0.05
# The multiples of the golden ratio, modulo 1, are spread evenly however many of them are taken.
_GOLDEN = (5**0.5 - 1) / 2
# A piece of this many points, beyond the first, takes half its spread from a neighbour; that may borrow too.
_HALF_TRUSTED_POINTS, _BORROWING_ROUNDS = 3, 3
# The hash table has at least this many slots for each piece. A slot comes from the middle bits of a key.
_SLOTS_PER_PIECE, _SKIPPED_BITS = 1.5, 20
# Columns of the table of sums. Moments are about the piece's first point, to keep their digits.
_COUNT, _DRAW, _NEIGHBOUR, _FIRST, _MEMBER, _SUM, _PRODUCTS, _COLUMNS = 0, 1, 2, 3, 6, 9, 12, 18


@dataclass(frozen=True)
class Pieces:
    """The pieces' hashes, their shares of the region, and their moments."""

    key: Array
    prior: Floats
    centroid: Floats
    """Shape (3, pieces)."""
    spread: Floats
    """The central moments in `MOMENTS`, shape (6, pieces)."""
    member: Floats
    """A point in each piece, shape (pieces, 3). The centroid of a curved or split piece lies outside it."""


class Keys:
    """Names the piece that a point lies in."""

    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._sites = sites_of(scene)
        self._durations = np.array([pulse.length - 1 + pulse.last_fraction for pulse in scene.waveforms])
        self._salts = np.random.default_rng(0).integers(1, 2**62, (*scene.offsets.shape, 2))

    def along_row(self, x: Floats, y: float, z: float) -> Array:
        """The keys of points that differ in x alone."""
        distances, keys = np.empty((len(self._sites), len(x))), np.zeros(len(x), np.int64)
        scale, offsets = self._scene.samples_per_metre, self._scene.offsets
        _keys(x, y, z, self._sites, scale, offsets, self._durations, self._salts, distances, keys)
        return keys


def find_pieces(scene: Scene, most: int) -> Pieces | None:
    """None where there are more than `most`, or where the lattice would miss too many of them."""
    region = scene.region
    counts = _lattice_shape(scene)
    step = 2 * region.half_extent / counts
    x, y, z = ((np.arange(n) + 0.5 - n / 2) * size for n, size in zip(counts, step, strict=True))

    sums = np.zeros((most, _COLUMNS))
    slots = np.zeros((1 << math.ceil(math.log2(_SLOTS_PER_PIECE * most)), 2), np.int64)
    keys, found = Keys(scene), 0
    for index, (row_z, row_y) in enumerate(itertools.product(z.tolist(), y.tolist())):
        # Staggered rows cannot all miss a thin piece that lies across them.
        row = x + (index * _GOLDEN % 1 - 0.5) * step[0]
        row = row[row**2 <= region.radius**2 - row_y**2 - row_z**2]
        found = _tally(row, row_y, row_z, keys.along_row(row, row_y, row_z), slots, sums, found)
        if found < 0:
            return None

    table = sums[:found].T
    count = table[_COUNT]
    # Pieces that were hit once hold about as much as those never hit (Good, Biometrika 40, 1953).
    if np.count_nonzero(count == 1) > _MAX_MISSED_SHARE * count.sum():
        return None
    mean = table[_SUM:_PRODUCTS] / count
    used, key = slots[slots[:, 1] > 0], np.empty(found, np.int64)
    key[used[:, 1] - 1] = used[:, 0]
    return Pieces(
        key=key,
        prior=count / count.sum(),
        centroid=table[_FIRST:_MEMBER] + mean,
        spread=_spread(table, mean, step),
        member=table[_MEMBER:_SUM].T.copy(),
    )


def _lattice_shape(scene: Scene) -> Array:
    """Nearly square cells, much finer than a sample where the number of points allows."""
    extent = 2 * scene.region.half_extent

    def shape(step: float) -> Array:
        return np.asarray(np.maximum(np.ceil(extent / step), 1))

    step = min(1 / (scene.samples_per_metre * _STEPS_PER_SAMPLE), extent.max())
    while shape(step).prod() < _MIN_LATTICE_POINTS:
        step /= _STEP_RATIO
    while shape(step).prod() > _MAX_LATTICE_POINTS or shape(step).max() > _MIN_LATTICE_POINTS:
        step *= _STEP_RATIO
    return shape(step).astype(np.int64)


def _spread(table: Floats, mean: Floats, step: Floats) -> Floats:
    """The mean square of a target's offset from its piece's centroid.

    A sliver's k points are a random sample of it, whose scatter falls short by (k − 1)/(k + 1). The scatter
    of a handful is mostly chance, and a low one would pass for a reliable fix; so it leans on a neighbour's.
    """
    count, neighbour = table[_COUNT], table[_NEIGHBOUR].astype(np.int64)
    first, second = np.array(MOMENTS).T
    own = (table[_PRODUCTS:] / count - mean[first] * mean[second]) * (count + 1) / np.maximum(count - 1, 1)
    borrowed = 1 / (1 + ((count - 1) / _HALF_TRUSTED_POINTS) ** 2)
    spread = own
    for _ in range(_BORROWING_ROUNDS):
        spread = own + borrowed * (spread[:, neighbour] - own)
    return np.asarray(spread + ((first == second) * step[first] ** 2 / 12)[:, None])


@kernel
def _keys(
    x: Floats,
    y: float,
    z: float,
    sites: Floats,
    samples_per_metre: float,
    offsets: Floats,
    durations: Floats,
    salts: Array,
    distances: Floats,
    keys: Array,
) -> None:
    """A 64-bit hash of every echo's first and last sample, for each point of a row."""
    receivers, transmitters = offsets.shape
    for s in range(len(sites)):
        for i in range(0, len(x), DOUBLES):
            distance = leg(load(x, i), broadcast(y), broadcast(z), sites, s)[0]
            store(distances, (s, i), distance * samples_per_metre)
    for n in range(receivers):
        for m in range(transmitters):
            offset, duration = offsets[n, m], durations[m]
            first_salt, stop_salt = salts[n, m, 0], salts[n, m, 1]
            for i in range(len(x)):
                delay = offset + distances[m, i] + distances[transmitters + n, i]
                first, stop = np.int64(np.ceil(delay)), np.int64(np.ceil(delay + duration))
                keys[i] += first * first_salt + stop * stop_salt


@kernel
def _tally(x: Floats, y: float, z: float, keys: Array, slots: Array, sums: Floats, found: int) -> int:
    """Adds a row's points to their pieces. Returns the number of pieces so far, or −1 when out of room.

    `slots` is a hash table with open addressing; a slot holds a key, and its piece's number plus one.
    """
    piece, mask = -1, len(slots) - 1
    for i in range(len(x)):
        if i == 0 or keys[i] != keys[i - 1]:
            slot = (keys[i] >> _SKIPPED_BITS) & mask
            while slots[slot, 1] != 0 and slots[slot, 0] != keys[i]:
                slot = (slot + 1) & mask
            if slots[slot, 1] == 0:
                if found == len(sums):
                    return -1
                sums[found, _NEIGHBOUR] = found if piece < 0 else piece
                sums[found, _FIRST], sums[found, _FIRST + 1], sums[found, _FIRST + 2] = x[i], y, z
                found += 1
                slots[slot, 0], slots[slot, 1] = keys[i], found
            piece = slots[slot, 1] - 1
        own = sums[piece]
        dx, dy, dz = x[i] - own[_FIRST], y - own[_FIRST + 1], z - own[_FIRST + 2]
        own[_COUNT] += 1
        for column, term in enumerate((dx, dy, dz, dx * dx, dx * dy, dy * dy, dx * dz, dy * dz, dz * dz)):
            own[_SUM + column] += term
        # The point with the highest of these evenly spread draws is a fair pick among the piece's points.
        draw = (own[_COUNT] + piece) * _GOLDEN
        draw -= np.floor(draw)
        if draw >= own[_DRAW]:
            own[_DRAW], own[_MEMBER], own[_MEMBER + 1], own[_MEMBER + 2] = draw, x[i], y, z
    return found


class ToneWindows:
    """Numbers every path's windows in order of delay: two a sample, with the last sample and without it."""

    def __init__(self, scene: Scene, interference: Interference) -> None:
        tones = [pulse for pulse in scene.waveforms if isinstance(pulse, Chirp)]
        samples = scene.frame_samples
        self.frequencies = np.array([tone.start for tone in tones])
        self.phasors = np.array([tone.phasor(np.arange(samples, dtype=np.float64)) for tone in tones])
        self._cross = _running_sum(self.phasors[:, None].conj() * self.phasors)
        self._leak: Array = _running_sum(interference.basis[:, None].conj() * self.phasors[:, None])

        # Echoes that miss the frame altogether share the window just outside it.
        earliest, latest = (np.clip(np.ceil(edge), -scene.lengths, samples) for edge in scene.delay_range())
        self._earliest, self._latest = earliest, latest
        self._last_fraction = np.array([tone.last_fraction for tone in tones])
        self._variants = 1 + (self._last_fraction < 1)
        counts = ((latest - earliest + 1) * self._variants).astype(np.int64)
        self._base = (np.cumsum(counts) - counts.ravel()).reshape(counts.shape)

        bounds, gains = [], []
        for path, (n, m) in enumerate(np.ndindex(counts.shape)):
            step, variant = np.divmod(np.arange(counts[n, m]), self._variants[m])
            first = earliest[n, m] + step
            stop = first + tones[m].length - (self._variants[m] - 1 - variant)
            bounds.append(np.stack([np.full(len(first), path), *np.clip([first, stop], 0, samples)], axis=1))
            gains.append(scene.gains(np.add.outer(first - 0.5, np.zeros(counts.shape)))[:, n, m])
        self.bounds = np.concatenate(bounds).astype(np.uint32)
        """Rows of (path, first sample, stop)."""
        self.gains = np.concatenate(gains)

    def of(self, delays: Floats) -> Array:
        """The window that each delay falls in."""
        first = np.ceil(delays)
        has_last = (first - delays < self._last_fraction) & (self._variants == 2)
        step = np.clip(first, self._earliest, self._latest) - self._earliest
        return np.asarray(self._base + step * self._variants + has_last, np.int32)

    def gram(self, windows: Array, receiver: int) -> Array:
        """AᴴPA at one receiver, for rows of M windows."""
        first, stop, gains = self.bounds[windows, 1], self.bounds[windows, 2], self.gains[windows]
        begin = np.maximum(first[:, :, None], first[:, None, :])
        end = np.maximum(np.minimum(stop[:, :, None], stop[:, None, :]), begin)
        row, column = np.ogrid[: len(self._cross), : len(self._cross)]
        gram = self._cross[row, column, end] - self._cross[row, column, begin]
        if self._leak.size:
            leak = self._leak[receiver, column[0], :, stop] - self._leak[receiver, column[0], :, first]
            gram -= leak.conj() @ leak.swapaxes(1, 2)
        return np.asarray(gram * gains[:, :, None] * gains[:, None, :])


def _running_sum(values: Array) -> Array:
    return np.cumulative_sum(values, axis=-1, include_initial=True)
