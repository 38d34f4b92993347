"""Going on from a state when its archive has grown."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from xautocorr.core.compiled import Floats, Integers
from xautocorr.core.states import layout as st
from xautocorr.core.states import merging
from xautocorr.engine.blocks import Samples
from xautocorr.engine.mapping import map_states
from xautocorr.engine.reducers import Binning
from xautocorr.engine.reduction import reduce_steps
from xautocorr.engine.source import Array, steps
from xautocorr.inputs.arrays import fill_value
from xautocorr.inputs.chain_labels import Meta
from xautocorr.inputs.containers import Key
from xautocorr.inputs.selection import Selection
from xautocorr.inputs.spacing import end_labels, step_label
from xautocorr.inputs.warning import warn
from xautocorr.storage import read_back, seams
from xautocorr.storage.pieces import Piece


def checked(selection: Selection, key: Key, old: Piece, offset: int) -> Meta:
    """The labels to go on with, or a ValueError if they rule out that `old` fits."""
    chains, array, dim = selection.chains[key], selection.arrays[key], selection.dim
    # Options that are left at their defaults are those of the state.
    meta = replace(
        chains.meta,
        pooled=chains.meta.pooled or old.meta.pooled,
        skipna=chains.meta.skipna and old.meta.skipna,
    ).agree(old.meta, key)
    if old.meta.mixed_discard:
        raise _mixed_discard(key)
    for name, given, used in (
        ("offset", offset, old.start),
        ("discard", chains.meta.discard, old.meta.discard),
    ):
        if given not in (0, used):
            raise ValueError(
                f"the state of {key} was made with {name}={used!r}, and cannot be "
                f"resumed with {name}={given!r}"
            )
    length = chains.samples.length + chains.meta.skipped
    if length < (covered := old.stop - old.start + old.meta.skipped):
        raise ValueError(
            f"{key} has {length} steps, but the state to resume covers {covered}; pass "
            "the whole chain, or use offset= and merge() for a separate piece"
        )
    skipped = old.meta.skipped
    meta = replace(
        meta, discard=old.meta.discard, step_labels=end_labels(array, dim, skipped)
    )
    new = seams.Span(chains.meta, chains.samples.length)
    seams.require_one_spacing(key, old.span, new)
    first, last = old.meta.step_labels
    if old.span.spacing and not old.span.is_unbroken:
        last = None  # Its pieces each counted from the start; the archive need not.
    for at, label in ((skipped, first), (covered - 1, last)):
        found = step_label(array, dim, at)
        if not seams.same_label(label, found, old.span.spacing):
            raise ValueError(
                f"step {at} of {key} is labelled {found}, but was {label} when the "
                "state was made; pass the whole chain, or use offset= and merge() for "
                f"a separate piece. {seams.IF_ONLY_LABELS}"
            )
    # What is uneven only among the discarded steps has the spacing that it had.
    doubtful = new.is_uneven and chains.meta.skipped < skipped
    return seams.common_spacing(meta, [old.span] if doubtful else [new, old.span])


def resume(selection: Selection, key: Key, meta: Meta, old: Piece) -> Piece:
    """Add the samples after each series' last valid one to a computed piece.

    A tail of NaN is read again, because it may have been written since. A tail of fill
    values counted as samples, which cannot be taken back, so it must not have changed.
    """
    chains, fill = selection.chains[key], fill_value(selection.arrays[key])
    source = steps(chains.samples.values, old.meta.skipped - chains.meta.skipped)
    states = np.asarray(old.along(meta.dims))
    header, n_valid = states[..., 0, :], states[..., 0, st.HEADER + st.BINS]
    # Release 0.1.0 made no note of it.
    if meta.discard != "auto" and len(np.unique(header[..., st.DISCARDED])) > 1:
        raise _mixed_discard(key)
    if np.any(header[..., st.END] - header[..., st.FIRST] > n_valid):
        warn(
            f"the state of {key} has gaps; samples that were written into them since "
            "are not read. Analyse the chain anew to include them"
        )

    def read_from(positions: Floats, stop: int | None = None) -> Array:
        begin: Integers = np.asarray(positions - old.start, dtype=np.int64)
        lo = int(begin.min(initial=old.stop - old.start))
        rest = Samples(steps(source, lo, stop), begin=np.asarray(begin - lo))
        return reduce_steps(rest, Binning.of(rest, old.start + lo))[0]

    ends = np.maximum(header[..., st.END], old.start)
    steady = states[..., st.STEADY].max(-1)
    suspect = _ends_in_fill(states, fill) & (ends == old.stop) & (n_valid > 0)
    if source.shape[-1] > old.stop - old.start:
        # An archive that grows is not written ahead in full. So a series that has been
        # constant all along really is, if it still is at both its ends.
        late = steady - header[..., st.FIRST] > read_back.WINDOW
        suspect &= late | (ends - steady <= read_back.WINDOW)
    operands = [
        read_back.verified(str(key), states, source, old.start),
        read_from(ends),
    ]
    if suspect.any():
        tails = np.where(suspect, steady, old.stop)
        operands.append(read_from(tails, old.stop - old.start))
    stop = old.start + source.shape[-1]
    shape = max(a.shape[-2] for a in operands), st.width(stop - old.start)
    extend = functools.partial(_extend, str(key), old.start, old.stop, stop)
    return Piece(map_states(extend, shape, *operands), meta, old.start, stop)


def _mixed_discard(key: Key) -> ValueError:
    return ValueError(
        f"the state of {key} combines runs that discarded different counts, so it fits "
        "no one array; resume each run's own state, and combine them afterwards"
    )


def _last_sample(states: Floats) -> Any:
    return st.from_parts(states[..., st.HEADER + st.TAIL])


def _ends_in_fill(states: Floats, fill: Any) -> Any:
    """Unpacking rounds a fill value, so one that is close will do."""
    last = _last_sample(states)
    return (last == 0) | np.isclose(last, fill or 0, atol=0)


def _extend(
    subject: str,
    start: int,
    old_stop: int,
    stop: int,
    old: Floats,
    new: Floats,
    tail: Floats | None = None,
) -> Floats:
    if tail is not None:
        real = tail[..., 0, :]
        expected = real[..., st.STOP] - real[..., st.START] - real[..., st.DISCARDED]
        run = real[..., st.END] - tail[..., st.STEADY].max(-1)
        same = (run == expected) & (_last_sample(tail) == _last_sample(old))
        if (changed := (expected > 0) & ~same).any():
            position = int(old_stop - expected[changed].max())
            raise read_back.overwritten(subject, position)
    if old.shape[-2] != new.shape[-2]:
        old, new = st.as_complex(old), st.as_complex(new)
    states = st.widen(old, stop - start)
    reread = old_stop - np.maximum(old[..., st.END], start)
    states[..., st.MISSING] = np.maximum(old[..., st.MISSING] - reread, 0)
    if states.size:
        merging.append(states, new)
    states[..., st.STOP], states[..., st.DISCARDED] = stop, old[..., st.DISCARDED]
    return states
