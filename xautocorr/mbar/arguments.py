"""Check the arguments of `multistate`, and lay them out as one array of samples.

A *window* is a run at one value of a parameter, and a *label* is a value at which the
samples are evaluated. A label that no window sampled is a *prediction*. The potentials
at each label and the observables become the *rows* of the array, which `mixture.Rows`
describes.
"""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, TypeAlias

import dask.array as da
import numpy as np
import xarray as xr
from scipy.sparse.csgraph import connected_components

from xautocorr import variables
from xautocorr.compiling.compiled import Booleans, Integers
from xautocorr.engine.blocks import Samples
from xautocorr.engine.source import Source, stacked, transposed
from xautocorr.formatting import label_text, listed
from xautocorr.inputs.arrays import is_numeric, source_of
from xautocorr.inputs.chain_labels import Meta, as_tuple
from xautocorr.inputs.containers import Key
from xautocorr.inputs.options import Options
from xautocorr.inputs.selection import select, step_dim
from xautocorr.mbar.mixture import Rows

Observables: TypeAlias = xr.DataArray | Mapping[Any, xr.DataArray] | None

# The potentials have this name among the observables, and in messages.
_POTENTIAL = "reduced potential"
# MBAR is first solved on about this many samples of each window, over all its replicas.
# That gives a cheap starting point for the passes over all samples.
_PREVIEW_SAMPLES = 512
# Floating-point labels match if their relative difference is below this.
_LABEL_TOLERANCE = 1e-12


class Windows(NamedTuple):
    """The input of `multistate`, laid out for the passes over the samples."""

    samples: Samples
    """All potentials and observables, as (window, *replicas, row, step)."""
    preview: Samples
    """The potentials at a few of the steps, in memory."""
    rows: Rows
    meta: Meta
    """The dimensions, coordinates and options of the potentials."""
    observables: dict[Hashable, Meta]
    """The dimensions and coordinates of each observable's results. The dimension of the
    labels comes last."""


def windows_of(
    data: xr.DataArray,
    dim: Hashable,
    sampled: Hashable,
    evaluated: Hashable,
    observables: Observables,
    options: Options,
) -> Windows:
    """Check the arguments, and stack the potentials and the observables as rows."""
    if not isinstance(data, xr.DataArray):
        raise TypeError(
            f"multistate takes the reduced potentials as a DataArray, not a "
            f"{type(data).__name__}. Label an array as xarray.DataArray(u, dims=("
            "'sampled', 'evaluated', 'step')), in the order of its axes; other "
            "variables go in observables="
        )
    labels, sampled_rows = _match_labels(data, sampled, evaluated)
    replica_dims = as_tuple(options.get("replica_dim"))
    if {sampled, evaluated} & {dim, *replica_dims}:
        raise ValueError("sampled and evaluated can be neither dim nor replica_dim")
    dim = step_dim(
        {Key("/", data.name): data}, dim, [sampled, evaluated, *replica_dims]
    )
    if extra_dims := [
        d for d in data.dims if d not in (dim, sampled, evaluated, *replica_dims)
    ]:
        raise ValueError(
            f"the reduced potentials also have the dimension {extra_dims[0]!r}; select "
            "one entry at a time, or if they are replicas, name it in replica_dim"
        )
    chain_dims = [sampled, *replica_dims]
    dataset = _join_variables(data, observables, [dim, *chain_dims])
    chains_by_key = select(dataset, dim, options, "multistate", ["joint"]).chains

    sources, metas, observable_rows, n_rows = [], {}, [], 0
    meta = chains_by_key[Key("/", _POTENTIAL)].meta
    for key, chains in chains_by_key.items():
        sizes = {d: n for d, n in chains.meta.sizes.items() if d not in chain_dims}
        sources.append(
            transposed(chains.samples.values, chains.meta.axes([*chain_dims, *sizes]))
        )
        shape = tuple(sizes.values())
        rows = xr.Variable(
            sizes, n_rows + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        )
        n_rows += rows.size
        sizes.pop(evaluated, None)
        sizes[evaluated] = len(labels)
        observable_rows.append(rows.set_dims(sizes).values.reshape(-1, len(labels)))
        metas[key.name] = Meta(sizes, chains.meta.series_coords, chains.meta.attrs)
    del metas[_POTENTIAL]

    stride = max(data.sizes[dim] * meta.n_replicas // _PREVIEW_SAMPLES, 1)
    thinned_data = data.isel({dim: slice(meta.skipped, None, stride)}).compute()
    preview = source_of(
        thinned_data.drop_encoding(), [*chain_dims, evaluated, dim], _POTENTIAL
    )
    layout = Rows(
        labels,
        sampled_rows,
        np.concatenate(observable_rows)[1:],
        np.ones(len(sampled_rows)),
    )
    is_known = (
        thinned_data.notnull()
        .any([*replica_dims, dim])
        .transpose(sampled, evaluated)
        .values
    )
    if (pairs := _bar_pairs(is_known, layout)) is not None:
        sources.append(_window_indices(sources[0]))
    return Windows(
        Samples(stacked(sources, len(chain_dims))),
        Samples(stacked([preview], len(chain_dims))),
        layout._replace(pairs=pairs),
        meta,
        metas,
    )


def _bar_pairs(is_known: Booleans, rows: Rows) -> Booleans | None:
    """Return `Rows.pairs` for BAR, or None if MBAR has every potential that it needs.

    `is_known` says for each (window, label) whether the window has potentials at the
    label. Two windows are *neighbours*, and form a pair, if each has potentials at the
    label of the other.
    """
    is_known = is_known | ~is_known.any(1, keepdims=True)
    if is_known.all():
        return None
    if len(predicted_labels := np.delete(rows.labels, rows.sampled)):
        raise ValueError(
            f"the windows {rows.named(~is_known.all(1))} have only NaN at some labels, "
            "and a chain of neighbours makes no predictions; leave out the labels "
            f"{listed(predicted_labels.tolist())}, which no window sampled"
        )
    are_neighbours = is_known[:, rows.sampled] & is_known[:, rows.sampled].T
    np.fill_diagonal(are_neighbours, False)
    if (groups := connected_components(are_neighbours)[1]).any():
        raise ValueError(
            f"no pair joins the windows {rows.named(groups == 0)} to the others; two "
            "neighbours each need their potentials at the label of the other"
        )
    is_sampled_at = rows.sampled[:, None] == np.arange(len(rows.labels))
    # All windows get as many mixtures as the one with the most neighbours. A window's
    # spare mixtures hold only its own label.
    pairs = np.repeat(is_sampled_at[:, None], are_neighbours.sum(1).max(), 1)
    for k, is_neighbour in enumerate(are_neighbours):
        pairs[k, : is_neighbour.sum()] |= is_sampled_at[is_neighbour]
    return pairs


def _window_indices(potentials: Source) -> Source:
    """Return each sample's window as (window, *replicas, step), in the same chunks."""
    *chains, _, n_steps = potentials.shape
    index = np.arange(chains[0], dtype=np.float32).reshape(-1, *(1,) * len(chains))
    indices = np.broadcast_to(index, (*chains, n_steps))
    if isinstance(potentials, da.Array):
        chunks = *potentials.chunks[:-2], potentials.chunks[-1]
        lazy: da.Array = da.from_array(index, 1)
        lazy = da.broadcast_to(lazy, indices.shape, (1, *chunks[1:]))
        return lazy
    array = xr.DataArray(indices)
    return source_of(array, array.dims, _POTENTIAL)


def _match_labels(
    data: xr.DataArray, sampled: Hashable, evaluated: Hashable
) -> tuple[Any, Integers]:
    """Return the evaluated labels as text, and the place of each window among them."""
    if sampled == evaluated or not {sampled, evaluated} <= set(data.dims):
        raise ValueError(
            f"sampled= and evaluated= must name two dimensions among {data.dims}, not "
            f"{sampled!r} and {evaluated!r}"
        )
    for dim in (sampled, evaluated):
        if (
            dim not in data.indexes
            or not data.indexes[dim].is_unique
            or not data.sizes[dim]
        ):
            raise ValueError(
                f"windows are matched by label, so {dim!r} needs a coordinate with "
                "distinct labels; runs of one window go along a replica_dim"
            )
    windows, labels = data.indexes[sampled], data.indexes[evaluated]
    places = labels.get_indexer(windows)
    # Labels that were computed, as by np.linspace, may differ by rounding.
    if windows.dtype.kind == labels.dtype.kind == "f":
        is_close = np.isclose(labels, windows.to_numpy()[:, None], _LABEL_TOLERANCE, 0)
        places = np.where((places < 0) & is_close.any(1), is_close.argmax(1), places)
    if len(unmatched_windows := windows[places < 0]):
        raise ValueError(
            f"the windows {listed([*map(repr, unmatched_windows)])} are not among the "
            f"labels of {evaluated!r}; evaluate each sample in every window, under "
            "the same labels"
        )
    return np.array([*map(label_text, labels)]), places


def _join_variables(
    data: xr.DataArray, observables: Observables, dims: list[Hashable]
) -> xr.Dataset:
    """Join the potentials and the observables, all of which must have `dims`."""
    if isinstance(observables, xr.DataArray):
        observables = {observables.name: observables}
    named_observables = {} if observables is None else observables
    if not isinstance(named_observables, Mapping) or not all(
        name is not None and isinstance(x, xr.DataArray)
        for name, x in named_observables.items()
    ):
        raise TypeError(
            "observables must be a Dataset, a dict of DataArrays, or one with a name"
        )
    result_names = {_POTENTIAL, *(variable.name for variable in variables.MULTISTATE)}
    labels = {
        name
        for x in [data, *named_observables.values()]
        for name in (*x.coords, *x.dims)
    }
    if clashing_names := result_names & {*labels, *named_observables} or labels & set(
        named_observables
    ):
        raise ValueError(
            f"rename {clashing_names.pop()!r}, as the result has that name"
        )
    arrays = {_POTENTIAL: data, **named_observables}
    for name, array in arrays.items():
        if not is_numeric(array) or array.dtype.kind == "c":
            raise TypeError(f"{name!r} must be real numbers, not {array.dtype}")
        if missing_dims := [dim for dim in dims if dim not in array.dims]:
            raise ValueError(
                f"{name!r} lacks the dimension {missing_dims[0]!r}; give it a value "
                "for each sample, as with .broadcast_like()"
            )
    try:
        xr.align(*arrays.values(), join="exact", copy=False)
    except ValueError as error:
        raise ValueError(
            f"the observables do not line up with the potentials: {error}. Give both "
            "the same sizes and labels"
        ) from error
    return xr.Dataset(arrays)
