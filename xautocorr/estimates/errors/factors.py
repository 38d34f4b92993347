"""Estimate covariance matrices that a fit can trust, as F Fᵀ with a factor F.

Error bars that are fitted one by one would tilt the eigenvectors of a matrix that is
scaled to them. So only whole linear combinations are ever scaled here, which keeps the
linear relations between the components.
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

# The components are split into uncorrelated combinations only within these limits. With
# fewer bins for each component, the slowest combination is mostly found by chance.
# Among more components, some resemble a slow one by chance, and would share its error.
_BINS_PER_COMPONENT, _MOST_COMPONENTS = 25, 40
# Combinations are told apart by their variance in bins this many levels up.
_LONGER = 2
# A combination with less than this share of the variance is an exact relation.
_RELATION = 1e-14
# Bartlett's window is `_WINDOW` × (tau_int − 1) bins wide. That tau_int is this
# quantile among the components, so the window suits all but the slowest tenth.
_WINDOW, _WINDOW_QUANTILE = 4, 0.9
# A variance that is fitted to a hundred bins comes out a little below their plain
# variance. Only a fit below this share of the plain variance shows an anticorrelation.
_CHANCE_LOW = 0.75
# The matrix may lack this share of a component's squared error, as two fits of one
# series differ by that much. Beyond that, the right error matters more than the linear
# relations.
_LACKING = 0.4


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

    Entries that lack an error add nothing. `with_bias` includes what the error bars
    allow for a faint transient.
    """
    n_components = x.shape[1]
    parts, steep = finite_projections(x, together=True)
    for part in parts:
        part = part.take((np.isfinite(x.value).ravel() & ~steep)[part.rows])
        factorise = functools.partial(_of_vectors, part, n_components, with_bias)
        size = n_components * math.prod(part.shape)
        for batch_factors in in_batches(
            factorise, np.unique(part.rows // n_components), size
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
    inverses = np.linalg.pinv(correlations, _RELATION * x.shape[1], hermitian=True)
    rank, inflated = np.zeros((2, len(matrices)))
    for vector, components, factor, dof, _ in all_factors:
        # This many directions get their variance from this factor.
        scaled = factor / errors[vector, components, None]
        inverse = inverses[vector][np.ix_(components, components)]
        n_directions = (inverse * (scaled @ scaled.T)).sum()
        rank[vector] += n_directions
        inflated[vector] += n_directions / max(1 - n_directions / dof, 1 / x.shape[1])
    return matrices, np.divide(inflated, rank, out=np.ones(len(rank)), where=rank > 0)


def _of_vectors(
    part: Projection, n_components: int, with_bias: bool, chosen: Integers
) -> list[Factor]:
    """Return what one projection adds to the covariance of each chosen vector."""
    part = part.take(np.isin(part.rows // n_components, chosen))
    series, table = part.series(), projection_table(part)
    errors = np.nan_to_num(table["std_error"]) / np.sqrt(table["transient_widening"])
    varies = series.any((1, 2)) & (errors > 0)
    vectors, components = np.divmod(part.rows[varies], n_components)
    series, errors = series[varies] / errors[varies, None, None], errors[varies]
    groups = [np.flatnonzero(vectors == vector) for vector in np.unique(vectors)]
    if part.ensemble.is_external:
        correlations = [(series[rows, 0], np.inf) for rows in groups]
    else:
        correlations = _correlations([series[rows] for rows in groups])
    if with_bias:
        widening = table["transient_widening"][varies]
        correlations = [
            (_widened(factor, widening[rows]), dof)
            for rows, (factor, dof) in zip(groups, correlations, strict=True)
        ]
    n_independent = (table["n_samples"] / np.fmax(table["tau_int"], 1))[varies]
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


def _widened(factor: Floats, widening: Floats) -> Floats:
    """Add the bias that some components' error bars allow for a transient.

    A bias moves each other component by its regression on the biased one. That keeps
    the linear relations, and leaves the differences of close neighbours as they are.
    """
    for k in np.argsort(-widening)[: np.count_nonzero(widening > 1)]:
        variance = factor[k] @ factor[k]
        if (lacking := widening[k] - variance) > _LACKING * widening[k]:
            # The direction is stretched in place, so the factor keeps its size.
            growth = np.sqrt(1 + lacking / variance) - 1
            factor = factor + growth * np.outer(
                factor @ factor[k] / variance, factor[k]
            )
    return factor


def _correlations(vectors: list[Floats]) -> list[tuple[Floats, float]]:
    """Find each vector's factor and `dof`, from series in units of their errors."""
    n_bins = [np.count_nonzero(series.any(0)) for series in vectors]
    decomposed = {
        k: _eigen_series(series)
        for k, series in enumerate(vectors)
        if 1 < len(series) <= min(n_bins[k] / _BINS_PER_COMPONENT, _MOST_COMPONENTS)
    }
    combinations = [x for _, x in decomposed.values()]
    fits = iter(_summary_of_bins(np.concatenate(combinations)) if decomposed else ())
    correlations = []
    for k, series in enumerate(vectors):
        # The errors imply this tau_int for the bins.
        tau_int = 1 / (series**2).sum((1, 2))
        if len(series) == 1:
            factor, dof = np.ones((1, 1)), n_bins[k] / max(tau_int[0], 1.0)
        elif k in decomposed:
            summaries = np.array(list(itertools.islice(fits, len(decomposed[k][1]))))
            factor = decomposed[k][0] * summaries["n_samples"] * summaries["std_error"]
            dof = n_bins[k] / max(summaries["tau_int"].mean(), 1.0)
        else:
            factor, width = _windowed(series, np.quantile(tau_int, _WINDOW_QUANTILE))
            # One common scale makes up for the correlation beyond the window.
            beyond = width / np.median((factor**2).sum(1))
            factor *= np.sqrt((1.0 if _CHANCE_LOW < beyond < 1 else beyond) / width)
            dof = n_bins[k] / width - 1
        # A few components may be slower than the matrix shows. Add the variance that
        # they lack.
        lacking = 1 - (factor**2).sum(1)
        if (slow := lacking > _LACKING).any():
            rest, _ = _windowed(series * slow[:, None, None], tau_int[slow].max())
            rest[slow] *= np.sqrt(lacking[slow] / (rest[slow] ** 2).sum(1))[:, None]
            factor = np.hstack([factor, rest])
        correlations.append((factor, float(max(dof, 1))))
    return correlations


@np.errstate(all="ignore")
def _summary_of_bins(series: Floats) -> Records:
    """Summarise series (series, replica, bin) as if their bins were samples.

    The series were chosen for being slow, so slowness is no evidence of a transient.
    """
    request = request_for(series)
    evidence = request.examine(bins_as_samples(series)).with_checks(transient=Check())
    return as_records(decide(evidence), request.dtype())


def _eigen_series(series: Floats) -> tuple[Floats, Floats]:
    """Find linear combinations that are uncorrelated in both short and longer bins.

    Returns the matrix that maps them to the components, and their series.
    """
    rows = series.reshape(len(series), -1)
    variances, axes = np.linalg.eigh(rows @ rows.T)
    varies = variances > _RELATION * variances[-1]
    mixing = axes[:, varies] * np.sqrt(variances[varies])
    white = ((mixing / variances[varies]).T @ rows).reshape(-1, *series.shape[1:])
    longer = coarsened(white, 0, _LONGER).reshape(len(white), -1)
    rotation = np.linalg.eigh(longer @ longer.T)[1]
    return mixing @ rotation, np.tensordot(rotation.T, white, 1)


def _windowed(series: Floats, tau_int: float) -> tuple[Floats, int]:
    """Return sums over a sliding window, for Bartlett's estimator, and its width."""
    width = int(np.clip(_WINDOW * (tau_int - 1), 1, series.shape[-1]))
    running = np.cumsum(np.pad(series, [(0, 0), (0, 0), (0, width - 1)]), axis=-1)
    running[..., width:] -= running[..., :-width].copy()
    return running.reshape(len(series), -1), width
