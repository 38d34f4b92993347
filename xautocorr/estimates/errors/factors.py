"""Covariances that a fit can trust, as factors F with the covariance F Fᵀ.

Error bars that are fitted one by one would tilt the eigenvectors of a matrix that is
scaled to them. So only whole linear combinations are ever scaled here, and every linear
relation between the components holds.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xautocorr.core.compiled import Floats, Integers
from xautocorr.core.estimates.bin_sums import coarsened
from xautocorr.core.estimates.expansion import Expansion
from xautocorr.estimates.errors.error_bars import (
    finite_projections,
    in_batches,
    own_table,
)
from xautocorr.estimates.errors.projections import Projection, fitted

# With fewer bins for each component, the slowest combination is mostly found by chance.
_BINS_PER_COMPONENT = 25
# Combinations are told apart by their variance in bins this many levels up.
_LONGER = 2
# A combination with less than this share of the variance is an exact relation.
_RELATION = 1e-14
# A window is this many tau_int wide, less one, for all but the slowest tenth.
_WINDOW, _MOST = 4, 0.9


class Factor(NamedTuple):
    """What one ensemble adds to the covariance of one vector."""

    vector: int
    components: Integers
    factor: Floats
    """(component, any)"""
    dof: float
    """As many independent samples would give a matrix that is as noisy."""


def factors(x: Expansion) -> Iterator[Factor]:
    """Those of real vectors (vector, component). Entries without an error add none."""
    n = x.shape[1]
    parts, steep = finite_projections(x)
    for part in parts:
        part = part.some((np.isfinite(x.value).ravel() & ~steep)[part.rows])
        each = functools.partial(_of_vectors, part, n)
        size = n * part.members[0].excess[0].size
        for found in in_batches(each, np.unique(part.rows // n), size):
            yield from found


def covariances(x: Expansion) -> Floats:
    """(vector, component, component) Those of real vectors."""
    matrices = np.zeros((*x.shape, x.shape[1]))
    for vector, components, factor, _ in factors(x):
        matrices[vector][np.ix_(components, components)] += factor @ factor.T
    return matrices


def _of_vectors(part: Projection, n: int, chosen: Integers) -> list[Factor]:
    part = part.some(np.isin(part.rows // n, chosen))
    series = part.series()
    size = np.abs(series).max((1, 2))
    part, series, size = part.some(size > 0), series[size > 0], size[size > 0]
    series /= size[:, None, None]
    vectors, components = np.divmod(part.rows, n)
    done, waiting, combinations = [], [], []
    for vector in np.unique(vectors).tolist():
        rows = np.flatnonzero(vectors == vector)
        own, scale = series[rows], size[rows, None]
        n_bins = int(np.count_nonzero(own.any(0)))
        if part.ensemble.is_external:
            done.append(Factor(vector, components[rows], scale * own[:, 0], np.inf))
        elif len(rows) * _BINS_PER_COMPONENT > n_bins:
            errors = own_table(part.some(rows))["std_error"] / scale[:, 0]
            factor, width = _windowed(own, errors)
            done.append(
                Factor(vector, components[rows], scale * factor, n_bins / width - 1)
            )
        else:
            mixing, apart = _eigen_series(own)
            waiting.append(Factor(vector, components[rows], scale * mixing, n_bins))
            combinations.append(apart)
    if not waiting:
        return done
    found = fitted(np.concatenate(combinations))
    ends = np.cumsum([len(apart) for apart in combinations])
    for one, own_fit in zip(waiting, np.split(found, ends[:-1]), strict=True):
        errors = own_fit["n_samples"] * own_fit["std_error"]
        dof = one.dof / max(own_fit["tau_int"].mean(), 1.0)
        done.append(one._replace(factor=one.factor * errors, dof=dof))
    return done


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


def _windowed(series: Floats, errors: Floats) -> tuple[Floats, float]:
    """Sums over a sliding window, which is Bartlett's estimator, and its width.

    One factor for all of them makes up for the correlation beyond the window.
    """
    n_bins = series.shape[-1]
    tau_int = np.nan_to_num(errors**2 / (series**2).sum((1, 2)), nan=1.0)
    width = int(np.clip(_WINDOW * (np.quantile(tau_int, _MOST) - 1), 1, n_bins))
    running = np.cumsum(np.pad(series, [(0, 0), (0, 0), (0, width - 1)]), axis=-1)
    running[..., width:] -= running[..., :-width].copy()
    sums = running.reshape(len(series), -1)
    ratios = errors**2 / (sums**2).sum(1)
    known = ratios[np.isfinite(ratios)]
    return sums * np.sqrt(known.mean() if known.size else 1 / width), width
