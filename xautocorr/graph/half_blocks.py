"""The reduction of a pseudo-random half of the samples to the averages of segments.

A half differs from its whole as if the samples were independent. So the variance of
single samples follows for any function of averages, with no matrix of covariances.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xautocorr.core.compiled import Booleans, Integers
from xautocorr.core.states import segments
from xautocorr.core.states.samples import float_slabs
from xautocorr.core.states.segments import Stretch
from xautocorr.graph.segment_blocks import Moments

# The random bits in one step of the generator's counter.
_BITS = 256


@dataclass(frozen=True, eq=False)
class HalfMoments(Moments):
    """As `Moments`, of the `chosen` steps and without the squares."""

    def chunk(self, block: NDArray[Any], index: int, begin: Integers | None) -> Stretch:
        first, end = self._touched(index, block.shape[-1])
        moments = np.zeros((*block.shape[:-1], self.shape[0], end - first, 3))
        counts, totals = moments[..., segments.COUNT], moments[..., segments.MEAN]
        with np.errstate(all="ignore"):
            for series, start, slab in float_slabs(block, index, begin):
                lo, hi = self._touched(start, slab.shape[-1])
                cuts = np.maximum(self.edges[lo:hi] - start, 0)
                missing, taken = np.isnan(slab), chosen(start, slab.shape[-1])
                slab[missing] = 0.0
                slab *= taken
                total = np.add.reduceat(slab, cuts, axis=-1)
                parts = [total.real, total.imag][: self.shape[0]]
                count = np.add.reduceat(taken & ~missing, cuts, axis=-1, dtype=np.int64)
                totals[series][..., lo - first : hi - first] += np.stack(parts, -2)
                counts[series][..., lo - first : hi - first] += count[..., None, :]
            totals /= np.maximum(counts, 1)
        return Stretch(first, moments)

    def _touched(self, index: int, length: int) -> tuple[int, int]:
        first = int(np.searchsorted(self.edges, index, "right")) - 1
        return first, int(
            np.searchsorted(self.edges, index + length)
        ) if length else first


def chosen(start: int, length: int) -> Booleans:
    """Whether each of these steps is in the half. Its position alone decides."""
    counter, skipped = divmod(start, _BITS)
    words = np.random.Philox(key=0, counter=counter).random_raw(
        (skipped + length) // 64 + 1
    )
    bits = np.unpackbits(np.asarray(words, "<u8").view(np.uint8))
    return bits[skipped : skipped + length].view(bool)
