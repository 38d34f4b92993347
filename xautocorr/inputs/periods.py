"""Find the period of each angle, from the option `period` or from the attribute."""

import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from dask import compute

from xautocorr.inputs.containers import Key
from xautocorr.inputs.options import Honours, Period
from xautocorr.inputs.units import without_pint
from xautocorr.inputs.warning import option

# A period that the user gave `open_run` has this key in the variable's encoding. Unlike
# an attribute it is lost in any arithmetic, so the values need not confirm it.
GIVEN_PERIOD = "xautocorr_period"
# A wrap jumps by more than this share of the span of its values.
_JUMP = 0.8
# That span is between these shares of the period. Rounding may take it beyond a turn.
_SPANS = 0.97, 1.002
# Most angles that wrap do so within this many samples, and the rest is then not read.
_HEAD = 10_000
# A variable of more bytes than this is examined in chunks.
_LOADED_BYTES = 2**27


def resolved(
    given: Mapping[Key, xr.DataArray],
    analysed: Sequence[Key],
    dim: Hashable,
    period: Period,
    call: str,
    honours: Honours,
) -> dict[Key, float | None]:
    """Return the period of each variable that is an angle, and None for the others."""
    explicit: dict[Key, object] = {}
    if isinstance(period, Mapping):
        for name, value in period.items():
            candidates = given if not value else analysed
            if not (
                named := [
                    key
                    for key in candidates
                    if name in (key.name, key.path, "/" + key.path)
                ]
            ):
                raise ValueError(
                    f"period names {name!r}, but the variables are "
                    f"{[key.path for key in analysed]}"
                )
            explicit |= dict.fromkeys(named, value)
    elif period is not None:
        explicit = dict.fromkeys(analysed, period)
    periods = {
        key: checked(explicit[key])
        if key in explicit
        else _declared(key, given[key].variable, dim)
        for key in analysed
    }
    for key in analysed:
        require_real(key, given[key].dtype, periods[key])
        if periods[key] and "period" not in honours:
            raise ValueError(
                f"{call} cannot honour the {option('period')} of {key}, as `summary` "
                "can; analyse the cosine and the sine of each angle in its place, or "
                f"take them for plain numbers with {option('period', False)}"
            )
    return periods


def is_period(value: object) -> bool:
    return isinstance(value, numbers.Real) and 0 < float(value) < math.inf


def _declared(key: Key, variable: xr.Variable, dim: Hashable) -> float | None:
    """Return the attribute `period`, if the values wrap around at it.

    Attributes survive functions such as `np.cos`, whose result is no angle. An angle
    that does not wrap has the right plain average, and a rescaled one is refused.
    """
    if GIVEN_PERIOD in variable.encoding:
        return checked(variable.encoding[GIVEN_PERIOD])
    period: Any = variable.attrs.get("period")
    if not is_period(period) or variable.dtype.kind not in "iuf":
        return None
    n_steps = variable.sizes[dim]
    if variable.size == 0 or n_steps < 2:
        return None
    head = max(_HEAD * n_steps // variable.size, 2)
    for stop in sorted({min(head, n_steps), n_steps}):
        span, across, halfway = _jumps(variable.isel({dim: slice(stop)}), dim)
        if across and _SPANS[0] * period <= span <= _SPANS[1] * period:
            return float(period)
    if across > halfway:
        raise ValueError(
            f"{key} has the attribute period = {period:g}, but seems to wrap around at "
            f"about {span:.3g}. Pass its {option('period')}, or if it is no angle, "
            + option("period", False)
        )
    return None


@np.errstate(all="ignore")
def _jumps(variable: xr.Variable, dim: Hashable) -> tuple[float, int, int]:
    """Return the widest range of any chain, and two counts of jumps between steps.

    The first counts the jumps across nearly all of that range, as a wrap makes. The
    second counts those across about half of it, as plain noise makes more often.
    """
    variable = without_pint(variable)
    is_large = variable.chunks is None and variable.nbytes > _LOADED_BYTES
    values = (variable.chunk("auto") if is_large else variable).data.astype(float)
    axis, is_valid = variable.get_axis_num(dim), np.isfinite(values)
    lowest = np.where(is_valid, values, np.inf).min(axis)
    (span,) = compute((np.where(is_valid, values, -np.inf).max(axis) - lowest).max())
    jumps = abs(np.diff(values, axis=axis))
    across, wide = compute(
        *((jumps > share * span).sum() for share in (_JUMP, _JUMP / 2))
    )
    return float(span), int(across), int(wide - across)


def checked(period: object) -> float | None:
    """Check one period, and return it as a float, or None if there is no period."""
    if period is None or period is False:
        return None
    if isinstance(period, bool) or not isinstance(period, numbers.Real):
        raise TypeError(f"period must be a number, or one by variable, not {period!r}")
    if not is_period(period):
        raise ValueError(f"period must be positive and finite, not {period}")
    return float(period)


def require_real(subject: object, dtype: np.dtype[Any], period: float | None) -> None:
    if period and dtype.kind == "c":
        raise TypeError(f"{subject} is complex, so it cannot have a period")
