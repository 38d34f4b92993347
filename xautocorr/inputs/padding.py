"""Keep track of the NaN with which `open_run` pads the shorter runs.

A comparison such as `x > 0` turns that NaN into a number. So coordinates record the
length of each chain and of the padded run, and the padding never becomes samples.
"""

from collections.abc import Hashable

import dask.array as da
import numpy as np
import xarray as xr

from xautocorr.engine.patchwork import patches_of
from xautocorr.inputs.containers import Key

# `LENGTHS` names the coordinate with the true length of each chain, and
# `_PADDED_LENGTH` the one with the length after padding. The latter is a scalar
# coordinate and not an attribute, since some functions drop attributes.
COORDS = LENGTHS, _PADDED_LENGTH = "steps_in_file", "steps_padded_to"


def noted(run: xr.Dataset, lengths: xr.Variable, dim: Hashable) -> xr.Dataset:
    """Record the true `lengths` of the chains in coordinates, if any is padded."""
    run, n_steps = run.drop_vars(COORDS, errors="ignore"), run.sizes[dim]
    if (lengths >= n_steps).all():
        return run
    return run.assign_coords(
        {LENGTHS: lengths.clip(max=n_steps), _PADDED_LENGTH: n_steps}
    )


def shortened(run: xr.Dataset, dim: Hashable) -> xr.Dataset:
    """Update the recorded lengths of a run whose last steps were cut off."""
    return noted(run, run.variables[LENGTHS], dim) if LENGTHS in run.coords else run


def restored(key: Key, array: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """Set the padding to NaN again, where `x > 0` or `x.fillna(0)` has replaced it.

    If the steps were sliced since, the padding cannot be located. An array of integers
    or booleans, which has certainly lost its NaN, is then refused.
    """
    if not set(COORDS) <= set(array.coords) or (
        array.chunks and patches_of(array.data)
    ):
        return array
    lengths, padded_to = (array.coords[name].variable.compute() for name in COORDS)
    n_steps = array.sizes[dim]
    if (lengths >= padded_to).all() or dim in lengths.dims:
        return array
    if (padded_to == n_steps).all():
        chunks = array.variable.chunksizes.get(dim)
        steps = da.arange(n_steps, chunks=(chunks,)) if chunks else np.arange(n_steps)
        masked = array.variable.where(xr.Variable((dim,), steps) < lengths)
        return array.copy(deep=False, data=masked.transpose(*array.dims).data)
    if array.dtype.kind in "biu":
        raise ValueError(
            f"{key} comes from runs that were padded with NaN, which its type cannot "
            "hold, and its steps were sliced. Mask it, as in (x > 0).where(x.notnull())"
        )
    return array
