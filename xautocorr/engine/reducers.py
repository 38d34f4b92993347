"""The reductions to each kind of state: plain, weighted, binned and joint."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xautocorr.core.compiled import Floats, Integers
from xautocorr.core.estimates import bin_sums
from xautocorr.core.estimates.bin_sums import BinSums, Grid
from xautocorr.core.joint import cross_sums
from xautocorr.core.joint.cross_sums import CrossSums
from xautocorr.core.states import layout as st
from xautocorr.core.states import linearised, merging, segments
from xautocorr.core.states.samples import as_float, n_parts, states_of
from xautocorr.core.states.segments import Stretch
from xautocorr.engine.blocks import Block, Samples
from xautocorr.engine.reduction import Reduction
from xautocorr.engine.source import unmasked


@dataclass(frozen=True)
class Binning(Reduction[Floats]):
    """To the states of samples that start at the position `offset`."""

    offset: int
    shape: tuple[int, int]

    @classmethod
    def of(cls, samples: Samples, offset: int = 0) -> "Binning":
        return cls(offset, (n_parts(samples.values.dtype), st.width(samples.length)))

    def chunk(self, block: Block) -> Floats:
        begin = None if block.begin is None else self.offset + block.begin
        return states_of(block.values, self.offset + block.start, begin)

    def merge(self, parts: Sequence[Floats]) -> Floats:
        return merging.merge(parts)


@dataclass(frozen=True)
class SignBinning(Binning):
    """To the states of the weights of the valid samples."""

    @classmethod
    def of(cls, samples: Samples, offset: int = 0) -> "Binning":
        return super().of(Samples(samples.sources[-1]), offset)

    def chunk(self, block: Block) -> Floats:
        missing, signs = np.isnan(unmasked(block.values)), np.asarray(block.weights)
        if missing.any():
            signs = as_float(np.where(missing, np.nan, signs))
        return super().chunk(block._replace(values=signs))


@dataclass(frozen=True)
class Linearising(Reduction[Floats]):
    """To the packed sums of weighted samples, or of angles."""

    period: float | None
    shape: tuple[int, int]

    @classmethod
    def of(cls, samples: Samples, period: float | None) -> "Linearising":
        width = linearised.width(samples.length)
        return cls(period, (n_parts(samples.values.dtype), width))

    def chunk(self, block: Block) -> Floats:
        return linearised.sums_of(
            block.values, block.weights, block.start, block.begin, self.period
        )

    def merge(self, parts: Sequence[Floats]) -> Floats:
        return linearised.merge(parts, self.period is not None)


@dataclass(frozen=True, eq=False)
class Moments(Reduction[Stretch]):
    """To the moments of segments, which lie with their three fields on one axis."""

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

    def merge(self, parts: Sequence[Stretch]) -> Stretch:
        return segments.join(parts)

    def finish(self, part: Stretch) -> Floats:
        moments = segments.join([part], len(self.edges) - 1).moments
        return moments.reshape(*moments.shape[:-2], self.shape[1])

    def part_size(self) -> int:
        """A part has only the segments that it touches."""
        return 3


@dataclass(frozen=True)
class BinSumming(Reduction[BinSums]):
    """To the packed sums of the bins that estimates keep."""

    grid: Grid
    shape: tuple[int, int]
    dtype: type = float

    @classmethod
    def of(cls, samples: Samples, grid: Grid) -> "BinSumming":
        is_complex = any(source.dtype.kind == "c" for source in samples.sources)
        shape = bin_sums.N_FIELDS, grid.width + 1
        return cls(grid, shape, complex if is_complex else float)

    def chunk(self, block: Block) -> BinSums:
        start = self.grid.origin + block.start
        begin = None if block.begin is None else self.grid.origin + block.begin
        return bin_sums.sums_of(block.values, block.weights, start, begin, self.grid)

    def merge(self, parts: Sequence[BinSums]) -> BinSums:
        return bin_sums.merge(parts, self.grid)

    def finish(self, part: BinSums) -> bin_sums.Numbers:
        return bin_sums.packed(part, self.grid)

    def part_size(self) -> int:
        """A part has only the bins that it touches."""
        return bin_sums.N_FIELDS


@dataclass(frozen=True)
class CrossSumming(Reduction[CrossSums]):
    """To the cross sums of (..., observable, step). Each observable gets its rows."""

    shape: tuple[int, int, int]

    @classmethod
    def of(cls, samples: Samples) -> "CrossSumming":
        n, length = samples.values.shape[-2:]
        return cls((cross_sums.n_levels(length), len(cross_sums.QUADRATIC), n))

    def chunk(self, block: Block) -> CrossSums:
        return cross_sums.sums_of(block.values, block.start, block.begin)

    def merge(self, parts: Sequence[CrossSums]) -> CrossSums:
        return cross_sums.merge(parts)

    def finish(self, part: CrossSums) -> Floats:
        return np.moveaxis(cross_sums.finish(part), -2, -4)
