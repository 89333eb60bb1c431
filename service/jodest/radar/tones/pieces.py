"""Finds the pieces of the region on which every echo covers the same samples.

A delay within one sample only turns a tone's phase, which the unknown reflectivity absorbs. So the
likelihood is constant on each piece, and summing over pieces is the integral itself. Their areas and
moments come from a lattice much finer than a sample.
"""

import math
from dataclasses import dataclass

import numpy as np

from jodest.compiled import inlined, kernel
from jodest.core import Array, Floats
from jodest.radar.scene import Scene

_STEPS_PER_SAMPLE = 6
_MIN_STEPS_ACROSS = 1000
_MAX_LATTICE_POINTS = 1e8
_GOLDEN = (5**0.5 - 1) / 2
# Columns of the table of sums. Moments are about the piece's first point, to keep their digits.
_COUNT, _FIRST_X, _FIRST_Y, _X, _Y, _XX, _XY, _YY, _DRAW, _MEMBER_X, _MEMBER_Y = range(11)


@dataclass(frozen=True)
class Pieces:
    key: Array
    prior: Floats
    centroid: Floats
    """Shape (2, pieces)."""
    spread: Floats
    """The xx, xy and yy central moments, shape (3, pieces)."""
    member: Floats
    """A point in each piece, shape (pieces, 3). The centroid of a curved or split piece lies outside it."""


class Keys:
    """Names the piece that a point lies in."""

    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._sites = np.vstack([scene.transmitters, scene.receivers])
        self._durations = np.array([pulse.length - 1 + pulse.last_fraction for pulse in scene.waveforms])
        self._salts = np.random.default_rng(0).integers(1, 2**62, (*scene.offsets.shape, 2))

    def along_row(self, x: Floats, y: float) -> Array:
        distances, keys = np.empty((len(self._sites), len(x))), np.zeros(len(x), np.int64)
        scale, offsets = self._scene.samples_per_metre, self._scene.offsets
        _keys(x, y, self._sites, scale, offsets, self._durations, self._salts, distances, keys)
        return keys


def find_pieces(scene: Scene, most: int) -> Pieces | None:
    """None where the lattice or the number of pieces would be too large."""
    extent = 2 * scene.region.half_extent[:2]
    counts = np.maximum(np.ceil(extent * scene.samples_per_metre * _STEPS_PER_SAMPLE), _MIN_STEPS_ACROSS)
    if counts.prod() > _MAX_LATTICE_POINTS:
        return None
    step = extent / counts
    x, y = ((np.arange(count) + 0.5 - count / 2) * size for count, size in zip(counts, step, strict=True))

    sums = np.zeros((most, 11))
    slots = np.zeros((1 << math.ceil(math.log2(1.5 * most)), 2), np.int64)
    keys, found = Keys(scene), 0
    for row in y:
        inside = x[x**2 + row**2 <= scene.region.radius**2]
        found = _tally(inside, row, keys.along_row(inside, row), slots, sums, found)
        if found < 0:
            return None

    table = sums[:found].T
    count = table[_COUNT]
    mean_x, mean_y = table[_X] / count, table[_Y] / count
    spread = [
        table[_XX] / count - mean_x**2 + step[0] ** 2 / 12,
        table[_XY] / count - mean_x * mean_y,
        table[_YY] / count - mean_y**2 + step[1] ** 2 / 12,
    ]
    used = slots[slots[:, 1] > 0]
    return Pieces(
        key=used[np.argsort(used[:, 1]), 0],
        prior=count / count.sum(),
        centroid=np.array([table[_FIRST_X] + mean_x, table[_FIRST_Y] + mean_y]),
        spread=np.array(spread),
        member=np.stack([table[_MEMBER_X], table[_MEMBER_Y], np.zeros(found)], axis=1),
    )


@kernel
def _keys(
    x: Floats,
    y: float,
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
        site_x, across = sites[s, 0], (y - sites[s, 1]) ** 2 + sites[s, 2] ** 2
        for i in range(len(x)):
            distances[s, i] = np.sqrt((x[i] - site_x) ** 2 + across) * samples_per_metre
    for n in range(receivers):
        for m in range(transmitters):
            offset, duration, first_salt, stop_salt = (
                offsets[n, m],
                durations[m],
                salts[n, m, 0],
                salts[n, m, 1],
            )
            for i in range(len(x)):
                delay = offset + distances[m, i] + distances[transmitters + n, i]
                keys[i] += (
                    np.int64(np.ceil(delay)) * first_salt + np.int64(np.ceil(delay + duration)) * stop_salt
                )


@inlined
def _slot(slots: Array, key: int) -> int:
    """Open addressing; a slot holds a key and its piece's number plus one."""
    mask = len(slots) - 1
    slot = (key >> 20) & mask
    while slots[slot, 1] != 0 and slots[slot, 0] != key:
        slot = (slot + 1) & mask
    return slot


@kernel
def _tally(x: Floats, y: float, keys: Array, slots: Array, sums: Floats, found: int) -> int:
    """Adds a row's points to their pieces. Returns the number of pieces so far, or −1 when out of room."""
    piece = 0
    for i in range(len(x)):
        if i == 0 or keys[i] != keys[i - 1]:
            slot = _slot(slots, keys[i])
            if slots[slot, 1] == 0:
                if found == len(sums):
                    return -1
                sums[found, _FIRST_X], sums[found, _FIRST_Y] = x[i], y
                found += 1
                slots[slot, 0], slots[slot, 1] = keys[i], found
            piece = slots[slot, 1] - 1
        dx, dy = x[i] - sums[piece, _FIRST_X], y - sums[piece, _FIRST_Y]
        sums[piece, _COUNT] += 1
        sums[piece, _X] += dx
        sums[piece, _Y] += dy
        sums[piece, _XX] += dx * dx
        sums[piece, _XY] += dx * dy
        sums[piece, _YY] += dy * dy
        # The point with the highest of these evenly spread draws is a fair pick among the piece's points.
        draw = (sums[piece, _COUNT] + piece) * _GOLDEN
        draw -= np.floor(draw)
        if draw >= sums[piece, _DRAW]:
            sums[piece, _DRAW], sums[piece, _MEMBER_X], sums[piece, _MEMBER_Y] = draw, x[i], y
    return found
