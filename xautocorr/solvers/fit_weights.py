"""The weights of a fit, and what their noise costs."""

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

# Weights follow the noise of their own samples, by the directions that they resolve
# over the independent samples. This is the most, beyond which they are shrunk.
_TUNING = 0.05
# The least variance of a combination of the points, as a share of the largest. It keeps
# an exact relation between them from getting infinite weight, or that of its rounding.
_RELATION = 1e-12
# Slopes on an input that differ by less than this share are those on a common factor.
_SAME_SLOPE = 1e-6


class Source(NamedTuple):
    """What one ensemble adds to the covariance of some points."""

    points: Integers
    matrices: tuple[Floats, ...]
    """Their product is that covariance. Many points keep it as its two factors."""


class Weights(NamedTuple):
    """Those of one fit, for the numbers that have an error."""

    used: Booleans
    sources: list[Source]
    variances: Floats
    assumed: Floats
    """The covariance whose inverse is the weight, or only its diagonal."""
    shrinkage: float
    """The share by which that has lost its correlations, in the worst ensemble."""
    n_resolved: float
    n_effective: float
    """The directions that the weights resolve, and the independent samples, in the
    ensemble that has the most of the first for each of the second."""

    def tuning(self, n_left: float) -> float:
        """See `_TUNING`. Only the directions count that are left to the residuals."""
        return min(min(self.n_resolved, n_left) / self.n_effective, _TUNING)

    def uncorrelated(self) -> "Weights":
        is_matrix = self.assumed.ndim == 2
        return self._replace(assumed=np.diag(self.assumed)) if is_matrix else self

    def whitening(self) -> Any:
        """A matrix that turns the assumed covariance into the identity."""
        if self.assumed.ndim == 1:
            is_large = len(self.assumed) > chi_squared.MOST_POINTS
            return (sparse.diags_array if is_large else np.diag)(self.assumed**-0.5)
        errors = np.sqrt(np.diag(self.assumed))
        variances, axes = np.linalg.eigh(self.assumed / np.outer(errors, errors))
        variances = np.maximum(variances, _RELATION * variances[-1])
        return (axes / np.sqrt(variances)).T / errors

    def of_residuals(self, white: Any, basis: Floats) -> Floats:
        """The eigenvalues of the covariance of the whitened residuals.

        The columns of `basis` are the directions that the parameters take up.
        """

        def whitened(columns: Floats) -> Floats:
            given, product = np.zeros((2, len(self.used), columns.shape[1]))
            given[self.used] = white.T @ columns
            for points, matrices in self.sources:
                product[points] += functools.reduce(
                    lambda right, left: left @ right, matrices[::-1], given[points]
                )
            return np.asarray(white @ product[self.used])

        def times(columns: Floats) -> Floats:
            product = whitened(columns - basis @ (basis.T @ columns))
            return np.asarray(product - basis @ (basis.T @ product))

        if self.assumed.ndim == 2 or len(basis) <= chi_squared.MOST_POINTS:
            return np.asarray(np.linalg.eigvalsh(times(np.eye(len(basis)))).clip(0))
        trace = (self.variances / self.assumed).sum() - (basis * whitened(basis)).sum()
        return chi_squared.of_many_points(times, len(basis), trace)


def weights_of(observed: Expansion, correlated: bool) -> list[Weights]:
    """For each row of (fit, number)."""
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
            share, resolved = _shrinkage(covariance, max(_TUNING * n_effective, 1.0))
            shrunk = (1 - share) * covariance + share * np.diag(np.diag(covariance))
            assumed[fit][np.ix_(points, points)] += shrunk
            shrinkage[fit] = max(shrinkage[fit], share)
            if resolved / n_effective > np.divide(*noisiest[fit]):
                noisiest[fit] = resolved, n_effective
    if not correlated:
        errors = table_of(observed.reshape(-1))["std_error"].reshape(n_fits, n)
        assumed = np.nan_to_num(errors) ** 2
    each = []
    for fit, matrix in enumerate(assumed):
        used = (variances[fit] > 0) & ((np.diag(matrix) if correlated else matrix) > 0)
        kept = variances[fit, used], matrix[np.ix_(*[used] * matrix.ndim)]
        each.append(Weights(used, sources[fit], *kept, shrinkage[fit], *noisiest[fit]))
    return each


@np.errstate(all="ignore")
def common_factors(observed: Expansion) -> Booleans:
    """Mark the entries of the Jacobian that are slopes on a factor of several numbers.

    Such slopes are in proportion to the numbers, and so to their noise too. In the
    weights, that would pull the fit below all of them (D'Agostini's bias).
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


def with_noise_of_weights(parameters: Expansion, tuning: Floats) -> Expansion:
    """Widen the sampling errors of parameters (fit, entry) for each fit's `tuning`.

    Noisy weights let the parameters scatter more by that share of their variance, and
    the samples that they are tuned to show less by as much.
    """
    basis = parameters.basis
    is_sampled = [np.full(len(x), not x.ensemble.is_external, float) for x in basis]
    growth = np.repeat(tuning / (1 - tuning), parameters.shape[1])
    more = sparse.csr_array(
        sparse.diags_array(growth)
        @ parameters.jacobian
        @ sparse.diags_array(np.concatenate([[], *is_sampled]))
    )
    moves = replace(parameters, jacobian=more).predicted()
    return Expansion(parameters.points + moves, parameters.jacobian + more, basis)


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
