"""Test for missing samples: gaps that hide slow modes, and unwritten zeros.

A gap is normally *bridged*: it counts as zeros in a linearised series, so that bins can
span it. That is not done in an integral, which those zeros would bias, nor in a state
of format version 1, which lacks the sums for it. There the bins that hold a gap are
left out.

Unwritten zeros are sought among the *probes*, which are the samples at evenly spaced
positions. A *rest* is a run of equal probes, and a *move* is a change between two
probes that are not zero. A *hole* is a rest at zero that looks like an unwritten chunk.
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

# A level needs this many pairs to show a mode.
_USABLE_PAIRS = 16
# Gaps may cost this many of the levels that an unbroken chain would have. A slow mode
# that only the lost ones show would go unnoticed, however strong its effect.
_SPARE_LEVELS = 2
# If gaps cost any level, the longest whole bins must span this many tau_int.
_PLATEAU = 4.0
# A rest at zero is no hole if the zeros elsewhere would line up so with this chance.
_BY_CHANCE = 1e-2
# A series with holes must have at least this many moves for each hole. Rare events and
# indicators hardly ever go from one value to another without a zero in between.
_MOVES_PER_HOLE = 3.0
# Holes are harmless unless they move the average by this share of the error bar, which
# they have widened, or make up this share of the samples.
_HARMFUL_SHIFT, _HARMFUL_SHARE = 0.25, 0.05


def hide_levels(lengths: Floats, curve: Curve, tau_int: Floats) -> Booleans:
    """Return whether gaps leave too few whole long bins to show a slow mode.

    `lengths` holds the numbers of valid samples, and has the shape (series, replica).
    """
    size = 2.0 ** np.arange(curve.pairs.shape[1])
    unbroken = np.floor(lengths[..., None] / (2 * size)).sum(1)
    n_expected, n_usable = (
        (x >= _USABLE_PAIRS).sum(1) for x in (unbroken, curve.pairs)
    )
    no_plateau = 2.0 ** (n_usable - 1) < _PLATEAU * tau_int
    return np.asarray(n_expected - n_usable > np.where(no_plateau, 0, _SPARE_LEVELS))


def thinning(curve: Curve, n_replicas: Floats, tau_int: Floats) -> Floats:
    """Return the factor from the tau_int of whole bins to that of the valid samples.

    Only samples that have a valid neighbour add to the sum of correlations.
    """
    joined = (curve.pairs + curve.cousins)[:, 0] / (curve.n_samples - n_replicas)
    return np.asarray(joined + (1 - joined) / tau_int)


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
    share = (
        _n_in_holes(st.tallies(states[:, :, 0]), n_tests)
        / n_samples
        / lenience(n_tests)
    )
    shifts = share * abs(average) > _HARMFUL_SHIFT * std_error
    return Check.flagging(Status.UNWRITTEN, shifts | (share > _HARMFUL_SHARE))


def _n_in_holes(tallies: Floats, n_tests: int) -> Floats:
    """Count the samples in holes, from tallies (series, replica, grid, field).

    The rests at zero are sorted by the octave of their length. Those from some octave
    upwards are holes if the octave below is empty, and if they are longer than every
    rest at another value.
    """
    tallies = stretches_of_zeros.closed(tallies)
    at_zero = tallies[..., OCTAVES:].sum(1)
    n_probes, n_moves = (tallies[..., k, None].sum(1) for k in (PROBES, MOVES))
    length = 2.0 ** np.arange(at_zero.shape[-1])
    in_holes, n_holes = (
        x[..., ::-1].cumsum(-1)[..., ::-1] for x in (at_zero, at_zero / length)
    )
    # One zero is added, since a short series may lack them by chance.
    zeros_elsewhere = (in_holes[..., :1] - in_holes + 1) / (n_probes - in_holes + 1)
    are_holes = (
        (at_zero > 0)
        & (np.insert(at_zero[..., :-1], 0, 0, axis=-1) == 0)
        & (length > tallies[..., LONGEST, None].max(1))
        & (n_probes * zeros_elsewhere**length < _BY_CHANCE / n_tests)
        & (n_moves >= _MOVES_PER_HOLE * n_holes)
    )
    return np.asarray(((in_holes * are_holes).max(2) * probing.STRIDES).max(1))
