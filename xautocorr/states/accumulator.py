"""The `Accumulator`, which bins the samples of a running simulation."""

import math
import struct
import threading
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from xautocorr.compiling.compiled import Floats
from xautocorr.engine.blocks import Samples
from xautocorr.engine.source import as_source
from xautocorr.inputs import periods
from xautocorr.inputs.chain_labels import Dims, Meta, as_tuple
from xautocorr.inputs.containers import Key
from xautocorr.inputs.spacing import end_labels, spacing_attrs
from xautocorr.inputs.units import is_quantity
from xautocorr.inputs.warning import warn
from xautocorr.log_binning.samples import as_float
from xautocorr.states import joining, seams
from xautocorr.states.sample_blocks import (
    STEP,
    as_block,
    checked_block,
    column_labels,
    weights_and_averaging,
)
from xautocorr.states.state import State, only_variable
from xautocorr.states.stored import pickling
from xautocorr.states.variable_state import VariableState, checked_n_bins

# Samples wait in a buffer until it holds this many numbers, to spread the cost of a
# call to the kernel.
_BUFFER_NUMBERS = 2**16
# However many numbers make up one sample, the buffer has room for this many samples, to
# spread the cost of merging large states.
_MIN_BUFFER_SAMPLES = 64
_SUBJECT = "the accumulator"


class Accumulator:
    """Take samples as a simulation makes them, in memory that grows as log N.

    Samples are numbers or arrays of one shape, real or complex. NaN is a missing one.
    An accumulator can be pickled. Threads may share one, and their samples then make
    one chain, in the order of arrival. For several chains, give each sample a dimension
    for them, and `pool` the state along it.

    Parameters
    ----------
    resume
        The `State` of one variable, to go on from. It brings its own labels. To drop a
        burn-in of n samples, collect more than n samples as `x`, and pass
        `x.autocorr.state(discard=n)`.
    dims, coords
        The labels of one sample, as for a DataArray. By default those of the first.
    name
        The name of the variable.
    period, n_bins
        As in `state`.

    Examples
    --------
    >>> accumulator = xautocorr.Accumulator(dims="site")
    >>> accumulator.add([0.1, 0.2, 0.3])
    >>> accumulator.extend(np.random.default_rng(0).random((9999, 3)))
    >>> accumulator.state().summary().n_samples.values
    array([10000, 10000, 10000])
    """

    # These defaults also serve older pickles, which lack the attributes.
    _columns: list[Any] | None = None
    _period: float | Literal[False] | None = None
    _n_bins: int | None = None

    def __init__(
        self,
        resume: State[xr.Dataset] | None = None,
        *,
        dims: Dims = None,
        coords: Mapping[Any, Any] | None = None,
        name: Hashable = None,
        period: float | Literal[False] | None = None,
        n_bins: int | None = None,
    ) -> None:
        self._lock = threading.RLock()
        self._name, self._dims = name, as_tuple(dims) if dims is not None else None
        self._coords = xr.Dataset(coords=coords)
        if dims is None and self._coords.dims:
            self._dims = tuple(self._coords.dims)
        self._period = period if period is False else periods.checked(period)
        self._n_bins = checked_n_bins(n_bins)
        self._variable: VariableState | None = None
        # The buffer consists of `_blocks`, with their `_weights` and their total length
        # `_n_waiting`, followed by the scalars in `_floats`.
        self._blocks: list[NDArray[Any]] = []
        self._weights: list[NDArray[Any]] = []
        self._n_waiting = 0
        self._floats: list[float] = []
        # `add` appends samples of this type straight to `_floats`. The empty tuple
        # matches no type, and so turns that shortcut off.
        self._fast: type[float] | tuple[()] = ()
        if resume is not None:
            if any(given is not None for given in (dims, coords, period, n_bins)):
                raise ValueError(
                    "a resumed accumulator takes dims and coords, period and n_bins "
                    "from its state; leave them out"
                )
            key, variable = only_variable(resume)
            self._name = key.name if name is None else name
            seams.warn_if_all_discarded(key, joining.span(variable))
            self._begin(variable)

    def add(self, sample: ArrayLike, weights: Any = None, sign: Any = None) -> None:
        """Add one sample, with its weight and its sign if the samples have those.

        A wrong shape or type raises, and changes nothing.
        """
        if weights is sign is None and isinstance(sample, self._fast):
            # A lock would double the cost, and is not needed: `append` is atomic, and
            # other methods delete from the list only the entries that they have copied.
            floats = self._floats
            floats.append(sample)
            if len(floats) >= _BUFFER_NUMBERS:
                with self._lock:
                    self._flush()
        elif isinstance(sample, xr.DataArray):
            self.extend(
                sample.expand_dims(STEP),
                _as_block_of_one(weights),
                _as_block_of_one(sign),
            )
        elif isinstance(sample, pd.Series):
            self.extend([sample], _as_block_of_one(weights), _as_block_of_one(sign))
        elif is_quantity(sample):
            self.extend(
                np.expand_dims(sample, 0),
                _as_block_of_one(weights),
                _as_block_of_one(sign),
            )
        else:
            self.extend(
                np.asanyarray(sample)[None],
                _as_block_of_one(weights),
                _as_block_of_one(sign),
            )

    def extend(self, block: ArrayLike, weights: Any = None, sign: Any = None) -> None:
        """Add samples, which lie along the first axis.

        In a DataArray they lie along the one dimension that a sample does not have.
        `weights` and `sign` are as in `summary`, and are given for all samples or none.
        Unlike `add`, it looks at the labels of the steps, and refuses any that go back.
        """
        with self._lock:
            self._extend(as_block(block), weights, sign)

    def state(self) -> State[xr.Dataset]:
        """Return the state of all samples so far. The accumulator stays as it is."""
        with self._lock:
            variable = self._continued_by(*self._buffer_contents())
        return State("DataArray", {Key("/", self._name): variable})

    def __reduce__(self) -> tuple[Any, ...]:
        with self._lock:
            fields = {
                k: v for k, v in vars(self).items() if k not in ("_lock", "_variable")
            }
            fields["_piece"] = self._variable and pickling.to_plain(self._variable)
            fields |= {k: fields[k][:] for k in ("_blocks", "_weights", "_floats")}
        return pickling.reduced(self, fields)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update({"_weights": []} | fields, _lock=threading.RLock())
        plain = vars(self).pop("_piece")
        self._variable = plain and pickling.from_plain(plain)

    def _extend(self, block: Any, weights: Any, sign: Any) -> None:
        columns = column_labels(block, self._known_columns(block))
        earlier_meta = self._variable.meta if self._variable else None
        samples, meta = checked_block(block, earlier_meta, self._dims, self._coords)
        period = earlier_meta.averaging.period if earlier_meta else self._period
        weights, averaging = weights_and_averaging(
            block, samples, meta, weights, sign, period, earlier_meta
        )
        if earlier_meta is None:
            meta = replace(meta, averaging=averaging, n_bins=self._n_bins)
        if is_labelled := isinstance(block, xr.DataArray) and bool(
            set(block.xindexes) & (set(block.dims) - set(meta.dims))
        ):
            meta = self._meta_after_block(block, meta)

        self._columns = columns
        if self._variable is None:
            self._begin(VariableState.empty(meta))
        if is_labelled or len(samples) >= self._buffer_capacity(meta):
            self._flush()
            variable = self._continued_by(samples, weights)
            self._variable = replace(variable, meta=meta) if is_labelled else variable
        elif len(samples):
            self._move_floats_to_blocks()
            self._buffer_block(
                as_float(samples)
            )  # A copy, as the caller may reuse its array.
            self._weights += [] if weights is None else [as_float(weights)]
            if self._n_waiting >= self._buffer_capacity(meta):
                self._flush()

    def _buffer_capacity(self, meta: Meta) -> int:
        """Return how many samples the buffer may hold before they are reduced.

        If the state keeps `FineBins`, this is at least the most bins that a chain may
        have. Reducing fewer samples would give bins that are larger in memory than the
        samples themselves.
        """
        n_series = max(math.prod(meta.sizes.values()), 1)
        bins = self._variable.bins if self._variable else None
        return max(
            _BUFFER_NUMBERS // n_series, bins.width if bins else _MIN_BUFFER_SAMPLES
        )

    def _begin(self, variable: VariableState) -> None:
        self._variable, meta = variable, variable.meta
        self._fast = () if meta.dims or meta.averaging.weighting != "none" else float

    def _buffer_block(self, samples: NDArray[Any]) -> None:
        self._blocks.append(samples)
        self._n_waiting += len(samples)

    def _move_floats_to_blocks(self) -> None:
        """Move the scalars in `_floats` into `_blocks`, as one block."""
        if floats := self._floats[:]:
            self._buffer_block(_as_array(floats))
            del self._floats[: len(floats)]

    def _buffer_contents(self) -> list[NDArray[Any]]:
        """Return the buffer's contents as [samples, weights], [samples] or []."""
        floats = self._floats[:]
        blocks = self._blocks + ([_as_array(floats)] if floats else [])
        return [np.concatenate(arrays) for arrays in (blocks, self._weights) if arrays]

    def _flush(self) -> None:
        self._move_floats_to_blocks()
        if self._blocks:
            buffered_arrays = (
                np.concatenate(x) for x in (self._blocks, self._weights) if x
            )
            self._variable = self._continued_by(*buffered_arrays)
        self._blocks, self._weights, self._n_waiting = [], [], 0

    def _continued_by(
        self, samples: NDArray[Any] | None = None, weights: NDArray[Any] | None = None
    ) -> VariableState:
        """Return the state of the reduced samples, continued by these new ones."""
        earlier = self._variable
        if earlier is None:
            sizes = {dim: self._coords.sizes.get(dim, 0) for dim in self._dims or ()}
            return VariableState.empty(Meta(sizes, self._coords, n_bins=self._n_bins))
        if samples is None:
            return earlier
        values = as_source(np.moveaxis(samples, 0, -1))
        factors = None if weights is None else as_source(np.moveaxis(weights, 0, -1))
        # `signed=True` skips the test for negative weights, which `_extend` has made.
        plan = earlier.plan_from(Samples(values, factors, signed=True), earlier.stop)
        later, _ = plan.run()
        # These samples have no step labels, so the last label is no longer known.
        meta = replace(earlier.meta, step_labels=(earlier.meta.step_labels[0], None))
        return joining.appended(earlier, later, meta)

    def _known_columns(self, block: Any) -> list[Any] | None:
        """Return the column labels that a DataFrame must have, or None if any will do.

        They are those of the earlier DataFrames. For the first one, they come from a
        coordinate of the samples that has the same labels, perhaps in another order.
        """
        meta = self._variable.meta if self._variable else None
        indexes = (meta.coords if meta else self._coords).indexes
        if self._columns is None and isinstance(block, pd.DataFrame):
            matching_indexes = (
                x for x in indexes.values() if set(x) == set(block.columns)
            )
            return next(map(list, matching_indexes), None)
        return self._columns

    def _meta_after_block(self, block: xr.DataArray, meta: Meta) -> Meta:
        """Return `meta` as it is after a block with labelled steps has been added.

        A block whose labels go back may repeat samples, and is refused. Any other fault
        of the labels leaves the error bar right, so it only warns: a simulation must
        not stop for that.
        """
        (dim,) = set(block.dims) - set(meta.dims)
        labels, attrs = end_labels(block, dim, 0), spacing_attrs(block, dim, 0)
        block_meta = replace(meta, attrs=attrs, discard=0, step_labels=labels)
        later, earlier = seams.Span(block_meta, block.sizes[dim]), seams.Span(meta, 0)
        if self._variable:
            earlier = joining.span(self._continued_by(*self._buffer_contents()))
            seams.require_forwards(_SUBJECT, earlier, later)
        try:
            return seams.joined(_SUBJECT, earlier.meta, earlier, later)
        except ValueError as error:
            warn(f"{error}. The samples are added all the same, as consecutive ones")
            labels = earlier.meta.step_labels[0], labels[1]
            return replace(seams.common_spacing(meta, []), step_labels=labels)


def _as_block_of_one(weights: Any) -> Any:
    """Return the weights or the sign of one sample as those of a block of one."""
    is_array = (
        not isinstance(weights, str | xr.DataArray | None) and weights is not False
    )
    return np.asanyarray(weights)[None] if is_array else weights


def _as_array(floats: list[float]) -> Floats:
    """Convert floats to an array, three times faster than `np.array` does.

    `np.array` would make up much of the cost of `add`.
    """
    return np.frombuffer(struct.pack(f"{len(floats)}d", *floats))
