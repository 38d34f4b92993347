"""Several files as replicas of one run."""

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xautocorr.engine import patchwork
from xautocorr.inputs import padding
from xautocorr.inputs.bookkeeping import CHAIN_DIMS
from xautocorr.inputs.chain_labels import coords_without
from xautocorr.inputs.plain.column_roles import CHAIN_COLUMN
from xautocorr.inputs.spacing import spacing_attrs
from xautocorr.inputs.warning import naming, option, warn
from xautocorr.inputs.weighting import ROLE
from xautocorr.readers.series.reading import PARAMETERS, Nodes
from xautocorr.readers.series.roles import weights_in

# Spacings that differ by less than this share were only rounded differently.
_SAME_SPACING = 0.01
# A variable that tells xarray how many chains each run has.
_CHAINS = "\0"
# Coordinates in which replicas may differ.
LABELS = (*CHAIN_DIMS, "seed", "run", "file", *padding.COORDS)


def chain_label(nodes: Nodes) -> frozenset[object]:
    """What a file of one chain calls it, in a coordinate or a constant column."""
    found = (
        np.unique(variable.values)
        for run in nodes.values()
        for name, variable in run.variables.items()
        if CHAIN_COLUMN.fullmatch(str(name))
        and variable.ndim <= 1
        and variable.dtype.kind in "iufSU"
    )
    return frozenset(v.item() for v in found if v.size == 1 and v[0] == v[0])


def side_by_side(
    runs: Sequence[tuple[str, xr.Dataset]], dim: Hashable, along: str | None = None
) -> xr.Dataset:
    """Stack named runs along `replica`, padding the shorter ones with NaN.

    Runs that have several chains each are joined `along` the dimension of those.
    """
    labels = joined_coords(runs, dim, along, "replicas")
    along = along or "replica"
    counts = [run.sizes.get(along, 1) for _, run in runs]
    corners = [{along: at} for at in itertools.accumulate([0, *counts[:-1]])]
    return with_samples(labels, [run for _, run in runs], corners, dim)


def joined_coords(
    runs: Sequence[tuple[str, xr.Dataset]],
    dim: Hashable,
    along: str | None,
    relation: str,
) -> xr.Dataset:
    """The coordinates of runs side by side, with their clocks if they share them."""
    require_alike(runs, {dim, along}, relation)
    for name, run in runs:
        if along is None and "replica" in {*run.dims, *run.variables}:
            raise ValueError(
                f"several files go along 'replica', but {name} has that name already; "
                "open one at a time"
            )
    longest = max((run for _, run in runs), key=lambda run: run.sizes[dim])
    shared = all(
        dim in run.xindexes
        and dim in longest.xindexes
        and np.array_equal(
            run.variables[dim], longest.variables[dim].values[: run.sizes[dim]]
        )
        for _, run in runs
    )
    if not shared:
        _check_spacings(runs, dim)
    each = [
        coords_without(run.coords.to_dataset(), [dim]).drop_vars(
            padding.COORDS, errors="ignore"
        )
        for _, run in runs
    ]
    for k, (_, run) in enumerate(runs):
        size = run.sizes[along] if along else 1
        each[k][_CHAINS] = (along or "replica", np.empty(size))
    joined = xr.concat(
        each, along or "replica", coords="different", compat="equals", join="exact"
    )
    if along is None or not joined.get_index(along).is_unique:
        joined.coords[along or "replica"] = np.arange(joined.sizes[along or "replica"])
    if along is None and "file" not in joined.variables:
        joined.coords["file"] = "replica", [name for name, _ in runs]
    clocks = {
        name: coord
        for name, coord in longest.coords.variables.items()
        if shared and (name == dim or coord.attrs.get(ROLE) == "clock")
    }
    return joined.assign_coords(clocks)


def with_samples(
    labels: xr.Dataset,
    runs: Sequence[xr.Dataset],
    corners: Sequence[Mapping[Any, int]],
    dim: Hashable,
) -> xr.Dataset:
    """Put the samples and weights of each run at its corner, with NaN around them.

    A corner has an index for each dimension along which the runs lie side by side.
    """
    longest = max(runs, key=lambda run: run.sizes[dim])
    sizes = {**longest.sizes, **labels.sizes, dim: longest.sizes[dim]}
    weights, samples = weights_in(longest), {}
    for name in [*longest.data_vars, *weights]:
        first = runs[0].variables[name]
        dims = [*(d for d in corners[0] if d not in first.dims), *first.dims]
        arrays = [_with_dims(run, name, dims) for run in runs]
        places = [[corner.get(d, 0) for d in dims] for corner in corners]
        data = _laid_out(arrays, places, [sizes[d] for d in dims], dims.index(dim))
        samples[name] = xr.Variable(dims, data, first.attrs, first.encoding)
    whole = xr.Dataset(samples, labels.coords, runs[0].attrs).set_coords(weights)
    lengths = xr.Variable(
        list(corners[0]), np.zeros([sizes[d] for d in corners[0]], int)
    )
    for run, corner in zip(runs, corners, strict=True):
        chains = tuple(slice(at, at + run.sizes.get(d, 1)) for d, at in corner.items())
        known = run.variables.get(padding.LENGTHS)
        lengths.values[chains] = run.sizes[dim] if known is None else known.values
    return padding.noted(whole, lengths, dim)


def _with_dims(run: xr.Dataset, name: Hashable, dims: Sequence[Hashable]) -> Any:
    """A variable's data along those of these dimensions that its run has."""
    variable, kept = run.variables[name], tuple(d for d in dims if d in run.sizes)
    if variable.dims != kept:
        variable = variable.set_dims({d: run.sizes[d] for d in kept})
    return variable.data


def _laid_out(
    arrays: Sequence[Any], corners: Sequence[Sequence[int]], shape: list[int], axis: int
) -> Any:
    """One array that holds these, and is lazy if any is. The steps lie along `axis`."""
    dtype = np.result_type(*{array.dtype for array in arrays})
    if is_padded := sum(array.size for array in arrays) < math.prod(shape):
        dtype = np.result_type(dtype, 1.0)
    lazy = [array for array in arrays if isinstance(array, da.Array)]
    if not lazy:
        whole = np.full(shape, np.nan if is_padded else 0, dtype)
        for array, corner in zip(arrays, corners, strict=True):
            sides = (1,) * (len(shape) - array.ndim) + array.shape
            whole[tuple(map(slice, corner, np.add(corner, sides)))] = array
        return whole
    patches = [
        patch
        for array, corner in zip(arrays, corners, strict=True)
        for patch in patchwork.placed(array, corner, dtype)
    ]
    # Blocks as long as the average run keep both the padding and the tasks few.
    sides = np.ones(len(shape), int)
    sides[-lazy[0].ndim :] = np.max([array.chunksize for array in lazy], axis=0)
    mean_length = np.mean([array.shape[axis - len(shape)] for array in arrays])
    sides[axis] = min(sides[axis], math.ceil(mean_length))
    return patchwork.of_patches(patches, shape, dtype, tuple(sides.clip(1).tolist()))


def require_alike(
    runs: Sequence[tuple[str, xr.Dataset]], dims: set[Hashable], relation: str
) -> None:
    """Refuse files that differ in more than their extent along `dims`."""
    first_name, first = runs[0]
    for name, run in runs[1:]:
        if reason := _difference(first, run, dims):
            raise ValueError(f"{first_name} and {name} cannot be {relation}: {reason}")
    _check_units(runs, relation)


def require_one_system(runs: Sequence[tuple[str, xr.Dataset]], relation: str) -> None:
    """Refuse files that differ in a scalar or in a parameter."""

    def scalars(run: xr.Dataset) -> dict[Hashable, xr.Variable]:
        named = run.encoding.get(PARAMETERS, ())
        attrs = {key: xr.DataArray(run.attrs[key]).variable for key in named}
        return {**attrs, **run.coords.variables}

    first_name, each = runs[0][0], [scalars(run) for _, run in runs]
    for key, own in each[0].items():
        for (name, _), theirs in zip(runs, each, strict=True):
            other = theirs.get(key, own)
            if not (own.ndim or other.ndim or own.equals(other) or key in LABELS):
                raise ValueError(
                    f"{key!r} is {own.values} in {first_name} and {other.values} in "
                    f"{name}; only runs of one system can be {relation}. If it is a "
                    f"parameter, pass {option('by', str(key))}; to take the files as "
                    f"replicas all the same, {option('literal', True)}"
                )


def _difference(
    first: xr.Dataset, other: xr.Dataset, dims: set[Hashable]
) -> str | None:
    """What keeps two runs from being stacked without broadcasting or relabelling."""
    if odd := set(other.data_vars) ^ set(first.data_vars):
        return f"only one of them has {sorted(map(str, odd))}"
    if weights_in(first) != weights_in(other):
        return "only one of them has weights, or a sign"
    others = other.variables
    for name, own in first.data_vars.variables.items():
        if str(own.attrs.get("period")) != str(others[name].attrs.get("period")):
            return f"they differ in the period of {name!r}"
        if own.dims == others[name].dims and dims.issuperset(own.dims):
            continue
        a, b = dict(own.sizes), dict(others[name].sizes)
        if a.keys() != b.keys() or any(a[d] != b[d] for d in a.keys() - dims):
            return f"{name!r} has the shapes {a} and {b}"
    for name in (first.xindexes.keys() & other.xindexes.keys()) - dims:
        if not first.variables[name].equals(other.variables[name]):
            return f"their labels along {name!r} differ"
    return None


def _check_units(runs: Sequence[tuple[str, xr.Dataset]], relation: str) -> None:
    """Refuse units that differ, in variables and in coordinates."""
    found: dict[Hashable, dict[str, str]] = {}
    for file, run in runs:
        for name, variable in run.variables.items():
            units = str(variable.attrs.get("units", "")).strip()
            found.setdefault(name, {}).setdefault(units, file)
    for name, files in found.items():
        bare = files.pop("", None)
        if len(files) > 1:
            (a, file_a), (b, file_b), *_ = files.items()
            raise ValueError(
                f"{file_a} and {file_b} cannot be {relation}: {name!r} has the units "
                f"{a!r} and {b!r}; convert one of them"
            )
        if files and bare is not None:
            warn(f"{name!r} has no units in {bare}; they are taken as {min(files)!r}")


def _check_spacings(runs: Sequence[tuple[str, xr.Dataset]], dim: Hashable) -> None:
    """The last chance to warn of restarts and spacings, before the labels go."""
    known = []
    for file, run in runs:
        with naming(file):
            attrs = spacing_attrs(run[dim], dim, 0)
        known += [(attrs["sample_spacing"], file)] if attrs else []
    if known and not math.isclose(min(known)[0], max(known)[0], rel_tol=_SAME_SPACING):
        (a, file_a), (b, file_b) = min(known), max(known)
        warn(
            f"samples are {a:g} apart in {file_a} and {b:g} in {file_b}. tau_int "
            "counts samples, so thin them to one spacing before you pool them"
        )
