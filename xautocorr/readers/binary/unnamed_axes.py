"""Find the axis of the steps where axes have no names, by convention or by size."""

import collections
import re
from collections.abc import Collection, Hashable
from pathlib import PurePosixPath

import xarray as xr

from xautocorr.readers.series.reading import Nodes, Reading

# h5netcdf, xarray and the npz reader give such names to axes that have none.
_AUTOMATIC_NAME = re.compile(r"(.*_)?dim_\d+")
# The longest axis is taken for the steps only if it is at least this many times as long
# as every other candidate.
_MIN_LENGTH_RATIO = 4
# Most codes write the steps first. So a first axis of at least this length may be the
# steps even beside a longer axis, and then the user must choose.
_MIN_RUN_LENGTH = 100
_CLOCK_NAMES = ("step", "steps", "time", "iteration", "sweep")


def with_steps(
    nodes: Nodes, dim: str | None, replica_dims: Collection[str], reading: Reading
) -> tuple[Nodes, str | None]:
    """Give the axis of the steps one name in all arrays.

    Return the groups and that name, which is `dim` if no axis is recognised. If the
    user refers to an axis by its automatic name, in `dim` or `replica_dims`, the
    layouts of known codes do not rename the axes.
    """
    keep_names = any(map(_is_unnamed, [dim, *replica_dims]))
    nodes = {path: _emcee(run, keep_names, reading) for path, run in nodes.items()}
    sizes = {d: n for run in nodes.values() for d, n in run.sizes.items()}
    if dim and dim in sizes and _is_unnamed(dim):
        return _with_axis_named(nodes, sizes[dim], dim), dim
    if len(sizes) < 2 or not all(map(_is_unnamed, sizes)) or dim not in (None, "step"):
        return nodes, dim
    if not keep_names and (observables := _gather_value_groups(nodes)):
        reading.note("took the first axis of each 'value' for the steps")
        return observables, "step"
    if (length := _length_of_steps(nodes, replica_dims)) is None:
        return nodes, dim
    reading.note(f"took the axis of length {length} for the steps")
    nodes = _with_axis_named(nodes, length, "step")
    return {path: _with_clock(run) for path, run in nodes.items()}, "step"


def _is_unnamed(dim: Hashable) -> bool:
    return _AUTOMATIC_NAME.fullmatch(str(dim)) is not None


def _emcee(run: xr.Dataset, keep_names: bool, reading: Reading) -> xr.Dataset:
    """Name the axes of an emcee backend, and drop its unwritten steps.

    emcee makes room for all steps at the start, and counts the steps that it wrote.
    """
    if not ({"iteration", "nwalkers"} <= set(run.attrs) and "chain" in run):
        return run
    reading.note("emcee backend")
    n_written, length = int(run.attrs["iteration"]), len(run["chain"])
    if n_written < length and not reading.literal:
        if not n_written:
            raise ValueError("emcee has written no step to it yet")
        reading.leave_out(length - n_written, "that are unwritten")
        length = n_written
    reading.note("left out 'accepted'")
    variables = {}
    for name, array in run.drop_vars("accepted", errors="ignore").variables.items():
        third_dim = "parameter" if name == "chain" else f"{name}_dim_2"
        dims = ("step", "walker", third_dim, *array.dims[3:])[: array.ndim]
        variables[name] = array.dims if keep_names else dims, array.data[:length]
    return xr.Dataset(variables)


def _gather_value_groups(nodes: Nodes) -> Nodes | None:
    """Gather the observables of QMCPACK and H5MD: groups with an array `value`.

    If all have one length and none has its own `step`, they become variables of their
    parent group. Otherwise each stays a group. Return None if there are none.
    """
    groups = {
        path: run
        for path, run in nodes.items()
        if path != "/" and "value" in run and run["value"].ndim
    }
    if not groups:
        return None
    lengths = {len(run["value"]) for run in groups.values()}
    is_flat = len(lengths) == 1 and not any("step" in run for run in groups.values())
    gathered_nodes = {path: run for path, run in nodes.items() if path not in groups}
    for path, run in groups.items():
        group_path, length = PurePosixPath(path), len(run["value"])
        variables = {}
        for name, array in run.variables.items():
            if array.shape[:1] == (length,):
                label = (
                    group_path.name + str(name).removeprefix("value")
                    if is_flat
                    else name
                )
                dims = [f"{label}_dim_{k}" for k in range(1, array.ndim)]
                array = xr.Variable(["step", *dims], array.data, array.attrs)
                variables[label] = array.squeeze(
                    [d for d in dims if array.sizes[d] == 1]
                )
        node = str(group_path.parent) if is_flat else path
        gathered_nodes[node] = _with_clock(
            xr.Dataset({**gathered_nodes.get(node, {}), **variables})
        )
    return gathered_nodes


def _length_of_steps(nodes: Nodes, replica_dims: Collection[str]) -> int | None:
    """Return the length of the longest axis if that is clearly the steps, else None.

    Each array votes for the length of its longest axis, apart from `replica_dims`. The
    longest of all must far exceed its rivals: the other axes of the arrays that have
    it, and any length with at least as many votes.
    """
    shapes = [
        [n for d, n in array.sizes.items() if d not in replica_dims]
        for run in nodes.values()
        for array in run.values()
    ]
    votes = collections.Counter(max(shape) for shape in shapes if shape)
    longest = max(votes, default=0)
    long_shapes = [shape for shape in shapes if len(shape) > 1 and longest in shape]
    if any(_MIN_RUN_LENGTH <= shape[0] < longest for shape in long_shapes):
        return None
    rivals = [sorted(shape)[-2] for shape in long_shapes]
    # A length with fewer votes is no rival, as it may be that of a list of parameters.
    rivals += [n for n in votes if n != longest and votes[n] >= votes[longest]]
    is_clear = all(n * _MIN_LENGTH_RATIO <= longest for n in rivals)
    return longest if is_clear and longest > 1 else None


def _with_axis_named(nodes: Nodes, length: int, name: str) -> Nodes:
    """In each array with just one unnamed axis of this length, rename it to `name`.

    Arrays that already have an axis of that name are left alone.
    """

    def rename(array: xr.Variable) -> xr.Variable:
        matching_dims = [
            d for d, n in array.sizes.items() if n == length and _is_unnamed(d)
        ]
        if name in array.dims or len(matching_dims) != 1:
            return array
        dims = [name if d in matching_dims else d for d in array.dims]
        return xr.Variable(dims, array.data, array.attrs)

    return {
        path: xr.Dataset(
            {key: rename(v) for key, v in run.variables.items()}
        ).set_coords(list(run.coords))
        for path, run in nodes.items()
    }


def _with_clock(run: xr.Dataset) -> xr.Dataset:
    """Make a coordinate of each rising array of steps or times."""
    for name in _CLOCK_NAMES:
        if name in run.data_vars and run[name].dims == ("step",) and len(run) > 1:
            values = run[name].values
            if (values[1:] > values[:-1]).sum() >= 0.75 * len(values):
                run = run.set_coords(name)
    return run
