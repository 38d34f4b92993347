"""The results of ALPS and w2dynamics, which keep binning tables in place of samples."""

import html
import importlib.util
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xautocorr.formatting import listed
from xautocorr.inputs.warning import option, warn
from xautocorr.readers.binary.column_files import require
from xautocorr.states.binning_table import BinningTable, from_binning

# Where launchers of MPI leave the number of ranks, which w2dynamics does not record.
_RANKS = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
# Above this, the noise of the average sign is negligible in that of a ratio.
_WHOLE_SIGN = 0.99


def open_binning(
    path: str | os.PathLike[str], *, group: str | None = None
) -> dict[str, BinningTable]:
    """The binning tables in an HDF5 file of ALPS or w2dynamics, by their observables.

    Parameters
    ----------
    group
        Of w2dynamics: an iteration such as "dmft-003", in place of the last.

    Returns
    -------
    dict of BinningTable
        Each has `summary`, `spectrum`, `modes` and `binning`.
    """
    path = os.path.expanduser(path)
    h5py = require("h5py", "netcdf", path)
    with h5py.File(path) as file:
        code = _code(file)
        if code == "w2dynamics":
            return _of_w2dynamics(file, group, path)
        if code is None:
            raise ValueError(f"{path} is no result of ALPS or w2dynamics; try open_run")
        if group is not None:
            raise ValueError(f"{path} has no iterations to choose by {option('group')}")
        return _of_alps(file, path)


def code_of(path: str) -> str | None:
    """The code that wrote a file of binning tables; None for any other file."""
    if not (Path(path).is_file() and importlib.util.find_spec("h5py")):
        return None
    try:
        with require("h5py", "netcdf", path).File(path) as file:
            return _code(file)
    except OSError:  # It is no HDF5, or else the reader of archives says what is wrong.
        return None


def _code(file: Any) -> str | None:
    if ".config" in file and ".quantities" in file:
        return "w2dynamics"
    return "ALPS" if _series_of_alps(file) else None


def _series_of_alps(file: Any) -> dict[str, Any]:
    results = file.get("simulation/results", {})
    members = results.keys() if hasattr(results, "keys") else ()  # It may be an array.
    names = (name for name in members if f"{name}/timeseries/logbinning" in results)
    return {html.unescape(name): results[name]["timeseries"] for name in names}


def _of_alps(file: Any, path: str) -> dict[str, BinningTable]:
    tables = {}
    for name, series in _series_of_alps(file).items():
        sums = (series[f"logbinning{end}"][:] for end in ("", "2", "_counts"))
        tables[name] = _table(*(xr.DataArray(x.astype(float)) for x in sums))
        if name.lower() in ("sign", "average sign"):
            warn(
                f"{path}: {name!r} looks like a sign, which tables cannot apply; "
                "divide the averages that have it as a factor by it"
            )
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


def _of_w2dynamics(file: Any, group: str | None, path: str) -> dict[str, BinningTable]:
    """G(τ) of each inequivalent atom, with the ranks' bins taken together."""
    iterations = [name for name in file if name.startswith(("dmft-", "stat-"))]
    last = "stat-last" if "stat-last" in file else "dmft-last"
    if (chosen := (group or last).strip("/")) not in iterations:
        raise ValueError(
            f"{path} has no iteration {chosen!r}, only {listed(iterations) or 'none'}"
        )
    atoms = [atom for name, atom in file[chosen].items() if name.startswith("ineq-")]
    if not atoms or not all("gtau-blocks" in atom for atom in atoms):
        raise ValueError(
            f"{path} has neither samples nor binning tables; run w2dynamics with "
            "AccumGtau = 2 in the section [QMC]"
        )
    config, n_ranks = file[".config"].attrs, _ranks(file, atoms[0], path)
    tables = {}
    for k, atom in enumerate(atoms, 1):
        name = "gtau" if len(atoms) == 1 else f"gtau.{k}"
        sign = abs(atom["sign/value"][()])
        if sign < _WHOLE_SIGN:
            warn(
                f"{path}: the error bars of {name} lack the noise of the average sign, "
                f"{sign:.3g}, of which the file has no bins"
            )
        dims = ("band", "spin", "tau", "level")
        variance = xr.DataArray(atom["gtau-blocks/value"][:], dims=dims)
        labels = {dim: np.arange(variance.sizes[dim]) for dim in dims[:2]}
        variance = variance.assign_coords(labels | {"tau": file[".axes/taubin"][:]})
        unit = variance.sizes["tau"] / (config["general.beta"] ** 2 * sign)
        bins = n_ranks * (int(config["qmc.nmeas"]) >> np.arange(variance.shape[-1]))
        tables[name] = from_binning(variance * unit**2, bins, atom["gtau/value"][:])
    return tables


def _ranks(file: Any, atom: Any, path: str) -> int:
    environment = file[".environment"].attrs if ".environment" in file else {}
    if known := [environment[name] for name in _RANKS if name in environment]:
        return int(known[0])
    # The errors in the file are the scatter of the ranks.
    if (
        "gtau/error" in atom
        and (np.nan_to_num(atom["gtau/error"][:], posinf=0) > 0).any()
    ):
        warn(
            f"{path} does not say how many ranks ran, so the error bars are those of "
            "one; divide them by the square root of that number"
        )
    return 1
