"""Averages of equal bins."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xautocorr.core.states import segments
from xautocorr.engine.reduction import Both, reduce_steps
from xautocorr.engine.segment_blocks import Moments
from xautocorr.engine.source import Array
from xautocorr.engine.state_blocks import Binning
from xautocorr.inputs import cuts
from xautocorr.inputs.arguments import Chains, count, select
from xautocorr.inputs.chain_labels import Dims, Discard
from xautocorr.inputs.containers import Same, gather_arrays
from xautocorr.results.descriptions import describe, shared_attrs
from xautocorr.results.report import anonymous_summary

# Dimensions that exist only on the way to a result.
REPLICA, BIN = "_xautocorr_replica", "_xautocorr_bin"
# Bins over all replicas, which fix an error bar to about 2%; and the least in each.
_BINS, _MIN_BINS = 4096, 128


class Binned(NamedTuple):
    """Bins (*series, REPLICA, BIN), and the `summary` of the same samples."""

    counts: xr.DataArray
    averages: xr.DataArray
    summary: dict[str, xr.DataArray]
    half: tuple[xr.DataArray, ...]
    """If asked for, the counts and averages of a random half of each bin."""


def default_bins(chains: Chains) -> int:
    """Bins in each replica, for resampling."""
    n_replicas = math.prod(chains.meta.sizes[dim] for dim in chains.meta.pooled)
    return max(_BINS // max(n_replicas, 1), _MIN_BINS)


def binned(
    chains: Chains, n_bins: int, begin: Array | None, halves: bool = False
) -> Binned:
    """Read the chains once. The results have no coordinates."""
    source, meta = chains.source, chains.meta
    length = source.shape[-1]
    edges = segments.even_edges(length, max(min(n_bins, length), 1))
    binning = Binning.of(source, 0)
    whole = Moments.of(source, edges)
    random_half = Moments.of(source, edges, segments.of_a_half)
    bins = Both(whole, random_half) if halves else whole
    both = reduce_steps(source, Both(binning, bins), begin)
    states, moments = both[..., : binning.shape[1]], both[..., binning.shape[1] :]
    moments, rest = moments[..., : whole.shape[1]], moments[..., whole.shape[1] :]

    def pooled(array: Array) -> xr.DataArray:
        array = array.transpose((*meta.axes([*meta.series_dims, *meta.pooled]), -1))
        shape = array.shape[: len(meta.series_dims)]
        n_replicas = math.prod(array.shape[len(shape) : -1])
        array = array.reshape((*shape, n_replicas, array.shape[-1]))
        return xr.DataArray(array, dims=(*meta.series_dims, REPLICA, BIN))

    counts, averages = map(pooled, segments.counts_and_averages(moments))
    half = tuple(map(pooled, segments.counts_and_averages(rest))) if halves else ()
    return Binned(counts, averages, anonymous_summary(meta, states, length), half)


def over_series(
    function: Callable[..., Any],
    arrays: Sequence[xr.DataArray],
    core_dims: Sequence[Sequence[Hashable]],
    new_sizes: Mapping[Hashable, int],
    dtype: Any,
    **kwargs: Any,
) -> xr.DataArray:
    """Apply a numpy function that turns the core dimensions into new ones."""
    whole = [
        array.chunk(dict.fromkeys(dims, -1)) if array.chunks else array
        for array, dims in zip(arrays, core_dims, strict=True)
    ]
    result: xr.DataArray = xr.apply_ufunc(
        function,
        *whole,
        kwargs=kwargs,
        input_core_dims=core_dims,
        output_core_dims=[list(new_sizes)],
        keep_attrs=False,
        dask="parallelized",
        dask_gufunc_kwargs={
            "output_sizes": dict(new_sizes),
            "allow_rechunk": True,
            "meta": np.empty(0, dtype),
        },
    )
    return result


def bin_averages(
    data: Same,
    dim: Hashable = None,
    n_bins: int = 64,
    *,
    replica_dim: Dims = None,
    discard: Discard = 0,
    skipna: bool = True,
) -> Same:
    """The averages of `n_bins` consecutive bins of each chain, along `bin`.

    No sample is dropped, so bins differ by one sample where `n_bins` does not divide
    the length. The coordinate `n_samples` counts the valid samples in each bin; in a
    Dataset it is `<variable>_n_samples`. An empty bin is NaN. Replicas keep their
    dimension. Other arguments are those of `summary`.

    Examples
    --------
    >>> bins = xr.DataArray([1, 3, 5, np.nan]).autocorr.bin_averages(n_bins=2)
    >>> bins.values, bins.n_samples.values
    (array([2., 5.]), array([2, 1]))
    """
    n_bins = count("n_bins", n_bins, 1)
    kind, chains = select(data, dim, replica_dim, discard, skipna)
    names = {
        k: "n_samples" if kind == "DataArray" else f"{k.name}_n_samples" for k in chains
    }
    for key, chain in chains.items():
        replace(chain.meta, pooled=()).check_free(["bin", names[key]], key)
        if n_bins > (length := chain.source.shape[-1]):
            raise ValueError(
                f"n_bins={n_bins} is more than the {length} samples of {key}"
            )
    result: Same = gather_arrays(
        kind,
        {
            key: _bin_averages(chain, n_bins, names[key])
            for key, chain in chains.items()
        },
    )
    return result


def _bin_averages(chains: Chains, n_bins: int, count_name: str) -> xr.DataArray:
    ((source, meta, _),), (begin,) = cuts.after_burn_in([chains])
    edges = segments.even_edges(source.shape[-1], n_bins)
    moments = reduce_steps(source, Moments.of(source, edges), begin)
    counts, averages = segments.counts_and_averages(moments)
    valid = counts > 0
    if not meta.skipna:
        firsts = (
            edges[:-1] if begin is None else np.maximum(begin[..., None], edges[:-1])
        )
        valid = valid & (counts == edges[1:] - firsts)
    dims = (*meta.dims, "bin")
    attrs = describe("bin_averages", meta.attrs.get("units")) | shared_attrs(meta)
    array = xr.DataArray(
        np.where(valid, averages, np.nan),
        meta.coords.coords,
        dims,
        "bin_averages",
        attrs,
    )
    return array.assign_coords(
        {count_name: (dims, counts.astype(np.int64), describe("n_samples"))}
    )
