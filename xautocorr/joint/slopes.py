"""This module measures how much of the slow mode of a combination u is in a series x.

A plain regression of x on u would count the faster modes of u as well. Its slope is too
low if x lacks them, and is not zero if x has only them. So the regression is made
across the levels j, on the `power` of `Observables`:

    power_j(x, u) = slope × power_j(u, u) + Σ_t amplitude_t × shape_j(t) + noise_j

Here shape(t) is the binning curve of a faster mode with the timescale t, and its
amplitude has a Gaussian prior. S stands for `variance` × `tau_int`, which is called
`total` in the code.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from xautocorr.compiling.compiled import Floats
from xautocorr.joint.combinations import Observables
from xautocorr.spectra.curves import mode_curves

# The regression uses this many levels below and above the level at which the mode was
# found. At the highest of them it uses `naive` and not `power`, because `naive` also
# includes all slower fluctuations and the scatter between replicas.
_LEVELS_BELOW, _LEVELS_ABOVE = 3, 3
# The timescale of the slow mode is where the spectrum of u, summed from fast to slow,
# reaches this share of tau_int.
_SLOW_MODE_QUANTILE = 0.75
# A mode counts as faster if its timescale is shorter than that by at least this factor.
_MIN_TIMESCALE_RATIO = 2.5
# This is the prior variance of the coherence of x with a faster mode of u. The
# coherence is the mode's amplitude over √(S of the mode × S of x − slope·u), and lies
# between −1 and 1.
_COHERENCE_VARIANCE = 0.5
# The fitted spectrum merges nearby modes, so it may hide a faster mode. A second
# prior therefore allows a hidden mode at each timescale t up to the slow one. The S of
# that mode is this share of the `naive` of u in bins of size t.
_HIDDEN_MODE_SHARE = 0.25
# These are the prior odds of the model with hidden modes. The results of the two models
# are averaged with their posterior probabilities.
_HIDDEN_MODE_ODDS = 0.3
# The noise of a level is proportional to the power of u, which can be near zero by
# chance if there are few pairs. So that such a level does not count as exact, its power
# is taken to be at least this share of what the fitted spectrum predicts.
_MIN_POWER_SHARE = 1e-3


class Slopes(NamedTuple):
    """These are the slopes of several series x on one combination u of variance 1."""

    slope: Floats
    shared_total: Floats
    """This is the S that u shares with x − slope·u: the sum of the fitted
    amplitudes."""
    variance_factor: Floats
    """This is the variance of the slope, divided by the S of x − slope·u."""


def regress(
    observables: Observables,
    level: int,
    u: Floats,
    weight: Floats,
    xs: Floats,
    residual_total: Floats,
) -> Slopes:
    """Regress each column of `xs` on the slow mode of u, which was found at `level`.

    `weight` is the fitted spectrum of u, as shares of its variance. `residual_total` is
    a rough value of the S of x − slope·u for each x.
    """
    top = min(level + _LEVELS_ABOVE, observables.top)
    lower_levels = np.arange(max(level - _LEVELS_BELOW, 0), top)
    products = np.vstack(
        [observables.sibling_power[lower_levels] @ u, observables.naive[top] @ u]
    )
    dof = np.append(observables.n_pairs[lower_levels], observables.n_bins[top] - 1)
    u_power, cross_power = products @ u, products @ xs

    timescale = np.append(0.0, observables.request.timescales())
    weight = np.append(max(1 - weight.sum(), 0.0), weight)
    tau_int = mode_curves.tau_int(timescale)
    lower_curves = mode_curves.power(2.0 ** lower_levels[:, None], timescale)
    curves = np.vstack([lower_curves, mode_curves.naive(2.0**top, timescale)])
    totals, shapes = weight * tau_int, curves / tau_int
    t_slow = timescale[
        np.searchsorted(totals.cumsum(), _SLOW_MODE_QUANTILE * totals.sum())
    ]
    fitted_fast_totals = totals * (_MIN_TIMESCALE_RATIO * timescale <= t_slow)
    u_naive = mode_curves.naive(np.maximum(timescale, 1)[:, None], timescale) @ weight
    hidden_totals = _HIDDEN_MODE_SHARE * u_naive * (timescale <= t_slow)

    noise = np.diag(np.maximum(u_power, _MIN_POWER_SHARE * curves @ weight) / dof)
    (narrow_fit, narrow_evidence), (wide_fit, wide_evidence) = (
        _least_squares(
            u_power,
            cross_power,
            noise,
            shapes,
            _COHERENCE_VARIANCE * prior,
            residual_total,
        )
        for prior in (fitted_fast_totals, fitted_fast_totals + hidden_totals)
    )
    wide_probability = special.expit(
        np.nan_to_num(wide_evidence - narrow_evidence) + np.log(_HIDDEN_MODE_ODDS)
    )
    return Slopes(
        *(
            a + wide_probability * (b - a)
            for a, b in zip(narrow_fit, wide_fit, strict=True)
        )
    )


def _least_squares(
    u_power: Floats,
    cross_power: Floats,
    noise: Floats,
    shapes: Floats,
    prior: Floats,
    residual_total: Floats,
) -> tuple[Slopes, Floats]:
    """Return the slopes by generalised least squares, and the model's log evidence.

    The amplitudes of the `shapes` have the variances `prior`, and are integrated out.
    Both `prior` and the covariance `noise` are in units of `residual_total`.
    """
    covariance = noise + shapes * prior @ shapes.T
    contrast = np.linalg.solve(covariance, u_power)
    information = contrast @ u_power
    slope = contrast @ cross_power / information
    residual = cross_power - np.outer(u_power, slope)
    weighted_residual = np.linalg.solve(covariance, residual)
    deviance = (residual * weighted_residual).sum(0) / residual_total
    deviance += np.linalg.slogdet(covariance)[1] + np.log(information)
    variance_factor = np.full_like(slope, 1 / information)
    return Slopes(
        slope, shapes @ prior @ weighted_residual, variance_factor
    ), -deviance / 2
