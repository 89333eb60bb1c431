"""The series as a person reads its plot: a few straight lines, with no regard to the law of the noise."""

from typing import NamedTuple

import numpy as np

from jodest.changepoint.robust import priors
from jodest.changepoint.robust.filters import detrend, lag_coefficient
from jodest.core import Array, Floats

_VISIBLE_SHARE = 0.04
"""Of the squares about one straight line, what a break must explain to stand out."""
_JOINED = 1.3
"""Two lines are taken to meet unless that leaves this many times the squares."""


class Picture(NamedTuple):
    edges: Array
    """Of the lines, from 0 to the length."""
    gains: Floats
    """For each break, the squares that it explains."""
    unexplained: float
    """The squares left, over those that one line leaves."""


def _line_squares(y: Floats) -> Floats:
    """[a, b]: the squares that a straight line leaves in y[a:b]; infinite where that is too short."""
    time = np.arange(len(y) + 1.0)
    sums = np.pad(np.cumsum([y, y * y, y * time[:-1]], axis=1), ((0, 0), (1, 0)))
    total, squares, moment = sums[:, None, :] - sums[:, :, None]
    size = time - time[:, None]
    count = np.maximum(size, 2.0)
    tilt = moment - total * (time + time[:, None] - 1) / 2
    left = squares - total**2 / count - 12 * tilt**2 / (count * (count**2 - 1))
    return np.where(size >= priors.SHORTEST_SEGMENT, np.maximum(left, 1e-12), np.inf)


def sketch(y: Floats) -> Picture:
    """The best piecewise-linear fit, by optimal partitioning."""
    n, squares = len(y), _line_squares(y)
    costs, previous = np.zeros(n + 1), np.zeros(n + 1, np.int64)
    for stop in range(1, n + 1):
        options = costs[:stop] + squares[:stop, stop]
        previous[stop] = options.argmin()
        costs[stop] = options[previous[stop]] + _VISIBLE_SHARE * squares[0, n]
    found = [n]
    while found[0]:
        found.insert(0, int(previous[found[0]]))
    edges = np.array(found)
    fitted = squares[edges[:-1], edges[1:]]
    gains = squares[edges[:-2], edges[2:]] - fitted[:-1] - fitted[1:]
    return Picture(edges, gains, float(fitted.sum() / squares[0, n]))


def one_break(y: Floats) -> tuple[Floats, str]:
    """The probability of a break before each value, and its kind.

    The likelihood counts only as many values as are independent, given what the two lines leave.
    """
    n, time, squares = len(y), np.arange(len(y)), _line_squares(y)
    left, kind = squares[0, :n] + squares[:n, n], "level_and_slope"
    split = int(left.argmin())
    phi = max(float(lag_coefficient(np.r_[detrend(y[:split]), detrend(y[split:])])), 0.0)

    bends = detrend(np.maximum(time - time[:, None] + 1.0, 0.0))
    joined = squares[0, n] - (bends @ y) ** 2 / (np.vecdot(bends, bends) + 1e-9)
    joined = np.where(np.isfinite(left), np.maximum(joined, 1e-12), np.inf)
    if joined.min() < _JOINED * left.min():
        left, kind = joined, "slope"
    probability = (left / left.min()) ** (-max(n * (1 - phi) / (1 + phi), 8.0) / 2)
    return probability / probability.sum(), kind
