"""Reductions along the steps, whose parts know their place: chunk, merge, finish."""

import bisect
import functools
import itertools
import math
import socket
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from xautocorr import __version__
from xautocorr.core.compiled import Floats, Integers
from xautocorr.core.states.samples import slabs
from xautocorr.engine.source import Array, Slabbed, Source
from xautocorr.engine.threads import ordered_map

# Samples in a slab. A view of memory is free, so it is long enough to hide Python's
# overhead; a slab from a file is a copy that every thread holds one of.
_MEMORY_SLAB, _FILE_SLAB = 2**24, 2**21
# A merge task takes as many parts as fit in this many bytes, within these limits.
_MERGE_BYTES = 2**26
_MIN_FAN_IN, _MAX_FAN_IN = 2, 16

Part = TypeVar("Part")


class Reduction(Protocol[Part]):
    """What to do with blocks (..., step)."""

    @property
    def shape(self) -> tuple[int, int]:
        """The axes (part, field) that replace the steps in the result."""

    def chunk(self, block: NDArray[Any], index: int, begin: Integers | None) -> Part:
        """Reduce a block that starts at this index, without those before `begin`."""

    def merge(self, parts: Sequence[Part]) -> Part:
        """Join the parts of adjacent blocks, given in any order."""

    def finish(self, part: Part) -> Floats:
        """Turn the part that covers all steps into the result."""


@dataclass(frozen=True)
class Both:
    """Two reductions that share one reading. Their fields are joined end to end."""

    first: Reduction[Any]
    second: Reduction[Any]

    @property
    def shape(self) -> tuple[int, int]:
        return self.first.shape[0], self.first.shape[1] + self.second.shape[1]

    def chunk(
        self, block: NDArray[Any], index: int, begin: Integers | None
    ) -> tuple[Any, Any]:
        first, second = (
            r.chunk(block, index, begin) for r in (self.first, self.second)
        )
        return first, second

    def merge(self, parts: Sequence[tuple[Any, Any]]) -> tuple[Any, Any]:
        first, second = zip(*parts, strict=True)
        return self.first.merge(first), self.second.merge(second)

    def finish(self, part: tuple[Any, Any]) -> Floats:
        halves = self.first.finish(part[0]), self.second.finish(part[1])
        return np.concatenate(halves, axis=-1)


def reduce_steps(
    source: Source, reduction: Reduction[Any], begin: Array | None = None
) -> Array:
    """Run a reduction: lazily for a dask array, and at once for any other.

    `begin` gives each series the index of its first sample that counts.
    """
    if isinstance(source, Slabbed):
        return _fold(source, reduction, None if begin is None else np.asarray(begin))
    series_chunks = source.chunks[:-1]
    operands = [source]
    if begin is not None:
        operands.append(da.asarray(begin).rechunk(series_chunks)[..., None])
    meta = np.empty((0,) * source.ndim)
    # `block_id` adds no input to a task, so dask fuses it with the read of its chunk,
    # and the samples never leave the worker that read them.
    parts = da.map_blocks(
        _chunk,
        *operands,
        reduction=reduction,
        starts=_run_lengths(source.chunks[-1]),
        version=__version__,
        chunks=(*series_chunks, (1,) * source.numblocks[-1]),
        meta=meta,
        dtype=float,
    )
    part_bytes = 8 * math.prod([*map(max, series_chunks), *reduction.shape])
    fan_in = min(max(_MERGE_BYTES // max(part_bytes, 1), _MIN_FAN_IN), _MAX_FAN_IN)
    merged = da.reduction(
        parts,
        _keep,
        functools.partial(_merge, reduction),
        axis=source.ndim - 1,
        keepdims=True,
        split_every=fan_in,
        concatenate=False,
        name="merge",
        meta=meta,
        dtype=float,
    )
    result: da.Array = da.map_blocks(
        _finish,
        merged,
        reduction=reduction,
        new_axis=source.ndim,
        chunks=(*series_chunks, *((n,) for n in reduction.shape)),
        meta=np.empty((0,) * (source.ndim + 1)),
        dtype=float,
    )
    return result


def require_version(version: str | None) -> None:
    """Refuse a task that another release built. A pickled one may not say."""
    if version not in (None, __version__):
        raise RuntimeError(
            f"the worker on {socket.gethostname()} has xautocorr {__version__}, but "
            f"this computation was set up by {version}; install one version on both"
        )


def _run_lengths(sizes: Sequence[int]) -> Integers:
    """The first block, first index and size of each run of equal chunks, as rows.

    Every task carries this, so it must not grow with the number of regular chunks.
    """
    runs, block, index = [], 0, 0
    for size, group in itertools.groupby(sizes):
        count = len(list(group))
        runs.append((block, index, size))
        block, index = block + count, index + count * size
    return np.array(runs).T


def _chunk(
    block: NDArray[Any],
    begin: Integers | None = None,
    *,
    reduction: Reduction[Part],
    starts: Integers,
    block_id: tuple[int, ...],
    version: str | None = None,
) -> Part:
    require_version(version)
    first_block, index, size = starts[:, bisect.bisect(starts[0], block_id[-1]) - 1]
    index = int(index + (block_id[-1] - first_block) * size)
    return reduction.chunk(
        np.asanyarray(block), index, None if begin is None else begin[..., 0]
    )


def _keep(part: Part, axis: object, keepdims: bool) -> Part:
    return part


def _merge(
    reduction: Reduction[Part], parts: Any, axis: object, keepdims: bool
) -> Part:
    return reduction.merge(parts if isinstance(parts, list) else [parts])


def _finish(part: Part, reduction: Reduction[Part]) -> Floats:
    return reduction.finish(part)


def _fold(source: Slabbed, reduction: Reduction[Any], begin: Integers | None) -> Floats:
    *shape, length = source.shape
    if 0 in source.shape:
        block = np.empty(source.shape, source.dtype)
        return reduction.finish(reduction.chunk(block, 0, None))

    def chunk(slab: tuple[slice, ...]) -> Any:
        begins = None if begin is None else np.asarray(begin[slab[:-1]])
        return reduction.chunk(source.read(slab), slab[-1].start, begins)

    size = _MEMORY_SLAB if source.grain is None else _FILE_SLAB
    # Seams follow the stored chunks, the first of which may have lost its beginning.
    lead = source.lead % source.grain[-1] if source.grain else 0
    tiles = [
        (*series, slice(max(steps.start - lead, 0), steps.stop - lead))
        for *series, steps in slabs((*shape, lead + length), size, source.grain)
    ]
    result = np.empty((*shape, *reduction.shape))
    merged = None
    for tile, part in zip(tiles, ordered_map(chunk, tiles), strict=True):
        merged = reduction.merge([merged, part]) if tile[-1].start else part
        if tile[-1].stop == length:
            result[tile[:-1]] = reduction.finish(merged)
    return result
