"""Samples that were never written, and read as a fill value that marks nothing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage, optimize, special

from xautocorr.compiling.compiled import Booleans, Integers
from xautocorr.inputs.warning import option, warn
from xautocorr.inputs.weighting import ROLE
from xautocorr.readers.binary.stored_arrays import STORED, Holes, StoredArray
from xautocorr.readers.series.reading import Reading

# So many samples are looked at from each end of the longest axis, in a few series.
_WINDOW, _SERIES = 4096, 4
# A value this many standard deviations beyond all others is not one of them.
_APART = 3.0
# The written chunks that are read, to see how often the samples equal the fill value.
_N_CHUNKS = 12
# With fewer samples in them, a fill value that they lack may be a sample all the same.
_FEWEST = 1000
# A chunk whose samples change this often is busy. If it begins or ends in fill values,
# it was written in part, and those are no pause of its series.
_BUSY = 50
# Events are rare if the written chunks have them at under this share of their steps.
_RARE = 0.25
# Absent chunks are holes if pauses explain one at less than the first chance, and are
# samples if rare events explain them all at more than the second.
_BY_A_PAUSE, _BY_RARE_EVENTS = 1e-4, 1e-3


def mark_unwritten(
    raw: xr.Variable,
    fill: Any,
    chunks: Holes | None,
    reading: Reading,
    is_certain: bool = False,
) -> None:
    """Note in a raw variable which of its fill values are missing samples.

    `chunks` says which chunks the file lacks, where it can tell. It `is_certain` that
    those were never written unless the format is zarr.
    """
    declared = [raw.attrs[k] for k in ("_FillValue", "missing_value") if k in raw.attrs]
    if (
        raw.dtype.kind not in "biufc"
        or not raw.ndim
        or not raw.size
        or ROLE in raw.attrs
    ):
        return
    if not np.isfinite(fill) or any(np.any(value == fill) for value in declared):
        return
    if reading.unwritten == "samples":
        return
    stored: StoredArray = raw.encoding[STORED]
    if chunks and not (is_certain or reading.unwritten == "missing"):
        chunks = chunks._replace(absent=_never_written(raw, fill, chunks))
    if chunks and chunks.absent.any():
        reading.note("took unwritten chunks for missing samples")
        if _occurs_inside(raw, fill, chunks):
            raw.encoding[STORED] = stored._replace(holes=chunks)
        else:  # That also covers a chunk that was written only in part.
            _declare_missing(raw, fill)
        return
    values = _ends(raw)
    hits = values == fill
    others = values[~hits & np.isfinite(values)] * 1.0
    # Spins and counts take such values by right.
    if hits.sum() < 2 or len(np.unique(others)) < 3:
        return
    if (hits[:, 1:] >= hits[:, :-1]).all() and not hits[:, 0].any():
        reading.note(f"took a tail of the fill value {fill} for unwritten")
        _declare_missing(raw, fill)
    elif np.abs(others - fill).min() > _APART * others.std():
        warn(
            f"{stored.subject} holds its fill value {fill} where samples seem to be "
            "missing, and that counts as a sample. If they are missing, give the array "
            f"the attribute missing_value = {fill}"
        )


def _declare_missing(raw: xr.Variable, fill: Any) -> None:
    known = raw.attrs.get("missing_value")
    raw.attrs["missing_value"] = fill if known is None else np.append(known, fill)


def _never_written(raw: xr.Variable, fill: Any, chunks: Holes) -> Booleans:
    """Choose the absent chunks that were never written.

    zarr also leaves out a chunk whose samples all equal the fill value.
    """
    absent, axis = chunks.absent, int(np.argmax(raw.shape))
    if fill == 0:  # A series may vanish altogether, as by a symmetry.
        absent = absent & ~absent.all(axis, keepdims=True)
    if not absent.any() or chunks.absent.all():
        return absent
    # A pause that empties chunks shows in their neighbours.
    beside = ndimage.binary_dilation(absent) & ~chunks.absent
    samples = [
        x
        for among in (beside, ~chunks.absent)
        for x in _some_chunks(raw, chunks, among)
    ]
    active = [_active_steps(np.moveaxis(x, axis, 0), fill) for x in samples]
    pauses, side = np.concatenate([_runs(~x) for x in active]), chunks.sides[axis]
    # The chance that a pause goes on for another step, taken as constant.
    goes_on = 1 - 1 / pauses.mean() if len(pauses) else 0.0
    if absent.size * goes_on**side < _BY_A_PAUSE and (pauses < side / 2).all():
        return absent
    n_bursts = float(np.mean([len(_runs(x)) for x in active]))
    is_rare = np.concatenate(active).mean() < _RARE
    if (
        is_rare
        and _chance_of(np.moveaxis(absent, axis, -1), n_bursts) > _BY_RARE_EVENTS
    ):
        return np.zeros_like(absent)
    raise ValueError(
        f"{raw.encoding[STORED].subject} lacks {absent.sum()} of {absent.size} chunks. "
        f"Either they were never written, or all their samples are {fill}, which zarr "
        f"does not store. Say which, with {option('unwritten', 'missing')} or "
        f"{option('unwritten', 'samples')}"
    )


def _chance_of(absent: Booleans, n_bursts: float) -> float:
    """That rare events leave as many chunks (..., step) empty, and as many in a row.

    The chunks that are not empty have `n_bursts` bursts of events on average.
    """
    rate = optimize.brentq(
        lambda rate: rate / -np.expm1(-rate) - max(n_bursts, 1 + 1e-6),
        1e-9,
        n_bursts + 1,
    )
    empty = np.exp(-rate)
    in_a_row = max(
        _runs(x).max(initial=0) for x in absent.reshape(-1, absent.shape[-1])
    )
    as_many = special.bdtrc(int(absent.sum()) - 1, absent.size, empty)
    return float(min(as_many, absent.size * empty**in_a_row))


def _active_steps(chunk: Any, fill: Any) -> Booleans:
    """Whether each step of a chunk (step, ...) has a sample that is not the fill."""
    rows = chunk.reshape(len(chunk), -1)
    active = (rows != fill).any(1)
    is_busy = (rows[1:] != rows[:-1]).any(1).sum() >= _BUSY
    return np.asarray(np.trim_zeros(active) if is_busy else active)


def _runs(flags: Booleans) -> Integers:
    """The lengths of the runs of True."""
    lengths = np.diff(np.flatnonzero(~np.pad(flags, 1))) - 1
    return np.asarray(lengths[lengths > 0])


def _occurs_inside(raw: xr.Variable, fill: Any, chunks: Holes) -> bool:
    """Whether the fill value may be a sample, judged away from the absent chunks."""
    inside = ~ndimage.binary_dilation(chunks.absent)
    samples = _some_chunks(raw, chunks, inside)
    return sum(x.size for x in samples) < _FEWEST or any(
        (x == fill).any() for x in samples
    )


def _some_chunks(raw: xr.Variable, chunks: Holes, among: Booleans) -> list[Any]:
    """Read a few of these chunks, from all over the array."""
    places = np.argwhere(among)
    return [
        _read(
            raw,
            [slice(k * n, (k + 1) * n) for k, n in zip(at, chunks.sides, strict=True)],
        )
        for at in places[:: -(-len(places) // _N_CHUNKS) or 1]
    ]


def _ends(raw: xr.Variable) -> Any:
    """Samples of shape (series, step)."""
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
