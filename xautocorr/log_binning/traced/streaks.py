"""This is Wallerberger's online binning, for four series and eight samples at a time.

A *lane* is one element of a vector register, and a *strip* is up to four series that
share the lanes. Each lane gathers a *streak*: consecutive *groups* of eight finite
samples, aligned to the chain. A lane that is in no streak computes garbage that nothing
reads. When a streak ends, it becomes an ordinary state.

The work space of a strip has a header, and then five vectors for each level. They hold
bins as sums rather than averages, which saves a multiplication for each bin and rounds
the same.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import types

from xautocorr.compiling.compiled import inlined, subroutine
from xautocorr.compiling.tracing import (
    Kept,
    Lanes,
    Pointer,
    Value,
    after,
    each,
    switch,
    traced,
    where,
)
from xautocorr.log_binning import layout as st
from xautocorr.log_binning.traced import absorbing, lanes
from xautocorr.log_binning.traced.lanes import GROUP, KINDS, LANES

# These are the fields of the work space's header.
QUIET = 0  # At least this many groups have passed since a sample last changed.
TOTAL = LANES  # This is the sum of the samples that have yet to go to their coarse bin.
_SUMS = 2 * LANES  # These are the sums of the groups of a leap.
HEADER = _SUMS + GROUP * LANES
# A level fills three cache lines, and most bins touch only the first one or two.
LEVEL = 6 * LANES
_TAIL, _COUSIN_2, _PAIR_2, _PAIR_4, _HEAD = (HEADER + k * LANES for k in range(5))
# In this many levels, neighbouring bins lie within one group. These levels do most of
# the work.
_LOW = 3
# A *leap* is eight groups, whose sums make one group for the next three levels.
_LEAP = GROUP * GROUP
_VECTOR = Lanes(LANES)
_GROUP = types.UniTuple(_VECTOR, GROUP)
_LEVELS = types.UniTuple(types.UniTuple(_VECTOR, 4), _LOW)

# These integers describe a strip.
BASE = 0  # This is the address of sample 0 in the strip's first lane.
FETCH = 1  # This is the address that is prefetched while sample 0 is read.
# USED has a bit for each lane that holds a series, and ACTIVE for each lane that is in
# a streak.
USED, ACTIVE = 2, 3
CHECKED = 4  # No streak began after this sample, and its group needs no more tests.
# These hold each lane's series, and the first sample of its streak.
ROWS, SINCE = 5, 5 + LANES
STRIP = SINCE + LANES


class Walk(NamedTuple):
    """A walk says how strips move through the samples. Distances are in bytes."""

    reading: int
    """This is the kind of sample, plus `len(KINDS)` if the loads are transposed."""
    stride: int
    """This is the distance from one step to the next."""
    pitch: int
    """This is the distance from one lane to the next."""
    fetch_pitch: int
    """This is the distance between the cache lines that a group prefetches."""
    start: int
    """This is the position of sample 0, modulo the largest bin size."""
    n_levels: int
    n_strips: int


@inlined
def strip_of(
    strips: Pointer, work: Pointer, k: int, n_levels: int
) -> tuple[Pointer, Pointer]:
    """Return the integers and the work space of strip k."""
    return after(strips, k * STRIP), after(work, k * (HEADER + n_levels * LEVEL))


@subroutine
def begin_streak(lane: Pointer, n_levels: int, group: Pointer) -> None:
    """Reset a lane of the work space, for a streak that starts with `group`."""
    lane[QUIET] = 0.0
    for level in range(n_levels):
        fields = after(lane, level * LEVEL)
        # `extend_streaks` does not test the lowest levels for NaN. Their first bin
        # stands in for its own missing neighbour, and the difference adds nothing.
        fields[_HEAD] = fields[_TAIL] = group[0] if level < _LOW else np.nan
        fields[_PAIR_2] = fields[_PAIR_4] = fields[_COUSIN_2] = 0.0
        group[0], group[1] = group[0] + group[1], group[2] + group[3]


@subroutine
def extend_streaks(
    walk: Walk, strips: Pointer, work: Pointer, i: int, k: int, stop: int
) -> tuple[int, int, int, int]:
    """Add the groups of samples [i, stop) to the streaks, beginning with strip k.

    Every strip takes one group before any takes the next, so memory is read in a few
    streams. This stops early at a group that begins or ends a streak or is partly
    missing. It returns the sample and the strip at which it stopped, and two bit masks
    for that group: the lanes that are all finite, and the lanes that are neither all
    finite nor all missing.
    """
    while i < stop:
        if walk.n_strips == 1 and (walk.start + i) % _LEAP == 0:
            i = _leap(walk, strips, work, i, stop)
            if i == stop:
                break
        while k < walk.n_strips:
            strip, space = strip_of(strips, work, k, walk.n_levels)
            group = _group(walk, strip, i)
            finite = _all_finite(group) & strip[USED]
            if finite & strip[ACTIVE] != strip[USED] and i != strip[CHECKED]:
                mixed = _any_valid(group) & strip[USED] & ~finite
                if mixed or finite != strip[ACTIVE]:
                    return i, k, finite, mixed
                if not finite:
                    k += 1
                    continue
            _climb(walk, space, _LOW, i, i - strip[CHECKED], _add_group(space, group))
            k += 1
        i, k = i + GROUP, 0
    return i, k, 0, 0


@subroutine
def _leap(walk: Walk, strip: Pointer, space: Pointer, i: int, stop: int) -> int:
    """Add whole leaps to a lone strip while no sample is missing; return their end.

    The sums stay in registers during a leap, and its samples are tested only once.
    """
    # A younger streak still lacks its first bin at one of the levels of a leap.
    if strip[ACTIVE] != strip[USED] or i - strip[CHECKED] < _LEAP:
        return i
    while i + _LEAP <= stop:
        levels, sums = _try_leap(walk, strip, space, i), _group_sums(space)
        if _all_finite(sums) & strip[USED] != strip[USED]:
            break
        total = _add_leap(space, levels, sums)
        _climb(walk, space, 2 * _LOW, i, i - strip[CHECKED], total)
        i += _LEAP
    return i


@inlined
def _climb(
    walk: Walk, space: Pointer, lowest: int, i: int, age: int, bin_sum: Any
) -> None:
    """Add the bin of sample i to level `lowest`, and any parents that it completes."""
    for level in range(lowest, walk.n_levels):
        fields = after(space, level * LEVEL)
        square, parent = _follow(fields, bin_sum)
        if age < 2 << level:  # A bin older than its lane's streak is NaN.
            square = _skip_first_bins(fields, bin_sum, square)
        if not (walk.start + i) >> level & 1:
            _count_cousins(fields, square)
            break
        _count_siblings(fields, square)
        bin_sum = parent


def _read(walk: Any, strip: Any, i: Any, reading: int) -> tuple[Value, ...]:
    """Read the group of a strip that starts at sample i, and prefetch a later one."""
    transposed, kind = divmod(reading, len(KINDS))
    lanes.prefetch(strip[FETCH] + i * walk.stride, walk.fetch_pitch)
    address = strip[BASE] + i * walk.stride
    if transposed:
        return lanes.read_transposed(kind, address, walk.pitch)
    return lanes.read_rows(kind, address, walk.stride)


@traced(_GROUP)
def _group(walk: Any, strip: Any, i: Any) -> tuple[Value, ...]:
    return switch(walk.reading, 2 * len(KINDS), lambda k: _read(walk, strip, i, k))


@traced(_LEVELS)
def _try_leap(walk: Any, strip: Any, space: Value, i: Any) -> Any:
    """Return what a leap would add to the lowest levels, and store its groups' sums."""

    def leap(reading: int) -> Any:
        levels = Kept(_fresh_levels(space), LANES)
        for k in each(GROUP):
            group = _read(walk, strip, i + k * GROUP, reading)
            levels.value = _with_group(levels.value, group)
            space.store(_SUMS + k * LANES, _sum(group))
        return levels.value

    # With a loop for each reading, a sample is loaded only once a register is free.
    return switch(walk.reading, 2 * len(KINDS), leap)


@traced(_GROUP)
def _group_sums(space: Value) -> list[Value]:
    return [space.load(_SUMS + k * LANES, LANES) for k in range(GROUP)]


def _parents(bins: Sequence[Any]) -> list[Any]:
    return [a + b for a, b in zip(bins[::2], bins[1::2], strict=True)]


def _sum(bins: Sequence[Any]) -> Any:
    """Add up bins pairwise, as the levels do, so the compiler shares the additions."""
    return bins[0] if len(bins) == 1 else _sum(_parents(bins))


def _fill_nan(value: Any, fill: Any) -> Any:
    return where(value == value, value, fill)


@traced(types.int64)
def _all_finite(group: Sequence[Value]) -> Value:
    total = _sum(group)
    return lanes.valid_bits(total - total)


@traced(types.int64)
def _any_valid(group: Sequence[Value]) -> Value:
    return lanes.valid_bits(functools.reduce(_fill_nan, group))


def _add(fields: Value, field: int, term: Any) -> None:
    fields.store(field, fields.load(field, LANES) + term)


def _fresh_levels(space: Value) -> tuple[Any, ...]:
    """Return three levels with their tails and empty sums.

    Adding to −0 costs nothing.
    """
    tails = (space.load(level * LEVEL + _TAIL, LANES) for level in range(_LOW))
    return tuple((tail, -0.0, -0.0, -0.0) for tail in tails)


def _with_group(levels: Sequence[Any], bins: Sequence[Any]) -> tuple[Any, ...]:
    """Return three levels, updated with eight more bins of the lowest level."""
    updated = []
    for tail, pair_2, pair_4, cousin_2 in levels:
        steps = [a - b for a, b in itertools.pairwise([tail, *bins])]
        squares = [step * step for step in steps[1::2]]
        pair_4 = sum((square * square for square in squares), pair_4)
        cousin_2 = sum((step * step for step in steps[::2]), cousin_2)
        updated.append((bins[-1], pair_2 + _sum(squares), pair_4, cousin_2))
        bins = _parents(bins)
    return tuple(updated)


def _add_levels(space: Value, levels: Sequence[Any]) -> None:
    for level, (tail, *sums) in enumerate(levels):
        fields = space.at(level * LEVEL)
        fields.store(_TAIL, tail)
        for field, term in zip((_PAIR_2, _PAIR_4, _COUSIN_2), sums, strict=True):
            _add(fields, field, term)


def _add_lowest(space: Value, levels: Sequence[Any], n_groups: int, total: Any) -> Any:
    """Add the sums of `n_groups` groups to the lowest levels, and return `total`."""
    _, pair_2, _, cousin_2 = levels[0]
    quiet = space.load(QUIET, LANES) + n_groups
    space.store(QUIET, where(pair_2 + cousin_2 == 0, quiet, 0.0))
    _add_levels(space, levels)
    _add(space, TOTAL, total)
    return total


@traced(_VECTOR)
def _add_group(space: Value, group: Sequence[Any]) -> Any:
    """Add a group of samples to the lowest levels, and return its sum."""
    return _add_lowest(space, _with_group(_fresh_levels(space), group), 1, _sum(group))


@traced(_VECTOR)
def _add_leap(space: Value, levels: Sequence[Any], sums: Sequence[Any]) -> Any:
    """Add a leap to the lowest six levels, and return its sum."""
    total = _add_lowest(space, levels, GROUP, _sum(sums))
    upper = space.at(_LOW * LEVEL)
    _add_levels(upper, _with_group(_fresh_levels(upper), sums))
    return total


@traced(types.UniTuple(_VECTOR, 2))
def _follow(level: Value, bin_sum: Any) -> tuple[Any, Any]:
    """Make a bin the level's tail, and compare it with the previous tail.

    Return the squared difference of the two bins, and their sum.
    """
    previous = level.load(_TAIL, LANES)
    level.store(_TAIL, bin_sum)
    return (previous - bin_sum) * (previous - bin_sum), previous + bin_sum


@traced(_VECTOR)
def _skip_first_bins(level: Value, bin_sum: Any, square: Any) -> Any:
    """Store a streak's first bin as the head.

    It has no neighbour, so its square is 0.
    """
    level.store(_HEAD, _fill_nan(level.load(_HEAD, LANES), bin_sum))
    return _fill_nan(square, 0.0)


@traced(types.void)
def _count_cousins(level: Value, square: Any) -> None:
    _add(level, _COUSIN_2, square)


@traced(types.void)
def _count_siblings(level: Value, square: Any) -> None:
    _add(level, _PAIR_2, square)
    _add(level, _PAIR_4, square * square)


@subroutine
def end_streak(
    lane: Pointer, n_levels: int, first: int, end: int, streak: Pointer
) -> None:
    """Write to `streak` the state of one lane over the positions [first, end).

    The moments follow from the differences, top down: a level's bins are the children
    of the bins above, plus at most one unpaired bin at either end.
    """
    streak[st.FIRST], streak[st.END] = first, end
    n_parents, mean, squares = 0, 0.0, 0.0
    for level in range(n_levels - 1, -1, -1):
        lo, hi = -(-first >> level), end >> level
        if hi <= lo:
            continue
        fields = after(lane, level * LEVEL)
        out = after(streak, st.HEADER + level * st.FIELDS)
        scale = 1.0 / (1 << level)
        out[st.HEAD], out[st.TAIL] = fields[_HEAD] * scale, fields[_TAIL] * scale
        scale *= scale
        out[st.PAIRS], out[st.COUSINS] = n_parents, hi - lo - 1 - n_parents
        out[st.PAIR_2], out[st.COUSIN_2] = (
            fields[_PAIR_2] * scale,
            fields[_COUSIN_2] * scale,
        )
        out[st.PAIR_4] = fields[_PAIR_4] * scale * scale
        out[st.BINS], out[st.MEAN] = 2 * n_parents, mean
        out[st.SQUARES] = 2 * squares + 0.5 * out[st.PAIR_2]
        if lo & 1:
            absorbing.add_bins(out, 1.0, out[st.HEAD], 0.0)
        if hi & 1:
            absorbing.add_bins(out, 1.0, out[st.TAIL], 0.0)
        n_parents, mean, squares = hi - lo, out[st.MEAN], out[st.SQUARES]
