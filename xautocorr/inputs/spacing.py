"""Read the spacing and the labels of the steps from a coordinate in memory.

The *step labels* are the values of that coordinate, such as times or sweep numbers. The
*spacing* is the difference between consecutive labels.
"""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xautocorr.inputs.chain_labels import Meta, StepLabel
from xautocorr.inputs.containers import Key
from xautocorr.inputs.units import units_attrs
from xautocorr.inputs.warning import warn
from xautocorr.log_binning.bin_sums import Clock

# Times are rounded when they are printed. So labels still count as evenly spaced if
# each difference is within this share of the median difference.
_SPACING_TOLERANCE = 0.25
# This many steps are compared at a time, few enough to stay in the processor's cache.
_STEPS_PER_BLOCK = 2**15
# If the first label is more than this many spacings from zero, floats are too coarse to
# assign the labels to bins.
_MAX_STEPS_FROM_ZERO = 2**48
_TIMES_EXAMPLE = (
    "as in .assign_coords(step=data.step * dt), where dt is the time for each unit of "
    "step: in LAMMPS the timestep, however seldom you write"
)
_CURE_IF_UNEVEN = (
    "if the run was restarted, drop the repeated ones with drop_duplicates, or mark "
    "missing ones as NaN with reindex"
)
_CURE_IF_UNWRITTEN = "labels that stay at 0 were never written, so assign the true ones"


def spacing_attrs(array: xr.DataArray, dim: Hashable, first: int) -> dict[str, Any]:
    """Return attributes with the spacing from sample `first` on, and its units.

    They are empty if the spacing is unknown, or if it is uneven, which also warns.
    """
    index = _index(array, dim)
    if array.sizes[dim] - first < 2 or index is None:
        return {}
    units = units_attrs(array[dim]).get("units")
    if isinstance(index, xr.indexes.PandasIndex):
        labels = index.to_pandas_index()[first:]
        if isinstance(labels, pd.RangeIndex):
            spacing: float | None = labels.step
        elif labels.dtype.kind in "mM":
            units = "s"
            seconds = (labels - labels[0]) / pd.Timedelta(1, "s")
            spacing = _even_spacing(seconds.to_numpy(), labels, dim, first)
        elif labels.dtype.kind in "iuf":
            spacing = _even_spacing(labels.to_numpy(), labels, dim, first)
        else:
            return {}
    else:  # xarray's RangeIndex has a step, and never writes out its labels.
        spacing = getattr(index, "step", None)
    if spacing is None:
        return {}
    return {"sample_spacing": spacing} | (
        {"sample_spacing_units": units} if units else {}
    )


def require_times(metas: Mapping[Key, Meta]) -> None:
    """Refuse samples without a spacing, as an integral over time needs one.

    Warn if the spacing is an integer without units, since it may count steps and not
    time.
    """
    for key, meta in metas.items():
        if meta.attrs.get("sample_spacing"):
            continue
        if meta.step_labels[0] is not None:
            raise ValueError(
                "an integral needs two or more samples at one spacing, and the times "
                f"of {key} are not so. Drop repeated ones with drop_duplicates, select "
                f"one spacing, or assign even times, {_TIMES_EXAMPLE}"
            )
        raise ValueError(
            f"an integral needs the times of two or more samples, and {key} has none. "
            f"Assign them to the dimension of the steps, {_TIMES_EXAMPLE}; or use "
            "swap_dims if another coordinate has them. For a plain array, pass "
            "pd.Series(x, index=dt * np.arange(len(x))). A state needs them when it is "
            "made, and an Accumulator in the blocks that extend() gets"
        )
    for key, meta in metas.items():
        is_count = isinstance(meta.attrs["sample_spacing"], int | np.integer)
        if is_count and "sample_spacing_units" not in meta.attrs:
            warn(
                f"the steps of {key} are whole numbers without units, so the integral "
                "takes one of them for the unit of time. Assign times, "
                f"{_TIMES_EXAMPLE}; or give the coordinate the attribute units"
            )
            return


def step_label(array: xr.DataArray, dim: Hashable, position: int) -> StepLabel:
    """Return the label of one step, if it is a number or a time."""
    index = _index(array, dim)
    if not 0 <= position < array.sizes[dim]:
        return None
    label: Any = None
    if isinstance(index, xr.indexes.PandasIndex):
        label = index.to_pandas_index()[position]
    elif hasattr(index, "step"):
        label = array[dim].variable[position : position + 1].values[0]
    if isinstance(label, pd.Timestamp):
        return label.isoformat()
    if isinstance(label, pd.Timedelta):
        return label / pd.Timedelta(1, "s")
    label = label.item() if isinstance(label, np.number) else label
    return label if isinstance(label, int | float) and math.isfinite(label) else None


def end_labels(
    array: xr.DataArray, dim: Hashable, first: int
) -> tuple[StepLabel, StepLabel]:
    """Return the step labels of sample `first` and of the last sample.

    The last label is None unless the last two labels move in the same direction as the
    first two. In an archive that is growing, it may not have been written yet.
    """
    last = array.sizes[dim] - 1
    if last < first:
        return None, None
    start, second, penultimate, end = (
        step_label(array, dim, i) for i in (first, first + 1, last - 1, last)
    )
    if last > first and not distance(start, second) * distance(penultimate, end) > 0:
        return (None if start == second else start), None
    return start, end


def clock_of(meta: Meta, first_step: int) -> Clock | None:
    """Return the origin and spacing of the step labels, if those rise evenly.

    `first_step` is the position in the chain of the first kept sample.
    """
    first, spacing = meta.step_labels[0], meta.attrs.get("sample_spacing")
    if first is None or spacing is None or not spacing > 0:
        return None
    label = pd.Timestamp(first).timestamp() if isinstance(first, str) else first
    if abs(label) > _MAX_STEPS_FROM_ZERO * spacing:
        return None
    return Clock(float(label - first_step * spacing), float(spacing))


def distance(a: StepLabel, b: StepLabel) -> float:
    """Return b − a, in seconds for dates, or NaN if the labels do not compare."""
    if isinstance(a, str) and isinstance(b, str):
        try:
            return (pd.Timestamp(b) - pd.Timestamp(a)) / pd.Timedelta(1, "s")
        except (TypeError, ValueError):  # One lacks a time zone, or is out of range.
            return np.nan
    if isinstance(a, int | float) and isinstance(b, int | float):
        return b - a
    return np.nan


def _index(array: xr.DataArray, dim: Hashable) -> xr.Index | None:
    index = array.xindexes.get(dim)
    inner = getattr(index, "index", None)  # pint-xarray wraps the index in another.
    return inner if isinstance(inner, xr.Index) else index


def _even_spacing(
    values: NDArray[Any], labels: "pd.Index[Any]", dim: Hashable, first: int
) -> float | None:
    """Return the spacing of the `values`, or warn and return None if it is uneven.

    `values` are the labels as numbers. `labels`, `dim` and `first` serve the warning.
    """
    is_integer = values.dtype.kind in "iu"

    def steps(lo: int) -> NDArray[Any]:
        block = values[lo : lo + _STEPS_PER_BLOCK + 1]
        return np.diff(block.astype(np.int64, copy=False) if is_integer else block)

    with np.errstate(all="ignore"):
        median_step = np.quantile(steps(0), 0.5, method="lower")
        tolerance = 0
        if not is_integer:
            tolerance = _SPACING_TOLERANCE * abs(median_step) + 2 * np.spacing(
                np.abs(values[[0, -1]]).max()
            )
        for lo in range(0, len(values) - 1, _STEPS_PER_BLOCK):
            block = steps(lo)
            if (
                median_step
                and median_step - tolerance <= block.min()
                and block.max() <= median_step + tolerance
            ):
                continue
            is_uneven = ~(np.abs(block - median_step) <= tolerance) | (block == 0)
            position = lo + int(is_uneven.argmax()) + 1
            is_unwritten = (
                position + 1 < len(values) and not values[position : position + 2].any()
            )
            cure = _CURE_IF_UNWRITTEN if is_unwritten else _CURE_IF_UNEVEN
            warn(
                f"the coordinate {dim!r} is not evenly spaced: at position "
                f"{first + position} it goes from {labels[position - 1]} to "
                f"{labels[position]}. Samples are taken as consecutive; {cure}"
            )
            return None
    if is_integer:
        return int(median_step)
    return (float(values[-1]) - float(values[0])) / (len(values) - 1)
