"""Takes spikes out of a batch of series, and measures how coarsely they were rounded."""

import numpy as np

from jodest._jit import finite_kernel
from jodest.core import Array, Floats

# In noise deviations: a value is pulled in to the first, and one past the second is a spike.
_CLIP, _SPIKE = 3.0, 5.0
# The 80% point of |x − y| for independent standard Gaussians.
_UPPER_DIFFERENCE = 1.812
# A spike and a step in an exact series make three moves. More than one in 20 values, or than 10, is noise.
_FEW_MOVES, _MANY_MOVES, _EXACT_RUN = 3, 10, 20
# Multiples of the golden ratio cover a series evenly, and fall in step with no cycle.
_SAMPLE = np.sort(np.arange(4096) * 0.6180339887498949 % 1.0)


def sampled(length: int) -> Array:
    """Enough indices below `length` to estimate a quantile or a coefficient from."""
    return np.arange(length) if length <= len(_SAMPLE) else (_SAMPLE * length).astype(np.int64)


def quantile(rows: Floats, share: float) -> Floats:
    rank = int(share * rows.shape[-1])
    return np.partition(rows, rank, axis=-1)[..., rank : rank + 1]


def rounding_variance(rows: Floats) -> tuple[Floats, Floats]:
    """q²/12, with q the smallest move, and the number of moves.

    No noise is taken to be smaller, or every tick would be a change.
    """
    quanta, counts = np.empty((2, len(rows), 1))
    _count_moves(rows, quanta, counts)
    exact_moves = min(max(rows.shape[1] // _EXACT_RUN, _FEW_MOVES), _MANY_MOVES)
    return np.where(counts > exact_moves, quanta**2 / 12, 0.0), counts


@finite_kernel
def _count_moves(rows: Floats, quanta: Floats, counts: Floats) -> None:
    for row in range(len(rows)):
        x, later, largest = rows[row], rows[row, 1:], 0.0
        for t in range(len(later)):
            largest = max(largest, abs(later[t] - x[t]))
        quantum, count = largest, 0.0
        for t in range(len(later)):
            move = abs(later[t] - x[t])
            moving = move > 1e-9 * largest
            quantum, count = min(quantum, move if moving else largest), count + moving
        quanta[row, 0], counts[row, 0] = quantum, count


def despike(rows: Floats, floor: Floats, keep_size: bool = False) -> Floats:
    """Pulls each value towards the running median of five, which keeps steps sharp.

    A spike is replaced by that median. With `keep_size` it is only clipped, and still counts as large.
    """
    at = sampled(rows.shape[1] - 1)
    moves = rows[:, at + 1] - rows[:, at]
    slope = quantile(moves, 0.5)
    noise = np.sqrt((quantile(np.abs(moves - slope), 0.8) / _UPPER_DIFFERENCE) ** 2 + floor)
    out = np.empty(rows.shape)
    _pull_in(rows, slope.ravel(), noise.ravel(), 1e150 if keep_size else _SPIKE, out)
    return out


@finite_kernel
def _pull_in(rows: Floats, slopes: Floats, noises: Floats, spike: float, out: Floats) -> None:
    """The two values at each end share their neighbour's median."""
    n = rows.shape[1]
    for row in range(len(rows)):
        x, middle, slope, noise = rows[row], out[row], slopes[row], noises[row]
        for t in range(n - 4):
            a, b, c, d = x[t] + 2 * slope, x[t + 1] + slope, x[t + 3] - slope, x[t + 4] - 2 * slope
            low, high = max(min(a, b), min(c, d)), min(max(a, b), max(c, d))
            middle[t + 2] = max(min(low, high), min(max(low, high), x[t + 2]))
        for t in range(1, 3):
            middle[2 - t], middle[n - 3 + t] = middle[2] - t * slope, middle[n - 3] + t * slope
        for t in range(n):
            offset = x[t] - middle[t]
            pulled = min(max(offset, -_CLIP * noise), _CLIP * noise)
            middle[t] += 0.0 if abs(offset) > spike * noise else pulled
