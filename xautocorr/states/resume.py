"""Going on from a state when its archive has grown."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.engine.blocks import Samples
from xautocorr.engine.mapping import map_states
from xautocorr.engine.source import Array, steps
from xautocorr.inputs.arrays import fill_value
from xautocorr.inputs.chain_labels import Meta
from xautocorr.inputs.containers import Key
from xautocorr.inputs.selection import Selection
from xautocorr.inputs.spacing import end_labels, step_label
from xautocorr.inputs.warning import warn
from xautocorr.log_binning import chain_sums, linearised, merging
from xautocorr.log_binning import layout as st
from xautocorr.log_binning.chain_sums import Averaging, ChainSums
from xautocorr.states import joining, read_back, seams
from xautocorr.states.variable_state import FineBins, VariableState, n_bins_to_keep


def checked(selection: Selection, key: Key, old: VariableState, offset: int) -> Meta:
    """The labels to go on with, or a ValueError if they rule out that `old` fits."""
    chains, array, dim = selection.chains[key], selection.arrays[key], selection.dim
    # Options that are left at their defaults are those of the state.
    weighting, period = chains.meta.averaging
    meta = replace(
        chains.meta,
        averaging=Averaging(weighting, period or old.meta.averaging.period),
        pooled=chains.meta.pooled or old.meta.pooled,
        skipna=chains.meta.skipna and old.meta.skipna,
    ).agree(old.meta, key)
    if old.meta.mixed_discard:
        raise _mixed_discard(key)
    for name, default, given, used in (
        ("offset", 0, offset, old.start),
        ("discard", 0, chains.meta.discard, old.meta.discard),
        ("n_bins", None, chains.meta.n_bins, old.meta.n_bins),
    ):
        if given not in (default, used):
            raise ValueError(
                f"the state of {key} was made with {name}={used!r}, and cannot be "
                f"resumed with {name}={given!r}"
            )
    length = chains.samples.length + chains.meta.skipped
    if length < (covered := old.length + old.meta.skipped):
        raise ValueError(
            f"{key} has {length} steps, but the state to resume covers {covered}; pass "
            "the whole chain, or use offset= and merge() for a separate piece"
        )
    skipped = old.meta.skipped
    meta = replace(
        meta, discard=old.meta.discard, step_labels=end_labels(array, dim, skipped)
    )
    new = seams.Span(chains.meta, chains.samples.length)
    seams.require_one_spacing(key, joining.span(old), new)
    first, last = old.meta.step_labels
    if joining.span(old).spacing and not joining.span(old).is_unbroken:
        last = None  # Its pieces each counted from the start; the archive need not.
    for at, label in ((skipped, first), (covered - 1, last)):
        found = step_label(array, dim, at)
        if not seams.same_label(label, found, joining.span(old).spacing):
            raise ValueError(
                f"step {at} of {key} is labelled {found}, but was {label} when the "
                "state was made; pass the whole chain, or use offset= and merge() for "
                f"a separate piece. {seams.IF_ONLY_LABELS}"
            )
    # What is uneven only among the discarded steps has the spacing that it had.
    doubtful = new.is_uneven and chains.meta.skipped < skipped
    return seams.common_spacing(
        meta, [joining.span(old)] if doubtful else [new, joining.span(old)]
    )


def resume(
    selection: Selection, key: Key, meta: Meta, old: VariableState
) -> VariableState:
    """Add the samples after each series' last valid one to a computed state.

    A tail of NaN is read again, because it may have been written since. An automatic
    cut depends on the whole chain, so with one, all of the chain is read again.
    """
    chains = selection.chains[key]
    if meta.discard == "auto":
        return VariableState.of(
            replace(chains, meta=meta), old.start, n_bins_to_keep(meta)
        )
    unread = old.meta.skipped - chains.meta.skipped
    samples = chains.samples.viewed(lambda source: steps(source, unread))
    old = old.transposed(meta.dims)
    header = meta.averaging.header(np.asarray(old.levels))
    if (
        len(np.unique(header[..., st.DISCARDED])) > 1
    ):  # Release 0.1.0 made no note of it.
        raise _mixed_discard(key)
    if _has_gaps(old):
        warn(
            f"the state of {key} has gaps; samples that were written into them since "
            "are not read. Analyse the chain anew to include them"
        )

    levels = read_back.verified(str(key), old, samples)
    levels = _with_same_tail(str(key), old, levels, samples, selection.arrays[key])
    new = _read_from(old, samples, np.maximum(header[..., st.END], old.start))
    bins = None
    if old.bins and new.bins:
        steps_covered = old.bins.start, new.bins.stop
        bins = FineBins.joined([old.bins, new.bins], *steps_covered, old.bins.width)
    extend = functools.partial(_extend, meta.averaging)
    return joining.joined_by(extend, [replace(old, levels=levels), new], meta, bins)


def _mixed_discard(key: Key) -> ValueError:
    return ValueError(
        f"the state of {key} combines runs that discarded different counts, so it fits "
        "no one array; resume each run's own state, and combine them afterwards"
    )


def _has_gaps(old: VariableState) -> bool:
    levels = np.asarray(old.levels)
    if old.meta.averaging.is_linearised:
        return bool(linearised.unpack(levels).holes[..., 1].any())
    return bool(chain_sums.has_gaps(levels).any())


def _read_from(old: VariableState, samples: Samples, positions: Any) -> VariableState:
    """Reduce the samples of each chain from its own position on."""
    begin: Integers = np.asarray(positions - old.start, dtype=np.int64)
    lo = int(begin.min(initial=old.length))
    rest = samples.viewed(lambda source: steps(source, lo))
    return old.following(replace(rest, begin=np.asarray(begin - lo)), old.start + lo)


def _with_same_tail(
    subject: str, old: VariableState, levels: Array, samples: Samples, array: Any
) -> Array:
    """The levels, once any tail of fill values is seen to be as it was.

    Such a tail counted as samples, and those cannot be taken back.
    """
    averaging = old.meta.averaging
    first, end = st.valid_range(averaging.header(np.asarray(old.levels)))
    last, n_steady, n_valid = _last_samples(averaging, np.asarray(old.levels))
    # Unpacking rounds a fill value, so one that is close will do.
    is_fill = (last == 0) | np.isclose(last, fill_value(array) or 0, atol=0)
    suspect = is_fill & (end == old.stop) & (n_valid > 0)
    if samples.length > old.length:
        # An archive that grows is not written ahead in full. So a series that has been
        # constant all along really is, if it still is at both its ends.
        is_late = end - n_steady - first > read_back.WINDOW
        suspect &= is_late | (n_steady <= read_back.WINDOW)
    if not suspect.any():
        return levels
    covered = samples.viewed(lambda source: steps(source, 0, old.length))
    starts = np.where(suspect, end - n_steady, old.stop)
    tail = _read_from(replace(old, bins=None, label_bins=None), covered, starts)
    compare = functools.partial(_compare_tail, subject, averaging)
    return map_states(compare, (old.n_parts, levels.shape[-1]), levels, tail.levels)


def _last_samples(averaging: Averaging, levels: Floats) -> tuple[Any, Floats, Floats]:
    """Each chain's last sample, how many up to it are equal, and how many it has."""
    if averaging.is_linearised:
        sums = linearised.unpack(levels)
        return st.from_parts(sums.last), sums.n_steady.min(-1), sums.n_valid[..., 0]
    last = st.from_parts(levels[..., st.HEADER + st.TAIL])
    n_steady = levels[..., 0, st.END] - levels[..., st.STEADY].max(-1)
    return last, n_steady, levels[..., 0, st.HEADER + st.BINS]


def _compare_tail(
    subject: str, averaging: Averaging, old: Floats, tail: Floats
) -> Floats:
    last, n_steady, n_valid = _last_samples(averaging, tail)
    is_same = (n_steady == n_valid) & (last == _last_samples(averaging, old)[0])
    if (changed := (n_valid > 0) & ~is_same).any():
        position = averaging.header(tail)[..., st.FIRST][changed].min()
        raise read_back.overwritten(subject, int(position))
    return old


def _extend(averaging: Averaging, parts: Sequence[ChainSums]) -> ChainSums:
    """Join the old sums and the new, which begin after each chain's valid samples."""
    old, new = (part.levels for part in parts)
    start, old_stop = averaging.header(old).flat[[st.START, st.STOP]].astype(int)
    stop = int(averaging.header(new).flat[st.STOP])
    n_parts = max(old.shape[-2], new.shape[-2])
    old = chain_sums.padded(averaging, n_parts, start, stop, old)
    new = chain_sums.padded(averaging, n_parts, start, stop, new)
    # What the new sums have passed over is in the old ones, and was not discarded.
    averaging.states(new)[..., st.DISCARDED] = 0
    # What was missing at the end has been read again.
    if averaging.is_linearised:
        sums = linearised.unpack(old)
        sums.holes[..., 2] = 0
        sums.holes[sums.n_valid == 0] = 0
        circular = averaging.period is not None
        return ChainSums.without_gaps(linearised.merge([old, new], circular))
    reread = old_stop - np.maximum(old[..., st.END], start)
    old[..., st.MISSING] = np.maximum(old[..., st.MISSING] - reread, 0)
    merging.append(old, new)
    return chain_sums.bridging(old, parts)
