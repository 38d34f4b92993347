"""The state of a variable as a grid of named series and replicas.

Such a state has the dimensions `series` and `replica`, whose names are in the
coordinates `series_name` and `replica_name`. Its own is in the coordinate `path`.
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
_SUMMARY = Request()


def as_grid(key: Key, variable: VariableState) -> VariableState:
    """Flatten a computed state, without the holes of a campaign, which have no file."""
    meta = variable.meta
    shape = math.prod(meta.series_shape), meta.n_replicas
    flat = functools.partial(regrouped, order=meta.layout.order, shape=shape)
    names = names_of(key, meta)
    replicas = np.broadcast_to(np.array(_labels(meta, meta.pooled), object), shape)
    if (files := meta.files()) is not None:
        named = map(_by_file, flat(files), replicas)
        replicas = np.array([*named], object).reshape(shape)
    grid = variable.mapped(flat, _labelled(meta, key.path, names, replicas))
    return subset(grid, pd.notna(replicas).any(1))


def names_of(key: Key, meta: Meta) -> NDArray[Any]:
    """The name of each series of a variable, in the order of its flattened results."""
    name = "" if key.name is None else key.path
    labels = _labels(meta, meta.series_dims)
    return np.array([f"{name}[{x}]" if x else name or "x" for x in labels], object)


def series_names(grid: VariableState) -> NDArray[Any]:
    return grid.meta.coords["series_name"].values


def replica_names(grid: VariableState) -> NDArray[Any]:
    """(series, replica) They are missing where a campaign has no file."""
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
    return grid.mapped(part, _labelled(grid.meta, path_of(grid), *names))


def without(grid: VariableState, replica: str) -> list[VariableState]:
    """The series that lack this replica, and the others with it left out."""
    gone = replica_names(grid) == replica
    return [subset(grid, ~gone.any(1)), subset(grid, gone.any(1), ~gone.any(0))]


def results(
    grid: VariableState, request: Request = _SUMMARY, pooled: bool = True
) -> Records:
    """Those of each series, or of each of its replicas."""
    meta = grid.meta if pooled else replace(grid.meta, pooled=())
    return np.asarray(
        SUMMARY._replace(request=request).of(replace(grid, meta=meta)).columns
    )


def _labelled(
    meta: Meta, path: str, series: NDArray[Any], replicas: NDArray[Any]
) -> Meta:
    names = {"series_name": (_DIMS[:1], series), "replica_name": (_DIMS, replicas)}
    sizes: dict[Hashable, int] = dict(zip(_DIMS, replicas.shape, strict=True))
    coords = xr.Dataset(coords={"path": path, **names})
    return replace(meta, sizes=sizes, coords=coords, pooled=_DIMS[1:])


def _by_file(files: Sequence[Any], labels: Sequence[str]) -> list[Any]:
    """The names of one series' replicas. Those that share a file need their labels."""
    shared = Counter(files)
    return [
        f"{file} ({label})" if file and shared[file] > 1 else file or None
        for file, label in zip(files, labels, strict=True)
    ]


def _labels(meta: Meta, dims: Sequence[Hashable]) -> list[str]:
    each = (
        [f"{dim}={x}" for x in meta.coords.indexes.get(dim, range(meta.sizes[dim]))]
        for dim in dims
    )
    return [", ".join(labels) for labels in itertools.product(*each)]
