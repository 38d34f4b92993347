"""The groups of a zarr store, as its arrays themselves describe them."""

import contextlib
import json
import zipfile
from pathlib import Path, PurePosixPath
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xautocorr.inputs.containers import Key
from xautocorr.inputs.warning import warn
from xautocorr.readers.binary.chunk_files import ChunkFiles
from xautocorr.readers.binary.fill_values import Filled, mark_unwritten
from xautocorr.readers.binary.stored_arrays import STORED, Holes, StoredArray
from xautocorr.readers.binary.stored_groups import RAW, ragged
from xautocorr.readers.series.reading import MAX_INDEX, Nodes, Reading

# The attribute of a group that lists its variables in their order.
ORDER = "xautocorr_order"


def zip_members(path: str) -> list[str]:
    """Empty if the file is damaged, which the reader of text then reports."""
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return archive.namelist()
    return []


def zarr_root(path: str) -> str | None:
    """The folder of the one zarr store that a zip file holds, if it holds one."""
    members = map(PurePosixPath, zip_members(path))
    folders = {m.parent for m in members if m.name in ("zarr.json", ".zgroup")}
    if not folders:
        return None
    root = min(folders, key=lambda folder: len(folder.parts))
    if not all(folder.is_relative_to(root) for folder in folders):
        raise ValueError(f"{path} holds several zarr stores; unpack it")
    return "/".join(root.parts)


def zarr_groups(path: str, reading: Reading) -> Nodes:
    """The raw groups of a folder, a URL or a zip file."""
    import zarr

    store, root = _store(path)
    if _is_node(Path(path), "array"):
        return {"/": _bare_array(Path(store), reading)}
    groups = {}
    for name, group in _listed(store, root, remote="://" in path).items():
        # A store lists its arrays in any order.
        written = group.attrs.get(ORDER)
        first = written if isinstance(written, list) else []
        names = dict.fromkeys([*first, *sorted(group.data_vars, key=str)])
        group = group[[*(n for n in names if n in group.data_vars), *group.coords]]
        node, filled = str(PurePosixPath("/", name)), {}
        for key, variable in group.variables.items():
            where = f"{root}{node.rstrip('/')}/{key}".lstrip("/")
            array = zarr.open_array(store, path=where, mode="r")
            if array.shape != variable.shape and variable.dtype.kind in "biufc":
                raise ValueError(
                    f"its consolidated metadata gives {Key(node, key)} the shape "
                    f"{variable.shape}, but it has {array.shape}; renew it with "
                    "zarr.consolidate_metadata"
                )
            subject = f"{path}: {Key(node, key)}"
            if array.metadata.zarr_format == 2 and "_FillValue" not in array.attrs:
                _keep_zeros(variable, subject)
            stored = StoredArray(subject, _files(path, array))
            if key in group.data_vars and variable.dtype.kind in "biufc" and array.ndim:
                filled[key] = _filled(variable, array, stored)
            elif variable.dims == (key,) and variable.size <= MAX_INDEX:
                variable.data = stored.read(variable, (slice(None),))
        mark_unwritten(filled, reading, omits_filled_chunks=True)
        groups[node] = group
    return dict(sorted(groups.items()))


def _store(path: str) -> tuple[Any, str]:
    """What zarr opens, and the folder in it that is the root group."""
    from zarr.storage import ZipStore

    if "://" in path:
        return path, ""
    whole = Path(path).resolve()  # Workers have other working directories.
    if whole.is_dir():
        return str(whole), ""
    return ZipStore(whole, mode="r"), zarr_root(path) or ""


def _listed(store: Any, root: str, remote: bool) -> Nodes:
    """Consolidated metadata goes stale, so it serves only where nothing is listed."""
    options = {"engine": "zarr", "group": root or None, **RAW}
    if not remote:
        try:
            return xr.open_groups(store, consolidated=False, **options)
        except (KeyError, ValueError) as error:
            if isinstance(error, ValueError) and "conflicting sizes" not in str(error):
                raise
            return _array_by_array(store, root)
    with contextlib.suppress(Exception):  # Each file system refuses in its own way.
        groups = xr.open_groups(store, consolidated=False, **options)
        if any(group.data_vars for group in groups.values()):
            return groups
    try:
        return xr.open_groups(store, **options)
    except KeyError:
        return _array_by_array(store, root)


def _array_by_array(store: Any, root: str) -> Nodes:
    """Groups whose arrays differ in length, or have no names for their axes."""
    import zarr

    top = zarr.open_group(store, path=root, mode="r", use_consolidated=False)
    members = [("", top), *top.members(max_depth=None)]
    groups = {}
    for name, group in members:
        if not isinstance(group, zarr.Group):
            continue
        arrays = dict(group.arrays())
        variables, coords = {}, set()
        for key, array in arrays.items():
            names = getattr(array.metadata, "dimension_names", None)
            if array.ndim and not (names or "_ARRAY_DIMENSIONS" in array.attrs):
                variables[key] = _unnamed(array, f"{key}_")
                continue
            alone = xr.open_dataset(
                store,
                engine="zarr",
                group=group.path or None,
                consolidated=False,
                drop_variables=list(arrays.keys() - {key}),
                **RAW,
            )
            variables[key] = alone.variables[key]
            coords |= {*alone.coords, *str(array.attrs.get("coordinates")).split()}
        groups[name] = ragged(variables, coords, dict(group.attrs))
    return groups


def _is_node(path: Path, kind: str) -> bool:
    """Whether a folder is an "array", or a "group", in zarr format 2 or 3."""
    with contextlib.suppress(OSError, ValueError):
        if json.loads((path / "zarr.json").read_bytes()).get("node_type") == kind:
            return True
    return (path / f".z{kind}").is_file()


def _bare_array(path: Path, reading: Reading) -> xr.Dataset:
    import zarr

    if _is_node(path.parent, "group"):
        raise ValueError(
            f"it is one array of a group, which has its labels; open {path.parent}, "
            f"and choose {path.name!r} there, on the command line with --var"
        )
    array = zarr.open_array(str(path), mode="r")
    variable = _unnamed(array, "")
    variable.dims = variable.dims if array.ndim > 1 else ("step",)
    if variable.dtype.kind in "biufc" and variable.ndim:
        stored = StoredArray(str(path), ChunkFiles(str(path), array))
        filled = {path.stem: _filled(variable, array, stored)}
        mark_unwritten(filled, reading, omits_filled_chunks=True)
    return xr.Dataset({path.stem: variable})


def _unnamed(array: Any, prefix: str) -> xr.Variable:
    dims = [f"{prefix}dim_{k}" for k in range(array.ndim)]
    encoding = {"chunks": array.chunks}
    return xr.Variable(dims, da.from_zarr(array), dict(array.attrs), encoding)


def _files(path: str, array: Any) -> ChunkFiles | None:
    """Listing the chunks is slow on a server."""
    return None if "://" in path else ChunkFiles(path, array)


def _filled(raw: xr.Variable, array: Any, stored: StoredArray) -> Filled:
    """Have its chunks checked when they are read, and say how to list them."""
    raw.encoding[STORED] = stored

    def absent() -> Holes | None:
        return Holes(~stored.files.written(), array.chunks) if stored.files else None

    # Where format 2 has no fill value, zarr reads zeros.
    return Filled(raw, 0 if array.fill_value is None else array.fill_value, absent)


def _keep_zeros(variable: xr.Variable, subject: str) -> None:
    """In format 2 a fill value of 0 is zarr's default, and need not mark anything."""
    if not np.any(variable.attrs.get("_FillValue") == 0):
        return
    del variable.attrs["_FillValue"]
    packed = {"scale_factor", "add_offset"} & set(variable.attrs)
    if packed and "missing_value" not in variable.attrs:
        warn(
            f"{subject} is packed with a fill value of 0, which in zarr format 2 may "
            "or may not mark missing samples. Stored zeros are taken as samples; if "
            "they are missing, give the array the attribute missing_value = 0"
        )
