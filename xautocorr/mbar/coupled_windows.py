"""Test whether neighbouring windows are correlated, as they are by replica exchange.

A *window* is a run at one value of a parameter, and a *label* is a value at which the
samples are evaluated. Each label has a *parent*, the neighbour to which its free energy
is referred, and their difference is its *increment*. Correlated windows must be
analysed as one ensemble.
"""

import numpy as np

from xautocorr.checks.evidence import threshold
from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.mbar.mixture import Rows

# This is the false-alarm rate of the test of single pairs of windows, and also of the
# test of all pairs together. It need not be small: analysing independent windows as one
# ensemble is valid, and only makes the error bar less precise.
_FALSE_ALARM_COUPLING = 0.02


@np.errstate(invalid="ignore")
def are_coupled(excess: Floats, parents: Integers, rows: Rows) -> bool:
    """Test whether windows and their parents add correlated noise to their increments.

    `excess` holds what each bin of samples adds to each result, as (window × result,
    replica, bin). The differences of adjacent bins are nearly independent, however slow
    a window is. So at each level, those of a window are multiplied by those of its
    parent, and the sum of the products is tested against zero. That is done for each
    pair of windows, and for all pairs together. With nothing to test, the answer is
    True.
    """
    shape = len(rows.sampled), -1, len(parents), *excess.shape[1:]
    children = np.flatnonzero(parents[rows.sampled] != rows.sampled)
    labels = rows.sampled[children]
    parent_windows = (parents[labels, None] == rows.sampled).argmax(1)
    bins = excess.reshape(shape)[np.stack([children, parent_windows]), :, labels]
    bins = bins / abs(bins).max((-2, -1), keepdims=True)  # Or squares would underflow.
    scores = []
    while (n_bins := bins.shape[-1] // 2 * 2) and len(children):
        even, odd = bins[..., :n_bins:2], bins[..., 1:n_bins:2]
        products, bins = (even - odd).prod(0), even + odd
        scores.append(products.sum((-2, -1)) / np.sqrt((products**2).sum((-2, -1))))
    if not scores:
        return True
    pair_scores = np.nan_to_num(scores, posinf=0, neginf=0)
    pooled_scores = pair_scores.sum(1) / np.sqrt(len(children))
    return any(
        abs(score).max() > threshold(_FALSE_ALARM_COUPLING, score.size)
        for score in (pair_scores, pooled_scores)
    )
