"""From the arguments `weights` and `period` to those of each variable."""

import math
import numbers
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xautocorr.engine.source import Source, steps
from xautocorr.inputs.arguments import (
    ROLE,
    Chains,
    Options,
    declared_weights,
    source_of,
)
from xautocorr.inputs.chain_labels import coords_without
from xautocorr.inputs.containers import Data, Key, split
from xautocorr.inputs.warning import option, warn

Weights: TypeAlias = Data | NDArray[Any] | Hashable | Literal[False] | None
Period: TypeAlias = float | Mapping[Any, float | None] | None


class WeightedOptions(Options, total=False):
    """The keywords of functions that take weights."""

    weights: Weights


class AverageOptions(WeightedOptions, total=False):
    """The keywords of functions that take angles too."""

    period: Period


class Weighted(NamedTuple):
    """Chains with their weights. Both broadcast to the sizes in the chains' labels."""

    chains: Chains
    weights: Source | None


def with_weights(
    data: Data, chains: Mapping[Key, Chains], weights: Weights
) -> dict[Key, Weighted]:
    """Each variable with its weights, if any; but not the one that `weights` names."""
    arrays, found = split(data)[1], {}
    for key, chain in chains.items():
        own = _weights_of(key, arrays, chain, weights)
        if own is None:
            if weights is None:
                _warn_of_nearby_weights(data, key, _step_dim(arrays[key], chain))
            found[key] = Weighted(chain, None)
        elif own is not arrays[key] or not isinstance(weights, Hashable):
            found[key] = Weighted(*aligned(key, arrays[key], own, chain))
            if own.dtype.kind == "c":
                raise TypeError("weights must be real; for phases use reweight()")
    if not found:
        raise ValueError(f"there is no variable besides the weights {weights!r}")
    return found


def _weights_of(
    key: Key, arrays: Mapping[Key, xr.DataArray], chains: Chains, weights: Weights
) -> xr.DataArray | None:
    array = arrays[key]
    if weights is None:
        names = declared_weights(array)
        if len(names) > 1:
            raise ValueError(f"{key} has the weights {names}; choose one with weights=")
        return array.coords[names[0]] if names else None
    if weights is False:
        return None
    if isinstance(weights, xr.DataArray):
        return weights
    if isinstance(weights, xr.Dataset | xr.DataTree):
        if key not in (each := split(weights)[1]):
            raise ValueError(f"the weights have no entry for {key}")
        return each[key]
    if not isinstance(weights, Hashable):
        return _labelled(key, array, _step_dim(array, chains), np.asanyarray(weights))
    if weights in array.coords:
        coord: xr.DataArray = array.coords[weights]
        return coord
    by_path = {name: k for k in arrays for name in (k.path, "/" + k.path)}
    named = Key(key.node, weights)
    named = named if named in arrays else by_path.get(str(weights), named)
    if named not in arrays:
        raise ValueError(
            f"weights must be an array, or name a variable or coordinate beside {key}; "
            f"there is no {weights!r}"
        )
    return arrays[named]


def _warn_of_nearby_weights(data: Data, key: Key, dim: Hashable) -> None:
    """Declared weights that are no coordinate of a variable are not applied to it."""
    if isinstance(data, xr.DataArray):
        return
    nodes = [data] if isinstance(data, xr.Dataset) else _lineage(data, key)
    for node in nodes:
        for name, variable in node.variables.items():
            if variable.attrs.get(ROLE) == "weights" and dim in variable.dims:
                warn(
                    f"{name!r} is declared as weights, but is no coordinate of the "
                    f"variables, so it is not applied; pass it as {option('weights')}"
                )


def _lineage(tree: xr.DataTree, key: Key) -> list[Any]:
    node: Any = tree if key.node == "/" else tree[key.node[1:]]
    return [node, *node.parents]


def _labelled(key: Key, array: xr.DataArray, dim: Hashable, plain: Any) -> xr.DataArray:
    for dims in ((dim,), array.dims):
        if plain.shape == tuple(array.sizes[d] for d in dims):
            return xr.DataArray(plain, dims=dims)
    raise ValueError(
        f"weights of shape {plain.shape} fit neither the steps of {key} nor its shape "
        f"{array.shape}; pass them as a DataArray"
    )


def _step_dim(array: xr.DataArray, chains: Chains) -> Hashable:
    (dim,) = set(array.dims) - set(chains.meta.dims)
    return dim


def aligned(
    key: Key, array: xr.DataArray, weights: xr.DataArray, chains: Chains
) -> tuple[Chains, Source]:
    """The chains of an array beside these weights, both lazy if either is."""
    meta, dim = chains.meta, _step_dim(array, chains)
    if dim not in weights.dims:
        raise ValueError(f"weights need the dimension {dim!r}, but have {weights.dims}")
    try:
        xr.align(array, weights, join="exact", copy=False)
    except ValueError as error:
        raise ValueError(f"the weights do not line up with {key}: {error}") from error
    sizes = {d: n for d, n in {**array.sizes, **weights.sizes}.items() if d != dim}
    coords = coords_without(weights.coords.to_dataset(), [dim]).drop_encoding()
    meta = replace(meta, sizes=sizes, coords=coords.assign_coords(meta.coords.coords))

    def source(one: xr.DataArray, other: xr.DataArray, subject: object) -> Source:
        # A variable's chunks, because those of its coordinates may differ.
        if (chunks := other.variable.chunksizes) and not one.variable.chunksizes:
            own = {d: chunks.get(d, "auto") for d in one.dims}
            one = xr.DataArray(one.variable.chunk(own))
        return steps(source_of(one, [*sizes, dim], subject), meta.skipped)

    samples = chains._replace(source=source(array, weights, key), meta=meta)
    return samples, source(weights, array, "the array of weights")


def periods(data: Data, keys: list[Key], period: Period) -> dict[Key, float | None]:
    """The period of each variable that is an angle, and None for the others."""
    arrays = split(data)[1]
    given: dict[Key, object] = dict.fromkeys(keys, period) if period is not None else {}
    if isinstance(period, Mapping):
        given = {}
        for name, value in period.items():
            if not (named := [key for key in keys if name in (key.name, key.path)]):
                raise ValueError(
                    f"period names {name!r}, but the variables are "
                    f"{[key.path for key in keys]}"
                )
            given |= dict.fromkeys(named, value)
    for key in keys:
        if key not in given and "period" in arrays[key].attrs:
            warn(
                f"{key} has the attribute period = {arrays[key].attrs['period']}, but "
                "is averaged as a plain number; if it is an angle, pass "
                + option("period")
            )
    return {key: _checked(key, arrays[key], given.get(key)) for key in keys}


def _checked(key: Key, array: xr.DataArray, period: object) -> float | None:
    if period is None:
        return None
    if isinstance(period, bool) or not isinstance(period, numbers.Real):
        raise TypeError(f"period must be a number, or one by variable, not {period!r}")
    if not 0 < float(period) < math.inf:
        raise ValueError(f"period must be positive and finite, not {period}")
    if array.dtype.kind == "c":
        raise TypeError(f"{key} is complex, so it cannot have a period")
    return float(period)
