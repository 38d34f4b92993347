"""Normal scores of ranks, and the split R-hat of Vehtari and others (2021)."""

from typing import NamedTuple

import numpy as np
from scipy import special

from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.ranks.distribution import Distribution
from xautocorr.ranks.knots import cells

# Blom's offset, which makes a score close to the expected normal order statistic.
_OFFSET = 3 / 8
# A variance of scores that is under this is the rounding of their squares' sum.
_ROUNDING = 1e-12


class Scores(NamedTuple):
    """The scores (2, cell) of the samples, and of their distances from the median."""

    knots: Floats
    table: Floats

    @classmethod
    def of(cls, samples: Distribution) -> "Scores":
        """The samples of one piece count as tied."""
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

    def at(self, values: Floats) -> Floats:
        """Both scores (2, ...) of samples. One that is not finite stays as it is."""
        scores = self.table.take(cells(self.knots, values), axis=1)
        np.copyto(scores, values, where=~np.isfinite(values))
        return scores


def _scores(counts: Floats) -> Floats:
    """Score ordered groups of ties, each at its mean rank."""
    ranks = np.cumsum(counts) - (counts - 1) / 2
    shares = (ranks - _OFFSET) / (counts.sum() + 1 - 2 * _OFFSET)
    return np.asarray(special.ndtri(shares))


def half_sums(scores: Floats, steps: Integers, first: Floats, end: Floats) -> Floats:
    """The count, sum and sum of squares (..., half, 3) of scores (..., step).

    The halves are those of [first, end), less the middle sample of an odd number.
    """
    half, valid = (end - first) // 2, np.isfinite(scores)
    halves = (steps >= first) & (steps < first + half), steps >= end - half
    sums = np.empty((*scores.shape[:-1], 2, 3))
    for k, inside in enumerate(halves):
        counted = valid & inside
        own = np.where(counted, scores, 0.0)
        sums[..., k, 0], sums[..., k, 1] = counted.sum(-1), own.sum(-1)
        sums[..., k, 2] = np.einsum("...i,...i", own, own)
    return sums


def r_hat(sums: Floats) -> Floats:
    """From the sums (..., chain, 3). Chains of unequal length count by their length."""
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
