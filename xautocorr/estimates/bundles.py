"""The estimates in xarray's containers as one flat array, and the way back."""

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
    """The variables that are estimates."""
    if not isinstance(data, Data):
        return {}
    return {key: array for key, array in split(data)[1].items() if _is_estimates(array)}


def _is_estimates(array: xr.DataArray) -> bool:
    """An empty slice is asked, since `.data` loads all of a file's array."""
    variable = array.variable
    if variable.dtype.kind not in "fc" or variable.chunks is not None:
        return False
    return isinstance(variable[(slice(0),) * variable.ndim].data, Estimates)


def require_estimates(data: Data, call: str) -> tuple[Kind, dict[Key, xr.DataArray]]:
    """Return the estimates in a container, which must hold some."""
    kind, arrays = split(data if isinstance(data, Data) else xr.Dataset())
    found = {key: array for key, array in arrays.items() if _is_estimates(array)}
    if not found:
        raise TypeError(
            f"{call} works on estimates; make them of samples with "
            "xautocorr.estimate, or of numbers with xautocorr.external"
        )
    return kind, found


def refuse_for_estimates(call: str, options: Mapping[str, Any], **others: Any) -> None:
    """Refuse the arguments that only samples take."""
    if given := [*options, *(name for name, x in others.items() if x is not None)]:
        raise TypeError(
            f"{call} of estimates takes no {given[0]}, as they are averages already"
        )


def expansion_of(array: xr.DataArray | xr.Variable) -> Expansion:
    """Plain numbers are exact."""
    data = array.data
    return data.expansion if isinstance(data, Estimates) else Expansion.of(data)


def values_of(array: xr.DataArray) -> xr.DataArray:
    """Without their errors, if it has estimates."""
    return (
        array.copy(data=array.data.expansion.value) if _is_estimates(array) else array
    )


def meta_of(array: xr.DataArray) -> Meta:
    """The labels of its results."""
    return Meta(dict(array.sizes), array.coords.to_dataset(), units_attrs(array))


class Bundle:
    """Some arguments, among which are containers with estimates."""

    def __init__(self, arguments: Sequence[Any]) -> None:
        self._arguments = arguments
        self._found = [estimates_in(argument) for argument in arguments]
        arrays = [array for own in self._found for array in own.values()]
        self.flat = flattened(map(expansion_of, arrays or [xr.DataArray([])]))

    def filled(self, values: Numbers | Expansion, dim: Hashable = None) -> list[Any]:
        """The arguments with other values for `flat`, perhaps (`dim`, entry)."""
        at, arguments = 0, []
        for argument, found in zip(self._arguments, self._found, strict=True):
            new = {}
            for key, array in found.items():
                entries = at + np.arange(array.size).reshape(array.shape)
                at += array.size
                new[key] = _variable(array, values, entries, dim)
            arguments.append(_replaced(argument, new) if new else argument)
        return arguments


def _variable(
    array: xr.DataArray, values: Numbers | Expansion, entries: Numbers, dim: Hashable
) -> xr.Variable:
    each: Any = Estimates(values) if isinstance(values, Expansion) else values
    data = each.transpose()[entries]
    dims = array.dims if dim is None else (*array.dims, dim)
    return xr.Variable(
        dims, data if array.dtype.kind == "c" else data.real, array.attrs
    )


def _replaced(data: Data, new: Mapping[Key, xr.Variable]) -> Data:
    if isinstance(data, xr.DataArray):
        (variable,) = new.values()
        return xr.DataArray(variable, data.coords, name=data.name)
    if isinstance(data, xr.Dataset):
        return data.assign({key.name: variable for key, variable in new.items()})
    tree = data.copy()
    for key, variable in new.items():
        (tree if key.node == "/" else tree[key.node[1:]])[str(key.name)] = variable
    return tree
