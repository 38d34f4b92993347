"""Find the distribution of a fit's χ², whatever its weights.

χ² is distributed as Σ λ z², where the z are standard normal and the λ are the
eigenvalues of the covariance of the whitened residuals (Bruno and Sommer,
arXiv:2209.14188).
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from xautocorr.compiling.compiled import Floats

# Finding all n eigenvalues takes time in proportion to n³. So an uncorrelated fit of
# more data points than this uses `approximate_eigenvalues`.
MAX_DENSE_POINTS = 200
# The approximation finds this many of the largest eigenvalues, which decide the tail of
# χ².
_N_LEADING_EIGENVALUES = 40


def approximate_eigenvalues(
    multiply: Callable[[Floats], Floats], size: int, trace: float
) -> Floats:
    """Approximate the eigenvalues of a covariance C, given `multiply(x) = C @ x`.

    The largest come from subspace iteration. The others are replaced by equal values
    with the same sum, which `trace` gives, and nearly the same sum of squares, which is
    estimated from random vectors.
    """
    random_signs = np.random.default_rng(0).choice(
        [-1.0, 1.0], (2, size, _N_LEADING_EIGENVALUES)
    )
    subspace = random_signs[0]
    for _ in range(3):
        subspace = np.linalg.qr(multiply(subspace))[0]
    leading_eigenvalues = np.linalg.eigvalsh(subspace.T @ multiply(subspace)).clip(0)
    rest_products = multiply(
        random_signs[1] - subspace @ (subspace.T @ random_signs[1])
    )
    rest_sum, rest_squares = (
        trace - leading_eigenvalues.sum(),
        (rest_products**2).sum() / _N_LEADING_EIGENVALUES,
    )
    n_equal = (
        int(np.clip(rest_sum**2 / rest_squares, 1, size))
        if rest_sum > 0 and rest_squares
        else 0
    )
    return np.append(leading_eigenvalues, np.full(n_equal, rest_sum / max(n_equal, 1)))


def p_value(chi2: float, eigenvalues: Floats) -> float:
    """Return the chance of a larger χ², by Barndorff-Nielsen's saddle-point formula."""
    weights = np.sort(eigenvalues)
    if not (weights[-1] > 0 and np.isfinite(chi2)):
        return np.nan
    x, weights = max(chi2 / weights[-1], 1e-12), weights / weights[-1]
    # The formula is 0/0 where χ² equals its mean Σ λ, so step just off that point.
    x = 1.001 * weights.sum() if abs(x / weights.sum() - 1) < 1e-3 else x

    def tilted_weights(log_gap: float) -> Floats:
        """Return λ / (1 − 2tλ) for each scaled eigenvalue λ, at 1 − 2t = exp(log_gap).

        Their sum is the derivative of the cumulant generating function at t. The saddle
        point is the t at which it equals x.
        """
        return np.asarray(weights / (1 - weights + weights * np.exp(log_gap)))

    limits = -np.log(2 * x), np.log(2 + 2 * len(weights) / x)
    log_gap = optimize.brentq(lambda trial: tilted_weights(trial).sum() - x, *limits)
    t, saddle_weights = -np.expm1(log_gap) / 2, tilted_weights(log_gap)
    logs = np.log(1 - weights + weights * np.exp(log_gap))
    w = np.sign(t) * np.sqrt(2 * t * x + logs.sum())
    return float(
        special.ndtr(-w - np.log(t * np.sqrt(2 * (saddle_weights**2).sum()) / w) / w)
    )
