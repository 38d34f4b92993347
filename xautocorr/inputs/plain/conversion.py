"""Turn the arguments of a call on plain data into those of a call on labelled data.

The steps get the dimension `step`, and any other axis k of an array gets `dim_k`. The
axis of the steps is never guessed.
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

# The arguments that name dimensions, and so may be numbers of axes.
_AXES = ("replica_dim", "ensemble_dim", "between", "joint", "hue", "col", "heatmap")
# The arguments that have a value for each sample.
_WEIGHING = ("weights", "sign")
# What pandas infers for Python objects that are real numbers.
_REAL = ("floating", "integer", "mixed-integer-float", "boolean", "decimal")
# A table with more columns than this, and a tenth as many rows, has its series in rows.
_WIDEST = 500
# A column is judged by this many steps, to see whether it weighs the others.
_HEAD = 10_000
# How weights are made of a column, for each kind that `weighting_named` knows.
_AS_WEIGHTS = {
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
    """Label the plain `data` among a call's arguments, and all that refers to it.

    For a call that `compares_variables`, the columns go along a dimension `variable`.
    """
    data = _as_container(arguments["data"])
    if isinstance(data, Data):
        return arguments | {"data": data}
    is_table = isinstance(data, pd.DataFrame | pd.Series)
    labelled = (_labelled_table if is_table else _labelled_arrays)(data, arguments)
    if isinstance(run := labelled["data"], xr.Dataset):
        _refuse_unused_weights(run, arguments.get("weights"), arguments.get("sign"))
        if compares_variables and arguments.get("between") in (None, "variable"):
            run = run.set_coords([x for x in _weighing_names(arguments) if x in run])
            if len({array.dims for array in run.values()}) == 1:
                labelled |= {"data": run.to_dataarray(), "between": "variable"}
    return arguments | labelled | {"dim": STEP}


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
        return _numbers(values)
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
        return _numbers(pd.Series(array.ravel())).reshape(array.shape)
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


def _numbers(column: "pd.Series[Any] | pd.Index[Any]") -> NDArray[Any]:
    """Return a column in numpy, with nullable numbers and Python's own as floats."""
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return column.to_numpy()
    if column.dtype.kind == "b" and not column.hasnans:
        return column.to_numpy(bool)
    if column.dtype.kind in "biuf" or pd.api.types.infer_dtype(column) in _REAL:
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
    given = [arguments.get(role) for role in _WEIGHING]
    return [x for x in given if isinstance(x, str) or _is_axis(x)]


def _weighing_arrays(arguments: Arguments) -> Arguments:
    """Return the weights and the sign, where they are plain arrays or tables."""
    given = {role: arguments.get(role) for role in _WEIGHING}
    return {
        role: values
        for role, values in given.items()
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
        samples = layout.spread(_numbers(data))
        labelled: Arguments = {"data": xr.DataArray(samples, layout.coords)}
        labelled["data"].name = data.name
    else:
        labelled = {"data": _dataset(frame, layout)}
        if not labelled["data"].data_vars:
            raise TypeError(
                f"the table has no column of samples, only {list(frame)[:10]}; convert "
                "one to numbers, as with pd.to_numeric"
            )
    for role, values in _weighing_arrays(arguments).items():
        labelled[role] = _weights_of_rows(role, values, frame, layout)
    return labelled


def _require_usable_columns(frame: pd.DataFrame) -> None:
    if not frame.columns.is_unique:
        name = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"several columns are named {name!r}; rename or drop them")
    n_rows, n_columns = frame.shape
    if n_columns > max(_WIDEST, 10 * n_rows) and frame.columns.dtype.kind in "iuf":
        raise ValueError(
            f"the table has {n_columns} columns of only {n_rows} rows, but its rows "
            "must be the steps; pass data.T"
        )


def _dataset(frame: pd.DataFrame, layout: FrameLayout) -> xr.Dataset:
    """Make a variable of each numeric column that holds no labels."""
    columns = {
        name: _numbers(column)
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
    head = pd.Series(cells[:_HEAD]).dropna().astype(str)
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
    labelled: Arguments = {"data": run if isinstance(data, dict) else run.rename(None)}
    for keyword in _AXES:
        if isinstance(axes := arguments.get(keyword), list | tuple):
            labelled[keyword] = [_name_of(x, names, keyword) for x in axes]
        elif _is_axis(axes):
            labelled[keyword] = _name_of(axes, names, keyword)
    for role, values in _weighing_arrays(arguments).items():
        labelled[role] = _weights_of_arrays(
            role, _as_array(values), [*variables.values()]
        )
    return labelled


def _step_axis(shape: tuple[int, ...], arguments: Arguments) -> int:
    """Return the axis of the steps: `dim`, or the only one that has no other use."""
    if not shape:
        raise TypeError("expected an array of samples, but got a single value")
    ndim, dim = len(shape), arguments.get("dim")
    if _is_axis(dim):
        return _checked_axis(dim, ndim, "dim")
    used = {
        _checked_axis(axis, ndim, keyword) % ndim
        for keyword in _AXES
        for axis in as_tuple(arguments.get(keyword))
        if _is_axis(axis)
    }
    free = [axis for axis in range(ndim) if axis not in used]
    if len(free) == 1 and dim in (None, STEP):
        return free[0]
    longest = int(np.argmax(shape))
    cure = f"pass dim={longest} if the {shape[longest]} along axis {longest} are steps"
    if ndim > 1:
        other = int(longest == 0)
        cure += (
            f". Add replica_dim={other} to pool the {shape[other]} along axis {other} "
            "as independent chains; without it, each gets its own result"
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
    """Name the axes of each array, counting from the end if `dim` is negative.

    Arrays share a dimension if they agree on its length. Otherwise its name begins
    with that of the variable.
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
    shared = {STEP, *(name for name in names if len(lengths[name]) == 1)}
    return {
        variable: [name if name in shared else f"{variable}_{name}" for name in axes]
        for variable, axes in dims.items()
    }


def _weights_of_arrays(
    role: str, values: Any, arrays: Sequence[xr.DataArray]
) -> xr.DataArray:
    """Label weights or signs that have a value for each step, or for each sample."""
    smallest = min(arrays, key=lambda array: array.ndim)
    for sizes in ({STEP: smallest.sizes[STEP]}, smallest.sizes):
        if values.shape == tuple(sizes.values()):
            return xr.DataArray(values, dims=list(sizes))
    raise ValueError(
        f"{role} has the shape {values.shape}, but needs a value for each of the "
        f"{smallest.sizes[STEP]} steps, or the shape {smallest.shape} of the samples"
    )


def _refuse_unused_weights(run: xr.Dataset, weights: Any, sign: Any) -> None:
    """Refuse a column that seems to weigh the others, unless the call has decided."""
    given = _weighing_names({"weights": weights, "sign": sign})
    for name, array in run.items() if len(run) > 1 else ():
        what = column_roles.weighting_named(name) if weights is None else None
        is_named_sign = sign is None and column_roles.SIGN_WORD.search(str(name))
        if name in given or not is_numeric(array) or not (what or is_named_sign):
            continue
        is_cut = array.chunks is not None and array.sizes[STEP] > _HEAD
        values = np.asarray(
            (array.isel({STEP: slice(_HEAD)}) if is_cut else array).data
        )
        values = values[np.isfinite(values)]
        if not is_cut and (values == values[:1]).all():
            continue
        if what:
            role, cure = "weights", "weights=" + _AS_WEIGHTS[what].format(repr(name))
        elif column_roles.could_be_sign(str(name), values):
            what, role, cure = "a sign", "sign", f"sign={name!r}"
            cure += ", after dividing it out of any columns that have it as a factor"
        else:
            continue
        raise ValueError(
            f"{name!r} looks like {what}, which would change every average. To apply "
            f"that, pass {cure}; if it is an observable, pass {role}=False"
        )
