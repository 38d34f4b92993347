"""Check the arguments of `multistate`, and lay them out as one array of samples."""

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

_POTENTIAL = "reduced potential"
# The solver gets its start from so many steps of each window, over all its replicas.
_PREVIEW = 512
# Labels that differ by less than this share are the same.
_ROUND_OFF = 1e-12


class Windows(NamedTuple):
    samples: Samples
    """All potentials and observables, as (window, *replicas, row, step)."""
    preview: Samples
    """The potentials at a few of the steps, in memory."""
    rows: Rows
    meta: Meta
    """The labels and options of the potentials."""
    observables: dict[Hashable, Meta]
    """The labels of each observable's results, with `evaluated` last."""


def windows_of(
    data: xr.DataArray,
    dim: Hashable,
    sampled: Hashable,
    evaluated: Hashable,
    observables: Observables,
    options: Options,
) -> Windows:
    if not isinstance(data, xr.DataArray):
        raise TypeError(
            f"multistate takes the reduced potentials as a DataArray, not a "
            f"{type(data).__name__}. Label an array as xarray.DataArray(u, dims=("
            "'sampled', 'evaluated', 'step')), in the order of its axes; other "
            "variables go in observables="
        )
    labels, sampled_rows = _matched(data, sampled, evaluated)
    pooled = as_tuple(options.get("replica_dim"))
    if {sampled, evaluated} & {dim, *pooled}:
        raise ValueError("sampled and evaluated can be neither dim nor replica_dim")
    dim = step_dim({Key("/", data.name): data}, dim, [sampled, evaluated, *pooled])
    if extra := [d for d in data.dims if d not in (dim, sampled, evaluated, *pooled)]:
        raise ValueError(
            f"the reduced potentials also have the dimension {extra[0]!r}; select one "
            "entry at a time, or if they are replicas, name it in replica_dim"
        )
    shared = [sampled, *pooled]
    together = _together(data, observables, [dim, *shared])
    selected = select(together, dim, options, "multistate", ["joint"]).chains

    sources, metas, observed, n_rows = [], {}, [], 0
    meta = selected[Key("/", _POTENTIAL)].meta
    for key, chains in selected.items():
        sizes = {d: n for d, n in chains.meta.sizes.items() if d not in shared}
        sources.append(
            transposed(chains.samples.values, chains.meta.axes([*shared, *sizes]))
        )
        shape = tuple(sizes.values())
        rows = xr.Variable(
            sizes, n_rows + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        )
        n_rows += rows.size
        sizes.pop(evaluated, None)
        sizes[evaluated] = len(labels)
        observed.append(rows.set_dims(sizes).values.reshape(-1, len(labels)))
        metas[key.name] = Meta(sizes, chains.meta.series_coords, chains.meta.attrs)
    del metas[_POTENTIAL]

    stride = max(data.sizes[dim] * meta.n_replicas // _PREVIEW, 1)
    thinned = data.isel({dim: slice(meta.skipped, None, stride)}).compute()
    preview = source_of(thinned.drop_encoding(), [*shared, evaluated, dim], _POTENTIAL)
    layout = Rows(
        labels, sampled_rows, np.concatenate(observed)[1:], np.ones(len(sampled_rows))
    )
    is_known = (
        thinned.notnull().any([*pooled, dim]).transpose(sampled, evaluated).values
    )
    if (pairs := _pairs(is_known, layout)) is not None:
        sources.append(_window_indices(sources[0]))
    return Windows(
        Samples(stacked(sources, len(shared))),
        Samples(stacked([preview], len(shared))),
        layout._replace(pairs=pairs),
        meta,
        metas,
    )


def _pairs(is_known: Booleans, rows: Rows) -> Booleans | None:
    """Pair the windows that have each other's potentials, unless all have all."""
    is_known = is_known | ~is_known.any(1, keepdims=True)
    if is_known.all():
        return None
    if len(predicted := np.delete(rows.labels, rows.sampled)):
        raise ValueError(
            f"the windows {rows.named(~is_known.all(1))} have only NaN at some labels, "
            "and a chain of neighbours makes no predictions; leave out the labels "
            f"{listed(predicted.tolist())}, which no window sampled"
        )
    mutual = is_known[:, rows.sampled] & is_known[:, rows.sampled].T
    np.fill_diagonal(mutual, False)
    if (groups := connected_components(mutual)[1]).any():
        raise ValueError(
            f"no pair joins the windows {rows.named(groups == 0)} to the others; two "
            "neighbours each need their potentials at the label of the other"
        )
    is_sampled_at = rows.sampled[:, None] == np.arange(len(rows.labels))
    # A window that has fewer neighbours than others is alone in its last mixtures.
    pairs = np.repeat(is_sampled_at[:, None], mutual.sum(1).max(), 1)
    for k, is_neighbour in enumerate(mutual):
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


def _matched(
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
    if windows.dtype.kind == labels.dtype.kind == "f":  # As from np.linspace.
        close = np.isclose(labels, windows.to_numpy()[:, None], _ROUND_OFF, 0)
        places = np.where((places < 0) & close.any(1), close.argmax(1), places)
    if len(unknown := windows[places < 0]):
        raise ValueError(
            f"the windows {listed([*map(repr, unknown)])} are not among the "
            f"labels of {evaluated!r}; evaluate each sample in every window, under "
            "the same labels"
        )
    return np.array([*map(label_text, labels)]), places


def _together(
    data: xr.DataArray, observables: Observables, dims: list[Hashable]
) -> xr.Dataset:
    """Join the potentials and the observables, all of which must have `dims`."""
    if isinstance(observables, xr.DataArray):
        observables = {observables.name: observables}
    given = {} if observables is None else observables
    if not isinstance(given, Mapping) or not all(
        name is not None and isinstance(x, xr.DataArray) for name, x in given.items()
    ):
        raise TypeError(
            "observables must be a Dataset, a dict of DataArrays, or one with a name"
        )
    results = {_POTENTIAL, *(variable.name for variable in variables.MULTISTATE)}
    labels = {name for x in [data, *given.values()] for name in (*x.coords, *x.dims)}
    if taken := results & {*labels, *given} or labels & set(given):
        raise ValueError(f"rename {taken.pop()!r}, as the result has that name")
    arrays = {_POTENTIAL: data, **given}
    for name, array in arrays.items():
        if not is_numeric(array) or array.dtype.kind == "c":
            raise TypeError(f"{name!r} must be real numbers, not {array.dtype}")
        if lacking := [dim for dim in dims if dim not in array.dims]:
            raise ValueError(
                f"{name!r} lacks the dimension {lacking[0]!r}; give it a value for "
                "each sample, as with .broadcast_like()"
            )
    try:
        xr.align(*arrays.values(), join="exact", copy=False)
    except ValueError as error:
        raise ValueError(
            f"the observables do not line up with the potentials: {error}. Give both "
            "the same sizes and labels"
        ) from error
    return xr.Dataset(arrays)
