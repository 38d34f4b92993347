"""Find the step and the series that each row of a DataFrame belongs to.

A *key* is a column or an index level whose labels tell series apart, such as `chain`. A
*clock* is a column that counts the steps or the time. A *level* here is a level of the
pandas index.

The keys come from the index and from `replica_dim`. Any other column that looks like a
key is refused, as are steps that do not rise, since either would mix up the order of
the samples.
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
# A column needs this many rows for its values to mark it as a clock, and this many rows
# per distinct value to mark it as a key. Fewer rows may look like either by chance.
_MIN_ROWS = 10
# A column that is named like a clock is one if more than this share of its changes are
# rises. That leaves room for restarts, which set it back.
_MIN_RISING_SHARE = 0.75
# Only this many rows are looked at to tell whether a column is a clock or a key.
_HEAD_ROWS = 2**18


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
        """Arrange a column as an array (*keys, step). NaN pads the shorter series."""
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
    weight_columns: Collection[Hashable],
) -> FrameLayout:
    """Work out the step and the series of each row.

    `dim` names the steps, or is None. `pooled` names the replicas. The `weight_columns`
    hold weights or signs, so they are never taken for a clock or a key.
    """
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
    names = [name for name in frame if name not in {*label_columns, *weight_columns}]
    # A lone column holds the samples, whatever it looks like.
    candidates = frame[names if len(names) > 1 else []].iloc[_longest_series(keys)]
    clocks = [name for name, column in candidates.items() if _is_clock(column)]
    if dim is None and (clock := _best_clock(candidates, clocks)) is not None:
        if _are_row_numbers(steps) or not _is_ordered(steps):
            steps = pd.Index(frame[clock])
        else:
            # The index labels the steps. The clock must still rise, because one that
            # starts again shows that the table holds several runs end to end.
            _require_rising(pd.Index(candidates[clock]))
    for name, column in candidates.items():
        if name != steps.name:
            _refuse_if_like_a_key(name, column)
    label_columns.update(clocks)
    if keys:
        return _layout_with_keys(steps, keys, pooled, label_columns)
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
    """Split the levels of the index into the step labels and the keys.

    `rows` selects the longest series, going by the keys that are known so far. Without
    `dim`, the steps are a level whose labels are unique in those rows, or else the one
    that is named or typed like a time. Other levels that repeat in those rows are keys.
    """
    unique_levels = [level for level in levels if level[rows].is_unique]
    if dim is not None:
        steps = _labels_named(frame, dim, "dim")
    elif len(levels) < 2:
        steps = levels[0] if levels else pd.RangeIndex(len(frame))
    elif unique_levels:
        steps = min(unique_levels, key=_are_row_numbers)
    else:
        time_levels = [
            x for x in levels if _has_step_name(x.name) or x.dtype.kind in "mM"
        ]
        if len(time_levels) != 1:
            raise ValueError(
                f"pass dim=, the level of the index {list(frame.index.names)} that "
                'has the steps. Name the levels first, as in .rename_axis(["chain", '
                '"step"]), if they have no names'
            )
        steps = time_levels[0]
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


def _factorize_keys(
    keys: Sequence[Labels],
) -> tuple[list[Integers], list[Labels], Integers]:
    """Number the labels of each key, and the series that the keys form together.

    Return the number of each row's label for each key, the distinct labels of each key,
    and the number of each row's series.
    """
    codes, labels = [], []
    for key in keys:
        if key.hasnans:
            raise ValueError(
                f"some rows have no {key.name!r}; drop them, or fill it in"
            )
        code, distinct_labels = key.factorize(sort=key.dtype.kind in "iuf")
        codes.append(np.asarray(code, np.int64))
        labels.append(pd.Index(distinct_labels))
    series = np.ravel_multi_index(codes, [max(len(x), 1) for x in labels])
    return codes, labels, np.asarray(series)


def _longest_series(keys: Sequence[Labels]) -> Rows:
    """Return the rows of the series that has the most."""
    if not keys or not len(keys[0]):
        return slice(None)
    series = _factorize_keys(keys)[2]
    return np.flatnonzero(series == np.bincount(series).argmax())


def _head(column: "pd.Series[Any]") -> NDArray[np.float64]:
    """Return the first values that are present, with dates and durations as numbers."""
    head = column.iloc[:_HEAD_ROWS].dropna()
    if head.dtype.kind in "mM":
        head = (head - head.min()).dt.total_seconds()
    return head.to_numpy(float) if head.dtype.kind in "iuf" else np.zeros(0)


def _is_clock(column: "pd.Series[Any]") -> bool:
    """Return whether a column counts the steps or the time, in whatever order."""
    if name_and_units(str(column.name))[0] == STEP:
        return True
    values = _head(column)
    if len(values) < _MIN_ROWS:
        return False
    differences = np.diff(values)
    if not (_has_step_name(column.name) or column.dtype.kind in "mM"):
        return is_even(differences)
    # A temperature "T" or a duration "time" goes up and down, and is no clock.
    goes_forward = (differences > 0).sum() > _MIN_RISING_SHARE * np.count_nonzero(
        differences
    )
    # If the rows were shuffled, a clock is evenly spaced once it is sorted.
    return bool(goes_forward) or is_even(np.diff(_head(column.sort_values())))


def _best_clock(frame: pd.DataFrame, clocks: Sequence[Hashable]) -> Hashable:
    """Choose the clock whose name comes first in `STEP_NAMES`.

    If none has such a name, choose the first column if it is a clock, and else None.
    """
    if named_clocks := [name for name in clocks if _has_step_name(name)]:
        return min(
            named_clocks, key=lambda x: STEP_NAMES.index(name_and_units(str(x))[0])
        )
    return clocks[0] if clocks and clocks[0] == frame.columns[0] else None


def _is_cyclic(values: NDArray[np.float64]) -> bool:
    """Return whether values rise and begin again at a fixed period, as 0, 1, 0, 1."""
    period = int((values[1:] <= values[:-1]).argmax()) + 1 if len(values) > 1 else 0
    is_repeated = 1 < period <= len(values) / _MIN_ROWS
    return is_repeated and bool((values[period:] == values[:-period]).all())


def _refuse_if_like_a_key(name: Hashable, column: "pd.Series[Any]") -> None:
    is_text = column.infer_objects().dtype.kind in "OSU"
    is_text = is_text and pd.api.types.infer_dtype(column) in ("string", "categorical")
    has_labels = is_text or CHAIN_COLUMN.fullmatch(str(name)) is not None
    has_few_labels = has_labels and 1 < column.nunique() <= len(column) / _MIN_ROWS
    if has_few_labels or _is_cyclic(_head(column)):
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
    how_to_ignore = (
        ".reset_index(drop=True) for an index, or .drop(columns=...) for a column"
    )
    if steps.hasnans:
        raise ValueError(
            f"{subject} labels the steps, but some rows lack it; drop them"
        )
    if steps.is_unique:
        raise ValueError(
            f"{subject} labels the steps, but is out of order; sort the rows by it, "
            "with .sort_index() or .sort_values(). If they are in order, use "
            f"{how_to_ignore}"
        )
    raise ValueError(
        f"{subject} labels the steps, but repeats {steps[steps.duplicated()][0]}. For "
        "several chains, name the column that tells them apart in replica_dim, or join "
        'them by pd.concat(chains, keys=range(len(chains)), names=["chain"]). After a '
        'restart, drop the repeated steps, with keep="last". If the rows are one '
        f"series in order, use {how_to_ignore}"
    )


def _step_coords(steps: Labels) -> dict[Hashable, Any]:
    if steps.dtype.kind not in "iufmM":
        return {}
    attrs = {} if steps.name in (None, STEP) else clock_attrs(str(steps.name))
    is_nullable = steps.dtype.kind in "iuf" and not isinstance(steps.dtype, np.dtype)
    labels = steps.to_numpy() if is_nullable else steps.rename(STEP)
    return {STEP: (STEP, labels, attrs)}


def _layout_with_keys(
    steps: Labels,
    keys: Sequence[Labels],
    pooled: Sequence[Hashable],
    label_columns: set[Hashable],
) -> FrameLayout:
    """Lay out several series, each from position 0 on with its rows in their order."""
    codes, labels, series = _factorize_keys(keys)
    groups = pd.Series(series).groupby(series)
    for rows in groups.indices.values():
        _require_rising(steps[rows])
    positions = np.asarray(groups.cumcount(), np.int64)
    longest_steps = steps[_longest_series(keys)]
    coords = {key.name: np.asarray(x) for key, x in zip(keys, labels, strict=True)}
    sizes = {name: len(x) for name, x in coords.items()} | {STEP: len(longest_steps)}
    are_chains = all(key.name in pooled or _names_chains(key) for key in keys)
    if longest_steps[positions].equals(steps):
        coords |= _step_coords(longest_steps)
    elif not (are_chains or steps.is_unique):
        # Independent chains may differ in their steps. Other series come from one run
        # and are correlated step by step, so they must line up.
        raise ValueError(
            f"the series along {[key.name for key in keys]} differ in their steps; "
            "put those and the steps in the index, and line them up with .to_xarray()"
        )
    return FrameLayout(sizes, coords, (*codes, positions), label_columns)
