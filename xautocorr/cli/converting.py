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
    """Write the archive. The numbers of a text wait in a scratch file beside it."""
    target = outputs.apart_from(inputs["paths"], output)
    _require_free(target)
    if target.suffix.lower() in outputs.OTHER_KINDS:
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
    given = {k: x.encoding.get(GIVEN_PERIOD) for k, x in node.variables.items()}
    node, dims = node.drop_encoding(), [str(dim) for dim in node.dims]
    for name in filter(given.get, given):
        node.variables[name].attrs[GIVEN_PERIOD] = given[name]
    # A coordinate's name goes into a list that spaces separate.
    coords = (name for name in node.coords if name not in node.dims)
    names = file_names(coords, dims, spaces=False)
    names |= file_names(node.data_vars, [*dims, *names.values()])
    changed = {name: stored for name, stored in names.items() if stored != name}
    for name in changed:
        node.variables[name].attrs[NAME] = name
    node = node.rename_vars(changed)
    node.attrs = {ORDER: list(node.data_vars)}
    rows = max(min(node.sizes[steps], CHUNK_ROWS), 1)
    for variable in node.variables.values():
        room, sides = max(CHUNK_ROWS // rows, 1), {steps: rows}
        for dim in (dim for dim in reversed(variable.dims) if dim != steps):
            sides[dim] = max(min(variable.sizes[dim], room), 1)
            room //= sides[dim]
        if steps in variable.dims:
            variable.encoding["chunks"] = tuple(sides[dim] for dim in variable.dims)
            if variable.chunks:
                variable.data = variable.data.rechunk(variable.encoding["chunks"])
    return node
