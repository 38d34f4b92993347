"""Functions of averages and weighted averages, with their errors."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, Unpack, overload

import numpy as np
import xarray as xr

from xautocorr.core.resampling import Numbers
from xautocorr.core.status import Status
from xautocorr.graph.source import steps, weighted
from xautocorr.labels import jackknife, pieces
from xautocorr.labels.bins import REPLICA, binned, default_bins, over_series
from xautocorr.labels.containers import (
    Data,
    Key,
    Several,
    gather_datasets,
    gather_nodes,
    split,
)
from xautocorr.labels.inputs import Chains, Options, count, select, source_of
from xautocorr.labels.jackknife import RESAMPLE, RESULTS, Function
from xautocorr.labels.meta import Dims, Discard, coords_without
from xautocorr.labels.results import describe, shared_attrs
from xautocorr.labels.warning import warn_if_flagged

# Standard errors that the average weight must be from zero. Closer, a ratio has heavy
# tails that no error bar describes.
_CLEAR_OF_ZERO = 4.0
_PAIR = "_xautocorr_pair"


@overload
def propagate(
    data: xr.Dataset,
    func: Function,
    dim: Hashable = ...,
    *,
    n_bins: int | None = ...,
    **options: Unpack[Options],
) -> xr.Dataset: ...
@overload
def propagate(
    data: xr.DataTree,
    func: Function,
    dim: Hashable = ...,
    *,
    n_bins: int | None = ...,
    **options: Unpack[Options],
) -> xr.DataTree: ...
def propagate(
    data: Several,
    func: Function,
    dim: Hashable = None,
    *,
    n_bins: int | None = None,
    replica_dim: Dims = None,
    discard: Discard = 0,
    skipna: bool = True,
) -> Any:
    """A function of averages, with its error. Other arguments are those of `summary`.

    Parameters
    ----------
    func
        Takes a Dataset of averages and returns a DataArray. The averages have an extra
        dimension `resample`, whose entries it must treat one by one. Variables that
        lack `dim` are passed as they are.
    n_bins
        Bins in each replica; by default about 4096 in all. Correlation between them
        is counted, so raise it only if most of the array is padding.

    Returns
    -------
    xarray.Dataset or xarray.DataTree
        `value`, which is `func` of the averages; `std_error`; `bias`, an estimate that
        has not been subtracted; and `status`. A tree is mapped node by node.

    Examples
    --------
    >>> x = xautocorr.models.ar1(0.5, 1_000_000, seed=0)
    >>> moments = xr.Dataset({"x2": x**2, "x4": x**4})
    >>> kurtosis = moments.autocorr.propagate(lambda a: a.x4 / a.x2**2, "step")
    >>> round(float(kurtosis.value), 1), round(float(kurtosis.std_error), 3)
    (3.0, 0.005)
    """
    if isinstance(data, xr.DataArray):
        raise TypeError(
            "propagate works on a Dataset; call .to_dataset(name=...) first"
        )
    if not callable(func):
        raise TypeError(f"func must be a function of a Dataset, not {func!r}")
    kind, chains = select(data, dim, replica_dim, discard, skipna)
    n_bins = None if n_bins is None else count("n_bins", n_bins, 2)
    nodes: dict[str, dict[Key, Chains]] = {}
    for key, chain in chains.items():
        nodes.setdefault(key.node, {})[key] = chain
        chain.meta.check_free([RESAMPLE, *RESULTS], key)
    for node in nodes.values():
        if len({frozenset(chain.meta.pooled) for chain in node.values()}) > 1:
            replicas = {key.name: chain.meta.pooled for key, chain in node.items()}
            raise ValueError(
                f"variables must have the same replica dimensions, but have "
                f"{replicas}; select those that func uses"
            )
    arrays = split(data)[1]
    results = {}
    for path, node in nodes.items():
        first = next(iter(node))
        gone = set(arrays[first].dims) - set(node[first].meta.series_dims)
        fixed = {
            k.name: a
            for k, a in arrays.items()
            if k.node == path and not gone & set(a.dims)
        }
        results[path] = _propagate(node, fixed, func, n_bins)
    warn_if_flagged(result["status"] for result in results.values())
    return gather_nodes(kind, results)


def _propagate(
    chains: Mapping[Key, Chains],
    fixed: Mapping[Hashable, xr.DataArray],
    func: Function,
    n_bins: int | None,
) -> xr.Dataset:
    settled, begins = pieces.after_burn_in(list(chains.values()))
    resampled = {}
    for seed, (key, chain, begin) in enumerate(
        zip(chains, settled, begins, strict=True)
    ):
        bins = binned(chain, n_bins or default_bins(chain), begin)
        resampled[key.name] = jackknife.resampled(bins, seed).assign_coords(
            chain.meta.series_coords.coords
        )
    values = jackknife.apply(func, xr.Dataset(resampled), fixed)
    result = jackknife.estimate(values, bins.counts.sizes[REPLICA], None)
    return result.assign_attrs(shared_attrs(chain.meta))


@overload
def reweight(
    data: xr.DataArray,
    weights: xr.DataArray,
    dim: Hashable = ...,
    *,
    n_bins: int | None = ...,
    **options: Unpack[Options],
) -> xr.Dataset: ...
@overload
def reweight(
    data: Several,
    weights: xr.DataArray,
    dim: Hashable = ...,
    *,
    n_bins: int | None = ...,
    **options: Unpack[Options],
) -> xr.DataTree: ...
def reweight(
    data: Data,
    weights: xr.DataArray,
    dim: Hashable = None,
    *,
    n_bins: int | None = None,
    replica_dim: Dims = None,
    discard: Discard = 0,
    skipna: bool = True,
) -> Any:
    """The weighted average ⟨x w⟩/⟨w⟩, for signs or importance weights.

    `weights` has the dimension `dim`, and is broadcast against the data. A sample is
    missing if it or its weight is NaN. `TOO_SHORT` is set if the average weight is
    within four standard errors of zero. Results and other arguments are those of
    `propagate`.

    Examples
    --------
    >>> x = xautocorr.models.ar1(0.5, 1_000_000, seed=0)
    >>> round(float(x.autocorr.reweight(np.exp(x / 2), "step").value), 1)
    0.5
    """
    if not isinstance(weights, xr.DataArray):
        raise TypeError(f"weights must be a DataArray, not {type(weights).__name__}")
    n_bins = None if n_bins is None else count("n_bins", n_bins, 2)
    kind, chains = select(data, dim, replica_dim, discard, skipna)
    arrays = split(data)[1]
    pairs = {
        key: _pair(key, arrays[key], weights, chain) for key, chain in chains.items()
    }
    results = {key: _reweight(key, chain, n_bins) for key, chain in pairs.items()}
    warn_if_flagged(result["status"] for result in results.values())
    return gather_datasets(kind, results)


def _pair(
    key: Key, array: xr.DataArray, weights: xr.DataArray, chains: Chains
) -> Chains:
    """The chains of weighted samples and of weights, along a new first dimension."""
    meta = chains.meta
    (dim,) = set(array.dims) - set(meta.dims)
    if dim not in weights.dims:
        raise ValueError(f"weights need the dimension {dim!r}, but have {weights.dims}")
    try:
        xr.align(array, weights, join="exact", copy=False)
    except ValueError as error:
        raise ValueError(f"the weights do not line up with {key}: {error}") from error
    if array.chunks and not weights.chunks:
        weights = weights.chunk({d: array.chunksizes.get(d, -1) for d in weights.dims})
    elif weights.chunks and not array.chunks:
        array = array.chunk({d: weights.chunksizes.get(d, "auto") for d in array.dims})
    sizes = {d: n for d, n in {**array.sizes, **weights.sizes}.items() if d != dim}
    source = weighted(
        steps(source_of(array, [*sizes, dim], key), meta.skipped),
        steps(source_of(weights, [*sizes, dim], "the array of weights"), meta.skipped),
    )
    coords = coords_without(weights.coords.to_dataset(), [dim]).drop_encoding()
    meta = replace(
        meta, sizes={_PAIR: 2} | sizes, coords=coords.assign_coords(meta.coords.coords)
    )
    meta.check_free(RESULTS, key)
    return Chains(source, meta)


def _reweight(key: Key, chains: Chains, n_bins: int | None) -> xr.Dataset:
    (chains,), (begin,) = pieces.after_burn_in([chains], alike=[_PAIR])
    bins = binned(chains, n_bins or default_bins(chains), begin)
    resampled = jackknife.resampled(bins, 0)
    ratio = over_series(
        _ratio,
        [resampled],
        [[_PAIR, RESAMPLE]],
        {RESAMPLE: resampled.sizes[RESAMPLE]},
        resampled.dtype,
    )
    result = jackknife.estimate(
        ratio, bins.counts.sizes[REPLICA], chains.meta.attrs.get("units")
    )
    weight = {name: array.isel({_PAIR: 1}) for name, array in bins.summary.items()}
    unclear = abs(weight["average"]) <= _CLEAR_OF_ZERO * weight["std_error"]
    status = result["status"] | (unclear * Status.TOO_SHORT.value).astype(np.int16)
    result["status"] = status.assign_attrs(describe("status"))
    return result.assign_coords(chains.meta.series_coords.coords).assign_attrs(
        shared_attrs(chains.meta, key)
    )


def _ratio(pair: Numbers) -> Numbers:
    with np.errstate(all="ignore"):
        ratio: Numbers = pair[..., 0, :] / pair[..., 1, :]
    return ratio
