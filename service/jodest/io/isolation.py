"""Runs a native parser in a process of its own, since a damaged file can crash it, hang it or fill memory."""

import importlib.util
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import IO, TypeVar

from jodest.core import InvalidInputError
from jodest.io import native
from jodest.io.sources import Source
from jodest.io.types import Caps, UnsupportedFormatError

_Parsed = TypeVar("_Parsed")
_TIMEOUT_S = 120
# No thread pools, no plug-ins named by a file, and no allocator that reserves memory past the limit.
_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    "HDF5_PLUGIN_PRELOAD": "::",
    "ARROW_DEFAULT_MEMORY_POOL": "system",
}
# What Rust prints before it aborts.
_OUT_OF_MEMORY = b"memory allocation of"


def require(module: str, files: str, extra: str, otherwise: str) -> None:
    """Names the extra to install where an optional parser is missing."""
    if importlib.util.find_spec(module) is None:
        raise UnsupportedFormatError(
            f"{files} need {module}. It is in Jodest's `{extra}` extra. Run `pip install {module}`, or "
            f"{otherwise}."
        )


def isolated(parser: Callable[[IO[bytes], int], _Parsed], source: Source, caps: Caps, what: str) -> _Parsed:
    """What a function of `native` returns for `source`. `what` names the file in an error."""
    command = [sys.executable, "-P", native.__file__, parser.__name__, str(caps.allowance)]
    damaged = InvalidInputError(
        f"{what} is truncated, damaged or encrypted. Save it again, and send all of it."
    )
    try:
        child = subprocess.run(
            command,
            input=source.view(),
            capture_output=True,
            timeout=_TIMEOUT_S,
            env=os.environ | _ENVIRONMENT,
        )
    except subprocess.TimeoutExpired:
        raise damaged from None
    if child.returncode == native.TOO_LARGE or (child.returncode and _OUT_OF_MEMORY in child.stderr):
        caps.check_bytes(caps.allowance + 1, what)
    if child.returncode:
        raise damaged
    parsed: _Parsed = pickle.loads(child.stdout)
    return parsed
