"""A series' own time axis, and the evenly spaced series that has the same changes."""

from typing import NamedTuple

import numpy as np

from jodest.changepoint.robust import preprocessing
from jodest.changepoint.robust.lines import Lines, fit_lines
from jodest.changepoint.series import Series, chunks
from jodest.core import Array, Caveat, Floats

_DAY = 86_400.0
_WEEK, _YEAR = 7 * _DAY, 365.2425 * _DAY
_SHORTEST_MONTH = 27.5 * _DAY
_JITTER = 0.1
"""Of a step. Less is a clock change or a late reading, and no gap."""
_LONGEST_HOLIDAY = 3
"""In trading days, from one row to the next."""
_TRADING_WEEK, _TRADING_YEAR = 5, 252
_MOST_BLOCKS = 400
_OWN_SLOPE, _BRIEF = 4.0, 10
"""Standard errors; and twice as many for a line of ten blocks, since noise offers many that short."""
_COEFFICIENTS = 1 - np.r_[0.75 ** np.arange(17), 1e-4]
"""The φ of noise in real time that are tried, from white noise to a random walk."""
_LIKELY = 2.0
"""The log-likelihood by which the largest φ that the data allow may fall short of the best."""
_MOST_FITTED, _LONG_GAP, _MOST_LONG_GAPS = 2048, 10, 3
"""φ is fitted to this many values, with a free step at the longest few gaps of this many steps or more."""
_BRIDGED = 0.4
"""The share of a line's span at which one gap decides its slope."""
_RIDGE = 1e-10
"""Keeps the products positive definite where a row repeats others, or is all zeros."""
_PERSISTENT = 0.5
"""Below this coefficient a gap adds at most a third to the variance of the next innovation."""
_REPEATED = Caveat(
    "repeated_times",
    "Some rows share a timestamp, and were taken in the order sent. If the table holds several series, name "
    "the column that tells them apart in `group_column`.",
)


class TimeAxis(NamedTuple):
    """Times in units of the usual step between values."""

    ticks: Array | None
    """Of each observed value, before `step` divides them; None where the spacing is even."""
    step: float
    rows_per_step: float
    """In the series as sent."""
    calendar: tuple[float, ...]
    """The periods of a day, a week and a year, where the times are dates."""
    warnings: list[Caveat]

    def at(self, splits: Array | slice) -> Floats:
        """The time of those values."""
        if self.ticks is not None:
            return np.asarray((self.ticks[splits] - self.ticks[0]) / self.step)
        return np.arange(splits.start, splits.stop, 1.0) if isinstance(splits, slice) else splits * 1.0


EVEN = TimeAxis(None, 1.0, 1.0, (), [])


def time_axis(series: Series) -> TimeAxis:
    """Calendar months and trading days count as even steps."""
    ticks, periods, warnings = series.positions, np.empty(0), []
    if series.times is not None and series.times[-1] > series.times[0]:
        ticks, periods = series.times, np.array([_DAY, _WEEK, _YEAR] if series.dated else [])
        if series.dated:
            ticks, periods = _in_calendar_units(ticks) or (ticks, periods)
        if series.positions is not None:
            ticks = ticks[series.positions]
        if len(firsts := np.flatnonzero(np.r_[True, ticks[1:] > ticks[:-1]])) < len(ticks):
            # Rows that share a time are spread evenly up to the next.
            after = ticks[-1] + ((ticks[-1] - ticks[0]) / len(firsts) or 1.0)
            ticks = np.interp(np.arange(len(ticks)), np.r_[firsts, len(ticks)], np.r_[ticks[firsts], after])
            warnings.append(_REPEATED)
    if ticks is None:
        return EVEN
    at = preprocessing.sampled(len(ticks) - 1)
    step = float(np.median(ticks[at + 1] - ticks[at]))
    rows = (
        1.0 if series.positions is None else float(np.median(series.positions[at + 1] - series.positions[at]))
    )
    even = all(
        np.abs((ticks[1:][part] - ticks[part]) / step - 1).max() < _JITTER for part in chunks(len(ticks) - 1)
    )
    return TimeAxis(None if even else ticks, step, rows, tuple(periods / step), warnings)


def _in_calendar_units(seconds: Floats) -> tuple[Floats, Floats] | None:
    """Months or trading days, and the calendar's periods in them."""
    steps = np.diff(seconds)
    shortest = steps[steps > 0].min()
    if shortest >= _SHORTEST_MONTH:
        months = (seconds - seconds[0]) / (_YEAR / 12)
        whole = np.round(months)
        return (whole, np.array([12.0])) if np.abs(months - whole).max() < 2 * _JITTER else None
    days = (seconds - seconds[0]) / _DAY
    whole = np.round(days).astype(np.int64)
    if np.abs(days - whole).max() > _JITTER or whole[-1] < 2 * 7:
        return None
    # The weekend is whichever days never occur, so that neither the time zone nor the country matters.
    worked = np.bincount(whole % 7, minlength=7) > 0
    if not _TRADING_WEEK <= (week := int(worked.sum())) < 7 or np.median(np.diff(whole)) > 1:
        return None
    moves = np.diff(whole // 7 * week + np.cumsum(worked)[whole % 7])
    ticks = np.r_[0.0, np.cumsum(np.where(moves <= _LONGEST_HOLIDAY, np.minimum(moves, 1), moves))]
    return ticks, np.array([week, _YEAR / _DAY * ticks[-1] / whole[-1]])


def autoregressions(columns: Floats, time: Floats) -> Floats:
    """For each φ, the Cholesky factor of the inner products of these rows in AR(1) noise at those times.

    Its diagonal holds the norm of each row that the earlier ones leave. The innovations are scaled by the
    geometric mean of their deviations, so that the likelihoods of different φ compare.
    """
    decay = _COEFFICIENTS[:, None] ** np.r_[np.inf, np.maximum(np.diff(time), _JITTER)]
    white = columns - decay[:, None] * np.roll(columns, 1, axis=1)
    logs = np.log1p(-decay * decay)
    white *= np.exp((logs.mean(axis=1, keepdims=True) - logs) / 2)[:, None]
    products, diagonal = white @ white.mT, np.arange(len(columns))
    products[:, diagonal, diagonal] += _RIDGE * (products[:, diagonal, diagonal] + _RIDGE * len(time))
    return np.asarray(np.linalg.cholesky(products))


def _persistence(values: Floats, time: Floats) -> tuple[float, float]:
    """The largest φ that the restricted likelihood allows about a line, and the variance of an innovation."""
    gaps = np.diff(time)
    longest = np.argsort(gaps)[-min(_MOST_LONG_GAPS, len(gaps) // _LONG_GAP + 1) :]
    steps = time > time[longest[gaps[longest] >= _LONG_GAP], None]
    scale = float(np.ptp(values)) or 1.0
    columns = np.vstack([np.ones(len(time)), time / time[-1], steps, (values - values.mean()) / scale])
    norms = np.log(autoregressions(columns, time).diagonal(axis1=1, axis2=2))
    likelihood = -norms[:, :-1].sum(axis=1) - (len(time) - len(columns) + 1) * norms[:, -1]
    at = np.flatnonzero(likelihood > likelihood.max() - _LIKELY)[-1]
    phi = float(_COEFFICIENTS[at])
    per_step = np.log((1 - phi**2) / (1 - phi ** (2 * np.maximum(gaps, _JITTER)))).mean()
    return phi, float(scale**2 * np.exp(2 * norms[at, -1] + per_step) / len(time))


def make_even(values: Floats, axis: TimeAxis, floor: Floats, out: Floats) -> None:
    """Writes the series that even spacing would have given: neither trend nor drift makes a step of a gap."""
    n, at = len(values), preprocessing.sampled(len(values) - 1)
    edges = preprocessing.block_edges(n, _MOST_BLOCKS)
    rough = np.full(
        len(edges) - 1, np.median((values[at + 1] - values[at]) / (axis.at(at + 1) - axis.at(at)))
    )
    _subtract_trend(values, axis, edges, rough, 0.0, out)
    preprocessing.despike(out[None], floor)
    blocks, times = preprocessing.block_means(out, edges), np.zeros(len(rough))
    for part in chunks(n):
        times += np.bincount(_block_of(edges, part), axis.at(part), len(times)) / np.diff(edges)
    phi, variance = _persistence(out[:_MOST_FITTED], axis.at(slice(0, min(n, _MOST_FITTED))))
    phi = max(min(phi, preprocessing.coefficient_bound(out[None], n // len(at))[0]), 0.0)
    scale = float(np.ptp(blocks)) or 1.0
    lines = fit_lines((blocks - blocks[0])[None] / scale, floor / scale**2 + 1e-12, times)
    slopes, information = _pooled_slopes(lines, times, int(edges[1]), phi, variance / scale**2)
    slopes = rough + scale * slopes

    _subtract_trend(values, axis, edges, slopes, 1.0, out)
    move = preprocessing.quantile(np.abs(out[at + 1] - out[at] - slopes[_block_at(edges, at)]), 0.5)[0]
    if phi <= _PERSISTENT:
        return
    # A move across a gap is shrunk to the variance of any other, and the correction fades as the noise does.
    drift = np.zeros(1)
    for part in chunks(n - 1):
        gaps = np.maximum(np.diff(axis.at(both := slice(part.start, part.stop + 1))), 1.0)
        moves = np.diff(out[both]) - slopes[_block_of(edges, part)]
        moves[0] += drift[-1]
        widening = np.sqrt((1 - phi**gaps) / (1 - phi) + (gaps - 1) ** 2 / information)
        moves = preprocessing.clipped(moves, preprocessing.SPIKE * move * widening)  # The rest is no drift.
        drift = np.r_[drift[-1], moves * (1 / widening - 1)]
        preprocessing.accumulate(drift, np.array([phi]))
        out[1:][part] += drift[1:]


def _pooled_slopes(
    lines: Lines, times: Floats, width: int, phi: float, variance: float
) -> tuple[Floats, float]:
    """The lines' common slope, but for those that clearly have their own, since a gap magnifies a slope's
    error; and the common slope's information, for innovations of variance 1."""
    counts, firsts = np.diff(lines.edges), lines.edges[:-1]
    offsets = times - np.repeat(preprocessing.block_means(times, lines.edges), counts)
    information = (1 - phi) ** 2 * width * np.add.reduceat(offsets**2, firsts) + phi * width * counts
    gaps = np.diff(times, prepend=0.0)
    gaps[firsts] = 0.0
    # A lesser line that is mostly one gap only joins the levels on its two sides.
    bridges = np.maximum.reduceat(gaps, firsts) > _BRIDGED * np.add.reduceat(gaps, firsts)
    information[bridges & (2 * counts < counts.sum()) & (counts < counts.max())] = 0.0
    slopes = lines.slopes[0, firsts]
    common = slopes @ information / information.sum()
    own = (slopes - common) ** 2 * information > _OWN_SLOPE**2 * (1 + _BRIEF / counts) ** 2 * variance
    return np.repeat(np.where(own, slopes, common), counts), float(information.sum())


def _block_at(edges: Array, at: Array) -> Array:
    return np.asarray(np.minimum(at // edges[1], len(edges) - 2))


def _block_of(edges: Array, part: slice) -> Array:
    return _block_at(edges, np.arange(part.start, part.stop))


def _subtract_trend(
    values: Floats, axis: TimeAxis, edges: Array, slopes: Floats, kept: float, out: Floats
) -> None:
    """Takes out the rise that each block's slope gives, but for `kept` steps of it from value to value."""
    out[0], risen = values[0], 0.0
    for part in chunks(len(values) - 1):
        gaps = np.diff(axis.at(slice(part.start, part.stop + 1)))
        rises = risen + np.cumsum(slopes[_block_of(edges, part)] * (gaps - kept))
        out[1:][part], risen = values[1:][part] - rises, rises[-1]
