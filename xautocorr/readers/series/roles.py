"""Find the columns that weigh the samples, and make them coordinates.

A column's *role* is "weights" or "sign", and is stored in its attribute `ROLE`. A
`WeightsName` is the user's choice for a role: the name of a column, False for no
column, or None for any that the file declares.
"""

import re
from collections.abc import Collection, Hashable
from typing import Any, Literal

import numpy as np
import xarray as xr

from xautocorr.formatting import listed
from xautocorr.inputs.containers import Key
from xautocorr.inputs.plain.column_roles import name_and_units, weighting_named
from xautocorr.inputs.warning import option
from xautocorr.inputs.weighting import ROLE, WEIGHING
from xautocorr.readers.series.reading import Nodes, Reading

_SIGN = re.compile(r"sign|sgn")
# Before logarithms of weights are exponentiated, the multiple of this number that is
# nearest to their maximum is subtracted, to prevent overflow. Subtracting the maximum
# itself would rescale the earlier weights whenever a run grows.
_LOG_SHIFT_UNIT = 200
# Only this many entries along each axis of a lazy column are read to examine it.
_HEAD_LENGTH = 10_000

WeightsName = str | Literal[False] | None


def weights_in(run: xr.Dataset, roles: Collection[str] = WEIGHING) -> list[Hashable]:
    """Return the names of the variables that have one of these roles."""
    return [n for n, v in run.variables.items() if v.attrs.get(ROLE) in roles]


def with_weights(
    nodes: Nodes, requested: WeightsName, sign: WeightsName, reading: Reading
) -> Nodes:
    """Make a coordinate of the weights, and refuse undeclared columns that look alike.

    `requested` is the user's choice of the weights, and `sign` that of the sign.
    """
    nodes = with_role(nodes, "weights", requested, reading)
    for run in nodes.values():
        if names := weights_in(run, ["weights"]):
            reading.note(f"weighted by {listed([repr(name) for name in names])}")
        elif requested is None and not reading.literal:
            _refuse_if_like_weights(run, sign)
    return nodes


def with_role(
    nodes: Nodes, role: str, requested: WeightsName, reading: Reading
) -> Nodes:
    """Make coordinates of the columns that have this role.

    If the user has `requested` a column or none, that overrides the file's own roles.
    """
    marked_nodes, is_found = {}, False
    for path, run in nodes.items():
        if requested is not None or reading.literal:
            run = run.copy()
            for name in weights_in(run, [role]):
                del run.variables[name].attrs[ROLE]
            for name, variable in run.variables.items():
                if requested in (name, Key(path, name).path):
                    variable.attrs[ROLE] = role
                    is_found = True
        names = weights_in(run, [role])
        marked_nodes[path] = run.set_coords(names) if names else run
    if requested and is_found:
        _copy_to_other_groups(marked_nodes, requested, role)
    elif requested:
        column_paths = [
            Key(path, name).path for path, run in nodes.items() for name in run
        ]
        raise ValueError(
            f"there is no {requested!r} to take for the {role}, only "
            f"{listed(column_paths, 20)}"
        )
    return marked_nodes


def _copy_to_other_groups(nodes: Nodes, name: str, role: str) -> None:
    """Copy the weights or the sign to the groups that have no column of this role.

    Groups that share no dimension with the column are skipped.
    """
    role_columns = [(run, weights_in(run, [role])) for run in nodes.values()]
    column = next(run.variables[names[0]] for run, names in role_columns if names)
    for path, (run, names) in zip(nodes, role_columns, strict=True):
        if not names and set(column.dims) & set(run.dims):
            if not column.sizes.items() <= run.sizes.items():
                raise ValueError(
                    f"{name!r} does not fit the group {path} as its {role}; choose one "
                    f"with {option('group')}"
                )
            base_name = name.rpartition("/")[2]
            is_taken = base_name in run.data_vars
            run.coords[name.replace("/", "_") if is_taken else base_name] = column


def _refuse_if_like_weights(run: xr.Dataset, sign: WeightsName) -> None:
    """Refuse a column that looks like weights, since the file does not say if it is.

    A column is suspect if its name suggests weights, or if it is an unnamed first
    column that may hold multiplicities. One that is known to be constant is accepted.
    """
    for name, column in run.data_vars.variables.items() if len(run) > 1 else ():
        description = weighting_named(name)
        if name == sign or not (description or name == "column_1"):
            continue
        values = head_of(column)
        if not values.size or (
            is_examined_in_full(column) and (values == values[0]).all()
        ):
            continue
        if description == "a bias":
            cure = (
                "open it in Python with weights=False, and analyse it with "
                f"weights=np.exp(run[{name!r}] / kT)"
            )
        elif description == "logarithms of weights":
            cure = f"pass {option('log_weights', str(name))}"
        elif description or _are_multiplicities(values):
            keyword = "weights" if values.min() >= 0 else "sign"
            description, cure = "weights", f"pass {option(keyword, str(name))}"
        else:
            continue
        raise ValueError(
            f"{name!r} looks like {description}, which would change every average. To "
            f"apply that, {cure}; if not, pass {option('weights', False)}"
        )


def is_examined_in_full(column: xr.Variable) -> bool:
    """Return whether `head_of` reads all of a column, as it is short or in memory."""
    return column.chunks is None or column.size <= _HEAD_LENGTH


def head_of(column: xr.Variable) -> Any:
    """Return the finite values of a column, or of its start if it is long and lazy."""
    head = (
        column
        if is_examined_in_full(column)
        else column[(slice(_HEAD_LENGTH),) * column.ndim]
    )
    return (values := head.values)[np.isfinite(values)]


def with_labels_as_variables(nodes: Nodes) -> Nodes:
    """Split a group's only variable by its labels, if one names weights or a sign.

    A table with a row for each step and quantity gives such a variable, with the
    quantities along one dimension. A quantity can get a role only as a variable.
    """
    split_nodes = dict(nodes)
    for path, run in nodes.items():
        for dim, index in run.indexes.items() if len(run) == 1 else ():
            texts = index if index.dtype.kind in "OTU" else ()
            labels = [name_and_units(str(text))[0] for text in texts]
            if any(weighting_named(x) or _SIGN.fullmatch(x) for x in labels):
                split_nodes[path] = next(iter(run.values())).to_dataset(dim)
    return split_nodes


def with_weights_from_logs(
    run: xr.Dataset, steps: Hashable, by: Collection[str]
) -> xr.Dataset:
    """Replace the weights, which so far hold natural logarithms, by exponentials.

    The logarithms are shifted to prevent overflow. All replicas with the same values of
    the parameters `by` get the same shift, so that they can be pooled.
    """
    for name in weights_in(run, ["weights"]):
        logs = run.variables[name].to_base_variable().astype(float)
        head = logs.isel({steps: slice(_HEAD_LENGTH)}).compute()
        peak = head.where(np.isfinite(head)).max([d for d in logs.dims if d not in by])
        weights = np.exp(
            logs - _LOG_SHIFT_UNIT * (peak / _LOG_SHIFT_UNIT).round().fillna(0)
        )
        column = logs.dims, weights.data, {ROLE: "weights"}
        run = run.drop_vars([name]).assign_coords({f"exp({name})": column})
    return run


def _are_multiplicities(values: np.typing.NDArray[np.float64]) -> bool:
    """Return whether the values may count how long a Metropolis chain stays put.

    Such counts are whole numbers from 1 up, and are skewed towards 1.
    """
    whole = values.min() == 1 and (values == np.round(values)).all()
    return bool(whole and (values == 1).sum() > (values == values.max()).sum() * 3)
