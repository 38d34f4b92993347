"""This module picks a chain's *probes*: its valid samples at evenly spaced positions.

The positions count from the chain's first sample, so any chunking has the same probes.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.log_binning import layout as st
from xautocorr.log_binning.probes import stretches_of_zeros, turn_ends
from xautocorr.log_binning.samples import as_float, slabs

# Each grid of probes has a stride, and a position at which it ends. Short chunks need
# close probes, but close probes throughout would slow a long chain down by a fifth. The
# strides are primes, so they match no period that a simulation is likely to have.
STRIDES, _STOPS = (31, 251), (2**16, st.MAX_POSITION)
# A short chain has too few probes to show that it wraps, so that test also takes this
# many samples from the start.
_FIRST_SAMPLES = 2**10
# This many probes are converted at a time.
_SLAB = 2**16


def notes_of(
    values: NDArray[Any],
    weights: NDArray[Any] | None,
    start: int,
    begin: Integers | None,
    may_wrap: bool,
) -> Floats:
    """Compute the `layout.NOTES` (..., field) of samples (..., step) from `start` on.

    Samples that have no weight, or that lie before their series' `begin`, are left out.
    """
    header = np.zeros((*values.shape[:-1], st.COARSE))
    may_wrap = may_wrap and values.dtype.kind in "iuf"
    grids = [*zip(STRIDES, _STOPS, strict=True), *[(1, _FIRST_SAMPLES)] * may_wrap]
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
    probed = values[..., steps]
    for tile in slabs(probed.shape, _SLAB) if probed.size else ():
        series, probes = tile[:-1], as_float(probed[tile])
        # With a rational factor, the two parts could cancel.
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
