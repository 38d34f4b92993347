"""This module builds the graph of a pass with tasks only where there is data to read.

It serves arrays that know their archives, and passes that want only some steps. A
*strand* is the list of tiles that cover all steps of the same chains. Each strand is
reduced by itself, and the results are laid into the array of all chains.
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

# A task reads about `_TILE_BYTES` from an archive, and a block of the results holds
# about `_RESULT_BYTES`.
_TILE_BYTES, _RESULT_BYTES = 2**25, 2**26

# Each tile of a strand comes with the node of the graph that gives its arrays.
_Strand: TypeAlias = list[tuple[Tile, Any]]
_Chains: TypeAlias = tuple[range, ...]


def graph_of(
    samples: Samples, work: Pass, known: Mapping[str, Array]
) -> list[Array] | None:
    """Return the lazy outputs of a pass, or None if it should run on dask's grid."""
    if any(reduction.n_pooled for reduction in work.reductions):
        return None
    sources = [da.asarray(source) for source in samples.sources]
    lazy = {k: x.rechunk(-1) for k, x in known.items() if isinstance(x, da.Array)}
    boxes = common_patches(sources, sources[0].shape)
    # Strands need every patch to start at step 0.
    if boxes is not None and not any(box[-1].start for box, _ in boxes):
        strands, inputs = _of_patches(boxes, samples), list(lazy.values())
    elif samples.wanted is not None and not lazy:
        strands, inputs = _of_blocks(sources, samples), sources
    else:
        return None
    token = tokenize(sources, work, known, samples.wanted, __version__)
    graph = _Graph(f"strands-{token}", work, {**known, **lazy})
    finished = [graph.reduced(strand) for strand in strands if strand[0][0].steps]
    return graph.laid_out(finished, sources[0].shape[:-1], inputs)


def _of_patches(
    boxes: Sequence[tuple[_Chains, list[patches.Recipe]]], samples: Samples
) -> Iterator[_Strand]:
    size = _TILE_BYTES // sum(source.dtype.itemsize for source in samples.sources)
    for box, recipes in boxes:
        seams = patches.Patch(box, recipes[0]).seams()
        for tiles in tiles_of(box, samples.length, size, *seams, samples.wanted):
            yield [(tile, _reading(tile, box, recipes)) for tile in tiles]


def _reading(tile: Tile, box: _Chains, recipes: Sequence[patches.Recipe]) -> Task:
    picks = (*tile.chains, tile.steps)
    sides = tuple(
        slice(pick.start - side.start, pick.stop - side.start)
        for pick, side in zip(picks, box, strict=True)
    )
    shares = [patches.rearranged(x, sides, range(len(box))) for x in recipes]
    return Task(None, patches.read, shares, [*map(len, picks)])


def _of_blocks(sources: Sequence[da.Array], samples: Samples) -> Iterator[_Strand]:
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

    def reduced(self, strand: _Strand) -> tuple[_Chains, TaskRef]:
        """Add the tasks of a strand, and return its chains and its outputs."""
        work, chains = self._work, strand[0][0].chains
        shares = self._shares(chains)
        steps: list[tuple[Any, ...]] = [
            (_of_tile, work, tile, arrays, shares, __version__)
            for tile, arrays in strand
        ]
        fan_in = work.fan_in(math.prod(map(len, chains)))
        while len(steps) > 1:
            parts = [self._added(*step) for step in steps]
            steps = [
                (work.merge, List(*parts[k : k + fan_in]))
                for k in range(0, len(parts), fan_in)
            ]
        return chains, self._added(work.finish, Task(None, *steps[0]))

    def laid_out(
        self,
        finished: Sequence[tuple[_Chains, TaskRef]],
        shape: tuple[int, ...],
        inputs: Sequence[Any],
    ) -> list[Array]:
        """Make dask arrays (*chains, ...) of the outputs of all strands."""
        n_chains = max(_RESULT_BYTES // self._work.bytes_per_chain(), 1)
        chunks = normalize_chunks("auto", shape, n_chains, np.dtype(bool))
        blocks = {}
        for index, box in _grid([*map(_ranges, chunks)]):
            near = [(x, ref) for x, ref in finished if all(map(_overlap, x, box))]
            places, outputs = [x for x, _ in near], List(*(ref for _, ref in near))
            blocks[index] = self._added(
                _laid_out, self._work, box, self._shares(box), places, outputs
            )
        common = HighLevelGraph.from_collections(self._name, self._tasks, inputs)
        results: list[Array] = []
        for k, (_, _, output) in enumerate(self._work.outputs()):
            name, inner = f"output-{k}-{self._name}", (0,) * len(output.shape)
            keys = {(name, *index, *inner): ref for index, ref in blocks.items()}
            layer: Any = {x: Task(x, operator.getitem, keys[x], k) for x in keys}
            graph = HighLevelGraph(
                {**common.layers, name: layer},
                {**common.dependencies, name: {self._name}},
            )
            sides = (*chunks, *((n,) for n in output.shape))
            results.append(da.Array(graph, name, sides, dtype=output.dtype))
        return results

    def _added(self, *step: Any) -> TaskRef:
        key = self._name, len(self._tasks)
        self._tasks[key] = Task(key, *step)
        return TaskRef(key)

    def _shares(self, chains: _Chains) -> Task:
        """Make a task that selects these chains from the results of earlier passes.

        A lazy result has only one block.
        """
        shares: dict[str, Any] = {
            name: Task(None, share_of, TaskRef((x.name, *[0] * x.ndim)), chains)
            if isinstance(x, da.Array)
            else share_of(x, chains)
            for name, x in self._known.items()
        }
        return Task(None, dict, **shares)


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


def _laid_out(
    work: Pass,
    box: _Chains,
    known: Mapping[str, NDArray[Any]],
    places: Sequence[_Chains],
    outputs: Sequence[Sequence[NDArray[Any]]],
) -> list[NDArray[Any]]:
    """Assemble the outputs for a box of chains from the strands that overlap it.

    Chains that lie in no strand get the outputs of a chain without samples.
    """
    if list(places) == [box]:
        return list(outputs[0])
    (empty_tile,) = strand_of(box, [], work.length)
    results = work.finish(work.of_tile(empty_tile, [], known))
    for chains, arrays in zip(places, outputs, strict=True):
        common = [*map(_overlap, chains, box)]
        target, source = (
            as_slices([range(x.start - y.start, x.stop - y.start) for x, y in sides])
            for sides in (zip(common, frame, strict=True) for frame in (box, chains))
        )
        for result, array in zip(results, arrays, strict=True):
            result[target] = array[source]
    return results
