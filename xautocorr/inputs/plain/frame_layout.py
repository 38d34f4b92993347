"""Find the step and the series that each row of a DataFrame belongs to.

A *key* is a column or an index level whose labels tell series apart, such as `chain`.
The index and `replica_dim` declare the keys. A column that only looks like one is
refused, as are steps that do not rise, since either would mix up the order of samples.
"""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Integers
from xautocorr.inputs.plain.column_roles import (
    CHAIN_COLUMN,
    STEP_NAMES,
    clock_attrs,
    is_even,
    name_and_units,
)

Labels: TypeAlias = "pd.Index[Any]"
Rows: TypeAlias = Integers | slice
STEP = "step"
# Fewer rows may lie on a line or repeat by chance, and make no series.
_FEWEST_ROWS = 10
# A clock goes forward in this share of its moves, even with restarts.
_FORWARD = 0.75
# Numeric columns are judged by this many rows.
_HEAD = 2**18


@dataclass(frozen=True)
class FrameLayout:
    """The places of a table's rows in an array of the shape (*keys, step)."""

    sizes: dict[Hashable, int]
    coords: dict[Hashable, Any]
    places: tuple[Integers, ...] | None
    """The index of each row along each dimension, or None for a single series."""
    label_columns: set[Hashable]
    """The columns that count steps or tell series apart, and so hold no samples."""

    def spread(self, column: NDArray[Any]) -> xr.Variable:
        """Put a value for each row in its place. NaN pads the shorter series."""
        if self.places is None:
            return xr.Variable([STEP], column)
        shape = tuple(self.sizes.values())
        if np.prod(shape) > len(column):
            grid = np.full(shape, np.nan, np.result_type(column.dtype, float))
        else:
            grid = np.empty(shape, column.dtype)
        grid[self.places] = column
        return xr.Variable(list(self.sizes), grid)


def layout_of(
    frame: pd.DataFrame,
    dim: Hashable,
    pooled: Sequence[Hashable],
    weighing: Collection[Hashable],
) -> FrameLayout:
    """Lay out the rows. The columns in `weighing` are known to hold no labels."""
    levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
    keys = [_labels_named(frame, name, "replica_dim") for name in pooled]
    levels = [level for level in levels if level.name not in pooled]
    keys += [level for level in levels if level.name != dim and _names_chains(level)]
    levels = [
        level for level in levels if level.name == dim or not _names_chains(level)
    ]
    steps, further_keys = _split_index(frame, levels, dim, _longest_series(keys))
    keys += further_keys

    label_columns = {*frame.index.names, *pooled, steps.name}
    names = [name for name in frame if name not in {*label_columns, *weighing}]
    # A lone column holds the samples, whatever it looks like.
    others = frame[names if len(names) > 1 else []].iloc[_longest_series(keys)]
    clocks = [name for name, column in others.items() if _is_clock(column)]
    if dim is None and (clock := _best_clock(others, clocks)) is not None:
        if _are_row_numbers(steps) or not _is_ordered(steps):
            steps = pd.Index(frame[clock])
        else:  # The index labels the steps, but the column may show a second series.
            _require_rising(pd.Index(others[clock]))
    for name, column in others.items():
        if name != steps.name:
            _refuse_if_like_a_key(name, column)
    label_columns.update(clocks)
    if keys:
        return _side_by_side(steps, keys, pooled, label_columns)
    _require_rising(steps)
    return FrameLayout({STEP: len(frame)}, _step_coords(steps), None, label_columns)


def _labels_named(frame: pd.DataFrame, name: Hashable, argument: str) -> Labels:
    if name in frame.index.names:
        return frame.index.get_level_values(frame.index.names.index(name))
    if not isinstance(name, int) and name in frame.columns:
        labels: Labels = pd.Index(frame[name])
        return labels
    raise ValueError(
        f"the rows of a table are its steps, so {argument} must name a column or a "
        f"level of the index, and {name!r} is neither. If each column is a chain, pass "
        "data.to_numpy() with dim=0, replica_dim=1"
    )


def _names_chains(labels: Labels) -> bool:
    return CHAIN_COLUMN.fullmatch(str(labels.name)) is not None


def _has_step_name(name: Hashable) -> bool:
    return name_and_units(str(name))[0] in STEP_NAMES


def _are_row_numbers(labels: Labels) -> bool:
    return labels.name is None and labels.dtype.kind in "iu"


def _split_index(
    frame: pd.DataFrame, levels: list[Labels], dim: Hashable, rows: Rows
) -> tuple[Labels, list[Labels]]:
    """Return the step labels and the keys among the index levels, judged by `rows`."""
    distinct = [level for level in levels if level[rows].is_unique]
    if dim is not None:
        steps = _labels_named(frame, dim, "dim")
    elif len(levels) < 2:
        steps = levels[0] if levels else pd.RangeIndex(len(frame))
    elif distinct:
        steps = min(distinct, key=_are_row_numbers)
    else:
        timed = [x for x in levels if _has_step_name(x.name) or x.dtype.kind in "mM"]
        if len(timed) != 1:
            raise ValueError(
                f"pass dim=, the level of the index {list(frame.index.names)} that "
                'has the steps. Name the levels first, as in .rename_axis(["chain", '
                '"step"]), if they have no names'
            )
        steps = timed[0]
    if frame.index.nlevels == 1 and frame.index.name is None:
        return steps, []
    keys = [
        level.rename(f"level_{k}") if level.name is None else level
        for k, level in enumerate(levels)
        if level is not steps
        and (dim is None or level.name != dim)
        and not level[rows].is_unique
    ]
    return steps, keys


def _numbered(keys: Sequence[Labels]) -> tuple[list[Integers], list[Labels], Integers]:
    """Return each key's codes and distinct labels, and the series of each row."""
    codes, labels = [], []
    for key in keys:
        if key.hasnans:
            raise ValueError(
                f"some rows have no {key.name!r}; drop them, or fill it in"
            )
        code, distinct = key.factorize(sort=key.dtype.kind in "iuf")
        codes.append(np.asarray(code, np.int64))
        labels.append(pd.Index(distinct))
    series = np.ravel_multi_index(codes, [max(len(x), 1) for x in labels])
    return codes, labels, np.asarray(series)


def _longest_series(keys: Sequence[Labels]) -> Rows:
    if not keys or not len(keys[0]):
        return slice(None)
    series = _numbered(keys)[2]
    return np.flatnonzero(series == np.bincount(series).argmax())


def _head(column: "pd.Series[Any]") -> NDArray[np.float64]:
    """Return the first values that are present, with dates and durations as numbers."""
    head = column.iloc[:_HEAD].dropna()
    if head.dtype.kind in "mM":
        head = (head - head.min()).dt.total_seconds()
    return head.to_numpy(float) if head.dtype.kind in "iuf" else np.zeros(0)


def _is_clock(column: "pd.Series[Any]") -> bool:
    """Return whether a column counts the steps or the time, in whatever order."""
    if name_and_units(str(column.name))[0] == STEP:
        return True
    values = _head(column)
    if len(values) < _FEWEST_ROWS:
        return False
    rises = np.diff(values)
    if not (_has_step_name(column.name) or column.dtype.kind in "mM"):
        return is_even(rises)
    # A temperature "T" or a duration "time" goes up and down, and is no clock.
    goes_forward = (rises > 0).sum() > _FORWARD * np.count_nonzero(rises)
    # The labels of shuffled rows are even once they are all in order.
    return bool(goes_forward) or is_even(np.diff(_head(column.sort_values())))


def _best_clock(frame: pd.DataFrame, clocks: Sequence[Hashable]) -> Hashable:
    """Choose the clock with the likeliest name, or else one in the first column."""
    if named := [name for name in clocks if _has_step_name(name)]:
        return min(named, key=lambda x: STEP_NAMES.index(name_and_units(str(x))[0]))
    return clocks[0] if clocks and clocks[0] == frame.columns[0] else None


def _cycles(values: NDArray[np.float64]) -> bool:
    """Return whether values rise and begin again at a fixed period, as 0, 1, 0, 1."""
    period = int((values[1:] <= values[:-1]).argmax()) + 1 if len(values) > 1 else 0
    is_repeated = 1 < period <= len(values) / _FEWEST_ROWS
    return is_repeated and bool((values[period:] == values[:-period]).all())


def _refuse_if_like_a_key(name: Hashable, column: "pd.Series[Any]") -> None:
    is_text = column.infer_objects().dtype.kind in "OSU"
    is_text = is_text and pd.api.types.infer_dtype(column) in ("string", "categorical")
    has_labels = is_text or CHAIN_COLUMN.fullmatch(str(name)) is not None
    has_few = has_labels and 1 < column.nunique() <= len(column) / _FEWEST_ROWS
    if has_few or _cycles(_head(column)):
        raise ValueError(
            f"the column {name!r} seems to tell several series apart. To pool them as "
            f"independent chains, pass replica_dim={name!r}; for a result for each, "
            f"use .set_index({name!r}, append=True); and if the rows are one series, "
            f".drop(columns={name!r})"
        )


def _is_ordered(steps: Labels) -> bool:
    """Return whether the labels are numbers or times, and so show the rows' order."""
    return steps.dtype.kind in "iufmM" or isinstance(steps, pd.PeriodIndex)


def _require_rising(steps: Labels) -> None:
    if steps.is_unique and (steps.is_monotonic_increasing or not _is_ordered(steps)):
        return
    subject = "the index" if steps.name is None else repr(steps.name)
    ignore = ".reset_index(drop=True) for an index, or .drop(columns=...) for a column"
    if steps.hasnans:
        raise ValueError(
            f"{subject} labels the steps, but some rows lack it; drop them"
        )
    if steps.is_unique:
        raise ValueError(
            f"{subject} labels the steps, but is out of order; sort the rows by it, "
            f"with .sort_index() or .sort_values(). If they are in order, use {ignore}"
        )
    raise ValueError(
        f"{subject} labels the steps, but repeats {steps[steps.duplicated()][0]}. For "
        "several chains, name the column that tells them apart in replica_dim, or join "
        'them by pd.concat(chains, keys=range(len(chains)), names=["chain"]). After a '
        'restart, drop the repeated steps, with keep="last". If the rows are one '
        f"series in order, use {ignore}"
    )


def _step_coords(steps: Labels) -> dict[Hashable, Any]:
    if steps.dtype.kind not in "iufmM":
        return {}
    attrs = {} if steps.name in (None, STEP) else clock_attrs(str(steps.name))
    is_nullable = steps.dtype.kind in "iuf" and not isinstance(steps.dtype, np.dtype)
    labels = steps.to_numpy() if is_nullable else steps.rename(STEP)
    return {STEP: (STEP, labels, attrs)}


def _side_by_side(
    steps: Labels,
    keys: Sequence[Labels],
    pooled: Sequence[Hashable],
    label_columns: set[Hashable],
) -> FrameLayout:
    """Start all series at the first position, each with its rows in their order."""
    codes, labels, series = _numbered(keys)
    groups = pd.Series(series).groupby(series)
    for rows in groups.indices.values():
        _require_rising(steps[rows])
    positions = np.asarray(groups.cumcount(), np.int64)
    longest = steps[_longest_series(keys)]
    coords = {key.name: np.asarray(x) for key, x in zip(keys, labels, strict=True)}
    sizes = {name: len(x) for name, x in coords.items()} | {STEP: len(longest)}
    are_chains = all(key.name in pooled or _names_chains(key) for key in keys)
    if longest[positions].equals(steps):
        coords |= _step_coords(longest)
    elif not (are_chains or steps.is_unique):
        # The series of one run are correlated step by step, so they must line up.
        raise ValueError(
            f"the series along {[key.name for key in keys]} differ in their steps; "
            "put those and the steps in the index, and line them up with .to_xarray()"
        )
    return FrameLayout(sizes, coords, (*codes, positions), label_columns)
