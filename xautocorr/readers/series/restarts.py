"""Steps that go back: a restart repeats some, and a new series begins again."""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xautocorr.inputs.warning import option, warn
from xautocorr.readers.series.reading import Reading, counted
from xautocorr.readers.series.tables import is_other_clock

# A clock that stalls or goes back more often than every so many rows is rounded, or
# counts something else.
_SHORTEST_PART = 4
# A run that repeats more of the steps of another is no restart, unless the samples
# agree too. One that repeats more than the second share may be none.
_MOST_OVERLAP = 0.75
_DOUBTFUL_OVERLAP = 0.5
# Independent chains do not have this many first rows in common.
_SAME_START = 50

Span = tuple[int, int]


def series_in(
    run: xr.Dataset, dim: Hashable, reading: Reading, in_log: bool = False
) -> list[xr.Dataset]:
    """The series in a run, each without the rows that a restart superseded.

    A new one begins where the steps go back to their start, or nearly so with other
    samples.
    """
    clock = _clock(run, dim)
    if clock is None:
        return [run]
    back = clock[1:] <= clock[:-1]
    count = int(back.sum())
    if not count or (not in_log and count * _SHORTEST_PART > len(clock)):
        return [run]
    edges = [0, *(np.asarray(np.flatnonzero(back)) + 1).tolist(), len(clock)]
    series: list[list[Span]] = []
    for start, stop in itertools.pairwise(edges):
        if not series or not _resumes(run, dim, series[-1], start):
            series.append([])
        series[-1].append((start, stop))
    return [_later_wins(run, dim, spans, reading) for spans in series]


def _resumes(run: xr.Dataset, dim: Hashable, spans: list[Span], start: int) -> bool:
    """Whether the rows from `start` on are a restart of the series in `spans`."""
    clock = _clock(run, dim)
    a, b, c = (float(clock[row]) for row in (spans[0][0], start - 1, start))
    if b - c <= _DOUBTFUL_OVERLAP * (b - a):
        return True
    if not c > a:
        return False
    span = next(span for span in reversed(spans) if clock[span[0]] <= c)
    if _agree(run.isel({dim: slice(*span)}), run.isel({dim: [start]}), dim):
        return True
    if b - c > _MOST_OVERLAP * (b - a):
        return False
    warn(
        f"the steps go back from {b:g} to {c:g} with other samples. That is taken as a "
        f"restart, which drops most of the rows before it; to keep them, pass "
        f"{literally()}, or put each run in a file of its own"
    )
    return True


def without_repeats(run: xr.Dataset, dim: Hashable, reading: Reading) -> xr.Dataset:
    """The same for an archive, where steps that begin again may be unwritten ones."""
    trial = Reading()
    series = series_in(run, dim, trial)
    if len(series) > 1:
        return run
    for note in trial.notes:
        reading.note(note)
    return series[0]


def order_of_parts(
    runs: Sequence[tuple[str, xr.Dataset]],
    dim: Hashable,
    labels: Sequence[frozenset[object]],
) -> list[int] | None:
    """The order in which files continue each other, if they do.

    Those whose `labels` name different chains do not.
    """
    chains = set(filter(None, labels))
    if len(chains) == len(runs):
        return None
    clocks = [_clock(run, dim) for _, run in runs]
    ends = [(float(c[0]), float(c[-1])) for c in clocks if c is not None]
    if len(ends) < len(runs) or len({first for first, _ in ends}) == 1:
        return None
    order = sorted(range(len(runs)), key=ends.__getitem__)
    follows, doubtful = [], []
    for i, k in itertools.pairwise(order):
        (a, b), (c, d) = ends[i], ends[k]
        later = a < c and a <= b < d
        overlaps = later and b - c > _DOUBTFUL_OVERLAP * (b - a)
        differs = overlaps and not _agree(runs[i][1], runs[k][1], dim)
        follows.append(later and not (differs and b - c > _MOST_OVERLAP * (b - a)))
        doubtful += [(runs[i][0], runs[k][0])] * differs
    if all(follows) and len(chains) <= 1:
        for earlier, restart in doubtful:
            warn(
                f"{restart} is taken as a restart of {earlier}, most of which is "
                "dropped, though their samples differ at the same step; if they are "
                f"replicas, pass {literally()}"
            )
        return order
    if any(follows):
        i, k = order[follows.index(True) :][:2]
        warn(
            f"{runs[k][0]} seems to continue {runs[i][0]}, but not all the files form "
            "one run, so each is taken as a replica. Join the parts of each run first, "
            f"with xautocorr convert; or if they are replicas, pass {literally()}"
        )
    return None


def warn_of_copies(runs: Sequence[tuple[str, xr.Dataset]], dim: Hashable) -> None:
    """Some codes begin the file of a restart with all of the earlier chain."""
    seen: dict[bytes, str] = {}
    for file, run in sorted(runs, key=lambda pair: pair[1].sizes[dim]):
        arrays = run.data_vars.variables.values()
        if any(array.chunks or array.ndim > 1 for array in arrays):
            return
        start = np.array([array.values[:_SAME_START] for array in arrays], float)
        varies = max(len(np.unique(column)) for column in start) > _SAME_START // 4
        earlier = seen.setdefault(start.tobytes(), file)
        if varies and earlier != file:
            warn(
                f"{file} begins with the samples of {earlier}, so they are not "
                f"independent; if it is a restart that copied them, pass only {file}"
            )


def joined(parts: Sequence[xr.Dataset], dim: Hashable, reading: Reading) -> xr.Dataset:
    """Parts in their order as one run."""
    shared = set.intersection(*(set(part.coords) for part in parts))
    whole = _concat([p.drop_vars(set(p.coords) - shared) for p in parts], dim)
    edges = itertools.accumulate((part.sizes[dim] for part in parts), initial=0)
    return _later_wins(whole, dim, list(itertools.pairwise(edges)), reading)


def literally() -> str:
    """The option that turns all conventions off."""
    flag = option("literal")
    return flag + "True" * flag.endswith("=")


def _clock(run: xr.Dataset, dim: Hashable) -> Any:
    if dim not in run.coords or run[dim].dtype.kind not in "iuf" or not run.sizes[dim]:
        return None
    return run.variables[dim].data


def _agree(earlier: xr.Dataset, later: xr.Dataset, dim: Hashable) -> bool:
    """Whether the later part begins with a sample that the earlier one has too."""
    at = int((_clock(earlier, dim) < float(_clock(later, dim)[0])).sum())
    a, b = earlier.isel({dim: at}), later.isel({dim: 0})
    names = [name for name in a if not is_other_clock(str(name))] or list(a)
    return all(n in b and a[n].variable.equals(b[n].variable) for n in names)


def _later_wins(
    run: xr.Dataset, dim: Hashable, spans: Sequence[Span], reading: Reading
) -> xr.Dataset:
    """Each span of rows, up to the step at which a later one begins."""
    clock, limit = _clock(run, dim), np.inf
    kept: list[Span] = []
    for start, stop in reversed(spans):
        if count := int((clock[start:stop] < limit).sum()):
            kept.append((start, start + count))
            limit = float(clock[start])
    kept.reverse()
    if dropped := sum(b - a for a, b in spans) - sum(b - a for a, b in kept):
        reading.note(f"dropped {counted(dropped, 'row')} that a restart repeats")
    if len(kept) == 1 or any(v.chunks for v in run.variables.values()):
        return _concat([run.isel({dim: slice(*span)}) for span in kept], dim)
    return run.isel({dim: np.concatenate([np.arange(*span) for span in kept])})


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
