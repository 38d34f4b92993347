"""This module aligns the coarse bins of each series' replicas, in the order of time."""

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
        usable = (wanted & np.isfinite(self.excess).all((1, 2, 3)))[:, None, None, None]
        weight, excess = (np.where(usable, x, 0.0) for x in (self.weight, self.excess))
        return self._replace(weight=weight, excess=excess)


def from_fine_bins(bins: NDArray[Any]) -> CoarseBins:
    """Group fine bins (series, replica, bin) into coarse bins.

    A sum of 0 means empty.
    """
    filled = bins != 0
    any_replica = np.asarray(filled.any(1))
    first = any_replica.argmax(1)[:, None, None]
    span = bins.shape[-1] - any_replica[:, ::-1].argmax(1)[:, None, None] - first
    # A power of two gives the same bins as a state of the samples has.
    size = 1 << np.frexp((span - 1) // st.N_COARSE)[1].astype(np.int64)
    place = np.broadcast_to((np.arange(bins.shape[-1]) - first) // size, bins.shape)
    parts = [bins.real, bins.imag] if np.iscomplexobj(bins) else [bins]
    return _gathered(place, filled, parts, size[:, 0, 0])


def aligned(states: Floats, weights: Floats | None) -> CoarseBins:
    """Take the coarse bins of states (series, replica, part, field) to a common level.

    `weights` is (series, replica, slot), and by default counts the positions.
    """
    first, end = st.valid_range(states[:, :, 0])
    latest = end.max(1, keepdims=True)
    earliest = np.where(end > first, first, latest).min(1, keepdims=True)
    level, own_level = st.coarse_level(earliest, latest), st.coarse_level(first, end)
    own_first, rise = (first >> own_level)[..., None], (level - own_level)[..., None]
    index = own_first + (np.arange(st.N_COARSE) - own_first) % st.N_COARSE
    return _gathered(
        (index >> rise) - (earliest >> level)[..., None],
        st.coarse_counts(states[:, :, 0]) if weights is None else weights,
        list(np.moveaxis(st.coarse_sums(states), 2, 0)),
        1 << level[:, 0],
    )


def _gathered(
    place: Integers, weights: NDArray[Any], parts: list[Floats], size: Integers
) -> CoarseBins:
    """Add each entry (series, replica, entry) to the coarse bin that `place` names."""
    shape = *place.shape[:2], st.N_COARSE
    # Entries that lie outside hold zero, so it does not matter where they go.
    chain = np.arange(shape[0] * shape[1]).reshape(*shape[:2], 1)
    flat = (np.clip(place, 0, st.N_COARSE - 1) + st.N_COARSE * chain).ravel()
    weight, *sums = (
        np.bincount(flat, x.ravel(), math.prod(shape)).astype(float).reshape(shape)
        for x in (weights, *parts)
    )
    return CoarseBins.of_sums(weight[:, :, None], np.stack(sums, 2), size.astype(float))
