"""The binning estimators of Wallerberger's paper, and their errors.

W_M is M times the variance of the averages of bins of M samples. g_M is `Curve.power`,
which is M/2 times the mean squared difference of neighbouring bins. They are related by
W_M = (W_2M + g_M)/2. The code calls them `w` and `g`.
"""

import numpy as np

from xautocorr.compiling.compiled import Floats
from xautocorr.spectra.curves.curve import Curve


def estimators(curve: Curve) -> dict[str, Floats]:
    """Return each binning estimator and its error, as (series, level).

    The errors take bin averages as independent and Gaussian, which they become once
    bins are longer than the slowest mode. W_2M and g_M are then independent, so each
    estimator is written in terms of such a pair, and their errors add in quadrature.
    """
    sizes = 2.0 ** np.arange(curve.n_bins.shape[1])
    variance = curve.bin_variance[:, :1]
    relative_error = np.sqrt(2 / (curve.n_bins - 1))
    w = sizes * curve.bin_variance
    w_error = w * relative_error
    g_error = curve.power * np.sqrt(2 / curve.pairs)

    def at_next_level(values: Floats) -> Floats:
        return np.concatenate([values[:, 1:], np.nan * variance], axis=1)

    def at_previous_level(values: Floats) -> Floats:
        return np.concatenate([np.nan * variance, values[:, :-1]], axis=1)

    return {
        "bin_variance": curve.bin_variance,
        "bin_variance_error": curve.bin_variance * relative_error,
        "theta": at_next_level(w) - w,
        "theta_error": np.hypot(at_next_level(w_error), g_error) / 2,
        "tau_naive": w / variance,
        "tau_naive_error": w_error / variance,
        "tau_corrected": (2 * w - at_previous_level(w)) / variance,
        "tau_corrected_error": np.hypot(3 * w_error, at_previous_level(g_error))
        / (2 * variance),
    }


def errors_of_variances(curve: Curve) -> tuple[Floats, Floats]:
    """Return the error of W_M in a Gaussian series, and its error from heavy tails.

    Both errors have the shape (series, level). They follow from the expansion W_M =
    g_M/2 + g_2M/4 + …, whose terms are nearly independent even for bins that are
    shorter than the correlations. The Gaussian errors of the terms add in quadrature.
    The errors from tails add linearly, because a large jump shows at all levels.
    """
    level = np.arange(curve.pairs.shape[1])
    # At the level where each replica has only one bin, there is no g. The last term of
    # the expansion is then W itself.
    final_term = 2 * 2.0**level * curve.bin_variance / np.sqrt(curve.n_bins)
    term_noise = np.where(
        curve.pairs > 0, curve.power / np.sqrt(curve.pairs), final_term
    )
    term_noise = np.nan_to_num(term_noise)
    coefficients = np.tril(0.5 ** (level[:, None] - level + 1.0))
    tail_noise = term_noise * np.sqrt(np.maximum(curve.kurtosis - 3, 0))
    return np.sqrt(2 * term_noise**2 @ coefficients**2), tail_noise @ coefficients


def running_sum(curve: Curve) -> tuple[Floats, Floats]:
    """Return a windowed sum of the autocovariance for each bin size M, and its error.

    The sum is 2 W_M − W_(M/2). Its window counts lags of either sign in full up to M/2,
    and falls linearly to zero at M.
    """
    w = 2.0 ** np.arange(curve.n_bins.shape[1]) * curve.bin_variance
    w_error = np.where(np.isnan(w), np.nan, np.hypot(*errors_of_variances(curve)))
    g_error = curve.power * np.sqrt(2 / curve.pairs)
    total, error = w.copy(), w_error.copy()
    total[:, 1:] = 2 * w[:, 1:] - w[:, :-1]
    error[:, 1:] = np.hypot(3 * w_error[:, 1:], g_error[:, :-1]) / 2
    return total, error


def running_lags(bin_size: Floats) -> Floats:
    """Return the lag at which the window of `running_sum` has faded to a half.

    For bins of one sample the sum holds only lag 0, which covers half a step to either
    side.
    """
    return np.where(bin_size > 1, 0.75 * bin_size, 0.5)
