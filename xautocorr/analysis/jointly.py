"""The analysis of several observables of one chain together."""

import collections
import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias, Unpack, overload

import numpy as np
import xarray as xr

from xautocorr.analysis.shared_cut import shared_cut
from xautocorr.core.joint import joint_records
from xautocorr.core.joint.joint_records import MAX_OBSERVABLES, OWN_STATUS, UNFIT
from xautocorr.core.states import layout as st
from xautocorr.core.status import Status
from xautocorr.engine import cross_blocks
from xautocorr.engine.rereading import read_again
from xautocorr.engine.source import Array, steps
from xautocorr.inputs.arguments import Chains, Options, select, source_of
from xautocorr.inputs.chain_labels import Dims, Discard, Meta, clashing
from xautocorr.inputs.containers import Data, Key, Kind, gather_nodes, split
from xautocorr.inputs.warning import option, warn
from xautocorr.inputs.weighting import (
    AverageOptions,
    Period,
    Weights,
    periods,
    with_weights,
)
from xautocorr.results.advice import GAPPED, after, warn_if_flagged
from xautocorr.results.descriptions import describe, shared_attrs
from xautocorr.results.report import SUMMARY

Joint: TypeAlias = bool | Hashable
_OBSERVABLE = "_xautocorr_observable"
_GAPS = {GAPPED: "drop the missing steps, as with dropna, and if it stays, run longer"}
_MISSES = (
    "other samples missing than in the rest, or too few; mask the same steps in all"
)
# Flags that are reported anyway, and say why a series was left out.
_EMPTY = Status.CONSTANT | Status.NO_DATA | Status.NON_FINITE


class JointOptions(AverageOptions, total=False):
    """The keywords of `summary`."""

    joint: Joint


class _Group(NamedTuple):
    """Variables whose series inform each other."""

    chains: dict[Key, Chains]
    series: tuple[Hashable, ...]
    """The dimensions that are mapped over. A variable's others list observables."""

    def own(self, key: Key) -> dict[Hashable, int]:
        meta = self.chains[key].meta
        return {d: meta.sizes[d] for d in meta.series_dims if d not in self.series}

    def split(
        self, array: Array, pooled: tuple[Hashable, ...] = ()
    ) -> dict[Key, xr.Variable]:
        """Each variable's part of an array (*series, *pooled, observable)."""
        parts, at = {}, 0
        for key, (_, meta, _) in self.chains.items():
            own = self.own(key)
            stop = at + math.prod(own.values())
            some = array[..., at:stop].reshape((*array.shape[:-1], *own.values()))
            part = xr.Variable((*self.series, *pooled, *own), some)
            parts[key], at = part.transpose(*meta.dims, missing_dims="ignore"), stop
        return parts


def joint_results(
    data: Data,
    chains: Mapping[Key, Chains],
    joint: Joint,
    weights: Weights,
    period: Period,
) -> tuple[dict[Key, xr.Dataset], dict[Key, xr.Variable]]:
    """The joint `summary` of each variable, and the cuts of its chains if automatic."""
    if any(v.weights is not None for v in with_weights(data, chains, weights).values()):
        raise ValueError(
            f"{option('joint')} cannot honour weights; analyse the variables without "
            f"it, or leave declared weights out with {option('weights', False)}"
        )
    if any(periods(data, list(chains), period).values()):
        raise ValueError(
            f"{option('joint')} cannot honour {option('period')}; analyse the cosine "
            "and the sine of each angle in its place"
        )
    discard = next(iter(chains.values())).meta.discard
    for key, chain in chains.items():
        SUMMARY.check(key, chain.meta)
        chain.meta.check_free(["left_out", *["sets_cut"] * (discard == "auto")], key)
    between = None if isinstance(joint, bool | np.bool_) else joint
    results = {}
    cuts: dict[Key, xr.Variable] = {}
    for group in _groups(data, chains, between, "joint"):
        columns, begin = _analyse(data, group, combined=False)
        each = {name: group.split(column) for name, column in columns.items()}
        for key, (_, meta, _) in group.chains.items():
            results[key] = _summary(key, meta, {k: x[key] for k, x in each.items()})
        if begin is not None:
            cuts |= group.split(begin, next(iter(group.chains.values())).meta.pooled)
    statuses = (result["status"] for result in results.values())
    warn_if_flagged(statuses, cures=after(discard) | _GAPS)
    warn_if_left_out(
        {key.path: (r["left_out"], r["status"]) for key, r in results.items()}
    )
    return {key: results[key] for key in chains}, cuts


def _summary(key: Key, meta: Meta, columns: dict[str, xr.Variable]) -> xr.Dataset:
    skipped = meta.skipped * math.prod(meta.sizes[d] for d in meta.pooled)
    columns["n_discarded"] = columns["n_discarded"] + skipped
    for name in clashing(columns, meta.labels, key):
        del columns[name]
    variables = {
        name: (column.dims, column.data, describe(name, meta.attrs.get("units")))
        for name, column in columns.items()
    }
    return xr.Dataset(variables, meta.series_coords.coords, shared_attrs(meta, key))


@overload
def slowest_combination(
    data: xr.DataArray | xr.Dataset,
    dim: Hashable = ...,
    *,
    between: Hashable = ...,
    **options: Unpack[Options],
) -> xr.Dataset: ...
@overload
def slowest_combination(
    data: xr.DataTree,
    dim: Hashable = ...,
    *,
    between: Hashable = ...,
    **options: Unpack[Options],
) -> xr.DataTree: ...
def slowest_combination(
    data: Data,
    dim: Hashable = None,
    *,
    between: Hashable = None,
    replica_dim: Dims = None,
    discard: Discard = 0,
    skipna: bool = True,
) -> Any:
    """The linear combination of observables with the longest autocorrelation.

    Parameters
    ----------
    between
        For a DataArray, the dimension of the observables. Those of a Dataset are its
        variables, along `variable`; a tree is mapped node by node. Other arguments are
        those of `summary`.

    Returns
    -------
    xarray.Dataset or xarray.DataTree
        For each observable, its `coefficient` in a combination of variance 1, its
        `correlation` with that, and `left_out`. For the combination, `tau_int` with its
        error and interval, `status`, and `found`. Where that is False, nothing is
        slower than noise would make it, and the slowest observable stands in.

    Examples
    --------
    >>> fast = xautocorr.models.ar1(0.5, 100_000, seed=0)
    >>> slow = xautocorr.models.ar1(0.99, 100_000, seed=1)
    >>> run = xr.Dataset({"a": fast + 0.1 * slow, "b": fast})
    >>> run.autocorr.slowest_combination("step").coefficient.values.round(-1)
    array([ 10., -10.])
    """
    if dim is None and between is not None and isinstance(data, xr.DataArray):
        replicas = select(data, between, replica_dim, 0, skipna)[1]
        others = next(iter(replicas.values())).meta.series_dims
        dim = others[0] if len(others) == 1 else None
    kind, chains = select(data, dim, replica_dim, discard, skipna)
    if kind != "DataArray" and between not in (None, "variable"):
        raise ValueError(
            f"the observables of a {kind} are its variables; for between={between!r}, "
            "select one of them"
        )
    along = between if kind == "DataArray" else None
    groups = _groups(data, chains, along, "between")
    for group in groups:
        _check_alike(kind, group)
    results = {
        next(iter(group.chains)).node: _combination(data, group, along)
        for group in groups
    }
    statuses = (result["status"] for result in results.values())
    warn_if_flagged(statuses, cures=after(discard) | _GAPS)
    left_out = {}
    for key in chains:
        own = results[key.node].sel(
            {} if kind == "DataArray" else {"variable": key.name}
        )
        left_out[key.path] = own["left_out"], own[OWN_STATUS]
    warn_if_left_out(left_out)
    return gather_nodes(kind, {k: r.drop_vars(OWN_STATUS) for k, r in results.items()})


def _check_alike(kind: Kind, group: _Group) -> None:
    request = SUMMARY.request(Meta({}, xr.Dataset()), 0, (1, st.width(0)))
    names = joint_records.combination_dtype(request).names or ()
    for key, chain in group.chains.items():
        chain.meta.check_free([*names, *["variable"] * (kind != "DataArray")], key)
        if kind != "DataArray" and group.own(key):
            raise ValueError(
                f"{key} has the dimensions {tuple(group.own(key))}, which other "
                "variables lack; select some of one shape, or use .to_stacked_array"
            )


def _combination(data: Data, group: _Group, between: Hashable) -> xr.Dataset:
    metas = [chain.meta for chain in group.chains.values()]
    coords = metas[0].series_coords
    if between is None:
        between = "variable"
        coords = coords.assign_coords(variable=[key.name for key in group.chains])
    variables = {}
    for name, column in _analyse(data, group, combined=True)[0].items():
        attrs = {} if name == OWN_STATUS else describe(name)
        variable = xr.Variable((*group.series, between), column, attrs)
        each = name in ("coefficient", "correlation", "left_out", OWN_STATUS)
        variables[name] = variable if each else variable[..., 0]
    return xr.Dataset(variables, coords.coords, shared_attrs(metas[0]))


def _groups(
    data: Data, chains: Mapping[Key, Chains], between: Hashable, keyword: str
) -> list[_Group]:
    """Each variable along `between`; or without it, the variables of each node."""
    is_flag = option(keyword) == "--joint"
    flag, every = ("--joint-dim", "--joint") if is_flag else (f"{keyword}=", "True")
    if between is None and isinstance(data, xr.DataArray):
        choices = next(iter(chains.values())).meta.series_dims
        raise ValueError(
            f"for a DataArray, {keyword} must name the dimension of the observables, "
            f"one of {choices}"
        )
    members: dict[object, dict[Key, Chains]] = {}
    for key, chain in chains.items():
        if chain.source.dtype.kind == "c":
            raise TypeError(
                f"{key} is complex; a joint analysis takes its real and its imaginary "
                "part as two observables"
            )
        if between is not None and between not in chain.meta.series_dims:
            having = [
                k.path for k, c in chains.items() if between in c.meta.series_dims
            ]
            cures = []
            if having:
                how = " with --var" if is_flag else ""
                cures.append(f"select those that have it{how}: {having}")
            if chain.meta.series_dims:
                cures.append(f"choose {flag} from {chain.meta.series_dims}")
            if not isinstance(data, xr.DataArray):
                cures.append(f"join the variables with {every}")
            raise ValueError(
                f"{key} has no dimension {between!r} besides its steps and replicas; "
                + (", or ".join(cures) or "pass several observables")
            )
        members.setdefault(key.node if between is None else key, {})[key] = chain

    groups = []
    for some in members.values():
        metas = [chain.meta for chain in some.values()]
        if len({frozenset(meta.pooled) for meta in metas}) > 1:
            replicas = {key.name: chain.meta.pooled for key, chain in some.items()}
            raise ValueError(
                "the observables of one chain must have the same replica dimensions, "
                f"but have {replicas}; drop those that differ, or broadcast them"
            )
        shared = [d for d in metas[0].series_dims if all(d in m.sizes for m in metas)]
        group = _Group(some, tuple(d for d in shared if d != between))
        n = sum(math.prod(group.own(key).values()) for key in some)
        if not 0 < n <= MAX_OBSERVABLES:
            raise ValueError(
                f"a joint analysis takes 1 to {MAX_OBSERVABLES} observables, not {n}; "
                "select some, or average neighbours"
            )
        if n == 1:
            (key,) = (key for key in some if math.prod(group.own(key).values()))
            cure = f"name the dimension of the observables, one of {group.series}"
            warn(
                f"{key} is the only observable of its joint analysis, which then "
                "is the plain one; put more of the same chain beside it"
                + f", or {cure}, with {flag}"
                * bool(group.series)
            )
        groups.append(group)
    return groups


def _analyse(
    data: Data, group: _Group, combined: bool
) -> tuple[dict[str, Array], Array | None]:
    """The results (*series, observable), and where an automatic cut begins chains."""
    arrays = {
        key: array for key, array in split(data)[1].items() if key in group.chains
    }
    first = next(iter(group.chains))
    meta = group.chains[first].meta
    (dim,) = set(arrays[first].dims) - set(meta.dims)
    shared = (*group.series, *meta.pooled)
    chunks = next((c for a in arrays.values() if (c := a.variable.chunksizes)), None)
    sources = []
    for key, array in arrays.items():
        if chunks and not array.variable.chunksizes:
            array = xr.DataArray(
                array.variable.chunk({d: chunks.get(d, -1) for d in array.dims})
            )
        source = source_of(array, [*shared, *group.own(key), dim], key)
        sources.append(steps(source, meta.skipped))
    source, begin = cross_blocks.stacked(sources, len(shared)), None
    meta = replace(
        meta, sizes=dict(zip([*shared, _OBSERVABLE], source.shape, strict=False))
    )
    length = source.shape[-1]
    if meta.discard == "auto":
        begin, sets_cut, n_required = shared_cut(Chains(source, meta))
        (source,) = read_again([source], [begin])

    request = SUMMARY.request(meta, length, (1, st.width(length)))
    analysis, dtype = joint_records.summarise, joint_records.summary_dtype(request)
    if combined:
        analysis = joint_records.slowest_combination
        dtype = joint_records.combination_dtype(request)
    sums = cross_blocks.sums_of(source, begin)
    n_series = len(group.series)
    records: Any = cross_blocks.analyse_sums(sums, n_series, analysis, request, dtype)
    columns = {name: records[name].copy() for name in records.dtype.names}
    if begin is not None and not combined:
        short = Status.TOO_SHORT.value * (n_required > 0)
        columns["status"] = (columns["status"] | short).astype(np.int16)
        columns["n_required"] = np.maximum(columns["n_required"], n_required)
        columns["sets_cut"] = sets_cut
    return columns, begin


def warn_if_left_out(
    variables: Mapping[str, tuple[xr.DataArray, xr.DataArray]],
) -> None:
    """Give the reasons, from each variable's `left_out` and `status`, unless lazy."""
    reasons = collections.defaultdict(list)
    for name, (left_out, status) in variables.items():
        if left_out.chunks is None:
            faults = status.values[left_out.values] & UNFIT.value
            for bits, n in collections.Counter(faults.tolist()).items():
                if not bits & _EMPTY:
                    subject = f"{n} series of " * (status.size > 1) + repr(name)
                    reasons[Status(bits).name or _MISSES].append(subject)
    if reasons:
        named = (f"{', '.join(names)} ({why})" for why, names in reasons.items())
        warn(f"the joint analysis left out {'; '.join(named)}")
