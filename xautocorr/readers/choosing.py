"""Choose the variables of a file to analyse, and the dimension of their steps."""

from collections.abc import Collection, Hashable

import xarray as xr

from xautocorr.formatting import listed
from xautocorr.inputs.containers import Key
from xautocorr.inputs.warning import option
from xautocorr.readers.series.reading import Nodes, Reading

# A dimension of one of these names is always that of the steps. "time" is not among
# them, as it may be imaginary time.
_STEP_DIMS = {"step", "draw", "sweep", "iteration"}


def refuse_result(nodes: Nodes) -> None:
    """Refuse a stored state or a result of xautocorr, since neither has samples."""
    names = [set(run.data_vars) for run in nodes.values() if run.data_vars]
    if any("state_levels" in in_group for in_group in names):
        raise ValueError(
            "it is a state of xautocorr, and has no samples; read it with "
            "xautocorr.State.load"
        )
    if names and all({"tau_fit", "status"} <= in_group for in_group in names):
        raise ValueError(
            "it is a result of xautocorr, and has no samples; pass the run that it "
            "came from, or read it with xarray.open_datatree"
        )


def select(
    nodes: Nodes, requested: Collection[str], optional: Collection[str], path: str
) -> Nodes:
    """Keep the numeric variables that are `requested`, or all if none is named.

    The variables named in `optional` are kept too, but need not exist. `path` is the
    file's name, for messages.
    """
    keys = [
        Key(node, name)
        for node, run in nodes.items()
        for name, array in run.data_vars.variables.items()
        if array.dtype.kind in "biufc"
    ]
    if not keys:
        raise ValueError(f"{path} has no numeric variables")
    for name in requested:
        if not any(name in (key.name, key.path) for key in keys):
            all_paths = [key.path for key in keys]
            raise ValueError(
                f"{path} has no numeric variable {name!r}; it has {all_paths[:20]}"
                + " …" * (len(all_paths) > 20)
            )
    keys = [
        key
        for key in keys
        if not requested or key.name in (*requested, *optional) or key.path in requested
    ]
    return {
        node: _select_variables(run, [key.name for key in keys if key.node == node])
        for node, run in nodes.items()
    }


def _select_variables(run: xr.Dataset, names: list[Hashable]) -> xr.Dataset:
    """Return `run[names]`. That is slow, so skip it if it would keep a whole table."""
    return (
        run if len(names) == len(run.data_vars) and len(run.dims) == 1 else run[names]
    )


def names_in(nodes: Nodes) -> set[str]:
    """Return all the names and paths by which an option can refer to a variable."""
    keys = [Key(path, name) for path, run in nodes.items() for name in run.data_vars]
    return {label for key in keys for label in (str(key.name), key.path)}


def dims_of(nodes: Nodes) -> list[Hashable]:
    arrays = (
        array for run in nodes.values() for array in run.data_vars.variables.values()
    )
    return list(dict.fromkeys(dim for array in arrays for dim in array.dims))


def step_dim(nodes: Nodes, dim: str | None, replica_dims: Collection[str]) -> Hashable:
    """Return the dimension of the steps: `dim`, or else the only likely one."""
    dims = dims_of(nodes)
    if dim is not None:
        if dim not in dims:
            raise ValueError(
                f"there is no dimension {dim!r}; choose {option('dim')} from {dims}"
            )
        return dim
    unpooled_dims = [d for d in dims if d not in replica_dims]
    for candidates in (unpooled_dims, [d for d in unpooled_dims if d in _STEP_DIMS]):
        if len(candidates) == 1:
            return candidates[0]
    shapes = [
        f"{Key(node, name).path} ({', '.join(f'{d}: {n}' for d, n in a.sizes.items())})"
        for node, run in nodes.items()
        for name, a in run.data_vars.variables.items()
    ]
    raise ValueError(
        f"say with {option('dim')} which dimension is that of the steps; there are "
        + listed(shapes, 20)
    )


def keep_along_steps(
    nodes: Nodes, steps: Hashable, path: str, are_requested: bool, reading: Reading
) -> Nodes:
    """Keep the variables that have the dimension of the steps.

    If the user named the variables (`are_requested`), one that lacks it is an error.
    """
    with_steps, left_out = {}, []
    for node, run in nodes.items():
        without_steps = [
            name
            for name, array in run.data_vars.variables.items()
            if steps not in array.dims
        ]
        if without_steps and are_requested:
            raise ValueError(
                f"{Key(node, without_steps[0])} has no dimension {steps!r} in {path}; "
                f"choose other variables, or another {option('dim')}"
            )
        left_out += [Key(node, name).path for name in without_steps]
        if names := [name for name in run.data_vars if name not in without_steps]:
            with_steps[node] = _select_variables(run, names)
    if not with_steps:
        raise ValueError(f"{path} has no dimension {steps!r}; it has {dims_of(nodes)}")
    if left_out:
        reading.note(f"left out for lack of {steps!r}: {listed(left_out)}")
    return with_steps


def check_pooling(nodes: Nodes, steps: Hashable, pooled: Collection[str]) -> None:
    """Refuse to pool along the steps, or along a dimension that does not exist."""
    other_dims = [dim for dim in dims_of(nodes) if dim != steps]
    for dim in pooled:
        if dim == steps:
            raise ValueError(
                f"{dim!r} cannot be both {option('dim')} and {option('replica_dim')}"
            )
        if dim not in other_dims:
            raise ValueError(
                f"there is no dimension {dim!r}; choose {option('replica_dim')} from "
                f"{other_dims}"
            )
