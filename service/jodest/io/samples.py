"""Packed samples, as raw files, SigMF datasets and WAV files all hold them."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from jodest.core import Array, InvalidInputError
from jodest.io.sources import Source
from jodest.io.streams import Stream
from jodest.io.types import Bytes, ChannelError, Wanted, counted, quoted

_DATATYPE = re.compile(r"([cr])(f32|f64|[iu]32|[iu]16|[iu]8)(?:_([lb])e)?")
_DATATYPES = (
    "cf32, cf64, ci32, ci16, cu32 or cu16, each followed by _le or _be; or ci8 or cu8; with r for c if real"
)
_RATE_TOLERANCE = 1e-7


def scaled(parts: Array) -> Array:
    """Stored values as floats. An integer of b bits is centred and divided by 2^(b-1), into [-1, 1)."""
    exact = np.float32 if parts.dtype.itemsize <= (4 if parts.dtype.kind == "f" else 2) else np.float64
    values: Array = parts.astype(exact, order="C")
    if parts.dtype.kind != "f":
        half = 2.0 ** (8 * parts.dtype.itemsize - 1)
        if parts.dtype.kind == "u":
            values -= half
        values /= half
    return values


def full_scale(dtype: np.dtype[Any]) -> float | None:
    """The largest magnitude that `scaled` can give; None for floats, which do not clip."""
    return None if dtype.kind == "f" else 1.0


@dataclass(frozen=True, slots=True)
class Packing:
    """How a file holds the samples of its channels."""

    dtype: np.dtype[Any]
    """Of one real, I or Q value."""
    channels: int
    is_real: bool
    three_bytes: bool = False
    """24-bit values, which are widened to `dtype`."""

    @property
    def step(self) -> int:
        """The bytes of one sample of every channel."""
        return (1 if self.is_real else 2) * self.channels * (3 if self.three_bytes else self.dtype.itemsize)

    def samples(self, parts: Array) -> Array:
        """Stored values as a flat array of samples. Each I is followed by its Q."""
        values = scaled(parts).reshape(-1)
        return values if self.is_real else values.view(np.result_type(values, np.complex64))

    def interleaved(self, data: Bytes) -> Array:
        """Bytes with one sample of every channel after another, as (channels, samples)."""
        if self.three_bytes:
            wide = np.zeros((len(data) // 3, 4), np.uint8)
            high = slice(0, 3) if self.dtype.str[0] == ">" else slice(1, 4)
            wide[:, high] = np.frombuffer(data, np.uint8).reshape(-1, 3)
            data = wide.tobytes()
        return self.samples(np.frombuffer(data, self.dtype)).reshape(-1, self.channels).T

    def stream(self, source: Source) -> Stream:
        """`source` holds interleaved samples and nothing else."""
        step = self.step
        return Stream.unbroken(
            source.size // step,
            lambda first, count: self.interleaved(source.view()[first * step : (first + count) * step]),
            full_scale(self.dtype),
        )


def dtype_of(datatype: str, wanted: Wanted) -> np.dtype[Any]:
    """The type of one real, I or Q value, from the SigMF name of a sample."""
    match = _DATATYPE.fullmatch(datatype.strip().lower())
    if match and match[1] == "r" and not wanted.is_real:
        raise InvalidInputError(
            f"Expected complex (I and Q) samples, but {match[0]} is real-valued. Define the detector with "
            "`real_samples`."
        )
    if match and match[1] == "c" and wanted.is_real:
        raise InvalidInputError(
            f"The detector has `real_samples`, but {match[0]} is complex. A real datatype starts with r, as "
            f"r{match[0][1:]} does."
        )
    if not match or not (match[3] or match[2].endswith("8")):
        raise InvalidInputError(f"Unknown datatype {quoted(datatype)}. Expected {_DATATYPES}.")
    return np.dtype(f"{'>' if match[3] == 'b' else '<'}{match[2][0]}{int(match[2][1:]) // 8}")


def check_channels(found: int, wanted: Wanted, hint: str = "") -> None:
    """Refuses a recording of another number of channels than the detector's."""
    expected = wanted.frame_shape[0]
    if found != expected:
        raise ChannelError(
            f"Wrong number of channels: expected {counted(expected, 'receiver')}, and the recording has "
            f"{found}{hint}."
        )


def check_rate(stated_hz: float | None, wanted: Wanted, rounding_hz: float = 0.0) -> None:
    """Refuses a recording that states another sample rate than the detector's."""
    expected = wanted.model.sample_rate_hz
    if stated_hz is None or expected is None:
        return
    if abs(stated_hz - expected) > max(_RATE_TOLERANCE * expected, rounding_hz):
        raise InvalidInputError(
            f"The recording's sample rate is {stated_hz:,.12g} Hz, and the detector's is {expected:,.12g} "
            "Hz. Resample the recording, or define a detector at its rate."
        )
