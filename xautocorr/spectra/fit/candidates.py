"""The simple models that the default fit averages over, and their penalties.

A *shape* is a model binning curve from `shapes.py`. A *candidate* describes the levels
from the level `first` upwards as a weighted sum of two shapes. The main shape has a
timescale near 2**octave, and the second shape is its *companion*. A *family* is all
candidates with the same two shapes. A penalty is added to the deviance of the fit, and
acts as a prior. See steps 3 and 4 of docs/method.md.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xautocorr.compiling.compiled import Floats
from xautocorr.spectra.constants import Constants
from xautocorr.spectra.fit.shapes import Shape

# These are the columns of the table of candidates. FIRST is the lowest fitted level,
# and FIRST_SIZE is its bin size. The companion's timescale is GAP octaves below the
# main one.
SHAPE, COMPANION, FIRST, FIRST_SIZE, OCTAVE, GAP, FAMILY, PENALTY = range(8)


class _Family(NamedTuple):
    name: str
    """The field of `Constants` that holds the family's penalty."""
    shape: Shape
    companion: Shape
    max_skipped: int
    """The most levels at the bottom that a candidate may leave out of its fit."""
    min_octave: int | None
    """The lowest octave of the timescale, counted from the lowest fitted bin size. It
    is None if the shape has no timescale."""
    gaps: Sequence[float] = (0.0,)
    """The octaves by which the companion may be faster."""


# No chain has this many levels, so as `max_skipped` it means no limit.
_ALL_LEVELS = 64
# The two timescales of the family `pair` are this many octaves apart.
_GAPS = tuple(np.linspace(1.4, 6.4, 11))
_FAMILIES = (
    _Family("white", Shape.WHITE, Shape.NOTHING, 0, None),
    _Family("plateau", Shape.WHITE, Shape.EDGE, _ALL_LEVELS, None),
    _Family("alternating", Shape.ALTERNATING, Shape.NOTHING, 0, -2),
    _Family("cage", Shape.CAGE, Shape.WHITE, _ALL_LEVELS, -2),
    _Family("mode", Shape.MODE, Shape.WHITE, _ALL_LEVELS, -2),
    _Family("averaged", Shape.AVERAGED, Shape.WHITE, 0, -2),
    _Family("power_law", Shape.POWER_LAW, Shape.WHITE, 2, 1),
    _Family("window", Shape.WINDOW, Shape.NOTHING, 0, 1),
    _Family("close_pair", Shape.PAIR, Shape.NOTHING, 0, 0),
    _Family("pair", Shape.MODE, Shape.MODE, 0, -2, _GAPS),
)
# These are the indices of the families in `_FAMILIES`. Those from `MODE` on count as
# decays in `averaging.py`.
WHITE, PLATEAU, ALTERNATING, CAGE, MODE, AVERAGED = range(6)
POWER_LAW, WINDOW, CLOSE_PAIR, PAIR = range(6, 10)
# The families of `oscillation.py` are numbered from here on. First come the kinds of
# oscillator without a decay, each with and then without white noise. The same sequence
# follows with a decay.
OSCILLATING = len(_FAMILIES)


@functools.lru_cache(maxsize=8)
def prices(constants: Constants) -> Floats:
    """Return each family's fixed penalty and its penalty per octave, as (2, family)."""
    kinds = ("spring", "stepped", "overdamped", "cosine", "wave")
    oscillator_terms = itertools.product(
        (0.0, constants.beside_decay),
        [getattr(constants, kind) for kind in kinds],
        (constants.beside_noise, 0.0),
    )
    price = [
        *(getattr(constants, family.name) for family in _FAMILIES),
        *map(sum, oscillator_terms),
    ]
    per_octave = np.full(len(price), constants.per_octave)
    per_octave[POWER_LAW] = constants.law_per_octave
    per_octave[CAGE] = constants.cage_per_octave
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
def table_up_to(last_octave: int, constants: Constants) -> Floats:
    """List the candidates with timescales up to 2**last_octave.

    The table is (candidate, field), in order of rising penalty.
    """
    rows = [
        (shape, companion, first, 2**first, octave, gap, family, 0)
        for family, (_, shape, companion, max_skipped, min_octave, gaps) in enumerate(
            _FAMILIES
        )
        for first in range(min(max_skipped + 1, last_octave))
        for gap in gaps
        for octave in (
            [first]
            if min_octave is None
            else range(first + min_octave + round(gap), last_octave + 1)
        )
    ]
    table = np.array(rows, dtype=float)
    family, first, octave = table.T[[FAMILY, FIRST, OCTAVE]]
    table[:, PENALTY] = penalty(family, first, octave, constants)
    table = table[np.isfinite(table[:, PENALTY])]
    return np.asarray(table[np.argsort(table[:, PENALTY], kind="stable")])
