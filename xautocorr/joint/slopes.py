"""How much of the slow mode of a combination u is in an observable x.

A plain regression would count the faster modes of u as well: it is too low if x lacks
them, and finds a slope where x has only them. So each of those modes may add its own
curve to the products of x and u at each level, and the slope is what remains.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from xautocorr.compiling.compiled import Floats
from xautocorr.joint.combinations import Observables
from xautocorr.spectra.curves import mode_curves

# The levels that are used lie this far around that of the mode. The last stands for
# all above it, and for the scatter of replicas.
_BELOW, _ABOVE = 3, 3
# The slow mode is where this share of tau_int is reached, and faster ones lie at least
# this factor below it.
_BULK, _FASTER = 0.75, 2.5
# The variance of the coherence of x with a faster mode, which is between −1 and 1.
_COHERENCE = 0.5
# The fit merges modes that lie close. So a second model lets each faster timescale hold
# this share of what u shows in bins of its size, and starts with these odds.
_UNSEEN, _UNSEEN_ODDS = 0.25, 0.3
# A level of a few pairs can have no power by chance, and is not exact for that.
_LEAST_POWER = 1e-3


class Slopes(NamedTuple):
    """The slopes of some x on one u of variance 1. S is `variance` × `tau_int`."""

    slope: Floats
    cross: Floats
    """The S that u shares with x − slope·u."""
    spread: Floats
    """The variance of the slope, over the S of x − slope·u."""


def regress(
    observables: Observables,
    level: int,
    u: Floats,
    weight: Floats,
    xs: Floats,
    scatter: Floats,
) -> Slopes:
    """The slopes, given the spectrum of u, and about the S that each x has besides."""
    top = min(level + _ABOVE, observables.top)
    below = np.arange(max(level - _BELOW, 0), top)
    products = np.vstack([observables.siblings[below] @ u, observables.naive[top] @ u])
    dof = np.append(observables.n_pairs[below], observables.n_bins[top] - 1)
    own, shared = products @ u, products @ xs

    timescale = np.append(0.0, observables.request.timescales())
    weight = np.append(max(1 - weight.sum(), 0.0), weight)
    tau_int = mode_curves.tau_int(timescale)
    lower = mode_curves.power(2.0 ** below[:, None], timescale)
    curves = np.vstack([lower, mode_curves.naive(2.0**top, timescale)])
    totals, shapes = weight * tau_int, curves / tau_int
    slow = timescale[np.searchsorted(totals.cumsum(), _BULK * totals.sum())]
    seen = totals * (_FASTER * timescale <= slow)
    shown = mode_curves.naive(np.maximum(timescale, 1)[:, None], timescale) @ weight
    unseen = _UNSEEN * shown * (timescale <= slow)

    noise = np.diag(np.maximum(own, _LEAST_POWER * curves @ weight) / dof)
    (tight, first), (loose, second) = (
        _least_squares(own, shared, noise, shapes, _COHERENCE * prior, scatter)
        for prior in (seen, seen + unseen)
    )
    share = special.expit(np.nan_to_num(second - first) + np.log(_UNSEEN_ODDS))
    return Slopes(*(a + share * (b - a) for a, b in zip(tight, loose, strict=True)))


def _least_squares(
    own: Floats,
    shared: Floats,
    noise: Floats,
    shapes: Floats,
    prior: Floats,
    scatter: Floats,
) -> tuple[Slopes, Floats]:
    """The slopes if the shapes' amplitudes have this variance, and the log evidence."""
    covariance = noise + shapes * prior @ shapes.T
    contrast = np.linalg.solve(covariance, own)
    information = contrast @ own
    slope = contrast @ shared / information
    residual = shared - np.outer(own, slope)
    weighted = np.linalg.solve(covariance, residual)
    deviance = (residual * weighted).sum(0) / scatter
    deviance += np.linalg.slogdet(covariance)[1] + np.log(information)
    spread = np.full_like(slope, 1 / information)
    return Slopes(slope, shapes @ prior @ weighted, spread), -deviance / 2
