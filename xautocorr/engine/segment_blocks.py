"""The reduction of samples to the moments of segments, and from there to a burn-in."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from xautocorr.core.checks import transient
from xautocorr.core.compiled import Floats, Integers
from xautocorr.core.states import segments
from xautocorr.core.states.samples import n_parts
from xautocorr.core.states.segments import Stretch
from xautocorr.engine.reduction import reduce_steps
from xautocorr.engine.source import Array, Source
from xautocorr.engine.state_blocks import batched

# Chains that are searched for a transient at a time. Each takes some 0.5 MB meanwhile.
_BATCH = 128


@dataclass(frozen=True, eq=False)
class Moments:
    """The reduction to moments, with segments and their three fields on one axis."""

    edges: Integers
    shape: tuple[int, int]
    measure: segments.Measure

    @classmethod
    def of(
        cls,
        source: Source,
        edges: Integers,
        measure: segments.Measure = segments.without_squares,
    ) -> "Moments":
        return cls(edges, (n_parts(source.dtype), 3 * (len(edges) - 1)), measure)

    def chunk(self, block: NDArray[Any], index: int, begin: Integers | None) -> Stretch:
        return segments.stretch_of(block, index, self.edges, begin, self.measure)

    def merge(self, parts: Sequence[Stretch]) -> Stretch:
        return segments.join(parts)

    def finish(self, part: Stretch) -> Floats:
        moments = segments.join([part], len(self.edges) - 1).moments
        return moments.reshape(*moments.shape[:-2], self.shape[1])


def burn_in(source: Source, pooled: Sequence[int]) -> Array:
    """Samples to drop from each chain; those along the axes `pooled` are replicas."""
    edges = transient.edges(source.shape[-1])
    n_axes = len(source.shape) - 1
    order = [axis for axis in range(n_axes) if axis not in pooled] + list(pooled)
    moments = reduce_steps(source, Moments.of(source, edges, segments.with_squares))
    moments = moments.transpose((*order, n_axes, n_axes + 1))
    n_series = n_axes - len(pooled)
    if isinstance(moments, da.Array):
        batch = 8 * _BATCH // max(math.prod(moments.shape[n_series:-2]), 1)
        cuts = da.map_blocks(
            _cuts,
            batched(moments, n_series, batch),
            edges=edges,
            n_series=n_series,
            drop_axis=(n_axes, n_axes + 1),
            meta=np.empty((0,) * n_axes, np.int64),
        )
    else:
        cuts = _cuts(moments, edges, n_series)
    restored: Array = cuts.transpose(tuple(np.argsort(order).tolist()))
    return restored


def _cuts(moments: Floats, edges: Integers, n_series: int) -> Integers:
    shape = moments.shape[:-2]
    cuts = np.zeros(
        (math.prod(shape[:n_series]), math.prod(shape[n_series:])), np.int64
    )
    if cuts.size:
        rows = moments.reshape(*cuts.shape, moments.shape[-2], -1, 3)
        batch = max(_BATCH // cuts.shape[1], 1)
        for i in range(0, len(rows), batch):
            cuts[i : i + batch] = transient.cuts(rows[i : i + batch], edges)
    return cuts.reshape(shape)
