"""Find the peaks of a spectrum, which are groups of nearby timescales with weight."""

import numpy as np

from xautocorr.compiling.compiled import Floats
from xautocorr.spectra.curves import mode_curves

# Timescales within this ratio belong to one peak. Binning cannot tell such modes apart,
# and noise often splits a single mode into two that are this close.
RESOLUTION = 2.5
# A peak that adds less than this share of tau_int is not told apart from noise.
MIN_SHARE = 0.05
# A mode that adds less than this share of tau_int is ignored, so that it cannot bridge
# the gap between two peaks.
_NEGLIGIBLE_SHARE = 1e-3


def locate(
    timescales: Floats,
    weight: Floats,
    alternating: Floats,
    white: Floats,
    error: Floats,
    oscillator: tuple[Floats, Floats] | None = None,
) -> tuple[Floats, Floats]:
    """Return `tau_dominant` and `tau_slowest` for weights (series, timescale).

    A peak's centre is the geometric mean of its timescales, each weighted by what it
    adds to tau_int. White noise is a peak at 0. A peak counts for `tau_slowest` if its
    share of tau_int exceeds `error`, the relative error of tau_int. An oscillator is
    given as its contribution to tau_int and its timescale, and is a separate peak.
    """
    n_series = len(white)
    shares = np.stack(
        [
            weight * mode_curves.tau_int(timescales),
            alternating * mode_curves.tau_int(timescales, True),
        ],
        1,
    )
    total = shares.sum((1, 2)) + white
    series, sign, index = np.nonzero(shares > _NEGLIGIBLE_SHARE * total[:, None, None])
    share, log_timescale = shares[series, sign, index], np.log(timescales)[index]
    starts_peak = np.ones(len(share), dtype=bool)
    has_gap = (np.diff(index) > 1) & (np.diff(log_timescale) > np.log(RESOLUTION))
    starts_peak[1:] = has_gap | (np.diff(2 * series + sign) != 0)
    peak = np.cumsum(starts_peak) - 1
    height = np.bincount(peak, share)
    centre = np.exp(np.bincount(peak, share * log_timescale) / height)
    series = series[starts_peak]
    if oscillator is not None:
        series, total = np.r_[series, np.arange(n_series)], total + oscillator[0]
        height, centre = np.r_[height, oscillator[0]], np.r_[centre, oscillator[1]]

    max_height, dominant = white.copy(), np.zeros(n_series)
    np.maximum.at(max_height, series, height)
    np.maximum.at(dominant, series, centre * (height == max_height[series]))
    slowest = dominant.copy()
    is_significant = height > (np.maximum(error, MIN_SHARE) * total)[series]
    np.maximum.at(slowest, series, centre * is_significant)
    return dominant, slowest
