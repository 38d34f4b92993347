"""Resolve steps that go back, because a restart repeats them or a new series begins.

The *clock* is the coordinate of the steps, `dim`. A *span* is a range of rows, given by
its start and stop, within which the clock does not go back. A *stall* is a row whose
step the next row repeats. The *parts* of a run are files that continue each other.
"""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xautocorr.compiling.compiled import Integers
from xautocorr.inputs.warning import option, warn
from xautocorr.readers.series import clocks
from xautocorr.readers.series.reading import ROWS_A_STEP, Reading
from xautocorr.readers.series.tables import is_timer_name

# A column that goes back more often than once in this many rows is not a clock.
_MIN_ROWS_PER_RESTART = 4
# Where the clock goes back and the samples differ, the overlap is the share of the
# earlier range of steps that is repeated. Up to this overlap, it is taken for a
# restart.
_MAX_RESTART_OVERLAP = 0.5
# Above this overlap, a replica is taken to begin. Between the two limits, the user must
# decide.
_MIN_REPLICA_OVERLAP = 0.75
# Two spans that agree in this many first samples are copies of one chain. Replicas may
# share their first sample, but soon differ.
_N_COMPARED_SAMPLES = 10

Span = tuple[int, int]


def series_in(
    run: xr.Dataset, dim: Hashable, reading: Reading, in_log: bool = False
) -> list[xr.Dataset]:
    """Split a run into its series, each without the rows that a restart superseded.

    At a restart the clock goes back, and then runs on over the same times. A new series
    begins where the clock goes back to its start, or nearly so, with different samples.
    In a simulation's log (`in_log`), the clock is never taken to be damaged or rounded.
    """
    clock = _clock(run, dim)
    if clock is None or (clock[1:] > clock[:-1]).all():
        return [run]
    if not (in_log or reading.restarts):
        if (clock[1:] < clock[:-1]).sum() * _MIN_ROWS_PER_RESTART > len(clock):
            return [run]
        if clocks.resets(run, dim).any():
            run = clocks.labelled_by_time(run, dim, reading)
        run = clocks.without_damage(run, dim, reading)
    rises = np.diff(clocks.readings(run, dim))
    stalls = np.flatnonzero(rises == 0)
    is_rounded = not (
        in_log or reading.restarts or _stalls_are_restarts(run, dim, stalls)
    )
    span_starts = (np.flatnonzero(rises < 0 if is_rounded else rises <= 0) + 1).tolist()
    # In a log, a counter that is reset begins another stage of the simulation.
    stage_starts = set(np.flatnonzero(clocks.resets(run, dim)) + 1 if in_log else ())
    series: list[list[Span]] = []
    for span in itertools.pairwise([0, *span_starts, len(clock)]):
        may_continue = bool(series) and span[0] not in stage_starts
        if may_continue and _begin_alike(run, dim, series[-1][0], span):
            # The span is a copy of the series from its start, and replaces it. But a
            # last copy that is shorter than the original is dropped.
            if span[1] == len(clock) and clock[-1] < clock[span[0] - 1]:
                _leave_out(run, span[1] - span[0], reading)
                break
        elif not (may_continue and _resumes(run, dim, series[-1], span, reading)):
            series.append([])
        series[-1].append(span)
    runs = [_join_spans(run, dim, spans, reading) for spans in series]
    return (
        [clocks.with_rounding_undone(single, dim, reading) for single in runs]
        if is_rounded
        else runs
    )


def _stalls_are_restarts(run: xr.Dataset, dim: Hashable, stalls: Integers) -> bool:
    """Return whether the stalls come from restarts, rather than from rounding.

    They do if they are isolated, or if each repeats the samples as well as the step.
    """
    if not len(stalls) or clocks.are_isolated(clocks.readings(run, dim), stalls):
        return True
    return _have_equal_samples(run.isel({dim: stalls}), run.isel({dim: stalls + 1}))


def _begin_alike(run: xr.Dataset, dim: Hashable, first: Span, later: Span) -> bool:
    """Return whether the span `later` begins as a copy of `first`, steps included."""
    clock = _clock(run, dim)
    count = min(_N_COMPARED_SAMPLES, first[1] - first[0], later[1] - later[0])
    if count < 2 or clock[first[0]] != clock[later[0]]:
        return False
    a, b = (run.isel({dim: slice(row, row + count)}) for row, _ in (first, later))
    # Replicas that are still stuck at a common start agree without being copies.
    has_moved = not _have_equal_samples(
        a.isel({dim: slice(1, None)}), a.isel({dim: slice(-1)})
    )
    return has_moved and _have_equal_samples(a, b)


def _resumes(
    run: xr.Dataset, dim: Hashable, spans: list[Span], rows: Span, reading: Reading
) -> bool:
    """Return whether the span `rows` is a restart of the series made of `spans`."""
    clock, start = _clock(run, dim), rows[0]
    first_step, last_step, next_step = (
        float(clock[row]) for row in (spans[0][0], start - 1, start)
    )
    if last_step == next_step or (reading.restarts and next_step > first_step):
        return True
    if not next_step > first_step:
        return False
    earlier = next(span for span in reversed(spans) if clock[span[0]] <= next_step)
    if _agree_at_overlap(
        run.isel({dim: slice(*earlier)}), run.isel({dim: [start]}), dim
    ):
        return True
    if _may_be_a_replica(first_step, last_step, next_step, reading.file):
        return False
    if not clocks.advances_without_jump(
        clock[slice(*earlier)], clock[slice(*rows)], last_step
    ):
        raise ValueError(
            f"the steps go back from {last_step:g} to {next_step:g}, but do not run "
            f"on from there; if that is a restart, pass {option('restarts', True)}, "
            f"and to keep all rows, {option('literal', True)}"
        )
    return True


def as_parts(
    runs: Sequence[tuple[str, xr.Dataset]],
    dim: Hashable,
    labels: Sequence[frozenset[object]],
    reading: Reading,
) -> list[tuple[str, xr.Dataset]] | None:
    """Return the files in order if they are parts of one run, and otherwise None.

    Files whose `labels` name different chains are never parts of one run.
    """
    chains = set(filter(None, labels))
    if len(chains) == len(runs) or any(_clock(run, dim) is None for _, run in runs):
        return None
    if len({float(_clock(run, dim)[0]) for _, run in runs}) == 1:
        if not clocks.follow_in_time([run for _, run in runs], dim):
            return None
        runs = [
            (file, clocks.labelled_by_time(run, dim, reading)) for file, run in runs
        ]
    parts = sorted(runs, key=lambda named_run: _step_range(named_run[1], dim))
    is_continued = [
        _continues(*pair, dim, reading) for pair in itertools.pairwise(parts)
    ]
    if all(is_continued) and len(chains) <= 1:
        return parts
    if any(is_continued):
        _refuse_shared_samples(parts, dim)
        (earlier, _), (later, _) = parts[is_continued.index(True) :][:2]
        warn(
            f"{later} seems to continue {earlier}, but not all the files form one run, "
            "so each is taken as a replica. Join the parts of each run first, with "
            "xautocorr convert; or if they are replicas, pass "
            + option("literal", True)
        )
    return None


def _refuse_shared_samples(
    parts: Sequence[tuple[str, xr.Dataset]], dim: Hashable
) -> None:
    """Refuse overlapping parts, whose common samples would count twice as replicas."""
    # The earlier part has the steps from a to b, and the later one starts at c.
    step_ranges = [(file_a, run, *_step_range(run, dim)) for file_a, run in parts]
    for (file_a, run, a, b), (file_b, later, c, _) in itertools.combinations(
        step_ranges, 2
    ):
        if a < c < b and _agree_at_overlap(run, later, dim):
            raise ValueError(
                f"{file_b} repeats samples of {file_a}, but not all the files form one "
                "run. Join the parts of each run first, with xautocorr convert"
            )


def _continues(
    earlier: tuple[str, xr.Dataset],
    later: tuple[str, xr.Dataset],
    dim: Hashable,
    reading: Reading,
) -> bool:
    """Return whether the file `later` continues the file `earlier`."""
    (start, end), (next_start, next_end) = (
        _step_range(earlier[1], dim),
        _step_range(later[1], dim),
    )
    if reading.restarts or not (start < next_start and start <= end < next_end):
        return reading.restarts and start < next_start
    return _agree_at_overlap(earlier[1], later[1], dim) or not _may_be_a_replica(
        start, end, next_start, later[0]
    )


def _may_be_a_replica(
    first_step: float, last_step: float, next_step: float, file: str
) -> bool:
    """Return whether going back to `next_step` is too far for a restart.

    The earlier steps run from `first_step` to `last_step`, and the samples differ where
    the steps repeat. An overlap that could be either a restart or a replica is refused.
    """
    overlap, length = last_step - next_step, last_step - first_step
    if _MAX_RESTART_OVERLAP * length < overlap <= _MIN_REPLICA_OVERLAP * length:
        raise ValueError(
            f"the steps go back from {last_step:g} to {next_step:g} in {file}, with "
            f"other samples. If that is a restart, pass {option('restarts', True)}; if "
            "a replica begins there, keep it in a file of its own, and pass "
            + option("literal", True)
        )
    return overlap > _MAX_RESTART_OVERLAP * length


def join_parts(
    parts: Sequence[xr.Dataset], dim: Hashable, reading: Reading
) -> xr.Dataset:
    """Join ordered parts into one run. Where they overlap, keep the later samples."""
    shared_coords = set.intersection(*(set(part.coords) for part in parts))
    concatenated = _concat(
        [p.drop_vars(set(p.coords) - shared_coords) for p in parts], dim
    )
    edges = itertools.accumulate((part.sizes[dim] for part in parts), initial=0)
    return _join_spans(concatenated, dim, list(itertools.pairwise(edges)), reading)


def _clock(run: xr.Dataset, dim: Hashable) -> Any:
    """Return the steps, or None if the run has no numeric labels for them."""
    if dim not in run.coords or run[dim].dtype.kind not in "iuf" or not run.sizes[dim]:
        return None
    return run.variables[dim].data


def _step_range(run: xr.Dataset, dim: Hashable) -> tuple[float, float]:
    clock = _clock(run, dim)
    return float(clock[0]), float(clock[-1])


def _agree_at_overlap(earlier: xr.Dataset, later: xr.Dataset, dim: Hashable) -> bool:
    """Return whether the first sample of `later` equals `earlier` at the same step."""
    row = int((_clock(earlier, dim) < _step_range(later, dim)[0]).sum())
    if row == earlier.sizes[dim]:
        return False
    return _have_equal_samples(earlier.isel({dim: row}), later.isel({dim: 0}))


def _have_equal_samples(a: xr.Dataset, b: xr.Dataset) -> bool:
    """Return whether the samples are equal, apart from timers and counters."""
    names = [name for name in a if not is_timer_name(str(name))] or list(a)
    return all(n in b and a.variables[n].equals(b.variables[n]) for n in names)


def _join_spans(
    run: xr.Dataset, dim: Hashable, spans: Sequence[Span], reading: Reading
) -> xr.Dataset:
    """Join the spans, each cut at the step at which a later one begins."""
    clock, cut_step = _clock(run, dim), np.inf
    cut_spans: list[Span] = []
    for start, stop in reversed(spans):
        if count := int((clock[start:stop] < cut_step).sum()):
            cut_spans.append((start, start + count))
            cut_step = float(clock[start])
    cut_spans.reverse()
    n_dropped = sum(b - a for a, b in spans) - sum(b - a for a, b in cut_spans)
    _leave_out(run, n_dropped, reading)
    if len(cut_spans) == 1 or any(v.chunks for v in run.variables.values()):
        return _concat([run.isel({dim: slice(*span)}) for span in cut_spans], dim)
    return run.isel({dim: np.concatenate([np.arange(*span) for span in cut_spans])})


def _leave_out(run: xr.Dataset, n_steps: int, reading: Reading) -> None:
    n_rows = n_steps * run.encoding.get(ROWS_A_STEP, 1)
    reading.leave_out(n_rows, "that a restart repeats")


def _concat(parts: list[xr.Dataset], dim: Hashable) -> xr.Dataset:
    if len(parts) == 1:
        return parts[0]
    if not all(dim in part.xindexes for part in parts):
        parts = [part.drop_indexes(dim, errors="ignore") for part in parts]
    return xr.concat(
        parts,
        dim,
        data_vars="minimal",
        coords="minimal",
        compat="override",
        join="exact",
        create_index_for_new_dim=False,
    )
