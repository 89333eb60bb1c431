"""Evidence for several changes at once, which one change and autocorrelated noise would explain away."""

import numpy as np

from jodest._jit import kernel, step
from jodest.changepoint.robust.priors import SHORTEST_SEGMENT
from jodest.core import Array, Floats

_MOST_BREAKS = 12
PRICE = {False: 1.5, True: 4.5}
"""The log evidence that a break pays for its new level, and for a new slope too."""


@step
def _fit_and_split(part: Floats, sloped: float) -> tuple[float, float, int]:
    """Takes a level or a line off `part`. Returns the squares left, and the gain and place of a split."""
    size, mean, slope = len(part), 0.0, 0.0
    middle = 0.5 * (size - 1)
    for t in range(size):
        mean += part[t] / size
        slope += part[t] * (t - middle) * sloped * 12 / (size * (size * size - 1.0))
    squares = total = moment = best = 0.0
    place = 0
    for t in range(size):
        if SHORTEST_SEGMENT <= t <= size - SHORTEST_SEGMENT:
            a, b = float(t), float(size - t)
            early, late = moment - total * 0.5 * (a - 1), moment - total * (a + 0.5 * (b - 1))
            gain = total * total * size / (a * b)
            gain += sloped * 12 * (early * early / (a * (a * a - 1)) + late * late / (b * (b * b - 1)))
            if gain > best:
                best, place = gain, t
        part[t] -= mean + slope * (t - middle)
        squares, total, moment = squares + part[t] * part[t], total + part[t], moment + t * part[t]
    return squares, best, place


@kernel
def _segment(
    residuals: Floats, floor: Floats, sloped: float, penalty: float, ends: Array, out: Floats
) -> None:
    n = residuals.shape[1]
    for row in range(len(residuals)):
        residual = residuals[row]
        ends[0], ends[1], out[row] = 0, n, -np.inf
        for breaks in range(_MOST_BREAKS + 1):
            squares, lagged, best, best_place = n * floor[row, 0], 0.0, 0.0, 0
            for segment in range(breaks + 1):
                left, gain, place = _fit_and_split(residual[ends[segment] : ends[segment + 1]], sloped)
                squares += left
                if gain > best:
                    best, best_place = gain, ends[segment] + place
            for t in range(n - 1):
                lagged += residual[t] * residual[t + 1]
            if breaks >= 2:
                innovations = squares - max(lagged, 0.0) ** 2 / squares
                out[row] = max(out[row], -0.5 * (n - 1) * np.log(innovations) - breaks * penalty)
            if breaks == _MOST_BREAKS or best * n < (4 + 8 * sloped) * squares:
                break
            slot = breaks + 2
            while ends[slot - 1] > best_place:
                ends[slot] = ends[slot - 1]
                slot -= 1
            ends[slot] = best_place


def segments_evidence(rows: Floats, floor: Floats, sloped: bool) -> Floats:
    """log m of the best fit, by levels or by lines, that binary segmentation finds; on `regression`'s scale.

    Each break pays for its place and its sizes, as in Schwarz's criterion; so do φ and the first segment.
    """
    n, ends, out = rows.shape[1], np.empty(_MOST_BREAKS + 2, np.int64), np.empty(len(rows))
    _segment(rows.copy(), floor, float(sloped), np.log(n) + PRICE[sloped], ends, out)
    return np.asarray(out - 0.5 * np.log(n) - 1.5 - PRICE[sloped])
