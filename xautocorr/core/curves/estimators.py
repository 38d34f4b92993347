"""The paper's binning estimators."""

import numpy as np

from xautocorr.core.compiled import Floats
from xautocorr.core.curves.curve import Curve


def estimators(curve: Curve) -> dict[str, Floats]:
    """Each estimator of the binning analysis and its error, as (series, level).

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
