"""Divide chains into pieces to read, so that no stored chunk is read twice.

Each piece is a *tile*: a range of the steps of some chains. A *strand* is the list of
the tiles of the same chains, which together cover all steps.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Integers
from xautocorr.log_binning.samples import slabs


class Tile(NamedTuple):
    """A tile reads `steps` of some chains, and accounts for the steps in `covered`."""

    chains: tuple[range, ...]
    steps: range
    covered: range
    """This range includes `steps`. Its other steps are padding or are not needed, so
    they are left unread and count as NaN."""


def tiles_of(
    box: Sequence[range],
    length: int,
    size: int,
    grain: Sequence[int] | None,
    lead: int,
    wanted: Integers | None,
) -> Iterator[list[Tile]]:
    """Divide the stored samples in a box into strands, and yield each strand.

    `box` has a range of indices along each axis, and starts at step 0. The strands
    cover `length` steps, of which any after the end of the box are padding.

    A tile has about `size` samples, in whole stored chunks of the shape `grain`. Step 0
    lies `lead` steps into the first chunk. `wanted` is as in `Samples`.
    """
    n_steps, chunk_steps = len(box[-1]), grain[-1] if grain else 1
    stored_shape = [max(len(x), 1) for x in (*box[:-1], range(lead + n_steps))]
    *widths, tile_steps = (x.stop for x in next(slabs(stored_shape, size, grain)))
    sides = zip(box, widths, strict=False)
    pieces = ([x[k : k + n] for k in range(0, len(x) or 1, n)] for x, n in sides)
    for chains in itertools.product(*pieces):
        lo, hi = wanted_by(chains, wanted, n_steps)
        # Round the wanted ranges outwards to whole stored chunks.
        spans = joined_spans(
            (lo + lead) // chunk_steps * chunk_steps,
            -(-(hi + lead) // chunk_steps) * chunk_steps,
        )
        yield strand_of(
            chains,
            [
                range(max(k - lead, 0), min(min(k + tile_steps, stop) - lead, n_steps))
                for start, stop in spans
                for k in range(start, min(stop, lead + n_steps), tile_steps)
            ],
            length,
        )


def wanted_by(
    chains: Sequence[range], wanted: Integers | None, n_steps: int
) -> tuple[Integers, Integers]:
    """Return the starts and stops of the ranges in `wanted` for these chains.

    The ranges are clipped to [0, n_steps), and empty ones are dropped. None stands for
    all steps.
    """
    ranges = np.array([0, n_steps]) if wanted is None else share_of(wanted, chains)
    lo, hi = np.clip(ranges, 0, n_steps).reshape(-1, 2).T
    return lo[lo < hi], hi[lo < hi]


def joined_spans(starts: Integers, stops: Integers) -> list[tuple[int, int]]:
    """Return the union of ranges as the fewest ranges, in ascending order."""
    starts, stops = np.sort(starts), np.sort(stops)
    gaps = np.flatnonzero(starts[1:] > stops[:-1])
    span_starts, span_stops = (
        [*starts[:1], *starts[gaps + 1]],
        [*stops[gaps], *stops[-1:]],
    )
    return [(int(lo), int(hi)) for lo, hi in zip(span_starts, span_stops, strict=True)]


def strand_of(
    chains: tuple[range, ...], read_ranges: Sequence[range], length: int
) -> list[Tile]:
    """Make a tile of each range in `read_ranges`, so that they cover `length` steps."""
    read_ranges = read_ranges or [range(0)]
    boundaries = [0, *(steps.start for steps in read_ranges[1:]), length]
    return [
        Tile(chains, steps, range(*ends))
        for steps, ends in zip(read_ranges, itertools.pairwise(boundaries), strict=True)
    ]


def share_of(array: NDArray[Any], chains: Sequence[range]) -> NDArray[Any]:
    """Select these chains from an array (*chains, ...), keeping axes of length 1."""
    sides = zip(array.shape, chains, strict=False)
    return array[
        tuple(slice(None) if n == 1 else slice(x.start, x.stop) for n, x in sides)
    ]
