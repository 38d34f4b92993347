"""Whether neighbouring windows are correlated, as they are by replica exchange."""

import numpy as np

from xautocorr.checks.evidence import threshold
from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.mbar.mixture import Rows

# Each of two tests takes independent windows for one ensemble with this chance.
# That mistake only makes the error bar less sharp, so it need not be rare.
_FALSE_COUPLING = 0.02


@np.errstate(invalid="ignore")
def are_coupled(excess: Floats, parents: Integers, rows: Rows) -> bool:
    """Test whether windows and their parents add correlated noise to their increments.

    `excess` has the bins (window and result, replica, bin). The differences of adjacent
    bins are nearly independent however slow a window is, so their products are summed
    at each level: for each pair of windows, and over all pairs.
    """
    shape = len(rows.sampled), -1, len(parents), *excess.shape[1:]
    children = np.flatnonzero(parents[rows.sampled] != rows.sampled)
    labels = rows.sampled[children]
    partners = (parents[labels, None] == rows.sampled).argmax(1)
    bins = excess.reshape(shape)[np.stack([children, partners]), :, labels]
    bins = bins / abs(bins).max((-2, -1), keepdims=True)  # Or squares would underflow.
    scores = []
    while (n_bins := bins.shape[-1] // 2 * 2) and len(children):
        even, odd = bins[..., :n_bins:2], bins[..., 1:n_bins:2]
        products, bins = (even - odd).prod(0), even + odd
        scores.append(products.sum((-2, -1)) / np.sqrt((products**2).sum((-2, -1))))
    if not scores:
        return True
    of_pairs = np.nan_to_num(scores, posinf=0, neginf=0)
    of_all = of_pairs.sum(1) / np.sqrt(len(children))
    return any(
        abs(score).max() > threshold(_FALSE_COUPLING, score.size)
        for score in (of_pairs, of_all)
    )
