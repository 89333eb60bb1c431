"""Removes impulses, and tones including DC, from each row of samples.

An impulse stands out from the samples on both sides of it, and a tone from the frequencies on both sides.
Both are found by an order-statistic CFAR test (Rohling, "Radar CFAR Thresholding in Clutter and Multiple
Target Situations", 1983) that takes the greater of the two sides. An echo raises at least one side, so it
passes however strong it is. Impulses are set to zero. Tones are fitted by least squares, each in turn given
the others, and subtracted.
"""

import math

import numpy as np
import scipy.fft

from jodest._fastmath import HUGE, TINY, power
from jodest._jit import allocating_kernel, inlined
from jodest.core import Array, Floats

ANY_TONE, STEADY_TONE, NO_TONE = 0, 1, 2
"""What may be removed at a frequency. Where an echo is itself a tone, an interferer must last longer."""

WINDOW = 24
"""The most samples or frequencies on each side that a candidate is compared with."""
# Over the median of each side, which is 0.69 of the mean power: noise passes about once in 10⁴ tries.
_OVER_SIDES = 16.0
# Over the row's mean power. A weaker impulse adds too little to any one echo to matter.
_OVER_MEAN = 9.0
# Over the row's mean power, for the samples beside an impulse.
_RINGING = 1.5
# Each pass drops the samples that the last one's mean showed to be impulses.
_TRIMMING_PASSES = 4
_MAX_TONES = 12
_MAX_SWEEPS = 12
# A fit has settled once a step moves less than this much of the noise's power per sample.
_SETTLED = 0.3
# A peak that has fallen by this factor since the spectrum was taken was a fitted tone's sidelobe.
_SIDELOBE = 4.0
# A tone is steady if it is near its mean amplitude in this many of the row's equal parts.
_PARTS, _STEADY_PARTS = 8, 5
LONGEST_TONE_PULSE = 0.5
"""A tone pulse that fills at most this share of the frame is far from its mean in nearly every part."""
# Below this share of the row's energy, what is left is rounding error.
_ROUNDING = 1e-13


def excise(
    rows: Array, window: int, tone_rule: Array, real: bool, cut_echoes: bool
) -> tuple[Array, Array | None]:
    """Cleans complex `rows` in place. Returns which samples were kept and, if nothing changed, the rows'
    unitary transforms.

    `window` is how many samples on each side an impulse must stand out from; 0 keeps every sample. With
    `cut_echoes`, strong samples that reach an end of the row may be an echo's, and are kept.
    """
    # A real sample's power has one degree of freedom, so noise reaches twice as far above its mean.
    margin = 2.0 if real else 1.0
    kept = np.ones(rows.shape, bool)
    blanked = _find_impulses(rows, window, margin, cut_echoes, kept) if window else 0
    spectra = scipy.fft.fft(rows * kept if blanked else rows, norm="ortho")
    tones = _subtract_tones(rows, spectra, kept, tone_rule)
    if tones and window:
        # Strong tones hide impulses, so they are looked for again.
        blanked = _find_impulses(rows, window, margin, cut_echoes, kept)
    if blanked:
        rows *= kept
    return kept, None if blanked or tones else spectra


@inlined
def _stands_out(powers: Floats, k: int, window: int, least: float, circular: bool) -> bool:
    """Whether the median of the `window` powers on each side of k is under `least`."""
    count = len(powers)
    for start, stop in ((k - window, k), (k + 1, k + 1 + window)):
        inside, above = powers[max(start, 0) : stop], 0
        for j in range(len(inside)):
            above += inside[j] >= least
        beyond = max(-start, stop - count, 0) * circular
        for j in range(beyond):
            above += powers[-1 - j if start < 0 else j] >= least
        if 2 * above > len(inside) + beyond:
            return False
    return True


@allocating_kernel
def _find_impulses(rows: Array, window: int, margin: float, cut_echoes: bool, kept: Array) -> int:
    powers, found = np.empty(rows.shape[1]), 0
    for r in range(len(rows)):
        limit, counted = HUGE, -1
        for k in range(len(powers)):
            powers[k] = power(rows[r, k])
        for _ in range(_TRIMMING_PASSES):
            total, count = 0.0, 0
            for k in range(len(powers)):
                total += powers[k] if powers[k] <= limit else 0.0
                count += powers[k] <= limit
            if count == counted:
                break
            limit, counted = margin * _OVER_MEAN * total / count, count
        kept[r] = True
        first, end = 0, len(powers)
        if cut_echoes:
            first, end = _run(powers, window, limit / 4), end - _run(powers[::-1], window, limit / 4)
        for k in range(first, end):
            if powers[k] > limit and _stands_out(
                powers, k, window, powers[k] / (margin * _OVER_SIDES), False
            ):
                _blank(powers, k, window, limit / (margin * _OVER_MEAN) + TINY, kept[r])
                found += 1
    return found


@inlined
def _run(powers: Floats, window: int, limit: float) -> int:
    """The length of the longest start of the row, within `window`, that is mostly above `limit`."""
    above = length = 0
    for k in range(window):
        above += powers[k] > limit
        length = k + 1 if 2 * above > k + 1 else length
    return length


@inlined
def _blank(powers: Floats, k: int, window: int, mean: float, kept: Array) -> None:
    """Blanks sample k, and its ringing if it came through a filter. That falls as 1/distance at the slowest,
    and on each side it is taken to end where its power's excess has added up to the most."""
    kept[k], reach = False, int(min(math.sqrt(powers[k] / mean) / 2, window))
    for side in (-1, 1):
        excess = most = 0.0
        end = 0
        for step in range(1, min(reach, k if side < 0 else len(powers) - 1 - k) + 1):
            excess += min(powers[k + side * step] / mean, _OVER_MEAN) - _RINGING
            if excess > most:
                most, end = excess, step
        for step in range(1, end + 1):
            kept[k + side * step] = False


@allocating_kernel
def _subtract_tones(rows: Array, spectra: Array, kept: Array, tone_rule: Array) -> int:
    """Takes the spectrum's peaks from the highest down. One that a fitted tone's sidelobes explain is gone
    from the row by the time its turn comes."""
    samples, found = rows.shape[1], 0
    # Real and imaginary parts lie apart in `row` and `phasors`, so that the loops vectorise.
    row, phasors = np.empty((2, samples)), np.empty((_MAX_TONES, 2, samples))
    powers, peaks, weights = np.empty(samples), np.empty(samples), np.empty(samples)
    frequencies, amplitudes = np.empty(_MAX_TONES), np.empty(_MAX_TONES, np.complex128)
    for r in range(len(rows)):
        if not _find_peaks(spectra[r], tone_rule, powers, peaks):
            continue
        for k in range(samples):
            row[0, k], row[1, k], weights[k] = rows[r, k].real, rows[r, k].imag, kept[r, k]
        tones = 0
        for _ in range(2 * _MAX_TONES):
            k = int(np.argmax(peaks))
            if peaks[k] == 0 or tones == _MAX_TONES:
                break
            peaks[k], frequencies[tones] = 0.0, _interpolated_frequency(spectra[r], k)
            _set_phasor(frequencies[tones], phasors[tones])
            steady, amplitude = _steadiness(row, weights, phasors[tones])
            is_sidelobe = _SIDELOBE * power(amplitude) * samples < powers[k]
            if is_sidelobe or (tone_rule[k] == STEADY_TONE and steady < _STEADY_PARTS):
                continue
            amplitudes[tones] = amplitude
            _add_tone(row, -amplitude, phasors[tones])
            tones += 1
            _relax(row, weights, frequencies[:tones], amplitudes, phasors)
        for k in range(samples if tones else 0):
            rows[r, k] = complex(row[0, k], row[1, k])
        found += tones
    return found


@allocating_kernel
def _find_peaks(spectrum: Array, tone_rule: Array, powers: Floats, peaks: Floats) -> bool:
    """Fills in the spectrum's `powers`, and `peaks` with those that stand out and zeros elsewhere."""
    bins, total, found = len(spectrum), 0.0, False
    window = min(WINDOW, bins // 4)
    for k in range(bins):
        powers[k], peaks[k] = power(spectrum[k]), 0.0
        total += powers[k]
    for k in range(bins):
        # A tone's neighbours are mostly far below it, and four of them show at once that most bins' are not.
        least, after = powers[k] / _OVER_SIDES, k - bins
        low = (powers[k - window] < least) + (powers[k - window // 2] < least)
        low += (powers[after + window] < least) + (powers[after + window // 2] < least)
        if low < 2 or tone_rule[k] == NO_TONE or powers[k] <= _ROUNDING * total:
            continue
        if powers[k] >= max(powers[k - 1], powers[after + 1]) and _stands_out(powers, k, window, least, True):
            peaks[k], found = powers[k], True
    return found


@inlined
def _interpolated_frequency(spectrum: Array, k: int) -> float:
    """In radians a sample. A tone δ bins above bin k has the value c/(δ − j) in bin k + j."""
    before, after = spectrum[k - 1], spectrum[k + 1 - len(spectrum)]
    bend = 2 * spectrum[k] - before - after
    shift = ((before - after) * bend.conjugate()).real / (power(bend) + TINY)
    return float(2 * math.pi * (k + min(max(shift, -0.5), 0.5)) / len(spectrum))


@allocating_kernel
def _set_phasor(frequency: float, phasor: Floats) -> None:
    """exp(jωt), with t from the middle of the row, where amplitude and frequency errors are independent."""
    samples = phasor.shape[1]
    start, done = -frequency * (samples - 1) / 2, 1
    phasor[0, 0], phasor[1, 0] = math.cos(start), math.sin(start)
    while done < samples:
        cos, sin = math.cos(frequency * done), math.sin(frequency * done)
        x, y, next_x, next_y = phasor[0], phasor[1], phasor[0, done:], phasor[1, done:]
        for k in range(min(done, samples - done)):
            next_x[k] = x[k] * cos - y[k] * sin
        for k in range(min(done, samples - done)):
            next_y[k] = x[k] * sin + y[k] * cos
        done *= 2


@allocating_kernel
def _add_tone(row: Floats, amplitude: complex, phasor: Floats) -> None:
    for k in range(row.shape[1]):
        row[0, k] += amplitude.real * phasor[0, k] - amplitude.imag * phasor[1, k]
    for k in range(row.shape[1]):
        row[1, k] += amplitude.real * phasor[1, k] + amplitude.imag * phasor[0, k]


@allocating_kernel
def _correlate(
    row: Floats, weights: Floats, phasor: Floats, start: int, stop: int
) -> tuple[complex, complex, float]:
    """Σ z, Σ t·z and Σ |z|² from `start` to `stop`, for z = weights · row · conj(phasor)."""
    x, y, u, v, w = row[0, start:], row[1, start:], phasor[0, start:], phasor[1, start:], weights[start:]
    real = imaginary = real_moment = imaginary_moment = energy = 0.0
    first = start - (len(weights) - 1) / 2
    for k in range(stop - start):
        a, b = w[k] * (x[k] * u[k] + y[k] * v[k]), w[k] * (y[k] * u[k] - x[k] * v[k])
        real, imaginary, energy = real + a, imaginary + b, energy + a * a + b * b
        t = first + np.int32(k)
        real_moment, imaginary_moment = real_moment + a * t, imaginary_moment + b * t
    return complex(real, imaginary), complex(real_moment, imaginary_moment), energy


@allocating_kernel
def _steadiness(row: Floats, weights: Floats, phasor: Floats) -> tuple[int, complex]:
    """In how many parts of the row a tone is near its mean amplitude, and that amplitude."""
    parts, amplitude, samples, steady = np.empty(_PARTS, np.complex128), 0j, len(weights), 0
    for part in range(_PARTS):
        total = _correlate(row, weights, phasor, part * samples // _PARTS, (part + 1) * samples // _PARTS)[0]
        parts[part] = total * (_PARTS / samples)
        amplitude += total * (1 / samples)
    for part in range(_PARTS):
        steady += 2 * power(parts[part] - amplitude) < power(amplitude)
    return steady, amplitude


@allocating_kernel
def _relax(row: Floats, weights: Floats, frequencies: Floats, amplitudes: Array, phasors: Floats) -> None:
    """Gauss–Newton steps on each tone's amplitude and frequency. `row` is and stays less the tones."""
    samples = len(weights)
    inertia, half_bin = (samples * samples - 1.0) * samples / 12, math.pi / samples
    for _ in range(_MAX_SWEEPS):
        settled = True
        for i in range(len(frequencies) - 1, -1, -1):
            total, moment, energy = _correlate(row, weights, phasors[i], 0, samples)
            turn = (moment * amplitudes[i].conjugate()).imag
            step = turn / (power(amplitudes[i]) * inertia + TINY)
            if power(total) / samples + step * turn > _SETTLED * energy / samples:
                _add_tone(row, amplitudes[i], phasors[i])
                amplitudes[i] += total * (1 / samples)
                frequencies[i] += min(max(step, -half_bin), half_bin)
                _set_phasor(frequencies[i], phasors[i])
                _add_tone(row, -amplitudes[i], phasors[i])
                settled = False
        if settled:
            break
