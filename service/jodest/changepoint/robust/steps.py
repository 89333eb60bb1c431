"""Evidence for several steps at once, which one step and autocorrelated noise would explain away."""

import numpy as np

from jodest.changepoint.robust.priors import SHORTEST_SEGMENT
from jodest.compiled import kernel
from jodest.core import Floats

_MAX_STEPS = 12


@kernel
def _greedy_steps(rows: Floats, floor: Floats, penalty: float, out: Floats) -> None:
    n = rows.shape[1]
    residual, ends = np.empty(n), np.empty(_MAX_STEPS + 2, np.int64)
    for row in range(len(rows)):
        for t in range(n):
            residual[t] = rows[row, t]
        ends[0], ends[1], out[row] = 0, n, -np.inf
        for steps in range(_MAX_STEPS + 1):
            squares, lagged, best, best_place = n * floor[row, 0], 0.0, 0.0, 0
            for segment in range(steps + 1):
                part, mean, running = residual[ends[segment] : ends[segment + 1]], 0.0, 0.0
                size = len(part)
                for t in range(size):
                    mean += part[t] / size
                for t in range(size):
                    if SHORTEST_SEGMENT <= t <= size - SHORTEST_SEGMENT:
                        gain = running * running * size / (t * (size - t))
                        if gain > best:
                            best, best_place = gain, ends[segment] + t
                    part[t] -= mean
                    running += part[t]
                    squares += part[t] * part[t]
            for t in range(n - 1):
                lagged += residual[t] * residual[t + 1]
            if steps >= 2:
                innovations = squares - max(lagged, 0.0) ** 2 / squares
                out[row] = max(out[row], -0.5 * (n - 1) * np.log(innovations) - steps * penalty)
            if steps == _MAX_STEPS or best * n < 4 * squares:
                break
            slot = steps + 2
            while ends[slot - 1] > best_place:
                ends[slot] = ends[slot - 1]
                slot -= 1
            ends[slot] = best_place


def steps_evidence(rows: Floats, floor: Floats) -> Floats:
    """log m of the best of the staircases that binary segmentation finds, on `regression`'s scale.

    Each step pays for its place and its height, as in Schwarz's criterion; so do φ and the level.
    """
    n, out = rows.shape[1], np.empty(len(rows))
    _greedy_steps(rows, floor, np.log(n) + 1.5, out)
    return np.asarray(out - 0.5 * np.log(n) - 3.0)
