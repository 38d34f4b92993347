"""This module builds states from the binning table of another code.

Such a table gives the number of bins and the variance of their averages at each level.
Let S_j be the sum of squared deviations of the bin averages at level j. The *loss* S_j
− 2 S_(j+1) is the sum of (a − b)²/2 over the pairs of siblings a and b, plus about the
squared deviation of each *leftover* bin, which has no sibling. So the losses give the
sums over siblings that a state needs.
"""

import numpy as np

from xautocorr.compiling.compiled import Floats
from xautocorr.log_binning import layout as st

# The true loss is never negative. In a table that is printed to three digits, rounding
# can make it negative by up to this share of S_j. A level with a more negative loss is
# taken to be impossible.
_MAX_ROUNDING_SHARE = 0.02
# The pairs are credited with at least this share of a level's loss, even if the
# expected contribution of the leftover bins would explain all of it.
_MIN_PAIR_SHARE = 0.1


def states_of_table(variance: Floats, bins: Floats, average: Floats) -> Floats:
    """Build states (..., part, field) from tables (..., level).

    The averages have the shape (..., part). Only the expectation of a leftover bin's
    squared deviation is known. The uncertainty that this leaves in the pairs' sum of
    squares is represented by raising their sum of fourth powers.
    """
    bins = np.where(np.isnan(variance) & (bins > 1), 0.0, np.nan_to_num(bins))
    variance = np.where(bins > 1, variance, 0.0)
    squares = variance * np.maximum(bins - 1, 0)
    n_pairs = bins[..., 1:]
    n_leftover = bins[..., :-1] - 2 * n_pairs
    loss = squares[..., :-1] - 2 * squares[..., 1:]
    if np.any(variance < 0) or np.any(bins < 0) or np.any(bins != np.round(bins)):
        raise ValueError("bin_variance must not be negative, and n_bins must be counts")
    if np.any(n_leftover < 0) or np.any(
        (n_pairs > 0) & (n_pairs < bins[..., :-1] // 3) & (n_pairs > 64)
    ):
        raise ValueError(
            "n_bins must halve from each level to the next: the table is for bins of "
            "1, 2, 4, … samples, in that order"
        )
    is_impossible = loss < -_MAX_ROUNDING_SHARE * squares[..., :-1]
    if np.any((is_impossible | (n_pairs < 2)).all(-1) & is_impossible.any(-1)):
        raise ValueError(
            "bin_variance grows with the bin size; it must be the variance of the "
            "bins' averages, not that of their sums"
        )
    if is_impossible.any():
        # No single chain gives a negative loss, but a table that was averaged over runs
        # can. The levels above the first such loss are dropped.
        is_cut_off = np.insert(
            np.logical_or.accumulate(is_impossible, -1), 0, False, -1
        )
        return states_of_table(variance, np.where(is_cut_off, 0.0, bins), average)

    states = np.zeros((*average.shape, st.HEADER + st.FIELDS * bins.shape[-1]))
    states[..., [st.STOP, st.END, st.STEADY]] = bins[..., None, :1]
    st.coarse_sums(states)[...] = np.nan
    levels = st.by_level(states)
    levels[..., [st.HEAD, st.TAIL]] = np.nan
    levels[..., st.BINS], levels[..., st.MEAN] = bins[..., None, :], average[..., None]
    levels[..., :-1, st.PAIRS] = n_pairs[..., None, :]
    real_levels = levels[..., 0, :, :]
    real_levels[..., st.SQUARES] = squares
    leftover_variance = variance[..., :-1] * (n_pairs > 0)
    loss = np.maximum(loss, 0.0) * (n_pairs > 0)
    pair_2 = 2 * np.maximum(
        loss - n_leftover * leftover_variance, _MIN_PAIR_SHARE * loss
    )
    real_levels[..., :-1, st.PAIR_2] = pair_2
    real_levels[..., :-1, st.PAIR_4] = (
        3 * pair_2**2 / np.maximum(n_pairs, 1) + 8 * n_leftover * leftover_variance**2
    )
    return states
