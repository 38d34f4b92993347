"""The groups of a zarr store, as its arrays themselves describe them."""

import contextlib
import zipfile
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

from xautocorr.labels.inputs.containers import Key
from xautocorr.labels.inputs.warning import warn
from xautocorr.readers.decoding import zarr_root
from xautocorr.readers.stored_groups import RAW, Nodes


def is_zipped_store(path: str) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return zarr_root(archive) is not None
    except zipfile.BadZipFile:
        return False


def zarr_groups(path: str) -> Nodes:
    """The raw groups of a folder, a URL or a zip file."""
    import zarr

    store, root = _store(path)
    groups = {}
    for name, group in _listed(store, root, remote="://" in path).items():
        node = str(PurePosixPath("/", name))
        for key, variable in group.variables.items():
            where = f"{root}{node.rstrip('/')}/{key}".lstrip("/")
            array = zarr.open_array(store, path=where, mode="r")
            if array.shape != variable.shape and variable.dtype.kind in "biufc":
                raise ValueError(
                    f"its consolidated metadata gives {Key(node, key)} the shape "
                    f"{variable.shape}, but it has {array.shape}; renew it with "
                    "zarr.consolidate_metadata"
                )
            if array.metadata.zarr_format == 2 and "_FillValue" not in array.attrs:
                _keep_zeros(variable, f"{path}: {Key(node, key)}")
        groups[node] = group
    return groups


def _store(path: str) -> tuple[Any, str]:
    """What zarr opens, and the folder in it that is the root group."""
    from zarr.storage import ZipStore

    if "://" in path:
        return path, ""
    whole = Path(path).resolve()  # Workers have other working directories.
    if whole.is_dir():
        return str(whole), ""
    with zipfile.ZipFile(whole) as archive:
        return ZipStore(whole, mode="r"), zarr_root(archive) or ""


def _listed(store: Any, root: str, remote: bool) -> Nodes:
    """Consolidated metadata goes stale, so it serves only where nothing is listed."""
    options = {"engine": "zarr", "group": root or None, **RAW}
    if not remote:
        return xr.open_groups(store, consolidated=False, **options)
    with contextlib.suppress(Exception):  # Each file system refuses in its own way.
        groups = xr.open_groups(store, consolidated=False, **options)
        if any(group.data_vars for group in groups.values()):
            return groups
    return xr.open_groups(store, **options)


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
