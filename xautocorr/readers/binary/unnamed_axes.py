"""Find the axis of the steps where axes have no names, by convention or by size."""

import collections
import re
from collections.abc import Collection, Hashable
from pathlib import PurePosixPath

import xarray as xr

from xautocorr.readers.series.reading import Nodes, Reading

# h5netcdf, xarray and the npz reader give such names to axes that have none.
_UNNAMED = re.compile(r"(.*_)?dim_\d+")
# The longest axis is the steps if every rival axis is this many times shorter.
_CLEARLY_LONGER = 4
# Most codes write the steps first, so a first axis of this length may always be them.
_SHORTEST_RUN = 100
_CLOCKS = ("step", "steps", "time", "iteration", "sweep")


def with_steps(
    nodes: Nodes, dim: str | None, named: Collection[str], reading: Reading
) -> tuple[Nodes, str | None]:
    """Give the axis of the steps one name in all arrays.

    Return the groups and that name, which is `dim` if no axis is recognised. Axes keep
    their automatic names if the user has used one of those, in `dim` or in `named`.
    """
    keep_names = any(map(_is_unnamed, [dim, *named]))
    nodes = {path: _emcee(run, keep_names, reading) for path, run in nodes.items()}
    sizes = {d: n for run in nodes.values() for d, n in run.sizes.items()}
    if dim and dim in sizes and _is_unnamed(dim):
        return _renamed(nodes, sizes[dim], dim), dim
    if len(sizes) < 2 or not all(map(_is_unnamed, sizes)) or dim not in (None, "step"):
        return nodes, dim
    if not keep_names and (observables := _values(nodes)):
        reading.note("took the first axis of each 'value' for the steps")
        return observables, "step"
    if (length := _length(nodes, named)) is None:
        return nodes, dim
    reading.note(f"took the axis of length {length} for the steps")
    nodes = _renamed(nodes, length, "step")
    return {path: _with_clock(run) for path, run in nodes.items()}, "step"


def _is_unnamed(dim: Hashable) -> bool:
    return _UNNAMED.fullmatch(str(dim)) is not None


def _emcee(run: xr.Dataset, keep_names: bool, reading: Reading) -> xr.Dataset:
    """Name the axes of an emcee backend, and drop its unwritten steps.

    emcee makes room for all steps at the start, and counts the steps that it wrote.
    """
    if not ({"iteration", "nwalkers"} <= set(run.attrs) and "chain" in run):
        return run
    reading.note("emcee backend")
    written, length = int(run.attrs["iteration"]), len(run["chain"])
    if written < length and not reading.literal:
        if not written:
            raise ValueError("emcee has written no step to it yet")
        reading.leave_out(length - written, "that are unwritten")
        length = written
    reading.note("left out 'accepted'")
    variables = {}
    for name, array in run.drop_vars("accepted", errors="ignore").variables.items():
        third_dim = "parameter" if name == "chain" else f"{name}_dim_2"
        dims = ("step", "walker", third_dim, *array.dims[3:])[: array.ndim]
        variables[name] = array.dims if keep_names else dims, array.data[:length]
    return xr.Dataset(variables)


def _values(nodes: Nodes) -> Nodes | None:
    """Gather the observables of QMCPACK and H5MD: groups with an array `value`."""
    groups = {
        path: run
        for path, run in nodes.items()
        if path != "/" and "value" in run and run["value"].ndim
    }
    if not groups:
        return None
    lengths = {len(run["value"]) for run in groups.values()}
    flat = len(lengths) == 1 and not any("step" in run for run in groups.values())
    gathered = {path: run for path, run in nodes.items() if path not in groups}
    for path, run in groups.items():
        where, length = PurePosixPath(path), len(run["value"])
        variables = {}
        for name, array in run.variables.items():
            if array.shape[:1] == (length,):
                label = where.name + str(name).removeprefix("value") if flat else name
                dims = [f"{label}_dim_{k}" for k in range(1, array.ndim)]
                array = xr.Variable(["step", *dims], array.data, array.attrs)
                variables[label] = array.squeeze(
                    [d for d in dims if array.sizes[d] == 1]
                )
        node = str(where.parent) if flat else path
        gathered[node] = _with_clock(
            xr.Dataset({**gathered.get(node, {}), **variables})
        )
    return gathered


def _length(nodes: Nodes, pooled: Collection[str]) -> int | None:
    """Find the longest axis, if most series have it and no other may be the steps."""
    shapes = [
        [n for d, n in array.sizes.items() if d not in pooled]
        for run in nodes.values()
        for array in run.values()
    ]
    votes = collections.Counter(max(shape) for shape in shapes if shape)
    longest = max(votes, default=0)
    long_shapes = [shape for shape in shapes if len(shape) > 1 and longest in shape]
    if any(_SHORTEST_RUN <= shape[0] < longest for shape in long_shapes):
        return None
    rivals = [sorted(shape)[-2] for shape in long_shapes]
    # Lists of parameters do not compete.
    rivals += [n for n in votes if n != longest and votes[n] >= votes[longest]]
    clear = all(n * _CLEARLY_LONGER <= longest for n in rivals)
    return longest if clear and longest > 1 else None


def _renamed(nodes: Nodes, length: int, name: str) -> Nodes:
    """Call an array's axis `name`, if it is the only unnamed one of this length.

    Arrays that already have an axis of that name are left alone.
    """

    def rename(array: xr.Variable) -> xr.Variable:
        fits = [d for d, n in array.sizes.items() if n == length and _is_unnamed(d)]
        if name in array.dims or len(fits) != 1:
            return array
        dims = [name if d in fits else d for d in array.dims]
        return xr.Variable(dims, array.data, array.attrs)

    return {
        path: xr.Dataset(
            {key: rename(v) for key, v in run.variables.items()}
        ).set_coords(list(run.coords))
        for path, run in nodes.items()
    }


def _with_clock(run: xr.Dataset) -> xr.Dataset:
    """Make a coordinate of each rising array of steps or times."""
    for name in _CLOCKS:
        if name in run.data_vars and run[name].dims == ("step",) and len(run) > 1:
            values = run[name].values
            if (values[1:] > values[:-1]).sum() >= 0.75 * len(values):
                run = run.set_coords(name)
    return run
