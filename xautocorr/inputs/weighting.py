"""Find the weights of each variable, from the options `weights` and `sign`.

In this module, `all_arrays` has every variable of the data, `dim` is the dimension of
the steps, and `call` and `honours` are as in `select`.
"""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xautocorr.inputs.containers import Data, Key, split
from xautocorr.inputs.options import Honours, Weights
from xautocorr.inputs.warning import option
from xautocorr.log_binning.chain_sums import Averaging

# The attribute `ROLE` declares that a coordinate holds "weights", a "sign" or a
# "clock". A data variable that holds the sign, so that its average ⟨s⟩ is reported, has
# the role `AVERAGE_ROLE`.
ROLE, AVERAGE_ROLE = "xautocorr_role", "average sign"
# Coordinates with these roles act as weights of the samples.
WEIGHING: tuple[str, ...] = ("weights", "sign")
# Some files store x·s, from which x is recovered by dividing by the sign s. To avoid
# dividing by zero, a sign of 0 is replaced by this value. A larger one would bias ⟨s⟩,
# and a smaller one would make x so large that the sums lose digits. The square root of
# the machine epsilon balances the two errors.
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
    all_arrays: Mapping[Key, xr.DataArray],
    analysed_arrays: Mapping[Key, xr.DataArray],
    dim: Hashable,
    weights: Weights,
    call: str,
    honours: Honours,
) -> dict[Key, xr.DataArray | None]:
    """Return the weights of each analysed variable, or None where it has none.

    A variable that the option `weights` names is left out, and so is not analysed.
    """
    if weights is None:
        _refuse_unattached(data, analysed_arrays, dim, "weights")
    by_variable: dict[Key, xr.DataArray | None] = {}
    for key, array in analysed_arrays.items():
        key_weights = _weights_of(data, key, all_arrays, dim, weights)
        if key_weights is not None:
            if "weights" not in honours:
                raise ValueError(refusal(key, array, call))
            if key_weights is array and isinstance(weights, Hashable):
                continue
            _check_weights(key, array, key_weights, dim, "phases" in honours)
            if "phases" in honours:
                _refuse_other_weights(key, array, key_weights)
        by_variable[key] = key_weights
    if not by_variable:
        raise ValueError(f"there is no variable besides the weights {weights!r}")
    return by_variable


def with_signs(
    data: Data,
    all_arrays: Mapping[Key, xr.DataArray],
    weights: Mapping[Key, xr.DataArray | None],
    dim: Hashable,
    sign: Weights,
    call: str,
    honours: Honours,
) -> tuple[dict[Key, xr.DataArray | None], set[Key]]:
    """Multiply each variable's weights by its sign, and list the signed variables.

    `sign` is given in the same ways as `weights`. A variable that it names is left out,
    unless its role is `AVERAGE_ROLE`.
    """
    if "phases" in honours:
        if sign is not None and sign is not False:
            raise ValueError(f"{call} cannot honour sign; multiply it into the weights")
        return dict(weights), set(weights)
    if sign is None:
        sign_candidates = (
            k for k in weights if all_arrays[k].attrs.get(ROLE) != AVERAGE_ROLE
        )
        _refuse_unattached(
            data, {key: all_arrays[key] for key in sign_candidates}, dim, "sign"
        )
    products: dict[Key, xr.DataArray | None] = {}
    signed_keys = set()
    for key, key_weights in weights.items():
        if all_arrays[key].attrs.get(ROLE) == AVERAGE_ROLE:
            products[key] = key_weights
            continue
        try:
            signs = _weights_of(data, key, all_arrays, dim, sign, "sign")
            if signs is not None:
                _check_weights(key, all_arrays[key], signs, dim, signed=True)
        except ValueError as error:
            raise ValueError(f"sign is given like weights, and {error}") from error
        if signs is None:
            products[key] = key_weights
        elif "sign" not in honours:
            raise ValueError(refusal(key, all_arrays[key], call, "sign"))
        elif signs is not all_arrays[key] or not isinstance(sign, Hashable):
            if key_weights is None:
                products[key] = signs
            else:  # The given weights may be the sign itself, which counts only once.
                products[key] = (
                    key_weights
                    if key_weights.attrs.get(ROLE) == "sign"
                    else key_weights * signs
                )
            signed_keys.add(key)
    if not products:
        raise ValueError(f"there is no variable besides the sign {sign!r}")
    return products, signed_keys


def averaging(weights: Any, signed: bool, period: float | None) -> Averaging:
    """Return how samples are averaged under these weights, which include any sign."""
    if weights is None or not signed:
        return Averaging("none" if weights is None else "weights", period)
    return Averaging("phases" if weights.dtype.kind == "c" else "signs", period)


def refusal(key: Key, array: xr.DataArray, call: str, role: str = "weights") -> str:
    """Return the error message of a call that cannot apply weights or a sign."""
    subject, cures = call, [option(role, False)]
    for name in weighing_coords(array, [role]):
        subject = f"{key} has the {role} {name!r}, but {call}"
        if option(role) == f"{role}=":
            cures.append(f".drop_vars({name!r})")
    noun = "weights" if role == "weights" else "signs"
    return (
        f"{subject} cannot honour {noun}, as `summary` can; leave them out with "
        + " or ".join(cures)
    )


def _check_weights(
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
        # It is unclear whether the new weights multiply the declared ones or replace
        # them.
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
    """Resolve the option `weights` or `sign` to an array or None, for one variable."""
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
        return _labelled_weights(key, array, dim, np.asanyarray(weights))
    if weights in array.coords:
        coord: xr.DataArray = array.coords[weights]
        return coord
    if isinstance(data, xr.DataTree):  # A coordinate of a node above, by name or path.
        for node in _lineage(data, key):
            for name in node.coords:
                if weights in (name, f"{node.path.rstrip('/')}/{name}"):
                    inherited_coord: xr.DataArray = node[name]
                    return inherited_coord
    by_path = {name: k for k in arrays for name in (k.path, "/" + k.path)}
    named_key = Key(key.node, weights)
    named_key = (
        named_key if named_key in arrays else by_path.get(str(weights), named_key)
    )
    if named_key not in arrays:
        raise ValueError(
            f"weights must be an array, or name a variable or coordinate beside {key}; "
            f"there is no {weights!r}"
        )
    return arrays[named_key]


def _refuse_unattached(
    data: Data, arrays: Mapping[Key, xr.DataArray], dim: Hashable, role: str
) -> None:
    """Refuse data that declares weights or a sign which these arrays would not use.

    Only an array's coordinates weight it by default. A data variable with that `role`
    in the same node, or any variable with it in a node above, would be ignored
    silently.
    """
    if isinstance(data, xr.DataArray):
        return
    unweighted_by_node = {
        k.node: k for k, x in arrays.items() if not weighing_coords(x, [role])
    }
    for key in unweighted_by_node.values():
        for node in [data] if isinstance(data, xr.Dataset) else _lineage(data, key):
            for name, variable in node.variables.items():
                if variable.attrs.get(ROLE) == role and dim in variable.dims:
                    raise ValueError(
                        f"{name!r} is declared as {role}, but is no coordinate of the "
                        f"variables; pass {option(role, str(name))} or "
                        + option(role, False)
                    )


def _lineage(tree: xr.DataTree, key: Key) -> list[Any]:
    """Return the node of a variable, followed by the nodes above it."""
    node: Any = tree if key.node == "/" else tree[key.node[1:]]
    return [node, *node.parents]


def _labelled_weights(
    key: Key, array: xr.DataArray, dim: Hashable, weights: Any
) -> xr.DataArray:
    for dims in ((dim,), array.dims):
        if weights.shape == tuple(array.sizes[d] for d in dims):
            return xr.DataArray(weights, dims=dims)
    raise ValueError(
        f"weights of shape {weights.shape} fit neither the steps of {key} nor its "
        f"shape {array.shape}; pass them as a DataArray"
    )
