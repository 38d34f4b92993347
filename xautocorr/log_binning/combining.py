"""This module derives states from other states by algebra, without any samples.

A state's fields are polynomials of degree 1, 2 and 4 in the samples. So the states of
five combinations of two series a and b fix the state of any u·a + v·b.
"""

import numpy as np

from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.log_binning import layout as st

# These are the coefficients (u, v) of the five combinations.
DIRECTIONS = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0], [1.0, -1.0], [1.0, 2.0]])


def combination(five: Floats, u: Floats, v: Floats) -> Floats:
    """Compute the states (..., field) of u·a + v·b from states (..., direction, field).

    `STEADY` cannot be derived this way. Digits are lost if a and b differ much in size,
    or if they cancel.
    """
    states = five[..., 0, :].copy()
    levels, u, v = st.by_level(states), u[..., None], v[..., None]

    def by_direction(field: int) -> Floats:
        return np.moveaxis(st.by_level(five)[..., field], -2, 0)

    for field in (st.MEAN, st.HEAD, st.TAIL):
        a, b, *_ = by_direction(field)
        levels[..., field] = u * a + v * b
    a, b, *_ = np.moveaxis(st.coarse_sums(five), -2, 0)
    st.coarse_sums(states)[...] = u * a + v * b
    for field in (st.SQUARES, st.PAIR_2, st.COUSIN_2):
        aa, bb, plus, minus, _ = by_direction(field)
        total = u * u * aa + u * v * (plus - minus) / 2 + v * v * bb
        levels[..., field] = np.maximum(total, 0.0)
    a4, b4, plus, minus, twice = by_direction(st.PAIR_4)
    a2b2, odd = (plus + minus) / 2 - a4 - b4, (plus - minus) / 2
    ab3 = (twice - a4 - 16 * b4 - 4 * a2b2 - 2 * odd) / 6
    mixed = u * v * (u * u * (odd - ab3) + u * v * a2b2 + v * v * ab3)
    levels[..., st.PAIR_4] = np.maximum(u**4 * a4 + mixed + v**4 * b4, 0.0)
    return states


def rescaled(states: Floats, centre: Floats, scale: Floats, offset: float) -> Floats:
    """Return the states (..., field) of scale·(x − centre) + offset, for gapless x."""
    states = states.copy()
    levels, centre, scale = st.by_level(states), centre[..., None], scale[..., None]
    for field in (st.MEAN, st.HEAD, st.TAIL):
        levels[..., field] = scale * (levels[..., field] - centre) + offset
    for field in (st.SQUARES, st.PAIR_2, st.COUSIN_2):
        levels[..., field] = levels[..., field] * scale * scale
    levels[..., st.PAIR_4] = levels[..., st.PAIR_4] * scale * scale * scale * scale
    sums, counts = st.coarse_sums(states), st.coarse_counts(states)
    sums[...] = scale * (sums - counts * centre) + counts * offset
    return states


def zeros(first: Integers, end: Integers, width: int) -> Floats:
    """Return appendable states of series that are 0 at the positions [first, end)."""
    states = np.zeros((*first.shape, width))
    states[..., st.FIRST] = states[..., st.STEADY] = first
    states[..., st.END] = end
    level = np.arange(st.n_levels(width) + 1)
    bins = np.maximum((end[..., None] >> level) + (-first[..., None] >> level), 0)
    levels = st.by_level(states)
    levels[..., st.BINS], levels[..., st.PAIRS] = bins[..., :-1], bins[..., 1:]
    levels[..., st.COUSINS] = np.maximum(bins[..., :-1] - 1 - bins[..., 1:], 0)
    return states
