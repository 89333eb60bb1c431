"""Finds cycles and takes them out: repeating patterns, the calendar's periods, and lines in the spectrum."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jodest.changepoint.robust.preprocessing import (
    ROUNDING,
    TINY,
    block_edges,
    block_means,
    clipped,
    despike,
    detrend,
    lag_coefficient,
    mean_of,
    quantile,
    range_of,
    sampled,
    whiten,
)
from jodest.changepoint.robust.timeaxis import TimeAxis, autoregressions
from jodest.changepoint.segmentation import threshold
from jodest.changepoint.series import CHUNK, chunks, differences
from jodest.core import Array, Floats

_SEARCHED = 8192
"""A pattern's period is sought in this many values at the end, and a wave in this many block means."""
_SPARSEST = 3
"""Steps of time for each value, beyond which too little is observed to interpolate."""
_CLIPPED_SHARE = 0.9
_SEARCH_REACH, _FIT_REACH, _SPIKE_REACH = 2.0, 2.5, 4.0
"""Times the 90% point of the sizes, at which moves are clipped so that a spike or a step makes no cycle."""
_PHASE_PENALTY, _PERIOD_PENALTY = 1.3, 6.0
"""The log-likelihood that each free coefficient must gain, and a period too, beside log n."""

_FEWEST_PATTERNS, _FEWEST_MOVES = 3, 15
_TRIED_LAGS, _LEAST_LIKENESS = 6, 0.2
_MOST_AMPLITUDES = 16

_FEWEST_WAVES, _SHORTEST_WAVY, _MOST_LINES = 2.8, 24, 12
_PADDING, _BAND = 4, 8
_BESIDE = np.array([[-2], [-1], [1], [2]])
"""The bands that a peak's sharpness is measured against."""
_NEAR, _WIDE = 3, 12
"""The frequencies on each side that a line's background is read from."""
_LINE_PENALTY, _HARMONIC_POWER = 11.0, 7.0
"""A line needs 2·log n + 11 times the background's power. Harmonics of one already found are few."""
_SCREENED_SHARE = 0.6

_STEP_RATE = 0.01
_FEWEST_CALENDAR_CYCLES, _MOST_HARMONICS, _CALENDAR_BLOCKS = 1.9, 6, 1024


class Cycle(NamedTuple):
    """One cycle, or a family of harmonics."""

    period: float
    """In steps of time."""
    size: float
    """Its standard deviation."""
    absorbed: float = 0.0
    """The variance of the noise that its fit took with it, where no calibration allows for that."""


def _tamed(moves: Floats, reach: float) -> Floats:
    sample = moves.take(sampled(moves.shape[-1]), axis=-1)
    return clipped(moves, reach * quantile(np.abs(sample), _CLIPPED_SHARE))


def may_have_cycles(rows: Floats) -> Array:
    """The rows of an evenly spaced batch in which `remove_cycles` could find any without a calendar."""
    waves = _peaks(_whitened(_wave_blocks(rows))[0])[1] if rows.shape[1] >= _SHORTEST_WAVY else False
    return np.flatnonzero((_periods(differences(rows[:, -_SEARCHED:])) > 0) | waves)


def remove_cycles(values: Floats, axis: TimeAxis) -> list[Cycle]:
    """Subtracts them in place."""
    dense = axis.at(np.array([len(values) - 1]))[0] < _SPARSEST * len(values)
    cycles = [_remove_pattern(values, axis)] if dense else []
    cycles += [_remove_calendar_cycle(values, axis, period) for period in axis.calendar]
    cycles += [_remove_waves(values, axis)] if dense and len(values) >= _SHORTEST_WAVY else []
    return [cycle for cycle in cycles if cycle]


def _through_gaps(find: Callable[[Floats], Floats | None], values: Floats, time: Floats) -> Floats | None:
    """What `find` sees in the series at whole times. Its gaps are filled with the cycle as that emerges."""
    time = time - time[0]
    grid, part = np.arange(round(time[-1]) + 1.0), None
    if len(grid) == len(time) and np.array_equal(grid, time):
        return find(values)
    filled, seen = np.interp(grid, time, values), np.zeros(len(values))
    for _ in range(_MOST_HARMONICS):
        if (found := find(filled)) is None:
            break
        part, seen = found, np.interp(time, grid, found)
        filled = np.interp(grid, time, values - seen) + part
    return None if part is None else seen


def _remove_pattern(values: Floats, axis: TimeAxis) -> Cycle | None:
    """A pattern of any shape that repeats every so many steps. A long series is fitted piece by piece."""
    n = len(values)
    time = axis.at(tail := slice(max(n - _SEARCHED, 0), n))
    recent = np.interp(np.arange(max(time[0], time[-1] - _SEARCHED), time[-1] + 0.5), time, values[tail])
    if not (period := int(_periods(differences(recent)[None])[0])):
        return None
    squares, pieces = 0.0, -(-n // (2 * CHUNK))
    for piece in chunks(n, -(-n // pieces)):
        time = axis.at(piece)
        if time[-1] - time[0] < 2 * _SPARSEST * len(time):
            part = _through_gaps(lambda even: _pattern(even, period), values[piece], time)
            if part is not None:
                values[piece] -= part
                squares += float(part @ part)
    return Cycle(period, (squares / n) ** 0.5)


def _pattern(series: Floats, period: int) -> Floats | None:
    """It is fitted to the moves from one value to the next, which a trend or a step hardly disturbs."""
    if len(series) < 2 * period:
        return None
    moves = differences(series)
    moves -= _tamed(moves, _SPIKE_REACH).mean()
    pattern, size = _phase_means(_tamed(moves, _SPIKE_REACH), period), np.ones(len(moves))
    for _ in range(3):
        fitted = size * np.resize(pattern, len(moves))
        tamed = fitted + _tamed(moves - fitted, _FIT_REACH)
        pattern = _phase_means(tamed * size, period) / (np.mean(size**2) + TINY)
        size = _amplitudes(tamed, np.resize(pattern, len(moves)), period)
    shape = np.cumsum(np.r_[0.0, pattern[:-1]])
    return np.asarray(np.r_[size[0], size] * np.resize(shape - shape.mean(), len(series)))


def _phase_means(moves: Floats, period: int) -> Floats:
    """Centred, so that the pattern returns to its start."""
    cycles, rest = divmod(len(moves), period)
    sums = moves[: cycles * period].reshape(cycles, period).sum(axis=0)
    sums[:rest] += moves[cycles * period :]
    means = sums / (cycles + (np.arange(period) < rest))
    return np.asarray(means - means.mean())


def _amplitudes(moves: Floats, pattern: Floats, period: int) -> Floats:
    """How strong the pattern is at each time, since it often grows with the level."""
    parts = min(max(len(moves) // (2 * period), 1), _MOST_AMPLITUDES)
    edges: Array = np.linspace(0, len(moves), parts + 1).astype(np.int64)
    seen, expected = (np.add.reduceat(part * pattern, edges[:-1]) for part in (moves, pattern))
    offsets, errors = (seen + TINY) / (expected + TINY) - 1, np.var(moves - pattern) / (expected + TINY)
    # James and Stein's shrinkage, so that a steady pattern is not given the noise's ups and downs.
    sizes = 1 + offsets * max(1 - np.sum(errors) / (offsets @ offsets + 1e-12), 0.0)
    return np.asarray(np.interp(np.arange(len(moves)), (edges[:-1] + edges[1:]) / 2, sizes))


def _periods(moves: Floats) -> Array:
    """Of the lags at which the moves most resemble themselves, the one whose pattern is worth most; or 0."""
    count, n = moves.shape
    periods, best = np.zeros(count, np.int64), np.full(count, np.log(max(n, 1)) + _PERIOD_PENALTY)
    if n < _FEWEST_MOVES:
        return periods
    moves = _tamed(moves - quantile(moves, 0.5), _SEARCH_REACH)
    moves -= mean_of(moves)
    moves /= np.sqrt(np.vecdot(moves, moves))[:, None] + TINY
    size = 1 << (n + n // _FEWEST_PATTERNS).bit_length()
    likeness = np.fft.irfft(_power(moves, size))[:, 2 : (n + 1) // _FEWEST_PATTERNS + 1]
    if not np.count_nonzero(likeness > _LEAST_LIKENESS):
        return periods
    for lags in 2 + np.argsort(-likeness, axis=1)[:, :_TRIED_LAGS].T:
        if not len(rows := np.flatnonzero(likeness[np.arange(count), lags - 2] > _LEAST_LIKENESS)):
            break
        lags = lags[rows]
        cells = (np.arange(n) % lags[:, None] + (starts := np.cumsum(lags) - lags)[:, None]).ravel()
        squares = np.bincount(cells, moves[rows].ravel()) ** 2 / np.bincount(cells)
        explained = np.minimum(np.add.reduceat(squares, starts), 1 - 1e-9)
        # An F statistic's log-likelihood, less what each free phase would gain by chance, and more.
        worth = -(n - lags) / 2 * np.log1p(-explained) - _PHASE_PENALTY * lags
        better = (worth > best[rows]) & (explained > _LEAST_LIKENESS)
        best[rows[better]], periods[rows[better]] = worth[better], lags[better]
    return periods


def _block_times(axis: TimeAxis, edges: Array) -> Floats:
    return (axis.at(edges[:-1]) + axis.at(edges[1:] - 1)) / 2


def _remove_calendar_cycle(values: Floats, axis: TimeAxis, period: float) -> Cycle | None:
    """Harmonic regression at a known period. Two cycles of a step look much like a wave, so the fits hold a
    line, and a step where that pays. The noise is AR(1), or a random walk would seem to have cycles."""
    edges = block_edges(len(values), _CALENDAR_BLOCKS)
    time, n = _block_times(axis, edges), len(edges) - 1
    most = min(int(period / 2 / np.median(differences(time)) + 1e-6), _MOST_HARMONICS, (n - 8) // 2)
    if most < 1 or time[-1] - time[0] + edges[1] < _FEWEST_CALENDAR_CYCLES * period:
        return None
    blocks = block_means(values, edges)[None]
    if period > 8 * _MOST_HARMONICS * edges[1]:  # A fast cycle's peaks would pass for spikes.
        despike(blocks, 0.0)
    y, centred = blocks[0] - blocks.mean(), time - time.mean()
    y -= centred * (centred @ y) / (centred @ centred)
    if (scale := float(np.ptp(y))) <= ROUNDING * np.ptp(blocks):
        return None
    y /= scale

    def waves(at: Floats, harmonics: int) -> Floats:
        """The cosine and the sine of each in turn, as rows."""
        phases = 2 * np.pi / period * np.outer(np.arange(1, harmonics + 1), at)
        return np.stack([np.cos(phases), np.sin(phases)], axis=1).reshape(-1, len(at))

    line, harmonics = np.array([np.ones(n), time / time[-1]]), np.arange(most + 1)
    basis, degrees = waves(time, most), n - 2 * harmonics - 3
    splits = {_best_step(y, line), _best_step(y, np.vstack([line, basis]))}
    fits = [np.vstack([line, *step, basis, y]) for step in ([], *([np.arange(n) >= at] for at in splits))]
    factors = [autoregressions(columns, time / np.median(np.diff(time))) for columns in fits]
    # (fit, φ, harmonics): what is left of y is the rest of its row in the factor.
    left = np.array([np.cumsum(each[:, -1, ::-1] ** 2, axis=1)[:, 2 * most :: -2] for each in factors])
    squares = np.log(left.min(axis=1))
    squares[1:] += 2 * threshold(n, _STEP_RATE) / degrees
    # Bartlett's correction makes the gain of many coefficients in few values half a χ².
    worth = (degrees + harmonics) / 2 * (squares[:, 0].min() - squares.min(axis=0))
    worth -= _PHASE_PENALTY * 2 * harmonics
    if worth[count := int(worth.argmax())] <= _PERIOD_PENALTY:
        return None
    fit = int(squares[:, count].argmin())
    factor, fitted = factors[fit][left[fit, :, count].argmin()], len(fits[fit]) - 1 - 2 * (most - count)
    amplitudes = scale * np.linalg.solve(factor[:fitted, :fitted].T, factor[-1, :fitted])[-2 * count :]
    for part in chunks(len(values), CHUNK // _MOST_HARMONICS):
        values[part] -= amplitudes @ waves(axis.at(part), count)
    absorbed = scale**2 * left[fit, :, count].min() / (n - fitted) * 2 * count / n
    return Cycle(period, float(np.std(amplitudes @ basis[: 2 * count])), float(absorbed))


def _best_step(y: Floats, rows: Floats) -> int:
    """The split at which a step explains the most beside those regressors, by least squares."""
    basis, values, _ = np.linalg.svd(rows.T, full_matrices=False)
    basis = basis[:, values > 1e-6 * values[0]]
    residuals, overlaps = y - basis @ (y @ basis), np.cumsum(basis, axis=0)[:-1]
    norms = np.arange(1, len(y)) - np.vecdot(overlaps, overlaps)
    return 1 + int(np.argmax(np.cumsum(residuals)[:-1] ** 2 / np.maximum(norms, 1e-6)))


def _wave_blocks(rows: Floats) -> Floats:
    """Faster cycles than these blocks hold average out when a long series is scored."""
    blocks = block_means(rows, block_edges(rows.shape[1], _SEARCHED))
    middle = quantile(blocks, 0.5)
    return _tamed(blocks - middle, 2 * _SPIKE_REACH)


def _remove_waves(values: Floats, axis: TimeAxis) -> Cycle | None:
    """Smooth cycles of any period that repeat about three times or more."""
    edges = block_edges(len(values), _SEARCHED)
    time, periods = _block_times(axis, edges), []

    def find(blocks: Floats) -> Floats | None:
        total, strongest, period = np.zeros(len(blocks)), 0.0, None
        for _ in range(_MOST_LINES):
            if (line := _strongest_line(blocks - total, period)) is None:
                break
            total += line[1]
            if line[1].std() > strongest:
                strongest, period = line[1].std(), 1 / line[0]
        periods.extend([period * edges[1]] if period else [])
        return total if period else None

    even = np.arange(len(time), dtype=np.float64)
    total = _through_gaps(
        find, _wave_blocks(values[None])[0], even if axis.ticks is None else time / edges[1]
    )
    if total is None:
        return None
    for part in chunks(len(values)):
        values[part] -= np.interp(axis.at(part), time, total)
    return Cycle(periods[-1], float(total.std()))


def _power(white: Floats, size: int) -> Floats:
    spectrum = np.fft.rfft(white, size)
    return np.asarray(spectrum.real**2 + spectrum.imag**2)


def _whitened(rows: Floats) -> tuple[Floats, Floats]:
    """The AR(1) innovations, clipped, and their coefficient. Rounding error alone gives zeros."""
    residuals = detrend(rows)
    phi = np.minimum(np.maximum(lag_coefficient(residuals), 0.0), 1.0)[:, None]
    white = whiten(residuals, phi)
    white = _tamed(white - mean_of(white), _SPIKE_REACH)
    return white * (range_of(white) > ROUNDING * range_of(rows)), phi


def _peaks(white: Floats) -> tuple[Floats, Array]:
    """The frequencies of the tallest peak and of the sharpest, and whether either could be a line."""
    n = white.shape[1]
    size, band = 1 << (_PADDING * n // 2).bit_length(), _BAND * _PADDING
    power, first = _power(white, size), int(_FEWEST_WAVES * size / n)
    edges = np.arange(0, power.shape[1], band)
    edges[-1] = power.shape[1]
    bands, counts = block_means(power, edges), differences(edges)
    beside = bands.take(np.arange(len(counts)) + _BESIDE, axis=1, mode="clip")
    around = (np.add.reduce(beside, 1) / len(_BESIDE) + TINY).repeat(counts, axis=1)
    sharpness, level = (power / around)[:, first:], quantile(power, 0.5)[:, 0] / math.log(2)
    both = np.array([power[:, first:] / (level[:, None] + TINY), sharpness])
    promising = np.maximum.reduce(both, (0, 2)) > _SCREENED_SHARE * (2 * math.log(n) + _LINE_PENALTY)
    return (first + both.argmax(axis=2).T) / size, promising


def _turns(frequency: float, first: float, count: int) -> Array:
    """exp(2πj·frequency·t) for that many t from `first` on, as products of two short tables."""
    side = math.isqrt(count) + 1
    phases = 2j * np.pi * frequency * np.arange(side)
    return np.outer(np.exp(phases * side + 2j * np.pi * frequency * first), np.exp(phases)).ravel()[:count]


def _strongest_line(series: Floats, period: float | None) -> tuple[float, Floats] | None:
    n, ((white,), (phi,)) = len(series), _whitened(series[None])
    (peaks,), (promising,) = _peaks(white[None])
    if not (promising or (period and white.any())):
        return None
    for peak in dict.fromkeys(peaks):
        frequency, wave = _fit_wave(white, peak)
        order = frequency * (period or 0)
        harmonic = period is not None and order > 0.5 and abs(order - round(order)) < 0.5 * period / n
        needed = _HARMONIC_POWER if harmonic else 2 * np.log(n) + _LINE_PENALTY
        power = abs(white @ _turns(-frequency, 0, n)) ** 2
        if frequency * n >= _FEWEST_WAVES and power > needed * _background(white - wave.real, frequency):
            return frequency, (wave / (1 - phi * np.exp(-2j * np.pi * frequency))).real
    return None


def _fit_wave(white: Floats, frequency: float) -> tuple[float, Array]:
    """The least-squares complex wave, its frequency refined by Gauss–Newton steps."""
    n = len(white)
    time = np.arange(n) - (n - 1) / 2
    for step in range(3):
        turn = _turns(frequency, time[0], n)
        columns = np.stack([turn.real, -turn.imag])
        amplitude = complex(*np.linalg.lstsq(columns @ columns.T, columns @ white, rcond=1e-3)[0])
        wave = amplitude * turn
        if step < 2:
            slope = -2 * np.pi * time * wave.imag
            shift = slope @ (white - wave.real) / (slope @ slope + TINY)
            frequency = min(frequency + float(clipped(shift, 1 / (_PADDING * n))), 0.5)
    return frequency, wave


def _background(rest: Floats, frequency: float) -> float:
    """The noise's power at a frequency: the larger of a near and a wide view, as it may rise steeply."""
    power, centre = _power(rest, len(rest)), round(frequency * len(rest))
    near, wide = (power[max(centre - reach, 1) : centre + reach + 1] for reach in (_NEAR, _WIDE))
    return float(max(near.mean(), np.median(wide) / np.log(2)))
