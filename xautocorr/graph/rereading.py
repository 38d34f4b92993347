"""A second pass over dask arrays, which shares no task with the first."""

import functools
from collections.abc import Sequence, Set
from typing import Any

import dask.array as da
from dask.base import tokenize
from dask.blockwise import Blockwise
from dask.graph_manipulation import bind
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import GraphNode

from xautocorr.graph.source import Array, Source


def read_again(sources: list[Source], after: list[Array]) -> list[Source]:
    """Sources that are read anew once the arrays `after` are known.

    Otherwise dask would hold every chunk in memory from one pass to the next.
    """
    lazy = [array for array in after if isinstance(array, da.Array)]
    chunked = [source for source in sources if isinstance(source, da.Array)]
    if not (lazy and chunked):
        return sources
    seed = tokenize(*(array.name for array in (*lazy, *chunked)))
    copies = iter(bind([_bindable(array) for array in chunked], lazy, seed=seed))
    return [next(copies) if isinstance(s, da.Array) else s for s in sources]


def _bindable(array: da.Array) -> da.Array:
    """The same array, with the inputs of its tasks where `bind` finds them.

    Outside blockwise layers it looks only into tasks that are tuples. Its copy of any
    other, such as a slice, would go on using the chunks of the first pass.
    """
    graph = array.dask
    keys = graph.get_all_external_keys()
    layers = {
        name: layer
        if isinstance(layer, Blockwise)
        else {key: _as_tuple(task, keys) for key, task in layer.items()}
        for name, layer in graph.layers.items()
    }
    graph = HighLevelGraph(layers, graph.dependencies)
    return da.Array(graph, array.name, array.chunks, dtype=array.dtype)


def _as_tuple(task: Any, keys: Set[Any]) -> Any:
    if isinstance(task, GraphNode) and task.dependencies and task.dependencies <= keys:
        inputs = tuple(task.dependencies)
        return functools.partial(_run, task, inputs), list(inputs)
    return task


def _run(task: GraphNode, inputs: Sequence[Any], values: Sequence[Any]) -> Any:
    return task(dict(zip(inputs, values, strict=True)))
