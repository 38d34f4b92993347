"""The coarse bins of each series' replicas, side by side and in the order of time."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Booleans, Floats, Integers
from xautocorr.log_binning import layout as st


class CoarseBins(NamedTuple):
    """The first bin holds a series' earliest sample. Bins after its last are empty."""

    weight: Floats
    """(series, replica, 1, bin) The samples that each counts for."""
    excess: Floats
    """(series, replica, part, bin) Its sum, less what its replica's average gives."""
    size: Floats
    """(series,) The positions that a bin spans."""

    @classmethod
    def of_sums(cls, weight: Floats, sums: Floats, size: Floats) -> Self:
        """Take each replica's own average out of its sums."""
        total = weight.sum(-1, keepdims=True)
        average = sums.sum(-1, keepdims=True) / np.where(total, total, 1)
        return cls(weight, sums - weight * average, size)

    def only(self, wanted: Booleans) -> Self:
        """Empty the bins of the other series, and of those whose states lack them."""
        usable = (wanted & np.isfinite(self.excess).all((1, 2, 3)))[:, None, None, None]
        weight, excess = (np.where(usable, x, 0.0) for x in (self.weight, self.excess))
        return self._replace(weight=weight, excess=excess)


def from_fine_bins(bins: NDArray[Any]) -> CoarseBins:
    """Group finer bins (series, replica, bin), of which those that are 0 are empty."""
    filled = bins != 0
    any_replica = np.asarray(filled.any(1))
    first = any_replica.argmax(1)[:, None, None]
    span = bins.shape[-1] - any_replica[:, ::-1].argmax(1)[:, None, None] - first
    # A power of two gives the very bins that a state of the samples has.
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
    """Add up the entries (series, replica, any) in the coarse bins that they go to."""
    shape = *place.shape[:2], st.N_COARSE
    # Entries that lie outside hold zero, so it does not matter where they go.
    chain = np.arange(shape[0] * shape[1]).reshape(*shape[:2], 1)
    flat = (np.clip(place, 0, st.N_COARSE - 1) + st.N_COARSE * chain).ravel()
    weight, *sums = (
        np.bincount(flat, x.ravel(), math.prod(shape)).astype(float).reshape(shape)
        for x in (weights, *parts)
    )
    return CoarseBins.of_sums(weight[:, :, None], np.stack(sums, 2), size.astype(float))
