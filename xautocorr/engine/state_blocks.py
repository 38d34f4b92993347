"""The reduction of samples to states, and of states to results."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from xautocorr import __version__
from xautocorr.core.compiled import Floats, Integers
from xautocorr.core.records import Request, analyse
from xautocorr.core.states import layout as st
from xautocorr.core.states import merging
from xautocorr.core.states.samples import as_float, n_parts, states_of
from xautocorr.engine.reduction import require_version
from xautocorr.engine.source import Array, Source
from xautocorr.engine.threads import ordered_map

# Chains in one task of the fit: enough to hide dask's overhead, few enough to spread.
_BATCH = 1024


class _Short(NamedTuple):
    """Adjacent blocks that are smaller than their state, and so stand in for it."""

    start: int
    blocks: tuple[NDArray[Any], ...]


@dataclass(frozen=True)
class Binning:
    """The reduction to states, of samples that start at position `offset`."""

    offset: int
    shape: tuple[int, int]

    @classmethod
    def of(cls, source: Source, offset: int) -> "Binning":
        return cls(offset, (n_parts(source.dtype), st.width(source.shape[-1])))

    def chunk(
        self, block: NDArray[Any], index: int, begin: Integers | None
    ) -> Floats | _Short:
        start = self.offset + index
        if begin is not None and np.any(begin > index):
            return states_of(block, start, self.offset + begin)
        if not _is_short([block]):
            return states_of(block, start)
        plain = as_float(block) if np.ma.isMaskedArray(block) else block
        return _Short(start, (plain,))

    def merge(self, parts: Sequence[Floats | _Short]) -> Floats | _Short:
        short = [part for part in parts if isinstance(part, _Short)]
        if len(short) < len(parts):
            return merging.merge([self.finish(part) for part in parts])
        short.sort(key=lambda part: part.start)
        joined = _Short(short[0].start, tuple(b for part in short for b in part.blocks))
        return joined if _is_short(joined.blocks) else self.finish(joined)

    def finish(self, part: Floats | _Short) -> Floats:
        if not isinstance(part, _Short):
            return part
        if len(part.blocks) == 1:
            return states_of(part.blocks[0], part.start)
        # Step first, so that each snapshot is copied in one piece.
        rows = np.concatenate([np.moveaxis(block, -1, 0) for block in part.blocks])
        return states_of(np.moveaxis(rows, 0, -1), part.start)


def _is_short(blocks: Sequence[NDArray[Any]]) -> bool:
    length = sum(block.shape[-1] for block in blocks)
    return length * blocks[0].itemsize < 8 * st.width(length)


def map_states(
    function: Callable[..., Floats], shape: tuple[int, int], *states: Array
) -> Array:
    """Apply a function to each block of series; it returns states of this shape."""
    lazy = [array for array in states if isinstance(array, da.Array)]
    if not lazy:
        return function(*states)
    chunks = lazy[0].chunks[:-2]
    mapped: da.Array = da.map_blocks(
        function,
        *(da.asarray(array).rechunk((*chunks, -1, -1)) for array in states),
        chunks=(*chunks, *((n,) for n in shape)),
        meta=np.empty((0,) * lazy[0].ndim),
        dtype=float,
    )
    return mapped


def batched(array: da.Array, n_series: int, batch: int) -> da.Array:
    """Rechunk to at most `batch` series a block, whole along the axes after theirs.

    The chunks are regular, so that the results can be written to zarr.
    """
    chunks = [-1] * array.ndim
    for axis in reversed(range(n_series)):
        chunks[axis] = max(min(batch, max(array.chunks[axis])), 1)
        batch //= chunks[axis]
    rechunked: da.Array = array.rechunk(tuple(chunks))
    return rechunked


def analyse_states(states: Array, n_pooled: int, request: Request) -> dict[str, Array]:
    """The results of states (*series, *replicas, part, field), by name."""
    n_series = states.ndim - 2 - n_pooled
    n_replicas = math.prod(states.shape[n_series:-2])
    batch = max(_BATCH // max(n_replicas, 1), 1)
    if not isinstance(states, da.Array):
        shape = states.shape[:n_series]
        rows = states.reshape(math.prod(shape), n_replicas, *states.shape[-2:])
        batches = [rows[i : i + batch] for i in range(0, max(len(rows), 1), batch)]
        records = list(ordered_map(lambda some: analyse(some, request), batches))
        fields = {
            name: np.concatenate([r[name] for r in records]) for name in request.axes()
        }
        return {name: x.reshape(shape + x.shape[1:]) for name, x in fields.items()}

    dtype = request.dtype()
    lazy = da.map_blocks(
        _analyse_block,
        batched(states, n_series, batch),
        n_series=n_series,
        request=request,
        version=__version__,
        drop_axis=range(n_series, states.ndim),
        meta=np.empty((0,) * n_series, dtype),
        dtype=dtype,
    )
    return {name: _field(lazy, name) for name in request.axes()}


def _analyse_block(
    states: Floats, n_series: int, request: Request, version: str
) -> NDArray[np.void]:
    require_version(version)
    n_replicas = math.prod(states.shape[n_series:-2])
    shape = (*states.shape[:n_series], n_replicas, *states.shape[-2:])
    return analyse(states.reshape(shape), request)


def _field(records: da.Array, name: str) -> da.Array:
    """Named after the records, since hashing costs more than the rest of the layer."""
    dtype, axes = records.dtype[name], tuple(range(records.ndim))
    new_axes = dict(enumerate(dtype.shape, records.ndim))
    field: da.Array = da.blockwise(
        functools.partial(_copy_field, name),
        (*axes, *new_axes),
        records,
        axes,
        name=f"{name}-{records.name}",
        new_axes=new_axes,
        align_arrays=False,
        meta=np.empty((0,) * (records.ndim + dtype.ndim), dtype.base),
    )
    return field


def _copy_field(name: str, records: NDArray[np.void]) -> NDArray[Any]:
    return records[name].copy()
