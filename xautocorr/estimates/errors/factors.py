"""Estimate covariance matrices that a fit can trust, as F Fᵀ with a factor F.

Each component's error bar comes from a fit of its own, and has noise of its own.
Rescaling a matrix to have those error bars on its diagonal would tilt its eigenvectors,
and break exact linear relations between the components. So only the whole matrix, or
uncorrelated linear combinations of the components, are rescaled here. `projections.py`
explains the series of bins from which the matrices come.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xautocorr.checks.evidence import Check, decide
from xautocorr.checks.records import Records, as_records
from xautocorr.checks.series import bins_as_samples
from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.estimates.algebra.expansion import Expansion
from xautocorr.estimates.errors.error_bars import (
    finite_projections,
    in_batches,
    projection_table,
    request_for,
)
from xautocorr.estimates.errors.projections import Projection
from xautocorr.log_binning.bin_sums import coarsened

# A vector is split into uncorrelated combinations only if it has at least this many
# bins for each component. With fewer, chance decides which combination looks slowest.
_MIN_BINS_PER_COMPONENT = 25
# Nor is it split if it has more components than this. Some would then resemble a slow
# component by chance, and take on its error. Vectors that are not split get Bartlett's
# estimator.
_MAX_DECOMPOSED_COMPONENTS = 40
# Slow combinations are told from fast ones by their variance in bins this many levels
# higher, where each level doubles the size of a bin.
_N_COARSER_LEVELS = 2
# A combination with less than this fraction of the largest variance is taken for an
# exact linear relation between the components, and left out.
_MIN_EIGENVALUE_RATIO = 1e-14
# Bartlett's window is this many times (tau_int − 1) bins wide, with the tau_int of the
# series of bins.
_WINDOW_IN_TAU = 4
# The width uses this quantile of the components' tau_int, so the window is wide enough
# for all but the slowest tenth.
_WINDOW_QUANTILE = 0.9
# Bartlett's matrix is multiplied by a typical component's ratio of its squared error
# bar to its diagonal element. A ratio between this number and 1 is not applied, because
# error bars that are fitted to only a hundred bins tend to be a little too small. Only
# a lower ratio shows that the bins are anticorrelated, and that the matrix must shrink.
_ANTICORRELATION_RATIO = 0.75
# A diagonal element may fall short of its component's squared error by this fraction,
# since two fits of one series differ that much. A larger deficit is added to the
# matrix, as the right error then matters more than exact linear relations.
_MAX_VARIANCE_DEFICIT = 0.4


class Factor(NamedTuple):
    """What one ensemble adds to the covariance of one vector."""

    vector: int
    components: Integers
    factor: Floats
    """The factor F, with a row for each component and any number of columns."""
    dof: float
    """The number of independent samples that would give an equally noisy matrix."""
    n_effective: float
    """The smaller of `dof` and a typical component's number of independent samples."""


def factors(x: Expansion, with_bias: bool = True) -> Iterator[Factor]:
    """Yield the factors of the covariances of real vectors (vector, component).

    Entries whose value or derivatives are not finite are left out. With `with_bias`,
    the covariance includes the possible bias from a faint transient, as error bars do.
    """
    n_components = x.shape[1]
    parts, has_infinite_slope = finite_projections(x, for_covariance=True)
    for part in parts:
        part = part.take(
            (np.isfinite(x.value).ravel() & ~has_infinite_slope)[part.rows]
        )
        factorise = functools.partial(_vector_factors, part, n_components, with_bias)
        bins_per_vector = n_components * math.prod(part.shape)
        for batch_factors in in_batches(
            factorise, np.unique(part.rows // n_components), bins_per_vector
        ):
            yield from batch_factors


def covariances(x: Expansion) -> tuple[Floats, Floats]:
    """Return the covariance matrices (vector, component, component) of real vectors.

    Also returns the factor by which the noise of each matrix inflates a χ² that is
    formed with its inverse.
    """
    matrices, all_factors = np.zeros((*x.shape, x.shape[1])), list(factors(x))
    for vector, components, factor, *_ in all_factors:
        matrices[vector][np.ix_(components, components)] += factor @ factor.T
    errors = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
    errors = np.where(errors > 0, errors, 1.0)
    correlations = matrices / errors[:, :, None] / errors[:, None]
    inverses = np.linalg.pinv(
        correlations, _MIN_EIGENVALUE_RATIO * x.shape[1], hermitian=True
    )
    rank, inflated_rank = np.zeros((2, len(matrices)))
    for vector, components, factor, dof, _ in all_factors:
        # The trace of C⁻¹ F Fᵀ counts the directions of the whole matrix C that get
        # their variance from this factor. Inverting a sample covariance with n
        # directions inflates χ² by about 1 / (1 − n / dof).
        scaled_factor = factor / errors[vector, components, None]
        inverse = inverses[vector][np.ix_(components, components)]
        n_directions = (inverse * (scaled_factor @ scaled_factor.T)).sum()
        rank[vector] += n_directions
        inflated_rank[vector] += n_directions / max(
            1 - n_directions / dof, 1 / x.shape[1]
        )
    return matrices, np.divide(
        inflated_rank, rank, out=np.ones(len(rank)), where=rank > 0
    )


def _vector_factors(
    part: Projection, n_components: int, with_bias: bool, vector_indices: Integers
) -> list[Factor]:
    """Return what one projection adds to the covariance of each chosen vector."""
    part = part.take(np.isin(part.rows // n_components, vector_indices))
    series, table = part.series(), projection_table(part)
    errors = np.nan_to_num(table["std_error"]) / np.sqrt(table["transient_widening"])
    has_noise = series.any((1, 2)) & (errors > 0)
    vectors, components = np.divmod(part.rows[has_noise], n_components)
    series, errors = (
        series[has_noise] / errors[has_noise, None, None],
        errors[has_noise],
    )
    groups = [np.flatnonzero(vectors == vector) for vector in np.unique(vectors)]
    if part.ensemble.is_external:
        correlations = [(series[rows, 0], np.inf) for rows in groups]
    else:
        correlations = _correlations([series[rows] for rows in groups])
    if with_bias:
        widening = table["transient_widening"][has_noise]
        correlations = [
            (_with_transient_bias(factor, widening[rows]), dof)
            for rows, (factor, dof) in zip(groups, correlations, strict=True)
        ]
    n_independent = (table["n_samples"] / np.fmax(table["tau_int"], 1))[has_noise]
    return [
        Factor(
            vectors[rows[0]],
            components[rows],
            errors[rows, None] * factor,
            dof,
            dof if np.isinf(dof) else max(min(dof, np.median(n_independent[rows])), 1),
        )
        for rows, (factor, dof) in zip(groups, correlations, strict=True)
    ]


def _with_transient_bias(factor: Floats, widening: Floats) -> Floats:
    """Add to a factor the possible bias from a transient.

    The factor is in units of the errors without that bias, so component k should end
    with the variance `widening[k]`. Its bias shifts each other component in proportion
    to their covariance. That keeps exact linear relations, and adds little to the
    difference of two strongly correlated components.
    """
    for k in np.argsort(-widening)[: np.count_nonzero(widening > 1)]:
        variance = factor[k] @ factor[k]
        if (deficit := widening[k] - variance) > _MAX_VARIANCE_DEFICIT * widening[k]:
            # Scaling F along row k, rather than adding a column, keeps its shape.
            growth = np.sqrt(1 + deficit / variance) - 1
            factor = factor + growth * np.outer(
                factor @ factor[k] / variance, factor[k]
            )
    return factor


def _correlations(vectors: list[Floats]) -> list[tuple[Floats, float]]:
    """Return the factor and the `Factor.dof` of each vector.

    Each vector is given as series (component, replica, bin), divided by the components'
    error bars. So F Fᵀ is close to a correlation matrix.
    """
    n_bins = [np.count_nonzero(series.any(0)) for series in vectors]
    decompositions = {
        k: _eigen_series(series)
        for k, series in enumerate(vectors)
        if 1
        < len(series)
        <= min(n_bins[k] / _MIN_BINS_PER_COMPONENT, _MAX_DECOMPOSED_COMPONENTS)
    }
    combinations = [x for _, x in decompositions.values()]
    fits = iter(
        _summary_of_bins(np.concatenate(combinations)) if decompositions else ()
    )
    correlations = []
    for k, series in enumerate(vectors):
        # The squared error is 1 here, and is also tau_int × Σ bin², which gives the
        # tau_int of the series of bins.
        tau_int = 1 / (series**2).sum((1, 2))
        if len(series) == 1:
            factor, dof = np.ones((1, 1)), n_bins[k] / max(tau_int[0], 1.0)
        elif k in decompositions:
            summaries = np.array(
                list(itertools.islice(fits, len(decompositions[k][1])))
            )
            factor = (
                decompositions[k][0] * summaries["n_samples"] * summaries["std_error"]
            )
            dof = n_bins[k] / max(summaries["tau_int"].mean(), 1.0)
        else:
            factor, width = _window_sums(series, np.quantile(tau_int, _WINDOW_QUANTILE))
            # One scale for all components makes up for the correlation at lags beyond
            # the window.
            variance_ratio = width / np.median((factor**2).sum(1))
            factor *= np.sqrt(
                (1.0 if _ANTICORRELATION_RATIO < variance_ratio < 1 else variance_ratio)
                / width
            )
            dof = n_bins[k] / width - 1
        # The diagonal of F Fᵀ should be 1, but falls short for components that are much
        # slower than the rest. Extra columns, from a wider window, make up the deficit.
        deficit = 1 - (factor**2).sum(1)
        if (is_slow := deficit > _MAX_VARIANCE_DEFICIT).any():
            slow_factor, _ = _window_sums(
                series * is_slow[:, None, None], tau_int[is_slow].max()
            )
            slow_factor[is_slow] *= np.sqrt(
                deficit[is_slow] / (slow_factor[is_slow] ** 2).sum(1)
            )[:, None]
            factor = np.hstack([factor, slow_factor])
        correlations.append((factor, float(max(dof, 1))))
    return correlations


@np.errstate(all="ignore")
def _summary_of_bins(series: Floats) -> Records:
    """Summarise series (series, replica, bin) as if their bins were samples.

    The test for a transient is switched off. These combinations were picked for varying
    slowly, so they would fail it by chance.
    """
    request = request_for(series)
    evidence = request.examine(bins_as_samples(series)).with_checks(transient=Check())
    return as_records(decide(evidence), request.dtype())


def _eigen_series(series: Floats) -> tuple[Floats, Floats]:
    """Find linear combinations that are uncorrelated in both short and longer bins.

    Returns the matrix that maps them to the components, and their series.
    """
    flat_series = series.reshape(len(series), -1)
    variances, eigenvectors = np.linalg.eigh(flat_series @ flat_series.T)
    has_variance = variances > _MIN_EIGENVALUE_RATIO * variances[-1]
    mixing = eigenvectors[:, has_variance] * np.sqrt(variances[has_variance])
    whitened_series = ((mixing / variances[has_variance]).T @ flat_series).reshape(
        -1, *series.shape[1:]
    )
    coarse_series = coarsened(whitened_series, 0, _N_COARSER_LEVELS).reshape(
        len(whitened_series), -1
    )
    rotation = np.linalg.eigh(coarse_series @ coarse_series.T)[1]
    return mixing @ rotation, np.tensordot(rotation.T, whitened_series, 1)


def _window_sums(series: Floats, tau_int: float) -> tuple[Floats, int]:
    """Return the sums over a sliding window of bins, and the window's width.

    With these sums as the rows of S, Bartlett's estimator is S Sᵀ / width.
    """
    width = int(np.clip(_WINDOW_IN_TAU * (tau_int - 1), 1, series.shape[-1]))
    running = np.cumsum(np.pad(series, [(0, 0), (0, 0), (0, width - 1)]), axis=-1)
    running[..., width:] -= running[..., :-width].copy()
    return running.reshape(len(series), -1), width
