"""Checks on a user's frames: errors where one cannot be scored, warnings where it contradicts the model.

Every frame is checked, so each statistic is one vectorised pass over the samples. The tests on the noise's
texture together fire on fewer than one in 1,000 of the frames that fit the model.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from jodest._fastmath import HUGE
from jodest._jit import finite_kernel, kernel
from jodest.core import Array, Caveat, Floats, InvalidInputError
from jodest.radar.preprocessing import FrontEnd, Whitened

_LARGEST_SAMPLE = 1e100
# The columns of a receiver's levels.
_PEAK, _AT_PEAK, _CHANGE, _PILED = range(4)
# Values this close to the largest are the same rail, whichever way a format's scaling rounded them.
_SAME_RAIL = 0.9999
_NEAR_FULL_SCALE = 0.99
# Unclipped samples seldom share their largest value: a pile is at least so many, and such a share, of them.
_FEWEST_PILED, _PILED_SHARE = 6, 1 / 400
# Samples that span no more steps of a quantiser than this are too quiet to show a pile.
_FEWEST_STEPS = 6
_PILE_SIGMAS = 4.0
_DEAD_BELOW_NOISE = 1e-3
# Changes this small beside the largest sample are rounding, and so is so little unexplained energy.
_ROUNDING, _LEAST_NOISE = 1e-24, 1e-30
# 1 dB moves the false-alarm rate by orders of magnitude.
_LEVEL_TOLERANCE = 0.23
_STRETCHES = 8
# Alternating sums over this many samples measure the outer 6% of the band, where an anti-alias filter cuts.
_BLOCK = 16
# How often the band's edge may look cut by chance, at any one receiver, and again over all of them together.
_EDGE_CHANCE = 2e-5
# An edge above this share of the noise is left alone, however surely it is measured: it barely moves α.
_HARMLESS_EDGE = 0.8
# Standard deviations of the correlation between neighbours: of its size at one receiver, and of its real
# part over all of them. Each is passed by chance less than once in 50,000 frames.
_CORRELATION_SIGMAS, _POOLED_SIGMAS = 4.5, 4.2
# An echo's explained energy understates its own by up to this factor.
_ECHO_ALLOWANCE = 1.1
# The share of a strong echo that its fit may leave, which is no noise.
_FIT_ERROR = 0.02
# Over the noise power. Noise never reaches this, and a weaker impulse barely moves α.
_IMPULSE = 40.0

_DEAD, _FAINT, _CLIPPED, _OFF_LEVEL, _UNEXPLAINED, _FILTERED = (1 << bit for bit in range(6))
_SCALE = (
    "noise_power is in the samples' units, squared, and integer formats such as ci16_le are scaled to ±1. "
    'Correct it or set it to "estimate"'
)
_ADAPT = 'Set noise_model to "adaptive"'
_WARNINGS = {
    _DEAD: ("dead_channel", "is silent or constant. Check its cable, or define the detector without it."),
    _FAINT: ("dead_channel", f"is far below noise_power. Check the scale: {_SCALE}. Then check its cable."),
    _CLIPPED: ("clipping", "is clipped: many samples sit at one extreme value. Lower its gain."),
    _OFF_LEVEL: (
        "noise_level",
        "is far from noise_power, or holds more than one target of the stated snr_db explains, so α and C_o "
        f"may not hold. {_SCALE}, and remove direct paths and clutter. {_ADAPT} for filtered noise, DC, "
        "tones or impulses.",
    ),
    _FILTERED: (
        "unexplained_signal",
        "has less noise at the edge of the band than in it, as behind an anti-alias filter or in clutter, so "
        f"α and C_o may not hold. {_ADAPT}.",
    ),
    _UNEXPLAINED: (
        "unexplained_signal",
        "holds more than white noise and the targets found, so α and C_o may not hold. Look for swapped I "
        "and Q, wrong sites or delays, direct paths, clutter or another target.",
    ),
}


def checked_frames(values: Sequence[Array], shape: tuple[int, int]) -> tuple[Array, Floats]:
    """The frames as one fresh complex128 batch, and each receiver's levels for `FrameInspector`."""
    for frame in values:
        if frame.shape != shape:
            raise InvalidInputError(
                f"Expected a frame of shape {shape}, that is {shape[0]} receivers × {shape[1]} samples; "
                f"got {frame.shape}."
            )
        if frame.dtype.kind != "c":
            raise InvalidInputError(
                f"Expected complex (I and Q) samples, got real-valued ones ({frame.dtype})."
            )
    frames = _stacked(values, shape)
    levels = np.empty((len(values), shape[0], 4))
    most = _measure(frames.view(np.float64), frames.view(np.int64), levels, levels.view(np.int64))
    if most < 0:
        _, receiver, column = np.argwhere(~(np.abs(frames.view(np.float64)) <= _LARGEST_SAMPLE))[0]
        raise InvalidInputError(
            f"Expected finite samples below {_LARGEST_SAMPLE:g}, but sample {column // 2} of receiver "
            f"{receiver} is NaN, infinite or larger."
        )
    if most >= _FEWEST_PILED:
        for b, n in np.argwhere(levels[..., _AT_PEAK] >= _FEWEST_PILED):
            levels[b, n, _PILED] = is_clipped(frames[b, n].view(np.float64))
    return frames, levels


def _stacked(values: Sequence[Array], shape: tuple[int, int]) -> Array:
    """NumPy gives up the GIL for each frame that it copies, and then waits for it behind other threads. A
    batch would gain nothing from a second core. Joining the bytes keeps the GIL."""
    if len(values) > 1 and all(
        frame.dtype == values[0].dtype and frame.flags.c_contiguous for frame in values
    ):
        joined = np.frombuffer(b"".join([frame.data for frame in values]), values[0].dtype)
        return joined.astype(np.complex128).reshape(len(values), *shape)
    if len(values) == 1:
        return values[0].astype(np.complex128, order="C")[None]
    return np.array(values, np.complex128, order="C").reshape(len(values), *shape)


def is_clipped(values: Floats) -> bool:
    """Whether one channel's real values pile up at an extreme: it is commoner than the level next to it.
    Quiet, coarsely quantised noise also has many samples at its extreme, but more at each level inside it."""
    rail = _SAME_RAIL * np.abs(values).max()
    if np.count_nonzero(np.abs(values) >= rail) < max(_FEWEST_PILED, _PILED_SHARE * values.size):
        return False
    for side in values, -values:
        inside = side[side < rail]
        if not inside.size:
            return True
        second = inside.max()
        at_rail, at_second = side.size - inside.size, np.count_nonzero(inside == second)
        # A value that occurs once is no level of a quantiser, and its count has no Poisson error.
        commoner = at_rail - at_second >= _FEWEST_PILED / 2 + _PILE_SIGMAS * math.sqrt(2 * (at_second - 1))
        if commoner and rail - inside.min() > _FEWEST_STEPS * (rail - second):
            return True
    return False


def lacks_band_edge(rows: Array, noise: Floats) -> Array:
    """For `rows` of shape (groups, rows, samples), whether each group has less power at the edge of the band
    than `noise`, its mean power per sample, allows. This is the test that `FrameInspector` compiles."""
    power, blocks = band_edge(rows)
    return np.asarray(power < _least_edge(blocks, _EDGE_CHANCE / len(rows)) * noise)


def band_edge(rows: Array) -> tuple[Floats, float]:
    """Each group's power per sample at the edge of the band, and how many complex values measured it."""
    whole = rows.shape[2] // _BLOCK
    blocks = rows[..., : whole * _BLOCK].reshape(len(rows), rows.shape[1] * whole, _BLOCK)
    sums = blocks @ np.resize(np.array([1, -1], rows.dtype), _BLOCK)
    power = np.vecdot(sums, sums).real / max(blocks[0].size, 1)
    return power, blocks.shape[1] * (1 if np.iscomplexobj(rows) else 0.5)


def _least_edge(blocks: float, chance: float) -> float:
    """The share of the noise's power that the mean of so many complex blocks falls below with this chance."""
    return float(min(gammaincinv(blocks, chance) / blocks, _HARMLESS_EDGE)) if blocks else 0.0


class _Limits(NamedTuple):
    """What chance allows. Energies are in units of the noise power."""

    level: float
    """Of the log of the noise power."""
    stretch: float
    filtered_stretch: float
    edge: float
    pooled_edge: float
    impulse: float
    pulse_peak: float
    """The most power that echoes of unit energy put in one sample."""


class FrameInspector:
    """Looks at what the targets leave unexplained, and at the samples as they were recorded."""

    def __init__(self, front: FrontEnd, samples: int) -> None:
        self._degrees, fewest, receivers = front.degrees, float(front.degrees.min()), len(front.degrees)
        self._least_change = _DEAD_BELOW_NOISE * front.noise_std**2 * (not front.estimates_noise)
        self._adapts = front.adaptive is not None
        stretch, blocks = max(samples // _STRETCHES - (samples - fewest), 1), samples // _BLOCK

        def edge(count: int, chance: float) -> float:
            return float(_least_edge(count, chance) * fewest / samples * count * _BLOCK * (not self._adapts))

        limits = _Limits(
            level=math.inf if front.estimates_noise else max(_LEVEL_TOLERANCE, 6 / math.sqrt(fewest)),
            stretch=_quietest(stretch),
            # A filter that passes a third of the band leaves a third as many independent samples.
            filtered_stretch=3 * _quietest(stretch / 3),
            edge=edge(blocks, _EDGE_CHANCE / receivers),
            pooled_edge=edge(blocks * receivers, _EDGE_CHANCE) / receivers,
            impulse=math.inf if self._adapts else _IMPULSE,
            # Overlapping echoes can cancel in part, so that each has more energy than their sum.
            pulse_peak=2 * front.pulse_peak,
        )
        # Numba takes a plain array sooner than a named tuple.
        self._limits = np.array(limits)

    def caveats(
        self, levels: Floats, whitened: Whitened, explained: Floats, full_scales: Sequence[float | None]
    ) -> dict[int, list[Caveat]]:
        """By index, for the frames that have any. `explained` is each receiver's energy in its echoes."""
        flags, log_noise = np.empty(explained.shape, np.int64), np.array(explained)
        # Of an echo that a filter has cut, the part that the model cannot match is no fault of the frame.
        excused = whitened.missing_energy
        if whitened.noise_gain is not None:
            excused = excused + _ECHO_ALLOWANCE * (whitened.noise_gain - 1) * explained
        any_flagged = _flag(
            whitened.frames.view(np.float64),
            levels,
            whitened.energy,
            excused,
            whitened.excess,
            np.array([scale or math.inf for scale in full_scales], np.float64),
            self._degrees,
            self._least_change,
            self._limits,
            log_noise,
            flags,
        )
        if not any_flagged:
            return {}
        flagged = np.flatnonzero(flags.any(axis=1)).tolist()
        return {index: self._worded(flags[index].tolist(), log_noise[index].tolist()) for index in flagged}

    def _worded(self, flags: list[int], log_noise: list[float]) -> list[Caveat]:
        messages: dict[str, list[str]] = {}
        for flag, (code, advice) in _WARNINGS.items():
            receivers = [
                f"{n} ({10 * log_noise[n] / math.log(10):+.1f} dB)"
                if flag & (_OFF_LEVEL | _FAINT)
                else str(n)
                for n, found in enumerate(flags)
                if found & flag
            ]
            if receivers:
                more = flag == _UNEXPLAINED and not self._adapts
                ending = f" {_ADAPT} for oversampled noise, DC, tones or impulses." if more else ""
                messages.setdefault(code, []).append(f"Receiver {', '.join(receivers)} {advice}{ending}")
        return [Caveat(code, " ".join(sentences)) for code, sentences in messages.items()]


def _quietest(degrees: float) -> float:
    """What noise leaves in so many dimensions, 6σ below its mean (Wilson and Hilferty's cube root), with a
    tenth to spare for the estimate of its level."""
    return float(0.9 * degrees * max(1 - 1 / (9 * degrees) - 2 / math.sqrt(degrees), 0.0) ** 3)


@kernel
def _measure(frames: Floats, frame_bits: Array, levels: Floats, level_bits: Array) -> int:
    """For each receiver: the largest I or Q magnitude, how many values reach it, and the power of its
    changes. Returns the most that reach it at any, or −1 where a value is too large or no number."""
    most = 0
    batch, receivers, width = frames.shape
    for b in range(batch):
        for n in range(receivers):
            # Without its sign, a float's bits order as an integer does, and integer maxima vectorise.
            bits = 0
            for k in range(width):
                magnitude = frame_bits[b, n, k] & 0x7FFFFFFFFFFFFFFF
                bits = magnitude if magnitude > bits else bits
            level_bits[b, n, _PEAK] = bits
            if not levels[b, n, _PEAK] <= _LARGEST_SAMPLE:
                return -1
            rail = _SAME_RAIL * levels[b, n, _PEAK]
            at_peak, steps = 0, 0.0
            for k in range(width):
                at_peak += abs(frames[b, n, k]) >= rail
            for k in range(width - 2):
                change = frames[b, n, k + 2] - frames[b, n, k]
                steps += change * change
            levels[b, n, _AT_PEAK], levels[b, n, _CHANGE] = at_peak, steps / width
            levels[b, n, _PILED] = 0.0
            most = at_peak if at_peak > most else most
    return most


@kernel
def _flag(
    frames: Floats,
    levels: Floats,
    energy: Floats,
    excused: Floats,
    excess: Floats,
    full_scales: Floats,
    degrees: Floats,
    least_change: Floats,
    limits: Floats,
    log_noise: Floats,
    flags: Array,
) -> bool:
    """Each receiver's faults. `log_noise` comes in as the explained energy, and `limits` are `_Limits`."""
    level, stretch, filtered_stretch, least_edge = limits[0], limits[1], limits[2], limits[3]
    pooled_edge, impulse, pulse_peak = limits[4], limits[5], limits[6]
    batch, receivers, width = frames.shape
    samples, any_flagged = width // 2, False
    for b in range(batch):
        edges, correlations, variance, faults = 0.0, 0.0, 0.0, 0
        for n in range(receivers):
            peak, change, explained = levels[b, n, _PEAK], levels[b, n, _CHANGE], log_noise[b, n]
            noise = max((energy[b, n] - explained) / degrees[n], _LEAST_NOISE)
            log_noise[b, n] = np.log(noise * excess[b])
            real, imaginary, quietest, edge, loudest = _texture(frames[b, n])

            # Between neighbouring samples: all of the echo and of what was projected out, and chance.
            allowed = _ECHO_ALLOWANCE * explained + (samples - degrees[n]) * noise
            chance = np.sqrt(noise * (samples * noise + 4 * explained))
            if excused[b, n] > 0:
                unexplained = quietest < filtered_stretch * (noise - excused[b, n] / degrees[n])
            else:
                unexplained = quietest < stretch * noise
                unexplained |= (
                    np.sqrt(real * real + imaginary * imaginary) > allowed + _CORRELATION_SIGMAS * chance
                )
                unexplained |= np.sqrt(loudest) > np.sqrt(impulse * noise) + np.sqrt(pulse_peak * allowed)

            surely_noise = max(noise - _FIT_ERROR * explained / degrees[n], _LEAST_NOISE)
            at_full_scale = peak >= _NEAR_FULL_SCALE * full_scales[b] and levels[b, n, _AT_PEAK] >= 2
            flag = _CLIPPED * (at_full_scale or levels[b, n, _PILED] > 0)
            if change <= _ROUNDING * peak * peak:
                flag = _DEAD
            elif change < least_change[n]:
                flag = _FAINT
            elif abs(log_noise[b, n]) > level:
                flag += _OFF_LEVEL
            elif unexplained:
                flag += _UNEXPLAINED
            elif edge < least_edge * surely_noise:
                flag += _FILTERED
            flags[b, n] = flag
            faults |= flag
            edges += edge / surely_noise
            correlations += (real - allowed) / noise
            variance += chance * chance / (2 * noise * noise)

        # Receivers are usually built alike, and together they show a milder filter than each does alone.
        correlated = pooled_edge > 0 and correlations > _POOLED_SIGMAS * np.sqrt(variance)
        if (correlated or edges < pooled_edge * receivers) and not faults & ~_CLIPPED:
            for n in range(receivers):
                flags[b, n] |= _FILTERED
            faults |= _FILTERED
        any_flagged |= faults > 0
    return any_flagged


@finite_kernel
def _texture(x: Floats) -> tuple[float, float, float, float, float]:
    """Of interleaved I and Q: both parts of Σ x[k]* x[k+1]; the energy of the quietest stretch; that at the
    band's edge, Σ over blocks of |Σ (−1)ᵏ x[k]|²; and the power of the loudest sample."""
    real, imaginary, quietest, stretch = 0.0, 0.0, HUGE, 2 * (len(x) // 2 // _STRETCHES)
    for k in range(len(x) // 2 - 1):
        real += x[2 * k] * x[2 * k + 2] + x[2 * k + 1] * x[2 * k + 3]
        imaginary += x[2 * k] * x[2 * k + 3] - x[2 * k + 1] * x[2 * k + 2]
    for part in range(_STRETCHES):
        rest, energy = x[part * stretch :], 0.0
        for k in range(stretch):
            energy += rest[k] * rest[k]
        quietest = energy if energy < quietest else quietest
    edge = loudest = 0.0
    for block in range(len(x) // (2 * _BLOCK)):
        in_phase = quadrature = 0.0
        rest = x[2 * _BLOCK * block :]
        for k in range(_BLOCK // 2):
            in_phase += rest[4 * k] - rest[4 * k + 2]
            quadrature += rest[4 * k + 1] - rest[4 * k + 3]
        edge += in_phase * in_phase + quadrature * quadrature
    for k in range(len(x) // 2):
        sample = x[2 * k] * x[2 * k] + x[2 * k + 1] * x[2 * k + 1]
        loudest = sample if sample > loudest else loudest
    return real, imaginary, quietest, edge, loudest
