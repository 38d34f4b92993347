"""The layout of the binning state of a range of a chain.

A state is a row of float64 for each series: a header, then a group of fields for each
level. Level j has bins of 2**j samples, aligned to position 0 of the chain. A bin that
holds a missing sample does not exist, and is NaN where its average is kept. Counts and
positions are exact up to 2**53.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from xautocorr.core.compiled import Floats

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


def from_parts(parts: Floats) -> NDArray[Any]:
    """Join a last axis of one real part, or of a real and an imaginary one."""
    if parts.shape[-1] == 1:
        return parts[..., 0]
    return np.ascontiguousarray(parts).view(np.complex128)[..., 0]
