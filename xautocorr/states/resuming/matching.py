"""Match the chains of a state to those of data that may have gained runs since."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from xautocorr.compiling.compiled import Integers
from xautocorr.inputs.chain_labels import FILE, Meta
from xautocorr.inputs.containers import Key
from xautocorr.log_binning import bin_sums, chain_sums, linearised
from xautocorr.log_binning import layout as st
from xautocorr.states.variable_state import VariableState


def matched_to(key: Key, old: VariableState, meta: Meta) -> VariableState:
    """Rearrange a computed state into the chains that `meta` labels.

    New chains get an empty state, and so are read in full. So do chains with missing
    samples before their last valid one, because those samples may have been written
    since. If the chains cannot be matched, the state is returned without rearranging
    them, and the caller's `Meta.agree` then reports the difference.
    """
    if set(old.meta.dims) != set(meta.dims):
        return old
    old = old.transposed(meta.dims)
    labels, needs_rereading = old.meta, _lacks_samples(old).ravel()
    old_indices = np.arange(needs_rereading.size)
    if old.meta.sizes != meta.sizes or FILE in meta.coords:
        if (indices_by_label := _old_indices(key, old.meta, meta)) is None:
            return old
        scalars = {k: x for k, x in old.meta.coords.variables.items() if not x.ndim}
        coords = meta.coords.drop_vars(
            [k for k, x in meta.coords.variables.items() if not x.ndim]
        )
        labels = replace(labels, sizes=meta.sizes, coords=coords.assign_coords(scalars))
        old_indices = indices_by_label
    elif not needs_rereading.any():
        return old
    # The index −1 selects the blank chain that `take` appends.
    old_indices = np.where(
        np.append(needs_rereading, True)[old_indices], -1, old_indices
    )

    def take(array: Any, blank: Any) -> Any:
        flat = np.concatenate([array.reshape(-1, *blank.shape), blank[None]])
        return flat[old_indices].reshape(*labels.sizes.values(), *blank.shape)

    return old.with_arrays([*map(take, old.arrays, _blank_arrays(old))], labels)


def _lacks_samples(old: VariableState) -> Any:
    """Return for each chain whether it has NaN before its last valid sample."""
    levels = np.asarray(old.levels)
    if old.meta.averaging.is_linearised:
        sums = linearised.unpack(levels)
        return sums.holes[..., 0, : linearised.AFTER].any(-1) & (
            sums.n_valid[..., 0] > 0
        )
    header = levels[..., 0, :]
    return header[..., st.END] - old.start > header[..., st.HEADER + st.BINS]


def _blank_arrays(old: VariableState) -> list[Any]:
    """Return the `VariableState.arrays` of one chain that has no valid sample."""
    averaging, n_axes = old.meta.averaging, len(old.meta.dims)
    levels, bridged = chain_sums.empty_sums(averaging, (), old.n_parts)
    levels = chain_sums.padded(averaging, old.n_parts, old.start, old.stop, levels)
    averaging.states(levels)[..., st.DISCARDED] = old.meta.skipped
    bins = (bin_sums.empty(x.shape[n_axes:], x.dtype) for x in old.arrays[2:])
    return [levels, bridged, *bins]


def _old_indices(key: Key, old: Meta, new: Meta) -> Integers | None:
    """Return the flat index of each new chain among the old ones, or −1 if it has none.

    Return None if the chains cannot be told apart, or if an old one is absent from the
    new ones. An added run may renumber the replicas, so replicas are identified by
    their files, unless the old and the new chains have no file in common.
    """
    old_files, new_files = (
        {*np.asarray(x.files()).flat} - {"", None} for x in (old, new)
    )
    if old_files & new_files and (missing_files := old_files - new_files):
        raise ValueError(
            f"the state of {key} has the run {min(missing_files)}, which is not among "
            "the files; pass it too, or analyse the others anew"
        )
    by_file = bool(old_files & new_files) and "replica" in new.dims
    old_chains, new_chains = (_chain_index(meta, by_file) for meta in (old, new))
    if not (old_chains.is_unique and new_chains.is_unique):
        return None
    old_indices = old_chains.get_indexer(new_chains)
    is_lost = (
        ~np.isin(np.arange(len(old_chains)), old_indices) & ~old.absent_runs().ravel()
    )
    return None if is_lost.any() else old_indices


def _chain_index(meta: Meta, by_file: bool) -> pd.MultiIndex:
    """Return an index that identifies each chain, in the order of the flat chains.

    With `by_file`, the name of the file takes the place of the number of the replica.
    """
    grid = np.indices(tuple(meta.sizes.values())).reshape(len(meta.sizes), -1)
    labels: dict[Any, Any] = {
        dim: meta.coords.indexes[dim].to_numpy()[indices]
        if dim in meta.coords.indexes
        else indices
        for dim, indices in zip(meta.dims, grid, strict=True)
    }
    if by_file:
        labels["replica"] = np.asarray(meta.files()).ravel()
        table = pd.DataFrame(dict(enumerate(labels.values())))
        # One file may hold several chains, so number the chains within each.
        labels[FILE] = table.groupby(list(table), dropna=False).cumcount()
    # A constant last level is added, because a single chain would otherwise give an
    # index without levels.
    return pd.MultiIndex.from_arrays([*labels.values(), np.zeros(grid.shape[1])])
