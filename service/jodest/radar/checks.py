"""Checks on a user's frame: errors where it cannot be scored, warnings where it contradicts the model."""

import math

import numpy as np

from jodest.compiled import kernel
from jodest.core import Array, Caveat, Floats, InvalidInputError, Observation
from jodest.radar.frontend import FrontEnd

_LARGEST_SAMPLE = 1e100
_DEAD_BELOW_NOISE = 1e-3


def checked_frames(values: Array, shape: tuple[int, ...]) -> Array:
    """A batch as C-ordered complex128, each frame of the given shape."""
    if values.shape[1:] != shape:
        raise InvalidInputError(
            f"Expected a frame of shape {shape}, that is {shape[0]} receivers × {shape[1]} samples; "
            f"got {values.shape[1:]}."
        )
    if values.dtype.kind != "c":
        raise InvalidInputError(f"Expected complex (I and Q) samples, got real-valued ones ({values.dtype}).")
    frames = np.array(values, np.complex128, order="C")
    magnitudes = np.abs(frames.view(np.float64))
    if not magnitudes.max(initial=0.0) <= _LARGEST_SAMPLE:
        _, receiver, column = np.argwhere(~(magnitudes <= _LARGEST_SAMPLE))[0]
        raise InvalidInputError(
            f"Expected finite samples below {_LARGEST_SAMPLE:g}, but sample {column // 2} of receiver "
            f"{receiver} is NaN, infinite or larger."
        )
    return frames


def frame_caveats(
    observation: Observation, frame: Array, noise_ratio: Floats, excess: float, front: FrontEnd
) -> list[Caveat]:
    """`noise_ratio` is the power that the best-fitting target leaves unexplained, over the stated one."""
    levels = np.empty((len(frame), 3))
    _levels(frame.view(np.float64), levels)
    dead, clipped, off_level = [], [], []
    for n, ((peak, at_peak, motion), ratio, degrees, std) in enumerate(
        zip(
            levels.tolist(),
            noise_ratio.tolist(),
            front.degrees.tolist(),
            front.noise_std.tolist(),
            strict=True,
        )
    ):
        # Rounding can leave nothing unexplained of a very strong echo.
        ratio = max(ratio * excess, 1e-30)
        if motion <= 1e-24 * peak**2 or (not front.estimates_noise and motion < _DEAD_BELOW_NOISE * std**2):
            dead.append(str(n))
            continue
        at_rail = observation.full_scale is not None and peak >= 0.99 * observation.full_scale
        if at_peak >= (2 if at_rail else max(6, frame.shape[1] / 200)):
            clipped.append(str(n))
        # 1 dB moves the false-alarm rate by orders of magnitude; 6σ keeps chance from raising the warning.
        if not front.estimates_noise and abs(math.log(ratio)) > max(0.23, 6 / math.sqrt(degrees)):
            off_level.append(f"{n} ({10 * math.log10(ratio):+.1f} dB)")

    found = (
        ("dead_channel", dead, "is silent or constant. Check its cable, or define the detector without it."),
        ("clipping", clipped, "is clipped: many samples sit at one extreme value. Lower its gain."),
        (
            "noise_level",
            off_level,
            "is far from noise_power, or holds signals that no single target explains, so α and C_o may "
            'not hold. Correct noise_power or set it to "estimate", and remove direct paths and clutter.',
        ),
    )
    return [Caveat(code, f"Receiver {', '.join(which)} {what}") for code, which, what in found if which]


@kernel
def _levels(frame: Floats, levels: Floats) -> None:
    """For each receiver: the largest I or Q magnitude, how many values reach it, and the power of its changes."""
    receivers, width = frame.shape
    magnitudes = frame.view(np.int64)
    for n in range(receivers):
        # Without its sign, a float's bits order as an integer does, and integer maxima vectorise.
        bits = 0
        for k in range(width):
            bits = max(bits, magnitudes[n, k] & 0x7FFFFFFFFFFFFFFF)
        levels.view(np.int64)[n, 0] = bits
        rail = 0.9999 * levels[n, 0]
        at_peak, steps = 0, 0.0
        for k in range(width):
            at_peak += abs(frame[n, k]) >= rail
        for k in range(width - 2):
            steps += (frame[n, k + 2] - frame[n, k]) ** 2
        levels[n, 1] = at_peak
        levels[n, 2] = steps / width
