"""The function of `propagate`, which takes many sets of averages along `resample`."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from xautocorr.core.estimates.bin_sums import Numbers
from xautocorr.core.estimates.expansion import differentiated
from xautocorr.estimates.bundles import Bundle
from xautocorr.estimates.duck_array import Estimates
from xautocorr.estimates.readouts import RESAMPLE

# Values that differ by less than this share differ only in their order of operations.
_ROUNDING = 1e-13

Function = Callable[[xr.Dataset], xr.DataArray]


def called(func: Function, averages: xr.Dataset) -> xr.DataArray:
    """Its result as floats, with `resample` first."""
    with np.errstate(all="ignore"):
        values = func(averages)
    if not isinstance(values, xr.DataArray):
        raise TypeError(
            f"func must return a DataArray that keeps the resampling dimension "
            f"{RESAMPLE!r}, not {type(values).__name__}"
        )
    if values.sizes.get(RESAMPLE) != averages.sizes[RESAMPLE]:
        raise ValueError(
            f"func must keep the resampling dimension {RESAMPLE!r}, but its result has "
            f"the sizes {dict(values.sizes)}; name the dimensions that it reduces, as "
            "in .sum('site')"
        )
    return values.astype(np.result_type(values.dtype, float)).transpose(RESAMPLE, ...)


@np.errstate(all="ignore")
def of_estimates(func: Function, averages: xr.Dataset) -> xr.DataArray:
    """Its result as estimates."""
    bundle = Bundle([averages])

    def evaluate(trials: Numbers) -> Numbers:
        return called(func, bundle.filled(trials, RESAMPLE)[0]).values

    trials = bundle.flat.points.T
    probed = called(func, bundle.filled(trials, RESAMPLE)[0])
    # If it treats the entries one by one, it does not matter what the others are.
    if not np.allclose(evaluate(trials[[1, 1]])[0], probed[1], _ROUNDING, 0.0, True):
        raise ValueError(
            f"func mixes the entries of the resampling dimension {RESAMPLE!r}; name "
            "the dimensions that it reduces, as in .mean('site')"
        )
    value, found = probed.isel({RESAMPLE: 0}, drop=True), None
    # Numerical slopes cost the square of the size, so estimates try to find their own.
    with contextlib.suppress(Exception):
        alone = bundle.filled(bundle.flat.reshape(1, -1), RESAMPLE)[0]
        own = called(func, alone).isel({RESAMPLE: 0}).transpose(*value.dims)
        found = replace(own.data.expansion, points=np.moveaxis(probed.values, 0, -1))
    return value.copy(data=Estimates(found or differentiated(evaluate, bundle.flat)))
