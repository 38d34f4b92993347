"""Whether a few samples carry the variance, by the fourth moments of the pairs."""

import numpy as np

from xautocorr.core.compiled import Booleans, Floats
from xautocorr.core.curves.curve import Curve
from xautocorr.core.states import layout as st

# If k pairs of bins differ and the others do not, their kurtosis is 1/k of their
# number. With fewer than this, a run that missed the rarest events has too small an
# average and too small an error bar at once.
_MIN_CARRIERS = 25.0
# The kurtosis that is not counted: that of the square of a Gaussian chain, whose tails
# are exponential and harmless.
_HARMLESS = 9.0
# The variances of series whose fourth powers a float holds.
_SMALLEST, _LARGEST = 1e-150, 1e145
# Beyond those, the pairs at the ends of a chain stand in for the typical ones. The
# median square of a Gaussian is 0.45 of the mean; this much less is left by outliers.
_LEAST_TYPICAL, _FEWEST_PAIRS = 0.07, 16


def heavy(curve: Curve, tau_int: Floats, leeway: float = 1.0) -> Booleans:
    """Levels up to tau_int count, since a rare event can last that long."""
    judged = 2.0 ** np.arange(curve.pairs.shape[1]) <= np.fmax(tau_int, 1)[:, None]
    few = _MIN_CARRIERS * (curve.kurtosis - _HARMLESS) > leeway * curve.pairs
    return np.asarray((judged & few).any(1))


def heavy_at_any_scale(states: Floats, curve: Curve, variance: Floats) -> Booleans:
    """A blunter test, for the series whose fourth powers overflow or underflow."""
    found = (variance > 0) & ((variance < _SMALLEST) | (variance > _LARGEST))
    for series in np.flatnonzero(found):
        levels = st.by_level(states[series])
        pairs, power = curve.pairs[series, :-1], curve.power[series, :-1]
        mean_square = 2 * power / 2.0 ** np.arange(len(power))
        # A bin differs from its sibling by twice as much as from their parent.
        ends = (2 * np.diff(levels[..., [st.HEAD, st.TAIL]], axis=-2)) ** 2
        shares = ends.sum(1) / mean_square[:, None]
        shares = shares[(levels[:, 0, 1:, st.BINS] > 0) & (pairs >= _FEWEST_PAIRS)]
        shares = shares[np.isfinite(shares)]
        found[series] = shares.size > 0 and np.median(shares) < _LEAST_TYPICAL
    return found
