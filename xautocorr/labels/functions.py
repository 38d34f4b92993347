"""The analysis of averages, as typed functions. The accessor has each as a method."""

from collections.abc import Hashable, Mapping
from typing import Any, Unpack, overload

import xarray as xr

from xautocorr.core.state import MAX_POSITION
from xautocorr.labels import pieces
from xautocorr.labels import resume as resuming
from xautocorr.labels.containers import (
    Data,
    Key,
    Same,
    Several,
    gather_arrays,
    gather_datasets,
)
from xautocorr.labels.inputs import Chains, Options, count, select
from xautocorr.labels.meta import Dims, Discard
from xautocorr.labels.results import (
    BINNING,
    SUMMARY,
    Method,
    Report,
    describe,
    shared_attrs,
)
from xautocorr.labels.state import State, matched, reports


@overload
def summary(
    data: xr.DataArray, dim: Hashable = ..., **options: Unpack[Options]
) -> xr.Dataset: ...
@overload
def summary(
    data: Several, dim: Hashable = ..., **options: Unpack[Options]
) -> xr.DataTree: ...
def summary(
    data: Data,
    dim: Hashable = None,
    *,
    replica_dim: Dims = None,
    discard: Discard = 0,
    skipna: bool = True,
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
    kind, chains = select(data, dim, replica_dim, discard, skipna)
    return gather_datasets(kind, _analyse(SUMMARY, chains))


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
    """The logarithmic binning analysis, with no fit. Arguments are those of `summary`.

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
    return gather_datasets(kind, _analyse(BINNING, chains))


@overload
def spectrum(
    data: xr.DataArray,
    dim: Hashable = ...,
    method: Method = ...,
    *,
    ratio: float | None = ...,
    min_bins: int | None = ...,
    **options: Unpack[Options],
) -> xr.Dataset: ...
@overload
def spectrum(
    data: Several,
    dim: Hashable = ...,
    method: Method = ...,
    *,
    ratio: float | None = ...,
    min_bins: int | None = ...,
    **options: Unpack[Options],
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
    kind, chains = select(data, dim, replica_dim, discard, skipna)
    return gather_datasets(kind, _analyse(report, chains))


def tau_int(
    data: Same,
    dim: Hashable = None,
    *,
    replica_dim: Dims = None,
    discard: Discard = 0,
    skipna: bool = True,
) -> Same:
    """The integrated autocorrelation time 1 + 2 Σρ, in samples, as in `summary`.

    Examples
    --------
    >>> round(float(xautocorr.models.ar1(0.5, 1_000_000, seed=0).autocorr.tau_int()), 1)
    3.0
    """
    kind, chains = select(data, dim, replica_dim, discard, skipna)
    arrays = {
        key: result["tau_int"].assign_attrs(shared_attrs(chains[key].meta))
        for key, result in _analyse(SUMMARY, chains).items()
    }
    result: Same = gather_arrays(kind, arrays)
    return result


def burn_in(
    data: Same,
    dim: Hashable = None,
    *,
    replica_dim: Dims = None,
    discard: Discard = 0,
    skipna: bool = True,
) -> Same:
    """Samples to drop from the start of each chain: none, if it shows no transient.

    The data is read once. Each replica keeps its own entry, which includes a transient
    that only shows in all of them together. The search starts after `discard` samples,
    which are counted in. It passes over NaN whatever `skipna` is, and never cuts more
    than half of a chain.

    Examples
    --------
    >>> chain = xautocorr.models.ar1(0.0, 10_000, seed=0)
    >>> chain[:20] += 100
    >>> 20 <= int(chain.autocorr.burn_in()) < 30
    True
    """
    kind, chains = select(data, dim, replica_dim, discard, skipna)
    arrays = {
        key: xr.DataArray(
            pieces.cuts_of(chain) + chain.meta.skipped,
            chain.meta.coords.coords,
            chain.meta.dims,
            "burn_in",
            describe("burn_in") | shared_attrs(chain.meta),
        )
        for key, chain in chains.items()
    }
    result: Same = gather_arrays(kind, arrays)
    return result


@overload
def state(
    data: xr.DataArray,
    dim: Hashable = ...,
    offset: int = ...,
    resume: State[xr.Dataset] | None = ...,
    **options: Unpack[Options],
) -> State[xr.Dataset]: ...
@overload
def state(
    data: Several,
    dim: Hashable = ...,
    offset: int = ...,
    resume: State[xr.DataTree] | None = ...,
    **options: Unpack[Options],
) -> State[xr.DataTree]: ...
def state(
    data: Data,
    dim: Hashable = None,
    offset: int = 0,
    resume: State[Any] | None = None,
    *,
    replica_dim: Dims = None,
    discard: Discard = 0,
    skipna: bool = True,
) -> State[Any]:
    """The `State` of the chains, to merge, store or analyse later.

    Other arguments are those of `summary`.

    Parameters
    ----------
    offset
        The position of the first kept sample in the whole chain, if this is a later
        piece of it. Samples that an earlier piece discarded by count have no position.
    resume
        A state of the same data when it was shorter. Only the samples after it are
        read, and its options stay in force. If it is lazy, it is computed first.

    Examples
    --------
    >>> chain = xautocorr.models.ar1(0.5, 3000, seed=0)
    >>> chain.autocorr.state(resume=chain[:1000].autocorr.state()).stop
    3000
    """
    offset = count("offset", offset)
    kind, chains = select(data, dim, replica_dim, discard, skipna)
    if any(offset + chain.source.shape[-1] > MAX_POSITION for chain in chains.values()):
        raise ValueError(f"offset {offset} is too large: positions end at 2**53")
    if resume is None:
        return State(kind, {key: pieces.read(c, offset) for key, c in chains.items()})
    for key, old in matched(resume, kind, chains).items():
        resuming.check(key, chains[key], old, offset)
    olds = matched(resume.compute(), kind, chains)
    return State(kind, {k: resuming.resume(k, c, olds[k]) for k, c in chains.items()})


def _analyse(report: Report, chains: Mapping[Key, Chains]) -> dict[Key, xr.Dataset]:
    for key, chain in chains.items():
        report.check(key, chain.meta)
    return reports(
        report, {key: pieces.read(chain, 0) for key, chain in chains.items()}
    )
