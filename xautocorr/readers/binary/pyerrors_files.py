"""Read pyerrors' JSON files, which store a value and each configuration's deviation."""

import contextlib
import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xautocorr.compiling.compiled import Integers
from xautocorr.readers.binary.column_files import reading_as
from xautocorr.readers.series.reading import Nodes, Reading
from xautocorr.readers.text.decoding import unpacked, within_limit

# The name of the program stands within this many bytes of the start.
_HEAD = 64
# Configurations that lie further apart than this, on average, are on no common grid.
_SPARSEST = 10
# An entry may have this many numbers (1 GiB) once its replicas are padded to one range.
_MAX_NUMBERS = 2**27


def recognises(path: str) -> bool:
    with contextlib.suppress(ValueError):
        head = next(unpacked(Path(path), _HEAD), b"")
        return bool(re.match(rb'\s*\{\s*"program":\s*"pyerrors', head))
    return False


def samples(path: str, reading: Reading) -> Nodes:
    """Read each entry as a variable. Unless all line up, each gets its own group."""
    reading.note("pyerrors' observables")
    with reading_as(path, "a file of pyerrors"):
        cure = "write fewer observables to each file"
        content = json.loads(b"".join(within_limit(Path(path), cure)))
        entries, stem = (
            content["obsdata"],
            re.sub(r"(\.json)?(\.gz)?$", "", Path(path).name),
        )
        keys = _keys(content.get("description"))
        runs = [
            _run(
                keys.get(f"DICTOBS{k}", stem + f".{k + 1}" * (len(entries) > 1)), entry
            )
            for k, entry in enumerate(entries)
        ]
        if len({run.attrs["ensemble"] for run in runs}) == 1:
            with contextlib.suppress(ValueError):
                return {"/": xr.merge(runs, join="exact", compat="equals")}
        return {f"/group_{k + 1}": run for k, run in enumerate(runs)}


def _keys(description: Any, above: tuple[str, ...] = ()) -> dict[str, str]:
    """Map each placeholder to its key, if a dictionary of observables was written."""
    if isinstance(description, str):
        return {description: ".".join(above[1:])}
    nested = description.items() if isinstance(description, dict) else ()
    return {k: v for key, x in nested for k, v in _keys(x, (*above, key)).items()}


def _run(name: str, entry: dict[str, Any]) -> xr.Dataset:
    if len(entry.get("data", ())) != 1 or "cdata" in entry:
        raise ValueError(
            f"{name!r} does not come from one ensemble alone, so it has no samples; "
            "write the observables that it was calculated from"
        )
    shape = [int(n) for n in entry.get("layout", "1").split(",") if n.strip()]
    dims = ["t", "i", "j"][: len(shape)] if entry["type"] == "Corr" else ["index"]
    if len(dims) != len(shape):
        dims = [f"index_{k + 1}" for k in range(len(shape))]
    (ensemble,) = entry["data"]
    rows = [np.array(replica["deltas"], float) for replica in ensemble["replica"]]
    steps, labels = _common_steps([table[:, 0].astype(int) for table in rows])
    if len(rows) * len(steps) * math.prod(shape) > _MAX_NUMBERS:
        raise ValueError(
            f"{name!r} has over {_MAX_NUMBERS} numbers once its replicas are lined up "
            "by configuration; number those of each replica from the same start"
        )
    values = np.full((len(rows), len(steps), math.prod(shape)), np.nan)
    # The deltas include each replica's offset from the overall value. For a derived
    # observable the offsets do not cancel, and their average is not part of the value.
    shift = np.concatenate(rows)[:, 1:].mean(0)
    for replica, table, numbers in zip(values, rows, labels, strict=True):
        replica[steps.get_indexer(pd.Index(numbers))] = table[:, 1:] - shift
    values += np.array(entry["value"], float)
    coords = {"replica": [x["name"] for x in ensemble["replica"]], "step": steps}
    coords |= {dim: np.arange(n) for dim, n in zip(dims, shape, strict=True)}
    array = xr.DataArray(values.reshape(len(rows), -1, *shape), coords, list(coords))
    array = array.squeeze([dim for dim in dims if array.sizes[dim] == 1], drop=True)
    return array.to_dataset(name=name).assign_attrs(ensemble=ensemble["id"])


def _common_steps(numbers: list[Integers]) -> tuple[pd.Index, list[Integers]]:
    """Return the steps of all replicas together, and the step of each configuration.

    If the replicas fall between each other, as odd and even numbers do, the numbers are
    rounded down to multiples of their spacing.
    """
    spacing = math.gcd(*(int(n) for configs in numbers for n in np.diff(configs))) or 1
    if len({configs[0] % spacing for configs in numbers}) > 1:
        numbers = [configs - configs % spacing for configs in numbers]
    steps = np.unique(np.concatenate(numbers))
    if all(np.ptp(configs) < _SPARSEST * spacing * len(configs) for configs in numbers):
        return pd.RangeIndex(steps[0], steps[-1] + 1, spacing), numbers
    return pd.Index(steps), numbers
