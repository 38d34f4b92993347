"""Read text tables as they stand, without the conventions of any code."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

import xarray as xr

from xautocorr.formatting import listed
from xautocorr.inputs.weighting import ROLE
from xautocorr.readers.series.reading import Reading
from xautocorr.readers.series.replicas import side_by_side
from xautocorr.readers.series.tables import Table, to_dataset
from xautocorr.readers.text.codes import Code
from xautocorr.readers.text.columns import parse
from xautocorr.readers.text.text_runs import naming_file, open_blocks

PathLike = str | os.PathLike[str]


def open_table(
    paths: PathLike | Iterable[PathLike],
    *,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Read text tables of samples: a variable for each column, along `step`.

    The layout is inferred from the file, which may be compressed and can hold 256 MiB
    of text. A step or time column becomes the coordinate of `step`. Anything ambiguous
    raises a ValueError that names the line.

    The rows are taken literally, with a warning if their code means something else by
    them. `open_run` applies such conventions.

    Parameters
    ----------
    paths
        A file; or a list of files, which go along `replica` and are padded with NaN.
    delimiter, decimal, encoding
        The format, where it cannot be inferred. The delimiter " " is any whitespace.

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
    reading = Reading(delimiter, decimal, encoding)
    if isinstance(paths, str | os.PathLike):
        return _read(os.fspath(paths), reading)
    runs = [(os.fspath(path), _read(os.fspath(path), reading)) for path in paths]
    if not runs:
        raise ValueError("there are no files to open")
    return side_by_side(runs, "step")


def _read(path: str, reading: Reading) -> xr.Dataset:
    with naming_file(path) as complain:
        code, blocks = open_blocks(path, reading)
        try:
            table = parse(blocks, reading, complain, code and re.compile(code.marks))
        except ValueError as error:
            if code and (code.log or code.to_plain_table):
                raise ValueError(f"{error}; open_run reads a {code.name}") from None
            raise
        for name in table.texts:
            complain(f"column {name!r} is left out, because it holds text")
        if code and (
            skipped_conventions := _skipped_conventions(code, table, Path(path))
        ):
            complain(
                f"this {code.name} is taken literally; open_run {skipped_conventions}"
            )
        return to_dataset(table)


def _skipped_conventions(code: Code, table: Table, path: Path) -> str | None:
    """Describe what the code's convention would change in the table, for a warning."""
    if code.convention is None or (code.has_header and not any(table.names)):
        return "finds its tables and their names"
    try:
        first_series, *later_series = code.convention(table, path, Reading())
    except ValueError as error:
        return f"finds that {error}"
    angles = [name for name, attrs in first_series.attrs.items() if "period" in attrs]
    changes = {
        f"takes its {len(later_series) + 1} series apart": later_series,
        "drops the rows that are no draws": not later_series
        and len(first_series) < len(table),
        "applies its weights": any(
            ROLE in attrs for attrs in first_series.attrs.values()
        ),
        f"marks {listed(angles)} as periodic": angles,
        "names its columns": first_series.names != table.names,
    }
    return " and ".join(change for change, is_needed in changes.items() if is_needed)
