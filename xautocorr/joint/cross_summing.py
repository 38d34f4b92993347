"""This reduction computes the states and the cross sums of several observables."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Floats
from xautocorr.engine.blocks import Block
from xautocorr.engine.parts import Output, Reduction
from xautocorr.joint import cross_sums
from xautocorr.joint.cross_sums import CrossSums
from xautocorr.log_binning import layout as st
from xautocorr.log_binning import merging
from xautocorr.log_binning.samples import as_float, states_of


@dataclass(frozen=True)
class CrossSumming(Reduction[tuple[Floats, CrossSums]]):
    """Reduce samples (..., observable, step) to states and cross sums.

    Both describe the *linearised* series w·(x − average), or w·sin(x − average) for
    angles. An earlier pass must have put each chain's "average" and its valid "range"
    of steps into `Block.known`. In the output, the observable is an axis of series:
    observable k gets row k of every matrix of the cross sums.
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
        """Return w·(x − average), with 0 in a gap and NaN outside the valid range."""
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
