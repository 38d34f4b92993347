"""This is the one place that says how functions are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.disk_cache import CachedFunction

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Booleans = NDArray[np.bool_]

Function = TypeVar("Function", bound=Callable[..., Any])

# Compiled code uses this in place of `int`, which numba would have to compile first. It
# also turns a literal such as 0 into an int64. numba gives each literal a type of its
# own, and would compile a subroutine once more for that type.
plain_int = cast(Callable[[float], int], np.int64)

# The code is serial and releases the GIL, because dask supplies the threads. No
# fast-math flag may assume finite numbers, because NaN marks a missing sample.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    # numba's rewrite passes speed up only array expressions, and slow down compiling.
    "no_rewrites": True,
}
_SUBROUTINE_OPTIONS = _OPTIONS | {"no_cpython_wrapper": True}


def compiled(function: Function) -> Function:
    """Compile a function that Python calls, on first use, and cache it on disk.

    Compiled code cannot call it. Pass its arguments by position, and with one signature
    only: processes that cache different signatures of one function at the same moment
    can mix up each other's files.
    """
    if numba.config.DISABLE_JIT:
        return function
    return cast(Function, CachedFunction(function, _OPTIONS))


def subroutine(function: Function) -> Function:
    """Compile a function that only compiled code calls, and whose callers cache it."""
    return cast(Function, numba.njit(**_SUBROUTINE_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Compile a small function of a hot loop as `subroutine` does, but inline it."""
    return cast(Function, numba.njit(forceinline=True, **_SUBROUTINE_OPTIONS)(function))
