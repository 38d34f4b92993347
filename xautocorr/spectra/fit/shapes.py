"""Model binning curves, or *shapes*, tabulated over their timescale.

The models of `candidates.py` are sums of two shapes. The table has a *node* at each of
a geometric sequence of timescales, and fits interpolate between the nodes. The *octave*
of a timescale is its base-2 logarithm, and M is the bin size.
"""

import enum
import functools
from collections.abc import Callable

import numpy as np

from xautocorr.compiling.compiled import Floats
from xautocorr.spectra.curves import mode_curves

# Linear interpolation between nodes this close is good to 10^-4.
NODES_PER_OCTAVE = 32
# The first node lies at this octave of the timescale. A mode there has |α| = 0.0003.
FIRST_OCTAVE = -3
# A power law is represented as a sum of modes, whose timescales lie this many octaves
# above its nominal one. Slower modes would add only 0.1% to its tau_int.
_POWER_OCTAVES = np.arange(-6, 20)
# The shape `CAGE` includes this much white noise, to keep its log tau_int finite.
_LEAST_DIFFUSION = 1e-9


class Shape(enum.IntEnum):
    """The kinds of shape. NOTHING, WHITE and EDGE do not depend on the timescale."""

    NOTHING = 0
    WHITE = 1
    EDGE = 2
    """The curve 1/M, which any fast correlation adds to a constant in long bins."""
    MODE = 3
    ALTERNATING = 4
    PAIR = 5
    """Two modes of equal weight, at the timescale and at a third of it."""
    POWER_LAW = 6
    """The correlation (1 + 4 lag/timescale)^(−3/2). Modes slower than the timescale
    make half of its tau_int."""
    WINDOW = 7
    """A moving average over twice the timescale."""
    AVERAGED = 8
    """A mode, of which each sample is the average over a step."""
    CAGE = 9
    """The increments of an AR(1) position, whose autocorrelation sums to zero."""


# These are the relative rates and the unnormalised weights of the modes in
# `_POWER_OCTAVES`. A gamma distribution of the rates gives a power law in the lag.
_RATES = np.exp2(-1.0 * _POWER_OCTAVES)
_SHARES = _RATES**1.5 * np.exp(-_RATES / 4)


def table(last_octave: int, n_levels: int, lengths: Floats) -> Floats:
    """Tabulate the shapes, as (shape, node, column, 2).

    The columns are `mode_curves.power` for each level, `mode_curves.naive` for each of
    the replicas' `lengths`, and last tau_int. The last axis holds the value, and its
    derivative with respect to the octave.
    """
    levels_and_limit = _levels_and_limit(last_octave, n_levels)
    if len(lengths) == 0:
        return levels_and_limit
    scatter = _tabulate(
        last_octave, mode_curves.naive, _window_naive, lengths, 1 / (3 * lengths)
    )
    return np.concatenate(
        [levels_and_limit[:, :, :-1], scatter, levels_and_limit[:, :, -1:]], axis=2
    )


@functools.lru_cache(maxsize=8)
def _levels_and_limit(last_octave: int, n_levels: int) -> Floats:
    """Return the columns of `table` for the levels and for tau_int."""
    size = np.exp2(np.arange(n_levels))
    levels = _tabulate(last_octave, mode_curves.power, _window_power, size, 1 / size)
    limit = _tabulate(
        last_octave,
        lambda _, *mode: mode_curves.tau_int(*mode),
        lambda _, width: _window_naive(np.array(np.inf), width),
        np.ones(1),
        np.zeros(1),
    )
    return np.concatenate([levels, limit], axis=2)


def _window_naive(size: Floats, width: Floats) -> Floats:
    """Return 1 + 2 Σ (1 − lag/size)(1 − lag/width), over the lags below both."""
    last_lag = np.floor(np.minimum(size, width))
    lag_sum, squared_lag_sum = (
        last_lag * (last_lag + 1) / 2,
        last_lag * (last_lag + 1) * (2 * last_lag + 1) / 6,
    )
    total = (
        last_lag - lag_sum / size - lag_sum / width + squared_lag_sum / (size * width)
    )
    return np.asarray(1 + 2 * total)


def _window_power(size: Floats, width: Floats) -> Floats:
    return 2 * _window_naive(size, width) - _window_naive(2 * size, width)


def _tabulate(
    last_octave: int,
    curve: Callable[[Floats, Floats, bool], Floats],
    window: Callable[[Floats, Floats], Floats],
    size: Floats,
    edge: Floats,
) -> Floats:
    """Tabulate one quantity for all shapes, with a column for each `size`.

    `curve` computes the quantity for a mode, and `window` for a moving average. `edge`
    holds its values for `Shape.EDGE`.
    """
    nodes = np.arange((last_octave - FIRST_OCTAVE) * NODES_PER_OCTAVE + 2)
    timescale = np.exp2(nodes / NODES_PER_OCTAVE + FIRST_OCTAVE)[:, None]
    values = np.zeros((len(Shape), len(timescale), len(size)))
    values[Shape.WHITE] = 1.0
    values[Shape.EDGE] = edge
    values[Shape.MODE] = curve(size, timescale, False)
    values[Shape.AVERAGED] = mode_curves.averaged(values[Shape.MODE], timescale)
    values[Shape.ALTERNATING] = curve(size, timescale, True)
    values[Shape.PAIR] = (values[Shape.MODE] + curve(size, timescale / 3, False)) / 2
    limit = mode_curves.tau_int(timescale)
    values[Shape.CAGE] = (limit - values[Shape.MODE]) / (limit - 1)
    values[Shape.CAGE] += _LEAST_DIFFUSION
    values[Shape.WINDOW] = window(size, 2 * timescale)
    # The modes of a power law lie whole octaves apart. So one table of modes over a
    # wider range serves them all, each at its own offset.
    shifts = (_POWER_OCTAVES - _POWER_OCTAVES[0]) * NODES_PER_OCTAVE
    steps = np.arange(len(nodes) + shifts[-1])[:, None] / NODES_PER_OCTAVE
    wide_table = curve(size, np.exp2(steps + FIRST_OCTAVE + _POWER_OCTAVES[0]), False)
    for shift, share in zip(shifts, _SHARES / _SHARES.sum(), strict=True):
        values[Shape.POWER_LAW] += share * wide_table[shift : shift + len(nodes)]
    slopes = np.gradient(values, 1 / NODES_PER_OCTAVE, axis=1)
    return np.stack([values, slopes], axis=-1)
