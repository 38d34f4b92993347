"""This module maps functions over series, to turn a reduction's sums into results."""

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
        return cls(tuple(range(n_series)), tuple(range(n_series, n_series + n_pooled)))

    @property
    def order(self) -> tuple[int, ...]:
        return self.series + self.replicas


def regrouped(x: Any, order: Sequence[int], shape: tuple[int, ...]) -> Any:
    """Put the first axes of an array in this order, and reshape them to `shape`."""
    moved = x.transpose(*order, *range(len(order), x.ndim))
    return moved.reshape(shape + x.shape[len(order) :])


def map_series(
    function: Callable[..., NDArray[Any]],
    arrays: Sequence[Array],
    axes: Axes,
    dtype: DTypeLike,
    shape: tuple[int, ...] = (),
    batch: int | None = None,
) -> Array:
    """Map a function over series to an array (*series, *shape), lazy if any input is.

    The function gets each array as (series, replica, ...), for about `batch` chains at
    a time, and returns the results of each series in turn.
    """
    arrays = [x.transpose(*axes.order, *range(len(axes.order), x.ndim)) for x in arrays]
    n_series, n_axes = len(axes.series), len(axes.order)
    if batch is not None:
        n_replicas = max(math.prod(x.shape[n_series:n_axes]) for x in arrays)
        batch = max(batch // max(n_replicas, 1), 1)
    task = _Task(function, n_series, n_axes, np.dtype(dtype), shape, __version__)
    lazy = [array for array in arrays if isinstance(array, da.Array)]
    if not lazy:
        return _run(task, *map(np.asarray, arrays), batch=batch)

    chunks, operands = _regular(lazy[0].chunks[:n_series], batch), []
    unused_axes = itertools.count(n_series + len(shape))
    for array in arrays:
        whole = list(itertools.islice(unused_axes, array.ndim - n_series))
        blocks = _as_lazy(array).rechunk((*chunks, *(-1 for _ in whole)))
        operands += [blocks, (*range(n_series), *whole)]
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
    """Map a function from each chain's states (..., part, field) to one of `shape`."""
    return map_series(function, states, Axes.in_order(states[0].ndim - 2), float, shape)


class Row(NamedTuple):
    """A row points to one variable along the first axis of an array of lazy records."""

    records: da.Array
    place: int


def rows_of(records: Any) -> list[Any]:
    """Split records along their first axis, into rows that `field` accepts."""
    if isinstance(records, da.Array):
        return [Row(records, k) for k in range(len(records))]
    return [records[k, ...] for k in range(len(records))]


def field(columns: Any, name: str) -> Array:
    """Extract one result from an array of records or from a mapping.

    A lazy result gets a last task that no other result uses. If one variable's last
    task feeds another's in a Dataset, `dask.compute` loses the first variable.
    """
    source, row = columns if isinstance(columns, Row) else (columns, None)
    steps: list[Any] = [name]
    if not isinstance(source, da.Array):
        source, steps = columns[name], []
        if not isinstance(source, da.Array):
            return np.array(source)
    dtype = source.dtype[name] if steps else source.dtype
    chunks = source.chunks
    block: tuple[int, ...] = ()
    if row is not None:
        sizes, *chunks = chunks
        at = bisect.bisect([*itertools.accumulate(sizes)], row)
        block, steps = (at,), [(row - sum(sizes[:at]), ...), name]
    # Hashing would cost more than the rest of the layer.
    token, tasks = f"{name}-{row}-{source.name}", {}
    for index in np.ndindex(*map(len, chunks)):
        key = token, *index, *(0,) * dtype.ndim
        tasks[key] = Task(key, _picked, TaskRef((source.name, *block, *index)), steps)
    graph = HighLevelGraph(
        {**source.dask.layers, token: _LastLayer(tasks)},
        {**source.dask.dependencies, token: {source.name}},
    )
    chunks = (*chunks, *((n,) for n in dtype.shape))
    return da.Array(graph, token, chunks, meta=np.empty((0,) * len(chunks), dtype.base))


def _picked(block: Any, steps: Sequence[Any]) -> NDArray[Any]:
    return np.array(functools.reduce(operator.getitem, steps, block))


class _LastLayer(MaterializedLayer):
    """This layer holds tasks that do not depend on each other."""

    def cull(self, keys: Any, all_hlg_keys: Any) -> Any:
        """Cull by this layer's keys alone.

        Dask would go through all keys for each layer, which is slow for many results.
        """
        return super().cull({key for key in self if key in keys}, all_hlg_keys)


def _regular(chunks: Sequence[Sequence[int]], batch: int | None) -> list[int]:
    """Choose chunks of at most `batch` series, all equal so zarr can store them."""
    sizes = [max(*axis_chunks, 1) for axis_chunks in chunks]
    if batch is not None:
        for axis in reversed(range(len(sizes))):
            sizes[axis] = max(min(batch, sizes[axis]), 1)
            batch //= sizes[axis]
    return sizes


class _Task(NamedTuple):
    function: Callable[..., NDArray[Any]]
    n_series: int
    n_axes: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    version: str


def _run(task: _Task, *arrays: NDArray[Any], batch: int | None = None) -> NDArray[Any]:
    function, n_series, n_axes, dtype, shape, version = task
    require_version(version)
    series = arrays[0].shape[:n_series]
    count = math.prod(series)
    rows = [
        x.reshape(count, math.prod(x.shape[n_series:n_axes]), *x.shape[n_axes:])
        for x in arrays
    ]
    step = batch or max(count, 1)
    batches = [[x[i : i + step] for x in rows] for i in range(0, count, step)]
    batch_results = list(ordered_map(lambda inputs: function(*inputs), batches))
    results = (
        batch_results[0]
        if len(batch_results) == 1
        else np.concatenate(batch_results or [np.empty(0, dtype)])
    )
    return results.reshape(series + shape)
