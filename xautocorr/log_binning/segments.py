"""This module finds counts, means and squared deviations of segments of chains.

These three *moments* are held in arrays (..., part, segment, 3). The segments are
consecutive, and segment k is [edges[k], edges[k + 1]).
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.log_binning.merging import pool_moments
from xautocorr.log_binning.samples import float_slabs, n_parts

COUNT, MEAN, SQUARES = range(3)

# A measure computes the moments of real samples, given the index at which each segment
# starts in them.
Measure = Callable[[Floats, Integers], Floats]


class Stretch(NamedTuple):
    """A stretch has the moments of the segments that a block touches, from `first`."""

    first: int
    moments: Floats


def even_edges(length: int, n_segments: int) -> Integers:
    """Return edges of segments that cover a chain and differ in size by at most 1."""
    return np.array([k * length // n_segments for k in range(n_segments + 1)])


def stretch_of(
    block: NDArray[Any],
    index: int,
    edges: Integers,
    begin: Integers | None,
    measure: Measure,
) -> Stretch:
    """Compute the moments of samples (..., step) that start at this index."""
    first, cuts = _touched(edges, index, block.shape[-1])
    moments = np.zeros((*block.shape[:-1], n_parts(block.dtype), len(cuts), 3))
    for series, start, slab in float_slabs(block, index, begin):
        at, cuts = _touched(edges, start, slab.shape[-1])
        parts = [slab.real, slab.imag] if slab.dtype.kind == "c" else [slab]
        with np.errstate(all="ignore"):
            new = np.stack([measure(part, cuts) for part in parts], axis=-3)
        _add(moments[series], at - first, new)
    return Stretch(first, moments)


def join(stretches: Sequence[Stretch], n_segments: int | None = None) -> Stretch:
    """Add up stretches. If `n_segments` is given, the result covers the whole chain."""
    lo = min(first for first, _ in stretches) if n_segments is None else 0
    hi = n_segments or max(first + moments.shape[-2] for first, moments in stretches)
    total = np.zeros((*stretches[0].moments.shape[:-2], hi - lo, 3))
    for first, moments in sorted(stretches, key=lambda stretch: stretch.first):
        _add(total, first - lo, moments)
    return Stretch(lo, total)


def excess_of(moments: Floats) -> Floats:
    """Return each segment's sum, less the sum that its chain's mean would give."""
    count = moments[..., COUNT]
    mean = np.where(count > 0, moments[..., MEAN], 0.0)
    chain_mean = (count * mean).sum(-1, keepdims=True) / count.sum(-1, keepdims=True)
    return np.asarray(np.nan_to_num(count * (mean - chain_mean)))


def _touched(edges: Integers, index: int, length: int) -> tuple[int, Integers]:
    """Find the segments that a block touches.

    Return the index of the first, and where in the block each segment starts.
    """
    first = int(np.searchsorted(edges, index, "right")) - 1
    end = int(np.searchsorted(edges, index + length)) if length else first
    return first, np.maximum(edges[first:end] - index, 0)


def with_squares(samples: Floats, cuts: Integers) -> Floats:
    """Compute the count, the mean and the squared deviations of each segment."""
    moments = without_squares(samples, cuts)
    deviations = _less(samples, moments[..., MEAN], cuts)
    if moments[..., COUNT].sum() < samples.size:
        deviations[np.isnan(samples)] = 0.0
    np.square(deviations, out=deviations)
    moments[..., SQUARES] = np.add.reduceat(deviations, cuts, axis=-1)
    return moments


def without_squares(samples: Floats, cuts: Integers) -> Floats:
    """Compute the count and the mean of each segment, and leave the squares at zero.

    Sums are taken about one of the samples, so equal samples give no rounding error.
    """
    reference = samples[..., cuts]
    total = np.add.reduceat(_less(samples, reference, cuts), cuts, axis=-1)
    count = np.diff(cuts, append=samples.shape[-1])
    if not np.isfinite(total).all():
        missing = np.isnan(samples)
        count = count - np.add.reduceat(missing, cuts, axis=-1, dtype=np.int64)
        reference = np.where(count > 0, np.fmax.reduceat(samples, cuts, axis=-1), 0.0)
        deviations = _less(samples, reference, cuts)
        deviations[missing] = 0.0
        total = np.add.reduceat(deviations, cuts, axis=-1)
    return _means(count, reference + total / np.maximum(count, 1))


def _less(samples: Floats, centres: Floats, cuts: Integers) -> Floats:
    """Subtract from each sample the centre of its segment."""
    spread = np.repeat(centres, np.diff(cuts, append=samples.shape[-1]), axis=-1)
    return np.subtract(samples, spread, out=spread)


def _means(count: NDArray[Any], mean: Floats) -> Floats:
    return np.stack(np.broadcast_arrays(count, mean, 0.0), axis=-1)


def _add(total: Floats, at: int, moments: Floats) -> None:
    target = total[..., at : at + moments.shape[-2], :]
    if not target[..., COUNT].any():
        target[...] = moments
        return
    count, mean, squares = np.moveaxis(np.stack([target, moments]), -1, 0)
    with np.errstate(all="ignore"):
        target[...] = np.stack(pool_moments(count, mean, squares, 0), axis=-1)
