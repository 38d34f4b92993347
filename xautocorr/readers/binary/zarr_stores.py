"""Open the groups of a zarr store, from the metadata of the arrays themselves.

A simulation may be appending to the store meanwhile. An append first resizes an array
and then writes its chunks, so the arrays may be *ragged*: of different lengths along
one dimension. The groups are returned *raw*, for `stored_groups.py` to decode.
"""

import contextlib
import json
import time
import zipfile
from collections.abc import Hashable, Iterable, Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from xarray.backends import ZarrStore

from xautocorr.inputs.containers import Key
from xautocorr.inputs.warning import option
from xautocorr.readers.binary.chunk_files import ChunkFiles
from xautocorr.readers.binary.fill_values import ArrayWithFill, mark_unwritten
from xautocorr.readers.binary.stored_arrays import STORED, Holes, StoredArray
from xautocorr.readers.binary.stored_groups import ragged_group
from xautocorr.readers.series.reading import MAX_INDEX, Nodes, Reading

# This attribute of a group lists its variables in their order.
ORDER = "xautocorr_order"
# An append is assumed to write its samples within this many seconds of resizing the
# array. The reader waits for at most that long.
APPEND_SECONDS = 0.5


def zip_members(path: str) -> list[str]:
    """List a zip file's members. A damaged one has none; the text reader reports it."""
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return archive.namelist()
    return []


def zarr_root(path: str) -> str | None:
    """Return the folder of the only zarr store in a zip file, if there is one."""
    members = map(PurePosixPath, zip_members(path))
    folders = {m.parent for m in members if m.name in ("zarr.json", ".zgroup")}
    if not folders:
        return None
    root = min(folders, key=lambda folder: len(folder.parts))
    if not all(folder.is_relative_to(root) for folder in folders):
        raise ValueError(f"{path} holds several zarr stores; unpack it")
    return "/".join(root.parts)


def zarr_groups(path: str, reading: Reading) -> Nodes:
    """Open the groups of a store in a folder, at a URL or in a zip file, undecoded."""
    store, root = _store(path)
    if _is_node(Path(path), "array"):
        return {"/": _bare_array(Path(store), reading)}
    groups = _list_groups(store, root, remote="://" in path)
    if Path(path).is_dir():
        _await_appends(Path(store), groups.values())
    return {
        node: _raw_group(path, node, groups[node], reading) for node in sorted(groups)
    }


def _raw_group(path: str, node: str, group: ZarrStore, reading: Reading) -> xr.Dataset:
    # A store lists its arrays in any order. They are put in the order of the attribute
    # `ORDER`, and any others follow by name.
    arrays, attrs = dict(group.arrays()), dict(group.get_attrs())
    recorded_order = attrs.get(ORDER)
    ordered_names = (
        [x for x in recorded_order if x in arrays]
        if isinstance(recorded_order, list)
        else []
    )
    variables = {
        key: _variable(group, key) for key in [*ordered_names, *sorted(arrays)]
    }
    coords = {key for key, variable in variables.items() if key in variable.dims}
    for holder in (attrs, *(variable.attrs for variable in variables.values())):
        coords.update(str(holder.pop("coordinates", "")).split())
    raw = ragged_group(_at_one_length(variables, arrays), coords, attrs)
    arrays_with_fill = {}
    for key, variable in raw.variables.items():
        array, subject = arrays[str(key)], f"{path}: {Key(node, key)}"
        if array.metadata.zarr_format == 2 and "_FillValue" not in array.attrs:
            _keep_zeros(variable, subject, reading)
        stored = StoredArray(subject, _files(path, array, variable.shape))
        if key in raw.data_vars and variable.dtype.kind in "biufc" and array.ndim:
            arrays_with_fill[key] = _with_fill(variable, array, stored)
        elif variable.dims == (key,) and variable.size <= MAX_INDEX:
            variable.data = stored.read(variable, (slice(None),))
    mark_unwritten(arrays_with_fill, reading, omits_filled_chunks=True)
    return raw


def _variable(group: ZarrStore, name: str) -> xr.Variable:
    try:
        variable: xr.Variable = group.open_store_variable(name)
    except KeyError:  # It has no names for its axes.
        return _variable_with_automatic_dims(group.members[name], f"{name}_")
    return variable


def _await_appends(folder: Path, groups: Iterable[ZarrStore]) -> None:
    """Give a program that has just made arrays longer the time to fill them.

    The append has finished if the arrays have one length, and the last chunk of each
    was written after its array was resized.
    """
    deadline = 0.0
    for group in groups:
        arrays = dict(group.arrays())
        is_ragged = _is_ragged([_variable(group, name) for name in arrays])
        for array in arrays.values():
            name = ".zarray" if array.metadata.zarr_format == 2 else "zarr.json"
            resize_time = (folder / array.path / name).stat().st_mtime
            if abs(time.time() - resize_time) < APPEND_SECONDS and (
                is_ragged or _last_chunk_time(folder, array) <= resize_time
            ):
                deadline = max(deadline, resize_time + APPEND_SECONDS)
    time.sleep(np.clip(deadline - time.time(), 0, APPEND_SECONDS))


def _last_chunk_time(folder: Path, array: Any) -> float:
    """Return the time when an array's last chunk was written, or 0 if it never was."""
    sides = zip(array.shape, array.shards or array.chunks, strict=True)
    key = array.metadata.encode_chunk_key(tuple(max(n - 1, 0) // k for n, k in sides))
    file = folder / array.path / key
    return file.stat().st_mtime if file.exists() else 0.0


def _is_ragged(variables: Iterable[xr.Variable]) -> bool:
    sizes = {pair for x in variables for pair in x.sizes.items()}
    return len(sizes) > len(dict(sizes))


def _at_one_length(
    variables: dict[str, xr.Variable], arrays: Mapping[str, Any]
) -> dict[str, xr.Variable]:
    """Cut arrays that were listed during an append to the length that all had before.

    An array that has grown since it was listed had not yet been reached by the append,
    so its listed length is that earlier length.
    """
    if not _is_ragged(variables.values()):
        return variables
    lengths: dict[Hashable, int] = {}
    for name, x in variables.items():
        for dim, size, current_size in zip(
            x.dims, x.shape, _current_shape(arrays[name]), strict=True
        ):
            if current_size > size:
                lengths[dim] = min(size, lengths.get(dim, size))
    cuts = {dim: slice(length) for dim, length in lengths.items()}
    return {k: x.isel(cuts, missing_dims="ignore") for k, x in variables.items()}


def _current_shape(array: Any) -> tuple[int, ...]:
    """Read an array's current shape from its own metadata."""
    import zarr

    return zarr.open_array(array.store, path=array.path, mode="r").shape


def _store(path: str) -> tuple[Any, str]:
    """Return the store for zarr to open, and the path of the root group in it."""
    from zarr.storage import ZipStore

    if "://" in path:
        return path, ""
    absolute_path = Path(path).resolve()  # Workers have other working directories.
    if absolute_path.is_dir():
        return str(absolute_path), ""
    return ZipStore(absolute_path, mode="r"), zarr_root(path) or ""


def _list_groups(store: Any, root: str, remote: bool) -> dict[str, ZarrStore]:
    """List the groups of a store by their paths.

    Consolidated metadata, the store's summary of all its arrays, goes stale when they
    grow. So it is used only if a server lists no arrays, and is then checked.
    """
    import zarr

    def groups(consolidated: bool | None) -> dict[str, ZarrStore]:
        root_group = zarr.open_group(
            store, path=root, mode="r", use_consolidated=consolidated
        )
        return dict(_walk_groups(root_group, PurePosixPath("/")))

    if not remote:
        return groups(False)
    with contextlib.suppress(Exception):  # Each file system refuses in its own way.
        listed_groups = groups(False)
        if any(group.arrays() for group in listed_groups.values()):
            return listed_groups
    listed_groups = groups(None)
    for node, group in listed_groups.items():
        for name, array in group.arrays():
            if array.dtype.kind in "biufc" and array.shape != (
                shape := _current_shape(array)
            ):
                raise ValueError(
                    f"its consolidated metadata gives {Key(node, name)} the shape "
                    f"{array.shape}, but it has {shape}; renew it with "
                    "zarr.consolidate_metadata"
                )
    return listed_groups


def _walk_groups(group: Any, node: PurePosixPath) -> Iterator[tuple[str, ZarrStore]]:
    """Yield a group and all groups below it, each with its path.

    Each is wrapped in xarray's `ZarrStore`, which lists its members only once.
    """
    is_format_2 = group.metadata.zarr_format == 2
    store = ZarrStore(group, mode="r", use_zarr_fill_value_as_mask=is_format_2)
    yield str(node), store
    for name, member in store.members.items():
        if isinstance(member, type(group)):
            yield from _walk_groups(member, node / name)


def _is_node(path: Path, kind: str) -> bool:
    """Return whether a folder is a zarr node of this kind, "array" or "group".

    Both format 2 and format 3 are recognised.
    """
    with contextlib.suppress(OSError, ValueError):
        if json.loads((path / "zarr.json").read_bytes()).get("node_type") == kind:
            return True
    return (path / f".z{kind}").is_file()


def _bare_array(path: Path, reading: Reading) -> xr.Dataset:
    """Open a store that is a single array, as a variable named after its folder."""
    import zarr

    if _is_node(path.parent, "group"):
        raise ValueError(
            f"it is one array of a group, which has its labels; open {path.parent}, "
            f"and choose {path.name!r} there, on the command line with --var"
        )
    array = zarr.open_array(str(path), mode="r")
    variable = _variable_with_automatic_dims(array, "")
    variable.dims = variable.dims if array.ndim > 1 else ("step",)
    if variable.dtype.kind in "biufc" and variable.ndim:
        stored = StoredArray(str(path), ChunkFiles(str(path), array, array.shape))
        arrays_with_fill = {path.stem: _with_fill(variable, array, stored)}
        mark_unwritten(arrays_with_fill, reading, omits_filled_chunks=True)
    return xr.Dataset({path.stem: variable})


def _variable_with_automatic_dims(array: Any, prefix: str) -> xr.Variable:
    dims = [f"{prefix}dim_{k}" for k in range(array.ndim)]
    encoding = {"chunks": array.chunks}
    return xr.Variable(dims, da.from_zarr(array), dict(array.attrs), encoding)


def _files(path: str, array: Any, shape: tuple[int, ...]) -> ChunkFiles | None:
    """Return an array's chunk files, or None on a server, where listing is slow."""
    return None if "://" in path else ChunkFiles(path, array, shape)


def _with_fill(raw: xr.Variable, array: Any, stored: StoredArray) -> ArrayWithFill:
    """Attach `stored` to the variable, and pair the variable with its fill value."""
    raw.encoding[STORED] = stored

    def list_absent() -> Holes | None:
        return Holes(~stored.files.written(), array.chunks) if stored.files else None

    # Where format 2 has no fill value, zarr reads zeros.
    return ArrayWithFill(
        raw, 0 if array.fill_value is None else array.fill_value, list_absent
    )


def _keep_zeros(variable: xr.Variable, subject: str, reading: Reading) -> None:
    """Keep zeros as samples, since in format 2 a fill value of 0 is only the default.

    In an array that is packed with a scale or an offset, 0 may well have been chosen to
    mark missing samples. There the user must decide.
    """
    if not np.any(variable.attrs.get("_FillValue") == 0):
        return
    is_packed = {"scale_factor", "add_offset"} & set(variable.attrs)
    if is_packed and "missing_value" not in variable.attrs:
        if reading.unwritten is None:
            raise ValueError(
                f"{subject} is packed with a fill value of 0, which in zarr format 2 "
                "may or may not mark missing samples. Say what zeros are, with "
                f"{option('unwritten', 'missing')} or {option('unwritten', 'samples')}"
            )
        if reading.unwritten == "missing":
            return
    del variable.attrs["_FillValue"]
