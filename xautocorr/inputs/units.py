"""Read the units of samples from an attribute or from pint, without importing pint."""

import sys
from typing import Any

import xarray as xr


def is_quantity(value: object) -> bool:
    pint = sys.modules.get("pint")
    return pint is not None and isinstance(value, pint.Quantity)


def without_pint(variable: xr.Variable) -> xr.Variable:
    """Return the magnitudes of a pint quantity, with its units as an attribute."""
    if "pint" not in sys.modules:
        return variable
    # Test an empty slice, because `.data` would read the whole array from its file.
    probe = variable if variable.chunks else variable[(slice(0),) * variable.ndim]
    if not is_quantity(probe.data):
        return variable
    attrs = variable.attrs | {"units": str(variable.data.units)}
    return xr.Variable(variable.dims, variable.data.magnitude, attrs, variable.encoding)


def units_attrs(samples: Any) -> dict[str, str]:
    """Return the attribute `units` for an array of any kind, if it has units."""
    if isinstance(samples, xr.DataArray):
        samples = samples.variable
    if isinstance(samples, xr.Variable):
        attrs = without_pint(samples).attrs
        return {"units": str(attrs["units"])} if "units" in attrs else {}
    return {"units": str(samples.units)} if is_quantity(samples) else {}


def same_units(ours: str | None, theirs: str | None) -> bool:
    """Return whether two units agree. Unknown units agree with any.

    If the user has imported pint, it decides, so that nm equals nanometer.
    """
    if ours is None or theirs is None or ours == theirs:
        return True
    if (pint := sys.modules.get("pint")) is None:
        return False
    try:
        return bool(pint.Unit(ours) == pint.Unit(theirs))
    except Exception:  # pint raises many kinds of error for text that is no unit.
        return False
