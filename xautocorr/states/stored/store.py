"""Save and load states. docs/formats.md gives the layout."""

import json
import os
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from xautocorr.inputs.chain_labels import Meta
from xautocorr.inputs.containers import Key, Kind, child_paths
from xautocorr.log_binning.chain_sums import Averaging
from xautocorr.states.stored import atomic, stored_labels, stored_sums
from xautocorr.states.variable_state import KINDS_OF_BINS, FineBins, VariableState

# Raise this with any change that earlier releases cannot read, and keep reading every
# earlier layout.
FORMAT_VERSION = 3
_VERSION_ATTR = "xautocorr_format_version"
# These files contain the checksums of the others, and so have no checksum themselves.
_FILES_WITHOUT_CHECKSUM = (".zattrs", ".zmetadata")


def writable(path: str | os.PathLike[str]) -> Path:
    """Return the resolved path, if it is free or holds a state and nothing else."""
    target = _local_path(path)
    if target.is_file() or atomic.contents(target):
        try:
            state_files = {
                *_root_attrs(atomic.current(target))[1]["checksums"],
                *_FILES_WITHOUT_CHECKSUM,
            }
        except ValueError as error:
            raise FileExistsError(
                f"will not overwrite it: {error}. Choose another path"
            ) from None
        if foreign_files := sorted(atomic.contents(target) - state_files):
            raise FileExistsError(
                f"will not overwrite {path}: it holds {foreign_files[0]}, which is no "
                "part of a state; move that away, or choose another path"
            )
    return target


def require_storable(key: Key, meta: Meta) -> None:
    """Refuse names and labels that would not survive saving and loading."""
    for name in (key.name, *meta.dims, *meta.coords.coords):
        plain = name.item() if isinstance(name, np.generic) else name
        if not isinstance(plain, str | int | float | None):
            raise TypeError(f"cannot save the name {name!r}; rename it to a string")
    if meta.coords.coords:
        stored_labels.packed(meta.coords, key)


def save(target: Path, kind: Kind, variables: Mapping[Key, VariableState]) -> None:
    """Write the states of variables, which must be in memory, to a zarr store."""
    groups = (
        dict.fromkeys(variables, "/") if kind == "DataArray" else _groups(variables)
    )
    datasets = {
        groups[key]: _to_dataset(key, variable) for key, variable in variables.items()
    }
    with atomic.replacing(target) as new:
        # Zarr format 3 has no specification for strings or for consolidated metadata.
        xr.DataTree.from_dict(datasets).to_zarr(new, zarr_format=2, consolidated=False)
        checksums = {
            name: zlib.crc32((new / name).read_bytes())
            for name in atomic.files(new)
            if name not in _FILES_WITHOUT_CHECKSUM
        }
        zarr.open_group(new, mode="r+").attrs.update(
            {
                _VERSION_ATTR: FORMAT_VERSION,
                "kind": kind,
                "groups": list(datasets),
                "checksums": checksums,
            }
        )
        zarr.consolidate_metadata(new)
        writable(target)  # Check again, as computing may have taken hours.


def load(path: str | os.PathLike[str]) -> tuple[Kind, dict[Key, VariableState]]:
    """Read every variable into memory."""
    target = _local_path(path)
    while True:
        token_before = _save_token(target)
        try:
            attrs, files = _snapshot(atomic.current(target))
            break
        except (OSError, ValueError):
            # A changed token means that a save interrupted the read, so read again.
            if _save_token(target) == token_before:
                raise
    groups = (stored_labels.read_group(files, group) for group in attrs["groups"])
    variables = dict(
        _from_dataset(group, int(attrs[_VERSION_ATTR])) for group in groups
    )
    return attrs["kind"], variables


def _save_token(target: Path) -> object:
    """Return a token that changes with every save."""
    folder = atomic.current(target)
    try:
        status = (folder / ".zattrs").stat()
    except OSError:
        # Either there is no state, or a save has just moved it.
        return folder, target.exists() and target.stat().st_ctime_ns
    return folder, status.st_ino, status.st_ctime_ns


def _snapshot(folder: Path) -> tuple[dict[str, Any], dict[str, bytes]]:
    """Return the root's attributes, and the verified bytes of the files they list."""
    if not folder.exists():
        raise FileNotFoundError(f"there is no state at {folder}")
    raw_bytes, attrs = _root_attrs(folder)
    files = {".zattrs": raw_bytes}
    # zarr would read a missing chunk as fill values, without a word.
    for name, checksum in attrs["checksums"].items():
        if (folder / name).is_file():
            files[name] = (folder / name).read_bytes()
        if name not in files or zlib.crc32(files[name]) != checksum:
            raise ValueError(
                f"the state at {folder} is damaged: {name} is missing, truncated or "
                "changed; restore it, or take the state anew"
            )
    return attrs, files


def _local_path(path: str | os.PathLike[str]) -> Path:
    if "://" in os.fspath(path):
        raise ValueError(f"states are kept at local paths, not {path}; copy the folder")
    return Path(path).expanduser().resolve()


def _root_attrs(folder: Path) -> tuple[bytes, dict[str, Any]]:
    try:
        raw_bytes = (folder / ".zattrs").read_bytes()
        attrs: dict[str, Any] = json.loads(raw_bytes)
        version = int(attrs[_VERSION_ATTR])
    except (FileNotFoundError, NotADirectoryError, KeyError, TypeError, ValueError):
        raise ValueError(
            f"{folder} is not an xautocorr state, or is a damaged one: it has no "
            f"readable attribute {_VERSION_ATTR}"
        ) from None
    if version > FORMAT_VERSION:
        raise ValueError(
            f"the state at {folder} has format version {version}, newer than the "
            f"{FORMAT_VERSION} that this release reads; upgrade xautocorr"
        )
    if missing_attrs := {"kind", "groups", "checksums"} - set(attrs):
        raise ValueError(
            f"the state at {folder} is damaged: it lacks {sorted(missing_attrs)}"
        )
    return raw_bytes, attrs


def _groups(variables: Mapping[Key, VariableState]) -> dict[Key, str]:
    """Return each variable's zarr group, named to be distinct on any file system."""
    paths = {key: path.split("/")[1:] for key, path in child_paths(variables).items()}
    siblings: dict[tuple[str, ...], list[str]] = {}
    for parts in paths.values():
        for depth, part in enumerate(parts):
            siblings.setdefault(tuple(parts[:depth]), []).append(part)
    names = {parent: stored_labels.file_names(s) for parent, s in siblings.items()}
    return {
        key: "".join(f"/{names[tuple(parts[:i])][p]}" for i, p in enumerate(parts))
        for key, parts in paths.items()
    }


def _to_dataset(key: Key, variable: VariableState) -> xr.Dataset:
    meta = variable.meta
    labels = [*meta.dims, *meta.coords.coords]
    names = stored_labels.file_names(labels, stored_sums.RESERVED)
    coords, notes = stored_labels.encode(meta.coords, names)
    description = {
        "node": key.node,
        "name": key.name,
        "start": variable.start,
        "stop": variable.stop,
        "attrs": dict(meta.attrs),
        "pooled": list(meta.pooled),
        "skipna": meta.skipna,
        "discard": meta.discard,
        "mixed_discard": meta.mixed_discard,
        "step_labels": meta.step_labels,
        "labels": notes,
        "weighting": meta.averaging.weighting,
        "period": meta.averaging.period,
        "n_bins": meta.n_bins,
    }
    for name in KINDS_OF_BINS:
        if bins := getattr(variable, name):
            description[name] = {k: x for k, x in bins._asdict().items() if k != "sums"}
    arrays = stored_sums.to_arrays(variable, [names[dim] for dim in meta.dims])
    arrays["state_header"].attrs["description"] = stored_labels.to_json(description)
    return coords.assign(arrays)


def _from_dataset(dataset: xr.Dataset, version: int) -> tuple[Key, VariableState]:
    header = dataset["state_header"]
    description = json.loads(header.attrs["description"])
    notes = description.get("labels", {})
    # Take only the arrays of this format version. In an older store, a user's
    # coordinate may have a name that a later version reserves for an array.
    names = stored_sums.ARRAYS_OF_VERSION[version]
    arrays = {name: dataset[name].values for name in names if name in dataset}
    dims = header.dims[: header.dims.index(stored_sums.PART)]
    meta = Meta(
        sizes={stored_labels.name_of(dim, notes): header.sizes[dim] for dim in dims},
        coords=stored_labels.decode(dataset.drop_vars(arrays), notes),
        attrs=description["attrs"],
        pooled=tuple(description["pooled"]),
        skipna=description["skipna"],
        discard=description["discard"],
        mixed_discard=description.get("mixed_discard", False),
        step_labels=tuple(description.get("step_labels", (None, None))),
        averaging=Averaging(
            description.get("weighting", "none"), description.get("period")
        ),
        n_bins=description.get("n_bins"),
    )
    bins = (
        description.get(name) and FineBins(arrays[f"state_{name}"], **description[name])
        for name in KINDS_OF_BINS
    )
    positions = description["start"], description["stop"]
    variable = VariableState(meta, *positions, *stored_sums.from_arrays(arrays), *bins)
    return Key(description["node"], description["name"]), variable
