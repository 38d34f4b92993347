"""The compiled pass that turns samples into states, for any layout in memory.

A *strip* is up to eight series that share the lanes. Where series lie side by side in
memory, a load fills the lanes as they are. Where steps do, eight loads are transposed,
and a lone series is cut into eight pieces to fill the lanes. Up to four series side by
side are cut into two. Samples that belong to no streak (at the ends, or next to a
missing one) are merged one by one.
"""

from typing import NamedTuple

import numpy as np

from xautocorr.core.compiled import (
    Floats,
    Integers,
    compiled,
    inlined,
    plain_int,
    subroutine,
)
from xautocorr.core.states import layout as st
from xautocorr.core.states import merging
from xautocorr.core.states.lanes import HALF, LANES, read_one
from xautocorr.core.states.streaks import (
    QUIET,
    Walk,
    begin_streak,
    end_streak,
    extend_streaks,
    work_size,
)

# Strips that advance together (1024 series, aligned or not), and the steps that each
# takes in its turn. For float64 that is 512 KiB, which stays in the second-level cache.
_PANEL, _TURN = 129, 64
# Bytes to prefetch ahead along a long row of memory.
_AHEAD = 256
# From this many series on, it pays to spend a strip on aligning the others in memory.
_WIDE = 128
# For pieces shorter than this, ending eight streaks costs more than seven idle lanes.
_MIN_PIECE = 128
# Pieces that lie much further apart compete for the same places in the caches.
_MAX_PIECE = 2**18


class Samples(NamedTuple):
    """Sample i of series s is at the address `origins[s] + i * stride`."""

    kind: int
    itemsize: int
    stride: int
    origins: Integers
    starts: Integers
    """The position of each series' sample 0 in its chain."""


class _Panel(NamedTuple):
    work: Floats
    n_levels: int
    rows: Integers
    """The series in each lane of each strip."""
    since: Integers
    """The sample at which each lane's streak began."""
    active: Integers
    """For each strip, a bit for each lane that is in a streak."""
    group: Floats
    streak: Floats


@compiled
def accumulate(samples: Samples, length: int, states: Floats) -> None:
    """Merge `length` samples of each series into its state.

    All series start at the same position, and their origins ascend.
    """
    kind, itemsize, stride, origins, starts = samples
    n_series = len(origins)
    single = np.zeros((1, st.HEADER + st.FIELDS))
    lo = min(-starts[0] % LANES, length)
    hi = length
    if stride != itemsize:
        # A load of adjacent series reaches past the last one, but not past the data.
        hi = max(lo, hi + (1 - LANES) * itemsize // stride)
    hi -= (hi - lo) % LANES

    zero = plain_int(0)
    for row in range(n_series if lo else 0):
        _add_samples(samples, row, zero, lo, states, single)
    row = zero
    while row < n_series and hi > lo:
        at = lo
        n, n_pieces = _spare_lanes(samples, row)
        while n and hi - at >= n_pieces * _MIN_PIECE:
            # A power of two, so that the pieces complete their bins at the same time.
            size = _MIN_PIECE
            while 2 * size * n_pieces <= hi - at and size < _MAX_PIECE:
                size *= 2
            places = np.empty(n * n_pieces, np.int64)
            positions = np.empty(n * n_pieces, np.int64)
            for k in range(n * n_pieces):
                places[k] = origins[row + k % n] + (at + k // n * size) * stride
                positions[k] = starts[row] + at + k // n * size
            pieces = np.zeros((n * n_pieces, states.shape[1]))
            cut = Samples(kind, itemsize, stride, places, positions)
            gap = size * stride - HALF * itemsize if n_pieces == 2 else zero
            _sweep_panel(cut, zero, zero, size, gap, pieces)
            for k in range(n * n_pieces):
                merging.absorb(states, row + k % n, pieces, k)
            at += n_pieces * size
        row = _sweep_panel(samples, row, at, hi, zero, states) if hi > at else row + n
    for row in range(n_series if hi < length else 0):
        _add_samples(samples, row, hi, length, states, single)


@subroutine
def _spare_lanes(samples: Samples, row: int) -> tuple[int, int]:
    """The series from `row` on that leave lanes idle, if any, and their pieces each."""
    _, itemsize, stride, origins, _ = samples
    if stride == itemsize:
        return int(_pitch(origins, row) == 0), LANES
    n = 1
    while row + n < len(origins) and _is_near(origins[row + n], origins[row], itemsize):
        if n == HALF or origins[row + n] != origins[row] + n * itemsize:
            return 0, 1
        n += 1
    return n, 2


@inlined
def _is_near(origin: int, base: int, itemsize: int) -> bool:
    """Whether a series goes in one panel with the strip that starts at `base`."""
    return origin <= base + 2 * LANES * itemsize


@subroutine
def _pitch(origins: Integers, row: int) -> int:
    """The distance between eight series, or 0 if they are not evenly spaced."""
    if row + LANES > len(origins):
        return 0
    pitch = int(origins[row + 1] - origins[row])
    for lane in range(2, LANES):
        if origins[row + lane] != origins[row] + lane * pitch:
            return 0
    return pitch


@subroutine
def _sweep_panel(
    samples: Samples, row: int, lo: int, hi: int, gap: int, states: Floats
) -> int:
    """Merge the groups [lo, hi) of the series from `row` on that lie close together.

    The upper half of the lanes lies `gap` bytes further on. Returns the first series
    that is left.
    """
    kind, itemsize, stride, origins, starts = samples
    start = starts[row]
    transposed = stride == itemsize
    pitch = _pitch(origins, row) if transposed else stride
    spacing = pitch if transposed else itemsize
    capacity = 1 if transposed else min(_PANEL, len(origins) - row)
    rows = np.empty(capacity * LANES, np.int64)
    since = np.empty(capacity * LANES, np.int64)
    used, active = np.empty(capacity, np.int64), np.empty(capacity, np.int64)
    checked = np.empty(capacity, np.int64)
    n_strips = base = 0
    while n_strips < capacity and row < len(origins):
        if n_strips and not _is_near(origins[row], base, itemsize):
            break
        base = origins[row]
        used[n_strips], active[n_strips], checked[n_strips] = 0, 0, lo - 1
        n_lanes = LANES if spacing else 1
        if capacity > 1 and len(origins) >= _WIDE and stride % (LANES * itemsize) == 0:
            n_lanes -= base // itemsize % LANES
        for lane in range(n_lanes):
            place = base + lane * spacing + gap * (lane >= HALF)
            if row < len(origins) and origins[row] == place:
                rows[n_strips * LANES + lane] = row
                used[n_strips] |= 1 << lane
                row += 1
        n_strips += 1

    n_levels = 1
    while hi - lo >> n_levels:
        n_levels += 1
    space = work_size(n_levels)
    work = np.zeros(n_strips * space + LANES)
    work = work[-work.ctypes.data // 8 % LANES :]  # Align vectors to cache lines.
    streak = np.zeros((1, st.HEADER + n_levels * st.FIELDS))
    panel = _Panel(work, n_levels, rows, since, active, np.zeros(LANES), streak)
    depth = _TURN if n_strips > 1 else hi - lo
    # A panel of whole rows is one piece of memory, and the next turn is prefetched in
    # that order. Otherwise each load prefetches along a long row, or down a short one.
    corner = origins[rows[0]]
    width = base + LANES * itemsize - corner
    whole = not transposed and width >= stride
    share = -(-stride // n_strips)
    ahead = _AHEAD if transposed or width > 4 * _AHEAD else _TURN * stride
    fetches = (share, share) if whole else (stride, pitch)
    walk = Walk(
        kind, transposed, stride, pitch, gap, fetches[0], fetches[1], start, n_levels
    )

    address = plain_int(work.ctypes.data)
    for top in range(lo, hi, depth):
        stop = min(top + depth, hi)
        for strip in range(n_strips):
            base, lanes = origins[rows[strip * LANES]], address + 8 * strip * space
            i, fetch = top, base + ahead
            if whole:
                fetch = corner + (top + _TURN) * stride + (strip * depth - top) * share
            while True:
                i, finite, mixed = extend_streaks(
                    walk,
                    base,
                    fetch,
                    i,
                    stop,
                    checked[strip],
                    used[strip],
                    active[strip],
                    lanes,
                )
                if i == stop:
                    break
                _switch_streaks(samples, panel, strip, i, finite, mixed, states)
                checked[strip] = i
    none = plain_int(0)
    for strip in range(n_strips):
        _switch_streaks(samples, panel, strip, hi, none, none, states)
    return row


@subroutine
def _switch_streaks(
    samples: Samples,
    panel: _Panel,
    strip: int,
    i: int,
    finite: int,
    mixed: int,
    states: Floats,
) -> None:
    """Begin and end streaks: from sample i on, just the lanes `finite` are in one.

    The lanes `mixed` have samples in this group that no streak can take.
    """
    kind, _, stride, origins, starts = samples
    work, n_levels, rows, since, active, group, streak = panel
    for lane in range(LANES):
        slot, bit = strip * LANES + lane, 1 << lane
        row, at = rows[slot], strip * work_size(n_levels) + lane
        if active[strip] & ~finite & bit:
            end_streak(work, at, starts[row] + since[slot], starts[row] + i, streak)
            last = streak[0, st.HEADER + st.TAIL]
            steady = max(i - 1 - LANES * int(work[at + QUIET]), since[slot])
            while steady > since[slot] and (
                read_one(kind, origins[row] + (steady - 1) * stride) == last
            ):
                steady -= 1
            streak[0, st.STEADY] = starts[row] + steady
            merging.absorb(states, row, streak, plain_int(0))
        elif finite & ~active[strip] & bit:
            since[slot] = i
            for k in range(LANES):
                group[k] = read_one(kind, origins[row] + (i + k) * stride)
            begin_streak(work, at, n_levels, group)
        if mixed & bit:
            _add_samples(samples, row, i, i + LANES, states, streak)
    active[strip] = finite


@subroutine
def _add_samples(
    samples: Samples, row: int, lo: int, hi: int, states: Floats, single: Floats
) -> None:
    """Merge the samples [lo, hi) of a series, each as a state of its own."""
    level = st.HEADER
    for field in range(st.FIELDS):
        single[0, level + field] = 0.0
    single[0, level + st.BINS] = 1.0
    for i in range(lo, hi):
        at = samples.origins[row] + i * samples.stride
        x = read_one(samples.kind, at)
        if not np.isnan(x):
            single[0, st.FIRST] = single[0, st.STEADY] = samples.starts[row] + i
            single[0, st.END] = samples.starts[row] + i + 1
            single[0, level + st.MEAN] = x
            single[0, level + st.HEAD] = single[0, level + st.TAIL] = x
            merging.absorb(states, row, single, plain_int(0))
