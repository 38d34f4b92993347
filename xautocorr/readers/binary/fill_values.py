"""Find the samples that were never written, and that read as an ordinary number.

A file returns its *fill value* wherever nothing was written, but true samples may equal
that value too. A chunk that the file lacks is *absent*. It may never have been written,
or zarr may have omitted it because all its samples equal the fill value.

The longest axis of an array is taken for the steps. A step is *active* if it has a
sample that differs from the fill value. A *burst* is a stretch of active steps, and a
*pause* is a stretch of inactive ones. A *raw* variable is an array as it is stored,
before any masking or scaling.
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

# To look for fill values, this many steps are read from each end of an array.
_END_STEPS = 4096
# Along each axis other than the steps, that search reads only this many last indices.
_END_SERIES = 4
# A fill value that is more than this many standard deviations from every other value is
# suspected of marking unwritten samples.
_MIN_FILL_DISTANCE = 3.0
# At most this many written chunks are read, to see how often samples equal the fill.
_MAX_SAMPLED_CHUNKS = 12
# It takes this many samples without the fill value to show that it is never a sample.
_MIN_SAMPLES_WITHOUT_FILL = 1000
# A chunk is *busy* if its samples change at this many steps or more. Fill values at its
# start or end then show that it was written only in part, and are not a pause. This is
# also the number of first samples by which a witness is recognised.
_MIN_BUSY_STEPS = 50
# A chunk with fewer steps than this is too short to show how long pauses last.
_MIN_CHUNK_STEPS = 16
# A series consists of rare events if less than this share of the steps in its written
# chunks is active.
_MAX_RARE_SHARE = 0.25
# Absent chunks are taken as unwritten if the chance that a pause lasts through any
# whole chunk is below this.
_MAX_PAUSE_CHANCE = 1e-4
# Absent chunks are taken as true samples if rare events would leave as many chunks
# empty with a chance above this.
_MIN_EMPTY_CHANCE = 1e-3


@dataclass
class ArrayWithFill:
    """An array of a file, with the fill value that it has where nothing was written."""

    raw: xr.Variable
    fill: Any
    list_absent: Callable[[], Holes | None]
    """A function that lists the absent chunks. It is called at most once, when
    needed."""

    @functools.cached_property
    def chunks(self) -> Holes | None:
        """Return the chunks that the file lacks, or None if they cannot be listed."""
        return self.list_absent()


def mark_unwritten(
    group: Mapping[Any, ArrayWithFill], reading: Reading, omits_filled_chunks: bool
) -> None:
    """Record in the raw variables of a group which fill values are missing samples.

    Counts and spins may truly equal their fill value, so their own values may not show
    what was written. A *witness* shows it: a continuous variable along the same steps,
    whose true samples never equal the fill value. If the group has one, the fill values
    of the other arrays are masked at the steps where it is missing. Without one, each
    array is judged by itself. `omits_filled_chunks` says whether the format leaves out
    a chunk of nothing but fill values, as zarr does.
    """
    if reading.unwritten == "samples" or not any(map(_has_plain_fill, group.values())):
        return
    witnesses = {name: array for name, array in group.items() if _is_witness(array)}
    has_holes = {
        name: _mark_array(array, reading, omits_filled_chunks)
        or (not np.isfinite(array.fill) and _lacks_samples(array))
        for name, array in witnesses.items()
    }
    for name, array in group.items():
        if name in witnesses:
            continue
        matching_witnesses = [
            k
            for k, witness in witnesses.items()
            if _shows_steps_of(witness.raw, array.raw)
        ]
        witnesses_with_holes = [k for k in matching_witnesses if has_holes[k]]
        if witnesses_with_holes and _has_plain_fill(array):
            stored = array.raw.encoding[STORED]
            array.raw.encoding[STORED] = stored._replace(
                witness=(witnesses_with_holes[0], array.fill)
            )
            _note(
                stored,
                f"its fill values where {witnesses_with_holes[0]!r} is missing",
                reading,
            )
            continue
        is_vouched_for = (
            matching_witnesses and omits_filled_chunks and reading.unwritten is None
        )
        if not is_vouched_for or _lacks_chunks_but_never_equals_fill(array):
            _mark_array(array, reading, omits_filled_chunks)


def _lacks_samples(array: ArrayWithFill) -> bool:
    """Return whether an array with a NaN fill lacks chunks, or has NaN near an end."""
    return bool(array.chunks and array.chunks.absent.any()) or bool(
        np.isnan(_read_ends(array.raw)).any()
    )


def _lacks_chunks_but_never_equals_fill(array: ArrayWithFill) -> bool:
    """Return whether a series that varies and never equals the fill lacks chunks.

    Spins of ±1 are an example. Their absent chunks cannot be zeros, whatever a witness
    shows.
    """
    if not (
        _has_plain_fill(array) and array.chunks and 0 < array.chunks.absent.mean() < 1
    ):
        return False
    sampled_chunks = _sampled_chunks(array.raw, array.chunks, ~array.chunks.absent)
    values = np.concatenate([chunk.ravel() for chunk in sampled_chunks])
    return (
        len(values) >= _MIN_SAMPLES_WITHOUT_FILL
        and len(np.unique(values)) > 1
        and array.fill not in values
    )


def _has_plain_fill(array: ArrayWithFill) -> bool:
    """Return whether an array's fill value would be read as an ordinary sample."""
    attrs = array.raw.attrs
    declared = [attrs[k] for k in ("_FillValue", "missing_value") if k in attrs]
    is_declared = any(np.any(value == array.fill) for value in declared)
    return bool(
        array.raw.size
        and ROLE not in attrs
        and np.isfinite(array.fill)
        and not is_declared
    )


def _is_witness(array: ArrayWithFill) -> bool:
    """Return whether an array can be a witness of which steps were written.

    Its first samples must include fractions, take many values, and all differ from the
    fill value.
    """
    if not array.raw.size or array.raw.dtype.kind not in "fc":
        return False
    axis = int(np.argmax(array.raw.shape))
    first_samples = _read(
        array.raw,
        [slice(_MIN_BUSY_STEPS if k == axis else 1) for k in range(array.raw.ndim)],
    )
    has_fractions = (first_samples != first_samples.round()).any()
    return bool(
        has_fractions
        and (first_samples != array.fill).all()
        and len(np.unique(first_samples)) > _MIN_BUSY_STEPS / 5
    )


def _shows_steps_of(witness: xr.Variable, raw: xr.Variable) -> bool:
    return raw.dims[int(np.argmax(raw.shape))] in witness.dims


def _note(stored: StoredArray, description: str, reading: Reading) -> None:
    name = stored.subject.rpartition(": ")[2]
    reading.note(f"in {name}, took {description} for unwritten")


def _mark_array(
    array: ArrayWithFill, reading: Reading, omits_filled_chunks: bool
) -> bool:
    """Judge one array by itself, and return whether any of it is unwritten."""
    if not _has_plain_fill(array):
        return False
    raw, fill, chunks, stored = (
        array.raw,
        array.fill,
        array.chunks,
        array.raw.encoding[STORED],
    )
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
    values, stored = _read_ends(raw), raw.encoding[STORED]
    is_fill = values == fill
    non_fills = values[~is_fill & np.isfinite(values)] * 1.0
    if len(np.unique(non_fills)) < 3:  # Spins and indicators may truly equal the fill.
        return False
    # The first step is ignored, since a run may well start from the fill value.
    fill_recurs = is_fill[:, 1:].sum() > 1
    if (
        fill_recurs
        and (is_fill[:, 1:] >= is_fill[:, :-1]).all()
        and not is_fill[:, 0].any()
    ):
        _note(stored, f"a tail of the fill value {fill}", reading)
        _declare_missing(raw, fill)
        return True
    is_far_from_samples = (
        fill_recurs
        and np.abs(non_fills - fill).min() > _MIN_FILL_DISTANCE * non_fills.std()
    )
    if reading.unwritten == "missing":
        # If continuous samples could truly equal the fill value, they would sometimes
        # do so for a single step. Unwritten samples come in longer stretches.
        has_fractions = (non_fills != non_fills.round()).any()
        if is_far_from_samples or (
            has_fractions and 1 not in _run_lengths(np.pad(is_fill[:, 1:], 1).ravel())
        ):
            _declare_missing(raw, fill)
            return bool(fill_recurs)
    elif is_far_from_samples:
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
    """Flag those of a zarr array's absent chunks that were never written.

    zarr also leaves out a chunk whose samples all equal the fill value. So some written
    chunks are read. If their pauses are far shorter than a chunk, the absent chunks are
    unwritten. If their events are rare enough to leave chunks empty, the absent chunks
    are true samples. Any other case is refused.
    """
    absent, axis = chunks.absent, int(np.argmax(raw.shape))
    if fill == 0:  # A whole series may truly be zero, as by a symmetry.
        absent = absent & ~absent.all(axis, keepdims=True)
    if chunks.absent.all():
        return absent
    chunk_steps = chunks.chunk_shape[axis]
    if raw.dtype.kind in "biu" and 0 < raw.shape[axis] % chunk_steps < _MIN_CHUNK_STEPS:
        # The few counts of a short last chunk may all be zero, so it is suspect only if
        # the chunk before it is absent too.
        absent = absent.copy()
        np.moveaxis(absent, axis, 0)[-1] &= np.moveaxis(absent, axis, 0)[-2:].all(0)
    if not absent.any():
        return absent
    # Pauses that are long enough to empty a chunk would show best in its neighbours.
    is_next_to_absent = ndimage.binary_dilation(absent) & ~chunks.absent
    samples = [
        x
        for candidates in (is_next_to_absent, ~chunks.absent)
        for x in _sampled_chunks(raw, chunks, candidates)
    ]
    active = [_active_steps(np.moveaxis(x, axis, 0), fill) for x in samples]
    pauses, absent_along_steps = (
        np.concatenate([_run_lengths(~x) for x in active]),
        np.moveaxis(absent, axis, -1),
    )
    # The lengths of pauses are modelled as geometric, with this chance of lasting for
    # another step.
    p_pause_continues = 1 - 1 / pauses.mean() if len(pauses) else 0.0
    p_empty = None
    if chunk_steps < _MIN_CHUNK_STEPS and raw.dtype.kind in "biu":
        p_empty = float(absent.mean())  # The chunks are too short to show a pause.
    elif (
        absent.size * p_pause_continues**chunk_steps < _MAX_PAUSE_CHANCE
        and (pauses < chunk_steps / 2).all()
    ):
        return absent
    elif np.concatenate(active).mean() < _MAX_RARE_SHARE:
        p_empty = _chance_of_no_event(
            float(np.mean([len(_run_lengths(x)) for x in active]))
        )
    if (
        p_empty
        and _chance_of_empty_chunks(absent_along_steps, p_empty) > _MIN_EMPTY_CHANCE
    ):
        return np.zeros_like(absent)
    raise ValueError(
        f"{raw.encoding[STORED].subject} lacks {absent.sum()} of {absent.size} chunks. "
        f"Either they were never written, or all their samples are {fill}, which zarr "
        f"does not store. {_say_which()}"
    )


def _chance_of_no_event(n_bursts: float) -> float:
    """Return the chance that a chunk is empty, for a Poisson number of bursts.

    `n_bursts` is the average number of bursts in the chunks that are not empty. The
    Poisson rate r solves r / (1 − exp(−r)) = `n_bursts`, and the chance is exp(−r).
    """
    mean = max(n_bursts, 1 + 1e-6)
    rate = optimize.brentq(lambda rate: rate / -np.expm1(-rate) - mean, 1e-9, mean + 1)
    return float(np.exp(-rate))


def _chance_of_empty_chunks(absent: Booleans, p_empty: float) -> float:
    """Return a p-value for the absent chunks, if each is empty with chance `p_empty`.

    It is the smaller of the binomial chance of at least as many empty chunks, and a
    bound on the chance of as many in a row. `absent` has the steps on its last axis.
    """
    longest_stretch = max(
        _run_lengths(x).max(initial=0) for x in absent.reshape(-1, absent.shape[-1])
    )
    p_as_many = special.bdtrc(int(absent.sum()) - 1, absent.size, p_empty)
    return float(min(p_as_many, absent.size * p_empty**longest_stretch))


def _active_steps(chunk: Any, fill: Any) -> Booleans:
    """Flag the active steps of a chunk, whose first axis is that of the steps.

    Inactive steps at the ends of a busy chunk are left out, as they were never written.
    """
    rows = chunk.reshape(len(chunk), -1)
    active = (rows != fill).any(1)
    is_busy = (rows[1:] != rows[:-1]).any(1).sum() >= _MIN_BUSY_STEPS
    return np.asarray(np.trim_zeros(active) if is_busy else active)


def _run_lengths(flags: Booleans) -> Integers:
    """Return the lengths of the runs of True."""
    lengths = np.diff(np.flatnonzero(~np.pad(flags, 1))) - 1
    return np.asarray(lengths[lengths > 0])


def _occurs_inside(raw: xr.Variable, fill: Any, chunks: Holes) -> bool:
    """Return whether true samples may equal the fill value.

    Only chunks that touch no absent chunk are read, since the others may be written in
    part. If they are too few to tell, the answer is yes.
    """
    is_far_from_absent = ~ndimage.binary_dilation(chunks.absent)
    samples = _sampled_chunks(raw, chunks, is_far_from_absent)
    return sum(x.size for x in samples) < _MIN_SAMPLES_WITHOUT_FILL or any(
        (x == fill).any() for x in samples
    )


def _sampled_chunks(raw: xr.Variable, chunks: Holes, candidates: Booleans) -> list[Any]:
    """Read a few of the chunks that `candidates` flags, from all over the array."""
    positions = np.argwhere(candidates)
    return [
        _read(raw, region_of(position, chunks.chunk_shape))
        for position in positions[:: -(-len(positions) // _MAX_SAMPLED_CHUNKS) or 1]
    ]


def _read_ends(raw: xr.Variable) -> Any:
    """Read both ends of a few series, as an array of shape (series, step)."""
    axis = int(np.argmax(raw.shape))
    length, last_series = raw.shape[axis], [slice(-_END_SERIES, None)] * raw.ndim
    ends = slice(_END_STEPS), slice(max(length - _END_STEPS, _END_STEPS), None)
    parts = [
        _read(raw, [*last_series[:axis], end, *last_series[axis + 1 :]])
        for end in ends[: 1 + (length > _END_STEPS)]
    ]
    values = np.moveaxis(np.concatenate(parts, axis), axis, -1)
    return values.reshape(-1, values.shape[-1])


def _read(raw: xr.Variable, region: Sequence[slice]) -> Any:
    return raw.encoding[STORED].read(raw, tuple(region))
