"""One file of any supported kind, opened lazily and with nothing misread."""

import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks
from numpy.typing import NDArray

from xautocorr.readers.stored_groups import RAW, Nodes, chunk_shape, prepared
from xautocorr.readers.text_table import open_table
from xautocorr.readers.zarr_stores import is_zipped_store, zarr_groups


def open_file(
    path: str, group: str | None, name: str, text_options: dict[str, Any]
) -> Nodes:
    """A file's groups; its content tells its kind. An npy array gets `name`."""
    magic = _magic(path)
    zipped = magic.startswith(b"PK\x03\x04") and is_zipped_store(path)
    if zipped or "://" in path or Path(path).is_dir():
        return _open_groups(zarr_groups, "a zarr group", path, group)
    if magic.startswith(b"\x89HDF"):
        return _open_groups(_hdf5_groups, "netCDF or HDF5", path, group)
    if group is not None:
        raise ValueError(f"{path} is a kind of file that has no groups")
    if magic[:4] in (b"CDF\x01", b"CDF\x02"):
        return prepared({"/": xr.open_dataset(path, engine="scipy", **RAW)})
    if magic.startswith(b"\x93NUMPY"):
        return {"/": _open_npy(Path(path).resolve()).to_dataset(name=name)}
    return {"/": open_table(path, **text_options)}


def _magic(path: str) -> bytes:
    """The first bytes of a local file. A pipe can be read only once, so gives none."""
    if "://" in path or (Path(path).exists() and not Path(path).is_file()):
        return b""
    with Path(path).open("rb") as file:
        return file.read(8)


def _open_groups(
    read: Callable[[str], Nodes], kind: str, path: str, group: str | None
) -> Nodes:
    try:
        groups = read(path)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot open {path} as {kind}: {error}") from None
    top = "/" + (group or "").strip("/")
    if top not in groups:
        raise ValueError(f"{path} has no group {group!r}; it has {list(groups)[:20]}")
    return prepared(groups, top)


def _hdf5_groups(path: str) -> Nodes:
    if not all(map(importlib.util.find_spec, ("h5netcdf", "h5py"))):
        raise ImportError(f'reading {path} needs: pip install "xautocorr[netcdf]"')
    return xr.open_groups(path, engine="h5netcdf", phony_dims="sort", **RAW)


def _open_npy(path: Path) -> xr.DataArray:
    mapped = np.load(path, mmap_mode="r")
    lazy = da.map_blocks(
        _read_npy,
        path,
        chunks=normalize_chunks(chunk_shape(mapped, None), mapped.shape),
        meta=np.empty((0,) * mapped.ndim, mapped.dtype),
    )
    return xr.DataArray(lazy, dims="step" if mapped.ndim == 1 else None)


def _read_npy(path: Path, block_info: Any) -> NDArray[Any]:
    where = tuple(slice(*ends) for ends in block_info[None]["array-location"])
    return np.array(np.load(path, mmap_mode="r")[where])
