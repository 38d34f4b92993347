"""Find the burn-in that `discard="auto"` cuts from the start of each chain."""

import functools
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xautocorr.checks import burn_in_search, slow_relaxation
from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.engine.blocks import Samples, checked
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
_BATCH = 128
# A search gives the cut, and what remains of the transient, as in `layout.RESIDUAL`.
_SEARCH = np.dtype([("cut", np.int64), ("residual", float)])


def cuts_of(chains: Chains) -> Array:
    """Return the number of samples to cut from each chain."""
    return field(_searched(chains), "cut")


def _searched(chains: Chains) -> Array:
    """Search each chain for a transient, and return a `_SEARCH` record for it.

    The search skips samples of weight zero, and otherwise ignores the weights.
    """
    samples, meta = chains.samples, chains.meta
    if not meta.averaging.is_plain:
        period = meta.averaging.period
        is_complex = period is not None or samples.values.dtype.kind == "c"
        rows = functools.partial(_rows, period, samples.signed)
        samples = Samples(
            mapped(rows, complex if is_complex else float, *samples.sources)
        )
    edges = burn_in_search.edges(samples.length)
    (moments,) = reduce_steps(
        samples, Moments.of(samples, edges, segments.with_squares)
    )
    search = functools.partial(_search, edges=edges)
    shape = tuple(meta.sizes[dim] for dim in meta.pooled)
    searches = map_series(search, [moments], meta.layout, _SEARCH, shape, _BATCH)
    restored: Array = searches.transpose(tuple(np.argsort(meta.layout.order).tolist()))
    return restored


def _rows(
    period: float | None, signed: bool, values: NDArray[Any], weights: Any = 1.0
) -> NDArray[Any]:
    """Return the samples to search: NaN at weight zero, and angles as unit vectors."""
    weights = weights if signed else checked(np.asanyarray(weights))
    absent = (weights == 0) | (weights == ZERO_SIGN) if signed else weights == 0
    return on_unit_circle(np.where(absent, np.nan, as_float(values)), period)


def _search(moments: Floats, edges: Integers) -> NDArray[np.void]:
    """Find the cuts from the moments of the segments of each chain.

    The moments have the shape (series, replica, part, field), and the `_SEARCH` records
    have the shape (series, replica).
    """
    searches = np.zeros(moments.shape[:2], _SEARCH)
    if moments.size:
        moments = moments.reshape(*moments.shape[:3], -1, 3)
        cuts, factor = slow_relaxation.review(
            moments, edges, burn_in_search.cuts(moments, edges)
        )
        searches["cut"], searches["residual"] = cuts, factor[:, None] - 1
    return searches


def after_burn_in(chains: Chains, alike: Collection[Hashable] = ()) -> Chains:
    """Apply any automatic cut. Series along the dimensions `alike` share the latest."""
    return after_latest_burn_in([chains], alike)[0]


def with_one_cut_per_group(
    chains: Mapping[Key, Chains], alike: Callable[[str], Collection[Hashable]]
) -> dict[Key, Chains]:
    """Give each group's variables one cut, also along the dimensions `alike(path)`."""
    cut_by_key: dict[Key, Chains] = {}
    for path in dict.fromkeys(key.node for key in chains):
        keys = [key for key in chains if key.node == path]
        cut_chains = after_latest_burn_in([chains[key] for key in keys], alike(path))
        cut_by_key |= zip(keys, cut_chains, strict=True)
    return cut_by_key


def after_latest_burn_in(
    variables: Sequence[Chains], alike: Collection[Hashable] = ()
) -> list[Chains]:
    """Apply any automatic cut to variables whose averages go into one result.

    All take the latest of their cuts, as do the series along the dimensions `alike`.
    """
    if variables[0].meta.discard != "auto" or variables[0].samples.begin is not None:
        return list(variables)
    searches = [_searched(chains) for chains in variables]
    pairs = list(zip(variables, searches, strict=True))
    cuts = [
        xr.Variable(chains.meta.dims, field(search, "cut")) for chains, search in pairs
    ]
    shared = set.intersection(*(set(cut.dims) for cut in cuts)) - set(alike)
    maxima: list[Any] = [c.max([d for d in c.dims if d not in shared]) for c in cuts]
    latest = functools.reduce(np.maximum, maxima)
    return [
        chains.cut_at(
            latest.set_dims(dict(chains.meta.sizes)).data, field(search, "residual")
        )
        for chains, search in pairs
    ]
