"""These tallies reveal an angle that wraps around, though no period was given.

Such a series stays within one *turn*, such as 0 to 2π, and comes close to both its
ends. A tally holds the extremes of the *probes*, which are the samples that `probing`
picks, and counts the probes near each end of four common turns. A tally of no probes is
zero in every field.
"""

import numpy as np

from xautocorr.compiling.compiled import Booleans, Floats, compiled

# Each common turn is given by its lowest value and its period.
_TURNS = np.array([(0, 2 * np.pi), (-np.pi, 2 * np.pi), (0, 360), (-180, 360)])
# A probe is near an end of a turn if it is within this share of the period.
_END_BAND_SHARE = 0.02
# Rounding may put an angle outside its turn by up to this share of the period.
_OVERSHOOT_SHARE = 0.001
# To count as wrapping, a series needs this many probes near each end, and near the two
# ends together. Fewer than one in 1000 series that are not angles meet both limits with
# no probe outside the turn, even if their spread is the least favourable.
_MIN_AT_EACH_END, _MIN_AT_BOTH_ENDS = 4, 12
# The probes near each end must also be worth this many independent samples, which a
# single slow excursion to an end is not.
_MIN_EFFECTIVE_VISITS = 2.0

# A tally begins with max(−x, 0) and max(x, 0) over the probes x, and the number of
# probes. From `_COUNTS` on, it counts the probes near the lower and the upper end of
# each turn.
_NEGATIVE_EXTENT, _POSITIVE_EXTENT, _PROBES, _COUNTS = range(4)
_TURN_START, _PERIOD = _TURNS.T
_ENDS = np.stack([_TURN_START, _TURN_START + _PERIOD], -1)
# These are the lower (row 0) and upper (row 1) limits of the band that counts as near
# an end. There is a column for each end of each turn.
_BANDS = np.stack(
    [
        (_ENDS + np.outer(_PERIOD, shares)).ravel()
        for shares in (
            [-_OVERSHOOT_SHARE, -_END_BAND_SHARE],
            [_END_BAND_SHARE, _OVERSHOOT_SHARE],
        )
    ]
)


def add(tallies: Floats, probes: Floats) -> None:
    """Count probes (series, probe) into tallies (series, field)."""
    new_tallies = np.zeros(tallies.shape)
    _count(new_tallies, probes, _BANDS)
    append(tallies, new_tallies)


@compiled
def _count(tallies: Floats, probes: Floats, bands: Floats) -> None:
    for row in range(len(probes)):
        tally, x = tallies[row], probes[row]
        negative_extent, positive_extent, n_valid = 0.0, 0.0, 0
        for i in range(len(x)):
            negative_extent = -x[i] if -x[i] > negative_extent else negative_extent
            positive_extent = x[i] if x[i] > positive_extent else positive_extent
            n_valid += x[i] == x[i]
        tally[_NEGATIVE_EXTENT], tally[_POSITIVE_EXTENT], tally[_PROBES] = (
            negative_extent,
            positive_extent,
            n_valid,
        )
        for k in range(bands.shape[1]):
            low, high, n_near = bands[0, k], bands[1, k], 0
            if -negative_extent <= high and low <= positive_extent:
                for i in range(len(x)):
                    n_near += (low <= x[i]) & (x[i] <= high)
            tally[_COUNTS + k] = n_near


def append(tallies: Floats, later: Floats) -> None:
    """Add further tallies (..., field) in place."""
    tallies[..., :_PROBES] = np.maximum(tallies[..., :_PROBES], later[..., :_PROBES])
    tallies[..., _PROBES:] += later[..., _PROBES:]


def wraps(tallies: Floats, n_effective: Floats) -> Booleans:
    """Tell from tallies (series, replica, field) whether each series wraps around.

    `n_effective` is the effective sample size of each series.
    """
    lowest, highest = (
        -tallies[..., _NEGATIVE_EXTENT].max(1),
        tallies[..., _POSITIVE_EXTENT].max(1),
    )
    is_inside_turn = (lowest[:, None] >= _BANDS[0, ::2]) & (
        highest[:, None] <= _BANDS[1, 1::2]
    )
    counts = tallies[..., _COUNTS:].sum(1).reshape(len(tallies), len(_TURNS), 2)
    n_at_rarer_end, n_probes = counts.min(-1), tallies[..., _PROBES].sum(1)
    has_enough_visits = (
        n_at_rarer_end * (n_effective / n_probes)[:, None] >= _MIN_EFFECTIVE_VISITS
    )
    has_enough_probes = (n_at_rarer_end >= _MIN_AT_EACH_END) & (
        counts.sum(-1) >= _MIN_AT_BOTH_ENDS
    )
    return np.asarray((is_inside_turn & has_enough_visits & has_enough_probes).any(1))
