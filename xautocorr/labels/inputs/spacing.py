"""The spacing of the samples, from a coordinate that is already in memory."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xautocorr.labels.inputs.warning import warn

# Times are rounded when they are printed, so a step may be off by this share.
_ROUNDING = 0.25
# Steps that are compared at a time, few enough to stay in the cache.
_BLOCK = 2**15


def spacing_attrs(array: xr.DataArray, dim: Hashable, first: int) -> dict[str, Any]:
    """The spacing from sample `first` on, with its units. Warns if it is uneven."""
    index = array.xindexes.get(dim)
    if array.sizes[dim] - first < 2 or index is None:
        return {}
    units = array[dim].attrs.get("units")
    if isinstance(index, xr.indexes.PandasIndex):
        labels = index.to_pandas_index()[first:]
        if isinstance(labels, pd.RangeIndex):
            spacing: float | None = labels.step
        elif labels.dtype.kind in "mM":
            units = "s"
            seconds = (labels - labels[0]) / pd.Timedelta(1, "s")
            spacing = _even_spacing(seconds.to_numpy(), labels, dim, first)
        elif labels.dtype.kind in "iuf":
            spacing = _even_spacing(labels.to_numpy(), labels, dim, first)
        else:
            return {}
    else:
        spacing = getattr(index, "step", None)  # A range that is never written out.
    if spacing is None:
        return {}
    return {"sample_spacing": spacing} | (
        {"sample_spacing_units": units} if units else {}
    )


def _even_spacing(
    values: NDArray[Any], labels: "pd.Index[Any]", dim: Hashable, first: int
) -> float | None:
    exact = values.dtype.kind in "iu"

    def steps(lo: int) -> NDArray[Any]:
        block = values[lo : lo + _BLOCK + 1]
        return np.diff(block.astype(np.int64, copy=False) if exact else block)

    with np.errstate(all="ignore"):
        usual = np.quantile(steps(0), 0.5, method="lower")
        slack = 0
        if not exact:
            slack = _ROUNDING * abs(usual) + 2 * np.spacing(
                np.abs(values[[0, -1]]).max()
            )
        for lo in range(0, len(values) - 1, _BLOCK):
            block = steps(lo)
            if usual and usual - slack <= block.min() and block.max() <= usual + slack:
                continue
            odd = ~(np.abs(block - usual) <= slack) | (block == 0)
            at = lo + int(odd.argmax()) + 1
            warn(
                f"the coordinate {dim!r} is not evenly spaced: at position "
                f"{first + at} it goes from {labels[at - 1]} to {labels[at]}. Samples "
                "are taken as consecutive; if the run was restarted, drop the repeated "
                "ones with drop_duplicates, or mark missing ones as NaN with reindex"
            )
            return None
    if exact:
        return int(usual)
    return (float(values[-1]) - float(values[0])) / (len(values) - 1)
