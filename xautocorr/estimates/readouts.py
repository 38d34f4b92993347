"""Turn estimates into plain numbers: error bars, covariances, budgets and draws."""

import math
from typing import Any

import numpy as np

from xautocorr import variables
from xautocorr.checks.records import columns_of
from xautocorr.estimates.algebra.expansion import Expansion, flattened
from xautocorr.estimates.algebra.origins import ECHOES, MARKS, Ensemble
from xautocorr.estimates.bundles import Bundle, expansion_of, meta_of, require_estimates
from xautocorr.estimates.errors import error_bars, factors
from xautocorr.inputs.containers import Data, Same, gather_arrays, gather_datasets
from xautocorr.inputs.options import count
from xautocorr.log_binning.bin_sums import Numbers
from xautocorr.results.advice import warn_if_flagged
from xautocorr.results.labelling import Unlabelled, as_array, as_dataset, check_free

RESAMPLE = "resample"


def results_of(x: Expansion) -> dict[str, Numbers]:
    """Return every result that `variables.ESTIMATE` and `variables.DERIVED` list."""
    table = error_bars.table_of(x.reshape(-1)).reshape(x.shape)
    return columns_of(table) | {"value": x.value, "bias": error_bars.bias(x)}


def summary_of(data: Data) -> Any:
    """Implement `summary` for estimates."""
    kind, arrays = require_estimates(data, "summary")
    results, statuses = {}, []
    for key, array in arrays.items():
        columns = results_of(expansion_of(array))
        results[key] = as_dataset(
            key, meta_of(array), variables.ESTIMATE, Unlabelled(columns)
        )
        # xarray's `shift`, for example, leaves NaN at the edge. Nobody takes NaN for a
        # result, so the flags of NaN entries need no warning.
        statuses.append(columns["status"][~np.isnan(columns["value"])])
    warn_if_flagged(statuses)
    return gather_datasets(kind, results)


def covariance_matrices(x: Expansion) -> tuple[Numbers, Numbers]:
    """Return the covariance matrices (..., i, j) of vectors (..., i).

    A component that lacks an error gets NaN. Also returns, for each matrix, the factor
    by which its noise inflates a χ².
    """
    *shape, n = x.shape
    # A complex vector is treated as a real one of twice the length, with its real parts
    # followed by its imaginary parts.
    parts = [part for _, part in x.parts()]
    rows = np.arange(len(parts) * x.value.size).reshape(len(parts), math.prod(shape), n)
    matrices: Numbers
    matrices, inflation = factors.covariances(
        flattened(parts).take(np.hstack(list(rows)))
    )
    if len(parts) == 2:
        imaginary_part = matrices[:, n:, :n] - matrices[:, :n, n:]
        matrices = matrices[:, :n, :n] + matrices[:, n:, n:] + 1j * imaginary_part
    has_no_error = error_bars.lacks_error(x)
    is_undefined = has_no_error[..., :, None] | has_no_error[..., None, :]
    return np.where(
        is_undefined, np.nan, matrices.reshape(*shape, n, n)
    ), inflation.reshape(shape)


def budget(data: Same) -> Same:
    """Return the share of each estimate's squared error that each ensemble causes.

    The shares lie along a new dimension `ensemble`, and add up to 1.

    Examples
    --------
    >>> total = xautocorr.external(1.0, 0.3, "a") + xautocorr.external(2.0, 0.4, "b")
    >>> total.autocorr.budget().to_series().round(2).to_dict()
    {'a': 0.36, 'b': 0.64}
    """
    kind, arrays = require_estimates(data, "budget")
    errors: dict[Any, dict[str, Numbers]] = {key: {} for key in arrays}
    default_names: dict[Ensemble, str] = {}
    for key, array in arrays.items():
        check_free(key, meta_of(array), ["ensemble"])
        for part in error_bars.finite_projections(expansion_of(array))[0]:
            if part.ensemble in (MARKS, ECHOES):
                continue
            ensemble_error = errors[key].setdefault(
                _name(part.ensemble, default_names), np.zeros(array.size)
            )
            part_error = error_bars.projection_table(part)["std_error"]
            ensemble_error[part.rows] = np.hypot(ensemble_error[part.rows], part_error)
    names = list(dict.fromkeys(name for by_name in errors.values() for name in by_name))
    shares = {}
    for key, array in arrays.items():
        terms = np.zeros((array.size, len(names)))
        for name, ensemble_error in errors[key].items():
            terms[:, names.index(name)] = ensemble_error
        terms[error_bars.lacks_error(expansion_of(array)).ravel()] = np.nan
        with np.errstate(all="ignore"):
            share = (terms / np.hypot.reduce(terms, axis=1, keepdims=True)) ** 2
        columns = {"budget": share.reshape(*array.shape, len(names))}
        share_array = as_array(meta_of(array), variables.BUDGET, columns)
        shares[key] = share_array.assign_coords(ensemble=names)
    result: Same = gather_arrays(kind, shares)
    return result


def _name(ensemble: Ensemble, default_names: dict[Ensemble, str]) -> str:
    """Return an ensemble's name in `budget`.

    Unnamed runs of the same shape are numbered in the order in which they appear.
    """
    if ensemble.given_name is not None:
        return ensemble.name
    if ensemble not in default_names:
        n_namesakes = sum(other.name == ensemble.name for other in default_names)
        default_names[ensemble] = ensemble.name + f" ({n_namesakes + 1})" * (
            n_namesakes > 0
        )
    return default_names[ensemble]


def resample(data: Same, n: int, seed: int | None = None) -> Same:
    """Make `n` plain Gaussian draws about the estimates, along a dimension `resample`.

    They have the estimates' covariance, also between the variables of a Dataset or
    DataTree. The draws of two calls are not correlated as their estimates are, so put
    all that you need in one Dataset.

    Examples
    --------
    >>> draws = xautocorr.external(1.0, 0.3, "a").autocorr.resample(10_000, seed=0)
    >>> round(float(draws.std()), 1)
    0.3
    """
    n, random = count("n", n, 1), np.random.default_rng(seed)
    for key, array in require_estimates(data, "resample")[1].items():
        check_free(key, meta_of(array), [RESAMPLE])
    bundle = Bundle([data])
    x = bundle.flat
    units, parts = zip(*x.parts(), strict=True)
    deviations = np.zeros((n, len(parts) * x.value.size))
    for _, components, factor, *_ in factors.factors(flattened(parts).reshape(1, -1)):
        # A square factor with the same F Fᵀ needs fewer random numbers.
        if len(factor) < factor.shape[1]:
            factor = np.transpose(np.linalg.qr(factor.T, mode="r"))
        deviations[:, components] += random.normal(size=(n, factor.shape[1])) @ factor.T
    draws = x.value + np.tensordot(deviations.reshape(n, len(parts), -1), units, (1, 0))
    draws[:, error_bars.lacks_error(x)] = np.nan
    warn_if_flagged([error_bars.table_of(x)["status"][~np.isnan(x.value)]])
    result: Same = bundle.filled(draws, RESAMPLE)[0]
    return result
