"""Text tables as datasets."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

import numpy as np
import xarray as xr

from xautocorr.core.compiled import Floats
from xautocorr.labels.inputs.warning import warn
from xautocorr.readers.columns import Columns, parse
from xautocorr.readers.decoding import read_lines
from xautocorr.readers.replicas import side_by_side

# Names of the column that counts the steps, the likeliest first.
_STEP_NAMES = [
    "step",
    "steps",
    "timestep",
    "sweep",
    "iteration",
    "iter",
    "draw",
    "cycle",
    "frame",
    "block",
    "sample",
    "index",
    "time",
    "t",
]
_NAME_AND_UNITS = re.compile(r"(.*?)\s*(?:[(\[](.*)[)\]])?", re.DOTALL)

PathLike = str | os.PathLike[str]


def open_table(
    paths: PathLike | Iterable[PathLike],
    *,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Read text tables of samples: a variable for each column, along `step`.

    The layout is told from the file, which may be compressed and can hold 256 MiB of
    text. A step or time column becomes the coordinate of `step`. What cannot be read
    for sure raises a ValueError that names the line.

    Parameters
    ----------
    paths
        A file; or a list of files, which go along `replica` and are padded with NaN.
    delimiter, decimal, encoding
        For a file that does not show them. The delimiter " " is any whitespace.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "run.dat")
    ...     _ = file.write_text("# sweep energy\\n10 -1.5\\n20 -1.25D+00\\n")
    ...     run = xautocorr.open_table(file)
    >>> run.step.values, run.energy.values
    (array([10, 20]), array([-1.5 , -1.25]))
    """
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character, not {delimiter!r}")
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}')

    def read(path: PathLike) -> xr.Dataset:
        try:
            lines = read_lines(Path(path).expanduser(), encoding)
            return _to_dataset(
                parse(lines, delimiter, decimal, lambda m: warn(f"{path}: {m}"))
            )
        except ValueError as error:
            raise ValueError(f"cannot read {path}: {error}") from None

    if isinstance(paths, str | os.PathLike):
        return read(paths)
    runs = [(os.fspath(path), read(path)) for path in paths]
    if not runs:
        raise ValueError("there are no files to open")
    return side_by_side(runs, "step")


def _to_dataset(table: Columns) -> xr.Dataset:
    counters = sorted(
        (rank, k)
        for k in range(len(table.names))
        if (rank := _step_rank(table, k)) is not None
    )
    run = xr.Dataset()
    for k, (name, values) in enumerate(zip(table.names, table.values, strict=True)):
        if counters and k == counters[0][1]:
            if np.isnan(values).any():
                line = table.lines[int(np.isnan(values).argmax())]
                raise ValueError(
                    f"line {line} has no {name or 'step'}, so it is not a sample"
                )
            units = _name_and_units(name)[1]
            attrs = {
                key: text
                for key, text in [("long_name", name), ("units", units)]
                if text
            }
            whole = np.all(np.abs(values) < 2**53) and np.all(
                values == np.round(values)
            )
            run.coords["step"] = (
                "step",
                values.astype(np.int64) if whole else values,
                attrs,
            )
            continue
        name = name or f"column_{k + 1}"
        while name == "step" or name in run.variables:
            name += "_"
        # A second counter, such as the time beside the step, is no observable either.
        (run.coords if k in [column for _, column in counters] else run)[name] = (
            "step",
            values,
        )
    if not run.data_vars:
        raise ValueError("it has no column of samples")
    return run


def _name_and_units(name: str) -> tuple[str, str | None]:
    match = _NAME_AND_UNITS.fullmatch(name)
    return (match[1].lower(), match[2]) if match else (name, None)


def _step_rank(table: Columns, k: int) -> int | None:
    """The rank of a column as a counter of steps, 0 at best; None if it is none."""
    name, rises = _name_and_units(table.names[k])[0], _rises(table.values[k])
    if len(table.names) == 1:
        return None
    if name in _STEP_NAMES:
        # Restarts go back now and then. A temperature or a timing does all the time.
        counts = name == "step" or (rises > 0).sum() >= 0.75 * len(rises)
        return _STEP_NAMES.index(name) if counts else None
    even = (
        len(rises) > 1
        and np.isclose(rises, np.median(rises), rtol=0.02, atol=0).mean() > 0.9
    )
    return len(_STEP_NAMES) if k == 0 and even and np.median(rises) > 0 else None


def _rises(values: Floats) -> Floats:
    return np.diff(values[np.isfinite(values)])
