"""Checks on a user's frames: errors where one cannot be scored, warnings where it contradicts the model."""

import numpy as np

from jodest._jit import finite_kernel
from jodest.core import Array, Caveat, Floats, InvalidInputError
from jodest.radar.frame_checks import is_clipped, lacks_band_edge
from jodest.radar.general.preprocessing import FrontEnd, Whitened
from jodest.radar.general.scene import GeneralScene

_LARGEST_SAMPLE = 1e100
# A channel with less than this share of its noise's energy is dead.
_DEAD_BELOW_NOISE = 1e-3
# A channel may be clipped where this many values equal its largest or its least.
_LEAST_CLIPPED = 6
# 1 dB moves the false-alarm rate by orders of magnitude; 6σ keeps chance from raising a warning.
_NOISE_TOLERANCE, _DEVIATIONS = 0.23, 6.0
# The fitted echoes may leave this share of their energy behind.
_UNFITTED = 0.1
_MOST_NAMED = 8

_ADVICE = {
    "dead_channel": (
        "is silent, constant or far below noise_power. Check its cable, and the scale: noise_power is in the "
        "samples' units, squared, and integer formats are scaled to ±1."
    ),
    "clipping": "is clipped: many samples sit at one extreme value. Lower its gain.",
    "noise_level": (
        "is far from noise_power, so α and C_o may not hold. Correct noise_power or set it to "
        '"estimate", and remove direct paths and clutter.'
    ),
    "unexplained_signal": (
        "holds more than white noise and point targets, so α and C_o may not hold. Look for clutter and "
        'direct paths (cancel_stationary, or a background), filtered noise (noise_model "adaptive"), or '
        "wrong sites."
    ),
}


def checked_frame(scene: GeneralScene, values: Array) -> Array:
    """The frame, grouped and in floating point."""
    shape = tuple(scene.description["frame_shape"])
    if values.shape != shape:
        names = ("channels", "pulses", "samples") if len(shape) == 3 else ("channels", "samples")
        axes = " × ".join(f"{size} {name}" for size, name in zip(shape, names, strict=True))
        raise InvalidInputError(f"Expected a frame of shape {shape}, that is {axes}; got {values.shape}.")
    if values.dtype.kind != "c" and not scene.real_samples:
        raise InvalidInputError(
            f"Expected complex (I and Q) samples, got real-valued ones ({values.dtype}). For a microphone or "
            "a single ADC, define the detector with real_samples."
        )
    if values.dtype.kind == "c" and scene.real_samples:
        if values.imag.any():
            raise InvalidInputError("This detector has real_samples, but the frame's samples are complex.")
        values = values.real
    if values.dtype not in (np.float32, np.complex64):
        values = values.astype(np.float64 if scene.real_samples else np.complex128, copy=False)
    values = np.ascontiguousarray(values)
    parts = values.view(values.real.dtype)
    if not -_LARGEST_SAMPLE <= float(parts.min()) <= float(parts.max()) <= _LARGEST_SAMPLE:
        with np.errstate(over="ignore"):
            channel = np.argwhere(~(np.abs(parts.astype(np.float64)) <= _LARGEST_SAMPLE))[0, 0]
        raise InvalidInputError(
            f"Expected finite samples below {_LARGEST_SAMPLE:g}, but channel {channel} holds NaN, infinity "
            "or a larger one."
        )
    return scene.grouped(values)


def caveats(
    scene: GeneralScene,
    front: FrontEnd,
    recorded: Array,
    whitened: Whitened,
    residual: Array,
    explained: Floats,
) -> list[Caveat]:
    """`residual` is the whitened frame less any targets that were subtracted, and `explained` is the energy
    that the best remaining one accounts for in each group."""
    values = recorded.view(recorded.real.dtype).reshape(*recorded.shape[:2], -1)
    clipped = np.empty(recorded.shape[:2], bool)
    _may_be_clipped(values, clipped)
    clipped[clipped] = [is_clipped(channel) for channel in values[clipped]]
    constant = (recorded[:, :, 0] == recorded[:, :, :1, 0]).all(axis=2)
    constant |= whitened.energy < _DEAD_BELOW_NOISE * front.channel_degrees * (not front.estimates_noise)
    dead = constant | (whitened.energy == 0)

    energy = (whitened.energy if residual is whitened.frame else front.energy(residual)).sum(axis=1)
    removed = whitened.energy.sum(axis=1) - energy
    unfitted = _UNFITTED * (explained + np.maximum(removed, 0))
    noise = np.maximum(energy + whitened.missing - explained, 1e-30) / front.degrees
    tolerance = np.exp(np.maximum(_NOISE_TOLERANCE, _DEVIATIONS / np.sqrt(front.degrees)))
    off_level = (noise * tolerance < 1) | (noise > tolerance + unfitted / front.degrees)
    off_level &= not front.estimates_noise

    # White noise is uncorrelated from one sample to the next, and from one pulse to the next.
    flat, share = residual.reshape(len(residual), -1), 0.5 if scene.real_samples else 1.0
    lags = [1] * (whitened.gain is None) + [scene.frame_samples] * (scene.pulses > 1)
    projected = flat.shape[1] * share * scene.element_counts / scene.is_element.shape[1] - front.degrees
    chance = _DEVIATIONS * np.sqrt(noise * (front.degrees * noise + 4 * explained))
    most = explained + unfitted + projected * noise + chance
    correlated = np.zeros(len(flat), bool)
    for lag in lags:
        correlated |= np.abs(np.vecdot(flat[:, :-lag], flat[:, lag:])) * share > most
    if front.adaptive is None:
        rows, least = residual[:, 0], np.maximum(energy - explained - unfitted, 0) / front.degrees
        correlated |= lacks_band_edge(rows, least * (1 - projected / (projected + front.degrees)))

    if not (dead | clipped | (off_level | correlated)[:, None]).any():
        return []
    sound = ~dead.all(axis=1)
    flags = {
        "dead_channel": dead,
        "clipping": clipped & ~dead,
        "noise_level": (off_level & sound)[:, None],
        "unexplained_signal": (correlated & sound & ~off_level)[:, None],
    }
    return [
        _worded(code, channels)
        for code, flagged in flags.items()
        if (channels := np.flatnonzero((flagged & scene.is_element)[scene.is_element]).tolist())
    ]


def _worded(code: str, channels: list[int]) -> Caveat:
    names = [*map(str, channels[:_MOST_NAMED])]
    names += [f"{len(channels) - _MOST_NAMED} more"] * (len(channels) > _MOST_NAMED)
    if len(channels) == 1:
        return Caveat(code, f"Channel {names[0]} {_ADVICE[code]}")
    return Caveat(code, f"Each of channels {', '.join(names[:-1])} and {names[-1]} {_ADVICE[code]}")


@finite_kernel
def _may_be_clipped(values: Floats, flags: Array) -> None:
    for g in range(values.shape[0]):
        for e in range(values.shape[1]):
            row, count = values[g, e], 0
            highest = lowest = row[0]
            for k in range(len(row)):
                highest, lowest = max(highest, row[k]), min(lowest, row[k])
            for k in range(len(row)):
                count += (row[k] == highest) | (row[k] == lowest)
            flags[g, e] = count >= _LEAST_CLIPPED
