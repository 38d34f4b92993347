"""This module derives states from other states by algebra, without any samples.

A state's fields are polynomials of degree 1, 2 and 4 in the samples. For a series u·a +
v·b they are therefore homogeneous polynomials in (u, v), with at most five
coefficients. So the states of five fixed combinations of two series a and b, the
*directions*, determine the state of every other combination.
"""

import numpy as np

from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.log_binning import layout as st

# These are the coefficients (u, v) of the five combinations.
DIRECTIONS = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0], [1.0, -1.0], [1.0, 2.0]])


def combination(five: Floats, u: Floats, v: Floats) -> Floats:
    """Compute the states (..., field) of u·a + v·b from states (..., direction, field).

    `five` holds the states of the five `DIRECTIONS`. The field `STEADY` cannot be
    derived this way. Digits are lost if a and b differ much in size, or if they cancel.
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
        aa, bb, of_sum, of_difference, _ = by_direction(field)
        total = u * u * aa + u * v * (of_sum - of_difference) / 2 + v * v * bb
        levels[..., field] = np.maximum(total, 0.0)
    # Below, a4, a2b2, ab3 and b4 are the coefficients of u⁴, u²v², uv³ and v⁴ in the
    # sum of fourth powers. `odd_terms` is the sum of the coefficients of u³v and uv³.
    a4, b4, of_sum, of_difference, of_a_plus_2b = by_direction(st.PAIR_4)
    a2b2, odd_terms = (
        (of_sum + of_difference) / 2 - a4 - b4,
        (of_sum - of_difference) / 2,
    )
    ab3 = (of_a_plus_2b - a4 - 16 * b4 - 4 * a2b2 - 2 * odd_terms) / 6
    mixed_terms = u * v * (u * u * (odd_terms - ab3) + u * v * a2b2 + v * v * ab3)
    levels[..., st.PAIR_4] = np.maximum(u**4 * a4 + mixed_terms + v**4 * b4, 0.0)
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
    """Return the states of series that are 0 at the positions [first, end).

    `START` and `STOP` are not set, so the states serve only for `merging.append`.
    """
    states = np.zeros((*first.shape, width))
    states[..., st.FIRST] = states[..., st.STEADY] = first
    states[..., st.END] = end
    level = np.arange(st.n_levels(width) + 1)
    n_bins = np.maximum((end[..., None] >> level) + (-first[..., None] >> level), 0)
    levels = st.by_level(states)
    levels[..., st.BINS], levels[..., st.PAIRS] = n_bins[..., :-1], n_bins[..., 1:]
    levels[..., st.COUSINS] = np.maximum(n_bins[..., :-1] - 1 - n_bins[..., 1:], 0)
    return states
