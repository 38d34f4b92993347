"""This compiled pass turns samples into states, for any layout in memory.

`streaks` does the binning, and defines lanes, groups and streaks. A *strip* is up to
four series that share the lanes of a vector, and a *panel* is several strips that
advance through the steps together.

If the series lie side by side in memory, a load fills the lanes directly. If instead
the steps of each series are adjacent, the loads are *transposed*, which needs four
series that are evenly spaced in memory. A series that is not one of such four is cut
into four *pieces*, one for each lane. Samples that belong to no streak (at the ends, or
next to a missing sample) are merged one by one.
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
from xautocorr.compiling.tracing import Pointer, offset_by, row_of
from xautocorr.log_binning import layout as st
from xautocorr.log_binning.traced import absorbing
from xautocorr.log_binning.traced.lanes import GROUP, KINDS, LANES, read_one
from xautocorr.log_binning.traced.streaks import (
    ACTIVE_MASK,
    BASE,
    COARSE_SUM,
    FETCH,
    HEADER,
    LAST_SWITCH,
    LEVEL_SIZE,
    N_STEADY_GROUPS,
    ROWS,
    STREAK_START,
    STRIP_SIZE,
    USED_MASK,
    Walk,
    begin_streak,
    end_streak,
    extend_streaks,
    strip_of,
)

# A panel has at most this many strips: 256 for 1024 series, and one more in case the
# first strip is shortened for alignment. Their lowest levels then stay in the
# second-level cache.
_MAX_STRIPS = 257
# If the steps of a series are adjacent in memory, prefetch this many bytes ahead.
_PREFETCH_BYTES = 256
# If the series are adjacent and the panel holds all of them, prefetch this many steps
# ahead, but at least this many bytes.
_PREFETCH_STEPS, _MIN_PREFETCH_BYTES = 16, 2048
# If the panel holds only some of the series, prefetch for the strip that will be read
# this many strips later.
_PREFETCH_STRIPS = 16
# A cache line holds this many float64.
_FLOATS_PER_LINE = 8
# With at least this many series, the first strip is shortened so that the loads of the
# others are aligned in memory. With fewer, the extra strip costs more than it saves.
_MIN_SERIES_TO_ALIGN = 128
# A piece has at least this many steps. For shorter pieces, ending and merging four
# streaks costs more than leaving three lanes idle.
_MIN_PIECE_STEPS = 128
# A piece has at most this many steps. The four pieces are read together, and if they
# lie much further apart, they evict each other from the caches.
_MAX_PIECE_STEPS = 2**18
# A series joins the panel if its address is at most this many samples beyond that of
# the previous strip. Otherwise it starts a new panel.
_MAX_STRIP_DISTANCE = 16
# A lane's running sum is *flushed*, that is, added to its coarse bin and reset, at
# least every 2**_MAX_FLUSH_LEVEL steps. A longer running sum would lose digits.
_MAX_FLUSH_LEVEL = 10
_N_KINDS = len(KINDS)


class _CoarseTargets(NamedTuple):
    """This says where coarse sums go. A piece adds to the bins of its whole series."""

    states: Pointer
    owners: Pointer
    """This gives the row of `states` for each series or piece."""
    levels: Pointer
    """This gives the level of the coarse bins in each row."""
    flush_steps: int
    """Running sums are flushed at the multiples of this power of two. No coarse bin is
    shorter, so no running sum spans two of them."""


class _Series(NamedTuple):
    """Sample i of series s is at the address `origins[s] + i * stride`."""

    n_series: int
    origins: Pointer
    starts: Pointer
    """This gives the position of each series' sample 0 in its chain."""
    states: Pointer
    coarse: "_CoarseTargets"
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

    Sample i of series s has the type `KINDS[kind]` and the address `origins[s] + i *
    stride`. The origins must ascend. All memory is allocated here in Python, so that no
    allocation needs to be compiled.
    """
    n_series, width = states.shape
    n_strips = (
        1 if stride == KINDS[kind].itemsize else min(_MAX_STRIPS, n_series + LANES)
    )
    work = np.zeros(
        n_strips * (HEADER + length.bit_length() * LEVEL_SIZE) + _FLOATS_PER_LINE
    )
    # Skip a few floats, so that the levels are aligned to cache lines.
    work = work[-work.ctypes.data // 8 % _FLOATS_PER_LINE :]
    sizes = kind, KINDS[kind].itemsize, stride, width, st.n_levels(width)
    starts, owners = np.full(n_series, start), np.arange(n_series)
    series_table = np.stack([origins, starts, owners, coarse_levels], dtype=np.int64)
    flush_steps = 1 << int(coarse_levels.min(initial=_MAX_FLUSH_LEVEL))
    integer_scratch = np.zeros((3 + n_strips, STRIP_SIZE), np.int64)
    scratch = np.zeros((LANES + 1, width))
    _accumulate(
        sizes,
        length,
        flush_steps,
        series_table,
        states,
        work[None],
        scratch,
        integer_scratch,
    )


@compiled
def _accumulate(
    sizes: tuple[int, int, int, int, int],
    length: int,
    flush_steps: int,
    series_table: Integers,
    states: Floats,
    work: Floats,
    scratch: Floats,
    integer_scratch: Integers,
) -> None:
    _, itemsize, stride, width, depth = sizes
    n_series = len(states)
    origins, starts, rows = (
        row_of(series_table, 0),
        row_of(series_table, 1),
        row_of(states, 0),
    )
    coarse = _CoarseTargets(
        rows, row_of(series_table, 2), row_of(series_table, 3), flush_steps
    )
    all_series = _Series(n_series, origins, starts, rows, coarse, *sizes)
    pieces, streak = row_of(scratch, 0), row_of(scratch, LANES)
    addresses, positions = row_of(integer_scratch, 0), row_of(integer_scratch, 1)
    owners = row_of(integer_scratch, 2)
    panel = _Panel(row_of(integer_scratch, 3), row_of(work, 0), streak)

    # The samples [lo, hi) are whole groups. Those outside are merged one by one.
    lo, hi = -starts[0] % GROUP, length
    if stride != itemsize:
        # A load takes four adjacent values even if the strip has fewer series. Leave
        # out enough final steps that it cannot read beyond the end of the array.
        hi += (1 - LANES) * itemsize // stride
    if hi <= lo:
        lo = hi = length
    hi -= (hi - lo) % GROUP

    row = zero = plain_int(0)
    for series in range(n_series if lo else 0):
        _add_samples(all_series, series, zero, lo, streak)
    while row < n_series and hi > lo:
        next_step = lo
        is_alone = stride == itemsize and not _pitch(all_series, row)
        while is_alone and hi - next_step >= LANES * _MIN_PIECE_STEPS:
            # The size is a power of two, so that the pieces complete their bins at the
            # same time.
            size = _MIN_PIECE_STEPS
            while 2 * size * LANES <= hi - next_step and size < _MAX_PIECE_STEPS:
                size *= 2
            for k in range(LANES):
                addresses[k] = origins[row] + (next_step + k * size) * stride
                positions[k], owners[k] = starts[row] + next_step + k * size, row
            for k in range(LANES * width):
                pieces[k] = 0.0
            piece_targets = _CoarseTargets(
                rows, owners, coarse.levels, flush_steps if flush_steps < size else size
            )
            piece_series = _Series(
                LANES, addresses, positions, pieces, piece_targets, *sizes
            )
            _sweep_panel(piece_series, panel, zero, zero, size)
            for k in range(LANES):
                absorbing.absorb(row_of(states, row), row_of(scratch, k), depth)
            next_step += LANES * size
        row = (
            _sweep_panel(all_series, panel, row, next_step, hi)
            if hi > next_step
            else row + 1
        )
    for series in range(n_series if hi < length else 0):
        _add_samples(all_series, series, hi, length, streak)


@subroutine
def _pitch(series: _Series, row: int) -> int:
    """Return the bytes between the four series from `row` on, or 0 if not constant.

    The result is also 0 if fewer than four series remain.
    """
    if series.n_series - row < LANES:
        return 0
    origins = offset_by(series.origins, row)
    pitch: int = origins[1] - origins[0]
    for lane in range(2, LANES):
        if origins[lane] != origins[0] + lane * pitch:
            return 0
    return pitch


@subroutine
def _sweep_panel(series: _Series, panel: _Panel, row: int, lo: int, hi: int) -> int:
    """Form a panel of the series from index `row` on, and merge its samples [lo, hi).

    Return the index of the first series that the panel did not take.
    """
    n_series, origins, starts, _, coarse, kind, itemsize, stride, _, _ = series
    strips, work, _ = panel
    start, panel_address, is_transposed = starts[row], origins[row], stride == itemsize
    pitch, max_strips = (
        (_pitch(series, row), 1) if is_transposed else (itemsize, _MAX_STRIPS)
    )
    is_aligning = (
        (not is_transposed)
        & (n_series >= _MIN_SERIES_TO_ALIGN)
        & (stride % (LANES * itemsize) == 0)
    )
    n_strips, base = 0, panel_address
    while (
        n_strips < max_strips
        and row < n_series
        and origins[row] <= base + _MAX_STRIP_DISTANCE * itemsize
    ):
        strip, base = offset_by(strips, n_strips * STRIP_SIZE), origins[row]
        strip[BASE], strip[USED_MASK], strip[ACTIVE_MASK], strip[LAST_SWITCH] = (
            base,
            0,
            0,
            lo - 1,
        )
        for lane in range(
            LANES - is_aligning * (base // itemsize % LANES) if pitch else 1
        ):
            if row < n_series and origins[row] == base + lane * pitch:
                strip[ROWS + lane] = row
                strip[USED_MASK] |= 1 << lane
                row += 1
        n_strips += 1

    n_levels, zero = 1, plain_int(0)
    while hi - lo >> n_levels:
        n_levels += 1
    fetch_pitch = _plan_prefetch(series, strips, n_strips, pitch)
    read_mode = kind + is_transposed * _N_KINDS
    walk = Walk(read_mode, stride, pitch, fetch_pitch, start, n_levels, n_strips)

    for edge in range(lo - (start + lo) % coarse.flush_steps, hi, coarse.flush_steps):
        first_step = edge if edge > lo else lo
        stop = edge + coarse.flush_steps if edge + coarse.flush_steps < hi else hi
        i, k = first_step, zero
        while True:
            i, k, finite_mask, mixed_mask = extend_streaks(
                walk, strips, work, i, k, stop
            )
            if i == stop:
                break
            _flush_coarse_sums(series, panel, k, n_levels, first_step)
            _switch_streaks(series, panel, k, n_levels, i, finite_mask, mixed_mask)
        for k in range(n_strips):
            _flush_coarse_sums(series, panel, k, n_levels, first_step)
    for k in range(n_strips):
        _switch_streaks(series, panel, k, n_levels, hi, zero, zero)
    return row


@subroutine
def _plan_prefetch(series: _Series, strips: Pointer, n_strips: int, pitch: int) -> int:
    """Set each strip's prefetch address, and return `Walk.fetch_pitch`."""
    itemsize, stride = series.itemsize, series.stride
    panel_address = strips[BASE]
    panel_bytes = (
        strips[(n_strips - 1) * STRIP_SIZE + BASE] + LANES * itemsize - panel_address
    )
    if stride == itemsize:
        strips[FETCH] = panel_address + _PREFETCH_BYTES
        return pitch
    if panel_bytes >= stride:
        # The panel holds all series, so its samples are one stretch of memory. The
        # strips divide that among them, and prefetch it in the order of its addresses.
        fetch_pitch = -(-GROUP * stride // (LANES * n_strips))
        lead_bytes = max(_PREFETCH_STEPS * stride, _MIN_PREFETCH_BYTES)
        for k in range(n_strips):
            strips[k * STRIP_SIZE + FETCH] = (
                panel_address + lead_bytes + k * LANES * fetch_pitch
            )
        return fetch_pitch
    # Neighbouring strips share their cache lines, so one prefetches the even steps and
    # the other the odd steps.
    for k in range(n_strips):
        n_groups, target_strip = divmod(k + _PREFETCH_STRIPS, n_strips)
        n_steps = n_groups * GROUP + k % 2
        strips[k * STRIP_SIZE + FETCH] = (
            strips[target_strip * STRIP_SIZE + BASE] + n_steps * stride
        )
    return 2 * stride


@inlined
def _flush_coarse_sums(
    series: _Series, panel: _Panel, k: int, n_levels: int, i: int
) -> None:
    """Add the running sums of strip k to the coarse bins that hold sample i."""
    strip, space = strip_of(panel.strips, panel.work, k, n_levels)
    for lane in range(LANES):
        if strip[ACTIVE_MASK] >> lane & 1:
            _add_coarse(series, strip[ROWS + lane], i, space[COARSE_SUM + lane])
        space[COARSE_SUM + lane] = 0.0


@subroutine
def _switch_streaks(
    series: _Series,
    panel: _Panel,
    k: int,
    n_levels: int,
    i: int,
    finite_mask: int,
    mixed_mask: int,
) -> None:
    """Begin and end streaks in strip k, at the group that starts with sample i.

    From there on, exactly the lanes in `finite_mask` are in a streak. For the lanes in
    `mixed_mask`, the group has valid samples that no streak can take, which are merged
    one by one.
    """
    _, origins, starts, states, _, kind, _, stride, width, depth = series
    strip, space = strip_of(panel.strips, panel.work, k, n_levels)
    streak = panel.streak
    for lane in range(LANES):
        bit, lane_space = 1 << lane, offset_by(space, lane)
        row, streak_start = strip[ROWS + lane], strip[STREAK_START + lane]
        if strip[ACTIVE_MASK] & ~finite_mask & bit:
            end_streak(
                lane_space,
                n_levels,
                starts[row] + streak_start,
                starts[row] + i,
                streak,
            )
            # Find where the final run of equal samples starts. The count of steady
            # groups gives a sample within it, and the loop walks back from there.
            steady_start = i - 1 - GROUP * plain_int(lane_space[N_STEADY_GROUPS])
            if steady_start < streak_start:
                steady_start = streak_start
            while steady_start > streak_start and (
                read_one(kind, origins[row] + (steady_start - 1) * stride)
                == streak[st.HEADER + st.TAIL]
            ):
                steady_start -= 1
            streak[st.STEADY] = starts[row] + steady_start
            absorbing.absorb(offset_by(states, row * width), streak, depth)
        elif finite_mask & ~strip[ACTIVE_MASK] & bit:
            strip[STREAK_START + lane] = i
            for step in range(GROUP // 2):
                streak[step] = read_one(kind, origins[row] + (i + step) * stride)
            begin_streak(lane_space, n_levels, streak)
        if mixed_mask & bit:
            _add_samples(series, row, i, i + GROUP, streak)
    strip[ACTIVE_MASK], strip[LAST_SWITCH] = finite_mask, i


@subroutine
def _add_samples(
    series: _Series, row: int, lo: int, hi: int, sample_state: Pointer
) -> None:
    """Merge the samples [lo, hi) of a series, each as a state of its own."""
    _, origins, starts, states, _, kind, _, stride, width, depth = series
    level = offset_by(sample_state, st.HEADER)
    for field in range(st.FIELDS):
        level[field] = 0.0
    level[st.BINS] = 1.0
    for i in range(lo, hi):
        x = read_one(kind, origins[row] + i * stride)
        if x == x:
            sample_state[st.FIRST] = sample_state[st.STEADY] = starts[row] + i
            sample_state[st.END] = starts[row] + i + 1
            level[st.MEAN] = level[st.HEAD] = level[st.TAIL] = x
            absorbing.absorb(offset_by(states, row * width), sample_state, depth)
            _add_coarse(series, row, i, x)


@inlined
def _add_coarse(series: _Series, row: int, i: int, total: float) -> None:
    """Add `total` to the coarse bin that holds the sample i of a series."""
    states, owners, levels, _ = series.coarse
    owner = owners[row]
    slot = (series.starts[row] + i) >> levels[owner] & st.N_COARSE - 1
    states[owner * series.width + st.COARSE + slot] += total
