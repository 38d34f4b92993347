"""This module merges the states of adjacent ranges of a chain."""

from collections.abc import Sequence

import numpy as np

from xautocorr.compiling.compiled import Floats
from xautocorr.log_binning.layout import (
    N_COARSE,
    START,
    STOP,
    as_complex,
    n_levels,
    widen,
)
from xautocorr.log_binning.probes import probing
from xautocorr.log_binning.traced.absorbing import append_rows


def merge(pieces: Sequence[Floats]) -> Floats:
    """Merge the states of adjacent ranges, given in any order, into a new array."""
    if pieces[0].size == 0:
        return pieces[0]
    if len({piece.shape[:-1] for piece in pieces}) > 1:
        pieces = [as_complex(piece) for piece in pieces]
    pieces = sorted(pieces, key=_range_of)
    start, stop = _range_of(pieces[0])
    merged = widen(pieces[0], _range_of(pieces[-1])[1] - start)
    for piece in pieces[1:]:
        if _range_of(piece)[0] != stop:
            raise ValueError(
                f"states are not adjacent: one stops at position {stop}, "
                f"and the next starts at {_range_of(piece)[0]}"
            )
        stop = _range_of(piece)[1]
        append(merged, piece)
    merged[..., STOP] = stop
    return merged


def append(states: Floats, later: Floats) -> None:
    """Merge `later` in place into contiguous `states` that have enough levels.

    Each series' valid samples in `later` must follow its samples in `states`. The
    caller must update the field `STOP`.
    """
    rows = np.require(later, requirements=("C", "A", "W")).reshape(-1, later.shape[-1])
    width, scratch = states.shape[-1], np.empty((1, N_COARSE))
    append_rows(states.reshape(-1, width), rows, n_levels(width), scratch)
    probing.append(states, later)


def _range_of(states: Floats) -> tuple[int, int]:
    return int(states.flat[START]), int(states.flat[STOP])


def pool_moments(
    count: Floats, mean: Floats, squares: Floats, axis: int
) -> tuple[Floats, Floats, Floats]:
    """Combine counts, means and squared deviations along an axis, by Chan's formula.

    Means are taken relative to one of them, so equal means give no rounding error.
    """
    if count.shape[axis] == 1:
        return count.squeeze(axis), mean.squeeze(axis), squares.squeeze(axis)
    reference = np.take_along_axis(mean, count.argmax(axis, keepdims=True), axis)
    shift = np.where(count > 0, mean - reference, 0.0)
    total = count.sum(axis, keepdims=True)
    mean_shift = (count * shift).sum(axis, keepdims=True) / np.maximum(total, 1)
    pooled_squares = (squares + count * (shift - mean_shift) ** 2).sum(axis)
    return total.squeeze(axis), (reference + mean_shift).squeeze(axis), pooled_squares
