"""Convert coordinates to a form that zarr and any file system keep, and back.

That form has safe names and plain arrays. What it cannot express goes into *notes*,
which are stored as JSON: original names, the levels of a MultiIndex, categories, time
zones, missing labels, and attributes that xarray would act on.
"""

import json
import unicodedata
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from zarr.registry import get_buffer_class
from zarr.storage import MemoryStore

from xautocorr.inputs.containers import safe_names
from xautocorr.inputs.units import is_quantity

# These patterns match what some file system, or zarr itself, does not allow in a name.
_FORBIDDEN_PATTERNS = r'[:*?"<>|\x00-\x1f]', r"[. ]$", r"^__+"
# xarray would use these attributes to change the values that it reads, so they are
# stored in the notes instead.
_DECODING_ATTRS = (
    *("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"),
    *("_Encoding", "calendar", "dtype", "coordinates"),
)


def file_names(
    names: Iterable[Hashable], reserved: Iterable[str] = (), spaces: bool = True
) -> dict[Hashable, str]:
    """Spell the names so that any file system takes them, and tells them apart.

    No two spellings differ only in case or in Unicode normalisation, and none is
    `reserved`. Spaces are replaced too if `spaces` is False.
    """

    def folded(name: str) -> str:
        return unicodedata.normalize("NFD", name).casefold()

    return safe_names(
        names,
        reserved,
        _FORBIDDEN_PATTERNS if spaces else (*_FORBIDDEN_PATTERNS, " "),
        folded,
    )


def to_json(value: object) -> str:
    def plain(value: object) -> Any:
        if isinstance(value, np.generic | np.ndarray):
            return value.tolist()
        raise TypeError(f"{value!r} is neither a number nor a string")

    return json.dumps(value, default=plain)


def encode(
    coords: xr.Dataset, names: dict[Hashable, str]
) -> tuple[xr.Dataset, dict[str, Any]]:
    """Return plain coordinates under their stored names, and the notes on each name."""
    notes: dict[str, Any] = {
        stored_name: {"name": name} for name, stored_name in names.items()
    }
    variables = {}
    for name, variable in coords.variables.items():
        note, index = notes[names[name]], coords.indexes.get(name)
        if isinstance(index, pd.MultiIndex) and name in coords.dims:
            note["levels"] = list(index.names)
            continue
        if is_quantity(variable.data):
            raise TypeError(f"{name!r} is a pint quantity; use .pint.dequantify()")
        attrs = dict(variable.attrs)
        values: NDArray[Any]
        if isinstance(dtype := variable.dtype, pd.CategoricalDtype):
            note |= {"categories": dtype.categories.tolist(), "ordered": dtype.ordered}
            values = pd.Categorical(variable.data, dtype=dtype).codes
        elif isinstance(dtype, pd.DatetimeTZDtype):
            note["time_zone"] = str(dtype.tz)
            values = pd.DatetimeIndex(variable.data).tz_convert(None).to_numpy()
        else:
            values = variable.values
        if values.dtype == object and (is_missing := pd.isna(values)).any():
            note["missing"] = np.flatnonzero(is_missing)
            values = np.where(is_missing, "", values)
        is_time = "since" in str(attrs.get("units")) or values.dtype.kind in "mM"
        attrs_to_note = [
            a for a in attrs if a in _DECODING_ATTRS or (a == "units" and is_time)
        ]
        if attrs_to_note:
            note["attrs"] = {a: attrs.pop(a) for a in attrs_to_note}
        dims = [names[dim] for dim in variable.dims]
        variables[names[name]] = xr.Variable(dims, values, attrs)
    needed_notes = {
        name: note for name, note in notes.items() if note != {"name": name}
    }
    # xarray stores the names of coordinates in a list that spaces separate. So a
    # coordinate with a space in its name is stored as a data variable.
    plain_coords = xr.Dataset(coords=variables)
    names_with_spaces = [
        name for name in variables if " " in name and name not in plain_coords.dims
    ]
    return plain_coords.reset_coords(names_with_spaces), needed_notes


def decode(raw: xr.Dataset, notes: dict[str, Any]) -> xr.Dataset:
    """Restore the labels from variables that were read with `decode_cf=False`."""
    variables = {}
    for stored_name, variable in raw.variables.items():
        note = notes.get(str(stored_name), {})
        # Decode only real dates and durations. When xarray writes them, it gives each
        # date the attribute `calendar`, and each duration the attribute `dtype`.
        is_duration = str(variable.attrs.get("dtype")).startswith("timedelta")
        variable = xr.decode_cf(
            xr.Dataset({"_": variable.to_base_variable()}),
            concat_characters=False,
            decode_times="calendar" in variable.attrs or is_duration,
            decode_timedelta=is_duration,
        ).variables["_"]
        values: Any = variable.values
        if "missing" in note:
            values = values.astype(object)
            values.flat[note["missing"]] = np.nan
        elif "categories" in note:
            values = pd.Categorical.from_codes(
                values, note["categories"], note["ordered"]
            )
        elif "time_zone" in note:
            values = pd.DatetimeIndex(values, tz="UTC").tz_convert(note["time_zone"])
        variables[name_of(stored_name, notes)] = xr.Variable(
            [name_of(dim, notes) for dim in variable.dims],
            values,
            variable.attrs | note.get("attrs", {}),
        )
    coords = xr.Dataset(coords=variables)
    for note in notes.values():
        if "levels" in note:
            coords = coords.set_index({note["name"]: note["levels"]})
    return coords


def packed(
    coords: xr.Dataset, owner: object
) -> tuple[dict[str, bytes], dict[str, Any]]:
    """Return the coordinates as the files of a zarr group, with their notes.

    Raise ValueError, naming the `owner`, if a label would not come back unchanged.
    """
    coords = coords.compute()
    try:
        encoded, notes = encode(coords, file_names([*coords.dims, *coords.coords]))
        buffers: dict[str, Any] = {}
        encoded.to_zarr(MemoryStore(buffers), zarr_format=2, consolidated=False)
        files = {name: buffer.to_bytes() for name, buffer in buffers.items()}
        notes = json.loads(to_json(notes))
        restored = unpacked(files, notes).variables
        for name, coord in coords.variables.items():
            if name not in restored or not coord.equals(restored[name]):
                raise ValueError(f"{name!r} would change")
    except (TypeError, ValueError, KeyError, NotImplementedError) as error:
        dtypes = {name: str(coord.dtype) for name, coord in coords.variables.items()}
        raise ValueError(
            f"cannot save the coordinates {dtypes} of {owner}: {error}. Drop the one "
            "at fault, or convert it to numbers or strings"
        ) from error
    return files, notes


def unpacked(files: Mapping[str, bytes], notes: dict[str, Any]) -> xr.Dataset:
    """Restore the labels from the files of their zarr group."""
    return decode(read_group(files, "/"), notes)


def read_group(files: Mapping[str, bytes], group: str) -> xr.Dataset:
    """Read the variables of one group of a zarr store, without decoding them."""
    buffer = get_buffer_class()
    prefix = group.strip("/")
    buffers = {
        k: buffer.from_bytes(b) for k, b in files.items() if k.startswith((prefix, "."))
    }
    memory: Any = MemoryStore(buffers)
    return xr.load_dataset(
        memory,
        engine="zarr",
        group=group,
        consolidated=False,
        zarr_format=2,
        decode_cf=False,
    )


def name_of(stored_name: Hashable, notes: dict[str, Any]) -> Hashable:
    """Return the original name of a stored dimension or coordinate."""
    name: Hashable = notes.get(str(stored_name), {"name": stored_name})["name"]
    return name
