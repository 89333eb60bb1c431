"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from jodest._kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering lets sums vectorise. The flags that assume no NaN or infinity stay off.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
# Serial and without the GIL: numba's own thread pool can abort under concurrent calls.
_OPTIONS = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}
# Callers pass in all arrays. With no references to count, a kernel compiles sooner and costs less to call.
_OPTIONS["_nrt"] = False


def _compile(function: Function, **extra: Any) -> Function:
    compiled = numba.njit(**_OPTIONS | extra)(function)
    compiled._cache = KernelCache(compiled)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compiles `function` on its first call, and caches the machine code."""
    return _compile(function)


def finite_kernel(function: Function) -> Function:
    """A kernel that never meets NaN or infinity, so that its maxima vectorise too. Validate before it."""
    return _compile(function, fastmath=True)


def allocating_kernel(function: Function) -> Function:
    """A `finite_kernel` that makes its own scratch arrays, so that the compiler knows they never overlap."""
    return _compile(function, fastmath=True, _nrt=True)


def inlined(function: Function) -> Function:
    """A kernel's helper that is merged into its caller's loop, so that the loop still vectorises."""
    return _compile(function, inline="always")


def step(function: Function) -> Function:
    """A part of a `finite_kernel`, with loops of its own. It compiles far sooner than if it were inlined."""
    return cast(Function, numba.njit(**_OPTIONS | {"fastmath": True, "no_cpython_wrapper": True})(function))
