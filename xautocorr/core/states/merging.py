"""The merge of the states of adjacent ranges."""

from collections.abc import Sequence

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
    START,
    STEADY,
    STOP,
    TAIL,
    as_complex,
    n_levels,
    widen,
)
from xautocorr.core.tracing import Pointer, after, row_of


def merge(pieces: Sequence[Floats]) -> Floats:
    """Join the states of ranges that tile one range. The inputs stay as they are."""
    if pieces[0].size == 0:
        return pieces[0]
    if len({piece.shape[:-1] for piece in pieces}) > 1:
        pieces = [as_complex(piece) for piece in pieces]
    pieces = sorted(pieces, key=_covered)
    start, stop = _covered(pieces[0])
    merged = widen(pieces[0], _covered(pieces[-1])[1] - start)
    for piece in pieces[1:]:
        if _covered(piece)[0] != stop:
            raise ValueError(
                f"states are not adjacent: one stops at position {stop}, "
                f"and the next starts at {_covered(piece)[0]}"
            )
        stop = _covered(piece)[1]
        append(merged, piece)
    merged[..., STOP] = stop
    return merged


def append(states: Floats, later: Floats) -> None:
    """Merge in place, into contiguous states that have levels enough.

    Each series' valid samples in `later` must follow those in `states`. The covered
    range is the caller's to update.
    """
    rows = np.require(later, requirements=("C", "A", "W")).reshape(-1, later.shape[-1])
    width = states.shape[-1]
    _append_rows(states.reshape(-1, width), rows, n_levels(width))


def _covered(states: Floats) -> tuple[int, int]:
    return int(states.flat[START]), int(states.flat[STOP])


@compiled
def _append_rows(states: Floats, later: Floats, depth: int) -> None:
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


def pool_moments(
    count: Floats, mean: Floats, squares: Floats, axis: int
) -> tuple[Floats, Floats, Floats]:
    """Combine counts, means and squared deviations along an axis, by Chan's formula.

    Means are taken relative to one of them, so equal means give no rounding error.
    """
    if count.shape[axis] == 1:
        return count.squeeze(axis), mean.squeeze(axis), squares.squeeze(axis)
    reference = np.take_along_axis(mean, count.argmax(axis, keepdims=True), axis)
    shift = np.where(count > 0, mean - reference, 0.0)
    total = count.sum(axis, keepdims=True)
    centre = (count * shift).sum(axis, keepdims=True) / np.maximum(total, 1)
    pooled = (squares + count * (shift - centre) ** 2).sum(axis)
    return total.squeeze(axis), (reference + centre).squeeze(axis), pooled
