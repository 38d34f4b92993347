"""Find the columns that weigh the samples, and make them coordinates.

A column's *role* is "weights" or "sign", and is stored in its attribute `ROLE`.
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
# Logarithms are shifted by a multiple of this, so that their exponentials fit a float
# and keep their scale as a run grows.
_LOG_UNIT = 200
# A lazy column is judged by this many entries along each of its axes.
_HEAD = 10_000

WeightsName = str | Literal[False] | None


def weights_in(run: xr.Dataset, roles: Collection[str] = WEIGHING) -> list[Hashable]:
    return [n for n, v in run.variables.items() if v.attrs.get(ROLE) in roles]


def with_weights(
    nodes: Nodes, wanted: WeightsName, sign: WeightsName, reading: Reading
) -> Nodes:
    """Make the weights a coordinate.

    `wanted` names their column. None takes any that the file declares, and False none.
    """
    nodes = with_role(nodes, "weights", wanted, reading)
    for run in nodes.values():
        if names := weights_in(run, ["weights"]):
            reading.note(f"weighted by {listed([repr(name) for name in names])}")
        elif wanted is None and not reading.literal:
            _refuse_if_like_weights(run, sign)
    return nodes


def with_role(nodes: Nodes, role: str, wanted: WeightsName, reading: Reading) -> Nodes:
    """Make coordinates of the columns that have this role, or are `wanted` for it."""
    marked, named = {}, False
    for path, run in nodes.items():
        if wanted is not None or reading.literal:
            run = run.copy()
            for name in weights_in(run, [role]):
                del run.variables[name].attrs[ROLE]
            for name, variable in run.variables.items():
                if wanted in (name, Key(path, name).path):
                    variable.attrs[ROLE] = role
                    named = True
        names = weights_in(run, [role])
        marked[path] = run.set_coords(names) if names else run
    if wanted and named:
        _share(marked, wanted, role)
    elif wanted:
        known = [Key(path, name).path for path, run in nodes.items() for name in run]
        raise ValueError(
            f"there is no {wanted!r} to take for the {role}, only {listed(known, 20)}"
        )
    return marked


def _share(nodes: Nodes, name: str, role: str) -> None:
    """Give the column that has this role to the groups that lack one."""
    owners = [(run, weights_in(run, [role])) for run in nodes.values()]
    column = next(run.variables[names[0]] for run, names in owners if names)
    for path, (run, names) in zip(nodes, owners, strict=True):
        if not names and set(column.dims) & set(run.dims):
            if not column.sizes.items() <= run.sizes.items():
                raise ValueError(
                    f"{name!r} does not fit the group {path} as its {role}; choose one "
                    f"with {option('group')}"
                )
            short = name.rpartition("/")[2]
            is_taken = short in run.data_vars
            run.coords[name.replace("/", "_") if is_taken else short] = column


def _refuse_if_like_weights(run: xr.Dataset, sign: WeightsName) -> None:
    """Refuse a column that looks like weights, since the file does not say if it is."""
    for name, column in run.data_vars.variables.items() if len(run) > 1 else ():
        what = weighting_named(name)
        if name == sign or not (what or name == "column_1"):
            continue
        values = head_of(column)
        if not values.size or (is_judged_whole(column) and (values == values[0]).all()):
            continue
        if what == "a bias":
            cure = (
                "open it in Python with weights=False, and analyse it with "
                f"weights=np.exp(run[{name!r}] / kT)"
            )
        elif what == "logarithms of weights":
            cure = f"pass {option('log_weights', str(name))}"
        elif what or _are_multiplicities(values):
            keyword = "weights" if values.min() >= 0 else "sign"
            what, cure = "weights", f"pass {option(keyword, str(name))}"
        else:
            continue
        raise ValueError(
            f"{name!r} looks like {what}, which would change every average. To "
            f"apply that, {cure}; if not, pass {option('weights', False)}"
        )


def is_judged_whole(column: xr.Variable) -> bool:
    return column.chunks is None or column.size <= _HEAD


def head_of(column: xr.Variable) -> Any:
    """Return the finite values of a column; if it is long and lazy, only the first."""
    head = column if is_judged_whole(column) else column[(slice(_HEAD),) * column.ndim]
    return (values := head.values)[np.isfinite(values)]


def with_labels_as_variables(nodes: Nodes) -> Nodes:
    """Split a lone variable by its labels, if one of them names weights or a sign.

    A long table gives such a variable, with all its quantities along one dimension.
    """
    spread = dict(nodes)
    for path, run in nodes.items():
        for dim, index in run.indexes.items() if len(run) == 1 else ():
            texts = index if index.dtype.kind in "OTU" else ()
            labels = [name_and_units(str(text))[0] for text in texts]
            if any(weighting_named(x) or _SIGN.fullmatch(x) for x in labels):
                spread[path] = next(iter(run.values())).to_dataset(dim)
    return spread


def exponentiated(run: xr.Dataset, steps: Hashable, by: Collection[str]) -> xr.Dataset:
    """Turn the logarithms that stand in for weights into weights.

    The replicas at one point of the parameters `by` share their scale.
    """
    for name in weights_in(run, ["weights"]):
        logs = run.variables[name].to_base_variable().astype(float)
        head = logs.isel({steps: slice(_HEAD)}).compute()
        peak = head.where(np.isfinite(head)).max([d for d in logs.dims if d not in by])
        weights = np.exp(logs - _LOG_UNIT * (peak / _LOG_UNIT).round().fillna(0))
        column = logs.dims, weights.data, {ROLE: "weights"}
        run = run.drop_vars([name]).assign_coords({f"exp({name})": column})
    return run


def _are_multiplicities(values: np.typing.NDArray[np.float64]) -> bool:
    """Return whether the values may count how long a Metropolis chain stays put.

    Such counts are whole numbers from 1 up, and are skewed towards 1.
    """
    whole = values.min() == 1 and (values == np.round(values)).all()
    return bool(whole and (values == 1).sum() > (values == values.max()).sum() * 3)
