"""Turn the arguments of a call on plain data into those of a call on labelled data.

*Plain* data is anything but xarray's containers: arrays, lists, dicts and pandas
tables. The steps get the dimension `step`, and any other axis k of an array gets
`dim_k`. The axis of the steps is never guessed.
"""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from xautocorr.engine.source import unmasked
from xautocorr.inputs.arrays import is_numeric
from xautocorr.inputs.chain_labels import as_tuple
from xautocorr.inputs.containers import Data
from xautocorr.inputs.plain import column_roles
from xautocorr.inputs.plain.frame_layout import STEP, FrameLayout, layout_of
from xautocorr.inputs.units import is_quantity

Plain: TypeAlias = ArrayLike | pd.DataFrame | Mapping[Any, Any]
Arguments: TypeAlias = dict[str, Any]

# These arguments name dimensions, so for a plain array they may be numbers of axes.
_AXIS_ARGUMENTS = (
    "replica_dim",
    "ensemble_dim",
    "between",
    "joint",
    "hue",
    "col",
    "heatmap",
)
# These arguments have a value for each sample, and so need labels too.
_WEIGHT_ARGUMENTS = ("weights", "sign")
# `pd.api.types.infer_dtype` gives these for a column of objects that are real numbers.
_REAL_OBJECT_TYPES = (
    "floating",
    "integer",
    "mixed-integer-float",
    "boolean",
    "decimal",
)
# A table with numbered columns is refused as transposed if it has more columns than
# this, and also over ten times as many columns as rows.
_MAX_COLUMNS = 500
# This many rows are looked at to tell whether a column of text holds numbers, or
# whether a lazy column holds weights or a sign.
_HEAD_ROWS = 10_000
# For each result of `weighting_named`, this is the expression for the weights that the
# error message suggests. {0} stands for the name of the column.
_WEIGHT_EXPRESSIONS = {
    "weights": "{0}",
    "logarithms of weights": "np.exp(data[{0}] - data[{0}].max())",
    "a bias": "np.exp(data[{0}] / kT)",
}


def is_plain(data: object) -> bool:
    """Return whether this is an array, a list or a table without xarray's labels."""
    if isinstance(data, Data | str | bytes):
        return False
    return isinstance(data, Sequence | Mapping) or hasattr(data, "__array__")


def with_labels(arguments: Arguments, compares_variables: bool) -> Arguments:
    """Convert the plain `data` among a call's arguments to xarray.

    The arguments that refer to the data, such as axes and weights, are converted with
    it. For a call that `compares_variables`, the columns are stacked along a dimension
    `variable`.
    """
    data = _as_container(arguments["data"])
    if isinstance(data, Data):
        return arguments | {"data": data}
    is_table = isinstance(data, pd.DataFrame | pd.Series)
    converted_arguments = (_labelled_table if is_table else _labelled_arrays)(
        data, arguments
    )
    if isinstance(run := converted_arguments["data"], xr.Dataset):
        _refuse_unused_weights(run, arguments.get("weights"), arguments.get("sign"))
        if compares_variables and arguments.get("between") in (None, "variable"):
            run = run.set_coords([x for x in _weighing_names(arguments) if x in run])
            if len({array.dims for array in run.values()}) == 1:
                converted_arguments |= {
                    "data": run.to_dataarray(),
                    "between": "variable",
                }
    return arguments | converted_arguments | {"dim": STEP}


def _as_container(data: Any) -> Any:
    """Return a pandas object, an array, a dict of arrays, or a Dataset."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return data
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if not isinstance(data, Mapping):
        return _as_array(data)
    if not data:
        raise ValueError("the mapping has no samples")
    if all(isinstance(x, xr.DataArray) for x in data.values()):
        aligned = xr.align(*data.values(), join="exact", copy=False)
        return xr.Dataset(dict(zip(data, aligned, strict=True)))
    if all(isinstance(x, pd.Series) for x in data.values()):
        return pd.DataFrame(data)
    arrays = {name: _as_array(values) for name, values in data.items()}
    if all(isinstance(x, np.ndarray) and x.ndim == 1 for x in arrays.values()):
        _require_one_length({name: len(x) for name, x in arrays.items()})
        return pd.DataFrame(arrays, copy=False)
    return arrays


def _as_array(values: Any) -> Any:
    """Return an array with NaN for missing samples. Dask and pint arrays are kept."""
    if isinstance(values, da.Array) or is_quantity(values):
        return values
    if isinstance(values, pd.Series | pd.Index):
        return _column_values(values)
    if hasattr(values, "columns"):
        raise TypeError(
            f"a table must be one DataFrame of pandas, and not a "
            f"{type(values).__module__.partition('.')[0]} table or a part of a list; "
            "use .to_pandas() or .compute(), or join chains by pd.concat(chains, "
            'keys=range(len(chains)), names=["chain"])'
        )
    if isinstance(values, list | tuple) and values and _is_array(values[0]):
        return _stacked([_as_array(row) for row in values])
    array = np.asanyarray(values)
    array = np.asarray(unmasked(array) if array.dtype.kind in "biufc" else array)
    if array.dtype == object and array.ndim:
        return _column_values(pd.Series(array.ravel())).reshape(array.shape)
    return array


def _is_array(values: object) -> bool:
    return isinstance(values, list | tuple) or getattr(values, "ndim", 0) > 0


def _stacked(rows: Sequence[Any]) -> Any:
    if len(shapes := {row.shape for row in rows}) > 1:
        raise ValueError(
            f"the entries of the list have the shapes {sorted(shapes)[:3]}. For chains "
            "of different lengths, pass pd.concat(map(pd.Series, chains), "
            'keys=range(len(chains)), names=["chain"]) with replica_dim="chain"'
        )
    return np.stack(rows)


def _column_values(column: "pd.Series[Any] | pd.Index[Any]") -> NDArray[Any]:
    """Convert a column to numpy. Nullable and object columns of numbers give floats."""
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return column.to_numpy()
    if column.dtype.kind == "b" and not column.hasnans:
        return column.to_numpy(bool)
    if (
        column.dtype.kind in "biuf"
        or pd.api.types.infer_dtype(column) in _REAL_OBJECT_TYPES
    ):
        return column.to_numpy(float, na_value=np.nan)
    return column.to_numpy(object)


def _require_one_length(lengths: Mapping[Hashable, int]) -> None:
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"the variables differ in their numbers of steps, {lengths}; analyse them "
            "one by one"
        )


def _is_axis(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _weighing_names(arguments: Arguments) -> list[Hashable]:
    """Return the names of the variables that are given as weights or as a sign."""
    values = [arguments.get(role) for role in _WEIGHT_ARGUMENTS]
    return [x for x in values if isinstance(x, str) or _is_axis(x)]


def _weighing_arrays(arguments: Arguments) -> Arguments:
    """Return the weights and the sign, where they are plain arrays or tables."""
    by_role = {role: arguments.get(role) for role in _WEIGHT_ARGUMENTS}
    return {
        role: values
        for role, values in by_role.items()
        if is_plain(values) and not isinstance(values, np.generic)
    }


def _labelled_table(data: Any, arguments: Arguments) -> Arguments:
    """Label a DataFrame or a Series, with its weights and its sign."""
    frame = data if isinstance(data, pd.DataFrame) else data.to_frame("samples")
    _require_usable_columns(frame)
    dim = arguments.get("dim")
    if dim in (0, -data.ndim) or (dim == STEP and STEP not in frame.index.names):
        dim = STEP if STEP in frame and frame.shape[1] > 1 else None
    pooled = as_tuple(arguments.get("replica_dim"))
    layout = layout_of(frame, dim, pooled, _weighing_names(arguments))
    if isinstance(data, pd.Series):
        samples = layout.spread(_column_values(data))
        converted_arguments: Arguments = {"data": xr.DataArray(samples, layout.coords)}
        converted_arguments["data"].name = data.name
    else:
        converted_arguments = {"data": _dataset(frame, layout)}
        if not converted_arguments["data"].data_vars:
            raise TypeError(
                f"the table has no column of samples, only {list(frame)[:10]}; convert "
                "one to numbers, as with pd.to_numeric"
            )
    for role, values in _weighing_arrays(arguments).items():
        converted_arguments[role] = _weights_of_rows(role, values, frame, layout)
    return converted_arguments


def _require_usable_columns(frame: pd.DataFrame) -> None:
    if not frame.columns.is_unique:
        name = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"several columns are named {name!r}; rename or drop them")
    n_rows, n_columns = frame.shape
    if n_columns > max(_MAX_COLUMNS, 10 * n_rows) and frame.columns.dtype.kind in "iuf":
        raise ValueError(
            f"the table has {n_columns} columns of only {n_rows} rows, but its rows "
            "must be the steps; pass data.T"
        )


def _dataset(frame: pd.DataFrame, layout: FrameLayout) -> xr.Dataset:
    """Make a variable of each numeric column, except those that label the rows."""
    columns = {
        name: _column_values(column)
        for name, column in frame.items()
        if name not in layout.label_columns and name != STEP
    }
    for name, values in columns.items():
        if values.dtype == object:
            _refuse_numbers_as_text(name, values)
    variables = {
        name: layout.spread(values)
        for name, values in columns.items()
        if values.dtype.kind in "biufc"
    }
    return xr.Dataset(variables, layout.coords)


def _refuse_numbers_as_text(name: Hashable, cells: NDArray[Any]) -> None:
    """Refuse a column that pandas took for text, though it mostly spells numbers."""
    head = pd.Series(cells[:_HEAD_ROWS]).dropna().astype(str)
    if pd.to_numeric(head, errors="coerce").notna().mean() > 0.5:
        raise TypeError(
            f"the column {name!r} holds numbers as text; convert it with "
            'pd.to_numeric(..., errors="coerce"), or drop it'
        )


def _weights_of_rows(
    role: str, values: Any, frame: pd.DataFrame, layout: FrameLayout
) -> xr.DataArray | xr.Dataset:
    """Lay out weights or signs like the rows of the table that they belong to."""
    is_pandas = isinstance(values, pd.Series | pd.DataFrame)
    if is_pandas and not values.index.equals(frame.index):
        raise ValueError(
            f"{role} and the samples differ in their index; use .reindex(data.index), "
            "or .to_numpy() to go by position"
        )
    if isinstance(values, pd.DataFrame):
        return _dataset(values, layout)
    values = np.asarray(_as_array(values))
    if values.shape == (len(frame),):
        return xr.DataArray(layout.spread(values))
    raise ValueError(
        f"{role} has the shape {values.shape}, but the samples have {len(frame)} rows; "
        "pass a value for each row, the name of a column, or a DataFrame with a column "
        "for each variable"
    )


def _labelled_arrays(data: Any, arguments: Arguments) -> Arguments:
    """Label an array or a dict of arrays, with its weights, its sign and its axes."""
    arrays = data if isinstance(data, dict) else {None: data}
    shape = max((array.shape for array in arrays.values()), key=len)
    dim = _step_axis(shape, arguments)
    names = [f"dim_{k}" for k in range(len(shape))]
    names[dim] = STEP
    dims = _dims_of_each(arrays, names, dim)
    variables = {name: xr.DataArray(x, dims=dims[name]) for name, x in arrays.items()}
    _require_one_length({name: x.sizes[STEP] for name, x in variables.items()})
    run = xr.Dataset(variables) if isinstance(data, dict) else variables[None]
    converted_arguments: Arguments = {
        "data": run if isinstance(data, dict) else run.rename(None)
    }
    for keyword in _AXIS_ARGUMENTS:
        if isinstance(axes := arguments.get(keyword), list | tuple):
            converted_arguments[keyword] = [_name_of(x, names, keyword) for x in axes]
        elif _is_axis(axes):
            converted_arguments[keyword] = _name_of(axes, names, keyword)
    for role, values in _weighing_arrays(arguments).items():
        converted_arguments[role] = _weights_of_arrays(
            role, _as_array(values), [*variables.values()]
        )
    return converted_arguments


def _step_axis(shape: tuple[int, ...], arguments: Arguments) -> int:
    """Return the axis of the steps: `dim`, or the only one that no argument names."""
    if not shape:
        raise TypeError("expected an array of samples, but got a single value")
    ndim, dim = len(shape), arguments.get("dim")
    if _is_axis(dim):
        return _checked_axis(dim, ndim, "dim")
    named_axes = {
        _checked_axis(axis, ndim, keyword) % ndim
        for keyword in _AXIS_ARGUMENTS
        for axis in as_tuple(arguments.get(keyword))
        if _is_axis(axis)
    }
    free_axes = [axis for axis in range(ndim) if axis not in named_axes]
    if len(free_axes) == 1 and dim in (None, STEP):
        return free_axes[0]
    longest_axis = int(np.argmax(shape))
    cure = (
        f"pass dim={longest_axis} if the {shape[longest_axis]} along axis "
        f"{longest_axis} are steps"
    )
    if ndim > 1:
        other_axis = int(longest_axis == 0)
        cure += (
            f". Add replica_dim={other_axis} to pool the {shape[other_axis]} along "
            f"axis {other_axis} as independent chains; without it, each gets its own "
            "result"
        )
    raise ValueError(
        f"the samples have the shape {shape}, and dim must be the number of the axis "
        f"of the steps; {cure}"
    )


def _checked_axis(axis: Any, ndim: int, keyword: str) -> int:
    if not -ndim <= axis < ndim:
        raise ValueError(
            f"{keyword}={axis} is no axis of the samples, which have only {ndim}"
        )
    return int(axis)


def _name_of(axis: Any, names: Sequence[str], keyword: str) -> Any:
    return names[_checked_axis(axis, len(names), keyword)] if _is_axis(axis) else axis


def _dims_of_each(
    arrays: Mapping[Any, Any], names: list[str], dim: int
) -> dict[Any, list[str]]:
    """Name the axes of each array in a dict, whose steps lie along the axis `dim`.

    An array with fewer axes takes the first of the `names`, or the last if `dim` is
    negative. If arrays differ in the length of a dimension, each gets its own, named
    `<variable>_dim_k`.
    """
    dims, lengths = {}, {name: set[int]() for name in names}
    for variable, array in arrays.items():
        first = len(names) - array.ndim if dim < 0 else 0
        dims[variable] = names[first : first + array.ndim]
        if STEP not in dims[variable]:
            raise ValueError(
                f"{variable!r} has the shape {array.shape}, and so no axis {dim} for "
                "the steps; leave it out"
            )
        for name, length in zip(dims[variable], array.shape, strict=True):
            lengths[name].add(length)
    shared_dims = {STEP, *(name for name in names if len(lengths[name]) == 1)}
    return {
        variable: [
            name if name in shared_dims else f"{variable}_{name}" for name in axes
        ]
        for variable, axes in dims.items()
    }


def _weights_of_arrays(
    role: str, values: Any, arrays: Sequence[xr.DataArray]
) -> xr.DataArray:
    """Label weights or signs that have a value for each step, or for each sample."""
    fewest_dims = min(arrays, key=lambda array: array.ndim)
    for sizes in ({STEP: fewest_dims.sizes[STEP]}, fewest_dims.sizes):
        if values.shape == tuple(sizes.values()):
            return xr.DataArray(values, dims=list(sizes))
    raise ValueError(
        f"{role} has the shape {values.shape}, but needs a value for each of the "
        f"{fewest_dims.sizes[STEP]} steps, or the shape {fewest_dims.shape} of the "
        "samples"
    )


def _refuse_unused_weights(run: xr.Dataset, weights: Any, sign: Any) -> None:
    """Refuse a column that looks like weights or a sign, if that option is not given.

    Ignoring such a column would bias every average. A constant column is harmless.
    """
    chosen_names = _weighing_names({"weights": weights, "sign": sign})
    for name, array in run.items() if len(run) > 1 else ():
        kind = column_roles.weighting_named(name) if weights is None else None
        is_named_sign = sign is None and column_roles.SIGN_WORD.search(str(name))
        if name in chosen_names or not is_numeric(array) or not (kind or is_named_sign):
            continue
        reads_only_head = array.chunks is not None and array.sizes[STEP] > _HEAD_ROWS
        values = np.asarray(
            (array.isel({STEP: slice(_HEAD_ROWS)}) if reads_only_head else array).data
        )
        values = values[np.isfinite(values)]
        if not reads_only_head and (values == values[:1]).all():
            continue
        if kind:
            role, cure = (
                "weights",
                "weights=" + _WEIGHT_EXPRESSIONS[kind].format(repr(name)),
            )
        elif column_roles.could_be_sign(str(name), values):
            kind, role, cure = "a sign", "sign", f"sign={name!r}"
            cure += ", after dividing it out of any columns that have it as a factor"
        else:
            continue
        raise ValueError(
            f"{name!r} looks like {kind}, which would change every average. To apply "
            f"that, pass {cure}; if it is an observable, pass {role}=False"
        )
