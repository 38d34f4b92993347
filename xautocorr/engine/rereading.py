"""This module lets a second pass over dask arrays share no task with the first."""

import functools
import importlib.metadata
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import dask.array as da
import numpy as np
from dask.blockwise import Blockwise
from dask.graph_manipulation import bind
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, GraphNode
from dask.tokenize import tokenize

from xautocorr.engine.source import Array


def read_again(
    sources: list[da.Array], prerequisites: Iterable[Array]
) -> list[da.Array]:
    """Return copies of the sources that are read anew after the `prerequisites`.

    Otherwise dask would hold every chunk in memory from one pass to the next.
    """
    lazy_prerequisites = [
        array for array in prerequisites if isinstance(array, da.Array)
    ]
    if not lazy_prerequisites:
        return sources
    _check_dask()
    return _copies(sources, lazy_prerequisites)


def _copies(arrays: list[da.Array], prerequisites: list[da.Array]) -> list[da.Array]:
    """Copy the graphs of the arrays, so that their tasks wait for the `prerequisites`.

    Passes that wait for the same arrays share the copies of what they both read.
    """
    seed = tokenize(*(array.name for array in prerequisites))
    return list(bind([_bindable(array) for array in arrays], prerequisites, seed=seed))


@functools.cache
def _check_dask() -> None:
    """Raise an error unless `_copies` works with the installed version of dask.

    `_copies` depends on how dask lays out its graphs. So it is tried on four numbers,
    whose sum stands in for the pass that finds an automatic cut. Their two chunks must
    be read once before that sum, and once more after it.
    """
    events = []

    def note(block: Any, event: str) -> Any:
        events.append(event)
        return block

    def noted(array: da.Array, event: str) -> Any:
        return array.map_blocks(note, event, meta=np.empty((0,) * array.ndim, int))

    problem = (
        "an automatic cut reads its input twice, which does not work with dask "
        f"{importlib.metadata.version('dask')}; compute burn_in first, and discard a "
        "count"
    )
    try:
        # The trial covers the kinds of task in real inputs: reading an array, creating
        # one, an elementwise operation and a slice.
        stored = da.from_array(np.arange(4), chunks=2)
        first = noted(stored + da.zeros(4, chunks=2, dtype=int), "read")[1:]
        (second,) = _copies([first], [noted(first.sum(), "cut")])
        values = second.compute(scheduler="sync", callbacks=[]).tolist()
    except Exception as error:
        raise RuntimeError(problem) from error
    if values != [1, 2, 3] or events != ["read", "read", "cut", "read", "read"]:
        raise RuntimeError(problem)


def _bindable(array: da.Array) -> da.Array:
    """Return the same array, with its tasks in a form that dask's `bind` can copy.

    Outside blockwise layers, `bind` redirects the inputs only of tasks that are written
    as tuples. Its copy of any other task, such as a slice, would go on using the chunks
    of the first pass. So such tasks are rewritten as tuples.
    """
    graph = array.dask
    keys = graph.get_all_external_keys()
    layers = {
        name: layer
        if isinstance(layer, Blockwise)
        else {key: _as_tuple(task, keys, layer) for key, task in layer.items()}
        for name, layer in graph.layers.items()
    }
    graph = HighLevelGraph(layers, graph.dependencies)
    return da.Array(graph, array.name, array.chunks, dtype=array.dtype)


def _as_tuple(task: Any, keys: Set[Any], layer: Mapping[Any, Any]) -> Any:
    if isinstance(task, GraphNode) and task.dependencies and task.dependencies <= keys:
        # Inline the constant inputs, such as a list of indices. Otherwise `bind` would
        # delay them too, and dask would schedule them only after all the reads that
        # they apply to.
        dependencies = {key: layer.get(key) for key in task.dependencies}
        task = task.substitute(
            {k: x for k, x in dependencies.items() if isinstance(x, DataNode)}
        )
        inputs = tuple(task.dependencies)
        return functools.partial(_run, task, inputs), list(inputs)
    return task


def _run(task: GraphNode, inputs: Sequence[Any], values: Sequence[Any]) -> Any:
    return task(dict(zip(inputs, values, strict=True)))
