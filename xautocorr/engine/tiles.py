"""This module chooses which slabs of chains to read, so no stored chunk is read twice.

Each slab is a *tile*. A *strand* is the list of the tiles of the same chains, which
together cover all steps.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Integers
from xautocorr.log_binning.samples import slabs


class Tile(NamedTuple):
    """A tile is a slab that is read, with the range of steps that it stands for."""

    chains: tuple[range, ...]
    steps: range
    covered: range
    """This range includes `steps`. Its other steps are padding or not wanted, and are
    taken for NaN."""


def tiles_of(
    box: Sequence[range],
    length: int,
    size: int,
    grain: Sequence[int] | None,
    lead: int,
    wanted: Integers | None,
) -> Iterator[list[Tile]]:
    """Divide a box, which starts at step 0, into strands of chains of this length.

    A tile has about `size` samples, in whole stored chunks of the shape `grain`. The
    first chunk lacks `lead` steps. `wanted` is as in `Samples`.
    """
    n_steps, side = len(box[-1]), grain[-1] if grain else 1
    padded = [max(len(x), 1) for x in (*box[:-1], range(lead + n_steps))]
    *widths, longest = (x.stop for x in next(slabs(padded, size, grain)))
    sides = zip(box, widths, strict=False)
    pieces = ([x[k : k + n] for k in range(0, len(x) or 1, n)] for x, n in sides)
    for chains in itertools.product(*pieces):
        lo, hi = wanted_by(chains, wanted, n_steps)
        spans = joined_spans((lo + lead) // side * side, -(-(hi + lead) // side) * side)
        yield strand_of(
            chains,
            [
                range(max(k - lead, 0), min(min(k + longest, stop) - lead, n_steps))
                for start, stop in spans
                for k in range(start, min(stop, lead + n_steps), longest)
            ],
            length,
        )


def wanted_by(
    chains: Sequence[range], wanted: Integers | None, n_steps: int
) -> tuple[Integers, Integers]:
    """Return the starts and the stops of the ranges of steps that these chains want."""
    ranges = np.array([0, n_steps]) if wanted is None else share_of(wanted, chains)
    lo, hi = np.clip(ranges, 0, n_steps).reshape(-1, 2).T
    return lo[lo < hi], hi[lo < hi]


def joined_spans(starts: Integers, stops: Integers) -> list[tuple[int, int]]:
    """Return the union of ranges as the fewest ranges, in ascending order."""
    starts, stops = np.sort(starts), np.sort(stops)
    seams = np.flatnonzero(starts[1:] > stops[:-1])
    firsts, lasts = [*starts[:1], *starts[seams + 1]], [*stops[seams], *stops[-1:]]
    return [(int(lo), int(hi)) for lo, hi in zip(firsts, lasts, strict=True)]


def strand_of(
    chains: tuple[range, ...], read: Sequence[range], length: int
) -> list[Tile]:
    """Make a tile of each range in `read`, so that the tiles cover `length` steps."""
    read = read or [range(0)]
    seams = [0, *(steps.start for steps in read[1:]), length]
    return [
        Tile(chains, steps, range(*ends))
        for steps, ends in zip(read, itertools.pairwise(seams), strict=True)
    ]


def share_of(array: NDArray[Any], chains: Sequence[range]) -> NDArray[Any]:
    """Select these chains from an array (*chains, ...) that may broadcast."""
    sides = zip(array.shape, chains, strict=False)
    return array[
        tuple(slice(None) if n == 1 else slice(x.start, x.stop) for n, x in sides)
    ]
