"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering lets sums vectorise. The flags that assume no NaN or infinity stay off.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
# Serial and without the GIL: numba's own thread pool can abort under concurrent calls.
_OPTIONS = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}


def _compile(function: Function, **extra: Any) -> Function:
    options = _OPTIONS | extra
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No writable cache folder: compile at every start instead.
        return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compiles `function` on its first call, and caches the machine code."""
    return _compile(function)


def finite_kernel(function: Function) -> Function:
    """A kernel that never meets NaN or infinity, so that its maxima vectorise too. Validate before it."""
    return _compile(function, fastmath=True)


def inlined(function: Function) -> Function:
    """A kernel's helper that is merged into its caller's loop, so that the loop still vectorises."""
    return _compile(function, inline="always")


def step(function: Function) -> Function:
    """A part of a `finite_kernel`, with loops of its own. It compiles far sooner than if it were inlined."""
    bare = {"fastmath": True, "no_cpython_wrapper": True, "_nrt": False}  # It allocates nothing.
    return cast(Function, numba.njit(**_OPTIONS | bare)(function))
