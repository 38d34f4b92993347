"""Averages of equal bins."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Unpack

import numpy as np
import xarray as xr

from xautocorr.core import variables
from xautocorr.core.states import segments
from xautocorr.engine.reducers import Moments
from xautocorr.engine.reduction import reduce_steps
from xautocorr.inputs import cuts
from xautocorr.inputs.containers import Same, gather_arrays
from xautocorr.inputs.options import Options, count, takes_options
from xautocorr.inputs.selection import Chains, select
from xautocorr.results.labelling import as_array, attrs_of, check_free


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
    counts, means = (
        moments[..., 0, segments.COUNT :: 3],
        moments[..., segments.MEAN :: 3],
    )
    averages = means[..., 0, :] + (1j * means[..., 1, :] if means.shape[-2] == 2 else 0)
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
