"""Add the samples that each chain has gained to its earlier state."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xautocorr.engine.source import steps
from xautocorr.inputs.arrays import fill_value
from xautocorr.inputs.chain_labels import Meta
from xautocorr.inputs.containers import Key
from xautocorr.inputs.selection import Chains, Selection
from xautocorr.inputs.spacing import end_labels, step_label
from xautocorr.log_binning import chain_sums, linearised, merging
from xautocorr.log_binning import layout as st
from xautocorr.log_binning.chain_sums import Averaging, ChainSums
from xautocorr.states import joining, seams
from xautocorr.states.batches import Batch, Batches, reduced_in_batches, state_likeness
from xautocorr.states.resuming.matching import matched_to
from xautocorr.states.resuming.read_back import Ranges, SpotCheck
from xautocorr.states.variable_state import FineBins, VariableState, n_bins_to_keep


def resumed(
    selection: Selection, earlier: Mapping[Key, VariableState], offset: int = 0
) -> Batches:
    """Return the state of each variable, continued from its `earlier` one if any.

    The earlier states must be computed. An automatic cut depends on the whole chain, so
    with such a cut all samples are read again.
    """
    chains, olds = dict(selection.chains), {}
    for key in [key for key in chains if key in earlier]:
        old = olds[key] = matched_to(key, earlier[key], chains[key].meta)
        meta, samples = _checked(selection, key, old, offset), chains[key].samples
        if unread := old.meta.skipped - chains[key].meta.skipped:
            samples = samples.viewed(functools.partial(steps, lo=unread))
        chains[key] = Chains(samples, meta)

    def reduce(together: Chains, keys: Sequence[Key]) -> VariableState:
        meta = together.meta
        if keys[0] not in olds or meta.discard == "auto":
            start = olds[keys[0]].start if keys[0] in olds else offset
            return VariableState.of(together, start, n_bins_to_keep(meta))
        shape = tuple(meta.sizes.values())
        subjects = [_subjects(key, chains[key].meta) for key in keys]
        fills = [fill_value(selection.arrays[key]) or 0 for key in keys]
        return _extended(
            Batch.of({key: olds[key] for key in keys}).state,
            together,
            np.stack(subjects).reshape(shape),
            np.repeat(fills, subjects[0].size).reshape(shape),
        )

    likeness = {key: state_likeness(old) for key, old in olds.items()}
    return reduced_in_batches(chains, reduce, likeness)


def _checked(selection: Selection, key: Key, old: VariableState, offset: int) -> Meta:
    """Return the labels of the resumed state, or raise if `old` cannot fit the data."""
    chains, array, dim = selection.chains[key], selection.arrays[key], selection.dim
    # Options that are left at their defaults are those of the state.
    weighting, period = chains.meta.averaging
    meta = replace(
        chains.meta,
        averaging=Averaging(weighting, period or old.meta.averaging.period),
        pooled=chains.meta.pooled or old.meta.pooled,
        skipna=chains.meta.skipna and old.meta.skipna,
    ).agree(old.meta, key)
    # A state of format version 1 may lack `mixed_discard`, but shows it in its cuts.
    cuts = old.meta.averaging.header(np.asarray(old.levels))[..., st.DISCARDED]
    if old.meta.mixed_discard or (
        old.meta.discard != "auto" and len(np.unique(cuts)) > 1
    ):
        raise ValueError(
            f"the state of {key} combines runs that discarded different counts, so it "
            "fits no one array; resume each run's own state, and then combine them"
        )
    for name, default, given, used in (
        ("offset", 0, offset, old.start),
        ("discard", 0, chains.meta.discard, old.meta.discard),
        ("n_bins", None, chains.meta.n_bins, old.meta.n_bins),
    ):
        if given not in (default, used):
            raise ValueError(
                f"the state of {key} was made with {name}={used!r}, and cannot be "
                f"resumed with {name}={given!r}; leave that out, or analyse the chain "
                "anew"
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
        actual = step_label(array, dim, at)
        if not seams.same_label(label, actual, joining.span(old).spacing):
            raise ValueError(
                f"step {at} of {key} is labelled {actual}, but was {label} when the "
                "state was made; pass the whole chain, or use offset= and merge() for "
                f"a separate piece. {seams.IF_ONLY_LABELS}"
            )
    # If the labels may be uneven only among the discarded steps, the old spacing
    # stands.
    doubtful = new.is_uneven and chains.meta.skipped < skipped
    return seams.common_spacing(
        meta, [joining.span(old)] if doubtful else [new, joining.span(old)]
    )


def _subjects(key: Key, meta: Meta) -> Any:
    """Return the name of each chain for messages, in the shape of the chains."""
    files = meta.files()
    names = np.asarray(str(key) if files is None else f"{key} in " + files, object)
    return np.broadcast_to(names, tuple(meta.sizes.values()))


def _extended(
    old: VariableState, chains: Chains, subjects: Any, fills: Any
) -> VariableState:
    """Read each chain from its last valid sample on, and a few older ones to compare.

    A tail of NaN is read again, because it may have been written since.
    """
    samples, averaging = chains.samples, old.meta.averaging
    end = averaging.header(np.asarray(old.levels))[..., st.END].astype(np.int64)
    begin = np.asarray(np.maximum(end - old.start, 0))
    spots = SpotCheck.of(old, samples, fills)
    unread = np.stack(np.broadcast_arrays(begin, samples.length), -1)
    wanted = np.concatenate([spots.ranges, unread[..., None, :]], -2)
    plan = old.plan_from(replace(samples, begin=begin, wanted=wanted), old.start)
    new, (seen,) = plan.run(Ranges(averaging), known={"ranges": spots.ranges})

    old = replace(old, levels=spots.verified(old, seen, subjects))
    bins = None
    if old.bins and new.bins:
        steps_covered = old.bins.start, new.bins.stop
        bins = FineBins.joined([old.bins, new.bins], *steps_covered, old.bins.width)
    extend = functools.partial(_extend, averaging)
    whole = joining.joined_by(extend, [old, new], chains.meta, bins)
    # With more replicas, each needs fewer bins.
    return whole.with_bins_in_use(st.MAX_POSITION)


def _extend(averaging: Averaging, parts: Sequence[ChainSums]) -> ChainSums:
    """Join the old sums and the new, which begin after each chain's valid samples."""
    old, new = (part.levels for part in parts)
    start, old_stop = averaging.header(old).flat[[st.START, st.STOP]].astype(int)
    stop = int(averaging.header(new).flat[st.STOP])
    n_parts = max(old.shape[-2], new.shape[-2])
    old = chain_sums.padded(averaging, n_parts, start, stop, old)
    new = chain_sums.padded(averaging, n_parts, start, stop, new)
    # The samples that the new sums have skipped are in the old sums, so they do not
    # count as discarded.
    averaging.states(new)[..., st.DISCARDED] = 0
    # The samples that were missing at the end have been read again.
    if averaging.is_linearised:
        sums = linearised.unpack(old)
        sums.holes[..., linearised.AFTER] = 0
        sums.holes[sums.n_valid == 0] = 0
        circular = averaging.period is not None
        return ChainSums.without_gaps(linearised.merge([old, new], circular))
    reread = old_stop - np.maximum(old[..., st.END], start)
    old[..., st.MISSING] = np.maximum(old[..., st.MISSING] - reread, 0)
    merging.append(old, new)
    return chain_sums.bridging(old, parts)
