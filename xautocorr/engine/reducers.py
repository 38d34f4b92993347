"""The reductions to each kind of state: plain, weighted, binned and joint."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xautocorr.core.compiled import Floats, Integers
from xautocorr.core.estimates import bin_sums
from xautocorr.core.estimates.bin_sums import BinSums, Grid
from xautocorr.core.joint import cross_sums
from xautocorr.core.joint.cross_sums import CrossSums
from xautocorr.core.states import chain_sums, merging, segments
from xautocorr.core.states import layout as st
from xautocorr.core.states.chain_sums import Averaging, ChainSums
from xautocorr.core.states.samples import as_float, n_parts, on_unit_circle, states_of
from xautocorr.core.states.segments import Stretch
from xautocorr.engine.blocks import Block, Samples
from xautocorr.engine.reduction import Output, Reduction


@dataclass(frozen=True)
class Binning(Reduction[ChainSums]):
    """To both arrays of the `ChainSums` of samples that start at the position `offset`."""

    averaging: Averaging
    offset: int
    skipped: int
    """The samples that were sliced off each chain, and count as discarded."""
    shape: tuple[int, int]

    @classmethod
    def of(
        cls, samples: Samples, averaging: Averaging, offset: int = 0, skipped: int = 0
    ) -> "Binning":
        binned = samples.sources[-1 if averaging.weighting == "phases" else 0]
        shape = n_parts(binned.dtype), averaging.width(samples.length)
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
    period: float | None
    shape: tuple[int, int]
    dtype: type = float

    @classmethod
    def of(cls, samples: Samples, grid: Grid, period: float | None) -> "BinSumming":
        is_complex = any(source.dtype.kind == "c" for source in samples.sources)
        dtype = complex if is_complex or period else float
        return cls(grid, period, grid.shape(samples.length), dtype)

    def chunk(self, block: Block) -> BinSums:
        start = self.grid.origin + block.start
        begin = None if block.begin is None else self.grid.origin + block.begin
        values = on_unit_circle(block.values, self.period)
        return bin_sums.sums_of(values, block.weights, start, begin, self.grid)

    def merge(self, parts: Sequence[BinSums]) -> BinSums:
        return bin_sums.merge(parts, self.grid)

    def finish(self, part: BinSums) -> bin_sums.Numbers:
        return bin_sums.packed(part, self.shape[1])

    def part_size(self) -> int:
        """A part has only the bins that it touches."""
        return bin_sums.N_FIELDS


@dataclass(frozen=True)
class CrossSumming(Reduction[tuple[Floats, CrossSums]]):
    """To the states and the cross sums of linearised series (..., observable, step).

    An earlier pass must have found each chain's "average" and its valid "range". Each
    observable gets its rows of the cross sums.
    """

    periods: tuple[float | None, ...]
    length: int

    @property
    def shape(self) -> tuple[int, int, int]:  # type: ignore[override]
        n_levels = cross_sums.n_levels(self.length)
        return n_levels, len(cross_sums.QUADRATIC), len(self.periods)

    def chunk(self, block: Block) -> tuple[Floats, CrossSums]:
        series = self._linearised(block)
        return states_of(series, block.start), cross_sums.sums_of(series, block.start)

    @np.errstate(all="ignore")
    def _linearised(self, block: Block) -> NDArray[Any]:
        """w·(x − average), which is zero in a gap and NaN outside the valid range."""
        series = as_float(block.values)
        series -= block.known["average"]
        for k, period in enumerate(self.periods):
            if period:
                series[..., k, :] = np.sin(2 * np.pi / period * series[..., k, :])
        if block.weights is not None:
            series *= block.weights
        np.copyto(series, 0.0, where=np.isnan(series))
        first, end = np.split(block.known["range"] - block.start, 2, axis=-1)
        if first.max(initial=0) > 0 or end.min(initial=self.length) < series.shape[-1]:
            steps = np.arange(series.shape[-1])
            series[(steps < first) | (steps >= end)] = np.nan
        return series

    def merge(
        self, parts: Sequence[tuple[Floats, CrossSums]]
    ) -> tuple[Floats, CrossSums]:
        states, sums = zip(*parts, strict=True)
        return merging.merge(states), cross_sums.merge(sums)

    def finish(self, part: tuple[Floats, CrossSums]) -> Floats:
        return np.moveaxis(cross_sums.finish(part[1]), -2, -4)

    def outputs(self) -> list[Output]:
        states = Output(operator.itemgetter(0), (1, st.width(self.length)), float)
        return [states, *super().outputs()]
