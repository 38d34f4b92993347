"""Functions of averages, with their errors."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeVar, Unpack, cast

import numpy as np
import xarray as xr

from xautocorr.core import variables
from xautocorr.derived import ensembles, jackknife
from xautocorr.derived.bins import REPLICA, binned, default_bins
from xautocorr.derived.jackknife import RESAMPLE, Function
from xautocorr.derived.ratios import PAIR, paired, ratio
from xautocorr.inputs import cuts
from xautocorr.inputs.chain_labels import Dims, Meta, as_tuple
from xautocorr.inputs.containers import Key, gather_nodes, split
from xautocorr.inputs.options import Options, count, takes_options
from xautocorr.inputs.selection import Chains, select
from xautocorr.results.advice import warn_if_flagged
from xautocorr.results.labelling import (
    as_dataset,
    check_free,
    check_labels,
    shared_attrs,
)

Tabular = TypeVar("Tabular", xr.Dataset, xr.DataTree)


@takes_options
def propagate(
    data: Tabular,
    func: Function,
    dim: Dims = None,
    *,
    n_bins: int | None = None,
    **options: Unpack[Options],
) -> Tabular:
    """A function of averages, with its error. Other arguments are those of `summary`.

    Parameters
    ----------
    func
        Takes a Dataset of averages and returns a DataArray. The averages have an extra
        dimension `resample`, whose entries it must treat one by one. Variables that
        lack `dim` are passed as they are.
    dim
        The dimension of the steps; or a list with that of each independent ensemble.
    n_bins
        Bins in each replica; by default about 4096 in all. Correlation between them
        is counted, so raise it only if most of the array is padding.
    weights
        As in `summary`: `func` then gets weighted averages.

    Returns
    -------
    xarray.Dataset or xarray.DataTree
        `value`, which is `func` of the averages; `std_error`; `bias`, an estimate that
        has not been subtracted; `status`; and the `tau_int` and `ess` of the linearised
        function. A tree is mapped node by node.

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
    n_bins = None if n_bins is None else count("n_bins", n_bins, 2)
    kind, arrays = split(data)
    is_name = dim is None or any(dim in array.dims for array in arrays.values())
    dims = (cast(Hashable, dim),) if is_name else as_tuple(dim)
    if not dims:
        raise ValueError("dim must name at least one dimension of steps")
    nodes: dict[str, list[dict[Key, Chains]]] = {}
    for one in dims:
        pooled = _replicas_of(arrays, one, dims, options.get("replica_dim"))
        own = options | Options(replica_dim=pooled)
        selection = select(data, one, own, "propagate", ["weights"])
        for path, ensemble in _by_node(selection.chains).items():
            nodes.setdefault(path, []).append(ensemble)
    results = {}
    for path, node in nodes.items():
        gone: set[Hashable] = set()
        for key, chain in (next(iter(ensemble.items())) for ensemble in node):
            gone |= set(arrays[key].dims) - set(chain.meta.series_dims)
        fixed = {
            k.name: a
            for k, a in arrays.items()
            if k.node == path and not gone & set(a.dims)
        }
        results[path] = _propagate(node, fixed, func, n_bins)
    statuses = (result["status"] for result in results.values())
    warn_if_flagged(statuses, selection.first.discard, bridged=True)
    result: Tabular = gather_nodes(kind, results)
    return result


def _replicas_of(
    arrays: Mapping[Key, xr.DataArray],
    dim: Hashable,
    dims: Sequence[Hashable],
    replica_dim: Dims,
) -> Dims:
    """Those of one ensemble, which need not be those of the others."""
    if len(dims) == 1:
        return replica_dim
    own: set[Hashable] = set()
    others: set[Hashable] = set()
    for key, array in arrays.items():
        steps = [d for d in dims if d in array.dims]
        if len(steps) > 1:
            raise ValueError(
                f"{key} has the steps {steps} of several ensembles; independent chains "
                "of one ensemble go in replica_dim"
            )
        if steps:
            (own if steps == [dim] else others).update(array.dims)
    return [d for d in as_tuple(replica_dim) if d in own or d not in others]


def _by_node(chains: Mapping[Key, Chains]) -> dict[str, dict[Key, Chains]]:
    nodes: dict[str, dict[Key, Chains]] = {}
    for key, chain in chains.items():
        check_labels(key, chain.meta, variables.DERIVED)
        check_free(key, chain.meta, [RESAMPLE])
        own = chain if chain.is_plain else paired(chain, signed=False)
        nodes.setdefault(key.node, {})[key] = own
    for node in nodes.values():
        if len({frozenset(chain.meta.pooled) for chain in node.values()}) > 1:
            replicas = {key.name: chain.meta.pooled for key, chain in node.items()}
            raise ValueError(
                f"variables must have the same replica dimensions, but have "
                f"{replicas}; select those that func uses"
            )
    return nodes


class _Ensemble(NamedTuple):
    averages: xr.Dataset
    """Along `RESAMPLE`."""
    n_samples: list[xr.DataArray]
    n_replicas: int
    length: int


def _resampled(chains: Mapping[Key, Chains], n_bins: int | None) -> _Ensemble:
    settled = cuts.after_latest_burn_in(list(chains.values()), alike=[PAIR])
    resampled, n_samples = {}, []
    for seed, (key, chain) in enumerate(zip(chains, settled, strict=True)):
        bins = binned(chain, n_bins or default_bins(chain), halves=True)
        averages = jackknife.resampled(bins, seed)
        if PAIR in averages.dims:
            averages = ratio(averages)
        coords = chain.meta.series_coords.coords
        resampled[key.name] = averages.assign_coords(coords)
        n_samples.append(bins.summary["n_samples"].assign_coords(coords))
    n_replicas, length = bins.counts.sizes[REPLICA], chain.samples.length
    return _Ensemble(xr.Dataset(resampled), n_samples, n_replicas, length)


def _propagate(
    node: Sequence[Mapping[Key, Chains]],
    fixed: Mapping[Hashable, xr.DataArray],
    func: Function,
    n_bins: int | None,
) -> xr.Dataset:
    """Resample each ensemble in turn, while the others keep their averages."""
    each = [_resampled(chains, n_bins) for chains in node]
    results = []
    for ensemble in each:
        averages, n_samples, n_replicas, length = ensemble
        kept = np.zeros(averages.sizes[RESAMPLE], int)
        for other in each:
            if other is not ensemble:
                averages = averages.merge(
                    other.averages.isel({RESAMPLE: kept}),
                    join="exact",
                    compat="override",
                )
        values = jackknife.apply(func, averages, fixed)
        results.append(jackknife.estimate(values, n_samples, n_replicas, length))
    attrs = [shared_attrs(list(chains.values())[-1].meta) for chains in node]
    same = {k: v for k, v in attrs[0].items() if all(a.get(k) == v for a in attrs[1:])}
    value = values.isel({RESAMPLE: 0}, drop=True)
    meta = Meta(dict(value.sizes), value.coords.to_dataset(), same)
    found = jackknife.found(ensembles.added(results), value.dims)
    return as_dataset(Key("/", None), meta, variables.DERIVED, found)
