"""Averages under signs or importance weights, with their errors."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Unpack, overload

import numpy as np
import xarray as xr

from xautocorr.core.resampling.pseudovalues import Numbers
from xautocorr.core.status import Status
from xautocorr.graph.source import steps, weighted
from xautocorr.labels.derived import jackknife
from xautocorr.labels.derived.bins import REPLICA, binned, default_bins, over_series
from xautocorr.labels.derived.jackknife import RESAMPLE, RESULTS
from xautocorr.labels.inputs import cuts
from xautocorr.labels.inputs.arguments import Chains, Options, count, select, source_of
from xautocorr.labels.inputs.chain_labels import Dims, Discard, coords_without
from xautocorr.labels.inputs.containers import (
    Data,
    Key,
    Several,
    gather_datasets,
    split,
)
from xautocorr.labels.results.advice import warn_if_flagged
from xautocorr.labels.results.descriptions import describe, shared_attrs

# Standard errors that the average weight must be from zero. Closer, a ratio has heavy
# tails that no error bar describes.
_CLEAR_OF_ZERO = 4.0
_PAIR = "_xautocorr_pair"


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
    (chains,), (begin,) = cuts.after_burn_in([chains], alike=[_PAIR])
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
