"""*Knots* are a few samples that cut the distribution into *cells* of little weight.

They summarise a series that is too long to sort. Each sample gets a random *tier* from
a hash of its position: tier k has the probability 2^−(k + 1). Doubling a sample's
weight raises its tier by one. So the samples at or above a tier are a random subsample,
which halves from each tier to the next.

The knots are the `n` lowest and the `n` highest distinct values of each of these
subsamples. So a cell holds about 1/n of the weight between it and the nearer end of the
distribution, in the middle as in the far tails. A knot of the whole series is also a
knot of the block that holds it, so the chunks do not matter.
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
_MIN_KNOTS_PER_END = 512
# All tiers this far or further below the highest count as one tier. The weights of
# their samples are lost in the rounding of the total.
_MAX_TIERS = 64
# An *octave* is all float64 with one sign and one exponent, and there are this many.
_N_OCTAVES = 4096
_EXPONENT_BIAS, _MANTISSA_BITS = 1023, 52
# With this many buckets of `_Table` for each knot, few values fall into a bucket that
# holds two knots, so more buckets would hardly speed up the search.
_MAX_BUCKETS_PER_KNOT = 4
# The search handles this many values at a time, in three loops, of which the first and
# the last can be vectorised.
_BATCH_VALUES = 512
# `_knot_candidates` judges the distribution of the tiers from one sample in this many.
# It saves no time unless that leaves at least `n` samples, and is then skipped.
_SUBSAMPLE_STRIDE = 64
# In `_knot_candidates`, the *upper* tiers are the highest ones that together hold at
# most one sample in this many.
_UPPER_TIERS_ONE_IN = 6


class Tiered(NamedTuple):
    """These samples are candidates for knots, each with its tier."""

    values: Floats
    tiers: NDArray[np.int16]


def n_knots_per_end(n_samples: int) -> int:
    """Choose `n` so that the knots, and the samples in a cell, each number about √N."""
    return max(_MIN_KNOTS_PER_END, math.isqrt(n_samples) // 4)


def tiers_of_positions(first_positions: Integers, length: int) -> NDArray[np.int16]:
    """Return the tiers that samples without weights have, as (range, step).

    Range k covers `length` consecutive positions from `first_positions[k]` on.
    """
    tiers = np.empty((len(first_positions), length), np.int16)
    _draw_tiers(first_positions.astype(np.uint64), tiers)
    return tiers


def tiered(
    values: Floats, weights: Floats | None, unweighted_tiers: NDArray[np.int16]
) -> Tiered:
    """Pair valid samples with their tiers, which the weights raise or lower."""
    if weights is None:
        return Tiered(values, unweighted_tiers)
    return Tiered(values, unweighted_tiers + np.frexp(weights)[1].astype(np.int16))


@compiled
def _draw_tiers(first_positions: NDArray[np.uint64], tiers: NDArray[np.int16]) -> None:
    """Set each tier to the number of trailing zero bits in its position's hash.

    The hash is the output function of the SplitMix64 generator.
    """
    one = np.uint64(1)
    for run in range(len(first_positions)):
        first, row = first_positions[run], tiers[run]
        for i in range(len(row)):
            bits = (first + np.uint64(i) + one) * np.uint64(0x9E3779B97F4A7C15)
            bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            row[i] = _trailing_zeros(bits ^ (bits >> np.uint64(31)))


@inlined
def _trailing_zeros(bits: Any) -> Any:
    """Count the trailing zero bits, up to 52.

    AVX2 has no vector instruction for that. So k trailing zeros are turned into the
    float 2^k, whose exponent is then read off.
    """
    trailing_mask = ~bits & (bits - np.uint64(1)) & np.uint64(2**_MANTISSA_BITS - 1)
    plus_2_to_52 = np.uint64(
        trailing_mask | np.uint64(_EXPONENT_BIAS + _MANTISSA_BITS << _MANTISSA_BITS)
    )
    power = np.float64(plus_2_to_52.view(np.float64) - (2.0**_MANTISSA_BITS - 1))
    return (power.view(np.int64) >> _MANTISSA_BITS) - _EXPONENT_BIAS


def sift(parts: Sequence[Tiered], n: int) -> Tiered:
    """Select the knots from these samples, each with the highest tier of its value.

    If there are at most 2n candidates, all are knots. They are then returned unchanged,
    so a value may appear more than once.
    """
    values, tiers = _concatenate([_knot_candidates(part, n) for part in parts])
    if len(values) <= 2 * n:
        return Tiered(values, tiers)
    top_tier = int(tiers.max())
    depths = np.minimum(top_tier - tiers, _MAX_TIERS).astype(np.uint8)
    values = values[np.argsort(depths, kind="stable")]
    extremes, knots_by_tier = np.empty(0), []
    for in_tier in np.split(values, np.cumsum(np.bincount(depths))[:-1]):
        if len(extremes) == 2 * n:
            in_tier = in_tier[(in_tier < extremes[n - 1]) | (in_tier > extremes[n])]
        union = np.union1d(extremes, in_tier)
        is_new = np.ones(len(union), bool)
        is_new[np.searchsorted(union, extremes)] = False
        if len(union) > 2 * n:
            union, is_new = (np.concatenate([x[:n], x[-n:]]) for x in (union, is_new))
        extremes = union
        knots_by_tier.append(extremes[is_new])
    tier_numbers = (top_tier - np.arange(len(knots_by_tier))).astype(np.int16)
    return Tiered(
        np.concatenate(knots_by_tier),
        np.repeat(tier_numbers, [len(x) for x in knots_by_tier]),
    )


def _knot_candidates(samples: Tiered, n: int) -> Tiered:
    """Drop most of the samples that cannot be knots, which speeds up `sift`.

    A sample of a lower tier cannot be a knot if the upper tiers alone have n distinct
    values on each side of it.
    """
    values, tiers = samples
    if len(values) < _SUBSAMPLE_STRIDE * n:
        return samples
    sampled_tiers = np.sort(tiers[::_SUBSAMPLE_STRIDE])
    top_lower_tier = sampled_tiers[-1 - len(sampled_tiers) // _UPPER_TIERS_ONE_IN]
    upper_candidates = _knot_candidates(
        _select(samples, np.flatnonzero(tiers > top_lower_tier)), n
    )
    upper_values = np.unique(upper_candidates.values)
    if len(upper_values) < 2 * n:
        return samples
    outer_indices = np.flatnonzero(
        ~within(upper_values[None, [n, -n - 1]], values, values)
    )
    return _concatenate(
        [
            upper_candidates,
            _select(samples, outer_indices[tiers[outer_indices] <= top_lower_tier]),
        ]
    )


def _select(samples: Tiered, indices: NDArray[np.intp]) -> Tiered:
    return Tiered(samples.values.take(indices), samples.tiers.take(indices))


def _concatenate(parts: Sequence[Tiered]) -> Tiered:
    return Tiered(*(np.concatenate(field) for field in zip(*parts, strict=True)))


class _Table(NamedTuple):
    """A table sorts values into buckets, so that a search looks at about one knot.

    A value's distance from the middle knot is a float, and so lies in some octave. Each
    octave is cut into equal buckets, a few for each knot that it holds. So the table
    adapts to any offset, scale and tails.
    """

    knots: Floats
    octaves: Integers
    """For each octave, this has a shift and an offset. The bucket of a value is
    (`_sort_key` >> shift) + offset. The shape is (2, octave)."""
    n_knots_before: NDArray[np.uint32]
    """This counts the knots in all the buckets before each bucket."""
    nearest_knots: Floats
    """This is scratch space for one knot for each value of a batch."""


def _table(knots: Floats, n_values: int) -> _Table:
    # Few values do not repay a large table.
    buckets_per_knot = min(n_values // len(knots), _MAX_BUCKETS_PER_KNOT)
    octaves = np.zeros((2, _N_OCTAVES), np.int64)
    n_knots_before = np.zeros(
        _N_OCTAVES + 2 * buckets_per_knot * len(knots) + 1, np.uint32
    )
    _fill_table(knots := plain_floats(knots), buckets_per_knot, octaves, n_knots_before)
    return _Table(knots, octaves, n_knots_before, np.empty(_BATCH_VALUES))


def cells(knots: Floats, values: Floats) -> Integers:
    """Return the index of each value's cell.

    It is 2k for a value that equals knot k, and 2k + 1 for a value between knot k and
    the next. The knots are sorted and distinct. A value outside them gets the cell at
    the nearer end.
    """
    if len(knots) == 0:
        return np.zeros(values.shape, np.int64)
    cell_indices = np.empty(values.size, np.int64)
    _search(_table(knots, values.size), plain_floats(values.ravel()), cell_indices)
    return cell_indices.reshape(values.shape)


def cell_weights(knots: Floats, values: Floats, weights: Floats | None) -> Floats:
    """Return the weight of the values in each cell, or their count without weights."""
    totals = np.zeros(max(2 * len(knots) - 1, 0))
    if len(knots):
        weights = np.empty(0) if weights is None else plain_floats(weights)
        table, cell_indices = (
            _table(knots, len(values)),
            np.empty(_BATCH_VALUES, np.int64),
        )
        _add_cell_weights(table, plain_floats(values), weights, cell_indices, totals)
    return totals


@compiled
def _fill_table(
    knots: Floats,
    buckets_per_knot: int,
    octaves: Integers,
    n_knots_before: NDArray[np.uint32],
) -> None:
    middle = knots[len(knots) // 2]
    for k in range(len(knots)):
        octaves[0, _octave(_sort_key(knots[k], middle))] += buckets_per_knot
    n_buckets = 0
    for octave in range(_N_OCTAVES):
        n_bits = 0
        while 1 << n_bits < octaves[0, octave]:
            n_bits += 1
        octaves[0, octave] = _MANTISSA_BITS - n_bits
        octaves[1, octave] = n_buckets - (octave - _N_OCTAVES // 2 << n_bits)
        n_buckets += 1 << n_bits
    for k in range(len(knots)):
        n_knots_before[_bucket(octaves, _sort_key(knots[k], middle)) + 1] += 1
    total = 0
    for bucket in range(n_buckets + 1):
        total += n_knots_before[bucket]
        n_knots_before[bucket] = total


@compiled
def _search(table: _Table, values: Floats, cell_indices: Integers) -> None:
    for start in range(0, len(values), _BATCH_VALUES):
        _search_batch(
            table, values[start : start + _BATCH_VALUES], cell_indices[start:]
        )


@compiled
def _add_cell_weights(
    table: _Table,
    values: Floats,
    weights: Floats,
    cell_indices: Integers,
    totals: Floats,
) -> None:
    """Add each value's weight to its cell's total, or add 1 if `weights` is empty."""
    for start in range(0, len(values), _BATCH_VALUES):
        batch = values[start : start + _BATCH_VALUES]
        _search_batch(table, batch, cell_indices)
        for i in range(len(batch)):
            totals[np.uint64(cell_indices[i])] += (
                weights[start + i] if len(weights) else 1.0
            )


@subroutine
def _search_batch(table: _Table, x: Floats, cell_indices: Integers) -> None:
    knots, octaves, n_knots_before, nearest_knots = table
    middle, last_knot = knots[len(knots) // 2], len(knots) - 1
    for i in range(len(x)):
        cell_indices[i] = _sort_key(x[i], middle)
    for i in range(len(x)):
        bucket = _bucket(octaves, cell_indices[i])
        k = plain_int(n_knots_before[np.uint64(bucket)])
        size = n_knots_before[np.uint64(bucket + 1)] - k
        while size > 1:
            half = size >> 1
            k += half * (knots[np.uint64(k + half)] <= x[i])
            size -= half
        cell_indices[i], nearest_knots[i] = k, knots[np.uint64(min(k, last_knot))]
    for i in range(len(x)):
        cell = (
            2 * cell_indices[i] + (nearest_knots[i] < x[i]) - (nearest_knots[i] > x[i])
        )
        cell_indices[i] = min(max(cell, 0), 2 * last_knot)


@inlined
def _sort_key(x: float, middle: float) -> Any:
    """Map x − middle to an integer that never falls as x rises.

    Its top 12 bits give the octave. Adding 0.0 turns −0 into 0, so both get one key.
    """
    bits = np.float64(x - middle + 0.0).view(np.int64)
    return bits ^ (bits >> 63 & 0x7FFFFFFFFFFFFFFF)


@inlined
def _octave(sort_key: int) -> Any:
    return np.uint64((sort_key >> _MANTISSA_BITS) + _N_OCTAVES // 2)


@inlined
def _bucket(octaves: Integers, sort_key: int) -> Any:
    return (sort_key >> octaves[0, _octave(sort_key)]) + octaves[1, _octave(sort_key)]
