"""The fit of Wallerberger's paper: non-negative least squares on θ_M.

With W_M as M times the variance of the averages of bins of size M, θ_M is W_2M − W_M.
It is fitted by a sum of modes on a fixed grid of timescales, and its variance is taken
to be proportional to M.
"""

import math

import numpy as np

from xautocorr.compiling.compiled import Floats
from xautocorr.spectra.curves import estimators, mode_curves
from xautocorr.spectra.curves.curve import MIN_ESS, Curve, Fit
from xautocorr.spectra.fit import peaks
from xautocorr.spectra.traced.nnls import nnls

# By default, neighbouring timescales of the grid differ by this factor.
RATIO = 2.0
# By default, levels are chosen not by their number of bins but by their bin size, with
# the next two constants. A level is fitted if either of them admits it.
MIN_BINS: int | None = None
# Bin sizes are fitted up to this many times tau_int, as estimated by the largest W_M so
# far. Longer bins lie on the plateau of the curve, and add only noise.
_MAX_SIZE_OVER_TAU = 4.0
# Bin sizes are also fitted up to twice the last size at which θ_M is this many standard
# errors above zero.
_MIN_THETA_ERRORS = 3.5
# The squared relative error of tau_int is this number, divided by the number of bins at
# the highest fitted level.
_TAU_VARIANCE_FACTOR = 4.0
# A fit is poor if it misses some θ_M by more than this many standard errors, plus the
# share `_MAX_MISFIT_SHARE` of tau_int.
_MAX_MISFIT_ERRORS = 4.0
_MAX_MISFIT_SHARE = 0.03


def timescales(length: int, ratio: float = RATIO) -> Floats:
    """Return the mesh 1, ratio, ratio², … for chains of `length` samples."""
    count = math.floor(math.log(max(length, 1)) / math.log(ratio) + 1e-9) + 1
    return np.asarray(float(ratio) ** np.arange(count))


def fit(curve: Curve, timescales: Floats, min_bins: int | None = MIN_BINS) -> Fit:
    """Fit the levels that have at least `min_bins` bins."""
    size = np.exp2(np.arange(curve.n_bins.shape[1]))
    has_bins = curve.n_bins >= 2
    naive = np.where(has_bins, curve.bin_variance, 0) * size
    theta, basis = np.diff(naive), mode_curves.theta(size[:-1], timescales[:, None])
    with np.errstate(all="ignore"):  # Levels without bins get NaN.
        theta_error = estimators.estimators(curve)["theta_error"][:, :-1]
    if min_bins is None:
        last_rising_size = np.max(
            size[:-1] * (theta > _MIN_THETA_ERRORS * theta_error), 1, initial=1
        )
        tau_scale = np.maximum(
            np.maximum.accumulate(naive, axis=1), last_rising_size[:, None] / 2
        )
        is_fitted = has_bins & ~np.logical_or.accumulate(
            size > _MAX_SIZE_OVER_TAU * tau_scale, axis=1
        )
    else:
        is_fitted = has_bins & (curve.n_bins >= min_bins)
    top_size = np.max(is_fitted * size, axis=1, initial=1)

    level_weights = is_fitted[:, 1:] / np.sqrt(size[:-1])
    design = (
        basis
        * level_weights[:, None]
        * (timescales <= top_size[:, None] / 2)[..., None]
    )
    weight = nnls(design.transpose(0, 2, 1), theta * level_weights)
    tau_int = 1 + weight @ (mode_curves.tau_int(timescales) - 1)
    relative_error = np.sqrt(_TAU_VARIANCE_FACTOR * top_size / curve.n_samples)

    excess_misfit = np.abs(weight @ basis - theta) - _MAX_MISFIT_ERRORS * theta_error
    poor_fit = (
        is_fitted[:, 1:] & (excess_misfit > _MAX_MISFIT_SHARE * tau_int[:, None])
    ).any(axis=1)
    n_required = np.maximum(MIN_ESS * tau_int, curve.n_samples * 2 * tau_int / top_size)

    weight /= np.maximum(weight.sum(axis=1, keepdims=True), 1)
    white, alternating = np.maximum(1 - weight.sum(axis=1), 0), np.zeros_like(weight)
    dominant, slowest = peaks.locate(
        timescales, weight, alternating, white, relative_error
    )
    return Fit(
        tau_int=tau_int,
        tau_int_error=tau_int * relative_error,
        tau_int_lower=tau_int * np.exp(-2 * relative_error),
        tau_int_upper=tau_int * np.exp(2 * relative_error),
        weight=weight,
        weight_alternating=alternating,
        weight_white=white,
        weight_oscillating=np.zeros_like(white),
        oscillation_frequency=np.full_like(white, np.nan),
        oscillation_quality=np.full_like(white, np.nan),
        oscillation_inertia=np.full_like(white, np.nan),
        averaged=np.zeros(len(white), bool),
        tau_dominant=dominant,
        tau_slowest=slowest,
        tau_fit=white[:, None] + weight @ mode_curves.naive(size, timescales[:, None]),
        n_required=np.ceil(n_required),
        too_short=curve.n_samples < n_required,
        poor_fit=np.asarray(poor_fit),
    )
