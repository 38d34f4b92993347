"""The simple models that the default fit averages over, and what each one costs.

A candidate describes the levels from some level upwards by one shape, with a timescale
near a given octave, and one companion. Penalties are in units of the deviance. They
were chosen on the benchmark's tuning processes.
"""

import functools

import numpy as np

from xautocorr.core import shapes
from xautocorr.core.compiled import Floats
from xautocorr.core.shapes import Shape

# For each of the lowest levels that a candidate leaves unexplained.
LEVEL_PENALTY = 7.0
# The octave of the fastest mode, which has |α| = 0.02.
_FASTEST = -2

# Shape, companion, most levels left out, penalty, and penalty for each octave by which
# the timescale lies above the lowest bin size.
_FAMILIES = (
    (Shape.MODE, Shape.NOTHING, 0, 0.0, 2.0),
    (Shape.ALTERNATING, Shape.NOTHING, 0, 0.0, 2.0),
    (Shape.MODE, Shape.WHITE, 64, 6.0, 1.6),
    (Shape.BROAD, Shape.NOTHING, 0, -2.0, 2.4),
)

SHAPE, COMPANION, NODE, FIRST, OCTAVE, PENALTY = range(6)


@functools.lru_cache(maxsize=8)
def up_to(last_octave: int) -> Floats:
    """(candidate, field), in order of penalty, for timescales up to 2**last_octave."""
    rows = [(Shape.WHITE, Shape.NOTHING, 0, 0, 0, 10.0)]
    for first in range(last_octave):
        penalty = LEVEL_PENALTY * first
        rows.append((Shape.WHITE, Shape.EDGE, first, first, first, penalty))
    for shape, companion, most, base, per_octave in _FAMILIES:
        for first in range(min(most + 1, last_octave)):
            fastest = 1 if shape == Shape.BROAD else first + _FASTEST
            for octave in range(fastest, last_octave + 1):
                penalty = base + LEVEL_PENALTY * first + per_octave * (octave - first)
                rows.append((shape, companion, octave, first, octave, penalty))
    table = np.array(sorted(rows, key=lambda row: (row[PENALTY], row)), dtype=float)
    table[:, NODE] = shapes.node(0) + shapes.NODES_PER_OCTAVE * table[:, NODE]
    return table
