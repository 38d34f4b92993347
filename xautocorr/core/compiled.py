"""The one place that says how functions are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Booleans = NDArray[np.bool_]

Function = TypeVar("Function", bound=Callable[..., Any])

# An integer that is not a literal, which would be compiled as a type of its own.
plain_int = cast(Callable[[int], int], np.int64)

# Serial and without the GIL, because dask supplies the threads. No fast-math flag
# that assumes finite numbers, because NaN marks a missing sample.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}


def compiled(function: Function) -> Function:
    """Compile a function that Python calls, on first use, and cache it on disk.

    Call it with one signature only. Processes that cache different signatures of one
    function at the same moment can mix up each other's files.
    """
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # No folder is writable, so each process compiles for itself.
        return cast(Function, numba.njit(**_OPTIONS)(function))


def subroutine(function: Function) -> Function:
    """Compile a function that only compiled code calls; its callers' cache holds it."""
    return cast(Function, numba.njit(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """As `subroutine`, for a small function in a hot loop."""
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))
