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
from functools import lru_cache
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
_CACHED_STRIDE = 4
"""From this stride on the scan's grid is copied, or each pass would read all of the sums from memory."""
_AROUND = np.array([[-1], [0], [1]])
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
    np.add.accumulate(statistics, 1, out=sums[:, 1:])
    return sums


def likelihood_gain(sums: Floats, log_likelihood: LogLikelihood) -> Gain:
    """The gain of independent values: what two segments explain beyond one."""
    flat = sums.reshape(-1, *sums.shape[2:])

    def gain(start: Array, split: Array, stop: Array) -> Floats:
        first, middle, last = flat[start], flat[split], flat[stop]
        if log_likelihood is gaussian_log_likelihood:  # The same, in half the operations.
            before, both = split - start, stop - start
            excess = middle - first - (last - first) * (share := before / both)
            return np.asarray(excess * excess / (2 * share * (both - before)))
        apart = log_likelihood(middle - first, split - start) + log_likelihood(last - middle, stop - split)
        return apart - log_likelihood(last - first, stop - start)

    return gain


def gaussian_log_likelihood(sums: Floats, count: Array | int) -> Floats:
    """For the mean of values of variance 1."""
    return np.asarray(sums * sums * (0.5 / count))


def with_ends(splits: Array, sums: Floats) -> Array:
    """The edges of `splits`, which are flattened already, and of both ends of every row."""
    rows, size = sums.shape[:2]
    starts = np.arange(0, rows * size, size)
    edges = np.concatenate([splits, starts, starts + size - 1])
    edges.sort()
    distinct = np.ones(len(edges), bool)
    np.greater(edges[1:], edges[:-1], out=distinct[1:])
    return np.asarray(edges[distinct])


class Strongest:
    """Collects candidates. In a long series it keeps only the strongest, so that memory and time are
    bounded."""

    def __init__(self, rows: int) -> None:
        self._edges, self._gains = [np.empty(0, np.int64)], [np.empty(0)]
        self._count, self._most = 0, rows * _MOST_CANDIDATES

    def add(self, edges: Array, gains: Floats) -> None:
        """Offers more."""
        self._edges.append(edges)
        self._gains.append(gains)
        self._count += len(edges)
        if self._count > self._most:
            gains = np.concatenate(self._gains)
            kept = np.argpartition(gains, -self._most)[-self._most :]
            self._edges, self._gains, self._count = [self.edges()[kept]], [gains[kept]], self._most

    def edges(self) -> Array:
        """Those kept."""
        return np.concatenate(self._edges)


def _window_gains(totals: Floats, lag: int, width: int, log_likelihood: LogLikelihood) -> Floats:
    """Between adjacent windows that span `lag` totals each, with a column of zeros on either side."""
    windows = totals[:, lag:] - totals[:, :-lag]
    padded = np.empty((len(totals), windows.shape[1] - lag + 2))
    gains, padded[:, :: padded.shape[1] - 1] = padded[:, 1:-1], 0.0
    if log_likelihood is gaussian_log_likelihood:  # The same, in a third of the passes.
        np.square(np.subtract(windows[:, lag:], windows[:, :-lag], out=gains), out=gains)
        padded *= 0.25 / width
    else:
        apart = log_likelihood(windows, width)
        np.add(apart[:, lag:], apart[:, :-lag], out=gains)
        gains -= log_likelihood(windows[:, lag:] + windows[:, :-lag], 2 * width)
    return padded


def scan(sums: Floats, log_likelihood: LogLikelihood, least_gain: float | Floats, shortest: int) -> Array:
    """Candidate edges: where the gain between two adjacent windows has a peak. `least_gain` is the search's
    threshold, for all rows or as a column."""
    rows, size = sums.shape[:2]
    length, bar, width = size - 1, least_gain * _CANDIDATE_SHARE, max(shortest, 2)
    strongest, near_ends, grid, stride = Strongest(rows), list[int](), sums, 1
    while 2 * width <= length:
        grid, stride = grid[:, :: width // 2 // stride], width // 2
        grid, lag = grid.copy() if stride == _CACHED_STRIDE else grid, width // stride
        for part in chunks(grid.shape[1] - 2 * lag):
            gains = _window_gains(
                grid[:, part.start : part.stop + 2 * lag], lag, lag * stride, log_likelihood
            )
            if len(above := (gains > bar).ravel().nonzero()[0]):
                near = gains.take(above + _AROUND)
                peaks = above[near[1] >= np.maximum(near[0], near[2])]
                row, column = np.divmod(peaks, gains.shape[1])
                strongest.add(row * size + (column + (part.start + lag - 1)) * stride, gains.take(peaks))
        # A change near an end has only a short window on that side, and all the rest on the other.
        near_ends += [width, length - width]
        width = 4 * stride
    ends = np.add.outer(np.arange(0, rows * size, size), np.array(near_ends, np.int64))
    return with_ends(np.concatenate([ends.ravel(), strongest.edges()]), sums)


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
        if gains.item(gains.argmin()) == math.inf or round_ == _MOST_ROUNDS - 1:
            break
        moved = relocate(kept, length, locating, shortest)
        if settled and moved.tobytes() == edges.tobytes():
            break
        edges = moved
    return kept, gains


def changes_of(edges: Array, length: int) -> Array:
    """The indices in `edges` of the changes, as against the ends."""
    return np.asarray(edges % (length + 1) % length).nonzero()[0]


def _eliminate(edges: Array, length: int, gain: Gain, least: float, shortest: int) -> tuple[Array, Floats]:
    """Removes at once all the changes that are weaker than both the threshold and their two neighbours."""
    gains, stale = np.full(len(edges), np.inf), changes_of(edges, length)
    while len(stale):
        start, split, stop = around = edges[stale + _AROUND]
        own, lengths = gain(start, split, stop), around[1:] - around[:-1]
        if lengths.item(lengths.argmin()) < shortest:  # Below any threshold, and the weaker goes first.
            own = np.where(np.minimum(*lengths) < shortest, np.arctan(own), own)
        gains[stale] = own
        keep = np.ones(len(edges) + 2, bool)
        np.greater(gains[1:-1], np.fmin(np.fmin(gains[:-2], gains[2:]), least), out=keep[2:-2])
        # A search of the bytes is the quickest way to ask whether any, or any two neighbours, go.
        if b"\0" not in (marks := keep.tobytes()):
            break
        if b"\0\0" in marks:  # Of a run of equal gains every other one goes.
            keep = np.frombuffer(marks.replace(b"\0\0", b"\0\1"), bool)
        at = keep[1:-1].nonzero()[0]
        edges, gains = edges[at], gains[at]
        stale = ((keep[:-2] & keep[2:])[at] < (gains < np.inf)).nonzero()[0]
    return edges, gains


@lru_cache(maxsize=len(_OFFSETS))
def _moves(count: int) -> Array:
    return np.concatenate([[0], -_OFFSETS[:count], _OFFSETS[:count]])


def relocate(edges: Array, length: int, gain: Gain, shortest: int) -> Array:
    """Moves the odd changes of each row to a better split, and then the even ones."""
    edges, changes = edges.copy(), changes_of(edges, length)
    offsets = _moves(int(_OFFSETS.searchsorted(length)))
    odd = (changes - edges.searchsorted(edges[changes] // (length + 1) * (length + 1))) % 2 == 1
    for moving in changes[odd], changes[~odd]:
        for part in chunks(len(moving), CHUNK // len(offsets)):
            at = moving[part]
            start, split, stop = edges[at + _AROUND, None]
            tried = np.minimum(np.maximum(split + offsets, start + shortest), stop - shortest)
            edges[at] = tried[np.arange(len(at)), gain(start, tried, stop).argmax(axis=1)]
    return edges
