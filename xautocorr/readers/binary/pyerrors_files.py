"""Read pyerrors' JSON files, which store a value and each configuration's deviation.

A *configuration* is one step of a chain, and carries a number. An *entry* is one
observable of the file, which may be an array.
"""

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
from xautocorr.readers.text.decoding import chunks_within_limit, unpacked_chunks

# The name of the program stands within this many bytes of the start.
_HEAD_BYTES = 64
# The steps form a regular grid, with NaN for missing configurations, unless some
# replica would fill less than about one in this many of its points.
_MAX_STEPS_PER_CONFIGURATION = 10
# An entry may have this many numbers (1 GiB) once its replicas are padded to one range.
_MAX_NUMBERS = 2**27


def recognises(path: str) -> bool:
    with contextlib.suppress(ValueError):
        head = next(unpacked_chunks(Path(path), _HEAD_BYTES), b"")
        return bool(re.match(rb'\s*\{\s*"program":\s*"pyerrors', head))
    return False


def samples(path: str, reading: Reading) -> Nodes:
    """Read each entry as a variable.

    The entries share a group if they have the same ensemble and the same labels.
    Otherwise each gets its own.
    """
    reading.note("pyerrors' observables")
    with reading_as(path, "a file of pyerrors"):
        cure = "write fewer observables to each file"
        content = json.loads(b"".join(chunks_within_limit(Path(path), cure)))
        entries, stem = (
            content["obsdata"],
            re.sub(r"(\.json)?(\.gz)?$", "", Path(path).name),
        )
        keys = _names_of_placeholders(content.get("description"))
        runs = [
            _read_entry(
                keys.get(f"DICTOBS{k}", stem + f".{k + 1}" * (len(entries) > 1)), entry
            )
            for k, entry in enumerate(entries)
        ]
        if len({run.attrs["ensemble"] for run in runs}) == 1:
            with contextlib.suppress(ValueError):
                return {"/": xr.merge(runs, join="exact", compat="equals")}
        return {f"/group_{k + 1}": run for k, run in enumerate(runs)}


def _names_of_placeholders(
    description: Any, parent_keys: tuple[str, ...] = ()
) -> dict[str, str]:
    """Map the placeholders DICTOBS0, DICTOBS1, … to the names of their observables.

    pyerrors writes a dictionary of observables as a list of entries, and keeps the
    nested dictionary, with placeholders as values, in the description. A name is the
    path of keys to a placeholder, joined with dots.
    """
    if isinstance(description, str):
        return {description: ".".join(parent_keys[1:])}
    items = description.items() if isinstance(description, dict) else ()
    return {
        k: v
        for key, x in items
        for k, v in _names_of_placeholders(x, (*parent_keys, key)).items()
    }


def _read_entry(name: str, entry: dict[str, Any]) -> xr.Dataset:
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
    # Each row has the number of a configuration, followed by its deviations.
    replica_tables = [
        np.array(replica["deltas"], float) for replica in ensemble["replica"]
    ]
    steps, labels = _common_steps([table[:, 0].astype(int) for table in replica_tables])
    if len(replica_tables) * len(steps) * math.prod(shape) > _MAX_NUMBERS:
        raise ValueError(
            f"{name!r} has over {_MAX_NUMBERS} numbers once its replicas are lined up "
            "by configuration; number those of each replica from the same start"
        )
    values = np.full((len(replica_tables), len(steps), math.prod(shape)), np.nan)
    # The deltas include each replica's offset from the overall value. For a derived
    # observable the offsets do not average to zero, so their mean is subtracted, and
    # the samples then average to the stored value.
    mean_delta = np.concatenate(replica_tables)[:, 1:].mean(0)
    for replica, table, replica_steps in zip(
        values, replica_tables, labels, strict=True
    ):
        replica[steps.get_indexer(pd.Index(replica_steps))] = table[:, 1:] - mean_delta
    values += np.array(entry["value"], float)
    coords = {"replica": [x["name"] for x in ensemble["replica"]], "step": steps}
    coords |= {dim: np.arange(n) for dim, n in zip(dims, shape, strict=True)}
    array = xr.DataArray(
        values.reshape(len(replica_tables), -1, *shape), coords, list(coords)
    )
    array = array.squeeze([dim for dim in dims if array.sizes[dim] == 1], drop=True)
    return array.to_dataset(name=name).assign_attrs(ensemble=ensemble["id"])


def _common_steps(numbers: list[Integers]) -> tuple[pd.Index, list[Integers]]:
    """Return the steps of all replicas together, and the step of each configuration.

    `numbers` has the configuration numbers of each replica. If those of different
    replicas interleave, as odd and even numbers do, they are rounded down to multiples
    of their spacing.
    """
    spacing = math.gcd(*(int(n) for configs in numbers for n in np.diff(configs))) or 1
    if len({configs[0] % spacing for configs in numbers}) > 1:
        numbers = [configs - configs % spacing for configs in numbers]
    steps = np.unique(np.concatenate(numbers))
    if all(
        np.ptp(configs) < _MAX_STEPS_PER_CONFIGURATION * spacing * len(configs)
        for configs in numbers
    ):
        return pd.RangeIndex(steps[0], steps[-1] + 1, spacing), numbers
    return pd.Index(steps), numbers
