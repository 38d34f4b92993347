"""The layout of the binning state of a range of a chain.

A state is a row of float64 for each series: a header, then a group of fields for each
level. Level j has bins of 2**j samples, aligned to position 0 of the chain. A bin that
holds a missing sample does not exist, and is NaN where its average is kept. Counts and
positions are exact up to 2**53.

The header ends in the sums of up to 128 *coarse bins*, which show where in the chain
something happened. They are the bins of the lowest level at which that many cover the
valid samples. The sum of the bin k is in the slot k % 128, so no sum moves when the
range grows. A state from a table or from format version 1 has NaN there.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Floats, Integers

# The header.
START, STOP = 0, 1  # The state covers positions [start, stop).
FIRST, END = 2, 3  # The valid samples lie in [first, end); both 0 if there are none.
STEADY = 4  # The samples in [steady, end) are valid and all equal.
MISSING, DISCARDED = 5, 6  # Samples that were NaN, and that were left out on purpose.
# The squared bias that a transient leaves after its cut, over the squared error.
RESIDUAL = 7
# The tallies of `stretches_of_zeros`, which the kernel leaves empty. They are those of
# the samples as given, in each part and in each series that stands in for the samples.
TALLIES, TALLIES_SHAPE = 8, (2, 16)
COARSE, N_COARSE = TALLIES + math.prod(TALLIES_SHAPE), 128
HEADER = COARSE + N_COARSE
# The kernel adds up eight samples at a time, so no coarse bin is shorter.
LOWEST_COARSE = 3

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


def tallies(states: Floats) -> Floats:
    """View the tallies of the stretches of zeros in states as (..., grid, field)."""
    return states[..., TALLIES:COARSE].reshape(*states.shape[:-1], *TALLIES_SHAPE)


def coarse_sums(states: Floats) -> Floats:
    """View the coarse bins of states as (..., slot)."""
    return states[..., COARSE:HEADER]


def valid_range(states: Floats) -> tuple[Integers, Integers]:
    """The position of the first valid sample, and the one after the last."""
    return states[..., FIRST].astype(np.int64), states[..., END].astype(np.int64)


def coarse_level(first: Integers | int, end: Integers | int) -> Integers:
    """The level of the coarse bins that cover the positions [first, end)."""
    last = np.maximum(end - 1, first)
    # At this level the range is under 128 bins long, but it may touch one more.
    level = np.maximum(np.frexp((last - first) // N_COARSE)[1], np.int64(LOWEST_COARSE))
    return np.asarray(level + ((last >> level) - (first >> level) >= N_COARSE))


def coarse_counts(states: Floats) -> Floats:
    """(..., slot) The positions of the valid range that each coarse bin holds."""
    first, end = (x[..., None] for x in valid_range(states))
    level = coarse_level(first, end)
    index = (first >> level) + (np.arange(N_COARSE) - (first >> level)) % N_COARSE
    counts = np.minimum(index + 1 << level, end) - np.maximum(index << level, first)
    return np.asarray(np.maximum(counts, 0), float)


def without_coarse_bins(states: Floats) -> Floats:
    """States in today's layout, from rows whose header ends before `RESIDUAL`."""
    added = np.full((*states.shape[:-1], HEADER - RESIDUAL), np.nan)
    added[..., : COARSE - RESIDUAL] = 0.0
    return np.concatenate([states[..., :RESIDUAL], added, states[..., RESIDUAL:]], -1)


def without_tallies(states: Floats) -> Floats:
    """States in today's layout, from rows that lack only the tallies."""
    return np.insert(states, [TALLIES] * (COARSE - TALLIES), 0.0, axis=-1)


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
    coarse_sums(both)[..., 1, :] = 0.0
    return both


def from_parts(parts: Floats) -> NDArray[Any]:
    """Join a last axis of one real part, or of a real and an imaginary one."""
    if parts.shape[-1] == 1:
        return parts[..., 0]
    return np.ascontiguousarray(parts).view(np.complex128)[..., 0]
