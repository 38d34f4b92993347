"""The covariance of the observed rows: a rough one, and one that a model implies.

Each is returned as a *whitening*, the matrix that makes the rows' deviations
independent and of unit variance. The rough covariance links only neighbouring levels.
That will do for decays, but the lowest levels of a smooth series all measure one
velocity, and share nearly all their noise.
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
from xautocorr.spectra.modes.components import LEAST, Complexes

# This share of a row's rough variance is added as independent noise. A real chain never
# follows a model exactly, so no difference of levels may count as free of noise.
_INDEPENDENT_SHARE = 0.02
# Siblings and cousins are expected to differ at least as in white noise, where this is
# the relative variance of their difference, times the pairs.
_LEAST_IMBALANCE = 2.0
# A sum of products in floating point has this relative error.
_ROUNDING = 1e-14


def rough(observed: Observations, tolerated: float = 0.0) -> Floats:
    """Return the whitening (series, row, row) for the noise of the default fit."""
    noise = np.hypot(observed.rows[..., NOISE], tolerated)
    rho = observed.rows[..., CORRELATION] * np.sqrt(1 - (tolerated / noise) ** 2)
    n_rows = noise.shape[1]
    fresh = np.eye(n_rows) - np.eye(n_rows, k=-1) * rho[..., None]
    return np.asarray(fresh / np.sqrt(1 - rho**2)[..., None] / noise[:, None])


def implied(observed: Observations, models: Floats, tolerated: float = 0.0) -> Floats:
    """Return the whitening for a chain that has the correlation of these models."""
    present = np.isfinite(observed.rows[..., NOISE])
    noise = np.where(present, observed.rows[..., NOISE], 1.0)
    n_levels, n_rows = observed.pairs.shape[1], noise.shape[1]
    curves, poles = components.evaluate(models, observed.rows[..., SIZE], n_levels)
    poles = poles.reshape(len(poles), -1, 2)
    poles = poles[:, (poles[..., 0] != 0).any(axis=0)]

    # Heavy tails add noise, with the rough correlations.
    excess = np.zeros_like(noise)
    excess[:, :n_levels] = noise[:, :n_levels] * np.sqrt(1 - 1 / observed.tails)
    covariance = _chained(observed.rows[..., CORRELATION]) * _outer(excess)
    power = np.maximum(curves.sum(axis=1)[:, :n_levels], LEAST)
    scale = 1 / (power * np.sqrt(2 * observed.pairs * np.exp2(np.arange(n_levels))))
    covariance[:, :n_levels, :n_levels] += _gaussian(poles, observed.paired) * _outer(
        scale
    )
    independent = (
        np.where(np.arange(n_rows) < n_levels, _INDEPENDENT_SHARE, 1.0) * noise**2
        + tolerated**2
    )
    independent += (100 * LEAST / observed.rows[..., VALUE]) ** 2
    covariance = (
        covariance * _outer(present * 1.0) + np.eye(n_rows) * independent[:, None]
    )

    spread = np.sqrt(np.maximum(np.diagonal(covariance, 0, 1, 2), independent))
    values, vectors = np.linalg.eigh(covariance / _outer(spread))
    least = np.min(independent / spread**2, axis=1, keepdims=True)
    whitening = vectors.mT / np.sqrt(np.maximum(values, least))[..., None]
    return np.asarray(whitening * (present / spread)[:, None])


def imbalance(curve: Curve, observed: Observations, models: Floats) -> Floats:
    """Return the excess of siblings' over cousins' power, in standard deviations.

    The shape is (series, level). Modes lose their phase, so they favour neither. A
    pattern that keeps step with the bins does, such as a sine with a period of 4, 8 or
    16.
    """
    n_levels, has_both = (
        observed.pairs.shape[1],
        (curve.pairs > 0) & (curve.cousins > 0),
    )
    siblings, cousins = (
        np.where(has_both, x, 1.0) + LEAST for x in (curve.power, curve.cousin_power)
    )
    curves, poles = components.evaluate(models, observed.rows[..., SIZE], n_levels)
    power = np.maximum(curves.sum(axis=1)[:, :n_levels], LEAST)
    signed = _squared_covariances(poles.reshape(len(poles), -1, 2), n_levels, -1)
    variance = 4 * abs(np.diagonal(signed, 0, 1, 2)) / power**2
    variance = np.maximum(variance, _LEAST_IMBALANCE) * observed.tails
    excess = 2 * (siblings - cousins) / (siblings + cousins)
    return np.asarray(excess * np.sqrt(np.where(has_both, curve.cousins, 0) / variance))


def _gaussian(poles: Complexes, paired: Floats) -> Floats:
    """Return the covariance of a Gaussian chain's powers, times the chain's length.

    A power is made of the mean over all neighbours, and of the excess of siblings over
    cousins at its own level and below; `observations` says in which parts.
    """
    n_levels = paired.shape[1]
    size = np.exp2(np.arange(n_levels))[:, None]
    plain = 2 * size * _squared_covariances(poles, n_levels, 1)
    signed = -4 * size * _squared_covariances(poles, n_levels, -1)
    below = np.subtract.outer(np.arange(n_levels), np.arange(n_levels))
    parts = np.tril(CONTROL * np.exp2(1.0 - below), -1) * paired[:, None]
    parts += np.eye(n_levels) * (1 - paired[:, None]) / 2
    mixed = parts @ np.triu(signed, 1) + np.triu(plain, 1)
    excess = parts @ (2 * signed * np.eye(n_levels)) @ parts.mT
    return np.asarray(plain * np.eye(n_levels) + mixed + mixed.mT + excess)


def _squared_covariances(poles: Complexes, n_levels: int, sign: int) -> Floats:
    """Return Σ signᵘ c(u)² over the differences u of neighbouring bins at level j.

    The shape is (series, j, k), and only k ≥ j is filled. c(u) is the covariance of the
    difference u with one difference at level k, whose bins are K times as long. It is
    (γ(u) − 2γ(u − K) + γ(u − 2K)) / 2√K, where γ is the autocovariance of the bins of
    level j. So all that is needed is R(l) = Σ signᵘ γ(u) γ(u − l).
    """
    size = np.exp2(np.arange(n_levels))[:, None]
    weight, exponent = poles[:, None, :, 0], poles[:, None, :, 1]
    # γ(u) = Σ theta × p^(|u| − 1) over the poles, but γ(0) = naive.
    p = np.exp(exponent * size)
    theta = (
        weight
        * np.exp(exponent)
        * (np.expm1(exponent * size) / np.expm1(exponent)) ** 2
        / size
    )
    naive = (weight.sum(-1) + np.cumsum(theta.sum(-1), axis=1) - theta.sum(-1)).real
    theta_products = sign * _outer(theta)
    beyond = (theta_products / (1 - sign * _outer(p))).sum(-1)
    at_zero = naive**2 + 2 * beyond.sum(-1).real

    # R at l = 1, 2, 4, … has terms outside the lags 0 to l, at those two, and between.
    sums, between, raised = [], np.zeros_like(theta_products), np.ones_like(p)
    for step in range(n_levels + 1):
        parity = sign if step == 0 else 1
        ends = (raised * (beyond * p + theta * naive[..., None])).sum(-1)
        sums.append(
            ((1 + parity) * ends + (theta_products * between).sum((-2, -1))).real
        )
        full = raised * p
        between *= parity * full[..., :, None] + full[..., None, :]
        between += parity * sign * _outer(raised)
        raised = np.where(abs(full) > 1e-30, raised * full, 0)

    result = np.zeros((len(poles), n_levels, n_levels))
    for step in range(n_levels):
        j = np.arange(n_levels - step)
        total = (2 + 4 * (sign if step == 0 else 1)) * at_zero
        total += 2 * sums[step + 1] - 8 * sums[step]
        if step == 0 and sign == 1:
            total += _ROUNDING * abs(beyond).sum(-1) * abs(weight).sum(-1) ** 2
        result[:, j, j + step] = total[:, j] / 2 ** (step + 2)
    return result


def _chained(rho: Floats) -> Floats:
    """Return the correlation matrix of rows that form a Markov chain.

    `rho` is the correlation of each row with the row before.
    """
    matrix = np.tile(np.eye(rho.shape[1]), (len(rho), 1, 1))
    for j in range(1, rho.shape[1]):
        matrix[:, j, :j] = matrix[:, :j, j] = matrix[:, j - 1, :j] * rho[:, j, None]
    return matrix


def _outer(x: Any) -> Any:
    return x[..., :, None] * x[..., None, :]
