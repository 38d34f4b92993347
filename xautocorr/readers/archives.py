"""Files of any supported kind, opened lazily and with nothing misread."""

import importlib.util
import math
from collections.abc import Collection, Hashable, Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks
from numpy.typing import NDArray

from xautocorr.labels.inputs.containers import Key
from xautocorr.readers.replicas import side_by_side
from xautocorr.readers.text_table import open_table

# Names that mean the steps whatever else there is. A "time" may be imaginary time.
_STEP_DIMS = {"step", "draw", "sweep", "iteration"}
# A longer coordinate is not loaded, and so is not checked for restarts.
_MAX_INDEX = 10**7
_CHUNK_BYTES = 2**25
# No index is loaded, no zero is taken for a fill value, and no number becomes a time.
_RAW: dict[str, Any] = {
    "create_default_indexes": False,
    "mask_and_scale": False,
    "decode_times": False,
    "decode_timedelta": False,
}

Nodes = dict[str, xr.Dataset]


def open_runs(
    paths: Sequence[str],
    dim: str | None,
    replica_dims: Collection[str],
    variables: Collection[str],
    group: str | None,
    **text_options: Any,
) -> tuple[xr.Dataset | xr.DataTree, Hashable]:
    """The numeric variables along the dimension of the steps, and that dimension."""
    name = Path(paths[0]).stem if len(paths) == 1 else "x"
    files = [
        _select(_open(path, group, name, text_options), variables, path)
        for path in paths
    ]
    steps = _step_dim(files[0], dim, replica_dims)
    for path, nodes in zip(paths, files, strict=True):
        for node, run in list(nodes.items()):
            nodes[node] = run[
                [key for key, array in run.items() if steps in array.dims]
            ]
            if variables and (lacking := set(run) - set(nodes[node])):
                raise ValueError(
                    f"{Key(node, lacking.pop())} has no dimension {steps!r}"
                )
            if not nodes[node].data_vars:
                del nodes[node]
        if set(nodes) != set(files[0]):
            raise ValueError(
                f"{paths[0]} and {path} cannot be replicas: their groups differ"
            )
    joined = files[0]
    if len(files) > 1:
        joined = {
            node: side_by_side(
                [(p, f[node]) for p, f in zip(paths, files, strict=True)], steps
            )
            for node in joined
        }
    return joined["/"] if set(joined) == {"/"} else xr.DataTree.from_dict(joined), steps


def _step_dim(nodes: Nodes, dim: str | None, replica_dims: Collection[str]) -> Hashable:
    dims = list(
        {
            d: None
            for run in nodes.values()
            for array in run.values()
            for d in array.dims
        }
    )
    if dim is not None:
        if dim not in dims:
            raise ValueError(f"there is no dimension {dim!r}; choose --dim from {dims}")
        return dim
    free = [d for d in dims if d not in replica_dims]
    for candidates in (free, [d for d in free if d in _STEP_DIMS]):
        if len(candidates) == 1:
            return candidates[0]
    raise ValueError(f"say with --dim which of {dims} is the dimension of the steps")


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


def _open(
    path: str, group: str | None, name: str, text_options: dict[str, Any]
) -> Nodes:
    if "://" in path or Path(path).is_dir():
        return _open_groups(path, group, engine="zarr")
    magic = b""
    if Path(path).is_file() or not Path(path).exists():  # A pipe can be read only once.
        with Path(path).open("rb") as file:
            magic = file.read(8)
    if magic.startswith(b"\x89HDF"):
        if not all(map(importlib.util.find_spec, ("h5netcdf", "h5py"))):
            raise ImportError(f'reading {path} needs: pip install "xautocorr[netcdf]"')
        return _open_groups(path, group, engine="h5netcdf", phony_dims="sort")
    if group is not None:
        raise ValueError(f"{path} is a kind of file that has no groups")
    if magic[:4] in (b"CDF\x01", b"CDF\x02"):
        return {"/": _prepared(xr.open_dataset(path, engine="scipy", **_RAW))}
    if magic.startswith(b"\x93NUMPY"):
        return {"/": _open_npy(Path(path).resolve()).to_dataset(name=name)}
    return {"/": open_table(path, **text_options)}


def _open_groups(path: str, group: str | None, **options: Any) -> Nodes:
    try:
        tree = xr.open_datatree(path, **_RAW, **options)
    except (OSError, ValueError) as error:
        kind = "a zarr group" if options["engine"] == "zarr" else "netCDF or HDF5"
        raise ValueError(f"cannot open {path} as {kind}: {error}") from None
    top = "/" + (group or "").strip("/")
    if top not in tree.groups:
        raise ValueError(
            f"{path} has no group {group!r}; it has {list(tree.groups)[:20]}"
        )
    nodes = {}
    for node in tree.subtree:
        if Path(node.path).is_relative_to(top) and node.data_vars:
            below = Path(node.path).relative_to(top).parts
            nodes["/" + "/".join(below)] = _prepared(node.to_dataset())
    return nodes


def _prepared(raw: xr.Dataset) -> xr.Dataset:
    """Decode and chunk the numeric variables, and index the short coordinates."""
    coords = {
        name: c.variable for name, c in raw.coords.items() if c.size <= _MAX_INDEX
    }
    variables = {}
    for name, array in raw.items():
        if array.dtype.kind not in "biufc":
            continue
        variable = array.variable.copy(deep=False)
        if np.any(variable.attrs.get("_FillValue") == 0):
            del variable.attrs["_FillValue"]
        decoded = xr.decode_cf(
            xr.Dataset({"x": variable}), decode_times=False, decode_timedelta=False
        ).variables["x"]
        stored = (
            array.encoding.get("shards")
            or array.encoding.get("chunks")
            or array.encoding.get("chunksizes")
        )
        variables[name] = decoded.chunk(
            dict(zip(array.dims, _chunks(decoded, stored), strict=True))
        )
    return xr.Dataset(variables, coords)


def _chunks(array: Any, stored: Sequence[int] | None) -> tuple[int, ...]:
    """Whole stored chunks, taken along the last axes first, of some 32 MiB together."""
    sides = list(stored or [1] * array.ndim)
    for axis in reversed(range(array.ndim)):
        room = _CHUNK_BYTES // (array.dtype.itemsize * math.prod(sides))
        sides[axis] = max(min(sides[axis] * max(room, 1), array.shape[axis]), 1)
    return tuple(sides)


def _open_npy(path: Path) -> xr.DataArray:
    mapped = np.load(path, mmap_mode="r")
    lazy = da.map_blocks(
        _read_npy,
        path,
        chunks=normalize_chunks(_chunks(mapped, None), mapped.shape),
        meta=np.empty((0,) * mapped.ndim, mapped.dtype),
    )
    return xr.DataArray(lazy, dims="step" if mapped.ndim == 1 else None)


def _read_npy(path: Path, block_info: Any) -> NDArray[Any]:
    where = tuple(slice(*ends) for ends in block_info[None]["array-location"])
    return np.array(np.load(path, mmap_mode="r")[where])
