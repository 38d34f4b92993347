"""These tallies reveal an angle that wraps around, though no period was given.

Such a series stays within one *turn*, such as 0 to 2π, and comes close to both its
ends. A tally has the range of the samples that `probing` picks, and counts the samples
near the ends of each usual turn. A tally of no samples is zero in every field.
"""

import numpy as np

from xautocorr.compiling.compiled import Booleans, Floats, compiled

# Each usual turn is given by its lowest value and its period.
_TURNS = np.array([(0, 2 * np.pi), (-np.pi, 2 * np.pi), (0, 360), (-180, 360)])
# A probe is near an end if it is within the share `_NEAR` of the period. Rounded angles
# exceed their bounds by less than the share `_ROUNDING`.
_NEAR, _ROUNDING = 0.02, 0.001
# This many probes must be near each end, and near the two ends together. Chance puts so
# many there and none beyond in under one of 1000 series, even if their spread is the
# least favourable.
_AT_EACH_END, _AT_BOTH_ENDS = 4, 12
# This many effective samples must be near each end. One slow excursion gives fewer.
_VISITS = 2.0

# A tally begins with how far the probes reach below zero and above it, and their
# number. From `_COUNTS` on, it counts the probes near the lower and the upper end of
# each turn.
_BELOW, _ABOVE, _PROBES, _COUNTS = range(4)
_LOWER, _PERIOD = _TURNS.T
_ENDS = np.stack([_LOWER, _LOWER + _PERIOD], -1)
_BANDS = np.stack(
    [
        (_ENDS + np.outer(_PERIOD, shares)).ravel()
        for shares in ([-_ROUNDING, -_NEAR], [_NEAR, _ROUNDING])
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
        below, above, n_valid = 0.0, 0.0, 0
        for i in range(len(x)):
            below = -x[i] if -x[i] > below else below
            above = x[i] if x[i] > above else above
            n_valid += x[i] == x[i]
        tally[_BELOW], tally[_ABOVE], tally[_PROBES] = below, above, n_valid
        for k in range(bands.shape[1]):
            low, high, n_near = bands[0, k], bands[1, k], 0
            if -below <= high and low <= above:
                for i in range(len(x)):
                    n_near += (low <= x[i]) & (x[i] <= high)
            tally[_COUNTS + k] = n_near


def append(tallies: Floats, later: Floats) -> None:
    """Add further tallies (..., field) in place."""
    tallies[..., :_PROBES] = np.maximum(tallies[..., :_PROBES], later[..., :_PROBES])
    tallies[..., _PROBES:] += later[..., _PROBES:]


def wraps(tallies: Floats, n_effective: Floats) -> Booleans:
    """Tell from tallies (series, replica, field) whether each series wraps around."""
    lowest, highest = -tallies[..., _BELOW].max(1), tallies[..., _ABOVE].max(1)
    inside = (lowest[:, None] >= _BANDS[0, ::2]) & (highest[:, None] <= _BANDS[1, 1::2])
    counts = tallies[..., _COUNTS:].sum(1).reshape(len(tallies), len(_TURNS), 2)
    fewer, n_probes = counts.min(-1), tallies[..., _PROBES].sum(1)
    is_often = fewer * (n_effective / n_probes)[:, None] >= _VISITS
    is_sure = (fewer >= _AT_EACH_END) & (counts.sum(-1) >= _AT_BOTH_ENDS)
    return np.asarray((inside & is_often & is_sure).any(1))
