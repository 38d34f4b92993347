"""The weights of a fit, and the chance of its χ² under them."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from xautocorr.compiling.compiled import Booleans, Floats
from xautocorr.estimates.algebra.expansion import Expansion
from xautocorr.estimates.errors.error_bars import table_of
from xautocorr.estimates.errors.factors import factors

# Weights that are tuned to the noise of their own samples make the errors too small, by
# the directions that they resolve over the independent samples. This is the most.
_TUNING = 0.05
# The least variance of a combination of the points, as a share of the largest. It keeps
# an exact relation between them from getting infinite weight, or that of its rounding.
_RELATION = 1e-12
# The share of a common factor's variance that counts, for points that have no other.
_FACTOR_WEIGHT = 1e-8


class Weights(NamedTuple):
    """Those of one fit."""

    covariance: Floats
    assumed: Floats
    """The covariance whose inverse is the weight."""
    shrinkage: float
    """The share by which that has lost its correlations, in the worst ensemble."""
    tuning: float
    """See `_TUNING`."""

    def of(self, points: Booleans) -> "Weights":
        both = np.ix_(points, points)
        return self._replace(
            covariance=self.covariance[both], assumed=self.assumed[both]
        )


def weights_of(observed: Expansion, correlated: bool) -> list[Weights]:
    """For each row of (fit, point). A point that has no error has no variance."""
    n_fits, n = observed.shape
    covariance, assumed = np.zeros((2, n_fits, n, n))
    shrinkage, tuning = np.zeros((2, n_fits))
    # A bias that is merely possible would make every χ² look too small.
    for fit, points, factor, dof in factors(observed, with_bias=False):
        own, where = factor @ factor.T, np.ix_(points, points)
        covariance[fit][where] += own
        if correlated and _only_scales(own, observed.value[fit, points]):
            assumed[fit][where] += _FACTOR_WEIGHT * np.diag(np.diag(own))
        elif correlated:
            share, resolved = _shrinkage(own, max(_TUNING * dof, 1.0))
            assumed[fit][where] += (1 - share) * own + share * np.diag(np.diag(own))
            shrinkage[fit] = max(shrinkage[fit], share)
            tuning[fit] = max(tuning[fit], min(resolved / dof, _TUNING))
    if not correlated:
        errors = table_of(observed.reshape(-1))["std_error"].reshape(n_fits, n)
        assumed[:, range(n), range(n)] = np.nan_to_num(errors) ** 2
    return list(map(Weights, covariance, assumed, shrinkage, tuning))


def whitening(covariance: Floats) -> Floats:
    """A matrix that makes noise of this covariance independent, with variance 1."""
    errors = np.sqrt(np.diag(covariance))
    variances, axes = np.linalg.eigh(covariance / np.outer(errors, errors))
    variances = np.maximum(variances, _RELATION * variances[-1])
    return np.asarray((axes / np.sqrt(variances)).T / errors)


def p_value(chi2: float, covariance: Floats) -> float:
    """The chance of a larger sum of squares of residuals that have this covariance.

    That sum is Σ λ z² over the eigenvalues λ (Bruno and Sommer, arXiv:2209.14188), and
    its tail is taken in Barndorff-Nielsen's saddle-point approximation.
    """
    weights = np.maximum(np.linalg.eigvalsh(covariance), 0.0)
    if not (weights[-1] > 0 and np.isfinite(chi2)):
        return np.nan
    x, weights = max(chi2 / weights[-1], 1e-12), weights / weights[-1]
    # At the mean the formula is 0/0.
    x = 1.001 * weights.sum() if abs(x / weights.sum() - 1) < 1e-3 else x

    def tilted(log_gap: float) -> Floats:
        """The weights at the saddle point t, for which 1 − 2t = exp(log_gap)."""
        return np.asarray(weights / (1 - weights + weights * np.exp(log_gap)))

    limits = -np.log(2 * x), np.log(2 + 2 * len(weights) / x)
    log_gap = optimize.brentq(lambda at: tilted(at).sum() - x, *limits)
    t, own = -np.expm1(log_gap) / 2, tilted(log_gap)
    logs = np.log(1 - weights + weights * np.exp(log_gap))
    w = np.sign(t) * np.sqrt(2 * t * x + logs.sum())
    return float(special.ndtr(-w - np.log(t * np.sqrt(2 * (own**2).sum()) / w) / w))


def _only_scales(covariance: Floats, values: Floats) -> bool:
    """Whether an ensemble is a common factor of several points.

    Such an error is in proportion to their noise too. In the weights, it would pull the
    fit below all of them (D'Agostini's bias).
    """
    with np.errstate(all="ignore"):
        relative = covariance / np.outer(values, values)
    return len(values) > 1 and np.allclose(relative, relative[0, 0], atol=0)


def _shrinkage(covariance: Floats, most: float) -> tuple[float, float]:
    """The least that resolves no more than this many directions, and their number."""
    errors = np.sqrt(np.diag(covariance))
    if len(errors) <= most:
        return 0.0, len(errors) - 1
    variances = np.linalg.eigvalsh(covariance / np.outer(errors, errors)).clip(0)

    def resolved(share: float) -> float:
        return float((variances / (variances + share / (1 - share))).sum())

    if resolved(_RELATION) <= most:
        return 0.0, resolved(_RELATION)
    log = optimize.brentq(
        lambda at: resolved(np.exp(at)) - most, np.log(_RELATION), -1e-9
    )
    return float(np.exp(log)), most
