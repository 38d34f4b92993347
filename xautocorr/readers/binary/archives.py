"""Open a binary file of any supported format, lazily where the format allows."""

import functools
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks
from dask.utils import SerializableLock
from numpy.typing import NDArray

from xautocorr.inputs.containers import Key
from xautocorr.inputs.warning import option
from xautocorr.readers.binary import alf, binning_files, column_files, pyerrors_files
from xautocorr.readers.binary.fill_values import ArrayWithFill, mark_unwritten
from xautocorr.readers.binary.stored_arrays import STORED, Holes, StoredArray
from xautocorr.readers.binary.stored_groups import (
    RAW_OPTIONS,
    chunk_shape,
    decode_groups,
)
from xautocorr.readers.binary.zarr_stores import zarr_groups, zarr_root, zip_members
from xautocorr.readers.series import signs
from xautocorr.readers.series.reading import ROWS_A_STEP, Nodes, Reading
from xautocorr.readers.series.roles import weights_in


def open_binary(
    path: str, group: str | None, name: str, reading: Reading
) -> Nodes | None:
    """Return a file's groups, or None if it is text. An npy array is called `name`."""
    magic = _magic(path)
    members = zip_members(path) if magic.startswith(b"PK\x03\x04") else []
    if (
        (members and zarr_root(path) is not None)
        or "://" in path
        or Path(path).is_dir()
    ):
        read = functools.partial(zarr_groups, reading=reading)
        return _decode_below(
            _read_groups(read, "a zarr group", path), group, path, reading
        )
    if magic.startswith(b"\x89HDF"):
        return _open_hdf5(path, group, reading)
    if magic[:4] in (b"CDF\x01", b"CDF\x02"):
        nodes = decode_groups(_read_groups(_netcdf3, "netCDF", path))
    elif magic.startswith(b"\x93NUMPY"):
        nodes = _read_groups(functools.partial(_open_npy, name=name), "npy", path)
    elif members and all(member.endswith(".npy") for member in members):
        nodes = column_files.open_npz(path, reading)
    elif magic.startswith(b"PAR1") and magic[4:5] < b" ":
        nodes = column_files.open_parquet(path, reading)
    elif magic.startswith(b"\xff\xff\x26\xfd"):
        nodes = column_files.open_edr(path, reading)
    elif magic and pyerrors_files.recognises(path):
        nodes = pyerrors_files.samples(path, reading)
    else:
        return None
    return only_group(nodes, group, path, reading)


def only_group(nodes: Nodes, group: str | None, path: str, reading: Reading) -> Nodes:
    """Select `group`, if one is given, from a file whose groups are not nested."""
    if group is None:
        return nodes
    if list(nodes) == ["/"]:
        raise ValueError(
            f"{path} is a kind of file that has no groups; leave out {option('group')}"
        )
    if (top := _node_path(group)) not in nodes:
        raise ValueError(f"{path} has no group {group!r}; it has {list(nodes)[:20]}")
    # Where the file is a table or a log, the rows of its other groups count as left
    # out.
    for run in (run for node, run in nodes.items() if node != top and reading.n_rows):
        rows = run.sizes.get("step", 0) * run.encoding.get(ROWS_A_STEP, 1)
        reading.leave_out(rows, "of other groups")
    return {"/": nodes[top]}


def _node_path(group: str | None) -> str:
    return "/" + (group or "").strip("/")


def _magic(path: str) -> bytes:
    """Return a local file's first bytes, but none of a pipe, which reads only once."""
    if "://" in path or (Path(path).exists() and not Path(path).is_file()):
        return b""
    with Path(path).open("rb") as file:
        return file.read(8)


def _open_hdf5(path: str, group: str | None, reading: Reading) -> Nodes:
    if (code := binning_files.code_of(path)) and not group:
        raise ValueError(
            f"{path} is a result of {code}, which has sums over bins and no samples; "
            "pass one such file to xautocorr summary, or to open_binning in Python"
        )
    groups = _read_groups(_hdf5_groups, "netCDF or HDF5", path)
    # ALF only appends, so it has no unwritten samples, and its zeros are true ones.
    if not alf.recognises(groups):
        _find_unwritten(groups, path, reading)
    elif not (reading.literal or _node_path(group) in groups.keys() - {"/"}):
        return only_group(alf.observables(groups, reading), group, path, reading)
    return _decode_below(groups, group, path, reading)


def _read_groups(read: Callable[[str], Nodes], kind: str, path: str) -> Nodes:
    try:
        return read(path)
    except (OSError, ValueError, IndexError, TypeError) as error:
        raise ValueError(f"cannot open {path} as {kind}: {error}") from None


def _decode_below(
    groups: Nodes, group: str | None, path: str, reading: Reading
) -> Nodes:
    """Decode the groups in and below `group`, and note a likely sign outside them."""
    top_path = _node_path(group)
    if top_path not in groups:
        raise ValueError(f"{path} has no group {group!r}; it has {list(groups)[:20]}")
    other_groups = {
        p: g for p, g in groups.items() if not PurePosixPath(p).is_relative_to(top_path)
    }
    nodes = decode_groups(groups, top_path)
    is_weighted = any(map(weights_in, nodes.values()))
    reading.sign_in_another_group = (
        None if is_weighted else signs.likely_sign(other_groups)
    )
    return nodes


def _hdf5_groups(path: str) -> Nodes:
    column_files.require("h5netcdf", "netcdf", path)
    column_files.require("h5py", "netcdf", path)
    # With its default lock, xarray 2026.12 reuses any open handle of this path, and so
    # gives the old samples of a file that a new run has replaced.
    return xr.open_groups(
        path,
        engine="h5netcdf",
        phony_dims="sort",
        lock=SerializableLock(),
        **RAW_OPTIONS,
    )


def _find_unwritten(groups: Nodes, path: str, reading: Reading) -> None:
    """Mark the unwritten samples of an HDF5 file; see `fill_values.py`."""
    with column_files.require("h5py", "netcdf", path).File(path) as file:
        for node, group in groups.items():
            arrays_with_fill = {}
            for name, raw in group.data_vars.variables.items():
                raw.encoding[STORED] = StoredArray(f"{path}: {Key(node, name)}")
                if name in file[node] and raw.dtype.kind in "biufc" and raw.ndim:
                    dataset = file[node][name]
                    list_absent = functools.partial(_absent_chunks, dataset, raw.shape)
                    arrays_with_fill[name] = ArrayWithFill(
                        raw, dataset.fillvalue, list_absent
                    )
            # emcee records how many steps it wrote, and `unnamed_axes.py` drops the
            # rest.
            if "nwalkers" not in group.attrs:
                mark_unwritten(arrays_with_fill, reading, omits_filled_chunks=False)


def _absent_chunks(dataset: Any, shape: tuple[int, ...]) -> Holes | None:
    """Find the chunks that an HDF5 dataset lacks; None if it is not chunked.

    netCDF may give a dataset a larger `shape` than it has in the file.
    """
    if dataset.chunks is None:
        return None
    absent = np.ones(np.ceil(np.divide(shape, dataset.chunks)).astype(int), bool)
    offsets: list[tuple[int, ...]] = []
    dataset.id.chunk_iter(lambda chunk: offsets.append(chunk.chunk_offset))
    if offsets:
        absent[tuple(np.floor_divide(offsets, dataset.chunks).T)] = False
    return Holes(absent, dataset.chunks)


def _netcdf3(path: str) -> Nodes:
    return {"/": xr.open_dataset(path, engine="scipy", **RAW_OPTIONS)}


def _open_npy(file: str, name: str) -> Nodes:
    path = Path(file).resolve()
    memory_map = np.load(path, mmap_mode="r")
    lazy_array = da.map_blocks(
        _read_npy,
        path,
        chunks=normalize_chunks(chunk_shape(memory_map, None), memory_map.shape),
        meta=np.empty((0,) * memory_map.ndim, memory_map.dtype),
    )
    arrays = {field: lazy_array[field] for field in memory_map.dtype.names or ()} or {
        name: lazy_array
    }
    dims = "step" if memory_map.ndim == 1 else None
    variables = {
        key: xr.DataArray(array, dims=dims if array.ndim == 1 else None)
        for key, array in arrays.items()
    }
    return {"/": xr.Dataset(variables)}


def _read_npy(path: Path, block_info: Any) -> NDArray[Any]:
    where = tuple(slice(*ends) for ends in block_info[None]["array-location"])
    return np.array(np.load(path, mmap_mode="r")[where])
