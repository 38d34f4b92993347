"""Knots: a few of the samples, which cut the distribution into cells of little weight.

Each sample has a tier, from its weight and a hash of its position: each further tier is
half as likely, and twice the weight adds one. The knots are the `n` lowest and the `n`
highest distinct values of each tier together with those above it. So a cell holds about
1/n of the weight that lies beyond it, in the middle as in the far tails, whatever the
distribution. A knot of the whole is a knot of its block, so the chunks do not matter.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Floats, Integers, compiled

# Interpolating in a cell then misses a quantile by some 2% of its error.
_MIN_KEPT = 512
# Tiers further below the top count as one, since their weights are lost in rounding.
_MAX_TIERS = 64
# With this many times `n` samples, it pays to look at an eighth as many first.
_SHORTCUT = 64
# Samples that are searched side by side, so that their loads from memory overlap.
_LANES = 256


class Tiered(NamedTuple):
    """Samples that may be knots."""

    values: Floats
    tiers: NDArray[np.int16]


def n_kept(n_samples: int) -> int:
    """With this `n`, both the knots and the samples of a cell number about √N."""
    return max(_MIN_KEPT, math.isqrt(n_samples) // 4)


def tiered(values: Floats, weights: Floats | None, positions: Integers) -> Tiered:
    """Valid samples with their tiers."""
    tiers = np.empty(len(values), np.int16)
    _draw_tiers(positions.view(np.uint64), tiers)
    if weights is not None:
        tiers += np.frexp(weights)[1].astype(np.int16)
    return Tiered(values, tiers)


@compiled
def _draw_tiers(positions: NDArray[np.uint64], tiers: NDArray[np.int16]) -> None:
    """The trailing zeros of SplitMix64's output at each position."""
    one = np.uint64(1)
    for i in range(len(positions)):
        bits = (positions[i] + one) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        bits ^= bits >> np.uint64(31)
        zeros, count = ~bits & (bits - one), 0
        while zeros:
            zeros, count = zeros & (zeros - one), count + 1
        tiers[i] = count


def sift(parts: Sequence[Tiered], n: int) -> Tiered:
    """The knots among these samples, each in its highest tier."""
    likely = [_likely(part, n) for part in parts]
    values, tiers = (np.concatenate(field) for field in zip(*likely, strict=True))
    if len(values) <= 2 * n:
        return Tiered(values, tiers)
    top = int(tiers.max())
    depths = np.minimum(top - tiers, _MAX_TIERS).astype(np.uint8)
    values = values[np.argsort(depths, kind="stable")]
    kept, found = np.empty(0), []
    for tier in np.split(values, np.cumsum(np.bincount(depths))[:-1]):
        if len(kept) == 2 * n:
            tier = tier[(tier < kept[n - 1]) | (tier > kept[n])]
        both = np.union1d(kept, tier)
        is_new = np.ones(len(both), bool)
        is_new[np.searchsorted(both, kept)] = False
        if len(both) > 2 * n:
            both, is_new = (np.concatenate([x[:n], x[-n:]]) for x in (both, is_new))
        kept = both
        found.append(kept[is_new])
    levels = (top - np.arange(len(found))).astype(np.int16)
    return Tiered(np.concatenate(found), np.repeat(levels, [len(x) for x in found]))


def _likely(samples: Tiered, n: int) -> Tiered:
    """A shortcut: drop at once what the few samples of the upper tiers rule out."""
    values, tiers = samples
    if len(values) < _SHORTCUT * n:
        return samples
    upper = tiers >= np.sort(tiers[::_SHORTCUT])[-n // 8]
    distinct = np.unique(values[upper])
    if len(distinct) < 2 * n:
        return samples
    kept = np.flatnonzero(upper | (values < distinct[n]) | (values > distinct[-n - 1]))
    return Tiered(values[kept], tiers[kept])


def cells(knots: Floats, values: Floats) -> Integers:
    """2k for a value that equals knot k, and 2k + 1 for one between it and the next.

    The knots are sorted and distinct. A value outside them gets the cell at an end.
    """
    found = np.zeros(values.shape, np.int64)
    if len(knots):
        plain = (np.require(x, float, ("C", "A", "W")) for x in (knots, values.ravel()))
        _search(next(plain), next(plain), found.reshape(-1))
    return found


@compiled
def _search(knots: Floats, values: Floats, found: Integers) -> None:
    last = 2 * (len(knots) - 1)
    for start in range(0, len(values), _LANES):
        x, k = values[start : start + _LANES], found[start : start + _LANES]
        size = len(knots)
        while size > 1:
            half = size // 2
            for i in range(len(x)):
                k[i] += half * (knots[np.uint64(k[i] + half)] <= x[i])
            size -= half
        for i in range(len(x)):
            k[i] = min(2 * k[i] + (knots[k[i]] < x[i]), last)
