"""Lines, blocks and AR filters along the last axis; and the removal of spikes and of filled-in values."""

import math

import numpy as np

from jodest.changepoint.series import CHUNK, MIN_LENGTH, chunks
from jodest.core import Array, Floats

TINY = 1e-300
"""Keeps a constant series from dividing by zero."""
CLIP, SPIKE = 3.0, 5.0
"""In standard deviations from the running median: a value is pulled in to the first, and one past the second
is a spike."""
_UPPER_SHARE, _UPPER_DIFFERENCE = 0.8, 1.812
"""The 80% point of |x − y| for independent standard Gaussians. A median would be 0 for sparse counts."""
_ROUNDING = 1e-9
"""Of the largest move: anything less is floating-point error."""
# A spike and a step in an exact series make three moves. More than one in 20 values, or than 10, is noise.
_FEW_MOVES, _MANY_MOVES, _EXACT_RUN = 3, 10, 20
# Multiples of the golden ratio cover a series evenly, and fall in step with no cycle.
_SAMPLE = np.sort(np.arange(4096) * ((5**0.5 - 1) / 2) % 1.0)
_COEFFICIENT_CHANCE, _LARGEST_COEFFICIENT = 4.0, 0.9999
"""Over √n, the first is about 2.5 standard errors of the ratio in `coefficient_bound`."""
_EPSILON = 8 * np.finfo(np.float64).eps
_FORGOTTEN = 1e-16
_LEAST_FILLED = 0.1
"""The share of the values that must be filled in before it matters."""
_FINEST_RESOLUTION = 1e-6
"""Of the values' size. Single precision rounds to about this."""
_CLEAR_CORNER = 3.0


def sampled(length: int) -> Array:
    """Enough indices below `length` to estimate a quantile from."""
    return np.arange(length) if length <= len(_SAMPLE) else (_SAMPLE * length).astype(np.int64)


def quantile(rows: Floats, share: float) -> Floats:
    """An order statistic, with the last axis kept."""
    rank = int(share * rows.shape[-1])
    return np.partition(rows, rank, axis=-1)[..., rank : rank + 1]


def clipped(rows: Floats, reach: Floats | float) -> Floats:
    """Limited to ± `reach`."""
    return np.asarray(np.minimum(np.maximum(rows, -reach), reach))


def fit_line(rows: Floats) -> tuple[Floats, Floats]:
    """The least-squares slope, and the residuals."""
    n = rows.shape[-1]
    offsets = np.arange((1 - n) / 2, n / 2)
    residuals = rows - rows.mean(axis=-1, keepdims=True)
    slope = np.vecdot(residuals, offsets) / max(offsets @ offsets, 0.5)
    residuals -= slope[..., None] * offsets
    return slope, residuals


def detrend(rows: Floats) -> Floats:
    """The residuals from the least-squares line."""
    return fit_line(rows)[1]


def block_edges(length: int, most: int) -> Array:
    """Of at most `most` blocks of one width. The last also takes what is left over."""
    width = -(-length // most)
    return np.append(np.arange(length // width) * width, length)


def block_means(rows: Floats, edges: Array) -> Floats:
    """The mean of each block."""
    return np.asarray(np.add.reduceat(rows, edges[:-1], axis=-1) / np.diff(edges))


def lag_coefficient(residuals: Floats) -> Floats:
    """Burg's estimate of an AR(1) coefficient, which stays within ±1."""
    early, late = residuals[..., :-1], residuals[..., 1:]
    return np.asarray(2 * np.vecdot(early, late) / (np.vecdot(early, early) + np.vecdot(late, late) + TINY))


def coefficient_bound(rows: Floats, stride: int) -> Floats:
    """In AR(1) noise a move over two values has 1 + φ times the variance of a move over one. Chakar,
    Lebarbier, Lévy-Leduc and Robin (2017) estimate φ so among many steps; here the moves are clipped."""
    moves = np.stack(
        [rows[:, lag : rows.shape[1] - 2 + lag : stride] - rows[:, :-2:stride] for lag in (1, 2)]
    )
    sizes = np.abs(moves - quantile(moves, 0.5))
    one, two = np.minimum(sizes, quantile(sizes, _UPPER_SHARE) + TINY).mean(axis=2)
    ratio = (two + TINY) / np.maximum(one + TINY, two / 2)
    return np.asarray(
        np.minimum(ratio**2 * (1 + _COEFFICIENT_CHANCE / math.sqrt(moves.shape[2])) - 1, _LARGEST_COEFFICIENT)
    )


def whiten(rows: Floats, coefficient: Floats) -> Floats:
    """e_t = x_t − φ·x_{t−1}, with the first value scaled to the same variance."""
    first = np.sqrt(1 - coefficient**2) * rows[..., :1]
    return np.concatenate([first, rows[..., 1:] - coefficient * rows[..., :-1]], axis=-1)


def accumulate(innovations: Floats, coefficient: Floats) -> None:
    """x_t = φ·x_{t−1} + e_t in place, by doubling the reach of the sum. `coefficient` is a column."""
    length = innovations.shape[-1]
    for part in chunks(length):
        piece, reach, factor = innovations[..., max(part.start - 1, 0) : part.stop], 1, coefficient
        while reach < piece.shape[-1] and np.abs(factor).max() > _FORGOTTEN:
            piece[..., reach:] += factor * piece[..., :-reach]
            reach, factor = 2 * reach, factor * factor


def rounding_variance(rows: Floats) -> tuple[Floats, Floats]:
    """q²/12, with q the smallest move, and the number of moves.

    No noise is taken to be smaller, or every tick would be a change.
    """
    quanta, counts = np.full((len(rows), 1), np.inf), np.zeros((len(rows), 1))
    for part in chunks(rows.shape[1] - 1):
        moves = np.abs(rows[:, 1:][:, part] - rows[:, part])
        still = moves <= _ROUNDING * moves.max(axis=1, keepdims=True)
        moves[still] = np.inf
        quanta = np.minimum(quanta, moves.min(axis=1, keepdims=True))
        counts += moves.shape[1] - (still.sum(axis=1, keepdims=True) if still.any() else 0)
    # On a steep trend every move is large, and their differences show the unit.
    bends = np.abs(np.diff(head := rows[:, :CHUNK], 2))
    exact = bends <= _ROUNDING * quantile(np.abs(np.diff(head)), 0.5) + _EPSILON * np.abs(head[:, 1:-1])
    quanta = np.minimum(quanta, np.where(exact, np.inf, bends).min(axis=1, keepdims=True))
    exact_moves = min(max(rows.shape[1] // _EXACT_RUN, _FEW_MOVES), _MANY_MOVES)
    return np.where(counts > exact_moves, quanta**2 / 12, 0.0), counts


def despike(rows: Floats, floor: Floats | float) -> Floats:
    """Pulls each value towards the running median of five, which keeps steps sharp, and replaces a spike by
    that median (Hampel's filter). Works in place, and returns the noise's standard deviation."""
    n, at = rows.shape[1], sampled(rows.shape[1] - 1)
    moves = rows[:, at + 1] - rows[:, at]
    slope = quantile(moves, 0.5)
    noise = np.sqrt((quantile(np.abs(moves - slope), _UPPER_SHARE) / _UPPER_DIFFERENCE) ** 2 + floor)

    def pull_in(values: Floats, middle: Floats) -> None:
        offset = values - middle
        far = np.flatnonzero(np.abs(offset) > CLIP * noise)
        where = np.divmod(far, offset.shape[1])
        reach, own = noise[where[0], 0], offset.ravel()[far]
        values[where] = middle[where] + np.sign(own) * CLIP * reach * (np.abs(own) <= SPIKE * reach)

    # A chunk is changed only once the next has read its last values.
    middles: list[tuple[Floats, Floats]] = []
    for part in chunks(n - 4):
        x = rows[:, part.start : part.stop + 4]
        a, b, c, d = x[:, :-4] + 2 * slope, x[:, 1:-3] + slope, x[:, 3:-1] - slope, x[:, 4:] - 2 * slope
        low, high = np.maximum(np.minimum(a, b), np.minimum(c, d)), np.maximum(a, b, out=a)
        np.minimum(high, np.maximum(c, d, out=c), out=high)
        middle = np.maximum(np.minimum(low, high), np.minimum(np.maximum(low, high), x[:, 2:-2]))
        while middles:
            pull_in(*middles.pop())
        middles.append((x[:, 2:-2], middle))
        if part.start == 0:
            middles.append((x[:, 1::-1], _extended(x[:, 1::-1], middle[:, 2::-1], -slope)))
        if part.stop == n - 4:
            middles.append((x[:, -2:], _extended(x[:, -2:], middle[:, -3:], slope)))
    for waiting in middles:
        pull_in(*waiting)
    return np.asarray(noise)


def _extended(ends: Floats, medians: Floats, slope: Floats) -> Floats:
    """The running median at the last two values: continued by the usual slope or its own, if that is far
    nearer."""
    own = (medians[:, -1:] - medians[:, :1]) / max(medians.shape[1] - 1, 1)
    usual, local = (medians[:, -1:] + each * (1, 2) for each in (slope, own))
    return np.where(np.abs(ends - local) * _CLEAR_CORNER < np.abs(ends - usual), local, usual)


def measured_values(values: Floats) -> tuple[Array, str] | None:
    """Marks the values that were measured, in a series whose others were held or interpolated; and which.

    Rounding and sparse counts repeat values too. But rounding also makes moves of one unit, and sparse counts
    repeat the same value each time. A filled series does neither.
    """
    head = values[:CHUNK] if np.ptp(values[:CHUNK]) else values[-CHUNK:]
    moves = np.diff(head)
    bends = np.abs(np.diff(moves))
    typical = float(quantile(bends, 1 - _LEAST_FILLED)[0]) or float(bends.max())
    seldom_straight = not typical or _CLEAR_CORNER**2 * quantile(bends, _LEAST_FILLED)[0] > typical
    if seldom_straight and np.count_nonzero(moves) > (1 - _LEAST_FILLED) * len(moves):
        return None
    error = _FINEST_RESOLUTION * float(quantile(np.abs(head), 0.5)[0])
    spacings = np.diff(np.sort(np.r_[moves, 0.0]))
    unit = float(spacings[spacings > _ROUNDING * typical].min(initial=np.inf))
    for order, tolerance, name in (1, 0.0, "held"), (2, max(2.5 * unit, error), "interpolated"):
        sizes = np.abs(moves) if order == 1 else bends
        filled, beside = sizes <= tolerance, sizes <= _CLEAR_CORNER * max(tolerance, unit / 2)
        count, near = np.count_nonzero(filled), np.count_nonzero(beside & ~filled)
        if count < _LEAST_FILLED * len(sizes) or len(sizes) - count < MIN_LENGTH - 1:
            continue
        # Noise puts as many sizes just past the tolerance as within it, or more.
        repeated = np.sort(head[1:][: len(filled)][filled])
        usual = np.count_nonzero(repeated == repeated[count // 2])
        if 2 * near > min(count, len(sizes) - count) or count - usual < max(count / 2, MIN_LENGTH):
            continue
        keep = np.ones(len(values), bool)
        for part in chunks(len(values) - order):
            keep[1:][part] = np.abs(np.diff(values[part.start : part.stop + order], order)) > tolerance
        return keep, name
    return None
