"""Find the samples that were never written, and that read as an ordinary number.

A file returns its *fill value* wherever nothing was written, but true samples may equal
that value too. A step is *active* if it has a sample that differs from the fill value.
A *burst* is a run of active steps, and a *pause* is a run of inactive ones. A *hole* is
a chunk that was never written.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage, optimize, special

from xautocorr.compiling.compiled import Booleans, Integers
from xautocorr.inputs.warning import option
from xautocorr.inputs.weighting import ROLE
from xautocorr.readers.binary.chunk_files import region_of
from xautocorr.readers.binary.stored_arrays import STORED, Holes, StoredArray
from xautocorr.readers.series.reading import Reading

# `_WINDOW` samples are read from each end of the longest axis, for the last `_SERIES`
# entries of each other axis.
_WINDOW, _SERIES = 4096, 4
# A fill value that is this many standard deviations from all other values is suspect.
_APART = 3.0
# At most this many written chunks are read, to see how often samples equal the fill.
_N_CHUNKS = 12
# It takes this many samples without the fill value to show that it is never a sample.
_FEWEST = 1000
# A chunk whose samples change this often is busy. If a busy chunk begins or ends in
# fill values, it was written only in part, so they do not count as a pause.
_BUSY = 50
# A chunk with fewer steps than this is too short to show a pause.
_SHORT = 16
# Events are rare if under this share of the steps in the written chunks is active.
_RARE = 0.25
# Absent chunks are holes if the chance that a pause empties one is below the first
# number. They are samples if the chance that rare events leave them all empty is above
# the second.
_BY_A_PAUSE, _BY_RARE_EVENTS = 1e-4, 1e-3


@dataclass
class Filled:
    """An array of a file, with what it reads as where nothing was written."""

    raw: xr.Variable
    fill: Any
    list_absent: Callable[[], Holes | None]

    @functools.cached_property
    def chunks(self) -> Holes | None:
        """Return the chunks that the file lacks, or None if they cannot be listed."""
        return self.list_absent()


def mark_unwritten(
    group: Mapping[Any, Filled], reading: Reading, omits_filled_chunks: bool
) -> None:
    """Note in the raw variables of a group which fill values are missing samples.

    Counts and spins may truly equal their fill value, and zarr then omits whole
    chunks. So they follow a *witness* if they have one: a variable of real numbers
    along the same steps, which shows exactly what was written.
    """
    if reading.unwritten == "samples" or not any(map(_has_plain_fill, group.values())):
        return
    witnesses = {name: x for name, x in group.items() if _is_witness(x)}
    has_holes = {
        name: _mark(x, reading, omits_filled_chunks)
        or (not np.isfinite(x.fill) and _lacks_samples(x))
        for name, x in witnesses.items()
    }
    for name, x in group.items():
        if name in witnesses:
            continue
        matching = [
            k for k, witness in witnesses.items() if _shows_steps_of(witness.raw, x.raw)
        ]
        damaged = [k for k in matching if has_holes[k]]
        if damaged and _has_plain_fill(x):
            stored = x.raw.encoding[STORED]
            x.raw.encoding[STORED] = stored._replace(witness=(damaged[0], x.fill))
            _note(stored, f"its fill values where {damaged[0]!r} is missing", reading)
            continue
        is_vouched_for = matching and omits_filled_chunks and reading.unwritten is None
        if not is_vouched_for or _lacks_chunks_and_fills(x):
            _mark(x, reading, omits_filled_chunks)


def _lacks_samples(x: Filled) -> bool:
    """Return whether an array with a NaN fill lacks chunks, or has NaN near an end."""
    return bool(x.chunks and x.chunks.absent.any()) or bool(
        np.isnan(_ends(x.raw)).any()
    )


def _lacks_chunks_and_fills(x: Filled) -> bool:
    """Return whether a series that varies and never equals the fill lacks chunks.

    Spins of ±1 are an example. Their absent chunks cannot be zeros, whatever a witness
    shows.
    """
    if not (_has_plain_fill(x) and x.chunks and 0 < x.chunks.absent.mean() < 1):
        return False
    written = _sampled_chunks(x.raw, x.chunks, ~x.chunks.absent)
    values = np.concatenate([chunk.ravel() for chunk in written])
    return (
        len(values) >= _FEWEST and len(np.unique(values)) > 1 and x.fill not in values
    )


def _has_plain_fill(x: Filled) -> bool:
    """Return whether an array's fill value would be read as an ordinary sample."""
    attrs = x.raw.attrs
    declared = [attrs[k] for k in ("_FillValue", "missing_value") if k in attrs]
    is_declared = any(np.any(value == x.fill) for value in declared)
    return bool(
        x.raw.size and ROLE not in attrs and np.isfinite(x.fill) and not is_declared
    )


def _is_witness(x: Filled) -> bool:
    """Return whether an array can show which steps were written.

    Its first samples must include fractions, take many values, and all differ from the
    fill value.
    """
    if not x.raw.size or x.raw.dtype.kind not in "fc":
        return False
    axis = int(np.argmax(x.raw.shape))
    first = _read(x.raw, [slice(_BUSY if k == axis else 1) for k in range(x.raw.ndim)])
    is_real = (first != first.round()).any()
    return bool(
        is_real and (first != x.fill).all() and len(np.unique(first)) > _BUSY / 5
    )


def _shows_steps_of(witness: xr.Variable, raw: xr.Variable) -> bool:
    return raw.dims[int(np.argmax(raw.shape))] in witness.dims


def _note(stored: StoredArray, what: str, reading: Reading) -> None:
    name = stored.subject.rpartition(": ")[2]
    reading.note(f"in {name}, took {what} for unwritten")


def _mark(x: Filled, reading: Reading, omits_filled_chunks: bool) -> bool:
    """Judge one array by itself, and return whether any of it is unwritten."""
    if not _has_plain_fill(x):
        return False
    raw, fill, chunks, stored = x.raw, x.fill, x.chunks, x.raw.encoding[STORED]
    if chunks and omits_filled_chunks and reading.unwritten != "missing":
        chunks = chunks._replace(absent=_never_written(raw, fill, chunks))
    if chunks and chunks.absent.any():
        _note(stored, "the chunks that the file lacks", reading)
        if _occurs_inside(raw, fill, chunks):
            raw.encoding[STORED] = stored._replace(holes=chunks)
        else:  # Masking by value also covers a chunk that was written in part.
            _declare_missing(raw, fill)
        return True
    return _mark_inside_chunks(raw, fill, reading)


def _mark_inside_chunks(raw: xr.Variable, fill: Any, reading: Reading) -> bool:
    """Judge the fill values of an array that lacks no chunk, from both its ends.

    Return whether any of the array is unwritten.
    """
    values, stored = _ends(raw), raw.encoding[STORED]
    is_fill = values == fill
    non_fills = values[~is_fill & np.isfinite(values)] * 1.0
    if len(np.unique(non_fills)) < 3:  # Spins and indicators may truly equal the fill.
        return False
    # A run may well start from the fill value.
    recurs = is_fill[:, 1:].sum() > 1
    if recurs and (is_fill[:, 1:] >= is_fill[:, :-1]).all() and not is_fill[:, 0].any():
        _note(stored, f"a tail of the fill value {fill}", reading)
        _declare_missing(raw, fill)
        return True
    is_apart = recurs and np.abs(non_fills - fill).min() > _APART * non_fills.std()
    if reading.unwritten == "missing":
        # Real samples that truly equal the fill value also do so for single steps.
        is_real = (non_fills != non_fills.round()).any()
        if is_apart or (is_real and 1 not in _runs(np.pad(is_fill[:, 1:], 1).ravel())):
            _declare_missing(raw, fill)
            return bool(recurs)
    elif is_apart:
        raise ValueError(
            f"{stored.subject} holds its fill value {fill}, far from its other values. "
            f"Either those entries were never written, or they are samples. "
            f"{_say_which()}"
        )
    return False


def _say_which() -> str:
    missing, samples = (option("unwritten", word) for word in ("missing", "samples"))
    return f"Say which, with {missing} or {samples}"


def _declare_missing(raw: xr.Variable, fill: Any) -> None:
    declared = raw.attrs.get("missing_value")
    raw.attrs["missing_value"] = fill if declared is None else np.append(declared, fill)


def _never_written(raw: xr.Variable, fill: Any, chunks: Holes) -> Booleans:
    """Choose the absent chunks that were never written.

    zarr also leaves out a chunk whose samples all equal the fill value.
    """
    absent, axis = chunks.absent, int(np.argmax(raw.shape))
    if fill == 0:  # A series may vanish altogether, as by a symmetry.
        absent = absent & ~absent.all(axis, keepdims=True)
    if chunks.absent.all():
        return absent
    side = chunks.sides[axis]
    if raw.dtype.kind in "biu" and 0 < raw.shape[axis] % side < _SHORT:
        absent = absent.copy()  # The few counts of a short last chunk may all be zero.
        np.moveaxis(absent, axis, 0)[-1] &= np.moveaxis(absent, axis, 0)[-2:].all(0)
    if not absent.any():
        return absent
    # A pause that empties chunks shows in their neighbours.
    beside = ndimage.binary_dilation(absent) & ~chunks.absent
    samples = [
        x
        for candidates in (beside, ~chunks.absent)
        for x in _sampled_chunks(raw, chunks, candidates)
    ]
    active = [_active_steps(np.moveaxis(x, axis, 0), fill) for x in samples]
    pauses, by_step = (
        np.concatenate([_runs(~x) for x in active]),
        np.moveaxis(absent, axis, -1),
    )
    # A pause is taken to go on for another step with this constant chance.
    goes_on = 1 - 1 / pauses.mean() if len(pauses) else 0.0
    p_empty = None
    if side < _SHORT and raw.dtype.kind in "biu":
        p_empty = float(absent.mean())  # The chunks are too short to show a pause.
    elif absent.size * goes_on**side < _BY_A_PAUSE and (pauses < side / 2).all():
        return absent
    elif np.concatenate(active).mean() < _RARE:
        p_empty = _chance_of_no_event(float(np.mean([len(_runs(x)) for x in active])))
    if p_empty and _chance_of(by_step, p_empty) > _BY_RARE_EVENTS:
        return np.zeros_like(absent)
    raise ValueError(
        f"{raw.encoding[STORED].subject} lacks {absent.sum()} of {absent.size} chunks. "
        f"Either they were never written, or all their samples are {fill}, which zarr "
        f"does not store. {_say_which()}"
    )


def _chance_of_no_event(n_bursts: float) -> float:
    """Return the chance that a chunk is empty, for a Poisson number of bursts.

    `n_bursts` is the average number of bursts in the chunks that are not empty.
    """
    mean = max(n_bursts, 1 + 1e-6)
    rate = optimize.brentq(lambda rate: rate / -np.expm1(-rate) - mean, 1e-9, mean + 1)
    return float(np.exp(-rate))


def _chance_of(absent: Booleans, p_empty: float) -> float:
    """Return the lesser of the chances of so many empty chunks, and so many in a row.

    `absent` has the steps on its last axis. Each chunk is empty with chance `p_empty`.
    """
    in_a_row = max(
        _runs(x).max(initial=0) for x in absent.reshape(-1, absent.shape[-1])
    )
    as_many = special.bdtrc(int(absent.sum()) - 1, absent.size, p_empty)
    return float(min(as_many, absent.size * p_empty**in_a_row))


def _active_steps(chunk: Any, fill: Any) -> Booleans:
    """Flag the active steps of a chunk, whose first axis is that of the steps.

    The inactive ends of a busy chunk are trimmed off.
    """
    rows = chunk.reshape(len(chunk), -1)
    active = (rows != fill).any(1)
    is_busy = (rows[1:] != rows[:-1]).any(1).sum() >= _BUSY
    return np.asarray(np.trim_zeros(active) if is_busy else active)


def _runs(flags: Booleans) -> Integers:
    """Return the lengths of the runs of True."""
    lengths = np.diff(np.flatnonzero(~np.pad(flags, 1))) - 1
    return np.asarray(lengths[lengths > 0])


def _occurs_inside(raw: xr.Variable, fill: Any, chunks: Holes) -> bool:
    """Return whether the fill value may be a sample, judged away from absent chunks."""
    inside = ~ndimage.binary_dilation(chunks.absent)
    samples = _sampled_chunks(raw, chunks, inside)
    return sum(x.size for x in samples) < _FEWEST or any(
        (x == fill).any() for x in samples
    )


def _sampled_chunks(raw: xr.Variable, chunks: Holes, candidates: Booleans) -> list[Any]:
    """Read a few of the chunks that `candidates` flags, from all over the array."""
    places = np.argwhere(candidates)
    return [
        _read(raw, region_of(at, chunks.sides))
        for at in places[:: -(-len(places) // _N_CHUNKS) or 1]
    ]


def _ends(raw: xr.Variable) -> Any:
    """Read both ends of a few series, as an array of shape (series, step)."""
    axis = int(np.argmax(raw.shape))
    length, where = raw.shape[axis], [slice(-_SERIES, None)] * raw.ndim
    ends = slice(_WINDOW), slice(max(length - _WINDOW, _WINDOW), None)
    parts = [
        _read(raw, [*where[:axis], end, *where[axis + 1 :]])
        for end in ends[: 1 + (length > _WINDOW)]
    ]
    values = np.moveaxis(np.concatenate(parts, axis), axis, -1)
    return values.reshape(-1, values.shape[-1])


def _read(raw: xr.Variable, where: Sequence[slice]) -> Any:
    return raw.encoding[STORED].read(raw, tuple(where))
