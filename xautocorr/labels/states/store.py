"""States on disk. The layout is described in the manual, under "Stored states"."""

import json
import os
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from xautocorr.core.states import layout as st
from xautocorr.labels.inputs.chain_labels import Meta
from xautocorr.labels.inputs.containers import Key, Kind, child_paths
from xautocorr.labels.states import atomic
from xautocorr.labels.states.pieces import Piece

# Raise this with any change of layout, and keep reading every earlier one.
FORMAT_VERSION = 1
_VERSION = "xautocorr_format_version"
_HEADER_FIELDS = "start stop first end steady missing discarded"
_LEVEL_FIELDS = "bins mean squares head tail pairs pair_2 pair_4 cousins cousin_2"
_PART, _LEVEL = "state_part", "state_level"
_HEADER_DIMS = (_PART, "state_header_field")
_LEVEL_DIMS = (_PART, _LEVEL, "state_level_field")
# The files that hold the checksums, and so have none.
_UNCHECKED = (".zattrs", ".zmetadata")


def writable(path: str | os.PathLike[str]) -> Path:
    """Check that a path is free, or holds a state and nothing else."""
    target = _local(path)
    if target.exists() and not (target.is_dir() and not any(target.iterdir())):
        try:
            known = {*_root_attrs(target)["checksums"], *_UNCHECKED}
        except ValueError as error:
            raise FileExistsError(f"will not overwrite it: {error}") from None
        if foreign := sorted(set(_files(target)) - known):
            raise FileExistsError(
                f"will not overwrite {path}: it holds {foreign[0]}, which is no part "
                "of a state"
            )
    return target


def save(target: Path, kind: Kind, pieces: Mapping[Key, Piece]) -> None:
    """Write computed pieces."""
    groups = dict.fromkeys(pieces, "/") if kind == "DataArray" else child_paths(pieces)
    datasets = {groups[key]: _to_dataset(key, piece) for key, piece in pieces.items()}
    with atomic.replacing(target) as new:
        # Format 3 specifies neither strings nor consolidated metadata.
        xr.DataTree.from_dict(datasets).to_zarr(new, zarr_format=2, consolidated=False)
        checksums = {n: _checksum(new / n) for n in _files(new) if n not in _UNCHECKED}
        zarr.open_group(new, mode="r+").attrs.update(
            {
                _VERSION: FORMAT_VERSION,
                "kind": kind,
                "groups": list(datasets),
                "checksums": checksums,
            }
        )
        zarr.consolidate_metadata(new)


def load(path: str | os.PathLike[str]) -> tuple[Kind, dict[Key, Piece]]:
    """Read every piece into memory."""
    folder = atomic.current(_local(path))
    if not folder.exists():
        raise FileNotFoundError(f"there is no state at {path}")
    attrs = _root_attrs(folder)
    # zarr would read a missing chunk as fill values, without a word.
    for name, checksum in attrs["checksums"].items():
        if not (folder / name).is_file() or _checksum(folder / name) != checksum:
            raise ValueError(
                f"the state at {path} is damaged: {name} is missing, truncated or "
                "changed"
            )
    pieces = dict(
        _from_dataset(
            xr.load_dataset(folder, engine="zarr", group=group, consolidated=False)
        )
        for group in attrs["groups"]
    )
    return attrs["kind"], pieces


def _local(path: str | os.PathLike[str]) -> Path:
    if "://" in os.fspath(path):
        raise ValueError(f"states are kept at local paths, not {path}; copy the folder")
    return Path(path).expanduser().resolve()


def _root_attrs(folder: Path) -> dict[str, Any]:
    try:
        attrs: dict[str, Any] = json.loads((folder / ".zattrs").read_bytes())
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
    return attrs


def _files(folder: Path) -> list[str]:
    found = (file for file in sorted(folder.rglob("*")) if not file.is_dir())
    return [file.relative_to(folder).as_posix() for file in found]


def _checksum(file: Path) -> int:
    return zlib.crc32(file.read_bytes())


def _to_dataset(key: Key, piece: Piece) -> xr.Dataset:
    meta, states = piece.meta, np.asarray(piece.states)
    name = key.name.item() if isinstance(key.name, np.generic) else key.name
    if not isinstance(name, str | int | float | None):
        raise TypeError(f"cannot save the name of {key}; rename it to a string")
    description = {
        "node": key.node,
        "name": name,
        "start": piece.start,
        "stop": piece.stop,
        "attrs": dict(meta.attrs),
        "pooled": list(meta.pooled),
        "skipna": meta.skipna,
        "discard": meta.discard,
    }
    header = {"fields": _HEADER_FIELDS, "description": json.dumps(description)}
    return meta.coords.assign(
        state_header=((*meta.dims, *_HEADER_DIMS), states[..., : st.HEADER], header),
        state_levels=(
            (*meta.dims, *_LEVEL_DIMS),
            st.by_level(states),
            {"fields": _LEVEL_FIELDS},
        ),
    )


def _from_dataset(dataset: xr.Dataset) -> tuple[Key, Piece]:
    header, levels = dataset["state_header"], dataset["state_levels"].values
    description = json.loads(header.attrs["description"])
    flat = levels.reshape(*levels.shape[:-2], levels.shape[-2] * st.FIELDS)
    meta = Meta(
        sizes={dim: header.sizes[dim] for dim in header.dims[:-2]},
        coords=dataset.coords.to_dataset().drop_encoding(),
        attrs=description["attrs"],
        pooled=tuple(description["pooled"]),
        skipna=description["skipna"],
        discard=description["discard"],
    )
    states = np.concatenate([header.values, flat], axis=-1)
    piece = Piece(states, meta, description["start"], description["stop"])
    return Key(description["node"], description["name"]), piece
