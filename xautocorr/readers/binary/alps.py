"""The results of ALPS, which keep sums over bins in place of samples."""

import html
import importlib.util
from pathlib import Path

import numpy as np
import xarray as xr

from xautocorr.storage.binning_table import BinningTable, from_binning


def binning_tables(path: str) -> dict[str, BinningTable]:
    """A table for each observable; none if the file is of another kind."""
    if not (Path(path).is_file() and importlib.util.find_spec("h5py")):
        return {}
    import h5py  # type: ignore[import-untyped]

    try:
        archive = h5py.File(path)
    except OSError:  # It is no HDF5, or else the reader of archives says what is wrong.
        return {}
    tables = {}
    with archive:
        for name, group in archive.get("simulation/results", {}).items():
            if isinstance(group, h5py.Group) and "timeseries/logbinning" in group:
                sums = (
                    xr.DataArray(group[f"timeseries/logbinning{end}"][:].astype(float))
                    for end in ("", "2", "_counts")
                )
                tables[html.unescape(name)] = _table(*sums)
    return tables


def _table(
    sums: xr.DataArray, squares: xr.DataArray, counts: xr.DataArray
) -> BinningTable:
    """From each level's sum of samples, and sum of squared averages of bins."""
    size = xr.DataArray(2.0 ** np.arange(len(counts)))
    average = sums / size / counts
    spread = (squares / counts - average**2).clip(min=0)
    variance = spread * counts / (counts - 1).clip(min=1)
    return from_binning(variance, counts, average.isel(dim_0=0), dim="dim_0")
