"""Turn a call's data and options into chains that can be read. Every call does so."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from xautocorr.engine.blocks import Samples
from xautocorr.engine.source import Array, broadcast, steps
from xautocorr.inputs import padding, periods, weighting
from xautocorr.inputs.arrays import is_numeric, of_one_kind, source_of
from xautocorr.inputs.bookkeeping import draw_attrs
from xautocorr.inputs.chain_labels import Meta, StepLabel, as_tuple, coords_without
from xautocorr.inputs.containers import Data, Key, Kind, split
from xautocorr.inputs.options import DEFAULTS, Honours, Options, count
from xautocorr.inputs.spacing import end_labels, spacing_attrs
from xautocorr.inputs.units import units_attrs
from xautocorr.inputs.warning import option


@dataclass(frozen=True)
class Chains:
    """The unread chains of one variable, with the n samples of `discard=n` cut off."""

    samples: Samples
    meta: Meta

    def without_first(self, n: int) -> "Chains":
        """Drop the first `n` samples of each chain, as `discard=n` does."""
        samples = self.samples.viewed(lambda source: steps(source, n))
        return replace(self, samples=samples, meta=replace(self.meta, discard=n))

    def cut_at(self, begin: Array, residual: Array | None) -> "Chains":
        """Return a copy in which each chain's burn-in ends at its index in `begin`.

        `residual` is (bias / error bar)² for the transient that remains after the cut.
        """
        samples = replace(self.samples, begin=begin, residual=residual)
        return replace(self, samples=samples)


@dataclass(frozen=True)
class Selection:
    """The chains of all the variables that a call analyses."""

    kind: Kind
    dim: Hashable
    chains: Mapping[Key, Chains]
    arrays: Mapping[Key, xr.DataArray]
    """Every variable as it was given, also those that are not analysed."""

    @property
    def first(self) -> Meta:
        """Return the first variable's `Meta`, for options that all variables share."""
        return next(iter(self.chains.values())).meta

    @property
    def metas(self) -> list[Meta]:
        return [chains.meta for chains in self.chains.values()]

    @property
    def is_weighted(self) -> bool:
        return all(chain.samples.weights is not None for chain in self.chains.values())

    def with_n_bins(self, n_bins: int | None) -> "Selection":
        chains = {
            key: replace(x, meta=replace(x.meta, n_bins=n_bins))
            for key, x in self.chains.items()
        }
        return replace(self, chains=chains)

    @staticmethod
    def of_groups(groups: Mapping[str, "Selection"]) -> "Selection":
        """Join the selections from the datasets at these paths of a tree."""
        chains: dict[Key, Chains] = {}
        arrays: dict[Key, xr.DataArray] = {}
        for path, group in groups.items():
            chains |= {Key(path, key.name): x for key, x in group.chains.items()}
            arrays |= {Key(path, key.name): x for key, x in group.arrays.items()}
        kind: Kind = "Dataset" if list(groups) == ["/"] else "DataTree"
        return Selection(kind, next(iter(groups.values())).dim, chains, arrays)


def select(
    data: Data,
    dim: Hashable,
    options: Options,
    call: str,
    honours: Honours = (),
) -> Selection:
    """Return the chains of every numeric variable that has `dim`.

    `honours` lists which of weights, signs and periods the call can apply. Any other is
    refused, whether it comes from the options or is declared in the data, and the error
    names the `call`. A sign is multiplied into the weights.
    """
    options = DEFAULTS | options
    discard, pooled = options["discard"], as_tuple(options["replica_dim"])
    if not isinstance(discard, str):
        discard = count("discard", discard)
    elif discard != "auto":
        raise ValueError(f'discard must be a count or "auto", not {discard!r}')
    kind, all_arrays = split(data)
    dim = step_dim(all_arrays, dim, pooled)
    arrays = {key: array for key, array in all_arrays.items() if dim in array.dims}
    arrays = {key: a for key, a in arrays.items() if is_numeric(a)} or arrays
    if "joint" in honours:
        for node in {key.node for key in arrays}:
            node_keys = [key for key in arrays if key.node == node]
            same_kind_arrays = of_one_kind([arrays[key] for key in node_keys])
            arrays |= zip(node_keys, same_kind_arrays, strict=True)
    for name in pooled:
        _require_dim(arrays, name, "replica_dim")
    weights = weighting.resolved(
        data, all_arrays, arrays, dim, options["weights"], call, honours
    )
    weights, signed_keys = weighting.with_signs(
        data, all_arrays, weights, dim, options["sign"], call, honours
    )
    period_by_key = periods.resolved(
        all_arrays, list(weights), dim, options["period"], call, honours
    )
    if signed_angles := [key for key in signed_keys if period_by_key[key] is not None]:
        raise ValueError(
            f"{signed_angles[0]} has a sign, and so cannot have a period; analyse its "
            f"cosine and its sine, with {option('period', False)}"
        )

    n_skipped = 0 if discard == "auto" else discard
    # Labels are worked out once and reused: those of the steps for each node, and the
    # other coordinates for each node and set of dimensions.
    steps_by_node: dict[str, tuple[dict[str, Any], tuple[StepLabel, StepLabel]]] = {}
    coords_by_dims: dict[Hashable, xr.Dataset] = {}
    chains = {}
    for key, key_weights in weights.items():
        array, node_and_dims = arrays[key], (key.node, arrays[key].dims)
        if key.node not in steps_by_node:
            spacing = spacing_attrs(array, dim, n_skipped) | draw_attrs(array, dim)
            steps_by_node[key.node] = spacing, end_labels(array, dim, n_skipped)
        if node_and_dims not in coords_by_dims:
            coords_by_dims[node_and_dims] = _chain_coords(array, dim)
        spacing, step_labels = steps_by_node[key.node]
        array = padding.restored(key, array, dim)
        sizes, coords, samples = _samples_with_weights(
            key, array, coords_by_dims[node_and_dims], key_weights, dim
        )
        meta = Meta(
            sizes=sizes,
            coords=coords,
            attrs=units_attrs(arrays[key]) | spacing,
            pooled=tuple(name for name in pooled if name in array.dims),
            skipna=bool(options["skipna"]),
            discard=discard,
            step_labels=step_labels,
            averaging=weighting.averaging(
                key_weights, key in signed_keys, period_by_key[key]
            ),
        )
        samples = replace(samples, signed=key in signed_keys)
        chains[key] = Chains(samples, meta)
        if n_skipped:
            chains[key] = chains[key].without_first(n_skipped)
    return Selection(kind, dim, chains, all_arrays)


def _chain_coords(array: xr.DataArray, dim: Hashable) -> xr.Dataset:
    coords = coords_without(array.coords.to_dataset(), [dim])
    return coords.drop_vars(padding.COORDS, errors="ignore").drop_encoding()


def _samples_with_weights(
    key: Key,
    array: xr.DataArray,
    coords: xr.Dataset,
    weights: xr.DataArray | None,
    dim: Hashable,
) -> tuple[dict[Hashable, int], xr.Dataset, Samples]:
    """Return the sizes, the coordinates and the samples of a variable's chains.

    Weights are broadcast against the samples, and may add dimensions.
    """
    sizes = dict(array.sizes) | ({} if weights is None else dict(weights.sizes))
    del sizes[dim]
    dims = [*sizes, dim]
    if weights is None:
        return sizes, coords, Samples(source_of(array, dims, key))
    coords = _chain_coords(weights, dim).assign_coords(coords.coords)
    array, weights = of_one_kind([array, weights])
    sources = (
        source_of(array, dims, key),
        source_of(weights, dims, "the array of weights"),
    )
    return sizes, coords, Samples(*broadcast(*sources))


def step_dim(
    arrays: Mapping[Key, xr.DataArray], dim: Hashable | None, pooled: Sequence[Hashable]
) -> Hashable:
    """Check the dimension of the steps, or find it if there is only one candidate."""
    if dim is None:
        candidates = as_tuple(
            d for a in arrays.values() for d in a.dims if d not in pooled
        )
        if len(candidates) != 1:
            raise ValueError(
                f"pass dim=, the dimension of the steps; {_subject(arrays)} has "
                f"{candidates}"
            )
        return candidates[0]
    if not isinstance(dim, Hashable):
        raise TypeError(
            f"dim names one dimension, not {dim!r}; independent chains go in "
            "replica_dim"
        )
    _require_dim(arrays, dim, "dim")
    if dim in pooled:
        raise ValueError(f"{dim!r} cannot be both dim and replica_dim")
    return dim


def _subject(arrays: Mapping[Key, xr.DataArray]) -> str:
    return str(next(iter(arrays))) if len(arrays) == 1 else "the data"


def _require_dim(
    arrays: Mapping[Key, xr.DataArray], dim: Hashable, argument: str
) -> None:
    known_dims = as_tuple(name for array in arrays.values() for name in array.dims)
    if dim not in known_dims:
        raise ValueError(
            f"{_subject(arrays)} has no dimension {dim!r}; choose {argument} from "
            f"{known_dims}"
        )
