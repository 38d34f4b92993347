"""Find the peaks of a spectrum, which are groups of nearby timescales with weight."""

import numpy as np

from xautocorr.compiling.compiled import Floats
from xautocorr.spectra.curves import mode_curves

# Binning cannot tell modes apart whose timescales are closer than this ratio, and
# noise splits one mode into such a pair.
RESOLUTION = 2.5
# A peak that adds less than this share of tau_int is not told apart from noise.
MIN_SHARE = 0.05
# A weight that adds less than this share does not join two peaks into one.
_NEGLIGIBLE = 1e-3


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
    series, sign, index = np.nonzero(shares > _NEGLIGIBLE * total[:, None, None])
    share, position = shares[series, sign, index], np.log(timescales)[index]
    starts = np.ones(len(share), dtype=bool)
    apart = (np.diff(index) > 1) & (np.diff(position) > np.log(RESOLUTION))
    starts[1:] = apart | (np.diff(2 * series + sign) != 0)
    peak = np.cumsum(starts) - 1
    height = np.bincount(peak, share)
    centre = np.exp(np.bincount(peak, share * position) / height)
    series = series[starts]
    if oscillator is not None:
        series, total = np.r_[series, np.arange(n_series)], total + oscillator[0]
        height, centre = np.r_[height, oscillator[0]], np.r_[centre, oscillator[1]]

    tallest, dominant = white.copy(), np.zeros(n_series)
    np.maximum.at(tallest, series, height)
    np.maximum.at(dominant, series, centre * (height == tallest[series]))
    slowest = dominant.copy()
    supported = height > (np.maximum(error, MIN_SHARE) * total)[series]
    np.maximum.at(slowest, series, centre * supported)
    return dominant, slowest
