"""The analysis of pools: whole series in memory where they fit, or else in passes."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from xautocorr.core.compiled import Floats, Integers
from xautocorr.core.states.samples import slabs
from xautocorr.engine.pools import Pool
from xautocorr.engine.rereading import read_again
from xautocorr.engine.source import Array, Slabbed, Source
from xautocorr.engine.threads import ordered_map, thread_count

# A series of up to this many samples is hardly larger than its knots and their cells,
# so it is gathered and sorted.
SHORT = 2**15
# Samples that are worked on at a time. Each takes up to 80 bytes meanwhile.
_TILE = 2**20
# Series that are worked on at a time. Each takes up to 20 kB besides its samples.
_MAX_SERIES = 1024
# Each series of a block costs as much Python as reading this many of its samples. That
# outweighs dask's own overhead in a block with more than a few series.
_THIN, _FEW_SERIES = 1024, 16

# From a pool to its results (*series, result).
Analysis: TypeAlias = Callable[[Pool], Array]


def analyse_pools(
    analysis: Analysis,
    width: int,
    source: Source,
    pooled: Sequence[int],
    begin: Array | None,
) -> Array:
    """The `width` results of each series. They are lazy if the source is."""
    n_axes = len(source.shape) - 1
    order = (*(axis for axis in range(n_axes) if axis not in pooled), *pooled)
    n_series = n_axes - len(pooled)
    begin = None if begin is None else begin.transpose(order)
    if isinstance(source, Slabbed):
        source = _transposed(source, (*order, n_axes))
        begins = None if begin is None else np.asarray(begin)
        return _tile_by_tile(analysis, width, source, n_series, begins)
    pool = Pool(source.transpose((*order, n_axes)), n_series, begin)
    assert isinstance(pool.samples, da.Array)
    if pool.size > SHORT and max(pool.samples.numblocks[n_series:]) > 1:
        return analysis(Pool(_thickened(pool.samples, n_series), n_series, begin))
    axes = tuple(range(n_axes + 1))
    (samples,) = read_again([pool.samples], [] if begin is None else [begin])
    cuts = (
        None if begin is None else da.asarray(begin).rechunk(pool.samples.chunks[:-1])
    )
    lazy: da.Array = da.blockwise(
        functools.partial(_gathered, analysis, width, n_series),
        (*axes[:n_series], n_axes + 1),
        *(samples, axes, cuts, None if cuts is None else axes[:-1]),
        new_axes={n_axes + 1: width},
        concatenate=True,
        meta=np.empty((0,) * (n_series + 1)),
    )
    return lazy


def _gathered(
    analysis: Analysis,
    width: int,
    n_series: int,
    block: NDArray[Any],
    begin: Integers | None,
) -> Floats:
    results = np.empty((*block.shape[:n_series], width))
    for tile in _tiles(block.shape, n_series):
        cuts = None if begin is None else np.asarray(begin[tile])
        results[tile] = analysis(Pool(block[tile], n_series, cuts))
    return results


def _tile_by_tile(
    analysis: Analysis,
    width: int,
    source: Slabbed,
    n_series: int,
    begin: Integers | None,
) -> Floats:
    size = math.prod(source.shape[n_series:])
    tiles = list(_tiles(source.shape, n_series, source.grain))
    whole = tuple(slice(0, n) for n in source.shape[n_series:])

    def at_once(tile: tuple[slice, ...]) -> Floats:
        cuts = None if begin is None else np.asarray(begin[tile])
        return _gathered(analysis, width, n_series, source.read(tile + whole), cuts)

    def in_passes(tile: tuple[slice, ...]) -> Floats:
        cuts = None if begin is None else np.asarray(begin[tile])
        samples = _thickened(_Window(source, tile + whole).chunked(), n_series)
        lazy = da.asarray(analysis(Pool(samples, n_series, cuts)))
        # Not the user's scheduler, which might send the array to a cluster.
        scheduler = "threads" if thread_count() > 1 else "sync"
        return np.asarray(lazy.compute(scheduler=scheduler, num_workers=thread_count()))

    results = np.empty((*source.shape[:n_series], width))
    fits = size <= SHORT or not tiles or size * _count(tiles[0]) <= _TILE
    found = ordered_map(at_once, tiles) if fits else map(in_passes, tiles)
    for tile, values in zip(tiles, found, strict=True):
        results[tile] = values
    return results


def _tiles(
    shape: tuple[int, ...], n_series: int, grain: Sequence[int] | None = None
) -> Iterator[tuple[slice, ...]]:
    """Groups of series that split no stored chunk."""
    count = min(_TILE // max(math.prod(shape[n_series:]), 1), _MAX_SERIES)
    grain = None if grain is None else (*grain[:n_series], 1)
    return (tile[:-1] for tile in slabs((*shape[:n_series], 1), count, grain))


def _count(tile: tuple[slice, ...]) -> int:
    return math.prod(side.stop - side.start for side in tile)


def _transposed(source: Slabbed, order: tuple[int, ...]) -> Slabbed:
    def read(slab: tuple[slice, ...]) -> NDArray[Any]:
        return source.read(tuple(slab[k] for k in np.argsort(order))).transpose(order)

    shape = tuple(source.shape[k] for k in order)
    grain = source.grain and tuple(source.grain[k] for k in order)
    return Slabbed(shape, source.dtype, read, grain, source.lead)


def _thickened(samples: da.Array, n_series: int) -> da.Array:
    """Join neighbouring blocks if they hold a few samples each of many series."""
    *sides, n_steps = map(int, samples.chunksize)
    n_joined = _THIN // (n_steps * math.prod(sides[n_series:]))
    if n_joined < 2 or math.prod(sides[:n_series]) <= _FEW_SERIES:
        return samples
    sizes = samples.chunks[-1]
    steps = [sum(sizes[i : i + n_joined]) for i in range(0, len(sizes), n_joined)]
    joined: da.Array = samples.rechunk({-1: tuple(steps)})
    return joined


@dataclass(frozen=True)
class _Window:
    """A part of a source, as an array that dask can slice."""

    source: Slabbed
    where: tuple[slice, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(side.stop - side.start for side in self.where)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.source.dtype

    @property
    def ndim(self) -> int:
        return len(self.where)

    def __getitem__(self, slab: tuple[slice, ...]) -> NDArray[Any]:
        return self.source.read(
            tuple(
                slice(side.start + own.start, side.start + own.stop)
                for side, own in zip(self.where, slab, strict=True)
            )
        )

    def chunked(self) -> da.Array:
        """In blocks whose seams follow the stored chunks."""
        grain, length = self.source.grain, self.shape[-1]
        lead = self.source.lead % grain[-1] if grain else 0
        first = next(slabs((*self.shape[:-1], lead + length), _TILE, grain))
        *sides, n_steps = (side.stop for side in first)
        seams = [0, *range(n_steps - lead, length, n_steps), length]
        lazy: da.Array = da.from_array(
            self,
            (*sides, tuple(b - a for a, b in itertools.pairwise(seams))),
            name=False,
            meta=np.empty((0,) * self.ndim, self.dtype),
        )
        return lazy
