"""Choose the weights of a fit, and account for the noise in them.

Weights *resolve* a direction in the space of the data points if they follow its
measured variance. Shrinking the correlations towards zero resolves fewer directions.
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

# The overfit is the number of resolved directions divided by the number of independent
# samples. Beyond this share, which is 20 samples a direction, the weights are shrunk.
_MOST_OVERFIT = 0.05
# For Gaussian samples, the errors are too small by the overfit. For skewed samples,
# such as those of a correlator, the weights also follow the averages, which doubles it.
_SKEWED = 2.0
# A combination of the points gets at least this share of the largest variance. An exact
# relation would otherwise get an infinite weight, or one that rounding decides.
_RELATION = 1e-12
# An input is a common factor if the relative slopes on it agree within this share.
_SAME_SLOPE = 1e-6


class Source(NamedTuple):
    """What one ensemble adds to the covariance of some points."""

    points: Integers
    matrices: tuple[Floats, ...]
    """The matrices whose product is the covariance. For many points these are F and Fᵀ,
    and otherwise there is only the covariance itself."""


class Weights(NamedTuple):
    """The weights of one fit, for the observed numbers that have an error."""

    used: Booleans
    sources: list[Source]
    variances: Floats
    assumed: Floats
    """The covariance whose inverse is the weight, or only its diagonal."""
    shrinkage: float
    """The largest share by which an ensemble's correlations were shrunk in
    `assumed`."""
    n_resolved: float
    """The number of directions that the weights resolve, in the ensemble with the
    largest overfit."""
    n_effective: float
    """The number of independent samples in that ensemble."""

    def overfit(self, n_left: float) -> float:
        """Return the overfit, counting at most the `n_left` residual directions."""
        return min(min(self.n_resolved, n_left) / self.n_effective, _MOST_OVERFIT)

    def uncorrelated(self) -> "Weights":
        is_matrix = self.assumed.ndim == 2
        return self._replace(assumed=np.diag(self.assumed)) if is_matrix else self

    def whitening(self) -> Any:
        """Return a matrix that turns the assumed covariance into the identity."""
        if self.assumed.ndim == 1:
            if len(self.assumed) > chi_squared.MOST_POINTS:
                return sparse.diags_array(self.assumed**-0.5)
            return np.diag(self.assumed**-0.5)
        errors = np.sqrt(np.diag(self.assumed))
        variances, axes = np.linalg.eigh(self.assumed / np.outer(errors, errors))
        variances = np.maximum(variances, _RELATION * variances[-1])
        return (axes / np.sqrt(variances)).T / errors

    def residual_eigenvalues(self, white: Any, basis: Floats) -> Floats:
        """Return the eigenvalues of the covariance of the whitened residuals.

        The columns of `basis` are the directions that the parameters take up.
        """

        def whitened(columns: Floats) -> Floats:
            vectors, product = np.zeros((2, len(self.used), columns.shape[1]))
            vectors[self.used] = white.T @ columns
            for points, matrices in self.sources:
                product[points] += functools.reduce(
                    lambda right, left: left @ right, matrices[::-1], vectors[points]
                )
            return np.asarray(white @ product[self.used])

        def times(columns: Floats) -> Floats:
            product = whitened(columns - basis @ (basis.T @ columns))
            return np.asarray(product - basis @ (basis.T @ product))

        if self.assumed.ndim == 2 or len(basis) <= chi_squared.MOST_POINTS:
            return np.asarray(np.linalg.eigvalsh(times(np.eye(len(basis)))).clip(0))
        trace = (self.variances / self.assumed).sum() - (basis * whitened(basis)).sum()
        return chi_squared.approximate_eigenvalues(times, len(basis), trace)


def weights_of(observed: Expansion, correlated: bool) -> list[Weights]:
    """Return the weights of each fit, for observed numbers of shape (fit, number)."""
    n_fits, n = observed.shape
    variances, sources = np.zeros((n_fits, n)), [list[Source]() for _ in range(n_fits)]
    assumed = np.zeros((n_fits, n, n) if correlated else (n_fits, n))
    shrinkage, noisiest = np.zeros(n_fits), [(0.0, 1.0)] * n_fits
    # A bias that is merely possible would make every χ² look too small.
    for fit, points, factor, _, n_effective in factors(observed, with_bias=False):
        variances[fit, points] += np.einsum("ij,ij->i", factor, factor)
        if not correlated and len(points) > chi_squared.MOST_POINTS:
            sources[fit].append(Source(points, (factor, factor.T)))
            continue
        covariance = factor @ factor.T
        sources[fit].append(Source(points, (covariance,)))
        if correlated:
            share, resolved = _shrinkage(
                covariance, max(_MOST_OVERFIT * n_effective, 1.0)
            )
            shrunk = (1 - share) * covariance + share * np.diag(np.diag(covariance))
            assumed[fit][np.ix_(points, points)] += shrunk
            shrinkage[fit] = max(shrinkage[fit], share)
            if resolved / n_effective > np.divide(*noisiest[fit]):
                noisiest[fit] = resolved, n_effective
    if not correlated:
        assumed = _errors_without_external_factors(observed) ** 2
    weights = []
    for fit, matrix in enumerate(assumed):
        used = (variances[fit] > 0) & ((np.diag(matrix) if correlated else matrix) > 0)
        of_used = variances[fit, used], matrix[np.ix_(*[used] * matrix.ndim)]
        weights.append(
            Weights(used, sources[fit], *of_used, shrinkage[fit], *noisiest[fit])
        )
    return weights


def _errors_without_external_factors(observed: Expansion) -> Floats:
    """Return the errors without the part that an external common factor causes.

    Such a factor moves all points alike, and would only hide how precise some of them
    are. A point that has no other error keeps its whole error.
    """

    def errors(x: Expansion) -> Floats:
        flat: Floats = np.nan_to_num(table_of(x.reshape(-1))["std_error"])
        return flat.reshape(x.shape)

    whole, jacobian = errors(observed), observed.jacobian.tocoo(copy=True)
    is_external = 1 - _is_sampled(observed)[jacobian.col]
    if not (is_factor := common_factors(observed) * is_external).any():
        return whole
    jacobian.data *= 1 - is_factor
    jacobian.eliminate_zeros()
    rest = errors(replace(observed, jacobian=jacobian.tocsr()))
    return np.where(rest > 0, rest, whole)


def _is_sampled(x: Expansion) -> Floats:
    """Return 1 for each column of the Jacobian that averages samples, and else 0."""
    masks = (np.full(len(block), not block.ensemble.is_external) for block in x.basis)
    return np.concatenate([np.zeros(0), *masks])


@np.errstate(all="ignore")
def common_factors(observed: Expansion) -> Booleans:
    """Mark the entries of the Jacobian that are slopes on a factor of several numbers.

    Such slopes are proportional to the numbers, and so to their noise too. Used in the
    weights, they would pull the fit below all the numbers (D'Agostini's bias).
    """
    slopes = observed.jacobian.tocoo()
    relative = slopes.data / observed.value.ravel()[slopes.row]
    in_a_fit = slopes.row // observed.shape[1] * np.int64(slopes.shape[1]) + slopes.col
    _, first, group = np.unique(in_a_fit, return_index=True, return_inverse=True)
    is_valid = np.isfinite(relative) & (relative != 0)
    scale = np.zeros(len(first))
    scale[group[is_valid]] = relative[is_valid]
    is_alike = np.isclose(relative, scale[group], rtol=_SAME_SLOPE, atol=0)
    n_alike, n_valid = (np.bincount(group, x, len(first)) for x in (is_alike, is_valid))
    return np.asarray(is_valid & ((n_alike == n_valid) & (n_valid > 1))[group])


@np.errstate(all="ignore")
def at_the_curves(observed: Expansion, marked: Booleans, curves: Floats) -> Expansion:
    """Put the slopes on `common_factors` in proportion to the fitted curves instead."""
    jacobian = observed.jacobian.tocoo(copy=True)
    ratios = (curves / observed.value).ravel()[jacobian.row]
    jacobian.data *= np.where(marked & np.isfinite(ratios), ratios, 1.0)
    return replace(observed, jacobian=jacobian.tocsr())


def with_noise_of_weights(parameters: Expansion, overfit: Floats) -> Expansion:
    """Widen the sampling errors of parameters (fit, entry) for each fit's `overfit`.

    Noisy weights let the parameters scatter more, and the samples show less of it.
    """
    growth = np.repeat(_SKEWED * overfit, parameters.shape[1])
    extra_slopes = sparse.csr_array(
        sparse.diags_array(growth)
        @ parameters.jacobian
        @ sparse.diags_array(_is_sampled(parameters))
    )
    moves = replace(parameters, jacobian=extra_slopes).predicted()
    return Expansion(
        parameters.points + moves, parameters.jacobian + extra_slopes, parameters.basis
    )


def _shrinkage(covariance: Floats, max_directions: float) -> tuple[float, float]:
    """Find the least shrinkage that resolves at most `max_directions` directions.

    Returns the shrinkage and the number of directions that are then resolved.
    """
    errors = np.sqrt(np.diag(covariance))
    if len(errors) <= max_directions:
        return 0.0, len(errors) - 1
    variances = np.linalg.eigvalsh(covariance / np.outer(errors, errors)).clip(0)

    def resolved(share: float) -> float:
        return float((variances / (variances + share / (1 - share))).sum())

    if resolved(_RELATION) <= max_directions:
        return 0.0, resolved(_RELATION)
    log = optimize.brentq(
        lambda log_share: resolved(np.exp(log_share)) - max_directions,
        np.log(_RELATION),
        -1e-9,
    )
    return float(np.exp(log)), max_directions
