"""Find the burn-in that `discard="auto"` cuts from the start of each chain."""

import functools
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xautocorr.checks import burn_in_search, slow_relaxation
from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.engine.blocks import Samples, checked_weights
from xautocorr.engine.mapping import field, map_series
from xautocorr.engine.reducers import Moments
from xautocorr.engine.reduction import reduce_steps
from xautocorr.engine.source import Array, mapped
from xautocorr.inputs.containers import Key
from xautocorr.inputs.selection import Chains
from xautocorr.inputs.weighting import ZERO_SIGN
from xautocorr.log_binning import segments
from xautocorr.log_binning.samples import as_float, on_unit_circle

# This many chains are searched for a transient at a time. Each takes about 0.5 MB.
_CHAINS_PER_BATCH = 128
# The record of one search has the number of samples to cut, and the `residual`, which
# is (bias / error bar)² for the part of the transient that the cut leaves.
_SEARCH_RECORD = np.dtype([("cut", np.int64), ("residual", float)])


def cuts_of(chains: Chains) -> Array:
    """Return the number of samples to cut from each chain."""
    return field(_search_chains(chains), "cut")


def _search_chains(chains: Chains) -> Array:
    """Search each chain for a transient, and return a `_SEARCH_RECORD` record for it.

    The search skips samples of weight zero, and otherwise ignores the weights.
    """
    samples, meta = chains.samples, chains.meta
    if not meta.averaging.is_plain:
        period = meta.averaging.period
        is_complex = period is not None or samples.values.dtype.kind == "c"
        to_search_series = functools.partial(_series_to_search, period, samples.signed)
        samples = Samples(
            mapped(to_search_series, complex if is_complex else float, *samples.sources)
        )
    edges = burn_in_search.edges(samples.length)
    (moments,) = reduce_steps(
        samples, Moments.of(samples, edges, segments.with_squares)
    )
    search = functools.partial(_search_moments, edges=edges)
    shape = tuple(meta.sizes[dim] for dim in meta.pooled)
    searches = map_series(
        search, [moments], meta.layout, _SEARCH_RECORD, shape, _CHAINS_PER_BATCH
    )
    in_chain_order: Array = searches.transpose(
        tuple(np.argsort(meta.layout.order).tolist())
    )
    return in_chain_order


def _series_to_search(
    period: float | None, signed: bool, values: NDArray[Any], weights: Any = 1.0
) -> NDArray[Any]:
    """Return the samples to search: NaN at weight zero, and angles as unit vectors."""
    weights = weights if signed else checked_weights(np.asanyarray(weights))
    has_zero_weight = (
        (weights == 0) | (weights == ZERO_SIGN) if signed else weights == 0
    )
    return on_unit_circle(np.where(has_zero_weight, np.nan, as_float(values)), period)


def _search_moments(moments: Floats, edges: Integers) -> NDArray[np.void]:
    """Find the cuts from the moments of the segments of each chain.

    The segments lie between the `edges`. The moments are the output of `Moments`, with
    the shape (series, replica, real or imaginary part, 3 × segment). The
    `_SEARCH_RECORD` records have the shape (series, replica).
    """
    searches = np.zeros(moments.shape[:2], _SEARCH_RECORD)
    if moments.size:
        moments = moments.reshape(*moments.shape[:3], -1, 3)
        cuts, variance_factor = slow_relaxation.review(
            moments, edges, burn_in_search.cuts(moments, edges)
        )
        searches["cut"], searches["residual"] = cuts, variance_factor[:, None] - 1
    return searches


def after_burn_in(chains: Chains, common_cut_dims: Collection[Hashable] = ()) -> Chains:
    """Find and set the cuts, if the chains have `discard="auto"`.

    Chains that differ only along `common_cut_dims` all get the latest of their cuts.
    """
    return after_latest_burn_in([chains], common_cut_dims)[0]


def with_one_cut_per_group(
    chains: Mapping[Key, Chains], common_cut_dims: Callable[[str], Collection[Hashable]]
) -> dict[Key, Chains]:
    """Apply `after_latest_burn_in` to the variables of each node of a tree.

    `common_cut_dims` maps the path of a node to the dimensions that share a cut.
    """
    cut_by_key: dict[Key, Chains] = {}
    for path in dict.fromkeys(key.node for key in chains):
        keys = [key for key in chains if key.node == path]
        cut_chains = after_latest_burn_in(
            [chains[key] for key in keys], common_cut_dims(path)
        )
        cut_by_key |= zip(keys, cut_chains, strict=True)
    return cut_by_key


def after_latest_burn_in(
    variables: Sequence[Chains], common_cut_dims: Collection[Hashable] = ()
) -> list[Chains]:
    """Find and set a common automatic cut for variables that go into one result.

    Each chain gets the latest cut among the variables. The latest is also taken along
    `common_cut_dims`, and along any dimension that only some of the variables have.
    """
    if variables[0].meta.discard != "auto" or variables[0].samples.begin is not None:
        return list(variables)
    searches = [_search_chains(chains) for chains in variables]
    pairs = list(zip(variables, searches, strict=True))
    cuts = [
        xr.Variable(chains.meta.dims, field(search, "cut")) for chains, search in pairs
    ]
    separate_cut_dims = set.intersection(*(set(cut.dims) for cut in cuts)) - set(
        common_cut_dims
    )
    maxima: list[Any] = [
        c.max([d for d in c.dims if d not in separate_cut_dims]) for c in cuts
    ]
    latest_cut = functools.reduce(np.maximum, maxima)
    return [
        chains.cut_at(
            latest_cut.set_dims(dict(chains.meta.sizes)).data, field(search, "residual")
        )
        for chains, search in pairs
    ]
