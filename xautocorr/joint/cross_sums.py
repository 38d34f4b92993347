"""*Cross sums* extend the quadratic sums of a state to each pair of observables.

Where a state has a sum of squares, the cross sums have a matrix of sums of products.
Bins, siblings and cousins are as in `log_binning/layout.py`. A bin with a missing
sample adds nothing to its observable's row and column. So the sums are exact among
observables that miss the same samples, whatever the other observables hold.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xautocorr.compiling.compiled import Floats, compiled, subroutine
from xautocorr.log_binning import layout as st

# These fields of a state become matrices, in this order.
QUADRATIC = (st.SQUARES, st.PAIR_2, st.COUSIN_2)
_SQUARES, _SIBLINGS, _COUSINS = range(3)
# Each level also has four vectors over the observables: the number of bins, the sum of
# their averages, and the averages of the first (head) and the last (tail) bin.
_COUNT, _TOTAL, _HEAD, _TAIL = range(4)
# This many steps are added at a time. With few observables, such a tile stays in the
# cache. With many, it is long enough that the matrix products take more time than
# adding them to the sums.
_TILE_STEPS = 2048


class CrossSums(NamedTuple):
    """These are the cross sums of chains over the positions [start, stop).

    `centre` is subtracted from the samples first, so that an offset costs no digits.
    """

    start: int
    stop: int
    centre: Floats
    """This is the first valid sample, or NaN. The shape is (..., observable)."""
    vectors: Floats
    """The shape is (..., level, 4, observable), for the count, sum, head and tail."""
    matrices: Floats
    """The shape is (..., level, 3, observable, observable), for the fields
    `QUADRATIC`."""


def n_levels(length: int) -> int:
    return st.n_levels(st.width(length))


def _empty(start: int, stop: int, centre: Floats) -> CrossSums:
    *shape, n = centre.shape
    vectors = np.zeros((*shape, n_levels(stop - start), 4, n))
    vectors[..., _HEAD:, :] = np.nan
    matrices = np.zeros((*vectors.shape[:-2], len(QUADRATIC), n, n))
    return CrossSums(start, stop, centre, vectors, matrices)


def sums_of(block: Floats, start: int) -> CrossSums:
    """Compute the cross sums of float samples (..., observable, step) from `start`."""
    *shape, n, length = block.shape
    sums = _empty(start, start + length, np.full((*shape, n), np.nan))
    for chain in np.ndindex(*shape):
        chain_sums = sums.centre[chain], sums.vectors[chain], sums.matrices[chain]
        for tile_start in range(0, length, _TILE_STEPS):
            tile = block[chain][:, tile_start : tile_start + _TILE_STEPS].copy()
            _add_samples(tile, start, start + tile_start, *chain_sums)
    return sums


def merge(parts: Sequence[CrossSums]) -> CrossSums:
    """Merge the cross sums of adjacent ranges, given in any order."""
    parts = sorted(parts, key=lambda part: (part.start, part.stop))
    merged = _empty(parts[0].start, parts[-1].stop, parts[0].centre.copy())
    for part in parts:
        for chain in np.ndindex(part.centre.shape[:-1]):
            _append(
                (merged.start, part.start, part.stop),
                (merged.centre[chain], merged.vectors[chain], merged.matrices[chain]),
                (part.centre[chain], part.vectors[chain], part.matrices[chain]),
            )
    return merged


def finish(sums: CrossSums) -> Floats:
    """Return the matrices, with the squares taken about the mean of each level."""
    count, total = sums.vectors[..., _COUNT, :], sums.vectors[..., _TOTAL, :]
    offset, matrices = total / np.sqrt(np.maximum(count, 1)), sums.matrices.copy()
    with np.errstate(all="ignore"):
        matrices[..., _SQUARES, :, :] -= offset[..., None] * offset[..., None, :]
    return matrices


@compiled
def _add_samples(
    bins: Floats,
    start: int,
    index: int,
    centre: Floats,
    vectors: Floats,
    matrices: Floats,
) -> None:
    """Add samples (observable, step) that start at the position `index`.

    `bins` holds the samples, and is overwritten. `start` is the first position of the
    whole range.
    """
    for k in range(len(bins)):
        row = bins[k]
        for i in range(len(row)):
            if not np.isnan(centre[k]):
                break
            centre[k] = row[i]
        offset = centre[k] if np.isfinite(centre[k]) else 0.0
        for i in range(len(row)):
            row[i] -= offset
    for level in range(len(vectors)):
        if bins.shape[1] == 0:
            break
        parents = _add_differences(
            bins, index, -(-start >> level), vectors[level], matrices[level]
        )
        _add_moments(bins, vectors[level], matrices[level])
        bins, index = parents, index >> 1


@compiled
def _append(
    positions: tuple[int, int, int],
    earlier: tuple[Floats, Floats, Floats],
    later: tuple[Floats, Floats, Floats],
) -> None:
    """Merge `later` into `earlier` in place. Each is (centre, vectors, matrices).

    `positions` is (start, seam, stop), where the *seam* is the position at which the
    two ranges meet. At each level, at most one new bin straddles the seam.
    """
    start, seam, stop = positions
    centre, vectors, matrices = earlier
    n = len(centre)
    shift = np.zeros(n)
    for k in range(n):
        if np.isnan(centre[k]):
            centre[k] = later[0][k]
        elif not np.isnan(later[0][k]):
            shift[k] = later[0][k] - centre[k]

    seam_bins = np.empty((n, 0))
    for level in range(len(vectors)):
        level_vectors, n_new = vectors[level], seam_bins.shape[1]
        has_later_bin = int(stop >> level > -(-seam >> level))
        bins = np.empty((n, n_new + has_later_bin))
        for k in range(n):
            if n_new:
                bins[k, 0] = seam_bins[k, 0]
            if has_later_bin:
                bins[k, n_new] = later[1][level, _HEAD, k] + shift[k]
        if n_new + has_later_bin == 0:
            break
        if n_new:
            _add_moments(seam_bins, level_vectors, matrices[level])
        first_bin = -(-start >> level)
        seam_bins = _add_differences(
            bins, seam >> level, first_bin, level_vectors, matrices[level]
        )
        if has_later_bin:
            _add_level(
                later[1][level], later[2][level], shift, level_vectors, matrices[level]
            )


@subroutine
def _add_level(
    later_vectors: Floats,
    later_matrices: Floats,
    shift: Floats,
    vectors: Floats,
    matrices: Floats,
) -> None:
    """Add one level of a later range, whose centre is larger by `shift`."""
    for k in range(len(shift)):
        count, total = later_vectors[_COUNT, k], later_vectors[_TOTAL, k]
        vectors[_COUNT, k] += count
        vectors[_TOTAL, k] += total + count * shift[k]
        vectors[_TAIL, k] = later_vectors[_TAIL, k] + shift[k]
        for m in range(len(shift)):
            recentring_term = shift[k] * later_vectors[_TOTAL, m] + shift[m] * (
                total + count * shift[k]
            )
            matrices[_SQUARES, k, m] += recentring_term
            for kind in range(len(matrices)):
                matrices[kind, k, m] += later_matrices[kind, k, m]


@subroutine
def _add_differences(
    bins: Floats, index: int, first: int, vectors: Floats, matrices: Floats
) -> Floats:
    """Add the products of the differences of neighbouring bins, and return the parents.

    `bins` is (observable, bin), and its first bin is compared with the level's tail.
    The *parents* are the bins of the next level that these bins complete. `index` is
    the index of the first of these bins, and `first` is the index of the first bin of
    the whole range.
    """
    n, length = bins.shape
    # A bin with an odd index ends a pair of siblings. This is the first such column.
    first_odd = 1 - index % 2
    parents = np.empty((n, (length + 1 - first_odd) // 2))
    siblings, cousins = (
        np.empty(parents.shape),
        np.empty((n, (length + first_odd) // 2)),
    )
    for k in range(n):
        row, tail = bins[k], vectors[_TAIL, k]
        if first_odd:
            cousins[k, 0] = _nan_to_zero(row[0] - tail)
        else:
            siblings[k, 0], parents[k, 0] = (
                _nan_to_zero(row[0] - tail),
                (row[0] + tail) / 2,
            )
        # Slicing lets the loops count from zero, which the compiler needs to vectorise.
        x, differences, mean = (
            row[1 - first_odd :],
            siblings[k, 1 - first_odd :],
            parents[k, 1 - first_odd :],
        )
        for i in range(len(differences)):
            differences[i] = _nan_to_zero(x[2 * i + 1] - x[2 * i])
            mean[i] = (x[2 * i + 1] + x[2 * i]) / 2
        x, differences = row[first_odd:], cousins[k, first_odd:]
        for i in range(len(differences)):
            differences[i] = _nan_to_zero(x[2 * i + 1] - x[2 * i])
        vectors[_TAIL, k] = row[length - 1]
        if index <= first < index + length:
            vectors[_HEAD, k] = row[first - index]
    _add_products(siblings, matrices[_SIBLINGS])
    _add_products(cousins, matrices[_COUSINS])
    return parents


@subroutine
def _add_moments(bins: Floats, vectors: Floats, matrices: Floats) -> None:
    """Add bins to the moments of their level, overwriting their NaN with zero."""
    for k in range(len(bins)):
        row, count = bins[k], 0
        for i in range(len(row)):
            count += row[i] == row[i]
            row[i] = _nan_to_zero(row[i])
        vectors[_COUNT, k] += count
    totals = np.dot(bins, np.ones(bins.shape[1]))
    for k in range(len(bins)):
        vectors[_TOTAL, k] += totals[k]
    _add_products(bins, matrices[_SQUARES])


@subroutine
def _add_products(rows: Floats, matrix: Floats) -> None:
    if rows.shape[1]:
        products = np.dot(rows, rows.T)
        for k in range(len(rows)):
            for m in range(len(rows)):
                matrix[k, m] += products[k, m]


@subroutine
def _nan_to_zero(x: float) -> float:
    return x if x == x else 0.0
