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

    dask gets their bare arrays, in one call. Given whole datasets that share tasks, it
    can lose some variables.
    """
    if not any(map(is_dask_collection, items.values())):
        return dict(items)
    copies = [copy.copy(item) for item in items.values()]
    variables_by_item = (
        x.variables.values() if isinstance(x, xr.Dataset) else [x] for x in copies
    )
    lazy_variables = [
        v for variables in variables_by_item for v in variables if v.chunks is not None
    ]
    for variable, array in zip(
        lazy_variables, compute(*(v.data for v in lazy_variables)), strict=True
    ):
        variable.data = array
    return dict(zip(items, copies, strict=True))


def as_frame(result: xr.DataArray | xr.Dataset | xr.DataTree) -> pd.DataFrame:
    """Build the table of `to_table`, for a result that holds no estimates."""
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
    for _, same_layout in itertools.groupby(
        datasets.items(), lambda item: _layout_key(item[1])
    ):
        datasets_by_name = dict(same_layout)
        if any(dataset.dims for dataset in datasets_by_name.values()):
            frames += [
                _frame_of_variable(name, dataset)
                for name, dataset in datasets_by_name.items()
            ]
        else:
            frames.append(_frame_of_scalars(datasets_by_name))
    result_columns = _ordered_columns(
        {name: dataset.data_vars for name, dataset in datasets.items()}
    )
    columns = list(dict.fromkeys(column for frame in frames for column in frame))
    label_columns = [column for column in columns if column not in result_columns]
    for column in label_columns:
        # Fill a missing label with None, since NaN would turn integers into floats.
        if not all(column in frame for frame in frames):
            for frame in frames:
                frame[column] = (
                    frame[column].astype(object) if column in frame else None
                )
    return pd.concat(frames, ignore_index=True)[[*label_columns, *result_columns]]


def _ordered_columns(
    variables: Mapping[str, Mapping[Hashable, object]],
) -> list[Hashable]:
    """Return all names of results, in the order of the variable that has the most."""
    fullest_first = sorted(variables.values(), key=len, reverse=True)
    return list(dict.fromkeys(name for names in fullest_first for name in names))


def _layout_key(dataset: xr.Dataset) -> Hashable:
    """Return what consecutive results must share to go into one frame."""
    return bool(dataset.dims), tuple(dataset.data_vars)


def _frame_of_scalars(datasets_by_name: Mapping[str, xr.Dataset]) -> pd.DataFrame:
    """Build one frame, with a row each, for variables that have no dimensions.

    That is far faster than concatenating a frame for each variable.
    """
    columns = {
        column: [
            dataset.variables[column].values[()]
            for dataset in datasets_by_name.values()
        ]
        for column in next(iter(datasets_by_name.values())).data_vars
    }
    return pd.DataFrame({"variable": list(datasets_by_name), **columns})


def _frame_of_variable(name: str, dataset: xr.Dataset) -> pd.DataFrame:
    """Build the frame of one variable, with a row for each entry of its dimensions."""
    dataset = dataset.reset_coords(drop=True)
    dims = list(dict.fromkeys(d for v in dataset.data_vars.values() for d in v.dims))
    if not dims:
        return _frame_of_scalars({name: dataset})
    frame = dataset.to_dataframe(dims)[list(dataset.data_vars)].reset_index()
    if "n_modes" in dataset and "mode" in frame:
        frame = frame[frame["mode"] < frame["n_modes"].clip(lower=1)]
    # Dataset.to_dataarray() makes a dimension called "variable", which would clash with
    # the column for the variable's name.
    if "variable" in frame and name:
        frame = frame.rename(columns={"variable": "variable_"})
    if "variable" not in frame:
        frame.insert(0, "variable", name)
    return frame
