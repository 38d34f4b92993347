"""This module aligns the coarse bins of each series' replicas, in the order of time.

`layout` defines the coarse bins. Each state has them at the level that suits its own
length, so replicas need a common level before they can be compared or added.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Booleans, Floats, Integers
from xautocorr.log_binning import layout as st


class CoarseBins(NamedTuple):
    """These are the coarse bins of each series, on one grid for all its replicas.

    The first bin holds the series' earliest sample. Bins after its last sample are
    empty.
    """

    weight: Floats
    """This is the number of samples that each bin counts for. The shape is (series,
    replica, 1, bin)."""
    excess: Floats
    """This is each bin's sum, less the sum that its replica's average would give. The
    shape is (series, replica, part, bin)."""
    size: Floats
    """This is the number of positions that a bin spans, for each series."""

    @classmethod
    def of_sums(cls, weight: Floats, sums: Floats, size: Floats) -> Self:
        """Build coarse bins by subtracting each replica's average from its sums."""
        total = weight.sum(-1, keepdims=True)
        average = sums.sum(-1, keepdims=True) / np.where(total, total, 1)
        return cls(weight, sums - weight * average, size)

    def only(self, wanted: Booleans) -> Self:
        """Empty the bins of series that are not `wanted`, or that lack coarse sums."""
        mask = (wanted & np.isfinite(self.excess).all((1, 2, 3)))[:, None, None, None]
        weight, excess = (np.where(mask, x, 0.0) for x in (self.weight, self.excess))
        return self._replace(weight=weight, excess=excess)


def from_fine_bins(bins: NDArray[Any]) -> CoarseBins:
    """Group the sums (series, replica, bin) of smaller bins into coarse bins.

    A bin whose sum is exactly 0 counts as empty. The weight of a coarse bin is the
    number of filled bins in it.
    """
    is_filled = bins != 0
    is_filled_in_any = np.asarray(is_filled.any(1))
    first = is_filled_in_any.argmax(1)[:, None, None]
    span = bins.shape[-1] - is_filled_in_any[:, ::-1].argmax(1)[:, None, None] - first
    # The size is a power of two, so that the coarse bins match those in a state of the
    # same samples.
    size = 1 << np.frexp((span - 1) // st.N_COARSE)[1].astype(np.int64)
    coarse_index = np.broadcast_to(
        (np.arange(bins.shape[-1]) - first) // size, bins.shape
    )
    parts = [bins.real, bins.imag] if np.iscomplexobj(bins) else [bins]
    return _sum_into_bins(coarse_index, is_filled, parts, size[:, 0, 0])


def aligned(states: Floats, weights: Floats | None) -> CoarseBins:
    """Take the coarse bins of states (series, replica, part, field) to a common level.

    `weights` (series, replica, slot) is the number of samples that each coarse bin
    counts for. By default it is the number of the bin's positions in the valid range.
    """
    first, end = st.valid_range(states[:, :, 0])
    latest = end.max(1, keepdims=True)
    earliest = np.where(end > first, first, latest).min(1, keepdims=True)
    level, chain_level = st.coarse_level(earliest, latest), st.coarse_level(first, end)
    chain_first_bin, n_levels_up = (
        (first >> chain_level)[..., None],
        (level - chain_level)[..., None],
    )
    bin_index = (
        chain_first_bin + (np.arange(st.N_COARSE) - chain_first_bin) % st.N_COARSE
    )
    return _sum_into_bins(
        (bin_index >> n_levels_up) - (earliest >> level)[..., None],
        st.coarse_counts(states[:, :, 0]) if weights is None else weights,
        list(np.moveaxis(st.coarse_sums(states), 2, 0)),
        1 << level[:, 0],
    )


def _sum_into_bins(
    coarse_index: Integers, weights: NDArray[Any], parts: list[Floats], size: Integers
) -> CoarseBins:
    """Add each entry (series, replica, entry) to the coarse bin `coarse_index`."""
    shape = *coarse_index.shape[:2], st.N_COARSE
    # Entries whose index is out of range are zero, so clipping the index does no harm.
    chain = np.arange(shape[0] * shape[1]).reshape(*shape[:2], 1)
    flat_index = (
        np.clip(coarse_index, 0, st.N_COARSE - 1) + st.N_COARSE * chain
    ).ravel()
    weight, *sums = (
        np.bincount(flat_index, x.ravel(), math.prod(shape))
        .astype(float)
        .reshape(shape)
        for x in (weights, *parts)
    )
    return CoarseBins.of_sums(weight[:, :, None], np.stack(sums, 2), size.astype(float))
