"""Functions of averages, with their errors."""

from collections.abc import Hashable, Mapping
from typing import Any, Unpack, overload

import xarray as xr

from xautocorr.graph.weighted_blocks import checked_weights
from xautocorr.labels.derived import jackknife
from xautocorr.labels.derived.bins import REPLICA, binned, default_bins
from xautocorr.labels.derived.jackknife import RESAMPLE, RESULTS, Function
from xautocorr.labels.derived.ratios import PAIR, paired, ratio
from xautocorr.labels.inputs import cuts
from xautocorr.labels.inputs.arguments import Chains, count, select
from xautocorr.labels.inputs.chain_labels import Dims, Discard
from xautocorr.labels.inputs.containers import (
    Key,
    Several,
    gather_nodes,
    split,
)
from xautocorr.labels.inputs.weighting import WeightedOptions, Weights, with_weights
from xautocorr.labels.results.advice import warn_if_flagged
from xautocorr.labels.results.descriptions import shared_attrs


@overload
def propagate(
    data: xr.Dataset,
    func: Function,
    dim: Hashable = ...,
    *,
    n_bins: int | None = ...,
    **options: Unpack[WeightedOptions],
) -> xr.Dataset: ...
@overload
def propagate(
    data: xr.DataTree,
    func: Function,
    dim: Hashable = ...,
    *,
    n_bins: int | None = ...,
    **options: Unpack[WeightedOptions],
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
    weights: Weights = None,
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
    weights
        As in `summary`: `func` then gets weighted averages.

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
    kind, chains = select(data, dim, replica_dim, discard, skipna, takes_weights=True)
    n_bins = None if n_bins is None else count("n_bins", n_bins, 2)
    nodes: dict[str, dict[Key, Chains]] = {}
    for key, (chain, own) in with_weights(data, chains, weights).items():
        if own is not None:
            chain = paired(chain, checked_weights(chain.source, own))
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
    warn_if_flagged((result["status"] for result in results.values()), bridged=True)
    return gather_nodes(kind, results)


def _propagate(
    chains: Mapping[Key, Chains],
    fixed: Mapping[Hashable, xr.DataArray],
    func: Function,
    n_bins: int | None,
) -> xr.Dataset:
    settled, begins = cuts.after_burn_in(list(chains.values()), alike=[PAIR])
    resampled = {}
    for seed, (key, chain, begin) in enumerate(
        zip(chains, settled, begins, strict=True)
    ):
        bins = binned(chain, n_bins or default_bins(chain), begin)
        averages = jackknife.resampled(bins, seed)
        if PAIR in averages.dims:
            averages = ratio(averages)
        resampled[key.name] = averages.assign_coords(chain.meta.series_coords.coords)
    values = jackknife.apply(func, xr.Dataset(resampled), fixed)
    result = jackknife.estimate(values, bins.counts.sizes[REPLICA], None)
    return result.assign_attrs(shared_attrs(chain.meta))
