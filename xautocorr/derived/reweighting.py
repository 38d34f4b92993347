"""Averages under signs or importance weights, with their errors."""

from collections.abc import Hashable
from typing import Any, Unpack, overload

import xarray as xr

from xautocorr.derived import jackknife
from xautocorr.derived.bins import REPLICA, binned, default_bins
from xautocorr.derived.jackknife import RESULTS
from xautocorr.derived.ratios import PAIR, paired, ratio, weight_status
from xautocorr.inputs import cuts
from xautocorr.inputs.arguments import Chains, Options, count, select
from xautocorr.inputs.chain_labels import Dims, Discard
from xautocorr.inputs.containers import (
    Data,
    Key,
    Several,
    gather_datasets,
    split,
)
from xautocorr.inputs.weighting import aligned
from xautocorr.results.advice import after, warn_if_flagged
from xautocorr.results.descriptions import describe, shared_attrs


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
    pairs = {}
    for key, chain in chains.items():
        pairs[key] = paired(*aligned(key, arrays[key], weights, chain))
        pairs[key].meta.check_free(RESULTS, key)
    results = {key: _reweight(key, chain, n_bins) for key, chain in pairs.items()}
    statuses = (result["status"] for result in results.values())
    warn_if_flagged(statuses, bridged=True, cures=after(discard))
    return gather_datasets(kind, results)


def _reweight(key: Key, chains: Chains, n_bins: int | None) -> xr.Dataset:
    (chains,), (begin,) = cuts.after_burn_in([chains], alike=[PAIR])
    bins = binned(chains, n_bins or default_bins(chains), begin, halves=True)
    result = jackknife.estimate(
        ratio(jackknife.resampled(bins, 0)),
        [bins.summary["n_samples"]],
        bins.counts.sizes[REPLICA],
        chains.source.shape[-1],
        chains.meta.attrs.get("units"),
    )
    status = result["status"] | weight_status(bins)
    result["status"] = status.assign_attrs(describe("status"))
    result = result.assign_coords(chains.meta.series_coords.coords)
    return jackknife.named(result, key).assign_attrs(shared_attrs(chains.meta, key))
