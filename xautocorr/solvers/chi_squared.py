"""Find the distribution of a fit's χ², whatever its weights.

χ² is distributed as Σ λ z², where the z are standard normal and the λ are the
eigenvalues of the covariance of the whitened residuals (Bruno and Sommer,
arXiv:2209.14188).
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from xautocorr.compiling.compiled import Floats

# Finding all eigenvalues takes the cube of their number. So beyond `MOST_POINTS` points
# only the `_LARGEST` largest are found, which decide the tail of χ².
MOST_POINTS, _LARGEST = 200, 40


def approximate_eigenvalues(
    times: Callable[[Floats], Floats], size: int, trace: float
) -> Floats:
    """Approximate the eigenvalues of a covariance C, given `times(x) = C @ x`.

    The smaller ones are replaced by equal ones that have the same sum, and nearly the
    same sum of squares.
    """
    draws = np.random.default_rng(0).choice([-1.0, 1.0], (2, size, _LARGEST))
    axes = draws[0]
    for _ in range(3):
        axes = np.linalg.qr(times(axes))[0]
    largest = np.linalg.eigvalsh(axes.T @ times(axes)).clip(0)
    rest = times(draws[1] - axes @ (axes.T @ draws[1]))
    total, squares = trace - largest.sum(), (rest**2).sum() / _LARGEST
    count = int(np.clip(total**2 / squares, 1, size)) if total > 0 and squares else 0
    return np.append(largest, np.full(count, total / max(count, 1)))


def p_value(chi2: float, eigenvalues: Floats) -> float:
    """Return the chance of a larger χ², by Barndorff-Nielsen's saddle-point formula."""
    weights = np.sort(eigenvalues)
    if not (weights[-1] > 0 and np.isfinite(chi2)):
        return np.nan
    x, weights = max(chi2 / weights[-1], 1e-12), weights / weights[-1]
    # At the mean the formula is 0/0.
    x = 1.001 * weights.sum() if abs(x / weights.sum() - 1) < 1e-3 else x

    def tilted(log_gap: float) -> Floats:
        """Return the weights at the saddle point t with 1 − 2t = exp(log_gap)."""
        return np.asarray(weights / (1 - weights + weights * np.exp(log_gap)))

    limits = -np.log(2 * x), np.log(2 + 2 * len(weights) / x)
    log_gap = optimize.brentq(lambda trial: tilted(trial).sum() - x, *limits)
    t, saddle_weights = -np.expm1(log_gap) / 2, tilted(log_gap)
    logs = np.log(1 - weights + weights * np.exp(log_gap))
    w = np.sign(t) * np.sqrt(2 * t * x + logs.sum())
    return float(
        special.ndtr(-w - np.log(t * np.sqrt(2 * (saddle_weights**2).sum()) / w) / w)
    )
