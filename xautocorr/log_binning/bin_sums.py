"""Sums over the bins of each chain, whose size follows the chain's valid length.

A chain's bins have 2**level steps, and are aligned to its very first step. So bins of
any two levels are nested, and the level can rise as later samples come in.

Sums are arrays (..., field, bin). The fields are Σw and Σw(x − reference), and the same
with a random sign for each step. Signs take the autocorrelation away, so the variance
of single samples follows for any function of averages, with no matrix of covariances.

Bins can also be laid on the labels of the steps, so that they line up between slices
and strides of a run. Their size and their ranges are then in the ticks of a `Clock`.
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
# The random bits in one step of the generator's counter.
_BITS = 256
# A label that is rounded down by this share of a tick still counts for that tick.
_ROUNDING = 1e-6


class Clock(NamedTuple):
    """The labels of evenly spaced steps, as `origin + spacing * step`.

    A tick is the largest power of two that does not exceed the spacing.
    """

    origin: float
    spacing: float

    @property
    def tick_level(self) -> int:
        """The binary logarithm of a tick."""
        return math.floor(math.log2(self.spacing) + _ROUNDING)

    @property
    def counts_steps(self) -> bool:
        """Whether each step has the tick of its own number."""
        return self.origin == 0 and self.spacing == 2.0**self.tick_level

    def label(self, step: Any) -> Any:
        return self.origin + self.spacing * step

    def tick(self, step: Any) -> Any:
        ticks = self.label(step) / 2.0**self.tick_level
        return np.floor(ticks + _ROUNDING).astype(np.int64)

    def first_step(self, tick: Integers) -> Integers:
        """The first step that has each of these ticks, or a later one."""
        label = (tick - _ROUNDING) * 2.0**self.tick_level
        return np.ceil((label - self.origin) / self.spacing).astype(np.int64)

    def agrees(self, other: "Clock", n_steps: int) -> bool:
        """Whether both give this many steps the same labels, but for rounding."""
        apart = (abs(self.label(step) - other.label(step)) for step in (0, n_steps))
        return bool(max(apart) < self.spacing / 4)


class Grid(NamedTuple):
    """The room that the bins of each chain have."""

    origin: int
    """The position of the first step that is read."""
    width: int
    clock: Clock | None = None
    """If the bins lie on labels, positions are its ticks. Otherwise they are steps."""

    def position(self, step: Any) -> Any:
        return step if self.clock is None else self.clock.tick(step)

    def level(self, last: Any) -> Integers:
        """The lowest at which the steps up to these positions fit in."""
        levels = np.arange(62)
        spans = (np.asarray(last)[..., None] >> levels) - (self.origin >> levels)
        return np.asarray((spans < self.width).argmax(-1))

    def shape(self, length: int) -> tuple[int, int]:
        """Return the shape of the `packed` sums of a chain of this length."""
        return N_FIELDS, min(self.width, max(length, 1)) + 1


class BinSums(NamedTuple):
    """The bins of the steps [start, stop). The first is the one that holds `start`."""

    start: int
    stop: int
    level: Integers
    reference: Numbers
    """One of each chain's samples, or NaN if it has none."""
    sums: Numbers


def sums_of(
    values: Numbers,
    weights: Numbers | None,
    start: int,
    begin: Integers | None,
    grid: Grid,
) -> BinSums:
    """Bin samples (..., step). One that is NaN, or whose weight is, is left out."""
    dtype = np.result_type(float, values.dtype, float if weights is None else weights)
    pieces = []
    for series, first, slab in float_slabs(values, start, begin):
        steps = slice(first - start, first - start + slab.shape[-1])
        own = None if weights is None else weights[(*series, steps)]
        with np.errstate(all="ignore"):
            pieces.append((series, _of_slab(slab, own, first, grid)))
    first, stop = (int(grid.position(x)) for x in (start, start + values.shape[-1]))
    return _joined(pieces, values.shape[:-1], first, stop, dtype, grid)


def merge(parts: Sequence[BinSums], grid: Grid) -> BinSums:
    """Join adjacent ranges of steps, given in any order."""
    parts = sorted(parts, key=lambda part: part.start)
    first, stop = parts[0], max(part.stop for part in parts)
    pieces = [((), part) for part in parts]
    return _joined(pieces, first.level.shape, first.start, stop, first.sums.dtype, grid)


class Join(NamedTuple):
    """The sum of `packed` sums, whose first steps are `starts`.

    If a piece's bins were aligned to another first step than it now has, each goes
    whole to the bin that its own start falls in.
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
        """The level at which the grid reaches the last bin that each chain fills."""
        filled = np.asarray(part.sums[..., WEIGHTS, :].any(-2))
        last = filled.shape[-1] - 1 - filled[..., ::-1].argmax(-1)
        level = self.grid.level((part.start >> part.level) + last << part.level)
        return np.where(filled.any(-1), np.maximum(level, part.level), 0)


def _unpacked(start: int, array: Numbers) -> BinSums:
    return BinSums(start, start, levels_of(array), array[..., 1, -1], array[..., :-1])


def packed(part: BinSums, n_columns: int) -> Numbers:
    """As one array, with the level and the reference behind the last bin."""
    array = np.zeros((*part.sums.shape[:-1], n_columns), part.sums.dtype)
    array[..., : part.sums.shape[-1]] = part.sums
    array[..., 0, -1], array[..., 1, -1] = part.level, part.reference
    return array


def empty(shape: tuple[int, ...], dtype: Any = float) -> Numbers:
    """The `packed` sums of chains that have no sample, and so no reference."""
    array = np.zeros(shape, dtype)
    array[..., 1, -1] = np.nan
    return array


def levels_of(array: Numbers) -> Integers:
    """Read the level of each chain's bins from `packed` sums."""
    return np.asarray(array[..., 0, -1].real, np.int64)


def pooled(array: Numbers, start: int) -> tuple[int, Numbers, Numbers, Numbers]:
    """From `packed` sums (series, replica, field, bin), at their highest level.

    `start` is the first step. Returns that level, the averages, and what each bin adds
    to them, without and with the random signs.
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
    """Bins, the first of which has this index, taken `by` levels up."""
    if by == 0:
        return sums
    starts = np.arange(first >> by << by, first + sums.shape[-1], 1 << by)
    return np.add.reduceat(sums, np.maximum(starts - first, 0), axis=-1)


def signs(start: int, length: int) -> NDArray[np.int8]:
    """The random sign of each of these steps. Its position alone decides."""
    counter, skipped = divmod(start, _BITS)
    words = np.random.Philox(key=0, counter=counter % 2**_BITS).random_raw(
        (skipped + length) // 64 + 1
    )
    bits = np.unpackbits(np.asarray(words, "<u8").view(np.uint8))
    return 2 * bits[skipped : skipped + length].view(np.int8) - 1


def _span(start: int, stop: int, level: int) -> int:
    """The bins that a range of steps touches."""
    return ((stop - 1) >> level) - (start >> level) + 1


def _of_slab(slab: Numbers, weights: Numbers | None, start: int, grid: Grid) -> BinSums:
    *shape, length = slab.shape
    # Mostly nothing is missing, which the sums themselves show.
    if weights is None or weights[..., -1].all():
        whole = _summed(slab, weights, np.full(shape, length - 1), start, grid)
        if not np.isnan(whole.reference).any() and not np.isnan(whole.sums).any():
            return whole
    valid = ~np.isnan(slab)
    if weights is not None:
        valid &= ~np.isnan(weights) & (weights != 0)
    weights = valid if weights is None else np.where(valid, weights, 0)
    slab = np.where(valid, slab, 0.0)
    last = np.where(valid.any(-1), length - 1 - valid[..., ::-1].argmax(-1), -1)
    return _summed(slab, weights, last, start, grid)


def _summed(
    slab: Numbers, weights: Numbers | None, last: Integers, start: int, grid: Grid
) -> BinSums:
    """`last` is the index of each chain's last sample that has weight, or −1."""
    stop, filled = start + slab.shape[-1], last >= 0
    reference = np.take_along_axis(slab, last[..., None], -1)
    levels = grid.level(grid.position(start + last[filled]))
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
    own = np.where(filled, grid.level(grid.position(start + last)), 0)
    risen = np.zeros_like(sums[..., : grid.width])
    _add(risen, first, own, reference, part)
    return part._replace(level=own, sums=risen)


def _edges_and_signs(
    grid: Grid, start: int, stop: int, level: int
) -> tuple[Integers, NDArray[np.int8]]:
    """Where the bins of this level begin and end among these steps, and their signs."""
    first, last = (grid.position(step) >> level for step in (start, stop - 1))
    edges, shift = np.arange(first, last + 2) << level, 0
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
    """Add up pieces, each of which is of a slice of the chains."""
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
    """Add a part to sums that have this start, these levels and these references."""
    filled = ~np.isnan(part.reference)
    if not filled.any():
        return
    pairs = np.stack([part.level[filled], np.asarray(level)[filled]], -1)
    for own, new in np.unique(pairs, axis=0).tolist():
        some: Any = filled & (part.level == own) & (level == new)
        some = (...,) if some.all() else (some,)
        at = (part.start >> new) - (start >> new)
        sums = coarsened(part.sums[some], part.start >> own, new - own)
        sums = sums[..., : total.shape[-1] - at]
        bins = slice(at, at + sums.shape[-1])
        total[(*some, slice(None), bins)] += sums
        if (offset := np.asarray(part.reference - reference)[some]).any():
            moved = offset[..., None, None] * sums[..., WEIGHTS, :]
            total[(*some, DEVIATIONS, bins)] += moved
