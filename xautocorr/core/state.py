"""The binning state of a range of a chain, and the merge of two adjacent ranges.

A state is a row of float64 for each series: a header, then a group of fields for each
level. Level j has bins of 2**j samples, aligned to position 0 of the chain. A bin that
holds a missing sample does not exist, and is NaN where its average is kept. Counts and
positions are exact up to 2**53.
"""

from collections.abc import Sequence

import numpy as np

from xautocorr.core.compiled import Floats, compiled, subroutine

# The header.
START, STOP = 0, 1  # The state covers positions [start, stop).
FIRST, END = 2, 3  # The valid samples lie in [first, end); both 0 if there are none.
STEADY = 4  # The samples in [steady, end) are valid and all equal.
MISSING, DISCARDED = 5, 6  # Samples that were NaN, and that were left out on purpose.
HEADER = 7

# The fields of a level.
BINS, MEAN, SQUARES = 0, 1, 2  # Count, mean and squared deviations of bin averages.
HEAD, TAIL = 3, 4  # Averages of the first and the last bin inside [first, end).
PAIRS, PAIR_2, PAIR_4 = 5, 6, 7  # Count, Σ(a − b)² and Σ(a − b)⁴ of siblings.
COUSINS, COUSIN_2 = 8, 9  # Count and Σ(a − b)² of the other neighbours.
FIELDS = 10

MAX_POSITION = 2**53


def width(length: int) -> int:
    """Numbers in the state of one series: the levels are those whose bins can fit."""
    return HEADER + FIELDS * max(int(length).bit_length(), 1)


def n_levels(width: int) -> int:
    """Levels in a state of this many numbers."""
    return (width - HEADER) // FIELDS


def empty(shape: tuple[int, ...], start: int, stop: int) -> Floats:
    """States of a range that has no valid sample."""
    states = np.zeros((*shape, width(stop - start)))
    states[..., START] = start
    states[..., STOP] = stop
    states[..., MISSING] = stop - start
    return states


def by_level(states: Floats) -> Floats:
    """View the levels of states as (..., level, field)."""
    *shape, width = states.shape
    return states[..., HEADER:].reshape(*shape, n_levels(width), FIELDS)


def widen(states: Floats, length: int) -> Floats:
    """A copy of states with the levels that a range of this length needs."""
    wide = np.zeros((*states.shape[:-1], width(length)))
    wide[..., : states.shape[-1]] = states
    return wide


def as_complex(states: Floats) -> Floats:
    """States (..., part, field) with an imaginary part; zero if they had none."""
    if states.shape[-2] == 2:
        return states
    both = np.repeat(states, 2, axis=-2)
    imaginary = by_level(both)[..., 1, :, :]
    for field in (MEAN, SQUARES, HEAD, TAIL, PAIR_2, PAIR_4, COUSIN_2):
        imaginary[..., field] = np.where(np.isnan(imaginary[..., field]), np.nan, 0.0)
    return both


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
