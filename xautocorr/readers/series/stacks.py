"""Take apart the series that are stacked or interleaved in one table.

A *long table* has several rows for each step. Those rows form a *frame*. Its *inner
index* counts the rows within a frame, and its *outer index* counts the frames.
"""

import re
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from xautocorr.formatting import listed
from xautocorr.inputs.plain.column_roles import CHAIN_COLUMN, clock_attrs
from xautocorr.inputs.warning import option
from xautocorr.readers.series.reading import ROWS_A_STEP, Nodes, Reading, counted
from xautocorr.readers.series.replicas import LABELS, side_by_side
from xautocorr.readers.series.restarts import series_in
from xautocorr.readers.series.tables import (
    HEAD,
    Table,
    is_step_name,
    to_dataset,
    with_clocks,
)

# A column with fewer rows than this for each of its labels does not label chains.
_SHORTEST_CHAIN = 10
# Interleaved chains must take regular turns in this share of the rows. It is below 1
# because some may end before the others.
_IN_TURNS = 0.9
# Chains share their steps if each step occurs in this many of them, on average.
_SHARED_STEPS = 1.25
# These columns give the position of a row, if they are the same in all frames.
_PLACES = re.compile(r"Coord\d?|OrigID")
# A clock with one of these names may also be the inner index of a long table.
_INNER_NAMES = ("t", "index")
# Dates, times of day and progress in per cent stay the same for many rows of one run.
_TIME_AS_TEXT = re.compile(r"\d(:\d|%|[-/]\d+[-/]\d)")


def unstacked(
    tables: list[Table],
    kind: Literal["replicas", "variables", "runs"],
    reading: Reading,
) -> Nodes:
    """Split the tables into their series, and arrange the series as `kind` says.

    They become replicas, or variables, or runs with a group each.
    """
    if len(tables) == 1 and (tagged := _by_text(tables[0], reading)):
        return tagged
    if texts := [repr(name) for name in tables[0].texts]:
        reading.note(f"left out the text in {listed(texts)}")
    series = [to_dataset(table) for table in tables]
    if not reading.literal:
        chains = [
            _framed(_by_outer_index(part), reading)
            for run in series
            for part in _chains(run, reading)
        ]
        series = [
            with_clocks(part, reading)
            for chain in chains
            for part in series_in(chain, "step", reading, in_log=kind == "runs")
        ]
    if len(series) == 1:
        return {"/": series[0]}
    if kind == "replicas" and list(series[0]) == ["column_2"]:
        # Nothing says that bare sets of x and y are of one quantity.
        kind = "variables"
        series = [part.rename(column_2=f"set_{k}") for k, part in enumerate(series)]
    if kind == "replicas":
        reading.note(f"put its {len(series)} series along 'replica'")
        named = [(f"series {k + 1}", part) for k, part in enumerate(series)]
        return {"/": side_by_side(named, "step").drop_vars("file", errors="ignore")}
    reading.note(
        f"kept {counted(len(series), 'run' if kind == 'runs' else 'set')} apart"
    )
    groups = _merged(series) if kind == "variables" else series
    if len(groups) == 1:
        return {"/": groups[0]}
    return {f"/run_{k + 1}": group for k, group in enumerate(groups)}


def _by_text(table: Table, reading: Reading) -> Nodes | None:
    """Stack a table's series along a dimension, if a text column tells them apart."""
    texts = {
        name: text
        for name, text in table.texts.items()
        if text is not None and not any(map(_TIME_AS_TEXT.search, text.categories))
    }
    if reading.literal or not texts:
        return None
    run = to_dataset(table)
    name = _separator(run, {name: text.codes for name, text in texts.items()})
    if name is None:
        return None
    dim = "replica" if CHAIN_COLUMN.fullmatch(name) else name
    reading.note(f"told the series by the text in {name!r}")
    rest = replace(table, texts={n: t for n, t in table.texts.items() if n != name})
    series = []
    for label in texts[name].unique():
        nodes = unstacked([rest.where(texts[name] == label)], "replicas", reading)
        if "/" not in nodes or dim in nodes["/"].variables:
            raise ValueError(f"the rows of {label!r} are several runs; split the file")
        series.append((repr(label), nodes["/"].expand_dims({dim: [label]})))
    return {"/": side_by_side(series, "step", dim)}


def _chains(run: xr.Dataset, reading: Reading) -> list[xr.Dataset]:
    """Split a run into chains, if a column of whole numbers tells them apart."""
    name = next((str(n) for n in run if CHAIN_COLUMN.fullmatch(str(n))), None)
    if name is None or len(run.data_vars) == 1:
        return [run]
    labels = run[name].values
    if (labels % 1 != 0).any() or not _separator(run, {name: labels}):
        return [run]
    reading.note(f"told the chains by {name!r}")
    return [run.drop_vars([name]).isel(step=labels == k) for k in np.unique(labels)]


def _separator(run: xr.Dataset, columns: dict[str, Any]) -> str | None:
    """Return the name of the first column whose labels tell series apart, if any.

    Separate series share their steps, follow each other, or take regular turns. Any
    other labels are observables of one series, as in replica exchange. Only the steps
    can show that, so without them such labels are refused.
    """
    steps, doubtful = run["step"].values, None
    for name, labels in columns.items():
        count = len(np.unique(labels))
        if not 1 < count <= len(labels) / _SHORTEST_CHAIN:
            continue
        starts = np.flatnonzero(np.r_[True, labels[1:] != labels[:-1]])
        turns = np.c_[labels[starts], np.diff(starts, append=len(labels))]
        repeats = (turns[count:] == turns[:-count]).all(axis=1)
        if not len(repeats) or repeats.mean() > _IN_TURNS:
            return name
        if len(np.unique(steps + 1j * labels)) >= _SHARED_STEPS * len(np.unique(steps)):
            return name
        doubtful = doubtful or name
    if doubtful and "step" not in run.coords:
        raise ValueError(
            f"{doubtful!r} may tell chains apart; if it does, sort the rows by it, and "
            f"if not, pass {option('literal', True)}"
        )
    return None


def _cycle(column: xr.Variable) -> int:
    """Return the period in rows of a column that rises and starts over, or else 0."""
    labels = np.asarray(column.data[:HEAD].real)
    if len(labels) < 2 or not labels[0] < labels[1]:
        return 0
    size = int((labels[1:] <= labels[:-1]).argmax()) + 1
    is_cycle = 1 < size <= len(labels) / 2 and (labels[size:] == labels[:-size]).all()
    return size if is_cycle else 0


def _outer_index(run: xr.Dataset, size: int) -> Hashable | None:
    """Find a column that rises between frames of `size` rows, and nowhere else."""

    def is_outer(name: Hashable) -> bool:
        rises = np.diff(np.asarray(run.variables[name].data[:HEAD].real))
        between = rises[size - 1 :: size]
        is_flat = np.count_nonzero(rises) == np.count_nonzero(between)
        return is_flat and (between > 0).mean() > _IN_TURNS and name not in LABELS

    names = sorted(run.variables, key=lambda n: (n != "step", not is_step_name(str(n))))
    return next(filter(is_outer, names), None)


def _by_outer_index(run: xr.Dataset) -> xr.Dataset:
    """Give all rows of a frame one step, where an inner index counts 0, 1, 2, 0, 1, 2.

    The step is the outer index, if there is one. Otherwise it is the step of the
    frame's first row, or else the number of the frame.
    """
    names = sorted(run.variables, key=lambda name: name != "step")
    inner = next((name for name in names if _cycle(run.variables[name])), None)
    if inner is None or set(run.data_vars) == {inner}:
        return run
    columns = dict(run.variables)
    size, rows = _cycle(columns[inner]), np.arange(run.sizes["step"])
    outer, n_frames = _outer_index(run, size), len(rows) // size
    is_named = outer is not None and is_step_name(str(outer))
    if inner == "step":
        # Replicas in a table are longer than they are many.
        title = columns[inner].attrs.get("long_name", "index")
        is_long = title.lower() in _INNER_NAMES and (is_named or n_frames > size)
        columns[title] = xr.Variable("step", columns.pop("step").data)
    else:
        counts = (np.diff(columns[inner][:size].values) == 1).all()
        is_index = counts or outer is not None
        is_long = is_named or (is_index and n_frames >= _SHORTEST_CHAIN)
    steps = columns.pop("step", xr.Variable("step", rows // size))
    if outer not in (None, "step"):
        steps = xr.Variable("step", columns.pop(outer).data, clock_attrs(str(outer)))
    if not is_long:
        return run
    labels = steps.values[rows - rows % size]
    labels = labels if (labels % 1).any() else labels.astype(int)
    clocks = [name for name in run.coords if name in columns and name != inner]
    framed = xr.Dataset(columns, {"step": ("step", labels, steps.attrs)})
    return framed.set_coords(clocks)


def _framed(run: xr.Dataset, reading: Reading) -> xr.Dataset:
    """Turn the rows of each frame into a dimension.

    That needs a column which labels the rows in the same way in every frame.
    """
    if "step" not in run.coords or len(run.data_vars) < 2:
        return run
    steps = run.variables["step"].data
    size = int((np.asarray(steps[:HEAD]) != float(steps[0])).argmax())
    if size < 2 or len(steps) < 2 * size:
        return run
    n_frames, n_cut_off = divmod(len(steps), size)

    def frames(column: xr.Variable) -> Any:
        return column.data[: n_frames * size].reshape(n_frames, size)

    def repeats(column: xr.Variable) -> bool:
        return bool((frames(column) == frames(column)[0]).all())

    def labels_rows(column: xr.Variable) -> bool:
        return len(np.unique(column[:size].values)) == size and repeats(column)

    columns = dict(run.data_vars.variables)
    dim = next((name for name, column in columns.items() if labels_rows(column)), None)
    frame_steps = frames(run.variables["step"])
    if dim is None or not (frame_steps == frame_steps[:, :1]).all():
        return run
    reading.note(f"put the {size} rows of each step along {dim!r}")
    reading.leave_out(n_cut_off, "of a last frame that is cut off")
    coords: dict[Any, Any] = {
        name: ("step", frames(clock)[:, 0], clock.attrs)
        for name, clock in run.coords.variables.items()
    }
    for name in list(columns):
        if name == dim or (_PLACES.fullmatch(str(name)) and repeats(columns[name])):
            places = columns.pop(name)[:size].values
            coords[name] = dim, places if (places % 1).any() else places.astype(int), {}
    variables = {n: (("step", dim), frames(v), v.attrs) for n, v in columns.items()}
    framed = xr.Dataset(variables, coords)
    framed.encoding[ROWS_A_STEP] = size
    return framed


def _merged(series: list[xr.Dataset]) -> list[xr.Dataset]:
    """Merge the series that have the same steps and different variables."""
    groups: list[tuple[xr.Dataset, dict[object, xr.Variable]]] = []
    for part in series:
        columns = dict(part.data_vars.variables)
        for first, variables in groups:
            same = first["step"].variable.equals(part["step"].variable)
            if same and variables.keys().isdisjoint(columns):
                variables.update(columns)
                break
        else:
            groups.append((part, {**columns}))
    return [xr.Dataset(variables, first.coords) for first, variables in groups]
