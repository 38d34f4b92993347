"""Open the λ windows of a free-energy calculation, as reduced potentials or dH/dλ.

A *window* is a simulation at one value of the coupling parameter λ, and a *leg* is the
sequence of windows from one end state to the other. This file reads GROMACS itself, and
leaves other codes to `window_tables.py`.
"""

import itertools
import math
import os
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import constants

from xautocorr.readers import campaigns, window_tables
from xautocorr.readers.runs import open_run
from xautocorr.readers.text.decoding import read_blocks
from xautocorr.readers.text.text_table import PathLike
from xautocorr.readers.window_tables import Lambda, label_of

# This matches a value of λ, or a vector of them in brackets.
_LAMBDA = r"(-?\d+\.\d+|\([-\d., ]+\))"
_SUBTITLE = re.compile(r'^@\s*subtitle\s+"(.*?)\s*"', re.MULTILINE)
_SAMPLED_LAMBDA, _TEMPERATURE = (
    re.compile(rf"= {_LAMBDA}$"),
    re.compile(r"T = (\S+) \(K\)"),
)
_DELTA_H_NAME = re.compile(rf"ΔH λ (?:to )?{_LAMBDA}")
_DERIVATIVE_NAME = re.compile(r"dH/dλ ?([^\s=]*)")
_STATE = re.compile(r"state (\d+)")
# The code that wrote a file is recognised from this many of its first characters.
_HEAD_CHARS = 2**16
# This is the relative tolerance on the temperature, of which GROMACS prints six digits.
_TEMPERATURE_RTOL = 1e-5
# A file may list one λ twice. The two columns of energies are the same state if they
# agree to single precision, for which this is the relative tolerance.
_ENERGY_RTOL = 1e-6
# This is the absolute tolerance of that comparison, in kJ/mol.
_ENERGY_ATOL = 1e-3


def open_windows(
    paths: PathLike | Iterable[PathLike] | pd.DataFrame,
    *,
    temperature: float,
    derivative: bool = False,
    quiet: bool = False,
) -> xr.DataArray:
    """Open the λ windows of one leg as reduced potentials, for `multistate`.

    It reads the dhdl.xvg files of GROMACS, and with the extra `alchemlyb` the output of
    AMBER, NAMD and GOMC. In GROMACS, `calc-lambda-neighbors = -1` gives MBAR, and the
    default of 1 gives BAR. pV is left out, as it is the same at every λ. NAMD samples a
    window's forward and backward energy differences separately, and the longer of the
    two series is cut to the length of the shorter.

    Parameters
    ----------
    paths
        The files of one leg, in any order, or a pattern with `*`. Several of one window
        are joined if their times continue each other, and else go along `replica`.
        It may also be alchemlyb's table `u_nk`, or with `derivative` its `dHdl`.
    temperature
        In kelvin. A file that states another is refused; those of NAMD state none.
    derivative
        Give dH/dλ over kT instead, for thermodynamic integration.
    quiet
        Print nothing.

    Returns
    -------
    xarray.DataArray
        Over `sampled`, `evaluated` and `step`, with NaN after a shorter window's end
        and at labels that a window does not list. The labels are the sampled λ and
        those that all files list; a vector is text. The derivative lacks `evaluated`,
        has `component` for a vector, and has λ as numbers in the coordinate `lambdas`.
    """
    if not 0 < temperature < math.inf:
        raise ValueError(f"temperature must be positive, in kelvin, not {temperature}")
    if isinstance(paths, pd.DataFrame):
        windows = window_tables.windows_in(paths, temperature, derivative)
    else:
        windows = _read(paths, temperature, derivative, quiet)
    if not windows:
        raise ValueError("there are no files to open, or they have no samples")
    windows_by_label = {label_of(state): x for state, x in windows.items()}
    if not derivative:
        return _potentials(windows_by_label)
    slopes = _stack_windows(windows_by_label).rename("dH_dlambda", column="component")
    if slopes.sizes["component"] != len(next(iter(windows))):
        raise ValueError(
            "the files do not have one column of dH/dλ for each λ; write one for each "
            "component, or leave out derivative=True"
        )
    slopes.coords["lambdas"] = ("sampled", "component"), np.array(list(windows))
    if slopes.sizes["component"] > 1:
        return slopes
    return slopes.isel(component=0).drop_vars("component")


def _read(
    paths: PathLike | Iterable[PathLike],
    temperature: float,
    derivative: bool,
    quiet: bool,
) -> dict[Lambda, xr.DataArray]:
    """Read each window as an array (column, replica, step), in the order of the leg."""
    heads = {
        name: _head(name)
        for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)
        for name, _ in campaigns.matches(os.path.expanduser(path))
    }
    for code, signature in window_tables.SIGNATURES.items():
        if any(re.search(signature, head, re.MULTILINE) for head in heads.values()):
            table = window_tables.read_table(
                code, list(heads), temperature, derivative, quiet
            )
            return window_tables.windows_in(table, temperature, derivative)
    state_of_file = {
        name: _window_of(name, head, temperature) for name, head in heads.items()
    }
    files: dict[Lambda, list[str]] = {}
    for name in sorted(state_of_file, key=state_of_file.__getitem__):
        files.setdefault(state_of_file[name][1], []).append(name)
    kt = constants.R / 1000 * temperature
    lambdas_of = {label_of(lambdas): lambdas for lambdas in files}
    return {
        lambdas: _read_gromacs_window(files[lambdas], derivative, quiet) / kt
        for lambdas in (lambdas_of[label] for label in _in_order([*lambdas_of]))
    }


def _in_order(labels: list[float | str]) -> list[float | str]:
    """Put scalar λ in rising order, unless they are in falling order already.

    GROMACS numbers the states as the user listed them, so a λ that was appended to the
    list comes last, whatever its value. Vectors of λ, which are text, keep their order.
    """
    if any(isinstance(x, str) for x in labels) or labels == sorted(labels)[::-1]:
        return labels
    return sorted(labels)


def _potentials(windows: dict[float | str, xr.DataArray]) -> xr.DataArray:
    """Stack the windows' reduced potentials, with common labels along `evaluated`.

    The labels are the λ at which every window was evaluated, if those include all
    sampled λ. Otherwise they are the sampled λ, and each window needs only its
    neighbours.
    """
    evaluated_labels = {
        label: window.column.values.tolist() for label, window in windows.items()
    }
    first, *others = evaluated_labels.values()
    labels = _in_order([x for x in first if all(x in listed for listed in others)])
    if not set(windows) <= set(labels):
        labels = list(windows)
        for pair in itertools.pairwise(labels):
            for window, neighbour in (pair, pair[::-1]):
                if neighbour not in evaluated_labels[window]:
                    raise ValueError(
                        f"the window {window} has no ΔH to its neighbour {neighbour}. "
                        "Open all files of one leg and none of another, and with NAMD "
                        "both directions"
                    )
    aligned_windows = {
        x: windows[x].reindex(column=labels) for x in labels if x in windows
    }
    return _stack_windows(aligned_windows).rename(
        "reduced_potential", column="evaluated"
    )


def _stack_windows(windows: dict[float | str, xr.DataArray]) -> xr.DataArray:
    joined = xr.concat(list(windows.values()), "sampled", join="outer")
    joined = joined.drop_vars(["step", "replica"]).assign_coords(sampled=list(windows))
    return joined.squeeze("replica") if joined.sizes["replica"] == 1 else joined


def _head(path: str) -> str:
    try:
        return next(read_blocks(Path(path), None, False))[:_HEAD_CHARS]
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _parse_lambda(text: str) -> Lambda:
    return tuple(map(float, text.strip("()").split(",")))


def _window_of(path: str, head: str, temperature: float) -> tuple[int, Lambda]:
    """Return a GROMACS window's state number and λ, and check its temperature.

    All three stand in the subtitle, within `head`, the start of the file.
    """
    subtitle = _SUBTITLE.search(head)
    if not subtitle or not (sampled_lambda := _SAMPLED_LAMBDA.search(subtitle[1])):
        raise ValueError(
            f"{path} has no subtitle with its λ, so it is not the dhdl.xvg of one "
            "window, nor is it from AMBER, NAMD or GOMC; expanded ensembles and slow "
            "growth are not read, so run each window at a fixed λ"
        )
    stated = _TEMPERATURE.search(subtitle[1])
    if stated and abs(float(stated[1]) / temperature - 1) > _TEMPERATURE_RTOL:
        raise ValueError(
            f"{path} was run at {stated[1]} K, but temperature is {temperature:g}"
        )
    state = _STATE.search(subtitle[1])
    return int(state[1]) if state else 0, _parse_lambda(sampled_lambda[1])


def _read_gromacs_window(
    paths: list[str], derivative: bool, quiet: bool
) -> xr.DataArray:
    """Read ΔH or dH/dλ of one window of GROMACS, as (column, replica, step)."""
    run = open_run(paths, quiet=quiet)
    columns: dict[float | str, xr.DataArray] = {}
    for name, column in run.data_vars.items():
        if not (
            match := (_DERIVATIVE_NAME if derivative else _DELTA_H_NAME).match(
                str(name)
            )
        ):
            continue
        label = match[1] if derivative else label_of(_parse_lambda(match[1]))
        first_column = columns.setdefault(label, column)
        if not np.allclose(
            column, first_column, _ENERGY_RTOL, _ENERGY_ATOL, equal_nan=True
        ):
            raise ValueError(
                f"{paths[0]} has different states at λ = {match[1]}; give each state a "
                "λ of its own"
            )
    if not columns:
        raise ValueError(
            f"{paths[0]} has no columns of dH/dλ; run it with dhdl-derivatives = yes"
            if derivative
            else f"{paths[0]} has no columns of ΔH; set calc-lambda-neighbors = -1"
        )
    values = np.stack(
        [np.atleast_2d(x.transpose(..., "step")) for x in columns.values()]
    )
    _, n_replicas, n_steps = values.shape
    index_coords = {"replica": np.arange(n_replicas), "step": np.arange(n_steps)}
    return xr.DataArray(values, {"column": list(columns)} | index_coords)
