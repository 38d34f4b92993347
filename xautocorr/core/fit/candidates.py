"""The simple models that the default fit averages over, and what each one costs.

A candidate describes the levels from some level upwards by one shape, with a timescale
near a given octave, and one companion. Penalties are in units of the deviance.
"""

import functools
from typing import NamedTuple

import numpy as np

from xautocorr.core.compiled import Floats
from xautocorr.core.fit.shapes import Shape

# The columns of the table of candidates.
SHAPE, COMPANION, FIRST, OCTAVE, PENALTY = range(5)

# For each of the lowest levels that a candidate leaves unexplained.
_PER_LEVEL = 7.0


class _Family(NamedTuple):
    shape: Shape
    companion: Shape
    skips_levels: bool
    fastest: int
    """The first octave of the timescale, counted from the lowest bin size."""
    penalty: float
    per_octave: float


_FAMILIES = (
    _Family(Shape.MODE, Shape.NOTHING, False, -2, 20.0, 3.3),
    _Family(Shape.ALTERNATING, Shape.NOTHING, False, -2, 2.0, 0.5),
    _Family(Shape.PAIR, Shape.NOTHING, False, 0, 13.0, 3.3),
    _Family(Shape.MODE, Shape.FASTER, False, 1, 29.0, 0.5),
    _Family(Shape.MODE, Shape.WHITE, True, -2, 13.0, 4.0),
)
# A − c/M, with c of either sign, assumes nothing about the levels that it skips.
_PLATEAU = 10.0
# White noise fits any curve somehow, so there is always an answer.
_WHITE = 30.0


@functools.lru_cache(maxsize=8)
def up_to(last_octave: int) -> Floats:
    """(candidate, field), in order of penalty, for timescales up to 2**last_octave."""
    rows = [(Shape.WHITE, Shape.NOTHING, 0, 0, _WHITE)]
    for first in range(last_octave):
        skipped = _PER_LEVEL * first
        rows.append((Shape.WHITE, Shape.EDGE, first, first, _PLATEAU + skipped))
        for shape, companion, skips_levels, fastest, penalty, per_octave in _FAMILIES:
            if skips_levels or first == 0:
                for octave in range(first + fastest, last_octave + 1):
                    total = penalty + skipped + per_octave * (octave - first)
                    rows.append((shape, companion, first, octave, total))
    return np.array(sorted(rows, key=lambda row: (row[PENALTY], row)), dtype=float)
