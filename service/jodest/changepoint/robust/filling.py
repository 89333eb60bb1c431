"""Recognises values that were not measured, but carried forward or linearly interpolated."""

import math
from typing import TypeAlias

import numpy as np

from jodest.changepoint.robust.preprocessing import CLEAR_CORNER, ROUNDING, quantile
from jodest.changepoint.series import CHUNK, MIN_LENGTH, chunks, differences
from jodest.core import Array, Floats

_LEAST_FILLED = 0.1
"""The share of the values that must be filled in before scattered ones matter."""
_FINEST_RESOLUTION = 1e-6
"""Of the values' size. Single precision rounds to about this."""
_ROUNDED_BEND = 2.5
"""In units of rounding: a second difference on a rounded line is at most 2."""
_OUTAGE_RATE, _SHORTEST_OUTAGE = 1e-3, 4
"""The chance allowed for noise to make a straight run that long, and its fewest second differences."""
_JUMP = 2.0
"""Times the 90% point of the moves: 3.3 standard deviations of a Gaussian move."""

Measured: TypeAlias = tuple[Array, str]
"""Marks the values that were measured, and says how the others were filled in."""


def measured_values(values: Floats) -> Measured | None:
    """Rounding and sparse counts repeat values too. But rounding also makes moves of one unit, and sparse
    counts repeat the same value each time. A filled series does neither."""
    if not np.count_nonzero(moves := differences(head := values[:CHUNK])):
        moves = differences(head := values[-CHUNK:])
    bends = np.abs(differences(moves))
    if not (typical := quantile(bends, 1 - _LEAST_FILLED).item() or float(bends.max())):
        return None
    spacings = differences(np.sort(np.concatenate([moves, [0.0]])))
    unit = float(spacings[spacings > ROUNDING * typical].min(initial=np.inf))
    straight = max(_ROUNDED_BEND * unit, _FINEST_RESOLUTION * quantile(np.abs(head), 0.5).item())
    for order, sizes, tolerance, name in (
        (1, np.abs(moves), 0.0, "held"),
        (2, bends, straight, "interpolated"),
    ):
        count = np.count_nonzero(filled := sizes <= tolerance)
        if count < _LEAST_FILLED * len(sizes) or len(sizes) - count < MIN_LENGTH - 1:
            continue
        if order == 2 and CLEAR_CORNER**2 * quantile(bends, _LEAST_FILLED).item() > typical:
            continue
        # Noise puts as many sizes just past the tolerance as within it, or more.
        near = np.count_nonzero(sizes <= CLEAR_CORNER * max(tolerance, unit / 2)) - count
        repeated = np.sort(head[1:][: len(filled)][filled])
        usual = np.count_nonzero(repeated == repeated[count // 2])
        if 2 * near <= min(count, len(sizes) - count) and count - usual >= max(count / 2, MIN_LENGTH):
            keep = np.ones(len(values), bool)
            keep[1:][: len(values) - order] = ~_within(values, order, tolerance)
            return keep, name
    return _without_outages(values, straight, moves)


def _within(values: Floats, order: int, tolerance: float) -> Array:
    """Whether each difference of that order is within the tolerance."""
    small = np.empty(len(values) - order, bool)
    for part in chunks(len(small)):
        moves = differences(values[part.start : part.stop + order])
        np.less_equal(np.abs(moves if order == 1 else differences(moves)), tolerance, out=small[part])
    return small


def _without_outages(values: Floats, tolerance: float, moves: Floats) -> Measured | None:
    """A few long runs on one line, in a series that is otherwise seldom straight.

    A run of zeros, or one that ends the series or begins with a jump, is a change: a sensor stuck or failed.
    """
    straight = _within(values, 2, tolerance)
    if (
        np.count_nonzero(straight) < _SHORTEST_OUTAGE
        or bytes([True] * _SHORTEST_OUTAGE) not in straight.tobytes()
    ):
        return None
    jump = _JUMP * quantile(np.abs(moves[moves != 0]), 1 - _LEAST_FILLED).item()
    keep, name = np.ones(len(values), bool), ""
    for first, last in _long_runs(straight, 2):
        run = values[first + 1 : last]  # An end may have come near the line by chance.
        if np.ptp(run) and np.abs(run - np.linspace(run[0], run[-1], len(run))).max() <= tolerance / 2:
            keep[first + 1 : last], name = False, "interpolated"
    for first, last in _long_runs(_within(values, 1, 0.0), 1):
        if values[first] and abs(values[first] - values[first - 1]) <= jump:
            keep[first + 1 : last + 1], name = False, name or "held"
    return (keep, name) if name else None


def _long_runs(small: Array, order: int) -> list[tuple[int, int]]:
    """The first and last value of each inner run of small differences that is too long for chance."""
    others, runs = np.count_nonzero(~small), np.count_nonzero(small[1:] > small[:-1])
    if others < MIN_LENGTH or not 0 < (chance := runs / others) <= _LEAST_FILLED:
        return []
    starts, stops = np.diff(small, prepend=False, append=False).nonzero()[0].reshape(-1, 2).T
    shortest = max(math.log(_OUTAGE_RATE / others) / math.log(chance), _SHORTEST_OUTAGE)
    long = (stops - starts >= shortest) & (starts > 0) & (stops < len(small))
    return list(zip(starts[long].tolist(), (stops[long] + order - 1).tolist(), strict=True))
