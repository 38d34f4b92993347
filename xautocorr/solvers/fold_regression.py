"""Subtract from some series the part that control series explain.

A run is split into consecutive *folds*, and the coefficients for each fold are fitted
to the other folds. So they cause no bias, and their noise shows in the residual series.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xautocorr.compiling.compiled import Booleans, Floats
from xautocorr.estimates.algebra.primaries import Bins
from xautocorr.estimates.errors.projections import Projection

# Each fold is long enough to be independent of the others, which have 94% of the run.
_N_FOLDS = 16
# The bins are smoothed until `_VALUES_PER_CONTROL` independent values are left for each
# control, so that the noise of the coefficients adds 4% to the variance. Less smoothing
# would bias the coefficient of a pressure, which is nearly a time derivative. Even
# there, nothing is gained by leaving fewer than `_FEWEST_VALUES` values in all.
_VALUES_PER_CONTROL, _FEWEST_VALUES = 25, 50
# With fewer bins for each control, that noise would add over a third to the variance.
_FEWEST_BINS_PER_CONTROL = 4
# A combination with less than this share of the amplitude of its terms is an exact
# relation. Rounding to single precision leaves less than this of an exact relation.
RELATION = 1e-6
# A residual with less than this share of the estimate's noise is only rounding.
CANCELLED = 1e-9


class Regression(NamedTuple):
    """The bins of some estimates, less what the controls explain."""

    bins: Bins
    correction: Floats
    """The amount to subtract from each estimate's value."""
    coefficients: Floats
    """The coefficients (estimate, control), averaged over the folds."""


def regress(part: Projection, zeros: Floats) -> Regression:
    """Regress the estimates in `part` on the controls, which are its last rows.

    `zeros` holds the measured averages of the controls.
    """
    excess, controls = np.split(part.series(), [-len(zeros)])
    scrambled, scrambled_controls = np.split(part.series("scrambled"), [-len(zeros)])
    scale = np.sqrt((controls**2).sum((1, 2)))
    filled, noise = controls.any(0), abs(excess).max((1, 2))
    n_bins = np.count_nonzero(filled)
    unit_controls = controls / scale[:, None, None]
    correlations = np.inner(*[unit_controls[:, filled]] * 2)
    n_controls = np.linalg.matrix_rank(correlations, RELATION**2, hermitian=True)
    if n_bins < _FEWEST_BINS_PER_CONTROL * n_controls:
        raise ValueError(
            f"{n_controls} controls need {_FEWEST_BINS_PER_CONTROL} bins each, but the "
            f"run has {n_bins} in all; use fewer, or estimate with a larger n_bins"
        )
    # Smoothing with a Gaussian of this width leaves that many independent values.
    n_values = max(_VALUES_PER_CONTROL * n_controls, _FEWEST_VALUES)
    width = n_bins / (n_values * math.sqrt(2 * math.pi))
    folds = (np.cumsum(filled).reshape(filled.shape) - 1) * _N_FOLDS // n_bins

    explained, average = np.zeros(excess.shape), np.zeros((len(excess), len(zeros)))
    for fold in np.unique(folds[filled]):
        inside = filled & (folds == fold)
        weights = _regression_weights(unit_controls, filled & ~inside, width)
        coefficients = np.tensordot(excess, weights, ((1, 2), (1, 2))) / scale
        uncentred = controls[:, inside] + zeros[:, None] / n_bins
        explained[:, inside] = coefficients @ uncentred
        scrambled[:, inside] -= coefficients @ scrambled_controls[:, inside]
        average += coefficients * inside.sum() / n_bins
    correction = explained.sum((1, 2))
    residual = excess - explained + filled * (correction / n_bins)[:, None, None]
    is_exact = abs(residual).max((1, 2)) <= CANCELLED * noise
    residual[is_exact] = scrambled[is_exact] = 0.0
    return Regression(Bins(*part.grid()[:2], residual, scrambled), correction, average)


def _regression_weights(controls: Floats, used: Booleans, width: float) -> Floats:
    """Return the weight of each bin of a series in each regression coefficient.

    This is least squares on the smoothed bins, whose covariance is the long-run one.
    The shape is (control, replica, bin).
    """

    def centred(series: Floats) -> Floats:
        return np.asarray(used * (series - series[:, used].mean(1)[:, None, None]))

    def smoothed(series: Floats) -> Floats:
        return np.asarray(ndimage.gaussian_filter1d(series, width, mode="constant"))

    smooth = smoothed(centred(controls)).reshape(len(controls), -1)
    inverse = np.linalg.pinv(smooth @ smooth.T, RELATION**2, hermitian=True) @ smooth
    return centred(smoothed(inverse.reshape(controls.shape)))
