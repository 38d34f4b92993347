"""This module tallies a chain's stretches of zeros, which may be unwritten chunks.

An archive often reads as exact zeros where a chunk was never written. `checks/gaps.py`
tests for that with these tallies, of which there is one for each grid of probes (see
`probing`).

A *rest* is a maximal run of equal probes. The first and the last rest of a range are
*open*: their value and length are kept, because a neighbouring range may lengthen them.
The rests between them are *closed*, and enter only the counts. So any chunking gives
the same tally. A tally of no probes is zero in every field.
"""

import numpy as np

from xautocorr.compiling.compiled import Floats, compiled, inlined
from xautocorr.log_binning import layout as st

# A tally begins with the value and the length of the first rest, and of the last rest
# if there are several.
_FIRST_VALUE, _FIRST_LENGTH, _LAST_VALUE, _LAST_LENGTH = range(4)
LONGEST = 4  # This is the length of the longest closed rest at a nonzero value.
PROBES = 5  # This counts the probes.
# This counts the *moves*: pairs of successive probes that differ, and of which neither
# is zero.
MOVES = 6
# Field OCTAVES + j counts the probes in the closed rests at zero whose length is from
# 2**j to 2**(j + 1) − 1. The last field includes all longer rests too.
OCTAVES = 7
_N_FIELDS = st.TALLIES_SHAPE[-1]


def add(tallies: Floats, probes: Floats) -> None:
    """Count probes (series, probe) into tallies (series, field)."""
    rows = tallies.copy()
    _add_probes(rows, probes)
    tallies[...] = rows


def joined(earlier: Floats, later: Floats) -> Floats:
    """Merge the tallies (..., field) of two consecutive ranges."""
    merged_tallies = np.array(earlier, order="C")
    rows = np.array(later, order="C").reshape(-1, _N_FIELDS)
    _append(merged_tallies.reshape(rows.shape), rows)
    return merged_tallies


def closed(tallies: Floats) -> Floats:
    """Return the tallies of whole chains, with their first and last rests closed."""
    # A rest with the value NaN is put at each end. It cannot lengthen its neighbour,
    # and the change to or from it does not count as a move.
    sentinel = np.zeros(tallies.shape)
    sentinel[..., _FIRST_VALUE], sentinel[..., _FIRST_LENGTH] = np.nan, 1
    return joined(joined(sentinel, tallies), sentinel)


@compiled
def _add_probes(tallies: Floats, probes: Floats) -> None:
    for row in range(len(probes)):
        tally, x = tallies[row], probes[row]
        # In most series, each probe is nonzero and differs from the one before. This
        # vectorised loop detects that case, in which the rests need not be followed.
        n_moves = 0
        for i in range(len(x) - 1):
            n_moves += (abs(x[i + 1] - x[i]) > 0) & (x[i] != 0) & (x[i + 1] != 0)
        if n_moves == len(x) - 1 and n_moves > 1:
            _add_rest(tally, x[0], 1.0)
            _add_rest(tally, x[1], 1.0)
            _replace_last(tally, x[n_moves], 1.0)
            tally[MOVES] += n_moves - 1
            tally[PROBES] += len(x)
            continue
        value, length = np.nan, 0.0
        for i in range(len(x)):
            tally[PROBES] += x[i] == x[i]
            if x[i] == value:
                length += 1
            elif x[i] == x[i]:
                _add_rest(tally, value, length)
                value, length = x[i], 1.0
        _add_rest(tally, value, length)


@compiled
def _append(tallies: Floats, later: Floats) -> None:
    for row in range(len(tallies)):
        tally, later_tally = tallies[row], later[row]
        _add_rest(tally, later_tally[_FIRST_VALUE], later_tally[_FIRST_LENGTH])
        if later_tally[_LAST_LENGTH]:
            _replace_last(tally, later_tally[_LAST_VALUE], later_tally[_LAST_LENGTH])
        tally[LONGEST] = max(tally[LONGEST], later_tally[LONGEST])
        for field in range(PROBES, _N_FIELDS):
            tally[field] += later_tally[field]


@inlined
def _add_rest(tally: Floats, value: float, length: float) -> None:
    """Continue a tally with `length` probes that all have this value."""
    if length == 0:
        return
    if tally[_FIRST_LENGTH] == 0:
        tally[_FIRST_VALUE] = value
        tally[_FIRST_LENGTH] = length
        return
    value_field = _LAST_VALUE if tally[_LAST_LENGTH] else _FIRST_VALUE
    if tally[value_field] == value:
        tally[value_field + 1] += length
    else:
        tally[MOVES] += (abs(tally[value_field]) > 0) & (abs(value) > 0)
        _replace_last(tally, value, length)


@inlined
def _replace_last(tally: Floats, value: float, length: float) -> None:
    """Close the last rest, if there is one, and open a new last rest."""
    n_probes = tally[_LAST_LENGTH]
    if tally[_LAST_VALUE] == 0:
        field, limit = OCTAVES, 2.0
        while n_probes >= limit and field < _N_FIELDS - 1:
            field, limit = field + 1, 2 * limit
        tally[field] += n_probes
    else:
        tally[LONGEST] = max(tally[LONGEST], n_probes)
    tally[_LAST_VALUE] = value
    tally[_LAST_LENGTH] = length
