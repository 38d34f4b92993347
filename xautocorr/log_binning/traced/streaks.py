"""The paper's online binning, for four series at once and eight samples at a time.

Each lane gathers a *streak*: consecutive groups of eight finite samples, aligned to the
chain. A lane that is in no streak computes garbage that nothing reads. When a streak
ends it becomes an ordinary state.

The work space of a strip starts with two vectors. One counts the groups since a sample
last changed, and one adds up the samples for their coarse bin. Five vectors for each
level follow. They hold bins as sums rather than averages, which saves a multiplication
for each bin and rounds the same.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import types

from xautocorr.compiling.compiled import subroutine
from xautocorr.compiling.tracing import Lanes, Pointer, Value, after, traced, where
from xautocorr.log_binning import layout as st
from xautocorr.log_binning.traced import absorbing, lanes
from xautocorr.log_binning.traced.lanes import GROUP, LANES

QUIET, TOTAL = 0, LANES
_HEAD, _TAIL, _PAIR_2, _PAIR_4, _COUSIN_2 = (LANES * k for k in range(2, 7))
HEADER, LEVEL = 2 * LANES, 5 * LANES
# The levels whose neighbours lie within a group. They do most of the work.
_LOW = 3
_VECTOR = Lanes(LANES)
_GROUP = types.UniTuple(_VECTOR, GROUP)

# The integers that describe a strip.
BASE = 0  # The address of sample 0 in its first lane.
FETCH = 1  # The counterpart of that for what is prefetched.
USED, ACTIVE = 2, 3  # A bit for each lane that holds a series, or is in a streak.
CHECKED = 4  # No streak began after this sample, whose group needs no more tests.
ROWS, SINCE = 5, 5 + LANES  # Each lane's series, and the first sample of its streak.
STRIP = SINCE + LANES


class Walk(NamedTuple):
    """How some strips move through the samples. Distances are in bytes."""

    kind: int
    transposed: bool
    stride: int
    """From one step to the next."""
    pitch: int
    """From one lane to the next."""
    fetch_pitch: int
    """From one of the lines that a group prefetches to the next."""
    start: int
    """The position of sample 0, up to a multiple of the largest bin size."""
    n_levels: int
    n_strips: int


@subroutine
def begin_streak(lane: Pointer, n_levels: int, group: Pointer) -> None:
    """Reset a lane of the work space, for a streak that starts with `group`."""
    lane[QUIET] = 0.0
    for level in range(n_levels):
        own = after(lane, level * LEVEL)
        # `extend_streaks` does not test the lowest levels for NaN. Their first bin
        # stands in for its own missing neighbour, and the difference adds nothing.
        own[_HEAD] = own[_TAIL] = group[0] if level < _LOW else np.nan
        own[_PAIR_2] = own[_PAIR_4] = own[_COUSIN_2] = 0.0
        group[0], group[1] = group[0] + group[1], group[2] + group[3]


@subroutine
def extend_streaks(
    walk: Walk, strips: Pointer, work: Pointer, i: int, k: int, stop: int
) -> tuple[int, int, int, int]:
    """Add the groups of samples [i, stop) to the streaks, beginning with strip k.

    Every strip takes one group before any takes the next, so memory is read in a few
    streams. This stops early at a group that begins or ends a streak or is partly
    missing. It returns the sample and the strip at which it stopped, and there the bits
    of the lanes that are all finite, and of those that are neither that nor all missing.
    """
    size = HEADER + walk.n_levels * LEVEL
    while i < stop:
        while k < walk.n_strips:
            strip, space = after(strips, k * STRIP), after(work, k * size)
            lanes.prefetch(strip[FETCH] + i * walk.stride, walk.fetch_pitch)
            address = strip[BASE] + i * walk.stride
            if walk.transposed:
                group = _read_transposed(walk.kind, address, walk.stride, walk.pitch)
            else:
                group = _read_rows(walk.kind, address, walk.stride)
            finite = _all_finite(group) & strip[USED]
            if finite & strip[ACTIVE] != strip[USED] and i != strip[CHECKED]:
                mixed = _any_valid(group) & strip[USED] & ~finite
                if mixed or finite != strip[ACTIVE]:
                    return i, k, finite, mixed
                if not finite:
                    k += 1
                    continue

            new, age = _add_group(space, group), i - strip[CHECKED]
            for level in range(_LOW, walk.n_levels):
                fields = after(space, level * LEVEL)
                square, parent = _follow(fields, new)
                if age < 2 << level:  # A bin older than its lane's streak is NaN.
                    square = _skip_first_bins(fields, new, square)
                if not (walk.start + i) >> level & 1:
                    _count_cousins(fields, square)
                    break
                _count_siblings(fields, square)
                new = parent
            k += 1
        i, k = i + GROUP, 0
    return i, k, 0, 0


_read_rows = traced(_GROUP)(lanes.read_rows)
_read_transposed = traced(_GROUP)(lanes.read_transposed)


def _parents(bins: Sequence[Any]) -> list[Any]:
    return [a + b for a, b in zip(bins[::2], bins[1::2], strict=True)]


def _sum(bins: Sequence[Any]) -> Any:
    """In the order of the levels, so that the compiler shares the additions."""
    return bins[0] if len(bins) == 1 else _sum(_parents(bins))


def _fill_nan(value: Any, other: Any) -> Any:
    return where(value == value, value, other)


@traced(types.int64)
def _all_finite(group: Sequence[Value]) -> Value:
    total = _sum(group)
    return lanes.valid_bits(total - total)


@traced(types.int64)
def _any_valid(group: Sequence[Value]) -> Value:
    return lanes.valid_bits(functools.reduce(_fill_nan, group))


def _add(fields: Value, field: int, *terms: Any) -> None:
    fields.store(field, sum(terms, fields.load(field, LANES)))


@traced(_VECTOR)
def _add_group(space: Value, bins: Sequence[Any]) -> Any:
    """Add a group of samples to the lowest levels, and return its sum."""
    for level in range(_LOW):
        fields = space.at(level * LEVEL)
        tail = fields.load(_TAIL, LANES)
        fields.store(_TAIL, bins[-1])
        steps = [a - b for a, b in itertools.pairwise([tail, *bins])]
        squares = [step * step for step in steps[1::2]]
        pairs = _sum(squares)
        _add(fields, _PAIR_2, pairs)
        _add(fields, _PAIR_4, *(square * square for square in squares))
        cousins = [step * step for step in steps[::2]]
        if level == 0:
            cousins = [sum(cousins[1:], cousins[0])]
            is_quiet = pairs + cousins[0] == 0
            space.store(QUIET, where(is_quiet, space.load(QUIET, LANES) + 1, 0.0))
        _add(fields, _COUSIN_2, *cousins)
        bins = _parents(bins)
    _add(space, TOTAL, *bins)
    return bins[0]


@traced(types.UniTuple(_VECTOR, 2))
def _follow(level: Value, new: Any) -> tuple[Any, Any]:
    """Make a bin the last; give its squared difference from the one before, and sum."""
    last = level.load(_TAIL, LANES)
    level.store(_TAIL, new)
    return (last - new) * (last - new), last + new


@traced(_VECTOR)
def _skip_first_bins(level: Value, new: Any, square: Any) -> Any:
    """A streak's first bin has no neighbour: it is the head, and adds no square."""
    level.store(_HEAD, _fill_nan(level.load(_HEAD, LANES), new))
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
    """Write to `streak` the state of a lane of the work space, over [first, end).

    The moments follow from the differences, top down: a level's bins are the children
    of the bins above, plus at most one unpaired bin at either end.
    """
    streak[st.FIRST], streak[st.END] = first, end
    parents, mean, squares = 0, 0.0, 0.0
    for level in range(n_levels - 1, -1, -1):
        lo, hi = -(-first >> level), end >> level
        if hi <= lo:
            continue
        own = after(lane, level * LEVEL)
        to = after(streak, st.HEADER + level * st.FIELDS)
        scale = 1.0 / (1 << level)
        to[st.HEAD], to[st.TAIL] = own[_HEAD] * scale, own[_TAIL] * scale
        scale *= scale
        to[st.PAIRS], to[st.COUSINS] = parents, hi - lo - 1 - parents
        to[st.PAIR_2], to[st.COUSIN_2] = own[_PAIR_2] * scale, own[_COUSIN_2] * scale
        to[st.PAIR_4] = own[_PAIR_4] * scale * scale
        to[st.BINS], to[st.MEAN] = 2 * parents, mean
        to[st.SQUARES] = 2 * squares + 0.5 * to[st.PAIR_2]
        if lo & 1:
            absorbing.add_bins(to, 1.0, to[st.HEAD], 0.0)
        if hi & 1:
            absorbing.add_bins(to, 1.0, to[st.TAIL], 0.0)
        parents, mean, squares = hi - lo, to[st.MEAN], to[st.SQUARES]
