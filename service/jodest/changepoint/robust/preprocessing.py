"""Lines, blocks and AR filters along the last axis; and the removal of spikes."""

import math

import numpy as np

from jodest.changepoint.series import CHUNK, chunks, differences
from jodest.core import Array, Floats

TINY = 1e-300
"""Keeps a constant series from dividing by zero."""
CLIP, SPIKE = 3.0, 5.0
"""In standard deviations from the running median: a value is pulled in to the first, and one past the second
is a spike."""
_UPPER_SHARE, _UPPER_DIFFERENCE = 0.8, 1.812
"""The 80% point of |x − y| for independent standard Gaussians. A median would be 0 for sparse counts."""
ROUNDING = 1e-9
"""Of the largest move: anything less is floating-point error."""
# A spike and a step in an exact series make three moves. More than one in 20 values, or than 10, is noise.
_FEW_MOVES, _MANY_MOVES, _EXACT_RUN = 3, 10, 20
# Multiples of the golden ratio cover a series evenly, and fall in step with no cycle.
_SAMPLE = np.sort(np.arange(4096) * ((5**0.5 - 1) / 2) % 1.0)
_COEFFICIENT_CHANCE, _LARGEST_COEFFICIENT = 4.0, 0.9999
"""Over √n, the first is about 2.5 standard errors of the ratio in `coefficient_bound`."""
_EPSILON = 8 * np.finfo(np.float64).eps
_FORGOTTEN = 1e-16
CLEAR_CORNER = 3.0
"""The factor by which a corner exceeds what a straight line leaves."""
_AHEAD = np.array([1.0, 2.0])
_DESPIKED = CHUNK // 2
"""The running median has several temporaries, which must stay in cache together."""


def sampled(length: int) -> Array:
    """Enough indices below `length` to estimate a quantile from."""
    return np.arange(length) if length <= len(_SAMPLE) else (_SAMPLE * length).astype(np.int64)


def quantile(rows: Floats, share: float) -> Floats:
    """An order statistic, with the last axis kept."""
    rank, ordered = int(share * rows.shape[-1]), rows.copy()
    ordered.partition(rank)
    return ordered[..., rank : rank + 1]


def mean_of(rows: Floats) -> Floats:
    """With the last axis kept. It has a third of the overhead of `mean`."""
    return np.asarray(np.add.reduce(rows, -1, keepdims=True) / rows.shape[-1])


def range_of(rows: Floats) -> Floats:
    """The largest value less the smallest, with the last axis kept."""
    return np.asarray(np.maximum.reduce(rows, -1, keepdims=True) - np.minimum.reduce(rows, -1, keepdims=True))


def clipped(rows: Floats, reach: Floats | float) -> Floats:
    """Limited to ± `reach`."""
    return np.asarray(np.minimum(np.maximum(rows, -reach), reach))


def fit_line(rows: Floats) -> tuple[Floats, Floats]:
    """The least-squares slope, and the residuals."""
    n = rows.shape[-1]
    offsets = np.arange((1 - n) / 2, n / 2)
    residuals = rows - mean_of(rows)
    slope = np.vecdot(residuals, offsets) / max(n * (n * n - 1) / 12, 0.5)
    residuals -= slope[..., None] * offsets
    return slope, residuals


def detrend(rows: Floats) -> Floats:
    """The residuals from the least-squares line."""
    return fit_line(rows)[1]


def block_edges(length: int, most: int) -> Array:
    """Of at most `most` blocks of one width. The last also takes what is left over."""
    width = -(-length // most)
    edges = np.arange(0, length + 1, width)
    edges[-1] = length
    return edges


def block_means(rows: Floats, edges: Array) -> Floats:
    """The mean of each block."""
    if len(edges) - 1 == rows.shape[-1] and differences(edges).all():
        return rows.copy()
    return np.asarray(np.add.reduceat(rows, edges[:-1], axis=-1) / differences(edges))


def block_steps(edges: Array, splits: list[int]) -> Floats:
    """The block means of a unit step at each split, as rows."""
    return np.asarray(np.clip((edges[1:] - np.array(splits)[:, None]) / differences(edges), 0, 1))


def lag_coefficient(residuals: Floats) -> Floats:
    """Burg's estimate of an AR(1) coefficient, which stays within ±1."""
    early, late = residuals[..., :-1], residuals[..., 1:]
    return np.asarray(2 * np.vecdot(early, late) / (np.vecdot(early, early) + np.vecdot(late, late) + TINY))


def coefficient_bound(rows: Floats, stride: int) -> Floats:
    """In AR(1) noise a move over two values has 1 + φ times the variance of a move over one. Chakar,
    Lebarbier, Lévy-Leduc and Robin (2017) estimate φ so among many steps; here the moves are clipped."""
    moves = np.array([rows[:, 1:-1:stride], rows[:, 2::stride]]) - rows[:, :-2:stride]
    sizes = np.abs(moves - quantile(moves, 0.5))
    one, two = mean_of(np.minimum(sizes, quantile(sizes, _UPPER_SHARE) + TINY))[..., 0]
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
    quanta, counts = np.full((len(rows), 1), np.inf), np.full((len(rows), 1), rows.shape[1] - 1.0)
    for part in chunks(rows.shape[1] - 1):
        moves = np.abs(differences(rows[:, part.start : part.stop + 1]))
        least, error = moves.min(axis=1, keepdims=True), ROUNDING * moves.max(axis=1, keepdims=True)
        if np.count_nonzero(least <= error):
            moves[still := moves <= error] = np.inf
            least = moves.min(axis=1, keepdims=True)
            counts -= still.sum(axis=1, keepdims=True)
        quanta = np.minimum(quanta, least)
    # On a steep trend every move is large, and their differences show the unit.
    bends = np.abs(differences(moves := differences(head := rows[:, :CHUNK])))
    bends[bends <= ROUNDING * quantile(np.abs(moves), 0.5) + _EPSILON * np.abs(head[:, 1:-1])] = np.inf
    quanta = np.minimum(quanta, bends.min(axis=1, keepdims=True))
    exact_moves = min(max(rows.shape[1] // _EXACT_RUN, _FEW_MOVES), _MANY_MOVES)
    return np.where(counts > exact_moves, quanta**2 / 12, 0.0), counts


def despike(rows: Floats, floor: Floats | float) -> Floats:
    """Pulls each value towards the running median of five, which keeps steps sharp, and replaces a spike by
    that median (Hampel's filter). Works in place, and returns the noise's standard deviation."""
    n, moves = rows.shape[1], _sampled_moves(rows)
    slope = quantile(moves, 0.5)
    noise = np.sqrt((quantile(np.abs(moves - slope), _UPPER_SHARE) / _UPPER_DIFFERENCE) ** 2 + floor)
    # A chunk is changed only once the next has read its last values.
    changes, rises = list[tuple[Array, Array, Floats]](), slope * np.arange(min(n, _DESPIKED + 4))
    for part in chunks(n - 4, _DESPIKED):
        x = rows[:, part.start : part.stop + 4] - rises[:, : part.stop - part.start + 4]
        lower, higher = np.minimum(x[:, :-1], x[:, 1:]), np.maximum(x[:, :-1], x[:, 1:])
        low, high = np.maximum(lower[:, :-3], lower[:, 3:]), np.minimum(higher[:, :-3], higher[:, 3:])
        middle = np.empty_like(x)
        middle[:, :2], middle[:, -2:] = x[:, :2], x[:, -2:]
        inner = np.minimum(np.maximum(low, high), x[:, 2:-2], out=middle[:, 2:-2])
        np.maximum(np.minimum(low, high, out=low), inner, out=inner)
        if part.start == 0:
            middle[:, 1::-1] = _extended(x[:, 1::-1], inner[:, 2::-1])
        if part.stop == n - 4:
            middle[:, -2:] = _extended(x[:, -2:], inner[:, -3:])
        if len(far := (np.abs(offsets := np.subtract(x, middle, out=x)) > CLIP * noise).ravel().nonzero()[0]):
            row, column = np.divmod(far, x.shape[1])
            reach, own = noise[row, 0], offsets.take(far)
            pulled = middle.take(far) + np.copysign(CLIP * reach, own) * (np.abs(own) <= SPIKE * reach)
            changes.append((row, column + part.start, pulled + rises[row, column]))
        while len(changes) > (part.stop < n - 4):
            row, column, values = changes.pop(0)
            rows[row, column] = values
    return np.asarray(noise)


def _sampled_moves(rows: Floats) -> Floats:
    if rows.shape[1] - 1 <= len(_SAMPLE):
        return differences(rows)
    at = sampled(rows.shape[1] - 1)
    return np.asarray(rows[:, at + 1] - rows[:, at])


def _extended(ends: Floats, medians: Floats) -> Floats:
    """The running median at the last two values: held, or continued by its slope if that is far nearer."""
    last = medians[:, -1:]
    local = last + (last - medians[:, :1]) * (_AHEAD / max(medians.shape[1] - 1, 1))
    return np.where(np.abs(ends - local) * CLEAR_CORNER < np.abs(ends - last), local, last)
