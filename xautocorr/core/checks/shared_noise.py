"""The error of an average over replicas that are correlated with each other."""

import numpy as np
from scipy import special

from xautocorr.core.checks.evidence import ramp
from xautocorr.core.compiled import Floats
from xautocorr.core.states.coarse_bins import CoarseBins

# A slow common part shows better in fewer bins, so they are compared again in groups.
_GROUP = 4
# Between these standard deviations from independence, the correlation comes to count.
_SIGNIFICANT = (2.5, 4.0)


def error_factors(bins: CoarseBins, tau_int: Floats) -> tuple[Floats, Floats]:
    """The variance of the replicas' sum over the sum of their variances, if above 1.

    The second factor leaves out a straight line that the replicas share, because a
    trend must not pass for the noise that would excuse it.
    """
    weight, excess, size = bins
    shared, without_trend = np.ones((2, len(excess)))
    if excess.shape[1] > 1:
        shared = _at_two_sizes(excess, tau_int / size)
    if (correlated := shared > 1).any():
        weight, excess = weight[correlated], excess[correlated]
        time = np.arange(weight.shape[-1])
        time = time - (weight @ time / np.maximum(weight.sum(-1), 1))[..., None]
        slope = (excess * time).sum((1, 3)) / (weight * time**2).sum((1, 3))
        excess = excess - slope[:, None, :, None] * weight * time
        without_trend[correlated] = _at_two_sizes(excess, (tau_int / size)[correlated])
    return shared, without_trend


def _at_two_sizes(excess: Floats, memory: Floats) -> Floats:
    """`memory` is tau_int in bins."""
    # It is scaled, lest its powers overflow.
    excess = excess / np.abs(excess).max((1, 2, 3), keepdims=True)
    grouped = np.add.reduceat(excess, np.arange(0, excess.shape[-1], _GROUP), -1)
    return np.maximum(_factor(excess, memory), _factor(grouped, memory / _GROUP))


def _factor(excess: Floats, memory: Floats) -> Floats:
    squares = (excess**2).sum(1)
    ratio = (excess.sum(1) ** 2).sum((1, 2)) / squares.sum((1, 2))
    # For independent replicas only the signs of the products are left to chance, which
    # allows for heavy tails. Bins that are shorter than tau_int repeat each other.
    products = (squares**2 - ((excess**2) ** 2).sum(1)).sum((1, 2))
    dof = squares.sum((1, 2)) ** 2 / products / np.sqrt(1 + memory**2)
    score = -special.ndtri(special.chdtrc(dof, dof * ratio))
    return np.asarray(np.fmax(ratio, 1) ** ramp(score, _SIGNIFICANT))
