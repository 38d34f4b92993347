"""This module analyses several observables of one chain together.

A first pass gives the *plain* result of each observable by itself. A second pass gives
the cross sums, from which `joint_records` derives the joint results.
"""

import collections
import functools
import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias, Unpack, overload

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xautocorr import variables
from xautocorr.checks.records import Records, Request
from xautocorr.compiling.compiled import Floats
from xautocorr.engine.blocks import Samples
from xautocorr.engine.mapping import Axes, concatenated, field, map_series, regrouped
from xautocorr.engine.reduction import reduce_steps
from xautocorr.engine.source import Array, broadcast, mapped, stacked, transposed
from xautocorr.inputs.chain_labels import Meta, as_tuple
from xautocorr.inputs.containers import Key, Kind, gather_nodes, split
from xautocorr.inputs.cuts import after_burn_in
from xautocorr.inputs.options import ANY_AVERAGING, Honours, Options, takes_samples
from xautocorr.inputs.plain.conversion import Plain
from xautocorr.inputs.selection import Chains, Selection, select, step_dim
from xautocorr.inputs.warning import option, warn, warn_of_results
from xautocorr.joint import joint_records
from xautocorr.joint.cross_summing import CrossSumming
from xautocorr.joint.joint_records import MAX_OBSERVABLES, OWN_STATUS, UNUSABLE_FLAGS
from xautocorr.joint.shared_cut import shared_cut
from xautocorr.log_binning import layout as st
from xautocorr.log_binning.chain_sums import PLAIN
from xautocorr.results.advice import warn_if_flagged
from xautocorr.results.labelling import (
    Unlabelled,
    as_dataset,
    check_free,
    check_labels,
    shared_attrs,
)
from xautocorr.states.report import SUMMARY, request_for_chains
from xautocorr.states.variable_state import VariableState
from xautocorr.status import WITHOUT_TAU_INT, Status

Joint: TypeAlias = bool | Hashable
JOINTLY: Honours = ("joint", *ANY_AVERAGING)
# One task of the fit takes this many chains.
_CHAINS_PER_TASK = 4
# An observable still takes part if the samples that it lacks at the ends of the chain
# are at most this share of the chain.
_MAX_MISSING_END_SHARE = 0.01
_OTHER_RANGE_REASON = "it begins or ends at another step than the rest; cut all alike"

_SUMMARY = variables.SUMMARY + variables.JOINT
_COMBINATION = variables.OF_OBSERVABLES + variables.OF_THE_COMBINATION


class _Group(NamedTuple):
    """A group holds the variables whose series are analysed together."""

    chains: dict[Key, Chains]
    series: tuple[Hashable, ...]
    """Each index along these dimensions gets a joint analysis of its own. Any other
    dimension of a variable, besides its steps and replicas, lists observables."""

    @property
    def first(self) -> Meta:
        return next(iter(self.chains.values())).meta

    def extra_dims(self, key: Key) -> dict[Hashable, int]:
        """Return the sizes of the dimensions that list a variable's observables."""
        meta = self.chains[key].meta
        return {d: meta.sizes[d] for d in meta.series_dims if d not in self.series}

    def split(
        self, array: Array, pooled: tuple[Hashable, ...] = ()
    ) -> dict[Key, xr.Variable]:
        """Split an array (*series, *pooled, observable) into each variable's part."""
        parts, start = {}, 0
        for key, chains in self.chains.items():
            sizes, meta = self.extra_dims(key), chains.meta
            stop = start + math.prod(sizes.values())
            values = array[..., start:stop].reshape(
                (*array.shape[:-1], *sizes.values())
            )
            part = xr.Variable((*self.series, *pooled, *sizes), values)
            parts[key], start = part.transpose(*meta.dims, missing_dims="ignore"), stop
        return parts

    def join(
        self, arrays: Mapping[Key, Any], pooled: tuple[Hashable, ...] = ()
    ) -> Array:
        """Undo `split`. The arrays may have more axes after those of their variable."""
        parts = []
        for key, array in arrays.items():
            meta, sizes = self.chains[key].meta, self.extra_dims(key)
            dims = meta.dims if pooled else meta.series_dims
            order = [dims.index(dim) for dim in (*self.series, *pooled, *sizes)]
            shape = tuple(meta.sizes[dim] for dim in (*self.series, *pooled))
            parts.append(regrouped(array, order, (*shape, math.prod(sizes.values()))))
        return concatenated(parts, len(self.series) + len(pooled))


def joint_results(
    selection: Selection, joint: Joint
) -> tuple[dict[Key, xr.Dataset], dict[Key, xr.Variable]]:
    """Return each variable's joint `summary`, and the automatic cuts of its chains."""
    for key, chains in selection.chains.items():
        check_labels(key, chains.meta, _SUMMARY)
    observable_dim = None if isinstance(joint, bool | np.bool_) else joint
    results = {}
    cuts: dict[Key, xr.Variable] = {}
    for group in _groups(selection, observable_dim, "joint"):
        records, begin = _analyse(group, wants_combination=False)
        for key, part in group.split(records).items():
            meta = group.chains[key].meta
            results[key] = as_dataset(key, meta, _SUMMARY, Unlabelled(part.data))
        if begin is not None:
            cuts |= group.split(begin, group.first.pooled)
    statuses = (result["status"] for result in results.values())
    warn_if_flagged(statuses, selection.metas)
    warn_if_left_out(
        {key.path: (r["left_out"], r["status"]) for key, r in results.items()}
    )
    return {key: results[key] for key in selection.chains}, cuts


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
@overload
def slowest_combination(
    data: Plain,
    dim: Hashable = ...,
    *,
    between: Hashable = ...,
    **options: Unpack[Options],
) -> Any: ...
@takes_samples
def slowest_combination(
    data: Any,
    dim: Hashable = None,
    *,
    between: Hashable = None,
    **options: Unpack[Options],
) -> Any:
    """Find the linear combination of observables with the longest autocorrelation.

    Parameters
    ----------
    between
        For a DataArray, the dimension of the observables. The observables of a Dataset
        are its variables, which the result lists along the dimension `variable`. Each
        node of a tree is analysed by itself. Other arguments are those of `summary`.

    Returns
    -------
    xarray.Dataset or xarray.DataTree
        For each observable, its `coefficient` in a combination of variance 1, its
        `correlation` with that, and `left_out`. For the combination, `tau_int` with its
        error and interval, `status`, and `found`. Where `found` is False, no
        combination has a statistically significant slow mode, and the result describes
        the slowest single observable.

    Examples
    --------
    >>> fast = xautocorr.models.ar1(0.5, 100_000, seed=0)
    >>> slow = xautocorr.models.ar1(0.99, 100_000, seed=1)
    >>> run = xr.Dataset({"a": fast + 0.1 * slow, "b": fast})
    >>> run.autocorr.slowest_combination("step").coefficient.values.round(-1)
    array([ 10., -10.])
    """
    if dim is None and between is not None and isinstance(data, xr.DataArray):
        other_dims = (*as_tuple(options.get("replica_dim")), between)
        dim = step_dim(split(data)[1], None, other_dims)
    selection = select(data, dim, options, "slowest_combination", ["joint"])
    kind = selection.kind
    if kind != "DataArray" and between not in (None, "variable"):
        raise ValueError(
            f"the observables of a {kind} are its variables; for between={between!r}, "
            "select one of them"
        )
    observable_dim = between if kind == "DataArray" else None
    groups = _groups(selection, observable_dim, "between")
    for group in groups:
        _check_combinable(kind, group)
    results, left_out = {}, {}
    for group in groups:
        records = _analyse(group, wants_combination=True)[0]
        results[next(iter(group.chains)).node] = _combination(
            group, observable_dim, records
        )
        for key, part in group.split(records).items():
            fields = (field(part.data, name) for name in ("left_out", OWN_STATUS.field))
            left_out[key.path] = tuple(map(xr.DataArray, fields))
    statuses = (result["status"] for result in results.values())
    warn_if_flagged(statuses, selection.metas)
    warn_if_left_out(left_out)
    return gather_nodes(kind, results)


def _check_combinable(kind: Kind, group: _Group) -> None:
    for key, chain in group.chains.items():
        check_labels(key, chain.meta, _COMBINATION)
        check_free(key, chain.meta, ["variable"] * (kind != "DataArray"))
        if kind != "DataArray" and group.extra_dims(key):
            raise ValueError(
                f"{key} has the dimensions {tuple(group.extra_dims(key))}, which other "
                "variables lack; select some of one shape, or use .to_stacked_array"
            )


def _combination(group: _Group, observable_dim: Hashable, records: Array) -> xr.Dataset:
    """Label the results for each observable and for their slowest combination.

    Every observable's record repeats the results of the combination.
    """
    coords, key = group.first.series_coords, Key("/", None)
    if observable_dim is None:
        observable_dim = "variable"
        coords = coords.assign_coords(variable=[key.name for key in group.chains])
    sizes = dict(zip((*group.series, observable_dim), records.shape, strict=True))
    observable_meta = Meta(sizes, coords, shared_attrs(group.first))
    of_observables = as_dataset(
        key, observable_meta, variables.OF_OBSERVABLES, Unlabelled(records)
    )
    combination_meta = replace(observable_meta, pooled=(observable_dim,))
    of_combination = as_dataset(
        key, combination_meta, variables.OF_THE_COMBINATION, Unlabelled(records[..., 0])
    )
    return of_observables.assign(
        {name: x.variable for name, x in of_combination.items()}
    )


def _groups(
    selection: Selection, observable_dim: Hashable, keyword: str
) -> list[_Group]:
    """Return the groups of observables that are analysed together.

    With `observable_dim`, each variable is a group, whose observables lie along that
    dimension. Without it, the variables of each node form a group. `keyword` is the
    option that error messages name.
    """
    chains, is_array = selection.chains, selection.kind == "DataArray"
    is_command_line = option(keyword) == "--joint"
    flag, join_all = (
        ("--joint-dim", "--joint") if is_command_line else (f"{keyword}=", "True")
    )
    if observable_dim is None and is_array:
        choices = selection.first.series_dims
        raise ValueError(
            f"for a DataArray, {keyword} must name the dimension of the observables, "
            f"one of {choices}"
        )
    members: dict[object, dict[Key, Chains]] = {}
    for key, chain in chains.items():
        if any(source.dtype.kind == "c" for source in chain.samples.sources):
            raise TypeError(
                f"{key} is complex, or has phases; a joint analysis takes a real "
                "and an imaginary part as two observables"
            )
        if observable_dim is not None and observable_dim not in chain.meta.series_dims:
            keys_with_dim = [
                k.path
                for k, c in chains.items()
                if observable_dim in c.meta.series_dims
            ]
            cures = []
            if keys_with_dim:
                option_hint = " with --var" if is_command_line else ""
                cures.append(f"select those that have it{option_hint}: {keys_with_dim}")
            if chain.meta.series_dims:
                cures.append(f"choose {flag} from {chain.meta.series_dims}")
            if not is_array:
                cures.append(f"join the variables with {join_all}")
            raise ValueError(
                f"{key} has no dimension {observable_dim!r} "
                "besides its steps and replicas; "
                + (", or ".join(cures) or "pass several observables")
            )
        members.setdefault(key.node if observable_dim is None else key, {})[key] = chain

    groups = []
    for group_chains in members.values():
        metas = [chain.meta for chain in group_chains.values()]
        if len({frozenset(meta.pooled) for meta in metas}) > 1:
            replicas = {
                key.name: chain.meta.pooled for key, chain in group_chains.items()
            }
            raise ValueError(
                "the observables of one chain must have the same replica dimensions, "
                f"but have {replicas}; drop those that differ, or broadcast them"
            )
        shared_dims = [
            d for d in metas[0].series_dims if all(d in m.sizes for m in metas)
        ]
        group = _Group(
            group_chains, tuple(d for d in shared_dims if d != observable_dim)
        )
        n_observables = sum(
            math.prod(group.extra_dims(key).values()) for key in group_chains
        )
        if not 0 < n_observables <= MAX_OBSERVABLES:
            raise ValueError(
                f"a joint analysis takes 1 to {MAX_OBSERVABLES} observables, "
                f"not {n_observables}; select some, or average neighbours"
            )
        if n_observables == 1:
            (key,) = (
                key for key in group_chains if math.prod(group.extra_dims(key).values())
            )
            cure = "put more of the same chain beside it"
            if group.series:
                cure += (
                    f", or name the dimension of the observables, one of "
                    f"{group.series}, with {flag}"
                )
            warn(
                f"{key} is the only observable of its joint analysis, which then "
                f"is the plain one; {cure}"
            )
        groups.append(group)
    return groups


def _analyse(group: _Group, wants_combination: bool) -> tuple[Array, Array | None]:
    """Return the records (*series, observable), and any automatic cut of the chains.

    The records are the joint summaries, or with `wants_combination` those of the
    slowest combination.
    """
    meta, chains, begin = group.first, group.chains, None
    cut_results: list[Array] = []
    pooled = tuple(range(len(group.series), len(group.series) + len(meta.pooled)))
    if meta.discard == "auto":
        chains = {key: after_burn_in(variable) for key, variable in chains.items()}
        cuts = group.join({k: x.samples.begin for k, x in chains.items()}, meta.pooled)
        begin, *cut_results = shared_cut(cuts, _summaries(group, chains)[0], pooled)
        chains = {
            key: chains[key].cut_at(cut.data, chains[key].samples.residual)
            for key, cut in group.split(begin, meta.pooled).items()
        }
    plain, ranges = _summaries(group, chains)

    samples = _stacked(group)
    periods = tuple(
        variable.meta.averaging.period
        for key, variable in chains.items()
        for _ in range(math.prod(group.extra_dims(key).values()))
    )
    average = np.expand_dims(field(plain, "average"), (*pooled, -1))
    known = {"average": average, "range": _with_common_ends(ranges)}
    sums = reduce_steps(samples, CrossSumming(periods, samples.length), known=known)

    request = replace(
        request_for_chains(Request(), meta, samples.length),
        averaging=PLAIN,
        skipna=True,
    )
    analysis: Callable[..., Records] = joint_records.summarise
    dtype, per_series = request.dtype(*variables.JOINT), [plain, *cut_results]
    if wants_combination:
        analysis, dtype = joint_records.combination_records, joint_records.COMBINATION
        per_series = [plain]
    arrays = [*sums, *(np.expand_dims(x, pooled) for x in per_series)]
    analyse = functools.partial(_analyse_each_series, analysis, request)
    layout = Axes.in_order(len(group.series), len(pooled))
    return map_series(
        analyse, arrays, layout, dtype, (len(periods),), _CHAINS_PER_TASK
    ), begin


def _summaries(group: _Group, chains: Mapping[Key, Chains]) -> tuple[Array, Array]:
    """Find each observable's plain record and its chains' valid range, in one pass."""
    states = {key: VariableState.of(variable) for key, variable in chains.items()}
    records = {key: SUMMARY.of(state).columns for key, state in states.items()}
    ranges = {key: state.header(st.FIRST, st.END) for key, state in states.items()}
    return group.join(records), group.join(ranges, group.first.pooled)


def _with_common_ends(ranges: Any) -> Array:
    """Give one valid range to observables that begin and end at nearly the same steps.

    `ranges` is (..., observable, 2). The full range runs from the earliest start to the
    latest end, and replaces any range that covers nearly all of it. The added steps
    count as a gap. Only observables with the same range can be combined, so this keeps
    one that lacks a few samples at its ends from being left out.
    """
    first, end = ranges[..., :1], ranges[..., 1:]
    latest = end.max(-2, keepdims=True)
    earliest = np.where(end > 0, first, latest).min(-2, keepdims=True)
    is_close = end - first >= (1 - _MAX_MISSING_END_SHARE) * (latest - earliest)
    return np.where(is_close, np.concatenate([earliest, latest], axis=-1), ranges)


def _stacked(group: _Group) -> Samples:
    """Stack the samples of a group as (*series, *replicas, observable, step)."""
    shared_dims = (*group.series, *group.first.pooled)
    is_weighted = any(
        variable.samples.weights is not None for variable in group.chains.values()
    )
    values, weights = [], []
    for key, variable in group.chains.items():
        order = variable.meta.axes([*shared_dims, *group.extra_dims(key)])
        samples = variable.samples.viewed(functools.partial(transposed, order=order))
        values.append(samples.values)
        if samples.weights is not None:
            weights.append(samples.weights)
        elif is_weighted:
            weights.append(mapped(_ones, float, samples.values))
    if not is_weighted:
        return Samples(stacked(values, len(shared_dims)))
    values_and_weights = broadcast(
        *(stacked(sources, len(shared_dims)) for sources in (values, weights))
    )
    # The first pass has checked the weights, so negative ones need not be refused here.
    return Samples(*values_and_weights, signed=True)


def _ones(block: NDArray[Any]) -> Floats:
    return np.broadcast_to(1.0, block.shape)


def _analyse_each_series(
    analysis: Callable[..., Records],
    request: Request,
    states: Floats,
    matrices: Floats,
    plain: Records,
    *cut_results: NDArray[Any],
) -> Records:
    return np.stack(
        [
            analysis(
                request,
                plain[k, 0],
                states[k],
                matrices[k],
                *(x[k, 0] for x in cut_results),
            )
            for k in range(len(states))
        ]
    )


def warn_if_left_out(
    results: Mapping[str, tuple[xr.DataArray, ...]],
) -> None:
    """Warn of the series that the joint analysis left out, and give the reasons.

    `results` has each variable's `left_out` and `status`. Lazy results are skipped.
    """
    reasons = collections.defaultdict(list)
    for name, (left_out, status) in results.items():
        if left_out.chunks is None:
            faults = status.values[left_out.values] & UNUSABLE_FLAGS.value
            for bits, n in collections.Counter(faults.tolist()).items():
                if not bits & WITHOUT_TAU_INT:
                    subject = f"{n} series of " * (status.size > 1) + repr(name)
                    reasons[Status(bits).name or _OTHER_RANGE_REASON].append(subject)
    if reasons:
        descriptions = (
            f"{', '.join(names)} ({reason})" for reason, names in reasons.items()
        )
        warn_of_results(f"the joint analysis left out {'; '.join(descriptions)}")
