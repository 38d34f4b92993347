"""Test for missing samples: gaps that hide slow modes, and unwritten zeros.

A gap is normally *bridged*: missing samples count as zero deviations from the average,
so that bins can span them. That is not done for `integral`, which the zeros would bias,
nor for a state of format version 1, which lacks the necessary sums. In those cases the
bins that hold a gap are left out, and only *whole* bins remain.

A chunk of an archive that was never written reads as zeros. Such chunks are sought
among the *probes*, which are the samples at evenly spaced positions. A *rest* is a run
of equal probes, and a *move* is a change between two probes that are not zero. A *hole*
is a rest at zero that looks like an unwritten chunk.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from xautocorr.checks.evidence import Check, lenience
from xautocorr.compiling.compiled import Booleans, Floats
from xautocorr.log_binning import layout as st
from xautocorr.log_binning.probes import probing, stretches_of_zeros
from xautocorr.log_binning.probes.stretches_of_zeros import (
    LONGEST,
    MOVES,
    OCTAVES,
    PROBES,
)
from xautocorr.spectra.curves.curve import Curve
from xautocorr.status import Status

# A level is *usable* if it has this many pairs of bins, which is enough to show a mode.
_MIN_USABLE_PAIRS = 16
# A level is *lost* if it would be usable without the gaps, but is not with them. A slow
# mode could hide there, so a series with more lost levels than this is too short.
_MAX_LOST_LEVELS = 2
# No level may be lost unless the bins of the top usable level span this many tau_int.
# With shorter bins, the binning curve has not yet levelled off.
_MIN_SIZE_OVER_TAU = 4.0
# A rest is a hole only if, at the frequency of zeros in the remaining probes, a rest of
# its length would arise by chance with less than this probability.
_FALSE_ALARM_HOLE = 1e-2
# Rests count as holes only if the series has this many moves for each. That exempts
# counts of rare events and indicators of 0 and 1, which have real rests at zero but
# hardly any moves.
_MIN_MOVES_PER_HOLE = 3.0
# Holes are flagged only if they matter. They do if they move the average by this share
# of the error bar. The share is small because the holes also widen that error bar.
_HARMFUL_SHIFT = 0.25
# Holes also matter if they make up this share of the samples.
_HARMFUL_SHARE = 0.05


def hide_levels(lengths: Floats, curve: Curve, tau_int: Floats) -> Booleans:
    """Return whether gaps leave too few whole long bins to show a slow mode.

    `lengths` holds the numbers of valid samples, and has the shape (series, replica).
    """
    size = 2.0 ** np.arange(curve.pairs.shape[1])
    unbroken_pairs = np.floor(lengths[..., None] / (2 * size)).sum(1)
    n_expected, n_usable = (
        (x >= _MIN_USABLE_PAIRS).sum(1) for x in (unbroken_pairs, curve.pairs)
    )
    lacks_plateau = 2.0 ** (n_usable - 1) < _MIN_SIZE_OVER_TAU * tau_int
    return np.asarray(
        n_expected - n_usable > np.where(lacks_plateau, 0, _MAX_LOST_LEVELS)
    )


def thinning(curve: Curve, n_replicas: Floats, tau_int: Floats) -> Floats:
    """Return the factor from the tau_int of whole bins to that of the valid samples.

    A sample next to a gap has fewer neighbours to be correlated with. So tau_int − 1 is
    scaled by the share of the samples whose successor is valid.
    """
    joined_share = (curve.pairs + curve.cousins)[:, 0] / (curve.n_samples - n_replicas)
    return np.asarray(joined_share + (1 - joined_share) / tau_int)


def unwritten(
    states: Floats,
    n_samples: Floats,
    average: NDArray[Any],
    std_error: Floats,
    n_tests: int,
) -> Check:
    """Flag stretches of zeros that are unlike the rest of their series, and matter.

    `states` is (series, replica, part, field), and `average` is that of the samples.
    """
    hole_share = (
        _n_in_holes(st.tallies(states[:, :, 0]), n_tests)
        / n_samples
        / lenience(n_tests)
    )
    shifts_average = hole_share * abs(average) > _HARMFUL_SHIFT * std_error
    return Check.flagging(
        Status.UNWRITTEN, shifts_average | (hole_share > _HARMFUL_SHARE)
    )


def _n_in_holes(tallies: Floats, n_tests: int) -> Floats:
    """Count the samples in holes, from tallies (series, replica, grid, field).

    `probes/stretches_of_zeros.py` describes the tallies. They group the rests at zero
    by length, in classes that are a factor of 2 wide. All rests from some class upwards
    are holes if the class below is empty, if they are longer than every rest at another
    value, and if they meet `_FALSE_ALARM_HOLE` and `_MIN_MOVES_PER_HOLE`.
    """
    tallies = stretches_of_zeros.closed(tallies)
    probes_by_class = tallies[..., OCTAVES:].sum(1)
    n_probes, n_moves = (tallies[..., k, None].sum(1) for k in (PROBES, MOVES))
    length = 2.0 ** np.arange(probes_by_class.shape[-1])
    probes_in_holes, n_holes = (
        x[..., ::-1].cumsum(-1)[..., ::-1]
        for x in (probes_by_class, probes_by_class / length)
    )
    # This is the frequency of zeros outside the holes. One zero is added to the count,
    # since a short series may have none by chance.
    zero_frequency = (probes_in_holes[..., :1] - probes_in_holes + 1) / (
        n_probes - probes_in_holes + 1
    )
    are_holes = (
        (probes_by_class > 0)
        & (np.insert(probes_by_class[..., :-1], 0, 0, axis=-1) == 0)
        & (length > tallies[..., LONGEST, None].max(1))
        & (n_probes * zero_frequency**length < _FALSE_ALARM_HOLE / n_tests)
        & (n_moves >= _MIN_MOVES_PER_HOLE * n_holes)
    )
    return np.asarray(((probes_in_holes * are_holes).max(2) * probing.STRIDES).max(1))
