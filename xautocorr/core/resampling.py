"""The jackknife and the covariance of averages, from counts and averages of bins.

Those are arrays (..., replica, bin). An empty bin has the count and the average 0.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from xautocorr.core.compiled import Floats

Numbers = NDArray[Any]

# Andrews' constant for the best width of a Bartlett window (Econometrica 59, 817).
_BARTLETT = 1.1447


def _excess(counts: Floats, averages: Numbers, average: Numbers) -> Numbers:
    """What each bin's sum has beyond its share of the whole."""
    return np.where(counts > 0, counts * (averages - average[..., None, None]), 0.0)


def leave_one_out(counts: Floats, averages: Numbers, average: Numbers) -> Numbers:
    """The average without each bin in turn, as (..., replica * bin)."""
    others = counts.sum((-2, -1), keepdims=True) - counts
    with np.errstate(all="ignore"):
        shift = _excess(counts, averages, average) / np.maximum(others, 1)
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


def covariance(
    counts: Floats,
    averages: Numbers,
    average: Numbers,
    std_error: Floats,
    tau_int: Floats,
    bin_size: float,
) -> Numbers:
    """The covariance (..., i, j) of averages (..., i) of bins (..., i, replica, bin).

    Correlations come from sums over a sliding window, which makes them positive
    semi-definite. The window is the best one for the slowest component.
    """
    *shape, n_components, _, n_bins = counts.shape
    result = np.empty((*shape, n_components, n_components), averages.dtype)
    with np.errstate(all="ignore"):
        for i in np.ndindex(*shape):
            known = np.isfinite(std_error[i])
            excess = _excess(counts[i], averages[i], average[i])
            excess[~known] = 0.0
            n_samples = counts[i].sum((-2, -1))
            cube = np.nanmax(n_samples * (tau_int[i] / 2) ** 2, initial=0.0)
            width = int(
                np.clip(np.ceil(_BARTLETT * np.cbrt(cube) / bin_size), 1, 8 * n_bins)
            )
            running = np.cumsum(excess, axis=-1)
            # A window that holds the whole chain stays the same while it slides on.
            short = min(width, n_bins)
            sums = np.pad(running, [(0, 0), (0, 0), (0, short - 1)], mode="edge")
            sums[..., short:] -= running[..., : n_bins - 1]
            sums[..., n_bins - 1] *= np.sqrt(1 + width - short)
            rows = sums.reshape(n_components, sums.shape[-2] * sums.shape[-1])
            rows /= np.abs(rows).max(-1, keepdims=True)
            rows = np.nan_to_num(rows / np.linalg.norm(rows, axis=-1, keepdims=True))
            correlation = rows @ rows.conj().T
            np.fill_diagonal(correlation, 1.0)
            result[i] = correlation * np.outer(std_error[i], std_error[i])
    return result
