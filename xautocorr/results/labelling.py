"""Build every result, by giving numbers their names, attributes and labels.

A `Variable` here describes one result, such as `std_error`, and a `Group` lists the
results of one call; see `variables.py`. A `Key` names one variable of the user's data,
and its `Meta` has that variable's dimensions, coordinates and attributes.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import xarray as xr

from xautocorr.engine.mapping import field
from xautocorr.engine.source import Array
from xautocorr.inputs.bookkeeping import ARE_DRAWS
from xautocorr.inputs.chain_labels import Meta
from xautocorr.inputs.containers import Key
from xautocorr.results.advice import Cures, warn_if_flagged
from xautocorr.status import Status
from xautocorr.variables import Group, Variable


class Unlabelled(NamedTuple):
    """The results of one variable, before they have labels."""

    columns: Array | Mapping[str, Array]
    """A record for each series, or an array for each field of those records."""
    axes: Mapping[str, Any] = {}
    """The coordinate values of any dimensions that the results add, such as
    `bin_size`."""
    attrs: Mapping[str, Any] = {}


class _Labelled(Protocol):
    @property
    def meta(self) -> Meta: ...


Item = TypeVar("Item", bound=_Labelled)


def publish(
    group: Group,
    items: Mapping[Key, Item],
    find: Callable[[Item], Unlabelled],
    cures: Cures | None = None,
) -> dict[Key, xr.Dataset]:
    """Compute each variable's results with `find`, label them, and warn of flags."""
    for key, item in items.items():
        check_labels(key, item.meta, group)
    metas = {key: item.meta for key, item in items.items()}
    return labelled(group, metas, {key: find(x) for key, x in items.items()}, cures)


def labelled(
    group: Group,
    metas: Mapping[Key, Meta],
    numbers: Mapping[Key, Unlabelled],
    cures: Cures | None = None,
) -> dict[Key, xr.Dataset]:
    """Label results that are already computed, and warn once of all their flags."""
    results = {key: as_dataset(key, metas[key], group, numbers[key]) for key in metas}
    statuses = (
        x.variables["status"] for x in results.values() if "status" in x.data_vars
    )
    warn_if_flagged(statuses, metas.values(), cures)
    return results


def check_labels(subject: object, meta: Meta, group: Group) -> None:
    """Refuse data with a dimension or coordinate named like a result in `group`.

    The error message calls the data `subject`.
    """
    names = (
        name for v in _applicable_results(meta, group) for name in (v.name, *v.axes)
    )
    check_free(subject, meta, names)


def check_free(subject: object, meta: Meta, names: Iterable[Hashable]) -> None:
    """Refuse data that has a dimension or coordinate with one of these names."""
    used_names = meta.labels
    for name in names:
        if name in used_names:
            raise ValueError(
                f"{subject} has a dimension or coordinate named {name!r}, and so has "
                f"the result; rename it first, as in .rename({{{name!r}: '{name}_'}})"
            )


def as_dataset(key: Key, meta: Meta, group: Group, numbers: Unlabelled) -> xr.Dataset:
    """Label the results of one variable."""
    check_labels(key, meta, group)
    variables = {
        v.name: _variable(meta, v, numbers) for v in _applicable_results(meta, group)
    }
    name = {} if key.name is None else {"variable": str(key.name)}
    attrs = shared_attrs(meta) | name | dict(numbers.attrs)
    return xr.Dataset(variables, meta.series_coords.coords, attrs)


def as_array(
    meta: Meta, variable: Variable, columns: Array | Mapping[str, Array]
) -> xr.DataArray:
    """Label the numbers of a call with one result. `columns` is as in `Unlabelled`."""
    dims, data, attrs = _variable(meta, variable, Unlabelled(columns))
    coords = meta.series_coords.coords
    return xr.DataArray(data, coords, dims, variable.name, attrs | shared_attrs(meta))


def attrs_of(variable: Variable, units: str | None = None) -> dict[str, Any]:
    """Return the attributes of a result, for samples in these units."""
    attrs: dict[str, Any] = {"long_name": variable.long_name}
    if units or "{}" not in variable.units:
        attrs["units"] = variable.units.format(units)
    if variable.name == "status":
        attrs["flag_masks"] = np.array(list(Status), variable.dtype)
        attrs["flag_meanings"] = " ".join(Status.__members__)
    return attrs


def shared_attrs(meta: Meta) -> dict[str, Any]:
    """Return the attributes that hold for all results of a variable."""
    return {k: x for k, x in meta.attrs.items() if k not in ("units", ARE_DRAWS)}


def _applicable_results(meta: Meta, group: Group) -> Group:
    """Return the results in `group` that apply, given the call's options."""
    applies = {
        "": True,
        "replica_dim": meta.pooled,
        'discard="auto"': meta.discard == "auto",
    }
    return tuple(variable for variable in group if applies[variable.only_with])


def _variable(
    meta: Meta, variable: Variable, numbers: Unlabelled
) -> tuple[tuple[Hashable, ...], Array, dict[str, Any]]:
    attrs = attrs_of(variable, meta.attrs.get("units"))
    if variable.is_coordinate:
        return variable.axes, numbers.axes[variable.name], attrs
    column = field(numbers.columns, variable.field)
    if variable.dtype != "samples" and variable.dtype != column.dtype:
        column = column.astype(variable.dtype)
    return (*meta.series_dims, *variable.axes), column, attrs
