"""Build the dask graph of a pass, with tasks only where there is data to read.

This serves a `Patchwork`, whose archives may differ in length, and passes that need
only the steps in `Samples.wanted`. A *tile* is what one task reads: a range of steps of
some chains. A *strand* is the list of tiles that cover all steps of the same chains.
Each strand is reduced by itself, and its results are then copied into the arrays of all
chains. A *box* is a range of indices along each axis.
"""

import itertools
import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef
from dask.tokenize import tokenize
from numpy.typing import NDArray

from xautocorr import __version__
from xautocorr.engine import patches
from xautocorr.engine.blocks import Samples
from xautocorr.engine.parts import Parts, Pass
from xautocorr.engine.patchwork import as_slices, common_patches
from xautocorr.engine.source import Array
from xautocorr.engine.tiles import (
    Tile,
    joined_spans,
    share_of,
    strand_of,
    tiles_of,
    wanted_by,
)
from xautocorr.engine.workers import require_version

# A task reads about `_TILE_BYTES` from an archive, and a chunk of the output arrays
# holds about `_RESULT_BYTES`.
_TILE_BYTES, _RESULT_BYTES = 2**25, 2**26

# Here each tile is paired with the node of the graph that reads its values and weights.
_Strand: TypeAlias = list[tuple[Tile, Any]]
# This is a box of chains, with a range along each of their axes.
_Chains: TypeAlias = tuple[range, ...]


def graph_of(
    samples: Samples, work: Pass, known: Mapping[str, Array]
) -> list[Array] | None:
    """Return the lazy outputs of a pass, or None if strands do not suit it.

    The caller then makes a task for every chunk of the dask arrays instead.
    """
    if any(reduction.n_pooled for reduction in work.reductions):
        return None
    sources = [da.asarray(source) for source in samples.sources]
    lazy_known = {k: x.rechunk(-1) for k, x in known.items() if isinstance(x, da.Array)}
    boxes = common_patches(sources, sources[0].shape)
    # Strands need every patch to start at step 0.
    if boxes is not None and not any(box[-1].start for box, _ in boxes):
        strands, inputs = _strands_of_patches(boxes, samples), list(lazy_known.values())
    elif samples.wanted is not None and not lazy_known:
        strands, inputs = _strands_of_chunks(sources, samples), sources
    else:
        return None
    token = tokenize(sources, work, known, samples.wanted, __version__)
    graph = _Graph(f"strands-{token}", work, {**known, **lazy_known})
    strand_outputs = [
        graph.add_strand(strand) for strand in strands if strand[0][0].steps
    ]
    return graph.output_arrays(strand_outputs, sources[0].shape[:-1], inputs)


def _strands_of_patches(
    boxes: Sequence[tuple[_Chains, list[patches.Recipe]]], samples: Samples
) -> Iterator[_Strand]:
    """Yield strands that read the archives of a `Patchwork` directly."""
    size = _TILE_BYTES // sum(source.dtype.itemsize for source in samples.sources)
    for box, recipes in boxes:
        chunk_layout = patches.Patch(box, recipes[0]).chunk_layout()
        for tiles in tiles_of(box, samples.length, size, *chunk_layout, samples.wanted):
            yield [(tile, _read_task(tile, box, recipes)) for tile in tiles]


def _read_task(tile: Tile, box: _Chains, recipes: Sequence[patches.Recipe]) -> Task:
    """Make the task that reads a tile from the recipes of the patch at `box`."""
    picks = (*tile.chains, tile.steps)
    sides = tuple(
        slice(pick.start - side.start, pick.stop - side.start)
        for pick, side in zip(picks, box, strict=True)
    )
    tile_recipes = [patches.rearranged(x, sides, range(len(box))) for x in recipes]
    return Task(None, patches.read, tile_recipes, [*map(len, picks)])


def _strands_of_chunks(
    sources: Sequence[da.Array], samples: Samples
) -> Iterator[_Strand]:
    """Yield strands of those chunks of plain dask arrays that hold wanted steps."""
    *chains, steps = map(_ranges, sources[0].chunks)
    starts = [block.start for block in steps]
    for index, box in _grid(chains):
        lo, hi = wanted_by(box, samples.wanted, samples.length)
        spans = joined_spans(
            np.searchsorted(starts, lo, "right") - 1, np.searchsorted(starts, hi)
        )
        blocks = [k for span in spans for k in range(*span)]
        tiles = strand_of(box, [steps[k] for k in blocks], samples.length)
        arrays = (
            List(*(TaskRef((source.name, *index, k)) for source in sources))
            for k in blocks or [0]
        )
        yield list(zip(tiles, arrays, strict=True))


def _ranges(sizes: Sequence[int]) -> list[range]:
    return [range(*x) for x in itertools.pairwise([0, *itertools.accumulate(sizes)])]


def _grid(axes: Sequence[Sequence[range]]) -> Iterator[tuple[tuple[int, ...], _Chains]]:
    """Yield the index and the box of each block of a grid."""
    indexes = np.ndindex(*map(len, axes))
    return zip(indexes, itertools.product(*axes), strict=True)


class _Graph:
    """This collects the tasks of one pass."""

    def __init__(self, name: str, work: Pass, known: Mapping[str, Array]) -> None:
        self._name, self._work, self._known = name, work, known
        self._tasks: dict[Any, Task] = {}

    def add_strand(self, strand: _Strand) -> tuple[_Chains, TaskRef]:
        """Add the tasks of a strand, and return its chains and its final task."""
        work, chains = self._work, strand[0][0].chains
        known = self._select_known(chains)
        calls: list[tuple[Any, ...]] = [
            (_of_tile, work, tile, arrays, known, __version__)
            for tile, arrays in strand
        ]
        fan_in = work.fan_in(math.prod(map(len, chains)))
        while len(calls) > 1:
            parts = [self._add_task(*call) for call in calls]
            calls = [
                (work.merge, List(*parts[k : k + fan_in]))
                for k in range(0, len(parts), fan_in)
            ]
        return chains, self._add_task(work.finish, Task(None, *calls[0]))

    def output_arrays(
        self,
        strand_outputs: Sequence[tuple[_Chains, TaskRef]],
        shape: tuple[int, ...],
        inputs: Sequence[Any],
    ) -> list[Array]:
        """Make dask arrays (*chains, ...) of the outputs of all strands."""
        n_chains = max(_RESULT_BYTES // self._work.bytes_per_chain(), 1)
        chunks = normalize_chunks("auto", shape, n_chains, np.dtype(bool))
        blocks = {}
        for index, box in _grid([*map(_ranges, chunks)]):
            overlapping = [
                (x, ref) for x, ref in strand_outputs if all(map(_overlap, x, box))
            ]
            strand_chains, outputs = (
                [x for x, _ in overlapping],
                List(*(ref for _, ref in overlapping)),
            )
            blocks[index] = self._add_task(
                _assemble_outputs,
                self._work,
                box,
                self._select_known(box),
                strand_chains,
                outputs,
            )
        shared_graph = HighLevelGraph.from_collections(self._name, self._tasks, inputs)
        results: list[Array] = []
        for k, (_, _, output) in enumerate(self._work.outputs()):
            name, zero_index = f"output-{k}-{self._name}", (0,) * len(output.shape)
            keys = {(name, *index, *zero_index): ref for index, ref in blocks.items()}
            layer: Any = {x: Task(x, operator.getitem, keys[x], k) for x in keys}
            graph = HighLevelGraph(
                {**shared_graph.layers, name: layer},
                {**shared_graph.dependencies, name: {self._name}},
            )
            sides = (*chunks, *((n,) for n in output.shape))
            results.append(da.Array(graph, name, sides, dtype=output.dtype))
        return results

    def _add_task(self, *call: Any) -> TaskRef:
        key = self._name, len(self._tasks)
        self._tasks[key] = Task(key, *call)
        return TaskRef(key)

    def _select_known(self, chains: _Chains) -> Task:
        """Make a task that selects these chains from each of the `known` arrays.

        `graph_of` has rechunked each lazy one into a single chunk.
        """
        known: dict[str, Any] = {
            name: Task(None, share_of, TaskRef((x.name, *[0] * x.ndim)), chains)
            if isinstance(x, da.Array)
            else share_of(x, chains)
            for name, x in self._known.items()
        }
        return Task(None, dict, **known)


def _overlap(a: range, b: range) -> range:
    return range(max(a.start, b.start), min(a.stop, b.stop))


def _of_tile(
    work: Pass,
    tile: Tile,
    arrays: Sequence[NDArray[Any]],
    known: Mapping[str, NDArray[Any]],
    version: str,
) -> Parts:
    require_version(version)
    return work.of_tile(tile, arrays, known)


def _assemble_outputs(
    work: Pass,
    box: _Chains,
    known: Mapping[str, NDArray[Any]],
    strand_chains: Sequence[_Chains],
    outputs: Sequence[Sequence[NDArray[Any]]],
) -> list[NDArray[Any]]:
    """Assemble the outputs for a box of chains from the strands that overlap it.

    `strand_chains` has the box of each strand, and `outputs` its results. Chains that
    lie in no strand get the outputs of a chain without samples.
    """
    if list(strand_chains) == [box]:
        return list(outputs[0])
    (empty_tile,) = strand_of(box, [], work.length)
    results = work.finish(work.of_tile(empty_tile, [], known))
    for chains, arrays in zip(strand_chains, outputs, strict=True):
        overlap = [*map(_overlap, chains, box)]
        target, source = (
            as_slices([range(x.start - y.start, x.stop - y.start) for x, y in sides])
            for sides in (zip(overlap, frame, strict=True) for frame in (box, chains))
        )
        for result, array in zip(results, arrays, strict=True):
            result[target] = array[source]
    return results
