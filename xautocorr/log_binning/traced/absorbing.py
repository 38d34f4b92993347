"""These compiled functions merge a state into the state of the range before it.

The *seam* is the position at which the two ranges meet.
"""

import numpy as np

from xautocorr.compiling.compiled import Floats, compiled, plain_int, subroutine
from xautocorr.compiling.tracing import Pointer, after, row_of
from xautocorr.log_binning import layout as st


@compiled
def append_rows(states: Floats, later: Floats, depth: int, spare: Floats) -> None:
    """Merge each row of a contiguous array into the same row of another.

    `spare` is one row with room for the coarse bins.
    """
    for row in range(len(states)):
        state, later_state = row_of(states, row), row_of(later, row)
        first, end = plain_int(state[st.FIRST]), plain_int(state[st.END])
        absorb(state, later_state, depth)
        state[st.MISSING] += later_state[st.MISSING]
        state[st.DISCARDED] += later_state[st.DISCARDED]
        if later_state[st.RESIDUAL] > state[st.RESIDUAL]:
            state[st.RESIDUAL] = later_state[st.RESIDUAL]

        earlier_sums = row_of(spare, 0)
        for slot in range(st.N_COARSE):
            earlier_sums[slot], state[st.COARSE + slot] = state[st.COARSE + slot], 0.0
        _add_coarse(state, earlier_sums, first, end)
        first, end = plain_int(later_state[st.FIRST]), plain_int(later_state[st.END])
        _add_coarse(state, after(later_state, st.COARSE), first, end)


@subroutine
def _add_coarse(state: Pointer, sums: Pointer, first: int, end: int) -> None:
    """Add the coarse bins of the positions [first, end) to a state that covers them."""
    if end <= first:
        return
    level = _coarse_level(first, end)
    rise = _coarse_level(plain_int(state[st.FIRST]), plain_int(state[st.END])) - level
    for k in range(first >> level, ((end - 1) >> level) + 1):
        state[st.COARSE + (k >> rise) % st.N_COARSE] += sums[k % st.N_COARSE]


@subroutine
def _coarse_level(first: int, end: int) -> int:
    """This is `layout.coarse_level` for compiled code."""
    level = st.LOWEST_COARSE
    while ((end - 1) >> level) - (first >> level) >= st.N_COARSE:
        level += 1
    return level


@subroutine
def absorb(state: Pointer, later: Pointer, depth: int) -> None:
    """Merge the valid samples of a later state into one that has `depth` levels.

    The coarse bins are left to the caller. At each level at most one new bin straddles
    the seam. It is made of two siblings that met at the seam one level down, so the
    work climbs until no bin is new.
    """
    if later[st.HEADER + st.BINS] == 0:
        return
    later_first, end = plain_int(later[st.FIRST]), plain_int(later[st.END])
    if state[st.HEADER + st.BINS] == 0:
        state[st.FIRST] = state[st.END] = state[st.STEADY] = later_first
    first, earlier_end = plain_int(state[st.FIRST]), plain_int(state[st.END])
    same_value = later[st.HEADER + st.HEAD] == state[st.HEADER + st.TAIL]
    if not (same_value and later[st.STEADY] == earlier_end):
        state[st.STEADY] = later[st.STEADY]
    state[st.END] = end

    straddling = np.nan
    for level in range(depth):
        at = st.HEADER + level * st.FIELDS
        earlier_level, later_level = after(state, at), after(later, at)
        # The whole bins are [a0, a1) in the earlier range, and [b0, b1) in the later.
        a0, a1 = -(-first >> level), earlier_end >> level
        b0, b1 = -(-later_first >> level), end >> level
        if b1 <= a0 or b1 <= a1:
            break
        left = earlier_level[st.TAIL] if a1 > a0 else np.nan
        right = later_level[st.HEAD] if b1 > b0 else np.nan
        if a1 <= a0:
            earlier_level[st.HEAD] = right if a0 == b0 else straddling
        earlier_level[st.TAIL] = later_level[st.TAIL] if b1 > b0 else straddling

        parent = np.nan
        if a1 == b0:
            parent = _add_neighbours(earlier_level, left, right, b0)
        elif not np.isnan(straddling):
            add_bins(earlier_level, 1.0, straddling, 0.0)
            left_parent = _add_neighbours(earlier_level, left, straddling, a1)
            right_parent = _add_neighbours(earlier_level, straddling, right, b0)
            parent = left_parent if a1 & 1 else right_parent
        straddling = parent

        if b1 > b0 and later_level[st.BINS] > 0:
            add_bins(
                earlier_level,
                later_level[st.BINS],
                later_level[st.MEAN],
                later_level[st.SQUARES],
            )
            for field in range(st.PAIRS, st.FIELDS):
                earlier_level[field] += later_level[field]


@subroutine
def add_bins(level: Pointer, count: float, mean: float, squares: float) -> None:
    """Add bins to a level, by Chan's formula."""
    before = level[st.BINS]
    level[st.BINS] = before + count
    if before == 0:
        level[st.MEAN] = mean
        level[st.SQUARES] = squares
    else:
        shift = mean - level[st.MEAN]
        share = count / (before + count)
        level[st.MEAN] += shift * share
        level[st.SQUARES] += squares + shift * shift * share * before


@subroutine
def _add_neighbours(level: Pointer, a: float, b: float, index: int) -> float:
    """Count bin `index` with the one before; return their parent's average, or NaN."""
    square = (a - b) * (a - b)
    if np.isnan(square):
        return np.nan
    if index & 1:
        level[st.PAIRS] += 1
        level[st.PAIR_2] += square
        level[st.PAIR_4] += square * square
        return 0.5 * (a + b)
    level[st.COUSINS] += 1
    level[st.COUSIN_2] += square
    return np.nan
