"""Propagate the errors of averages through a function that the user gives."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar, Unpack, cast

import dask.array as da
import numpy as np
import xarray as xr

from xautocorr import variables
from xautocorr.checks.records import Records
from xautocorr.engine.source import Array
from xautocorr.estimates.algebra.expansion import differentiated
from xautocorr.estimates.bundles import Bundle
from xautocorr.estimates.derived.deferring import deferred, derived_dtype, records_of
from xautocorr.estimates.duck_array import Estimates
from xautocorr.estimates.from_state import estimates_of
from xautocorr.estimates.readouts import RESAMPLE
from xautocorr.inputs import cuts
from xautocorr.inputs.chain_labels import Dims, Meta, as_tuple
from xautocorr.inputs.containers import Key, gather_nodes, split
from xautocorr.inputs.options import ANY_AVERAGING, Options, same_container
from xautocorr.inputs.selection import Chains, select
from xautocorr.log_binning.bin_sums import Numbers
from xautocorr.results.advice import warn_if_flagged
from xautocorr.results.labelling import (
    Unlabelled,
    as_dataset,
    check_free,
    check_labels,
    shared_attrs,
)
from xautocorr.states.variable_state import VariableState

Tabular = TypeVar("Tabular", xr.Dataset, xr.DataTree)
# Two calls of func on the same numbers may differ by this fraction, since the order of
# floating-point operations can depend on the shape of the arrays.
_RELATIVE_ROUNDING = 1e-13

Function = Callable[[xr.Dataset], xr.DataArray]


@same_container
def propagate(
    data: Tabular,
    func: Function,
    dim: Dims = None,
    *,
    n_bins: int | None = None,
    **options: Unpack[Options],
) -> Tabular:
    """Evaluate a function of averages, with its error.

    Other arguments are those of `summary`.

    Parameters
    ----------
    func
        Takes a Dataset of averages and returns a DataArray. The averages have an extra
        dimension `resample`, which `func` must keep, and must not sum or mix along.
        Variables that lack `dim` are passed as they are, and count as exact. `func` is
        called several times, also with made-up numbers, so the shape of its result must
        not depend on the values.
    dim
        The dimension of the steps, or a list with one for each independent ensemble.
    n_bins
        As in `estimate`.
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
            "propagate needs named variables; pass {'x': samples}, a DataFrame or a "
            "Dataset, which .to_dataset(name=...) makes"
        )
    if not callable(func):
        raise TypeError(f"func must be a function of a Dataset, not {func!r}")
    kind, arrays = split(data)
    is_single_dim = dim is None or any(dim in array.dims for array in arrays.values())
    dims = (cast(Hashable, dim),) if is_single_dim else as_tuple(dim)
    if not dims:
        raise ValueError("dim must name at least one dimension of steps")
    nodes: dict[str, list[dict[Key, Chains]]] = {}
    for step_dim in dims:
        replica_dims = _replicas_of(arrays, step_dim, dims, options.get("replica_dim"))
        ensemble_options = options | Options(replica_dim=replica_dims)
        selection = select(data, step_dim, ensemble_options, "propagate", ANY_AVERAGING)
        for path, ensemble in _by_node(selection.chains).items():
            nodes.setdefault(path, []).append(ensemble)
    results = {}
    for path, node in nodes.items():
        reduced_dims: set[Hashable] = set()
        for key, chain in (next(iter(ensemble.items())) for ensemble in node):
            reduced_dims |= set(arrays[key].dims) - set(chain.meta.series_dims)
        exact_variables = {
            k.name: a
            for k, a in arrays.items()
            if k.node == path and not reduced_dims & set(a.dims)
        }
        results[path] = _propagate(node, exact_variables, func, n_bins)
    statuses = (result["status"] for result in results.values())
    warn_if_flagged(statuses, selection.metas)
    result: Tabular = gather_nodes(kind, results)
    return result


def _replicas_of(
    arrays: Mapping[Key, xr.DataArray],
    dim: Hashable,
    dims: Sequence[Hashable],
    replica_dim: Dims,
) -> Dims:
    """Return the replica dimensions of the ensemble whose steps lie along `dim`.

    A dimension that only other ensembles have is left out.
    """
    if len(dims) == 1:
        return replica_dim
    ensemble_dims: set[Hashable] = set()
    other_dims: set[Hashable] = set()
    for key, array in arrays.items():
        steps = [d for d in dims if d in array.dims]
        if len(steps) > 1:
            raise ValueError(
                f"{key} has the steps {steps} of several ensembles; independent chains "
                "of one ensemble go in replica_dim"
            )
        if steps:
            (ensemble_dims if steps == [dim] else other_dims).update(array.dims)
    return [
        d for d in as_tuple(replica_dim) if d in ensemble_dims or d not in other_dims
    ]


def _by_node(chains: Mapping[Key, Chains]) -> dict[str, dict[Key, Chains]]:
    """Check the variables, and group them by their node of the tree."""
    nodes: dict[str, dict[Key, Chains]] = {}
    for key, chain in chains.items():
        check_labels(key, chain.meta, variables.DERIVED)
        check_free(key, chain.meta, [RESAMPLE])
        nodes.setdefault(key.node, {})[key] = chain
    for node in nodes.values():
        if len({frozenset(chain.meta.pooled) for chain in node.values()}) > 1:
            replicas = {key.name: chain.meta.pooled for key, chain in node.items()}
            raise ValueError(
                f"variables must have the same replica dimensions, but have "
                f"{replicas}; select those that func uses"
            )
    return nodes


def _propagate(
    ensembles: Sequence[Mapping[Key, Chains]],
    exact_variables: Mapping[Hashable, xr.DataArray],
    func: Function,
    n_bins: int | None,
) -> xr.Dataset:
    """Propagate the errors of one node's averages through the function.

    `ensembles` has the chains of each ensemble, and `exact_variables` the variables
    without steps.
    """
    states: dict[Hashable, tuple[str | None, VariableState]] = {}
    for k, chains in enumerate(ensembles):
        cut_chains = cuts.after_latest_burn_in(list(chains.values()))
        for key, chain in zip(chains, cut_chains, strict=True):
            states[key.name] = str(k), VariableState.for_estimates(chain, n_bins)
    records: Array
    if any(state.is_lazy for _, state in states.values()):
        stand_ins = xr.Dataset({name: _stand_in(x) for name, (_, x) in states.items()})
        value = _call_checked(func, stand_ins.assign(exact_variables))
        value = value.isel({RESAMPLE: 0}, drop=True)
        finish = functools.partial(_records, func, exact_variables, list(states))
        dtype = derived_dtype(value.dtype.kind == "c")
        records = deferred(finish, list(states.values()), dtype, value.shape)
    else:
        averages = {name: estimates_of(x, k) for name, (k, x) in states.items()}
        value = of_estimates(func, xr.Dataset(averages).assign(exact_variables))
        records = records_of(value)
    attrs = [shared_attrs(list(chains.values())[-1].meta) for chains in ensembles]
    common_attrs = {
        k: v for k, v in attrs[0].items() if all(a.get(k) == v for a in attrs[1:])
    }
    meta = Meta(dict(value.sizes), value.coords.to_dataset(), common_attrs)
    return as_dataset(Key("/", None), meta, variables.DERIVED, Unlabelled(records))


def _stand_in(state: VariableState) -> xr.DataArray:
    """Return lazy dummy averages, from which func reveals the shape of its result."""
    meta = state.meta
    dummy_values = (
        da.random.default_rng(0)
        .uniform(1, 2, (*meta.series_shape, 2))
        .astype(complex if state.n_parts == 2 else float)
    )
    return xr.DataArray(
        dummy_values, meta.series_coords.coords, (*meta.series_dims, RESAMPLE)
    )


def _records(
    func: Function,
    exact_variables: Mapping[Hashable, xr.DataArray],
    names: Sequence[Hashable],
    *estimates: xr.DataArray,
) -> Records:
    averages = xr.Dataset(dict(zip(names, estimates, strict=True))).assign(
        exact_variables
    )
    value = of_estimates(func, averages.compute(scheduler="sync"))
    return records_of(value)


def _call_checked(func: Function, averages: xr.Dataset) -> xr.DataArray:
    """Call and check `func`, and return its result as floats with `resample` first."""
    with np.errstate(all="ignore"):
        values = func(averages)
    if not isinstance(values, xr.DataArray):
        raise TypeError(
            f"func must return a DataArray that keeps the resampling dimension "
            f"{RESAMPLE!r}, not {type(values).__name__}"
        )
    if values.sizes.get(RESAMPLE) != averages.sizes[RESAMPLE]:
        raise ValueError(
            f"func must keep the resampling dimension {RESAMPLE!r}, but its result has "
            f"the sizes {dict(values.sizes)}; name the dimensions that it reduces, as "
            "in .sum('site')"
        )
    return values.astype(np.result_type(values.dtype, float)).transpose(RESAMPLE, ...)


@np.errstate(all="ignore")
def of_estimates(func: Function, averages: xr.Dataset) -> xr.DataArray:
    """Apply `func` to estimates, and return its result as estimates."""
    bundle = Bundle([averages])

    def evaluate(trials: Numbers) -> Numbers:
        return _call_checked(func, bundle.filled(trials, RESAMPLE)[0]).values

    trials = bundle.flat.points.T
    probe_results = _call_checked(func, bundle.filled(trials, RESAMPLE)[0])
    # The dimension `resample` runs over the averages and their probes (see
    # `expansion.py`). If func treats those separately, the first probe gives the same
    # result alone as among the others.
    if not np.allclose(
        evaluate(trials[[1, 1]])[0], probe_results[1], _RELATIVE_ROUNDING, 0.0, True
    ):
        raise ValueError(
            f"func mixes the entries of the resampling dimension {RESAMPLE!r}; name "
            "the dimensions that it reduces, as in .mean('site')"
        )
    value, expansion = probe_results.isel({RESAMPLE: 0}, drop=True), None
    # Numerical derivatives cost the square of the number of averages. So first try func
    # on the estimates themselves, which apply the chain rule as they go.
    with contextlib.suppress(Exception):
        estimates = bundle.filled(bundle.flat.reshape(1, -1), RESAMPLE)[0]
        result = (
            _call_checked(func, estimates).isel({RESAMPLE: 0}).transpose(*value.dims)
        )
        expansion = replace(
            result.data.expansion, points=np.moveaxis(probe_results.values, 0, -1)
        )
    return value.copy(
        data=Estimates(expansion or differentiated(evaluate, bundle.flat))
    )
