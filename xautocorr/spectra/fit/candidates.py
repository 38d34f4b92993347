"""The simple models that the default fit averages over, and what each one costs.

A candidate describes the levels from some level upwards by one shape, with a timescale
near a given octave, and one companion. Penalties are in units of the deviance.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xautocorr.compiling.compiled import Floats
from xautocorr.spectra.constants import Constants
from xautocorr.spectra.fit.shapes import Shape

# The columns of the table of candidates.
SHAPE, COMPANION, FIRST, LOWEST, OCTAVE, GAP, FAMILY, PENALTY = range(8)


class _Family(NamedTuple):
    name: str
    """The field of `Constants` that holds the family's penalty."""
    shape: Shape
    companion: Shape
    skips: int
    """The most levels that it may leave unexplained."""
    fastest: int | None
    """The first octave of the timescale, if any, counted from the lowest bin size."""
    gaps: Sequence[float] = (0.0,)
    """The octaves by which the companion may be faster."""


_ANY = 64
_GAPS = tuple(np.linspace(1.4, 6.4, 11))
_FAMILIES = (
    _Family("white", Shape.WHITE, Shape.NOTHING, 0, None),
    _Family("plateau", Shape.WHITE, Shape.EDGE, _ANY, None),
    _Family("alternating", Shape.ALTERNATING, Shape.NOTHING, 0, -2),
    _Family("relaxation", Shape.RELAXATION, Shape.WHITE, _ANY, -2),
    _Family("mode", Shape.MODE, Shape.WHITE, _ANY, -2),
    _Family("averaged", Shape.AVERAGED, Shape.WHITE, 0, -2),
    _Family("power_law", Shape.POWER_LAW, Shape.WHITE, 2, 1),
    _Family("window", Shape.WINDOW, Shape.NOTHING, 0, 1),
    _Family("close_pair", Shape.PAIR, Shape.NOTHING, 0, 0),
    _Family("pair", Shape.MODE, Shape.MODE, 0, -2, _GAPS),
)
WHITE, PLATEAU, ALTERNATING, RELAXATION, MODE, AVERAGED = range(6)
POWER_LAW, WINDOW, CLOSE_PAIR, PAIR = range(6, 10)
# The families of `oscillation` follow: each kind of oscillator with and without white
# noise, alone and then beside a decay.
OSCILLATING = len(_FAMILIES)


@functools.lru_cache(maxsize=8)
def prices(constants: Constants) -> Floats:
    """Return each family's fixed penalty and its penalty per octave, as (2, family)."""
    kinds = ("spring", "stepped", "overdamped", "cosine", "wave")
    parts = itertools.product(
        (0.0, constants.beside_decay),
        [getattr(constants, kind) for kind in kinds],
        (constants.beside_noise, 0.0),
    )
    price = [
        *(getattr(constants, family.name) for family in _FAMILIES),
        *map(sum, parts),
    ]
    per_octave = np.full(len(price), constants.per_octave)
    per_octave[POWER_LAW] = constants.law_per_octave
    per_octave[RELAXATION] = constants.relaxation_per_octave
    return np.array([price, per_octave])


def penalty(
    family: Floats, first: Floats, octave: Floats, constants: Constants
) -> Floats:
    """Return the part of a candidate's score that does not depend on the data."""
    price, per_octave = prices(constants).take(family.astype(int), axis=1)
    return np.asarray(
        price + per_octave * (octave - first) + constants.per_level * first
    )


@functools.lru_cache(maxsize=8)
def up_to(last_octave: int, constants: Constants) -> Floats:
    """List the candidates with timescales up to 2**last_octave.

    The table is (candidate, field), in order of rising penalty.
    """
    rows = [
        (shape, companion, first, 2**first, octave, gap, family, 0)
        for family, (_, shape, companion, skips, fastest, gaps) in enumerate(_FAMILIES)
        for first in range(min(skips + 1, last_octave))
        for gap in gaps
        for octave in (
            [first]
            if fastest is None
            else range(first + fastest + round(gap), last_octave + 1)
        )
    ]
    table = np.array(rows, dtype=float)
    family, first, octave = table.T[[FAMILY, FIRST, OCTAVE]]
    table[:, PENALTY] = penalty(family, first, octave, constants)
    table = table[np.isfinite(table[:, PENALTY])]
    return np.asarray(table[np.argsort(table[:, PENALTY], kind="stable")])
