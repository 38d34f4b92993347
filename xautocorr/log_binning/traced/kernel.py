"""This compiled pass turns samples into states, for any layout in memory.

A *strip* is up to four series that share the lanes of a vector, and a *panel* is
several strips that advance together. If series lie side by side in memory, a load fills
the lanes directly. If steps do, the loads are transposed, and a lone series is cut into
four *pieces* to fill the lanes. Runs of finite samples are binned as `streaks`. Samples
that belong to no streak (at the ends, or next to a missing sample) are merged one by
one.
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
from xautocorr.compiling.tracing import Pointer, after, row_of
from xautocorr.log_binning import layout as st
from xautocorr.log_binning.traced import absorbing
from xautocorr.log_binning.traced.lanes import GROUP, KINDS, LANES, read_one
from xautocorr.log_binning.traced.streaks import (
    ACTIVE,
    BASE,
    CHECKED,
    FETCH,
    HEADER,
    LEVEL,
    QUIET,
    ROWS,
    SINCE,
    STRIP,
    TOTAL,
    USED,
    Walk,
    begin_streak,
    end_streak,
    extend_streaks,
    strip_of,
)

# A panel has at most this many strips, which hold 1024 series, aligned or not. Their
# lowest levels then stay in the second-level cache.
_PANEL = 257
# These say how far to prefetch: in bytes along a series; in steps, but at least in
# bytes, through whole rows; and in strips through a panel that is only part of its
# rows.
_AHEAD, _STEPS_AHEAD, _MIN_AHEAD, _STRIPS_AHEAD = 256, 16, 2048, 16
# A cache line holds this many float64.
_LINE = 8
# From this many series on, it pays to spend a strip on aligning the others in memory.
_WIDE = 128
# For pieces shorter than this, ending four streaks costs more than three idle lanes.
_MIN_PIECE = 128
# Pieces that lie much further apart compete for the same places in the caches.
_MAX_PIECE = 2**18
# A series within this many samples of the start of a strip joins that strip's panel.
_NEAR = 16
# A lane adds up at most 2**_LONGEST_TURN steps before they go to their coarse bin. A
# longer running sum would lose digits.
_LONGEST_TURN = 10
_N_KINDS = len(KINDS)


class _Coarse(NamedTuple):
    """This says where the coarse sums go. Pieces add to the bins of their series."""

    states: Pointer
    owners: Pointer
    """This gives the row of `states` for each series or piece."""
    levels: Pointer
    """This gives the level of the coarse bins in each row."""
    turn: int
    """This is a power of two. Series enter a new coarse bin only at its multiples."""


class _Series(NamedTuple):
    """Sample i of series s is at the address `origins[s] + i * stride`."""

    n_series: int
    origins: Pointer
    starts: Pointer
    """This gives the position of each series' sample 0 in its chain."""
    states: Pointer
    coarse: "_Coarse"
    kind: int
    itemsize: int
    stride: int
    width: int
    depth: int
    """A state has `width` numbers and `depth` levels."""


class _Panel(NamedTuple):
    strips: Pointer
    work: Pointer
    """`strips` holds the integers of each strip and `work` its work space, as `streaks`
    lays them out."""
    streak: Pointer
    """This is scratch space for one state."""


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

    The samples lie as in `_Series`, and the origins ascend. All memory is allocated
    here in Python, so that no allocation needs to be compiled.
    """
    n_series, width = states.shape
    n_strips = 1 if stride == KINDS[kind].itemsize else min(_PANEL, n_series + LANES)
    work = np.zeros(n_strips * (HEADER + length.bit_length() * LEVEL) + _LINE)
    work = work[-work.ctypes.data // 8 % _LINE :]  # Align levels to cache lines.
    sizes = kind, KINDS[kind].itemsize, stride, width, st.n_levels(width)
    starts, owners = np.full(n_series, start), np.arange(n_series)
    places = np.stack([origins, starts, owners, coarse_levels], dtype=np.int64)
    turn = 1 << int(coarse_levels.min(initial=_LONGEST_TURN))
    counters = np.zeros((3 + n_strips, STRIP), np.int64)
    spare = np.zeros((LANES + 1, width))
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
    origins, starts, rows = row_of(places, 0), row_of(places, 1), row_of(states, 0)
    coarse = _Coarse(rows, row_of(places, 2), row_of(places, 3), turn)
    whole = _Series(n_series, origins, starts, rows, coarse, *sizes)
    pieces, streak = row_of(spare, 0), row_of(spare, LANES)
    addresses, positions = row_of(counters, 0), row_of(counters, 1)
    owners = row_of(counters, 2)
    panel = _Panel(row_of(counters, 3), row_of(work, 0), streak)

    lo, hi = -starts[0] % GROUP, length
    if stride != itemsize:
        # A load of adjacent series reaches past the last one, but not past the data.
        hi += (1 - LANES) * itemsize // stride
    if hi <= lo:
        lo = hi = length
    hi -= (hi - lo) % GROUP

    row = zero = plain_int(0)
    for series in range(n_series if lo else 0):
        _add_samples(whole, series, zero, lo, streak)
    while row < n_series and hi > lo:
        at = lo
        is_alone = stride == itemsize and not _pitch(whole, row)
        while is_alone and hi - at >= LANES * _MIN_PIECE:
            # The size is a power of two, so that the pieces complete their bins at the
            # same time.
            size = _MIN_PIECE
            while 2 * size * LANES <= hi - at and size < _MAX_PIECE:
                size *= 2
            for k in range(LANES):
                addresses[k] = origins[row] + (at + k * size) * stride
                positions[k], owners[k] = starts[row] + at + k * size, row
            for k in range(LANES * width):
                pieces[k] = 0.0
            shared = _Coarse(rows, owners, coarse.levels, turn if turn < size else size)
            cut = _Series(LANES, addresses, positions, pieces, shared, *sizes)
            _sweep_panel(cut, panel, zero, zero, size)
            for k in range(LANES):
                absorbing.absorb(row_of(states, row), row_of(spare, k), depth)
            at += LANES * size
        row = _sweep_panel(whole, panel, row, at, hi) if hi > at else row + 1
    for series in range(n_series if hi < length else 0):
        _add_samples(whole, series, hi, length, streak)


@subroutine
def _pitch(series: _Series, row: int) -> int:
    """Return the spacing of the next four series, or 0 if they are unevenly spaced."""
    if series.n_series - row < LANES:
        return 0
    origins = after(series.origins, row)
    pitch: int = origins[1] - origins[0]
    for lane in range(2, LANES):
        if origins[lane] != origins[0] + lane * pitch:
            return 0
    return pitch


@subroutine
def _sweep_panel(series: _Series, panel: _Panel, row: int, lo: int, hi: int) -> int:
    """Merge the groups [lo, hi) of the series from `row` on that lie close together.

    Return the row of the first series that remains to be merged.
    """
    n_series, origins, starts, _, coarse, kind, itemsize, stride, _, _ = series
    strips, work, _ = panel
    start, corner, transposed = starts[row], origins[row], stride == itemsize
    pitch, capacity = (_pitch(series, row), 1) if transposed else (itemsize, _PANEL)
    aligns = (not transposed) & (n_series >= _WIDE) & (stride % (LANES * itemsize) == 0)
    n_strips, base = 0, corner
    while (
        n_strips < capacity
        and row < n_series
        and origins[row] <= base + _NEAR * itemsize
    ):
        strip, base = after(strips, n_strips * STRIP), origins[row]
        strip[BASE], strip[USED], strip[ACTIVE], strip[CHECKED] = base, 0, 0, lo - 1
        for lane in range(LANES - aligns * (base // itemsize % LANES) if pitch else 1):
            if row < n_series and origins[row] == base + lane * pitch:
                strip[ROWS + lane] = row
                strip[USED] |= 1 << lane
                row += 1
        n_strips += 1

    n_levels, zero = 1, plain_int(0)
    while hi - lo >> n_levels:
        n_levels += 1
    fetch_pitch = _plan_prefetch(series, strips, n_strips, pitch)
    reading = kind + transposed * _N_KINDS
    walk = Walk(reading, stride, pitch, fetch_pitch, start, n_levels, n_strips)

    for edge in range(lo - (start + lo) % coarse.turn, hi, coarse.turn):
        top = edge if edge > lo else lo
        stop = edge + coarse.turn if edge + coarse.turn < hi else hi
        i, k = top, zero
        while True:
            i, k, finite, mixed = extend_streaks(walk, strips, work, i, k, stop)
            if i == stop:
                break
            _empty_totals(series, panel, k, n_levels, top)
            _switch_streaks(series, panel, k, n_levels, i, finite, mixed)
        for k in range(n_strips):
            _empty_totals(series, panel, k, n_levels, top)
    for k in range(n_strips):
        _switch_streaks(series, panel, k, n_levels, hi, zero, zero)
    return row


@subroutine
def _plan_prefetch(series: _Series, strips: Pointer, n_strips: int, pitch: int) -> int:
    """Set where each strip prefetches, and return the distance between its lines."""
    itemsize, stride = series.itemsize, series.stride
    corner = strips[BASE]
    width = strips[(n_strips - 1) * STRIP + BASE] + LANES * itemsize - corner
    if stride == itemsize:
        strips[FETCH] = corner + _AHEAD
        return pitch
    if width >= stride:
        # Whole rows are one piece of memory, which is prefetched in its own order.
        share = -(-GROUP * stride // (LANES * n_strips))
        ahead = max(_STEPS_AHEAD * stride, _MIN_AHEAD)
        for k in range(n_strips):
            strips[k * STRIP + FETCH] = corner + ahead + k * LANES * share
        return share
    # Neighbouring strips share their cache lines, so one prefetches the even steps and
    # the other the odd steps.
    for k in range(n_strips):
        n_groups, later = divmod(k + _STRIPS_AHEAD, n_strips)
        n_steps = n_groups * GROUP + k % 2
        strips[k * STRIP + FETCH] = strips[later * STRIP + BASE] + n_steps * stride
    return 2 * stride


@inlined
def _empty_totals(
    series: _Series, panel: _Panel, k: int, n_levels: int, i: int
) -> None:
    """Move the sums of strip k's latest samples to the coarse bins of the sample i."""
    strip, space = strip_of(panel.strips, panel.work, k, n_levels)
    for lane in range(LANES):
        if strip[ACTIVE] >> lane & 1:
            _add_coarse(series, strip[ROWS + lane], i, space[TOTAL + lane])
        space[TOTAL + lane] = 0.0


@subroutine
def _switch_streaks(
    series: _Series,
    panel: _Panel,
    k: int,
    n_levels: int,
    i: int,
    finite: int,
    mixed: int,
) -> None:
    """Begin and end streaks in strip k, at sample i.

    From there on, only the `finite` lanes are in a streak. The `mixed` lanes have
    samples in this group that no streak can take. Both arguments are bit masks.
    """
    _, origins, starts, states, _, kind, _, stride, width, depth = series
    strip, space = strip_of(panel.strips, panel.work, k, n_levels)
    streak = panel.streak
    for lane in range(LANES):
        bit, in_lane = 1 << lane, after(space, lane)
        row, since = strip[ROWS + lane], strip[SINCE + lane]
        if strip[ACTIVE] & ~finite & bit:
            end_streak(in_lane, n_levels, starts[row] + since, starts[row] + i, streak)
            steady = i - 1 - GROUP * plain_int(in_lane[QUIET])
            if steady < since:
                steady = since
            while steady > since and (
                read_one(kind, origins[row] + (steady - 1) * stride)
                == streak[st.HEADER + st.TAIL]
            ):
                steady -= 1
            streak[st.STEADY] = starts[row] + steady
            absorbing.absorb(after(states, row * width), streak, depth)
        elif finite & ~strip[ACTIVE] & bit:
            strip[SINCE + lane] = i
            for step in range(GROUP // 2):
                streak[step] = read_one(kind, origins[row] + (i + step) * stride)
            begin_streak(in_lane, n_levels, streak)
        if mixed & bit:
            _add_samples(series, row, i, i + GROUP, streak)
    strip[ACTIVE], strip[CHECKED] = finite, i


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
    """Add `total` to the coarse bin that holds the sample i of a series."""
    states, owners, levels, _ = series.coarse
    owner = owners[row]
    slot = (series.starts[row] + i) >> levels[owner] & st.N_COARSE - 1
    states[owner * series.width + st.COARSE + slot] += total
