"""This module sums each chain in a limited number of bins, which estimates keep.

A chain's bins have 2**level steps, at the lowest level for which the allowed number of
bins reaches its last valid sample. The bins are aligned to the chain's first step. So
the bins of any two levels are nested, and the level can rise as later samples come in.

The sums are arrays (..., field, bin). The four fields are Σw, Σsw, Σw(x − reference)
and Σsw(x − reference), for the samples x, their weights w, and a random sign s for each
step. The signs destroy the autocorrelation. So the scatter of the signed sums gives the
variance of single samples for any function of averages, without a covariance matrix.

Bins can also be aligned to the labels of the steps (their coordinate values), so that
they line up between slices and strides of a run. Bin sizes and ranges are then measured
in the ticks of a `Clock`, and not in steps.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Integers
from xautocorr.log_binning.samples import float_slabs
from xautocorr.log_binning.signed_sums import summed_in_bins

Numbers = NDArray[Any]

N_FIELDS = 4
WEIGHTS, DEVIATIONS = slice(0, 2), slice(2, 4)
# The Philox generator gives a block of this many random bits for each value of its
# counter.
_BITS_PER_BLOCK = 256
# A label that falls short of a tick by less than this fraction of a tick counts as
# reaching it, because the shortfall is only rounding.
_TICK_TOLERANCE = 1e-6


class Clock(NamedTuple):
    """A clock labels evenly spaced steps as `origin + spacing * step`.

    It measures labels in *ticks*. The length of a tick is the largest power of two that
    does not exceed the spacing, and the tick of a step is floor(label / that length).
    """

    origin: float
    spacing: float

    @property
    def tick_level(self) -> int:
        """Return the binary logarithm of the length of a tick."""
        return math.floor(math.log2(self.spacing) + _TICK_TOLERANCE)

    @property
    def counts_steps(self) -> bool:
        """Return whether step n has the tick n, for every n."""
        return self.origin == 0 and self.spacing == 2.0**self.tick_level

    def label(self, step: Any) -> Any:
        return self.origin + self.spacing * step

    def tick(self, step: Any) -> Any:
        ticks = self.label(step) / 2.0**self.tick_level
        return np.floor(ticks + _TICK_TOLERANCE).astype(np.int64)

    def first_step(self, tick: Integers) -> Integers:
        """Return the first step at or after each of these ticks."""
        label = (tick - _TICK_TOLERANCE) * 2.0**self.tick_level
        return np.ceil((label - self.origin) / self.spacing).astype(np.int64)

    def agrees(self, other: "Clock", n_steps: int) -> bool:
        """Return whether both clocks label `n_steps` steps alike, up to rounding."""
        differences = (
            abs(self.label(step) - other.label(step)) for step in (0, n_steps)
        )
        return bool(max(differences) < self.spacing / 4)


class Grid(NamedTuple):
    """A grid gives each chain room for `width` bins, from the position `origin` on."""

    origin: int
    """This is the position of the first step that is read."""
    width: int
    clock: Clock | None = None
    """With a clock, the bins are aligned to labels and positions count its ticks.
    Without one, positions count steps."""

    def position(self, step: Any) -> Any:
        return step if self.clock is None else self.clock.tick(step)

    def level(self, positions: Any) -> Integers:
        """Return the lowest level at which `width` bins reach each position."""
        levels = np.arange(62)
        bin_offsets = (np.asarray(positions)[..., None] >> levels) - (
            self.origin >> levels
        )
        return np.asarray((bin_offsets < self.width).argmax(-1))

    def shape(self, length: int) -> tuple[int, int]:
        """Return the shape of the `packed` sums of a chain of this length."""
        return N_FIELDS, min(self.width, max(length, 1)) + 1


class BinSums(NamedTuple):
    """These are the bin sums of the steps [start, stop). Bin 0 holds `start`."""

    start: int
    stop: int
    level: Integers
    reference: Numbers
    """The reference is one sample of each chain, or NaN if the chain has none. It is
    subtracted from the samples, so that a large offset costs no digits."""
    sums: Numbers


def sums_of(
    values: Numbers,
    weights: Numbers | None,
    start: int,
    begin: Integers | None,
    grid: Grid,
) -> BinSums:
    """Bin samples (..., step), leaving out any whose value or weight is NaN.

    The first sample is at the step `start`. `begin` gives each chain a step before
    which its samples are left out too.
    """
    dtype = np.result_type(float, values.dtype, float if weights is None else weights)
    pieces = []
    for series, first, slab in float_slabs(values, start, begin):
        steps = slice(first - start, first - start + slab.shape[-1])
        slab_weights = None if weights is None else weights[(*series, steps)]
        with np.errstate(all="ignore"):
            pieces.append((series, _sums_of_slab(slab, slab_weights, first, grid)))
    first, stop = (int(grid.position(x)) for x in (start, start + values.shape[-1]))
    return _add_pieces(pieces, values.shape[:-1], first, stop, dtype, grid)


def merge(parts: Sequence[BinSums], grid: Grid) -> BinSums:
    """Merge the sums of adjacent ranges of steps, given in any order."""
    parts = sorted(parts, key=lambda part: part.start)
    first, stop = parts[0], max(part.stop for part in parts)
    pieces = [((), part) for part in parts]
    return _add_pieces(
        pieces, first.level.shape, first.start, stop, first.sums.dtype, grid
    )


class Join(NamedTuple):
    """A join adds up the `packed` sums of consecutive pieces of the same chains.

    The pieces begin at the steps `starts`. A piece that was binned by itself and then
    shifted may have bins that straddle the bins of the whole. Such a bin is not
    divided, but added to the bin in which it starts.
    """

    grid: Grid
    stop: int
    starts: tuple[int, ...]

    def of(self, *arrays: Numbers) -> Numbers:
        parts = [*map(_unpacked, self.starts, arrays)]
        level = np.max([self._required_level(part) for part in parts], axis=0)
        reference = functools.reduce(np.fmax, (part.reference for part in parts))
        n_fields, n_columns = self.grid.shape(self.stop - self.grid.origin)
        sums = np.zeros((*level.shape, n_fields, n_columns - 1), reference.dtype)
        for part in parts:
            _add_part(sums, self.grid.origin, level, reference, part)
        joined_sums = BinSums(self.grid.origin, self.stop, level, reference, sums)
        return packed(joined_sums, n_columns)

    def _required_level(self, part: BinSums) -> Integers:
        """Return the level at which the grid reaches each chain's last filled bin."""
        is_filled = np.asarray(part.sums[..., WEIGHTS, :].any(-2))
        last_bin = is_filled.shape[-1] - 1 - is_filled[..., ::-1].argmax(-1)
        level = self.grid.level((part.start >> part.level) + last_bin << part.level)
        return np.where(is_filled.any(-1), np.maximum(level, part.level), 0)


def _unpacked(start: int, array: Numbers) -> BinSums:
    return BinSums(start, start, levels_of(array), array[..., 1, -1], array[..., :-1])


def packed(part: BinSums, n_columns: int) -> Numbers:
    """Pack bin sums into one array, whose last column has the level and reference."""
    array = np.zeros((*part.sums.shape[:-1], n_columns), part.sums.dtype)
    array[..., : part.sums.shape[-1]] = part.sums
    array[..., 0, -1], array[..., 1, -1] = part.level, part.reference
    return array


def empty(shape: tuple[int, ...], dtype: Any = float) -> Numbers:
    """Return the `packed` sums of chains that have no sample, and so no reference."""
    array = np.zeros(shape, dtype)
    array[..., 1, -1] = np.nan
    return array


def levels_of(array: Numbers) -> Integers:
    """Read the level of each chain's bins from `packed` sums."""
    return np.asarray(array[..., 0, -1].real, np.int64)


def pooled(array: Numbers, start: int) -> tuple[int, Numbers, Numbers, Numbers]:
    """Pool the replicas of `packed` sums (series, replica, field, bin).

    `start` is the first step. Return four things: the highest level of any chain; the
    average of each series; the contribution Σw(x − average) / W of each bin at that
    level, where W is the series' total weight; and the same with the random signs.
    """
    levels, references = levels_of(array), array[..., 1, -1]
    level, sums = int(levels.max(initial=0)), array[..., :-1]
    if (levels != level).any():
        part = _unpacked(start, array)
        sums = np.zeros_like(sums)
        _add_part(sums, start, np.full_like(levels, level), references, part)
    with np.errstate(all="ignore"):
        common_reference = np.fmax.reduce(references, 1, initial=np.nan)
        offsets = np.where(
            np.isnan(references), 0.0, references - common_reference[:, None]
        )
        weight, deviation = sums[:, :, 0].sum(-1), sums[:, :, 2].sum(-1)
        total_weight = weight.sum(1)
        shift = (deviation + weight * offsets).sum(1) / total_weight
        contributions = (
            sums[:, :, WEIGHTS] * (offsets - shift[:, None])[..., None, None]
        )
        contributions += sums[:, :, DEVIATIONS]
        contributions /= total_weight[:, None, None, None]
        average = common_reference + shift
    contributions[~np.isfinite(average)] = 0.0
    return level, average, contributions[:, :, 0], contributions[:, :, 1]


def coarsened(sums: Numbers, first: int, by: int) -> Numbers:
    """Add up bin sums (..., bin) into the bins that are `by` levels higher.

    `first` is the index of the first given bin, counted from the start of the chain.
    """
    if by == 0:
        return sums
    starts = np.arange(first >> by << by, first + sums.shape[-1], 1 << by)
    return np.add.reduceat(sums, np.maximum(starts - first, 0), axis=-1)


def signs(start: int, length: int) -> NDArray[np.int8]:
    """Return a random sign for each step, which depends only on the step's position."""
    counter, n_skipped_bits = divmod(start, _BITS_PER_BLOCK)
    words = np.random.Philox(key=0, counter=counter % 2**_BITS_PER_BLOCK).random_raw(
        (n_skipped_bits + length) // 64 + 1
    )
    bits = np.unpackbits(np.asarray(words, "<u8").view(np.uint8))
    return 2 * bits[n_skipped_bits : n_skipped_bits + length].view(np.int8) - 1


def _n_bins_touched(start: int, stop: int, level: int) -> int:
    """Count the bins that a range of steps touches."""
    return ((stop - 1) >> level) - (start >> level) + 1


def _sums_of_slab(
    slab: Numbers, weights: Numbers | None, start: int, grid: Grid
) -> BinSums:
    *shape, length = slab.shape
    # Usually no sample is missing, so sum without a mask first. A missing sample makes
    # the sums NaN, and they are then redone with a mask.
    if weights is None or weights[..., -1].all():
        unmasked_sums = _sum_in_bins(
            slab, weights, np.full(shape, length - 1), start, grid
        )
        if (
            not np.isnan(unmasked_sums.reference).any()
            and not np.isnan(unmasked_sums.sums).any()
        ):
            return unmasked_sums
    is_valid = ~np.isnan(slab)
    if weights is not None:
        is_valid &= ~np.isnan(weights) & (weights != 0)
    weights = is_valid if weights is None else np.where(is_valid, weights, 0)
    slab = np.where(is_valid, slab, 0.0)
    last_valid = np.where(
        is_valid.any(-1), length - 1 - is_valid[..., ::-1].argmax(-1), -1
    )
    return _sum_in_bins(slab, weights, last_valid, start, grid)


def _sum_in_bins(
    slab: Numbers, weights: Numbers | None, last_valid: Integers, start: int, grid: Grid
) -> BinSums:
    """Add up the samples of a slab in bins.

    `last_valid` is the index of each chain's last sample that has weight, or −1.
    """
    stop, has_samples = start + slab.shape[-1], last_valid >= 0
    reference = np.take_along_axis(slab, last_valid[..., None], -1)
    levels = grid.level(grid.position(start + last_valid[has_samples]))
    level = int(levels.min() if levels.size else grid.level(grid.position(stop - 1)))
    bin_terms = functools.partial(
        summed_in_bins, *_edges_and_signs(grid, start, stop, level)
    )
    if weights is None:
        fields = bin_terms(slab, reference[..., 0])
    else:
        terms = weights * (slab - reference)
        fields = bin_terms(weights)[1], bin_terms(terms)[1]
    sums = np.concatenate(np.broadcast_arrays(*fields), axis=-2)
    reference = np.where(has_samples, reference[..., 0], np.nan)
    first, end = (int(grid.position(step)) for step in (start, stop))
    part = BinSums(first, end, np.where(has_samples, level, 0), reference, sums)
    if (levels == level).all():
        return part
    chain_levels = np.where(
        has_samples, grid.level(grid.position(start + last_valid)), 0
    )
    coarser_sums = np.zeros_like(sums[..., : grid.width])
    _add_part(coarser_sums, first, chain_levels, reference, part)
    return part._replace(level=chain_levels, sums=coarser_sums)


def _edges_and_signs(
    grid: Grid, start: int, stop: int, level: int
) -> tuple[Integers, NDArray[np.int8]]:
    """Return the edges of this level's bins, counted from `start`, and the signs."""
    first_bin, last_bin = (grid.position(step) >> level for step in (start, stop - 1))
    edges, shift = np.arange(first_bin, last_bin + 2) << level, 0
    if clock := grid.clock:
        # The signs follow the labels too, so that two slices of a run share them.
        edges, shift = clock.first_step(edges), round(clock.origin / clock.spacing)
    edges[[0, -1]] = start, stop
    return np.clip(edges, start, stop) - start, signs(start + shift, stop - start)


def _add_pieces(
    pieces: Iterable[tuple[tuple[slice, ...], BinSums]],
    shape: tuple[int, ...],
    start: int,
    stop: int,
    dtype: Any,
    grid: Grid,
) -> BinSums:
    """Add up pieces of bin sums, each of which belongs to a slice of the chains."""
    level, reference = np.zeros(shape, np.int64), np.full(shape, np.nan, dtype)
    for series, part in pieces:
        level[series] = np.maximum(level[series], part.level)
        reference[series] = np.fmax(reference[series], part.reference)
    in_use = level[~np.isnan(reference)]
    width = (
        min(_n_bins_touched(start, stop, int(in_use.min())), grid.width)
        if in_use.size
        else 0
    )
    sums = np.zeros((*shape, N_FIELDS, width), dtype)
    for series, part in pieces:
        _add_part(sums[series], start, level[series], reference[series], part)
    return BinSums(start, stop, level, reference, sums)


@np.errstate(all="ignore")
def _add_part(
    total: Numbers, start: int, level: Integers, reference: Numbers, part: BinSums
) -> None:
    """Add `part` to the sums `total` in place.

    `start`, `level` and `reference` describe `total`. The part's bins are first
    coarsened to that level, and its deviations are moved to that reference.
    """
    has_samples = ~np.isnan(part.reference)
    if not has_samples.any():
        return
    level_pairs = np.stack(
        [part.level[has_samples], np.asarray(level)[has_samples]], -1
    )
    for old_level, new_level in np.unique(level_pairs, axis=0).tolist():
        chains: Any = has_samples & (part.level == old_level) & (level == new_level)
        chains = (...,) if chains.all() else (chains,)
        first_bin = (part.start >> new_level) - (start >> new_level)
        sums = coarsened(
            part.sums[chains], part.start >> old_level, new_level - old_level
        )
        sums = sums[..., : total.shape[-1] - first_bin]
        bins = slice(first_bin, first_bin + sums.shape[-1])
        total[(*chains, slice(None), bins)] += sums
        if (offset := np.asarray(part.reference - reference)[chains]).any():
            correction = offset[..., None, None] * sums[..., WEIGHTS, :]
            total[(*chains, DEVIATIONS, bins)] += correction
