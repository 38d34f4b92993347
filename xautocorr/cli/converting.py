"""Convert any run to a zarr archive, without holding its text in memory."""

import tempfile
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import xarray as xr
from dask import compute

from xautocorr.cli import outputs, pipeline
from xautocorr.inputs.periods import GIVEN_PERIOD
from xautocorr.readers.binary.stored_groups import NAME
from xautocorr.readers.binary.zarr_stores import ORDER
from xautocorr.readers.text.spooling import CHUNK_ROWS
from xautocorr.states.stored import atomic
from xautocorr.states.stored.stored_labels import file_names


def convert(output: str, **inputs: Any) -> None:
    """Write the run to a zarr archive at `output`.

    The numbers that are parsed from a text file are held in a scratch file beside the
    archive, and not in memory.
    """
    target = outputs.apart_from(inputs["paths"], output)
    _require_free(target)
    if target.suffix.lower() in outputs.NON_ZARR_SUFFIXES:
        raise ValueError(
            f"the archive is a zarr store, so {output} would be misnamed; end the name "
            "in .zarr"
        )
    with (
        atomic.replacing(target) as new,
        tempfile.TemporaryDirectory(dir=new.parent) as spool,
    ):
        run = pipeline.opened(**inputs, spool=Path(spool))
        nodes = {path: _storable(node, run.steps) for path, node in run.nodes.items()}
        outputs.require_distinct(nodes, new.parent)
        writes = [
            nodes[path].to_zarr(
                new,
                group=path,
                mode="a",
                zarr_format=2,
                consolidated=False,
                compute=False,
            )
            for path in sorted(nodes)
        ]
        with pipeline.progress("Writing"):
            compute(*writes)
        _require_free(target)  # Again, as reading may have taken hours.


def _require_free(target: Path) -> None:
    if target.is_file() or atomic.contents(target):
        raise FileExistsError(
            f"will not overwrite {target}; remove it, or name another"
        )


def _storable(node: xr.Dataset, steps: Hashable) -> xr.Dataset:
    """Give a group names that a store allows, and chunks that are long in the steps."""
    given_periods = {k: x.encoding.get(GIVEN_PERIOD) for k, x in node.variables.items()}
    node, dims = node.drop_encoding(), [str(dim) for dim in node.dims]
    for name in filter(given_periods.get, given_periods):
        node.variables[name].attrs[GIVEN_PERIOD] = given_periods[name]
    # xarray stores the names of coordinates in a list that spaces separate, so these
    # names must have no spaces.
    coords = (name for name in node.coords if name not in node.dims)
    names = file_names(coords, dims, spaces=False)
    names |= file_names(node.data_vars, [*dims, *names.values()])
    new_names = {
        name: stored_name for name, stored_name in names.items() if stored_name != name
    }
    for name in new_names:
        node.variables[name].attrs[NAME] = name
    node = node.rename_vars(new_names)
    node.attrs = {ORDER: list(node.data_vars)}
    # A chunk has at most CHUNK_ROWS numbers. It takes as many steps as it can, and then
    # fills up along the other dimensions, the last one first.
    chunk_steps = max(min(node.sizes[steps], CHUNK_ROWS), 1)
    for variable in node.variables.values():
        remaining_factor, chunk_sizes = (
            max(CHUNK_ROWS // chunk_steps, 1),
            {steps: chunk_steps},
        )
        for dim in (dim for dim in reversed(variable.dims) if dim != steps):
            chunk_sizes[dim] = max(min(variable.sizes[dim], remaining_factor), 1)
            remaining_factor //= chunk_sizes[dim]
        if steps in variable.dims:
            variable.encoding["chunks"] = tuple(
                chunk_sizes[dim] for dim in variable.dims
            )
            if variable.chunks:
                variable.data = variable.data.rechunk(variable.encoding["chunks"])
    return node
