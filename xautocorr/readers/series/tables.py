"""Turn columns of numbers into a dataset, labelled by the columns that count steps.

A *clock* is a column that counts steps or time, and so is no observable. The *rises* of
a column are the differences between its successive rows.
"""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xautocorr.compiling.compiled import Booleans, Floats
from xautocorr.formatting import listed
from xautocorr.inputs.plain.column_roles import (
    STEP_NAMES,
    clock_attrs,
    is_even,
    name_and_units,
)
from xautocorr.inputs.weighting import ROLE
from xautocorr.readers.series.reading import MAX_INDEX, Reading

# These are the names of timers and counters that a restart may reset.
_TIMER_NAMES = re.compile(r"cpu|nstep|elaps(ed)?( time)?|elaplong|progress|wall.?time")
# Only this many first rows are read to examine a column that may not be in memory.
HEAD_ROWS = 2**18
# A test for a steady rise needs at least this many rows, or blocks of rows. Fewer may
# lie on a line by chance.
_MIN_ROWS_FOR_LINE = 10
# A rounded clock may keep one value for about this many rows. A column that changes
# more rarely is a parameter, such as the temperature t of an annealing run.
_MAX_ROWS_PER_TICK = 20
# Imaginary parts below this share of the largest real part are round-off.
_MAX_IMAGINARY_SHARE = 1e-9


@dataclass
class Table:
    """Columns in numpy or dask arrays, with what the file says of them."""

    names: list[str]
    """The name of each column, or an empty string where the file has none."""
    values: list[Any]
    above: list[str] = field(default_factory=list)
    """The lines above the first row."""
    marks: list[tuple[int, str]] = field(default_factory=list)
    """Comments between the rows, each with the number of rows before it."""
    first_gaps: dict[int, int] = field(default_factory=dict)
    """Maps a column's index to the file line of its first missing value."""
    attrs: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The attributes of the columns, such as their units, by name."""
    clock: str | None = None
    """The name of the column of the steps, if it is known."""
    texts: dict[str, pd.Categorical | None] = field(default_factory=dict)
    """The labels in each column of text, by name. A column has None if its labels are
    too many or mostly empty, so that they cannot tell series apart."""

    def __len__(self) -> int:
        return len(self.values[0]) if self.values else 0

    def rows(self, start: int, stop: int | None = None) -> "Table":
        """Return a range of the rows, with the comments among them."""
        stop = len(self) if stop is None else stop
        marks = [(i - start, text) for i, text in self.marks if start <= i <= stop]
        return replace(self.where(slice(start, stop)), marks=marks)

    def where(self, rows: slice | Booleans) -> "Table":
        """Return the selected rows, without any comments."""
        texts = {n: t if t is None else t[rows] for n, t in self.texts.items()}
        values = [column[rows] for column in self.values]
        return replace(self, values=values, texts=texts, marks=[])


def to_dataset(table: Table) -> xr.Dataset:
    """Make each column a variable along `step`, or a coordinate if it counts steps."""
    ranks = ((_step_rank(table, k), k) for k in range(len(table.names)))
    counters = [k for _, k in sorted((r, k) for r, k in ranks if r is not None)]
    variables: dict[str, Any] = {}
    coords: dict[str, Any] = {}
    for k, (name, values) in enumerate(zip(table.names, table.values, strict=True)):
        if counters and k == counters[0]:
            coords["step"] = _step_coordinate(table, k)
            continue
        attrs = table.attrs.get(name)
        name = name or f"column_{k + 1}"
        while name == "step" or name in variables or name in coords:
            name += "_"
        # A second counter, such as the time beside the step, is no observable either.
        column = xr.Variable(("step",), values, attrs, fastpath=True)
        (coords if k in counters else variables)[name] = column
    if not variables:
        raise ValueError("it has no column of samples")
    is_too_long_to_index = len(table) > MAX_INDEX and not isinstance(
        table.values[0], np.ndarray
    )
    return xr.Dataset(
        variables, xr.Coordinates(coords, {} if is_too_long_to_index else None)
    )


def with_clocks(run: xr.Dataset, reading: Reading) -> xr.Dataset:
    """Make coordinates of the columns that are timers, or are linear in the steps."""
    step_rises = np.diff(_head(run["step"].variable[:HEAD_ROWS].data))
    clock_names = [
        str(name)
        for name, column in run.data_vars.variables.items()
        if column.dims == ("step",) and _is_clock(str(name), column.data, step_rises)
    ]
    if clock_names and len(clock_names) < len(run.data_vars):
        reading.note(f"took {listed(clock_names)} for a clock")
        run = run.set_coords(clock_names)
    for name, coord in run.coords.variables.items():
        if name != "step" and coord.dims == ("step",):
            coord.attrs[ROLE] = "clock"
            if units := name_and_units(str(name))[1]:
                coord.attrs.setdefault("units", units)
    return run


def is_step_name(name: str) -> bool:
    return name_and_units(name)[0] in STEP_NAMES


def is_timer_name(name: str) -> bool:
    """Return whether a name is that of a timer or counter that a restart may reset."""
    return bool(_TIMER_NAMES.fullmatch(name_and_units(name)[0]))


def _is_clock(name: str, values: Any, step_rises: Floats) -> bool:
    """Return whether a column is a rising timer, or is linear in the steps."""
    values = _head(values)
    if np.count_nonzero(values[1:] < values[:-1]) > len(values) / 4:
        return False
    with np.errstate(invalid="ignore"):
        rises = np.diff(values)
    if is_timer_name(name):
        return bool((rises >= 0).mean() > 0.9 and rises.any()) if len(rises) else False
    is_advancing = step_rises > 0
    return is_advancing.sum() >= _MIN_ROWS_FOR_LINE and is_even(
        rises[is_advancing] / step_rises[is_advancing]
    )


def _step_coordinate(table: Table, k: int) -> xr.Variable:
    """Make the coordinate of the steps from column `k`, as integers if it is whole."""
    name, values = table.names[k], table.values[k]
    if np.isnan(values).any():
        place = f"line {table.first_gaps[k]}" if k in table.first_gaps else "a row"
        raise ValueError(
            f"{place} has no {name or 'step'}, so it is not a sample; mend it, or "
            "remove it"
        )
    if values.min() > -(2**53) and values.max() < 2**53:
        integers = values.astype(np.int64)
        values = integers if (integers == values).all() else values
    return xr.Variable("step", values, clock_attrs(name) | table.attrs.get(name, {}))


def _step_rank(table: Table, k: int) -> int | None:
    """Rank column `k` as a counter of steps, the lowest best; None if it is not one.

    The table's known clock is best. Then come rising columns with one of `STEP_NAMES`,
    in that order, and last a first column of any name that rises evenly.
    """
    name = name_and_units(table.names[k])[0]
    if table.names[k] == table.clock:
        return -1
    if len(table.names) == 1 or (k > 0 and name not in STEP_NAMES):
        return None
    if name == "step":
        return 0
    values = table.values[k]
    values = values if isinstance(values, np.ndarray) else _head(values)
    rises = np.diff(values[np.isfinite(values)])
    if name in STEP_NAMES:
        # A clock falls only at restarts. A temperature t, or the time that a step took,
        # falls often.
        n_changes = max(int(np.count_nonzero(rises)), len(rises) / _MAX_ROWS_PER_TICK)
        return STEP_NAMES.index(name) if (rises > 0).sum() >= 0.75 * n_changes else None
    is_clock = len(rises) > 1 and (is_even(rises) or is_rounded(rises))
    return len(STEP_NAMES) if is_clock else None


def is_rounded(rises: Floats) -> bool:
    """Return whether a clock's rises would be equal but for rounding.

    The rises are summed over blocks of rows. Rounding errors cancel within a block, so
    the sums of a rounded clock are nearly equal.
    """
    forward_rises = rises[rises >= 0]
    block_length = min(len(forward_rises) // _MIN_ROWS_FOR_LINE, _MAX_ROWS_PER_TICK**2)
    if block_length < _MIN_ROWS_FOR_LINE or len(forward_rises) < 0.9 * len(rises):
        return False
    sums = (
        forward_rises[: len(forward_rises) // block_length * block_length]
        .reshape(-1, block_length)
        .sum(1)
    )
    # Rounding changes a sum by at most one large rise, whereas random rises would
    # scatter the sums by more.
    median_sum, large_rise = (
        np.median(sums),
        np.quantile(forward_rises, 0.99, method="lower"),
    )
    is_steady = (abs(sums - median_sum) <= 1.01 * large_rise).mean() >= 0.8
    return bool(is_steady and median_sum >= 3 * large_rise > 0)


def _head(values: Any) -> Floats:
    return np.asarray(values[:HEAD_ROWS].real, float)


def from_pairs(real: Any, imaginary: Any) -> Any:
    """Join real and imaginary parts, but drop the latter if they are only round-off."""
    n_rows_if_lazy = max(HEAD_ROWS * len(real) // max(real.size, 1), _MIN_ROWS_FOR_LINE)
    rows = slice(None if isinstance(real, np.ndarray) else n_rows_if_lazy)
    largest_parts = [
        np.abs(np.asarray(x[rows])).max(initial=0) for x in (real, imaginary)
    ]
    return (
        real
        if largest_parts[1] <= _MAX_IMAGINARY_SHARE * largest_parts[0]
        else real + 1j * imaginary
    )
