"""Signs of a slow mode that the chain is too short to measure."""

import numpy as np
from scipy import special

from xautocorr.core.compiled import Booleans, Floats
from xautocorr.core.curves.curve import Curve

# The levels that are asked: those with more bins pin the fit down by themselves.
_FEWEST_BINS, _MOST_BINS = 3, 128
# The chance that a healthy chain fails at one of them.
_FALSE_SCATTER = 5e-4


def suspected(curve: Curve, tau_int: Floats, tau_fit: Floats) -> Booleans:
    """Whether the longest bins scatter more than tau_int says."""
    size = 2.0 ** np.arange(curve.n_bins.shape[1])
    naive = size * curve.bin_variance / curve.bin_variance[:, :1]
    ratio = naive / np.fmax(tau_int[:, None], tau_fit)
    asked = (curve.n_bins >= _FEWEST_BINS) & (curve.n_bins <= _MOST_BINS) & (ratio > 1)
    chance, dof = np.ones(ratio.shape), curve.n_bins[asked] - 1
    chance[asked] = special.chdtrc(dof, dof * ratio[asked])
    return np.asarray(chance.min(1) < _FALSE_SCATTER)
