"""Averages of equal bins."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np
import xarray as xr

from xautocorr.core import variables
from xautocorr.core.states import segments
from xautocorr.engine.mapping import field
from xautocorr.engine.reducers import Binning, Moments
from xautocorr.engine.reduction import Reduction, reduce_steps
from xautocorr.engine.source import Array
from xautocorr.inputs import cuts
from xautocorr.inputs.chain_labels import Meta
from xautocorr.inputs.containers import Same, gather_arrays
from xautocorr.inputs.options import Options, count, takes_options
from xautocorr.inputs.selection import Chains, select
from xautocorr.results.labelling import Unlabelled, as_array, attrs_of, check_free
from xautocorr.results.report import SUMMARY, evidence_of, replica_bins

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


def binned(chains: Chains, n_bins: int, halves: bool = False) -> Binned:
    """Read the chains once. The results have no coordinates."""
    samples, meta, length = chains.samples, chains.meta, chains.samples.length
    edges = segments.even_edges(length, max(min(n_bins, length), 1))
    measures = [segments.without_squares, *[segments.of_a_half] * halves]
    bins = (Moments.of(samples, edges, measure) for measure in measures)
    plain: list[Reduction[Any]] = [Binning.of(samples), *replica_bins(samples, meta)]
    found = reduce_steps(samples, *plain, *bins)
    (states, *compared), moments = found[: len(plain)], found[len(plain) :]
    evidence = evidence_of(chains, *compared)
    summary = summary_of(meta, SUMMARY.of_states(meta, states, length, evidence))

    def pooled(array: Array) -> xr.DataArray:
        array = array.transpose((*meta.axes([*meta.series_dims, *meta.pooled]), -1))
        shape = array.shape[: len(meta.series_dims)]
        n_replicas = math.prod(array.shape[len(shape) : -1])
        array = array.reshape((*shape, n_replicas, array.shape[-1]))
        return xr.DataArray(array, dims=(*meta.series_dims, REPLICA, BIN))

    counts, averages, *half = (
        pooled(x) for own in moments for x in segments.counts_and_averages(own)
    )
    return Binned(counts, averages, summary, tuple(half))


def summary_of(meta: Meta, found: Unlabelled) -> dict[str, xr.DataArray]:
    """As a step towards other results: no coordinates, and so no clashes."""
    return {
        name: xr.DataArray(field(found.columns, name), dims=meta.series_dims)
        for name in ("average", "std_error", "n_samples", "tau_int", "status")
    }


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


@takes_options
def bin_averages(
    data: Same,
    dim: Hashable = None,
    n_bins: int = 64,
    **options: Unpack[Options],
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
    selection = select(data, dim, options, "bin_averages")
    kind, chains = selection.kind, selection.chains
    names = {
        k: "n_samples" if kind == "DataArray" else f"{k.name}_n_samples" for k in chains
    }
    for key, chain in chains.items():
        check_free(key, replace(chain.meta, pooled=()), ["bin", names[key]])
        if n_bins > (length := chain.samples.length):
            raise ValueError(
                f"n_bins={n_bins} is more than the {length} samples of {key}"
            )
    arrays = {k: _bin_averages(chain, n_bins, names[k]) for k, chain in chains.items()}
    result: Same = gather_arrays(kind, arrays)
    return result


def _bin_averages(chains: Chains, n_bins: int, count_name: str) -> xr.DataArray:
    samples = cuts.after_burn_in(chains).samples
    edges, begin = segments.even_edges(samples.length, n_bins), samples.begin
    (moments,) = reduce_steps(samples, Moments.of(samples, edges))
    counts, averages = segments.counts_and_averages(moments)
    valid = counts > 0
    if not chains.meta.skipna:
        firsts = (
            edges[:-1] if begin is None else np.maximum(begin[..., None], edges[:-1])
        )
        valid = valid & (counts == edges[1:] - firsts)
    columns = {"bin_averages": np.where(valid, averages, np.nan)}
    array = as_array(replace(chains.meta, pooled=()), variables.BIN_AVERAGES, columns)
    n_samples = array.dims, counts.astype(np.int64), attrs_of(variables.N_SAMPLES)
    return array.assign_coords({count_name: n_samples})
