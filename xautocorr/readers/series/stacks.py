"""Take apart the series that are stacked or interleaved in one table.

A *long table* has several rows for each step, such as one for each site of a lattice.
The rows of one step form a *frame*. The *inner index* is a column that counts the rows
within a frame, and the *outer index* is one that counts the frames.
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
from xautocorr.readers.series.reading import (
    ROWS_A_STEP,
    Nodes,
    Reading,
    count_with_noun,
)
from xautocorr.readers.series.replicas import REPLICA_LABELS, side_by_side
from xautocorr.readers.series.restarts import series_in
from xautocorr.readers.series.tables import (
    HEAD_ROWS,
    Table,
    is_step_name,
    to_dataset,
    with_clocks,
)

# A chain is taken to have at least this many samples. A column that would split the
# table into shorter pieces neither labels chains nor is an inner index.
_MIN_CHAIN_LENGTH = 10
# A pattern of rows counts as regular if it holds in more than this share of the cases.
# The share is below 1 because some chains may end before the others.
_MIN_REGULAR_SHARE = 0.9
# Labelled rows are separate chains if, on average, each step occurs with at least this
# many different labels. In a single series it occurs with one.
_MIN_CHAINS_PER_STEP = 1.25
# Columns of these names, from LAMMPS, give the position of a row within its frame. They
# become coordinates if they are the same in all frames.
_POSITION_NAMES = re.compile(r"Coord\d?|OrigID")
# A column of one of these names is first taken for the steps, but may prove to be the
# inner index of a long table.
_INNER_NAMES = ("t", "index")
# This matches dates, times of day and progress in per cent. Such text stays the same
# for many rows of one run, and must not be taken for the label of a chain.
_TIME_AS_TEXT = re.compile(r"\d(:\d|%|[-/]\d+[-/]\d)")


def unstack_tables(
    tables: list[Table],
    kind: Literal["replicas", "variables", "runs"],
    reading: Reading,
) -> Nodes:
    """Split the tables into their series, and arrange the series as `kind` says.

    With "replicas" they go along the dimension `replica`. With "variables", those that
    have the same steps form one dataset. With "runs", each gets its own group.
    """
    if len(tables) == 1 and (labelled_nodes := _split_by_text(tables[0], reading)):
        return labelled_nodes
    if text_names := [repr(name) for name in tables[0].texts]:
        reading.note(f"left out the text in {listed(text_names)}")
    series = [to_dataset(table) for table in tables]
    if not reading.literal:
        chains = [
            _with_frames_as_dim(_with_step_of_frame(part), reading)
            for run in series
            for part in _split_by_chain(run, reading)
        ]
        series = [
            with_clocks(part, reading)
            for chain in chains
            for part in series_in(chain, "step", reading, in_log=kind == "runs")
        ]
    if len(series) == 1:
        return {"/": series[0]}
    if kind == "replicas" and list(series[0]) == ["column_2"]:
        # Unnamed pairs of columns x and y may each be of another quantity, so they must
        # not be pooled.
        kind = "variables"
        series = [part.rename(column_2=f"set_{k}") for k, part in enumerate(series)]
    if kind == "replicas":
        reading.note(f"put its {len(series)} series along 'replica'")
        named_series = [(f"series {k + 1}", part) for k, part in enumerate(series)]
        return {
            "/": side_by_side(named_series, "step").drop_vars("file", errors="ignore")
        }
    reading.note(
        f"kept {count_with_noun(len(series), 'run' if kind == 'runs' else 'set')} apart"
    )
    groups = _merge_by_steps(series) if kind == "variables" else series
    if len(groups) == 1:
        return {"/": groups[0]}
    return {f"/run_{k + 1}": group for k, group in enumerate(groups)}


def _split_by_text(table: Table, reading: Reading) -> Nodes | None:
    """Stack a table's series along a dimension, if a text column tells them apart."""
    texts = {
        name: text
        for name, text in table.texts.items()
        if text is not None and not any(map(_TIME_AS_TEXT.search, text.categories))
    }
    if reading.literal or not texts:
        return None
    run = to_dataset(table)
    name = _label_column(run, {name: text.codes for name, text in texts.items()})
    if name is None:
        return None
    dim = "replica" if CHAIN_COLUMN.fullmatch(name) else name
    reading.note(f"told the series by the text in {name!r}")
    unlabelled_table = replace(
        table, texts={n: t for n, t in table.texts.items() if n != name}
    )
    series = []
    for label in texts[name].unique():
        nodes = unstack_tables(
            [unlabelled_table.where(texts[name] == label)], "replicas", reading
        )
        if "/" not in nodes or dim in nodes["/"].variables:
            raise ValueError(f"the rows of {label!r} are several runs; split the file")
        series.append((repr(label), nodes["/"].expand_dims({dim: [label]})))
    return {"/": side_by_side(series, "step", dim)}


def _split_by_chain(run: xr.Dataset, reading: Reading) -> list[xr.Dataset]:
    """Split a run into chains, if a column of whole numbers tells them apart."""
    name = next((str(n) for n in run if CHAIN_COLUMN.fullmatch(str(n))), None)
    if name is None or len(run.data_vars) == 1:
        return [run]
    labels = run[name].values
    if (labels % 1 != 0).any() or not _label_column(run, {name: labels}):
        return [run]
    reading.note(f"told the chains by {name!r}")
    return [run.drop_vars([name]).isel(step=labels == k) for k in np.unique(labels)]


def _label_column(run: xr.Dataset, columns: dict[str, Any]) -> str | None:
    """Return the name of the first column whose labels tell series apart, if any.

    `columns` maps each candidate's name to an integer label for each row. Labels mark
    separate series if each forms one block of rows, if they alternate regularly, or if
    the same steps occur with several of them. Other labels are an observable of one
    series, as in replica exchange. Without a column of steps the third test is
    impossible, so irregular labels are then refused.
    """
    steps, doubtful_name = run["step"].values, None
    for name, labels in columns.items():
        n_labels = len(np.unique(labels))
        if not 1 < n_labels <= len(labels) / _MIN_CHAIN_LENGTH:
            continue
        # A turn is a block of rows with one label, and is given by its label and
        # length.
        starts = np.flatnonzero(np.r_[True, labels[1:] != labels[:-1]])
        turns = np.c_[labels[starts], np.diff(starts, append=len(labels))]
        repeats_last_round = (turns[n_labels:] == turns[:-n_labels]).all(axis=1)
        if (
            not len(repeats_last_round)
            or repeats_last_round.mean() > _MIN_REGULAR_SHARE
        ):
            return name
        # The complex numbers stand for the pairs of a step and a label.
        if len(np.unique(steps + 1j * labels)) >= _MIN_CHAINS_PER_STEP * len(
            np.unique(steps)
        ):
            return name
        doubtful_name = doubtful_name or name
    if doubtful_name and "step" not in run.coords:
        raise ValueError(
            f"{doubtful_name!r} may tell chains apart; if it does, sort the rows by "
            f"it, and if not, pass {option('literal', True)}"
        )
    return None


def _cycle_length(column: xr.Variable) -> int:
    """Return the period in rows of a column that rises and starts over, or else 0."""
    labels = np.asarray(column.data[:HEAD_ROWS].real)
    if len(labels) < 2 or not labels[0] < labels[1]:
        return 0
    size = int((labels[1:] <= labels[:-1]).argmax()) + 1
    is_cycle = 1 < size <= len(labels) / 2 and (labels[size:] == labels[:-size]).all()
    return size if is_cycle else 0


def _outer_index(run: xr.Dataset, size: int) -> Hashable | None:
    """Find a column that rises only between frames, which have `size` rows."""

    def is_outer(name: Hashable) -> bool:
        rises = np.diff(np.asarray(run.variables[name].data[:HEAD_ROWS].real))
        rises_between_frames = rises[size - 1 :: size]
        is_flat = np.count_nonzero(rises) == np.count_nonzero(rises_between_frames)
        return (
            is_flat
            and (rises_between_frames > 0).mean() > _MIN_REGULAR_SHARE
            and name not in REPLICA_LABELS
        )

    names = sorted(run.variables, key=lambda n: (n != "step", not is_step_name(str(n))))
    return next(filter(is_outer, names), None)


def _with_step_of_frame(run: xr.Dataset) -> xr.Dataset:
    """Give all rows of a frame one step, if an inner index shows that there are frames.

    An inner index is a column that cycles, as in 0, 1, 2, 0, 1, 2. The step is the
    outer index, if there is one. Otherwise it is the step of the frame's first row, or
    else the number of the frame.
    """
    names = sorted(run.variables, key=lambda name: name != "step")
    inner_index = next(
        (name for name in names if _cycle_length(run.variables[name])), None
    )
    if inner_index is None or set(run.data_vars) == {inner_index}:
        return run
    columns = dict(run.variables)
    frame_size, rows = _cycle_length(columns[inner_index]), np.arange(run.sizes["step"])
    outer_index, n_frames = _outer_index(run, frame_size), len(rows) // frame_size
    has_named_steps = outer_index is not None and is_step_name(str(outer_index))
    if inner_index == "step":
        # The column that was taken for the steps cycles. Each cycle is either a frame
        # or a whole replica. It is taken for a frame if another column is named as the
        # steps, or if there are more cycles than rows in one, as replicas are few.
        title = columns[inner_index].attrs.get("long_name", "index")
        is_long_table = title.lower() in _INNER_NAMES and (
            has_named_steps or n_frames > frame_size
        )
        columns[title] = xr.Variable("step", columns.pop("step").data)
    else:
        counts_by_one = (np.diff(columns[inner_index][:frame_size].values) == 1).all()
        is_index = counts_by_one or outer_index is not None
        is_long_table = has_named_steps or (is_index and n_frames >= _MIN_CHAIN_LENGTH)
    steps = columns.pop("step", xr.Variable("step", rows // frame_size))
    if outer_index not in (None, "step"):
        steps = xr.Variable(
            "step", columns.pop(outer_index).data, clock_attrs(str(outer_index))
        )
    if not is_long_table:
        return run
    labels = steps.values[rows - rows % frame_size]
    labels = labels if (labels % 1).any() else labels.astype(int)
    clocks = [name for name in run.coords if name in columns and name != inner_index]
    framed = xr.Dataset(columns, {"step": ("step", labels, steps.attrs)})
    return framed.set_coords(clocks)


def _with_frames_as_dim(run: xr.Dataset, reading: Reading) -> xr.Dataset:
    """Turn the rows of each frame into a dimension.

    That needs a column which labels the rows in the same way in every frame.
    """
    if "step" not in run.coords or len(run.data_vars) < 2:
        return run
    steps = run.variables["step"].data
    frame_size = int((np.asarray(steps[:HEAD_ROWS]) != float(steps[0])).argmax())
    if frame_size < 2 or len(steps) < 2 * frame_size:
        return run
    n_frames, n_cut_off = divmod(len(steps), frame_size)

    def frames(column: xr.Variable) -> Any:
        return column.data[: n_frames * frame_size].reshape(n_frames, frame_size)

    def is_same_in_all_frames(column: xr.Variable) -> bool:
        return bool((frames(column) == frames(column)[0]).all())

    def labels_rows(column: xr.Variable) -> bool:
        return len(
            np.unique(column[:frame_size].values)
        ) == frame_size and is_same_in_all_frames(column)

    columns = dict(run.data_vars.variables)
    dim = next((name for name, column in columns.items() if labels_rows(column)), None)
    frame_steps = frames(run.variables["step"])
    if dim is None or not (frame_steps == frame_steps[:, :1]).all():
        return run
    reading.note(f"put the {frame_size} rows of each step along {dim!r}")
    reading.leave_out(n_cut_off, "of a last frame that is cut off")
    coords: dict[Any, Any] = {
        name: ("step", frames(clock)[:, 0], clock.attrs)
        for name, clock in run.coords.variables.items()
    }
    for name in list(columns):
        if name == dim or (
            _POSITION_NAMES.fullmatch(str(name))
            and is_same_in_all_frames(columns[name])
        ):
            positions = columns.pop(name)[:frame_size].values
            coords[name] = (
                dim,
                positions if (positions % 1).any() else positions.astype(int),
                {},
            )
    variables = {n: (("step", dim), frames(v), v.attrs) for n, v in columns.items()}
    framed = xr.Dataset(variables, coords)
    framed.encoding[ROWS_A_STEP] = frame_size
    return framed


def _merge_by_steps(series: list[xr.Dataset]) -> list[xr.Dataset]:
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
