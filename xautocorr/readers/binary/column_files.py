"""Read npz, parquet and edr files, which other libraries load into memory whole."""

import contextlib
import importlib
import io
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xautocorr.formatting import listed
from xautocorr.readers.series.reading import Nodes, Reading
from xautocorr.readers.series.stacks import unstack_tables
from xautocorr.readers.series.tables import Table


def open_npz(path: str, reading: Reading) -> Nodes:
    """Read the numeric arrays, each with its own axes. Pickles are never loaded."""
    variables, non_numeric = {}, []
    with reading_as(path, "npz"), np.load(path, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                array = archive[name]
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                array = np.empty(0, object)
            if array.dtype.kind in "biufc":
                variables[name] = [f"{name}_dim_{k}" for k in range(array.ndim)], array
            else:
                non_numeric.append(name)
    if non_numeric:
        reading.note(f"left out {listed(non_numeric)}, which hold no numbers")
    return {"/": xr.Dataset(variables)}


def open_parquet(path: str, reading: Reading) -> Nodes:
    require("pyarrow", "parquet", path)
    with reading_as(path, "parquet"):
        frame = pd.read_parquet(path)
        frame = frame.reset_index(drop=not any(frame.index.names))
        numeric = frame.select_dtypes(["number", "bool"], exclude="timedelta")
        texts = frame.drop(columns=numeric.columns).astype(str)
        reading.n_rows += len(frame)
        values = [c.to_numpy(float, na_value=np.nan) for _, c in numeric.items()]
        table = Table(list(map(str, numeric)), values)
        table.texts = {str(name): pd.Categorical(c) for name, c in texts.items()}
        return unstack_tables([table], "replicas", reading)


def open_edr(path: str, reading: Reading) -> Nodes:
    pyedr = require("pyedr", "edr", path)
    with reading_as(path, "a GROMACS edr file"):
        with contextlib.redirect_stdout(io.StringIO()):  # pyedr also prints its errors.
            rows, names, _ = pyedr.read_edr(path)
        if not rows:
            raise ValueError("it has no frames")
        reading.n_rows += len(rows)
        units = pyedr.get_unit_dictionary(path)
        attrs = {name: {"units": units[name]} for name in names if units.get(name)}
        table = Table(names, list(np.array(rows, float).T), attrs=attrs, clock="Time")
        reading.note("GROMACS energies")
        return unstack_tables([table], "runs", reading)


def require(module: str, extra: str, path: str) -> Any:
    """Import an optional module, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f'reading {path} needs: pip install "xautocorr[{extra}]"'
        ) from None


@contextlib.contextmanager
def reading_as(path: str, kind: str) -> Iterator[None]:
    """Turn any error into a ValueError that names the file and its format."""
    try:
        yield
    except Exception as error:  # Each library reports damage in its own way.
        reason = str(error) or type(error).__name__
        raise ValueError(f"cannot open {path} as {kind}: {reason}") from None
