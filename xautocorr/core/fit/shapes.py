"""The curves that candidate fits are made of, tabulated over their timescale."""

import enum
import functools
from collections.abc import Callable

import numpy as np

from xautocorr.core.compiled import Floats
from xautocorr.core.curves import mode_curves

# Linear interpolation between nodes this close is good to 10^-4.
NODES_PER_OCTAVE = 32
# The octave of the first node. A mode there has |α| = 0.0003.
FIRST_OCTAVE = -3


class Shape(enum.IntEnum):
    """Each shape has a timescale, though the first three do not depend on it."""

    NOTHING = 0
    WHITE = 1
    EDGE = 2
    """1/M: all that any fast correlation leaves in long bins, beside a constant."""
    MODE = 3
    ALTERNATING = 4
    FASTER = 5
    """A mode at an eighth of the timescale."""
    PAIR = 6
    """Modes of equal weight at the timescale and at a third of it."""


def table(last_octave: int, n_levels: int, lengths: Floats) -> Floats:
    """(shape, node, column, 2): values, and their derivatives by the octave.

    The columns are G_M for each level, T′_n for each length, and last tau_int.
    """
    fixed = _levels_and_limit(last_octave, n_levels)
    if len(lengths) == 0:
        return fixed
    scatter = _tabulate(last_octave, mode_curves.naive, lengths, 1 / (3 * lengths))
    return np.concatenate([fixed[:, :, :-1], scatter, fixed[:, :, -1:]], axis=2)


@functools.lru_cache(maxsize=8)
def _levels_and_limit(last_octave: int, n_levels: int) -> Floats:
    size = np.exp2(np.arange(n_levels))
    levels = _tabulate(last_octave, mode_curves.power, size, 1 / size)
    limit = _tabulate(
        last_octave,
        lambda _, *mode: mode_curves.tau_int(*mode),
        np.ones(1),
        np.zeros(1),
    )
    return np.concatenate([levels, limit], axis=2)


def _tabulate(
    last_octave: int,
    curve: Callable[[Floats, Floats, bool], Floats],
    size: Floats,
    edge: Floats,
) -> Floats:
    nodes = np.arange((last_octave - FIRST_OCTAVE) * NODES_PER_OCTAVE + 2)
    timescale = np.exp2(nodes / NODES_PER_OCTAVE + FIRST_OCTAVE)[:, None]
    values = np.zeros((len(Shape), len(timescale), len(size)))
    values[Shape.WHITE] = 1.0
    values[Shape.EDGE] = edge
    values[Shape.MODE] = curve(size, timescale, False)
    values[Shape.ALTERNATING] = curve(size, timescale, True)
    values[Shape.FASTER] = curve(size, timescale / 8, False)
    values[Shape.PAIR] = (values[Shape.MODE] + curve(size, timescale / 3, False)) / 2
    slopes = np.gradient(values, 1 / NODES_PER_OCTAVE, axis=1)
    return np.stack([values, slopes], axis=-1)
