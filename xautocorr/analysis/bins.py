"""Average the samples in bins of equal length."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import xarray as xr

from xautocorr import variables
from xautocorr.compiling.compiled import Integers
from xautocorr.engine.blocks import Block, Samples
from xautocorr.engine.reducers import Moments
from xautocorr.engine.reduction import reduce_steps
from xautocorr.inputs import cuts
from xautocorr.inputs.containers import Same, gather_arrays
from xautocorr.inputs.options import ANY_AVERAGING, Options, count, same_container
from xautocorr.inputs.selection import Chains, select
from xautocorr.log_binning import segments
from xautocorr.log_binning.chain_sums import Averaging
from xautocorr.log_binning.samples import as_float, on_unit_circle
from xautocorr.results.labelling import as_array, attrs_of, check_free


@same_container
def bin_averages(
    data: Same,
    dim: Hashable = None,
    n_bins: int = 64,
    **options: Unpack[Options],
) -> Same:
    """Average `n_bins` consecutive bins of each chain, along the dimension `bin`.

    No sample is dropped, so bins differ by one sample where `n_bins` does not divide
    the length. The coordinate `n_samples` counts the valid samples in each bin; in a
    Dataset it is `<variable>_n_samples`. An empty bin is NaN. Replicas keep their
    dimension. Other arguments are those of `summary`, and weights, signs and a
    period apply within each bin.

    Examples
    --------
    >>> bins = xr.DataArray([1, 3, 5, np.nan]).autocorr.bin_averages(n_bins=2)
    >>> bins.values, bins.n_samples.values
    (array([2., 5.]), array([2, 1]))
    """
    n_bins = count("n_bins", n_bins, 1)
    selection = select(data, dim, options, "bin_averages", ANY_AVERAGING)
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


@dataclass(frozen=True, eq=False)
class _WeightedMoments(Moments):
    """Reduce each bin to the moments of w·x, or of w alone if `of_weights` is set.

    The ratio of the two means is the weighted average. Missing samples and those of
    weight zero are left out of both, and an angle x is first mapped to the unit circle.
    """

    period: float | None = None
    of_weights: bool = False

    def chunk(self, block: Block) -> segments.Stretch:
        values = on_unit_circle(as_float(block.values), self.period)
        weights = 1.0 if block.weights is None else block.weights
        with np.errstate(all="ignore"):
            terms = weights * (np.ones_like(values) if self.of_weights else values)
        terms = np.where(np.isnan(values) | (weights == 0), np.nan, terms)
        return super().chunk(block._replace(values=terms))


def _averages(
    samples: Samples, averaging: Averaging, edges: Integers
) -> tuple[Any, Any]:
    """Return the average of each bin, and the number of its samples."""
    is_complex = averaging.period or any(x.dtype.kind == "c" for x in samples.sources)
    unweighted_reduction = Moments.of(samples, edges)
    reductions = [unweighted_reduction]
    if not averaging.is_plain:
        shape = 2 if is_complex else 1, unweighted_reduction.shape[1]
        reductions = [
            _WeightedMoments(
                edges, shape, unweighted_reduction.measure, averaging.period, of_weights
            )
            for of_weights in (False, True)
        ]
    outputs = reduce_steps(samples, *reductions)
    parts = (moments[..., segments.MEAN :: 3] for moments in outputs)
    averages, *weights = (
        x[..., 0, :] + (1j * x[..., 1, :] if is_complex else 0) for x in parts
    )
    if averaging.period:
        averages = np.angle(averages) * averaging.period / (2 * np.pi)
    elif weights:
        averages = averages / np.where(weights[0] == 0, np.nan, weights[0])
    return averages, outputs[0][..., 0, segments.COUNT :: 3]


def _bin_averages(chains: Chains, n_bins: int, count_name: str) -> xr.DataArray:
    samples = cuts.after_burn_in(chains).samples
    edges, begin = segments.even_edges(samples.length, n_bins), samples.begin
    averages, counts = _averages(samples, chains.meta.averaging, edges)
    is_valid = counts > 0
    if not chains.meta.skipna:
        bin_starts = (
            edges[:-1] if begin is None else np.maximum(begin[..., None], edges[:-1])
        )
        is_valid = is_valid & (counts == edges[1:] - bin_starts)
    columns = {"bin_averages": np.where(is_valid, averages, np.nan)}
    array = as_array(replace(chains.meta, pooled=()), variables.BIN_AVERAGES, columns)
    n_samples = array.dims, counts.astype(np.int64), attrs_of(variables.N_SAMPLES)
    return array.assign_coords({count_name: n_samples})
