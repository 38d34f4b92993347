"""Turn one labelled array into a source of samples that reductions can read."""

from collections.abc import Hashable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xautocorr.engine.source import Slabbed, Source
from xautocorr.inputs.units import without_pint
from xautocorr.inputs.warning import warn


def of_one_kind(arrays: Sequence[xr.DataArray]) -> list[xr.DataArray]:
    """Put all arrays in dask if one is, so that they can be read side by side."""
    # Use the variable's chunks, because the array's coordinates may have other ones.
    chunks = next((c for array in arrays if (c := array.variable.chunksizes)), None)

    def chunked(array: xr.DataArray) -> xr.DataArray:
        if chunks is None or array.variable.chunksizes:
            return array
        sizes = {dim: chunks.get(dim, "auto") for dim in array.dims}
        return array.copy(deep=False, data=array.variable.chunk(sizes).data)

    return [chunked(array) for array in arrays]


def source_of(array: xr.DataArray, dims: Sequence[Hashable], subject: object) -> Source:
    """Return the unread samples with the axes `dims`, in that order.

    A dimension that the array lacks gets the length 1. `subject` names the array in
    messages.
    """
    variable = without_pint(array.variable)
    if not is_numeric(array):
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
    add_missing_axes = tuple(
        slice(None) if dim in variable.dims else None for dim in dims
    )

    if variable.chunks is None:

        def read(slab: tuple[slice, ...]) -> NDArray[Any]:
            indexers = dict(zip(dims, slab, strict=True))
            values = variable.isel(indexers, missing_dims="ignore").values
            return np.asarray(values).transpose(order)[add_missing_axes]

        shape = tuple(variable.sizes.get(dim, 1) for dim in dims)
        return Slabbed(shape, variable.dtype, read, _stored_chunk_shape(array, dims))
    if not isinstance(variable.data, da.Array):
        raise TypeError(
            f"{subject} is a chunked array of type {type(variable.data).__module__}."
            f"{type(variable.data).__name__}, but only dask.array is supported; open "
            'it with chunked_array_type="dask", or with chunks=None'
        )
    if hasattr(variable.data, "expr"):
        raise TypeError(
            f"{subject} was made under dask's setting array.query-planning, "
            "which lacks operations that are needed; turn it off before importing dask"
        )
    if np.isnan(variable.data.shape).any():
        raise ValueError(
            f"{subject} has chunks of unknown size; call compute_chunk_sizes() on its "
            "dask array first"
        )
    lazy: da.Array = variable.data
    if variable.dims != tuple(dims):
        lazy = lazy.transpose(order)[add_missing_axes]
    if any(0 in sizes and len(sizes) > 1 for sizes in lazy.chunks):
        # Drop empty chunks. Dask broadcasts an axis of length 1 as if it were a single
        # chunk, which goes wrong if it is split into chunks of the sizes (1, 0).
        lazy = lazy.rechunk(
            [tuple(filter(None, sizes)) or (0,) for sizes in lazy.chunks]
        )
    return lazy


def _masks_zeros(array: xr.DataArray) -> bool:
    """Return whether xarray reads the stored zeros as NaN.

    That happens only in zarr format 2, which has one fill value both for chunks that
    were never written and for missing samples.
    """
    encoding = array.encoding
    is_format_2 = "compressors" in encoding and "serializer" not in encoding
    return is_format_2 and bool(np.any(np.asarray(encoding.get("_FillValue")) == 0))


def fill_value(array: xr.DataArray) -> Any:
    """Return what an unwritten chunk reads as, after any scale and offset."""
    encoding = array.encoding
    packed_fill = encoding.get("fill_value", array.attrs.get("_FillValue"))
    if not {"scale_factor", "add_offset"} & set(encoding):
        return packed_fill
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    return float(packed_fill or 0) * scale + offset


def _stored_chunk_shape(
    array: xr.DataArray, dims: Sequence[Hashable]
) -> tuple[int, ...] | None:
    """Return the sizes of the stored chunks, or None if the array is not from a file.

    If the sizes are out of date, some chunks are read twice, which costs only time.
    """
    chunk_sizes = array.encoding.get("preferred_chunks", {})
    if array.encoding.get("shards"):  # Some versions of xarray prefer whole shards.
        chunk_sizes = dict(zip(chunk_sizes, array.encoding["chunks"], strict=False))
    if not chunk_sizes and "source" not in array.encoding:
        return None
    return tuple(int(np.max(chunk_sizes.get(dim, 1), initial=1)) for dim in dims)


def is_numeric(array: xr.DataArray) -> bool:
    return array.dtype.kind in "biufc"
