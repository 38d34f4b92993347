"""The binning estimators of Wallerberger's paper, and their errors."""

import numpy as np

from xautocorr.compiling.compiled import Floats
from xautocorr.spectra.curves.curve import Curve


def estimators(curve: Curve) -> dict[str, Floats]:
    """Return each binning estimator and its error, as (series, level).

    The errors take bin averages as independent and Gaussian, which they become once
    bins are longer than the slowest mode. With W_M = M Var(A^(M)), the identity
    W_M = (W_2M + g_M)/2 splits each combination into two independent terms.
    """
    sizes = 2.0 ** np.arange(curve.n_bins.shape[1])
    variance = curve.bin_variance[:, :1]
    relative = np.sqrt(2 / (curve.n_bins - 1))
    w = sizes * curve.bin_variance
    w_error = w * relative
    g_error = curve.power * np.sqrt(2 / curve.pairs)

    def above(values: Floats) -> Floats:
        return np.concatenate([values[:, 1:], np.nan * variance], axis=1)

    def below(values: Floats) -> Floats:
        return np.concatenate([np.nan * variance, values[:, :-1]], axis=1)

    return {
        "bin_variance": curve.bin_variance,
        "bin_variance_error": curve.bin_variance * relative,
        "theta": above(w) - w,
        "theta_error": np.hypot(above(w_error), g_error) / 2,
        "tau_naive": w / variance,
        "tau_naive_error": w_error / variance,
        "tau_corrected": (2 * w - below(w)) / variance,
        "tau_corrected_error": np.hypot(3 * w_error, below(g_error)) / (2 * variance),
    }


def errors_of_variances(curve: Curve) -> tuple[Floats, Floats]:
    """Return the error of W_M in a Gaussian series, and its error from heavy tails.

    W_M is M times the variance of bins of size M, and both errors have the shape
    (series, level). They also hold for bins that are shorter than the correlations,
    because W_M = g_M/2 + g_2M/4 + …, and the differences in the powers g are nearly
    independent. A large jump shows at all levels, so the errors from tails add in full.
    """
    level = np.arange(curve.pairs.shape[1])
    # That expansion ends with W itself, at the level where each replica has one bin
    # left.
    final_term = 2 * 2.0**level * curve.bin_variance / np.sqrt(curve.n_bins)
    unit = np.where(curve.pairs > 0, curve.power / np.sqrt(curve.pairs), final_term)
    unit = np.nan_to_num(unit)
    weight = np.tril(0.5 ** (level[:, None] - level + 1.0))
    tails = unit * np.sqrt(np.maximum(curve.kurtosis - 3, 0))
    return np.sqrt(2 * unit**2 @ weight**2), tails @ weight


def running_sum(curve: Curve) -> tuple[Floats, Floats]:
    """Return the sum of the autocovariance between ∓`running_lags`, and its error.

    It is 2 W_M − W_M/2, which counts lags up to M/2 in full and fades out up to M.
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

    For bins of one sample, lag 0 alone stands for half a step.
    """
    return np.where(bin_size > 1, 0.75 * bin_size, 0.5)
