"""Compare a state with a few of the samples that it claims to cover.

A state knows the sums of its first and its last bin at each level, and those of its
coarse bins. It also knows its *constant stretch*, which is the run of equal samples
that the chain ends in, if any. Another run, a shifted one, a rewritten start or an
overwritten tail does not match these.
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

# One sample of another run of spins matches half the time, so several levels are
# compared. Their bins all lie within WINDOW samples of either end.
_LEVELS = 7
WINDOW = 2**_LEVELS
# An archive may hold rounded copies of the samples that an accumulator saw. They may
# be off by this share of the typical difference between neighbours. In a sum of more
# than WINDOW samples, such errors grow as the root of their number.
_ROUNDING = 0.01
# A coarse bin is 1% of a chain, so not every chain has one read. Chains are chosen by
# their length: one in this many distinct lengths, but at least this many lengths.
_ONE_IN, _FEWEST_LENGTHS = 8, 4
# The fields of a range hold the sum of its series, and the extremes of its samples.
_SUM, _MAX, _MINUS_MIN = range(3)
# The ranges are the first bins, the last bins, a coarse bin and the constant stretch.
_N_RANGES = 2 * _LEVELS + 2


class SpotCheck(NamedTuple):
    """The ranges of steps to read again, and what the state says of their samples."""

    ranges: Integers
    """The start and stop of each range, of shape (*chains, range, 2). A range whose sum
    the state does not know is empty."""
    expected: Floats
    """The sum of each range, or for the last range its constant value. The shape is
    (*chains, part, range)."""
    slack: Floats
    """The tolerance of each expected value."""

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, old: VariableState, samples: Samples, fill: Any) -> "SpotCheck":
        """Choose the ranges. `fill` is the value of unwritten samples in each chain."""
        averaging, levels = old.meta.averaging, np.asarray(old.levels)
        states = st.as_complex(_states_of_series(averaging, levels))
        constant = _constant_stretch(old, samples.length, fill)
        starts, stops, expected = (
            np.concatenate(pieces, -1)
            for pieces in zip(
                *_end_bins(states), _coarse_bin(states), constant, strict=True
            )
        )
        first, end = (x[..., None] for x in st.valid_range(states[..., 0, :]))
        known = (first <= starts) & (stops <= end) & np.isfinite(expected).all(-2)
        ranges = np.stack([starts, np.where(known, stops, starts)], -1) - old.start

        singles = st.by_level(states)[..., 0, :, None]
        jump = np.sqrt(singles[..., st.PAIR_2, :] / singles[..., st.PAIRS, :].clip(1))
        sizes = np.diff(ranges)[..., None, :, 0].copy()
        sizes[..., -1] = 1
        dtype = samples.values.dtype
        precision = np.finfo(dtype if dtype.kind in "fc" else float).eps
        slack = _ROUNDING * jump * np.minimum(sizes, np.sqrt(WINDOW * sizes))
        slack += (precision + WINDOW * np.finfo(float).eps) * np.abs(expected)
        return cls(ranges, expected, slack)

    def verified(self, old: VariableState, seen: Array, subjects: Any) -> Array:
        """Return the levels if `Ranges` has seen what was expected, or raise an error.

        `subjects` has the name of each chain. For lazy samples, this is lazy too.
        """
        shape, positions = old.levels.shape[-2:], self.ranges + old.start
        arrays = old.levels, seen, positions, self.expected, self.slack, subjects
        return map_states(_compare, (shape[0], shape[1]), *arrays)


def _states_of_series(averaging: Averaging, levels: Floats) -> Floats:
    """Return the states of the series that `Ranges` adds up."""
    if not averaging.is_linearised:
        return levels
    # The series is w·x, or w·sin x for angles. Both are linear in the two components.
    sums = linearised.unpack(levels)
    u, v = np.cos(sums.centre), np.sin(sums.centre)
    if averaging.period is None:
        u, v = np.ones_like(u), sums.centre
    return combination(sums.five, u * sums.size * sums.unit, v * sums.unit)


def _end_bins(states: Floats) -> list[tuple[Integers, Integers, Floats]]:
    """Return the starts, stops and sums of the first and last bins of low levels."""
    first, end = (x[..., None] for x in st.valid_range(states[..., 0, :]))
    sizes = 2 ** np.arange(_LEVELS)
    wide = st.widen(states, max(WINDOW, 1 << st.n_levels(states.shape[-1])))
    levels = st.by_level(wide)[..., :_LEVELS, :]
    starts = {st.HEAD: -(-first // sizes) * sizes, st.TAIL: (end // sizes - 1) * sizes}
    return [(at, at + sizes, levels[..., k] * sizes) for k, at in starts.items()]


def _coarse_bin(states: Floats) -> tuple[Integers, Integers, Floats]:
    """Return the start, stop and sum of one random coarse bin in some of the chains.

    The choice changes as the chains grow. Chains of one length get the same bin, since
    they may share their stored chunks.
    """
    first, end = (x[..., None] for x in st.valid_range(states[..., 0, :]))
    random = np.random.default_rng(int(end.sum()))
    lengths = random.permutation(np.unique(end[first < end]))
    is_chosen = np.isin(end, lengths[: max(len(lengths) // _ONE_IN, _FEWEST_LENGTHS)])
    level = st.coarse_level(first, end)
    index = (first + (random.random() * (end - first)).astype(np.int64)) >> level
    slots = index[..., None] % st.N_COARSE
    sums = np.take_along_axis(st.coarse_sums(states), slots, -1)
    start, stop = np.maximum(index << level, first), np.minimum(index + 1 << level, end)
    return start, np.where(is_chosen, stop, start), sums


def _constant_stretch(
    old: VariableState, length: int, fill: Any
) -> tuple[Integers, Integers, Floats]:
    """Return the start, stop and value of the constant stretch, as far as it is read.

    A tail of fill values is read in full. The state counted them as samples, and cannot
    take that back if they have been overwritten since. Of any other constant tail only
    the start is read.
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
    # Unpacking rounds a fill value, so one that is close will do.
    is_suspect = ((last_sample == 0) | np.isclose(last_sample, fill, atol=0)) & (
        end == old.stop
    )
    if length > old.length:
        # An archive that grows is not allocated in full ahead of time. So a series that
        # has been constant all along is taken to be truly constant, if it still has
        # that value at both its ends.
        is_suspect &= start - first > WINDOW
    stop = np.where(is_suspect, end, np.minimum(start + WINDOW, end))
    value = np.stack([last_sample.real, last_sample.imag], -1)
    return start[..., None], stop[..., None], value[..., None]


@dataclass(frozen=True)
class Ranges(Reduction[Floats]):
    """The reduction of the samples in the "ranges" of a `SpotCheck`."""

    averaging: Averaging
    shape: tuple[int, int, int] = (2, _N_RANGES, 3)

    def blank(self, block: Block) -> Floats:
        part = np.full((*block.values.shape[:-1], *self.shape), -np.inf)
        part[..., _SUM] = 0.0
        return part

    @np.errstate(all="ignore")
    def chunk(self, block: Block) -> Floats:
        # A first axis lets a single chain be indexed as several are.
        part, length = self.blank(block)[None], block.values.shape[-1]
        ranges = np.clip(block.known["ranges"][None] - block.start, 0, length)
        for k in np.unique(np.nonzero(ranges[..., 0] < ranges[..., 1])[-1]):
            chains: Any = np.nonzero(ranges[..., k, 0] < ranges[..., k, 1])
            starts, stops = ranges[(*chains, k)].T[..., None]
            steps = starts + np.arange((stops - starts).max())
            at = (*(index[:, None] for index in chains), np.minimum(steps, length - 1))
            weights = 1.0 if block.weights is None else block.weights[None][at]
            samples, series = self._series(block.values[None][at], weights)
            included = (steps < stops) & (weights != 0) & ~np.isnan(samples)
            for j, component in enumerate((np.real, np.imag)):
                part[(*chains, j, k)] = np.transpose(
                    [
                        component(series).sum(-1, where=included),
                        component(samples).max(-1, where=included, initial=-np.inf),
                        (-component(samples)).max(-1, where=included, initial=-np.inf),
                    ]
                )
        return np.asarray(part[0])

    def _series(self, values: NDArray[Any], weights: Any) -> tuple[Any, Any]:
        """Return the samples as a state keeps its last, and the series that it bins."""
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
    unchanged: Floats,
    seen: Floats,
    ranges: Integers,
    expected: Floats,
    slack: Floats,
    subjects: NDArray[Any],
) -> Floats:
    offsets = np.abs(seen[..., _SUM] - expected)
    extremes = seen[..., -1, [_MAX, _MINUS_MIN]] * [1, -1]
    offsets[..., -1] = np.abs(extremes - expected[..., -1:]).max(-1)
    differs = ~(offsets <= slack) & ~np.isnan(slack)
    changed: Booleans = differs.any(-2) & (ranges[..., 0] < ranges[..., 1])
    if not changed.any():
        return unchanged
    *chain, k = np.argwhere(changed)[-1]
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
