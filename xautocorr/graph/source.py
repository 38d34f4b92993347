"""The two kinds of array that reductions read. Both have the steps last."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from xautocorr.core.states.samples import as_float

Array: TypeAlias = NDArray[Any] | da.Array


@dataclass(frozen=True)
class Slabbed:
    """An array without dask, in memory or in a file, that is read a slab at a time."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[tuple[slice, ...]], NDArray[Any]]
    grain: tuple[int, ...] | None = None
    """For an array that came from a file, the shape of its stored chunks."""
    lead: int = 0
    """Stored steps that come before this array's first."""


Source: TypeAlias = Slabbed | da.Array


def steps(source: Source, lo: int, hi: int | None = None) -> Source:
    """The steps [lo, hi) of a source, without reading it."""
    if not isinstance(source, Slabbed):
        sliced: da.Array = source[..., lo:hi]
        return sliced
    kept = range(source.shape[-1])[lo:hi]

    def read(slab: tuple[slice, ...]) -> NDArray[Any]:
        return source.read((*slab[:-1], slice(lo + slab[-1].start, lo + slab[-1].stop)))

    shape = (*source.shape[:-1], len(kept))
    return replace(source, shape=shape, read=read, lead=source.lead + lo)


def weighted(samples: Source, weights: Source) -> Source:
    """Weighted samples and their weights, stacked along a new first axis.

    The sources are of one kind, and their shapes broadcast.
    """
    dtype = np.dtype(
        complex if "c" in samples.dtype.kind + weights.dtype.kind else float
    )
    if isinstance(samples, Slabbed) and isinstance(weights, Slabbed):

        def read(slab: tuple[slice, ...]) -> NDArray[Any]:
            return _weigh(samples.read(slab[1:]), weights.read(slab[1:]))

        shape = np.broadcast_shapes(samples.shape, weights.shape)
        grain = samples.grain or weights.grain or (1,) * len(shape)
        return Slabbed((2, *shape), dtype, read, (2, *grain), samples.lead)
    axes = tuple(range(1, len(samples.shape) + 1))
    stacked: da.Array = da.blockwise(
        _weigh,
        (0, *axes),
        *(samples, axes, weights, axes),
        new_axes={0: 2},
        meta=np.empty((0,) * (len(axes) + 1), dtype),
    )
    return stacked


def _weigh(samples: NDArray[Any], weights: NDArray[Any]) -> NDArray[Any]:
    """A sample is missing if either factor is."""
    samples, weights = as_float(samples), as_float(weights)
    missing = np.isnan(samples) | np.isnan(weights)
    with np.errstate(all="ignore"):
        product = samples * weights
    # A sample of no weight adds nothing, be it infinite; any other must spoil the sum.
    product = np.where(np.isnan(product), np.where(weights == 0, 0.0, np.inf), product)
    return np.where(missing, np.nan, np.stack(np.broadcast_arrays(product, weights)))
