"""Define the reductions that give the binning sums, moments and bin sums of chains.

`parts.py` describes the protocol. Their arithmetic is in the folder `log_binning`.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.engine.blocks import Block, Samples
from xautocorr.engine.parts import Output, Reduction
from xautocorr.log_binning import bin_sums, chain_sums, linearised, segments
from xautocorr.log_binning import layout as st
from xautocorr.log_binning.bin_sums import BinSums, Grid
from xautocorr.log_binning.chain_sums import Averaging, ChainSums
from xautocorr.log_binning.samples import n_parts, on_unit_circle
from xautocorr.log_binning.segments import Stretch


@dataclass(frozen=True)
class Binning(Reduction[ChainSums]):
    """Reduce samples to the arrays `levels` and `bridged` of their `ChainSums`."""

    averaging: Averaging
    offset: int
    """This is the position of the first sample in the whole chain."""
    skipped: int
    """`discard` has already sliced this many samples off the start of each chain. They
    are added to the count of discarded samples."""
    shape: tuple[int, int]

    @classmethod
    def of(
        cls, samples: Samples, averaging: Averaging, offset: int = 0, skipped: int = 0
    ) -> "Binning":
        binned_source = samples.sources[-1 if averaging.weighting == "phases" else 0]
        shape = n_parts(binned_source.dtype), averaging.width(samples.length)
        return cls(averaging, offset, skipped, shape)

    def chunk(self, block: Block) -> ChainSums:
        begin = None if block.begin is None else self.offset + block.begin
        sums = chain_sums.sums_of(
            self.averaging,
            block.values,
            block.weights,
            self.offset + block.start,
            begin,
        )
        if "residual" in block.known:
            states = self.averaging.states(sums.levels)
            states[..., st.RESIDUAL] = block.known["residual"][..., None]
        return sums

    def blank(self, block: Block) -> ChainSums:
        """Reduce a block of NaN in constant time.

        One NaN is reduced, and its counts of missing and of discarded samples are then
        set to those of the whole block.
        """
        length, start = block.values.shape[-1], self.offset + block.start
        known = {name: x for name, x in block.known.items() if name != "begin"}
        levels_of_one_nan = self.chunk(block.steps(0, 1)._replace(known=known)).levels
        levels = chain_sums.padded(
            self.averaging,
            levels_of_one_nan.shape[-2],
            start,
            start + length,
            levels_of_one_nan,
        )
        begin = 0 if block.begin is None else block.begin
        n_cut = np.clip(begin - block.start, 0, length)[..., None, None]
        states = self.averaging.states(levels)
        states[..., st.DISCARDED], states[..., st.MISSING] = n_cut, length - n_cut
        if self.averaging.is_linearised:
            linearised.unpack(levels).holes[...] *= length - n_cut
        return ChainSums.without_gaps(levels)

    def merge(self, parts: Sequence[ChainSums]) -> ChainSums:
        return chain_sums.merge(self.averaging, parts)

    def finish(self, part: ChainSums) -> Floats:
        if not self.skipped:
            return part.levels
        levels = part.levels.copy()
        self.averaging.states(levels)[..., st.DISCARDED] += self.skipped
        return levels

    def outputs(self) -> list[Output]:
        return [
            *super().outputs(),
            Output(operator.attrgetter("bridged"), (1,), object),
        ]


@dataclass(frozen=True, eq=False)
class Moments(Reduction[Stretch]):
    """Reduce samples to the count, mean and squared deviations of each segment.

    Segment k covers the steps [edges[k], edges[k + 1]). A chain's result has a row for
    the real and any imaginary part, with the three moments of each segment in turn.
    """

    edges: Integers
    shape: tuple[int, int]
    measure: segments.Measure

    @classmethod
    def of(
        cls,
        samples: Samples,
        edges: Integers,
        measure: segments.Measure = segments.without_squares,
    ) -> "Moments":
        shape = n_parts(samples.values.dtype), 3 * (len(edges) - 1)
        return cls(edges, shape, measure)

    def chunk(self, block: Block) -> Stretch:
        return segments.stretch_of(
            block.values, block.start, self.edges, block.begin, self.measure
        )

    def blank(self, block: Block) -> Stretch:
        """Reduce only one step, since missing samples add nothing to the moments."""
        return self.chunk(block.steps(0, 1))

    def merge(self, parts: Sequence[Stretch]) -> Stretch:
        return segments.join(parts)

    def finish(self, part: Stretch) -> Floats:
        moments = segments.join([part], len(self.edges) - 1).moments
        return moments.reshape(*moments.shape[:-2], self.shape[1])

    def part_size(self) -> int:
        """Return the size of one segment, as a short block touches only one or two."""
        return 3


@dataclass(frozen=True)
class BinSumming(Reduction[BinSums]):
    """Reduce samples to the bin sums for estimates, laid out by `bin_sums.packed`."""

    grid: Grid
    first_step: int
    period: float | None
    shape: tuple[int, int]
    dtype: type = float

    @classmethod
    def of(
        cls, samples: Samples, grid: Grid, first_step: int, period: float | None
    ) -> "BinSumming":
        is_complex = any(source.dtype.kind == "c" for source in samples.sources)
        dtype = complex if is_complex or period else float
        length = int(grid.position(first_step + samples.length)) - grid.origin
        return cls(grid, first_step, period, grid.shape(length), dtype)

    def chunk(self, block: Block) -> BinSums:
        start = self.first_step + block.start
        begin = None if block.begin is None else self.first_step + block.begin
        values = on_unit_circle(block.values, self.period)
        return bin_sums.sums_of(values, block.weights, start, begin, self.grid)

    def blank(self, block: Block) -> BinSums:
        *chains, length = block.values.shape
        start = self.first_step + block.start
        return BinSums(
            int(self.grid.position(start)),
            int(self.grid.position(start + length)),
            np.zeros(chains, np.int64),
            np.full(chains, np.nan, self.dtype),
            np.zeros((*chains, bin_sums.N_FIELDS, 0), self.dtype),
        )

    def merge(self, parts: Sequence[BinSums]) -> BinSums:
        return bin_sums.merge(parts, self.grid)

    def finish(self, part: BinSums) -> bin_sums.Numbers:
        return bin_sums.packed(part, self.shape[1])

    def part_size(self) -> int:
        """Return the size of one bin, as a short block touches only one or two."""
        return bin_sums.N_FIELDS
