"""The search for several changes, which every family shares: a multiscale scan, then backward elimination.

1. Moving sums of doubling widths propose candidates wherever two adjacent windows differ, as in the
   multiscale MOSUM procedure of Cho and Kirch, "Two-stage data segmentation permitting multiscale change
   points, heavy tails and dependence" (2022). A change need only stand out from its surroundings, so neither
   many changes nor brief ones hide each other.
2. A candidate is removed while its *gain*, the log-likelihood ratio of a change there given its two
   neighbours, is below the threshold. Each survivor moves to its best split between them, the noise is
   estimated again, and this repeats until nothing moves.

Everything works on a batch of series of one length n. An *edge* is row·(n + 1) + split, which indexes the
flattened prefix sums. Splits 0 and n are edges of every row, and never move.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from jodest.changepoint.series import CHUNK, chunks
from jodest.core import Array, Floats

Gain: TypeAlias = Callable[[Array, Array, Array], Floats]
"""Of a change at each `split`, between the edges `start` and `stop`. The three broadcast together."""
LogLikelihood: TypeAlias = Callable[[Floats, Array | int], Floats]
"""The largest log-likelihood of segments, from the sums of their statistics and their lengths."""

_CANDIDATE_SHARE = 1 / 3
"""Of the threshold. Windows of the wrong width, half a stride away, keep about this share of a gain."""
_MOST_CANDIDATES = 8192
"""Several times what the longest list needs."""
_MOST_ROUNDS = 12
_OFFSETS = np.unique(np.sqrt(2.0) ** np.arange(56) // 1).astype(np.int64)
"""The moves that a change tries: every split nearby, and ever fewer further away."""


def threshold(length: int, rate: float) -> float:
    """The gain that noise exceeds somewhere in a series with a chance of about `rate` or less.

    2·gain is χ² with one degree of freedom, so one split exceeds g with a chance of e^(−g)/√(πg). The
    splits and widths together count as about √(πg)·length independent tries.
    """
    return math.log(length / rate)


def prefix_sums(statistics: Floats) -> Floats:
    """Running totals along the second axis, from 0."""
    sums = np.empty((len(statistics), statistics.shape[1] + 1, *statistics.shape[2:]))
    sums[:, 0] = 0.0
    np.cumsum(statistics, axis=1, out=sums[:, 1:])
    return sums


def likelihood_gain(sums: Floats, log_likelihood: LogLikelihood) -> Gain:
    """The gain of independent values: what two segments explain beyond one."""
    flat = sums.reshape(-1, *sums.shape[2:])

    def gain(start: Array, split: Array, stop: Array) -> Floats:
        first, middle, last = flat[start], flat[split], flat[stop]
        apart = log_likelihood(middle - first, split - start) + log_likelihood(last - middle, stop - split)
        return apart - log_likelihood(last - first, stop - start)

    return gain


def gaussian_log_likelihood(sums: Floats, count: Array | int) -> Floats:
    """For the mean of values of variance 1."""
    return np.asarray(sums * sums * (0.5 / count))


def with_ends(splits: Array, sums: Floats) -> Array:
    """The edges of `splits`, which are flattened already, and of both ends of every row."""
    rows, size = sums.shape[:2]
    edges = np.sort(np.concatenate([splits, np.arange(rows) * size, np.arange(1, rows + 1) * size - 1]))
    return np.asarray(edges[np.r_[True, edges[1:] > edges[:-1]]])


class Strongest:
    """Collects candidates. In a long series it keeps only the strongest, so that memory and time are
    bounded."""

    def __init__(self, rows: int) -> None:
        self.edges, self._gains, self._most = np.empty(0, np.int64), np.empty(0), rows * _MOST_CANDIDATES

    def add(self, edges: Array, gains: Floats) -> None:
        """Offers more."""
        self.edges, self._gains = np.concatenate([self.edges, edges]), np.concatenate([self._gains, gains])
        if len(self.edges) > self._most:
            kept = np.argpartition(self._gains, -self._most)[-self._most :]
            self.edges, self._gains = self.edges[kept], self._gains[kept]


def scan(sums: Floats, log_likelihood: LogLikelihood, least_gain: float | Floats, shortest: int) -> Array:
    """Candidate edges: where the gain between two adjacent windows has a peak. `least_gain` is the search's
    threshold, for all rows or as a column."""
    rows, size = sums.shape[:2]
    length, bar, found = size - 1, least_gain * _CANDIDATE_SHARE, []
    starts, width = np.arange(rows) * size, max(shortest, 2)
    strongest = Strongest(rows)
    while 2 * width <= length:
        stride = width // 2
        grid, lag = sums[:, ::stride], width // stride
        for part in chunks(grid.shape[1] - 2 * lag, CHUNK):
            totals = grid[:, part.start : part.stop + 2 * lag]
            windows = totals[:, lag:] - totals[:, :-lag]
            apart = log_likelihood(windows, width)
            gains = apart[:, lag:] + apart[:, :-lag]
            gains -= log_likelihood(windows[:, lag:] + windows[:, :-lag], 2 * width)
            above, columns = np.flatnonzero(gains > bar), gains.shape[1]
            flat, column = gains.ravel(), above % columns
            rises = flat[above] >= flat[above - (column > 0)]
            peaks = above[rises & (flat[above] >= flat[above + (column < columns - 1)])]
            strongest.add(
                starts[peaks // columns] + (part.start + peaks % columns + lag) * stride, flat[peaks]
            )
        # A change near an end has only a short window on that side, and all the rest on the other.
        found += [starts + width, starts + length - width]
        width = 4 * stride
    return with_ends(np.concatenate([*found, strongest.edges]), sums)


def search(
    edges: Array,
    length: int,
    fit: Callable[[Array], tuple[Gain, Gain]],
    least_gain: float,
    shortest: int,
    located: bool = False,
) -> tuple[Array, Floats]:
    """The edges that survive, and their gains: ∞ at the ends. For the noise that a segmentation leaves, `fit`
    gives the gain that tests a change and the one that locates it. `located` edges have been through a
    search."""
    for round_ in range(_MOST_ROUNDS):
        # A candidate may be a few values off, so it gets to move before it is held to the whole threshold.
        (gain, locating), settled = fit(edges), located or round_ > 0
        kept, gains = _eliminate(edges, length, gain, least_gain if settled else least_gain / 2, shortest)
        moved = relocate(kept, length, locating, shortest) if round_ < _MOST_ROUNDS - 1 else kept
        if np.isinf(gains).all() or (settled and np.array_equal(moved, edges)):
            break
        edges = moved
    return moved, gains


def changes_of(edges: Array, length: int) -> Array:
    """The indices in `edges` of the changes, as against the ends."""
    splits = edges % (length + 1)
    return np.flatnonzero((splits > 0) & (splits < length))


def _eliminate(edges: Array, length: int, gain: Gain, least: float, shortest: int) -> tuple[Array, Floats]:
    """Removes at once all the changes that are weaker than both the threshold and their two neighbours."""
    gains, stale = np.full(len(edges), np.inf), changes_of(edges, length)
    while len(stale):
        start, split, stop = edges[stale - 1], edges[stale], edges[stale + 1]
        short = np.minimum(split - start, stop - split) < shortest
        own = gain(start, split, stop)
        gains[stale] = np.where(short, np.arctan(own), own)  # Below any threshold, and the weaker goes first.
        inner, weakest = gains[1:-1], np.zeros(len(edges) + 2, bool)
        weak = ~(inner > least) & ~(inner > gains[:-2]) & ~(inner > gains[2:])
        # Of a run of equal gains every other one goes, so that no two neighbours go together.
        at = np.arange(len(weak))
        weakest[2:-2] = weak & ((at - np.maximum.accumulate(np.where(weak, -1, at))) % 2 == 1)
        keep = ~weakest[1:-1]
        edges, gains = edges[keep], gains[keep]
        stale = np.flatnonzero((weakest[:-2] | weakest[2:])[keep] & (gains < np.inf))
    return edges, gains


def relocate(edges: Array, length: int, gain: Gain, shortest: int) -> Array:
    """Moves the odd changes of each row to a better split, and then the even ones."""
    edges, changes = edges.copy(), changes_of(edges, length)
    reach = _OFFSETS[: np.searchsorted(_OFFSETS, length)]
    offsets = np.concatenate([[0], -reach, reach])
    odd = (changes - np.searchsorted(edges, edges[changes] - edges[changes] % (length + 1))) % 2 == 1
    for moving in changes[odd], changes[~odd]:
        for part in chunks(len(moving), CHUNK // len(offsets)):
            at = moving[part]
            start, stop = edges[at - 1, None], edges[at + 1, None]
            tried = np.minimum(np.maximum(edges[at, None] + offsets, start + shortest), stop - shortest)
            edges[at] = tried[np.arange(len(at)), gain(start, tried, stop).argmax(axis=1)]
    return edges
