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
# A slow mode of negative weight, as in a confined particle's velocity, makes long bins
# scatter less than tau_int says. That counts below this share, and at this chance.
_CALM, _FALSE_CALM = 0.6, 3e-4


def suspected(
    curve: Curve, tau_int: Floats, upper: Floats, tau_fit: Floats, poor_fit: Booleans
) -> Booleans:
    """Whether the fit leaves room for one, or the longest bins contradict tau_int."""
    room, ess = upper / tau_int, curve.n_samples / tau_int
    unsettled = (room > _HARMFUL) & (np.log(room) * np.sqrt(ess) > _WIDE)

    size = 2.0 ** np.arange(curve.n_bins.shape[1])
    naive = size * curve.bin_variance / curve.bin_variance[:, :1]
    high = naive / np.fmax(tau_int[:, None], tau_fit)
    low = naive / np.fmin(tau_int[:, None], tau_fit)
    limit = np.where(room > _OPEN, _FALSE_IF_OPEN, _FALSE_SCATTER)
    wild = _least_chance(special.chdtrc, curve.n_bins, high, high > 1) < limit
    calm = _least_chance(special.chdtr, curve.n_bins, low, low < _CALM) < _FALSE_CALM
    # Where no model fits an anticorrelation, a longer run would be no cure.
    return np.asarray(unsettled | wild | calm & ~poor_fit)


def _least_chance(
    tail: np.ufunc, n_bins: Floats, ratio: Floats, odd: Booleans
) -> Floats:
    """The least, among the top levels that are odd, of such a ratio of variances."""
    asked = odd & (n_bins >= _FEWEST_BINS) & (n_bins <= _MOST_BINS)
    chance, dof = np.ones(ratio.shape), n_bins[asked] - 1
    chance[asked] = tail(dof, dof * ratio[asked])
    return np.asarray(chance.min(1))
