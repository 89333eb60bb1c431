"""Finds smooth cycles of any period that repeat at least three times, as lines in the spectrum."""

import numpy as np

from jodest.changepoint.robust.cleaning import despike, quantile
from jodest.changepoint.robust.filters import block_means, detrend, lag_coefficient, whiten
from jodest.core import Array, Floats

_FEWEST_CYCLES = 2.8
_MOST_LINES = 12
_SHORTEST = 24
_LONGEST = 8192
"""A longer series is searched in block means: faster cycles average out when it is scored."""
_PADDING = 4
_NEIGHBOURS = 12


def wavy_part(series: Floats) -> tuple[Floats, float] | None:
    """The sum of the waves at each time, and the period of the strongest."""
    if len(series) < _SHORTEST:
        return None
    width = -(-len(series) // _LONGEST)
    blocks = despike(block_means(series, width)[None], np.zeros((1, 1)), keep_size=True)[0]
    blocks -= blocks[0]
    total, strongest, period = np.zeros(len(blocks)), 0.0, None
    for _ in range(_MOST_LINES):
        line = _strongest_line(blocks - total, period)
        if line is None:
            break
        frequency, wave = line
        total += wave
        if wave.std() > strongest:
            strongest, period = wave.std(), 1 / frequency
    if period is None:
        return None
    centres = width * np.arange(len(blocks)) + (width - 1) / 2
    return np.interp(np.arange(len(series)), centres, total), period * width


def _power(white: Floats, padding: int = 1) -> Floats:
    return np.abs(np.fft.rfft(white, padding * len(white))) ** 2


def _strongest_line(series: Floats, period: float | None) -> tuple[float, Floats] | None:
    n, residuals = len(series), detrend(series)
    phi = np.clip(lag_coefficient(residuals), 0.0, 1.0)
    white = whiten(residuals, phi)
    # A spike or a step would raise the whole spectrum, and hide the lines in it.
    reach = 4 * quantile(np.abs(white), 0.9)
    white = np.clip(white - white.mean(), -reach, reach)
    power, first = _power(white, _PADDING), int(_FEWEST_CYCLES * _PADDING)
    if not power.max() > 1e-20 * n * np.ptp(series) ** 2:
        return None

    # The tallest peak may be a hump of the noise, so the sharpest is tried too.
    bands = np.add.reduceat(power, np.arange(0, len(power), 8 * _PADDING))
    around = np.convolve(np.pad(bands, 2, "edge"), [1, 1, 0, 1, 1], "valid").repeat(8 * _PADDING)[
        : len(power)
    ]
    for peak in dict.fromkeys(
        first + int(curve[first:].argmax()) for curve in (power, power / (around + 1e-300))
    ):
        frequency, wave = _fit(white, peak / (_PADDING * n))
        if frequency * n < _FEWEST_CYCLES:
            continue
        # Harmonics of a cycle already found are few, so less is asked of them.
        order = frequency * (period or 0)
        harmonic = period is not None and order > 0.5 and abs(order - round(order)) < 0.5 * period / n
        if power[peak] > (7 if harmonic else 2 * np.log(n) + 11) * _background(white - wave.real, frequency):
            gain = 1 - phi * np.exp(-2j * np.pi * frequency)
            return frequency, (wave / gain).real
    return None


def _fit(white: Floats, frequency: float) -> tuple[float, Array]:
    """The least-squares complex wave, its frequency refined by Gauss–Newton steps."""
    n = len(white)
    time = np.arange(n) - (n - 1) / 2
    for step in range(3):
        turn = np.exp(2j * np.pi * frequency * time)
        columns = np.stack([turn.real, -turn.imag])
        amplitude = complex(*np.linalg.lstsq(columns @ columns.T, columns @ white, rcond=1e-3)[0])
        wave = amplitude * turn
        if step < 2:
            slope = -2 * np.pi * time * wave.imag
            shift = slope @ (white - wave.real) / (slope @ slope + 1e-300)
            frequency = min(frequency + float(np.clip(shift, -0.25 / n, 0.25 / n)), 0.5)
    return frequency, wave


def _background(rest: Floats, frequency: float) -> float:
    """The noise's power at a frequency: the larger of a near and a wide view, as it may rise steeply."""
    power, centre = _power(rest), round(frequency * len(rest))
    near = power[max(centre - 3, 1) : centre + 4]
    wide = power[max(centre - _NEIGHBOURS, 1) : centre + _NEIGHBOURS + 1]
    return float(max(near.mean(), np.median(wide) / np.log(2)))
