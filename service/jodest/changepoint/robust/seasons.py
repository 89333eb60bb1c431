"""Finds a pattern that repeats every so many values, such as a week's or a year's, and takes it out.

It is fitted to the moves from one value to the next, which a trend or a step hardly disturbs.
"""

import numpy as np

from jodest.changepoint.robust.cleaning import quantile, sampled
from jodest.core import Array, Floats

_FEWEST_CYCLES = 3
_SEARCHED = 8192
"""The period is sought in this many values at the end of the series."""
_MOST_SIZES = 16


def seasonal_part(series: Floats) -> tuple[Floats, int] | None:
    """The pattern at each time, and its period."""
    period = _period(np.diff(series[-_SEARCHED:]))
    if period is None:
        return None
    moves = np.diff(series)
    moves -= _clipped(moves, 4.0).mean()
    pattern, size = _phase_means(_clipped(moves, 4.0), period), np.ones(len(moves))
    for _ in range(3):
        fitted = size * np.resize(pattern, len(moves))
        tamed = fitted + _clipped(moves - fitted, 2.5)
        pattern = _phase_means(tamed * size, period) / np.mean(size**2)
        size = _size(tamed, np.resize(pattern, len(moves)), period)
    shape = np.cumsum(np.r_[0.0, pattern[:-1]])
    return np.r_[size[0], size] * np.resize(shape - shape.mean(), len(series)), period


def _clipped(moves: Floats, reach: float) -> Floats:
    limit = reach * quantile(np.abs(moves[sampled(len(moves))]), 0.9)
    return np.asarray(np.clip(moves, -limit, limit))


def _phase_means(moves: Floats, period: int) -> Floats:
    """Centred, so that the pattern returns to its start."""
    cycles, rest = divmod(len(moves), period)
    sums = moves[: cycles * period].reshape(cycles, period).sum(axis=0)
    sums[:rest] += moves[cycles * period :]
    means = sums / (cycles + (np.arange(period) < rest))
    return np.asarray(means - means.mean())


def _size(moves: Floats, pattern: Floats, period: int) -> Floats:
    """How strong the pattern is at each time, since it often grows with the level."""
    parts = min(max(len(moves) // (2 * period), 1), _MOST_SIZES)
    edges: Array = np.linspace(0, len(moves), parts + 1).astype(np.int64)
    seen, expected = (np.add.reduceat(part * pattern, edges[:-1]) for part in (moves, pattern))
    sizes = (seen + 1e-300) / (expected + 1e-300)
    return np.asarray(np.interp(np.arange(len(moves)), (edges[:-1] + edges[1:]) / 2, sizes))


def _period(moves: Floats) -> int | None:
    """Of the lags at which the moves most resemble themselves, the one whose pattern best pays for itself."""
    n = len(moves)
    moves = _clipped(moves - quantile(moves, 0.5), 2.0)
    moves -= moves.mean()
    total = moves @ moves
    if n < 5 * _FEWEST_CYCLES or not total > 0:
        return None
    likeness = np.fft.irfft(np.abs(np.fft.rfft(moves, 2 * n)) ** 2)[: (n + 1) // _FEWEST_CYCLES + 1] / total
    lags = 2 + np.argsort(-likeness[2:])[:6]
    best, period = np.log(n) + 6, None
    for lag in lags[likeness[lags] > 0.2]:
        explained = min(np.mean(_phase_means(moves, lag) ** 2) * n / total, 1 - 1e-9)
        # An F statistic's log-likelihood, less what each free phase would gain by chance, and more.
        worth = -(n - lag) / 2 * np.log1p(-explained) - 1.3 * lag
        if worth > best and explained > 0.2:
            best, period = worth, int(lag)
    return period
