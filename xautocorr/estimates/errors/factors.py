"""Covariances that a fit can trust, as factors F with the covariance F Fᵀ.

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
    own_table,
    request_for,
)
from xautocorr.estimates.errors.projections import Projection
from xautocorr.log_binning.bin_sums import coarsened

# With fewer bins for each component, the slowest combination is mostly found by chance.
# Among more components, some resemble a slow one by chance, and would share its error.
_BINS_PER_COMPONENT, _MOST_COMPONENTS = 25, 40
# Combinations are told apart by their variance in bins this many levels up.
_LONGER = 2
# A combination with less than this share of the variance is an exact relation.
_RELATION = 1e-14
# A window is this many tau_int wide, less one, for all but the slowest tenth.
_WINDOW, _MOST = 4, 0.9
# The fit of a hundred bins comes out a little below their plain variance. Only below
# this share of it does it show an anticorrelation.
_CHANCE_LOW = 0.75
# The share of a component's squared error that the matrix may lack, as two fits of one
# series differ by that much. Beyond it, the error counts for more than any relation.
_LACKING = 0.4


class Factor(NamedTuple):
    """What one ensemble adds to the covariance of one vector."""

    vector: int
    components: Integers
    factor: Floats
    """(component, any)"""
    dof: float
    """As many independent samples would give a matrix that is as noisy."""
    n_effective: float
    """That, or the independent samples of a typical component if those are fewer."""


def factors(x: Expansion, with_bias: bool = True) -> Iterator[Factor]:
    """Factorise real vectors (vector, component). Entries without an error add nothing.

    `with_bias` includes what the error bars allow for a faint transient.
    """
    n = x.shape[1]
    parts, steep = finite_projections(x, together=True)
    for part in parts:
        part = part.some((np.isfinite(x.value).ravel() & ~steep)[part.rows])
        each = functools.partial(_of_vectors, part, n, with_bias)
        size = n * math.prod(part.shape)
        for found in in_batches(each, np.unique(part.rows // n), size):
            yield from found


def covariances(x: Expansion) -> tuple[Floats, Floats]:
    """The covariances (vector, component, component) of real vectors.

    Also returns the factor by which the noise of each matrix inflates a χ² that is
    formed with its inverse.
    """
    matrices, each = np.zeros((*x.shape, x.shape[1])), list(factors(x))
    for vector, components, factor, *_ in each:
        matrices[vector][np.ix_(components, components)] += factor @ factor.T
    errors = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
    errors = np.where(errors > 0, errors, 1.0)
    correlations = matrices / errors[:, :, None] / errors[:, None]
    inverses = np.linalg.pinv(correlations, _RELATION * x.shape[1], hermitian=True)
    rank, inflated = np.zeros((2, len(matrices)))
    for vector, components, factor, dof, _ in each:
        # This many directions get their variance from this factor.
        scaled = factor / errors[vector, components, None]
        inverse = inverses[vector][np.ix_(components, components)]
        n_directions = (inverse * (scaled @ scaled.T)).sum()
        rank[vector] += n_directions
        inflated[vector] += n_directions / max(1 - n_directions / dof, 1 / x.shape[1])
    return matrices, np.divide(inflated, rank, out=np.ones(len(rank)), where=rank > 0)


def _of_vectors(
    part: Projection, n: int, with_bias: bool, chosen: Integers
) -> list[Factor]:
    part = part.some(np.isin(part.rows // n, chosen))
    series, table = part.series(), own_table(part)
    errors = np.nan_to_num(table["std_error"]) / np.sqrt(table["transient_widening"])
    varies = series.any((1, 2)) & (errors > 0)
    vectors, components = np.divmod(part.rows[varies], n)
    series, errors = series[varies] / errors[varies, None, None], errors[varies]
    groups = [np.flatnonzero(vectors == vector) for vector in np.unique(vectors)]
    if part.ensemble.is_external:
        found = [(series[rows, 0], np.inf) for rows in groups]
    else:
        found = _correlations([series[rows] for rows in groups])
    if with_bias:
        widening = table["transient_widening"][varies]
        found = [
            (_widened(factor, widening[rows]), dof)
            for rows, (factor, dof) in zip(groups, found, strict=True)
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
        for rows, (factor, dof) in zip(groups, found, strict=True)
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
    apart = {
        k: _eigen_series(series)
        for k, series in enumerate(vectors)
        if 1 < len(series) <= min(n_bins[k] / _BINS_PER_COMPONENT, _MOST_COMPONENTS)
    }
    combinations = [x for _, x in apart.values()]
    fits = iter(_summary_of_bins(np.concatenate(combinations)) if apart else ())
    found = []
    for k, series in enumerate(vectors):
        # The tau_int of the bins, as the errors imply it.
        tau_int = 1 / (series**2).sum((1, 2))
        if len(series) == 1:
            factor, dof = np.ones((1, 1)), n_bins[k] / max(tau_int[0], 1.0)
        elif k in apart:
            own = np.array(list(itertools.islice(fits, len(apart[k][1]))))
            factor = apart[k][0] * own["n_samples"] * own["std_error"]
            dof = n_bins[k] / max(own["tau_int"].mean(), 1.0)
        else:
            factor, width = _windowed(series, np.quantile(tau_int, _MOST))
            # One factor for all makes up for the correlation beyond the window.
            beyond = width / np.median((factor**2).sum(1))
            factor *= np.sqrt((1.0 if _CHANCE_LOW < beyond < 1 else beyond) / width)
            dof = n_bins[k] / width - 1
        # A few components may be slower than that shows. They get the rest as well.
        lacking = 1 - (factor**2).sum(1)
        if (slow := lacking > _LACKING).any():
            rest, _ = _windowed(series * slow[:, None, None], tau_int[slow].max())
            rest[slow] *= np.sqrt(lacking[slow] / (rest[slow] ** 2).sum(1))[:, None]
            factor = np.hstack([factor, rest])
        found.append((factor, float(max(dof, 1))))
    return found


@np.errstate(all="ignore")
def _summary_of_bins(series: Floats) -> Records:
    """The `summary` of series (series, replica, bin), as if the bins were samples.

    They were chosen for being slow, so their slowness is no evidence of a transient.
    """
    request = request_for(series)
    evidence = request.examine(bins_as_samples(series)).with_checks(transient=Check())
    return as_records(decide(evidence), request.dtype())


def _eigen_series(series: Floats) -> tuple[Floats, Floats]:
    """Combinations that are uncorrelated both in short and in longer bins.

    Returns the matrix that gives the components from them, and their series.
    """
    rows = series.reshape(len(series), -1)
    variances, axes = np.linalg.eigh(rows @ rows.T)
    kept = variances > _RELATION * variances[-1]
    mixing = axes[:, kept] * np.sqrt(variances[kept])
    white = ((mixing / variances[kept]).T @ rows).reshape(-1, *series.shape[1:])
    longer = coarsened(white, 0, _LONGER).reshape(len(white), -1)
    rotation = np.linalg.eigh(longer @ longer.T)[1]
    return mixing @ rotation, np.tensordot(rotation.T, white, 1)


def _windowed(series: Floats, tau_int: float) -> tuple[Floats, int]:
    """Sums over a sliding window, which is Bartlett's estimator, and its width."""
    width = int(np.clip(_WINDOW * (tau_int - 1), 1, series.shape[-1]))
    running = np.cumsum(np.pad(series, [(0, 0), (0, 0), (0, width - 1)]), axis=-1)
    running[..., width:] -= running[..., :-width].copy()
    return running.reshape(len(series), -1), width
