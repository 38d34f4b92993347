"""The compiled merge of one state into the state of the range before it."""

import numpy as np

from xautocorr.core.compiled import Floats, compiled, plain_int, subroutine
from xautocorr.core.states.layout import (
    BINS,
    COUSIN_2,
    COUSINS,
    DISCARDED,
    END,
    FIELDS,
    FIRST,
    HEAD,
    HEADER,
    MEAN,
    MISSING,
    PAIR_2,
    PAIR_4,
    PAIRS,
    SQUARES,
    STEADY,
    TAIL,
)
from xautocorr.core.traced.tracing import Pointer, after, row_of


@compiled
def append_rows(states: Floats, later: Floats, depth: int) -> None:
    """`absorb` for each row of two contiguous arrays."""
    for row in range(len(states)):
        state, more = row_of(states, row), row_of(later, row)
        absorb(state, more, depth)
        state[MISSING] += more[MISSING]
        state[DISCARDED] += more[DISCARDED]


@subroutine
def absorb(state: Pointer, later: Pointer, depth: int) -> None:
    """Merge the valid samples of a later state into one that has `depth` levels.

    At each level at most one new bin straddles the seam. It is made of two siblings
    that met at the seam one level down, so the work climbs until no bin is new.
    """
    if later[HEADER + BINS] == 0:
        return
    later_first, end = plain_int(later[FIRST]), plain_int(later[END])
    if state[HEADER + BINS] == 0:
        state[FIRST] = state[END] = state[STEADY] = later_first
    first, earlier_end = plain_int(state[FIRST]), plain_int(state[END])
    if not (
        later[STEADY] == earlier_end and later[HEADER + HEAD] == state[HEADER + TAIL]
    ):
        state[STEADY] = later[STEADY]
    state[END] = end

    seam = np.nan
    for level in range(depth):
        at = HEADER + level * FIELDS
        ours, theirs = after(state, at), after(later, at)
        # The indices of whole bins: [a0, a1) in the earlier range, [b0, b1) later.
        a0, a1 = -(-first >> level), earlier_end >> level
        b0, b1 = -(-later_first >> level), end >> level
        if b1 <= a0 or b1 <= a1:
            break
        left = ours[TAIL] if a1 > a0 else np.nan
        right = theirs[HEAD] if b1 > b0 else np.nan
        if a1 <= a0:
            ours[HEAD] = right if a0 == b0 else seam
        ours[TAIL] = theirs[TAIL] if b1 > b0 else seam

        parent = np.nan
        if a1 == b0:
            parent = _add_neighbours(ours, left, right, b0)
        elif not np.isnan(seam):
            add_bins(ours, 1.0, seam, 0.0)
            one = _add_neighbours(ours, left, seam, a1)
            other = _add_neighbours(ours, seam, right, b0)
            parent = one if a1 & 1 else other
        seam = parent

        if b1 > b0 and theirs[BINS] > 0:
            add_bins(ours, theirs[BINS], theirs[MEAN], theirs[SQUARES])
            for field in range(PAIRS, FIELDS):
                ours[field] += theirs[field]


@subroutine
def add_bins(level: Pointer, count: float, mean: float, squares: float) -> None:
    """Add bins to a level, by Chan's formula."""
    before = level[BINS]
    level[BINS] = before + count
    if before == 0:
        level[MEAN] = mean
        level[SQUARES] = squares
    else:
        shift = mean - level[MEAN]
        share = count / (before + count)
        level[MEAN] += shift * share
        level[SQUARES] += squares + shift * shift * share * before


@subroutine
def _add_neighbours(level: Pointer, a: float, b: float, index: int) -> float:
    """Count bin `index` with the one before; return their parent's average, or NaN."""
    square = (a - b) * (a - b)
    if np.isnan(square):
        return np.nan
    if index & 1:
        level[PAIRS] += 1
        level[PAIR_2] += square
        level[PAIR_4] += square * square
        return 0.5 * (a + b)
    level[COUSINS] += 1
    level[COUSIN_2] += square
    return np.nan
