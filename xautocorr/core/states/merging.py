"""The merge of the states of adjacent ranges."""

from collections.abc import Sequence

import numpy as np

from xautocorr.core.compiled import Floats, compiled, subroutine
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
    widen,
)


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
    _append_rows(states.reshape(-1, states.shape[-1]), rows)


def _covered(states: Floats) -> tuple[int, int]:
    return int(states.flat[START]), int(states.flat[STOP])


@compiled
def _append_rows(states: Floats, later: Floats) -> None:
    for row in range(len(states)):
        absorb(states, row, later, row)
        states[row, MISSING] += later[row, MISSING]
        states[row, DISCARDED] += later[row, DISCARDED]


@subroutine
def absorb(states: Floats, row: int, later: Floats, later_row: int) -> None:
    """Merge the valid samples of one series of `later` into one of `states`.

    At each level at most one new bin straddles the seam. It is made of two siblings
    that met at the seam one level down, so the work climbs until no bin is new.
    """
    if later[later_row, HEADER + BINS] == 0:
        return
    later_first, end = int(later[later_row, FIRST]), int(later[later_row, END])
    if states[row, HEADER + BINS] == 0:
        states[row, FIRST] = states[row, END] = states[row, STEADY] = later_first
    first, earlier_end = int(states[row, FIRST]), int(states[row, END])
    if not (
        later[later_row, STEADY] == earlier_end
        and later[later_row, HEADER + HEAD] == states[row, HEADER + TAIL]
    ):
        states[row, STEADY] = later[later_row, STEADY]
    states[row, END] = end

    seam = np.nan
    for level in range((states.shape[1] - HEADER) // FIELDS):
        at = HEADER + level * FIELDS
        # The indices of whole bins: [a0, a1) in the earlier range, [b0, b1) later.
        a0, a1 = -(-first >> level), earlier_end >> level
        b0, b1 = -(-later_first >> level), end >> level
        if b1 <= a0 or b1 <= a1:
            break
        left = states[row, at + TAIL] if a1 > a0 else np.nan
        right = later[later_row, at + HEAD] if b1 > b0 else np.nan
        if a1 <= a0:
            states[row, at + HEAD] = right if a0 == b0 else seam
        states[row, at + TAIL] = later[later_row, at + TAIL] if b1 > b0 else seam

        parent = np.nan
        if a1 == b0:
            parent = _add_neighbours(states, row, at, left, right, b0)
        elif not np.isnan(seam):
            add_bins(states, row, at, 1.0, seam, 0.0)
            before = _add_neighbours(states, row, at, left, seam, a1)
            after = _add_neighbours(states, row, at, seam, right, b0)
            parent = before if a1 & 1 else after
        seam = parent

        if b1 > b0 and later[later_row, at + BINS] > 0:
            add_bins(
                states,
                row,
                at,
                later[later_row, at + BINS],
                later[later_row, at + MEAN],
                later[later_row, at + SQUARES],
            )
            for field in range(at + PAIRS, at + FIELDS):
                states[row, field] += later[later_row, field]


@subroutine
def add_bins(
    states: Floats, row: int, at: int, count: float, mean: float, squares: float
) -> None:
    """Add bins to the level that starts at column `at`, by Chan's formula."""
    before = states[row, at + BINS]
    states[row, at + BINS] = before + count
    if before == 0:
        states[row, at + MEAN] = mean
        states[row, at + SQUARES] = squares
    else:
        shift = mean - states[row, at + MEAN]
        share = count / (before + count)
        states[row, at + MEAN] += shift * share
        states[row, at + SQUARES] += squares + shift * shift * share * before


@subroutine
def _add_neighbours(
    states: Floats, row: int, at: int, a: float, b: float, index: int
) -> float:
    """Count bin `index` with the one before; return their parent's average, or NaN."""
    square = (a - b) * (a - b)
    if np.isnan(square):
        return np.nan
    if index & 1:
        states[row, at + PAIRS] += 1
        states[row, at + PAIR_2] += square
        states[row, at + PAIR_4] += square * square
        return 0.5 * (a + b)
    states[row, at + COUSINS] += 1
    states[row, at + COUSIN_2] += square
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
