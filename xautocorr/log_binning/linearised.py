"""This module bins weighted samples and angles in one pass, as a linearised series.

About a centre c, a sample x has two components: `across` = x − c and `along` = 1, or
for an angle sin(x − c) and cos(x − c). The average is the c at which the weighted
`across` adds up to zero. Its error is that of the plain average of the *linearised*
series w·across / ⟨w·along⟩.

That c is known only at the end. A change of centre mixes the two components linearly,
so each range keeps the states of the five `DIRECTIONS` about a centre of its own, where
no digits cancel. A merge moves them to a common centre.

A sample that is missing or has no weight counts as a zero if it lies between valid
samples, so that bins span any gap. At the ends it counts as padding.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Booleans, Floats, Integers
from xautocorr.log_binning import layout as st
from xautocorr.log_binning.combining import DIRECTIONS, combination, rescaled, zeros
from xautocorr.log_binning.merging import append
from xautocorr.log_binning.samples import as_float, n_parts, slabs, states_of
from xautocorr.log_binning.weighing import components_of

# This many samples are reduced at a time. Each takes about 60 bytes meanwhile.
_SLAB = 2**18
# If the signs of a range cancel to less than this share, its average may lie far from
# its samples, and is not used as their centre.
_CANCELLED = 0.01
# This entry of `holes` counts the NaN after the last valid sample.
AFTER = 2


class Sums(NamedTuple):
    """These are the sums of series over one range.

    Each field starts with (..., part).
    """

    centre: Floats
    size: Floats
    """This is the rough size of `across`, by which `across` is divided in `five`."""
    unit: Floats
    """This is the largest |w|, by which all weights are divided."""
    lowest: Floats
    highest: Floats
    """`lowest` and `highest` are the range of the angles. For other samples, `lowest`
    is −∞ once a weight is negative."""
    last: Floats
    n_steady: Floats
    """`last` is the last valid sample, and `n_steady` counts the equal samples that end
    with it."""
    n_valid: Floats
    weight: Floats
    weight_2: Floats
    """`weight` is Σ|w|, and `weight_2` is Σw²."""
    holes: Floats
    """The last axis counts the NaN that have weight before, between and after the valid
    samples."""
    first: Floats
    """The last axis holds Σw·across and Σw·along."""
    second: Floats
    """The last two axes hold the weighted sums of the 2 × 2 products of `across` and
    `along`."""
    five: Floats
    """The last axes (direction, field) hold the states of the five combinations of
    w·across and w·along."""

    @property
    def has_negative_weight(self) -> Booleans:
        return np.asarray(self.lowest == -np.inf)


# These are the shapes, after (..., part), of the fields of `Sums` before `five`.
_SHAPES = [*[()] * 10, (3,), (2,), (2, 2)]
N_SUMS = sum(map(math.prod, _SHAPES))


def width(length: int) -> int:
    """Return the size of the packed sums of one part of a series."""
    return N_SUMS + len(DIRECTIONS) * st.width(length)


def _pack(sums: Sums) -> Floats:
    """Pack the sums into one array (..., part, field)."""
    shape = sums.centre.shape
    flat = [x.reshape(*shape, int(np.prod(x.shape[len(shape) :]))) for x in sums]
    return np.concatenate(flat, axis=-1)


def unpack(packed: Floats) -> Sums:
    """Return views of the fields of packed sums."""
    *shape, n_fields = packed.shape
    ends = np.cumsum([math.prod(field_shape) for field_shape in _SHAPES])
    five_shape = len(DIRECTIONS), (n_fields - N_SUMS) // len(DIRECTIONS)
    fields = zip(np.split(packed, ends, axis=-1), [*_SHAPES, five_shape], strict=True)
    return Sums(*(x.reshape((*shape, *field_shape)) for x, field_shape in fields))


def sums_of(
    block: NDArray[Any],
    weights: NDArray[Any] | None,
    start: int,
    begin: Integers | None,
    period: float | None,
) -> Floats:
    """Reduce samples (..., step) to packed sums (..., part, field).

    `start` and `begin` are as in `states_of`. The weights have the shape of the
    samples. The weights of angles are not negative.
    """
    *shape, length = block.shape
    weights = np.broadcast_to(1.0, block.shape) if weights is None else weights
    begin = np.zeros(shape, np.int64) if begin is None else begin

    def of_slab(tile: tuple[slice, ...]) -> Floats:
        first = start + tile[-1].start
        return _of_slab(block[tile], weights[tile], first, begin[tile[:-1]], period)

    if block.size <= _SLAB:
        return _of_slab(block, weights, start, begin, period)
    packed = np.empty((*shape, n_parts(block.dtype), width(length)))
    for series, row in itertools.groupby(slabs(block.shape, _SLAB), lambda t: t[:-1]):
        packed[series] = merge([of_slab(tile) for tile in row], period is not None)
    return packed


def _of_slab(
    block: NDArray[Any],
    weights: NDArray[Any],
    start: int,
    begin: Integers,
    period: float | None,
) -> Floats:
    if block.dtype.kind == "c" or np.ma.isMaskedArray(block):
        block = as_float(block)
    samples = block[..., None, :]
    if block.dtype.kind == "c":
        samples = np.concatenate([samples.real, samples.imag], axis=-2)
    *shape, length = samples.shape
    n_rows = math.prod(shape)
    x, w = (
        np.require(np.broadcast_to(array, samples.shape), float, ("C", "A")).reshape(
            n_rows, length
        )
        for array in (samples, weights[..., None, :])
    )
    # Read-only arrays give the compiler a single signature.
    x.flags.writeable = w.flags.writeable = False
    n_cut = np.broadcast_to(
        np.clip(np.expand_dims(begin, -1) - start, 0, length), shape
    )
    packed, series = np.zeros((n_rows, width(length))), np.empty((n_rows, 5, length))
    components_of(x, w, n_cut.flatten(), period or 0.0, packed, series)
    five = states_of(series, start)
    five[..., st.DISCARDED] = n_cut.reshape(n_rows, 1, 1)
    packed[:, N_SUMS:] = five.reshape(n_rows, packed.shape[1] - N_SUMS)
    return packed.reshape(*shape, packed.shape[1])


def of_unbroken(states: Floats) -> Floats:
    """Convert states (..., field) without gaps to packed sums with equal weights."""
    samples = st.by_level(states)[..., 0, :]
    count, centre, squares = (samples[..., k] for k in (st.BINS, st.MEAN, st.SQUARES))
    packed = np.zeros((*count.shape, N_SUMS + len(DIRECTIONS) * states.shape[-1]))
    sums = unpack(packed)
    sums.centre[...], sums.last[...] = centre, samples[..., st.TAIL]
    sums.size[...] = np.sqrt(squares / np.maximum(count, 1))
    sums.unit[...], sums.lowest[...], sums.highest[...] = count > 0, np.inf, -np.inf
    sums.n_steady[...] = states[..., st.END] - states[..., st.STEADY]
    sums.n_valid[...] = sums.weight[...] = sums.weight_2[...] = count
    sums.first[..., 1] = sums.second[..., 1, 1] = count
    sums.second[..., 0, 0] = squares
    scale = 1 / np.where(sums.size > 0, sums.size, np.inf)
    for k, (u, v) in enumerate(DIRECTIONS):
        sums.five[..., k, :] = rescaled(states, centre, u * scale, v)
    return packed


def widen(packed: Floats, length: int) -> Floats:
    """Copy packed sums, adding the levels that a range of this length needs."""
    sums = unpack(packed)
    return _pack(sums._replace(five=st.widen(sums.five, length)))


def as_complex(packed: Floats) -> Floats:
    """Give packed sums (..., part, field) a zero imaginary part if they lack one."""
    if packed.shape[-2] == 2:
        return packed
    both = np.repeat(packed, 2, axis=-2)
    sums = unpack(both[..., 1, :])
    sums.centre[...] = sums.size[...] = sums.last[...] = sums.first[..., 0] = 0.0
    sums.second[..., 0, :] = sums.second[..., :, 0] = 0.0
    sums.n_steady[...] = sums.n_valid
    zero = np.zeros(sums.centre.shape)
    five = [combination(sums.five, zero, zero + v) for _, v in DIRECTIONS]
    sums.five[...] = np.stack(five, axis=-2)
    return both


def merge(parts: Sequence[Floats], circular: bool) -> Floats:
    """Merge the packed sums of adjacent ranges, given in any order."""
    if len(parts) == 1 or parts[0].size == 0:
        return parts[0]
    if len({part.shape[-2] for part in parts}) > 1:
        parts = [as_complex(part) for part in parts]
    with np.errstate(all="ignore"):
        return _pack(_merged([unpack(part) for part in parts], circular))


def _merged(ranges: Sequence[Sums], circular: bool) -> Sums:
    ranges = sorted(ranges, key=lambda sums: tuple(sums.five.flat[: st.STOP + 1]))
    start, stop = int(ranges[0].five.flat[st.START]), int(ranges[-1].five.flat[st.STOP])
    ranges = [sums._replace(five=st.widen(sums.five, stop - start)) for sums in ranges]
    stacked = Sums(*map(np.stack, zip(*ranges, strict=True)))
    moved = centred(stacked, circular, _CANCELLED)

    joined = Sums(*(x[0].copy() for x in moved))
    for k in range(1, len(ranges)):
        joined = _joined(joined, Sums(*(x[k] for x in moved)))
    joined.five[..., st.STOP] = stop
    return joined


def _joined(earlier: Sums, later: Sums) -> Sums:
    """Merge adjacent ranges that share their centre, overwriting `earlier.five`."""
    earlier_valid, later_valid, five = (
        earlier.n_valid > 0,
        later.n_valid > 0,
        earlier.five,
    )
    end = five[..., st.END].astype(np.int64)
    resumed = np.where(
        (earlier_valid & later_valid)[..., None], later.five[..., st.FIRST], end
    )
    append(five, zeros(end, resumed.astype(np.int64), five.shape[-1]))
    append(five, later.five)

    holes = earlier.holes + later.holes
    holes[..., 0] -= earlier_valid * later.holes[..., 0]
    holes[..., 1] += (earlier_valid & later_valid) * (
        earlier.holes[..., 2] + later.holes[..., 0]
    )
    holes[..., 2] -= later_valid * earlier.holes[..., 2]
    stays_steady = ~later_valid | (
        (later.n_steady == later.n_valid) & (later.last == earlier.last)
    )
    added = ("n_valid", "weight", "weight_2", "first", "second")
    return earlier._replace(
        lowest=np.minimum(earlier.lowest, later.lowest),
        highest=np.maximum(earlier.highest, later.highest),
        last=np.where(later_valid, later.last, earlier.last),
        n_steady=later.n_steady + stays_steady * earlier.n_steady,
        holes=holes,
        **{name: getattr(earlier, name) + getattr(later, name) for name in added},
    )


def centred(sums: Sums, circular: bool, min_share: float = 0.0) -> Sums:
    """Move the sums along the first axis to a common centre, size and unit.

    The centre is their average, unless |Σw| is less than `min_share` of Σ|w|.
    """
    unit = sums.unit.max(0)
    share = np.where(unit == 0, 0.0, sums.unit / unit)
    heaviest = np.argmax(share * sums.weight, axis=0, keepdims=True)
    reference = np.take_along_axis(sums.centre, heaviest, 0)[0]
    turn = _turn(reference - sums.centre, circular) * share[..., None, None]
    across, along = np.moveaxis((turn @ sums.first[..., None]).sum(0)[..., 0], -1, 0)
    shift = np.arctan2(across, along) if circular else across / along
    cancels = (not circular) & (abs(along) < min_share * (share * sums.weight).sum(0))
    centre = reference + np.where((unit == 0) | cancels, 0.0, shift)

    turn = _turn(centre - sums.centre, circular)
    weighted = turn * share[..., None, None]
    # The series in `five` move likewise, and also go from their old sizes to the new.
    scaled = weighted.copy()
    scaled[..., 0] *= sums.size[..., None]
    size = np.abs(scaled[..., 0, :]).sum(-1).max(0)
    scaled[..., 0, :] /= np.where(size == 0, 1.0, size)[..., None]
    mixes = np.moveaxis(DIRECTIONS @ scaled, (-2, -1), (0, 1))
    return sums._replace(
        centre=np.broadcast_to(centre, share.shape),
        size=np.broadcast_to(size, share.shape),
        unit=np.broadcast_to(unit, share.shape),
        weight=share * sums.weight,
        weight_2=share**2 * sums.weight_2,
        first=(weighted @ sums.first[..., None])[..., 0],
        second=weighted @ sums.second @ np.swapaxes(turn, -1, -2),
        five=np.stack([combination(sums.five, u, v) for u, v in mixes], axis=-2),
    )


def _turn(shift: Floats, circular: bool) -> Floats:
    """Return the matrices (..., 2, 2) that move both components' centre by `shift`."""
    one = np.ones_like(shift)
    rows = [[one, -shift], [0 * one, one]]
    if circular:
        rows = [[np.cos(shift), -np.sin(shift)], [np.sin(shift), np.cos(shift)]]
    return np.moveaxis(np.array(rows), (0, 1), (-2, -1))
