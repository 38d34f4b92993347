"""Run a pass: read the chains once, and reduce them along the steps.

Each block of samples becomes a *part*, which is the partial result for its range of
steps. Adjacent parts merge, and the part that covers all steps gives the outputs.
`parts.py` defines that protocol.

All reductions of a block run in one dask task. With a task for each reduction, dask
would run one reduction on every block first, and hold all the samples meanwhile.
"""

import bisect
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from xautocorr import __version__
from xautocorr.compiling.compiled import Integers
from xautocorr.engine import strands
from xautocorr.engine.blocks import Block, Samples
from xautocorr.engine.parts import Part, Parts, Pass, Reduction
from xautocorr.engine.patchwork import as_slices
from xautocorr.engine.rereading import read_again
from xautocorr.engine.source import Array, Slabbed
from xautocorr.engine.tiles import Tile, share_of, tiles_of
from xautocorr.engine.workers import ordered_map, require_version

# Without dask, samples are read in *slabs* of about this many. A slab of an array in
# memory is a view that costs nothing, so it is long enough to hide Python's overhead.
_MEMORY_SLAB_SAMPLES = 2**24
# A slab from a file is smaller, because every thread holds a copy of one.
_FILE_SLAB_SAMPLES = 2**21


def reduce_steps(
    samples: Samples,
    *reductions: Reduction[Any],
    known: Mapping[str, Array] | None = None,
    slab: int | None = None,
) -> list[Array]:
    """Run the reductions in one pass and return their outputs, lazily for dask arrays.

    `known` has further inputs, such as the results of an earlier pass. They are arrays
    (*chains, ...) that broadcast against the chains, and each block gets the entries of
    its chains as `Block.known`. No sample is read until these arrays and `samples.cuts`
    are computed. Without dask, a block has about `slab` samples.
    """
    dtypes = tuple(source.dtype for source in samples.sources)
    work = Pass(reductions, samples.length, samples.signed, dtypes)
    known = {**(known or {}), **{k: cut[..., None] for k, cut in samples.cuts.items()}}
    if not samples.is_lazy:
        return _fold(samples, work, {k: np.asarray(x) for k, x in known.items()}, slab)
    return strands.graph_of(samples, work, known) or _build_graph(samples, work, known)


def _build_graph(samples: Samples, work: Pass, known: dict[str, Array]) -> list[Array]:
    """Build the lazy outputs of a pass, with a task for each chunk of the samples."""
    sources = [da.asarray(x) for x in samples.sources]
    *chains, steps = sources[0].chunks

    def aligned(array: Array) -> Any:
        sides = zip(chains, array.shape, strict=False)
        chunks = [sizes if sum(sizes) == n else (n,) for sizes, n in sides]
        return da.asarray(array).rechunk((*chunks, -1))

    known_arrays = [aligned(array) for array in known.values()]
    # Reading waits for the lazy `known` arrays. A chunk of samples that was read
    # earlier would sit in memory until they are ready.
    lazy_known = [
        x
        for x, original in zip(known_arrays, known.values(), strict=True)
        if isinstance(original, da.Array)
    ]
    sources = read_again(sources, lazy_known)
    # A task works out its first step from `block_id`, and not from an array of offsets
    # that would be a further input. So dask can fuse the task with the read of its
    # chunk, and the samples never leave the worker that read them.
    parts = da.map_blocks(
        _chunk,
        *sources,
        *known_arrays,
        work=work,
        names=tuple(known),
        starts=_run_lengths(steps),
        version=__version__,
        chunks=(*chains, (1,) * len(steps)),
        meta=np.empty((0,) * sources[0].ndim),
        dtype=float,
    )
    fan_in = work.fan_in(math.prod(map(max, chains)))
    merged = _merge_tree(work.merge, parts, len(chains), fan_in)

    results: list[Array] = []
    for k, reduction, (finish, shape, dtype) in work.outputs():
        n_unpooled = len(chains) - reduction.n_pooled
        chunks = [
            *chains[:n_unpooled],
            *((1,) * len(sizes) for sizes in chains[n_unpooled:]),
        ]
        chunks += [(n,) for n in shape]
        result = da.map_blocks(
            functools.partial(_finish, finish, k),
            merged,
            new_axis=range(merged.ndim, len(chunks)),
            chunks=tuple(chunks),
            meta=np.empty((0,) * len(chunks), dtype),
            dtype=dtype,
        )
        for axis in range(n_unpooled, len(chains)):
            result = _merge_tree(reduction.merge, result, axis, fan_in)
        results.append(result)
    return results


def _run_lengths(sizes: Sequence[int]) -> Integers:
    """Run-length encode the sizes of the chunks along the steps.

    Each run of equal sizes becomes a column: the number of its first chunk, the index
    of its first step, and the size. Every task carries this array, so it must not grow
    with the number of equal chunks.
    """
    runs, block, index = [], 0, 0
    for size, group in itertools.groupby(sizes):
        count = len(list(group))
        runs.append((block, index, size))
        block, index = block + count, index + count * size
    return np.array(runs).T


def first_index(starts: Integers, block: int) -> int:
    """Return the index of a block's first step, given `starts` from `_run_lengths`."""
    first_block, index, size = starts[:, bisect.bisect(starts[0], block) - 1]
    return int(index + (block - first_block) * size)


def _chunk(
    *arrays: NDArray[Any],
    work: Pass,
    names: tuple[str, ...],
    starts: Integers,
    version: str,
    block_id: tuple[int, ...],
) -> Parts:
    require_version(version)
    n_sources = len(arrays) - len(names)
    known = dict(zip(names, arrays[n_sources:], strict=True))
    start = first_index(starts, block_id[-1])
    return work.chunk(Block.of(arrays[:n_sources], start, known))


def _merge_tree(
    merge: Callable[[Sequence[Any]], Any], parts: da.Array, axis: int, fan_in: int
) -> da.Array:
    """Merge the parts along an axis, in a tree of tasks with `fan_in` inputs each."""
    merged: da.Array = da.reduction(
        parts,
        _identity,
        functools.partial(_merge, merge),
        axis=axis,
        keepdims=True,
        split_every=fan_in,
        concatenate=False,
        name="merge",
        meta=np.empty((0,) * parts.ndim, parts.dtype),
        dtype=parts.dtype,
    )
    return merged


def _identity(part: Part, axis: object, keepdims: bool) -> Part:
    return part


def _merge(
    merge: Callable[[Sequence[Any]], Any], parts: Any, axis: object, keepdims: bool
) -> Any:
    return merge(parts) if isinstance(parts, list) else parts


def _finish(finish: Callable[[Any], Any], k: int, parts: tuple[Any, ...]) -> Any:
    return finish(parts[k])


def _fold(
    samples: Samples, work: Pass, known: dict[str, NDArray[Any]], size: int | None
) -> list[Array]:
    """Run a pass without dask, reading tiles on threads and merging them in order."""
    sources = [source for source in samples.sources if isinstance(source, Slabbed)]
    *shape, length = samples.values.shape

    def chunk(tile: Tile) -> Parts:
        known_for_tile = {
            name: share_of(array, tile.chains) for name, array in known.items()
        }
        slices = as_slices((*tile.chains, tile.steps))
        arrays = [source.read(slices) for source in sources if tile.steps]
        return work.of_tile(tile, arrays, known_for_tile)

    grain = samples.grain
    size = size or (
        _MEMORY_SLAB_SAMPLES if grain is None else _FILE_SLAB_SAMPLES // len(sources)
    )
    # Tiles follow the stored chunks, the first of which may have been sliced short.
    lead = sources[0].lead % grain[-1] if grain else 0
    box = tuple(map(range, samples.values.shape))
    all_strands = tiles_of(box, length, size, grain, lead, samples.wanted)
    tiles = [tile for strand in all_strands for tile in strand]

    outputs = work.outputs()
    results: list[NDArray[Any]] = [
        np.empty(
            (*shape[: len(shape) - r.n_pooled], *(1,) * r.n_pooled, *x.shape), x.dtype
        )
        for _, r, x in outputs
    ]
    merged: Parts = ()
    for tile, parts in zip(tiles, ordered_map(chunk, tiles), strict=True):
        merged = work.merge([merged, parts]) if tile.covered.start else parts
        if tile.covered.stop < length:
            continue
        chains = as_slices(tile.chains)
        for result, (k, reduction, output) in zip(results, outputs, strict=True):
            n_unpooled, finished = (
                len(shape) - reduction.n_pooled,
                output.finish(merged[k]),
            )
            if any(side.start for side in chains[n_unpooled:]):
                finished = reduction.merge([result[chains[:n_unpooled]], finished])
            result[chains[:n_unpooled]] = finished
    return list(results)
