"""From files to one run: its variables, the dimension of its steps, its replicas."""

from collections.abc import Collection, Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from xautocorr.labels.inputs.containers import Key
from xautocorr.labels.inputs.warning import option
from xautocorr.readers.archives import open_file
from xautocorr.readers.replicas import side_by_side
from xautocorr.readers.stored_groups import Nodes

# Names that mean the steps whatever else there is. A "time" may be imaginary time.
_STEP_DIMS = {"step", "draw", "sweep", "iteration"}


class Run(NamedTuple):
    nodes: Nodes
    """Not a DataTree, which cannot hold a group that is shorter than its parent."""
    steps: Hashable
    """The dimension that every variable has."""


def open_runs(
    paths: Sequence[str],
    dim: str | None,
    replica_dims: Collection[str],
    variables: Collection[str],
    group: str | None,
    **text_options: Any,
) -> Run:
    """The numeric variables along the dimension of the steps, and that dimension."""
    name = Path(paths[0]).stem if len(paths) == 1 else "x"
    files = [
        (path, _select(open_file(path, group, name, text_options), variables, path))
        for path in paths
    ]
    steps = _step_dim(files[0][1], dim, replica_dims)
    files = [
        (path, _along(nodes, steps, path, all_wanted=bool(variables)))
        for path, nodes in files
    ]
    joined = files[0][1] if len(files) == 1 else _as_replicas(files, steps)
    _check_pooling(joined, steps, replica_dims)
    return Run(joined, steps)


def _select(nodes: Nodes, wanted: Collection[str], path: str) -> Nodes:
    keys = [
        Key(node, name)
        for node, run in nodes.items()
        for name, array in run.items()
        if array.dtype.kind in "biufc"
    ]
    if not keys:
        raise ValueError(f"{path} has no numeric variables")
    for name in wanted:
        if not any(name in (key.name, key.path) for key in keys):
            known = [key.path for key in keys]
            raise ValueError(
                f"{path} has no numeric variable {name!r}; it has {known[:20]}"
                + " …" * (len(known) > 20)
            )
    keys = [
        key for key in keys if not wanted or key.name in wanted or key.path in wanted
    ]
    return {
        node: run[[key.name for key in keys if key.node == node]]
        for node, run in nodes.items()
    }


def _dims(nodes: Nodes) -> list[Hashable]:
    arrays = (array for run in nodes.values() for array in run.values())
    return list(dict.fromkeys(dim for array in arrays for dim in array.dims))


def _step_dim(nodes: Nodes, dim: str | None, replica_dims: Collection[str]) -> Hashable:
    dims = _dims(nodes)
    if dim is not None:
        if dim not in dims:
            raise ValueError(
                f"there is no dimension {dim!r}; choose {option('dim')} from {dims}"
            )
        return dim
    free = [d for d in dims if d not in replica_dims]
    for candidates in (free, [d for d in free if d in _STEP_DIMS]):
        if len(candidates) == 1:
            return candidates[0]
    raise ValueError(
        f"say with {option('dim')} which of {dims} is the dimension of the steps"
    )


def _along(nodes: Nodes, steps: Hashable, path: str, all_wanted: bool) -> Nodes:
    """The variables that have the dimension of the steps."""
    kept = {}
    for node, run in nodes.items():
        lacking = [name for name, array in run.items() if steps not in array.dims]
        if lacking and all_wanted:
            raise ValueError(
                f"{Key(node, lacking[0])} has no dimension {steps!r} in {path}"
            )
        if names := [name for name in run.data_vars if name not in lacking]:
            kept[node] = run[names]
    if not kept:
        raise ValueError(f"{path} has no dimension {steps!r}; it has {_dims(nodes)}")
    return kept


def _as_replicas(files: Sequence[tuple[str, Nodes]], steps: Hashable) -> Nodes:
    first_path, first = files[0]
    for path, nodes in files:
        if set(nodes) != set(first):
            raise ValueError(
                f"{first_path} and {path} cannot be replicas: their groups differ"
            )
    return {
        node: side_by_side([(path, nodes[node]) for path, nodes in files], steps)
        for node in first
    }


def _check_pooling(nodes: Nodes, steps: Hashable, pooled: Collection[str]) -> None:
    others = [dim for dim in _dims(nodes) if dim != steps]
    for dim in pooled:
        if dim == steps:
            raise ValueError(
                f"{dim!r} cannot be both {option('dim')} and {option('replica_dim')}"
            )
        if dim not in others:
            raise ValueError(
                f"there is no dimension {dim!r}; choose {option('replica_dim')} from "
                f"{others}"
            )
