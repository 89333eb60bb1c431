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

from jodest._fastmath import power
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
_SETTLED = 0.1
# A tone is steady if it has at least half its amplitude in this many of the row's equal parts.
_PARTS, _STEADY_PARTS = 8, 6
LONGEST_TONE_PULSE = 0.5
"""A tone pulse that fills at most this share of the frame reaches too few parts to count as steady."""
# Below this share of the row's energy, what is left is rounding error.
_ROUNDING = 1e-13


def excise(rows: Array, window: int, tone_rule: Array, real: bool, cut_echoes: bool) -> tuple[Array, bool]:
    """Cleans complex `rows` in place. Returns which samples were kept, and whether anything changed.

    `window` is how many samples on each side an impulse must stand out from; 0 keeps every sample. With
    `cut_echoes`, strong samples that reach an end of the row may be an echo's, and are kept.
    """
    # A real sample's power has one degree of freedom, so noise reaches twice as far above its mean.
    margin = 2.0 if real else 1.0
    kept = np.ones(rows.shape, bool)
    blanked = _find_impulses(rows, window, margin, cut_echoes, kept) if window else 0
    spectra = scipy.fft.fft(rows * kept if blanked else rows)
    tones = _subtract_tones(rows, spectra, kept, tone_rule)
    if tones and window:
        # Strong tones hide impulses, so they are looked for again.
        blanked = _find_impulses(rows, window, margin, cut_echoes, kept)
    if blanked:
        rows *= kept
    return kept, bool(blanked or tones)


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
        limit = 1e300
        for k in range(len(powers)):
            powers[k] = power(rows[r, k])
        for _ in range(_TRIMMING_PASSES):
            total, count = 0.0, 0
            for k in range(len(powers)):
                total += powers[k] if powers[k] <= limit else 0.0
                count += powers[k] <= limit
            limit = margin * _OVER_MEAN * total / count
        kept[r] = True
        first, end = 0, len(powers)
        if cut_echoes:
            first, end = _run(powers, window, limit / 4), end - _run(powers[::-1], window, limit / 4)
        for k in range(first, end):
            if powers[k] > limit and _stands_out(
                powers, k, window, powers[k] / (margin * _OVER_SIDES), False
            ):
                _blank(powers, k, window, limit / (margin * _OVER_MEAN) + 1e-300, kept[r])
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
    window = min(WINDOW, samples // 4)
    powers, peaks, phasor = np.empty(samples), np.empty(samples), np.empty(samples, np.complex128)
    frequencies, amplitudes = np.empty(_MAX_TONES), np.empty(_MAX_TONES, np.complex128)
    for r in range(len(rows)):
        row, tones, total = rows[r], 0, 0.0
        for k in range(samples):
            powers[k] = power(spectra[r, k])
            total += powers[k]
        for k in range(samples):
            is_peak = powers[k] >= max(powers[k - 1], powers[k + 1 - samples], _ROUNDING * total)
            allowed, least = tone_rule[k] != NO_TONE, powers[k] / _OVER_SIDES
            peaks[k] = (
                powers[k] if is_peak and allowed and _stands_out(powers, k, window, least, True) else 0.0
            )
        for _ in range(2 * _MAX_TONES):
            k = np.argmax(peaks)
            if peaks[k] == 0 or tones == _MAX_TONES:
                break
            peaks[k], frequency = 0.0, 2 * math.pi * k / samples
            steady, amplitude = _steadiness(row, kept[r], frequency, phasor)
            if 4 * power(amplitude) * samples**2 < powers[k]:
                continue
            frequencies[tones], amplitudes[tones] = frequency, 0j
            _relax(row, kept[r], frequencies[: tones + 1], amplitudes[: tones + 1], phasor)
            if tone_rule[k] == STEADY_TONE:
                _add_tone(row, frequencies[tones], amplitudes[tones], phasor)
                steady, amplitudes[tones] = _steadiness(row, kept[r], frequencies[tones], phasor)
                if steady < _STEADY_PARTS:
                    continue
                _add_tone(row, frequencies[tones], -amplitudes[tones], phasor)
            tones += 1
        found += tones
    return found


@allocating_kernel
def _set_phasor(frequency: float, phasor: Array) -> None:
    """exp(jωt), with t from the middle of the row, where amplitude and frequency errors are independent."""
    start = -frequency * (len(phasor) - 1) / 2
    phasor[0], done = complex(math.cos(start), math.sin(start)), 1
    while done < len(phasor):
        turn = complex(math.cos(frequency * done), math.sin(frequency * done))
        source, target = phasor[:done], phasor[done:]
        for k in range(min(done, len(target))):
            target[k] = source[k] * turn
        done *= 2


@allocating_kernel
def _add_tone(row: Array, frequency: float, amplitude: complex, phasor: Array) -> None:
    _set_phasor(frequency, phasor)
    for k in range(len(row)):
        row[k] += amplitude * phasor[k]


@allocating_kernel
def _steadiness(row: Array, kept: Array, frequency: float, phasor: Array) -> tuple[int, complex]:
    """In how many parts of the row a tone has at least half its amplitude, and that amplitude."""
    _set_phasor(frequency, phasor)
    parts, amplitude, samples = np.zeros(_PARTS, np.complex128), 0j, len(row)
    for part in range(_PARTS):
        total = 0j
        for k in range(part * samples // _PARTS, (part + 1) * samples // _PARTS):
            total += row[k] * phasor[k].conjugate() * kept[k]
        parts[part] = total * (_PARTS / samples)
        amplitude += total * (1 / samples)
    steady = 0
    for part in range(_PARTS):
        steady += 2 * (parts[part] * amplitude.conjugate()).real > power(amplitude)
    return steady, amplitude


@allocating_kernel
def _relax(row: Array, kept: Array, frequencies: Floats, amplitudes: Array, phasor: Array) -> None:
    """Gauss–Newton steps on each tone's amplitude and frequency. `row` is and stays less the tones."""
    samples = len(row)
    middle, inertia, half_bin = (samples - 1) / 2, (samples**3 - samples) / 12, math.pi / samples
    for _ in range(_MAX_SWEEPS):
        moved = left = 0.0
        for i in range(len(frequencies) - 1, -1, -1):
            _set_phasor(frequencies[i], phasor)
            total, moment, left = 0j, 0j, 0.0
            for k in range(samples):
                mixed = row[k] * phasor[k].conjugate() * kept[k]
                total += mixed
                moment += mixed * (k - middle)
                left += power(mixed)
                row[k] += amplitudes[i] * phasor[k]
            amplitudes[i] += total * (1 / samples)
            step = (moment * amplitudes[i].conjugate()).imag / (power(amplitudes[i]) * inertia + 1e-300)
            frequencies[i] += min(max(step, -half_bin), half_bin)
            _add_tone(row, frequencies[i], -amplitudes[i], phasor)
            moved += power(total) / samples + power(moment) / inertia
        if moved < _SETTLED * left / samples:
            break
