"""Test on the coarse bins whether a transient or a jump biases the average.

The *coarse bins* divide a chain into at most 128 parts; see `log_binning/layout.py`.
They are summed over the replicas, and regressed on one *shape* at a time: a decay from
the start, or a step at any bin. The noise is measured from the residuals. The fitted
tau_int cannot give it, because that fit mistakes the transient for a slow mode.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from xautocorr.checks.evidence import Check, ramp
from xautocorr.compiling.compiled import Booleans, Floats
from xautocorr.log_binning.coarse_bins import CoarseBins
from xautocorr.log_binning.layout import N_COARSE
from xautocorr.status import Status


class _Limits(NamedTuple):
    """Limits on the amplitude of the best shape, in its standard deviations."""

    widening_ramp: tuple[float, float]
    """Between these two values, the shape's bias is phased into the error bar."""
    flag_threshold: float
    """Beyond this value the series gets DRIFT, if the bias also exceeds the error
    bar."""


# Together these limits widen one healthy series in 15, and flag one in 3000. There are
# more steps to choose from than decays, so chance makes the best step larger.
_DECAY_LIMITS, _STEP_LIMITS = _Limits((2.2, 2.7), 3.8), _Limits((3.6, 4.4), 4.8)
# The bias that widens the error bar is capped at this many error bars. A larger bias
# that is real gets the flag instead.
_MAX_BIAS = 3.0
# Shapes whose χ² is within this distance of the best one fit equally well. The largest
# bias among them is used.
_RIVAL_CHI2 = 4.0
# A series with fewer bins passes, because its residuals cannot measure the noise.
_MIN_BINS = 16
# Decays are tried up to a timescale of this share of the chain. A slower one looks like
# a straight line, so its limit and its bias cannot be estimated.
_MAX_TIMESCALE_SHARE = 0.2
# A step needs this share of the samples on either side. `stationarity.py` tests for an
# outlier at either end.
_MIN_SIDE_SHARE = 0.04

_EDGES = np.arange(N_COARSE + 1.0)
# These are the timescales of the decays, in bins. A faster decay affects only the first
# bin, which `stationarity.py` tests.
_TIMESCALES = 2 ** np.arange(1, 5, 0.5)
# Each row is proportional to the bin averages of exp(−t/T), for one of the timescales
# T. A last row holds those of t^(−1/2), which is how domains coarsen after a quench.
_DECAYS = -np.diff(
    [*(np.exp(-_EDGES / timescale) for timescale in _TIMESCALES), -np.sqrt(_EDGES)]
)
# The row k is 1 before the bin k, and 0 from there on.
_STEPS = np.tri(N_COARSE, k=-1)


def check(bins: CoarseBins, std_error: Floats, residual: Floats, n_tests: int) -> Check:
    """Widen the error bar by the bias that the bins allow, and flag a clear bias.

    `residual` is the squared bias that an automatic cut has left, over the squared
    error; see `layout.RESIDUAL`.
    """
    weight = bins.weight.sum(1)[:, 0]
    weight = weight / weight.sum(1, keepdims=True)
    # In these units a bin's excess is what it adds to the average, in error bars.
    excess = (
        bins.excess.sum(1) / (bins.weight.sum((1, 2, 3)) * std_error)[:, None, None]
    )
    n_bins = N_COARSE - (weight[:, ::-1] > 0).argmax(1)
    is_fast_enough = np.append(_TIMESCALES, 0) <= _MAX_TIMESCALE_SHARE * n_bins[:, None]
    share_before = weight @ _STEPS.T
    has_two_sides = np.minimum(share_before, 1 - share_before) >= _MIN_SIDE_SHARE

    squared_bias, is_significant = residual, np.zeros(len(weight), bool)
    for shapes, is_allowed, limits in [
        (_DECAYS, is_fast_enough, _DECAY_LIMITS),
        (_STEPS, has_two_sides, _STEP_LIMITS),
    ]:
        score, shape_squared_bias, squared_error = _regress(
            weight, excess, shapes, is_allowed
        )
        phased_in_bias = ramp(score, limits.widening_ramp) * np.minimum(
            shape_squared_bias, _MAX_BIAS**2
        )
        squared_bias = np.fmax(squared_bias, phased_in_bias)
        limit = -special.ndtri(special.ndtr(-limits.flag_threshold) / n_tests)
        is_significant |= (score > limit) & (shape_squared_bias > squared_error)
    return Check(1 + squared_bias, Status.DRIFT.value * is_significant)


def _regress(
    weight: Floats, excess: Floats, shapes: Floats, is_allowed: Booleans
) -> tuple[Floats, Floats, Floats]:
    """Fit each shape beside a constant, to bins whose weights add up to 1.

    Return the best shape's amplitude as a standard normal score, the squared bias of
    the average, and the squared error that the average would have without that shape.
    `weight` and `excess` are those of `CoarseBins`, summed over the replicas and
    scaled.
    """
    mean = weight @ shapes.T
    shape_variance = weight @ shapes.T**2 - mean**2
    amplitude = excess @ shapes.T / shape_variance[:, None]
    explained_squares = np.where(
        is_allowed & (shape_variance > 0), (amplitude**2).sum(1) * shape_variance, 0.0
    )

    series, best_shape = np.arange(len(weight)), explained_squares.argmax(1)
    curve = weight * (shapes[best_shape] - mean[series, best_shape, None])
    residuals = excess - amplitude[series, :, best_shape, None] * curve[:, None]
    noise, dof = _noise(weight, residuals)
    chi2 = explained_squares / noise[:, None]
    score = -special.ndtri(special.stdtr(dof, -np.sqrt(chi2[series, best_shape])))

    is_rival = is_allowed & (chi2 >= chi2[series, best_shape, None] - _RIVAL_CHI2)
    squared_bias = np.max(
        (amplitude**2).sum(1) * mean**2, 1, where=is_rival, initial=0.0
    )
    return (
        np.where(np.count_nonzero(weight, 1) >= _MIN_BINS, score, 0.0),
        squared_bias,
        noise,
    )


def _noise(weight: Floats, residuals: Floats) -> tuple[Floats, Floats]:
    """Return the squared error of these bins' average, and its degrees of freedom.

    Bins may be shorter than the correlations, so they are taken for an AR(1) chain.
    """
    n_bins = np.count_nonzero(weight, 1)
    # Residuals are standardised by their weights. The floor keeps a nearly empty bin
    # from counting as much as a full one.
    scaled_residuals = (
        residuals / np.sqrt(np.maximum(weight, 0.25 / n_bins[:, None]))[:, None]
    )
    sum_of_squares = (scaled_residuals**2).sum((1, 2))
    lag_1_correlation = (scaled_residuals[..., 1:] * scaled_residuals[..., :-1]).sum(
        (1, 2)
    ) / sum_of_squares
    # Fitting a constant and a shape biases the correlation downwards. This corrects the
    # bias to first order in 1/n_bins.
    lag_1_correlation = np.clip(
        lag_1_correlation + (2 + 6 * lag_1_correlation) / n_bins, 0, 0.99
    )
    tau_int = (1 + lag_1_correlation) / (1 - lag_1_correlation)
    return (residuals**2).sum((1, 2)) * tau_int, n_bins / (2 * tau_int)
