"""The paper's online binning, for eight series at once and eight samples at a time.

Each lane gathers a *streak*: consecutive groups of eight finite samples, aligned to the
chain. A lane that is in no streak computes garbage that nothing reads. When a streak
ends it becomes an ordinary state.

The work space of the eight lanes starts with a vector that counts the groups since a
sample last changed. Five vectors for each level follow. They hold bins as sums rather
than averages, which saves a multiplication for each bin and rounds the same.
"""

from typing import Any, NamedTuple

import numpy as np

from xautocorr.core.compiled import Floats, inlined, subroutine
from xautocorr.core.states import layout as st
from xautocorr.core.states import merging
from xautocorr.core.states.lanes import (
    LANES,
    fill_nan,
    join_halves,
    load,
    prefetch_far,
    prefetch_near,
    read_square,
    splat,
    store,
    transpose,
    valid_bits,
    where_zero,
)

QUIET = 0
_HEAD, _TAIL, _PAIR_2, _PAIR_4, _COUSIN_2 = (LANES * k for k in range(1, 6))
_LEVEL = 5 * LANES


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


@inlined
def work_size(n_levels: int) -> int:
    """Numbers in the work space of eight lanes."""
    return LANES + n_levels * _LEVEL


@subroutine
def begin_streak(work: Floats, at: int, n_levels: int, group: Floats) -> None:
    """Reset the lane at `work[at]`, for a streak that starts with `group`."""
    work[at + QUIET] = 0.0
    for level in range(n_levels):
        # `extend_streaks` does not test the lowest three levels for NaN. Their first
        # bin stands in for its own missing neighbour, and the difference adds nothing.
        head = np.nan
        if level == 0:
            head = group[0]
        elif level == 1:
            head = group[0] + group[1]
        elif level == 2:
            head = (group[0] + group[1]) + (group[2] + group[3])
        work[at + _HEAD] = work[at + _TAIL] = head
        work[at + _PAIR_2] = work[at + _PAIR_4] = work[at + _COUSIN_2] = 0.0
        at += _LEVEL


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
    work: int,
) -> tuple[int, int, int]:
    """Add the groups of samples [i, stop) to the streaks in the work space at `work`.

    Sample 0 is at `base`, and `fetch` is its counterpart for what is prefetched.
    `used` has a bit for each lane that holds a series, and `active` for each that is in
    a streak. No streak began after sample `checked`. This stops early at any later
    group that begins or ends a streak or is partly missing. It returns where it
    stopped, and there the bits of the lanes that are all finite, and of those that are
    neither all finite nor all missing.
    """
    kind, transposed, stride, pitch, gap, fetch_stride, fetch_pitch, start, n_levels = (
        walk
    )
    # The lowest three levels do most of the work, and stay in registers meanwhile.
    quiet = load(work, QUIET)
    tail0, pair0, fourth0, cousin0 = _load_level(work, 0)
    tail1, pair1, fourth1, cousin1 = _load_level(work, _LEVEL)
    tail2, pair2, fourth2, cousin2 = _load_level(work, 2 * _LEVEL)
    finite = mixed = 0
    while i < stop:
        x = read_square(kind, base + i * stride, pitch)
        if transposed:
            prefetch_near(fetch + i * fetch_stride, fetch_pitch)
            x = transpose(x)
        else:
            prefetch_far(fetch + i * fetch_stride, fetch_pitch)
            if gap:
                x = join_halves(x, read_square(kind, base + gap + i * stride, pitch))
        x0, x1, x2, x3, x4, x5, x6, x7 = x
        y0, y1, y2, y3 = x0 + x1, x2 + x3, x4 + x5, x6 + x7
        z0, z1 = y0 + y1, y2 + y3
        new = z0 + z1
        finite = valid_bits(new - new) & used
        if finite & active != used and i != checked:
            some = fill_nan(fill_nan(x0, x1), fill_nan(x2, x3))
            more = fill_nan(fill_nan(x4, x5), fill_nan(x6, x7))
            mixed = valid_bits(fill_nan(some, more)) & used & ~finite
            if mixed or finite != active:
                break
            if not finite:
                i += LANES
                continue

        d0, d1, d2, d3 = x0 - x1, x2 - x3, x4 - x5, x6 - x7
        c0, c1, c2, c3 = tail0 - x0, x1 - x2, x3 - x4, x5 - x6
        d0, d1, d2, d3 = d0 * d0, d1 * d1, d2 * d2, d3 * d3
        pairs, cousins = (d0 + d1) + (d2 + d3), c0 * c0 + c1 * c1 + c2 * c2 + c3 * c3
        quiet = where_zero(pairs + cousins, quiet + splat(1.0))
        pair0, cousin0 = pair0 + pairs, cousin0 + cousins
        fourth0 = fourth0 + d0 * d0 + d1 * d1 + d2 * d2 + d3 * d3

        d0, d1, c0, c1 = y0 - y1, y2 - y3, tail1 - y0, y1 - y2
        d0, d1 = d0 * d0, d1 * d1
        pair1, cousin1 = pair1 + (d0 + d1), cousin1 + c0 * c0 + c1 * c1
        fourth1 = fourth1 + d0 * d0 + d1 * d1

        d0, c0 = (z0 - z1) * (z0 - z1), tail2 - z0
        pair2, cousin2, fourth2 = pair2 + d0, cousin2 + c0 * c0, fourth2 + d0 * d0
        tail0, tail1, tail2 = x7, y3, z1

        for level in range(3, n_levels):
            to = level * _LEVEL
            last = load(work, to + _TAIL)
            store(work, to + _TAIL, new)
            square = (last - new) * (last - new)
            if i - checked < 2 << level:  # A bin older than its lane's streak is NaN.
                store(work, to + _HEAD, fill_nan(load(work, to + _HEAD), new))
                square = fill_nan(square, splat(0.0))
            if not (start + i) >> level & 1:
                store(work, to + _COUSIN_2, load(work, to + _COUSIN_2) + square)
                break
            store(work, to + _PAIR_2, load(work, to + _PAIR_2) + square)
            store(work, to + _PAIR_4, load(work, to + _PAIR_4) + square * square)
            new = last + new
        i += LANES
    store(work, QUIET, quiet)
    _store_level(work, 0, tail0, pair0, fourth0, cousin0)
    _store_level(work, _LEVEL, tail1, pair1, fourth1, cousin1)
    _store_level(work, 2 * _LEVEL, tail2, pair2, fourth2, cousin2)
    return i, finite, mixed


@inlined
def _load_level(work: int, at: int) -> tuple[Any, Any, Any, Any]:
    return (
        load(work, at + _TAIL),
        load(work, at + _PAIR_2),
        load(work, at + _PAIR_4),
        load(work, at + _COUSIN_2),
    )


@inlined
def _store_level(
    work: int, at: int, tail: Any, pair_2: Any, pair_4: Any, cousin_2: Any
) -> None:
    store(work, at + _TAIL, tail)
    store(work, at + _PAIR_2, pair_2)
    store(work, at + _PAIR_4, pair_4)
    store(work, at + _COUSIN_2, cousin_2)


@subroutine
def end_streak(work: Floats, at: int, first: int, end: int, streak: Floats) -> None:
    """Write to `streak` the state of the lane at `work[at]`, over [first, end).

    The moments follow from the differences, top down: a level's bins are the children
    of the bins above, plus at most one unpaired bin at either end.
    """
    streak[0, st.FIRST], streak[0, st.END] = first, end
    parents, mean, squares = 0, 0.0, 0.0
    for level in range((streak.shape[1] - st.HEADER) // st.FIELDS - 1, -1, -1):
        lo, hi = -(-first >> level), end >> level
        if hi <= lo:
            continue
        source, to = at + level * _LEVEL, st.HEADER + level * st.FIELDS
        scale = 1.0 / (1 << level)
        head, tail = work[source + _HEAD] * scale, work[source + _TAIL] * scale
        streak[0, to + st.HEAD], streak[0, to + st.TAIL] = head, tail
        scale *= scale
        streak[0, to + st.PAIRS] = parents
        streak[0, to + st.PAIR_2] = work[source + _PAIR_2] * scale
        streak[0, to + st.PAIR_4] = work[source + _PAIR_4] * scale * scale
        streak[0, to + st.COUSINS] = hi - lo - 1 - parents
        streak[0, to + st.COUSIN_2] = work[source + _COUSIN_2] * scale
        streak[0, to + st.BINS], streak[0, to + st.MEAN] = 2 * parents, mean
        streak[0, to + st.SQUARES] = 2 * squares + 0.5 * streak[0, to + st.PAIR_2]
        if lo & 1:
            merging.add_bins(streak, 0, to, 1.0, head, 0.0)
        if hi & 1:
            merging.add_bins(streak, 0, to, 1.0, tail, 0.0)
        parents, mean, squares = (
            hi - lo,
            streak[0, to + st.MEAN],
            streak[0, to + st.SQUARES],
        )
