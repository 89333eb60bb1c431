"""The cache of compiled kernels, keyed on everything that a kernel is built from.

numba's own key is the kernel's source file alone. It misses a changed constant or helper in another file, so
after an upgrade old machine code would meet new thresholds. Here a file's name is the digest of its inputs,
which also lets processes and releases share a folder with no index to race for.
"""

import contextlib
import functools
import hashlib
import logging
import pickle
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, config, serialize
from numba.core.runtime import rtsys

_log = logging.getLogger("jodest")
_TOOLCHAIN = sys.version, numba.__version__, llvmlite.__version__, np.__version__
_PLAIN = bool, int, float, complex, str, bytes, type(None), np.generic, np.dtype, numba.types.Type
# Their code is covered by their versions.
_LIBRARIES = {"numba", "llvmlite", "numpy", *sys.stdlib_module_names}


def fingerprint(kernel: Any) -> str:
    """A digest of the kernel's code and options, and of every constant and helper that it reaches."""
    return hashlib.sha256("\0".join(_ingredients(kernel, set())).encode()).hexdigest()


def _ingredients(value: Any, seen: set[int]) -> Iterator[str]:
    if isinstance(value, _PLAIN):
        yield f"{type(value).__name__} {value!r}"
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, set | frozenset):
        yield repr(sorted(map(repr, value)))
    elif isinstance(value, dict):
        yield from _ingredients(sorted(value.items()), seen)
    elif isinstance(value, tuple | list):
        yield f"{len(value)} {getattr(value, '_fields', '')}"
        for item in value:
            yield from _ingredients(item, seen)
    elif isinstance(value, CodeType):
        yield value.co_code.hex()
        yield from _ingredients((value.co_names, value.co_consts), seen)
    elif hasattr(value, "py_func"):  # Another kernel.
        yield from _ingredients((value.py_func, value.targetoptions), seen)
    elif isinstance(value, numba.extending._Intrinsic):
        yield from _ingredients(value._defn, seen)
    else:
        module = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "numpy")
        yield f"{module} {getattr(value, '__qualname__', getattr(value, '__name__', type(value).__name__))}"
        if module.partition(".")[0] not in _LIBRARIES and id(value) not in seen:
            seen.add(id(value))
            yield from _ingredients(_contents(value), seen)


def _contents(value: Any) -> Any:
    if isinstance(value, FunctionType):
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        return value.__code__, value.__defaults__, closure, list(_globals(value.__code__, value.__globals__))
    if isinstance(value, type):  # A named tuple's layout, or an enumeration's values.
        members = {name: member.value for name, member in getattr(value, "__members__", {}).items()}
        return getattr(value, "_fields", ()), getattr(value, "_field_defaults", {}), members
    return getattr(value, "value", None)


def _globals(code: CodeType, namespace: dict[str, Any]) -> Iterator[Any]:
    """Whatever a name in `code` could stand for, as a global or as an attribute of one of our modules.

    Telling the two apart would take the disassembler, which is slower than loading the kernel.
    """
    namespaces = [namespace]
    for names in namespaces:
        for value in [names[name] for name in code.co_names if name in names]:
            yield value
            is_ours = isinstance(value, ModuleType) and value.__name__.partition(".")[0] not in _LIBRARIES
            if is_ours and not any(vars(value) is each for each in namespaces):
                namespaces.append(vars(value))
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _globals(constant, namespace)


@functools.cache
def announce_compilation() -> None:
    """Explains the wait, once in a process."""
    _log.warning("Compiling Jodest's kernels for this machine. It takes some seconds, and only happens once.")


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """Stands in for numba's cache. Where no folder is writable, kernels compile at every start."""

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel

    @functools.cached_property
    def _store(self) -> Any:
        with contextlib.suppress(RuntimeError):
            return caching.CompileResultCacheImpl(self._kernel.py_func)
        return None

    def _file(self, signature: Any, codegen: Any) -> Path:
        layouts = [getattr(argument, "fields", ()) for argument in signature]
        key = fingerprint(self._kernel), str(signature), layouts, codegen.magic_tuple(), _TOOLCHAIN
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:32]
        folder = Path(self._store.locator.get_cache_path())
        if config.CACHE_DIR and folder.is_relative_to(config.CACHE_DIR):  # For every installation alike.
            folder = Path(config.CACHE_DIR)
        return folder / f"{self._kernel.py_func.__name__}-{digest}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba's own cache refreshes the whole context here, which imports every lowering: 0.2 s.
        if self._kernel.targetoptions.get("_nrt", True):
            rtsys.initialize(context)
        if self._store is not None:
            # A file that is missing or damaged is compiled again.
            with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError, ImportError, AttributeError):
                stored = self._file(signature, context.codegen()).read_bytes()
                return self._store.rebuild(context, pickle.loads(stored))
        announce_compilation()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self._store is None or not self._store.check_cachable(compiled):
            return
        file = self._file(signature, compiled.codegen)
        draft = file.with_suffix(f".{uuid.uuid4().hex}")
        with contextlib.suppress(OSError):  # A full disk only costs the next start its time.
            try:
                draft.write_bytes(serialize.dumps(self._store.reduce(compiled)))
                draft.replace(file)
            finally:
                draft.unlink(missing_ok=True)
