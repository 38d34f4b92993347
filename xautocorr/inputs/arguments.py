"""From the user's arguments to chains that can be read. Nothing is read here."""

import operator
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, SupportsIndex, TypedDict

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xautocorr.engine.source import Slabbed, Source, steps
from xautocorr.inputs.chain_labels import (
    Dims,
    Discard,
    Meta,
    as_tuple,
    coords_without,
)
from xautocorr.inputs.containers import Data, Key, Kind, split
from xautocorr.inputs.spacing import end_labels, spacing_attrs
from xautocorr.inputs.units import units_attrs, without_pint
from xautocorr.inputs.warning import warn

# The attribute by which a coordinate says that it holds weights.
ROLE = "xautocorr_role"


class Options(TypedDict, total=False):
    """The keywords that all functions share."""

    replica_dim: Dims
    discard: Discard
    skipna: bool


class Chains(NamedTuple):
    """The chains of one variable, less any count of samples to discard."""

    source: Source
    meta: Meta
    fill_value: Any = None
    """What the variable's unwritten chunks read as, if its file says so."""


def count(name: str, value: object, least: int = 0) -> int:
    """Check an argument that counts something."""
    if isinstance(value, bool | np.bool_) or not isinstance(value, SupportsIndex):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if operator.index(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return operator.index(value)


def select(
    data: Data,
    dim: Hashable | None,
    replica_dim: Dims,
    discard: Discard,
    skipna: bool,
    *,
    takes_weights: bool = False,
) -> tuple[Kind, dict[Key, Chains]]:
    """The chains of every numeric variable that has `dim`."""
    if not isinstance(discard, str):
        discard = count("discard", discard)
    elif discard != "auto":
        raise ValueError(f'discard must be a count or "auto", not {discard!r}')
    pooled = as_tuple(replica_dim)
    kind, arrays = split(data)
    dim = step_dim(arrays, dim, pooled)
    arrays = {key: array for key, array in arrays.items() if dim in array.dims}
    arrays = {key: a for key, a in arrays.items() if _is_numeric(a)} or arrays
    for name in pooled:
        _require_dim(arrays, name, "replica_dim")

    skipped = 0 if discard == "auto" else discard
    spacings: dict[str, dict[str, Any]] = {}
    chains = {}
    for key, array in arrays.items():
        if not takes_weights:
            refuse_weights(array, key)
        sizes = {name: size for name, size in array.sizes.items() if name != dim}
        source = source_of(array, [*sizes, dim], key)
        if key.node not in spacings:
            spacings[key.node] = spacing_attrs(array, dim, skipped)
        meta = Meta(
            sizes=sizes,
            coords=coords_without(array.coords.to_dataset(), [dim]).drop_encoding(),
            attrs=units_attrs(array) | spacings[key.node],
            pooled=tuple(name for name in pooled if name in sizes),
            skipna=bool(skipna),
            discard=discard,
            step_labels=end_labels(array, dim, skipped),
        )
        chains[key] = Chains(steps(source, skipped), meta, _unwritten(array))
    return kind, chains


def declared_weights(array: xr.DataArray) -> list[Hashable]:
    """The coordinates that say that they are this array's weights."""
    return [
        name
        for name, coord in array.coords.variables.items()
        if coord.attrs.get(ROLE) == "weights"
    ]


def refuse_weights(array: xr.DataArray, subject: object) -> None:
    """For a call that takes no weights, and so would ignore those of this array."""
    for name in declared_weights(array):
        raise ValueError(
            f"{subject} has the weights {name!r}, which this call cannot honour; use "
            f"summary(), or leave them out with .drop_vars({name!r})"
        )


def step_dim(
    arrays: Mapping[Key, xr.DataArray], dim: Hashable | None, pooled: Sequence[Hashable]
) -> Hashable:
    """Check the dimension of the steps, or find it if there is only one candidate."""
    if dim is None:
        found = as_tuple(d for a in arrays.values() for d in a.dims if d not in pooled)
        if len(found) != 1:
            raise ValueError(
                f"pass dim=, the dimension of the steps; {_subject(arrays)} has {found}"
            )
        return found[0]
    if not isinstance(dim, Hashable):
        raise TypeError(
            f"dim names one dimension, not {dim!r}; independent chains go in "
            "replica_dim"
        )
    _require_dim(arrays, dim, "dim")
    if dim in pooled:
        raise ValueError(f"{dim!r} cannot be both dim and replica_dim")
    return dim


def source_of(array: xr.DataArray, dims: Sequence[Hashable], subject: object) -> Source:
    """An array with its axes in this order, of length 1 along those that it lacks."""
    variable = without_pint(array.variable)
    if not _is_numeric(array):
        raise TypeError(
            f"{subject} has dtype {array.dtype}, but samples must be numbers; "
            "convert it, as with .astype(float), or select another variable"
        )
    if not isinstance(variable.dtype, np.dtype):  # One of pandas' nullable types.
        values = variable.data.to_numpy(dtype=float, na_value=np.nan)
        variable = xr.Variable(variable.dims, values)
    if _masks_zeros(array):
        warn(
            f"{subject} comes from zarr format 2 with a fill value of 0, so stored "
            "zeros read as NaN. If they are samples, its average is biased: open it "
            "with mask_and_scale=False, delete its attrs['_FillValue'], and pass the "
            "dataset through xarray.decode_cf, which unpacks it. If they mark missing "
            "samples, delete its encoding['_FillValue']"
        )
    order = [variable.dims.index(dim) for dim in dims if dim in variable.dims]
    expand = tuple(slice(None) if dim in variable.dims else None for dim in dims)

    if variable.chunks is None:

        def read(slab: tuple[slice, ...]) -> NDArray[Any]:
            where = dict(zip(dims, slab, strict=True))
            values = variable.isel(where, missing_dims="ignore").values
            return np.asarray(values).transpose(order)[expand]

        shape = tuple(variable.sizes.get(dim, 1) for dim in dims)
        return Slabbed(shape, variable.dtype, read, _grain(array, dims))
    if not isinstance(variable.data, da.Array):
        raise TypeError(
            f"{subject} is a chunked array of type {type(variable.data).__module__}."
            f"{type(variable.data).__name__}, but only dask.array is supported; open "
            'it with chunked_array_type="dask", or with chunks=None'
        )
    if np.isnan(variable.data.shape).any():
        raise ValueError(
            f"{subject} has chunks of unknown size; call compute_chunk_sizes() on its "
            "dask array first"
        )
    lazy: da.Array = variable.data.transpose(order)[expand]
    return lazy


def _masks_zeros(array: xr.DataArray) -> bool:
    """Only zarr format 2 has one field for "unwritten" and for "missing"."""
    encoding = array.encoding
    is_format_2 = "compressors" in encoding and "serializer" not in encoding
    return is_format_2 and bool(np.any(np.asarray(encoding.get("_FillValue")) == 0))


def _unwritten(array: xr.DataArray) -> Any:
    """What an unwritten chunk reads as, once it is unpacked."""
    encoding = array.encoding
    stored = encoding.get("fill_value", array.attrs.get("_FillValue"))
    if not {"scale_factor", "add_offset"} & set(encoding):
        return stored
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    return float(stored or 0) * scale + offset


def _grain(array: xr.DataArray, dims: Sequence[Hashable]) -> tuple[int, ...] | None:
    """The stored chunks. If they are stale, some are read twice, and nothing worse."""
    stored = array.encoding.get("preferred_chunks", {})
    if array.encoding.get("shards"):  # Some versions of xarray prefer whole shards.
        stored = dict(zip(stored, array.encoding["chunks"], strict=False))
    if not stored and "source" not in array.encoding:
        return None
    return tuple(int(np.max(stored.get(dim, 1), initial=1)) for dim in dims)


def _is_numeric(array: xr.DataArray) -> bool:
    return array.dtype.kind in "biufc"


def _subject(arrays: Mapping[Key, xr.DataArray]) -> str:
    return str(next(iter(arrays))) if len(arrays) == 1 else "the data"


def _require_dim(
    arrays: Mapping[Key, xr.DataArray], dim: Hashable, argument: str
) -> None:
    found = as_tuple(name for array in arrays.values() for name in array.dims)
    if dim not in found:
        raise ValueError(
            f"{_subject(arrays)} has no dimension {dim!r}; choose {argument} from "
            f"{found}"
        )
