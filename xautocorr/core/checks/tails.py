"""Whether a few samples carry the variance, by the fourth moments of the pairs."""

import numpy as np

from xautocorr.core.compiled import Booleans, Floats
from xautocorr.core.curves.curve import Curve

# If k pairs of bins differ and the others do not, their kurtosis is 1/k of their
# number. With fewer than this, a run that missed the rarest events has too small an
# average and too small an error bar at once.
_MIN_CARRIERS = 25.0
# The kurtosis that is not counted: that of the square of a Gaussian chain, whose tails
# are exponential and harmless.
_HARMLESS = 9.0


def heavy(curve: Curve, tau_int: Floats, lenience: float = 1.0) -> Booleans:
    """Levels up to tau_int count, since a rare event can last that long."""
    judged = 2.0 ** np.arange(curve.pairs.shape[1]) <= np.fmax(tau_int, 1)[:, None]
    few = _MIN_CARRIERS * (curve.kurtosis - _HARMLESS) > lenience * curve.pairs
    return np.asarray((judged & few).any(1))
