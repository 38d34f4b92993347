"""Averages under signs or importance weights, with their errors."""

import functools
from collections.abc import Hashable
from typing import Any, Unpack, overload

import xarray as xr

from xautocorr.core import variables
from xautocorr.derived import jackknife
from xautocorr.derived.bins import REPLICA, binned, default_bins
from xautocorr.derived.ratios import PAIR, paired, ratio, weight_status
from xautocorr.inputs import cuts
from xautocorr.inputs.containers import (
    Data,
    Several,
    gather_datasets,
)
from xautocorr.inputs.options import Options, UnweightedOptions, count, takes_options
from xautocorr.inputs.selection import Chains, select
from xautocorr.inputs.weighting import declared_weights
from xautocorr.results.labelling import (
    Found,
    publish,
)


@overload
def reweight(
    data: xr.DataArray,
    weights: xr.DataArray,
    dim: Hashable = ...,
    *,
    n_bins: int | None = ...,
    **options: Unpack[UnweightedOptions],
) -> xr.Dataset: ...
@overload
def reweight(
    data: Several,
    weights: xr.DataArray,
    dim: Hashable = ...,
    *,
    n_bins: int | None = ...,
    **options: Unpack[UnweightedOptions],
) -> xr.DataTree: ...
@takes_options
def reweight(
    data: Data,
    weights: xr.DataArray,
    dim: Hashable = None,
    *,
    n_bins: int | None = None,
    **options: Unpack[UnweightedOptions],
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
    given = Options(**options, weights=weights)
    selection = select(data, dim, given, "reweight", ["weights", "signs"])
    for key in selection.chains:
        for name in set(declared_weights(selection.arrays[key])) - {weights.name}:
            raise ValueError(
                f"{key} has the weights {name!r}, and reweight was given others; if "
                f"they count too, multiply them in. Then use .drop_vars({name!r})"
            )
    find = functools.partial(_reweight, n_bins)
    results = publish(variables.DERIVED, selection.chains, find, bridged=True)
    return gather_datasets(selection.kind, results)


def _reweight(n_bins: int | None, chains: Chains) -> Found:
    pairs = cuts.after_burn_in(paired(chains, signed=True), alike=[PAIR])
    bins = binned(pairs, n_bins or default_bins(pairs), halves=True)
    results = jackknife.estimate(
        ratio(jackknife.resampled(bins, 0)),
        [bins.summary["n_samples"]],
        bins.counts.sizes[REPLICA],
        pairs.samples.length,
    )
    results["status"] = results["status"] | weight_status(bins).variable
    return jackknife.found(results, chains.meta.series_dims)
