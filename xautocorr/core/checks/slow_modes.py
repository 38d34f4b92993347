"""Signs of a weak, slow mode that the chain is too short to measure."""

import numpy as np
from scipy import special

from xautocorr.core.compiled import Booleans, Floats
from xautocorr.core.curves.curve import Curve

# The logarithm of tau_int is known to a few times 1/√ess if its modes have like
# weights. An interval that reaches this many such units up rests on a mode with far
# fewer repeats.
_WIDE = 26.0
# That matters if the true tau_int may be this many times the estimate.
_HARMFUL = 2.4
# The levels whose scatter is asked for: those with more bins pin the fit down.
_FEWEST_BINS, _MOST_BINS = 3, 128
# The chance that a healthy chain scatters too much at one of them; and the same for one
# whose interval already reaches up by this factor.
_FALSE_SCATTER, _FALSE_IF_OPEN, _OPEN = 5e-4, 5e-3, 1.5


def suspected(
    curve: Curve, tau_int: Floats, upper: Floats, tau_fit: Floats
) -> Booleans:
    """Whether the fit leaves room for one, or the longest bins scatter too much."""
    room, ess = upper / tau_int, curve.n_samples / tau_int
    unsettled = (room > _HARMFUL) & (np.log(room) * np.sqrt(ess) > _WIDE)
    limit = np.where(room > _OPEN, _FALSE_IF_OPEN, _FALSE_SCATTER)
    return np.asarray(unsettled | (_chance_of_scatter(curve, tau_int, tau_fit) < limit))


def _chance_of_scatter(curve: Curve, tau_int: Floats, tau_fit: Floats) -> Floats:
    """The least chance, among the top levels, of bins that scatter so much."""
    size = 2.0 ** np.arange(curve.n_bins.shape[1])
    naive = size * curve.bin_variance / curve.bin_variance[:, :1]
    ratio = naive / np.fmax(tau_int[:, None], tau_fit)
    asked = (curve.n_bins >= _FEWEST_BINS) & (curve.n_bins <= _MOST_BINS) & (ratio > 1)
    chance, dof = np.ones(ratio.shape), curve.n_bins[asked] - 1
    chance[asked] = special.chdtrc(dof, dof * ratio[asked])
    return np.asarray(chance.min(1))
