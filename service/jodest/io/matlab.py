"""MATLAB files: the Level 5 format of versions 5 to 7, and the HDF5 of version 7.3."""

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from jodest.core import Array, InvalidInputError
from jodest.io import native
from jodest.io.arrays import Stored, array_items
from jodest.io.isolation import isolated, require
from jodest.io.samples import full_scale, scaled
from jodest.io.sources import DiskFile, Source
from jodest.io.types import Caps, Items, Wanted, listed, quoted

_HEADER_BYTES = 128
_HDF5 = b"\x89HDF"
_DAMAGED = "The MATLAB 7.3 file is truncated or damaged. Save it again, and send all of it."
# The Level 5 format's codes for data elements and array classes.
_MATRIX, _COMPRESSED = 14, 15
_ELEMENT_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_NUMERIC_CLASSES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], start=6))
_STRUCT_CLASS = 2
_COMPLEX_FLAG = 0x800
_DEEPEST, _MOST_ARRAYS = 16, 100_000


def read_matlab(source: Source, wanted: Wanted) -> Items:
    """The variable that `variable` names, or else the only one that suits the detector."""
    variables = matlab_variables(source, wanted)
    name = wanted.options.variable
    if name is None:
        name = _only_candidate(variables, wanted)
    elif name not in variables:
        raise InvalidInputError(
            f"There is no numeric variable {quoted(name)}. The file has {listed(list(variables)) or 'none'}."
        )
    array = variables[name]
    if wanted.model.data_kind == "series" and wanted.dimensions == 1 and sum(n > 1 for n in array.shape) > 1:
        raise InvalidInputError(
            f"{quoted(name)} has the shape {array.shape}, and either its rows or its columns may be series. "
            "Save one series as a vector."
        )
    return array_items(array, wanted)


def matlab_variables(source: Source, wanted: Wanted) -> dict[str, Stored]:
    """The numeric arrays, by name, with their axes as MATLAB shows them."""
    head = source.read(0, _HEADER_BYTES)
    if head.startswith(_HDF5) or head[124:] in (b"\x00\x02IM", b"\x02\x00MI"):
        return _version_7_3(source, wanted.caps)
    if head[126:] in (b"IM", b"MI"):
        return _level_5(source.view()[_HEADER_BYTES:], "<" if head[126:] == b"IM" else ">", wanted.caps)
    if len(head) < _HEADER_BYTES and b"MATLAB".startswith(head[:6]):
        raise InvalidInputError("The MATLAB file is truncated: it ends inside its header.")
    raise InvalidInputError("Expected a MATLAB file of version 5 to 7.3. Save it with -v7 or -v7.3.")


def _only_candidate(variables: dict[str, Stored], wanted: Wanted) -> str:
    arrays = {name: array for name, array in variables.items() if max(array.shape, default=0) > 1}
    is_radar = wanted.model.data_kind == "iq"
    is_iq = is_radar and not wanted.is_real
    names = [name for name, array in arrays.items() if array.is_complex == is_iq]
    if not names:
        what = "complex (I and Q) samples" if is_iq else "an array of real numbers"
        others = f"{listed(list(arrays))} are {'real-valued' if is_iq else 'complex'}"
        raise InvalidInputError(f"Expected {what}, but the file's arrays {others if arrays else 'are none'}.")
    if len(names) > 1 and is_radar:
        names = [name for name in names if _fits(arrays[name], wanted)] or names
    if len(names) > 1:
        raise InvalidInputError(
            f"The file has several arrays: {listed(names)}. Choose one with `variable=NAME`."
        )
    return names[0]


def _fits(array: Stored, wanted: Wanted) -> bool:
    try:
        return not array_items(array, wanted).leftover
    except InvalidInputError:
        return False


def _complex_array(
    shape: tuple[int, ...], dtype: np.dtype[Any], take_parts: Callable[[tuple[Any, ...]], tuple[Array, Array]]
) -> Stored:
    """MATLAB keeps the real and imaginary parts of an array apart, and either may be integers."""

    def take(index: tuple[Any, ...]) -> Array:
        pairs = scaled(np.stack(take_parts(index), axis=-1))
        return pairs.view(np.complex64 if pairs.dtype == np.float32 else np.complex128)[..., 0]

    return Stored(shape, True, take, full_scale(dtype))


def _level_5(data: memoryview, order: str, caps: Caps) -> dict[str, Stored]:
    """`data` is the file after its header. `scipy.io.loadmat` sets no bound on what it unpacks, and a damaged
    file can end the process inside it."""
    reader = _Level5Reader(order, caps)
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


class _Level5Reader:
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
        return _complex_array(shape, dtype, lambda index: (real[index], imaginary[index]))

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


def _version_7_3(source: Source, caps: Caps) -> dict[str, Stored]:
    """A file on disk may be long, so its datasets are read frame by frame."""
    require("h5py", "MATLAB 7.3 files", "matlab", "save the file with -v7")
    if isinstance(source, DiskFile):
        with _as_damage():
            found = native.hdf5_datasets(source.open())
    else:
        found = isolated(native.hdf5_arrays, source, caps, "The MATLAB 7.3 file")
    return {name: _stored(dataset) for name, dataset in found.items()}


def _stored(dataset: Any) -> Stored:
    """HDF5 shows the axes of every array reversed."""

    def take(index: tuple[Any, ...]) -> Array:
        with _as_damage():
            return np.asarray(dataset[index[::-1]]).T

    def take_parts(index: tuple[Any, ...]) -> tuple[Array, Array]:
        pairs = take(index)
        return pairs["real"], pairs["imag"]

    if dataset.dtype.names:
        return _complex_array(dataset.shape[::-1], dataset.dtype["real"], take_parts)
    return Stored(dataset.shape[::-1], dataset.dtype.kind == "c", take)


@contextmanager
def _as_damage() -> Iterator[None]:
    try:
        yield
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError):
        raise InvalidInputError(_DAMAGED) from None
