"""Tallies of the stretches of exact zeros in a chain, which may be unwritten chunks.

A tally looks only at *probes*: the valid samples at evenly spaced positions. A *rest*
is a longest run of equal probes. The first and the last rest of a range stay open, as a
neighbouring range may lengthen them, and the others are added up. So any chunking gives
the same tally. A tally whose fields are all zero is that of no probes.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Floats, Integers, compiled, inlined
from xautocorr.log_binning import layout as st
from xautocorr.log_binning.samples import as_float, slabs

# For each tally, the distance between its probes and the position at which they end.
# Short chunks need close probes, but those would slow a long chain down by a fifth.
# Primes keep in step with no period that a simulation is likely to have.
STRIDES, _STOPS = (31, 251), (2**16, st.MAX_POSITION)
# The probes that are converted at a time.
_SLAB = 2**16

# The value and the length of the first rest, and of the last if that is another.
_FIRST_VALUE, _FIRST_LENGTH, _LAST_VALUE, _LAST_LENGTH = range(4)
LONGEST = 4  # The length of the longest rest at another value than zero.
PROBES = 5  # The number of probes.
MOVES = 6  # How often a probe differs from the next, and neither is zero.
# From here on, entry j has the probes in the rests at zero whose length is from 2**j to
# 2**(j + 1) − 1. The last entry has those in all longer ones too.
OCTAVES = 7
_N_FIELDS = st.TALLIES_SHAPE[-1]


def tallies_of(
    values: NDArray[Any],
    weights: NDArray[Any] | None,
    start: int,
    begin: Integers | None,
) -> Floats:
    """The tallies (..., grid, field) of samples (..., step) that start at a position.

    Samples that have no weight, or that lie before their series' `begin`, are left out.
    """
    shape = values.shape[:-1]
    tallies = np.zeros((*shape, *st.TALLIES_SHAPE))
    for grid, (stride, stop) in enumerate(zip(STRIDES, _STOPS, strict=True)):
        first = (-1 - start) % stride
        steps = slice(first, max(stop - start, 0), stride)
        probed, tally = values[..., steps], tallies[..., grid, :]
        for tile in slabs(probed.shape, _SLAB) if probed.size else ():
            series, probes = tile[:-1], as_float(probed[tile])
            if probes.dtype.kind == "c":  # Parts could cancel under a rational factor.
                probes = probes.real + np.pi / 4 * probes.imag
            if weights is not None:
                probes[weights[..., steps][tile] == 0] = np.nan
            if begin is not None:
                positions = start + first + stride * np.r_[tile[-1]]
                cuts = np.broadcast_to(begin, shape)[series]
                probes[positions < np.expand_dims(cuts, -1)] = np.nan
            piece = tally[series].copy()
            rows = np.ascontiguousarray(probes).reshape(-1, probes.shape[-1])
            _add_probes(piece.reshape(len(rows), -1), rows)
            tally[series] = piece
    return tallies


def joined(earlier: Floats, later: Floats) -> Floats:
    """The tallies (..., field) of two ranges, one after the other."""
    both = np.array(earlier, order="C")
    rows = np.array(later, order="C").reshape(-1, _N_FIELDS)
    _append(both.reshape(rows.shape), rows)
    return both


def closed(tallies: Floats) -> Floats:
    """The tallies of whole chains, with their open rests added up as well."""
    edge = np.zeros(tallies.shape)  # A rest at NaN equals no other, and is no move.
    edge[..., _FIRST_VALUE], edge[..., _FIRST_LENGTH] = np.nan, 1
    return joined(joined(edge, tallies), edge)


@compiled
def _add_probes(tallies: Floats, probes: Floats) -> None:
    for row in range(len(probes)):
        tally, x = tallies[row], probes[row]
        # In most series every probe is a move, which this loop finds out in vectors.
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
        tally, more = tallies[row], later[row]
        _add_rest(tally, more[_FIRST_VALUE], more[_FIRST_LENGTH])
        if more[_LAST_LENGTH]:
            _replace_last(tally, more[_LAST_VALUE], more[_LAST_LENGTH])
        tally[LONGEST] = max(tally[LONGEST], more[LONGEST])
        for field in range(PROBES, _N_FIELDS):
            tally[field] += more[field]


@inlined
def _add_rest(tally: Floats, value: float, length: float) -> None:
    """Go on with so many equal probes."""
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
