"""*Knots* are a few samples that cut the distribution into *cells* of little weight.

Each sample has a *tier*, from its weight and a hash of its position: each further tier
is half as likely, and twice the weight adds one. For each tier, the `n` lowest and the
`n` highest distinct values in that tier or above are knots. So a cell holds about 1/n
of the weight that lies beyond it, in the middle as in the far tails, whatever the
distribution. A knot of the whole series is also a knot of its block, so the chunks do
not matter.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import (
    Floats,
    Integers,
    compiled,
    inlined,
    plain_int,
    subroutine,
)
from xautocorr.ranks.distribution import plain_floats, within

# With `n` at least this large, interpolating in a cell misses a quantile by about 2% of
# its error.
_MIN_KEPT = 512
# Tiers further below the top count as one, since their weights are lost in rounding.
_MAX_TIERS = 64
# These are the number of signs and exponents that a float64 can have, the stored
# exponent of 1, and the number of bits in the mantissa.
_N_OCTAVES, _BIAS, _DIGITS = 4096, 1023, 52
# With this many buckets for each knot, few samples share a bucket with two knots.
_MAX_BUCKETS = 4
# This many samples take each step of a search together, so that two of its steps are
# vectorised.
_BATCH = 512
# From `_SHORTCUT` times `n` samples on, it pays to look at the upper tiers first. They
# hold at most one sample in `_UPPER`, as judged from one sample in `_SHORTCUT`.
_SHORTCUT, _UPPER = 64, 6


class Tiered(NamedTuple):
    """These samples are candidates for knots, each with its tier."""

    values: Floats
    tiers: NDArray[np.int16]


def n_kept(n_samples: int) -> int:
    """Choose `n` so that the knots, and the samples in a cell, each number about √N."""
    return max(_MIN_KEPT, math.isqrt(n_samples) // 4)


def drawn_tiers(firsts: Integers, length: int) -> NDArray[np.int16]:
    """Return the unweighted tiers (run, step) of runs of positions from `firsts` on."""
    tiers = np.empty((len(firsts), length), np.int16)
    _draw_tiers(firsts.astype(np.uint64), tiers)
    return tiers


def tiered(values: Floats, weights: Floats | None, drawn: NDArray[np.int16]) -> Tiered:
    """Pair valid samples with their tiers, which the weights raise or lower."""
    if weights is None:
        return Tiered(values, drawn)
    return Tiered(values, drawn + np.frexp(weights)[1].astype(np.int16))


@compiled
def _draw_tiers(firsts: NDArray[np.uint64], tiers: NDArray[np.int16]) -> None:
    """Set each tier to the trailing zeros of SplitMix64's output at its position."""
    one = np.uint64(1)
    for run in range(len(firsts)):
        first, row = firsts[run], tiers[run]
        for i in range(len(row)):
            bits = (first + np.uint64(i) + one) * np.uint64(0x9E3779B97F4A7C15)
            bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            row[i] = _trailing_zeros(bits ^ (bits >> np.uint64(31)))


@inlined
def _trailing_zeros(bits: Any) -> Any:
    """Count up to 52 trailing zeros.

    This goes through the exponent of a float, which AVX2 can vectorise.
    """
    ones = ~bits & (bits - np.uint64(1)) & np.uint64(2**_DIGITS - 1)
    plus_2_to_52 = np.uint64(ones | np.uint64(_BIAS + _DIGITS << _DIGITS))
    power = np.float64(plus_2_to_52.view(np.float64) - (2.0**_DIGITS - 1))
    return (power.view(np.int64) >> _DIGITS) - _BIAS


def sift(parts: Sequence[Tiered], n: int) -> Tiered:
    """Select the knots from these samples, each with its highest tier."""
    values, tiers = _joined([_likely(part, n) for part in parts])
    if len(values) <= 2 * n:
        return Tiered(values, tiers)
    top = int(tiers.max())
    depths = np.minimum(top - tiers, _MAX_TIERS).astype(np.uint8)
    values = values[np.argsort(depths, kind="stable")]
    extremes, knots_by_tier = np.empty(0), []
    for tier in np.split(values, np.cumsum(np.bincount(depths))[:-1]):
        if len(extremes) == 2 * n:
            tier = tier[(tier < extremes[n - 1]) | (tier > extremes[n])]
        merged = np.union1d(extremes, tier)
        is_new = np.ones(len(merged), bool)
        is_new[np.searchsorted(merged, extremes)] = False
        if len(merged) > 2 * n:
            merged, is_new = (np.concatenate([x[:n], x[-n:]]) for x in (merged, is_new))
        extremes = merged
        knots_by_tier.append(extremes[is_new])
    tier_numbers = (top - np.arange(len(knots_by_tier))).astype(np.int16)
    return Tiered(
        np.concatenate(knots_by_tier),
        np.repeat(tier_numbers, [len(x) for x in knots_by_tier]),
    )


def _likely(samples: Tiered, n: int) -> Tiered:
    """Drop the samples that the few samples of the upper tiers rule out as knots.

    This is only a shortcut for `sift`.
    """
    values, tiers = samples
    if len(values) < _SHORTCUT * n:
        return samples
    sampled_tiers = np.sort(tiers[::_SHORTCUT])
    border = sampled_tiers[-1 - len(sampled_tiers) // _UPPER]
    upper = _likely(_taken(samples, np.flatnonzero(tiers > border)), n)
    distinct = np.unique(upper.values)
    if len(distinct) < 2 * n:
        return samples
    outer = np.flatnonzero(~within(distinct[None, [n, -n - 1]], values, values))
    return _joined([upper, _taken(samples, outer[tiers[outer] <= border])])


def _taken(samples: Tiered, indices: NDArray[np.intp]) -> Tiered:
    return Tiered(samples.values.take(indices), samples.tiers.take(indices))


def _joined(parts: Sequence[Tiered]) -> Tiered:
    return Tiered(*(np.concatenate(field) for field in zip(*parts, strict=True)))


class _Table(NamedTuple):
    """A table sorts values into buckets, so that a search looks at about one knot.

    Each octave of the distance from the middle knot is cut into equal buckets, a few
    for each of its knots. So the table fits any offset, scale and tails.
    """

    knots: Floats
    octaves: Integers
    """For each octave, this has the shift and the offset that turn a key into its
    bucket. The shape is (2, octave)."""
    n_before: NDArray[np.uint32]
    """This counts the knots in all the buckets before each bucket."""
    nearest: Floats
    """This is scratch space for one knot for each value of a batch."""


def _table(knots: Floats, n_values: int) -> _Table:
    # Few values do not repay a large table.
    density = min(n_values // len(knots), _MAX_BUCKETS)
    octaves = np.zeros((2, _N_OCTAVES), np.int64)
    n_before = np.zeros(_N_OCTAVES + 2 * density * len(knots) + 1, np.uint32)
    _fill_table(knots := plain_floats(knots), density, octaves, n_before)
    return _Table(knots, octaves, n_before, np.empty(_BATCH))


def cells(knots: Floats, values: Floats) -> Integers:
    """Return the number of each value's cell.

    It is 2k for a value that equals knot k, and 2k + 1 for a value between knot k and
    the next. The knots are sorted and distinct. A value outside them gets the cell at
    the nearer end.
    """
    if len(knots) == 0:
        return np.zeros(values.shape, np.int64)
    numbers = np.empty(values.size, np.int64)
    _search(_table(knots, values.size), plain_floats(values.ravel()), numbers)
    return numbers.reshape(values.shape)


def cell_weights(knots: Floats, values: Floats, weights: Floats | None) -> Floats:
    """Return the weight of the values in each cell, or their count without weights."""
    totals = np.zeros(max(2 * len(knots) - 1, 0))
    if len(knots):
        weights = np.empty(0) if weights is None else plain_floats(weights)
        table, numbers = _table(knots, len(values)), np.empty(_BATCH, np.int64)
        _weigh(table, plain_floats(values), weights, numbers, totals)
    return totals


@compiled
def _fill_table(
    knots: Floats, density: int, octaves: Integers, n_before: NDArray[np.uint32]
) -> None:
    middle = knots[len(knots) // 2]
    for k in range(len(knots)):
        octaves[0, _octave(_key(knots[k], middle))] += density
    n_buckets = 0
    for octave in range(_N_OCTAVES):
        n_bits = 0
        while 1 << n_bits < octaves[0, octave]:
            n_bits += 1
        octaves[0, octave] = _DIGITS - n_bits
        octaves[1, octave] = n_buckets - (octave - _N_OCTAVES // 2 << n_bits)
        n_buckets += 1 << n_bits
    for k in range(len(knots)):
        n_before[_bucket(octaves, _key(knots[k], middle)) + 1] += 1
    total = 0
    for bucket in range(n_buckets + 1):
        total += n_before[bucket]
        n_before[bucket] = total


@compiled
def _search(table: _Table, values: Floats, numbers: Integers) -> None:
    for start in range(0, len(values), _BATCH):
        _search_batch(table, values[start : start + _BATCH], numbers[start:])


@compiled
def _weigh(
    table: _Table, values: Floats, weights: Floats, numbers: Integers, totals: Floats
) -> None:
    """Add each value's weight to its cell's total, or add 1 if `weights` is empty."""
    for start in range(0, len(values), _BATCH):
        batch = values[start : start + _BATCH]
        _search_batch(table, batch, numbers)
        for i in range(len(batch)):
            totals[np.uint64(numbers[i])] += weights[start + i] if len(weights) else 1.0


@subroutine
def _search_batch(table: _Table, x: Floats, numbers: Integers) -> None:
    knots, octaves, n_before, nearest = table
    middle, last_knot = knots[len(knots) // 2], len(knots) - 1
    for i in range(len(x)):
        numbers[i] = _key(x[i], middle)
    for i in range(len(x)):
        bucket = _bucket(octaves, numbers[i])
        k = plain_int(n_before[np.uint64(bucket)])
        size = n_before[np.uint64(bucket + 1)] - k
        while size > 1:
            half = size >> 1
            k += half * (knots[np.uint64(k + half)] <= x[i])
            size -= half
        numbers[i], nearest[i] = k, knots[np.uint64(min(k, last_knot))]
    for i in range(len(x)):
        cell = 2 * numbers[i] + (nearest[i] < x[i]) - (nearest[i] > x[i])
        numbers[i] = min(max(cell, 0), 2 * last_knot)


@inlined
def _key(x: float, middle: float) -> Any:
    """Return an integer that never falls as x rises. Adding 0 gives −0 the key of 0."""
    bits = np.float64(x - middle + 0.0).view(np.int64)
    return bits ^ (bits >> 63 & 0x7FFFFFFFFFFFFFFF)


@inlined
def _octave(key: int) -> Any:
    return np.uint64((key >> _DIGITS) + _N_OCTAVES // 2)


@inlined
def _bucket(octaves: Integers, key: int) -> Any:
    return (key >> octaves[0, _octave(key)]) + octaves[1, _octave(key)]
