"""This is the one place where arrays of any type and memory layout become states.

A *block* is an array of samples (..., step) in memory, and a *slab* is a piece of a
block that is small enough to copy. The *kernel* is `traced/kernel.py`.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.log_binning import layout as st
from xautocorr.log_binning.traced.kernel import accumulate
from xautocorr.log_binning.traced.lanes import KINDS

# If the kernel cannot read samples in place, this many are converted at a time.
_SLAB_SAMPLES = 2**19
# A slab takes at least this many steps of each series, if there are that many. With
# fewer, finishing the states costs as much as reading the samples.
_MIN_SLAB_STEPS = 2**14


def n_parts(dtype: np.dtype[Any]) -> int:
    """Return 2 for complex samples, whose *parts* are two real series, and else 1."""
    return 2 if dtype.kind == "c" else 1


def states_of(block: NDArray[Any], start: int, begin: Integers | None = None) -> Floats:
    """Reduce samples (..., step), from position `start`, to states (..., part, field).

    `begin` gives each series a position before which its samples are left out.
    """
    length = block.shape[-1]
    if begin is not None and np.all(begin <= start):
        begin = None
    assumed_level = np.full(block.shape[:-1], st.coarse_level(start, start + length))
    states = _run_kernel(block, start, begin, assumed_level)
    if block.size == 0:
        return states
    # The kernel must know the level of the coarse bins beforehand. If a series' valid
    # samples span much less than the block, the assumed level was too high, and the
    # pass is repeated.
    first, end = st.valid_range(states[..., 0, :])
    needed_level = np.where(end > first, st.coarse_level(first, end), assumed_level)
    if (needed_level < assumed_level).any():
        states = _run_kernel(block, start, begin, needed_level)
    states[..., st.MISSING] -= states[..., st.HEADER + st.BINS]
    if begin is not None:
        states[..., st.DISCARDED] = np.clip(begin - start, 0, length)[..., None]
        states[..., st.MISSING] -= states[..., st.DISCARDED]
    return states


def _run_kernel(
    block: NDArray[Any], start: int, begin: Integers | None, coarse_levels: Integers
) -> Floats:
    """Run the kernel over the block, in place or else over converted slabs of it."""
    *shape, length = block.shape
    states = st.empty((*shape, n_parts(block.dtype)), start, start + length)
    if block.size == 0:
        return states
    if begin is None and _is_readable_in_place(block):
        _accumulate(block, start, coarse_levels, states)
        return states
    for series, first, slab in float_slabs(block, start, begin):
        piece = np.ascontiguousarray(states[series])
        _accumulate(slab, first, coarse_levels[series], piece)
        states[series] = piece
    return states


def float_slabs(
    block: NDArray[Any], start: int, begin: Integers | None
) -> Iterator[tuple[tuple[slice, ...], int, NDArray[Any]]]:
    """Yield each slab of a block as float64 or complex128, with its place in the block.

    Each item is the slices that select the slab's series, its first position, and its
    samples. Samples before `begin` are NaN. Slabs that need no converting are views, so
    do not write to them.
    """
    can_view = (
        begin is None and block.dtype == np.float64 and _is_readable_in_place(block)
    )
    for tile in slabs(block.shape, _SLAB_SAMPLES):
        series, first = tile[:-1], start + tile[-1].start
        slab = block[tile] if can_view else as_float(block[tile])
        if begin is not None:
            positions = np.arange(first, first + slab.shape[-1])
            slab[positions < np.expand_dims(begin[series], -1)] = _nan(slab)
        yield series, first, slab


def as_float(block: NDArray[Any]) -> NDArray[Any]:
    """Copy samples to float64 or complex128, with NaN in each part of a missing one."""
    dtype = np.complex128 if block.dtype.kind == "c" else np.float64
    with np.errstate(over="ignore"):
        copy = np.array(np.ma.getdata(block), dtype=dtype)
    if np.ma.is_masked(block):
        copy[np.ma.getmaskarray(block)] = np.nan
    if block.dtype.kind == "c":
        copy[np.isnan(copy)] = _nan(copy)
    return copy


def on_unit_circle(block: NDArray[Any], period: float | None) -> NDArray[Any]:
    """Map angles to exp(2πi x / period). Without a period, return the block as is."""
    if period is None:
        return block
    with np.errstate(all="ignore"):
        return np.asarray(np.exp(2j * np.pi / period * as_float(block)))


def slabs(
    shape: Sequence[int], size: int, grain: Sequence[int] | None = None
) -> Iterator[tuple[slice, ...]]:
    """Tile (..., step) with slabs of about `size` samples, in order along the steps.

    `grain` is the shape of the chunks in which the array is stored. Each side of a slab
    is a multiple of it, so that no stored chunk is split.
    """
    sides = [
        max(1, min(n, g)) for n, g in zip(shape, grain or [1] * len(shape), strict=True)
    ]

    def grow(axis: int, limit: int) -> None:
        max_factor = size // math.prod(sides)
        sides[axis] *= max(1, min(max_factor, -(-limit // sides[axis])))

    grow(-1, min(shape[-1], _MIN_SLAB_STEPS))
    for axis in reversed(range(len(shape) - 1)):
        grow(axis, shape[axis])
    grow(-1, shape[-1])
    return itertools.product(
        *(
            [slice(i, min(i + side, n)) for i in range(0, n, side)]
            for n, side in zip(shape, sides, strict=True)
        )
    )


def _nan(array: NDArray[Any]) -> complex:
    return complex(np.nan, np.nan) if array.dtype.kind == "c" else np.nan


def _is_readable_in_place(block: NDArray[Any]) -> bool:
    return (
        block.dtype in KINDS
        and not isinstance(block, np.ma.MaskedArray)
        and all(
            n == 1 or (stride > 0 and stride % block.itemsize == 0)
            for n, stride in zip(block.shape, block.strides, strict=True)
        )
    )


def _accumulate(
    block: NDArray[Any], start: int, coarse_levels: Integers, states: Floats
) -> None:
    """Add a block's samples to `states`, by passing their addresses to the kernel.

    The kernel needs the series in the order of their addresses, so they are sorted for
    the call.
    """
    parts = block[..., None]
    if block.dtype.kind == "c":
        parts = parts.view(np.float64)
    *shape, length, _ = parts.shape
    *strides, stride, _ = parts.strides
    if length == 1:
        stride = parts.itemsize

    origins = parts.ctypes.data + parts.itemsize * np.arange(parts.shape[-1])
    for n, step in zip(reversed(shape), reversed(strides), strict=True):
        origins = np.add.outer(np.arange(n) * step, origins).ravel()

    rows = states.reshape(len(origins), -1)
    levels = np.repeat(coarse_levels, parts.shape[-1])
    order = np.argsort(origins) if np.any(origins[1:] < origins[:-1]) else None
    if order is not None:
        origins, levels, rows = origins[order], levels[order], rows[order]
    accumulate(KINDS.index(parts.dtype), stride, origins, start, length, levels, rows)
    if order is not None:
        states.reshape(rows.shape)[order] = rows
