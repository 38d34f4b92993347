"""Stack similar variables into batches, which are reduced and fitted as one array.

Each variable has a fixed cost of some milliseconds, which would otherwise outweigh the
work on the samples of a wide table. Variables can share a batch if they have the same
*likeness*, which is a hashable summary of their shapes, types and options.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask import compute

from xautocorr.engine.blocks import Samples
from xautocorr.engine.mapping import concatenated
from xautocorr.engine.patches import views_in
from xautocorr.engine.patchwork import patches_of
from xautocorr.engine.source import Slabbed, Source, layered
from xautocorr.inputs.chain_labels import VARIABLES, Meta
from xautocorr.inputs.containers import Key
from xautocorr.inputs.selection import Chains
from xautocorr.states.variable_state import VariableState

# A variable is *small* if its samples in any one archive take at most this many bytes.
# A larger one takes longer to read than to set up, and so gains little from a batch.
_MAX_SMALL_BYTES = 2**22
# A batch of small variables reads at most `_MAX_BATCH_BYTES` from one archive, and a
# lazy batch has at most `_MAX_LAZY_VARIABLES`. Both are limited because computing any
# one result reads the whole batch.
_MAX_BATCH_BYTES, _MAX_LAZY_VARIABLES = 2**26, 64
# States in memory are copied into batches of at most this many chains.
_MAX_BATCH_CHAINS = 2**12


class Batch(NamedTuple):
    """The states of some variables, as one. If several, a new first axis lists them."""

    metas: Mapping[Key, Meta]
    state: VariableState

    @classmethod
    def of(cls, states: Mapping[Key, VariableState]) -> "Batch":
        """Stack states whose `state_likeness` is equal."""
        metas = {key: state.meta for key, state in states.items()}
        first, *others = states.values()
        if not others:
            return cls(metas, first)
        by_array = zip(*(state.arrays for state in states.values()), strict=True)
        arrays = [_stacked(members) for members in by_array]
        return cls(
            metas, first.with_arrays(arrays, _batch_meta(first.meta, len(metas)))
        )

    def member(self, key: Key, place: int) -> VariableState:
        """Return the state of the variable `key`, which has the index `place`."""
        if len(self.metas) == 1:
            return self.state
        return self.state.mapped(lambda array: array[place], self.metas[key])


class Batches(Mapping[Key, VariableState]):
    """The state of each variable, which is taken from its batch on demand."""

    def __init__(self, batches: Sequence[Batch], order: Sequence[Key]) -> None:
        self.batches = batches
        places = {key: (x, k) for x in batches for k, key in enumerate(x.metas)}
        self._places = {key: places[key] for key in order}

    def __getitem__(self, key: Key) -> VariableState:
        batch, place = self._places[key]
        return batch.member(key, place)

    def __iter__(self) -> Iterator[Key]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


def metas_of(states: Mapping[Key, VariableState]) -> dict[Key, Meta]:
    """Return the labels of each variable, without taking any state from its batch."""
    if not isinstance(states, Batches):
        return {key: state.meta for key, state in states.items()}
    metas = {key: meta for batch in states.batches for key, meta in batch.metas.items()}
    return {key: metas[key] for key in states}


def reduced_in_batches(
    chains: Mapping[Key, Chains],
    reduce: Callable[[Chains, Sequence[Key]], VariableState],
    extra_likeness: Mapping[Key, Hashable] | None = None,
) -> Batches:
    """Stack the chains of similar variables, and reduce each stack to one state.

    `reduce` gets the stacked chains and their keys. Variables that have different
    entries in `extra_likeness` never share a batch.
    """
    likeness = {
        key: (_likeness(x), (extra_likeness or {}).get(key))
        for key, x in chains.items()
    }
    batches = []
    for keys in _grouped(likeness, lambda key: _max_batch_size(chains[key].samples)):
        metas = {key: chains[key].meta for key in keys}
        batches.append(
            Batch(metas, reduce(_stack_chains([chains[k] for k in keys]), keys))
        )
    return Batches(batches, list(chains))


def batches_of(states: Mapping[Key, VariableState]) -> Sequence[Batch]:
    """Return the batches of a `Batches`, or form new ones from any other states.

    Only states in memory are stacked. A lazy state gets a batch to itself.
    """
    if isinstance(states, Batches):
        return states.batches

    def max_size(key: Key) -> int:
        n_chains = math.prod(states[key].meta.sizes.values())
        return 1 if states[key].is_lazy else _MAX_BATCH_CHAINS // max(n_chains, 1)

    likeness = {
        key: key if state.is_lazy else state_likeness(state)
        for key, state in states.items()
    }
    groups = _grouped(likeness, max_size)
    return [Batch.of({key: states[key] for key in keys}) for keys in groups]


def computed(
    states: Mapping[Key, VariableState], **keywords: Any
) -> dict[Key, VariableState]:
    """Bring states into memory, in one pass. Keywords go to `dask.compute`."""
    batches = (
        states.batches
        if isinstance(states, Batches)
        else [Batch.of({key: state}) for key, state in states.items()]
    )
    metas = metas_of(states)
    lazy_coords = {
        key: meta.coords
        for key, meta in metas.items()
        if any(coord.chunks for coord in meta.coords.variables.values())
    }
    batch_arrays, coords = compute(
        [x.state.arrays for x in batches], [*lazy_coords.values()], **keywords
    )
    metas |= {
        k: replace(metas[k], coords=x) for k, x in zip(lazy_coords, coords, strict=True)
    }
    computed_batches = [
        Batch(batch.metas, batch.state.with_arrays(arrays))
        for batch, arrays in zip(batches, batch_arrays, strict=True)
    ]
    return {
        key: replace(state, meta=metas[key])
        for key, state in Batches(computed_batches, list(states)).items()
    }


def state_likeness(state: VariableState) -> Hashable:
    """Return a hashable value that is equal for states that can be stacked."""
    bins = tuple(x and x[1:] for x in (state.bins, state.label_bins))
    arrays = tuple((array.shape, array.dtype) for array in state.arrays)
    return _options(state.meta), state.start, state.stop, bins, arrays


def _options(meta: Meta) -> Hashable:
    """Return the labels and options that the numbers in the results depend on."""
    return (
        tuple(meta.sizes.items()),
        meta.pooled,
        meta.skipna,
        meta.discard,
        meta.step_labels,
        meta.attrs.get("sample_spacing"),
        meta.averaging,
        meta.n_bins,
    )


def _likeness(chains: Chains) -> Hashable:
    """Return a hashable value that is equal for unread chains that can be stacked."""
    samples = chains.samples
    sources = tuple((x.shape, x.dtype, _chunk_layout(x)) for x in samples.sources)
    # Large variables share a batch only if they are functions of the same stored
    # arrays, such as the powers of a magnetisation. Those arrays are then read once.
    origin = None if _is_small(samples) else _origin(samples.values)
    return _options(chains.meta), sources, samples.signed, tuple(samples.cuts), origin


def _chunk_layout(source: Source) -> Hashable:
    if isinstance(source, Slabbed):
        return source.grain, source.lead
    patches = patches_of(source)
    return source.chunks if patches is None else tuple(x.box for x in patches)


def _origin(source: Source) -> Hashable:
    """Identify the slices of stored arrays that a source reads in its first archive.

    A source that does not know its archives is identified only with itself.
    """
    views = [
        x for patch in (patches_of(source) or ())[:1] for x in views_in(patch.recipe)
    ]
    return frozenset((id(view.stored), view.picks) for view in views) or id(source)


def _bytes_in_an_archive(samples: Samples) -> int:
    """Return the bytes of the values and weights in the archive that has the most."""
    shapes = [patch.shape for patch in patches_of(samples.values) or ()]
    size = max(map(math.prod, shapes or [samples.values.shape]))
    return size * sum(source.dtype.itemsize for source in samples.sources)


def _is_small(samples: Samples) -> bool:
    return _bytes_in_an_archive(samples) <= _MAX_SMALL_BYTES


def _max_batch_size(samples: Samples) -> int:
    n_variables = _MAX_BATCH_BYTES // min(
        max(_bytes_in_an_archive(samples), 1), _MAX_SMALL_BYTES
    )
    return min(n_variables, _MAX_LAZY_VARIABLES) if samples.is_lazy else n_variables


def _grouped(
    likeness: Mapping[Key, Hashable], max_size: Callable[[Key], int]
) -> Iterator[list[Key]]:
    """Yield lists of variables of equal likeness, with at most `max_size` in each."""
    keys_by_likeness: dict[Hashable, list[Key]] = {}
    for key, kind in likeness.items():
        keys_by_likeness.setdefault(kind, []).append(key)
    for keys in keys_by_likeness.values():
        size = max(max_size(keys[0]), 1)
        yield from (keys[k : k + size] for k in range(0, len(keys), size))


def _stack_chains(variables: Sequence[Chains]) -> Chains:
    first, *others = variables
    if not others:
        return first
    parts = [chains.samples for chains in variables]
    values, *weights = map(layered, zip(*(x.sources for x in parts), strict=True))
    cuts = {name: _stacked([x.cuts[name] for x in parts]) for name in parts[0].cuts}
    samples = replace(
        first.samples, values=values, weights=weights[0] if weights else None, **cuts
    )
    return Chains(samples, _batch_meta(first.meta, len(variables)))


def _stacked(arrays: Sequence[Any]) -> Any:
    if any(isinstance(array, da.Array) for array in arrays):
        return concatenated([array[None] for array in arrays], 0)
    return np.stack(arrays)


def _batch_meta(meta: Meta, n_variables: int) -> Meta:
    return replace(meta, sizes={VARIABLES: n_variables, **meta.sizes})
