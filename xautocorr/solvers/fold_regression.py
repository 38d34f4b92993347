"""Subtract from some series of bins the part that control series explain.

A *control* is a quantity whose exact mean is zero. A run is split into consecutive
*folds*, and the coefficients for each fold are fitted to the other folds. The
coefficients are thus independent of the bins that they correct, so they cause no bias,
and their noise shows in the residual series.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xautocorr.compiling.compiled import Booleans, Floats
from xautocorr.estimates.algebra.primaries import Bins
from xautocorr.estimates.errors.projections import Projection

# With this many folds, each is long enough to be nearly independent of the others, and
# its coefficients still come from 94% of the run.
_N_FOLDS = 16
# Before the regression, the bins are smoothed until this many independent values are
# left for each control. The noise of the coefficients then adds 1/25 = 4% to the
# variance. Less smoothing would fit the fast fluctuations, and not the slow ones that
# decide the error. That biases the coefficient of a control that is nearly a time
# derivative, as a pressure is.
_VALUES_PER_CONTROL = 25
# The smoothing leaves at least this many independent values in all. More smoothing
# gains nothing, even for a pressure.
_MIN_SMOOTHED_VALUES = 50
# A run with fewer bins for each control is refused, as the noise of the coefficients
# would add over a third to the variance.
_MIN_BINS_PER_CONTROL = 4
# A combination of controls that cancels to below this fraction of the amplitude of its
# terms is taken for an exact linear relation, and is left out. Rounding the samples to
# single precision leaves a smaller remainder than this.
EXACT_RELATION_RATIO = 1e-6
# A residual below this fraction of the estimate's noise is only rounding, and is set to
# zero.
EXACT_RESIDUAL_RATIO = 1e-9


class Regression(NamedTuple):
    """The bins of some estimates, less what the controls explain."""

    bins: Bins
    correction: Floats
    """The amount to subtract from each estimate's value."""
    coefficients: Floats
    """The coefficients (estimate, control), averaged over the folds."""


def regress(part: Projection, control_values: Floats) -> Regression:
    """Regress the estimates in `part` on the controls, which are its last entries.

    `control_values` holds the measured averages of the controls.
    """
    excess, controls = np.split(part.series(), [-len(control_values)])
    scrambled, scrambled_controls = np.split(
        part.series("scrambled"), [-len(control_values)]
    )
    scale = np.sqrt((controls**2).sum((1, 2)))
    is_filled, noise = controls.any(0), abs(excess).max((1, 2))
    n_bins = np.count_nonzero(is_filled)
    unit_controls = controls / scale[:, None, None]
    correlations = np.inner(*[unit_controls[:, is_filled]] * 2)
    n_controls = np.linalg.matrix_rank(
        correlations, EXACT_RELATION_RATIO**2, hermitian=True
    )
    if n_bins < _MIN_BINS_PER_CONTROL * n_controls:
        raise ValueError(
            f"{n_controls} controls need {_MIN_BINS_PER_CONTROL} bins each, but the "
            f"run has {n_bins} in all; use fewer, or estimate with a larger n_bins"
        )
    # A Gaussian filter with the standard deviation `width`, in bins, leaves about
    # `n_values` independent values.
    n_values = max(_VALUES_PER_CONTROL * n_controls, _MIN_SMOOTHED_VALUES)
    width = n_bins / (n_values * math.sqrt(2 * math.pi))
    folds = (np.cumsum(is_filled).reshape(is_filled.shape) - 1) * _N_FOLDS // n_bins

    explained_bins, mean_coefficients = (
        np.zeros(excess.shape),
        np.zeros((len(excess), len(control_values))),
    )
    for fold in np.unique(folds[is_filled]):
        is_in_fold = is_filled & (folds == fold)
        weights = _regression_weights(unit_controls, is_filled & ~is_in_fold, width)
        coefficients = np.tensordot(excess, weights, ((1, 2), (1, 2))) / scale
        uncentred_controls = controls[:, is_in_fold] + control_values[:, None] / n_bins
        explained_bins[:, is_in_fold] = coefficients @ uncentred_controls
        scrambled[:, is_in_fold] -= coefficients @ scrambled_controls[:, is_in_fold]
        mean_coefficients += coefficients * is_in_fold.sum() / n_bins
    correction = explained_bins.sum((1, 2))
    residual = (
        excess - explained_bins + is_filled * (correction / n_bins)[:, None, None]
    )
    is_exact = abs(residual).max((1, 2)) <= EXACT_RESIDUAL_RATIO * noise
    residual[is_exact] = scrambled[is_exact] = 0.0
    return Regression(
        Bins(*part.grid()[:2], residual, scrambled), correction, mean_coefficients
    )


def _regression_weights(controls: Floats, is_used: Booleans, width: float) -> Floats:
    """Return W (control, replica, bin) such that Σ W × series gives the coefficients.

    This is least squares on the bins in `is_used`, after smoothing. The covariance of
    smoothed bins includes the autocorrelation, so the coefficients minimise the error
    of the average, and not the scatter of single bins.
    """

    def centred(series: Floats) -> Floats:
        return np.asarray(
            is_used * (series - series[:, is_used].mean(1)[:, None, None])
        )

    def smoothed(series: Floats) -> Floats:
        return np.asarray(ndimage.gaussian_filter1d(series, width, mode="constant"))

    smoothed_controls = smoothed(centred(controls)).reshape(len(controls), -1)
    pseudoinverse = (
        np.linalg.pinv(
            smoothed_controls @ smoothed_controls.T,
            EXACT_RELATION_RATIO**2,
            hermitian=True,
        )
        @ smoothed_controls
    )
    return centred(smoothed(pseudoinverse.reshape(controls.shape)))
