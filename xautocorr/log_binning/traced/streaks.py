"""The paper's online binning, for eight series at once and eight samples at a time.

Each lane gathers a *streak*: consecutive groups of eight finite samples, aligned to the
chain. A lane that is in no streak computes garbage that nothing reads. When a streak
ends it becomes an ordinary state.

The work space of the eight lanes starts with a vector that counts the groups since a
sample last changed. Five vectors for each level follow. They hold bins as sums rather
than averages, which saves a multiplication for each bin and rounds the same.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import types

from xautocorr.compiling.compiled import subroutine
from xautocorr.compiling.tracing import (
    LANES,
    LANES_TYPE,
    Pointer,
    Value,
    after,
    traced,
    where,
)
from xautocorr.log_binning import layout as st
from xautocorr.log_binning.traced import absorbing, lanes

QUIET = 0
_HEAD, _TAIL, _PAIR_2, _PAIR_4, _COUSIN_2 = (LANES * k for k in range(1, 6))
LEVEL = 5 * LANES
# The lowest levels do most of the work, and these of their vectors stay in registers.
_LOW = 3
_HELD = [QUIET] + [
    level * LEVEL + field
    for level in range(_LOW)
    for field in (_TAIL, _PAIR_2, _PAIR_4, _COUSIN_2)
]
_REGISTERS, _GROUP = (types.UniTuple(LANES_TYPE, n) for n in (len(_HELD), LANES))


class Walk(NamedTuple):
    """How eight lanes move through the samples. Distances are in bytes."""

    kind: int
    transposed: bool
    stride: int
    """From one step to the next."""
    pitch: int
    """From one of a group's eight loads to the next."""
    gap: int
    """How much further on the upper half of the lanes lies."""
    fetch_stride: int
    fetch_pitch: int
    """As `stride` and `pitch`, for what is prefetched."""
    start: int
    """The position of sample 0, up to a multiple of the largest bin size."""
    n_levels: int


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
    walk: Walk,
    base: int,
    fetch: int,
    i: int,
    stop: int,
    checked: int,
    used: int,
    active: int,
    work: Pointer,
    totals: Pointer,
) -> tuple[int, int, int]:
    """Add the groups of samples [i, stop) to the streaks in `work`, and to `totals`.

    Sample 0 is at `base`, and `fetch` is its counterpart for what is prefetched.
    `used` has a bit for each lane that holds a series, and `active` for each that is in
    a streak. No streak began after sample `checked`. This stops early at any later
    group that begins or ends a streak or is partly missing. It returns where it
    stopped, and there the bits of the lanes that are all finite, and of those that are
    neither all finite nor all missing.
    """
    low, finite, mixed = _held(work), 0, 0
    while i < stop:
        group = _read(walk, base, i)
        if walk.transposed:
            group = _transposed(walk, group, fetch, i)
        else:
            _prefetch(walk, fetch, i)
            if walk.gap:
                group = _with_upper_half(walk, group, base, i)
        finite = _all_finite(group) & used
        if finite & active != used and i != checked:
            mixed = _any_valid(group) & used & ~finite
            if mixed or finite != active:
                break
            if not finite:
                i += LANES
                continue

        low, new = _with_group(low, group), _total(group)
        _add_to(totals, new)
        for level in range(_LOW, walk.n_levels):
            own = after(work, level * LEVEL)
            square, parent = _follow(own, new)
            if i - checked < 2 << level:  # A bin older than its lane's streak is NaN.
                square = _skip_first_bins(own, new, square)
            if not (walk.start + i) >> level & 1:
                _count_cousins(own, square)
                break
            _count_siblings(own, square)
            new = parent
        i += LANES
    _put_back(work, low)
    return i, finite, mixed


@traced(_REGISTERS)
def _held(work: Value) -> list[Value]:
    return [work.load(at) for at in _HELD]


@traced(types.void)
def _put_back(work: Value, low: Sequence[Value]) -> None:
    for at, vector in zip(_HELD, low, strict=True):
        work.store(at, vector)


@traced(types.void)
def _add_to(totals: Value, new: Any) -> None:
    totals.store(0, totals.load(0) + new)


@traced(_GROUP)
def _read(walk: Any, base: Any, i: Any) -> list[Value]:
    return lanes.read_square(walk.kind, base + i * walk.stride, walk.pitch)


@traced(_GROUP)
def _transposed(walk: Any, group: Any, fetch: Any, i: Any) -> Sequence[Value]:
    lanes.prefetch(fetch + i * walk.fetch_stride, walk.fetch_pitch, near=True)
    return lanes.transpose(group)


@traced(types.void)
def _prefetch(walk: Any, fetch: Any, i: Any) -> None:
    lanes.prefetch(fetch + i * walk.fetch_stride, walk.fetch_pitch, near=False)


@traced(_GROUP)
def _with_upper_half(walk: Any, group: Any, base: Any, i: Any) -> list[Value]:
    upper = lanes.read_square(walk.kind, base + walk.gap + i * walk.stride, walk.pitch)
    return lanes.join_halves(group, upper)


def _parents(bins: Sequence[Any]) -> list[Any]:
    return [a + b for a, b in zip(bins[::2], bins[1::2], strict=True)]


def _sum(bins: Sequence[Any]) -> Any:
    """In the order of the levels, so that the compiler shares the additions."""
    return bins[0] if len(bins) == 1 else _sum(_parents(bins))


def _fill_nan(value: Any, other: Any) -> Any:
    return where(value == value, value, other)


_total = traced(LANES_TYPE)(_sum)


@traced(types.int64)
def _all_finite(group: Sequence[Value]) -> Value:
    total = _sum(group)
    return lanes.valid_bits(total - total)


@traced(types.int64)
def _any_valid(group: Sequence[Value]) -> Value:
    return lanes.valid_bits(functools.reduce(_fill_nan, group))


@traced(_REGISTERS)
def _with_group(low: Sequence[Any], bins: Sequence[Any]) -> list[Any]:
    """The lowest levels after eight more samples."""
    new = [low[0]]
    for level in range(_LOW):
        tail, pair_2, pair_4, cousin_2 = low[1 + 4 * level : 5 + 4 * level]
        steps = [a - b for a, b in itertools.pairwise([tail, *bins])]
        squares = [step * step for step in steps[1::2]]
        pairs = _sum(squares)
        first, *others = (step * step for step in steps[::2])
        if level == 0:
            cousins = sum(others, first)
            new[0] = where(pairs + cousins == 0, low[0] + 1, 0.0)
            cousin_2 += cousins
        else:
            cousin_2 = sum(others, cousin_2 + first)
        pair_4 = sum((square * square for square in squares), pair_4)
        new += bins[-1], pair_2 + pairs, pair_4, cousin_2
        bins = _parents(bins)
    return new


@traced(types.UniTuple(LANES_TYPE, 2))
def _follow(level: Value, new: Any) -> tuple[Any, Any]:
    """Make a bin the last; give its squared difference from the one before, and sum."""
    last = level.load(_TAIL)
    level.store(_TAIL, new)
    return (last - new) * (last - new), last + new


@traced(LANES_TYPE)
def _skip_first_bins(level: Value, new: Any, square: Any) -> Any:
    """A streak's first bin has no neighbour: it is the head, and adds no square."""
    level.store(_HEAD, _fill_nan(level.load(_HEAD), new))
    return _fill_nan(square, 0.0)


@traced(types.void)
def _count_cousins(level: Value, square: Any) -> None:
    level.store(_COUSIN_2, level.load(_COUSIN_2) + square)


@traced(types.void)
def _count_siblings(level: Value, square: Any) -> None:
    level.store(_PAIR_2, level.load(_PAIR_2) + square)
    level.store(_PAIR_4, level.load(_PAIR_4) + square * square)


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
