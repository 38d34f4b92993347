"""Save and load estimates. docs/formats.md gives the layout."""

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xautocorr.estimates import plain_form
from xautocorr.estimates.algebra.expansion import Expansion
from xautocorr.estimates.bundles import Bundle, require_estimates
from xautocorr.estimates.condensing import for_storing
from xautocorr.estimates.duck_array import Estimates
from xautocorr.inputs.containers import Data, gather_nodes, tree_nodes
from xautocorr.states.stored import atomic, stored_labels

# The file is a zip archive, whose first member has this name and describes the rest.
_INDEX_FILE = "xautocorr-estimates.json"
# A DataArray is stored under this name, as the only variable of a node.
_DATAARRAY_NAME = "xautocorr_estimates"
_DAMAGED_FILE_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    RuntimeError,
)


def save(data: Data, path: str | os.PathLike[str]) -> None:
    """Write estimates to one file, which `load_estimates` reads.

    Their correlations survive, also with estimates that are not in the file. An
    earlier file of estimates is replaced in one step; any other is left alone.
    """
    kind, arrays = require_estimates(data, "save")
    target = Path(path).expanduser().resolve()
    if target.exists() and not _is_replaceable(target):
        raise FileExistsError(
            f"will not overwrite {path}, which holds no estimates; choose another path"
        )
    bundle = Bundle([data])
    plain = plain_form.to_plain(for_storing(bundle.flat))
    numeric_arrays = {
        k: plain.pop(k) for k in list(plain) if isinstance(plain[k], np.ndarray)
    }
    files: dict[str, bytes] = {}
    nodes = []
    for k, (node_path, node) in enumerate(
        _nodes(bundle.filled(bundle.flat.value)[0]).items()
    ):
        labels, notes = stored_labels.packed(
            node.set_coords(node.data_vars), "the estimates"
        )
        files |= {f"labels/{k}/{name}": content for name, content in labels.items()}
        names = [key.name for key in arrays if key.node == node_path]
        nodes.append(
            {
                "path": node_path,
                "variables": list(node.data_vars),
                "estimates": [_DATAARRAY_NAME] if kind == "DataArray" else names,
                "attrs": node.attrs,
                "notes": notes,
            }
        )
    data_name = None if isinstance(data, xr.Dataset) else data.name
    index = stored_labels.to_json(
        plain | {"kind": kind, "name": data_name, "nodes": nodes}
    )
    with atomic.replacing(target) as draft, zipfile.ZipFile(draft, "w") as archive:
        archive.writestr(_INDEX_FILE, index)
        for name, content in files.items():
            archive.writestr(name, content)
        for name, array in numeric_arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.save(file, array, allow_pickle=False)


def load_estimates(path: str | os.PathLike[str]) -> Any:
    """Read the DataArray, Dataset or DataTree of estimates that `save` wrote."""
    with open(Path(path).expanduser(), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if (damaged_member := archive.testzip()) is not None:
                    raise zipfile.BadZipFile(f"{damaged_member} has changed")
                return _loaded(archive)
        except (*_DAMAGED_FILE_ERRORS, OSError, UnicodeError) as error:
            raise ValueError(
                f"{path} is no file of estimates, or is a damaged one: {error}"
            ) from error


def _loaded(archive: zipfile.ZipFile) -> Any:
    index = json.loads(archive.read(_INDEX_FILE))
    plain_form.check_version(index["version"])
    numeric_arrays = {
        name.removesuffix(".npy"): np.load(archive.open(name), allow_pickle=False)
        for name in archive.namelist()
        if name.endswith(".npy") and not name.startswith("labels/")
    }
    nodes = {}
    for k, node in enumerate(index["nodes"]):
        folder = f"labels/{k}/"
        label_paths = [name for name in archive.namelist() if name.startswith(folder)]
        files = {name.removeprefix(folder): archive.read(name) for name in label_paths}
        labels = stored_labels.unpacked(files, node["notes"])
        variables = {name: labels.variables[name] for name in node["variables"]}
        for name in node["estimates"]:
            placeholder: Any = Estimates(Expansion.of(variables[name].values))
            variables[name] = variables[name].copy(data=placeholder)
        coords = labels.drop_vars(variables).coords
        nodes[node["path"]] = xr.Dataset(variables, coords, node["attrs"])
    data = gather_nodes(index["kind"], nodes)
    (data,) = Bundle([data]).filled(plain_form.from_plain(index | numeric_arrays))
    data = data[_DATAARRAY_NAME] if index["kind"] == "DataArray" else data
    if index["kind"] != "Dataset":
        data.name = index["name"]
    return data


def _nodes(data: Data) -> dict[str, xr.Dataset]:
    if isinstance(data, xr.DataTree):
        return tree_nodes(data)
    return {
        "/": data.to_dataset(name=_DATAARRAY_NAME)
        if isinstance(data, xr.DataArray)
        else data
    }


def _is_replaceable(path: Path) -> bool:
    """Check whether a file is empty or holds estimates, and so may be replaced.

    Only the first bytes are read, so that a truncated file can be replaced too.
    """
    if not path.is_file():
        return False
    with path.open("rb") as file:
        first_bytes = file.read(128)
    return not first_bytes or (
        first_bytes.startswith(b"PK") and _INDEX_FILE.encode() in first_bytes
    )
