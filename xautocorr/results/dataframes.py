"""Results as pandas tables."""

import copy
from collections.abc import Hashable, Mapping
from typing import TypeVar

import pandas as pd
import xarray as xr
from dask import compute

Name = TypeVar("Name")
Lazy = TypeVar("Lazy", bound=xr.Dataset | xr.Variable)


def leaves(result: xr.Dataset | xr.DataTree) -> dict[str, xr.Dataset]:
    """The result of each variable, under the variable's path and name."""
    if isinstance(result, xr.Dataset):
        return {result.attrs.get("variable", ""): result}
    found = {}
    for node in result.subtree:
        if node.data_vars:
            folder, _, name = node.path.lstrip("/").rpartition("/")
            name = node.attrs.get("variable", name)
            found[f"{folder}/{name}" if folder else name] = node.to_dataset()
    return found


def computed_together(items: Mapping[Name, Lazy]) -> dict[Name, Lazy]:
    """In one pass. Given whole datasets that share tasks, dask can lose some."""
    copies = [copy.copy(item) for item in items.values()]
    each = (x.variables.values() if isinstance(x, xr.Dataset) else [x] for x in copies)
    lazy = [v for variables in each for v in variables if v.chunks is not None]
    for variable, array in zip(lazy, compute(*(v.data for v in lazy)), strict=True):
        variable.data = array
    return dict(zip(items, copies, strict=True))


def as_frame(result: xr.DataArray | xr.Dataset | xr.DataTree) -> pd.DataFrame:
    """Lay out a plain result as `to_table` describes it."""
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=result.name or "value")
    if not isinstance(result, xr.Dataset | xr.DataTree):
        raise TypeError(f"expected a result of xautocorr, not {type(result).__name__}")
    datasets = {
        name: leaf.drop_dims(["bin_size", "timescale"], errors="ignore")
        if "tau_fit" in leaf or "running_integral" in leaf
        else leaf
        for name, leaf in leaves(result).items()
    }
    datasets = computed_together(datasets)
    frames = [_rows(name, dataset) for name, dataset in datasets.items()]
    results = _in_order({name: dataset.data_vars for name, dataset in datasets.items()})
    columns = list(dict.fromkeys(column for frame in frames for column in frame))
    labels = [column for column in columns if column not in results]
    for column in labels:
        if not all(column in frame for frame in frames):  # Keep integers from floats.
            for frame in frames:
                frame[column] = (
                    frame[column].astype(object) if column in frame else None
                )
    return pd.concat(frames, ignore_index=True)[[*labels, *results]]


def _in_order(variables: Mapping[str, Mapping[Hashable, object]]) -> list[Hashable]:
    fullest_first = sorted(variables.values(), key=len, reverse=True)
    return list(dict.fromkeys(name for names in fullest_first for name in names))


def _rows(name: str, dataset: xr.Dataset) -> pd.DataFrame:
    dataset = dataset.reset_coords(drop=True)
    if dataset.dims:
        dims = list(
            dict.fromkeys(d for v in dataset.data_vars.values() for d in v.dims)
        )
        frame = dataset.to_dataframe(dims)[list(dataset.data_vars)].reset_index()
    else:
        frame = pd.DataFrame(
            {key: [array.values[()]] for key, array in dataset.items()}
        )
    if "n_modes" in dataset and "mode" in frame:
        frame = frame[frame["mode"] < frame["n_modes"].clip(lower=1)]
    # A dimension of this name is what Dataset.to_dataarray() makes.
    if "variable" in frame and name:
        frame = frame.rename(columns={"variable": "variable_"})
    if "variable" not in frame:
        frame.insert(0, "variable", name)
    return frame
