"""This module computes normal scores, and the split R-hat of Vehtari et al. (2021).

The *normal score* of a sample is the standard normal quantile at its rank. *Split*
means that the two halves of each chain count as separate chains.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from xautocorr.compiling.compiled import Floats, Integers, compiled
from xautocorr.ranks.distribution import Distribution, plain_floats
from xautocorr.ranks.knots import cells

# Blom's offset makes a score close to the expected normal order statistic.
_BLOM_OFFSET = 3 / 8
# A variance of scores below this is only rounding error, and counts as zero.
_MIN_VARIANCE = 1e-12
# Scores are added up this many at a time. A longer running sum would lose digits.
_BATCH_SCORES = 1024


class Scores(NamedTuple):
    """This table (2, cell) gives the normal scores of the samples in each cell.

    `knots.cells` defines the cells. Row 0 has the *bulk* scores, from the ranks of the
    samples. Row 1 has the *folded* scores, from the ranks of their distances from the
    median.
    """

    knots: Floats
    table: Floats

    @classmethod
    def of(cls, samples: Distribution) -> "Scores":
        """Score a distribution, counting the samples of one piece as tied."""
        if samples.n_samples == 0:
            return cls(np.empty(0), np.full((2, 1), np.nan))
        low, high, counts, _ = samples
        (median,) = samples.quantiles(np.array([0.5]))
        middles = low + (high - low) / 2
        _, ties = np.unique(np.abs(middles - median), return_inverse=True)
        knots = low[low == high]
        table = np.zeros((2, 2 * len(knots) - 1))
        cell = 2 * np.cumsum(low == high) - 2 + (low != high)
        table[0, cell] = _scores(counts)
        table[1, cell] = _scores(np.bincount(ties, counts).astype(float))[ties]
        return cls(knots, table)

    def apply(
        self, values: Floats, halves: Integers, bulk_scores: Floats, sums: Floats
    ) -> None:
        """Score samples (chain, step), and add up both kinds of score for R-hat.

        The bulk scores are written to `bulk_scores`, where a sample that is not finite
        stays as it is. `halves` (chain, half, 2) has the first and the end step of each
        half. The count, sum and sum of squares of the scores in each half are added to
        `sums` (chain, kind of score, half, 3).
        """
        table, values = plain_floats(self.table), plain_floats(values)
        _apply(table, cells(self.knots, values), values, halves, bulk_scores, sums)


@compiled
def _apply(
    table: Floats,
    cell_of: Integers,
    values: Floats,
    halves: Integers,
    bulk_scores: Floats,
    sums: Floats,
) -> None:
    for chain in range(len(values)):
        for i in range(values.shape[1]):
            x, score = values[chain, i], table[0, np.uint64(cell_of[chain, i])]
            bulk_scores[chain, i] = score if math.isfinite(x) else x
        for half in range(2):
            first, end = halves[chain, half, 0], halves[chain, half, 1]
            for start in range(first, end, _BATCH_SCORES):
                count = bulk_sum = bulk_squares = folded_sum = folded_squares = 0.0
                for i in range(start, min(start + _BATCH_SCORES, end)):
                    score = bulk_scores[chain, np.uint64(i)]
                    if math.isfinite(score):
                        folded_score = table[1, np.uint64(cell_of[chain, np.uint64(i)])]
                        count += 1
                        bulk_sum, bulk_squares = (
                            bulk_sum + score,
                            bulk_squares + score * score,
                        )
                        folded_sum, folded_squares = (
                            folded_sum + folded_score,
                            folded_squares + folded_score * folded_score,
                        )
                moments = (
                    count,
                    bulk_sum,
                    bulk_squares,
                    count,
                    folded_sum,
                    folded_squares,
                )
                for k in range(len(moments)):
                    sums[chain, k // 3, half, k % 3] += moments[k]


def _scores(counts: Floats) -> Floats:
    """Score ordered groups of ties, each at its mean rank."""
    ranks = np.cumsum(counts) - (counts - 1) / 2
    shares = (ranks - _BLOM_OFFSET) / (counts.sum() + 1 - 2 * _BLOM_OFFSET)
    return np.asarray(special.ndtri(shares))


def halves_of(spans: Floats, start: int, length: int) -> Integers:
    """Return the range (..., half, 2) of each half of each chain within one block.

    `spans` (..., 2) is each chain's range of valid steps. The block has `length` steps
    from `start` on, and the results count from its first step. If a span has an odd
    length, its middle sample is in neither half.
    """
    first, end = np.moveaxis(spans.astype(np.int64), -1, 0)
    half = (end - first) // 2
    edges = np.stack([first, first + half, end - half, end], -1) - start
    return np.ascontiguousarray(edges.clip(0, length)).reshape(*first.shape, 2, 2)


def r_hat(sums: Floats) -> Floats:
    """Compute R-hat from the count, sum and sum of squares (..., chain, 3) of chains.

    Chains of unequal length are weighted by their length.
    """
    n, total, squares = np.moveaxis(sums, -1, 0)
    n_samples, n_chains = n.sum(-1), (n > 0).sum(-1)
    with np.errstate(all="ignore"):
        means = total / np.maximum(n, 1)
        offsets = means - (total.sum(-1) / n_samples)[..., None]
        between_variance = (n * offsets**2).sum(-1) / (n_chains - 1)
        within_variance = (squares - total * means).sum(-1) / (n_samples - n_chains)
        within_variance = np.where(
            within_variance < _MIN_VARIANCE, 0.0, within_variance
        )
        ratio = np.where(
            n_samples > n_chains, between_variance / within_variance, np.nan
        )
        return np.asarray(np.sqrt(1 + (ratio - 1) * n_chains / n_samples))
