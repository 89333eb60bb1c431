"""WAV files: a channel for each real signal, or two for I and Q. SciPy cannot walk a long 24-bit file."""

import re
import struct
from dataclasses import replace

import numpy as np

from jodest.core import Caveat, InvalidInputError
from jodest.io.samples import Packing, check_channels, check_rate
from jodest.io.sources import Source
from jodest.io.streams import Stream
from jodest.io.types import Wanted, counted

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
_STREAMED = 0xFFFFFFFF
_MOST_CHUNKS = 1000
_CHUNK_NAME = re.compile(rb"[A-Za-z_][ -~]{3}")
# Sizes have 32 bits, so those of a longer file wrap round.
_SIZE_RANGE = 2**32
_ID3V1_BYTES = 128


def read_wav(source: Source, wanted: Wanted) -> Stream:
    """All the samples that the file holds, with a warning where its header states another length."""
    head = source.read(0, 12)
    if head[:4] not in (b"RIFF", b"RIFX", b"RF64", b"BW64") or not b"WAVE".startswith(head[8:]):
        raise InvalidInputError("Expected a WAV file, which starts with RIFF or RF64 and then WAVE.")
    order = ">" if head[:4] == b"RIFX" else "<"
    try:
        description, start, stated = _chunks(source, order)
        packing, rate_hz = _packing(description, order, wanted.is_real)
    except struct.error:
        raise InvalidInputError("The WAV file is truncated or damaged: its header is incomplete.") from None
    hint = "" if wanted.is_real else f" ({2 * packing.channels} WAV channels, I and Q for each)"
    check_channels(packing.channels, wanted, hint)
    check_rate(rate_hz, wanted, rounding_hz=0.999)  # The header holds whole hertz.

    left = source.size - start
    sizes = [] if stated is None else range(stated, left + 1, _SIZE_RANGE)
    size = next((size for size in sizes if _only_chunks_follow(source, start + size, order)), left)
    stream = packing.stream(source.member(source.name, start, size))
    if stated in (None, size):
        return stream
    cause = (
        "was truncated or never closed" if stated and stated > size else "was never closed, or is past 4 GB"
    )
    message = (
        f"The WAV header states {stated:,} bytes of samples, and the file has {size:,}, so it {cause}. Every "
        "whole frame in it was read."
    )
    return replace(stream, warnings=(Caveat("wav_length", message),), may_end_early=True)


def _chunks(source: Source, order: str) -> tuple[bytes, int, int | None]:
    """The `fmt ` chunk, where the samples start, and their stated size if there is one."""
    position, description, long_size = 12, b"", 0
    for _ in range(_MOST_CHUNKS):
        name, size = struct.unpack(order + "4sI", source.read(position, 8))
        position += 8
        if name == b"fmt ":
            description = source.read(position, min(size, 40))
        elif name == b"ds64":
            (long_size,) = struct.unpack("<8xQ", source.read(position, 16))
        elif name == b"data":
            if size == _STREAMED or (long_size and not size):
                return description, position, long_size or None
            return description, position, size
        position += size + size % 2
    raise InvalidInputError("The WAV file is damaged: it has no chunk of samples.")


def _only_chunks_follow(source: Source, position: int, order: str) -> bool:
    """Whether the rest of the file is chunks or tags, which shows that the samples end here."""
    for _ in range(_MOST_CHUNKS):
        # A chunk of odd size is followed by a byte of padding, which some writers leave out.
        position += position % 2 and source.read(position, 1) == b"\0"
        head, left = source.read(position, 8), source.size - position
        if (
            not left
            or head.startswith((b"ID3\2", b"ID3\3", b"ID3\4"))
            or (head[:3], left) == (b"TAG", _ID3V1_BYTES)
        ):
            return True
        if len(head) < 8 or not _CHUNK_NAME.match(head):
            return False
        position += 8 + struct.unpack(order + "4xI", head)[0]
    return False


def _packing(description: bytes, order: str, is_real: bool) -> tuple[Packing, int]:
    coding, channels, rate_hz, _, step = struct.unpack_from(order + "HHIIH", description)
    if coding == _EXTENSIBLE:
        (coding,) = struct.unpack_from(order + "I", description, 24)
    if not channels or (channels % 2 and not is_real):
        raise InvalidInputError(
            "Expected two WAV channels for each receiver, I and Q. The file has "
            f"{counted(channels, 'channel')}, so its samples are real-valued. Define the detector with "
            "`real_samples`."
        )
    width, spare = divmod(step, channels)
    if spare or (coding, width) not in _DTYPES:
        raise InvalidInputError(
            "Expected a WAV file of 8, 16, 24 or 32-bit PCM, or of 32 or 64-bit floats. Save it uncompressed."
        )
    dtype = np.dtype(order + _DTYPES[coding, width])
    return Packing(dtype, channels if is_real else channels // 2, is_real, three_bytes=width == 3), rate_hz
