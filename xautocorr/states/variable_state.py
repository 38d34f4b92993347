"""The state of one variable, which is all that any result knows of its samples.

Samples are numbered in two ways. A *step* counts all samples of a chain, and a
*position* counts from the first sample that `discard=n` keeps. A *step label* is the
value of the user's coordinate at a step, such as a time.

Beside the sums of each level, a state may keep *fine bins*, from which estimates are
made. They are the sums over consecutive bins of each chain, of which a series has about
a thousand.
"""

import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import dask.array as da
import numpy as np

from xautocorr.compiling.compiled import Floats
from xautocorr.engine.blocks import Samples
from xautocorr.engine.mapping import Axes, map_series
from xautocorr.engine.parts import Reduction
from xautocorr.engine.reducers import Binning, BinSumming
from xautocorr.engine.reduction import reduce_steps
from xautocorr.engine.source import Array
from xautocorr.inputs.chain_labels import VARIABLES, Meta
from xautocorr.inputs.cuts import after_burn_in
from xautocorr.inputs.options import count
from xautocorr.inputs.selection import Chains
from xautocorr.inputs.spacing import clock_of
from xautocorr.log_binning import bin_sums
from xautocorr.log_binning import layout as st
from xautocorr.log_binning.bin_sums import Clock, Grid
from xautocorr.log_binning.chain_sums import Averaging, ChainSums, empty_sums

# By default, the replicas of a series together get at least n fine bins, and at most
# 2n. Here n is the number of samples over `_SAMPLES_PER_BIN`, clipped to
# `_TOTAL_BINS_RANGE`. 1000 bins fix an error bar to 3%. A short run gets fewer, so that
# its bins do not take more memory than its samples.
_TOTAL_BINS_RANGE, _SAMPLES_PER_BIN = (512, 1024), 16
# Each replica gets at least this many fine bins.
_MIN_BINS_PER_REPLICA = 64
# By default, a state keeps fine bins only if they take at most this many bytes.
_MAX_BIN_BYTES = 2**28
# When fine bins are summed without dask, a block holds about `_CHAINS_PER_BLOCK` whole
# chains, because their bins can take more memory than their samples. The number of
# samples in a block is clipped to `_BLOCK_SAMPLES_RANGE`.
_CHAINS_PER_BLOCK, _BLOCK_SAMPLES_RANGE = 64, (2**18, 2**21)

# These fields of a `VariableState` hold `FineBins`.
KINDS_OF_BINS = ("bins", "label_bins")


class FineBins(NamedTuple):
    """The bins for estimates, which cover the steps [start, stop) of each chain.

    Unlike positions, steps count the samples that were discarded. So the bins of two
    calls on one run line up, whatever each has discarded. If the bins are aligned to
    the step labels, `start` and `stop` are labels in units of 2**tick_level, which a
    `Clock` calls ticks.
    """

    sums: Array
    """The sums (*chains, field, bin), in the layout of `bin_sums.packed`."""
    start: int
    stop: int
    width: int
    """The most bins that a chain may have."""
    tick_level: int | None = None
    """The binary logarithm of a tick if the bins are aligned to labels, or else
    None."""

    @staticmethod
    def joined(
        pieces: Sequence["FineBins"], start: int, stop: int, width: int
    ) -> "FineBins":
        """Add up bins of the same chains, into bins of the steps [start, stop)."""
        grid, sums = Grid(start, width), [piece.sums for piece in pieces]
        join = bin_sums.Join(grid, stop, tuple(piece.start for piece in pieces))
        dtype = np.result_type(*(x.dtype for x in sums))
        axes = Axes.in_order(sums[0].ndim - 2)
        total = map_series(join.of, sums, axes, dtype, grid.shape(stop - start))
        return FineBins(total, start, stop, width, pieces[0].tick_level)

    @staticmethod
    def covering(pieces: Sequence["FineBins | None"]) -> "tuple[int, int, int] | None":
        """Return the start, stop and width of bins that all pieces can be added into.

        Return None if a piece is None, or if the pieces differ in their `tick_level`.
        """
        present_pieces = [piece for piece in pieces if piece]
        if (
            len(present_pieces) < len(pieces)
            or len({piece.tick_level for piece in present_pieces}) > 1
        ):
            return None
        _, starts, stops, widths, _ = zip(*present_pieces, strict=True)
        return min(starts), max(stops), min(widths)

    def narrowed(self, width: int) -> "FineBins":
        """Merge neighbouring bins until each chain has at most `width` of them."""
        if self.width <= width:
            return self
        return self.joined([self], self.start, self.stop, width)


@dataclass(frozen=True, eq=False)
class VariableState:
    """The sums of the positions [start, stop) of each chain. They may be lazy.

    Each array begins with the axes `meta.dims`.
    """

    meta: Meta
    start: int
    stop: int
    levels: Array
    bridged: Array
    """`levels` has the sums of each binning level. `bridged` has further sums for
    chains with gaps, whose bins span the gaps. `ChainSums` describes both."""
    bins: FineBins | None = None
    """The fine bins whose edges are set by counting steps, whatever their labels. So
    they line up with the bins of the same run given without labels, and their results
    do not depend on the labels."""
    label_bins: FineBins | None = None
    """The same samples in fine bins that are aligned to the step labels, and so line up
    between slices or strides of one run. This is None without evenly rising labels, if
    `Plan.of` was not asked for such bins, or if `bins` are already aligned to the
    labels."""

    @classmethod
    def of(
        cls,
        chains: Chains,
        offset: int = 0,
        n_bins: int = 0,
        first_step: int | None = None,
        by_label: bool = True,
    ) -> "VariableState":
        """Reduce the chains to their state, in one pass.

        An automatic cut that is still to be found takes another pass before that. The
        arguments are those of `Plan.of`.
        """
        return Plan.of(chains, offset, n_bins, first_step, by_label).run()[0]

    @classmethod
    def for_estimates(
        cls, chains: Chains, n_bins: int | None, by_label: bool = False
    ) -> "VariableState":
        """Reduce chains that will not grow, with just the bins that `estimate` uses.

        `by_label` also keeps `label_bins`, which are needed to combine the estimates
        with those from other slices of the same run.
        """
        n_bins = None if n_bins is None else count("n_bins", n_bins, 2)
        meta = replace(chains.meta, n_bins=n_bins)
        n_kept = n_bins_for(meta, chains.samples.length)
        return cls.of(replace(chains, meta=meta), n_bins=n_kept, by_label=by_label)

    @classmethod
    def empty(cls, meta: Meta) -> Self:
        """Return the state before the first sample."""
        shape, width = tuple(meta.sizes.values()), 2 * n_bins_to_keep(meta)
        sums = bin_sums.empty((*shape, *Grid(0, width).shape(0)))
        bins = FineBins(sums, 0, 0, width) if width else None
        return cls(meta, 0, 0, *empty_sums(meta.averaging, shape), bins)

    @classmethod
    def of_levels(cls, meta: Meta, start: int, stop: int, levels: Floats) -> Self:
        """Return a state that has only levels, with no fine bins or bridged gaps."""
        return cls(meta, start, stop, *ChainSums.without_gaps(levels))

    def plan_from(self, samples: Samples, position: int) -> "Plan":
        """Plan to reduce more samples of these chains, which start at `position`.

        Their bins are laid out so that they can be joined with those of this state.
        """
        meta = replace(self.meta, discard=0)
        if self.bins is None:
            return Plan.of(Chains(samples, meta), position)
        first_step = self.bins.start + position - self.start
        clock = self.clock if self.on_labels or not self.length else None
        labels = clock.label(first_step) if clock else None, None
        chains = Chains(samples, replace(meta, step_labels=labels))
        return Plan.of(chains, position, self.bins.width // 2, first_step)

    @property
    def clock(self) -> Clock | None:
        """The map from the steps of `bins` to their labels, if there is one."""
        return clock_of(self.meta, self.bins.start) if self.bins else None

    @property
    def on_labels(self) -> FineBins | None:
        """The fine bins that are aligned to the step labels, if any are."""
        if not (self.bins and (clock := self.clock)):
            return None
        if self.label_bins or not clock.counts_steps:
            return self.label_bins
        return self.bins._replace(tick_level=clock.tick_level)

    @property
    def length(self) -> int:
        return self.stop - self.start

    @property
    def n_parts(self) -> int:
        """The number of parts: 1 for real averages, and 2 for complex ones."""
        return int(self.levels.shape[-2])

    @property
    def is_lazy(self) -> bool:
        return isinstance(self.levels, da.Array)

    @property
    def arrays(self) -> list[Array]:
        sums = (bins.sums for bins in (self.bins, self.label_bins) if bins)
        return [self.levels, self.bridged, *sums]

    def with_arrays(self, arrays: Sequence[Array], meta: Meta | None = None) -> Self:
        """Return a copy with other `arrays`, and perhaps with other labels."""
        levels, bridged, *sums = arrays
        pairs = zip((self.bins, self.label_bins), sums, strict=False)
        bins = (old and old._replace(sums=new) for old, new in pairs)
        meta = meta or self.meta
        return type(self)(meta, self.start, self.stop, levels, bridged, *bins)

    def mapped(self, function: Callable[[Any], Any], meta: Meta) -> Self:
        """Apply a function to every array, and label the new chains with `meta`."""
        return self.with_arrays([function(array) for array in self.arrays], meta)

    def transposed(self, dims: Sequence[Hashable]) -> Self:
        """Put the dimensions in this order."""
        axes = self.meta.axes(dims)
        meta = replace(self.meta, sizes={dim: self.meta.sizes[dim] for dim in dims})
        return self.mapped(
            lambda x: x.transpose(*axes, *range(len(axes), x.ndim)), meta
        )

    def header(self, *fields: int) -> Array:
        """Return these header fields of `layout.py` as integers, (*chains, field)."""
        read = functools.partial(_header, self.meta.averaging, fields)
        axes = Axes.in_order(len(self.meta.dims))
        return map_series(read, [self.levels], axes, np.int64, (len(fields),))

    def cuts(self) -> Array:
        """Return the number of samples that were discarded from each chain."""
        cuts: Array = self.header(st.DISCARDED)[..., 0]
        return cuts

    def with_bins_in_use(self, length: int | None = None) -> Self:
        """Coarsen the fine bins to as many as `estimate` uses for this length."""
        width = 2 * n_bins_for(self.meta, length or self.length)
        bins, label_bins = (
            x and x.narrowed(width) for x in (self.bins, self.label_bins)
        )
        return replace(self, bins=bins, label_bins=label_bins)


class Plan(NamedTuple):
    """The plan of the pass over the samples that makes a `VariableState`."""

    chains: Chains
    offset: int
    first_step: int
    grids: Sequence[Grid]

    @classmethod
    def of(
        cls,
        chains: Chains,
        offset: int = 0,
        n_bins: int = 0,
        first_step: int | None = None,
        by_label: bool = True,
    ) -> "Plan":
        """Find any automatic cut, and lay out the fine bins.

        The first kept sample has the position `offset` and the step `first_step`. Each
        chain keeps between `n_bins` and 2 `n_bins` fine bins, or none for 0. With
        `by_label` it also keeps `label_bins`, unless the labels are simply the steps
        times a power of two.
        """
        chains, meta = after_burn_in(chains), chains.meta
        # With complex phases, the error bar comes from the fine bins.
        if meta.averaging.weighting == "phases":
            n_bins = n_bins or n_bins_for(meta, chains.samples.length)
        first_step = offset + meta.skipped if first_step is None else first_step
        grids = [Grid(first_step, 2 * n_bins)] if n_bins else []
        clock = clock_of(meta, first_step) if n_bins and by_label else None
        if clock and not clock.counts_steps:
            grids.append(Grid(int(clock.tick(first_step)), 2 * n_bins, clock))
        return cls(chains, offset, first_step, grids)

    def run(
        self,
        *other_reductions: Reduction[Any],
        known: Mapping[str, Array] | None = None,
    ) -> tuple[VariableState, list[Array]]:
        """Return the state, and the outputs of other reductions that share the pass."""
        samples, meta, offset = self.chains.samples, self.chains.meta, self.offset
        binning = Binning.of(samples, meta.averaging, offset, meta.skipped)
        bin_reductions = [
            BinSumming.of(samples, grid, self.first_step, meta.averaging.period)
            for grid in self.grids
        ]
        slab = (
            int(np.clip(_CHAINS_PER_BLOCK * samples.length, *_BLOCK_SAMPLES_RANGE))
            if bin_reductions
            else None
        )
        levels, bridged, *outputs = reduce_steps(
            samples, binning, *bin_reductions, *other_reductions, known=known, slab=slab
        )
        bins = (
            FineBins(
                sums,
                grid.origin,
                int(grid.position(self.first_step + samples.length)),
                grid.width,
                grid.clock.tick_level if grid.clock else None,
            )
            for grid, sums in zip(self.grids, outputs, strict=False)
        )
        stop = offset + samples.length
        state = VariableState(meta, offset, stop, levels, bridged, *bins)
        return state, outputs[len(bin_reductions) :]


def _header(averaging: Averaging, fields: tuple[int, ...], levels: Floats) -> Any:
    return averaging.header(levels)[..., list(fields)].astype(np.int64)


def checked_n_bins(n_bins: int | None) -> int | None:
    """Check the option `n_bins` of a state, for which 0 means no fine bins."""
    if n_bins is None or count("n_bins", n_bins) == 0:
        return n_bins
    return count("n_bins", n_bins, 2)


def n_bins_for(meta: Meta, length: int) -> int:
    """Return the least number of fine bins for each chain of this length.

    A chain may have up to twice as many.
    """
    total = min(
        max(meta.n_replicas * length // _SAMPLES_PER_BIN, _TOTAL_BINS_RANGE[0]),
        _TOTAL_BINS_RANGE[1],
    )
    return meta.n_bins or max(total // max(meta.n_replicas, 1), _MIN_BINS_PER_REPLICA)


def n_bins_to_keep(meta: Meta) -> int:
    """Return the least number of fine bins for a chain that may grow, or 0 for none.

    With complex phases the error bar comes from these bins, so they are always kept.
    """
    n_bins = n_bins_for(meta, st.MAX_POSITION)
    n_chains = math.prod(n for dim, n in meta.sizes.items() if dim != VARIABLES)
    n_bytes = 8 * bin_sums.N_FIELDS * 2 * n_bins * n_chains
    is_unwanted = n_bytes > _MAX_BIN_BYTES if meta.n_bins is None else meta.n_bins == 0
    return 0 if is_unwanted and meta.averaging.weighting != "phases" else n_bins
