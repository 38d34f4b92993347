"""The error of an average over replicas that are correlated with each other."""

import numpy as np
from scipy import special

from xautocorr.core.checks.fading import ramp
from xautocorr.core.compiled import Floats
from xautocorr.core.states.segments import COUNT, excess_of

# Bins of each replica that are compared. A slow common part shows better in fewer, so
# they are compared again in groups.
N_BINS, _GROUP = 128, 4
# Between these standard deviations from independence, the correlation comes to count.
_SIGNIFICANT = (2.5, 4.0)


@np.errstate(all="ignore")
def error_factor(bins: Floats, tau_int: Floats, trend: bool = True) -> Floats:
    """The variance of the replicas' sum over the sum of their variances, if above 1.

    The bins are the moments of even segments, as (series, replica, part, segment × 3).
    Without `trend`, a straight line that the replicas share does not count.
    """
    moments = bins.reshape(*bins.shape[:-1], -1, 3)
    count, excess = moments[..., COUNT], excess_of(moments)
    if not trend:
        time = np.arange(count.shape[-1])
        time = time - (count @ time / np.maximum(count.sum(-1), 1))[..., None]
        slope = (excess * time).sum((1, 3)) / (count * time**2).sum((1, 3))
        excess -= slope[:, None, :, None] * count * time
    excess /= np.abs(excess).max((1, 2, 3), keepdims=True)  # Lest its powers overflow.
    size = count.max((1, 2, 3))
    grouped = np.add.reduceat(excess, np.arange(0, excess.shape[-1], _GROUP), -1)
    return np.maximum(
        _factor(excess, tau_int / size), _factor(grouped, tau_int / size / _GROUP)
    )


def _factor(excess: Floats, memory: Floats) -> Floats:
    """`memory` is tau_int in bins."""
    squares = (excess**2).sum(1)
    ratio = (excess.sum(1) ** 2).sum((1, 2)) / squares.sum((1, 2))
    # For independent replicas only the signs of the products are left to chance, which
    # allows for heavy tails. Bins that are shorter than tau_int repeat each other.
    products = (squares**2 - ((excess**2) ** 2).sum(1)).sum((1, 2))
    dof = squares.sum((1, 2)) ** 2 / products / np.sqrt(1 + memory**2)
    score = -special.ndtri(special.chdtrc(dof, dof * ratio))
    return np.asarray(np.fmax(ratio, 1) ** ramp(score, _SIGNIFICANT))
