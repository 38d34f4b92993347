"""Find the eigenvalues and eigenvectors of matrices of estimates."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xautocorr.checks.evidence import CLEAR_OF_ZERO
from xautocorr.estimates.algebra.expansion import Expansion, flagged
from xautocorr.estimates.algebra.primaries import PROBE_SCALE
from xautocorr.estimates.bundles import estimates_in, expansion_of, meta_of
from xautocorr.estimates.duck_array import Estimates
from xautocorr.inputs.chain_labels import coords_without
from xautocorr.log_binning.bin_sums import Numbers
from xautocorr.results.labelling import check_free
from xautocorr.status import Status

EIGEN = "eigen"
# The rounding error of an eigenvalue, or of a component of an eigenvector, is taken to
# be this fraction of the largest one.
_RELATIVE_ROUNDING = 1e-14


def eigh(
    a: xr.DataArray,
    b: xr.DataArray | None = None,
    dims: Sequence[Hashable] | None = None,
) -> xr.Dataset:
    """Solve a v = λ v, or a v = λ b v, for each entry of the other dimensions.

    Parameters
    ----------
    a, b
        Matrices of estimates, of which the symmetric or Hermitian part is taken. One of
        them may be plain. `b` must be positive definite.
    dims
        The two dimensions of the matrix; optional if there are no others.

    Returns
    -------
    xarray.Dataset
        The estimates `eigenvalue`, ascending along the new dimension `eigen`, and
        `eigenvector`, along `dims[0]`. It has v† b v = 1, and its largest component is
        positive. If several are largest within their errors, the same one is made
        positive in all matrices. Eigenvalues too close to tell apart are
        `UNDETERMINED`.

    Examples
    --------
    >>> a = xr.DataArray([[2.0, 1.0], [1.0, 2.0]], dims=["i", "j"])
    >>> solution = xautocorr.eigh(xautocorr.external(a, 0.01, "a"))
    >>> f"{solution.eigenvalue[1]:s}"
    '3.000(10)'
    """
    matrices = [a] if b is None else [a, b]
    if not all(isinstance(x, xr.DataArray) for x in matrices) or not any(
        map(estimates_in, matrices)
    ):
        raise TypeError("eigh works on DataArrays of estimates")
    dims = a.dims if dims is None else tuple(dims)
    sizes = {x.sizes.get(dim) for x in matrices for dim in dims}
    if len(set(dims)) != 2 or len(sizes) != 1 or None in sizes:
        raise ValueError(
            f"dims must name the two dimensions of a square matrix, not {dims}; the "
            f"sizes are {[dict(x.sizes) for x in matrices]}"
        )
    b = xr.DataArray(np.eye(a.sizes[dims[0]]), dims=dims) if b is None else b
    a, b = (
        x.transpose(..., *dims) for x in xr.broadcast(*xr.align(a, b, join="exact"))
    )
    if all(dim in a.xindexes for dim in dims):
        rows, columns = (a[dim].values.tolist() for dim in dims)
        if rows != columns and set(rows) == set(columns):
            raise ValueError(
                f"the labels along {dims} must be in one order; sort both with "
                ".sortby()"
            )
    check_free("the matrix", meta_of(a), [EIGEN, "eigenvalue", "eigenvector"])
    n = a.shape[-1]
    values, vectors = _eigh_of_estimates(
        *(Estimates(expansion_of(x).reshape(-1, n, n)) for x in (a, b))
    )
    coords = coords_without(a.coords.to_dataset(), [dims[1]]).coords
    return xr.Dataset(
        {
            "eigenvalue": ((*a.dims[:-2], EIGEN), values.reshape(a.shape[:-1])),
            "eigenvector": ((*a.dims[:-1], EIGEN), vectors.reshape(a.shape)),
        },
        coords,
    )


@np.errstate(all="ignore")
def _eigh_of_estimates(a: Any, b: Any) -> tuple[Estimates, Estimates]:
    """Return the eigenvalues and eigenvectors for estimates (matrix, i, j).

    The problem is solved exactly at each *point*: the values, and then the probes (see
    `expansion.py`). The derivatives come from first-order perturbation theory. With
    Pⱼₖ = vⱼ† (δa − λₖ δb) vₖ, the changes are δλₖ = Pₖₖ and
    δvₖ = Σ vⱼ Pⱼₖ / (λₖ − λⱼ) − vₖ (vₖ† δb vₖ) / 2, summed over j ≠ k.
    """
    a, b = ((x + x.transpose((0, 2, 1)).conj()) / 2 for x in (a, b))
    plain_a, plain_b = (np.moveaxis(x.expansion.points, -1, 0) for x in (a, b))
    all_values, all_vectors = _eigh_or_nan(plain_a, plain_b)
    values, vectors = all_values[0], all_vectors[0]
    is_indefinite = np.isfinite(plain_a[0] + plain_b[0]).all((1, 2)) & np.isnan(
        values[:, 0]
    )
    if is_indefinite.any() and np.isnan(values).all():
        raise ValueError(
            "b is not positive definite; take an earlier one, or fewer rows"
        )
    vectors /= np.sign(
        np.take_along_axis(vectors, _positive_components(all_vectors), 1)
    )
    # Give each eigenvector at the probes the sign or phase that it has at the values.
    overlaps = np.einsum("mik,mij,pmjk->pmk", vectors.conj(), plain_b[0], all_vectors)
    all_vectors = all_vectors / np.sign(overlaps)[:, :, None]

    a, b = (
        np.einsum("mij,mik->mjk", vectors.conj(), np.einsum("mil,mlk->mik", x, vectors))
        for x in (a, b)
    )
    perturbation = a - b * values[:, None]
    gaps, is_diagonal = (
        values[:, None] - values[..., None],
        np.eye(values.shape[1], dtype=bool),
    )
    value_changes: Any = np.diagonal(perturbation, axis1=1, axis2=2).real
    vector_changes = np.einsum(
        "mij,mjk->mik", vectors, np.where(is_diagonal, -b / 2, perturbation / gaps)
    )

    gap_errors = (value_changes[:, None] - value_changes[..., None]).expansion.spread()
    noise = np.maximum(gap_errors, perturbation.expansion.spread())
    noise += _RELATIVE_ROUNDING * np.abs(values).max(1)[:, None, None]
    is_degenerate = ((np.abs(gaps) <= CLEAR_OF_ZERO * noise) & ~is_diagonal).any(1)
    status = Status.UNDETERMINED.value * (is_degenerate | is_indefinite[:, None])

    def result(linear: Expansion, points: Numbers, status: Numbers) -> Estimates:
        return Estimates(
            flagged(replace(linear, points=np.moveaxis(points, 0, -1)), status)
        )

    return result(value_changes.expansion, all_values, status), result(
        vector_changes.expansion, all_vectors, status[:, None]
    )


def _positive_components(vectors: Numbers) -> Numbers:
    """Choose the component of each eigenvector that is to be positive.

    The largest component is chosen. If several are equally large within their errors,
    the noise must not decide between these *rivals*. The choice is then the component
    that is a rival in the most matrices, or the first in a tie. `vectors` has the shape
    (point, matrix, component, eigen), and the result (matrix, 1, eigen).
    """
    magnitudes = np.abs(vectors)
    largest_index = magnitudes[:1].argmax(2, keepdims=True)
    gap_to_largest = np.take_along_axis(magnitudes, largest_index, 2) - magnitudes
    gap_changes = np.nan_to_num(gap_to_largest[1:] - gap_to_largest[0])
    error = np.sqrt((gap_changes**2).mean(0)) / PROBE_SCALE
    is_rival = (
        gap_to_largest[0]
        <= CLEAR_OF_ZERO * error + _RELATIVE_ROUNDING * magnitudes[0].max(1)[:, None]
    )
    # A rival must be at least half the largest component, so that its sign is clear.
    is_rival &= gap_to_largest[0] <= magnitudes[0]
    return np.asarray((is_rival * is_rival.sum(0)).argmax(1, keepdims=True))


def _eigh_or_nan(a: Numbers, b: Numbers) -> tuple[Numbers, Numbers]:
    """Solve a stack of eigenproblems, and give NaN for any that has no solution."""
    scale = np.diagonal(b, axis1=-2, axis2=-1).real[..., None] ** -0.5
    b = scale * b * scale.swapaxes(-2, -1)
    is_solvable = np.isfinite(a + b).all((-2, -1), keepdims=True)
    b_values, b_vectors = np.linalg.eigh(np.where(is_solvable, b, 0.0))
    is_solvable &= b_values[..., None, :1] > _RELATIVE_ROUNDING
    whitening = scale * b_vectors / np.sqrt(b_values[..., None, :])
    values, vectors = np.linalg.eigh(
        np.where(is_solvable, whitening.swapaxes(-2, -1).conj() @ a @ whitening, 0.0)
    )
    return np.where(is_solvable[..., 0], values, np.nan), np.where(
        is_solvable, whitening @ vectors, np.nan
    )
