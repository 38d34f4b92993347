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
_VERSION = "xautocorr_format_version"
# These files hold the checksums, and so have none themselves.
_UNCHECKED = (".zattrs", ".zmetadata")


def writable(path: str | os.PathLike[str]) -> Path:
    """Check that a path is free, or holds a state and nothing else."""
    target = _local(path)
    if target.is_file() or atomic.contents(target):
        try:
            known = {*_root_attrs(atomic.current(target))[1]["checksums"], *_UNCHECKED}
        except ValueError as error:
            raise FileExistsError(
                f"will not overwrite it: {error}. Choose another path"
            ) from None
        if foreign := sorted(atomic.contents(target) - known):
            raise FileExistsError(
                f"will not overwrite {path}: it holds {foreign[0]}, which is no part "
                "of a state; move that away, or choose another path"
            )
    return target


def require_storable(key: Key, meta: Meta) -> None:
    """Refuse labels that would not come back as they are, by trying it in memory."""
    for name in (key.name, *meta.dims, *meta.coords.coords):
        plain = name.item() if isinstance(name, np.generic) else name
        if not isinstance(plain, str | int | float | None):
            raise TypeError(f"cannot save the name {name!r}; rename it to a string")
    if meta.coords.coords:
        stored_labels.packed(meta.coords, key)


def save(target: Path, kind: Kind, variables: Mapping[Key, VariableState]) -> None:
    """Write computed variables."""
    groups = (
        dict.fromkeys(variables, "/") if kind == "DataArray" else _groups(variables)
    )
    datasets = {
        groups[key]: _to_dataset(key, variable) for key, variable in variables.items()
    }
    with atomic.replacing(target) as new:
        # Format 3 specifies neither strings nor consolidated metadata.
        xr.DataTree.from_dict(datasets).to_zarr(new, zarr_format=2, consolidated=False)
        checksums = {
            name: zlib.crc32((new / name).read_bytes())
            for name in atomic.files(new)
            if name not in _UNCHECKED
        }
        zarr.open_group(new, mode="r+").attrs.update(
            {
                _VERSION: FORMAT_VERSION,
                "kind": kind,
                "groups": list(datasets),
                "checksums": checksums,
            }
        )
        zarr.consolidate_metadata(new)
        writable(target)  # Check again, as computing may have taken hours.


def load(path: str | os.PathLike[str]) -> tuple[Kind, dict[Key, VariableState]]:
    """Read every variable into memory."""
    target = _local(path)
    while True:
        before = _edition(target)
        try:
            attrs, files = _snapshot(atomic.current(target))
            break
        except (OSError, ValueError):
            if _edition(target) == before:  # Otherwise a save interfered; retry.
                raise
    groups = (stored_labels.read_group(files, group) for group in attrs["groups"])
    variables = dict(_from_dataset(group, int(attrs[_VERSION])) for group in groups)
    return attrs["kind"], variables


def _edition(target: Path) -> object:
    """Return a token that changes with every save."""
    folder = atomic.current(target)
    try:
        status = (folder / ".zattrs").stat()
    except OSError:
        # Either there is no state, or it moved this instant.
        return folder, target.exists() and target.stat().st_ctime_ns
    return folder, status.st_ino, status.st_ctime_ns


def _snapshot(folder: Path) -> tuple[dict[str, Any], dict[str, bytes]]:
    """Return the root's attributes, and the verified bytes of the files they list."""
    if not folder.exists():
        raise FileNotFoundError(f"there is no state at {folder}")
    raw, attrs = _root_attrs(folder)
    files = {".zattrs": raw}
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


def _local(path: str | os.PathLike[str]) -> Path:
    if "://" in os.fspath(path):
        raise ValueError(f"states are kept at local paths, not {path}; copy the folder")
    return Path(path).expanduser().resolve()


def _root_attrs(folder: Path) -> tuple[bytes, dict[str, Any]]:
    try:
        raw = (folder / ".zattrs").read_bytes()
        attrs: dict[str, Any] = json.loads(raw)
        version = int(attrs[_VERSION])
    except (FileNotFoundError, NotADirectoryError, KeyError, TypeError, ValueError):
        raise ValueError(
            f"{folder} is not an xautocorr state, or is a damaged one: it has no "
            f"readable attribute {_VERSION}"
        ) from None
    if version > FORMAT_VERSION:
        raise ValueError(
            f"the state at {folder} has format version {version}, newer than the "
            f"{FORMAT_VERSION} that this release reads; upgrade xautocorr"
        )
    if lost := {"kind", "groups", "checksums"} - set(attrs):
        raise ValueError(f"the state at {folder} is damaged: it lacks {sorted(lost)}")
    return raw, attrs


def _groups(variables: Mapping[Key, VariableState]) -> dict[Key, str]:
    """Return each variable's zarr group, named to be distinct on any file system."""
    paths = {key: path.split("/")[1:] for key, path in child_paths(variables).items()}
    siblings: dict[tuple[str, ...], list[str]] = {}
    for parts in paths.values():
        for depth, part in enumerate(parts):
            siblings.setdefault(tuple(parts[:depth]), []).append(part)
    names = {above: stored_labels.file_names(s) for above, s in siblings.items()}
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
    # In a store of an earlier format version, a label may have a name that was reserved
    # for an array only later.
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
