"""Binning inside a running simulation."""

import math
import struct
import threading
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from xautocorr.core.compiled import Floats
from xautocorr.core.states import layout as st
from xautocorr.core.states import merging
from xautocorr.core.states.samples import as_float, states_of
from xautocorr.inputs.chain_labels import Dims, Meta, as_tuple
from xautocorr.inputs.containers import Key
from xautocorr.inputs.sample_blocks import STEP, as_block, checked, column_labels
from xautocorr.inputs.spacing import end_labels, spacing_attrs
from xautocorr.inputs.units import is_quantity
from xautocorr.inputs.warning import warn
from xautocorr.storage import pickling, seams
from xautocorr.storage.pieces import Piece
from xautocorr.storage.state import State, only_piece

# Samples wait until there are this many numbers, to spread the cost of a call to the
# kernel; but at least this many samples, to spread the cost of merging large states.
_WAITING_NUMBERS, _WAITING_SAMPLES = 2**14, 32


class Accumulator:
    """Takes samples as a simulation makes them, in memory that grows as log N.

    Samples are numbers or arrays of one shape, real or complex. NaN is a missing one.
    An accumulator can be pickled. Threads may share one, and their samples then make
    one chain, in the order of arrival.

    Parameters
    ----------
    resume
        The `State` of one variable, to go on from. It brings its own labels.
    dims, coords
        The labels of one sample, as for a DataArray. By default those of the first.
    name
        The name of the variable.

    Examples
    --------
    >>> accumulator = xautocorr.Accumulator(dims="site")
    >>> accumulator.add([0.1, 0.2, 0.3])
    >>> accumulator.extend(np.random.default_rng(0).random((9999, 3)))
    >>> accumulator.state().summary().n_samples.values
    array([10000, 10000, 10000])
    """

    _columns: list[Any] | None = None  # Also for pickles that lack it.

    def __init__(
        self,
        resume: State[xr.Dataset] | None = None,
        *,
        dims: Dims = None,
        coords: Mapping[Any, Any] | None = None,
        name: Hashable = None,
    ) -> None:
        self._lock = threading.RLock()
        self._name, self._dims = name, as_tuple(dims) if dims is not None else None
        self._coords = xr.Dataset(coords=coords)
        if dims is None and self._coords.dims:
            self._dims = tuple(self._coords.dims)
        self._piece: Piece | None = None
        # Waiting samples: plain floats, which come after any others.
        self._blocks: list[NDArray[Any]] = []
        self._n_waiting = 0
        self._floats: list[float] = []
        self._fast: type[float] | tuple[()] = ()
        if resume is not None:
            if dims is not None or coords is not None:
                raise ValueError(
                    "a resumed accumulator takes dims and coords from its state"
                )
            key, piece = only_piece(resume)
            self._name = key.name if name is None else name
            seams.warn_if_unspent(key, piece.span)
            self._begin(piece)

    def add(self, sample: ArrayLike) -> None:
        """Add one sample. A wrong shape or type raises, and changes nothing."""
        if isinstance(sample, self._fast):
            # No lock, which would double the cost: `append` is atomic, and the others
            # remove from the list only what they have taken.
            floats = self._floats
            floats.append(sample)
            if len(floats) >= _WAITING_NUMBERS:
                with self._lock:
                    self._flush()
        elif isinstance(sample, xr.DataArray):
            self.extend(sample.expand_dims(STEP))
        elif isinstance(sample, pd.Series):
            self.extend([sample])
        elif is_quantity(sample):
            self.extend(np.expand_dims(sample, 0))
        else:
            self.extend(np.asanyarray(sample)[None])

    def extend(self, block: ArrayLike) -> None:
        """Add samples, which lie along the first axis.

        In a DataArray they lie along the one dimension that a sample does not have.
        """
        with self._lock:
            self._extend(as_block(block))

    def state(self) -> State[xr.Dataset]:
        """The state of all samples so far. The accumulator stays as it is."""
        with self._lock:
            piece = self._with(self._waiting())
        return State("DataArray", {Key("/", self._name): piece})

    def __reduce__(self) -> tuple[Any, ...]:
        with self._lock:
            fields = {k: v for k, v in vars(self).items() if k != "_lock"}
            fields["_piece"] = self._piece and pickling.to_plain(self._piece)
            fields["_blocks"], fields["_floats"] = self._blocks[:], self._floats[:]
        return pickling.reduced(self, fields)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields, _lock=threading.RLock())
        self._piece = fields["_piece"] and pickling.from_plain(fields["_piece"])

    def _extend(self, block: Any) -> None:
        columns = column_labels(block, self._known_columns(block))
        known = self._piece.meta if self._piece else None
        samples, meta = checked(block, known, self._dims, self._coords)
        self._columns = columns
        if self._piece is None:
            self._begin(Piece(st.empty((*samples.shape[1:], 1), 0, 0), meta, 0, 0))
        room = max(
            _WAITING_NUMBERS // max(math.prod(samples.shape[1:]), 1), _WAITING_SAMPLES
        )
        if isinstance(block, xr.DataArray) and set(block.xindexes) & (
            set(block.dims) - set(meta.dims)
        ):
            self._follow(block, samples, meta)
        elif len(samples) >= room:
            self._flush()
            self._piece = self._with(samples)
        elif len(samples):
            self._take_floats()
            self._wait(as_float(samples))  # A copy, as the caller may reuse its array.
            if self._n_waiting >= room:
                self._flush()

    def _begin(self, piece: Piece) -> None:
        self._piece = piece
        self._fast = () if piece.meta.dims else float

    def _wait(self, samples: NDArray[Any]) -> None:
        self._blocks.append(samples)
        self._n_waiting += len(samples)

    def _take_floats(self) -> None:
        if taken := self._floats[:]:
            self._wait(_as_array(taken))
            del self._floats[: len(taken)]

    def _waiting(self) -> NDArray[Any] | None:
        floats = self._floats[:]
        blocks = self._blocks + ([_as_array(floats)] if floats else [])
        return np.concatenate(blocks) if blocks else None

    def _flush(self) -> None:
        self._take_floats()
        if self._blocks:
            self._piece = self._with(np.concatenate(self._blocks))
        self._blocks, self._n_waiting = [], 0

    def _with(self, samples: NDArray[Any] | None) -> Piece:
        """The piece so far, continued by these samples."""
        if self._piece is None:
            sizes = {dim: self._coords.sizes.get(dim, 0) for dim in self._dims or ()}
            nothing = st.empty((*sizes.values(), 1), 0, 0)
            return Piece(nothing, Meta(sizes, self._coords), 0, 0)
        piece = self._piece
        if samples is None:
            return piece
        later = states_of(np.moveaxis(samples, 0, -1), piece.stop)
        states: Floats = merging.merge([np.asarray(piece.states), later])
        # These samples have no step labels, so that of the last is no longer known.
        meta = replace(piece.meta, step_labels=(piece.meta.step_labels[0], None))
        return Piece(states, meta, piece.start, piece.stop + len(samples))

    def _known_columns(self, block: Any) -> list[Any] | None:
        """Those of the last DataFrame, or else the same labels in a sample's order."""
        meta = self._piece.meta if self._piece else None
        indexes = (meta.coords if meta else self._coords).indexes
        if self._columns is None and isinstance(block, pd.DataFrame):
            same = (x for x in indexes.values() if set(x) == set(block.columns))
            return next(map(list, same), None)
        return self._columns

    def _follow(self, block: xr.DataArray, samples: NDArray[Any], meta: Meta) -> None:
        """Add samples whose steps have labels. A simulation must not die of those."""
        (dim,) = set(block.dims) - set(meta.dims)
        own = replace(
            meta,
            attrs=spacing_attrs(block, dim, 0),
            discard=0,
            step_labels=end_labels(block, dim, 0),
        )
        earlier = self._with(self._waiting()).span
        try:
            later = seams.Span(own, len(samples))
            meta, _ = seams.joined("the accumulator", earlier.meta, earlier, later)
        except ValueError as error:
            warn(f"{error}. The samples are added all the same, as consecutive ones")
            labels = earlier.meta.step_labels[0], own.step_labels[1]
            meta = replace(seams.common_spacing(meta, []), step_labels=labels)
        self._flush()
        self._piece = self._with(samples)._replace(meta=meta)


def _as_array(floats: list[float]) -> Floats:
    """Three times faster than `np.array`, which would be much of the cost of `add`."""
    return np.frombuffer(struct.pack(f"{len(floats)}d", *floats))
