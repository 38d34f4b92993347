"""Going on from a state when its archive has grown."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from xautocorr.core.compiled import Floats, Integers
from xautocorr.core.states import layout as st
from xautocorr.core.states import merging
from xautocorr.core.states.layout import from_parts
from xautocorr.graph.reduction import reduce_steps
from xautocorr.graph.source import Array, steps
from xautocorr.graph.state_blocks import Binning, map_states
from xautocorr.labels.inputs.arguments import Chains
from xautocorr.labels.inputs.containers import Key
from xautocorr.labels.inputs.warning import warn
from xautocorr.labels.states.pieces import Piece


def check(key: Key, chains: Chains, old: Piece, offset: int) -> None:
    """Refuse chains that cannot be the ones that `old` was made from."""
    chains.meta.agree(old.meta, key)
    for name, given, used in (
        ("offset", offset, old.start),
        ("discard", chains.meta.discard, old.meta.discard),
    ):
        if given not in (0, used):
            raise ValueError(
                f"the state of {key} was made with {name}={used!r}, and cannot be "
                f"resumed with {name}={given!r}"
            )
    length = chains.source.shape[-1] + chains.meta.skipped
    if length < (covered := old.stop - old.start + old.meta.skipped):
        raise ValueError(
            f"{key} has {length} steps, but the state to resume covers {covered}; pass "
            "the whole chain, or use offset= and merge() for a separate piece"
        )


def resume(key: Key, chains: Chains, old: Piece) -> Piece:
    """Add the samples after each series' last valid one to a computed piece.

    A tail of NaN is read again, because it may have been written since. A tail of fill
    values counted as samples, which cannot be taken back, so it must not have changed.
    """
    meta = replace(chains.meta.agree(old.meta, key), discard=old.meta.discard)
    source = steps(chains.source, old.meta.skipped - chains.meta.skipped)
    states = np.asarray(old.along(meta.dims))
    header, n_valid = states[..., 0, :], states[..., 0, st.HEADER + st.BINS]
    if np.any(header[..., st.END] - header[..., st.FIRST] > n_valid):
        warn(
            f"the state of {key} has gaps; samples that were written into them since "
            "are not read. Analyse the chain anew to include them"
        )

    def read_from(positions: Floats, stop: int | None = None) -> Array:
        begin: Integers = np.asarray(positions - old.start, dtype=np.int64)
        lo = int(begin.min(initial=old.stop - old.start))
        rest = steps(source, lo, stop)
        return reduce_steps(
            rest, Binning.of(rest, old.start + lo), np.asarray(begin - lo)
        )

    ends = np.maximum(header[..., st.END], old.start)
    operands = [states, read_from(ends)]
    suspect = (
        _ends_in_fill(states, chains.fill_value) & (ends == old.stop) & (n_valid > 0)
    )
    if suspect.any():
        steady = np.where(suspect, states[..., st.STEADY].max(-1), old.stop)
        operands.append(read_from(steady, old.stop - old.start))
    stop = old.start + source.shape[-1]
    shape = max(a.shape[-2] for a in operands), st.width(stop - old.start)
    extend = functools.partial(_extend, str(key), old.start, old.stop, stop)
    return Piece(map_states(extend, shape, *operands), meta, old.start, stop)


def _last_sample(states: Floats) -> Any:
    return from_parts(states[..., st.HEADER + st.TAIL])


def _ends_in_fill(states: Floats, fill_value: Any) -> Any:
    return np.isin(_last_sample(states), [0, 0 if fill_value is None else fill_value])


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
            raise ValueError(
                f"the state of {subject} ended in an unwritten tail, from position "
                f"{int(old_stop - expected[changed].max())} on, and took its fill "
                "values for samples. They have been overwritten since. Analyse the "
                "chain anew, and slice off the unwritten steps from now on"
            )
    if old.shape[-2] != new.shape[-2]:
        old, new = st.as_complex(old), st.as_complex(new)
    states = st.widen(old, stop - start)
    reread = old_stop - np.maximum(old[..., st.END], start)
    states[..., st.MISSING] = np.maximum(old[..., st.MISSING] - reread, 0)
    if states.size:
        merging.append(states, new)
    states[..., st.STOP], states[..., st.DISCARDED] = stop, old[..., st.DISCARDED]
    return states
