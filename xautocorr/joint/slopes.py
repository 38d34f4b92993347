"""This module measures how much of the slow mode of a combination u is in a series x.

A plain regression would count the faster modes of u as well: it is too low if x lacks
them, and finds a slope if x has only them. So each faster mode may add a curve of its
own to the products of x and u at each level, and the slope is what remains.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from xautocorr.compiling.compiled import Floats
from xautocorr.joint.combinations import Observables
from xautocorr.spectra.curves import mode_curves

# The regression uses this many levels below and above the level of the mode. The last
# stands for all above it, and for the scatter of replicas.
_BELOW, _ABOVE = 3, 3
# The slow mode is at the timescale where the share `_BULK` of tau_int is reached.
# Faster modes lie at least the factor `_FASTER` below it.
_BULK, _FASTER = 0.75, 2.5
# This is the prior variance of the coherence of x with a faster mode. A coherence lies
# between −1 and 1.
_COHERENCE = 0.5
# The fit merges modes that lie close. So a second model lets each faster timescale hold
# the share `_UNSEEN` of what u shows in bins of that size. Its prior odds are
# `_UNSEEN_ODDS`.
_UNSEEN, _UNSEEN_ODDS = 0.25, 0.3
# A level with few pairs can have no power by chance. This floor keeps it from counting
# as exact.
_LEAST_POWER = 1e-3


class Slopes(NamedTuple):
    """These are the slopes of several x on one u of variance 1.

    S stands for `variance` × `tau_int`.
    """

    slope: Floats
    cross: Floats
    """This is the S that u shares with x − slope·u."""
    spread: Floats
    """This is the variance of the slope, divided by the S of x − slope·u."""


def regress(
    observables: Observables,
    level: int,
    u: Floats,
    weight: Floats,
    xs: Floats,
    scatter: Floats,
) -> Slopes:
    """Regress each column of `xs` on the slow mode of u.

    `weight` is the spectrum of u, and `scatter` is roughly the S that each x has apart
    from u.
    """
    top = min(level + _ABOVE, observables.top)
    below = np.arange(max(level - _BELOW, 0), top)
    products = np.vstack([observables.siblings[below] @ u, observables.naive[top] @ u])
    dof = np.append(observables.n_pairs[below], observables.n_bins[top] - 1)
    u_power, cross_power = products @ u, products @ xs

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

    noise = np.diag(np.maximum(u_power, _LEAST_POWER * curves @ weight) / dof)
    (tight, tight_evidence), (loose, loose_evidence) = (
        _least_squares(u_power, cross_power, noise, shapes, _COHERENCE * prior, scatter)
        for prior in (seen, seen + unseen)
    )
    share = special.expit(
        np.nan_to_num(loose_evidence - tight_evidence) + np.log(_UNSEEN_ODDS)
    )
    return Slopes(*(a + share * (b - a) for a, b in zip(tight, loose, strict=True)))


def _least_squares(
    u_power: Floats,
    cross_power: Floats,
    noise: Floats,
    shapes: Floats,
    prior: Floats,
    scatter: Floats,
) -> tuple[Slopes, Floats]:
    """Return the slopes, and the log evidence of the model.

    The amplitudes of the `shapes` have the variances `prior`.
    """
    covariance = noise + shapes * prior @ shapes.T
    contrast = np.linalg.solve(covariance, u_power)
    information = contrast @ u_power
    slope = contrast @ cross_power / information
    residual = cross_power - np.outer(u_power, slope)
    weighted = np.linalg.solve(covariance, residual)
    deviance = (residual * weighted).sum(0) / scatter
    deviance += np.linalg.slogdet(covariance)[1] + np.log(information)
    spread = np.full_like(slope, 1 / information)
    return Slopes(slope, shapes @ prior @ weighted, spread), -deviance / 2
