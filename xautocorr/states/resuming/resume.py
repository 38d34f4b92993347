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
    chains, old_states = dict(selection.chains), {}
    for key in [key for key in chains if key in earlier]:
        old = old_states[key] = matched_to(key, earlier[key], chains[key].meta)
        meta, samples = _resumed_meta(selection, key, old, offset), chains[key].samples
        if n_to_skip := old.meta.skipped - chains[key].meta.skipped:
            samples = samples.viewed(functools.partial(steps, lo=n_to_skip))
        chains[key] = Chains(samples, meta)

    def reduce(stacked_chains: Chains, keys: Sequence[Key]) -> VariableState:
        meta = stacked_chains.meta
        if keys[0] not in old_states or meta.discard == "auto":
            start = old_states[keys[0]].start if keys[0] in old_states else offset
            return VariableState.of(stacked_chains, start, n_bins_to_keep(meta))
        shape = tuple(meta.sizes.values())
        subjects = [_subjects(key, chains[key].meta) for key in keys]
        fills = [fill_value(selection.arrays[key]) or 0 for key in keys]
        return _extended(
            Batch.of({key: old_states[key] for key in keys}).state,
            stacked_chains,
            np.stack(subjects).reshape(shape),
            np.repeat(fills, subjects[0].size).reshape(shape),
        )

    likeness = {key: state_likeness(old) for key, old in old_states.items()}
    return reduced_in_batches(chains, reduce, likeness)


def _resumed_meta(
    selection: Selection, key: Key, old: VariableState, offset: int
) -> Meta:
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
    # A state of format version 1 may not record `mixed_discard`, so the chains' counts
    # of discarded samples are compared as well.
    cuts = old.meta.averaging.header(np.asarray(old.levels))[..., st.DISCARDED]
    if old.meta.mixed_discard or (
        old.meta.discard != "auto" and len(np.unique(cuts)) > 1
    ):
        raise ValueError(
            f"the state of {key} combines runs that discarded different counts, so it "
            "fits no one array; resume each run's own state, and then combine them"
        )
    for name, default, requested, stored in (
        ("offset", 0, offset, old.start),
        ("discard", 0, chains.meta.discard, old.meta.discard),
        ("n_bins", None, chains.meta.n_bins, old.meta.n_bins),
    ):
        if requested not in (default, stored):
            raise ValueError(
                f"the state of {key} was made with {name}={stored!r}, and cannot be "
                f"resumed with {name}={requested!r}; leave that out, or analyse the "
                "chain anew"
            )
    length = chains.samples.length + chains.meta.skipped
    if length < (n_covered := old.length + old.meta.skipped):
        raise ValueError(
            f"{key} has {length} steps, but the state to resume covers {n_covered}; "
            "pass the whole chain, or use offset= and merge() for a separate piece"
        )
    n_skipped = old.meta.skipped
    meta = replace(
        meta, discard=old.meta.discard, step_labels=end_labels(array, dim, n_skipped)
    )
    new_span = seams.Span(chains.meta, chains.samples.length)
    seams.require_one_spacing(key, joining.span(old), new_span)
    first, last = old.meta.step_labels
    if joining.span(old).spacing and not joining.span(old).is_unbroken:
        # The state was merged from pieces whose labels each began anew. The archive may
        # label them consecutively, so the last label cannot be compared.
        last = None
    for position, label in ((n_skipped, first), (n_covered - 1, last)):
        actual_label = step_label(array, dim, position)
        if not seams.same_label(label, actual_label, joining.span(old).spacing):
            raise ValueError(
                f"step {position} of {key} is labelled {actual_label}, but was {label} "
                "when the state was made; pass the whole chain, or use offset= and "
                f"merge() for a separate piece. {seams.IF_ONLY_LABELS}"
            )
    # The new labels may include steps that the state discarded. If they are uneven,
    # that may be only among those steps, so the old spacing is kept.
    keeps_old_spacing = new_span.is_uneven and chains.meta.skipped < n_skipped
    return seams.common_spacing(
        meta,
        [joining.span(old)] if keeps_old_spacing else [new_span, joining.span(old)],
    )


def _subjects(key: Key, meta: Meta) -> Any:
    """Return the name of each chain for messages, in the shape of the chains."""
    files = meta.files()
    names = np.asarray(str(key) if files is None else f"{key} in " + files, object)
    return np.broadcast_to(names, tuple(meta.sizes.values()))


def _extended(
    old: VariableState, chains: Chains, subjects: Any, fills: Any
) -> VariableState:
    """Continue `old` with the samples after the last valid one of each chain.

    A tail of NaN is read again, because it may have been written since. So are the few
    older samples of a `SpotCheck`. For each chain, `subjects` has its name in messages,
    and `fills` the value that its unwritten samples read as.
    """
    samples, averaging = chains.samples, old.meta.averaging
    end = averaging.header(np.asarray(old.levels))[..., st.END].astype(np.int64)
    begin = np.asarray(np.maximum(end - old.start, 0))
    spot_check = SpotCheck.of(old, samples, fills)
    unread_range = np.stack(np.broadcast_arrays(begin, samples.length), -1)
    wanted = np.concatenate([spot_check.ranges, unread_range[..., None, :]], -2)
    plan = old.plan_from(replace(samples, begin=begin, wanted=wanted), old.start)
    new, (observed,) = plan.run(Ranges(averaging), known={"ranges": spot_check.ranges})

    old = replace(old, levels=spot_check.verified(old, observed, subjects))
    bins = None
    if old.bins and new.bins:
        steps_covered = old.bins.start, new.bins.stop
        bins = FineBins.joined([old.bins, new.bins], *steps_covered, old.bins.width)
    extend = functools.partial(_append_sums, averaging)
    extended_state = joining.joined_by(extend, [old, new], chains.meta, bins)
    # Replicas may have been added, and each then needs fewer fine bins.
    return extended_state.with_bins_in_use(st.MAX_POSITION)


def _append_sums(averaging: Averaging, parts: Sequence[ChainSums]) -> ChainSums:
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
    # The NaN at the end of the old sums were read again, so the old sums must no longer
    # count them as missing.
    if averaging.is_linearised:
        sums = linearised.unpack(old)
        sums.holes[..., linearised.AFTER] = 0
        sums.holes[sums.n_valid == 0] = 0
        is_circular = averaging.period is not None
        return ChainSums.without_gaps(linearised.merge([old, new], is_circular))
    n_reread = old_stop - np.maximum(old[..., st.END], start)
    old[..., st.MISSING] = np.maximum(old[..., st.MISSING] - n_reread, 0)
    merging.append(old, new)
    return chain_sums.bridging(old, parts)
