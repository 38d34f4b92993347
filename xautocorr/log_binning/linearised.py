"""This module bins weighted samples and angles in one pass, as a linearised series.

About a centre c, a sample x with the weight w has two *components*: `across` = x − c
and `along` = 1, or for an angle `across` = sin(x − c) and `along` = cos(x − c). The
average is the c at which Σw·across is zero. To first order, its error is that of the
plain average of the *linearised* series w·across / ⟨w·along⟩.

The average is known only after the last sample. But a change of centre only mixes the
two components linearly, and the states of five combinations of two series give the
state of any other (see `combining`). So each range keeps those five states about a
centre near its own samples, where no digits cancel. A merge moves them to a common
centre.

A sample that is missing or has no weight counts as a zero if it lies between valid
samples, so that bins span any gap. Before the first and after the last valid sample, it
belongs to no bin.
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

# This many samples are reduced at a time. Each needs about 60 bytes of scratch memory.
_SLAB_SAMPLES = 2**18
# If |Σw| / Σ|w| is below this limit, positive and negative weights nearly cancel. The
# weighted average may then lie far from all samples, so a merge does not use it as the
# centre.
_MIN_AVERAGE_SIGN = 0.01
# This is the index, in `Sums.holes`, of the count after the last valid sample.
AFTER = 2


class Sums(NamedTuple):
    """These are the sums of series over one range.

    The shape of each field starts with (..., part). *Packed sums* hold the same fields
    side by side in one array (..., part, field).
    """

    centre: Floats
    size: Floats
    """This is the typical size of `across`. In `five`, `across` is divided by it, so
    that both components are of order 1."""
    unit: Floats
    """This is the largest |w|, by which all weights are divided."""
    lowest: Floats
    highest: Floats
    """For angles, `lowest` and `highest` are the extreme samples, in radians. For other
    samples, `lowest` serves only as a mark: it is −∞ if any weight is negative."""
    last: Floats
    n_steady: Floats
    """`last` is the last valid sample, and `n_steady` is the length of the final run of
    valid samples that equal it."""
    n_valid: Floats
    weight: Floats
    weight_2: Floats
    """`weight` is Σ|w|, and `weight_2` is Σw²."""
    holes: Floats
    """The last axis has three counts of samples that are NaN although their weight is
    not zero: before the first valid sample, between valid samples, and after the
    last."""
    first: Floats
    """The last axis holds Σw·across and Σw·along."""
    second: Floats
    """The last two axes hold the weighted sums of the 2 × 2 products of `across` and
    `along`."""
    five: Floats
    """The last axes (direction, field) hold the states of the five `DIRECTIONS`, which
    are combinations of w·across and w·along."""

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
        return _sums_of_slab(
            block[tile], weights[tile], first, begin[tile[:-1]], period
        )

    if block.size <= _SLAB_SAMPLES:
        return _sums_of_slab(block, weights, start, begin, period)
    packed = np.empty((*shape, n_parts(block.dtype), width(length)))
    for series, row in itertools.groupby(
        slabs(block.shape, _SLAB_SAMPLES), lambda t: t[:-1]
    ):
        packed[series] = merge([of_slab(tile) for tile in row], period is not None)
    return packed


def _sums_of_slab(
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
    n_series = math.prod(shape)
    x, w = (
        np.require(np.broadcast_to(array, samples.shape), float, ("C", "A")).reshape(
            n_series, length
        )
        for array in (samples, weights[..., None, :])
    )
    # numba compiles separately for writable and read-only arrays. Making all inputs
    # read-only keeps that to one compilation.
    x.flags.writeable = w.flags.writeable = False
    n_cut = np.broadcast_to(
        np.clip(np.expand_dims(begin, -1) - start, 0, length), shape
    )
    packed, series = (
        np.zeros((n_series, width(length))),
        np.empty((n_series, 5, length)),
    )
    components_of(x, w, n_cut.flatten(), period or 0.0, packed, series)
    five = states_of(series, start)
    five[..., st.DISCARDED] = n_cut.reshape(n_series, 1, 1)
    packed[:, N_SUMS:] = five.reshape(n_series, packed.shape[1] - N_SUMS)
    return packed.reshape(*shape, packed.shape[1])


def of_unbroken(states: Floats) -> Floats:
    """Convert states (..., field) without gaps to packed sums with equal weights."""
    level_0 = st.by_level(states)[..., 0, :]
    count, centre, squares = (level_0[..., k] for k in (st.BINS, st.MEAN, st.SQUARES))
    packed = np.zeros((*count.shape, N_SUMS + len(DIRECTIONS) * states.shape[-1]))
    sums = unpack(packed)
    sums.centre[...], sums.last[...] = centre, level_0[..., st.TAIL]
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
    both_parts = np.repeat(packed, 2, axis=-2)
    imag = unpack(both_parts[..., 1, :])
    imag.centre[...] = imag.size[...] = imag.last[...] = imag.first[..., 0] = 0.0
    imag.second[..., 0, :] = imag.second[..., :, 0] = 0.0
    imag.n_steady[...] = imag.n_valid
    zero = np.zeros(imag.centre.shape)
    five = [combination(imag.five, zero, zero + v) for _, v in DIRECTIONS]
    imag.five[...] = np.stack(five, axis=-2)
    return both_parts


def merge(parts: Sequence[Floats], circular: bool) -> Floats:
    """Merge the packed sums of adjacent ranges, given in any order."""
    if len(parts) == 1 or parts[0].size == 0:
        return parts[0]
    if len({part.shape[-2] for part in parts}) > 1:
        parts = [as_complex(part) for part in parts]
    with np.errstate(all="ignore"):
        return _pack(_merge_ranges([unpack(part) for part in parts], circular))


def _merge_ranges(ranges: Sequence[Sums], circular: bool) -> Sums:
    ranges = sorted(ranges, key=lambda sums: tuple(sums.five.flat[: st.STOP + 1]))
    start, stop = int(ranges[0].five.flat[st.START]), int(ranges[-1].five.flat[st.STOP])
    ranges = [sums._replace(five=st.widen(sums.five, stop - start)) for sums in ranges]
    stacked = Sums(*map(np.stack, zip(*ranges, strict=True)))
    recentred = centred(stacked, circular, _MIN_AVERAGE_SIGN)

    total = Sums(*(x[0].copy() for x in recentred))
    for k in range(1, len(ranges)):
        total = _join_pair(total, Sums(*(x[k] for x in recentred)))
    total.five[..., st.STOP] = stop
    return total


def _join_pair(earlier: Sums, later: Sums) -> Sums:
    """Merge adjacent ranges that share their centre, overwriting `earlier.five`."""
    earlier_has_samples, later_has_samples, five = (
        earlier.n_valid > 0,
        later.n_valid > 0,
        earlier.five,
    )
    # Fill any gap between the valid samples of the two ranges with zeros.
    end = five[..., st.END].astype(np.int64)
    gap_end = np.where(
        (earlier_has_samples & later_has_samples)[..., None],
        later.five[..., st.FIRST],
        end,
    )
    append(five, zeros(end, gap_end.astype(np.int64), five.shape[-1]))
    append(five, later.five)

    holes = earlier.holes + later.holes
    holes[..., 0] -= earlier_has_samples * later.holes[..., 0]
    holes[..., 1] += (earlier_has_samples & later_has_samples) * (
        earlier.holes[..., 2] + later.holes[..., 0]
    )
    holes[..., 2] -= later_has_samples * earlier.holes[..., 2]
    stays_steady = ~later_has_samples | (
        (later.n_steady == later.n_valid) & (later.last == earlier.last)
    )
    additive_fields = ("n_valid", "weight", "weight_2", "first", "second")
    return earlier._replace(
        lowest=np.minimum(earlier.lowest, later.lowest),
        highest=np.maximum(earlier.highest, later.highest),
        last=np.where(later_has_samples, later.last, earlier.last),
        n_steady=later.n_steady + stays_steady * earlier.n_steady,
        holes=holes,
        **{
            name: getattr(earlier, name) + getattr(later, name)
            for name in additive_fields
        },
    )


def centred(sums: Sums, circular: bool, min_share: float = 0.0) -> Sums:
    """Express the sums along the first axis about a common centre, size and unit.

    The new centre is the average of all their samples. If |Σw| is less than `min_share`
    of Σ|w|, it is instead the old centre of the entry with the most weight.
    """
    unit = sums.unit.max(0)
    unit_ratio = np.where(unit == 0, 0.0, sums.unit / unit)
    heaviest = np.argmax(unit_ratio * sums.weight, axis=0, keepdims=True)
    reference = np.take_along_axis(sums.centre, heaviest, 0)[0]
    recentring = (
        _recentring_matrices(reference - sums.centre, circular)
        * unit_ratio[..., None, None]
    )
    across, along = np.moveaxis(
        (recentring @ sums.first[..., None]).sum(0)[..., 0], -1, 0
    )
    shift = np.arctan2(across, along) if circular else across / along
    signs_cancel = (not circular) & (
        abs(along) < min_share * (unit_ratio * sums.weight).sum(0)
    )
    centre = reference + np.where((unit == 0) | signs_cancel, 0.0, shift)

    recentring = _recentring_matrices(centre - sums.centre, circular)
    sum_transform = recentring * unit_ratio[..., None, None]
    # The states in `five` take the same transformation, but hold `across` divided by
    # `size`. So multiply by the old size, and divide by the new one.
    state_transform = sum_transform.copy()
    state_transform[..., 0] *= sums.size[..., None]
    size = np.abs(state_transform[..., 0, :]).sum(-1).max(0)
    state_transform[..., 0, :] /= np.where(size == 0, 1.0, size)[..., None]
    coefficients = np.moveaxis(DIRECTIONS @ state_transform, (-2, -1), (0, 1))
    return sums._replace(
        centre=np.broadcast_to(centre, unit_ratio.shape),
        size=np.broadcast_to(size, unit_ratio.shape),
        unit=np.broadcast_to(unit, unit_ratio.shape),
        weight=unit_ratio * sums.weight,
        weight_2=unit_ratio**2 * sums.weight_2,
        first=(sum_transform @ sums.first[..., None])[..., 0],
        second=sum_transform @ sums.second @ np.swapaxes(recentring, -1, -2),
        five=np.stack([combination(sums.five, u, v) for u, v in coefficients], axis=-2),
    )


def _recentring_matrices(shift: Floats, circular: bool) -> Floats:
    """Return the 2 × 2 matrices that map (across, along) to a centre `shift` higher."""
    one = np.ones_like(shift)
    rows = [[one, -shift], [0 * one, one]]
    if circular:
        rows = [[np.cos(shift), -np.sin(shift)], [np.sin(shift), np.cos(shift)]]
    return np.moveaxis(np.array(rows), (0, 1), (-2, -1))
