"""Checks on a user's frames: errors where one cannot be scored, warnings where it contradicts the model."""

import math
from collections.abc import Sequence

import numpy as np

from jodest._jit import kernel
from jodest.core import Array, Caveat, Floats, InvalidInputError
from jodest.radar.preprocessing import FrontEnd, Whitened

_LARGEST_SAMPLE = 1e100
_DEAD_BELOW_NOISE = 1e-3
_STRETCHES = 8
_DEAD, _CLIPPED, _OFF_LEVEL, _UNEXPLAINED = 1, 2, 4, 8
_FLAGS = {
    "dead_channel": _DEAD,
    "clipping": _CLIPPED,
    "noise_level": _OFF_LEVEL,
    "unexplained_signal": _UNEXPLAINED,
}
_ADVICE = {
    "dead_channel": "is silent or constant. Check its cable, or define the detector without it.",
    "clipping": "is clipped: many samples sit at one extreme value. Lower its gain.",
    "noise_level": (
        "is far from noise_power, or holds more than one target of the stated snr_db explains, so α and C_o "
        'may not hold. Correct noise_power or set it to "estimate", and remove direct paths and clutter.'
    ),
    "unexplained_signal": (
        "holds more than white noise and one target, so α and C_o may not hold. Look for swapped I and Q, "
        "wrong sites or delays, direct paths, clutter, a second target, or oversampled noise."
    ),
}


def checked_frames(values: Sequence[Array], shape: tuple[int, int]) -> tuple[Array, Floats]:
    """The frames as one fresh complex128 batch, and each receiver's levels for `FrameInspector`."""
    frames = np.empty((len(values), *shape), np.complex128)
    for index, frame in enumerate(values):
        if frame.shape != shape:
            raise InvalidInputError(
                f"Expected a frame of shape {shape}, that is {shape[0]} receivers × {shape[1]} samples; "
                f"got {frame.shape}."
            )
        if frame.dtype.kind != "c":
            raise InvalidInputError(
                f"Expected complex (I and Q) samples, got real-valued ones ({frame.dtype})."
            )
        frames[index] = frame
    levels = np.empty((len(values), shape[0], 3))
    if not _measure(frames.view(np.float64), frames.view(np.int64), levels, levels.view(np.int64)):
        _, receiver, column = np.argwhere(~(np.abs(frames.view(np.float64)) <= _LARGEST_SAMPLE))[0]
        raise InvalidInputError(
            f"Expected finite samples below {_LARGEST_SAMPLE:g}, but sample {column // 2} of receiver "
            f"{receiver} is NaN, infinite or larger."
        )
    return frames, levels


class FrameInspector:
    def __init__(self, front: FrontEnd, samples: int) -> None:
        self._degrees, fewest = front.degrees, float(front.degrees.min())
        self._least_motion = _DEAD_BELOW_NOISE * front.noise_std**2 * (not front.estimates_noise)
        # 1 dB moves the false-alarm rate by orders of magnitude; 6σ keeps chance from raising the warning.
        self._tolerance = math.inf if front.estimates_noise else max(0.23, 6 / math.sqrt(fewest))
        # What noise alone leaves in a stretch, 6σ below its mean (Wilson and Hilferty's cube root).
        free = max(samples // _STRETCHES - (samples - fewest), 1)
        self._least_stretch = 0.9 * free * max(1 - 1 / (9 * free) - 2 / math.sqrt(free), 0.0) ** 3

    def caveats(
        self, levels: Floats, whitened: Whitened, explained: Floats, full_scales: Sequence[float | None]
    ) -> dict[int, list[Caveat]]:
        """By index, for the frames that have any."""
        flags, log_noise = np.empty(explained.shape, np.int64), np.array(explained)
        any_flagged = _flag(
            whitened.frames.view(np.float64),
            levels,
            whitened.energy,
            whitened.excess,
            np.array([scale or math.inf for scale in full_scales], np.float64),
            self._degrees,
            self._least_motion,
            self._least_stretch,
            self._tolerance,
            log_noise,
            flags,
        )
        flagged = np.flatnonzero(flags.any(axis=1)).tolist() if any_flagged else []
        return {index: _worded(flags[index].tolist(), log_noise[index].tolist()) for index in flagged}


def _worded(flags: list[int], log_noise: list[float]) -> list[Caveat]:
    caveats = []
    for code, flag in _FLAGS.items():
        receivers = [
            f"{n} ({10 * log_noise[n] / math.log(10):+.1f} dB)" if flag == _OFF_LEVEL else str(n)
            for n, found in enumerate(flags)
            if found & flag
        ]
        if receivers:
            caveats.append(Caveat(code, f"Receiver {', '.join(receivers)} {_ADVICE[code]}"))
    return caveats


@kernel
def _measure(frames: Floats, frame_bits: Array, levels: Floats, level_bits: Array) -> bool:
    """For each receiver: the largest I or Q magnitude, how many values reach it, and the power of its
    changes. False where a value is too large, or no number."""
    batch, receivers, width = frames.shape
    for b in range(batch):
        for n in range(receivers):
            # Without its sign, a float's bits order as an integer does, and integer maxima vectorise.
            bits = 0
            for k in range(width):
                magnitude = frame_bits[b, n, k] & 0x7FFFFFFFFFFFFFFF
                bits = magnitude if magnitude > bits else bits
            level_bits[b, n, 0] = bits
            if not levels[b, n, 0] <= _LARGEST_SAMPLE:
                return False
            rail = 0.9999 * levels[b, n, 0]
            at_peak, steps = 0, 0.0
            for k in range(width):
                at_peak += abs(frames[b, n, k]) >= rail
            for k in range(width - 2):
                change = frames[b, n, k + 2] - frames[b, n, k]
                steps += change * change
            levels[b, n, 1], levels[b, n, 2] = at_peak, steps / width
    return True


@kernel
def _flag(
    frames: Floats,
    levels: Floats,
    energy: Floats,
    excess: Floats,
    full_scales: Floats,
    degrees: Floats,
    least_motion: Floats,
    least_stretch: float,
    tolerance: float,
    log_noise: Floats,
    flags: Array,
) -> bool:
    """Each receiver's faults. `log_noise` comes in as the energy that the best-fitting target explains."""
    batch, receivers, width = frames.shape
    samples, any_flagged = width // 2, False
    for b in range(batch):
        for n in range(receivers):
            peak, motion, explained = levels[b, n, 0], levels[b, n, 2], log_noise[b, n]
            # Rounding can leave nothing unexplained of a very strong echo.
            noise = (energy[b, n] - explained) / degrees[n]
            noise = noise if noise > 1e-30 else 1e-30
            log_noise[b, n] = np.log(noise * excess[b])
            # Between neighbouring samples: all of the echo and of what was projected out, and chance.
            chance = 4.5 * np.sqrt(noise * (samples * noise + 4 * explained))
            most_correlation = 1.1 * explained + (samples - degrees[n]) * noise + chance
            correlation, quietest = _texture(frames[b, n])

            many = 2.0 if peak >= 0.99 * full_scales[b] else max(6.0, samples / 200)
            flag = _CLIPPED * (levels[b, n, 1] >= many)
            if motion <= 1e-24 * peak * peak or motion < least_motion[n]:
                flag = _DEAD
            elif abs(log_noise[b, n]) > tolerance:
                flag += _OFF_LEVEL
            elif quietest < least_stretch * noise or correlation > most_correlation:
                flag += _UNEXPLAINED
            flags[b, n] = flag
            any_flagged |= flag > 0
    return any_flagged


@kernel
def _texture(x: Floats) -> tuple[float, float]:
    """|Σ x[k]* x[k+1]|, and the energy of the quietest stretch."""
    real, imaginary, quietest, stretch = 0.0, 0.0, 1e300, 2 * (len(x) // 2 // _STRETCHES)
    for k in range(len(x) // 2 - 1):
        real += x[2 * k] * x[2 * k + 2] + x[2 * k + 1] * x[2 * k + 3]
        imaginary += x[2 * k] * x[2 * k + 3] - x[2 * k + 1] * x[2 * k + 2]
    for part in range(_STRETCHES):
        rest, energy = x[part * stretch :], 0.0
        for k in range(stretch):
            energy += rest[k] * rest[k]
        quietest = energy if energy < quietest else quietest
    return np.sqrt(real * real + imaginary * imaginary), quietest
