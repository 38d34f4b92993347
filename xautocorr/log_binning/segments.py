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

# A `Measure` computes the moments of real samples (..., step), given the index at which
# each segment starts. It is `with_squares` or `without_squares`.
Measure = Callable[[Floats, Integers], Floats]


class Stretch(NamedTuple):
    """A stretch holds the moments of consecutive segments, from segment `first` on."""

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
    """Compute the moments of samples (..., step) whose first step is `index`.

    `begin` gives each chain a step before which its samples are left out.
    """
    first, segment_starts = _segments_touched(edges, index, block.shape[-1])
    moments = np.zeros(
        (*block.shape[:-1], n_parts(block.dtype), len(segment_starts), 3)
    )
    for series, start, slab in float_slabs(block, index, begin):
        slab_first, segment_starts = _segments_touched(edges, start, slab.shape[-1])
        parts = [slab.real, slab.imag] if slab.dtype.kind == "c" else [slab]
        with np.errstate(all="ignore"):
            slab_moments = np.stack(
                [measure(part, segment_starts) for part in parts], axis=-3
            )
        _pool_into(moments[series], slab_first - first, slab_moments)
    return Stretch(first, moments)


def join(stretches: Sequence[Stretch], n_segments: int | None = None) -> Stretch:
    """Add up stretches. If `n_segments` is given, the result covers the whole chain."""
    first_segment = min(first for first, _ in stretches) if n_segments is None else 0
    end_segment = n_segments or max(
        first + moments.shape[-2] for first, moments in stretches
    )
    total = np.zeros((*stretches[0].moments.shape[:-2], end_segment - first_segment, 3))
    for first, moments in sorted(stretches, key=lambda stretch: stretch.first):
        _pool_into(total, first - first_segment, moments)
    return Stretch(first_segment, total)


def excess_of(moments: Floats) -> Floats:
    """Return each segment's sum, less the sum that its chain's mean would give."""
    count = moments[..., COUNT]
    mean = np.where(count > 0, moments[..., MEAN], 0.0)
    chain_mean = (count * mean).sum(-1, keepdims=True) / count.sum(-1, keepdims=True)
    return np.asarray(np.nan_to_num(count * (mean - chain_mean)))


def _segments_touched(edges: Integers, index: int, length: int) -> tuple[int, Integers]:
    """Find the segments that a block touches.

    Return the index of the first, and where in the block each segment starts.
    """
    first = int(np.searchsorted(edges, index, "right")) - 1
    end = int(np.searchsorted(edges, index + length)) if length else first
    return first, np.maximum(edges[first:end] - index, 0)


def with_squares(samples: Floats, segment_starts: Integers) -> Floats:
    """Compute the count, the mean and the squared deviations of each segment."""
    moments = without_squares(samples, segment_starts)
    deviations = _minus_centres(samples, moments[..., MEAN], segment_starts)
    if moments[..., COUNT].sum() < samples.size:
        deviations[np.isnan(samples)] = 0.0
    np.square(deviations, out=deviations)
    moments[..., SQUARES] = np.add.reduceat(deviations, segment_starts, axis=-1)
    return moments


def without_squares(samples: Floats, segment_starts: Integers) -> Floats:
    """Compute the count and the mean of each segment, and leave the squares at zero.

    Sums are taken about one of the samples, so equal samples give no rounding error.
    """
    reference = samples[..., segment_starts]
    total = np.add.reduceat(
        _minus_centres(samples, reference, segment_starts), segment_starts, axis=-1
    )
    count = np.diff(segment_starts, append=samples.shape[-1])
    if not np.isfinite(total).all():
        is_missing = np.isnan(samples)
        count = count - np.add.reduceat(
            is_missing, segment_starts, axis=-1, dtype=np.int64
        )
        reference = np.where(
            count > 0, np.fmax.reduceat(samples, segment_starts, axis=-1), 0.0
        )
        deviations = _minus_centres(samples, reference, segment_starts)
        deviations[is_missing] = 0.0
        total = np.add.reduceat(deviations, segment_starts, axis=-1)
    return _as_moments(count, reference + total / np.maximum(count, 1))


def _minus_centres(
    samples: Floats, centres: Floats, segment_starts: Integers
) -> Floats:
    """Subtract from each sample the centre of its segment."""
    repeated_centres = np.repeat(
        centres, np.diff(segment_starts, append=samples.shape[-1]), axis=-1
    )
    return np.subtract(samples, repeated_centres, out=repeated_centres)


def _as_moments(count: NDArray[Any], mean: Floats) -> Floats:
    return np.stack(np.broadcast_arrays(count, mean, 0.0), axis=-1)


def _pool_into(total: Floats, first_segment: int, moments: Floats) -> None:
    """Pool `moments` in place into the segments of `total` from `first_segment` on."""
    target = total[..., first_segment : first_segment + moments.shape[-2], :]
    if not target[..., COUNT].any():
        target[...] = moments
        return
    count, mean, squares = np.moveaxis(np.stack([target, moments]), -1, 0)
    with np.errstate(all="ignore"):
        target[...] = np.stack(pool_moments(count, mean, squares, 0), axis=-1)
