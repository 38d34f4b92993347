"""The jackknife, from counts and averages of bins.

Those are arrays (..., replica, bin). An empty bin has the count and the average 0.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from xautocorr.core.compiled import Floats

Numbers = NDArray[Any]


def excess_of(counts: Floats, averages: Numbers, average: Numbers) -> Numbers:
    """What each bin's sum has beyond its share of the whole."""
    return np.where(counts > 0, counts * (averages - average[..., None, None]), 0.0)


def leave_one_out(counts: Floats, averages: Numbers, average: Numbers) -> Numbers:
    """The average without each bin in turn, as (..., replica * bin)."""
    others = counts.sum((-2, -1), keepdims=True) - counts
    with np.errstate(all="ignore"):
        shift = excess_of(counts, averages, average) / np.maximum(others, 1)
        without: Numbers = average[..., None, None] - shift
    return without.reshape(*counts.shape[:-2], counts.shape[-2] * counts.shape[-1])


def influence(value: Numbers, without: Numbers, n_replicas: int) -> Numbers:
    """What each bin adds to a value, as chains (..., replica, bin).

    Bins that add exactly nothing at either end of a chain are its padding, and NaN.
    """
    with np.errstate(all="ignore"):
        added = value[..., None] - without
    added = np.where(np.isnan(added), np.inf, added)
    added = added.reshape(*value.shape, n_replicas, without.shape[-1] // n_replicas)
    matters = added != 0
    inside = np.logical_or.accumulate(matters, -1)
    inside &= np.logical_or.accumulate(matters[..., ::-1], -1)[..., ::-1]
    return np.where(inside | ~matters.any((-2, -1), keepdims=True), added, np.nan)
