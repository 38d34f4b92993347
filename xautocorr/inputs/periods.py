"""Find the period of each angle, from the option `period` or from the attribute.

An angle *wraps* where it jumps from one end of its range to the other, as from π to −π.
The *span* is the widest range, maximum minus minimum, of any chain.
"""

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

# `open_run` stores a period that the user gave it under this key of the variable's
# encoding. Any arithmetic drops the encoding, though it may keep attributes. So this
# period is trusted without testing whether the values wrap.
GIVEN_PERIOD = "xautocorr_period"
# A jump between consecutive samples counts as a wrap if it exceeds this share of the
# span.
_MIN_WRAP_SHARE = 0.8
# Values that wrap confirm a period if span / period lies between these limits. The
# upper one exceeds 1 because printed values are rounded.
_SPAN_LIMITS = 0.97, 1.002
# About this many samples from the start are tested first. Most angles that wrap do so
# early, and the rest then need not be read.
_HEAD_SAMPLES = 10_000
# A variable of more bytes than this is examined in chunks.
_MAX_LOADED_BYTES = 2**27


def resolved(
    arrays: Mapping[Key, xr.DataArray],
    analysed_keys: Sequence[Key],
    dim: Hashable,
    period: Period,
    call: str,
    honours: Honours,
) -> dict[Key, float | None]:
    """Return the period of each variable that is an angle, and None for the others.

    `arrays` has all variables of the data, and `analysed_keys` lists those that the
    call analyses. `call` and `honours` are as in `select`.
    """
    explicit_periods: dict[Key, object] = {}
    if isinstance(period, Mapping):
        for name, value in period.items():
            candidates = arrays if not value else analysed_keys
            if not (
                matching_keys := [
                    key
                    for key in candidates
                    if name in (key.name, key.path, "/" + key.path)
                ]
            ):
                raise ValueError(
                    f"period names {name!r}, but the variables are "
                    f"{[key.path for key in analysed_keys]}"
                )
            explicit_periods |= dict.fromkeys(matching_keys, value)
    elif period is not None:
        explicit_periods = dict.fromkeys(analysed_keys, period)
    periods = {
        key: checked(explicit_periods[key])
        if key in explicit_periods
        else _declared_period(key, arrays[key].variable, dim)
        for key in analysed_keys
    }
    for key in analysed_keys:
        require_real(key, arrays[key].dtype, periods[key])
        if periods[key] and "period" not in honours:
            raise ValueError(
                f"{call} cannot honour the {option('period')} of {key}, as `summary` "
                "can; analyse the cosine and the sine of each angle in its place, or "
                f"take them for plain numbers with {option('period', False)}"
            )
    return periods


def is_period(value: object) -> bool:
    return isinstance(value, numbers.Real) and 0 < float(value) < math.inf


def _declared_period(key: Key, variable: xr.Variable, dim: Hashable) -> float | None:
    """Return the period that a variable declares, or None if it is not to be used.

    The attribute `period` counts only if the values wrap at that period, because
    attributes survive functions such as `np.cos`, whose result is no angle. An angle
    that never wraps needs no period, as its plain average is right. Values that wrap at
    another period, as after a conversion to degrees, are refused.
    """
    if GIVEN_PERIOD in variable.encoding:
        return checked(variable.encoding[GIVEN_PERIOD])
    period: Any = variable.attrs.get("period")
    if not is_period(period) or variable.dtype.kind not in "iuf":
        return None
    n_steps = variable.sizes[dim]
    if variable.size == 0 or n_steps < 2:
        return None
    n_head_steps = max(_HEAD_SAMPLES * n_steps // variable.size, 2)
    for stop in sorted({min(n_head_steps, n_steps), n_steps}):
        span, n_wraps, n_medium_jumps = _count_jumps(
            variable.isel({dim: slice(stop)}), dim
        )
        if n_wraps and _SPAN_LIMITS[0] * period <= span <= _SPAN_LIMITS[1] * period:
            return float(period)
    if n_wraps > n_medium_jumps:
        raise ValueError(
            f"{key} has the attribute period = {period:g}, but seems to wrap around at "
            f"about {span:.3g}. Pass its {option('period')}, or if it is no angle, "
            + option("period", False)
        )
    return None


@np.errstate(all="ignore")
def _count_jumps(variable: xr.Variable, dim: Hashable) -> tuple[float, int, int]:
    """Return the span, and the numbers of wraps and of medium jumps between steps.

    A medium jump is more than half as large as the smallest wrap, but is no wrap. Plain
    noise makes more medium jumps than wraps, and an angle makes fewer.
    """
    variable = without_pint(variable)
    is_large = variable.chunks is None and variable.nbytes > _MAX_LOADED_BYTES
    values = (variable.chunk("auto") if is_large else variable).data.astype(float)
    axis, is_valid = variable.get_axis_num(dim), np.isfinite(values)
    lowest = np.where(is_valid, values, np.inf).min(axis)
    (span,) = compute((np.where(is_valid, values, -np.inf).max(axis) - lowest).max())
    jumps = abs(np.diff(values, axis=axis))
    n_wraps, n_medium_or_wraps = compute(
        *(
            (jumps > share * span).sum()
            for share in (_MIN_WRAP_SHARE, _MIN_WRAP_SHARE / 2)
        )
    )
    return float(span), int(n_wraps), int(n_medium_or_wraps - n_wraps)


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
