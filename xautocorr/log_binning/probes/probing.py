"""This module picks a chain's *probes*: its valid samples at evenly spaced positions.

A *grid* is one such set of positions. `stretches_of_zeros` and `turn_ends` tally the
probes, which is much cheaper than looking at every sample. The positions count from the
chain's first sample, so any chunking has the same probes.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.log_binning import layout as st
from xautocorr.log_binning.probes import stretches_of_zeros, turn_ends
from xautocorr.log_binning.samples import as_float, slabs

# Grid k takes every STRIDES[k]-th sample, up to the position _GRID_STOPS[k]. Only a
# dense grid can find a short unwritten chunk, but it would slow the pass over a long
# chain by a fifth, so it covers only the start. The strides are primes, so they match
# no period that a simulation is likely to have.
STRIDES, _GRID_STOPS = (31, 251), (2**16, st.MAX_POSITION)
# The grids give a short chain too few probes to show that it wraps. So `turn_ends` also
# gets every one of this many samples at the start of the chain.
_N_INITIAL_PROBES = 2**10
# This many probes are converted at a time.
_SLAB_PROBES = 2**16


def notes_of(
    values: NDArray[Any],
    weights: NDArray[Any] | None,
    start: int,
    begin: Integers | None,
    may_wrap: bool,
) -> Floats:
    """Compute the `layout.NOTES` (..., field) of samples (..., step) from `start` on.

    Samples that have no weight, or that lie before their series' `begin`, are left out.

    `may_wrap` is true if the samples could be angles whose period was not given.
    """
    header = np.zeros((*values.shape[:-1], st.COARSE))
    may_wrap = may_wrap and values.dtype.kind in "iuf"
    grids = [
        *zip(STRIDES, _GRID_STOPS, strict=True),
        *[(1, _N_INITIAL_PROBES)] * may_wrap,
    ]
    for grid, (stride, stop) in enumerate(grids):
        for series, probes in _probes(values, weights, start, begin, stride, stop):
            rows = header[series].reshape(len(probes), -1)
            if grid < len(STRIDES):
                stretches_of_zeros.add(st.tallies(rows)[:, grid], probes)
            if may_wrap:
                turn_ends.add(st.turn_ends(rows), probes)
            header[series] = rows.reshape(header[series].shape)
    return header[..., st.NOTES]


def _probes(
    values: NDArray[Any],
    weights: NDArray[Any] | None,
    start: int,
    begin: Integers | None,
    stride: int,
    stop: int,
) -> Iterator[tuple[tuple[slice, ...], Floats]]:
    """Yield slices of the series, each with its probes as rows of real numbers."""
    first = (-1 - start) % stride
    steps = slice(first, max(stop - start, 0), stride)
    grid_samples = values[..., steps]
    for tile in slabs(grid_samples.shape, _SLAB_PROBES) if grid_samples.size else ():
        series, probes = tile[:-1], as_float(grid_samples[tile])
        # Project complex samples on one real number. The factor is irrational, so that
        # the parts of a sample such as 1 − i do not cancel to a false zero.
        if probes.dtype.kind == "c":
            probes = probes.real + np.pi / 4 * probes.imag
        if weights is not None:
            probes[weights[..., steps][tile] == 0] = np.nan
        if begin is not None:
            positions = start + first + stride * np.r_[tile[-1]]
            cuts = np.broadcast_to(begin, values.shape[:-1])[series]
            probes[positions < np.expand_dims(cuts, -1)] = np.nan
        yield series, np.ascontiguousarray(probes).reshape(-1, probes.shape[-1])


def append(states: Floats, later: Floats) -> None:
    """Add the notes of the `later` range to the notes in `states`, in place."""
    tallies = st.tallies(states)
    tallies[...] = stretches_of_zeros.joined(tallies, st.tallies(later))
    turn_ends.append(st.turn_ends(states), st.turn_ends(later))
