"""This module builds states from the binning table of another code."""

import numpy as np

from xautocorr.compiling.compiled import Floats
from xautocorr.log_binning import layout as st

# The sums of squares must fall from level to level. Printing them to three digits can
# violate that by at most this share.
_ROUNDING = 0.02
# When a leftover bin seems to explain a level's whole loss, the pairs keep this share.
_LEAST_SHARE = 0.1


def states_of_table(variance: Floats, bins: Floats, average: Floats) -> Floats:
    """Build states (..., part, field) from tables (..., level).

    The averages have the shape (..., part). From one level to the next, the sum of
    squares loses (a − b)²/2 for each pair, and the squared deviation of any bin that is
    left over. Only the expectation of that deviation is known, so its scatter is
    counted as a larger fourth moment of the pairs.
    """
    bins = np.where(np.isnan(variance) & (bins > 1), 0.0, np.nan_to_num(bins))
    variance = np.where(bins > 1, variance, 0.0)
    squares = variance * np.maximum(bins - 1, 0)
    pairs = bins[..., 1:]
    leftover = bins[..., :-1] - 2 * pairs
    loss = squares[..., :-1] - 2 * squares[..., 1:]
    if np.any(variance < 0) or np.any(bins < 0) or np.any(bins != np.round(bins)):
        raise ValueError("bin_variance must not be negative, and n_bins must be counts")
    if np.any(leftover < 0) or np.any(
        (pairs > 0) & (pairs < bins[..., :-1] // 3) & (pairs > 64)
    ):
        raise ValueError(
            "n_bins must halve from each level to the next: the table is for bins of "
            "1, 2, 4, … samples, in that order"
        )
    impossible = loss < -_ROUNDING * squares[..., :-1]
    if np.any((impossible | (pairs < 2)).all(-1) & impossible.any(-1)):
        raise ValueError(
            "bin_variance grows with the bin size; it must be the variance of the "
            "bins' averages, not that of their sums"
        )
    if impossible.any():
        # No samples can give such a level, but averaged tables can. The table is cut
        # off at that level.
        ended = np.insert(np.logical_or.accumulate(impossible, -1), 0, False, -1)
        return states_of_table(variance, np.where(ended, 0.0, bins), average)

    states = np.zeros((*average.shape, st.HEADER + st.FIELDS * bins.shape[-1]))
    states[..., [st.STOP, st.END, st.STEADY]] = bins[..., None, :1]
    st.coarse_sums(states)[...] = np.nan
    levels = st.by_level(states)
    levels[..., [st.HEAD, st.TAIL]] = np.nan
    levels[..., st.BINS], levels[..., st.MEAN] = bins[..., None, :], average[..., None]
    levels[..., :-1, st.PAIRS] = pairs[..., None, :]
    real = levels[..., 0, :, :]
    real[..., st.SQUARES] = squares
    leftover_variance = variance[..., :-1] * (pairs > 0)
    loss = np.maximum(loss, 0.0) * (pairs > 0)
    pair_2 = 2 * np.maximum(loss - leftover * leftover_variance, _LEAST_SHARE * loss)
    real[..., :-1, st.PAIR_2] = pair_2
    real[..., :-1, st.PAIR_4] = (
        3 * pair_2**2 / np.maximum(pairs, 1) + 8 * leftover * leftover_variance**2
    )
    return states
