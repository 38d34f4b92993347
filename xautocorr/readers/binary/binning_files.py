"""Read the results of ALPS and w2dynamics, which keep binning tables, not samples.

A *binning table* has the variance of the bin averages and the number of bins at each
level. A *rank* is one MPI process of w2dynamics, which runs an independent chain. G(τ),
or gtau, is the Green's function in imaginary time.
"""

import functools
import html
import importlib.util
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from xautocorr.checks.evidence import Check, Columns
from xautocorr.compiling.compiled import Floats
from xautocorr.formatting import listed
from xautocorr.inputs.warning import option, reporting_later, warn
from xautocorr.readers.binary.column_files import require
from xautocorr.states.binning_table import BinningTable, from_binning, with_check
from xautocorr.states.from_samples import state
from xautocorr.status import Status

# MPI launchers put the number of ranks in these environment variables. w2dynamics does
# not record that number itself.
_RANK_COUNT_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
# Above this average sign, the sign's noise is negligible in the error of a ratio.
_MIN_NOISELESS_SIGN = 0.99
# This is the chance that ranks which in truth agree are flagged at one value of τ. It
# is small because there are often a thousand values.
_FALSE_ALARM_RATE = 1e-4
# This is the probability, 0.977, that a standard normal variable is below 2. An error
# that is estimated from a few ranks is multiplied by t/2, where t is the quantile of
# Student's distribution at this probability, so that two error bars still cover 95%.
_TWO_SIGMA_QUANTILE = float(special.ndtr(2))


def open_binning(
    path: str | os.PathLike[str], *, group: str | None = None
) -> dict[str, BinningTable]:
    """Read each observable's binning table from an HDF5 file of ALPS or w2dynamics.

    For w2dynamics, `tau_int` counts measurements, which are `NCorr` steps apart, and
    inequivalent atoms give "gtau.1", "gtau.2", …. Ranks that scatter more than the
    table explains give `REPLICAS_DISAGREE`, with that scatter as the error bar.

    Parameters
    ----------
    group
        The iteration of w2dynamics to read, such as "dmft-003". By default, the last.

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
        return _of_alps(file)


def code_of(path: str) -> str | None:
    """Name the code that wrote a file of binning tables; None for any other file."""
    if not (Path(path).is_file() and importlib.util.find_spec("h5py")):
        return None
    try:
        with require("h5py", "netcdf", path).File(path) as file:
            return _code(file)
    except OSError:  # It is not HDF5, or is damaged, which `open_binary` reports.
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


def _of_alps(file: Any) -> dict[str, BinningTable]:
    """Read the table of each observable of ALPS.

    If the sign is not always 1, the file does not show whether an observable still
    needs dividing by it. The name of such a table ends in "(sign not applied)".
    """
    series_by_name = _series_of_alps(file)
    sign_names = tuple(
        name for name in series_by_name if name.lower() in ("sign", "average sign")
    )
    has_sign_problem = any(
        np.any(
            series_by_name[name]["logbinning"][0]
            != series_by_name[name]["logbinning_counts"][0]
        )
        for name in sign_names
    )
    tables = {}
    for name, series in series_by_name.items():
        # ALPS itself calls the product of an observable with the sign "Sign * name".
        if has_sign_problem and name.partition(" * ")[0] not in sign_names:
            name = f"{name} (sign not applied)"
        sums = (series[f"logbinning{end}"][:] for end in ("", "2", "_counts"))
        tables[name] = _table(*(xr.DataArray(x.astype(float)) for x in sums))
        if "data" in series:
            check = functools.partial(_check_drift, series["data"][:])
            tables[name] = with_check(tables[name], check)
    return tables


def _check_drift(bin_sums: Floats, summary: Columns) -> Check:
    """Test for a drift in the short time series of bins that ALPS keeps as well."""
    with reporting_later():
        bins = state(xr.DataArray(bin_sums), "dim_0", n_bins=0)
        return Check(flags=bins.summary()["status"].values & Status.DRIFT.value)


def _table(
    sums: xr.DataArray, squares: xr.DataArray, counts: xr.DataArray
) -> BinningTable:
    """Make a binning table from the sums that ALPS keeps for each level.

    They are the sum of the samples, the sum of the squared bin averages, and the number
    of bins.
    """
    bin_size = xr.DataArray(2.0 ** np.arange(len(counts)))
    average = sums / bin_size / counts
    biased_variance = (squares / counts - average**2).clip(min=0)
    variance = biased_variance * counts / (counts - 1).clip(min=1)
    return from_binning(variance, counts, average.isel(dim_0=0), dim="dim_0")


def _of_w2dynamics(file: Any, group: str | None, path: str) -> dict[str, BinningTable]:
    """Read G(τ) of each inequivalent atom, with the bins of all ranks pooled."""
    iterations = [name for name in file if name.startswith(("dmft-", "stat-"))]
    last_iteration = "stat-last" if "stat-last" in file else "dmft-last"
    if (chosen := (group or last_iteration).strip("/")) not in iterations:
        raise ValueError(
            f"{path} has no iteration {chosen!r}, only {listed(iterations) or 'none'}"
        )
    atoms = [atom for name, atom in file[chosen].items() if name.startswith("ineq-")]
    if not atoms or not all("gtau-blocks" in atom for atom in atoms):
        raise ValueError(
            f"{path} has neither samples nor binning tables; run w2dynamics with "
            "AccumGtau = 2 in the section [QMC]"
        )
    config, n_ranks = file[".config"].attrs, _count_ranks(file, atoms[0])
    if n_ranks is None:
        warn(
            f"{path} does not say how many ranks ran, so the error bars are those of "
            "one, and are flagged UPPER_LIMIT; divide them by the square root of that "
            "number"
        )
    tables = {}
    for k, atom in enumerate(atoms, 1):
        name = "gtau" if len(atoms) == 1 else f"gtau.{k}"
        sign = abs(atom["sign/value"][()])
        ranks = _MpiRanks(
            n_ranks,
            _error_from_ranks(atom["gtau"]),
            sign,
            _error_from_ranks(atom["sign"]),
        )
        if ranks.lacks_noise_of_sign:
            warn(
                f"{path}: the error bars of {name} lack the noise of the average sign, "
                f"{sign:.3g}, and are flagged TOO_SHORT; run on several ranks"
            )
        dims = ("band", "spin", "tau", "level")
        variance = xr.DataArray(atom["gtau-blocks/value"][:], dims=dims)
        labels = {dim: np.arange(variance.sizes[dim]) for dim in dims[:2]}
        variance = variance.assign_coords(labels | {"tau": file[".axes/taubin"][:]})
        # The table holds raw measurements. This factor gives them the scale of G(τ).
        normalisation = variance.sizes["tau"] / (config["general.beta"] ** 2 * sign)
        levels = np.arange(variance.shape[-1])
        n_bins = (n_ranks or 1) * (int(config["qmc.nmeas"]) >> levels)
        table = from_binning(variance * normalisation**2, n_bins, atom["gtau/value"][:])
        tables[name] = with_check(table, ranks.check)
    return tables


def _error_from_ranks(quantity: Any) -> Floats:
    """Read the error that the scatter of the ranks gives, or 0 if there is none."""
    error = quantity["error"][()] if "error" in quantity else 0.0
    return np.asarray(np.nan_to_num(np.abs(error), posinf=0))


def _count_ranks(file: Any, atom: Any) -> int | None:
    """Return the number of ranks, or None if it is unknown."""
    # The stored error is the scatter between ranks, so zero means a single rank. This
    # overrides the launcher's count of tasks, which without MPI each run on their own.
    if "gtau/error" in atom and not _error_from_ranks(atom["gtau"]).any():
        return 1
    environment = file[".environment"].attrs if ".environment" in file else {}
    return next(
        (int(environment[x]) for x in _RANK_COUNT_VARIABLES if x in environment), None
    )


class _MpiRanks(NamedTuple):
    """The errors that w2dynamics estimates from the scatter between its ranks.

    Its binning table is of G(τ) × sign, and so shows neither the noise of the average
    sign nor a disagreement between ranks.
    """

    n_ranks: int | None
    gtau_error: Floats
    sign: float
    sign_error: Floats

    @property
    def lacks_noise_of_sign(self) -> bool:
        return self.sign < _MIN_NOISELESS_SIGN and not self.sign_error

    @np.errstate(all="ignore")  # A constant series has no error to compare with.
    def check(self, summary: Columns) -> Check:
        """Add the sign's noise to the error, and flag ranks that scatter by more."""
        dof = max((self.n_ranks or 1) - 1, 1)
        sign_error = self.sign_error * special.stdtrit(dof, _TWO_SIGMA_QUANTILE) / 2
        # The correlation of G × sign with the sign is unknown. Adding the two errors
        # linearly gives an upper bound.
        error = summary["std_error"] + abs(summary["average"]) * sign_error / self.sign
        # Ranks that agree have a squared scatter of χ²/dof times the true squared
        # error, which is taken at the upper limit of `tau_int`.
        max_variance_ratio = special.chdtri(dof, _FALSE_ALARM_RATE) / dof
        largest_variance = error**2 * summary["tau_int_upper"] / summary["tau_int"]
        do_ranks_disagree = self.gtau_error**2 > max_variance_ratio * largest_variance
        widening = (
            np.where(do_ranks_disagree, self.gtau_error, error) / summary["std_error"]
        )
        return Check(
            np.nan_to_num(widening, nan=1, posinf=1) ** 2,
            Status.REPLICAS_DISAGREE.value * do_ranks_disagree
            | Status.UPPER_LIMIT.value * (self.n_ranks is None)
            | Status.TOO_SHORT.value * self.lacks_noise_of_sign,
        )
