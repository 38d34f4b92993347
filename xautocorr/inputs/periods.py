"""From the option `period` to that of each variable."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xautocorr.inputs.containers import Key
from xautocorr.inputs.options import Honours, Period
from xautocorr.inputs.warning import option, warn

_COMPONENTS = "analyse the cosine and the sine of each angle in its place"


def resolved(
    given: Mapping[Key, xr.DataArray],
    analysed: Sequence[Key],
    period: Period,
    call: str,
    honours: Honours,
) -> dict[Key, float | None]:
    """The period of each variable that is an angle, and None for the others."""
    said: dict[Key, object] = {}
    if isinstance(period, Mapping):
        for name, value in period.items():
            among = given if not value else analysed
            if not (
                named := [
                    key for key in among if name in (key.name, key.path, "/" + key.path)
                ]
            ):
                raise ValueError(
                    f"period names {name!r}, but the variables are "
                    f"{[key.path for key in analysed]}"
                )
            said |= dict.fromkeys(named, value)
    elif period is not None:
        said = dict.fromkeys(analysed, period)
    found = {key: checked(said.get(key)) for key in analysed}
    for key in analysed:
        require_real(key, given[key].dtype, found[key])
    if "period" not in honours and any(found.values()):
        raise ValueError(
            f"{call} cannot honour {option('period')}, as `summary` can; "
            f"{_COMPONENTS}, or take them for plain numbers with "
            + option("period", False)
        )
    for key in analysed:
        if key not in said:
            warn_if_declared(key, given[key], None if "period" in honours else call)
    return found


def warn_if_declared(
    subject: object, array: xr.DataArray, refusing: str | None
) -> None:
    """The attribute is never applied, as it survives functions such as `np.cos`."""
    if "period" in array.attrs:
        cure = f"pass {option('period')}"
        if refusing:
            cure = f"which {refusing} cannot honour, {_COMPONENTS}"
        warn(
            f"{subject} has the attribute period = {array.attrs['period']}, but is "
            f"taken for a plain number. If it is an angle, {cure}. If not, delete the "
            f"attribute, or say so with {option('period', False)}"
        )


def checked(period: object) -> float | None:
    """One period as a float, or None for none."""
    if period is None or period is False:
        return None
    if isinstance(period, bool) or not isinstance(period, numbers.Real):
        raise TypeError(f"period must be a number, or one by variable, not {period!r}")
    if not 0 < float(period) < math.inf:
        raise ValueError(f"period must be positive and finite, not {period}")
    return float(period)


def require_real(subject: object, dtype: np.dtype[Any], period: float | None) -> None:
    if period and dtype.kind == "c":
        raise TypeError(f"{subject} is complex, so it cannot have a period")
