"""Stack files as the replicas of one run, and refuse any that do not match.

Here `runs` usually pairs each file's name with its dataset, and `dim` is the dimension
of the steps. `relation` is a phrase for error messages, such as "replicas" or "parts of
one run", which says what the files are taken for.
"""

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

# Two files have the same spacing of samples if their spacings agree to this relative
# tolerance, which allows for rounded clocks.
_SPACING_RTOL = 0.01
# A dummy variable of this name gives each run's coordinates the length of its dimension
# of chains, which `xr.concat` needs. No real variable has such a name.
_DUMMY_NAME = "\0"
# These coordinates label a chain, not the system, so replicas may differ in them.
REPLICA_LABELS = (*CHAIN_DIMS, "seed", "run", "file", *padding.COORDS)


def chain_label(nodes: Nodes) -> frozenset[object]:
    """Return the labels that a file gives its only chain, if there are any.

    They come from coordinates or constant columns with names such as `chain`.
    """
    unique_values = (
        np.unique(variable.values)
        for run in nodes.values()
        for name, variable in run.variables.items()
        if CHAIN_COLUMN.fullmatch(str(name))
        and variable.ndim <= 1
        and variable.dtype.kind in "iufSU"
    )
    return frozenset(v.item() for v in unique_values if v.size == 1 and v[0] == v[0])


def side_by_side(
    runs: Sequence[tuple[str, xr.Dataset]], dim: Hashable, chain_dim: str | None = None
) -> xr.Dataset:
    """Stack named runs along `replica`, padding the shorter ones with NaN.

    If each run has several chains, they are joined along the dimension `chain_dim`.
    """
    labels = joined_coords(runs, dim, chain_dim, "replicas")
    chain_dim = chain_dim or "replica"
    n_chains = [run.sizes.get(chain_dim, 1) for _, run in runs]
    corners = [
        {chain_dim: offset} for offset in itertools.accumulate([0, *n_chains[:-1]])
    ]
    return with_samples(labels, [run for _, run in runs], corners, dim)


def joined_coords(
    runs: Sequence[tuple[str, xr.Dataset]],
    dim: Hashable,
    chain_dim: str | None,
    relation: str,
) -> xr.Dataset:
    """Concatenate the coordinates of the runs along the dimension of their chains.

    That dimension is `chain_dim`, or a new `replica` if each run has one chain. The
    labels of the steps are kept only if all runs share them.
    """
    require_alike(runs, {dim, chain_dim}, relation)
    for name, run in runs:
        if chain_dim is None and "replica" in {*run.dims, *run.variables}:
            raise ValueError(
                f"several files go along 'replica', but {name} has that name already; "
                "open one at a time"
            )
    longest_run = max((run for _, run in runs), key=lambda run: run.sizes[dim])
    has_shared_steps = all(
        dim in run.xindexes
        and dim in longest_run.xindexes
        and np.array_equal(
            run.variables[dim], longest_run.variables[dim].values[: run.sizes[dim]]
        )
        for _, run in runs
    )
    if not has_shared_steps:
        _check_spacings(runs, dim)
    run_coords = [
        coords_without(run.coords.to_dataset(), [dim]).drop_vars(
            padding.COORDS, errors="ignore"
        )
        for _, run in runs
    ]
    for k, (_, run) in enumerate(runs):
        size = run.sizes[chain_dim] if chain_dim else 1
        run_coords[k][_DUMMY_NAME] = (chain_dim or "replica", np.empty(size))
    joined = xr.concat(
        run_coords,
        chain_dim or "replica",
        coords="different",
        compat="equals",
        join="exact",
    )
    if chain_dim is None or not joined.get_index(chain_dim).is_unique:
        joined.coords[chain_dim or "replica"] = np.arange(
            joined.sizes[chain_dim or "replica"]
        )
    if chain_dim is None and "file" not in joined.variables:
        joined.coords["file"] = "replica", [name for name, _ in runs]
    clocks = {
        name: coord
        for name, coord in longest_run.coords.variables.items()
        if has_shared_steps and (name == dim or coord.attrs.get(ROLE) == "clock")
    }
    return joined.assign_coords(clocks)


def with_samples(
    labels: xr.Dataset,
    runs: Sequence[xr.Dataset],
    corners: Sequence[Mapping[Any, int]],
    dim: Hashable,
) -> xr.Dataset:
    """Put the samples and weights of all runs on the grid `labels`, padded with NaN.

    `labels` is a dataset with only the coordinates of the result. For each run,
    `corners` gives its first index in each dimension along which runs are stacked. If
    any chain is padded, the result records the true length of each.
    """
    longest_run = max(runs, key=lambda run: run.sizes[dim])
    sizes = {**longest_run.sizes, **labels.sizes, dim: longest_run.sizes[dim]}
    weights, samples = weights_in(longest_run), {}
    for name in [*longest_run.data_vars, *weights]:
        first = runs[0].variables[name]
        dims = [*(d for d in corners[0] if d not in first.dims), *first.dims]
        arrays = [_with_dims(run, name, dims) for run in runs]
        offsets = [[corner.get(d, 0) for d in dims] for corner in corners]
        data = _placed_in_one_array(
            arrays, offsets, [sizes[d] for d in dims], dims.index(dim)
        )
        samples[name] = xr.Variable(dims, data, first.attrs, first.encoding)
    stacked = xr.Dataset(samples, labels.coords, runs[0].attrs).set_coords(weights)
    lengths = xr.Variable(
        list(corners[0]), np.zeros([sizes[d] for d in corners[0]], int)
    )
    for run, corner in zip(runs, corners, strict=True):
        chains = tuple(
            slice(offset, offset + run.sizes.get(d, 1)) for d, offset in corner.items()
        )
        recorded_lengths = run.variables.get(padding.LENGTHS)
        lengths.values[chains] = (
            run.sizes[dim] if recorded_lengths is None else recorded_lengths.values
        )
    return padding.noted(stacked, lengths, dim)


def _with_dims(run: xr.Dataset, name: Hashable, dims: Sequence[Hashable]) -> Any:
    """Return a variable's data, broadcast along each of `dims` that its run has."""
    variable, run_dims = run.variables[name], tuple(d for d in dims if d in run.sizes)
    if variable.dims != run_dims:
        variable = variable.set_dims({d: run.sizes[d] for d in run_dims})
    return variable.data


def _placed_in_one_array(
    arrays: Sequence[Any], corners: Sequence[Sequence[int]], shape: list[int], axis: int
) -> Any:
    """Place the arrays in one array of `shape`, which is lazy if any of them is.

    `corners` has the index of each array's first element in the result. The steps lie
    along `axis`, and gaps are filled with NaN.
    """
    dtype = np.result_type(*{array.dtype for array in arrays})
    if is_padded := sum(array.size for array in arrays) < math.prod(shape):
        dtype = np.result_type(dtype, 1.0)
    lazy_arrays = [array for array in arrays if isinstance(array, da.Array)]
    if not lazy_arrays:
        stacked = np.full(shape, np.nan if is_padded else 0, dtype)
        for array, corner in zip(arrays, corners, strict=True):
            block_shape = (1,) * (len(shape) - array.ndim) + array.shape
            stacked[tuple(map(slice, corner, np.add(corner, block_shape)))] = array
        return stacked
    patches = [
        patch
        for array, corner in zip(arrays, corners, strict=True)
        for patch in patchwork.placed(array, corner, dtype)
    ]
    # A dask chunk spans at most the mean length of the runs. Longer chunks would hold
    # much padding, and shorter ones would make more tasks.
    block_shape = np.ones(len(shape), int)
    block_shape[-lazy_arrays[0].ndim :] = np.max(
        [array.chunksize for array in lazy_arrays], axis=0
    )
    mean_length = np.mean([array.shape[axis - len(shape)] for array in arrays])
    block_shape[axis] = min(block_shape[axis], math.ceil(mean_length))
    return patchwork.of_patches(
        patches, shape, dtype, tuple(block_shape.clip(1).tolist())
    )


def require_alike(
    runs: Sequence[tuple[str, xr.Dataset]], dims: set[Hashable], relation: str
) -> None:
    """Refuse files that differ in more than their extent along `dims`."""
    first_name, first = runs[0]
    for name, run in runs[1:]:
        if reason := _why_not_stackable(first, run, dims):
            raise ValueError(
                f"{first_name} and {name} cannot be {relation}: {reason}; make them "
                "alike, or open one at a time"
            )
    _check_units(runs, relation)


def require_one_system(runs: Sequence[tuple[str, xr.Dataset]], relation: str) -> None:
    """Refuse files that differ in a scalar coordinate or in a physical parameter."""

    def scalars(run: xr.Dataset) -> dict[Hashable, xr.Variable]:
        parameter_names = run.encoding.get(PARAMETERS, ())
        attrs = {key: xr.DataArray(run.attrs[key]).variable for key in parameter_names}
        return {**attrs, **run.coords.variables}

    first_name, scalars_of_runs = runs[0][0], [scalars(run) for _, run in runs]
    for key, a in scalars_of_runs[0].items():
        for (name, _), run_scalars in zip(runs, scalars_of_runs, strict=True):
            b = run_scalars.get(key, a)
            if not (a.ndim or b.ndim or a.equals(b) or key in REPLICA_LABELS):
                raise ValueError(
                    f"{key!r} is {a.values} in {first_name} and {b.values} in "
                    f"{name}; only runs of one system can be {relation}. If it is a "
                    f"parameter, pass {option('by', str(key))}; to take the files as "
                    f"replicas all the same, {option('literal', True)}"
                )


def _why_not_stackable(
    first: xr.Dataset, second: xr.Dataset, dims: set[Hashable]
) -> str | None:
    """Say why two runs cannot be stacked without broadcasting or relabelling.

    Return None if they can.
    """
    if unshared := set(second.data_vars) ^ set(first.data_vars):
        return f"only one of them has {sorted(map(str, unshared))}"
    if weights_in(first) != weights_in(second):
        return "only one of them has weights, or a sign"
    in_second = second.variables
    for name, array in first.data_vars.variables.items():
        if str(array.attrs.get("period")) != str(in_second[name].attrs.get("period")):
            return f"they differ in the period of {name!r}"
        if array.dims == in_second[name].dims and dims.issuperset(array.dims):
            continue
        a, b = dict(array.sizes), dict(in_second[name].sizes)
        if a.keys() != b.keys() or any(a[d] != b[d] for d in a.keys() - dims):
            return f"{name!r} has the shapes {a} and {b}"
    for name in (first.xindexes.keys() & second.xindexes.keys()) - dims:
        if not first.variables[name].equals(second.variables[name]):
            return f"their labels along {name!r} differ"
    return None


def _check_units(runs: Sequence[tuple[str, xr.Dataset]], relation: str) -> None:
    """Refuse units that differ, in variables and in coordinates."""
    files_by_units: dict[Hashable, dict[str, str]] = {}
    for file, run in runs:
        for name, variable in run.variables.items():
            units = str(variable.attrs.get("units", "")).strip()
            files_by_units.setdefault(name, {}).setdefault(units, file)
    for name, files in files_by_units.items():
        file_without_units = files.pop("", None)
        if len(files) > 1:
            (a, file_a), (b, file_b), *_ = files.items()
            raise ValueError(
                f"{file_a} and {file_b} cannot be {relation}: {name!r} has the units "
                f"{a!r} and {b!r}; convert one of them"
            )
        if files and file_without_units is not None:
            warn(
                f"{name!r} has no units in {file_without_units}; they are taken as "
                f"{min(files)!r}"
            )


def _check_spacings(runs: Sequence[tuple[str, xr.Dataset]], dim: Hashable) -> None:
    """Warn of restarts and unequal spacings, before the labels of steps are dropped."""
    spacings = []
    for file, run in runs:
        with naming(file):
            attrs = spacing_attrs(run[dim], dim, 0)
        spacings += [(attrs["sample_spacing"], file)] if attrs else []
    if spacings and not math.isclose(
        min(spacings)[0], max(spacings)[0], rel_tol=_SPACING_RTOL
    ):
        (a, file_a), (b, file_b) = min(spacings), max(spacings)
        warn(
            f"samples are {a:g} apart in {file_a} and {b:g} in {file_b}. tau_int "
            "counts samples, so thin them to one spacing before you pool them"
        )
