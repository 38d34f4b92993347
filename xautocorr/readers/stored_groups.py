"""From groups as they are stored to datasets that are decoded, labelled and chunked."""

import contextlib
import math
from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import Any

import xarray as xr
from xarray.coders import CFTimedeltaCoder

# A longer coordinate is not loaded, and so is not checked for restarts.
_MAX_INDEX = 10**7
_CHUNK_BYTES = 2**25
# How files are opened for `prepared`: with no index loaded, and no number decoded.
RAW: dict[str, Any] = {
    "create_default_indexes": False,
    "mask_and_scale": False,
    "decode_times": False,
    "decode_timedelta": False,
}

# Each group under its path, which begins with "/".
Nodes = dict[str, xr.Dataset]


def prepared(groups: Nodes, top: str = "/") -> Nodes:
    """The numeric variables in and below the group `top`, which becomes the root."""
    nodes = {}
    for path, raw in groups.items():
        if PurePosixPath(path).is_relative_to(top) and raw.data_vars:
            variables = {
                name: _samples(array.variable)
                for name, array in raw.items()
                if array.dtype.kind in "biufc"
            }
            coords = {
                name: _labels(coord)
                for name, coord in _coords(groups, path).items()
                if coord.size <= _MAX_INDEX
            }
            below = PurePosixPath(path).relative_to(top).parts
            nodes["/" + "/".join(below)] = xr.Dataset(variables, coords)
    return nodes


def chunk_shape(array: Any, stored: Sequence[int] | None) -> tuple[int, ...]:
    """Whole stored chunks, taken along the last axes first, of some 32 MiB together."""
    sides = list(stored or [1] * array.ndim)
    for axis in reversed(range(array.ndim)):
        room = _CHUNK_BYTES // (array.dtype.itemsize * math.prod(sides))
        sides[axis] = max(min(sides[axis] * max(room, 1), array.shape[axis]), 1)
    return tuple(sides)


def _coords(groups: Nodes, path: str) -> dict[Any, xr.Variable]:
    """A group's coordinates, and those of its dimensions in the nearest group above.

    One of another length labels other samples.
    """
    own = groups[path]
    coords = dict(own.coords.variables)
    for dim in own.sizes.keys() - own.variables.keys():
        above = (groups[str(parent)] for parent in PurePosixPath(path).parents)
        coord = next((g.variables[dim] for g in above if dim in g.coords), None)
        if coord is not None and coord.sizes == {dim: own.sizes[dim]}:
            coords[dim] = coord
    return coords


def _samples(raw: xr.Variable) -> xr.Variable:
    """Unpacked and masked, but numbers still if their units are those of a time."""
    decoded = _decoded(raw, decode_times=False, decode_timedelta=False)
    # A fill value that is left was declared, so the analysis need not question it.
    decoded.encoding.pop("_FillValue", None)
    stored = raw.encoding.get("chunks") or raw.encoding.get("chunksizes")
    # A small shard is read faster at once; a large one must be read in parts.
    shards = raw.encoding.get("shards")
    if shards and math.prod(shards) * decoded.dtype.itemsize <= _CHUNK_BYTES:
        stored = shards
    return decoded.chunk(dict(zip(raw.dims, chunk_shape(decoded, stored), strict=True)))


def _labels(raw: xr.Variable) -> xr.Variable:
    # Units such as "sweeps since quench" only look like those of a date.
    with contextlib.suppress(ValueError, OverflowError, ImportError):
        durations = CFTimedeltaCoder(decode_via_units=False)
        return _decoded(raw, decode_timedelta=durations)
    return _decoded(raw, decode_times=False, decode_timedelta=False)


def _decoded(raw: xr.Variable, **options: Any) -> xr.Variable:
    name = "_" + "".join(map(str, raw.dims))  # That of no dimension.
    alone = xr.Dataset({name: raw.to_base_variable()})
    return xr.decode_cf(alone, **options).variables[name]
