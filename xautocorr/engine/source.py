"""A *source* is an unread array of samples, either a dask array or a `Slabbed` one.

Its axes are (*chains, step). Sources are *of one kind* if all are dask arrays, or if
all are `Slabbed`. The functions here make views of sources, and read nothing.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from dask.tokenize import tokenize
from numpy.typing import DTypeLike, NDArray

from xautocorr.engine import patchwork
from xautocorr.log_binning.samples import as_float

Array: TypeAlias = NDArray[Any] | da.Array


@dataclass(frozen=True)
class Slabbed:
    """This array, in memory or in a file, is read without dask, a slab at a time."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[tuple[slice, ...]], NDArray[Any]]
    """This function reads a *slab*, which is given by a slice along each axis."""
    grain: tuple[int, ...] | None = None
    """If the array came from a file, this is the shape of its stored chunks."""
    lead: int = 0
    """This many steps were sliced off the start of the stored array. It tells where the
    boundaries of the stored chunks now lie."""


Source: TypeAlias = Slabbed | da.Array


def as_source(array: Array) -> Source:
    if isinstance(array, da.Array):
        return array
    return Slabbed(array.shape, array.dtype, array.__getitem__)


def window(source: Source, slices: Sequence[slice]) -> Source:
    """Return a view of a source, with one slice along each axis."""
    if not isinstance(source, Slabbed):
        sliced: da.Array = source[tuple(slices)]
        return sliced
    ranges = [range(n)[side] for n, side in zip(source.shape, slices, strict=True)]

    def read(slab: tuple[slice, ...]) -> NDArray[Any]:
        sides = (indices[side] for indices, side in zip(ranges, slab, strict=True))
        return source.read(tuple(slice(side.start, side.stop) for side in sides))

    shape, lead = tuple(map(len, ranges)), source.lead + ranges[-1].start
    return replace(source, shape=shape, read=read, lead=lead)


def steps(source: Source, lo: int, hi: int | None = None) -> Source:
    """Return a view of the steps [lo, hi)."""
    return window(source, [slice(None)] * (len(source.shape) - 1) + [slice(lo, hi)])


def transposed(source: Source, order: Sequence[int]) -> Source:
    """Return a view with the axes of the chains in this order."""
    axes = (*order, len(order))
    if not isinstance(source, Slabbed):
        lazy: da.Array = source.transpose(axes)
        return lazy

    def read(slab: tuple[slice, ...]) -> NDArray[Any]:
        return source.read(tuple(slab[k] for k in np.argsort(axes))).transpose(axes)

    shape = tuple(source.shape[k] for k in axes)
    grain = source.grain and tuple(source.grain[k] for k in axes)
    return replace(source, shape=shape, read=read, grain=grain)


def broadcast(first: Source, second: Source) -> tuple[Source, Source]:
    """Broadcast two sources of one kind to the same shape and the same chunks."""
    shape, originals = np.broadcast_shapes(first.shape, second.shape), (first, second)
    if isinstance(first, da.Array) and isinstance(second, da.Array):
        axes = tuple(range(len(shape)))
        chunks, (first, second) = da.unify_chunks(first, axes, second, axes)
        template: Source = da.zeros(shape, chunks=[chunks[k] for k in axes], dtype=bool)
    else:
        template = as_source(np.broadcast_to(False, shape))
    first, second = (
        patchwork.applied(
            x if x.shape == shape else mapped(_broadcast_like, x.dtype, x, template),
            np.asarray,
            [original],
        )
        for x, original in zip((first, second), originals, strict=True)
    )
    return first, second


def _broadcast_like(block: NDArray[Any], template: NDArray[Any]) -> NDArray[Any]:
    return np.broadcast_to(unmasked(block), template.shape)


def unmasked(block: NDArray[Any]) -> NDArray[Any]:
    """Replace a block's mask by NaN, because most of numpy would drop the mask."""
    return as_float(block) if np.ma.isMaskedArray(block) else block


def stacked(sources: Sequence[Source], n_shared: int) -> Source:
    """Stack sources as (*shared, observable, step), with all observables in each chunk.

    The sources are of one kind, and have their first `n_shared` axes in common. Any
    other axes before the steps are flattened into the axis of the observables.
    """
    counts = [math.prod(source.shape[n_shared:-1]) for source in sources]
    shared, length = sources[0].shape[:n_shared], sources[0].shape[-1]
    dtype = np.result_type(*(source.dtype for source in sources))
    slabbed = [source for source in sources if isinstance(source, Slabbed)]
    if not slabbed:
        operands: list[Any] = []
        observable, step = n_shared, n_shared + 1
        unused_axes = itertools.count(step + 1)
        for source in sources:
            inner_axes = itertools.islice(unused_axes, len(source.shape) - 1 - n_shared)
            operands += [source, (*range(n_shared), *inner_axes, step)]
        lazy: da.Array = da.blockwise(
            functools.partial(_stack, n_shared),
            (*range(n_shared), observable, step),
            *operands,
            new_axes={observable: sum(counts)},
            concatenate=True,
            meta=np.empty((0,) * (n_shared + 2), dtype),
        )
        return lazy

    def read(slab: tuple[slice, ...]) -> NDArray[Any]:
        blocks = []
        for source in slabbed:
            inner_slices = [slice(0, size) for size in source.shape[n_shared:-1]]
            blocks.append(source.read((*slab[:n_shared], *inner_slices, slab[-1])))
        return _stack(n_shared, *blocks)[..., slab[-2], :]

    grain = next((s.grain for s in slabbed if s.grain), (1,) * (n_shared + 1))
    grain = (*grain[:n_shared], sum(counts), grain[-1])
    return Slabbed((*shared, sum(counts), length), dtype, read, grain, slabbed[0].lead)


def _stack(n_shared: int, *blocks: NDArray[Any]) -> NDArray[Any]:
    flat = [
        unmasked(x).reshape(
            *x.shape[:n_shared], math.prod(x.shape[n_shared:-1]), x.shape[-1]
        )
        for x in blocks
    ]
    return flat[0] if len(flat) == 1 else np.concatenate(flat, axis=-2)


def layered(sources: Sequence[Source]) -> Source:
    """Stack sources of one kind, shape, type and chunks along a new first axis."""
    first, count = sources[0], len(sources)
    slabbed = [source for source in sources if isinstance(source, Slabbed)]
    if isinstance(first, Slabbed):

        def read(slab: tuple[slice, ...]) -> NDArray[Any]:
            return _stack_layers(
                *(source.read(slab[1:]) for source in slabbed[slab[0]])
            )

        grain = 1, *(first.grain or [1] * len(first.shape))
        return Slabbed((count, *first.shape), first.dtype, read, grain, first.lead)
    if (patched_stack := patchwork.layered(sources)) is not None:
        return patched_stack
    arrays: Any = sources
    name = f"layers-{tokenize(*(array.name for array in arrays))}"
    layer: dict[Any, Task] = {}
    for index in np.ndindex(first.numblocks):
        key = name, 0, *index
        blocks = (TaskRef((array.name, *index)) for array in arrays)
        layer[key] = Task(key, _stack_layers, *blocks)
    graph = HighLevelGraph.from_collections(name, layer, arrays)
    return da.Array(graph, name, ((count,), *first.chunks), dtype=first.dtype)


def _stack_layers(*blocks: NDArray[Any]) -> NDArray[Any]:
    return np.stack([unmasked(block) for block in blocks])


def with_other_rows(
    function: Callable[[NDArray[Any]], NDArray[Any]], n_rows: int, source: Source
) -> Source:
    """Transform the observables of a `stacked` source into `n_rows` new ones.

    `function` maps a block (*shared, observable, step) to floats of the shape (*shared,
    n_rows, step).
    """
    *shared, n_observables, length = source.shape
    if not isinstance(source, Slabbed):
        chunks = (*source.chunks[:-2], (n_rows,), source.chunks[-1])
        meta = np.empty((0,) * source.ndim)
        lazy: da.Array = source.map_blocks(function, chunks=chunks, meta=meta)
        return lazy

    def read(slab: tuple[slice, ...]) -> NDArray[Any]:
        block = source.read((*slab[:-2], slice(0, n_observables), slab[-1]))
        return function(block)[..., slab[-2], :]

    grain = source.grain or (1,) * len(source.shape)
    shape, grain = (*shared, n_rows, length), (*grain[:-2], n_rows, grain[-1])
    return Slabbed(shape, np.dtype(float), read, grain, source.lead)


def mapped(
    function: Callable[..., NDArray[Any]], dtype: DTypeLike, *sources: Source
) -> Source:
    """Apply an elementwise function to sources, without reading any samples.

    The sources are of one kind, and their shapes broadcast.
    """
    slabbed = [source for source in sources if isinstance(source, Slabbed)]
    if slabbed:

        def read(slab: tuple[slice, ...]) -> NDArray[Any]:
            return function(*(source.read(slab) for source in slabbed))

        shape = np.broadcast_shapes(*(source.shape for source in slabbed))
        grain = next((s.grain for s in slabbed if s.grain), (1,) * len(shape))
        return Slabbed(shape, np.dtype(dtype), read, grain, slabbed[0].lead)
    axes = tuple(range(len(sources[0].shape)))
    operands = (operand for source in sources for operand in (source, axes))
    meta = np.empty((0,) * len(axes), dtype)
    grid = da.blockwise(function, axes, *operands, meta=meta)
    lazy: da.Array = patchwork.applied(grid, function, sources)
    return lazy
