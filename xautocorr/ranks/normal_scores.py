"""This module computes normal scores, and the split R-hat of Vehtari et al. (2021)."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from xautocorr.compiling.compiled import Floats, Integers, compiled
from xautocorr.ranks.distribution import Distribution, plain_floats
from xautocorr.ranks.knots import cells

# Blom's offset makes a score close to the expected normal order statistic.
_OFFSET = 3 / 8
# A variance of scores below this is only the rounding of their sum of squares.
_ROUNDING = 1e-12
# Scores are added up this many at a time. A longer running sum would lose digits.
_BATCH = 1024


class Scores(NamedTuple):
    """This table (2, cell) gives the normal scores of the samples in each cell.

    Row 0 scores the samples, and row 1 their distances from the median (the *folded*
    scores).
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
        _, group = np.unique(np.abs(middles - median), return_inverse=True)
        knots = low[low == high]
        table = np.zeros((2, 2 * len(knots) - 1))
        cell = 2 * np.cumsum(low == high) - 2 + (low != high)
        table[0, cell] = _scores(counts)
        table[1, cell] = _scores(np.bincount(group, counts).astype(float))[group]
        return cls(knots, table)

    def apply(
        self, values: Floats, halves: Integers, bulk: Floats, sums: Floats
    ) -> None:
        """Write the scores of samples (chain, step) to `bulk`, and add up both kinds.

        A sample that is not finite stays as it is. `sums` (chain, score, half, 3) gains
        the count, sum and sum of squares within the steps `halves` (chain, half, 2).
        """
        table, values = plain_floats(self.table), plain_floats(values)
        _apply(table, cells(self.knots, values), values, halves, bulk, sums)


@compiled
def _apply(
    table: Floats,
    numbers: Integers,
    values: Floats,
    halves: Integers,
    bulk: Floats,
    sums: Floats,
) -> None:
    for chain in range(len(values)):
        for i in range(values.shape[1]):
            x, score = values[chain, i], table[0, np.uint64(numbers[chain, i])]
            bulk[chain, i] = score if math.isfinite(x) else x
        for half in range(2):
            first, end = halves[chain, half, 0], halves[chain, half, 1]
            for start in range(first, end, _BATCH):
                count = plain = plain_2 = folded = folded_2 = 0.0
                for i in range(start, min(start + _BATCH, end)):
                    score = bulk[chain, np.uint64(i)]
                    if math.isfinite(score):
                        folded_score = table[1, np.uint64(numbers[chain, np.uint64(i)])]
                        count += 1
                        plain, plain_2 = plain + score, plain_2 + score * score
                        folded, folded_2 = (
                            folded + folded_score,
                            folded_2 + folded_score * folded_score,
                        )
                moments = count, plain, plain_2, count, folded, folded_2
                for k in range(len(moments)):
                    sums[chain, k // 3, half, k % 3] += moments[k]


def _scores(counts: Floats) -> Floats:
    """Score ordered groups of ties, each at its mean rank."""
    ranks = np.cumsum(counts) - (counts - 1) / 2
    shares = (ranks - _OFFSET) / (counts.sum() + 1 - 2 * _OFFSET)
    return np.asarray(special.ndtri(shares))


def halves_of(spans: Floats, start: int, length: int) -> Integers:
    """Return the steps (..., half, 2) of a block in each half of the spans (..., 2).

    The halves leave out the middle sample of an odd number.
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
        between = (n * offsets**2).sum(-1) / (n_chains - 1)
        within = (squares - total * means).sum(-1) / (n_samples - n_chains)
        within = np.where(within < _ROUNDING, 0.0, within)
        ratio = np.where(n_samples > n_chains, between / within, np.nan)
        return np.asarray(np.sqrt(1 + (ratio - 1) * n_chains / n_samples))
