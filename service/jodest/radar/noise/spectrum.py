"""A noise spectrum as a few flat bands, from a periodogram.

Each bin of a periodogram is exponential about the spectrum (Whittle's likelihood). The bands are the most
likely sequence of levels when each change of level costs a fixed penalty, found by the Viterbi algorithm. So
a filter's edge stays sharp, and white noise comes out as one band, with no estimation error to pay for.
"""

import numpy as np

from jodest._fastmath import LOWEST, TINY
from jodest._jit import allocating_kernel
from jodest.core import Array, Floats
from jodest.radar.simd import SINGLES, broadcast, largest, load, maximum, scratch, store

# In nats. White noise is then split in about one row of a hundred, which does no harm.
_PENALTY = 7.0
# Steps of 1.5 dB, from 42 dB under the periodogram's mean to 27 dB over it.
_LEVELS = 2.0 ** (np.arange(-28, 20) / 2)
_INVERSE_LEVELS, _LOG_LEVELS = (1 / _LEVELS).astype(np.float32), np.log(_LEVELS).astype(np.float32)
_STATE_VECTORS = len(_LEVELS) // SINGLES
# Longer periodograms are averaged down to this many cells.
_MAX_CELLS = 512


def flat_bands(periodograms: Floats, looks: float, breaks: Array | None = None) -> tuple[Floats, Array]:
    """Each bin's level, which is the mean of its band, and each row's number of bands.

    The rows are in the FFT's order, and each is the mean of `looks` independent periodograms. A band also
    ends wherever `breaks` changes.
    """
    levels, bands = np.empty(periodograms.shape), np.empty(len(periodograms), np.int64)
    breaks = np.zeros(periodograms.shape, bool) if breaks is None else breaks
    _segment(periodograms, looks, breaks, _INVERSE_LEVELS, _LOG_LEVELS, levels, bands)
    return levels, bands


@allocating_kernel
def _segment(
    periodograms: Floats,
    looks: float,
    breaks: Array,
    inverse: Array,
    log: Array,
    levels: Floats,
    bands: Array,
) -> None:
    bins, states = periodograms.shape[1], len(inverse)
    cells = min(bins, _MAX_CELLS)
    # From the most negative frequency up. A negative index reaches it in the FFT's order.
    edges = np.arange(cells + 1) * bins // cells - bins // 2
    sums, gains = np.empty(cells), np.empty((cells + 1, states), np.float32)
    latest = scratch(np.float32(0), _STATE_VECTORS)
    for r in range(len(periodograms)):
        total = TINY
        for c in range(cells):
            sums[c] = 0.0
            for k in range(edges[c], edges[c + 1]):
                sums[c] += periodograms[r, k]
            total += sums[c]

        # gains[c, s] is minus the least cost of the first c cells, where the last of them has the level s.
        # Each row is measured from the best of its states, which keeps single precision exact enough.
        for v in range(_STATE_VECTORS):
            latest[v] = broadcast(np.float32(0))
            store(gains, (0, v * SINGLES), latest[v])
        for c in range(cells):
            energy, count = looks * bins * (sums[c] / total), looks * (edges[c + 1] - edges[c])
            top = broadcast(LOWEST)
            for v in range(_STATE_VECTORS):
                cost = energy * load(inverse, v * SINGLES) + count * load(log, v * SINGLES)
                latest[v] = maximum(latest[v], -_PENALTY) - cost
                top = maximum(top, latest[v])
            best = largest(top)
            for v in range(_STATE_VECTORS):
                latest[v] -= best
                store(gains, (c + 1, v * SINGLES), latest[v])

        state, end, total, bands[r] = np.argmax(gains[cells]), cells, 0.0, 0
        for c in range(cells - 1, -1, -1):
            total += sums[c]
            changes = gains[c, state] < -_PENALTY
            if c == 0 or changes or breaks[r, edges[c]] != breaks[r, edges[c - 1]]:
                for k in range(edges[c], edges[end]):
                    levels[r, k] = total / (edges[end] - edges[c])
                end, total = c, 0.0
                bands[r] += 1
            if changes:
                state = np.argmax(gains[c])
