"""The numeric datasets of an HDF5 file. Also a program, which imports nothing of the package so that it
starts quickly: it takes the file on standard input and writes the datasets as .npz.
"""

import io
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

TOO_LARGE = 3
"""The program's exit status where the datasets take more bytes than its argument allows."""
_NOT_NUMBERS = b"char", b"cell", b"function_handle"
_DEEPEST = 16
_MOST_SECONDS = 30


def datasets(group: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Links, and data kept in other files, are never followed."""
    import h5py

    for name in group:
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        entry = group[name]
        if {"MATLAB_sparse", "MATLAB_empty", "MATLAB_object_decode"} & set(entry.attrs):
            continue
        if isinstance(entry, h5py.Group):
            if len(path) < _DEEPEST:
                yield from datasets(entry, (*path, name))
        elif isinstance(entry, h5py.Dataset) and entry.shape and not (entry.external or entry.is_virtual):
            dtype = entry.dtype
            parts = [dtype["real"], dtype["imag"]] if dtype.names == ("real", "imag") else [dtype]
            numeric = all(
                part.kind in ("fiu" if dtype.names else "fiubc") and part.itemsize <= 16 for part in parts
            )
            if numeric and entry.attrs.get("MATLAB_class") not in _NOT_NUMBERS:
                yield ".".join((*path, name)), entry


def _main(most_bytes: int) -> int:
    import h5py

    if sys.platform == "linux":
        import resource

        # A chunk may unpack to far more than its dataset says, and the parent may not live to stop a loop.
        resource.setrlimit(resource.RLIMIT_DATA, (3 * most_bytes + 2**30,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (_MOST_SECONDS,) * 2)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with h5py.File(io.BytesIO(sys.stdin.buffer.read()), "r") as file:
        found = dict(datasets(file))
        if sum(dataset.nbytes for dataset in found.values()) > most_bytes:
            return TOO_LARGE
        output = io.BytesIO()
        np.savez(output, np.array(list(found), str), *(dataset[()] for dataset in found.values()))
    sys.stdout.buffer.write(output.getbuffer())
    return 0


if __name__ == "__main__":
    sys.exit(_main(int(sys.argv[1])))
