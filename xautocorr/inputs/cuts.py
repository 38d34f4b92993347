"""Where chains begin, when `discard` is "auto"."""

import functools
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xautocorr.core.checks import transient
from xautocorr.core.compiled import Floats, Integers
from xautocorr.core.states import segments
from xautocorr.core.states.samples import as_float
from xautocorr.engine.blocks import Samples, checked
from xautocorr.engine.mapping import map_series
from xautocorr.engine.reducers import Moments
from xautocorr.engine.reduction import reduce_steps
from xautocorr.engine.source import Array, mapped
from xautocorr.inputs.selection import Chains

# Chains that are searched for a transient at a time. Each takes some 0.5 MB meanwhile.
_BATCH = 128


def cuts_of(chains: Chains) -> Array:
    """The burn-in of each chain. It shows in the rows that have weight, as they are."""
    samples, meta = chains.samples, chains.meta
    if not chains.is_plain:
        is_complex = chains.period is not None or samples.values.dtype.kind == "c"
        rows = functools.partial(_rows, chains.period)
        samples = Samples(
            mapped(rows, complex if is_complex else float, *samples.sources)
        )
    edges = transient.edges(samples.length)
    (moments,) = reduce_steps(
        samples, Moments.of(samples, edges, segments.with_squares)
    )
    search = functools.partial(search_moments, edges=edges)
    shape = tuple(meta.sizes[dim] for dim in meta.pooled)
    cuts = map_series(search, [moments], meta.layout, np.int64, shape, _BATCH)
    restored: Array = cuts.transpose(tuple(np.argsort(meta.layout.order).tolist()))
    return restored


def _rows(
    period: float | None, values: NDArray[Any], weights: Any = 1.0
) -> NDArray[Any]:
    """With angles as points on the unit circle."""
    rows = np.where(checked(np.asanyarray(weights)) == 0, np.nan, as_float(values))
    with np.errstate(all="ignore"):
        return rows if period is None else np.exp(2j * np.pi / period * rows)


def search_moments(moments: Floats, edges: Integers) -> Integers:
    """The cuts (series, replica) of `Moments` (series, replica, part, field)."""
    if moments.size == 0:
        return np.zeros(moments.shape[:2], np.int64)
    return transient.cuts(moments.reshape(*moments.shape[:3], -1, 3), edges)


def after_burn_in(chains: Chains, alike: Collection[Hashable] = ()) -> Chains:
    """Chains with their cuts, if those are automatic; the latest along `alike`."""
    return after_latest_burn_in([chains], alike)[0]


def after_latest_burn_in(
    variables: Sequence[Chains], alike: Collection[Hashable] = ()
) -> list[Chains]:
    """The same for averages that go into one result, and so take the latest cut."""
    if variables[0].meta.discard != "auto":
        return list(variables)
    cuts = [xr.Variable(chains.meta.dims, cuts_of(chains)) for chains in variables]
    shared = set.intersection(*(set(cut.dims) for cut in cuts)) - set(alike)
    maxima: list[Any] = [c.max([d for d in c.dims if d not in shared]) for c in cuts]
    latest = functools.reduce(np.maximum, maxima)
    return [c.cut_at(latest.set_dims(dict(c.meta.sizes)).data) for c in variables]
