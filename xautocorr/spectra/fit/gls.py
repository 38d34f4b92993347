"""The fit of Wallerberger's paper: non-negative least squares on θ_M.

The variance of θ_M is taken to be proportional to the bin size M.
"""

import math

import numpy as np

from xautocorr.compiling.compiled import Floats
from xautocorr.spectra.curves import estimators, mode_curves
from xautocorr.spectra.curves.curve import MIN_ESS, Curve, Fit
from xautocorr.spectra.fit import peaks
from xautocorr.spectra.traced.nnls import nnls

RATIO = 2.0
# None keeps the levels up to the plateau, however many bins they have. Those are the
# bin sizes up to `_PLATEAU` times tau_int, or up to twice the last size at which θ_M is
# `_SIGNIFICANT` errors above zero.
MIN_BINS: int | None = None
_PLATEAU, _SIGNIFICANT = 4.0, 3.5
# The squared relative error of tau_int is this number over the bins of the top level.
_VARIANCE = 4.0
# A fit is poor if it misses a level by this many errors plus this share of tau_int.
_MISSED_ERRORS, _MISSED_SHARE = 4.0, 0.03


def timescales(length: int, ratio: float = RATIO) -> Floats:
    """Return the mesh 1, ratio, ratio², … for chains of `length` samples."""
    count = math.floor(math.log(max(length, 1)) / math.log(ratio) + 1e-9) + 1
    return np.asarray(float(ratio) ** np.arange(count))


def fit(curve: Curve, timescales: Floats, min_bins: int | None = MIN_BINS) -> Fit:
    """Fit the levels that have at least `min_bins` bins."""
    size = np.exp2(np.arange(curve.n_bins.shape[1]))
    present = curve.n_bins >= 2
    naive = np.where(present, curve.bin_variance, 0) * size
    theta, basis = np.diff(naive), mode_curves.theta(size[:-1], timescales[:, None])
    with np.errstate(all="ignore"):  # Levels without bins get NaN.
        theta_error = estimators.estimators(curve)["theta_error"][:, :-1]
    if min_bins is None:
        rising = np.max(size[:-1] * (theta > _SIGNIFICANT * theta_error), 1, initial=1)
        scale = np.maximum(np.maximum.accumulate(naive, axis=1), rising[:, None] / 2)
        is_fitted = present & ~np.logical_or.accumulate(size > _PLATEAU * scale, axis=1)
    else:
        is_fitted = present & (curve.n_bins >= min_bins)
    top_size = np.max(is_fitted * size, axis=1, initial=1)

    rows = is_fitted[:, 1:] / np.sqrt(size[:-1])
    columns = basis * rows[:, None] * (timescales <= top_size[:, None] / 2)[..., None]
    weight = nnls(columns.transpose(0, 2, 1), theta * rows)
    tau_int = 1 + weight @ (mode_curves.tau_int(timescales) - 1)
    error = np.sqrt(_VARIANCE * top_size / curve.n_samples)

    missed = np.abs(weight @ basis - theta) - _MISSED_ERRORS * theta_error
    poor_fit = (is_fitted[:, 1:] & (missed > _MISSED_SHARE * tau_int[:, None])).any(
        axis=1
    )
    n_required = np.maximum(MIN_ESS * tau_int, curve.n_samples * 2 * tau_int / top_size)

    weight /= np.maximum(weight.sum(axis=1, keepdims=True), 1)
    white, alternating = np.maximum(1 - weight.sum(axis=1), 0), np.zeros_like(weight)
    dominant, slowest = peaks.locate(timescales, weight, alternating, white, error)
    return Fit(
        tau_int=tau_int,
        tau_int_error=tau_int * error,
        tau_int_lower=tau_int * np.exp(-2 * error),
        tau_int_upper=tau_int * np.exp(2 * error),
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
