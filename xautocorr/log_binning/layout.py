"""This module lays out the binning state of a range of a chain.

A *position* is the index of a step, counted from the start of the chain, and a sample
is *valid* if it is neither missing nor cut off. Counts and positions are exact up to
2**53. A complex series has two states, one for each *part*: real and imaginary.

A state is a row of float64 for each series: a header, then a group of fields for each
level. Level j has bins of 2**j samples, aligned to position 0 of the chain. Two
neighbouring bins are *siblings* if they form a bin of the next level, and *cousins*
otherwise. A bin that holds a missing sample does not exist, and its stored average is
NaN.

The header ends in the sums of up to 128 *coarse bins*, which show where in the chain a
drift or a jump happened. They are the bins of the lowest level at which 128 bins cover
the valid samples. The sum of bin k is in slot k % 128, so no sum moves when the range
grows. These slots hold NaN if the state was built from another code's binning table, or
stored in format version 1.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Floats, Integers

# These are the fields of the header.
START, STOP = 0, 1  # The state covers positions [start, stop).
# The valid samples lie in [first, end). Both are 0 if there are no valid samples.
FIRST, END = 2, 3
STEADY = 4  # The samples in [steady, end) are valid and all equal.
# These count the samples that were NaN, and the samples left out on purpose.
MISSING, DISCARDED = 5, 6
# An automatic cut leaves the tail of the transient, which biases the average. This
# field holds (bias / error bar)².
RESIDUAL = 7
# The *notes* are two tallies of a subset of the samples. `probes/stretches_of_zeros.py`
# fills TALLIES, and `probes/turn_ends.py` fills TURN_ENDS; the binning kernel leaves
# both at zero. The notes always describe the original samples, even in the state of one
# part or of a derived series, such as those of `linearised`.
TALLIES, TALLIES_SHAPE = 8, (2, 16)
TURN_ENDS = TALLIES + math.prod(TALLIES_SHAPE)
COARSE, N_COARSE = TURN_ENDS + 11, 128
NOTES = slice(TALLIES, COARSE)
HEADER = COARSE + N_COARSE
# The kernel adds up eight samples at a time, so no coarse bin is shorter.
LOWEST_COARSE = 3

# These are the fields of a level. BINS, MEAN and SQUARES are the count, the mean and
# the sum of squared deviations of the bin averages.
BINS, MEAN, SQUARES = 0, 1, 2
# These are the averages of the first and the last bin inside [first, end).
HEAD, TAIL = 3, 4
# With a and b the averages of two neighbouring bins, these are the count, Σ(a − b)² and
# Σ(a − b)⁴ over the pairs of siblings.
PAIRS, PAIR_2, PAIR_4 = 5, 6, 7
COUSINS, COUSIN_2 = 8, 9  # These are the count and Σ(a − b)² of the cousins.
FIELDS = 10

MAX_POSITION = 2**53


def width(length: int) -> int:
    """Return the number of float64 in the state of a range of `length` steps."""
    return HEADER + FIELDS * max(int(length).bit_length(), 1)


def n_levels(width: int) -> int:
    """Return the number of levels in a state of this width."""
    return (width - HEADER) // FIELDS


def empty(shape: tuple[int, ...], start: int, stop: int) -> Floats:
    """Return the states of a range that has no valid sample."""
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
    return states[..., TALLIES:TURN_ENDS].reshape(*states.shape[:-1], *TALLIES_SHAPE)


def turn_ends(states: Floats) -> Floats:
    """View the tally of `probes/turn_ends.py` in states as (..., field)."""
    return states[..., TURN_ENDS:COARSE]


def coarse_sums(states: Floats) -> Floats:
    """View the coarse bins of states as (..., slot)."""
    return states[..., COARSE:HEADER]


def valid_range(states: Floats) -> tuple[Integers, Integers]:
    """Return the position of the first valid sample, and the one after the last."""
    return states[..., FIRST].astype(np.int64), states[..., END].astype(np.int64)


def coarse_level(first: Integers | int, end: Integers | int) -> Integers:
    """Return the level of the coarse bins that cover the positions [first, end)."""
    last_valid = np.maximum(end - 1, first)
    # At this level the range is shorter than 128 bins. It need not start at the edge of
    # a bin, so it may still touch 129, and then the next level is needed.
    level = np.maximum(
        np.frexp((last_valid - first) // N_COARSE)[1], np.int64(LOWEST_COARSE)
    )
    return np.asarray(level + ((last_valid >> level) - (first >> level) >= N_COARSE))


def coarse_counts(states: Floats) -> Floats:
    """Count the positions of the valid range in each coarse bin, as (..., slot)."""
    first, end = (x[..., None] for x in valid_range(states))
    level = coarse_level(first, end)
    bin_index = (first >> level) + (np.arange(N_COARSE) - (first >> level)) % N_COARSE
    counts = np.minimum(bin_index + 1 << level, end) - np.maximum(
        bin_index << level, first
    )
    return np.asarray(np.maximum(counts, 0), float)


def without_coarse_bins(states: Floats) -> Floats:
    """Convert states that were stored without coarse bins to the current layout.

    Their header ended before `RESIDUAL`. The coarse sums become NaN, and the other new
    fields become 0.
    """
    new_fields = np.full((*states.shape[:-1], HEADER - RESIDUAL), np.nan)
    new_fields[..., : COARSE - RESIDUAL] = 0.0
    return np.concatenate(
        [states[..., :RESIDUAL], new_fields, states[..., RESIDUAL:]], -1
    )


def without_notes(states: Floats) -> Floats:
    """Convert states that were stored without the `NOTES` to the current layout."""
    return np.insert(states, [TALLIES] * (COARSE - TALLIES), 0.0, axis=-1)


def widen(states: Floats, length: int) -> Floats:
    """Copy states, adding the levels that a range of this length needs."""
    wide_states = np.zeros((*states.shape[:-1], width(length)))
    wide_states[..., : states.shape[-1]] = states
    return wide_states


def as_complex(states: Floats) -> Floats:
    """Give states (..., part, field) a zero imaginary part, unless they have one."""
    if states.shape[-2] == 2:
        return states
    both_parts = np.repeat(states, 2, axis=-2)
    imaginary = by_level(both_parts)[..., 1, :, :]
    for field in (MEAN, SQUARES, HEAD, TAIL, PAIR_2, PAIR_4, COUSIN_2):
        imaginary[..., field] = np.where(np.isnan(imaginary[..., field]), np.nan, 0.0)
    coarse_sums(both_parts)[..., 1, :] = 0.0
    return both_parts


def from_parts(parts: Floats) -> NDArray[Any]:
    """Turn a last axis of one part into real numbers, or of two into complex ones."""
    if parts.shape[-1] == 1:
        return parts[..., 0]
    return np.ascontiguousarray(parts).view(np.complex128)[..., 0]
