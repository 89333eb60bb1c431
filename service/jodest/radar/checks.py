"""Checks on a user's frames: errors where one cannot be scored, warnings where it contradicts the model."""

import math
from collections.abc import Sequence

import numpy as np

from jodest.compiled import kernel
from jodest.core import Array, Caveat, Floats, InvalidInputError
from jodest.radar.frontend import FrontEnd, Whitened

_LARGEST_SAMPLE = 1e100
_DEAD_BELOW_NOISE = 1e-3
_STRETCHES = 8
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
    levels = np.empty((len(values), shape[0], 7))
    if not _measure(frames.view(np.float64), frames.view(np.int64), levels, levels.view(np.int64)):
        _, receiver, column = np.argwhere(~(np.abs(frames.view(np.float64)) <= _LARGEST_SAMPLE))[0]
        raise InvalidInputError(
            f"Expected finite samples below {_LARGEST_SAMPLE:g}, but sample {column // 2} of receiver "
            f"{receiver} is NaN, infinite or larger."
        )
    return frames, levels


class FrameInspector:
    def __init__(self, front: FrontEnd, samples: int) -> None:
        self._samples = samples
        self._degrees: list[float] = front.degrees.tolist()
        self._quietest = (_DEAD_BELOW_NOISE * front.noise_std**2 * (not front.estimates_noise)).tolist()
        # 1 dB moves the false-alarm rate by orders of magnitude; 6σ keeps chance from raising the warning.
        self._tolerance = math.inf if front.estimates_noise else max(0.23, 6 / math.sqrt(min(self._degrees)))
        self._many = max(6, samples / 200)
        # What noise alone leaves in a stretch, 6σ below its mean (Wilson and Hilferty's cube root).
        free = max(samples // _STRETCHES - (samples - min(self._degrees)), 1)
        self._least_stretch = 0.9 * free * max(1 - 1 / (9 * free) - 2 / math.sqrt(free), 0) ** 3

    def figures(self, levels: Floats, whitened: Whitened, explained: Floats) -> list[list[list[float]]]:
        """Completes `levels` with what the whitened frames show: one row a receiver, for `caveats`."""
        _measure_whitened(whitened.frames.view(np.float64), levels)
        levels[..., 5], levels[..., 6] = whitened.energy, explained
        rows: list[list[list[float]]] = levels.tolist()
        return rows

    def caveats(self, figures: list[list[float]], excess: float, full_scale: float | None) -> list[Caveat]:
        found: dict[str, list[str]] = {}
        for n, (peak, at_peak, motion, correlation, quietest, energy, explained) in enumerate(figures):
            if motion <= 1e-24 * peak * peak or motion < self._quietest[n]:
                found.setdefault("dead_channel", []).append(str(n))
                continue
            if at_peak >= (2 if full_scale is not None and peak >= 0.99 * full_scale else self._many):
                found.setdefault("clipping", []).append(str(n))
            # Rounding can leave nothing unexplained of a very strong echo.
            noise = max((energy - explained) / self._degrees[n], 1e-30)
            level = math.log(noise * excess)
            if abs(level) > self._tolerance:
                found.setdefault("noise_level", []).append(f"{n} ({10 * level / math.log(10):+.1f} dB)")
            elif quietest < self._least_stretch * noise or correlation > self._most_correlation(
                n, noise, explained
            ):
                found.setdefault("unexplained_signal", []).append(str(n))
        return [Caveat(code, f"Receiver {', '.join(which)} {_ADVICE[code]}") for code, which in found.items()]

    def _most_correlation(self, n: int, noise: float, explained: float) -> float:
        """Between neighbouring samples: all of the echo and of what was projected out, and chance."""
        chance = 4.5 * math.sqrt(noise * (self._samples * noise + 4 * explained))
        return 1.1 * explained + (self._samples - self._degrees[n]) * noise + chance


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
def _measure_whitened(frames: Floats, levels: Floats) -> None:
    """For each receiver: |Σ x[k]* x[k+1]|, and the energy of its quietest stretch."""
    batch, receivers, width = frames.shape
    stretch = 2 * (width // 2 // _STRETCHES)
    for b in range(batch):
        for n in range(receivers):
            x, real, imaginary, quietest = frames[b, n], 0.0, 0.0, np.inf
            for k in range(width // 2 - 1):
                real += x[2 * k] * x[2 * k + 2] + x[2 * k + 1] * x[2 * k + 3]
                imaginary += x[2 * k] * x[2 * k + 3] - x[2 * k + 1] * x[2 * k + 2]
            for part in range(_STRETCHES):
                rest, energy = x[part * stretch :], 0.0
                for k in range(stretch):
                    energy += rest[k] * rest[k]
                quietest = energy if energy < quietest else quietest
            levels[b, n, 3], levels[b, n, 4] = np.sqrt(real * real + imaginary * imaginary), quietest
