"""The covariance of averages, from the counts and averages of their bins."""

import numpy as np

from xautocorr.core.compiled import Floats
from xautocorr.core.resampling.pseudovalues import Numbers, excess_of

# Andrews' constant for the best width of a Bartlett window (Econometrica 59, 817).
_BARTLETT = 1.1447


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
            excess = excess_of(counts[i], averages[i], average[i])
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
