"""The units of samples, from an attribute or from pint, which is never imported."""

import sys
from typing import Any

import xarray as xr


def is_quantity(value: object) -> bool:
    pint = sys.modules.get("pint")
    return pint is not None and isinstance(value, pint.Quantity)


def without_pint(variable: xr.Variable) -> xr.Variable:
    """The plain numbers of a quantity, with its units as an attribute."""
    if "pint" not in sys.modules:
        return variable
    # The data of an empty slice, because asking a file for its data reads it.
    probe = variable if variable.chunks else variable[(slice(0),) * variable.ndim]
    if not is_quantity(probe.data):
        return variable
    attrs = variable.attrs | {"units": str(variable.data.units)}
    return xr.Variable(variable.dims, variable.data.magnitude, attrs, variable.encoding)


def units_attrs(samples: Any) -> dict[str, str]:
    """The attribute `units` of an array of any kind, if it has units."""
    if isinstance(samples, xr.DataArray):
        samples = samples.variable
    if isinstance(samples, xr.Variable):
        attrs = without_pint(samples).attrs
        return {"units": str(attrs["units"])} if "units" in attrs else {}
    return {"units": str(samples.units)} if is_quantity(samples) else {}


def same_units(ours: str | None, theirs: str | None) -> bool:
    """Unknown units fit any. pint, where it is in use, knows that nm is nanometer."""
    if ours is None or theirs is None or ours == theirs:
        return True
    if (pint := sys.modules.get("pint")) is None:
        return False
    try:
        return bool(pint.Unit(ours) == pint.Unit(theirs))
    except Exception:  # Its parser raises many kinds for text that is no unit.
        return False
