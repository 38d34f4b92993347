"""The analysis of averages, as typed functions. The accessor has each as a method."""

from collections.abc import Hashable
from typing import Any, Unpack, overload

import numpy as np
import xarray as xr

from xautocorr.analysis.jointly import Joint, JointOptions, joint_results
from xautocorr.analysis.reporting import results_of
from xautocorr.inputs.arguments import Chains, Options, select
from xautocorr.inputs.chain_labels import Dims, Discard
from xautocorr.inputs.containers import (
    Data,
    Key,
    Same,
    Several,
    gather_arrays,
    gather_datasets,
)
from xautocorr.inputs.weighting import AverageOptions, Period, Weights
from xautocorr.results.descriptions import shared_attrs
from xautocorr.results.report import BINNING, SUMMARY, Method, Report


@overload
def summary(
    data: xr.DataArray, dim: Hashable = ..., **options: Unpack[JointOptions]
) -> xr.Dataset: ...
@overload
def summary(
    data: Several, dim: Hashable = ..., **options: Unpack[JointOptions]
) -> xr.DataTree: ...
def summary(
    data: Data,
    dim: Hashable = None,
    *,
    replica_dim: Dims = None,
    discard: Discard = 0,
    skipna: bool = True,
    weights: Weights = None,
    period: Period = None,
    joint: Joint = False,
) -> Any:
    """The average of each series, with an error bar that counts autocorrelation.

    Parameters
    ----------
    data
        The samples. Of a Dataset or DataTree, every numeric variable that has `dim` is
        analysed. The result is lazy if they are in a dask array.
    dim
        The dimension of the steps; optional if there is no other to choose.
    replica_dim
        One or several dimensions of independent chains, to pool into one result.
    discard
        Samples to drop from the start of each chain, or "auto" for its `burn_in`.
    skipna
        Whether NaN marks a missing sample. Otherwise it makes the result NaN.
    weights
        Multiplicities or importance weights: an array along `dim`, the name of a
        variable or coordinate, or a Dataset with those of each variable. The default is
        the coordinate whose attribute `xautocorr_role` is "weights"; False ignores it.
    period
        For angles: their period, or a mapping of variables to theirs. `average` is then
        the circular mean.
    joint
        Let the observables of one chain show each other's slow modes: True for the
        variables of a Dataset, or the dimension that they lie along. It takes neither
        weights nor angles, and adds `left_out` to the results.

    Returns
    -------
    xarray.Dataset or xarray.DataTree
        `average`, `std_error`, `variance`, `n_samples`, `tau_int`, `tau_int_error`,
        `ess`, `status`, `r_hat` if replicas are pooled, `n_required` and `n_discarded`.
        For several variables, a tree with such a child for each.

    Examples
    --------
    >>> chain = xautocorr.models.ar1(0.9, 4_000_000, seed=0)
    >>> result = chain.autocorr.summary("step")
    >>> round(float(result.tau_int)), int(result.status)
    (19, 0)
    """
    kind, chains = select(data, dim, replica_dim, discard, skipna, takes_weights=True)
    return gather_datasets(kind, _summaries(data, chains, weights, period, joint))


@overload
def binning(
    data: xr.DataArray, dim: Hashable = ..., **options: Unpack[Options]
) -> xr.Dataset: ...
@overload
def binning(
    data: Several, dim: Hashable = ..., **options: Unpack[Options]
) -> xr.DataTree: ...
def binning(
    data: Data,
    dim: Hashable = None,
    *,
    replica_dim: Dims = None,
    discard: Discard = 0,
    skipna: bool = True,
) -> Any:
    """The logarithmic binning analysis, with no fit. Arguments are as in `summary`.

    Returns
    -------
    xarray.Dataset or xarray.DataTree
        Over `bin_size` (1, 2, 4, … while two bins fit): `n_bins`, and `bin_variance`,
        `theta`, `tau_naive` and `tau_corrected`, each with an `_error`.

    Examples
    --------
    >>> xr.DataArray([1, 3, 5, 7]).autocorr.binning().bin_variance.values.round(2)
    array([6.67, 8.  ])
    """
    kind, chains = select(data, dim, replica_dim, discard, skipna)
    return gather_datasets(kind, results_of(BINNING, data, chains, False, None))


@overload
def spectrum(
    data: xr.DataArray,
    dim: Hashable = ...,
    method: Method = ...,
    *,
    ratio: float | None = ...,
    min_bins: int | None = ...,
    **options: Unpack[AverageOptions],
) -> xr.Dataset: ...
@overload
def spectrum(
    data: Several,
    dim: Hashable = ...,
    method: Method = ...,
    *,
    ratio: float | None = ...,
    min_bins: int | None = ...,
    **options: Unpack[AverageOptions],
) -> xr.DataTree: ...
def spectrum(
    data: Data,
    dim: Hashable = None,
    method: Method = "likelihood",
    *,
    ratio: float | None = None,
    min_bins: int | None = None,
    replica_dim: Dims = None,
    discard: Discard = 0,
    skipna: bool = True,
    weights: Weights = None,
    period: Period = None,
) -> Any:
    """The spectrum of autocorrelation times. Other arguments are those of `summary`.

    Parameters
    ----------
    method
        "likelihood", or "gls" for the least-squares fit of Wallerberger's paper.
    ratio
        For "gls": the ratio of neighbouring timescales, 2 by default.
    min_bins
        For "gls": leave out levels with fewer bins. The default follows the data.

    Returns
    -------
    xarray.Dataset or xarray.DataTree
        All of `summary` and `binning`; `weight` and `weight_alternating` over
        `timescale`, and `weight_white`, as fractions of the variance; `tau_dominant`,
        `tau_slowest`, and `tau_fit` over `bin_size`.

    Examples
    --------
    >>> chain = xautocorr.models.ar1(np.exp(-1 / 8), 1_000_000, seed=0)
    >>> round(float(chain.autocorr.spectrum("step").tau_dominant))
    8
    """
    report = Report(method=method, ratio=ratio, min_bins=min_bins)
    kind, chains = select(data, dim, replica_dim, discard, skipna, takes_weights=True)
    return gather_datasets(kind, results_of(report, data, chains, weights, period))


def tau_int(
    data: Same,
    dim: Hashable = None,
    *,
    replica_dim: Dims = None,
    discard: Discard = 0,
    skipna: bool = True,
    weights: Weights = None,
    period: Period = None,
    joint: Joint = False,
) -> Same:
    """The integrated autocorrelation time 1 + 2 Σρ, in samples, as in `summary`.

    Examples
    --------
    >>> round(float(xautocorr.models.ar1(0.5, 1_000_000, seed=0).autocorr.tau_int()), 1)
    3.0
    """
    kind, chains = select(data, dim, replica_dim, discard, skipna, takes_weights=True)
    arrays = {
        key: result["tau_int"].assign_attrs(shared_attrs(chains[key].meta))
        for key, result in _summaries(data, chains, weights, period, joint).items()
    }
    result: Same = gather_arrays(kind, arrays)
    return result


def _summaries(
    data: Data,
    chains: dict[Key, Chains],
    weights: Weights,
    period: Period,
    joint: Joint,
) -> dict[Key, xr.Dataset]:
    if joint is None or joint is False or joint is np.False_:
        return results_of(SUMMARY, data, chains, weights, period)
    return joint_results(data, chains, joint, weights, period)[0]
