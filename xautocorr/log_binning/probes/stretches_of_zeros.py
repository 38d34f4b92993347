"""This module tallies a chain's stretches of zeros, which may be unwritten chunks.

Only exact zeros count, and there is a tally for each grid of probes. A *rest* is a
maximal run of equal probes. The first and the last rest of a range stay open, because a
neighbouring range may lengthen them, and the other rests are added up. So any chunking
gives the same tally. A tally of no probes is zero in every field.
"""

import numpy as np

from xautocorr.compiling.compiled import Floats, compiled, inlined
from xautocorr.log_binning import layout as st

# A tally begins with the value and the length of the first rest, and of the last rest
# if there are several.
_FIRST_VALUE, _FIRST_LENGTH, _LAST_VALUE, _LAST_LENGTH = range(4)
LONGEST = 4  # This is the length of the longest rest at a value other than zero.
PROBES = 5  # This counts the probes.
# This counts the *moves*: pairs of successive probes that differ, and of which neither
# is zero.
MOVES = 6
# From here on, entry j counts the probes in the rests at zero whose length is from 2**j
# to 2**(j + 1) − 1. The last entry includes all longer rests too.
OCTAVES = 7
_N_FIELDS = st.TALLIES_SHAPE[-1]


def add(tallies: Floats, probes: Floats) -> None:
    """Count probes (series, probe) into tallies (series, field)."""
    rows = tallies.copy()
    _add_probes(rows, probes)
    tallies[...] = rows


def joined(earlier: Floats, later: Floats) -> Floats:
    """Merge the tallies (..., field) of two consecutive ranges."""
    both = np.array(earlier, order="C")
    rows = np.array(later, order="C").reshape(-1, _N_FIELDS)
    _append(both.reshape(rows.shape), rows)
    return both


def closed(tallies: Floats) -> Floats:
    """Return the tallies of whole chains, with their open rests added up as well."""
    edge = np.zeros(tallies.shape)  # A rest at NaN equals no other, and is no move.
    edge[..., _FIRST_VALUE], edge[..., _FIRST_LENGTH] = np.nan, 1
    return joined(joined(edge, tallies), edge)


@compiled
def _add_probes(tallies: Floats, probes: Floats) -> None:
    for row in range(len(probes)):
        tally, x = tallies[row], probes[row]
        # In most series every probe is a move, which this vectorised loop detects.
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
    latest = _LAST_VALUE if tally[_LAST_LENGTH] else _FIRST_VALUE
    if tally[latest] == value:
        tally[latest + 1] += length
    else:
        tally[MOVES] += (abs(tally[latest]) > 0) & (abs(value) > 0)
        _replace_last(tally, value, length)


@inlined
def _replace_last(tally: Floats, value: float, length: float) -> None:
    """Add up the last rest, if there is one, and open another."""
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
