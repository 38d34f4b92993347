"""Find the column that holds the sign of a quantum Monte Carlo run, and apply it."""

from typing import Any

import xarray as xr

from xautocorr.inputs.containers import Key
from xautocorr.inputs.plain.column_roles import SIGN_WORD, could_be_sign
from xautocorr.inputs.warning import option
from xautocorr.inputs.weighting import AVERAGE_ROLE, ROLE, ZERO_SIGN
from xautocorr.readers.series.reading import Nodes, Reading
from xautocorr.readers.series.roles import (
    WeightsName,
    head_of,
    is_examined_in_full,
    weights_in,
    with_role,
)

# The sign becomes a coordinate, so a variable of this name reports its average.
AVERAGE_NAME = "average_sign"
# A reader sets this attribute on the sign s if the other columns hold x·s, not x.
TIMES_SIGN = "xautocorr_times_sign"


def with_sign(
    nodes: Nodes, requested: WeightsName, times_sign: bool | None, reading: Reading
) -> Nodes:
    """Make the sign s a coordinate, and divide it out of variables that hold x·s.

    `requested` is the user's choice of the column, as in `roles.py`. `times_sign` says
    whether the other columns hold x·s; None means that the user has not said.
    """
    marked_nodes = with_role(nodes, "sign", requested, reading)
    sign_names = {
        path: names[0]
        for path, run in marked_nodes.items()
        if (names := weights_in(run, ["sign"]))
    }
    if times_sign and not sign_names:
        raise ValueError(f"{_times_sign_option(True)} needs {option('sign')}")
    if not sign_names and requested is None and not reading.literal:
        _refuse_if_like_a_sign(marked_nodes, reading)
    for path, name in sign_names.items():
        run, sign = marked_nodes[path], marked_nodes[path].variables[name]
        is_factor_of_columns = sign.attrs.pop(TIMES_SIGN, False) or times_sign
        if (
            is_factor_of_columns is None
            and requested
            and (head_of(sign).real % 1).any()
        ):
            raise ValueError(
                f"the sign {requested!r} has fractions, as an average over a bin does; "
                "if the other columns have it as a factor, pass "
                f"{_times_sign_option(True)}, and if not, {_times_sign_option(False)}"
            )
        reading.note(
            f"took averages under the sign {name!r}"
            + ", which the columns have as a factor" * bool(is_factor_of_columns)
        )
        average_sign = xr.Variable(sign.dims, sign.data, {ROLE: AVERAGE_ROLE})
        if is_factor_of_columns:
            sign = sign.where(sign != 0, ZERO_SIGN)
            run = run.assign_coords({name: sign}).assign(_divided_by_sign(run, sign))
        # A group that only borrows its sign from another does not report the average
        # again.
        holds_sign = name in nodes[path].variables and AVERAGE_NAME not in run.variables
        marked_nodes[path] = (
            run.assign({AVERAGE_NAME: average_sign}) if holds_sign else run
        )
    return marked_nodes


def _divided_by_sign(run: xr.Dataset, sign: xr.Variable) -> dict[Any, xr.Variable]:
    return {
        name: variable.copy(data=(variable / sign).data)
        for name, variable in run.data_vars.variables.items()
        if set(sign.dims) <= set(variable.dims) and variable.dtype.kind in "biufc"
    }


def _times_sign_option(value: bool) -> str:
    """Spell the option `times_sign` with this value, for a message."""
    flag = option("times_sign", True)
    return flag if value else flag.replace("--", "--no-").replace("True", "False")


def likely_sign(nodes: Nodes) -> str | None:
    """Return the path of a column with the name and the values of a sign, if any."""
    for path, run in nodes.items():
        candidates = {
            Key(path, name).path: column
            for name, column in run.data_vars.variables.items()
            if SIGN_WORD.search(f"{path}/{name}") and column.dtype.kind in "iufc"
        }
        # Try short names first, since a name such as energy_sign may be a product x·s.
        for name in sorted(candidates, key=len):
            values = head_of(candidates[name])
            may_vary = not is_examined_in_full(candidates[name]) or (values != 1).any()
            if candidates[name].ndim and may_vary and could_be_sign(name, values):
                return name
    return None


def _refuse_if_like_a_sign(nodes: Nodes, reading: Reading) -> None:
    """Refuse a column that looks like a sign, since the file does not say if it is."""
    if sum(map(len, nodes.values())) > 1 and (name := likely_sign(nodes)):
        cure = (
            f"pass {option('sign', name)}, and if the other columns have it as a "
            f"factor, also {_times_sign_option(True)}"
        )
    elif name := reading.sign_in_another_group:
        cure = f"leave out {option('group')}"
    else:
        return
    raise ValueError(
        f"{name!r} looks like a sign, which would change every average. To apply it, "
        f"{cure}; if it is none, pass {option('sign', False)}"
    )
