"""The λ windows in the tables of alchemlyb, whose parsers read AMBER, NAMD and GOMC."""

import contextlib
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xautocorr.readers.binary.column_files import reading_as, require

# alchemlyb's name for each code, with a pattern for the first lines of its files.
SIGNATURES = {
    "amber": r"^ +Amber +\d+ +(PMEMD|SANDER)",
    "namd": r"^(#NEW FEP WINDOW|FepEnergy:|FepE_back:)",
    "gomc": r"^#T = .* Lambda State",
}
# A table's temperature may be off by so many kelvins, as alchemlyb allows for AMBER.
_KELVINS_OFF = 0.01

Lambda = tuple[float, ...]


def parsed(
    code: str, paths: list[str], temperature: float, derivative: bool, quiet: bool
) -> pd.DataFrame:
    """Read the files of one code into one table of u_nk, or of dH/dλ."""
    if code == "namd" and derivative:
        raise ValueError(f"{paths[0]} has no dH/dλ; open it without derivative=True")
    parser = require(f"alchemlyb.parsing.{code}", "alchemlyb", paths[0])
    extract = parser.extract_dHdl if derivative else parser.extract_u_nk
    if code == "namd":
        # A restarted run must be read at once, and opposite directions cannot be.
        with contextlib.suppress(ValueError, StopIteration), _silenced(paths[0]):
            table = pd.DataFrame(extract(paths, temperature))
            # A restart repeats some steps, and only another run repeats the first.
            if not table.index.duplicated(keep=False)[0]:
                return table[~table.index.duplicated(keep="last")]
    tables: list[pd.DataFrame] = []
    for path in paths:
        log = _silenced(path) if quiet else contextlib.nullcontext()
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
def _silenced(path: str) -> Iterator[None]:
    """Turn off alchemlyb's log while a file is read."""
    logger = require("loguru", "alchemlyb", path).logger
    logger.disable("alchemlyb")
    try:
        yield
    finally:
        logger.enable("alchemlyb")


def _require_numbers_as_lambdas(path: str) -> None:
    """alchemlyb evaluates the λ of a header as Python, so only numbers may pass."""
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
    if not math.isclose(stated, temperature, abs_tol=_KELVINS_OFF):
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
            windows[tuple(np.array(state, float).tolist())] = _chains(samples)
    if derivative and windows and (np.diff(list(windows), axis=0) < 0).any():
        raise ValueError(
            "the order of the windows is unclear, since one component of λ falls where "
            "another rises; open each straight stretch of the path by itself"
        )
    return windows


def label_of(state: Sequence[float] | Any) -> float | str:
    """A single λ is a number, and a vector is text as GROMACS writes it."""
    if len(state) == 1:
        return float(state[0])
    return f"({', '.join(f'{x:.4f}' for x in state)})"


def _chains(samples: pd.DataFrame) -> xr.DataArray:
    """Lay out one window, which has a replica for each row at its first time."""
    if samples.isna().any(axis=None) and (samples.count(axis=1) == 2).all():
        # NAMD samples towards each neighbour in a run of its own. BAR takes one
        # neighbour at a time, so the two runs can lie side by side.
        sides = [side.dropna().reset_index(drop=True) for _, side in samples.items()]
        samples = pd.concat(sides, axis=1).dropna()
    # Any further rows of one time are those that a restart has superseded.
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
