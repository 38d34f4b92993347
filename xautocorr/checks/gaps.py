"""What missing samples hide, when bins that hold one are left out.

Gaps are bridged, except in an integral, which the zeros in them would bias, and in a
state of format version 1, which lacks the sums for it.
"""

import numpy as np

from xautocorr.compiling.compiled import Booleans, Floats
from xautocorr.spectra.curves.curve import Curve

# A level needs this many pairs to show a mode.
_USABLE_PAIRS = 16
# Gaps may cost this many of the levels that an unbroken chain would have. A slow mode
# that only the lost ones show would go unnoticed, however strong its effect.
_SPARE_LEVELS = 2
# If they cost any, the longest bins must span this many tau_int.
_PLATEAU = 4.0


def hide_levels(lengths: Floats, curve: Curve, tau_int: Floats) -> Booleans:
    """Whether too few long bins are whole. `lengths` is (series, replica)."""
    size = 2.0 ** np.arange(curve.pairs.shape[1])
    unbroken = np.floor(lengths[..., None] / (2 * size)).sum(1)
    expected, found = ((x >= _USABLE_PAIRS).sum(1) for x in (unbroken, curve.pairs))
    no_plateau = 2.0 ** (found - 1) < _PLATEAU * tau_int
    return np.asarray(expected - found > np.where(no_plateau, 0, _SPARE_LEVELS))


def thinning(curve: Curve, n_replicas: Floats, tau_int: Floats) -> Floats:
    """The factor from tau_int of the whole bins to that of the valid samples.

    Only those with a valid neighbour add to the sum of correlations.
    """
    joined = (curve.pairs + curve.cousins)[:, 0] / (curve.n_samples - n_replicas)
    return np.asarray(joined + (1 - joined) / tau_int)
