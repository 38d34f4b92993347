"""Lay out results as pandas tables."""

import copy
import itertools
from collections.abc import Hashable, Mapping
from typing import TypeVar

import pandas as pd
import xarray as xr
from dask import compute, is_dask_collection

Name = TypeVar("Name")
Lazy = TypeVar("Lazy", bound=xr.Dataset | xr.Variable)


def leaves(result: xr.Dataset | xr.DataTree) -> dict[str, xr.Dataset]:
    """Return the result of each variable, under the variable's path and name."""
    if isinstance(result, xr.Dataset):
        return {result.attrs.get("variable", ""): result}
    results = {}
    for node in result.subtree:
        if node.data_vars:
            folder, _, name = node.path.lstrip("/").rpartition("/")
            name = node.attrs.get("variable", name)
            results[f"{folder}/{name}" if folder else name] = node.to_dataset()
    return results


def computed_together(items: Mapping[Name, Lazy]) -> dict[Name, Lazy]:
    """Compute lazy datasets or variables in one pass.

    Their arrays are handed to dask one by one. Given whole datasets that share tasks,
    dask can lose some variables.
    """
    if not any(map(is_dask_collection, items.values())):
        return dict(items)
    copies = [copy.copy(item) for item in items.values()]
    variables_by_item = (
        x.variables.values() if isinstance(x, xr.Dataset) else [x] for x in copies
    )
    lazy = [
        v for variables in variables_by_item for v in variables if v.chunks is not None
    ]
    for variable, array in zip(lazy, compute(*(v.data for v in lazy)), strict=True):
        variable.data = array
    return dict(zip(items, copies, strict=True))


def as_frame(result: xr.DataArray | xr.Dataset | xr.DataTree) -> pd.DataFrame:
    """Lay out a plain result as `to_table` describes it."""
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=result.name or "value")
    if not isinstance(result, xr.Dataset | xr.DataTree):
        raise TypeError(f"expected a result of xautocorr, not {type(result).__name__}")
    return frame_of(leaves(result))


def frame_of(results: Mapping[str, xr.Dataset]) -> pd.DataFrame:
    """Build one table from the result of each variable, given under its path."""
    datasets = {
        name: leaf.drop_dims(["bin_size", "timescale"], errors="ignore")
        if "tau_fit" in leaf or "running_integral" in leaf
        else leaf
        for name, leaf in results.items()
    }
    datasets = computed_together(datasets)
    frames = []
    for _, alike in itertools.groupby(datasets.items(), lambda item: _kind(item[1])):
        named = dict(alike)
        if any(dataset.dims for dataset in named.values()):
            frames += [_rows(name, dataset) for name, dataset in named.items()]
        else:
            frames.append(_single_rows(named))
    numbers = _in_order({name: dataset.data_vars for name, dataset in datasets.items()})
    columns = list(dict.fromkeys(column for frame in frames for column in frame))
    labels = [column for column in columns if column not in numbers]
    for column in labels:
        if not all(column in frame for frame in frames):  # NaN would make floats.
            for frame in frames:
                frame[column] = (
                    frame[column].astype(object) if column in frame else None
                )
    return pd.concat(frames, ignore_index=True)[[*labels, *numbers]]


def _in_order(variables: Mapping[str, Mapping[Hashable, object]]) -> list[Hashable]:
    fullest_first = sorted(variables.values(), key=len, reverse=True)
    return list(dict.fromkeys(name for names in fullest_first for name in names))


def _kind(dataset: xr.Dataset) -> Hashable:
    return bool(dataset.dims), tuple(dataset.data_vars)


def _single_rows(named: Mapping[str, xr.Dataset]) -> pd.DataFrame:
    """Build one frame for many variables of one series each, far faster than singly."""
    columns = {
        column: [dataset.variables[column].values[()] for dataset in named.values()]
        for column in next(iter(named.values())).data_vars
    }
    return pd.DataFrame({"variable": list(named), **columns})


def _rows(name: str, dataset: xr.Dataset) -> pd.DataFrame:
    dataset = dataset.reset_coords(drop=True)
    dims = list(dict.fromkeys(d for v in dataset.data_vars.values() for d in v.dims))
    if not dims:
        return _single_rows({name: dataset})
    frame = dataset.to_dataframe(dims)[list(dataset.data_vars)].reset_index()
    if "n_modes" in dataset and "mode" in frame:
        frame = frame[frame["mode"] < frame["n_modes"].clip(lower=1)]
    # A dimension of this name is what Dataset.to_dataarray() makes.
    if "variable" in frame and name:
        frame = frame.rename(columns={"variable": "variable_"})
    if "variable" not in frame:
        frame.insert(0, "variable", name)
    return frame
