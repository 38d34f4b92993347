"""This module runs passes over each series' pooled samples, which may yield objects.

A *pool* is the samples of all replicas of a series. It is gathered and analysed in
memory if it fits, and otherwise block by block.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike, NDArray

from xautocorr.compiling.compiled import Floats, Integers, compiled
from xautocorr.engine.blocks import Block, Samples
from xautocorr.engine.mapping import Axes, map_series
from xautocorr.engine.parts import Reduction
from xautocorr.engine.reduction import reduce_steps
from xautocorr.engine.rereading import read_again
from xautocorr.engine.source import Array, Source, as_source, transposed, window
from xautocorr.engine.workers import ordered_map
from xautocorr.log_binning.samples import as_float, slabs
from xautocorr.ranks.distribution import plain_floats
from xautocorr.ranks.knots import drawn_tiers

# A series of up to this many samples is hardly larger than its knots and their cells,
# so it is gathered and sorted.
SHORT = 2**15
# This many samples are worked on at a time. Each takes up to 80 bytes meanwhile.
_TILE = 2**20
# At most this many series are worked on at a time. Each takes up to 20 kB besides its
# samples.
_MAX_SERIES = 1024
# Each series of a block costs as much time in Python as reading this many of its
# samples.
_THIN = 1024
# The positions of one replica are this far from those of the next.
_REPLICA_STRIDE = 2**44


@dataclass(frozen=True)
class PooledSamples:
    """These are samples (*series, *replicas, step) whose replicas are pooled.

    A result for each series is an array with the same number of axes. The axes of the
    replicas have length 1, and the last axis holds one object or several numbers.
    """

    samples: Samples
    axes: Axes

    @property
    def replicas(self) -> tuple[int, ...]:
        return self.samples.values.shape[len(self.axes.series) : -1]

    @property
    def size(self) -> int:
        """Return the number of samples in each series, including missing ones."""
        return math.prod(self.replicas) * self.samples.length

    def run(self, *reductions: Reduction[Any], **known: Array) -> list[Array]:
        """Run one pass.

        The `origins` give each sample of a series a unique position.
        """
        shape = (*(1 for _ in self.axes.series), *self.replicas, 1)
        origins = np.arange(math.prod(shape)).reshape(shape) * _REPLICA_STRIDE
        known = {"origins": origins, **known}
        return reduce_steps(self.samples, *reductions, known=known, slab=_TILE)

    def map_results(
        self, function: Callable[..., Any], *known: Array, width: int = 0
    ) -> Array:
        """Map a function over the results `known` for each series.

        It returns an object, or `width` numbers if that is given.
        """
        shape = (*(1 for _ in self.replicas), width or 1)
        dtype = float if width else object
        of_batch = functools.partial(_map_objects, function, width)
        return map_series(of_batch, known, self.axes, dtype, shape)

    def per_series(
        self,
        of_valid: Callable[..., Any],
        join: Callable[[Sequence[Any]], Any],
        *given: str,
    ) -> "PerSeries":
        """Make the reduction to `of_valid(valid, *known)` for each series.

        `given` names the results of earlier passes that are passed as `known`.
        """
        sides = getattr(self.samples.values, "chunksize", self.samples.values.shape)
        n_replicas = math.prod(sides[len(self.axes.series) : -1])
        least_steps = _THIN // max(n_replicas, 1)
        return PerSeries(of_valid, join, given, least_steps, len(self.replicas))


class Analysis(NamedTuple):
    """An analysis runs passes over a pool, and then maps `conclude` over their outputs.

    `conclude` is a function as `map_series` takes it.
    """

    passes: Callable[[PooledSamples], Sequence[Array]]
    conclude: Callable[..., NDArray[Any]]
    dtype: DTypeLike
    batch: int

    def of(self, pool: PooledSamples) -> Array:
        outputs = self.passes(pool)
        return map_series(
            self.conclude, outputs, pool.axes, self.dtype, batch=self.batch
        )


class Valid(NamedTuple):
    """These are one series' finite samples in one block that have a finite weight."""

    values: Floats
    weights: Floats | None
    tiers: Callable[[], NDArray[np.int16]]
    """This computes the tiers from the samples' positions. Only some passes need
    them."""


@dataclass(frozen=True)
class PerSeries(Reduction[NDArray[Any]]):
    """Reduce each series to an object, from its samples in any order."""

    of_valid: Callable[..., Any]
    join: Callable[[Sequence[Any]], Any]
    given: tuple[str, ...]
    least_steps: int
    n_pooled: int = 0
    shape = (1,)
    dtype = object

    def chunk(self, block: Block) -> NDArray[Any]:
        @functools.cache
        def drawn() -> NDArray[np.int16]:
            firsts = block.known["origins"].ravel() + block.start
            return drawn_tiers(firsts, block.values.shape[-1]).ravel()

        def tiers(finite: Any) -> NDArray[np.int16]:
            return np.asarray(drawn()[finite])

        block = blanked(block)
        series = block.values.shape[: -1 - self.n_pooled]
        parts = np.empty(series + (1,) * (self.n_pooled + 1), object)
        for i in np.ndindex(series):
            values = block.values[i].ravel()
            weights = None if block.weights is None else block.weights[i].ravel()
            arrays = [values] if weights is None else [values, weights]
            finite: Any = slice(None)
            if not all(map(all_finite, arrays)):
                finite = np.logical_and.reduce([np.isfinite(x) for x in arrays])
            weights = None if weights is None else weights[finite]
            valid = Valid(values[finite], weights, functools.partial(tiers, finite))
            known = (block.known[name][i].item() for name in self.given)
            parts[i].reshape(1)[0] = self.of_valid(valid, *known)
        return parts

    def merge(self, parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
        rows = (part.reshape(-1, 1, 1) for part in parts)
        return _map_objects(lambda *objects: self.join(objects), 0, *rows).reshape(
            parts[0].shape
        )

    def part_size(self) -> int:
        return self.least_steps


def all_finite(values: Floats) -> bool:
    """Tell whether no value is missing or infinite, faster than numpy's mask does."""
    return _count_finite(plain_floats(values.ravel("K"))) == values.size


@compiled
def _count_finite(values: Floats) -> int:
    count = 0
    for i in range(len(values)):
        count += abs(values[i]) < np.inf
    return count


def indices(block: Block) -> Integers:
    """Return the indices of the block's steps."""
    return np.arange(block.start, block.start + block.values.shape[-1])


def blanked(block: Block) -> Block:
    """Convert a block to float64, with NaN for samples that are cut or weigh zero."""
    values, weights = block.values, block.weights
    if values.dtype != float or np.ma.isMaskedArray(values):
        values = as_float(values)
    if weights is not None:
        weights = np.asarray(weights, float)
        values = np.where(weights == 0, np.nan, values)
    if block.begin is not None:
        cut = indices(block) < block.begin[..., None]
        values = np.where(cut, np.nan, values)
    return block._replace(values=values, weights=weights)


def _map_objects(
    function: Callable[..., Any], width: int, *known: NDArray[Any]
) -> NDArray[Any]:
    dtype: type = float if width else object
    result: NDArray[Any] = np.empty((len(known[0]), width or 1), dtype)
    for i, entries in enumerate(zip(*known, strict=True)):
        result[i, slice(None) if width else 0] = function(*(x.item() for x in entries))
    return result


def analyse_pools(analysis: Analysis, samples: Samples, axes: Axes) -> Array:
    """Return the analysis of each series, which is lazy if the samples are."""
    samples = samples.with_cuts(lambda cut: cut.transpose(axes.order))
    samples = samples.viewed(functools.partial(transposed, order=axes.order))
    ordered = Axes.in_order(len(axes.series), len(axes.replicas))
    pool = PooledSamples(samples, ordered)
    if not samples.is_lazy:
        return _tile_by_tile(analysis, pool)
    sources = [da.asarray(source) for source in samples.sources]
    if pool.size > SHORT and max(sources[0].numblocks[len(axes.series) :]) > 1:
        return analysis.of(pool)
    cuts = list(samples.cuts.values())
    gathered = functools.partial(_gathered, analysis, len(sources))
    arrays = [*read_again(sources, cuts), *cuts]
    return map_series(gathered, arrays, ordered, analysis.dtype)


def _gathered(
    analysis: Analysis, n_sources: int, *arrays: NDArray[Any]
) -> NDArray[Any]:
    values, *weights = map(as_source, arrays[:n_sources])
    cuts: dict[str, Any] = dict(
        zip(("begin", "residual"), arrays[n_sources:], strict=False)
    )
    samples = Samples(values, next(iter(weights), None), **cuts)
    return _tile_by_tile(analysis, PooledSamples(samples, Axes.in_order(1, 1)), map)


def _tile_by_tile(
    analysis: Analysis,
    pool: PooledSamples,
    mapper: Callable[..., Iterator[Any]] = ordered_map,
) -> NDArray[Any]:
    """Analyse a few series at a time, so that their intermediate results stay small."""
    samples, n_series = pool.samples, len(pool.axes.series)
    series = samples.values.shape[:n_series]
    whole = tuple(slice(0, n) for n in samples.values.shape[n_series:])
    grain = samples.grain and (*samples.grain[:n_series], 1)
    count = min(_TILE // max(pool.size, 1), _MAX_SERIES)
    tiles = [tile[:-1] for tile in slabs((*series, 1), count, grain)]
    largest = max((math.prod(s.stop - s.start for s in t) for t in tiles), default=0)
    fits = pool.size <= SHORT or pool.size * largest <= _TILE

    def analysed(tile: tuple[slice, ...]) -> Array:
        def view(source: Source) -> Source:
            assert not isinstance(source, da.Array)
            where = tile + whole
            return as_source(source.read(where)) if fits else window(source, where)

        chosen = samples.viewed(view).with_cuts(lambda cut: cut[(*tile, ...)])
        return analysis.of(PooledSamples(chosen, pool.axes))

    results = np.empty(series, analysis.dtype)
    # The passes over a tile that does not fit use the threads themselves.
    for tile, tile_results in zip(
        tiles, (mapper if fits else map)(analysed, tiles), strict=True
    ):
        results[tile] = tile_results
    return results
