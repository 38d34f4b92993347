"""Read λ windows from the tables of alchemlyb, which parses AMBER, NAMD and GOMC.

A *window* is a simulation at one value of the coupling parameter λ, which may be a
vector. A table has a row for each time and sampled λ. Its columns are either the
reduced potentials at each λ (u_nk) or the derivatives dH/dλ.
"""

import contextlib
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xautocorr.readers.binary.column_files import reading_as, require

# This maps alchemlyb's name for each code to a pattern that occurs near the start of
# that code's files.
SIGNATURES = {
    "amber": r"^ +Amber +\d+ +(PMEMD|SANDER)",
    "namd": r"^(#NEW FEP WINDOW|FepEnergy:|FepE_back:)",
    "gomc": r"^#T = .* Lambda State",
}
# A table's temperature may differ from the user's by this many kelvins, which is what
# alchemlyb allows for AMBER.
_TEMPERATURE_ATOL = 0.01

Lambda = tuple[float, ...]


def read_table(
    code: str, paths: list[str], temperature: float, derivative: bool, quiet: bool
) -> pd.DataFrame:
    """Read the files of one code into one table of u_nk, or of dH/dλ."""
    if code == "namd" and derivative:
        raise ValueError(f"{paths[0]} has no dH/dλ; open it without derivative=True")
    parser = require(f"alchemlyb.parsing.{code}", "alchemlyb", paths[0])
    extract = parser.extract_dHdl if derivative else parser.extract_u_nk
    if code == "namd":
        # The files of a restarted run must be parsed in one call, but that call fails
        # for runs in opposite directions of λ. So try it first, and otherwise parse
        # each file by itself.
        with contextlib.suppress(ValueError, StopIteration), _without_logging(paths[0]):
            table = pd.DataFrame(extract(paths, temperature))
            # A restart repeats some steps, but never the first. If the first repeats,
            # the files are separate runs.
            if not table.index.duplicated(keep=False)[0]:
                return table[~table.index.duplicated(keep="last")]
    tables: list[pd.DataFrame] = []
    for path in paths:
        log = _without_logging(path) if quiet else contextlib.nullcontext()
        with reading_as(path, f"{code.upper()} output"), log:
            if code == "gomc":
                _require_numbers_as_lambdas(path)
            tables.append(extract(path, temperature))
        if tables[-1] is None:
            raise ValueError(
                f"{path} has no dH/dλ; open it without derivative=True"
                if derivative
                else f"{path} has no MBAR energies; try derivative=True"
            )
    return pd.concat(tables)


@contextlib.contextmanager
def _without_logging(path: str) -> Iterator[None]:
    """Turn off alchemlyb's log while a file is read."""
    logger = require("loguru", "alchemlyb", path).logger
    logger.disable("alchemlyb")
    try:
        yield
    finally:
        logger.enable("alchemlyb")


def _require_numbers_as_lambdas(path: str) -> None:
    """Refuse a GOMC header whose λ is no number, since alchemlyb runs it as Python."""
    with require("alchemlyb.parsing.util", "alchemlyb", path).anyopen(path) as lines:
        for line in lines:
            states = [line.rpartition(" = ")[2]] if "State" in line else []
            for text in [*states, *re.findall(r"->(\S*)", line)]:
                if not re.fullmatch(r"[\d.,()\s]*", text):
                    raise ValueError(
                        "a λ in its header is not a number; mend the header"
                    )


def windows_in(
    table: pd.DataFrame, temperature: float, derivative: bool
) -> dict[Lambda, xr.DataArray]:
    """Split a table into arrays (column, replica, step), in rising order of λ."""
    stated = table.attrs.get("temperature", temperature)
    if not math.isclose(stated, temperature, abs_tol=_TEMPERATURE_ATOL):
        raise ValueError(
            f"the table is at {stated} K, but temperature is {temperature:g}"
        )
    if table.attrs.get("energy_unit", "kT") != "kT":
        raise ValueError("the table must be in kT; convert it with alchemlyb's to_kT")
    is_derivative = all(isinstance(column, str) for column in table.columns)
    if table.index.nlevels < 2 or is_derivative != derivative:
        raise ValueError(
            "a table must be alchemlyb's u_nk, or with derivative=True its dHdl, with "
            "the time and then λ as its index"
        )
    columns = [x if derivative else label_of(np.atleast_1d(x)) for x in table.columns]
    windows = {}
    for state, rows in table.groupby([*table.index.names[1:]]):
        samples = rows.droplevel(table.index.names[1:]).astype(float).dropna(how="all")
        samples = samples.set_axis(columns, axis=1).dropna(axis=1, how="all")
        if not samples.empty:
            windows[tuple(np.array(state, float).tolist())] = _window_array(samples)
    if derivative and windows and (np.diff(list(windows), axis=0) < 0).any():
        raise ValueError(
            "the order of the windows is unclear, since one component of λ falls where "
            "another rises; open each straight stretch of the path by itself"
        )
    return windows


def label_of(state: Sequence[float] | Any) -> float | str:
    """Label a state: by a number for a single λ, or by GROMACS' text for a vector."""
    if len(state) == 1:
        return float(state[0])
    return f"({', '.join(f'{x:.4f}' for x in state)})"


def _window_array(samples: pd.DataFrame) -> xr.DataArray:
    """Turn one window's rows into an array of shape (column, replica, step).

    The number of replicas is the number of rows that have the earliest time.
    """
    if samples.isna().any(axis=None) and (samples.count(axis=1) == 2).all():
        # NAMD samples the energy difference to each neighbouring λ in a separate run.
        # BAR uses one neighbour at a time, so the two runs can share rows.
        neighbour_columns = [
            side.dropna().reset_index(drop=True) for _, side in samples.items()
        ]
        samples = pd.concat(neighbour_columns, axis=1).dropna()
    # If a time has more rows than there are replicas, a restart has superseded the
    # earlier ones.
    n_replicas = np.count_nonzero(samples.index == samples.index.min())
    samples = samples.groupby(level=0).tail(int(n_replicas))
    replicas = samples.groupby(samples.groupby(level=0).cumcount().to_numpy())
    chains = [
        xr.DataArray(rows.sort_index().to_numpy().T, dims=("column", "step"))
        .assign_coords(column=samples.columns.tolist(), step=np.arange(len(rows)))
        .expand_dims(replica=[k], axis=1)
        for k, rows in replicas
    ]
    return xr.concat(chains, "replica", join="outer")
