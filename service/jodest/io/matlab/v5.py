"""The Level 5 MAT-file format, of MATLAB 5 to 7.

`scipy.io.loadmat` sets no bound on what it unpacks, and a damaged file can end the process inside it.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from jodest.core import Array, InvalidInputError
from jodest.io.arrays import Stored
from jodest.io.matlab.parts import complex_array
from jodest.io.types import Caps

_MATRIX, _COMPRESSED = 14, 15
_ELEMENT_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_NUMERIC_CLASSES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], start=6))
_STRUCT_CLASS = 2
_COMPLEX_FLAG = 0x800
_DEEPEST, _MOST_ARRAYS = 16, 100_000


def variables(data: memoryview, order: str, caps: Caps) -> dict[str, Stored]:
    """`data` is the file after its header."""
    reader = _Reader(order, caps)
    try:
        for kind, content in reader.elements(data):
            if kind == _COMPRESSED:
                kind, content = next(reader.elements(reader.inflated(content)))
            if kind != _MATRIX:
                raise ValueError
            reader.add_matrix(content, ())
    except InvalidInputError:
        raise
    except (ValueError, KeyError, StopIteration, struct.error, zlib.error):
        raise InvalidInputError(
            "The MATLAB file is truncated or damaged. Save it again, and send all of it."
        ) from None
    return reader.found


class _Reader:
    def __init__(self, order: str, caps: Caps) -> None:
        self.found: dict[str, Stored] = {}
        self._order, self._caps, self._unpacked, self._arrays = order, caps, 0, 0

    def elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        position = 0
        while position < len(data):
            kind, size = struct.unpack_from(self._order + "II", data, position)
            if kind >> 16:  # Up to four bytes fit inside the tag.
                yield kind & 0xFFFF, data[position + 4 : position + 4 + min(kind >> 16, 4)]
                position += 8
                continue
            if position + 8 + size > len(data):
                raise ValueError
            yield kind, data[position + 8 : position + 8 + size]
            position += 8 + size + (0 if kind == _COMPRESSED else -size % 8)

    def inflated(self, data: memoryview) -> memoryview:
        stream = zlib.decompressobj()
        content = stream.decompress(data, self._caps.allowance - self._unpacked + 1)
        self._spend(len(content))
        if not stream.eof:
            raise ValueError
        return memoryview(content)

    def add_matrix(self, data: memoryview, path: tuple[str, ...]) -> None:
        """Records a numeric array, or those in the fields of a scalar struct. `path` names a field."""
        self._arrays += 1
        if self._arrays > _MOST_ARRAYS:
            raise InvalidInputError(
                f"The MATLAB file has more than {_MOST_ARRAYS:,} arrays. Save the data alone."
            )
        if not data or len(path) > _DEEPEST:
            return
        parts = self.elements(data)
        (flags,) = struct.unpack_from(self._order + "I", next(parts)[1])
        array_class = flags & 0xFF
        if array_class != _STRUCT_CLASS and array_class not in _NUMERIC_CLASSES:
            return
        shape = tuple(np.frombuffer(next(parts)[1][:256], self._order + "u4").tolist())
        name = _name(next(parts)[1])
        path = path or (name,)
        if array_class != _STRUCT_CLASS:
            if path[0] and math.prod(shape):  # MATLAB keeps its objects' own data in an array with no name.
                self.found[".".join(path)] = self._numeric(parts, shape, flags)
        elif math.prod(shape) == 1:
            (width,) = struct.unpack_from(self._order + "I", next(parts)[1])
            names = next(parts)[1]
            for start in range(0, len(names), width):
                self.add_matrix(next(parts)[1], (*path, _name(names[start : start + width])))

    def _numeric(self, parts: Iterator[tuple[int, memoryview]], shape: tuple[int, ...], flags: int) -> Stored:
        dtype = np.dtype(_NUMERIC_CLASSES[flags & 0xFF])
        real = self._values(*next(parts), shape, dtype)
        if not flags & _COMPLEX_FLAG:
            return Stored.of(real)
        imaginary = self._values(*next(parts), shape, dtype)
        return complex_array(shape, dtype, lambda index: (real[index], imaginary[index]))

    def _values(self, kind: int, data: memoryview, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
        """MATLAB stores an array of doubles in a narrower type where its values allow."""
        stored = np.frombuffer(data, self._order + _ELEMENT_TYPES[kind]).reshape(shape, order="F")
        self._spend(stored.size * max(dtype.itemsize - stored.itemsize, 0))
        with np.errstate(all="ignore"):
            return stored.astype(dtype, copy=False)

    def _spend(self, size: int) -> None:
        self._unpacked += size
        self._caps.check_bytes(self._unpacked, "The MATLAB file")


def _name(data: memoryview) -> str:
    return bytes(data[:256]).partition(b"\0")[0].decode("utf-8", "replace")
