"""Checks on a user's frames: errors where one cannot be scored, warnings where it contradicts the model."""

import math
from collections.abc import Sequence

import numpy as np

from jodest.compiled import kernel
from jodest.core import Array, Caveat, Floats, InvalidInputError
from jodest.radar.frontend import FrontEnd

_LARGEST_SAMPLE = 1e100
_DEAD_BELOW_NOISE = 1e-3
_ADVICE = {
    "dead_channel": "is silent or constant. Check its cable, or define the detector without it.",
    "clipping": "is clipped: many samples sit at one extreme value. Lower its gain.",
    "noise_level": (
        "is far from noise_power, or holds more than one target of the stated snr_db explains, so α and C_o "
        'may not hold. Correct noise_power or set it to "estimate", and remove direct paths and clutter.'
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
        self._degrees = front.degrees.tolist()
        self._quietest = (_DEAD_BELOW_NOISE * front.noise_std**2 * (not front.estimates_noise)).tolist()
        # 1 dB moves the false-alarm rate by orders of magnitude; 6σ keeps chance from raising the warning.
        self._tolerance = math.inf if front.estimates_noise else max(0.23, 6 / math.sqrt(min(self._degrees)))
        self._many = max(6, samples / 200)

    def caveats(
        self, levels: list[list[float]], unexplained: list[float], excess: float, full_scale: float | None
    ) -> list[Caveat]:
        """`unexplained` is the whitened energy that the best-fitting target leaves at each receiver."""
        found: dict[str, list[str]] = {}
        for n, (peak, at_peak, motion) in enumerate(levels):
            if motion <= 1e-24 * peak * peak or motion < self._quietest[n]:
                found.setdefault("dead_channel", []).append(str(n))
                continue
            if at_peak >= (2 if full_scale is not None and peak >= 0.99 * full_scale else self._many):
                found.setdefault("clipping", []).append(str(n))
            # Rounding can leave nothing unexplained of a very strong echo.
            log_ratio = math.log(max(unexplained[n] * excess / self._degrees[n], 1e-30))
            if abs(log_ratio) > self._tolerance:
                found.setdefault("noise_level", []).append(f"{n} ({10 * log_ratio / math.log(10):+.1f} dB)")
        return [Caveat(code, f"Receiver {', '.join(which)} {_ADVICE[code]}") for code, which in found.items()]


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
