"""Map functions over series, to turn the sums from a reduction into results.

Results usually come as *records*: a structured array with one element for each series,
and one field for each result. `field` extracts a result from the records.
"""

import bisect
import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Task, TaskRef
from numpy.typing import DTypeLike, NDArray

from xautocorr import __version__
from xautocorr.compiling.compiled import Floats
from xautocorr.engine.source import Array
from xautocorr.engine.workers import ordered_map, require_version


class Axes(NamedTuple):
    """This says which leading axes of an array list series, and which list replicas."""

    series: tuple[int, ...]
    replicas: tuple[int, ...] = ()

    @classmethod
    def in_order(cls, n_series: int, n_pooled: int = 0) -> "Axes":
        """Return `n_series` leading axes of series, followed by those of replicas."""
        return cls(tuple(range(n_series)), tuple(range(n_series, n_series + n_pooled)))

    @property
    def order(self) -> tuple[int, ...]:
        return self.series + self.replicas


def regrouped(x: Any, order: Sequence[int], shape: tuple[int, ...]) -> Any:
    """Put the first axes of an array in `order`, and reshape those axes to `shape`."""
    transposed = x.transpose(*order, *range(len(order), x.ndim))
    return transposed.reshape(shape + x.shape[len(order) :])


def map_series(
    function: Callable[..., NDArray[Any]],
    arrays: Sequence[Array],
    axes: Axes,
    dtype: DTypeLike,
    shape: tuple[int, ...] = (),
    batch: int | None = None,
) -> Array:
    """Map a function over series, and return an array of the shape (*series, *shape).

    The function gets each array reshaped to (series, replica, ...), for about `batch`
    chains at a time, and returns an array whose first axis lists those series. The
    result is lazy if any input is.
    """
    arrays = [x.transpose(*axes.order, *range(len(axes.order), x.ndim)) for x in arrays]
    n_series, n_axes = len(axes.series), len(axes.order)
    if batch is not None:
        n_replicas = max(math.prod(x.shape[n_series:n_axes]) for x in arrays)
        batch = max(batch // max(n_replicas, 1), 1)
    task = _Task(function, n_series, n_axes, np.dtype(dtype), shape, __version__)
    lazy_arrays = [array for array in arrays if isinstance(array, da.Array)]
    if not lazy_arrays:
        return _run(task, *map(np.asarray, arrays), batch=batch)

    chunks, operands = _equal_chunk_sizes(lazy_arrays[0].chunks[:n_series], batch), []
    unused_axes = itertools.count(n_series + len(shape))
    for array in arrays:
        unchunked_axes = list(itertools.islice(unused_axes, array.ndim - n_series))
        blocks = _as_lazy(array).rechunk((*chunks, *(-1 for _ in unchunked_axes)))
        operands += [blocks, (*range(n_series), *unchunked_axes)]
    new_axes = dict(enumerate(shape, n_series))
    mapped: da.Array = da.blockwise(
        functools.partial(_run, task),
        (*range(n_series), *new_axes),
        *operands,
        new_axes=new_axes,
        concatenate=True,
        token="series",
        meta=np.empty((0,) * (n_series + len(shape)), dtype),
    )
    return mapped


def _as_lazy(array: Array) -> da.Array:
    """Convert an array to dask.

    Unlike `da.asarray`, this takes arrays of objects too.
    """
    return array if isinstance(array, da.Array) else da.from_array(array, chunks=-1)


def concatenated(arrays: Sequence[Array], axis: int) -> Array:
    """Join arrays of any dtype, lazily if one of them is lazy."""
    if any(isinstance(array, da.Array) for array in arrays):
        lazy: da.Array = da.concatenate([_as_lazy(array) for array in arrays], axis)
        return lazy
    return np.concatenate(arrays, axis)


def map_states(
    function: Callable[..., Floats], shape: tuple[int, int], *states: Array
) -> Array:
    """Map a function over the sums of each chain, and return (*chains, *shape).

    The inputs have the axes (*chains, part, field), where the parts are the real and
    any imaginary part of the samples.
    """
    return map_series(function, states, Axes.in_order(states[0].ndim - 2), float, shape)


class Row(NamedTuple):
    """A row stands for `records[place]`, without adding that slice to dask's graph.

    The first axis of the lazy records lists variables that were analysed together.
    """

    records: da.Array
    place: int


def rows_of(records: Any) -> list[Any]:
    """Split records along their first axis, into pieces that `field` accepts."""
    if isinstance(records, da.Array):
        return [Row(records, k) for k in range(len(records))]
    return [records[k, ...] for k in range(len(records))]


def field(columns: Any, name: str) -> Array:
    """Extract the result `name` from an array of records, a `Row` or a mapping.

    A lazy result ends in tasks that no other result depends on. If the final task of
    one variable in a Dataset feeds another variable, `dask.compute` loses the first
    variable.
    """
    source, row = columns if isinstance(columns, Row) else (columns, None)
    selectors: list[Any] = [name]
    if not isinstance(source, da.Array):
        source, selectors = columns[name], []
        if not isinstance(source, da.Array):
            return np.array(source)
    dtype = source.dtype[name] if selectors else source.dtype
    chunks = source.chunks
    block: tuple[int, ...] = ()
    if row is not None:
        sizes, *chunks = chunks
        block_index = bisect.bisect([*itertools.accumulate(sizes)], row)
        block, selectors = (block_index,), [(row - sum(sizes[:block_index]), ...), name]
    # The name is spelt out, since `tokenize` would cost more than building the layer.
    token, tasks = f"{name}-{row}-{source.name}", {}
    for index in np.ndindex(*map(len, chunks)):
        key = token, *index, *(0,) * dtype.ndim
        tasks[key] = Task(
            key, _indexed_copy, TaskRef((source.name, *block, *index)), selectors
        )
    graph = HighLevelGraph(
        {**source.dask.layers, token: _LastLayer(tasks)},
        {**source.dask.dependencies, token: {source.name}},
    )
    chunks = (*chunks, *((n,) for n in dtype.shape))
    return da.Array(graph, token, chunks, meta=np.empty((0,) * len(chunks), dtype.base))


def _indexed_copy(block: Any, selectors: Sequence[Any]) -> NDArray[Any]:
    """Index a block with each of the selectors in turn, and return a copy."""
    return np.array(functools.reduce(operator.getitem, selectors, block))


class _LastLayer(MaterializedLayer):
    """This layer holds the final tasks of a result, which need none of each other."""

    def cull(self, keys: Any, all_hlg_keys: Any) -> Any:
        """Drop the tasks that are not needed, looking only at this layer's keys.

        Dask would go through the keys of the whole graph for each layer, which is slow
        for many results.
        """
        return super().cull({key for key in self if key in keys}, all_hlg_keys)


def _equal_chunk_sizes(chunks: Sequence[Sequence[int]], batch: int | None) -> list[int]:
    """Choose chunks of at most `batch` series, all equal so zarr can store them."""
    sizes = [max(*axis_chunks, 1) for axis_chunks in chunks]
    if batch is not None:
        for axis in reversed(range(len(sizes))):
            sizes[axis] = max(min(batch, sizes[axis]), 1)
            batch //= sizes[axis]
    return sizes


class _Task(NamedTuple):
    """These are the arguments of `map_series` that every block of series needs."""

    function: Callable[..., NDArray[Any]]
    n_series: int
    n_axes: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    version: str


def _run(task: _Task, *arrays: NDArray[Any], batch: int | None = None) -> NDArray[Any]:
    """Apply a task's function to arrays in memory, `batch` series at a time."""
    function, n_series, n_axes, dtype, shape, version = task
    require_version(version)
    series_shape = arrays[0].shape[:n_series]
    count = math.prod(series_shape)
    flat_arrays = [
        x.reshape(count, math.prod(x.shape[n_series:n_axes]), *x.shape[n_axes:])
        for x in arrays
    ]
    batch_size = batch or max(count, 1)
    batches = [
        [x[i : i + batch_size] for x in flat_arrays]
        for i in range(0, count, batch_size)
    ]
    batch_results = list(ordered_map(lambda inputs: function(*inputs), batches))
    results = (
        batch_results[0]
        if len(batch_results) == 1
        else np.concatenate(batch_results or [np.empty(0, dtype)])
    )
    return results.reshape(series_shape + shape)
