"""Find the weights of each variable, from the options `weights` and `sign`."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xautocorr.inputs.containers import Data, Key, split
from xautocorr.inputs.options import Honours, Weights
from xautocorr.inputs.warning import option
from xautocorr.log_binning.chain_sums import Averaging

# The attribute by which a coordinate says that it holds "weights", a "sign", or a
# "clock". A variable that holds the sign has the role `AVERAGE_ROLE`.
ROLE, AVERAGE_ROLE = "xautocorr_role", "average sign"
# These roles weigh the samples.
WEIGHING: tuple[str, ...] = ("weights", "sign")
# This stands in for a sign of 0, so that x can be recovered from x·s. At this size, the
# bias that it adds and the rounding error that it causes are equally small.
ZERO_SIGN = -(2.0**-26)


def weighing_coords(
    data: xr.DataArray, roles: Collection[str] = WEIGHING
) -> list[Hashable]:
    """Return the names of the coordinates that declare one of these roles."""
    # A variable that shows the average sign must not be weighted by that sign.
    is_sign = data.attrs.get(ROLE) in ("sign", AVERAGE_ROLE)
    return [
        name
        for name, coord in data.coords.variables.items()
        if (role := coord.attrs.get(ROLE)) in roles and not (is_sign and role == "sign")
    ]


def resolved(
    data: Data,
    given: Mapping[Key, xr.DataArray],
    analysed: Mapping[Key, xr.DataArray],
    dim: Hashable,
    weights: Weights,
    call: str,
    honours: Honours,
) -> dict[Key, xr.DataArray | None]:
    """Return each variable's weights or None. A variable of weights is left out."""
    if weights is None:
        _refuse_nearby(data, analysed, dim, "weights")
    by_variable: dict[Key, xr.DataArray | None] = {}
    for key, array in analysed.items():
        key_weights = _weights_of(data, key, given, dim, weights)
        if key_weights is not None:
            if "weights" not in honours:
                raise ValueError(refusal(key, array, call))
            if key_weights is array and isinstance(weights, Hashable):
                continue
            _check(key, array, key_weights, dim, "phases" in honours)
            if "phases" in honours:
                _refuse_other_weights(key, array, key_weights)
        by_variable[key] = key_weights
    if not by_variable:
        raise ValueError(f"there is no variable besides the weights {weights!r}")
    return by_variable


def with_signs(
    data: Data,
    given: Mapping[Key, xr.DataArray],
    weights: Mapping[Key, xr.DataArray | None],
    dim: Hashable,
    sign: Weights,
    call: str,
    honours: Honours,
) -> tuple[dict[Key, xr.DataArray | None], set[Key]]:
    """Multiply each variable's weights by its sign, and list the signed variables.

    `sign` is given in the same ways as `weights`.
    """
    if "phases" in honours:
        if sign is not None and sign is not False:
            raise ValueError(f"{call} cannot honour sign; multiply it into the weights")
        return dict(weights), set(weights)
    if sign is None:
        signable = (k for k in weights if given[k].attrs.get(ROLE) != AVERAGE_ROLE)
        _refuse_nearby(data, {key: given[key] for key in signable}, dim, "sign")
    products: dict[Key, xr.DataArray | None] = {}
    signed = set()
    for key, key_weights in weights.items():
        if given[key].attrs.get(ROLE) == AVERAGE_ROLE:
            products[key] = key_weights
            continue
        try:
            signs = _weights_of(data, key, given, dim, sign, "sign")
            if signs is not None:
                _check(key, given[key], signs, dim, signed=True)
        except ValueError as error:
            raise ValueError(f"sign is given like weights, and {error}") from error
        if signs is None:
            products[key] = key_weights
        elif "sign" not in honours:
            raise ValueError(refusal(key, given[key], call, "sign"))
        elif signs is not given[key] or not isinstance(sign, Hashable):
            if key_weights is None:
                products[key] = signs
            else:  # The given weights may be the sign itself, which counts only once.
                products[key] = (
                    key_weights
                    if key_weights.attrs.get(ROLE) == "sign"
                    else key_weights * signs
                )
            signed.add(key)
    if not products:
        raise ValueError(f"there is no variable besides the sign {sign!r}")
    return products, signed


def averaging(weights: Any, signed: bool, period: float | None) -> Averaging:
    """Return how samples are averaged under these weights, which include any sign."""
    if weights is None or not signed:
        return Averaging("none" if weights is None else "weights", period)
    return Averaging("phases" if weights.dtype.kind == "c" else "signs", period)


def refusal(key: Key, array: xr.DataArray, call: str, role: str = "weights") -> str:
    """Word the error of a call that cannot honour this array's weights or its sign."""
    subject, cures = call, [option(role, False)]
    for name in weighing_coords(array, [role]):
        subject = f"{key} has the {role} {name!r}, but {call}"
        if option(role) == f"{role}=":
            cures.append(f".drop_vars({name!r})")
    what = "weights" if role == "weights" else "signs"
    return (
        f"{subject} cannot honour {what}, as `summary` can; leave them out with "
        + " or ".join(cures)
    )


def _check(
    key: Key, array: xr.DataArray, weights: xr.DataArray, dim: Hashable, signed: bool
) -> None:
    if dim not in weights.dims:
        raise ValueError(f"weights need the dimension {dim!r}, but have {weights.dims}")
    try:
        xr.align(array, weights, join="exact", copy=False)
    except ValueError as error:
        raise ValueError(
            f"the weights do not line up with {key}: {error}. Give them its sizes and "
            "labels, as with .sel()"
        ) from error
    if weights.dtype.kind == "c" and not signed:
        raise TypeError(f"weights must be real; pass phases as {option('sign')}")


def _refuse_other_weights(key: Key, array: xr.DataArray, weights: xr.DataArray) -> None:
    for name in weighing_coords(array):
        # The new weights could either multiply the declared ones or replace them.
        if not weights.variable.equals(array.coords[name].variable):
            raise ValueError(
                f"{key} has the weights {name!r}, and reweight was given others; if "
                f"they count too, multiply them in. Then use .drop_vars({name!r})"
            )


def _weights_of(
    data: Data,
    key: Key,
    arrays: Mapping[Key, xr.DataArray],
    dim: Hashable,
    weights: Weights,
    role: str = "weights",
) -> xr.DataArray | None:
    array = arrays[key]
    if weights is None:
        names = weighing_coords(array, [role])
        if len(names) > 1:
            raise ValueError(f"{key} has the {role} {names}; choose one with {role}=")
        return array.coords[names[0]] if names else None
    if weights is False:
        return None
    if isinstance(weights, xr.DataArray):
        return weights
    if isinstance(weights, xr.Dataset | xr.DataTree):
        if key not in (by_variable := split(weights)[1]):
            raise ValueError(
                f"the weights have no entry for {key}; add one, of ones if it is not "
                "weighted"
            )
        return by_variable[key]
    if not isinstance(weights, Hashable):
        return _labelled(key, array, dim, np.asanyarray(weights))
    if weights in array.coords:
        coord: xr.DataArray = array.coords[weights]
        return coord
    if isinstance(data, xr.DataTree):  # A coordinate of a node above, by name or path.
        for node in _lineage(data, key):
            for name in node.coords:
                if weights in (name, f"{node.path.rstrip('/')}/{name}"):
                    inherited: xr.DataArray = node[name]
                    return inherited
    by_path = {name: k for k in arrays for name in (k.path, "/" + k.path)}
    named = Key(key.node, weights)
    named = named if named in arrays else by_path.get(str(weights), named)
    if named not in arrays:
        raise ValueError(
            f"weights must be an array, or name a variable or coordinate beside {key}; "
            f"there is no {weights!r}"
        )
    return arrays[named]


def _refuse_nearby(
    data: Data, arrays: Mapping[Key, xr.DataArray], dim: Hashable, role: str
) -> None:
    """Refuse declared weights that are no coordinate of the variables beside them."""
    if isinstance(data, xr.DataArray):
        return
    lacking = {k.node: k for k, x in arrays.items() if not weighing_coords(x, [role])}
    for key in lacking.values():
        for node in [data] if isinstance(data, xr.Dataset) else _lineage(data, key):
            for name, variable in node.variables.items():
                if variable.attrs.get(ROLE) == role and dim in variable.dims:
                    raise ValueError(
                        f"{name!r} is declared as {role}, but is no coordinate of the "
                        f"variables; pass {option(role, str(name))} or "
                        + option(role, False)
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
