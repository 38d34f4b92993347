"""The labelled state of one variable: reading it, merging it and stacking it."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from xautocorr.core.compiled import Floats
from xautocorr.core.states import layout as st
from xautocorr.core.states import merging
from xautocorr.engine.mapping import map_states
from xautocorr.engine.reducers import Binning
from xautocorr.engine.reduction import reduce_steps
from xautocorr.engine.source import Array
from xautocorr.inputs.chain_labels import Meta
from xautocorr.inputs.containers import Key
from xautocorr.inputs.cuts import after_burn_in
from xautocorr.inputs.selection import Chains
from xautocorr.storage import seams


class Piece(NamedTuple):
    """States (*meta.dims, part, field) of the positions [start, stop)."""

    states: Array
    meta: Meta
    start: int
    stop: int

    @property
    def span(self) -> seams.Span:
        return seams.Span(self.meta, self.stop - self.start)

    def along(self, dims: Sequence[Hashable]) -> Array:
        """The states, with the dimensions in this order."""
        axes = self.meta.axes(dims)
        return self.states.transpose((*axes, len(axes), len(axes) + 1))


def read(chains: Chains, offset: int) -> Piece:
    """The states of chains whose first kept sample has the position `offset`."""
    samples, meta = after_burn_in(chains).samples, chains.meta
    binning = Binning.of(samples, offset)
    (states,) = reduce_steps(samples, binning)
    if meta.skipped:
        count = functools.partial(_count_discarded, meta.skipped)
        states = map_states(count, binning.shape, states)
    return Piece(states, meta, offset, offset + samples.length)


def merge(key: Key, earlier: Piece, later: Piece) -> Piece:
    """Join two pieces of the same chains."""
    meta = earlier.meta.agree(later.meta, key)
    if later.start != earlier.stop:
        fault = "leave a hole" if later.start > earlier.stop else "overlap"
        if later.start < later.stop <= earlier.start:
            fault = "are in the wrong order"
        raise ValueError(
            f"the pieces of {key} {fault}: the earlier covers positions "
            f"[{earlier.start}, {earlier.stop}) and the later [{later.start}, "
            f"{later.stop}); the later one needs offset={earlier.stop} to follow on"
        )
    shape = _shape([earlier, later], later.stop - earlier.start)
    meta, anew = seams.joined(key, meta, earlier.span, later.span)
    join = functools.partial(_join, shape)
    if anew:
        join = functools.partial(_join_unless_repeated, str(key), shape)
    states = map_states(join, shape, earlier.states, later.along(meta.dims))
    return Piece(states, meta, earlier.start, later.stop)


def stack(key: Key, pieces: Sequence[Piece], dim: Hashable) -> Piece:
    """Put independent chains side by side, as if the shorter were padded with NaN."""
    # Scalar coordinates may differ, as a seed does; they come to lie along `dim`.
    coords = [piece.meta.coords for piece in pieces]
    apart = {dim, *(name for c in coords for name in c.coords if c[name].ndim == 0)}
    meta = functools.reduce(
        lambda a, b: a.agree(b, key, apart), (p.meta for p in pieces)
    )
    meta = seams.side_by_side(key, meta, [piece.span for piece in pieces])
    if len({piece.start for piece in pieces}) > 1:
        meta = replace(meta, step_labels=(None, None))
    start, stop = min(p.start for p in pieces), max(p.stop for p in pieces)
    shape = _shape(pieces, stop - start)
    pad = functools.partial(_pad, shape, start, stop)
    axes = ("_xautocorr_part", "_xautocorr_field")
    try:
        stacked = xr.concat(
            [
                xr.DataArray(
                    map_states(pad, shape, p.states),
                    p.meta.coords.coords,
                    (*p.meta.dims, *axes),
                )
                for p in pieces
            ],
            dim,
            coords="different",
            compat="equals",
            join="exact",
        ).transpose(..., *axes)
    except ValueError as error:
        raise ValueError(f"the labels of {key} differ: {error}") from error
    sizes = {name: size for name, size in stacked.sizes.items() if name not in axes}
    meta = replace(meta, sizes=sizes, coords=stacked.coords.to_dataset())
    return Piece(stacked.data, meta, start, stop)


def is_lazy(piece: Piece) -> bool:
    return isinstance(piece.states, da.Array)


def _shape(pieces: Sequence[Piece], length: int) -> tuple[int, int]:
    return max(piece.states.shape[-2] for piece in pieces), st.width(length)


def _count_discarded(count: int, states: Floats) -> Floats:
    states = states.copy()
    states[..., st.DISCARDED] += count
    return states


def _join(shape: tuple[int, int], earlier: Floats, later: Floats) -> Floats:
    return merging.merge([earlier, later]).reshape(*earlier.shape[:-2], *shape)


def _join_unless_repeated(
    subject: str, shape: tuple[int, int], earlier: Floats, later: Floats
) -> Floats:
    """Two pieces that begin with the same labels and samples are the same chain.

    Whole numbers, such as spins and counts, are equal by chance, and prove nothing.
    """
    ours, theirs = (x[..., 0, st.HEADER + st.HEAD] for x in (earlier, later))
    if np.all(ours == theirs) and np.any(ours != np.round(ours)):
        raise ValueError(
            f"the pieces of {subject} overlap: both begin with the same step and the "
            "same samples. Slice off the repeated ones, or use resume=. If they are "
            "equal by chance, drop the coordinate of the steps"
        )
    return _join(shape, earlier, later)


def _pad(shape: tuple[int, int], start: int, stop: int, states: Floats) -> Floats:
    padded = st.widen(st.as_complex(states) if shape[0] == 2 else states, stop - start)
    padded[..., st.START], padded[..., st.STOP] = start, stop
    return padded
