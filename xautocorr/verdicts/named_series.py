"""Reshape the state of a variable into a grid of named series and replicas.

A *grid* is a state with just two dimensions: `series`, which flattens all that are not
pooled, and `replica`, which flattens all that are. The coordinates `series_name` and
`replica_name` hold names for messages, and `path` holds the variable's name.
"""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xautocorr.checks.records import Records, Request
from xautocorr.engine.mapping import regrouped
from xautocorr.inputs.chain_labels import Meta
from xautocorr.inputs.containers import Key
from xautocorr.states.report import SUMMARY
from xautocorr.states.variable_state import VariableState

_DIMS = ("series", "replica")
_SUMMARY_REQUEST = Request()


def as_grid(key: Key, variable: VariableState) -> VariableState:
    """Reshape a computed state into a grid.

    A campaign may have no file for some combinations of its parameters. The series of
    those combinations are dropped.
    """
    meta = variable.meta
    shape = math.prod(meta.series_shape), meta.n_replicas
    flatten = functools.partial(regrouped, order=meta.layout.order, shape=shape)
    names = names_of(key, meta)
    replicas = np.broadcast_to(np.array(_labels(meta, meta.pooled), object), shape)
    if (files := meta.files()) is not None:
        names_from_files = map(_names_by_file, flatten(files), replicas)
        replicas = np.array([*names_from_files], object).reshape(shape)
    grid = variable.mapped(flatten, _grid_meta(meta, key.path, names, replicas))
    return subset(grid, pd.notna(replicas).any(1))


def names_of(key: Key, meta: Meta) -> NDArray[Any]:
    """Return the name of each series of a variable, in flattened order."""
    name = "" if key.name is None else key.path
    labels = _labels(meta, meta.series_dims)
    return np.array([f"{name}[{x}]" if x else name or "x" for x in labels], object)


def series_names(grid: VariableState) -> NDArray[Any]:
    return grid.meta.coords["series_name"].values


def replica_names(grid: VariableState) -> NDArray[Any]:
    """Return names of shape (series, replica), with None where there is no file."""
    return grid.meta.coords["replica_name"].values


def path_of(grid: VariableState) -> str:
    return str(grid.meta.coords["path"].item())


def subset(
    grid: VariableState, series: Any, replicas: Any = slice(None)
) -> VariableState:
    """Select some series, and some of their replicas."""

    def part(array: Any) -> Any:
        return array[series][:, replicas]

    names = series_names(grid)[series], part(replica_names(grid))
    return grid.mapped(part, _grid_meta(grid.meta, path_of(grid), *names))


def without_replica(grid: VariableState, replica: str) -> list[VariableState]:
    """Drop the named replica, and return the result as two grids.

    The first has the series that never had this replica. The second has the other
    series, which now have one replica less.
    """
    is_dropped = replica_names(grid) == replica
    return [
        subset(grid, ~is_dropped.any(1)),
        subset(grid, is_dropped.any(1), ~is_dropped.any(0)),
    ]


def results(
    grid: VariableState, request: Request = _SUMMARY_REQUEST, pooled: bool = True
) -> Records:
    """Compute the results of each series, or with `pooled=False` of each replica."""
    meta = grid.meta if pooled else replace(grid.meta, pooled=())
    return np.asarray(
        SUMMARY._replace(request=request).of(replace(grid, meta=meta)).columns
    )


def _grid_meta(
    meta: Meta, path: str, series: NDArray[Any], replicas: NDArray[Any]
) -> Meta:
    """Return the metadata of a grid whose series and replicas have these names."""
    names = {"series_name": (_DIMS[:1], series), "replica_name": (_DIMS, replicas)}
    sizes: dict[Hashable, int] = dict(zip(_DIMS, replicas.shape, strict=True))
    coords = xr.Dataset(coords={"path": path, **names})
    return replace(meta, sizes=sizes, coords=coords, pooled=_DIMS[1:])


def _names_by_file(files: Sequence[Any], labels: Sequence[str]) -> list[Any]:
    """Name one series' replicas by their files, adding labels if they share a file."""
    replicas_per_file = Counter(files)
    return [
        f"{file} ({label})" if file and replicas_per_file[file] > 1 else file or None
        for file, label in zip(files, labels, strict=True)
    ]


def _labels(meta: Meta, dims: Sequence[Hashable]) -> list[str]:
    """Return a label such as "L=8, T=2.3" for each combination along these dims."""
    labels_by_dim = (
        [f"{dim}={x}" for x in meta.coords.indexes.get(dim, range(meta.sizes[dim]))]
        for dim in dims
    )
    return [", ".join(labels) for labels in itertools.product(*labels_by_dim)]
