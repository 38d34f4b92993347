"""The two kinds of array that reductions read. Both have the steps last."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike, NDArray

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


def mapped(
    function: Callable[..., NDArray[Any]],
    dtype: DTypeLike,
    *sources: Source,
    new_axis: tuple[int] | tuple[()] = (),
) -> Source:
    """A function of each sample, without reading any. It may add a first axis.

    The sources are of one kind, and their shapes broadcast.
    """
    slabbed = [source for source in sources if isinstance(source, Slabbed)]
    if slabbed:

        def read(slab: tuple[slice, ...]) -> NDArray[Any]:
            return function(*(source.read(slab[len(new_axis) :]) for source in slabbed))

        shape = np.broadcast_shapes(*(source.shape for source in slabbed))
        grain = next((s.grain for s in slabbed if s.grain), (1,) * len(shape))
        shape, grain = (*new_axis, *shape), (*new_axis, *grain)
        return Slabbed(shape, np.dtype(dtype), read, grain, slabbed[0].lead)
    axes = tuple(range(1, len(sources[0].shape) + 1))
    lazy: da.Array = da.blockwise(
        function,
        (0,) * len(new_axis) + axes,
        *(operand for source in sources for operand in (source, axes)),
        new_axes=dict(enumerate(new_axis)),
        meta=np.empty((0,) * (len(new_axis) + len(axes)), dtype),
    )
    return lazy


def products(samples: Source, weights: Source) -> Source:
    """Weighted samples and their weights, stacked along a new first axis."""
    is_complex = "c" in samples.dtype.kind + weights.dtype.kind
    dtype = complex if is_complex else float
    return mapped(_weigh, dtype, samples, weights, new_axis=(2,))


def _weigh(samples: NDArray[Any], weights: NDArray[Any]) -> NDArray[Any]:
    """A sample is missing if either factor is."""
    if _is_real(samples) and _is_real(weights):
        pair = np.empty((2, *np.broadcast_shapes(samples.shape, weights.shape)))
        with np.errstate(all="ignore"):
            pair[1] = weights
            np.multiply(samples, pair[1], out=pair[0], dtype=float)
        if not np.isnan(pair[0]).any():
            return pair
    samples, weights = as_float(samples), as_float(weights)
    missing = np.isnan(samples) | np.isnan(weights)
    with np.errstate(all="ignore"):
        product = samples * weights
    # A sample of no weight adds nothing, be it infinite; any other must spoil the sum.
    product = np.where(np.isnan(product), np.where(weights == 0, 0.0, np.inf), product)
    return np.where(missing, np.nan, np.stack(np.broadcast_arrays(product, weights)))


def _is_real(array: NDArray[Any]) -> bool:
    return np.isrealobj(array) and not np.ma.isMaskedArray(array)
