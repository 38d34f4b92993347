"""This module sums each chain in bins, whose size follows the chain's valid length.

A chain's bins have 2**level steps, and are aligned to its very first step. So the bins
of any two levels are nested, and the level can rise as later samples come in.

The sums are arrays (..., field, bin). The fields are Σw and Σw(x − reference), each
without and with a random sign for each step. The signs remove the autocorrelation, so
they give the variance of single samples for any function of averages, without a
covariance matrix.

Bins can also be aligned to the labels of the steps, so that they line up between slices
and strides of a run. Their size and their ranges are then measured in the ticks of a
`Clock`.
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
# One step of the generator's counter gives this many random bits.
_BITS = 256
# A label that is rounded down by this share of a tick still counts for that tick.
_ROUNDING = 1e-6


class Clock(NamedTuple):
    """A clock labels evenly spaced steps as `origin + spacing * step`.

    A tick is the largest power of two that does not exceed the spacing.
    """

    origin: float
    spacing: float

    @property
    def tick_level(self) -> int:
        """Return the binary logarithm of a tick."""
        return math.floor(math.log2(self.spacing) + _ROUNDING)

    @property
    def counts_steps(self) -> bool:
        """Return whether step n has the tick n, for every n."""
        return self.origin == 0 and self.spacing == 2.0**self.tick_level

    def label(self, step: Any) -> Any:
        return self.origin + self.spacing * step

    def tick(self, step: Any) -> Any:
        ticks = self.label(step) / 2.0**self.tick_level
        return np.floor(ticks + _ROUNDING).astype(np.int64)

    def first_step(self, tick: Integers) -> Integers:
        """Return the first step at or after each of these ticks."""
        label = (tick - _ROUNDING) * 2.0**self.tick_level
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
        """Return the lowest level at which the grid reaches each of these positions."""
        levels = np.arange(62)
        spans = (np.asarray(positions)[..., None] >> levels) - (self.origin >> levels)
        return np.asarray((spans < self.width).argmax(-1))

    def shape(self, length: int) -> tuple[int, int]:
        """Return the shape of the `packed` sums of a chain of this length."""
        return N_FIELDS, min(self.width, max(length, 1)) + 1


class BinSums(NamedTuple):
    """These are the bin sums of the steps [start, stop). Bin 0 holds `start`."""

    start: int
    stop: int
    level: Integers
    reference: Numbers
    """The reference is one sample of each chain, or NaN if the chain has none."""
    sums: Numbers


def sums_of(
    values: Numbers,
    weights: Numbers | None,
    start: int,
    begin: Integers | None,
    grid: Grid,
) -> BinSums:
    """Bin samples (..., step), leaving out any whose value or weight is NaN."""
    dtype = np.result_type(float, values.dtype, float if weights is None else weights)
    pieces = []
    for series, first, slab in float_slabs(values, start, begin):
        steps = slice(first - start, first - start + slab.shape[-1])
        slab_weights = None if weights is None else weights[(*series, steps)]
        with np.errstate(all="ignore"):
            pieces.append((series, _of_slab(slab, slab_weights, first, grid)))
    first, stop = (int(grid.position(x)) for x in (start, start + values.shape[-1]))
    return _joined(pieces, values.shape[:-1], first, stop, dtype, grid)


def merge(parts: Sequence[BinSums], grid: Grid) -> BinSums:
    """Merge the sums of adjacent ranges of steps, given in any order."""
    parts = sorted(parts, key=lambda part: part.start)
    first, stop = parts[0], max(part.stop for part in parts)
    pieces = [((), part) for part in parts]
    return _joined(pieces, first.level.shape, first.start, stop, first.sums.dtype, grid)


class Join(NamedTuple):
    """A join adds up the `packed` sums of pieces whose first steps are `starts`.

    A piece may have been binned from another first step than it now has. Each of its
    bins then goes, undivided, to the bin in which it starts.
    """

    grid: Grid
    stop: int
    starts: tuple[int, ...]

    def of(self, *arrays: Numbers) -> Numbers:
        parts = [*map(_unpacked, self.starts, arrays)]
        level = np.max([self._level_due(part) for part in parts], axis=0)
        reference = functools.reduce(np.fmax, (part.reference for part in parts))
        n_fields, n_columns = self.grid.shape(self.stop - self.grid.origin)
        sums = np.zeros((*level.shape, n_fields, n_columns - 1), reference.dtype)
        for part in parts:
            _add(sums, self.grid.origin, level, reference, part)
        whole = BinSums(self.grid.origin, self.stop, level, reference, sums)
        return packed(whole, n_columns)

    def _level_due(self, part: BinSums) -> Integers:
        """Return the level at which the grid reaches each chain's last filled bin."""
        filled = np.asarray(part.sums[..., WEIGHTS, :].any(-2))
        last_bin = filled.shape[-1] - 1 - filled[..., ::-1].argmax(-1)
        level = self.grid.level((part.start >> part.level) + last_bin << part.level)
        return np.where(filled.any(-1), np.maximum(level, part.level), 0)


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

    `start` is the first step. Return the highest level of any chain, the average of
    each series, and what each bin of that level adds to the average, without and with
    the random signs.
    """
    levels, references = levels_of(array), array[..., 1, -1]
    level, sums = int(levels.max(initial=0)), array[..., :-1]
    if (levels != level).any():
        part = _unpacked(start, array)
        sums = np.zeros_like(sums)
        _add(sums, start, np.full_like(levels, level), references, part)
    with np.errstate(all="ignore"):
        common = np.fmax.reduce(references, 1, initial=np.nan)
        offsets = np.where(np.isnan(references), 0.0, references - common[:, None])
        weight, deviation = sums[:, :, 0].sum(-1), sums[:, :, 2].sum(-1)
        total = weight.sum(1)
        shift = (deviation + weight * offsets).sum(1) / total
        added = sums[:, :, WEIGHTS] * (offsets - shift[:, None])[..., None, None]
        added += sums[:, :, DEVIATIONS]
        added /= total[:, None, None, None]
        average = common + shift
    added[~np.isfinite(average)] = 0.0
    return level, average, added[:, :, 0], added[:, :, 1]


def coarsened(sums: Numbers, first: int, by: int) -> Numbers:
    """Add up bins into the bins `by` levels higher. The first has the index `first`."""
    if by == 0:
        return sums
    starts = np.arange(first >> by << by, first + sums.shape[-1], 1 << by)
    return np.add.reduceat(sums, np.maximum(starts - first, 0), axis=-1)


def signs(start: int, length: int) -> NDArray[np.int8]:
    """Return a random sign for each step, which depends only on the step's position."""
    counter, skipped = divmod(start, _BITS)
    words = np.random.Philox(key=0, counter=counter % 2**_BITS).random_raw(
        (skipped + length) // 64 + 1
    )
    bits = np.unpackbits(np.asarray(words, "<u8").view(np.uint8))
    return 2 * bits[skipped : skipped + length].view(np.int8) - 1


def _span(start: int, stop: int, level: int) -> int:
    """Count the bins that a range of steps touches."""
    return ((stop - 1) >> level) - (start >> level) + 1


def _of_slab(slab: Numbers, weights: Numbers | None, start: int, grid: Grid) -> BinSums:
    *shape, length = slab.shape
    # Usually no sample is missing, so try that first. A NaN would show in the sums.
    if weights is None or weights[..., -1].all():
        whole = _summed(slab, weights, np.full(shape, length - 1), start, grid)
        if not np.isnan(whole.reference).any() and not np.isnan(whole.sums).any():
            return whole
    valid = ~np.isnan(slab)
    if weights is not None:
        valid &= ~np.isnan(weights) & (weights != 0)
    weights = valid if weights is None else np.where(valid, weights, 0)
    slab = np.where(valid, slab, 0.0)
    last_valid = np.where(valid.any(-1), length - 1 - valid[..., ::-1].argmax(-1), -1)
    return _summed(slab, weights, last_valid, start, grid)


def _summed(
    slab: Numbers, weights: Numbers | None, last_valid: Integers, start: int, grid: Grid
) -> BinSums:
    """Add up the samples of a slab in bins.

    `last_valid` is the index of each chain's last sample that has weight, or −1.
    """
    stop, filled = start + slab.shape[-1], last_valid >= 0
    reference = np.take_along_axis(slab, last_valid[..., None], -1)
    levels = grid.level(grid.position(start + last_valid[filled]))
    level = int(levels.min() if levels.size else grid.level(grid.position(stop - 1)))
    binned = functools.partial(
        summed_in_bins, *_edges_and_signs(grid, start, stop, level)
    )
    if weights is None:
        fields = binned(slab, reference[..., 0])
    else:
        terms = weights * (slab - reference)
        fields = binned(weights)[1], binned(terms)[1]
    sums = np.concatenate(np.broadcast_arrays(*fields), axis=-2)
    reference = np.where(filled, reference[..., 0], np.nan)
    first, end = (int(grid.position(step)) for step in (start, stop))
    part = BinSums(first, end, np.where(filled, level, 0), reference, sums)
    if (levels == level).all():
        return part
    chain_levels = np.where(filled, grid.level(grid.position(start + last_valid)), 0)
    coarser_sums = np.zeros_like(sums[..., : grid.width])
    _add(coarser_sums, first, chain_levels, reference, part)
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


def _joined(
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
    width = min(_span(start, stop, int(in_use.min())), grid.width) if in_use.size else 0
    sums = np.zeros((*shape, N_FIELDS, width), dtype)
    for series, part in pieces:
        _add(sums[series], start, level[series], reference[series], part)
    return BinSums(start, stop, level, reference, sums)


@np.errstate(all="ignore")
def _add(
    total: Numbers, start: int, level: Integers, reference: Numbers, part: BinSums
) -> None:
    """Add a part in place to `total`, whose start, levels and references are given."""
    filled = ~np.isnan(part.reference)
    if not filled.any():
        return
    pairs = np.stack([part.level[filled], np.asarray(level)[filled]], -1)
    for old_level, new_level in np.unique(pairs, axis=0).tolist():
        chains: Any = filled & (part.level == old_level) & (level == new_level)
        chains = (...,) if chains.all() else (chains,)
        at = (part.start >> new_level) - (start >> new_level)
        sums = coarsened(
            part.sums[chains], part.start >> old_level, new_level - old_level
        )
        sums = sums[..., : total.shape[-1] - at]
        bins = slice(at, at + sums.shape[-1])
        total[(*chains, slice(None), bins)] += sums
        if (offset := np.asarray(part.reference - reference)[chains]).any():
            correction = offset[..., None, None] * sums[..., WEIGHTS, :]
            total[(*chains, DEVIATIONS, bins)] += correction
