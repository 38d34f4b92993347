"""Compute the covariance of the noise in a binning curve, for weighting its fits.

The observations of a series are called *rows* (see `curves/observations.py`). There is
one for each level, with its *power*: M/2 times the mean squared difference of
neighbouring bins of M samples. Further rows hold the scatter of the replicas' averages.
Neighbouring bins are *siblings* if they form one bin of the next level, and *cousins*
otherwise.

A covariance C of the rows' relative errors is returned as a *whitening*, which is a
matrix W with W C Wᵀ = 1. There are two:

`neighbour_whitening` needs no model, and takes each level to depend only on the level
below. That is accurate enough for decaying modes.

`model_whitening` computes C from a model of the autocorrelation. Smooth series, such as
oscillations, need this. In those, the difference of two short bins is proportional to
the time derivative of the series. So the lowest levels all estimate the same mean
squared derivative, and their errors are almost perfectly correlated.

The `models` are those of `components.py`. Their autocorrelation is a sum of terms
c exp(z × lag), and each pair (c, z) is a *pole*.
"""

from typing import Any

import numpy as np

from xautocorr.compiling.compiled import Floats
from xautocorr.spectra.curves.curve import Curve
from xautocorr.spectra.curves.observations import (
    CONTROL,
    CORRELATION,
    NOISE,
    SIZE,
    VALUE,
    Observations,
)
from xautocorr.spectra.modes import components
from xautocorr.spectra.modes.components import MIN_VALUE, Complexes

# `model_whitening` adds independent noise to each level, with this share of the
# variance that the level's NOISE gives. Without it, some differences of levels would
# count as exact, and the slightest error of the model would dominate the fit.
_INDEPENDENT_SHARE = 0.02
# For white noise, the relative difference between the powers of siblings and of cousins
# has this variance, divided by the number of pairs. `imbalance` assumes at least as
# much for any model.
_MIN_IMBALANCE_VARIANCE = 2.0
# This is the relative rounding error of a sum of products. The variance of a level is a
# small difference of such sums, so it is raised by this share of their size.
_ROUNDING_ERROR = 1e-14


def neighbour_whitening(observed: Observations, model_error: float = 0.0) -> Floats:
    """Return the whitening (series, row, row) for rows that form a Markov chain.

    It uses each row's NOISE, and its CORRELATION with the row before, as the default
    fit does. `model_error` is a relative error that is added to each row as independent
    noise.
    """
    noise = np.hypot(observed.rows[..., NOISE], model_error)
    rho = observed.rows[..., CORRELATION] * np.sqrt(1 - (model_error / noise) ** 2)
    n_rows = noise.shape[1]
    innovations = np.eye(n_rows) - np.eye(n_rows, k=-1) * rho[..., None]
    return np.asarray(innovations / np.sqrt(1 - rho**2)[..., None] / noise[:, None])


def model_whitening(
    observed: Observations, models: Floats, model_error: float = 0.0
) -> Floats:
    """Return the whitening for a chain that has the autocorrelation of these models.

    The covariance has three terms: the extra noise from heavy tails, the exact noise of
    a Gaussian chain, and independent noise, which includes the relative `model_error`.
    """
    has_data = np.isfinite(observed.rows[..., NOISE])
    noise = np.where(has_data, observed.rows[..., NOISE], 1.0)
    n_levels, n_rows = observed.pairs.shape[1], noise.shape[1]
    curves, poles = components.evaluate(models, observed.rows[..., SIZE], n_levels)
    poles = poles.reshape(len(poles), -1, 2)
    poles = poles[:, (poles[..., 0] != 0).any(axis=0)]

    # The noise from heavy tails is correlated as in `neighbour_whitening`.
    tail_noise = np.zeros_like(noise)
    tail_noise[:, :n_levels] = noise[:, :n_levels] * np.sqrt(1 - 1 / observed.tails)
    covariance = _markov_correlation(observed.rows[..., CORRELATION]) * _outer(
        tail_noise
    )
    power = np.maximum(curves.sum(axis=1)[:, :n_levels], MIN_VALUE)
    # The Gaussian covariance is divided by the powers, to make it relative, and by the
    # length of the chain, which is 2 × pairs × bin size.
    scale = 1 / (power * np.sqrt(2 * observed.pairs * np.exp2(np.arange(n_levels))))
    covariance[:, :n_levels, :n_levels] += _gaussian_covariance(
        poles, observed.paired
    ) * _outer(scale)
    independent_variance = (
        np.where(np.arange(n_rows) < n_levels, _INDEPENDENT_SHARE, 1.0) * noise**2
        + model_error**2
    )
    # A row whose value is close to rounding noise gets little weight.
    independent_variance += (100 * MIN_VALUE / observed.rows[..., VALUE]) ** 2
    covariance = (
        covariance * _outer(has_data * 1.0)
        + np.eye(n_rows) * independent_variance[:, None]
    )

    # Whiten by the eigenvectors of the correlation matrix. The independent noise gives
    # a lower bound on its eigenvalues, which is enforced against rounding errors.
    std = np.sqrt(np.maximum(np.diagonal(covariance, 0, 1, 2), independent_variance))
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / _outer(std))
    min_eigenvalue = np.min(independent_variance / std**2, axis=1, keepdims=True)
    whitening = (
        eigenvectors.mT / np.sqrt(np.maximum(eigenvalues, min_eigenvalue))[..., None]
    )
    return np.asarray(whitening * (has_data / std)[:, None])


def imbalance(curve: Curve, observed: Observations, models: Floats) -> Floats:
    """Return the power of siblings minus that of cousins, in standard deviations.

    The shape is (series, level). For any sum of modes the expectation is zero, because
    no mode keeps a fixed phase relative to the bin edges. A large value reveals a
    periodic signal that does, such as a sine with a period of 4, 8 or 16 samples.
    """
    n_levels, has_both = (
        observed.pairs.shape[1],
        (curve.pairs > 0) & (curve.cousins > 0),
    )
    siblings, cousins = (
        np.where(has_both, x, 1.0) + MIN_VALUE
        for x in (curve.power, curve.cousin_power)
    )
    curves, poles = components.evaluate(models, observed.rows[..., SIZE], n_levels)
    power = np.maximum(curves.sum(axis=1)[:, :n_levels], MIN_VALUE)
    alternating_sums = _squared_covariances(
        poles.reshape(len(poles), -1, 2), n_levels, -1
    )
    variance = 4 * abs(np.diagonal(alternating_sums, 0, 1, 2)) / power**2
    variance = np.maximum(variance, _MIN_IMBALANCE_VARIANCE) * observed.tails
    relative_difference = 2 * (siblings - cousins) / (siblings + cousins)
    return np.asarray(
        relative_difference * np.sqrt(np.where(has_both, curve.cousins, 0) / variance)
    )


def _gaussian_covariance(poles: Complexes, paired: Floats) -> Floats:
    """Return the covariance of a Gaussian chain's powers, times the chain's length.

    The shape is (series, level, level). Let m_j be the mean of the powers of siblings
    and of cousins at level j, and e_j their difference. `observations.py` uses the e_k
    as control variates, so the power that it reports is

        m_j + Σ coefficients[j, k] e_k,   over the levels k ≤ j.

    The coefficients depend on `paired`, which is the field of `Observations`.
    """
    n_levels = paired.shape[1]
    size = np.exp2(np.arange(n_levels))[:, None]
    # For Gaussian x and y, Cov(x², y²) = 2 Cov(x, y)². Above their diagonals, these two
    # matrices hold Cov(m_j, m_k) and Cov(e_j, m_k). On the diagonals they hold Var m_j
    # and half of Var e_j.
    mean_cov = 2 * size * _squared_covariances(poles, n_levels, 1)
    difference_cov = -4 * size * _squared_covariances(poles, n_levels, -1)
    level_distance = np.subtract.outer(np.arange(n_levels), np.arange(n_levels))
    coefficients = (
        np.tril(CONTROL * np.exp2(1.0 - level_distance), -1) * paired[:, None]
    )
    coefficients += np.eye(n_levels) * (1 - paired[:, None]) / 2
    cross_terms = coefficients @ np.triu(difference_cov, 1) + np.triu(mean_cov, 1)
    control_terms = (
        coefficients @ (2 * difference_cov * np.eye(n_levels)) @ coefficients.mT
    )
    return np.asarray(
        mean_cov * np.eye(n_levels) + cross_terms + cross_terms.mT + control_terms
    )


def _squared_covariances(poles: Complexes, n_levels: int, sign: int) -> Floats:
    """Sum the squared covariances between the bin differences of two levels j ≤ k.

    A *difference* is √(M/2) (a − b) for neighbouring bin averages a and b, so its mean
    square is the power. Fix one difference at level k, whose bins are K = 2^(k − j)
    times as long as those of level j. Its covariance with the difference at the
    position u of level j is

        c(u) = ±(γ(u) − 2γ(u − K) + γ(u − 2K)) / (2√K),

    where γ is M times the autocovariance of the bin averages of level j. Return
    Σ signᵘ c(u)² over all integers u, as (series, j, k), with zeros for k < j. A `sign`
    of −1 gives siblings and cousins opposite signs.

    Expanding the square leaves only the sums R(l) = Σ signᵘ γ(u) γ(u − l), at the lags
    l = 0, K and 2K. They are geometric series, and are summed in closed form.
    """
    size = np.exp2(np.arange(n_levels))[:, None]
    weight, exponent = poles[:, None, :, 0], poles[:, None, :, 1]
    # γ(0) is `naive`. For u ≠ 0, γ(u) is the sum over the poles of theta × p^(|u| − 1),
    # where p is the factor by which a pole decays over one bin. `mode_curves.py` has
    # `naive` and `theta` for real poles.
    p = np.exp(exponent * size)
    theta = (
        weight
        * np.exp(exponent)
        * (np.expm1(exponent * size) / np.expm1(exponent)) ** 2
        / size
    )
    naive = (weight.sum(-1) + np.cumsum(theta.sum(-1), axis=1) - theta.sum(-1)).real
    theta_products = sign * _outer(theta)
    # For each pole, this is its part of Σ signᵘ γ(u)² over u ≥ 1.
    tail_sums = (theta_products / (1 - sign * _outer(p))).sum(-1)
    r_at_zero = naive**2 + 2 * tail_sums.sum(-1).real

    # Compute R(l) for l = 2**step. The terms with u ≥ l are `outer_terms`, and those
    # with u ≤ 0 mirror them, up to the `parity` sign^l. The terms with 0 < u < l come
    # from `inner_sum`, which has an entry for each pair of poles and is updated as l
    # doubles. `p_prev` is p^(l − 1), and `p_lag` is p^l.
    r_by_step, inner_sum, p_prev = [], np.zeros_like(theta_products), np.ones_like(p)
    for step in range(n_levels + 1):
        parity = sign if step == 0 else 1
        outer_terms = (p_prev * (tail_sums * p + theta * naive[..., None])).sum(-1)
        r_by_step.append(
            (
                (1 + parity) * outer_terms + (theta_products * inner_sum).sum((-2, -1))
            ).real
        )
        p_lag = p_prev * p
        inner_sum *= parity * p_lag[..., :, None] + p_lag[..., None, :]
        inner_sum += parity * sign * _outer(p_prev)
        p_prev = np.where(abs(p_lag) > 1e-30, p_prev * p_lag, 0)

    # Combine R(0), R(K) and R(2K), for K = 2**step.
    result = np.zeros((len(poles), n_levels, n_levels))
    for step in range(n_levels):
        j = np.arange(n_levels - step)
        total = (2 + 4 * (sign if step == 0 else 1)) * r_at_zero
        total += 2 * r_by_step[step + 1] - 8 * r_by_step[step]
        if step == 0 and sign == 1:
            total += _ROUNDING_ERROR * abs(tail_sums).sum(-1) * abs(weight).sum(-1) ** 2
        result[:, j, j + step] = total[:, j] / 2 ** (step + 2)
    return result


def _markov_correlation(rho: Floats) -> Floats:
    """Return the correlation matrix of rows that form a Markov chain.

    `rho` is the correlation of each row with the row before.
    """
    matrix = np.tile(np.eye(rho.shape[1]), (len(rho), 1, 1))
    for j in range(1, rho.shape[1]):
        matrix[:, j, :j] = matrix[:, :j, j] = matrix[:, j - 1, :j] * rho[:, j, None]
    return matrix


def _outer(x: Any) -> Any:
    return x[..., :, None] * x[..., None, :]
