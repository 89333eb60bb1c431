"""NumPy's .npy format, as a view of the bytes. `numpy.load` copies them, and evaluates every header."""

import math
import re
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np

from jodest.core import Array, InvalidInputError
from jodest.io.arrays import Stored, array_items
from jodest.io.sources import DiskFile, Source
from jodest.io.types import Bytes, Items, Wanted, quoted

_MAGIC = b"\x93NUMPY"
_LONGEST_HEADER = 4096
_NUMERIC = re.compile(r"[<>|=]?(b1|[iu][1248]|f[248]|c8|c16)")
_DESCR = re.compile(r"""['"]descr['"]\s*:\s*(?:['"]([^'"]*)['"]|\[)""")
_ORDER = re.compile(r"""['"]fortran_order['"]\s*:\s*(True|False)""")
_SHAPE = re.compile(r"""['"]shape['"]\s*:\s*\(((?:\s*\d{1,18}L?\s*,){0,8}(?:\s*\d{1,18}L?)?)\s*\)""")


class _Header(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    order: Literal["C", "F"]
    data_bytes: int


def read_npy(source: Source, wanted: Wanted) -> Items:
    """Frames or series, each a view of the file where its byte order allows."""
    array = npy_view(source.view())
    if not array.dtype.isnative and not isinstance(source, DiskFile):
        wanted.caps.check_bytes(array.nbytes, "The .npy file")
    stored = Stored(
        array.shape, array.dtype.kind == "c", lambda index: _native(npy_view(source.view())[index])
    )
    return array_items(stored, wanted)


def npy_view(data: Bytes) -> Array:
    """The numeric array that `data` holds. Its size is checked against the header, and nothing is copied."""
    if data[:6] != _MAGIC or len(data) < 12:
        raise InvalidInputError(_not_npy(bytes(data[:6])))
    start = 10 + data[8] + 256 * data[9] if data[6] == 1 else 12 + int.from_bytes(data[8:12], "little")
    if start > len(data):
        raise InvalidInputError("The .npy file is truncated: it ends inside its header. Send all of it.")
    shape, dtype, order, expected = _header(bytes(data[6 : min(start, _LONGEST_HEADER)]))
    if len(data) - start != expected:
        fault = "is truncated" if len(data) - start < expected else "has bytes after its array"
        raise InvalidInputError(
            f"The .npy file {fault}: a {dtype.name} array of shape {shape} takes {expected:,} bytes, "
            f"and it has {len(data) - start:,}. Send one whole array."
        )
    return np.ndarray(shape, dtype, data, start, None, order)


def _native(array: Array) -> Array:
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _not_npy(head: bytes) -> str:
    if _MAGIC.startswith(head):
        return "The .npy file is truncated: it ends inside its header. Send all of it."
    if head.startswith(b"\x80"):
        return "Expected a .npy file, but this is pickled, and pickles are never loaded. Use numpy.save."
    return "Expected a .npy file, which starts with \\x93NUMPY. Write it with numpy.save."


@lru_cache(maxsize=256)  # A front end sends the same header with every frame.
def _header(raw: bytes) -> _Header:
    if raw[0] not in (1, 2, 3):
        raise InvalidInputError(f"Expected version 1, 2 or 3 of the .npy format, got {raw[0]}.")
    text = raw.decode("latin-1")
    descr, order, sizes = _DESCR.search(text), _ORDER.search(text), _SHAPE.search(text)
    if not (descr and order and sizes):
        raise InvalidInputError("The .npy header is damaged. Write the file again with numpy.save.")
    if descr[1] and descr[1].lstrip("<>|=").startswith("O"):
        raise InvalidInputError(
            "Expected numbers, but the .npy file holds pickled objects, which are never loaded. "
            "Save a float or complex array."
        )
    if not _NUMERIC.fullmatch(descr[1] or ""):
        found = "records" if descr[1] is None else f"the type {quoted(descr[1])}"
        raise InvalidInputError(
            f"Expected plain numbers, but the .npy file holds {found}. Save it as float64, complex64 or "
            "complex128."
        )
    dtype, shape = np.dtype(descr[1]), tuple(int(size) for size in re.findall(r"\d+", sizes[1]))
    if 0 in shape:
        raise InvalidInputError(f"The .npy array is empty: its shape is {shape}.")
    return _Header(shape, dtype, "F" if order[1] == "True" else "C", math.prod(shape) * dtype.itemsize)
