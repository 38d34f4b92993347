"""Decode, label and chunk the groups of an archive.

A *raw* group holds the arrays as they are stored, before any masking or scaling. A
group is *ragged* if its arrays differ in length along one dimension, as when a job is
killed between two appends.
"""

import contextlib
import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import xarray as xr
from xarray.coders import CFTimedeltaCoder

from xautocorr.inputs.warning import warn
from xautocorr.inputs.weighting import ROLE, WEIGHING
from xautocorr.readers.binary.stored_arrays import STORED
from xautocorr.readers.series.reading import MAX_INDEX, Nodes

# A dask chunk has about this many bytes.
_CHUNK_BYTES = 2**25
# This attribute holds a variable's true name, where a store does not allow that name.
NAME = "xautocorr_name"
# A dataset cannot hold a ragged group, so an array of another length gets a temporary
# dimension. Its name is the true dimension, this character, and the length.
_LENGTH_SEPARATOR = "\0"
# Files are opened with these options of xarray, which give raw groups: no index is
# loaded, and no number is decoded.
RAW_OPTIONS: dict[str, Any] = {
    "create_default_indexes": False,
    "mask_and_scale": False,
    "decode_times": False,
    "decode_timedelta": False,
}


def decode_groups(groups: Nodes, top: str = "/") -> Nodes:
    """Decode the numeric variables in and below `top`, which becomes the root group."""
    nodes = {}
    for path, raw in groups.items():
        if PurePosixPath(path).is_relative_to(top) and raw.data_vars:
            relative_parts = PurePosixPath(path).relative_to(top).parts
            nodes["/" + "/".join(relative_parts)] = _decoded_group(
                raw, _coords(groups, path)
            )
    return nodes


def ragged_group(
    variables: Mapping[str, xr.Variable], coords: Collection[Any], attrs: Any
) -> xr.Dataset:
    """Build a raw group from arrays that may have grown to different lengths.

    The longest array of samples sets the length, and `decode_groups` later pads the
    shorter ones. `coords` names the coordinates. One of another length is dropped,
    unless it holds weights or a sign.
    """
    sizes: dict[Hashable, int] = {}
    for name in sorted(variables, key=lambda name: name in coords):
        for dim, size in variables[name].sizes.items():
            if name not in coords or dim not in sizes:
                sizes[dim] = max(sizes.get(dim, 0), size)
    kept_variables = {}
    for name, variable in variables.items():
        if deviant_sizes := {d: n for d, n in variable.sizes.items() if n != sizes[d]}:
            dim, size = next(iter(deviant_sizes.items()))
            is_label = name in coords and not _is_weights(variable)
            warn(
                f"{name!r} has {size} entries along {dim!r}, and other arrays "
                f"{sizes[dim]}; "
                + ("it is ignored" if is_label else "the rest is missing")
            )
            if is_label:
                continue
            variable.dims = tuple(
                f"{d}{_LENGTH_SEPARATOR}{deviant_sizes[d]}" if d in deviant_sizes else d
                for d in variable.dims
            )
        kept_variables[name] = variable
    coordinates = xr.Coordinates(
        {n: v for n, v in kept_variables.items() if n in coords}, {}
    )
    return xr.Dataset(
        {n: v for n, v in kept_variables.items() if n not in coords}, coordinates, attrs
    )


def _decoded_group(raw: xr.Dataset, coords: Mapping[Any, xr.Variable]) -> xr.Dataset:
    variables = {}
    for name, array in raw.data_vars.variables.items():
        if array.dtype.kind in "biufc":
            variables[name] = _at_common_length(
                _decoded_samples(array), raw.sizes, np.nan
            )
        elif array.dtype.names:  # Each field of a compound type is a variable.
            lazy_array = array.chunk(
                dict(zip(array.dims, chunk_shape(array, None), strict=True))
            ).data
            for field in array.dtype.names:
                field_dims = [
                    f"{field}_dim_{k}"
                    for k in range(array.ndim, lazy_array[field].ndim)
                ]
                variables[f"{name}.{field}"] = xr.Variable(
                    [*array.dims, *field_dims], lazy_array[field]
                )
    for name, array in raw.data_vars.variables.items():
        if (stored := array.encoding.get(STORED)) and stored.witness:
            witness_name, fill = stored.witness
            variables[name] = _missing_like(
                variables[name], variables[witness_name], fill
            )
    labels = {
        name: _at_common_length(_decoded_samples(c), raw.sizes, 0)
        if _is_weights(c)
        else _decoded_labels(c)
        for name, c in coords.items()
        if c.size <= MAX_INDEX or _is_weights(c)
    }
    group = xr.Dataset(variables, labels, raw.attrs)
    stored = group.variables.items()
    return group.rename_vars(
        {n: v.attrs.pop(NAME) for n, v in stored if NAME in v.attrs}
    )


def _missing_like(array: xr.Variable, witness: xr.Variable, fill: Any) -> xr.Variable:
    """Replace the fill value by NaN wherever the variable `witness` has only NaN."""
    is_written = witness.notnull().any([d for d in witness.dims if d not in array.dims])
    scale, offset = (array.encoding.get(k) for k in ("scale_factor", "add_offset"))
    is_kept = (array != fill * (scale or 1) + (offset or 0)) | is_written
    return array.copy(data=array.where(is_kept).transpose(*array.dims).data)


def _at_common_length(
    array: xr.Variable, sizes: Mapping[Any, int], pad_value: float
) -> xr.Variable:
    """Pad or cut an array with a temporary dimension to the length of the others."""
    if not any(_LENGTH_SEPARATOR in str(dim) for dim in array.dims):
        return array
    dims = [str(dim).partition(_LENGTH_SEPARATOR)[0] for dim in array.dims]
    renamed_array = xr.Variable(dims, array.data * 1.0, array.attrs)
    trimmed = renamed_array.isel({dim: slice(sizes[dim]) for dim in dims})
    pad_widths = {dim: (0, sizes[dim] - size) for dim, size in trimmed.sizes.items()}
    padded: xr.Variable = trimmed.pad(
        pad_widths, constant_values=pad_value, keep_attrs=True
    )
    return padded


def chunk_shape(array: Any, stored_chunks: Sequence[int] | None) -> tuple[int, ...]:
    """Return a chunk shape of about 32 MiB that is made of whole stored chunks.

    `stored_chunks` is the shape of those, if the array has any. The result is enlarged
    along the last axes first.
    """
    sides = list(stored_chunks or [1] * array.ndim)
    for axis in reversed(range(array.ndim)):
        max_multiple = _CHUNK_BYTES // (array.dtype.itemsize * math.prod(sides))
        sides[axis] = max(min(sides[axis] * max(max_multiple, 1), array.shape[axis]), 1)
    return tuple(sides)


def _coords(groups: Nodes, path: str) -> dict[Any, xr.Variable]:
    """Return a group's coordinates, with labels and weights from the groups above.

    The nearest group wins. Labels and weights of another length belong to other
    samples, and are not inherited.
    """
    group = groups[path]
    coords = dict(group.coords.variables)
    for dim in group.sizes.keys() - group.variables.keys():
        ancestors = (groups[str(parent)] for parent in PurePosixPath(path).parents)
        coord = next((g.variables[dim] for g in ancestors if dim in g.coords), None)
        if coord is not None and coord.sizes == {dim: group.sizes[dim]}:
            coords[dim] = coord
    for parent in PurePosixPath(path).parents:
        roles = (
            x.attrs.get(ROLE) for x in (*group.variables.values(), *coords.values())
        )
        missing_roles = set(WEIGHING).difference(map(str, roles))
        coords |= {
            name: weights
            for name, weights in groups[str(parent)].variables.items()
            if str(weights.attrs.get(ROLE)) in missing_roles
            and weights.sizes.items() <= group.sizes.items()
        }
    return coords


def _is_weights(raw: xr.Variable) -> bool:
    return bool(raw.attrs.get(ROLE) in WEIGHING)


def _decoded_samples(raw: xr.Variable) -> xr.Variable:
    """Unpack, mask and chunk an array. It stays numeric even if its units are times."""
    decoded = _decoded(raw, decode_times=False, decode_timedelta=False)
    # Decoding has masked the declared fill value. It is removed from the encoding, or
    # `inputs/arrays.py` would warn that a fill value of 0 may have masked true zeros.
    decoded.encoding.pop("_FillValue", None)
    stored_chunks = raw.encoding.get("chunks") or raw.encoding.get("chunksizes")
    # A small shard is read faster at once; a large one must be read in parts.
    shards = raw.encoding.get("shards")
    if shards and math.prod(shards) * decoded.dtype.itemsize <= _CHUNK_BYTES:
        stored_chunks = shards
    chunks = chunk_shape(decoded, stored_chunks)
    if (
        (stored_array := decoded.encoding.pop(STORED, None))
        and decoded.size
        and decoded.ndim
    ):
        lazy: xr.Variable = stored_array.lazy(
            decoded, stored_chunks or [1] * raw.ndim, chunks
        )
        return lazy
    return decoded.chunk(dict(zip(raw.dims, chunks, strict=True)))


def _decoded_labels(raw: xr.Variable) -> xr.Variable:
    """Decode a coordinate, as dates or durations if it declares so."""
    # Units such as "sweeps since quench" look like those of a date, but fail to decode.
    # They stay numbers.
    with contextlib.suppress(ValueError, OverflowError, ImportError):
        durations = CFTimedeltaCoder(decode_via_units=False)
        return _decoded(raw, decode_timedelta=durations)
    return _decoded(raw, decode_times=False, decode_timedelta=False)


def _decoded(raw: xr.Variable, **options: Any) -> xr.Variable:
    name = "_" + "".join(map(str, raw.dims))  # This differs from every dimension.
    dataset = xr.Dataset({name: raw.to_base_variable()})
    return xr.decode_cf(dataset, **options).variables[name]
