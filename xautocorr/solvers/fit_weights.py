"""Choose the weights of a fit, and account for the noise in them.

A fit's *observed numbers* are its data points, priors and any x with errors. The weight
matrix is the inverse of their covariance, which is estimated from the same samples. So
the weights partly adapt to the noise, and χ² and the errors come out too small.

To limit that, the correlations are *shrunk*: multiplied by 1 − s. If the correlation
matrix has the eigenvalues λ, the weights then *resolve* Σ λ / (λ + s/(1 − s))
directions, which is the effective number whose measured variance they follow. The
*overfit* is that number divided by the number of independent samples.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

from xautocorr.compiling.compiled import Booleans, Floats, Integers
from xautocorr.estimates.algebra.expansion import Expansion
from xautocorr.estimates.errors.error_bars import table_of
from xautocorr.estimates.errors.factors import factors
from xautocorr.solvers import chi_squared

# The correlations are shrunk until the overfit is at most this, which leaves 20
# independent samples for each resolved direction.
_MAX_OVERFIT = 0.05
# Errors are enlarged by the factor 1 + c × overfit, and this constant is c. Gaussian
# samples would need c = 1. For skewed samples, such as those of a correlator, the
# weights are also correlated with the averages, which doubles the effect.
_ERROR_GROWTH_PER_OVERFIT = 2.0
# Eigenvalues of the correlation matrix are raised to at least this fraction of the
# largest. An exact linear relation between the points would otherwise get an infinite
# weight, or one that rounding decides. A smaller shrinkage than this counts as none.
_MIN_EIGENVALUE_RATIO = 1e-12
# An input is a common factor of several numbers y if (dy/dinput) / y is the same for
# them all, within this relative tolerance.
_COMMON_FACTOR_TOLERANCE = 1e-6


class Source(NamedTuple):
    """What one ensemble adds to the covariance of some points."""

    points: Integers
    matrices: tuple[Floats, ...]
    """The matrices whose product is the covariance: (F, Fᵀ) for an uncorrelated fit of
    many points, and otherwise only the covariance itself."""


class Weights(NamedTuple):
    """The weights of one fit, for the observed numbers that have an error."""

    used: Booleans
    """Whether each observed number has an error, and so enters the fit."""
    sources: list[Source]
    variances: Floats
    """The variance of each number that is used."""
    assumed_covariance: Floats
    """The covariance whose inverse is the weight matrix. For an uncorrelated fit it is
    a vector of variances."""
    shrinkage: float
    """The largest shrinkage s that any ensemble's correlations got."""
    n_resolved: float
    """The number of directions that the weights resolve, in the ensemble with the
    largest overfit."""
    n_effective: float
    """The number of independent samples in that ensemble."""

    def overfit(self, n_residual_directions: float) -> float:
        """Return the overfit, with no more directions than the residuals have."""
        return min(
            min(self.n_resolved, n_residual_directions) / self.n_effective, _MAX_OVERFIT
        )

    def uncorrelated(self) -> "Weights":
        is_matrix = self.assumed_covariance.ndim == 2
        return (
            self._replace(assumed_covariance=np.diag(self.assumed_covariance))
            if is_matrix
            else self
        )

    def whitening(self) -> Any:
        """Return a matrix that turns the assumed covariance into the identity."""
        if self.assumed_covariance.ndim == 1:
            if len(self.assumed_covariance) > chi_squared.MAX_DENSE_POINTS:
                return sparse.diags_array(self.assumed_covariance**-0.5)
            return np.diag(self.assumed_covariance**-0.5)
        errors = np.sqrt(np.diag(self.assumed_covariance))
        eigenvalues, eigenvectors = np.linalg.eigh(
            self.assumed_covariance / np.outer(errors, errors)
        )
        eigenvalues = np.maximum(eigenvalues, _MIN_EIGENVALUE_RATIO * eigenvalues[-1])
        return (eigenvectors / np.sqrt(eigenvalues)).T / errors

    def residual_eigenvalues(self, whitening: Any, tangents: Floats) -> Floats:
        """Return the eigenvalues of the covariance of the whitened residuals.

        The orthonormal columns of `tangents` are the directions in which the parameters
        can move the whitened curve. The residuals have no component along them.
        """

        def times_whitened_covariance(columns: Floats) -> Floats:
            vectors, product = np.zeros((2, len(self.used), columns.shape[1]))
            vectors[self.used] = whitening.T @ columns
            for points, matrices in self.sources:
                product[points] += functools.reduce(
                    lambda right, left: left @ right, matrices[::-1], vectors[points]
                )
            return np.asarray(whitening @ product[self.used])

        def times_residual_covariance(columns: Floats) -> Floats:
            product = times_whitened_covariance(
                columns - tangents @ (tangents.T @ columns)
            )
            return np.asarray(product - tangents @ (tangents.T @ product))

        if (
            self.assumed_covariance.ndim == 2
            or len(tangents) <= chi_squared.MAX_DENSE_POINTS
        ):
            return np.asarray(
                np.linalg.eigvalsh(
                    times_residual_covariance(np.eye(len(tangents)))
                ).clip(0)
            )
        trace = (self.variances / self.assumed_covariance).sum() - (
            tangents * times_whitened_covariance(tangents)
        ).sum()
        return chi_squared.approximate_eigenvalues(
            times_residual_covariance, len(tangents), trace
        )


def weights_of(observed: Expansion, correlated: bool) -> list[Weights]:
    """Return the weights of each fit, for observed numbers of shape (fit, number)."""
    n_fits, n = observed.shape
    variances, sources = np.zeros((n_fits, n)), [list[Source]() for _ in range(n_fits)]
    assumed_covariance = np.zeros((n_fits, n, n) if correlated else (n_fits, n))
    shrinkage, worst_overfit_counts = np.zeros(n_fits), [(0.0, 1.0)] * n_fits
    # Error bars allow for the possible bias of a transient. That is left out here,
    # since it is not noise, and would make χ² look too small.
    for fit, points, factor, _, n_effective in factors(observed, with_bias=False):
        variances[fit, points] += np.einsum("ij,ij->i", factor, factor)
        if not correlated and len(points) > chi_squared.MAX_DENSE_POINTS:
            sources[fit].append(Source(points, (factor, factor.T)))
            continue
        covariance = factor @ factor.T
        sources[fit].append(Source(points, (covariance,)))
        if correlated:
            source_shrinkage, n_resolved = _shrinkage(
                covariance, max(_MAX_OVERFIT * n_effective, 1.0)
            )
            shrunk_covariance = (
                1 - source_shrinkage
            ) * covariance + source_shrinkage * np.diag(np.diag(covariance))
            assumed_covariance[fit][np.ix_(points, points)] += shrunk_covariance
            shrinkage[fit] = max(shrinkage[fit], source_shrinkage)
            if n_resolved / n_effective > np.divide(*worst_overfit_counts[fit]):
                worst_overfit_counts[fit] = n_resolved, n_effective
    if not correlated:
        assumed_covariance = _errors_without_external_factors(observed) ** 2
    weights = []
    for fit, matrix in enumerate(assumed_covariance):
        is_used = (variances[fit] > 0) & (
            (np.diag(matrix) if correlated else matrix) > 0
        )
        used_variances_and_covariance = (
            variances[fit, is_used],
            matrix[np.ix_(*[is_used] * matrix.ndim)],
        )
        weights.append(
            Weights(
                is_used,
                sources[fit],
                *used_variances_and_covariance,
                shrinkage[fit],
                *worst_overfit_counts[fit],
            )
        )
    return weights


def _errors_without_external_factors(observed: Expansion) -> Floats:
    """Return the errors without the part that an external common factor causes.

    These errors weight an uncorrelated fit. A factor such as a normalisation (see
    `common_factors`) scales all points together, and adds no scatter between them.
    Counting its error would take weight from the most precise points for no reason. A
    point that has no other error keeps its whole error.
    """

    def errors(x: Expansion) -> Floats:
        flat: Floats = np.nan_to_num(table_of(x.reshape(-1))["std_error"])
        return flat.reshape(x.shape)

    full_errors, jacobian = errors(observed), observed.jacobian.tocoo(copy=True)
    is_external = 1 - _is_sampled(observed)[jacobian.col]
    if not (is_factor := common_factors(observed) * is_external).any():
        return full_errors
    jacobian.data *= 1 - is_factor
    jacobian.eliminate_zeros()
    other_errors = errors(replace(observed, jacobian=jacobian.tocsr()))
    return np.where(other_errors > 0, other_errors, full_errors)


def _is_sampled(x: Expansion) -> Floats:
    """Return, for each column of the Jacobian, 1 for an average and 0 if external."""
    masks = (np.full(len(block), not block.ensemble.is_external) for block in x.basis)
    return np.concatenate([np.zeros(0), *masks])


@np.errstate(all="ignore")
def common_factors(observed: Expansion) -> Booleans:
    """Mark the stored elements of the Jacobian that are slopes on a common factor.

    A common factor, such as a normalisation, multiplies several numbers of one fit. The
    derivatives by it are proportional to the measured numbers, noise included. A
    covariance built from them would pull the fit below all the numbers (D'Agostini's
    bias).
    """
    slopes = observed.jacobian.tocoo()
    relative_slopes = slopes.data / observed.value.ravel()[slopes.row]
    fit_and_input = (
        slopes.row // observed.shape[1] * np.int64(slopes.shape[1]) + slopes.col
    )
    _, group_starts, group = np.unique(
        fit_and_input, return_index=True, return_inverse=True
    )
    is_valid = np.isfinite(relative_slopes) & (relative_slopes != 0)
    group_slope = np.zeros(len(group_starts))
    group_slope[group[is_valid]] = relative_slopes[is_valid]
    has_group_slope = np.isclose(
        relative_slopes, group_slope[group], rtol=_COMMON_FACTOR_TOLERANCE, atol=0
    )
    n_matching, n_valid = (
        np.bincount(group, x, len(group_starts)) for x in (has_group_slope, is_valid)
    )
    return np.asarray(is_valid & ((n_matching == n_valid) & (n_valid > 1))[group])


@np.errstate(all="ignore")
def with_factor_slopes_at_curves(
    observed: Expansion, is_factor_slope: Booleans, curves: Floats
) -> Expansion:
    """Rescale the slopes that `common_factors` has marked, by curve / measured value.

    They are then proportional to the fitted `curves`, which removes D'Agostini's bias.
    """
    jacobian = observed.jacobian.tocoo(copy=True)
    ratios = (curves / observed.value).ravel()[jacobian.row]
    jacobian.data *= np.where(is_factor_slope & np.isfinite(ratios), ratios, 1.0)
    return replace(observed, jacobian=jacobian.tocsr())


def with_noise_of_weights(parameters: Expansion, overfit: Floats) -> Expansion:
    """Widen the sampling errors of parameters (fit, entry) for each fit's `overfit`.

    Weights that are estimated from the same samples make the parameters scatter more,
    while they make the propagated errors smaller.
    """
    growth = np.repeat(_ERROR_GROWTH_PER_OVERFIT * overfit, parameters.shape[1])
    extra_slopes = sparse.csr_array(
        sparse.diags_array(growth)
        @ parameters.jacobian
        @ sparse.diags_array(_is_sampled(parameters))
    )
    extra_offsets = replace(parameters, jacobian=extra_slopes).predicted()
    return Expansion(
        parameters.points + extra_offsets,
        parameters.jacobian + extra_slopes,
        parameters.basis,
    )


def _shrinkage(covariance: Floats, max_directions: float) -> tuple[float, float]:
    """Find the least shrinkage that resolves at most `max_directions` directions.

    Returns the shrinkage and the number of directions that are then resolved.
    """
    errors = np.sqrt(np.diag(covariance))
    if len(errors) <= max_directions:
        return 0.0, len(errors) - 1
    eigenvalues = np.linalg.eigvalsh(covariance / np.outer(errors, errors)).clip(0)

    def count_resolved(shrinkage: float) -> float:
        return float((eigenvalues / (eigenvalues + shrinkage / (1 - shrinkage))).sum())

    if count_resolved(_MIN_EIGENVALUE_RATIO) <= max_directions:
        return 0.0, count_resolved(_MIN_EIGENVALUE_RATIO)
    log_shrinkage = optimize.brentq(
        lambda log_trial: count_resolved(np.exp(log_trial)) - max_directions,
        np.log(_MIN_EIGENVALUE_RATIO),
        -1e-9,
    )
    return float(np.exp(log_shrinkage)), max_directions
