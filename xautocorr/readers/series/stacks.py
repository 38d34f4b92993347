"""Series that follow each other in one file, taken apart."""

from typing import Literal

import numpy as np
import xarray as xr

from xautocorr.inputs.warning import warn
from xautocorr.readers.series.reading import Nodes, Reading, counted
from xautocorr.readers.series.replicas import CHAIN_COLUMNS, side_by_side
from xautocorr.readers.series.restarts import literally, series_in
from xautocorr.readers.series.tables import Table, to_dataset, with_clocks

# With fewer rows for each of its values, such a column is something else.
_SHORTEST_CHAIN = 10
# The share of rows in which chains must take turns. Some may end before the others.
_IN_TURNS = 0.9


def unstacked(
    tables: list[Table],
    kind: Literal["replicas", "variables", "runs"],
    reading: Reading,
) -> Nodes:
    """The tables' series: as replicas, as variables, or as runs in a group each."""
    series = [to_dataset(table) for table in tables]
    if not reading.literal:
        series = [
            with_clocks(one, reading)
            for run in series
            for chain in _chains(run, reading)
            for one in series_in(chain, "step", reading, in_log=kind == "runs")
        ]
    if len(series) == 1:
        return {"/": series[0]}
    if kind == "replicas" and list(series[0]) == ["column_2"]:
        # Nothing says that bare sets of x and y are of one quantity.
        kind = "variables"
        series = [one.rename(column_2=f"set_{k}") for k, one in enumerate(series)]
    if kind == "replicas":
        reading.note(f"put its {len(series)} series along 'replica'")
        named = [(f"series {k + 1}", one) for k, one in enumerate(series)]
        return {"/": side_by_side(named, "step").drop_vars("file", errors="ignore")}
    reading.note(
        f"kept {counted(len(series), 'run' if kind == 'runs' else 'set')} apart"
    )
    groups = _merged(series) if kind == "variables" else series
    if len(groups) == 1:
        return {"/": groups[0]}
    return {f"/run_{k + 1}": group for k, group in enumerate(groups)}


def _chains(run: xr.Dataset, reading: Reading) -> list[xr.Dataset]:
    """The rows of each chain, where a column tells them apart."""
    name = next((n for n in run if str(n).lower() in CHAIN_COLUMNS), None)
    if name is None or len(run.data_vars) == 1:
        return [run]
    labels = run[name].values
    values = np.unique(labels)
    count = len(values)
    if not 1 < count <= len(labels) / _SHORTEST_CHAIN or (values % 1 != 0).any():
        return [run]
    changes = np.diff(labels) != 0
    in_turns = (changes[count - 1 :] & (labels[count:] == labels[:-count])).mean()
    # In replica exchange, such a column is an observable of a single series.
    repeats = "step" in run.coords and (np.diff(run["step"].values) <= 0).mean() > 0.4
    if not (repeats or in_turns > _IN_TURNS or changes.sum() == count - 1):
        if "step" not in run.coords:
            warn(
                f"{name!r} may tell chains apart, but the rows are taken as one "
                f"series; if it does, sort them by it, and if not, pass {literally()}"
            )
        return [run]
    reading.note(f"told the chains by {name!r}")
    return [run.drop_vars([name]).isel(step=labels == value) for value in values]


def _merged(series: list[xr.Dataset]) -> list[xr.Dataset]:
    """One dataset for those that have the same steps and different names."""
    groups: list[tuple[xr.Dataset, dict[object, xr.Variable]]] = []
    for one in series:
        own = dict(one.data_vars.variables)
        for first, variables in groups:
            same = first["step"].variable.equals(one["step"].variable)
            if same and variables.keys().isdisjoint(own):
                variables.update(own)
                break
        else:
            groups.append((one, {**own}))
    return [xr.Dataset(variables, first.coords) for first, variables in groups]
