"""The reduction of several observables to their cross sums, and of those to results."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from xautocorr.core.compiled import Floats, Integers
from xautocorr.core.joint import cross_sums
from xautocorr.core.joint.cross_sums import CrossSums
from xautocorr.core.records import Request
from xautocorr.engine.reduction import Both, reduce_steps
from xautocorr.engine.source import Array, Slabbed, Source
from xautocorr.engine.state_blocks import Binning, batched
from xautocorr.engine.threads import ordered_map

# Steps in a block for each observable. A shorter one is smaller than its matrices.
_STEPS_EACH = 32
# Chains in one task of the fit.
_BATCH = 16

Analysis = Callable[[Floats, Request], NDArray[np.void]]


@dataclass(frozen=True)
class Crossing:
    """The reduction of blocks (..., observable, step). Each gets its own rows."""

    shape: tuple[int, int]

    @classmethod
    def of(cls, source: Source) -> "Crossing":
        n, length = source.shape[-2:]
        return cls((1, cross_sums.n_levels(length) * len(cross_sums.QUADRATIC) * n))

    def chunk(
        self, block: NDArray[Any], index: int, begin: Integers | None
    ) -> tuple[tuple[int, ...], CrossSums]:
        return block.shape[:-1], cross_sums.sums_of(block, index, begin)

    def merge(
        self, parts: Sequence[tuple[tuple[int, ...], CrossSums]]
    ) -> tuple[tuple[int, ...], CrossSums]:
        if len(parts) == 1:
            return parts[0]
        return parts[0][0], cross_sums.merge([sums for _, sums in parts])

    def finish(self, part: tuple[tuple[int, ...], CrossSums]) -> Floats:
        shape, sums = part
        return np.moveaxis(cross_sums.finish(sums), -2, 1).reshape(*shape, *self.shape)


def stacked(sources: Sequence[Source], n_shared: int) -> Source:
    """One source (*shared, observable, step), whole along the observables.

    The sources are of one kind. Their axes between the shared ones and the steps are
    flattened.
    """
    counts = [math.prod(source.shape[n_shared:-1]) for source in sources]
    shared, length = sources[0].shape[:n_shared], sources[0].shape[-1]
    slabbed = [source for source in sources if isinstance(source, Slabbed)]
    if not slabbed:
        flat = [
            da.asarray(source).rechunk(
                dict.fromkeys(range(n_shared, len(source.shape) - 1), -1)
            )
            for source in sources
        ]
        flat = [
            x.reshape((*shared, n, length)) for x, n in zip(flat, counts, strict=True)
        ]
        lazy = da.concatenate(flat, axis=-2)
        steps = _gathered(lazy.chunks[-1], _STEPS_EACH * sum(counts))
        whole: da.Array = lazy.rechunk({n_shared: -1, n_shared + 1: steps})
        return whole

    def read(slab: tuple[slice, ...]) -> NDArray[Any]:
        blocks = []
        for source, n in zip(slabbed, counts, strict=True):
            own = [slice(0, size) for size in source.shape[n_shared:-1]]
            block = source.read((*slab[:n_shared], *own, slab[-1]))
            blocks.append(block.reshape(*block.shape[:n_shared], n, block.shape[-1]))
        joined = blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=-2)
        return joined[..., slab[-2], :]

    grain = next((s.grain for s in slabbed if s.grain), (1,) * (n_shared + 1))
    return Slabbed(
        (*shared, sum(counts), length),
        np.result_type(*(source.dtype for source in slabbed)),
        read,
        (*grain[:n_shared], sum(counts), grain[-1]),
        slabbed[0].lead,
    )


def _gathered(sizes: Sequence[int], least: int) -> tuple[int, ...]:
    """Neighbouring chunks joined until they have this size."""
    edges = [0]
    for end in itertools.accumulate(sizes):
        if end - edges[-1] >= least:
            edges.append(end)
    if len(edges) == 1 or edges[-1] < sum(sizes):
        edges.append(sum(sizes))
    return tuple(b - a for a, b in itertools.pairwise(edges))


def sums_of(source: Source, begin: Array | None) -> Array:
    """The states of a `stacked` source, each followed by its rows of the cross sums."""
    return reduce_steps(source, Both(Binning.of(source, 0), Crossing.of(source)), begin)


def analyse_sums(
    sums: Array,
    n_series: int,
    analysis: Analysis,
    request: Request,
    dtype: np.dtype[np.void],
) -> Array:
    """Records (*series, observable) of sums (*series, *replicas, observable, ...)."""
    if not isinstance(sums, da.Array):
        return _analyse_block(sums, n_series, analysis, request, dtype, ordered_map)
    lazy: da.Array = da.map_blocks(
        _analyse_block,
        batched(sums, n_series, _BATCH),
        n_series,
        analysis,
        request,
        dtype,
        drop_axis=[*range(n_series, sums.ndim - 3), sums.ndim - 2, sums.ndim - 1],
        meta=np.empty((0,) * (n_series + 1), dtype),
        dtype=dtype,
    )
    return lazy


def _analyse_block(
    sums: Floats,
    n_series: int,
    analysis: Analysis,
    request: Request,
    dtype: np.dtype[np.void],
    mapper: Callable[..., Any] = map,
) -> NDArray[np.void]:
    shape, n_replicas = sums.shape[:n_series], math.prod(sums.shape[n_series:-3])
    chains = sums.reshape(math.prod(shape), n_replicas, *sums.shape[-3:])
    records = list(mapper(lambda chain: analysis(chain, request), chains))
    return np.array(records, dtype).reshape(*shape, sums.shape[-3])
