"""Packed I and Q samples, as raw files, SigMF datasets and WAV files all hold them."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from jodest.core import Array, InvalidInputError, Observation
from jodest.io.sources import Source
from jodest.io.types import Bytes, ChannelError, Item, Items, Wanted, counted, quoted

_DATATYPE = re.compile(r"([cr])(f32|f64|[iu]32|[iu]16|[iu]8)(?:_([lb])e)?")
_DATATYPES = "cf32, cf64, ci32, ci16, cu32 or cu16, each followed by _le or _be; or ci8 or cu8"
_RATE_TOLERANCE = 1e-7


def scaled(parts: Array) -> Array:
    """I or Q values as floats. An integer of b bits is centred and divided by 2^(b-1), into [-1, 1)."""
    exact = np.float32 if parts.dtype.itemsize <= (4 if parts.dtype.kind == "f" else 2) else np.float64
    values: Array = parts.astype(exact, order="C")
    if parts.dtype.kind != "f":
        half = 2.0 ** (8 * parts.dtype.itemsize - 1)
        if parts.dtype.kind == "u":
            values -= half
        values /= half
    return values


def full_scale(dtype: np.dtype[Any]) -> float | None:
    return None if dtype.kind == "f" else 1.0


@dataclass(frozen=True, slots=True)
class Packing:
    """How a file holds the samples of its receivers."""

    dtype: np.dtype[Any]
    """Of one I or Q value."""
    receivers: int
    planar: bool = False
    three_bytes: bool = False
    """24-bit values, which are widened to `dtype`."""

    @property
    def step(self) -> int:
        """The bytes of one sample of every receiver."""
        return 2 * self.receivers * (3 if self.three_bytes else self.dtype.itemsize)

    def observation(self, data: Bytes) -> Observation:
        if self.three_bytes:
            wide = np.zeros((len(data) // 3, 4), np.uint8)
            high = slice(0, 3) if self.dtype.str[0] == ">" else slice(1, 4)
            wide[:, high] = np.frombuffer(data, np.uint8).reshape(-1, 3)
            data = wide.tobytes()
        parts = scaled(np.frombuffer(data, self.dtype))
        values = parts.view(np.complex64 if parts.dtype == np.float32 else np.complex128)
        values = values.reshape(self.receivers, -1) if self.planar else values.reshape(-1, self.receivers).T
        return Observation(values, full_scale=full_scale(self.dtype))

    def frames(self, source: Source, samples: int) -> Items:
        """`source` holds samples and nothing else."""
        size = samples * self.step
        count, spare = divmod(source.size, size)
        if spare % self.step or (spare and self.planar) or not count:
            raise InvalidInputError(
                f"A frame of {counted(self.receivers, 'receiver')} × {samples} samples takes {size:,} "
                f"bytes, and there are {source.size:,}: the samples are truncated, or have another datatype "
                "or number of channels."
            )

        def get(index: int) -> Item:
            return Item(self.observation(source.view()[index * size : (index + 1) * size]))

        return Items(count, get, spare // self.step)


def dtype_of(datatype: str) -> np.dtype[Any]:
    """The type of one I or Q value, from the SigMF name of a complex sample."""
    match = _DATATYPE.fullmatch(datatype.strip().lower())
    if match and match[1] == "r":
        raise InvalidInputError(
            f"Expected complex (I and Q) samples, but {match[0]} is real-valued. Mix the signal to baseband "
            "first."
        )
    if not match or not (match[3] or match[2].endswith("8")):
        raise InvalidInputError(f"Unknown datatype {quoted(datatype)}. Expected {_DATATYPES}.")
    return np.dtype(f"{'>' if match[3] == 'b' else '<'}{match[2][0]}{int(match[2][1:]) // 8}")


def check_receivers(found: int, wanted: Wanted, hint: str = "") -> None:
    expected = wanted.frame_shape[0]
    if found != expected:
        raise ChannelError(
            f"Wrong number of channels: expected {counted(expected, 'receiver')}, and the recording has "
            f"{found}{hint}."
        )


def check_rate(stated_hz: float | None, wanted: Wanted, rounding_hz: float = 0.0) -> None:
    expected = wanted.model.sample_rate_hz
    if stated_hz is None or expected is None:
        return
    if abs(stated_hz - expected) > max(_RATE_TOLERANCE * expected, rounding_hz):
        raise InvalidInputError(
            f"The recording's sample rate is {stated_hz:,.12g} Hz, and the detector's is {expected:,.12g} "
            "Hz. Resample the recording, or define a detector at its rate."
        )


def read_raw(source: Source, wanted: Wanted) -> Items:
    options = wanted.options
    if options.datatype is None:
        raise InvalidInputError(
            "These bytes are not .npy, JSON, SigMF, MATLAB or WAV. If they are raw IQ, give their SigMF "
            "datatype, such as `datatype=ci16_le` or `datatype=cf32_le`."
        )
    receivers, samples = wanted.frame_shape
    return Packing(dtype_of(options.datatype), receivers, options.layout == "planar").frames(source, samples)
