"""This module runs passes over the pooled samples of each series.

A *pool* is the samples of all replicas of a series. It is gathered and analysed in
memory if it fits, and otherwise block by block. A pass may reduce a pool to any Python
object, such as a histogram, and such results are held in object arrays.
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
from xautocorr.ranks.knots import tiers_of_positions

# A pool of up to this many samples is gathered and sorted, because a summary by `knots`
# would hardly be smaller than the pool itself. A larger pool gets that summary.
MAX_SORTED_SAMPLES = 2**15
# This many samples are worked on at a time. Each needs up to 80 bytes of scratch
# memory.
_TILE_SAMPLES = 2**20
# At most this many series are worked on at a time. Each takes up to 20 kB besides its
# samples.
_MAX_SERIES = 1024
# The Python overhead for one series in one block equals the time to read this many
# samples. Blocks with fewer samples of each series are joined before they are reduced.
_MIN_SAMPLES_PER_BLOCK = 1024
# Step i of replica r has the position r × this stride + i. So all samples of a pool
# have distinct positions, from which `knots` draws their tiers.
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
        """Run the reductions in one pass over the samples, and return their outputs.

        Each block finds `known` in `Block.known`, together with "origins", the position
        of each replica's first step.
        """
        shape = (*(1 for _ in self.axes.series), *self.replicas, 1)
        origins = np.arange(math.prod(shape)).reshape(shape) * _REPLICA_STRIDE
        known = {"origins": origins, **known}
        return reduce_steps(self.samples, *reductions, known=known, slab=_TILE_SAMPLES)

    def map_results(
        self, function: Callable[..., Any], *known: Array, width: int = 0
    ) -> Array:
        """Call a function for each series, with that series' objects from `known`.

        The function returns one object, or `width` numbers if `width` is given.
        """
        shape = (*(1 for _ in self.replicas), width or 1)
        dtype = float if width else object
        of_batch = functools.partial(_map_objects, function, width)
        return map_series(of_batch, known, self.axes, dtype, shape)

    def per_series(
        self,
        reduce_samples: Callable[..., Any],
        join: Callable[[Sequence[Any]], Any],
        *known_names: str,
    ) -> "PerSeries":
        """Make a reduction that gives one object for each series.

        For each block it calls `reduce_samples(valid_samples, *known)`, and `join`
        merges the objects of several blocks. `known_names` names the results of earlier
        passes that are passed as `known`.
        """
        chunk_shape = getattr(
            self.samples.values, "chunksize", self.samples.values.shape
        )
        n_replicas = math.prod(chunk_shape[len(self.axes.series) : -1])
        min_steps = _MIN_SAMPLES_PER_BLOCK // max(n_replicas, 1)
        return PerSeries(
            reduce_samples, join, known_names, min_steps, len(self.replicas)
        )


class Analysis(NamedTuple):
    """An analysis runs passes over a pool, and then maps `conclude` over their outputs.

    `conclude`, `dtype` and `batch` are passed to `map_series`.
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


class ValidSamples(NamedTuple):
    """These are the samples of one series in one block with finite value and weight."""

    values: Floats
    weights: Floats | None
    tiers: Callable[[], NDArray[np.int16]]
    """This function returns the samples' unweighted tiers; see `knots`. They are
    computed on demand, because only one pass needs them."""


@dataclass(frozen=True)
class PerSeries(Reduction[NDArray[Any]]):
    """Reduce each series to an object, from its samples in any order."""

    reduce_samples: Callable[..., Any]
    join: Callable[[Sequence[Any]], Any]
    known_names: tuple[str, ...]
    min_steps: int
    n_pooled: int = 0
    shape = (1,)
    dtype = object

    def chunk(self, block: Block) -> NDArray[Any]:
        @functools.cache
        def unweighted_tiers() -> NDArray[np.int16]:
            first_positions = block.known["origins"].ravel() + block.start
            return tiers_of_positions(first_positions, block.values.shape[-1]).ravel()

        def tiers(finite_selector: Any) -> NDArray[np.int16]:
            return np.asarray(unweighted_tiers()[finite_selector])

        block = with_nan_for_excluded(block)
        series = block.values.shape[: -1 - self.n_pooled]
        parts = np.empty(series + (1,) * (self.n_pooled + 1), object)
        for i in np.ndindex(series):
            values = block.values[i].ravel()
            weights = None if block.weights is None else block.weights[i].ravel()
            arrays = [values] if weights is None else [values, weights]
            finite_selector: Any = slice(None)
            if not all(map(all_finite, arrays)):
                finite_selector = np.logical_and.reduce(
                    [np.isfinite(x) for x in arrays]
                )
            weights = None if weights is None else weights[finite_selector]
            valid_samples = ValidSamples(
                values[finite_selector],
                weights,
                functools.partial(tiers, finite_selector),
            )
            known = (block.known[name][i].item() for name in self.known_names)
            parts[i].reshape(1)[0] = self.reduce_samples(valid_samples, *known)
        return parts

    def merge(self, parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
        rows = (part.reshape(-1, 1, 1) for part in parts)
        return _map_objects(lambda *objects: self.join(objects), 0, *rows).reshape(
            parts[0].shape
        )

    def part_size(self) -> int:
        return self.min_steps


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


def with_nan_for_excluded(block: Block) -> Block:
    """Convert a block to float64, with NaN for samples that are cut or weigh zero."""
    values, weights = block.values, block.weights
    if values.dtype != float or np.ma.isMaskedArray(values):
        values = as_float(values)
    if weights is not None:
        weights = np.asarray(weights, float)
        values = np.where(weights == 0, np.nan, values)
    if block.begin is not None:
        is_cut = indices(block) < block.begin[..., None]
        values = np.where(is_cut, np.nan, values)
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
    ordered_axes = Axes.in_order(len(axes.series), len(axes.replicas))
    pool = PooledSamples(samples, ordered_axes)
    if not samples.is_lazy:
        return _tile_by_tile(analysis, pool)
    sources = [da.asarray(source) for source in samples.sources]
    if (
        pool.size > MAX_SORTED_SAMPLES
        and max(sources[0].numblocks[len(axes.series) :]) > 1
    ):
        return analysis.of(pool)
    cuts = list(samples.cuts.values())
    analyse_gathered = functools.partial(_analyse_in_memory, analysis, len(sources))
    arrays = [*read_again(sources, cuts), *cuts]
    return map_series(analyse_gathered, arrays, ordered_axes, analysis.dtype)


def _analyse_in_memory(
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
    replica_and_step_slices = tuple(
        slice(0, n) for n in samples.values.shape[n_series:]
    )
    grain = samples.grain and (*samples.grain[:n_series], 1)
    series_per_tile = min(_TILE_SAMPLES // max(pool.size, 1), _MAX_SERIES)
    tiles = [tile[:-1] for tile in slabs((*series, 1), series_per_tile, grain)]
    max_tile_series = max(
        (math.prod(s.stop - s.start for s in t) for t in tiles), default=0
    )
    fits_in_memory = (
        pool.size <= MAX_SORTED_SAMPLES or pool.size * max_tile_series <= _TILE_SAMPLES
    )

    def analyse_tile(tile: tuple[slice, ...]) -> Array:
        def view(source: Source) -> Source:
            assert not isinstance(source, da.Array)
            where = tile + replica_and_step_slices
            return (
                as_source(source.read(where))
                if fits_in_memory
                else window(source, where)
            )

        tile_samples = samples.viewed(view).with_cuts(lambda cut: cut[(*tile, ...)])
        return analysis.of(PooledSamples(tile_samples, pool.axes))

    results = np.empty(series, analysis.dtype)
    # Tiles that fit in memory are analysed in parallel. Larger ones are taken in turn,
    # because each pass over them already runs on all threads.
    for tile, tile_results in zip(
        tiles, (mapper if fits_in_memory else map)(analyse_tile, tiles), strict=True
    ):
        results[tile] = tile_results
    return results
