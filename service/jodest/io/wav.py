"""IQ WAV: two channels for each receiver, I then Q. SciPy's reader cannot walk a long 24-bit file."""

import struct

import numpy as np

from jodest.core import InvalidInputError
from jodest.io.samples import Packing, check_rate, check_receivers
from jodest.io.sources import Source
from jodest.io.types import Items, Wanted, counted

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_DTYPES = {
    (_PCM, 1): "u1",
    (_PCM, 2): "i2",
    (_PCM, 3): "i4",
    (_PCM, 4): "i4",
    (_FLOAT, 4): "f4",
    (_FLOAT, 8): "f8",
}
# What a recorder leaves as the size where it cannot go back to fill it in.
_UNKNOWN_SIZES = 0, 0xFFFFFFFF
_MOST_CHUNKS = 1000


def read_wav(source: Source, wanted: Wanted) -> Items:
    head = source.read(0, 12)
    if head[:4] not in (b"RIFF", b"RIFX", b"RF64", b"BW64") or not b"WAVE".startswith(head[8:]):
        raise InvalidInputError("Expected a WAV file, which starts with RIFF or RF64 and then WAVE.")
    order = ">" if head[:4] == b"RIFX" else "<"
    try:
        description, samples = _chunks(source, order)
        packing, rate_hz = _packing(description, order)
    except struct.error:
        raise InvalidInputError("The WAV file is truncated or damaged: its header is incomplete.") from None
    check_receivers(packing.receivers, wanted, f" ({2 * packing.receivers} WAV channels, I and Q for each)")
    check_rate(rate_hz, wanted, rounding_hz=0.999)
    return packing.frames(samples, wanted.frame_shape[1])


def _chunks(source: Source, order: str) -> tuple[bytes, Source]:
    """The `fmt ` chunk and the `data` chunk."""
    position, description, long_size = 12, b"", 0
    for _ in range(_MOST_CHUNKS):
        name, size = struct.unpack(order + "4sI", source.read(position, 8))
        position += 8
        if name == b"fmt ":
            description = source.read(position, min(size, 40))
        elif name == b"ds64":
            (long_size,) = struct.unpack("<8xQ", source.read(position, 16))
        elif name == b"data":
            left = source.size - position
            size = (long_size or left) if size in _UNKNOWN_SIZES else size
            if size > left:
                raise InvalidInputError(
                    f"The WAV file is truncated: its header promises {size:,} bytes of samples, and it has "
                    f"{left:,}."
                )
            return description, source.member(source.name, position, size)
        position += size + size % 2
    raise InvalidInputError("The WAV file is damaged: it has no chunk of samples.")


def _packing(description: bytes, order: str) -> tuple[Packing, int]:
    coding, channels, rate_hz, _, step = struct.unpack_from(order + "HHIIH", description)
    if coding == _EXTENSIBLE:
        (coding,) = struct.unpack_from(order + "I", description, 24)
    if channels % 2 or not channels:
        raise InvalidInputError(
            "Expected two WAV channels for each receiver, I and Q. The file has "
            f"{counted(channels, 'channel')}, so its samples are real-valued."
        )
    width, spare = divmod(step, channels)
    if spare or (coding, width) not in _DTYPES:
        raise InvalidInputError(
            "Expected a WAV file of 8, 16, 24 or 32-bit PCM, or of 32 or 64-bit floats. Save it uncompressed."
        )
    return Packing(np.dtype(order + _DTYPES[coding, width]), channels // 2, three_bytes=width == 3), rate_hz
