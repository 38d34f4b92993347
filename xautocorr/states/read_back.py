"""Comparing a state with a few of the samples that it claims to cover.

A state knows the average of its last bin at each level, and the constant stretch that
it ends in, if any. Another run, a shifted one or an overwritten tail does not match.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.engine.blocks import Block, Samples
from xautocorr.engine.mapping import map_states
from xautocorr.engine.reduction import Reduction, reduce_steps
from xautocorr.engine.source import Array, Source, mapped, steps, unmasked
from xautocorr.log_binning import layout as st
from xautocorr.log_binning import linearised
from xautocorr.log_binning.chain_sums import Averaging, valid_phases
from xautocorr.log_binning.combining import combination
from xautocorr.log_binning.samples import as_float, on_unit_circle
from xautocorr.states.variable_state import VariableState

# One sample of another run of spins matches half the time, so several levels are
# compared. The last bins of them all lie within the last WINDOW samples.
_LEVELS = 7
WINDOW = 2**_LEVELS
# The fields of a window that follow the averages of these bins.
_MAX, _MINUS_MIN = _LEVELS, _LEVELS + 1
# An archive may hold rounded copies of the samples that an accumulator saw. They may
# be off by this share of the typical difference between neighbours.
_ROUNDING = 0.01
# Windows are read together unless this share of the chain lies between them.
_FAR = 1 / 16


@dataclass(frozen=True)
class _Windows(Reduction[Floats]):
    """The reduction of each series' WINDOW samples from `begin` on."""

    offset: int
    shape: tuple[int, int] = (2, _LEVELS + 2)

    def chunk(self, block: Block) -> Floats:
        values, index, begin = block.values, block.start, block.begin
        assert begin is not None
        width = min(WINDOW, values.shape[-1])
        at = np.clip(begin - index, 0, values.shape[-1] - width)
        at = np.expand_dims(at, -1) + np.arange(width)
        samples = as_float(np.take_along_axis(values, at, -1))
        parts = np.stack([samples.real, samples.imag], -2)
        position = (self.offset + index + at)[..., None, :]
        end = np.expand_dims(self.offset + begin + WINDOW, (-2, -1))
        inside = (end - WINDOW <= position) & (position < end)
        with np.errstate(all="ignore"):
            averages = [
                (parts / 2**j).sum(-1, where=position >> j == (end >> j) - 1)
                for j in range(_LEVELS)
            ]
        extremes = [x.max(-1, where=inside, initial=-np.inf) for x in (parts, -parts)]
        return np.stack([*averages, *extremes], -1)

    def merge(self, parts: Sequence[Floats]) -> Floats:
        merged: Floats = np.max(parts, axis=0)
        with np.errstate(all="ignore"):
            merged[..., :_MAX] = np.sum(parts, axis=0)[..., :_MAX]
        return merged


def verified(subject: str, old: VariableState, samples: Samples) -> Array:
    """The levels of a computed state, or a ValueError; lazily for lazy samples."""
    levels = np.asarray(old.levels)
    states, source = _comparable(old.meta.averaging, levels, samples)
    end, steady = _ends(states)
    valid = states[..., 0, st.HEADER + st.BINS] > 0
    if not valid.any():
        return levels
    windows = [_read(source, old.start, end - WINDOW, valid)]
    if (long := valid & (end - steady > WINDOW)).any():
        windows.append(_read(source, old.start, steady, long))
    dtype = samples.values.dtype
    precision = np.finfo(dtype if dtype.kind in "fc" else float).eps
    compare = functools.partial(_compare, subject, float(precision))
    shape = levels.shape[-2], levels.shape[-1]
    return map_states(compare, shape, levels, states, *windows)


@np.errstate(all="ignore")
def _comparable(
    averaging: Averaging, levels: Floats, samples: Samples
) -> tuple[Floats, Source]:
    """Return the states of a series that the levels imply, and that series' source."""
    if averaging.is_plain:
        return levels, samples.values
    if not averaging.is_linearised:
        return levels, mapped(valid_phases, complex, *samples.sources)
    # The series is w·x, or w·sin x for angles. Both are linear in the two components.
    sums = linearised.unpack(levels)
    u, v = np.cos(sums.centre), np.sin(sums.centre)
    if averaging.period is None:
        u, v = np.ones_like(u), sums.centre
    states = combination(sums.five, u * sums.size * sums.unit, v * sums.unit)
    states[..., st.STEADY] = states[..., st.END]
    weighted = functools.partial(_weighted, averaging.period)
    dtype = np.result_type(samples.values.dtype, float)
    return states, mapped(weighted, dtype, *samples.sources)


@np.errstate(all="ignore")
def _weighted(period: float | None, values: NDArray[Any], weights: Any = 1.0) -> Any:
    series = on_unit_circle(values, period).imag if period else as_float(values)
    series = series * unmasked(weights)
    return np.where(np.isnan(series), 0.0, series)


def _ends(states: Floats) -> tuple[Integers, Integers]:
    """Where each series ends, and from where on it is constant."""
    end, steady = states[..., 0, st.END], states[..., st.STEADY].max(-1)
    return np.asarray(end, np.int64), np.asarray(steady, np.int64)


def _read(source: Source, start: int, positions: Integers, wanted: Any) -> Array:
    """The windows at these positions. Those that are not wanted hold anything."""
    begin = np.asarray(positions - start)
    places = np.unique(begin[wanted])
    far = np.diff(places) > max(_FAR * source.shape[-1], 2 * WINDOW)
    parts = []
    for near in np.split(places, np.flatnonzero(far) + 1):
        lo, hi = max(int(near[0]), 0), int(near[-1]) + WINDOW
        reduction = _Windows(start + lo)
        samples = Samples(steps(source, lo, hi), begin=np.asarray(begin - lo))
        parts += reduce_steps(samples, reduction)
    return map_states(_merge, reduction.shape, *parts)


def _merge(*parts: Floats) -> Floats:
    return _Windows(0).merge(parts)


def _compare(
    subject: str,
    precision: float,
    unchanged: Floats,
    states: Floats,
    last: Floats,
    constant: Floats | None = None,
) -> Floats:
    end, steady = _ends(states)
    levels = st.by_level(st.as_complex(states))[..., :_LEVELS, :]
    held, samples = levels[..., st.TAIL], levels[..., 0, :]
    valid = samples[..., st.BINS] > 0
    j = np.arange(held.shape[-1])
    whole = ((end[..., None] >> j) - 1) << j >= states[..., 0, st.FIRST, None]
    known = valid[..., None] & whole[..., None, :] & np.isfinite(held)
    with np.errstate(all="ignore"):
        jump = np.sqrt(samples[..., st.PAIR_2] / np.maximum(samples[..., st.PAIRS], 1))
        slack = _ROUNDING * jump[..., None] + WINDOW * np.spacing(np.abs(held))
        slack += precision * np.abs(held)
        close = (np.abs(last[..., : len(j)] - held) <= slack) | np.isnan(slack)
        changed = (known & ~close).any((-2, -1))
        if constant is not None:
            extremes = constant[..., [_MAX, _MINUS_MIN]] * [1, -1]
            same = np.abs(extremes - held[..., :1]) <= slack[..., :1]
            differs = known[..., :1] & ~same & ~np.isnan(slack[..., :1])
            changed |= (end - steady > WINDOW) & differs.any((-2, -1))
    if not np.any(changed):
        return unchanged
    if np.any(tail := changed & (end - steady > WINDOW)):
        raise overwritten(subject, int(steady[tail].min()))
    raise ValueError(
        f"the samples of {subject} before position {int(end[changed].min())} are not "
        "those that the state was made from: this is another run, or it was pruned, "
        "thinned, rounded or overwritten since, or has other weights. Pass the whole "
        "chain as it was, use offset= and merge() for a separate piece, or analyse it "
        "anew"
    )


def overwritten(subject: str, position: int) -> ValueError:
    return ValueError(
        f"the state of {subject} ended in constant samples that have changed since. "
        f"Either this is another run, or they were an unwritten tail, from position "
        f"{position} on, whose fill values were taken for samples. Analyse the chain "
        "anew, and slice off the unwritten steps from now on"
    )
