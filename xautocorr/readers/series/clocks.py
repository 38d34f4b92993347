"""Repair clocks that stall or go back because they are reset, damaged or rounded.

A *clock* is a column that counts steps or time, and its *readings* are its values. A
*tick* is its rise from one row to the next, and a *stall* is a rise of zero. Clocks
that go back because of a restart are handled in `restarts.py`.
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
from xautocorr.readers.series.reading import Reading, counted
from xautocorr.readers.series.tables import is_rounded

# A rise is no jump if it is at most this many times the clock's long ticks.
_SLACK = 1.5
# Once rounding stalls a clock, it does so again and again, and in at least this share
# of the rows, unless the last digit is within 2% of the tick.
_FEWEST_STALLS, _STALLED_SHARE = 3, 0.02
# A clock that reaches this many units of its last digit may have run out of digits.
_DIGITS = 1e4
# Interleaved series give more than this share of the steps the same number of rows. It
# is below 1 because some rows may be lost.
_IN_TURNS = 0.9


def readings(run: xr.Dataset, name: Hashable) -> Floats:
    return np.asarray(run.variables[name].data, float)


def _longest_tick(rises: Floats) -> float:
    """Return the largest rise that is not a jump, or 0 if the clock never rises.

    It rests on a high quantile of the rises, since a rounded clock has ticks of two
    lengths, and any clock may have a few gaps.
    """
    onward = rises[rises > 0]
    return (
        _SLACK * float(np.quantile(onward, 0.9, method="lower")) if len(onward) else 0
    )


def runs_on(earlier: Any, later: Any, end: float) -> bool:
    """Return whether the `later` readings go up to `end` without a jump."""
    earlier, later = np.asarray(earlier, float), np.asarray(later, float)
    longest = max(_longest_tick(np.diff(times)) for times in (earlier, later))
    return bool((np.diff(later)[later[:-1] < end] <= longest).all())


def _time(run: xr.Dataset, dim: Hashable) -> Hashable | None:
    """Return the name of an evenly spaced time coordinate beside the steps, if any."""
    for name, coord in run.coords.variables.items():
        is_named = name != dim and name_and_units(str(name))[0] in ("time", "t")
        is_clock = is_named and coord.dims == (dim,) and coord.dtype.kind in "iuf"
        if is_clock and coord.size > 1 and is_even(np.diff(readings(run, name))):
            return name
    return None


def resets(run: xr.Dataset, dim: Hashable) -> Booleans:
    """Flag each pair of neighbouring rows where the steps go back but time does not."""
    back = np.diff(readings(run, dim)) < 0
    if not back.any() or (time := _time(run, dim)) is None:
        return np.zeros_like(back)
    return back & (np.diff(readings(run, time)) >= 0)


def follow_in_time(runs: Sequence[xr.Dataset], dim: Hashable) -> bool:
    """Return whether the runs, sorted by time, each begin where the one before ends."""
    if any(_time(run, dim) is None for run in runs):
        return False
    times = sorted((readings(run, _time(run, dim)) for run in runs), key=lambda t: t[0])
    pairs = itertools.pairwise(times)
    return all(0 <= b[0] - a[-1] <= _longest_tick(np.diff(a)) for a, b in pairs)


def by_time(run: xr.Dataset, dim: Hashable, reading: Reading) -> xr.Dataset:
    """Label the steps with the simulation's time, in place of their counter."""
    name = _time(run, dim)
    reading.note(f"went by {name!r}, since the counter of steps is reset")
    attrs = clock_attrs(str(name)) | run[name].attrs
    return run.assign_coords({dim: (dim, run[name].data, attrs)})


def without_damage(run: xr.Dataset, dim: Hashable, reading: Reading) -> xr.Dataset:
    """Replace each reading that is out of order and far from both its neighbours."""
    clock, damaged = readings(run, dim).copy(), []
    rises = np.diff(clock)
    if not (longest := _longest_tick(rises)):
        return run
    tick = np.median(rises[rises > 0])
    backs = np.flatnonzero(rises < 0)
    # The first row has only one neighbour, which may be the damaged one.
    for row in sorted({*backs, *(backs + 1)}, key=lambda row: row or len(clock)):
        near = np.diff(clock[max(row - 1, 0) : row + 2])
        if (near < 0).any() and ((near < 0) | (near > longest)).all():
            damaged.append(f"{clock[row]:g} in row {row + 1}")
            clock[row] = clock[row - 1] + tick if row else clock[1] - tick
            if len(near) == 2 and 0 <= near.sum() <= 2 * longest:
                clock[row] = (clock[row - 1] + clock[row + 1]) / 2
    if not damaged:
        return run
    reading.warn(
        f"the clock seems damaged where it reads {listed(damaged)}. The samples are "
        f"kept in the order of the file; for a restart, pass {option('restarts', True)}"
    )
    return _relabelled(run, dim, clock)


def are_isolated(clock: Floats, stalls: Integers) -> bool:
    """Return whether stalls are rare, and the clock runs steadily on either side."""
    rises = np.pad(np.diff(clock), 1)
    around = rises[np.concatenate([stalls, stalls + 2])]
    steady = (around > 0).all() and around.max() <= _longest_tick(rises)
    many = max(_FEWEST_STALLS, _STALLED_SHARE * (len(clock) - stalls[0]))
    return bool(steady and len(stalls) < many)


def evened(run: xr.Dataset, dim: Hashable, reading: Reading) -> xr.Dataset:
    """Replace a clock that stalls by the straight line it was rounded from, if any.

    Stalls that are neither rare nor due to rounding may mean that several series are
    mixed, and are refused.
    """
    clock = readings(run, dim)
    rises, rows = np.diff(clock), np.arange(len(clock))
    if not (stalls := rises == 0).any() or stalls.all():
        return run
    # The rise that follows a stall is one unit of the last printed digit.
    digit = rises[1:][stalls[:-1]].max(initial=0) or _longest_tick(rises)
    line = np.polynomial.Polynomial.fit(rows, clock, 1)(rows)
    # Integers with few digits cannot have been rounded.
    is_exact = run[dim].dtype.kind in "iu" and np.abs(clock).max() < _DIGITS * digit
    # Interleaved series give every step the same number of rows, from the first on.
    counts = np.diff(np.flatnonzero(np.r_[~stalls, True]), prepend=-1)
    in_turns = counts[0] > 1 and (counts == counts[0]).mean() > _IN_TURNS
    may_be_rounded = not (is_exact or in_turns)
    cure = f"for restarts, pass {option('restarts', True)}"
    if may_be_rounded and np.abs(clock - line).max() < digit:
        reading.note(f"spaced a rounded clock evenly ({cure})")
        return _relabelled(run, dim, line)
    n_stalls = int(stalls.sum())
    are_many = n_stalls >= max(_FEWEST_STALLS, _STALLED_SHARE * len(clock))
    if are_many and not (may_be_rounded and is_rounded(rises)):
        raise ValueError(
            f"{n_stalls} rows repeat a step with other samples. For several series, "
            f"add a column named chain; for one, pass {option('literal', True)}; and "
            + cure
        )
    reading.note(f"kept {counted(n_stalls, 'row')} with a repeated step ({cure})")
    return run


def _relabelled(run: xr.Dataset, dim: Hashable, clock: Floats) -> xr.Dataset:
    old = run.variables[dim]
    is_whole = old.dtype.kind in "iu" and (clock % 1 == 0).all()
    labels = clock.astype(old.dtype) if is_whole else clock
    return run.assign_coords({dim: (dim, labels, old.attrs)})
