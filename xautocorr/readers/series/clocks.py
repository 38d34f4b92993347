"""Repair clocks that stall or go back because they are reset, damaged or rounded.

A *clock* is a column that counts steps or time, and its *readings* are its values. A
*rise* is the difference between the readings of two successive rows. A *tick* is a
positive rise of ordinary size, a *jump* is a much larger one, and a *stall* is a rise
of zero. Clocks that go back because of a restart are handled in `restarts.py`.
"""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xautocorr.compiling.compiled import Booleans, Floats, Integers
from xautocorr.formatting import listed
from xautocorr.inputs.plain.column_roles import clock_attrs, is_even, name_and_units
from xautocorr.inputs.warning import option
from xautocorr.readers.series.reading import Reading, count_with_noun
from xautocorr.readers.series.tables import is_rounded

# A rise is a jump if it exceeds this multiple of the 90% quantile of the positive
# rises.
_MAX_TICK_RATIO = 1.5
# A clock that is printed with too few digits stalls again and again. Stalls count as
# frequent if there are at least this many.
_MIN_FREQUENT_STALLS = 3
# Frequent stalls must also make up this share of the rows. Rounding gives a smaller
# share only if the true tick is within 2% of one unit of the last printed digit.
_MIN_STALLED_SHARE = 0.02
# An integer clock may have been rounded once its readings reach this many units of its
# last significant digit. A smaller one is taken to be exact.
_MIN_ROUNDED_READING = 1e4
# A table holds interleaved series if more than this share of its steps have equally
# many rows. The share is below 1 because some rows may be lost.
_MIN_INTERLEAVED_SHARE = 0.9


def readings(run: xr.Dataset, name: Hashable) -> Floats:
    return np.asarray(run.variables[name].data, float)


def _longest_tick(rises: Floats) -> float:
    """Return the largest rise that still counts as a tick; 0 if the clock never rises.

    The limit is a multiple of a high quantile of the rises. The median would be too low
    for a rounded clock, which has ticks of two lengths, and the maximum too high for a
    clock with a few gaps.
    """
    positive_rises = rises[rises > 0]
    return (
        _MAX_TICK_RATIO * float(np.quantile(positive_rises, 0.9, method="lower"))
        if len(positive_rises)
        else 0
    )


def advances_without_jump(earlier: Any, later: Any, end: float) -> bool:
    """Return whether the readings `later` have no jump before they reach `end`.

    The size of an ordinary tick is taken from both `earlier` and `later`.
    """
    earlier, later = np.asarray(earlier, float), np.asarray(later, float)
    longest_tick = max(_longest_tick(np.diff(times)) for times in (earlier, later))
    return bool((np.diff(later)[later[:-1] < end] <= longest_tick).all())


def _time_name(run: xr.Dataset, dim: Hashable) -> Hashable | None:
    """Return the name of an evenly spaced time coordinate beside the steps, if any."""
    for name, coord in run.coords.variables.items():
        is_named = name != dim and name_and_units(str(name))[0] in ("time", "t")
        is_clock = is_named and coord.dims == (dim,) and coord.dtype.kind in "iuf"
        if is_clock and coord.size > 1 and is_even(np.diff(readings(run, name))):
            return name
    return None


def resets(run: xr.Dataset, dim: Hashable) -> Booleans:
    """Flag each pair of neighbouring rows where the steps go back but time does not."""
    goes_back = np.diff(readings(run, dim)) < 0
    if not goes_back.any() or (time := _time_name(run, dim)) is None:
        return np.zeros_like(goes_back)
    return goes_back & (np.diff(readings(run, time)) >= 0)


def follow_in_time(runs: Sequence[xr.Dataset], dim: Hashable) -> bool:
    """Return whether the runs, sorted by time, each begin where the one before ends."""
    if any(_time_name(run, dim) is None for run in runs):
        return False
    times = sorted(
        (readings(run, _time_name(run, dim)) for run in runs), key=lambda t: t[0]
    )
    pairs = itertools.pairwise(times)
    return all(0 <= b[0] - a[-1] <= _longest_tick(np.diff(a)) for a, b in pairs)


def labelled_by_time(run: xr.Dataset, dim: Hashable, reading: Reading) -> xr.Dataset:
    """Label the steps with the simulation's time, in place of their counter."""
    name = _time_name(run, dim)
    reading.note(f"went by {name!r}, since the counter of steps is reset")
    attrs = clock_attrs(str(name)) | run[name].attrs
    return run.assign_coords({dim: (dim, run[name].data, attrs)})


def without_damage(run: xr.Dataset, dim: Hashable, reading: Reading) -> xr.Dataset:
    """Replace each single reading that is out of order and fits neither neighbour.

    The new reading is the mean of the two neighbours if they are at most two ticks
    apart. Otherwise it lies one median tick from a neighbour.
    """
    clock, damaged_readings = readings(run, dim).copy(), []
    rises = np.diff(clock)
    if not (longest_tick := _longest_tick(rises)):
        return run
    tick = np.median(rises[rises > 0])
    rows_before_fall = np.flatnonzero(rises < 0)
    # Row 0 is examined last, since its only neighbour may itself need repair.
    for row in sorted(
        {*rows_before_fall, *(rows_before_fall + 1)}, key=lambda row: row or len(clock)
    ):
        adjacent_rises = np.diff(clock[max(row - 1, 0) : row + 2])
        if (adjacent_rises < 0).any() and (
            (adjacent_rises < 0) | (adjacent_rises > longest_tick)
        ).all():
            damaged_readings.append(f"{clock[row]:g} in row {row + 1}")
            clock[row] = clock[row - 1] + tick if row else clock[1] - tick
            if (
                len(adjacent_rises) == 2
                and 0 <= adjacent_rises.sum() <= 2 * longest_tick
            ):
                clock[row] = (clock[row - 1] + clock[row + 1]) / 2
    if not damaged_readings:
        return run
    reading.warn(
        f"the clock seems damaged where it reads {listed(damaged_readings)}. The "
        "samples are kept in the order of the file; for a restart, pass "
        f"{option('restarts', True)}"
    )
    return _with_readings(run, dim, clock)


def are_isolated(clock: Floats, stalls: Integers) -> bool:
    """Return whether the stalls are rare, and each lies between two ordinary ticks.

    `stalls` has the index of each row whose reading the next row repeats.
    """
    rises = np.pad(np.diff(clock), 1)
    adjacent_rises = rises[np.concatenate([stalls, stalls + 2])]
    is_steady = (adjacent_rises > 0).all() and adjacent_rises.max() <= _longest_tick(
        rises
    )
    n_if_frequent = max(
        _MIN_FREQUENT_STALLS, _MIN_STALLED_SHARE * (len(clock) - stalls[0])
    )
    return bool(is_steady and len(stalls) < n_if_frequent)


def with_rounding_undone(
    run: xr.Dataset, dim: Hashable, reading: Reading
) -> xr.Dataset:
    """Replace a clock that stalls by the straight line it was rounded from, if any.

    If no line fits, the clock is left as it is. Frequent stalls that rounding cannot
    explain may mean that several series are mixed, and are refused.
    """
    clock = readings(run, dim)
    rises, rows = np.diff(clock), np.arange(len(clock))
    if not (stalls := rises == 0).any() or stalls.all():
        return run
    # The rise that follows a stall is one unit of the last printed digit.
    resolution = rises[1:][stalls[:-1]].max(initial=0) or _longest_tick(rises)
    line = np.polynomial.Polynomial.fit(rows, clock, 1)(rows)
    # Integers with few digits cannot have been rounded.
    is_exact = (
        run[dim].dtype.kind in "iu"
        and np.abs(clock).max() < _MIN_ROUNDED_READING * resolution
    )
    # Interleaved series give every step the same number of rows, from the first on.
    rows_per_step = np.diff(np.flatnonzero(np.r_[~stalls, True]), prepend=-1)
    is_interleaved = (
        rows_per_step[0] > 1
        and (rows_per_step == rows_per_step[0]).mean() > _MIN_INTERLEAVED_SHARE
    )
    may_be_rounded = not (is_exact or is_interleaved)
    cure = f"for restarts, pass {option('restarts', True)}"
    if may_be_rounded and np.abs(clock - line).max() < resolution:
        reading.note(f"spaced a rounded clock evenly ({cure})")
        return _with_readings(run, dim, line)
    n_stalls = int(stalls.sum())
    has_frequent_stalls = n_stalls >= max(
        _MIN_FREQUENT_STALLS, _MIN_STALLED_SHARE * len(clock)
    )
    if has_frequent_stalls and not (may_be_rounded and is_rounded(rises)):
        raise ValueError(
            f"{n_stalls} rows repeat a step with other samples. For several series, "
            f"add a column named chain; for one, pass {option('literal', True)}; and "
            + cure
        )
    reading.note(
        f"kept {count_with_noun(n_stalls, 'row')} with a repeated step ({cure})"
    )
    return run


def _with_readings(run: xr.Dataset, dim: Hashable, clock: Floats) -> xr.Dataset:
    """Replace the coordinate of the steps, and keep its integer type if possible."""
    old = run.variables[dim]
    is_whole = old.dtype.kind in "iu" and (clock % 1 == 0).all()
    labels = clock.astype(old.dtype) if is_whole else clock
    return run.assign_coords({dim: (dim, labels, old.attrs)})
