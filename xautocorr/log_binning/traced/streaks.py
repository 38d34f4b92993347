"""This is Wallerberger's online binning, for four series and eight samples at a time.

A *lane* is one element of a vector register, and a *strip* is up to four series that
share the lanes. A *group* is eight consecutive samples of a lane, starting at a
multiple of eight in the chain. A *streak* is a run of groups in which every sample is
finite. Each lane bins its current streak, which becomes an ordinary state when it ends.
A lane that is in no streak computes garbage that nothing reads.

The *work space* of a strip has a header, and then five vectors for each level: the
latest bin (the *tail*), three sums over neighbouring bins, and the first bin (the
*head*). `layout` defines those sums, and siblings and cousins. The work space holds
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
    each,
    offset_by,
    switch,
    traced,
    where,
)
from xautocorr.log_binning import layout as st
from xautocorr.log_binning.traced import absorbing, lanes
from xautocorr.log_binning.traced.lanes import GROUP, KINDS, LANES

# These are the offsets of the fields in the header of the work space. The first field
# is a lower bound on the number of groups since a lane's samples last changed.
N_STEADY_GROUPS = 0
# This field sums the samples that have not yet been added to their coarse bin.
COARSE_SUM = LANES
# This field holds the sum of each of the eight groups of a leap.
_GROUP_SUMS = 2 * LANES
HEADER = _GROUP_SUMS + GROUP * LANES
# A level is padded from five vectors to six, which are three cache lines. The fields
# are ordered so that adding a bin mostly touches only the first one or two lines.
LEVEL_SIZE = 6 * LANES
_TAIL, _COUSIN_2, _PAIR_2, _PAIR_4, _HEAD = (HEADER + k * LANES for k in range(5))
# This many levels have bins that are smaller than a group: 1, 2 and 4 samples. They
# hold most of the bins, and so take most of the time.
_GROUP_LEVELS = 3
# A *leap* is eight groups. Their eight sums are binned in levels 3 to 5 by the same
# code that bins the eight samples of a group in levels 0 to 2.
_LEAP_SAMPLES = GROUP * GROUP
_VECTOR = Lanes(LANES)
_GROUP = types.UniTuple(_VECTOR, GROUP)
_LEVELS = types.UniTuple(types.UniTuple(_VECTOR, 4), _GROUP_LEVELS)

# Each strip also has an array of integers, with the following fields.
BASE = 0  # This is the address of sample 0 in the strip's first lane.
FETCH = 1  # This is the address that is prefetched while sample 0 is read.
# USED_MASK has a bit for each lane that holds a series, and ACTIVE_MASK for each lane
# that is in a streak.
USED_MASK, ACTIVE_MASK = 2, 3
# This is the first sample of the group at which streaks were last begun or ended. Every
# current streak began there or earlier. That group's missing samples have been handled,
# so `extend_streaks` does not stop at it again.
LAST_SWITCH = 4
# For each lane, these hold the index of its series and the first sample of its streak.
ROWS, STREAK_START = 5, 5 + LANES
STRIP_SIZE = STREAK_START + LANES


class Walk(NamedTuple):
    """A walk says how strips move through the samples. Distances are in bytes."""

    read_mode: int
    """This is the index of the samples' type in `KINDS`, plus `len(KINDS)` if they are
    read by `lanes.read_transposed`."""
    stride: int
    """This is the distance from one step to the next."""
    pitch: int
    """This is the distance from one lane to the next."""
    fetch_pitch: int
    """This is the distance between the cache lines that a group prefetches."""
    start: int
    """This is the position in its chain of the first lane's sample 0. Other lanes start
    there too, or a multiple of the largest bin size later, so their bins line up."""
    n_levels: int
    n_strips: int


@inlined
def strip_of(
    strips: Pointer, work: Pointer, k: int, n_levels: int
) -> tuple[Pointer, Pointer]:
    """Return the integers and the work space of strip k."""
    return offset_by(strips, k * STRIP_SIZE), offset_by(
        work, k * (HEADER + n_levels * LEVEL_SIZE)
    )


@subroutine
def begin_streak(lane: Pointer, n_levels: int, group: Pointer) -> None:
    """Reset a lane of the work space for a new streak.

    `group` holds the first four samples of the streak, and is overwritten.
    """
    lane[N_STEADY_GROUPS] = 0.0
    for level in range(n_levels):
        fields = offset_by(lane, level * LEVEL_SIZE)
        # A tail of NaN marks a level that has no bin yet, but `extend_streaks` does not
        # test the three lowest levels for that. Their tail is preset to their first bin
        # instead, so that the first difference is zero.
        fields[_HEAD] = fields[_TAIL] = group[0] if level < _GROUP_LEVELS else np.nan
        fields[_PAIR_2] = fields[_PAIR_4] = fields[_COUSIN_2] = 0.0
        group[0], group[1] = group[0] + group[1], group[2] + group[3]


@subroutine
def extend_streaks(
    walk: Walk, strips: Pointer, work: Pointer, i: int, k: int, stop: int
) -> tuple[int, int, int, int]:
    """Add the groups of samples [i, stop) to the streaks, beginning with strip k.

    Every strip takes one group before any takes the next, so that memory is read almost
    in order. The loop returns early at a group that begins or ends a streak or is
    partly missing, which the caller must handle.

    Return the sample and the strip at which the loop stopped, and two bit masks for
    that group: the lanes that are all finite, and the *mixed* lanes, which are neither
    all finite nor all missing.
    """
    while i < stop:
        if walk.n_strips == 1 and (walk.start + i) % _LEAP_SAMPLES == 0:
            i = _leap(walk, strips, work, i, stop)
            if i == stop:
                break
        while k < walk.n_strips:
            strip, space = strip_of(strips, work, k, walk.n_levels)
            group = _group(walk, strip, i)
            finite_mask = _all_finite(group) & strip[USED_MASK]
            if (
                finite_mask & strip[ACTIVE_MASK] != strip[USED_MASK]
                and i != strip[LAST_SWITCH]
            ):
                mixed_mask = _any_valid(group) & strip[USED_MASK] & ~finite_mask
                if mixed_mask or finite_mask != strip[ACTIVE_MASK]:
                    return i, k, finite_mask, mixed_mask
                if not finite_mask:
                    k += 1
                    continue
            _add_bin_upwards(
                walk,
                space,
                _GROUP_LEVELS,
                i,
                i - strip[LAST_SWITCH],
                _add_group(space, group),
            )
            k += 1
        i, k = i + GROUP, 0
    return i, k, 0, 0


@subroutine
def _leap(walk: Walk, strip: Pointer, space: Pointer, i: int, stop: int) -> int:
    """Add leaps from sample i on while all are finite, and return the next sample.

    This is the fast path for a walk with only one strip. The sums stay in registers
    during a leap, and its samples are tested for NaN only once.
    """
    # Every lane must be in a streak that is at least one leap long. A shorter streak
    # may lack a first bin at some of the six levels, which a leap does not check.
    if strip[ACTIVE_MASK] != strip[USED_MASK] or i - strip[LAST_SWITCH] < _LEAP_SAMPLES:
        return i
    while i + _LEAP_SAMPLES <= stop:
        levels, sums = _try_leap(walk, strip, space, i), _group_sums(space)
        if _all_finite(sums) & strip[USED_MASK] != strip[USED_MASK]:
            break
        total = _add_leap(space, levels, sums)
        _add_bin_upwards(
            walk, space, 2 * _GROUP_LEVELS, i, i - strip[LAST_SWITCH], total
        )
        i += _LEAP_SAMPLES
    return i


@inlined
def _add_bin_upwards(
    walk: Walk, space: Pointer, lowest: int, i: int, age: int, bin_sum: Any
) -> None:
    """Add a bin to the level `lowest`, and each parent that it completes further up.

    The bin holds sample i. `age` is the number of samples since `LAST_SWITCH`.
    """
    for level in range(lowest, walk.n_levels):
        fields = offset_by(space, level * LEVEL_SIZE)
        square, parent = _replace_tail(fields, bin_sum)
        # In a young streak the level may have no bin yet. Its tail is then NaN, as is
        # any bin that began before the streak.
        if age < 2 << level:
            square = _skip_first_bins(fields, bin_sum, square)
        if not (walk.start + i) >> level & 1:
            _count_cousins(fields, square)
            break
        _count_siblings(fields, square)
        bin_sum = parent


def _read(walk: Any, strip: Any, i: Any, read_mode: int) -> tuple[Value, ...]:
    """Read the group of a strip that starts at sample i, and prefetch a later one."""
    transposed, kind = divmod(read_mode, len(KINDS))
    lanes.prefetch(strip[FETCH] + i * walk.stride, walk.fetch_pitch)
    address = strip[BASE] + i * walk.stride
    if transposed:
        return lanes.read_transposed(kind, address, walk.pitch)
    return lanes.read_rows(kind, address, walk.stride)


@traced(_GROUP)
def _group(walk: Any, strip: Any, i: Any) -> tuple[Value, ...]:
    return switch(walk.read_mode, 2 * len(KINDS), lambda k: _read(walk, strip, i, k))


@traced(_LEVELS)
def _try_leap(walk: Any, strip: Any, space: Value, i: Any) -> Any:
    """Return what a leap would add to levels 0 to 2, and store its groups' sums.

    The levels are not changed yet, because the leap may hold a missing sample.
    """

    def leap(read_mode: int) -> Any:
        levels = Kept(_empty_levels(space), LANES)
        for k in each(GROUP):
            group = _read(walk, strip, i + k * GROUP, read_mode)
            levels.value = _with_group(levels.value, group)
            space.store(_GROUP_SUMS + k * LANES, _sum(group))
        return levels.value

    # Each read mode gets its own copy of the loop. The compiler can then interleave the
    # loads with the arithmetic, and need not hold a whole group in registers at once.
    return switch(walk.read_mode, 2 * len(KINDS), leap)


@traced(_GROUP)
def _group_sums(space: Value) -> list[Value]:
    return [space.load(_GROUP_SUMS + k * LANES, LANES) for k in range(GROUP)]


def _parents(bins: Sequence[Any]) -> list[Any]:
    return [a + b for a, b in zip(bins[::2], bins[1::2], strict=True)]


def _sum(bins: Sequence[Any]) -> Any:
    """Add up bins pairwise, as the levels do, so the compiler shares the additions."""
    return bins[0] if len(bins) == 1 else _sum(_parents(bins))


def _fill_nan(value: Any, fill: Any) -> Any:
    return where(value == value, value, fill)


@traced(types.int64)
def _all_finite(group: Sequence[Value]) -> Value:
    """Return a bit mask of the lanes whose sum over the group is finite."""
    total = _sum(group)
    return lanes.valid_bits(total - total)


@traced(types.int64)
def _any_valid(group: Sequence[Value]) -> Value:
    """Return a bit mask of the lanes in which some sample of the group is not NaN."""
    return lanes.valid_bits(functools.reduce(_fill_nan, group))


def _add(fields: Value, field: int, term: Any) -> None:
    fields.store(field, fields.load(field, LANES) + term)


def _empty_levels(space: Value) -> tuple[Any, ...]:
    """Return (tail, pair_2, pair_4, cousin_2) for three levels, with sums of zero.

    The sums start at −0, because x + (−0) is x for every x, and so the compiler drops
    the first addition.
    """
    tails = (
        space.load(level * LEVEL_SIZE + _TAIL, LANES) for level in range(_GROUP_LEVELS)
    )
    return tuple((tail, -0.0, -0.0, -0.0) for tail in tails)


def _with_group(levels: Sequence[Any], bins: Sequence[Any]) -> tuple[Any, ...]:
    """Return three levels, updated with eight more bins of the lowest level."""
    new_levels = []
    for tail, pair_2, pair_4, cousin_2 in levels:
        differences = [a - b for a, b in itertools.pairwise([tail, *bins])]
        squares = [difference * difference for difference in differences[1::2]]
        pair_4 = sum((square * square for square in squares), pair_4)
        cousin_2 = sum(
            (difference * difference for difference in differences[::2]), cousin_2
        )
        new_levels.append((bins[-1], pair_2 + _sum(squares), pair_4, cousin_2))
        bins = _parents(bins)
    return tuple(new_levels)


def _add_levels(space: Value, levels: Sequence[Any]) -> None:
    for level, (tail, *sums) in enumerate(levels):
        fields = space.at(level * LEVEL_SIZE)
        fields.store(_TAIL, tail)
        for field, term in zip((_PAIR_2, _PAIR_4, _COUSIN_2), sums, strict=True):
            _add(fields, field, term)


def _add_lowest(space: Value, levels: Sequence[Any], n_groups: int, total: Any) -> Any:
    """Add the sums of `n_groups` groups to the lowest levels, and return `total`."""
    _, pair_2, _, cousin_2 = levels[0]
    n_steady_groups = space.load(N_STEADY_GROUPS, LANES) + n_groups
    space.store(N_STEADY_GROUPS, where(pair_2 + cousin_2 == 0, n_steady_groups, 0.0))
    _add_levels(space, levels)
    _add(space, COARSE_SUM, total)
    return total


@traced(_VECTOR)
def _add_group(space: Value, group: Sequence[Any]) -> Any:
    """Add a group of samples to the lowest levels, and return its sum."""
    return _add_lowest(space, _with_group(_empty_levels(space), group), 1, _sum(group))


@traced(_VECTOR)
def _add_leap(space: Value, levels: Sequence[Any], sums: Sequence[Any]) -> Any:
    """Add a leap to the lowest six levels, and return its sum."""
    total = _add_lowest(space, levels, GROUP, _sum(sums))
    upper_levels = space.at(_GROUP_LEVELS * LEVEL_SIZE)
    _add_levels(upper_levels, _with_group(_empty_levels(upper_levels), sums))
    return total


@traced(types.UniTuple(_VECTOR, 2))
def _replace_tail(level: Value, bin_sum: Any) -> tuple[Any, Any]:
    """Make a bin the level's tail, and compare it with the previous tail.

    Return the squared difference of the two bins, and their sum.
    """
    previous = level.load(_TAIL, LANES)
    level.store(_TAIL, bin_sum)
    return (previous - bin_sum) * (previous - bin_sum), previous + bin_sum


@traced(_VECTOR)
def _skip_first_bins(level: Value, bin_sum: Any, square: Any) -> Any:
    """Store the bin as the level's head if it has none, and return `square` or 0.

    The first bin of a streak has no predecessor. Its squared difference `square` is
    then NaN, and is replaced by 0.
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

    The work space has no counts, means or squared deviations. They are derived here
    from the top level down: a level's bins are the two children of each bin above,
    whose difference is in `PAIR_2`, plus at most one unpaired bin at either end.
    """
    streak[st.FIRST], streak[st.END] = first, end
    n_parents, mean, squares = 0, 0.0, 0.0
    for level in range(n_levels - 1, -1, -1):
        first_bin, end_bin = -(-first >> level), end >> level
        if end_bin <= first_bin:
            continue
        fields = offset_by(lane, level * LEVEL_SIZE)
        state_level = offset_by(streak, st.HEADER + level * st.FIELDS)
        scale = 1.0 / (1 << level)
        state_level[st.HEAD], state_level[st.TAIL] = (
            fields[_HEAD] * scale,
            fields[_TAIL] * scale,
        )
        scale *= scale
        state_level[st.PAIRS], state_level[st.COUSINS] = (
            n_parents,
            end_bin - first_bin - 1 - n_parents,
        )
        state_level[st.PAIR_2], state_level[st.COUSIN_2] = (
            fields[_PAIR_2] * scale,
            fields[_COUSIN_2] * scale,
        )
        state_level[st.PAIR_4] = fields[_PAIR_4] * scale * scale
        state_level[st.BINS], state_level[st.MEAN] = 2 * n_parents, mean
        state_level[st.SQUARES] = 2 * squares + 0.5 * state_level[st.PAIR_2]
        if first_bin & 1:
            absorbing.add_bins(state_level, 1.0, state_level[st.HEAD], 0.0)
        if end_bin & 1:
            absorbing.add_bins(state_level, 1.0, state_level[st.TAIL], 0.0)
        n_parents, mean, squares = (
            end_bin - first_bin,
            state_level[st.MEAN],
            state_level[st.SQUARES],
        )
