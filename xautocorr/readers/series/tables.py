"""Turn columns of numbers into a dataset, labelled by the columns that count steps."""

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

_OTHER_CLOCKS = re.compile(r"cpu|nstep|elaps(ed)?( time)?|elaplong|progress|wall.?time")
# A column that may not be in memory is judged by this many rows.
HEAD = 2**18
# Fewer rows may lie on a line by chance.
_LINE_ROWS = 10
# A rounded clock may stand still for this many rows. A parameter is held for longer.
_COARSEST = 20
# Imaginary parts below this share of the largest number are round-off.
_ROUND_OFF = 1e-9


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
    """The line of the first missing number, for each column that has one."""
    attrs: dict[str, dict[str, Any]] = field(default_factory=dict)
    clock: str | None = None
    """The column of the steps, if it is known."""
    texts: dict[str, pd.Categorical | None] = field(default_factory=dict)
    """The labels in each column of text, or None if they tell no series apart."""

    def __len__(self) -> int:
        return len(self.values[0]) if self.values else 0

    def rows(self, start: int, stop: int | None = None) -> "Table":
        stop = len(self) if stop is None else stop
        marks = [(i - start, text) for i, text in self.marks if start <= i <= stop]
        return replace(self.where(slice(start, stop)), marks=marks)

    def where(self, rows: slice | Booleans) -> "Table":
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
            coords["step"] = _steps(table, k)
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
    lazy = len(table) > MAX_INDEX and not isinstance(table.values[0], np.ndarray)
    return xr.Dataset(variables, xr.Coordinates(coords, {} if lazy else None))


def with_clocks(run: xr.Dataset, reading: Reading) -> xr.Dataset:
    """Make coordinates of the columns that are timers, or only rise with the steps."""
    ticks = np.diff(_head(run["step"].variable[:HEAD].data))
    clock_names = [
        str(name)
        for name, column in run.data_vars.variables.items()
        if column.dims == ("step",) and _keeps_time(str(name), column.data, ticks)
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


def is_other_clock(name: str) -> bool:
    """Return whether a name is that of a timer or counter that a restart may reset."""
    return bool(_OTHER_CLOCKS.fullmatch(name_and_units(name)[0]))


def _keeps_time(name: str, values: Any, ticks: Floats) -> bool:
    """Return whether a column is a rising timer, or rises in proportion to `ticks`."""
    values = _head(values)
    if np.count_nonzero(values[1:] < values[:-1]) > len(values) / 4:
        return False
    with np.errstate(invalid="ignore"):
        rises = np.diff(values)
    if is_other_clock(name):
        return bool((rises >= 0).mean() > 0.9 and rises.any()) if len(rises) else False
    onward = ticks > 0
    return onward.sum() >= _LINE_ROWS and is_even(rises[onward] / ticks[onward])


def _steps(table: Table, k: int) -> xr.Variable:
    name, values = table.names[k], table.values[k]
    if np.isnan(values).any():
        where = f"line {table.first_gaps[k]}" if k in table.first_gaps else "a row"
        raise ValueError(
            f"{where} has no {name or 'step'}, so it is not a sample; mend it, or "
            "remove it"
        )
    if values.min() > -(2**53) and values.max() < 2**53:
        whole = values.astype(np.int64)
        values = whole if (whole == values).all() else values
    return xr.Variable("step", values, clock_attrs(name) | table.attrs.get(name, {}))


def _step_rank(table: Table, k: int) -> int | None:
    """Rank column `k` as a counter of steps, the lowest best; None if it is not one."""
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
        # A clock goes back only at restarts; a temperature or a timing often falls.
        moves = max(int(np.count_nonzero(rises)), len(rises) / _COARSEST)
        return STEP_NAMES.index(name) if (rises > 0).sum() >= 0.75 * moves else None
    is_clock = len(rises) > 1 and (is_even(rises) or is_rounded(rises))
    return len(STEP_NAMES) if is_clock else None


def is_rounded(rises: Floats) -> bool:
    """Return whether the rises would be equal but for rounding.

    They are summed over blocks of rows, in which rounding errors cancel.
    """
    onward = rises[rises >= 0]
    length = min(len(onward) // _LINE_ROWS, _COARSEST**2)
    if length < _LINE_ROWS or len(onward) < 0.9 * len(rises):
        return False
    sums = onward[: len(onward) // length * length].reshape(-1, length).sum(1)
    # Rounding moves a sum by one tick at most, and chance would move it by more.
    middle, tick = np.median(sums), np.quantile(onward, 0.99, method="lower")
    steady = (abs(sums - middle) <= 1.01 * tick).mean() >= 0.8
    return bool(steady and middle >= 3 * tick > 0)


def _head(values: Any) -> Floats:
    return np.asarray(values[:HEAD].real, float)


def from_pairs(real: Any, imaginary: Any) -> Any:
    """Join real and imaginary parts, but drop the latter if they are only round-off."""
    lazy_rows = max(HEAD * len(real) // max(real.size, 1), _LINE_ROWS)
    rows = slice(None if isinstance(real, np.ndarray) else lazy_rows)
    sizes = [np.abs(np.asarray(x[rows])).max(initial=0) for x in (real, imaginary)]
    return real if sizes[1] <= _ROUND_OFF * sizes[0] else real + 1j * imaginary
