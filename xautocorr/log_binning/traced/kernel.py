"""The compiled pass that turns samples into states, for any layout in memory.

A *strip* is up to eight series that share the lanes. Where series lie side by side in
memory, a load fills the lanes as they are. Where steps do, eight loads are transposed,
and a lone series is cut into eight pieces to fill the lanes. Up to four series side by
side are cut into two. Samples that belong to no streak (at the ends, or next to a
missing one) are merged one by one.
"""

from typing import NamedTuple

import numpy as np

from xautocorr.compiling.compiled import (
    Floats,
    Integers,
    compiled,
    inlined,
    plain_int,
    subroutine,
)
from xautocorr.compiling.tracing import LANES, Pointer, after, row_of
from xautocorr.log_binning import layout as st
from xautocorr.log_binning.traced import absorbing
from xautocorr.log_binning.traced.lanes import HALF, KINDS, read_one
from xautocorr.log_binning.traced.streaks import (
    LEVEL,
    QUIET,
    Walk,
    begin_streak,
    end_streak,
    extend_streaks,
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
# Series this many samples from the start of a strip go in one panel with it.
_NEAR = 2 * LANES
# A lane adds up at most 2**this steps before they go to their coarse bin. A longer
# running sum would lose digits.
_LONGEST_TURN = 10


class _Coarse(NamedTuple):
    """Where the sums of the coarse bins go. Pieces share those of their series."""

    states: Pointer
    owners: Pointer
    """The row of `states` for each series or piece."""
    levels: Pointer
    """The level of the coarse bins in each row."""
    turn: int
    """A power of two, between whose multiples no series passes into another bin."""


class _Series(NamedTuple):
    """Sample i of series s is at the address `origins[s] + i * stride`."""

    n_series: int
    origins: Pointer
    starts: Pointer
    """The position of each series' sample 0 in its chain."""
    states: Pointer
    coarse: "_Coarse"
    kind: int
    itemsize: int
    stride: int
    width: int
    depth: int
    """The numbers and the levels in a state."""


class _Panel(NamedTuple):
    work: Pointer
    """That of the streaks of each strip."""
    streak: Pointer
    """Room for one state."""
    totals: Pointer
    """Room for the sum of each lane's latest samples."""
    rows: Pointer
    """The series in each lane of each strip."""
    since: Pointer
    """The sample at which each lane's streak began."""
    used: Pointer
    active: Pointer
    checked: Pointer
    """For each strip, as in `extend_streaks`."""


def accumulate(
    kind: int,
    stride: int,
    origins: Integers,
    start: int,
    length: int,
    coarse_levels: Integers,
    states: Floats,
) -> None:
    """Merge `length` samples of each series, from the position `start`, into its state.

    The samples lie as in `_Series`, and the origins ascend. All memory is set aside
    here, where that costs nothing to compile.
    """
    n_series, width = states.shape
    n_strips = 1 if stride == KINDS[kind].itemsize else min(_PANEL, n_series + LANES)
    work = np.zeros(n_strips * (LANES + length.bit_length() * LEVEL) + LANES)
    work = work[-work.ctypes.data // 8 % LANES :]  # Align vectors to cache lines.
    sizes = kind, KINDS[kind].itemsize, stride, width, st.n_levels(width)
    starts, owners = np.full(n_series, start), np.arange(n_series)
    places = np.stack([origins, starts, owners, coarse_levels], dtype=np.int64)
    turn = 1 << int(coarse_levels.min(initial=_LONGEST_TURN))
    counters = np.zeros((8, n_strips * LANES), np.int64)
    spare = np.zeros((LANES + 2, width))
    _accumulate(sizes, length, turn, places, states, work[None], spare, counters)


@compiled
def _accumulate(
    sizes: tuple[int, int, int, int, int],
    length: int,
    turn: int,
    places: Integers,
    states: Floats,
    work: Floats,
    spare: Floats,
    counters: Integers,
) -> None:
    _, itemsize, stride, width, depth = sizes
    n_series = len(states)
    origins, starts, own = row_of(places, 0), row_of(places, 1), row_of(states, 0)
    coarse = _Coarse(own, row_of(places, 2), row_of(places, 3), turn)
    whole = _Series(n_series, origins, starts, own, coarse, *sizes)
    pieces, streak = row_of(spare, 0), row_of(spare, LANES)
    panel = _Panel(
        row_of(work, 0),
        streak,
        row_of(spare, LANES + 1),
        row_of(counters, 0),
        row_of(counters, 1),
        row_of(counters, 2),
        row_of(counters, 3),
        row_of(counters, 4),
    )
    addresses, positions = row_of(counters, 5), row_of(counters, 6)
    owners = row_of(counters, 7)

    lo, hi = -starts[0] % LANES, length
    if stride != itemsize:
        # A load of adjacent series reaches past the last one, but not past the data.
        hi += (1 - LANES) * itemsize // stride
    if hi <= lo:
        lo = hi = length
    hi -= (hi - lo) % LANES

    row = zero = plain_int(0)
    for each in range(n_series if lo else 0):
        _add_samples(whole, each, zero, lo, streak)
    while row < n_series and hi > lo:
        at = lo
        n, n_pieces = _spare_lanes(whole, row)
        while n and hi - at >= n_pieces * _MIN_PIECE:
            # A power of two, so that the pieces complete their bins at the same time.
            size, n_cut = _MIN_PIECE, n * n_pieces
            while 2 * size * n_pieces <= hi - at and size < _MAX_PIECE:
                size *= 2
            for k in range(n_cut):
                addresses[k] = origins[row + k % n] + (at + k // n * size) * stride
                positions[k] = starts[row] + at + k // n * size
                owners[k] = row + k % n
            for k in range(n_cut * width):
                pieces[k] = 0.0
            shared = _Coarse(own, owners, coarse.levels, turn if turn < size else size)
            cut = _Series(n_cut, addresses, positions, pieces, shared, *sizes)
            gap = size * stride - HALF * itemsize if n_pieces == 2 else zero
            _sweep_panel(cut, panel, zero, zero, size, gap)
            for k in range(n_cut):
                state = row_of(states, row + k % n)
                absorbing.absorb(state, row_of(spare, k), depth)
            at += n_pieces * size
        row = _sweep_panel(whole, panel, row, at, hi, zero) if hi > at else row + n
    for each in range(n_series if hi < length else 0):
        _add_samples(whole, each, hi, length, streak)


@subroutine
def _spare_lanes(series: _Series, row: int) -> tuple[int, int]:
    """The series from `row` on that leave lanes idle, if any, and their pieces each."""
    itemsize, origins = series.itemsize, after(series.origins, row)
    if series.stride == itemsize:
        return plain_int(_pitch(origins, series.n_series - row) == 0), LANES
    n = 1
    while row + n < series.n_series and origins[n] <= origins[0] + _NEAR * itemsize:
        if n == HALF or origins[n] != origins[0] + n * itemsize:
            return 0, 1
        n += 1
    return n, 2


@subroutine
def _pitch(origins: Pointer, n_series: int) -> int:
    """The distance between eight series, or 0 if they are not evenly spaced."""
    if n_series < LANES:
        return 0
    pitch: int = origins[1] - origins[0]
    for lane in range(2, LANES):
        if origins[lane] != origins[0] + lane * pitch:
            return 0
    return pitch


@subroutine
def _sweep_panel(
    series: _Series, panel: _Panel, row: int, lo: int, hi: int, gap: int
) -> int:
    """Merge the groups [lo, hi) of the series from `row` on that lie close together.

    The upper half of the lanes lies `gap` bytes further on. Returns the first series
    that is left.
    """
    n_series, origins, starts, _, coarse, kind, itemsize, stride, _, _ = series
    work, _, totals, rows, _, used, active, checked = panel
    start, corner, transposed = starts[row], origins[row], stride == itemsize
    pitch = _pitch(after(origins, row), n_series - row) if transposed else stride
    spacing, capacity = (pitch, 1) if transposed else (itemsize, _PANEL)
    aligns = (not transposed) & (n_series >= _WIDE) & (stride % (LANES * itemsize) == 0)
    n_strips, base = 0, corner
    while (
        n_strips < capacity
        and row < n_series
        and origins[row] <= base + _NEAR * itemsize
    ):
        base = origins[row]
        used[n_strips], active[n_strips], checked[n_strips] = 0, 0, lo - 1
        for lane in range(
            LANES - aligns * (base // itemsize % LANES) if spacing else 1
        ):
            place = base + lane * spacing + gap * (lane >= HALF)
            if row < n_series and origins[row] == place:
                rows[n_strips * LANES + lane] = row
                used[n_strips] |= 1 << lane
                row += 1
        n_strips += 1

    n_levels = 1
    while hi - lo >> n_levels:
        n_levels += 1
    turn = _TURN if (n_strips > 1) & (coarse.turn > _TURN) else coarse.turn
    # A panel of whole rows is one piece of memory, and the next turn is prefetched in
    # that order. Otherwise each load prefetches along a long row, or down a short one.
    width = base + LANES * itemsize - corner
    whole = (not transposed) & (width >= stride)
    share = -(-stride // n_strips)
    ahead = _AHEAD if transposed | (width > 4 * _AHEAD) else _TURN * stride
    along, across = (share, share) if whole else (stride, pitch)
    walk = Walk(kind, transposed, stride, pitch, gap, along, across, start, n_levels)

    for edge in range(lo - (start + lo) % turn, hi, turn):
        top = edge if edge > lo else lo
        stop = edge + turn if edge + turn < hi else hi
        for strip in range(n_strips):
            base = origins[rows[strip * LANES]]
            lanes = after(work, strip * (LANES + n_levels * LEVEL))
            i, fetch = top, base + ahead
            if whole:
                fetch = corner + (top + _TURN) * stride + (strip * turn - top) * share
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
                    totals,
                )
                for lane in range(LANES):
                    if active[strip] >> lane & 1:
                        _add_coarse(
                            series, rows[strip * LANES + lane], top, totals[lane]
                        )
                    totals[lane] = 0.0
                if i == hi:
                    finite = mixed = 0
                elif i == stop:
                    break
                _switch_streaks(series, panel, strip, lanes, n_levels, i, finite, mixed)
                if i == hi:
                    break
                checked[strip] = i
    return row


@subroutine
def _switch_streaks(
    series: _Series,
    panel: _Panel,
    strip: int,
    lanes: Pointer,
    n_levels: int,
    i: int,
    finite: int,
    mixed: int,
) -> None:
    """Begin and end streaks: from sample i on, just the lanes `finite` are in one.

    The lanes `mixed` have samples in this group that no streak can take.
    """
    _, origins, starts, states, _, kind, _, stride, width, depth = series
    _, streak, _, rows, since, _, active, _ = panel
    for lane in range(LANES):
        slot, bit, own = strip * LANES + lane, 1 << lane, after(lanes, lane)
        row = rows[slot]
        if active[strip] & ~finite & bit:
            end_streak(
                own, n_levels, starts[row] + since[slot], starts[row] + i, streak
            )
            steady = i - 1 - LANES * plain_int(own[QUIET])
            if steady < since[slot]:
                steady = since[slot]
            while steady > since[slot] and (
                read_one(kind, origins[row] + (steady - 1) * stride)
                == streak[st.HEADER + st.TAIL]
            ):
                steady -= 1
            streak[st.STEADY] = starts[row] + steady
            absorbing.absorb(after(states, row * width), streak, depth)
        elif finite & ~active[strip] & bit:
            since[slot] = i
            for k in range(HALF):
                streak[k] = read_one(kind, origins[row] + (i + k) * stride)
            begin_streak(own, n_levels, streak)
        if mixed & bit:
            _add_samples(series, row, i, i + LANES, streak)
    active[strip] = finite


@subroutine
def _add_samples(series: _Series, row: int, lo: int, hi: int, single: Pointer) -> None:
    """Merge the samples [lo, hi) of a series, each as a state of its own."""
    _, origins, starts, states, _, kind, _, stride, width, depth = series
    level = after(single, st.HEADER)
    for field in range(st.FIELDS):
        level[field] = 0.0
    level[st.BINS] = 1.0
    for i in range(lo, hi):
        x = read_one(kind, origins[row] + i * stride)
        if x == x:
            single[st.FIRST] = single[st.STEADY] = starts[row] + i
            single[st.END] = starts[row] + i + 1
            level[st.MEAN] = level[st.HEAD] = level[st.TAIL] = x
            absorbing.absorb(after(states, row * width), single, depth)
            _add_coarse(series, row, i, x)


@inlined
def _add_coarse(series: _Series, row: int, i: int, total: float) -> None:
    """Add to the coarse bin that holds the sample i of a series."""
    states, owners, levels, _ = series.coarse
    owner = owners[row]
    slot = (series.starts[row] + i) >> levels[owner] & st.N_COARSE - 1
    states[owner * series.width + st.COARSE + slot] += total
