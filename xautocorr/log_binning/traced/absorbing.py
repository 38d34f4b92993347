"""These compiled functions merge a state into the state of the range before it.

`layout` defines the fields of a state. The *seam* is the position at which the two
ranges meet.
"""

import numpy as np

from xautocorr.compiling.compiled import Floats, compiled, plain_int, subroutine
from xautocorr.compiling.tracing import Pointer, offset_by, row_of
from xautocorr.log_binning import layout as st


@compiled
def append_rows(states: Floats, later: Floats, n_levels: int, scratch: Floats) -> None:
    """Merge each state in `later` into the state in the same row of `states`.

    Both arrays are contiguous. `scratch` is one row with room for the coarse bins.
    """
    for row in range(len(states)):
        state, later_state = row_of(states, row), row_of(later, row)
        first, end = plain_int(state[st.FIRST]), plain_int(state[st.END])
        absorb(state, later_state, n_levels)
        state[st.MISSING] += later_state[st.MISSING]
        state[st.DISCARDED] += later_state[st.DISCARDED]
        if later_state[st.RESIDUAL] > state[st.RESIDUAL]:
            state[st.RESIDUAL] = later_state[st.RESIDUAL]

        earlier_sums = row_of(scratch, 0)
        for slot in range(st.N_COARSE):
            earlier_sums[slot], state[st.COARSE + slot] = state[st.COARSE + slot], 0.0
        _add_coarse(state, earlier_sums, first, end)
        first, end = plain_int(later_state[st.FIRST]), plain_int(later_state[st.END])
        _add_coarse(state, offset_by(later_state, st.COARSE), first, end)


@subroutine
def _add_coarse(state: Pointer, sums: Pointer, first: int, end: int) -> None:
    """Add the coarse bins of the positions [first, end) to a state that covers them."""
    if end <= first:
        return
    level = _coarse_level(first, end)
    n_levels_up = (
        _coarse_level(plain_int(state[st.FIRST]), plain_int(state[st.END])) - level
    )
    for k in range(first >> level, ((end - 1) >> level) + 1):
        state[st.COARSE + (k >> n_levels_up) % st.N_COARSE] += sums[k % st.N_COARSE]


@subroutine
def _coarse_level(first: int, end: int) -> int:
    """This is `layout.coarse_level` for compiled code."""
    level = st.LOWEST_COARSE
    while ((end - 1) >> level) - (first >> level) >= st.N_COARSE:
        level += 1
    return level


@subroutine
def absorb(state: Pointer, later: Pointer, n_levels: int) -> None:
    """Merge the valid samples of a later state into one that has `n_levels` levels.

    The coarse bins are left to the caller. At each level, at most one new bin straddles
    the seam. It is the parent of two siblings that were joined one level down, so the
    levels are merged from the bottom up. `seam_bin` is its average, or NaN if it does
    not exist.
    """
    if later[st.HEADER + st.BINS] == 0:
        return
    later_first, end = plain_int(later[st.FIRST]), plain_int(later[st.END])
    if state[st.HEADER + st.BINS] == 0:
        state[st.FIRST] = state[st.END] = state[st.STEADY] = later_first
    first, earlier_end = plain_int(state[st.FIRST]), plain_int(state[st.END])
    continues_value = later[st.HEADER + st.HEAD] == state[st.HEADER + st.TAIL]
    if not (continues_value and later[st.STEADY] == earlier_end):
        state[st.STEADY] = later[st.STEADY]
    state[st.END] = end

    seam_bin = np.nan
    for level in range(n_levels):
        offset = st.HEADER + level * st.FIELDS
        earlier_level, later_level = offset_by(state, offset), offset_by(later, offset)
        # The whole bins are [a0, a1) in the earlier range, and [b0, b1) in the later.
        a0, a1 = -(-first >> level), earlier_end >> level
        b0, b1 = -(-later_first >> level), end >> level
        if b1 <= a0 or b1 <= a1:
            break
        last_earlier_bin = earlier_level[st.TAIL] if a1 > a0 else np.nan
        first_later_bin = later_level[st.HEAD] if b1 > b0 else np.nan
        if a1 <= a0:
            earlier_level[st.HEAD] = first_later_bin if a0 == b0 else seam_bin
        earlier_level[st.TAIL] = later_level[st.TAIL] if b1 > b0 else seam_bin

        parent = np.nan
        if a1 == b0:
            parent = _add_neighbours(
                earlier_level, last_earlier_bin, first_later_bin, b0
            )
        elif not np.isnan(seam_bin):
            add_bins(earlier_level, 1.0, seam_bin, 0.0)
            left_parent = _add_neighbours(earlier_level, last_earlier_bin, seam_bin, a1)
            right_parent = _add_neighbours(earlier_level, seam_bin, first_later_bin, b0)
            parent = left_parent if a1 & 1 else right_parent
        seam_bin = parent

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
    old_count = level[st.BINS]
    level[st.BINS] = old_count + count
    if old_count == 0:
        level[st.MEAN] = mean
        level[st.SQUARES] = squares
    else:
        shift = mean - level[st.MEAN]
        share = count / (old_count + count)
        level[st.MEAN] += shift * share
        level[st.SQUARES] += squares + shift * shift * share * old_count


@subroutine
def _add_neighbours(level: Pointer, a: float, b: float, index: int) -> float:
    """Count the difference of the neighbouring bins a and b, where b is bin `index`.

    Return the average of their parent if they are siblings, and NaN otherwise.
    """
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
