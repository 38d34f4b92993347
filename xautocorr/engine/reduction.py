"""The one reduction along the steps, whose parts know their place.

Each block becomes a part, adjacent parts merge, and the last one is finished. All that
a pass does with a block is one task. With several, dask would finish one of them on
every block first, and hold all the samples meanwhile.
"""

import abc
import bisect
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from xautocorr import __version__
from xautocorr.compiling.compiled import Integers
from xautocorr.engine.blocks import Block, Samples, checked
from xautocorr.engine.rereading import read_again
from xautocorr.engine.source import Array, Slabbed
from xautocorr.engine.workers import ordered_map, require_version
from xautocorr.log_binning.samples import slabs

# Samples in a slab. A view of memory is free, so it is long enough to hide Python's
# overhead; a slab from a file is a copy that every thread holds one of.
_MEMORY_SLAB, _FILE_SLAB = 2**24, 2**21
# A merge task takes as many parts as fit in this many bytes, within these limits.
_MERGE_BYTES = 2**26
_MIN_FAN_IN, _MAX_FAN_IN = 2, 16

Part = TypeVar("Part")


class Output(NamedTuple):
    """One array that a reduction gives."""

    finish: Callable[[Any], NDArray[Any]]
    shape: tuple[int, ...]
    dtype: type


class Reduction(abc.ABC, Generic[Part]):
    """What to do with the blocks of some chains."""

    shape: tuple[int, ...]
    """The axes that replace the steps in the result."""
    dtype: type = float
    n_pooled: int = 0
    """The last axes of the chains, along which finished parts merge too, down to a
    length of 1."""

    @abc.abstractmethod
    def chunk(self, block: Block) -> Part:
        """Reduce one block."""

    @abc.abstractmethod
    def merge(self, parts: Sequence[Part]) -> Part:
        """Join the parts of adjacent blocks, given in any order."""

    def finish(self, part: Part) -> NDArray[Any]:
        """Turn the part that covers all steps into the result."""
        return np.asarray(part)

    def outputs(self) -> list[Output]:
        """What is made of that part. Most reductions give just one array."""
        return [Output(self.finish, self.shape, self.dtype)]

    def part_size(self) -> int:
        """The numbers in a part, for each chain. Smaller blocks are joined first."""
        return math.prod(self.shape)


class _Waiting(NamedTuple):
    """Adjacent blocks that are smaller than their parts, and so stand in for them."""

    blocks: tuple[Block, ...]


# A part for each reduction of a pass.
_Parts: TypeAlias = tuple[Any, ...] | _Waiting


@dataclass(frozen=True)
class _Pass:
    """The reductions that share one reading of chains of this length."""

    reductions: tuple[Reduction[Any], ...]
    length: int
    signed: bool

    def outputs(self) -> list[tuple[int, Reduction[Any], Output]]:
        """Each output, with the reduction that gives it and the place of its part."""
        return [(k, r, x) for k, r in enumerate(self.reductions) for x in r.outputs()]

    def chunk(self, block: Block) -> _Parts:
        if block.weights is not None and not self.signed:
            checked(block.weights)
        return self.merge([_Waiting((block,))])

    def merge(self, parts: Sequence[_Parts]) -> _Parts:
        waiting = [part for part in parts if isinstance(part, _Waiting)]
        if len(waiting) == len(parts):
            joined = _Waiting(tuple(b for part in waiting for b in part.blocks))
            return joined if self._is_small(joined.blocks) else self._reduced(joined)
        if len(parts) == 1:
            return parts[0]
        by_reduction = zip(*map(self._reduced, parts), strict=True)
        return tuple(
            r.merge(own) for r, own in zip(self.reductions, by_reduction, strict=True)
        )

    def _is_small(self, blocks: Sequence[Block]) -> bool:
        n_steps = sum(block.values.shape[-1] for block in blocks)
        size = max(reduction.part_size() for reduction in self.reductions)
        return n_steps < self.length and n_steps * blocks[0].itemsize < 8 * size

    def _reduced(self, parts: _Parts) -> tuple[Any, ...]:
        if not isinstance(parts, _Waiting):
            return parts
        block = Block.joined(parts.blocks)
        return tuple(reduction.chunk(block) for reduction in self.reductions)


def reduce_steps(
    samples: Samples,
    *reductions: Reduction[Any],
    known: Mapping[str, Array] | None = None,
    slab: int | None = None,
) -> list[Array]:
    """One pass, with the outputs of each reduction: lazy for dask, and else at once.

    `known` has arrays (*chains, ...) that broadcast against the chains, of which each
    block gets its share. The pass starts once they and the cuts are computed. Without
    dask, a block has about `slab` samples.
    """
    work, known = _Pass(reductions, samples.length, samples.signed), dict(known or {})
    known |= {name: cut[..., None] for name, cut in samples.cuts.items()}
    if samples.is_lazy:
        return _build_graph(samples, work, known)
    return _fold(samples, work, {k: np.asarray(x) for k, x in known.items()}, slab)


def _build_graph(samples: Samples, work: _Pass, known: dict[str, Array]) -> list[Array]:
    sources = [da.asarray(x) for x in samples.sources]
    *chains, steps = sources[0].chunks

    def aligned(array: Array) -> Any:
        sides = zip(chains, array.shape, strict=False)
        chunks = [own if sum(own) == n else (n,) for own, n in sides]
        return da.asarray(array).rechunk((*chunks, -1))

    shares = [aligned(array) for array in known.values()]
    # A chunk that was read before its shares are ready would wait in memory.
    lazy = [
        x
        for x, given in zip(shares, known.values(), strict=True)
        if isinstance(given, da.Array)
    ]
    sources = read_again(sources, lazy)
    # `block_id` adds no input to a task, so dask fuses it with the read of its chunk,
    # and the samples never leave the worker that read them.
    parts = da.map_blocks(
        _chunk,
        *sources,
        *shares,
        work=work,
        names=tuple(known),
        starts=_run_lengths(steps),
        version=__version__,
        chunks=(*chains, (1,) * len(steps)),
        meta=np.empty((0,) * sources[0].ndim),
        dtype=float,
    )
    size = sum(max(math.prod(r.shape), r.part_size()) for r in work.reductions)
    fan_in = _MERGE_BYTES // max(8 * size * math.prod(map(max, chains)), 1)
    fan_in = min(max(fan_in, _MIN_FAN_IN), _MAX_FAN_IN)
    merged = _merge_tree(work.merge, parts, len(chains), fan_in)

    results: list[Array] = []
    for k, reduction, (finish, shape, dtype) in work.outputs():
        kept = len(chains) - reduction.n_pooled
        chunks = [*chains[:kept], *((1,) * len(own) for own in chains[kept:])]
        chunks += [(n,) for n in shape]
        result = da.map_blocks(
            functools.partial(_finish, finish, k),
            merged,
            new_axis=range(merged.ndim, len(chunks)),
            chunks=tuple(chunks),
            meta=np.empty((0,) * len(chunks), dtype),
            dtype=dtype,
        )
        for axis in range(kept, len(chains)):
            result = _merge_tree(reduction.merge, result, axis, fan_in)
        results.append(result)
    return results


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


def first_index(starts: Integers, block: int) -> int:
    """That of a block's first step, from `_run_lengths`."""
    first_block, index, size = starts[:, bisect.bisect(starts[0], block) - 1]
    return int(index + (block - first_block) * size)


def _chunk(
    *arrays: NDArray[Any],
    work: _Pass,
    names: tuple[str, ...],
    starts: Integers,
    version: str,
    block_id: tuple[int, ...],
) -> _Parts:
    require_version(version)
    n_sources = len(arrays) - len(names)
    known = dict(zip(names, arrays[n_sources:], strict=True))
    start = first_index(starts, block_id[-1])
    return work.chunk(Block.of(arrays[:n_sources], start, known))


def _merge_tree(
    merge: Callable[[Sequence[Any]], Any], parts: da.Array, axis: int, fan_in: int
) -> da.Array:
    merged: da.Array = da.reduction(
        parts,
        _keep,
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


def _keep(part: Part, axis: object, keepdims: bool) -> Part:
    return part


def _merge(
    merge: Callable[[Sequence[Any]], Any], parts: Any, axis: object, keepdims: bool
) -> Any:
    return merge(parts) if isinstance(parts, list) else parts


def _finish(finish: Callable[[Any], Any], k: int, parts: tuple[Any, ...]) -> Any:
    return finish(parts[k])


def _fold(
    samples: Samples, work: _Pass, known: dict[str, NDArray[Any]], size: int | None
) -> list[Array]:
    sources = [source for source in samples.sources if isinstance(source, Slabbed)]
    *shape, length = samples.values.shape

    def chunk(tile: tuple[slice, ...]) -> _Parts:
        own = {name: _share(array, tile[:-1]) for name, array in known.items()}
        arrays = [source.read(tile) for source in sources]
        return work.chunk(Block.of(arrays, tile[-1].start, own))

    grain = samples.grain
    size = size or (_MEMORY_SLAB if grain is None else _FILE_SLAB // len(sources))
    # Seams follow the stored chunks, the first of which may have lost its beginning.
    lead = sources[0].lead % grain[-1] if grain and length else 0
    tiles = [
        (*chains, slice(max(steps.start - lead, 0), steps.stop - lead))
        for *chains, steps in slabs((*shape, lead + length), size, grain)
    ] or [tuple(slice(0, n) for n in (*shape, length))]

    outputs = work.outputs()
    results: list[NDArray[Any]] = [
        np.empty(
            (*shape[: len(shape) - r.n_pooled], *(1,) * r.n_pooled, *x.shape), x.dtype
        )
        for _, r, x in outputs
    ]
    merged: _Parts = ()
    for tile, parts in zip(tiles, ordered_map(chunk, tiles), strict=True):
        merged = work.merge([merged, parts]) if tile[-1].start else parts
        if tile[-1].stop < length:
            continue
        for result, (k, reduction, output) in zip(results, outputs, strict=True):
            kept, finished = len(shape) - reduction.n_pooled, output.finish(merged[k])
            if any(side.start for side in tile[kept:-1]):
                finished = reduction.merge([result[tile[:kept]], finished])
            result[tile[:kept]] = finished
    return list(results)


def _share(known: NDArray[Any], tile: tuple[slice, ...]) -> NDArray[Any]:
    sides = zip(known.shape, tile, strict=False)
    return known[tuple(slice(None) if n == 1 else side for n, side in sides)]
