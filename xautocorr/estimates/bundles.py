"""Flatten the estimates in xarray's containers into one array, and put them back."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xautocorr.estimates.algebra.expansion import Expansion, flattened
from xautocorr.estimates.duck_array import Estimates
from xautocorr.inputs.chain_labels import Meta
from xautocorr.inputs.containers import Data, Key, Kind, split
from xautocorr.inputs.units import units_attrs
from xautocorr.log_binning.bin_sums import Numbers


def estimates_in(data: object) -> dict[Key, xr.DataArray]:
    """Return the variables of `data` that hold estimates."""
    if not isinstance(data, Data):
        return {}
    return {key: array for key, array in split(data)[1].items() if _is_estimates(array)}


def _is_estimates(array: xr.DataArray) -> bool:
    """Check whether an array holds estimates.

    Only an empty slice is examined, since `.data` would load all of a file's array.
    """
    variable = array.variable
    if variable.dtype.kind not in "fc" or variable.chunks is not None:
        return False
    return isinstance(variable[(slice(0),) * variable.ndim].data, Estimates)


def require_estimates(data: Data, call: str) -> tuple[Kind, dict[Key, xr.DataArray]]:
    """Return the kind of container and its estimates, or raise if it has none."""
    kind, arrays = split(data if isinstance(data, Data) else xr.Dataset())
    estimates = {key: array for key, array in arrays.items() if _is_estimates(array)}
    if not estimates:
        raise TypeError(
            f"{call} works on estimates; make them of samples with "
            "xautocorr.estimate, or of numbers with xautocorr.external"
        )
    return kind, estimates


def refuse_for_estimates(call: str, options: Mapping[str, Any], **others: Any) -> None:
    """Refuse the arguments that only samples take."""
    if refused_names := [
        *options,
        *(name for name, x in others.items() if x is not None),
    ]:
        raise TypeError(
            f"{call} of estimates takes no {refused_names[0]}, as they are averages "
            "already"
        )


def expansion_of(array: xr.DataArray | xr.Variable) -> Expansion:
    """Return the expansion of an array. Plain numbers count as exact."""
    data = array.data
    return data.expansion if isinstance(data, Estimates) else Expansion.of(data)


def values_of(array: xr.DataArray) -> xr.DataArray:
    """Return the values of estimates without errors. A plain array is unchanged."""
    return (
        array.copy(data=array.data.expansion.value) if _is_estimates(array) else array
    )


def meta_of(array: xr.DataArray) -> Meta:
    """Return the sizes, coordinates and units that label an array's results."""
    return Meta(dict(array.sizes), array.coords.to_dataset(), units_attrs(array))


class Bundle:
    """A call's arguments, with all estimates in them joined in the expansion `flat`."""

    def __init__(self, arguments: Sequence[Any]) -> None:
        self._arguments = arguments
        self._estimates = [estimates_in(argument) for argument in arguments]
        arrays = [
            array for estimates in self._estimates for array in estimates.values()
        ]
        self.flat = flattened(map(expansion_of, arrays or [xr.DataArray([])]))

    def filled(self, values: Numbers | Expansion, dim: Hashable = None) -> list[Any]:
        """Return the arguments with `values` in place of their estimates.

        `values` has the shape of `flat`, or the shape (`dim`, entry) if `dim` is given.
        """
        offset, arguments = 0, []
        for argument, estimates in zip(self._arguments, self._estimates, strict=True):
            variables = {}
            for key, array in estimates.items():
                entries = offset + np.arange(array.size).reshape(array.shape)
                offset += array.size
                variables[key] = _variable(array, values, entries, dim)
            arguments.append(
                _with_variables(argument, variables) if variables else argument
            )
        return arguments


def _variable(
    array: xr.DataArray, values: Numbers | Expansion, entries: Numbers, dim: Hashable
) -> xr.Variable:
    """Return the `entries` of `values` as a variable with the dimensions of `array`."""
    flat: Any = Estimates(values) if isinstance(values, Expansion) else values
    data = flat.transpose()[entries]
    dims = array.dims if dim is None else (*array.dims, dim)
    return xr.Variable(
        dims, data if array.dtype.kind == "c" else data.real, array.attrs
    )


def _with_variables(data: Data, new_variables: Mapping[Key, xr.Variable]) -> Data:
    if isinstance(data, xr.DataArray):
        (variable,) = new_variables.values()
        return xr.DataArray(variable, data.coords, name=data.name)
    if isinstance(data, xr.Dataset):
        return data.assign(
            {key.name: variable for key, variable in new_variables.items()}
        )
    tree = data.copy()
    for key, variable in new_variables.items():
        (tree if key.node == "/" else tree[key.node[1:]])[str(key.name)] = variable
    return tree
