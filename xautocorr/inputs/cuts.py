"""Where chains begin, when `discard` is "auto"."""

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

# Chains that are searched for a transient at a time. Each takes some 0.5 MB meanwhile.
_BATCH = 128
# The cut, and what remains of the transient after it, as `layout.RESIDUAL` has that.
_SEARCH = np.dtype([("cut", np.int64), ("residual", float)])


def cuts_of(chains: Chains) -> Array:
    """The burn-in of each chain."""
    return field(_searched(chains), "cut")


def _searched(chains: Chains) -> Array:
    """A `_SEARCH` for each chain, in the rows that have weight, as they are."""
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
    found = map_series(search, [moments], meta.layout, _SEARCH, shape, _BATCH)
    restored: Array = found.transpose(tuple(np.argsort(meta.layout.order).tolist()))
    return restored


def _rows(
    period: float | None, signed: bool, values: NDArray[Any], weights: Any = 1.0
) -> NDArray[Any]:
    """With angles as points on the unit circle."""
    weights = weights if signed else checked(np.asanyarray(weights))
    absent = (weights == 0) | (weights == ZERO_SIGN) if signed else weights == 0
    return on_unit_circle(np.where(absent, np.nan, as_float(values)), period)


def _search(moments: Floats, edges: Integers) -> NDArray[np.void]:
    """A `_SEARCH` (series, replica) of `Moments` (series, replica, part, field)."""
    found = np.zeros(moments.shape[:2], _SEARCH)
    if moments.size:
        moments = moments.reshape(*moments.shape[:3], -1, 3)
        cuts, factor = slow_relaxation.review(
            moments, edges, burn_in_search.cuts(moments, edges)
        )
        found["cut"], found["residual"] = cuts, factor[:, None] - 1
    return found


def after_burn_in(chains: Chains, alike: Collection[Hashable] = ()) -> Chains:
    """Chains with their cuts, if those are automatic; the latest along `alike`."""
    return after_latest_burn_in([chains], alike)[0]


def with_one_cut_per_group(
    chains: Mapping[Key, Chains], alike: Callable[[str], Collection[Hashable]]
) -> dict[Key, Chains]:
    """Cut each group's variables together, along the dimensions `alike` of its path."""
    settled: dict[Key, Chains] = {}
    for path in dict.fromkeys(key.node for key in chains):
        keys = [key for key in chains if key.node == path]
        each = after_latest_burn_in([chains[key] for key in keys], alike(path))
        settled |= zip(keys, each, strict=True)
    return settled


def after_latest_burn_in(
    variables: Sequence[Chains], alike: Collection[Hashable] = ()
) -> list[Chains]:
    """The same for averages that go into one result, and so take the latest cut."""
    if variables[0].meta.discard != "auto" or variables[0].samples.begin is not None:
        return list(variables)
    found = [_searched(chains) for chains in variables]
    pairs = list(zip(variables, found, strict=True))
    cuts = [xr.Variable(chains.meta.dims, field(own, "cut")) for chains, own in pairs]
    shared = set.intersection(*(set(cut.dims) for cut in cuts)) - set(alike)
    maxima: list[Any] = [c.max([d for d in c.dims if d not in shared]) for c in cuts]
    latest = functools.reduce(np.maximum, maxima)
    return [
        chains.cut_at(
            latest.set_dims(dict(chains.meta.sizes)).data, field(own, "residual")
        )
        for chains, own in pairs
    ]
