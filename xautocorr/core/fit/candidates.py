"""The simple models that the default fit averages over, and what each one costs.

A candidate describes the levels from some level upwards by one shape, with a timescale
near a given octave, and one companion. Penalties are in units of the deviance.
"""

import functools
from typing import NamedTuple

import numpy as np

from xautocorr.core.compiled import Floats
from xautocorr.core.fit.constants import Constants
from xautocorr.core.fit.shapes import Shape

# The columns of the table of candidates.
SHAPE, COMPANION, FIRST, OCTAVE, PENALTY = range(5)


class _Family(NamedTuple):
    shape: Shape
    companion: Shape
    skips_levels: bool
    fastest: int
    """The first octave of the timescale, counted from the lowest bin size."""
    name: str
    """That of its penalty among the constants."""


_FAMILIES = (
    _Family(Shape.MODE, Shape.NOTHING, False, -2, "mode"),
    _Family(Shape.ALTERNATING, Shape.NOTHING, False, -2, "alternating"),
    _Family(Shape.PAIR, Shape.NOTHING, False, 0, "close_pair"),
    _Family(Shape.MODE, Shape.FASTER, False, 1, "far_pair"),
    _Family(Shape.MODE, Shape.WHITE, True, -2, "noisy_mode"),
)


@functools.lru_cache(maxsize=8)
def up_to(last_octave: int, constants: Constants) -> Floats:
    """(candidate, field), in order of penalty, for timescales up to 2**last_octave."""
    rows = [(Shape.WHITE, Shape.NOTHING, 0, 0, constants.white)]
    for first in range(last_octave):
        skipped = constants.per_level * first
        rows.append(
            (Shape.WHITE, Shape.EDGE, first, first, constants.plateau + skipped)
        )
        for shape, companion, skips_levels, fastest, name in _FAMILIES:
            penalty = getattr(constants, name)
            per_octave = getattr(constants, f"{name}_per_octave")
            if skips_levels or first == 0:
                for octave in range(first + fastest, last_octave + 1):
                    total = penalty + skipped + per_octave * (octave - first)
                    rows.append((shape, companion, first, octave, total))
    return np.array(sorted(rows, key=lambda row: (row[PENALTY], row)), dtype=float)
