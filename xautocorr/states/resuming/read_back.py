"""Compare a state with a few of the samples that it claims to cover.

A state records the sums of its first and its last bin at each level, and those of its
*coarse bins*, which divide the whole chain into at most 128 pieces. It also records its
*constant stretch*, which is the run of equal samples that the chain ends in. A
`SpotCheck` reads some of these ranges of steps again. Another run, a shifted one, a
rewritten start or an overwritten tail then fails to match.

`log_binning/layout.py` describes the fields of a state. A *part* is the real or the
imaginary part of the samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Booleans, Floats, Integers
from xautocorr.engine.blocks import Block, Samples
from xautocorr.engine.mapping import map_states
from xautocorr.engine.parts import Reduction
from xautocorr.engine.source import Array
from xautocorr.log_binning import layout as st
from xautocorr.log_binning import linearised
from xautocorr.log_binning.chain_sums import Averaging, valid_phases
from xautocorr.log_binning.combining import combination
from xautocorr.log_binning.samples import as_float, on_unit_circle
from xautocorr.states.variable_state import VariableState

# The first and last bins of this many levels are compared. A single sample would not
# do, since a spin of another run has the same value half the time. These bins all lie
# within `WINDOW` samples of either end of the chain.
_N_END_LEVELS = 7
WINDOW = 2**_N_END_LEVELS
# An archive may hold rounded copies of the samples that an accumulator saw. Each may be
# off by this share of the RMS difference between neighbouring samples. The tolerance of
# a sum of n samples is n times that up to n = WINDOW, and √(WINDOW n) times beyond.
_ROUNDING_SHARE = 0.01
# A coarse bin is about 1% of a chain, which is too much to read again in every chain.
# So one in `_LENGTHS_PER_CHECK` of the distinct chain lengths is drawn, but at least
# `_MIN_CHECKED_LENGTHS`, and the chains of those lengths have a coarse bin read.
_LENGTHS_PER_CHECK, _MIN_CHECKED_LENGTHS = 8, 4
# `Ranges` gives three numbers for each range: the sum of the binned series, the largest
# sample, and minus the smallest. The minus lets both extremes merge by a maximum.
_SUM, _MAX, _MINUS_MIN = range(3)
# The ranges are the first bins, the last bins, a coarse bin and the constant stretch.
_N_RANGES = 2 * _N_END_LEVELS + 2


class SpotCheck(NamedTuple):
    """The ranges of steps to read again, and what the state says of their samples."""

    ranges: Integers
    """The start and stop of each range, of shape (*chains, range, 2). A range whose sum
    the state does not know is empty."""
    expected: Floats
    """The sum of each range, or for the last range its constant value. The shape is
    (*chains, part, range)."""
    tolerance: Floats
    """The largest allowed difference from each expected value."""

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, old: VariableState, samples: Samples, fill: Any) -> "SpotCheck":
        """Choose the ranges. `fill` is the value of unwritten samples in each chain."""
        averaging, levels = old.meta.averaging, np.asarray(old.levels)
        states = st.as_complex(_states_of_series(averaging, levels))
        constant_stretch = _constant_stretch(old, samples.length, fill)
        starts, stops, expected = (
            np.concatenate(pieces, -1)
            for pieces in zip(
                *_end_bins(states), _coarse_bin(states), constant_stretch, strict=True
            )
        )
        first, end = (x[..., None] for x in st.valid_range(states[..., 0, :]))
        is_known = (first <= starts) & (stops <= end) & np.isfinite(expected).all(-2)
        ranges = np.stack([starts, np.where(is_known, stops, starts)], -1) - old.start

        level_0 = st.by_level(states)[..., 0, :, None]
        rms_difference = np.sqrt(
            level_0[..., st.PAIR_2, :] / level_0[..., st.PAIRS, :].clip(1)
        )
        sizes = np.diff(ranges)[..., None, :, 0].copy()
        sizes[..., -1] = 1
        dtype = samples.values.dtype
        precision = np.finfo(dtype if dtype.kind in "fc" else float).eps
        tolerance = (
            _ROUNDING_SHARE
            * rms_difference
            * np.minimum(sizes, np.sqrt(WINDOW * sizes))
        )
        tolerance += (precision + WINDOW * np.finfo(float).eps) * np.abs(expected)
        return cls(ranges, expected, tolerance)

    def verified(self, old: VariableState, observed: Array, subjects: Any) -> Array:
        """Return `old.levels` if the samples match the state, and otherwise raise.

        `observed` is the output of `Ranges`, and `subjects` names each chain for the
        error. For lazy samples the result is lazy, and the error comes when it is
        computed.
        """
        shape, positions = old.levels.shape[-2:], self.ranges + old.start
        arrays = (
            old.levels,
            observed,
            positions,
            self.expected,
            self.tolerance,
            subjects,
        )
        return map_states(_compare, (shape[0], shape[1]), *arrays)


def _states_of_series(averaging: Averaging, levels: Floats) -> Floats:
    """Return the states of the series that `Ranges` adds up.

    Weighted samples and angles have no state of that series, so it is derived from the
    sums that `log_binning/linearised.py` describes.
    """
    if not averaging.is_linearised:
        return levels
    # The series is w·x, or w·sin x for angles. The state has the sums of w·across and
    # w·along about a centre c, and the series is w (u·across + v·along).
    # - For numbers, across = x − c and along = 1, so u = 1 and v = c.
    # - For angles, across = sin(x − c) and along = cos(x − c), so u = cos c, v = sin c.
    sums = linearised.unpack(levels)
    u, v = np.cos(sums.centre), np.sin(sums.centre)
    if averaging.period is None:
        u, v = np.ones_like(u), sums.centre
    return combination(sums.five, u * sums.size * sums.unit, v * sums.unit)


def _end_bins(states: Floats) -> list[tuple[Integers, Integers, Floats]]:
    """Return the starts, stops and sums of the first and last bins of low levels."""
    first, end = (x[..., None] for x in st.valid_range(states[..., 0, :]))
    sizes = 2 ** np.arange(_N_END_LEVELS)
    widened_states = st.widen(states, max(WINDOW, 1 << st.n_levels(states.shape[-1])))
    levels = st.by_level(widened_states)[..., :_N_END_LEVELS, :]
    starts = {st.HEAD: -(-first // sizes) * sizes, st.TAIL: (end // sizes - 1) * sizes}
    return [
        (bin_starts, bin_starts + sizes, levels[..., k] * sizes)
        for k, bin_starts in starts.items()
    ]


def _coarse_bin(states: Floats) -> tuple[Integers, Integers, Floats]:
    """Return the start, stop and sum of one random coarse bin in some of the chains.

    The other chains get an empty range. The seed comes from the lengths, so the choice
    changes as the chains grow. Chains of one length get the same bin, since they may
    share their stored chunks.
    """
    first, end = (x[..., None] for x in st.valid_range(states[..., 0, :]))
    rng = np.random.default_rng(int(end.sum()))
    lengths = rng.permutation(np.unique(end[first < end]))
    is_chosen = np.isin(
        end, lengths[: max(len(lengths) // _LENGTHS_PER_CHECK, _MIN_CHECKED_LENGTHS)]
    )
    level = st.coarse_level(first, end)
    index = (first + (rng.random() * (end - first)).astype(np.int64)) >> level
    slots = index[..., None] % st.N_COARSE
    sums = np.take_along_axis(st.coarse_sums(states), slots, -1)
    start, stop = np.maximum(index << level, first), np.minimum(index + 1 << level, end)
    return start, np.where(is_chosen, stop, start), sums


def _constant_stretch(
    old: VariableState, length: int, fill: Any
) -> tuple[Integers, Integers, Floats]:
    """Return the start, stop and value of the part of the constant stretch to read.

    A stretch of zeros or of the `fill` value may be a tail that was allocated but not
    yet written. The state counted it as samples, and is wrong if any of them has been
    written since, so all of it is read. Of any other stretch, only the first `WINDOW`
    samples are read. `length` is the present length of the chains.
    """
    averaging, levels = old.meta.averaging, np.asarray(old.levels)
    first, end = st.valid_range(averaging.header(levels))
    if averaging.is_linearised:
        sums = linearised.unpack(levels)
        parts, n_steady = sums.last, sums.n_steady.min(-1)
    else:
        parts, n_steady = (
            levels[..., st.HEADER + st.TAIL],
            end - levels[..., st.STEADY].max(-1),
        )
    last_sample, start = st.from_parts(parts), (end - n_steady).astype(np.int64)
    # A scale factor and an offset round the fill value, so it need only be close.
    may_be_unwritten = ((last_sample == 0) | np.isclose(last_sample, fill, atol=0)) & (
        end == old.stop
    )
    if length > old.length:
        # An archive that has grown was not allocated in full ahead of time. So a
        # stretch that begins within WINDOW samples of the chain's start is taken for a
        # truly constant series, and only its two ends are compared.
        may_be_unwritten &= start - first > WINDOW
    stop = np.where(may_be_unwritten, end, np.minimum(start + WINDOW, end))
    value = np.stack([last_sample.real, last_sample.imag], -1)
    return start[..., None], stop[..., None], value[..., None]


@dataclass(frozen=True)
class Ranges(Reduction[Floats]):
    """Reduce each range of a `SpotCheck` to its sum and its extreme samples.

    The ranges come in `Block.known["ranges"]`. The result for each chain has the shape
    (part, range, 3), with the fields `_SUM`, `_MAX` and `_MINUS_MIN`.
    """

    averaging: Averaging
    shape: tuple[int, int, int] = (2, _N_RANGES, 3)

    def blank(self, block: Block) -> Floats:
        part = np.full((*block.values.shape[:-1], *self.shape), -np.inf)
        part[..., _SUM] = 0.0
        return part

    @np.errstate(all="ignore")
    def chunk(self, block: Block) -> Floats:
        # An added first axis lets the same indexing serve one chain and several.
        part, length = self.blank(block)[None], block.values.shape[-1]
        ranges = np.clip(block.known["ranges"][None] - block.start, 0, length)
        for k in np.unique(np.nonzero(ranges[..., 0] < ranges[..., 1])[-1]):
            chains: Any = np.nonzero(ranges[..., k, 0] < ranges[..., k, 1])
            starts, stops = ranges[(*chains, k)].T[..., None]
            steps = starts + np.arange((stops - starts).max())
            sample_indices = (
                *(index[:, None] for index in chains),
                np.minimum(steps, length - 1),
            )
            weights = (
                1.0 if block.weights is None else block.weights[None][sample_indices]
            )
            samples, series = self._series(block.values[None][sample_indices], weights)
            is_included = (steps < stops) & (weights != 0) & ~np.isnan(samples)
            for j, component in enumerate((np.real, np.imag)):
                part[(*chains, j, k)] = np.transpose(
                    [
                        component(series).sum(-1, where=is_included),
                        component(samples).max(-1, where=is_included, initial=-np.inf),
                        (-component(samples)).max(
                            -1, where=is_included, initial=-np.inf
                        ),
                    ]
                )
        return np.asarray(part[0])

    def _series(self, values: NDArray[Any], weights: Any) -> tuple[Any, Any]:
        """Return the series whose extremes are compared, and the one that is summed.

        The first is the samples, whose last value a state records. The second is what
        the state bins: w·x, or w·sin x for angles. With complex phases, both are the
        phases.
        """
        if self.averaging.weighting == "phases":
            return (as_float(valid_phases(values, weights)),) * 2
        samples, period = as_float(values), self.averaging.period
        series = on_unit_circle(samples, period).imag if period else samples
        return np.where(np.isnan(weights), np.nan, samples), series * weights

    @np.errstate(all="ignore")
    def merge(self, parts: Sequence[Floats]) -> Floats:
        merged: Floats = np.max(parts, axis=0)
        merged[..., _SUM] = np.sum(parts, axis=0)[..., _SUM]
        return merged


@np.errstate(all="ignore")
def _compare(
    levels: Floats,
    observed: Floats,
    ranges: Integers,
    expected: Floats,
    tolerance: Floats,
    subjects: NDArray[Any],
) -> Floats:
    """Return `levels` unchanged, or raise if a range differs from what was expected."""
    deviations = np.abs(observed[..., _SUM] - expected)
    extremes = observed[..., -1, [_MAX, _MINUS_MIN]] * [1, -1]
    deviations[..., -1] = np.abs(extremes - expected[..., -1:]).max(-1)
    differs = ~(deviations <= tolerance) & ~np.isnan(tolerance)
    has_changed: Booleans = differs.any(-2) & (ranges[..., 0] < ranges[..., 1])
    if not has_changed.any():
        return levels
    *chain, k = np.argwhere(has_changed)[-1]
    subject, (start, stop) = subjects[tuple(chain)], ranges[(*chain, k)]
    if k == _N_RANGES - 1 and stop - start > 1:
        raise ValueError(
            f"the state of {subject} ended in constant samples that have changed "
            "since. Either this is another run, or they were an unwritten tail, from "
            f"position {start} on, whose fill values were taken for samples. "
            "Analyse the chain anew, and open it with open_run from now on"
        )
    raise ValueError(
        f"the samples of {subject} near position {start} are not those that the "
        "state was made from: this is another run, or it was pruned, thinned, rounded "
        "or overwritten since, or has other weights. Pass the whole chain as it was, "
        "use offset= and merge() for a separate piece, or analyse it anew"
    )
