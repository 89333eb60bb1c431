"""Takes spikes out of a batch of series, and measures how coarsely they were rounded."""

import numpy as np

from jodest.core import Floats

_CLIP = 3.0
# The 80% point of |x − y| for independent standard Gaussians.
_UPPER_DIFFERENCE = 1.812
# A lone spike and a step in an otherwise exact series make three moves; more than that is rounded noise.
_EXACT_MOVES = 3


def quantile(rows: Floats, share: float) -> Floats:
    rank = int(share * rows.shape[1])
    return np.partition(rows, rank, axis=1)[:, rank : rank + 1]


def running_median(rows: Floats) -> Floats:
    """Of five values; the two at each end share their neighbour's."""
    a, b, c, d, e = (rows[:, i : rows.shape[1] - 4 + i] for i in range(5))
    low = np.maximum(np.minimum(a, b), np.minimum(c, d))
    high = np.minimum(np.maximum(a, b), np.maximum(c, d))
    middle = np.maximum(np.minimum(low, high), np.minimum(np.maximum(low, high), e))
    return np.hstack([middle[:, :1], middle[:, :1], middle, middle[:, -1:], middle[:, -1:]])


def rounding_variance(rows: Floats) -> Floats:
    """q²/12, with q the smallest move. No noise is taken to be smaller, or every tick would be a change."""
    moves = np.abs(np.diff(rows, axis=1))
    moving = moves > 1e-9 * moves.max(axis=1, keepdims=True)
    quantum = np.where(moving, moves, np.inf).min(axis=1, keepdims=True)
    return np.where(moving.sum(axis=1, keepdims=True) > _EXACT_MOVES, quantum**2 / 12, 0.0)


def despike(rows: Floats, floor: Floats) -> Floats:
    """Pulls each value to within three noise deviations of the running median, which keeps steps sharp."""
    moves = np.diff(rows, axis=1)
    slope = quantile(moves, 0.5)
    line = rows[:, :1] + slope * np.arange(rows.shape[1])
    reach = _CLIP * np.sqrt((quantile(np.abs(moves - slope), 0.8) / _UPPER_DIFFERENCE) ** 2 + floor)
    middle = running_median(rows - line) + line
    return np.asarray(np.minimum(np.maximum(rows, middle - reach), middle + reach))
