"""MATLAB 7.3 files, which are HDF5 with the axes of every array reversed."""

import importlib.util
import io
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from jodest.core import Array, InvalidInputError
from jodest.io.arrays import Stored
from jodest.io.matlab import hdf5
from jodest.io.matlab.parts import complex_array
from jodest.io.sources import DiskFile, Source
from jodest.io.types import Caps, UnsupportedFormatError

_DAMAGED = "The MATLAB 7.3 file is truncated or damaged. Save it again, and send all of it."
_TIMEOUT_S = 60


def variables(source: Source, caps: Caps) -> dict[str, Stored]:
    if importlib.util.find_spec("h5py") is None:
        raise UnsupportedFormatError(
            "MATLAB 7.3 files need h5py. Install Jodest with its `matlab` extra (pip install '.[matlab]'), "
            "or save the file with -v7."
        )
    found = _in_place(source) if isinstance(source, DiskFile) else _through_child(source, caps)
    return {name: _stored(dataset) for name, dataset in found.items()}


def _in_place(source: Source) -> dict[str, Any]:
    """The user's own file may be long, so its datasets are read frame by frame."""
    import h5py

    with _as_damage():
        return dict(hdf5.datasets(h5py.File(source.open(), "r")))


def _through_child(source: Source, caps: Caps) -> dict[str, Any]:
    """A damaged file can crash or hang the HDF5 library, which must not take a server with it."""
    command = [sys.executable, "-P", hdf5.__file__, str(caps.allowance)]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "HDF5_PLUGIN_PRELOAD": "::"}
    try:
        child = subprocess.run(
            command, input=source.view(), capture_output=True, timeout=_TIMEOUT_S, env=environment
        )
    except subprocess.TimeoutExpired:
        raise InvalidInputError(_DAMAGED) from None
    if child.returncode == hdf5.TOO_LARGE:
        caps.check_bytes(caps.allowance + 1, "The MATLAB file")
    if child.returncode:
        raise InvalidInputError(_DAMAGED)
    with np.load(io.BytesIO(child.stdout)) as arrays:
        return {name: arrays[f"arr_{index}"] for index, name in enumerate(arrays["arr_0"].tolist(), 1)}


def _stored(dataset: Any) -> Stored:
    def take(index: tuple[Any, ...]) -> Array:
        with _as_damage():
            return np.asarray(dataset[index[::-1]]).T

    def take_parts(index: tuple[Any, ...]) -> tuple[Array, Array]:
        pairs = take(index)
        return pairs["real"], pairs["imag"]

    if dataset.dtype.names:
        return complex_array(dataset.shape[::-1], dataset.dtype["real"], take_parts)
    return Stored(dataset.shape[::-1], dataset.dtype.kind == "c", take)


@contextmanager
def _as_damage() -> Iterator[None]:
    try:
        yield
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError):
        raise InvalidInputError(_DAMAGED) from None
